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
"""The values whose blanks are filled from the policy."""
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

    >>> shop = Network(["hub", "till", "desk"], [None, "hub", "hub"], p=[None, 0.5, 0.2])
    >>> shop
    Network(3 devices, root 'hub', radius 1)
    >>> shop.links
    (None, ('hub', 'till'), ('hub', 'desk'))
    >>> shop.replace(cost_mean=[900, 200, 100]).cost_mean.tolist()
    [900.0, 200.0, 100.0]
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
        devices = [str(name) for name in device]
        parents = [None if name is None else str(name) for name in parent]
        further = None if links is None else [(str(start), str(end)) for start, end in links]
        topology = Topology(devices, parents, further)
        weight = 1.0 if source_weight is None else source_weight
        given = dict(zip(VALUES, (p, q, cost_mean, cost_sd, weight), strict=True))
        arrays = {name: _checked_array(topology, name, value) for name, value in given.items()}
        _check_some_source(arrays["source_weight"])
        vars(self).update(arrays, topology=topology)  # the only way to fill a frozen class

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
        names = self.device
        ends = zip(self.topology.near, self.topology.far, strict=True)
        return tuple(None if near < 0 else (names[near], names[far]) for near, far in ends)

    def replace(self, **values: Given) -> Network:
        """Return a copy with some of the five arrays changed, checked as a new network's are."""
        if unknown := values.keys() - set(VALUES):
            raise InputError(f"A network has no {listing(unknown)}: use {listing(VALUES)}.")
        arrays = {name: _checked_array(self.topology, name, values[name]) for name in values}
        network = altered(self, **arrays)
        _check_some_source(network.source_weight)
        return network

    @property
    def has_costs(self) -> bool:
        """Whether some device has a cost of its own."""
        return not np.isnan([self.cost_mean, self.cost_sd]).all()

    def __repr__(self) -> str:
        graph = self.topology
        facts = [f"{len(graph.devices):,} devices"]
        if graph.links:
            facts.append(f"{len(graph.links):,} {'cycles' if len(graph.links) > 1 else 'cycle'}")
        if len(graph.roots) > 1:
            facts.append(f"{len(graph.roots):,} parts")
        else:
            facts.append(f"root {graph.devices[graph.roots[0]]!r}")
        facts.append(f"radius {graph.depth.max()}")
        return f"Network({', '.join(facts)})"


def _checked_array(topology: Topology, name: str, given: Given) -> Floats:
    """One of the five values as a full array, with NaN for a blank. A concrete one is checked."""
    labels = topology.devices
    if name in topology.uses:  # p and q also have an entry for each further link
        labels += tuple("–".join(link) for link in topology.links)
    value = as_field(np.nan if given is None else given, name)
    if np.shape(value) not in ((), (len(labels),)):
        has_links = len(labels) > len(topology.devices)
        more = ", and then one for each of the links" if has_links else ""
        raise InputError(f"{name} has shape {np.shape(value)}: give one value a device{more}.")
    if is_traced(value):
        return jnp.broadcast_to(value, (len(labels),))
    array = np.broadcast_to(value, (len(labels),))
    in_range = _in_range(name, array, np)
    if not in_range.all():
        bad = listing(labels[index] for index in np.flatnonzero(~in_range))
        raise InputError(f"{name} is out of range at {bad}: {DEVICE_RANGES[name].remedy}.")
    return array


def _check_some_source(source_weight: Floats) -> None:
    if not is_traced(source_weight) and source_weight.sum() == 0:
        raise InputError("Every source_weight is 0: give some device a weight above 0.")


def _in_range(name: str, value: Floats, xp: ModuleType) -> Mask:
    """Whether each entry is in its range, or is a blank that the policy can fill."""
    return DEVICE_RANGES[name].holds(value, xp) | (xp.isnan(value) & (name in INHERITED))


def _flatten(network: Network) -> tuple[list[Floats], Topology]:
    return [getattr(network, name) for name in VALUES], network.topology


def _unflatten(topology: Topology, leaves: Sequence[Floats]) -> Network:
    network = object.__new__(Network)
    vars(network).update(zip(VALUES, leaves, strict=True), topology=topology)
    return network


jax.tree_util.register_pytree_node(Network, _flatten, _unflatten)


def altered(network: Network, **values: Floats) -> Network:
    """A copy with some arrays changed, and no check."""
    return _unflatten(network.topology, [values.get(x, getattr(network, x)) for x in VALUES])


def left_out(network: Network) -> list[str]:
    """The names of the values that some device or link takes from the policy."""
    given = {x: getattr(network, x) for x in INHERITED if not is_traced(getattr(network, x))}
    uses = network.topology.uses
    return [name for name, value in given.items() if (np.isnan(value) & uses.get(name, True)).any()]


def valid(network: Network) -> Mask:
    """Whether every value is in its range, as a scalar that may be traced."""
    masks = [_in_range(name, jnp.asarray(getattr(network, name)), jnp).all() for name in VALUES]
    return functools.reduce(jnp.logical_and, masks)


@jax.custom_jvp
def _fill(given: Vector, default: Vector) -> Vector:
    return jnp.where(jnp.isnan(given), default, given)


@_fill.defjvp
def _fill_jvp(
    primals: tuple[Vector, Vector], tangents: tuple[Vector, Vector]
) -> tuple[Vector, Vector]:
    """A blank still stands for one link or device, so it gets a derivative of its own too."""
    given, default = primals
    given_change, default_change = tangents
    return _fill(given, default), given_change + jnp.where(jnp.isnan(given), default_change, 0.0)


def filled(network: Network, defaults: Mapping[str, Floats | None]) -> Network:
    """Return the network as the recursions need it.

    Blanks take the policy's scalars in ``defaults``. Probabilities that no link uses, such as a
    root's, become 0, and the source weights are scaled to add up to 1.
    """
    values = {}
    for name in INHERITED:
        given, default = getattr(network, name), defaults[name]
        values[name] = jnp.asarray(given) if default is None else _fill(given, default)
    for name, used in network.topology.uses.items():
        values[name] = jnp.where(used, values[name], 0.0)
    # A device that costs nothing must not take the policy's standard deviation.
    values["cost_sd"] = jnp.where(values["cost_mean"] == 0, 0.0, values["cost_sd"])
    source_weight = network.source_weight / jnp.sum(network.source_weight)
    return altered(network, **values, source_weight=source_weight)


def either(given: Sequence[float] | Column) -> float:
    """The probability of crossing any of some parallel links, 1 - Π(1 - p). NaN if all are NaN."""
    probabilities = np.asarray(given, float)
    if len(probabilities) == 1 or np.isnan(probabilities).all():
        return float(probabilities[0])
    if not DEVICE_RANGES["p"].holds(probabilities).all():
        raise InputError("Parallel links need a probability from 0 to 1 each, or none at all.")
    return float(1 - np.prod(1 - probabilities))
