"""An order in which to take the devices out of a graph, so that each has few neighbours left.

Taking a device out links its neighbours to each other. The *width* of an order is the most
neighbours that any device has when its turn comes, and the work of `jaxperc.model.sweep` grows
exponentially with it. The least width of any order is the graph's treewidth.

The reduction rules of Arnborg and Proskurowski (1986) empty every graph of treewidth up to 3, at a
width of at most 3. Whatever they leave is ordered by two greedy rules, least degree and least
fill-in, and the order with less estimated work is taken.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

WIDEST = 6  # with one more neighbour, a state of the sweep would not fit in 64 bits
_MOST_FOR_LEAST_FILL = 300  # devices, up to which NetworkX finds that order at once
_WORK_GROWTH = 12  # each neighbour multiplies the work of a step by roughly this

Graph = dict[int, set[int]]
"""Each device's neighbours."""


class TooDenseError(Exception):
    """The ``devices`` are linked to each other in too many ways for an exact sum."""

    def __init__(self, devices: Iterable[int]) -> None:
        self.devices = sorted(devices)


class _Candidate(NamedTuple):
    """An order, its estimated work, and the devices of its widest step."""

    order: list[int]
    work: float
    widest: set[int]


def _copy(graph: Graph) -> Graph:
    return {device: set(neighbours) for device, neighbours in graph.items()}


def _take_out(graph: Graph, device: int) -> set[int]:
    """Remove a device in place, link its neighbours to each other, and return them."""
    neighbours = graph.pop(device)
    for neighbour in neighbours:
        graph[neighbour] |= neighbours
        graph[neighbour] -= {device, neighbour}
    return neighbours


def _fits_simple_rule(graph: Graph, device: int) -> bool:
    """Whether a device has at most two neighbours, or three of which two are linked."""
    neighbours = graph[device]
    if len(neighbours) != 3:
        return len(neighbours) < 3
    return any(graph[neighbour] & neighbours for neighbour in neighbours)


def _fits_buddy_or_cube_rule(graph: Graph, device: int) -> bool:
    """Whether a device of three neighbours may be taken out, although no two of them are linked.

    Its *buddy* is another device with the same three neighbours. In a *cube*, three devices share
    one neighbour, the centre, and their other neighbours are the three pairs from three devices.
    """
    neighbours = graph[device]
    if len(neighbours) != 3:
        return False
    for centre in neighbours:
        pair = neighbours - {centre}
        peers = [peer for peer in graph[centre] - {device} if len(graph[peer]) == 3]
        others = [graph[peer] - {centre} for peer in peers]
        # Two pairs that overlap make a triangle with their symmetric difference.
        if pair in others or any(len(pair & x) == 1 and (pair ^ x) in others for x in others):
            return True
    return False


def _affected(graph: Graph, neighbours: set[int]) -> list[int]:
    """The devices that may fit a simple rule, now that ``neighbours`` are linked to each other."""
    devices: list[int] = []
    for first, second in itertools.combinations(neighbours, 2):
        common = graph[first] & graph[second]
        if len(common) <= WIDEST:  # two hubs have too many to look at after every step
            devices.extend(common)
    return [*devices, *neighbours]


def _apply_simple_rules(graph: Graph, candidates: Iterable[int]) -> list[int]:
    """Take out, in place, the candidates that fit a simple rule and those that then come to fit.

    Work goes on beside the last device taken out, so that few of the sweep's tables are open at
    once. A device with three neighbours is put off until no other candidate is left.
    """
    order = []
    stack = list(candidates)
    put_off: list[int] = []
    while stack or put_off:
        first_look = bool(stack)
        device = stack.pop() if first_look else put_off.pop()
        if device not in graph:
            continue
        if first_look and len(graph[device]) == 3:
            put_off.append(device)
        elif _fits_simple_rule(graph, device):
            order.append(device)
            stack += _affected(graph, _take_out(graph, device))
    return order


def _reduce(graph: Graph) -> list[int]:
    """Take out, in place, every device that the reduction rules allow, and return their order."""
    order = _apply_simple_rules(graph, graph)
    rules = _fits_simple_rule, _fits_buddy_or_cube_rule
    while True:
        device = next((x for x in graph if any(fits(graph, x) for fits in rules)), None)
        if device is None:
            return order
        order += [device, *_apply_simple_rules(graph, _take_out(graph, device))]


def _by_least_fill(graph: Graph) -> list[int]:
    """The order of NetworkX's tree decomposition by least fill-in, with its largest bag last."""
    import networkx as nx

    _, bags = nx.approximation.treewidth_min_fill_in(nx.Graph(graph))
    downward = nx.dfs_preorder_nodes(bags, max(bags, key=len))
    by_first_bag = dict.fromkeys(device for bag in downward for device in sorted(bag))
    return list(by_first_bag)[::-1]


def _by_least_degree(graph: Graph) -> list[int]:
    """Take the devices with the fewest neighbours first. Stop after one that has too many."""
    graph = _copy(graph)
    order: list[int] = []
    while graph:
        fewest = min(map(len, graph.values()))
        candidates = [device for device in graph if len(graph[device]) == fewest]
        for device in candidates:
            if len(graph[device]) > fewest:  # an earlier candidate left it more neighbours
                continue
            order.append(device)
            if fewest > WIDEST:
                return order
            _take_out(graph, device)
    return order


def _assess(graph: Graph, order: list[int]) -> _Candidate:
    """Estimate the work of an order. It is infinite if the width exceeds `WIDEST`."""
    graph = _copy(graph)
    work = 0.0
    widest: set[int] = set()
    for device in order:
        widest = max(widest, graph[device] | {device}, key=len)
        if len(widest) > WIDEST + 1:
            return _Candidate(order, math.inf, widest)
        work += _WORK_GROWTH ** len(_take_out(graph, device))
    return _Candidate(order, work, widest)


def elimination_order(links: Iterable[tuple[int, int]]) -> list[int]:
    """Order the linked devices. Raise `TooDenseError` if the width would exceed `WIDEST`."""
    graph: Graph = {}
    for start, end in links:
        graph.setdefault(start, set()).add(end)
        graph.setdefault(end, set()).add(start)
    reduced = _reduce(graph)
    if not graph:
        return reduced

    candidates = [_assess(graph, _by_least_degree(graph))]
    fewest_neighbours = min(map(len, graph.values()))
    if len(graph) <= _MOST_FOR_LEAST_FILL and fewest_neighbours <= WIDEST:
        candidates.append(_assess(graph, _by_least_fill(graph)))
    best = min(candidates, key=lambda candidate: candidate.work)
    if best.work == math.inf:
        raise TooDenseError(best.widest)
    return reduced + best.order
