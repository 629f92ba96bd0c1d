"""Leave out the rows that are neither policies nor claims: blanks, headers, notes and totals.

Such rows are a report's *furniture*. The functions named ``without_...`` take `Cells` and give them
back without one kind of it, before any column is read into values. The decimal mark is not yet
known then, so a cell is read under both.

A total that is read as a row doubles the amounts, while a real policy may be called Total. So a row
is judged by three things: its label, the cells that it lacks beside the row above it, and whether
its numbers are the sums of the rows above it, since the top or since an earlier total.

A label is *exact* if it is only a word for a total, as "Subtotal" is. It is *named* if it starts or
ends with one, as "Retail total" does. Rows and columns are given by their places in the `Cells`.
"""

import functools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxperc.asking import confirm, is_accepted
from jaxperc.files.cells.columns import as_text
from jaxperc.files.cells.notes import Note, is_remark
from jaxperc.files.cells.numbers import BLANKS, FAULTY, read_number
from jaxperc.files.cells.problems import quoted
from jaxperc.files.formats.grid import Cells
from jaxperc.messages import InputError, listing, notice
from jaxperc.numerics.types import Column, Flags

_NO_LOSSES = (
    r"(?i)\bno (known |reported |open or closed )?(loss|losses|claims?)\b"
    r"( (were|have been|has been))?"
    r"( (reported|found|recorded|notified|known|to date|for|on|in|as|during)\b|\W*$)"
    r"|^\W*(nil (return|claims|losses)|none reported|(claims?|loss)[ -]free)\W*$"
)
FOOT = 6  # rows at the end that may be a total and its notes
_LEAST_COLUMNS = 3  # in a narrower table, a row with only a key may well be a policy
_ENOUGH = 50  # cells, to tell a column of text from one of numbers


def both_readings(cell: str | float | None) -> tuple[float, float]:
    """A cell's number if the decimal mark is a point, and if it is a comma. NaN if it is none."""
    if isinstance(cell, int | float):
        return float(cell), float(cell)
    number = read_number(str(cell))
    value = number.value(None)
    if value is None:
        return np.nan, np.nan
    return value, value if number.comma is None else number.comma


def rough_numbers(cells: Cells, place: str) -> Column | None:
    """A column's numbers, to compare with another's, with 0 for a cell that is not a number.

    The result is None if most of its first cells are not numbers.
    """
    column = cells.frame.select(place).collect().to_series()
    if column.dtype.is_numeric():
        return np.nan_to_num(column.cast(pl.Float64).to_numpy(), posinf=0.0)
    text = as_text(column)
    top = [x for x in text.drop_nulls().head(_ENOUGH) if x.lower() not in BLANKS]
    if 2 * sum(np.isnan(both_readings(cell)[0]) for cell in top) > len(top):
        return None
    plain = text.cast(pl.Float64, strict=False)
    odd = {x: both_readings(x)[0] for x in text.filter(plain.is_null()).drop_nulls().unique()}
    values = text.replace_strict(odd, default=plain, return_dtype=pl.Float64) if odd else plain
    return np.nan_to_num(values.to_numpy(), posinf=0.0)


def without_footnotes(cells: Cells) -> Cells:
    """Move to the notes the lone cells under a table that speak of its amounts."""
    if cells.rows is None:
        return cells
    start = max(cells.height - FOOT, 0)
    foot = cells.frame.slice(start).collect().rows()
    places = []
    notes = []
    for position, row in reversed([*enumerate(foot, start)]):
        texts = [str(cell) for cell in row if cell is not None and str(cell).strip()]
        if len(texts) > 1:
            break
        if texts and is_remark(texts[0]):
            places.append(position)
            notes.append(Note(f"row {cells.rows[position]}", texts[0]))
    return cells.without(places)._replace(notes=[*cells.notes, *notes])


