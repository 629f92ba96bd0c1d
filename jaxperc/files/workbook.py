"""Excel workbooks, in and out."""

from __future__ import annotations

import datetime as dt
import functools
import io
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import openpyxl
import polars as pl
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from jaxperc.files.cells import HEADER_ROWS, Cells, from_rows
from jaxperc.files.headers import Schema, recognised
from jaxperc.files.numbers import CURRENCY, NATIVE
from jaxperc.files.options import Reading
from jaxperc.messages import InputError, listing, notice, warn

MAX_UNPACKED = 2**30
MAX_ROWS = 2**20
_UNCOMPUTED = re.compile(rb"(?:</f>|<f [^<>]*/>)\s*(?:</c>|<v\s*/>|<v></v>)")
_HIDDEN = re.compile(rb'<row [^<>]*hidden="(?:1|true)"')


@functools.lru_cache(256)
def _unit(number_format: str) -> str:
    shown = re.sub(r"\[\$([^\]-]*)[^\]]*\]", r"\1", number_format)
    sign = CURRENCY.search(re.sub(r"_.", "", shown))
    return f" {sign[0]}" if sign else " %" if re.search(r'(?<!["\\])%', shown) else ""


def _text(cell: Any) -> str | None:
    value = cell.value
    if value is None or isinstance(value, str):
        return "#N/A!" if cell.data_type == "e" and value == "#N/A" else value
    if isinstance(value, dt.datetime):
        return value.date().isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if value % 1 == 0 and abs(value) < 1e15:
        padded = set(cell.number_format) == {"0"}
        value = f"{int(value):0{len(cell.number_format) if padded else 1}d}"
    return f"{NATIVE}{value}{_unit(cell.number_format)}"


def _rows(sheet: Any) -> Iterator[list[str | None]]:
    sheet.reset_dimensions()  # some programs write a wrong size, which would cut the table short
    return ([_text(cell) for cell in row] for row in itertools.islice(sheet.iter_rows(), MAX_ROWS))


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
    scores = [
        max(
            (
                recognised(row, schema, reading)
                for row in itertools.islice(_rows(sheet), HEADER_ROWS)
            ),
            default=0,
        )
        for sheet in sheets
    ]
    tables = [
        sheet for sheet, score in zip(sheets, scores, strict=True) if score >= min(2, max(scores))
    ]
    if len(tables) != 1:
        raise InputError(
            f"{source} has several sheets that could be the table: {names}. Choose with {flag}."
        )
    notice(f"{source}: reading sheet {tables[0].title!r}.")
    return tables[0]


def read_workbook(source: str, data: bytes, schema: Schema, reading: Reading) -> Cells:
    flag = "--claims-sheet" if "paid" in schema else "--sheet"
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            if sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED:
                raise InputError(
                    f"{source} unpacks to more than {MAX_UNPACKED >> 30} GiB. Save it as CSV "
                    "or Parquet."
                )
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheet = _choose(source, book, schema, reading, flag)
            records, xml = list(_rows(sheet)), archive.read(sheet._worksheet_path)
            if _UNCOMPUTED.search(xml):
                # A formula with no stored result must not pass for a blank.
                formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[sheet.title]
                kinds = ([cell.data_type for cell in row] for row in sheet.iter_rows())
                for record, written, kind in zip(records, _rows(formulas), kinds, strict=False):
                    record[:] = [
                        old if old is not None or was == "str" else new
                        for old, new, was in zip(record, written, kind, strict=True)
                    ]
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
    if frame.height >= MAX_ROWS:
        raise InputError(
            f"A sheet holds {MAX_ROWS - 1:,} rows, not {frame.height:,}: write .csv or .parquet."
        )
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
