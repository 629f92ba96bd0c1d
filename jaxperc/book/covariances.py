"""The covariances between a book's rows, given the draw of the fit.

With L_i the loss of row i and θ the draw, `covariances` gives each row

    C_i = E Σ_{j ≠ i} Cov(L_i, L_j | θ),        shaped (rows,),

so no matrix of rows by rows is ever formed. Given the draw, two rows covary in only two ways, and
the two parts add:

1. Within a firm, layers meet the same attacks and periods share a frailty. This part comes from
   `jaxperc.portfolio.within_firms`, on a lattice that is refined here.
2. Between firms, one event may hit both. This part comes from `jaxperc.portfolio.covariance`, as a
   series in the number of events that are shared. Its first term is the whole of it unless there
   are aggregate terms. Then a second term is summed over a list of pairs of events.
"""

import jax
import numpy as np

from jaxperc.book.batching import in_order
from jaxperc.book.firm_batches import firm_batches
from jaxperc.book.firm_classes import FirmClass
from jaxperc.book.job import Calendar, shocks
from jaxperc.book.run import Run
from jaxperc.loss.refine import TOLERANCE
from jaxperc.numerics.arrays import TINY, namespace, power_of_two
from jaxperc.numerics.types import Floats, Host
from jaxperc.portfolio.covariance import Exposed, event_covariances
from jaxperc.portfolio.scenarios import Scenarios, plan_scenarios
from jaxperc.portfolio.within_firms import covariance_kernel
from jaxperc.pricing.figures import Figures
from jaxperc.runtime.batches import once

_MOST_CELLS = 4**6  # of the lattice for the covariances within a firm
_PAIRS = 512  # of events, in the second term of the series
_PAIR_SLABS = 32  # intervals into which the calendar is cut for those pairs


def _within_firms(run: Run, figures: Figures, firms: FirmClass) -> tuple[FirmClass, Floats, Floats]:
    """Each row's covariance with the other rows of its own firm, for one class.

    Returns:
        The class, perhaps with a finer lattice. Then the covariances of its rows, in rising order
        of row, and the error of their sum.
    """
    variance = (figures.columns["loss_sd"][firms.rows[firms.real]] ** 2).sum()
    while True:
        batches, rows, real = firm_batches(
            run, firms, covariance_kernel, run.model, width=1, by_row=figures.weights
        )
        # The second result is what a coarser lattice would change.
        covariance, change = in_order([run.runner.stack(batches)], [rows], [real])
        error = abs(change).sum() / 2
        if run.margin is None or firms.spec.cells >= _MOST_CELLS:
            return firms, covariance, error
        if error <= 2 * run.margin * TOLERANCE * variance:  # a variance has twice an sd's error
            return firms, covariance, error
        firms = firms._replace(spec=firms.spec._replace(cells=4 * firms.spec.cells))


def _cost_by_slab(calendar: Calendar, hit_cost: Floats, edges: Floats) -> Host:
    """What it would cost to hit every exposed row on cover, shaped (slabs, kinds).

    ``hit_cost`` is the mean cost of one hit, shaped (rows, streams). The result is averaged over
    each slab of time between the ``edges``.
    """
    costs = (hit_cost[:, calendar.stream] * calendar.exposed).clip(0, 1e30) + TINY
    # A row's cost comes on at its start and goes off at its stop.
    steps = np.zeros((len(calendar.times), costs.shape[1]))
    np.add.at(steps, calendar.cover[:, 0], costs)
    np.subtract.at(steps, calendar.cover[:, 1], costs)
    on_cover = np.cumsum(steps, 0)[:-1]  # between each time and the next
    integral = np.cumsum(on_cover * np.diff(calendar.times)[:, None], 0)
    integral = np.pad(integral, ((1, 0), (0, 0)))  # from the first time to each
    at_edges = integral[np.searchsorted(calendar.times, edges)]
    return np.diff(at_edges, axis=0) / (np.diff(edges)[:, None] + TINY)


