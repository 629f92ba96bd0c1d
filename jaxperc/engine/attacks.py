"""The attacks that a book's firms suffer: how many of each kind, and how each kind spreads.

A *stream* of attacks arrives at a rate of its own. The first is the firms' own attacks, with those
of any events that are like them, and each other is that of some events. A *kind* of attack has one
distribution of loss. A stream mixes a kind for each cause, unless its events name their cause. A
*hit* is the attack that an event brings to one firm.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxperc.model.causes import Cause, Causes, division, shifted
from jaxperc.model.events import Variant
from jaxperc.model.network import Network, altered
from jaxperc.model.risk import Risk, assemble
from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import AnyArray, Floats, Index, Real
from jaxperc.pricing.rating import Coefficients, Rating, by_cause, rated

AXES = ("log μ", "dispersion", "p", "q", "log sd", "log cost")
"""What shapes the distribution of an attack's loss on one tree. The first two ignore the draw."""
ONE_CAUSE = (Cause("", 1.0, None, None, 1.0, (("", 1.0),)),)
"""The causes of a book that has none."""
_OFFSET = 0.05  # keeps the dispersion finite for a fixed number of children


class Kinds(NamedTuple):
    """How each kind of attack differs from the firm's own, and which kinds make up each stream."""

    cause: Int[AnyArray, " kinds"]
    p: Float[AnyArray, " kinds"]
    """NaN leaves the firm's p, moved by the fitted effect of the cause."""
    q: Float[AnyArray, " kinds"]
    cost_factor: Float[AnyArray, " kinds"]
    """The events' factor on costs. The cause's own multiplies it."""
    coverage: Int[AnyArray, "kinds coverages"]
    part: Float[AnyArray, "kinds coverages"]
    """Each coverage's part of the loss."""
    named: Float[AnyArray, "streams kinds"]
    """1 where a stream is wholly that kind."""
    weighted: Float[AnyArray, "streams kinds"]
    """1 where it has that kind with the weight of its cause."""


def plan_kinds(events: list[Variant], causes: Causes) -> tuple[Kinds, Index]:
    """The kinds of attack, and the stream to which each event's hits belong."""

    def mixture(stream: Variant) -> list[Variant]:
        """An event's own p or q comes before that of its cause."""
        return [
            Variant(
                cause.p if stream.p is None else stream.p,
                cause.q if stream.q is None else stream.q,
                stream.cost_factor,
                cause.name,
            )
            for cause in causes
            if stream.cause in (None, cause.name)
        ]

    streams = list(dict.fromkeys([Variant(), *events]))  # each once, in order
    mixtures = [mixture(stream) for stream in streams]
    kinds = list(dict.fromkeys(kind for mixed in mixtures for kind in mixed))
    names: list[str | None] = [cause.name for cause in causes]
    cause = np.array([names.index(kind.cause) for kind in kinds])
    p, q, cost_factor = np.array([kind[:3] for kind in kinds], float).T
    coverage, part = division(causes)
    has_kind = np.array([[kind in mixed for kind in kinds] for mixed in mixtures], float)
    is_named = np.array([[stream.cause is not None] for stream in streams])
    mixes = has_kind * is_named, has_kind * ~is_named
    planned = Kinds(cause, p, q, cost_factor, coverage[cause], part[cause], *mixes)
    return planned, np.array([streams.index(event) for event in events], int)


class Rows(NamedTuple):
    """Rows of a book, as kernels take them. A row is one layer of one policy in one period."""

    rating: Rating
    terms: dict[str, Floats]
    """The layer's terms, the flags ``franchise`` and ``gross``, and the terms by coverage."""
    hits: Float[AnyArray, "rows streams"]
    """The expected number of hits."""


class Attacks(NamedTuple):
    """The attacks on some rows under some draws. Costs are in units of ``scale``."""

    own: Float[AnyArray, "rows draws"]
    """The expected number of the firm's own attacks."""
    frailty: Float[AnyArray, "rows draws"] | None
    mix: Float[AnyArray, "#rows streams kinds draws"]
    """The probability that an attack of a stream is of each kind."""
    scale: Float[AnyArray, "rows 1 draws"]
    """The mean cost of a device, or a typical one in a network with costs of its own."""
    factor: Float[AnyArray, "#rows kinds draws"]
    """Each kind's multiplier of that."""
    shape: dict[str, Floats]
    """The `Risk` fields that shape the distribution. They broadcast to (rows, kinds, draws)."""

    @property
    def coordinates(self) -> list[Floats]:
        """The shape along the `AXES`."""
        log = namespace(self.shape).log
        mean = self.shape["offspring_mean"]
        dispersion = log((self.shape["offspring_var"] + _OFFSET) / (mean - 1 + _OFFSET))
        costs = (log(self.shape[name] + 1e-300) for name in ("cost_sd", "cost_mean"))
        return [log(mean), dispersion, self.shape["p"], self.shape["q"], *costs]


