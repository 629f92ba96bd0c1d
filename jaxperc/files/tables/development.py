"""Open claims: how much of a loss run they are, how claims have grown, and their development.

An open claim's incurred amount is an estimate, and case reserves tend to start low. A development
pattern gives the factor from that amount to the final one, by the claim's age:

    final = min(incurred × factor(age), the most that the policy pays)

The factor is linear in the age between the pattern's points, and constant beyond them.
"""

import itertools
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.asking import ask
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.features import YEAR
from jaxperc.files.tables.periods import days
from jaxperc.files.tables.subtotals import incurred
from jaxperc.messages import InputError, aligned, money, notice
from jaxperc.numerics.types import Column, Flags, Index

EXHAUSTS = "exhausts the aggregate"
"""Among a chunk's values: 1 for a claim that used up an aggregate limit, and so cannot grow."""
UNDEVELOPED = "undeveloped amount"
"""Among a chunk's values: each claim's amount before any development."""

Development = str | Mapping[float, float] | None
MONTH = YEAR / 12  # days
_MANY = 0.1  # of the claims, or of their total: so many open ones need a word on their development
_AGES = (0, 6, 12, 24, 36)  # months at which the bands of the table of growth begin
_EXAMPLE = "'6:1.8 12:1.3 24:1.05 36:1'"


class Pattern(NamedTuple):
    """Rising ages in months, and the factor to the final amount at each."""

    months: Column
    factors: Column


def read_pattern(given: str | Mapping[float, float]) -> Pattern:
    """Read pairs of an age in months and its factor to the final amount, and sort them by age.

    >>> read_pattern("12:1.3 6:1.8")
    Pattern(months=array([ 6., 12.]), factors=array([1.8, 1.3]))
    """
    usage = f"--development {given!r}: write MONTHS:FACTOR pairs such as {_EXAMPLE}"
    try:
        if isinstance(given, Mapping):
            pairs = [*given.items()]
        else:
            words = re.sub(r"\s*:\s*", ":", given).replace(", ", " ").replace(";", " ").split()
            pairs = [(float(age), float(x)) for age, x in (word.split(":") for word in words)]
        months, factors = np.array(sorted(pairs), float).T
    except (ValueError, TypeError):
        raise InputError(f"{usage}.") from None
    if not (np.isfinite(months + factors).all() and (months >= 0).all() and (factors > 0).all()):
        raise InputError(f"{usage}, with ages from 0 and factors above 0.")
    if (np.diff(months) == 0).any():
        raise InputError(f"{usage}, with each age once.")
    return Pattern(months, factors)


def still_open(chunk: Chunk) -> Flags | None:
    """Whether each claim is open: by its status, or where it has none, by having a reserve.

    The result is None if the loss run has no column that could tell.
    """
    values = chunk.values
    if not values.keys() & {"open", "reserve"} and not {"incurred", "paid"} <= values.keys():
        return None
    reserve = values.get("reserve", chunk.number("incurred") - chunk.number("paid"))
    status = chunk.number("open")
    return np.where(np.isnan(status), reserve > 0, status == 1)


def of_unknown_status(chunk: Chunk) -> Flags:
    """Whether each claim has a blank status, and no reserve to go by."""
    has_reserves = "reserve" in chunk.values or {"incurred", "paid"} <= chunk.values.keys()
    return np.isnan(chunk.column("open")) & ~chunk.bad & (not has_reserves)


