"""One policy's figures, by the moments alone where they suffice and by its law otherwise."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxperc.model.cluster import SizeMoments
from jaxperc.model.cover import cover
from jaxperc.model.distribution import MONEY_FLOOR, spoil
from jaxperc.model.domain import TERMS
from jaxperc.model.inversion import Grid
from jaxperc.model.moments import (
    LossMoments,
    attack_moments,
    cluster_moments,
    compound,
    predictive,
    shared,
)
from jaxperc.model.plan import Plan
from jaxperc.model.refine import TOLERANCE, Figures
from jaxperc.model.risk import Risk, assemble, field, has, validity
from jaxperc.model.total import any_attack
from jaxperc.pricing.principles import PRINCIPLES

_IN_THE_TREE = ("p", "q", "offspring_mean", "offspring_var")


def by_moments(risk: Risk, principle: str) -> bool:
    return PRINCIPLES[principle].of_moments is not None and not has(risk, TERMS)


def plain_moments(risk: Risk, plan: Plan, size: SizeMoments | None = None) -> LossMoments:
    """The loss of an aligned risk with no terms but a share."""
    moments = shared(risk, compound(risk, *attack_moments(risk, plan, size)))
    return moments if plan.checked else LossMoments(*(x * validity(risk) for x in moments))


def from_moments(principle: str, moments: LossMoments, loading: Any) -> Any:
    formula = PRINCIPLES[principle].of_moments
    assert formula is not None
    return formula(moments, loading)


def kept_sizes(risk: Risk, plan: Plan) -> SizeMoments:
    """The moments of S, computed once. JAX 0.12 would repeat the recursion for each figure."""
    return jax.lax.optimization_barrier(cluster_moments(risk, plan))


def slopes(
    price: Callable[[Risk, SizeMoments], Any],
    risk: Risk,
    plan: Plan,
    sizes: SizeMoments,
    names: tuple[str, ...],
) -> dict[str, Any]:
    """Each row's derivative by each field. Forward mode fuses far better here than reverse."""

    def along(name: str, function: Callable[[Risk], Any]) -> Any:
        value = getattr(risk, name)
        return jax.jvp(
            lambda x: function(assemble(risk, **{name: x})), (value,), (jnp.ones_like(value),)
        )[1]

    def slope(name: str) -> Any:
        if name not in _IN_THE_TREE or risk.network is not None:
            return along(name, lambda moved: price(moved, sizes))
        change = along(name, lambda moved: cluster_moments(moved, plan))
        return jax.jvp(lambda sizes: price(risk, sizes), (sizes,), (change,))[1]

    return {name: slope(name) for name in names}


def infinite_with(premium: Any, found: dict[str, Any]) -> dict[str, Any]:
    """An infinite premium has infinite slopes."""
    return {name: jnp.where(premium < jnp.inf, slope, premium) for name, slope in found.items()}


def steep_at_no_attacks(
    found: dict[str, Any], principle: str, loading: Any, idle: Any
) -> dict[str, Any]:
    """A standard deviation rises as the rate's square root, so infinitely fast where it is idle."""
    if principle != "std" or "rate" not in found:
        return found
    steep = idle & (loading > 0) & (found["rate"] > 0)
    return found | {"rate": jnp.where(steep, jnp.inf, found["rate"])}


