"""Each row's own figures: its premium, moments, tail and derivatives, and their spread over draws.

`policy_figures` runs `jaxperc.pricing.figures` over the book, at the pivots. That kernel estimates
two errors for each row: one from its table of an attack's loss, and one from the lattice on which
its claims are summed. A row that misses the tolerance is priced again, with the next size of table
or with four times the cells. Few rows usually need that, so the book does not pay for its hardest
policy in every row.

The kernel also fits each row's mean, and its variance or premium, as functions of the draw.
`over_draws` evaluates those functions under every draw. It does so a batch at a time, so that no
array shaped (rows, draws) is formed for the whole book.
"""

import jax
import numpy as np
from jaxtyping import PyTree

from jaxperc.book.adequacy import break_even
from jaxperc.book.batching import in_batches, in_order
from jaxperc.book.run import PolicyGrids, Run, with_tables
from jaxperc.book.table_groups import table_groups
from jaxperc.loss.lattice import LatticeSpec
from jaxperc.loss.refine import LARGEST_SCALE, TOLERANCE
from jaxperc.loss.table import SIZES
from jaxperc.numerics.arrays import is_traced, members, namespace, part, power_of_two
from jaxperc.numerics.types import Flags, Floats, Index
from jaxperc.pricing.draws import DrawnRows, OverDraws, draws_kernel, shared_draw_kernel
from jaxperc.pricing.figures import Figures, FigureSpec, Pricing
from jaxperc.pricing.policy_kernel import figures_kernel
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.runtime.batches import Batches

_IN_CACHE = 2**19  # values in a batch, over its rows, pivots, streams and cells
_MOST_ROWS = 32  # in a batch: rows that share no table still fill half of it
_FEW_ROWS = 4  # in a batch, for a book that has no more than these
_DRAW_ROWS = 32  # in a batch that is carried to every draw
_MOST_CELLS = 2**15  # of one row's lattice
_MOST_VALUES = 2**20  # of one row's lattices, over its pivots and streams


def _figure_spec(run: Run, group: int, cells: int) -> FigureSpec:
    """The kernel for the rows that read this ``group`` of tables and have so many ``cells``."""
    job = run.job
    request = run.job.request
    differentiated = bool(request.gradients) or is_traced(run.values)
    # With no aggregate terms and no tail, the kernel puts nothing on this lattice.
    lattice = LatticeSpec(cells, job.aggregates, job.calendar is not None, differentiated)
    # A premium that two moments do not give must be found under each pivot, for its interval.
    needs_distribution = PRINCIPLES[run.principle].of_moments is None
    premium_by_draw = needs_distribution and request.interval and run.pivot_count > 1
    return FigureSpec(
        SIZES[run.grids.groups[group].size],
        lattice,
        run.principle,
        request.tail is not None,
        request.gradients,
        premium_by_draw,
        run.grids.draws.shared_weights,
    )


