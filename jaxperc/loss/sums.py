"""The distribution of the sum of a known number n of costs, in logs, with no floor in either tail.

A claim whose number of devices was recorded needs it for its likelihood. Gamma costs add in closed
form. For the other families the density f of y = log(sum / n) is tabulated once for each n. A table
is shaped (48 values of the lognormal's σ, 251 places), and holds

    log(3 - log(scale · f(y)))    at the place    arcsinh((y - centre) / (2 scale)),

where the centre and scale are those of `_standard`. A normal tail is nearly a straight line on
these axes, so it interpolates well. The table for n is the convolution of those for its two halves,
and all its terms are positive. That is done for n up to 8 and then for four values an octave.
Other n are interpolated in log n.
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
from jaxperc.runtime.executables import call, on_one_core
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
    """A centre and a scale for log(sum / count): those of a lognormal with the sum's two moments.

    A heavy tail's moments come from costs too rare to be among so few. So each cost is first
    capped near the largest that ``count`` of them are likely to hold, z sds up on the log scale.
    """
    xp = namespace(count, sigma)
    ndtr = special_functions(xp).ndtr
    z = xp.sqrt(1 + 2 * xp.log(count))
    cap = xp.exp(sigma * z - sigma**2 / 2)
    capped_mean = ndtr(z - sigma) + cap * ndtr(-z)
    capped_second = xp.exp(sigma**2) * ndtr(z - 2 * sigma) + cap * cap * ndtr(-z)
    log_variance = xp.log1p((capped_second / capped_mean**2 - 1) / count)
    return xp.log(capped_mean) - log_variance / 2, xp.sqrt(log_variance)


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


def _half_convolution(
    y: Floats, sigma: Floats, count: Floats, other_count: Floats, row: Floats, other_row: Floats
) -> Vector:
    """The part of the density of y, in logs, in which one half of the sum is below its fair share.

    That half has ``count`` costs, and u is the log of their average. The other half's average must
    make up the rest, so its log is y + g, with

        g = log(1 + (count / other_count) (1 - exp(u - y))).

    The result is ∫ f(u) f_other(y + g) (all the costs / other_count) exp(-g) du over u below y. It
    is found by Gauss's rule in the place of u, from where f has no mass.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    centre, scale = _standard(count, sigma)
    top = (y - centre) / scale
    depth = _WIDTHS * jnp.maximum(1.0, sigma / jnp.sqrt(count) / scale)
    low = jnp.arcsinh((jnp.minimum(top, 0.0) - depth) / 2)
    high = jnp.arcsinh(top / 2)
    place = low + (high - low) * (nodes[None, :] + 1) / 2
    u = centre + 2 * scale * jnp.sinh(place)
    du = (high - low) * weights[None, :] * scale * jnp.cosh(place)

    g = jnp.log1p(-count / other_count * jnp.expm1(u - y))
    logs = _read(functools.partial(_along, row), u, centre, scale)
    logs += _read(functools.partial(_along, other_row), y + g, *_standard(other_count, sigma))
    return logsumexp(logs + jnp.log(du * (count + other_count) / other_count) - g, axis=1)


@on_one_core
def _convolve(counts: Vector, sigmas: Vector, halves: Floats) -> Matrix:
    """The rows of a sum's table at some σ, from those of its two halves, shaped (σ, 2, places)."""

    def one_row(sigma: Floats, rows: Floats) -> Vector:
        centre, scale = _standard(counts.sum(), sigma)
        y = (centre + 2 * scale * np.sinh(_PLACES))[:, None]
        # One half or the other is below its fair share, so the two cases add up to the density.
        one_case = functools.partial(_half_convolution, y, sigma)
        cases = jax.vmap(one_case)(counts, counts[::-1], rows, rows[::-1])
        return jnp.log(_CEILING - jnp.logaddexp(*cases) - jnp.log(scale))

    return jax.lax.map(lambda arguments: one_row(*arguments), (sigmas, halves))


# The counts that are convolved: 1 to 8, then 10, 12, 14, 16, then 20, 24, 28, 32, and so on.
_CONVOLVED = sorted({*range(1, 5), *(k << shift for k in (5, 6, 7, 8) for shift in range(40))})


