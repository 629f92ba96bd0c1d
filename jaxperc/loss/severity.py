"""What one attack costs a policy, once its terms are applied.

A firm suffers a few streams of attacks: its own, and those of the events that expose it. Arrays
here are of one policy, shaped (draws, streams) and then any axis of amounts.

A payment Y is a rising, piecewise linear function of the loss X. One layer is a `Layer`: a step of
height ``jump`` at the loss ``foot``, and then a ramp up to its limit. With F̄ the survival function
of X, and the integrals taken along the ramp,

    E Y  = jump F̄(foot) + ∫ F̄ dt
    E Y² = jump² F̄(foot) + ∫ 2t F̄ dt + 2 (jump - foot) ∫ F̄ dt.

Both integrals are look-ups in a table: see `ground_up`. Several layers that meet the same attack
add up to `segments`, each of which is a ramp again.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxperc.loss.coverage import CoveredLoss
from jaxperc.loss.ground_up import ByOrder, GroundUp
from jaxperc.numerics.arrays import frozen, last, least, part, pytree
from jaxperc.numerics.types import AnyArray, Floats, Mask, Scalar, Vector

ByStream = Float[AnyArray, "draws streams"]
ByAmount = Float[AnyArray, "draws streams amounts"]

_NUDGE = 1e-6  # of an amount: F̄ there is taken as its mean over so short a stretch
_LEAST_FOOT = 0.1  # of a typical cost: what stands for a foot of 0 in that stretch


class Terms(NamedTuple):
    """A layer's terms. One that it lacks has its neutral value."""

    deductible: Floats
    attachment: Floats
    limit: Floats
    aggregate_deductible: Floats
    aggregate_limit: Floats
    share: Floats
    franchise: Mask


class Layer(NamedTuple):
    """Pays nothing on a loss X up to ``foot``, and min(jump + X - foot, limit) above it."""

    foot: Floats
    jump: Floats
    limit: Floats

    @property
    def end(self) -> Floats:
        """The loss at which the limit is reached."""
        return self.foot + (self.limit - self.jump)


def layer_of(terms: Terms) -> Layer:
    """What a layer pays on one claim, before its aggregate terms and its share."""
    deductible = terms.deductible
    attachment = terms.attachment
    # A franchise pays nothing up to the deductible, and then all of the loss above the attachment.
    higher = jnp.where(deductible > attachment, deductible, attachment)
    foot = jnp.where(terms.franchise, higher, deductible + attachment)
    jump = jnp.where(terms.franchise, least(higher - attachment, terms.limit), 0.0)
    return Layer(foot, jump, terms.limit)


def lone_layer(terms: Terms) -> Layer:
    """What a layer pays on the only claim of a period, after its aggregate terms too.

    The aggregate deductible comes off the jump first, and what is left of it raises the foot.
    """
    per_claim = layer_of(terms)
    deductible = terms.aggregate_deductible
    limit = least(jnp.maximum(per_claim.limit - deductible, 0.0), terms.aggregate_limit)
    jump = jnp.clip(per_claim.jump - deductible, 0.0, limit)
    foot = per_claim.foot + jnp.maximum(deductible - per_claim.jump, 0.0)
    return Layer(foot, jump, limit)


@pytree
class Severity:
    """The loss that a policy's terms act on, for one attack of each stream.

    With no causes it is the ground-up loss. With causes it is what the coverages' terms leave of
    that, and each stream is a mixture of kinds of attack.
    """

    ground_up: GroundUp
    covered: CoveredLoss | None = None
    mixture: Float[AnyArray, "draws streams kinds"] | None = None

    @property
    def typical(self) -> Scalar:
        """An amount of about the size of one device's cost."""
        return frozen(self.ground_up.scale[0, 0])

    @property
    def has_fixed_costs(self) -> bool:
        return self.ground_up.table.unit is not None

    def by_stream(self, values: Floats) -> Floats:
        """Mix a second axis of kinds into one of streams. XLA fuses this sum, but not a product."""
        if self.mixture is None:
            return values
        weights = jnp.expand_dims(self.mixture, range(3, values.ndim + 1))
        terms = [weights[:, :, kind] * values[:, None, kind] for kind in range(values.shape[1])]
        return sum(terms[1:], terms[0])

    def by_kind(self) -> "Severity":
        """This severity with each kind of attack as a stream of its own."""
        return dataclasses.replace(self, mixture=None)

    def draws(self, index: Floats | slice) -> "Severity":
        """This severity under some of the draws."""
        return Severity(self.ground_up.draws(index), self.covered, part(self.mixture, index))

    def with_steps(self) -> "Severity":
        """This severity with the fields of a fixed cost, as in `GroundUp.with_steps`."""
        return dataclasses.replace(self, ground_up=self.ground_up.with_steps())

    def integrals(self, amounts: Vector, orders: int) -> ByOrder:
        """∫ F̄ dt and, with two orders, ∫ 2t F̄ dt, from the first amount to each."""
        if self.covered is None:
            return self.ground_up.integrals(amounts, orders)
        return self.by_stream(self.covered.integrals(self.ground_up, amounts, orders))

    def uncertainty(self, amounts: Vector, widths: Vector) -> Float[AnyArray, "streams amounts"]:
        """As `GroundUp.uncertainty`. A kind that never reaches the first amount has none."""
        if self.covered is None:
            return self.ground_up.uncertainty(amounts, widths)
        losses, _ = self.covered.inverse(amounts)
        error = self.ground_up.uncertainty(losses, jnp.broadcast_to(widths, losses.shape))
        reaches_layer = self.covered.most > amounts[0]
        by_kind = error * last(reaches_layer)
        return self.by_stream(by_kind[None])[0]


