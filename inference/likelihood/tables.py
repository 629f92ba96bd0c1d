"""The tables from which the likelihood reads every severity distribution.

*Curves* are log densities and log survival functions of an attack's loss, on a grid that is even in
the log amount. An *octave* of it is a doubling. For period totals the curves are log densities of
the total, on a second grid in the log of the expected number of attacks. *Sizes* are the log
probabilities that an attack hits so many devices. The tables are computed in `exact`, and
interpolated in `splines`. Their entries are `squeeze`d log values.

The *basis* is the few severity distributions that are computed to give those of many classes.
A *tree* is all that the data fix of an attack's loss: the offspring, radius and source depth or the
network, the cost family, and any given p, q or costs. Each distribution of the basis is one tree
with the parameters of one stratum. See `layout` for what a class and a stratum are.

Firms of every size have a tree each, and computing them all would be slow. But log probabilities
are smooth in log μ, the log of the mean offspring, as long as the offspring's variance is μ - 1. So
the distributions are computed only at Chebyshev's nodes μ_j, and

    table(μ) = Σ_j w_j(log μ) table(μ_j),    with w_j the weights of polynomial interpolation.

The basis is cut into *blocks* of equal length, and each class is a *row* of weights on the
distributions of one block. So the weights are shaped (blocks, rows, distributions). The row of a
class that needs no interpolation has a single 1. The module `layout` chooses the basis.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxperc.inference.data.design import DesignRows, Parameters, rated
from jaxperc.loss.log_table import LogTable
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, assemble
from jaxperc.model.size_probabilities import Kind
from jaxperc.numerics.arrays import STATIC, namespace, part, pytree
from jaxperc.numerics.types import AnyArray, Floats, Index, Integers, Scalar, Vector

SHORT_TREE = 16  # levels: a deeper tree is traced apart, and its sizes come by FFT


class AttackValues(NamedTuple):
    """A distribution's parameters apart from its tree. Amounts are in units of `Basis.unit`."""

    p: Floats
    q: Floats
    cv: Floats
    """The coefficient of variation of a device's cost."""
    scale: Floats
    """A device's mean cost in the unit. It is 1 unless a network has costs of its own."""


def given_or_fitted(given: AttackValues, fitted: AttackValues) -> AttackValues:
    """Take each value from ``given``, or from ``fitted`` where the given one is NaN."""
    xp = namespace(given, fitted)
    return jax.tree.map(lambda known, free: xp.where(xp.isnan(known), free, known), given, fitted)


@pytree
class Trees:
    """Trees that one kernel serves: they share a network or a form of offspring distribution."""

    shared: Risk
    varying: dict[str, PyTree]
    """The fields of a `Risk` that differ, each with a first axis of trees."""
    plan: Plan = dataclasses.field(metadata=STATIC)
    kind: Kind = dataclasses.field(metadata=STATIC)
    own_costs: bool = dataclasses.field(metadata=STATIC)
    """Whether the network gives its devices costs of their own."""

    def risk(self, values: AttackValues) -> Risk:
        """Make the `Risk` of a single tree, as inside a `vmap` over ``varying``."""
        costs = {"cost_mean": values.scale, "cost_sd": values.cv * values.scale}
        return assemble(self.shared, **self.varying, p=values.p, q=values.q, **costs)

    def take(self, index: Integers) -> "Trees":
        return dataclasses.replace(self, varying=part(self.varying, index))


@pytree
class Basis:
    """Arrays by distribution, block after block, and the weights that turn them into classes."""

    tree: Integers
    rows: DesignRows
    """One policy for each distribution, from which it takes its parameters."""
    given: AttackValues
    """NaN where the value is fitted."""
    unit: Floats
    """The largest of a network's own mean costs. Elsewhere NaN: the unit is then ``cost_mean``."""
    weights: Float[AnyArray, "blocks rows distributions"]

    def values(self, parameters: Parameters) -> AttackValues:
        """Each distribution's p, q, cv and scale under these parameters."""
        xp = namespace(self, parameters)
        p, q = (rated(name, parameters, self.rows) for name in "pq")
        # The factors of the cost move its mean and its sd alike, so they change neither the cv nor
        # the scale, and are left out here.
        mean, sd = (rated(name, parameters, self.rows) for name in ("cost_mean", "cost_sd"))
        cv = sd / mean
        unit = xp.where(xp.isnan(self.unit), mean, self.unit)
        return given_or_fitted(self.given, AttackValues(p, q, cv, mean / unit))

    def blend(self, table: Floats) -> Floats:
        """Interpolate a table whose first axis is the basis into one whose first axis is rows."""
        blocks, rows, length = self.weights.shape
        if length == 1:
            return table
        blended = self.weights @ table.reshape(blocks, length, -1)
        return blended.reshape(blocks * rows, *table.shape[1:])


