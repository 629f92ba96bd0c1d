"""Premiums and their derivatives where two moments are enough: no terms but a share.

The chain is short: the moments of the cluster size S give those of one attack's loss, those give
the period's (`jaxperc.model.loss_moments`), and the principle gives the premium. Only p, q and the
offspring moments enter the recursion for S, so derivatives by other fields reuse its result.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxperc.model.cluster_size import SizeMoments
from jaxperc.model.domain import TERMS
from jaxperc.model.loss_moments import (
    LossMoments,
    attack_moments,
    cluster_moments,
    compound,
    shared,
)
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, assemble, has, validity
from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import Floats, Mask, Real
from jaxperc.pricing.principles import PRINCIPLES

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
