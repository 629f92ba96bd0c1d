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
from collections.abc import Sequence

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.utils import range_boundaries

from jaxperc.asking import confirm
from jaxperc.files.cells.numbers import ERROR_CELL, FAULTY, NATIVE
from jaxperc.files.formats.archives import repacked
from jaxperc.files.formats.grid import check_size
from jaxperc.files.formats.output import SHEET_ROWS
from jaxperc.files.formats.sheets import (
    Record,
    Span,
    covered,
    fill,
    has_other_dollars,
    number_cell,
    read_format,
    spread_merged,
)

# A sheet's XML is searched for what openpyxl's streaming reader leaves out. Tags may be prefixed.
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")  # any formula: <f>
# An array formula with its range: <f t="array" ref="B2:B9">
_ARRAY = re.compile(rb'<(?:\w+:)?f (?=[^<>]*t="array")[^<>]*\bref="([A-Z]+\d+:[A-Z]+\d+)"')
# A merged range: <mergeCell ref="A1:C1"/>
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^<>]*ref="([A-Z]+\d+:[A-Z]+\d+)"')
# A hidden row: <row r="5" hidden="1">
_HIDDEN = re.compile(rb'<(?:\w+:)?row [^<>]*hidden="(?:1|true)"')
# A workbook's own word that its stored results are not up to date: fullCalcOnLoad="1"
_STALE = re.compile(rb'fullCalcOnLoad="(?:1|true)"|calc(?:OnSave|Completed)="(?:0|false)"')
_RECALCULATE = "has no computed result: recalculate it in a spreadsheet and save, or paste values"
_CONTROL = re.compile("_x(00[01][0-9A-Fa-f])_")  # how XML holds a carriage return, and its like
_USUAL_NAMESPACE = b"http://schemas.openxmlformats.org/"
# A cell that holds 0, as a number with any marks or as a time of day.
_ZERO = re.compile(rf"{NATIVE}0+( |$)|00:00:00$")
# Valid workbooks that openpyxl refuses or crawls through: strict ones, whose namespaces differ; a
# fill with no pattern; and formatted blanks far to the right, to which it would pad every row.
_MENDS = {
    re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/"): _USUAL_NAMESPACE + rb"\1/2006/",
    re.compile(rb"<fill\s*/>"): b"<fill><patternFill/></fill>",
    re.compile(rb'<c r="[A-Z]{2,3}\d+"[^<>]*(?:/>|></c>)'): b"",
}


def _mended(data: bytes, archive: zipfile.ZipFile) -> bytes:
    """The workbook with `_MENDS` applied to its XML, or the same bytes if none applies."""
    changed: dict[str, bytes] = {}
    for name in archive.namelist():
        if name.endswith((".xml", ".rels")):
            xml = original = archive.read(name)
            for pattern, replacement in _MENDS.items():
                xml = pattern.sub(replacement, xml)
            if xml != original:
                changed[name] = xml
    return repacked(archive, changed) if changed else data


def _spans(pattern: re.Pattern[bytes], xml: bytes) -> list[Span]:
    """The ranges, such as A1:C1, that a pattern finds in a sheet's XML."""
    return [range_boundaries(reference.decode()) for reference in pattern.findall(xml)]


def _unescaped(text: str) -> str:
    """The text with each escape such as _x000D_ turned back into its control character."""
    return _CONTROL.sub(lambda match: chr(int(match[1], 16)), text) if "_x" in text else text


