"""Rows with a table for each stream of their attacks: their own, and those that events bring."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxperc.loss.lookup import Batch, Claim
from jaxperc.loss.table import Recipe, Shelf, Tables
from jaxperc.model.events import Variant
from jaxperc.numerics.arrays import distinct_rows, members, part
from jaxperc.numerics.types import Column, Flags, Floats, Index
from jaxperc.pricing.boxes import CENTS, Box, Needs, boxes, mismatch
from jaxperc.pricing.rows import Rows


class UntabulatedError(Exception):
    """Events are priced from tables alone, and none passes its checks for these rows."""

    def __init__(self, position: Index) -> None:
        self.position = position


@dataclasses.dataclass(frozen=True)
class _Stream:
    rows: Rows
    box: Box
    place: Index
    """Of each of the stack's rows in the box."""


@dataclasses.dataclass(frozen=True)
class Stack:
    """The rows at ``index``. The first stream is their own, and the others follow ``variants``."""

    index: Index
    variants: tuple[Variant, ...]
    streams: tuple[_Stream, ...]

    def tables(self, draws: Index | None = None) -> tuple[Tables, ...]:
        return tuple(x.box.tables if draws is None else x.box.at_draws(draws) for x in self.streams)

    def batches(
        self, at: Index, top: Column | None = None, draws: Index | None = None
    ) -> tuple[Batch, ...]:
        """Some of the rows, by their places in the stack, under all the draws or some."""
        found = [x.box.batch(x.rows, x.place[at], draws) for x in self.streams]
        unit = found[0].unit
        if self.variants and np.any(unit):
            cents = np.stack([np.round(x.unit * CENTS).astype(int) for x in found])
            unit = np.gcd.reduce(cents) * cents.all(0) / CENTS
        tops = unit if top is None else top[at, None]
        return tuple(dataclasses.replace(x, unit=unit, top=tops) for x in found)

    def claims(self, at: Index, draws: Index | None = None) -> list[Claim]:
        pairs = zip(self.tables(draws), self.batches(at, None, draws), strict=True)
        return [Claim(tables.table, batch) for tables, batch in pairs]

    def sound(self) -> Flags:
        each = [np.asarray(x.box.tables.sound)[x.box.law[x.place]].all(1) for x in self.streams]
        return np.all(each, 0)

    def mismatch(self, at: Index, payments: Floats) -> Column:
        """How far the tables are from their checks on each row's claims, capped at ``payments``."""
        batches = self.batches(at, None, np.zeros(1, int))
        errors = [
            mismatch(batch, x.box.probe[x.place[at]], x.box.blended, x.box.direct, payments)
            for x, batch in zip(self.streams, batches, strict=True)
        ]
        return np.max(errors, 0)


def stacks(
    rows: Rows, needs: Needs, recipe: Recipe, shelf: Shelf, costly: bool
) -> Iterator[Stack | Index]:
    """Every row once: in a stack, or among those that no table serves."""
    own = boxes(rows, needs, recipe, shelf, costly or bool(rows.hits))
    if not rows.hits:
        for box in own:
            if isinstance(box, Box):
                yield Stack(box.index, (), (_Stream(rows, box, np.arange(len(box.index))),))
            else:
                yield box
        return
    variants, found = list(rows.hits), list[tuple[Rows, Box]]()
    absent, lost = -1, -2
    number, place = np.full((2, len(rows), 1 + len(variants)), absent)

    def note(stream: int, source: Rows, index: Index, box: Box | Index) -> None:
        if isinstance(box, Box):
            number[index[box.index], stream] = len(found)
            place[index[box.index], stream] = np.arange(len(box.index))
            found.append((source, box))
        else:
            number[index[box], stream] = lost

    for box in own:
        note(0, rows, np.arange(len(rows)), box)
    for stream, variant in enumerate(variants, 1):
        index, factor = np.flatnonzero(rows.hits[variant]), variant.cost_factor
        struck = rows.struck(variant).part(index)
        kept = tuple(x for x in recipe.slopes if x not in "pq" or getattr(variant, x) is None)
        scaled = Needs(*(x / factor for x in part(needs, index)))
        for box in boxes(struck, scaled, recipe._replace(slopes=kept), shelf, True):
            if isinstance(box, Box):
                box = dataclasses.replace(box, scale=box.scale * factor)
            note(stream, struck, index, box)
    for index in members(distinct_rows(number)[1]):
        if lost in (numbers := number[index[0]]):
            yield index
            continue
        used = np.flatnonzero(numbers != absent)
        streams = tuple(_Stream(*found[int(numbers[at])], place[index, at]) for at in used)
        yield Stack(index, tuple(variants[at - 1] for at in used[1:]), streams)
