"""A quadrature over the events of a period. It is planned on the host, before any kernel runs.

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

GROUPS = 4  # shifted copies of the quadrature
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
    """Each group is a quadrature of its own, and their mean is the one to use. Π m is left out."""

    def masses(self, shocks: Shocks) -> Floats:
        """Return Π m over each scenario's events. An empty slot has the factor 1."""
        by_slot = self.used * shocks.mass[self.shock, self.slab] + (1 - self.used)
        return by_slot.prod(1)


def slab_edges(times: Column, count: int) -> Column:
    """The edges of ``count`` slabs, from the sorted times at which some cover starts or stops.

    If the times are too many, some are chosen evenly. If they are too few, the last is repeated.
    """
    if len(times) <= count + 1:
        return np.pad(times, (0, count + 1 - len(times)), "edge")
    return times[np.linspace(0, len(times) - 1, count + 1).round().astype(int)]


def most_events(mean: float, neglected: float) -> int:
    """The least n ≥ 2 that a Poisson count exceeds with at most the ``neglected`` probability."""
    return next(n for n in itertools.count(2) if special.pdtrc(n, mean) <= neglected)


def _every_scenario(possible: Integers, size: int) -> tuple[Host, Host]:
    """Every multiset of ``size`` of the ``possible`` events, and its exact weight in each group.

    An event is an index into the flattened (shocks, slabs). The two results are shaped (scenarios,
    size) and (groups, scenarios).
    """
    events = np.array([*itertools.combinations_with_replacement(possible.tolist(), size)])
    # The weight is 1 / Π k!, for events that each occur k times. Counting an event's occurrences up
    # to and including each slot gives the factors 1, 2, …, k.
    occurrences = np.tril(events[:, :, None] == events[:, None, :]).sum(2)
    return events, np.tile(1 / occurrences.prod(1), (GROUPS, 1))


def _kronecker_scenarios(probabilities: Column, size: int, per_group: int) -> tuple[Host, Host]:
    """Choose scenarios by a Kronecker sequence. The results are as from `_every_scenario`.

    Point j of a group is shift + j · steps, modulo 1, in the unit cube of ``size`` dimensions. Each
    coordinate picks an event, by inverting the cumulative ``probabilities``.
    """
    ratio = 2.0
    for _ in range(40):  # the root of x^size = x + 1, whose powers spread points most evenly
        ratio = (1 + ratio) ** (1 / size)
    steps = np.append(1 / per_group, ratio ** -np.arange(1.0, size))
    between_groups = np.append(1 / per_group / GROUPS, np.sqrt(steps[1:]))
    shifts = np.outer(np.arange(GROUPS) + 0.5, between_groups)
    sequence = np.outer(np.arange(per_group), steps)
    points = (shifts[:, None] + sequence[None]).reshape(-1, size) % 1

    last_possible = np.flatnonzero(probabilities)[-1]  # the cumulative sum may round to below 1
    events = np.minimum(np.searchsorted(np.cumsum(probabilities), points), last_possible)
    # The importance weight is 1 / (size! · Π probabilities), shared among the points of a group.
    log_weights = -special.gammaln(size + 1) - np.log(probabilities[events]).sum(1)
    weights = np.exp(log_weights) / per_group
    in_group = np.repeat(np.eye(GROUPS), per_group, 1)
    return events, in_group * weights[None]


def _priority(size: int, mean: float) -> float:
    """How much of the list the scenarios of ``size`` events deserve, beside those of other sizes.

    It is √(mean^size / size!) · (size - 1), which grows with their probability and with the number
    of events that can overlap.
    """
    return np.sqrt(math.exp(size * np.log(mean) - math.lgamma(size + 1))) * (size - 1)


def plan_scenarios(importance: Host, mean: float, sizes: range, count: int) -> Scenarios:
    """At most ``count`` scenarios, of as many events as ``sizes`` says, padded to a power of two.

    ``importance``, shaped (shocks, slabs), says where to put them, and ``mean`` is Σ m.
    """
    probabilities = importance.ravel() / importance.sum()
    possible = np.flatnonzero(probabilities)
    priority = {size: _priority(size, mean) for size in sizes}
    chosen, used = np.zeros((2, count, sizes[-1]), int)
    weights = np.zeros((GROUPS, count))
    filled = 0
    for size in sizes:
        # Each larger size must be left at least one scenario in each group.
        room = count - filled - GROUPS * (sizes[-1] - size)
        multisets = math.comb(len(possible) + size - 1, size)
        if multisets <= room // (4 if size == 1 else 2):
            events, event_weights = _every_scenario(possible, size)
        elif size > 1:
            share = priority[size] / sum(priority[n] for n in sizes if n >= size)
            per_group = max(int(room * share) // GROUPS, 1)
            events, event_weights = _kronecker_scenarios(probabilities, size, per_group)
        else:  # the product of the firms' ratios already allows for one event alone
            continue
        rows = slice(filled, filled + len(events))
        chosen[rows, :size] = events
        used[rows, :size] = 1
        weights[:, rows] = event_weights
        filled += len(events)
    length = max(2 * power_of_two(filled - 1), _FEWEST)
    shock, slab = np.divmod(chosen[:length], importance.shape[1])
    return Scenarios(shock, slab, 1.0 * used[:length], weights[:, :length])
