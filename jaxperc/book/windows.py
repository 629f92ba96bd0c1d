"""Choose how finely the Laplace transform of a book's total is found and inverted.

The distribution of the total L comes from a Fourier series that holds for amounts from 0 to a
*top*. That range is a *window*. Term k of the series needs the transform E exp(-sL) at

    s_k = (5 + iπk) / top,        k = 0, …, terms - 1.

Across a payment y, the last term turns through the angle π · terms · y / top. That angle decides
how many cells a firm's lattice needs, and at how many values of s the firm must be evaluated.
`plan_window` makes those choices, and `transform` then computes what they ask for.

The kernel reports its error by cause, and each cause has one remedy in `finer`:

    terms      The length of the series. It resolves amounts to about top / terms.
    points     The values of s at which the firms are evaluated. If every payment is small beside
               the top, the log of the transform is smooth in s, and a few Chebyshev points give
               all the terms.
    cells      The steps of the lattice that holds a firm's payments.
    slabs      The intervals into which the calendar is cut, for the dates of events.
    scenarios  The sets of several events for which aggregate terms and frailties are applied
               jointly.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxperc.book.covariances import event_importance
from jaxperc.book.firm_classes import FirmClass
from jaxperc.book.job import Calendar
from jaxperc.book.run import Run
from jaxperc.numerics.arrays import namespace, power_of_two
from jaxperc.numerics.types import Floats, Host
from jaxperc.portfolio.firms import FirmSpec
from jaxperc.portfolio.scenarios import Scenarios, most_events, plan_scenarios
from jaxperc.portfolio.total_errors import TailErrors
from jaxperc.pricing.figures import FEWEST_CELLS, Figures

TAIL_TOLERANCE = 1e-3
DRAWS_TOLERANCE = 3e-3  # between a figure from the pivots and that from all the draws

# Refinement stops at these sizes.
_MOST_TERMS = 4096
_MOST_CELLS = 2048
_MOST_SLABS = 512
_MOST_SCENARIOS = 2**14
_MOST_WORK = 3e11  # products in a pass over the scenarios: under a minute on two cores

_CELL_ANGLE = 2.0  # radians: the most that the last term may turn across one cell
_NEGLECTED = 1e-3  # times 1 - level: the probability of more events than any scenario has
_MOST_EXPONENTIALS = 2**26  # that a pass can afford: rows times cells times points
_LITTLE_WORK = 2**14  # rows times pivots times terms, up to which no shortcut is worth taking
_LITTLE_WORK_FOR_AN_EVENT = 2**22  # the same for a lone event, whose kinds then share one kernel
_LIGHT = 2**18  # terms times scenarios, up to which a small book's pass is short
_EVENT_CELLS = 32  # of a lone event's first lattice, on which no claims are summed
_SPARE_POINTS = 14  # beyond those that resolve a firm's largest payment


class Resolution(NamedTuple):
    """How finely to work, whatever the top. `finer` raises it."""

    large: bool
    """Whether the log of the transform is interpolated between the draws, as suits a large book.

    Otherwise the transform itself is.
    """
    terms: int
    points: int = 1
    """A multiplier of the number of points that the largest payment asks for."""
    cells: int = 1
    """A multiplier of the number of cells that the last term asks for."""
    slabs: int = 32
    scenarios: int = 32
    scenarios_by_pivot: bool = False
    """Whether the scenarios are found under every pivot, or under the central one alone."""
    switched: bool = False
    """Whether the other value of ``large`` has been tried."""
    every_pivot: bool = True
    """Whether all the pivots are used, or only the first few."""

    def on_pivots(self, run: Run) -> Run:
        """The run on the pivots that this resolution uses."""
        return run if self.every_pivot else run.on_fewer_pivots()


class Window(NamedTuple):
    """A `Resolution` made concrete for one ``top``: the points, the kernels and the scenarios."""

    top: float
    resolution: Resolution
    orders: Host
    """The values of k at which the firms are evaluated: each term's, or Chebyshev's points."""
    classes: list[FirmClass]
    """The firms, with their kernels sized for this window."""
    slabs: int
    scenarios: Scenarios | None

    @property
    def is_light(self) -> bool:
        """Whether a small book takes little time on this window."""
        has_towers = any(firms.spec.counts for firms in self.classes)
        if has_towers and self.scenarios is not None:
            return False
        return self.resolution.terms * self.resolution.scenarios <= _LIGHT

    def needs_points(self, errors: TailErrors, tolerance: float = TAIL_TOLERANCE) -> bool:
        """Whether the series' terms are interpolated, and from too few points."""
        return len(self.orders) < self.resolution.terms and not np.max(errors.points) <= tolerance


