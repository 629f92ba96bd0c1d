"""A book's tail: its VaR and TVaR, each policy's share of the TVaR, and a stop-loss cover.

With L the book's total and α the level,

    VaR = the α quantile of L,        TVaR = VaR + E(L - VaR)⁺ / (1 - α).

Both come from inverting the Laplace transform of L on a *window* of amounts from 0 to a *top* (see
`windows`). The inversion is accurate only well inside the window, and the VaR is not known at
first. So the search starts from a lognormal with the book's mean and sd, moves the top until the
VaR is inside, and then refines. A cover's two ends and the break-even loss are read on the same
window if it serves, and otherwise on windows of their own.

A row's share is Euler's: the derivative of the TVaR as that row's loss is scaled. The shares add up
to the TVaR, and one reverse pass gives them all.
"""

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
from jaxperc.portfolio.book_transform import InversionInputs, TotalSpec
from jaxperc.portfolio.firms import Logs
from jaxperc.portfolio.log_sums import shares_kernel
from jaxperc.portfolio.total import TailFigures, derivatives_kernel, total_kernel
from jaxperc.portfolio.total_errors import TailErrors
from jaxperc.pricing.figures import Figures
from jaxperc.runtime.batches import once

_LARGE = 20  # claims in a period, from which a book's distribution is smooth and narrow
INSIDE = 0.25, 0.97  # the fractions of a window's top between which it is read
_HEADROOM = 1.35  # a new window's top, over the amount that it is for
NOTHING = 1e-4  # times mean / (1 - level): a smaller VaR cannot move the TVaR
_LEAST_AMOUNT = 1e-7  # of the mean: a retention of 0 is read there
MOST_MOVES = 40  # windows that are tried in the search for one quantile
_NO_AMOUNTS = np.ones(3)  # a placeholder with the shape of the `_ends`
BREAK_EVEN = 2  # the index of the break-even loss among the `_ends`


class BookMoments(NamedTuple):
    """What is known of a book before its tail."""

    figures: Figures
    classes: list[FirmClass]
    mean: Floats
    """The book's expected loss under each draw."""
    sd: Floats


class TailGrids(NamedTuple):
    """The windows on which a book's tail is read."""

    window: Window
    var_is_zero: bool
    """Whether the VaR is 0."""
    ends: list[Window | None]
    """For each of the `_ends`, a window of its own if the first does not serve."""


class InvertedTail(NamedTuple):
    """The tail as it was read, with the firms' summed log transforms, which `attribution` needs."""

    grids: TailGrids
    reading: TailFigures
    logs: Logs
    at_thresholds: Floats
    """As `TailFigures.at_amounts`, at each of the `_ends`."""
    threshold_errors: TailErrors

    @property
    def beyond_break_even(self) -> Floats:
        """P(L > the book's break-even loss)."""
        return self.at_thresholds[0, BREAK_EVEN].clip(0, 1)


def _guess(mean: float, sd: float, level: float) -> float:
    """The quantile at ``level`` of a lognormal with this mean and sd."""
    variance = np.log1p((sd / mean) ** 2)
    return float(mean * np.exp(NormalDist().inv_cdf(level) * np.sqrt(variance) - variance / 2))


def _first_resolution(claims: float) -> Resolution:
    """Where refinement starts, for a book that expects about so many ``claims``."""
    if claims >= _LARGE:
        return Resolution(large=True, terms=64, scenarios=32, every_pivot=False)
    return Resolution(large=False, terms=256, scenarios=256, scenarios_by_pivot=True)


def totalling_at(
    run: Run, moments: BookMoments, current: Window, amounts: Floats = _NO_AMOUNTS
) -> tuple[InversionInputs, np.bool_]:
    """`totalling`, with the ``amounts`` clipped to the part of the window that can be read."""
    inside = namespace(amounts).clip(amounts, LOWEST * current.top, current.top)
    return totalling(run, current, moments.figures, moments.mean, inside)


def _read(
    run: Run, moments: BookMoments, current: Window, amounts: Floats
) -> tuple[TailFigures, Logs]:
    """One pass over the book: sum the firms' log transforms, and invert them on this window."""
    logs, spec = book_logs(run, current), TotalSpec(current.resolution.large)
    inputs = logs, *totalling_at(run, moments, current, amounts)
    return once(run.runner, total_kernel, (spec,), inputs, run.is_brief), logs


