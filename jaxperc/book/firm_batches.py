"""Cut a class of firms into the batches that the kernels of `jaxperc.portfolio` take.

A batch holds whole firms (see `firm_classes`), as rows shaped (firms, periods, layers), with their
tables and their dates of cover. All its firms read the same leaves of tables, so those are handed
over once. Padding has a share of 0, so it pays nothing and adds nothing to a sum over the book.
The covariances, the book's transform and the shares of its TVaR all run on these batches.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxperc.book.batching import in_batches
from jaxperc.book.firm_classes import FirmClass
from jaxperc.book.job import Job
from jaxperc.book.run import Run
from jaxperc.numerics.arrays import distinct_rows, namespace, part, power_of_two
from jaxperc.numerics.types import Floats, Host
from jaxperc.portfolio.firms import Firms
from jaxperc.runtime.batches import Batches

_IN_CACHE = 2**20  # values in a batch's largest arrays
_MOST_FIRMS = 64  # in a batch


def _batch_size(run: Run, firms: FirmClass, width: int) -> int:
    """How many firms to take at once, so that a batch's arrays stay in the processor's cache."""
    spec = firms.spec
    # A row has an array for each pivot, for each stream and for no hit, and for each frailty node.
    arrays = run.pivot_count * (run.stream_count + 1) * max(spec.frailty_nodes, 1)
    if spec.counts is not None:  # a tower also has them for pairs of claim counts
        arrays *= spec.counts.own_stream**2 // 4
    values_per_row = arrays * max(width, spec.cells)
    if not spec.shared_nodes:  # a row's own lattice needs an exponential for each cell and point
        values_per_row += width * spec.cells
    affordable = power_of_two(_IN_CACHE // (firms.rows_per_firm * values_per_row))

    # A small class is rounded up to a power of 4, so that few sizes of kernel are compiled.
    whole_class = 4 * 4 ** (max(len(firms.rows) - 1, 1).bit_length() // 2)
    return min(affordable, _MOST_FIRMS, whole_class)


def _exposure_to_events(job: Job) -> tuple[Host, Host]:
    """The kinds of event that expose each row, as (rows, kinds), and its dates, as (rows, 2)."""
    if job.calendar is None:
        return np.zeros((len(job), 0), bool), np.zeros((len(job), 2))
    return job.calendar.exposed, job.calendar.times[job.calendar.cover]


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
    """Prepare a kernel to run over one class of firms.

    Args:
        run: The book, with its tables.
        firms: The class.
        kernel: It is called with the class's spec, a batch, and ``shared``.
        shared: What every batch gets.
        width: The length of a firm's arrays, such as the number of points of a transform. It helps
            to size the batches.
        by_row: An array with a first axis of rows. If given, a batch is the pair of its `Firms`
            and their rows of this array.
        stage: What a progress bar calls the work.
        light: False if the work is long even for a small book, so that its code is worth
            optimising.

    Returns:
        The batches, their rows shaped (batches, firms, periods, layers), and a mask of that shape
        which is False for padding.
    """
    book = run.rows(run.grids.book_lookup)
    exposure = jax.tree.map(namespace(book).asarray, _exposure_to_events(run.job))

    # Each firm's leaf in each of the class's groups of tables, shaped (firms, groups).
    leaves = run.grids.book_lookup.leaf[firms.rows[:, : len(firms.groups), 0]]
    size = _batch_size(run, firms, width)
    indices, _, real_firms = in_batches(distinct_rows(leaves)[1], size)
    rows = firms.rows[indices]
    real = firms.real[indices] & real_firms[..., None, None]

    def gather(index: PyTree) -> PyTree:
        """One batch's firms, with their tables and their exposure to events."""
        batch_rows, batch_real, batch_leaves = index
        policies = part(book, batch_rows)
        terms = policies.terms._replace(share=policies.terms.share * batch_real)
        tables = [
            run.tables[group](batch_leaves[period]) for period, group in enumerate(firms.groups)
        ]
        exposed, cover = part(exposure, batch_rows[..., 0])
        batch = Firms(policies._replace(terms=terms), tables, exposed, cover)
        return batch if by_row is None else (batch, by_row[batch_rows])

    by_batch = rows, real, leaves[indices[:, 0]]
    brief = light and run.is_brief
    return Batches(kernel, (firms.spec,), shared, by_batch, gather, stage, brief), rows, real
