"""Power series of positive terms, cut off at a fixed length, in which 1e-200 keeps its digits.

A series is the vector of the probabilities of 0, 1, 2, … of a count. A sum of two counts is a
`product`, and a sum of a random number of them is `compounded`. An FFT would be faster, but its
error is absolute. Here nothing is subtracted, so every probability has a small relative error.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxperc.numerics.arrays import loop, when
from jaxperc.numerics.elementary import log1p_over
from jaxperc.numerics.types import Floats, Integers, Matrix, Vector

_BLOCK = 32  # a product is taken this many terms at a time, as matrices
_BITS = 44  # of the most trials that a matched binomial can have


def _shifted(rows: Matrix, step: int) -> Matrix:
    """Move row i of a matrix i · step places to the right, by padding and reshaping alone."""
    count, length = rows.shape
    width = length + count * step
    # Rows that are `step` too long, read back at `width`, each start `step` later than the last.
    padded = jnp.pad(rows, ((0, 0), (0, width + step - length)))
    return padded.ravel()[: count * width].reshape(count, width)[:, :length]


def product(x: Vector, y: Vector) -> Vector:
    """The product of two series whose length is a multiple of the block."""
    blocks = x.reshape(-1, _BLOCK)
    delayed = _shifted(jnp.tile(y, (_BLOCK, 1)), 1)  # row i is y times z^i
    by_block = blocks @ delayed  # row b is y times block b of x alone
    return _shifted(by_block, _BLOCK).sum(0)


def _panjer(mean: Floats, excess: Floats, child: Vector) -> Vector:
    """Panjer's recursion for a sum of a Poisson or negative binomial number N of parts.

    Such an N has P(N = n) = (a + b / n) P(N = n - 1). With f the series ``child``, the sum's is

        g_0 = E f_0^N,        g_n = Σ over j from 1 to n of (a + b j / n) f_j g_(n-j) / (1 - a f_0).
    """
    length = child.shape[0]
    nonzero_probability = 1 - child[0]
    a = excess / (1 + excess)
    b = (mean - excess) / (1 + excess)
    # These run from the largest j down to 0, so that they line up with g_(n-j) in rising order.
    scaled_child = child[::-1] / (1 - a * child[0])
    j = np.arange(length - 1.0, -1, -1)
    weights = jnp.stack([a * scaled_child, b * scaled_child * j])

    def step(n: Integers, terms: Vector) -> Vector:
        up_to_n = jax.lax.dynamic_slice(terms, (n,), (length,))  # its last, g_n, is still 0
        term = ((weights[0] + weights[1] / n) * up_to_n).sum()
        return jax.lax.dynamic_update_slice(terms, term[None], (n + length - 1,))

    first = jnp.exp(-mean * log1p_over(excess, nonzero_probability))
    # The terms follow length - 1 zeros, so that every step reads a slice of the same length.
    start = jnp.zeros(2 * length - 1).at[length - 1].set(first)
    return jax.lax.fori_loop(1, length, step, start)[length - 1 :]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def compounded(poisson: bool, mean: Floats, excess: Floats, child: Vector) -> Vector:
    """The series of the sum of N independent counts, each with the series ``child``.

    N is negative binomial, with this ``mean`` and the variance mean · (1 + excess). ``poisson``
    says that the excess is 0, which makes the derivative cheaper.
    """
    return _panjer(mean, excess, child)


def _compounded_jvp(
    poisson: bool, primals: tuple[Floats, ...], tangents: tuple[Floats, ...]
) -> tuple[Vector, Vector]:
    """The pgf's derivative is the same family with one more part, so no loop is reversed."""
    mean, excess, child = primals
    value = compounded(poisson, *primals)
    *moments_change, child_change = map(_dense, tangents)
    derivative = value if poisson else compounded(poisson, mean + excess, excess, child)
    change = product(mean * derivative, child_change)
    if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[:2]):
        by_moments = functools.partial(_panjer, child=child)
        change += jax.jvp(by_moments, (mean, excess), tuple(moments_change))[1]
    return value, change


def _dense(tangent: Floats) -> Floats:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


compounded.defjvp(_compounded_jvp, symbolic_zeros=True)


def power(series: Vector, exponent: int | Floats) -> Vector:
    """A series to a whole power, by repeated squaring. The exponent may be traced."""
    one: Vector = jnp.zeros_like(series).at[0].set(1.0)
    if not isinstance(exponent, int):

        def step(state: tuple[Vector, Vector], rest: Floats) -> tuple[Vector, Vector]:
            result, square = state
            result = when(rest % 2 == 1, lambda: product(result, square), result)
            return result, when(rest > 1, lambda: product(square, square), square)

        rests: Floats = jnp.floor(exponent * 0.5 ** np.arange(_BITS))
        return loop(step, (one, series), rests, jnp)[0]
    if exponent < 2:
        return series if exponent else one
    half = power(product(series, series), exponent // 2)
    return product(half, series) if exponent % 2 else half


def series_length(largest: int) -> int:
    """The least multiple of the block that holds the terms from 0 to ``largest``."""
    return _BLOCK * (largest // _BLOCK + 1)
