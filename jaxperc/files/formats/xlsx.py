"""Read xlsx workbooks through openpyxl, which alone gives a cell's number format and its formula.

Each cell becomes text. A number carries the currency, percent sign or scale of its format. An error
such as #REF!, or a formula with no computed result, is marked `FAULTY`, so that it is reported and
does not pass for a blank or for 0.
"""

import datetime as dt
import io
import itertools
import re
import zipfile
from collections.abc import Iterator, Sequence

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.utils import range_boundaries

from jaxperc.files.cells.numbers import FAULTY, NATIVE
from jaxperc.files.formats.archives import repacked
from jaxperc.files.formats.grid import check_size
from jaxperc.files.formats.number_formats import has_other_dollars, number_cell, read_format
from jaxperc.files.formats.output import SHEET_ROWS
from jaxperc.files.formats.sheets import Record, Span, covered, fill, spread_merged
from jaxperc.messages import warn

# A sheet's XML is searched for what openpyxl's streaming reader leaves out. Tags may be prefixed.
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_ARRAY = re.compile(rb'<(?:\w+:)?f (?=[^<>]*t="array")[^<>]*\bref="([A-Z]+\d+:[A-Z]+\d+)"')
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^<>]*ref="([A-Z]+\d+:[A-Z]+\d+)"')
_HIDDEN = re.compile(rb'<(?:\w+:)?row [^<>]*hidden="(?:1|true)"')
_STALE = re.compile(rb'fullCalcOnLoad="(?:1|true)"|calc(?:OnSave|Completed)="(?:0|false)"')
_RECALCULATE = "has no computed result: recalculate it in a spreadsheet and save, or paste values"
_CONTROL = re.compile("_x(00[01][0-9A-Fa-f])_")  # how XML holds a carriage return, and its like
_USUAL = b"http://schemas.openxmlformats.org/"
# Valid workbooks that openpyxl refuses or crawls through: strict ones, whose namespaces differ; a
# fill with no pattern; and formatted blanks far to the right, to which it would pad every row.
_MENDS = {
    re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/"): _USUAL + rb"\1/2006/",
    re.compile(rb"<fill\s*/>"): b"<fill><patternFill/></fill>",
    re.compile(rb'<c r="[A-Z]{2,3}\d+"[^<>]*(?:/>|></c>)'): b"",
}


def _mended(data: bytes, archive: zipfile.ZipFile) -> bytes:
    changed: dict[str, bytes] = {}
    for name in archive.namelist():
        if name.endswith((".xml", ".rels")):
            xml = original = archive.read(name)
            for pattern, replacement in _MENDS.items():
                xml = pattern.sub(replacement, xml)
            changed |= {name: xml} if xml != original else {}
    return repacked(archive, changed) if changed else data


def _spans(pattern: re.Pattern[bytes], xml: bytes) -> list[Span]:
    return [range_boundaries(reference.decode()) for reference in pattern.findall(xml)]


class Xlsx:
    formats_known = True

    def __init__(self, source: str, data: bytes) -> None:
        self._source = source
        self._unknown: set[str] = set()
        self._data = _mended(data, zipfile.ZipFile(io.BytesIO(data)))
        self._archive = zipfile.ZipFile(io.BytesIO(self._data))
        book = openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=True)
        self._sheets = book.worksheets
        self._other_dollars = has_other_dollars(x.decode() for x in self._parts("styles.xml"))
        self.titles: Sequence[str] = [sheet.title for sheet in self._sheets]
        self.day_zero: dt.date = book.epoch.date()

    def _parts(self, ending: str) -> list[bytes]:
        return [self._archive.read(x) for x in self._archive.namelist() if x.endswith(ending)]

    def _text(self, cell: ReadOnlyCell) -> str:
        value = cell.value
        if cell.data_type == "e":
            return f"{FAULTY}it holds the error {value}: mend the cell"
        if isinstance(value, str):
            return _CONTROL.sub(lambda x: chr(int(x[1], 16)), value) if "_x" in value else value
        if isinstance(value, dt.datetime):
            return value.date().isoformat()
        if isinstance(value, bool) or not isinstance(value, int | float):
            return str(value)
        form = read_format(cell.number_format, self._other_dollars)
        if form.unknown_tag and form.unknown_tag not in self._unknown:
            self._unknown.add(form.unknown_tag)
            warn(
                f"{self._source}, cell {cell.coordinate}: the currency of the number format "
                f"{form.unknown_tag} is not known, and is not applied. Name it in a currency column."
            )
        return number_cell(value, form)

    def _rows(self, sheet: int) -> Iterator[Record]:
        # Some programs write a wrong size, which would cut the table short.
        self._sheets[sheet].reset_dimensions()
        cells = 0
        for row in itertools.islice(self._sheets[sheet].iter_rows(), SHEET_ROWS):
            cells += len(row)
            check_size(self._source, len(row), cells)
            yield [None if cell.value is None else self._text(cell) for cell in row]

    def top(self, sheet: int, count: int) -> list[Record]:
        return list(itertools.islice(self._rows(sheet), count))

    def records(self, sheet: int) -> list[Record]:
        records = list(self._rows(sheet))
        xml = self._archive.read(self._sheets[sheet]._worksheet_path)
        if _FORMULA.search(xml):
            self._mark_uncomputed(records, sheet)
        # The fault of an array formula is that of all its cells.
        for first, record, places in covered(records, _spans(_ARRAY, xml)):
            if first and first.startswith(FAULTY):
                fill(record, places, first)
        spread_merged(records, _spans(_MERGED, xml))
        if _HIDDEN.search(xml):
            warn(f"{self._source} has hidden or filtered rows. They are read like the others.")
        return records

    def _mark_uncomputed(self, records: list[Record], sheet: int) -> None:
        """A program stores no result for a formula, or stores 0 and asks for a recalculation."""
        stale = any(map(_STALE.search, self._parts("workbook.xml")))
        formulas = openpyxl.load_workbook(io.BytesIO(self._data), read_only=True).worksheets[sheet]
        formulas.reset_dimensions()
        rows = zip(records, self._sheets[sheet].iter_rows(), formulas.iter_rows(), strict=False)
        for record, stored, written in rows:
            for place, (result, cell) in enumerate(zip(stored, written, strict=True)):
                absent = result.value is None and result.data_type != "str"
                zero = re.match(rf"{NATIVE}0+( |$)|00:00:00$", record[place] or "00:00:00")
                if cell.data_type == "f" and (absent or (stale and zero)):
                    formula = getattr(cell.value, "text", cell.value)
                    record[place] = f"{FAULTY}the formula {str(formula)[:60]} {_RECALCULATE}"