def _spans(run: Run, figures: Figures, firms: FirmClass) -> Floats:
    """The largest payment that each row's lattice must hold, shaped (firms, periods, layers)."""
    terms = run.inputs.terms
    share = terms.share[firms.rows] * firms.real
    largest = terms.limit[firms.rows]
    if firms.spec.capped:  # the lattice then holds the sum of a period's claims
        attacks = figures.attacks[firms.rows]
        most_claims = attacks + 7 * np.sqrt(attacks) + 8  # far in the tail of a Poisson count
        cap = (terms.aggregate_deductible + terms.aggregate_limit)[firms.rows]
        largest = np.minimum(cap, largest * most_claims)
    return share * np.where(share > 0, largest, 0.0)


def _orders(resolution: Resolution, angle: float, every_term: bool) -> Host:
    """The values of k, from 0 to terms - 1, at which to evaluate the firms.

    The last term turns through ``angle`` across the largest payment. Chebyshev interpolation needs
    about half that many points. If that saves too little, every term is used.
    """
    terms = resolution.terms
    needed = angle / 2 + _SPARE_POINTS
    count = 8 * int(np.ceil(needed / 8)) * resolution.points
    if every_term or 2 * count > terms:
        return np.arange(1.0 * terms)
    chebyshev_points = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return (terms - 1) * (1 - chebyshev_points) / 2


