"""Read a policy table: its keys, distributions and networks, a chunk at a time.

`open_policies` matches the headers, and `PolicyTable.read` is the sequence of steps for a chunk of
rows. It checks the keys, restates terms at 100%, converts currencies, reads distributions and
networks, fills and checks the numbers, adds the rating factors and groups layers into towers. The
valid rows come back as `Policies`.

Reading also finds problems, meets currencies and opens networks' files. A `PolicyTable` never
changes, so each method that reads rows returns a new one that holds those findings:

    book, policies = open_policies(source, reading).read_whole()
    settle(book.problems)

Chunks bound the memory that a long book takes. A table with layers, or with renewals that only
dates tell apart, is read as one chunk, since the rows to compare may lie far apart.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxperc.asking import ask, confirm, flag
from jaxperc.files.cells.currency import Exchange
from jaxperc.files.cells.headers import PLUS
from jaxperc.files.cells.options import INSURED, OUR_SHARE, WHOLE, Reading, exchange_of
from jaxperc.files.cells.problems import Problems, settle
from jaxperc.files.cells.units import fold, read_unit
from jaxperc.files.cells.vocabulary import OF_A_PRICE, WRITTEN, policy_schema
from jaxperc.files.formats.places import FilePath, TableSource, is_path
from jaxperc.files.tables import periods
from jaxperc.files.tables.choices import set_values
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.claims_made import with_retroactive_dates
from jaxperc.files.tables.endorsements import sliced
from jaxperc.files.tables.features import Feature, attach, with_features
from jaxperc.files.tables.keys import read_keys, repeated_keys
from jaxperc.files.tables.layers import with_towers
from jaxperc.files.tables.money import convert
from jaxperc.files.tables.networks import NetworkFiles, read_networks
from jaxperc.files.tables.policies import Coded, Policies
from jaxperc.files.tables.policy_values import SHAPE, check_given, read_values, read_words, unlikely
from jaxperc.files.tables.sublimits import (
    check_franchises,
    coverage_numbers,
    with_sublimits_by_claim,
)
from jaxperc.files.tables.table import Table, open_table
from jaxperc.files.tables.unread import ask_of_policies
from jaxperc.files.tables.years import count_years, split_years
from jaxperc.messages import InputError, listing
from jaxperc.model import domain
from jaxperc.model.causes import Causes, given_values
from jaxperc.numerics.types import Mask, Shared


class Unchecked(NamedTuple):
    """A chunk that is yet to be checked, with what its checks need to know of the other rows."""

    chunk: Chunk
    repeats: dict[int, int]
    """The table's `repeated_keys`."""
    rows_before: int


