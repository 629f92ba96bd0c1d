"""A sum of claims on a lattice, and on one of half the cells beside it, by a damped FFT.

Take n cells of width 1, and let f_j be the mean of P(Y > y) over cell j. The amount's gap
1 - E exp(-sY) at s_k = (A + 2πik) / 2n is

    (1 - exp(-s_k)) Σ_j f_j exp(-s_k j).

What wraps around is exp(-A) of the tail, and rounding grows by exp(A / 2). The way back is linear,
so a figure of the sum is one row of numbers times its gaps, and needs no inverse transform. Cells,
gaps and figures lie along the first axis, which makes each step one matrix product.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.types import Floats, Host, HostComplex

_DAMPING = {"float32": 11.0, "float64": 20.0}
_BY_MATRIX = 128  # cells, up to which a product is faster than an FFT
_TO_THE_TOP = np.array([2, -7, 11]) / 6  # the parabola through three cells, at their upper end


def _halved(cells: Floats) -> Floats:
    return (cells[::2] + cells[1::2]) / 2


def _scales(count: int, dtype: str) -> tuple[HostComplex, Host]:
    """1 - exp(-s_k), and the damping of each cell."""
    points = (_DAMPING[dtype] + 2j * np.pi * np.arange(count + 1)) / (2 * count)
    return -np.expm1(-points), np.exp(-points[0].real * np.arange(count))


def _weights(count: int) -> Host:
    """From cells to three moments in units of the top, the last cell, and the value at the top."""
    moments = np.diff(np.linspace(0, 1, count + 1) ** np.arange(1, 4)[:, None])
    return np.vstack([moments, np.eye(1, count, count - 1), np.pad(_TO_THE_TOP, (count - 3, 0))])


class _Matrices(NamedTuple):
    of_cells: Host
    """To the figures, shaped (2 lattices, 5 figures, cells)."""
    of_gaps: Pair
    to_gaps: Pair | None


@functools.cache
def _matrices(count: int, dtype: str) -> _Matrices:
    of_gaps = np.zeros((2, 5, 3 * count // 2 + 2), complex)
    for rows, size, start in zip(of_gaps, (count, count // 2), (0, count + 1), strict=True):
        steps, damping = _scales(size, dtype)
        # By Parseval's theorem. Every inner term also stands for its complex conjugate.
        weights = np.fft.rfft(_weights(size) / damping, 2 * size).conj() / steps / size
        weights[:, [0, -1]] /= 2
        rows[:, start : start + size + 1] = weights
    of_cells = np.stack([_weights(count), np.repeat(_weights(count // 2), 2, 1) / 2])
    to_gaps = Pair.of(_by_fft(np.eye(count), np, dtype)) if count <= _BY_MATRIX else None
    return jax.tree.map(lambda x: x.astype(dtype), _Matrices(of_cells, Pair.of(of_gaps), to_gaps))


def _by_fft(cells: Floats, xp: ModuleType, dtype: str) -> Floats:
    def of_lattice(cells: Floats) -> Floats:
        steps, damping = _scales(len(cells), dtype)
        return (xp.fft.rfft(cells.T * damping, 2 * len(cells)) * steps).T

    return xp.concatenate([of_lattice(cells), of_lattice(_halved(cells))])


def gaps(cells: Floats) -> Pair:
    """The gaps on the lattice, followed by those on the halved one."""
    matrix = _matrices(len(cells), cells.dtype.name).to_gaps
    if matrix is None:
        return Pair.of(_by_fft(cells, jnp, cells.dtype.name))
    return jax.tree.map(lambda x: jnp.tensordot(x, cells, 1), matrix)


def gaps_of_each(cells: Floats) -> Pair:
    """`gaps`, where a first axis gives each lattice its own cells."""
    fine = cells.shape[1] + 1
    return jax.tree.map(lambda x, y: jnp.concatenate([x[:fine], y[fine:]]), *map(gaps, cells))


def figures_of_cells(cells: Floats) -> Floats:
    """The `_weights` of each lattice times some cells, shaped (2, 5, ...)."""
    return jnp.tensordot(_matrices(len(cells), cells.dtype.name).of_cells, cells, 1)


def figures(gap: Pair) -> Floats:
    """The same for the amount that has these gaps."""
    matrix = _matrices(2 * (len(gap.real) - 2) // 3, gap.real.dtype.name).of_gaps
    return jnp.tensordot(matrix.real, gap.real, 1) - jnp.tensordot(matrix.imag, gap.imag, 1)


def cells_of(gap: Pair, dtype: str) -> Floats:
    """The cells on each lattice, with the halved one's repeated: (2, ..., cells)."""
    count = 2 * (len(gap.real) - 2) // 3
    found = []
    for some in jnp.split(jnp.moveaxis(gap.joined(), 0, -1), [count + 1], -1):
        size = some.shape[-1] - 1
        steps, damping = _scales(size, dtype)
        found.append(
            jnp.repeat(jnp.fft.irfft(some / steps)[..., :size] / damping, count // size, -1)
        )
    return jnp.stack(found)
