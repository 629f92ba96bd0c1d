"""Choose how finely the Laplace transform of a book's total is found, and find it.

Given the draw and the events, firms are independent, so the logs of their transforms E exp(-sL)
add. `book_logs` forms those sums, and `jaxperc.portfolio.total` inverts them by a Fourier series.
A `Window` holds every choice for one such inversion, for amounts from 0 to its *top*.

The kernel reports its error by cause, and each cause has one remedy in `finer`:

    terms      The length of the series. It resolves amounts to about top / terms.
    points     The values of s at which the firms are evaluated. If every payment is small beside
               the top, the logs are smooth in s, and a few Chebyshev points give all the terms.
    cells      The steps of the lattice that holds a firm's payments.
    slabs      The intervals into which the calendar is cut, for the dates of events.
    scenarios  The sets of several events for which aggregate terms and frailties are applied
               jointly.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxperc.book.firm_batches import FirmClass, event_importance, firm_batches
from jaxperc.book.job import shocks
from jaxperc.book.run import Run
from jaxperc.numerics.arrays import frozen, namespace, power_of_two
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.series_inversion import NEAR_ZERO, points
from jaxperc.numerics.types import Floats, Host
from jaxperc.portfolio.book_transform import InversionInputs
from jaxperc.portfolio.firms import FirmSpec, Logs, Spectrum
from jaxperc.portfolio.log_sums import logs_kernel
from jaxperc.portfolio.scenarios import Scenarios, most_events, plan_scenarios
from jaxperc.portfolio.total_errors import TailErrors
from jaxperc.pricing.figures import FEWEST_CELLS, Figures

TAIL_TOLERANCE = 1e-3
DRAWS_TOLERANCE = 3e-3  # between a figure from the pivots and that from all the draws
_MOST_TERMS, _MOST_CELLS, _MOST_SLABS, _MOST_SCENARIOS = 4096, 2048, 512, 2**14
_MOST_WORK = 3e11  # products in a pass over the scenarios: under a minute on two cores
_PHASE = 2.0  # the most that the last term turns across a cell
_NEGLECTED = 1e-3  # times 1 - level: the probability of more events than any scenario has
_HORIZON = 1.3  # times the top: distributions are cut off there, far enough not to ring inside
_WAVES = 2**26  # the exponentials that a pass can afford: rows times cells times points
_FEW = 2**14  # rows times draws times terms, up to which a pass is little work
_FEW_FOR_AN_EVENT = 2**22  # the same for a lone event, whose kinds then share one kernel
_EVENT_CELLS = 32  # at first: a lone event's claims are not summed on them
_SPARE_POINTS = 14  # beyond those that resolve a firm's largest payment


class Resolution(NamedTuple):
    """How finely to work, whatever the top. `finer` raises it."""

    large: bool
    """Whether the logs are interpolated between the draws, as suits a large book.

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
    """Where among the series' terms the firms are found: at each, or at Chebyshev's points."""
    classes: list[FirmClass]
    slabs: int
    scenarios: Scenarios | None

    @property
    def is_light(self) -> bool:
        """Whether a small book takes little time on this window."""
        towers = any(firms.spec.counts for firms in self.classes) and self.scenarios is not None
        return not towers and self.resolution.terms * self.resolution.scenarios <= 2**18

    def needs_points(self, errors: TailErrors, tolerance: float = TAIL_TOLERANCE) -> bool:
        """Whether the series' terms are interpolated, and from too few points."""
        return len(self.orders) < self.resolution.terms and not np.max(errors.points) <= tolerance


def _spans(run: Run, figures: Figures, firms: FirmClass) -> tuple[Floats, Floats]:
    """The payments that each row's lattice must span, and whether an aggregate limit ends them."""
    terms = run.inputs.terms
    share = terms.share[firms.rows] * firms.real
    width = terms.limit[firms.rows]
    if firms.spec.capped:
        attacks = figures.attacks[firms.rows]
        cap = (terms.aggregate_deductible + terms.aggregate_limit)[firms.rows]
        width = np.minimum(cap, width * (attacks + 7 * np.sqrt(attacks) + 8))
    ended = firms.spec.capped & (terms.aggregate_limit[firms.rows] < np.inf)
    return share * np.where(share > 0, width, 0.0), ended


