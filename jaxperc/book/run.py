"""One run of the kernels over a book: its grids, its tables, and each policy's figures.

A row's figures rest on two approximations. A *table* holds the distribution of one attack's
ground-up loss, and is shared between similar rows (see `table_groups`). A *lattice* is the grid of
*cells* on which a period's claims are summed, for aggregate terms and for tails. The kernel
estimates the error of each, so only the rows that miss the tolerance are priced again.

Every stage has the same shape. It runs on the grids that it is given and, if the run is refining,
runs again on finer ones wherever an error is too large. It returns its figures and the grids that
gave them. `read_book` keeps those grids, and `evaluate` runs on them once, traced or not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxperc.book.adequacy import break_even
from jaxperc.book.job import Inputs, Job, Values, inputs
from jaxperc.book.pivot_draws import PivotDraws
from jaxperc.book.table_groups import Placing, TableGroup, table_groups
from jaxperc.loss.lattice import LatticeSpec
from jaxperc.loss.refine import LARGEST_SCALE, TOLERANCE
from jaxperc.loss.table import SIZES, TABLE_PARAMETERS, TableSpec
from jaxperc.model.risk import assemble
from jaxperc.numerics.arrays import is_traced, members, namespace, part, power_of_two
from jaxperc.numerics.types import Floats, Index, Integers
from jaxperc.pricing.attacks import BatchTables, BookModel, Row, table_kernel
from jaxperc.pricing.draws import (
    DrawnRows,
    OverDraws,
    Posterior,
    draws_kernel,
    shared_draw_kernel,
)
from jaxperc.pricing.figures import FEWEST_CELLS, Figures, FigureSpec, Pricing
from jaxperc.pricing.policy_kernel import figures_kernel
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.runtime.batches import Batches, Runner

_IN_CACHE = 2**17  # cells of a batch, over its rows, draws and streams
_MOST_ROWS = 32  # of a batch: rows that share no table still fill half of it
_MOST_CELLS, _MOST_VALUES = 2**15, 2**20  # of one row's lattice, and over its draws and streams
_BRIEF = 64  # rows times draws, which take less time to price than to compile for
_DRAW_ROWS = 32  # of a batch that is carried to every draw
_FEW_ROWS = 4  # of a batch, in a book that has no more
_GENEROUS = {32: 512, 512: 128}  # the first lattice's cells, by the most rows × draws × streams


class PolicyGrids(NamedTuple):
    """The choices behind the policies' own figures: the pivots, the tables and the lattices."""

    draws: PivotDraws
    groups: list[TableGroup]
    placing: Placing
    cells: Index
    """The size of each row's lattice."""
    in_the_book: Placing
    """Each row's tables for the book's own figures. The first, unrefined ones usually serve."""


class Run(NamedTuple):
    """What every stage takes: the book, its values, how to run kernels, and the grids so far."""

    job: Job
    values: Values
    inputs: Inputs
    runner: Runner
    principle: str
    loading: Floats
    margin: float | None
    """The factor on each tolerance when refining, or None to keep the grids."""
    grids: PolicyGrids
    tables: dict[int, Callable[[Integers], BatchTables]]
    """For each group, its leaves' tables."""

    @property
    def model(self) -> BookModel:
        """The fit's coefficients at the pivots, with the streams of attacks."""
        return BookModel(part(self.inputs.fit, (..., self.grids.draws.chosen)), self.job.streams)

    @property
    def posterior(self) -> Posterior:
        """What a kernel needs to average over all the draws from the pivots."""
        draws = self.grids.draws
        regressed = draws.basis is not None and not draws.shared_weights
        return Posterior(self.inputs.fit if regressed else self.model.fit, draws.basis)

    def for_job(self, job: Job) -> "Run":
        """The same grids, for a job that differs only in its terms or in what it asks for.

        The tables are kept, unless the job needs them to have other derivatives.
        """
        tables = self.tables if job.request.gradients == self.job.request.gradients else {}
        return self._replace(
            job=job, values=job.values, inputs=inputs(job, job.values), tables=tables
        )

    def on_fewer_pivots(self) -> "Run":
        """The same run on the first few pivots, which are enough for sums over the book."""
        basis = self.grids.draws.for_sums
        if basis is None:
            return self
        draws = PivotDraws(np.asarray(basis.chosen), basis)
        return self._replace(grids=self.grids._replace(draws=draws))

    @property
    def is_brief(self) -> bool:
        """Whether the book is so small that compiling takes longer than pricing."""
        return len(self.job) * len(self.grids.draws.chosen) <= _BRIEF

    def rows(self, placing: Placing) -> Row:
        """The whole book as one `Row` of arrays, from which a batch is gathered."""
        placing = jax.tree.map(namespace(self.inputs).asarray, placing)
        return Row(*self.inputs[:3], placing.weights, placing.distance, self.inputs.coverages)


