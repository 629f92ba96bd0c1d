"""From a Laplace transform back to the function, one octave of amounts at a time.

A function g on [0, ∞), damped by exp(-A x / P) and wrapped with period P, has as Fourier
coefficients its Laplace transform at s_k = (A + 2πik) / P. The damping makes the wrapped part
exp(-A) of g. A smooth filter on the coefficients removes the ringing from the origin, so that a
few dozen of them give g on [P/4, P/2] to about ten digits. Transforms are evaluated exactly, not
from a discretised cost, so the error does not grow with the number of costs that add up.
The series is that of Abate and Whitt, with a filter in place of their Euler summation.

With top = P / 2, and w the filter's weights, the series is

    g(x) = (1 / top) Σ_k w_k Re[ĝ(s_k) exp(s_k x)].

The second half of this module does the same for a distribution on a lattice, by a damped FFT. Its
*cells* are the values of its survival function between the nodes, and its *gap* is 1 - E exp(-sX).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.numerics.arrays import namespace, special_functions
from jaxperc.numerics.elementary import Pair, exp
from jaxperc.numerics.types import Floats, Host, HostComplex, Real, Vector

DAMPING = 20.0  # what wraps around, exp(-20), is about what rounding leaves, 1e-16 exp(10)
FINEST = 4  # refinements: the last has 6,480 terms and half a million cells
COARSE = 0.8  # the share of the terms that the pass which checks a result uses
_TERMS, _CELLS = 80, 2048  # the coarsest grid, which is enough for most distributions
_SMALL_LATTICE = 128  # cells
_ROLL = 64  # terms over which the filter falls, at least
_STEEPNESS = 10.4  # the filter's ends are 5.2 from its middle, where erf is 1 to 13 digits
_GENTLE_STEEPNESS = 12.4


class Grid(NamedTuple):
    """The static resolution: transform values an octave, and cells of a lattice."""

    terms: int
    cells: int


def grid(refinement: int) -> Grid:
    """The resolution at a level of refinement. A level of -1 reduces only the cells."""
    return Grid(_TERMS * 3 ** max(refinement, 0), int(_CELLS * 4.0**refinement))


def contour(terms: int) -> HostComplex:
    """The points s_k times ``top``, for the octave [top / 2, top]."""
    return (DAMPING + 2j * np.pi * np.arange(terms)) / 2


def taper(terms: int, sharpness: Real = 1.0) -> Vector:
    """The weights of the coefficients. A sharpness below 1 uses only that share of them."""
    k = np.arange(terms)
    used = terms * sharpness
    xp = namespace(sharpness)
    roll = xp.minimum(used, _ROLL + used / 4)
    kept = (1 - special_functions(xp).erf((k - used + roll / 2) / roll * _STEEPNESS)) / 2
    return kept * np.where(k == 0, 0.5, 1.0)


def gentle_taper(terms: int) -> Host:
    """A filter that falls over all its terms, to 1e-18, for values near the rounding of a sum."""
    k = np.arange(terms)
    kept = special_functions(np).erfc((k / terms - 1 / 2) * _GENTLE_STEEPNESS) / 2
    return kept * np.where(k == 0, 0.5, 1.0)


def waves(terms: int, position: Floats) -> Pair:
    """exp(s_k x) for x = position · top, along a new last axis."""
    points = outer(position, Pair.of(contour(terms)))
    return exp(points.real, points.imag)


def outer(scale: Floats, points: Pair) -> Pair:
    """Each scale times each point, with the points' axes last."""
    return jax.tree.map(lambda part: namespace(scale, part).tensordot(scale, part, 0), points)


def lattice_points(cells: int) -> tuple[HostComplex, Host]:
    """For a damped FFT over twice ``cells`` steps: s_k times the step, and the damping by cell."""
    points = (DAMPING + 2j * np.pi * np.arange(cells + 1)) / (2 * cells)
    return points, np.exp(-DAMPING * np.arange(cells) / (2 * cells))


@functools.cache
def _as_matrices(cells: int) -> tuple[Pair, Pair]:
    """Both transforms of a small lattice, where a product is several times faster than an FFT."""
    points, damping = lattice_points(cells)
    forth = np.fft.rfft(np.diag(damping), 2 * cells) * -np.expm1(-points)
    spectra = np.diag(-1 / np.expm1(-points))
    back = (np.fft.irfft(x)[:, :cells] / damping for x in (spectra, 1j * spectra))
    return Pair(forth.real.copy(), forth.imag.copy()), Pair(*back)


def lattice_gap(survival: Floats) -> Pair:
    """1 - E exp(-s_k X) for X on a lattice, from P(X > j steps) for each cell j on a last axis."""
    cells = survival.shape[-1]
    if cells <= _SMALL_LATTICE:
        return jax.tree.map(lambda x: jnp.tensordot(survival, x, 1), _as_matrices(cells)[0])
    points, damping = (x[(None,) * (survival.ndim - 1)] for x in lattice_points(cells))
    return Pair.of(jnp.fft.rfft(survival * damping, 2 * cells)) * Pair.of(-np.expm1(-points))


def lattice_survival(gap: Pair) -> Floats:
    """The inverse of `lattice_gap`. What wraps around is exp(-DAMPING) of the tail."""
    cells = gap.real.shape[-1] - 1
    if cells <= _SMALL_LATTICE:
        back = _as_matrices(cells)[1]
        return jnp.tensordot(gap.real, back.real, 1) + jnp.tensordot(gap.imag, back.imag, 1)
    points, damping = (x[(None,) * (gap.real.ndim - 1)] for x in lattice_points(cells))
    spectrum = (gap * Pair.of(-1 / np.expm1(-points))).joined()
    return jnp.fft.irfft(spectrum)[..., :cells] / damping


def lattice_mean(gap: Pair) -> Floats:
    """The sum of `lattice_survival`'s cells, as one product."""
    cells = gap.real.shape[-1] - 1
    points, damping = lattice_points(cells)
    weights = np.fft.rfft(1 / damping, 2 * cells).conj() / cells / -np.expm1(-points)
    weights[[0, -1]] /= 2
    return gap.real @ weights.real - gap.imag @ weights.imag
