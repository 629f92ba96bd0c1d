"""A policy's history, as a risk bordereau gives it: a row for each transaction.

New business or a renewal begins a policy. An endorsement replaces its terms from its effective
date, and a cancellation ends it. Each stretch of time with one set of terms becomes a *slice*: a
row that starts on that date, and is cancelled when the next begins. The policy's premium is shared
among its slices by time.

An aggregate term is for the whole policy, while a row is priced with its own. So slices that have
one are joined into one row. That is exact if their terms are equal, and is asked about otherwise.
"""

import datetime as dt
import re
from collections.abc import Mapping

import numpy as np
import polars as pl

from jaxperc.asking import ask
from jaxperc.files.cells.dates import years_between
from jaxperc.files.cells.options import BALANCE, CHANGE, Reading
from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.periods import days, groups
from jaxperc.files.tables.policies import Policies
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.domain import AGGREGATE_TERMS
from jaxperc.numerics.types import Flags, Index

SLICE = "from"
"""The key that tells a policy's slices apart: the day on which each starts."""
_KINDS = {
    "cancellation": "cancel|terminat",
    "endorsement": "endors|mta|midterm|adjust|amend|change|reinstat|exten|"
    "additional|return|correct",
    "new": "new|^nb$|^rn$|original|incept|bound|issue",
}
CHARGES = (WRITTEN, "fixed_expense")
_NO_TERMS = (*CHARGES, "exposure", "transaction_type", "policy_status")
_DATES = ("start_date", "end_date", "cancellation_date", "effective_date")
_SHORT = 330  # days of cover, below which a row may be a slice of a policy and not a renewal


def _kind(text: str) -> str:
    for kind, words in _KINDS.items():
        if re.search(words, fold(text)):
            return kind
    raise InputError("write new, renewal, endorsement or cancellation, or --ignore this column")


def _premium(rows: pl.DataFrame, chunk: Chunk, basis: str) -> pl.Expr:
    """Each policy's premium: the sum of its rows' if they are changes, or else the last."""
    cell = pl.col(WRITTEN)
    later = rows.filter(pl.col("kind") != "new", ~pl.col("policy").is_first_distinct())
    is_change = CHANGE in basis or (BALANCE not in basis and (later[WRITTEN] < 0).any())
    is_balance = BALANCE in basis or (later.filter(kind="cancellation")[WRITTEN] > 0).any()
    if not (is_change or is_balance) and (later[WRITTEN] > 0).any():
        ask(
            f"{chunk.source}, column {chunk.problems.headers[WRITTEN]!r}: a policy has "
            f"several transactions. If each has its own premium, give --basis {WRITTEN}={CHANGE}. "
            f"If each has the policy's so far, give --basis {WRITTEN}={BALANCE}."
        )
    whole = cell.drop_nulls().last() if is_balance and not is_change else cell.sum()
    return pl.when(cell.count() > 0).then(whole).over("policy")


def _transactions(chunk: Chunk, rows: pl.DataFrame) -> tuple[Chunk, pl.DataFrame]:
    """The rows in order, with their ``kind``, their ``effective_date`` and their ``policy``."""
    chunk, kinds = chunk.encode("transaction_type", "new", _kind)
    rows = rows.with_columns(kind=kinds.series(len(chunk)).fill_null("new"))
    is_new = pl.col("kind") == "new"
    cancelled = pl.when(pl.col("kind") == "cancellation").then("cancellation_date")
    # With no column for it, a transaction may have its date as its start, if that is not the first.
    later = pl.col("start_date") > pl.col("start_date").min().over("key")
    start = pl.when(is_new | later).then("start_date")
    stated = pl.coalesce("effective_date", cancelled, start)
    rows = rows.with_columns(effective_date=pl.when(is_new).then("start_date").otherwise(stated))
    undated = rows.select(~is_new & pl.col("effective_date").is_null()).to_series().to_numpy()
    remedy = "it needs the day on which it takes effect: give --column effective_date=HEADER"
    chunk = chunk.reject(undated, "transaction_type", remedy)
    rows = rows.sort("key", "effective_date", ~is_new, "place")
    return chunk, rows.with_columns(policy=(is_new | pl.col("key").is_first_distinct()).cum_sum())


def _adjoining(rows: pl.DataFrame) -> pl.DataFrame:
    """With no transactions, short rows that follow each other within a year may be one policy."""
    rows = rows.with_columns(kind=pl.lit("new"), effective_date="start_date")
    rows = rows.sort("key", "start_date")
    is_short = (pl.col("end_date") - pl.col("start_date")).dt.total_days() < _SHORT
    gap = (pl.col("start_date") - pl.col("end_date").shift().over("key")).dt.total_days()
    follows = (is_short & is_short.shift() & gap.is_between(0, 1)).fill_null(False)
    first = pl.col("start_date").first().over((~follows).cum_sum())
    year = (pl.col("start_date") - first).dt.total_days() // 365
    return rows.with_columns(policy=(~follows | (year.diff() > 0)).cum_sum())


