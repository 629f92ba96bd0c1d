"""Lagrange's interpolation, through any nodes or along a regular grid."""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np

from jaxperc.numerics.types import Floats, Host, Integers

STENCIL = np.arange(6)


def lagrange(offset: Floats, nodes: Iterable[float]) -> list[Floats]:
    return [
        functools.reduce(lambda x, y: x * y, [(offset - b) / (a - b) for b in nodes if b != a])
        for a in nodes
    ]


def stencil(grid: Host, x: Floats) -> tuple[Integers, list[Floats]]:
    place = (jnp.clip(x, grid[0], grid[-1]) - grid[0]) / (grid[1] - grid[0])
    start = jnp.clip(jnp.floor(place) - 2, 0, len(grid) - len(STENCIL))
    return start.astype(jnp.int32), lagrange(place - start, STENCIL)
