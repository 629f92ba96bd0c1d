"""The law of one device's cost. A family is given by its mean and standard deviation.

Transforms are handled as gaps, 1 - E exp(-s c). A gap keeps its digits when the cost is tiny
beside the amount asked about, which is when thousands of costs add up.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtr

from jaxperc.model.arrays import last
from jaxperc.model.elementary import Pair, decay, exp_parts, log1p_over
from jaxperc.model.inversion import contour

_NARROW_SIGMA = 0.4
_LOG_COSTS = np.arange(-30.0, 1.3, 0.15)
_TURN = np.pi / 4


class Family(NamedTuple):
    """What a cost family provides. ``spread`` is sd / mean, and the mean is the unit."""

    gap: Callable[[int, Any, Any, bool], Any]
    """(terms, mean / top, spread, may be narrow) -> a `Pair` with the contour on its last axis."""
    log_density: Callable[[Any, Any], Any]
    """(log amount, spread) -> the log density of the log amount."""
    heavy_tail: Callable[[Any, Any], tuple[Any, Any, Any]] | None
    """(amount, spread) -> P(c > x), E(c - x)+ and E(c - x)+², if one large cost drives the tail."""
    closed_under_sums: bool = False
    """Whether a sum of n costs is of the same family. If not, its law is tabulated."""


def log_sigma(spread: Any) -> Any:
    """The lognormal's σ. The floor stands in for a fixed cost and keeps gradients finite."""
    return jnp.sqrt(jnp.log1p(spread * spread) + 1e-30)


def is_narrow(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Whether a lognormal cost may need the slower of its two quadratures."""
    return sd <= 1.001 * np.sqrt(np.expm1(_NARROW_SIGMA**2)) * mean


def _points(terms: int, scale: Any) -> Pair:
    return jax.tree.map(lambda part: jnp.tensordot(scale, part, 0), Pair.of(contour(terms)))


def _gamma_gap(terms: int, size: Any, spread: Any, narrow: bool) -> Pair:
    return decay(log1p_over(last(spread * spread), _points(terms, size)))


def _gamma_log_density(y: Any, spread: Any) -> Any:
    shape = 1 / (spread * spread)
    return shape * (jnp.log(shape) - 1 + y - jnp.expm1(y)) - gammaln(shape)


@functools.cache
def _wide_matrix(terms: int) -> np.ndarray:
    from scipy.special import ndtr as complex_ndtr

    logs = _LOG_COSTS - 1j * _TURN
    exponents = np.outer(np.exp(logs), contour(terms))
    large, small = (complex_ndtr(x / 0.6)[:, None] for x in (logs + 5, -logs - 24))
    rule = (-np.expm1(-exponents) - large - small * exponents) * 0.15 / np.sqrt(2 * np.pi)
    # As a real matrix, since real products are several times faster than complex ones.
    return np.block([[rule.real, rule.imag], [-rule.imag, rule.real]])


def _wide_gap(terms: int, size: Any, sigma: Any) -> Any:
    """The trapezoid rule along a ray of complex costs, on which exp(-s c) hardly oscillates.

    The nodes are fixed multiples of ``top``, so the rule is one product with a constant matrix.
    The gap tends to 1 for large costs and to s c for small ones. Both ends are taken out by smooth
    steps with known means, so that costs beyond the nodes still count.
    """
    centre, sigma = (jnp.log(size) - sigma**2 / 2)[..., None], sigma[..., None]
    z = (jnp.broadcast_to(_LOG_COSTS, (*size.shape, len(_LOG_COSTS))) - centre) / sigma
    turn = _TURN / sigma
    weights = jnp.concatenate(exp_parts((turn * turn - z * z) / 2, z * turn), -1)
    parts = weights @ _wide_matrix(terms) / sigma
    ends = jnp.concatenate([centre + 5, -centre - sigma**2 - 24], -1)
    large, small = jnp.split(ndtr(ends / jnp.sqrt(sigma**2 + 0.36)), 2, -1)
    return Pair(parts[..., :terms] + large, parts[..., terms:]) + _points(terms, size) * small


def _narrow_gap(terms: int, size: Any, sigma: Any) -> Any:
    """The same ray, turned less and with nodes that follow the cost."""
    turn = jax.lax.stop_gradient(jnp.minimum(2.5, _TURN / sigma))

    def add(total: Any, node: Any) -> tuple[Any, None]:
        cost = Pair(*exp_parts(sigma * (node - sigma / 2), -sigma * turn))
        weight = Pair(*exp_parts((turn * turn - node * node) / 2, node * turn))
        cost, weight = jax.tree.map(lambda part: part[..., None], (cost, weight))
        return total + weight * (0.34 / np.sqrt(2 * np.pi)) * decay(cost * points), None

    points = _points(terms, size)
    start = jax.tree.map(jnp.zeros_like, points)
    return jax.lax.scan(add, start, np.arange(-25, 27) * 0.34)[0]


def _lognormal_gap(terms: int, size: Any, spread: Any, narrow: bool) -> Any:
    needed = jnp.any(log_sigma(spread) < _NARROW_SIGMA)
    size, sigma = jnp.broadcast_arrays(size, log_sigma(spread))
    peaked = sigma < _NARROW_SIGMA
    wide = _wide_gap(terms, size, jnp.where(peaked, 1.0, sigma))
    if not narrow:
        return wide

    # Rematerialised, or a gradient would store this branch's steps even when it is not taken.
    @jax.checkpoint
    def both(wide: Any, size: Any, sigma: Any) -> Any:
        tight = _narrow_gap(terms, size, jnp.where(peaked, sigma, 0.1))
        return jax.tree.map(lambda a, b: jnp.where(peaked[..., None], a, b), tight, wide)

    return jax.lax.cond(needed, both, lambda wide, *_: wide, wide, size, sigma)


def _lognormal_log_density(y: Any, spread: Any) -> Any:
    sigma = log_sigma(spread)
    return -((y / sigma + sigma / 2) ** 2) / 2 - jnp.log(sigma * np.sqrt(2 * np.pi))


def _lognormal_tail(x: Any, spread: Any) -> tuple[Any, Any, Any]:
    sigma = log_sigma(spread)
    z = -jnp.log(x) / sigma - sigma / 2
    chance, first, second = ndtr(z), ndtr(z + sigma), (1 + spread**2) * ndtr(z + 2 * sigma)
    return chance, first - x * chance, second - x * (2 * first - x * chance)


FAMILIES = {
    "lognormal": Family(_lognormal_gap, _lognormal_log_density, _lognormal_tail),
    "gamma": Family(_gamma_gap, _gamma_log_density, None, closed_under_sums=True),
}
