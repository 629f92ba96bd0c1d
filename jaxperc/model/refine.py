"""Choose the resolution for the user: compute each figure twice, and refine until they agree."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.messages import InputError, listing, warn
from jaxperc.model.arrays import float_type, is_traced, power_of_two
from jaxperc.model.attack import HUGE
from jaxperc.model.cost import is_narrow
from jaxperc.model.domain import AGGREGATE_TERMS, CLAIM_TERMS
from jaxperc.model.inversion import FINEST, Grid, grid
from jaxperc.model.placement import Placement, default_device, has_float64, many_loops
from jaxperc.model.plan import Plan, full_plan
from jaxperc.model.precision import in_float64
from jaxperc.model.risk import Risk, has, map_fields, row_axes, spread, validity

TOLERANCE = 1e-4
TRACED_REFINEMENT = 1
_SHARPNESS = np.array([0.8, 1.0])


class Figures(NamedTuple):
    """One pass's results for one policy."""

    values: Any
    floor: Any  # for each value, the absolute error that is too small to matter
    doubt: Any
    top: Any = 0.0


class Task(Protocol):
    """A hashable description of figures to compute for one policy, which has a draw axis."""

    def __call__(
        self, draws: Risk, inputs: Any, plan: Plan, grid: Grid, sharpness: Any, start: Any
    ) -> Figures: ...

    @property
    def whole(self) -> bool:
        """Whether it needs the law of the period's total, not only its moments."""


def measure(task: Task, plan: Plan, refinement: int, draws: Risk, inputs: Any) -> tuple[Any, Any]:
    """One policy's figures, and their worst relative error as judged by a coarser pass."""

    def one(start: Any, sharpness: Any) -> Any:
        figures = task(draws, inputs, plan, grid(refinement), sharpness, start)
        return jax.lax.stop_gradient(figures.top + 0 * start), figures

    _, passes = jax.lax.scan(one, jnp.zeros(()), _SHARPNESS)
    values = passes.values[1] * (1.0 if plan.checked else validity(draws).prod())
    coarse, fine = jax.lax.stop_gradient(passes.values)
    error = jnp.abs(fine - coarse) / (jnp.abs(fine) + passes.floor[1] / TOLERANCE + 1e-300)
    endless = jnp.abs(fine) > HUGE**0.8
    error = jnp.where(endless, 0.0, error).max()
    error = jnp.where((passes.doubt[1] > 0) | jnp.isnan(error), jnp.inf, error)
    return jnp.where(endless, jnp.inf, values), jax.lax.stop_gradient(error)


@many_loops
def kernel(task: Task, plan: Plan, refinement: int, rows: Risk, inputs: Any) -> tuple[Any, Any]:
    """`measure` for policies shaped (rows, draws)."""
    function = functools.partial(measure, task, plan, refinement)
    if rows.rate.shape[0] == 1:  # unbatched, a conditional runs one branch and not both
        return jax.tree.map(
            lambda x: x[None], function(take(rows, 0), jax.tree.map(itemgetter(0), inputs))
        )
    return jax.vmap(function, (row_axes(rows), 0))(rows, inputs)


def _kinds(rows: Risk) -> np.ndarray:
    """A label for each row, equal where rows can share the cheapest kernel that serves them."""
    if rows.network is not None:
        return np.zeros(len(rows.rate), int)
    narrow = is_narrow(rows.cost_mean, rows.cost_sd).any(1) & (rows.cost_family == "lognormal")
    radius = rows.radius.max(1)
    length = np.where(np.isinf(radius), 99, np.ceil(np.log2(np.clip(radius, 8, 1e9))))
    return (length * 4 + np.where(rows.cost_sd.min(1) == 0, 2, narrow)).astype(int)


def take(rows: Risk, index: Any) -> Risk:
    return map_fields(lambda value, trailing: value[index], rows)


def batches(index: np.ndarray, most: int, devices: int) -> Iterator[tuple[np.ndarray, int]]:
    """Equal-sized batches of an index, padded with repeats, each with its true length."""
    # A few rows run one by one: a kernel for a single row compiles sooner, and is often cached.
    size = max(1 if len(index) <= 256 else min(128, most), devices)
    for start in range(0, len(index), size):
        yield np.resize(index[start : start + size], size), min(size, len(index) - start)