def _slopes(run: Run, group: TableGroup) -> tuple[str, ...]:
    """The values that a group's tables must be differentiable by."""
    wanted = set(
        TABLE_PARAMETERS if run.job.request.gradients or is_traced(run.values.draws) else ()
    )
    wanted |= {name for name in TABLE_PARAMETERS if is_traced(run.values.columns[name])}
    network = group.firms.network
    if network is None or not network.has_costs:  # the mean cost is the unit, and moves the cv
        wanted = wanted - {"cost_mean"} | ({"cost_sd"} if "cost_mean" in wanted else set())
    return tuple(
        name
        for name in TABLE_PARAMETERS
        if name in wanted and not (network and "offspring" in name)
    )


def _tabulate(run: Run, group: TableGroup) -> Callable[[Integers], BatchTables]:
    """Compute a group's tables, and return a function that looks up those of a leaf."""
    derivatives, read = _slopes(run, group), run.job.values.columns
    # A column that a program has replaced may no longer have what the plan relied on.
    moved = {name for name in TABLE_PARAMETERS if run.values.columns[name] is not read[name]}
    plan = group.plan._replace(
        reshaped=bool(derivatives),
        narrow=group.plan.narrow or "cost_mean" in moved or "cost_sd" in moved,
        poisson=group.plan.poisson and not ("offspring_mean" in moved or "offspring_var" in moved),
    )
    index = assemble(group.firms, network=None), group.nodes, group.used

    def gather(leaf: PyTree) -> PyTree:
        trees, nodes, count = leaf
        return assemble(trees, network=group.firms.network), part(run.inputs.rating, nodes), count

    brief = run.is_brief and group.size == 0 and group.firms.network is None
    spec = TableSpec(SIZES[group.size], plan, derivatives)
    tables = run.runner.stack(
        Batches(table_kernel, (spec,), run.model, index, gather, "Tabulating", brief)
    )
    return run.runner.keep(BatchTables(tables, namespace(tables).asarray(group.held_out)))


def with_tables(run: Run) -> Run:
    """The run with the tables of every group that some row reads. None is computed twice."""
    used = {*run.grids.placing.group.tolist(), *run.grids.in_the_book.group.tolist()}
    more = {
        group: _tabulate(run, run.grids.groups[group]) for group in sorted(used - run.tables.keys())
    }
    return run._replace(tables=run.tables | more)


def fewest_cells(job: Job) -> int:
    """The coarsest lattice. Tails get twice the cells: a TVaR magnifies the mean's error."""
    return FEWEST_CELLS * (2 if job.request.needs_tails else 1)


def first_grids(job: Job, draws: PivotDraws) -> PolicyGrids:
    """The grids on which refinement starts.

    A small book starts on a fine lattice, since compiling a second kernel would cost far more.
    """
    read = inputs(job, job.values)
    fit = part(read.fit, (..., draws.chosen))
    groups, placing = table_groups(job, read.rating, fit, np.arange(len(job)), 0, 0)
    cases = len(job) * len(draws.chosen) * len(job.streams.variant)
    cells = next((x for most, x in _GENEROUS.items() if cases <= most), fewest_cells(job))
    return PolicyGrids(draws, groups, placing, np.full(len(job), cells), placing)


