"""Read the distribution of an attack's ground-up loss X from its `SeverityTable`, at any amounts.

With F̄ the survival function of X, every moment of a layer is a difference of ∫ F̄ dt or ∫ 2t F̄ dt.
Arrays here are of one policy, shaped (draws, kinds of attack) and then any axis of amounts.

The table holds, for each integral, the log odds g(x) of its parts below and above x. With M its
exact total, E X or E X², the part below is M / (1 + exp(-g)) and the part above M / (1 + exp(g)).
Whichever is smaller is differenced, so a remote layer keeps its relative accuracy. The axis of
*orders* holds the first integral, or both.

This is the innermost loop of a book's pricing. `materialised` marks the values that XLA would
otherwise compute again in each loop that reads them.
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxperc.loss.table import SeverityTable, TableSize
from jaxperc.numerics.arrays import STATIC, TINY, frozen, least, part, pytree
from jaxperc.numerics.elementary import materialised
from jaxperc.numerics.types import AnyArray, Floats, Mask

Amounts = Float[AnyArray, "*kinds amounts"]
"""The same for every kind of attack, or each one's own."""
ByOrder = Float[AnyArray, "draws kinds orders amounts"]

_STENCIL = 6  # nodes, through which the log odds are interpolated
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
    is_first_order = np.arange(orders)[None, None, :, None] == 0
    return values * jnp.where(is_first_order, 1.0, values)


def _newton_polynomial(values: list[Floats], offset: Floats) -> Floats:
    """The polynomial through values at 0, 1, 2, …, read at ``offset``.

    It is Newton's forward form, Σ Δᵏ C(offset, k), summed by Horner's rule. Δᵏ is the kth
    difference of the values at 0.
    """
    leading_differences = []
    differences = values
    while differences:
        leading_differences.append(differences[0])
        differences = [later - earlier for earlier, later in itertools.pairwise(differences)]
    total = leading_differences[-1]
    for k in reversed(range(len(values) - 1)):
        total = leading_differences[k] + total * (offset - k) * (1 / (k + 1))
    return total


