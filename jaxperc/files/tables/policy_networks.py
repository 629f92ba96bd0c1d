"""Read the networks that a book's rows name in their ``network`` and ``root`` columns.

A cell holds the path of a network's file, from the folder of the book. Blank cells take the network
from ``--set``, if there is one. Each pair of a file and a root is read once for the whole book, so
the rows that name it share one `Network` object. A network that cannot be read is a problem in each
of those rows.
"""

import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxperc.files.cells.currency import Exchange
from jaxperc.files.cells.options import Reading, checked, for_small_table
from jaxperc.files.cells.vocabulary import DEVICES, LINKS, POLICIES
from jaxperc.files.formats.places import FilePath, is_path
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.networks import NetworkSource, load_network
from jaxperc.files.tables.policies import Coded
from jaxperc.messages import InputError
from jaxperc.model.network import Network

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