def moved_top(current: Window, quantile: float, errors: TailErrors) -> float:
    """The next top to try. It is the current one if the quantile is well inside the window."""
    top = current.top
    if current.needs_points(errors):  # the quantile cannot be trusted yet
        return top
    if not quantile <= INSIDE[1] * top:
        return 2 * top
    if quantile >= INSIDE[0] * top:
        return top
    return _HEADROOM * quantile if quantile > 1.1 * LOWEST * top else top * LOWEST


def _find_quantile(
    run: Run, moments: BookMoments, amounts: Floats
) -> tuple[Window, bool, TailFigures, Logs]:
    """Move and refine a window until it gives the VaR, or nothing finer is left.

    Returns:
        The window, whether the VaR is taken as 0, the figures read on it, and the log transforms.
    """
    figures, mean, level = moments.figures, float(moments.mean.mean()), run.job.request.level
    claims = (
        figures.attacks / 2 * figures.claim_probability * (figures.columns["loss_mean"] > 0)
    ).sum()
    resolution = _first_resolution(float(claims))
    top = _HEADROOM * _guess(mean, float(moments.sd), level) if mean > 0 else 1.0
    top *= 1.3 if run.job.calendar else 1.0  # events give a heavier tail than a lognormal's
    if resolution.large:  # the terms must resolve the distribution under one draw
        narrow = np.sqrt(figures.within.sum())
        resolution = resolution._replace(
            terms=int(np.clip(power_of_two(int(3 * top / narrow)), 64, 1024))
        )
    if -np.expm1(-figures.attacks @ figures.claim_probability) <= 1 - level:
        # Most periods have no claim at all. A window well above every loss confirms that.
        current = window(
            run, figures, moments.classes, max(20 * mean / (1 - level), top), resolution
        )
        return current, True, *_read(run, moments, current, amounts)
    for _ in range(MOST_MOVES):
        current = window(run, figures, moments.classes, top, resolution)
        reading, logs = _read(run, moments, current, amounts)
        moved = moved_top(current, float(reading.value_at_risk), reading.errors)
        if moved < top and (mean == 0 or top < NOTHING * mean / (1 - level)):
            return current, True, reading, logs
        better = finer(run, current, reading.errors) if moved == top else resolution
        if better is None:
            break
        top, resolution = moved, better
    return current, False, reading, logs


def _find_end(
    run: Run, moments: BookMoments, top: float, resolution: Resolution, amounts: Floats
) -> tuple[Window, TailFigures]:
    """Refine a window of a fixed ``top`` for the figures at the ``amounts``."""
    while True:
        current = window(run, moments.figures, moments.classes, top, resolution)
        reading, _ = _read(run, moments, current, amounts)
        if (better := finer(run, current, reading.amount_errors)) is None:
            return current, reading
        resolution = better


def _ends(run: Run, moments: BookMoments) -> tuple[Floats, list[bool]]:
    """Three amounts at which to read the distribution, and which of them the book has.

    They are a stop-loss cover's retention, the loss that exhausts it, and the break-even loss.
    """
    job, xp = run.job, namespace(run.inputs, moments.mean)
    retention, exhausted = np.cumsum(job.stop_loss or (np.inf, 0.0))
    by_policy = break_even(run.values.columns)
    left = by_policy.sum() if by_policy is not None and job.is_fully_written else np.inf
    least = _LEAST_AMOUNT * frozen(moments.mean).mean() + TINY**0.1
    ends = xp.maximum(xp.asarray([retention, exhausted, left]), least)
    return ends, [retention < np.inf, exhausted < np.inf, job.is_fully_written]


def _at_end(
    run: Run, moments: BookMoments, current: Window, reading: TailFigures, place: int, end: Floats
) -> tuple[Window | None, TailFigures]:
    """A new window for one of the `_ends`, unless the ``reading`` on the first is good enough."""
    served = 2 * LOWEST <= end / current.top <= INSIDE[1]
    if served and within(part(reading.amount_errors, place), run.margin or 1.0):
        return None, reading
    # A new top may need a new kernel, so the first is kept if the end is well inside it.
    top = current.top if served and end >= INSIDE[0] * current.top else _HEADROOM * float(end)
    return _find_end(run, moments, top, current.resolution, end * _NO_AMOUNTS)


