"""GML as a NetworkX graph."""

import re

import networkx as nx

from jaxperc.files.cells.units import fold
from jaxperc.files.formats.graphml import OUR_NAMES
from jaxperc.files.formats.places import read_bytes
from jaxperc.files.formats.text import to_utf8
from jaxperc.messages import InputError

_START = re.compile(r'"[^"]*"|#.*|\bgraph\s*\[')


def read_gml(path: str, encoding: str | None) -> nx.Graph:
    text = to_utf8(path, read_bytes(path), encoding).decode()
    starts = [found.end() for found in _START.finditer(text) if found[0].startswith("graph")]
    # NetworkX refuses parallel links unless the file declares them, as few do.
    marked = text[: starts[0]] + " multigraph 1 " + text[starts[0] :] if starts else text
    try:
        graph = nx.parse_gml(marked.splitlines(), label=None)
    except Exception as error:  # NetworkX has errors of its own, and lets others through
        raise InputError(f"{path} is not readable GML ({error}). Export it again.") from None
    for *_, data in (*graph.nodes(data=True), *graph.edges(data=True)):
        data.update(
            {OUR_NAMES[fold(name)]: x for name, x in data.items() if fold(name) in OUR_NAMES}
        )
    graph.graph.clear()
    return graph
