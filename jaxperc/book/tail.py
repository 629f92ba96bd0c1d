"""A book's tail: its VaR and TVaR, and its distribution at a few thresholds.

With L the book's total and α = 1 - level the probability of the tail,

    VaR = the 1 - α quantile of L,        TVaR = VaR + E(L - VaR)⁺ / α.

Both come from inverting the Laplace transform of L on a *window* of amounts from 0 to a *top* (see
`windows`). The inversion is accurate only well inside the window, and the VaR is not known at
first. So the search starts from a lognormal with the book's mean and sd, moves the top until the
VaR is inside, and then refines.

There are three *thresholds* x at which P(L > x), P(L ≥ x) and E(L - x)⁺ may be wanted too: the
retention of a stop-loss cover, the loss that exhausts that cover, and the break-even loss. Each is
read on the VaR's window if that serves, and otherwise on a window of its own.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np

from jaxperc.book.adequacy import break_even
from jaxperc.book.firm_classes import FirmClass
from jaxperc.book.run import Run
from jaxperc.book.transform import book_logs, inversion_inputs
from jaxperc.book.windows import Resolution, Window, finer, meets_tolerance, plan_window
from jaxperc.numerics.arrays import TINY, frozen, namespace, part, power_of_two
from jaxperc.numerics.series_inversion import LOWEST
from jaxperc.numerics.types import Floats
from jaxperc.portfolio.book_transform import InversionInputs, TotalSpec
from jaxperc.portfolio.firms import Logs
from jaxperc.portfolio.total import TailFigures, total_kernel
from jaxperc.portfolio.total_errors import TailErrors
from jaxperc.pricing.figures import Figures
from jaxperc.runtime.batches import once

# A quantile is read between these fractions of a window's top.
INSIDE_FROM = 0.25
INSIDE_TO = 0.97
NEGLIGIBLE_VAR = 1e-4  # times mean / α: a smaller VaR cannot move the TVaR, and is taken as 0
MOST_MOVES = 40  # windows that are tried in the search for one quantile
BREAK_EVEN = 2  # the index of the break-even loss among the thresholds, after the cover's two
_LARGE = 20  # claims in a period, from which a book's distribution is smooth and narrow
_HEADROOM = 1.35  # a new window's top, over the amount that it is for
_LEAST_THRESHOLD = 1e-7  # times the mean: a retention of 0 is read there
_ONES = np.ones(3)  # the shape of the thresholds, which every pass keeps so as to share a kernel


class BookMoments(NamedTuple):
    """What is known of a book before its tail."""

    figures: Figures
    """Each row's own figures."""
    classes: list[FirmClass]
    mean: Floats
    """The book's expected loss under each draw."""
    sd: Floats
    """The sd of the book's total, over the draws and the claims together."""


class TailGrids(NamedTuple):
    """The windows on which a book's tail is read."""

    window: Window
    """The window of the VaR and TVaR."""
    var_is_zero: bool
    threshold_windows: list[Window | None]
    """For each threshold, a window of its own if the first does not serve."""


class InvertedTail(NamedTuple):
    """The tail as it was read, with the firms' summed log transforms, which `attribution` needs."""

    grids: TailGrids
    reading: TailFigures
    logs: Logs
    at_thresholds: Floats
    """P(L > x), P(L ≥ x) and E(L - x)⁺, shaped (3, thresholds). 0 where the book has no such x."""
    threshold_errors: TailErrors

    @property
    def beyond_break_even(self) -> Floats:
        """P(L > the book's break-even loss)."""
        return self.at_thresholds[0, BREAK_EVEN].clip(0, 1)


def clipped_inputs(
    run: Run, moments: BookMoments, window: Window, amounts: Floats = _ONES
) -> tuple[InversionInputs, np.bool_]:
    """`inversion_inputs`, with the ``amounts`` clipped to the readable part of the window."""
    inside = namespace(amounts).clip(amounts, LOWEST * window.top, window.top)
    return inversion_inputs(run, window, moments.figures, moments.mean, inside)


def _invert(
    run: Run, moments: BookMoments, window: Window, amounts: Floats
) -> tuple[TailFigures, Logs]:
    """One pass over the book: sum the firms' log transforms, and invert them on this window."""
    logs = book_logs(run, window)
    inputs, exact_dates = clipped_inputs(run, moments, window, amounts)
    spec = TotalSpec(window.resolution.large)
    reading = once(run.runner, total_kernel, (spec,), (logs, inputs, exact_dates), run.is_brief)
    return reading, logs


