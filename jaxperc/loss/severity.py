"""What one attack costs a policy, once its terms are applied.

A firm suffers a few streams of attacks: its own, and those of the events that expose it. Arrays
here are of one policy, shaped (draws, streams) and then any axis of amounts.

A payment Y is a rising, piecewise linear function of the loss X. One layer is a `Band`: a step of
height ``jump`` at the loss ``foot``, and then a ramp up to its limit. With S the survival function
of X, and the integrals taken along the ramp,

    E Y  = jump S(foot) + ∫ S dt
    E Y² = jump² S(foot) + ∫ 2t S dt + 2 (jump - foot) ∫ S dt.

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

_NUDGE = 1e-6  # of an amount: the survival function is the mean of S over so short a stretch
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


class Band(NamedTuple):
    """Pays nothing on a loss X up to ``foot``, and min(jump + X - foot, limit) above it."""

    foot: Floats
    jump: Floats
    limit: Floats

    @property
    def end(self) -> Floats:
        """The loss at which the limit is reached."""
        return self.foot + (self.limit - self.jump)


def band(terms: Terms) -> Band:
    """What a layer pays on one claim, before its aggregate terms and its share."""
    deductible, attachment = terms.deductible, terms.attachment
    higher = jnp.where(deductible > attachment, deductible, attachment)
    foot = jnp.where(terms.franchise, higher, deductible + attachment)
    jump = jnp.where(terms.franchise, least(higher - attachment, terms.limit), 0.0)
    return Band(foot, jump, terms.limit)


def lone_band(terms: Terms) -> Band:
    """What a layer pays on the only claim of a period, after its aggregate terms too."""
    (foot, jump, limit), retained = band(terms), terms.aggregate_deductible
    limit = least(jnp.maximum(limit - retained, 0.0), terms.aggregate_limit)
    step = jnp.clip(jump - retained, 0.0, limit)
    return Band(foot + jnp.maximum(retained - jump, 0.0), step, limit)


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
        """∫ S dt and, with two orders, ∫ 2t S dt, from the first amount to each."""
        if self.covered is None:
            return self.ground_up.integrals(amounts, orders)
        return self.by_stream(self.covered.integrals(self.ground_up, amounts, orders))

    def uncertainty(self, amounts: Vector, widths: Vector) -> Float[AnyArray, "streams amounts"]:
        """As `GroundUp.uncertainty`. A kind that never reaches the first amount has none."""
        if self.covered is None:
            return self.ground_up.uncertainty(amounts, widths)
        losses = self.covered.inverse(amounts)[0]
        error = self.ground_up.uncertainty(losses, jnp.broadcast_to(widths, losses.shape))
        return self.by_stream((error * last(self.covered.most > amounts[0]))[None])[0]


@pytree
class Claim:
    """The payment Y that a band makes on one attack."""

    severity: Severity
    band: Band
    chance: ByStream
    """P(Y > 0)."""
    mean: ByStream
    second: ByStream

    def draws(self, index: Floats | slice) -> "Claim":
        """This claim under some of the draws."""
        figures = (x[index] for x in (self.chance, self.mean, self.second))
        return Claim(self.severity.draws(index), self.band, *figures)

    def mixed(self, severity: Severity) -> "Claim":
        """Turn the claim of ``severity.by_kind()`` into that of ``severity``."""
        figures = map(severity.by_stream, (self.chance, self.mean, self.second))
        return Claim(severity, self.band, *figures)

    def limited(self, payments: Vector, orders: int) -> list[ByAmount]:
        """E min(Y, y) and, with two orders, E min(Y, y)², at payments y of which the first is 0."""
        foot, jump, limit = self.band
        capped = least(payments, limit)
        step = least(capped, jump)
        ramp = self.severity.integrals(foot + (capped - step), orders)
        return _with_step(self.band, step[None, None], last(self.chance), ramp)


def _with_step(band: Band, step: Floats, chance: Floats, ramp: ByOrder) -> list[ByAmount]:
    """A payment's moments, from the integrals along its ramp and the step before it."""
    first = ramp[:, :, 0]
    if ramp.shape[2] == 1:
        return [step * chance + first]
    shift = band.jump - band.foot  # the payment on the ramp is the loss plus this
    return [step * chance + first, step**2 * chance + ramp[:, :, 1] + 2 * shift * first]


@jax.jit
def claim(severity: Severity, band: Band) -> Claim:
    """The probability that a band pays on an attack, and the payment's first two moments.

    The table holds only integrals of the survival function, so P(Y > 0) is a difference quotient.
    """
    ground_up, nudge = severity.ground_up, _NUDGE * band.foot
    if severity.covered is not None:  # it may pay nothing on a loss, even with no deductible
        nudge = _NUDGE * jnp.where(band.foot > 0, band.foot, _LEAST_FOOT * severity.typical)
    ramp = severity.integrals(jnp.stack([band.foot, band.foot + nudge, band.end]), 2)
    chance = ramp[:, :, 0, 1] / jnp.where(nudge > 0, nudge, 1.0)
    if severity.covered is None:
        chance = jnp.where(nudge > 0, chance, ground_up.table.positive[:, ground_up.variant])
    mean, second = _with_step(band, band.jump, last(chance), ramp[..., 2:])
    return Claim(severity, band, chance, mean[..., 0], second[..., 0])


class Segments(NamedTuple):
    """The sum of some layers' payments, between each two losses at which its slope may change."""

    ramp: Band
    before: Vector
    """The payment just below the segment."""
    start: Vector
    """That just above its foot, which is more where a franchise steps."""
    slope: Vector


def segments(bands: Band, shares: Vector) -> Segments:
    """Add up the shares of some bands, which lie along a first axis and need not be adjacent."""
    count = len(shares)
    knots = jnp.concatenate([bands.foot, bands.end])
    order = jnp.argsort(frozen(knots), stable=True)
    knots = knots[order]
    finite = jnp.where(knots < jnp.inf, knots, 0.0)
    widths = jnp.where(knots[1:] < jnp.inf, jnp.diff(finite), jnp.inf)
    widths = jnp.where(knots[:-1] < jnp.inf, widths, 0.0)

    # A layer adds its share to the slope from its foot to its end, and its step at its foot.
    slope = jnp.cumsum(jnp.concatenate([shares, -shares])[order])[:-1]
    steps = jnp.concatenate([shares * bands.jump, jnp.zeros(count)])[order][:-1]
    rises = slope * jnp.where(widths < jnp.inf, widths, 0.0)
    start = jnp.cumsum(steps + rises) - rises
    return Segments(Band(finite[:-1], 0 * steps, widths), start - steps, start, slope)
