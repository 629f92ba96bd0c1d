"""The layers of one policy meet the same attacks: their covariances, and their total's transform.

With no aggregate terms the tower pays one function of each attack. With them, each layer is paid
its limit for every attack that passes it, and a part of each that ends in it. So, given how many
attacks end in each layer, the layers are independent, and those counts are summed from the top
down.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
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
from jaxperc.messages import InputError
from jaxperc.model.risk import Risk, field, take
from jaxperc.numerics.arrays import TINY, part
from jaxperc.numerics.types import Host, Matrix, Scalar
from jaxperc.runtime.placement import Placement

_AT_ONCE = 16  # layers in one call of the kernel
_CELLS = 32  # of a layer's coarsest lattice
_FINEST = 6  # doublings of that
_NEGLECTED = 1e-9  # of the periods with a claim: those with more claims than are summed
_ROUNDING = 1e-15  # of a sum of chances
MOST_ATTACKS = 60  # the work grows as the square

Transformer = Callable[[Host, Host], Host]
"""(chances shaped (draws, amounts), the amounts) -> Σ chance · exp(-s · amount), for some s."""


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


class Tower:
    """``attacks`` is shaped (1, draws), with no terms. The other arrays have a value a layer."""

    def __init__(
        self, name: str, attacks: Risk, terms: Payment, retention: Host, cap: Host, place: Placement
    ) -> None:
        self.name, self.risk, self.terms, self.place = name, attacks, terms, place
        self.retention, self.cap = retention, cap
        self.expected = np.asarray(attacks.rate * attacks.exposure)[0]
        self.frailty = np.broadcast_to(field(attacks, "frailty"), attacks.rate.shape)[0]
        self.aggregate = bool((retention > 0).any() or np.isfinite(cap).any())
        self.error = 0.0
        self.look_up: Callable[[Host], Slices | None] = lambda edges: None
        """A quicker way to `slices`, where it passes its checks."""

    def slices(self, edges: Host) -> Slices:
        if (known := self.look_up(edges)) is not None:
            return known
        count = len(edges) - 1
        index = np.arange(0, count, _AT_ONCE)[:, None] + np.arange(_AT_ONCE + 1)
        rows = take(self.risk, np.zeros(len(index), int))
        values, errors = refine(_Slice(), rows, edges[np.minimum(index, count)], place=self.place)
        self.error = max(self.error, errors.max())
        parts = values.reshape(len(index), -1, 3, _AT_ONCE).transpose(2, 1, 0, 3)
        return Slices(*parts.reshape(3, len(self.expected), -1)[:, :, :count])

    def _survival(self, amounts: Host) -> Host:
        return np.maximum(self.slices(np.append(amounts, amounts[-1])).survival, 0.0)

    def claim_chances(self, payments: Host) -> Host:
        """By draw, the chance that no claim pays more than each of some rising amounts."""
        return self._none(self._survival(self.terms.reach(payments[None])[0]))

    def _log_none(self, gap: Host) -> Host:
        """log E (1 - gap)^N, for gaps shaped (draws, anything)."""
        exponent, frailty = self.expected[:, None] * gap, self.frailty[:, None]
        mixed = special.log1p(frailty * exponent) / np.where(frailty > 0, frailty, 1)
        return -np.where(frailty > 0, mixed, exponent)

    def _none(self, gap: Host) -> Host:
        return np.exp(self._log_none(gap))

    def moments(self) -> tuple[Host, Host]:
        """By draw: each layer's mean, and its covariance with all the others together."""
        if not self.aggregate:
            mean, products = self._plain_moments()
        else:
            mean, products = self._counted_moments(_CELLS)
            for doubling in range(1, _FINEST + 1):
                before, (mean, products) = products, self._counted_moments(_CELLS << doubling)
                if (error := np.abs(products - before).max() / (products.max() or 1)) <= TOLERANCE:
                    break
            self.error = max(self.error, error)
            products = products - mean[:, :, None] * mean[:, None, :]
        others = ~np.eye(mean.shape[1], dtype=bool)
        return mean, np.where(others[None], products, 0.0).sum(2)

    def _plain_moments(self) -> tuple[Host, Host]:
        """Between two knots every layer's payment is linear in one slice of the loss."""
        knots = np.unique(self.terms.knots())
        knots = knots[np.isfinite(knots)]
        found = self.slices(np.append(knots, np.inf))
        value, slope = self.terms.by_layer(knots[None])[0], self.terms.slopes(knots[None])[0]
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
        mean = self.expected[:, None] * mean
        shared = self.frailty[:, None, None]
        with np.errstate(invalid="ignore"):
            return mean, self.expected[:, None, None] * second + np.where(
                shared > 0, shared * outer(mean, mean), 0.0
            )

    def _cells(self, foot: float, jump: float, payments: Host) -> Host:
        """The mean of a layer's survival function between consecutive payments."""
        found = self.slices(foot + np.maximum(payments - jump, 0.0))
        return (
            found.mean + found.survival[:, :1] * np.diff(np.minimum(payments, jump))[None]
        ) / np.diff(payments)[None]

    def _counts(self) -> tuple[Host, Host]:
        """n! P(n attacks reach the tower), and the share that pass each foot, from the top."""
        survival = self._survival(np.sort(self.terms.foot[0]))[:, ::-1]
        reaching, frailty = (self.expected * survival[:, -1])[:, None], self.frailty[:, None]
        steps = (1 + frailty * np.arange(MOST_ATTACKS)[None]) * reaching / (1 + frailty * reaching)
        none = self._none(survival[:, -1:])
        weights = none * np.cumprod(np.hstack([np.ones_like(none), steps]), 1)
        chances = weights / special.factorial(np.arange(MOST_ATTACKS + 1))[None]
        enough = (1 - np.cumsum(chances, 1) <= _NEGLECTED * (1 - none) + _ROUNDING).all(0)
        if not enough.any():
            raise InputError(
                f"Policy {self.name}: layers with aggregate terms cannot be priced together if a "
                f"period may bring them over {MOST_ATTACKS} claims. Shorten the period, remove the "
                "aggregate terms, or give each layer its own policy_id to price it alone."
            )
        return weights[:, : max(enough.argmax(), 1) + 1], survival / np.maximum(
            survival[:, -1:], TINY
        )

    def _sums(
        self, layer: int, passing: Host, reaching: Host, most: int, cells: int, top: float
    ) -> Iterator[tuple[Host, Host]]:
        """For n = 0, 1, ...: the law up to ``top`` of n payments that end in a layer, over n!."""
        foot, jump, limit, _ = (float(x[0, layer]) for x in self.terms)
        width = min(limit, top)
        nodes = width * np.linspace(0, 1, cells + 1)
        survival = self._cells(foot, jump, nodes) / np.maximum(
            self._survival(self.terms.foot.min(1)), TINY
        )
        one = -np.diff(np.hstack([reaching[:, None], survival, passing[:, None]]), axis=1)
        size, law = min(most * cells, int(np.ceil(top / nodes[1]))) + 1, np.ones_like(one[:, :1])
        spectrum = np.fft.rfft(one, 2 * size)
        for count in range(most + 1):
            yield law, nodes[1] * np.arange(law.shape[1])
            longer = np.fft.irfft(np.fft.rfft(law, 2 * size) * spectrum)[
                :, : law.shape[1] + cells
            ] / (count + 1)
            law = longer[:, :size].copy()
            law[:, -1] += longer[:, size:].sum(1)

    def _over_counts(
        self, cells: int, tops: Host, value: Callable[[int, Host, Host, Host], Host]
    ) -> Host:
        """E Π value(layer, a law of its sum, that law's amounts, the sum's exact mean)."""
        weights, passes = self._counts()
        most, state = weights.shape[1] - 1, {0: np.ones((len(weights), 1))}
        passes = np.hstack([0 * passes[:, :1], passes])
        for rank, layer in enumerate(np.argsort(self.terms.foot[0], kind="stable")[::-1]):
            foot, jump, limit, _ = (float(x[0, layer]) for x in self.terms)
            above, ending = passes[:, rank], passes[:, rank + 1] - passes[:, rank]
            whole = self.slices(np.array([foot, foot + limit - jump]))
            mean = (whole.mean + jump * whole.survival)[:, 0] / np.maximum(
                self._survival(self.terms.foot.min(1))[:, 0], TINY
            )
            mean -= above * (limit if rank else 0.0)
            following: dict[int, Host] = {}
            for count, (law, amounts) in enumerate(
                self._sums(layer, above, above + ending, most, cells, tops[layer])
            ):
                exact = count * mean * ending ** max(count - 1, 0) / special.factorial(count)
                for passed in (passed for passed in state if passed + count <= most):
                    full = passed * limit if passed else 0.0
                    found = value(layer, law, amounts + full, exact + full * law.sum(1))
                    following[passed + count] = (
                        following.get(passed + count, 0.0) + state[passed] * found
                    )
            state = following
        return np.sum([weights[:, count, None] * found for count, found in state.items()], 0)

    def _paid(self, layer: int, amounts: Host) -> Host:
        return self.terms.share[0, layer] * np.clip(
            amounts - self.retention[layer], 0, self.cap[layer]
        )

    def _counted_moments(self, cells: int) -> tuple[Host, Host]:
        """Each layer's mean, and the mean product of each two."""
        count = len(self.cap)
        capped = np.isfinite(self.cap)
        tops = self.retention + np.where(capped, self.cap, 0.0)
        tops = np.where(tops > 0, tops, 1.0)  # with neither term, no lattice is needed

        def value(layer: int, law: Host, amounts: Host, exact: Host) -> Host:
            paid = law @ self._paid(layer, amounts)
            if not capped[layer]:  # the lattice holds what is retained, and the rest is paid
                paid = self.terms.share[0, layer] * (
                    exact - law @ np.minimum(amounts, self.retention[layer])
                )
            own = np.eye(count, dtype=bool)[layer]
            return np.where(
                (own[:, None] | own[None, :]).ravel()[None], paid[:, None], law.sum(1)[:, None]
            )

        products = self._over_counts(cells, tops, value).reshape(-1, count, count)
        mean = np.einsum("dii->di", products).copy()
        return mean, np.where(np.eye(count, dtype=bool)[None], mean[:, :, None] ** 2, products)

    def log_transform(self, transform: Transformer, top: float, refinement: int) -> Host:
        """Of the period's total, by draw. Payments far above ``top`` may be cut short."""
        cells = int(2 * _CELLS * 4.0**refinement)
        if self.aggregate:
            shares = np.where(self.terms.share[0] > 0, self.terms.share[0], 1.0)
            tops = self.retention + np.minimum(self.cap, top / shares)

            def value(layer: int, law: Host, amounts: Host, exact: Host) -> Host:
                return transform(law, self._paid(layer, amounts))

            return np.log(self._over_counts(cells, tops, value) + TINY)
        last = float(self.terms.reach(np.array([[top]]))[0, 0])
        knots = np.unique(np.minimum(self.terms.knots(), last))
        knots = knots[np.isfinite(knots)]
        survival = self._survival(knots)
        chances, amounts = [survival[:, -1:]], [self.terms.pays(knots[None, -1:])[0]]
        for at, (low, high) in enumerate(itertools.pairwise(knots)):
            nodes = (high - low) * np.linspace(0, 1, cells + 1)
            inner = self._cells(low, 0.0, nodes)
            chances.append(
                -np.diff(np.hstack([survival[:, [at]], inner, survival[:, [at + 1]]]), axis=1)
            )
            amounts.append(
                self.terms.pays(knots[None, [at]])[0]
                + self.terms.slope(knots[None, [at]])[0] * nodes
            )
        return self._log_none(
            survival[:, :1] - transform(np.hstack(chances), np.concatenate(amounts))
        )
