"""Some rows of a table, read into values, with the problems found in them.

A `Chunk` holds each column under our name, with one value for each row. The readers' checks all
call `Chunk.reject` with a mask of the rows that fail. That records a message for each and marks the
row as ``bad``, but does not raise, so that one run reports every problem. A cell is reported only
for the first check that it fails.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
import polars as pl

from jaxperc.files.cells.headers import PLUS
from jaxperc.files.cells.problems import Problems, quoted
from jaxperc.files.tables.policies import Coded
from jaxperc.messages import InputError
from jaxperc.numerics.types import Flags, Index, Mask, Shared

T = TypeVar("T")


@dataclasses.dataclass
class Chunk:
    """Numbers are float arrays with NaN for a blank; other columns are Polars series."""

    values: dict[str, Any]
    rows: Index
    problems: Problems
    bad: Flags
    unread: dict[str, Flags]
    """For each column, the cells already reported, which no later rule reports again."""
    signs: dict[str, pl.Series] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def reject(
        self, wrong: Mask | bool | None, name: str | None, describe: Callable[[int], str] | str
    ) -> None:
        """Report the rows where ``wrong`` holds. ``describe`` takes a row's place in the chunk."""
        if wrong is None or not np.any(wrong):
            return
        wrong = np.broadcast_to(wrong, len(self)) & ~self.unread.get(name or "", np.False_)
        wrong = wrong & ~self.unread.get("*", np.False_)
        places = np.flatnonzero(wrong)
        text = describe if callable(describe) else lambda _: str(describe)
        self.problems.add(self.rows[places], name, lambda place: text(int(places[place])))
        self.problems.skipped += int((wrong & ~self.bad).sum())
        self.bad |= wrong
        self.unread[name or "*"] = wrong | self.unread.get(name or "*", False)

    def number(self, name: str) -> Shared:
        return self.values.get(name, np.nan)

    def encode(
        self,
        name: str,
        default: str | None,
        read: Callable[[str], T],
        texts: pl.Series | None = None,
    ) -> Coded[T]:
        """Read each distinct cell once. ``default`` is the ``set`` value, for the blanks."""
        texts = self.values.get(name) if texts is None else texts
        try:
            fill = [] if default is None else [read(default)]
        except InputError as error:
            raise InputError(f"--set {name}={default}: {error}.") from None
        if not isinstance(texts, pl.Series):
            return Coded(len(fill) - 1, fill)
        cells, reasons = texts.drop_nulls().unique(maintain_order=True), {}
        items: list[T | None] = []
        for place, cell in enumerate(cells):
            try:
                items.append(read(cell))
            except InputError as error:
                items.append(None)
                named = "" if name == "network" else f"{quoted(cell)}: "  # it names its own file
                reasons[place] = named + str(error).rstrip(".")
        codes = texts.cast(pl.Enum(cells)).to_physical().cast(pl.Int64)
        row_codes = codes.fill_null(len(items) if fill else -1).to_numpy()
        self.reject(
            np.isin(row_codes, list(reasons)), name, lambda place: reasons[row_codes[place]]
        )
        return Coded(row_codes, [*items, *fill])

    def take(self, index: Index) -> "Chunk":
        return Chunk(
            {name: column[index] for name, column in self.values.items()},
            self.rows[index],
            self.problems,
            self.bad[index],
            {name: cells[index] for name, cells in self.unread.items()},
        )

    def add_up(self, names: Iterable[str]) -> None:
        """Add those of these columns that are parts to their whole. Only blanks sum to a blank."""
        for name in [name for name in names if PLUS in name]:
            part, whole = self.values.pop(name), name.partition(PLUS)[0]
            first = self.values[whole]
            self.values[whole] = np.where(
                np.isnan(first), part, first + np.nan_to_num(part, posinf=np.inf)
            )
