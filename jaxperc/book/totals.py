"""The figures of a whole book, and the cover on it that a user may ask for."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxperc.files.cells.numbers import read_number
from jaxperc.messages import InputError
from jaxperc.numerics.arrays import STATIC
from jaxperc.numerics.types import Host
from jaxperc.portfolio.stop_loss import StopLoss

StopLossTerms = str | Sequence[float]
"""A retention and a limit, or ``"RETENTION:LIMIT"``."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Total:
    """The whole book. A figure that was not asked for is None."""

    policies: int = dataclasses.field(metadata=STATIC)
    premium: float
    """The sum of the policies' premiums."""
    loss_mean: float
    loss_sd: float
    parameter_sd: float | None = None
    """The part of ``loss_sd`` that comes from the fit's uncertainty, and does not diversify."""
    premium_low: float | None = None
    premium_high: float | None = None
    value_at_risk: float | None = None
    tail_value_at_risk: float | None = None
    gradients: dict[str, float] = dataclasses.field(default_factory=dict)
    """The derivative of ``premium`` as a value moves in every policy at once."""
    gross_premium: float | None = None
    """With expenses."""
    stop_loss: StopLoss | None = None
    value_at_risk_se: float | None = None
    """With a fit, the standard error that comes from its having finitely many draws."""
    tail_value_at_risk_se: float | None = None
    loss_mean_by_cause: dict[str, float] = dataclasses.field(default_factory=dict)
    written_premium: float | None = None
    loss_ratio: float | None = None
    """``loss_mean`` over ``written_premium``, among the policies that have one."""
    adequacy: float | None = None
    """``written_premium`` over the gross premium, likewise. Below 1 the book is underpriced."""
    deficit_chance: float | None = None
    """With a tail, the probability that losses and expenses pass the written premium."""


class BookTail(NamedTuple):
    """The tail of a book's total, and the chance of exceeding each of some amounts."""

    value_at_risk: float
    tail_value_at_risk: float
    error: float
    amounts: Host
    exceedance: Host


def read_amount(given: str | float) -> float | None:
    """A flag's amount, such as ``250k``. None if it is none, or could be read in two ways."""
    number = read_number(given if isinstance(given, str) else f"{given:.17e}")
    if number.percent or (number.ambiguous and "," in str(given)):
        return None
    return number.point if number.ambiguous else number.value(None)


def check_cover(cover: StopLossTerms | None) -> tuple[float, float] | None:
    if cover is None:
        return None
    parts = cover.split(":") if isinstance(cover, str) else np.ravel(cover).tolist()
    match [read_amount(given) for given in parts]:
        case [float(retention), float(limit)] if 0 <= retention < np.inf and limit > 0:
            return retention, limit
    raise InputError(
        f"--stop-loss is {cover!r}: give a retention of 0 or more and a limit above 0, such as "
        "5M:20M, or 5M:inf for no limit."
    )
