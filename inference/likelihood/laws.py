"""Choose the few severity distributions that must be computed to give those of many classes.

A *tree* is all that the data fix of an attack's loss: the offspring, radius and source depth or the
network, the cost family, and any given p, q or costs. In this folder a *law* is one distribution
that is actually computed: a tree with the parameters of one stratum (see `classes`).

Firms of every size have a tree each. But log probabilities are smooth in log μ, the log of the mean
offspring, while the variance is μ - 1. So the laws are computed at Chebyshev's nodes μ_j, and

    table(μ) = Σ_j w_j(log μ) table(μ_j),    with w_j the weights of polynomial interpolation.

The laws are laid out in *blocks* of equal length, and each class is a *row* of weights on the laws
of one block, so the weights are shaped (blocks, rows, laws). A class that needs no interpolation
has a single 1.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxperc.inference.data.design import DesignRows, Parameters, rated
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.classes import (
    ATTACK,
    CODED,
    Classes,
    depth_distribution,
    distinct,
)
from jaxperc.model.discrete import Discrete, stack_discrete
from jaxperc.model.network import Network, altered
from jaxperc.model.plan import Plan, full_plan
from jaxperc.model.risk import Risk, assemble
from jaxperc.model.size_probabilities import Kind, series_kind
from jaxperc.numerics.arrays import STATIC, members, namespace, padded, part, pytree
from jaxperc.numerics.interpolation import chebyshev
from jaxperc.numerics.types import AnyArray, Column, Floats, Index, Integers

SHORT_TREE = 16  # levels: a deeper tree is traced apart, and its sizes come by FFT
_SMOOTH_FROM = 1.3  # children: nearer to a chain, a large cluster's log probability bends sharply
_LEAST_CV = 1e-6  # stands for a fixed cost, which has no density
_FEWEST_ROWS = 128  # of a block that interpolates, so that most books share a kernel
_DIGITS = 12  # to which given costs must agree in their cv to share a law


class AttackValues(NamedTuple):
    """A law's parameters apart from its tree. Amounts are in units of `SeverityModels.unit`."""

    p: Floats
    q: Floats
    cv: Floats
    """The coefficient of variation of a device's cost."""
    scale: Floats
    """A device's mean cost in the unit. It is 1 unless a network has costs of its own."""


@pytree
class Trees:
    """Trees that one kernel serves: they share a network or a form of offspring law."""

    shared: Risk
    own: dict[str, PyTree]
    """The fields of a `Risk` that differ, each with a first axis of trees."""
    plan: Plan = dataclasses.field(metadata=STATIC)
    kind: Kind = dataclasses.field(metadata=STATIC)
    own_costs: bool = dataclasses.field(metadata=STATIC)

    def risk(self, values: AttackValues) -> Risk:
        """Make the `Risk` of a single tree, as inside a `vmap` over ``own``."""
        costs = {"cost_mean": values.scale, "cost_sd": values.cv * values.scale}
        return assemble(self.shared, **self.own, p=values.p, q=values.q, **costs)

    def take(self, index: Integers) -> "Trees":
        return dataclasses.replace(self, own=part(self.own, index))


@pytree
class SeverityModels:
    """Arrays by law, block after block, and the rows of weights that turn laws into classes."""

    tree: Integers
    rows: DesignRows
    """One policy of each law, from which it takes its parameters."""
    given: AttackValues
    """NaN where the value is fitted."""
    unit: Floats
    """The largest of a network's own mean costs. Elsewhere NaN: the unit is then ``cost_mean``."""
    weights: Float[AnyArray, "blocks rows laws"]

    def values(self, parameters: Parameters) -> AttackValues:
        xp = namespace(self, parameters)
        # The factors of the cost move its mean and its sd alike, so they change neither of these.
        p, q = (rated(name, parameters, self.rows) for name in "pq")
        mean, sd = (rated(name, parameters, self.rows) for name in ("cost_mean", "cost_sd"))
        fitted = AttackValues(
            p, q, sd / mean, mean / xp.where(xp.isnan(self.unit), mean, self.unit)
        )
        return jax.tree.map(lambda a, b: xp.where(xp.isnan(a), b, a), self.given, fitted)

    def blend(self, table: Floats) -> Floats:
        """Interpolate a table whose first axis is laws into one whose first axis is rows."""
        blocks, rows, laws = self.weights.shape
        if laws == 1:
            return table
        blended = self.weights @ table.reshape(blocks, laws, -1)
        return blended.reshape(blocks * rows, *table.shape[1:])


