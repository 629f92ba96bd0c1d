"""Find each claim's policy, by its keys, its own period and the day of its loss.

`join` pairs each claim with every row of the policies that has its keys, and keeps the row whose
dates cover the loss. Under claims-made cover, the day of the report counts instead. If several
periods cover that day, one that the claim names comes first, and then the latest to start. A claim
with no policy is reported, since dropping it unseen would lower the fitted frequency.
"""

import numpy as np
import polars as pl

from jaxperc.files.cells.columns import as_key, joinable
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.units import fold
from jaxperc.files.tables import claim_rows, payments
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.claims_made import RETROACTIVE, is_claims_made
from jaxperc.files.tables.periods import days
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_table import PolicyTable
from jaxperc.messages import listing, warn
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
    """True where a date is missing."""
    return ~((pl.col(day) < pl.col("first")) | (pl.col(day) > pl.col("last"))).fill_null(False)


def _own_year() -> pl.Expr:
    return pl.col("own period").str.extract(r"((?:19|20)\d\d)").cast(pl.Int32)


def _is_own_period() -> pl.Expr:
    """Whether a claim's period is a policy's start date, or else its year. Null for a word."""
    period = pl.col("own period")
    date = period.str.head(10).str.to_date("%Y-%m-%d", strict=False)
    by_start = pl.coalesce(date == pl.col("first"), _own_year() == pl.col("first").dt.year())
    return (period == pl.col("period given")).fill_null(False) | by_start


def _check_periods(chunk: Chunk, chosen: pl.DataFrame) -> Chunk:
    """Speak of each claim whose own period is not the one that its loss date picks."""
    source, headers = chunk.problems.source, chunk.problems.headers

    def rows(condition: pl.Expr) -> Flags:
        return np.isin(np.arange(len(chunk)), chosen.filter(condition)["index"])

    period, day = (headers.get(name, name) for name in ("period", "loss_date"))
    by_date = f'--ignore "{period}" goes by the date'
    if (made := rows(pl.col("made"))).any():
        warn(
            f"{source}, rows {listing(chunk.rows[made])}: the loss is before the claim's own "
            f"{period!r} and was reported in it, as under claims-made cover. The claim is joined "
            f"to that period: {by_date}. If the cover is so, give --set trigger=claims_made."
        )
    # A year of loss, or the year in which the cover ends, is a common way to write a period.
    usual = (_own_year() == pl.col("day").dt.year()) | (_own_year() == pl.col("last").dt.year())
    doubtful = ~pl.col("named") & (usual | pl.col("day").is_null() | ~pl.col("has named"))
    if (other := rows(doubtful)).any():
        warn(
            f"{source}, rows {listing(chunk.rows[other])}: {period!r} is not the year in which the "
            f'claim\'s policy starts, and is not used. Confirm with --ignore "{period}", or go by '
            f'it with --ignore "{day}".'
        )
    remedy = f'it disagrees with the loss date: {by_date}, and --ignore "{day}" by this column'
    return chunk.reject(rows(~pl.col("named")) & ~other, "period", remedy)


def _by_trigger(chunk: Chunk, pairs: pl.DataFrame) -> dict[str, Flags]:
    """The claims that are among these pairs, by the name of the date that picks their period."""
    made, rows = pl.col("claims made"), np.arange(len(chunk))
    return {
        "loss_date": np.isin(rows, pairs.filter(~made)["index"]),
        "report_date": np.isin(rows, pairs.filter(made)["index"]),
    }


