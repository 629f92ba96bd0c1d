"""Complex numbers, and the two functions of them that every transform is made of.

On a CPU, XLA does not vectorise complex arithmetic, and calls the C library once an element for a
sine, an arctangent or a logarithm. Pairs of real arrays and short series do vectorise, and keep
their relative accuracy near 0.
"""

from __future__ import annotations

import dataclasses
from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

# π in three parts, the first two short enough to be multiplied by a whole number exactly.
_PI = (3.141592502593994, 1.5099578831723193e-07, 1.0780605716316238e-14)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pair:
    """A complex array as two real ones. It mixes with real scalars and arrays."""

    real: Any
    imag: Any
    __array_ufunc__ = None

    @staticmethod
    def of(z: Any) -> Pair:
        return Pair(z.real, z.imag)

    def joined(self) -> jax.Array:
        return jax.lax.complex(self.real, self.imag)

    def __add__(self, other: Any) -> Pair:
        if isinstance(other, Pair):
            return Pair(self.real + other.real, self.imag + other.imag)
        return Pair(self.real + other, self.imag)

    def __mul__(self, other: Any) -> Pair:
        if isinstance(other, Pair):
            real = self.real * other.real - self.imag * other.imag
            return Pair(real, self.real * other.imag + self.imag * other.real)
        return Pair(self.real * other, self.imag * other)

    def __neg__(self) -> Pair:
        return Pair(-self.real, -self.imag)

    def __sub__(self, other: Any) -> Pair:
        return self + -other

    def __rsub__(self, other: Any) -> Pair:
        return -self + other

    def __abs__(self) -> Any:
        """The 1-norm, which is enough to tell small from large."""
        return jnp.abs(self.real) + jnp.abs(self.imag)

    def inverse(self) -> Pair:
        return Pair(self.real, -self.imag) * (1 / (self.real**2 + self.imag**2))

    __radd__, __rmul__ = __add__, __mul__


def _series(x: Any, coefficients: list[float]) -> Any:
    result: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def _kept(*values: Any) -> Any:
    """Stop XLA from computing a value again in each loop that reads it.

    Under JAX 0.10 it drops optimisation barriers before it fuses, but it never repeats a division.
    """
    return tuple(value / jnp.where(jnp.isnan(value), 2.0, 1.0) for value in values)


def _half_angle(angle: Any) -> tuple[Any, Any]:
    """The sine and cosine of half an angle, up to a sign that they share."""
    turns = jnp.floor(angle * (0.5 / np.pi) + 0.5)
    half = jnp.clip(((angle / 2 - turns * _PI[0]) - turns * _PI[1]) - turns * _PI[2], -1.6, 1.6)
    square = half * half
    sine = half * _series(square, [(-1) ** k / factorial(2 * k + 1) for k in range(11)])
    return _kept(sine, _series(square, [(-1) ** k / factorial(2 * k) for k in range(11)]))


def _exponentials(real: Any, imaginary: Any) -> tuple[Any, Any, Any]:
    """The real parts of exp(z) - 1 and of exp(z), and their imaginary part."""
    sine, cosine = _half_angle(imaginary)
    size = jnp.exp(real)
    near = real * _series(real, [1 / factorial(k + 1) for k in range(13)])
    drop = 2 * size * sine * sine
    return (
        jnp.where(jnp.abs(real) < 0.3, near, size - 1) - drop,
        size - drop,
        2 * size * sine * cosine,
    )


@jax.custom_jvp
def exp_parts(real: Any, imaginary: Any) -> tuple[Any, Any]:
    """The real and imaginary parts of exp(real + i · imaginary)."""
    return _kept(*_exponentials(real, imaginary)[1:])


@exp_parts.defjvp
def _exp_parts_jvp(primals: Any, tangents: Any) -> Any:
    (a, b), (da, db) = exp_parts(*primals), tangents
    return (a, b), (a * da - b * db, b * da + a * db)


@jax.custom_jvp
def decay(z: Pair) -> Pair:
    """1 - exp(-z). Value and derivative both keep their relative accuracy."""
    less_one, _, imaginary = _kept(*_exponentials(-z.real, -z.imag))
    return Pair(-less_one, -imaginary)


@decay.defjvp
def _decay_jvp(primals: Any, tangents: Any) -> Any:
    less_one, whole, imaginary = _kept(*_exponentials(-primals[0].real, -primals[0].imag))
    return Pair(-less_one, -imaginary), Pair(whole, imaginary) * tangents[0]


def _log1p(x: Any, y: Any) -> tuple[Any, Any]:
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
    turned = small > 0.4142 * large
    slope = jnp.where(turned, small - large, small) / jnp.where(turned, small + large, large)
    angle = slope * _series(slope * slope, [(-1) ** k / (2 * k + 1) for k in range(20)])
    angle += jnp.where(turned, np.pi / 4, 0.0)
    angle = jnp.where(jnp.abs(y) > u, np.pi / 2 - angle, angle)
    angle = jnp.where(x < -1, np.pi - angle, angle)
    return modulus, jnp.where(y < 0, -angle, angle)


def _nonzero(scale: Any) -> Any:
    return jnp.where(jnp.abs(scale) < 1e-100, 1e-100, scale)


@jax.custom_jvp
def _log1p_over(scale: Any, x: Any, y: Any) -> Pair:
    scale = _nonzero(scale)
    real, imaginary = _log1p(scale * x, scale * y)
    return Pair(*_kept(real * (1 / scale), imaginary * (1 / scale)))


def _log1p_over_jvp(primals: Any, tangents: Any) -> Any:
    scale, z, value = primals[0], Pair(*primals[1:]), _log1p_over(*primals)
    product, moved = z * scale, [not isinstance(tangent, SymbolicZero) for tangent in tangents]
    slope, changes = (product + 1).inverse(), []
    if moved[1] or moved[2]:
        parts = zip(tangents[1:], primals[1:], moved[1:], strict=True)
        changes.append(slope * Pair(*(t if on else jnp.zeros_like(x) for t, x, on in parts)))
    if moved[0]:
        near = z * z * _series(product, [-1 / 2, 2 / 3, -3 / 4])
        far = (z * slope - value) * (1 / _nonzero(scale))
        by_scale = jax.tree.map(lambda a, b: jnp.where(abs(product) < 1e-4, a, b), near, far)
        changes.append(by_scale * tangents[0])
    return value, sum(changes[1:], changes[0])


_log1p_over.defjvp(_log1p_over_jvp, symbolic_zeros=True)


def log1p_over(scale: Any, z: Any) -> Any:
    """log(1 + scale · z) / scale for a real scale, smooth through 0. z is a `Pair`, or real."""
    if isinstance(z, Pair):
        return _log1p_over(scale, z.real, z.imag)
    return _log1p_over(scale, z, jnp.zeros_like(z)).real
