"""The distribution of the sum of a known number n of costs, in logs, with no floor in either tail.

A claim whose number of devices was recorded needs it for its likelihood. Gamma costs add in closed
form. For the other families the density f of y = log(sum / n) is tabulated once for each n. A table
is shaped (48 values of the lognormal's σ, 251 places), and holds

    log(3 - log(scale · f(y)))    at the place    arcsinh((y - centre) / (2 scale)),

where the centre and scale are those of `_standard`. A normal tail is nearly a straight line on
these axes, so it interpolates well. The table for n is the convolution of those for its two halves,
and all its terms are positive. That is done at the *anchors*, which are n up to 8 and then four
values an octave. Other n are interpolated in log n.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxperc.model.cost import FAMILIES, log_sigma
from jaxperc.numerics.arrays import STATIC, frozen, namespace, padded, pytree, special_functions
from jaxperc.numerics.interpolation import STENCIL, interpolate, lagrange, stencil
from jaxperc.numerics.types import Floats, Host, Index, Integers, Mask, Matrix, Real, Vector
from jaxperc.runtime.devices import default_device, float64
from jaxperc.runtime.executables import call, on_one_core, stored
from jaxperc.runtime.placement import in_threads

_LOG_SIGMAS = np.linspace(np.log(0.02), np.log(6.0), 48)
_PLACES = np.linspace(-10.0, 10.0, 251)
_CEILING = 3.0  # above any standardised log density, so that log(ceiling - density) is smooth
_GAUSS_NODES = 64  # of a convolution
_WIDTHS = 10  # below which the smaller part of a sum has no mass
_TAIL_STEP = 0.2  # of the double exponential rule over a tail
_TAIL_NODES = np.arange(-3.0, 6.0, _TAIL_STEP)
_FARTHEST = 300.0  # in logs, so that an amount's square stays finite
_FEWEST_TABLES = 32
_SHARES = 4  # of a table's rows, for as many cores
_NEARLY_ALL = -1e-9  # a log probability whose complement still has digits


def _standard(count: Real, sigma: Floats) -> tuple[Floats, Floats]:
    """A centre and a scale for log(sum / count), from costs capped near their largest."""
    xp = namespace(count, sigma)
    ndtr = special_functions(xp).ndtr
    z = xp.sqrt(1 + 2 * xp.log(count))
    cap = xp.exp(sigma * z - sigma**2 / 2)
    first = ndtr(z - sigma) + cap * ndtr(-z)
    second = xp.exp(sigma**2) * ndtr(z - 2 * sigma) + cap * cap * ndtr(-z)
    variance = xp.log1p((second / first**2 - 1) / count)
    return xp.log(first) - variance / 2, xp.sqrt(variance)


def _stencil(grid: Host, x: Floats) -> tuple[Integers, Floats]:
    """The `stencil` of each x on an evenly spaced grid."""
    return stencil((x - grid[0]) / (grid[1] - grid[0]), len(grid))


def _read(
    entry: Callable[[Integers, Floats], Floats], y: Floats, centre: Floats, scale: Floats
) -> Floats:
    """The log density at y. ``entry`` interpolates a table, given the stencil of a place."""
    place = jnp.arcsinh((y - centre) / scale / 2)
    value = entry(*_stencil(_PLACES, place))
    # Beyond the table the density falls as a normal one does.
    value += 2 * jnp.maximum(jnp.abs(place) - _PLACES[-1], 0.0)
    return _CEILING - jnp.exp(value) - jnp.log(scale)


def _along(row: Floats, start: Integers, distance: Floats) -> Floats:
    """Interpolate one row of a table."""
    return interpolate(row[None], (0 * start, start), (distance,))


@on_one_core
def _convolve(counts: Vector, sigmas: Vector, halves: Floats) -> Matrix:
    """The table of a sum from its two parts', split where each has its fair share of the amount."""
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    total = counts.sum()

    def of_sigma(sigma: Floats, rows: Floats) -> Vector:
        centre, scale = _standard(total, sigma)
        y = (centre + 2 * scale * np.sinh(_PLACES))[:, None]

        def side(small: Floats, large: Floats, small_row: Floats, large_row: Floats) -> Vector:
            middle, width = _standard(small, sigma)
            top = (y - middle) / width
            drop = _WIDTHS * jnp.maximum(1.0, sigma / jnp.sqrt(small) / width)
            low, high = jnp.arcsinh((jnp.minimum(top, 0.0) - drop) / 2), jnp.arcsinh(top / 2)
            place = low + (high - low) * (nodes[None, :] + 1) / 2
            part = middle + 2 * width * jnp.sinh(place)
            gain = jnp.log1p(-small / large * jnp.expm1(part - y))
            logs = _read(functools.partial(_along, small_row), part, middle, width)
            logs += _read(functools.partial(_along, large_row), y + gain, *_standard(large, sigma))
            step = (high - low) * weights[None, :] * width * jnp.cosh(place)
            return logsumexp(logs + jnp.log(step * total / large) - gain, axis=1)

        sides = jax.vmap(side)(counts, counts[::-1], rows, rows[::-1])
        return jnp.log(_CEILING - jnp.logaddexp(*sides) - jnp.log(scale))

    return jax.lax.map(lambda case: of_sigma(*case), (sigmas, halves))


