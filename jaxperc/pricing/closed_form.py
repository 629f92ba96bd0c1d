"""Run a formula of the moments over a `Risk` as one fused loop, and report what overflows.

The recursion for a short tree is unrolled, so that XLA makes a single pass over the rows. A long
tree needs a slower loop. If a book has only a few long trees, they are run apart and their results
are written over the first run's. A cheap bound on the variance shows that most books cannot
overflow, and only the others have their results scanned for infinities.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxperc.messages import listing, warn
from jaxperc.model.cluster_size import by_radius
from jaxperc.model.plan import UNROLLED, Plan, tree_plan
from jaxperc.model.risk import Risk, align_with, assemble, field, map_fields, remembered
from jaxperc.numerics.arrays import float_type, is_traced
from jaxperc.numerics.types import Floats, Index, Real
from jaxperc.runtime.placement import Static, compiled

T = TypeVar("T")
INFINITE = (
    "An infinite tree has no finite moments once offspring_mean × p reaches 1, and a long finite "
    "one can overflow. Lower p or the radius, set a limit, or use float64."
)


def _fused(
    function: Callable[..., T], static: Static, plan: Plan, risk: Risk, loading: Floats
) -> T:
    """The body of the kernel: the formula, with the loop over levels that the radius needs."""
    risk, loading = align_with(risk, loading)
    return by_radius(lambda risk, plan: function(*static, risk, plan, loading), risk, plan)


@remembered
def _long_rows(risk: Risk) -> tuple[Index, Risk] | None:
    """The few long trees of a book of short ones, padded to a power of two."""
    if len(risk.shape) != 1:
        return None
    index = np.flatnonzero(np.broadcast_to(np.asarray(risk.radius) > UNROLLED, risk.shape))
    if not 0 < len(index) < risk.shape[0] / 2:
        return None
    index = np.resize(index, 1 << (len(index) - 1).bit_length())

    def long_part(value: Floats, trailing: int) -> Floats:
        return value[index] if np.shape(value)[: np.ndim(value) - trailing] == risk.shape else value

    return index, map_fields(long_part, risk)


@jax.jit(donate_argnums=0)
def _patched(result: PyTree, index: Index, values: PyTree) -> PyTree:
    """The result with other values in some rows. Its memory is reused."""
    return jax.tree.map(lambda whole, part: whole.at[index].set(part), result, values)


@remembered
def _log_variance_bound(risk: Risk) -> float:
    """A crude bound for all rows, from E(S²) ≤ (R + 1)² (μ² + σ²)^R on the whole tree."""

    def most(name: str) -> float:
        return np.max(np.asarray(field(risk, name)), initial=1.0).item()

    radius = most("radius")
    offspring_second = np.square(most("offspring_mean")) + most("offspring_var")
    log_attacks = np.log(most("rate")) + np.log(most("exposure"))
    log_size = np.log1p(radius) + radius * np.log(offspring_second) / 2
    log_cost = np.log(most("cost_mean") + most("cost_sd"))
    return float(2 * (log_attacks + log_size + log_cost) + np.log1p(most("frailty")))


def _is_surely_finite(risk: Risk, plan: Plan, loading: Real) -> bool:
    """Whether no row can overflow. That spares a scan, and a wait for the device."""
    if not plan.checked or risk.network is not None:
        return False
    bound = _log_variance_bound(risk) + np.log1p(np.max(loading, initial=0.0))
    return bool(bound < np.log(np.finfo(float_type(risk)).max) - 1)


def report_infinite(result: PyTree) -> None:
    """Warn if any result is infinite, and name the rows."""
    arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(result)]
    if all(array.max(initial=0) < np.inf for array in arrays):
        return
    rows = np.flatnonzero(np.any([~np.isfinite(array) for array in arrays], 0))
    where = f"rows {listing(rows)}" if arrays[0].ndim else "this risk"
    warn(f"The result is infinite, or overflows, for {where}. {INFINITE}")


def closed_form(
    function: Callable[..., T],
    static: Static,
    risk: Risk,
    loading: Real = 0.0,
    judged: int | slice = slice(None),
) -> T:
    """Compile and run ``function(*static, risk, plan, loading)``.

    ``judged`` selects the leaves of the result that bring a warning if they are infinite. Traced
    inputs bring no warning.
    """
    plan = tree_plan(risk)
    if is_traced((risk, loading)):
        return compiled(_fused, (function, static, plan))(assemble(risk), loading)

    def run(plan: Plan, rows: Risk) -> T:
        wide_vectors = jax.default_backend() == "cpu"
        return compiled(_fused, (function, static, plan), wide_vectors)(assemble(rows), loading)

    with jax.core.eval_context():
        plan = plan._replace(finite=_is_surely_finite(risk, plan, loading))
        has_long = plan.infinite or (plan.levels or 0) > UNROLLED
        few_long = _long_rows(risk) if has_long and np.ndim(loading) == 0 else None
        if few_long is None:
            result = run(plan, risk)
        else:
            # They get a loop of their own, so that they do not slow the rest.
            index, long_trees = few_long
            as_if_short = run(plan._replace(levels=UNROLLED, infinite=False), risk)
            result = _patched(as_if_short, index, run(plan, long_trees))
        if not plan.finite:
            report_infinite(jax.tree.leaves(result)[judged])
    return result
