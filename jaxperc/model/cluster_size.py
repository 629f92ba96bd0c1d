"""E(S) and E(S²) of the cluster size S on a random tree, by one pass from the leaves to the root.

S is the number of devices that one attack reaches. A device's number of children has mean μ and
variance σ², so the number that the attack reaches has mean m = μp and variance
s = p (1 - p) μ + p² σ². The cluster below a reached device then has a mean a and a variance v with

    a ← 1 + m a        and        v ← m v + s a²

from one level to the level above, starting at a = 1 and v = 0. An attack climbs each link with
probability q. Each device that it climbs to adds itself and the clusters below its other children,
for which μ - 1 takes the place of μ.

The paper's Theorems 2 and 3 are closed forms of these sums. As printed they are 0/0 at μp = 1,
μpq = 1 and q = 1, and lose all their digits beside those points. The recursions here give the same
values as sums of positive terms. They work element by element, on arrays of policies.

A short tree's pass is written out here level by level, which XLA fuses into one loop over the
policies. `jaxperc.model.long_trees` has the same pass as a loop of any length.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.model.discrete import Discrete
from jaxperc.model.domain import MAX_RADIUS
from jaxperc.model.long_trees import long_tree_moments
from jaxperc.model.offspring import CountMoments, thinned
from jaxperc.model.plan import UNROLLED, Plan
from jaxperc.model.risk import Risk
from jaxperc.numerics.arrays import float_type, namespace
from jaxperc.numerics.types import Floats, Result

T = TypeVar("T")
_WORTH_UNROLLING = 4096  # fewer rows run the loop sooner than three kernels compile


class SizeMoments(NamedTuple):
    """E(S) and E(S²) for each policy, where S is the number of devices that one attack reaches."""

    mean: Result
    second_moment: Result


class _Attacks(NamedTuple):
    """The attacks that start at or below some level. S counts the devices from that level down.

    Attributes:
        reach: The probability that an attack starts there or below, and gets to that level.
        reach_size: E(S; it gets to that level), which is ``reach`` times the mean size if it does.
        first: E(S; it starts there or below).
        second: E(S²; it starts there or below).
    """

    reach: Floats
    reach_size: Floats
    first: Floats
    second: Floats


def _subtree_above(subtree: CountMoments, children: CountMoments, exists: Floats) -> CountMoments:
    """The cluster below a reached device, from that of the level below: the step of a and v."""
    a, v = subtree
    m, s = children
    return CountMoments(exists + m * a, m * v + s * a * a)


def _climb(attacks: _Attacks, q: Floats, siblings: CountMoments, subtree: CountMoments) -> _Attacks:
    """Move the attacks up one level. ``subtree`` is the cluster below a device of the old level."""
    a, v = subtree
    reach = q * attacks.reach
    size_so_far = q * attacks.reach_size
    # An attack that climbs gains D devices: the parent, and the clusters below its other children.
    gain_mean = 1 + siblings.mean * a
    gain_variance = siblings.mean * v + siblings.variance * a * a
    gain_square = gain_variance + gain_mean * gain_mean
    # D is independent of S, and (S + D)² = S² + 2 S D + D².
    second = attacks.second + 2 * size_so_far * gain_mean + reach * gain_square
    return _Attacks(
        reach, size_so_far + reach * gain_mean, attacks.first + reach * gain_mean, second
    )


def _stated_weight(depth: Floats | Discrete, level: int, xp: ModuleType) -> Floats:
    """The probability that an attack starts at ``level``, from a depth or its distribution."""
    if isinstance(depth, Discrete):
        return xp.where(depth.values == level, depth.weights, 0.0).sum(-1)
    return xp.where(depth == level, 1.0, 0.0)


def _short_tree_moments(risk: Risk, plan: Plan) -> tuple[Floats, Floats]:
    """E(S) and E(S²), by the pass written out level by level.

    Below a policy's own leaves every quantity is 0, so a shorter tree simply starts late.
    """
    children = thinned(risk.p, risk.offspring_mean, risk.offspring_var)
    siblings = thinned(risk.p, risk.offspring_mean - 1, risk.offspring_var)
    radius = risk.radius if plan.radius is None else plan.radius
    deepest = plan.levels if plan.radius is None else plan.radius
    assert deepest is not None
    xp = namespace(risk)
    zero = xp.zeros((), float_type(risk))
    subtree = CountMoments(zero, zero)
    weight = total_weight = zero
    weight_ratio = 1 / risk.offspring_mean  # of a level's expected devices to the next level's
    attacks: _Attacks | None = None

    for level in range(deepest, -1, -1):
        if attacks is not None:
            attacks = _climb(attacks, risk.q, siblings, subtree)

        if plan.radius is None:
            exists = xp.where(level <= radius, 1.0, 0.0)
        else:
            exists = xp.ones_like(subtree.mean)
        if level == deepest:
            subtree = CountMoments(exists, zero)
        else:
            subtree = _subtree_above(subtree, children, exists)
        a, v = subtree

        # The attacks that start at this level join those that have climbed to it.
        if plan.depth is not None:
            if level == plan.depth:
                attacks = _Attacks(exists, a, a, v + a * a)
            continue
        if risk.source_depth is None:
            weight = xp.where(level == radius, 1.0, weight * weight_ratio)
            total_weight = total_weight + weight
        else:
            weight = _stated_weight(risk.source_depth, level, xp)
        starting = _Attacks(weight, weight * a, weight * a, weight * (v + a * a))
        if attacks is None:
            attacks = starting
        else:
            attacks = _Attacks(*(x + y for x, y in zip(attacks, starting, strict=True)))

    if attacks is None:  # the depth is beyond the radius, which only an unchecked risk allows
        return subtree.mean * np.nan, subtree.mean * np.nan
    if risk.source_depth is None:
        return attacks.first / total_weight, attacks.second / total_weight
    return attacks.first, attacks.second


def tree_moments(risk: Risk, plan: Plan) -> SizeMoments:
    """E(S) and E(S²) on random trees, in the risk's shape. Its fields must be of one rank."""
    if plan.levels is None:
        return by_radius(tree_moments, risk, plan)
    short = plan.levels <= UNROLLED and not plan.infinite
    moments = _short_tree_moments(risk, plan) if short else long_tree_moments(risk)
    xp = namespace(moments)
    dtype = float_type(risk)
    return SizeMoments(*(xp.broadcast_to(xp.asarray(x, dtype), risk.shape) for x in moments))


def by_radius(function: Callable[[Risk, Plan], T], risk: Risk, plan: Plan) -> T:
    """Run ``function`` with the cheapest plan that a traced radius turns out to allow.

    For many policies, three versions are compiled: two unrolled passes and the loop. The longest
    radius picks one of them when the program runs.
    """
    if plan.levels is not None:
        return function(risk, plan)
    any_length = plan._replace(levels=MAX_RADIUS)
    if math.prod(risk.shape) < _WORTH_UNROLLING:
        return function(risk, any_length)
    plans = [plan._replace(levels=n, infinite=False) for n in (UNROLLED // 2, UNROLLED)]
    plans.append(any_length)

    def run(branch_plan: Plan, risk: Risk) -> T:
        return function(risk, branch_plan)

    longest = jnp.max(jnp.where(jnp.isnan(risk.radius), 0.0, risk.radius), initial=0.0)
    branch = (longest > UNROLLED // 2).astype(jnp.int32) + (longest > UNROLLED)
    return jax.lax.switch(branch, [functools.partial(run, option) for option in plans], risk)
