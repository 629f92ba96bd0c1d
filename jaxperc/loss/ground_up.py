"""Read the distribution of an attack's ground-up loss X from its `SeverityTable`, at any amounts.

With S the survival function of X, every figure of a layer is a difference of ∫ S dt or ∫ 2t S dt.
Arrays here are of one policy, shaped (draws, kinds of attack) and then any axis of amounts.

The table holds, for each integral, the log odds g(x) of its parts below and above x. With M its
exact total, E X or E X², the part below is M / (1 + exp(-g)) and the part above M / (1 + exp(g)).
Whichever is smaller is differenced, so a remote layer keeps its relative accuracy. The axis of
*orders* holds the first integral, or both.
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxperc.loss.table import SeverityTable, TableSize
from jaxperc.numerics.arrays import STATIC, TINY, frozen, least, pytree
from jaxperc.numerics.elementary import materialised
from jaxperc.numerics.types import AnyArray, Floats, Mask

Amounts = Float[AnyArray, "*kinds amounts"]
"""The same for every kind of attack, or each one's own."""
ByOrder = Float[AnyArray, "draws kinds orders amounts"]

_ON_NODE = 1e-9  # of the step between two nodes: far more than rounding
_CERTAIN = 600.0  # log odds that leave nothing on the other side
_STEEPEST = 30.0  # the most by which a thin layer magnifies a table's error, which is smooth
_BEYOND = 0.1  # the error of the log odds outside the table


def _node_below(place: Floats) -> Floats:
    """The floor, with its steps moved off the nodes.

    Round amounts fall exactly on nodes. XLA may compute a place twice, with and without a fused
    multiply-add, and a plain floor would then pair one node's values with the next one's offset.
    """
    return jnp.floor(frozen(place) + _ON_NODE)


def _lifted(amounts: Amounts) -> ByOrder:
    """Give amounts the four axes of `ByOrder`."""
    return amounts[None, None, None] if amounts.ndim == 1 else amounts[None, :, None]


def _powers(values: ByOrder, orders: int) -> ByOrder:
    """x, or x and x², along the axis of the orders."""
    return values * jnp.where(np.arange(orders)[None, None, :, None] == 0, 1.0, values)


@pytree
class GroundUp:
    """The ground-up loss X of one attack of each kind."""

    table: SeverityTable
    """Shaped (draws, variants). Kinds that differ only in their costs share a variant."""
    variant: Int[AnyArray, " kinds"]
    scale: Float[AnyArray, "draws kinds"]
    """The table's unit, in money."""
    error: Float[AnyArray, "variants nodes"]
    size: TableSize = dataclasses.field(metadata=STATIC)

    @property
    def moments(self) -> Float[AnyArray, "draws kinds 2"]:
        """E X and E X²."""
        return self._powers(2)[..., 0] * jnp.exp(self.table.log_moments[:, self.variant, :2])

    def draws(self, index: Floats | slice) -> "GroundUp":
        """This loss under some of the draws."""
        table = jax.tree.map(lambda x: x[index], self.table)
        return dataclasses.replace(self, table=table, scale=self.scale[index])

    def with_steps(self) -> "GroundUp":
        """This loss with blank fields for a fixed cost, so that it can be stacked with one."""
        if self.table.steps is not None:
            return self
        laws = self.table.positive.shape
        blank = {"unit": jnp.zeros(laws), "steps": jnp.zeros((*laws, 2, self.size.steps))}
        return dataclasses.replace(self, table=dataclasses.replace(self.table, **blank))

    def _powers(self, orders: int) -> ByOrder:
        """The table's unit and its square, which turn its integrals into money."""
        return _powers(self.scale[..., None, None], orders)

    def _read(self, values: Floats, node: Floats, orders: int) -> ByOrder:
        """Gather ``values``, shaped (draws, variants, orders, nodes), at each amount's node."""
        held, nodes = values.shape[2:]
        starts = (self.variant[:, None] * held + np.arange(orders)[None]) * nodes
        starts = starts[None] + (np.arange(len(values)) * values[0].size)[:, None, None]
        index = node + starts.astype(jnp.int32)[..., None]
        return (
            jnp.ravel(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )

    def _place(self, amounts: Amounts) -> ByOrder:
        """The position of each amount in the table, counted in nodes from the first."""
        inside = (amounts > 0) & (amounts < jnp.inf)
        logs = jnp.where(amounts > 0, jnp.log2(jnp.where(inside, amounts, 1.0)), -_CERTAIN)
        logs = jnp.where(amounts < jnp.inf, logs, _CERTAIN)
        first = jnp.log2(self.scale) + self.size.lowest
        octaves, origin = materialised(logs, first)
        return (_lifted(octaves) - origin[..., None, None]) * self.size.per_octave

    def _log_odds(self, amounts: Amounts, orders: int) -> ByOrder:
        """The polynomial through six nodes, in Newton's form. Beyond the last it is a line."""
        place, final = self._place(amounts), self.size.nodes - 1
        inside = least(jnp.where(place > 0, place, 0.0), final)
        start = least(jnp.maximum(_node_below(inside) - 2, 0), final - 5)
        start, offset = materialised(start, inside - start)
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

    def _on_steps(self, amounts: Amounts, orders: int) -> tuple[Mask, ByOrder]:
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
    def integrals(self, amounts: Amounts, orders: int) -> ByOrder:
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
        (stored,) = materialised(primitive)
        return stored - stored[..., :1]

    def uncertainty(self, amounts: Amounts, widths: Amounts) -> Float[AnyArray, "kinds amounts"]:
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
