"""Choose the resolution for the user: compute each figure twice, and refine until they agree.

A *pass* is one computation of a policy's figures. The coarse pass has a blunter filter and other
nodes than the fine one, and the error of the fine figure is taken as

    |fine - coarse| / (|fine| + floor / TOLERANCE),

where the floor is an absolute error too small to matter. A row whose error is above `TOLERANCE` is
computed again on the next `grid`, with three times the terms and four times the cells, and keeps
its best result. Risks here are shaped (rows, draws), and results (rows, figures).
"""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxperc.loss.attack import HUGE
from jaxperc.messages import InputError, listing, warn
from jaxperc.model.cost import is_narrow
from jaxperc.model.domain import AGGREGATE_TERMS, CLAIM_TERMS, MAX_RADIUS
from jaxperc.model.plan import UNROLLED, Plan, full_plan
from jaxperc.model.risk import Risk, has, row_axes, spread, take, validity
from jaxperc.numerics.arrays import TINY, float_type, frozen, is_traced, part, power_of_two, spoil
from jaxperc.numerics.inversion import COARSE, FINEST, Grid, grid
from jaxperc.numerics.types import Column, Index, Matrix, Real, Scalar, Vector
from jaxperc.runtime.devices import default_device, has_float64
from jaxperc.runtime.placement import Placement, many_loops
from jaxperc.runtime.precision import in_float64

TOLERANCE = 1e-4  # of a figure's value, as documented
PROBABILITY_FLOOR = 1e-11  # the rounding of an inverted probability
MONEY_FLOOR = 1e-13  # of the ground-up mean: that of a layer's mean
SD_FLOOR = 1e-7  # likewise: an sd keeps half of those digits
REMOTE = 1e-10  # of the ground-up mean: a cover that pays less is lost in its rounding
INFINITE_FROM = HUGE**0.8  # a figure made of a stand-in for infinity
LARGEST_SCALE = 1e30  # of a floor, so that an infinite mean does not excuse a finite figure
_TRACED_REFINEMENT = 1  # generous, since it cannot be refined
_SHARPNESS = np.array([COARSE, 1.0])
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


def measure(
    task: Task, plan: Plan, refinement: int, draws: Risk, inputs: PyTree
) -> tuple[Vector, Scalar]:
    """One policy's figures, and their worst relative error as judged by a coarser pass."""

    def one_pass(start: Array, sharpness: Scalar) -> tuple[Array, Estimates]:
        estimates = task(draws, inputs, Pass(plan, grid(refinement), sharpness, start))
        next_start = jnp.asarray(estimates.top + 0 * start)  # a scan's carry must keep its type
        return frozen(next_start), estimates

    # As a loop, the two passes are compiled once. The coarse one comes first.
    _, passes = jax.lax.scan(one_pass, jnp.zeros(()), _SHARPNESS)
    values = passes.values[1] * (1.0 if plan.checked else validity(draws).prod())
    coarse, fine = frozen(passes.values)
    errors = jnp.abs(fine - coarse) / (jnp.abs(fine) + passes.floor[1] / TOLERANCE + TINY)
    is_infinite = jnp.abs(fine) > INFINITE_FROM
    worst = jnp.where(is_infinite, 0.0, errors).max()
    is_unknown = (part(passes.doubt, 1) > 0) | jnp.isnan(worst)
    worst = jnp.where(is_unknown, jnp.inf, worst)
    return jnp.where(is_infinite, jnp.inf, values), frozen(worst)


@many_loops
def kernel(
    task: Task, plan: Plan, refinement: int, rows: Risk, inputs: PyTree
) -> tuple[Matrix, Vector]:
    """`measure` for policies shaped (rows, draws)."""
    function = functools.partial(measure, task, plan, refinement)
    if rows.rate.shape[0] == 1:  # unbatched, a conditional runs one branch and not both
        return jax.tree.map(lambda x: x[None], function(take(rows, 0), part(inputs, 0)))
    return jax.vmap(function, (row_axes(rows), 0))(rows, inputs)


def _kinds(rows: Risk) -> Index:
    """A label for each row, equal where rows can share the cheapest kernel that serves them.

    It joins two facts: the length of the loop over the tree's levels, as a power of two, and
    whether the cost is ordinary (0), a narrow lognormal (1) or fixed (2).
    """
    if rows.network is not None:
        return np.zeros(len(rows.rate), int)
    narrow = is_narrow(rows.cost_mean, rows.cost_sd).any(1) & (rows.cost_family == "lognormal")
    fixed = rows.cost_sd.min(1) == 0
    cost_kind = np.where(fixed, 2, narrow)
    radius = np.clip(rows.radius.max(1), UNROLLED, 2 * MAX_RADIUS)
    loop_kind = np.ceil(np.log2(radius))
    return (loop_kind * 4 + cost_kind).astype(int)


def batches(index: Index, most: int, devices: int) -> Iterator[tuple[Index, int]]:
    """Equal-sized batches of an index, padded with repeats, each with its true length."""
    size = 1 if len(index) <= _ONE_BY_ONE else min(_BATCH, most)
    size = max(size, devices)
    for start in range(0, len(index), size):
        batch = index[start : start + size]
        yield np.resize(batch, size), len(batch)


