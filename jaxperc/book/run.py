"""The state that passes through the engine's stages: a book, its grids, and its tables.

A row's figures rest on two approximations. A *table* holds the distribution of one attack's
ground-up loss, and is shared between similar rows (see `table_groups`). A *lattice* is the grid of
*cells* on which a period's claims are summed, for aggregate terms and for tails. A `Run` holds the
choices of both, the *pivots* (the draws that are priced), and the tables computed so far.

Every stage has the same shape. It runs on the grids that it is given and, if the run is refining,
runs again on finer ones wherever an error is too large. It returns its figures and the grids that
gave them, and leaves the run that it was given unchanged. `read_book` keeps those grids, and
`evaluate` runs on them once, traced or not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxperc.book.job import Inputs, Job, Values, inputs
from jaxperc.book.pivot_draws import PivotDraws
from jaxperc.book.table_groups import TableGroup, TableLookup, table_groups
from jaxperc.loss.table import SIZES, TABLE_PARAMETERS, TableSpec
from jaxperc.model.plan import Plan
from jaxperc.model.risk import assemble
from jaxperc.numerics.arrays import is_traced, namespace, part
from jaxperc.numerics.types import Floats, Index, Integers
from jaxperc.pricing.attacks import BatchTables, BookModel, Row, table_kernel
from jaxperc.pricing.draws import Posterior
from jaxperc.pricing.figures import FEWEST_CELLS
from jaxperc.runtime.batches import Batches, Runner

_BRIEF = 64  # rows times pivots, up to which pricing takes less time than compiling
# A small book's first lattice. The key is the most rows × pivots × streams, and the value is cells.
_SMALL_BOOK_CELLS = {32: 512, 512: 128}


class PolicyGrids(NamedTuple):
    """The choices behind the policies' own figures: the pivots, the tables and the lattices."""

    draws: PivotDraws
    groups: list[TableGroup]
    """Every group of tables that has been planned. Refinement adds to the list."""
    lookup: TableLookup
    """Where each row finds the tables for its own figures."""
    cells: Index
    """The size of each row's lattice."""
    book_lookup: TableLookup
    """Likewise for the figures of the whole book. The first, unrefined tables usually serve."""


class Run(NamedTuple):
    """What every stage takes: the book, its values, how to run kernels, and the grids so far."""

    job: Job
    values: Values
    """The numbers to price. They differ from the job's own if a program has replaced some."""
    inputs: Inputs
    """The same numbers, as kernels take them."""
    runner: Runner
    principle: str
    loading: Floats
    margin: float | None
    """The factor on each tolerance when refining, or None to keep the grids."""
    grids: PolicyGrids
    tables: dict[int, Callable[[Integers], BatchTables]]
    """By the number of each group that has been computed, a function from a leaf to its tables."""

    @property
    def model(self) -> BookModel:
        """The fit's coefficients at the pivots, with the streams of attacks."""
        return BookModel(part(self.inputs.fit, (..., self.grids.draws.chosen)), self.job.streams)

    @property
    def posterior(self) -> Posterior:
        """What a kernel needs to average over all the draws from the pivots."""
        draws = self.grids.draws
        # Only a policy's own regression needs the coefficients under every draw.
        regressed = draws.basis is not None and not draws.shared_weights
        return Posterior(self.inputs.fit if regressed else self.model.fit, draws.basis)

    @property
    def pivot_count(self) -> int:
        return len(self.grids.draws.chosen)

    @property
    def stream_count(self) -> int:
        """The number of streams of attacks for which a kernel holds a distribution."""
        return len(self.job.streams.variant)

    @property
    def is_brief(self) -> bool:
        """Whether the book is so small that compiling takes longer than pricing."""
        return len(self.job) * self.pivot_count <= _BRIEF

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

    def rows(self, lookup: TableLookup) -> Row:
        """The whole book as one `Row` of arrays, from which a batch is gathered."""
        arrays = self.inputs
        lookup = jax.tree.map(namespace(arrays).asarray, lookup)
        return Row(
            arrays.rating,
            arrays.terms,
            arrays.hits,
            lookup.weights,
            lookup.interpolated,
            arrays.coverages,
        )


