"""One loss's law on one octave of amounts, [top / 2, top]: smooth, or on a lattice."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.model.arrays import first_largest
from jaxperc.model.cost import FAMILIES
from jaxperc.model.elementary import Pair
from jaxperc.model.inversion import contour, taper, waves

T = TypeVar("T")
STATIC = {"static": True}


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


class Point(NamedTuple):
    """What is known of a loss X at an amount x."""

    survival: Any
    density: Any
    below: Any  # E min(X, x)
    above: Any  # E (X - x)+
    below2: Any  # E min(X, x)²
    above2: Any  # E (X - x)+²
    atom: Any  # the nearest amount that may hold probability of its own
    doubt: Any  # positive if the law has detail that this resolution cannot see


def choose(condition: Any, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _complete(
    x: Any, mean: Any, second: Any, far: Any, one: Any, two: Any
) -> tuple[Any, Any, Any, Any]:
    """From the moments on one side of x (above it if ``far``), those on both."""
    above = jnp.where(far, one, mean - one)
    other = second - two - 2 * x * above
    return (
        jnp.where(far, mean - one, one),
        above,
        jnp.where(far, other, two),
        jnp.where(far, two, other),
    )


@pytree
class Jumps:
    """The costs of single devices, each counted as often as it is expected to be hit.

    With a heavy tail a large loss is nearly always one large cost. That part is known in closed
    form, so only the rest is inverted, and the far tail does not drown in rounding.
    """

    count: Any
    mean: Any
    spread: Any
    family: str = dataclasses.field(metadata=STATIC)

    def moments(self) -> tuple[Any, Any]:
        first = self.count * self.mean
        return first.sum(), (first * self.mean * (1 + self.spread**2)).sum()

    def at(self, x: Any) -> jax.Array:
        family, ratio = FAMILIES[self.family], x / self.mean
        assert family.heavy_tail is not None
        chance, first, second = family.heavy_tail(ratio, self.spread)
        density = jnp.exp(family.log_density(jnp.log(ratio), self.spread)) / x
        return jnp.stack([density, chance, first * self.mean, second * self.mean**2]) @ self.count


@pytree
class Smooth:
    """Fourier coefficients of the density, the survival function and two of its integrals."""

    top: Any
    mean: Any
    second: Any
    far: Any
    coefficients: Any
    noise: Any
    doubt: Any
    jumps: Jumps | None

    def at(self, x: Any, wave: Any = None) -> Point:
        wave = waves(self.coefficients.real.shape[1], x / self.top) if wave is None else wave
        values = self.coefficients.real @ wave.real - self.coefficients.imag @ wave.imag
        noise = self.noise * wave.real[0]
        if self.jumps is None:
            values = jnp.where(self.far & (values[1] <= noise), 0.0, values)
        else:
            # The jumps count twice a loss with two large costs, so the rest may be negative.
            lost = (jnp.abs(values[1]) <= noise) & (jnp.abs(values[2]) <= 1e4 * noise * self.top)
            values = jnp.where(self.far, jnp.where(lost, 0.0, values) + self.jumps.at(x), values)
        density, survival, one, two = values
        two = jnp.where(self.far, two, 2 * (x * one - two))
        moments = _complete(x, self.mean, self.second, self.far, one, two)
        doubt = jnp.where((survival > 1e-10) & (survival < 1 - 1e-8), self.doubt, 0.0)
        return Point(survival, density, *moments, 0.0 * x, doubt)

    def nodes(self, low: Any, high: Any) -> tuple[Any, Any]:
        points, weights = np.polynomial.legendre.leggauss(
            min(self.coefficients.real.shape[1] // 5, 400)
        )
        return low + (high - low) * (points + 1) / 2, (high - low) * weights / 2


def smooth(gap: Any, jump_gap: Any, loss: Any, top: Any, sharpness: Any, doubt: Any) -> Smooth:
    """Invert a loss's gap: what lies below x while x is small, what lies above once it is large."""
    terms = gap.real.shape[0]
    over, far = Pair.of(1 / contour(terms)) * top, top * top > 2 * loss.second
    rest, mean, second = gap, loss.mean, loss.second
    if loss.jumps is not None:
        jump_mean, jump_second = loss.jumps.moments()
        rest, mean, second = (
            choose(far, gap - jump_gap, gap),
            mean - jump_mean,
            second - jump_second,
        )
    survival = rest * over
    one = choose(far, mean - survival, survival) * over
    two = choose(far, second - 2 * one, one) * over
    weights = taper(terms, sharpness) / top
    noise = jax.lax.stop_gradient(
        (weights * abs(over) * (1e-15 * abs(gap) + 2e-14 * abs(rest))).sum()
    )
    coefficients = jax.tree.map(
        lambda *x: jnp.stack(x) * weights[None, :], -rest, survival, one, two
    )
    return Smooth(top, loss.mean, loss.second, far, coefficients, noise, doubt, loss.jumps)


