"""The one reader of tables: headers matched, cells read, and rows handed out in chunks.

Making a `Table` opens the source, matches its headers to a schema, and leaves out the rows that are
not data. `Table.chunks` then reads the cells of the matched columns by their kinds, and yields a
`Chunk` for every `CHUNK` rows, or one for the whole table. Scales have been applied by then, but
currencies are not yet converted and no value has been checked against the model.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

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
from jaxperc.files.cells.coverage_headers import coverages_of
from jaxperc.files.cells.headers import PLUS, match_headers
from jaxperc.files.cells.headings import Heading, Layout
from jaxperc.files.cells.notes import noted_currency, warn_of_caveats
from jaxperc.files.cells.numbers import BLANKS, FAULTY, WORDS_OR_BLANKS
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.problems import Problems, quoted
from jaxperc.files.cells.vocabulary import NUMERIC, POLICIES, Schema
from jaxperc.files.formats import oed
from jaxperc.files.formats.grid import MAX_CELL, Cells, check_size
from jaxperc.files.formats.places import TableSource
from jaxperc.files.formats.sources import open_cells
from jaxperc.files.tables import furniture
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.odd_cells import vetted
from jaxperc.files.tables.statuses import bound_rows
from jaxperc.files.tables.wording import without_words
from jaxperc.messages import InputError, notice
from jaxperc.numerics.types import Column, Index

T = TypeVar("T")
CHUNK = 2**20
_SAMPLE = 1000  # cells that settle what a loosely named column holds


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
        cells = open_cells(source, label, schema, reading)
        check_size(cells.source, len(cells.headers), 0)
        self.cells = furniture.without_footnotes(furniture.without_blanks(cells))
        self.source = self.cells.source
        self.is_oed = POLICIES.keys() <= schema.keys() and oed.is_account_file(self.cells.headers)
        if self.is_oed:
            self.cells, reading = oed.adapt(self.cells, reading, coverages_of(schema))
        self.reading = reading
        self.columns = match_headers(self.layout, schema, reading, self._amounts, factors)
        parts = {name: schema[name.partition(PLUS)[0]] for name in self.columns}
        self.schema: Schema = {**schema, **parts}
        warn_of_caveats(self.source, self.cells.notes)
        money = {name: x[:2] for name, x in self.columns.items() if self.schema[name] == "money"}
        self.currency = noted_currency(self.source, self.cells.notes, money)
        """What a title gives to the amounts that have none of their own."""
        self.hints: dict[str, str] = {}
        """For some columns, more advice about a cell that cannot be read."""
        self.places = {name: str(column.place) for name, column in self.columns.items()}
        self.present = {name: column.header for name, column in self.columns.items()}
        self.problems = Problems(self.source, self.present, bool(reading.get("skip_invalid")))
        self.cells = self._guarded(self._body)
        self.height = self.cells.height

    @property
    def layout(self) -> Layout:
        cells = self.cells
        return Layout(self.source, cells.headers, self.sample, cells.notes, cells.formats_known)

    def _amounts(self, place: int) -> Column | None:
        return self._guarded(lambda: furniture.rough_numbers(self.cells, str(place)))

    def sample(self, place: int) -> list[str]:
        column = self._guarded(self.cells.frame.select(str(place)).head(CHUNK).collect).to_series()
        cells = column.drop_nulls().unique(maintain_order=True).head(_SAMPLE)
        return as_text(cells).drop_nulls().to_list()

    def also(self, name: str, kind: str, heading: Heading) -> None:
        """Read one more column, which may be one that is read already."""
        self.schema = {**self.schema, name: kind}
        self.columns[name], self.places[name] = heading, str(heading.place)
        self.present[name] = heading.header

    def part(self, schema: Schema) -> "Table":
        """The same rows, with only the columns of a narrower schema and problems of their own."""
        table = copy.copy(self)
        names = [name for name in self.columns if name.partition(PLUS)[0] in schema]
        table.schema = {**schema, **{name: self.schema[name] for name in names}}
        table.columns = {name: self.columns[name] for name in names}
        table.places = {name: self.places[name] for name in names}
        table.present = {name: self.present[name] for name in names}
        table.hints = {}
        table.problems = Problems(self.source, table.present, self.problems.skip)
        return table

    def _body(self) -> Cells:
        cells, schema = self.cells, self.schema
        numbers = [place for name, place in self.places.items() if schema[name] in NUMERIC]
        if "paid" in schema:
            amounts = [place for name, place in self.places.items() if schema[name] == "money"]
            if not amounts and furniture.says_no_losses(cells):
                notice(f"{self.source} says that there were no losses.")
                self.columns, self.places = {}, {}
                return cells.without(range(cells.height))
            cells = furniture.without_no_losses(cells, amounts)
        key = self.places.get("policy_id", self.places.get("device"))
        whole = "policy_id" in schema and (cells.rows is not None or cells.height <= CHUNK)
        cells = furniture.without_totals(cells, key, numbers, whole)
        if key is not None and "limit" in schema:
            furniture.warn_of_labels(cells, key)
        if "policy_status" not in self.places:
            return cells
        status, cancellation = self.places["policy_status"], self.places.get("cancellation_date")
        return bound_rows(cells, status, cancellation, self.reading.get("status", ()), self.is_oed)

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
            numbers = self.cells.rows
            rows = np.arange(start + 1, stop + 1) if numbers is None else numbers[start:stop]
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
        def where(name: str, row: int) -> str:
            return f"{self.source}, row {rows[row]}, column {self.present[name]!r}"

        def of_kind(kind: str) -> dict[str, pl.Series]:
            return {name: frame[name] for name in self.places if self.schema[name] == kind}

        for column in frame:
            # Bytes are quicker to count than characters, and never fewer.
            suspect = column.dtype == pl.String and (column.str.len_bytes() > MAX_CELL).any()
            if suspect and (long := column.str.len_chars() > MAX_CELL).any():
                raise InputError(
                    f"{where(column.name, long.arg_true()[0])}: a cell holds at most "
                    f"{MAX_CELL:,} characters."
                )
        known = self.cells.formats_known
        frame, said = without_words(frame)
        frame = frame.with_columns(
            vetted(x, self.schema[x.name], self.source, self.present[x.name], rows, known)
            for x in frame
        )
        chunk = Chunk(dict(said), rows, self.problems, np.zeros(len(rows), bool), {})
        broken = self.cells.broken
        if broken:
            chunk.reject(np.isin(rows, list(broken)), None, lambda row: broken[rows[row]])
        for column in frame.select(pl.col(pl.String)) if self.cells.rows is not None else ():
            faulty = column.str.starts_with(FAULTY).fill_null(False).to_numpy()
            chunk.reject(faulty, column.name, lambda row: column[row][1:])
        numbers = {name: frame[name] for name in self.places if self.schema[name] in NUMERIC}
        if "source_depth" in (laws := of_kind("discrete")):
            depth = laws["source_depth"]
            if not depth.dtype.is_numeric():
                depth = as_text(depth)
                is_discrete = depth.str.contains(":", literal=True).fill_null(False)
                if is_discrete.any():
                    chunk.values["source_depth_distribution"] = depth.set(~is_discrete, None)
                    depth = depth.set(is_discrete, None)
            numbers["source_depth"] = depth
        decimal, by_default = self.reading.get("decimal"), self.cells.point_by_default
        amounts = {*of_kind("money"), *of_kind("amount")}
        scales = {name: column.scale for name, column in self.columns.items()}
        parsed = read_numbers(numbers, decimal, by_default, scales, amounts, where)
        parsed |= read_dates(
            of_kind("date"), self.reading.get("date_order"), self.cells.day_zero, where
        )
        parsed |= {name: read_flags(column) for name, column in of_kind("flag").items()}
        parsed |= {name: Parsed(as_key(column)) for name, column in of_kind("key").items()}
        for name, column in {**of_kind("text"), **of_kind("level"), **laws}.items():
            if name not in parsed:
                text = as_key(column)
                blanks = BLANKS - WORDS_OR_BLANKS if self.schema[name] == "level" else BLANKS
                blank = text.str.to_lowercase().is_in(list(blanks)).fill_null(False)
                parsed[name] = Parsed(text.set(blank, None))
        for name, (values, unread, remedy, signs) in parsed.items():
            if signs is not None and self.schema[name] == "money":
                chunk.signs[name] = signs
            chunk.values[name] = values
            remedy += self.hints.get(name, "")
            chunk.reject(
                unread, name, lambda row: f"cannot read {quoted(frame[name][row])}: {remedy}"
            )
        chunk.add_up(numbers.keys() - of_kind("money").keys())  # money waits to be converted
        return chunk
