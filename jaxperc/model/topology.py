"""The shape of a firm's own network, checked, with the order in which a pass visits it.

This is planning on the host, from names alone: no probability or cost enters. A tree is priced by
one pass from the leaves to the root, which `Climb` lays out as arrays of indices. If there are
cycles, devices with a single link are peeled off until none is left. What remains is the *core*,
which `jaxperc.model.sweep` plans, and the peeled trees hang from it. A link's *place* is its index
in the arrays p and q.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxperc.messages import InputError, listing
from jaxperc.model.elimination import TooDenseError
from jaxperc.model.sweep import Sweep, plan_sweep
from jaxperc.numerics.types import Index


class Climb(NamedTuple):
    """The pass up the trees, a device at a time. It keeps one open subtree in each slot.

    Visiting the largest child first lets it share its parent's slot, so a tree of n devices needs
    at most log2(n) + 1 of them. ``down`` and ``up`` index p, q and a 0, laid end to end.
    """

    order: Index
    slot: Index
    above: Index
    down: Index
    up: Index


class Core(NamedTuple):
    """What is left without the hanging trees, with the places of its links' probabilities."""

    devices: int
    number: Index
    """Each device's index in the core, or one past the last if it is outside."""
    forth: Index
    back: Index
    sweep: Sweep


class Topology:
    """Who hangs from whom, and any more ``links``. Only with those may there be several roots.

    A link's place is that of its device, and those of the others follow. Its ``near`` end is the
    nearer to the root, and is -1 at the place of a root.
    """

    def __init__(
        self,
        devices: Sequence[str],
        parents: Sequence[str | None],
        links: Sequence[tuple[str, str]] | None = None,
    ) -> None:
        self.devices, self.parents, self.links = tuple(devices), tuple(parents), tuple(links or ())
        self.parent = _parent_indices(self.devices, self.parents, links is not None)
        self.roots, count = np.flatnonzero(self.parent < 0), len(self.parent)
        self.order, self.depth, slot = _visits(self.devices, self.parent)
        self.near, self.far = np.hstack([[self.parent, np.arange(count)], self._more()])
        if self.links:
            self.depth = _distances(self)
            turned = (self.near >= 0) & (self.depth[self.near] > self.depth[self.far])
            self.near, self.far = np.where(turned, (self.far, self.near), (self.near, self.far))
        level = (self.near >= 0) & (self.depth[self.near] == self.depth[self.far])
        self.uses = {"p": self.near >= 0, "q": (self.near >= 0) & ~level}
        """The places at which p, and q, is used."""
        places = np.arange(len(level))
        outward, inward = places, np.where(level, places, len(places) + places)
        self.climb = Climb(self.order, slot, slot[self.parent.clip(0)], outward, inward)
        self.core: Core | None = None
        if self.links:
            self.climb, self.core = _around_core(self, outward, inward)
        self._hash = hash(self.shape)

    def _more(self) -> Index:
        index = {name: position for position, name in enumerate(self.devices)} if self.links else {}
        if lost := [name for link in self.links for name in link if name not in index]:
            raise InputError(f"Links end at unknown devices: {listing(lost)}. Add each, or fix it.")
        seen = set(map(frozenset, zip(self.devices, self.parents, strict=True))) if index else set()
        for link in self.links:
            if link[0] == link[1] or frozenset(link) in seen:
                raise InputError(
                    f"The link {'–'.join(link)} is a loop, or is there twice. Remove it."
                )
            seen.add(frozenset(link))
        return (
            np.array([[index[name] for name in link] for link in self.links], int).reshape(-1, 2).T
        )

    @property
    def shape(self) -> tuple[tuple[str | tuple[str, str] | None, ...], ...]:
        return self.devices, self.parents, self.links

    @property
    def room(self) -> int:
        """How many distributions a pass holds."""
        return len(self.devices) + (self.core.sweep.registers if self.core else 0)

    def __repr__(self) -> str:
        """The same for equal topologies in every process, since stored kernels go by it."""
        return f"Topology({hashlib.sha256(repr(self.shape).encode()).hexdigest()})"

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and (self is other or self.shape == other.shape)


def _visits(devices: tuple[str, ...], parents: Index) -> tuple[Index, Index, Index]:
    """An order with every device before its parent; and each device's depth and slot."""
    parent, roots = parents.tolist(), np.flatnonzero(parents < 0).tolist()
    children: list[list[int]] = [[] for _ in parent]
    for device, above in enumerate(parent):
        if above >= 0:
            children[above].append(device)
    downward = list(roots)
    for device in downward:
        downward.extend(children[device])
    if len(downward) < len(parent):
        raise InputError(_cycle_message(devices, parent, set(downward)))
    size, depth, slot = [1] * len(parent), [0] * len(parent), [0] * len(parent)
    for device in reversed(downward[len(roots) :]):
        size[parent[device]] += size[device]
    visits, stack = [], roots
    while stack:
        device = stack.pop()
        visits.append(device)
        for rank, child in enumerate(sorted(children[device], key=lambda c: -size[c])):
            depth[child], slot[child] = depth[device] + 1, slot[device] + (rank > 0)
            stack.append(child)
    return np.array(visits[::-1], np.int32), np.array(depth), np.array(slot, np.int32)


