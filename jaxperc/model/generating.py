"""The generating function of the cluster, on a random tree or on a given one.

Both recursions climb from the leaves. ``below`` is the cluster under a reached device,
``climbing`` the mixture over sources whose attack has come up to it (of total weight ``mass``),
and ``stopped`` the mixture over those that went no further. They are written once, over an
`Algebra`, and so give transforms, power series and moments alike.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.model.elementary import Pair
from jaxperc.model.law import Law
from jaxperc.model.network import Network, topology
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk

TRACED_LEVELS = 64


class Algebra(NamedTuple):
    """How laws are represented. Mixtures must be linear in the representation."""

    nothing: Any
    """The law of a sum of no costs."""
    add: Callable[[Any, Any, Any], Any]
    """(x, y, total weight of the mixture x) -> x with an independent y added."""

    def thin(self, chance: Any, law: Any) -> Any:
        return (1 - chance) * self.nothing + chance * law


GAPS = Algebra(0.0, lambda x, y, mass: x + (mass - x) * y)
"""Laws as 1 - E exp(-s X), at any array of points s."""


def depth_weights(risk: Risk, levels: int) -> jax.Array:
    """The chance of each source depth from 0 to ``levels``, for one policy."""
    depths, source = np.arange(levels + 1.0), risk.source_depth
    if source is None:
        logs = jnp.where(depths <= risk.radius, depths * jnp.log(risk.offspring_mean), -jnp.inf)
        return jax.nn.softmax(logs)
    if isinstance(source, Law):
        return jnp.where(
            source.values[None, :] == depths[:, None], source.weights[None, :], 0.0
        ).sum(1)
    return jnp.where(depths == source, 1.0, 0.0)


def plan_levels(plan: Plan) -> int:
    if plan.radius is not None:
        return plan.radius
    return TRACED_LEVELS if plan.levels is None else plan.levels


def _endless_subtree(device: Any, p: Any, siblings: Callable[[Any], Any]) -> Any:
    """Solve G = z f(1 - p + pG) as a gap, by Newton's method from G = 0."""

    one = Pair(jnp.ones_like(device.real), jnp.zeros_like(device.imag))

    def residual(gap: Any) -> Any:
        return gap - GAPS.add(GAPS.add(device, siblings(p * gap), 1.0), p * gap, 1.0)

    def newton(gap: Any) -> Any:
        value, slope = jax.jvp(residual, (gap,), (one,))
        return gap - value * slope.inverse()

    def iterate(state: Any) -> Any:
        gap = jax.lax.stop_gradient(newton(state[1]))
        return state[0] + 1, gap, jnp.any(abs(gap - state[1]) > 1e-9 * abs(gap))

    start = (0, one, True)
    return newton(jax.lax.while_loop(lambda s: s[2] & (s[0] < 80), iterate, start)[1])


def random_tree(
    algebra: Algebra, device: Any, siblings: Callable[[Any], Any], risk: Risk, plan: Plan
) -> Any:
    """The law of one policy's attack, from the law of one ``device``.

    ``siblings`` maps the law of one child's part to that of all the other children's. With an
    infinite radius the algebra must be `GAPS`.
    """
    levels, p, q = plan_levels(plan), risk.p, risk.q
    weights = depth_weights(risk, levels)
    leaf, start = device, risk.radius
    if plan.infinite:
        endless = jnp.isinf(risk.radius)
        leaf = jax.lax.cond(
            endless,
            lambda: _endless_subtree(device, jnp.where(endless, p, 0.0), siblings),
            lambda: device,
        )
        start = jnp.where(endless, levels, start)

    def climb(state: Any, weight: Any) -> Any:
        below, climbing, mass, stopped = state
        child = algebra.thin(p, below)
        rest = algebra.add(device, siblings(child), 1.0)
        below = algebra.add(rest, child, 1.0)
        onward = q * algebra.add(climbing, rest, mass) + weight * below
        return below, onward, q * mass + weight, stopped + (1 - q) * climbing

    def step(state: Any, level: Any) -> tuple[Any, None]:
        if plan.radius is not None:
            return climb(state, weights[level]), None
        return jax.lax.cond(
            level < start, climb, lambda state, _: state, state, weights[level]
        ), None

    first = weights[jnp.minimum(start, levels).astype(jnp.int32)]
    state = (leaf, first * leaf, first, jax.tree.map(jnp.zeros_like, leaf))
    _, climbing, _, stopped = jax.lax.scan(step, state, np.arange(levels, dtype=np.int32)[::-1])[0]
    if plan.levels is None:  # a traced tree deeper than the loop has no answer here
        return (climbing + stopped) * jnp.where(
            (start <= levels) & (weights.sum() > 1 - 1e-9), 1.0, jnp.nan
        )
    return climbing + stopped


def given_tree(algebra: Algebra, devices: Any, network: Network) -> Any:
    """The law of an attack on a filled network, from each device's law along the first axis.

    One step a device, with no division, so chances of 0 and 1 need no care.
    """
    tree = topology(network)
    nothing = jnp.broadcast_to(algebra.nothing, devices.shape[1:]).astype(devices.dtype)
    empty = jnp.stack([nothing, jnp.zeros_like(nothing)])

    def step(state: Any, visit: Any) -> tuple[Any, None]:
        slots, masses, stopped = state
        device, p, q, weight, own, above = visit
        (children, arrived), mass = slots[own], masses[own] + weight
        below = algebra.add(children, device, 1.0)
        climbing = algebra.add(arrived, device, masses[own]) + weight * below
        slots, masses = slots.at[own].set(empty), masses.at[own].set(0.0)
        (others, earlier), child = slots[above], algebra.thin(p, below)
        joined = algebra.add(earlier, child, masses[above]) + q * algebra.add(
            climbing, others, mass
        )
        slots = slots.at[above].set(jnp.stack([algebra.add(others, child, 1.0), joined]))
        return (slots, masses.at[above].add(q * mass), stopped + (1 - q) * climbing), None

    count = int(tree.slot.max()) + 1
    real = jnp.finfo(devices.dtype).dtype
    links = [jnp.asarray(x, real) for x in (network.p, network.q, network.source_weight)]
    visits = [
        x[tree.order] for x in (devices, *links, tree.slot, tree.slot[np.maximum(tree.parent, 0)])
    ]
    start = (jnp.stack([empty] * count), jnp.zeros(count, real), jnp.zeros_like(nothing))
    return jax.lax.scan(step, start, visits)[0][2]
