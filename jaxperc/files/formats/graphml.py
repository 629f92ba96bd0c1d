"""Read GraphML or GML as a NetworkX graph, with the parts that NetworkX's reader would lose.

The XML is adjusted before NetworkX sees it. Nested graphs are moved up into the outer one, the
defaults of attributes are set aside and put back afterwards, and every value is read as text, so
that a bad one can be reported with the name of its device. A file that declares XML entities is
refused, since they can expand without bound.

NetworkX's parser is stricter than the programs that write GML, so the text's keys and values are
first rewritten into the form that it takes. Attributes then get our names, and the boxes that only
group a drawing's devices are left out.
"""

import codecs
import re
from collections.abc import Container, Hashable
from xml.etree import ElementTree

import networkx as nx

from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import DEVICES
from jaxperc.files.formats.archives import read_unpacked
from jaxperc.files.formats.text import to_utf8
from jaxperc.messages import InputError, listing, notice

_NAMESPACE = f"{{{nx.GraphMLReader.NS_GRAPHML}}}"
_OUR_NAMES = {fold(name): name for name in (*DEVICES, "label", "name")}


def our_name(attribute: str) -> str:
    """Our name for an attribute such as "Cost Mean", or the attribute itself if we have none."""
    return _OUR_NAMES.get(fold(attribute), attribute)


def without_groups(path: str, graph: nx.Graph, groups: Container[Hashable]) -> nx.Graph:
    """Remove from ``graph`` the ``groups`` that have no link, fill its labels, and return it.

    A group is a box that a drawing puts around some devices. A device with no label takes its
    ``name``, which is what Cytoscape and igraph call a label.
    """
    if boxes := [node for node in graph if node in groups and not graph.degree(node)]:
        notice(f"{path}: these groups have no link, so they are not devices: {listing(boxes)}.")
        graph.remove_nodes_from(boxes)
    for _, data in graph.nodes(data=True):
        if "name" in data:
            data.setdefault("label", data["name"])
    return graph


def _flatten(graph: ElementTree.Element) -> set[str | None]:
    """Move nested graphs' nodes and edges up into this one. Returns the nodes that held them."""
    groups = set()
    for holder in list(graph):
        for inner in holder.findall(f"{_NAMESPACE}graph"):
            groups |= {holder.get("id"), *_flatten(inner)}
            graph.extend(part for part in inner if part.tag != f"{_NAMESPACE}data")
            holder.remove(inner)
            holder.attrib.pop("yfiles.foldertype", None)
    return groups


def _take_defaults(document: ElementTree.Element) -> dict[str, dict[str, str]]:
    """Take the attributes' defaults out of the document, and return them for nodes and for edges.

    Each attribute also gets our name, and is declared as text. It is for both nodes and edges
    unless it says otherwise.
    """
    defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
    for key in document.findall(f"{_NAMESPACE}key"):
        name = our_name(key.get("attr.name", key.get("id", "")))
        key.set("attr.name", name)
        key.set("attr.type", "string")  # a value is checked where it is used, with its name
        if (default := key.find(f"{_NAMESPACE}default")) is not None:
            key.remove(default)
            for kind, values in defaults.items():
                if key.get("for", "all") in (kind, "all"):
                    values[name] = (default.text or "").strip()
    return defaults


def read_graphml(path: str) -> nx.Graph:
    """The one graph of a GraphML file, with our names for its attributes and text for values."""
    data = read_unpacked(path)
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
            if "{" not in element.tag:  # some programs leave the namespace out
                element.tag = _NAMESPACE + element.tag
        defaults = _take_defaults(document)
        groups = set().union(*map(_flatten, document.findall(f"{_NAMESPACE}graph")))
        reader = nx.GraphMLReader(force_multigraph=True)
        graphs = list(reader(string=ElementTree.tostring(document)))
    except Exception as error:  # the XML parser and NetworkX each have errors of their own
        raise InputError(f"{path} is not readable GraphML ({error}). Export it again.") from None
    # NetworkX would make a device of an end that is not declared. A file that declares no node at
    # all is a bare list of links, which is allowed.
    nodes = {node.get("id") for node in document.iter(f"{_NAMESPACE}node")}
    edges = document.iter(f"{_NAMESPACE}edge")
    ends = dict.fromkeys(edge.get(end, "") for edge in edges for end in ("source", "target"))
    if nodes and (unknown := [end for end in ends if end not in nodes]):
        raise InputError(
            f"{path}: a link ends at {listing(map(repr, unknown))}, which is not a node. Declare "
            "it, or mend the name."
        )
    if len(graphs) != 1:
        raise InputError(f"{path} holds {len(graphs)} graphs. Keep one, the firm's own.")
    (graph,) = graphs
    graph.graph.update(node_default=defaults["node"], edge_default=defaults["edge"])
    return without_groups(path, graph, groups)


# A comment, or else a key and its value. The value is a quoted text, the bracket that opens a list,
# or a bare word, as in: label "db", node [, and p 1e-05.
_PAIR = re.compile(
    r'#.*|(?P<key>[A-Za-z_]\w*)(?P<gap>\s+|(?=["\[]))(?P<value>"[^"]*"|\[|[^\s\[\]"]+)'
)
# A number. Groups 1 and 2 are set only if it has an exponent but no point, as 1e-05 has.
_NUMBER = re.compile(
    r"([-+]?[0-9]+)([eE][-+]?[0-9]+)|[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
)


def _in_strict_form(pair: re.Match[str]) -> str:
    """A key and its value, rewritten to follow the format as strictly as NetworkX requires.

    NetworkX would read 1e-05 as 1 and a key e, refuse a word without quotation marks, and refuse
    parallel links unless the file declares them, as few do.
    """
    key, value = pair.group("key", "value")
    if key == "graph" and value == "[":
        return f"{pair[0]} multigraph 1 "
    if key is None or value[0] in '"[':
        return pair[0]
    if not (number := _NUMBER.fullmatch(value)):
        value = f'"{value}"'
    elif number[1]:
        value = f"{number[1]}.0{number[2]}"
    return key + pair["gap"] + value


def read_gml(path: str, encoding: str | None) -> nx.Graph:
    """The graph of a GML file, with our names for its attributes. Nodes go by their ids."""
    text = to_utf8(path, read_unpacked(path), encoding).decode()
    try:
        graph = nx.parse_gml(_PAIR.sub(_in_strict_form, text).splitlines(), label=None)
    except Exception as error:  # NetworkX has errors of its own, and lets others through
        raise InputError(f"{path} is not readable GML ({error}). Export it again.") from None
    for *_, data in (*graph.nodes(data=True), *graph.edges(data=True)):
        data.update({our_name(name): value for name, value in data.items()})
    graph.graph.clear()
    groups = {node for node, data in graph.nodes(data=True) if data.get("isGroup") == 1}
    return without_groups(path, graph, groups)
