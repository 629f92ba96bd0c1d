"""The distribution of one device's cost c. A family is given by its mean and standard deviation.

Laplace transforms are handled as *gaps*, 1 - E exp(-s c). A gap keeps its digits when the cost is
tiny beside the amount asked about, which is when thousands of costs add up. The points s are the
inversion's contour, along a last axis, and ``top`` is the amount that the contour is scaled to.

With mean m and coefficient of variation v, the gamma's transform is (1 + v² m s)^(-1/v²). The
lognormal's has no closed form, so it is integrated by the trapezoid rule in the log cost, along a
ray in the complex plane on which the integrand hardly oscillates.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxperc.numerics.arrays import choose, frozen, last, loop, namespace, special_functions
from jaxperc.numerics.elementary import Pair, decay, exp, log1p_over
from jaxperc.numerics.inversion import contour, outer
from jaxperc.numerics.types import Flags, Floats, Host, Scalar

_FIXED_VARIANCE = 1e-30  # stands in for a fixed cost's, and keeps gradients finite
_NARROW_SIGMA = 0.4  # below it the fixed nodes would step over the cost's peak
_SPARE = 1.001  # so that a plan made in float32 holds in float64
_TURN = np.pi / 4  # of the ray of complex costs: halfway to where the transform diverges
_STEP = 0.15  # of the trapezoid rule in the log cost, which is then right to 1e-14
_LOG_COSTS = np.arange(-30.0, 1.3, _STEP)  # in units of the octave's top
_LARGE, _SMALL, _EDGE = -5.0, -24.0, 0.6  # where the gap's two ends are taken out, and how sharply
_NARROW_STEP = 0.34  # in standard deviations, as are the next two
_NARROW_NODES = np.arange(-25, 27) * _NARROW_STEP
_NARROW_TURN = 2.5  # a longer turn would lose digits to cancellation


class Family(NamedTuple):
    """What a cost family provides. ``cv`` is sd / mean, and the mean is the unit."""

    gap: Callable[[int, Floats, Floats, bool], Pair]
    """(terms, mean / top, cv, may be narrow) -> the gap, with the contour on its last axis."""
    log_density: Callable[[Floats, Floats], Floats]
    """(log amount, cv) -> the log density of the log amount."""
    heavy_tail: Callable[[Floats, Floats], tuple[Floats, Floats, Floats]] | None
    """(amount, cv) -> P(c > x), E(c - x)+ and E(c - x)+², if one large cost drives the tail."""
    closed_under_sums: bool = False
    """Whether a sum of n costs is of the same family. If not, the sum is tabulated."""


def log_sigma(cv: Floats) -> Floats:
    """The lognormal's σ."""
    xp = namespace(cv)
    return xp.sqrt(xp.log1p(cv * cv) + _FIXED_VARIANCE)


def is_narrow(mean: Floats, sd: Floats) -> Flags:
    """Whether a lognormal cost may need the slower of its two quadratures."""
    return np.asarray(sd <= _SPARE * np.sqrt(np.expm1(_NARROW_SIGMA**2)) * mean)


def _points(terms: int, size: Floats) -> Pair:
    return outer(size, Pair.of(contour(terms)))


def _gamma_gap(terms: int, size: Floats, cv: Floats, narrow: bool) -> Pair:
    return decay(log1p_over(last(cv * cv), _points(terms, size)))


def _gamma_log_density(y: Floats, cv: Floats) -> Floats:
    xp, shape = namespace(y, cv), 1 / (cv * cv)
    return shape * (xp.log(shape) - 1 + y - xp.expm1(y)) - special_functions(xp).gammaln(shape)


@functools.cache
def _wide_matrix(terms: int) -> Host:
    logs, ndtr = _LOG_COSTS - 1j * _TURN, special_functions(np).ndtr
    exponents = np.outer(np.exp(logs), contour(terms))
    large, small = (ndtr(x / _EDGE)[:, None] for x in (logs - _LARGE, _SMALL - logs))
    rule = (-np.expm1(-exponents) - large - small * exponents) * _STEP / np.sqrt(2 * np.pi)
    # As a real matrix, since real products are several times faster than complex ones.
    return np.block([[rule.real, rule.imag], [-rule.imag, rule.real]])


