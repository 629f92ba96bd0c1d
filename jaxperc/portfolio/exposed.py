"""A book's firms, in sets whose transforms are taken together."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxperc.loss.refine import TOLERANCE
from jaxperc.loss.table import Recipe, Shelf
from jaxperc.model.domain import AGGREGATE_TERMS
from jaxperc.model.events import Exposure
from jaxperc.numerics.arrays import distinct_rows, members
from jaxperc.numerics.types import Column, Host, Index
from jaxperc.portfolio.firms import EVEN, Firms, TabledFirms, TowerFirm, View
from jaxperc.pricing.rows import Rows
from jaxperc.pricing.stacks import Stack, UntabulatedError, stacks
from jaxperc.pricing.tabled import REFINEMENTS, needs_of, term

_IN_MEMORY = 3 * 2**23  # complex values
SURVEYED = 8  # draws that only find where a window belongs


class BeyondReachError(Exception):
    """Events hit firms with aggregate terms too often, or in too many ways, to be summed."""


class Struck(NamedTuple):
    """Firms that the same kinds of event expose, in the order of their cover's dates."""

    firms: Firms
    kinds: list[int]


class Attribution(NamedTuple):
    """What makes a TVaR: each row's share, and for each kind of event its share and the slopes."""

    rows: Column
    kinds: Host
    by_rate: Host
    by_chance: Host

    @staticmethod
    def zeros(rows: int, kinds: int) -> "Attribution":
        return Attribution(np.zeros(rows), *np.zeros((3, kinds)))


def tabled_firms(
    rows: Rows, counts: Index, reach: float, shelf: Shelf, refinement: int = 0
) -> Iterator[TabledFirms]:
    """The rows whose tables pass their checks on payments up to ``reach``."""
    retention, cap = (term(rows, name) for name in AGGREGATE_TERMS)
    span = retention + np.minimum(reach / term(rows, "share"), cap)
    needs = needs_of(rows, [span, retention + cap], np.full(len(rows), EVEN * reach))
    for stack in stacks(rows, needs, Recipe(refinement), shelf, True):
        if isinstance(stack, Stack):
            ends = span[None, stack.index, None]
            error = stack.mismatch(np.arange(len(stack.index)), ends, bool(rows.hits))
            good = np.flatnonzero((error <= TOLERANCE) & stack.sound())
            summed = ((retention > 0) | (cap < np.inf))[stack.index[good]]
            for at in members(1 * summed):
                index = stack.index[good[at]]
                position = rows.position[index, None]
                yield TabledFirms(stack, good[at], position, counts[index], summed[at[0]], reach)


def paying(rows: Rows) -> Rows:
    terms = [term(rows, name) > 0 for name in ("share", "limit", "aggregate_limit")]
    return rows.part(np.flatnonzero(np.all(terms, 0)))


def without(rows: Rows, found: Sequence[TabledFirms]) -> Index:
    """The places of the rows that are not among some firms."""
    done = np.concatenate([rows.position[:0], *(x.position[:, 0] for x in found)])
    return np.flatnonzero(~np.isin(rows.position, done))


def struck(
    book: Sequence[Rows],
    towers: Sequence[TowerFirm],
    exposure: Exposure,
    reach: float,
    shelf: Shelf,
) -> list[Struck]:
    """The firms that events may hit."""
    sets = [
        Struck(x, np.flatnonzero(exposure.met(x.position[:, 0])[0]).tolist())
        for x in towers
        if x.variants
    ]
    for rows in (paying(rows) for rows in book if rows.hits):
        found: list[TabledFirms] = []
        for refinement in range(REFINEMENTS + 1):
            if len(left := without(rows, found)):
                found += tabled_firms(
                    rows.part(left), np.ones(len(left), int), reach, shelf, refinement
                )
        if len(left := without(rows, found)):
            raise UntabulatedError(rows.position[left])
        for firms in found:
            position = firms.position[:, 0]
            order = np.lexsort((exposure.stop[position], exposure.start[position]))
            met = exposure.met(position[order])
            for at in members(distinct_rows(met)[1]):
                sets.append(Struck(firms.take(order[at]), np.flatnonzero(met[at[0]]).tolist()))
    return sets


def in_parts(sets: Sequence[Struck], values: int) -> Iterator[Struck]:
    return (Struck(firms, one.kinds) for one in sets for firms in one.firms.batches(values))


def sorts(one: Struck, exposure: Exposure) -> Index:
    """For each of the kinds, the place of its variant among those of the firms."""
    return np.array([one.firms.variants.index(exposure.events[k].variant) for k in one.kinds])


def draw_slices(view: View, draws: int, values: int) -> Iterator[tuple[View, slice]]:
    """Views that keep few enough values in memory, if each draw needs so many; and where the
    draws of each lie among the view's."""
    chosen = np.arange(draws) if view.draws is None else view.draws
    size = max(_IN_MEMORY // values, 1)
    for at in (slice(start, start + size) for start in range(0, len(chosen), size)):
        yield view._replace(draws=view.draws if size >= len(chosen) else chosen[at]), at


def few_draws(draws: int, count: int) -> Index:
    return np.unique(np.linspace(0, draws - 1, count).astype(int))
