"""A firm's tree from its count of devices.

An underwriter knows how many devices a firm has, but seldom how they branch. A tree of radius R,
whose devices have μ children on average, has

    1 + μ + … + μ^R

devices on average. `branching` sets this equal to ``network_size`` and solves for μ, by bisection
on log μ. R is `RADIUS` unless the row gives one, and is at most the size less 1, so that μ ≥ 1. The
variance of the count of children is μ - 1 unless it is given: that of one child plus a Poisson
count.
"""

from collections.abc import Mapping

import numpy as np

from jaxperc.files.tables.chunk import Chunk
from jaxperc.messages import notice
from jaxperc.model.domain import RANGES
from jaxperc.numerics.arrays import distinct_rows
from jaxperc.numerics.types import Column, Mask

RADIUS = 3
_HALVINGS = 64  # of the bracket of log μ, which leaves only rounding


def branching(size: Column, radius: Column) -> Column:
    """The μ at which 1 + μ + … + μ^radius is ``size``."""
    low = np.zeros(len(size))
    high = np.log(size) / np.maximum(radius, 1)  # since μ^radius alone is at most the size
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        # The sum is (μ^(radius + 1) - 1) / (μ - 1), with μ = exp(middle).
        too_small = np.expm1(middle * (radius + 1)) < size * np.expm1(middle)
        low = np.where(too_small, middle, low)
        high = np.where(too_small, high, middle)
    return np.where(size > radius + 1, np.exp(high), 1.0)


def fill_trees(chunk: Chunk, given: Mapping[str, float | str], has_tree: Mask) -> Chunk:
    """Give rows with a ``network_size`` their tree, unless ``has_tree`` says they have one."""

    def column(name: str, default: float = np.nan) -> Column:
        value = chunk.column(name)
        return np.where(np.isnan(value), given.get(name, default), value)

    size = column("network_size")
    stated = ~np.isnan(chunk.number("network_size"))
    has_tree = has_tree | ~np.isnan(chunk.number("offspring_mean"))
    if np.any(has_tree & stated):
        where = chunk.where(has_tree & stated)
        notice(f"{where}: network_size is not used where a row gives its own tree.")
    sized = ~np.isnan(size) & ~has_tree
    radius = column("radius", RADIUS)
    possible = (size == 1) | ((size >= 2) & (size < np.inf))
    remedy = "give a count of devices: 1, or 2 or more"
    chunk = chunk.reject(sized & ~possible, "network_size", remedy)
    reachable = np.isfinite(radius) & ((radius > 0) | (size == 1))
    remedy = "no such tree has this network_size: give a finite radius of 1 or more, or none"
    chunk = chunk.reject(sized & possible & ~reachable, "radius", remedy)
    valid = sized & possible & reachable & RANGES["radius"].holds(radius)
    tree_radius = np.where(valid, np.fmin(radius, np.floor(size - 1)), 0)
    size = np.where(valid, size, 1.0)
    first, same = distinct_rows(np.column_stack([size, tree_radius]))  # few sizes, in a long book
    mean = branching(size[first], tree_radius[first])[same]
    variance = column("offspring_var")
    variance = np.where(np.isnan(variance) | (mean == 1), mean - 1, variance)
    tree = {"offspring_mean": mean, "offspring_var": variance}
    tree["radius"] = np.where(RANGES["radius"].holds(radius), tree_radius, radius)
    filled = {name: np.where(sized, x, chunk.number(name)) for name, x in tree.items()}
    return chunk.with_values(filled)
