"""What events add to a book's variance: the covariances of the firms that meet the same ones.

For functions of a Poisson process, Cov(X, Y) = Σ E(Dⁿ X) E(Dⁿ Y) dλⁿ / n!, where Dⁿ is the change
that n more events make. A firm with no aggregate terms has only the first term.
"""

import collections
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxperc.loss.refine import TOLERANCE
from jaxperc.model.events import Exposure, hit_counts
from jaxperc.numerics.arrays import distinct_rows, members
from jaxperc.numerics.types import Column, Host, Index
from jaxperc.portfolio.exposed import (
    BeyondReachError,
    Struck,
    few_draws,
    in_parts,
    sorts,
)
from jaxperc.portfolio.firms import Firms
from jaxperc.portfolio.slabs import cover_of, covers, slabs
from jaxperc.portfolio.window import SURELY
from jaxperc.runtime.placement import in_threads

_LEFT_OUT = 1e-5  # of the first term: what the terms that are not summed may add
_MOST_EVENTS, _MOST_TERMS = 40, 3000  # beyond the first, differences drown in their rounding
_LEAST_CELLS, _MOST_CELLS, _QUICK = 24, 2**14, 2**18  # of a lattice; and in all, at no cost
_ROUGH = 0.6  # of the cells, in the lattice that checks
_CHECKED = 16  # draws on which it does
_SLABS = 48  # of time, which move a term of several events by 1e-4 of itself
_KEPT = 2**25  # changes that are kept for the rows' shares

Term = tuple[int, ...]
"""Some events, by their kinds in order."""


class Happening(NamedTuple):
    """What one event of a kind costs. It is all but surely above ``floor``."""

    mean: float
    sd: float
    floor: float


class _Spans:
    """The distinct spans of some covers, each rounded to slabs of time if they are very many."""

    def __init__(self, exposure: Exposure, most: int | None) -> None:
        self.slabs = slabs(exposure.start, exposure.stop, most)
        first, last, self.scale = self.slabs.places(exposure.start, exposure.stop)
        rows, self.of = distinct_rows(np.column_stack([first, last]))
        self.first, self.last = first[rows], last[rows]
        self.years = (self.slabs.edges[last] - self.slabs.edges[first])[:, None]

    def overlapped(self, spans: Index, totals: Host, power: int) -> Host:
        """For each of some spans, Σ total · overlap^power over them all."""
        first, last, edges = self.first[spans], self.last[spans], self.slabs.edges
        if power > 1:
            start, stop = edges[first], edges[last]
            overlaps = np.minimum.outer(stop, stop) - np.maximum.outer(start, start)
            return overlaps.clip(0) ** power @ totals
        used, places = np.unique([first, last], return_inverse=True)
        (first, last), steps = places.reshape(2, -1), np.zeros((len(used), totals.shape[1]))
        np.add.at(steps, first, totals)
        np.subtract.at(steps, last, totals)
        areas = np.cumsum(steps, 0) * np.diff(edges[used], append=edges[used[-1]])[:, None]
        before = np.cumsum(areas, 0) - areas
        return before[last] - before[first]


