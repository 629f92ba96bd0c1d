"""The distribution of a device's number of children, given outright or matched to two moments.

The moments of the cluster need only the offspring mean and variance, but its distribution needs a
whole probability generating function (pgf). Every device above the last level has a child, so it is
children - 1 that is matched: by a negative binomial if its variance exceeds its mean, by a Poisson
if they are equal, and by a mixture of two binomials otherwise. `Matched` has one formula for all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk
from jaxperc.numerics.arrays import choose, frozen, last, namespace
from jaxperc.numerics.elementary import Pair, decay, log1p_over
from jaxperc.numerics.inversion import outer
from jaxperc.numerics.types import Column, Floats

NEARLY_POISSON = 1e-7  # a variance this near the mean would need too many binomial trials
NUDGE = 1e-12  # keeps an exact binomial on the side where its π has a finite derivative
_INSIDE = 1 - 2.0**-50  # keeps log(1 - x) finite where a sure child is surely reached


class Matched(NamedTuple):
    """Children - 1 has the pgf (1 + excess · x)^(-mean / excess) · (1 - extra · x), x = 1 - s.

    That is negative binomial for excess > 0 and Poisson at 0. Below 0 it is the mixture of
    Binomial(k, π) and Binomial(k + 1, π), with π = -excess and k = mean / π.
    """

    mean: Floats
    excess: Floats
    extra: Floats


def match(offspring_mean: Floats, offspring_var: Floats) -> Matched:
    """Return the distribution of children - 1 that gives this offspring mean and variance."""
    xp, mean = namespace(offspring_mean, offspring_var), offspring_mean - 1
    some = xp.where(mean > 0, mean, 1.0)
    excess = xp.where(mean > 0, offspring_var / some - 1, 0.0)
    binomial = excess < -NEARLY_POISSON
    lack = xp.where(binomial, mean - offspring_var, 0.5)
    safe = xp.where(binomial, mean, 1.0)
    k = xp.maximum(xp.floor(safe * safe / lack * (1 + NUDGE)), 1.0)
    probability = (safe + xp.sqrt(((k + 1) * lack - safe * safe) / k)) / (k + 1)
    trials = Matched(k * probability, -probability, mean - k * probability)
    return choose(binomial, trials, Matched(mean, excess, 0 * mean))


def sibling_gap(risk: Risk, plan: Plan) -> Callable[[Pair], Pair]:
    """x -> 1 - E (1 - x)^(children - 1), with the points x along a last axis."""
    if plan.poisson and not plan.reshaped:
        return lambda x: decay(x * last(risk.offspring_mean - 1))
    law = last(match(risk.offspring_mean, risk.offspring_var))

    def matched(x: Pair) -> Pair:
        gap = decay(log1p_over(law.excess, x * _INSIDE) * law.mean)
        return gap + (1 - gap) * law.extra * x

    if risk.offspring is None:
        return matched
    children, probabilities = risk.offspring

    def given(x: Pair) -> Pair:
        gaps = decay(outer(children - 1, log1p_over(-1.0, x * _INSIDE)))
        gap = jax.tree.map(
            lambda part: namespace(part, probabilities).tensordot(probabilities, part, 1), gaps
        )
        if not plan.reshaped:
            return gap
        # Adds 0, with the matched pgf's derivatives, which define those by μ and σ² here.
        # A custom rule that returns a constant would not survive vmap inside scan.
        moved = matched(frozen(x))
        return gap + (moved - frozen(moved))

    return given


def most_children(mean: Column, variance: Column) -> Column:
    """The most children that the matched distribution allows."""
    lack = mean - 1 - variance
    with np.errstate(all="ignore"):
        trials = np.ceil((mean - 1) ** 2 / lack * (1 - NUDGE))
    return np.where(mean == 1, 1.0, 1 + np.where(lack > NEARLY_POISSON * mean, trials, np.inf))