def batch_size(rows: Risk, lattice: bool, refinement: int) -> int:
    """How many rows to take at once, so that the working arrays stay near the cache's size."""
    size = grid(refinement)
    devices = 1 if rows.network is None else rows.network.topology.room
    values_a_draw = size.terms * devices
    if lattice:
        values_a_draw = max(size.cells, values_a_draw * _TABLE_OCTAVES)
    draws = rows.rate.shape[1]
    return power_of_two(_IN_CACHE // (draws * values_a_draw))


def groups(rows: Risk, adjust: Callable[[Plan], Plan]) -> Iterator[tuple[Index, Plan]]:
    """The rows that can share a kernel, each set with the `Plan` that it is compiled for."""
    kinds = _kinds(rows)
    for kind in np.unique(kinds):
        index = np.flatnonzero(kinds == kind)
        yield index, adjust(full_plan(take(rows, index)))


def _on_one_grid(
    task: Task, plan: Plan, refinement: int, rows: Risk, inputs: PyTree, index: Index
) -> tuple[Float[np.ndarray, "rows figures"], Column]:
    """The figures and the errors of the rows in ``index``, at one level of refinement."""
    place = Placement([default_device()]).for_float64
    sums_claims = has(rows, CLAIM_TERMS) and (task.whole or has(rows, AGGREGATE_TERMS))
    uses_lattice = sums_claims or plan.fixed is not False
    most = batch_size(rows, uses_lattice, refinement)
    padded = list(batches(index, most, len(place.devices)))
    work = ((take(rows, batch), part(inputs, batch)) for batch, _ in padded)
    results = place.run_all(kernel, (task, plan, refinement), work)
    figures = []
    errors = []
    for (_, length), (batch_figures, batch_errors) in zip(padded, results, strict=True):
        figures.append(batch_figures[:length])
        errors.append(batch_errors[:length])
    return np.concatenate(figures), np.concatenate(errors)


def refine(
    task: Task,
    rows: Risk,
    inputs: PyTree,
    adjust: Callable[[Plan], Plan] = lambda plan: plan,
) -> tuple[Float[np.ndarray, "rows figures"], Column]:
    """Figures and errors for host arrays shaped (rows, draws). Each row is refined as needed."""
    count = len(rows.rate)
    best_figures = np.empty((count, 0))  # how many figures there are shows in the first result
    best_errors = np.full(count, np.inf)
    with jax.enable_x64(True):
        for unfinished, plan in groups(rows, adjust):
            for refinement in range(FINEST + 1):
                figures, errors = _on_one_grid(task, plan, refinement, rows, inputs, unfinished)
                if best_figures.shape[1] == 0:
                    best_figures = np.full((count, figures.shape[1]), np.nan)
                # Rounding grows with resolution, so the finest grid need not be the best.
                is_better = errors <= best_errors[unfinished]
                improved = unfinished[is_better]
                best_figures[improved] = figures[is_better]
                best_errors[improved] = errors[is_better]
                unfinished = unfinished[best_errors[unfinished] > TOLERANCE]
                if not len(unfinished):
                    break
    return best_figures, best_errors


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
    task: Task, risk: Risk, inputs: PyTree, adjust: Callable[[Plan], Plan] = lambda plan: plan
) -> Float[Array, "*batch figures"]:
    """A task's figures, along a last axis, for a risk and inputs that broadcast together.

    Concrete values are refined, with a warning if that fails. Traced values cannot change the
    program's shapes, so they get one generous grid, and NaN where it is not enough.
    """
    input_shapes = [np.shape(leaf) for leaf in jax.tree.leaves(inputs)]
    shape = np.broadcast_shapes(risk.shape, *input_shapes)
    count = int(np.prod(shape))
    dtype = float_type((risk, inputs))
    traced = is_traced((risk, inputs))
    xp = jnp if traced else np
    rows = spread(risk, shape, (count, 1), xp)
    inputs = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, shape).reshape(count), inputs)
    if traced:
        if not has_float64(default_device()):
            raise InputError(
                "Terms and tails need float64, which a TPU lacks. Transform them under "
                'jax.default_device("cpu"), or call them with concrete values.'
            )
        values = _traced(task, adjust(full_plan(risk)), rows, inputs)
    else:
        rows, inputs = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), (rows, inputs))
        with jax.core.eval_context():  # concrete values are computed now, even inside a trace
            values, errors = refine(task, rows, inputs, adjust)
        missed = np.flatnonzero(errors > TOLERANCE)
        if missed.size:
            warn(shortfall(errors, f"rows {listing(missed)}" if shape else "this risk"))
    return jnp.asarray(values, dtype).reshape((*shape, values.shape[-1]))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(task: Task, plan: Plan, rows: Risk, inputs: PyTree) -> Matrix:
    """The figures of traced rows on one fixed grid, or NaN where that misses the tolerance."""

    def checked(arguments: PyTree) -> Vector:
        values, error = measure(task, plan, _TRACED_REFINEMENT, *arguments)
        return values * spoil(error <= TOLERANCE)

    if rows.rate.shape[0] == 1:
        return in_float64(checked)((take(rows, 0), part(inputs, 0)))[None]
    return jax.vmap(lambda *row: in_float64(checked)(row), (row_axes(rows), 0))(rows, inputs)
