"""Power series of positive terms, cut off at a fixed length, in which 1e-200 keeps its digits.

A series is the vector of the probabilities of 0, 1, 2, … of a count. A sum of two counts is a
`product`, and a sum of a random number of them is `compounded`. An FFT would be faster, but its
error is absolute. Here nothing is subtracted, so every probability has a small relative error.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.numerics.elementary import log1p_over
from jaxperc.numerics.types import Floats, Integers, Matrix, Vector

_BLOCK = 32  # a product is taken this many terms at a time, as matrices


def _shifted(rows: Matrix, step: int) -> Matrix:
    """Move row i of a matrix i · step places to the right, by padding and reshaping alone."""
    count, length = rows.shape
    width = length + count * step
    padded = jnp.pad(rows, ((0, 0), (0, width + step - length)))
    return padded.ravel()[: count * width].reshape(count, width)[:, :length]


def product(x: Vector, y: Vector) -> Vector:
    """The product of two series whose length is a multiple of the block."""
    return _shifted(x.reshape(-1, _BLOCK) @ _shifted(jnp.tile(y, (_BLOCK, 1)), 1), _BLOCK).sum(0)


def _panjer(mean: Floats, excess: Floats, child: Vector) -> Vector:
    """Panjer's recursion for a sum of a Poisson or negative binomial number of parts."""
    length, reach = child.shape[0], 1 - child[0]
    a, b = excess / (1 + excess), (mean - excess) / (1 + excess)
    reverse = child[::-1] / (1 - a * child[0])
    weights = jnp.stack([a * reverse, b * reverse * np.arange(length - 1.0, -1, -1)])

    def step(n: Integers, terms: Vector) -> Vector:
        recent = jax.lax.dynamic_slice(terms, (n,), (length,))
        value = ((weights[0] + weights[1] / n) * recent).sum()
        return jax.lax.dynamic_update_slice(terms, value[None], (n + length - 1,))

    first = jnp.exp(-mean * log1p_over(excess, reach))
    # The terms follow length - 1 zeros, so that every step reads a slice of the same length.
    start = jnp.zeros(2 * length - 1).at[length - 1].set(first)
    return jax.lax.fori_loop(1, length, step, start)[length - 1 :]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def compounded(poisson: bool, mean: Floats, excess: Floats, child: Vector) -> Vector:
    """The series of the sum of N independent counts, each with the series ``child``.

    N is negative binomial, with this ``mean`` and the variance mean · (1 + excess). ``poisson``
    says that the excess is 0, which makes the derivative cheaper. Only ``child`` is differentiated.
    """
    return _panjer(mean, excess, child)


@compounded.defjvp
def _compounded_jvp(
    poisson: bool, primals: tuple[Floats, ...], tangents: tuple[Floats, ...]
) -> tuple[Vector, Vector]:
    # The pgf's derivative is the same family with one more part, so no loop is reversed.
    # The offspring distribution is known wherever a series is used, and gets no derivative.
    mean, excess, child = primals
    value = compounded(poisson, *primals)
    slope = value if poisson else compounded(poisson, mean + excess, excess, child)
    return value, product(mean * slope, tangents[2])


def power(series: Vector, exponent: int) -> Vector:
    """A series to a whole power, by repeated squaring."""
    if exponent < 2:
        return series if exponent else jnp.zeros_like(series).at[0].set(1.0)
    half = power(product(series, series), exponent // 2)
    return product(half, series) if exponent % 2 else half


def series_length(largest: int) -> int:
    """The least multiple of the block that holds the terms from 0 to ``largest``."""
    return _BLOCK * (largest // _BLOCK + 1)
