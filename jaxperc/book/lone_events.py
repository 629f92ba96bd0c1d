"""What one event of each kind costs the book: its mean, and its quantile at the tail's level.

The event comes at a random time while some firm that it exposes is on cover, in a period with no
other attack. Its law is inverted like the book's own, on a window that suits its size.
"""

import dataclasses

import numpy as np

from jaxperc.book.job import Calendar
from jaxperc.book.run import Run
from jaxperc.book.tail import INSIDE, MOST_MOVES, NOTHING, BookMoments, moved_top, totalling_at
from jaxperc.book.windows import Resolution, Window, book_logs, finer, window, within
from jaxperc.numerics.arrays import TINY, part, power_of_two
from jaxperc.numerics.series_inversion import LOWEST
from jaxperc.numerics.types import Column, Floats, Host, Index
from jaxperc.portfolio.firms import Logs
from jaxperc.portfolio.scenarios import Shocks
from jaxperc.portfolio.total import InversionInputs, TailErrors, TotalSpec, total_kernel
from jaxperc.pricing.figures import Figures
from jaxperc.runtime.batches import Batches

_SNUG = 0.9  # of a top that is no higher than it must be: the amount that it is for
_MANY_HITS = 5  # by one event, from which its law is smooth
_MOST_KINDS = 8  # in one pass
_MOST_LOGS = 2**25  # of a pass: kinds times slabs times pivots times terms, half a GB


def years_on_cover(run: Run) -> Column:
    """For each kind of event, how long some firm that it exposes is on cover."""
    calendar = run.job.calendar
    assert calendar is not None
    changes = np.zeros((len(calendar.times), len(calendar.names)), int)
    np.add.at(changes, calendar.cover[:, 0], calendar.exposed)
    np.subtract.at(changes, calendar.cover[:, 1], calendar.exposed)
    return np.diff(calendar.times) @ (np.cumsum(changes, 0)[:-1] > 0)


def lone_event_moments(run: Run, figures: Figures) -> Host:
    """Two moments of a hit, summed over the firms on cover at a random time, by kind."""
    calendar = run.job.calendar
    assert calendar is not None and figures.lone_hit is not None
    years = (
        np.diff(calendar.times[calendar.cover]) * calendar.exposed / (years_on_cover(run) + TINY)
    )
    return (figures.lone_hit[:, :, calendar.stream] * years[:, None]).sum(0)


def _lone_kernel(
    spec: TotalSpec, kind: tuple[Logs, Shocks], inputs: tuple[InversionInputs, Floats]
) -> tuple[Floats, TailErrors]:
    reading = total_kernel(spec, (kind[0], inputs[0]._replace(shocks=kind[1]), inputs[1]))
    return reading.value_at_risk, reading.errors


def _lone_events(
    run: Run, outline: BookMoments, current: Window, kinds: Index
) -> tuple[Column, TailErrors]:
    calendar, events = run.job.calendar, run.job.values.events
    assert calendar is not None and events is not None
    logs, (inputs, exact) = book_logs(run, current), totalling_at(run, outline, current)
    shock = np.zeros(events.weight.shape, int)
    shock[calendar.shocks] = np.arange(len(calendar.shocks[0]))
    chances = events.weight / (years_on_cover(run)[:, None] + TINY)

    def gather(kind: Index) -> tuple[Logs, Shocks]:
        assert inputs.shocks is not None
        own = inputs.shocks._replace(
            **dict.fromkeys(("kind", "stream", "rate", "chance"), chances[kind])
        )
        return Logs(logs.own, part(logs.hits, shock[kind]), None, logs.coarser), own

    spec, shared = TotalSpec(current.resolution.large, True), (inputs._replace(shocks=None), exact)
    return run.runner.stack(
        Batches(_lone_kernel, (spec,), shared, kinds, gather, brief=run.is_brief)
    )


def _only(run: Run, outline: BookMoments, kinds: Index) -> tuple[Run, BookMoments]:
    """The same book with only these kinds, the firms that they expose, and those firms' dates."""
    job = run.job
    assert job.calendar is not None and job.values.events is not None
    events, exposed = part(job.values.events, kinds), job.calendar.exposed[:, kinds]
    struck = exposed.sum(1) > 0
    dates = np.unique(job.calendar.cover[struck])
    kind, value = np.indices(events.weight.shape).reshape(2, -1)
    calendar = Calendar(
        [job.calendar.names[kind] for kind in kinds],
        exposed,
        job.calendar.times[dates],
        np.searchsorted(dates, job.calendar.cover).clip(max=len(dates) - 1),
        job.calendar.stream[kinds],
        (kind, value),
    )
    job = dataclasses.replace(job, calendar=calendar, values=job.values._replace(events=events))
    classes = [
        firms._replace(rows=firms.rows[kept], real=firms.real[kept])
        for firms in outline.classes
        if (kept := struck[firms.rows].any((1, 2))).any()
    ]
    return run._replace(job=job, inputs=run.inputs._replace(events=events)), outline._replace(
        classes=classes
    )


