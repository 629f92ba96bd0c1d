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
from jaxperc.numerics.arrays import STATIC, choose, frozen, last, namespace, part, pytree, when
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.inversion import contour, outer, taper, waves
from jaxperc.numerics.types import Floats, Host, Integers, Mask, Real, Scalar, Vector

_GAP_ERROR = 1e-15  # the rounding of a transform's values
_REST_ERROR = 2e-14  # the error of the quadrature that gives a lognormal's transform
_NOISY_MOMENT = 1e4  # times the noise of a probability: an integral of the tail is worth no more
_RESOLVED = 1e-10, 1 - 1e-8  # probabilities between which unseen detail could matter
_EMPTY_CELL = 1e-11  # of the first cell: the damped FFT's floor
_ON_NODE = 1 + 1e-13  # an amount on a lattice's node belongs to the cell above it
_TERMS_A_NODE = 5  # of the series, for each node of Gauss's rule over an octave
_MOST_NODES = 400  # of that rule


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
    """The four moments of a `Point`, in its order, from the first and second on one side of x.

    That side is above x if ``far``, and otherwise below it. The other side follows from

        E X  = E min(X, x)  + E(X - x)+
        E X² = E min(X, x)² + E(X - x)+² + 2x E(X - x)+.
    """
    other_first = mean - first_part
    below, above = choose(far, (other_first, first_part), (first_part, other_first))
    other_second = second - second_part - 2 * x * above
    below2, above2 = choose(far, (other_second, second_part), (second_part, other_second))
    return below, above, below2, above2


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
        second = first * self.mean * (1 + self.cv**2)
        return first.sum(-1), second.sum(-1)

    def at(self, x: Floats) -> Floats:
        """The density, the survival function and two stop-loss moments, along a first axis."""
        xp = namespace(self, x)
        family = FAMILIES[self.family]
        assert family.heavy_tail is not None
        ratio = last(x) / self.mean  # a family describes a cost of mean 1
        survival, above, above2 = family.heavy_tail(ratio, self.cv)
        density = xp.exp(family.log_density(xp.log(ratio), self.cv)) / last(x)
        by_cost = xp.stack([density, survival, above * self.mean, above2 * self.mean**2])
        return (by_cost * self.count[None]).sum(-1)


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
    """The error of the survival function's series, before it is undamped."""
    doubt: Floats
    singles: Singles | None

    def at(self, x: Floats) -> Point:
        """Sum the series at one amount of the octave."""
        wave = waves(self.coefficients.real.shape[-1], x / self.top)
        sums = self.coefficients.real @ wave.real - self.coefficients.imag @ wave.imag
        return self._point(x, sums, undamping=wave.real[0])

    def across(self, position: Host) -> Point:
        """Sum the series at some multiples of the top, which lie along a new last axis."""
        wave = waves(self.coefficients.real.shape[-1], position)
        dot = functools.partial(namespace(self).tensordot, axes=1)
        sums = dot(self.coefficients.real, wave.real.T) - dot(self.coefficients.imag, wave.imag.T)
        # Every field gets the new axis. In the singles it goes before their axis of devices.
        singles = part(self.singles, (..., None, slice(None)))
        widened = dataclasses.replace(last(self), singles=singles)
        amounts = last(self.top) * position
        return Smooth._point(widened, amounts, sums, undamping=wave.real[:, 0])

    def _point(self, x: Floats, sums: Floats, undamping: Floats) -> Point:
        """The `Point` at x, from the sums of the four series there.

        A far tail that has sunk below the noise is set to 0. The noise grows with x by the same
        factor, ``undamping``, as the terms do.
        """
        xp = namespace(sums)
        noise = self.noise * undamping
        if self.singles is None:
            is_noise = self.far & (sums[1] <= noise)
            sums = xp.where(is_noise[None], 0.0, sums)
        else:
            # The singles count a loss with two large costs twice, so the rest may be negative.
            survival_is_noise = abs(sums[1]) <= noise
            moment_is_noise = abs(sums[2]) <= _NOISY_MOMENT * noise * self.top
            rest = xp.where((survival_is_noise & moment_is_noise)[None], 0.0, sums)
            with_singles = rest + self.singles.at(x)
            sums = xp.where(xp.broadcast_to(self.far, with_singles.shape), with_singles, sums)
        density, survival, first, second = sums

        # Below x, the last series is J = ∫ E min(X, t) dt, and E min(X, x)² = 2(x E min(X, x) - J).
        second = xp.where(self.far, second, 2 * (x * first - second))
        moments = _complete(x, self.mean, self.second, self.far, first, second)
        matters = (survival > _RESOLVED[0]) & (survival < _RESOLVED[1])
        doubt = xp.where(matters, self.doubt, 0.0)
        return Point(survival, density, *moments, atom=0.0 * x, doubt=doubt)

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

    def curve(
        self, mean: Floats, second: Floats, singles: Singles | None, sharpness: Real, doubt: Floats
    ) -> Smooth:
        """The series of the moments below x while x is small, and above x once it is large."""
        xp = namespace(self, mean)
        far = self.top * self.top > 2 * second
        is_far = last(far)

        # In a far octave the singles are taken out, and only the rest is inverted.
        rest, rest_mean, rest_second = self.gap, mean, second
        if singles is not None and self.known is not None:
            rest = choose(is_far, self.gap - self.known, self.gap)
            singles_mean, singles_second = singles.moments()
            rest_mean = xp.subtract(mean, singles_mean)
            rest_second = xp.subtract(second, singles_second)

        # Dividing a transform by s integrates its function from 0. An integral to infinity is the
        # exact total less that.
        terms = rest.real.shape[-1]
        over_s = outer(self.top, Pair.of(1 / contour(terms)))
        density = -rest
        survival = rest * over_s
        first_moment = choose(is_far, last(rest_mean) - survival, survival) * over_s
        second_moment = choose(is_far, last(rest_second) - first_moment * 2, first_moment) * over_s

        filtered = taper(terms, sharpness)
        weights = namespace(self.top, sharpness).tensordot(1 / self.top, filtered, 0)
        transforms = density, survival, first_moment, second_moment
        coefficients = jax.tree.map(lambda *four: xp.stack(four) * weights[None], *transforms)
        error = _GAP_ERROR * abs(self.gap) + _REST_ERROR * abs(rest)
        noise = frozen((weights * abs(over_s) * error).sum(-1))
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

    def _change_across(self, cell: Integers) -> Scalar:
        """How much the survival function changes across a cell, from the cells on either side.

        The density jumps at each atom, so the difference must not reach across one.
        """
        if self.block is None:
            return 0.0 * self.cells[cell]
        block_start = cell // self.block * self.block
        block_end = jnp.minimum(block_start + self.block, self.cells.shape[0])
        low = jnp.maximum(cell - 1, block_start)
        high = jnp.minimum(cell + 1, block_end - 1)
        return (self.cells[high] - self.cells[low]) / jnp.maximum(high - low, 1)

    def at(self, x: Scalar) -> Point:
        """Read the lattice at x. A continuous survival function is taken as linear in a cell."""
        cells, step = self.cells, self.step
        count = cells.shape[0]
        cell = jnp.clip(jnp.floor(x / step * _ON_NODE), 0, count - 1).astype(jnp.int32)
        fraction = x / step - cell
        height = cells[cell]
        change = self._change_across(cell)
        survival = height + change * (fraction - 0.5)

        # E min(X, x) = ∫ F̄ dt and E min(X, x)² = ∫ 2t F̄ dt. Each is summed to the end of the cell,
        # and the part beyond x is taken off. Over cell j, ∫ 2t dt is (2j + 1) step².
        by_cell = jnp.stack([cells, cells * (2 * np.arange(count) + 1)])
        first_sum, second_sum = jnp.cumsum(by_cell, 1)[:, cell]
        beyond_x = height * (1 - fraction)
        below = step * (first_sum - beyond_x + change * fraction * (fraction - 1) / 2)
        below2 = step**2 * (second_sum - beyond_x * (2 * cell + 1 + fraction))
        in_the_tail = x * x > self.second
        below2 = below2 - jnp.where(in_the_tail, self.inflation, 0.0)

        # Where the tail has sunk to the FFT's floor, nothing is left above x.
        exhausted = (height <= _EMPTY_CELL * cells[0]) & in_the_tail
        survival = jnp.where(exhausted, 0.0, survival)
        first_part = jnp.where(exhausted, 0.0, below)
        second_part = jnp.where(exhausted, 0.0, below2)
        moments = _complete(x, self.mean, self.second, exhausted, first_part, second_part)

        block = 1 if self.block is None else self.block
        atom = jnp.round(x / (step * block)) * block * step
        return Point(survival, -change / step, *moments, atom=atom, doubt=self.doubt)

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
        return when(self.exact, lambda: self.lattice.at(x), self.smooth.at(x))


Curve = Smooth | LatticeCurve | Either


def integrate(
    curves: Curve, function: Callable[[Vector], Vector], low: Scalar, high: Scalar
) -> Scalar:
    """∫ function(F̄(x)) dx, where F̄ is the mean of the curves along the first axis."""
    if isinstance(curves, Either):
        smooth = integrate(curves.smooth, function, low, high)
        exact = curves.exact.all()
        return when(exact, lambda: integrate(curves.lattice, function, low, high), smooth)

    # Lattices may differ in their steps. The one with the longest step spans all the others.
    longest = curves.step.argmax() if isinstance(curves, LatticeCurve) else 0
    nodes, weights = part(curves, longest).nodes(low, high)

    def survival_at_nodes(curve: Curve) -> Vector:
        return jax.vmap(lambda x: curve.at(x).survival)(nodes)

    survival = jax.vmap(survival_at_nodes)(curves).mean(0)
    return function(jnp.clip(survival, 0.0, 1.0)) @ weights
