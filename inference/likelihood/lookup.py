"""Place the data's amounts in the tables, and read their log densities there.

The tables measure amounts in a *unit*, which is usually a device's mean cost. A change in that cost
then only shifts the place at which an amount x is read, and needs no new table:

    place = (log x - log unit - the grid's origin) / the grid's step.

The value there is interpolated between the nearest nodes. A period's total is also placed along a
second axis, by the log of the period's expected number of attacks. See `tables` for the grids, and
`arrays` for the lists of amounts. Every result has one value for each entry of its list.

A value is *lost* if the numerical inversion could not resolve it, or if it lies beyond the grid.
The inversion loses the rarest amounts to rounding, so those can be recomputed as a sum over sizes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.inference.data.design import Parameters, log_of_cause, log_rated
from jaxperc.inference.data.factors import POWER
from jaxperc.inference.likelihood.arrays import (
    Amounts,
    Arrays,
    Deductibles,
    Entries,
    SizeMixture,
    Sizes,
    Summed,
)
from jaxperc.inference.likelihood.spans import year_effects, year_factor
from jaxperc.inference.likelihood.tables import AttackValues, LogGrid, LogTables, Reach
from jaxperc.loss.log_table import SURVIVAL, LogTable, by_sizes, unsqueeze
from jaxperc.loss.sums import CostSums
from jaxperc.numerics.arrays import choose, frozen, namespace, sum_by
from jaxperc.numerics.interpolation import interpolate, stencil
from jaxperc.numerics.types import Floats, Integers, Mask, Vector
from jaxperc.pricing.rating import log_cost_by_record

DOUBTFUL = 0.25
"""A weighted sum of values is lost if it puts more than this weight on lost ones."""
RECORD = "earlier record"
"""Among the parameters of a back-test: see `earlier_record`."""

_ROUGHLY = -1.0, 1.0  # by which a rough shift of a log amount may be off
_RECOMPUTED = 24  # of the rarest amounts, as a sum over sizes
_RECOMPUTED_CENSORED = 4  # of the rarest censored ones, whose terms cost more
_RARE = np.log(1e-4)  # a log value above it is right as it was inverted
_FEWEST_ATTACKS = np.log(1e-7)  # a period: below it a total's density is proportional to them


class Positions(NamedTuple):
    """Where the parameters put the data in the tables."""

    values: AttackValues
    """The parameters of each distribution of the basis."""
    log_rate: Vector
    """The log of each cell's yearly frequency of attacks."""
    log_unit: Vector
    """The log of each cell's unit of amounts."""
    reach: Reach
    by_record: Vector | None = None
    """What each policyholder's own record adds to the log unit of its claims."""

    def log_unit_of(self, entries: Entries) -> Floats:
        moved = 0.0 if self.by_record is None else self.by_record[entries.holder]
        return self.log_unit[entries.cell] + moved


class LogValues(NamedTuple):
    """Log values, and which of them cannot be trusted."""

    value: Floats
    lost: Mask


def expected_claims(arrays: Arrays, claim_rate: Floats) -> Vector:
    """By policyholder, before any frailty, from each cell's frequency of claims."""
    cell, holder, exposure, _ = arrays.history
    return sum_by(holder, exposure * claim_rate[cell], len(arrays.counts))


def earlier_record(arrays: Arrays, parameters: Parameters) -> Floats:
    """Each policyholder's claims and expected claims before these data, in two rows."""
    record = parameters.get(RECORD, np.zeros((2, 0)))
    missing = len(arrays.counts) - np.shape(record)[1]
    return namespace(record, arrays.counts).pad(record, ((0, 0), (0, missing)))


def moved_by_record(
    arrays: Arrays, parameters: Parameters, claims: Floats, expected: Floats
) -> Vector:
    """`Positions.by_record`, for a claim beside so many other ``claims`` in these data."""
    before = earlier_record(arrays, parameters)
    record = before[0] + claims.clip(0), before[1] + expected
    return log_cost_by_record(parameters["frailty"], parameters[POWER], *record)


