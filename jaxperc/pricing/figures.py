"""A policy's premium, moments, tail and gradients from its severity tables, each with its error.

This is the kernel for rows of a book that need more than exact moments. For each policy it

1. finds the frequency and the severity of its attacks (`jaxperc.pricing.attacks`);
2. applies the terms of a claim, and then any aggregate terms on a lattice of amounts;
3. mixes the results over the posterior draws, and applies the premium principle.

Only some draws, the *pivots*, are priced. With weights w from `jaxperc.pricing.draws`, and the
mean m and variance v of the loss at each pivot, the predictive moments are

    mean = Σ w m        and        variance = Σ w v + Σ w m² - mean².

Each sum may have weights of its own. Here an axis called "draws" runs over the pivots. A *stream*
is a class of attacks with a rate of its own, and a *hit* is an attack that an event brings.

Every figure is `WithChecks`, with three values along a first axis: from a fine lattice, from a
coarse one, and from cruder weights for the draws. The first two are its *passes*. Their difference
measures the lattice's error, and Richardson's extrapolation of them is the answer. The third
measures the error of the weights. The tables' own error is read beside them. A kernel's shapes are
fixed, so it returns these `Errors`, and its caller refines whichever is too large.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.loss.lattice import Frequency, LatticeSpec, Moments, extrapolated, paid_moments
from jaxperc.loss.lattice import relative_error as lattice_error
from jaxperc.loss.period_tail import HEADROOM, WithChecks, distortion_load, locate, value_at_risk
from jaxperc.loss.quantile import Tail
from jaxperc.loss.refine import INFINITE_FROM, LARGEST_SCALE, MONEY_FLOOR, SD_FLOOR, TOLERANCE
from jaxperc.loss.severity import Claim, Terms, claim, layer_of, lone_layer
from jaxperc.loss.table import TableSize
from jaxperc.model import domain
from jaxperc.model.loss_moments import LossMoments
from jaxperc.numerics.arrays import TINY, frozen, root
from jaxperc.numerics.types import AnyArray, Floats, Scalar, Vector
from jaxperc.pricing.attacks import Attacks, BatchTables, BookModel, Row, attacks
from jaxperc.pricing.by_cause import claims_by_cause, parts_by_cause, sizes_by_kind
from jaxperc.pricing.by_moments import from_moments, steep_at_no_attacks
from jaxperc.pricing.draws import (
    FEW,
    ByPivot,
    Mixtures,
    Polynomials,
    Posterior,
    Regression,
    fixed_mixtures,
    regressions,
)
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.pricing.quote import DERIVATIVE_TOLERANCE

FEWEST_CELLS = 16
_TAIL_CELLS = 2  # times those of the moments: a quantile needs a finer lattice than a mean

Weights = Float[AnyArray, "2 draws"]


class FigureSpec(NamedTuple):
    """The static choices for which `figures_kernel` is compiled."""

    size: TableSize
    lattice: LatticeSpec
    principle: str
    tail: bool
    gradients: tuple[str, ...]
    premium_by_draw: bool
    """Whether to price each pivot alone, for the interval of a principle beyond the moments."""
    shared_weights: bool = False
    """Whether the pivots have the same weights for every policy, in place of its regression."""


class Pricing(NamedTuple):
    """What all the rows of a batch share: the model, the draws, the loading and the level."""

    model: BookModel
    posterior: Posterior
    loading: Scalar
    level: Scalar


class Errors(NamedTuple):
    """Relative errors of a policy's worst figure, by their cause."""

    table: Floats
    lattice: Floats
    draws: Floats


class Figures(NamedTuple):
    """One policy's results, after its share. A batch has a first axis of rows."""

    columns: dict[str, Floats]
    errors: Errors
    by_draw: Polynomials | Float[AnyArray, "2 draws"]
    """The mean, and the variance or the premium, by draw or as functions fitted to the pivots."""
    pivot_mean: Vector
    """The expected loss under each pivot."""
    within: Scalar
    """The process variance: the mean, over the draws, of the variance under each."""
    weights: Vector
    """The pivots' weights for averaging any figure that varies as the policy's variance does."""
    per_hit: Float[AnyArray, "pivots streams"] | None
    """What one more attack of each stream adds to the expected loss."""
    per_two_hits: Float[AnyArray, "streams streams"] | None
    """What two more attacks add beyond the sum of each alone, under the first draw."""
    lone_hit: Float[AnyArray, "2 streams"] | None
    """Two moments of what one attack costs in a period that has no other."""
    attacks: Scalar
    """The largest expected number of attacks, over the draws."""
    claim_probability: Scalar
    """The largest probability, over the draws, that an attack of some stream is a claim."""
    ground_up: Scalar
    """The expected loss before any terms."""
    by_cause: Float[AnyArray, " causes"] | None
    """The amount of ``loss_mean`` that is due to each cause."""


