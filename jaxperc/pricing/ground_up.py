"""Price rows by their exact moments, before any deductible or limit, in batches of fixed shapes.

A batch is a `Risk` shaped (rows, draws). The premium is that of the predictive distribution, whose
variance is the mean of the draws' variances plus the variance of their means. Batches are padded to
one of three sizes, so that a book of a new length needs no new compilation. With several draws, a
batch may be cut into *blocks* of rows that fit in the processor's cache.

A fitted field has a value for every row and every draw, which for a large book would not fit in
memory. So the rows hold only their given fields, shaped (rows, 1), and a function that finds the
fitted ones. A batch gets its own, shaped (rows, draws), when it is taken.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import DTypeLike

from jaxperc.model.cluster_size import SizeMoments
from jaxperc.model.loss_moments import mixed, predictive
from jaxperc.model.plan import Plan, tree_plan
from jaxperc.model.risk import Risk, align, assemble, map_fields
from jaxperc.numerics.arrays import average, power_of_two, root
from jaxperc.numerics.types import ByDraw, Column, Floats, Index, Integers, Real
from jaxperc.pricing.closed_form import (
    from_moments,
    infinite_with,
    kept_sizes,
    plain_moments,
    row_derivatives,
    steep_at_no_attacks,
)
from jaxperc.pricing.request import Request, interval, part_above
from jaxperc.runtime.placement import Placement


@dataclasses.dataclass(frozen=True)
class Rows:
    """``risk`` holds scalars and arrays shaped (rows, 1). Draws are attached a batch at a time."""

    risk: Risk
    position: Index
    """Each row's place in the chunk of the book that it came from."""
    draws: int = 1
    fitted: Callable[[Index], dict[str, ByDraw]] | None = None
    """Row numbers -> the fields taken from the fit, shaped (1 or rows, draws)."""

    def __len__(self) -> int:
        return len(self.position)

    def take(self, index: Index | slice, dtype: DTypeLike = np.float64) -> Risk:
        """Some rows with their draws, every array of rank 2 or a scalar."""
        risk = map_fields(lambda x, trailing: x[index] if np.ndim(x) > trailing else x, self.risk)
        if self.fitted is not None:
            rows = np.arange(index.start, index.stop) if isinstance(index, slice) else index
            risk = assemble(risk, **self.fitted(rows))
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), risk)


Columns = dict[str, Floats]
_ELEMENTS = 2**18  # of a batch: enough to hide the cost of a call
_IN_CACHE = 2**14  # elements of a block


class UnderDraws(NamedTuple):
    """Figures shaped (rows, draws). In blocks, the two moments are summed over a block's rows."""

    mean: Floats
    variance: Floats
    premium: Floats | None
    """It is None if no interval is wanted."""


Priced = tuple[Columns, UnderDraws | None]
"""The columns of some rows and, if there are several draws, their figures under each."""


class DrawTotals(NamedTuple):
    """The sums over some rows of their figures under each draw."""

    mean: Real
    variance: Real
    premium: Real


class MomentSpec(NamedTuple):
    """The static part of a kernel."""

    principle: str
    gradients: tuple[str, ...]
    interval: bool
    plan: Plan
    block: int | None = None
    """How many rows to take at a time, with their draws' moments summed. None: all, kept apart."""


def _columns(spec: MomentSpec, rows: Risk, loading: Floats) -> Priced:
    """Price rows shaped (rows, draws), all at once."""

    def price(risk: Risk, sizes: SizeMoments) -> Floats:
        loss = predictive(plain_moments(risk, spec.plan, sizes))
        return from_moments(spec.principle, loss, loading)

    rows = align(rows)
    sizes = kept_sizes(rows, spec.plan)
    by_draw = plain_moments(rows, spec.plan, sizes)
    loss, variance_of_means = mixed(by_draw)
    columns = {
        "size_mean": average(sizes.mean),
        "size_second_moment": average(sizes.second_moment),
        "loss_mean": loss.mean,
        "loss_sd": loss.sd,
        "premium": from_moments(spec.principle, loss, loading),
    }
    if spec.gradients:
        derivatives = row_derivatives(price, rows, spec.plan, sizes, spec.gradients)
        idle = average(jnp.broadcast_to(rows.rate, rows.shape)) == 0
        derivatives = steep_at_no_attacks(derivatives, spec.principle, loading, idle)
        derivatives = infinite_with(columns["premium"], derivatives)
        columns |= {f"d_{name}": derivative for name, derivative in derivatives.items()}
    if rows.shape[1] == 1:
        return columns, None
    columns["parameter_sd"] = root(variance_of_means)
    premiums = from_moments(spec.principle, by_draw, loading) if spec.interval else None
    return columns, UnderDraws(by_draw.mean, by_draw.variance, premiums)