@pytree
class GroundUp:
    """The ground-up loss X of one attack of each kind."""

    table: SeverityTable
    """Shaped (draws, variants). Kinds that differ only in their costs share a variant."""
    variant: Int[AnyArray, " kinds"]
    """The table that each kind reads."""
    scale: Float[AnyArray, "draws kinds"]
    """The table's unit, in money."""
    error: Float[AnyArray, "variants nodes"]
    """The error of the log odds, under the first draw."""
    size: TableSize = dataclasses.field(metadata=STATIC)

    @property
    def moments(self) -> Float[AnyArray, "draws kinds 2"]:
        """E X and E X²."""
        return self._to_money(2)[..., 0] * jnp.exp(self.table.log_moments[:, self.variant, :2])

    def draws(self, index: Floats | slice) -> "GroundUp":
        """This loss under some of the draws."""
        return dataclasses.replace(self, table=part(self.table, index), scale=self.scale[index])

    def with_steps(self) -> "GroundUp":
        """This loss with blank fields for a fixed cost, so that it can be stacked with one."""
        if self.table.steps is not None:
            return self
        shape = self.table.positive.shape
        table = dataclasses.replace(
            self.table, unit=jnp.zeros(shape), steps=jnp.zeros((*shape, 2, self.size.steps))
        )
        return dataclasses.replace(self, table=table)

    def _to_money(self, orders: int) -> ByOrder:
        """The table's unit and its square, which turn its integrals into money."""
        return _powers(self.scale[..., None, None], orders)

    @property
    def _first_node(self) -> ByOrder:
        """The least amount of the table, in money."""
        return self.scale[..., None, None] * 2.0**self.size.lowest

    @property
    def _positive(self) -> ByOrder:
        """P(X > 0)."""
        return self.table.positive[:, self.variant, None, None]

    @property
    def _fixed_unit(self) -> ByOrder:
        """What fixed costs are multiples of, in money. It is 0 where the costs are not fixed."""
        assert self.table.unit is not None
        return (self.table.unit[:, self.variant] * self.scale)[..., None, None]

    def _read(self, values: Floats, node: Floats, orders: int) -> ByOrder:
        """Gather ``values``, shaped (draws, variants, orders, nodes), at each amount's node.

        The four indices are joined into one index of the flattened array.
        """
        draws, _, stored_orders, nodes = values.shape
        row_in_draw = self.variant[:, None] * stored_orders + np.arange(orders)[None]
        draw_start = np.arange(draws) * values[0].size
        row_start = (row_in_draw * nodes)[None] + draw_start[:, None, None]
        index = node + row_start.astype(jnp.int32)[..., None]
        flat = jnp.ravel(values)
        return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def _place(self, amounts: Amounts) -> ByOrder:
        """The position of each amount in the table, counted in nodes from the first.

        An amount of 0 is put far below the table, and an infinite one far above it.
        """
        has_log = (amounts > 0) & (amounts < jnp.inf)
        logs = jnp.log2(jnp.where(has_log, amounts, 1.0))
        logs = jnp.where(amounts > 0, logs, -_CERTAIN)
        logs = jnp.where(amounts < jnp.inf, logs, _CERTAIN)
        log_first_node = jnp.log2(self.scale) + self.size.lowest
        octaves, origin = materialised(logs, log_first_node)
        return (_lifted(octaves) - origin[..., None, None]) * self.size.per_octave

    def _log_odds(self, amounts: Amounts, orders: int) -> ByOrder:
        """g at each amount, from the six nearest nodes. Beyond the last node it is a line."""
        place = self._place(amounts)
        last_node = self.size.nodes - 1
        in_table = least(jnp.where(place > 0, place, 0.0), last_node)

        # The stencil has three nodes on each side of the amount, unless the table ends first.
        centred = _node_below(in_table) - (_STENCIL // 2 - 1)
        start = least(jnp.maximum(centred, 0), self.size.nodes - _STENCIL)
        start, offset = materialised(start, in_table - start)
        node = start.astype(jnp.int32)
        values = [self._read(self.table.log_odds, node + step, orders) for step in range(_STENCIL)]

        past_the_end = jnp.where(place > last_node, place - last_node, 0.0)
        extension = past_the_end * (values[-1] - values[-2])
        log_odds = _newton_polynomial(values, offset) + jnp.abs(extension)
        log_odds = least(log_odds, _CERTAIN)
        return jnp.where(_lifted(amounts) < jnp.inf, log_odds, _CERTAIN)

    def _on_steps(self, amounts: Amounts, orders: int) -> tuple[Mask, ByOrder]:
        """Whether fixed costs reach each amount on their own lattice, and the integral up to it.

        F̄ is constant between two multiples of the unit. So there ∫ F̄ dt is linear in x, and
        ∫ 2t F̄ dt is linear in x².
        """
        assert self.table.steps is not None
        unit = self._fixed_unit
        on_lattice = _lifted(amounts) < unit * (self.size.steps - 1)
        place = jnp.where(on_lattice, _lifted(amounts), 0.0) / jnp.where(unit > 0, unit, 1.0)
        node = _node_below(place)
        low = self._read(self.table.steps, node.astype(jnp.int32), orders)
        high = self._read(self.table.steps, node.astype(jnp.int32) + 1, orders)
        start = _powers(node, orders)
        fraction = (_powers(place, orders) - start) / (_powers(node + 1, orders) - start)
        return on_lattice, (low + fraction * (high - low)) * self._to_money(orders)

    @jax.jit(static_argnums=2)
    def integrals(self, amounts: Amounts, orders: int) -> ByOrder:
        """∫ F̄ dt and, with two orders, ∫ 2t F̄ dt, from the first amount to each."""
        total = self.moments[..., :orders, None]
        log_odds = self._log_odds(amounts, orders)

        # Any antiderivative will do. It is the part below x if that is the smaller part at the
        # first amount, and otherwise minus the part above x. With the offset it is the part below.
        sign = jnp.where(log_odds[..., :1] < 0, 1.0, -1.0)
        antiderivative = sign * total / (1 + jnp.exp(-sign * log_odds))
        offset = jnp.where(sign > 0, 0.0, total)

        # Below the first node, F̄ falls in a straight line from P(X > 0). Its slope is the one that
        # gives the table's integral at that node.
        first_node = self._first_node
        fraction = least(_lifted(amounts), first_node) * (1 / first_node)
        if_flat = self._positive * _powers(first_node, orders)
        to_first_node = antiderivative + offset
        near_zero = _powers(fraction, orders) * (if_flat + fraction * (to_first_node - if_flat))
        below_table = _lifted(amounts) < first_node
        antiderivative = jnp.where(below_table, near_zero - offset, antiderivative)

        if self.table.steps is not None:
            on_lattice, exact = self._on_steps(amounts, orders)
            antiderivative = jnp.where(on_lattice, exact - offset, antiderivative)
        (stored,) = materialised(antiderivative)
        return stored - stored[..., :1]

    def uncertainty(self, amounts: Amounts, widths: Amounts) -> Float[AnyArray, "kinds amounts"]:
        """The error of ∫ F̄ over a layer of each width that ends at each amount, for one draw."""
        place = self._place(amounts)
        last_node = self.size.nodes - 1
        node = jnp.clip(jnp.round(place), 0, last_node).astype(jnp.int32)

        # An error in the log odds is about the relative error of the smaller part of the integral.
        relative_error = self._read(self.error[None, :, None], node, 1)
        relative_error = jnp.where(place > last_node, _BEYOND, relative_error)
        log_odds = self._read(self.table.log_odds, node, 1)
        smaller_part = self.moments[..., :1, None] / (1 + jnp.exp(jnp.abs(log_odds)))

        # Below the table, the straight line is off by a part of what F̄ has fallen there.
        fallen = self._positive - smaller_part / self._first_node
        error_of_line = jnp.abs(fallen) * _lifted(amounts) / 4
        error = jnp.where(place < 0, error_of_line, relative_error * smaller_part)

        # The error is smooth, so most of it cancels between the two ends of a thin layer.
        error *= _lifted(jnp.minimum(_STEEPEST * widths / (amounts + TINY), 1.0))
        if self.table.unit is not None:
            on_lattice = _lifted(amounts) < self._fixed_unit * (self.size.steps - 1)
            error = jnp.where(on_lattice, 0.0, error)
        error = jnp.where(_lifted(amounts) < jnp.inf, error, 0.0)
        return error[0, :, 0]
