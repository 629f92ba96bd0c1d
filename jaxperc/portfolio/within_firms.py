"""The covariances between the rows of one firm, and the probability of a large claim.

The layers of a period meet the same attacks. Periods are independent given the firm's frailty, so
what ties them is the variance, over the frailty, of their means given it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.loss.lattice import Frequency, LatticeSpec, paid_moments
from jaxperc.loss.severity import Layer, Severity, Terms, claim, layer_of, segments
from jaxperc.numerics.arrays import TINY, last, part
from jaxperc.numerics.types import Floats, Vector
from jaxperc.portfolio.firms import Firms, FirmSpec, given_frailty, period_attacks, under_draws
from jaxperc.portfolio.tower import layer_totals, tower_moments
from jaxperc.pricing.attacks import BookModel, Row

_FARTHEST = 1e30  # stands for a loss that no payment reaches


def _uncapped_moments(
    frequency: Frequency, severity: Severity, terms: Terms
) -> tuple[Floats, Floats]:
    """Each layer's mean, and its covariance with the others, with no aggregate terms.

    Both are shaped (draws, layers). Half the derivative of E(payment²) by a layer's share holds
    that layer's products with all the layers.
    """
    layers = jax.vmap(layer_of)(terms)

    def moments(layer: Layer) -> tuple[Floats, ...]:
        one_claim = claim(severity, layer)
        return one_claim.probability, one_claim.mean, one_claim.second

    def square(shares: Vector) -> Vector:
        pieces = segments(layers, shares)
        probability, first, second = jax.vmap(moments)(pieces.ramp)
        before, start, slope = (x[:, None, None] for x in pieces[1:])
        each = (start**2 - before**2) * probability + 2 * start * slope * first + slope**2 * second
        return (each.sum(0) * frequency.by_stream).sum(1)

    _, first, second = jax.vmap(moments, out_axes=-1)(layers)
    share, count = terms.share[None], last(frequency.by_stream)
    cross = share * jax.jacfwd(square)(terms.share) / 2 - share**2 * (count * second).sum(1)
    if frequency.frailty is not None:
        own_mean = share * last(frequency.own) * first[:, 0]
        cross += last(frequency.frailty) * own_mean * (own_mean.sum(1, keepdims=True) - own_mean)
    return share * (count * first).sum(1), cross


def _firm_covariance(
    spec: FirmSpec, frequency: Frequency, severity: Severity, terms: Terms
) -> Floats:
    def period(given: Frequency, severity: Severity, terms: Terms) -> tuple[Floats, Floats]:
        def moments(frequency: Frequency) -> tuple[Floats, Floats]:
            if spec.counts is not None:
                tower = layer_totals(
                    severity, terms, spec.counts, severity.typical, spec.fineness, True
                )
                return tower_moments(*tower, frequency, spec.counts)
            if not spec.capped:
                return _uncapped_moments(frequency, severity, terms)
            only = part(terms, 0)
            lattice = LatticeSpec(spec.cells, spec.aggregates)
            paid, _ = paid_moments(lattice, frequency, claim(severity, layer_of(only)), only)
            mean = last(only.share * paid.mean[0].at[-1].set(paid.mean[1, -1]))
            return mean, 0 * mean

        return jax.vmap(moments)(given)

    weights: Floats
    given, weights = part(frequency, None), jnp.ones((1, frequency.own.shape[1]))
    if spec.frailty_nodes:
        given, weights = given_frailty(frequency, spec.frailty_nodes)
    mean, cross = jax.vmap(period, (1, 0, 0), 1)(given, severity, terms)
    weights = weights[:, None, :, None]
    deviation = mean - (weights * mean).sum(0, keepdims=True)
    others = deviation.sum((1, 3), keepdims=True) - deviation
    return (weights * (cross + deviation * others)).sum(0)


def covariance_kernel(
    spec: FirmSpec, batch: tuple[Firms, Floats], model: BookModel
) -> tuple[Floats, Floats]:
    """Each row's covariance with the other rows of its firm, mixed with its weights of the draws.

    Also what half as many cells would change in it, under the first draw.
    """
    firms, weights = batch
    draws = weights.shape[-1]

    def firm(rows: Row, weights: Floats) -> tuple[Floats, Floats]:
        attacks = period_attacks(spec.size, rows, firms.tables, model)
        by_draw = _firm_covariance(
            spec, *under_draws(np.arange(draws + 1) % draws, *attacks), rows.terms
        )
        return jnp.einsum("pdy,pyd->py", by_draw[:, :-1], weights), by_draw[:, -1] - by_draw[:, 0]

    return jax.vmap(firm)(firms.rows, weights)


def no_claim_above_kernel(spec: FirmSpec, firms: Firms, shared: tuple[BookModel, Vector]) -> Floats:
    """The log probability that no claim of a batch exceeds each amount, shaped (draws, amounts)."""
    model, amounts = shared

    def period(frequency: Frequency, severity: Severity, terms: Terms) -> Floats:
        ramp, _, start, slope = segments(jax.vmap(layer_of)(terms), terms.share)
        along = jnp.maximum(amounts[:, None] - start[None], 0.0) / (slope[None] + TINY)
        losses = jnp.where(along < ramp.limit[None], ramp.foot[None] + along, jnp.inf).min(1)
        above = Layer(losses.clip(max=_FARTHEST), 0 * amounts, 0 * amounts)
        probabilities = jax.vmap(lambda layer: claim(severity, layer).probability, out_axes=-1)(
            above
        )
        return -frequency.exponent(jnp.where(losses[None, None] < jnp.inf, probabilities, 0.0))

    def firm(rows: Row) -> Floats:
        return jax.vmap(period)(
            *period_attacks(spec.size, rows, firms.tables, model), rows.terms
        ).sum(0)

    return jax.vmap(firm)(firms.rows).sum(0)
