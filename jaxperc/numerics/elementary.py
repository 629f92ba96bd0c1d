"""Complex numbers, and the two functions of them that every transform is made of.

On a CPU, XLA does not vectorise complex arithmetic, and calls the C library once an element for a
sine, an arctangent or a logarithm. Pairs of real arrays and short series do vectorise, and keep
their relative accuracy near 0.

The two functions are `decay`, 1 - exp(-z), and `log1p_over`, log(1 + az) / a. Together they give
the transform of a gamma cost, and the generating function of a Poisson or negative binomial count.
They work element by element, on NumPy's arrays or on JAX's.
"""

from __future__ import annotations

from math import factorial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex

from jaxperc.numerics.arrays import namespace, pytree
from jaxperc.numerics.types import Floats, Real

# π in three parts, the first two short enough to be multiplied by a whole number exactly.
_PI = (3.141592502593994, 1.5099578831723193e-07, 1.0780605716316238e-14)

_QUARTER_TURN = 1.6  # a little over π / 2: beyond it an angle has lost all its digits
_EXP_SERIES_REACH = 0.3  # 13 terms of exp(x) - 1 are exact to rounding within it
_TAN_EIGHTH = 0.4142  # tan(π / 8), within which 20 terms give the arctangent
_LEAST_SCALE = 1e-100  # stands for 0, where log(1 + scale · z) / scale is z
_SLOPE_SERIES_REACH = 1e-4  # within it the derivative by the scale cancels, and 3 terms serve


@pytree
class Pair:
    """A complex array as two real ones. It mixes with real scalars and arrays."""

    real: Floats
    imag: Floats
    __array_ufunc__ = None

    @staticmethod
    def of(z: Complex[Array | np.ndarray, "*batch"]) -> Pair:
        """Split a complex array into its two parts."""
        return Pair(z.real, z.imag)

    def joined(self) -> Complex[Array, "*batch"]:
        """The pair as one complex array."""
        join = jax.lax.complex if namespace(self) is jnp else lambda x, y: x + 1j * y
        return join(self.real, self.imag)

    def __add__(self, other: Pair | Real) -> Pair:
        if isinstance(other, Pair):
            return Pair(self.real + other.real, self.imag + other.imag)
        return Pair(self.real + other, self.imag)

    def __mul__(self, other: Pair | Real) -> Pair:
        if isinstance(other, Pair):
            real = self.real * other.real - self.imag * other.imag
            return Pair(real, self.real * other.imag + self.imag * other.real)
        return Pair(self.real * other, self.imag * other)

    def __neg__(self) -> Pair:
        return Pair(-self.real, -self.imag)

    def __sub__(self, other: Pair | Real) -> Pair:
        return self + -other

    def __rsub__(self, other: Pair | Real) -> Pair:
        return -self + other

    def __abs__(self) -> Floats:
        """The 1-norm, which is enough to tell small from large."""
        return namespace(self).abs(self.real) + namespace(self).abs(self.imag)

    def inverse(self) -> Pair:
        """1 / z."""
        return Pair(self.real, -self.imag) * (1 / (self.real**2 + self.imag**2))

    __radd__, __rmul__ = __add__, __mul__


RealOrComplex = TypeVar("RealOrComplex", Pair, Floats)


def _series(x: RealOrComplex, coefficients: list[float]) -> RealOrComplex:
    """The polynomial with these coefficients, from the constant up, by Horner's rule."""
    result = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        result = result * x + coefficient
    return result


def materialised(*values: Floats) -> tuple[Floats, ...]:
    """Stop XLA from computing a value again in each loop that reads it.

    Under JAX 0.10 it drops optimisation barriers before it fuses, but it never repeats a division.
    """
    return tuple(value / jnp.where(jnp.isnan(value), 2.0, 1.0) for value in values)


def _half_angle(angle: Floats) -> tuple[Floats, ...]:
    """The sine and cosine of half an angle, up to a sign that they share."""
    turns = jnp.floor(angle * (0.5 / np.pi) + 0.5)
    half = ((angle / 2 - turns * _PI[0]) - turns * _PI[1]) - turns * _PI[2]
    half = jnp.clip(half, -_QUARTER_TURN, _QUARTER_TURN)
    square = half * half
    sine = half * _series(square, [(-1) ** k / factorial(2 * k + 1) for k in range(11)])
    return materialised(sine, _series(square, [(-1) ** k / factorial(2 * k) for k in range(11)]))


@jax.jit  # as are the next long formulas, so that each is traced once
def _exponentials(real: Floats, imaginary: Floats) -> tuple[Floats, Floats, Floats]:
    """The real parts of exp(z) - 1 and of exp(z), and their imaginary part."""
    sine, cosine = _half_angle(imaginary)
    size = jnp.exp(real)
    near = real * _series(real, [1 / factorial(k + 1) for k in range(13)])
    drop = 2 * size * sine * sine
    less_one = jnp.where(jnp.abs(real) < _EXP_SERIES_REACH, near, size - 1)
    return less_one - drop, size - drop, 2 * size * sine * cosine


@jax.custom_jvp
def _exp(z: Pair) -> Pair:
    return Pair(*materialised(*_exponentials(z.real, z.imag)[1:]))


@jax.custom_jvp
def _decay(z: Pair) -> Pair:
    less_one, _, imaginary = materialised(*_exponentials(-z.real, -z.imag))
    return Pair(-less_one, -imaginary)


@_decay.defjvp
def _decay_jvp(primals: tuple[Pair], tangents: tuple[Pair]) -> tuple[Pair, Pair]:
    less_one, whole, imaginary = materialised(*_exponentials(-primals[0].real, -primals[0].imag))
    return Pair(-less_one, -imaginary), Pair(whole, imaginary) * tangents[0]


