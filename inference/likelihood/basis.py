"""The *basis*: the few severity distributions that are computed to give those of many classes.

A *tree* is all that the data fix of an attack's loss: the offspring, radius and source depth or the
network, the cost family, and any given p, q or costs. Each distribution of the basis is one tree
with the parameters of one stratum. See `classes` for what a class and a stratum are.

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
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, assemble
from jaxperc.model.size_probabilities import Kind
from jaxperc.numerics.arrays import STATIC, namespace, part, pytree
from jaxperc.numerics.types import AnyArray, Floats, Index, Integers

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
