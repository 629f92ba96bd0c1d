"""Lagrange's interpolation, through any nodes or along a regular grid.

The polynomial through the values f_j at the nodes x_j is Σ_j w_j(x) f_j, with the weights

    w_j(x) = Π over k ≠ j of (x - x_k) / (x_j - x_k).

On a regular grid only the six nodes about x are used, which are called its *stencil*. The error
then falls as the sixth power of the spacing, and a look-up costs the same in a table of any size.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from jaxperc.numerics.elementary import horner, materialised
from jaxperc.numerics.types import Floats, Host, Integers

STENCIL = np.arange(6)  # the nodes about an amount
_BEFORE = 2  # how many of them come before the two that enclose it
_MIDDLE = STENCIL.mean()
# Row k has each node's coefficient of t^k, where t is the distance from the stencil's middle.
_POLYNOMIALS = np.linalg.inv(np.vander(STENCIL - _MIDDLE, increasing=True))
_DERIVATIVES = np.polynomial.polynomial.polyder(_POLYNOMIALS)


def lagrange(offset: Floats, nodes: Iterable[float]) -> list[Floats]:
    """The weight w_j of each node at x = ``offset``.

    The numerator of w_j is the product of x - x_k over the nodes before j, times that over the
    nodes after j. Two running products give those for every j.
    """
    points = list(nodes)
    distances = [offset - point for point in points]
    ones = 1 + 0 * offset
    from_start = list(itertools.accumulate(distances[:-1], operator.mul, initial=ones))
    from_end = list(itertools.accumulate(reversed(distances[1:]), operator.mul, initial=ones))
    weights = []
    for node, before, after in zip(points, from_start, reversed(from_end), strict=True):
        denominator = math.prod(node - point for point in points if point != node)
        weights.append(before * after * (1 / denominator))
    return weights


def polynomials(coefficients: Host, t: Floats) -> list[Floats]:
    """Each column's polynomial at ``t``. Row k multiplies t^k."""
    return [horner(t, column) for column in coefficients.T.tolist()]


def stencil(place: Floats, nodes: int) -> tuple[Integers, Floats]:
    """The first of the six nodes about each place, and the place's distance from their middle.

    The nodes are at 0, 1, ..., ``nodes`` - 1. A place beyond them is read at the nearer end.
    """
    place = jnp.clip(place, 0, nodes - 1)
    start = jnp.clip(jnp.floor(place) - _BEFORE, 0, nodes - len(STENCIL))
    return start.astype(jnp.int32), place - start - _MIDDLE


def _gather_stencils(table: Floats, starts: tuple[Integers, ...]) -> Floats:
    """The table's values on each stencil, shaped (*places, 6, ..., 6).

    ``starts`` has an index for each axis of the table. The first picks one row, and each of the
    others is the first of six nodes.
    """
    axes = table.ndim - 1
    place_axes = np.ndim(starts[0])
    layout = jax.lax.GatherDimensionNumbers(
        offset_dims=tuple(range(place_axes, place_axes + axes)),
        collapsed_slice_dims=(0,),
        start_index_map=tuple(range(table.ndim)),
    )
    sizes = (1,) + STENCIL.shape * axes
    return jax.lax.gather(table, jnp.stack(starts, -1), layout, sizes, mode="promise_in_bounds")


def _contracted(values: Floats, weights: Sequence[Sequence[Floats]]) -> Floats:
    """Sum the stencils' values with each axis's six weights, starting from the last axis."""
    for axis_weights in reversed(weights):
        axes_left = values.ndim - 1 - axis_weights[0].ndim
        widen = (..., *[None] * axes_left)
        terms = (values[..., node] * weight[widen] for node, weight in enumerate(axis_weights))
        values = functools.reduce(operator.add, terms)
    return values


def _contracted_by_reduction(values: Floats, distances: Sequence[Floats]) -> Floats:
    """The sum of `_contracted`, with each axis's weights as one array.

    Reverse mode transposes this into one product an axis, where a sum that is written out would
    become six padded arrays.
    """
    for t in reversed(distances):
        weights = jnp.broadcast_to(_POLYNOMIALS[-1], (*t.shape, len(STENCIL)))
        for coefficients in _POLYNOMIALS[-2::-1]:  # Horner's rule
            weights = weights * t[..., None] + jnp.broadcast_to(coefficients, weights.shape)
        weights = jnp.expand_dims(weights, range(t.ndim, values.ndim - 1))
        values = (values * weights).sum(-1)
    return values


@jax.custom_jvp
def interpolate(
    table: Floats, starts: tuple[Integers, ...], distances: tuple[Floats, ...]
) -> Floats:
    """Read rows of a table along all of its other axes, from the `stencil` of each.

    ``starts`` has the row first. The sums over nodes are written out, and so are their
    derivatives. XLA makes one quick loop of each, where a reduction over so short an axis is slow.
    """
    values = _gather_stencils(table, starts)
    return _contracted(values, [polynomials(_POLYNOMIALS, t) for t in distances])


def _interpolate_jvp(primals: PyTree, tangents: PyTree) -> tuple[Floats, Floats]:
    """The change of `interpolate`: a term for each distance that changes, and one for the table."""
    table, starts, distances = primals
    table_change, _, distance_changes = tangents
    values = _gather_stencils(table, starts)
    distances = materialised(*distances)
    weights = [polynomials(_POLYNOMIALS, t) for t in distances]

    changes = []
    for axis, distance_change in enumerate(distance_changes):
        if isinstance(distance_change, SymbolicZero):
            continue
        # The derivative along one axis is the same sum, with that axis's weights differentiated.
        differentiated = list(weights)
        differentiated[axis] = polynomials(_DERIVATIVES, distances[axis])
        (derivative,) = materialised(_contracted(values, differentiated))
        changes.append(derivative * distance_change)
    if not isinstance(table_change, SymbolicZero):
        value_changes = _gather_stencils(table_change, starts)
        changes.append(_contracted_by_reduction(value_changes, distances))
    (result,) = materialised(_contracted(values, weights))
    return result, functools.reduce(operator.add, changes)


interpolate.defjvp(_interpolate_jvp, symbolic_zeros=True)


def chebyshev(low: float, high: float, count: int, x: Floats) -> tuple[Floats, Floats]:
    """Chebyshev's nodes between two ends, and their weights at each x, shaped (x, nodes)."""
    standard_nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)  # between -1 and 1
    middle = (high + low) / 2
    half_width = (high - low) / 2
    # The values at the nodes give the coefficients of Chebyshev's polynomials, and those give x's.
    basis_at_nodes = np.polynomial.chebyshev.chebvander(standard_nodes, count - 1)
    basis_at_x = np.polynomial.chebyshev.chebvander((x - middle) / half_width, count - 1)
    return middle + half_width * standard_nodes, basis_at_x @ np.linalg.inv(basis_at_nodes)
