"""The one reader of tables: headers matched, cells read, and rows handed out in chunks."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from jaxperc.files.cells import MAX_CELL
from jaxperc.files.columns import Parsed, as_key, as_text, read_dates, read_flags, read_numbers
from jaxperc.files.footer import LABEL, body_height
from jaxperc.files.headers import CLAIMS, DEVICES, POLICIES, Schema, fold, match_headers
from jaxperc.files.numbers import BLANKS, FAULTY, read_number
from jaxperc.files.options import Reading
from jaxperc.files.problems import Problems, quoted
from jaxperc.files.sources import open_cells
from jaxperc.messages import InputError, listing, notice

CHUNK = 2**20


@dataclasses.dataclass
class Chunk:
    """Numbers are float arrays with NaN for a blank; other columns are Polars series."""

    values: dict[str, Any]
    rows: np.ndarray
    problems: Problems
    bad: np.ndarray
    unread: dict[str, np.ndarray]
    """For each column, the cells already reported, which no later rule reports again."""

    def __len__(self) -> int:
        return len(self.rows)

    def reject(self, wrong: Any, name: str | None, describe: Callable[[int], str] | str) -> None:
        """Report the rows where ``wrong`` holds. ``describe`` takes a row's place in the chunk."""
        if not np.any(wrong):
            return
        wrong = np.broadcast_to(wrong, len(self)) & ~self.unread.get(name or "", np.False_)
        wrong = wrong & ~self.unread.get("*", np.False_)
        at = np.flatnonzero(wrong)
        self.problems.add(
            self.rows[at],
            name,
            lambda i: describe if isinstance(describe, str) else describe(int(at[i])),
        )
        self.problems.skipped += int((wrong & ~self.bad).sum())
        self.bad |= wrong
        self.unread[name or "*"] = wrong | self.unread.get(name or "*", False)

    def number(self, name: str) -> Any:
        return self.values.get(name, np.nan)


class Table:
    """An open table. ``present`` maps our names to the headers found for them."""

    def __init__(self, source: Any, label: str, schema: Schema, reading: Reading) -> None:
        self.schema, self.reading = schema, reading
        self.cells = cells = open_cells(source, label, schema, reading)
        self.source = cells.source
        match = match_headers(self.source, cells.headers, schema, reading)
        self.places = {name: str(at) for name, at in match.places.items()}
        self.percent = match.percent
        self.present = {name: cells.headers[at] for name, at in match.places.items()}
        self.problems = Problems(self.source, self.present, bool(reading.get("skip_invalid")))
        if cells.rows is not None:
            self._drop_empty_rows()
        key = self.places.get("policy_id", self.places.get("device"))
        numbers = [place for name, place in self.places.items() if schema[name] == "number"]
        self.height = self._guarded(lambda: body_height(self.cells, key, numbers))

    def _drop_empty_rows(self) -> None:
        """Leave out empty rows, and the header where a printed report repeats it."""
        cells = self.cells
        frame = cells.frame.collect()
        assert cells.rows is not None
        if not frame.width:
            return
        stripped = [pl.col(place).str.strip_chars().fill_null("") for place in frame.columns]
        suspect = (
            frame.select(stripped[0].is_in(["", cells.headers[0].strip()])).to_series().arg_true()
        )
        empty = pl.all_horizontal(cell == "" for cell in stripped)
        again = pl.all_horizontal(
            cell == cells.headers[int(place)].strip()
            for cell, place in zip(stripped, frame.columns, strict=True)
        )
        dropped = suspect.filter(frame[suspect].select(empty | again).to_series()).to_numpy()
        dropped = dropped[~np.isin(cells.rows[dropped], list(cells.broken))]
        if len(dropped):
            kept = np.delete(np.arange(cells.height), dropped)
            self.cells = cells._replace(
                frame=frame[kept].lazy(), rows=cells.rows[kept], height=len(kept)
            )

    def _guarded(self, read: Callable[[], Any]) -> Any:
        try:
            return read()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InputError(f"{self.source} is damaged ({error}). Export it again.") from None

    def raw(
        self, names: list[str], whole: bool = False
    ) -> Iterator[tuple[pl.DataFrame, np.ndarray]]:
        """Some columns' cells under our names, with the rows' numbers, a chunk at a time."""
        frame = self.cells.frame.select(pl.col(self.places[name]).alias(name) for name in names)
        size = max(self.height, 1) if whole else CHUNK
        for start in range(0, max(self.height, 1), size):
            stop = min(start + size, self.height)
            rows = (
                np.arange(start + 1, stop + 1)
                if self.cells.rows is None
                else self.cells.rows[start:stop]
            )
            yield self._guarded(frame.slice(start, stop - start).collect), rows

    def chunks(self, whole: bool = False) -> Iterator[Chunk]:
        """Typed columns stream. Text is read at once, since any row may settle how all are read."""
        types = self.cells.frame.collect_schema()
        whole |= any(
            not (types[place].is_numeric() or types[place].is_temporal() or types[place] == pl.Null)
            and self.schema[name] in ("number", "date")
            for name, place in self.places.items()
        )
        for frame, rows in self.raw(list(self.places), whole):
            yield self._read(frame, rows)

    def _read(self, frame: pl.DataFrame, rows: np.ndarray) -> Chunk:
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
        for column in frame if self.cells.rows is not None else ():
            faulty = column.str.starts_with(FAULTY).fill_null(False).to_numpy()
            chunk.reject(faulty, column.name, lambda at: column[at][1:])
        numbers = of_kind("number")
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
        parsed = read_numbers(numbers, decimal, by_default, self.percent, where)
        parsed |= read_dates(of_kind("date"), self.reading.get("date_order"), where)
        parsed |= {name: read_flags(column) for name, column in of_kind("flag").items()}
        parsed |= {name: Parsed(as_key(column)) for name, column in of_kind("key").items()}
        for name, column in {**of_kind("text"), **laws}.items():
            if name not in parsed:
                text = as_key(column)
                parsed[name] = Parsed(
                    text.set(text.str.to_lowercase().is_in(list(BLANKS)).fill_null(False), None)
                )
        for name, (values, unread, remedy) in parsed.items():
            chunk.values[name] = values
            chunk.reject(
                unread,
                name,
                lambda at: f"cannot read {quoted(frame[name][at])}: {remedy}",
            )
        if "policy_id" in parsed and self.cells.rows is not None:
            subtotal = chunk.values["policy_id"].str.contains(LABEL).fill_null(False).to_numpy()
            chunk.reject(
                subtotal,
                "policy_id",
                "this looks like a subtotal: delete the row, or rename the policy",
            )
        return chunk


