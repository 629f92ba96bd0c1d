"""Turn `Observations` into the arrays that the log-likelihood takes, once and in NumPy.

Nothing here depends on the parameters. Every array is padded to a round length with entries of
weight 0, so that other data of about the same size use the same compiled kernels.

Policies with the same class, deductible, factors and dates share a *cell*, and so a frequency of
claims. A *holder* is a policyholder. A *row* is a class's place in the tables (see `laws`). A claim
whose cause is blank has one *candidate* entry for each cause that it might have.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxperc.inference.data.as_of import SINCE
from jaxperc.inference.data.design import DesignRows
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.classes import Classes, classify, distinct
from jaxperc.inference.likelihood.delay import Days, in_bands
from jaxperc.inference.likelihood.laws import SeverityModels, TableLayout, cost_units, lay_out
from jaxperc.inference.likelihood.tables import TableResolution
from jaxperc.loss.log_table import DENSITY, SURVIVAL
from jaxperc.loss.sums import CostSums, sums
from jaxperc.numerics.arrays import STATIC, padded, part, pytree
from jaxperc.numerics.types import AnyArray, Column, Flags, Floats, Index, Integers, Mask

T = TypeVar("T")
_IMPOSSIBLE = -1e30  # nats
_FEWEST = 64  # entries of most arrays
FEWEST_COUNTS = 32  # of devices, in the table of sizes
_FEWEST_CENSORED = 8  # claims with a count of devices, each of which needs a quadrature


class Entries(NamedTuple):
    """The cell, the policyholder and the weight of each observation. Padding has weight 0."""

    cell: Integers
    holder: Integers
    weight: Floats
    slot: Integers | None = None
    """For a candidate, whose weight is 0, its place in `UnknownCauses.constant`, row by row."""


class UnknownCauses(NamedTuple):
    """The claims whose cause is blank. An entry of any other claim has the slot past the end."""

    constant: Float[AnyArray, "claims causes"]
    """The terms that have no parameter, or `_IMPOSSIBLE` for a cause that is no candidate."""
    holder: Integers
    weight: Floats


class Cells(NamedTuple):
    rows: DesignRows
    log_unit: Floats
    """See `SeverityModels.unit`."""
    exposure: Floats
    """The years in which a claim would have been counted."""
    span: Integers
    """Its place among the spans of cover."""


class Deductibles(NamedTuple):
    """Each cell's deductible: whether it has one, its row of the tables, and its log."""

    applies: Mask
    row: Integers
    log_amount: Floats


class Claimed(NamedTuple):
    """Every claim. ``earlier`` counts the same policyholder's claims before it in this list."""

    entries: Entries
    earlier: Floats
    delay: Days
    dated: Mask


class Amounts(NamedTuple):
    """Amounts that are read from a row's ``curve``: claims of unknown size, or period totals."""

    entries: Entries
    row: Integers
    curve: Integers
    log_amount: Floats
    log_exposure: Floats


class Sizes(NamedTuple):
    """Counts of devices, each at its ``column`` of the table of sizes."""

    entries: Entries
    row: Integers
    column: Integers


@pytree
class Summed:
    """Amounts of one cost family that are the sum of a known number of costs."""

    entries: Entries
    law: Integers
    log_amount: Floats
    sums: CostSums
    censored: bool = dataclasses.field(metadata=STATIC)


@pytree
class SizeMixture:
    """Which `Amounts` of one family and curve may be redone as a sum over sizes."""

    eligible: Mask
    law: Integers
    sums: CostSums
    """Of 1, 2, 3, ... costs, whose probabilities are the first columns of the table of sizes."""
    censored: bool = dataclasses.field(metadata=STATIC)


@pytree
class Arrays:
    """All that the log-likelihood knows of the data. What they do not have is None, or empty."""

    laws: SeverityModels
    cells: Cells
    deductibles: Deductibles | None
    history: Entries
    """Each policy's exposure, as its weight."""
    claims: Claimed | None
    amounts: Amounts | None
    sizes: Sizes | None
    summed: list[Summed]
    series: list[SizeMixture]
    spans: tuple[Days, Days] | None
    """The days since each span of cover stopped, and since it started."""
    counts: Floats
    """Each policyholder's number of claims."""
    constant: Floats
    """By policyholder: the terms that have no parameter."""
    unknown: UnknownCauses | None
    totals: bool = dataclasses.field(metadata=STATIC)
    severity_only: bool = dataclasses.field(metadata=STATIC)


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
        return self.arrays.amounts is not None or self.arrays.deductibles is not None


def _filled(count: int, length: int) -> Index:
    """Places 0 to ``count`` - 1, and then 0 again. Padding so repeats a harmless entry."""
    return np.where(np.arange(length) < count, np.arange(length), 0)