def locate(arrays: Arrays, parameters: Parameters) -> Positions:
    """Place the data in the tables. It takes NumPy's arrays too, so that grids can be chosen."""
    xp = namespace(arrays, parameters)
    cells, amounts, deductibles = arrays.cells, arrays.amounts, arrays.deductibles
    log_rate = log_rated("rate", parameters, cells.rows)
    log_rate = log_rate + log_of_cause("weight", parameters, cells.rows)
    effects = year_effects(parameters)
    if arrays.totals and arrays.spans is not None and effects is not None:
        factor = year_factor(arrays.spans, arrays.spans.share, effects)
        log_rate = log_rate + xp.log(factor[cells.span, 0])
    log_mean = log_rated("cost_mean", parameters, cells.rows)
    log_unit = xp.where(xp.isnan(cells.log_unit), log_mean, cells.log_unit)
    log_unit = log_unit + log_of_cause("cost_factor", parameters, cells.rows)

    # The reach is the range of all that will be read from the curves.
    in_units = []
    log_attacks = xp.zeros(1)
    if amounts is not None:
        cell = amounts.entries.cell
        in_units.append(amounts.log_amount - log_unit[cell])
        if POWER in parameters:  # the expected claims need the tables, so here they are rough
            attacks = expected_claims(arrays, xp.exp(log_rate))
            expected = attacks * arrays.counts.sum() / attacks.sum()
            moved = moved_by_record(arrays, parameters, arrays.counts - 1, expected)
            in_units += [in_units[0] - moved[amounts.entries.holder] + x for x in _ROUGHLY]
        log_attacks = xp.maximum(amounts.log_exposure + log_rate[cell], _FEWEST_ATTACKS)
    if deductibles is not None:
        in_units.append(xp.where(deductibles.applies, deductibles.log_amount - log_unit, np.nan))
    log_amounts = xp.concatenate(in_units or [xp.zeros(1)])

    def ends(values: Floats) -> Floats:
        return xp.stack([xp.nanmin(values), xp.nanmax(values)])

    reach = Reach(ends(log_amounts), ends(log_attacks))
    return Positions(arrays.basis.values(parameters), log_rate, log_unit, reach)


def _beyond(place: Floats, nodes: int) -> Floats:
    """The number of steps by which each place lies outside an axis of so many nodes."""
    return jnp.abs(place - jnp.clip(place, 0, nodes - 1))


def _interpolated(
    curves: Floats, grid: LogGrid, row: Integers, curve: Floats | Integers, log_amount: Floats
) -> Floats:
    """Interpolate a table, shaped (rows, curves, nodes), at log amounts in the unit.

    For claims, ``curve`` picks the density or the survival function. For totals it is a place among
    the nodes of attacks, and need not be a whole number.
    """
    _, height, nodes = curves.shape
    start, along = stencil((log_amount - grid.origin) / grid.step, nodes)
    if not grid.attack_nodes:
        return interpolate(curves.reshape(-1, nodes), (row * height + curve, start), (along,))
    first, across = stencil(curve, height)
    return interpolate(curves, (row, first, start), (across, along))


def read_deductibles(deductibles: Deductibles, tables: LogTables, log_unit: Floats) -> Floats:
    """The log probability that an attack's loss exceeds each of these deductibles."""
    assert tables.grid is not None and tables.curves is not None
    log_amount = deductibles.log_amount - log_unit
    curve = np.asarray(SURVIVAL, np.int32)
    entry = _interpolated(tables.curves, tables.grid, deductibles.row, curve, log_amount)
    return jnp.where(deductibles.applies, unsqueeze(entry), 0.0)


