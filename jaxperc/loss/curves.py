"""The distribution of a loss X on one octave of amounts, [top / 2, top]: smooth, or on a lattice.

Every `Curve` answers ``at(x)`` with a `Point`: the survival function, the density, and two moments
on each side of x. With γ(s) = 1 - E exp(-sX) the gap of X, their Laplace transforms are

    the density    -γ          E min(X, x)    γ / s²
    P(X > x)       γ / s       E(X - x)+      (E X - γ / s) / s,

and one more division by s gives the second moments. So one set of values of γ, a `Transform`,
yields all the Fourier coefficients of a `Smooth` curve, shaped (4, ..., terms). An octave is *far*
if top² > 2 E X². The moments above x are inverted there, and those below x elsewhere. The other
side comes from the exact E X and E X², so nothing large is subtracted.

A distribution with atoms is a `LatticeCurve` instead.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.model.cost import FAMILIES
from jaxperc.numerics.arrays import (
    STATIC,
    choose,
    first_largest,
    frozen,
    last,
    namespace,
    part,
    pytree,
)
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.inversion import contour, outer, taper, waves
from jaxperc.numerics.types import Floats, Host, Integers, Mask, Real, Scalar, Vector

_GAP_ERROR, _REST_ERROR = 1e-15, 2e-14  # of a transform's values: rounding, and the quadrature's
_NOISY_MOMENT = 1e4  # times the noise of a probability: an integral of the tail is worth no more
_RESOLVED = 1e-10, 1 - 1e-8  # probabilities between which unseen detail could matter
_EMPTY_CELL = 1e-11  # of the first cell: the damped FFT's floor
_ON_NODE = 1 + 1e-13  # an amount on a lattice's node belongs to the cell above it
_TERMS_A_NODE, _MOST_NODES = 5, 400  # of Gauss's rule over an octave


class Point(NamedTuple):
    """What is known of a loss X at an amount x."""

    survival: Floats
    density: Floats
    below: Floats  # E min(X, x)
    above: Floats  # E (X - x)+
    below2: Floats  # E min(X, x)²
    above2: Floats  # E (X - x)+²
    atom: Floats  # the nearest amount that may hold probability of its own
    doubt: Floats  # positive if the distribution has detail that this resolution cannot see


def _complete(
    x: Floats, mean: Floats, second: Floats, far: Mask, first_part: Floats, second_part: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The four moments of a `Point`, from the first and second on one side of x.

    That side is above x if ``far``, and otherwise below it.
    """
    below, above = choose(far, (mean - first_part, first_part), (first_part, mean - first_part))
    other = second - second_part - 2 * x * above
    return below, above, *choose(far, (other, second_part), (second_part, other))


@pytree
class Singles:
    """The costs of single devices, each counted ``count`` times, along a last axis.

    They are known in closed form, so only the rest of a loss is inverted. With a heavy tail a large
    loss is nearly always one large cost, and a small loss is always one small cost. So whichever
    tail is wanted does not drown in rounding.
    """

    count: Floats
    mean: Floats
    cv: Floats
    family: str = dataclasses.field(metadata=STATIC)

    def moments(self) -> tuple[Floats, Floats]:
        """The first and second moments of the costs, each times its count and summed."""
        first = self.count * self.mean
        return first.sum(-1), (first * self.mean * (1 + self.cv**2)).sum(-1)

    def at(self, x: Floats) -> Floats:
        """The density, the survival function and two stop-loss moments, along a first axis."""
        xp, family, ratio = namespace(self, x), FAMILIES[self.family], last(x) / self.mean
        assert family.heavy_tail is not None
        probability, first, second = family.heavy_tail(ratio, self.cv)
        density = xp.exp(family.log_density(xp.log(ratio), self.cv)) / last(x)
        parts = xp.stack([density, probability, first * self.mean, second * self.mean**2])
        return (parts * self.count[None]).sum(-1)


