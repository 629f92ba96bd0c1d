"""`Topology`: the graph of a firm's own network, checked and turned from names into indices.

No probability or cost enters here. A topology is hashable, so it is the static part of a `Network`
under ``jit``, and it carries the plan of the pass over it.

Links are numbered as the arrays p and q are. Entry d is the link from device d to its parent, and
is unused if d is a root. The further links, which make cycles, follow those of the devices. Of a
link's two ends, the *near* one has the shorter path to the root, and the other is the *far* one. An
attack crosses from near to far with probability p, and back with probability q. If the ends are
equally far from the root, it crosses both ways with probability p.

A tree is priced by one pass from the leaves to the root, which `Climb` lays out as arrays of
indices. If there are cycles, devices with a single link are peeled off until none is left. What
remains is the *core*, whose sum `jaxperc.model.sweep` plans. The peeled trees hang from the core,
so they are climbed toward it, wherever the network's roots are.

The pass reads its probabilities from one array, which is the network's p, then its q, and then a
single 0. The plans here hold indices into that array.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxperc.messages import InputError, listing
from jaxperc.model.elimination import TooDenseError
from jaxperc.model.sweep import Sweep, plan_sweep
from jaxperc.numerics.types import Flags, Index

_MOST_NAMED = 12  # devices that an error lists


class Links(NamedTuple):
    """A network's links, in the order of p and q.

    Attributes:
        near: The device at the end nearer to the root. It is -1 in a root's unused entry.
        far: The device at the other end.
        outward: The index of the probability of crossing from near to far.
        inward: The index of the probability of crossing from far to near.
    """

    near: Index
    far: Index
    outward: Index
    inward: Index


class Visits(NamedTuple):
    """An order of the devices with each before its parent, and each device's depth and slot.

    A *slot* gathers the children of one device while the pass is among them. The largest child is
    visited first, and so can share its parent's slot. A tree of n devices therefore needs at most
    log2(n) + 1 slots.
    """

    order: Index
    depth: Index
    slot: Index


class Climb(NamedTuple):
    """The pass up the trees. All but ``order`` have an entry for each device.

    Attributes:
        order: The devices, each before the one that it hangs from.
        slot: The device's slot, as `Visits` defines it.
        parent_slot: The slot of the device that it hangs from.
        down: The index of the probability of crossing from that device to this one.
        up: The index of the probability of crossing back.
    """

    order: Index
    slot: Index
    parent_slot: Index
    down: Index
    up: Index


class Core(NamedTuple):
    """What is left of a network without its hanging trees.

    Attributes:
        devices: The number of devices in the core.
        number: Each device's index in the core, or ``devices`` if it is outside.
        forth: For each link of the core, the index of the probability of crossing it outward.
        back: The index of the probability of crossing it inward.
        sweep: The plan of the sum over the core.
    """

    devices: int
    number: Index
    forth: Index
    back: Index
    sweep: Sweep


def plan_visits(parents: Index) -> Visits:
    """Plan the visits to a forest, in which a root's parent is -1.

    A device from which no chain of parents leads to a root is left out of the order.
    """
    parent = parents.tolist()
    roots = np.flatnonzero(parents < 0).tolist()
    children: list[list[int]] = [[] for _ in parent]
    for device, above in enumerate(parent):
        if above >= 0:
            children[above].append(device)

    breadth_first = list(roots)
    for device in breadth_first:  # the list grows as it is read
        breadth_first.extend(children[device])
    subtree_size = [1] * len(parent)
    for device in reversed(breadth_first[len(roots) :]):
        subtree_size[parent[device]] += subtree_size[device]

    # This walk takes the largest child last, so its reverse takes the largest child first.
    depth = [0] * len(parent)
    slot = [0] * len(parent)
    depth_first = []
    stack = list(roots)
    while stack:
        device = stack.pop()
        depth_first.append(device)
        by_size = sorted(children[device], key=subtree_size.__getitem__, reverse=True)
        for rank, child in enumerate(by_size):
            depth[child] = depth[device] + 1
            slot[child] = slot[device] if rank == 0 else slot[device] + 1
            stack.append(child)
    return Visits(np.array(depth_first[::-1], np.int32), np.array(depth), np.array(slot, np.int32))


def plan_climb(visits: Visits, parents: Index, down: Index, up: Index) -> Climb:
    """The pass up a forest. A root passes nothing on, so its parent's slot may be any."""
    return Climb(visits.order, visits.slot, visits.slot[parents.clip(0)], down, up)


