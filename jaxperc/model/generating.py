"""The distribution of one attack's loss or size, on a random tree or on a given network.

Let z be the transform of one device's cost, and f the probability generating function of its number
of children. The cluster under a reached device then has a transform G with

    G ← z f(1 - p + p G)

from one level to the level above. On a network, f(...) is a product over the device's own children.

An attack also climbs from its source, each link with probability q. Both recursions therefore run
from the leaves to the root, and carry three things:

    below      the distribution of the cluster under a reached device, with the device itself
    climbing   the mixture, over the sources, of the attacks that have come up to this device
    stopped    the mixture of the attacks that climbed no further

Each is written once, over an `Algebra`, and so gives transforms, power series and moments alike. A
transform is held as its gap (see `jaxperc.model.cost`). The points s, or the terms of a series, lie
along a last axis.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxperc.model.discrete import Discrete
from jaxperc.model.network import Network
from jaxperc.model.offspring import sibling_gap
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk
from jaxperc.model.sweep_kernel import Algebra, on_core
from jaxperc.numerics.arrays import frozen, last, loop, namespace, spoil, when
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.types import Floats, Integers, Mask, Real

TRACED_LEVELS = 64  # the deepest tree whose radius may be traced
_NEWTON_STEPS = 80
_NEWTON_CHANGE = 1e-9  # relative; one more step then squares the error
_ALL_SOURCES = 1 - 1e-9  # the sources' weights add up to more, if none is deeper than the loop
T = TypeVar("T", Pair, Floats)


def _add_gaps(x: T, y: T, x_weight: Real, y_weight: Real | None = None) -> T:
    """The gap of a sum. Transforms multiply, so with weights m and n it is mn - (m - x)(n - y)."""
    weighted_x = x if y_weight is None else x * y_weight
    return weighted_x + (x_weight - x) * y


GAPS: Algebra[Floats] = Algebra(0.0, _add_gaps)
"""Distributions as 1 - E exp(-s X), at any array of points s."""


def depth_weights(risk: Risk, levels: int, xp: ModuleType) -> Floats:
    """The probability of each source depth from 0 to ``levels``, along a last axis."""
    depths = np.arange(levels + 1.0)
    source = risk.source_depth
    if source is None:
        # Level d expects μ^d devices. That is divided by μ^radius, so that it cannot overflow.
        log_weights = (depths - last(risk.radius)) * last(xp.log(risk.offspring_mean))
        weights = xp.exp(xp.where(depths <= last(risk.radius), log_weights, -xp.inf))
        return weights / weights.sum(-1, keepdims=True)
    if isinstance(source, Discrete):
        at_depth = source.values[..., None, :] == depths[:, None]
        return xp.where(at_depth, source.weights[..., None, :], 0.0).sum(-1)
    return xp.where(depths == last(source), 1.0, 0.0)


def _infinite_subtree(device: Pair, p: Floats, siblings: Callable[[Pair], Pair]) -> Pair:
    """Solve G = z f(1 - p + pG) as a gap, by Newton's method from G = 0, whose gap is 1."""
    ones = Pair(jnp.ones_like(device.real), jnp.zeros_like(device.imag))

    def residual(gap: Pair) -> Pair:
        without_one_child = _add_gaps(device, siblings(gap * p), 1.0)
        return gap - _add_gaps(without_one_child, gap * p, 1.0)

    def newton_step(gap: Pair) -> Pair:
        value, derivative = jax.jvp(residual, (gap,), (ones,))
        return gap - value * derivative.inverse()

    def unfinished(state: tuple[int, Pair, Mask]) -> Mask:
        steps, _, moving = state
        return moving & (steps < _NEWTON_STEPS)

    def iterate(state: tuple[int, Pair, Mask]) -> tuple[int, Pair, Mask]:
        steps, previous, _ = state
        gap = frozen(newton_step(previous))
        moving = jnp.any(abs(gap - previous) > _NEWTON_CHANGE * abs(gap))
        return steps + 1, gap, moving

    start: tuple[int, Pair, Mask] = (0, ones, np.True_)
    _, root, _ = jax.lax.while_loop(unfinished, iterate, start)
    # The loop carries no gradient. One more step gives the root those of the implicit function.
    return newton_step(root)