class _Priced(NamedTuple):
    """One policy's figures before extrapolation, with what was needed to find them."""

    checked: dict[str, WithChecks]
    """The premium, the mean, the sd and any tail."""
    moments: Moments
    """The moments of the payment under each pivot, before the share."""
    quantile: Scalar
    """The VaR plus the aggregate deductible, before the share. It is 0 if no tail was needed."""
    weights: Mixtures
    """Weights for the mean, variance, squared mean, E(S), E(S²) and each stream's mean claim."""


def _mixed(by_draw: Floats, weights: Float[AnyArray, "2 draws"]) -> WithChecks:
    """Average a figure shaped (2 passes, draws) over the draws, into its three values."""
    return jnp.stack([weights[0] @ by_draw[0], weights[0] @ by_draw[1], weights[1] @ by_draw[0]])


def _sizes(one_claim: Claim) -> ByPivot:
    """Return E(S) and E(S²) of the firm's own attacks, shaped (2, pivots)."""
    return one_claim.severity.by_stream(sizes_by_kind(one_claim.severity.ground_up))[:, 0].T


def _best(figure: WithChecks) -> Floats:
    """Extrapolate from the fine and the coarse lattice."""
    return extrapolated(figure[:2])


def _tail(
    spec: FigureSpec,
    frequency: Frequency,
    one_claim: Claim,
    terms: Terms,
    weights: Weights,
    probability: Scalar,
    mean: WithChecks,
    kept: WithChecks,
    size: Scalar,
) -> tuple[WithChecks, WithChecks]:
    """Return VaR, and TVaR = VaR + E(paid - VaR)⁺ / probability, before the share.

    ``probability`` is 1 - level. ``mean`` is the mean payment, and ``kept`` is the mean of what the
    aggregate deductible takes. ``size`` is the root of the second moment of the sum of the claims,
    which bounds the search for the quantile.
    """
    cap = terms.aggregate_deductible + terms.aggregate_limit
    bound = jnp.minimum(size / jnp.sqrt(probability), cap)  # Markov's inequality
    if spec.lattice.cells > 8 * FEWEST_CELLS:
        top = locate(frequency, one_claim, weights[0], probability, bound)
    else:  # the first draw is a central one, and is enough for the first tries
        typical = frequency.draws(slice(1))._replace(own=(frequency.own.mean())[None])
        top = locate(typical, one_claim.draws(slice(1)), jnp.ones(1), probability, bound)
    cells = _TAIL_CELLS * spec.lattice.cells
    top = HEADROOM * top + MONEY_FLOOR * one_claim.severity.typical
    var, limited = value_at_risk(frequency, one_claim, terms, weights, probability, top, cells)
    excess = jnp.where(var > 0, mean + kept - limited, mean)
    excess = jnp.where(var >= terms.aggregate_limit, 0.0, excess)
    return var, var + excess / probability


def _price(
    spec: FigureSpec,
    frequency: Frequency,
    one_claim: Claim,
    terms: Terms,
    mix: Callable[[ByPivot], Mixtures],
    pricing: Pricing,
) -> _Priced:
    """Price one policy. ``mix`` gives the weights that average each figure over the draws."""
    moments, kept = paid_moments(spec.lattice, frequency, one_claim, terms)
    variance = moments.second - moments.mean**2
    varying = (
        moments.mean[0],
        variance[0],
        moments.mean[0] ** 2,
        *_sizes(one_claim),
        *one_claim.mean.T,
    )
    weights = mix(jnp.stack(varying))
    mean, within = _mixed(moments.mean, weights[0]), _mixed(variance, weights[1])
    between = _mixed(moments.mean**2, weights[2]) - mean**2 if weights.shape[-1] > 1 else 0.0
    loss = LossMoments(terms.share * mean, terms.share**2 * (within + between))
    checked = {"loss_mean": loss.mean, "loss_sd": loss.sd}

    principle, quantile = PRINCIPLES[spec.principle], jnp.zeros(())
    size = frozen(jnp.sqrt(frequency.moments(one_claim.mean, one_claim.second)[1].max() + FEW))
    if spec.tail or principle.of_tail is not None:
        # A TVaR is a small difference of means, so they all take the same weights.
        means = _mixed(moments.mean, weights[1]), _mixed(kept, weights[1])
        inputs = frequency, one_claim, terms, weights[1], 1 - pricing.level, *means, size
        if spec.gradients and principle.of_tail is None:
            inputs = frozen(inputs)  # only the premium is differentiated, and it needs no tail
        var, tvar = _tail(spec, *inputs)
        quantile = frozen(var[0] + terms.aggregate_deductible)
        tail = Tail(terms.share * var, terms.share * tvar, quantile, jnp.zeros(()))
        if spec.tail:
            checked["value_at_risk"], checked["tail_value_at_risk"] = tail[:2]

    if principle.of_tail is not None:
        checked["premium"] = principle.of_tail(loss.mean, tail, pricing.loading)
    elif (distortion := principle.distortion) is not None:

        def distort(probability: Floats) -> Floats:
            return distortion(probability, pricing.loading)

        cells = _TAIL_CELLS * spec.lattice.cells
        load = distortion_load(frequency, one_claim, terms, weights[1], distort, size, cells)
        checked["premium"] = loss.mean + terms.share * load
    else:
        checked["premium"] = from_moments(spec.principle, loss, pricing.loading)
    return _Priced(checked, moments, quantile, weights)


