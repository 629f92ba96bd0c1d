"""Tables at any parameters, interpolated from exact ones. This is what makes a fit quick.

A sampler asks for the likelihood some 50,000 times, always within a small box of p, q and the
cost's cv. Every entry of a table is smooth in those. So each tree's exact tables are computed once,
at a regular lattice of nodes in that box, and a tensor product of cubic splines goes through them.
The table at any parameters is then a weighted sum of 4 × 4 × 4 rows of coefficients, with no
transform to invert. A network with costs of its own may add a fourth axis, the scale of the costs.

The *box* is the range of parameters that the nodes span. The splines are local, so a corner of it
in which the inversion fails spoils only that corner. Beyond the box they go on for one more step
and then level off, and a penalty, `Splines.wall`, turns a sampler back. `sampling.accuracy`
compares the result with the exact likelihood at the draws, and moves or refines the box.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.inference.likelihood.exact import tabulate_curves, tabulate_sizes
from jaxperc.inference.likelihood.tables import (
    AttackValues,
    Basis,
    LogGrid,
    LogTables,
    Reach,
    TableLayout,
    TableResolution,
    given_or_fitted,
)
from jaxperc.loss.log_table import LogTable
from jaxperc.numerics.arrays import namespace, padded, part, pytree
from jaxperc.numerics.interpolation import polynomials
from jaxperc.numerics.types import AnyArray, Floats, Host, Index, Integers, Scalar, Vector

Coefficients = Float[AnyArray, "trees p q cv scale entries"]
_Tabulate = Callable[[Index, AttackValues], LogTable]
_MARGIN = 0.05  # of the way from 0, or from 1, to the middle of the draws: see `coordinates`
_LEAST_MARGIN = 1e-9
_WALL = 2.0  # taken off the log-likelihood one step beyond the box
_NEAR_END = 1 / 8  # of a box's width: a step of the coarsest lattice
_ORDER = 4  # coefficients that a cubic spline has in each cell
# Row k has the coefficient of t^k in each of those four weights, as t goes from 0 to 1 in the cell.
_B_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_NOT_A_KNOT = np.array([1, -4, 6, -4, 1])  # the jump of the third derivative at a node


class ParameterBounds(NamedTuple):
    """The values between which the splines hold, and where their curves are read."""

    low: AttackValues
    middle: AttackValues
    high: AttackValues
    reach: Reach


def _margins(middle: Floats) -> tuple[Floats, Floats]:
    """How far below 0, and above 1, the logit of `coordinates` has its poles."""
    return _MARGIN * middle + _LEAST_MARGIN, _MARGIN * (1 - middle) + _LEAST_MARGIN


def coordinates(values: AttackValues, middle: AttackValues) -> AttackValues:
    """The scales on which the nodes are evenly spaced.

    A log density may go as log q near q = 0, so a probability's scale is its logit. But the nodes
    stop crowding once they are twenty times nearer to 0, or to 1, than the ``middle`` of the draws.
    """
    xp = namespace(values, middle)

    def logit(x: Floats, middle: Floats) -> Floats:
        below, above = _margins(middle)
        return xp.log((x + below) / (1 + above - x))

    p, q = logit(values.p, middle.p), logit(values.q, middle.q)
    return AttackValues(p, q, xp.log(values.cv), xp.log(values.scale))


def walls(box: ParameterBounds) -> Float[np.ndarray, "sides axes"]:
    """The box's sides in `coordinates`. One within a step of p or q's own end needs no wall."""
    sides = np.array([coordinates(end, box.middle) for end in (box.low, box.high)])
    extremes = (AttackValues(*np.array([x, x, np.nan, np.nan])) for x in (0, 1))
    ends = np.array([coordinates(end, box.middle) for end in extremes])
    is_open = np.abs(ends - sides) < _NEAR_END * np.ptp(sides, axis=0)
    return np.where(is_open, [[-np.inf], [np.inf]], sides)


def _values(place: AttackValues, middle: AttackValues) -> AttackValues:
    """Invert `coordinates`."""

    def probability(x: Floats, middle: Floats) -> Floats:
        below, above = _margins(middle)
        return (1 + below + above) / (1 + np.exp(-x)) - below

    p, q = probability(place.p, middle.p), probability(place.q, middle.q)
    return AttackValues(p, q, np.exp(place.cv), np.exp(place.scale))


def _read(coefficients: Coefficients, cells: Vector, tree: Integers, place: Vector) -> Vector:
    """One tree's entries, at a place that is counted in steps along each axis."""
    # The slice of coefficients to read, and the outer product of the axes' weights on them.
    starts = [tree]
    sizes = [1]
    weights = jnp.ones(1)
    for axis, length in enumerate(coefficients.shape[1:-1]):
        if length == 1:  # this axis is not fitted
            starts.append(0 * tree)
            sizes.append(1)
            continue
        within = jnp.clip(place[axis], 0, cells[axis])
        cell = jnp.minimum(jnp.floor(within), cells[axis] - 1)
        within += jnp.tanh(place[axis] - within)  # beyond the box, at most one step further
        starts.append(cell.astype(tree.dtype))
        sizes.append(_ORDER)
        axis_weights = jnp.stack(polynomials(_B_SPLINES, within - cell))
        weights = jnp.outer(weights, axis_weights).ravel()
    entries = coefficients.shape[-1]
    rows = jax.lax.dynamic_slice(coefficients, [*starts, 0 * tree], [*sizes, entries])
    return weights @ rows.reshape(-1, entries)


