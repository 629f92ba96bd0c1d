"""Leave out a table's rows of totals, with the headings of their groups and the notes below them.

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

from jaxperc.asking import confirm
from jaxperc.files.cells.notes import is_remark
from jaxperc.files.cells.numbers import BLANKS, FAULTY
from jaxperc.files.formats.grid import Cells
from jaxperc.files.tables.furniture import FOOT, both_readings
from jaxperc.messages import InputError, listing, notice
from jaxperc.numerics.types import Flags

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
