"""What one attack costs a policy: its law read from a `Table`, and its terms applied.

A firm suffers a few streams of attacks: its own, and those of the events that expose it. Arrays
here are of one policy, shaped (draws, streams) and then any axis of amounts.

A payment is a rising, piecewise linear function of the loss. One layer is a `Band`: a step and a
ramp. Several layers that meet the same attack add up to `segments`, each of which is a ramp again.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxperc.loss.table import Table, TableSize
from jaxperc.numerics.arrays import STATIC, TINY, frozen, last, pytree
from jaxperc.numerics.elementary import kept
from jaxperc.numerics.types import AnyArray, Floats, Mask, Real, Vector

ByStream = Float[AnyArray, "draws streams"]
ByAmount = Float[AnyArray, "draws streams amounts"]
ByOrder = Float[AnyArray, "draws streams orders amounts"]

_NUDGE = 1e-6  # of an amount: the survival function is the mean of S over so short a stretch
_ON_NODE = 1e-9  # of the step between two nodes: far more than rounding
_CERTAIN = 600.0  # log odds that leave nothing on the other side
_STEEPEST = 30.0  # the most by which a thin layer magnifies a table's error, which is smooth
_BEYOND = 0.1  # the error of the log odds outside the table


class Terms(NamedTuple):
    """A layer's terms. One that it lacks has its neutral value."""

    deductible: Floats
    attachment: Floats
    limit: Floats
    aggregate_deductible: Floats
    aggregate_limit: Floats
    share: Floats
    franchise: Mask


class Band(NamedTuple):
    """Pays nothing on a loss X up to ``foot``, and min(jump + X - foot, limit) above it."""

    foot: Floats
    jump: Floats
    limit: Floats

    @property
    def end(self) -> Floats:
        """The loss at which the limit is reached."""
        return self.foot + (self.limit - self.jump)


def least(x: Real, y: Real) -> Floats:
    """The smaller of two amounts. At a tie the slope is that of ``y``, not half of each."""
    return jnp.where(x < y, x, y)


def band(terms: Terms) -> Band:
    """What a layer pays on one claim, before its aggregate terms and its share."""
    deductible, attachment = terms.deductible, terms.attachment
    higher = jnp.where(deductible > attachment, deductible, attachment)
    foot = jnp.where(terms.franchise, higher, deductible + attachment)
    jump = jnp.where(terms.franchise, least(higher - attachment, terms.limit), 0.0)
    return Band(foot, jump, terms.limit)


def lone_band(terms: Terms) -> Band:
    """What it pays on the only claim of a period, after its aggregate terms too."""
    (foot, jump, limit), retained = band(terms), terms.aggregate_deductible
    limit = least(jnp.maximum(limit - retained, 0.0), terms.aggregate_limit)
    step = jnp.clip(jump - retained, 0.0, limit)
    return Band(foot + jnp.maximum(retained - jump, 0.0), step, limit)


def _node_below(place: Floats) -> Floats:
    """The floor, with its steps moved off the nodes.

    Round amounts fall exactly on nodes. XLA may compute a place twice, with and without a fused
    multiply-add, and a plain floor would then pair one node's values with the next one's offset.
    """
    return jnp.floor(frozen(place) + _ON_NODE)


def _lifted(amounts: Vector) -> ByOrder:
    return amounts[None, None, None]


def _powers(values: ByOrder, orders: int) -> ByOrder:
    """x, or x and x², along the axis of the orders."""
    return values * jnp.where(np.arange(orders)[None, None, :, None] == 0, 1.0, values)


