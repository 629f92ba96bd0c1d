"""Read a firm's own tree from a device table, GraphML or a NetworkX graph."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from jaxperc.files.columns import joinable
from jaxperc.files.money import convert
from jaxperc.files.numbers import BLANKS
from jaxperc.files.options import Reading, checked, exchange_of
from jaxperc.files.problems import quoted, settle
from jaxperc.files.sources import is_path, read_bytes
from jaxperc.files.table import Table, check_columns
from jaxperc.files.vocabulary import DEVICES
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.network import DEVICE_RANGES, VALUES, Network, topology

if TYPE_CHECKING:
    import networkx as nx


def read_network(source: Any, root: Any = None, **reading: Unpack[Reading]) -> Network:
    """Read a device table (a path or a frame), a GraphML file or a NetworkX graph.

    A graph with no ``root`` hangs from its centre. Parallel links merge into one, which is crossed
    if any of them is; links with no chances of their own merge into one ordinary link.
    """
    options = checked(reading)
    name = os.fspath(source) if is_path(source) else "the network"
    if isinstance(source, Network):
        return _located(name, _rerooted, source, root)
    if is_path(source) and not os.path.isdir(source) and _is_markup(Path(source)):
        from jaxperc.files.graphml import read_graphml

        return _located(name, _from_graph, read_graphml(name), root, name)
    if hasattr(source, "is_multigraph"):
        return _located(name, _from_graph, source, root, name)
    table = Table(source, name, DEVICES, {**options, "skip_invalid": False})
    check_columns(options, table)
    return _located(name, _rerooted, _from_table(table), root)


def _located(name: str, build: Any, *arguments: Any) -> Network:
    try:
        return build(*arguments)
    except InputError as error:
        raise InputError(
            [f"{name}: {problem}" for problem in error.problems], error.count
        ) from None


def _is_markup(path: Path) -> bool:
    start = read_bytes(path, 200).translate(None, b"\0\xef\xbb\xbf\xff\xfe").lstrip()
    return start.startswith(b"<") or path.suffix.lower() == ".graphml"


def _either(chances: Any) -> float:
    """The chance of crossing some of several parallel links; blank if none has its own."""
    chances = np.asarray(chances, float)
    if len(chances) == 1 or np.isnan(chances).all():
        return float(chances[0])
    if not DEVICE_RANGES["p"].holds(chances).all():
        raise InputError("Parallel links need a chance from 0 to 1 each, or none at all.")
    return float(1 - np.prod(1 - chances))


def _from_table(table: Table) -> Network:
    if missing := [name for name in ("device", "parent") if name not in table.present]:
        raise InputError(
            [
                (
                    f"{table.source}: column {n!r} is missing. Add it, or name its header with "
                    f"--column {n}=HEADER."
                )
                for n in missing
            ]
        )
    (chunk,) = table.chunks(whole=True)
    convert(chunk, table, exchange_of(table.reading))
    typed, devices, parents = (
        chunk.values["device"],
        *(joinable(chunk.values[n]).to_list() for n in ("device", "parent")),
    )
    first: dict[str, int] = {}
    for at, device in enumerate(devices):
        first.setdefault(device, at)
    parents = [
        None if up is None or (up not in first and up.lower() in BLANKS) else up for up in parents
    ]
    chunk.reject(typed.is_null().to_numpy(), "device", "it is blank: name the device")
    unknown = np.array([up is not None and up not in first for up in parents], bool)
    chunk.reject(
        unknown,
        "parent",
        lambda at: (
            f"{quoted(parents[at])}, the parent of {quoted(devices[at])}, is not a device: "
            "add a row for it, or fix the name"
        ),
    )
    earlier = np.array([first[device] for device in devices], int)
    moved = np.array([parents[at] != parents[was] for at, was in enumerate(earlier)], bool)
    chunk.reject(
        moved,
        "parent",
        lambda at: (
            f"{quoted(devices[at])} has another parent in row {chunk.rows[earlier[at]]}, "
            "which makes a cycle: keep one"
        ),
    )
    values = {name: np.array(chunk.values[name]) for name in VALUES if name in chunk.values}
    for name, column in values.items():
        allowed = DEVICE_RANGES[name]
        chunk.reject(
            ~allowed.holds(column) & ~np.isnan(column),
            name,
            lambda at: f"{column[at]:g} is out of range: {allowed.remedy}",
        )
        if name not in "pq":
            chunk.reject(
                np.abs(column - column[earlier]) > 0,
                name,
                lambda at: (
                    f"row {chunk.rows[earlier[at]]} gives this device another value: keep one"
                ),
            )
    if "source_weight" in values and np.isnan(values["source_weight"]).all():
        del values["source_weight"]
    chunk.reject(
        np.isnan(values.get("source_weight", 0.0)),
        "source_weight",
        "it is blank: give every device a weight (0 if it is never the source), or none",
    )
    settle(table.problems)

    def build() -> Network:
        kept = list(first.values())
        twins: dict[int, list[int]] = {}
        for at in np.flatnonzero(earlier != np.arange(len(earlier))).tolist():
            twins.setdefault(earlier[at], [earlier[at]]).append(at)
        for name in values.keys() & {"p", "q"}:
            for at, rows in twins.items():
                values[name][at] = _either(values[name][rows])
        if twins:
            notice(f"{table.source}: merged the parallel links of {len(twins):,} devices.")
        names = typed.to_list()
        above = [None if parents[at] is None else names[first[parents[at]]] for at in kept]
        return Network(
            [names[at] for at in kept],
            above,
            **{name: column[kept] for name, column in values.items()},
        )

    return _located(table.source, build)


def _rerooted(network: Network, root: Any) -> Network:
    """Hang a tree from another device. A link that turns over keeps each direction's own chance."""
    if root is None:
        return network
    if str(root) not in network.device:
        raise InputError(
            f"The root {quoted(root)} is not a device. Choose among {listing(network.device)}."
        )
    above, parents = topology(network).parent, list(network.parent)
    values = {name: np.array(getattr(network, name)) for name in VALUES}
    at = network.device.index(str(root))
    parents[at], values["p"][at], values["q"][at] = None, np.nan, np.nan
    while (up := above[at]) >= 0:
        parents[up], values["p"][up], values["q"][up] = (
            network.device[at],
            network.q[at],
            network.p[at],
        )
        at = up
    return Network(network.device, parents, **values)