def _from_halves(family: str, count: int) -> Host:
    """Convolve the tables of the two halves of ``count``, with the rows shared among threads."""
    counts = np.array([count // 2, count - count // 2])
    halves = np.stack([_table(family, int(half)) for half in counts], 1)
    device = default_device()

    def convolved(rows: Index) -> Matrix:
        with float64(device):
            return call(_convolve, (), 1.0 * counts, np.exp(_LOG_SIGMAS[rows]), halves[rows])

    shares = np.split(np.arange(len(halves)), _SHARES)
    return np.concatenate(list(in_threads(convolved, shares)))


@functools.lru_cache(256)
def _table(family: str, count: int) -> Host:
    """The table of the sum of ``count`` costs: in closed form, convolved or interpolated."""
    if count == 1:
        sigma = np.exp(_LOG_SIGMAS)[:, None]
        centre, scale = _standard(1.0, sigma)
        y = centre + 2 * scale * np.sinh(_PLACES)[None, :]
        single = FAMILIES[family].log_density(y, np.sqrt(np.expm1(sigma**2)))
        return np.log(_CEILING - np.asarray(single) - np.log(scale))
    if count in _CONVOLVED:
        return _from_halves(family, count)
    near = _CONVOLVED[np.searchsorted(_CONVOLVED, count) - 3 :][: len(STENCIL)]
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
        count, row, cv = (jnp.broadcast_to(x, y.shape) for x in (self.count, self.row, cv))
        log_average = y - jnp.log(count)
        if family.closed_under_sums:
            return family.log_density(log_average, cv / jnp.sqrt(count))
        of_one_cost = family.log_density(log_average, cv)
        tables = self.tables
        if tables is None:
            return of_one_cost

        sigma = log_sigma(cv)
        sigma_start, sigma_distance = _stencil(_LOG_SIGMAS, jnp.log(sigma))

        def entry(place_start: Integers, place_distance: Floats) -> Floats:
            starts = row, sigma_start, place_start
            return interpolate(tables, starts, (sigma_distance, place_distance))

        from_table = _read(entry, log_average, *_standard(count, sigma))
        return jnp.where(count == 1, of_one_cost, from_table)

    def log_survival(self, y: Floats, cv: Floats) -> Floats:
        """log P(log(sum) > y), by integrating the density from y away from its bulk.

        Above the bulk that integral is the result, and below it the result's complement. It is a
        double exponential rule, with nodes at y ± length · exp(t - exp(-t)) for evenly spaced t.
        """
        count, cv = (jnp.broadcast_to(x, y.shape) for x in (self.count, cv))
        centre, scale = _standard(count, frozen(log_sigma(cv)))
        is_above_bulk = y > centre + jnp.log(count)

        # The length is about that over which the density falls by a factor of e.
        at_constant_cv = functools.partial(self.log_density, cv=frozen(cv))
        _, derivative = jax.jvp(at_constant_cv, (frozen(y),), (jnp.ones_like(y),))
        signed_length = jnp.where(is_above_bulk, 1.0, -1.0) / (jnp.abs(derivative) + 0.5 / scale)

        t = _TAIL_NODES.reshape((-1,) + (1,) * y.ndim)
        nodes = np.exp(t - np.exp(-t))
        log_weights = np.log(_TAIL_STEP * nodes * (1 + np.exp(-t)))
        offsets = jnp.clip(signed_length[None] * nodes, -_FARTHEST, _FARTHEST)
        log_densities = self.log_density(y[None] + offsets, cv[None])
        log_tail = logsumexp(log_densities + log_weights, axis=0) + jnp.log(jnp.abs(signed_length))

        log_lower_tail = jnp.where(is_above_bulk, -1.0, jnp.minimum(log_tail, _NEARLY_ALL))
        return jnp.where(is_above_bulk, log_tail, jnp.log1p(-jnp.exp(log_lower_tail)))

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
        room = padded(len(distinct), _FEWEST_TABLES)
        tables = np.zeros((room, len(_LOG_SIGMAS), len(_PLACES)))
        with jax.enable_x64(True), jax.core.eval_context():
            tables[: len(distinct)] = [_table(family, int(n)) for n in distinct]
    return CostSums(np.asarray(count, float), row.astype(np.int32), tables, family)
