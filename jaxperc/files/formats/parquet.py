"""Read Parquet: a folder of parts as Spark and Hive write it, and columns with extension types.

`scan_folder` gives all the parts as one lazy frame, with a column for each ``name=value``
subfolder. It refuses a folder whose rows could be missing or counted twice, such as an unfinished
job or a Delta table. `plain_column` turns a column such as a pandas period into one of an ordinary
type.
"""

import itertools
import json
import os
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from jaxperc.files.formats.places import read_bytes
from jaxperc.messages import InputError

MAGIC = b"PAR1"  # the first bytes of every Parquet file
_UNREADABLE_FOLDERS = {
    "_temporary": "still being written, or its job failed",
    "_delta_log": "a Delta table, whose parts may include deleted rows",
    ".hoodie": "a Hudi table, whose parts may include deleted rows",
}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"  # Hive's name for a subfolder whose value is blank
_PATH = "\0path"  # a working column for each row's file, named so as to clash with no real one
_MOST_SCANS = 16  # a query of many more takes longer to plan than the parts take to read
_IN_MEMORY_ROWS = 2**20  # up to here the parts are read once, and not again for each query
_EPOCH = 1970


def _parts(folder: Path, visited: dict[Path, Path]) -> Iterator[Path]:
    """Every file below a folder, following links, and passing over names that start with . or _.

    ``visited`` gains each real path, with the path by which it was reached, to catch repeats.
    """
    for path in sorted(folder.iterdir()):
        if path.name[0] in "._":
            continue
        real = Path(os.path.realpath(path))
        if not real.exists():
            raise InputError(f"{path} is a link to nothing, so rows may be missing. Mend the link.")
        if visited.setdefault(real, path) != path:
            raise InputError(
                f"{path} and {visited[real]} are the same, so their rows would count twice. Remove "
                "one link."
            )
        if real.is_dir():
            yield from _parts(path, visited)
        else:
            yield path


def _partitions(part: Path) -> dict[str, str | None]:
    """The columns that a part's subfolders ``name=value`` give it, as text, so 007 stays 007."""
    pairs = (name.split("=", 1) for name in part.parts[:-1] if "=" in name)
    return {unquote(name): None if text == _HIVE_NULL else unquote(text) for name, text in pairs}


def _scan(folder: Path, parts: list[Path]) -> pl.LazyFrame:
    """One scan of some parts that have the same columns, with those of their subfolders added."""
    partitions = {str(part.resolve()): _partitions(part.relative_to(folder)) for part in parts}
    frame = pl.scan_parquet(
        list(partitions), glob=False, hive_partitioning=False, include_file_paths=_PATH
    )
    added = []
    for name in dict.fromkeys(itertools.chain(*partitions.values())):
        by_path = {path: values.get(name) for path, values in partitions.items()}
        added.append(pl.col(_PATH).replace_strict(by_path, return_dtype=pl.String).alias(name))
    return frame.with_columns(added).drop(_PATH)


def scan_folder(folder: Path) -> pl.LazyFrame:
    """All the parts of a folder as one frame, in the order of their names.

    A column that some parts lack is blank in their rows. Every file must be Parquet.
    """
    for mark, fault in _UNREADABLE_FOLDERS.items():
        if (folder / mark).exists():
            raise InputError(f"{folder} is {fault}. Export the table again, as plain Parquet.")
    parts = list(_parts(folder, {folder.resolve(): folder}))
    foreign = [part for part in parts if read_bytes(part, len(MAGIC)) != MAGIC]
    if foreign or not parts:
        reason = f"{foreign[0].relative_to(folder)} is not Parquet" if foreign else "it has none"
        raise InputError(f"{folder} is read as Parquet parts, but {reason}. Name one file instead.")

    def columns(part: Path) -> tuple[pl.Schema, list[str]]:
        scan = pl.scan_parquet(part.resolve(), glob=False, hive_partitioning=False)
        return scan.collect_schema(), list(_partitions(part.relative_to(folder)))

    scans = [_scan(folder, list(alike)) for _, alike in itertools.groupby(parts, columns)]
    if len(scans) > _MOST_SCANS:
        return pl.concat([scan.collect() for scan in scans], how="diagonal_relaxed").lazy()
    frame = pl.concat(scans, how="diagonal_relaxed", parallel=False)
    height = frame.select(pl.len()).collect().item()
    return frame.collect().lazy() if height <= _IN_MEMORY_ROWS else frame


def plain_column(source: str, place: int, dtype: pl.DataType) -> pl.Expr:
    """The column at ``place``, without its extension type.

    A pandas period is stored as a count from the start of 1970. It becomes a year, a text such as
    2025Q2 or 2025-06, or a date. Any other extension gives the values that it stores. A time
    at a fixed offset from UTC, which Polars cannot work with, becomes the time on that clock.
    """
    column = pl.nth(place)
    if isinstance(dtype, pl.Datetime) and (dtype.time_zone or "").startswith(("+", "-")):
        offset = datetime.strptime(dtype.time_zone or "", "%z").utcoffset()
        return column.to_physical().cast(pl.Datetime(dtype.time_unit)) + offset
    if not isinstance(dtype, pl.BaseExtension):
        return column
    count = column.ext.storage()
    if dtype.ext_name() != "pandas.period":
        return count
    metadata = json.loads(dtype.ext_metadata() or "{}")
    frequency = metadata.get("freq", "").partition("-")[0]  # Q-DEC gives Q
    if frequency in ("Y", "A"):
        return count + _EPOCH
    if frequency == "Q":
        return pl.format("{}Q{}", count // 4 + _EPOCH, count % 4 + 1)
    if frequency == "M":
        month = (count % 12 + 1).cast(pl.String).str.zfill(2)
        return pl.format("{}-{}", count // 12 + _EPOCH, month)
    if frequency == "D":
        return count.cast(pl.Date)
    raise InputError(
        f"{source}, column {place + 1}: pandas periods of the frequency {frequency!r} are not "
        "read. Save the column as text."
    )
