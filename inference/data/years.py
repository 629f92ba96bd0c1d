"""Each row's cover by calendar year, for the year effects.

Claims come in waves, so each calendar year has an effect on the log rate that all firms share. With
several causes, each cause has one more of its own. A row's attacks are multiplied by

    Σ_y share_y exp(effect_y + effect_{y, cause}),

where share_y is the part of its cover in the year y. Under claims-made cover that is the year of
the report. Every effect is Normal(-σ²/2, σ), so that its factor has the mean 1, and σ is `YEAR_SD`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxperc.files.tables.claims import Claims
from jaxperc.files.tables.features import YEAR, cover_days
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.years import years_before
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Column, Flags, Host, Index

YEAR_EFFECTS = SHARED, OF_CAUSES = "year_effect", "cause_year_effect"
UNTIL = "end of exposure"
"""Among a policy's numbers: the day at which a loss run or an aggregate limit cut it short."""

_EPOCH = 1970


def year_of(day: Host) -> Index:
    return day.astype("M8[D]").astype("M8[Y]").astype(int) + _EPOCH


def first_day(year: Host | int) -> Host:
    return (np.asarray(year) - _EPOCH).astype("M8[Y]").astype("M8[D]").astype(float)


def exposed_days(policies: Policies) -> tuple[Column, Column]:
    """When each row's exposure starts and stops, in days from 1970. NaN if it has no dates."""
    start, stop = cover_days(policies)
    if "year" in policies.keys:
        start = start + YEAR * years_before(policies)
        stop = start + YEAR * policies.column("exposure")
    return start, np.maximum(np.fmin(stop, policies.column(UNTIL)), start + 1)


class YearParts(NamedTuple):
    """Some stretches of time, cut at each New Year. A short one ends with empty parts."""

    year: Int[np.ndarray, "rows parts"]
    cuts: Float[np.ndarray, "rows parts+1"]
    """How far through the stretch each part starts and ends, from 0 to 1."""

    @property
    def share(self) -> Float[np.ndarray, "rows parts"]:
        return np.diff(self.cuts)


def year_parts(start: Column, stop: Column) -> YearParts:
    """Cut the days from ``start`` up to ``stop`` into calendar years.

    >>> parts = year_parts(np.array([292.0]), np.array([657.0]))
    >>> parts.year.tolist(), parts.share.tolist()
    ([[1970, 1971]], [[0.2, 0.8]])
    """
    first = year_of(start)
    count = (year_of(np.ceil(stop) - 1) - first).max() + 1
    years = first[:, None] + np.arange(count + 1)
    cuts = (first_day(years) - start[:, None]) / (stop - start)[:, None]
    return YearParts(years[:, :-1], cuts.clip(0, 1))


class FittedYears(NamedTuple):
    """The years that have effects. A *place* is an index into them, or one past the end."""

    years: list[int]
    parts: YearParts
    """Each row's exposure, with places for its years."""

    def places(self, policies: Policies, claims: Claims) -> Index:
        """Each claim's place, which is past the end if its year is not known."""
        start, stop = (x[claims.policy] for x in exposed_days(policies))
        # A policy that gives only its year is taken to run in that year, as are its claims.
        day = np.clip(claims.day, start, np.ceil(stop) - 1)
        known = np.isfinite(day) & (self.parts.year[claims.policy, 0] < len(self.years))
        place = np.searchsorted(self.years, year_of(np.nan_to_num(day)))
        return np.where(known, place, len(self.years))

    def tally(self, row: Index, place: Index, weight: Column, causes: int) -> Host:
        """Sum claims by year and cause. One of no known year is shared out as its row's cover."""
        parts = part(self.parts, row)
        places = np.where(place[:, None] < len(self.years), place[:, None], parts.year)
        table = np.zeros((len(self.years) + 1, causes))
        np.add.at(table, (places, row[:, None] % causes), weight[:, None] * parts.share)
        return table[:-1]


def fitted_years(policies: Policies, used: Flags) -> FittedYears:
    """The years of the ``used`` rows that have dates. The other rows lie past the end."""
    start, stop = exposed_days(policies)
    used = used & np.isfinite(start)
    parts = year_parts(np.where(used, start, 0.0), np.where(used, stop, 1.0))
    used = used[:, None] & (parts.share > 0)
    years = np.unique(parts.year[used])
    place = np.where(used, np.searchsorted(years, parts.year), len(years))
    return FittedYears(years.tolist(), parts._replace(year=place))
