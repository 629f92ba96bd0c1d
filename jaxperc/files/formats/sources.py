"""Open a table from a path, standard input or a frame. The format is told from the content.

`open_cells` unpacks a compressed file, looks at its first bytes, and hands it to the reader of
Parquet, of workbooks or of delimited text. All give `Cells`. A Parquet file on disk is scanned
lazily, so it may be larger than memory.
"""

import io
import os
import sys
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxperc.files.cells.columns import decoded
from jaxperc.files.cells.numbers import NATIVE
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.vocabulary import Schema
from jaxperc.files.formats import parquet
from jaxperc.files.formats.archives import ZIP, unpacked
from jaxperc.files.formats.grid import Cells
from jaxperc.files.formats.places import TableSource, is_path, read_bytes
from jaxperc.files.formats.text import read_text
from jaxperc.messages import InputError

_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"  # the first bytes of xls
# The first bytes of files that are not read, so that the error can say what they are.
_FOREIGN = {
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"7z\xbc\xaf": "a 7z archive",
    b"%PDF": "a PDF",
    b"\x89HDF": "a NetCDF file, such as a fit",
    b"<": "HTML or XML",
}


def _typed(source: str, frame: pl.LazyFrame) -> Cells:
    """The cells of a frame whose columns already have names and types, as Parquet's do."""
    types = frame.collect_schema()
    placed = frame.select(
        parquet.plain_column(source, place, dtype).alias(str(place))
        for place, dtype in enumerate(types.dtypes())
    )
    height = frame.select(pl.len()).collect().item()
    return Cells(source, types.names(), placed, rows=None, height=height, point_by_default=True)


def _cell_text(value: Hashable) -> str:
    """A Python value as a cell's text. A number is marked as one, as it is in a workbook."""
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    return f"{NATIVE}{value}" if is_number else decoded(value)


def _series(values: Any) -> pl.Series:
    """One column of a pandas frame or a mapping, with no need for pyarrow."""
    array = values.to_numpy() if hasattr(values, "to_numpy") else values
    if isinstance(array, np.ndarray) and array.dtype.kind in "fiub":
        return pl.Series(array, nan_to_null=True)
    if hasattr(values, "isna"):
        blanks = values.isna()
    else:
        blanks = [value is None or value != value for value in array]  # only NaN is not itself
    pairs = zip(array, blanks, strict=True)
    cells = [None if is_blank else _cell_text(value) for value, is_blank in pairs]
    return pl.Series(cells, dtype=pl.String)


def _from_frame(label: str, frame: Any) -> Cells:
    """The cells of a Polars frame, a pandas frame with any named index, or a mapping of columns."""
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        # A query is evaluated once: a second pass may give other rows, or another order.
        return _typed(label, frame.lazy().collect().lazy())
    if hasattr(frame, "reset_index") and any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    if not hasattr(frame, "items"):
        kind = type(frame).__name__
        raise InputError(f"{label} is a {kind}: give a path, or a pandas or Polars frame.")
    pairs = list(frame.items())
    try:
        columns = pl.DataFrame({str(place): _series(x) for place, (_, x) in enumerate(pairs)})
    except (TypeError, pl.exceptions.ShapeError):
        raise InputError(f"{label}: give each column as a sequence, all of one length.") from None
    headers = [str(name) for name, _ in pairs]
    return Cells(label, headers, columns.lazy(), None, columns.height, point_by_default=True)


def open_cells(source: TableSource, label: str, schema: Schema, reading: Reading) -> Cells:
    """A source's cells. The ``schema`` serves to find the header, the delimiter and the sheet.

    ``label`` names a frame in messages. The path ``-`` is standard input.
    """
    if not is_path(source):
        return _from_frame(label, source)
    name = os.fspath(source)
    path = Path(source)
    # Without this, Polars panics on a Parquet time whose zone is an offset such as +05:30.
    os.environ.setdefault("POLARS_IGNORE_TIMEZONE_PARSE_ERROR", "1")
    try:
        if name == "-":
            name = "standard input"
            data = sys.stdin.buffer.read()
        elif path.is_dir():
            return _typed(name, parquet.scan_folder(path))
        elif path.is_file() and read_bytes(name, len(parquet.MAGIC)) == parquet.MAGIC:
            return _typed(name, pl.scan_parquet(path.resolve(), glob=False))
        else:
            data = read_bytes(name)
        data = unpacked(name, data)
        if data.startswith(parquet.MAGIC):
            return _typed(name, pl.read_parquet(io.BytesIO(data)).lazy())
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Export it again.") from None
    if data.startswith((ZIP, _OLD_WORKBOOK)):
        from jaxperc.files.formats.workbook import read_workbook

        return read_workbook(name, data, schema, reading)
    for start, kind in _FOREIGN.items():
        if data.startswith(start):
            raise InputError(f"{name} is {kind}. Give a table saved as CSV, TSV, xlsx or Parquet.")
    if not data.strip():
        raise InputError(f"{name} is empty: a table needs at least a header row.")
    return read_text(name, data, schema, reading)
