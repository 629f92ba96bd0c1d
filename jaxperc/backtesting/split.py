"""Cut an insurer's history in two: what was known before a day, and the cover from that day on.

A policy that is in force on the day is on both sides, each with its part of the exposure. Its
claims go by the date of the loss or, under claims-made cover, by that of the report. A loss that
happened before the day but was reported after it is on neither side: the fit could not know of it,
and allows for it through the delay in reporting.
"""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.asking import confirm
from jaxperc.files.cells.columns import joinable
from jaxperc.files.cells.dates import read_date
from jaxperc.files.cells.problems import quoted, settle
from jaxperc.files.tables import payments
from jaxperc.files.tables.claims_made import LONGEST_DAYS, is_claims_made
from jaxperc.files.tables.development import EXHAUSTS
from jaxperc.files.tables.features import TIME, cover_days, middle
from jaxperc.files.tables.ledger import ROW_DATES
from jaxperc.files.tables.loss_run import DATES, LossRun
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.as_of import Day, cut_at, date_text, read_day
from jaxperc.inference.data.exhaustion import trigger_days
from jaxperc.inference.data.reading import History
from jaxperc.messages import InputError, listing, notice, quietly
from jaxperc.numerics.types import Flags, Index

_YEAR = re.compile(r"(19|20|21)\d\d")


class Split(NamedTuple):
    """Where a history is cut. A row whose cover spans the day is both before and after."""

    day: float | None
    """The first day that is held out, in days from 1970. None for periods with no dates."""
    before: Flags
    """By policy row: whether some of its cover is before the split."""
    after: Flags
    """By policy row: whether some of its cover is held out."""


class Side(NamedTuple):
    """The cover on one side of the split, with its claims."""

    policies: Policies
    run: LossRun | None
    as_of: float | None
    """The last day on which a claim could have been reported."""


def _as_period(given: Day | int) -> str:
    """The text of ``--split``, in the form in which periods are matched."""
    return joinable(pl.Series([str(given).strip()]))[0]


def _by_order(policies: Policies, period: str) -> Split:
    """Split at a period with no dates. Periods go by their numbers, or else by the alphabet."""
    periods = joinable(policies.keys["period"])
    numbers = periods.cast(pl.Float64, strict=False)
    order = (periods if numbers.has_nulls() else numbers).rank("dense").to_numpy()
    after = order >= order[(periods == period).to_numpy()][0]
    return Split(None, ~after, after)


def _first_day(policies: Policies, given: Day | int, date_order: str | None) -> float | None:
    """The first day that is held out, or None if the split is at a period and dates are missing.

    A period begins with its earliest cover. A year that is not one of the periods begins in
    January.
    """
    text = _as_period(given)
    start = cover_days(policies)[0]
    periods = joinable(policies.keys.get("period", pl.Series([], dtype=pl.String)))
    if text in periods:
        period_starts = start[(periods == text).to_numpy()]
        return None if np.isnan(start).any() else float(period_starts.min())
    if _YEAR.fullmatch(text):
        return read_day(f"{text}-01-01", None, "--split")
    date = read_date(text)
    if not date.ambiguous and date.value(None) is None:
        known = listing(map(quoted, periods.unique().sort()))
        raise InputError(
            f"--split is {text!r}: give a date such as 2025-07-01"
            + (f", or one of the periods {known}." if known else ".")
        )
    return read_day(text, date_order, "--split")


def _check_sides(history: History, split: Split, given: Day | int) -> None:
    """Refuse a split that leaves no cover on one side, or that would divide a total loss."""
    policies, source = history.policies, history.book.table.source
    covered = policies.column("exposure") > 0
    for rows, side, remedy in ((split.before, "before", "later"), (split.after, "from", "earlier")):
        if (rows & covered).any():
            continue
        sentences = [f"--split {given}: {source} has no cover {side} it."]
        if split.day is not None:
            start, stop = cover_days(policies)
            span = f"{date_text(start.min())} to {date_text(stop.max() - 1)}"
            sentences.append(f"Its cover runs from {span}.")
        if history.day is not None:
            sentences.append(f"--as-of is {date_text(history.day)}.")
        sentences.append(f"Give a split that is {remedy}.")
        raise InputError(" ".join(sentences))

    spanning = split.before & split.after
    if history.loss_run is None and spanning.any():
        raise InputError(
            f"{source}, rows {listing(policies.rows[spanning])}: their cover spans --split, and a "
            "total_loss cannot be divided. Give a claims table, or split between the periods."
        )


def find_split(history: History, given: Day | int) -> Split:
    """Read a date or a period as a `Split`, or raise an `InputError` if it cannot be used."""
    policies, source = history.policies, history.book.table.source
    day = _first_day(policies, given, history.book.reading.get("date_order"))
    start, stop = cover_days(policies)
    if day is None:
        split = _by_order(policies, _as_period(given))
    elif np.isnan(start).any():
        raise InputError(
            f"{source}, rows {listing(policies.rows[np.isnan(start)])}: a --split at a date needs "
            "the dates of cover. Add start_date and end_date, or split at one of the periods."
        )
    else:
        # Cover after the day of the loss run has no claims yet, and is not held out.
        end = stop if history.day is None else np.minimum(stop, history.day + 1)
        split = Split(day, before=start < day, after=end > np.maximum(start, day))
    _check_sides(history, split, given)
    return split