def _lognormal_quantile(mean: float, sd: float, level: float) -> float:
    """The quantile at ``level`` of a lognormal with this mean and sd."""
    log_variance = np.log1p((sd / mean) ** 2)
    z = NormalDist().inv_cdf(level)
    return float(mean * np.exp(z * np.sqrt(log_variance) - log_variance / 2))


def _first_top(run: Run, mean: float, sd: float) -> float:
    """The first top to try, for a book with this mean and sd."""
    top = _HEADROOM * _lognormal_quantile(mean, sd, run.job.request.level) if mean > 0 else 1.0
    if run.job.calendar is not None:
        top *= 1.3  # events give a heavier tail than a lognormal's
    return top


def _first_resolution(figures: Figures, top: float) -> Resolution:
    """Where refinement starts. It depends on whether the book expects many claims or few."""
    # A row's attacks are the most under any draw, so they are halved for a typical count.
    pays = figures.columns["loss_mean"] > 0
    claims = (figures.attacks / 2 * figures.claim_probability * pays).sum()
    if not claims >= _LARGE:
        return Resolution(large=False, terms=256, scenarios=256, scenarios_by_pivot=True)
    # The terms must resolve the distribution under one draw, which is narrower than the mixture.
    sd_given_draw = np.sqrt(figures.within.sum())
    terms = int(np.clip(power_of_two(int(3 * top / sd_given_draw)), 64, 1024))
    return Resolution(large=True, terms=terms, scenarios=32, every_pivot=False)


def next_top(window: Window, quantile: float, errors: TailErrors) -> float:
    """The next top to try. It is the current one if the quantile is well inside the window."""
    top = window.top
    if window.needs_points(errors):  # the quantile cannot be trusted yet
        return top
    if not quantile <= INSIDE_TO * top:
        return 2 * top
    if quantile >= INSIDE_FROM * top:
        return top
    if quantile > 1.1 * LOWEST * top:  # it is too low to be accurate, but shows where to look
        return _HEADROOM * quantile
    return top * LOWEST


def _find_quantile(
    run: Run, moments: BookMoments, amounts: Floats
) -> tuple[Window, bool, TailFigures, Logs]:
    """Move and refine a window until it gives the VaR, or nothing finer is left.

    Returns:
        The window, whether the VaR is taken as 0, the figures read on it, and the log transforms.
    """
    figures = moments.figures
    mean = float(moments.mean.mean())
    alpha = 1 - run.job.request.level
    top = _first_top(run, mean, float(moments.sd))
    resolution = _first_resolution(figures, top)

    probability_of_a_claim = -np.expm1(-figures.attacks @ figures.claim_probability)  # at most
    if probability_of_a_claim <= alpha:
        # Then the VaR is 0, and the window only has to lie well above the losses.
        top = max(20 * mean / alpha, top)
        window = plan_window(run, figures, moments.classes, top, resolution)
        reading, logs = _invert(run, moments, window, amounts)
        return window, True, reading, logs

    for _ in range(MOST_MOVES):
        window = plan_window(run, figures, moments.classes, top, resolution)
        reading, logs = _invert(run, moments, window, amounts)
        new_top = next_top(window, float(reading.value_at_risk), reading.errors)
        if new_top < top and (mean == 0 or top < NEGLIGIBLE_VAR * mean / alpha):
            return window, True, reading, logs
        if new_top != top:
            top = new_top
            continue
        finer_resolution = finer(run, window, reading.errors)
        if finer_resolution is None:
            break
        resolution = finer_resolution
    return window, False, reading, logs


def _with_zero_var(
    run: Run, moments: BookMoments, window: Window, reading: TailFigures
) -> TailFigures:
    """The tail of a book whose VaR is 0. Every loss is then in the tail, so TVaR = E(L) / α.

    On given grids the values may have moved. The errors are infinite if the VaR has risen into the
    window, and otherwise 0.
    """
    xp = namespace(reading)
    alpha = 1 - run.job.request.level
    error = xp.where(reading.value_at_risk <= INSIDE_FROM * window.top, 0.0, np.inf)
    errors = jax.tree.map(lambda _: error, reading.errors)
    tvar = moments.mean.mean() / alpha
    zero = 0 * tvar
    mean_standard_error = moments.mean.std() / np.sqrt(max(len(moments.mean) - 1, 1))
    standard_errors = xp.stack([zero, mean_standard_error]) / alpha
    return reading._replace(
        value_at_risk=zero, tail_value_at_risk=tvar, standard_errors=standard_errors, errors=errors
    )


