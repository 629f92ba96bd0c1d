"""The covariances between a book's rows, given the draw.

Layers and frailties tie the rows of one firm: see `jaxperc.engine.firms`. Events tie all rows. If
one more hit adds a to one period's mean and a' to another's, then events of rate λ and hit
probability h give the two the covariance

    λ E(h²) a a' × the time for which both are on cover.

That is exact with no aggregate terms. With them it is the first term of a series in the number of
events that both periods meet. The next is ½ (λ E(h²) time)² b b', where b is what a second hit
changes in a. It is bounded, and found pair by pair only if the bound is too large.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxperc.engine.block import ByDraw, Mixed
from jaxperc.engine.firms import Firms, in_slices, layers_cross, periods_cross, summed_by
from jaxperc.engine.laws import Choices, Draws, Engine
from jaxperc.engine.period import period_kernel
from jaxperc.engine.policies import Figures
from jaxperc.engine.reduction import Reduction
from jaxperc.engine.resolution import SD_TOLERANCE
from jaxperc.numerics.arrays import absolute, frozen, namespace, replaced, root, sum_by
from jaxperc.numerics.types import Column, Floats, Index

_ROWS = 4096  # that are held at once
_FAR = 3e3  # times the root mean square of a claim: where one with no limit is cut
_NUDGE = 0.01  # hits, for the derivative of what one adds
_MOST_PAIRED = 2048  # rows, up to which every pair can be listed
_DRAWS = 32  # for which the sums over time are held at once


class Events(NamedTuple):
    """The numbers of a book's kinds of event, in their table's order."""

    rate: Floats
    """The expected number of events in a year, shaped (kinds,)."""
    hit_chance: Floats
    """The values that each kind's hit probability can take, shaped (kinds, values)."""
    weight: Floats
    """The probabilities of those values, with 0 for padding."""

    @property
    def mean_hit_probability(self) -> Floats:
        """E(h) for each kind."""
        return (self.hit_chance * self.weight).sum(1)


class Calendar(NamedTuple):
    """Which rows meet which kinds of event, and when."""

    names: list[str]
    exposed: Bool[np.ndarray, "rows kinds"]
    times: Column
    """The times at which some cover starts or stops, in years from the first."""
    cover: Index
    """Each row's start and stop as indices into ``times``, shaped (rows, 2)."""
    stream: Index
    """For each kind, the stream of attacks to which its hits belong."""
    shocks: tuple[Index, Index]
    """The (kind, value) of each entry of `Events.hit_chance` that is not padding. Such a *shock* is
    a Poisson process of events with one hit probability."""

    def on_cover(self, values: Floats, rows: Index | slice = slice(None)) -> Floats:
        """The sum of the rows' values over those on cover, between each time and the next."""
        start, stop = (sum_by(end, values, len(self.times)) for end in self.cover[rows].T)
        return (start - stop).cumsum(0)[:-1]

    @property
    def years(self) -> Floats:
        """For each interval and kind, its length if some exposed firm is then on cover."""
        return np.diff(self.times)[:, None] * (self.on_cover(1.0 * self.exposed) > 0.5)


def _pair_rates(events: Events) -> Floats:
    """λ E(h²) for each kind."""
    return events.rate * (events.weight * events.hit_chance**2).sum(1)


def _by_events(
    calendar: Calendar, events: Events, period: Index, added: Floats, weights: Column
) -> Floats:
    """Each row's covariance with the rows of other periods, for each kind: (kinds, rows)."""
    xp = namespace(added, events)
    pairs = _pair_rates(events)
    by_kind = []
    for kind, stream in enumerate(calendar.stream):
        rows = np.flatnonzero(calendar.exposed[:, kind])
        start, stop = calendar.cover[rows].T
        years = (calendar.times[stop] - calendar.times[start])[:, None]
        total = 0.0
        pieces = 1 if xp is not np else len(weights) // _DRAWS + 1
        for some in np.array_split(np.arange(len(weights)), pieces):
            own = added[rows, stream, some[0] : some[-1] + 1]
            so_far = (calendar.on_cover(own, rows) * np.diff(calendar.times)[:, None]).cumsum(0)
            so_far = xp.pad(so_far, ((1, 0), (0, 0)))
            others = so_far[stop] - so_far[start] - years * summed_by(period[rows], own)
            total += (own * others) @ weights[some]
        by_kind.append(sum_by(rows, pairs[kind] * total, len(period)))
    return xp.stack(by_kind)


