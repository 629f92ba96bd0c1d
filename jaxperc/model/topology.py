"""`Topology`: the graph of a firm's own network, checked and turned from names into indices.

No probability or cost enters here. A topology is hashable, so it is the static part of a `Network`
under ``jit``, and it carries the plan of the pass over it from `jaxperc.model.traversal`.

Links are numbered as the arrays p and q are. Entry d is the link from device d to its parent, and
is unused if d is a root. The further links, which make cycles, follow those of the devices. Of a
link's two ends, the *near* one has the shorter path to the root, and the other is the *far* one. An
attack crosses from near to far with probability p, and back with probability q. If the ends are
equally far from the root, it crosses both ways with probability p.
"""

import hashlib
from collections.abc import Sequence

import numpy as np

from jaxperc.messages import InputError, listing
from jaxperc.model.traversal import Core, Links, plan_climb, plan_visits, plan_with_cycles
from jaxperc.numerics.types import Index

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
