"""Read xls, xlsb and ods workbooks through the calamine library.

Calamine gives values alone: it gives no number format, and a blank for an error. In an ods file
each cell records its type, its currency and the text that it shows. So the cells whose meaning
would be lost are rewritten as marked text before calamine reads the file. That cannot be done for
xls and xlsb, so formats of theirs that hold a currency or a unit draw a warning.
"""

import datetime as dt
import io
import math
import re
import zipfile
from collections.abc import Sequence
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook, SheetTypeEnum

from jaxperc.files.cells.dates import EXCEL_ZERO
from jaxperc.files.cells.numbers import FAULTY, NATIVE, OWN_SCALE, read_number
from jaxperc.files.formats.archives import ZIP, repacked
from jaxperc.files.formats.grid import check_size
from jaxperc.files.formats.number_formats import TAGGED, NumberFormat, number_cell, tagged_currency
from jaxperc.files.formats.sheets import Record, Span, spread_merged
from jaxperc.messages import InputError, listing, warn

_NAMESPACES = {
    prefix: f"urn:oasis:names:tc:opendocument:xmlns:{prefix}:1.0"
    for prefix in ("office", "table", "text")
}
_OFFICE = "{" + _NAMESPACES["office"] + "}"
_TABLE = "{" + _NAMESPACES["table"] + "}"
_TEXT = "{" + _NAMESPACES["text"] + "}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
# A number format that has a unit as literal text, as 0"k", 0 "Mio. €" and 0\% have, or that shows
# its numbers in thousands by a last comma, as #,##0, does.
_LITERAL_UNIT = (
    r'[0#],*\\? ?(?:" ?(?:%|[kKmM]{1,2}|[Tk](?:€|EUR|USD|CHF)|Mio[^"]{0,5}|Tsd[^"]{0,5})"|\\%)'
    r"|#,##0(?:\.0+)?,"
)


def _ods_text(cell: ElementTree.Element) -> str | None:
    """The text that stands for a cell, if calamine would lose a part of its meaning."""
    kind = cell.get(f"{_OFFICE}value-type")
    value = cell.get(f"{_OFFICE}value")
    text = "\n".join("".join(line.itertext()) for line in cell.findall(f"{_TEXT}p"))
    if cell.get(f"{_CALC}value-type") == "error":
        return f"{FAULTY}it holds the error {text}: mend the cell"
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
            text = _ods_text(cell)
            if text is not None:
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
    changed = {"content.xml": ElementTree.tostring(document, "utf-8")}
    return repacked(archive, changed), merged


def _warn_of_formats(source: str, styles: bytes) -> None:
    """Warn if the bytes of a binary workbook hold a number format with a currency or a unit.

    The formats' codes can be found by searching, but not the cells that use them. They are stored
    in Latin-1 or in UTF-16, which may start at an odd or an even byte.
    """
    texts = [
        styles.decode("latin-1"),
        *(styles[offset:].decode("utf-16-le", "replace") for offset in (0, 1)),
    ]
    matches = {tag for text in texts for tag in TAGGED.findall(text)}
    # A longer match is other bytes that happen to look like a tag.
    tags = {(sign, locale) for sign, locale in matches if len(sign) < 8 and len(locale) < 12}
    currencies = {tagged_currency(sign, locale) or sign for sign, locale in tags} - {"USD", "$"}
    units = {unit for text in texts for unit in re.findall(_LITERAL_UNIT, text)}
    if currencies or units:
        warn(
            f"{source} has number formats with {listing(sorted(currencies | units))}, but in xls "
            "and xlsb only the stored numbers are read. If a format gives a column's currency or "
            "unit, save the file as xlsx."
        )


def _text(value: float | str | dt.date | dt.time | dt.timedelta) -> str | None:
    """One of calamine's values as a cell's text, or None for a blank."""
    if isinstance(value, dt.datetime):
        return value.date().isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return number_cell(value, NumberFormat())
    return str(value) or None


class OtherWorkbook:
    """A `sheets.Workbook` for xls, xlsb and ods."""

    day_zero = EXCEL_ZERO

    def __init__(self, source: str, data: bytes) -> None:
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(ZIP) else None
        self._source = source
        self._merged: list[list[Span]] | None = None
        if archive is None:
            _warn_of_formats(source, data)
        elif "content.xml" in archive.namelist():
            data, self._merged = _rewritten_ods(source, archive)
        elif "xl/styles.bin" in archive.namelist():
            _warn_of_formats(source, archive.read("xl/styles.bin"))
        self.formats_known = self._merged is not None
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = self._book.sheets_metadata
        self.titles: Sequence[str] = [
            sheet.name for sheet in sheets if sheet.typ == SheetTypeEnum.WorkSheet
        ]

    def top(self, sheet: int, count: int | None) -> list[Record]:
        """The first ``count`` rows of a sheet, or all of them for None."""
        page = self._book.get_sheet_by_name(self.titles[sheet])
        bottom, right = page.end or (0, 0)
        check_size(self._source, right + 1, (right + 1) * (bottom + 1))
        rows = page.to_python(skip_empty_area=False, nrows=count)
        return [list(map(_text, row)) for row in rows]

    def records(self, sheet: int) -> list[Record]:
        """All the rows of a sheet, with each merged cell spread over its range."""
        records = self.top(sheet, None)
        if self._merged is not None:
            spans = self._merged[sheet]
        else:
            # Calamine gives two corners, as rows and columns counted from 0.
            ranges = self._book.get_sheet_by_name(self.titles[sheet]).merged_cell_ranges or []
            spans = [
                (left + 1, top + 1, right + 1, bottom + 1)
                for (top, left), (bottom, right) in ranges
            ]
        spread_merged(records, spans)
        return records
