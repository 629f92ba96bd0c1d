"""Replace many amounts by a few nodes, so that a likelihood costs no more with more claims.

A log density is smooth in the log amount. In a group with many amounts it is evaluated at
Chebyshev nodes only, and each amount becomes a row of interpolation weights.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from jaxperc.numerics.types import Column, Flags, Index, Real


def distinct(*columns: Real | Index | Flags) -> tuple[Index, Index]:
    """One row of each distinct combination, in sorted order, and each row's combination."""
    frame = pl.DataFrame(
        [np.nan_to_num(np.asarray(c, float), nan=-1.0) for c in columns], orient="col"
    )
    inverse = frame.select(pl.struct(pl.all()).rank("dense")).to_series().to_numpy().astype(int) - 1
    return np.unique(inverse, return_index=True)[1], inverse


class Nodes(NamedTuple):
    example: Index
    """For each node, one row of its group."""
    y: Column
    weights: sparse.csr_array
    """Rows by nodes."""


def compress(groups: list[Column | Index | Flags], y: Column, most: int) -> Nodes:
    group = distinct(*groups)[1]
    first, point = distinct(group, y)
    sizes = np.bincount(group[first], minlength=1)
    starts, counts = np.cumsum(sizes) - sizes, np.minimum(sizes, most)
    offsets = np.cumsum(counts) - counts
    small = np.flatnonzero(sizes[group[first]] <= most)
    places = offsets[group[first[small]]] + small - starts[group[first[small]]]
    example, nodes = np.zeros(counts.sum(), int), np.zeros(counts.sum())
    example[places], nodes[places] = first[small], y[first[small]]
    entries = [(small, places, np.ones(len(small)))]
    standard = np.cos(np.pi * (np.arange(most) + 0.5) / most)
    to_nodes = np.linalg.inv(np.polynomial.chebyshev.chebvander(standard, most - 1))
    for large in np.flatnonzero(sizes > most):
        points, own = starts[large] + np.arange(sizes[large]), offsets[large] + np.arange(most)
        values = y[first[points]]
        middle, half = (values[-1] + values[0]) / 2, (values[-1] - values[0]) / 2
        example[own], nodes[own] = first[points[0]], middle + half * standard
        weights = np.polynomial.chebyshev.chebvander((values - middle) / half, most - 1) @ to_nodes
        entries.append((np.repeat(points, most), np.tile(own, len(points)), weights.ravel()))
    rows, columns, data = (np.concatenate(part) for part in zip(*entries, strict=True))
    return Nodes(
        example, nodes, sparse.csr_array((data, (rows, columns)), (len(first), len(nodes)))[point]
    )
