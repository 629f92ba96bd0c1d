"""Actual against expected: the Gini index, the lift table, and sums by period and by factor.

The back-test's table has a row for each held-out policy period. The Gini index and the lift table
both put those rows in order of their expected loss for a year of cover. They so measure how well
the model ranks the policies, whatever its overall level. *Exposure* is in years of cover.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxperc.files.tables.features import BLANK, class_labels, cover_days
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.factors import Factor
from jaxperc.messages import short_money
from jaxperc.numerics.types import Column, Index

SUMMED = ("exposure", "claims_expected", "claims_actual", "loss_expected", "loss_actual")
_LIFT_BANDS = 10
_FACTOR_BANDS = 5  # into which a numeric factor is cut
_SAME = 9  # digits to which the logs of two tied predictions agree


def _predicted_rank(expected: Column, exposure: Column) -> Index:
    """Each row's rank, from the lowest expected loss a year up. Equal predictions share one."""
    with np.errstate(divide="ignore", invalid="ignore"):
        yearly = np.log(np.where(exposure > 0, expected / exposure, 0.0))
    return np.unique(yearly.round(_SAME), return_inverse=True)[1]


def gini(expected: Column, actual: Column, exposure: Column) -> float:
    """Twice the area between the diagonal and the ordered Lorenz curve.

    The policies are put in order of expected loss a year, and the curve is their share of the
    actual loss against their share of the exposure. A model that cannot tell policies apart has 0,
    and one that puts all the loss on its very worst policies nears 1. With no loss it is NaN.

    >>> gini(np.array([1.0, 2.0]), np.array([0.0, 7.0]), np.ones(2))
    0.5
    """
    if not actual.sum() > 0:
        return np.nan
    rank = _predicted_rank(expected, exposure)
    # The curve has one straight step for each rank.
    widths = np.bincount(rank, exposure) / exposure.sum()
    rises = np.bincount(rank, actual) / actual.sum()
    heights = np.cumsum(rises) - rises / 2  # the curve's mean over each step
    return float(1 - 2 * widths @ heights)


def _equal_bands(rank: Index, exposure: Column, count: int) -> Index:
    """Up to ``count`` bands of about equal exposure, numbered from 0. Ties stay together."""
    widths = np.bincount(rank, exposure) / exposure.sum()
    middles = np.cumsum(widths) - widths / 2
    bands = np.minimum((count * middles).astype(int), count - 1)
    return np.unique(bands, return_inverse=True)[1][rank]


def _summed(table: pl.DataFrame, name: str, labels: pl.Series, order: Index | None) -> pl.DataFrame:
    """Sum the table by its rows' ``labels``, which become the column ``name``.

    The sums are sorted by the rows' ``order`` if it is given, and otherwise by their labels.
    """
    rows = table.select(SUMMED).with_columns(label=labels)
    rows = rows.sort("label") if order is None else rows[np.argsort(order, kind="stable")]
    groups = rows.group_by("label", maintain_order=True)
    return groups.agg(pl.len().alias("policies"), pl.col(SUMMED).sum()).rename({"label": name})


def lift(table: pl.DataFrame) -> pl.DataFrame:
    """Ten bands of equal exposure, from the lowest expected loss a year to the highest."""
    expected = table["loss_expected"].to_numpy()
    exposure = table["exposure"].to_numpy()
    band = _equal_bands(_predicted_rank(expected, exposure), exposure, _LIFT_BANDS)
    return _summed(table, "band", pl.Series(band + 1), band)


def _by_number(table: pl.DataFrame, values: Column) -> pl.DataFrame:
    """Sum the table by bands of a numeric factor, each named for its least and greatest value."""
    rank = np.unique(values, return_inverse=True)[1]
    band = _equal_bands(rank, table["exposure"].to_numpy(), _FACTOR_BANDS)
    names = []
    for number in range(band.max() + 1):
        in_band = values[band == number]
        ends = short_money(in_band.min()), short_money(in_band.max())
        names.append(" to ".join(dict.fromkeys(ends)))  # equal ends are given once
    return _summed(table, "level", pl.Series(names).gather(band), band)


def breakdowns(
    table: pl.DataFrame, policies: Policies, has_periods: bool, factors: Sequence[Factor]
) -> dict[str, pl.DataFrame]:
    """Sum the table by period, by segment and by each factor's column.

    ``policies`` are the table's rows, with their dates as they were before the split. Where the
    schedule names no periods, each row counts in the year in which it starts.
    """
    if has_periods:
        periods = policies.keys["period"]
    else:
        first = pl.Series(cover_days(policies)[0].astype(int)).cast(pl.Date)
        periods = first.dt.year().cast(pl.String)
    tables = {"period": _summed(table, "level", periods, None)}
    segments = policies.coded["segment"].series(len(policies))
    if segments.n_unique() > 1:
        tables["segment"] = _summed(table, "level", segments.fill_null(BLANK), None)
    for factor in factors:
        if factor.form == "class":
            labels = class_labels(policies, factor.feature)
            tables[factor.column] = _summed(table, "level", labels, None)
        elif factor.form != "trend":
            tables[factor.column] = _by_number(table, policies.column(factor.feature.place))
    return tables