@pytree
class Lattice:
    """The mean of the survival function over each cell of width ``step``.

    With ``block`` None the law lives on the lattice. Otherwise it is continuous but for an atom
    every ``block`` cells.
    """

    step: Any
    cells: Any
    mean: Any
    second: Any
    inflation: Any  # what the lattice adds to the second moment
    doubt: Any
    block: Any = None

    def at(self, x: Any) -> Point:
        cells, step, count = self.cells, self.step, self.cells.shape[0]
        cell = jnp.clip(jnp.floor(x / step * (1 + 1e-13)), 0, count - 1).astype(jnp.int32)
        part, height = x / step - cell, cells[cell]
        slope, block = 0.0 * height, 1
        if self.block is not None:
            # The density jumps at each atom, so a slope must not reach across one.
            block = self.block
            start = cell // block * block
            low, high = (
                jnp.maximum(cell - 1, start),
                jnp.minimum(cell + 1, jnp.minimum(start + block, count) - 1),
            )
            slope = (cells[high] - cells[low]) / jnp.maximum(high - low, 1)
        survival = height + slope * (part - 0.5)
        sums = jnp.cumsum(jnp.stack([cells, cells * (2 * np.arange(count) + 1)]), 1)[:, cell]
        below = step * (sums[0] - height * (1 - part) + slope * part * (part - 1) / 2)
        below2 = step**2 * (sums[1] - height * (1 - part) * (2 * cell + 1 + part))
        below2 = below2 - jnp.where(x * x > self.second, self.inflation, 0.0)
        lost = (height <= 1e-11 * cells[0]) & (x * x > self.second)
        moments = _complete(
            x, self.mean, self.second, lost, *choose(lost, (0.0, 0.0), (below, below2))
        )
        atom = jnp.round(x / (step * block)) * block * step
        survival = jnp.where(lost, 0.0, survival)
        return Point(survival, -slope / step, *moments, atom, self.doubt)

    def nodes(self, low: Any, high: Any) -> tuple[Any, Any]:
        edges = jnp.clip(self.step * np.arange(self.cells.shape[0] + 1), low, high)
        return (edges[1:] + edges[:-1]) / 2, jnp.diff(edges)


@pytree
class Either:
    """Fixed costs are exact on their own lattice while it reaches the top, and smooth beyond."""

    exact: Any
    lattice: Lattice
    smooth: Smooth

    def at(self, x: Any) -> Point:
        return choose(self.exact, self.lattice.at(x), self.smooth.at(x))


Curve = Smooth | Lattice | Either


def integrate(curves: Curve, function: Callable[[Any], Any], low: Any, high: Any) -> Any:
    """∫ function(survival) dx for the mixture of the curves along the first axis."""
    if isinstance(curves, Either):
        return jax.lax.cond(
            curves.exact.all(),
            lambda: integrate(curves.lattice, function, low, high),
            lambda: integrate(curves.smooth, function, low, high),
        )
    widest = first_largest(curves.step) if isinstance(curves, Lattice) else 0
    points, weights = jax.tree.map(lambda leaf: leaf[widest], curves).nodes(low, high)
    survival = jax.vmap(lambda curve: jax.vmap(lambda x: curve.at(x).survival)(points))(curves)
    return function(jnp.clip(survival.mean(0), 0.0, 1.0)) @ weights