class TableLayout(NamedTuple):
    """The laws of some classes, with what the host needs to compute them."""

    laws: SeverityModels
    row: Index
    """Each class's row of weights. It is 0 for a class that was not asked for."""
    groups: list[Trees]
    """Trees are numbered through these in order."""
    group: Index
    place: Index
    """Each tree's group, and its place there."""
    given: AttackValues
    """The values that each tree gives, with NaN for a fitted one."""

    def law(self, row: Index) -> Index:
        """A law that has this row's parameters."""
        _, rows, laws = self.laws.weights.shape
        return row // rows * laws + np.abs(self.laws.weights).argmax(2).ravel()[row]


def cost_units(data: Observations) -> Column:
    """Each policy's unit of amounts, as `SeverityModels.unit` defines it."""

    def unit(network: Network) -> float:
        return np.nanmax([1.0, *network.cost_mean]) if network.has_costs else np.nan

    return np.broadcast_to(data.policies.coded["network"].map(unit), len(data.policies))


def _given_values(data: Observations) -> AttackValues:
    """By policy. A value that a network does not use is given, as any number."""
    p, q, mean, sd = (data.given[name] for name in ATTACK)
    p = np.where(data.moved("p"), np.nan, p)
    q = np.where(data.moved("q"), np.nan, q)
    unit = cost_units(data)
    cv = np.where(sd == 0, 0.0, sd / mean).round(_DIGITS)
    return AttackValues(p, q, np.maximum(cv, _LEAST_CV), np.where(np.isnan(unit), 1.0, mean / unit))


class _Block(NamedTuple):
    classes: Index
    """For each law, the class whose tree and parameters it has, but for the mean offspring."""
    means: Column
    weights: Float[AnyArray, "rows laws"]
    served: Index
    """The classes that it gives."""
    row: Index
    """The row of each of those classes, within the block."""


