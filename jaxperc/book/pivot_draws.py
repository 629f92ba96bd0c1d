"""Choose the *pivots*: the draws of a fit at which a book is priced.

Pricing every policy under thousands of draws would be slow, and a figure is smooth in the draw. So
a few dozen draws are priced, and `jaxperc.pricing.draws` interpolates to the rest. The pivots are
the *sites* of a kriging over the draws (`jaxperc.numerics.kriging`), whose weights carry a sum over
the book from them to every draw.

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

# The pivots with which a run starts.
FEWEST = 48
FEWEST_FOR_TAILS = 80
FEWEST_FOR_CAUSES = 96

_FOR_SUMS = 24  # pivots in the smaller basis, which serves sums over the book
_POLICIES = 64  # that stand for the book in the covariance
_HELD_OUT = 8  # one pivot in so many is predicted from the others, as a check
_NEGLIGIBLE = 1e-12  # a kriging variance at which no further site is needed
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


def _coordinates(rating: Rating, fit: Coefficients) -> Host:
    """The z of some evenly spaced policies, shaped (policies, draws, values), less its mean."""
    row_count = len(rating.unit)
    rows = np.linspace(0, row_count - 1, min(row_count, _POLICIES)).astype(int)
    values = rated(part(rating, rows), fit)
    # The offsets keep a value that is near 0, and so matters little, from having a wide log.
    log_cost = np.log(values["cost_mean"])
    log_attacks = np.log(values["rate"] * values["exposure"] + 1e-6)
    log_p = np.log(values["p"] + 0.1)
    log_q = np.log(values["q"] + 0.2)
    log_cv = np.log(values["cost_sd"] / values["cost_mean"] + 0.1)
    # First comes a rough log of an attack's mean loss. The rest change its distribution's shape.
    log_severity = log_cost + 2 * log_p + log_q / 2
    z = np.stack(
        [0.7 * log_severity, 0.7 * log_p, 0.3 * log_q, 0.2 * log_cv, 0.05 * log_attacks], -1
    )
    causes = fit.causes
    if causes is not None:
        log_weight = np.log(causes.weight + 1e-3)
        log_size = np.log(causes.cost_factor) + causes.p_effect / 2 + causes.q_effect / 8
        by_cause = np.vstack([0.7 * (log_weight + log_size), 0.3 * log_size]).T
        # No one cause is the whole of a policy's loss, so each counts for less.
        by_cause = by_cause / np.sqrt(len(log_size))
        z = np.concatenate([z, np.broadcast_to(by_cause, (len(z), *by_cause.shape))], -1)
    return z - z.mean(1, keepdims=True)


def _padded(basis: Basis, count: int) -> Basis:
    """Fill a basis up to ``count`` pivots, so that its shape does not depend on the book.

    A spare pivot has no weight in any other draw, and serves to check the interpolation.
    """
    draw_count, site_count = basis.weights.shape
    if site_count == count:
        return basis
    unused = np.setdiff1d(np.arange(draw_count), basis.chosen)
    spare = unused[np.linspace(0, len(unused) - 1, count - site_count).astype(int)]
    # A spare pivot's error is its own value, less what the sites predict for it.
    held_out = np.hstack([-basis.weights[spare], np.eye(len(spare))])
    weights = np.pad(basis.weights, ((0, 0), (0, len(spare))))
    weights[spare] = np.eye(count)[site_count:]
    return Basis(np.append(basis.chosen, spare), weights, held_out[-(count // _HELD_OUT) :])


def _basis(z: Host, central: int, count: int, typical: list[int]) -> Basis:
    """A basis of ``count`` pivots that starts at the ``central`` draw and ends with ``typical``."""

    def covariance(draw: int) -> Column:
        return np.exp(z @ z[:, draw, :, None])[..., 0].mean(0)

    variance = np.exp((z**2).sum(-1)).mean(0)
    held_out_count = count // _HELD_OUT
    sites = choose_sites(covariance, variance, central, count, _NEGLIGIBLE, held_out_count, typical)
    return _padded(Basis(sites.chosen, sites.weights, sites.held_out), count)


def pivot_draws(rating: Rating, fit: Coefficients, count: int | None) -> PivotDraws:
    """Choose ``count`` pivots. With None, or half the draws or more, every draw is one."""
    z = _coordinates(rating, fit)
    draw_count = fit.effects.shape[1]
    squared_lengths = (z**2).sum(-1)
    central = int(squared_lengths.mean(0).argmin())
    if count is None or 2 * count >= draw_count:
        return PivotDraws(np.roll(np.arange(draw_count), -central), None)

    z = z * min(1.0, _FARTHEST / np.sqrt(squared_lengths.max() + _NEGLIGIBLE))
    typical = np.linspace(0, draw_count - 1, count // 3).astype(int).tolist()
    basis = _basis(z, central, count, typical)
    for_sums = _basis(z, central, _FOR_SUMS, []) if count >= 2 * _FOR_SUMS else basis
    # The smaller basis reads the same tables, so its pivots must be the first of the larger one's.
    if not np.array_equal(for_sums.chosen, basis.chosen[: len(for_sums.chosen)]):
        for_sums = basis
    return PivotDraws(np.asarray(basis.chosen), basis, for_sums)
