"""A stop-loss cover on the whole book, which pays min(max(L - d, 0), c) of the total loss L.

With d the retention and c the limit, the expected recovery is E(L - d)⁺ - E(L - d - c)⁺. The net
loss never falls as L rises, so the net VaR is the gross VaR less the recovery at that amount. The
net TVaR follows from the same two expected excesses, so the cover needs no inversion of its own.
"""

import dataclasses

import jax

from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import Floats

_LEAST_PROBABILITY = 1e-7  # a smaller probability is lost in the inversion's rounding


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StopLoss:
    """What a cover on the whole book pays, and the tail that it leaves.

    `price` returns it as ``total.stop_loss`` when it is given ``stop_loss=(retention, limit)``.
    For a total loss L, the cover pays min(max(L - retention, 0), limit).
    """

    retention: float
    """The total loss above which the cover pays."""
    limit: float
    """The most that the cover pays."""
    expected_recovery: float
    """The mean of what the cover pays."""
    attachment_chance: float
    """The probability that the book loses more than the retention."""
    exhaustion_chance: float
    """The probability that the cover pays its whole limit."""
    net_value_at_risk: float
    """The VaR of the book's loss after the recovery."""
    net_tail_value_at_risk: float
    """The TVaR of the book's loss after the recovery."""


def stop_loss(
    cover: tuple[float, float], at_ends: Floats, var: Floats, tvar: Floats, probability: float
) -> StopLoss:
    """Price a (retention, limit) from the gross VaR and TVaR at level 1 - ``probability``.

    ``at_ends`` is shaped (3, 2). It has P(L > x), P(L ≥ x) and E(L - x)⁺, each at the retention
    and at the retention plus the limit.
    """
    xp, (retention, limit) = namespace(at_ends, var), cover
    more, as_much, (above, beyond) = xp.where(at_ends[1:2] < _LEAST_PROBABILITY, 0.0, at_ends).clip(
        0
    )
    # Above its VaR, the book keeps what is below the retention or beyond the cover.
    excess = (tvar - var) * probability
    excess = xp.where(
        var < retention, excess - above + beyond, xp.where(var < retention + limit, beyond, excess)
    )
    net = var - xp.clip(var - retention, 0, limit)
    probabilities = xp.minimum(more[0], 1.0), xp.minimum(as_much[1], 1.0)
    return StopLoss(
        retention,
        limit,
        xp.maximum(above - beyond, 0.0),
        *probabilities,
        net,
        net + xp.maximum(excess, 0.0) / probability,
    )
