"""A stream of attacks on one policy, read in consecutive layers of an attack's loss."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from scipy import special

from jaxperc.loss.attack import attack
from jaxperc.loss.payment import Payment
from jaxperc.loss.quantile import each
from jaxperc.loss.refine import (
    CHANCE_FLOOR,
    LARGEST_SCALE,
    MONEY_FLOOR,
    TOLERANCE,
    Figures,
    Pass,
    refine,
)
from jaxperc.loss.terms import between, point
from jaxperc.model.risk import Risk, field, take
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Host, Matrix, Scalar
from jaxperc.runtime.placement import Placement

_AT_ONCE = 16  # layers in one call of the kernel


class Slices(NamedTuple):
    """Consecutive layers of an attack's loss, shaped (draws, layers)."""

    survival: Host  # at each one's foot
    mean: Host
    second: Host


@dataclasses.dataclass(frozen=True)
class _Slice:
    """A task for `refine`, whose input is the edges of the layers."""

    whole = False

    def __call__(self, draws: Risk, inputs: PyTree, run: Pass) -> Figures:
        edges = inputs

        def one(risk: Risk) -> tuple[Matrix, Matrix, Scalar]:
            loss = attack(risk, run.plan, run.grid, run.sharpness)
            points = jax.lax.map(lambda x: point(loss, x), edges)
            foot, head = part(points, slice(-1)), part(points, slice(1, None))
            width = jnp.where(edges[:-1] < jnp.inf, edges[1:] - edges[:-1], 0.0)
            found = between(loss, foot, head, jnp.where(width > 0, edges[:-1], 0.0), width)
            values = jnp.stack([foot.survival, found.mean, found.second])
            scales = jnp.minimum(
                jnp.stack([loss.mean, loss.second]), LARGEST_SCALE ** np.array([1, 2])
            )
            floors = jnp.append(CHANCE_FLOOR, MONEY_FLOOR * scales)
            floor = floors[:, None] + TOLERANCE**2 * jnp.minimum(
                values.max(1, keepdims=True), LARGEST_SCALE**2
            )
            return values, jnp.broadcast_to(floor, values.shape), found.doubt.max()

        values, floor, doubt = each(one, draws)
        return Figures(values.ravel(), floor.ravel(), doubt.max())


class Attacks:
    """``risk`` is shaped (1, draws), with no terms. ``factor`` multiplies its costs, and
    ``look_up`` is a quicker way to its slices, where it passes its checks."""

    def __init__(
        self, risk: Risk, factor: float, place: Placement, look_up: Callable[[Host], Slices | None]
    ) -> None:
        self.risk, self.factor, self.place, self.look_up = risk, factor, place, look_up
        self.expected = np.asarray(risk.rate * risk.exposure)[0]
        self.frailty = np.broadcast_to(field(risk, "frailty"), risk.rate.shape)[0]
        self.error, self._known = 0.0, dict[bytes, Slices]()

    def _directly(self, edges: Host) -> Slices:
        count = len(edges) - 1
        index = np.arange(0, count, _AT_ONCE)[:, None] + np.arange(_AT_ONCE + 1)
        rows = take(self.risk, np.zeros(len(index), int))
        values, errors = refine(_Slice(), rows, edges[np.minimum(index, count)], place=self.place)
        self.error = max(self.error, errors.max())
        parts = values.reshape(len(index), -1, 3, _AT_ONCE).transpose(2, 1, 0, 3)
        return Slices(*parts.reshape(3, len(self.expected), -1)[:, :, :count])

    def slices(self, edges: Host) -> Slices:
        """Those of few edges are kept, since they are asked for again and again."""
        if (found := self._known.get(edges.tobytes())) is None:
            own = self.look_up(edges / self.factor) or self._directly(edges / self.factor)
            found = Slices(*(x * self.factor**power for power, x in enumerate(own)))
            self._known |= {edges.tobytes(): found} if len(edges) <= _AT_ONCE else {}
        return found

    def survival(self, amounts: Host) -> Host:
        return np.maximum(self.slices(np.append(amounts, amounts[-1])).survival, 0.0)

    def cells(self, foot: float, jump: float, payments: Host) -> Host:
        """The mean of a layer's survival function between consecutive payments."""
        found = self.slices(foot + np.maximum(payments - jump, 0.0))
        first = found.survival[:, :1] * np.diff(np.minimum(payments, jump))[None]
        return (found.mean + first) / np.diff(payments)[None]

    def log_none(self, gap: Host) -> Host:
        """log E (1 - gap)^N, for gaps shaped (draws, anything)."""
        exponent, frailty = self.expected[:, None] * gap, self.frailty[:, None]
        mixed = special.log1p(frailty * exponent) / np.where(frailty > 0, frailty, 1)
        return -np.where(frailty > 0, mixed, exponent)

    def claim_moments(self, terms: Payment) -> tuple[Host, Host]:
        """By draw, the mean of what each layer pays on one attack, and the mean product of each
        two. Between two knots every layer's payment is linear in one slice of the loss."""
        knots = np.unique(terms.knots())
        knots = knots[np.isfinite(knots)]
        found = self.slices(np.append(knots, np.inf))
        value, slope = terms.by_layer(knots[None])[0], terms.slopes(knots[None])[0]
        before = np.vstack([0 * value[:1], value[:-1] + slope[:-1] * np.diff(knots)[:, None]])

        def summed(moment: Host, weights: Host) -> Host:
            with np.errstate(invalid="ignore"):  # a slice that pays nothing may be infinite
                terms = moment.reshape(moment.shape + (1,) * (weights.ndim - 1)) * weights[None]
                return np.where(weights[None] != 0, terms, 0.0).sum(1)

        def outer(one: Host, other: Host) -> Host:
            return one[:, :, None] * other[:, None, :]

        mean = summed(found.survival, value - before) + summed(found.mean, slope)
        second = summed(found.survival, outer(value, value) - outer(before, before))
        second += summed(found.mean, outer(value, slope) + outer(slope, value))
        second += summed(found.second, outer(slope, slope))
        return mean, second

    def claim_law(
        self, terms: Payment, top: float, cells: Callable[[float], int]
    ) -> tuple[Host, Host]:
        """Chances by draw, and what each layer then pays. Payments are cut short at ``top``."""
        last = float(terms.reach(np.array([[top]]))[0, 0])
        knots = np.unique(np.minimum(terms.knots(), last))
        knots = knots[np.isfinite(knots)]
        survival, paid = self.survival(knots), terms.by_layer(knots[None])[0]
        chances, amounts = [1 - survival[:, :1], survival[:, -1:]], [0 * paid[:1], paid[-1:]]
        for at, (low, high) in enumerate(itertools.pairwise(knots)):
            slopes = terms.slopes(knots[None, [at]])[0]
            nodes = (high - low) * np.linspace(0, 1, cells(slopes.sum() * (high - low)) + 1)
            inner = self.cells(low, 0.0, nodes)
            chances.append(-np.diff(np.hstack([survival[:, [at]], inner, survival[:, [at + 1]]])))
            amounts.append(paid[at][None] + slopes * nodes[:, None])
        return np.hstack(chances), np.vstack(amounts)
