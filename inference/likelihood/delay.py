"""The delay from a loss to its report, seen in whole days.

Its hazard is constant within each of fourteen bands of days, so that it can take nearly any shape.
With hazard h_j in band j, and w_j(t) days of that band before day t, the probability that a loss
is still unreported after t days is

    S(t) = exp(-Σ h_j w_j(t)).

The last band has no end. A caller of `log_likelihood` may give a lognormal delay in its place.
Everything here takes NumPy's arrays as well as JAX's.
"""

from typing import NamedTuple

import numpy as np

from jaxperc.inference.data.design import Parameters
from jaxperc.inference.data.factors import DELAY, HAZARD
from jaxperc.numerics.arrays import TINY, namespace, special_functions
from jaxperc.numerics.types import Column, Floats, Integers, Scalar, Vector

EDGES = np.array([0.0, 1, 3, 7, 15, 30, 60, 120, 180, 270, 365, 550, 730, 1100])
"""The first day of each band. They are closest where most of the unreported claims lie."""
BANDS = [f"from day {edge:.0f}" for edge in EDGES]
_WIDTHS = np.diff(EDGES)
_EARLIER = np.tri(len(EDGES), len(_WIDTHS), -1)  # times a value by band: its sum before each edge
_AT_ONCE = 1e-9  # days, in place of 0
_SCORES, _SCORE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)  # for means over normal scores


class Days(NamedTuple):
    """Times since a loss, each with its band."""

    days: Floats
    band: Integers


def in_bands(days: Column) -> Days:
    """Pair each number of days with the band that it falls in."""
    return Days(days, np.searchsorted(EDGES, days, "right") - 1)


def _at_edges(hazard: Vector) -> Vector:
    """The cumulative hazard, -log S, on the first day of each band."""
    return _EARLIER @ (hazard[:-1] * _WIDTHS)


def cumulative_hazard(hazard: Vector, time: Days) -> Floats:
    """-log S(t) at each of these times."""
    edges = namespace(hazard, time).asarray(EDGES)
    return _at_edges(hazard)[time.band] + hazard[time.band] * (time.days - edges[time.band])


def days_until(hazard: Vector, cumulative: Floats) -> Floats:
    """The inverse of `cumulative_hazard`: the days spent in each band, added up."""
    xp = namespace(hazard, cumulative)
    spent = (cumulative[:, None] - _at_edges(hazard)[None, :]) / hazard[None, :]
    return xp.clip(spent, 0.0, np.append(_WIDTHS, np.inf)[None, :]).sum(1)


def median_and_sigma(hazard: Vector) -> tuple[Scalar, Scalar]:
    """The median delay and the sd of its logarithm: a lognormal's parameters, if it is one."""
    xp = namespace(hazard)
    weights = _SCORE_WEIGHTS / _SCORE_WEIGHTS.sum()
    # The delay's quantile at a normal score z is where S = Φ(-z). Gauss–Hermite quadrature over
    # those scores gives the moments of the log delay, and the middle score, 0, gives the median.
    cumulative = -special_functions(np).log_ndtr(-_SCORES)
    logs = xp.log(days_until(hazard, cumulative))
    median = xp.exp(logs[len(logs) // 2])
    deviations = logs - weights @ logs
    return median, xp.sqrt(weights @ deviations**2)


def _normal_score(days: Floats, parameters: Parameters) -> Floats:
    """log(days / median) / sigma, for a lognormal delay."""
    median, sigma = (parameters[name] for name in DELAY)
    xp = namespace(days, parameters)
    return xp.log(xp.maximum(days, _AT_ONCE) / median) / sigma


def log_probability(delay: Days, parameters: Parameters) -> Floats:
    """The log probability of a delay of d whole days, log(S(d) - S(d + 1))."""
    xp = namespace(delay, parameters)
    if HAZARD in parameters:
        hazard = xp.asarray(parameters[HAZARD])
        # S(d) - S(d + 1) = (1 - exp(-h)) S(d), since a whole day lies within one band.
        return xp.log(-xp.expm1(-hazard))[delay.band] - cumulative_hazard(hazard, delay)
    low, high = (_normal_score(delay.days + more, parameters) for more in (0, 1))
    log_ndtr = special_functions(xp).log_ndtr
    # Φ(high) - Φ(low) equals Φ(-low) - Φ(-high). The form with the smaller terms keeps the digits.
    log_larger = log_ndtr(xp.where(low > 0, -low, high))
    log_smaller = log_ndtr(xp.where(low > 0, -high, low))
    return log_larger + xp.log(-xp.expm1(log_smaller - log_larger))


def days_known(time: Days, parameters: Parameters) -> Floats:
    """The integral of 1 - S from 0 to ``time``: how many days' losses have been reported."""
    xp = namespace(time, parameters)
    if HAZARD in parameters:
        hazard = xp.asarray(parameters[HAZARD])
        # Over w days of a band with hazard h, S integrates to S(its edge) (1 - exp(-h w)) / h.
        unreported = xp.exp(-_at_edges(hazard))
        whole_bands = unreported[:-1] * -xp.expm1(-hazard[:-1] * _WIDTHS) / hazard[:-1]
        last_hazard = hazard[time.band]
        days_in_band = time.days - xp.asarray(EDGES)[time.band]
        last_band = unreported[time.band] * -xp.expm1(-last_hazard * days_in_band) / last_hazard
        return time.days - (_EARLIER @ whole_bands)[time.band] - last_band
    median, sigma = (parameters[name] for name in DELAY)
    special = special_functions(xp)
    z = _normal_score(time.days, parameters)
    # For a lognormal delay D, the integral is t P(D ≤ t) - E[D; D ≤ t].
    reported = time.days * special.ndtr(z)
    partial_mean = median * xp.exp(sigma**2 / 2 + special.log_ndtr(z - sigma))
    return reported - partial_mean


def known_parts(since: Days, parameters: Parameters) -> Floats:
    """Of losses spread evenly over some times: the share that lies in each step, and is reported.

    The times rise or fall along the last axis.
    """
    known = days_known(since, parameters)
    steps = (known[..., 1:] - known[..., :-1]) / (since.days[..., -1:] - since.days[..., :1])
    return namespace(steps).clip(steps, TINY, 1.0)
