"""Events that attack many firms at once, and which rows of a book each kind exposes."""

import dataclasses
import hashlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxperc.model.discrete import Discrete
from jaxperc.numerics.types import Column, Index


class Variant(NamedTuple):
    """How an event's attack differs from a firm's own. None keeps the firm's p or q."""

    p: float | None = None
    q: float | None = None
    cost_factor: float = 1.0
    cause: str | None = None
    """With none, its attacks have every cause, by their weights."""


class Event(NamedTuple):
    """A kind of event. With no ``column`` it exposes every firm."""

    name: str
    rate: float
    hit_chance: Discrete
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

    def take(self, rows: Index) -> "Exposure":
        return Exposure(self.events, self.exposed[rows], self.start[rows], self.stop[rows])

    def digest(self) -> str:
        arrays = b"".join(x.tobytes() for x in (self.exposed, self.start, self.stop))
        return hashlib.sha256(repr(self.events).encode() + arrays).hexdigest()
