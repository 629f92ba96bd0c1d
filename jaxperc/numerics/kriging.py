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
    """The chosen points, and how to read the others from them.

    Attributes:
        chosen: The pivots' indices among the points, in the order in which they were picked.
        weights: The weight of each pivot's value at each point. Each row adds up to 1, so that a
            constant is kept exactly.
        held_out: Its product with the pivots' values gives the error of predicting each of the
            last few pivots from the earlier ones.
        variance: The variance that the pivots leave at each point.
    """

    chosen: Index
    weights: Float[np.ndarray, "points pivots"]
    held_out: Float[np.ndarray, "checks pivots"]
    variance: Column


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
    checks: int,
    last: Sequence[int] = (),
) -> Kriging:
    """Pick pivots from ``first`` on, up to ``most`` or until the variance left is ``negligible``.

    ``covariance(j)`` is that of every point with point j, and ``variance`` each point's own.
    The points in ``last`` are the final pivots, except any whose variance is by then negligible.
    The last ``checks`` pivots are also predicted from the others, to measure the error.
    """
    factor = np.zeros((most, len(variance)))
    chosen: list[int] = []
    pivot = first
    while len(chosen) < most and variance[pivot] > negligible:
        # One step of Cholesky's factorisation. The rows of `factor` are the columns of L.
        unexplained = covariance(pivot) - factor[:, pivot] @ factor
        column = unexplained / np.sqrt(variance[pivot])
        factor[len(chosen)] = column
        chosen.append(pivot)
        variance = variance - column**2
        variance[chosen] = 0.0
        pivot = int(variance.argmax())
        places_left = most - len(chosen)
        if 1 <= places_left <= len(last) and variance[last[-places_left]] > negligible:
            pivot = last[-places_left]

    index = np.array(chosen)
    factor = factor[: len(index)].T
    # The first columns of L are the factor that the first pivots alone would have given.
    earlier = max(len(index) - checks, 1)
    predictions = _weights(factor[index, :earlier], np.arange(earlier))[earlier:]
    held_out = np.hstack([-predictions, np.eye(len(predictions))])
    return Kriging(index, _weights(factor, index), held_out, variance)
