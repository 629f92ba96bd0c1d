"""The domain of every field, declared once for concrete values, traced values and table rows."""

from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxperc.numerics.types import Floats, Mask

MAX_RADIUS = 100_000
MAX_CHILDREN = 1_000_000
INF = float("inf")

CLAIM_TERMS = ("deductible", "attachment", "limit")
AGGREGATE_TERMS = ("aggregate_deductible", "aggregate_limit")
DEDUCTIBLES = ("deductible", "attachment", "aggregate_deductible")
DEDUCTIBLE_TYPES = ("ordinary", "franchise")
TERMS = (*CLAIM_TERMS, *AGGREGATE_TERMS)
COVERAGE_TERMS = ("deductible", "limit", "share")
FITTED = ("rate", "p", "q", "cost_mean", "cost_sd")
DIFFERENTIATED = ("rate", "p", "q", "offspring_mean", "offspring_var", "cost_mean", "cost_sd")
NEUTRAL = {
    "exposure": 1.0,
    "deductible": 0.0,
    "attachment": 0.0,
    "limit": INF,
    "aggregate_deductible": 0.0,
    "aggregate_limit": INF,
    "share": 1.0,
    "frailty": 0.0,
}
"""What each optional field means when it is left out."""


def coverage_term(name: str) -> str | None:
    """The term that a coverage's column holds: "limit" for ``limit_Ransomware``. Else None."""
    term, _, coverage = name.partition("_")
    return term if term in COVERAGE_TERMS and coverage not in ("", "type") else None


def neutral(name: str) -> float:
    """What a blank means in any column of numbers. NaN if it has no meaning."""
    return NEUTRAL.get(coverage_term(name) or name, np.nan)


class Range(NamedTuple):
    """An interval, closed unless said, and what to tell a user who leaves it."""

    low: float
    high: float
    remedy: str
    open_low: bool = False
    infinite: bool = False
    whole: bool = False

    def holds(self, value: Floats, xp: ModuleType = np) -> Mask:
        inside = value > self.low if self.open_low else value >= self.low
        inside = inside & (value < INF if self.high == INF else value <= self.high)
        if self.whole:
            inside = inside & (xp.floor(value) == value)
        return inside | (value == INF) if self.infinite else inside


_PROBABILITY = Range(0, 1, "give a probability from 0 to 1, such as 0.3 or 30%")
_AMOUNT = Range(0, INF, "give a finite amount of 0 or more")
_LIMIT = Range(0, INF, "give an amount above 0, or leave it out for no limit", True, True)
RANGES = {
    "rate": Range(0, INF, "give attacks a year, 0 or more"),
    "p": _PROBABILITY,
    "q": _PROBABILITY,
    "offspring_mean": Range(1, MAX_CHILDREN, f"give a mean from 1 to {MAX_CHILDREN:,} children"),
    "offspring_var": Range(0, INF, "give a finite variance of 0 or more"),
    "radius": Range(
        0, MAX_RADIUS, f"give a whole number from 0 to {MAX_RADIUS:,}, or inf", False, True, True
    ),
    "source_depth": Range(0, MAX_RADIUS, "give a whole number from 0 to the radius", whole=True),
    "cost_mean": Range(0, INF, "give a finite amount above 0", open_low=True),
    "cost_sd": _AMOUNT,
    "exposure": Range(0, INF, "give years of cover, 0 or more"),
    "deductible": _AMOUNT,
    "attachment": _AMOUNT,
    "limit": _LIMIT,
    "aggregate_deductible": _AMOUNT,
    "aggregate_limit": _LIMIT,
    "share": Range(0, 1, "give the insurer's part, from 0 to 1, such as 0.5 or 50%"),
    "frailty": Range(0, INF, "give the variance of the firm's rate factor, 0 or more"),
    "source_weight": Range(0, INF, "give a finite weight of 0 or more"),
}
COVERAGE_RANGES = {
    "deductible": _AMOUNT,
    "limit": Range(
        0, INF, "give an amount, 0 for no cover, or a blank for no sublimit", False, True
    ),
    "share": Range(0, 1, "give a part from 0 to 1, such as 0.2 or 20%"),
}
COST_FACTOR = Range(0, INF, "give a multiplier above 0, such as 1.5", open_low=True)


class Link(NamedTuple):
    """A condition on field ``name`` that depends on field ``other``."""

    name: str
    other: str
    holds: Callable[[Floats, Floats, ModuleType], Mask]
    remedy: str


def _possible_variance(variance: Floats, mean: Floats, xp: ModuleType) -> Mask:
    part = mean - xp.floor(mean)
    # The slack lets a pair typed in decimals, such as 2.1 and 0.09, sit on the boundary.
    slack = 8 * xp.finfo(xp.result_type(mean, 1.0)).eps * mean
    return (variance >= part * (1 - part) - slack) & ((mean > 1) | (variance == 0))


LINKS = (
    Link(
        "offspring_var",
        "offspring_mean",
        _possible_variance,
        "whole numbers of children need a variance of at least f(1 - f), where f is the mean's "
        "fractional part, and exactly 0 at a mean of 1",
    ),
    Link(
        "source_depth",
        "radius",
        lambda depth, radius, xp: depth <= radius,
        "give a depth no greater than the radius",
    ),
)


def conditions(
    values: Mapping[str, Floats], xp: ModuleType = np
) -> Iterator[tuple[str, Mask, str]]:
    """Yield (field, where it is valid, remedy) for every rule that the given fields fall under."""
    for name, value in values.items():
        if name in RANGES:
            yield name, RANGES[name].holds(value, xp), RANGES[name].remedy
    for link in LINKS:
        if link.name in values and link.other in values:
            yield link.name, link.holds(values[link.name], values[link.other], xp), link.remedy
