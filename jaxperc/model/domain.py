"""The values that each field may take, and what a field means when it is left out.

A field's *domain* is a `Range`, and for two fields also a condition that involves another field.
Each rule comes with its *remedy*, which is the advice that an error gives to a user who breaks it.

The rules are declared once, as functions of arrays, and serve three callers. The `Risk` constructor
raises an error for a concrete value. A kernel makes its result NaN for a traced value, which cannot
be checked beforehand. The readers of tables name the rows that break a rule.
"""

from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxperc.numerics.types import Floats, Mask

MAX_RADIUS = 100_000
MAX_CHILDREN = 1_000_000
MAX_DEVICES = 20_000  # of one claim: a likelihood needs every size up to the largest that is seen
INF = float("inf")

CLAIM_TERMS = ("deductible", "attachment", "limit")
"""The terms that apply to each attack's loss."""
AGGREGATE_TERMS = ("aggregate_deductible", "aggregate_limit")
"""The terms that apply to the sum of a period's claims."""
DEDUCTIBLE_TYPES = ("ordinary", "franchise")
TERMS = (*CLAIM_TERMS, *AGGREGATE_TERMS)
COVERAGE_TERMS = ("deductible", "limit", "share", "aggregate_limit")
"""The terms that a policy may have for each coverage, in columns such as ``limit_Ransomware``."""
FITTED = ("rate", "p", "q", "cost_mean", "cost_sd")
"""The fields that a fit can estimate from claims."""
DIFFERENTIATED = ("rate", "p", "q", "offspring_mean", "offspring_var", "cost_mean", "cost_sd")
"""The continuous parameters of the attacks on a random tree, by which a premium has a gradient."""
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
    of_coverage = (term for term in COVERAGE_TERMS if name.startswith(f"{term}_"))
    return None if name == "deductible_type" else next(of_coverage, None)


def is_aggregate(name: str) -> bool:
    """Whether a column's term applies to a period's sum, for the policy or for one coverage."""
    return (coverage_term(name) or name) in AGGREGATE_TERMS


def neutral(name: str) -> float:
    """What a blank means in any column of numbers. NaN if it has no meaning."""
    return NEUTRAL.get(coverage_term(name) or name, np.nan)


class Range(NamedTuple):
    """An interval of allowed values. NaN is in no range.

    ``high`` itself is allowed if it is finite, and ``low`` unless ``open_low``. With ``infinite``,
    infinity is allowed too.
    """

    low: float
    high: float
    remedy: str
    open_low: bool = False
    infinite: bool = False
    whole: bool = False

    def holds(self, value: Floats, xp: ModuleType = np) -> Mask:
        """Whether each value is allowed."""
        above_low = value > self.low if self.open_low else value >= self.low
        below_high = value < INF if self.high == INF else value <= self.high
        inside = above_low & below_high
        if self.whole:
            inside = inside & (xp.floor(value) == value)
        return inside | (value == INF) if self.infinite else inside


_PROBABILITY = Range(0, 1, "give a probability from 0 to 1, such as 0.3 or 30%")
_AMOUNT = Range(0, INF, "give a finite amount of 0 or more")
_LIMIT = Range(
    0, INF, "give an amount above 0, or leave it out for no limit", open_low=True, infinite=True
)
RANGES = {
    "rate": Range(0, INF, "give attacks a year, 0 or more"),
    "p": _PROBABILITY,
    "q": _PROBABILITY,
    "offspring_mean": Range(1, MAX_CHILDREN, f"give a mean from 1 to {MAX_CHILDREN:,} children"),
    "offspring_var": Range(0, INF, "give a finite variance of 0 or more"),
    "radius": Range(
        0,
        MAX_RADIUS,
        f"give a whole number from 0 to {MAX_RADIUS:,}, or inf",
        infinite=True,
        whole=True,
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
_SUBLIMIT = Range(
    0, INF, "give an amount, 0 for no cover, or a blank for no sublimit", infinite=True
)
COVERAGE_RANGES = {
    "deductible": _AMOUNT,
    "limit": _SUBLIMIT,
    "aggregate_limit": _SUBLIMIT,
    "share": Range(0, 1, "give a part from 0 to 1, such as 0.2 or 20%"),
}
COST_FACTOR = Range(0, INF, "give a multiplier above 0, such as 1.5", open_low=True)


class JointRule(NamedTuple):
    """A condition on the field ``name`` that also involves the field ``depends_on``."""

    name: str
    depends_on: str
    holds: Callable[[Floats, Floats, ModuleType], Mask]
    remedy: str


def _possible_variance(variance: Floats, mean: Floats, xp: ModuleType) -> Mask:
    """Whether some distribution on the whole numbers from 1 up has these two moments.

    The least variance is that of the two whole numbers on either side of the mean. A mean of 1
    allows only a single child.
    """
    fraction = mean - xp.floor(mean)
    # The slack lets a pair typed in decimals, such as 2.1 and 0.09, sit on the boundary.
    slack = 8 * xp.finfo(xp.result_type(mean, 1.0)).eps * mean
    least_variance = fraction * (1 - fraction)
    return (variance >= least_variance - slack) & ((mean > 1) | (variance == 0))


JOINT_RULES = (
    JointRule(
        "offspring_var",
        "offspring_mean",
        _possible_variance,
        "whole numbers of children need a variance of at least f(1 - f), where f is the mean's "
        "fractional part, and exactly 0 at a mean of 1",
    ),
    JointRule(
        "source_depth",
        "radius",
        lambda depth, radius, xp: depth <= radius,
        "give a depth no greater than the radius",
    ),
)


def conditions(
    values: Mapping[str, Floats], xp: ModuleType = np, ranges: Mapping[str, Range] = RANGES
) -> Iterator[tuple[str, Mask, str]]:
    """Yield (field, where it is valid, remedy) for every rule that the given fields fall under."""
    for name, value in values.items():
        if name in ranges:
            yield name, ranges[name].holds(value, xp), ranges[name].remedy
    for rule in JOINT_RULES:
        if rule.name in values and rule.depends_on in values:
            yield rule.name, rule.holds(values[rule.name], values[rule.depends_on], xp), rule.remedy
