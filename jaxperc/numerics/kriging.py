"""Interpolate a smooth function of many points from its values at a few of them, the *sites*.

Take the function as a Gaussian process with a covariance k. A Cholesky factorisation of k that
always takes next the point of largest remaining variance picks the points that say most about the
others. With L that factor, f ≈ L L[sites]⁻¹ f[sites], which is kriging. The engine uses it twice:
among a fit's draws the sites are the *pivots*, and among a book's rows they are the *anchors*.

The sites are nested: the first few are the best few. So the last ones, which are the hardest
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
        chosen: The sites' indices among the points, in the order in which they were picked.
        weights: The weight of each site's value at each point. Each row adds up to 1, so that a
            constant is kept exactly.
        held_out: Its product with the sites' values gives the error of predicting each of the
            last few sites from the earlier ones.
        variance: The variance that the sites leave at each point.
    """

    chosen: Index
    weights: Float[np.ndarray, "points sites"]
    held_out: Float[np.ndarray, "checks sites"]
    variance: Column


def _weights(factor: Float[np.ndarray, "points sites"], index: Index) -> Float[np.ndarray, "..."]:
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
    """Pick sites from ``first`` on, up to ``most`` or until the variance left is ``negligible``.

    ``covariance(j)`` is that of every point with point j, and ``variance`` each point's own.
    The points in ``last`` are the final sites, except any whose variance is by then negligible.
    The last ``checks`` sites are also predicted from the others, to measure the error.
    """
    factor = np.zeros((most, len(variance)))
    chosen: list[int] = []
    site = first
    while len(chosen) < most and variance[site] > negligible:
        # One step of Cholesky's factorisation. The rows of `factor` are the columns of L.
        unexplained = covariance(site) - factor[:, site] @ factor
        column = unexplained / np.sqrt(variance[site])
        factor[len(chosen)] = column
        chosen.append(site)
        variance = variance - column**2
        variance[chosen] = 0.0
        site = int(variance.argmax())
        places_left = most - len(chosen)
        if 1 <= places_left <= len(last) and variance[last[-places_left]] > negligible:
            site = last[-places_left]

    index = np.array(chosen)
    factor = factor[: len(index)].T
    # The first columns of L are the factor that the first sites alone would have given.
    earlier = max(len(index) - checks, 1)
    predictions = _weights(factor[index, :earlier], np.arange(earlier))[earlier:]
    held_out = np.hstack([-predictions, np.eye(len(predictions))])
    return Kriging(index, _weights(factor, index), held_out, variance)
