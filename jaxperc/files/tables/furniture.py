"""Leave out the rows that are neither policies nor claims: blanks, totals, headings and notes.

Such rows are a report's *furniture*. The functions named ``without_...`` take `Cells` and give them
back without one kind of it, before any column is read into values.

Totals need the most care, since one that is read as a row doubles the amounts, while a real policy
may be called Total. So a row is judged by its label, by the cells that it lacks, and by whether its
numbers are the sums of the rows above it.
"""

import functools
import re
from collections.abc import Sequence

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxperc.files.cells.columns import as_text
from jaxperc.files.cells.notes import footnote, is_remark
from jaxperc.files.cells.numbers import BLANKS, FAULTY, read_number
from jaxperc.files.formats.grid import Cells
from jaxperc.messages import InputError, listing, notice, warn
from jaxperc.numerics.types import Column, Flags

_WORDS = (
    r"(grand\s*|sub\s*-?\s*|overall\s*|portfolio\s*|book\s*)?"
    r"(totals?|totale|totaal|sum|summe|somme|suma|gesamt(summe)?|zwischensumme|sous-total)"
)
_EXACT = re.compile(rf"(?i)^\W*{_WORDS}\W*$")
_NAMED = re.compile(rf"(?i)^\W*{_WORDS}(\s|:|$)|\s{_WORDS}\W*$")
SUBTOTAL = rf"(?i)^\W*{_WORDS}\W*(for\b.*|claim|incident|incurred)?$|^(\S+\s+){{1,2}}{_WORDS}\W*$"
"""A label in any column. A description such as "Total loss of data" is none."""
_NO_LOSSES = (
    r"(?i)\bno (known |reported |open or closed )?(loss|losses|claims?)\b"
    r"( (were|have been|has been))?"
    r"( (reported|found|recorded|notified|known|to date|for|on|in|as|during)\b|\W*$)"
    r"|^\W*(nil (return|claims|losses)|none reported|(claims?|loss)[ -]free)\W*$"
)
_FOOT = 6  # rows at the end that may be a total and its notes
_SUM_TOLERANCE = 1e-3  # a total may be rounded
_LABEL_COLUMNS = 3
_ENOUGH = 50  # cells, to tell a column of text from one of numbers
_MOST_TOTALS = 20_000  # each is looked at alone

Row = dict[str, str | float | None]


def _filled(row: Row) -> list[str]:
    return [
        place for place, x in row.items() if x is not None and str(x).strip().lower() not in BLANKS
    ]


def _readings(cell: str | float | None) -> tuple[float, float]:
    """A cell under either decimal mark. NaN if it is no number."""
    if isinstance(cell, int | float):
        return float(cell), float(cell)
    number = read_number(str(cell))
    value = number.value(None)
    return (
        (np.nan,) * 2 if value is None else (value, value if number.comma is None else number.comma)
    )


def rough_numbers(cells: Cells, place: str) -> Column | None:
    """A column that is not read, with 0 for what is no number. None if most of it is none."""
    column = cells.frame.select(place).collect().to_series()
    if column.dtype.is_numeric():
        return np.nan_to_num(column.cast(pl.Float64).to_numpy(), posinf=0.0)
    text = as_text(column)
    top = [x for x in text.drop_nulls().head(_ENOUGH) if x.lower() not in BLANKS]
    if 2 * sum(np.isnan(_readings(cell)[0]) for cell in top) > len(top):
        return None
    plain = text.cast(pl.Float64, strict=False)
    odd = {cell: _readings(cell)[0] for cell in text.filter(plain.is_null()).drop_nulls().unique()}
    values = text.replace_strict(odd, default=plain, return_dtype=pl.Float64) if odd else plain
    return np.nan_to_num(values.to_numpy(), posinf=0.0)


def without_footnotes(cells: Cells) -> Cells:
    """Move to the notes the lone cells under a table that speak of its amounts."""
    if cells.rows is None:
        return cells
    start = max(cells.height - _FOOT, 0)
    places, notes = [], []
    for position, row in reversed([*enumerate(cells.frame.slice(start).collect().rows(), start)]):
        texts = [str(cell) for cell in row if cell is not None and str(cell).strip()]
        if len(texts) > 1:
            break
        if texts and is_remark(texts[0]):
            places.append(position)
            notes.append(footnote(f"row {cells.rows[position]}", texts[0], cells.headers))
    return cells.without(places)._replace(notes=[*cells.notes, *notes])


