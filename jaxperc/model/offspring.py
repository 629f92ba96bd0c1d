"""The distribution of a device's number of children, given outright or matched to two moments.

The moments of the cluster need only the offspring mean and variance, but its distribution needs a
whole probability generating function (pgf). Every device above the last level has a child, so it is
children - 1 that is matched: by a negative binomial if its variance exceeds its mean, by a Poisson
if they are equal, and by a mixture of two binomials otherwise. `Matched` has one formula for all.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk
from jaxperc.numerics.arrays import choose, last, namespace
from jaxperc.numerics.elementary import Pair, decay, log1p_over
from jaxperc.numerics.inversion import outer
from jaxperc.numerics.types import Column, Floats

NEARLY_POISSON = 1e-7  # a variance this near the mean would need too many binomial trials
NUDGE = 1e-12  # keeps an exact binomial on the side where its π has a finite derivative
_JUST_BELOW_ONE = 1 - 2.0**-50  # keeps log(1 - x) finite where a sure child is surely reached


class CountMoments(NamedTuple):
    """The mean and variance of a number of devices."""

    mean: Floats
    variance: Floats


def thinned(p: Floats, mean: Floats, variance: Floats) -> CountMoments:
    """The number of children reached, if each of a number with these moments has probability p."""
    return CountMoments(mean * p, p * ((1 - p) * mean + p * variance))


class Matched(NamedTuple):
    """Children - 1 has the pgf (1 + excess · x)^(-mean / excess) · (1 - extra · x), at 1 - x.

    For an excess above 0 that is the negative binomial with the variance mean · (1 + excess), and
    at 0 it is the Poisson. In both, ``extra`` is 0.

    Below 0 it is Binomial(k, π), with π = -excess and k = mean / π, plus one more child with
    probability ``extra``. That is a mixture of Binomial(k, π) and Binomial(k + 1, π).
    """

    mean: Floats
    excess: Floats
    extra: Floats


def match(offspring_mean: Floats, offspring_var: Floats) -> Matched:
    """Return the distribution of children - 1 that gives this offspring mean and variance."""
    xp = namespace(offspring_mean, offspring_var)
    mean = offspring_mean - 1
    # Each branch gets harmless inputs where it is not taken, so that gradients stay finite.
    nonzero_mean = xp.where(mean > 0, mean, 1.0)
    excess = xp.where(mean > 0, offspring_var / nonzero_mean - 1, 0.0)
    is_binomial = excess < -NEARLY_POISSON
    shortfall = xp.where(is_binomial, mean - offspring_var, 0.5)
    m = xp.where(is_binomial, mean, 1.0)

    # A binomial of n trials has mean - variance = m² / n, so k is that n rounded down.
    k = xp.maximum(xp.floor(m * m / shortfall * (1 + NUDGE)), 1.0)
    # The two moments give k π + extra = m and k π² + extra² = shortfall. This is the larger root.
    discriminant = ((k + 1) * shortfall - m * m) / k
    probability = (m + xp.sqrt(discriminant)) / (k + 1)
    binomial = Matched(k * probability, -probability, mean - k * probability)
    return choose(is_binomial, binomial, Matched(mean, excess, 0 * mean))


def sibling_gap(risk: Risk, plan: Plan) -> Callable[[Pair], Pair]:
    """The function x -> 1 - E (1 - x)^(children - 1), with the points x along a last axis.

    If x is the gap of the loss that one child adds, this is the gap of what all its siblings add.
    """
    if plan.poisson and not plan.reshaped:
        return lambda x: decay(x * last(risk.offspring_mean - 1))
    matched = last(match(risk.offspring_mean, risk.offspring_var))

    def matched_gap(matched: Matched, x: Pair) -> Pair:
        # This is 1 - (1 + excess · x)^(-mean / excess), and then the extra child is added.
        gap = decay(log1p_over(matched.excess, x * _JUST_BELOW_ONE) * matched.mean)
        return gap + (1 - gap) * matched.extra * x

    if risk.offspring is None:
        return functools.partial(matched_gap, matched)
    given = risk.offspring
    children, probabilities = given

    def expectation(by_count: Floats) -> Floats:
        return namespace(by_count, probabilities).tensordot(probabilities, by_count, 1)

    def given_gap(x: Pair) -> Pair:
        """The mean of 1 - (1 - x)^(n - 1) over the given numbers of children n."""
        minus_log = log1p_over(-1.0, x * _JUST_BELOW_ONE)  # -log(1 - x)
        gap = jax.tree.map(expectation, decay(outer(children - 1, minus_log)))
        if not plan.reshaped:
            return gap
        # A given distribution has no moments to vary, so it moves as the matched one does.
        own = last(match(given.mean(), given.variance()))
        return gap + (matched_gap(matched, x) - matched_gap(own, x))

    return given_gap


def most_children(mean: Column, variance: Column) -> Column:
    """The most children that the matched distribution allows. Only a binomial has a finite most."""
    shortfall = mean - 1 - variance
    with np.errstate(all="ignore"):
        trials = np.ceil((mean - 1) ** 2 / shortfall * (1 - NUDGE))
    most_siblings = np.where(shortfall > NEARLY_POISSON * mean, trials, np.inf)
    return np.where(mean == 1, 1.0, 1 + most_siblings)
