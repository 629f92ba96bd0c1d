"""The distribution of a period's sum Z of claims, after per-claim terms and before aggregate ones.

Let γ = 1 - E exp(-sY) be the gap of one claim Y, λ the expected number of attacks, and φ the
variance of a gamma frailty. Then

    E exp(-sZ) = (1 + φλγ)^(-1/φ),

which is exp(-λγ) with no frailty. With no per-claim terms Y is the attack's loss, whose gap is
exact, and Z is inverted as that loss is. With them, Y goes on a lattice that keeps its mean and has
the limit on a node, and the formula is applied between two damped FFTs.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxperc.loss.attack import Attack
from jaxperc.loss.curves import Curve, Either, LatticeCurve, Singles, Transform
from jaxperc.loss.terms import LayerMoments, claim_layer, layer_moments
from jaxperc.model.domain import AGGREGATE_TERMS, CLAIM_TERMS
from jaxperc.model.loss_moments import compound
from jaxperc.model.risk import Risk, field, has
from jaxperc.numerics.arrays import frozen, namespace, pytree
from jaxperc.numerics.elementary import Pair, RealOrComplex, decay, log1p_over
from jaxperc.numerics.inversion import lattice_gap, lattice_survival
from jaxperc.numerics.types import Floats, Real, Scalar, Vector

_COARSE_STEP = 1.9  # not 2, so that the checking pass shares no node, and so no error


def count_exponent(risk: Risk, gap: RealOrComplex) -> RealOrComplex:
    """-log E (1 - gap)^N for N attacks: Poisson, or negative binomial with frailty."""
    exponent = gap * (risk.rate * risk.exposure)
    return exponent if risk.frailty is None else log1p_over(risk.frailty, exponent)


def any_attack(risk: Risk, probability: Floats) -> Floats:
    """The probability that some attack of the period has a property, from that for one attack."""
    return -namespace(risk, probability).expm1(-count_exponent(risk, probability))


@pytree
class Period:
    """The sum Z of a period's claims. ``second`` is E Z², and ``positive`` is P(Z > 0)."""

    attack: Attack
    claim: LayerMoments
    mean: Floats
    second: Floats
    variance: Floats
    positive: Floats
    singles: Singles | None

    def _sum(self, gap: Pair) -> Pair:
        """The gap of Z, from that of one claim."""
        return decay(count_exponent(self.attack.risk, gap))

    def curve(self, top: Floats) -> Curve:
        """The distribution of Z on the octave below ``top``."""
        attack = self.attack
        risk = attack.risk
        if has(risk, CLAIM_TERMS):
            return self.lattice(top)

        of_attack = attack.transform(top)
        gap = self._sum(of_attack.gap)
        known = of_attack.known
        of_singles = None if known is None else known * (risk.rate * risk.exposure)
        smooth = Transform(top, gap, of_singles).curve(
            self.mean, self.second, self.singles, attack.sharpness, attack.doubt(top)
        )
        if attack.plan.fixed is False:
            return smooth
        return Either(*attack.on_lattice(top, self, self._sum), smooth)

    def claim_cells(self, step: Floats) -> tuple[Vector, Scalar]:
        """One claim Y on a lattice that keeps its mean, and any doubt.

        Each cell is the mean of P(Y > y) over it, which is the fall of E(Y - y)+ across the cell
        divided by the step.
        """
        layer = claim_layer(self.attack.risk)
        at_foot = self.claim.foot
        count = self.attack.grid.cells
        payments = jnp.minimum(step * np.arange(1, count + 1), layer.width)
        losses = jnp.asarray(layer.reach(payments))
        _, _, found = self.attack.tabulate(losses, losses[-1], count.bit_length() + 1)
        # A mean above the amounts would swamp the differences of E(X - x)+, so it is taken off.
        less_the_mean = self.attack.mean > losses[-1]
        at_nodes = jnp.where(less_the_mean, -found.below, found.above)
        if layer.jump is not None:
            # Every claim pays at least the jump, so P(Y > y) is that of a claim up to there.
            at_nodes -= jnp.minimum(payments, layer.jump) * at_foot.survival
        at_zero = jnp.where(less_the_mean, -at_foot.below, at_foot.above)
        return -jnp.diff(at_nodes, prepend=at_zero[None]) / step, found.doubt.max()

    def lattice(self, top: Floats) -> LatticeCurve:
        """The distribution of Z on a lattice from 0 to at least ``top``."""
        risk = self.attack.risk
        count = self.attack.grid.cells
        is_coarse = self.attack.sharpness < 1
        step = top / (count - 2) * jnp.where(is_coarse, _COARSE_STEP, 1.0)

        # Claims at the limit pile up on its multiples, so those must be nodes. The step is
        # lengthened until the limit is a whole block of cells.
        limit = field(risk, "limit")
        in_range = (limit >= step) & (limit <= count * step)
        block = jnp.where(in_range, jnp.floor(frozen(limit / step)), count)
        finite_limit = jnp.where(in_range, limit, 1.0)
        step = jnp.where(in_range, finite_limit / block, step)
        cells, doubt = self.claim_cells(step)

        # The lattice keeps a claim's mean but raises its second moment. Only aggregate terms read
        # second moments from the lattice, and they take that off again.
        inflation: Real = 0.0
        if has(risk, AGGREGATE_TERMS):
            exact = layer_moments(self.attack, claim_layer(risk).within(0.0, count * step))
            on_lattice = step**2 * (cells @ (2.0 * np.arange(count) + 1))
            inflation = risk.rate * risk.exposure * (on_lattice - exact.second)
        survival = lattice_survival(self._sum(lattice_gap(cells)))
        return LatticeCurve(
            step, survival, self.mean, self.second, inflation, doubt, block.astype(jnp.int32)
        )


def period(attack: Attack) -> Period:
    """The `Period` of an attack's risk, with its moments from those of one claim."""
    risk, singles = attack.risk, attack.singles
    claim = layer_moments(attack, claim_layer(risk))
    mean, variance = compound(risk, claim.mean, claim.second)
    if singles is not None:
        singles = dataclasses.replace(singles, count=singles.count * risk.rate * risk.exposure)
    positive = any_attack(risk, jnp.maximum(claim.foot.survival, 0.0))
    return Period(attack, claim, mean, variance + mean**2, variance, positive, singles)
