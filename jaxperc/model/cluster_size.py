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
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxperc.model.discrete import Discrete
from jaxperc.model.domain import MAX_RADIUS
from jaxperc.model.plan import UNROLLED, Plan
from jaxperc.model.risk import Risk
from jaxperc.numerics.arrays import float_type, last, namespace
from jaxperc.numerics.types import Floats, Real, Result

T = TypeVar("T")
Two = tuple[Floats, Floats]
_WORTH_UNROLLING = 4096  # fewer rows run the loop sooner than three kernels compile


class SizeMoments(NamedTuple):
    """E(S) and E(S²), where S is the number of devices that one attack reaches."""

    mean: Result
    second_moment: Result


def _thinned(p: Floats, mean: Floats, variance: Floats) -> Two:
    """Mean and variance of the children reached, each with probability p."""
    return mean * p, p * ((1 - p) * mean + p * variance)


def _unrolled(risk: Risk, plan: Plan) -> Two:
    """The pass written out level by level, which XLA fuses into one loop over the rows.

    ``a`` and ``v`` are the mean and variance of the cluster below a reached device of this level.
    ``reach`` is the probability that the attack has climbed to it, and ``carried`` the mean size so
    far on that event. Below a row's own leaves all of them are 0, so short rows simply start late.
    """
    p, q, depth = risk.p, risk.q, risk.source_depth
    down, down_var = _thinned(p, risk.offspring_mean, risk.offspring_var)
    side, side_var = _thinned(p, risk.offspring_mean - 1, risk.offspring_var)
    radius = risk.radius if plan.radius is None else plan.radius
    top = plan.levels if plan.radius is None else plan.radius
    assert top is not None
    xp = namespace(risk)
    a = v = weight = weights = xp.zeros((), float_type(risk))
    state: tuple[Floats, ...] | None = None
    shrink = 1 / risk.offspring_mean
    for level in range(top, -1, -1):
        if state is not None:
            reach, carried, first, second = state
            reach, carried, part = q * reach, q * carried, 1 + side * a
            spread = side * v + side_var * a * a + part * part
            second = second + 2 * carried * part + reach * spread
            state = reach, carried + reach * part, first + reach * part, second
        alive = xp.ones_like(a) if plan.radius is not None else xp.where(level <= radius, 1.0, 0.0)
        a, v = (alive, v) if level == top else (alive + down * a, down * v + down_var * a * a)
        if plan.depth is not None:
            state = (alive, a, a, v + a * a) if level == plan.depth else state
            continue
        if depth is None:
            weight = xp.where(level == radius, 1.0, weight * shrink)
            weights = weights + weight
        elif isinstance(depth, Discrete):
            weight = xp.where(depth.values == level, depth.weights, 0.0).sum(-1)
        else:
            weight = xp.where(depth == level, 1.0, 0.0)
        new = (weight, weight * a, weight * a, weight * (v + a * a))
        state = new if state is None else tuple(x + y for x, y in zip(state, new, strict=True))
    if state is None:  # a depth beyond the radius, which only an unchecked risk can hold
        return a * np.nan, a * np.nan
    return (state[2] / weights, state[3] / weights) if depth is None else (state[2], state[3])


