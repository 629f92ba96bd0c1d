"""Find the header among a table's first rows, with its second row, its units and its titles.

A schedule often has titles above its header, a header split over two rows, and a row of units such
as "USD 000s" under it. The header is the row with the most names that we know. A row next to it is
joined to it only if that makes a name that we know. The other cells above the data become notes,
which may give the amounts a scale, a currency or a basis.
"""

import collections
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxperc.files.cells.claim_parts import part_of
from jaxperc.files.cells.headers import recognised
from jaxperc.files.cells.notes import Note, lone_unit
from jaxperc.files.cells.numbers import NATIVE, UNREADABLE, read_number
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import Schema

HEADER_ROWS = 100
Row = Sequence[str | None]


class Header(NamedTuple):
    names: list[str]
    last: int
    """The place of its last row. The table's own rows follow."""
    notes: list[Note]


def header_row(rows: Sequence[Row], schema: Schema, reading: Reading) -> int:
    """The first row with the most known headers, or else the most cells. A title is above it."""
    scores = [(recognised(row, schema, reading), 0) for row in rows[:HEADER_ROWS]]
    if max(scores, default=(0, 0))[0] == 0:
        scores = [(0, sum(map(bool, row))) for row in rows[:HEADER_ROWS]]
    return scores.index(max(scores)) if scores else 0


def _texts(row: Row) -> list[str]:
    return [(cell or "").removeprefix(NATIVE).strip() for cell in row]


def _only_words(row: Row) -> bool:
    cells = [cell for cell in row if cell and cell.strip()]
    return bool(cells) and all(read_number(x) == UNREADABLE and not x[0].isdigit() for x in cells)


def _known(text: str, schema: Schema, reading: Reading) -> bool:
    return bool(recognised([text], schema, reading) or ("paid" in schema and part_of(text)))


def _joined(upper: Row, lower: Row, schema: Schema, reading: Reading) -> list[str]:
    """One header from two rows. The upper counts where it changes or completes a meaning.

    It is a group's name over "Paid" and "Reserve", or the first word of "Aggregate Limit".
    """
    repeats = collections.Counter(map(fold, _texts(lower)))
    names, group = [], ""
    for above, below in itertools.zip_longest(_texts(upper), _texts(lower), fillvalue=""):
        # A unit stays a note, unless only "100%" and "Our Share" tell two columns apart.
        if (unit := lone_unit(above)) and not (unit.basis and repeats[fold(below)] > 1):
            above = ""
        if above and lone_unit(below) and not _known(below, schema, reading):
            below = ""
        group = above or (group if below else "")
        if not below or fold(above) == fold(below):
            names.append(above)
        elif group and repeats[fold(below)] > 1:
            names.append(f"{group} {below}")
        elif above and _known(f"{above} {below}", schema, reading):
            names.append(f"{above} {below}")
        else:
            names.append(below)
    return names


def _continues(upper: Row, lower: Row, schema: Schema, reading: Reading) -> bool:
    """Whether the row under the header is its second row, and not the first policy or claim."""
    if not _only_words(lower):
        return False
    names = _joined(upper, lower, schema, reading)
    columns = list(itertools.zip_longest(_texts(upper), _texts(lower), names, fillvalue=""))
    changed = [(above, name) for above, _, name in columns if name != above]
    lost = [
        above
        for above, name in changed
        if _known(above, schema, reading) and not name.startswith(above)
    ]
    return not lost and any(_known(name, schema, reading) for _, name in changed)


def _precedes(upper: Row, lower: Row, schema: Schema, reading: Reading) -> bool:
    """Whether the row over the header is its first row, and not a title."""
    if not _only_words(["unit" if lone_unit(cell or "") else cell for cell in upper]):
        return False
    names = _joined(upper, lower, schema, reading)
    pairs = itertools.zip_longest(_texts(lower), names, fillvalue="")
    return any(name != below and _known(name, schema, reading) for below, name in pairs)


def _is_row_of_units(row: Row, names: Sequence[str], of_claims: bool) -> bool:
    """Whether the row under the header holds units.

    It could also be the first row of data, with a policy called M, a currency or a share.
    """
    cells = {place: cell for place, cell in enumerate(_texts(row)) if cell}
    numbers = [place for place, cell in cells.items() if re.match(r"\W*[1-9]|0$", cell)]
    currencies = [
        place
        for place in cells
        if place < len(names) and re.search("cur(?!red)|ccy", fold(names[place]))
    ]
    return (
        (len(cells) > 1 or (bool(cells) and 0 not in cells))
        and all(lone_unit(row[place] or "") for place in cells)
        and (not numbers or (of_claims and 0 not in cells))
        and not currencies
    )


def _notes(row: Row, where: str, names: Sequence[str], above: bool) -> list[Note]:
    """A unit over or under a column is that column's. Other cells read as one title."""
    cells = {place: cell for place, cell in enumerate(row) if cell and cell.strip()}
    units = {
        place: x
        for place, x in cells.items()
        if place < len(names) and names[place] and lone_unit(x)
    }
    if len(units) == 1 and above:
        (place,) = units
        labelled = re.search(r"(?i)currency|unit|amounts|:", cells.get(place - 1, ""))
        if labelled or (place == 0 and len(cells) == 1):  # the two cells "Currency:" and "USD"
            units = {}
    notes = [Note(where, cell, place, may_span=above) for place, cell in units.items()]
    title = " ".join(cell for place, cell in cells.items() if place not in units)
    return [*notes, Note(where, title)] if title else notes


def read_header(rows: Sequence[Row], schema: Schema, reading: Reading, first_row: int) -> Header:
    """The header among a table's first ``rows``, and the notes around it.

    ``first_row`` is the number that the user sees for the first of the ``rows``.
    """
    if not rows:
        return Header([], 0, [])
    last = header_row(rows, schema, reading)
    names, name_rows = _texts(rows[last]), {last}
    if last + 1 < len(rows) and _continues(rows[last], rows[last + 1], schema, reading):
        names = _joined(rows[last], rows[last + 1], schema, reading)
        last += 1
        name_rows.add(last)
    elif last and _precedes(rows[last - 1], rows[last], schema, reading):
        names = _joined(rows[last - 1], rows[last], schema, reading)
    if last + 1 < len(rows) and _is_row_of_units(rows[last + 1], names, "paid" in schema):
        last += 1
    notes = [
        note
        for place in range(last + 1)
        if place not in name_rows
        for note in _notes(rows[place], f"row {place + first_row}", names, place < min(name_rows))
    ]
    return Header(names, last, notes)
