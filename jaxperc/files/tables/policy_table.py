"""Read a policy table: its keys, distributions and networks, a chunk at a time.

`PolicyTable.chunks` is the sequence of steps. For each chunk of rows it checks the keys, restates
terms at 100%, converts currencies, reads distributions and networks, fills and checks the numbers,
adds the rating factors and groups layers into towers. It yields the valid rows as `Policies`.

Chunks bound the memory that a long book takes. A table with layers, or with renewals that only
dates tell apart, is read as one chunk, since the rows to compare may lie far apart.
"""

import functools
import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxperc.files.cells.headers import PLUS
from jaxperc.files.cells.options import OUR_SHARE, WHOLE, Reading, exchange_of
from jaxperc.files.cells.problems import Problems, quoted, settle
from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import (
    DEVICES,
    LINKS,
    OF_A_PRICE,
    POLICIES,
    WRITTEN,
    policy_schema,
)
from jaxperc.files.formats.places import FilePath, TableSource, is_path
from jaxperc.files.tables import periods
from jaxperc.files.tables.choices import set_values
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.claims_made import read_trigger, with_retroactive_dates
from jaxperc.files.tables.features import Feature, attach, with_features
from jaxperc.files.tables.keys import repeated_keys
from jaxperc.files.tables.layers import with_towers
from jaxperc.files.tables.money import convert
from jaxperc.files.tables.networks import NetworkSource, read_network
from jaxperc.files.tables.policies import Coded, Policies
from jaxperc.files.tables.policy_values import COMMERCIAL, SHAPE, read_values, unlikely
from jaxperc.files.tables.sublimits import check_franchises, coverage_numbers
from jaxperc.files.tables.table import Table
from jaxperc.files.tables.years import count_years, split_years
from jaxperc.messages import InputError, listing, warn
from jaxperc.model import domain
from jaxperc.model.causes import Causes, given_values
from jaxperc.model.cost import FAMILIES
from jaxperc.model.discrete import Discrete, parse_discrete
from jaxperc.model.network import Network
from jaxperc.numerics.types import Days

_ORDINARY = (
    "ordinary straight standard flat fixed normal regular amount sir excess retention perclaim "
    "eachclaim peroccurrence eachandeveryloss eachandeveryclaim"
)
_TYPES = {"franchise": "franchise", **dict.fromkeys(_ORDINARY.split(), "ordinary")}


def _one_of(words: Mapping[str, str]) -> Callable[[str], str]:
    def read(text: str) -> str:
        if (word := fold(text).replace("deductible", "") or "ordinary") not in words:
            raise InputError(f"use {' or '.join(sorted(set(words.values())))}")
        return words[word]

    return read


_READERS: dict[str, Callable[[str], Discrete | str]] = {
    "offspring": lambda text: parse_discrete(text, "offspring"),
    "cost_family": _one_of({name: name for name in FAMILIES}),
    "deductible_type": _one_of(_TYPES),
    "segment": str,
    "trigger": read_trigger,
    "sublimit_basis": _one_of({name: name for name in ("net", "gross")}),
}


