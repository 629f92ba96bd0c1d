"""Sort policies into *classes*, whose attacks have one distribution whatever the parameters.

Such policies have the same tree, the same given values and the same *stratum*, which is a segment
with one level of each factor of p and q. The costly tables are then needed for each class, and not
for each policy. A claim whose source depth was recorded has the distribution of an attack from that
depth, and so a class of its own.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.inference.data.observations import Observations
from jaxperc.model.discrete import Discrete
from jaxperc.numerics.types import Column, Floats, Index, Integers, Mask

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
