"""What the readers of workbooks have in common.

Each reader is a `Workbook`, which gives a sheet as *records*: a list of cells for each row, as text
or None. A file stores a merged cell's value only at its top left, so `spread_merged` copies it to
the cells where a person would read it.
"""

import datetime as dt
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

from jaxperc.files.cells.numbers import FAULTY, NATIVE

Record = list[str | None]
Span = tuple[int, int, int, int]
"""A range's left, top, right and bottom, counted from 1."""


class Workbook(Protocol):
    titles: Sequence[str]
    day_zero: dt.date
    formats_known: bool

    def top(self, sheet: int, count: int) -> list[Record]:
        """The first rows of a sheet, quickly."""

    def records(self, sheet: int) -> list[Record]:
        """All its rows, as a reader of the sheet would understand them."""


class Covered(NamedTuple):
    """One row of a range."""

    first: str | None
    """The range's first cell."""
    record: Record
    places: slice


def covered(records: list[Record], spans: Iterable[Span]) -> Iterator[Covered]:
    for left, top, right, bottom in spans:
        for record in records[top - 1 : bottom]:
            first = (records[top - 1][left - 1 : left] or [None])[0]
            yield Covered(first, record, slice(left - 1, right))


def fill(record: Record, places: slice, value: str) -> None:
    record += [None] * (places.stop - len(record))
    record[places] = [value] * (places.stop - places.start)


def spread_merged(records: list[Record], spans: Iterable[Span]) -> None:
    """A merged cell applies to all that it covers."""
    # A row with nothing of its own is only a taller row. Text that runs across is a heading.
    for first, record, places in covered(records, spans):
        if first and any(record):
            across = first.startswith((NATIVE, FAULTY))
            fill(record, places if across else slice(places.start, places.start + 1), first)