class PolicyTable:
    """An open table of policies, whose rows are read and checked when they are asked for.

    ``optional`` names the values that a fit supplies, and that rows may therefore leave out.

    With ``by_year``, cover with an annual aggregate becomes a row for each year. A ``table`` is
    the source, already opened. A written premium is read only ``with_premium``.
    """

    def __init__(
        self,
        source: TableSource,
        reading: Reading,
        optional: tuple[str, ...] = (),
        features: Sequence[Feature] = (),
        by_year: bool = False,
        table: Table | None = None,
        causes: Causes = (),
        with_premium: bool = False,
    ) -> None:
        columns = [x.column for x in features if x.column]
        self.causes = causes
        schema = policy_schema(causes)
        schema = {**schema, **OF_A_PRICE} if with_premium else schema
        self.table = table = table or Table(source, "the policy table", schema, reading, columns)
        chosen, rated = reading.get("set", {}), set(map(fold, columns))
        self._fills = {fold(name): str(x) for name, x in chosen.items() if fold(name) in rated}
        others = rated - set(map(fold, schema))
        self.given = set_values(
            {**reading, "set": {k: x for k, x in chosen.items() if fold(k) not in others}}, schema
        )
        if causes and table.is_oed:  # the order in which Oasis applies them
            self.given.setdefault("sublimit_basis", "gross")
        self.features = attach(table, features, self._fills)
        self.optional, self.reading = optional, reading
        self.exchange = exchange_of(reading)
        self.folder = Path(source).parent if is_path(source) else Path()
        self.files: list[FilePath] = [source] if is_path(source) else []
        self.names = table.present.keys() | self.given.keys()
        self.annual = [name for name, column in table.columns.items() if column.annual]
        self._by_year = by_year and bool(self.annual)
        self._has_years: bool | None = None
        self._networks: dict[Hashable, Network] = {}
        self._only: Policies | None = None
        self._check_given()

    def _check_given(self) -> None:
        numbers = {
            name: np.array(value) for name, value in self.given.items() if isinstance(value, float)
        }
        extra = [
            (k, COMMERCIAL[k].holds(x), COMMERCIAL[k].remedy)
            for k, x in numbers.items()
            if k in COMMERCIAL
        ]
        for name, holds, remedy in (*domain.conditions(numbers), *extra):
            if not holds:
                raise InputError(f"--set {name}={numbers[name]:g}: {remedy}.")

    @property
    def _unused(self) -> list[str]:
        """Of p and q, those that every cause gives, so that the firm needs none."""
        given = (name for name in "pq" if not np.isnan(given_values(self.causes, name)).any())
        return list(given) if self.causes else []

    def check_complete(self) -> None:
        """Refuse a table that lacks a whole column, in one message and not one a row."""
        needed = [name for name in domain.FITTED if name not in self._unused]
        if "network_size" not in self.names:
            needed += ["radius"] if "offspring" in self.names else SHAPE
        if "network" in self.names:
            needed = [name for name in needed if name == "rate"]
        dates = {"start_date", "end_date"}
        needed += sorted(dates) if dates & self.names and "exposure" not in self.names else []
        headers = listing(map(quoted, filter(None, self.table.cells.headers)), 15)
        if missing := [name for name in needed if name not in {*self.names, *self.optional}]:
            raise InputError(
                [
                    f"{self.table.source}: column {name!r} is missing. Add it, name its header "
                    f"with --column {name}=HEADER, or give every row one value with --set "
                    f"{name}=VALUE."
                    + (f" The headers are {headers}." if name == missing[-1] else "")
                    for name in missing
                ]
            )
        for x in (x for x in self.features if x.parameter and x.parameter not in self.names):
            if x.form == "trend" and not self.names & {"start_date", "period"}:
                raise InputError(
                    f"{self.table.source}: a trend needs the dates of cover. Add start_date and "
                    "end_date, or give the year with --set period=YEAR."
                )
            if (
                x.form != "trend"
                and x.place not in self.names
                and fold(x.column) not in self._fills
            ):
                raise InputError(
                    f"{self.table.source}: column {x.column!r} is missing, and is the factor {x}. "
                    f"Add it, or give --set {x.column}=VALUE. The headers are {headers}."
                )
        if not self.table.height:
            raise InputError(
                f"{self.table.source} has headers but no policies. Add a row for each."
            )

    def has_years(self) -> bool:
        """Whether some row becomes several, which only reading them all can tell."""
        if self._by_year and self._has_years is None:
            self.count_valid()
        return bool(self._has_years)

    def count_valid(self, whole: bool = False) -> int:
        """Read every row ahead of the work, and raise all that is wrong with them."""
        parts = self.chunks(whole)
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
        # Renewals and layers are told by comparing rows, which may lie far apart.
        dated = "start_date" in self.names and "period" not in self.names
        layered = bool(self.names & {"layer", "tower_key"})
        for chunk in self.table.chunks(whole or layered or (dated and bool(repeats))):
            dates = periods.cover_dates(chunk)
            keys = self._keys(chunk, repeats, seen, dates if dated and (repeats or layered) else {})
            self._to_our_bases(chunk)
            currency = convert(chunk, self.table, self.exchange, None, self.given.get("currency"))
            coded = {"currency": currency, **self._coded(chunk)}
            given = dict.fromkeys(self._unused, 0.0) | self.given
            numbers = read_values(chunk, coded, given, self.optional)
            numbers |= coverage_numbers(chunk, self.table, self.given, self.causes)
            policies = Policies(keys, numbers, coded, chunk.rows, dates, causes=self.causes)
            policies = with_retroactive_dates(chunk, policies)
            if self.causes:
                check_franchises(chunk, policies)
            policies = with_features(chunk, policies, self.features, self._fills)
            policies = with_towers(chunk, policies) if layered else policies
            years = count_years(chunk, policies, self.annual) if self._by_year else None
            self._warn_of(chunk, policies)
            seen += len(chunk)
            valid = policies.take(np.flatnonzero(~chunk.bad)) if chunk.bad.any() else policies
            if years is not None and (years > 1).any():
                self._has_years = True
                valid = split_years(valid, years[~chunk.bad], self.table.source)
            self._has_years = bool(self._has_years)
            yield valid

    def _to_our_bases(self, chunk: Chunk) -> None:
        """Terms apply to the whole loss, so one that is stated at our share is divided by it.

        A premium is compared with our share of the loss, so one at 100% is multiplied by it.
        """
        for name, column in self.table.columns.items():
            is_premium = name.partition(PLUS)[0] == WRITTEN
            if column.basis != (WHOLE if is_premium else OUR_SHARE):
                continue
            if "share" not in self.names and not is_premium:
                raise InputError(
                    f"{self.table.source}, column {column.header!r}: this is at the insurer's "
                    "share, but no share is given. Add a column, or give --set share=VALUE."
                )
            share = np.broadcast_to(chunk.number("share"), len(chunk))
            share = np.where(np.isnan(share), self.given.get("share", 1.0), share)
            if is_premium:
                chunk.values[name] = chunk.values[name] * share
            else:  # with a share of 0 nothing is paid, whatever the term
                chunk.values[name] = chunk.values[name] / np.where(share > 0, share, np.nan)

    def _warn_of(self, chunk: Chunk, policies: Policies) -> None:
        doubts = unlikely(chunk, policies.numbers)
        if len(self.exchange) and "network" in self.names:
            foreign = policies.coded["currency"].map(self.exchange.__contains__, False)
            costed = policies.coded["network"].map(lambda net: net.has_costs, False)
            doubts["network"] = (
                foreign & costed,
                (
                    "has costs of its own, which are not converted with the row. Unless they are "
                    "in the results' currency, name theirs in the device table's headers"
                ),
            )
        for name, (doubtful, text) in doubts.items():
            if np.any(doubtful) and (rows := chunk.rows[doubtful & ~chunk.bad]).size:
                header = self.table.present.get(name, name)
                warn(
                    f"{self.table.source}, rows {listing(rows)}, column "
                    f"{header!r}: this {name} {text}."
                )

    def _keys(
        self, chunk: Chunk, repeats: dict[int, int], seen: int, dates: dict[str, Days]
    ) -> dict[str, pl.Series]:
        """``dates`` are given where they may tell renewals apart."""
        blank = pl.repeat(None, len(chunk), dtype=pl.String, eager=True)
        numbered = pl.int_range(seen + 1, seen + len(chunk) + 1, eager=True)
        ids = chunk.values.get("policy_id")
        keys = {"policy_id": numbered.cast(pl.String) if ids is None else ids}
        if "period" in self.names:
            keys["period"] = chunk.values.get("period", blank).fill_null(
                pl.lit(self.given.get("period"), pl.String)
            )
        for name, key in keys.items():
            if key.null_count():
                chunk.reject(
                    key.is_null().to_numpy(), name, f"it is blank: give every row its {name}"
                )
        renewed = periods.renewals(chunk, keys["policy_id"], dates) if dates else None
        keys |= {} if renewed is None else {"period": renewed}
        if "layer" in self.names:
            keys["layer"] = chunk.values.get("layer", blank).fill_null(
                pl.lit(self.given.get("layer"), pl.String)
            )
        if renewed is not None:
            first = periods.groups(*keys.values())
            twice = np.flatnonzero(first != np.arange(len(first)))
            later, earlier = chunk.rows[twice].tolist(), chunk.rows[first[twice]].tolist()
            repeats = dict(zip(later + earlier, earlier + later, strict=True))
        if repeats:
            more = " or ".join(name for name in ("period", "layer") if name not in keys)
            chunk.reject(
                np.isin(chunk.rows, list(repeats)) & keys["policy_id"].is_not_null().to_numpy(),
                "policy_id",
                lambda row: (
                    f"{quoted(keys['policy_id'][row])} is repeated in row "
                    f"{repeats[chunk.rows[row]]}: "
                    "give each row its own key" + (f", or add a {more} column" if more else "")
                ),
            )
        return keys

    def _network(self, spec: NetworkSource, root: str | None, folder: Path) -> Network:
        if is_path(spec):
            spec = folder / os.fspath(spec).replace("\\", "/")
            self.files.append(spec)
        key = (os.fspath(spec) if is_path(spec) else id(spec), root)
        if key not in self._networks:
            shared = ("encoding", "decimal", "ignore", "exchange")
            options: Any = {k: v for k, v in self.reading.items() if k in shared}
            chosen = self.reading.get("columns", {})
            columns = {k: v for k, v in chosen.items() if k in {*DEVICES, *LINKS} - {*POLICIES}}
            self._networks[key] = read_network(spec, root, columns=columns, **options)
        return self._networks[key]

    def _coded(self, chunk: Chunk) -> dict[str, Coded]:
        values, given = chunk.values, self.given
        depth_distribution = (
            given.get("source_depth") if isinstance(given.get("source_depth"), str) else None
        )
        coded: dict[str, Coded] = {
            name: chunk.encode(name, given.get(name), read) for name, read in _READERS.items()
        }
        read = functools.partial(parse_discrete, name="source_depth")
        laws = values.get("source_depth_distribution")
        coded["source_depth"] = chunk.encode("source_depth", depth_distribution, read, laws)
        # A distribution from --set fills only blanks: a row's own depth or mean comes first.
        for name, number_column in (
            ("source_depth", "source_depth"),
            ("offspring", "offspring_mean"),
        ):
            if isinstance(given.get(name), str) and number_column in values:
                law = coded[name]
                codes = np.where(
                    (law.codes == len(law.items) - 1) & ~np.isnan(values[number_column]),
                    -1,
                    law.codes,
                )
                coded[name] = Coded(codes, law.items)
        if "offspring" in given and "network_size" in values:
            law = coded["offspring"]
            sized = (law.codes == len(law.items) - 1) & ~np.isnan(values["network_size"])
            coded["offspring"] = Coded(np.where(sized, -1, law.codes), law.items)
        coded["network"] = Coded(-1, [])
        if "network" in self.names:
            blank = pl.repeat(None, len(chunk), dtype=pl.String, eager=True)
            files = values.get("network", blank)
            files = files.fill_null("") if "network" in given else files
            pairs = files + "\n" + values.get("root", blank).fill_null(given.get("root", ""))

            def load(pair: str) -> Network:
                file, _, root = pair.rpartition("\n")
                if file:
                    return self._network(file, root or None, self.folder)
                near = is_path(given["network"]) and (self.folder / given["network"]).exists()
                return self._network(
                    given["network"], root or None, self.folder if near else Path()
                )

            coded["network"] = chunk.encode("network", None, load, pairs)
        return coded
