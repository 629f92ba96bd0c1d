"""A loss run as one row a claim, joined to its policy, in the results' currency and our basis.

Our basis is the insurer's share after the policy's terms, unless the loss run is ground-up.
`read_loss_run` joins each row to its policy, takes the insurer's share of amounts that are stated
at 100%, converts currencies, leaves out subtotals, and merges the rows of each claim. The terms are
not yet undone: `claims` does that.

The claims of a shared event, such as one vendor's breach, are no part of the firms' own rate. So a
fit leaves them out and lists their events, for the table of events with which a book is priced.
"""

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.asking import ask, flag
from jaxperc.files.cells.columns import read_flags
from jaxperc.files.cells.currency import Exchange
from jaxperc.files.cells.notes import money_unit
from jaxperc.files.cells.numbers import BLANKS, WORDS_OR_BLANKS
from jaxperc.files.cells.options import GROUND_UP, WHOLE
from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import AMOUNTS, ANSWERS, CLAIMS
from jaxperc.files.tables import claim_rows, ledger, payments, subtotals
from jaxperc.files.tables.causes import cause_finder
from jaxperc.files.tables.choices import OF_CLAIMS
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.claim_join import join
from jaxperc.files.tables.claims_made import is_claims_made
from jaxperc.files.tables.endorsements import SLICE
from jaxperc.files.tables.features import level, level_key
from jaxperc.files.tables.furniture import SUBTOTAL
from jaxperc.files.tables.ledger import UNVALUED, known_before
from jaxperc.files.tables.money import convert
from jaxperc.files.tables.periods import day_numbers, groups
from jaxperc.files.tables.policies import Coded, Policies
from jaxperc.files.tables.policy_table import PolicyTable
from jaxperc.files.tables.table import Table
from jaxperc.files.tables.unread import held_in, holds_other_columns
from jaxperc.messages import InputError, notice
from jaxperc.model.domain import CLAIM_TERMS, NEUTRAL
from jaxperc.numerics.types import Column, Flags, Index

_NO_EVENT = {*BLANKS, *WORDS_OR_BLANKS, "0", *(x for x in ANSWERS if ANSWERS[x] == "no")}


class PastEvent(NamedTuple):
    """A row of `Fit.events`."""

    event: str
    first_loss_date: str | None
    claims: int
    amount: float


def with_events(chunk: Chunk, table: Table) -> tuple[Chunk, list[str]]:
    """The chunk with each row's ``event`` as a place among the names, or NaN, and those names."""
    if "event" not in chunk.values:
        return chunk, []
    names: dict[str, str] = {}

    def place(cell: str) -> float:
        key = level_key(level(cell))
        if key in _NO_EVENT:
            return np.nan
        names.setdefault(key, level(cell))
        return [*names].index(key)

    chunk, events = chunk.encode("event", None, place)
    places = np.array(np.broadcast_to(events.map(float), len(chunk)))
    header = table.present["event"]
    if np.isfinite(places).mean() > 1 / 2 and "event" not in table.reading.get("columns", {}):
        ask(
            f"{table.source}, column {header!r}: most claims name an event, and would be left out "
            f"of the firms' own rate. If each name is one event that hit many firms, give "
            f"{flag('column', f'event={header}')}. Otherwise give {flag('ignore', header)}."
        )
    return chunk.with_values({"event": places}), [*names.values()]


def is_shared(chunk: Chunk) -> Flags:
    return np.isfinite(chunk.column("event"))


def past_events(
    chunk: Chunk, names: Sequence[str], lost: Column, amount: Column
) -> list[PastEvent]:
    """Each event's valid claims, whose days of loss and amounts are given."""
    columns = {"event": chunk.column("event"), "lost": lost, "amount": amount}
    claims = pl.DataFrame(columns, nan_to_null=True).filter(is_shared(chunk) & ~chunk.bad)
    first = pl.min("lost").cast(pl.Int32).cast(pl.Date).cast(pl.String)
    events = claims.group_by("event").agg(first, pl.len(), pl.sum("amount")).sort("event")
    return [PastEvent(names[int(place)], *figures) for place, *figures in events.rows()]


_IS_TOTAL = "labelled as a total"
DATES = {"loss_date": "loss day", "report_date": "report day"}
"""The names under which a claim keeps its dates as numbers, when its rows are merged."""


