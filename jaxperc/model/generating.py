"""The distribution of one attack's loss or size, on a random tree or on a given network.

With z the transform of one device's cost and f the probability generating function of its number of
children, the cluster under a reached device has a transform G with

    G ← z f(1 - p + p G)

from one level to the level above. On a network, f(...) is a product over the device's own children.

Both recursions climb from the leaves. ``below`` is the cluster under a reached device,
``climbing`` the mixture over sources whose attack has come up to it (of total weight ``mass``),
and ``stopped`` the mixture over those that went no further. They need only mixtures and sums of
independent parts. So they are written once, over an `Algebra` that supplies those, and give
transforms, power series and moments alike. A transform is held as its *gap*, 1 - E exp(-s X).
"""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxperc.model.discrete import Discrete
from jaxperc.model.network import Network
from jaxperc.model.offspring import sibling_gap
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk
from jaxperc.model.sweep import CHUNK, FIRST, link_constants
from jaxperc.model.topology import Core
from jaxperc.numerics.arrays import frozen, last, loop, namespace, spoil
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.types import Floats, Integers, Mask, Real

TRACED_LEVELS = 64  # the deepest tree whose radius may be traced
_NEWTON_STEPS, _NEWTON_CHANGE = 80, 1e-9  # one more step then squares the error
_WHOLE_LAW = 1 - 1e-9  # of the sources' probabilities, if none lies deeper than the loop
_WITHIN = "promise_in_bounds"
T = TypeVar("T", Pair, Floats)


@dataclasses.dataclass(frozen=True)
class Algebra(Generic[T]):
    """How distributions are represented. Mixtures must be linear in the representation."""

    nothing: Real
    """The distribution of a sum of no costs."""
    join: Callable[[T, T, Real, Real | None], T]
    """(x, y, the total weights of these mixtures) -> x with an independent y added."""

    def add(self, x: T, y: T, mass: Real) -> T:
        """Add an independent y of weight 1 to a mixture x of weight ``mass``."""
        return self.join(x, y, mass, None)

    def thin(self, probability: Real, law: T) -> T:
        """Mix a distribution, taken with probability ``probability``, with a loss of 0."""
        return law * probability + (1 - probability) * self.nothing


def _add_gaps(x: T, y: T, mass: Real, other: Real | None = None) -> T:
    return (x if other is None else x * other) + (mass - x) * y


GAPS: Algebra[Floats] = Algebra(0.0, _add_gaps)
"""Distributions as 1 - E exp(-s X), at any array of points s."""


def depth_weights(risk: Risk, levels: int, xp: ModuleType) -> Floats:
    """The probability of each source depth from 0 to ``levels``, along a last axis."""
    depths, source = np.arange(levels + 1.0), risk.source_depth
    if source is None:
        logs = (depths - last(risk.radius)) * last(xp.log(risk.offspring_mean))
        weights = xp.exp(xp.where(depths <= last(risk.radius), logs, -xp.inf))
        return weights / weights.sum(-1, keepdims=True)
    if isinstance(source, Discrete):
        at_depth = source.values[..., None, :] == depths[:, None]
        return xp.where(at_depth, source.weights[..., None, :], 0.0).sum(-1)
    return xp.where(depths == last(source), 1.0, 0.0)


def _endless_subtree(device: Pair, p: Floats, siblings: Callable[[Pair], Pair]) -> Pair:
    """Solve G = z f(1 - p + pG) as a gap, by Newton's method from G = 0."""
    one = Pair(jnp.ones_like(device.real), jnp.zeros_like(device.imag))

    def residual(gap: Pair) -> Pair:
        return gap - _add_gaps(_add_gaps(device, siblings(gap * p), 1.0), gap * p, 1.0)

    def newton(gap: Pair) -> Pair:
        value, slope = jax.jvp(residual, (gap,), (one,))
        return gap - value * slope.inverse()

    def iterate(state: tuple[int, Pair, Mask]) -> tuple[int, Pair, Mask]:
        gap = frozen(newton(state[1]))
        return state[0] + 1, gap, jnp.any(abs(gap - state[1]) > _NEWTON_CHANGE * abs(gap))

    start: tuple[int, Pair, Mask] = (0, one, np.True_)
    return newton(jax.lax.while_loop(lambda s: s[2] & (s[0] < _NEWTON_STEPS), iterate, start)[1])