def set_values(reading: Reading) -> dict[str, Any]:
    """The ``set`` choices, with numbers read. Their domains are checked with the rows they fill."""
    values: dict[str, Any] = {}
    for given, value in reading.get("set", {}).items():
        name = next((name for name in POLICIES if fold(name) == fold(given)), None)
        if name is None or name in ("policy_id", "start_date", "end_date"):
            settable = (
                name for name in POLICIES if POLICIES[name] != "date" and name != "policy_id"
            )
            raise InputError(f"--set cannot give {given!r}. It takes {listing(settable, 30)}.")
        if isinstance(value, dict) and POLICIES[name] == "law":
            value = " ".join(f"{count}:{chance!r}" for count, chance in value.items())
        if POLICIES[name] == "number" or (name == "source_depth" and ":" not in str(value)):
            number = (
                read_number(value)
                if isinstance(value, str)
                else read_number(f"{float(value):.17e}".replace("+0", "+"))
            )
            mark = reading.get("decimal") if number.ambiguous and "," in str(value) else None
            if number.ambiguous and "," in str(value) and mark is None:
                raise InputError(
                    f"--set {name}={value} may be {number.point:g} or {number.comma:g}: write "
                    "it with no comma."
                )
            found = number.value(mark)
            if found is None or np.isnan(found):
                raise InputError(f"--set {name}={value}: give a number.")
            value = found
        elif name != "network":
            value = str(value).strip()
        values[name] = value
    return values


def check_columns(reading: Reading, *tables: Table) -> None:
    """Every ``columns`` choice must name a column of ours and a header of some table."""
    for name, header in reading.get("columns", {}).items():
        if name not in {**POLICIES, **CLAIMS, **DEVICES}:
            raise InputError(
                f"--column {name}={header}: there is no column {name!r}. Use one of "
                f"{listing({**POLICIES, **CLAIMS}, 40)}."
            )
        relevant = [table for table in tables if name in table.schema]
        if relevant and not any(
            fold(header) in map(fold, table.cells.headers) for table in relevant
        ):
            found = "; ".join(
                f"{t.source} has {listing(map(quoted, filter(None, t.cells.headers)), 30)}"
                for t in relevant
            )
            raise InputError(f"--column {name}={header}: no header is {header!r}. {found}.")
        if not relevant and name in CLAIMS:
            notice(f"--column {name}={header} is for a claims table, and is not used here.")
