"""A table as it was found, before any cell is interpreted.

Every format of table is read into `Cells`: the headers, a lazy Polars frame of the rows under them,
and the notes around them. The frame's columns are named by position, since headers may be blank or
repeated. Each row keeps the number that the user sees, so that a message points to the right row
after others have been left out.

A schedule often has titles above its header, a header split over two rows, and a row of units such
as "USD 000s" under it. The header is the row with the most names that we know. A row next to it is
joined to it only if that makes a name that we know. The other cells above the data become notes,
which may give the amounts a scale, a currency or a basis.
"""

import collections
import datetime as dt
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from jaxperc.files.cells.claim_parts import part_of
from jaxperc.files.cells.dates import EXCEL_ZERO
from jaxperc.files.cells.headers import recognised
from jaxperc.files.cells.notes import Note, lone_unit
from jaxperc.files.cells.numbers import NATIVE, UNREADABLE, read_number
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import Schema
from jaxperc.messages import InputError
from jaxperc.numerics.types import Index

HEADER_ROWS = 100  # the header is looked for in this many rows
Row = Sequence[str | None]
Known = Callable[[str], bool]
"""Whether a text is a header that we know, or names a part of a claim's amount."""


def header_row(rows: Sequence[Row], schema: Schema, reading: Reading) -> int:
    """The position of the first row with the most known headers, or else with the most cells."""
    top = rows[:HEADER_ROWS]
    scores = [recognised(row, schema, reading) for row in top]
    if not any(scores):
        scores = [sum(map(bool, row)) for row in top]
    return scores.index(max(scores)) if scores else 0


def _texts(row: Row) -> list[str]:
    return [(cell or "").removeprefix(NATIVE).strip() for cell in row]


def _only_words(row: Row) -> bool:
    """Whether a row has some cells, and none reads as a number or starts with a digit."""
    cells = [cell for cell in row if cell and cell.strip()]
    return bool(cells) and all(read_number(x) == UNREADABLE and not x[0].isdigit() for x in cells)


def _joined(upper: Row, lower: Row, known: Known) -> list[str]:
    """One header from two rows. The upper counts where it changes or completes a meaning.

    An upper cell may name a group, as "Expense" does over "Paid" and "Reserve". It then carries on
    to the right, and tells apart lower cells that are the same. Or it may be the first word of one
    header, as in "Aggregate Limit".
    """
    counts = collections.Counter(map(fold, _texts(lower)))
    names = []
    group = ""
    for above, below in itertools.zip_longest(_texts(upper), _texts(lower), fillvalue=""):
        # A unit stays a note, unless only "100%" and "Our Share" tell two columns apart.
        is_repeated = counts[fold(below)] > 1
        unit = lone_unit(above)
        if unit and not (unit.basis and is_repeated):
            above = ""
        if above and lone_unit(below) and not known(below):
            below = ""
        if above or not below:  # a new group starts, or an empty column ends the last one
            group = above
        if not below or fold(above) == fold(below):
            names.append(above)
        elif group and is_repeated:
            names.append(f"{group} {below}")
        elif above and known(f"{above} {below}"):
            names.append(f"{above} {below}")
        else:
            names.append(below)
    return names


def _continues(upper: Row, lower: Row, known: Known) -> bool:
    """Whether the row under the header is its second row, and not the first policy or claim."""
    if not _only_words(lower):
        return False
    pairs = itertools.zip_longest(_texts(upper), _joined(upper, lower, known), fillvalue="")
    changed = [(above, name) for above, name in pairs if name != above]
    loses_a_header = any(known(above) and not name.startswith(above) for above, name in changed)
    return any(known(name) for _, name in changed) and not loses_a_header


def _precedes(upper: Row, lower: Row, known: Known) -> bool:
    """Whether the row over the header is its first row, and not a title."""
    # A unit such as "100%" would count as a number, so a word stands in for it.
    if not _only_words(["unit" if lone_unit(cell or "") else cell for cell in upper]):
        return False
    pairs = itertools.zip_longest(_texts(lower), _joined(upper, lower, known), fillvalue="")
    return any(name != below and known(name) for below, name in pairs)


def _is_row_of_units(row: Row, names: Sequence[str], of_claims: bool) -> bool:
    """Whether the row under the header holds units.

    It could also be the first row of data, with a policy called M, a currency or a share.
    """
    cells = {place: cell for place, cell in enumerate(_texts(row)) if cell}
    if not cells or not all(lone_unit(row[place] or "") for place in cells):
        return False
    if cells.keys() == {0}:
        return False  # it may be a policy's key
    headers = [fold(names[place]) for place in cells if place < len(names)]
    if any(re.search("cur(?!red)|ccy", header) for header in headers):
        return False  # USD is data under Currency, but not under Incurred
    # A number such as 100% may be a policy's share. Only in a loss run, and in a row that has no
    # key, can it be nothing but a basis.
    has_number = any(re.match(r"\W*[1-9]|0$", cell) for cell in cells.values())
    return not has_number or (of_claims and 0 not in cells)


def _notes(row: Row, where: str, names: Sequence[str], is_above: bool) -> list[Note]:
    """The notes in a row over or under the header.

    A unit that lines up with a column is that column's. The other cells read as one title.
    """
    cells = {place: cell for place, cell in enumerate(row) if cell and cell.strip()}
    units = {x: cells[x] for x in cells if x < len(names) and names[x] and lone_unit(cells[x])}
    if len(units) == 1 and is_above:
        # It is the whole table's if it follows a label such as "Currency:", or stands as a title.
        (place,) = units
        follows_label = re.search(r"(?i)currency|unit|amounts|:", cells.get(place - 1, ""))
        if follows_label or cells.keys() == {0}:
            units = {}
    notes = [Note(where, cell, place, may_span=is_above) for place, cell in units.items()]
    title = " ".join(cell for place, cell in cells.items() if place not in units)
    return [*notes, Note(where, title)] if title else notes


def read_header(
    rows: Sequence[Row], schema: Schema, reading: Reading, first_row: int
) -> tuple[list[str], int, list[Note]]:
    """Each column's header, the position of the first row of data, and the notes above that row.

    ``first_row`` is the number that the user sees for the first of the ``rows``.
    """

    def known(text: str) -> bool:
        return bool(recognised([text], schema, reading) or ("paid" in schema and part_of(text)))

    if not rows:
        return [], 1, []
    main = header_row(rows, schema, reading)
    names = _texts(rows[main])
    start = main + 1
    if start < len(rows) and _continues(rows[main], rows[start], known):
        names = _joined(rows[main], rows[start], known)
        start += 1
    elif main and _precedes(rows[main - 1], rows[main], known):
        names = _joined(rows[main - 1], rows[main], known)
    notes = []
    for row in range(main):
        notes += _notes(rows[row], f"row {row + first_row}", names, is_above=True)
    if start < len(rows) and _is_row_of_units(rows[start], names, "paid" in schema):
        notes += _notes(rows[start], f"row {start + first_row}", names, is_above=False)
        start += 1
    return names, start, notes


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
