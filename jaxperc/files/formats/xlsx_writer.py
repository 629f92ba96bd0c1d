"""Write tables as an xlsx workbook that a person can read. Only formats round, never the values.

Text is always stored as text, so that a key which starts with an equals sign is not run. A cell
cannot hold infinity or NaN, so those are text too.
"""

import datetime
import functools
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import polars as pl
from xlsxwriter import Workbook
from xlsxwriter.exceptions import FileCreateError
from xlsxwriter.format import Format
from xlsxwriter.worksheet import Worksheet

_PERCENT = re.compile("(.*_)?(ratio|chance)|adequacy|share(_.*)?|variable_expense")
_WIDEST = 90  # characters, beyond which text wraps
_LINE = 15  # points


def _style(column: pl.Series) -> tuple[str, int]:
    """A column's number format, and about how many characters it needs."""
    if column.dtype == pl.Date:
        return "yyyy-mm-dd", 10
    if not column.dtype.is_numeric():
        return "@", int(column.cast(pl.String).str.len_chars().to_frame().max().item() or 0)
    if _PERCENT.fullmatch(column.name) and not column.name.startswith("d_"):
        return "0.0%", 8
    sizes = column.filter(column.is_finite() & (column != 0)).abs().to_frame()
    typical, largest = sizes.median().item() or 1, sizes.max().item() or 0
    is_whole = column.dtype.is_integer() or typical >= 100
    decimals = 0 if is_whole else min(2 - math.floor(math.log10(typical)), 12)
    return "#,##0" + f".{'0' * decimals}" * (decimals > 0), len(f"-{largest:,.{decimals}f}")


def _write(sheet: Worksheet, row: int, place: int, value: object, style: Format) -> None:
    if isinstance(value, bool):
        sheet.write_boolean(row, place, value)
    elif isinstance(value, float | int) and math.isfinite(value):
        sheet.write_number(row, place, value, style)
    elif isinstance(value, datetime.date):
        sheet.write_datetime(row, place, value, style)
    elif isinstance(value, str) and value.startswith("<r>"):  # XlsxWriter would take it for XML
        sheet.write_rich_string(row, place, *value, style)
    elif value is not None:
        sheet.write_string(row, place, str(value), style)


def write_workbook(
    sheets: Mapping[str, Sequence[pl.DataFrame]], path: Path, opens: int = 0
) -> None:
    """Each sheet has its tables one under another. A lone one gets a filter and a frozen header."""
    book = Workbook(path, {"constant_memory": True})

    @functools.cache
    def styled(**properties: object) -> Format:
        return book.add_format({"valign": "top", **properties})

    for name, tables in sheets.items():
        sheet = book.add_worksheet(name)
        widths: dict[int, int] = {}
        top = 0
        for table in tables:
            styles = []
            for place, column in enumerate(table):
                number_format, width = _style(column)
                widths[place] = max(widths.get(place, 0), width + 2, len(column.name) + 4)
                styles.append(styled(num_format=number_format, text_wrap=width > _WIDEST))
                side = {"align": "right", "indent": 2 * (len(tables) == 1)}  # clear of the filter
                header = styled(
                    bold=True, bg_color="#DDE6EE", **side if column.dtype.is_numeric() else {}
                )
                _write(sheet, top, place, column.name, header)
            wraps = max(widths.values()) > _WIDEST
            for row, values in enumerate(table.iter_rows(), top + 1):
                if wraps:
                    sheet.set_row(row, _LINE * (1 + max(len(str(x)) for x in values) // _WIDEST))
                for place, value in enumerate(values):
                    _write(sheet, row, place, value, styles[place])
            top += table.height + 2
        for place, width in widths.items():
            sheet.set_column(place, place, min(width, _WIDEST))
        if len(tables) == 1:
            sheet.freeze_panes(1, 1)
            sheet.autofilter(0, 0, tables[0].height, tables[0].width - 1)
    book.worksheets()[opens].activate()
    try:
        book.close()
    except FileCreateError as error:
        raise error.args[0] from None  # the OSError that it wraps
