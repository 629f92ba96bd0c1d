"""Read a GML file as a NetworkX graph.

NetworkX's parser is stricter than the programs that write GML, so the text's keys and values are
first rewritten into the form that it takes. Attributes then get our names, and the boxes that only
group a drawing's devices are left out.
"""

import re

import networkx as nx

from jaxperc.files.formats.archives import read_unpacked
from jaxperc.files.formats.graphml import our_name, without_groups
from jaxperc.files.formats.text import to_utf8
from jaxperc.messages import InputError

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
