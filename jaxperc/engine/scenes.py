"""A book's total by its cumulants: the first resolution of its tail.

Given the draw and the events, firms are independent, so their cumulants add. A *scene* is one shock
in one *slab* of the calendar. It adds the cumulants of its hits on the firms that are then on
cover, and the number of such events is Poisson. With φ_0 the transform of the firms' own losses,

    E exp(-sL) = φ_0(s) exp(Σ_scenes rate (φ_scene(s) - 1)),

averaged over the draws. Each φ is that of a shifted Poisson sum of gammas with the right three
cumulants. A hit is priced on top of the firm's own attacks, but not on top of other hits.

Amounts here are in a unit near the book's VaR, so that their cubes fit in float32.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxperc.engine.block import ByDraw, Mixed
from jaxperc.engine.covariance import Calendar, Events
from jaxperc.engine.firms import Firms, in_slices, layers_cross, periods_cross, summed_by
from jaxperc.engine.laws import Engine
from jaxperc.engine.period import period_kernel
from jaxperc.engine.reduction import Reduction
from jaxperc.engine.resolution import FEW_DRAWS
from jaxperc.engine.transforms import Gaps
from jaxperc.numerics.arrays import namespace, padded, part, sum_by
from jaxperc.numerics.elementary import Pair, exp
from jaxperc.numerics.types import AnyArray, Column, Floats, Host, Index
from jaxperc.runtime.batches import Batches, Runner
from jaxperc.runtime.executables import on_one_core

SLABS = 24
_ROWS = 2048  # that are priced at once
_KEPT_SLICES = (
    12  # whose cumulants are kept for the shares. Those of a longer book are found again.
)
_DRAWS = 256  # in a CPU's block
_ORDERS = np.arange(1, 4)[:, None]


class Mixture(NamedTuple):
    """The cumulants of a total under each draw."""

    own: Float[AnyArray, "3 draws"] | None
    """None for the loss of one event alone. The rates are then the scenes' probabilities."""
    scenes: Float[AnyArray, "shocks slabs 3 draws"]
    rates: Float[AnyArray, "shocks slabs"]

    def moments(self) -> tuple[Floats, Floats]:
        """Its mean and variance."""
        weighted = self.rates[..., None, None] * self.scenes
        mean, variance, _ = weighted.sum((0, 1))
        second = variance + (weighted[:, :, 0] * self.scenes[:, :, 0]).sum((0, 1))
        if self.own is None:
            return mean.mean(), second.mean() - mean.mean() ** 2
        mean = mean + self.own[0]
        return mean.mean(), (second + self.own[1]).mean() + mean.var()

    def with_wider_slabs(self) -> "Mixture":
        def pairs(x: Floats) -> Floats:
            return x.reshape(len(x), -1, 2, *x.shape[2:]).sum(2)

        rates = pairs(self.rates)
        sums = pairs(self.scenes * self.rates[..., None, None])
        return Mixture(self.own, sums / (rates[..., None, None] + 1e-100), rates)


def _summed(cumulants: Floats, rates: Floats, points: Pair, shape: Floats) -> Pair:
    """Σ rate φ(s) over some scenes, shaped (points, draws). The gammas' ``shape`` is 1 or 2."""
    mean, variance, third = cumulants.swapaxes(0, 1)[:, :, None]
    variance = jnp.where(variance > 0, variance, 0.0)
    s = jax.tree.map(lambda x: x[:, None], points)
    one = (s * (jnp.where(third > 0, third, 0.0) / ((shape + 2) * variance + 1e-30)) + 1).inverse()
    log = s * (s * one * (one * ((shape - 1) / 6) + (4 - shape) / 6) * variance - mean)
    return jax.tree.map(lambda x: jnp.tensordot(rates, x, 1), exp(log.real, log.imag))


