"""Whole policies by plain FFTs on one fine lattice. It shares no code with the package."""

import networkx as nx
import numpy as np
from oracles import clusters, graph_clusters
from scipy.special import gammaincc, ndtr, ndtri

STEP, CELLS = 4.0, 2**16  # every term is a multiple of the step, and no loss nears the end
AMOUNTS = STEP * np.arange(CELLS)
PARENT = [None, 0, 0, 1, 2]


def cost(mean, sd, family):
    """A cost's transform. It is split between neighbouring nodes, which keeps its mean."""
    x = AMOUNTS + STEP
    if sd == 0:
        above = np.maximum(mean - x, 0)
    elif family == "gamma":
        shape, y = (mean / sd) ** 2, x * mean / sd**2
        above = mean * gammaincc(shape + 1, y) - x * gammaincc(shape, y)
    else:
        sigma = np.sqrt(np.log1p((sd / mean) ** 2))
        z = np.log(mean / x) / sigma
        above = mean * ndtr(z + sigma / 2) - x * ndtr(z - sigma / 2)
    return np.fft.rfft(-np.diff(-np.diff(above, prepend=mean) / STEP, prepend=1))


def on_tree(z, p, q, siblings, radius, sources):
    """The generating function of docs/model.md. ``sources`` maps depths to their probabilities."""
    below = [z]
    for _ in range(min(radius, 80)):
        child = 1 - p + p * below[-1]
        below.append(z * child * siblings(child))
    total, climb = 0, 1
    for depth in range(max(sources) + 1):
        if depth:
            climb = 1 - q + q * z * siblings(1 - p + p * below[-1 - depth]) * climb
        total += sources.get(depth, 0) * below[-1 - depth] * climb
    return total


def on_network(costs, p, q, sources, parent=PARENT):
    """By enumeration. ``costs`` has each device's transform."""
    return sum(
        weight * probability * np.prod([costs[device] for device in hit], 0)
        for source, weight in sources.items()
        for hit, probability in clusters(
            parent, [p] * len(parent), [q] * len(parent), source
        ).items()
    )


RING = [(0, 1), (0, 2), (1, 3), (2, 4), (3, 4)]


def on_ring(costs, p, q, sources):
    """The same devices, with one more link."""
    pmfs = graph_clusters(nx.Graph((*link, {"p": p, "q": q}) for link in RING), [0])
    pmf = sum(weight * pmfs[source] for source, weight in sources.items())
    return sum(
        pmf[hit] * np.prod([cost for at, cost in enumerate(costs) if hit >> at & 1], 0)
        for hit in np.flatnonzero(pmf)
    )


def probabilities(transform):
    found = np.fft.irfft(transform)
    return np.where(found > 3e-17, found, 0.0)


def moved(pmf, amounts):
    """The distribution of a function of a loss, given at each node."""
    return np.bincount(np.round(amounts / STEP).astype(int), pmf, CELLS)


def layer(amounts, deductible=0.0, limit=np.inf):
    return np.clip(amounts - deductible, 0, limit)


def compound(claim, attacks, frailty=0.0, more=1.0):
    """``more`` is the transform of another amount that is added."""
    gap = attacks * (1 - np.fft.rfft(claim))
    return probabilities(
        more * ((1 + frailty * gap) ** (-1 / frailty) if frailty else np.exp(-gap))
    )


def figures(pmf, scale=1.0, level=0.995, principle="std", loading=0.1):
    """The priced columns of a loss of ``scale`` times this distribution."""
    amounts = scale * AMOUNTS
    mean = pmf @ amounts
    sd = np.sqrt(pmf @ (amounts - mean) ** 2)
    survival = np.minimum(np.cumsum(pmf[::-1])[::-1][1:], 1)
    var = amounts[np.argmax(survival <= 1 - level)]
    tvar = var + pmf @ np.maximum(amounts - var, 0) / (1 - level)
    premium = {
        "fair": mean,
        "expectation": (1 + loading) * mean,
        "std": mean + loading * sd,
        "variance": mean + loading * sd**2,
        "tvar": tvar,
        "cost_of_capital": mean + loading * max(var - mean, 0),
        "wang": amounts[1] * ndtr(ndtri(survival) + loading).sum(),
        "proportional_hazard": amounts[1] * (survival ** (1 / (1 + loading))).sum(),
    }[principle]
    names = ("premium", "loss_mean", "loss_sd", "value_at_risk", "tail_value_at_risk")
    return dict(zip(names, (premium, mean, sd, var, tvar), strict=True))
