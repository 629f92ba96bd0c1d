"""Choose the basis of severity distributions for some classes of policies, once and in NumPy.

A *class* is the policies whose attacks have one distribution whatever the parameters. They have the
same tree, the same given values and the same *stratum*, which is a segment with one level of each
factor of p and q. A claim whose source depth was recorded has the distribution of an attack from
that depth, and so a class of its own.

The module `tables` defines a tree, a block and a row, and gives the formula of the interpolation.
The choice has three steps.

1. Classes are sorted into *families*, whose trees differ at most in the mean offspring μ, and into
   *settings*, whose fitted parameters are the same.
2. A family with more values of μ than there are nodes gets a block of Chebyshev's nodes for each
   setting. Every other class has its distribution in the basis itself, and so is exact.
3. The trees of the basis are sorted into *groups* of one form, so that one kernel computes each.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.tables import SHORT_TREE, AttackValues, Basis, TableLayout, Trees
from jaxperc.model.discrete import Discrete, stack_discrete
from jaxperc.model.network import Network, altered
from jaxperc.model.plan import full_plan
from jaxperc.model.risk import assemble
from jaxperc.model.size_probabilities import Kind, series_kind
from jaxperc.numerics.arrays import members, padded, part
from jaxperc.numerics.interpolation import chebyshev
from jaxperc.numerics.types import AnyArray, Column, Flags, Floats, Host, Index, Integers, Mask

ATTACK = ("p", "q", "cost_mean", "cost_sd")
TREE = ("offspring_mean", "offspring_var", "radius", "source_depth")
CODED = ("offspring", "source_depth", "network", "cost_family")


def distinct(*columns: Floats | Integers | Mask) -> tuple[Index, Index]:
    """Find the distinct combinations of some columns, in sorted order. NaN counts as -1.

    Return the index of one row that has each combination, and the number of each row's combination.

    >>> distinct(np.array([5, 3, 5]), np.array([np.nan, 1, np.nan]))
    (array([1, 0]), array([1, 0, 1]))
    """
    filled = [np.nan_to_num(np.asarray(column, float), nan=-1.0) for column in columns]
    frame = pl.DataFrame(filled, orient="col")
    rank = frame.select(pl.struct(pl.all()).rank("dense")).to_series().to_numpy()
    combination = rank.astype(int) - 1
    return np.unique(combination, return_index=True)[1], combination


class Classes(NamedTuple):
    """The class of each policy and of each claim, and what defines each class."""

    of_policy: Index
    of_claim: Index
    policy: Index
    """One policy of each class."""
    depth: Column
    """Each class's recorded source depth. NaN stands for the policy's distribution of depths."""
    depth_probability: Column
    """The probability of that depth under the policy's distribution, or 1."""


def depth_distribution(data: Observations, row: int, offspring_mean: float) -> Discrete:
    """Where attacks start on a policy's random tree. By default every device is equally likely."""
    distribution = data.policies.item("source_depth", row)
    if distribution is not None:
        return distribution
    depth = data.numbers["source_depth"][row]
    if not np.isnan(depth):
        return Discrete(np.array([depth]), np.ones(1))
    depths = np.arange(data.numbers["radius"][row] + 1)
    devices = offspring_mean ** (depths - depths[-1])  # expected at each depth, over the deepest
    return Discrete(depths, devices / devices.sum())


def _depth_probability(data: Observations, row: int, depth: float) -> float:
    """The probability that an attack on this policy starts at this depth."""
    network = data.policies.item("network", row)
    if network is not None:
        weights = network.source_weight
        return weights[network.topology.depth == depth].sum() / weights.sum()
    sources = depth_distribution(data, row, data.numbers["offspring_mean"][row])
    return float(sources.weights[sources.values == depth].sum())


