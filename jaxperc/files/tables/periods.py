"""A row's cover in time: its years, its renewals, and the layers that meet the same attacks.

A row's *exposure* is its years of cover: the value in that column, or else the time from its start
to its end or its cancellation. Rows with one ``policy_id`` and different start dates are renewals,
which must not overlap. `groups`, which labels each row with the first row that has the same keys,
is how the readers of tables group rows.
"""

import numpy as np
import polars as pl

from jaxperc.asking import confirm, flag
from jaxperc.files.cells.columns import joinable
from jaxperc.files.cells.dates import years_between
from jaxperc.files.cells.problems import quoted
from jaxperc.files.tables.chunk import Chunk
from jaxperc.numerics.types import Column, Days, Index, Shared

DAY = np.timedelta64(1, "D")
_NEVER = np.datetime64("NaT", "D")
_ROUNDED_YEARS = 0.01  # an exposure typed to two places still agrees with its dates


def days(chunk: Chunk, name: str) -> Days:
    """A column of dates, with NaT for a blank, or for every row if the table lacks it."""
    return chunk.values[name].to_numpy() if name in chunk.values else np.full(len(chunk), _NEVER)


def day_numbers(chunk: Chunk, name: str) -> Column:
    """A column of dates as days from 1 January 1970, with NaN for a blank."""
    dates = days(chunk, name)
    return np.where(np.isnat(dates), np.nan, dates.astype(float))


def cover_dates(chunk: Chunk) -> dict[str, Days]:
    """The first and last days on which a loss is covered, and the dates that end the cover."""
    if "start_date" not in chunk.values:
        return {}
    last = np.fmin(days(chunk, "end_date"), days(chunk, "cancellation_date") - DAY)
    ends = {x: days(chunk, x) for x in ["end_date", "cancellation_date"] if x in chunk.values}
    return {"first": days(chunk, "start_date"), "last": last, **ends}


def exposure(chunk: Chunk) -> tuple[Chunk, Shared]:
    """The row's own exposure, or else the years between its dates."""
    given = chunk.number("exposure")
    if not chunk.values.keys() & {"start_date", "cancellation_date"}:
        return chunk, given
    start, end, cancellation = (days(chunk, f"{x}_date") for x in ("start", "end", "cancellation"))
    cancelled = ~np.isnat(cancellation) & ~(cancellation > end)
    stop = np.where(cancelled, cancellation, end)
    remedy = "it is blank: a cancelled row needs it"
    chunk = chunk.reject(cancelled & np.isnat(start), "start_date", remedy)
    has_one_date = np.isnat(start) != np.isnat(stop)
    for name, blank in (("start_date", np.isnat(start)), ("end_date", np.isnat(stop))):
        needed = blank & has_one_date & np.isnan(given)
        chunk = chunk.reject(needed, name, "it is blank: give both dates, or an exposure")
    dates = pl.DataFrame({"start": start, "stop": stop, "cancelled": cancelled})
    # A book has few distinct pairs of dates, so the years of each are counted once.
    spans = dates.drop_nulls().unique()
    lengths = pl.Series([years_between(*span) for span in spans.iter_rows()], dtype=pl.Float64)
    spans = spans.with_columns(years=lengths)
    years = dates.join(spans, dates.columns, "left", maintain_order="left")["years"].to_numpy()
    for name, ends_by_it in (("end_date", ~cancelled), ("cancellation_date", cancelled)):
        remedy = "the cover ends before it starts: mend a date, or give --date-order"
        chunk = chunk.reject(ends_by_it & (years < 0), name, remedy)
    remedy = "--ignore this column to go by the dates, or --ignore the cancellation to keep it"
    chunk = chunk.reject(
        cancelled & (given > years + _ROUNDED_YEARS),
        "exposure",
        lambda row: f"the cover was cancelled after {years[row]:.3g} years: {remedy}",
    )
    header = chunk.problems.headers.get("exposure")
    too_long = (given > years * (1 + _ROUNDED_YEARS) + _ROUNDED_YEARS) & ~cancelled
    if header not in (None, "exposure") and too_long.any():
        confirm(
            "values",
            f"{chunk.where(too_long)}, column {header!r}: it "
            "would be read as years of cover, and is more than the dates allow.",
            f"If it is a revenue or a sum insured, give {flag('ignore', header)}.",
        )
    return chunk, np.where(np.isnan(given), np.maximum(years, 0), given)


def groups(*keys: pl.Series | Index | Days) -> Index:
    """For each row, the place of the first row with the same keys."""
    columns = (joinable(key) if isinstance(key, pl.Series) else key for key in keys)
    frame = pl.DataFrame({str(place): column for place, column in enumerate(columns)})
    first = frame.with_row_index().select(pl.col("index").min().over(frame.columns))
    return first.to_series().to_numpy().astype(int)


def overlaps(firm: Index, dates: dict[str, Days]) -> Index:
    """For each row, one of its firm that starts on another day and overlaps it, or -1.

    Cover may end on the day that its renewal starts. Rows that lack a date overlap all.
    """
    first, last = dates["first"], dates["last"]
    order = np.lexsort((last, first, firm))
    # Sorted so, a row need only be compared with the next.
    earlier, later = order[:-1], order[1:]
    apart = (first[later] >= last[earlier]) | (first[later] == first[earlier])
    clash = (firm[earlier] == firm[later]) & ~apart & ~(np.isnat(first[earlier]))
    overlapping = np.full(len(firm), -1)
    overlapping[earlier[clash]] = later[clash]
    overlapping[later[clash]] = earlier[clash]
    return overlapping


def renewals(
    chunk: Chunk, policy_id: pl.Series, dates: dict[str, Days]
) -> tuple[Chunk, pl.Series | None]:
    """The start dates as periods, if some policy has several."""
    firm = groups(policy_id)
    first = dates["first"]
    if (groups(firm, first) == firm).all():
        return chunk, None
    overlapping = overlaps(firm, dates)

    def describe(row: int) -> str:
        repeat = f"{quoted(policy_id[row])} is repeated in row {chunk.rows[overlapping[row]]}"
        return f"{repeat}, and their dates overlap: mend a date, or add a period column"

    chunk = chunk.reject(overlapping >= 0, "policy_id", describe)
    return chunk, pl.Series(first).cast(pl.String)