def _sized_spec(
    run: Run, firms: FirmClass, resolution: Resolution, span: float, points: int, little_work: bool
) -> FirmSpec:
    """The kernel for a class of firms, with enough cells for the series' last term.

    ``span`` is their largest payment over the top, and ``points`` is the number of values of s.
    ``little_work`` says that the whole pass is short.
    """
    spec = firms.spec
    needed = np.pi * resolution.terms * min(span, 1.0) / _CELL_ANGLE
    has_atoms = any(run.grids.groups[group].plan.fixed is not False for group in firms.groups)
    if has_atoms:  # fixed costs give atoms, which may fall between the lattice's nodes
        needed *= 4
    cells = max(2 * power_of_two(int(needed)), spec.cells if spec.capped else FEWEST_CELLS)
    if spec.lone_event:
        cells = _EVENT_CELLS
    if little_work and (spec.counts is None or spec.lone_event):
        cells = max(cells, 2 * resolution.terms)  # enough for any span, so one kernel serves
    if has_atoms:  # shared nodes would miss them, so keep the request as affordable as it can be
        cells = min(cells, _MOST_CELLS)

    # A lattice of a firm's own costs an exponential for each cell and point. If there are too many
    # firms for that, they share their nodes or, under aggregate terms, start with fewer cells.
    affordable = power_of_two(_MOST_EXPONENTIALS // (firms.rows.size * points))
    affordable = max(affordable, 4 * FEWEST_CELLS)
    shared_nodes = not spec.capped and cells > affordable
    cells = 8 * FEWEST_CELLS if shared_nodes else min(cells, affordable)
    return spec._replace(
        cells=min(cells * resolution.cells, _MOST_CELLS),
        scenarios_by_pivot=resolution.scenarios_by_pivot or run.pivot_count == 1,
        shared_nodes=shared_nodes,
    )


def _is_truncated(run: Run, firms: FirmClass, beyond_top: Floats, little_work: bool) -> bool:
    """Whether the kernel must allow for an aggregate limit that lies beyond the window.

    ``beyond_top`` marks the rows whose span passes the top. A short pass allows for it in any case,
    so that it keeps one kernel as the top moves.
    """
    if not firms.spec.capped:
        return False
    has_limit = run.inputs.terms.aggregate_limit[firms.rows] < np.inf
    return bool((has_limit & beyond_top).any()) or (little_work and not firms.spec.counts)


def _slab_count(calendar: Calendar | None, resolution: Resolution) -> int:
    """Enough slabs to keep every date, rounded up to 2 or a multiple of 8, if that is allowed."""
    if calendar is None:
        return 0
    intervals = len(calendar.times) - 1
    enough = 2 if intervals <= 2 else 8 * ((intervals + 7) // 8)
    return min(resolution.slabs, enough)


def _scenarios(run: Run, figures: Figures, resolution: Resolution, slabs: int) -> Scenarios:
    """Scenarios of one event, two, and so on up to the most that a period is likely to have."""
    importance, event_count = event_importance(run, figures, slabs)
    largest = most_events(event_count, _NEGLECTED * (1 - run.job.request.level))
    count = max(resolution.scenarios, power_of_two(12 * largest))
    return plan_scenarios(importance, event_count, range(1, largest + 1), count)


def plan_window(
    run: Run,
    figures: Figures,
    classes: list[FirmClass],
    top: float,
    resolution: Resolution,
    lone_event: bool = False,
) -> Window:
    """Plan one inversion: of the book's total or, with ``lone_event``, of one event's cost."""
    run = resolution.on_pivots(run)
    classes = [firms._replace(spec=firms.spec._replace(lone_event=lone_event)) for firms in classes]
    work = len(run.job) * run.pivot_count * resolution.terms
    little_work = work <= _LITTLE_WORK

    spans = [_spans(run, figures, firms) for firms in classes]
    largest_payment = max(float(span.sum((1, 2)).max()) for span in spans)  # by any one firm
    angle = np.pi * resolution.terms * min(largest_payment / top, 1.0)
    every_term = work <= _LITTLE_WORK_FOR_AN_EVENT if lone_event else little_work
    orders = _orders(resolution, angle, every_term)

    sized_classes = []
    for firms, span in zip(classes, spans, strict=True):
        relative_span = float(span.max()) / top
        spec = _sized_spec(run, firms, resolution, relative_span, len(orders), little_work)
        spec = spec._replace(truncated=_is_truncated(run, firms, span > top, little_work))
        sized_classes.append(firms._replace(spec=spec))
    if any(firms.spec.shared_nodes for firms in sized_classes):
        orders = np.arange(1.0 * resolution.terms)  # shared nodes reach the top, so need every term

    slabs = _slab_count(run.job.calendar, resolution)
    # Two hits on a firm are independent, and need no scenario, unless something ties them.
    hits_are_tied = any(firms.spec.capped or firms.spec.frailty_nodes for firms in classes)
    scenarios = None
    if run.job.calendar is not None and hits_are_tied and not lone_event:
        scenarios = _scenarios(run, figures, resolution, slabs)
    return Window(top, resolution, orders, sized_classes, slabs, scenarios)


def meets_tolerance(errors: TailErrors, margin: float = 1.0) -> bool | Floats:
    """Whether every error meets its tolerance. That of the draws takes no ``margin``."""
    numerical = namespace(errors).stack(errors._replace(draws=0 * errors.draws)).max(0)
    return (numerical <= margin * TAIL_TOLERANCE) & (errors.draws <= DRAWS_TOLERANCE)


def _affordable_scenarios(run: Run, window: Window, by_pivot: bool) -> float:
    """The most scenarios that a pass on this window may have."""
    pivots = run.pivot_count if by_pivot else 1
    cells = sum(firms.rows.size * firms.spec.cells for firms in window.classes)
    work_per_scenario = pivots * cells * (len(window.orders) + 100)
    return min(_MOST_SCENARIOS, _MOST_WORK / work_per_scenario)


def finer(run: Run, window: Window, errors: TailErrors) -> Resolution | None:
    """A resolution that mends those of the ``errors`` that are too large.

    It is None if none is too large, or if each remedy has reached its limit.
    """
    assert run.margin is not None
    before = after = window.resolution
    tolerance = run.margin * TAIL_TOLERANCE
    if window.needs_points(errors, tolerance):
        return before._replace(points=2 * before.points)  # the other errors mean nothing yet

    too_large = jax.tree.map(lambda error: not np.max(error) <= tolerance, errors)
    growth = 2 if before.large else 4  # a large book's passes are dear, so it takes smaller steps
    if too_large.terms and before.terms < _MOST_TERMS:
        after = after._replace(terms=min(growth * before.terms, _MOST_TERMS))
    if too_large.slabs and before.slabs < _MOST_SLABS:
        after = after._replace(slabs=4 * before.slabs)
    if too_large.one_draw:
        after = after._replace(scenarios_by_pivot=True)
    # A transform with the wrong mean may have lost it in the lattices or in the scenarios.
    fewest_cells = min(firms.spec.cells for firms in window.classes)
    if (too_large.cells or too_large.mean) and fewest_cells < _MOST_CELLS:
        after = after._replace(cells=growth * before.cells)
    if (too_large.scenarios or too_large.mean) and window.scenarios is not None:
        more_scenarios = 8 * before.scenarios
        if more_scenarios <= _affordable_scenarios(run, window, after.scenarios_by_pivot):
            after = after._replace(scenarios=more_scenarios)
    if after != before:
        return after

    # Only the interpolation between the draws is left to mend. First take all the pivots, and then
    # try the other way to interpolate.
    if np.max(errors.draws) <= DRAWS_TOLERANCE or before.switched:
        return None
    if not before.every_pivot:
        return before._replace(every_pivot=True)
    return before._replace(large=not before.large, switched=True)
