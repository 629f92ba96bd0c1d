"""The shape of a firm's own tree, checked, with the order in which a pass visits it."""

from collections.abc import Sequence

import numpy as np

from jaxperc.messages import InputError, listing
from jaxperc.numerics.types import Index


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


def _parent_indices(devices: tuple[str, ...], parents: tuple[str | None, ...]) -> Index:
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
