"""Choose the draws of a fit at which a book is priced. `pricing.draws` carries them to the rest.

Two thirds are far apart, and the rest are typical. Sums over a book go roughly as exp(a · z), where
z holds the logs of a policy's values under the draw and the elasticities a are of order 1. Such
functions have the covariance exp(z · z′), whose mean over some policies picks the far ones.
"""

from typing import NamedTuple

import numpy as np

from jaxperc.numerics.arrays import part
from jaxperc.numerics.pivots import choose_pivots
from jaxperc.numerics.types import Column, Host, Index
from jaxperc.pricing.draws import Basis
from jaxperc.pricing.rating import Coefficients, Rating, rated

FEWEST, FEWEST_FOR_TAILS = 48, 64
_POLICIES = 64  # that stand for the book
_HELD_OUT = 8  # one pivot in so many checks the others
_NEGLIGIBLE = 1e-12
_FARTHEST = 5.0  # |z|, beyond which exp(z · z′) would leave the nearer draws no digits


class PivotDraws(NamedTuple):
    chosen: Index
    """The first is the most central."""
    basis: Basis | None
    """None if they are all the draws."""


def _logs(rating: Rating, fit: Coefficients) -> Host:
    """z, shaped (policies, draws, values), about its mean."""
    count = len(rating.unit)
    values = rated(part(rating, np.linspace(0, count - 1, min(count, _POLICIES)).astype(int)), fit)
    cost, attacks = np.log(values["cost_mean"]), np.log(values["rate"] * values["exposure"] + 1e-6)
    down, up = np.log(values["p"] + 0.1), np.log(values["q"] + 0.2)
    cv = np.log(values["cost_sd"] / values["cost_mean"] + 0.1)
    # First comes a rough log of an attack's mean loss. The rest change its law's shape.
    z = np.stack(
        [0.7 * (cost + 2 * down + up / 2), 0.7 * down, 0.3 * up, 0.2 * cv, 0.05 * attacks], -1
    )
    return z - z.mean(1, keepdims=True)


def pivot_draws(rating: Rating, fit: Coefficients, count: int | None) -> PivotDraws:
    """With no ``count``, or one of half the draws or more, they are all priced."""
    z, draws = _logs(rating, fit), fit.effects.shape[1]
    lengths = (z**2).sum(-1)
    central = int(lengths.mean(0).argmin())
    every = PivotDraws(np.roll(np.arange(draws), -central), None)
    if count is None or 2 * count >= draws:
        return every
    z = z * min(1.0, _FARTHEST / np.sqrt(lengths.max() + _NEGLIGIBLE))

    def covariance(draw: int) -> Column:
        return np.exp(z @ z[:, draw, :, None])[..., 0].mean(0)

    typical = np.linspace(0, draws - 1, count // 3).astype(int).tolist()
    variance = np.exp((z**2).sum(-1)).mean(0)
    pivots = choose_pivots(
        covariance, variance, central, count, _NEGLIGIBLE, count // _HELD_OUT, typical
    )
    if len(pivots.chosen) == count:
        return PivotDraws(pivots.chosen, Basis(*pivots[:3]))
    # Those policies need fewer. The spare pivots are given no weight, and check the others.
    spare = np.setdiff1d(every.chosen, pivots.chosen)
    spare = spare[np.linspace(0, len(spare) - 1, count - len(pivots.chosen)).astype(int)]
    held_out = np.hstack([-pivots.weights[spare], np.eye(len(spare))])
    weights = np.pad(pivots.weights, ((0, 0), (0, len(spare))))
    weights[spare] = np.eye(count)[-len(spare) :]
    index = np.append(pivots.chosen, spare)
    return PivotDraws(index, Basis(index, weights, held_out[-(count // _HELD_OUT) :]))