def _policy_rows(run: LossRun) -> Index:
    """For each claim, the index of its row among the policies. It is negative if it has none."""
    return run.chunk.values["part"].astype(int)


def _restricted(run: LossRun, policies: Policies, rows: Flags, claims: Flags) -> LossRun:
    """The valid ``claims`` of the policies in ``rows``, numbered as if there were no others."""
    row = _policy_rows(run)
    selected = np.flatnonzero(claims & (row >= 0) & rows[row] & ~run.chunk.bad)
    new_row = np.cumsum(rows)[row[selected]] - 1
    tower = payments.leads(policies.take(np.flatnonzero(rows)))[1]
    chunk = run.chunk.take(selected).with_values({"part": new_row, "policy": tower[new_row]})
    amount, lower_bound = run.amount[selected], run.lower_bound[selected]
    return run._replace(chunk=chunk, amount=amount, lower_bound=lower_bound)


def _from_day(policies: Policies, day: float) -> Policies:
    """The policies with only their cover from that day on."""
    start, stop = cover_days(policies)
    first = np.maximum(start, day)
    numbers = {"exposure": policies.column("exposure") * (stop - first) / (stop - start)}
    if TIME in policies.numbers:  # a trend is taken at the middle of the cover
        numbers[TIME] = middle(first, stop)
    ends = {"first": first.astype(int), "last": np.ceil(stop).astype(int) - 1}
    dates = {name: days.astype("M8[D]") for name, days in ends.items()}
    return dataclasses.replace(policies, numbers=policies.numbers | numbers, dates=dates)


def _later_claims(run: LossRun, policies: Policies, split: Split) -> LossRun:
    """The claims of the held-out cover. Where cover spans the split, a claim must have its date."""
    row = _policy_rows(run)
    spans = (row >= 0) & (split.before & split.after)[row]
    trigger = trigger_days(run, policies)
    claims_made = is_claims_made(policies)[row]
    remedy = "it is blank, and the policy's cover spans --split: give the date"
    for column, is_trigger in zip(DATES, (~claims_made, claims_made), strict=True):
        chunk = run.chunk.reject(spans & is_trigger & np.isnan(trigger), column, remedy)
        run = run._replace(chunk=chunk)
    if run.chunk.problems.fatal:
        settle(run.chunk.problems)
    is_later = ~spans if split.day is None else ~spans | (trigger >= split.day)
    return _restricted(run, policies, split.after, is_later)


def held_out(history: History, split: Split) -> Side:
    """The cover from the split on, with its claims as the loss run has them today."""
    schedule, source = history.policies, history.book.table.source
    day = split.day
    run = history.claims(schedule, history.day)
    if run is not None:
        run = _later_claims(run, schedule, split)
    policies = schedule.take(np.flatnonzero(split.after))
    if day is None:
        return Side(policies, run, None)
    # A complete loss run is taken as drawn so late that every claim is in it.
    as_of = cover_days(schedule)[1].max() + LONGEST_DAYS if history.day is None else history.day
    return Side(cut_at(_from_day(policies, day), as_of, source), run, as_of)


def training(history: History, split: Split, later: LossRun | None = None) -> Side:
    """The cover before the split, with its claims as they were known on the day before it.

    The loss run is read a second time for this. The result takes on the problems of the ``later``
    side's run, so that none is reported twice.
    """
    schedule, source = history.policies, history.book.table.source
    as_of = None if split.day is None else split.day - 1
    policies = schedule.take(np.flatnonzero(split.before))
    with quietly():
        run = history.claims(schedule, as_of, before=split.day)
        policies = policies if as_of is None else cut_at(policies, as_of, source)
        if run is not None:
            settle(run.chunk.problems)
            run = _restricted(run, schedule, split.before, np.ones(len(run.amount), bool))
        if run is not None and later is not None:
            run = run._replace(chunk=dataclasses.replace(run.chunk, problems=later.chunk.problems))
    return Side(policies, run, as_of)


def tell_of_hindsight(history: History, split: Split, later: Side) -> None:
    """Tell the user where the files cannot show what was known at the split, or since."""
    table = history.loss_run
    if table is None or not table.columns:
        return
    columns = table.columns.keys()
    if split.day is None or not columns & {*ROW_DATES}:
        notice(
            f"{table.source} does not date its valuations, so the fit sees the earlier claims at "
            "today's amounts. That flatters the model if they have changed since the split."
        )
    elif "transaction_date" in columns and not columns & {"reserve", "incurred"}:
        confirm(
            "hindsight",
            f"{table.source} has payments but no reserves. The fit sees only what was paid before "
            "the split, so it will predict too little if claims take long to settle.",
        )
    if split.day is None or "report_date" not in columns:
        notice("With no report dates to go by, every earlier claim is taken as known at the split.")
    if later.run is None:
        return
    open_claims = int(later.run.lower_bound.sum() - np.nansum(later.run.chunk.column(EXHAUSTS)))
    if open_claims:
        confirm(
            "hindsight",
            f"Held-out claims that are open: {open_claims:,}. They count at what has been paid, "
            "so the actual loss is too low.",
            "Give incurred amounts, or an earlier --as-of and its loss run.",
        )
