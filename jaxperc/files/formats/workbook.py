"""Open a workbook of any kind, and choose its sheet.

Unless the user names a sheet, the one whose first rows have headers that we know is read. If
several could be the table, the user is asked. The sheet's name is kept as a note, since a name such
as "USD 000s" may give the amounts their unit.
"""

import io
import zipfile

from jaxperc.files.cells.headers import recognised
from jaxperc.files.cells.notes import Note
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.vocabulary import Schema
from jaxperc.files.formats import archives
from jaxperc.files.formats.grid import HEADER_ROWS, Cells, from_rows
from jaxperc.files.formats.sheets import Workbook
from jaxperc.messages import InputError, listing, notice


def _open(source: str, data: bytes) -> Workbook:
    """The reader for a workbook's format.

    Each is imported only when it is needed, since the import takes longer than a small sheet.
    """
    if not data.startswith(archives.ZIP):
        from jaxperc.files.formats.xls import Xls

        return Xls(data)
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(item.file_size for item in archive.infolist()) > archives.MAX_UNPACKED:
        raise archives.too_large(source)
    if {"content.xml", "xl/workbook.bin"} & set(archive.namelist()):
        from jaxperc.files.formats.other_workbooks import OtherWorkbook

        return OtherWorkbook(source, data)
    from jaxperc.files.formats.xlsx import Xlsx

    return Xlsx(source, data)


def _choose(source: str, book: Workbook, schema: Schema, reading: Reading) -> int:
    """The position of the sheet to read: the user's, or else the one shown with known headers."""
    flag = "--claims-sheet" if "paid" in schema else "--sheet"
    titles = book.titles
    names = listing(map(repr, titles), 20)
    if (wanted := reading.get("sheet")) is not None:  # a title in any case, or a number from 1
        folded = [title.casefold() for title in titles]
        word = str(wanted).casefold()
        if word in folded:
            return folded.index(word)
        if word.isdecimal() and 1 <= int(word) <= len(titles):
            return int(word) - 1
        raise InputError(f"{source} has no sheet {wanted!r}. Give {flag} one of {names}.")
    if len(titles) == 1:
        return 0
    # A sheet's score is the most known headers in one row. Any sheet with two could be the table.
    tops = [book.top(sheet, HEADER_ROWS) if x else [] for sheet, x in enumerate(book.visible)]
    scores = [max((recognised(row, schema, reading) for row in top), default=0) for top in tops]
    enough = min(2, max(scores))
    tables = [x for x, score in enumerate(scores) if score >= enough and book.visible[x]]
    if len(tables) != 1:
        raise InputError(
            f"{source} has several sheets that could be the table: {names}. Choose with {flag}."
        )
    notice(f"{source}: reading sheet {titles[tables[0]]!r}.")
    return tables[0]


def read_workbook(source: str, data: bytes, schema: Schema, reading: Reading) -> Cells:
    """The cells of the table in a workbook. The ``schema`` serves to find its sheet and header."""
    try:
        book = _open(source, data)
        sheet = _choose(source, book, schema, reading)
        records = book.records(sheet)
    except (InputError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a damaged file fails in many ways, a panic in Rust among them
        raise InputError(
            f"{source} is not a readable workbook ({type(error).__name__}): it is damaged, or has "
            "a password. Save it again as xlsx or CSV."
        ) from error
    title = book.titles[sheet]
    label = f"{source}, sheet {title!r}" if len(book.titles) > 1 else source
    cells = from_rows(label, records, schema, reading)
    notes = [*cells.notes, Note("the sheet's name", title)]
    return cells._replace(notes=notes, day_zero=book.day_zero, formats_known=book.formats_known)
