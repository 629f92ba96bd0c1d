"""The distribution of one device's cost c. A family is given by its mean and standard deviation.

Laplace transforms are handled as *gaps*, 1 - E exp(-s c). A gap keeps its digits when the cost is
tiny beside the amount asked about, which is when thousands of costs add up. The points s are the
inversion's contour, along a last axis, and ``top`` is the amount that the contour is scaled to.
Costs are measured in units of ``top``, so a cost's ``size`` is its mean over ``top``.

With mean m and coefficient of variation v, the gamma's transform is (1 + v² m s)^(-1/v²). The
lognormal's has no closed form, so it is integrated by the trapezoid rule in the log cost, along a
ray in the complex plane on which the integrand hardly oscillates. If log c is normal with mean a
and standard deviation σ, the ray is c = exp(u - iθ), and the density along it is

    exp((t² - z²) / 2 + i z t) / (σ √(2π)),        with z = (u - a) / σ and t = θ / σ.

A *wide* cost, whose σ is at least 0.4, uses fixed nodes u. A *narrow* one uses nodes in z.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxperc.numerics.arrays import (
    anywhere,
    choose,
    frozen,
    last,
    loop,
    namespace,
    special_functions,
)
from jaxperc.numerics.elementary import Pair, decay, exp, log1p_over
from jaxperc.numerics.inversion import contour, outer
from jaxperc.numerics.types import Flags, Floats, Host, Scalar

_FIXED_VARIANCE = 1e-30  # stands in for a fixed cost's, and keeps gradients finite
_NARROW_SIGMA = 0.4  # below it the fixed nodes would step over the cost's peak
_SPARE = 1.001  # so that a plan made in float32 holds in float64
_TURN = np.pi / 4  # of the ray of complex costs: halfway to where the transform diverges
_STEP = 0.15  # of the trapezoid rule in the log cost, which is then right to 1e-14
_LOG_COSTS = np.arange(-30.0, 1.3, _STEP)  # in units of the octave's top
_LARGE = -5.0  # the log cost above which the integrand's limit 1 is taken out
_SMALL = -24.0  # the log cost below which its limit s c is taken out
_EDGE = 0.6  # the width of the two smooth steps that take them out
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
    """The standard deviation σ of the log of a lognormal cost, from exp(σ²) = 1 + cv²."""
    xp = namespace(cv)
    return xp.sqrt(xp.log1p(cv * cv) + _FIXED_VARIANCE)


def is_narrow(mean: Floats, sd: Floats) -> Flags:
    """Whether a lognormal cost may need the slower of its two quadratures."""
    widest_cv = _SPARE * np.sqrt(np.expm1(_NARROW_SIGMA**2))
    return np.asarray(sd <= widest_cv * mean)


def _points(terms: int, size: Floats) -> Pair:
    """s times the mean cost, with the contour along a new last axis."""
    return outer(size, Pair.of(contour(terms)))


def _gamma_gap(terms: int, size: Floats, cv: Floats, narrow: bool) -> Pair:
    """1 - (1 + cv² m s)^(-1/cv²), which at cv = 0 is the gap of a fixed cost."""
    return decay(log1p_over(last(cv * cv), _points(terms, size)))


def _gamma_log_density(y: Floats, cv: Floats) -> Floats:
    """k log k + k y - k exp(y) - log Γ(k), where k = 1 / cv² is the shape."""
    xp = namespace(y, cv)
    shape = 1 / (cv * cv)
    return shape * (xp.log(shape) - 1 + y - xp.expm1(y)) - special_functions(xp).gammaln(shape)


@functools.cache
def _wide_matrix(terms: int) -> Host:
    """The integrand without its two limits, at each node and each s, times the rule's weight."""
    ndtr = special_functions(np).ndtr
    log_costs = _LOG_COSTS - 1j * _TURN
    exponents = np.outer(np.exp(log_costs), contour(terms))  # s c
    step_to_large = ndtr((log_costs - _LARGE) / _EDGE)[:, None]
    step_to_small = ndtr((_SMALL - log_costs) / _EDGE)[:, None]
    integrand = -np.expm1(-exponents) - step_to_large - step_to_small * exponents
    rule = integrand * _STEP / np.sqrt(2 * np.pi)
    # As a real matrix, since real products are several times faster than complex ones.
    return np.block([[rule.real, rule.imag], [-rule.imag, rule.real]])


