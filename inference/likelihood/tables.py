"""The tables from which the likelihood reads every severity distribution.

*Curves* are log densities and log survival functions of an attack's loss, on a grid that is even in
the log amount. An *octave* of it is a doubling. For period totals the curves are log densities of
the total, on a second grid in the log of the expected number of attacks. *Sizes* are the log
probabilities that an attack hits so many devices. The tables are computed in `exact`, and
interpolated in `splines`.
Their entries are `squeeze`d log values.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxperc.inference.likelihood.basis import AttackValues, Basis
from jaxperc.loss.log_table import LogTable
from jaxperc.numerics.arrays import STATIC, pytree
from jaxperc.numerics.types import AnyArray, Scalar, Vector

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