def on_random_tree(
    algebra: Algebra[T], device: T, siblings: Callable[[T], T], risk: Risk, plan: Plan
) -> T:
    """The distribution of an attack on a random tree, from that of one ``device``.

    Every device above the last level has a child, and an attack may have climbed from it. So that
    child is kept apart, and ``siblings`` maps the distribution of one child's part of the loss to
    that of all the other children's parts together.

    An infinite radius needs the algebra of gaps. On NumPy there may be many policies, if they
    share one short radius.
    """
    levels = next(bound for bound in (plan.radius, plan.levels, TRACED_LEVELS) if bound is not None)
    known_radius = plan.radius is not None
    xp = namespace(device, risk) if known_radius else jnp
    source_weights = last(xp.moveaxis(depth_weights(risk, levels, xp), -1, 0))
    p, q = last((risk.p, risk.q))

    leaf, leaf_level = device, risk.radius
    if plan.infinite and isinstance(device, Pair):
        # An infinite tree is cut at the loop's last level, and each leaf stands for its subtree.
        infinite = jnp.isinf(risk.radius)
        safe_p = jnp.where(infinite, p, 0.0)
        subtree = functools.partial(_infinite_subtree, device, safe_p, siblings)
        leaf = when(infinite, subtree, device)
        leaf_level = jnp.where(infinite, levels, leaf_level)

    def climb(state: tuple[T, T, Floats, T], level: Integers) -> tuple[T, T, Floats, T]:
        """Go from the level under ``level`` to ``level`` itself."""
        below, climbing, climbing_weight, stopped = state
        child = algebra.thin(p, below)
        without_one_child = algebra.add(device, siblings(child), 1.0)
        below = algebra.add(without_one_child, child, 1.0)
        # An attack is at this level if it climbed from the level below, or if it starts here.
        climbed = algebra.add(climbing, without_one_child, climbing_weight) * q
        onward = climbed + below * source_weights[level]
        onward_weight = q * climbing_weight + source_weights[level]
        return below, onward, onward_weight, stopped + climbing * (1 - q)

    def step(state: tuple[T, T, Floats, T], level: Integers) -> tuple[T, T, Floats, T]:
        if known_radius:
            return climb(state, level)
        # The loop may be longer than the tree. Nothing happens until it is above the leaves.
        return when(level < leaf_level, lambda: climb(state, level), state)

    deepest = -1 if known_radius else jnp.minimum(leaf_level, levels).astype(jnp.int32)
    leaf_weight = source_weights[deepest]
    at_leaves = (leaf, leaf * leaf_weight, leaf_weight, jax.tree.map(xp.zeros_like, leaf))
    upward = np.arange(levels, dtype=np.int32)[::-1]
    _, climbing, _, stopped = loop(step, at_leaves, upward, xp)
    attack = climbing + stopped  # whatever has climbed to the root stops there
    if plan.levels is None:
        # A traced tree may turn out deeper than the loop, and then has no answer here.
        fits = (leaf_level <= levels) & (source_weights.sum() > _ALL_SOURCES)
        return attack * spoil(fits)
    return attack


class _Visit(NamedTuple):
    """What the pass over a network reads at one device. `jaxperc.model.topology` plans it."""

    device: Floats
    """The distribution of the device's cost."""
    p: Floats
    q: Floats
    source_weight: Floats
    slot: Integers
    parent_slot: Integers
    core_number: Integers | None


class _Pass(NamedTuple):
    """The state of the pass over a network. A *slot* gathers the visited children of one device.

    Attributes:
        slots: Shaped (slots, 2, ...). First, the distribution of what those children add to an
            attack that comes from their parent. Second, the mixture of the attacks that have
            climbed from one of them to the parent, with what the others add.
        slot_weights: The total weight of each slot's mixture.
        stopped: The mixture of the attacks that have stopped climbing.
        core_trees: ``below`` and ``climbing`` for each device of the core, if there is one. An
            extra last row takes the values of all other devices, and is thrown away.
        core_weights: The total weight of each of those ``climbing`` mixtures.
    """

    slots: Array
    slot_weights: Array
    stopped: Array
    core_trees: Array | None = None
    core_weights: Array | None = None