class LossRun(NamedTuple):
    """The claims as the loss run gives them. Each array is shaped (claims,)."""

    chunk: Chunk
    """Its values ``policy`` and ``part`` are each claim's tower and its row among the policies."""
    name: str
    """Our name for the column that the amounts are from, for messages."""
    amount: Column
    lower_bound: Flags
    """Whether the final amount is only known to be at least ``amount``."""
    ground_up: bool
    """Whether the amounts are before the policy's terms."""
    exchange: Exchange
    """With the currencies met in the policies and in the claims."""
    events: Sequence[str] = ()
    """The names of the shared events, among which the chunk's ``event`` is a place."""


def latest_days(table: Table) -> dict[str, float]:
    """The latest day in each of a loss run's columns of dates, or −∞ if it is blank."""
    dates = table.part({name: kind for name, kind in CLAIMS.items() if kind == "date"})
    if not dates.columns or not table.height:
        return {}
    (chunk,) = dates.chunks(whole=True)
    return {name: np.nanmax(day_numbers(chunk, name), initial=-np.inf) for name in dates.columns}


def _needed_keys(policies: Policies, present: Collection[str]) -> list[str]:
    """The columns by which claims are matched to these policies."""
    has_periods = "period" in policies.keys and policies.keys["period"].n_unique() > 1
    if SLICE in policies.keys or (has_periods and policies.dates and "period" not in present):
        return ["policy_id", "report_date" if is_claims_made(policies).all() else "loss_date"]
    return ["policy_id", "period"] if has_periods else ["policy_id"]


def is_amountless(table: Table) -> bool:
    """Whether claims are listed with no amounts. Any unread column could still hold them."""
    has_claims = table.height > 0 and not table.present.keys() & {*AMOUNTS}
    return has_claims and not any(held_in(table, place) for place in table.free)


def _check_columns(table: Table, policies: Policies | None, source: str) -> None:
    """Refuse a loss run that lacks its amounts, or its keys to the ``policies`` if given."""
    present = table.present
    problems = []
    headers = f"The headers are {table.listed_headers(15)}."
    if "loss" in present and "paid" in present:
        problems.append(
            f"{table.source} has both loss ({present['loss']!r}) and paid ({present['paid']!r}), "
            "which are fitted differently. Keep loss if every attack is listed ground-up, else "
            "paid, and leave the other out with --ignore HEADER."
        )
    elif not present.keys() & {"loss", "paid", "incurred"} and not is_amountless(table):
        problems.append(
            f"{table.source}: there is no column of amounts. Name its header with --column "
            "loss=HEADER if they are ground-up. After terms, give --column incurred=HEADER, or "
            f"--column paid=HEADER if reserves are not included. To fit the claims' counts alone, "
            f"give --ignore-rest. {headers}"
        )
    needed = [] if policies is None else _needed_keys(policies, present)
    problems += [
        f"{table.source}: column {name!r} is missing, so claims cannot be matched to {source}. "
        f"Add it, or name its header with --column {name}=HEADER."
        for name in needed
        if name not in present
    ]
    if problems:
        raise InputError(problems)


def _is_ground_up(table: Table) -> bool:
    """Whether the amounts are before the terms. A mixture of the two kinds is refused."""
    amounts = [(name, x) for name, x in table.columns.items() if table.schema[name] == "money"]
    whole = [x.header for name, x in amounts if x.basis == GROUND_UP or name.startswith("loss")]
    net = [(name, x.header) for name, x in amounts if x.header not in whole]
    if whole and net:
        raise InputError(
            f"{table.source}: {whole[0]!r} is ground-up, but {net[0][1]!r} is read as after the "
            f"terms. Leave one out with --ignore HEADER, or give --basis {net[0][0]}=ground-up."
        )
    if whole and "loss" not in table.columns:
        notice(f"{table.source}: {whole[0]!r} is ground-up, so every attack is taken to be listed.")
    return bool(whole)


def _to_our_share(
    chunk: Chunk, table: Table, policies: Policies, policy_row: Index, by_layer: Flags
) -> Chunk:
    """Multiply each amount that is at 100% by the share of its layer, the row ``policy_row``."""
    names = [name for name, column in table.columns.items() if column.basis == WHOLE]
    if not names:
        return chunk
    share = policies.column("share")
    tower = payments.leads(policies)[1]
    unstated = [x for x, column in table.columns.items() if x in AMOUNTS and not column.basis]
    if unstated and (share != 1).any():
        raise InputError(
            f"{table.source}: {table.present[names[0]]!r} is at 100%, and "
            f"{table.present[unstated[0]]!r} may be too. Give --basis {unstated[0]}=100% or "
            f"--basis {unstated[0]}=share."
        )
    # Whether the layers of each row's tower differ in their shares.
    uneven = np.isin(tower, tower[share != share[groups(tower)]])
    chunk = chunk.reject(
        (policy_row >= 0) & uneven[policy_row] & ~by_layer,
        names[0],
        "it is at 100% of a tower whose layers have different shares: give a row for each layer, "
        "or the amount at the insurer's share",
    )
    return chunk.with_values({name: chunk.values[name] * share[policy_row] for name in names})


