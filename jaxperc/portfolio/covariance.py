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
    cover_places,
    cover_times,
    in_parts,
    sorts,
    time_on_cover,
)
from jaxperc.portfolio.firms import Firms
from jaxperc.portfolio.window import SURELY
from jaxperc.runtime.placement import in_threads

_LEFT_OUT = 1e-5  # of the first term: what the terms that are not summed may add
_MOST_EVENTS, _MOST_TERMS = 40, 3000  # beyond the first, differences drown in their rounding
_LEAST_CELLS, _MOST_CELLS, _QUICK = 24, 2**14, 2**18  # of a lattice; and in all, at no cost
_ROUGH = 0.6  # of the cells, in the lattice that checks
_AT_ONCE = 2**22  # overlaps of cover

Term = tuple[int, ...]
"""Some events, by their kinds in order."""


class Happening(NamedTuple):
    """What one event of a kind costs. It is all but surely above ``floor``."""

    mean: float
    sd: float
    floor: float


class Covariances:
    def __init__(
        self, sets: Sequence[Struck], exposure: Exposure, draws: int, variance: float
    ) -> None:
        """``variance`` is what the book has without them."""
        self.sets, self.exposure, self.draws = sets, exposure, draws
        spans = np.column_stack([exposure.start, exposure.stop])
        first, self.span = distinct_rows(spans)
        self.spans = spans[first]
        events = exposure.events
        self.strength = [
            x.rate * float(x.hit_chance.weights @ x.hit_chance.values**2) for x in events
        ]
        self.cells = int(np.clip(_QUICK // (len(spans) * draws), _LEAST_CELLS, _MOST_CELLS // 16))
        rough = (
            self._sum(int(_ROUGH * self.cells))[1] if any(x.firms.summed for x in sets) else None
        )
        while True:
            self._reach, self.variance = self._sum(self.cells)
            change = 0.0 if rough is None else abs((self.variance - rough).mean())
            if change <= TOLERANCE * (variance + self.variance.mean()):
                return
            if self.cells > _MOST_CELLS:
                raise BeyondReachError
            rough, self.cells = self.variance, 4 * self.cells

    def _terms(self, one: Struck) -> list[Term]:
        at, found = one.firms.position[:, 0], list[Term]()
        years = (self.exposure.stop[at] - self.exposure.start[at]).max()
        mean = years * sum(self.strength[kind] for kind in one.kinds)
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
        self, cells: int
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
                return one.firms, terms, np.tensordot(signs * ways, one.firms.means(hits, cells), 1)

        return in_threads(work, in_parts(self.sets, self.draws * cells))

    def _sum(self, cells: int) -> tuple[dict[Term, tuple[Index, Host]], Host]:
        """For each term: the spans of cover that it meets, and for each of those its weight on a
        firm's change. And the variance that all the terms add, by draw."""
        sums = collections.defaultdict[Term, dict[int, Host]](dict)
        variance, reach = np.zeros(self.draws), {}
        for firms, terms, changes in self._changes(cells):
            span = self.span[firms.position[:, 0]]
            years, spans = np.diff(self.spans[span]), members(span)
            for term, change in zip(terms, changes.sum(2), strict=True):
                variance -= self._weight(term) * (change**2 * years ** len(term)).sum(0)
                for at in spans:
                    before = sums[term].get(span[at[0]], np.zeros(self.draws))
                    sums[term][span[at[0]]] = before + change[at].sum(0)
        for term in list(sums):
            by_span = sums.pop(term)
            span = np.array(sorted(by_span))
            total, (start, stop) = np.stack([by_span[at] for at in span]), self.spans[span].T
            parts = np.array_split(np.arange(len(span)), len(span) ** 2 // _AT_ONCE + 1)
            overlaps = (
                np.minimum.outer(stop[at], stop) - np.maximum.outer(start[at], start)
                for at in parts
            )
            found = self._weight(term) * np.vstack(
                [x.clip(0) ** len(term) @ total for x in overlaps]
            )
            reach[term] = span, found
            variance += (found * total).sum(0)
        return reach, variance

    def by_row(self) -> Column:
        """Each row's covariance with the other firms, given a draw."""
        found = np.zeros(len(self.span))
        for firms, terms, changes in self._changes(self.cells):
            span = self.span[firms.position[:, 0]]
            for term, change in zip(terms, changes, strict=True):
                own = self._weight(term) * np.diff(self.spans[span]) ** len(term) * change.sum(1)
                others = self._reach[term][1][np.searchsorted(self._reach[term][0], span)] - own
                found[firms.position] += (change * others[:, None]).mean(2)
        return found

    def happening(self, kind: int) -> Happening:
        sets = [Struck(one.firms, [kind]) for one in self.sets if kind in one.kinds]
        if not sets:
            return Happening(0.0, 0.0, 0.0)
        event, times = self.exposure.events[kind], cover_times(sets, self.exposure, kind)
        sums = np.zeros((len(times), 3, self.draws))
        for firms, _ in in_parts(sets, self.draws):
            with np.errstate(all="ignore"):
                mean, second = firms.first_moments(event.variant)
            for place, sign in zip(cover_places(times, firms, self.exposure), (1, -1), strict=True):
                np.add.at(sums, place, sign * np.stack([mean, second, mean**2], 1))
        years, (chances, weights) = time_on_cover(sets, self.exposure, times), event.hit_chance
        first, second, square = np.multiply.outer(chances, np.cumsum(sums, 0)[:-1]).transpose(
            2, 0, 1, 3
        )
        weight = np.outer(weights, years / years.sum())[..., None] / self.draws
        mean = (weight * first).sum()
        variance = (weight * (second - square * chances[:, None, None] + (first - mean) ** 2)).sum()
        floor = (first - SURELY * np.sqrt(second.clip(0)))[:, years > 0].min()
        return Happening(float(mean), float(np.sqrt(max(variance, 0.0))), max(float(floor), 0.0))
