"""The arrays in which the log-likelihood takes its data. The module `preparation` builds them.

Nothing here depends on the parameters. Every array is padded to a round length with entries of
weight 0, so that other data of about the same size use the same compiled kernels.

Policies with the same class, deductible, factors and dates share a *cell*, and so a frequency of
claims. A *row* is a class's place in the tables (see `tables`). See `spans` for a span, and
`data.observations` for a holder and a candidate.
"""

import dataclasses
from typing import NamedTuple

from jaxtyping import Float

from jaxperc.inference.data.design import DesignRows
from jaxperc.inference.likelihood.delay import Days
from jaxperc.inference.likelihood.spans import Spans
from jaxperc.inference.likelihood.tables import Basis
from jaxperc.loss.sums import CostSums
from jaxperc.numerics.arrays import STATIC, pytree
from jaxperc.numerics.types import AnyArray, Floats, Integers, Mask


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
    """The terms that have no parameter, or a huge negative number for an impossible cause."""
    holder: Integers
    weight: Floats


class Cells(NamedTuple):
    """What decides each cell's frequency of claims, and the unit of its amounts."""

    rows: DesignRows
    log_unit: Floats
    """See `Basis.unit`."""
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
    """The days from the loss to its report. They count only where the claim is ``dated``."""
    dated: Mask
    year: Integers
    """As in `Observations.claim_year`."""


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
    distribution: Integers
    """The distribution of the basis whose cv the costs have."""
    log_amount: Floats
    sums: CostSums
    censored: bool = dataclasses.field(metadata=STATIC)


def sums_at(sums: CostSums, places: Integers) -> CostSums:
    """Some of these sums, with all of their tables."""
    return dataclasses.replace(sums, count=sums.count[places], row=sums.row[places])


@pytree
class SizeMixture:
    """Which `Amounts` of one family and curve may be recomputed as a sum over sizes."""

    eligible: Mask
    distribution: Integers
    sums: CostSums
    """Of 1, 2, 3, ... costs, whose probabilities are the first columns of the table of sizes."""
    censored: bool = dataclasses.field(metadata=STATIC)


@pytree
class Arrays:
    """All that the log-likelihood knows of the data. A part that they lack is None, or empty."""

    basis: Basis
    cells: Cells
    deductibles: Deductibles | None
    history: Entries
    """Each policy's exposure, as its weight."""
    claims: Claimed | None
    amounts: Amounts | None
    sizes: Sizes | None
    summed: list[Summed]
    series: list[SizeMixture]
    spans: Spans | None
    counts: Floats
    """Each policyholder's number of claims."""
    constant: Floats
    """By policyholder: the terms that have no parameter."""
    unknown: UnknownCauses | None
    totals: bool = dataclasses.field(metadata=STATIC)
    severity_only: bool = dataclasses.field(metadata=STATIC)
