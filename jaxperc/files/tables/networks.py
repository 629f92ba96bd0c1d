"""Read a firm's own network from a table, a graph file or a NetworkX graph.

`read_network` tells the format from the content. A table of devices and their parents is a rooted
tree already, and is checked here. Every other source becomes a NetworkX graph, which
`graphs.from_graph` hangs from a root. NetworkX is imported only then.

A book's ``network`` cell holds the path of such a file, from the folder of the book. Each pair of a
file and a root is read once, so the rows that name it share one `Network`. A network that cannot be
read is a problem in each of those rows.
"""

import contextlib
import os
import re
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Unpack

import numpy as np

from jaxperc.asking import asking
from jaxperc.files.cells.columns import joinable
from jaxperc.files.cells.currency import Exchange
from jaxperc.files.cells.numbers import BLANKS
from jaxperc.files.cells.options import Reading, checked, exchange_of, for_small_table
from jaxperc.files.cells.problems import quoted, settle
from jaxperc.files.cells.units import fold, read_unit
from jaxperc.files.cells.vocabulary import DEVICES, LINKS, POLICIES, spellings
from jaxperc.files.formats.archives import read_unpacked
from jaxperc.files.formats.places import FilePath, Key, TableSource, is_path
from jaxperc.files.formats.sources import open_cells
from jaxperc.files.tables.choices import check_columns
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.money import convert
from jaxperc.files.tables.policies import Coded
from jaxperc.files.tables.table import Table, open_table
from jaxperc.files.tables.unread import ask_of_others
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.network import DEVICE_RANGES, VALUES, Network, either
from jaxperc.numerics.arrays import part


class Graph(Protocol):
    """A NetworkX graph."""

    def is_multigraph(self) -> bool: ...


_GML = re.compile(rb"(\s*(#|Creator\b|Version\b|comment\b).*\n)*\s*graph\s*\[")
_START = 4096  # bytes that tell a file's format
NetworkSource = TableSource | Graph | Network


@asking("check")
def read_network(
    source: NetworkSource, root: Key | None = None, **reading: Unpack[Reading]
) -> Network:
    """Read a table of devices or links (a path or a frame), GraphML, GML or a NetworkX graph.

    A table of devices describes a tree, with the columns ``device`` and ``parent``. The root's
    parent is blank. A table of links has the columns ``source`` and ``target``, and like a graph it
    may have cycles and several parts. These optional columns, or attributes of a graph, are read:

        p, q                 the probabilities that an attack crosses a link away from the root,
                             and toward it. In a table of devices, the link is that to the parent.
        cost_mean, cost_sd   the mean and standard deviation of what a device costs when it is hit
        source_weight        how likely a device is to be where an attack starts, beside the others

    A probability or a cost that is left out comes from the `Risk` that is priced on the network.
    Parallel links merge into one, which is crossed if any of them is. Links with no probabilities
    of their own merge into one ordinary link.

    ``source`` may also be a mapping from headers to columns, or a `Network` that is to get a new
    root. One with cycles cannot, since its p and q depend on the old root.

    ``root`` names the device from which depth is counted. By default a table of devices keeps its
    own, and a graph or a table of links hangs from its centre: the device whose farthest device is
    nearest.

    ``reading`` says how to read a table, as with ``columns={"device": "Host"}``, ``sheet``,
    ``decimal`` or ``encoding``. ``skip_invalid`` has no effect, since a network that lacks a row
    would be another network. A faulty source raises `InputError`.

    >>> devices = {"device": ["hub", "till", "desk"], "parent": [None, "hub", "hub"]}
    >>> read_network(devices)
    Network(3 devices, root 'hub', radius 1)
    >>> read_network(devices, root="till")
    Network(3 devices, root 'till', radius 2)
    """
    return load_network(source, root, checked(reading))[0]


def load_network(
    source: NetworkSource, root: Key | None, options: Reading
) -> tuple[Network, Exchange]:
    """`read_network` for a book's row: it also returns the exchange, with the currencies met."""
    exchange = exchange_of(options)
    name = os.fspath(source) if is_path(source) else "the network"
    network = source
    start = _start(Path(source)) if is_path(source) else b""
    if start.startswith(b"<"):
        from jaxperc.files.formats.graphml import read_graphml

        network = read_graphml(name)
    elif _GML.match(start):
        from jaxperc.files.formats.graphml import read_gml

        network = read_gml(name, options.get("encoding"))
    elif not (isinstance(source, Network) or hasattr(source, "is_multigraph")):
        schema = LINKS if _lists_links(source, name, options) else DEVICES
        table = open_table(source, name, schema, {**options, "skip_invalid": False})
        check_columns(options, table)
        _check_keys(table)
        ask_of_others(table)
        (chunk,) = table.chunks(whole=True)
        chunk, _, exchange = convert(chunk, table, exchange)
        if schema is LINKS:
            from jaxperc.files.tables.graphs import link_graph

            network = link_graph(chunk)
        else:
            network = _device_tree(chunk)
    with _located(name):
        if isinstance(network, Network):
            return _rerooted(network, root), exchange
        from jaxperc.files.tables.graphs import from_graph

        return from_graph(network, root, name), exchange


