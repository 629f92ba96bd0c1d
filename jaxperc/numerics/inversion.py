"""From a Laplace transform back to the function, one octave of amounts at a time.

A function g on [0, ∞), damped by exp(-A x / P) and wrapped with period P, has as Fourier
coefficients its Laplace transform at s_k = (A + 2πik) / P. The damping makes the wrapped part
exp(-A) of g. A smooth filter on the coefficients removes the ringing from the origin, so that a
few dozen of them give g on [P/4, P/2] to about ten digits. Transforms are evaluated exactly, not
from a discretised cost, so the error does not grow with the number of costs that add up.
The series is that of Abate and Whitt, with a filter in place of their Euler summation.

With top = P / 2, and w the filter's weights, the series is

    g(x) = (1 / top) Σ_k w_k Re[ĝ(s_k) exp(s_k x)].

The second half of this module does the same for a distribution on a lattice, by a damped FFT.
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
_TERMS = 80  # of the coarsest grid, which is enough for most distributions
_CELLS = 2048  # of the coarsest grid's lattice
_SMALL_LATTICE = 128  # cells, up to which a matrix product is faster than an FFT
_ROLL = 64  # terms over which the filter falls, at least
_STEEPNESS = 10.4  # the filter's ends are 5.2 from its middle, where erf is 1 to 13 digits
_GENTLE_STEEPNESS = 12.4  # its ends are 6.2 from its middle, where it is within 1e-18 of 0 or 1


class Grid(NamedTuple):
    """A kernel's static resolution: the terms of an octave's series, and the cells of a lattice."""

    terms: int
    cells: int


def grid(refinement: int) -> Grid:
    """The resolution at a level of refinement. A level of -1 reduces only the cells."""
    return Grid(_TERMS * 3 ** max(refinement, 0), int(_CELLS * 4.0**refinement))


def contour(terms: int) -> HostComplex:
    """The points s_k times ``top``, for the octave [top / 2, top]."""
    return (DAMPING + 2j * np.pi * np.arange(terms)) / 2


def taper(terms: int, sharpness: Real = 1.0) -> Vector:
    """The filter's weights w_k. A sharpness below 1 uses only that share of the terms.

    They fall from 1 to 0 as an error function, over the last ``roll`` of the terms that are used.
    The weight of k = 0 is halved, since every other term also stands for its complex conjugate.
    """
    k = np.arange(terms)
    used = terms * sharpness
    xp = namespace(sharpness)
    roll = xp.minimum(used, _ROLL + used / 4)
    position = (k - used + roll / 2) / roll  # from -1/2 to 1/2 as the filter falls
    weights = (1 - special_functions(xp).erf(position * _STEEPNESS)) / 2
    return weights * np.where(k == 0, 0.5, 1.0)


def gentle_taper(terms: int) -> Host:
    """A filter that falls over all its terms, to 1e-18, for values near the rounding of a sum."""
    k = np.arange(terms)
    weights = special_functions(np).erfc((k / terms - 1 / 2) * _GENTLE_STEEPNESS) / 2
    return weights * np.where(k == 0, 0.5, 1.0)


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
    """The matrices of `lattice_gap` and of `lattice_survival`, which are both linear."""
    points, damping = lattice_points(cells)
    to_gap = np.fft.rfft(np.diag(damping), 2 * cells) * -np.expm1(-points)
    spectra = np.diag(-1 / np.expm1(-points))
    from_real = np.fft.irfft(spectra)[:, :cells] / damping
    from_imaginary = np.fft.irfft(1j * spectra)[:, :cells] / damping
    return Pair(to_gap.real.copy(), to_gap.imag.copy()), Pair(from_real, from_imaginary)


def _lattice_points_at_rank(cells: int, rank: int) -> tuple[HostComplex, Host]:
    """`lattice_points`, with leading axes of length 1 up to this rank."""
    points, damping = lattice_points(cells)
    leading = (None,) * (rank - 1)
    return points[leading], damping[leading]


def lattice_gap(survival: Floats) -> Pair:
    """1 - E exp(-s_k X) for X on a lattice, from P(X > j steps) for each cell j on a last axis.

    With h the step, it is (1 - exp(-s_k h)) Σ_j P(X > j h) exp(-s_k j h).
    """
    cells = survival.shape[-1]
    if cells <= _SMALL_LATTICE:
        to_gap, _ = _as_matrices(cells)
        return jax.tree.map(lambda matrix: jnp.tensordot(survival, matrix, 1), to_gap)
    points, damping = _lattice_points_at_rank(cells, survival.ndim)
    spectrum = jnp.fft.rfft(survival * damping, 2 * cells)
    return Pair.of(spectrum) * Pair.of(-np.expm1(-points))


def lattice_survival(gap: Pair) -> Floats:
    """The inverse of `lattice_gap`. What wraps around is exp(-DAMPING) of the tail."""
    cells = gap.real.shape[-1] - 1
    if cells <= _SMALL_LATTICE:
        _, from_gap = _as_matrices(cells)
        return jnp.tensordot(gap.real, from_gap.real, 1) + jnp.tensordot(gap.imag, from_gap.imag, 1)
    points, damping = _lattice_points_at_rank(cells, gap.real.ndim)
    spectrum = (gap * Pair.of(-1 / np.expm1(-points))).joined()
    return jnp.fft.irfft(spectrum)[..., :cells] / damping
