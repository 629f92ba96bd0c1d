"""Choose the resolution for the user: compute each figure twice, and refine until they agree.

A *pass* is one computation of a policy's figures. The coarse pass has a blunter filter and other
nodes than the fine one, and the error of the fine figure is taken as

    |fine - coarse| / (|fine| + floor / TOLERANCE),

where the floor is an absolute error too small to matter. A row whose error is above `TOLERANCE` is
computed again on the next `grid`, with three times the terms and four times the cells, and keeps
its best result. Compiled rows cannot change the program's shapes, so they get one generous grid,
and NaN where that is not enough.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxperc.loss.attack import HUGE
from jaxperc.messages import listing, warn
from jaxperc.model.cost import is_narrow
from jaxperc.model.domain import AGGREGATE_TERMS, CLAIM_TERMS, MAX_RADIUS, TERMS
from jaxperc.model.plan import UNROLLED, Plan, full_plan
from jaxperc.model.risk import (
    Risk,
    assemble,
    core_ranks,
    cost_varies,
    has,
    map_fields,
    spread,
    validity,
)
from jaxperc.numerics.arrays import TINY, is_traced, last, members, part, power_of_two, spoil
from jaxperc.numerics.inversion import COARSE, FINEST, Grid, grid
from jaxperc.numerics.types import Column, Floats, Index, Mask, Matrix, Real, Scalar, Vector
from jaxperc.runtime.devices import default_device, float64, room
from jaxperc.runtime.executables import executable, on_one_core
from jaxperc.runtime.placement import in_threads
from jaxperc.runtime.rowwise import Layout, RowFunction, Rows, each_row, rowwise

Draws = Mapping[str, Floats]
"""The values that a posterior supplies to a risk, each with the draws along a last axis."""

TOLERANCE = 1e-4  # of a figure's value, as documented
PROBABILITY_FLOOR = 1e-11  # the rounding of an inverted probability
MONEY_FLOOR = 1e-13  # of the ground-up mean: that of a layer's mean
SD_FLOOR = 1e-7  # likewise: an sd keeps half of those digits
REMOTE = 1e-10  # of the ground-up mean: a cover that pays less is lost in its rounding
INFINITE_FROM = HUGE**0.8  # a figure made of a stand-in for infinity
LARGEST_SCALE = 1e30  # of a floor, so that an infinite mean does not excuse a finite figure
_TRACED_REFINEMENT = 1  # generous, since it cannot be refined
_SHARPNESS = np.array([COARSE, 1.0])
_FEW = 8  # rows, for which the kernel is not worth optimising
_ONE_BY_ONE = 256  # rows, up to which each is run alone: that kernel compiles sooner
_BATCH = 128  # rows at a time, when there are more
_IN_CACHE = 2**16  # values in a batch's working arrays
_TABLE_OCTAVES = 12  # that a lattice reads


class Estimates(NamedTuple):
    """One pass's results for one policy."""

    values: Vector
    floor: Vector  # for each value, the absolute error that is too small to matter
    doubt: Real
    top: Real = 0.0  # of the octave in which a quantile was found
    valid: Mask = np.True_  # whether the task's inputs are in range


class Pass(NamedTuple):
    """One of the two computations of a figure. ``start`` is the octave found by the first, or 0."""

    plan: Plan
    grid: Grid
    sharpness: Scalar
    start: Scalar


class Task(Hashable, Protocol):
    """A hashable description of figures to compute for one policy, which has a draw axis."""

    def __call__(self, draws: Risk, inputs: PyTree, run: Pass) -> Estimates: ...

    @property
    def whole(self) -> bool:
        """Whether it needs the distribution of the period's total, not only its moments."""

    @property
    def width(self) -> int:
        """The number of its figures."""


def _mixture(risk: Risk, draws: Draws) -> Risk:
    """One policy, with the draws along a first axis of every leaf."""
    shape = (max(map(len, draws.values()), default=1),)
    network = jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape), risk.network)
    return assemble(spread(assemble(risk, **draws), shape, shape), network=network)


