"""The model's own likelihood, as a pure function of the data's arrays and the parameters.

Attacks on a policy are a Poisson process of rate λ. With f and S the density and the survival
function of an attack's loss, d the deductible and e the exposure, the claims x_1 ... x_n have

    log L = Σ log(λ f(x_i)) - λ e S(d) k + a constant.

Claims arrive at the rate λ S(d). That factor cancels the one that would normalise each claim's
density, so λ stays the ground-up rate and nothing is divided by a tail. k is the part of the claims
that has been reported, and a claim with both dates also has the probability of its delay.

- With year effects, k has their factors in it (see `spans`), and a claim has that of its year.
- A claim at its limit has S in place of f.
- A claim on N devices has P(size = N) times the density of the sum of N costs.
- A frailty of variance φ is summed out over each policyholder's n claims, of m expected. The term
  -m becomes Σ_{j<n} log(1 + jφ) - (1/φ + n) log(1 + φm).
- The frailty may move the costs too. Given the counts, each claim's amount then has the density
  f / S(d) at the cost that its firm's other claims imply (see `log_cost_by_record`).
- With severities only, there is no λ, and each claim's density is divided by S(d).
- With causes, a policy is a Poisson process for each, of rate λ w_k. Each has its own d and its own
  censoring, from the sublimits. A claim whose cause is blank has the sum of its terms over k.
- A period's total has the density of the compound Poisson distribution, and a total of 0 has
  probability exp(-λe).

f and S are read from tables (see `lookup`, which also says when a value is lost).
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxperc.inference.data.design import Parameters
from jaxperc.inference.data.factors import POWER
from jaxperc.inference.likelihood.arrays import Arrays, Claimed, Entries, UnknownCauses
from jaxperc.inference.likelihood.delay import log_probability
from jaxperc.inference.likelihood.lookup import (
    DOUBTFUL,
    LogValues,
    Positions,
    earlier_record,
    expected_claims,
    locate,
    moved_by_record,
    read_amounts,
    read_deductibles,
    read_sizes,
    read_summed,
)
from jaxperc.inference.likelihood.spans import of_causes, year_effects, year_factor
from jaxperc.inference.likelihood.tables import AttackValues, Basis, LogGrid, LogTables, Reach
from jaxperc.numerics.arrays import TINY, part, sum_by
from jaxperc.numerics.types import Floats, Mask, Scalar, Vector

_NO_FRAILTY = 1e-100  # stands for 0, which is the Poisson limit


class Source(Protocol):
    """Where the distributions come from: `LogTables` already computed, `Exact`, or `Splines`."""

    def tables(self, basis: Basis, values: AttackValues, reach: Reach) -> LogTables: ...


class LikelihoodTerms(NamedTuple):
    """The pieces of the log-likelihood, before they are added up."""

    observed: list[tuple[Entries, LogValues]]
    """The log values that belong to single claims or totals."""
    claim_rate: Vector
    """Each cell's rate of reported claims, λ S(d) k."""
    covered: Mask
    """Whether the tables' grid reached every amount."""
    passing: Vector
    """By policyholder: S(d) over what it is at the costs that the firm's record gives its next
    claim. That many times the attacks, at those costs, bring the claims that were expected."""


def _by_dates(arrays: Arrays, parameters: Parameters) -> tuple[Vector, Floats | None]:
    """log k by cell, with the year effects in it; and each claim's terms for its dates."""
    spans, cells, claims = arrays.spans, arrays.cells, arrays.claims
    if spans is None:
        return jnp.zeros(len(cells.span)), None
    known = spans.known(parameters)
    log_known: Floats = jnp.log(known.sum(1))[cells.span]
    log_seen = log_known
    effects = None if arrays.totals else year_effects(parameters)  # a total's rate has them
    if effects is not None:
        log_seen = of_causes(jnp.log(year_factor(spans, known, effects)), cells.span, cells.rows)
    if claims is None:
        return log_seen, None
    # Of a claim without both dates, it is known only that it has been reported.
    cell = claims.entries.cell
    value = log_known[cell]
    if spans.since is not None:
        value = jnp.where(claims.dated, log_probability(claims.delay, parameters), value)
    if effects is not None:
        of_year = of_causes(effects, claims.year, part(cells.rows, cell))
        value += jnp.where(claims.year < len(effects) - 1, of_year, (log_seen - log_known)[cell])
    return log_seen, value


def _by_frailty(arrays: Arrays, claims: Claimed, parameters: Parameters) -> Floats:
    """log(1 + jφ) for each claim, and the same given any earlier record."""
    before, expected = earlier_record(arrays, parameters)[:, claims.entries.holder]
    frailty = parameters["frailty"]
    return jnp.log1p((before + claims.earlier) * frailty) - jnp.log1p(expected * frailty)


def _covers(grid: LogGrid | None, reach: Reach) -> Mask:
    """Whether the grid is as wide as the range of what is read from it."""
    if grid is None:
        return np.True_
    covered = jnp.ptp(reach.amounts) <= jnp.ptp(grid.log_amounts)
    if grid.attack_nodes:
        covered &= jnp.ptp(reach.attacks) <= jnp.ptp(grid.log_attacks)
    return covered