def book_tail(run: Run, moments: BookMoments, grids: TailGrids | None) -> InvertedTail:
    """Read the book's tail on the given ``grids``, or find new ones.

    On given grids the values may have moved. A VaR or a break-even loss that has left its window
    gets an infinite error, which `evaluate` turns into NaN.
    """
    ends, wanted = _ends(run, moments)
    if grids is None:
        current, nothing, reading, logs = _find_quantile(run, moments, ends)
    else:
        current, nothing = grids.window, grids.var_is_zero
        reading, logs = _read(run, moments, current, ends)
    xp = namespace(reading)
    if nothing:
        # Then every loss is in the tail. The VaR is still 0 if it is still below the window.
        still = xp.where(reading.value_at_risk <= INSIDE[0] * current.top, 0.0, np.inf)
        errors = jax.tree.map(lambda _: still, reading.errors)
        whole = moments.mean.mean() / (1 - run.job.request.level)
        spread = xp.stack([0 * whole, moments.mean.std() / np.sqrt(max(len(moments.mean) - 1, 1))])
        reading = TailFigures(
            0 * whole, whole, spread / (1 - run.job.request.level), errors, *reading[4:]
        )
    else:
        height = reading.value_at_risk / current.top
        lost = xp.where((height > 1.1 * LOWEST) & (height < 0.995), reading.errors.terms, np.inf)
        reading = reading._replace(errors=reading.errors._replace(terms=lost))

    windows, readings = [], []
    for place, end in enumerate(ends):
        end_window = None if grids is None else grids.ends[place]
        read = reading
        if grids is None and wanted[place]:
            end_window, read = _at_end(run, moments, current, reading, place, end)
        elif end_window is not None:
            read = _read(run, moments, end_window, end * _NO_AMOUNTS)[0]
        windows.append(end_window)
        values, errors = part((read.at_amounts, read.amount_errors), (..., place))
        if place == BREAK_EVEN:  # a program may have moved it out of its window
            top = (end_window or current).top
            inside = (end >= LOWEST * top) & (end <= top)
            errors = errors._replace(terms=xp.where(inside, errors.terms, np.inf))
        zeros = jax.tree.map(xp.zeros_like, (values, errors))
        readings.append((values, errors) if wanted[place] else zeros)
    at_thresholds, errors = jax.tree.map(lambda *x: xp.stack(x, -1), *readings)
    return InvertedTail(TailGrids(current, nothing, windows), reading, logs, at_thresholds, errors)


class Attribution(NamedTuple):
    """Euler's shares of the TVaR, by row and by kind of event.

    ``by_rate`` and ``by_probability`` are the TVaR's derivatives by each kind's rate and hit
    probability.
    """

    rows: Floats
    kinds: Floats | None = None
    by_rate: Floats | None = None
    by_probability: Floats | None = None


def _missed_by_the_pivots(
    run: Run, moments: BookMoments, current: Window, by_draw: Floats
) -> Floats:
    """What to add to each row's share of the TVaR, given each draw's part T of it.

    A few pivots carry the book's sum well, but not how it divides among the rows. A row's fraction
    f of the book's mean is known under every draw, so it serves as a control variate: the
    correction is Σ T (f - f as the pivots carry it), which adds up to 0 over the rows.
    """
    basis, figures = current.resolution.on_pivots(run).grids.draws.basis, moments.figures
    assert basis is not None
    at_pivots = figures.pivot_mean[:, : len(basis.chosen)]
    carried = at_pivots @ (by_draw @ basis.weights / (at_pivots.sum(0) + TINY))
    per_mean = by_draw / (moments.mean + TINY)
    covariances = shared_draw_covariances(run, figures, per_mean)
    exact = len(per_mean) * covariances + per_mean.sum() * figures.columns["loss_mean"]
    return frozen(exact - carried)


def attribution(run: Run, moments: BookMoments, tail: InvertedTail) -> Attribution:
    """Share out the TVaR by one reverse pass: to the summed logs, and then to each firm."""
    current, calendar = tail.grids.window, run.job.calendar
    inputs = (
        tail.logs,
        totalling_at(run, moments, current)[0],
        tail.reading.value_at_risk,
    )
    (by_logs, by_rate), by_draw = once(
        run.runner, derivatives_kernel, (TotalSpec(current.resolution.large),), inputs, run.is_brief
    )
    missed = 0.0 if by_draw is None else _missed_by_the_pivots(run, moments, current, by_draw)
    run = current.resolution.on_pivots(run)
    shared = run.model, spectrum(run, current), by_logs

    results, rows, reals = [], [], []
    for firms in current.classes:
        batches, batch_rows, real = firm_batches(
            run,
            firms,
            shares_kernel,
            shared,
            len(current.orders),
            stage="Sharing the tail",
            light=current.is_light,
        )
        results.append(run.runner.stack(batches))
        rows.append(batch_rows)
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
    return Attribution(
        shares, brought, by_rate, sum(x.probabilities.sum(0) for x in results) @ of_kind
    )
