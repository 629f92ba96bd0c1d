"""What the insurer pays on a loss, mixed over parameter draws: moments, quantiles, distortions.

The payment is share · layer(X), where X is one attack's loss or a period's sum of claims, and the
layer applies a deductible and a limit. The layer never falls, so a quantile of the payment is the
layer's value at that quantile of X. The draws lie along a first axis and have equal weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.loss.attack import HUGE, Attack, attack
from jaxperc.loss.curves import integrate
from jaxperc.loss.period import Period, any_attack, period
from jaxperc.loss.quantile import Tail, over_draws, quantile
from jaxperc.loss.terms import LayerMoments, RiskLayer, claim_layer, layer_moments, point
from jaxperc.model.domain import AGGREGATE_TERMS
from jaxperc.model.loss_moments import LossMoments
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, field, has
from jaxperc.numerics.arrays import TINY, frozen, part
from jaxperc.numerics.inversion import Grid
from jaxperc.numerics.types import Floats, Real, Scalar, Vector

_OCTAVES = 46  # over which a distortion is integrated
_COARSE_REACH = 2.0**21  # root mean squares, at which the coarse pass ends that integral
_FINE_REACH = 2.0**23  # and the fine pass


class InsuredLoss(NamedTuple):
    """The payment share · layer(X), for a loss X that has its draws along a first axis."""

    losses: Attack | Period
    layer: RiskLayer
    share: Real
    exact: LossMoments | None
    """The moments of X under each draw, where they are the payment's because there is no layer."""
    doubt: Real

    def unshared(self, amount: Floats) -> Scalar:
        """amount / share: an amount of the payment, as an amount of the whole layer."""
        unreachable = jnp.isinf(amount) | (self.share == 0)
        finite_amount = jnp.where(unreachable, 0.0, amount)
        ratio = finite_amount / jnp.where(self.share > 0, self.share, 1.0)
        return jnp.where(unreachable & (amount > 0), jnp.inf, ratio)

    def _moments_of(self, layer: RiskLayer) -> LayerMoments:
        """The moments of a layer of X, under each draw."""
        return over_draws(lambda loss: layer_moments(loss, layer), self.losses)

    def moments(self) -> tuple[LossMoments, Real]:
        """Each draw's mean and variance, and any doubt."""
        if self.exact is not None:
            (mean, variance), doubt = self.exact, self.doubt
        else:
            mean, second, _, doubts = self._moments_of(self.layer)
            doubt = self.doubt + doubts.max()
            variance = jnp.maximum(second - mean**2, 0.0)
        return LossMoments(self.share * mean, self.share**2 * variance), doubt

    def survival(self, amount: Floats, largest: bool = False) -> tuple[Scalar, Scalar]:
        """P(payment > amount), and any doubt.

        With ``largest``, it is the probability that some attack of the period pays more.
        """
        in_layer = self.unshared(jnp.where(amount < 0, 0.0, amount))

        def of_draw(loss: Attack | Period) -> tuple[Scalar, Scalar]:
            at_amount = point(loss, self.layer.reach(in_layer))
            survival = at_amount.survival
            # The inversion's noise can leave the range from 0 to 1.
            probability: Floats = jnp.where(survival > 1, 1.0, jax.nn.relu(survival))
            if largest and isinstance(loss, Attack):
                probability = any_attack(loss.risk, probability)
            return probability, at_amount.doubt

        probabilities, doubts = over_draws(of_draw, self.losses)
        never_paid = (in_layer >= self.layer.width) | (self.share == 0)
        probability = jnp.where(never_paid, 0.0, probabilities.mean())
        return jnp.where(amount < 0, 1.0, probability), self.doubt + doubts.max()

    def layer_mean(self, attachment: Floats, width: Floats) -> tuple[Scalar, Scalar]:
        """E min(max(payment - attachment, 0), width), and any doubt."""
        low = self.unshared(attachment)
        above_the_limit = low >= self.layer.width
        low = jnp.where(above_the_limit, 0.0, low)
        moments = self._moments_of(self.layer.within(low, self.unshared(width)))
        mean = jnp.where(above_the_limit, 0.0, self.share * moments.mean.mean())
        return mean, self.doubt + moments.doubt.max()

    def tail(self, level: Floats, start: Floats) -> Tail:
        """The VaR v, and TVaR = v + E(payment - v)+ / (1 - level).

        ``start`` is the top of the octave in which an earlier pass found the VaR, or 0.
        """
        of_loss = quantile(self.losses, level, start)
        value_at_risk = self.layer.pays(of_loss.value_at_risk)
        doubt = self.doubt + of_loss.doubt
        if self.layer.foot is None and self.layer.limit is None:
            excess = of_loss.tail_value_at_risk - of_loss.value_at_risk
        else:
            above = self._moments_of(self.layer.within(value_at_risk, None))
            below_the_limit = value_at_risk < self.layer.width
            excess = jnp.where(below_the_limit, above.mean.mean(), 0.0) / (1 - level)
            doubt += above.doubt.max()
        share = self.share
        return Tail(share * value_at_risk, share * (value_at_risk + excess), of_loss.top, doubt)

    def _octave_edges(self, sharpness: Floats) -> Vector:
        """The layer's range of X, cut into `_OCTAVES` pieces that are even in log x.

        A layer with no limit is ended far out in the tail. The coarse pass ends it sooner than the
        fine one, so a tail that still matters there shows as an error.
        """
        positive = jnp.maximum(self.losses.positive.mean(), 1 / HUGE)
        second = jnp.maximum(self.losses.second.mean(), 1 / HUGE)
        root_mean_square = jnp.sqrt(second / positive)
        scale = frozen(jnp.maximum(root_mean_square, self.layer.start))
        reach = scale * jnp.where(sharpness < 1, _COARSE_REACH, _FINE_REACH)
        high = jnp.minimum(self.layer.start + self.layer.width, reach)
        low = jnp.maximum(self.layer.start, high * 0.5**_OCTAVES)
        between = frozen(low * (high / low) ** (np.arange(1, _OCTAVES) / _OCTAVES))
        return jnp.concatenate([low[None], between, high[None]])

    def distortion(self, function: Callable[[Floats], Floats], sharpness: Floats) -> Scalar:
        """∫ function(P(payment > x)) - P(payment > x) dx: the loading of a distortion."""

        def integrand(probability: Floats) -> Floats:
            # A distortion leaves 0 and 1 as they are, and may have no derivative there.
            inside = (probability > TINY) & (probability < 1)
            safe = jnp.where(inside, probability, 0.5)
            return jnp.where(inside, function(safe) - safe, 0.0)

        @jax.checkpoint
        def over_octave(ends: tuple[Scalar, Scalar]) -> Scalar:
            low, high = ends
            curves = over_draws(lambda loss: loss.curve(frozen(high)), self.losses)
            return integrate(curves, integrand, low, high)

        edges = self._octave_edges(sharpness)
        by_octave = jax.lax.map(over_octave, (edges[:-1], edges[1:]))
        # Below the lowest octave, the survival function is taken as P(X > 0).
        near_zero = integrand(self.losses.positive.mean()) * (edges[0] - self.layer.start)
        return self.share * (near_zero + by_octave.sum())


def cover(draws: Risk, of: str, plan: Plan, grid: Grid, sharpness: Floats) -> InsuredLoss:
    """What is paid under one policy, whose fields have the draws along a first axis.

    ``of`` is "attack" for one ground-up loss, "claim" for one payment, or "total" for the period's.
    """
    policy = part(draws, 0)  # the terms are the same under every draw
    share = field(policy, "share")
    attacks = over_draws(lambda risk: attack(risk, plan, grid, sharpness), draws)
    if of == "attack":
        return InsuredLoss(attacks, RiskLayer(), share=1.0, exact=None, doubt=0.0)
    if of == "claim":
        return InsuredLoss(attacks, claim_layer(policy), share, exact=None, doubt=0.0)
    totals = over_draws(period, attacks)
    exact = None if has(draws, AGGREGATE_TERMS) else LossMoments(totals.mean, totals.variance)
    layer = RiskLayer(policy.aggregate_deductible, policy.aggregate_limit)
    return InsuredLoss(totals, layer, share, exact, doubt=totals.claim.doubt.max())