class Covariances:
    def __init__(
        self, sets: Sequence[Struck], exposure: Exposure, draws: int, variance: float
    ) -> None:
        """``variance`` is what the book has without them."""
        self.sets, self.exposure, self.draws = sets, exposure, draws
        self._spans = _Spans(exposure, None), _Spans(exposure, _SLABS)
        self._rows: Column | None = None
        events = exposure.events
        self.strength = [
            x.rate * float(x.hit_chance.weights @ x.hit_chance.values**2) for x in events
        ]
        self.cells = int(
            np.clip(_QUICK // (len(exposure.start) * draws), _LEAST_CELLS, _MOST_CELLS // 16)
        )
        few = few_draws(draws, _CHECKED) if draws > _CHECKED else None
        rough = (
            self._sum(int(_ROUGH * self.cells), few) if any(x.firms.summed for x in sets) else None
        )
        while True:
            self.variance = self._sum(self.cells, None)
            change = (
                0.0
                if rough is None
                else abs((self.variance[slice(None) if few is None else few] - rough).mean())
            )
            if change <= TOLERANCE * (variance + self.variance.mean()):
                return
            if self.cells > _MOST_CELLS:
                raise BeyondReachError
            rough, self.cells = self.variance[slice(None) if few is None else few], 4 * self.cells

    def _terms(self, one: Struck) -> list[Term]:
        (start, stop), found = cover_of(one.firms, self.exposure), list[Term]()
        mean = (stop - start).max() * sum(self.strength[kind] for kind in one.kinds)
        for count in range(1, _MOST_EVENTS + 1):
            found += itertools.combinations_with_replacement(one.kinds, count)
            if not one.firms.summed or mean**count <= _LEFT_OUT * math.factorial(count + 1):
                return found
            if len(found) > _MOST_TERMS:
                break
        raise BeyondReachError

    def _weight(self, term: Term) -> float:
        counts = collections.Counter(term).items()
        return math.prod(self.strength[kind] ** n / math.factorial(n) for kind, n in counts)

    def _changes(
        self, cells: int, draws: Index | None
    ) -> Iterator[tuple[Firms, list[Term], Float[np.ndarray, "terms firms layers draws"]]]:
        """What one more hit by each event of a term changes in the means."""

        def work(one: Struck) -> tuple[Firms, list[Term], Host]:
            terms, sort = (
                self._terms(one),
                dict(zip(one.kinds, sorts(one, self.exposure), strict=True)),
            )
            count = len(one.firms.variants)
            hits = [x for total in range(len(terms[-1]) + 1) for x in hit_counts(count, total)]
            asked = np.array([np.bincount([sort[k] for k in x], minlength=count) for x in terms])
            signs = (-1.0) ** (asked.sum(1)[:, None] - np.sum(hits, 1)[None])
            ways = special.comb(asked[:, None], np.array(hits)[None]).prod(2)
            with np.errstate(all="ignore"):
                return (
                    one.firms,
                    terms,
                    np.tensordot(signs * ways, one.firms.means(hits, cells, draws), 1),
                )

        return in_threads(
            work, in_parts(self.sets, (self.draws if draws is None else len(draws)) * cells)
        )

    def _scaled(self, firms: Firms, term: Term, change: Host) -> tuple[_Spans, Index, Host]:
        spans, at = self._spans[len(term) > 1], firms.position[:, 0]
        return spans, spans.of[at], change * spans.scale[at, None, None] ** len(term)

    def _sum(self, cells: int, draws: Index | None) -> Host:
        """The variance that all the terms add, by draw. It keeps, for each term, the spans of cover
        that it meets, and for each of those its weight on a firm's change."""
        sums = collections.defaultdict[Term, dict[int, Host]](dict)
        variance, room = np.zeros(self.draws if draws is None else len(draws)), _KEPT
        self._kept: list[tuple[Firms, list[Term], Host]] = []
        store = np.empty(_KEPT)  # in one piece, or they would pin the freed memory between them
        for firms, terms, changes in self._changes(cells, draws):
            if (room := room - changes.size) >= 0:
                store[room : room + changes.size] = changes.ravel()
                self._kept.append(
                    (firms, terms, store[room:][: changes.size].reshape(changes.shape))
                )
            else:
                self._kept.clear()
            for term, change in zip(terms, changes, strict=True):
                spans, span, change = self._scaled(firms, term, change)
                change, years = change.sum(1), spans.years[firms.position[:, 0]]
                variance -= self._weight(term) * (change**2 * years ** len(term)).sum(0)
                for at in members(span):
                    before = sums[term].get(span[at[0]], 0 * variance)
                    sums[term][span[at[0]]] = before + change[at].sum(0)
        self._reach: dict[Term, tuple[Index, Host]] = {}
        for term in list(sums):
            span = np.array(sorted(by_span := sums.pop(term)))
            totals = np.stack([by_span[at] for at in span])
            found = self._weight(term) * self._spans[len(term) > 1].overlapped(
                span, totals, len(term)
            )
            self._reach[term] = span, found
            variance += (found * totals).sum(0)
        return variance

    def by_row(self) -> Column:
        """Each row's covariance with the other firms, given a draw. It frees what that needs."""
        if self._rows is not None:
            return self._rows
        found = np.zeros(len(self.exposure.start))
        for firms, terms, changes in self._kept or self._changes(self.cells, None):
            for term, change in zip(terms, changes, strict=True):
                spans, span, change = self._scaled(firms, term, change)
                own = (
                    self._weight(term)
                    * spans.years[firms.position[:, 0]] ** len(term)
                    * change.sum(1)
                )
                others = self._reach[term][1][np.searchsorted(self._reach[term][0], span)] - own
                found[firms.position] += (change * others[:, None]).mean(2)
        self._rows, self._kept, self._reach = found, [], {}
        return found

    def happening(self, kind: int) -> Happening:
        sets = [Struck(one.firms, [kind]) for one in self.sets if kind in one.kinds]
        if not sets:
            return Happening(0.0, 0.0, 0.0)
        event, cover = self.exposure.events[kind], covers(sets, self.exposure, kind)
        cut = slabs(*cover, _SLABS)
        sums = np.zeros((len(cut.edges), 3, self.draws))
        for firms, _ in in_parts(sets, self.draws):
            with np.errstate(all="ignore"):
                mean, second = firms.first_moments(event.variant)
            start, stop, scale = cut.places(*cover_of(firms, self.exposure))
            moments = np.stack([mean, second, mean**2], 1) * scale[:, None, None]
            np.add.at(sums, start, moments)
            np.subtract.at(sums, stop, moments)
        years, (chances, weights) = cut.on_cover(*cover), event.hit_chance
        first, second, square = np.multiply.outer(chances, np.cumsum(sums, 0)[:-1]).transpose(
            2, 0, 1, 3
        )
        weight = np.outer(weights, years / years.sum())[..., None] / self.draws
        mean = (weight * first).sum()
        variance = (weight * (second - square * chances[:, None, None] + (first - mean) ** 2)).sum()
        floor = (first - SURELY * np.sqrt(second.clip(0)))[:, years > 0].min()
        return Happening(float(mean), float(np.sqrt(max(variance, 0.0))), max(float(floor), 0.0))
