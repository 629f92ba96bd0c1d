"""xls, xlsb and ods workbooks, through calamine.

Calamine gives values alone: no number format, and a blank for an error. An ods file's cells say
what they are, so that is written into their text first. For the other two it is warned of.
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
from jaxperc.files.formats.number_formats import TAGGED, Shown, number_cell, tagged_currency
from jaxperc.files.formats.sheets import Record, Span, spread_merged
from jaxperc.messages import InputError, listing, warn

_SPACES = {x: f"urn:oasis:names:tc:opendocument:xmlns:{x}:1.0" for x in ("office", "table", "text")}
_OFFICE, _TABLE, _TEXT = (f"{{{space}}}" for space in _SPACES.values())
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_LITERAL_UNIT = (
    r'[0#],*\\? ?(?:" ?(?:%|[kKmM]{1,2}|[Tk](?:€|EUR|USD|CHF)|Mio[^"]{0,5}|Tsd[^"]{0,5})"|\\%)'
    r"|#,##0(?:\.0+)?,"
)


def _ods_text(cell: ElementTree.Element) -> str | None:
    """The text that stands for a cell, if calamine would lose a part of its meaning."""
    kind, value = cell.get(f"{_OFFICE}value-type"), cell.get(f"{_OFFICE}value")
    text = "\n".join("".join(line.itertext()) for line in cell.findall(f"{_TEXT}p"))
    if cell.get(f"{_CALC}value-type") == "error":
        return f"{FAULTY}it holds the error {text}: mend the cell"
    if kind is None and cell.get(f"{_TABLE}formula") and not text:
        return f"{FAULTY}its formula has no computed result: recalculate it and save"
    if kind is None or value is None:
        return text if kind is None and text else None
    if kind == "percentage":
        return number_cell(float(value), Shown(marks=" %"))
    if text.endswith("%"):  # the sign is only drawn
        return number_cell(float(value), Shown(0.01, " %"))
    if re.fullmatch("0[0-9]+", text):
        return NATIVE + text
    form = _as_displayed(float(value), text, cell.get(f"{_OFFICE}currency"))
    return number_cell(float(value), form) if form != Shown() else None


def _as_displayed(value: float, text: str, currency: str | None) -> Shown:
    """A format's currency and scale, from the text that it makes of a value."""
    number = read_number(text)
    currency = currency or number.currency
    marks = f" {currency}" if currency else ""
    ratios = [x / value for x in (number.point, number.comma) if x and value and x / value > 0]
    thousands = min((round(math.log10(ratio) / 3) for ratio in ratios), key=abs, default=0)
    if not (number.scaled or thousands):
        return Shown(marks=marks)
    return Shown(1000.0**thousands if number.scaled else 1.0, f"{marks} {OWN_SCALE}")


def _ods(source: str, archive: zipfile.ZipFile) -> tuple[bytes, list[list[Span]]]:
    """The file with such cells as text, and each sheet's merged ranges."""
    content = archive.read("content.xml")
    if b"<!ENTITY" in content:
        raise InputError(f"{source} declares XML entities, which ods does not need. Save it again.")
    document, merged = ElementTree.fromstring(content), []
    for table in document.iter(f"{_TABLE}table"):
        spans: list[Span] = []
        top, width = 1, 0
        for row in table.iter(f"{_TABLE}table-row"):
            left, repeats = 1, int(row.get(f"{_TABLE}number-rows-repeated", 1))
            for cell in row:
                if (text := _ods_text(cell)) is not None:
                    cell.attrib.pop(f"{_OFFICE}value", None)
                    cell.attrib |= {
                        f"{_OFFICE}value-type": "string",
                        f"{_OFFICE}string-value": text,
                    }
                across, down = (
                    int(cell.get(f"{_TABLE}number-{x}-spanned", 1)) for x in ("columns", "rows")
                )
                if across * down > 1:
                    spans.append((left, top, left + across - 1, top + down - 1))
                left += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
                if cell.get(f"{_OFFICE}value-type"):  # a few bytes may repeat a cell without end
                    width = max(width, left - 1)
                    check_size(source, width, width * (top + repeats - 1))
            top += repeats
        merged.append(spans)
    for prefix, space in _SPACES.items():  # calamine knows them by their usual prefixes
        ElementTree.register_namespace(prefix, space)
    changed = {"content.xml": ElementTree.tostring(document, "utf-8")}
    return repacked(archive, changed), merged


def _warn_of_formats(source: str, styles: bytes) -> None:
    """The formats' own texts can be found, in either of two encodings, but not their cells."""
    texts = [
        styles.decode("latin-1"),
        *(styles[offset:].decode("utf-16-le", "replace") for offset in (0, 1)),
    ]
    tags = {x for text in texts for x in TAGGED.findall(text) if len(x[0]) < 8 and len(x[1]) < 12}
    currencies = {tagged_currency(*tag) or tag[0] for tag in tags} - {"USD", "$"}
    units = {unit for text in texts for unit in re.findall(_LITERAL_UNIT, text)}
    if currencies or units:
        warn(
            f"{source} has number formats with {listing(sorted(currencies | units))}, but in xls "
            "and xlsb only the stored numbers are read. If a format gives a column's currency or "
            "unit, save the file as xlsx."
        )


def _text(value: float | str | dt.date | dt.time | dt.timedelta) -> str | None:
    if isinstance(value, dt.datetime):
        return value.date().isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return number_cell(value, Shown())
    return str(value) or None


class OtherWorkbook:
    day_zero = EXCEL_ZERO

    def __init__(self, source: str, data: bytes) -> None:
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(ZIP) else None
        self._source = source
        self._merged: list[list[Span]] | None = None
        if archive is None:
            _warn_of_formats(source, data)
        elif "content.xml" in archive.namelist():
            data, self._merged = _ods(source, archive)
        elif "xl/styles.bin" in archive.namelist():
            _warn_of_formats(source, archive.read("xl/styles.bin"))
        self.formats_known = self._merged is not None
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = self._book.sheets_metadata
        self.titles: Sequence[str] = [x.name for x in sheets if x.typ == SheetTypeEnum.WorkSheet]

    def top(self, sheet: int, count: int | None) -> list[Record]:
        page = self._book.get_sheet_by_name(self.titles[sheet])
        bottom, right = page.end or (0, 0)
        check_size(self._source, right + 1, (right + 1) * (bottom + 1))
        return [list(map(_text, row)) for row in page.to_python(False, count)]

    def records(self, sheet: int) -> list[Record]:
        records = self.top(sheet, None)
        if self._merged is not None:
            spans = self._merged[sheet]
        else:
            ranges = self._book.get_sheet_by_name(self.titles[sheet]).merged_cell_ranges or []
            spans = [
                (left + 1, top + 1, right + 1, bottom + 1)
                for (top, left), (bottom, right) in ranges
            ]
        spread_merged(records, spans)
        return records
