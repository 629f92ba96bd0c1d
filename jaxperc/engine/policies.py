"""Each policy's own figures: its moments, premium, tail and gradients, with their errors.

The premium is a function of a few means over the draws, which the period's kernel gives. Its
gradient is therefore a weighted sum of theirs, and one reverse pass of that kernel finds it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxperc.engine import quantiles
from jaxperc.engine.block import ByDraw, Mixed
from jaxperc.engine.laws import DIRECT, FIRST, MORE_POWERS, SECOND, Draws, Engine
from jaxperc.engine.period import period_kernel, slopes_kernel
from jaxperc.engine.quantiles import Pricing
from jaxperc.engine.resolution import BIG, FEW_DRAWS
from jaxperc.loss.quantile import Tail
from jaxperc.loss.refine import INFINITE_FROM
from jaxperc.model.loss_moments import LossMoments
from jaxperc.numerics.arrays import absolute, frozen, is_traced, namespace, replaced, root, sum_by
from jaxperc.numerics.types import Floats, Index, Real
from jaxperc.pricing.principles import PRINCIPLES, Principle
from jaxperc.pricing.request import Request

_STEP = 1e-5  # relative, of the central differences of a principle's formula
_FAINT = 1e-13  # a probability that is lost in rounding, and that no distortion may magnify
_KINKED = {"limit": 1, "aggregate_limit": -1, "aggregate_deductible": -1}
_WORTH_A_KERNEL = 128  # rows, that would otherwise join others on the second lattice
_SOON_RIGHT = 0.1  # the second series converges so fast that its check overstates over ten times
_LADDER_ROWS = 64  # whose survival functions under each draw are held at once


class Figures(NamedTuple):
    """Every array has a first axis of rows. Amounts are the insurer's share."""

    columns: dict[str, Floats]
    mean: Floats
    """Under each draw that is priced, as are ``variance``, ``premium`` and ``added``."""
    variance: Floats
    premium: Floats | None
    added: Floats | None
    """What a hit of each stream adds to the mean."""
    alone: Floats
    by_kind: Floats
    claims: Floats
    """These three are as in `Mixed`. Only ``claims`` is before the share."""
    slopes: dict[str, Floats]
    errors: Floats
    """Relative, shaped (rows, 3, 2): of the moments, the tail and the interval; by the lattice and
    by the law."""


def restore_infinity(value: Floats) -> Floats:
    """Kernels use a huge finite number for infinity. This turns it back."""
    return namespace(value).where(value > INFINITE_FROM, np.inf, value)


def _premium(principle: Principle, loading: Real, share: Floats, view: dict[str, Floats]) -> Floats:
    """The premium of a share of the payment, from the figures of the whole that it needs."""
    mean = share * view["mean"]
    if principle.of_moments is not None:
        return principle.of_moments(LossMoments(mean, share**2 * view["variance"]), loading)
    if principle.of_tail is not None:
        tail = Tail(share * view["var"], share * view["tvar"], top=0 * mean, doubt=0 * mean)
        return principle.of_tail(mean, tail, loading)
    return mean + share * view["load"]


def _load(principle: Principle, loading: Real, survival: Floats) -> Floats:
    """g(P) - P, whose integral is what a distortion g adds to the mean."""
    assert principle.distortion is not None
    held = survival.clip(_FAINT, 1 - _FAINT)
    return (principle.distortion(held, loading) - held) * (survival > _FAINT)


def _derivative(function: Callable[[Floats], Floats], x: Floats, step: Floats) -> Floats:
    xp = namespace(x)
    return (function(x + step) - function(x - step)) / xp.where(step > 0, 2 * step, 1.0)


class _Ladder(NamedTuple):
    top: Floats
    tops: Floats
    """Of the rungs, shaped (rows, rungs)."""
    curve: Floats
    """Shaped (rows, 3, rungs, cells)."""
    by_draw: dict[str, Floats]