@dataclasses.dataclass(frozen=True)
class PolicyTable:
    """An open table of policies, with what has been found in the rows that were read so far."""

    table: Table
    reading: Reading
    given: Mapping[str, Any]
    """The ``set`` values of our own columns."""
    factor_fills: Mapping[str, str]
    """The ``set`` values of the features' columns, by folded header."""
    features: Sequence[Feature]
    causes: Causes
    optional: tuple[str, ...]
    """The values that a fit supplies, and that rows may therefore leave out."""
    by_year: bool
    """Whether a cover with an annual aggregate becomes a row for each year."""
    table_files: tuple[FilePath, ...]
    """The paths of the job's tables and of its fit."""

    # The rest is what reading the rows finds.
    problems: Problems
    exchange: Exchange
    networks: NetworkFiles
    has_years: bool = False
    """Whether some row has become a row for each year."""
    all_rows: Policies | None = None
    """Every valid row, if `count_valid` found them in one chunk. They are then not read again."""

    needs_tree: bool | None = None
    """Whether every row must give a tree. By default only those do in which an attack can spread.
    Any other that gives none is one device."""
    held: Mapping[str, float | str] = dataclasses.field(default_factory=dict)
    """The values that a fit held, and so gives to the rows that leave them out."""

    @property
    def names(self) -> set[str]:
        """Our names for the values that a column or ``set`` gives."""
        return self.table.present.keys() | self.given.keys()

    @property
    def annual(self) -> list[str]:
        """The aggregate terms that start afresh each year."""
        return [name for name, column in self.table.columns.items() if column.annual]

    @property
    def files(self) -> list[FilePath]:
        """Every input file of the job, which no output may overwrite."""
        return [*self.table_files, *self.networks.paths]

    @property
    def _given_by_causes(self) -> list[str]:
        """Of p and q, those that every cause gives, so that the firm needs none."""
        names = "pq" if self.causes else ""
        return [name for name in names if not np.isnan(given_values(self.causes, name)).any()]

    def _is_treeless(self, cells: Mapping[str, Shared]) -> Mask:
        """Which rows may leave out their tree, given their own ``cells`` of p and q."""
        if self.needs_tree is not None:
            return np.bool_(not self.needs_tree)
        treeless: Mask = np.bool_("radius" not in self.optional)
        for name in "pq":
            own = cells.get(name, np.nan)
            firm = np.where(np.isnan(own), self.given.get(name, self.held.get(name, np.nan)), own)
            for of_cause in given_values(self.causes, name) if self.causes else [np.nan]:
                treeless = treeless & (np.where(np.isnan(of_cause), firm, of_cause) == 0)
        return treeless

    @property
    def _has_layers(self) -> bool:
        return bool(self.names & {"layer", "tower_key"})

    def with_files(self, *sources: object) -> "PolicyTable":
        """The table with those of these ``sources`` that are paths among its `files`."""
        paths = [source for source in sources if is_path(source)]
        return dataclasses.replace(self, table_files=(*self.table_files, *paths))

    def account_for_columns(self, fits_rate: bool, with_terms: bool = True) -> None:
        """Ask about the unread columns that matter, and about a "Rate" that may be a price."""
        table = self.table
        ask_of_policies(table, self.names, [cause.name for cause in self.causes], with_terms)
        rate = table.columns.get("rate")
        if rate is None or "rate" in self.reading.get("columns", {}) or rate.header == "rate":
            return
        in_percent = "%" in rate.header + "".join(table.sample(rate.place))
        may_be_price = fits_rate or in_percent or "rate" in self.given or WRITTEN in self.names
        if read_unit(rate.header).stem == "rate" and may_be_price:
            ask(
                f"{table.source}, column {rate.header!r}: if this is a firm's attacks a year, give "
                f"{flag('column', f'rate={rate.header}')}. If it is a price, such as a rate on "
                f"line, give {flag('ignore', rate.header)}."
            )

    def check_complete(self) -> None:
        """Refuse a table that lacks a whole column, in one message and not one a row."""
        source = self.table.source
        headers = f"The headers are {self.table.listed_headers(15)}."
        absent = [x for x in self._needed() if x not in self.names and x not in self.optional]
        has_no_tree = {*SHAPE} <= {*absent}
        missing = [
            f"{source}: the firms have no tree. If no attack spreads, give --set p=0 --set q=0. "
            "Otherwise give each firm's count of devices with --column network_size=HEADER or "
            f"--set network_size=VALUE, or else its {listing(SHAPE)}."
        ] * has_no_tree + [
            f"{source}: column {name!r} is missing. Add it, name its header with --column "
            f"{name}=HEADER, or give every row one value with --set {name}=VALUE."
            for name in absent
            if not (has_no_tree and name in SHAPE)
        ]
        if missing:
            raise InputError([*missing[:-1], f"{missing[-1]} {headers}"])
        for feature in self.features:
            if not feature.parameter or feature.parameter in self.names:
                continue  # the feature rates nothing here
            if feature.form == "trend":
                if not self.names & {"start_date", "period"}:
                    raise InputError(
                        f"{source}: a trend needs the dates of cover. Add start_date and "
                        "end_date, or give the year with --set period=YEAR."
                    )
            elif feature.place not in self.names and fold(feature.column) not in self.factor_fills:
                raise InputError(
                    f"{source}: column {feature.column!r} is missing, and is the factor {feature}. "
                    f"Add it, or give --set {feature.column}=VALUE. {headers}"
                )
        if not self.table.height:
            raise InputError(f"{source} has headers but no policies. Add a row for each.")

    def _needed(self) -> list[str]:
        """The values that must come from a column, from ``set`` or from a fit."""
        needed = [name for name in domain.FITTED if name not in self._given_by_causes]
        may_be_treeless = self._is_treeless(dict.fromkeys(self.table.present, 0.0))
        if "network_size" not in self.names and not may_be_treeless:
            needed += ["radius"] if "offspring" in self.names else SHAPE
        if "network" in self.names:  # a network may hold all but the rate
            needed = [name for name in needed if name == "rate"]
        dates = {"start_date", "end_date"}
        if dates & self.names and "exposure" not in self.names:
            needed += sorted(dates)
        return needed

    def unchecked(self, whole: bool = False) -> Iterator[Unchecked]:
        """The chunks to hand to `read`, in order. There is only one if ``whole``."""
        self.check_complete()
        repeats = repeated_keys(self.table)
        may_have_renewals = "start_date" in self.names and bool(repeats)
        may_have_renewals |= "transaction_type" in self.names
        rows_before = 0
        for chunk in self.table.chunks(whole or self._has_layers or may_have_renewals):
            yield Unchecked(chunk, repeats, rows_before)
            rows_before += len(chunk)

    def read_whole(self) -> tuple["PolicyTable", Policies]:
        """Every valid row at once. The problems come back in the table, to be settled."""
        (rows,) = self.unchecked(whole=True)
        return self.read(rows)

    def count_valid(self, whole: bool = False) -> tuple["PolicyTable", int]:
        """Read every row ahead of the work, raise all that is wrong, and count the valid ones."""
        if self.all_rows is not None:
            return self, len(self.all_rows)
        chunks = self.unchecked(whole)
        book, first = self.read(next(chunks))
        count = len(first)
        for rows in chunks:
            book, policies = book.read(rows)
            count += len(policies)
        if book.problems.fatal:
            settle(book.problems)
        if count == len(first):
            return dataclasses.replace(book, all_rows=first), count
        # The book is too long to keep, so it will be read again, and its problems found again.
        return dataclasses.replace(book, problems=self.problems), count

    def read(self, rows: Unchecked) -> tuple["PolicyTable", Policies]:
        """Check one chunk. Returns the table with what was found, and the chunk's valid rows."""
        table, given = self.table, self.given
        chunk = self._to_our_bases(rows.chunk)
        currency = given.get("currency")
        chunk, currencies, exchange = convert(chunk, table, self.exchange, None, currency)
        if rows.repeats or "transaction_type" in self.names:
            codes = np.broadcast_to(currencies.codes, len(chunk))
            chunk, places = sliced(chunk, given, self.reading)
            currencies = Coded(codes[places], currencies.items)
        dates = periods.cover_dates(chunk)
        only_dates = "start_date" in self.names and "period" not in self.names
        keys_need_dates = only_dates and (rows.repeats or self._has_layers)
        key_dates = dates if keys_need_dates else {}
        chunk, keys = read_keys(chunk, given, rows.repeats, rows.rows_before, key_dates)
        chunk, words = read_words(chunk, given)
        chunk, network, networks, exchange = read_networks(
            chunk, given, self.reading, self.networks, exchange
        )
        coded: dict[str, Coded] = {"currency": currencies, **words, "network": network}
        defaults = {**dict.fromkeys(self._given_by_causes, 0.0), **given}
        treeless = self._is_treeless(chunk.values)
        chunk, numbers = read_values(chunk, coded, defaults, self.optional, treeless)
        chunk, terms = coverage_numbers(chunk, table, given, self.causes)

        policies = Policies(keys, numbers | terms, coded, chunk.rows, dates, causes=self.causes)
        chunk, policies = with_retroactive_dates(chunk, policies)
        if self.causes:
            chunk = check_franchises(chunk, policies)
        chunk, policies = with_features(chunk, policies, self.features, self.factor_fills)
        if self._has_layers:
            chunk, policies = with_towers(chunk, policies)
        if self.causes:
            layered = policies.column("attachment") > 0
            if policies.tower is not None:
                layered |= np.bincount(policies.tower)[policies.tower] > 1
            beside = "layers or an attachment"
            policies = with_sublimits_by_claim(policies, layered, table.source, beside)
        years = None
        if self.by_year:
            chunk, years = count_years(chunk, policies, self.annual)
        self._ask_of_unlikely(chunk, policies)

        valid = policies.take(np.flatnonzero(~chunk.bad)) if chunk.bad.any() else policies
        if years is not None and (years > 1).any():
            is_stated = not self.reading.get("basis", {}).keys().isdisjoint(self.annual)
            valid = split_years(valid, years[~chunk.bad], table.source, is_stated)
        book = dataclasses.replace(
            self,
            problems=self.problems.merged(chunk.problems),
            exchange=exchange,
            networks=networks,
            has_years=self.has_years or "year" in valid.keys,
        )
        return book, valid

    def _to_our_bases(self, chunk: Chunk) -> Chunk:
        """Terms apply to the whole loss, so one that is stated at our share is divided by it.

        A premium is compared with our share of the loss, so one at 100% is multiplied by it.
        """
        if "share" in self.table.columns and self.table.columns["share"].basis == INSURED:
            chunk = chunk.with_values({"share": 1 - chunk.values["share"]})
        for name, column in self.table.columns.items():
            is_premium = name.partition(PLUS)[0] == WRITTEN
            if column.basis != (WHOLE if is_premium else OUR_SHARE):
                continue
            if "share" not in self.names and not is_premium:
                raise InputError(
                    f"{self.table.source}, column {column.header!r}: this is at the insurer's "
                    "share, but no share is given. Add a column, or give --set share=VALUE."
                )
            share = chunk.column("share")
            share = np.where(np.isnan(share), self.given.get("share", 1.0), share)
            # With a share of 0 nothing is paid, whatever the term.
            amount = chunk.values[name]
            restated = amount * share if is_premium else amount / np.where(share > 0, share, np.nan)
            chunk = chunk.with_values({name: restated})
        return chunk

    def _ask_of_unlikely(self, chunk: Chunk, policies: Policies) -> None:
        """Ask about the values that are valid, but probably in the wrong unit or currency."""
        doubts = unlikely(chunk, policies.numbers)
        if len(self.exchange) and "network" in self.names:
            foreign = policies.coded["currency"].map(self.exchange.__contains__, False)
            has_costs = policies.coded["network"].map(lambda network: network.has_costs, False)
            doubts["network"] = (
                foreign & has_costs,
                "has costs of its own, which are not converted with the row. Unless they are "
                "in the results' currency, name theirs in the device table's headers",
            )
        for name, (doubtful, text) in doubts.items():
            if np.any(doubtful) and (rows := doubtful & ~chunk.bad).any():
                header = self.table.present.get(name, name)
                confirm("values", f"{chunk.where(rows)}, column {header!r}: this {name} {text}.")


