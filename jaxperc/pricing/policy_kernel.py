"""The kernel that prices a batch of a book's rows from their severity tables.

It is one function of one policy, mapped over the rows. That function runs the chain

    a row -> its attacks -> a claim after its terms -> the pivots' weights -> the premium,

and then gathers the `Figures` that the rest of the book needs. `figures` explains them.

The premium's derivatives come from running the same chain in reverse. Each input gets a *shift* of
0, which is added to it under every draw, and the premium is differentiated by the shifts. So one
derivative stands for moving that input in all the draws together.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxperc.loss.lattice import Passes, extrapolated
from jaxperc.loss.refine import INFINITE_FROM
from jaxperc.loss.severity import Claim, Terms, claim, layer_of, lone_layer
from jaxperc.numerics.arrays import root
from jaxperc.numerics.types import Floats, Scalar
from jaxperc.pricing.attacks import Attacks, BatchTables, Row, attacks
from jaxperc.pricing.by_cause import claims_by_cause, parts_by_cause
from jaxperc.pricing.by_moments import steep_at_no_attacks
from jaxperc.pricing.draws import ByPivot, Mixtures, Regression, fixed_mixtures, regressions
from jaxperc.pricing.errors import policy_errors
from jaxperc.pricing.figures import Figures, FigureSpec, Pricing
from jaxperc.pricing.predictive import Priced, best, own_sizes, premium_by_draw, price


class _Stages(NamedTuple):
    """What the chain finds on its way to the premium."""

    attacks: Attacks
    claim: Claim
    by_cause: Floats | None
    """As from `claims_by_cause`."""
    regression: Regression | None
    regression_by_cause: Regression | None
    priced: Priced


def _chain(
    spec: FigureSpec, row: Row, tables: BatchTables, pricing: Pricing, shifts: dict[str, Scalar]
) -> tuple[Passes, _Stages]:
    """One row's premium on the fine and the coarse lattice, with its inputs shifted."""
    row_attacks = attacks(spec.size, row, tables, pricing.model, shifts)
    shifted_terms = {
        name: getattr(row.terms, name) + shift
        for name, shift in shifts.items()
        if name in Terms._fields
    }
    terms = row.terms._replace(**shifted_terms)
    by_kind = claim(row_attacks.severity.by_kind(), layer_of(terms))
    by_stream = by_kind.mixed(row_attacks.severity)
    by_cause = claims_by_cause(row_attacks, by_kind, pricing.model)

    regression = regression_by_cause = None
    if not spec.shared_weights:
        causes = 0 if by_cause is None else len(by_cause)
        hits = pricing.model.streams.hits_by_cause(row.hits, causes)
        regression, regression_by_cause = regressions(row.rating, hits, pricing.posterior, by_cause)

    def mix(figures: ByPivot) -> Mixtures:
        if regression is None:
            return fixed_mixtures(figures, pricing.posterior.basis)
        return regression.mixtures(figures)

    priced = price(spec, row_attacks.frequency, by_stream, terms, mix, pricing)
    stages = _Stages(row_attacks, by_stream, by_cause, regression, regression_by_cause, priced)
    return priced.checked["premium"][:2], stages


def _columns(
    spec: FigureSpec, stages: _Stages, derivatives: dict[str, Passes], loading: Scalar
) -> dict[str, Floats]:
    """The figures that are written for a row. One made of a stand-in for infinity is infinite."""
    columns = {name: best(figure) for name, figure in stages.priced.checked.items()}
    premium = columns["premium"]

    gradients = {name: extrapolated(passes) for name, passes in derivatives.items()}
    idle = stages.attacks.frequency.by_stream.max() == 0
    gradients = steep_at_no_attacks(gradients, spec.principle, loading, idle)
    for name, derivative in gradients.items():
        columns[f"d_{name}"] = jnp.where(premium > INFINITE_FROM, premium, derivative)

    sizes = (stages.priced.weights.sizes[:, 0] * own_sizes(stages.claim)).sum(1)
    columns["size_mean"], columns["size_second_moment"] = sizes
    return {name: jnp.where(x > INFINITE_FROM, jnp.inf, x) for name, x in columns.items()}


def _lone_hit(stages: _Stages, terms: Terms) -> Floats:
    """`Figures.lone_hit`, averaged over the draws with the weights of each stream's mean claim."""
    lone = claim(stages.attacks.severity, lone_layer(terms))
    moments = jnp.stack([terms.share * lone.mean, terms.share**2 * lone.second])
    # The axes are streams, draws and moments.
    return jnp.einsum("sd,mds->ms", stages.priced.weights.claims[:, 0], moments)


def _expected_ground_up(row_attacks: Attacks) -> Scalar:
    """The expected loss of the period before any terms, as a plain mean over the pivots."""
    severity = row_attacks.severity
    attack_mean = severity.by_stream(severity.ground_up.moments[..., 0])
    return (row_attacks.frequency.by_stream * attack_mean).sum(1).mean()


def _policy(spec: FigureSpec, row: Row, tables: BatchTables, pricing: Pricing) -> Figures:
    """One row's figures, derivatives and errors."""
    chain = functools.partial(_chain, spec, row, tables, pricing)
    derivatives: dict[str, Passes] = {}
    if spec.gradients:
        no_shifts = {name: jnp.zeros(()) for name in spec.gradients}
        derivatives, stages = jax.jacrev(chain, has_aux=True)(no_shifts)
    else:
        _, stages = chain({})
    columns = _columns(spec, stages, derivatives, pricing.loading)
    frequency = stages.attacks.frequency
    share = row.terms.share

    # What the policy pays under each pivot, for the figures that need every draw.
    moments = jax.tree.map(extrapolated, stages.priced.moments)
    mean = share * moments.mean
    variance = share**2 * root(moments.second - moments.mean**2) ** 2  # never below 0
    premiums = None
    if spec.premium_by_draw:
        premiums = premium_by_draw(spec, frequency, stages.claim, row.terms, pricing)
    at_pivots = jnp.stack([mean, variance if premiums is None else premiums])

    per_hit = per_two_hits = lone_hit = None
    if spec.lattice.hits:
        per_hit = share * moments.per_hit
        per_two_hits = share * moments.per_two_hits
        lone_hit = _lone_hit(stages, row.terms)

    by_cause = None
    if stages.by_cause is not None:
        parts = parts_by_cause(stages.by_cause[:, 0], mean, stages.regression_by_cause)
        by_cause = jnp.where(parts > 0, columns["loss_mean"], 0.0) * parts  # 0 of infinity is 0

    ground_up = _expected_ground_up(stages.attacks)
    errors = policy_errors(
        row, stages.attacks, stages.claim, stages.priced, derivatives, premiums, ground_up
    )
    weights = stages.priced.weights.variance[0]
    return Figures(
        columns=columns,
        errors=errors,
        by_draw=at_pivots if stages.regression is None else stages.regression.fit(at_pivots),
        pivot_mean=mean,
        within=weights @ variance,
        weights=weights,
        per_hit=per_hit,
        per_two_hits=per_two_hits,
        lone_hit=lone_hit,
        attacks=frequency.by_stream.sum(1).max(),
        claim_probability=stages.claim.probability.max(),
        ground_up=ground_up,
        by_cause=by_cause,
    )


def figures_kernel(spec: FigureSpec, batch: tuple[Row, BatchTables], pricing: Pricing) -> Figures:
    """The `Figures` of a batch of rows that share their tables."""
    rows, tables = batch
    return jax.vmap(lambda row: _policy(spec, row, tables, pricing))(rows)