def _ladder(
    pricing: Pricing, whole: Mixed, mean: Floats, request: Request, loading: Real, by_draw: bool
) -> _Ladder:
    """The survival function at all scales and, if wanted, the principle's figures by draw."""
    principle = PRINCIPLES[request.principle]
    top = quantiles.ladder_top(whole)

    def keep(result: tuple[ByDraw, Mixed]) -> tuple[Floats | None, tuple[Floats, Floats]]:
        return result[0].curve, (result[1].top, result[1].curve)

    def of_rows(some: Index) -> _Ladder:
        places, terms = quantiles.ladder_terms(top[some])
        rows = pricing.rows[some][places]
        spec: dict[str, PyTree] = {"hits": pricing.hits and not by_draw, "curves": by_draw}
        found = pricing.engine.sweep(period_kernel, rows, pricing.draws, keep, terms, **spec)
        curves, (tops, curve) = jax.tree.map(
            lambda x: x.reshape(len(some), -1, *x.shape[1:]), found
        )
        figures = {}
        if by_draw:
            curves = curves.transpose(0, 3, 1, 2)
            if principle.distortion is None:
                known = curves, tops, mean[some], whole.atoms[some], 1 - request.level
                figures["var"], figures["tvar"] = quantiles.tails_by_draw(*known)
            else:
                widths = tops[:, None, :, None] * quantiles.ladder_cells(curves.shape[-1])
                figures["load"] = (_load(principle, loading, curves) * widths).sum((2, 3))
        return _Ladder(top[some], tops, curve.swapaxes(1, 2), figures)

    ladders = map(of_rows, pricing.engine.slices(pricing.rows, _LADDER_ROWS))
    return jax.tree.map(lambda *x: namespace(x).concatenate(x), *ladders)


def _slopes(
    pricing: Pricing,
    request: Request,
    loading: Real,
    whole: Mixed,
    view: dict[str, Floats],
    ladder: _Ladder | None,
) -> dict[str, Floats]:
    """The premium's derivatives by every term and parameter."""
    principle = PRINCIPLES[request.principle]
    share = pricing.engine.model.share[pricing.rows]
    xp = namespace(view, share, loading)
    count = len(share)

    def by(name: str) -> Floats:
        def moved(x: Floats) -> Floats:
            return _premium(principle, loading, share, view | {name: x})

        size = absolute(view[name]) + (name != "variance") * (absolute(view["mean"]) + 1e-30)
        return _derivative(moved, view[name], _STEP * size)

    # Each entry is some rows' places, their terms, and their pull on the kernel's figures.
    zeros = np.zeros(count)
    kink: Floats = zeros
    places = np.arange(count)
    terms: dict[str, Floats] = {"trial": zeros + BIG, "fraction": zeros + 1}
    pull: list[Floats | None] = [by("mean"), zeros, zeros, None]
    if principle.of_moments is not None:
        pull[:2] = by("mean") - 2 * view["mean"] * by("variance"), by("variance")
    elif principle.of_tail is not None:
        trials, _, weights, kinks = quantiles.tail_slopes(
            pricing, whole, view["var"], 1 - request.level
        )
        kink = by("var") * kinks[0] + by("tvar") * kinks[1]
        on_means = by("var") * weights[0] + by("tvar") * weights[1]
        on_means = xp.concatenate([on_means[0] + by("mean"), on_means[1:].ravel()])
        places = np.tile(places, 3)
        trial = xp.concatenate([terms["trial"], trials.ravel()])
        terms = {"trial": trial, "fraction": np.ones(3 * count)}
        pull = [on_means, 0 * on_means, 0 * on_means, None]
    else:
        assert ladder is not None
        curve = ladder.curve[:, 0]
        widths = share[:, None, None] * quantiles.ladder_cells(curve.shape[-1])
        step = _STEP * xp.minimum(curve, 1 - curve) * (curve > 10 * _FAINT)
        on_curve = _derivative(lambda x: _load(principle, loading, x), curve, step)
        on_curve = (on_curve * widths * ladder.tops[..., None]).reshape(-1, curve.shape[-1])
        on_tops = (_load(principle, loading, curve) * widths).sum(-1).ravel()
        rungs, of_rungs = quantiles.ladder_terms(ladder.top)
        places = np.concatenate([places, rungs])
        terms = {name: xp.concatenate([x, of_rungs[name]]) for name, x in terms.items()}
        on_mean = xp.concatenate([by("mean"), 0 * on_tops])
        on_curve = xp.pad(on_curve, ((count, 0), (0, 0)))
        pull = [on_mean, 0 * on_mean, xp.pad(on_tops, (count, 0)), on_curve]

    pulls = jax.tree.map(xp.nan_to_num, Mixed._make([*pull, *[None] * (len(Mixed._fields) - 4)]))
    rows = pricing.rows[places]
    _, found = pricing.engine.sweep(
        slopes_kernel,
        rows,
        pricing.draws.fewer or pricing.draws,
        terms=terms,
        pull=pulls,
        slopes=True,
    )
    slopes = {name: sum_by(places, x, count) for name, x in found.items()}
    for name, sign in _KINKED.items():
        slopes[name] = slopes[name] + sign * kink
    step = _STEP * xp.where(share > 0, share, 1.0)
    held = xp.maximum(share, step)
    slopes["share"] = _derivative(lambda x: _premium(principle, loading, x, view), held, step)
    if request.principle == "std":  # an sd rises as the root of the rate
        is_steep = (view["variance"] == 0) & (loading > 0) & (slopes["rate"] > 0)
        slopes["rate"] = xp.where(is_steep, np.inf, slopes["rate"])
    return slopes


