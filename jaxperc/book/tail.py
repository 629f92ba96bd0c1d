"""A book's tail: its VaR and TVaR, who makes them, and a cover on it."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np

from jaxperc.book.adequacy import break_even
from jaxperc.book.firm_batches import FirmClass, firm_batches
from jaxperc.book.run import Run, in_order, shared_draw_covariances
from jaxperc.book.windows import (
    Resolution,
    Window,
    book_logs,
    finer,
    spectrum,
    totalling,
    window,
    within,
)
from jaxperc.numerics.arrays import TINY, frozen, namespace, part, power_of_two
from jaxperc.numerics.series_inversion import LOWEST
from jaxperc.numerics.types import Floats
from jaxperc.portfolio.firms import Logs, shares_kernel
from jaxperc.portfolio.total import (
    InversionInputs,
    TailErrors,
    TailFigures,
    TotalSpec,
    slopes_kernel,
    total_kernel,
)
from jaxperc.pricing.figures import Figures
from jaxperc.runtime.batches import once

_LARGE = 20  # claims in a period, from which a book's law is smooth and narrow
INSIDE = 0.25, 0.97  # of a window's top: where it is read
_HEADROOM = 1.35  # of a new window's top, over the amount that it is for
NOTHING = 1e-4  # of the mean over the tail's chance: a smaller VaR cannot move the TVaR
_LEAST_AMOUNT = 1e-7  # of the mean: a retention of 0 is read there
MOST_MOVES = 40
_NO_AMOUNTS, BREAK_EVEN = np.ones(3), 2  # see `_ends`


class BookMoments(NamedTuple):
    """What is known of a book before its tail."""

    figures: Figures
    classes: list[FirmClass]
    mean: Floats
    """Under each draw."""
    sd: Floats


class TailGrids(NamedTuple):
    window: Window
    nothing: bool
    """Whether the VaR is 0."""
    ends: list[Window | None]
    """For each of the `_ends`, a window of its own if the first does not serve."""


class InvertedTail(NamedTuple):
    grids: TailGrids
    reading: TailFigures
    logs: Logs
    at_ends: Floats
    """As `TailFigures.at_amounts`, at each of the `_ends`."""
    end_errors: TailErrors

    @property
    def beyond_break_even(self) -> Floats:
        """P(L > the book's break-even loss)."""
        return self.at_ends[0, BREAK_EVEN].clip(0, 1)


def _guess(mean: float, sd: float, level: float) -> float:
    """A lognormal's quantile."""
    variance = np.log1p((sd / mean) ** 2)
    return float(mean * np.exp(NormalDist().inv_cdf(level) * np.sqrt(variance) - variance / 2))


def _first_resolution(claims: float) -> Resolution:
    if claims >= _LARGE:
        return Resolution(large=True, terms=64, scenarios=32, every_pivot=False)
    return Resolution(large=False, terms=256, scenarios=256, every_draw=True)


def totalling_at(
    run: Run, outline: BookMoments, current: Window, amounts: Floats = _NO_AMOUNTS
) -> tuple[InversionInputs, np.bool_]:
    inside = namespace(amounts).clip(amounts, LOWEST * current.top, current.top)
    return totalling(run, current, outline.figures, outline.mean, inside)


def _read(
    run: Run, outline: BookMoments, current: Window, amounts: Floats
) -> tuple[TailFigures, Logs]:
    logs, spec = book_logs(run, current), TotalSpec(current.resolution.large)
    return once(
        run.runner,
        total_kernel,
        (spec,),
        (logs, *totalling_at(run, outline, current, amounts)),
        run.is_brief,
    ), logs


def moved_top(current: Window, quantile: float, errors: TailErrors) -> float:
    """A top that has the quantile well inside it."""
    top = current.top
    if current.needs_points(errors):  # the quantile cannot be trusted yet
        return top
    if not quantile <= INSIDE[1] * top:
        return 2 * top
    if quantile >= INSIDE[0] * top:
        return top
    return _HEADROOM * quantile if quantile > 1.1 * LOWEST * top else top * LOWEST


def _find_quantile(
    run: Run, outline: BookMoments, amounts: Floats
) -> tuple[Window, bool, TailFigures, Logs]:
    figures, mean, level = outline.figures, float(outline.mean.mean()), run.job.request.level
    claims = (figures.attacks / 2 * figures.claim_chance * (figures.columns["loss_mean"] > 0)).sum()
    resolution = _first_resolution(float(claims))
    top = _HEADROOM * _guess(mean, float(outline.sd), level) if mean > 0 else 1.0
    top *= 1.3 if run.job.calendar else 1.0  # events give a heavier tail than a lognormal's
    if resolution.large:  # the terms must resolve the law under one draw
        narrow = np.sqrt(figures.within.sum())
        resolution = resolution._replace(
            terms=int(np.clip(power_of_two(int(3 * top / narrow)), 64, 1024))
        )
    if -np.expm1(-figures.attacks @ figures.claim_chance) <= 1 - level:
        # Most periods have no claim at all. A window well above every loss confirms that.
        current = window(
            run, figures, outline.classes, max(20 * mean / (1 - level), top), resolution
        )
        return current, True, *_read(run, outline, current, amounts)
    for _ in range(MOST_MOVES):
        current = window(run, figures, outline.classes, top, resolution)
        reading, logs = _read(run, outline, current, amounts)
        moved = moved_top(current, float(reading.value_at_risk), reading.errors)
        if moved < top and (mean == 0 or top < NOTHING * mean / (1 - level)):
            return current, True, reading, logs
        better = finer(run, current, reading.errors) if moved == top else resolution
        if better is None:
            break
        top, resolution = moved, better
    return current, False, reading, logs


def _find_end(
    run: Run, outline: BookMoments, top: float, resolution: Resolution, amounts: Floats
) -> tuple[Window, TailFigures]:
    while True:
        current = window(run, outline.figures, outline.classes, top, resolution)
        reading, _ = _read(run, outline, current, amounts)
        if (better := finer(run, current, reading.amount_errors)) is None:
            return current, reading
        resolution = better


def _ends(run: Run, outline: BookMoments) -> tuple[Floats, list[bool]]:
    """Three amounts at which to read the distribution, and which of them the book has.

    They are a stop-loss cover's retention, the loss that exhausts it, and the break-even loss.
    """
    job, xp = run.job, namespace(run.inputs, outline.mean)
    retention, exhausted = np.cumsum(job.cover or (np.inf, 0.0))
    by_policy = break_even(run.values.columns)
    left = by_policy.sum() if by_policy is not None and job.is_fully_written else np.inf
    least = _LEAST_AMOUNT * frozen(outline.mean).mean() + TINY**0.1
    ends = xp.maximum(xp.asarray([retention, exhausted, left]), least)
    return ends, [retention < np.inf, exhausted < np.inf, job.is_fully_written]


def _at_end(
    run: Run, outline: BookMoments, current: Window, reading: TailFigures, place: int, end: Floats
) -> tuple[Window | None, TailFigures]:
    """A new window for one of the `_ends`, unless the ``reading`` on the first is good enough."""
    served = 2 * LOWEST <= end / current.top <= INSIDE[1]
    if served and within(part(reading.amount_errors, place), run.margin or 1.0):
        return None, reading
    # A new top may need a new kernel, so the first is kept if the end is well inside it.
    top = current.top if served and end >= INSIDE[0] * current.top else _HEADROOM * float(end)
    return _find_end(run, outline, top, current.resolution, end * _NO_AMOUNTS)


def book_tail(run: Run, outline: BookMoments, grids: TailGrids | None) -> InvertedTail:
    """On the given grids, or on new ones."""
    ends, wanted = _ends(run, outline)
    if grids is None:
        current, nothing, reading, logs = _find_quantile(run, outline, ends)
    else:
        current, nothing = grids.window, grids.nothing
        reading, logs = _read(run, outline, current, ends)
    xp = namespace(reading)
    if nothing:
        # Then every loss is in the tail. The VaR is still 0 if it is still below the window.
        still = xp.where(reading.value_at_risk <= INSIDE[0] * current.top, 0.0, np.inf)
        errors = jax.tree.map(lambda _: still, reading.errors)
        whole = outline.mean.mean() / (1 - run.job.request.level)
        spread = xp.stack([0 * whole, outline.mean.std() / np.sqrt(max(len(outline.mean) - 1, 1))])
        reading = TailFigures(
            0 * whole, whole, spread / (1 - run.job.request.level), errors, *reading[4:]
        )
    else:
        height = reading.value_at_risk / current.top
        lost = xp.where((height > 1.1 * LOWEST) & (height < 0.995), reading.errors.terms, np.inf)
        reading = reading._replace(errors=reading.errors._replace(terms=lost))

    windows, found = [], []
    for place, end in enumerate(ends):
        own, read = None if grids is None else grids.ends[place], reading
        if grids is None and wanted[place]:
            own, read = _at_end(run, outline, current, reading, place, end)
        elif own is not None:
            read = _read(run, outline, own, end * _NO_AMOUNTS)[0]
        windows.append(own)
        values, errors = part((read.at_amounts, read.amount_errors), (..., place))
        if place == BREAK_EVEN:  # a program may have moved it out of its window
            top = (own or current).top
            inside = (end >= LOWEST * top) & (end <= top)
            errors = errors._replace(terms=xp.where(inside, errors.terms, np.inf))
        zeros = jax.tree.map(xp.zeros_like, (values, errors))
        found.append((values, errors) if wanted[place] else zeros)
    at_ends, errors = jax.tree.map(lambda *x: xp.stack(x, -1), *found)
    return InvertedTail(TailGrids(current, nothing, windows), reading, logs, at_ends, errors)


class Attribution(NamedTuple):
    """Euler's shares of the TVaR, and its slopes. All but the first are by kind of event."""

    rows: Floats
    kinds: Floats | None = None
    by_rate: Floats | None = None
    by_chance: Floats | None = None


def _missed_by_the_pivots(
    run: Run, outline: BookMoments, current: Window, by_draw: Floats
) -> Floats:
    """What to add to each row's share of the TVaR, given each draw's part T of it.

    A few pivots carry the book's sum well, but not how it divides among the rows. A row's fraction
    f of the book's mean is known under every draw, so it serves as a control variate: the
    correction is Σ T (f - f as the pivots carry it), which adds up to 0 over the rows.
    """
    basis, figures = current.resolution.on_pivots(run).grids.draws.basis, outline.figures
    assert basis is not None
    at_pivots = figures.pivot_mean[:, : len(basis.chosen)]
    carried = at_pivots @ (by_draw @ basis.weights / (at_pivots.sum(0) + TINY))
    per_mean = by_draw / (outline.mean + TINY)
    covariances = shared_draw_covariances(run, figures, per_mean)
    exact = len(per_mean) * covariances + per_mean.sum() * figures.columns["loss_mean"]
    return frozen(exact - carried)


def attribution(run: Run, outline: BookMoments, tail: InvertedTail) -> Attribution:
    """One pass back, from the TVaR to the logs and from those to each firm."""
    current, calendar = tail.grids.window, run.job.calendar
    inputs = (
        tail.logs,
        totalling_at(run, outline, current)[0],
        tail.reading.value_at_risk,
    )
    (slopes, by_rate), by_draw = once(
        run.runner, slopes_kernel, (TotalSpec(current.resolution.large),), inputs, run.is_brief
    )
    missed = 0.0 if by_draw is None else _missed_by_the_pivots(run, outline, current, by_draw)
    run = current.resolution.on_pivots(run)
    shared = run.model, spectrum(run, current), slopes

    results, rows, reals = [], [], []
    for firms in current.classes:
        batches, own, real = firm_batches(
            run,
            firms,
            shares_kernel,
            shared,
            len(current.orders),
            stage="Sharing the tail",
            light=current.is_light,
        )
        results.append(run.runner.stack(batches))
        rows.append(own)
        reals.append(real)
    shares = in_order([x.rows for x in results], rows, reals)
    if calendar is None or run.inputs.events is None or by_rate is None:
        return Attribution(shares + missed)

    kind, value = calendar.shocks
    of_kind = np.eye(len(calendar.names))[kind]
    brought = sum(x.hits.sum(0) for x in results) @ of_kind
    if (listed := current.scenarios) is not None:
        # What a scenario's events take from one another is split evenly between them.
        parts = (of_kind[listed.shock] * listed.used[..., None]).sum(1)
        overlaps = sum(x.overlaps.sum(0) for x in results if x.overlaps is not None)
        brought += overlaps @ (parts / np.maximum(listed.used.sum(1, keepdims=True), 1))
    by_rate = (by_rate * run.inputs.events.weight[kind, value]) @ of_kind
    if by_draw is not None:  # the error is mostly in the fitted rates, which events do not have
        shares = shares + missed * frozen(1 - brought.sum() / (by_draw.sum() + TINY))
    return Attribution(shares, brought, by_rate, sum(x.chances.sum(0) for x in results) @ of_kind)
