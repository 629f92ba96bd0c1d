"""Read xls workbooks through xlrd, which alone gives their cells' number formats."""

import io
from collections.abc import Sequence

import xlrd

from jaxperc.files.cells.dates import EXCEL_1904_ZERO, EXCEL_ZERO
from jaxperc.files.cells.numbers import ERROR_CELL
from jaxperc.files.formats.sheets import (
    Record,
    has_other_dollars,
    number_cell,
    read_format,
    spread_merged,
)


class Xls:
    """A `sheets.Workbook` for xls. The format itself bounds a sheet's size."""

    formats_known = True

    def __init__(self, data: bytes) -> None:
        book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())
        self._book = book
        codes = [book.format_map[style.format_key].format_str or "" for style in book.xf_list]
        other_dollars = has_other_dollars(codes)
        self._formats = [read_format(code, other_dollars) for code in codes]
        self.titles: Sequence[str] = book.sheet_names()
        self.visible: Sequence[bool] = [not sheet.visibility for sheet in book.sheets()]
        self.day_zero = EXCEL_1904_ZERO if book.datemode else EXCEL_ZERO

    def _text(self, cell: xlrd.sheet.Cell) -> str | None:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return ERROR_CELL.format(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, self._book.datemode).date().isoformat()
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return number_cell(cell.value, self._formats[cell.xf_index])
        return str(bool(cell.value)) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value or None

    def top(self, sheet: int, count: int | None) -> list[Record]:
        page = self._book.sheet_by_index(sheet)
        return [[*map(self._text, page.row(row))] for row in range(page.nrows)[:count]]

    def records(self, sheet: int) -> list[Record]:
        records = self.top(sheet, None)
        ranges = self._book.sheet_by_index(sheet).merged_cells  # from 0, and without their ends
        spans = [(left + 1, top + 1, right, end) for top, end, left, right in ranges]
        spread_merged(records, spans)
        return records