def event_importance(run: Run, figures: Figures, slabs: int) -> tuple[Host, float]:
    """Where scenarios are worth putting, shaped (shocks, slabs), and the mean number of events.

    With m the expected number of events of a shock in a slab, and c the cost of one of them over
    that of the dearest, the importance is m c^(1 / (1 + Σ m)). So the more events a period has,
    the less the cost of any one counts.
    """
    calendar = run.job.calendar
    events = run.job.values.events
    assert calendar is not None and events is not None and figures.lone_hit is not None
    processes = shocks(run.job, events, slabs)
    # An event that is not expected still has derivatives, so it gets a small rate and probability.
    expected = processes._replace(rate=np.maximum(processes.rate, 1e-3)).mass
    hit_probability = np.maximum(processes.hit_chance, 0.01)

    by_kind = _cost_by_slab(calendar, figures.lone_hit[:, 0], processes.edges)
    cost = hit_probability[:, None] * by_kind.T[processes.kind].clip(0)
    relative_cost = np.maximum(cost / (cost.max() + TINY), 1e-6)
    event_count = expected.sum()
    importance = expected * relative_cost ** (1 / (1 + event_count))
    if event_count == 0:  # no row is ever on cover, and the importances must still have a sum
        importance = importance + TINY
    return importance, float(event_count) + TINY


def event_pairs(run: Run, figures: Figures) -> Scenarios | None:
    """The pairs of events for the covariances' second term, which only aggregate terms bring."""
    if run.job.calendar is None or not any(run.job.aggregates):
        return None
    importance, event_count = event_importance(run, figures, _PAIR_SLABS)
    return plan_scenarios(importance, event_count, range(2, 3), _PAIRS)


def _from_events(run: Run, figures: Figures, pairs: Scenarios | None) -> tuple[Floats, Floats]:
    """Each row's covariance with the others through events, and the error of their sum."""
    job = run.job
    calendar = run.job.calendar
    assert calendar is not None and run.inputs.events is not None
    xp = namespace(figures)

    # The rows are padded to a power of 2 and the times to a power of 4, so that other books of
    # about this size share the kernel.
    spare_rows = 2 * power_of_two(max(len(job) - 1, 8)) - len(job)
    spare_times = 4 * 4 ** (len(calendar.times).bit_length() // 2) - len(calendar.times)

    def padded(values: Floats) -> Floats:
        return xp.pad(values, [(0, spare_rows)] + [(0, 0)] * (values.ndim - 1))

    by_row = calendar.exposed, calendar.cover, job.period, figures.per_hit, figures.per_two_hits
    arguments = (
        Exposed(*jax.tree.map(padded, by_row)),
        np.pad(calendar.times, (0, spare_times), "edge"),
        run.grids.draws.mean_weights,
        shocks(job, run.inputs.events, _PAIR_SLABS),
        pairs,
    )
    covariance, error = once(run.runner, event_covariances, (), arguments)
    return covariance[: len(job)], error


def _in_book(values: Floats, firms: FirmClass, row_count: int) -> Floats:
    """A class's ``values``, which are in rising order of row, with 0 for every other row.

    It gathers where it might assign, so that it serves JAX's arrays as well as NumPy's.
    """
    class_rows = np.sort(firms.rows[firms.real])
    every_row = np.arange(row_count)
    position = np.searchsorted(class_rows, every_row).clip(max=len(class_rows) - 1)
    return namespace(values).where(class_rows[position] == every_row, values[position], 0.0)


def covariances(
    run: Run, figures: Figures, classes: list[FirmClass], pairs: Scenarios | None
) -> tuple[list[FirmClass], Floats, Floats]:
    """Each row's covariance with all the others, given the draw and averaged over the draws.

    Returns:
        The classes with any finer lattices, the covariances shaped (rows,), and their sum's error.
    """
    total: Floats = np.zeros(len(run.job))
    error: Floats = np.zeros(())
    if run.job.calendar is not None:
        total, error = _from_events(run, figures, pairs)
    refined_classes = []
    for firms in classes:
        if firms.rows_per_firm > 1:
            firms, class_covariances, class_error = _within_firms(run, figures, firms)
            total = total + _in_book(class_covariances, firms, len(run.job))
            error = error + class_error
        refined_classes.append(firms)
    return refined_classes, total, error
