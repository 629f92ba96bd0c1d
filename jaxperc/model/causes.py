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
BY_CAUSE = ("weight", "cost_factor", *EFFECTS.values())
"""The variables of a fit that have a value for each cause."""


class Cause(NamedTuple):
    """A value of None is left to a fit. With no fit it is the firm's p or q, or a factor of 1."""

    name: str
    weight: float | None
    p: float | None
    q: float | None
    cost_factor: float | None
    coverages: tuple[tuple[str, float], ...]
    """Each coverage's name, and its part of the loss."""


Causes = tuple[Cause, ...]


def given_values(causes: Sequence[Cause], name: str) -> Column:
    """By cause, with NaN for a blank."""
    return np.array([getattr(cause, name) for cause in causes], float)


def coverage_names(causes: Sequence[Cause]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for cause in causes for name, _ in cause.coverages))


def coverage_columns(causes: Sequence[Cause]) -> list[str]:
    """The columns that a policy may have for them, such as ``limit_Ransomware``."""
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
    """The fields are `BY_CAUSE`."""

    weight: Float[AnyArray, "causes draws"]
    cost_factor: Float[AnyArray, "causes draws"]
    p_effect: Float[AnyArray, "causes draws"]
    q_effect: Float[AnyArray, "causes draws"]


def cause_values(causes: Causes, draws: Mapping[str, Floats], count: int) -> CauseValues:
    """What the causes give, and otherwise a fit's ``count`` draws, each shaped (draws, causes).

    The blank weights share what the given ones leave, in the proportions of the draws.
    """
    xp = namespace(draws)

    def drawn(name: str, otherwise: float) -> Floats:
        return draws[name].T if name in draws else np.full((len(causes), count), otherwise)

    weight, factor = (given_values(causes, name)[:, None] for name in BY_CAUSE[:2])
    blank = np.isnan(weight)
    weights = np.broadcast_to(weight, (len(causes), count))
    if blank.any():
        proportions = drawn("weight", 1.0) * blank
        left = max(1 - np.nansum(weight), 0.0)
        weights = xp.where(blank, left * proportions / proportions.sum(0, keepdims=True), weight)
    factors = xp.where(np.isnan(factor), drawn("cost_factor", 1.0), factor)
    return CauseValues(weights, factors, drawn("p_effect", 0.0), drawn("q_effect", 0.0))
