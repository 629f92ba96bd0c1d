"""Choose the *pivots*: the draws of a fit at which a book is priced.

Pricing every policy under thousands of draws would be slow, and a figure is smooth in the draw. So
a few dozen draws are priced, and `jaxperc.pricing.draws` interpolates to the rest.

A third of the pivots are typical: they are evenly spaced along the list of draws. The other two
thirds are far apart. Sums over a book go roughly as exp(a · z), where z holds the logs of a
policy's values under the draw and the elasticities a are of order 1. For a standard normal a, such
functions have the second moment exp(z · z′) between two draws, up to a factor for each. The mean of
that over some policies is the covariance with which `choose_sites` picks the far ones.

A sum over many policies is smoother in the draw than any one of them, so a large book's own tail
starts with the first few pivots alone.
"""

from typing import NamedTuple

import numpy as np

from jaxperc.numerics.arrays import part
from jaxperc.numerics.kriging import choose_sites
from jaxperc.numerics.types import Column, Host, Index
from jaxperc.pricing.draws import Basis
from jaxperc.pricing.rating import Coefficients, Rating, rated

FEWEST, FEWEST_FOR_TAILS, FEWEST_FOR_CAUSES = 48, 80, 96  # pivots with which a run starts
_FOR_SUMS = 24  # pivots in the smaller basis
_POLICIES = 64  # that stand for the book
_HELD_OUT = 8  # one pivot in so many checks the others
_NEGLIGIBLE = 1e-12
_FARTHEST = 5.0  # |z|, beyond which exp(z · z′) would leave the nearer draws no digits


class PivotDraws(NamedTuple):
    """The pivots, and the weights that interpolate from them to every draw."""

    chosen: Index
    """The pivots' indices among the draws. The first is the most central."""
    basis: Basis | None
    """Its weights are shaped (draws, pivots). None if every draw is a pivot."""
    for_sums: Basis | None = None
    """The basis of the first few pivots alone."""
    shared_weights: bool = False
    """Whether every policy takes the basis's own weights, which suits only sums over the book."""

    @property
    def mean_weights(self) -> Column:
        """Weights on the pivots that give a mean over all the draws, shaped (pivots,)."""
        count = len(self.chosen)
        return np.full(count, 1 / count) if self.basis is None else np.mean(self.basis.weights, 0)


def _logs(rating: Rating, fit: Coefficients) -> Host:
    """The z of some evenly spaced policies, shaped (policies, draws, values), less its mean."""
    count = len(rating.unit)
    values = rated(part(rating, np.linspace(0, count - 1, min(count, _POLICIES)).astype(int)), fit)
    cost, attacks = np.log(values["cost_mean"]), np.log(values["rate"] * values["exposure"] + 1e-6)
    down, up = np.log(values["p"] + 0.1), np.log(values["q"] + 0.2)
    cv = np.log(values["cost_sd"] / values["cost_mean"] + 0.1)
    # First comes a rough log of an attack's mean loss. The rest change its distribution's shape.
    z = np.stack(
        [0.7 * (cost + 2 * down + up / 2), 0.7 * down, 0.3 * up, 0.2 * cv, 0.05 * attacks], -1
    )
    if (causes := fit.causes) is not None:
        weight = np.log(causes.weight + 1e-3)
        size = np.log(causes.cost_factor) + causes.p_effect / 2 + causes.q_effect / 8
        # No one cause is the whole of a policy's loss, so each counts for less.
        by_cause = np.vstack([0.7 * (weight + size), 0.3 * size]).T / np.sqrt(len(size))
        z = np.concatenate([z, np.broadcast_to(by_cause, (len(z), *by_cause.shape))], -1)
    return z - z.mean(1, keepdims=True)


def pivot_draws(rating: Rating, fit: Coefficients, count: int | None) -> PivotDraws:
    """Choose ``count`` pivots. With None, or half the draws or more, every draw is one."""
    z, draws = _logs(rating, fit), fit.effects.shape[1]
    lengths = (z**2).sum(-1)
    central = int(lengths.mean(0).argmin())
    every = PivotDraws(np.roll(np.arange(draws), -central), None)
    if count is None or 2 * count >= draws:
        return every
    z = z * min(1.0, _FARTHEST / np.sqrt(lengths.max() + _NEGLIGIBLE))

    def covariance(draw: int) -> Column:
        return np.exp(z @ z[:, draw, :, None])[..., 0].mean(0)

    variance = np.exp((z**2).sum(-1)).mean(0)

    def basis(count: int, typical: list[int]) -> Basis:
        held = count // _HELD_OUT
        pivots = choose_sites(covariance, variance, central, count, _NEGLIGIBLE, held, typical)
        return _padded(Basis(*pivots[:3]), count)

    whole = basis(count, np.linspace(0, draws - 1, count // 3).astype(int).tolist())
    few = basis(_FOR_SUMS, []) if count >= 2 * _FOR_SUMS else whole
    nested = np.array_equal(few.chosen, whole.chosen[: len(few.chosen)])
    return PivotDraws(np.asarray(whole.chosen), whole, few if nested else whole)


def _padded(basis: Basis, count: int) -> Basis:
    """Fill a basis up to ``count`` pivots, so that its shape does not depend on the book.

    A spare pivot has no weight in any other draw, and serves to check the interpolation.
    """
    draws, needed = basis.weights.shape
    if needed == count:
        return basis
    spare = np.setdiff1d(np.arange(draws), basis.chosen)
    spare = spare[np.linspace(0, len(spare) - 1, count - needed).astype(int)]
    held_out = np.hstack([-basis.weights[spare], np.eye(len(spare))])
    weights = np.pad(basis.weights, ((0, 0), (0, len(spare))))
    weights[spare] = np.eye(count)[needed:]
    return Basis(np.append(basis.chosen, spare), weights, held_out[-(count // _HELD_OUT) :])
