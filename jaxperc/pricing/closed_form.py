"""Premiums and their derivatives where two moments are enough: no terms but a share.

The moments of the cluster size S give those of one attack's loss, those give the period's
(`jaxperc.model.loss_moments`), and the principle gives the premium. Only p, q and the offspring
moments enter the recursion for S, so derivatives by other fields reuse its result.

The recursion for a short tree is unrolled, so that XLA makes a single pass over the rows. A long
tree needs a slower loop. If a book has only a few long trees, they are run apart and their results
are written over the first run's. A cheap bound on the variance shows that most books cannot
overflow, and only the others have their results scanned for infinities.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxperc.messages import listing, warn
from jaxperc.model.cluster_size import SizeMoments, by_radius
from jaxperc.model.domain import TERMS
from jaxperc.model.loss_moments import (
    LossMoments,
    attack_moments,
    cluster_moments,
    compound,
    shared,
)
from jaxperc.model.plan import UNROLLED, Plan, tree_plan
from jaxperc.model.risk import (
    Risk,
    align_with,
    assemble,
    field,
    has,
    map_fields,
    remembered,
    validity,
)
from jaxperc.numerics.arrays import float_type, is_traced, namespace
from jaxperc.numerics.types import Floats, Index, Mask, Real
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.runtime.placement import Static, compiled

Derivatives = dict[str, Floats]
_IN_THE_TREE = ("p", "q", "offspring_mean", "offspring_var")


def by_moments(risk: Risk, principle: str) -> bool:
    """Whether the closed-form mean and variance are enough to price this risk."""
    return PRINCIPLES[principle].of_moments is not None and not has(risk, TERMS)


def plain_moments(risk: Risk, plan: Plan, size: SizeMoments | None = None) -> LossMoments:
    """The loss of an aligned risk with no terms but a share."""
    moments = shared(risk, compound(risk, *attack_moments(risk, plan, size)))
    if plan.checked:
        return moments
    # Traced values could not be checked, so those out of range make the result NaN.
    return LossMoments(*(moment * validity(risk) for moment in moments))


def from_moments(principle: str, moments: LossMoments, loading: Real) -> Floats:
    """Apply a principle that needs only the mean and the variance."""
    formula = PRINCIPLES[principle].of_moments
    assert formula is not None
    return formula(moments, loading)


def kept_sizes(risk: Risk, plan: Plan) -> SizeMoments:
    """The moments of S, computed once. JAX 0.12 would repeat the recursion for each figure."""
    sizes = cluster_moments(risk, plan)
    return sizes if namespace(sizes) is np else jax.lax.optimization_barrier(sizes)


def row_derivatives(
    price: Callable[[Risk, SizeMoments], Floats],
    risk: Risk,
    plan: Plan,
    sizes: SizeMoments,
    names: tuple[str, ...],
) -> Derivatives:
    """Each row's derivative by each field. Forward mode fuses far better here than reverse."""

    def by_field(name: str, function: Callable[[Risk], PyTree]) -> PyTree:
        """The derivative of a function of the risk. Rows are independent, so one pass does all."""
        value = getattr(risk, name)
        return jax.jvp(
            lambda x: function(assemble(risk, **{name: x})), (value,), (jnp.ones_like(value),)
        )[1]

    def of_premium(name: str) -> Floats:
        if name not in _IN_THE_TREE or risk.network is not None:
            return by_field(name, lambda moved: price(moved, sizes))
        # A field of the tree acts only through the moments of S.
        of_sizes = by_field(name, lambda moved: cluster_moments(moved, plan))
        return jax.jvp(lambda sizes: price(risk, sizes), (sizes,), (of_sizes,))[1]

    return {name: of_premium(name) for name in names}


def infinite_with(premium: Floats, derivatives: Derivatives) -> Derivatives:
    """Make the derivatives of an infinite premium infinite too."""
    return {name: jnp.where(premium < jnp.inf, x, premium) for name, x in derivatives.items()}


def steep_at_no_attacks(
    derivatives: Derivatives, principle: str, loading: Real, idle: Mask
) -> Derivatives:
    """Make the derivative by the rate infinite for the ``idle`` rows, which have no attacks.

    This applies to the ``std`` principle, since a standard deviation rises as the rate's root.
    """
    if principle != "std" or "rate" not in derivatives:
        return derivatives
    steep = idle & (loading > 0) & (derivatives["rate"] > 0)
    return derivatives | {"rate": jnp.where(steep, jnp.inf, derivatives["rate"])}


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