@pytree
class Smooth:
    """Fourier coefficients of the density, the survival function and two of its integrals.

    They leave out the ``singles`` where the octave is ``far``, and then integrate from above.
    """

    top: Floats
    mean: Floats
    second: Floats
    far: Floats
    coefficients: Pair
    noise: Floats
    doubt: Floats
    singles: Singles | None

    def at(self, x: Floats) -> Point:
        """Sum the series at one amount of the octave."""
        wave = waves(self.coefficients.real.shape[-1], x / self.top)
        values = self.coefficients.real @ wave.real - self.coefficients.imag @ wave.imag
        return self._point(x, values, wave.real[0])

    def across(self, position: Host) -> Point:
        """Sum the series at some multiples of the top, which lie along a new last axis."""
        wave = waves(self.coefficients.real.shape[-1], position)
        dot = functools.partial(namespace(self).tensordot, axes=1)
        values = dot(self.coefficients.real, wave.real.T) - dot(self.coefficients.imag, wave.imag.T)
        wider = dataclasses.replace(
            last(self), singles=part(self.singles, (..., None, slice(None)))
        )
        return Smooth._point(wider, last(self.top) * position, values, wave.real[:, 0])

    def _point(self, x: Floats, values: Floats, growth: Floats) -> Point:
        """Complete the four sums. ``growth`` is the factor by which undamping magnifies noise."""
        xp, noise = namespace(values), self.noise * growth
        if self.singles is None:
            values = xp.where((self.far & (values[1] <= noise))[None], 0.0, values)
        else:
            # The singles count twice a loss with two large costs, so the rest may be negative.
            lost = (abs(values[1]) <= noise) & (abs(values[2]) <= _NOISY_MOMENT * noise * self.top)
            whole = xp.where(lost[None], 0.0, values) + self.singles.at(x)
            values = xp.where(xp.broadcast_to(self.far, whole.shape), whole, values)
        density, survival, first, second = values
        second = xp.where(self.far, second, 2 * (x * first - second))
        moments = _complete(x, self.mean, self.second, self.far, first, second)
        doubt = xp.where((survival > _RESOLVED[0]) & (survival < _RESOLVED[1]), self.doubt, 0.0)
        return Point(survival, density, *moments, 0.0 * x, doubt)

    def nodes(self, low: Scalar, high: Scalar) -> tuple[Vector, Vector]:
        """The nodes and weights of Gauss-Legendre quadrature between two amounts."""
        count = min(self.coefficients.real.shape[1] // _TERMS_A_NODE, _MOST_NODES)
        points, weights = np.polynomial.legendre.leggauss(count)
        return low + (high - low) * (points + 1) / 2, (high - low) * weights / 2


@pytree
class Transform:
    """A loss's gap on the octave below ``top``. ``known`` is that of its `Singles`."""

    top: Floats
    gap: Pair
    known: Pair | None

    def _series(self, rest: Pair, sharpness: Real) -> tuple[Pair, Pair, Pair, Floats]:
        """The density's and the survival function's transforms, the integrator, and the filter."""
        terms = rest.real.shape[-1]
        over = outer(self.top, Pair.of(1 / contour(terms)))
        weights = namespace(self.top, sharpness).tensordot(1 / self.top, taper(terms, sharpness), 0)
        return -rest, rest * over, over, weights

    def curve(
        self, mean: Floats, second: Floats, singles: Singles | None, sharpness: Real, doubt: Floats
    ) -> Smooth:
        """The series of the moments below x while x is small, and above x once it is large."""
        xp, far = namespace(self, mean), self.top * self.top > 2 * second
        side, rest, moments = last(far), self.gap, (mean, second)
        if singles is not None and self.known is not None:
            rest = choose(side, self.gap - self.known, self.gap)
            moments = jax.tree.map(xp.subtract, moments, singles.moments())
        density, survival, over, weights = self._series(rest, sharpness)
        integral = choose(side, last(moments[0]) - survival, survival) * over
        second_integral = choose(side, last(moments[1]) - integral * 2, integral) * over
        error = _GAP_ERROR * abs(self.gap) + _REST_ERROR * abs(rest)
        noise = frozen((weights * abs(over) * error).sum(-1))
        coefficients = jax.tree.map(
            lambda *x: xp.stack(x) * weights[None], density, survival, integral, second_integral
        )
        return Smooth(self.top, mean, second, far, coefficients, noise, doubt, singles)


@pytree
class LatticeCurve:
    """The mean of the survival function over each cell of width ``step``.

    With ``block`` None the distribution lives on the lattice. Otherwise it is continuous but for an
    atom every ``block`` cells.
    """

    step: Scalar
    cells: Vector
    mean: Scalar
    second: Scalar
    inflation: Real  # what the lattice adds to the second moment
    doubt: Scalar
    block: Integers | None = None

    def at(self, x: Scalar) -> Point:
        """Read the lattice at x. A continuous survival function is taken as linear in a cell."""
        cells, step, count = self.cells, self.step, self.cells.shape[0]
        cell = jnp.clip(jnp.floor(x / step * _ON_NODE), 0, count - 1).astype(jnp.int32)
        fraction, height = x / step - cell, cells[cell]
        slope, block = 0.0 * height, 1 if self.block is None else self.block
        if self.block is not None:
            # The density jumps at each atom, so a slope must not reach across one.
            start = cell // block * block
            low, high = (
                jnp.maximum(cell - 1, start),
                jnp.minimum(cell + 1, jnp.minimum(start + block, count) - 1),
            )
            slope = (cells[high] - cells[low]) / jnp.maximum(high - low, 1)
        survival = height + slope * (fraction - 0.5)
        sums = jnp.cumsum(jnp.stack([cells, cells * (2 * np.arange(count) + 1)]), 1)[:, cell]
        below = step * (sums[0] - height * (1 - fraction) + slope * fraction * (fraction - 1) / 2)
        below2 = step**2 * (sums[1] - height * (1 - fraction) * (2 * cell + 1 + fraction))
        below2 = below2 - jnp.where(x * x > self.second, self.inflation, 0.0)
        lost = (height <= _EMPTY_CELL * cells[0]) & (x * x > self.second)
        moments = _complete(
            x,
            self.mean,
            self.second,
            lost,
            *(jnp.where(lost, 0.0, moment) for moment in (below, below2)),
        )
        atom = jnp.round(x / (step * block)) * block * step
        survival = jnp.where(lost, 0.0, survival)
        return Point(survival, -slope / step, *moments, atom, self.doubt)

    def nodes(self, low: Scalar, high: Scalar) -> tuple[Vector, Vector]:
        """The nodes and weights of the midpoint rule over the cells between two amounts."""
        edges = jnp.clip(self.step * np.arange(self.cells.shape[0] + 1), low, high)
        return (edges[1:] + edges[:-1]) / 2, jnp.diff(edges)


@pytree
class Either:
    """Fixed costs are exact on their own lattice while it reaches the top, and smooth beyond."""

    exact: Mask
    lattice: LatticeCurve
    smooth: Smooth

    def at(self, x: Scalar) -> Point:
        return choose(self.exact, self.lattice.at(x), self.smooth.at(x))


Curve = Smooth | LatticeCurve | Either


def integrate(
    curves: Curve, function: Callable[[Vector], Vector], low: Scalar, high: Scalar
) -> Scalar:
    """∫ function(survival) dx for the mixture of the curves along the first axis."""
    if isinstance(curves, Either):
        return jax.lax.cond(
            curves.exact.all(),
            lambda: integrate(curves.lattice, function, low, high),
            lambda: integrate(curves.smooth, function, low, high),
        )
    widest = first_largest(curves.step) if isinstance(curves, LatticeCurve) else 0
    points, weights = jax.tree.map(lambda leaf: leaf[widest], curves).nodes(low, high)
    survival = jax.vmap(lambda curve: jax.vmap(lambda x: curve.at(x).survival)(points))(curves)
    return function(jnp.clip(survival.mean(0), 0.0, 1.0)) @ weights
