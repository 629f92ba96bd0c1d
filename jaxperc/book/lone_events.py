"""What one event of each kind costs the book: its mean, and its quantile at the tail's level.

Such a *lone event* comes at a random time while some firm that it exposes is on cover, in a period
with no other attack. With h its hit probability, and r_f the Laplace transform of what one hit
costs on firm f, the transform of its cost is

    E Π_f (1 - h + h r_f(s)),

where the product is over the exposed firms on cover, and the mean is over h and the time. It is
inverted like the book's own (see `tail`), on a window of amounts that suits its size. Every pass
goes over the whole book, so kinds of about the same size share their passes.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxperc.book.job import Calendar
from jaxperc.book.run import Run
from jaxperc.book.tail import (
    INSIDE_TO,
    MOST_MOVES,
    NEGLIGIBLE_VAR,
    BookMoments,
    clipped_inputs,
    next_top,
)
from jaxperc.book.transform import book_logs
from jaxperc.book.windows import Resolution, Window, finer, meets_tolerance, plan_window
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


class _Search(NamedTuple):
    """The state of the search for one kind's quantile."""

    top: float
    """The top of the next window to try."""
    resolution: Resolution
    pending: bool
    """False once the search has ended."""
    quantile: float = 0.0
    error: float = 0.0
    """0 if the tolerance was met, and infinite while the search is pending."""


def years_on_cover(run: Run) -> Column:
    """For each kind of event, how long some firm that it exposes is on cover."""
    calendar = run.job.calendar
    assert calendar is not None
    steps = np.zeros((len(calendar.times), len(calendar.names)), int)
    np.add.at(steps, calendar.cover[:, 0], calendar.exposed)
    np.subtract.at(steps, calendar.cover[:, 1], calendar.exposed)
    rows_on_cover = np.cumsum(steps, 0)[:-1]  # between each time and the next
    return np.diff(calendar.times) @ (rows_on_cover > 0)


def lone_event_moments(run: Run, figures: Figures) -> Host:
    """The first two moments of a hit's cost, summed over the exposed rows, shaped (2, kinds).

    Each row is weighted by the probability that it is on cover when the event comes.
    """
    calendar = run.job.calendar
    assert calendar is not None and figures.lone_hit is not None
    years_exposed = np.diff(calendar.times[calendar.cover]) * calendar.exposed  # (rows, kinds)
    on_cover = years_exposed / (years_on_cover(run) + TINY)
    return (figures.lone_hit[:, :, calendar.stream] * on_cover[:, None]).sum(0)


def _lone_kernel(
    spec: TotalSpec, kind: tuple[Logs, Shocks], shared: tuple[InversionInputs, Floats]
) -> tuple[Floats, TailErrors]:
    """The quantile of one kind's cost, and its errors."""
    logs, shocks = kind
    inputs, exact_dates = shared
    reading = total_kernel(spec, (logs, inputs._replace(shocks=shocks), exact_dates))
    return reading.value_at_risk, reading.errors


def _invert_kinds(
    run: Run, moments: BookMoments, window: Window, kinds: Index
) -> tuple[Column, TailErrors]:
    """The quantiles of some ``kinds`` and their errors, from one pass over the book."""
    calendar = run.job.calendar
    events = run.job.values.events
    assert calendar is not None and events is not None
    logs = book_logs(run, window)
    inputs, exact_dates = clipped_inputs(run, moments, window)

    # The number of the shock for each kind and value. Padding takes shock 0, with a weight of 0.
    shock_number = np.zeros(events.weight.shape, int)
    shock_number[calendar.shocks] = np.arange(len(calendar.shocks[0]))
    # At these rates, the expected number of events in a slab is the probability that the lone
    # event falls there with that hit probability.
    rates = events.weight / (years_on_cover(run)[:, None] + TINY)

    def gather(kind: Index) -> tuple[Logs, Shocks]:
        assert inputs.shocks is not None
        # The kernel reads only the rates and the slabs. The other fields just take their shape.
        rate = rates[kind]
        shocks = Shocks(rate, rate, rate, rate, inputs.shocks.edges)
        hits = part(logs.hits, shock_number[kind])
        return logs._replace(hits=hits, overlaps=None), shocks

    spec = TotalSpec(window.resolution.large, lone_event=True)
    shared = inputs._replace(shocks=None), exact_dates
    batches = Batches(_lone_kernel, (spec,), shared, kinds, gather, brief=run.is_brief)
    return run.runner.stack(batches)


def _restricted(run: Run, moments: BookMoments, kinds: Index) -> tuple[Run, BookMoments]:
    """The same book with only these kinds, the firms that they expose, and those firms' dates."""
    job = run.job
    assert job.calendar is not None and job.values.events is not None
    events = part(job.values.events, kinds)
    exposed = job.calendar.exposed[:, kinds]
    row_is_exposed = exposed.sum(1) > 0
    dates = np.unique(job.calendar.cover[row_is_exposed])
    # Padding counts as shocks too, so that their number is the same for any choice of kinds.
    shock_kind, shock_value = np.indices(events.weight.shape).reshape(2, -1)
    calendar = Calendar(
        names=[job.calendar.names[kind] for kind in kinds],
        exposed=exposed,
        times=job.calendar.times[dates],
        cover=np.searchsorted(dates, job.calendar.cover).clip(max=len(dates) - 1),
        stream=job.calendar.stream[kinds],
        shocks=(shock_kind, shock_value),
    )
    job = dataclasses.replace(job, calendar=calendar, values=job.values._replace(events=events))

    classes = []
    for firms in moments.classes:
        is_exposed = row_is_exposed[firms.rows].any((1, 2))
        if is_exposed.any():
            classes.append(firms._replace(rows=firms.rows[is_exposed], real=firms.real[is_exposed]))
    run = run._replace(job=job, inputs=run.inputs._replace(events=events))
    return run, moments._replace(classes=classes)


