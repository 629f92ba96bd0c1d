"""Turn `Observations` into the `Arrays` that the log-likelihood takes, once and in NumPy.

All that does not depend on the parameters is done here, so that a sampler need not repeat it. The
policies are sorted into classes and cells, the basis of severity distributions is chosen, the
claims are listed, and the constant terms of the log-likelihood are added up. The module `arrays`
defines the result and its terms.

Every claim is in the list `Claimed`, for its frequency and its delay. What else is known of it
decides the other lists that it joins:

    an amount alone                    `Amounts`, whose density is read from the tables
    a count of devices                 `Sizes`
    an amount and a count of devices   `Sizes`, and `Summed` for the sum of that many costs

The lists have one length, so that a change in the mix of claims needs no new kernel. The short list
of censored sums is the exception. Padding repeats a list's first entry with a weight of 0, so that
its log values are finite.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.arrays import (
    Amounts,
    Arrays,
    Cells,
    Claimed,
    Deductibles,
    Entries,
    SizeMixture,
    Sizes,
    Summed,
    UnknownCauses,
    sums_at,
)
from jaxperc.inference.likelihood.delay import in_bands
from jaxperc.inference.likelihood.layout import Classes, classify, cost_units, distinct, lay_out
from jaxperc.inference.likelihood.spans import spans_of
from jaxperc.inference.likelihood.tables import TableLayout, TableResolution
from jaxperc.loss.log_table import DENSITY, SURVIVAL
from jaxperc.loss.sums import sums
from jaxperc.numerics.arrays import padded
from jaxperc.numerics.types import Column, Flags, Index

FEWEST_ENTRIES = 64  # of most arrays, so that all small data share their kernels
_FEWEST_CENSORED = 8  # claims with a count of devices, each of which needs a quadrature


def padded_to(values: Index, length: int) -> Index:
    """Lengthen an array by repeating its first value.

    >>> padded_to(np.array([7, 3]), 4)
    array([7, 3, 7, 7])
    """
    places = np.arange(length)
    return values[np.where(places < len(values), places, 0)]


def unknown_causes_length(data: Observations) -> int:
    """The padded length of the list of claims whose cause is blank."""
    return padded(len(np.unique(data.claim_number[~data.recorded])), FEWEST_ENTRIES)


class EntryLists(NamedTuple):
    """Makes the lists of observations. In each method, ``chosen`` has a flag for every claim."""

    data: Observations
    classes: Classes
    layout: TableLayout
    cell: Index
    """Each policy's cell."""
    length: int
    """The padded length of a list of claims."""
    slot: Index | None
    """Each claim's `Entries.slot`, if any cause is blank."""

    def entries(self, policy: Index, length: int, weight: Column | float = 1.0) -> Entries:
        """An entry for each of these policies, padded to ``length``."""
        weights = np.zeros(length)
        weights[: len(policy)] = weight
        policy = padded_to(policy, length)
        return Entries(self.cell[policy], self.data.holder[policy], weights)

    def select(self, chosen: Flags, length: int | None = None) -> tuple[Entries, Index]:
        """The entries of some claims, and each entry's claim."""
        indices = np.flatnonzero(chosen)
        length = length or self.length
        weight = 1.0 * self.data.recorded[indices]  # a candidate counts through its slot instead
        entries = self.entries(self.data.claims.policy[indices], length, weight)
        if self.slot is not None:
            past_the_end = unknown_causes_length(self.data) * self.data.rows_each
            padding = length - len(indices)
            slot = np.pad(self.slot[indices], (0, padding), constant_values=past_the_end)
            entries = entries._replace(slot=slot)
        return entries, padded_to(indices, length)

    def row(self, claim: Index) -> Index:
        """The row of the tables that holds each of these claims' distribution."""
        return self.layout.row[self.classes.of_claim[claim]]

    def claimed(self) -> Claimed:
        """List every claim, with its delay and the number of its holder's claims before it."""
        claims = self.data.claims
        entries, indices = self.select(np.ones(len(claims.loss), bool))
        # The candidates of one claim count once.
        _, first, number = np.unique(self.data.claim_number, return_index=True, return_inverse=True)
        holder = self.data.holder[claims.policy[first]]
        # In order of holder, a claim's count is its distance from the first claim of that holder.
        order = np.argsort(holder, kind="stable")
        first_of_holder = np.searchsorted(holder[order], holder[order])
        earlier = np.empty(len(order))
        earlier[order] = np.arange(len(order)) - first_of_holder
        delay = claims.delay[indices]
        days = in_bands(np.nan_to_num(delay))
        year = self.data.claim_year[indices]
        return Claimed(entries, earlier[number[indices]], days, np.isfinite(delay), year)

    def amounts(self, chosen: Flags) -> Amounts:
        """List claims of unknown size. A censored one is read from the survival function."""
        claims = self.data.claims
        entries, indices = self.select(chosen)
        curve = np.where(claims.censored[indices], SURVIVAL, DENSITY)
        log_amount = np.log(claims.loss[indices])
        return Amounts(entries, self.row(indices), curve, log_amount, np.zeros(len(indices)))

    def totals(self, totals: Column) -> Amounts:
        """List the periods whose total loss is above 0."""
        policy = np.flatnonzero(totals > 0)
        entries = self.entries(policy, self.length)
        indices = padded_to(policy, self.length)
        row = self.layout.row[self.classes.of_policy[indices]]
        log_exposure = np.log(self.data.exposure[indices])
        return Amounts(entries, row, np.zeros_like(row), np.log(totals[indices]), log_exposure)

    def sizes(self, chosen: Flags, counts: Index) -> Sizes:
        """List counts of devices. ``counts`` are the sorted columns of the table of sizes."""
        entries, indices = self.select(chosen)
        column = np.searchsorted(counts, self.data.claims.devices[indices])
        return Sizes(entries, self.row(indices), column)

    def summed(self, chosen: Flags) -> list[Summed]:
        """List amounts of a known size: for each cost family, the exact ones and the censored."""
        claims = self.data.claims
        families = self.data.families[claims.policy]
        may_be_censored = claims.net and np.isfinite(self.data.policies.column("limit")).any()
        lists = []
        for family in np.unique(families[chosen]):
            of_family = chosen & (families == family)
            cost_sums = sums(str(family), np.where(of_family, claims.devices, 1).astype(int))
            for censored in (False, True):
                selected = of_family & (claims.censored == censored)
                count = int(selected.sum())
                length = padded(count, _FEWEST_CENSORED) if censored else self.length
                if count:
                    entries, indices = self.select(selected, length)
                elif censored and may_be_censored:
                    # The list is there even if it is empty, so that the kernel does not depend on
                    # whether a claim happened to reach its limit.
                    entries, indices = self._only_padding(of_family, length)
                else:
                    continue
                distribution = self.layout.distribution(self.row(indices))
                log_amount, of_entries = np.log(claims.loss[indices]), sums_at(cost_sums, indices)
                lists.append(Summed(entries, distribution, log_amount, of_entries, censored))
        return lists

    def _only_padding(self, chosen: Flags, length: int) -> tuple[Entries, Index]:
        """Like `select`, but every entry repeats the first chosen claim and counts for nothing."""
        is_first = chosen & (chosen.cumsum() == 1)
        entries, indices = self.select(is_first, length)
        slot = None if entries.slot is None else np.full_like(entries.slot, entries.slot.max())
        return entries._replace(weight=np.zeros(length), slot=slot), indices

    def series(self, chosen: Flags, sizes: int) -> list[SizeMixture]:
        """Mark the `amounts` that may be recomputed as a sum over the sizes below ``sizes``."""
        claims = self.data.claims
        entries, indices = self.select(chosen)
        policy = claims.policy[indices]
        families = self.data.families[policy]
        distribution = self.layout.distribution(self.row(indices))
        # The sum needs every device's cost to have one distribution, as it has where the network
        # gives no costs of its own.
        summable = (entries.weight > 0) & np.isnan(cost_units(self.data)[policy])
        lists = []
        for family in np.unique(families[summable]):
            cost_sums = sums(str(family), np.arange(1, sizes))
            for censored in (False, True):
                eligible = summable & (families == family) & (claims.censored[indices] == censored)
                if eligible.any():
                    lists.append(SizeMixture(eligible, distribution, cost_sums, censored))
        return lists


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
