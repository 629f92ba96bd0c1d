"""Complex numbers, and the two functions of them that every transform is made of.

On a CPU, XLA does not vectorise complex arithmetic, and calls the C library once an element for a
sine, an arctangent or a logarithm. Pairs of real arrays and short series do vectorise, and keep
their relative accuracy near 0.

The two functions are `decay`, 1 - exp(-z), and `log1p_over`, log(1 + az) / a. Together they give
the transform of a gamma cost, and the generating function of a Poisson or negative binomial count.
They work element by element, on NumPy's arrays or on JAX's.

Each JAX version first moves its argument into a small range, where a Taylor series is exact to
rounding in float64. Its derivative is given by a rule, so that no series is differentiated.
"""

from __future__ import annotations

import functools
import operator
from math import factorial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex

from jaxperc.numerics.arrays import choose, namespace, pytree
from jaxperc.numerics.types import Floats, Integers, Real

# π in three parts, the first two short enough to be multiplied by a whole number exactly.
_PI = (3.141592502593994, 1.5099578831723193e-07, 1.0780605716316238e-14)

_QUARTER_TURN = 1.6  # a little over π / 2: beyond it an angle has lost all its digits
_EXP_SERIES_REACH = 0.3  # 13 terms of exp(x) - 1 are exact to rounding within it
_TAN_EIGHTH = 0.4142  # tan(π / 8), within which 20 terms give the arctangent
_LEAST_SCALE = 1e-100  # stands for 0, where log(1 + scale · z) / scale is z
_BY_SCALE_REACH = 1e-4  # within it the derivative by the scale cancels, and 3 terms serve
_MANTISSA_BITS = 52  # of a float64, whose exponent lies above them
_EXPONENT_BIAS = 1023  # is added to that exponent when it is stored

# Taylor coefficients, from the constant up. The first is a series in x, and the rest in x².
_EXPM1_OVER_X = [1 / factorial(k + 1) for k in range(13)]
_SIN_OVER_X = [(-1) ** k / factorial(2 * k + 1) for k in range(11)]
_COS = [(-1) ** k / factorial(2 * k) for k in range(11)]
_ARCTAN_OVER_X = [(-1) ** k / (2 * k + 1) for k in range(20)]
_ARTANH_OVER_X = [1 / (2 * k + 1) for k in range(11)]


@pytree
class Pair:
    """A complex array as two real ones. It mixes with real scalars and arrays."""

    real: Floats
    imag: Floats
    __array_ufunc__ = None  # so that a NumPy array leaves ``array * pair`` to the pair

    @staticmethod
    def of(z: Complex[Array | np.ndarray, "*batch"]) -> Pair:
        return Pair(z.real, z.imag)

    def joined(self) -> Complex[Array, "*batch"]:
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
        xp = namespace(self)
        return xp.abs(self.real) + xp.abs(self.imag)

    def inverse(self) -> Pair:
        """1 / z."""
        return Pair(self.real, -self.imag) * (1 / (self.real**2 + self.imag**2))

    __radd__ = __add__
    __rmul__ = __mul__


RealOrComplex = TypeVar("RealOrComplex", Pair, Floats)


def horner(x: RealOrComplex, coefficients: list[float]) -> RealOrComplex:
    """The polynomial with these coefficients, from the constant up, by Horner's rule."""
    result = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        result = result * x + coefficient
    return result


def materialised(*values: Floats) -> tuple[Floats, ...]:
    """The same values, which XLA will compute once and not again in each loop that reads them.

    Under JAX 0.10 it drops optimisation barriers before it fuses, but it never repeats a division.
    So each value is divided by 1, in a form that XLA cannot simplify away.
    """
    return tuple(value / (1 + jnp.isnan(value).astype(value.dtype)) for value in values)