def _peel(count: int, links: Links) -> tuple[Flags, Index, Index]:
    """Remove devices that have a single link, until none is left.

    Returns, for each of the ``count`` devices, whether it is in the core, the device that it hangs
    from or -1, and the link by which it hangs or 0.
    """
    present = np.flatnonzero(links.near >= 0)
    ends = np.concatenate([links.near[present], links.far[present]])
    degree = np.bincount(ends, minlength=count).tolist()
    # Two sums take the place of lists of neighbours. Once a device has one link left, the sum of
    # its links' numbers is that link. The sum of a link's ends, less one end, is the other end.
    link_sum = np.bincount(ends, np.tile(present, 2), count).astype(int).tolist()
    end_sum = (links.near + links.far).tolist()

    hangs_from = np.full(count, -1)
    leaves = [device for device in range(count) if degree[device] == 1]
    for device in leaves:  # the list grows as it is read
        if degree[device] != 1:  # it is the last device of a part that has no cycle
            continue
        link = link_sum[device]
        neighbour = end_sum[link] - device
        hangs_from[device] = neighbour
        degree[device] = 0
        degree[neighbour] -= 1
        link_sum[neighbour] -= link
        if degree[neighbour] == 1:
            leaves.append(neighbour)
    return np.array(degree) > 0, hangs_from, np.where(hangs_from >= 0, link_sum, 0)


def _plan_core(names: Sequence[str], links: Links, in_core: Flags) -> Core:
    """Number the core's devices and plan its sweep. Raise `InputError` if it is too dense."""
    size = int(in_core.sum())
    number = np.where(in_core, np.cumsum(in_core) - 1, size)
    core_links = np.flatnonzero((links.near >= 0) & in_core[links.near] & in_core[links.far])
    near, far = (number[ends[core_links]].tolist() for ends in (links.near, links.far))
    try:
        sweep = plan_sweep(size, list(zip(near, far, strict=True)))
    except TooDenseError as error:
        culprits = np.flatnonzero(in_core)[error.devices]
        dense = listing((names[device] for device in culprits), _MOST_NAMED)
        raise InputError(
            f"The network is too densely linked to be priced exactly, around {dense}. Merge "
            "devices that are all linked to each other into one, or join them through a switch "
            "that costs nothing."
        ) from None
    return Core(size, number, links.outward[core_links], links.inward[core_links], sweep)


def plan_with_cycles(names: Sequence[str], links: Links) -> tuple[Climb, Core]:
    """Plan the pass up the hanging trees, and the sweep of the core that they hang from."""
    in_core, hangs_from, hanging_link = _peel(len(names), links)
    core = _plan_core(names, links, in_core)

    # If the root is in a hanging tree, the way down from the core is inward on some links.
    at_far_end = links.far[hanging_link] == np.arange(len(names))
    outward, inward = links.outward[hanging_link], links.inward[hanging_link]
    down_and_up = np.where(at_far_end, (outward, inward), (inward, outward))
    # A device that hangs from none gets the probability 0, which follows p and q.
    down, up = np.where(hangs_from >= 0, down_and_up, 2 * len(links.near))
    return plan_climb(plan_visits(hangs_from), hangs_from, down, up), core


Names = tuple[str, ...]
ParentNames = tuple[str | None, ...]


class Topology:
    """Each device's parent, and any further links. Only with ``links`` may there be several roots.

    Attributes:
        devices: The devices' names.
        parents: The name of each device's parent, or None for a root.
        links: The names of the ends of each further link.
        parent: The index of each device's parent, or -1 for a root.
        roots: The indices of the roots.
        order: The devices' indices, each before its parent's.
        depth: The number of links on each device's shortest path to its root.
        near: The index of each link's near end, or -1 in the entry of a root.
        far: The index of each link's far end.
        uses: For ``"p"`` and for ``"q"``, whether each entry of that array is used.
        climb: The plan of the pass up the trees.
        core: The plan of the sum over the cycles, or None if there are none.

    Raises:
        InputError: If the names do not describe a network, or it is too dense to price exactly.
    """

    def __init__(
        self,
        devices: Sequence[str],
        parents: Sequence[str | None],
        links: Sequence[tuple[str, str]] | None = None,
    ) -> None:
        self.devices = tuple(devices)
        self.parents = tuple(parents)
        self.links = tuple(links or ())
        self.parent = _parent_indices(self.devices, self.parents, several_roots=links is not None)
        self.roots = np.flatnonzero(self.parent < 0)
        visits = plan_visits(self.parent)
        if len(visits.order) < len(self.devices):
            raise InputError(_cycle_message(self.devices, self.parent, visits.order))
        self.order = visits.order

        further = _link_indices(self.devices, self.parents, self.links)
        near = np.concatenate([self.parent, further[:, 0]])
        far = np.concatenate([np.arange(len(self.devices)), further[:, 1]])
        is_link = near >= 0
        depth = visits.depth
        if self.links:
            # A further link may be a short cut, so even a parent can be the far end of its link.
            depth = _distances(self.devices, self.roots, near[is_link], far[is_link])
            backwards = is_link & (depth[near] > depth[far])
            near, far = np.where(backwards, (far, near), (near, far))
        self.near, self.far, self.depth = near, far, depth

        sideways = is_link & (depth[near] == depth[far])
        self.uses = {"p": is_link, "q": is_link & ~sideways}
        # These index p and q laid end to end.
        outward = np.arange(len(near))
        inward = np.where(sideways, outward, len(near) + outward)
        self.core: Core | None = None
        if self.links:
            self.climb, self.core = plan_with_cycles(
                self.devices, Links(near, far, outward, inward)
            )
        else:
            self.climb = plan_climb(visits, self.parent, outward, inward)
        self._hash = hash(self.shape)

    @property
    def shape(self) -> tuple[tuple[str | tuple[str, str] | None, ...], ...]:
        """The names that define the graph. Two topologies are equal if these are."""
        return self.devices, self.parents, self.links

    @property
    def room(self) -> int:
        """How many distributions a pass holds in memory: one a device, and a sweep's registers."""
        return len(self.devices) + (self.core.sweep.registers if self.core else 0)

    def __repr__(self) -> str:
        """The same text for equal topologies in every process, since it keys the stored kernels."""
        return f"Topology({hashlib.sha256(repr(self.shape).encode()).hexdigest()})"

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and (self is other or self.shape == other.shape)


