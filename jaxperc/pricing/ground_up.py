"""Price rows by their exact moments, before any deductible or limit, in batches of fixed shapes.

A batch is a `Risk` shaped (rows, draws). The premium is that of the predictive distribution, whose
variance is the mean of the draws' variances plus the variance of their means. Batches are padded to
one of three sizes, so that a book of a new length needs no new compilation. With several draws, a
batch may be cut into *blocks* of rows that fit in the processor's cache.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.model.cluster_size import SizeMoments
from jaxperc.model.loss_moments import mixed, predictive
from jaxperc.model.plan import Plan, tree_plan
from jaxperc.model.risk import Risk, align, assemble, map_fields
from jaxperc.numerics.arrays import average, power_of_two, root
from jaxperc.numerics.types import Column, Floats, Integers, Real
from jaxperc.pricing.by_moments import (
    from_moments,
    infinite_with,
    kept_sizes,
    plain_moments,
    row_derivatives,
    steep_at_no_attacks,
)
from jaxperc.pricing.request import Request, interval, part_above
from jaxperc.pricing.rows import Rows
from jaxperc.runtime.placement import Placement

Columns = dict[str, Floats]
Priced = tuple[Columns, tuple[Floats, Floats, Floats | None] | None]
"""The columns of some rows and, with several draws, their mean, variance and premium by draw."""
_ELEMENTS = 2**18  # of a batch: enough to hide the cost of a call
_IN_CACHE = 2**14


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


def _columns(job: MomentSpec, rows: Risk, loading: Floats) -> Priced:
    def price(risk: Risk, sizes: SizeMoments) -> Floats:
        return from_moments(
            job.principle, predictive(plain_moments(risk, job.plan, sizes)), loading
        )

    rows = align(rows)
    sizes = kept_sizes(rows, job.plan)
    each = plain_moments(rows, job.plan, sizes)
    loss, between = mixed(each)
    columns = {"size_mean": average(sizes.mean), "size_second_moment": average(sizes.second_moment)}
    columns |= {"loss_mean": loss.mean, "loss_sd": loss.sd}
    columns["premium"] = from_moments(job.principle, loss, loading)
    if job.gradients:
        derivatives = row_derivatives(price, rows, job.plan, sizes, job.gradients)
        idle = average(jnp.broadcast_to(rows.rate, rows.shape)) == 0
        derivatives = steep_at_no_attacks(derivatives, job.principle, loading, idle)
        derivatives = infinite_with(columns["premium"], derivatives)
        columns |= {f"d_{name}": slope for name, slope in derivatives.items()}
    if rows.shape[1] == 1:
        return columns, None
    columns["parameter_sd"] = root(between)
    return columns, (*each, from_moments(job.principle, each, loading) if job.interval else None)


def moment_kernel(job: MomentSpec, rows: Risk, loading: Floats) -> Priced:
    """Price a batch shaped (rows, draws), whole or a block at a time."""
    if (size := job.block) is None:
        return _columns(job, rows, loading)

    def block(start: Integers) -> Priced:
        def cut(value: Floats, trailing: int) -> Floats:
            by_row = np.ndim(value) > trailing and len(value) > 1
            return jax.lax.dynamic_slice_in_dim(value, start, size) if by_row else value

        columns, each = _columns(job, map_fields(cut, rows), loading)
        assert each is not None
        ones = jnp.ones((1, size), each[0].dtype)
        return columns, (ones @ each[0], ones @ each[1], each[2])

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
    size = next(n for n in (most // 256, most // 16, most) if n >= min(len(rows), most))
    return size, min(size, power_of_two(_IN_CACHE // width)) if blocked else None


def _with_interval(result: Priced) -> Priced:
    columns, each = result
    if each is not None and each[2] is not None:
        columns["premium_low"], columns["premium_high"] = interval(each[2]).T
    return columns, each


def moment_batches(
    rows: Rows, request: Request, place: Placement, break_even: Column | None = None
) -> Iterator[tuple[Columns, DrawTotals]]:
    """For each batch: its rows' columns, and what they add to the book under each draw.

    With each row's ``break_even`` loss, the columns have its ``underpriced_chance``.
    """
    size, block = _batch_shape(rows, request, place)
    starts, dtype = range(0, len(rows), size), np.dtype(request.precision)
    shared = {"share": dtype.type(1)} if "share" in request.gradients else {}

    def batch(start: int) -> tuple[Risk, np.floating]:
        whole = start + size <= len(rows)
        index = (
            slice(start, start + size) if whole else np.resize(np.arange(start, len(rows)), size)
        )
        risk = rows.take(index, dtype)
        risk = assemble(risk, **shared) if risk.share is None else risk
        if block or risk.shape[:1] != (size,):
            # This gives the risk its row axis, and keeps the padding out of a block's sums.
            real = np.arange(start, start + size)[:, None] < len(rows)
            risk = assemble(risk, exposure=risk.exposure * real)
        return risk, dtype.type(request.loading)

    first = batch(0)[0]
    tree = assemble(
        network=first.network, radius=rows.risk.radius, source_depth=rows.risk.source_depth
    )
    names = tuple(name for name in request.gradients if getattr(first, name) is not None)
    plan = tree_plan(tree)._replace(checked=True)
    job = MomentSpec(request.principle, names, request.interval, plan, block)
    results = place.run_all(moment_kernel, (job,), map(batch, starts), _with_interval)
    for start, (columns, each) in zip(starts, results, strict=True):
        length = min(size, len(rows) - start)
        columns = {name: column[:length] for name, column in columns.items()}
        if break_even is not None:
            by_draw = columns["premium"][:, None] if each is None else each[2]
            batch_break_even = break_even[start : start + length]
            columns["underpriced_chance"] = part_above(
                np.asarray(by_draw)[:length], batch_break_even
            )
        if each is None:
            each = columns["loss_mean"][:, None], columns["loss_sd"][:, None] ** 2, None
        sums = [0.0 if x is None else x[:length].sum(0, dtype=np.float64) for x in each]
        yield columns, DrawTotals(*sums)
