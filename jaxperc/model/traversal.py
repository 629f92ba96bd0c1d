"""Plan the order in which a pass visits a firm's own network, from the graph alone.

A tree is priced by one pass from the leaves to the root, which `Climb` lays out as arrays of
indices. If there are cycles, devices with a single link are peeled off until none is left. What
remains is the *core*, whose sum `jaxperc.model.sweep` plans. The peeled trees hang from the core,
so they are climbed toward it, wherever the network's roots are.

The pass reads its probabilities from one array, which is the network's p, then its q, and then a
single 0. The plans here hold indices into that array, and no probability or cost enters them.
"""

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
