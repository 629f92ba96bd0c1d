"""`Network`: a firm's own devices and links, with values for each link and device.

The graph is a `Topology`, which is static under ``jit``. The five arrays of values are the
pytree's leaves, so a premium can be differentiated by each link's probabilities and each device's
cost. NaN marks a value that is left to the policy. A *filled* network, from `filled`, has those
values in place and source weights that add up to 1. The recursions need a filled network.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxperc.messages import InputError, listing
from jaxperc.model.domain import RANGES
from jaxperc.model.topology import Topology
from jaxperc.numerics.arrays import as_field, is_traced
from jaxperc.numerics.types import Column, Floats, Mask, Vector

INHERITED = ("p", "q", "cost_mean", "cost_sd")
VALUES = (*INHERITED, "source_weight")
Given = ArrayLike | Sequence[float | None] | None
# Unlike a whole firm, one device may cost nothing.
DEVICE_RANGES = {**{name: RANGES[name] for name in VALUES}, "cost_mean": RANGES["cost_sd"]}


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Network:
    """A firm's named devices and their links, as a pytree of one array for each value.

    Each of the five values is one number for all, or a sequence in the order of ``device``. A
    probability or a cost that is left out, None or NaN comes from the `Risk`.

    Args:
        device: The devices' names, each once.
        parent: Each device's parent, or None for a root.
        links: Further pairs of devices that are linked, which make cycles. If it is given, even
            empty, there may be several roots. ``p`` and ``q`` have one more value for each pair,
            after those of the devices.
        p: The probability that an attack crosses the link from a device's parent to the device.
            With cycles, it is that of crossing away from the root, and a link whose ends are
            equally far from the root uses it both ways.
        q: The probability that an attack crosses the same link toward the root.
        cost_mean: The mean cost of each device if it is reached. It may be 0.
        cost_sd: The standard deviation of that cost.
        source_weight: How often attacks start at each device, in any unit. By default all
            devices are equally likely.

    Raises:
        InputError: If a device or a link is repeated, a name is unknown, the parents form a
            cycle, a connected part has several roots, there are several parts without ``links``,
            a value has the wrong length or range, or the graph is too dense to price exactly.

    >>> Network(["hub", "till", "desk"], [None, "hub", "hub"], p=[None, 0.5, 0.2])
    Network(3 devices, root 'hub', radius 1)
    """

    p: Floats
    q: Floats
    cost_mean: Floats
    cost_sd: Floats
    source_weight: Floats
    topology: Topology
    replicated: ClassVar[bool] = True  # no axis of its arrays is one of policies

    def __init__(
        self,
        device: Sequence[str],
        parent: Sequence[str | None],
        *,
        links: Sequence[tuple[str, str]] | None = None,
        p: Given = None,
        q: Given = None,
        cost_mean: Given = None,
        cost_sd: Given = None,
        source_weight: Given = None,
    ) -> None:
        names = [None if name is None else str(name) for name in parent]
        more = None if links is None else [(str(start), str(end)) for start, end in links]
        vars(self)["topology"] = Topology([str(name) for name in device], names, more)
        weight = 1.0 if source_weight is None else source_weight
        _take(self, dict(zip(VALUES, (p, q, cost_mean, cost_sd, weight), strict=True)))

    @property
    def device(self) -> tuple[str, ...]:
        """The devices' names, in the order of every array."""
        return self.topology.devices

    @property
    def parent(self) -> tuple[str | None, ...]:
        """Each device's parent; None at the root."""
        return self.topology.parents

    @property
    def links(self) -> tuple[tuple[str, str] | None, ...]:
        """The ends of each link, the nearer to the root first, in the order of ``p`` and ``q``.

        A root has no link to a parent, so its entry is None.
        """
        ends, names = zip(self.topology.near, self.topology.far, strict=True), self.device
        return tuple(None if near < 0 else (names[near], names[far]) for near, far in ends)

    def replace(self, **values: Given) -> Network:
        """A checked copy with some of the five arrays changed."""
        if unknown := values.keys() - set(VALUES):
            raise InputError(f"A network has no {listing(unknown)}: use {listing(VALUES)}.")
        network = altered(self)
        _take(network, values)
        return network

    @property
    def has_costs(self) -> bool:
        """Whether some device has a cost of its own."""
        return not np.isnan([self.cost_mean, self.cost_sd]).all()

    def __repr__(self) -> str:
        tree = self.topology
        roots = (
            f"{len(tree.roots):,} parts"
            if len(tree.roots) > 1
            else f"root {tree.devices[tree.roots[0]]!r}"
        )
        cycles = ""
        if tree.links:
            noun = "cycles" if len(tree.links) > 1 else "cycle"
            cycles = f", {len(tree.links):,} {noun}"
        return f"Network({len(tree.devices):,} devices{cycles}, {roots}, radius {tree.depth.max()})"


