"""The events of a period, as terms of a sum. This is planning, and runs on the host.

A kind of event with a distribution of hit probabilities is one *shock* for each probability, and
each shock is a Poisson process. Time is cut into intervals, the *slabs*. With m the mean number of
events of a shock in a slab, a function f of the period's events has the mean

    exp(-Σ m) Σ over n of 1/n! Σ over n events of (Π m) f(those events).

A *scenario* is a set of a few events, and a list of them is a quadrature of the inner sums. It
lists them outright while they are few, and otherwise takes the points of a Kronecker sequence, in
`GROUPS` shifted copies whose spread measures the error. Nothing is drawn at random.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxperc.numerics.arrays import power_of_two
from jaxperc.numerics.types import AnyArray, Column, Floats, Host, Integers

GROUPS = 4
_FEWEST = 16  # scenarios in a list, with its padding


class Shocks(NamedTuple):
    """Each shock's kind of event, stream of attacks, yearly rate and hit probability."""

    kind: Integers
    stream: Integers
    rate: Floats
    hit_chance: Floats
    edges: Floats
    """The edges of the slabs of time, in years. Any spare slabs have no length."""

    @property
    def mass(self) -> Floats:
        """The mean number of events, by (shocks, slabs)."""
        return self.rate[:, None] * (self.edges[1:] - self.edges[:-1])[None]


class Scenarios(NamedTuple):
    """Sets of a few events. Each event fills a slot, and ``used`` is 0 for an empty slot."""

    shock: Int[AnyArray, "scenarios slots"]
    slab: Int[AnyArray, "scenarios slots"]
    used: Float[AnyArray, "scenarios slots"]
    weights: Float[AnyArray, "groups scenarios"]
    """Each group is a quadrature of its own, and their mean is the best. Π m is left out."""

    def masses(self, shocks: Shocks) -> Floats:
        """Return Π m over each scenario's events."""
        return (self.used * shocks.mass[self.shock, self.slab] + (1 - self.used)).prod(1)


def slab_edges(times: Column, count: int) -> Column:
    """The times at which some cover starts or stops, or evenly chosen ones if they are too many."""
    if len(times) <= count + 1:
        return np.pad(times, (0, count + 1 - len(times)), "edge")
    return times[np.linspace(0, len(times) - 1, count + 1).round().astype(int)]


def most_events(mean: float, neglected: float) -> int:
    """The least n ≥ 2 that a Poisson count exceeds with at most the ``neglected`` probability."""
    return next(n for n in itertools.count(2) if special.pdtrc(n, mean) <= neglected)


def _listed(cells: Integers, size: int) -> tuple[Host, Host]:
    """List every multiset of ``size`` (shock, slab) cells, with its exact weight."""
    chosen = np.array([*itertools.combinations_with_replacement(cells.tolist(), size)])
    # Each repeat of an event divides the weight by how often it has come so far.
    repeats = np.tril(chosen[:, :, None] == chosen[:, None, :]).sum(2).prod(1)
    return chosen, np.tile(1 / repeats, (GROUPS, 1))


def _spread(probabilities: Column, size: int, each: int) -> tuple[Host, Host]:
    """Choose ``each`` scenarios a group by a Kronecker sequence, with importance weights."""
    ratio = 2.0
    for _ in range(40):  # the root of x^size = x + 1, whose powers spread points most evenly
        ratio = (1 + ratio) ** (1 / size)
    steps = np.append(1 / each, ratio ** -np.arange(1.0, size))
    shifts = np.outer(np.arange(GROUPS) + 0.5, np.append(1 / each / GROUPS, np.sqrt(steps[1:])))
    points = (shifts[:, None] + np.outer(np.arange(each), steps)[None]).reshape(-1, size) % 1
    chosen = np.minimum(
        np.searchsorted(np.cumsum(probabilities), points), np.flatnonzero(probabilities)[-1]
    )
    weights = np.exp(-special.gammaln(size + 1) - np.log(probabilities[chosen]).sum(1)) / each
    return chosen, np.repeat(np.eye(GROUPS), each, 1) * weights[None]


def plan_scenarios(importance: Host, mean: float, sizes: range, count: int) -> Scenarios:
    """At most ``count`` scenarios, of as many events as ``sizes`` says, padded to a power of two.

    ``importance``, shaped (shocks, slabs), says where to put them, and ``mean`` is Σ m.
    """
    probabilities = importance.ravel() / importance.sum()
    cells = np.flatnonzero(probabilities)
    # Scenarios matter by their probability, and by how many pairs of events they have.
    worth = {n: np.sqrt(math.exp(n * np.log(mean) - math.lgamma(n + 1))) * (n - 1) for n in sizes}
    chosen, used = np.zeros((2, count, sizes[-1]), int)
    weights, filled = np.zeros((GROUPS, count)), 0
    for size in sizes:
        room = count - filled - GROUPS * (sizes[-1] - size)
        if math.comb(len(cells) + size - 1, size) <= room // (4 if size == 1 else 2):
            events, event_weights = _listed(cells, size)
        elif size > 1:
            share = worth[size] / sum(worth[n] for n in sizes if n >= size)
            events, event_weights = _spread(
                probabilities, size, max(int(room * share) // GROUPS, 1)
            )
        else:  # one event alone is in the product already
            continue
        rows = slice(filled, filled + len(events))
        chosen[rows, :size], used[rows, :size], weights[:, rows] = events, 1, event_weights
        filled += len(events)
    kept = slice(max(2 * power_of_two(filled - 1), _FEWEST))
    shock, slab = np.divmod(chosen[kept], importance.shape[1])
    return Scenarios(shock, slab, 1.0 * used[kept], weights[:, kept])
