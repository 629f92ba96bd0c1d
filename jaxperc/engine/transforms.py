"""The Laplace transform of what one period pays, in all its layers, given a draw and the events.

Such a draw and events are a *case*. A period has one of four forms, and each gives the gap,
1 - E exp(-Σ_l s_l F_l), of its layers' payments F_l. A gap keeps its digits when s is small.

`OPEN` has no aggregate terms. A claim that ends in one layer has filled all those below it, so the
gap of one claim is a sum over the layers, and the period is a compound of that.

`AGGREGATED` is one layer with aggregate terms. Its claims are summed on a lattice, and then cut.

`SUBLIMITED` has an annual sublimit. Its payment comes from the period's kernel, with what one more
hit adds to that. Two hits on one such period add twice as much as one.

`TOWER` is several layers, some with aggregate terms. Given how many claims end in each, the layers
are independent. Those counts are summed out from the top down,

    state(c) = Σ over k ≤ c of state(c - k) T(k, c - k) / k!,

where T(k, n) is a layer's transform on the event that k given claims end in it while n pass above.
Then c! state(c) is the transform given c claims. The firm's own claims and its hits are counted
apart, and a case's hits are taken as alike.
"""

import functools
import itertools
from collections.abc import Callable
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int, PyTree

from jaxperc.engine.block import Cells, spacing
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.elementary import Pair, decay, log1p_over
from jaxperc.numerics.inversion import lattice_gap, lattice_survival
from jaxperc.numerics.types import AnyArray, Floats
from jaxperc.runtime.executables import on_one_core

OPEN, AGGREGATED, TOWER, SUBLIMITED = range(4)
Gaps = Complex[AnyArray, "*batch"]


class Period(NamedTuple):
    """One period, with its layers from the bottom up. A block has a first axis of periods."""

    claims: Cells
    """With an axis of layers in place of the rows. For `SUBLIMITED`, the cells are the payment's,
    and then what a hit of each stream adds to them."""
    top: Float[AnyArray, " layers"]
    """The last node of each layer's cells."""
    limit: Float[AnyArray, " layers"]
    deductible: Float[AnyArray, " layers"]
    """The aggregate deductible."""
    points: Complex[AnyArray, "layers terms"]
    hit: Float[AnyArray, "cases events"]
    """The probability that each event of a case hits this period."""


class Situations(NamedTuple):
    """What the cases are, for every period."""

    draw: Int[AnyArray, " cases"]
    own: Float[AnyArray, " cases"]
    """A factor on the firm's own attacks."""
    stream: Int[AnyArray, "cases events"]


def _either(x: Gaps, y: Gaps) -> Gaps:
    """The gap of a sum of two independent amounts."""
    return x + y - x * y


def _read(cells: Floats, nodes: Floats, points: Gaps) -> Gaps:
    """The gap of an amount with these cells: Σ_j cell_j (exp(-s y_j) - exp(-s y_j+1))."""
    gaps = decay(Pair.of(points[None]) * nodes[:, None])
    return jax.tree.map(lambda gap: cells @ jnp.diff(gap, axis=0), gaps).joined()


def _compound(period: Period, cases: Situations, gaps: Gaps) -> Gaps:
    """The gap of a period's sum in each case, from that of a claim: (streams, draws, points)."""
    own, frailty = (x[0, cases.draw, None] for x in (period.claims.own, period.claims.frailty))
    total = decay(log1p_over(frailty, Pair.of(gaps[0, cases.draw]) * (own * cases.own[:, None])))

    def add_event(total: PyTree, event: PyTree) -> tuple[PyTree, None]:
        stream, hit = event
        return _either(total, hit[:, None] * gaps[stream, cases.draw]), None

    return jax.lax.scan(add_event, total.joined(), (cases.stream.T, period.hit.T))[0]


def _open(period: Period, cases: Situations) -> Gaps:
    cells = period.claims.cells.swapaxes(-1, -2)
    nodes = period.top[:, None] * spacing(cells.shape[-1], crowded=True)
    filled = period.points * period.limit[:, None]
    below = jnp.exp(filled - jnp.cumsum(filled, 0))[:, None, None]
    return _compound(period, cases, (below * jax.vmap(_read)(cells, nodes, period.points)).sum(0))


def _after_terms(gap: Gaps, top: Floats, deductible: Floats, points: Gaps) -> Gaps:
    """From the gap of a sum on its lattice, to that of what the aggregate terms leave of it."""
    survival = lattice_survival(Pair.of(gap))
    nodes = top * spacing(survival.shape[-1], crowded=False) - deductible
    return _read(survival, jnp.where(nodes > 0, nodes, 0.0), points)


def _capped(period: Period, cases: Situations) -> Gaps:
    total = _compound(period, cases, lattice_gap(period.claims.cells[0].swapaxes(-1, -2)).joined())
    return _after_terms(total, period.top[0], period.deductible[0], period.points[0])


