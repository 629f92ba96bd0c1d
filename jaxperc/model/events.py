"""Events that attack many firms at once, and which rows of a book each kind of event exposes.

Events of one kind, such as the outage of a cloud provider, arrive as a Poisson process. Each event
has a hit probability h, which may vary from event to event. It attacks every exposed firm that is
on cover with probability h, independently of the other firms. An attack then spreads through the
firm's network as the firm's own attacks do, except for what the event's `Variant` changes.

This module only describes events. `jaxperc.engine` computes what they do to a book's total.
"""

import dataclasses
import hashlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxperc.model.discrete import Discrete
from jaxperc.numerics.types import Column, Index


class Variant(NamedTuple):
    """How an event's attack differs from a firm's own.

    A p or q of None keeps the firm's, and ``cost_factor`` multiplies every device's cost. With no
    ``cause``, attacks have every cause, by the causes' weights.
    """

    p: float | None = None
    q: float | None = None
    cost_factor: float = 1.0
    cause: str | None = None


class Event(NamedTuple):
    """A kind of event, which comes ``rate`` times a year on average.

    It exposes the firms that have ``value`` in the book's ``column``, or all if that is None.
    """

    name: str
    rate: float
    hit_chance: Discrete
    column: str | None
    value: str | None
    variant: Variant


@dataclasses.dataclass(frozen=True)
class Exposure:
    """Which rows of a book each kind of event exposes, and when their cover runs, in years."""

    events: list[Event]
    exposed: Bool[np.ndarray, "rows kinds"]
    start: Column
    stop: Column

    def take(self, rows: Index) -> "Exposure":
        """The exposure of these rows alone."""
        return Exposure(self.events, self.exposed[rows], self.start[rows], self.stop[rows])

    def digest(self) -> str:
        """A hash of the contents, by which several hosts check that they read the same events."""
        arrays = b"".join(array.tobytes() for array in (self.exposed, self.start, self.stop))
        return hashlib.sha256(repr(self.events).encode() + arrays).hexdigest()