def shape_at(coordinates: Sequence[Floats]) -> dict[str, Floats]:
    """The inverse of `Attacks.coordinates`."""
    log_mean, dispersion, p, q, log_sd, log_cost = coordinates
    mean = np.exp(log_mean)
    variance = np.exp(dispersion) * (mean - 1 + _OFFSET) - _OFFSET
    costs = {"cost_mean": np.exp(log_cost), "cost_sd": np.exp(log_sd)}
    return {"offspring_mean": mean, "offspring_var": variance, "p": p, "q": q, **costs}


def attacks(
    rating: Rating, fit: Coefficients, kinds: Kinds, shifts: dict[str, Floats] | None = None
) -> Attacks:
    """The attacks on some rows. ``shifts`` are added to values under every draw alike."""
    xp = namespace(rating, fit, shifts)
    values = rated(rating, fit)
    for name, shift in (shifts or {}).items():
        values[name] = values[name] + shift[:, None]
    assert fit.causes is not None
    weight, factor = by_cause(rating, fit)
    total = sum((weight[:, cause] for cause in range(1, weight.shape[1])), weight[:, 0])
    *effects, cv_effect = (xp.asarray(of_causes)[kinds.cause] for of_causes in fit.causes[2:])
    firm = {name: value[:, None] for name, value in values.items()}
    unit = rating.unit[:, None, None]
    scale = xp.where(xp.isnan(unit), firm["cost_mean"], unit)

    shape = {name: firm[name][..., :1] for name in ("offspring_mean", "offspring_var")}
    shape |= {name: firm[name] / scale for name in ("cost_mean", "cost_sd")}
    shape["cost_sd"] = shape["cost_sd"] * xp.exp(cv_effect)
    for name, own, effect in zip("pq", (kinds.p, kinds.q), effects, strict=True):
        shape[name] = xp.where(xp.isnan(own[:, None]), shifted(firm[name], effect), own[:, None])
    weight = (weight / total[:, None])[:, None, kinds.cause]
    mix = kinds.named[..., None] + kinds.weighted[..., None] * weight
    factor = kinds.cost_factor[:, None] * factor[:, kinds.cause]
    count = values["rate"] * values["exposure"] * total
    return Attacks(count, values.get("frailty"), mix, scale, factor, shape)


def cost_unit(network: Network) -> float:
    """The mean of a network's own costs, or NaN if it has none."""
    if not network.has_costs:
        return np.nan
    costs = np.concatenate([network.cost_mean, network.cost_sd])
    positive = costs[costs > 0]
    return float(positive.mean()) if len(positive) else 1.0


def in_units(network: Network, unit: float) -> Network:
    """The network with its own costs over its `cost_unit`."""
    scale = np.nan_to_num(unit, nan=1.0)
    return altered(network, cost_mean=network.cost_mean / scale, cost_sd=network.cost_sd / scale)


def attacked(tree: Risk, shape: dict[str, Floats], links: tuple[Real, ...]) -> Risk:
    """The ``tree`` with the shape of one kind of attack.

    ``links`` are that kind's own p and q, and its cause's effects on them. They act on the
    probabilities that a network gives to its links as they do on the firm's.
    """
    if tree.network is None:
        return assemble(tree, **shape)
    xp = namespace(links, tree)
    changed = {}
    for name, own, effect in zip("pq", links[:2], links[2:], strict=True):
        given = getattr(tree.network, name)
        blank = xp.isnan(given)  # masked twice, so that no derivative meets a NaN
        moved = xp.where(blank, np.nan, shifted(xp.where(blank, 0.0, given), effect))
        changed[name] = xp.where(xp.isnan(own), moved, own)
    fields = {name: x for name, x in shape.items() if not name.startswith("offspring")}
    return assemble(tree, network=altered(tree.network, **changed), **fields)
