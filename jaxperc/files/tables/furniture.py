"""Leave out the rows that are neither policies nor claims: blanks, repeated headers and notes.

Such rows are a report's *furniture*. The functions named ``without_...`` take `Cells` and give them
back without one kind of it, before any column is read into values. The decimal mark is not yet
known then, so a cell is read under both. Rows of totals need more care, and are in `total_rows`.
"""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxperc.asking import is_accepted
from jaxperc.files.cells.columns import as_text
from jaxperc.files.cells.notes import Note, is_remark
from jaxperc.files.cells.numbers import BLANKS, read_number
from jaxperc.files.cells.problems import quoted
from jaxperc.files.formats.grid import Cells
from jaxperc.messages import listing, notice
from jaxperc.numerics.types import Column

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
