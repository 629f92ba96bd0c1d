"""Compute the Laplace transform of a book's total on one window, ready to be inverted.

Given the draw and the events, firms are independent. So with L the total and L_f a firm's loss,

    log E exp(-sL) = Σ over firms f of log E exp(-s L_f).

`book_logs` forms that sum with no event, and what each event adds to it. Its arrays end in the axes
(pivots, points), where the points are the window's values of s (see `windows`).
`inversion_inputs` prepares the rest of what `jaxperc.portfolio.total` needs to turn those sums into
a distribution.
"""

import numpy as np
from jaxtyping import PyTree

from jaxperc.book.firm_batches import firm_batches
from jaxperc.book.job import shocks
from jaxperc.book.run import Run
from jaxperc.book.windows import Window
from jaxperc.numerics.arrays import frozen
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.series_inversion import NEAR_ZERO, points
from jaxperc.numerics.types import Floats, Host
from jaxperc.portfolio.book_transform import InversionInputs
from jaxperc.portfolio.firms import Logs, Spectrum
from jaxperc.portfolio.log_sums import logs_kernel
from jaxperc.pricing.figures import Figures

_HORIZON = 1.3  # times the top: distributions are cut off there, far enough not to ring inside


def spectrum(run: Run, window: Window) -> Spectrum:
    """Where the kernels evaluate the transform. The first point is near 0, and gives the mean."""
    s = np.append(1j * NEAR_ZERO, points(window.orders)) / window.top
    events = run.inputs.events
    processes = None if events is None else shocks(run.job, events, window.slabs)
    horizon = np.array(_HORIZON * window.top)
    return Spectrum(Pair(s.real.copy(), s.imag.copy()), horizon, processes, window.scenarios)


def _sum_present(parts: tuple[Pair | None, ...]) -> PyTree:
    """The sum of the ``parts`` that are not None, or None if all are."""
    present = [x for x in parts if x is not None]
    return sum(present[1:], present[0]) if present else None


def book_logs(run: Run, window: Window) -> Logs:
    """The firms' log transforms, summed over the book, at each pivot and point."""
    run = window.resolution.on_pivots(run)
    shared = run.model, spectrum(run, window)
    by_class = []
    for firms in window.classes:
        batches, _, _ = firm_batches(
            run,
            firms,
            logs_kernel,
            shared,
            width=len(window.orders),
            stage="Summing the book",
            light=window.is_light,
        )
        by_class.append(run.runner.add(batches))
    by_field = zip(*by_class, strict=True)
    return Logs(*map(_sum_present, by_field))


def _interpolation(window: Window) -> tuple[Host | None, Host | None]:
    """Two matrices that act on a function's values at the window's Chebyshev points.

    The first gives its values at every term, and is shaped (1 + points, 1 + terms). The second
    gives its last two Chebyshev coefficients, which measure the error of that. The extra first
    point is the one near 0. Both are None if the firms are evaluated at every term.
    """
    terms = window.resolution.terms
    count = len(window.orders)
    if count >= terms:
        return None, None
    vandermonde = np.polynomial.chebyshev.chebvander
    nodes = 2 * window.orders / (terms - 1) - 1  # the orders, mapped onto [-1, 1]
    to_coefficients = np.linalg.inv(vandermonde(nodes, count - 1))
    to_values = vandermonde(np.linspace(-1, 1, terms), count - 1) @ to_coefficients
    to_terms = np.pad(to_values.T, ((1, 0), (1, 0)))
    to_terms[0, 0] = 1.0  # the point near 0 goes through as it is
    return to_terms, np.pad(to_coefficients[-2:].T, ((1, 0), (0, 0)))


def inversion_inputs(
    run: Run, window: Window, figures: Figures, mean: Floats, amounts: Floats
) -> tuple[InversionInputs, np.bool_]:
    """What the inversion needs beside the logs, and whether the slabs keep every date.

    ``mean`` is the book's under each draw, and ``amounts`` are where the distribution is also read.
    """
    # What one hit on every row would cost under each draw. It scales the events' logs.
    per_hit: Floats = np.ones(len(mean))
    basis = run.grids.draws.basis
    if figures.per_hit is not None and basis is not None:
        per_hit = basis.weights @ frozen(figures.per_hit).sum((0, 2))

    run = window.resolution.on_pivots(run)
    pivot_mean = figures.pivot_mean.sum(0)[: run.pivot_count]
    to_terms, to_last_coefficients = _interpolation(window)
    evaluated_at = spectrum(run, window)
    tail_probability = np.array(1 - run.job.request.level)
    inputs = InversionInputs(
        np.array(window.top),
        to_terms,
        to_last_coefficients,
        evaluated_at.shocks,
        evaluated_at.scenarios,
        run.grids.draws.basis,
        mean,
        pivot_mean,
        per_hit,
        tail_probability,
        amounts,
    )
    calendar = run.job.calendar
    exact_dates = calendar is None or len(calendar.times) <= window.slabs + 1
    return inputs, np.bool_(exact_dates)