def measure(
    task: Task, plan: Plan, refinement: int, layout: Layout, arguments: PyTree
) -> tuple[Vector, Scalar]:
    """One policy's figures with any derivatives, and the figures' worst relative error."""

    def one_pass(start: Array, sharpness: Array) -> tuple[Array, PyTree]:
        def figures(arguments: PyTree) -> tuple[Vector, Estimates]:
            risk, draws, inputs = arguments
            run = Pass(plan, grid(refinement), sharpness, start)
            estimates = task(_mixture(risk, draws), inputs, run)
            return estimates.values, estimates

        found = layout.differentiated(figures)(arguments)
        return jnp.asarray(found[1].top + 0 * start), found  # a scan's carry must keep its type

    # As a loop, the two passes are compiled once. The coarse one comes first.
    _, ((_, values), passes) = jax.lax.scan(one_pass, jnp.zeros(()), jnp.asarray(_SHARPNESS))
    coarse, fine = passes.values
    errors = jnp.abs(fine - coarse) / (jnp.abs(fine) + passes.floor[1] / TOLERANCE + TINY)
    worst = jnp.where(jnp.abs(fine) > INFINITE_FROM, 0.0, errors).max()
    worst = jnp.where((part(passes.doubt, 1) > 0) | jnp.isnan(worst), jnp.inf, worst)
    valid = passes.valid.all() & (validity(_mixture(*arguments[:2])) == 1).all()
    values = jnp.where(jnp.abs(values) > INFINITE_FROM, jnp.inf, values)
    return values * spoil(valid), jnp.where(valid, worst, 0.0)


@on_one_core
def kernel(
    task: Task, plan: Plan, refinement: int, layout: Layout, *leaves: Floats
) -> tuple[Matrix, Vector]:
    """`measure` for one batch of rows."""
    of_row = functools.partial(measure, task, plan, refinement, layout)
    return each_row(of_row, layout.tree, max(map(len, leaves)), *leaves)