def terms(arrays: Arrays, source: Source, parameters: Parameters) -> LikelihoodTerms:
    """Evaluate the pieces of the log-likelihood, which `total` or `by_holder` then add up."""
    arrays, parameters = jax.tree.map(jnp.asarray, (arrays, dict(parameters)))
    positions = locate(arrays, parameters)
    log_rate = positions.log_rate
    # The source gives the tables of the basis, and blending gives those of the classes.
    tables = source.tables(arrays.basis, positions.values, positions.reach)
    of_basis = (tables.curves, tables.sizes, tables.lost_curves, tables.lost_sizes)
    tables = LogTables(tables.grid, *jax.tree.map(arrays.basis.blend, of_basis))

    log_above: Vector = jnp.zeros_like(log_rate)  # log S(d), by cell
    if arrays.deductibles is not None:
        log_above = read_deductibles(arrays.deductibles, tables, positions.log_unit)
    log_seen, of_dates = _by_dates(arrays, parameters)
    claim_rate = jnp.exp(log_rate + log_above + log_seen)

    def log_passing(entries: Entries, moved: Positions) -> Floats:
        """log S(d) at the usual costs, less that at the moved ones."""
        if arrays.deductibles is None:
            return jnp.zeros(len(entries.cell))
        deductibles = part(arrays.deductibles, entries.cell)
        at_moved = read_deductibles(deductibles, tables, moved.log_unit_of(entries))
        return log_above[entries.cell] - at_moved

    passing: Vector = jnp.ones(len(arrays.counts))
    if POWER in parameters:
        expected = expected_claims(arrays, claim_rate)
        positions, next_claim = (
            positions._replace(by_record=moved_by_record(arrays, parameters, others, expected))
            for others in (arrays.counts - 1, arrays.counts)
        )
        cell, holder, exposure, _ = arrays.history
        moved = exposure * claim_rate[cell] * jnp.exp(-log_passing(arrays.history, next_claim))
        passing = (expected + TINY) / (sum_by(holder, moved, len(expected)) + TINY)

    observed = []
    claims, amounts, sizes = arrays.claims, arrays.amounts, arrays.sizes
    if claims is not None:
        value = (-log_above if arrays.severity_only else log_rate)[claims.entries.cell]
        if of_dates is not None:
            value += of_dates
        if "frailty" in parameters:
            value += _by_frailty(arrays, claims, parameters)
        if POWER in parameters:
            value += log_passing(claims.entries, positions)
        observed.append((claims.entries, LogValues(value, np.False_)))
    if amounts is not None:
        observed.append((amounts.entries, read_amounts(arrays, amounts, tables, positions)))
    if sizes is not None:
        observed.append((sizes.entries, read_sizes(sizes, tables)))
    observed += [(summed.entries, read_summed(summed, positions)) for summed in arrays.summed]

    return LikelihoodTerms(observed, claim_rate, _covers(tables.grid, positions.reach), passing)


def _unclaimed(arrays: Arrays, claim_rate: Vector, parameters: Parameters) -> Vector:
    """By policyholder: the log probability that there were no other claims."""
    expected = expected_claims(arrays, claim_rate)
    if "frailty" not in parameters:
        return -expected
    frailty = parameters["frailty"] + _NO_FRAILTY
    before = earlier_record(arrays, parameters)
    shape = 1 / frailty + before[0] + arrays.counts
    return -shape * jnp.log1p(frailty * expected / (1 + frailty * before[1]))


def _over_causes(unknown: UnknownCauses, evaluated: LikelihoodTerms) -> LogValues:
    """Sum each claim of unknown cause over its possible causes. It is lost if a likely one is."""

    def by_candidate(entries: Entries, values: Floats) -> Floats:
        assert entries.slot is not None
        values = jnp.broadcast_to(values, entries.slot.shape)
        sums = jax.ops.segment_sum(values, entries.slot, unknown.constant.size + 1)
        return sums[:-1].reshape(unknown.constant.shape)  # the last slot holds all other entries

    # Both are shaped (claims, causes).
    observed = evaluated.observed
    logs = unknown.constant + sum(by_candidate(entries, term.value) for entries, term in observed)
    lost = sum(by_candidate(entries, 1.0 * jnp.asarray(term.lost)) for entries, term in observed)
    value = logsumexp(logs, 1)
    weight_on_lost = (jax.nn.softmax(logs, 1) * lost).sum(1)
    return LogValues(value, weight_on_lost > DOUBTFUL)


def total(arrays: Arrays, evaluated: LikelihoodTerms, parameters: Parameters) -> Scalar:
    """The log-likelihood of all the data."""
    observed = sum(entries.weight @ reading.value for entries, reading in evaluated.observed)
    if arrays.unknown is not None:
        observed += arrays.unknown.weight @ _over_causes(arrays.unknown, evaluated).value
    if "frailty" in parameters:
        unclaimed = _unclaimed(arrays, evaluated.claim_rate, parameters).sum()
    else:  # the same, without going by policyholder
        unclaimed = -(arrays.cells.exposure @ evaluated.claim_rate)
    return arrays.constant.sum() + observed + unclaimed


def by_holder(
    arrays: Arrays, source: Source, parameters: Parameters
) -> tuple[Vector, Scalar, Vector, Vector]:
    """Each policyholder's log-likelihood, the count of lost values, and two of the terms."""
    evaluated = terms(arrays, source, parameters)
    logs = arrays.constant + _unclaimed(arrays, evaluated.claim_rate, parameters)
    lost = jnp.zeros(())
    observed: list[tuple[Entries | UnknownCauses, LogValues]] = [*evaluated.observed]
    if arrays.unknown is not None:
        observed.append((arrays.unknown, _over_causes(arrays.unknown, evaluated)))
    for entries, reading in observed:
        logs += jax.ops.segment_sum(entries.weight * reading.value, entries.holder, len(logs))
        lost += (entries.weight * reading.lost).sum()
    return logs, lost, evaluated.claim_rate, evaluated.passing
