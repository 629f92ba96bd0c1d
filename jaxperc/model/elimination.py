"""An order in which to take the devices out of a graph, so that each has few neighbours left.

Taking a device out links its neighbours to each other, and the most that any has is the width. The
rules of Arnborg and Proskurowski (1986) empty every graph of treewidth up to 3 at that width. What
they leave is ordered greedily.
"""

import itertools
from collections.abc import Iterable

WIDEST = 6  # the states of one more device would not fit 64 bits
_FEW = 300  # devices, up to which NetworkX's better order is found at once
_GROWTH = 12  # of the work, roughly, with each neighbour

Links = dict[int, set[int]]


class TooDenseError(Exception):
    """These devices are tied to each other in too many ways."""

    def __init__(self, devices: Iterable[int]) -> None:
        self.devices = sorted(devices)


def _take_out(graph: Links, device: int) -> set[int]:
    """Remove a device in place, link its neighbours to each other, and return them."""
    around = graph.pop(device)
    for other in around:
        graph[other] |= around
        graph[other] -= {device, other}
    return around


def _is_safe(graph: Links, device: int) -> bool:
    around = graph[device]
    return len(around) < 3 or (len(around) == 3 and any(graph[x] & around for x in around))


def _has_buddy_or_cube(graph: Links, device: int) -> bool:
    if len(around := graph.get(device, set())) != 3:
        return False
    for centre in around:
        others = [graph[x] - {centre} for x in graph[centre] - {device} if len(graph[x]) == 3]
        rest = around - {centre}
        if rest in others or any(len(rest & x) == 1 and rest ^ x in others for x in others):
            return True
    return False


def _reduce(graph: Links) -> list[int]:
    """Take out all that the rules allow, working on from the last device so that little waits."""
    order, changed = list[int](), list(graph)
    while True:
        waiting = list[int]()
        while changed or waiting:
            quick = bool(changed)
            if (device := (changed or waiting).pop()) not in graph:
                continue
            if quick and len(graph[device]) == 3:  # those with fewer neighbours go first
                waiting.append(device)
            elif _is_safe(graph, device):
                order.append(device)
                around = _take_out(graph, device)
                shared = (graph[a] & graph[b] for a, b in itertools.combinations(around, 2))
                changed += [
                    *itertools.chain.from_iterable(x for x in shared if len(x) <= WIDEST),
                    *around,
                ]
        removable = (x for x in graph if _is_safe(graph, x) or _has_buddy_or_cube(graph, x))
        device = next(removable, -1)
        if device < 0:
            return order
        order.append(device)
        changed = list(_take_out(graph, device))


def _by_least_fill(graph: Links) -> list[int]:
    import networkx as nx

    _, bags = nx.approximation.treewidth_min_fill_in(nx.Graph(graph))
    downward = nx.dfs_preorder_nodes(bags, max(bags, key=len))
    return list(dict.fromkeys(device for bag in downward for device in sorted(bag)))[::-1]


def _by_least_degree(graph: Links) -> list[int]:
    graph, order = {device: set(around) for device, around in graph.items()}, list[int]()
    while graph:
        least = min(map(len, graph.values()))
        for device in [x for x in graph if len(graph[x]) == least]:
            if len(graph[device]) <= least:
                order.append(device)
                if least > WIDEST:
                    return order
                _take_out(graph, device)
    return order


def _work(graph: Links, order: list[int]) -> tuple[float, set[int]]:
    """Estimate the work of an order, and return it with the devices of its widest step."""
    graph, work, widest = {device: set(x) for device, x in graph.items()}, 0.0, set[int]()
    for device in order:
        widest = max(widest, graph[device] | {device}, key=len)
        if len(widest) > WIDEST + 1:
            return float("inf"), widest
        work += _GROWTH ** len(_take_out(graph, device))
    return work, widest


def elimination_order(links: Iterable[tuple[int, int]]) -> list[int]:
    """Order the linked devices. Raise `TooDenseError` if the width would exceed `WIDEST`."""
    graph: Links = {}
    for device, other in links:
        graph.setdefault(device, set()).add(other)
        graph.setdefault(other, set()).add(device)
    order = _reduce(graph)
    if not graph:
        return order
    choices = [_by_least_degree(graph)]
    if len(graph) <= _FEW and min(map(len, graph.values())) <= WIDEST:
        choices.append(_by_least_fill(graph))
    (work, widest), rest = min(((_work(graph, x), x) for x in choices), key=lambda x: x[0][0])
    if work == float("inf"):
        raise TooDenseError(widest)
    return order + rest
