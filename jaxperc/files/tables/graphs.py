"""Hang a NetworkX graph from a root in each of its parts, as a firm's own network.

A breadth-first search from each root gives every other device a parent and a depth. The links that
the search does not use close cycles, and are kept as the `Network`'s extra ``links``. A link's p is
the probability that an attack crosses it away from the root, and its q toward the root. Parallel
links merge into one that is crossed if any of them is, and a link from a device to itself is left
out.

So the price depends on the root. The default is the graph's centre: the device of least
eccentricity, which is the distance in links to its farthest device. Two breadth-first searches find
a tree's. For other graphs, lower bounds on the eccentricities spare a search from most devices.

In a table of links, a row with a ``source`` and a ``target`` is a link, and may give its ``p`` and
``q``. A row with no target describes the device in its source: its cost and ``source_weight``.
"""

import hashlib
from collections.abc import Hashable, Iterable, Mapping, Sequence

import networkx as nx
import numpy as np
from scipy.sparse import csgraph

from jaxperc.files.cells.columns import joinable
from jaxperc.files.cells.numbers import BLANKS
from jaxperc.files.cells.problems import quoted, settle
from jaxperc.files.formats.places import Key
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.features import level_key
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.network import DEVICE_RANGES, VALUES, Network, either


def centre_of_tree(tree: nx.Graph) -> Hashable:
    """The middle of the tree's longest path. Of two middles it is the first among the nodes."""

    def farthest(start: Hashable) -> Hashable:
        return list(nx.single_source_shortest_path_length(tree, start))[-1]

    end = farthest(next(iter(tree)))
    longest = nx.shortest_path(tree, end, farthest(end))
    middle = {longest[len(longest) // 2], longest[(len(longest) - 1) // 2]}
    return next(node for node in tree if node in middle)


def centre(graph: nx.Graph) -> Hashable:
    """The device of least eccentricity, and of those the one with the least sum of distances.

    A tie is settled by the ``values`` of the nodes and edges at each distance, and so never by a
    name or by the order of the file.
    """
    nodes = list(graph)
    matrix = nx.to_scipy_sparse_array(graph, weight=None)
    matrix.indices = matrix.indices.astype(np.int32)
    matrix.indptr = matrix.indptr.astype(np.int32)
    # A device is at least as far from its farthest as from any other, so few need be tried.
    least = np.zeros(len(nodes))  # a lower bound on each untried device's eccentricity
    reach: dict[int, tuple[float, float]] = {}  # the greatest distance, and the sum of distances
    start = 0
    while least[start] <= min(reach.values(), default=(np.inf, 0))[0]:
        distances = csgraph.dijkstra(matrix, indices=start)
        reach[start] = distances.max(), distances.sum()
        least = np.maximum(least, csgraph.dijkstra(matrix, indices=distances.argmax()))
        least[start] = np.inf
        start = int(least.argmin())
    best = min(reach.values())
    tied = [place for place in reach if reach[place] == best]
    if len(tied) == 1:
        return nodes[tied[0]]
    # A device's colour is a hash of the values around it, which no renaming can change.
    hashes = nx.weisfeiler_lehman_subgraph_hashes(graph, "values", "values")
    colours = np.unique([hashes[node][-1] for node in nodes], return_inverse=True)[1]

    def surroundings(place: int) -> bytes:
        by_distance = np.sort(csgraph.dijkstra(matrix, indices=place) * len(nodes) + colours)
        return hashlib.sha256(by_distance.tobytes()).digest()

    return nodes[min(tied, key=surroundings)]


def link_graph(chunk: Chunk) -> nx.MultiDiGraph:
    """Check the rows of a table of links, raise all that is wrong, and build their graph."""
    sources, targets = (joinable(chunk.values[name]).to_list() for name in ("source", "target"))
    # A target such as NA is a blank, unless a device is called so.
    targets = [
        None if x is None or (x.lower() in BLANKS and x not in sources) else x for x in targets
    ]
    is_link = np.array([target is not None for target in targets], bool)
    chunk = chunk.reject(chunk.is_blank("source"), "source", "it is blank: name a device")
    slightly = "only in case or spacing: spell a device one way"
    spelled: dict[str, str] = {}
    for name, names in (("source", sources), ("target", targets)):
        first = [x and spelled.setdefault(level_key(x), x) for x in names]
        chunk = chunk.reject(
            np.array([x != y for x, y in zip(names, first, strict=True)], bool),
            name,
            lambda row: f"{quoted(names[row])} differs from {quoted(first[row])} {slightly}",
        )
    values = {name: np.array(chunk.values[name]) for name in VALUES if name in chunk.values}
    for name, column in values.items():
        chunk = chunk.reject_outside(name, DEVICE_RANGES[name])
        remedy = "this belongs to a device: put it in a row with that source and no target"
        if name in "pq":
            remedy = "a probability belongs to a link: give its target"
        chunk = chunk.reject(~np.isnan(column) & (is_link != (name in "pq")), name, remedy)
    graph = nx.MultiDiGraph()
    described: dict[str, int] = {}  # the first row that describes each device
    for row, (source, target) in enumerate(zip(sources, targets, strict=True)):
        data = {name: x[row] for name, x in values.items() if not np.isnan(x[row])}
        if source is not None and target is not None:
            graph.add_edge(source, target, **data)
        elif source is not None:
            graph.add_node(source, **data)
            described.setdefault(source, row)
    first_row = np.array([described.get(x, row) for row, x in enumerate(sources)], int)
    again = (first_row != np.arange(len(chunk))) & ~is_link
    remedy = "describes this device too: keep one"
    chunk = chunk.reject(again, "source", lambda row: f"row {chunk.rows[first_row[row]]} {remedy}")
    settle(chunk.problems)
    return graph


Ends = tuple[Hashable, Hashable]


def _number(
    data: Mapping[str, str | float], defaults: Mapping[str, str | float], name: str, owner: str
) -> float:
    """The attribute ``name`` of a node or an edge, or its default, or else NaN."""
    value = defaults.get(name) if data.get(name) in (None, "") else data[name]
    try:
        return np.nan if value is None or value == "" else float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} of {owner} is {quoted(value)}: give a number.") from None


class _Reader:
    """A graph's names and numbers. ``simple`` is the graph with no directions, loops or repeats.

    Devices go by their labels if every one has a label of its own, and otherwise by their nodes.
    """

    def __init__(self, graph: nx.Graph, source: str) -> None:
        self.graph = graph
        self.source = source
        self.labels = {node: str(x).strip() for node, x in graph.nodes(data="label", default="")}
        self.labelled = all(self.labels.values()) and len(set(self.labels.values())) == len(graph)
        self.names = self.labels if self.labelled else {node: str(node) for node in graph}
        self.defaults = graph.graph.get("node_default", {})
        self.edge_defaults = graph.graph.get("edge_default", {})
        self.simple = nx.Graph()
        self.simple.add_nodes_from(graph)
        self.simple.add_edges_from(edge for edge in graph.edges() if edge[0] != edge[1])

    def called(self, nodes: Iterable[Hashable]) -> str:
        """Some devices as a message lists them."""
        return listing(
            self.names[n] if self.labelled or not self.labels[n] else f"{n} ({self.labels[n]})"
            for n in nodes
        )

    def device(self, node: Hashable, name: str) -> float:
        return _number(self.graph.nodes[node], self.defaults, name, self.names[node])

    def link(self, ends: Ends, name: str, lower: Sequence[Hashable]) -> float:
        """A link's p or q.

        The edge's own value comes first, then that of the ``lower`` devices if they agree, and then
        the defaults in that order.
        """
        graph = self.graph
        title = f"the link {'–'.join(self.names[node] for node in ends)}"
        of_devices = {_number(graph.nodes[node], {}, name, self.names[node]) for node in lower}
        fallback = of_devices.pop() if len(of_devices) == 1 else np.nan
        defaulted = np.isnan(fallback)
        if defaulted:
            fallback = _number({}, self.defaults | self.edge_defaults, name, title)
        directions = [ends, ends[::-1]] if graph.is_directed() else [ends]
        sides = []  # for each direction, the probability that any of its parallel edges is crossed
        for direction in directions:
            if (data := graph.get_edge_data(*direction)) is None:
                continue
            edges = data.values() if graph.is_multigraph() else [data]
            given = [_number(edge, {}, name, title) for edge in edges]
            if name in self.edge_defaults and defaulted:
                given = [fallback if np.isnan(value) else value for value in given]
            sides.append(either(given))
        if np.abs(sides[0] - sides[-1]) > 0:
            raise InputError(
                f"The two directions of {title} disagree on {name}. Give one edge with p (away "
                "from the root) and q (toward it)."
            )
        return float(np.fmax.reduce(sides)) if not np.isnan(sides).all() else fallback

    def _named(self, root: Key) -> Hashable:
        """The one node whose label, or else whose own name, is ``root``."""
        matches = [n for n in self.graph if self.labels[n] == str(root)]
        matches = matches or [n for n in self.graph if str(n) == str(root)]
        if len(matches) != 1:
            remedy = f"Choose among {self.called(self.graph)}."
            raise InputError(f"The root {quoted(root)} does not name one device. {remedy}")
        return matches[0]

    def _centre(self, nodes: set[Hashable]) -> Hashable:
        """The centre of the connected part that has these nodes."""
        if len(nodes) == len(self.simple) == self.simple.number_of_edges() + 1:
            return centre_of_tree(self.simple)
        if len(nodes) == 1:
            return next(iter(nodes))
        part = self.simple.subgraph(nodes).copy()
        for node, data in part.nodes(data=True):
            data["values"] = str([self.device(node, name) for name in VALUES])
        for near, far, data in part.edges(data=True):
            data["values"] = str([self.link((near, far), name, ()) for name in "pq"])
        return centre(part)

    def roots(self, root: Key | None) -> list[Hashable]:
        """A root for each connected part: the one that is given, and the others' centres."""
        given = [] if root is None else [self._named(root)]
        parts = list(nx.connected_components(self.simple))
        centres = [self._centre(nodes) for nodes in parts if not nodes.intersection(given)]
        named = self.called(centres)
        if len(parts) > 1:
            notice(
                f"{self.source}: an attack stays in one of its {len(parts):,} parts. Those with no "
                f"root given hang from their centres, {named}."
            )
        elif centres:
            notice(f"{self.source}: no root is given, so it hangs from its centre, {named}.")
        return given + centres


def from_graph(graph: nx.Graph, root: Key | None, source: str) -> Network:
    """The graph as a `Network` that hangs from ``root``. ``source`` names it in messages."""
    if not len(graph):
        raise InputError("It has no devices.")
    reader = _Reader(graph, source)
    simple, names = reader.simple, reader.names
    parent: dict[Hashable, Hashable] = {}
    depth = dict.fromkeys(reader.roots(root), 0)
    for top in list(depth):
        for above, child in nx.bfs_edges(simple, top):
            parent[child] = above
            depth[child] = depth[above] + 1
    extra_links = [(a, b) for a, b in simple.edges() if parent.get(a) != b and parent.get(b) != a]

    def probability(ends: Ends, name: str) -> float:
        deepest = max(depth[node] for node in ends)
        return reader.link(ends, name, [node for node in ends if depth[node] == deepest])

    links = [(parent[node], node) if node in parent else None for node in graph] + extra_links
    values = {name: [np.nan if x is None else probability(x, name) for x in links] for name in "pq"}
    values |= {name: [reader.device(node, name) for node in graph] for name in VALUES[2:]}
    if np.isnan(values["source_weight"]).all():
        del values["source_weight"]
    if loops := list(nx.nodes_with_selfloops(graph)):
        notice(f"{source}: a link from a device to itself spreads nothing: {reader.called(loops)}.")
    merged = graph.number_of_edges() - nx.number_of_selfloops(graph) - simple.number_of_edges()
    if merged:
        kind = "parallel or opposite" if graph.is_directed() else "parallel"
        notice(f"{source}: merged {merged:,} {kind} links.")
    above = [names[parent[node]] if node in parent else None for node in graph]
    named_links = [(names[a], names[b]) for a, b in extra_links]
    return Network(list(names.values()), above, links=named_links, **values)