def _number(data: dict[str, Any], defaults: dict[str, Any], name: str, owner: str) -> float:
    value = defaults.get(name) if data.get(name) in (None, "") else data[name]
    try:
        return np.nan if value is None or value == "" else float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} of {owner} is {quoted(value)}: give a number.") from None


def _from_graph(graph: nx.Graph, root: Any, source: str) -> Network:
    import networkx as nx

    if not len(graph):
        raise InputError("It has no devices.")
    labels = {node: str(data.get("label", "")).strip() for node, data in graph.nodes(data=True)}
    usable = all(labels.values()) and len(set(labels.values())) == len(labels)
    names = labels if usable else {node: str(node) for node in graph}
    simple = nx.Graph()
    simple.add_nodes_from(graph)
    simple.add_edges_from(graph.edges())
    parts = sorted(nx.connected_components(simple), key=len)

    def called(nodes: Any) -> str:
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

    def link(node: Any, name: str) -> float:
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
                sides.append(_either(given))
        if np.abs(sides[0] - sides[-1]) > 0:
            raise InputError(
                f"The two directions of the link to {names[node]} disagree on {name}. Give "
                "one edge with p (down) and q (up)."
            )
        return float(np.fmax.reduce(sides)) if not np.isnan(sides).all() else fallback

    defaults, edge_defaults = (graph.graph.get(f"{kind}_default", {}) for kind in ("node", "edge"))
    values: dict[str, Any] = {name: [link(node, name) for node in graph] for name in "pq"}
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
