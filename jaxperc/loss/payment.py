"""What layers and sublimits pay on one loss: rising, piecewise linear functions, on the host.

A layer pays nothing up to its *foot*, then steps up by its *jump*, which is 0 unless it has a
franchise deductible, and then follows the loss to its limit. A tower pays the sum of its shares of
its layers. `Payment.reach` inverts that function, to go from a payment back to a loss.

Take a loss X. Coverage j has the part w_j of it, a deductible d_j, a limit l_j and a share s_j.
The *covered loss* is

    Y = min(X, R) + Σ_j s_j min(max(w_j (X - R) - d_j, 0), l_j).

On the net basis R is the policy's deductible, so what is left of Y after that deductible is the
sum alone. On the gross basis R is 0, and the deductible comes off the sum. Either way the policy's
terms act on Y as they would on X, and Y = X if no coverage has terms.

Y is a rising, piecewise linear function of X. A fit needs its segments, to go from a payment back
to a loss. They are shaped (kinds, segments), since each cause divides its loss in its own way.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxperc.numerics.types import Host

BySegment = Float[np.ndarray, "kinds segments"]
_FLAT = 1e-12  # a slope that is only the rounding of parts that cancel


class CoveredLoss(NamedTuple):
    """Y as a function of X, for each kind of attack. Segments after an endless one are padding."""

    foot: BySegment
    """The loss X at which a segment begins."""
    start: BySegment
    """The value of Y at that loss."""
    top: BySegment
    """Y where it ends. It is infinite for an endless segment, even a flat one."""
    slope: BySegment


def covered_loss(
    part: Host, deductible: Host, limit: Host, share: Host, retained: Host
) -> CoveredLoss:
    """The segments of Y. w, d, l and s are shaped (kinds, coverages), and R (kinds, 1)."""
    zero = 0 * retained

    # Each term of Y is a ramp in X. The first, min(X, R), rises from 0 to R with a slope of 1.
    # Coverage j rises from R + d / w, over a length of l / w, with a slope of w s.
    divisor = np.where(part > 0, part, 1.0)
    ramp_foot = retained + np.where(part > 0, deductible / divisor, 0.0)
    ramp_end = ramp_foot + np.where(part > 0, limit / divisor, 0.0)
    ramp_slope = np.concatenate([1 + zero, part * share], 1)

    # The slope of Y gains a ramp's at its foot, and loses it at its end.
    knots = np.concatenate([zero, ramp_foot, retained, ramp_end], 1)
    changes = np.concatenate([ramp_slope, -ramp_slope], 1)
    order = np.argsort(knots, axis=1, stable=True)
    knots = np.take_along_axis(knots, order, 1)
    slope = np.cumsum(np.take_along_axis(changes, order, 1), 1)
    slope = np.where(slope > _FLAT, slope, 0.0)

    feet = np.where(knots < np.inf, knots, 0.0)
    has_end = knots[:, 1:] < np.inf
    lengths = np.where(has_end, np.diff(feet), 0.0)
    at_ends = np.cumsum(slope[:, :-1] * lengths, 1)
    start = np.concatenate([zero, at_ends], 1)
    endless = np.full(retained.shape, np.inf)
    top = np.concatenate([np.where(has_end, at_ends, np.inf), endless], 1)
    return CoveredLoss(feet, start, top, slope)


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