def _whole(period: Period, cases: Situations) -> Gaps:
    cells = period.claims.cells[0].swapaxes(-1, -2)
    gaps = _read(cells, period.top[0] * spacing(cells.shape[-1], crowded=False), period.points[0])
    of_hits = gaps[1 + cases.stream, cases.draw[:, None]]
    return gaps[0, cases.draw] + (period.hit[..., None] * of_hits).sum(1)


def _powers(x: Floats, most: int) -> Floats:
    return jnp.stack([*itertools.accumulate([x] * most, jnp.multiply, initial=1 + 0 * x)])


def _claim_counts(period: Period, cases: Situations, most: int, most_hits: int) -> Floats:
    """c! P(c) for the counts c of claims, own and by hits, shaped (counts, cases)."""
    positive = period.claims.positive[0]
    mean = (period.claims.own[0] * positive[0])[cases.draw] * cases.own
    frailty = period.claims.frailty[0, cases.draw]
    ratios = mean * (1 + frailty * np.arange(most)[:, None]) / (1 + frailty * mean)
    own = jnp.stack([*itertools.accumulate(ratios, jnp.multiply, initial=1 + 0 * mean)])
    own /= np.array([1 / factorial(n) for n in range(most + 1)]) @ own

    one_more = np.eye(most_hits + 1, k=-1) - np.diag(np.arange(most_hits + 1) < most_hits)

    def add_event(hits: Floats, chance: Floats) -> tuple[Floats, None]:
        return hits + chance * (one_more @ hits), None

    chances = period.hit * positive[cases.stream, cases.draw[:, None]]
    hits = jax.lax.scan(add_event, np.eye(most_hits + 1, 1) + 0 * mean, chances.T)[0]
    hits *= np.array([[factorial(n)] for n in range(most_hits + 1)])
    return (own[:, None] * hits).reshape(-1, len(mean))


def _tower(most: int, most_hits: int, period: Period, cases: Situations) -> Gaps:
    counts = np.array([*itertools.product(range(most + 1), range(most_hits + 1))])
    ending, passing = np.nonzero((counts[:, None] + counts <= (most, most_hits)).all(-1))
    orders = np.array([float(factorial(own) * factorial(hits)) for own, hits in counts[ending]])
    into = (ending + passing == np.arange(len(counts))[:, None]) / orders

    def by_class(x: Floats) -> Floats:
        """From (layers, streams, ..., draws) to (layers, own or hit, cases, ...)."""
        x = jnp.moveaxis(x, -1, 2)
        of_events = x[:, cases.stream, cases.draw[:, None]]
        return jnp.stack(
            [x[:, 0, cases.draw], jnp.einsum("lce...,ce->lc...", of_events, period.hit)], 1
        )

    reach = by_class(period.claims.positive)
    claimed = reach[:1] + TINY**0.25
    cells = by_class(period.claims.cells) / claimed[..., None]
    reach = (reach + TINY**0.25 * (np.arange(len(reach)) == 0)[:, None, None]) / claimed
    onward = jnp.concatenate([reach[1:], 0 * reach[:1]])

    def add_layer(state: tuple[Floats, Gaps], layer: tuple[Floats, ...]) -> tuple[tuple, None]:
        """A state is a mass less a gap."""
        cells, reach, onward, top, limit, deductible, points = layer
        count = cells.shape[-1]
        full = 1 - lattice_gap(jnp.clip(limit / top * count - np.arange(count), 0, 1)).joined()
        inside = reach[..., None] - lattice_gap(cells).joined() - onward[..., None] * full

        def of_pairs(x: Floats) -> Floats:
            own, hits = counts[ending].T
            return _powers(x[0], most)[own] * _powers(x[1], most_hits)[hits]

        mass = of_pairs(reach - onward)[..., None]
        sums = of_pairs(inside) * _powers(full, most + most_hits)[counts[passing].sum(1), None]
        gap = _after_terms(mass - sums, top, deductible, points)
        mass_above, gap_above = (x[passing] for x in state)
        joint = mass * mass_above, mass * gap_above + gap * (mass_above - gap_above)
        return tuple(jnp.tensordot(into, x, 1) for x in joint), None

    nothing = np.eye(len(counts), 1)[..., None] + 0 * cases.own[:, None]
    layers = cells, reach, onward, period.top, period.limit, period.deductible, period.points
    state, _ = jax.lax.scan(
        add_layer, (nothing, 0 * nothing * period.points[0]), layers, reverse=True
    )
    return (_claim_counts(period, cases, most, most_hits)[..., None] * state[1]).sum(0)


@on_one_core
@jax.numpy_rank_promotion("allow")
def gap_kernel(form: int, most: int, most_hits: int, periods: Period, cases: Situations) -> Gaps:
    """The gaps of a block, shaped (periods, cases, terms). A tower has at most so many claims."""
    of_form: dict[int, Callable[[Period, Situations], Gaps]] = {
        OPEN: _open,
        AGGREGATED: _capped,
        SUBLIMITED: _whole,
        TOWER: functools.partial(_tower, most, most_hits),
    }
    return jax.vmap(of_form[form], (0, None))(periods, cases)
