"""Reinsurance of the whole book: a quota share, and a stop loss on what that leaves.

Of the total loss L, a quota share with the cession c and a cap K leaves N = L - c min(L, K). A stop
loss with the retention d and the limit u then pays min(max(N - d, 0), u). Neither lets what is kept
fall as L rises. So a net VaR is what is kept of the gross one, and every mean follows from
E(L - x)⁺ at K and at the two ends of the stop loss. No treaty needs a distribution of its own.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxperc.numerics.arrays import namespace, pytree
from jaxperc.numerics.types import Floats, Real

_LEAST_PROBABILITY = 1e-7  # a smaller one is lost in the inversion's rounding


@pytree
class QuotaShare:
    """What a quota share cedes, and the tail that it leaves before any stop loss.

    Attributes:
        ceded_premium: The cession times the written premium, or else the model's gross premium.
        commission: What the reinsurer pays back of that.

    >>> from jaxperc import price
    >>> book = {"rate": [4], "cost_mean": [100], "cost_sd": [50], "written_premium": [600]}
    >>> ceded = price(book, set={"p": 0, "q": 0}, quota_share="40%:30%").total.quota_share
    >>> print(f"{ceded.ceded_premium:.0f} {ceded.commission:.0f} {ceded.expected_recovery:.0f}")
    240 72 160
    """

    ceded_premium: Real
    commission: Real
    expected_recovery: Real
    net_value_at_risk: Real
    net_tail_value_at_risk: Real


@pytree
class StopLoss:
    """What a stop loss pays, and the tail that is left after it and any quota share.

    The retention and the limit are amounts. A probability below 1e-7 is given as 0.

    >>> from jaxperc import price
    >>> book = {"rate": [4], "cost_mean": [100], "cost_sd": [50], "cost_family": ["gamma"]}
    >>> cover = price(book, set={"p": 0, "q": 0}, stop_loss=(500, 200)).total.stop_loss
    >>> print(f"{cover.expected_recovery:.0f} {cover.attachment_chance:.2f}")
    37 0.30
    """

    retention: Real
    limit: Real
    expected_recovery: Real
    attachment_chance: Real
    exhaustion_chance: Real
    net_value_at_risk: Real
    net_tail_value_at_risk: Real


class End(NamedTuple):
    """The retention or the limit of a stop loss."""

    value: float
    is_ratio: bool = False
    """Whether it is a loss ratio, of the premium that is kept."""


class Treaties(NamedTuple):
    cession: float | None = None
    commission: float = 0.0
    cap: float = np.inf
    """On the loss ratio that is ceded."""
    stop_loss: tuple[End, End] | None = None

    @property
    def has_ratios(self) -> bool:
        return self.cap < np.inf or any(end.is_ratio for end in self.stop_loss or ())

    def _ends(self, premium: Real) -> list[Real]:
        kept = (1 - (self.cession or 0)) * premium
        return [end.value * kept if end.is_ratio else end.value for end in self.stop_loss or ()]

    def thresholds(self, premium: Real) -> dict[str, Real]:
        """The gross losses at which a treaty starts or stops paying."""
        cession = self.cession or 0.0
        found = {"cap": self.cap * premium} if self.cap < np.inf else {}

        def gross(kept: Real) -> Real:
            above_cap = [kept + cession * found["cap"]] if "cap" in found else []
            ways = [kept / (1 - cession), *above_cap]
            return namespace(ways).array(ways).min()

        if self.stop_loss is not None:
            retention, limit = self._ends(premium)
            found["retention"] = gross(retention)
            if self.stop_loss[1].value < np.inf:
                found["exhaustion"] = gross(retention + limit)
        return found

    def priced(
        self,
        premium: Real,
        mean: Real,
        tail: tuple[Real, Real],
        alpha: float,
        readings: Mapping[str, Floats],
    ) -> tuple[QuotaShare | None, StopLoss | None]:
        """From the gross VaR and TVaR at the level 1 - α.

        ``readings`` has P(L > x), P(L ≥ x) and E(L - x)⁺ at each of the `thresholds`.
        """
        xp = namespace(premium, tail, readings)
        cession = self.cession or 0.0
        found = (readings.get(name, np.zeros(3))[:3] for name in ("cap", "retention", "exhaustion"))
        cap, start, end = (xp.where(x[1] < _LEAST_PROBABILITY, 0.0, x).clip(0) for x in found)

        def kept(excess: Real) -> Real:
            """E(N - n)⁺ from E(L - x)⁺, where x leaves n."""
            return (1 - cession) * excess + cession * xp.minimum(excess, cap[2])

        var, tvar = tail
        excess = kept(alpha * (tvar - var))
        var = var - cession * (xp.minimum(var, self.cap * premium) if self.cap < np.inf else var)
        quota = None
        if self.cession is not None:
            ceded = cession * premium
            recovery = cession * (mean - cap[2])
            quota = QuotaShare(ceded, self.commission * ceded, recovery, var, var + excess / alpha)
        if self.stop_loss is None:
            return quota, None
        retention, limit = self._ends(premium)
        above_start, above_end = kept(start[2]), kept(end[2])
        # Above the VaR the book keeps what lies below the cover, and what lies beyond it.
        net_excess = xp.where(var < retention, xp.maximum(excess - above_start, 0.0), 0.0)
        net_excess += xp.where(var < retention + limit, above_end, excess)
        net = var - xp.clip(var - retention, 0, limit)
        recovery = xp.maximum(above_start - above_end, 0.0)
        chances = xp.minimum(start[0], 1.0), xp.minimum(end[1], 1.0)
        return quota, StopLoss(retention, limit, recovery, *chances, net, net + net_excess / alpha)