def without_blanks(cells: Cells) -> Cells:
    """Leave out empty rows, and the header where a printed report repeats it."""
    if cells.rows is None or not (frame := cells.frame.collect()).width:
        return cells
    stripped = [pl.col(place).str.strip_chars().fill_null("") for place in frame.columns]
    headers = [cells.headers[int(place)].strip() for place in frame.columns]
    # The first column alone rules out nearly every row.
    suspect = frame.select(stripped[0].is_in(["", headers[0]])).to_series().arg_true()
    empty = pl.all_horizontal(cell == "" for cell in stripped)
    is_header = pl.all_horizontal(x == text for x, text in zip(stripped, headers, strict=True))
    dropped = suspect.filter(frame[suspect].select(empty | is_header).to_series()).to_numpy()
    return cells.without(dropped[~np.isin(cells.rows[dropped], list(cells.broken))].tolist())


def with_labels_marked(cells: Cells, key: str) -> Cells:
    """A heading or a note in the column of keys would pass for a policy with no terms."""
    if cells.rows is None or is_accepted("labels"):
        return cells
    frame = cells.frame.collect()
    wordy = frame.select(pl.col(key).str.contains(r"\S\s+\S|^\pL{4,}$").arg_true()).to_series()
    if not len(wordy) or frame.width < _LEAST_COLUMNS:
        return cells
    blank = pl.all_horizontal(pl.exclude(key).str.strip_chars().fill_null("") == "")
    broken = {}
    for place in wordy.filter(frame[wordy].select(blank).to_series()):
        label = frame[key][place]
        heading = "give --skip-invalid"
        if is_remark(label):
            heading = "put what it says in the headers, and delete it"
        broken[int(cells.rows[place])] = (
            f"it holds only {quoted(label)}. If that is a heading, {heading}. If it is a policy, "
            "give --accept labels"
        )
    return cells._replace(broken={**broken, **cells.broken})


def says_no_losses(cells: Cells) -> bool:
    """Whether a loss run with no column of amounts is only a statement that there were none."""
    rows = [cells.headers, *cells.frame.head(FOOT * 10).collect().rows()]
    texts = [[str(x).strip() for x in row if x is not None and str(x).strip()] for row in rows]
    says_so = any(re.search(_NO_LOSSES, cell) for row in texts for cell in row)
    # A row such as "Policy number: 123" holds a number, but no amount.
    amounts = [
        any(abs(both_readings(cell)[0]) > 0 for cell in row[1:]) and not row[0].endswith(":")
        for row in texts
    ]
    return says_so and len(rows) > cells.height and not any(amounts)


def without_no_losses(cells: Cells, amounts: Sequence[str]) -> Cells:
    """Leave out the rows that say "no losses reported", and have no amount."""
    frame = cells.frame.collect()
    says_so = pl.any_horizontal(pl.lit(False), pl.col(pl.String).str.contains(_NO_LOSSES))
    places = [
        row
        for row in frame.with_columns(says_so=says_so)["says_so"].arg_true()
        if not any(abs(both_readings(frame[place][row])[0]) > 0 for place in amounts)
    ]
    if places:
        rows = listing(cells.numbers()[places])
        notice(f"{cells.source}: these rows say that there were no losses: {rows}.")
    return cells.without(places)


_WORDS = (
    r"(grand\s*|sub\s*-?\s*|overall\s*|portfolio\s*|book\s*)?"
    r"(totals?|totale|totaal|sum|summe|somme|suma|gesamt(summe)?|zwischensumme|sous-total)"
)
_EXACT = re.compile(rf"(?i)^\W*{_WORDS}\W*$")
_NAMED = re.compile(rf"(?i)^\W*{_WORDS}(\s|:|$)|\s{_WORDS}\W*$")
SUBTOTAL = rf"(?i)^\W*{_WORDS}\W*(for\b.*|claim|incident|incurred)?$|^(\S+\s+){{1,2}}{_WORDS}\W*$"
"""A label in any column. A description such as "Total loss of data" is none."""
_SUM_TOLERANCE = 1e-3  # a total may be rounded
_LABEL_COLUMNS = 3  # the first cells of text, in which a row with no key may have its label
_MOST_TOTALS = 20_000  # each is looked at alone

