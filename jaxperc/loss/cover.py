"""What the insurer pays on a loss, mixed over parameter draws: moments, quantiles, distortions.

The payment is share · band(X), where X is one attack's loss or a period's sum of claims, and the
band applies a deductible and a limit. The band never falls, so a quantile of the payment is the
band's value at that quantile of X. The draws lie along a first axis and have equal weights.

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
from jaxperc.loss.terms import Band, claim_band, layer, point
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
    """The payment share · band(X), for a loss X that has its draws along a first axis."""

    losses: Attack | Period
    band: Band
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
            layers = each(lambda loss: layer(loss, self.band), self.losses)
            mean, doubt = layers.mean, doubt + layers.doubt.max()
            variance = jnp.maximum(layers.second - mean**2, 0.0)
        return LossMoments(self.share * mean, self.share**2 * variance), doubt

    def survival(self, amount: Floats, largest: bool = False) -> tuple[Scalar, Scalar]:
        """P(payment > amount), or the probability that some attack of the period pays more."""
        inner = self.unshared(jnp.where(amount < 0, 0.0, amount))

        def of_draw(loss: Attack | Period) -> tuple[Scalar, Scalar]:
            reached = point(loss, self.band.reach(inner))
            chance: Floats = jnp.where(reached.survival > 1, 1.0, jax.nn.relu(reached.survival))
            if largest and isinstance(loss, Attack):
                chance = any_attack(loss.risk, chance)
            return chance, reached.doubt

        chances, doubts = each(of_draw, self.losses)
        chance = jnp.where((inner >= self.band.width) | (self.share == 0), 0.0, chances.mean())
        return jnp.where(amount < 0, 1.0, chance), self.doubt + doubts.max()

    def layer_mean(self, attachment: Floats, width: Floats) -> tuple[Scalar, Scalar]:
        """E min(max(payment - attachment, 0), width), and any doubt."""
        low = self.unshared(attachment)
        empty = low >= self.band.width
        low = jnp.where(empty, 0.0, low)
        band = self.band.within(low, self.unshared(width))
        layers = each(lambda loss: layer(loss, band), self.losses)
        mean = jnp.where(empty, 0.0, self.share * layers.mean.mean())
        return mean, self.doubt + layers.doubt.max()

    def tail(self, level: Floats, start: Floats) -> Tail:
        """VaR and TVaR. ``start`` is the octave found by an earlier pass, or 0."""
        raw = quantile(self.losses, level, start)
        paid = self.band.pays(raw.value_at_risk)
        excess, doubt = raw.tail_value_at_risk - raw.value_at_risk, self.doubt + raw.doubt
        if self.band.foot is not None or self.band.limit is not None:
            layers = each(lambda loss: layer(loss, self.band.within(paid, None)), self.losses)
            excess = jnp.where(paid < self.band.width, layers.mean.mean(), 0.0) / (1 - level)
            doubt += layers.doubt.max()
        return Tail(self.share * paid, self.share * (paid + excess), raw.top, doubt)

    def distortion(self, function: Callable[[Floats], Floats], sharpness: Floats) -> Scalar:
        """∫ function(P(payment > x)) - P(payment > x) dx: the loading of a distortion."""
        losses = self.losses
        positive = jnp.maximum(losses.positive.mean(), 1 / HUGE)
        scale = jnp.sqrt(jnp.maximum(losses.second.mean(), 1 / HUGE) / positive)
        # The coarse pass stops sooner, so a tail that still matters there shows as an error.
        reach = frozen(jnp.maximum(scale, self.band.start)) * jnp.where(sharpness < 1, *_REACH)
        high = jnp.minimum(self.band.start + self.band.width, reach)
        low = jnp.maximum(self.band.start, high * 0.5**_OCTAVES)
        inner = frozen(low * (high / low) ** (np.arange(1, _OCTAVES) / _OCTAVES))
        edges = jnp.concatenate([low[None], inner, high[None]])

        def loading(chance: Floats) -> Floats:
            inside = (chance > TINY) & (chance < 1)
            safe = jnp.where(inside, chance, 0.5)
            return jnp.where(inside, function(safe) - safe, 0.0)

        @jax.checkpoint
        def octave(ends: Floats) -> Scalar:
            curves = each(lambda loss: loss.curve(frozen(ends[1])), losses)
            return integrate(curves, loading, *ends)

        pieces = jax.lax.map(octave, (edges[:-1], edges[1:]))
        first = loading(losses.positive.mean()) * (low - self.band.start)
        return self.share * (first + pieces.sum())


def cover(draws: Risk, of: str, plan: Plan, grid: Grid, sharpness: Floats) -> InsuredLoss:
    """The ``total``, one ``claim`` or one ground-up ``attack`` of a policy with a draw axis."""
    first = take(draws, 0)
    share = field(first, "share")
    attacks = each(lambda risk: attack(risk, plan, grid, sharpness), draws)
    if of == "attack":
        return InsuredLoss(attacks, Band(), 1.0, None, 0.0)
    if of == "claim":
        return InsuredLoss(attacks, claim_band(first), share, None, 0.0)
    totals = each(period, attacks)
    exact = None if has(draws, AGGREGATE_TERMS) else LossMoments(totals.mean, totals.variance)
    band = Band(first.aggregate_deductible, first.aggregate_limit)
    return InsuredLoss(totals, band, share, exact, totals.claim.doubt.max())
