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
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from jaxperc.files.formats.places import read_bytes
from jaxperc.messages import InputError

MAGIC = b"PAR1"
_UNREADABLE_FOLDERS = {
    "_temporary": "still being written, or its job failed",
    "_delta_log": "a Delta table, whose parts may include deleted rows",
    ".hoodie": "a Hudi table, whose parts may include deleted rows",
}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_PATH = "\0path"
_MOST_SCANS = 16  # a query of many more takes longer to plan than the parts take to read
_HELD_ROWS = 2**20  # up to here the parts are read once, and not opened again for each query
_EPOCH = 1970


def _parts(folder: Path, seen: dict[Path, Path]) -> Iterator[Path]:
    """Every file below, through links. ``seen`` maps real paths to how they were reached."""
    for path in sorted(folder.iterdir()):
        if path.name[0] in "._":
            continue
        real = Path(os.path.realpath(path))
        if not real.exists():
            raise InputError(f"{path} is a link to nothing, so rows may be missing. Mend the link.")
        if seen.setdefault(real, path) != path:
            raise InputError(
                f"{path} and {seen[real]} are the same, so their rows would count twice. Remove "
                "one link."
            )
        yield from _parts(path, seen) if real.is_dir() else [path]


def _partitions(part: Path) -> dict[str, str | None]:
    """A subfolder ``name=value`` gives its rows a column: as text, or 007 would become 7."""
    pairs = (name.split("=", 1) for name in part.parts[:-1] if "=" in name)
    return {unquote(name): None if text == _HIVE_NULL else unquote(text) for name, text in pairs}


def _scan(folder: Path, parts: list[Path]) -> pl.LazyFrame:
    """Parts with the same columns, in one scan."""
    given = {str(part.resolve()): _partitions(part.relative_to(folder)) for part in parts}
    frame = pl.scan_parquet(
        list(given), glob=False, hive_partitioning=False, include_file_paths=_PATH
    )
    names = dict.fromkeys(name for partitions in given.values() for name in partitions)
    return frame.with_columns(
        pl.col(_PATH)
        .replace_strict(
            {path: partitions.get(name) for path, partitions in given.items()},
            return_dtype=pl.String,
        )
        .alias(name)
        for name in names
    ).drop(_PATH)


def scan_folder(folder: Path) -> pl.LazyFrame:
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
    return (
        frame.collect().lazy() if frame.select(pl.len()).collect().item() <= _HELD_ROWS else frame
    )


def plain_column(source: str, place: int, dtype: pl.DataType) -> pl.Expr:
    """A column without its extension type. A pandas period counts from the start of 1970."""
    column = pl.nth(place)
    if not isinstance(dtype, pl.BaseExtension):
        return column
    count = column.ext.storage()
    if dtype.ext_name() != "pandas.period":
        return count
    frequency = json.loads(dtype.ext_metadata() or "{}").get("freq", "").partition("-")[0]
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
