"""Causes of loss, such as ransomware or fraud: the kinds of attack that make up a firm's rate.

An attack has cause k with probability w_k, its ``weight``. It then spreads with that cause's p and
q, and its costs are the firm's times the cause's ``cost_factor``. Its loss divides in fixed parts
among *coverages*, and a policy may have a deductible, a limit and a share for each coverage.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxperc.model.domain import COVERAGE_TERMS
from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import AnyArray, Column, Floats, Host, Index, Real

EFFECTS = {"p": "p_effect", "q": "q_effect"}
"""A fit's names for what each cause adds to the logit of the firm's p, and of its q."""
CV_EFFECT = "cost_cv_effect"
"""Likewise for the log of a cost's coefficient of variation."""
BY_CAUSE = ("weight", "cost_factor", *EFFECTS.values(), CV_EFFECT)
"""The variables of a fit that have a value for each cause."""


class Cause(NamedTuple):
    """One cause of loss. A value of None is left to a fit.

    With no fit, a blank p or q is the firm's, a blank factor is 1, and the blank weights share
    equally what the given ones leave. ``coverages`` has each one's name and its part of the loss.
    """

    name: str
    weight: float | None
    p: float | None
    q: float | None
    cost_factor: float | None
    coverages: tuple[tuple[str, float], ...]


Causes = tuple[Cause, ...]


def given_values(causes: Sequence[Cause], name: str) -> Column:
    """Each cause's value of the field ``name``, with NaN for a blank."""
    return np.array([getattr(cause, name) for cause in causes], float)


def coverage_names(causes: Sequence[Cause]) -> tuple[str, ...]:
    """The coverages of all the causes, each once, in the order in which they first appear."""
    return tuple(dict.fromkeys(name for cause in causes for name, _ in cause.coverages))


def coverage_columns(causes: Sequence[Cause]) -> list[str]:
    """The columns that a policy may have for the coverages, such as ``limit_Ransomware``."""
    return [f"{term}_{name}" for name in coverage_names(causes) for term in COVERAGE_TERMS]


def division(causes: Sequence[Cause]) -> tuple[Index, Host]:
    """Each cause's coverages, as places among `coverage_names`, and their parts of its loss.

    Both are shaped (causes, the most coverages of one cause). Padding has a part of 0.
    """
    names = coverage_names(causes)
    shape = len(causes), max(len(cause.coverages) for cause in causes)
    coverage, parts = np.zeros(shape, int), np.zeros(shape)
    for row, cause in enumerate(causes):
        for column, (name, part) in enumerate(cause.coverages):
            coverage[row, column] = names.index(name)
            parts[row, column] = part
    return coverage, parts


def shifted(probability: Real, effect: Real) -> Floats:
    """A probability with ``effect`` added to its logit. 0 and 1 stay as they are."""
    odds_ratio = namespace(probability, effect).exp(effect)
    return probability * odds_ratio / (1 - probability + probability * odds_ratio)


class CauseValues(NamedTuple):
    """The variables of `BY_CAUSE`, for each cause under each of a fit's draws."""

    weight: Float[AnyArray, "causes draws"]
    cost_factor: Float[AnyArray, "causes draws"]
    p_effect: Float[AnyArray, "causes draws"]
    q_effect: Float[AnyArray, "causes draws"]
    cost_cv_effect: Float[AnyArray, "causes draws"]


def cause_values(causes: Causes, draws: Mapping[str, Floats], count: int) -> CauseValues:
    """Each cause's values under ``count`` draws: its own where it gives one, and else the fit's.

    The arrays in ``draws`` are shaped (draws, causes), and any may be absent. The blank weights
    share what the given ones leave, in the proportions of the draws.
    """
    xp = namespace(draws)

    def drawn(name: str, otherwise: float) -> Floats:
        return draws[name].T if name in draws else np.full((len(causes), count), otherwise)

    given_weight = given_values(causes, "weight")[:, None]
    blank = np.isnan(given_weight)
    weights = np.broadcast_to(given_weight, (len(causes), count))
    if blank.any():
        proportions = drawn("weight", 1.0) * blank
        remainder = max(1 - np.nansum(given_weight), 0.0)
        shares = remainder * proportions / proportions.sum(0, keepdims=True)
        weights = xp.where(blank, shares, given_weight)
    given_factor = given_values(causes, "cost_factor")[:, None]
    factors = xp.where(np.isnan(given_factor), drawn("cost_factor", 1.0), given_factor)
    return CauseValues(weights, factors, *(drawn(name, 0.0) for name in BY_CAUSE[2:]))