def _premium_by_draw(
    spec: FigureSpec, frequency: Frequency, one_claim: Claim, terms: Terms, pricing: Pricing
) -> Vector:
    """Return the premium that each pivot would give if it were the only draw."""

    def premium(draw: Floats) -> Scalar:
        alone = one_claim.draws(draw)
        priced = _price(
            spec._replace(tail=False), frequency.draws(draw), alone, terms, fixed_mixtures, pricing
        )
        return _best(priced.checked["premium"])

    return jax.vmap(premium)(np.arange(len(frequency.own))[:, None])


def _table_error(
    row_attacks: Attacks, one_claim: Claim, terms: Terms, priced: _Priced, floor: Scalar
) -> Scalar:
    """Return the table's relative error where it is read: the layer's ends and the VaR."""
    foot, jump, limit = one_claim.layer
    width = jnp.minimum(limit - jump, terms.aggregate_deductible + terms.aggregate_limit)
    reached = jnp.minimum(priced.quantile, width)
    amounts = foot + jnp.stack([0 * foot, width, reached / 2, reached])
    # A franchise's step rests on the survival function, which is the table's derivative.
    widths = jnp.stack([width + jump, width, reached, reached])
    by_stream = frozen(row_attacks.severity.draws(slice(1))).uncertainty(*frozen((amounts, widths)))
    error = (row_attacks.frequency.by_stream[0] @ by_stream).max()
    paid = one_claim.mean[0] @ row_attacks.frequency.by_stream[0]
    return row_attacks.error + error / (jnp.abs(paid) + floor + TINY)


def _in_domain(row: Row, values: dict[str, Vector]) -> Floats:
    """Whether the row's terms, and its values under the draws, are in their ranges."""
    known = {name: x.min() for name, x in values.items()} | row.terms._asdict()
    holds = [
        domain.RANGES[name].holds(x, jnp) for name, x in known.items() if name in domain.RANGES
    ]
    for term, allowed in domain.COVERAGE_RANGES.items() if row.coverages is not None else ():
        holds.append(allowed.holds(getattr(row.coverages, term), jnp).all())
    return jnp.stack([*holds, values["p"].max() <= 1, values["q"].max() <= 1]).all()


class _Stages(NamedTuple):
    """What `_policy` keeps of the pass that it differentiates."""

    priced: _Priced
    attacks: Attacks
    claim: Claim
    by_cause: Floats | None
    regressions: tuple[Regression | None, Regression | None]


