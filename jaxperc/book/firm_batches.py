"""Lay a book out as batches of firms, and find the covariances between its rows.

A *firm* is the rows that depend on each other even without events: the layers of one period, which
meet the same attacks, and the periods that share a frailty. A kernel must see a whole firm at once,
so rows are gathered into arrays shaped (firms, periods, layers). Firms are of one *class*, and
share a kernel, if they have as many periods and layers, read the same groups of tables, and agree
in having aggregate terms or not.

Given the draw, two rows covary only within a firm or through events. `covariances` adds the two.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int, PyTree

from jaxperc.book.job import shocks
from jaxperc.book.run import Run, in_batches, in_order
from jaxperc.book.source import key_names
from jaxperc.loss.lattice import Aggregates
from jaxperc.loss.refine import TOLERANCE
from jaxperc.loss.table import SIZES
from jaxperc.messages import InputError, listing
from jaxperc.numerics.arrays import TINY, distinct_rows, members, namespace, part, power_of_two
from jaxperc.numerics.types import Floats, Host
from jaxperc.portfolio.covariance import Exposed, event_covariances
from jaxperc.portfolio.firms import Firms, FirmSpec
from jaxperc.portfolio.scenarios import Scenarios, most_events, plan_scenarios
from jaxperc.portfolio.tower import Counts
from jaxperc.portfolio.within_firms import covariance_kernel
from jaxperc.pricing.figures import FEWEST_CELLS, Figures
from jaxperc.pricing.rating import rated
from jaxperc.runtime.batches import Batches, once

_IN_CACHE, _MOST_FIRMS = 2**20, 64  # values in a batch's largest arrays, and its firms
_NEGLECTED = 1e-7  # the probability of more claims than a tower is summed over
_MOST_CLAIMS, _MOST_VECTORS = 60, 4000
_MOST_NODES = 96  # of a frailty's quadrature
_MOST_CELLS = 4**6
_PAIRS, _PAIR_SLABS = 512, 32


class FirmClass(NamedTuple):
    """Firms that share a kernel."""

    spec: FirmSpec
    groups: tuple[int, ...]
    """The groups of tables that they read: one for each period, or one for all."""
    rows: Int[np.ndarray, "firms periods layers"]
    real: Bool[np.ndarray, "firms periods layers"]
    """False where a period with fewer layers is padded."""


def _layout(run: Run) -> list[tuple[Host, Host]]:
    """The rows of the firms of each shape, and which are not padding.

    Layers go from the lowest up. A short period repeats its lowest, which no attack then ends in.
    """
    job, firm = run.job, run.job.firm
    foot, jump, limit = job.policies.layer_terms()
    order = np.lexsort((foot + limit - jump, foot, job.period, firm))
    starts = np.flatnonzero(np.diff(job.period[order], prepend=-1))
    layers = np.diff(starts, append=len(order))
    first = np.flatnonzero(np.diff(firm[order[starts]], prepend=-1))
    shapes = np.column_stack(
        [np.diff(first, append=len(starts)), np.maximum.reduceat(layers, first)]
    )
    layouts = []
    for alike in members(distinct_rows(shapes)[1]):
        periods = first[alike, None] + np.arange(shapes[alike[0], 0])[None]
        layer = layers[periods, None] + np.arange(-shapes[alike[0], 1], 0)[None, None]
        layouts.append((order[starts[periods, None] + layer.clip(0)], layer >= 0))
    return layouts


def _most_claims(mean: Host, frailty: Host) -> int:
    """A count that a negative binomial, averaged over the last axis, exceeds only negligibly."""
    frailty = np.maximum(frailty, 1e-9)
    probability = np.exp(-np.log1p(frailty * mean) / frailty)
    left, count = 1 - probability, 0
    while left.mean(-1).max() > _NEGLECTED and count <= _MOST_CLAIMS:
        probability = (
            probability * mean * (1 + count * frailty) / (1 + frailty * mean) / (count + 1)
        )
        left, count = left - probability, count + 1
    return count


def _counts(run: Run, rows: Host, claims: Host, frailty: Host) -> Counts:
    """How many claims to sum over for layers with aggregate terms. Too many are refused."""
    hits = np.asarray(run.inputs.hits)[rows]
    others = (
        most_events(float(hits[..., 1:].sum(-1).max()), 100 * _NEGLECTED)
        if hits.shape[-1] > 1
        else 0
    )
    most = Counts(hits.shape[-1], max(_most_claims(claims + hits[..., :1], frailty), 3), others)
    vectors = (most.own_stream + 1) * np.prod(
        [(others + stream) / stream for stream in range(1, most.streams)]
    )
    if most.own_stream > _MOST_CLAIMS or vectors > _MOST_VECTORS:
        busiest = np.unique(rows.ravel()[np.argsort(-claims.max(-1).ravel())[:1]])
        raise InputError(
            f"The layers of policy {listing(key_names(run.job.policies, busiest))} have aggregate "
            f"terms, and a period may bring them over {_MOST_CLAIMS} claims, or claims of too many "
            "kinds of event. Merge the layers, or --ignore their aggregate terms."
        )
    return most


def _frailty_nodes(claims: Host, frailty: Host) -> int:
    """How many nodes of Gauss's rule sum out a firm's gamma factor, to about 1e-6.

    With c the firm's expected claims and y = c · frailty, each node cuts the error of
    E exp(-c · factor) by (y / (1 + y))².
    """
    total = claims.sum(1)
    y = total * frailty.max(1) + TINY
    needed = np.log(1e-6) / (2 * np.log(y / (1 + y))) + 2 * np.sqrt(total * y)
    return int(min(4 * np.ceil(needed.max() / 4), _MOST_NODES))


def firm_classes(run: Run, figures: Figures) -> list[FirmClass]:
    """Sort the firms into classes, and size their kernels. The values must not be traced."""
    columns, group = run.values.columns, run.grids.in_the_book.group
    retained = columns["aggregate_deductible"] > 0
    capped = retained | (columns["aggregate_limit"] < np.inf)
    classes = []
    for rows, real in _layout(run):
        flags = capped[rows].any((1, 2))
        for alike in members(distinct_rows(np.column_stack([group[rows[..., 0]], flags]))[1]):
            class_rows = rows[alike]
            groups = tuple(group[class_rows[0, :, 0]].tolist())
            groups = groups[:1] if len(set(groups)) == 1 else groups
            aggregates = Aggregates(bool(retained[class_rows].any()), bool(flags[alike[0]]))
            # A tower's lattices are dear. Other firms take the cells that their policies needed.
            cells = int(np.quantile(run.grids.cells[class_rows], 0.5, method="lower"))
            cells = cells if cells > 2 * FEWEST_CELLS and class_rows.shape[2] == 1 else FEWEST_CELLS
            spec = FirmSpec(SIZES[run.grids.groups[groups[0]].size], cells, aggregates, 0, None)
            if class_rows[0].size > 1:
                lowest = class_rows[..., 0]
                values = rated(part(run.inputs.rating, lowest), run.model.fit)
                claims = np.asarray(
                    values["rate"] * values["exposure"] * figures.claim_probability[lowest, None]
                )
                frailty = np.asarray(values.get("frailty", 0 * claims))
                nodes = _frailty_nodes(claims, frailty) if class_rows.shape[1] > 1 else 0
                summed = class_rows.shape[2] > 1 and spec.capped
                counts = _counts(run, lowest, claims, frailty) if summed else None
                spec = spec._replace(frailty_nodes=nodes, counts=counts)
            classes.append(FirmClass(spec, groups, class_rows, real[alike]))
    return classes


def firm_batches(
    run: Run,
    firms: FirmClass,
    kernel: Callable[..., PyTree],
    shared: PyTree,
    width: int,
    by_row: Floats | None = None,
    stage: str = "",
    light: bool = True,
) -> tuple[Batches, Host, Host]:
    """Prepare a ``kernel`` to run over one class of firms.

    Every batch gets ``shared``, and its own rows of ``by_row``. ``width`` is the length of a firm's
    arrays, such as the number of points of a transform, and helps to size the batches. Padding has
    a share of 0, so it pays nothing.

    Returns:
        The batches, their rows shaped (batches, firms, periods, layers), and a mask of that shape
        which is False for padding.
    """
    spec, book, calendar = firms.spec, run.rows(run.grids.in_the_book), run.job.calendar
    cases = len(run.grids.draws.chosen) * (len(run.job.streams.variant) + 1)
    cases *= max(spec.frailty_nodes, 1) * (
        1 if spec.counts is None else spec.counts.own_stream**2 // 4
    )
    work = firms.rows[0].size * (
        cases * max(width, spec.cells) + width * spec.cells * (not spec.shared_nodes)
    )
    enough = 4 * 4 ** (max(len(firms.rows) - 1, 1).bit_length() // 2)  # few sizes, so few kernels
    size = min(power_of_two(_IN_CACHE // work), _MOST_FIRMS, enough)
    leaves = run.grids.in_the_book.leaf[firms.rows[:, : len(firms.groups), 0]]
    places, _, real = in_batches(distinct_rows(leaves)[1], size)
    rows, real = firms.rows[places], firms.real[places] & real[..., None, None]
    when = np.zeros((len(run.job), 0), bool), np.zeros((len(run.job), 2))
    if calendar is not None:
        when = calendar.exposed, calendar.times[calendar.cover]
    when = jax.tree.map(namespace(book).asarray, when)

    def gather(index: PyTree) -> PyTree:
        rows, real, leaf = index
        gathered = part(book, rows)
        gathered = gathered._replace(
            terms=gathered.terms._replace(share=gathered.terms.share * real)
        )
        tables = [run.tables[group](leaf[period]) for period, group in enumerate(firms.groups)]
        batch = Firms(gathered, tables, *part(when, rows[..., 0]))
        return batch if by_row is None else (batch, by_row[rows])

    index, brief = (rows, real, leaves[places[:, 0]]), light and run.is_brief
    return Batches(kernel, (spec,), shared, index, gather, stage, brief), rows, real


def _within_firms(run: Run, figures: Figures, firms: FirmClass) -> tuple[FirmClass, Floats, Floats]:
    """The class, perhaps refined, its covariances in the order of its rows, and their error."""

    variance = (figures.columns["loss_sd"][firms.rows[firms.real]] ** 2).sum()
    while True:
        batches, rows, real = firm_batches(
            run, firms, covariance_kernel, run.model, 1, figures.weights
        )
        covariance, change = in_order([run.runner.stack(batches)], [rows], [real])
        error, cells = abs(change).sum() / 2, firms.spec.cells
        if (
            run.margin is None
            or cells >= _MOST_CELLS
            or error <= 2 * run.margin * TOLERANCE * variance
        ):
            return firms, covariance, error
        firms = firms._replace(spec=firms.spec._replace(cells=4 * cells))


def event_importance(run: Run, figures: Figures, slabs: int) -> tuple[Host, float]:
    """Where scenarios are worth putting, shaped (shocks, slabs), and the mean number of events.

    The importance grows with the expected number of events there, and with the cost of one.
    """
    calendar, events = run.job.calendar, run.job.values.events
    assert calendar is not None and events is not None and figures.lone_hit is not None
    processes = shocks(run.job, events, slabs)
    # An event that is not expected still has derivatives, so it gets a small rate and probability.
    mass = processes._replace(rate=np.maximum(processes.rate, 1e-3)).mass
    costs = (figures.lone_hit[:, 0][:, calendar.stream] * calendar.exposed).clip(0, 1e30) + TINY
    changes = np.zeros((len(calendar.times), costs.shape[1]))
    np.add.at(changes, calendar.cover[:, 0], costs)
    np.subtract.at(changes, calendar.cover[:, 1], costs)
    at_risk = np.pad(
        np.cumsum(np.cumsum(changes, 0)[:-1] * np.diff(calendar.times)[:, None], 0),
        ((1, 0), (0, 0)),
    )
    by_slab = np.diff(at_risk[np.searchsorted(calendar.times, processes.edges)], axis=0) / (
        np.diff(processes.edges)[:, None] + TINY
    )
    size = np.maximum(processes.hit_chance, 0.01)[:, None] * by_slab.T[processes.kind].clip(0)
    size = np.maximum(size / (size.max() + TINY), 1e-6)
    importance = mass * size ** (1 / (1 + mass.sum())) + TINY * (mass.sum() == 0)
    return importance, float(mass.sum()) + TINY


def event_pairs(run: Run, figures: Figures) -> Scenarios | None:
    """The pairs of events for the covariances' second term, which only aggregate terms bring."""
    if run.job.calendar is None or not any(run.job.aggregates):
        return None
    return plan_scenarios(*event_importance(run, figures, _PAIR_SLABS), range(2, 3), _PAIRS)


