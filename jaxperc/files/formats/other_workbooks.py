"""Read xlsb and ods workbooks through the calamine library.

Calamine gives values alone, with no number format. In an ods file each cell records its type, its
currency and the text that it shows. So the cells whose meaning would be lost are rewritten as
marked text before calamine reads the file. That cannot be done for xlsb, so its formats that hold a
currency or a unit are asked about.
"""

import datetime as dt
import io
import math
import re
import zipfile
from collections.abc import Sequence
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook, CellError, SheetTypeEnum, SheetVisibleEnum

from jaxperc.asking import confirm
from jaxperc.files.cells.dates import EXCEL_ZERO
from jaxperc.files.cells.numbers import ERROR_CELL, FAULTY, NATIVE, OWN_SCALE, read_number
from jaxperc.files.formats.archives import repacked
from jaxperc.files.formats.grid import check_size
from jaxperc.files.formats.sheets import NumberFormat, Record, Span, number_cell, spread_merged
from jaxperc.messages import InputError, listing

_NAMESPACES = {
    prefix: f"urn:oasis:names:tc:opendocument:xmlns:{prefix}:1.0"
    for prefix in ("office", "table", "text")
}
_OFFICE, _TABLE, _TEXT = ("{" + namespace + "}" for namespace in _NAMESPACES.values())
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
# A part of a number format that may be a unit: a word in quotation marks after the digits, as in
# 0"k" or 0\%, a last comma, which shows thousands, or a currency other than the dollar.
_UNIT = r'[0#],*\\? ?(?:"[^"]{1,12}"|\\%)|#,##0(?:\.0+)?,|[€£¥]|\[\$[A-Za-z]{1,3}'


def _ods_text(cell: ElementTree.Element) -> str | None:
    """The text that stands for a cell, if calamine would lose a part of its meaning."""
    kind = cell.get(f"{_OFFICE}value-type")
    value = cell.get(f"{_OFFICE}value")
    text = "\n".join("".join(line.itertext()) for line in cell.findall(f"{_TEXT}p"))
    if cell.get(f"{_CALC}value-type") == "error":
        return ERROR_CELL.format(text)
    if kind is None and cell.get(f"{_TABLE}formula") and not text:
        return f"{FAULTY}its formula has no computed result: recalculate it and save"
    if kind is None or value is None:
        return text if kind is None and text else None
    if kind == "percentage":
        return number_cell(float(value), NumberFormat(marks=" %"))
    if text.endswith("%"):  # the sign is only drawn
        return number_cell(float(value), NumberFormat(0.01, " %"))
    if re.fullmatch("0[0-9]+", text):  # a key that is padded with zeros, such as 007
        return NATIVE + text
    form = _as_displayed(float(value), text, cell.get(f"{_OFFICE}currency"))
    return number_cell(float(value), form) if form != NumberFormat() else None


def _as_displayed(value: float, text: str, currency: str | None) -> NumberFormat:
    """A format's currency and scale, from the text that it makes of a value."""
    number = read_number(text)
    currency = currency or number.currency
    marks = f" {currency}" if currency else ""
    # The text reads as about 1000^thousands times the stored value. If its decimal mark is in
    # doubt, the reading that is nearer to the stored value counts.
    ratios = [reading / value for reading in (number.point, number.comma) if reading and value]
    exponents = [round(math.log10(ratio) / 3) for ratio in ratios if ratio > 0]
    thousands = min(exponents, key=abs, default=0)
    if not (number.scaled or thousands):
        return NumberFormat(marks=marks)
    # With a suffix such as k, the text is the amount. Without one, it only hides some digits.
    factor = 1000.0**thousands if number.scaled else 1.0
    return NumberFormat(factor, f"{marks} {OWN_SCALE}")


