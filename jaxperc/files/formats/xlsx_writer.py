"""Write a table as an xlsx workbook.

The workbook has one sheet, with the headers in its first row. A cell cannot hold infinity or NaN,
so those are written as text. Text is always stored as text, so that a key which starts with an
equals sign is not run as a formula. A control character that XML forbids becomes U+FFFD.
"""

import itertools
import math
from pathlib import Path

import openpyxl
import polars as pl
from openpyxl.cell import Cell, WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE


def write_workbook(frame: pl.DataFrame, path: Path) -> None:
    """Write ``frame`` to ``path`` a row at a time, in a sheet called jaxperc."""
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("jaxperc")

    def cell(value: str | float | None) -> Cell | float | None:
        if isinstance(value, float) and not math.isfinite(value):
            value = str(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"  # never a formula, whatever it starts with
        return text

    for row in itertools.chain([frame.columns], frame.iter_rows()):
        sheet.append([cell(value) for value in row])
    book.save(path)