class Xlsx:
    """A `sheets.Workbook` for xlsx."""

    formats_known = True

    def __init__(self, source: str, data: bytes) -> None:
        self._source = source
        self._data = _mended(data, zipfile.ZipFile(io.BytesIO(data)))
        self._archive = zipfile.ZipFile(io.BytesIO(self._data))
        book = openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=True)
        self._sheets = book.worksheets
        self._other_dollars = has_other_dollars(xml.decode() for xml in self._parts("styles.xml"))
        self.titles: Sequence[str] = [sheet.title for sheet in self._sheets]
        self.visible: Sequence[bool] = [x.sheet_state == "visible" for x in self._sheets]
        self.day_zero: dt.date = book.epoch.date()

    def _parts(self, ending: str) -> list[bytes]:
        return [self._archive.read(x) for x in self._archive.namelist() if x.endswith(ending)]

    def _text(self, cell: ReadOnlyCell) -> tuple[str, str | None]:
        """The text of a filled cell, and its format's currency tag if that is not known."""
        value = cell.value
        if cell.data_type == "e":
            return ERROR_CELL.format(value), None
        if isinstance(value, str):
            return _unescaped(value), None
        if isinstance(value, dt.datetime):
            return value.date().isoformat(), None
        if isinstance(value, bool) or not isinstance(value, int | float):
            return str(value), None
        form = read_format(cell.number_format, self._other_dollars)
        return number_cell(value, form), form.unknown_tag

    def _read(self, sheet: int, count: int) -> tuple[list[Record], dict[str, str]]:
        """A sheet's first ``count`` rows, and the first cell with each unknown currency tag."""
        # Some programs write a wrong size, which would cut the table short.
        self._sheets[sheet].reset_dimensions()
        records = []
        unknown_tags: dict[str, str] = {}
        cells = 0
        for row in itertools.islice(self._sheets[sheet].iter_rows(), count):
            cells += len(row)
            check_size(self._source, len(row), cells)
            record: Record = [None] * len(row)
            for place, cell in enumerate(row):
                if cell.value is not None:
                    record[place], tag = self._text(cell)
                    if tag and tag not in unknown_tags:
                        unknown_tags[tag] = cell.coordinate
            records.append(record)
        return records, unknown_tags

    def top(self, sheet: int, count: int) -> list[Record]:
        """The first ``count`` rows of a sheet, with no question, since it may not be chosen."""
        return self._read(sheet, count)[0]

    def records(self, sheet: int) -> list[Record]:
        """All the rows of a sheet, with uncomputed formulas marked and merged cells spread."""
        records, unknown_tags = self._read(sheet, SHEET_ROWS)
        for tag, coordinate in unknown_tags.items():
            doubt = f"the currency of the number format {tag} is not known, and is not applied."
            remedy = "Name it in a currency column."
            confirm("formats", f"{self._source}, cell {coordinate}: {doubt}", remedy)
        xml = self._archive.read(self._sheets[sheet]._worksheet_path)
        if _FORMULA.search(xml):
            self._mark_uncomputed(records, sheet)
        # The fault of an array formula is that of all its cells.
        for first, record, places in covered(records, _spans(_ARRAY, xml)):
            if first and first.startswith(FAULTY):
                fill(record, places, first)
        spread_merged(records, _spans(_MERGED, xml))
        if _HIDDEN.search(xml):
            doubt = "has hidden or filtered rows, which would be read like the rest."
            confirm("hidden-rows", f"{self._source} {doubt}", "Delete any that do not belong.")
        return records

    def _mark_uncomputed(self, records: list[Record], sheet: int) -> None:
        """Mark as `FAULTY`, in place, each formula that has never been computed.

        A program that writes a formula either stores no result for it, or stores 0 and asks for a
        recalculation. openpyxl gives the results or the formulas, so the file is opened again.
        """
        is_stale = any(map(_STALE.search, self._parts("workbook.xml")))
        formulas = openpyxl.load_workbook(io.BytesIO(self._data), read_only=True).worksheets[sheet]
        formulas.reset_dimensions()
        rows = zip(records, self._sheets[sheet].iter_rows(), formulas.iter_rows(), strict=False)
        for record, results, cells in rows:
            for place, (result, cell) in enumerate(zip(results, cells, strict=True)):
                if cell.data_type != "f":
                    continue
                # A formula whose result is the empty text has no value either, but has a type.
                has_no_result = result.value is None and result.data_type != "str"
                text = record[place]
                if has_no_result or (is_stale and (not text or _ZERO.match(text))):
                    formula = getattr(cell.value, "text", cell.value)
                    record[place] = f"{FAULTY}the formula {str(formula)[:60]} {_RECALCULATE}"
