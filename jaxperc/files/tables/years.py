"""Split a cover of several years into a row for each year, if its aggregate terms are annual.

An annual aggregate deductible or limit starts afresh on each anniversary, while a row is priced
with one aggregate for its whole exposure. So `count_years` finds how many years each row has, and
`split_years` repeats the row for each, with an exposure of 1 or of whatever is left in the last.
All the layers of a tower are split if any of them is.
"""

import dataclasses
from collections.abc import Collection

import numpy as np
import polars as pl

from jaxperc.asking import ask
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.features import TIME, cover_days, middle
from jaxperc.files.tables.periods import groups
from jaxperc.files.tables.policies import Policies
from jaxperc.messages import listing, notice
from jaxperc.model.domain import neutral
from jaxperc.numerics.types import Column, Flags, Index

MAX_YEARS = 100
_ODD_DAYS = 0.01  # of a year: so little more than a whole number of years starts no new one


def _in_tower(policies: Policies, flags: Flags) -> Flags:
    """Whether any layer of each row's tower has the flag."""
    return flags if policies.tower is None else np.isin(policies.tower, policies.tower[flags])


def count_years(chunk: Chunk, policies: Policies, annual: Collection[str]) -> tuple[Chunk, Index]:
    """How many rows each is to become. ``annual`` are the terms that are for a year."""
    has = {name: policies.column(name) != neutral(name) for name in policies.aggregate_terms}
    yearly = _in_tower(policies, np.any([has[name] for name in annual], axis=0))
    years = np.where(yearly, np.ceil(policies.column("exposure") - _ODD_DAYS).clip(1), 1)
    for name in sorted(has.keys() - annual):
        chunk = chunk.reject(
            has[name] & (years > 1),
            name,
            f"it is for the whole term, and the other aggregate for each year, which cannot be "
            f"priced together: give --basis {name}=annual, or --basis {min(annual)}=term",
        )
    remedy = f"an annual aggregate is priced for at most {MAX_YEARS} years: mend the term"
    chunk = chunk.reject(years > MAX_YEARS, None, remedy)
    return chunk, np.where(chunk.bad, 1, years).astype(int)


def split_years(policies: Policies, years: Index, source: str, is_stated: bool) -> Policies:
    """The key ``year`` counts from 1. A premium or a fixed expense is shared out by time.

    ``is_stated`` says that the user, and not a header, has called an aggregate annual.
    """
    exposure = policies.column("exposure")
    several = years > 1
    notice(
        f"{source}, rows {listing(policies.rows[several])}: an annual aggregate starts afresh on "
        "each anniversary, so each year is priced as a row."
    )
    short = several & (years - exposure > _ODD_DAYS)
    if short.any() and not is_stated:
        name = next(name for name in policies.aggregate_terms[::-1] if name in policies.numbers)
        ask(
            f"{source}, rows {listing(policies.rows[short])}: the cover ends with a part of a "
            f"year. If that has an aggregate of its own, give --basis {name}=annual. If one "
            f"aggregate is for the whole term, give --basis {name}=term."
        )
    # For each new row: the row that it comes from, and the years of that cover before it.
    row = np.repeat(np.arange(len(policies)), years)
    before = np.arange(len(row)) - np.repeat(np.cumsum(years) - years, years)
    split = policies.take(row)
    length = np.where(before == years[row] - 1, exposure[row] - before, 1.0)
    numbers = split.numbers | {"exposure": length}
    part = np.divide(length, exposure[row], out=np.ones(len(row)), where=several[row])
    for name in numbers.keys() & {"fixed_expense", WRITTEN}:
        numbers[name] = split.column(name) * part
    if TIME in numbers:
        start = cover_days(split)[0]
        moved = middle(start, start) + before + length / 2
        numbers[TIME] = np.where(several[row], moved, numbers[TIME])
    return dataclasses.replace(
        split,
        keys=split.keys | {"year": pl.Series(before + 1).cast(pl.String)},
        numbers=numbers,
        tower=None if split.tower is None else groups(split.tower, before),
    )


def years_before(policies: Policies) -> Column:
    """From the start of each row's cover to that of its year."""
    if "year" not in policies.keys:
        return np.zeros(len(policies))
    return policies.keys["year"].cast(pl.Float64).to_numpy() - 1