def on_random_tree(
    algebra: Algebra[T], device: T, siblings: Callable[[T], T], risk: Risk, plan: Plan
) -> T:
    """The distribution of an attack, from that of one ``device``.

    ``siblings`` maps the distribution of one child's part to that of all the other children's. An
    infinite radius needs gaps. On NumPy the policies may be many, of one short radius.
    """
    levels = next(n for n in (plan.radius, plan.levels, TRACED_LEVELS) if n is not None)
    xp = namespace(device, risk) if plan.radius is not None else jnp
    weights = last(xp.moveaxis(depth_weights(risk, levels, xp), -1, 0))
    leaf, start, (p, q) = device, risk.radius, last((risk.p, risk.q))
    if plan.infinite and isinstance(device, Pair):
        endless = jnp.isinf(risk.radius)
        subtree = functools.partial(_endless_subtree, device, jnp.where(endless, p, 0.0), siblings)
        leaf = jax.lax.cond(endless, subtree, lambda: device)
        start = jnp.where(endless, levels, start)

    def climb(state: tuple[T, T, Floats, T], level: Integers) -> tuple[T, T, Floats, T]:
        below, climbing, mass, stopped = state
        child = algebra.thin(p, below)
        rest = algebra.add(device, siblings(child), 1.0)
        below = algebra.add(rest, child, 1.0)
        onward = algebra.add(climbing, rest, mass) * q + below * weights[level]
        return below, onward, q * mass + weights[level], stopped + climbing * (1 - q)

    def step(state: tuple[T, T, Floats, T], level: Integers) -> tuple[T, T, Floats, T]:
        if plan.radius is not None:
            return climb(state, level)
        return jax.lax.cond(level < start, climb, lambda state, _: state, state, level)

    first = weights[-1 if plan.radius is not None else jnp.minimum(start, levels).astype(jnp.int32)]
    state = (leaf, leaf * first, first, jax.tree.map(xp.zeros_like, leaf))
    _, climbing, _, stopped = loop(step, state, np.arange(levels, dtype=np.int32)[::-1], xp)
    if plan.levels is None:  # a traced tree deeper than the loop has no answer here
        return (climbing + stopped) * spoil((start <= levels) & (weights.sum() > _WHOLE_LAW))
    return climbing + stopped


def _weighted(weights: Array, values: Array) -> Array:
    if jnp.iscomplexobj(values):
        return jax.lax.complex(_weighted(weights, values.real), _weighted(weights, values.imag))
    return jnp.tensordot(weights, values, 1, precision="highest")


def _on_core(
    algebra: Algebra[Floats], trees: Array, masses: Array, probabilities: Array, core: Core
) -> Array:
    """The mixture of the attacks that reach the core, the graph without its hanging trees.

    For each device of the core, ``trees`` has the distribution of what hangs from it, and that of
    the attacks that enter the core there, whose weight is in ``masses``.
    """
    sweep, shape = core.sweep, trees.shape[2:]
    nothing = jnp.broadcast_to(algebra.nothing, (FIRST, *shape)).astype(trees.dtype)
    spare = sweep.registers - FIRST - 2 * len(trees)
    laws = jnp.concatenate(
        [nothing, trees.reshape(-1, *shape), jnp.zeros((spare, *shape), trees.dtype)]
    )
    weights = jnp.stack([jnp.ones_like(masses), masses], 1).ravel()
    weights = jnp.pad(weights, (FIRST, spare), constant_values=1)
    constants = link_constants(probabilities[core.forth], probabilities[core.back])

    def step(state: tuple[Array, Array], step_inputs: tuple[Floats, ...]) -> tuple[Array, Array]:
        left, right, place, kept, run, factor = map(jnp.asarray, step_inputs)
        (x, mass), (y, other) = (
            [part.at[index].get(mode=_WITHIN) for part in state] for index in (left, right)
        )
        sums = (place[None] == np.arange(CHUNK)[:, None]) * factor[None]

        def added(registers: Array, products: Floats) -> Array:
            before = jax.lax.dynamic_slice_in_dim(registers, run, CHUNK)
            before = jnp.where(jnp.expand_dims(kept > 0, range(1, before.ndim)), before, 0)
            after = before + _weighted(sums, jnp.asarray(products))
            return jax.lax.dynamic_update_slice_in_dim(registers, after, run, 0)

        joined = jax.vmap(algebra.join)(x, y, mass, other)
        return added(state[0], joined), added(state[1], mass * other)

    left, right, first_constant, other, place, kept = sweep.steps
    steps = (
        *map(jnp.asarray, (left, right, place, kept, sweep.runs)),
        constants[first_constant] * constants[other],
    )
    return loop(step, (laws, weights), steps, jnp)[0][sweep.results].sum(0)


