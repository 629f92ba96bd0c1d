"""Unpack a compressed file: gzip, bzip2, xz, or a zip of one file.

The kind of compression is told from the first bytes, whatever the file's name. The content is held
in memory, so a file that unpacks to more than `MAX_UNPACKED` bytes is refused.
"""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from typing import IO
from zipfile import BadZipFile, ZipFile

from jaxperc.files.formats.places import FilePath, read_bytes
from jaxperc.messages import InputError, listing

MAX_UNPACKED = 2**30
ZIP = b"PK\x03\x04"
# A pattern for the first bytes of each kind of stream. That of bzip2 goes on to the mark of its
# first block or of its end, since a text file could start with "BZh9" too.
_STREAMS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# A zip with one of these files is an xlsx, xlsb or ods workbook.
_OF_A_WORKBOOK = {"[Content_Types].xml", "mimetype", "content.xml"}
# What the standard library raises for a file that is damaged, cut short or encrypted.
_DAMAGE = OSError, EOFError, ValueError, RuntimeError, BadZipFile, zlib.error, lzma.LZMAError
_BLOCK = 2**24  # bytes that are unpacked at a time while the size is counted
# A zip's entries that are not the user's file: macOS's own folder, dot files, and folders.
_HIDDEN = re.compile(r"^__MACOSX/|(^|/)\.[^/]*$|/$")


def too_large(source: str) -> InputError:
    return InputError(
        f"{source} unpacks to more than {MAX_UNPACKED >> 30} GiB. Save it as plain CSV or Parquet."
    )


def _stream(source: str, data: bytes) -> IO[bytes] | io.BufferedIOBase | None:
    """A stream of the unpacked content, or None for data that are not packed or are a workbook."""
    if data.startswith(ZIP):
        archive = ZipFile(io.BytesIO(data))
        if _OF_A_WORKBOOK.intersection(archive.namelist()):
            return None
        names = [name for name in archive.namelist() if not _HIDDEN.search(name)]
        if len(names) != 1:
            held = listing(map(repr, names)) or "no file"
            raise InputError(f"{source} is a zip that holds {held}. Unpack it, and name one file.")
        return archive.open(names[0])
    for start, opener in _STREAMS.items():
        if re.match(start, data):
            return opener(io.BytesIO(data))
    return None


def unpacked(source: str, data: bytes) -> bytes:
    """The content of a compressed file, or else the same bytes."""
    try:
        stream = _stream(source, data)
        if stream is None:
            return data
        # A stated size cannot be trusted. So the content is counted first, a block at a time,
        # which refuses a huge one without holding it in memory.
        while stream.read(_BLOCK):
            if stream.tell() > MAX_UNPACKED:
                raise too_large(source)
        stream.seek(0)
        return stream.read()
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{source} cannot be unpacked ({error}): it is damaged, or has a password. Export it "
            "again, or save it as xlsx or CSV."
        ) from None


def repacked(archive: ZipFile, changed: dict[str, bytes]) -> bytes:
    """The same zip, in memory, with some of its files changed."""
    packed = io.BytesIO()
    with ZipFile(packed, "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, changed[name] if name in changed else archive.read(name))
    return packed.getvalue()


def read_unpacked(path: FilePath) -> bytes:
    return unpacked(str(path), read_bytes(path))