def _policy(spec: FigureSpec, row: Row, tables: BatchTables, pricing: Pricing) -> Figures:
    """Return one row's figures, derivatives and errors.

    A derivative is taken by a shift of 0 that is added to the input under every draw.
    """

    def price(shifts: dict[str, Scalar]) -> tuple[WithChecks, _Stages]:
        row_attacks = attacks(spec.size, row, tables, pricing.model, shifts)
        moved = {
            name: getattr(row.terms, name) + shifts[name] for name in shifts.keys() & Terms._fields
        }
        terms = row.terms._replace(**moved)
        by_kind = claim(row_attacks.severity.by_kind(), layer_of(terms))
        one_claim = by_kind.mixed(row_attacks.severity)
        by_cause = claims_by_cause(row_attacks, by_kind, pricing.model)
        hits = pricing.model.streams.hits_by_cause(
            row.hits, 0 if by_cause is None else len(by_cause)
        )
        carriers: tuple[Regression | None, Regression | None] = None, None
        mix = functools.partial(fixed_mixtures, basis=pricing.posterior.basis)
        if not spec.shared_weights:
            carriers = regressions(row.rating, hits, pricing.posterior, by_cause)
        mix = mix if carriers[0] is None else functools.partial(carriers[0].mixtures)
        priced = _price(spec, row_attacks.frequency, one_claim, terms, mix, pricing)
        return priced.checked["premium"][:2], _Stages(
            priced, row_attacks, one_claim, by_cause, carriers
        )

    shifts = {name: jnp.zeros(()) for name in spec.gradients}
    slopes, stages = jax.jacrev(price, has_aux=True)(shifts) if shifts else ({}, price({})[1])
    priced, row_attacks, one_claim, by_cause, (regression, first_stage) = stages
    weights = priced.weights[:, 0]
    frequency, share = row_attacks.frequency, row.terms.share

    attack_mean = row_attacks.severity.by_stream(row_attacks.severity.ground_up.moments[..., 0])
    ground_up = (frequency.by_stream * attack_mean).sum(1).mean()
    scale = frozen(jnp.minimum(ground_up, LARGEST_SCALE)) / TOLERANCE
    floors = dict.fromkeys(priced.checked, MONEY_FLOOR * scale) | {"loss_sd": SD_FLOOR * scale}
    lattice = [lattice_error(x[:2], floors[name]) for name, x in priced.checked.items()]
    draws = [lattice_error(x[::2], floors[name]) for name, x in priced.checked.items()]
    table = _table_error(row_attacks, one_claim, row.terms, priced, MONEY_FLOOR * scale)

    columns = {name: _best(x) for name, x in priced.checked.items()}
    premium, gradients = columns["premium"], {name: extrapolated(x) for name, x in slopes.items()}
    every_term = row.terms._asdict() | (row.coverages.columns if row.coverages else {})
    for name, passes in slopes.items():
        # A derivative is judged by the change in premium that it stands for, if its input doubles.
        value = row_attacks.values[name].mean() if name in row_attacks.values else every_term[name]
        value = jnp.where((value > 0) & (value < jnp.inf) & (name not in ("p", "q")), value, 1.0)
        change = lattice_error(passes * value, premium + SD_FLOOR * scale)
        lattice.append(change * TOLERANCE / DERIVATIVE_TOLERANCE)
    idle = frequency.by_stream.max() == 0
    gradients = steep_at_no_attacks(gradients, spec.principle, pricing.loading, idle)
    for name, slope in gradients.items():
        columns[f"d_{name}"] = jnp.where(premium > INFINITE_FROM, premium, slope)
    columns["size_mean"], columns["size_second_moment"] = (weights[3:5] * _sizes(one_claim)).sum(1)

    mean, second, per_hit, per_two_hits = jax.tree.map(extrapolated, priced.moments)
    mean, variance = share * mean, share**2 * root(second - mean**2) ** 2
    variance_or_premium = variance
    if spec.premium_by_draw:
        variance_or_premium = _premium_by_draw(spec, frequency, one_claim, row.terms, pricing)
        lattice.append(
            0 * frozen(variance_or_premium).sum()
        )  # NaN if some draw's quantile was not reached
    at_pivots = jnp.stack([mean, variance_or_premium])

    table = jnp.where(_in_domain(row, row_attacks.values), table, jnp.inf)
    errors = Errors(frozen(table), jnp.stack(lattice).max(), jnp.stack(draws).max())
    errors = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), jnp.inf, x), errors)
    columns = {name: jnp.where(x > INFINITE_FROM, jnp.inf, x) for name, x in columns.items()}
    hits: tuple[Floats | None, Floats | None, Floats | None] = None, None, None
    if spec.lattice.hits:
        lone = claim(row_attacks.severity, lone_layer(row.terms))
        moments = jnp.stack([share * lone.mean, share**2 * lone.second])
        lone_hit = jnp.einsum("sd,mds->ms", weights[5:], moments)
        hits = share * per_hit, share * per_two_hits, lone_hit
    if by_cause is not None:
        parts = parts_by_cause(by_cause[:, 0], mean, first_stage)
        by_cause = jnp.where(parts > 0, columns["loss_mean"], 0.0) * parts
    return Figures(
        columns,
        errors,
        at_pivots if regression is None else regression.fit(at_pivots),
        mean,
        weights[1] @ variance,
        weights[1],
        *hits,
        frequency.by_stream.sum(1).max(),
        one_claim.probability.max(),
        ground_up,
        by_cause,
    )


def figures_kernel(spec: FigureSpec, batch: tuple[Row, BatchTables], pricing: Pricing) -> Figures:
    """The `Figures` of a batch of rows that share their tables."""
    rows, laws = batch
    return jax.vmap(lambda row: _policy(spec, row, laws, pricing))(rows)