def _by_two_events(
    engine: Engine, calendar: Calendar, events: Events, period: Index, draws: Draws
) -> Floats:
    """The second term of each row's covariance with the rows of other periods."""
    hits = engine.model.rows.hits
    count, streams = hits.shape

    def keep(result: tuple[ByDraw, Mixed]) -> tuple[Floats, None]:
        assert result[0].added is not None
        return result[0].added[:, :, 0], None

    more = (hits + _NUDGE * np.eye(streams + 1, streams)[:, None]).reshape(-1, streams)
    rows = np.tile(np.arange(count), streams + 1)
    added, _ = engine.sweep(period_kernel, rows, draws, keep, {"hits": more}, hits=True)
    added = added.reshape(streams + 1, count, streams, -1) * engine.model.share[:, None, None]
    start, stop = calendar.times[calendar.cover].T
    together = (np.minimum.outer(stop, stop) - np.maximum.outer(start, start)).clip(0) ** 2
    together *= period != period[:, None]
    pairs = _pair_rates(events)
    total = np.zeros(count)
    for one, other in itertools.product(range(len(pairs)), repeat=2):
        second = (added[calendar.stream[one]] - added[-1])[:, calendar.stream[other]] / _NUDGE
        second = second * (calendar.exposed[:, one] & calendar.exposed[:, other])[:, None]
        total = (
            total + pairs[one] * pairs[other] / 2 * (second * (together @ second)) @ draws.weights
        )
    return total


def covariances(
    engine: Engine,
    firms: Firms,
    figures: Figures,
    reduction: Reduction,
    calendar: Calendar | None,
    events: Events | None,
    choices: Choices,
) -> tuple[Floats, Floats]:
    """Each row's covariance with all the others, and a bound on what their sum leaves out."""
    terms = engine.model.rows.terms
    xp = namespace(figures, engine.model)
    count, claimed, squares, *_ = frozen(figures.claims).T
    far = (_FAR * root(squares / (count + 1e-100))).clip(1.0, 1e20)
    limits = {"limit": xp.minimum(terms["limit"], far)}
    draws = reduction.draws
    total = np.zeros(len(engine))
    for rows in in_slices(engine, firms, _ROWS):
        of_layers = layers_cross(engine, firms, rows, limits, reduction, by_hit=False)
        of_periods = periods_cross(engine, firms, rows, draws, {})
        for cross in (None if of_layers is None else of_layers[:, 0], of_periods):
            if cross is not None:
                total = replaced(total, rows, total[rows] + cross[:, 0] @ draws.weights)
    if calendar is None or events is None or figures.added is None:
        return total, np.zeros(())

    by_kind = _by_events(calendar, events, firms.period, figures.added, draws.weights)
    # A second hit adds less than the first by at most about the part that aggregate terms take.
    kept = frozen(figures.columns["loss_mean"]) / (frozen(engine.model.share) * claimed + 1e-100)
    hits = frozen(engine.model.rows.hits).sum(1)
    bend = (firms.aggregated | firms.capped) * (absolute(1 - kept) / (count + 1e-100) * 2).clip(
        0, 1
    )
    shared_hits = hits * frozen(events.hit_chance).max()
    first = by_kind.sum(0)
    error = absolute(frozen(by_kind)).sum(0) @ (shared_hits * bend**2 / 2)
    variance = first.sum() + figures.columns["loss_sd"] @ figures.columns["loss_sd"]
    if choices.make(
        "pairs", lambda: error > SD_TOLERANCE * variance / 5 and len(engine) <= _MOST_PAIRED
    ):
        second = _by_two_events(engine, calendar, events, firms.period, draws)
        error = absolute(frozen(second)).sum() ** 2 / (absolute(frozen(first)).sum() + 1e-100)
        first = first + second
    return total + first, error
