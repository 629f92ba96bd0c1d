"""Read a policy table: its keys, laws and networks, a chunk at a time."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxperc.files.headers import DEVICES, POLICIES
from jaxperc.files.keys import repeated_keys
from jaxperc.files.networks import read_network
from jaxperc.files.options import Reading
from jaxperc.files.policies import Coded, Policies
from jaxperc.files.policy_values import SHAPE, read_values
from jaxperc.files.problems import Problems, quoted, settle
from jaxperc.files.sources import is_path
from jaxperc.files.table import Chunk, Table, set_values
from jaxperc.messages import InputError, listing
from jaxperc.model import domain
from jaxperc.model.cost import FAMILIES
from jaxperc.model.law import parse_law


def _encode(
    chunk: Chunk, name: str, texts: pl.Series | None, default: Any, read: Callable[[Any], Any]
) -> Coded:
    """Read each distinct cell once. ``default`` is the ``set`` value, which fills the blanks."""
    fill = [] if default is None else [read(default)]
    if texts is None:
        return Coded(len(fill) - 1, fill)
    cells, items, reasons = texts.drop_nulls().unique(maintain_order=True), [], {}
    for at, cell in enumerate(cells):
        try:
            items.append(read(cell))
        except InputError as error:
            items.append(None)
            named = "" if name == "network" else f"{quoted(cell)}: "  # a network names its own file
            reasons[at] = named + str(error).rstrip(".")
    codes = (
        texts.cast(pl.Enum(cells))
        .to_physical()
        .cast(pl.Int64)
        .fill_null(len(items) if fill else -1)
        .to_numpy()
    )
    chunk.reject(np.isin(codes, list(reasons)), name, lambda at: reasons[codes[at]])
    return Coded(codes, items + fill)


def _family(text: str) -> str:
    name = text.lower().replace("-", "").replace(" ", "")
    if name not in FAMILIES:
        raise InputError(f"use {' or '.join(FAMILIES)}")
    return name


class PolicyTable:
    """``optional`` names the values that a fit supplies, and that rows may therefore leave out."""

    def __init__(self, source: Any, reading: Reading, optional: tuple[str, ...] = ()) -> None:
        self.given = set_values(reading)
        self.table = table = Table(source, "the policy table", POLICIES, reading)
        self.optional, self.reading = optional, reading
        self.folder = Path(source).parent if is_path(source) else Path()
        self.files: list[Any] = [source] if is_path(source) else []
        self.names = table.present.keys() | self.given.keys()
        self._networks: dict[Any, Any] = {}
        self._only: Policies | None = None
        self._check_given()

    def _check_given(self) -> None:
        numbers = {
            name: np.float64(value)
            for name, value in self.given.items()
            if isinstance(value, float)
        }
        for name, holds, remedy in domain.conditions(numbers):
            if not holds:
                raise InputError(f"--set {name}={numbers[name]:g}: {remedy}.")
        readers: dict[str, Any] = {
            "offspring": parse_law,
            "source_depth": parse_law,
            "cost_family": lambda text, _: _family(text),
        }
        for name, read in readers.items():
            if isinstance(self.given.get(name), str):
                try:
                    read(self.given[name], name)
                except InputError as error:
                    raise InputError(f"--set {name}={self.given[name]}: {error}.") from None

    def check_complete(self) -> None:
        """Refuse a table that lacks a whole column, in one message and not one a row."""
        needed = [name for name in domain.FITTED if name not in self.optional]
        needed += ["radius"] if "offspring" in self.names else SHAPE
        if "network" in self.names:
            needed = [name for name in needed if name == "rate"]
        dates = {"start_date", "end_date"}
        needed += sorted(dates) if dates & self.names and "exposure" not in self.names else []
        found = listing(map(quoted, filter(None, self.table.cells.headers)), 15)
        if missing := [name for name in needed if name not in self.names]:
            raise InputError(
                [
                    f"{self.table.source}: column {name!r} is missing. Add it, name its "
                    "header with "
                    f"--column {name}=HEADER, or give every row one value with --set {name}=VALUE."
                    + (f" The headers are {found}." if name == missing[-1] else "")
                    for name in missing
                ]
            )
        if not self.table.height:
            raise InputError(
                f"{self.table.source} has headers but no policies. Add a row for each."
            )

    def count_valid(self) -> int:
        """Read every row ahead of the work, and raise all that is wrong with them."""
        parts = self.chunks()
        first = next(parts)
        count, problems = len(first) + sum(map(len, parts)), self.table.problems
        if problems.fatal:
            settle(problems)
        if count == len(first):
            self._only = first
        else:  # too long to keep, so it is read again and its problems are found again
            self.table.problems = Problems(problems.source, problems.headers, problems.skip)
        return count

    def chunks(self, whole: bool = False) -> Iterator[Policies]:
        """The valid rows. Problems gather in ``table.problems``, for the caller to settle."""
        if self._only is not None:
            yield self._only
            return
        self.check_complete()
        repeats, seen = repeated_keys(self.table), 0
        for chunk in self.table.chunks(whole):
            keys = self._keys(chunk, repeats, seen)
            coded = self._coded(chunk)
            policies = Policies(
                keys, read_values(chunk, coded, self.given, self.optional), coded, chunk.rows
            )
            seen += len(chunk)
            yield policies.take(np.flatnonzero(~chunk.bad)) if chunk.bad.any() else policies

    def _keys(self, chunk: Chunk, repeats: dict[int, int], seen: int) -> dict[str, pl.Series]:
        keys: dict[str, pl.Series] = {
            name: chunk.values[name] for name in ("policy_id", "period") if name in chunk.values
        }
        if "policy_id" not in keys:
            keys = {
                "policy_id": pl.int_range(seen + 1, seen + len(chunk) + 1, eager=True).cast(
                    pl.String
                ),
                **keys,
            }
        if "period" in self.given:
            blank = pl.repeat(None, len(chunk), dtype=pl.String, eager=True)
            keys["period"] = keys.get("period", blank).fill_null(self.given["period"])
        for name, key in keys.items():
            if key.null_count():
                chunk.reject(
                    key.is_null().to_numpy(), name, f"it is blank: give every row its {name}"
                )
        if repeats:
            remedy = "give each row its own key" + (
                "" if "period" in keys else ", or add a period column"
            )
            chunk.reject(
                np.isin(chunk.rows, list(repeats)),
                "policy_id",
                lambda at: (
                    f"{quoted(keys['policy_id'][at])} is repeated in row "
                    f"{repeats[chunk.rows[at]]}: {remedy}"
                ),
            )
        return keys

    def _network(self, spec: Any, root: str | None, folder: Path) -> Any:
        if is_path(spec):
            spec = folder / os.fspath(spec).replace("\\", "/")
            self.files.append(spec)
        key = (spec if is_path(spec) else id(spec), root)
        if key not in self._networks:
            options: Any = {
                k: v for k, v in self.reading.items() if k in ("encoding", "decimal", "ignore")
            }
            columns = {
                k: v
                for k, v in self.reading.get("columns", {}).items()
                if k in DEVICES and k not in POLICIES
            }
            self._networks[key] = read_network(spec, root, columns=columns, **options)
        return self._networks[key]

    def _coded(self, chunk: Chunk) -> dict[str, Coded]:
        values, given = chunk.values, self.given
        depth_law = (
            given.get("source_depth") if isinstance(given.get("source_depth"), str) else None
        )
        coded = {
            "offspring": _encode(
                chunk,
                "offspring",
                values.get("offspring"),
                given.get("offspring"),
                lambda t: parse_law(t, "offspring"),
            ),
            "source_depth": _encode(
                chunk,
                "source_depth",
                values.get("source_depth_law"),
                depth_law,
                lambda t: parse_law(t, "source_depth"),
            ),
            "cost_family": _encode(
                chunk, "cost_family", values.get("cost_family"), given.get("cost_family"), _family
            ),
            "segment": _encode(chunk, "segment", values.get("segment"), given.get("segment"), str),
        }
        # A set law fills blanks only: a row's own depth, mean or variance comes first.
        for name, own in (("source_depth", "source_depth"), ("offspring", "offspring_mean")):
            if isinstance(given.get(name), str) and own in values:
                law = coded[name]
                codes = np.where(
                    (law.codes == len(law.items) - 1) & ~np.isnan(values[own]), -1, law.codes
                )
                coded[name] = Coded(codes, law.items)
        coded["network"] = Coded(-1, [])
        if "network" in self.names:
            blank = pl.repeat(None, len(chunk), dtype=pl.String, eager=True)
            files = values.get("network", blank)
            files = files.fill_null("") if "network" in given else files
            pairs = files + "\n" + values.get("root", blank).fill_null(given.get("root", ""))

            def load(pair: str) -> Any:
                file, _, root = pair.rpartition("\n")
                if file:
                    return self._network(file, root or None, self.folder)
                near = is_path(given["network"]) and (self.folder / given["network"]).exists()
                return self._network(
                    given["network"], root or None, self.folder if near else Path()
                )

            coded["network"] = _encode(chunk, "network", pairs, None, load)
        return coded