def moment_kernel(spec: MomentSpec, rows: Risk, loading: Floats) -> Priced:
    """Price a batch shaped (rows, draws), whole or a block at a time."""
    size = spec.block
    if size is None:
        return _columns(spec, rows, loading)

    def block(start: Integers) -> Priced:
        """Price the block of rows from ``start``, and sum their moments while they are in cache."""

        def cut(value: Floats, trailing: int) -> Floats:
            varies_by_row = np.ndim(value) > trailing and len(value) > 1
            return jax.lax.dynamic_slice_in_dim(value, start, size) if varies_by_row else value

        columns, by_draw = _columns(spec, map_fields(cut, rows), loading)
        assert by_draw is not None
        ones = jnp.ones((1, size), by_draw.mean.dtype)
        return columns, UnderDraws(ones @ by_draw.mean, ones @ by_draw.variance, by_draw.premium)

    by_block = jax.lax.map(block, np.arange(0, rows.shape[0], size, dtype=np.int32))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), by_block)


def _batch_shape(rows: Rows, request: Request, place: Placement) -> tuple[int, int | None]:
    """Return the number of rows in a batch, and in a block if blocks are used."""
    network = rows.risk.network
    blocked = rows.draws > 1 and network is None and place.threaded
    width = rows.draws * (1 if network is None else network.topology.room)
    elements = _ELEMENTS
    if blocked:  # only the results leave the cache, and without an interval they are small
        elements *= 4 if request.interval else 16
    most = power_of_two(elements // width)
    needed = min(len(rows), most)
    size = next(size for size in (most // 256, most // 16, most) if size >= needed)
    return size, min(size, power_of_two(_IN_CACHE // width)) if blocked else None


def _with_interval(result: Priced) -> Priced:
    """Add the ends of each premium's interval to the columns, if it was priced under each draw."""
    columns, by_draw = result
    if by_draw is None or by_draw.premium is None:
        return result
    low, high = interval(by_draw.premium).T
    return columns | {"premium_low": low, "premium_high": high}, by_draw


def _batch(rows: Rows, request: Request, start: int, size: int, blocked: bool) -> Risk:
    """The ``size`` rows from ``start``, with their draws. The last batch is padded with repeats."""
    dtype = np.dtype(request.precision)
    if start + size <= len(rows):
        risk = rows.take(slice(start, start + size), dtype)
    else:
        risk = rows.take(np.resize(np.arange(start, len(rows)), size), dtype)
    if risk.share is None and "share" in request.gradients:
        risk = assemble(risk, share=dtype.type(1))
    if blocked or risk.shape[:1] != (size,):
        # This gives the risk its row axis, and keeps the padding out of a block's sums.
        is_real = np.arange(start, start + size)[:, None] < len(rows)
        risk = assemble(risk, exposure=risk.exposure * is_real)
    return risk


def _totals(columns: Columns, by_draw: UnderDraws | None, length: int) -> DrawTotals:
    """What the first ``length`` rows of a batch add to the book under each draw."""
    if by_draw is None:
        by_draw = UnderDraws(columns["loss_mean"][:, None], columns["loss_sd"][:, None] ** 2, None)

    def summed(figure: Floats | None) -> Real:
        return 0.0 if figure is None else figure[:length].sum(0, dtype=np.float64)

    return DrawTotals(summed(by_draw.mean), summed(by_draw.variance), summed(by_draw.premium))


def moment_batches(
    rows: Rows, request: Request, place: Placement, break_even: Column | None = None
) -> Iterator[tuple[Columns, DrawTotals]]:
    """For each batch: its rows' columns, and what they add to the book under each draw.

    With each row's ``break_even`` loss, the columns have its ``underpriced_chance``.
    """
    size, block = _batch_shape(rows, request, place)
    blocked = block is not None
    starts = range(0, len(rows), size)

    # One kernel serves every batch, so its plan is made for the trees of all the rows.
    first = _batch(rows, request, 0, size, blocked)
    trees = assemble(
        network=first.network, radius=rows.risk.radius, source_depth=rows.risk.source_depth
    )
    plan = tree_plan(trees)._replace(checked=True)
    gradients = tuple(name for name in request.gradients if getattr(first, name) is not None)
    spec = MomentSpec(request.principle, gradients, request.interval, plan, block)

    loading = np.dtype(request.precision).type(request.loading)
    work = ((_batch(rows, request, start, size, blocked), loading) for start in starts)
    results = place.run_all(moment_kernel, (spec,), work, _with_interval)
    for start, (columns, by_draw) in zip(starts, results, strict=True):
        length = min(size, len(rows) - start)
        columns = {name: column[:length] for name, column in columns.items()}
        if break_even is not None:
            premiums = columns["premium"][:, None] if by_draw is None else by_draw.premium
            premiums = np.asarray(premiums)[:length]
            columns["underpriced_chance"] = part_above(premiums, break_even[start : start + length])
        yield columns, _totals(columns, by_draw, length)
