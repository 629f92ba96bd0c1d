"""Rows with a table for each stream of their attacks: their own, and those that events bring."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxperc.loss.lookup import Batch, Claim
from jaxperc.loss.table import Recipe, Shelf, Tables
from jaxperc.model.events import Variant
from jaxperc.numerics.arrays import distinct_rows, members
from jaxperc.numerics.types import Column, Flags, Floats, Index
from jaxperc.pricing.boxes import CENTS, Box, Needs, boxes, mismatch
from jaxperc.pricing.rows import Rows

_ABSENT, _LOST = -1, -2  # in place of a box: a row has no such stream, or no table serves it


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

    def only(self, variant: Variant) -> "Stack":
        """With that variant's attacks in place of all."""
        return Stack(self.index, (), (self.streams[1 + self.variants.index(variant)],))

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

    def mismatch(self, at: Index, payments: Floats, remote: bool = False) -> Column:
        """How far the tables are from their checks on each row's claims, capped at ``payments``."""
        batches = self.batches(at, None, np.zeros(1, int))
        errors = [
            mismatch(batch, x.box.probe[x.place[at]], x.box.blended, x.box.direct, payments, remote)
            for x, batch in zip(self.streams, batches, strict=True)
        ]
        return np.max(errors, 0)


def stacks(
    rows: Rows, needs: Needs, recipe: Recipe, shelf: Shelf, costly: bool
) -> Iterator[Stack | Index]:
    """Every row once: in a stack, or among those that no table serves."""
    if not rows.hits:
        for box in boxes(rows, needs, recipe, shelf, costly):
            if isinstance(box, Box):
                yield Stack(box.index, (), (_Stream(rows, box, np.arange(len(box.index))),))
            else:
                yield box
        return
    variants, found = [Variant(), *rows.hits], list[tuple[Rows, Box]]()
    sources = [rows, *map(rows.struck, rows.hits)]
    met = np.column_stack([np.ones(len(rows)), *rows.hits.values()]) > 0
    number, place = np.where(met, _LOST, _ABSENT), np.zeros(met.shape, int)
    # Streams with the same chances read the same tables, each at its own scale.
    for chances in dict.fromkeys(x[:2] for x in variants):
        alike = [at for at, x in enumerate(variants) if x[:2] == chances]
        index, factors = (
            np.flatnonzero(met[:, alike].any(1)),
            [variants[at].cost_factor for at in alike],
        )
        wanted = Needs(needs.low[index] / max(factors), needs.high[index] / min(factors))
        given = [name for name, x in zip("pq", chances, strict=True) if x is not None]
        own = recipe._replace(slopes=tuple(x for x in recipe.slopes if x not in given))
        parts = [sources[at].part(index) for at in alike]
        for box in boxes(parts[0], wanted, own, shelf, True):
            if not isinstance(box, Box):
                continue
            for stream, source, factor in zip(alike, parts, factors, strict=True):
                inside = np.flatnonzero(met[index[box.index], stream])
                number[index[box.index[inside]], stream] = len(found)
                place[index[box.index[inside]], stream] = inside
                found.append((source, dataclasses.replace(box, factor=factor)))
    for index in members(distinct_rows(number)[1]):
        if _LOST in (numbers := number[index[0]]):
            yield index
            continue
        used = np.flatnonzero(numbers != _ABSENT)
        streams = (
            _Stream(found[numbers[at]][0], found[numbers[at]][1], place[index, at]) for at in used
        )
        yield Stack(index, tuple(variants[at] for at in used[1:]), tuple(streams))
