"""Premiums and their slopes where two moments are enough: no terms but a share."""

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

Slopes = dict[str, Floats]
_IN_THE_TREE = ("p", "q", "offspring_mean", "offspring_var")


def by_moments(risk: Risk, principle: str) -> bool:
    return PRINCIPLES[principle].of_moments is not None and not has(risk, TERMS)


def plain_moments(risk: Risk, plan: Plan, size: SizeMoments | None = None) -> LossMoments:
    """The loss of an aligned risk with no terms but a share."""
    moments = shared(risk, compound(risk, *attack_moments(risk, plan, size)))
    return moments if plan.checked else LossMoments(*(x * validity(risk) for x in moments))


def from_moments(principle: str, moments: LossMoments, loading: Real) -> Floats:
    formula = PRINCIPLES[principle].of_moments
    assert formula is not None
    return formula(moments, loading)


def kept_sizes(risk: Risk, plan: Plan) -> SizeMoments:
    """The moments of S, computed once. JAX 0.12 would repeat the recursion for each figure."""
    sizes = cluster_moments(risk, plan)
    return sizes if namespace(sizes) is np else jax.lax.optimization_barrier(sizes)


def slopes(
    price: Callable[[Risk, SizeMoments], Floats],
    risk: Risk,
    plan: Plan,
    sizes: SizeMoments,
    names: tuple[str, ...],
) -> Slopes:
    """Each row's derivative by each field. Forward mode fuses far better here than reverse."""

    def along(name: str, function: Callable[[Risk], PyTree]) -> PyTree:
        value = getattr(risk, name)
        return jax.jvp(
            lambda x: function(assemble(risk, **{name: x})), (value,), (jnp.ones_like(value),)
        )[1]

    def slope(name: str) -> Floats:
        if name not in _IN_THE_TREE or risk.network is not None:
            return along(name, lambda moved: price(moved, sizes))
        change = along(name, lambda moved: cluster_moments(moved, plan))
        return jax.jvp(lambda sizes: price(risk, sizes), (sizes,), (change,))[1]

    return {name: slope(name) for name in names}


def infinite_with(premium: Floats, found: Slopes) -> Slopes:
    """An infinite premium has infinite slopes."""
    return {name: jnp.where(premium < jnp.inf, slope, premium) for name, slope in found.items()}


def steep_at_no_attacks(found: Slopes, principle: str, loading: Real, idle: Mask) -> Slopes:
    """A standard deviation rises as the rate's square root, so infinitely fast where it is idle."""
    if principle != "std" or "rate" not in found:
        return found
    steep = idle & (loading > 0) & (found["rate"] > 0)
    return found | {"rate": jnp.where(steep, jnp.inf, found["rate"])}