def _blocks(
    wanted: Index, family: Index, setting: Index, mean: Column, sized: Column, nodes: int
) -> list[_Block]:
    """Arrays are by wanted class. A ``family`` of trees differs only in μ, if it is ``sized``."""
    blocks = []
    exact = ~sized
    for of_family in (indices[sized[indices]] for indices in members(family)):
        logs = np.log(mean[of_family])
        if len(np.unique(logs)) <= nodes:
            exact[of_family] = True
            continue
        for indices in members(setting[of_family]):
            sizes, row = np.unique(logs[indices], return_inverse=True)
            log_means, weights = chebyshev(logs.min(), logs.max(), nodes, sizes)
            served = wanted[of_family[indices]]
            blocks.append(_Block(served[[0] * nodes], np.exp(log_means), weights, served, row))

    length = nodes if blocks else 1
    exact = np.flatnonzero(exact)
    example, law = distinct(family[exact], setting[exact], mean[exact])
    for number, indices in enumerate(members(law // length)):
        first = exact[np.resize(example[number * length : (number + 1) * length], length)]
        served = wanted[exact[indices]]
        blocks.append(
            _Block(wanted[first], mean[first], np.eye(length), served, law[indices] % length)
        )
    return blocks


def _form(data: Observations, row: int, depth: float, sizes: bool) -> tuple[object, ...]:
    """What trees must share to share a kernel."""
    family = data.families[row]
    network = data.policies.item("network", row)
    if network is not None:
        return family, id(network), str(depth)
    radius = data.numbers["radius"][row]
    return family, _kind(data, row, sizes), radius > SHORT_TREE, np.isinf(radius)


def _kind(data: Observations, row: int, sizes: bool) -> Kind:
    offspring = data.policies.item("offspring", row)
    mean, variance = (data.numbers[name][row] for name in ("offspring_mean", "offspring_var"))
    return series_kind(offspring, mean, variance) if sizes or offspring is not None else None


def _trees(data: Observations, rows: Index, depths: Column, means: Column, sizes: bool) -> Trees:
    """The trees of some policies of one form, with these source depths and mean offspring."""
    first = rows[0]
    numbers = data.numbers
    by_tree = {}
    shared = assemble(cost_family=str(data.families[first]), exposure=None)
    if (network := data.policies.item("network", first)) is None:
        moved = means != numbers["offspring_mean"][rows]
        sources = [
            depth_distribution(data, row, mean)
            if np.isnan(depth)
            else Discrete(np.array([depth]), np.ones(1))
            for row, depth, mean in zip(rows, depths, means, strict=True)
        ]
        by_tree = {
            "offspring_mean": means,
            "offspring_var": np.where(moved, means - 1, numbers["offspring_var"][rows]),
            "radius": numbers["radius"][rows],
            "source_depth": stack_discrete(sources),
        }
        shared = assemble(shared, offspring=data.policies.item("offspring", first))
    else:
        unit = np.nan_to_num(cost_units(data)[first], nan=1.0)
        possible = np.isnan(depths[0]) | (network.topology.depth == depths[0])
        network = altered(
            network,
            cost_mean=network.cost_mean / unit,
            cost_sd=network.cost_sd / unit,
            source_weight=network.source_weight * possible,
        )
        shared = assemble(shared, network=network)
    plan = full_plan(assemble(shared, **by_tree, cost_mean=1.0, cost_sd=1.0))
    plan = plan._replace(fixed=False, narrow=True, checked=True)
    kind = None if network is not None else _kind(data, first, sizes)
    return Trees(shared, by_tree, plan, kind, network is not None and network.has_costs)


def lay_out(
    data: Observations, classes: Classes, wanted: Index, nodes: int, sizes: bool
) -> TableLayout:
    """The laws of the ``wanted`` classes, with so many ``nodes`` in log μ.

    ``sizes`` says whether the probabilities of counts of devices will be needed.
    """
    given = _given_values(data)
    numbers = data.numbers
    policies = data.policies
    rows = classes.policy[wanted]
    mean = numbers["offspring_mean"][rows]
    variance = numbers["offspring_var"][rows]
    sized = (mean >= _SMOOTH_FROM) & (variance == mean - 1)
    sized &= (policies.codes("offspring")[rows] < 0) & (policies.codes("network")[rows] < 0)
    family = distinct(
        np.where(sized, np.nan, variance),
        classes.depth[wanted],
        *(numbers[name][rows] for name in ("radius", "source_depth")),
        *(policies.codes(name)[rows] for name in CODED),
        *part(given, rows),
    )[1]
    # With one cost given and the other fitted, the given one decides the cv.
    half_given = [
        np.where(np.isnan(given.cv), data.given[name], np.nan)[rows] for name in ATTACK[2:]
    ]
    # Likewise a given p or q, where a cause's fitted effect moves it.
    half_given += [np.where(data.moved(name), data.given[name], np.nan)[rows] for name in "pq"]
    setting = distinct(data.design.stratum[rows], *half_given)[1]
    blocks = _blocks(wanted, family, setting, mean, sized, nodes)

    length = len(blocks[0].classes)
    height = 1 if length == 1 else padded(max(len(x.weights) for x in blocks), _FEWEST_ROWS)
    weights = np.zeros((padded(len(blocks)), height, length))
    row_of_class = np.zeros(len(classes.policy), int)
    for number, block in enumerate(blocks):
        weights[number, : len(block.weights)] = block.weights
        row_of_class[block.served] = number * height + block.row
    blocks += blocks[:1] * (len(weights) - len(blocks))
    class_of_law = np.concatenate([block.classes for block in blocks])
    means = np.concatenate([block.means for block in blocks])
    rows = classes.policy[class_of_law]
    depths = classes.depth[class_of_law]

    first, tree = distinct(family[np.searchsorted(wanted, class_of_law)], means)
    forms: dict[tuple[object, ...], list[int]] = {}
    for number, law in enumerate(first):
        forms.setdefault(_form(data, rows[law], depths[law], sizes), []).append(number)
    by_group = [first[numbers] for numbers in forms.values()]
    renumbered = np.argsort(np.concatenate([*forms.values()]))
    laws = SeverityModels(
        renumbered[tree], data.rows(rows), part(given, rows), cost_units(data)[rows], weights
    )
    return TableLayout(
        laws,
        row_of_class,
        [
            _trees(data, rows[of_group], depths[of_group], means[of_group], sizes)
            for of_group in by_group
        ],
        group=np.repeat(np.arange(len(by_group)), [len(of_group) for of_group in by_group]),
        place=np.concatenate([np.arange(len(of_group)) for of_group in by_group]),
        given=part(given, rows[np.concatenate(by_group)]),
    )
