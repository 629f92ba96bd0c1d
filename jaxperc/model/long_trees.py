"""E(S) and E(S²) of the cluster size on a random tree of any radius, even an infinite one.

This is the pass of `jaxperc.model.cluster_size` as a ``while`` loop, in the same symbols. The
cluster below a reached device has a mean a and a variance v, and the number of children that an
attack reaches has a mean m and a variance s. From one level to the level above,

    a ← 1 + m a        and        v ← m v + s a².

In a long tree, a can overflow while the probability w of climbing that far underflows, although
their product is modest. So the loop never holds a itself. It holds w, w a, w a² and w v, on which
the step above is linear.

If m < 1, an infinite tree starts at its source, from the fixed point a = 1 / (1 - m) and v = s a³.
If m ≥ 1, both moments are infinite. Everything works element by element, on arrays of policies.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxperc.model.discrete import Discrete
from jaxperc.model.domain import MAX_RADIUS
from jaxperc.model.offspring import CountMoments, thinned
from jaxperc.model.risk import Risk
from jaxperc.numerics.arrays import choose, float_type, last
from jaxperc.numerics.types import Floats, Real

Moments = tuple[Floats, Floats]
_DEFAULT_DEPTH = -1.0  # stands for a source whose depth is not stated


class _Weighted(NamedTuple):
    """A weight w, and its products with a, a² and v at the current level."""

    w: Real
    wa: Real
    waa: Real
    wv: Real


class _Climbing(NamedTuple):
    """The attacks that have got to the current level. S counts their devices from that level down.

    Attributes:
        reach: The probability of getting there, as a weight.
        size: E(S; the attack gets there).
        size_a: ``size`` times a.
    """

    reach: _Weighted
    size: Real
    size_a: Real


class _State(NamedTuple):
    """The state of the loop.

    Attributes:
        level: The level to do next.
        source: The weight that a source has at the level just done, or 0 once its depth is passed.
        climbing: The attacks that have got to that level.
        first: E(S) so far, times ``total_weight``.
        second: E(S²) so far, times ``total_weight``.
        total_weight: The sum of the sources' weights so far.
    """

    level: Floats
    source: _Weighted
    climbing: _Climbing
    first: Floats
    second: Floats
    total_weight: Floats


def _one_level_up(weighted: _Weighted, children: CountMoments) -> _Weighted:
    """The same weight, with the a and v of the level above."""
    w, wa, waa, wv = weighted
    m, s = children
    # The third is w (1 + m a)².
    return _Weighted(w, w + m * wa, w + m * (2 * wa + m * waa), m * wv + s * waa)


def _climb(
    climbing: _Climbing, q: Floats, children: CountMoments, siblings: CountMoments
) -> tuple[_Climbing, Real, Real]:
    """Move the attacks up one level. Return them, and what that adds to E(S) and to E(S²).

    An attack that climbs gains D devices: the parent, and the clusters below its other children.
    With m and s the moments of ``siblings``, E(D) = 1 + m a and Var(D) = m v + s a².
    """
    reach, size, size_a = jax.tree.map(lambda x: q * x, climbing)
    w, wa, waa, wv = reach
    m, s = siblings
    first_gain = w + m * wa  # w E(D)
    # (S + D)² - S² = 2 S D + D², where E(D²) = 1 + m (2 a + m a² + v) + s a².
    cross_term = 2 * (size + m * size_a)
    second_gain = cross_term + w + m * (2 * wa + m * waa + wv) + s * waa

    new_size = size + first_gain
    new_reach = _one_level_up(reach, children)
    new_size_old_a = size_a + wa + m * waa
    new_size_a = new_size + children.mean * new_size_old_a
    return _Climbing(new_reach, new_size, new_size_a), first_gain, second_gain


def _looped(
    radius: Floats, depth: Floats, p: Floats, q: Floats, mean: Floats, variance: Floats
) -> Moments:
    """E(S) and E(S²), from arrays of one shape. ``mean`` and ``variance`` are the offspring's."""
    children = thinned(p, mean, variance)
    siblings = thinned(p, mean - 1, variance)
    infinite = jnp.isinf(radius)
    default_source = depth < 0
    start_level = jnp.where(infinite, depth, radius)
    # A finite tree starts at its leaves, with a = 1 and v = 0, an infinite one at the fixed point.
    a = 1 / jnp.where(infinite & (children.mean < 1), 1 - children.mean, 1.0)
    at_start = _Weighted(1.0, a, a * a, jnp.where(infinite, children.variance * a**3, 0.0))

    def step(state: _State) -> _State:
        """Climb to ``state.level``, and add the attacks that start there."""
        level = state.level
        climbing, first_gain, second_gain = _climb(state.climbing, q, children, siblings)
        second = state.second + second_gain

        # A default source is weighted by a level's expected devices, which fall by the factor μ.
        source = jax.tree.map(lambda x: jnp.where(default_source, x / mean, x), state.source)
        source = choose(level == start_level, at_start, _one_level_up(source, children))
        # The attacks that start at this level join those that have climbed to it. Their S is the
        # cluster below the source, so E(S) = a and E(S²) = a² + v.
        starts_here = default_source | (level == depth)
        starting = jax.tree.map(lambda x: jnp.where(starts_here, x, 0.0), source)
        joining = _Climbing(starting, starting.wa, starting.waa)
        return _State(
            level=level - 1,
            climbing=jax.tree.map(lambda x, y: x + y, climbing, joining),
            # Above a stated depth the source is not needed, and could only overflow.
            source=jax.tree.map(lambda x: jnp.where(level > depth, x, 0.0), source),
            first=state.first + first_gain + starting.wa,
            second=second + starting.waa + starting.wv,
            total_weight=state.total_weight + starting.w,
        )

    zero = jnp.zeros_like(p)
    weightless = _Weighted(zero, zero, zero, zero)
    # A radius outside its domain, NaN included, must not keep the loop running.
    deepest = jnp.max(jnp.where(start_level <= MAX_RADIUS, start_level, 0.0), initial=0.0)
    start = _State(deepest, weightless, _Climbing(weightless, zero, zero), zero, zero, zero)
    end = jax.lax.while_loop(lambda state: state.level >= 0, step, start)
    diverges = infinite & (children.mean >= 1)

    def moment(total: Floats) -> Floats:
        # From valid input, NaN can only be 0 times an overflow.
        return jnp.where(diverges | jnp.isnan(total), jnp.inf, total / end.total_weight)

    return moment(end.first), moment(end.second)