class TableLayout(NamedTuple):
    """The basis of some classes, with what the host needs to compute its distributions."""

    basis: Basis
    row: Index
    """Each class's row of weights. It is 0 for a class that was not asked for."""
    groups: list[Trees]
    """Trees are numbered through these in order."""
    group: Index
    place: Index
    """Each tree's group, and its place there."""
    given: AttackValues
    """The values that each tree gives, with NaN for a fitted one."""

    def distribution(self, row: Index) -> Index:
        """For each row, the index of a distribution of the basis that has the row's parameters."""
        _, rows, length = self.basis.weights.shape
        return row // rows * length + np.abs(self.basis.weights).argmax(2).ravel()[row]


PIECE = 8  # octaves of amounts, or nodes of attacks, that one call computes
_ATTACK_STEP = 1.5  # between the nodes of attacks, in steps of the log amount
_LEAST_ATTACK_STEP = 0.04  # in the log of the expected attacks
_SPARE_NODES = 4  # of a grid, beyond the range that it must cover


class TableResolution(NamedTuple):
    """How finely the likelihood is computed. Variables of this type are called ``effort``."""

    terms: int
    """The number of terms in the inversion's series."""
    per_octave: int
    """The nodes of a curve for each doubling of the amount."""
    tree_nodes: int
    """The nodes in the log of the mean offspring, where firms of many sizes are interpolated."""
    stretch: int = 1
    """A multiplier of the inversion's period, for claims that are too rare for its rounding."""
    series: int = 0
    """How many sizes are summed outright for the claims that are rarer still."""

    def finer(self) -> "TableResolution":
        """Double the terms and the nodes, to get a resolution that checks this one."""
        return TableResolution(2 * self.terms, 2 * self.per_octave, 2 * self.tree_nodes, *self[3:])


class Reach(NamedTuple):
    """The ranges that the tables must cover: of log amounts, and of log expected attacks."""

    amounts: Float[AnyArray, " 2"]
    attacks: Float[AnyArray, " 2"]


@pytree
class LogGrid:
    """The nodes of the curves. Only period totals have nodes of attacks."""

    origin: Scalar
    attack_origin: Scalar
    per_octave: int = dataclasses.field(metadata=STATIC)
    octaves: int = dataclasses.field(metadata=STATIC)
    attack_nodes: int = dataclasses.field(metadata=STATIC)

    @property
    def step(self) -> float:
        return np.log(2) / self.per_octave

    @property
    def attack_step(self) -> float:
        return max(_ATTACK_STEP * self.step, _LEAST_ATTACK_STEP)

    @property
    def log_amounts(self) -> Vector:
        return self.origin + self.step * np.arange(self.octaves * self.per_octave)

    @property
    def log_attacks(self) -> Vector:
        return self.attack_origin + self.attack_step * np.arange(self.attack_nodes)

    def about(self, reach: Reach) -> "LogGrid":
        """Shift the grid so that it is centred on a reach."""
        amounts_width = self.step * (self.octaves * self.per_octave - 1)
        attacks_width = self.attack_step * (self.attack_nodes - 1)
        return dataclasses.replace(
            self,
            origin=reach.amounts.mean() - amounts_width / 2,
            attack_origin=reach.attacks.mean() - attacks_width / 2,
        )


def grid_over(reach: Reach, per_octave: int, totals: bool, least_octaves: int = PIECE) -> LogGrid:
    """The shortest grid, in whole pieces, that has a few nodes to spare at each end."""
    grid = LogGrid(np.zeros(()), np.zeros(()), per_octave, 0, 0)

    def length(span: float, step: float, nodes: int) -> int:
        """The octaves, or nodes of attacks, that cover a span. Each holds so many ``nodes``."""
        return PIECE * int(np.ceil((span / step + _SPARE_NODES) / (PIECE * nodes)))

    octaves = max(length(np.ptp(reach.amounts), grid.step, per_octave), least_octaves)
    attack_nodes = length(np.ptp(reach.attacks), grid.attack_step, 1) if totals else 0
    return dataclasses.replace(grid, octaves=octaves, attack_nodes=attack_nodes).about(reach)


@pytree
class LogTables:
    """The tables of each distribution of the basis or, once they are blended, of each row.

    ``curves`` are the density and the survival function, or the density of a total at each node of
    attacks. ``sizes`` are at the counts of devices that were asked for.
    """

    grid: LogGrid | None
    curves: Float[AnyArray, "distributions curves nodes"] | None
    sizes: Float[AnyArray, "distributions counts"] | None
    lost_curves: Float[AnyArray, "distributions curves nodes"] | None = None
    lost_sizes: Float[AnyArray, "distributions counts"] | None = None
    """1 where a value cannot be trusted. Only exact tables say."""

    def tables(self, basis: Basis, values: AttackValues, reach: Reach) -> "LogTables":
        """Tables that are already computed are their own `density.Source`."""
        return self


def gather_tables(
    grid: LogGrid | None, curves: LogTable | None, sizes: LogTable | None
) -> LogTables:
    """Put the curves and the sizes, either of which may be missing, into one `LogTables`."""
    logs, lost = curves or (None, None)
    log_sizes, lost_sizes = sizes or (None, None)
    return LogTables(grid, logs, log_sizes, lost, lost_sizes)
