"""Make the padded lists of claims and period totals that the log-likelihood sums over.

Every claim is in the list `Claimed`, for its frequency and its delay. What else is known of it
decides the other lists that it joins:

    an amount alone                    `Amounts`, whose density is read from the tables
    a count of devices                 `Sizes`
    an amount and a count of devices   `Sizes`, and `Summed` for the sum of that many costs

The lists have one length, so that a change in the mix of claims needs no new kernel. The short list
of censored sums is the exception. Padding repeats a list's first entry with a weight of 0, so that
its log values are finite. The module `arrays` defines the lists and their terms.
"""

from typing import NamedTuple

import numpy as np

from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.arrays import (
    Amounts,
    Claimed,
    Entries,
    SizeMixture,
    Sizes,
    Summed,
    sums_at,
)
from jaxperc.inference.likelihood.basis import TableLayout
from jaxperc.inference.likelihood.classes import Classes
from jaxperc.inference.likelihood.delay import in_bands
from jaxperc.inference.likelihood.layout import cost_units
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
