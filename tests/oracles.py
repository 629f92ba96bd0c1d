"""Answers that share no code and no method with the package."""

import itertools
from collections import Counter
from fractions import Fraction

import mpmath
import networkx as nx
import numpy as np
from scipy import stats

from jaxperc import Risk

EXAMPLE = {
    "rate": 0.5,
    "p": 0.2,
    "q": 0.3,
    "offspring_mean": 5.0,
    "offspring_var": 5.0,
    "radius": 4,
    "source_depth": 2,
    "cost_mean": 1e3,
    "cost_sd": 5e2,
}


def example(**changes):
    return Risk(**(EXAMPLE | changes))


def clusters(parent, p, q, source):
    """Every set of devices that an attack from ``source`` can reach, with its probability."""
    path = {source}
    while parent[min(path)] is not None:
        path.add(parent[min(path)])
    pmf = Counter()
    for states in itertools.product((False, True), repeat=len(parent) - 1):
        probability, reached = 1, {source}
        for device, crossed in enumerate(states, 1):
            link = q[device] if device in path else p[device]
            probability *= link if crossed else 1 - link
        for _ in parent:
            for device, crossed in enumerate(states, 1):
                if crossed and reached & {device, parent[device]}:
                    reached |= {device, parent[device]}
        pmf[frozenset(reached)] += probability
    return pmf


def trees(offspring, radius):
    """Every tree, as a list of parents in which a parent comes before its children."""
    found = [([None], [0], Fraction(1))]
    for _ in range(radius):
        grown = []
        for parent, leaves, probability in found:
            for counts in itertools.product(offspring, repeat=len(leaves)):
                new = [
                    leaf for leaf, count in zip(leaves, counts, strict=True) for _ in range(count)
                ]
                weight = probability * np.prod([offspring[count] for count in counts])
                grown.append((parent + new, range(len(parent), len(parent) + len(new)), weight))
        found = grown
    return [(parent, probability) for parent, _, probability in found]


def size_probabilities(offspring, radius, depth, p, q):
    """P(S = n) in exact fractions, with the source found by walking down from the root."""
    pmf = Counter()
    for parent, probability in trees(offspring, radius):
        sources = {0: probability}
        for _ in range(depth):
            sources = {
                d: sources[up] / parent.count(up) for d, up in enumerate(parent) if up in sources
            }
        for source, weight in sources.items():
            for reached, one in clusters(
                parent, [p] * len(parent), [q] * len(parent), source
            ).items():
                pmf[len(reached)] += weight * one
    return pmf


def printed(p, q, mu, var, big_r, r):
    """Theorems 2 and 3 as the paper prints them. Call it with 200 digits, off the exact poles."""
    up, low = mu * p, (mu - 1) * p
    up_var, low_var = p * (1 - p) * mu + p * p * var, p * (1 - p) * (mu - 1) + p * p * var
    mean = (
        1
        + q * (1 - q**r) / (1 - q) * (1 - p)
        - up ** (big_r - r + 1) * (1 - p * q * (1 + (mu - 1) * (up * q) ** r)) / (1 - up * q)
    ) / (1 - up)
    m1 = [(1 - up ** (big_r - j + 1)) / (1 - up) for j in range(r + 1)]
    m2 = [
        up_var
        / (1 - up) ** 2
        * ((1 - up ** (2 * (big_r - j) + 1)) / (1 - up) - (2 * (big_r - j) + 1) * up ** (big_r - j))
        + m1[j] ** 2
        for j in range(r + 1)
    ]
    second = 0
    for k in range(r + 1):
        levels = range(r, r - k, -1)
        parts = [1 + low * m1[j] for j in levels]
        squares = sum(
            1 + 2 * low * m1[j] + low * m2[j] + (low_var + low * low - low) * m1[j] ** 2
            for j in levels
        )
        cross = sum(parts) ** 2 - sum(part**2 for part in parts)
        second += (
            q**k * (1 if k == r else 1 - q) * (m2[r] + 2 * m1[r] * sum(parts) + squares + cross)
        )
    return mean, second


def precise_moments(p, q, mu, var, big_r, r):
    """The printed formulas at any point: 1e-45 away from it, with digits to spare."""
    with mpmath.workdps(260):
        p, q, mu, var = (
            mpmath.mpf(x) + k * mpmath.mpf(10) ** -45 for k, x in enumerate((p, q, mu, var), 1)
        )
        return printed(p, q, mu, var, big_r, r)


def star_sizes(p, mu, var, largest):
    """log P(S = n) from the root of one generation, for n from 1."""
    extra = np.arange(largest + 2000)
    if var == mu - 1:
        logs = stats.poisson.logpmf(extra, mu - 1)
    else:
        logs = stats.nbinom.logpmf(extra, (mu - 1) ** 2 / (var - mu + 1), (mu - 1) / var)
    reached = stats.binom.logpmf(np.arange(largest)[:, None], extra[None, :] + 1, p)
    return np.logaddexp.reduce(reached + logs[None, :], axis=1)


def compound_counts(sizes, counts):
    """The distribution of the devices hit in a period, from those of a size and of the attacks."""
    total, power = np.zeros(1500), np.eye(1, 1500)[0]
    for probability in counts:
        total += probability * power
        power = np.convolve(power, sizes)[:1500]
    return total


def gamma_mixture(counts, mean, sd):
    """Survival and stop-loss functions of a random number of gamma costs."""
    shape, scale = np.arange(1, len(counts)) * (mean / sd) ** 2, sd * sd / mean

    def survival(x):
        return counts[1:] @ stats.gamma.sf(x, shape, scale=scale)

    def stop_loss(x):
        return counts[1:] @ (
            shape * scale * stats.gamma.sf(x, shape + 1, scale=scale)
        ) - x * survival(x)

    return survival, stop_loss


def graph_clusters(graph, roots):
    """The probability of each set of devices, as a bit mask, from each source."""
    depth, arcs = nx.multi_source_dijkstra_path_length(graph, roots), []
    for one, other, data in graph.edges(data=True):
        for start, end in ((one, other), (other, one)):
            arcs.append((start, end, data["q" if depth[end] < depth[start] else "p"]))
    states, probabilities = np.arange(2 ** len(arcs)), np.ones(2 ** len(arcs))
    crossed = [(states >> at & 1).astype(np.int16) for at in range(len(arcs))]
    for bit, (*_, probability) in zip(crossed, arcs, strict=True):
        probabilities *= np.where(bit, probability, 1 - probability)
    found = []
    for source in range(len(graph)):
        reached = np.full(len(states), 1 << source, np.int16)
        for _, (bit, (start, end, _)) in itertools.product(graph, zip(crossed, arcs, strict=True)):
            reached |= (reached >> start & bit) << end
        found.append(np.bincount(reached, probabilities, 2 ** len(graph)))
    return np.array(found)
