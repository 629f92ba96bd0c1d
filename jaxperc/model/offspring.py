"""The law of a device's children, given outright or matched to a mean and a variance."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxperc.model.arrays import last
from jaxperc.model.elementary import decay, log1p_over
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk


class Matched(NamedTuple):
    """Children - 1 has the pgf (1 + excess · x)^(-mean / excess) · (1 - extra · x), x = 1 - s.

    That is negative binomial for excess > 0 and Poisson at 0. Below 0 it is the mixture of
    Binomial(k, π) and Binomial(k + 1, π), with π = -excess and k = mean / π.
    """

    mean: Any
    excess: Any
    extra: Any


def match(offspring_mean: Any, offspring_var: Any) -> Matched:
    mean = offspring_mean - 1
    some = jnp.where(mean > 0, mean, 1.0)
    excess = jnp.where(mean > 0, offspring_var / some - 1, 0.0)
    binomial = excess < -1e-7
    lack = jnp.where(binomial, mean - offspring_var, 0.5)
    safe = jnp.where(binomial, mean, 1.0)
    # The nudge keeps an exact binomial on the side where the root below has a finite slope.
    k = jnp.maximum(jnp.floor(safe * safe / lack * (1 + 1e-12)), 1.0)
    chance = (safe + jnp.sqrt(((k + 1) * lack - safe * safe) / k)) / (k + 1)
    return Matched(
        jnp.where(binomial, k * chance, mean),
        jnp.where(binomial, -chance, excess),
        jnp.where(binomial, mean - k * chance, 0.0),
    )


def sibling_gap(risk: Risk, plan: Plan) -> Callable[[Any], Any]:
    """For one policy: x -> 1 - E (1 - x)^(children - 1)."""
    if plan.poisson and not plan.reshaped:
        return lambda x: decay((risk.offspring_mean - 1) * x)
    inside = 1 - 2.0**-50  # keeps log(1 - x) finite where a sure child is surely reached

    def matched(law: Matched, x: Any) -> Any:
        gap = decay(law.mean * log1p_over(law.excess, inside * x))
        return gap + (1 - gap) * law.extra * x

    law = match(risk.offspring_mean, risk.offspring_var)
    if risk.offspring is None:
        return lambda x: matched(law, x)

    children, chances = risk.offspring

    def given(x: Any) -> Any:
        logs = log1p_over(-1.0, inside * x)
        gaps = decay(jax.tree.map(lambda part: jnp.tensordot(children - 1, part, 0), logs))
        gap = jax.tree.map(lambda part: (last(chances) * part).sum(0), gaps)
        if not plan.reshaped:
            return gap
        # Adds 0, with the matched law's slopes: they define a given law's μ and σ² gradients.
        # A custom rule that returns a constant would not survive vmap inside scan.
        moved = matched(law, jax.lax.stop_gradient(x))
        return gap + (moved - jax.lax.stop_gradient(moved))

    return given
