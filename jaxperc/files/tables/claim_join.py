"""Find each claim's policy, by its keys, its own period and the day of its loss.

`join` pairs each claim with every row of the policies that has its keys, and keeps the row whose
dates cover the loss. Under claims-made cover, the day of the report counts instead. If several
periods cover that day, one that the claim names comes first, and then the latest to start. A claim
with no policy is reported, since dropping it unseen would lower the fitted frequency.

The pairs are the rows of one Polars frame. Besides the keys, it has these columns:

    index, policy row    the claim's place in its chunk, and the policy's among the policies
    lost, reported       the claim's dates
    day                  the one of those that picks the period, under this policy's trigger
    own period           the period that the claim names, if the policies have only dates
    first, last          the policy's first and last days of cover
    period given         the policy's period
    tower, claims made   the policy's tower, and whether its cover is claims-made
    named                whether this is the period that the claim names
    has named            whether any of the claim's pairs is
    prior act            whether the loss is before the named period, and was reported in it
"""

import numpy as np
import polars as pl

from jaxperc.asking import ask, flag
from jaxperc.files.cells.columns import joinable
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.units import fold
from jaxperc.files.tables import claim_rows, payments
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.claims_made import RETROACTIVE, is_claims_made
from jaxperc.files.tables.keys import all_policy_ids
from jaxperc.files.tables.periods import days
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_table import PolicyTable
from jaxperc.files.tables.table import Table
from jaxperc.numerics.types import Flags, Index

_LEAVE = "or leave the claim out with --skip-invalid"


def _with_accounts(chunk: Chunk, listed: pl.Series) -> pl.Series:
    """The claims' policy keys. Where accounts reuse a number, it is portfolio/account/policy."""
    key = joinable(chunk.values["policy_id"])
    matched = key
    for name in ("acc_number", "port_number"):
        if name not in chunk.values:
            break
        key = joinable(chunk.values[name]) + "/" + key
        matched = key.zip_with(key.is_in(listed.implode()).fill_null(False), matched)
    return matched


def _covers(day: str) -> pl.Expr:
    """Whether the column ``day`` is within the policy's cover. True where a date is missing."""
    return ~((pl.col(day) < pl.col("first")) | (pl.col(day) > pl.col("last"))).fill_null(False)


def _own_year() -> pl.Expr:
    """The year in the period that the claim names."""
    return pl.col("own period").str.extract(r"((?:19|20)\d\d)").cast(pl.Int32)


def _is_own_period() -> pl.Expr:
    """Whether a claim's period is a policy's start date, or else its year. Null for a word."""
    period = pl.col("own period")
    date = period.str.head(10).str.to_date("%Y-%m-%d", strict=False)
    by_start = pl.coalesce(date == pl.col("first"), _own_year() == pl.col("first").dt.year())
    return (period == pl.col("period given")).fill_null(False) | by_start


def _among(chunk: Chunk, pairs: pl.DataFrame) -> Flags:
    """Whether each claim is in any of these pairs."""
    return np.isin(np.arange(len(chunk)), pairs["index"])


def _check_periods(chunk: Chunk, chosen: pl.DataFrame) -> Chunk:
    """Ask about, or reject, each claim whose own period is not the one that its loss date picks."""
    period, day = (chunk.problems.headers.get(name, name) for name in ("period", "loss_date"))
    by_date = f"{flag('ignore', period)} goes by the date"
    by_either = f"{by_date}, and {flag('ignore', day)} by this column"
    prior_acts = _among(chunk, chosen.filter("prior act"))
    if prior_acts.any():
        ask(
            f"{chunk.where(prior_acts)}: the loss is before the claim's own "
            f"{period!r} and was reported in it. If the cover is claims-made, give --set "
            f"trigger=claims_made. Otherwise {by_either}."
        )
    # A year of loss, or the year in which the cover ends, is a common way to write a period.
    usual = (_own_year() == pl.col("day").dt.year()) | (_own_year() == pl.col("last").dt.year())
    doubtful = ~pl.col("named") & (usual | pl.col("day").is_null() | ~pl.col("has named"))
    unused = _among(chunk, chosen.filter(doubtful))
    if unused.any():
        ask(
            f"{chunk.where(unused)}, column {period!r}: it is not the year "
            f"in which the claim's policy starts: {by_either}."
        )
    disagrees = _among(chunk, chosen.filter(~pl.col("named"))) & ~unused
    return chunk.reject(disagrees, "period", f"it disagrees with the loss date: {by_either}")


def _by_trigger(chunk: Chunk, pairs: pl.DataFrame) -> dict[str, Flags]:
    """The claims that are among these pairs, by the name of the date that picks their period."""
    return {
        "loss_date": _among(chunk, pairs.filter(~pl.col("claims made"))),
        "report_date": _among(chunk, pairs.filter("claims made")),
    }


def _claims_side(chunk: Chunk, names: list[str], by_dates: bool) -> pl.DataFrame:
    """The claims' columns of the pairs, with the keys ``names``."""
    keys = {name: joinable(chunk.values[name]) for name in names}
    own_period = joinable(chunk.texts("period")) if by_dates else chunk.blank_texts()
    claim = claim_rows.identities(chunk, *keys.values(), own_period)
    dates = {"lost": days(chunk, "loss_date"), "reported": days(chunk, "report_date")}
    claims = pl.DataFrame({**keys, **dates, "claim": claim, "own period": own_period})
    # A claim's later rows need not repeat its dates.
    filled = (pl.col(x).fill_null(pl.col(x).drop_nulls().first().over("claim")) for x in dates)
    return claims.with_columns(filled).with_row_index()


