"""One policy's predictive moments, tail and premium, from its frequency and its claim.

The predictive distribution is the mixture of the policy's loss over the draws of a fit. With m and
v the mean and the variance of the loss at each pivot draw, and w the pivots' weights,

    mean = Σ w m        and        variance = Σ w v + (Σ w m² - mean²).

The first part of that variance is within the draws, and the second between them. A quantile or a
distortion is read from the mixture of the draws' lattices (`jaxperc.loss.period_tail`).

Inputs are shaped (draws, streams). Every result is `WithChecks`, as `figures` explains.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.loss.lattice import Frequency, Moments, Passes, extrapolated, paid_moments
from jaxperc.loss.period_tail import (
    HEADROOM,
    DrawWeights,
    WithChecks,
    distortion_load,
    locate,
    value_at_risk,
)
from jaxperc.loss.quantile import Tail
from jaxperc.loss.refine import MONEY_FLOOR
from jaxperc.loss.severity import Claim, Terms
from jaxperc.model.loss_moments import LossMoments
from jaxperc.numerics.arrays import frozen
from jaxperc.numerics.types import Floats, Scalar, Vector
from jaxperc.pricing.by_cause import sizes_by_kind
from jaxperc.pricing.by_moments import from_moments
from jaxperc.pricing.draws import FEW, ByPivot, Mixtures, fixed_mixtures
from jaxperc.pricing.figures import FEWEST_CELLS, FigureSpec, Pricing
from jaxperc.pricing.principles import PRINCIPLES

_TAIL_CELLS = 2  # times those of the moments: a quantile needs a finer lattice than a mean
_ROUGH_CELLS = 8 * FEWEST_CELLS  # up to which one typical draw is enough to locate a quantile


class FigureWeights(NamedTuple):
    """The pivots' weights for averaging each figure over the draws, beside the cruder ones."""

    mean: DrawWeights
    variance: DrawWeights
    squared_mean: DrawWeights
    sizes: Mixtures
    """For E(S) and E(S²)."""
    claims: Mixtures
    """For each stream's mean claim."""


class Priced(NamedTuple):
    """One policy's figures before extrapolation, with what was needed to find them."""

    checked: dict[str, WithChecks]
    """The premium, the mean, the sd and any tail."""
    moments: Moments
    """The moments of the payment under each pivot, before the share."""
    quantile: Scalar
    """The VaR plus the aggregate deductible, before the share. It is 0 if no tail was needed."""
    weights: FigureWeights


def best(figure: WithChecks) -> Floats:
    """The figure itself, extrapolated from the fine and the coarse lattice."""
    return extrapolated(figure[:2])


def own_sizes(claim: Claim) -> ByPivot:
    """E(S) and E(S²) of the firm's own attacks, shaped (2, pivots)."""
    by_stream = claim.severity.by_stream(sizes_by_kind(claim.severity.ground_up))
    return by_stream[:, 0].T


def _averaged(by_draw: Passes, weights: DrawWeights) -> WithChecks:
    """Average a figure shaped (2 passes, draws) over the draws, into its three values."""
    fine, coarse = by_draw
    all_pivots, cruder = weights
    return jnp.stack([all_pivots @ fine, all_pivots @ coarse, cruder @ fine])


class _TailInputs(NamedTuple):
    """What a policy's VaR and TVaR are found from. The amounts are before the share."""

    frequency: Frequency
    claim: Claim
    terms: Terms
    weights: DrawWeights
    alpha: Scalar
    """1 less the level."""
    mean_paid: WithChecks
    mean_retained: WithChecks
    """The mean of what the aggregate deductible takes."""
    root_mean_square: Scalar
    """That of the sum of the claims."""


def _tail(cells: int, inputs: _TailInputs) -> tuple[WithChecks, WithChecks]:
    """The VaR v, and TVaR = v + E(paid - v)⁺ / α, for a policy whose moments had these cells."""
    frequency, claim, terms, weights, alpha, mean_paid, mean_retained, root_mean_square = inputs
    # By Markov's inequality for Z², the quantile of Z is at most √(E Z² / α).
    cap = terms.aggregate_deductible + terms.aggregate_limit
    bound = jnp.minimum(root_mean_square / jnp.sqrt(alpha), cap)
    if cells > _ROUGH_CELLS:
        rough = locate(frequency, claim, weights[0], alpha, bound)
    else:  # the first draw is a central one
        typical = frequency.draws(slice(1))._replace(own=frequency.own.mean()[None])
        rough = locate(typical, claim.draws(slice(1)), jnp.ones(1), alpha, bound)
    top = HEADROOM * rough + MONEY_FLOOR * claim.severity.typical
    at_risk, limited_mean = value_at_risk(
        frequency, claim, terms, weights, alpha, top, _TAIL_CELLS * cells
    )
    excess = jnp.where(at_risk > 0, mean_paid + mean_retained - limited_mean, mean_paid)
    excess = jnp.where(at_risk >= terms.aggregate_limit, 0.0, excess)
    return at_risk, at_risk + excess / alpha


