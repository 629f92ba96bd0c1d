"""Read delimited text: find its encoding, its delimiter and its header, and split it into cells.

With no flag, charset-normalizer tells UTF-8, UTF-16 and Windows-1252 apart. The delimiter is the
one under which an early line has the most headers that we know. A body with no quotation marks and
the same count of cells in every line is split by Polars, which is fast. Any other goes through
Python's `csv`, which shows the rows that have too many cells or too few.
"""

import csv
import io
import itertools
import re
import statistics
from collections.abc import Iterator

import charset_normalizer
import numpy as np
import polars as pl

from jaxperc.asking import confirm
from jaxperc.files.cells.headers import recognised
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.vocabulary import Schema
from jaxperc.files.formats.grid import (
    HEADER_ROWS,
    MAX_CELL,
    Cells,
    check_size,
    from_rows,
    header_row,
    read_header,
)
from jaxperc.messages import InputError, notice

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_ANY_MESS = 100.0
_STARTS_A_TABLE = re.compile(r"[^\0]*?[\x01-\x7f]{2}|.?$")  # UTF-16 and 8 bits misread do not
# The first line by which Excel is told a delimiter, such as sep=; with any padding after it.
_DECLARED_DELIMITER = re.compile(rb'"?sep=([^\n\x80-\xff])"?[,;\t]*\n', re.I)


def to_utf8(source: str, data: bytes, encoding: str | None) -> bytes:
    """The same text in UTF-8, with no byte-order mark. ``encoding`` is the user's, if any."""
    readings = charset_normalizer.from_bytes(
        data,
        cp_isolation=[encoding] if encoding else _ENCODINGS,
        threshold=_ANY_MESS,
        preemptive_behaviour=False,
    )
    # The library ranks by how much a text looks like prose, which fails on a short table.
    starts = ((x, data[: 2**12].decode(x.encoding, "replace")) for x in readings)
    tables = [x for x, start in starts if encoding or _STARTS_A_TABLE.match(start)]
    found = min(tables, key=lambda x: x.encoding != "utf_8", default=None)
    if found is None:
        raise InputError(
            f"{source} is not {encoding or 'UTF-8 or Western Windows'} text. Name its encoding "
            "with --encoding (cp1250, cp1251, cp932, ...), or save it as CSV UTF-8."
        )
    if found.encoding == "cp1252" and not encoding:
        notice(f"{source} is read as Windows-1252, not UTF-8. If names look wrong, use --encoding.")
    if found.encoding in ("ascii", "utf_8") and not found.bom:
        return data
    return str(found).lstrip("\ufeff").encode()


def _records(source: str, text: str, delimiter: str, strict: bool) -> Iterator[list[str]]:
    """The cells of each row, by Python's `csv`. A quotation mark that never closes is an error.

    If ``strict``, text after a closing quotation mark raises `csv.Error`, so that the caller can
    try again without. The lenient reader would let an open quotation swallow the rest of the file,
    so under it no row may span several lines.
    """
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
        faulty_row = row + 1 if strict else row  # the strict reader fails before it gives the row
        cause = "a quotation mark opens here and does not close"
        if "limit" in str(error):
            cause = f"a cell is longer than {MAX_CELL:,} characters, or {cause}"
        raise InputError(f"{source}, row {faulty_row}: {cause}. Mend the cell.") from None


def _split_line(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:MAX_CELL]], delimiter=delimiter, skipinitialspace=True), [])


def _delimiter_and_top(
    data: bytes, schema: Schema, reading: Reading, delimiter: str | None
) -> tuple[str, list[list[str]]]:
    """The delimiter under which an early line looks most like a header, and those lines' cells.

    The most known headers decide, and then the most cells. A ``delimiter`` that is given stands.
    """
    count = HEADER_ROWS + 2  # a header may have a second row, and one of units
    lines = data[: 2**20].decode(errors="ignore").split("\n", count)[:count]
    tops = {x: [_split_line(line, x) for line in lines] for x in delimiter or ",;\t|"}
    headers = {x: rows[header_row(rows, schema, reading)] for x, rows in tops.items()}
    best = max(headers, key=lambda x: (recognised(headers[x], schema, reading), len(headers[x])))
    return best, tops[best]


def _is_rectangle(body: bytes, delimiter: str, width: int) -> bool:
    """Whether every line has exactly ``width`` unquoted cells. Polars would pad a short one."""
    if b'"' in body:
        return False
    # With every byte deleted but the delimiters and the line ends, all lines must be the same.
    skeleton = body.translate(None, bytes(set(range(256)) - {ord(delimiter), ord("\n")}))
    return skeleton == (delimiter * (width - 1) + "\n").encode() * skeleton.count(b"\n")


