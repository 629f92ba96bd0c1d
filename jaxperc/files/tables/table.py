"""The one reader of tables: headers matched, cells read, and rows handed out in chunks."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import polars as pl

from jaxperc.files.cells.columns import (
    Parsed,
    as_key,
    as_text,
    read_dates,
    read_flags,
    read_numbers,
)
from jaxperc.files.cells.headers import Heading, match_headers
from jaxperc.files.cells.numbers import BLANKS, FAULTY
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.problems import Problems, quoted
from jaxperc.files.cells.vocabulary import CLAIMS, DEVICES, EVENTS, LINKS, NUMERIC, POLICIES, Schema
from jaxperc.files.formats import oed
from jaxperc.files.formats.grid import MAX_CELL, Cells
from jaxperc.files.formats.places import TableSource
from jaxperc.files.formats.sources import open_cells
from jaxperc.files.tables import furniture
from jaxperc.files.tables.policies import Coded
from jaxperc.messages import InputError, notice
from jaxperc.numerics.types import Flags, Index, Mask, Shared

T = TypeVar("T")
CHUNK = 2**20
_SAMPLE = 1000  # cells that settle what a loosely named column holds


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
        at = np.flatnonzero(wrong)
        text = describe if callable(describe) else lambda _: str(describe)
        self.problems.add(self.rows[at], name, lambda place: text(int(at[place])))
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
        for at, cell in enumerate(cells):
            try:
                items.append(read(cell))
            except InputError as error:
                items.append(None)
                named = "" if name == "network" else f"{quoted(cell)}: "  # it names its own file
                reasons[at] = named + str(error).rstrip(".")
        codes = texts.cast(pl.Enum(cells)).to_physical().cast(pl.Int64)
        found = codes.fill_null(len(items) if fill else -1).to_numpy()
        self.reject(np.isin(found, list(reasons)), name, lambda at: reasons[found[at]])
        return Coded(found, [*items, *fill])


class Table:
    """An open table. ``present`` maps our names to the headers found for them."""

    def __init__(
        self,
        source: TableSource,
        label: str,
        schema: Schema,
        reading: Reading,
        factors: Sequence[str] = (),
    ) -> None:
        self.cells = furniture.without_blanks(open_cells(source, label, schema, reading))
        self.source = self.cells.source
        if schema is POLICIES and oed.is_account_file(self.cells.headers):
            schema, (self.cells, reading) = oed.SCHEMA, oed.adapt(self.cells, reading)
        self.schema, self.reading = schema, reading
        self.columns = match_headers(
            self.source, self.cells.headers, schema, reading, self.sample, factors
        )
        self.places = {name: str(column.place) for name, column in self.columns.items()}
        self.present = {name: column.header for name, column in self.columns.items()}
        self.problems = Problems(self.source, self.present, bool(reading.get("skip_invalid")))
        self.cells = self._guarded(self._body)
        self.height = self.cells.height

    def sample(self, place: int) -> list[str]:
        column = self._guarded(self.cells.frame.select(str(place)).head(CHUNK).collect).to_series()
        cells = column.drop_nulls().unique(maintain_order=True).head(_SAMPLE)
        return as_text(cells).drop_nulls().to_list()

    def also(self, name: str, kind: str, heading: Heading) -> None:
        """Read one more column, which may be one that is read already."""
        self.schema = {**self.schema, name: kind}
        self.columns[name], self.places[name] = heading, str(heading.place)
        self.present[name] = heading.header

    def _body(self) -> Cells:
        cells, schema = self.cells, self.schema
        numbers = [place for name, place in self.places.items() if schema[name] in NUMERIC]
        if schema is CLAIMS:
            amounts = [place for name, place in self.places.items() if schema[name] == "money"]
            if not amounts and furniture.says_no_losses(cells):
                notice(f"{self.source} says that there were no losses.")
                self.columns, self.places = {}, {}
                return cells.without(range(cells.height))
            cells = furniture.without_no_losses(cells, amounts)
        key = self.places.get("policy_id", self.places.get("device"))
        whole = schema not in (DEVICES, LINKS, EVENTS) and (
            cells.rows is not None or cells.height <= CHUNK
        )
        return furniture.without_totals(cells, key, numbers, whole)

    def _guarded(self, read: Callable[[], T]) -> T:
        try:
            return read()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InputError(f"{self.source} is damaged ({error}). Export it again.") from None

    def raw(self, names: list[str], whole: bool = False) -> Iterator[tuple[pl.DataFrame, Index]]:
        """Some columns' cells under our names, with the rows' numbers, a chunk at a time."""
        frame = self.cells.frame.select(pl.col(self.places[name]).alias(name) for name in names)
        size = max(self.height, 1) if whole else CHUNK
        for start in range(0, max(self.height, 1), size):
            stop = min(start + size, self.height)
            own = self.cells.rows
            rows = np.arange(start + 1, stop + 1) if own is None else own[start:stop]
            yield self._guarded(frame.slice(start, stop - start).collect), rows

    def chunks(self, whole: bool = False) -> Iterator[Chunk]:
        """Typed columns stream. Text is read at once, since any row may settle how all are read."""
        types = self.cells.frame.collect_schema()
        whole |= any(
            not (types[place].is_numeric() or types[place].is_temporal() or types[place] == pl.Null)
            and self.schema[name] in (*NUMERIC, "date")
            for name, place in self.places.items()
        )
        for frame, rows in self.raw(list(self.places), whole):
            yield self._read(frame, rows)

    def _read(self, frame: pl.DataFrame, rows: Index) -> Chunk:
        def where(name: str, at: int) -> str:
            return f"{self.source}, row {rows[at]}, column {self.present[name]!r}"

        def of_kind(kind: str) -> dict[str, pl.Series]:
            return {name: frame[name] for name in self.places if self.schema[name] == kind}

        for column in frame:
            if column.dtype == pl.String and (long := column.str.len_bytes() > MAX_CELL).any():
                raise InputError(
                    f"{where(column.name, long.arg_true()[0])}: a cell holds at most "
                    f"{MAX_CELL:,} characters."
                )
        chunk = Chunk({}, rows, self.problems, np.zeros(len(rows), bool), {})
        broken = self.cells.broken
        if broken:
            chunk.reject(np.isin(rows, list(broken)), None, lambda at: broken[rows[at]])
        for column in frame.select(pl.col(pl.String)) if self.cells.rows is not None else ():
            faulty = column.str.starts_with(FAULTY).fill_null(False).to_numpy()
            chunk.reject(faulty, column.name, lambda at: column[at][1:])
        numbers = {name: frame[name] for name in self.places if self.schema[name] in NUMERIC}
        if "source_depth" in (laws := of_kind("law")):
            depth = laws["source_depth"]
            if not depth.dtype.is_numeric():
                depth = as_text(depth)
                is_law = depth.str.contains(":", literal=True).fill_null(False)
                if is_law.any():
                    chunk.values["source_depth_law"], depth = (
                        depth.set(~is_law, None),
                        depth.set(is_law, None),
                    )
            numbers["source_depth"] = depth
        decimal, by_default = self.reading.get("decimal"), self.cells.point_by_default
        amounts = {*of_kind("money"), *of_kind("amount")}
        scales = {name: column.scale for name, column in self.columns.items()}
        parsed = read_numbers(numbers, decimal, by_default, scales, amounts, where)
        parsed |= read_dates(of_kind("date"), self.reading.get("date_order"), where)
        parsed |= {name: read_flags(column) for name, column in of_kind("flag").items()}
        parsed |= {name: Parsed(as_key(column)) for name, column in of_kind("key").items()}
        for name, column in {**of_kind("text"), **laws}.items():
            if name not in parsed:
                text = as_key(column)
                parsed[name] = Parsed(
                    text.set(text.str.to_lowercase().is_in(list(BLANKS)).fill_null(False), None)
                )
        for name, (values, unread, remedy, signs) in parsed.items():
            if signs is not None and self.schema[name] == "money":
                chunk.signs[name] = signs
            chunk.values[name] = values
            chunk.reject(
                unread, name, lambda at: f"cannot read {quoted(frame[name][at])}: {remedy}"
            )
        return chunk