def _orders(resolution: Resolution, phase: float, every_term: bool) -> Host:
    """The positions among the series' terms at which to evaluate the firms.

    ``phase`` is the angle through which the last term turns across the largest payment. Chebyshev
    interpolation needs about half that many points. If that saves too little, every term is used.
    """
    terms = resolution.terms
    count = 8 * int(np.ceil((phase / 2 + _SPARE_POINTS) / 8)) * resolution.points
    if every_term or 2 * count > terms:
        return np.arange(1.0 * terms)
    return (terms - 1) * (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def _sized(
    run: Run, firms: FirmClass, resolution: Resolution, span: float, count: int, few: bool
) -> FirmSpec:
    """The kernel for a class of firms, with enough cells for the series' last term.

    ``span`` is their largest payment over the top, ``count`` is the number of points, and ``few``
    says that the whole pass is little work.
    """
    spec, needed = firms.spec, np.pi * resolution.terms * min(span, 1.0) / _PHASE
    has_atoms = any(run.grids.groups[group].plan.fixed is not False for group in firms.groups)
    if has_atoms:
        needed *= 4  # they may fall between the nodes
    cells = max(2 * power_of_two(int(needed)), spec.cells if spec.capped else FEWEST_CELLS)
    if spec.lone_event:
        cells = _EVENT_CELLS
    # So little work keeps one kernel as the top moves.
    if few and (spec.counts is None or spec.lone_event):
        cells = max(cells, 2 * resolution.terms)
    # Each firm's own nodes cost an exponential at every point. Many firms start with fewer.
    affordable = max(power_of_two(_WAVES // (firms.rows.size * count)), 4 * FEWEST_CELLS)
    if has_atoms:  # only a firm's own nodes can be put on them
        cells = min(cells, _MOST_CELLS)
    shared = not spec.capped and cells > affordable
    cells = 8 * FEWEST_CELLS if shared else min(cells, affordable)
    scenarios_by_pivot = resolution.scenarios_by_pivot or len(run.grids.draws.chosen) == 1
    return spec._replace(
        cells=min(cells * resolution.cells, _MOST_CELLS),
        scenarios_by_pivot=scenarios_by_pivot,
        shared_nodes=shared,
    )


def window(
    run: Run,
    figures: Figures,
    classes: list[FirmClass],
    top: float,
    resolution: Resolution,
    lone_event: bool = False,
) -> Window:
    """Plan one inversion: of the book's total or, with ``lone_event``, of one event's cost."""
    run = resolution.on_pivots(run)
    classes = [x._replace(spec=x.spec._replace(lone_event=lone_event)) for x in classes]
    spans = [_spans(run, figures, firms) for firms in classes]
    widest = min(max(float(span.sum((1, 2)).max()) for span, _ in spans) / top, 1.0)
    work = len(run.job) * len(run.grids.draws.chosen) * resolution.terms
    few, every_term = work <= _FEW, work <= (_FEW_FOR_AN_EVENT if lone_event else _FEW)
    orders = _orders(resolution, np.pi * resolution.terms * widest, every_term)
    sized = []
    for firms, (span, ended) in zip(classes, spans, strict=True):
        spec = _sized(run, firms, resolution, float(span.max()) / top, len(orders), few)
        truncated = bool((ended & (span > top)).any()) or (few and spec.capped and not spec.counts)
        sized.append(firms._replace(spec=spec._replace(truncated=truncated)))
    if any(firms.spec.shared_nodes for firms in sized):  # they reach the top, so need every term
        orders = np.arange(1.0 * resolution.terms)

    slabs, scenarios = 0, None
    if (calendar := run.job.calendar) is not None:
        slabs = min(
            resolution.slabs,
            2 if len(calendar.times) <= 3 else 8 * ((len(calendar.times) + 6) // 8),
        )
        if not lone_event and any(x.spec.capped or x.spec.frailty_nodes for x in classes):
            importance, mean = event_importance(run, figures, slabs)
            sizes = range(1, most_events(mean, _NEGLECTED * (1 - run.job.request.level)) + 1)
            count = max(resolution.scenarios, power_of_two(12 * len(sizes)))
            scenarios = plan_scenarios(importance, mean, sizes, count)
    return Window(top, resolution, orders, sized, slabs, scenarios)


def within(errors: TailErrors, margin: float = 1.0) -> bool | Floats:
    """Whether every error meets its tolerance. That of the draws takes no ``margin``."""
    numerical = namespace(errors).stack(errors._replace(draws=0 * errors.draws)).max(0)
    return (numerical <= margin * TAIL_TOLERANCE) & (errors.draws <= DRAWS_TOLERANCE)


def finer(run: Run, current: Window, errors: TailErrors) -> Resolution | None:
    """A resolution that mends what is too large of these errors, or None if there is none."""
    assert run.margin is not None
    before = after = current.resolution
    tolerance = run.margin * TAIL_TOLERANCE
    over = jax.tree.map(lambda x: not np.max(x) <= tolerance, errors)
    if current.needs_points(errors, tolerance):
        return before._replace(points=2 * before.points)  # the other errors mean nothing yet
    if over.terms and before.terms < _MOST_TERMS:
        growth = 2 if before.large else 4
        after = after._replace(terms=min(growth * before.terms, _MOST_TERMS))
    if over.slabs and before.slabs < _MOST_SLABS:
        after = after._replace(slabs=4 * before.slabs)
    if over.one_draw:
        after = after._replace(scenarios_by_pivot=True)
    if (over.cells or over.mean) and min(x.spec.cells for x in current.classes) < _MOST_CELLS:
        after = after._replace(cells=(2 if before.large else 4) * before.cells)
    if (over.scenarios or over.mean) and current.scenarios is not None:
        draws = len(run.grids.draws.chosen) if after.scenarios_by_pivot else 1
        work = draws * sum(
            x.rows.size * x.spec.cells * (len(current.orders) + 100) for x in current.classes
        )
        if 8 * before.scenarios <= min(_MOST_SCENARIOS, _MOST_WORK / work):
            after = after._replace(scenarios=8 * before.scenarios)
    if after == before and not np.max(errors.draws) <= DRAWS_TOLERANCE and not before.switched:
        if not before.every_pivot:
            return before._replace(every_pivot=True)
        return before._replace(large=not before.large, switched=True)
    return None if after == before else after


def spectrum(run: Run, current: Window) -> Spectrum:
    """Where the kernels evaluate the transform. The first point is near 0, and gives the mean."""
    s = np.append(1j * NEAR_ZERO, points(current.orders)) / current.top
    events = run.inputs.events and shocks(run.job, run.inputs.events, current.slabs)
    return Spectrum(
        Pair(s.real.copy(), s.imag.copy()),
        np.array(_HORIZON * current.top),
        events,
        current.scenarios,
    )


def book_logs(run: Run, current: Window) -> Logs:
    """The firms' log transforms, summed over the book, at each pivot and point."""
    run = current.resolution.on_pivots(run)
    shared, sums = (run.model, spectrum(run, current)), []
    for firms in current.classes:
        batches = firm_batches(
            run,
            firms,
            logs_kernel,
            shared,
            len(current.orders),
            stage="Summing the book",
            light=current.is_light,
        )[0]
        sums.append(run.runner.add(batches))

    def total(parts: tuple[Pair | None, ...]) -> PyTree:
        present = [x for x in parts if x is not None]
        return sum(present[1:], present[0]) if present else None

    return Logs(*map(total, zip(*sums, strict=True)))


def totalling(
    run: Run, current: Window, figures: Figures, mean: Floats, amounts: Floats
) -> tuple[InversionInputs, np.bool_]:
    """What the inversion needs beside the logs, and whether the slabs keep every date.

    ``mean`` is the book's under each draw, and ``amounts`` are where the distribution is also read.
    """
    per_hit: Floats = np.ones(len(mean))
    if figures.per_hit is not None and (basis := run.grids.draws.basis) is not None:
        per_hit = basis.weights @ frozen(figures.per_hit).sum((0, 2))
    run = current.resolution.on_pivots(run)
    means = mean, figures.pivot_mean.sum(0)[: len(run.grids.draws.chosen)], per_hit
    terms, count = current.resolution.terms, len(current.orders)
    to_terms = roughness = None
    if count < terms:
        # `to_terms` interpolates from the points to every term. `roughness` gives the last two
        # Chebyshev coefficients, which measure the error of that.
        chebyshev = np.polynomial.chebyshev.chebvander
        coefficients = np.linalg.inv(chebyshev(2 * current.orders / (terms - 1) - 1, count - 1))
        values = chebyshev(np.linspace(-1, 1, terms), count - 1) @ coefficients
        to_terms = np.pad(values.T, ((1, 0), (1, 0)))
        to_terms[0, 0] = 1.0  # the mean's point goes through as it is
        roughness = np.pad(coefficients[-2:].T, ((1, 0), (0, 0)))
    where, calendar = spectrum(run, current), run.job.calendar
    probability = np.array(1 - run.job.request.level)
    given = to_terms, roughness, where.shocks, where.scenarios, run.grids.draws.basis
    exact = np.bool_(calendar is None or len(calendar.times) <= current.slabs + 1)
    return InversionInputs(np.array(current.top), *given, *means, probability, amounts), exact
