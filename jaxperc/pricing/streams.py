"""The attacks that a book's firms suffer, sorted three ways.

- A *stream* arrives at a rate of its own. The first is the firms' own attacks, with those of any
  events that are like them. Each other stream is that of some events.
- A *kind* of attack has one distribution of loss. With no causes, each stream is one kind. With
  causes, a stream is a mixture of a kind for each cause, unless its events name their cause.
- A *variant* is a way of spreading, and needs a table of its own. Kinds that differ only in their
  costs or their coverages share one.

Causes are mixed as soon as a claim's terms are applied, so all later work is by stream.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxperc.model.causes import EFFECTS, Cause, Causes, division
from jaxperc.model.events import Variant
from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import AnyArray, Floats, Index


class CauseKinds(NamedTuple):
    """The cause and the coverages of each kind, and the kinds that make up each stream."""

    cause: Int[AnyArray, " kinds"]
    of_variant: Int[AnyArray, " variants"]
    """The cause whose fitted effects move each variant's p and q."""
    coverage: Int[AnyArray, "kinds coverages"]
    part: Float[AnyArray, "kinds coverages"]
    """Each coverage's part of the loss, as from `division`."""
    named: Float[AnyArray, "streams kinds"]
    """1 where a stream is wholly that kind."""
    weighted: Float[AnyArray, "streams kinds"]
    """1 where it has that kind with the weight of its cause."""


class Streams(NamedTuple):
    """How each kind of attack differs from the firm's own, in spreading and in cost."""

    variant: Int[AnyArray, " kinds"]
    cost_factor: Float[AnyArray, " kinds"]
    """The events' factor on costs. A cause's own factor multiplies it."""
    probabilities: dict[str, Float[AnyArray, " variants"]]
    """Each variant's p and q, or NaN for the firm's."""
    causes: CauseKinds | None = None

    @property
    def number(self) -> int:
        """The number of streams."""
        return len(self.variant if self.causes is None else self.causes.named)

    def hits_by_cause(self, hits: Floats, causes: int) -> Floats:
        """Regroup the events' attacks, along a last axis, from streams to causes.

        The first entry is for streams that name no cause, and one for each cause follows. A book
        without causes keeps its streams.
        """
        if self.causes is None:
            return hits
        of_cause = 1.0 * (self.causes.cause[:, None] == np.arange(causes)[None])
        named = self.causes.named @ of_cause
        return hits @ namespace(named).concatenate([1 - named.sum(1, keepdims=True), named], 1)


def _with_cause(stream: Variant, cause: Cause) -> Variant:
    """An event's own p or q comes before that of its cause."""
    p = cause.p if stream.p is None else stream.p
    q = cause.q if stream.q is None else stream.q
    return Variant(p, q, stream.cost_factor, cause.name)


def plan_streams(
    events: list[Variant], causes: Causes, fitted: Collection[str]
) -> tuple[Streams, Index]:
    """The streams, and each event's. ``fitted`` are the names of a fit's variables."""
    streams = list(dict.fromkeys([Variant(), *events]))
    mixtures = [
        [_with_cause(stream, cause) for cause in causes if stream.cause in (None, cause.name)]
        or [stream]
        for stream in streams
    ]
    kinds = list(dict.fromkeys(kind for mixture in mixtures for kind in mixture))

    def spreading(kind: Variant) -> tuple[float | None, float | None, str | None]:
        moved = any(getattr(kind, name) is None and EFFECTS[name] in fitted for name in EFFECTS)
        return kind.p, kind.q, kind.cause if moved else None

    variants = list(dict.fromkeys(map(spreading, kinds)))
    p, q = np.array([variant[:2] for variant in variants], float).T
    planned = Streams(
        variant=np.array([variants.index(spreading(kind)) for kind in kinds]),
        cost_factor=np.array([kind.cost_factor for kind in kinds]),
        probabilities={"p": p, "q": q},
    )
    of_event = np.array([streams.index(event) for event in events], int)
    if not causes:
        return planned, of_event

    place: dict[str | None, int] = {cause.name: number for number, cause in enumerate(causes)}
    cause = np.array([place[kind.cause] for kind in kinds])
    coverage, part = division(causes)
    inside = np.array([[kind in mixture for kind in kinds] for mixture in mixtures], float)
    named = np.array([[stream.cause is not None] for stream in streams])
    of_variant = np.array([place.get(variant[2], 0) for variant in variants])
    by_cause = CauseKinds(
        cause, of_variant, coverage[cause], part[cause], inside * named, inside * ~named
    )
    return planned._replace(causes=by_cause), of_event