@pytree
class Severity:
    """The ground-up loss X of one attack of each stream."""

    table: Table
    """Shaped (draws, variants). Streams that differ only in their costs share a variant."""
    variant: Int[AnyArray, " streams"]
    scale: ByStream
    """The table's unit, in money."""
    error: Float[AnyArray, "variants nodes"]
    size: TableSize = dataclasses.field(metadata=STATIC)

    @property
    def moments(self) -> Float[AnyArray, "draws streams 2"]:
        """E X and E X²."""
        return self._powers(2)[..., 0] * jnp.exp(self.table.log_moments[:, self.variant, :2])

    def draws(self, index: Floats | slice) -> "Severity":
        """The same under some of the draws."""
        table = jax.tree.map(lambda x: x[index], self.table)
        return dataclasses.replace(self, table=table, scale=self.scale[index])

    def with_steps(self) -> "Severity":
        """The same with the fields of a fixed cost, so that it can be stacked with one."""
        if self.table.steps is not None:
            return self
        laws = self.table.positive.shape
        blank = {"unit": jnp.zeros(laws), "steps": jnp.zeros((*laws, 2, self.size.steps))}
        return dataclasses.replace(self, table=dataclasses.replace(self.table, **blank))

    def _powers(self, orders: int) -> ByOrder:
        return _powers(self.scale[..., None, None], orders)

    def _read(self, values: Floats, node: Floats, orders: int) -> ByOrder:
        """From ``values`` shaped (draws, variants, orders, nodes), at a node for each amount."""
        held, nodes = values.shape[2:]
        starts = (self.variant[:, None] * held + np.arange(orders)[None]) * nodes
        starts = starts[None] + (np.arange(len(values)) * values[0].size)[:, None, None]
        index = node + starts.astype(jnp.int32)[..., None]
        return (
            jnp.ravel(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )

    def _place(self, amounts: Vector) -> ByOrder:
        """In nodes from the first."""
        inside = (amounts > 0) & (amounts < jnp.inf)
        logs = jnp.where(amounts > 0, jnp.log2(jnp.where(inside, amounts, 1.0)), -_CERTAIN)
        logs = jnp.where(amounts < jnp.inf, logs, _CERTAIN)
        first = jnp.log2(self.scale) + self.size.lowest
        octaves, origin = kept(logs, first)
        return (_lifted(octaves) - origin[..., None, None]) * self.size.per_octave

    def _log_odds(self, amounts: Vector, orders: int) -> ByOrder:
        """The polynomial through six nodes, in Newton's form. Beyond the last it is a line."""
        place, final = self._place(amounts), self.size.nodes - 1
        inside = least(jnp.where(place > 0, place, 0.0), final)
        start = least(jnp.maximum(_node_below(inside) - 2, 0), final - 5)
        start, offset = kept(start, inside - start)
        node = start.astype(jnp.int32)
        differences = [self._read(self.table.log_odds, node + step, orders) for step in range(6)]
        beyond = jnp.where(place > final, place - final, 0.0) * (differences[5] - differences[4])
        leading = []
        while differences:
            leading.append(differences[0])
            differences = [later - earlier for earlier, later in itertools.pairwise(differences)]
        odds = leading[5]
        for order in range(4, -1, -1):
            odds = leading[order] + odds * (offset - order) * (1 / (order + 1))
        odds = least(odds + jnp.abs(beyond), _CERTAIN)
        return jnp.where(_lifted(amounts) < jnp.inf, odds, _CERTAIN)

    def _on_steps(self, amounts: Vector, orders: int) -> tuple[Mask, ByOrder]:
        """Whether fixed costs reach each amount on their own lattice, and the integral up to it."""
        assert self.table.unit is not None and self.table.steps is not None
        unit = (self.table.unit[:, self.variant] * self.scale)[..., None, None]
        exact = _lifted(amounts) < unit * (self.size.steps - 1)
        place = jnp.where(exact, _lifted(amounts), 0.0) / jnp.where(unit > 0, unit, 1.0)
        node = _node_below(place)
        low, high = (
            self._read(self.table.steps, node.astype(jnp.int32) + k, orders) for k in (0, 1)
        )
        here, start, end = (_powers(x, orders) for x in (place, node, node + 1))
        return exact, (low + (here - start) / (end - start) * (high - low)) * self._powers(orders)

    @jax.jit(static_argnums=2)
    def integrals(self, amounts: Vector, orders: int) -> ByOrder:
        """∫ S dt and, with two orders, ∫ 2t S dt, from the first amount to each."""
        total, odds = self.moments[..., :orders, None], self._log_odds(amounts, orders)
        # Differences are taken of whichever part is the smaller at the first amount.
        sign = jnp.where(odds[..., :1] < 0, 1.0, -1.0)
        primitive = sign * total / (1 + jnp.exp(-sign * odds))
        offset = jnp.where(sign > 0, 0.0, total)

        # Below the first node, S falls in a straight line from P(X > 0).
        lowest = self.scale[..., None, None] * 2.0**self.size.lowest
        fraction = least(_lifted(amounts), lowest) * (1 / lowest)
        flat = self.table.positive[:, self.variant, None, None] * _powers(lowest, orders)
        small = _powers(fraction, orders) * (flat + fraction * (primitive + offset - flat))
        primitive = jnp.where(_lifted(amounts) < lowest, small - offset, primitive)

        if self.table.steps is not None:
            exact, stepped = self._on_steps(amounts, orders)
            primitive = jnp.where(exact, stepped - offset, primitive)
        (stored,) = kept(primitive)
        return stored - stored[..., :1]

    def uncertainty(self, amounts: Vector, widths: Vector) -> Float[AnyArray, "streams amounts"]:
        """The error of ∫ S over a layer of each width that ends at each amount, for one draw."""
        place = self._place(amounts)
        node = jnp.clip(jnp.round(place), 0, self.size.nodes - 1).astype(jnp.int32)
        error = self._read(self.error[None, :, None], node, 1)
        error = jnp.where(place > self.size.nodes - 1, _BEYOND, error)
        odds = self._read(self.table.log_odds, node, 1)
        smaller = self.moments[..., :1, None] / (1 + jnp.exp(jnp.abs(odds)))
        # Below the table, the straight line is off by a part of what S has fallen there.
        lowest = self.scale[..., None, None] * 2.0**self.size.lowest
        fallen = self.table.positive[:, self.variant, None, None] - smaller / lowest
        error = jnp.where(place < 0, jnp.abs(fallen) * _lifted(amounts) / 4, error * smaller)
        error *= _lifted(jnp.minimum(_STEEPEST * widths / (amounts + TINY), 1.0))
        if self.table.unit is not None:
            unit = (self.table.unit[:, self.variant] * self.scale)[..., None, None]
            error = jnp.where(_lifted(amounts) < unit * (self.size.steps - 1), 0.0, error)
        return jnp.where(_lifted(amounts) < jnp.inf, error, 0.0)[0, :, 0]


@pytree
class Claim:
    """The payment Y that a band makes on one attack."""

    severity: Severity
    band: Band
    chance: ByStream
    """P(Y > 0)."""
    mean: ByStream
    second: ByStream

    def draws(self, index: Floats | slice) -> "Claim":
        figures = (x[index] for x in (self.chance, self.mean, self.second))
        return Claim(self.severity.draws(index), self.band, *figures)

    def limited(self, payments: Vector, orders: int) -> list[ByAmount]:
        """E min(Y, y) and, with two orders, E min(Y, y)², at each y of some that start with 0."""
        foot, jump, limit = self.band
        capped = least(payments, limit)
        step = least(capped, jump)
        ramp = self.severity.integrals(foot + (capped - step), orders)
        return _with_step(self.band, step[None, None], last(self.chance), ramp)


def _with_step(band: Band, step: Floats, chance: Floats, ramp: ByOrder) -> list[ByAmount]:
    first = ramp[:, :, 0]
    if ramp.shape[2] == 1:
        return [step * chance + first]
    shift = band.jump - band.foot  # the payment on the ramp is the loss plus this
    return [step * chance + first, step**2 * chance + ramp[:, :, 1] + 2 * shift * first]


@jax.jit
def claim(severity: Severity, band: Band) -> Claim:
    nudge = _NUDGE * band.foot
    ramp = severity.integrals(jnp.stack([band.foot, band.foot + nudge, band.end]), 2)
    chance = ramp[:, :, 0, 1] / jnp.where(nudge > 0, nudge, 1.0)
    chance = jnp.where(nudge > 0, chance, severity.table.positive[:, severity.variant])
    mean, second = _with_step(band, band.jump, last(chance), ramp[..., 2:])
    return Claim(severity, band, chance, mean[..., 0], second[..., 0])


class Segments(NamedTuple):
    """The sum of some layers' payments, between each two losses at which its slope may change."""

    ramp: Band
    before: Vector
    """The payment just below the segment."""
    start: Vector
    """That just above its foot, which is more where a franchise steps."""
    slope: Vector


def segments(bands: Band, shares: Vector) -> Segments:
    """For bands along a first axis, which may overlap or leave gaps."""
    count = len(shares)
    knots = jnp.concatenate([bands.foot, bands.end])
    order = jnp.argsort(frozen(knots), stable=True)
    knots = knots[order]
    finite = jnp.where(knots < jnp.inf, knots, 0.0)
    widths = jnp.where(knots[1:] < jnp.inf, jnp.diff(finite), jnp.inf)
    widths = jnp.where(knots[:-1] < jnp.inf, widths, 0.0)

    # A layer adds its share to the slope from its foot to its end, and its step at its foot.
    slope = jnp.cumsum(jnp.concatenate([shares, -shares])[order])[:-1]
    steps = jnp.concatenate([shares * bands.jump, jnp.zeros(count)])[order][:-1]
    rises = slope * jnp.where(widths < jnp.inf, widths, 0.0)
    start = jnp.cumsum(steps + rises) - rises
    return Segments(Band(finite[:-1], 0 * steps, widths), start - steps, start, slope)
