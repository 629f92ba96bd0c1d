"""The covariances between the rows of one firm, and the probability of a large claim.

Two things tie a firm's rows together. The layers of a period meet the same attacks, and the periods
may share a frailty G, which is a gamma factor on the firm's frequency. For two rows X and Y,

    Cov(X, Y) = E Cov(X, Y | G) + Cov(E(X | G), E(Y | G)).

Periods are independent given G, so the first term is only between the layers of one period.
`covariance_kernel` sums this over the other rows Y of the firm.

`no_claim_above_kernel` takes the same batches, and gives the distribution of the largest claim.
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

    Both are shaped (draws, layers). If layer i has the share s_i and pays Y_i on an attack, the
    policy pays Y = Σ s_i Y_i. For Poisson counts, the covariance is the expected number of attacks
    times E s_i Y_i (Y - s_i Y_i), and E Y_i Y is half the derivative of E Y² by s_i.
    """
    layers = jax.vmap(layer_of)(terms)

    def claim_moments(layer: Layer) -> tuple[Floats, ...]:
        one_claim = claim(severity, layer)
        return one_claim.probability, one_claim.mean, one_claim.second

    def expected_squares(shares: Vector) -> Vector:
        """E Y² times the expected number of attacks, for each draw."""
        pieces = segments(layers, shares)
        probability, first, second = jax.vmap(claim_moments)(pieces.ramp)
        before, start, slope = (x[:, None, None] for x in pieces[1:])
        # On a segment Y steps from `before` to `start`, and then rises along a line.
        from_step = (start**2 - before**2) * probability
        by_segment = from_step + 2 * start * slope * first + slope**2 * second
        return (by_segment.sum(0) * frequency.by_stream).sum(1)

    _, first, second = jax.vmap(claim_moments, out_axes=-1)(layers)
    share = terms.share[None]
    count = last(frequency.by_stream)
    with_all_layers = share * jax.jacfwd(expected_squares)(terms.share) / 2
    covariance = with_all_layers - share**2 * (count * second).sum(1)
    if frequency.frailty is not None:
        # A frailty of variance φ adds φ times the product of the means from the firm's own attacks.
        own_mean = share * last(frequency.own) * first[:, 0]
        other_layers = own_mean.sum(1, keepdims=True) - own_mean
        covariance += last(frequency.frailty) * own_mean * other_layers
    return share * (count * first).sum(1), covariance


def _period_moments(
    spec: FirmSpec, frequency: Frequency, severity: Severity, terms: Terms
) -> tuple[Floats, Floats]:
    """Each layer's mean, and its covariance with the period's other layers: (draws, layers)."""
    if spec.counts is not None:
        tower, reaching = layer_totals(
            severity, terms, spec.counts, severity.typical, spec.fineness, to_the_limit=True
        )
        return tower_moments(tower, reaching, frequency, spec.counts)
    if not spec.capped:
        return _uncapped_moments(frequency, severity, terms)

    # There is one layer. The last draw is the check, so it takes the pass with half the cells.
    layer = part(terms, 0)
    lattice = LatticeSpec(spec.cells, spec.aggregates)
    paid, _ = paid_moments(lattice, frequency, claim(severity, layer_of(layer)), layer)
    mean = last(layer.share * paid.mean[0].at[-1].set(paid.mean[1, -1]))
    return mean, 0 * mean


def _firm_covariance(
    spec: FirmSpec, frequency: Frequency, severity: Severity, terms: Terms
) -> Floats:
    """Each row's covariance with the firm's other rows, shaped (periods, draws, layers)."""

    def of_period(at_nodes: Frequency, severity: Severity, terms: Terms) -> tuple[Floats, Floats]:
        return jax.vmap(lambda at_node: _period_moments(spec, at_node, severity, terms))(at_nodes)

    # The moments given the frailty are shaped (nodes, periods, draws, layers).
    at_nodes, weights = given_frailty(frequency, spec.frailty_nodes)
    mean, covariance = jax.vmap(of_period, in_axes=(1, 0, 0), out_axes=1)(at_nodes, severity, terms)
    weights = weights[:, None, :, None]
    deviation = mean - (weights * mean).sum(0, keepdims=True)
    other_rows = deviation.sum((1, 3), keepdims=True) - deviation
    return (weights * (covariance + deviation * other_rows)).sum(0)


def covariance_kernel(
    spec: FirmSpec, batch: tuple[Firms, Floats], model: BookModel
) -> tuple[Floats, Floats]:
    """Each row's covariance with the other rows of its firm, and a check of it.

    The batch holds the firms, and each row's weights for averaging over the draws. The check is
    what half as many cells would change, under the first draw. Both results are shaped (firms,
    periods, layers).
    """
    firms, weights = batch
    draws = weights.shape[-1]
    with_check = np.arange(draws + 1) % draws  # the first draw is repeated at the end

    def of_firm(rows: Row, weights: Floats) -> tuple[Floats, Floats]:
        frequency, severity = period_attacks(spec.size, rows, firms.tables, model)
        frequency, severity = under_draws(with_check, frequency, severity)
        by_draw = _firm_covariance(spec, frequency, severity, rows.terms)
        # The axes are p for periods, d for draws and y for layers.
        covariance = jnp.einsum("pdy,pyd->py", by_draw[:, :-1], weights)
        return covariance, by_draw[:, -1] - by_draw[:, 0]

    return jax.vmap(of_firm)(firms.rows, weights)


def no_claim_above_kernel(spec: FirmSpec, firms: Firms, shared: tuple[BookModel, Vector]) -> Floats:
    """The log probability that no claim of a batch exceeds each amount, shaped (draws, amounts).

    If one attack's payment exceeds the amount with the probability P, then none of N attacks does
    with the probability E (1 - P)^N. Each period is taken as independent of the others.
    """
    model, amounts = shared

    def of_period(frequency: Frequency, severity: Severity, terms: Terms) -> Floats:
        """The log probability that no claim of one period exceeds each amount."""
        # Find the least ground-up loss at which the layers together pay more than each amount.
        ramp, _, start, slope = segments(jax.vmap(layer_of)(terms), terms.share)
        along = jnp.maximum(amounts[:, None] - start[None], 0.0) / (slope[None] + TINY)
        losses = jnp.where(along < ramp.limit[None], ramp.foot[None] + along, jnp.inf).min(1)

        def exceedance(layer: Layer) -> Floats:
            return claim(severity, layer).probability

        attaching_there = Layer(losses.clip(max=_FARTHEST), 0 * amounts, 0 * amounts)
        probabilities = jax.vmap(exceedance, out_axes=-1)(attaching_there)
        return -frequency.exponent(jnp.where(losses[None, None] < jnp.inf, probabilities, 0.0))

    def of_firm(rows: Row) -> Floats:
        frequency, severity = period_attacks(spec.size, rows, firms.tables, model)
        return jax.vmap(of_period)(frequency, severity, rows.terms).sum(0)

    return jax.vmap(of_firm)(firms.rows).sum(0)