def _infinite_unless(inside: Floats, errors: TailErrors) -> TailErrors:
    """The ``errors``, with that of the terms infinite if an amount is not ``inside`` its window."""
    return errors._replace(terms=namespace(inside, errors).where(inside, errors.terms, np.inf))


def _thresholds(run: Run, moments: BookMoments) -> tuple[Floats, list[bool]]:
    """The three thresholds, and which of them the book has. The others are infinite."""
    job = run.job
    xp = namespace(run.inputs, moments.mean)
    retention, exhaustion = np.cumsum(job.stop_loss or (np.inf, 0.0))
    by_row = break_even(run.values.columns)
    break_even_loss = by_row.sum() if by_row is not None and job.is_fully_written else np.inf
    least = _LEAST_THRESHOLD * frozen(moments.mean).mean() + TINY**0.1
    thresholds = xp.maximum(xp.asarray([retention, exhaustion, break_even_loss]), least)
    return thresholds, [retention < np.inf, exhaustion < np.inf, job.is_fully_written]


def _find_threshold(
    run: Run,
    moments: BookMoments,
    var_window: Window,
    var_reading: TailFigures,
    index: int,
    threshold: Floats,
) -> tuple[Window | None, TailFigures]:
    """A refined window for the threshold at ``index``, and the reading on it.

    If the reading on the VaR's window is good enough, it is returned with no window.
    """
    top = var_window.top
    resolution = var_window.resolution
    readable = 2 * LOWEST <= threshold / top <= INSIDE_TO
    if readable and meets_tolerance(part(var_reading.amount_errors, index), run.margin or 1.0):
        return None, var_reading
    # A new top may need a new kernel, so the VaR's is kept if the threshold is well inside it.
    if not (readable and threshold >= INSIDE_FROM * top):
        top = _HEADROOM * float(threshold)
    while True:
        window = plan_window(run, moments.figures, moments.classes, top, resolution)
        reading, _ = _invert(run, moments, window, threshold * _ONES)
        finer_resolution = finer(run, window, reading.amount_errors)
        if finer_resolution is None:
            return window, reading
        resolution = finer_resolution


def book_tail(run: Run, moments: BookMoments, grids: TailGrids | None) -> InvertedTail:
    """Read the book's tail on the given ``grids``, or find new ones.

    On given grids the values may have moved. A VaR or a break-even loss that has left its window
    gets an infinite error, which `evaluate` turns into NaN.
    """
    thresholds, wanted = _thresholds(run, moments)
    if grids is None:
        window, var_is_zero, reading, logs = _find_quantile(run, moments, thresholds)
    else:
        window = grids.window
        var_is_zero = grids.var_is_zero
        reading, logs = _invert(run, moments, window, thresholds)
    xp = namespace(reading)
    if var_is_zero:
        reading = _with_zero_var(run, moments, window, reading)
    else:
        fraction = reading.value_at_risk / window.top
        inside = (fraction > 1.1 * LOWEST) & (fraction < 0.995)
        reading = reading._replace(errors=_infinite_unless(inside, reading.errors))

    threshold_windows = []
    by_threshold = []
    for index, threshold in enumerate(thresholds):
        its_window = None if grids is None else grids.threshold_windows[index]
        its_reading = reading
        if grids is None and wanted[index]:
            its_window, its_reading = _find_threshold(
                run, moments, window, reading, index, threshold
            )
        elif its_window is not None:
            its_reading, _ = _invert(run, moments, its_window, threshold * _ONES)
        values, errors = part((its_reading.at_amounts, its_reading.amount_errors), (..., index))
        if index == BREAK_EVEN:  # unlike a cover's terms, it moves with the values
            top = (its_window or window).top
            errors = _infinite_unless((threshold >= LOWEST * top) & (threshold <= top), errors)
        if not wanted[index]:
            values, errors = jax.tree.map(xp.zeros_like, (values, errors))
        threshold_windows.append(its_window)
        by_threshold.append((values, errors))

    at_thresholds, threshold_errors = jax.tree.map(lambda *x: xp.stack(x, -1), *by_threshold)
    grids = TailGrids(window, var_is_zero, threshold_windows)
    return InvertedTail(grids, reading, logs, at_thresholds, threshold_errors)
