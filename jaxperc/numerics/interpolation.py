"""Lagrange's interpolation, through any nodes or along a regular grid."""

import itertools
import math
import operator
from collections.abc import Iterable

import numpy as np

from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import Floats, Host, Integers

STENCIL, _BEFORE = np.arange(6), 2  # the nodes about an amount, and those before its cell


def lagrange(offset: Floats, nodes: Iterable[float]) -> list[Floats]:
    """Each node's weight. The products from either end are shared between them."""
    points = list(nodes)
    gaps, one = [offset - point for point in points], 1 + 0 * offset
    before, after = (
        list(itertools.accumulate(x, operator.mul, initial=one)) for x in (gaps[:-1], gaps[:0:-1])
    )
    scales = [math.prod(a - b for b in points if b != a) for a in points]
    return [x * y * (1 / scale) for x, y, scale in zip(before, after[::-1], scales, strict=True)]


def stencil(grid: Host, x: Floats) -> tuple[Integers, list[Floats]]:
    xp = namespace(x)
    place = (xp.clip(x, grid[0], grid[-1]) - grid[0]) / (grid[1] - grid[0])
    start = xp.clip(xp.floor(place) - _BEFORE, 0, len(grid) - len(STENCIL))
    return start.astype(xp.int32), lagrange(place - start, STENCIL)