def without_blanks(cells: Cells) -> Cells:
    """Leave out empty rows, and the header where a printed report repeats it."""
    if cells.rows is None or not (frame := cells.frame.collect()).width:
        return cells
    stripped = [pl.col(place).str.strip_chars().fill_null("") for place in frame.columns]
    headers = [cells.headers[int(place)].strip() for place in frame.columns]
    suspect = frame.select(stripped[0].is_in(["", headers[0]])).to_series().arg_true()
    empty = pl.all_horizontal(cell == "" for cell in stripped)
    again = pl.all_horizontal(cell == text for cell, text in zip(stripped, headers, strict=True))
    dropped = suspect.filter(frame[suspect].select(empty | again).to_series()).to_numpy()
    return cells.without(dropped[~np.isin(cells.rows[dropped], list(cells.broken))].tolist())


def warn_of_labels(cells: Cells, key: str) -> None:
    """A heading or a note in the column of keys would pass for a policy with no terms."""
    if cells.rows is None:
        return
    frame = cells.frame.collect()
    wordy = frame.select(pl.col(key).str.contains(r"\S\s+\S|^\pL{4,}$").arg_true()).to_series()
    if not len(wordy) or frame.width < _LABEL_COLUMNS:
        return
    blank = pl.all_horizontal(pl.exclude(key).str.strip_chars().fill_null("") == "")
    if len(lone := wordy.filter(frame[wordy].select(blank).to_series())):
        warn(
            f"{cells.source}: rows {listing(cells.rows[lone])} hold only a label, such as "
            f"{frame[key][lone[0]]!r}, and are read as policies. Delete any that is a heading or "
            "a note, and put what it says of the amounts in a header or a column."
        )


def says_no_losses(cells: Cells) -> bool:
    """Whether a loss run with no column of amounts is only a statement that there were none."""
    rows = [cells.headers, *cells.frame.head(_FOOT * 10).collect().rows()]
    texts = [[str(x).strip() for x in row if x is not None and str(x).strip()] for row in rows]
    said = [any(re.search(_NO_LOSSES, cell) for cell in row) for row in texts]
    amounts = [
        any(abs(_readings(cell)[0]) > 0 for cell in row[1:]) and not row[0].endswith(":")
        for row in texts
    ]
    return any(said) and len(rows) > cells.height and not any(amounts)


def without_no_losses(cells: Cells, amounts: Sequence[str]) -> Cells:
    """Leave out the rows that say "no losses reported", and have no amount."""
    frame = cells.frame.collect()
    said = pl.any_horizontal(pl.lit(False), pl.col(pl.String).str.contains(_NO_LOSSES))
    places = [
        row
        for row in frame.with_columns(said=said)["said"].arg_true()
        if not any(abs(_readings(frame[place][row])[0]) > 0 for place in amounts)
    ]
    if places:
        notice(
            f"{cells.source}: these rows say that there were no losses: "
            f"{listing(cells.numbers()[places])}."
        )
    return cells.without(places)