def _rewrite_sheet(source: str, table: ElementTree.Element) -> list[Span]:
    """Store as text each cell of a sheet that `_ods_text` gives one. Returns its merged ranges."""
    spans: list[Span] = []
    top = 1
    width = 0
    for row in table.iter(f"{_TABLE}table-row"):
        left = 1
        repeats = int(row.get(f"{_TABLE}number-rows-repeated", 1))
        for cell in row:
            if (text := _ods_text(cell)) is not None:
                cell.attrib.pop(f"{_OFFICE}value", None)
                cell.set(f"{_OFFICE}value-type", "string")
                cell.set(f"{_OFFICE}string-value", text)
            across = int(cell.get(f"{_TABLE}number-columns-spanned", 1))
            down = int(cell.get(f"{_TABLE}number-rows-spanned", 1))
            if across * down > 1:
                spans.append((left, top, left + across - 1, top + down - 1))
            left += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            if cell.get(f"{_OFFICE}value-type"):  # a few bytes may repeat a cell without end
                width = max(width, left - 1)
                check_size(source, width, width * (top + repeats - 1))
        top += repeats
    return spans


def _rewritten_ods(source: str, archive: zipfile.ZipFile) -> tuple[bytes, list[list[Span]]]:
    """An ods file in the form that calamine is given, and each sheet's merged ranges."""
    content = archive.read("content.xml")
    if b"<!ENTITY" in content:
        raise InputError(f"{source} declares XML entities, which ods does not need. Save it again.")
    document = ElementTree.fromstring(content)
    merged = [_rewrite_sheet(source, table) for table in document.iter(f"{_TABLE}table")]
    for prefix, namespace in _NAMESPACES.items():  # calamine knows them by their usual prefixes
        ElementTree.register_namespace(prefix, namespace)
    return repacked(archive, {"content.xml": ElementTree.tostring(document, "utf-8")}), merged


def _ask_of_formats(source: str, styles: bytes) -> None:
    """The codes of an xlsb's formats can be found by searching, but not the cells that use them.

    They are in UTF-16, which may start at an odd or an even byte.
    """
    texts = (styles[offset:].decode("utf-16-le", "replace") for offset in (0, 1))
    if units := sorted({unit for text in texts for unit in re.findall(_UNIT, text)}):
        doubt = f"{source} has number formats with {listing(units)}, which xlsb does not show."
        remedy = "If one gives a column's currency or unit, save the file as xlsx."
        confirm("formats", doubt, remedy)


def _text(value: float | str | dt.date | dt.time | dt.timedelta | CellError) -> str | None:
    """One of calamine's values as a cell's text, or None for a blank."""
    if isinstance(value, CellError):
        return ERROR_CELL.format(value.value)
    if isinstance(value, dt.datetime):
        return value.date().isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return number_cell(value, NumberFormat())
    return str(value) or None


class OtherWorkbook:
    """A `sheets.Workbook` for xlsb and ods."""

    day_zero = EXCEL_ZERO

    def __init__(self, source: str, data: bytes) -> None:
        archive = zipfile.ZipFile(io.BytesIO(data))
        self._source = source
        self._merged: list[list[Span]] = []
        self.formats_known = "content.xml" in archive.namelist()
        if self.formats_known:
            data, self._merged = _rewritten_ods(source, archive)
        elif "xl/styles.bin" in archive.namelist():
            _ask_of_formats(source, archive.read("xl/styles.bin"))
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [x for x in self._book.sheets_metadata if x.typ == SheetTypeEnum.WorkSheet]
        self.titles: Sequence[str] = [sheet.name for sheet in sheets]
        self.visible: Sequence[bool] = [x.visible == SheetVisibleEnum.Visible for x in sheets]

    def top(self, sheet: int, count: int | None) -> list[Record]:
        """The first ``count`` rows of a sheet, or all of them for None."""
        page = self._book.get_sheet_by_name(self.titles[sheet], load_merged_cells=False)
        bottom, right = page.end or (0, 0)
        check_size(self._source, right + 1, (right + 1) * (bottom + 1))
        rows = page.to_python(skip_empty_area=False, nrows=count, preserve_errors=True)
        return [list(map(_text, row)) for row in rows]

    def records(self, sheet: int) -> list[Record]:
        """All the rows of a sheet, with each merged cell of an ods spread over its range."""
        records = self.top(sheet, None)
        spread_merged(records, self._merged[sheet] if self._merged else [])
        return records