def classify(data: Observations) -> Classes:
    """Give each policy a class, and add a class for each source depth that its claims record."""
    policies, claims = data.policies, data.claims
    numbers = [data.numbers[name] for name in (*ATTACK, *TREE)]
    first, of_policy = distinct(*numbers, *map(policies.codes, CODED), data.design.stratum)

    recorded = np.flatnonzero(~np.isnan(claims.depth))
    of_claim = of_policy[claims.policy]
    example, variant = distinct(of_claim[recorded], claims.depth[recorded])
    of_claim[recorded] = len(first) + variant
    rows = claims.policy[recorded[example]]
    depths = claims.depth[recorded[example]]
    probabilities = [_depth_probability(data, *pair) for pair in zip(rows, depths, strict=True)]
    return Classes(
        of_policy,
        of_claim,
        policy=np.append(first, rows),
        depth=np.append(np.full(len(first), np.nan), depths),
        depth_probability=np.append(np.ones(len(first)), probabilities),
    )


_SMOOTH_FROM = 1.3  # children: nearer to a chain, a large cluster's log probability bends sharply
_LEAST_CV = 1e-6  # stands for a fixed cost, which has no density
_FEWEST_ROWS = 128  # of a block that interpolates, so that most books share a kernel
_DIGITS = 12  # to which given costs must agree in their cv to share a distribution


def cost_units(data: Observations) -> Column:
    """Each policy's unit of amounts, as `Basis.unit` defines it."""

    def unit(network: Network) -> float:
        return np.nanmax([1.0, *network.cost_mean]) if network.has_costs else np.nan

    return np.broadcast_to(data.policies.coded["network"].map(unit), len(data.policies))


def _given_values(data: Observations) -> AttackValues:
    """Each policy's p, q, cv and scale, with NaN for those that depend on a fitted parameter.

    A value that the policy's network does not use counts as given, and may be any number.
    """
    p, q, mean, sd = (data.given[name] for name in ATTACK)
    p = np.where(data.moved("p"), np.nan, p)
    q = np.where(data.moved("q"), np.nan, q)
    unit = cost_units(data)
    cv = np.where(sd == 0, 0.0, sd / mean).round(_DIGITS)
    scale = np.where(np.isnan(unit), 1.0, mean / unit)
    return AttackValues(p, q, np.maximum(cv, _LEAST_CV), scale)


def _smooth_in_mean(data: Observations, rows: Index) -> Flags:
    """Whether each of these policies has a tree that may be interpolated in its mean offspring."""
    mean = data.numbers["offspring_mean"][rows]
    variance = data.numbers["offspring_var"][rows]
    by_moments = data.policies.codes("offspring")[rows] < 0
    no_network = data.policies.codes("network")[rows] < 0
    return (mean >= _SMOOTH_FROM) & (variance == mean - 1) & by_moments & no_network


def _families(
    data: Observations, rows: Index, depths: Column, smooth: Flags, given: AttackValues
) -> Index:
    """Number the policies so that those whose trees differ only in μ have the same number."""
    # The variance of a smooth tree follows its mean, so it must not tell two families apart.
    variance = np.where(smooth, np.nan, data.numbers["offspring_var"][rows])
    shape = [data.numbers[name][rows] for name in ("radius", "source_depth")]
    codes = [data.policies.codes(name)[rows] for name in CODED]
    return distinct(variance, depths, *shape, *codes, *part(given, rows))[1]


def _settings(data: Observations, rows: Index, given: AttackValues) -> Index:
    """Number the policies so that those with the same fitted parameters have the same number."""
    # With one cost given and the other fitted, the given one decides the cv.
    costs = [np.where(np.isnan(given.cv), data.given[name], np.nan)[rows] for name in ATTACK[2:]]
    # Likewise a given p or q matters where a cause's fitted effect moves it.
    probabilities = [np.where(data.moved(name), data.given[name], np.nan)[rows] for name in "pq"]
    return distinct(data.design.stratum[rows], *costs, *probabilities)[1]


