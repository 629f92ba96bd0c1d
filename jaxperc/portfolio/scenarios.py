"""Events in a book's transform, summed over how many of each happen.

Given those numbers the firms are independent, whatever their terms. Events differ by their kind,
their chance and the stretch of time in which they fall, so this serves where those are few.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import special

from jaxperc.model.events import FAINT, Exposure
from jaxperc.numerics.arrays import TINY, distinct_rows, members, part
from jaxperc.numerics.types import Host, Index, Integers, Spectrum
from jaxperc.portfolio.exposed import (
    Attribution,
    BeyondReachError,
    Struck,
    draw_slices,
    sorts,
)
from jaxperc.portfolio.firms import Firms, Spectra, View
from jaxperc.portfolio.shocks import Logs
from jaxperc.portfolio.slabs import cover_of, covers, slabs
from jaxperc.portfolio.window import Weights, weighted
from jaxperc.runtime.placement import in_threads

_MOST_MARKS, _MOST_SCENARIOS = 64, 20_000
_MOST_COUNT = 150  # events of one mark
_LEFT_OUT = 1e-6  # of the tail's chance: the scenarios that are not summed
_LEAST_RATE = 1e-2  # at which scenarios are chosen, so that a rarer event has its slope
_NUDGE = 1e-30  # an imaginary step in a chance, which gives its slope
_PRODUCT_WORK = 32  # of a scenario's own arithmetic, in counts of hits


class _Mark(NamedTuple):
    kind: int
    chance: float
    time: float
    years: float
    """Its mean count over the kind's rate."""


class _Pattern(NamedTuple):
    """Firms that meet the same marks."""

    firms: Firms
    kinds: list[int]
    sorts: Index
    marks: list[int]
    counts: Int[np.ndarray, "cases marks"]
    """The scenarios, as far as these firms can tell them apart."""
    case: Index
    """Of each scenario."""
    hits: Int[np.ndarray, "hits kinds"]


def _log_poisson(counts: Integers, means: Host) -> Host:
    return special.xlogy(counts, means) - means - special.gammaln(counts + 1)


def _scenarios(means: Host, left_out: float) -> Int[np.ndarray, "scenarios marks"]:
    """The likeliest counts, with every count below them."""
    if means.max() > _MOST_COUNT / 2:
        raise BeyondReachError
    chances = np.exp(_log_poisson(np.arange(_MOST_COUNT)[None], means[:, None]))
    ceilings = np.maximum.accumulate(chances[:, ::-1], 1)[:, ::-1]
    ceilings, least = ceilings / ceilings[:, :1], left_out
    while True:
        counts, weights = np.zeros((1, 0), int), np.ones(1)
        for ceiling in ceilings:
            before, count = np.nonzero(weights[:, None] * ceiling[None] >= least)
            counts, weights = (
                np.column_stack([counts[before], count]),
                weights[before] * ceiling[count],
            )
            if len(counts) > _MOST_SCENARIOS:
                raise BeyondReachError
        if 1 - np.exp(_log_poisson(counts, means[None]).sum(1)).sum() <= left_out:
            return counts
        least /= 3