def in_batches(leaf: Index, size: int) -> tuple[Index, Index, Index]:
    """Cut some items into batches of ``size``, so that a batch's items have the same ``leaf``.

    Returns:
        The items' indices, shaped (batches, size), in which a short batch repeats its items. Then
        each batch's leaf, and a mask like the indices that is False for the repeats.
    """
    pieces = [
        alike[start : start + size]
        for alike in members(leaf)
        for start in range(0, len(alike), size)
    ]
    places = np.array([np.resize(piece, size) for piece in pieces])
    real = np.arange(size)[None] < np.array([len(piece) for piece in pieces])[:, None]
    return places, leaf[places[:, 0]], real


def in_order(results: list[PyTree], rows: list[Index], real: list[Index]) -> PyTree:
    """Batches' results as one array a figure, without the padding, in the order of the rows."""
    order = np.argsort(np.concatenate([x[mask] for x, mask in zip(rows, real, strict=True)]))
    kept = np.flatnonzero(np.concatenate([mask.ravel() for mask in real]))[order]

    def joined(*arrays: Floats) -> Floats:
        flat = [x.reshape(-1, *x.shape[mask.ndim :]) for x, mask in zip(arrays, real, strict=True)]
        return (flat[0] if len(flat) == 1 else namespace(flat).concatenate(flat))[kept]

    return jax.tree.map(joined, *results)


