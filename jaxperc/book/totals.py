"""The figures of a whole book, and the stop-loss cover on it that a user may ask for.

`Total` is what `price` and `evaluate` say of L, the sum of what all the policies pay. A stop-loss
cover with a retention R and a limit U pays min(max(L - R, 0), U). Its two amounts may come as text,
such as ``"5M:20M"``, which `check_cover` reads by the same rules as a table's cells.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxperc.book.stop_loss import StopLoss
from jaxperc.files.cells.numbers import read_number
from jaxperc.messages import InputError
from jaxperc.numerics.arrays import STATIC
from jaxperc.numerics.types import Host

StopLossTerms = str | Sequence[float]
"""A retention and a limit, or ``"RETENTION:LIMIT"``."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Total:
    """The figures of a whole book. One that was not asked for is None.

    Below, L is the sum of what all the policies pay. `price` gives plain numbers, and `evaluate`
    gives arrays with no axes.

    Attributes:
        policies: The number of rows that were priced.
        premium: The sum of the policies' premiums.
        loss_mean: The mean of L.
        loss_sd: The sd of L, with the covariances from layers, frailties, events and the shared
            draw.
        parameter_sd: The sd of the mean of L over the fit's draws. This part of the risk does not
            diversify.
        premium_low: With a fit, the 5% point over its draws of the sum of the premiums under each.
        premium_high: The 95% point of the same.
        value_at_risk: The quantile of L at the level ``tail``.
        tail_value_at_risk: The mean of the quantiles of L above that level.
        gradients: The derivative of ``premium`` as each value moves in every policy at once.
        gross_premium: The sum of the premiums with their expenses, if the book has any.
        stop_loss: The figures of the stop-loss cover on L.
        value_at_risk_se: With a fit, the VaR's standard error from its having finitely many draws.
        tail_value_at_risk_se: The same for the TVaR.
        loss_mean_by_cause: With causes, the part of ``loss_mean`` that each brings.
        written_premium: The sum of the book's column of that name.
        loss_ratio: ``loss_mean`` over ``written_premium``, among the policies that have one.
        adequacy: ``written_premium`` over the gross premium, among the same policies. Below 1 the
            book is underpriced.
        deficit_chance: With a tail, the probability that losses and expenses pass the written
            premium.

    >>> from jaxperc import price
    >>> book = {"rate": [4], "p": [0], "q": [0], "cost_mean": [100], "cost_sd": [0]}
    >>> total = price(book, set={"offspring": "2:1", "radius": 1}).total
    >>> total.loss_mean, total.loss_sd, total.value_at_risk
    (400.0, 200.0, None)
    """

    policies: int = dataclasses.field(metadata=STATIC)
    premium: float
    loss_mean: float
    loss_sd: float
    parameter_sd: float | None = None
    premium_low: float | None = None
    premium_high: float | None = None
    value_at_risk: float | None = None
    tail_value_at_risk: float | None = None
    gradients: dict[str, float] = dataclasses.field(default_factory=dict)
    gross_premium: float | None = None
    stop_loss: StopLoss | None = None
    value_at_risk_se: float | None = None
    tail_value_at_risk_se: float | None = None
    loss_mean_by_cause: dict[str, float] = dataclasses.field(default_factory=dict)
    written_premium: float | None = None
    loss_ratio: float | None = None
    adequacy: float | None = None
    deficit_chance: float | None = None


class BookTail(NamedTuple):
    """The tail of a book's total, and the probability of exceeding each of some amounts."""

    value_at_risk: float
    tail_value_at_risk: float
    error: float
    """The largest estimated relative error of those two, apart from that of the draws."""
    amounts: Host
    exceedance: Host
    """P(L > x) at each of the ``amounts`` x."""


def read_amount(given: str | float) -> float | None:
    """A flag's amount, such as ``250k``. None if it is not an amount, or has two readings.

    A comma, as in ``1,000``, may group digits or mark the decimals, and is then refused. A point
    that could do either is taken as decimal.
    """
    number = read_number(given if isinstance(given, str) else f"{given:.17e}")
    if number.percent or (number.ambiguous and "," in str(given)):
        return None
    return number.point if number.ambiguous else number.value(None)


def check_cover(cover: StopLossTerms | None) -> tuple[float, float] | None:
    """A stop-loss cover's retention and limit, from what the user gave."""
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
