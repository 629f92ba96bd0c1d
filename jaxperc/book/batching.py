"""Cut a book into batches of one shape, and put the batches' results back in the order of its rows.

A kernel is compiled for each shape that it meets, so every batch has the same size. A short batch
is padded by repeating its own items, which keeps its arithmetic finite. A mask, called ``real``
throughout this package, is False for those repeats.
"""

import jax
import numpy as np
from jaxtyping import PyTree

from jaxperc.numerics.arrays import members, namespace
from jaxperc.numerics.types import Floats, Index


def in_batches(labels: Index, size: int) -> tuple[Index, Index, Index]:
    """Cut some items into batches of ``size``, so that the items of a batch have the same label.

    Returns:
        The items' indices, shaped (batches, size). Then each batch's label, and the mask ``real``,
        which is shaped like the indices.

    >>> indices, labels, real = in_batches(np.array([7, 3, 7, 7]), 2)
    >>> indices.tolist(), labels.tolist()
    ([[1, 1], [0, 2], [3, 3]], [3, 7, 7])
    >>> real.tolist()
    [[True, False], [True, True], [True, False]]
    """
    pieces = [
        alike[start : start + size]
        for alike in members(labels)
        for start in range(0, len(alike), size)
    ]
    indices = np.array([np.resize(piece, size) for piece in pieces])
    lengths = np.array([len(piece) for piece in pieces])
    real = np.arange(size)[None] < lengths[:, None]
    return indices, labels[indices[:, 0]], real


def in_order(results: list[PyTree], rows: list[Index], real: list[Index]) -> PyTree:
    """Join the results of several kernels into one array a figure, in the order of the rows.

    Args:
        results: For each kernel, the stacked results of its batches.
        rows: For each kernel, the row of the book that each result belongs to. Its shape is that
            of the results' leading axes.
        real: For each kernel, a mask of the same shape. The results under False are dropped.
    """
    real_rows = np.concatenate([indices[mask] for indices, mask in zip(rows, real, strict=True)])
    real_positions = np.flatnonzero(np.concatenate([mask.ravel() for mask in real]))
    positions = real_positions[np.argsort(real_rows)]

    def joined(*arrays: Floats) -> Floats:
        flat = [x.reshape(-1, *x.shape[mask.ndim :]) for x, mask in zip(arrays, real, strict=True)]
        whole = flat[0] if len(flat) == 1 else namespace(flat).concatenate(flat)
        return whole[positions]

    return jax.tree.map(joined, *results)
