"""Read a table of links as a NetworkX graph.

A row with a ``source`` and a ``target`` is a link, and may give its probabilities ``p`` and ``q``.
A row with no target describes the device in its source, and may give its cost and its
``source_weight``. `graphs.from_graph` then roots the graph, as it does one from any other format.
"""

import networkx as nx
import numpy as np

from jaxperc.files.cells.columns import joinable
from jaxperc.files.cells.numbers import BLANKS
from jaxperc.files.cells.problems import quoted, settle
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.features import level_key
from jaxperc.model.network import DEVICE_RANGES, VALUES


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
