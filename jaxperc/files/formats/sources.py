"""Open a table from a path, standard input or a frame. The format is told from the content."""

import io
import os
import sys
from collections.abc import Hashable
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import polars as pl

from jaxperc.files.cells.columns import decoded
from jaxperc.files.cells.numbers import NATIVE
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.vocabulary import Schema
from jaxperc.files.formats.grid import Cells
from jaxperc.files.formats.places import TableSource, is_path, read_bytes
from jaxperc.files.formats.text import read_text
from jaxperc.messages import InputError

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF",
    b"\x89HDF": "a NetCDF file, such as a fit",
    b"<": "HTML or XML",
}
_UNREADABLE_FOLDERS = {
    "_temporary": "still being written, or its job failed",
    "_delta_log": "a Delta table, whose parts may include deleted rows",
    ".hoodie": "a Hudi table, whose parts may include deleted rows",
}
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def _typed(source: str, frame: pl.LazyFrame) -> Cells:
    headers = frame.collect_schema().names()
    placed = frame.select(pl.nth(at).alias(str(at)) for at in range(len(headers)))
    return Cells(source, headers, placed, None, frame.select(pl.len()).collect().item(), True)


def _series(values: Any) -> pl.Series:
    """One column of a pandas frame or a mapping, with no need for pyarrow."""
    array = values.to_numpy() if hasattr(values, "to_numpy") else values
    if isinstance(array, np.ndarray) and array.dtype.kind in "fiub":
        return pl.Series(array, nan_to_null=True)
    blank = values.isna() if hasattr(values, "isna") else [v is None or v != v for v in array]

    def text(value: Hashable) -> str:
        native = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        return f"{NATIVE}{value}" if native else decoded(value)

    return pl.Series(
        [None if gap else text(v) for v, gap in zip(array, blank, strict=True)], dtype=pl.String
    )


def _from_frame(label: str, frame: Any) -> Cells:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        # A query is evaluated once: a second pass may give other rows, or another order.
        return _typed(label, frame.lazy().collect().lazy())
    if hasattr(frame, "reset_index") and any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    if not hasattr(frame, "items"):
        raise InputError(
            f"{label} is a {type(frame).__name__}: give a path, or a pandas or Polars frame."
        )
    pairs = list(frame.items())
    try:
        columns = pl.DataFrame({str(at): _series(values) for at, (_, values) in enumerate(pairs)})
    except (TypeError, pl.exceptions.ShapeError):
        raise InputError(f"{label}: give each column as a sequence, all of one length.") from None
    return Cells(
        label, [str(name) for name, _ in pairs], columns.lazy(), None, columns.height, True
    )


def _scan_parts(folder: Path) -> pl.LazyFrame:
    """A folder as Spark or Hive writes it. A subfolder ``name=value`` gives its rows a column."""
    for mark, fault in _UNREADABLE_FOLDERS.items():
        if (folder / mark).exists():
            raise InputError(f"{folder} is {fault}. Export the table again, as plain Parquet.")
    inside = sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    parts = [path for path in inside if not any(name[0] in "._" for name in path.parts)]
    foreign = [path for path in parts if read_bytes(folder / path, 4) != b"PAR1"]
    if foreign or not parts:
        found = f"{foreign[0]} is not Parquet" if foreign else "it has none"
        raise InputError(f"{folder} is read as Parquet parts, but {found}. Name one file instead.")

    def scan(part: Path) -> pl.LazyFrame:
        frame = pl.scan_parquet((folder / part).resolve(), glob=False, hive_partitioning=False)
        pairs = [name.split("=", 1) for name in part.parts[:-1] if "=" in name]
        # As text, since Polars would make 7 of 007.
        return frame.with_columns(
            pl.lit(None if value == _HIVE_NULL else unquote(value), pl.String).alias(unquote(name))
            for name, value in pairs
        )

    return pl.concat(map(scan, parts), how="diagonal_relaxed", parallel=False)


def open_cells(source: TableSource, label: str, schema: Schema, reading: Reading) -> Cells:
    """``label`` names a frame in messages. The path ``-`` is standard input."""
    if not is_path(source):
        return _from_frame(label, source)
    name, path = os.fspath(source), Path(source)
    try:
        if name == "-":
            name, data = "standard input", sys.stdin.buffer.read()
        elif path.is_dir():
            return _typed(name, _scan_parts(path))
        elif path.is_file() and read_bytes(name, 4) == b"PAR1":
            return _typed(name, pl.scan_parquet(path.resolve(), glob=False))
        else:
            data = read_bytes(name)
        if data.startswith(b"PAR1"):
            return _typed(name, pl.read_parquet(io.BytesIO(data)).lazy())
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Export it again.") from None
    if data.startswith(b"PK\x03\x04"):
        from jaxperc.files.formats.workbook import read_workbook

        return read_workbook(name, data, schema, reading)
    for start, kind in _FOREIGN.items():
        if data.startswith(start):
            raise InputError(f"{name} is {kind}. Give a table saved as CSV, TSV, xlsx or Parquet.")
    if not data.strip():
        raise InputError(f"{name} is empty: a table needs at least a header row.")
    return read_text(name, data, schema, reading)