def _with_blanks_filled(chunk: Chunk, table: Table) -> Chunk:
    """Apply ``--set open`` and ``--set reserve``. Under our own header, a blank is closed."""
    has_reserve = "reserve" in table.present or {"paid", "incurred"} <= table.present.keys()
    given = {"open": "closed"} if table.present.get("open") == "open" and not has_reserve else {}
    given |= {name: str(x) for name, x in table.reading.get("set", {}).items() if name in OF_CLAIMS}
    for name, text in given.items():
        status = read_flags(pl.Series([text]))
        if (name == "reserve" and text != "0") or np.any(status.unread):
            raise InputError(f"--set {name}={text}: give open=open, open=closed or reserve=0.")
        if name in chunk.values:
            filled = np.nan_to_num(chunk.values[name], nan=status.values[0], posinf=np.inf)
            chunk = chunk.with_values({name: filled})
    return chunk


def _ask_if_ground_up(table: Table, policies: Policies) -> None:
    """Beside terms, a "Loss" is as often what the insurer paid."""
    column = table.columns.get("loss")
    chosen = {*table.reading.get("basis", {}), *table.reading.get("columns", {})}
    if column is None or column.header == "loss" or "loss" in chosen:
        return
    has_terms = any((policies.column(x) != NEUTRAL[x]).any() for x in (*CLAIM_TERMS, "share"))
    says_so = money_unit(table.cells.notes, table.cells.headers, column.place).basis
    if has_terms and not (says_so or "groundup" in fold(column.header)):
        ask(
            f"{table.source}, column {column.header!r}: if this is what the insurer pays, after "
            f"the terms, give {flag('column', f'incurred={column.header}')}. If it is the whole "
            "loss, and every attack is listed, give --basis loss=ground-up."
        )


def _without_net_recoveries(chunk: Chunk, amount: Column) -> Column:
    """A claim that recovered more than it paid has cost nothing. A part of one keeps its sign."""
    if "claim_id" not in chunk.values:
        return amount
    claim = groups(chunk.values["claim_id"], chunk.values["policy"])
    is_whole = ~chunk.is_blank("claim_id") & (np.bincount(claim)[claim] == 1)
    if (negative := is_whole & (amount < 0)).any():
        notice(f"{chunk.where(negative)}: a net recovery counts as 0.")
    return np.where(negative, 0.0, amount)


def _with_delays(chunk: Chunk, day: float) -> Chunk:
    """Add the days from each loss to its report, ``delay``, and to the run's ``day``, ``age``."""
    loss, report = (chunk.values[name] for name in DATES.values())
    for name, date in zip(DATES, (loss, report), strict=True):
        chunk = chunk.reject(date > day, name, "it is after the day of --as-of: mend one of them")
    remedy = "it is before the loss_date: mend one of them"
    chunk = chunk.reject(report < loss, "report_date", remedy)
    return chunk.with_values({"delay": report - loss, "age": day - loss})


def _same_rows(chunk: Chunk, policies: Policies) -> tuple[Chunk, Index]:
    """Each row's place among the policies, or -1 if its firm was reported as invalid."""
    valid = np.isin(chunk.rows, policies.rows)
    chunk = dataclasses.replace(chunk.silenced(~valid), bad=chunk.bad | ~valid)
    return chunk, np.where(valid, np.searchsorted(policies.rows, chunk.rows), -1)


def _with_numbered_dates_and_causes(chunk: Chunk, policies: Policies) -> Chunk:
    """Add the dates and the cause as numbers, since only numbers survive the merging of rows."""
    chunk = chunk.with_values({key: day_numbers(chunk, name) for name, key in DATES.items()})
    if not policies.causes:
        return chunk
    find = cause_finder(policies.causes, "add it to the causes, or leave it blank if unknown")
    chunk, causes = chunk.encode("cause", None, find)
    return chunk.with_values({"cause": np.array(np.broadcast_to(causes.map(float), len(chunk)))})


