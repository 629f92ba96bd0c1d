"""Hang a NetworkX graph from a root, as a firm's own tree."""

from collections.abc import Hashable, Iterable, Mapping

import networkx as nx
import numpy as np

from jaxperc.files.cells.problems import quoted
from jaxperc.files.formats.places import Key
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.network import VALUES, Network, either


def _number(
    data: Mapping[str, str | float], defaults: Mapping[str, str | float], name: str, owner: str
) -> float:
    value = defaults.get(name) if data.get(name) in (None, "") else data[name]
    try:
        return np.nan if value is None or value == "" else float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} of {owner} is {quoted(value)}: give a number.") from None


def from_graph(graph: nx.Graph, root: Key | None, source: str) -> Network:
    if not len(graph):
        raise InputError("It has no devices.")
    labels = {node: str(data.get("label", "")).strip() for node, data in graph.nodes(data=True)}
    usable = all(labels.values()) and len(set(labels.values())) == len(labels)
    names = labels if usable else {node: str(node) for node in graph}
    simple = nx.Graph()
    simple.add_nodes_from(graph)
    simple.add_edges_from(graph.edges())
    parts = sorted(nx.connected_components(simple), key=len)

    def called(nodes: Iterable[Hashable]) -> str:
        return listing(names[n] if usable or not labels[n] else f"{n} ({labels[n]})" for n in nodes)

    if simple.number_of_edges() > len(simple) - len(parts):
        cycle = [edge[0] for edge in nx.find_cycle(simple)]
        raise InputError(
            f"A cycle runs through {called(cycle)}. The model needs a tree: remove one of its "
            "links."
        )
    if len(parts) > 1:
        raise InputError(
            f"Detached from the rest: {called(n for n in graph if n not in parts[-1])}. Link "
            "them, or remove them."
        )
    if root is None:
        far = list(nx.single_source_shortest_path_length(simple, next(iter(simple))))[-1]
        longest = nx.shortest_path(
            simple, far, list(nx.single_source_shortest_path_length(simple, far))[-1]
        )
        middle = {longest[len(longest) // 2], longest[(len(longest) - 1) // 2]}
        top = next(node for node in graph if node in middle)
        notice(f"{source}: no root is given, so the tree hangs from its centre, {called([top])}.")
    else:
        found = [n for n in graph if labels[n] == str(root)] or [
            n for n in graph if str(n) == str(root)
        ]
        if len(found) != 1:
            raise InputError(
                f"The root {quoted(root)} does not name one device. Choose among {called(graph)}."
            )
        top = found[0]
    parent = {child: above for above, child in nx.bfs_edges(simple, top)}

    def link(node: Hashable, name: str) -> float:
        # The edge's own value comes first, then the device's, then the defaults in that order.
        fallback = _number(graph.nodes[node], defaults | edge_defaults, name, names[node])
        if node not in parent:
            return np.nan
        sides = []
        for ends in [(parent[node], node), (node, parent[node])][: 1 + graph.is_directed()]:
            if (data := graph.get_edge_data(*ends)) is not None:
                parallel = data.values() if graph.is_multigraph() else [data]
                given = [_number(edge, {}, name, f"the link to {names[node]}") for edge in parallel]
                if name in edge_defaults and np.isnan(_number(graph.nodes[node], {}, name, "")):
                    given = [fallback if np.isnan(chance) else chance for chance in given]
                sides.append(either(given))
        if np.abs(sides[0] - sides[-1]) > 0:
            raise InputError(
                f"The two directions of the link to {names[node]} disagree on {name}. Give "
                "one edge with p (down) and q (up)."
            )
        return float(np.fmax.reduce(sides)) if not np.isnan(sides).all() else fallback

    defaults, edge_defaults = (graph.graph.get(f"{kind}_default", {}) for kind in ("node", "edge"))
    values = {name: [link(node, name) for node in graph] for name in "pq"}
    values |= {
        name: [_number(graph.nodes[node], defaults, name, names[node]) for node in graph]
        for name in VALUES[2:]
    }
    if np.isnan(values["source_weight"]).all():
        del values["source_weight"]
    if merged := (0 if graph.is_directed() else graph.number_of_edges() - simple.number_of_edges()):
        notice(f"{source}: merged {merged:,} parallel links.")
    return Network(
        list(names.values()), [names[parent[n]] if n in parent else None for n in graph], **values
    )