Row = dict[str, str | float | None]
RunningSums = Float[np.ndarray, "rows marks"]


class _Search(NamedTuple):
    """The table in which totals are sought."""

    cells: Cells
    key: str | None
    """The column of keys, if there is one."""
    numbers: Sequence[str]
    """The columns of numbers."""
    running_sums: Callable[[str], RunningSums]
    """`_running_sums` of a column, computed once."""


def _row(cells: Cells, position: int) -> Row:
    return cells.frame.slice(position, 1).collect().row(0, named=True)


def _filled(row: Row) -> list[str]:
    """The columns in which a row is not blank."""
    return [at for at, x in row.items() if x is not None and str(x).strip().lower() not in BLANKS]


def _running_sums(cells: Cells, place: str) -> RunningSums:
    """A column's sums above each row, under either decimal mark."""
    column = cells.frame.select(place).collect().to_series()
    if column.dtype.is_numeric():
        values = column.cast(pl.Float64).to_numpy()[:, None]
    else:
        typed = column.cast(pl.String).fill_null("").to_numpy()
        texts, index = np.unique(typed, return_inverse=True)
        values = np.array([both_readings(text) for text in texts])[index]
    from_zero = np.vstack([0 * values[:1], values])
    return np.cumsum(np.nan_to_num(from_zero, posinf=0.0), 0)


def _is_sum(
    search: _Search, place: str, cell: str | float | None, position: int, totals: list[int]
) -> Flags:
    """Whether a cell is the sum of the rows since the top, and since each of the earlier totals."""
    if str(cell).startswith(FAULTY):  # a formula with no stored value is judged by its text
        return np.full(len(totals) + 1, "SUM" in str(cell) or "SUBTOTAL" in str(cell))
    running = search.running_sums(place)
    rows = np.array(totals, int)
    between_totals = running[np.append(rows, position)] - running[np.append(0, rows + 1)]
    sums = np.cumsum(between_totals[::-1], 0)[::-1]
    near = np.abs(np.array([both_readings(cell)]) - sums) <= _SUM_TOLERANCE * np.abs(sums)
    return (near & (sums != 0)).any(1)


def _is_total(search: _Search, position: int, totals: list[int], is_last: bool) -> bool:
    """Whether a row is a total, given the ``totals`` above it. ``is_last``: only notes follow."""
    cells, key, numbers, _ = search
    row = _row(cells, position)
    filled = _filled(row)
    recent_totals = totals[-FOOT:]
    above = next((x for x in range(position - 1, -1, -1) if x not in recent_totals), 0)
    row_above = _row(cells, above)
    lacking = set(_filled(row_above)) - set(filled)

    with_numbers = [place for place in numbers if place in filled]
    words = (x for x in filled if x not in with_numbers or np.isnan(both_readings(row[x])[0]))
    texts = [str(row[place]) for place in words]
    labels = [str(row[key]), *texts[:1]] if key in filled else texts[:_LABEL_COLUMNS]
    exact = any(map(_EXACT.search, labels))
    named = any(map(_NAMED.search, labels))
    lacks_key = key is not None and key not in filled
    # With no column of keys, only a last row that lacks some cells is suspect without a label.
    unlabelled = position > 1 and (lacks_key or (key is None and bool(lacking) and is_last))
    if not (named or unlabelled):
        return False
    if (exact and (lacking or not with_numbers)) or (named and lacks_key):
        return True

    # Shaped (columns, rows from which a sum may start).
    is_sum = np.array([_is_sum(search, x, row[x], position, totals) for x in with_numbers], bool)
    # A policy may be called Total and have the terms of the one before it, which looks like the
    # total of a group of one. That needs more evidence, such as a label that names the row above.
    after_one_row = above == 0 or above - 1 in recent_totals
    groups = [_NAMED.sub("", label).strip(" :-") for label in labels if _NAMED.search(label)]
    names_row_above = any(group in map(str, row_above.values()) for group in groups)
    if after_one_row and not (exact or lacking or names_row_above or is_last):
        return False
    if with_numbers and is_sum.all(0).any():
        return True
    looks_incomplete = key is not None and (lacking & {*numbers} or (is_last and unlabelled))
    if is_sum.any() and (exact or looks_incomplete):
        return True
    if exact:
        raise InputError(
            f"{cells.source}, row {cells.numbers()[position]}: this is labelled as "
            "a total but is not the sum of the rows above. Delete it if it is a total, or "
            "rename it if it is not."
        )
    return False


