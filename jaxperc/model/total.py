"""The law of a period's sum of claims, after each claim's terms and before the aggregate ones."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.model.attack import Attack
from jaxperc.model.curves import Curve, Either, Jumps, Lattice, pytree, smooth
from jaxperc.model.domain import AGGREGATE_TERMS, CLAIM_TERMS
from jaxperc.model.elementary import decay, log1p_over
from jaxperc.model.inversion import lattice_gap, lattice_survival
from jaxperc.model.moments import compound
from jaxperc.model.risk import Risk, field, has
from jaxperc.model.terms import Layer, claim_band, layer


def count_exponent(risk: Risk, gap: Any) -> Any:
    """-log E (1 - gap)^N for N attacks: Poisson, or negative binomial with frailty."""
    exponent = risk.rate * risk.exposure * gap
    return exponent if risk.frailty is None else log1p_over(risk.frailty, exponent)


def any_attack(risk: Risk, chance: Any) -> Any:
    """The chance that some attack of the period has a property that each has with ``chance``."""
    return -jnp.expm1(-count_exponent(risk, chance))


@pytree
class Total:
    attack: Attack
    claim: Layer
    mean: Any
    second: Any
    variance: Any
    positive: Any
    jumps: Jumps | None

    def _sum(self, gap: Any) -> Any:
        return decay(count_exponent(self.attack.risk, gap))

    def curve(self, top: Any) -> Curve:
        attack, risk = self.attack, self.attack.risk
        if has(risk, CLAIM_TERMS):
            return self.lattice(top)
        gap, jump_gap = attack.gaps(top)
        jump_gap = None if jump_gap is None else risk.rate * risk.exposure * jump_gap
        curve = smooth(self._sum(gap), jump_gap, self, top, attack.sharpness, attack.doubt(top))
        if attack.plan.fixed is False:
            return curve
        return Either(*attack.steps(top, self, self._sum), curve)

    def claim_cells(self, step: Any) -> tuple[Any, Any]:
        """One claim on a lattice that keeps its mean: its survival, averaged over each cell."""
        band, foot = claim_band(self.attack.risk), self.claim.foot
        payments = jnp.minimum(step * np.arange(1, self.attack.grid.cells + 1), band.width)
        amounts = band.reach(payments)
        remaining, doubt, large = self.attack.remaining(amounts, amounts[-1])
        if band.jump is not None:
            remaining -= jnp.minimum(payments, band.jump) * foot.survival
        start = jnp.where(large, -foot.below, foot.above)
        return -jnp.diff(remaining, prepend=start[None]) / step, doubt

    def lattice(self, top: Any) -> Lattice:
        risk, count = self.attack.risk, self.attack.grid.cells
        step = top / (count - 2) * jnp.where(self.attack.sharpness < 1, 1.9, 1.0)
        # Claims at the limit pile up on its multiples, so those must be lattice points.
        limit = field(risk, "limit")
        aligned = (limit >= step) & (limit <= count * step)
        block = jnp.where(aligned, jnp.floor(jax.lax.stop_gradient(limit / step)), count)
        step = jnp.where(aligned, jnp.where(aligned, limit, 1.0) / block, step)
        cells, doubt = self.claim_cells(step)
        inflation = 0.0
        if has(risk, AGGREGATE_TERMS):
            exact = layer(self.attack, claim_band(risk).part(0.0, count * step))
            excess = step**2 * (cells @ (2.0 * np.arange(count) + 1)) - exact.second
            inflation = risk.rate * risk.exposure * excess
        survival = lattice_survival(self._sum(lattice_gap(cells)))
        return Lattice(
            step, survival, self.mean, self.second, inflation, doubt, block.astype(jnp.int32)
        )


def total(attack: Attack) -> Total:
    risk, jumps = attack.risk, attack.jumps
    claim = layer(attack, claim_band(risk))
    mean, variance = compound(risk, claim.mean, claim.second)
    if jumps is not None:
        jumps = dataclasses.replace(jumps, count=jumps.count * risk.rate * risk.exposure)
    positive = any_attack(risk, jnp.maximum(claim.foot.survival, 0.0))
    return Total(attack, claim, mean, variance + mean**2, variance, positive, jumps)