def _split_by_polars(
    data: bytes, delimiter: str, width: int, header_lines: int
) -> pl.DataFrame | None:
    """The cells under the header, or None unless each line is one row of ``width`` plain cells."""
    if not data.endswith(b"\n"):
        data += b"\n"
    *above, body = data.split(b"\n", header_lines)
    header_spans_lines = any(line.count(b'"') % 2 for line in above)  # in a quoted cell
    if header_spans_lines or not body.strip() or not _is_rectangle(body, delimiter, width):
        return None
    columns = dict.fromkeys(map(str, range(width)), pl.String)
    # Polars would take a body that starts with "x^" for zlib, so a line goes before it.
    frame = pl.read_csv(
        b"\n" + body,
        skip_lines=1,
        has_header=False,
        separator=delimiter,
        quote_char=None,
        schema=columns,
    )
    return frame if frame.height == body.count(b"\n") else None


def _cleaned(source: str, data: bytes, encoding: str | None) -> bytes:
    """The text in UTF-8, with one kind of line end and nothing after its last row."""
    data = to_utf8(source, data, encoding).rstrip(b"\x1a\0")  # DOS's end-of-file mark, and padding
    if b"\0" in data:
        raise InputError(
            f"{source} holds binary data, not a table. Save it as CSV, xlsx or Parquet."
        )
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data.startswith(b"```"):  # copied with a code block's fences; the first reads as a title
        data = data.rstrip().removesuffix(b"```")
    return data


def read_text(source: str, data: bytes, schema: Schema, reading: Reading) -> Cells:
    """The cells of a file of delimited text. The ``schema`` serves to find its header."""
    data = _cleaned(source, data, reading.get("encoding"))
    delimiter = reading.get("delimiter")
    first_row = 1
    if declared := _DECLARED_DELIMITER.match(data):
        delimiter = delimiter or declared[1].decode()
        data = data[declared.end() :]
        first_row = 2
    delimiter, top = _delimiter_and_top(data, schema, reading, delimiter)
    headers, header_lines, notes = read_header(top, schema, reading, first_row)
    check_size(source, len(headers), 0)
    frame = _split_by_polars(data, delimiter, len(headers), header_lines)
    if frame is not None:
        rows = np.arange(frame.height) + first_row + header_lines
        return Cells(source, headers, frame.lazy(), rows, len(rows), delimiter == ",", notes=notes)
    try:
        records = list(_records(source, data.decode(), delimiter, strict=True))
    except csv.Error:  # text follows a closing quotation mark, as in: "a" ,b
        records = list(_records(source, data.decode(), delimiter, strict=False))
    cells = from_rows(source, records, schema, reading, first_row)
    broken = _ragged(cells, records, first_row, ends_its_line=data.endswith(b"\n"))
    return cells._replace(point_by_default=delimiter == ",", broken=broken)


def _ragged(
    cells: Cells, records: list[list[str]], first_row: int, ends_its_line: bool
) -> dict[int, str]:
    """The rows whose cells cannot be trusted to be under the right headers, each with its problem.

    They are those with too many cells, and a short last row in a file that stops in mid-line. Other
    short rows are asked about, and not even that if they have one cell, as a note has.
    """
    width = len(cells.headers)
    headed_width = max((place + 1 for place, text in enumerate(cells.headers) if text), default=0)
    rows = cells.numbers().tolist()
    lengths = [len(records[row - first_row]) for row in rows]
    # Some programs end every row but the header with a delimiter, which adds a blank cell.
    longest_allowed = max(width, statistics.mode(lengths or [0]))
    broken = {}
    short_rows = []
    for row, length in zip(rows, lengths, strict=True):
        beyond_headers = itertools.islice(records[row - first_row], width, None)
        if length > longest_allowed or any(map(str.strip, beyond_headers)):
            broken[row] = (
                f"it has {length} cells under {width} headers: put quotation marks around any cell "
                "that holds the delimiter, such as 1,250"
            )
        elif length < headed_width:
            if row - first_row == len(records) - 1 and not ends_its_line:
                broken[row] = "the file ends in the middle of this row: export it again"
            elif length > 1:
                short_rows.append(row)
    if short_rows:
        confirm(
            "short-rows",
            f"{cells.source}: {len(short_rows):,} rows, from row {short_rows[0]}, have fewer cells "
            "than headers. Their last cells would be read as blank.",
        )
    return broken