class _Lists(NamedTuple):
    """Makes the lists of observations. Those of claims all have one length."""

    data: Observations
    classes: Classes
    layout: TableLayout
    cell: Index
    length: int
    slot: Index | None
    """Each claim's `Entries.slot`, if any cause is blank."""

    def entries(self, policy: Index, length: int, weight: Column | float = 1.0) -> Entries:
        weights = np.zeros(length)
        weights[: len(policy)] = weight
        policy = policy[_filled(len(policy), length)]
        return Entries(self.cell[policy], self.data.holder[policy], weights)

    def select(self, chosen: Flags, length: int | None = None) -> tuple[Entries, Index]:
        """The entries of some claims, and each entry's claim."""
        indices = np.flatnonzero(chosen)
        length = length or self.length
        entries = self.entries(
            self.data.claims.policy[indices], length, 1.0 * self.data.recorded[indices]
        )
        if self.slot is not None:
            spare = _unknown_length(self.data) * self.data.rows_each
            slot = np.pad(self.slot[indices], (0, length - len(indices)), constant_values=spare)
            entries = entries._replace(slot=slot)
        return entries, indices[_filled(len(indices), length)]

    def row(self, claim: Index) -> Index:
        return self.layout.row[self.classes.of_claim[claim]]

    def claimed(self) -> Claimed:
        claims = self.data.claims
        entries, indices = self.select(np.ones(len(claims.loss), bool))
        _, first, number = np.unique(self.data.claim_number, True, True)
        holder = self.data.holder[claims.policy[first]]
        order = np.argsort(holder, kind="stable")
        earlier = np.empty(len(order))
        earlier[order] = np.arange(len(order)) - np.searchsorted(holder[order], holder[order])
        delay = claims.delay[indices]
        return Claimed(
            entries, earlier[number[indices]], in_bands(np.nan_to_num(delay)), np.isfinite(delay)
        )

    def amounts(self, chosen: Flags) -> Amounts:
        claims = self.data.claims
        entries, indices = self.select(chosen)
        curve = np.where(claims.censored[indices], SURVIVAL, DENSITY)
        return Amounts(
            entries, self.row(indices), curve, np.log(claims.loss[indices]), np.zeros(len(indices))
        )

    def totals(self, totals: Column) -> Amounts:
        policy = np.flatnonzero(totals > 0)
        entries = self.entries(policy, self.length)
        indices = policy[_filled(len(policy), self.length)]
        row = self.layout.row[self.classes.of_policy[indices]]
        return Amounts(
            entries, row, 0 * row, np.log(totals[indices]), np.log(self.data.exposure[indices])
        )

    def sizes(self, chosen: Flags, counts: Index) -> Sizes:
        entries, indices = self.select(chosen)
        return Sizes(
            entries, self.row(indices), np.searchsorted(counts, self.data.claims.devices[indices])
        )

    def summed(self, chosen: Flags) -> list[Summed]:
        claims = self.data.claims
        lists = []
        families = self.data.families[claims.policy]
        may_be_censored = claims.net and np.isfinite(self.data.policies.column("limit")).any()
        for family in np.unique(families[chosen]):
            of_family = chosen & (families == family)
            tabled = sums(str(family), np.where(of_family, claims.devices, 1).astype(int))
            for censored in (False, True):
                selected = of_family & (claims.censored == censored)
                if not (selected.any() or (censored and may_be_censored)):
                    continue
                length = padded(int(selected.sum()), _FEWEST_CENSORED) if censored else self.length
                # Where a claim could have reached its limit the list is there, even if it is empty.
                entries, indices = self.select(
                    selected if selected.any() else of_family & (of_family.cumsum() == 1), length
                )
                if not selected.any():
                    unused = None if entries.slot is None else 0 * entries.slot + entries.slot.max()
                    entries = entries._replace(weight=0 * entries.weight, slot=unused)
                each = dataclasses.replace(
                    tabled, count=tabled.count[indices], row=tabled.row[indices]
                )
                law = self.layout.law(self.row(indices))
                lists.append(Summed(entries, law, np.log(claims.loss[indices]), each, censored))
        return lists

    def series(self, chosen: Flags, sizes: int) -> list[SizeMixture]:
        claims = self.data.claims
        entries, indices = self.select(chosen)
        policy = claims.policy[indices]
        lists = []
        alike = (entries.weight > 0) & np.isnan(cost_units(self.data)[policy])
        for family in np.unique(self.data.families[policy[alike]]):
            tabled = sums(str(family), np.arange(1, sizes))
            for censored in (False, True):
                eligible = alike & (self.data.families[policy] == family)
                eligible = eligible & (claims.censored[indices] == censored)
                if eligible.any():
                    lists.append(
                        SizeMixture(eligible, self.layout.law(self.row(indices)), tabled, censored)
                    )
        return lists


def _of_each_claim(data: Observations, classes: Classes, has_density: Flags) -> Column:
    """Each claim's terms that have no parameter: its depth's probability, and a Jacobian.

    The Jacobian is needed because the tables hold densities of the log loss, not of a payment.
    """
    jacobian = np.log(np.where(has_density, data.claims.loss * data.claims.slope, 1.0))
    return np.log(classes.depth_probability[classes.of_claim]) - jacobian


def _constant(data: Observations, each: Column) -> Column:
    """Each policy's terms that have no parameter, given those of ``each`` claim."""
    if data.totals is not None:
        return -np.log(np.where(data.totals > 0, data.totals, 1.0))
    constant = np.bincount(data.claims.policy, each * data.recorded, len(data.policies))
    if data.severity_only:
        return constant
    orders = special.gammaln(data.by_period(data.counts) + 1) / data.rows_each
    return constant + special.xlogy(data.counts, data.exposure) - np.repeat(orders, data.rows_each)


