"""The claims of a loss run that came from a shared event, such as one vendor's breach.

They are no part of the firms' own rate, at which attacks come independently. So a fit leaves them
out and lists their events, for the table of events with which a book is priced.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.asking import ask, flag
from jaxperc.files.cells.numbers import BLANKS, WORDS_OR_BLANKS
from jaxperc.files.cells.vocabulary import ANSWERS
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.features import level, level_key
from jaxperc.files.tables.table import Table
from jaxperc.numerics.types import Column, Flags

_NO_EVENT = {*BLANKS, *WORDS_OR_BLANKS, "0", *(x for x in ANSWERS if ANSWERS[x] == "no")}


class PastEvent(NamedTuple):
    """A row of `Fit.events`."""

    event: str
    first_loss_date: str | None
    claims: int
    amount: float


def with_events(chunk: Chunk, table: Table) -> tuple[Chunk, list[str]]:
    """The chunk with each row's ``event`` as a place among the names, or NaN, and those names."""
    if "event" not in chunk.values:
        return chunk, []
    names: dict[str, str] = {}

    def place(cell: str) -> float:
        key = level_key(level(cell))
        if key in _NO_EVENT:
            return np.nan
        names.setdefault(key, level(cell))
        return [*names].index(key)

    chunk, events = chunk.encode("event", None, place)
    places = np.array(np.broadcast_to(events.map(float), len(chunk)))
    header = table.present["event"]
    if np.isfinite(places).mean() > 1 / 2 and "event" not in table.reading.get("columns", {}):
        ask(
            f"{table.source}, column {header!r}: most claims name an event, and would be left out "
            f"of the firms' own rate. If each name is one event that hit many firms, give "
            f"{flag('column', f'event={header}')}. Otherwise give {flag('ignore', header)}."
        )
    return chunk.with_values({"event": places}), [*names.values()]


def is_shared(chunk: Chunk) -> Flags:
    return np.isfinite(chunk.column("event"))


def past_events(
    chunk: Chunk, names: Sequence[str], lost: Column, amount: Column
) -> list[PastEvent]:
    """Each event's valid claims, whose days of loss and amounts are given."""
    columns = {"event": chunk.column("event"), "lost": lost, "amount": amount}
    claims = pl.DataFrame(columns, nan_to_null=True).filter(is_shared(chunk) & ~chunk.bad)
    first = pl.min("lost").cast(pl.Int32).cast(pl.Date).cast(pl.String)
    events = claims.group_by("event").agg(first, pl.len(), pl.sum("amount")).sort("event")
    return [PastEvent(names[int(place)], *figures) for place, *figures in events.rows()]