@contextlib.contextmanager
def _located(name: str) -> Iterator[None]:
    """Put the network's name before each problem that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError([f"{name}: {text}" for text in error.problems], error.count) from None


def _start(path: Path) -> bytes:
    """How a file starts, or how its suffix says that it should."""
    start = b"" if path.is_dir() else read_unpacked(path)[:_START]
    start = start.translate(None, b"\0\xef\xbb\xbf\xff\xfe").lstrip()
    promised = {".graphml": b"<", ".gml": b"graph ["}.get(path.suffix.lower(), start)
    return start if start.startswith(b"<") or _GML.match(start) else promised


def _lists_links(source: TableSource, name: str, reading: Reading) -> bool:
    """Whether a table's headers are those of links, and not of devices and their parents."""
    headers = open_cells(source, name, {**DEVICES, **LINKS}, reading).headers
    words = spellings({**DEVICES, **LINKS})
    chosen = reading.get("columns", {})
    named = {words.get(read_unit(x).stem) for x in headers if x}
    named |= {x for x, header in chosen.items() if fold(header) in map(fold, headers)}
    return bool(named & {"source", "target"}) and not named >= {"device", "parent"}


def _check_keys(table: Table) -> None:
    """Refuse a table that lacks either of the two columns that name devices."""
    keys = [name for name, kind in table.schema.items() if kind == "key"]
    problems = [
        f"{table.source}: column {name!r} is missing. Add it, or name its header with "
        f"--column {name}=HEADER. A network has device and parent, or source and target."
        for name in keys
        if name not in table.present
    ]
    if problems:
        raise InputError(problems)


def _device_tree(chunk: Chunk) -> Network:
    """Check a table of devices, raise all that is wrong, and build its tree.

    Rows that repeat a device and its parent are parallel links, and merge into one.
    """
    typed = chunk.values["device"]
    devices = joinable(typed).to_list()
    parents = joinable(chunk.values["parent"]).to_list()
    first: dict[str, int] = {}  # each device's first row
    for row, device in enumerate(devices):
        first.setdefault(device, row)
    parents = [
        None if x is None or (x not in first and x.lower() in BLANKS) else x for x in parents
    ]
    chunk = chunk.reject(typed.is_null().to_numpy(), "device", "it is blank: name the device")
    earlier = np.array([first[device] for device in devices], int)

    def orphan(row: int) -> str:
        parent = f"{quoted(parents[row])}, the parent of {quoted(devices[row])}"
        return f"{parent}, is not a device: add a row for it, or fix the name"

    def cycle(row: int) -> str:
        clash = f"{quoted(devices[row])} has another parent in row {chunk.rows[earlier[row]]}"
        remedy = "give the network as links, with columns source and target"
        return f"{clash}, which makes a cycle: {remedy}"

    unknown = np.array([up is not None and up not in first for up in parents], bool)
    moved = np.array([parents[row] != parents[was] for row, was in enumerate(earlier)], bool)
    chunk = chunk.reject(unknown, "parent", orphan).reject(moved, "parent", cycle)
    values = {name: np.array(chunk.values[name]) for name in VALUES if name in chunk.values}
    for name, column in values.items():
        chunk = chunk.reject_outside(name, DEVICE_RANGES[name])
        if name not in "pq":
            remedy = "gives this device another value: keep one"
            differs = np.abs(column - column[earlier]) > 0
            chunk = chunk.reject(differs, name, lambda i: f"row {chunk.rows[earlier[i]]} {remedy}")
    if "source_weight" in values and np.isnan(values["source_weight"]).all():
        del values["source_weight"]
    remedy = "it is blank: give every device a weight (0 if it is never the source), or none"
    chunk = chunk.reject(np.isnan(values.get("source_weight", 0.0)), "source_weight", remedy)
    settle(chunk.problems)

    with _located(chunk.source):
        first_rows = list(first.values())
        twins: dict[int, list[int]] = {}
        for row in np.flatnonzero(earlier != np.arange(len(earlier))).tolist():
            twins.setdefault(earlier[row], [earlier[row]]).append(row)
        for name in values.keys() & {"p", "q"}:
            for row, rows in twins.items():
                values[name][row] = either(values[name][rows])
        if twins:
            notice(f"{chunk.source}: merged the parallel links of {len(twins):,} devices.")
        names = typed.to_list()
        above = [None if parents[row] is None else names[first[parents[row]]] for row in first_rows]
        kept = [names[row] for row in first_rows]
        return Network(kept, above, links=None, **part(values, first_rows))


