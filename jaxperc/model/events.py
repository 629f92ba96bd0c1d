"""Events that attack many firms at once, and which rows of a book each kind exposes."""

import dataclasses
import hashlib
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxperc.model.discrete import Law
from jaxperc.numerics.types import Column, Index

FAINT = 1e-100  # a rate that adds nothing, but leaves an event its slopes
Hits = tuple[int, ...]
"""How many attacks of each of several sorts a firm suffers."""


class Variant(NamedTuple):
    """How an event's attack differs from a firm's own. None keeps the firm's chance."""

    p: float | None = None
    q: float | None = None
    cost_factor: float = 1.0


class Event(NamedTuple):
    """A kind of event. With no ``column`` it exposes every firm."""

    name: str
    rate: float
    hit_chance: Law
    column: str | None
    value: str | None
    variant: Variant


@dataclasses.dataclass(frozen=True)
class Exposure:
    """A book's rows against the kinds of event. Cover starts and stops at times in years."""

    events: list[Event]
    exposed: Bool[np.ndarray, "rows kinds"]
    start: Column
    stop: Column

    def digest(self) -> str:
        arrays = b"".join(x.tobytes() for x in (self.exposed, self.start, self.stop))
        return hashlib.sha256(repr(self.events).encode() + arrays).hexdigest()

    def met(self, position: Index) -> Bool[np.ndarray, "rows kinds"]:
        """Which kinds some rows may meet: none, if their cover has no length."""
        return self.exposed[position] & (self.stop > self.start)[position, None]

    def rates(self, position: Index) -> dict[Variant, Column]:
        """The attacks a year that events bring to some rows. To one firm they are Poisson."""
        found: dict[Variant, Column] = {}
        for event, exposed in zip(self.events, self.met(position).T, strict=True):
            if exposed.any():
                rate = exposed * (event.rate * float(event.hit_chance.mean()) + FAINT)
                found[event.variant] = found.get(event.variant, 0.0) + rate
        return found


def hit_counts(sorts: int, total: int) -> list[Hits]:
    """Every way to suffer ``total`` attacks of so many sorts."""
    ways = itertools.combinations_with_replacement(range(sorts), total)
    return [tuple(map(way.count, range(sorts))) for way in ways]


def one_less(count: Hits, at: int) -> Hits:
    return (*count[:at], count[at] - 1, *count[at + 1 :])