def read_amounts(
    arrays: Arrays, amounts: Amounts, tables: LogTables, positions: Positions
) -> LogValues:
    """Read each amount's log density, or log survival function, from its row of the tables.

    Beyond the grid a value falls with the distance, so that a search for the mode turns back.
    """
    grid, cell, curve = tables.grid, amounts.entries.cell, amounts.curve
    assert grid is not None and tables.curves is not None
    log_amount = amounts.log_amount - positions.log_unit_of(amounts.entries)
    place = (log_amount - grid.origin) / grid.step
    outside = grid.step * _beyond(place, tables.curves.shape[2])
    log_one_attack = jnp.zeros(())
    if arrays.totals:
        # A total's curves were divided by P(one attack) = m exp(-m), for m expected attacks.
        log_attacks = amounts.log_exposure + positions.log_rate[cell]
        log_one_attack = log_attacks - jnp.exp(log_attacks)
        curve = (jnp.maximum(log_attacks, _FEWEST_ATTACKS) - grid.attack_origin) / grid.attack_step
        outside += grid.attack_step * _beyond(curve, grid.attack_nodes)
    value = unsqueeze(_interpolated(tables.curves, grid, amounts.row, curve, log_amount))
    lost = outside > 0
    if tables.lost_curves is not None:
        weight_on_lost = _interpolated(tables.lost_curves, grid, amounts.row, curve, log_amount)
        lost |= jnp.abs(weight_on_lost) > DOUBTFUL
    reading = LogValues(value + log_one_attack - outside, lost)
    for series in arrays.series:
        reading = _recomputed(reading, series, amounts.row, log_amount, tables, positions.values.cv)
    return reading


def _sum_of_costs(sums: CostSums, censored: bool, log_amount: Floats, cv: Floats) -> Floats:
    return sums.log_survival(log_amount, cv) if censored else sums.log_density(log_amount, cv)


def _recomputed(
    reading: LogValues,
    series: SizeMixture,
    row: Integers,
    log_amount: Vector,
    tables: LogTables,
    cv: Vector,
) -> LogValues:
    """Recompute the rarest amounts `by_sizes`, which is slow."""
    assert tables.sizes is not None
    value, lost = jnp.asarray(reading.value), jnp.asarray(reading.lost)
    rarity = jnp.where(series.eligible, -frozen(value), -np.inf)
    _, rarest = jax.lax.top_k(rarity, _RECOMPUTED_CENSORED if series.censored else _RECOMPUTED)

    # The logs of the terms are shaped (rarest amounts, sizes).
    sizes = len(series.sums.count)
    amount_cv = cv[series.distribution]
    term_amounts = jnp.tile(log_amount[rarest, None], sizes)
    term_cvs = jnp.tile(amount_cv[rarest, None], sizes)
    terms = _sum_of_costs(series.sums, series.censored, term_amounts, term_cvs)
    terms += unsqueeze(tables.sizes[row[rarest], :sizes])
    inverted = LogTable(value[rarest], lost[rarest])
    is_rare = jnp.asarray(series.eligible)[rarest] & (inverted.values < _RARE)
    better = choose(is_rare, by_sizes(terms, inverted), inverted)
    return LogValues(value.at[rarest].set(better.values), lost.at[rarest].set(better.lost))


def read_sizes(sizes: Sizes, tables: LogTables) -> LogValues:
    """The log probability of each recorded count of devices."""
    assert tables.sizes is not None
    place = sizes.row, sizes.column
    value = unsqueeze(tables.sizes[place])
    weight_on_lost = 0.0 if tables.lost_sizes is None else tables.lost_sizes[place]
    return LogValues(value, jnp.abs(weight_on_lost) > DOUBTFUL)


def read_summed(summed: Summed, positions: Positions) -> LogValues:
    """The log density, or log survival function, of each sum of a known number of costs."""
    log_amount = summed.log_amount - positions.log_unit_of(summed.entries)
    cv = positions.values.cv[summed.distribution]
    value = _sum_of_costs(summed.sums, summed.censored, log_amount, cv)
    return LogValues(value, summed.sums.doubtful(cv))