def _unknown_length(data: Observations) -> int:
    return padded(len(np.unique(data.claim_number[~data.recorded])), _FEWEST)


def _unknown_causes(data: Observations, each: Column) -> tuple[UnknownCauses | None, Index | None]:
    """List the claims whose cause is blank, and give each candidate its slot in that list."""
    blank = ~data.recorded
    if not blank.any():
        return None, None
    length = _unknown_length(data)
    policy = data.claims.policy[blank]
    claim = np.unique(data.claim_number[blank], return_inverse=True)[1]
    constant = np.full((length, data.rows_each), _IMPOSSIBLE)
    constant[claim, data.cause[policy]] = each[blank]
    constant[claim.max() + 1 :] = 0.0  # padding
    holder = np.zeros(length, int)
    slot = np.full(len(blank), constant.size)
    holder[claim] = data.holder[policy]
    slot[blank] = claim * data.rows_each + data.cause[policy]
    return UnknownCauses(constant, holder, 1.0 * (np.arange(length) <= claim.max())), slot


def _prepare(data: Observations, effort: TableResolution) -> Prepared:
    claims = data.claims
    totals = data.totals
    classes = classify(data)
    sized = ~np.isnan(claims.devices)
    # A fixed cost says no more than the count of devices does, and a lower bound of 0 says nothing.
    informative = (claims.loss > 0) & (data.given["cost_sd"][claims.policy] != 0)
    unsized = informative & ~sized
    with_loss = np.zeros(0, int) if totals is None else np.flatnonzero(totals > 0)

    series = effort.series if unsized.any() else 0
    counts = np.union1d(claims.devices[sized], np.arange(1, series)).astype(int)
    wanted = np.concatenate(
        [
            classes.of_claim[sized | unsized],
            classes.of_policy[data.deductible > 0],
            classes.of_policy[with_loss],
        ]
    )
    wanted = np.unique(wanted) if len(wanted) else np.zeros(1, int)
    layout = lay_out(data, classes, wanted, effort.tree_nodes, bool(len(counts)))

    since = [data.policies.column(name) for name in SINCE] if data.delayed else []
    alike = classes.of_policy, data.deductible, data.given["rate"], *data.design.values.values()
    example, cell = distinct(*alike, data.cause, *since)
    policy = example[_filled(len(example), padded(len(example), _FEWEST))]
    spans = None
    span = 0 * policy
    if since:
        first, span = distinct(*part(since, policy))
        first = policy[first[_filled(len(first), padded(len(first), 2 * _FEWEST))]]
        spans = in_bands(since[0][first]), in_bands(since[1][first])
    # With totals, a period with a loss has its whole likelihood in the density of that loss.
    counted = data.exposure * (True if totals is None else totals == 0)
    exposure = np.bincount(cell, counted, len(policy))
    cells = Cells(data.rows(policy), np.log(cost_units(data)[policy]), exposure, span)
    deductibles = None
    applies = data.deductible[policy] > 0
    if applies.any():
        log_amount = np.log(np.where(applies, data.deductible[policy], 1.0))
        deductibles = Deductibles(applies, layout.row[classes.of_policy[policy]], log_amount)

    observed = max(len(claims.loss), len(with_loss), _FEWEST)
    each = _of_each_claim(data, classes, informative & ~claims.censored)
    unknown, slot = _unknown_causes(data, each)
    lists = _Lists(data, classes, layout, cell, 1 << (observed - 1).bit_length(), slot)
    amounts = lists.amounts(unsized) if unsized.any() else None
    holders = padded(len(data.policy_ids), _FEWEST)
    constant = _constant(data, each)
    arrays = Arrays(
        layout.laws,
        cells,
        deductibles,
        history=lists.entries(np.arange(len(cell)), padded(len(cell), _FEWEST), counted),
        claims=lists.claimed() if len(claims.loss) else None,
        amounts=lists.totals(totals) if totals is not None and len(with_loss) else amounts,
        sizes=lists.sizes(sized, counts) if sized.any() else None,
        summed=lists.summed(sized & informative),
        series=lists.series(unsized, series) if series else [],
        spans=spans,
        counts=np.bincount(data.holder, data.counts, holders),
        constant=np.bincount(data.holder, constant, holders),
        unknown=unknown,
        totals=totals is not None,
        severity_only=data.severity_only,
    )
    arrays = jax.tree.map(lambda x: x.astype(np.int32) if x.dtype.kind in "iu" else x, arrays)
    columns = (
        counts[_filled(len(counts), padded(len(counts), FEWEST_COUNTS))] if len(counts) else None
    )
    return Prepared(arrays, classes, layout, cell, columns, effort)


def prepare(data: Observations, effort: TableResolution) -> Prepared:
    """Build the arrays for this resolution, or take them from the data's cache."""
    if effort not in data.cache:
        data.cache[effort] = _prepare(data, effort)
    return data.cache[effort]
