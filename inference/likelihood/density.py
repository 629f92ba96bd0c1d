"""The model's own likelihood, as a pure function of the data's arrays and the parameters.

Attacks on a policy are a Poisson process of rate λ. With f and S the density and the survival
function of an attack's loss, d the deductible and e the exposure, the claims x_1 ... x_n have

    log L = Σ log(λ f(x_i)) - λ e S(d) k + a constant.

Claims arrive at the rate λ S(d). That factor cancels the one that would normalise each claim's
density, so λ stays the ground-up rate and nothing is divided by a tail. k is the part of the claims
that has been reported, and a claim with both dates also has the probability of its delay.

- A claim at its limit has S in place of f.
- A claim on N devices has P(size = N) times the density of the sum of N costs.
- A frailty of variance φ is summed out over each policyholder's n claims, of m expected. The term
  -m becomes Σ_{j<n} log(1 + jφ) - (1/φ + n) log(1 + φm).
- With severities only, there is no λ, and each claim's density is divided by S(d).
- With causes, a policy is a Poisson process for each, of rate λ w_k. Each has its own d and its own
  censoring, from the sublimits. A claim whose cause is blank has the sum of its terms over k.
- A period's total has the density of the compound Poisson distribution, and a total of 0 has
  probability exp(-λe).

f and S are read from tables (see `tables`). A *cell* is a set of policies with the same frequency
of claims (see `arrays`). A value is *lost* if the numerical inversion could not resolve it.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxperc.inference.data.design import Parameters, log_of_cause, log_rated
from jaxperc.inference.likelihood.arrays import (
    Amounts,
    Arrays,
    Entries,
    SizeMixture,
    Summed,
    UnknownCauses,
)
from jaxperc.inference.likelihood.delay import known_share, log_probability
from jaxperc.inference.likelihood.laws import AttackValues, SeverityModels
from jaxperc.inference.likelihood.tables import LogGrid, LogTables, Reach, unsqueeze
from jaxperc.loss.log_table import SURVIVAL
from jaxperc.loss.sums import CostSums
from jaxperc.numerics.arrays import frozen, namespace
from jaxperc.numerics.interpolation import interpolate, stencil
from jaxperc.numerics.types import Floats, Integers, Mask, Scalar, Vector

_REDONE = {False: 24, True: 4}  # of the rarest amounts, and of the rarest censored ones
_RARE = np.log(1e-4)  # a log value above it is right as it was inverted
_LAST_SIZES, _NEGLIGIBLE = 8, 14  # a sum is whole if its last terms are this many nats below it
_DOUBTFUL = 0.25  # of the weight that an interpolated value puts on lost ones
_FEWEST_ATTACKS = np.log(1e-7)  # a period: below it a total's density is proportional to them


class Source(Protocol):
    """Where the distributions come from: `LogTables` already computed, `Exact`, or `Splines`."""

    def tables(self, laws: SeverityModels, values: AttackValues, reach: Reach) -> LogTables: ...


class Positions(NamedTuple):
    """Where the parameters put the data in the tables. Log amounts are in each cell's unit."""

    values: AttackValues
    log_rate: Vector
    log_unit: Vector
    reach: Reach


def locate(arrays: Arrays, parameters: Parameters) -> Positions:
    """Place the data in the tables. It takes NumPy's arrays too, so that grids can be chosen."""
    xp = namespace(arrays, parameters)
    cells = arrays.cells
    amounts = arrays.amounts
    log_rate = log_rated("rate", parameters, cells.rows)
    log_rate = log_rate + log_of_cause("weight", parameters, cells.rows)
    log_mean = log_rated("cost_mean", parameters, cells.rows)
    log_unit = xp.where(xp.isnan(cells.log_unit), log_mean, cells.log_unit)
    log_unit = log_unit + log_of_cause("cost_factor", parameters, cells.rows)

    read = [xp.full(1, np.nan)]
    attacks = xp.zeros(1)
    if amounts is not None:
        read.append(amounts.log_amount - log_unit[amounts.entries.cell])
        attacks = xp.maximum(amounts.log_exposure + log_rate[amounts.entries.cell], _FEWEST_ATTACKS)
    if (deductibles := arrays.deductibles) is not None:
        read.append(xp.where(deductibles.applies, deductibles.log_amount - log_unit, np.nan))
    logs = xp.concatenate(read[1:] or [xp.zeros(1)])
    reach = Reach(*(xp.stack([xp.nanmin(x), xp.nanmax(x)]) for x in (logs, attacks)))
    return Positions(arrays.laws.values(parameters), log_rate, log_unit, reach)


class LogValues(NamedTuple):
    """Log values, and which of them cannot be trusted."""

    value: Floats
    lost: Mask


