"""A firm's own network, device by device, and the random tree that resembles it.

With X one attack's loss, c_i the mean cost of device i and w_i the probability that it is the
source,

    E(X) = Σ c_i P(i is reached)        and        E(X^k) = Σ w_i E(X^k | the source is i).

Both are linear, so the derivatives of the first two moments by c_i and w_i are the figures of
device i. Reverse-mode differentiation gives them all at once, with no pass for each device.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxperc.messages import InputError
from jaxperc.model.loss_moments import network_moments
from jaxperc.model.network import INHERITED, Network, altered, filled
from jaxperc.model.risk import Risk, require, validity
from jaxperc.numerics.types import Floats, Index


class DeviceRisks(NamedTuple):
    """What `device_risks` returns, and defines."""

    hit_chance: Float[Array, " devices"]
    loss_share: Float[Array, " devices"]
    source_mean: Float[Array, " devices"]
    source_variance: Float[Array, " devices"]


def own_network(risk: Risk) -> Network:
    """Return one policy's network, with its blanks filled from the policy."""
    if risk.network is None or risk.shape != ():
        raise InputError("This needs one policy with a network, and scalar fields.")
    require(risk, INHERITED)
    return filled(risk.network, vars(risk))


@jax.jit
def moment_derivatives(network: Network) -> tuple[Array, Network]:
    """Return E(X) and E(X²) of an attack, and their derivatives shaped (2, values)."""

    def twice(network: Network) -> tuple[Floats, Floats]:
        moments = network_moments(network)
        return moments, moments  # one to differentiate, and one to return

    derivatives, moments = jax.jacrev(twice, has_aux=True)(network)
    return moments, derivatives


def device_risks(risk: Risk) -> DeviceRisks:
    """Return each device's exposure to one attack, before any policy terms.

    The risk is one policy with a ``network``. The arrays are in the order of ``network.device``.
    ``hit_chance`` is the probability that the attack reaches the device, and ``loss_share`` is the
    device's part of the expected loss. ``source_mean`` and ``source_variance`` are the moments of
    the attack's loss if it starts at the device.

    >>> pair = Network(["hub", "till"], [None, "hub"], source_weight=[1, 0])
    >>> risk = Risk(rate=1, p=0.25, q=0, network=pair, cost_mean=100, cost_sd=0)
    >>> device_risks(risk).hit_chance.tolist()
    [1.0, 0.25]
    """
    network = own_network(risk)
    valid = validity(risk)  # NaN if a traced value is out of range
    moments, derivatives = moment_derivatives(altered(network, cost_sd=network.cost_sd * valid))
    attack_mean = moments[0]
    reached = derivatives.cost_mean[0] * valid
    source_mean, source_second = derivatives.source_weight
    return DeviceRisks(
        hit_chance=reached,
        loss_share=reached * network.cost_mean / jnp.where(attack_mean > 0, attack_mean, 1.0),
        source_mean=source_mean * valid,
        source_variance=jnp.maximum(source_second - source_mean**2, 0.0),
    )


def random_tree(network: Network) -> dict[str, Any]:
    """Return the `Risk` fields of the random tree that resembles a network, for comparison.

    The network must be a single tree. A random tree has all its leaves at the radius, so it is
    larger than a network with early leaves.

    ``offspring`` is the distribution of the number of children among devices that have any,
    ``radius`` is the greatest depth, and ``source_depth`` is the distribution of depth under the
    source weights. ``p``, ``q`` and ``cost_mean`` are averages, and ``cost_sd`` includes the spread
    between devices. Each of those four is there only if the network gives what it needs throughout.

    >>> random_tree(Network(["a", "b", "c"], [None, "a", "a"]))["offspring"]
    {2: 1.0}
    """
    tree = network.topology
    if tree.links or len(tree.roots) > 1:
        raise InputError(
            "No random tree resembles a network with cycles or of several parts. Price the network "
            "itself, or describe it by network_size."
        )
    linked = tree.parent >= 0
    children = np.bincount(tree.parent[linked]) if linked.any() else np.ones(1, int)

    def frequencies(values: Index, weights: Floats | None = None) -> dict[int, float]:
        totals = np.bincount(values, weights)
        return {int(k): float(totals[k] / totals.sum()) for k in np.flatnonzero(totals)}

    fields: dict[str, float | dict[int, float]] = {
        "offspring": frequencies(children[children > 0]),
        "radius": int(tree.depth.max()),
        "source_depth": frequencies(tree.depth, network.source_weight),
    }
    cost = np.asarray(network.cost_mean)
    averages = {
        name: np.asarray(getattr(network, name))[linked].mean() for name in "pq" if linked.any()
    }
    averages["cost_mean"] = cost.mean()
    averages["cost_sd"] = np.sqrt(np.mean(network.cost_sd**2) + cost.var())
    return fields | {name: float(value) for name, value in averages.items() if np.isfinite(value)}
