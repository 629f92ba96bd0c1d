"""What a tower of layers pays on one loss: a rising, piecewise linear function, on the host.

A layer pays nothing up to its *foot*, then steps up by its *jump*, which is 0 unless it has a
franchise deductible, and then follows the loss to its limit. A tower pays the sum of its shares of
its layers. `Payment.reach` inverts that function, to go from a payment back to a loss.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Stacked = Float[np.ndarray, "towers *more"]


class Payment(NamedTuple):
    """Arrays shaped (towers, layers). Losses and payments are shaped (towers, amounts).

    A layer pays its ``share`` of min(jump + loss - foot, limit) once the loss is above its foot.
    """

    foot: Stacked
    jump: Stacked
    limit: Stacked
    share: Stacked

    @property
    def end(self) -> Stacked:
        """The loss at which each layer reaches its limit."""
        return self.foot + (self.limit - self.jump)

    def pays(self, loss: Stacked) -> Stacked:
        """The whole tower's payment just above each loss."""
        foot, jump, limit, share = (term[:, None, :] for term in self)
        paid = np.minimum(loss[..., None] - foot + jump, limit)
        is_reached = (loss[..., None] >= foot) & (share > 0)
        return (share * np.where(is_reached, paid, 0.0)).sum(-1)

    def slope(self, loss: Stacked) -> Stacked:
        """The derivative of the tower's payment just above each loss."""
        inside = (loss[..., None] >= self.foot[:, None]) & (loss[..., None] < self.end[:, None])
        return (self.share[:, None, :] * inside).sum(-1)

    def reach(self, payment: Stacked) -> Stacked:
        """The loss above which more than each payment is due: infinite from the whole limit up."""
        knots = np.sort(np.concatenate([self.foot, self.end], 1), 1)  # where the slope may change
        knots_passed = (self.pays(knots)[:, None, :] <= payment[..., None]).sum(-1)
        ends = np.pad(knots, ((0, 0), (0, 1)), constant_values=np.inf)
        low = np.take_along_axis(ends, np.maximum(knots_passed - 1, 0), 1)
        high = np.take_along_axis(ends, knots_passed, 1)
        # The payment is linear between those two knots. If it is flat there, the division gives
        # infinity or NaN, and fmin then takes the upper knot.
        with np.errstate(divide="ignore", invalid="ignore"):
            above_low = (payment - self.pays(low)) / self.slope(low)
        return np.fmin(low + np.maximum(above_low, 0.0), high)
