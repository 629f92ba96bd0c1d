"""`Network`: a firm's own tree, with values for each link and device."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.messages import InputError, listing
from jaxperc.model.arrays import as_field, is_traced
from jaxperc.model.domain import RANGES, Range

INHERITED = ("p", "q", "cost_mean", "cost_sd")
VALUES = (*INHERITED, "source_weight")
# Unlike a whole firm, one device may cost nothing.
DEVICE_RANGES = {**{name: RANGES[name] for name in VALUES}, "cost_mean": RANGES["cost_sd"]}


class Topology:
    """Who hangs from whom, and the order in which the pass up visits them.

    The pass keeps one open subtree in each ``slot``. Visiting the largest child first lets it
    share its parent's slot, so a tree of n devices needs at most log2(n) + 1 of them.
    """

    def __init__(self, devices: Sequence[str], parents: Sequence[str | None]) -> None:
        self.devices, self.parents = tuple(devices), tuple(parents)
        self.parent = _parent_indices(self.devices, self.parents)
        parent = self.parent.tolist()
        self.root = parent.index(-1)
        children: list[list[int]] = [[] for _ in parent]
        for device, above in enumerate(parent):
            if above >= 0:
                children[above].append(device)
        downward = [self.root]
        for device in downward:
            downward.extend(children[device])
        if len(downward) < len(parent):
            raise InputError(_cycle_message(self.devices, parent, set(downward)))
        size, depth, slot = [1] * len(parent), [0] * len(parent), [0] * len(parent)
        for device in reversed(downward[1:]):
            size[parent[device]] += size[device]
        visits, stack = [], [self.root]
        while stack:
            visits.append(device := stack.pop())
            for rank, child in enumerate(sorted(children[device], key=lambda c: -size[c])):
                depth[child], slot[child] = depth[device] + 1, slot[device] + (rank > 0)
                stack.append(child)
        self.order = np.array(visits[::-1], np.int32)
        self.depth, self.slot = np.array(depth), np.array(slot, np.int32)
        self._hash = hash((self.devices, self.parents))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Topology):
            return False
        return self is other or (self.devices, self.parents) == (other.devices, other.parents)


def _parent_indices(devices: tuple[str, ...], parents: tuple[str | None, ...]) -> np.ndarray:
    if not devices or len(devices) != len(parents):
        raise InputError("A network needs at least one device, and one parent entry for each.")
    index = {name: at for at, name in enumerate(devices)}
    problems = []
    if twice := [name for at, name in enumerate(devices) if index[name] != at]:
        problems.append(
            f"Devices listed twice: {listing(twice)}. Give each one row and one parent."
        )
    pairs = list(zip(devices, parents, strict=True))
    if lost := [f"{up} (of {name})" for name, up in pairs if up is not None and up not in index]:
        problems.append(f"Unknown parents: {listing(lost)}. Add a row for each, or fix the name.")
    if len(roots := [name for name, up in pairs if up is None]) > 1:
        problems.append(f"More than one root: {listing(roots)}. Give all but one a parent.")
    if problems:
        raise InputError(problems)
    parent = np.array([-1 if up is None else index[up] for up in parents], np.int32)
    if not roots:
        raise InputError(_cycle_message(devices, parent.tolist(), set()))
    return parent


def _cycle_message(devices: tuple[str, ...], parent: list[int], reached: set[int]) -> str:
    device = next(at for at in range(len(parent)) if at not in reached)
    path: dict[int, int] = {}
    while device not in path:
        path[device], device = len(path), parent[device]
    cycle = [devices[at] for at in list(path)[path[device] :]]
    return (
        f"A cycle, cut off from any root, runs through {listing(cycle)}. Remove one of its links."
    )


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Network:
    """A tree of named devices, as a pytree of one array for each value.

    ``p`` and ``q`` belong to the link to the parent. A value that is left out, or NaN, comes from
    the `Risk`. Sources are equally likely unless ``source_weight`` says otherwise.

    >>> Network(["hub", "till", "desk"], [None, "hub", "hub"], p=[None, 0.5, 0.2])
    Network(3 devices, root 'hub', radius 1)
    """

    p: Any
    q: Any
    cost_mean: Any
    cost_sd: Any
    source_weight: Any
    _topology: Topology

    def __init__(
        self,
        device: Sequence[str],
        parent: Sequence[str | None],
        *,
        p: Any = None,
        q: Any = None,
        cost_mean: Any = None,
        cost_sd: Any = None,
        source_weight: Any = None,
    ) -> None:
        names = [None if name is None else str(name) for name in parent]
        vars(self)["_topology"] = Topology([str(name) for name in device], names)
        weight = 1.0 if source_weight is None else source_weight
        self._take(dict(zip(VALUES, (p, q, cost_mean, cost_sd, weight), strict=True)))

    def _take(self, values: dict[str, Any]) -> None:
        count = len(self.device)
        for name, given in values.items():
            value = as_field(np.nan if given is None else given, name)
            if np.shape(value) not in ((), (count,)):
                raise InputError(f"{name} has shape {np.shape(value)}: give one value a device.")
            xp = jnp if is_traced(value) else np
            vars(self)[name] = value = xp.broadcast_to(value, (count,))
            if xp is np and not (holds := _holds(name, value, np)).all():
                bad = listing(self.device[at] for at in np.flatnonzero(~holds))
                raise InputError(f"{name} is out of range at {bad}: {DEVICE_RANGES[name].remedy}.")
        if not is_traced(self.source_weight) and self.source_weight.sum() == 0:
            raise InputError("Every source_weight is 0: give some device a weight above 0.")

    @property
    def device(self) -> tuple[str, ...]:
        """The devices' names, in the order of every array."""
        return self._topology.devices

    @property
    def parent(self) -> tuple[str | None, ...]:
        """Each device's parent; None at the root."""
        return self._topology.parents

    def replace(self, **values: Any) -> Network:
        """A checked copy with some of the five arrays changed."""
        if unknown := values.keys() - set(VALUES):
            raise InputError(f"A network has no {listing(unknown)}: use {listing(VALUES)}.")
        network = altered(self)
        network._take(values)
        return network

    def __repr__(self) -> str:
        tree = self._topology
        root = tree.devices[tree.root]
        return f"Network({len(tree.devices):,} devices, root {root!r}, radius {tree.depth.max()})"


