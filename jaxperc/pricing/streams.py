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
        kind_has_cause = 1.0 * (self.causes.cause[:, None] == np.arange(causes)[None])
        names_cause = self.causes.named @ kind_has_cause
        names_none = 1 - names_cause.sum(1, keepdims=True)
        return hits @ namespace(names_cause).concatenate([names_none, names_cause], 1)


def _with_cause(stream: Variant, cause: Cause) -> Variant:
    """An event's own p or q comes before that of its cause."""
    p = cause.p if stream.p is None else stream.p
    q = cause.q if stream.q is None else stream.q
    return Variant(p, q, stream.cost_factor, cause.name)


def _kinds_in(stream: Variant, causes: Causes) -> list[Variant]:
    """The kinds of attack that a stream mixes: one for each cause, or for the cause it names."""
    kinds = [_with_cause(stream, cause) for cause in causes if stream.cause in (None, cause.name)]
    return kinds or [stream]


class _Spreading(NamedTuple):
    """What sets a kind's table apart: its p and q, and any cause whose fitted effects move them."""

    p: float | None
    q: float | None
    cause: str | None


def _spreading(kind: Variant, fitted: Collection[str]) -> _Spreading:
    """A fitted effect moves p or q only where the kind has no value of its own."""
    is_moved = any(getattr(kind, name) is None and EFFECTS[name] in fitted for name in EFFECTS)
    return _Spreading(kind.p, kind.q, kind.cause if is_moved else None)


def plan_streams(
    events: list[Variant], causes: Causes, fitted: Collection[str]
) -> tuple[Streams, Index]:
    """The streams, and each event's. ``fitted`` are the names of a fit's variables."""
    # dict.fromkeys drops repeats and keeps the order.
    streams = list(dict.fromkeys([Variant(), *events]))
    mixtures = [_kinds_in(stream, causes) for stream in streams]
    kinds = list(dict.fromkeys(kind for mixture in mixtures for kind in mixture))
    spreadings = [_spreading(kind, fitted) for kind in kinds]
    variants = list(dict.fromkeys(spreadings))
    planned = Streams(
        variant=np.array([variants.index(spreading) for spreading in spreadings]),
        cost_factor=np.array([kind.cost_factor for kind in kinds]),
        probabilities={
            "p": np.array([variant.p for variant in variants], float),
            "q": np.array([variant.q for variant in variants], float),
        },
    )
    stream_of_event = np.array([streams.index(event) for event in events], int)
    if not causes:
        return planned, stream_of_event

    place: dict[str | None, int] = {cause.name: number for number, cause in enumerate(causes)}
    cause_of_kind = np.array([place[kind.cause] for kind in kinds])
    coverage, part = division(causes)
    has_kind = np.array([[kind in mixture for kind in kinds] for mixture in mixtures], float)
    names_cause = np.array([[stream.cause is not None] for stream in streams])
    by_cause = CauseKinds(
        cause=cause_of_kind,
        of_variant=np.array([place.get(variant.cause, 0) for variant in variants]),
        coverage=coverage[cause_of_kind],
        part=part[cause_of_kind],
        named=has_kind * names_cause,
        weighted=has_kind * ~names_cause,
    )
    return planned._replace(causes=by_cause), stream_of_event