def _error(figure: Floats, floor: Floats) -> Floats:
    """How far the two checks of a figure, shaped (rows, 3), are from it."""
    xp = namespace(figure)
    figure = frozen(figure)
    error = absolute(figure[:, 1:] - figure[:, :1]) / (absolute(figure[:, :1]) + floor[:, None])
    return xp.where(figure[:, :1] > INFINITE_FROM, 0.0, xp.nan_to_num(error, nan=1.0))


def _figures(pricing: Pricing, request: Request, loading: Real) -> Figures:
    """The figures of rows that share a law."""
    engine = pricing.engine
    principle = PRINCIPLES[request.principle]
    alpha = 1 - request.level
    share = engine.model.share[pricing.rows]
    # Under a fit the figures by draw are most of the memory, and need few digits.
    stored = np.float32 if len(pricing.draws.chosen) > FEW_DRAWS else np.float64

    def keep(result: tuple[ByDraw, Mixed]) -> tuple[tuple[Floats, Floats | None], Mixed]:
        (cumulants, added, *_), mixed = result
        by_draw = restore_infinity(cumulants[:, :2]), None if added is None else added[:, :, 0]
        return jax.tree.map(lambda x: x.astype(stored), by_draw), mixed

    found = engine.sweep(period_kernel, pricing.rows, pricing.draws, keep, hits=pricing.hits)
    (cumulants, added), whole = found
    xp = namespace(found, share, loading)
    variance = xp.where(whole.second > INFINITE_FROM, np.inf, whole.second - whole.mean**2)
    view = {"mean": whole.mean, "variance": variance.clip(0)}  # each is shaped (rows, 3)
    by_draw = {"mean": cumulants[:, 0], "variance": cumulants[:, 1].clip(0)}
    floor = 1e-12 * frozen(whole.claims[:, 1]).clip(0, BIG) + 1e-30
    of_moments = [_error(whole.mean, floor), _error(root(variance), 1e4 * floor)]
    doubt = frozen(whole.doubt)[:, None] * np.array([0, 1])
    of_tail = [0 * doubt]

    if request.tail is not None or principle.of_tail is not None:
        tails, unfinished = quantiles.policy_tails(pricing, whole, alpha)
        of_tail += [_error(tails[:, at], floor) for at in range(2)]
        of_tail.append(unfinished[:, None] * np.array([1.0, 0.0]))
        if is_traced(whole):  # the search has no derivatives, so these terms of 0 bring them
            _, means, weights, kink = quantiles.tail_slopes(pricing, whole, tails[:, 0, 0], alpha)
            moving = (weights * xp.concatenate([whole.mean[None, :, 0], means])).sum(1)
            moving += kink * sum(sign * pricing.term(name) for name, sign in _KINKED.items())
            tails += (moving - frozen(moving)).T[..., None]
        view |= {"var": tails[:, 0], "tvar": tails[:, 1]}
    ladder = None
    wants_draws = request.interval and engine.draw_count > 1
    if principle.distortion is not None or (wants_draws and principle.of_tail is not None):
        ladder = _ladder(pricing, whole, by_draw["mean"], request, loading, wants_draws)
        by_draw |= ladder.by_draw
        if principle.distortion is not None:
            widths = ladder.tops[:, None, :, None] * quantiles.ladder_cells(ladder.curve.shape[-1])
            load = (_load(principle, loading, ladder.curve) * widths).sum((2, 3))
            view["load"] = load[:, :1] + (load - load[:, :1]) * np.array([1, 1 / 3, 1])
            of_moments.append(_error(view["mean"] + view["load"], floor))

    view = {name: restore_infinity(x[:, 0]) for name, x in view.items()}
    scale = xp.where(share > 0, share, 1.0)
    is_written = share > 0  # nothing of an infinite loss is paid at a share of 0
    columns = {"loss_mean": scale * view["mean"], "loss_sd": scale * root(view["variance"])}
    columns["premium"] = _premium(principle, loading, scale, view)
    if request.tail is not None:
        columns["value_at_risk"] = scale * view["var"]
        columns["tail_value_at_risk"] = scale * view["tvar"]
    # The term in the share keeps its derivative where the share is 0.
    columns = {
        name: xp.where(is_written, x, share * xp.where(x < np.inf, x, 0.0))
        for name, x in columns.items()
    }
    errors = [xp.stack(x).max(0) for x in ([*of_moments, doubt], of_tail)]
    of_ends = xp.nan_to_num(whole.by_draw) * (request.interval and engine.draw_count > FEW_DRAWS)
    factor = 1.0 if engine.stage[pricing.rows[0]] in (FIRST, DIRECT) else _SOON_RIGHT
    errors.append(of_ends[:, None] * np.array([0, factor]))
    part_of = share[:, None].astype(stored)
    by_draw = {name: xp.where((part_of == 0) & (x == np.inf), 0, x) for name, x in by_draw.items()}
    return Figures(
        columns=columns,
        mean=part_of * by_draw["mean"],
        variance=part_of**2 * by_draw["variance"],
        premium=_premium(principle, loading, part_of, by_draw).astype(stored)
        if wants_draws
        else None,
        added=None if added is None else part_of[..., None] * added,
        alone=share[:, None] * whole.alone,
        by_kind=share[:, None] * whole.by_kind,
        claims=whole.claims,
        slopes=_slopes(pricing, request, loading, whole, view, ladder) if request.gradients else {},
        errors=xp.stack(errors, 1),
    )