def _one_pass(
    run: Run, outline: BookMoments, top: float, resolution: Resolution, kinds: Index
) -> tuple[Window, Index, Column, TailErrors]:
    """The window, the first of the ``kinds`` that one pass can take, their quantiles and errors.

    A pass keeps each kind's logs for every slab of time, so many kinds are taken a few at a time.
    """
    assert run.job.calendar is not None
    pivots = len(resolution.on_pivots(run).grids.draws.chosen)
    slabs = min(resolution.slabs, len(run.job.calendar.times))
    room = power_of_two(max(_MOST_LOGS // (slabs * pivots * resolution.terms), 1))
    room, places = min(room, _MOST_KINDS), kinds
    if len(run.job.calendar.names) > room:
        kinds = kinds[:room]
        run, outline = _only(run, outline, np.resize(kinds, room))  # padded, to share a kernel
        places = np.arange(len(kinds))
    current = window(run, outline.figures, outline.classes, top, resolution, True)
    return current, kinds, *_lone_events(run, outline, current, places)


def _first_resolution(run: Run, hits: Column) -> Resolution:
    """``hits`` are the firms that one event of each kind hits, at its higher chances."""
    assert run.job.values.events is not None
    if len(hits) > _MOST_KINDS and hits.max() < _MANY_HITS:
        # A few firms' limits put atoms near the quantile, so coarse passes would all be wasted.
        # Their transform is itself smooth in the draw, and is cheaper to carry than its logs.
        return Resolution(large=False, terms=512, points=2, cells=8, slabs=128)
    # A hit's factor 1 - chance · gap cannot wind about 0 unless the chance is over a half.
    large = run.job.values.events.hit_chance.max() <= 0.5 or run.grids.draws.basis is not None
    return Resolution(bool(large), terms=128, points=2, every_pivot=False)


def event_quantiles(run: Run, outline: BookMoments) -> tuple[Column, Column]:
    """What one event of each kind costs at the tail's level, and the error of that.

    Kinds of about the same size share a window, and so a pass over the book.
    """
    calendar, events, level = run.job.calendar, run.job.values.events, run.job.request.level
    assert calendar is not None and events is not None
    first, second = lone_event_moments(run, outline.figures)
    chance = np.where(events.weight > 1 - level, events.hit_chance, 0.0).max(1)
    mean = first * (events.hit_chance * events.weight).sum(1)
    tops = 2.5 * chance * first + 4 * np.sqrt(chance * second.clip(max=1e60)) + mean
    resolutions = [_first_resolution(run, chance * calendar.exposed.sum(0))] * len(mean)
    quantiles, errors, pending = np.zeros(len(mean)), np.zeros(len(mean)), mean > 0
    errors[pending] = np.inf
    for _ in range(MOST_MOVES * len(mean)):
        if not pending.any():
            break
        lead = int(np.where(pending, tops, -1).argmax())
        kinds = np.flatnonzero(pending & (tops >= tops[lead] / 4))
        # Those that need the same resolution come first, and the nearest in size among them.
        others = np.array([resolutions[kind] != resolutions[lead] for kind in kinds])
        kinds = kinds[np.lexsort((-tops[kinds], others))]
        current, kinds, values, missed = _one_pass(
            run, outline, tops[lead], resolutions[lead], kinds
        )
        for at, kind in enumerate(kinds):
            own = part(missed, at)
            readable = 2 * LOWEST <= values[at] / current.top <= INSIDE[1]
            moved = moved_top(current, values[at], own)
            better = finer(run, current, own) if moved == current.top else resolutions[kind]
            if better is None and not within(own) and values[at] < _SNUG**2 * current.top:
                # On an atom the error is a part of the top, so a lower top is the last remedy.
                moved, better = values[at] / _SNUG, resolutions[kind]
            if (readable and within(own)) or better is None:
                quantiles[kind], errors[kind], pending[kind] = (
                    values[at],
                    0 if within(own) else max(own),
                    False,
                )
            elif moved < current.top < NOTHING * mean[kind] / (1 - level):
                errors[kind], pending[kind] = 0.0, False
            else:
                tops[kind], resolutions[kind] = moved, better
    return quantiles, errors
