"""One policy's premium and its derivatives from the distribution of its loss.

A `Quote` is a task for `jaxperc.loss.refine`, which runs it on finer grids until its figures are
within tolerance. Each figure comes with a *floor*, a small amount that keeps a figure near 0 from
needing an impossible relative accuracy. Derivatives are by shifts of 0 that are added to the
fields under every draw. They run forward, which compiles sooner than reverse.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxperc.loss.cover import cover
from jaxperc.loss.period import Period
from jaxperc.loss.quantile import Tail
from jaxperc.loss.refine import INFINITE_FROM, LARGEST_SCALE, MONEY_FLOOR, SD_FLOOR, Estimates, Pass
from jaxperc.model.loss_moments import predictive
from jaxperc.model.risk import Risk, assemble
from jaxperc.numerics.types import Floats, Real, Scalar
from jaxperc.pricing.closed_form import Derivatives, from_moments, steep_at_no_attacks
from jaxperc.pricing.principles import PRINCIPLES

DERIVATIVE_TOLERANCE = 1e-3  # of the premium, for a change of 100% in the input


class _Beside(NamedTuple):
    """What is found on the way to a premium, and is not differentiated."""

    tail: Tail
    doubt: Real
    ground_up: Scalar
    """The expected loss before any terms."""


def _premium(
    name: str, draws: Risk, loading: Floats, level: Floats, run: Pass
) -> tuple[Floats, _Beside]:
    """One pass's premium under the named principle, for the mixture of the draws."""
    principle = PRINCIPLES[name]
    paid = cover(draws, "total", run.plan, run.grid, run.sharpness)
    by_draw, doubt = paid.moments()
    loss = predictive(by_draw)
    tail = Tail(*jnp.zeros(4))
    distortion = principle.distortion
    if principle.of_tail is not None:
        tail = paid.tail(level, run.start)
        premium = principle.of_tail(loss.mean, tail, loading)
    elif distortion is not None:
        load = paid.distortion(lambda survival: distortion(survival, loading), run.sharpness)
        premium = loss.mean + load
    else:
        premium = from_moments(name, loss, loading)
    assert isinstance(paid.losses, Period)
    ground_up = (paid.losses.attack.mean * draws.rate * draws.exposure).mean()
    return premium, _Beside(tail, doubt + tail.doubt, ground_up)


@dataclasses.dataclass(frozen=True)
class Quote:
    """A task for `refine`, with inputs (loading, level). It gives the premium and its gradients."""

    principle: str
    gradients: tuple[str, ...] = ()

    @property
    def whole(self) -> bool:
        """Whether the principle needs more of the distribution than two moments."""
        return PRINCIPLES[self.principle].of_moments is None

    @property
    def width(self) -> int:
        return 1 + len(self.gradients)

    def __call__(self, draws: Risk, inputs: PyTree, run: Pass) -> Estimates:
        """One pass's figures."""
        loading, level = inputs
        valid = (loading >= 0) & (level > 0) & (level < 1)
        level = jnp.where(valid, level, 0.5)

        def price(shifts: Derivatives) -> tuple[Floats, tuple[Floats, _Beside]]:
            moved = {name: getattr(draws, name) + shift for name, shift in shifts.items()}
            found = _premium(self.principle, assemble(draws, **moved), loading, level, run)
            return found[0], found

        no_shifts = {name: jnp.zeros(()) for name in self.gradients}
        if self.gradients:
            derivatives, (premium, beside) = jax.jacfwd(price, has_aux=True)(no_shifts)
        else:
            derivatives, (premium, beside) = {}, price({})[1]
        idle = draws.rate.max() == 0
        derivatives = steep_at_no_attacks(derivatives, self.principle, loading, idle)

        scale = jnp.minimum(beside.ground_up, LARGEST_SCALE)
        sd_floor = SD_FLOOR * scale
        values = [premium]
        floors = [MONEY_FLOOR * scale + (sd_floor * loading if self.principle == "std" else 0.0)]
        for name in self.gradients:
            values.append(jnp.where(premium > INFINITE_FROM, premium, derivatives[name]))
            # A derivative near 0 is judged by the change in premium that it stands for if its
            # input doubles. A probability, or an input of 0, is taken to change by 1.
            change = jnp.minimum(jnp.abs(getattr(draws, name)).mean(), LARGEST_SCALE)
            change = jnp.where((change > 0) & (name not in ("p", "q")), change, 1.0)
            negligible = DERIVATIVE_TOLERANCE * jnp.minimum(premium, INFINITE_FROM) + sd_floor
            floors.append(negligible / change)
        return Estimates(jnp.stack(values), jnp.stack(floors), beside.doubt, beside.tail.top, valid)
