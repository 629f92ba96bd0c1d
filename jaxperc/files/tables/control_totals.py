"""Totals by period of what was read, to reconcile against the insurer's own.

They are the count of policies, their years of exposure and their limits, and with a loss run the
count of claims and their amounts. Only valid rows count. A misread scale, a dropped row or a total
that was read as a claim shows here as a difference from the insurer's figures.
"""

import numpy as np
import polars as pl

from jaxperc.files.cells.columns import joinable
from jaxperc.files.tables.endorsements import SLICE, is_superseded
from jaxperc.files.tables.loss_run import LossRun
from jaxperc.files.tables.periods import groups
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.subtotals import incurred
from jaxperc.messages import aligned

TOTAL = "total"
_COUNTS = ("policies", "unlimited", "claims")


def _periods(policies: Policies, own_periods: bool) -> pl.Series:
    """The table's own periods if it has them, or else the year in which each cover starts."""
    if policies.dates and not own_periods:
        return pl.Series(policies.dates["first"]).dt.year().cast(pl.String).fill_null("undated")
    return joinable(policies.keys.get("period", pl.repeat(TOTAL, len(policies), eager=True)))


def control_totals(policies: Policies, own_periods: bool, run: LossRun | None) -> pl.DataFrame:
    """A row a period, and their total. Limits are at 100%, and claims at the insurer's share.

    A policy with several layers counts once, with the limits of all of them. So does one with
    several slices, at the limits of its last.
    """
    period = _periods(policies, own_periods)
    count = len(policies)
    keys = [key for name, key in policies.keys.items() if name != "layer"]
    is_first_layer = groups(*keys) == np.arange(count)
    keys = [key for name, key in policies.keys.items() if name not in ("layer", SLICE)]
    limit = np.where(is_superseded(policies), 0.0, policies.column("limit"))
    columns = {
        "policies": groups(*keys) == np.arange(count),
        "years": is_first_layer * policies.column("exposure"),
        "limits": np.where(np.isinf(limit), 0.0, limit),
    }
    if np.isinf(limit).any():
        columns["unlimited"] = np.isinf(limit)
    if run is not None:
        values = run.chunk.values
        valid = ~run.chunk.bad & (values["part"] >= 0)
        amounts = {"claims": np.ones(len(valid))}
        if "paid" in values:
            amounts["paid"] = values["paid"]
        if (run.ground_up and run.amount.any()) or values.keys() & {"incurred", "reserve"}:
            amounts["loss" if run.ground_up else "incurred"] = incurred(run.chunk)
        rows = values["part"][valid].astype(int)
        columns |= {x: np.bincount(rows, np.nan_to_num(amounts[x][valid]), count) for x in amounts}
    elif "total_loss" in policies.numbers:
        columns["loss"] = is_first_layer * np.nan_to_num(policies.column("total_loss"))
    elif "claim_count" in policies.numbers:
        columns["claims"] = is_first_layer * np.nan_to_num(policies.column("claim_count"))
    table = pl.DataFrame({"period": period, **{x: 1.0 * columns[x] for x in columns}})
    table = table.group_by("period").sum().sort("period")
    if table["period"].to_list() != [TOTAL]:
        total = table.select(pl.lit(TOTAL).alias("period"), pl.exclude("period").sum())
        table = pl.concat([table, total])
    return table.with_columns(pl.col(x).round().cast(pl.Int64) for x in _COUNTS if x in columns)


def as_lines(totals: pl.DataFrame, currency: str | None) -> str:
    """The totals as plain text, under a title."""
    title = f"Control totals, in {currency}:" if currency else "Control totals:"
    return f"{title}\n{aligned(totals.columns, totals.rows())}"
