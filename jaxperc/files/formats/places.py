"""What a table can be read from, and written to.

These are the types that the readers' and writers' signatures share. A source is a path or a frame,
and a destination is a path or a binary stream.
"""

import os
from collections.abc import Hashable, Iterable
from typing import IO, Any, Protocol, TypeGuard

import polars as pl

from jaxperc.messages import InputError

FilePath = str | os.PathLike[str]


class Frame(Protocol):
    """Columns by name: a pandas frame, or a mapping to sequences."""

    def items(self) -> Iterable[tuple[Hashable, Any]]: ...


TableSource = FilePath | pl.DataFrame | pl.LazyFrame | Frame
Destination = FilePath | IO[bytes]
Key = str | int


def is_path(source: object) -> TypeGuard[FilePath]:
    return isinstance(source, str | os.PathLike)


def read_bytes(path: FilePath, most: int = -1) -> bytes:
    """A file's bytes, or the first ``most`` of them. A failure to read is an `InputError`."""
    try:
        with open(path, "rb") as file:
            return file.read(most)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or "not a usable name"
        raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None
