"""The distribution of a total L on [0, top] from its transform, by one filtered Fourier series.

It is the series of `inversion`, at the points s_k = (5 + iπk) / top. With γ = 1 - E exp(-sL), the
transform of P(L > x) is γ / s, and that of E(L - x)⁺ is (E L - γ / s) / s.

A sum of very many losses needs fewer digits than one loss does, and many more terms. So this series
is damped less, and its filter exp(-20 (k / n)⁸) keeps more of the n terms as they are. An atom is
spread over about top / n.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.numerics.arrays import frozen
from jaxperc.numerics.elementary import Pair, exp
from jaxperc.numerics.inversion import outer
from jaxperc.numerics.types import Floats, Host, HostComplex, Real, Scalar, Vector

NEAR_ZERO = 1e-20  # times i / top: the point of the complex step that gives a mean
LOWEST = 1 / 16  # of the top: below it the jump at 0 still rings
_DAMPING = 5.0  # what wraps around is exp(-10) of the tail beyond twice the top
_FILTER_DEPTH = 20  # the filter has fallen to exp(-20) at the last term used
_FILTER_ORDER = 8
_HALVINGS = 30  # of one step of the grid, in the search for a quantile


def points(orders: Host) -> HostComplex:
    """s times the top, at the series' terms or anywhere between them."""
    return _DAMPING + 1j * np.pi * orders


def grid(terms: int) -> Host:
    """The amounts at which `curve` gives its values, as fractions of the top."""
    return np.arange(2 * terms) / (2 * terms)


class Series(NamedTuple):
    """The filtered coefficients of P(L > x) and of the stop-loss function E(L - x)⁺.

    Attributes:
        top: The largest amount at which the series may be read.
        mean: E L.
        of_survival: The coefficients of P(L > x).
        of_excess: The coefficients of E(L - x)⁺.
        peak: The density that the filter gives an atom of probability 1.
    """

    top: Scalar
    mean: Scalar
    of_survival: Pair
    of_excess: Pair
    peak: Scalar

    def _sum(self, coefficients: Pair, x: Floats) -> Floats:
        """Σ_k Re[coefficient_k exp(s_k x)]."""
        orders = np.arange(len(coefficients.real))
        exponent = outer(x / self.top, Pair.of(points(orders)))
        wave = exp(exponent.real, exponent.imag)
        return wave.real @ coefficients.real - wave.imag @ coefficients.imag

    def survival(self, x: Floats) -> Floats:
        """P(L > x)."""
        return self._sum(self.of_survival, x)

    def excess(self, x: Floats) -> Floats:
        """E(L - x)⁺."""
        return self._sum(self.of_excess, x)

    def density(self, x: Floats) -> Floats:
        """The density of L, as the derivative of the series of `survival`."""
        return -jax.jvp(self.survival, (x,), (jnp.ones_like(x),))[1]


def series(gap: Pair, mean: Scalar, top: Scalar, sharpness: Real = 1.0) -> Series:
    """The `Series` of L, from its mean and from 1 - E exp(-sL) at the `points`.

    A sharpness below 1 uses only that share of the points.
    """
    orders = np.arange(len(gap.real))
    position = orders / (sharpness * len(orders))
    # Order 0 is halved, since every other term also stands for its complex conjugate.
    weights = jnp.exp(-_FILTER_DEPTH * position**_FILTER_ORDER) * np.where(orders, 1.0, 0.5)
    # The series divides each transform by the top, so dividing by s · top does both at once.
    over_points = Pair.of(1 / points(orders))
    survival = gap * over_points
    excess = (mean - survival * top) * over_points
    return Series(top, mean, survival * weights, excess * weights, weights.sum() / top)


def curve(distribution: Series) -> Vector:
    """The survival function at every amount of the `grid`, by one FFT."""
    terms = len(distribution.of_survival.real)
    # The inverse FFT counts order 0 once and the others twice, and divides by its length.
    coefficients = distribution.of_survival.joined().at[0].multiply(2)
    damped = jnp.fft.irfft(coefficients, 4 * terms)[: 2 * terms]
    return damped * 2 * terms * np.exp(_DAMPING * grid(terms))


def quantile(distribution: Series, probability: Scalar) -> Scalar:
    """The amount that L exceeds with this probability, sought from `LOWEST` to the top.

    The `curve` brackets it within one step of the grid, and bisection narrows the bracket. The
    search carries no gradient.
    """
    fixed, target = frozen((distribution, probability))
    fractions = grid(len(distribution.of_survival.real))
    last_below = jnp.where(curve(fixed) > target, fractions, 0.0).max()
    start = last_below.clip(LOWEST) * fixed.top
    end = start + fractions[1] * fixed.top

    def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = (low + high) / 2
        too_low = fixed.survival(middle) > target
        return jnp.where(too_low, middle, low), jnp.where(too_low, high, middle)

    root, _ = jax.lax.fori_loop(0, _HALVINGS, halve, (start, end))
    # A Newton step less itself moves nothing, but has the implicit function's derivatives.
    density = fixed.density(root)
    step = (distribution.survival(root) - probability) / jnp.where(density > 0, density, jnp.inf)
    return root + (step - frozen(step))