def developed(
    chunk: Chunk, amount: Column, most: Column | float, pattern: Pattern
) -> tuple[Chunk, Column]:
    """Each claim's final amount. ``most`` is what its limit lets the policy pay."""
    is_open = still_open(chunk)
    if not chunk.values.keys() & {"incurred", "reserve"}:
        raise InputError(
            f"{chunk.source}: --development needs a column of incurred amounts or reserves. Name "
            "it with --column incurred=HEADER, or leave the flag out."
        )
    if is_open is None:
        raise InputError(
            f"{chunk.source}: --development needs to know which claims are open. Add a status, or "
            "a column of what is paid or reserved."
        )
    if (unknown := of_unknown_status(chunk)).any():
        ask(
            f"{chunk.where(unknown)}: the status is blank. If such a "
            "claim is open, give --set open=open. If it is closed, give --set open=closed."
        )
    age = chunk.column("age")
    remedy = "it is blank, and --development needs the age of an open claim: give the date"
    chunk = chunk.reject(is_open & np.isnan(age) & (len(pattern.months) > 1), "loss_date", remedy)
    factor = np.interp(np.nan_to_num(age) / MONTH, pattern.months, pattern.factors)
    # An amount that is already above its limit is left for its own error.
    grows = is_open & ~chunk.bad & (amount <= most) & (chunk.column(EXHAUSTS) != 1)
    final = np.where(grows, np.minimum(amount * factor, most), amount)
    notice(
        f"{chunk.source}: --development takes {grows.sum():,} open claims from "
        f"{money(amount[grows].sum())} to {money(final[grows].sum())}."
    )
    return chunk, final


def ask_of_open_claims(chunk: Chunk, amount: Column, is_answered: bool) -> None:
    """Say how much of the incurred total is open. Unless ``is_answered``, ask if that is much."""
    is_open = still_open(chunk)
    valid = ~chunk.bad & np.isfinite(amount)
    if is_open is None or amount[valid].sum() <= 0:
        return
    is_open = (is_open | of_unknown_status(chunk)) & valid
    share = amount[is_open].sum() / amount[valid].sum()
    text = f"{chunk.source}: {share:.0%} of the incurred total is on open claims"
    text += f" ({is_open.sum():,} of {valid.sum():,})."
    if max(share, is_open.sum() / valid.sum()) >= _MANY and not is_answered:
        example = _EXAMPLE if "loss_date" in chunk.problems.headers else "0:1.3"
        ask(
            f"{text} If their reserves tend to change, give --development with your own factors by "
            f"age in months, such as {example}. If they are final, give --development none."
        )
    elif is_open.any():
        notice(f"{text} Their amounts are taken as final.")


def tell_of_growth(chunk: Chunk, claim: Index) -> None:
    """How open claims grew from each age to their latest valuation. Rows are valuations."""
    valued = days(chunk, "valuation_date")
    is_open = still_open(chunk)
    columns = {"claim": claim, "valued": valued, "lost": days(chunk, "loss_date")}
    columns["amount"] = incurred(chunk)
    columns["open"] = np.ones(len(chunk), bool) if is_open is None else is_open
    rows = pl.DataFrame(columns).filter(~chunk.bad & ~np.isnat(valued))
    since = "the loss" if "loss_date" in chunk.values else "the first valuation"
    start = pl.col("lost" if "loss_date" in chunk.values else "valued").min().over("claim")
    months = (pl.col("valued") - start).dt.total_days() / MONTH
    rows = rows.sort("valued").with_columns(
        band=pl.sum_horizontal(months >= age for age in _AGES) - 1,
        latest=pl.col("amount").last().over("claim"),
    )
    earlier = pl.col("valued") < pl.col("valued").max().over("claim")
    # A claim counts once in each band of ages, at its first valuation there while it was open.
    rows = rows.filter(earlier, "open", pl.col("band") >= 0)
    by_band = rows.unique(["claim", "band"], keep="first").group_by("band")
    bands = by_band.agg(claims=pl.len(), then=pl.sum("amount"), latest=pl.sum("latest"))
    bands = bands.filter(pl.col("then") > 0).sort("band")
    if not bands.height:
        return
    names = [f"{a} to {b}" for a, b in itertools.pairwise(_AGES)] + [f"{_AGES[-1]} on"]
    ages = pl.Series("months", names).gather(bands["band"])
    table = bands.select(ages, "claims", "then", "latest", growth=pl.col("latest") / pl.col("then"))
    which = "claims" if is_open is None else "open claims"
    notice(
        f"{chunk.source}: how {which} grew to their latest valuation, by months since "
        f"{since}. Those that are still open may grow more.\n{aligned(table.columns, table.rows())}"
    )