def _wide_gap(terms: int, size: Floats, sigma: Floats) -> Pair:
    """The gap of a wide lognormal cost, by the trapezoid rule along the ray.

    The nodes are fixed multiples of ``top``, so the rule is one product with a constant matrix.
    The integrand tends to 1 for large costs and to s c for small ones. Both ends are taken out by
    smooth steps with known means, so that costs beyond the nodes still count.
    """
    xp = namespace(size, sigma)
    centre = (xp.log(size) - sigma**2 / 2)[..., None]  # the mean of the log cost
    sigma = sigma[..., None]
    z = (xp.broadcast_to(_LOG_COSTS, (*size.shape, len(_LOG_COSTS))) - centre) / sigma
    turn = _TURN / sigma
    density = exp((turn * turn - z * z) / 2, z * turn)
    real_then_imag = xp.concatenate([density.real, density.imag], -1)
    integral = xp.tensordot(real_then_imag, _wide_matrix(terms), 1) / sigma

    # The mean of a step Φ((u - b) / e) over a normal u is Φ((centre - b) / √(σ² + e²)). The small
    # step multiplies c, and weighting by c moves the centre up by σ².
    distances = xp.concatenate([centre - _LARGE, _SMALL - centre - sigma**2], -1)
    step_means = special_functions(xp).ndtr(distances / xp.sqrt(sigma**2 + _EDGE**2))
    large, small = xp.split(step_means, 2, -1)
    with_large = Pair(integral[..., :terms] + large, integral[..., terms:])
    return with_large + _points(terms, size) * small


def _narrow_gap(terms: int, size: Floats, sigma: Floats) -> Pair:
    """The gap of a narrow lognormal cost, on a ray that is turned less, with nodes in z."""
    xp = namespace(size, sigma)
    points = _points(terms, size)
    # The integral does not depend on the turn, so no derivative need pass through it.
    turn = frozen(xp.minimum(_NARROW_TURN, _TURN / sigma))

    def add_node(total: Pair, z: Scalar) -> Pair:
        cost = last(exp(sigma * (z - sigma / 2), -sigma * turn))  # in units of its mean
        density = last(exp((turn * turn - z * z) / 2, z * turn))
        weight = density * (_NARROW_STEP / np.sqrt(2 * np.pi))
        return total + weight * decay(cost * points)

    return loop(add_node, jax.tree.map(xp.zeros_like, points), _NARROW_NODES, xp)


def _lognormal_gap(terms: int, size: Floats, cv: Floats, narrow: bool) -> Pair:
    """Each cost's gap by the rule that suits it. Unless ``narrow``, all are taken to be wide."""
    xp = namespace(size, cv)
    any_narrow = xp.any(log_sigma(cv) < _NARROW_SIGMA)
    size, sigma = xp.broadcast_arrays(size, log_sigma(cv))
    peaked = sigma < _NARROW_SIGMA
    # Each rule gets a harmless σ where the other is used, so that gradients stay finite.
    wide = _wide_gap(terms, size, xp.where(peaked, 1.0, sigma))

    def with_narrow(wide: Pair, size: Floats, sigma: Floats) -> Pair:
        gap = _narrow_gap(terms, size, xp.where(peaked, sigma, _NARROW_SIGMA))
        return choose(peaked[..., None], gap, wide)

    if not narrow:
        return wide
    if xp is np:
        return with_narrow(wide, size, sigma) if any_narrow else wide
    # Rematerialised, or a gradient would store this branch's steps even when it is not taken.
    branch = jax.checkpoint(with_narrow)
    return jax.lax.cond(anywhere(any_narrow), branch, lambda wide, *_: wide, wide, size, sigma)


def _lognormal_log_density(y: Floats, cv: Floats) -> Floats:
    """The log density of a normal y with standard deviation σ and mean -σ² / 2."""
    sigma = log_sigma(cv)
    z = y / sigma + sigma / 2
    return -(z**2) / 2 - namespace(cv).log(sigma * np.sqrt(2 * np.pi))


def _lognormal_tail(x: Floats, cv: Floats) -> tuple[Floats, Floats, Floats]:
    """P(c > x), E(c - x)⁺ and E((c - x)⁺)², for a lognormal cost of mean 1."""
    xp = namespace(x, cv)
    ndtr = special_functions(xp).ndtr
    sigma = log_sigma(cv)
    z = -xp.log(x) / sigma - sigma / 2
    probability = ndtr(z)
    first = ndtr(z + sigma)  # E(c; c > x)
    second = (1 + cv**2) * ndtr(z + 2 * sigma)  # E(c²; c > x)
    return probability, first - x * probability, second - x * (2 * first - x * probability)


FAMILIES = {
    "lognormal": Family(_lognormal_gap, _lognormal_log_density, _lognormal_tail),
    "gamma": Family(_gamma_gap, _gamma_log_density, None, closed_under_sums=True),
}
