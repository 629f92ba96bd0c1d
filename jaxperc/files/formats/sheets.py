"""What the readers of workbooks have in common.

Each reader is a `Workbook`, which gives a sheet as *records*: a list of cells for each row, as text
or None. A file stores a merged cell's value only at its top left, so `spread_merged` copies it to
the cells where a person would read it.
"""

import datetime as dt
from collections.abc import Iterator, Sequence
from typing import Protocol

from jaxperc.files.cells.numbers import FAULTY, NATIVE

Record = list[str | None]
Span = tuple[int, int, int, int]
"""A range's left, top, right and bottom, counted from 1."""


class Workbook(Protocol):
    """An open workbook, whose sheets go by their positions among ``titles``."""

    titles: Sequence[str]
    visible: Sequence[bool]
    day_zero: dt.date
    """The day from which its day numbers count."""
    formats_known: bool
    """Whether its cells come with what their number formats say."""

    def top(self, sheet: int, count: int) -> list[Record]:
        """The first rows of a sheet, quickly."""

    def records(self, sheet: int) -> list[Record]:
        """All its rows, as a reader of the sheet would understand them."""


def covered(records: list[Record], spans: list[Span]) -> Iterator[tuple[str | None, Record, slice]]:
    """For each row of each range: the range's first cell, the row, and the range's columns."""
    for left, top, right, bottom in spans:
        for record in records[top - 1 : bottom]:
            top_record = records[top - 1]
            first = top_record[left - 1] if left <= len(top_record) else None
            yield first, record, slice(left - 1, right)


def fill(record: Record, places: slice, value: str) -> None:
    """Put ``value`` in these cells of a row, which is lengthened if it must be."""
    record += [None] * (places.stop - len(record))
    record[places] = [value] * (places.stop - places.start)


def spread_merged(records: list[Record], spans: list[Span]) -> None:
    """Copy each merged cell, in place, to the cells that it covers.

    A number or an error fills the whole range. Text fills only the range's first column, since text
    that runs across columns is a heading. A row with no cell of its own stays empty, since it only
    makes the row above it taller.
    """
    for first, record, places in covered(records, spans):
        if first and any(record):
            column = slice(places.start, places.start + 1)
            fill(record, places if first.startswith((NATIVE, FAULTY)) else column, first)
