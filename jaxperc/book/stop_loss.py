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
    For a total loss L, the cover pays min(max(L - retention, 0), limit). A probability below 1e-7
    is given as 0.

    Attributes:
        retention: The total loss above which the cover pays.
        limit: The most that the cover pays.
        expected_recovery: The mean of what the cover pays.
        attachment_chance: The probability that the book loses more than the retention.
        exhaustion_chance: The probability that the cover pays its whole limit.
        net_value_at_risk: The VaR of the book's loss after the recovery.
        net_tail_value_at_risk: The TVaR of the book's loss after the recovery.

    This book expects four claims of 100 each, and buys a cover of 200 above 500:

    >>> from jaxperc import price
    >>> book = {"rate": [4], "p": [0], "q": [0], "cost_mean": [100], "cost_sd": [50]}
    >>> firm = {"offspring": "2:1", "radius": 1, "cost_family": "gamma"}
    >>> cover = price(book, set=firm, tail=0.99, stop_loss=(500, 200)).total.stop_loss
    >>> print(f"{cover.expected_recovery:.0f} {cover.attachment_chance:.2f}")
    37 0.30
    """

    retention: float
    limit: float
    expected_recovery: float
    attachment_chance: float
    exhaustion_chance: float
    net_value_at_risk: float
    net_tail_value_at_risk: float


def stop_loss(
    cover: tuple[float, float], at_ends: Floats, var: Floats, tvar: Floats, probability: float
) -> StopLoss:
    """Price a (retention, limit) from the gross VaR and TVaR at level 1 - ``probability``.

    ``at_ends`` is shaped (3, 2). It has P(L > x), P(L ≥ x) and E(L - x)⁺, each at the retention
    and at the retention plus the limit.
    """
    xp = namespace(at_ends, var)
    retention, limit = cover
    too_remote = at_ends[1:2] < _LEAST_PROBABILITY
    exceeding, reaching, excesses = xp.where(too_remote, 0.0, at_ends).clip(0)
    above_retention, above_cover = excesses

    # The net excess over the net VaR is what the book keeps of its losses above the gross VaR.
    # That depends on whether the VaR is below the cover, inside it or above it.
    gross_excess = (tvar - var) * probability
    if_below = gross_excess - above_retention + above_cover
    if_not_below = xp.where(var < retention + limit, above_cover, gross_excess)
    net_excess = xp.where(var < retention, if_below, if_not_below)
    net_var = var - xp.clip(var - retention, 0, limit)
    return StopLoss(
        retention=retention,
        limit=limit,
        expected_recovery=xp.maximum(above_retention - above_cover, 0.0),
        attachment_chance=xp.minimum(exceeding[0], 1.0),
        exhaustion_chance=xp.minimum(reaching[1], 1.0),
        net_value_at_risk=net_var,
        net_tail_value_at_risk=net_var + xp.maximum(net_excess, 0.0) / probability,
    )