def _batch_size(task: Task, risk: Risk, draws: Draws, plan: Plan, refinement: int) -> int:
    """How many rows to take at once, so that the working arrays stay near the cache's size."""
    size = grid(refinement)
    inverts = task.whole or has(risk, TERMS) or not draws
    values_a_draw = size.terms if inverts else 1
    values_a_draw *= 1 if risk.network is None else risk.network.topology.room
    sums_claims = has(risk, CLAIM_TERMS) and (task.whole or has(risk, AGGREGATE_TERMS))
    if sums_claims or (inverts and plan.fixed):
        values_a_draw = max(size.cells, values_a_draw * _TABLE_OCTAVES)
    count = max((np.shape(x)[-1] for x in draws.values()), default=1)
    return min(power_of_two(_IN_CACHE // (count * values_a_draw)), _BATCH)


def _groups(rows: Rows) -> Iterator[Index]:
    """The rows that can share the cheapest kernel that serves them.

    They agree in the length of the loop over the tree's levels, as a power of two, and in whether
    the cost is ordinary (0), a narrow lognormal (1) or fixed (2).
    """
    risk, draws, _ = rows.arguments
    kinds = np.zeros(math.prod(rows.shape))
    if risk.network is None:
        mean, sd = (draws.get(x, last(getattr(risk, x))) for x in ("cost_mean", "cost_sd"))
        narrow = is_narrow(mean, sd).any(1) & (risk.cost_family == "lognormal")
        radius = np.clip(np.nan_to_num(risk.radius), UNROLLED, 2 * MAX_RADIUS)
        kinds += 4 * np.ceil(np.log2(radius)) + np.where(sd.min(1) == 0, 2, narrow)
    yield from members(kinds.astype(int))


def _plan(risk: Risk, draws: Draws) -> Plan:
    """The facts about a risk under all its draws. Of those, only the costs' bear on a plan."""

    def with_draws_axis(value: Floats, trailing: int) -> Floats:
        if np.ndim(value) == trailing:
            return value
        return value[..., None, :] if trailing else last(value)

    if not draws:
        return full_plan(risk)
    plan = full_plan(assemble(map_fields(with_draws_axis, risk), **draws))
    varies = is_traced(draws["cost_sd"]) if "cost_sd" in draws else cost_varies(risk)
    return plan._replace(fixed=False) if varies and risk.network is None else plan


@dataclasses.dataclass(frozen=True)
class _Refined(RowFunction):
    """A task for `rowwise`, on the arguments (risk, draws, inputs)."""

    task: Task
    plan: Plan

    def row(self, layout: Layout, arguments: PyTree) -> Vector:
        values, error = measure(self.task, self.plan, _TRACED_REFINEMENT, layout, arguments)
        return values * spoil(error <= TOLERANCE)

    def _on_one_grid(self, plan: Plan, refinement: int, rows: Rows) -> tuple[Matrix, Column]:
        device = default_device()
        risk, draws, _ = rows.arguments
        (count,) = rows.shape
        size = _batch_size(self.task, risk, draws, plan, refinement) * room(device)
        size = size if count * room(device) > _ONE_BY_ONE else 1
        brief = refinement == 0 and count <= _FEW and not draws
        static = self.task, plan, refinement, rows.layout

        def of_batch(start: int) -> tuple[Matrix, Column]:
            leaves = rows.take(np.minimum(start + np.arange(size), count - 1)).leaves
            with float64(device):
                compiled = executable(kernel, static, leaves, device, brief)
                return jax.tree.map(np.asarray, compiled(*leaves))

        found = [of_batch(0)] if count == 1 else in_threads(of_batch, range(0, count, size))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)

    def eagerly(self, rows: Rows) -> Matrix:
        """Refine each row as far as it needs, and warn of those that the finest grid leaves."""
        figures = np.full((math.prod(rows.shape), rows.layout.width), np.nan)
        errors = np.full(len(figures), np.inf)
        for unfinished in _groups(rows):
            plan = _plan(*rows.take(unfinished).arguments[:2])
            plan = plan._replace(reshaped=plan.reshaped or self.plan.reshaped)
            for refinement in range(FINEST + 1):
                new_figures, new_errors = self._on_one_grid(plan, refinement, rows.take(unfinished))
                # Rounding grows with resolution, so the finest grid need not be the best.
                is_better = new_errors <= errors[unfinished]
                figures[unfinished[is_better]] = new_figures[is_better]
                errors[unfinished[is_better]] = new_errors[is_better]
                unfinished = unfinished[errors[unfinished] > TOLERANCE]
                if not len(unfinished):
                    break
        missed = np.flatnonzero(errors > TOLERANCE)
        if missed.size:
            warn(shortfall(errors, f"rows {listing(missed)}" if rows.shape else "this risk"))
        return figures


def shortfall(errors: Column, names: str, tolerance: float = TOLERANCE) -> str:
    """A sentence on the results whose ``errors`` exceed the tolerance."""
    worst = errors.max()
    size = (
        f"may be off by {worst:.1e} of their value" if worst < np.inf else "have an unknown error"
    )
    return (
        f"The finest grid did not reach the tolerance of {tolerance:g} for {names}: the figures "
        f"{size}. The usual causes are a fixed or nearly fixed cost under terms, or a figure "
        "that rests on probabilities below 1e-10."
    )


def evaluate(
    task: Task, risk: Risk, draws: Draws, inputs: tuple[Real, ...], reshaped: bool = False
) -> Float[Array, "*batch figures"]:
    """A task's figures, along a last axis, for a risk and inputs that broadcast together.

    ``reshaped`` says that the task itself differentiates by the offspring's moments.
    """
    plan = _plan(risk, draws)
    plan = plan._replace(reshaped=plan.reshaped or reshaped)
    block = _batch_size(task, risk, draws, plan, _TRACED_REFINEMENT)
    ranks = core_ranks(risk), dict.fromkeys(draws, 1), [0] * len(inputs)
    arguments = assemble(risk), dict(draws), inputs
    return rowwise(_Refined(task.width, block, task, plan), arguments, ranks)