def _wide_gap(terms: int, size: Floats, sigma: Floats) -> Pair:
    """The trapezoid rule along a ray of complex costs, on which exp(-s c) hardly oscillates.

    The nodes are fixed multiples of ``top``, so the rule is one product with a constant matrix.
    The gap tends to 1 for large costs and to s c for small ones. Both ends are taken out by smooth
    steps with known means, so that costs beyond the nodes still count.
    """
    xp = namespace(size, sigma)
    centre, sigma = (xp.log(size) - sigma**2 / 2)[..., None], sigma[..., None]
    z = (xp.broadcast_to(_LOG_COSTS, (*size.shape, len(_LOG_COSTS))) - centre) / sigma
    turn = _TURN / sigma
    weights = exp((turn * turn - z * z) / 2, z * turn)
    parts = (
        xp.tensordot(xp.concatenate([weights.real, weights.imag], -1), _wide_matrix(terms), 1)
        / sigma
    )
    ends = xp.concatenate([centre - _LARGE, _SMALL - centre - sigma**2], -1)
    large, small = xp.split(special_functions(xp).ndtr(ends / xp.sqrt(sigma**2 + _EDGE**2)), 2, -1)
    return Pair(parts[..., :terms] + large, parts[..., terms:]) + _points(terms, size) * small


def _narrow_gap(terms: int, size: Floats, sigma: Floats) -> Pair:
    """The same ray, turned less and with nodes that follow the cost."""
    xp, points = namespace(size, sigma), _points(terms, size)
    turn = frozen(xp.minimum(_NARROW_TURN, _TURN / sigma))

    def add(total: Pair, node: Scalar) -> Pair:
        cost = last(exp(sigma * (node - sigma / 2), -sigma * turn))
        weight = last(exp((turn * turn - node * node) / 2, node * turn))
        return total + weight * (_NARROW_STEP / np.sqrt(2 * np.pi)) * decay(cost * points)

    return loop(add, jax.tree.map(xp.zeros_like, points), _NARROW_NODES, xp)


def _lognormal_gap(terms: int, size: Floats, cv: Floats, narrow: bool) -> Pair:
    xp = namespace(size, cv)
    needed = xp.any(log_sigma(cv) < _NARROW_SIGMA)
    size, sigma = xp.broadcast_arrays(size, log_sigma(cv))
    peaked = sigma < _NARROW_SIGMA
    wide = _wide_gap(terms, size, xp.where(peaked, 1.0, sigma))

    def both(wide: Pair, size: Floats, sigma: Floats) -> Pair:
        tight = _narrow_gap(terms, size, xp.where(peaked, sigma, _NARROW_SIGMA))
        return choose(peaked[..., None], tight, wide)

    if xp is np or not narrow:
        return both(wide, size, sigma) if narrow and needed else wide
    # Rematerialised, or a gradient would store this branch's steps even when it is not taken.
    return jax.lax.cond(needed, jax.checkpoint(both), lambda wide, *_: wide, wide, size, sigma)


def _lognormal_log_density(y: Floats, cv: Floats) -> Floats:
    sigma = log_sigma(cv)
    return -((y / sigma + sigma / 2) ** 2) / 2 - namespace(cv).log(sigma * np.sqrt(2 * np.pi))


def _lognormal_tail(x: Floats, cv: Floats) -> tuple[Floats, Floats, Floats]:
    xp, sigma = namespace(x, cv), log_sigma(cv)
    z, ndtr = -xp.log(x) / sigma - sigma / 2, special_functions(xp).ndtr
    probability, first, second = ndtr(z), ndtr(z + sigma), (1 + cv**2) * ndtr(z + 2 * sigma)
    return probability, first - x * probability, second - x * (2 * first - x * probability)


FAMILIES = {
    "lognormal": Family(_lognormal_gap, _lognormal_log_density, _lognormal_tail),
    "gamma": Family(_gamma_gap, _gamma_log_density, None, closed_under_sums=True),
}
