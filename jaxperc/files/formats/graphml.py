"""GraphML as a NetworkX graph, with the parts that NetworkX's reader would lose."""

import codecs
import re
from xml.etree import ElementTree

import networkx as nx

from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import DEVICES
from jaxperc.files.formats.places import read_bytes
from jaxperc.files.formats.text import to_utf8
from jaxperc.messages import InputError, listing, notice

_SPACE = f"{{{nx.GraphMLReader.NS_GRAPHML}}}"
OUR_NAMES = {fold(name): name for name in (*DEVICES, "label")}


def _flatten(graph: ElementTree.Element) -> set[str | None]:
    """Move nested graphs' nodes and edges up into this one. Returns the nodes that held them."""
    groups = set()
    for holder in list(graph):
        for inner in holder.findall(f"{_SPACE}graph"):
            groups |= {holder.get("id"), *_flatten(inner)}
            graph.extend(part for part in inner if part.tag != f"{_SPACE}data")
            holder.remove(inner)
            holder.attrib.pop("yfiles.foldertype", None)
    return groups


def _take_defaults(document: ElementTree.Element) -> dict[str, dict[str, str]]:
    """The defaults of nodes and of edges. A key is for both unless it says otherwise."""
    defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
    for key in document.findall(f"{_SPACE}key"):
        name = key.get("attr.name", key.get("id", ""))
        key.set("attr.name", name := OUR_NAMES.get(fold(name), name))
        key.set("attr.type", "string")  # a value is checked where it is used, with its name
        if (default := key.find(f"{_SPACE}default")) is not None:
            key.remove(default)
            for kind, values in defaults.items():
                if key.get("for", "all") in (kind, "all"):
                    values[name] = (default.text or "").strip()
    return defaults


def read_graphml(path: str) -> nx.Graph:
    data = read_bytes(path)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        # An editor that saves as UTF-16 leaves the old encoding in the declaration.
        data = re.sub(rb"^<\?xml[^>]*>", b"", to_utf8(path, data, None))
    if b"<!ENTITY" in data.replace(b"\0", b""):
        raise InputError(
            f"{path} declares XML entities, which GraphML does not need. Export it again."
        )
    try:
        document = ElementTree.fromstring(data)
        for element in document.iter():
            element.tag = element.tag if "{" in element.tag else _SPACE + element.tag
        defaults = _take_defaults(document)
        groups = set().union(*map(_flatten, document.findall(f"{_SPACE}graph")))
        reader = nx.GraphMLReader(force_multigraph=True)
        graphs = list(reader(string=ElementTree.tostring(document)))
    except Exception as error:  # the XML parser and NetworkX each have errors of their own
        raise InputError(f"{path} is not readable GraphML ({error}). Export it again.") from None
    if len(graphs) != 1:
        raise InputError(f"{path} holds {len(graphs)} graphs. Keep one, the firm's own.")
    (graph,) = graphs
    graph.graph.update(node_default=defaults["node"], edge_default=defaults["edge"])
    if boxes := [node for node in graph if node in groups and not graph.degree(node)]:
        notice(f"{path}: these groups have no link, so they are not devices: {listing(boxes)}.")
        graph.remove_nodes_from(boxes)
    return graph