@dataclasses.dataclass(frozen=True)
class Quote:
    """A task for `refine`, with inputs (loading, level). ``layout`` says where each figure is."""

    principle: str
    tail: bool = False
    gradients: tuple[str, ...] = ()
    each_draw: bool = False

    @property
    def whole(self) -> bool:
        return self.tail or PRINCIPLES[self.principle].of_moments is None

    @property
    def layout(self) -> list[str]:
        """The leading figures. With ``each_draw``, the draws' means and then their sds follow."""
        tail = ["value_at_risk", "tail_value_at_risk"] if self.tail else []
        return ["premium", "loss_mean", "loss_sd", *tail, *(f"d_{name}" for name in self.gradients)]

    def adjust(self, plan: Plan) -> Plan:
        return plan._replace(reshaped=True) if self.gradients else plan

    def __call__(
        self, draws: Risk, inputs: Any, plan: Plan, grid: Grid, sharpness: Any, start: Any
    ) -> Figures:
        principle, (loading, level) = PRINCIPLES[self.principle], inputs
        valid = (loading >= 0) & (level > 0) & (level < 1)
        level = jnp.where(valid, level, 0.5)

        def price(shifts: dict[str, Any]) -> tuple[Any, Any]:
            moved = assemble(draws, **{k: getattr(draws, k) + x for k, x in shifts.items()})
            paid = cover(moved, "total", plan, grid, sharpness)
            each, doubt = paid.moments()
            loss, tail = predictive(each), None
            if self.tail or principle.of_tail is not None:
                unmoved = paid if principle.of_tail or not shifts else jax.lax.stop_gradient(paid)
                tail = unmoved.tail(level, start)
            if principle.of_tail is not None:
                premium = principle.of_tail(loss.mean, tail, loading)
            elif (distort := principle.distortion) is not None:
                premium = loss.mean + paid.distortion(lambda s: distort(s, loading), sharpness)
            else:
                premium = from_moments(self.principle, loss, loading)
            claim = paid.losses.attack.mean * draws.rate * draws.exposure
            return premium, (each, loss, tail, doubt, jnp.minimum(claim.mean(), 1e30))

        shifts = {name: jnp.zeros(()) for name in self.gradients}
        if shifts:
            (premium, rest), found = jax.value_and_grad(price, has_aux=True)(shifts)
        else:
            (premium, rest), found = price({}), {}
        each, loss, tail, doubt, ground_up = rest
        floor = MONEY_FLOOR * ground_up
        values, floors = [premium, loss.mean, loss.sd], [floor, floor, 1e6 * floor]
        if self.tail:
            values, floors = [*values, *tail[:2]], [*floors, floor, floor]
        found = steep_at_no_attacks(found, self.principle, loading, draws.rate.max() == 0)
        for name in self.gradients:
            # A slope near 0 is judged by the change in premium that it stands for.
            size = jnp.minimum(jnp.abs(getattr(draws, name)).mean(), 1e30)
            size = jnp.where((size > 0) & (name not in ("p", "q")), size, 1.0)
            values.append(jnp.where(premium > 1e80, premium, found[name]))
            floors.append((10 * TOLERANCE * jnp.minimum(premium, 1e80) + 1e6 * floor) / size)
        stacked, floored = jnp.stack(values), jnp.stack(floors)
        if self.each_draw:
            stacked = jnp.concatenate([stacked, each.mean, each.sd])
            sizes = jnp.repeat(jnp.stack([loss.mean, loss.sd]), each.mean.shape[0])
            floored = jnp.concatenate([floored, TOLERANCE * sizes + 1e6 * floor])
        if tail is None:
            return Figures(stacked * spoil(valid), floored, doubt)
        return Figures(stacked * spoil(valid), floored, doubt + tail.doubt, tail.top)


def first_deductible(risk: Risk, loss: LossMoments) -> LossMoments:
    """The loss under deductibles of 0, with their slopes, if every attack costs something."""
    share, frailty = field(risk, "share"), field(risk, "frailty")
    taken = field(risk, "deductible") * (risk.deductible_type == "ordinary")
    each = share * (taken + field(risk, "attachment"))
    whole = share * field(risk, "aggregate_deductible")
    from_each, from_whole = each * risk.rate * risk.exposure, whole * any_attack(risk, 1.0)
    drop = 2 * (each + frailty * from_each + whole - from_whole)
    finite = jnp.where(loss.mean < jnp.inf, loss.mean, 0.0)
    return LossMoments(loss.mean - from_each - from_whole, loss.variance - drop * finite)
