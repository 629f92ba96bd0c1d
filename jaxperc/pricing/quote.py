"""One policy's premium, moments and derivatives from the distribution of its loss.

A `Quote` is a task for `jaxperc.loss.refine`, which runs it on finer grids until its figures are
within tolerance. Each figure comes with a *floor*, a small amount that keeps a figure near 0 from
needing an impossible relative accuracy. Derivatives come from one reverse pass, by shifts of 0 that
are added to the fields under every draw.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxperc.loss.cover import cover
from jaxperc.loss.period import Period
from jaxperc.loss.quantile import Tail
from jaxperc.loss.refine import (
    INFINITE_FROM,
    LARGEST_SCALE,
    MONEY_FLOOR,
    SD_FLOOR,
    Estimates,
    Pass,
)
from jaxperc.model.loss_moments import LossMoments, predictive
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, assemble
from jaxperc.numerics.arrays import spoil
from jaxperc.numerics.types import Floats, Real, Scalar
from jaxperc.pricing.by_moments import Derivatives, from_moments, steep_at_no_attacks
from jaxperc.pricing.principles import PRINCIPLES

DERIVATIVE_TOLERANCE = 1e-3  # of the premium, for a change of 100% in the input


class _Found(NamedTuple):
    loss: LossMoments
    tail: Tail
    doubt: Real
    ground_up: Scalar


@dataclasses.dataclass(frozen=True)
class Quote:
    """A task for `refine`, with inputs (loading, level). ``layout`` says where each figure is."""

    principle: str
    gradients: tuple[str, ...] = ()

    @property
    def whole(self) -> bool:
        """Whether the principle needs more of the distribution than two moments."""
        return PRINCIPLES[self.principle].of_moments is None

    @property
    def layout(self) -> list[str]:
        return ["premium", "loss_mean", "loss_sd", *(f"d_{name}" for name in self.gradients)]

    def adjust(self, plan: Plan) -> Plan:
        return plan._replace(reshaped=True) if self.gradients else plan

    def __call__(self, draws: Risk, inputs: PyTree, run: Pass) -> Estimates:
        principle, (loading, level) = PRINCIPLES[self.principle], inputs
        valid = (loading >= 0) & (level > 0) & (level < 1)
        level = jnp.where(valid, level, 0.5)

        def price(shifts: Derivatives) -> tuple[Floats, _Found]:
            moved = assemble(draws, **{k: getattr(draws, k) + x for k, x in shifts.items()})
            paid = cover(moved, "total", run.plan, run.grid, run.sharpness)
            each, doubt = paid.moments()
            loss, tail = predictive(each), Tail(*jnp.zeros(4))
            if principle.of_tail is not None:
                tail = paid.tail(level, run.start)
                premium = principle.of_tail(loss.mean, tail, loading)
            elif (distort := principle.distortion) is not None:
                premium = loss.mean + paid.distortion(lambda s: distort(s, loading), run.sharpness)
            else:
                premium = from_moments(self.principle, loss, loading)
            assert isinstance(paid.losses, Period)
            ground_up = (paid.losses.attack.mean * draws.rate * draws.exposure).mean()
            return premium, _Found(loss, tail, doubt + tail.doubt, ground_up)

        shifts: Derivatives = {name: jnp.zeros(()) for name in self.gradients}
        run_price = jax.value_and_grad(price, has_aux=True) if shifts else lambda x: (price(x), {})
        (premium, (loss, tail, doubt, ground_up)), derivatives = run_price(shifts)
        floor, sd_floor = (
            x * jnp.minimum(ground_up, LARGEST_SCALE) for x in (MONEY_FLOOR, SD_FLOOR)
        )
        values = [premium, loss.mean, loss.sd]
        floors = [floor, floor, sd_floor]
        derivatives = steep_at_no_attacks(
            derivatives, self.principle, loading, draws.rate.max() == 0
        )
        for name in self.gradients:
            # A derivative near 0 is judged by the change in premium that it stands for.
            size = jnp.minimum(jnp.abs(getattr(draws, name)).mean(), LARGEST_SCALE)
            size = jnp.where((size > 0) & (name not in ("p", "q")), size, 1.0)
            values.append(jnp.where(premium > INFINITE_FROM, premium, derivatives[name]))
            floors.append(
                (DERIVATIVE_TOLERANCE * jnp.minimum(premium, INFINITE_FROM) + sd_floor) / size
            )
        return Estimates(jnp.stack(values) * spoil(valid), jnp.stack(floors), doubt, tail.top)