def _weights(moments: Moments, claim: Claim, mix: Callable[[ByPivot], Mixtures]) -> FigureWeights:
    """Find the weights of all the figures at once, from their values on the fine lattice."""
    mean = moments.mean[0]
    variance = moments.second[0] - mean**2
    weights = mix(jnp.stack([mean, variance, mean**2, *own_sizes(claim), *claim.mean.T]))
    return FigureWeights(weights[0], weights[1], weights[2], weights[3:5], weights[5:])


def _predictive_moments(moments: Moments, weights: FigureWeights, share: Floats) -> LossMoments:
    """The mean and the variance of the mixture, by the module's formula, after the share."""
    mean = _averaged(moments.mean, weights.mean)
    within = _averaged(moments.second - moments.mean**2, weights.variance)
    has_draws = weights.mean.shape[-1] > 1
    between = _averaged(moments.mean**2, weights.squared_mean) - mean**2 if has_draws else 0.0
    return LossMoments(share * mean, share**2 * (within + between))


def price(
    spec: FigureSpec,
    frequency: Frequency,
    claim: Claim,
    terms: Terms,
    mix: Callable[[ByPivot], Mixtures],
    pricing: Pricing,
) -> Priced:
    """Price one policy. ``mix`` gives the weights that average each figure over the draws."""
    principle = PRINCIPLES[spec.principle]
    moments, retained = paid_moments(spec.lattice, frequency, claim, terms)
    weights = _weights(moments, claim, mix)
    loss = _predictive_moments(moments, weights, terms.share)
    checked = {"loss_mean": loss.mean, "loss_sd": loss.sd}

    _, second_of_sum = frequency.moments(claim.mean, claim.second)
    root_mean_square = frozen(jnp.sqrt(second_of_sum.max() + FEW))
    quantile = jnp.zeros(())
    if spec.tail or principle.of_tail is not None:
        # A TVaR is a small difference of means, so they all take the same weights.
        inputs = _TailInputs(
            frequency,
            claim,
            terms,
            weights.variance,
            alpha=1 - pricing.level,
            mean_paid=_averaged(moments.mean, weights.variance),
            mean_retained=_averaged(retained, weights.variance),
            root_mean_square=root_mean_square,
        )
        if spec.gradients and principle.of_tail is None:
            inputs = frozen(inputs)  # only the premium is differentiated, and it needs no tail
        at_risk, tail_mean = _tail(spec.lattice.cells, inputs)
        quantile = frozen(at_risk[0] + terms.aggregate_deductible)
        tail = Tail(terms.share * at_risk, terms.share * tail_mean, quantile, jnp.zeros(()))
        if spec.tail:
            checked["value_at_risk"] = tail.value_at_risk
            checked["tail_value_at_risk"] = tail.tail_value_at_risk

    distortion = principle.distortion
    if principle.of_tail is not None:
        checked["premium"] = principle.of_tail(loss.mean, tail, pricing.loading)
    elif distortion is not None:

        def distort(probability: Floats) -> Floats:
            return distortion(probability, pricing.loading)

        cells = _TAIL_CELLS * spec.lattice.cells
        load = distortion_load(
            frequency, claim, terms, weights.variance, distort, root_mean_square, cells
        )
        checked["premium"] = loss.mean + terms.share * load
    else:
        checked["premium"] = from_moments(spec.principle, loss, pricing.loading)
    return Priced(checked, moments, quantile, weights)


def premium_by_draw(
    spec: FigureSpec, frequency: Frequency, claim: Claim, terms: Terms, pricing: Pricing
) -> Vector:
    """The premium that each pivot would give if it were the only draw."""
    premium_only = spec._replace(tail=False)

    def premium(draw: Floats) -> Scalar:
        priced = price(
            premium_only, frequency.draws(draw), claim.draws(draw), terms, fixed_mixtures, pricing
        )
        return best(priced.checked["premium"])

    return jax.vmap(premium)(np.arange(len(frequency.own))[:, None])
