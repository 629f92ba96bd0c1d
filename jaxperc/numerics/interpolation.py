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

from jaxperc.numerics.elementary import materialised
from jaxperc.numerics.types import Floats, Host, Integers

STENCIL, _BEFORE = np.arange(6), 2  # the nodes about an amount, and those before its cell
_MIDDLE = STENCIL.mean()
# Row k has each node's coefficient of t^k, where t is the distance from the stencil's middle.
_POLYNOMIALS = np.linalg.inv(np.vander(STENCIL - _MIDDLE, increasing=True))
_SLOPES = np.polynomial.polynomial.polyder(_POLYNOMIALS)


def lagrange(offset: Floats, nodes: Iterable[float]) -> list[Floats]:
    """The weight of each node at ``offset``. The nodes share their partial products."""
    points = list(nodes)
    gaps, ones = [offset - point for point in points], 1 + 0 * offset
    before, after = (
        list(itertools.accumulate(x, operator.mul, initial=ones)) for x in (gaps[:-1], gaps[:0:-1])
    )
    scales = [math.prod(a - b for b in points if b != a) for a in points]
    return [x * y * (1 / scale) for x, y, scale in zip(before, after[::-1], scales, strict=True)]


def polynomials(coefficients: Host, t: Floats) -> list[Floats]:
    """Each column's polynomial at ``t``, by Horner's rule. Row k multiplies t^k."""
    values = []
    for column in coefficients.T.tolist():
        value = column[-1] * t + column[-2]
        for coefficient in column[-3::-1]:
            value = value * t + coefficient
        values.append(value)
    return values


def stencil(place: Floats, nodes: int) -> tuple[Integers, Floats]:
    """The first of the six nodes about each place, and the place's distance from their middle.

    The nodes are at 0, 1, ..., ``nodes`` - 1. A place beyond them is read at the nearer end.
    """
    place = jnp.clip(place, 0, nodes - 1)
    start = jnp.clip(jnp.floor(place) - _BEFORE, 0, nodes - len(STENCIL))
    return start.astype(jnp.int32), place - start - _MIDDLE


def _about(table: Floats, starts: tuple[Integers, ...]) -> Floats:
    """The nodes of each stencil, along new last axes. Leading axes of the table have one node."""
    stencils = table.ndim - 1
    sizes = (1,) * (table.ndim - stencils) + STENCIL.shape * stencils
    lone, batch = tuple(range(table.ndim - stencils)), np.ndim(starts[0])
    numbers = jax.lax.GatherDimensionNumbers(
        tuple(range(batch, batch + stencils)), lone, tuple(range(table.ndim))
    )
    return jax.lax.gather(table, jnp.stack(starts, -1), numbers, sizes, mode="promise_in_bounds")


def _contracted(nodes: Floats, weights: Sequence[Sequence[Floats]]) -> Floats:
    """Sum the stencils' nodes with each axis's weights, starting from the last axis."""
    for along in weights[::-1]:
        spread = (..., *[None] * (nodes.ndim - 1 - along[0].ndim))
        terms = (nodes[..., node] * weight[spread] for node, weight in enumerate(along))
        nodes = functools.reduce(operator.add, terms)
    return nodes


@jax.custom_jvp
def interpolate(
    table: Floats, starts: tuple[Integers, ...], distances: tuple[Floats, ...]
) -> Floats:
    """Read rows of a table along all of its other axes, from the `stencil` of each.

    ``starts`` has the row first. The sums over nodes are written out, and so are their
    derivatives. XLA makes one quick loop of each, where a reduction over so short an axis is slow.
    """
    return _contracted(_about(table, starts), [polynomials(_POLYNOMIALS, t) for t in distances])


def _interpolate_jvp(primals: PyTree, tangents: PyTree) -> tuple[Floats, Floats]:
    (table, starts, distances), (table_change, _, moves) = primals, tangents
    nodes, distances, changes = _about(table, starts), materialised(*distances), []
    weights = [polynomials(_POLYNOMIALS, t) for t in distances]
    for axis, move in enumerate(moves):
        if not isinstance(move, SymbolicZero):
            slopes = [*weights[:axis], polynomials(_SLOPES, distances[axis]), *weights[axis + 1 :]]
            changes.append(materialised(_contracted(nodes, slopes))[0] * move)
    if not isinstance(table_change, SymbolicZero):
        change = _about(table_change, starts)
        for t in distances[::-1]:
            weight = jnp.broadcast_to(_POLYNOMIALS[-1], (*t.shape, len(STENCIL)))
            for row in _POLYNOMIALS[-2::-1]:
                weight = weight * t[..., None] + jnp.broadcast_to(row, weight.shape)
            change = (change * jnp.expand_dims(weight, range(t.ndim, change.ndim - 1))).sum(-1)
        changes.append(change)
    return materialised(_contracted(nodes, weights))[0], functools.reduce(operator.add, changes)


interpolate.defjvp(_interpolate_jvp, symbolic_zeros=True)


def chebyshev(low: float, high: float, count: int, x: Floats) -> tuple[Floats, Floats]:
    """Chebyshev's nodes between two ends, and their weights at each x, shaped (x, nodes)."""
    standard = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    middle, half = (high + low) / 2, (high - low) / 2
    basis = np.polynomial.chebyshev.chebvander
    weights = basis((x - middle) / half, count - 1) @ np.linalg.inv(basis(standard, count - 1))
    return middle + half * standard, weights
