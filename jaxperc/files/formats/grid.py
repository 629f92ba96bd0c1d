"""A table as it was found, before any cell is interpreted.

Every format of table is read into `Cells`: the headers, a lazy Polars frame of the rows under them,
and the notes around them. The frame's columns are named by position, since headers may be blank or
repeated. Each row keeps the number that the user sees, so that a message points to the right row
after others have been left out.
"""

import datetime as dt
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from jaxperc.files.cells.dates import EXCEL_ZERO
from jaxperc.files.cells.notes import Note
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.vocabulary import Schema
from jaxperc.files.formats.header_rows import read_header
from jaxperc.messages import InputError
from jaxperc.numerics.types import Index

MAX_CELL = 32_767  # characters in one cell, as in a spreadsheet
MAX_COLUMNS = 16_384  # as in a spreadsheet
MAX_CELLS = 50_000_000  # of a sheet or of ragged text, with the blanks between them


class Cells(NamedTuple):
    """A table's headers, its rows of raw cells, and what its format says of how to read them."""

    source: str
    """What messages call the table."""
    headers: list[str]
    frame: pl.LazyFrame
    """Columns are named by their place: "0", "1" and so on."""
    rows: Index | None
    """The row numbers that the user sees, if they are not 1, 2, 3 and so on."""
    height: int
    point_by_default: bool = False
    """Whether 1.250 is a decimal when nothing says otherwise, as in a comma-separated file."""
    broken: Mapping[int, str] = MappingProxyType({})
    """The rows that cannot be used, by the number that the user sees, each with its reason."""
    notes: Sequence[Note] = ()
    day_zero: dt.date = EXCEL_ZERO
    """The day from which a date that is a bare number counts."""
    formats_known: bool = True
    """False for xlsb, whose reader gives values without their number formats."""

    def numbers(self) -> Index:
        return np.arange(1, self.height + 1) if self.rows is None else self.rows

    def without(self, places: Sequence[int]) -> Self:
        """The table without the rows at these positions. The other rows keep their numbers."""
        if not len(places):
            return self
        remaining = np.delete(np.arange(self.height), places)
        height = len(remaining)
        if height == 0 or remaining[-1] == height - 1:
            # Only the last rows go, so the frame can stay lazy and be streamed.
            rows = None if self.rows is None else self.rows[remaining]
            return self._replace(frame=self.frame.head(height), rows=rows, height=height)
        frame = self.frame.collect()[remaining].lazy()
        return self._replace(frame=frame, rows=self.numbers()[remaining], height=height)


def check_size(source: str, columns: int, cells: int) -> None:
    """Refuse a table that is too wide or has too many cells, before it fills the memory."""
    if columns > MAX_COLUMNS or cells > MAX_CELLS:
        raise InputError(
            f"{source} has more than {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells, with the "
            "blanks between them. Delete what lies outside the table, or save it as Parquet."
        )


def from_rows(
    source: str,
    records: Sequence[Sequence[str | None]],
    schema: Schema,
    reading: Reading,
    first_row: int = 1,
) -> Cells:
    """The table in some rows of text: its header is found, and its blank rows are left out.

    ``first_row`` is the number that the user sees for the first of the ``records``.
    """
    headers, start, notes = read_header(records, schema, reading, first_row)
    check_size(source, len(headers), sum(map(bool, headers)) * len(records))
    filled = [x for x in range(start, len(records)) if "".join(filter(None, records[x])).strip()]
    # A column with no header is never read, but the first may hold a totals row's label.
    columns = {
        str(place): [records[row][place] if place < len(records[row]) else None for row in filled]
        for place, header in enumerate(headers)
        if header or place == 0
    }
    frame = pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
    rows = np.array(filled, int) + first_row
    return Cells(source, headers, frame.lazy(), rows, len(filled), notes=notes)