def _policies_side(policies: Policies, names: list[str]) -> pl.DataFrame:
    """The policies' columns of the pairs, with the keys ``names``."""
    no_dates = np.full(len(policies), "NaT", "M8[D]")
    frame = pl.DataFrame(
        {name: joinable(policies.keys[name]) for name in names}
        | {name: policies.dates.get(name, no_dates) for name in ("first", "last")}
        | {"tower": payments.leads(policies)[1], "claims made": is_claims_made(policies)}
    )
    period = pl.lit(policies.keys.get("period"), pl.String).alias("period given")
    return frame.with_columns(period).with_row_index("policy row")


def _pairs(chunk: Chunk, policies: Policies, shared_keys: list[str], table: Table) -> pl.DataFrame:
    """Each claim beside every policy that has its keys."""
    # Where the policies have dates and no period of their own, the dates pick the period.
    by_dates = bool(policies.dates) and "period" not in table.places
    names = [name for name in shared_keys if not (name == "period" and by_dates)]
    claims = _claims_side(chunk, names, by_dates)
    pairs = claims.join(_policies_side(policies, names), names, nulls_equal=True)
    # Under claims-made cover, the day that picks the period is that of the report.
    day = pl.when("claims made").then("reported").otherwise("lost")
    pairs = pairs.with_columns(named=_is_own_period(), day=day)
    if "period" in shared_keys:  # with no day, the claim's own period is all that there is to go by
        pairs = pairs.filter(pl.col("day").is_not_null() | pl.col("named").fill_null(True))

    lost_before = pl.col("day") < pl.col("first")
    if fold(chunk.problems.headers.get("period", "")) == "year":  # which may be that of the loss
        lost_before &= _own_year() != pl.col("day").dt.year()
    reported_within = pl.col("reported").is_not_null() & _covers("reported")
    prior_act = pl.col("named") & lost_before & reported_within
    has_named = pl.col("named").any().over("index").alias("has named")
    return pairs.with_columns(has_named, prior_act.fill_null(False).alias("prior act"))


def join(chunk: Chunk, policies: Policies, book: PolicyTable) -> tuple[Chunk, Index]:
    """Each claim's row among the valid ``policies`` of the ``book``, or -1 if it has none."""
    policy_ids = _with_accounts(chunk, joinable(policies.keys["policy_id"]))
    chunk = chunk.with_values({"policy_id": policy_ids})
    shared_keys = [name for name in policies.keys if name in chunk.values]
    pairs = _pairs(chunk, policies, shared_keys, book.table)

    # On the day of a renewal, the loss is the new period's unless the claim names the old.
    covering = pairs.filter(_covers("day") | pl.col("prior act")).sort(
        pl.col("named").fill_null(False), "first", "policy row", descending=[True, True, False]
    )
    unsure = pl.col("day").is_null() & (pl.col("tower").n_unique().over("index") > 1)
    chosen = covering.with_columns(unsure=unsure).unique("index", keep="first")
    joined = chosen["index"].to_numpy()
    policy_row = np.full(len(chunk), -1)
    policy_row[joined] = chosen["policy row"]

    remedy = "it is blank, and the policy has several periods: give it"
    for name, rows in _by_trigger(chunk, chosen.filter("unsure")).items():
        chunk = chunk.reject(rows, name, remedy)
    loss_day = np.full(len(chunk), np.nan)
    loss_day[joined] = chosen["lost"].cast(pl.Int32).to_numpy()
    remedy = f"it is before the policy's retroactive date: mend a date, {_LEAVE}"
    chunk = chunk.reject(loss_day < policies.column(RETROACTIVE)[policy_row], "loss_date", remedy)
    chunk = _check_periods(chunk, chosen)
    chunk = _report_unjoined(chunk, book, shared_keys, policy_row < 0, _by_trigger(chunk, pairs))
    return chunk, policy_row


def _report_unjoined(
    chunk: Chunk, book: PolicyTable, names: list[str], unjoined: Flags, by_trigger: dict[str, Flags]
) -> Chunk:
    """Reject each claim with no policy: its keys are unknown, or its day is outside the cover.

    ``by_trigger`` has the claims whose keys are those of some valid policy.
    """
    table = book.table
    listed = by_trigger["loss_date"] | by_trigger["report_date"]
    if unjoined.any() and book.problems.fatal and "policy_id" in table.places:
        # The claims of a policy that is itself reported need no message of their own.
        in_table = chunk.values["policy_id"].is_in(all_policy_ids(table).implode())
        unjoined = unjoined & ~in_table.fill_null(False).to_numpy()

    def key(row: int) -> str:
        cells = {name: quoted(chunk.values[name][row] or "") for name in names}
        return ", ".join(x if name == "policy_id" else f"{name} {x}" for name, x in cells.items())

    remedy = "add it there"
    if "policy_status" in table.places:
        remedy += ", keep its status with --status"
    if table.is_oed and "acc_number" not in chunk.values:
        remedy += ", give the claim's AccNumber"
    unlisted = f"{table.source} has no valid policy"
    chunk = chunk.reject(
        unjoined & ~listed, "policy_id", lambda row: f"{unlisted} {key(row)}: {remedy}, {_LEAVE}"
    )
    lapsed = f"gave no cover on that day: mend a date, {_LEAVE}"
    for name, rows in by_trigger.items():
        chunk = chunk.reject(unjoined & rows, name, lambda row: f"policy {key(row)} {lapsed}")
    return chunk