def _table_derivatives(run: Run, group: TableGroup) -> tuple[str, ...]:
    """The values by which a group's tables must be differentiable."""
    if run.job.request.gradients or is_traced(run.values.draws):
        wanted = set(TABLE_PARAMETERS)
    else:
        wanted = {name for name in TABLE_PARAMETERS if is_traced(run.values.columns[name])}

    network = group.firms.network
    if "cost_mean" in wanted and (network is None or not network.has_costs):
        # The table's unit is then the mean cost, which changes its shape only through sd / mean.
        wanted = (wanted - {"cost_mean"}) | {"cost_sd"}
    if network:  # a firm's own network has no random offspring
        wanted -= {"offspring_mean", "offspring_var"}
    return tuple(name for name in TABLE_PARAMETERS if name in wanted)


def _current_plan(run: Run, plan: Plan, differentiated: bool) -> Plan:
    """A group's ``plan``, without what it assumed of any column that a program has replaced."""
    as_read = run.job.values.columns
    replaced = {name for name in TABLE_PARAMETERS if run.values.columns[name] is not as_read[name]}
    return plan._replace(
        reshaped=differentiated,
        narrow=plan.narrow or bool(replaced & {"cost_mean", "cost_sd"}),
        poisson=plan.poisson and not replaced & {"offspring_mean", "offspring_var"},
    )


def _tabulate(run: Run, group: TableGroup) -> Callable[[Integers], BatchTables]:
    """Compute a group's tables, a leaf to a batch, and return a function that looks up a leaf's."""
    derivatives = _table_derivatives(run, group)
    plan = _current_plan(run, group.plan, bool(derivatives))
    spec = TableSpec(SIZES[group.size], plan, derivatives)

    # A network has no axis of leaves, so it is taken out here and put back into each batch.
    network = group.firms.network
    by_leaf = assemble(group.firms, network=None), group.anchors, group.anchor_count

    def gather(leaf: PyTree) -> PyTree:
        trees, anchors, anchor_count = leaf
        return assemble(trees, network=network), part(run.inputs.rating, anchors), anchor_count

    brief = run.is_brief and group.size == 0 and network is None
    batches = Batches(table_kernel, (spec,), run.model, by_leaf, gather, "Tabulating", brief)
    tables = run.runner.stack(batches)
    return run.runner.keep(BatchTables(tables, namespace(tables).asarray(group.held_out)))


def with_tables(run: Run) -> Run:
    """The run with the tables of every group that some row reads. None is computed twice."""
    in_use = {*run.grids.lookup.group.tolist(), *run.grids.book_lookup.group.tolist()}
    missing = sorted(in_use - run.tables.keys())
    computed = {group: _tabulate(run, run.grids.groups[group]) for group in missing}
    return run._replace(tables=run.tables | computed)


def fewest_cells(job: Job) -> int:
    """The coarsest lattice. Tails get twice the cells: a TVaR magnifies the mean's error."""
    return FEWEST_CELLS * (2 if job.request.needs_tails else 1)


def _first_cells(job: Job, draws: PivotDraws) -> int:
    """A small book starts on a fine lattice, since compiling a second kernel would cost more."""
    distributions = len(job) * len(draws.chosen) * len(job.streams.variant)
    for most, cells in _SMALL_BOOK_CELLS.items():
        if distributions <= most:
            return cells
    return fewest_cells(job)


def first_grids(job: Job, draws: PivotDraws) -> PolicyGrids:
    """The grids on which refinement starts: the smallest tables, and one size of lattice."""
    arrays = inputs(job, job.values)
    fit = part(arrays.fit, (..., draws.chosen))
    every_row = np.arange(len(job))
    groups, lookup = table_groups(job, arrays.rating, fit, every_row, size=0, first_group=0)
    cells = np.full(len(job), _first_cells(job, draws))
    return PolicyGrids(draws, groups, lookup, cells, book_lookup=lookup)