def _beyond(place: Floats, nodes: int) -> Floats:
    return jnp.abs(place - jnp.clip(place, 0, nodes - 1))


def _interpolated(
    curves: Floats, grid: LogGrid, row: Integers, curve: Floats | Integers, log_amount: Floats
) -> Floats:
    """A ``curve`` that is not a whole number is a place among the nodes of attacks."""
    _, height, nodes = curves.shape
    start, along = stencil((log_amount - grid.origin) / grid.step, nodes)
    if not grid.attack_nodes:
        return interpolate(curves.reshape(-1, nodes), (row * height + curve, start), (along,))
    first, across = stencil(curve, height)
    return interpolate(curves, (row, first, start), (across, along))


def _amounts(
    arrays: Arrays, amounts: Amounts, tables: LogTables, positions: Positions
) -> LogValues:
    """Read each amount's log density, or log survival function, from its row of the tables.

    Beyond the grid a value falls away, so that a search for the mode turns back.
    """
    grid, cell = tables.grid, amounts.entries.cell
    assert grid is not None and tables.curves is not None
    log_amount = amounts.log_amount - positions.log_unit[cell]
    curve = amounts.curve
    outside = grid.step * _beyond((log_amount - grid.origin) / grid.step, tables.curves.shape[2])
    one_attack = jnp.zeros(())
    if arrays.totals:
        log_attacks = amounts.log_exposure + positions.log_rate[cell]
        one_attack = log_attacks - jnp.exp(log_attacks)
        curve = (jnp.maximum(log_attacks, _FEWEST_ATTACKS) - grid.attack_origin) / grid.attack_step
        outside += grid.attack_step * _beyond(curve, grid.attack_nodes)
    value = unsqueeze(_interpolated(tables.curves, grid, amounts.row, curve, log_amount))
    lost = outside > 0
    if tables.lost_curves is not None:
        doubt = _interpolated(tables.lost_curves, grid, amounts.row, curve, log_amount)
        lost |= jnp.abs(doubt) > _DOUBTFUL
    reading = LogValues(value + one_attack - outside, lost)
    for series in arrays.series:
        reading = _redone(reading, series, amounts.row, log_amount, tables, positions.values.cv)
    return reading


def _sum_of_costs(sums: CostSums, censored: bool, log_amount: Floats, cv: Floats) -> Floats:
    return sums.log_survival(log_amount, cv) if censored else sums.log_density(log_amount, cv)


def _redone(
    reading: LogValues,
    series: SizeMixture,
    row: Integers,
    log_amount: Vector,
    tables: LogTables,
    cv: Vector,
) -> LogValues:
    """Recompute the rarest amounts as Σ_n P(size = n) g_n, where g_n is for the sum of n costs.

    g_n is a density or a survival function. This is slow, but no term is negative, so none cancels.
    """
    assert tables.sizes is not None
    value = jnp.asarray(reading.value)
    lost = jnp.asarray(reading.lost)
    rarity = jnp.where(series.eligible, -frozen(value), -np.inf)
    rarest = jax.lax.top_k(rarity, _REDONE[series.censored])[1]
    sizes = len(series.sums.count)
    each = (jnp.tile(x[rarest, None], sizes) for x in (log_amount, cv[series.law]))
    terms = _sum_of_costs(series.sums, series.censored, *each)
    terms += unsqueeze(tables.sizes[row[rarest], :sizes])
    summed = logsumexp(terms, axis=1)
    cut_short = terms[:, -_LAST_SIZES:].max(1) > summed - _NEGLIGIBLE
    # A sum that was cut short is still a lower bound.
    better = jnp.asarray(series.eligible)[rarest] & (value[rarest] < _RARE)
    better &= ~cut_short | (summed > value[rarest])
    return LogValues(
        value.at[rarest].set(jnp.where(better, summed, value[rarest])),
        lost.at[rarest].set(lost[rarest] & (cut_short | ~better)),
    )


def _summed(summed: Summed, positions: Positions) -> LogValues:
    log_amount = summed.log_amount - positions.log_unit[summed.entries.cell]
    cv = positions.values.cv[summed.law]
    value = _sum_of_costs(summed.sums, summed.censored, log_amount, cv)
    return LogValues(value, summed.sums.doubtful(cv))


class LikelihoodTerms(NamedTuple):
    observed: list[tuple[Entries, LogValues]]
    """The log values that belong to single claims or totals."""
    claim_rate: Vector
    """Each cell's rate of reported claims, λ S(d) k."""
    covered: Mask
    """Whether the tables' grid reached every amount."""