def _looped(
    radius: Floats, depth: Floats, p: Floats, q: Floats, mean: Floats, variance: Floats
) -> Two:
    """The same pass as a loop of any length. A negative depth stands for the default source.

    In a long tree a can overflow while the probability of climbing that far underflows, so the
    state holds their products: each tuple is a weight times (1, a, a², v).
    """
    down, down_var = _thinned(p, mean, variance)
    side, side_var = _thinned(p, mean - 1, variance)
    infinite, default = jnp.isinf(radius), depth < 0
    start = jnp.where(infinite, depth, radius)
    # An infinite tree starts at the source, from the recursion's fixed point.
    a = 1 / jnp.where(infinite & (down < 1), 1 - down, 1.0)
    leaves: tuple[Real, ...] = (1.0, a, a * a, jnp.where(infinite, down_var * a**3, 0.0))

    def grow(x: Floats, xa: Floats, xaa: Floats, xv: Floats) -> tuple[Floats, ...]:
        return x, x + down * xa, x + down * (2 * xa + down * xaa), down * xv + down_var * xaa

    def step(state: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        level, fresh, climbing, first, second, weights = state
        c, ca, caa, cv, m, ma = (q * x for x in climbing)
        part = c + side * ca
        second += 2 * (m + side * ma) + c + side * (2 * ca + side * caa + cv) + side_var * caa
        carried = m + part
        climbing = (*grow(c, ca, caa, cv), carried, carried + down * (ma + ca + side * caa))
        grown = grow(*(jnp.where(default, x / mean, x) for x in fresh))
        fresh = tuple(jnp.where(level == start, x, y) for x, y in zip(leaves, grown, strict=True))
        w, wa, waa, wv = (jnp.where(default | (level == depth), x, 0.0) for x in fresh)
        climbing = tuple(x + y for x, y in zip(climbing, (w, wa, waa, wv, wa, waa), strict=True))
        fresh = tuple(jnp.where(level > depth, x, 0.0) for x in fresh)
        return level - 1, fresh, climbing, first + part + wa, second + waa + wv, weights + w

    zero = jnp.zeros_like(p)
    top = jnp.max(jnp.where(start <= MAX_RADIUS, start, 0.0), initial=0.0)
    state = (top, (zero,) * 4, (zero,) * 6, zero, zero, zero)
    *_, first, second, weights = jax.lax.while_loop(lambda state: state[0] >= 0, step, state)
    # From valid input, NaN can only be 0 times an overflow.
    endless = infinite & (down >= 1)
    return (
        jnp.where(endless | jnp.isnan(first), jnp.inf, first / weights),
        jnp.where(endless | jnp.isnan(second), jnp.inf, second / weights),
    )


def _differentiable(function: Callable[..., Two]) -> Callable[..., Two]:
    """Let reverse mode, to any order, through an elementwise loop of unknown length.

    JAX differentiates a while loop forwards only. With four inputs a row, the partial derivatives
    are cheap to take that way, and they are again such a function.
    """

    def partials(radius: Floats, depth: Floats, *inputs: Floats) -> Two:
        def along(direction: Floats) -> Two:
            tangents = tuple(jnp.full_like(x, direction[i]) for i, x in enumerate(inputs))
            return jax.jvp(functools.partial(function, radius, depth), inputs, tangents)[1]

        return jax.vmap(along)(jnp.eye(len(inputs), dtype=inputs[0].dtype))

    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def rule(primals: tuple[Floats, ...], tangents: tuple[Floats, ...]) -> tuple[Two, Two]:
        def combine(value: Floats, slopes: Floats) -> Real:
            # An infinite moment has no derivative, and must not spoil those of a capped loss.
            pairs = zip(slopes, tangents[2:], strict=True)
            return sum(
                jnp.where(jnp.isinf(value), 0.0, slope) * jnp.broadcast_to(tangent, slope.shape)
                for slope, tangent in pairs
            )

        values = wrapped(*primals)
        return values, jax.tree.map(combine, values, _differentiable(partials)(*primals))

    return wrapped


def _long(risk: Risk) -> Two:
    depth = -1.0 if risk.source_depth is None else risk.source_depth
    fields = [risk.radius, risk.p, risk.q, risk.offspring_mean, risk.offspring_var]
    fields = last(fields) if isinstance(depth, Discrete) else fields
    fields.insert(1, depth.values if isinstance(depth, Discrete) else jnp.asarray(depth))
    dtype = float_type(risk)
    moments = _differentiable(_looped)(*(x.astype(dtype) for x in jnp.broadcast_arrays(*fields)))
    if not isinstance(depth, Discrete):
        return moments
    first, second = (
        (depth.weights * jnp.where(depth.weights > 0, x, 0.0)).sum(-1) for x in moments
    )
    return first, second


def tree_moments(risk: Risk, plan: Plan) -> SizeMoments:
    """E(S) and E(S²) of an aligned risk."""
    if plan.levels is None:
        return by_radius(tree_moments, risk, plan)
    short = plan.levels <= UNROLLED and not plan.infinite
    moments = _unrolled(risk, plan) if short else _long(risk)
    xp, dtype = namespace(moments), float_type(risk)
    return SizeMoments(*(xp.broadcast_to(xp.asarray(x, dtype), risk.shape) for x in moments))


def by_radius(function: Callable[[Risk, Plan], T], risk: Risk, plan: Plan) -> T:
    """Run ``function`` with the cheapest plan that a traced radius turns out to allow."""
    if plan.levels is not None:
        return function(risk, plan)
    if math.prod(risk.shape) < _WORTH_UNROLLING:
        return function(risk, plan._replace(levels=MAX_RADIUS))
    short = plan._replace(infinite=False)
    plans = [short._replace(levels=levels) for levels in (UNROLLED // 2, UNROLLED)]
    plans.append(plan._replace(levels=MAX_RADIUS))
    longest = jnp.max(jnp.where(jnp.isnan(risk.radius), 0.0, risk.radius), initial=0.0)
    index = (longest > UNROLLED // 2).astype(jnp.int32) + (longest > UNROLLED)
    return jax.lax.switch(index, [lambda x, each=each: function(x, each) for each in plans], risk)
