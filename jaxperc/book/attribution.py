"""Share out a book's TVaR among its rows and its kinds of event, by Euler's rule.

Scale the loss of row i by a factor c_i. The row's share is then

    share_i = ∂TVaR / ∂c_i,        at c = 1.

The TVaR doubles if every loss does, so the shares add up to it. One reverse pass gives them all,
in two steps. The first differentiates the inversion, for the TVaR's derivatives by the firms'
summed log transforms. The second carries those back through each batch of firms to its rows.

A kind of event's share is the same derivative for the payments that its hits bring. The pass also
gives the TVaR's derivatives by each kind's rate and hit probability.
"""

from typing import NamedTuple

import numpy as np

from jaxperc.book.batching import in_order
from jaxperc.book.firm_batches import firm_batches
from jaxperc.book.row_figures import shared_draw_covariances
from jaxperc.book.run import Run
from jaxperc.book.tail import BookMoments, InvertedTail, clipped_inputs
from jaxperc.book.transform import spectrum
from jaxperc.book.windows import Window
from jaxperc.numerics.arrays import TINY, frozen
from jaxperc.numerics.types import Floats, Host
from jaxperc.portfolio.book_transform import TotalSpec
from jaxperc.portfolio.firms import Logs
from jaxperc.portfolio.log_sums import Shares, shares_kernel
from jaxperc.portfolio.total import derivatives_kernel
from jaxperc.runtime.batches import once


class Attribution(NamedTuple):
    """Euler's shares of the TVaR. Without events, only the rows have any."""

    rows: Floats
    """Each row's share, shaped (rows,)."""
    kinds: Floats | None = None
    """The share of each kind of event, shaped (kinds,)."""
    by_rate: Floats | None = None
    """The TVaR's derivative by each kind's rate."""
    by_probability: Floats | None = None
    """The TVaR's derivative by each kind's hit probability."""


def _pivot_correction(
    run: Run, moments: BookMoments, window: Window, tvar_by_draw: Floats
) -> Floats:
    """What to add to each row's share, for the error of interpolating from the pivots.

    A few pivots carry the book's sum well, but not how it divides among the rows. A row's fraction
    f of the book's mean is known under every draw, so it serves as a control variate. With T each
    draw's part of the TVaR, the correction is Σ T (f - f as the pivots carry it), which adds up to
    0 over the rows.
    """
    figures = moments.figures
    basis = window.resolution.on_pivots(run).grids.draws.basis
    assert basis is not None
    pivot_means = figures.pivot_mean[:, : len(basis.chosen)]  # (rows, pivots)
    tvar_by_pivot = tvar_by_draw @ basis.weights
    interpolated = pivot_means @ (tvar_by_pivot / (pivot_means.sum(0) + TINY))

    # With m a row's mean under each of the n draws, and r = T over the book's mean,
    # Σ T f = Σ r m = n Cov(r, m) + (Σ r) E(m).
    ratio = tvar_by_draw / (moments.mean + TINY)
    covariances = shared_draw_covariances(run, figures, ratio)
    exact = len(ratio) * covariances + ratio.sum() * figures.columns["loss_mean"]
    return frozen(exact - interpolated)


def _back_to_firms(run: Run, window: Window, by_logs: Logs) -> tuple[Floats, list[Shares]]:
    """Carry the derivatives ``by_logs`` back, to each row's share and each class's results."""
    run = window.resolution.on_pivots(run)
    shared = run.model, spectrum(run, window), by_logs
    by_class = []
    result_rows = []
    result_masks = []
    for firms in window.classes:
        batches, rows, real = firm_batches(
            run,
            firms,
            shares_kernel,
            shared,
            width=len(window.orders),
            stage="Sharing the tail",
            light=window.is_light,
        )
        by_class.append(run.runner.stack(batches))
        result_rows.append(rows)
        result_masks.append(real)
    row_shares = in_order([shares.rows for shares in by_class], result_rows, result_masks)
    return row_shares, by_class


def _sum_over_batches(by_class: list[Floats | None]) -> Floats:
    """Add up a figure that each class has stacked over its batches, if it has it at all."""
    present = [stacked.sum(0) for stacked in by_class if stacked is not None]
    return sum(present[1:], present[0])


def _kind_shares(window: Window, by_class: list[Shares], shock_to_kind: Host) -> Floats:
    """Each kind of event's share: that of its own hits, and its part of the scenarios' overlaps."""
    kind_shares = _sum_over_batches([shares.hits for shares in by_class]) @ shock_to_kind
    scenarios = window.scenarios
    if scenarios is None:
        return kind_shares
    # An overlap is what a scenario's events take from one another. It is split evenly between them.
    events_by_kind = (shock_to_kind[scenarios.shock] * scenarios.used[..., None]).sum(1)
    event_count = np.maximum(scenarios.used.sum(1, keepdims=True), 1)
    overlaps = _sum_over_batches([shares.overlaps for shares in by_class])
    return kind_shares + overlaps @ (events_by_kind / event_count)


def attribution(run: Run, moments: BookMoments, tail: InvertedTail) -> Attribution:
    """Share out the TVaR by one reverse pass: to the summed logs, and then to each firm."""
    window = tail.grids.window
    inputs, _ = clipped_inputs(run, moments, window)
    arguments = tail.logs, inputs, tail.reading.value_at_risk
    spec = TotalSpec(window.resolution.large)
    (by_logs, by_shock_rate), tvar_by_draw = once(
        run.runner, derivatives_kernel, (spec,), arguments, run.is_brief
    )
    correction: Floats | float = 0.0
    if tvar_by_draw is not None:
        correction = _pivot_correction(run, moments, window, tvar_by_draw)
    row_shares, by_class = _back_to_firms(run, window, by_logs)

    calendar = run.job.calendar
    events = run.inputs.events
    if calendar is None or events is None or by_shock_rate is None:
        return Attribution(row_shares + correction)

    # The kernels see shocks, and a shock's rate is its kind's times the weight of its value.
    kind, value = calendar.shocks
    shock_to_kind = np.eye(len(calendar.names))[kind]
    kind_shares = _kind_shares(window, by_class, shock_to_kind)
    by_rate = (by_shock_rate * events.weight[kind, value]) @ shock_to_kind
    by_shock_probability = _sum_over_batches([shares.probabilities for shares in by_class])
    if tvar_by_draw is not None:
        # The pivots' error is mostly in the fitted rates, which events do not have.
        not_from_events = frozen(1 - kind_shares.sum() / (tvar_by_draw.sum() + TINY))
        row_shares = row_shares + correction * not_from_events
    return Attribution(row_shares, kind_shares, by_rate, by_shock_probability @ shock_to_kind)