def terms(arrays: Arrays, source: Source, parameters: Parameters) -> LikelihoodTerms:
    """Evaluate the pieces of the log-likelihood, which `total` or `by_holder` then add up."""
    arrays, parameters = jax.tree.map(jnp.asarray, (arrays, dict(parameters)))
    positions = locate(arrays, parameters)
    tables = source.tables(arrays.laws, positions.values, positions.reach)
    by_row = (tables.curves, tables.sizes, tables.lost_curves, tables.lost_sizes)
    tables = LogTables(tables.grid, *jax.tree.map(arrays.laws.blend, by_row))
    grid = tables.grid
    observed = []

    log_above = log_known = jnp.zeros_like(positions.log_rate)
    if (deductibles := arrays.deductibles) is not None:
        assert grid is not None and tables.curves is not None
        log_amount = deductibles.log_amount - positions.log_unit
        entry = _interpolated(
            tables.curves, grid, deductibles.row, np.asarray(SURVIVAL, np.int32), log_amount
        )
        log_above = jnp.where(deductibles.applies, unsqueeze(entry), 0.0)
    if arrays.spans is not None:
        stopped, started = arrays.spans
        log_known = jnp.log(known_share(stopped, started, parameters))[arrays.cells.span]

    if (claims := arrays.claims) is not None:
        cell = claims.entries.cell
        value = -log_above[cell] if arrays.severity_only else positions.log_rate[cell]
        if arrays.spans is not None:
            value += jnp.where(
                claims.dated, log_probability(claims.delay, parameters), log_known[cell]
            )
        if "frailty" in parameters:
            value += jnp.log1p(claims.earlier * parameters["frailty"])
        observed.append((claims.entries, LogValues(value, np.False_)))
    if arrays.amounts is not None:
        observed.append(
            (arrays.amounts.entries, _amounts(arrays, arrays.amounts, tables, positions))
        )
    if (sizes := arrays.sizes) is not None:
        assert tables.sizes is not None
        value = unsqueeze(tables.sizes[sizes.row, sizes.column])
        doubt = 0.0 if tables.lost_sizes is None else tables.lost_sizes[sizes.row, sizes.column]
        observed.append((sizes.entries, LogValues(value, jnp.abs(doubt) > _DOUBTFUL)))
    observed += [(summed.entries, _summed(summed, positions)) for summed in arrays.summed]

    covered: Mask = np.True_
    if grid is not None:
        covered = jnp.ptp(positions.reach.amounts) <= jnp.ptp(grid.log_amounts)
        if grid.attack_nodes:
            covered &= jnp.ptp(positions.reach.attacks) <= jnp.ptp(grid.log_attacks)
    return LikelihoodTerms(observed, jnp.exp(positions.log_rate + log_above + log_known), covered)


def _unclaimed(arrays: Arrays, claim_rate: Vector, parameters: Parameters) -> Vector:
    """By policyholder: the log probability that there were no other claims."""
    cell, holder, exposure, _ = arrays.history
    expected = jax.ops.segment_sum(exposure * claim_rate[cell], holder, len(arrays.counts))
    if "frailty" not in parameters:
        return -expected
    frailty = parameters["frailty"]
    return -(1 / frailty + arrays.counts) * jnp.log1p(frailty * expected)


def _over_causes(unknown: UnknownCauses, evaluated: LikelihoodTerms) -> LogValues:
    """Sum each claim of unknown cause over its possible causes. It is lost if a likely one is."""

    def by_candidate(entries: Entries, values: Floats) -> Floats:
        assert entries.slot is not None
        values = jnp.broadcast_to(values, entries.slot.shape)
        sums = jax.ops.segment_sum(values, entries.slot, unknown.constant.size + 1)
        return sums[:-1].reshape(unknown.constant.shape)

    logs = unknown.constant + sum(by_candidate(x, y.value) for x, y in evaluated.observed)
    lost = sum(by_candidate(x, 1.0 * jnp.asarray(y.lost)) for x, y in evaluated.observed)
    return LogValues(logsumexp(logs, 1), (jax.nn.softmax(logs, 1) * lost).sum(1) > _DOUBTFUL)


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
) -> tuple[Vector, Scalar, Vector]:
    """Each policyholder's log-likelihood, the count of lost values, and each cell's frequency."""
    evaluated = terms(arrays, source, parameters)
    logs = arrays.constant + _unclaimed(arrays, evaluated.claim_rate, parameters)
    lost = jnp.zeros(())
    observed: list[tuple[Entries | UnknownCauses, LogValues]] = [*evaluated.observed]
    if arrays.unknown is not None:
        observed.append((arrays.unknown, _over_causes(arrays.unknown, evaluated)))
    for entries, reading in observed:
        logs += jax.ops.segment_sum(entries.weight * reading.value, entries.holder, len(logs))
        lost += (entries.weight * reading.lost).sum()
    return logs, lost, evaluated.claim_rate
