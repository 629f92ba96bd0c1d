"""Read a firm's own tree from a device table, GraphML or a NetworkX graph."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol, Unpack

import numpy as np

from jaxperc.files.cells.columns import joinable
from jaxperc.files.cells.numbers import BLANKS
from jaxperc.files.cells.options import Reading, checked, exchange_of
from jaxperc.files.cells.problems import quoted, settle
from jaxperc.files.cells.vocabulary import DEVICES
from jaxperc.files.formats.places import Key, TableSource, is_path, read_bytes
from jaxperc.files.tables.choices import check_columns
from jaxperc.files.tables.money import convert
from jaxperc.files.tables.table import Table
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.network import DEVICE_RANGES, VALUES, Network, either
from jaxperc.numerics.arrays import part


class Graph(Protocol):
    """A NetworkX graph."""

    def is_multigraph(self) -> bool: ...


NetworkSource = TableSource | Graph | Network


def read_network(
    source: NetworkSource, root: Key | None = None, **reading: Unpack[Reading]
) -> Network:
    """Read a device table (a path or a frame), a GraphML file or a NetworkX graph.

    A graph with no ``root`` hangs from its centre. Parallel links merge into one, which is crossed
    if any of them is; links with no chances of their own merge into one ordinary link.
    """
    options = checked(reading)
    name = os.fspath(source) if is_path(source) else "the network"
    markup = is_path(source) and not os.path.isdir(source) and _is_markup(Path(source))
    if markup or hasattr(source, "is_multigraph"):
        from jaxperc.files.formats.graphml import read_graphml
        from jaxperc.files.tables.graphs import from_graph

        graph = read_graphml(name) if markup else source
        with _located(name):
            return from_graph(graph, root, name)
    if not isinstance(source, Network):
        table = Table(source, name, DEVICES, {**options, "skip_invalid": False})
        check_columns(options, table)
        source = _from_table(table)
    with _located(name):
        return _rerooted(source, root)


@contextlib.contextmanager
def _located(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError([f"{name}: {text}" for text in error.problems], error.count) from None


def _is_markup(path: Path) -> bool:
    start = read_bytes(path, 200).translate(None, b"\0\xef\xbb\xbf\xff\xfe").lstrip()
    return start.startswith(b"<") or path.suffix.lower() == ".graphml"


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
        wrong = ~allowed.holds(column) & ~np.isnan(column)
        chunk.reject(wrong, name, lambda at: f"{column[at]:g} is out of range: {allowed.remedy}")
        if name not in "pq":
            remedy = "gives this device another value: keep one"
            differs = np.abs(column - column[earlier]) > 0
            chunk.reject(differs, name, lambda at: f"row {chunk.rows[earlier[at]]} {remedy}")
    if "source_weight" in values and np.isnan(values["source_weight"]).all():
        del values["source_weight"]
    remedy = "it is blank: give every device a weight (0 if it is never the source), or none"
    chunk.reject(np.isnan(values.get("source_weight", 0.0)), "source_weight", remedy)
    settle(table.problems)

    with _located(table.source):
        kept = list(first.values())
        twins: dict[int, list[int]] = {}
        for at in np.flatnonzero(earlier != np.arange(len(earlier))).tolist():
            twins.setdefault(earlier[at], [earlier[at]]).append(at)
        for name in values.keys() & {"p", "q"}:
            for at, rows in twins.items():
                values[name][at] = either(values[name][rows])
        if twins:
            notice(f"{table.source}: merged the parallel links of {len(twins):,} devices.")
        names = typed.to_list()
        above = [None if parents[at] is None else names[first[parents[at]]] for at in kept]
        return Network([names[at] for at in kept], above, **part(values, kept))


def _rerooted(network: Network, root: Key | None) -> Network:
    """Hang a tree from another device. A link that turns over keeps each direction's own chance."""
    if root is None:
        return network
    if str(root) not in network.device:
        raise InputError(
            f"The root {quoted(root)} is not a device. Choose among {listing(network.device)}."
        )
    above, parents = network.topology.parent, list(network.parent)
    values = {name: np.array(getattr(network, name)) for name in VALUES}
    at = network.device.index(str(root))
    parents[at], values["p"][at], values["q"][at] = None, np.nan, np.nan
    while (up := above[at]) >= 0:
        parents[up] = network.device[at]
        values["p"][up], values["q"][up] = network.q[at], network.p[at]
        at = up
    return Network(network.device, parents, **values)