@pytree
class Claim:
    """The payment Y that a layer makes on one attack."""

    severity: Severity
    layer: Layer
    probability: ByStream
    """P(Y > 0)."""
    mean: ByStream
    second: ByStream

    def draws(self, index: Floats | slice) -> "Claim":
        """This claim under some of the draws."""
        figures = (x[index] for x in (self.probability, self.mean, self.second))
        return Claim(self.severity.draws(index), self.layer, *figures)

    def mixed(self, severity: Severity) -> "Claim":
        """Turn the claim of ``severity.by_kind()`` into that of ``severity``."""
        figures = map(severity.by_stream, (self.probability, self.mean, self.second))
        return Claim(severity, self.layer, *figures)

    def limited(self, payments: Vector, orders: int) -> list[ByAmount]:
        """E min(Y, y) and, with two orders, E min(Y, y)², at payments y of which the first is 0."""
        foot, jump, limit = self.layer
        capped = least(payments, limit)
        step = least(capped, jump)
        ramp = self.severity.integrals(foot + (capped - step), orders)
        return _with_step(self.layer, step[None, None], last(self.probability), ramp)


def _with_step(layer: Layer, step: Floats, probability: Floats, ramp: ByOrder) -> list[ByAmount]:
    """A payment's moments by the module's formulas, from its step and its ramp's integrals."""
    of_ramp = ramp[:, :, 0]
    mean = step * probability + of_ramp
    if ramp.shape[2] == 1:
        return [mean]
    shift = layer.jump - layer.foot  # the payment on the ramp is the loss plus this
    second = step**2 * probability + ramp[:, :, 1] + 2 * shift * of_ramp
    return [mean, second]


@jax.jit
def claim(severity: Severity, layer: Layer) -> Claim:
    """The probability that a layer pays on an attack, and the payment's first two moments.

    The table holds only integrals of the survival function, so P(Y > 0) is a difference quotient.
    """
    nudge = _NUDGE * layer.foot
    if severity.covered is not None:  # it may pay nothing on a loss, even with no deductible
        nudge = _NUDGE * jnp.where(layer.foot > 0, layer.foot, _LEAST_FOOT * severity.typical)
    ramp = severity.integrals(jnp.stack([layer.foot, layer.foot + nudge, layer.end]), 2)
    probability = ramp[:, :, 0, 1] / jnp.where(nudge > 0, nudge, 1.0)
    if severity.covered is None:
        # With a foot of 0, every loss above 0 is a claim.
        ground_up = severity.ground_up
        positive = ground_up.table.positive[:, ground_up.variant]
        probability = jnp.where(nudge > 0, probability, positive)
    mean, second = _with_step(layer, layer.jump, last(probability), ramp[..., 2:])
    return Claim(severity, layer, probability, mean[..., 0], second[..., 0])


class Segments(NamedTuple):
    """The sum of some layers' payments, between each two losses at which its slope may change."""

    ramp: Layer
    before: Vector
    """The payment just below the segment."""
    start: Vector
    """That just above its foot, which is more where a franchise steps."""
    slope: Vector


def segments(layers: Layer, shares: Vector) -> Segments:
    """Add up the shares of some layers, which lie along a first axis and need not be adjacent."""
    count = len(shares)
    knots = jnp.concatenate([layers.foot, layers.end])
    order = jnp.argsort(frozen(knots), stable=True)
    knots = knots[order]
    finite = jnp.where(knots < jnp.inf, knots, 0.0)
    widths = jnp.where(knots[1:] < jnp.inf, jnp.diff(finite), jnp.inf)
    widths = jnp.where(knots[:-1] < jnp.inf, widths, 0.0)

    # A layer adds its share to the slope from its foot to its end, and its step at its foot.
    slope = jnp.cumsum(jnp.concatenate([shares, -shares])[order])[:-1]
    steps = jnp.concatenate([shares * layers.jump, jnp.zeros(count)])[order][:-1]
    rises = slope * jnp.where(widths < jnp.inf, widths, 0.0)
    start = jnp.cumsum(steps + rises) - rises
    ramps = Layer(foot=finite[:-1], jump=0 * steps, limit=widths)
    return Segments(ramps, before=start - steps, start=start, slope=slope)