_ANCHORS = sorted({*range(1, 5), *(k << shift for k in (5, 6, 7, 8) for shift in range(40))})


def _from_halves(family: str, count: int) -> Host:
    """Convolve the tables of the two halves of ``count``, with the rows shared among threads."""
    parts, device = np.array([count // 2, count - count // 2]), default_device()
    halves = np.stack([_table(family, int(n)) for n in parts], 1)

    def convolved(rows: Index) -> Matrix:
        with float64(device):
            return call(_convolve, (), 1.0 * parts, np.exp(_LOG_SIGMAS[rows]), halves[rows])

    return np.concatenate([*in_threads(convolved, np.split(np.arange(len(halves)), _SHARES))])


@functools.lru_cache(256)
def _table(family: str, count: int) -> Host:
    """The table of the sum of ``count`` costs: in closed form, convolved or interpolated."""
    if count == 1:
        sigma = np.exp(_LOG_SIGMAS)[:, None]
        centre, scale = _standard(1.0, sigma)
        y = centre + 2 * scale * np.sinh(_PLACES)[None, :]
        single = FAMILIES[family].log_density(y, np.sqrt(np.expm1(sigma**2)))
        return np.log(_CEILING - np.asarray(single) - np.log(scale))
    if count in _ANCHORS:
        return stored(_from_halves, family, count)
    near = _ANCHORS[np.searchsorted(_ANCHORS, count) - 3 :][: len(STENCIL)]
    weights = lagrange(np.log(count), np.log(near))
    return np.tensordot(weights, [_table(family, n) for n in near], 1)


@pytree
class CostSums:
    """Sums of ``count`` costs of mean 1. Each count's table, if it needs one, is at its ``row``."""

    count: Floats
    row: Integers
    tables: Floats | None
    family: str = dataclasses.field(metadata=STATIC)

    def log_density(self, y: Floats, cv: Floats) -> Floats:
        """The log density of y = log(sum). The last axes of both arguments match the counts'."""
        family = FAMILIES[self.family]
        count, row = (jnp.broadcast_to(x, y.shape) for x in (self.count, self.row))
        y, cv = y - jnp.log(count), jnp.broadcast_to(cv, y.shape)
        if family.closed_under_sums:
            return family.log_density(y, cv / jnp.sqrt(count))
        if self.tables is None:
            return family.log_density(y, cv)
        sigma = log_sigma(cv)
        first, across = _stencil(_LOG_SIGMAS, jnp.log(sigma))
        tables = self.tables

        def entry(column: Integers, along: Floats) -> Floats:
            return interpolate(tables, (row, first, column), (across, along))

        return jnp.where(
            count == 1, family.log_density(y, cv), _read(entry, y, *_standard(count, sigma))
        )

    def log_survival(self, y: Floats, cv: Floats) -> Floats:
        """log P(log(sum) > y), by integrating the density away from its bulk."""
        count = jnp.broadcast_to(self.count, y.shape)
        cv = jnp.broadcast_to(cv, y.shape)
        centre, scale = _standard(count, frozen(log_sigma(cv)))
        fixed = frozen((y, cv))
        slope = jax.jvp(lambda y: self.log_density(y, fixed[1]), fixed[:1], (jnp.ones_like(y),))[1]
        right = y > centre + jnp.log(count)
        reach = jnp.where(right, 1.0, -1.0) / (jnp.abs(slope) + 0.5 / scale)
        t = _TAIL_NODES.reshape((-1,) + (1,) * y.ndim)
        nodes = np.exp(t - np.exp(-t))
        logs = self.log_density(
            y[None] + jnp.clip(reach[None] * nodes, -_FARTHEST, _FARTHEST), cv[None]
        )
        tail = logsumexp(logs + np.log(_TAIL_STEP * nodes * (1 + np.exp(-t))), axis=0) + jnp.log(
            jnp.abs(reach)
        )
        return jnp.where(
            right, tail, jnp.log1p(-jnp.exp(jnp.where(right, -1.0, jnp.minimum(tail, _NEARLY_ALL))))
        )

    def doubtful(self, cv: Floats) -> Mask:
        """Whether a cv lies outside the table."""
        log = jnp.log(log_sigma(cv))
        return (self.tables is not None) & ((log < _LOG_SIGMAS[0]) | (log > _LOG_SIGMAS[-1]))


def sums(family: str, count: Index) -> CostSums:
    """The `CostSums` of each count.

    The tables are padded, so that other counts can use the same compiled kernel.
    """
    distinct, row = np.unique(count, return_inverse=True)
    tables = None
    if not FAMILIES[family].closed_under_sums and distinct.max(initial=1) > 1:
        tables = np.zeros((padded(len(distinct), _FEWEST_TABLES), len(_LOG_SIGMAS), len(_PLACES)))
        with jax.enable_x64(True), jax.core.eval_context():
            tables[: len(distinct)] = [_table(family, int(n)) for n in distinct]
    return CostSums(np.asarray(count, float), row.astype(np.int32), tables, family)