def _with_towers(chunk: Chunk, policies: Policies, policy_row: Index) -> tuple[Chunk, Flags]:
    """Add each row's ``policy`` and ``part``. The mask says which rows are for a single layer.

    A row is for one layer if the loss run has a column of layers, or if its tower's layers have
    different policy numbers. Otherwise it is for the whole tower.
    """
    tower = payments.leads(policies)[1]
    joined = policy_row >= 0
    claim_tower = tower[policy_row]
    chunk = chunk.with_values({"policy": np.where(joined, claim_tower, -1), "part": policy_row})
    if policies.tower is None:
        return chunk, np.zeros(len(chunk), bool)
    first_of_each_id = np.unique(groups(policies.keys["policy_id"], tower))
    ids_in_tower = np.bincount(tower[first_of_each_id])
    by_layer = ("layer" in chunk.values) | (ids_in_tower[claim_tower] > 1)
    has_layers = np.bincount(tower)[claim_tower] > 1
    chunk = chunk.reject(
        joined & has_layers & by_layer & chunk.is_blank("claim_id"),
        "claim_id",
        "the layers' parts of one claim cannot be joined without it: add it, or give each "
        "claim's total for the whole tower in one row, with no layer",
    )
    return chunk, by_layer


def read_loss_run(
    table: Table,
    policies: Policies,
    book: PolicyTable,
    rule: str | None,
    open_claims: str | None,
    day: float | None = None,
    own_rows: bool = False,
    before: float | None = None,
) -> LossRun | None:
    """Read a loss run, or give None if it has no claim or the book has no valid policy.

    The problems of its rows come back in its chunk, for the caller to settle.

    ``policies`` are the valid rows of the ``book``, and ``rule`` is ``--claim-rows``. The loss run
    was drawn on ``day``, and rows that were not on file ``before`` a day are left out. Both count
    from 1970. With ``own_rows``, each row's policy is the same row of the same table.
    """
    if not (table.columns or table.height):
        return None
    _check_columns(table, None if own_rows else policies, book.table.source)
    ground_up = _is_ground_up(table) or is_amountless(table)
    if not len(policies):
        return None
    _ask_if_ground_up(table, policies)
    (chunk,) = table.chunks(whole=True)
    chunk = _with_blanks_filled(chunk, table)
    chunk, policy_row = _same_rows(chunk, policies) if own_rows else join(chunk, policies, book)
    chunk = _with_numbered_dates_and_causes(chunk, policies)
    chunk, events = with_events(chunk, table)
    chunk, by_layer = _with_towers(chunk, policies, policy_row)
    chunk = _to_our_share(chunk, table, policies, policy_row, by_layer)
    currency_codes = np.where(policy_row < 0, -1, policies.codes("currency")[policy_row])
    inherited = Coded(currency_codes, policies.coded["currency"].items)
    chunk, _, exchange = convert(chunk, table, book.exchange, inherited)

    chunk = chunk.with_values({_IS_TOTAL: subtotals.labelled(table, SUBTOTAL)})
    if own_rows:  # a claim's rows are found by its keys, and it keeps the firm of the last
        holder = np.zeros_like(policy_row)
        if "policy_id" in chunk.values:
            holder = groups(chunk.values["policy_id"])
        chunk = chunk.with_values({"policy": holder, "part": holder, "firm": policy_row})
    claim = claim_rows.identities(chunk, *(chunk.values[x] for x in ("policy", "part", _IS_TOTAL)))
    chunk = ledger.restated(chunk, table, claim, rule)
    if before is not None:
        chunk = known_before(chunk, before)
    if day is not None:
        chunk = _with_delays(chunk, day)
    if is_amountless(table):  # an unknown amount is one with a lower bound of 0
        chunk = chunk.with_values({"loss": np.zeros(len(chunk)), "open": np.ones(len(chunk))})
    chunk = subtotals.without_subtotals(chunk.without(_IS_TOTAL), chunk.values[_IS_TOTAL])
    chunk = claim_rows.combine(chunk, rule, ground_up)
    if own_rows:
        chunk = chunk.with_values(dict.fromkeys(("policy", "part"), chunk.values["firm"]))
    is_chosen = "incurred" in table.reading.get("columns", {}) or "incurred" not in table.columns
    name, amount, lower_bound = claim_rows.amounts(
        chunk, open_claims, lambda: is_chosen or holds_other_columns(table)
    )
    amount = _without_net_recoveries(chunk, amount)
    lower_bound = lower_bound | (chunk.number(UNVALUED) == 1)
    return LossRun(chunk, name, amount, lower_bound, ground_up, exchange, events)