@_exp.defjvp
def _exp_jvp(primals: tuple[Pair], tangents: tuple[Pair]) -> tuple[Pair, Pair]:
    value = _exp(*primals)
    return value, value * tangents[0]


def exp(real: Floats, imaginary: Floats) -> Pair:
    """exp(real + i · imaginary)."""
    if namespace(real, imaginary) is jnp:
        return _exp(Pair(real, imaginary))
    return Pair(np.cos(imaginary), np.sin(imaginary)) * np.exp(real)


def decay(z: Pair) -> Pair:
    """1 - exp(-z). Value and derivative both keep their relative accuracy."""
    if namespace(z) is jnp:
        return _decay(z)
    half = np.tan(z.imag / 2)  # one call in place of a sine and a cosine
    sine = 2 * np.exp(-z.real) * half / (1 + half * half)
    return Pair(sine * half - np.expm1(-z.real), sine)


@jax.jit
def _log1p(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """log(1 + x + iy), with its angle from -π to π."""
    u = jnp.abs(1 + x)
    square, excess = u * u + y * y, x * (2 + x) + y * y
    bits = jax.lax.bitcast_convert_type(square * np.sqrt(2), jnp.int64) >> 52
    part = square * jax.lax.bitcast_convert_type((2046 - bits) << 52, jnp.float64)
    ratio = jnp.where(bits == 1023, excess, part - 1) / (part + 1)
    exponent = (bits.astype(jnp.int32) - 1023).astype(jnp.float64)
    modulus = exponent * (np.log(2) / 2) + ratio * _series(
        ratio * ratio, [1 / (2 * k + 1) for k in range(11)]
    )
    small, large = jnp.minimum(jnp.abs(y), u), jnp.maximum(jnp.abs(y), u)
    turned = small > _TAN_EIGHTH * large
    slope = jnp.where(turned, small - large, small) / jnp.where(turned, small + large, large)
    angle = slope * _series(slope * slope, [(-1) ** k / (2 * k + 1) for k in range(20)])
    angle += jnp.where(turned, np.pi / 4, 0.0)
    angle = jnp.where(jnp.abs(y) > u, np.pi / 2 - angle, angle)
    angle = jnp.where(x < -1, np.pi - angle, angle)
    return modulus, jnp.where(y < 0, -angle, angle)


def _nonzero(scale: Real) -> Floats:
    """The scale, with a tiny number in place of 0 so that it can be divided by."""
    xp = namespace(scale)
    return xp.where(xp.abs(scale) < _LEAST_SCALE, _LEAST_SCALE, scale)


@jax.custom_jvp
def _log1p_over(scale: Real, x: Floats, y: Floats) -> Pair:
    scale = _nonzero(scale)
    real, imaginary = _log1p(scale * x, scale * y)
    return Pair(*materialised(real * (1 / scale), imaginary * (1 / scale)))


def _log1p_over_jvp(primals: tuple[Floats, ...], tangents: tuple[Floats, ...]) -> tuple[Pair, Pair]:
    scale, z, value = primals[0], Pair(*primals[1:]), _log1p_over(*primals)
    product, moved = z * scale, [not isinstance(tangent, SymbolicZero) for tangent in tangents]
    slope, changes = (product + 1).inverse(), []
    if moved[1] or moved[2]:
        parts = zip(tangents[1:], primals[1:], moved[1:], strict=True)
        changes.append(slope * Pair(*(t if on else jnp.zeros_like(x) for t, x, on in parts)))
    if moved[0]:
        near = z * z * _series(product, [-1 / 2, 2 / 3, -3 / 4])
        far = (z * slope - value) * (1 / _nonzero(scale))
        by_scale = jax.tree.map(
            lambda a, b: jnp.where(abs(product) < _SLOPE_SERIES_REACH, a, b), near, far
        )
        changes.append(by_scale * tangents[0])
    return value, sum(changes[1:], changes[0])


_log1p_over.defjvp(_log1p_over_jvp, symbolic_zeros=True)


def log1p_over(scale: Real, z: RealOrComplex) -> RealOrComplex:
    """log(1 + scale · z) / scale for a real scale, smooth through 0."""
    if not isinstance(z, Pair):
        return log1p_over(scale, Pair(z, 0 * z)).real
    if namespace(scale, z) is jnp:
        return _log1p_over(scale, z.real, z.imag)
    scale = _nonzero(scale)
    x, y = scale * z.real, scale * z.imag
    excess = x * (2 + x) + y * y
    modulus = np.log1p(np.maximum(excess, -0.5))
    if (near_zero := excess < -0.5).any():
        modulus = np.where(near_zero, np.log((1 + x) ** 2 + y * y), modulus)
    return Pair(modulus / 2, np.arctan2(y, 1 + x)) * (1 / scale)


@jax.custom_jvp
def log(x: Floats) -> Floats:
    """The logarithm of a positive number, by the series of `log1p_over`, which vectorises."""
    bits = jax.lax.bitcast_convert_type(x * np.sqrt(2), jnp.int64) >> 52
    part = x * jax.lax.bitcast_convert_type((2046 - bits) << 52, jnp.float64)
    ratio = (part - 1) / (part + 1)
    exponent = (bits.astype(jnp.int32) - 1023).astype(jnp.float64)
    series = _series(ratio * ratio, [2 / (2 * k + 1) for k in range(11)])
    return materialised(exponent * np.log(2) + ratio * series)[0]


log.defjvp(lambda primals, tangents: (log(*primals), tangents[0] / primals[0]))