def _differentiable(function: Callable[..., Moments]) -> Callable[..., Moments]:
    """Let reverse mode, to any order, through the elementwise ``function(radius, depth, *inputs)``.

    JAX differentiates a while loop forwards only. With four inputs a policy, the partial
    derivatives are cheap to take that way, and they are again such a function.
    """

    def partials(radius: Floats, depth: Floats, *inputs: Floats) -> Moments:
        """The derivatives by each of the inputs, along a new first axis."""

        def along(direction: Floats) -> Moments:
            tangents = tuple(jnp.full_like(x, direction[i]) for i, x in enumerate(inputs))
            return jax.jvp(functools.partial(function, radius, depth), inputs, tangents)[1]

        return jax.vmap(along)(jnp.eye(len(inputs), dtype=inputs[0].dtype))

    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def rule(primals: tuple[Floats, ...], tangents: tuple[Floats, ...]) -> tuple[Moments, Moments]:
        """The chain rule, which is linear in the tangents and so can be transposed."""

        def total_change(value: Floats, derivatives: Floats) -> Real:
            change: Real = 0
            for derivative, tangent in zip(derivatives, tangents[2:], strict=True):
                # An infinite moment has no derivative, and must not spoil those of a capped loss.
                finite = jnp.where(jnp.isinf(value), 0.0, derivative)
                change = change + finite * jnp.broadcast_to(tangent, derivative.shape)
            return change

        values = wrapped(*primals)
        derivatives = _differentiable(partials)(*primals)
        return values, jax.tree.map(total_change, values, derivatives)

    return wrapped


def long_tree_moments(risk: Risk) -> Moments:
    """E(S) and E(S²) by the loop, for a risk whose fields are of one rank."""
    dtype = float_type(risk)

    def at_depth(depth: Floats, radius: Floats, *inputs: Floats) -> Moments:
        arrays = jnp.broadcast_arrays(radius, depth, *inputs)
        return _differentiable(_looped)(*(array.astype(dtype) for array in arrays))

    fields = (risk.radius, risk.p, risk.q, risk.offspring_mean, risk.offspring_var)
    source = risk.source_depth
    if not isinstance(source, Discrete):
        return at_depth(jnp.asarray(_DEFAULT_DEPTH if source is None else source), *fields)

    def mixed(by_depth: Floats) -> Floats:
        # A depth of no weight is padding, and its moment may be infinite.
        return (source.weights * jnp.where(source.weights > 0, by_depth, 0.0)).sum(-1)

    first, second = at_depth(source.values, *last(fields))
    return mixed(first), mixed(second)