def _distances(shape: Topology) -> Index:
    from scipy.sparse import coo_array, csgraph

    ends = np.array([shape.near, shape.far], np.int32)[:, shape.near >= 0]
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(shape.devices),) * 2)
    if csgraph.connected_components(graph, False)[0] < len(shape.roots):
        roots = listing(shape.devices[position] for position in shape.roots)
        raise InputError(f"Links join some of these roots: {roots}. Give each part one root.")
    return csgraph.dijkstra(graph, False, shape.roots, min_only=True).astype(int)


def _around_core(shape: Topology, outward: Index, inward: Index) -> tuple[Climb, Core]:
    """Peel the trees off, and hang them from what is left, wherever the roots are."""
    count, real = len(shape.devices), np.flatnonzero(shape.near >= 0)
    ends = np.concatenate([shape.near[real], shape.far[real]])
    # The sum of the places of a device's links is that of its link, once it has only one.
    degree, link = (
        np.bincount(ends, x, count).astype(int).tolist() for x in (None, np.tile(real, 2))
    )
    both, hang = (shape.near + shape.far).tolist(), np.full(count, -1)
    leaves = [position for position in range(count) if degree[position] == 1]
    for device in leaves:
        if degree[device] == 1:
            hang[device] = other = both[link[device]] - device
            degree[device] = 0
            degree[other] -= 1
            link[other] -= link[device]
            if degree[other] == 1:
                leaves.append(other)
    inside = np.array(degree) > 0
    number, hanging_link = np.cumsum(inside) - 1, np.where(hang >= 0, link, 0)
    kept = real[inside[shape.near[real]] & inside[shape.far[real]]]
    try:
        pairs = zip(
            number[shape.near[kept]].tolist(), number[shape.far[kept]].tolist(), strict=True
        )
        core = Core(
            int(inside.sum()),
            np.where(inside, number, inside.sum()),
            outward[kept],
            inward[kept],
            plan_sweep(int(inside.sum()), list(pairs)),
        )
    except TooDenseError as error:
        dense = listing(
            (shape.devices[position] for position in np.flatnonzero(inside)[error.devices]), 12
        )
        raise InputError(
            f"The network is too densely linked to be priced exactly, around {dense}. Merge "
            "devices that are all linked to each other into one, or join them through a switch "
            "that costs nothing."
        ) from None
    order, _, slot = _visits(shape.devices, hang)
    away = shape.far[hanging_link] == np.arange(count)
    probabilities = np.where(
        away,
        (outward[hanging_link], inward[hanging_link]),
        (inward[hanging_link], outward[hanging_link]),
    )
    down, up = np.where(hang >= 0, probabilities, 2 * len(outward))
    return Climb(order, slot, slot[hang.clip(0)], down, up), core


def _parent_indices(
    devices: tuple[str, ...], parents: tuple[str | None, ...], parts: bool
) -> Index:
    if not devices or len(devices) != len(parents):
        raise InputError("A network needs at least one device, and one parent entry for each.")
    index = {name: position for position, name in enumerate(devices)}
    problems = []
    if twice := [name for position, name in enumerate(devices) if index[name] != position]:
        problems.append(
            f"Devices listed twice: {listing(twice)}. Give each one row and one parent."
        )
    pairs = list(zip(devices, parents, strict=True))
    if lost := [f"{up} (of {name})" for name, up in pairs if up is not None and up not in index]:
        problems.append(f"Unknown parents: {listing(lost)}. Add a row for each, or fix the name.")
    if len(roots := [name for name, up in pairs if up is None]) > 1 and not parts:
        problems.append(
            f"More than one root: {listing(roots)}. Give all but one a parent, or "
            "describe a network of several parts as a graph or a table of links."
        )
    if problems:
        raise InputError(problems)
    parent = np.array([-1 if up is None else index[up] for up in parents], np.int32)
    if not roots:
        raise InputError(_cycle_message(devices, parent.tolist(), set()))
    return parent


def _cycle_message(devices: tuple[str, ...], parent: list[int], reached: set[int]) -> str:
    device = next(position for position in range(len(parent)) if position not in reached)
    path: dict[int, int] = {}
    while device not in path:
        path[device] = len(path)
        device = parent[device]
    cycle = [devices[position] for position in list(path)[path[device] :]]
    return (
        f"A cycle, cut off from any root, runs through {listing(cycle)}. Give one of them no "
        "parent, or describe a network with cycles as a graph or a table of links."
    )