def _last_before_notes(cells: Cells, numbers: Sequence[str]) -> int:
    """The last row, not counting the lone cells of text at the table's foot."""
    foot = cells.frame.slice(max(cells.height - FOOT, 0)).collect().rows(named=True)
    last = cells.height - 1
    for row in reversed(foot[1:]):
        filled = _filled(row)
        is_labelled = any(_EXACT.search(str(row[place])) for place in filled)
        if len(filled) > 1 or {*filled} & {*numbers} or is_labelled:
            break
        last -= 1
    return last


def _suspects(cells: Cells, key: str | None) -> set[int]:
    """The rows with a blank key, or with a total's label in the key or in the first column."""
    types = cells.frame.collect_schema()
    texts = [place for place in dict.fromkeys([key or "0", "0"]) if types.get(place) == pl.String]
    marks = [pl.col(place).str.contains(_NAMED.pattern) for place in texts]
    if key in texts:
        marks.append(pl.col(key).str.strip_chars().fill_null("") == "")
    if not marks:
        return set()
    marked = cells.frame.select(pl.any_horizontal(marks).arg_true()).collect().to_series()
    if len(marked) > _MOST_TOTALS:
        raise InputError(
            f"{cells.source}, row {cells.numbers()[marked[0]]}: this and "
            f"{len(marked) - 1:,} more rows have no key, or are named as totals. Remove "
            "them, or give them keys."
        )
    return set(marked)


def _headings(cells: Cells, numbers: Sequence[str], totals: list[int]) -> list[int]:
    """The groups' headings: a lone cell of text that starts a group, above a row that has more."""
    if len(totals) < 2:
        return []
    headings = []
    for position in [0, *(total + 1 for total in totals[:-1])]:
        if position in totals or position + 1 in totals:
            continue
        row = _row(cells, position)
        filled = _filled(row)
        is_lone_text = len(filled) == 1 and filled[0] not in numbers
        if not (is_lone_text and len(_filled(_row(cells, position + 1))) > 1):
            continue
        headings.append(position)
        text = str(row[filled[0]])
        if is_remark(text):
            doubt = f"the heading {text!r} is not applied to the amounts below it."
            remedy = "Give each column one unit, and name it in the header."
            confirm("notes", f"{cells.source}, row {cells.numbers()[position]}: {doubt}", remedy)
    return headings


def without_totals(cells: Cells, key: str | None, numbers: Sequence[str], whole: bool) -> Cells:
    """Leave out the totals. A table that is not read ``whole`` is searched at its foot only."""
    running_sums = functools.cache(functools.partial(_running_sums, cells))
    search = _Search(cells, key, numbers, running_sums)
    last = _last_before_notes(cells, numbers)
    suspects = _suspects(cells, key) if whole else set()
    totals: list[int] = []
    for position in sorted(suspects | {last}):
        if position > 0 and _is_total(search, position, totals, position == last):
            totals.append(position)
    if not totals:
        return cells
    notes = range(last + 1, cells.height) if totals[-1] == last else ()
    headings = _headings(cells, numbers, totals)
    noun = "rows" if len(totals) > 1 else "row"
    text = f"{cells.source}: left out the totals {noun} {listing(cells.numbers()[totals])}"
    if headings:
        text += f", and the headings in rows {listing(cells.numbers()[headings])}"
    notice(f"{text}.")
    return cells.without([*totals, *notes, *headings])