def _take(network: Network, values: dict[str, Given]) -> None:
    """Check some values and store them, as full arrays, on a network that is being built."""
    names = (*network.device, *map("–".join, network.topology.links))
    for name, given in values.items():
        count = len(names if name in network.topology.uses else network.device)
        value = as_field(np.nan if given is None else given, name)
        if np.shape(value) not in ((), (count,)):
            more = ", and then one for each of the links" if count > len(network.device) else ""
            raise InputError(f"{name} has shape {np.shape(value)}: give one value a device{more}.")
        xp = jnp if is_traced(value) else np
        vars(network)[name] = value = xp.broadcast_to(value, (count,))
        if xp is np and not (holds := _holds(name, value, np)).all():
            bad = listing(names[index] for index in np.flatnonzero(~holds))
            raise InputError(f"{name} is out of range at {bad}: {DEVICE_RANGES[name].remedy}.")
    if not is_traced(network.source_weight) and network.source_weight.sum() == 0:
        raise InputError("Every source_weight is 0: give some device a weight above 0.")


def _holds(name: str, value: Floats, xp: ModuleType) -> Mask:
    return DEVICE_RANGES[name].holds(value, xp) | (xp.isnan(value) & (name in INHERITED))


def _unflatten(tree: Topology, leaves: Sequence[Floats]) -> Network:
    network = object.__new__(Network)
    vars(network).update(zip(VALUES, leaves, strict=True), topology=tree)
    return network


jax.tree_util.register_pytree_node(
    Network, lambda net: ([getattr(net, name) for name in VALUES], net.topology), _unflatten
)


def altered(network: Network, **values: Floats) -> Network:
    """A copy with some arrays changed, and no check."""
    return _unflatten(network.topology, [values.get(k, getattr(network, k)) for k in VALUES])


def left_out(network: Network) -> list[str]:
    """The values that some device or link takes from the policy."""
    return [
        name
        for name in INHERITED
        if not is_traced(value := getattr(network, name))
        and (np.isnan(value) & network.topology.uses.get(name, True)).any()
    ]


def valid(network: Network) -> Mask:
    """Whether every value is in its range, as a scalar that may be traced."""
    masks = [_holds(name, jnp.asarray(getattr(network, name)), jnp).all() for name in VALUES]
    return functools.reduce(jnp.logical_and, masks)


@jax.custom_jvp
def _fill(given: Vector, default: Vector) -> Vector:
    return jnp.where(jnp.isnan(given), default, given)


# A blank still stands for a link or a device, so it gets that one's gradient.
_fill.defjvp(lambda x, dx: (_fill(*x), dx[0] + jnp.where(jnp.isnan(x[0]), dx[1], 0.0)))


def filled(network: Network, defaults: Mapping[str, Floats | None]) -> Network:
    """Return the network as the recursions need it.

    Blanks take the policy's scalars in ``defaults``. Probabilities that no link uses, such as a
    root's, become 0, and the source weights are scaled to add up to 1.
    """
    values = {}
    for name in INHERITED:
        given, default = getattr(network, name), defaults[name]
        values[name] = jnp.asarray(given) if default is None else _fill(given, default)
    values |= {k: jnp.where(used, values[k], 0.0) for k, used in network.topology.uses.items()}
    values["cost_sd"] = jnp.where(values["cost_mean"] == 0, 0.0, values["cost_sd"])
    return altered(
        network, **values, source_weight=network.source_weight / jnp.sum(network.source_weight)
    )


def either(given: Sequence[float] | Column) -> float:
    """Return 1 - Π(1 - p), the probability of crossing any parallel link. NaN if all are."""
    probabilities = np.asarray(given, float)
    if len(probabilities) == 1 or np.isnan(probabilities).all():
        return float(probabilities[0])
    if not DEVICE_RANGES["p"].holds(probabilities).all():
        raise InputError("Parallel links need a probability from 0 to 1 each, or none at all.")
    return float(1 - np.prod(1 - probabilities))
