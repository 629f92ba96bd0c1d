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
from jaxperc.model.domain import DEDUCTIBLES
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
        return self.start + namespace(self, payment).where(
            payment > self.jump, payment - self.jump, 0.0
        )

    def pays(self, loss: Floats) -> Floats:
        """The payment on a loss."""
        first = 0.0 if self.jump is None else jnp.where(loss > self.start, self.jump, 0.0)
        return jnp.clip(loss - self.start + first, 0.0, self.width)

    def within(self, low: Real, width: Real | None) -> RiskLayer:
        """The layer of the payments from ``low``, which is within the limit, to ``low + width``."""
        left = self.width - low
        if width is not None or self.limit is not None:
            width = left if width is None else jnp.minimum(width, left)
        if self.jump is None:
            return RiskLayer(self.start + low, width)
        jump = jnp.where(self.jump > low, self.jump - low, 0.0)
        return RiskLayer(
            self.reach(low), width, jump if width is None else jnp.minimum(jump, width)
        )


def claim_layer(risk: Risk) -> RiskLayer:
    """The layer of a risk's per-claim terms: its deductible, attachment and limit."""
    deductible, attachment = field(risk, "deductible"), field(risk, "attachment")
    if risk.deductible_type == "ordinary" or risk.deductible is None:
        return RiskLayer(
            deductible + attachment if has(risk, DEDUCTIBLES[:2]) else None, risk.limit
        )
    xp = namespace(risk)
    foot, limit = xp.where(deductible > attachment, deductible, attachment), field(risk, "limit")
    return RiskLayer(
        foot, risk.limit, xp.where(foot - attachment < limit, foot - attachment, limit)
    )


def _origin(loss: Loss, x: Real = 0.0) -> Point:
    """The `Point` of a loss at 0, written in x so that it has the derivatives there."""
    below, zero, second = x * loss.positive, jnp.zeros(()), loss.second - 2 * x * loss.mean
    return Point(loss.positive, zero, below, loss.mean - below, zero, second, zero, zero)


def _beyond(loss: Loss) -> Point:
    """The `Point` of a loss at infinity."""
    return Point(*[jnp.zeros(())] * 8)._replace(below=loss.mean, below2=loss.second)


def point(loss: Loss, x: Real) -> Point:
    """The `Point` of a loss at any amount from 0 to infinity."""
    endless = x >= _NOTHING_LEFT * jnp.sqrt(frozen(loss.second))
    inside = (x > 0) & ~endless
    safe = jnp.where(inside, x, 1.0)
    on_curve = loss.curve(frozen(safe) / POSITION).at(safe)
    return choose(
        inside, on_curve, choose(endless, _beyond(loss), _origin(loss, jnp.where(x > 0, 0.0, x)))
    )


def between(loss: Loss, foot: Point, head: Point, start: Real, width: Real | None) -> LayerMoments:
    """The layer between two points of a loss. ``width`` is None if the second is at infinity."""
    span = 0.0 if width is None else jnp.where(head.above > 0, width, 0.0)
    # Differences are taken on whichever side of the layer has the smaller moments.
    low = False if width is None else (start + width) ** 2 < loss.second
    mean = jnp.where(low, head.below - foot.below, foot.above - head.above)
    second = jnp.where(
        low,
        head.below2 - foot.below2 - 2 * start * mean,
        foot.above2 - head.above2 - 2 * span * head.above,
    )
    mean, second = (jnp.where(moment < 0, 0.0, moment) for moment in (mean, second))
    return LayerMoments(mean, second, foot, foot.doubt + head.doubt)


def layer_moments(loss: Loss, layer: RiskLayer) -> LayerMoments:
    """The moments of what a layer pays."""
    start, jump = layer.start, layer.jump
    ramp = layer.limit if layer.limit is None or jump is None else layer.limit - jump
    foot, head = _origin(loss), _beyond(loss)
    if layer.foot is not None and ramp is not None:
        both = jax.lax.map(lambda x: point(loss, x), jnp.stack([start, start + ramp]))
        foot, head = part(both, 0), part(both, 1)
    elif layer.foot is not None:
        foot = point(loss, start)
    elif ramp is not None:
        head = point(loss, ramp)
    of_ramp = between(loss, foot, head, start, ramp)
    if jump is None:
        return of_ramp
    first = jump * jnp.maximum(foot.survival, 0.0)
    return of_ramp._replace(
        mean=of_ramp.mean + first, second=of_ramp.second + jump * (first + 2 * of_ramp.mean)
    )
