"""A cover on the whole book, which pays min(max(total - retention, 0), limit)."""

import dataclasses

import numpy as np

from jaxperc.portfolio.tail import Aggregate, BookTail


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
    total: Aggregate, tail: BookTail, retention: float, limit: float
) -> tuple[StopLoss, float]:
    """The figures, and their error."""
    attaching, above, error = total.at(retention, 1, limit)
    exhausting, beyond, other = total.at(retention + limit, -1, limit)
    quantile, chance = tail.value_at_risk, total.chance
    excess = (tail.tail_value_at_risk - quantile) * chance
    # Above the quantile, the book keeps what is below the retention or beyond the limit.
    if quantile < retention:
        excess = excess - above + beyond
    elif quantile < retention + limit:
        excess = beyond
    net = quantile - float(np.clip(quantile - retention, 0, limit))
    figures = max(above - beyond, 0.0), attaching, exhausting, net, net + max(excess, 0.0) / chance
    return StopLoss(retention, limit, *figures), max(error, other)