def _parent_indices(devices: Names, parents: ParentNames, several_roots: bool) -> Index:
    """The index of each device's parent, or -1. Raise `InputError` with every problem of names."""
    if not devices or len(devices) != len(parents):
        raise InputError("A network needs at least one device, and one parent entry for each.")
    index = {name: position for position, name in enumerate(devices)}
    pairs = list(zip(devices, parents, strict=True))
    repeated = [name for position, name in enumerate(devices) if index[name] != position]
    unknown = [f"{up} (of {name})" for name, up in pairs if up is not None and up not in index]
    roots = [name for name, parent in pairs if parent is None]

    problems = []
    if repeated:
        problems.append(
            f"Devices listed twice: {listing(repeated)}. Give each one row and one parent."
        )
    if unknown:
        problems.append(
            f"Unknown parents: {listing(unknown)}. Add a row for each, or fix the name."
        )
    if len(roots) > 1 and not several_roots:
        problems.append(
            f"More than one root: {listing(roots)}. Give all but one a parent, or "
            "describe a network of several parts as a graph or a table of links."
        )
    if problems:
        raise InputError(problems)
    return np.array([-1 if parent is None else index[parent] for parent in parents], np.int32)


def _link_indices(devices: Names, parents: ParentNames, links: Sequence[tuple[str, str]]) -> Index:
    """The ends of the further links, shaped (links, 2). Each must be new, and join two devices."""
    if not links:
        return np.zeros((0, 2), int)
    index = {name: position for position, name in enumerate(devices)}
    unknown = [name for link in links for name in link if name not in index]
    if unknown:
        raise InputError(f"Links end at unknown devices: {listing(unknown)}. Add each, or fix it.")
    existing = set(map(frozenset, zip(devices, parents, strict=True)))
    for link in links:
        if link[0] == link[1] or frozenset(link) in existing:
            raise InputError(f"The link {'–'.join(link)} is a loop, or is there twice. Remove it.")
        existing.add(frozenset(link))
    return np.array([[index[name] for name in link] for link in links], int)


def _distances(devices: Names, roots: Index, starts: Index, ends: Index) -> Index:
    """The fewest links from each device to a root. No two roots may be connected."""
    from scipy.sparse import coo_array, csgraph

    positions = (starts.astype(np.int32), ends.astype(np.int32))
    graph = coo_array((np.ones(len(starts)), positions), (len(devices), len(devices)))
    parts, _ = csgraph.connected_components(graph, directed=False)
    if parts < len(roots):
        names = listing(devices[root] for root in roots)
        raise InputError(f"Links join some of these roots: {names}. Give each part one root.")
    return csgraph.dijkstra(graph, directed=False, indices=roots, min_only=True).astype(int)


def _cycle_message(devices: Names, parent: Index, rooted: Index) -> str:
    """Name a cycle of parents, by following them from the first device that is not ``rooted``."""
    device = int(np.setdiff1d(np.arange(len(devices)), rooted)[0])
    steps_to: dict[int, int] = {}
    while device not in steps_to:
        steps_to[device] = len(steps_to)
        device = int(parent[device])
    # The walk has come back to `device`, so the cycle is the part of it from there on.
    cycle = [devices[position] for position in list(steps_to)[steps_to[device] :]]
    return (
        f"A cycle, cut off from any root, runs through {listing(cycle)}. Give one of them no "
        "parent, or describe a network with cycles as a graph or a table of links."
    )
