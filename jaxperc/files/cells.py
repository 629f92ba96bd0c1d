"""A table as it was found, before any cell is interpreted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.files.headers import Schema, recognised
from jaxperc.files.numbers import NATIVE
from jaxperc.files.options import Reading

MAX_CELL = 32_767
HEADER_ROWS = 100


class Cells(NamedTuple):
    source: str
    headers: list[str]
    frame: pl.LazyFrame
    """Columns are named by their place: "0", "1" and so on."""
    rows: np.ndarray | None
    """The row numbers that the user sees, if they are not 1, 2, 3 and so on."""
    height: int
    point_by_default: bool = False
    """Whether 1.250 is a decimal when nothing says otherwise, as in a comma-separated file."""
    broken: Mapping[int, str] = MappingProxyType({})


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
        row
        for row in range(at + 1, len(records))
        if any(cell and cell.strip() for cell in records[row])
    ]
    # A column with no header is never read, but the first may hold a totals row's label.
    columns = {
        str(place): [records[row][place] if place < len(records[row]) else None for row in kept]
        for place, header in enumerate(headers)
        if header or place == 0
    }
    frame = pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
    return Cells(source, headers, frame.lazy(), np.array(kept, int) + first_row, len(kept))
