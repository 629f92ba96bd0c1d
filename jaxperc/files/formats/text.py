"""Delimited text: find its encoding, its delimiter and its header, and split it into cells.

With no flag and no byte-order mark, text is tried as UTF-8 and then as Windows-1252, unless its
zero bytes show UTF-16. The delimiter is the one under which an early line has the most headers that
we know. A body with no quotation marks and the same count of cells in every line is split by
Polars, which is fast. Any other goes through Python's `csv`, which shows the rows that have too
many cells or too few.
"""

import codecs
import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from jaxperc.files.cells.headers import recognised
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.vocabulary import Schema
from jaxperc.files.formats.grid import MAX_CELL, Cells, check_size, from_rows
from jaxperc.files.formats.header_rows import HEADER_ROWS, header_row, read_header
from jaxperc.messages import InputError, notice, warn

_SNIFFED = 400  # bytes: a header's worth
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\xa0-\xbf]|\xe2[\x80-\xbf]{2}")
_FOREIGN_WORD = re.compile(rb"[\xa1-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")


def to_utf8(source: str, data: bytes, encoding: str | None) -> bytes:
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:_SNIFFED]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is None and data.isascii():
        return data
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff").encode()
    except UnicodeError as error:
        row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding or _UTF8_LETTER.search(data) or _FOREIGN_WORD.search(data):
            raise InputError(
                f"{source}, row {row}: this is not {encoding or 'UTF-8 or Western Windows'} text. "
                "Name its encoding with --encoding (cp1250, cp1251, cp932, ...), or save it "
                "as CSV UTF-8."
            ) from None
    notice(f"{source} is read as Windows-1252, not UTF-8. If names look wrong, use --encoding.")
    return data.decode("cp1252").encode()


def _records(source: str, text: str, delimiter: str, strict: bool) -> Iterator[list[str]]:
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, strict=strict, skipinitialspace=delimiter != " "
    )
    row = 0
    try:
        for row, record in enumerate(reader, 1):
            if not strict and reader.line_num > row:
                raise csv.Error("unexpected end")
            yield record
    except csv.Error as error:
        if strict and "expected after" in str(error):
            raise
        cause = (
            f"a cell is longer than {MAX_CELL:,} characters, or " if "limit" in str(error) else ""
        )
        raise InputError(
            f"{source}, row {row + strict}: {cause}a quotation mark opens here and does not close. "
            "Mend the cell."
        ) from None


def _layout(
    data: bytes, schema: Schema, reading: Reading, delimiter: str | None
) -> tuple[str, list[list[str]]]:
    """The delimiter under which an early line looks most like a header, and the lines' cells."""
    count = HEADER_ROWS + 2  # a header may have a second row, and one of units
    lines = data[: 2**20].decode(errors="ignore").split("\n", count)[:count]
    best = (-1, 0), ",", [[""]]
    for candidate in delimiter or ",;\t|":
        rows = [
            next(csv.reader([line[:MAX_CELL]], delimiter=candidate, skipinitialspace=True), [])
            for line in lines
        ]
        header = header_row(rows, schema, reading)
        score = recognised(rows[header], schema, reading), len(rows[header])
        if score > best[0]:
            best = score, candidate, rows
    return best[1:]


def _is_rectangle(body: bytes, delimiter: str, width: int) -> bool:
    """Whether every line has exactly ``width`` unquoted cells. Polars would pad a short one."""
    if b'"' in body:
        return False
    others = bytes(set(range(256)) - {ord(delimiter), 10})
    skeleton = body.translate(None, others)
    return skeleton == (delimiter * (width - 1) + "\n").encode() * skeleton.count(b"\n")


def read_text(source: str, data: bytes, schema: Schema, reading: Reading) -> Cells:
    data = to_utf8(source, data, reading.get("encoding")).rstrip(b"\x1a\0")
    if b"\0" in data:
        raise InputError(
            f"{source} holds binary data, not a table. Save it as CSV, xlsx or Parquet."
        )
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data.startswith(b"```"):  # copied with a code block's fences; the first reads as a title
        data = data.rstrip().removesuffix(b"```")
    delimiter, first_row = reading.get("delimiter"), 1
    if declared := re.match(rb'"?sep=([^\n\x80-\xff])"?[,;\t]*\n', data, re.I):
        delimiter, data, first_row = delimiter or declared[1].decode(), data[declared.end() :], 2
    delimiter, top = _layout(data, schema, reading, delimiter)
    headers, last_header_row, notes = read_header(top, schema, reading, first_row)
    check_size(source, len(headers), 0)
    ended = data.endswith(b"\n")
    *above, body = (data if ended else data + b"\n").split(b"\n", last_header_row + 1)
    whole_lines = all(line.count(b'"') % 2 == 0 for line in above)
    if body.strip() and whole_lines and _is_rectangle(body, delimiter, len(headers)):
        columns = dict.fromkeys(map(str, range(len(headers))), pl.String)
        frame = pl.read_csv(
            body, has_header=False, separator=delimiter, quote_char=None, schema=columns
        )
        if frame.height == body.count(b"\n"):
            rows = np.arange(frame.height) + first_row + last_header_row + 1
            return Cells(
                source, headers, frame.lazy(), rows, frame.height, delimiter == ",", notes=notes
            )
    try:
        records = list(_records(source, data.decode(), delimiter, True))
    except csv.Error:  # text follows a closing quotation mark, as in: "a" ,b
        records = list(_records(source, data.decode(), delimiter, False))
    cells = from_rows(source, records, schema, reading, first_row)
    return cells._replace(
        point_by_default=delimiter == ",", broken=_ragged(cells, records, first_row, ended)
    )


def _ragged(cells: Cells, records: list[list[str]], first_row: int, ended: bool) -> dict[int, str]:
    """Rows whose cells cannot be trusted to be under the right headers."""
    width, broken, short = len(cells.headers), {}, []
    assert cells.rows is not None
    lengths = [len(records[row - first_row]) for row in cells.rows]
    usual = max(width, collections.Counter(lengths).most_common(1)[0][0]) if lengths else width
    for row, length in zip(cells.rows.tolist(), lengths, strict=True):
        record = records[row - first_row]
        if length > usual or any(map(str.strip, itertools.islice(record, width, None))):
            broken[row] = (
                f"it has {length} cells under {width} headers: put quotation marks around any cell "
                "that holds the delimiter, such as 1,250"
            )
        elif length < len([*itertools.dropwhile(lambda h: not h, reversed(cells.headers))]):
            if not ended and row - first_row == len(records) - 1:
                broken[row] = "the file ends in the middle of this row: export it again"
            elif length > 1:
                short.append(row)
    if short:
        warn(
            f"{cells.source}: {len(short):,} rows, from row {short[0]}, have fewer cells than "
            "headers. Their last cells are read as blank."
        )
    return broken