def open_policies(
    source: TableSource,
    reading: Reading,
    optional: tuple[str, ...] = (),
    features: Sequence[Feature] = (),
    by_year: bool = False,
    table: Table | None = None,
    causes: Causes = (),
    with_premium: bool = False,
) -> PolicyTable:
    """Open a table of policies, match its headers and check the ``set`` values. No row is read.

    A ``table`` is the source, already opened. A written premium is read only ``with_premium``. The
    other arguments are the fields of `PolicyTable`.
    """
    factor_headers = [feature.column for feature in features if feature.column]
    schema = {**policy_schema(causes), **OF_A_PRICE} if with_premium else policy_schema(causes)
    table = table or open_table(source, "the policy table", schema, reading, factor_headers)

    chosen = reading.get("set", {})
    factors = set(map(fold, factor_headers))
    fills = {fold(name): str(value) for name, value in chosen.items() if fold(name) in factors}
    only_factors = factors - set(map(fold, schema))
    ours = {name: value for name, value in chosen.items() if fold(name) not in only_factors}
    given, exchange = set_values(ours, schema, reading.get("decimal"), exchange_of(reading))
    if causes and table.is_oed:  # the order in which Oasis applies them
        given.setdefault("sublimit_basis", "gross")
    table, features = attach(table, features, fills)
    check_given(given)
    return PolicyTable(
        table=table,
        reading=reading,
        given=given,
        factor_fills=fills,
        features=features,
        causes=causes,
        optional=optional,
        by_year=by_year and any(column.annual for column in table.columns.values()),
        table_files=(source,) if is_path(source) else (),
        problems=table.no_problems(),
        exchange=exchange,
        networks=NetworkFiles(Path(source).parent if is_path(source) else Path(), {}),
    )