def batch_size(rows: Risk, lattice: bool, refinement: int) -> int:
    """How many rows to take at once, so that the working arrays stay near the cache's size."""
    size = grid(refinement)
    devices = 1 if rows.network is None else len(rows.network.device)
    work = rows.rate.shape[1] * max(
        size.cells * lattice, size.terms * devices * (12 if lattice else 1)
    )
    return power_of_two(2**16 // work)


def groups(rows: Risk, adjust: Callable[[Plan], Plan]) -> Iterator[tuple[np.ndarray, Plan]]:
    kinds = _kinds(rows)
    for kind in np.unique(kinds):
        index = np.flatnonzero(kinds == kind)
        yield index, adjust(full_plan(take(rows, index)))


def refine(
    task: Task,
    rows: Risk,
    inputs: Any,
    adjust: Callable[[Plan], Plan] = lambda plan: plan,
    place: Placement | None = None,
    advance: Callable[[int], None] = lambda count: None,
) -> tuple[np.ndarray, np.ndarray]:
    """Figures and errors for host arrays shaped (rows, draws). Each row is refined as needed."""
    count, place = len(rows.rate), (place or Placement()).wide
    values, errors = np.empty((count, 0)), np.full(count, np.inf)
    with jax.enable_x64(True):
        for index, plan in groups(rows, adjust):
            summed = has(rows, CLAIM_TERMS) and (task.whole or has(rows, AGGREGATE_TERMS))
            lattice = summed or plan.fixed is not False
            for refinement in range(FINEST + 1):
                parts = list(
                    batches(index, batch_size(rows, lattice, refinement), len(place.devices))
                )
                work = ((take(rows, at), jax.tree.map(itemgetter(at), inputs)) for at, _ in parts)
                results = place.each(kernel, (task, plan, refinement), work)
                for (batch, length), result in zip(parts, results, strict=True):
                    found, error = (x[:length] for x in result)
                    if values.shape[1] == 0:
                        values = np.full((count, found.shape[1]), np.nan)
                    # Rounding grows with resolution, so the finest pass need not be the best.
                    better = error <= errors[batch[:length]]
                    kept = batch[:length][better]
                    values[kept], errors[kept] = found[better], error[better]
                    advance(length if refinement == 0 else 0)
                index = index[errors[index] > TOLERANCE]
                if not len(index):
                    break
    return values, errors


def shortfall(errors: np.ndarray, names: Any, tolerance: float = TOLERANCE) -> str:
    """A sentence on the results whose ``errors`` exceed the tolerance."""
    worst = errors.max()
    size = (
        f"may be off by {worst:.1e} of their value" if worst < np.inf else "have an unknown error"
    )
    return (
        f"The finest grid did not reach the tolerance of {tolerance:g} for {names}: the figures "
        f"{size}. The usual causes are a fixed or nearly fixed cost under terms, or a figure "
        "that rests on chances below 1e-10."
    )


def evaluate(
    task: Task, risk: Risk, inputs: Any, adjust: Callable[[Plan], Plan] = lambda plan: plan
) -> jax.Array:
    """A task's figures, along a last axis, for a risk and inputs that broadcast together.

    Concrete values are refined, with a warning if that fails. Traced values cannot change the
    program's shapes, so they get one generous grid, and NaN where it is not enough.
    """
    shape = np.broadcast_shapes(risk.shape, *(np.shape(leaf) for leaf in jax.tree.leaves(inputs)))
    count, dtype = int(np.prod(shape)), float_type((risk, inputs))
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
        if (missed := np.flatnonzero(errors > TOLERANCE)).size:
            warn(shortfall(errors, f"rows {listing(missed)}" if shape else "this risk"))
    return jnp.asarray(values, dtype).reshape((*shape, values.shape[-1]))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(task: Task, plan: Plan, rows: Risk, inputs: Any) -> jax.Array:
    def checked(arguments: Any) -> Any:
        values, error = measure(task, plan, TRACED_REFINEMENT, *arguments)
        return values * jnp.where(error <= TOLERANCE, 1.0, jnp.nan)

    if rows.rate.shape[0] == 1:
        return in_float64(checked)((take(rows, 0), jax.tree.map(lambda leaf: leaf[0], inputs)))[
            None
        ]
    return jax.vmap(lambda *row: in_float64(checked)(row), (row_axes(rows), 0))(rows, inputs)