class _Totals:
    """Finds totals from the top down. ``key`` and ``numbers`` are columns' places."""

    def __init__(self, cells: Cells, key: str | None, numbers: Sequence[str]) -> None:
        self.cells, self.key, self.numbers = cells, key, numbers
        self.found: list[int] = []
        self.running = functools.cache(self._running)

    def row(self, position: int) -> Row:
        return self.cells.frame.slice(position, 1).collect().row(0, named=True)

    def _running(self, place: str) -> Float[np.ndarray, "rows marks"]:
        """A column's sums above each row, under either decimal mark."""
        column = self.cells.frame.select(place).collect().to_series()
        if column.dtype.is_numeric():
            values = column.cast(pl.Float64).to_numpy()[:, None]
        else:
            texts, index = np.unique(
                column.cast(pl.String).fill_null("").to_numpy(), return_inverse=True
            )
            values = np.array([_readings(text) for text in texts])[index]
        return np.cumsum(np.nan_to_num(np.vstack([0 * values[:1], values]), posinf=0.0), 0)

    def _sums(self, place: str, cell: str | float | None, position: int) -> Flags:
        """Whether a cell is the sum of the rows since the top, and since each earlier total."""
        if str(cell).startswith(FAULTY):
            return np.full(len(self.found) + 1, "SUM" in str(cell) or "SUBTOTAL" in str(cell))
        running, total_rows = self.running(place), np.array(self.found, int)
        parts = running[np.append(total_rows, position)] - running[np.append(0, total_rows + 1)]
        totals = np.cumsum(parts[::-1], 0)[::-1]
        near = np.abs(np.array([_readings(cell)]) - totals) <= _SUM_TOLERANCE * np.abs(totals)
        return (near & (totals != 0)).any(1)

    def is_total(self, position: int, last: bool) -> bool:
        """Whether the row at this place is a total. ``last`` says that only notes follow it."""
        row, key = self.row(position), self.key
        filled, recent = _filled(row), self.found[-_FOOT:]
        above = next((x for x in range(position - 1, -1, -1) if x not in recent), 0)
        before = self.row(above)
        given = [place for place in self.numbers if place in filled]
        texts = [str(row[x]) for x in filled if x not in given or np.isnan(_readings(row[x])[0])]
        labels = [str(row[key]), *texts[:1]] if key in filled else texts[:_LABEL_COLUMNS]
        exact, named = (any(map(form.search, labels)) for form in (_EXACT, _NAMED))
        lacks = set(_filled(before)) - set(filled)
        keyless = key not in filled and (key is not None or (bool(lacks) and last)) and position > 1
        if not (named or keyless):
            return False
        if (exact and (lacks or not given)) or (named and key is not None and key not in filled):
            return True
        sums = np.array([self._sums(place, row[place], position) for place in given], bool)
        some, every = bool(sums.any()), bool(given and sums.all(0).any())
        # Policies may be called Total, and have the terms of the one before them.
        lone = above == 0 or above - 1 in recent
        bare = [_NAMED.sub("", label).strip(" :-") for label in labels if _NAMED.search(label)]
        echoed = any(label in map(str, before.values()) for label in bare)
        if lone and not (exact or lacks or echoed or last):
            return False
        if every or (
            some
            and (exact or (key is not None and (lacks & {*self.numbers} or (last and keyless))))
        ):
            return True
        if exact:
            raise InputError(
                f"{self.cells.source}, row {self.cells.numbers()[position]}: this is labelled as "
                "a total but is not the sum of the rows above. Delete it if it is a total, or "
                "rename it if it is not."
            )
        return False


def without_totals(cells: Cells, key: str | None, numbers: Sequence[str], whole: bool) -> Cells:
    """Leave out the totals. A table that is not read ``whole`` is searched at its foot only."""
    totals, start = _Totals(cells, key, numbers), max(cells.height - _FOOT, 0)
    last = cells.height - 1
    for row in cells.frame.slice(start).collect().rows(named=True)[:0:-1]:
        filled = _filled(row)
        if (
            len(filled) > 1
            or {*filled} & {*numbers}
            or any(_EXACT.search(str(row[x])) for x in filled)
        ):
            break
        last -= 1
    suspects = {last}
    if whole:
        types = cells.frame.collect_schema()
        texts = [x for x in dict.fromkeys([key or "0", "0"]) if types.get(x) == pl.String]
        marks = [pl.col(place).str.contains(_NAMED.pattern) for place in texts]
        marks += [
            pl.col(place).str.strip_chars().fill_null("") == "" for place in texts if place == key
        ]
        if marks:
            marked = cells.frame.select(pl.any_horizontal(marks).arg_true()).collect().to_series()
            if len(marked) > _MOST_TOTALS:
                raise InputError(
                    f"{cells.source}, row {cells.numbers()[marked[0]]}: this and "
                    f"{len(marked) - 1:,} more rows have no key, or are named as totals. Remove "
                    "them, or give them keys."
                )
            suspects |= set(marked)
    for position in sorted(suspects):
        if position > 0 and totals.is_total(position, position == last):
            totals.found.append(position)
    total_rows = totals.found
    if not total_rows:
        return cells
    notes = list(range(last + 1, cells.height)) if total_rows[-1] == last else []
    # A group's heading is a lone cell, above rows that have more, in a table of groups.
    firsts = [
        position + 1
        for position in [-1, *total_rows[:-1]]
        if position + 1 not in total_rows and position + 2 not in total_rows
    ]
    headings = [
        position
        for position in (firsts if len(total_rows) > 1 else [])
        if len(filled := _filled(totals.row(position))) == 1 and filled[0] not in numbers
        if len(_filled(totals.row(position + 1))) > 1
    ]
    for position in headings:
        (text,) = (str(totals.row(position)[place]) for place in _filled(totals.row(position)))
        if is_remark(text):
            warn(
                f"{cells.source}: the heading {text!r} in row {cells.numbers()[position]} is not "
                "applied to the amounts below it. Give each column one unit, and name it in the "
                "header."
            )
    notice(
        f"{cells.source}: left out the totals row{'s' * (len(total_rows) > 1)} "
        f"{listing(cells.numbers()[total_rows])}"
        + (f", and the headings in rows {listing(cells.numbers()[headings])}." if headings else ".")
    )
    return cells.without([*total_rows, *notes, *headings])
