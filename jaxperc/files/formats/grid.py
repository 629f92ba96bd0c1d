"""A table as it was found, before any cell is interpreted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.files.cells.headers import recognised
from jaxperc.files.cells.numbers import NATIVE
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.vocabulary import Schema
from jaxperc.numerics.types import Index

MAX_CELL = 32_767
HEADER_ROWS = 100


class Cells(NamedTuple):
    source: str
    headers: list[str]
    frame: pl.LazyFrame
    """Columns are named by their place: "0", "1" and so on."""
    rows: Index | None
    """The row numbers that the user sees, if they are not 1, 2, 3 and so on."""
    height: int
    point_by_default: bool = False
    """Whether 1.250 is a decimal when nothing says otherwise, as in a comma-separated file."""
    broken: Mapping[int, str] = MappingProxyType({})

    def numbers(self) -> Index:
        return np.arange(1, self.height + 1) if self.rows is None else self.rows

    def without(self, places: Sequence[int]) -> Cells:
        if not len(places):
            return self
        kept = np.delete(np.arange(self.height), places)
        if not len(kept) or kept[-1] == len(kept) - 1:  # only the foot goes, so it still streams
            rows = None if self.rows is None else self.rows[kept]
            return self._replace(frame=self.frame.head(len(kept)), rows=rows, height=len(kept))
        frame = self.frame.collect()[kept].lazy()
        return self._replace(frame=frame, rows=self.numbers()[kept], height=len(kept))


def header_row(rows: Sequence[Sequence[str | None]], schema: Schema, reading: Reading) -> int:
    """The first row with the most known headers, or else the most cells. A title is above it."""
    scores = [(recognised(row, schema, reading), 0) for row in rows[:HEADER_ROWS]]
    if max(scores, default=(0, 0))[0] == 0:
        scores = [(0, sum(map(bool, row))) for row in rows[:HEADER_ROWS]]
    return scores.index(max(scores)) if scores else 0


def from_rows(
    source: str,
    records: Sequence[Sequence[str | None]],
    schema: Schema,
    reading: Reading,
    first_row: int = 1,
) -> Cells:
    at = header_row(records, schema, reading)
    headers = [
        (cell or "").removeprefix(NATIVE).strip() for cell in (records[at] if records else [])
    ]
    kept = [
        row for row in range(at + 1, len(records)) if "".join(filter(None, records[row])).strip()
    ]
    # A column with no header is never read, but the first may hold a totals row's label.
    columns = {
        str(place): [records[row][place] if place < len(records[row]) else None for row in kept]
        for place, header in enumerate(headers)
        if header or place == 0
    }
    frame = pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
    return Cells(source, headers, frame.lazy(), np.array(kept, int) + first_row, len(kept))