class Scenarios:
    """``chance`` is that of the tail."""

    def __init__(
        self, sets: Sequence[Struck], exposure: Exposure, draws: int, chance: float
    ) -> None:
        self.exposure, self.draws, self.marks = exposure, draws, list[_Mark]()
        for kind, event in enumerate(exposure.events):
            if not any(kind in x.kinds for x in sets):
                continue
            cut = slabs(*(cover := covers(sets, exposure, kind)))
            for time, years in zip(cut.edges, cut.on_cover(*cover), strict=False):
                pairs = zip(*event.hit_chance, strict=True) if years else ()
                self.marks += [_Mark(kind, h, time, years * weight) for h, weight in pairs]
            if len(self.marks) > _MOST_MARKS:
                raise BeyondReachError
        rates = np.array([exposure.events[x.kind].rate for x in self.marks]) + FAINT
        years = np.array([x.years for x in self.marks])
        self.counts = _scenarios(np.maximum(rates, _LEAST_RATE) * years, _LEFT_OUT * chance)
        self.chances = special.softmax(_log_poisson(self.counts, (rates * years)[None]).sum(1))
        self.scores = self.counts / rates[None]
        self.scores -= (self.chances @ self.scores)[None]
        self.patterns = [x for one in sets for x in self._patterns(one)]
        self.work = draws * sum(
            len(x.firms.position) * len(x.counts) * (len(x.hits) + _PRODUCT_WORK)
            for x in self.patterns
        )
        """For each point of a transform."""

    def _patterns(self, one: Struck) -> Iterator[_Pattern]:
        start, stop = cover_of(one.firms, self.exposure)
        for same in members(distinct_rows(np.column_stack([start, stop]))[1]):
            marks = [
                place
                for place, x in enumerate(self.marks)
                if x.kind in one.kinds and start[same[0]] <= x.time < stop[same[0]]
            ]
            counts, case = np.unique(self.counts[:, marks], axis=0, return_inverse=True)
            by_kind = np.equal.outer([self.marks[place].kind for place in marks], one.kinds)
            hits = np.unique(counts @ by_kind, axis=0)
            yield _Pattern(
                one.firms.take(same),
                one.kinds,
                sorts(one, self.exposure),
                marks,
                counts,
                case.ravel(),
                hits,
            )

    def _chances(self, one: _Pattern, nudged: int | None = None) -> Float[np.ndarray, "cases hits"]:
        """Of each count of hits on a firm, or their slopes in the hit chance of a kind."""
        found = np.ones((len(one.counts), len(one.hits)), complex)
        for kind, hits in zip(one.kinds, one.hits.T, strict=True):
            law = np.eye(1, hits.max() + 1, dtype=complex).repeat(len(found), 0)
            for place, counts in zip(one.marks, one.counts.T, strict=True):
                chance = self.marks[place].chance + 1j * _NUDGE * (kind == nudged)
                for count in range(counts.max() if self.marks[place].kind == kind else 0):
                    more = counts > count
                    law[more] -= chance * np.diff(law[more], prepend=0)
            found *= law[:, hits]
        return np.ascontiguousarray(found.real if nudged is None else found.imag / _NUDGE)

    def _batches(self, view: View, one: _Pattern, tilted: bool) -> Iterator[tuple[Firms, Spectra]]:
        """Spectra for every count of hits, with none the first."""
        by_sort = np.equal.outer(one.sorts, np.arange(len(one.firms.variants)))
        hits, place = np.unique(one.hits @ by_sort, axis=0, return_inverse=True)
        for firms in one.firms.batches(
            view.values(self.draws) * len(one.counts) // _PRODUCT_WORK + 1
        ):
            logs, ratios, more = firms.spectra(view, [*map(tuple, hits[1:].tolist())], tilted)
            ratios = np.concatenate([np.ones_like(ratios[:1]), ratios])[place.ravel()]
            yield firms, Spectra(logs, ratios, more[place.ravel()] if tilted else more)

    def _products(
        self, view: View
    ) -> tuple[Spectrum, Complex[np.ndarray, "scenarios draws points"]]:
        """The logs with no hit, and each scenario's chance times what it multiplies them by."""
        shape = (self.draws if view.draws is None else len(view.draws), view.window.length + 1)
        logs, total = np.zeros(shape, complex), np.zeros((len(self.counts), *shape), complex)
        total += self.chances[:, None, None]

        def work(one: _Pattern) -> tuple[Spectrum, Spectrum]:
            own, product, chances = np.zeros((), complex), np.ones((), complex), self._chances(one)
            with np.errstate(all="ignore"):
                for _, found in self._batches(view, one, False):
                    own, product = own + found.logs, product * _mixed(chances, found.ratios).prod(1)
            return own, product[one.case]

        for own, product in in_threads(work, self.patterns):
            logs += own
            total *= product
        return logs, total

    def _slices(self, view: View) -> Iterator[tuple[View, slice]]:
        return draw_slices(view, self.draws, 4 * len(self.counts) * view.window.length)

    def logs(self, view: View) -> Logs:
        """Of all that the exposed firms pay."""
        parts = (self._products(some) for some, _ in self._slices(view))
        return Logs(np.concatenate([logs + np.log(total.sum(0) + TINY) for logs, total in parts]))

    def _attribute(
        self, view: View, weights: Weights, total: Spectrum, one: _Pattern
    ) -> Attribution:
        """What a firm's aggregate terms take from several hits is shared equally among them."""
        into = Attribution.zeros(len(self.exposure.start), len(self.exposure.events))
        cases = np.zeros((len(one.counts), *total.shape[1:]), complex)
        np.add.at(cases, one.case, total)
        chances, slopes = self._chances(one), [self._chances(one, kind) for kind in one.kinds]
        single = [(one.hits == row[None]).all(1).argmax() for row in np.eye(len(one.kinds))]
        shares = one.hits / one.hits.sum(1, keepdims=True).clip(1)
        for firms, (_, ratios, tilted) in self._batches(view, one, True):
            others = cases[:, None] / (_mixed(chances, ratios) + TINY)
            given = (_mixed(chances.T, others) * ratios)[:, :, None]
            into.rows[firms.position] += weighted((given * tilted).sum(0), weights.share)
            added = (tilted - tilted[:1]).sum(2)
            cut = added - np.tensordot(one.hits, added[single], 1)
            for at, kind in enumerate(one.kinds):
                paid = one.hits[:, at, None, None, None] * added[single[at]][None]
                paid += shares[:, at, None, None, None] * cut
                into.kinds[kind] += weighted((given[:, :, 0] * paid).sum((0, 1)), weights.share)
                moved = (_mixed(slopes[at], ratios) * others).sum((0, 1))
                into.by_chance[kind] += weighted(moved, weights.slope)
        return into

    def attribute(self, view: View, weights: Weights, into: Attribution) -> None:
        for some, at in self._slices(view):
            total, own = self._products(some)[1], part(weights, at)
            total /= total.sum(0, keepdims=True) + TINY
            slopes = weighted(total, own.slope) @ self.scores
            np.add.at(into.by_rate, [x.kind for x in self.marks], slopes)
            for found in in_threads(
                functools.partial(self._attribute, some, own, total), self.patterns
            ):
                for whole, more in zip(into, found, strict=True):
                    whole += more


def _mixed(chances: Host, values: Spectrum) -> Spectrum:
    """A real matrix times complex values, along their first axis."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1).view(float)
    return (chances @ flat).view(complex).reshape(len(chances), *values.shape[1:])