def on_network(algebra: Algebra[Floats], devices: Floats, network: Network) -> Floats:
    """The distribution of an attack on a filled network, from each device's along a first axis.

    It takes one step a device, and then a sweep of any cycles. There is no division, so
    probabilities of 0 and 1 need no care.
    """
    climb, core = network.topology.climb, network.topology.core
    nothing = jnp.broadcast_to(algebra.nothing, devices.shape[1:]).astype(devices.dtype)
    empty = jnp.stack([nothing, jnp.zeros_like(nothing)])

    def step(state: tuple[Array, ...], visit: list[Floats]) -> tuple[Array, ...]:
        slots, masses, stopped, *hung = state
        device, p, q, weight, slot, above, *number = visit
        (children, arrived), mass = slots[slot], masses[slot] + weight
        below = algebra.add(children, device, 1.0)
        climbing = algebra.add(arrived, device, masses[slot]) + weight * below
        slots, masses = slots.at[slot].set(empty), masses.at[slot].set(0.0)
        (others, earlier), child = slots[above], algebra.thin(p, below)
        joined = algebra.add(earlier, child, masses[above]) + q * algebra.add(
            climbing, others, mass
        )
        slots = slots.at[above].set(jnp.stack([algebra.add(others, child, 1.0), joined]))
        stops = 1 - q
        if core is not None:  # a device of the core hands on its tree, and what climbed it
            hung = [
                x.at[number[0]].set(y)
                for x, y in zip(hung, (jnp.stack([below, climbing]), mass), strict=True)
            ]
            stops = stops * (number[0] == core.devices)
        return slots, masses.at[above].add(q * mass), jnp.add(stopped, stops * climbing), *hung

    count, real = int(climb.slot.max()) + 1, jnp.finfo(devices.dtype).dtype
    probabilities = jnp.concatenate([jnp.asarray(x, real) for x in (network.p, network.q, [0])])
    down, up = (probabilities[x[climb.order]] for x in (climb.down, climb.up))
    by_device = devices, jnp.asarray(network.source_weight, real), climb.slot, climb.above
    device, *rest = (x[climb.order] for x in by_device)
    start: tuple[Array, ...] = (
        jnp.broadcast_to(empty, (count, *empty.shape)),
        jnp.zeros(count, real),
        jnp.zeros_like(nothing),
    )
    if core is None:
        return loop(step, start, [device, down, up, *rest], jnp)[2]
    start += (
        jnp.zeros((core.devices + 1, *empty.shape), empty.dtype),
        jnp.zeros(core.devices + 1, real),
    )
    visits = [device, down, up, *rest, core.number[climb.order]]
    *_, stopped, trees, masses = loop(step, start, visits, jnp)
    return stopped + _on_core(algebra, trees[:-1], masses[:-1], probabilities, core)


def cluster_gap(device: Pair, risk: Risk, plan: Plan) -> Pair:
    """The gap of an attack from a device's; on a filled network, from each device's."""
    if risk.network is not None:
        return Pair.of(on_network(GAPS, device.joined(), risk.network))
    return on_random_tree(Algebra(0.0, _add_gaps), device, sibling_gap(risk, plan), risk, plan)
