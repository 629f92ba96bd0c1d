"""A firm's own network, device by device, and the random tree that resembles it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxperc.messages import InputError
from jaxperc.model.loss_moments import network_moments
from jaxperc.model.network import Network, altered, filled
from jaxperc.model.risk import Risk, validity
from jaxperc.numerics.types import Floats, Index


class DeviceRisks(NamedTuple):
    """Arrays in the order of ``network.device``, for one attack before any terms."""

    hit_chance: Float[Array, " devices"]
    """The chance that the attack reaches the device."""
    loss_share: Float[Array, " devices"]
    """The device's part of the expected loss. The parts add up to 1."""
    source_mean: Float[Array, " devices"]
    """The attack's mean loss if it starts at the device."""
    source_variance: Float[Array, " devices"]
    """Its variance, likewise."""


def own_network(risk: Risk) -> Network:
    if risk.network is None or risk.shape != ():
        raise InputError("This needs one policy with a network, and scalar fields.")
    return filled(risk.network, vars(risk))


@jax.jit
def moment_slopes(network: Network) -> tuple[Array, Network]:
    """An attack's two moments, and their derivatives along a first axis: the pass back down."""
    slopes, moments = jax.jacrev(lambda net: (network_moments(net),) * 2, has_aux=True)(network)
    return moments, slopes


def device_risks(risk: Risk) -> DeviceRisks:
    """Every device's exposure, from one pass over the network and one back.

    The moments are linear in each cost and each source weight, so their derivatives are the
    chances of being hit and the moments from each source.

    >>> pair = Network(["hub", "till"], [None, "hub"], source_weight=[1, 0])
    >>> risk = Risk(rate=1, p=0.25, q=0, network=pair, cost_mean=100, cost_sd=0)
    >>> device_risks(risk).hit_chance.tolist()
    [1.0, 0.25]
    """
    network = own_network(risk)
    moments, slopes = moment_slopes(altered(network, cost_sd=network.cost_sd * validity(risk)))
    hit, (mean, second) = slopes.cost_mean[0] * validity(risk), slopes.source_weight
    share = hit * network.cost_mean / jnp.where(moments[0] > 0, moments[0], 1.0)
    return DeviceRisks(hit, share, mean * validity(risk), jnp.maximum(second - mean**2, 0.0))


def random_tree(network: Network) -> dict[str, Any]:
    """The `Risk` fields of the random tree that describes a network, for comparison.

    ``offspring`` is the law over the devices that have children. ``p``, ``q`` and the costs are
    averages, and are there if the network gives them throughout. A random tree has all its leaves
    at the radius, so it is larger than a network with early leaves. Any other graph than a tree
    is refused.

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

    def law(values: Index, weights: Floats | None = None) -> dict[int, float]:
        totals = np.bincount(values, weights)
        return {int(at): float(totals[at] / totals.sum()) for at in np.flatnonzero(totals)}

    fields: dict[str, float | dict[int, float]] = {
        "offspring": law(children[children > 0]),
        "radius": int(tree.depth.max()),
        "source_depth": law(tree.depth, network.source_weight),
    }
    cost = np.asarray(network.cost_mean)
    averages = {
        name: np.asarray(getattr(network, name))[linked].mean() for name in "pq" if linked.any()
    }
    averages |= {
        "cost_mean": cost.mean(),
        "cost_sd": np.sqrt(np.mean(network.cost_sd**2) + cost.var()),
    }
    return fields | {name: float(value) for name, value in averages.items() if np.isfinite(value)}
