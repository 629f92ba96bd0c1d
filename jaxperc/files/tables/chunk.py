"""Some rows of a table, read into values, with the problems found in them.

A `Chunk` holds each column under our name, with one value for each row. It never changes: each step
of a reader takes a chunk and returns the next. The readers' checks all have the form

    chunk = chunk.reject(mask of the rows that fail, column, message)

The new chunk has a message for each of those rows, and marks them as ``bad``. Nothing is raised, so
that one run reports every problem. A cell is reported only for the first check that it fails.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import polars as pl
from jaxtyping import Shaped

from jaxperc.files.cells.headers import PLUS
from jaxperc.files.cells.problems import Problems, quoted
from jaxperc.files.tables.policies import Coded
from jaxperc.messages import InputError, listing
from jaxperc.model.domain import Range
from jaxperc.numerics.types import Column, Flags, Index, Mask, Shared

T = TypeVar("T")
WHOLE_ROW = "*"
"""In `Chunk.reported`, it stands for every column."""


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Rows of one table. Every array and series in it is shaped (rows,)."""

    values: Mapping[str, Any]
    """The columns. Numbers are float arrays with NaN for a blank, and others are Polars series."""
    rows: Index
    """Each row's number, as the user sees it."""
    problems: Problems
    bad: Flags
    """Whether each row is invalid."""
    reported: Mapping[str, Flags] = dataclasses.field(default_factory=dict)
    """For each column, the cells already reported, which no later check reports again."""
    signs: Mapping[str, pl.Series] = dataclasses.field(default_factory=dict)
    """For each column of money, the currency signs that stood in its cells."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def source(self) -> str:
        return self.problems.source

    def where(self, rows: Mask | Index) -> str:
        """How a message about these rows begins."""
        return f"{self.source}, rows {listing(self.rows[rows])}"

    def number(self, name: str) -> Shared:
        """A column of numbers, or a single NaN if the table lacks it."""
        return self.values.get(name, np.nan)

    def column(self, name: str) -> Column:
        """A number for every row, which is NaN if the table lacks the column."""
        return np.broadcast_to(self.number(name), len(self))

    def texts(self, name: str) -> pl.Series:
        """A column of text, which is blank if the table lacks it."""
        return self.values[name] if name in self.values else self.blank_texts()

    def blank_texts(self) -> pl.Series:
        return pl.repeat(None, len(self), dtype=pl.String, eager=True)

    def is_blank(self, name: str) -> Flags:
        """Whether each row lacks a cell in a column of text."""
        return self.texts(name).is_null().to_numpy()

    def with_values(self, values: Mapping[str, Shaped[np.ndarray, "..."] | pl.Series]) -> "Chunk":
        """The chunk with these columns added or replaced."""
        return dataclasses.replace(self, values={**self.values, **values})

    def without(self, name: str) -> "Chunk":
        """The chunk without this column, if it has it."""
        values = {key: column for key, column in self.values.items() if key != name}
        return dataclasses.replace(self, values=values)

    def silenced(self, rows: Flags) -> "Chunk":
        """The chunk in which no later check reports these rows."""
        whole_rows = self.reported.get(WHOLE_ROW, False) | rows
        return dataclasses.replace(self, reported={**self.reported, WHOLE_ROW: whole_rows})

    def reject(
        self, wrong: Mask | bool | None, name: str | None, describe: Callable[[int], str] | str
    ) -> "Chunk":
        """The chunk with a problem in each row where ``wrong`` holds.

        ``name`` is the column at fault, or None for the whole row. ``describe`` is the message, or
        a function that gives it from a row's place in the chunk.
        """
        if wrong is None or not np.any(wrong):
            return self
        key = name or WHOLE_ROW
        in_column = self.reported.get(key, np.False_)
        in_row = self.reported.get(WHOLE_ROW, np.False_)
        fresh = np.broadcast_to(wrong, len(self)) & ~in_column & ~in_row
        places = np.flatnonzero(fresh)

        def message(position: int) -> str:
            return describe(int(places[position])) if callable(describe) else describe

        newly_invalid = int((fresh & ~self.bad).sum())
        return dataclasses.replace(
            self,
            problems=self.problems.with_rows(self.rows[places], name, message, newly_invalid),
            bad=self.bad | fresh,
            reported={**self.reported, key: fresh | in_column},
        )

    def reject_outside(self, name: str, allowed: Range, advice: str = "") -> "Chunk":
        """Reject a column's numbers that are out of range. ``advice`` ends the remedy."""
        values = self.column(name)
        wrong = ~allowed.holds(values) & ~np.isnan(values)
        remedy = allowed.remedy + advice
        return self.reject(wrong, name, lambda row: f"{values[row]:g} is out of range: {remedy}")

    def encode(
        self,
        name: str,
        default: str | None,
        read: Callable[[str], T],
        texts: pl.Series | None = None,
    ) -> tuple["Chunk", Coded[T]]:
        """Read each distinct cell of a column once, and reject those on which ``read`` raises.

        ``default`` is the ``set`` value, for the blanks. It becomes the last of the items.
        ``texts`` are the cells, if they are not the chunk's own column of this ``name``.
        """
        texts = self.values.get(name) if texts is None else texts
        try:
            fill = [] if default is None else [read(default)]
        except InputError as error:
            raise InputError(f"--set {name}={default}: {error}.") from None
        if not isinstance(texts, pl.Series):
            return self, Coded(len(fill) - 1, fill)
        cells = texts.drop_nulls().unique(maintain_order=True)
        items: list[T | None] = []
        reasons: dict[int, str] = {}
        for code, cell in enumerate(cells):
            try:
                items.append(read(cell))
            except InputError as error:
                items.append(None)
                prefix = "" if name == "network" else f"{quoted(cell)}: "  # it names its own file
                reasons[code] = prefix + str(error).rstrip(".")
        codes = texts.cast(pl.Enum(cells)).to_physical().cast(pl.Int64)
        row_codes = codes.fill_null(len(items) if fill else -1).to_numpy()
        unreadable = np.isin(row_codes, list(reasons))
        chunk = self.reject(unreadable, name, lambda row: reasons[row_codes[row]])
        return chunk, Coded(row_codes, [*items, *fill])

    def take(self, index: Index) -> "Chunk":
        """The rows at these places, with all the problems so far, and without their signs."""
        return Chunk(
            {name: column[index] for name, column in self.values.items()},
            self.rows[index],
            self.problems,
            self.bad[index],
            {name: cells[index] for name, cells in self.reported.items()},
        )

    def add_up(self, names: Iterable[str]) -> "Chunk":
        """Add to their whole those of these columns that are parts, as expenses are of ``paid``.

        A sum is blank only if all of its parts are.
        """
        values = dict(self.values)
        for name in names:
            if PLUS in name:
                whole, _, index = name.partition(PLUS)
                part = values.pop(name) * np.sign(int(index))
                added = values[whole] + np.nan_to_num(part, posinf=np.inf)
                values[whole] = np.where(np.isnan(values[whole]), part, added)
        return dataclasses.replace(self, values=values)
