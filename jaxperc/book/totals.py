"""Add up a book. Policies are independent given a draw, but all of them share it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxperc.loss.tower import Tower
from jaxperc.model.domain import AGGREGATE_TERMS
from jaxperc.model.risk import has
from jaxperc.numerics.types import ByDraw, Column, Index
from jaxperc.portfolio.stop_loss import StopLoss
from jaxperc.portfolio.transforms import is_smooth
from jaxperc.portfolio.window import SURELY
from jaxperc.pricing.request import Draws, interval
from jaxperc.pricing.rows import Rows


@dataclasses.dataclass(frozen=True)
class Total:
    """The whole book. A figure that was not asked for is None."""

    policies: int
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


class Sums:
    """Running sums, each with a value for every draw."""

    def __init__(self, draws: int, repeated: int) -> None:
        self.mean, self.variance, self.premium, self.smooth_mean, self.smooth_variance = np.zeros(
            (5, draws)
        )
        self._capped = np.zeros(draws)  # the squared means of rows with aggregate terms
        # A firm with a frailty keeps it from period to period, which ties those rows together.
        self.tied = np.zeros((repeated, draws))
        self.tied_alone = np.zeros(draws)
        self.tied_roughly = False

    def _loadings(
        self, rows: Rows, firm: Index | None, each: Draws
    ) -> tuple[Index, Index, ByDraw] | None:
        if firm is None or not (at := np.flatnonzero(firm[rows.position[each.rows]] >= 0)).size:
            return None
        frailty = rows.take(each.rows[at]).frailty
        if frailty is None:
            return None
        self.tied_roughly |= has(rows.risk, AGGREGATE_TERMS)
        own = each.mean if each.own is None else each.own
        return at, firm[rows.position[each.rows[at]]], np.sqrt(frailty) * own[at]

    def observer(self, rows: Rows, firm: Index | None) -> Callable[[Draws], None]:
        """``firm`` numbers the chunk's rows whose policyholder has several, and is -1 elsewhere."""

        smooth = is_smooth(rows) and not rows.hits

        def observe(each: Draws) -> None:
            mean, variance = each.mean.sum(0), each.variance.sum(0)
            self.mean += mean
            self.variance += variance
            if smooth:
                self.smooth_mean += mean
                self.smooth_variance += variance
            if has(rows.risk, AGGREGATE_TERMS):
                self._capped += (each.mean**2).sum(0)
            if each.premium is not None:
                self.premium += each.premium.sum(0)
            if (found := self._loadings(rows, firm, each)) is not None:
                np.add.at(self.tied, found[1], found[2])
                self.tied_alone += (found[2] ** 2).sum(0)

        return observe

    def floors(self) -> tuple[float, float]:
        """What the smooth rows' total, and the whole, all but surely exceed under every draw."""
        smooth = self.smooth_mean - SURELY * np.sqrt(self.smooth_variance)
        whole = self.mean - SURELY * np.sqrt(self.variance + self._capped)
        return float(smooth.min()), float(whole.min())

    def add_tower(self, tower: Tower, tied: bool) -> Column:
        """Add what its layers' covariances add to the variance, and return each layer's part."""
        covariance = tower.moments(tied)
        self.variance += covariance.sum(1)
        return covariance.mean(0)

    def covariances(self, rows: Rows, firm: Index | None, each: Draws) -> Column:
        """Each row's covariance with the whole book, once every row has been observed."""
        found = each.variance.mean(1) + (each.mean * (self.mean - self.mean.mean())[None, :]).mean(
            1
        )
        if (tied := self._loadings(rows, firm, each)) is not None:
            found[tied[0]] += (tied[2] * (self.tied[tied[1]] - tied[2])).mean(1)
        return found

    def total(
        self, policies: int, premium: float, gradients: dict[str, float], with_interval: bool
    ) -> Total:
        mean = float(self.mean.mean())
        spread = float(self.mean.var()) if mean < np.inf else np.inf
        variance = (self.variance + (self.tied**2).sum(0) - self.tied_alone).mean() + spread
        total = Total(policies, premium, mean, float(np.sqrt(variance)), gradients=gradients)
        if len(self.mean) == 1:
            return total
        low, high = map(float, interval(self.premium)) if with_interval else (None, None)
        return dataclasses.replace(
            total, parameter_sd=float(np.sqrt(spread)), premium_low=low, premium_high=high
        )