def _visit(algebra: Algebra[Floats], empty_slot: Array, state: _Pass, visit: _Visit) -> _Pass:
    """Close the slot of a device whose children are all done, and add it to its parent's slot."""
    children, arrived = state.slots[visit.slot]
    climbing_weight = state.slot_weights[visit.slot] + visit.source_weight
    below = algebra.add(children, visit.device, 1.0)
    from_children = algebra.add(arrived, visit.device, state.slot_weights[visit.slot])
    climbing = from_children + visit.source_weight * below
    # The parent may use the same slot, so it is emptied before the parent's is read.
    slots = state.slots.at[visit.slot].set(empty_slot)
    slot_weights = state.slot_weights.at[visit.slot].set(0.0)

    # An attack that climbs to the parent comes from an earlier sibling, and may then descend to
    # this device. Or it comes from this device, and may then descend to the earlier siblings.
    siblings, siblings_arrived = slots[visit.parent_slot]
    child = algebra.thin(visit.p, below)
    from_siblings = algebra.add(siblings_arrived, child, slot_weights[visit.parent_slot])
    from_here = visit.q * algebra.add(climbing, siblings, climbing_weight)
    parent_arrived = from_siblings + from_here
    parent_children = algebra.add(siblings, child, 1.0)
    slots = slots.at[visit.parent_slot].set(jnp.stack([parent_children, parent_arrived]))

    stop_probability = 1 - visit.q
    core_trees, core_weights = state.core_trees, state.core_weights
    if core_trees is not None and core_weights is not None:
        # At a device of the core no attack stops: the sweep takes over from there.
        core_trees = core_trees.at[visit.core_number].set(jnp.stack([below, climbing]))
        core_weights = core_weights.at[visit.core_number].set(climbing_weight)
        outside_core = visit.core_number == len(core_weights) - 1
        stop_probability = stop_probability * outside_core
    slot_weights = slot_weights.at[visit.parent_slot].add(visit.q * climbing_weight)
    stopped = jnp.add(state.stopped, stop_probability * climbing)
    return _Pass(slots, slot_weights, stopped, core_trees, core_weights)


def on_network(algebra: Algebra[Floats], devices: Floats, network: Network) -> Floats:
    """The distribution of an attack on a filled network, from each device's along a first axis.

    It takes one step a device, and then a sweep of any cycles. There is no division, so
    probabilities of 0 and 1 need no care.
    """
    climb, core = network.topology.climb, network.topology.core
    nothing = jnp.broadcast_to(algebra.nothing, devices.shape[1:]).astype(devices.dtype)
    empty_slot = jnp.stack([nothing, jnp.zeros_like(nothing)])
    real = jnp.finfo(devices.dtype).dtype
    probabilities = jnp.concatenate([jnp.asarray(x, real) for x in (network.p, network.q, [0])])
    visits = _Visit(
        p=probabilities[climb.down[climb.order]],
        q=probabilities[climb.up[climb.order]],
        device=devices[climb.order],
        source_weight=jnp.asarray(network.source_weight, real)[climb.order],
        slot=climb.slot[climb.order],
        parent_slot=climb.parent_slot[climb.order],
        core_number=None if core is None else core.number[climb.order],
    )
    count = int(climb.slot.max()) + 1
    slots = jnp.broadcast_to(empty_slot, (count, *empty_slot.shape))
    state = _Pass(slots, slot_weights=jnp.zeros(count, real), stopped=jnp.zeros_like(nothing))
    step = functools.partial(_visit, algebra, empty_slot)
    if core is None:
        return loop(step, state, visits, jnp).stopped

    state = state._replace(
        core_trees=jnp.zeros((core.devices + 1, *empty_slot.shape), empty_slot.dtype),
        core_weights=jnp.zeros(core.devices + 1, real),
    )
    _, _, stopped, trees, weights = loop(step, state, visits, jnp)
    assert trees is not None and weights is not None
    return stopped + on_core(algebra, trees[:-1], weights[:-1], probabilities, core)


def cluster_gap(device: Pair, risk: Risk, plan: Plan) -> Pair:
    """The gap of an attack's loss, from the gap of one device's cost.

    On a network, which must be filled, ``device`` has each device's gap along a first axis.
    """
    if risk.network is not None:
        return Pair.of(on_network(GAPS, device.joined(), risk.network))
    return on_random_tree(Algebra(0.0, _add_gaps), device, sibling_gap(risk, plan), risk, plan)