def figures_of(run: Run, pending: Index) -> Figures:
    """The figures of the rows ``pending``, in rising order, on the run's grids as they are.

    Rows share a kernel if they have the same group of tables and the same number of cells.
    """
    job, grids, book = run.job, run.grids, run.rows(run.grids.placing)
    request, draws = job.request, len(grids.draws.chosen)
    needs_distribution = PRINCIPLES[run.principle].of_moments is None
    by_draw = needs_distribution and request.interval and draws > 1
    pricing = Pricing(run.model, run.posterior, run.loading, np.array(request.level))

    differentiated = bool(request.gradients) or is_traced(run.values)
    results, batches, reals = [], [], []
    for alike in members(grids.placing.group[pending] * _MOST_CELLS * 2 + grids.cells[pending]):
        rows = pending[alike]
        group, cells = int(grids.placing.group[rows[0]]), int(grids.cells[rows[0]])
        size = SIZES[grids.groups[group].size]
        # With no aggregate terms and no tail, nothing is put on a lattice.
        asked = run.principle, request.tail is not None, request.gradients, by_draw
        spec = FigureSpec(
            size,
            LatticeSpec(cells, job.aggregates, job.calendar is not None, differentiated),
            *asked,
            grids.draws.shared_weights,
        )
        work = (
            draws
            * len(job.streams.variant)
            * max(cells * (2 if spec.tail or needs_distribution else 1), size.nodes // 4)
        )
        most = _MOST_ROWS if len(job) > _FEW_ROWS else _FEW_ROWS
        batch_size = min(power_of_two(_IN_CACHE * 4 // work), most)
        places, leaves, real = in_batches(grids.placing.leaf[rows], batch_size)

        def gather(index: PyTree, group: int = group) -> PyTree:
            return part(book, index[0]), run.tables[group](index[1])

        index = rows[places], leaves
        results.append(
            run.runner.stack(
                Batches(figures_kernel, (spec,), pricing, index, gather, "Pricing", run.is_brief)
            )
        )
        batches.append(rows[places])
        reals.append(real)
    return in_order(results, batches, reals)


def _refined(run: Run, figures: Figures) -> tuple[PolicyGrids, Index]:
    """Finer grids for the rows that missed the tolerance, and those rows."""
    assert run.margin is not None
    grids, tolerance = run.grids, run.margin * TOLERANCE
    most = min(
        _MOST_CELLS, _MOST_VALUES // (len(grids.draws.chosen) * len(run.job.streams.variant))
    )
    coarse_lattice = (figures.errors.lattice > tolerance) & (4 * grids.cells <= most)
    size = np.array([group.size for group in grids.groups])[grids.placing.group]
    firm = run.job.firm  # its periods go through one kernel, so their tables have one size
    coarse_table = np.isin(firm, firm[figures.errors.table > tolerance]) & (size + 1 < len(SIZES))
    # A lattice cannot be judged on a table that is off, unless it is the last.
    coarse_lattice &= ~coarse_table | (figures.errors.lattice > 10 * figures.errors.table)

    groups, placing = list(grids.groups), jax.tree.map(np.copy, grids.placing)
    for before in np.unique(size[coarse_table]):
        rows = np.flatnonzero(coarse_table & (size == before))
        given = run.job, run.inputs.rating, run.model.fit
        # The second size only interpolates more closely, which is no help to a row that is a node.
        after = max(int(before) + 1, 1 if grids.placing.distance[rows].any() else 2)
        more, places = table_groups(*given, rows, after, len(groups))
        groups += more
        for whole, finer in zip(placing, places, strict=True):
            whole[rows] = finer
    cells = np.where(coarse_lattice, 4 * grids.cells, grids.cells)
    pending = np.flatnonzero(coarse_lattice | coarse_table)
    return grids._replace(groups=groups, placing=placing, cells=cells), pending


def policy_figures(run: Run) -> tuple[Run, Figures]:
    """Every row's figures, and the run with the grids that gave them.

    A refining run prices again the rows that miss the tolerance, until none has a finer grid left.
    """
    run = with_tables(run)
    figures = figures_of(run, np.arange(len(run.job)))
    first_errors = figures.errors.table.copy()
    while run.margin is not None:
        grids, pending = _refined(run, figures)
        if not len(pending):
            break
        run = with_tables(run._replace(grids=grids))
        finer = figures_of(run, pending)
        for whole, repriced in zip(*map(jax.tree.leaves, (figures, finer)), strict=True):
            whole[pending] = repriced
    if run.margin is not None:
        # The book's own figures keep the first tables if their error, weighted by loss, is small.
        means = figures.columns["loss_mean"].clip(max=LARGEST_SCALE)
        if not first_errors @ means <= TOLERANCE * means.sum():
            run = run._replace(grids=run.grids._replace(in_the_book=run.grids.placing))
    return run, figures


def _over_rows(run: Run, figures: Figures, batches: Batches, rows: Index | None = None) -> PyTree:
    """Run a kernel that sees every draw, on the ``rows`` of the ``figures``: by default all."""
    places, _, real = in_batches(np.zeros(len(figures.within), int), _DRAW_ROWS)
    hits = run.job.streams.hits_by_cause(run.inputs.hits, len(run.job.policies.causes))
    left = jax.tree.map(namespace(run.inputs).asarray, break_even(run.values.columns))
    rating, hits, left = part(
        (run.inputs.rating, hits, left), slice(None) if rows is None else rows
    )

    def gather(index: tuple[Index, Floats]) -> PyTree:
        return DrawnRows(*part((rating, hits, figures.by_draw, left), index[0]), index[1])

    return run.runner.stack(batches._replace(inputs=(places, 1.0 * real), gather=gather))


def _by_row(stacked: PyTree, count: int) -> PyTree:
    """Join the axes (batches, size) into one of ``count`` rows, without the padding."""
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], stacked)


def over_draws(run: Run, figures: Figures, rows: Index | None = None) -> OverDraws:
    """The rows' figures over all the draws, and the book's sums under each."""
    static = run.principle, run.job.request.interval
    batches = Batches(draws_kernel, static, (run.posterior.fit, run.loading))
    stacked = _over_rows(run, figures, batches, rows)
    return OverDraws(*_by_row(stacked[:3], len(figures.within)), *(x.sum(0) for x in stacked[3:]))


def shared_draw_covariances(run: Run, figures: Figures, book_mean: Floats) -> Floats:
    """Each row's covariance, over the draws, between its mean and ``book_mean``."""
    batches = Batches(shared_draw_kernel, (), (run.posterior.fit, book_mean))
    return _by_row(_over_rows(run, figures, batches), len(run.job))