def figures(engine: Engine, rows: Index, draws: Draws, request: Request, loading: Real) -> Figures:
    """The figures of some rows, on the laws that they have."""

    def of_law(places: Index) -> Figures:
        return _figures(Pricing(engine, rows[places], draws, engine.needs.hits), request, loading)

    return engine.by_law(rows, of_law)


def settled(
    engine: Engine, rows: Index, draws: Draws, request: Request, loading: Real, margin: float = 1.0
) -> tuple[Engine, Figures]:
    """Some rows' figures, with those that missed a tolerance taken to the next stage."""
    found = figures(engine, rows, draws, request, loading)
    has_more = engine.accuracy.first.powers < engine.accuracy.second.powers
    for stage in (MORE_POWERS, SECOND, DIRECT):
        missed = ~(found.errors <= margin * np.array(engine.accuracy.tolerances)[:, None])
        # An interval alone is not worth inverting a row under every draw.
        by_lattice, by_law = missed[:, : 2 if stage == DIRECT else 3].any(1).T
        needs_powers = by_law & has_more & (engine.stage[rows] == FIRST)
        if stage == MORE_POWERS:
            again = needs_powers & ~by_lattice
            again &= again.sum() > _WORTH_A_KERNEL or not by_lattice.any()
        elif stage == SECOND:
            again = needs_powers | (by_lattice & ~missed[:, :2, 1].any(1))
            again &= engine.stage[rows] < SECOND
        else:
            again = by_law & (engine.stage[rows] < DIRECT)
        places = np.flatnonzero(again)
        if len(places):
            engine = engine.moved(rows[places], stage)
            found = replaced(found, places, figures(engine, rows[places], draws, request, loading))
    return engine, found
