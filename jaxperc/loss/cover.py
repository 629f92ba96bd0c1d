"""What the insurer pays on a loss, mixed over parameter draws: moments, quantiles, distortions.

The payment is share · layer(X), where X is one attack's loss or a period's sum of claims, and the
layer applies a deductible and a limit. The layer never falls, so a quantile of the payment is the
layer's value at that quantile of X. The draws lie along a first axis and have equal weights.

Most results come with their *doubt*, which is above 0 if the grid may be too coarse to see some
detail of the distribution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.loss.attack import HUGE, Attack, attack
from jaxperc.loss.curves import integrate
from jaxperc.loss.period import Period, any_attack, period
from jaxperc.loss.quantile import Tail, each, quantile
from jaxperc.loss.terms import RiskLayer, claim_layer, layer_moments, point
from jaxperc.model.domain import AGGREGATE_TERMS
from jaxperc.model.loss_moments import LossMoments
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, field, has, take
from jaxperc.numerics.arrays import TINY, frozen
from jaxperc.numerics.inversion import Grid
from jaxperc.numerics.types import Floats, Real, Scalar

_OCTAVES = 46  # over which a distortion is integrated
_REACH = 2.0**21, 2.0**23  # root mean squares, at which the coarse and the fine pass stop


class InsuredLoss(NamedTuple):
    """The payment share · layer(X), for a loss X that has its draws along a first axis."""

    losses: Attack | Period
    layer: RiskLayer
    share: Real
    exact: LossMoments | None  # of each loss, where no layer is taken and it is known outright
    doubt: Real

    def unshared(self, amount: Floats) -> Scalar:
        """An amount of the payment, as an amount before the share is taken."""
        endless = jnp.isinf(amount) | (self.share == 0)
        ratio = jnp.where(endless, 0.0, amount) / jnp.where(self.share > 0, self.share, 1.0)
        return jnp.where(endless & (amount > 0), jnp.inf, ratio)

    def moments(self) -> tuple[LossMoments, Real]:
        """Each draw's mean and variance, and any doubt."""
        doubt = self.doubt
        if self.exact is not None:
            mean, variance = self.exact
        else:
            moments = each(lambda loss: layer_moments(loss, self.layer), self.losses)
            mean, doubt = moments.mean, doubt + moments.doubt.max()
            variance = jnp.maximum(moments.second - mean**2, 0.0)
        return LossMoments(self.share * mean, self.share**2 * variance), doubt

    def survival(self, amount: Floats, largest: bool = False) -> tuple[Scalar, Scalar]:
        """P(payment > amount), or the probability that some attack of the period pays more."""
        inner = self.unshared(jnp.where(amount < 0, 0.0, amount))

        def of_draw(loss: Attack | Period) -> tuple[Scalar, Scalar]:
            reached = point(loss, self.layer.reach(inner))
            probability: Floats = jnp.where(
                reached.survival > 1, 1.0, jax.nn.relu(reached.survival)
            )
            if largest and isinstance(loss, Attack):
                probability = any_attack(loss.risk, probability)
            return probability, reached.doubt

        probabilities, doubts = each(of_draw, self.losses)
        probability = jnp.where(
            (inner >= self.layer.width) | (self.share == 0), 0.0, probabilities.mean()
        )
        return jnp.where(amount < 0, 1.0, probability), self.doubt + doubts.max()

    def layer_mean(self, attachment: Floats, width: Floats) -> tuple[Scalar, Scalar]:
        """E min(max(payment - attachment, 0), width), and any doubt."""
        low = self.unshared(attachment)
        empty = low >= self.layer.width
        low = jnp.where(empty, 0.0, low)
        layer = self.layer.within(low, self.unshared(width))
        moments = each(lambda loss: layer_moments(loss, layer), self.losses)
        mean = jnp.where(empty, 0.0, self.share * moments.mean.mean())
        return mean, self.doubt + moments.doubt.max()

    def tail(self, level: Floats, start: Floats) -> Tail:
        """VaR and TVaR. ``start`` is the octave found by an earlier pass, or 0."""
        raw = quantile(self.losses, level, start)
        paid = self.layer.pays(raw.value_at_risk)
        excess, doubt = raw.tail_value_at_risk - raw.value_at_risk, self.doubt + raw.doubt
        if self.layer.foot is not None or self.layer.limit is not None:
            moments = each(
                lambda loss: layer_moments(loss, self.layer.within(paid, None)), self.losses
            )
            excess = jnp.where(paid < self.layer.width, moments.mean.mean(), 0.0) / (1 - level)
            doubt += moments.doubt.max()
        return Tail(self.share * paid, self.share * (paid + excess), raw.top, doubt)

    def distortion(self, function: Callable[[Floats], Floats], sharpness: Floats) -> Scalar:
        """∫ function(P(payment > x)) - P(payment > x) dx: the loading of a distortion."""
        losses = self.losses
        positive = jnp.maximum(losses.positive.mean(), 1 / HUGE)
        scale = jnp.sqrt(jnp.maximum(losses.second.mean(), 1 / HUGE) / positive)
        # The coarse pass stops sooner, so a tail that still matters there shows as an error.
        reach = frozen(jnp.maximum(scale, self.layer.start)) * jnp.where(sharpness < 1, *_REACH)
        high = jnp.minimum(self.layer.start + self.layer.width, reach)
        low = jnp.maximum(self.layer.start, high * 0.5**_OCTAVES)
        inner = frozen(low * (high / low) ** (np.arange(1, _OCTAVES) / _OCTAVES))
        edges = jnp.concatenate([low[None], inner, high[None]])

        def loading(probability: Floats) -> Floats:
            inside = (probability > TINY) & (probability < 1)
            safe = jnp.where(inside, probability, 0.5)
            return jnp.where(inside, function(safe) - safe, 0.0)

        @jax.checkpoint
        def octave(ends: Floats) -> Scalar:
            curves = each(lambda loss: loss.curve(frozen(ends[1])), losses)
            return integrate(curves, loading, *ends)

        pieces = jax.lax.map(octave, (edges[:-1], edges[1:]))
        first = loading(losses.positive.mean()) * (low - self.layer.start)
        return self.share * (first + pieces.sum())


def cover(draws: Risk, of: str, plan: Plan, grid: Grid, sharpness: Floats) -> InsuredLoss:
    """The ``total``, one ``claim`` or one ground-up ``attack`` of a policy with a draw axis."""
    first = take(draws, 0)
    share = field(first, "share")
    attacks = each(lambda risk: attack(risk, plan, grid, sharpness), draws)
    if of == "attack":
        return InsuredLoss(attacks, RiskLayer(), 1.0, None, 0.0)
    if of == "claim":
        return InsuredLoss(attacks, claim_layer(first), share, None, 0.0)
    totals = each(period, attacks)
    exact = None if has(draws, AGGREGATE_TERMS) else LossMoments(totals.mean, totals.variance)
    layer = RiskLayer(first.aggregate_deductible, first.aggregate_limit)
    return InsuredLoss(totals, layer, share, exact, totals.claim.doubt.max())