def _batch_size(run: Run, spec: FigureSpec) -> int:
    """How many rows to price at once, so that a batch's arrays stay in the processor's cache."""
    cells = spec.lattice.cells
    if spec.tail or PRINCIPLES[run.principle].of_moments is None:
        cells *= 2  # a quantile or a distortion has a finer lattice than the moments
    values_per_row = run.pivot_count * run.stream_count * max(cells, spec.size.nodes // 4)
    most = _MOST_ROWS if len(run.job) > _FEW_ROWS else _FEW_ROWS
    return min(power_of_two(_IN_CACHE // values_per_row), most)


def figures_of(run: Run, pending: Index) -> Figures:
    """The figures of the rows ``pending``, in rising order, on the run's grids as they are.

    Rows share a kernel if they have the same group of tables and the same number of cells. They
    share a batch only if they also have the same leaf of that group.
    """
    lookup = run.grids.lookup
    cells = run.grids.cells
    book = run.rows(lookup)
    pricing = Pricing(run.model, run.posterior, run.loading, np.array(run.job.request.level))

    # One whole number for each pair of a group and a number of cells.
    kernel_label = lookup.group[pending] * _MOST_CELLS * 2 + cells[pending]
    results = []
    result_rows = []
    result_masks = []
    for alike in members(kernel_label):
        rows = pending[alike]
        group = int(lookup.group[rows[0]])
        spec = _figure_spec(run, group, int(cells[rows[0]]))
        indices, leaves, real = in_batches(lookup.leaf[rows], _batch_size(run, spec))

        def gather(batch: PyTree, group: int = group) -> PyTree:
            batch_rows, leaf = batch
            return part(book, batch_rows), run.tables[group](leaf)

        by_batch = rows[indices], leaves
        batches = Batches(
            figures_kernel, (spec,), pricing, by_batch, gather, "Pricing", run.is_brief
        )
        results.append(run.runner.stack(batches))
        result_rows.append(rows[indices])
        result_masks.append(real)
    return in_order(results, result_rows, result_masks)


def _table_sizes(grids: PolicyGrids) -> Index:
    """The size of each row's tables, as an index into `SIZES`."""
    return np.array([group.size for group in grids.groups])[grids.lookup.group]


def _with_finer_tables(run: Run, coarse: Flags) -> PolicyGrids:
    """The run's grids, with new groups of larger tables for the rows that are ``coarse``."""
    grids = run.grids
    sizes = _table_sizes(grids)
    groups = list(grids.groups)
    lookup = jax.tree.map(np.copy, grids.lookup)
    for size in np.unique(sizes[coarse]):
        rows = np.flatnonzero(coarse & (sizes == size))
        next_size = int(size) + 1
        if next_size == 1 and not grids.lookup.interpolated[rows].any():
            next_size = 2  # size 1 only interpolates more closely, which is no help to an anchor
        new_groups, new_lookup = table_groups(
            run.job, run.inputs.rating, run.model.fit, rows, next_size, first_group=len(groups)
        )
        groups += new_groups
        for field, new_values in zip(lookup, new_lookup, strict=True):
            field[rows] = new_values
    return grids._replace(groups=groups, lookup=lookup)


def _refined(run: Run, figures: Figures) -> tuple[PolicyGrids, Index]:
    """Finer grids for the rows that missed the tolerance, and those rows."""
    assert run.margin is not None
    tolerance = run.margin * TOLERANCE
    errors = figures.errors
    cells = run.grids.cells
    firm = run.job.firm

    # A firm's periods go through one kernel, so if one of them needs a larger table all get it.
    coarse_table = np.isin(firm, firm[errors.table > tolerance])
    coarse_table &= _table_sizes(run.grids) + 1 < len(SIZES)

    most_cells = min(_MOST_CELLS, _MOST_VALUES // (run.pivot_count * run.stream_count))
    coarse_lattice = (errors.lattice > tolerance) & (4 * cells <= most_cells)
    # A poor table also spoils the lattice's estimate of its error. So while the table is being
    # refined, the lattice is refined too only if its error is much the larger.
    coarse_lattice &= ~coarse_table | (errors.lattice > 10 * errors.table)

    grids = _with_finer_tables(run, coarse_table)
    grids = grids._replace(cells=np.where(coarse_lattice, 4 * cells, cells))
    return grids, np.flatnonzero(coarse_lattice | coarse_table)


def policy_figures(run: Run) -> tuple[Run, Figures]:
    """The run with the grids that were used, and every row's figures on them.

    A refining run prices again the rows that miss the tolerance, until none has a finer grid left.
    """
    run = with_tables(run)
    figures = figures_of(run, np.arange(len(run.job)))
    if run.margin is None:
        return run, figures

    first_table_errors = figures.errors.table.copy()
    while True:
        grids, pending = _refined(run, figures)
        if not len(pending):
            break
        run = with_tables(run._replace(grids=grids))
        repriced = jax.tree.leaves(figures_of(run, pending))
        for figure, new_values in zip(jax.tree.leaves(figures), repriced, strict=True):
            figure[pending] = new_values

    # The book's own figures keep the first tables if their error, weighted by loss, is small.
    means = figures.columns["loss_mean"].clip(max=LARGEST_SCALE)
    if not first_table_errors @ means <= TOLERANCE * means.sum():
        run = run._replace(grids=run.grids._replace(book_lookup=run.grids.lookup))
    return run, figures


def _over_rows(run: Run, figures: Figures, batches: Batches, rows: Index | None = None) -> PyTree:
    """Run a kernel that sees every draw. The ``figures`` are those of ``rows``: by default all.

    ``batches`` names the kernel and its shared inputs. The batches of rows are filled in here.
    """
    indices, _, real = in_batches(np.zeros(len(figures.within), int), _DRAW_ROWS)
    hits = run.job.streams.hits_by_cause(run.inputs.hits, len(run.job.policies.causes))
    break_even_loss = jax.tree.map(namespace(run.inputs).asarray, break_even(run.values.columns))
    selected = slice(None) if rows is None else rows
    rating, hits, break_even_loss = part((run.inputs.rating, hits, break_even_loss), selected)
    by_row = rating, hits, figures.by_draw, break_even_loss

    def gather(batch: tuple[Index, Floats]) -> PyTree:
        batch_rows, batch_real = batch
        return DrawnRows(*part(by_row, batch_rows), batch_real)

    return run.runner.stack(batches._replace(inputs=(indices, 1.0 * real), gather=gather))


def _by_row(stacked: PyTree, count: int) -> PyTree:
    """Join the axes (batches, size) into one of ``count`` rows, without the padding."""
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], stacked)


def over_draws(run: Run, figures: Figures, rows: Index | None = None) -> OverDraws:
    """Each row's spread and interval over all the draws, and the rows' sums under each draw.

    If the ``figures`` are those of only some ``rows`` of the book, so is the result.
    """
    static = run.principle, run.job.request.interval
    batches = Batches(draws_kernel, static, (run.posterior.fit, run.loading))
    stacked = _over_rows(run, figures, batches, rows)
    by_row = stacked.parameter_sd, stacked.interval, stacked.underpriced
    parameter_sd, interval, underpriced = _by_row(by_row, len(figures.within))
    return OverDraws(
        parameter_sd, interval, underpriced, stacked.mean.sum(0), stacked.premium.sum(0)
    )


def shared_draw_covariances(run: Run, figures: Figures, by_draw: Floats) -> Floats:
    """The covariance, over the draws, of each row's expected loss with a figure ``by_draw``."""
    batches = Batches(shared_draw_kernel, (), (run.posterior.fit, by_draw))
    return _by_row(_over_rows(run, figures, batches), len(run.job))