def _half_angle(angle: Floats) -> tuple[Floats, ...]:
    """The sine and cosine of half an angle, up to a sign that they share."""
    # Taking out the nearest whole number of turns leaves the half angle within π / 2 of 0.
    turns = jnp.floor(angle * (0.5 / np.pi) + 0.5)
    half = angle / 2
    for piece_of_pi in _PI:
        half = half - turns * piece_of_pi
    half = jnp.clip(half, -_QUARTER_TURN, _QUARTER_TURN)
    square = half * half
    return materialised(half * horner(square, _SIN_OVER_X), horner(square, _COS))


@jax.jit  # as is `_log1p`, so that these long formulas are traced only once
def _exponentials(x: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    """For z = x + iy: the real parts of exp(z) - 1 and of exp(z), and their imaginary part.

    With cos y = 1 - 2 sin²(y / 2), the first is (exp(x) - 1) - 2 exp(x) sin²(y / 2). No 1 is ever
    subtracted from a number near 1.
    """
    sine, cosine = _half_angle(y)
    modulus = jnp.exp(x)
    expm1_series = x * horner(x, _EXPM1_OVER_X)
    lost_by_turning = 2 * modulus * sine * sine
    expm1 = jnp.where(jnp.abs(x) < _EXP_SERIES_REACH, expm1_series, modulus - 1)
    return expm1 - lost_by_turning, modulus - lost_by_turning, 2 * modulus * sine * cosine


@jax.custom_jvp
def _exp(z: Pair) -> Pair:
    _, real, imaginary = _exponentials(z.real, z.imag)
    return Pair(*materialised(real, imaginary))


@_exp.defjvp
def _exp_jvp(primals: tuple[Pair], tangents: tuple[Pair]) -> tuple[Pair, Pair]:
    value = _exp(*primals)
    return value, value * tangents[0]


@jax.custom_jvp
def _decay(z: Pair) -> Pair:
    real_less_one, _, imaginary = materialised(*_exponentials(-z.real, -z.imag))
    return Pair(-real_less_one, -imaginary)


@_decay.defjvp
def _decay_jvp(primals: tuple[Pair], tangents: tuple[Pair]) -> tuple[Pair, Pair]:
    """The derivative is exp(-z). Taking it as 1 less the value would lose it for a large z."""
    (z,) = primals
    real_less_one, real, imaginary = materialised(*_exponentials(-z.real, -z.imag))
    return Pair(-real_less_one, -imaginary), Pair(real, imaginary) * tangents[0]


def exp(real: Floats, imaginary: Floats) -> Pair:
    """exp(real + i · imaginary)."""
    if namespace(real, imaginary) is jnp:
        return _exp(Pair(real, imaginary))
    return Pair(np.cos(imaginary), np.sin(imaginary)) * np.exp(real)


def decay(z: Pair) -> Pair:
    """1 - exp(-z). Value and derivative both keep their relative accuracy."""
    if namespace(z) is jnp:
        return _decay(z)
    # With t = tan(y / 2), sin y = 2t / (1 + t²) and 1 - cos y = t sin y: one call in place of two.
    t = np.tan(z.imag / 2)
    imaginary = 2 * np.exp(-z.real) * t / (1 + t * t)
    return Pair(imaginary * t - np.expm1(-z.real), imaginary)


def _split_exponent(x: Floats) -> tuple[Floats, Integers]:
    """Write a positive float64 as m · 2^e, with m from 1 / √2 to √2. Return m and the biased e.

    Then log x = e log 2 + 2 artanh((m - 1) / (m + 1)), and that series converges quickly.
    """
    biased = jax.lax.bitcast_convert_type(x * np.sqrt(2), jnp.int64) >> _MANTISSA_BITS
    reciprocal_bits = (2 * _EXPONENT_BIAS - biased) << _MANTISSA_BITS  # those of 2^-e
    mantissa = x * jax.lax.bitcast_convert_type(reciprocal_bits, jnp.float64)
    return mantissa, biased


def _first_quadrant_angle(width: Floats, height: Floats) -> Floats:
    """arctan(height / width), for two numbers of 0 or more."""
    # Reflect the point in the diagonal if it is above it, so that the angle is at most π / 4.
    small = jnp.minimum(height, width)
    large = jnp.maximum(height, width)
    # Turn it back by π / 4 if the angle is over π / 8, where the series would be slow.
    turned = small > _TAN_EIGHTH * large
    tangent = jnp.where(turned, small - large, small) / jnp.where(turned, small + large, large)
    angle = tangent * horner(tangent * tangent, _ARCTAN_OVER_X)
    angle += jnp.where(turned, np.pi / 4, 0.0)
    return jnp.where(height > width, np.pi / 2 - angle, angle)


@jax.jit
def _log1p(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """log(1 + x + iy), as the log of its modulus and its angle from -π to π."""
    width = jnp.abs(1 + x)
    squared_modulus = width * width + y * y
    squared_less_one = x * (2 + x) + y * y  # which keeps its digits when x and y are small
    mantissa, exponent = _split_exponent(squared_modulus)
    mantissa_less_one = jnp.where(exponent == _EXPONENT_BIAS, squared_less_one, mantissa - 1)
    ratio = mantissa_less_one / (mantissa + 1)
    artanh = ratio * horner(ratio * ratio, _ARTANH_OVER_X)
    power = (exponent.astype(jnp.int32) - _EXPONENT_BIAS).astype(jnp.float64)
    log_modulus = power * (np.log(2) / 2) + artanh  # half the log of the square

    angle = _first_quadrant_angle(width, jnp.abs(y))
    angle = jnp.where(x < -1, np.pi - angle, angle)
    return log_modulus, jnp.where(y < 0, -angle, angle)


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
    """The change of f = log(1 + a z) / a, leaving out the terms of inputs that do not change.

    ∂f/∂z is 1 / (1 + a z), and ∂f/∂a is (z ∂f/∂z - f) / a. The second cancels when a z is small,
    where it is taken as z² (-1/2 + 2 a z / 3 - 3 (a z)² / 4).
    """
    scale, x, y = primals
    scale_change, x_change, y_change = tangents
    z = Pair(x, y)
    value = _log1p_over(scale, x, y)
    scaled = z * scale
    by_z = (scaled + 1).inverse()

    changes = []
    x_fixed = isinstance(x_change, SymbolicZero)
    y_fixed = isinstance(y_change, SymbolicZero)
    if not (x_fixed and y_fixed):
        real_change = jnp.zeros_like(x) if x_fixed else x_change
        imaginary_change = jnp.zeros_like(y) if y_fixed else y_change
        changes.append(by_z * Pair(real_change, imaginary_change))
    if not isinstance(scale_change, SymbolicZero):
        by_series = z * z * horner(scaled, [-1 / 2, 2 / 3, -3 / 4])
        by_formula = (z * by_z - value) * (1 / _nonzero(scale))
        by_scale = choose(abs(scaled) < _BY_SCALE_REACH, by_series, by_formula)
        changes.append(by_scale * scale_change)
    return value, functools.reduce(operator.add, changes)


_log1p_over.defjvp(_log1p_over_jvp, symbolic_zeros=True)


def log1p_over(scale: Real, z: RealOrComplex) -> RealOrComplex:
    """log(1 + scale · z) / scale for a real scale, smooth through 0."""
    if not isinstance(z, Pair):
        return log1p_over(scale, Pair(z, 0 * z)).real
    if namespace(scale, z) is jnp:
        return _log1p_over(scale, z.real, z.imag)
    scale = _nonzero(scale)
    x = scale * z.real
    y = scale * z.imag
    squared_less_one = x * (2 + x) + y * y  # |1 + x + iy|² - 1
    log_squared = np.log1p(np.maximum(squared_less_one, -0.5))
    small_modulus = squared_less_one < -0.5  # there it is the square itself that has the digits
    if small_modulus.any():
        log_squared = np.where(small_modulus, np.log((1 + x) ** 2 + y * y), log_squared)
    return Pair(log_squared / 2, np.arctan2(y, 1 + x)) * (1 / scale)
