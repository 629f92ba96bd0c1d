"""The figures of a whole book."""

import dataclasses
from typing import NamedTuple

import jax

from jaxperc.numerics.arrays import STATIC
from jaxperc.numerics.types import Host
from jaxperc.pricing.treaties import QuotaShare, StopLoss


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Total:
    """The figures of a whole book. One that was not asked for is None.

    Below, L is the sum of what all the policies pay. `price` gives plain numbers, and `evaluate`
    gives arrays with no axes.

    Attributes:
        loss_sd: The sd of L, with the covariances from layers, frailties, events and the shared
            draw.
        parameter_sd: The sd of the mean of L over the fit's draws. This part of the risk does not
            diversify.
        premium_low, premium_high: With a fit, the 5% and 95% points of the premium over its draws.
        gradients: The derivative of ``premium`` as each value moves in every policy at once.
        gross_premium: The sum of the premiums with their expenses, if the book has any.
        value_at_risk_se: With a fit, the VaR's standard error from its having finitely many draws.
        tail_value_at_risk_se: The same for the TVaR.
        loss_mean_by_cause: With causes, the part of ``loss_mean`` that each brings.
        loss_ratio: ``loss_mean`` over ``written_premium``, among the policies that have one.
        adequacy: ``written_premium`` over the gross premium, among the same policies. Below 1 the
            book is underpriced.
        deficit_chance: With a tail, the probability that losses and expenses pass the written
            premium.
        combined_ratio: Expected loss and expenses over written premium, among the same policies.
        expected_profit: What those leave of the written premium.
        loss_mean_low, loss_mean_high: With a fit, the 5% and 95% points of the mean of L.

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
    combined_ratio: float | None = None
    expected_profit: float | None = None
    loss_mean_low: float | None = None
    loss_mean_high: float | None = None
    quota_share: QuotaShare | None = None

    @property
    def charged(self) -> float:
        """The written premium, or else the model's with any expenses."""
        premiums = self.written_premium, self.gross_premium, self.premium
        return next(premium for premium in premiums if premium is not None)

    @property
    def load(self) -> float | None:
        """What the principle adds, over the expected loss."""
        return self.premium / self.loss_mean - 1 if 0 < self.loss_mean < float("inf") else None


class BookTail(NamedTuple):
    """The tail of a book's total, and the probability of exceeding each of some amounts."""

    value_at_risk: float
    tail_value_at_risk: float
    error: float
    """The largest estimated relative error of those two, apart from that of the draws."""
    amounts: Host
    exceedance: Host
    """P(L > x) at each of the ``amounts`` x."""
