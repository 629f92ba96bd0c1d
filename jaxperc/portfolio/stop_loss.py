"""A cover on the whole book, which pays min(max(total - retention, 0), limit)."""

import dataclasses

import jax

from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import Floats

_LEAST_CHANCE = 1e-7  # a smaller one is lost in the inversion's rounding


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StopLoss:
    """What a cover on the whole book pays, and the tail that it leaves."""

    retention: float
    limit: float
    expected_recovery: float
    attachment_chance: float
    """That the book loses more than the retention."""
    exhaustion_chance: float
    """That the cover pays its whole limit."""
    net_value_at_risk: float
    net_tail_value_at_risk: float


def stop_loss(
    cover: tuple[float, float], at_ends: Floats, var: Floats, tvar: Floats, chance: float
) -> StopLoss:
    """``at_ends`` has P(L > x), P(L ≥ x) and E(L - x)⁺ at the retention and at the cover's end."""
    xp, (retention, limit) = namespace(at_ends, var), cover
    more, as_much, (above, beyond) = xp.where(at_ends[1:2] < _LEAST_CHANCE, 0.0, at_ends).clip(0)
    # Above its VaR, the book keeps what is below the retention or beyond the cover.
    excess = (tvar - var) * chance
    excess = xp.where(
        var < retention, excess - above + beyond, xp.where(var < retention + limit, beyond, excess)
    )
    net = var - xp.clip(var - retention, 0, limit)
    chances = xp.minimum(more[0], 1.0), xp.minimum(as_much[1], 1.0)
    return StopLoss(
        retention,
        limit,
        xp.maximum(above - beyond, 0.0),
        *chances,
        net,
        net + xp.maximum(excess, 0.0) / chance,
    )