def _one_pass(
    run: Run, moments: BookMoments, top: float, resolution: Resolution, kinds: Index
) -> tuple[Window, Index, Column, TailErrors]:
    """Invert as many of the ``kinds`` as one pass can take, from the first on.

    A pass keeps each kind's logs for every slab of time, so many kinds are taken a few at a time.

    Returns:
        The window, the kinds that were taken, their quantiles and their errors.
    """
    assert run.job.calendar is not None
    slabs = min(resolution.slabs, len(run.job.calendar.times))
    logs_per_kind = slabs * resolution.on_pivots(run).pivot_count * resolution.terms
    capacity = min(power_of_two(_MOST_LOGS // logs_per_kind), _MOST_KINDS)
    kinds_in_run = kinds
    if len(run.job.calendar.names) > capacity:
        kinds = kinds[:capacity]
        padded_kinds = np.resize(kinds, capacity)  # so that every pass shares a kernel
        run, moments = _restricted(run, moments, padded_kinds)
        kinds_in_run = np.arange(len(kinds))
    window = plan_window(run, moments.figures, moments.classes, top, resolution, lone_event=True)
    quantiles, errors = _invert_kinds(run, moments, window, kinds_in_run)
    return window, kinds, quantiles, errors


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


def _first_searches(run: Run, figures: Figures) -> tuple[list[_Search], Column]:
    """Where the search for each kind starts, and the mean cost of one event of each."""
    calendar = run.job.calendar
    events = run.job.values.events
    assert calendar is not None and events is not None
    first_moment, second_moment = lone_event_moments(run, figures)
    means = first_moment * events.mean_hit_probability
    # A bad event has the largest hit probability that is itself likelier than the tail.
    alpha = 1 - run.job.request.level
    bad_probability = np.where(events.weight > alpha, events.hit_chance, 0.0).max(1)
    bad_sd = np.sqrt(bad_probability * second_moment.clip(max=1e60))
    tops = 2.5 * bad_probability * first_moment + 4 * bad_sd + means
    resolution = _first_resolution(run, bad_probability * calendar.exposed.sum(0))
    searches = [
        _Search(top, resolution, pending=bool(mean > 0), error=np.inf if mean > 0 else 0.0)
        for top, mean in zip(tops, means, strict=True)
    ]
    return searches, means


def _next_kinds(searches: list[_Search]) -> tuple[_Search, Index]:
    """The pending search with the largest top, and the kinds that may share its window."""
    tops = np.array([search.top for search in searches])
    pending = np.array([search.pending for search in searches])
    leader = searches[int(np.where(pending, tops, -1).argmax())]
    kinds = np.flatnonzero(pending & (tops >= leader.top / 4))
    # Those that need the same resolution come first, and the nearest in size among them.
    differs = np.array([searches[kind].resolution != leader.resolution for kind in kinds])
    return leader, kinds[np.lexsort((-tops[kinds], differs))]


def _advanced(
    run: Run, search: _Search, window: Window, quantile: float, errors: TailErrors, mean: float
) -> _Search:
    """A kind's search after one more pass, which gave this ``quantile`` with these ``errors``."""
    accurate = meets_tolerance(errors)
    top = next_top(window, quantile, errors)
    resolution = finer(run, window, errors) if top == window.top else search.resolution
    if resolution is None and not accurate and quantile < _SNUG**2 * window.top:
        # On an atom the error is a part of the top, so a lower top is the last remedy.
        top = quantile / _SNUG
        resolution = search.resolution

    readable = 2 * LOWEST <= quantile / window.top <= INSIDE_TO
    if (readable and accurate) or resolution is None:
        error = 0.0 if accurate else float(max(errors))
        return search._replace(pending=False, quantile=quantile, error=error)
    if top < window.top < NEGLIGIBLE_VAR * mean / (1 - run.job.request.level):
        return search._replace(pending=False, quantile=0.0, error=0.0)
    return search._replace(top=top, resolution=resolution)


def event_quantiles(run: Run, moments: BookMoments) -> tuple[Column, Column]:
    """The quantile of one event's cost at the tail's level, and its error, each shaped (kinds,).

    The error is 0 where the tolerance was met. Each pass is planned for the largest kind that is
    still pending.
    """
    searches, means = _first_searches(run, moments.figures)
    for _ in range(MOST_MOVES * len(searches)):
        if not any(search.pending for search in searches):
            break
        leader, kinds = _next_kinds(searches)
        window, kinds, quantiles, errors = _one_pass(
            run, moments, leader.top, leader.resolution, kinds
        )
        for index, kind in enumerate(kinds):
            searches[kind] = _advanced(
                run, searches[kind], window, quantiles[index], part(errors, index), means[kind]
            )
    return np.array([x.quantile for x in searches]), np.array([x.error for x in searches])