def sliced(chunk: Chunk, given: Mapping[str, object], reading: Reading) -> tuple[Chunk, Index]:
    """The chunk with a row for each slice of each policy, and the place that each came from."""
    values = chunk.values
    has_history = "transaction_type" in values
    has_aggregate = not {*AGGREGATE_TERMS}.isdisjoint([*values, *given])
    rule = reading.get("policy_rows")
    as_it_is = chunk, np.arange(len(chunk))
    may_have_slices = has_history or rule == "joined" or (has_aggregate and rule is None)
    if not (may_have_slices and {"policy_id", "start_date"} <= values.keys()):
        return as_it_is
    keys = [name for name in ("policy_id", "period", "layer") if name in values]
    terms = [x for x in values if x not in (*keys, *_DATES, *_NO_TERMS)]
    columns = {**values, **{name: days(chunk, name) for name in _DATES}}
    columns["key"] = groups(*(values[name] for name in keys))
    rows = pl.DataFrame(columns, nan_to_null=True).with_row_index("place")
    chunk, rows = _transactions(chunk, rows) if has_history else (chunk, _adjoining(rows))
    if not rows["policy"].is_duplicated().any() and (rows["kind"] != "cancellation").all():
        return chunk, as_it_is[1]

    basis = reading.get("basis", {}).get(WRITTEN, "" if has_history else CHANGE)
    is_first = pl.col("policy").is_first_distinct()
    is_cancellation = pl.col("kind") == "cancellation"
    last_end = pl.col("end_date").filter(~is_cancellation).drop_nulls().last()
    rows = rows.with_columns(
        pl.col(terms).forward_fill().over("policy"),  # an endorsement need not repeat every term
        *([_premium(rows, chunk, basis)] if WRITTEN in values else []),
        *([pl.col("fixed_expense").first().over("policy")] if "fixed_expense" in values else []),
        start_date=pl.when(is_first).then("start_date").otherwise("effective_date"),
        end_date=pl.coalesce(last_end, "end_date").over("policy"),
        cancellation_date=pl.when(is_cancellation)
        .then("effective_date")
        .otherwise(pl.coalesce(pl.col("effective_date").shift(-1), "cancellation_date"))
        .over("policy"),
    ).filter(is_first | ~is_cancellation)
    is_empty = (pl.col("cancellation_date") <= pl.col("start_date")).fill_null(False)
    stands_for_policy = pl.col("policy").is_last_distinct() & is_empty.all().over("policy")
    rows = rows.filter(~is_empty | stands_for_policy)

    adjoins = (pl.col("start_date") == pl.col("cancellation_date").shift()) & ~is_first
    same = pl.all_horizontal(adjoins, *(pl.col(x).eq_missing(pl.col(x).shift()) for x in terms))
    capped = pl.any_horizontal(
        bool(given.keys() & {*AGGREGATE_TERMS}),
        *(pl.col(x).is_between(0, np.inf, "none") for x in AGGREGATE_TERMS if x in values),
    )
    doubtful = rows.filter(capped & ~is_first & ~(same & has_history))
    if doubtful.height and rule is None:
        ask(
            f"{chunk.source}, rows {listing(np.sort(chunk.rows[doubtful['place']]))}: "
            "they continue a policy that has an aggregate term. To give it one aggregate, at its "
            "latest terms, give --policy-rows joined. To give each row its own, give "
            "--policy-rows separate."
        )
    if not has_history and rule is None:
        return as_it_is
    if has_history and rule == "joined":
        gaps = rows.filter(capped & ~is_first & ~adjoins)["place"]
        remedy = "cover with a gap cannot share one aggregate: give --policy-rows separate"
        chunk = chunk.reject(np.isin(as_it_is[1], gaps), "transaction_type", remedy)
    joins = (same | (adjoins & capped & (rule == "joined"))).fill_null(False)
    rows = rows.group_by((~joins).cum_sum().alias("slice"), maintain_order=True).agg(
        pl.exclude("start_date").last(), pl.col("start_date").first()
    )

    # A slice's years are its part of the days of a whole term, which counts its last day or not.
    rows = rows.with_columns(inception=pl.col("start_date").first().over("policy"))
    dates = rows.select("inception", "start_date", "cancellation_date", "end_date").iter_rows()
    years = np.array([_years(*row) for row in dates])
    policy = rows["policy"].to_numpy()
    whole = np.bincount(policy, years)[policy]
    part = np.divide(years, whole, out=np.ones(len(years)), where=whole > 0)
    rows = rows.with_columns(
        *(pl.col(name) * part for name in CHARGES if name in values),
        exposure=np.where(np.isnan(years), chunk.column("exposure")[rows["place"]], years),
    )
    is_sliced = pl.col("policy").is_duplicated()
    rows = rows.with_columns(pl.when(is_sliced).then(pl.col("start_date").cast(str)).alias(SLICE))
    rows = rows.sort(pl.col("place").min().over("policy"), "start_date")
    places = rows["place"].to_numpy().astype(int)
    notice(f"{chunk.source}: {len(chunk):,} rows are {len({*policy}):,} policies.")
    names = {*values, "exposure", "cancellation_date", "inception"} - {"effective_date"}
    names |= {SLICE} if rows[SLICE].is_not_null().any() else set()
    arrays = {x.name for x in rows if x.dtype.is_numeric() or x.dtype == pl.Boolean}
    found = {x: rows[x].to_numpy() if x in arrays else rows[x] for x in names}
    return chunk.take(places).without("effective_date").with_values(found), places


def _years(
    inception: dt.date | None, start: dt.date | None, stop: dt.date | None, end: dt.date | None
) -> float:
    """A slice's years of cover."""
    if inception is None or start is None or (stop or end) is None:
        return np.nan
    until = [years_between(inception, day, day is stop) for day in (stop, end) if day]
    return max(min(until) - years_between(inception, start, True), 0.0)


def is_superseded(policies: Policies) -> Flags:
    """Whether each row is a slice of a policy that has a later one."""
    if SLICE not in policies.keys:
        return np.zeros(len(policies), bool)
    policy = groups(*(key for name, key in policies.keys.items() if name != SLICE))
    return ~pl.Series(policy).is_last_distinct().to_numpy()
