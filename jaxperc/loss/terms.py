"""Policy terms: the layer min(max(X - deductible, 0), limit) of a loss X, and its moments.

For a layer of width w that attaches at d, the payment Y has

    E Y  = E min(X, d + w) - E min(X, d)              = E(X - d)+ - E(X - d - w)+
    E Y² = E min(X, d + w)² - E min(X, d)² - 2d E Y   = E(X - d)+² - E(X - d - w)+²
                                                        - 2w E(X - d - w)+.

The first form is used for a low layer and the second for a high one, so that nothing large is
subtracted. The *foot* of a layer is the loss above which it pays, and its *head* the loss that
exhausts it. A franchise deductible adds a *jump* in the payment at the foot.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.loss.curves import Curve, Point
from jaxperc.model.risk import Risk, field, has
from jaxperc.numerics.arrays import choose, frozen, namespace, part
from jaxperc.numerics.types import Floats, Real

POSITION = 0.7  # of a single amount in its octave: far from both the ringing and the rounding
_NOTHING_LEFT = 1e30  # root mean squares, past which the squares of amounts would overflow


class Loss(Protocol):
    """A loss of 0 or more, with exact moments and a `Curve` for any octave."""

    @property
    def mean(self) -> Floats: ...
    @property
    def second(self) -> Floats: ...
    @property
    def positive(self) -> Floats: ...
    def curve(self, top: Floats) -> Curve: ...


class LayerMoments(NamedTuple):
    """A layer's first two moments, and the loss at its foot."""

    mean: Floats
    second: Floats
    foot: Point
    doubt: Floats


class RiskLayer(NamedTuple):
    """What is paid on a loss X: nothing up to ``foot``, and then min(jump + X - foot, limit).

    A term that is None is not there, and costs nothing to apply.
    """

    foot: Real | None = None
    limit: Real | None = None
    jump: Real | None = None

    @property
    def start(self) -> Real:
        return 0.0 if self.foot is None else self.foot

    @property
    def width(self) -> Real:
        return np.inf if self.limit is None else self.limit

    def reach(self, payment: Real) -> Real:
        """The loss above which more than ``payment`` is due, for a payment below the limit."""
        if self.jump is None:
            return self.start + payment
        xp = namespace(self, payment)
        return self.start + xp.where(payment > self.jump, payment - self.jump, 0.0)

    def pays(self, loss: Floats) -> Floats:
        """The payment on a loss."""
        jump = 0.0 if self.jump is None else jnp.where(loss > self.start, self.jump, 0.0)
        return jnp.clip(loss - self.start + jump, 0.0, self.width)

    def within(self, low: Real, width: Real | None) -> RiskLayer:
        """The layer of the payments from ``low``, which is within the limit, to ``low + width``.

        With no ``width`` it goes on to this layer's limit.
        """
        up_to_limit = self.width - low
        if width is not None:
            width = jnp.minimum(width, up_to_limit)
        elif self.limit is not None:
            width = up_to_limit
        if self.jump is None:
            return RiskLayer(self.start + low, width)
        jump = jnp.where(self.jump > low, self.jump - low, 0.0)
        if width is not None:
            jump = jnp.minimum(jump, width)
        return RiskLayer(self.reach(low), width, jump)


def claim_layer(risk: Risk) -> RiskLayer:
    """The layer of a risk's per-claim terms: its deductible, attachment and limit."""
    deductible = field(risk, "deductible")
    attachment = field(risk, "attachment")
    if risk.deductible_type == "ordinary" or risk.deductible is None:
        if not has(risk, ("deductible", "attachment")):
            return RiskLayer(None, risk.limit)
        return RiskLayer(deductible + attachment, risk.limit)

    # A franchise pays nothing up to the deductible, and then all of the loss above the attachment.
    xp = namespace(risk)
    limit = field(risk, "limit")
    foot = xp.where(deductible > attachment, deductible, attachment)
    jump = xp.where(foot - attachment < limit, foot - attachment, limit)
    return RiskLayer(foot, risk.limit, jump)


def _at_infinity(loss: Loss) -> Point:
    """The `Point` of a loss at infinity, where all of it lies below."""
    return _zeros()._replace(below=loss.mean, below2=loss.second)


def _at_zero(loss: Loss, x: Real = 0.0) -> Point:
    """The `Point` of a loss at 0, written to first order in x so that it has derivatives there."""
    below = x * loss.positive
    above, above2 = loss.mean - below, loss.second - 2 * x * loss.mean
    return _zeros()._replace(survival=loss.positive, below=below, above=above, above2=above2)


def _zeros() -> Point:
    return Point(*[jnp.zeros(())] * len(Point._fields))


def point(loss: Loss, x: Real) -> Point:
    """The `Point` of a loss at any amount from 0 to infinity."""
    endless = x >= _NOTHING_LEFT * jnp.sqrt(frozen(loss.second))
    inside = (x > 0) & ~endless
    safe = jnp.where(inside, x, 1.0)
    on_curve = loss.curve(frozen(safe) / POSITION).at(safe)
    at_zero = _at_zero(loss, jnp.where(x > 0, 0.0, x))
    return choose(inside, on_curve, choose(endless, _at_infinity(loss), at_zero))


def between(loss: Loss, foot: Point, head: Point, start: Real, width: Real | None) -> LayerMoments:
    """The layer between two points of a loss, by the module's formulas.

    ``start`` is the amount at the foot, and ``width`` is None if the head is at infinity.
    """
    # An infinite width has nothing above it, and infinity times 0 would be NaN.
    finite_width = 0.0 if width is None else jnp.where(head.above > 0, width, 0.0)
    is_low = False if width is None else (start + width) ** 2 < loss.second
    mean = jnp.where(is_low, head.below - foot.below, foot.above - head.above)
    second_if_low = head.below2 - foot.below2 - 2 * start * mean
    second_if_high = foot.above2 - head.above2 - 2 * finite_width * head.above
    second = jnp.where(is_low, second_if_low, second_if_high)
    mean, second = (jnp.where(moment < 0, 0.0, moment) for moment in (mean, second))
    return LayerMoments(mean, second, foot, foot.doubt + head.doubt)


def layer_moments(loss: Loss, layer: RiskLayer) -> LayerMoments:
    """The moments of what a layer pays: its jump, if it has one, and then a ramp to its limit."""
    start, jump, ramp_width = layer.start, layer.jump, layer.limit
    if layer.limit is not None and jump is not None:
        ramp_width = layer.limit - jump

    foot, head = _at_zero(loss), _at_infinity(loss)
    if layer.foot is not None and ramp_width is not None:
        # A loop over the two ends compiles the inversion once, not twice.
        ends = jax.lax.map(lambda x: point(loss, x), jnp.stack([start, start + ramp_width]))
        foot, head = part(ends, 0), part(ends, 1)
    elif layer.foot is not None:
        foot = point(loss, start)
    elif ramp_width is not None:
        head = point(loss, ramp_width)
    ramp = between(loss, foot, head, start, ramp_width)
    if jump is None:
        return ramp

    # With j the jump and R the ramp's payment, E Y = E R + j F̄ and E Y² = E R² + j (j F̄ + 2 E R).
    mean_of_jump = jump * jnp.maximum(foot.survival, 0.0)
    second = ramp.second + jump * (mean_of_jump + 2 * ramp.mean)
    return ramp._replace(mean=ramp.mean + mean_of_jump, second=second)
