"""Excel workbooks, in and out."""

import datetime as dt
import functools
import io
import itertools
import math
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import openpyxl
import polars as pl
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.utils import range_boundaries

from jaxperc.files.cells.headers import recognised
from jaxperc.files.cells.numbers import CURRENCY, FAULTY, NATIVE
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.vocabulary import Schema
from jaxperc.files.formats.grid import HEADER_ROWS, Cells, from_rows
from jaxperc.files.formats.output import SHEET_ROWS
from jaxperc.messages import InputError, listing, notice, warn

MAX_UNPACKED = 2**30
_EXACT = 1e15  # a spreadsheet keeps 15 digits
# A sheet's XML is searched for what openpyxl's streaming reader leaves out. Tags may be prefixed.
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_ARRAY = re.compile(rb'<(?:\w+:)?f (?=[^<>]*t="array")[^<>]*\bref="([A-Z]+\d+:[A-Z]+\d+)"')
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^<>]*ref="([A-Z]+\d+:[A-Z]+\d+)"')
_HIDDEN = re.compile(rb'<(?:\w+:)?row [^<>]*hidden="(?:1|true)"')
_STALE = re.compile(rb'fullCalcOnLoad="(?:1|true)"|calc(?:OnSave|Completed)="(?:0|false)"')
_RECALCULATE = "has no computed result: recalculate it in a spreadsheet and save, or paste values"

Record = list[str | None]


@functools.lru_cache(256)
def _unit(number_format: str) -> str:
    shown = re.sub(r"\[\$([^\]-]*)[^\]]*\]", r"\1", number_format)
    sign = CURRENCY.search(re.sub(r"_.", "", shown))
    return f" {sign[0]}" if sign else " %" if re.search(r'(?<!["\\])%', shown) else ""


def _text(cell: Any) -> str | None:
    value = cell.value
    if cell.data_type == "e" and value is not None:
        return f"{FAULTY}it holds the error {value}: mend the cell"
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, dt.datetime):
        return value.date().isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if value % 1 == 0 and abs(value) < _EXACT:
        padded = set(cell.number_format) == {"0"}
        value = f"{int(value):0{len(cell.number_format) if padded else 1}d}"
    return f"{NATIVE}{value}{_unit(cell.number_format)}"


def _rows(sheet: Any) -> Iterator[list[str | None]]:
    sheet.reset_dimensions()  # some programs write a wrong size, which would cut the table short
    return (
        [_text(cell) for cell in row] for row in itertools.islice(sheet.iter_rows(), SHEET_ROWS)
    )


def _choose(source: str, book: Any, schema: Schema, reading: Reading, flag: str) -> Any:
    sheets, wanted = book.worksheets, reading.get("sheet")
    names = listing((repr(sheet.title) for sheet in sheets), 20)
    if wanted is not None:
        named = [sheet for sheet in sheets if sheet.title.casefold() == str(wanted).casefold()]
        if not named and str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
            named = [sheets[int(wanted) - 1]]
        if not named:
            raise InputError(f"{source} has no sheet {wanted!r}. Give {flag} one of {names}.")
        return named[0]
    if len(sheets) == 1:
        return sheets[0]
    tops = [list(itertools.islice(_rows(sheet), HEADER_ROWS)) or [[]] for sheet in sheets]
    scores = [max(recognised(row, schema, reading) for row in top) for top in tops]
    tables = [
        sheet for sheet, score in zip(sheets, scores, strict=True) if score >= min(2, max(scores))
    ]
    if len(tables) != 1:
        raise InputError(
            f"{source} has several sheets that could be the table: {names}. Choose with {flag}."
        )
    notice(f"{source}: reading sheet {tables[0].title!r}.")
    return tables[0]


def _spans(
    records: list[Record], ranges: list[bytes]
) -> Iterator[tuple[str | None, Record, slice]]:
    """For each row of each range: the range's first cell, the row, and its places in the range."""
    for reference in ranges:
        left, top, right, bottom = range_boundaries(reference.decode())
        for record in records[top - 1 : bottom]:
            yield (records[top - 1][left - 1 : left] or [None])[0], record, slice(left - 1, right)


def _fill(record: Record, places: slice, value: str) -> None:
    record += [None] * (places.stop - len(record))
    record[places] = [value] * (places.stop - places.start)


def _mark_uncomputed(records: list[Record], sheet: Any, formulas: Any, stale: bool) -> None:
    """A program stores no result for a formula, or stores 0 and asks for a recalculation."""
    formulas.reset_dimensions()
    for record, stored, written in zip(
        records, sheet.iter_rows(), formulas.iter_rows(), strict=False
    ):
        for at, (result, cell) in enumerate(zip(stored, written, strict=True)):
            absent = result.value is None and result.data_type != "str"
            zero = re.match(rf"{NATIVE}0+( |$)|00:00:00$", record[at] or "00:00:00")
            if cell.data_type == "f" and (absent or (stale and zero)):
                formula = getattr(cell.value, "text", cell.value)
                record[at] = f"{FAULTY}the formula {str(formula)[:60]} {_RECALCULATE}"


def _spread(records: list[Record], xml: bytes) -> None:
    """A merged cell applies to all that it covers, as does the fault of an array formula."""
    for first, record, places in _spans(records, _ARRAY.findall(xml)):
        if first and first.startswith(FAULTY):
            _fill(record, places, first)
    # A row with nothing of its own is only a taller row. Text that runs across is a heading.
    for first, record, places in _spans(records, _MERGED.findall(xml)):
        if first and any(record):
            across = first.startswith((NATIVE, FAULTY))
            _fill(record, places if across else slice(places.start, places.start + 1), first)


def read_workbook(source: str, data: bytes, schema: Schema, reading: Reading) -> Cells:
    flag = "--claims-sheet" if "paid" in schema else "--sheet"
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED:
                raise InputError(
                    f"{source} unpacks to more than {MAX_UNPACKED >> 30} GiB. Save it as CSV "
                    "or Parquet."
                )
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet = _choose(source, book, schema, reading, flag)
            records, xml = list(_rows(sheet)), archive.read(sheet._worksheet_path)
            if _FORMULA.search(xml):
                parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
                stale = any(_STALE.search(archive.read(name)) for name in parts)
                formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[sheet.title]
                _mark_uncomputed(records, sheet, formulas, stale)
            _spread(records, xml)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways inside its readers
        raise InputError(
            f"{source} is not a readable xlsx workbook ({type(error).__name__}). Save it "
            "again as xlsx or CSV."
        ) from error
    if _HIDDEN.search(xml):
        warn(f"{source} has hidden or filtered rows. They are read like the others.")
    label = f"{source}, sheet {sheet.title!r}" if len(book.worksheets) > 1 else source
    return from_rows(label, records, schema, reading)


def write_workbook(frame: pl.DataFrame, path: Path) -> None:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("jaxperc")

    def cell(value: Any) -> Any:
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
