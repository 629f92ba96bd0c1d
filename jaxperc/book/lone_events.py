"""What one event of each kind costs the book: its mean, and its quantile at the tail's level.

The event comes at a random time while some firm that it exposes is on cover, in a period with no
other attack. The distribution of its cost is inverted like the book's own (see `tail`), on a
window of amounts that suits its size.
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
from jaxperc.portfolio.book_transform import InversionInputs, TotalSpec
from jaxperc.portfolio.firms import Logs
from jaxperc.portfolio.scenarios import Shocks
from jaxperc.portfolio.total import total_kernel
from jaxperc.portfolio.total_errors import TailErrors
from jaxperc.pricing.figures import Figures
from jaxperc.runtime.batches import Batches

_SNUG = 0.9  # the quantile over the top, in a window that is no wider than it must be
_MANY_HITS = 5  # by one event, from which the distribution of its cost is smooth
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
    """The first two moments of a hit's cost, summed over the exposed rows, shaped (2, kinds).

    Each row is weighted by the probability that it is on cover when the event comes.
    """
    calendar = run.job.calendar
    assert calendar is not None and figures.lone_hit is not None
    years = (
        np.diff(calendar.times[calendar.cover]) * calendar.exposed / (years_on_cover(run) + TINY)
    )
    return (figures.lone_hit[:, :, calendar.stream] * years[:, None]).sum(0)


def _lone_kernel(
    spec: TotalSpec, kind: tuple[Logs, Shocks], inputs: tuple[InversionInputs, Floats]
) -> tuple[Floats, TailErrors]:
    """The quantile of one kind's cost, and its errors."""
    reading = total_kernel(spec, (kind[0], inputs[0]._replace(shocks=kind[1]), inputs[1]))
    return reading.value_at_risk, reading.errors


def _lone_events(
    run: Run, moments: BookMoments, current: Window, kinds: Index
) -> tuple[Column, TailErrors]:
    """The quantiles of some ``kinds`` and their errors, from one pass over the book."""
    calendar, events = run.job.calendar, run.job.values.events
    assert calendar is not None and events is not None
    logs, (inputs, exact) = book_logs(run, current), totalling_at(run, moments, current)
    shock = np.zeros(events.weight.shape, int)
    shock[calendar.shocks] = np.arange(len(calendar.shocks[0]))
    probabilities = events.weight / (years_on_cover(run)[:, None] + TINY)

    def gather(kind: Index) -> tuple[Logs, Shocks]:
        assert inputs.shocks is not None
        of_kind = inputs.shocks._replace(
            **dict.fromkeys(("kind", "stream", "rate", "hit_chance"), probabilities[kind])
        )
        return Logs(logs.no_event, part(logs.hits, shock[kind]), None, logs.coarser), of_kind

    spec, shared = TotalSpec(current.resolution.large, True), (inputs._replace(shocks=None), exact)
    return run.runner.stack(
        Batches(_lone_kernel, (spec,), shared, kinds, gather, brief=run.is_brief)
    )


def _only(run: Run, moments: BookMoments, kinds: Index) -> tuple[Run, BookMoments]:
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
        for firms in moments.classes
        if (kept := struck[firms.rows].any((1, 2))).any()
    ]
    run = run._replace(job=job, inputs=run.inputs._replace(events=events))
    return run, moments._replace(classes=classes)


def _one_pass(
    run: Run, moments: BookMoments, top: float, resolution: Resolution, kinds: Index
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
        run, moments = _only(run, moments, np.resize(kinds, room))  # padded, to share a kernel
        places = np.arange(len(kinds))
    current = window(run, moments.figures, moments.classes, top, resolution, True)
    return current, kinds, *_lone_events(run, moments, current, places)


def _first_resolution(run: Run, hits: Column) -> Resolution:
    """Where refinement starts. ``hits`` is how many rows a bad event of each kind hits."""
    assert run.job.values.events is not None
    if len(hits) > _MOST_KINDS and hits.max() < _MANY_HITS:
        # A few firms' limits put atoms near the quantile, so coarse passes would all be wasted.
        # Their transform is itself smooth in the draw, and is cheaper to carry than its logs.
        return Resolution(large=False, terms=512, points=2, cells=8, slabs=128)
    # With r the transform of a hit's cost, a firm's factor 1 + h (r - 1) cannot wind about 0
    # unless the hit probability h is over a half. If it does not wind, its log is smooth.
    large = run.job.values.events.hit_chance.max() <= 0.5 or run.grids.draws.basis is not None
    return Resolution(bool(large), terms=128, points=2, every_pivot=False)


def event_quantiles(run: Run, moments: BookMoments) -> tuple[Column, Column]:
    """The quantile of one event's cost at the tail's level, and its error, each shaped (kinds,).

    The error is 0 where the tolerance was met. Kinds of about the same size share a window, and so
    a pass over the book. Each pass is planned for the largest kind that is still pending.
    """
    calendar, events, level = run.job.calendar, run.job.values.events, run.job.request.level
    assert calendar is not None and events is not None
    first, second = lone_event_moments(run, moments.figures)
    probability = np.where(events.weight > 1 - level, events.hit_chance, 0.0).max(1)
    mean = first * (events.hit_chance * events.weight).sum(1)
    tops = 2.5 * probability * first + 4 * np.sqrt(probability * second.clip(max=1e60)) + mean
    resolutions = [_first_resolution(run, probability * calendar.exposed.sum(0))] * len(mean)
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
            run, moments, tops[lead], resolutions[lead], kinds
        )
        for place, kind in enumerate(kinds):
            its_errors = part(missed, place)
            readable = 2 * LOWEST <= values[place] / current.top <= INSIDE[1]
            moved = moved_top(current, values[place], its_errors)
            better = finer(run, current, its_errors) if moved == current.top else resolutions[kind]
            if better is None and not within(its_errors) and values[place] < _SNUG**2 * current.top:
                # On an atom the error is a part of the top, so a lower top is the last remedy.
                moved, better = values[place] / _SNUG, resolutions[kind]
            if (readable and within(its_errors)) or better is None:
                quantiles[kind] = values[place]
                errors[kind] = 0 if within(its_errors) else max(its_errors)
                pending[kind] = False
            elif moved < current.top < NOTHING * mean[kind] / (1 - level):
                errors[kind], pending[kind] = 0.0, False
            else:
                tops[kind], resolutions[kind] = moved, better
    return quantiles, errors