def _holds(name: str, value: Any, xp: Any) -> Any:
    allowed: Range = DEVICE_RANGES[name]
    return allowed.holds(value, xp) | (xp.isnan(value) & (name in INHERITED))


def _unflatten(tree: Topology, leaves: Any) -> Network:
    network = object.__new__(Network)
    vars(network).update(zip(VALUES, leaves, strict=True), _topology=tree)
    return network


jax.tree_util.register_pytree_node(
    Network, lambda net: ([getattr(net, name) for name in VALUES], net._topology), _unflatten
)


def topology(network: Network) -> Topology:
    return network._topology


def altered(network: Network, **values: Any) -> Network:
    """A copy with some arrays changed, and no check."""
    return _unflatten(network._topology, [values.get(k, getattr(network, k)) for k in VALUES])


def left_out(network: Network) -> list[str]:
    """The values that some device or link takes from the policy."""
    linked = topology(network).parent >= 0
    return [
        name
        for name in INHERITED
        if not is_traced(value := getattr(network, name))
        and (np.isnan(value) & (linked | name.startswith("cost"))).any()
    ]


def valid(network: Network) -> Any:
    masks = [_holds(name, jnp.asarray(getattr(network, name)), jnp).all() for name in VALUES]
    return functools.reduce(jnp.logical_and, masks)


@jax.custom_jvp
def _fill(own: Any, default: Any) -> Any:
    return jnp.where(jnp.isnan(own), default, own)


# A blank still stands for a link or a device, so it gets that one's gradient.
_fill.defjvp(lambda at, d: (_fill(*at), d[0] + jnp.where(jnp.isnan(at[0]), d[1], 0.0)))


def filled(network: Network, policy: Any) -> Network:
    """Fill the blanks from one policy's scalars, close the link above the root, and normalise."""
    values = {}
    for name in INHERITED:
        own, default = getattr(network, name), getattr(policy, name)
        values[name] = jnp.asarray(own) if default is None else _fill(own, default)
    linked = topology(network).parent >= 0
    values["p"], values["q"] = (jnp.where(linked, values[name], 0.0) for name in "pq")
    values["cost_sd"] = jnp.where(values["cost_mean"] == 0, 0.0, values["cost_sd"])
    return altered(
        network, **values, source_weight=network.source_weight / jnp.sum(network.source_weight)
    )