def join(chunk: Chunk, policies: Policies, book: PolicyTable) -> tuple[Chunk, Index]:
    """Each claim's row among the policies of the ``book``; -1 if none."""
    policy_ids = _with_accounts(chunk, joinable(policies.keys["policy_id"]))
    chunk = chunk.with_values({"policy_id": policy_ids})
    shown = [name for name in policies.keys if name in chunk.values]
    # Where the policies have dates and no period of their own, the dates pick the period.
    by_dates = bool(policies.dates) and "period" not in book.table.places
    names = [name for name in shown if not (name == "period" and by_dates)]
    keys = {name: joinable(chunk.values[name]) for name in names}
    blank = chunk.blank_texts()
    claim_period = joinable(chunk.values.get("period", blank)) if by_dates else blank
    claim = claim_rows.identities(chunk, *keys.values(), claim_period)
    dates = {"day": days(chunk, "loss_date"), "reported": days(chunk, "report_date")}
    wanted = pl.DataFrame({**keys, **dates, "claim": claim, "own period": claim_period})
    # A claim's later rows need not repeat its dates.
    wanted = wanted.with_columns(
        pl.col(name).fill_null(pl.col(name).drop_nulls().first().over("claim")) for name in dates
    )
    never = np.full(len(policies), "NaT", "M8[D]")
    known = pl.DataFrame(
        {name: joinable(policies.keys[name]) for name in names}
        | {name: policies.dates.get(name, never) for name in ("first", "last")}
        | {"tower": payments.leads(policies)[1], "claims made": is_claims_made(policies)}
    )
    known = known.with_columns(pl.lit(policies.keys.get("period"), pl.String).alias("period given"))
    pairs = wanted.with_row_index().join(known.with_row_index("at"), names, nulls_equal=True)
    # Under claims-made cover, the day that picks the period is that of the report.
    trigger = pl.when("claims made").then("reported").otherwise("day")
    pairs = pairs.with_columns(named=_is_own_period(), lost="day", day=trigger)
    if "period" in shown:  # with no day, the claim's own period is all that there is to go by
        pairs = pairs.filter(pl.col("day").is_not_null() | pl.col("named").fill_null(True))
    prior_act = pl.col("day") < pl.col("first")
    if fold(chunk.problems.headers.get("period", "")) == "year":  # which may be that of the loss
        prior_act &= _own_year() != pl.col("day").dt.year()
    made = pl.col("named") & prior_act & pl.col("reported").is_not_null() & _covers("reported")
    pairs = pairs.with_columns(
        pl.col("named").any().over("index").alias("has named"), made=made.fill_null(False)
    )
    # On the day of a renewal, the loss is the new period's unless the claim names the old.
    inside = pairs.filter(_covers("day") | pl.col("made")).sort(
        pl.col("named").fill_null(False), "first", "at", descending=[True, True, False]
    )
    unsure = pl.col("day").is_null() & (pl.col("tower").n_unique().over("index") > 1)
    chosen = inside.with_columns(unsure=unsure).unique("index", keep="first")
    policy_row = np.full(len(chunk), -1)
    policy_row[chosen["index"].to_numpy()] = chosen["at"]
    remedy = "it is blank, and the policy has several periods: give it"
    for name, rows in _by_trigger(chunk, chosen.filter("unsure")).items():
        chunk = chunk.reject(rows, name, remedy)
    lost = np.full(len(chunk), np.nan)
    lost[chosen["index"].to_numpy()] = chosen["lost"].cast(pl.Int32).to_numpy()
    remedy = f"it is before the policy's retroactive date: mend a date, {_LEAVE}"
    chunk = chunk.reject(lost < policies.column(RETROACTIVE)[policy_row], "loss_date", remedy)
    chunk = _check_periods(chunk, chosen)
    chunk = _report_unjoined(chunk, book, shown, policy_row < 0, _by_trigger(chunk, pairs))
    return chunk, policy_row


def _report_unjoined(
    chunk: Chunk, book: PolicyTable, names: list[str], unjoined: Flags, by_trigger: dict[str, Flags]
) -> Chunk:
    """``by_trigger`` has the claims whose keys are those of some valid policy."""
    table = book.table
    listed = by_trigger["loss_date"] | by_trigger["report_date"]
    if unjoined.any() and book.problems.fatal and "policy_id" in table.places:
        # The claims of a policy that is itself reported need no message of their own.
        frames = (frame for frame, _ in table.raw(["policy_id"]))
        ids = pl.concat(joinable(as_key(frame["policy_id"])) for frame in frames)
        unjoined = (
            unjoined & ~chunk.values["policy_id"].is_in(ids.implode()).fill_null(False).to_numpy()
        )

    def key(row: int) -> str:
        return ", ".join(
            ("" if name == "policy_id" else f"{name} ") + quoted(chunk.values[name][row] or "")
            for name in names
        )

    remedy = "add it there"
    if "policy_status" in table.places:
        remedy += ", keep its status with --status"
    if table.is_oed and "acc_number" not in chunk.values:
        remedy += ", give the claim's AccNumber"
    unlisted = f"{table.source} has no valid policy"
    chunk = chunk.reject(
        unjoined & ~listed, "policy_id", lambda row: f"{unlisted} {key(row)}: {remedy}, {_LEAVE}"
    )
    lapsed = "gave no cover on that day: mend a date"
    for name, rows in by_trigger.items():
        chunk = chunk.reject(
            unjoined & rows, name, lambda row: f"policy {key(row)} {lapsed}, {_LEAVE}"
        )
    return chunk