def _from_events(run: Run, figures: Figures, pairs: Scenarios | None) -> tuple[Floats, Floats]:
    """Each row's covariance with the others through events, and the error of their sum."""
    job, xp = run.job, namespace(figures)
    assert job.calendar is not None and run.inputs.events is not None
    calendar, count = job.calendar, len(job)

    def padded(values: Floats) -> Floats:
        """To a power of two, so that other books of about this size share the kernel."""
        spare = 2 * power_of_two(max(count - 1, 8)) - count
        return xp.pad(values, [(0, spare)] + [(0, 0)] * (values.ndim - 1))

    rows = calendar.exposed, calendar.cover, job.period, figures.per_hit, figures.per_two_hits
    times = np.pad(
        calendar.times,
        (0, 4 * 4 ** (len(calendar.times).bit_length() // 2) - len(calendar.times)),
        "edge",
    )
    given = (
        Exposed(*jax.tree.map(padded, rows)),
        times,
        run.grids.draws.mean_weights,
        shocks(job, run.inputs.events, _PAIR_SLABS),
        pairs,
    )
    covariances, error = once(run.runner, event_covariances, (), given)
    return covariances[:count], error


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
    refined = []
    for firms in classes:
        if firms.rows[0].size > 1:
            firms, inside, missed = _within_firms(run, figures, firms)
            rows = np.sort(firms.rows[firms.real])
            place = np.searchsorted(rows, np.arange(len(run.job))).clip(max=len(rows) - 1)
            total = total + namespace(inside).where(
                rows[place] == np.arange(len(run.job)), inside[place], 0.0
            )
            error = error + missed
        refined.append(firms)
    return refined, total, error