@on_one_core
@jax.numpy_rank_promotion("allow")
def _transform_kernel(
    cumulants: Floats, rates: Floats, points: Gaps, shape: Floats, pull: Gaps | None
) -> Gaps | tuple[Floats, Floats]:
    """`_summed`, or else the gradient of Re Σ pull × it by the cumulants and the rates."""
    if pull is None:
        return _summed(cumulants, rates, Pair.of(points), shape).joined()

    def pulled(cumulants: Floats, rates: Floats) -> Floats:
        return (_summed(cumulants, rates, Pair.of(points), shape) * Pair.of(pull)).real.sum()

    return jax.grad(pulled, (0, 1))(cumulants, rates)


def summed(
    runner: Runner,
    cumulants: Floats,
    rates: Floats,
    points: Gaps,
    shape: float = 2,
    pull: Gaps | None = None,
) -> PyTree:
    """`_transform_kernel` for any scenes, shaped (scenes, 3, draws), in blocks."""
    scenes, _, draws = cumulants.shape
    height = 1 if scenes == 1 else SLABS
    width = min(_DRAWS * min(runner.room, 16), 4 ** int(np.ceil(np.log2(padded(draws)) / 2)))
    down = -(-scenes // height)
    across = -(-draws // width)

    def blocked(x: Floats) -> Floats:
        """From (..., draws) to (blocks, ..., width)."""
        x = namespace(x).pad(x, [(0, 0)] * (x.ndim - 1) + [(0, across * width - draws)])
        return namespace(x).moveaxis(x.reshape(*x.shape[:-1], across, width), -2, 0)

    more = (0, down * height - scenes)
    cumulants = blocked(namespace(cumulants).pad(cumulants, (more, (0, 0), (0, 0))))
    rates = namespace(rates).pad(rates, more).reshape(down, height)
    data = (
        cumulants.reshape(across, down, height, 3, width),
        rates,
        points,
        jax.tree.map(blocked, pull),
    )

    def gather(data: tuple[Floats, ...], index: tuple[Index, Index]) -> tuple[Floats, ...]:
        cumulants, rates, points, pull = data
        return (
            cumulants[index],
            rates[index[1]],
            points,
            np.array(1.0 * shape),
            part(pull, index[0]),
        )

    index = np.divmod(np.arange(across * down), down)
    found = runner.run(Batches(_transform_kernel, (), data, index, gather))
    if pull is None:
        found = found.reshape(across, down, -1, width).sum(1)
        return found.swapaxes(0, 1).reshape(len(points), -1)[:, :draws]
    by_cumulant = found[0].reshape(across, -1, 3, width).transpose(1, 2, 0, 3)
    by_rate = found[1].reshape(across, -1).sum(0)
    return by_cumulant.reshape(down * height, 3, -1)[:scenes, :, :draws], by_rate[:scenes]


def factors(runner: Runner, mixture: Mixture, points: Gaps, shape: float = 2) -> tuple[Gaps, Gaps]:
    """The transforms of the firms' own losses and of the events', shaped (points, draws)."""
    rates = mixture.rates.ravel()
    events: Gaps = np.zeros((1, 1))
    if len(rates):
        events = summed(runner, mixture.scenes.reshape(len(rates), 3, -1), rates, points, shape)
    if mixture.own is None:
        return np.ones((1, 1)), events
    own = summed(runner, mixture.own[None], np.ones(1), points, shape)
    return own, namespace(events, rates).exp(events - rates.sum())


def pull_back(
    runner: Runner, mixture: Mixture, points: Gaps, both: tuple[Gaps, Gaps], pull: Gaps
) -> Mixture:
    """The gradient of Re Σ pull × the mean transform, whose `factors` are ``both``."""
    assert mixture.own is not None
    own, events = both
    pull = pull[:, None] / own.shape[1]
    by_own, _ = summed(runner, mixture.own[None], np.ones(1), points, pull=pull * events + 0 * own)
    if not mixture.rates.size:
        return mixture._replace(own=by_own[0])
    pull = pull * own * events
    scenes = mixture.scenes.reshape(-1, 3, own.shape[1])
    by_scene, by_rate = summed(runner, scenes, mixture.rates.ravel(), points, pull=pull)
    by_rate = by_rate.reshape(mixture.rates.shape) - pull.real.sum()
    return Mixture(by_own[0], by_scene.reshape(mixture.scenes.shape), by_rate)


def slab_edges(calendar: Calendar) -> Column:
    """The book's own dates if they are few, and otherwise even steps."""
    times = calendar.times
    return times if len(times) <= SLABS + 1 else np.linspace(0, times[-1], SLABS + 1)


def by_chance(h: Floats) -> Floats:
    """The map, shaped (..., 3, 6), from `_products` to the cumulants of a hit of probability h."""
    none = 0 * h
    both = h * (1 - h)
    rows = (
        (h, *[none] * 5),
        (none, h, both, none, none, none),
        (none, none, none, h, both, both * (1 - 2 * h)),
    )
    return namespace(h).stack([namespace(h).stack(row, -1) for row in rows], -2)


def _products(sure: Floats, period: Index) -> Floats:
    """From the cumulants of a sure hit, (rows, 3, draws), to the six products that `by_chance`
    mixes.

    A hit comes to all of a period's layers or to none, so a layer gets its Euler share of each.
    """
    a, b, c = sure.swapaxes(0, 1)
    whole, whole_b = (summed_by(period, x).astype(x.dtype) for x in (a, b))
    return namespace(sure).stack([a, b, a * whole, c, a * whole_b + 2 * whole * b, a * whole**2], 1)


class Slice(NamedTuple):
    rows: Index
    own: Float[AnyArray, "rows 3 draws"]
    hits: Float[AnyArray, "rows 2 streams 3 draws"] | None
    """What a sure hit adds to that, and what it costs alone."""


class Scenes(NamedTuple):
    """A book's rows by their cumulants at the pivots."""

    slices: Callable[[], Iterator[Slice]]
    firms: Firms
    calendar: Calendar | None

    def _by_kind(self, piece: Slice, alone: int) -> Iterator[tuple[Index, Host, Floats]]:
        """For each kind of event: the exposed places, their cover by slab, and their products."""
        if self.calendar is None or piece.hits is None:
            return
        edges = slab_edges(self.calendar)[:, None]
        cover = np.diff(edges.clip(*self.calendar.times[self.calendar.cover[piece.rows]].T), axis=0)
        cover = (cover / np.diff(edges, axis=0)).astype(piece.own.dtype)
        for stream, exposed in zip(
            self.calendar.stream, self.calendar.exposed[piece.rows].T, strict=True
        ):
            places = np.flatnonzero(exposed)
            sure = piece.hits[places, alone, stream]
            yield places, cover[:, places], _products(sure, self.firms.period[piece.rows[places]])

    def sums(self, versions: int) -> tuple[Floats, list[Floats]]:
        """The sum of the own cumulants, and of the products: (kinds, slabs, 6, pivots) for each
        version of a hit."""
        total = None
        for piece in self.slices():
            xp = namespace(piece.own, piece.hits)
            by_hit = [
                xp.stack(
                    [xp.tensordot(cover, x, 1) for _, cover, x in self._by_kind(piece, alone)]
                ).astype(float)
                for alone in range(versions)
            ]
            found = piece.own.sum(0, dtype=float), by_hit
            total = found if total is None else jax.tree.map(np.add, total, found)
        assert total is not None
        return total

    def shares(self, by_own: Floats, by_product: Floats | None) -> Floats:
        """Each row's part of a figure, from its gradient by the `sums`, with each order's
        weight."""
        parts = []
        for piece in self.slices():
            xp = namespace(piece.own, by_own)
            total = xp.tensordot(piece.own, by_own.astype(piece.own.dtype), 2).astype(float)
            for kind, (places, cover, x) in enumerate(self._by_kind(piece, 0)):
                assert by_product is not None
                by_slab = xp.tensordot(by_product[kind].astype(x.dtype), x, ((1, 2), (1, 2)))
                total += sum_by(places, (by_slab * cover).sum(0), len(total))
            parts.append(sum_by(piece.rows, total, len(self.firms.firm)))
        return sum(parts[1:], parts[0])


def scenes(
    engine: Engine,
    firms: Firms,
    calendar: Calendar | None,
    reduction: Reduction,
    limits: dict[str, Floats],
    unit: float,
) -> Scenes:
    """Price every row with no hits, under ``limits`` that replace its own."""
    draws = reduction.draws
    stored = np.float32 if len(draws.chosen) > FEW_DRAWS else np.float64
    pieces = in_slices(engine, firms, _ROWS)

    def keep(result: tuple[ByDraw, Mixed]) -> tuple[Floats, None]:
        cumulants, added, alone, _ = result[0]
        states = [cumulants[:, None], *(x for x in (added, alone) if x is not None)]
        return (namespace(cumulants).concatenate(states, 1) / unit**_ORDERS).astype(stored), None

    @functools.lru_cache(_KEPT_SLICES * (len(pieces) <= _KEPT_SLICES))
    def of_slice(number: int) -> Slice:
        rows = pieces[number]
        terms = part(limits, rows) | {
            "hits": np.zeros((len(rows), engine.model.rows.hits.shape[1]))
        }
        states, _ = engine.sweep(period_kernel, rows, draws, keep, terms, hits=engine.needs.hits)
        states = states * (engine.model.share[rows, None, None, None] ** _ORDERS).astype(stored)
        xp = namespace(states)
        count = states.shape[1]
        of_layers = layers_cross(engine, firms, rows, limits, reduction, by_hit=True)
        if of_layers is not None:  # what a hit adds is counted from the first state
            with_own = np.isin(np.arange(count), 1 + np.arange(count // 2))
            of_layers = of_layers - of_layers[:, :1] * with_own[:, None, None]
        of_periods = periods_cross(engine, firms, rows, draws, terms)
        if of_periods is not None:
            of_periods = of_periods[:, None] * np.eye(count, 1)[..., None]
        for cross in (of_layers, of_periods):
            if cross is not None:
                cross = xp.pad(cross, ((0, 0), (0, 0), (1, 0), (0, 0))) / unit**_ORDERS
                states = states + cross.astype(stored)
        hits = states[:, 1:].reshape(len(rows), 2, -1, *states.shape[2:]) if count > 1 else None
        return Slice(rows, states[:, 0], hits)

    return Scenes(lambda: map(of_slice, range(len(pieces))), firms, calendar)


def shock_rates(calendar: Calendar, events: Events) -> Floats:
    """Each shock's events a year."""
    return events.rate[calendar.shocks[0]] * events.weight[calendar.shocks]


def slab_years(calendar: Calendar) -> Host:
    """For each shock and slab, the time for which some exposed firm is on cover."""
    so_far = np.vstack([np.zeros(len(calendar.names)), calendar.years.cumsum(0)])
    edges = slab_edges(calendar)
    return np.diff(
        [np.interp(edges, calendar.times, so_far[:, kind]) for kind in calendar.shocks[0]]
    )


def per_cover(calendar: Calendar) -> Host:
    """The factor from a mean over a slab, to one over the part in which an event can hit anyone."""
    covered = slab_years(calendar) / np.diff(slab_edges(calendar))
    return 1 / np.where(covered > 0, covered, 1.0)[..., None, None]


def by_shock(calendar: Calendar, h: Floats, products: Floats) -> Floats:
    """The scenes' cumulants, from the sums of the products."""
    return by_chance(h)[:, None] @ products[calendar.shocks[0]] * per_cover(calendar)
