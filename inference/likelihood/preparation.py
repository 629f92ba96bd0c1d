"""Turn `Observations` into the `Arrays` that the log-likelihood takes, once and in NumPy.

All that does not depend on the parameters is done here, so that a sampler need not repeat it. The
policies are sorted into classes and cells, the basis of severity distributions is chosen, the
claims are listed, and the constant terms of the log-likelihood are added up. The module `arrays`
defines the result and its terms.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.arrays import Arrays, Cells, Deductibles, UnknownCauses
from jaxperc.inference.likelihood.basis import TableLayout
from jaxperc.inference.likelihood.classes import Classes, classify, distinct
from jaxperc.inference.likelihood.entries import (
    FEWEST_ENTRIES,
    EntryLists,
    padded_to,
    unknown_causes_length,
)
from jaxperc.inference.likelihood.layout import cost_units, lay_out
from jaxperc.inference.likelihood.spans import spans_of
from jaxperc.inference.likelihood.tables import TableResolution
from jaxperc.numerics.arrays import padded
from jaxperc.numerics.types import Column, Flags, Index

FEWEST_COUNTS = 32  # of devices, in the table of sizes
_IMPOSSIBLE = -1e30  # a log probability that stands for -inf, and keeps the gradients finite


class Prepared(NamedTuple):
    """The arrays, with what only the host needs."""

    arrays: Arrays
    classes: Classes
    layout: TableLayout
    cell: Index
    """Each policy's cell."""
    device_counts: Index | None
    """The columns of the table of sizes."""
    effort: TableResolution

    @property
    def has_curves(self) -> bool:
        """Whether any density or survival function of an attack's loss is needed."""
        return self.arrays.amounts is not None or self.arrays.deductibles is not None


def _claim_constants(data: Observations, classes: Classes, has_density: Flags) -> Column:
    """Each claim's terms that have no parameter: its depth's probability, and a Jacobian.

    The Jacobian is needed because the tables hold densities of the log loss, not of a payment.
    """
    jacobian = np.log(np.where(has_density, data.claims.loss * data.claims.slope, 1.0))
    return np.log(classes.depth_probability[classes.of_claim]) - jacobian


def _policy_constants(data: Observations, claim_constants: Column) -> Column:
    """Each policy's terms that have no parameter, including those of its claims."""
    if data.totals is not None:  # the Jacobian from a log total to the total
        return -np.log(np.where(data.totals > 0, data.totals, 1.0))
    constant = np.bincount(data.claims.policy, claim_constants * data.recorded, len(data.policies))
    if data.severity_only:
        return constant
    # The Poisson probability of n claims in an exposure e has the terms n log(e) - log(n!). The
    # rows of a period's causes share its log(n!) equally.
    log_factorial = special.gammaln(data.by_period(data.counts) + 1) / data.rows_each
    log_exposures = special.xlogy(data.counts, data.exposure)
    return constant + log_exposures - np.repeat(log_factorial, data.rows_each)


def _unknown_causes(
    data: Observations, claim_constants: Column
) -> tuple[UnknownCauses | None, Index | None]:
    """List the claims whose cause is blank, and give each candidate its slot in that list."""
    blank = ~data.recorded
    if not blank.any():
        return None, None
    length = unknown_causes_length(data)
    policy = data.claims.policy[blank]
    claim = np.unique(data.claim_number[blank], return_inverse=True)[1]
    is_claim = np.arange(length) <= claim.max()  # the rest is padding

    constant = np.full((length, data.rows_each), _IMPOSSIBLE)
    constant[claim, data.cause[policy]] = claim_constants[blank]
    constant[~is_claim] = 0.0
    holder = np.zeros(length, int)
    holder[claim] = data.holder[policy]
    slot = np.full(len(blank), constant.size)
    slot[blank] = claim * data.rows_each + data.cause[policy]
    return UnknownCauses(constant, holder, 1.0 * is_claim), slot


def _wanted_classes(data: Observations, classes: Classes, claims: Flags, periods: Index) -> Index:
    """The classes that need tables: those of these claims and periods, and of every deductible."""
    of_policies = classes.of_policy[data.deductible > 0], classes.of_policy[periods]
    wanted = np.concatenate([classes.of_claim[claims], *of_policies])
    return np.unique(wanted) if len(wanted) else np.zeros(1, int)  # a basis cannot be empty