def _rerooted(network: Network, root: Key | None) -> Network:
    """Hang a tree from another device. A link that turns over exchanges its p and its q."""
    if root is None:
        return network
    if str(root) not in network.device:
        remedy = f"Choose among {listing(network.device)}."
        raise InputError(f"The root {quoted(root)} is not a device. {remedy}")
    place = network.device.index(str(root))
    if network.topology.links and network.parent[place] is not None:
        remedy = "give it where the graph is read"
        raise InputError(f"With cycles, p and q depend on the root: {remedy}.")
    old_parent = network.topology.parent
    parents = list(network.parent)
    values = {name: np.array(getattr(network, name)) for name in VALUES}
    parents[place] = None
    values["p"][place] = values["q"][place] = np.nan
    while old_parent[place] >= 0:  # walk up to the old root, turning each link over
        above = old_parent[place]
        parents[above] = network.device[place]
        values["p"][above] = network.q[place]
        values["q"][above] = network.p[place]
        place = above
    return Network(network.device, parents, links=network.topology.links, **values)


_SEPARATOR = "\n"  # joins a row's file and root into one text


class NetworkFiles(NamedTuple):
    """Where a book's networks are, and those that have been read so far."""

    folder: Path
    networks: Mapping[Hashable, Network]
    """By their source and their root."""
    paths: tuple[FilePath, ...] = ()
    """Every file that a row has named, whether or not it could be read."""


def _network_reading(reading: Reading, exchange: Exchange) -> Reading:
    """Those of the book's reading choices that apply to a network's table too."""
    names = {*DEVICES, *LINKS} - {*POLICIES}
    chosen = reading.get("columns", {})
    columns = {name: header for name, header in chosen.items() if name in names}
    options: Reading = {"columns": columns, "exchange": exchange}
    return checked(options | for_small_table(reading))


def _locate(file: str, default: NetworkSource, folder: Path) -> NetworkSource:
    """A row's network. One from ``--set`` is sought beside the book, and then from here."""
    if not file:
        if not is_path(default):
            return default
        file = os.fspath(default)
        if not (folder / file).exists():
            folder = Path()
    return folder / file.replace("\\", "/")


def read_networks(
    chunk: Chunk,
    given: Mapping[str, Any],
    reading: Reading,
    files: NetworkFiles,
    exchange: Exchange,
) -> tuple[Chunk, Coded[Network], NetworkFiles, Exchange]:
    """Each row's network, with the ``files`` and the ``exchange`` as they stand afterwards.

    ``given`` are the ``set`` values.
    """
    if "network" not in chunk.values and "network" not in given:
        return chunk, Coded(-1, []), files, exchange
    names = chunk.texts("network")
    if "network" in given:
        names = names.fill_null("")
    pairs = names + _SEPARATOR + chunk.texts("root").fill_null(given.get("root", ""))

    networks = dict(files.networks)
    paths = list(files.paths)
    outcomes: dict[str, Network | InputError] = {}
    for pair in pairs.drop_nulls().unique(maintain_order=True):
        file, _, root = pair.rpartition(_SEPARATOR)
        source = _locate(file, given.get("network", ""), files.folder)
        if is_path(source):
            paths.append(source)
        key = (os.fspath(source) if is_path(source) else id(source), root)
        try:
            if key not in networks:
                options = _network_reading(reading, exchange)
                networks[key], exchange = load_network(source, root or None, options)
            outcomes[pair] = networks[key]
        except InputError as error:
            outcomes[pair] = error

    def network_of(pair: str) -> Network:
        outcome = outcomes[pair]
        if isinstance(outcome, InputError):
            raise outcome
        return outcome

    chunk, coded = chunk.encode("network", None, network_of, pairs)
    return chunk, coded, NetworkFiles(files.folder, networks, tuple(paths)), exchange
