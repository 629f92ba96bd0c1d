"""From a Laplace transform back to the function, one octave of amounts at a time.

A function g on [0, ∞), damped by exp(-A x / P) and wrapped with period P, has as Fourier
coefficients its Laplace transform at s_k = (A + 2πik) / P. The damping makes the wrapped part
exp(-A) of g. A smooth filter on the coefficients removes the ringing from the origin, so that a
few dozen of them give g on [P/4, P/2] to about ten digits. Transforms are evaluated exactly, not
from a discretised cost, so the error does not grow with the number of costs that add up.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf

from jaxperc.model.elementary import Pair, exp_parts

DAMPING = 20.0
FINEST = 4


class Grid(NamedTuple):
    """The static resolution: transform values an octave, and cells of a lattice."""

    terms: int
    cells: int


def grid(refinement: int) -> Grid:
    return Grid(80 * 3**refinement, 2048 * 4**refinement)


def contour(terms: int) -> np.ndarray:
    """The points s_k times ``top``, for the octave [top / 2, top]."""
    return (DAMPING + 2j * np.pi * np.arange(terms)) / 2


def taper(terms: int, sharpness: Any = 1.0) -> jax.Array:
    """The weights of the coefficients. A sharpness below 1 uses only that share of them."""
    k = np.arange(terms)
    used = terms * sharpness
    roll = jnp.minimum(used, 64 + used / 4)
    return (1 - erf((k - used + roll / 2) / roll * 10.4)) / 2 * np.where(k == 0, 0.5, 1.0)


def waves(terms: int, position: Any) -> Any:
    """exp(s_k x) for x = position · top, along a new last axis."""
    if isinstance(position, np.ndarray):
        return Pair.of(np.exp(np.multiply.outer(position, contour(terms))))
    points = contour(terms)
    return Pair(*exp_parts(*(jnp.tensordot(position, x, 0) for x in (points.real, points.imag))))


def lattice_points(cells: int) -> tuple[np.ndarray, np.ndarray]:
    """For a damped FFT over twice ``cells`` steps: s_k times the step, and the damping by cell."""
    points = (DAMPING + 2j * np.pi * np.arange(cells + 1)) / (2 * cells)
    return points, np.exp(-DAMPING * np.arange(cells) / (2 * cells))


def lattice_gap(survival: Any) -> Any:
    """1 - E exp(-s_k X) for X on a lattice, from P(X > j steps) for each cell j."""
    points, damping = lattice_points(survival.shape[0])
    return Pair.of(jnp.fft.rfft(survival * damping, 2 * survival.shape[0])) * Pair.of(
        -np.expm1(-points)
    )


def lattice_survival(gap: Any) -> Any:
    """The inverse of `lattice_gap`. What wraps around is exp(-DAMPING) of the tail."""
    cells = gap.real.shape[0] - 1
    points, damping = lattice_points(cells)
    return jnp.fft.irfft((gap * Pair.of(-1 / np.expm1(-points))).joined())[:cells] / damping