def _sort_into_cells(data: Observations, classes: Classes, span: Index) -> tuple[Index, Index]:
    """One policy of each cell, padded; and each policy's cell."""
    keys = classes.of_policy, data.deductible, data.given["rate"], data.segment
    example, cell = distinct(*keys, *data.design.values.values(), data.cause, span)
    return padded_to(example, padded(len(example), FEWEST_ENTRIES)), cell


def _deductibles(deductible: Column, row: Index) -> Deductibles | None:
    """The cells' deductibles with their rows of the tables, or None if all are 0."""
    applies = deductible > 0
    if not applies.any():
        return None
    return Deductibles(applies, row, np.log(np.where(applies, deductible, 1.0)))


def _prepare(data: Observations, effort: TableResolution) -> Prepared:
    claims, totals = data.claims, data.totals
    classes = classify(data)
    sized = ~np.isnan(claims.devices)
    # A fixed cost says no more than the count of devices does, and a lower bound of 0 says nothing.
    informative = (claims.loss > 0) & (data.given["cost_sd"][claims.policy] != 0)
    unsized = informative & ~sized
    with_loss = np.zeros(0, int) if totals is None else np.flatnonzero(totals > 0)

    # The table of sizes has the recorded counts of devices, and those that a series sums over.
    series = effort.series if unsized.any() else 0
    counts = np.union1d(claims.devices[sized], np.arange(1, series)).astype(int)
    columns = padded_to(counts, padded(len(counts), FEWEST_COUNTS)) if len(counts) else None
    wanted = _wanted_classes(data, classes, sized | unsized, with_loss)
    layout = lay_out(data, classes, wanted, effort.tree_nodes, columns is not None)

    spans, span = spans_of(data)
    example, cell = _sort_into_cells(data, classes, span)
    # With totals, a period with a loss has its whole likelihood in the density of that loss.
    exposure = data.exposure if totals is None else data.exposure * (totals == 0)
    cell_exposure = np.bincount(cell, exposure, len(example))
    log_unit = np.log(cost_units(data)[example])
    cells = Cells(data.rows(example), log_unit, cell_exposure, span[example])

    claim_constants = _claim_constants(data, classes, informative & ~claims.censored)
    unknown, slot = _unknown_causes(data, claim_constants)
    longest = max(len(claims.loss), len(with_loss), FEWEST_ENTRIES)
    length = 1 << (longest - 1).bit_length()  # the next power of 2
    lists = EntryLists(data, classes, layout, cell, length, slot)
    amounts = lists.amounts(unsized) if unsized.any() else None
    if totals is not None and len(with_loss):
        amounts = lists.totals(totals)
    holders = padded(len(data.policy_ids), FEWEST_ENTRIES)
    arrays = Arrays(
        layout.basis,
        cells,
        _deductibles(data.deductible[example], layout.row[classes.of_policy[example]]),
        history=lists.entries(np.arange(len(cell)), padded(len(cell), FEWEST_ENTRIES), exposure),
        claims=lists.claimed() if len(claims.loss) else None,
        amounts=amounts,
        sizes=lists.sizes(sized, counts) if sized.any() else None,
        summed=lists.summed(sized & informative),
        series=lists.series(unsized, series) if series else [],
        spans=spans,
        counts=np.bincount(data.holder, data.counts, holders),
        constant=np.bincount(data.holder, _policy_constants(data, claim_constants), holders),
        unknown=unknown,
        totals=totals is not None,
        severity_only=data.severity_only,
    )
    arrays = jax.tree.map(lambda x: x.astype(np.int32) if x.dtype.kind in "iu" else x, arrays)
    return Prepared(arrays, classes, layout, cell, columns, effort)


def prepare(data: Observations, effort: TableResolution) -> Prepared:
    """Build the arrays for this resolution, or take them from the data's cache."""
    if effort not in data.cache:
        data.cache[effort] = _prepare(data, effort)
    return data.cache[effort]