class _Block(NamedTuple):
    """Some distributions of the basis, and the classes that are weighted sums of them."""

    classes: Index
    """For each distribution, the class whose tree and parameters it has, but for the mean."""
    means: Column
    """Each distribution's mean offspring."""
    weights: Float[AnyArray, "rows distributions"]
    served: Index
    """The classes that it gives."""
    row: Index
    """The row of each of those classes, within the block."""


def _blocks(
    wanted: Index, family: Index, setting: Index, mean: Column, smooth: Flags, nodes: int
) -> list[_Block]:
    """Make the blocks that serve the ``wanted`` classes. Each array has an entry for each class."""
    blocks = []
    is_exact = ~smooth
    for indices in members(family):
        of_family = indices[smooth[indices]]
        logs = np.log(mean[of_family])
        if len(np.unique(logs)) <= nodes:  # interpolation would save nothing
            is_exact[of_family] = True
            continue
        for of_setting in members(setting[of_family]):
            distinct_logs, row = np.unique(logs[of_setting], return_inverse=True)
            log_means, weights = chebyshev(logs.min(), logs.max(), nodes, distinct_logs)
            served = wanted[of_family[of_setting]]
            classes = np.full(nodes, served[0])
            blocks.append(_Block(classes, np.exp(log_means), weights, served, row))

    # The exact distributions fill further blocks of the same length, whose weights are 0 or 1.
    length = nodes if blocks else 1
    exact = np.flatnonzero(is_exact)
    example, distribution = distinct(family[exact], setting[exact], mean[exact])
    for number, indices in enumerate(members(distribution // length)):
        of_block = example[number * length : (number + 1) * length]
        first = exact[np.resize(of_block, length)]  # repeats pad the last block
        served = wanted[exact[indices]]
        row = distribution[indices] % length
        blocks.append(_Block(wanted[first], mean[first], np.eye(length), served, row))
    return blocks


def _stacked_weights(blocks: list[_Block], class_count: int) -> tuple[Host, Index]:
    """Pad the blocks' weights into one array, and give each class's row, counted through it."""
    length = len(blocks[0].classes)
    most_rows = max(len(block.weights) for block in blocks)
    height = 1 if length == 1 else padded(most_rows, _FEWEST_ROWS)
    weights = np.zeros((padded(len(blocks)), height, length))
    row_of_class = np.zeros(class_count, int)
    for number, block in enumerate(blocks):
        weights[number, : len(block.weights)] = block.weights
        row_of_class[block.served] = number * height + block.row
    return weights, row_of_class


def _form(data: Observations, row: int, depth: float, sizes: bool) -> tuple[object, ...]:
    """A key that is equal for two policies if one kernel can compute both their trees."""
    family = data.families[row]
    network = data.policies.item("network", row)
    if network is not None:
        return family, id(network), str(depth)  # as a text, since NaN does not equal itself
    radius = data.numbers["radius"][row]
    return family, _kind(data, row, sizes), radius > SHORT_TREE, np.isinf(radius)


def _kind(data: Observations, row: int, sizes: bool) -> Kind:
    """The kind of power series that a policy's offspring need, or None if it does not matter."""
    offspring = data.policies.item("offspring", row)
    if not sizes and offspring is None:
        return None
    mean, variance = data.numbers["offspring_mean"][row], data.numbers["offspring_var"][row]
    return series_kind(offspring, mean, variance)


def _source_depths(data: Observations, row: int, depth: float, mean: float) -> Discrete:
    """Where attacks start: at the recorded ``depth``, or as the policy says if that is NaN."""
    if np.isnan(depth):
        return depth_distribution(data, row, mean)
    return Discrete(np.array([depth]), np.ones(1))


def _scaled_network(network: Network, unit: float, depth: float) -> Network:
    """The network with its costs in the ``unit``, and with only the sources at a recorded depth."""
    possible = np.isnan(depth) | (network.topology.depth == depth)
    return altered(
        network,
        cost_mean=network.cost_mean / unit,
        cost_sd=network.cost_sd / unit,
        source_weight=network.source_weight * possible,
    )


def _trees(data: Observations, rows: Index, depths: Column, means: Column, sizes: bool) -> Trees:
    """The trees of some policies of one form, with these source depths and mean offspring."""
    first = rows[0]
    numbers = data.numbers
    network = data.policies.item("network", first)
    shared = assemble(cost_family=str(data.families[first]), exposure=None)
    varying = {}
    if network is None:
        is_node = means != numbers["offspring_mean"][rows]  # of the interpolation in μ
        sources = [_source_depths(data, *tree) for tree in zip(rows, depths, means, strict=True)]
        varying = {
            "offspring_mean": means,
            "offspring_var": np.where(is_node, means - 1, numbers["offspring_var"][rows]),
            "radius": numbers["radius"][rows],
            "source_depth": stack_discrete(sources),
        }
        shared = assemble(shared, offspring=data.policies.item("offspring", first))
    else:
        unit = np.nan_to_num(cost_units(data)[first], nan=1.0)
        network = _scaled_network(network, unit, depths[0])
        shared = assemble(shared, network=network)
    plan = full_plan(assemble(shared, **varying, cost_mean=1.0, cost_sd=1.0))
    plan = plan._replace(fixed=False, narrow=True, checked=True)
    kind = None if network is not None else _kind(data, first, sizes)
    return Trees(shared, varying, plan, kind, network is not None and network.has_costs)


def lay_out(
    data: Observations, classes: Classes, wanted: Index, nodes: int, sizes: bool
) -> TableLayout:
    """Choose the basis of the ``wanted`` classes, which are sorted, with ``nodes`` nodes in log μ.

    ``sizes`` says whether the probabilities of counts of devices will be needed.
    """
    given = _given_values(data)
    class_rows = classes.policy[wanted]
    smooth = _smooth_in_mean(data, class_rows)
    family = _families(data, class_rows, classes.depth[wanted], smooth, given)
    setting = _settings(data, class_rows, given)
    class_means = data.numbers["offspring_mean"][class_rows]
    blocks = _blocks(wanted, family, setting, class_means, smooth, nodes)
    weights, row_of_class = _stacked_weights(blocks, len(classes.policy))
    blocks += [blocks[0]] * (len(weights) - len(blocks))  # padding, with weights of 0

    # These arrays have an entry for each distribution of the basis.
    class_of_distribution = np.concatenate([block.classes for block in blocks])
    means = np.concatenate([block.means for block in blocks])
    rows = classes.policy[class_of_distribution]
    depths = classes.depth[class_of_distribution]

    # Distributions that differ only in their setting share a tree. The trees are numbered again,
    # group after group, and ``example`` has one distribution of each.
    example, tree = distinct(family[np.searchsorted(wanted, class_of_distribution)], means)
    trees_by_form: dict[tuple[object, ...], list[int]] = {}
    for number, distribution in enumerate(example):
        form = _form(data, rows[distribution], depths[distribution], sizes)
        trees_by_form.setdefault(form, []).append(number)
    by_group = [example[numbers] for numbers in trees_by_form.values()]
    renumbered = np.argsort(np.concatenate([*trees_by_form.values()]))
    units = cost_units(data)[rows]
    basis = Basis(renumbered[tree], data.rows(rows), part(given, rows), units, weights)
    groups = [_trees(data, rows[at], depths[at], means[at], sizes) for at in by_group]
    return TableLayout(
        basis,
        row_of_class,
        groups,
        group=np.repeat(np.arange(len(by_group)), [len(of_group) for of_group in by_group]),
        place=np.concatenate([np.arange(len(of_group)) for of_group in by_group]),
        given=part(given, rows[np.concatenate(by_group)]),
    )
