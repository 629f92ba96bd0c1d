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
_HALVINGS = 30


def points(orders: Host) -> HostComplex:
    """s times the top, at the series' terms or anywhere between them."""
    return _DAMPING + 1j * np.pi * orders


def grid(terms: int) -> Host:
    """The amounts at which `curve` gives its values, as fractions of the top."""
    return np.arange(2 * terms) / (2 * terms)


class Series(NamedTuple):
    """The filtered coefficients of P(L > x) and of the stop-loss function E(L - x)⁺."""

    top: Scalar
    mean: Scalar
    of_survival: Pair
    of_excess: Pair
    peak: Scalar
    """The density that the filter gives an atom of probability 1."""

    def _sum(self, coefficients: Pair, x: Floats) -> Floats:
        exponent = outer(x / self.top, Pair.of(points(np.arange(len(coefficients.real)))))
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
    kept = jnp.exp(-20 * (orders / (sharpness * len(orders))) ** 8) * np.where(orders, 1.0, 0.5)
    over = Pair.of(1 / points(orders))
    survival = gap * over
    excess = (mean - survival * top) * over
    return Series(top, mean, survival * kept, excess * kept, kept.sum() / top)


def curve(law: Series) -> Vector:
    """The survival function on the `grid`."""
    terms = len(law.of_survival.real)
    coefficients = law.of_survival.joined().at[0].multiply(2)
    values = jnp.fft.irfft(coefficients, 4 * terms)[: 2 * terms]
    return values * 2 * terms * np.exp(_DAMPING * grid(terms))


def quantile(law: Series, probability: Scalar) -> Scalar:
    """The amount that is exceeded with probability ``probability``, from `LOWEST` to the top."""
    still, level = frozen((law, probability))
    places = grid(len(law.of_survival.real))
    low = jnp.where(curve(still) > level, places, 0.0).max().clip(LOWEST) * still.top

    def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (ends[0] + ends[1]) / 2
        short = still.survival(middle) > level
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    root = jax.lax.fori_loop(0, _HALVINGS, halve, (low, low + places[1] * still.top))[0]
    # A Newton step that moves nothing, but has the implicit function's derivatives.
    density = still.density(root)
    step = (law.survival(root) - probability) / jnp.where(density > 0, density, jnp.inf)
    return root + (step - frozen(step))
