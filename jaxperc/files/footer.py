"""Find a totals row at the foot of a table, which is neither a policy nor a claim."""

from __future__ import annotations

import re
from collections.abc import Sequence

import polars as pl

from jaxperc.files.cells import Cells
from jaxperc.files.numbers import BLANKS, FAULTY, read_number
from jaxperc.messages import InputError, notice

_WORDS = (
    r"(grand\s*|sub\s*-?|overall\s*|portfolio\s*|book\s*)?"
    r"(totals?|totale|totaal|sum|summe|somme|suma|gesamt(summe)?)"
)
LABEL = rf"(?i)^\W*{_WORDS}\W*$"
_STARTS = re.compile(rf"(?i)^\W*{_WORDS}(\s|:|$)")
_LOOK = 6


def _filled(cell: object) -> bool:
    return cell is not None and str(cell).strip().lower() not in BLANKS


def _readings(cell: object) -> list[float]:
    if isinstance(cell, int | float):
        return [float(cell)] * 2
    number = read_number(str(cell))
    value = number.value(None)
    return [] if value is None else [value, value if number.comma is None else number.comma]


def _is_sum(column: pl.Series, cell: object) -> bool:
    """Whether a cell is the sum of the cells above it, under either decimal mark."""
    if str(cell).startswith(FAULTY):
        return "SUM" in str(cell).upper() or "SUBTOTAL" in str(cell).upper()
    if column.dtype.is_numeric():
        sums = [float(column.cast(pl.Float64).fill_nan(None).sum())] * 2
    else:
        counted = [
            (_readings(text), count)
            for text, count in column.rename("").value_counts().iter_rows()
            if _filled(text)
        ]
        sums = [sum(found[side] * count for found, count in counted if found) for side in (0, 1)]
    return any(
        total != 0 and abs(value - total) <= 1e-3 * abs(total)
        for value, total in zip(_readings(cell), sums, strict=False)
    )


def body_height(cells: Cells, key: str | None, numbers: Sequence[str]) -> int:
    """How many rows come before any totals row. ``key`` and ``numbers`` are columns' places."""
    start = max(cells.height - _LOOK, 0)
    rows = cells.frame.slice(start).collect().rows(named=True)
    for at in range(len(rows) - 1, -1 if start == 0 else 0, -1):
        row, height = rows[at], start + at
        filled = [place for place, cell in row.items() if _filled(cell)]
        given = [place for place in numbers if place in filled]
        labels = [
            str(row[place]) for place in filled if place not in numbers or not _readings(row[place])
        ]
        labels = labels[:1] if key is None or key not in filled else [str(row[key]), *labels[:1]]
        exact = any(re.match(LABEL, label) for label in labels)
        if height == 0:
            break
        sparse = any(_filled(cell) and place not in filled for place, cell in rows[at - 1].items())
        named = exact or any(_STARTS.match(label) for label in labels)
        keyless = key not in filled and (key is not None or sparse) and height > 1
        if named or keyless:
            above = cells.frame.head(height).select(given).collect()
            sums = [_is_sum(above[place], row[place]) for place in given]
            lacking = any(_filled(rows[at - 1][place]) and place not in filled for place in numbers)
            number = height + 1 if cells.rows is None else cells.rows[height]
            adds_up = any(sums) and (exact or key is not None or all(sums))
            if (adds_up and (exact or keyless or all(sums) or lacking)) or (
                exact and (sparse or not given)
            ):
                notice(f"{cells.source}: row {number} is a totals row, and is left out.")
                return height
            if exact:
                raise InputError(
                    f"{cells.source}, row {number}: this is labelled as a total but is not "
                    "the sum of "
                    "the rows above. Delete it if it is a total, or rename it if it is not."
                )
        if len(filled) > 1 or given:  # only notes may follow a total
            break
    return cells.height
