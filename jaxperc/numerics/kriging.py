"""Interpolate a smooth function of many points from its values at a few of them.

Take the function as a Gaussian process with a covariance k. The Cholesky factorisation of k, with
the point of largest remaining variance as each pivot, picks the points that say most about the
others. With L that factor, f ≈ L L[pivots]⁻¹ f[pivots], which is kriging.

The pivots are nested: the first few are the best few. So the last ones, which are the hardest
points to predict, can be held out to measure the error. This is planning, and runs on the host.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxperc.numerics.types import Column, Index


class Kriging(NamedTuple):
    """The chosen points, and how to read the others from them."""

    chosen: Index
    weights: Float[np.ndarray, "points pivots"]
    """Each row adds up to 1, so that a constant is kept exactly."""
    held_out: Float[np.ndarray, "held pivots"]
    """Its product with the pivots' values is the error of predicting the last from the rest."""
    variance: Column
    """What the pivots leave unknown at each point."""


def _weights(factor: Float[np.ndarray, "points pivots"], index: Index) -> Float[np.ndarray, "..."]:
    """The kriging weights L L[index]⁻¹, with each row scaled to add up to 1."""
    weights = np.linalg.solve(factor[index].T, factor.T).T
    weights[index] = np.eye(len(index))
    return weights / weights.sum(1, keepdims=True)


def choose_sites(
    covariance: Callable[[int], Column],
    variance: Column,
    first: int,
    most: int,
    negligible: float,
    held: int,
    last: Sequence[int] = (),
) -> Kriging:
    """Pick pivots from ``first`` on, up to ``most`` or until the variance left is ``negligible``.

    ``covariance(j)`` is that of every point with point j, and ``variance`` each point's own.
    The points in ``last`` end the list, whatever their variance, if it is not negligible.
    The last ``held`` pivots are also predicted from the others, to measure the error.
    """
    factor = np.zeros((most, len(variance)))
    chosen: list[int] = []
    pivot = first
    while len(chosen) < most and variance[pivot] > negligible:
        unexplained = covariance(pivot) - factor[:, pivot] @ factor
        column = unexplained / np.sqrt(variance[pivot])
        factor[len(chosen)] = column
        chosen.append(pivot)
        variance = variance - column**2
        variance[chosen] = 0.0
        pivot = int(variance.argmax())
        left = most - len(chosen)
        if 1 <= left <= len(last) and variance[last[-left]] > negligible:
            pivot = last[-left]

    index = np.array(chosen)
    factor = factor[: len(index)].T
    kept = max(len(index) - held, 1)
    predicted = _weights(factor[index, :kept], np.arange(kept))[kept:]
    held_out = np.hstack([-predicted, np.eye(len(predicted))])
    return Kriging(index, _weights(factor, index), held_out, variance)