@pytree
class Splines:
    """The splines' coefficients and their lattice. An axis that is not fitted has only one."""

    grid: LogGrid | None
    curves: Coefficients | None
    sizes: Coefficients | None
    middle: AttackValues
    first: Float[AnyArray, " axes"]
    step: Float[AnyArray, " axes"]
    """The first node of each axis and the spacing of its nodes, in `coordinates`."""
    cells: Float[AnyArray, " axes"]
    """The number of intervals between the nodes. Any further coefficients are padding."""
    walls: Float[AnyArray, "sides axes"]
    """In steps from the first node."""

    def _place(self, values: AttackValues) -> Float[AnyArray, "distributions axes"]:
        """Each distribution's distance from the first node of each axis, in steps."""
        points = jnp.stack(coordinates(values, self.middle), 1)
        return (points - self.first[None, :]) / self.step[None, :]

    def wall(self, basis: Basis, values: AttackValues) -> Scalar:
        """The penalty on the log-likelihood: 0 inside the box, and quadratic beyond it."""
        place = self._place(values)
        beyond = place - jnp.clip(place, self.walls[:1], self.walls[1:])
        fitted = jnp.isnan(jnp.stack(basis.given, 1))
        return _WALL * jnp.where(fitted, beyond**2, 0.0).max(0).sum()

    def tables(self, basis: Basis, values: AttackValues, reach: Reach) -> LogTables:
        """Interpolate the tables of the basis at these values. The grid does not move."""
        place = self._place(values)
        read = jax.vmap(_read, (None, None, 0, 0))
        curves = sizes = None
        if self.curves is not None and self.grid is not None:
            nodes = self.grid.octaves * self.grid.per_octave
            curves = read(self.curves, self.cells, basis.tree, place).reshape(len(place), -1, nodes)
        if self.sizes is not None:
            sizes = read(self.sizes, self.cells, basis.tree, place)
        return LogTables(self.grid, curves, sizes)


@functools.cache
def _to_coefficients(nodes: int) -> Host:
    """The (nodes + 2, nodes) matrix from values to the spline's, with not-a-knot ends."""
    system = np.zeros((nodes + 2, nodes + 2))
    for node in range(nodes):
        system[node, node : node + 3] = _B_SPLINES[0, :3]
    system[-2, : len(_NOT_A_KNOT)] = system[-1, -len(_NOT_A_KNOT) :] = _NOT_A_KNOT
    return np.linalg.inv(system)[:, :nodes]


def _interpolate(
    layout: TableLayout, axes: list[Vector], room: tuple[int, ...], tabulate: _Tabulate
) -> Coefficients:
    """Tabulate every tree at every node, and solve for the coefficients along each axis."""
    shape = (len(layout.group), *map(len, axes))
    tree, *indices = np.indices(shape).reshape(len(shape), -1)
    lattice = AttackValues(*(axis[x] for axis, x in zip(axes, indices, strict=True)))
    values = given_or_fitted(part(layout.given, tree), lattice)
    table = tabulate(tree, values).values.reshape(*shape, -1)
    for axis, nodes in enumerate(shape[1:], 1):
        if nodes > 1:
            table = np.moveaxis(np.tensordot(_to_coefficients(nodes), table, (1, axis)), 0, axis)
    # Rounding the coefficients to float32 moves a log value by 1e-6, and leaves it as smooth.
    lengths = (most + 2 if len(axis) > 1 else 1 for axis, most in zip(axes, room, strict=True))
    coefficients = np.zeros((padded(len(table)), *lengths, table.shape[-1]), np.float32)
    coefficients[tuple(map(slice, table.shape))] = table
    return coefficients


def free_axes(layout: TableLayout) -> list[bool]:
    """Whether some tree leaves each of `AttackValues` to the fit."""
    return [bool(np.isnan(given).any()) for given in layout.given]


def spline_entries(layout: TableLayout, nodes: tuple[int, ...], grid: LogGrid | None) -> int:
    """How many numbers the curves' coefficients would be."""
    lengths = (count + 2 for count, free in zip(nodes, free_axes(layout), strict=True) if free)
    width = 0 if grid is None else len(grid.log_amounts) * (grid.attack_nodes or 2)
    return len(layout.group) * math.prod(lengths) * width


def build_splines(
    layout: TableLayout,
    box: ParameterBounds,
    nodes: tuple[int, ...],
    room: tuple[int, ...],
    grid: LogGrid | None,
    counts: Index | None,
    effort: TableResolution,
) -> Splines:
    """Compute exact tables on a lattice in ``box``, and fit the splines through them.

    ``nodes`` is the count along each axis, and the arrays are padded to hold ``room`` nodes. Curves
    are made if there is a ``grid``, and probabilities of sizes if there are ``counts``.
    """
    low, high = (coordinates(end, box.middle) for end in (box.low, box.high))
    counts_of_nodes = np.where(free_axes(layout), nodes, 1)
    places = AttackValues(*map(np.linspace, low, high, counts_of_nodes))
    axes = [*_values(places, box.middle)]
    curves = sizes = None
    if grid is not None:
        curves = _interpolate(
            layout, axes, room, lambda tree, at: tabulate_curves(layout, tree, at, grid, effort)
        )
    if counts is not None:  # sizes do not depend on the costs, so one node of each serves
        p_and_q = [*axes[:2], axes[2][:1], axes[3][:1]]
        sizes = _interpolate(
            layout, p_and_q, room, lambda tree, at: tabulate_sizes(layout, tree, at, counts, effort)
        )
    steps = np.array([axis[1] - axis[0] if len(axis) > 1 else 1.0 for axis in places])
    first = np.array([axis[0] for axis in places])
    cells = np.array([len(axis) - 1 for axis in places], float)
    walls_in_steps = (walls(box) - first) / steps
    return Splines(grid, curves, sizes, box.middle, first, steps, cells, walls_in_steps)
