"""Events in a book's transform, in product form.

Events of rate λ and chance h multiply the transform by exp(λ ∫ (R(t) - 1) dt), where R(t) is the
product of 1 - h + h r over the firms on cover at t, and r is what one hit multiplies a firm's
transform by. That is exact unless a firm with aggregate terms is hit twice. Each such firm adds
a term that is exact for its own hits, and that leaves out only what the same events take from other
firms' aggregates. Moving the term by that much shows its error.

Where covers have very many dates, each is rounded to some slabs of time, with its hit chance scaled
to keep its mean. Finer cells bring finer slabs, so the same check covers both.
"""

import collections
import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Complex

from jaxperc.model.events import Exposure, Hits, hit_counts
from jaxperc.numerics.arrays import TINY, part
from jaxperc.numerics.types import Column, Floats, Host, Index, Spectrum
from jaxperc.portfolio.exposed import (
    SURVEYED,
    Attribution,
    BeyondReachError,
    Struck,
    draw_slices,
    in_parts,
    sorts,
)
from jaxperc.portfolio.firms import Firms, View
from jaxperc.portfolio.slabs import Slabs, cover_of, covers, slabs
from jaxperc.portfolio.window import NEAR_ZERO, Weights, Window, logarithm, weighted
from jaxperc.runtime.placement import in_threads

T = TypeVar("T")
_ROUNDED_YEARS = 1e-9
_SLABS = 3  # of time, for each of a payment's cells, where covers have too many dates
_DECADES, _LEAST_TERM = 100, 1e-8  # that a product may fall by; and one term, as it is reckoned
_THIN = 8  # one draw in so many gives the term of firms that are hit twice
_LEFT_OUT = 1e-3  # of that term: what more hits than are counted may add to it
_MOST_HITS = 600  # ways to be hit that are counted for a firm

_Key = tuple[int, int | None, int | None]
Flow = Complex[np.ndarray, "chances times draws points"]
"""∫ R dt, up to each of a kind's times."""


class Logs(NamedTuple):
    """The logarithm of a transform, and another that differs from it by its error."""

    value: Spectrum
    other: Spectrum | None = None


class _Steps:
    """The logarithms of what R is multiplied by at each edge of some slabs, for each chance.

    Logarithms are slow, so the terms of many firms are multiplied first. Each product waits under
    its chance, the edge at which it enters R and that at which it leaves, or None for one of them.
    """

    def __init__(self, chances: Floats, slabs: Slabs, shape: tuple[int, int]) -> None:
        self.years, self._lock = np.diff(slabs.edges), threading.Lock()
        self.logs = np.zeros((len(chances), len(slabs.edges), *shape), complex)
        self._chances = chances
        self._waiting: dict[_Key, tuple[float, Spectrum]] = {}

    def _settle(self, key: _Key, product: Spectrum) -> None:
        (chance, start, stop), logs = key, logarithm(product)
        if start is not None:
            self.logs[chance, start] += logs
        if stop is not None:
            self.logs[chance, stop] -= logs

    def include(self, start: Index, stop: Index, scale: Column, terms: list[Spectrum]) -> None:
        """For each chance, the terms of some firms, whose hit chances are scaled."""
        falls = -np.log10((1 - 2 * np.outer(self._chances, scale)).clip(_LEAST_TERM))
        covers = list(zip(start.tolist(), stop.tolist(), strict=True))
        with self._lock:
            for chance, own in enumerate(terms):
                for (first, last), term, fall in zip(covers, own, falls[chance], strict=True):
                    # Covers that start together share their products; all pairs would be too many.
                    for edges in [(first, None), (None, last)] if first else [(first, last)]:
                        self._multiply((chance, *edges), term, fall)

    def _multiply(self, key: _Key, term: Spectrum, fall: float) -> None:
        fallen, product = self._waiting.pop(key, (0.0, None))
        product = term.copy() if product is None else product * term
        if fallen + fall < _DECADES:
            self._waiting[key] = fallen + fall, product
        else:
            self._settle(key, product)

    def flow(self) -> Flow:
        while self._waiting:
            key, (_, product) = self._waiting.popitem()
            self._settle(key, product)
        now, total = np.zeros((2, *self.logs[:, 0].shape), complex)
        for at, years in enumerate([*self.years, 0.0]):
            now, self.logs[:, at] = now + self.logs[:, at], total
            total += years * np.exp(now)
        return self.logs


class Shocks:
    def __init__(self, sets: Sequence[Struck], exposure: Exposure, draws: int) -> None:
        self.sets, self.exposure, self.draws = sets, exposure, draws
        self.kinds = sorted({kind for one in sets for kind in one.kinds})
        self._covers = {kind: covers(sets, exposure, kind) for kind in self.kinds}
        self._slabs = functools.cache(
            lambda kind, cells: slabs(*self._covers[kind], _SLABS * cells)
        )
        self._last: tuple[Window, dict[int, Flow]] | None = None

    def _slices(self, view: View, kinds: Sequence[int]) -> Iterator[tuple[View, slice]]:
        events = self.exposure.events
        values = sum(
            len(self._slabs(k, view.cells).edges) * len(events[k].hit_chance.values) for k in kinds
        )
        return draw_slices(view, self.draws, values * view.window.length)

    def _each(self, view: View, work: Callable[[Struck], T], sets: Sequence[Struck]) -> Iterator[T]:
        def quietly(one: Struck) -> T:
            with np.errstate(all="ignore"):
                return work(one)

        return in_threads(quietly, in_parts(sets, view.values(self.draws)))

    def _terms(self, kind: int, ratio: Spectrum, scale: Column) -> Iterator[Spectrum]:
        for chance in self.exposure.events[kind].hit_chance.values:
            term = ratio * (own := chance * scale[:, None, None])
            term += 1 - own + TINY
            yield term

    def _places(self, view: View, kind: int, firms: Firms) -> tuple[Index, Index, Column]:
        return self._slabs(kind, view.cells).places(*cover_of(firms, self.exposure))

    def _flows(
        self,
        view: View,
        sets: Sequence[Struck],
        ratios: Callable[[Struck], tuple[Spectrum, list[Spectrum]]],
    ) -> tuple[Spectrum, dict[int, Flow]]:
        """``ratios`` gives some firms' logs with no hit, and their r for each of their kinds."""

        def work(one: Struck) -> Spectrum:
            own, each = ratios(one)
            for kind, ratio in zip(one.kinds, each, strict=True):
                start, stop, scale = self._places(view, kind, one.firms)
                steps[kind].include(start, stop, scale, list(self._terms(kind, ratio, scale)))
            return own

        shape = (self.draws if view.draws is None else len(view.draws), view.window.length + 1)
        logs, events = np.zeros(shape, complex), self.exposure.events
        steps = {
            k: _Steps(events[k].hit_chance.values, self._slabs(k, view.cells), shape)
            for k in {kind for one in sets for kind in one.kinds}
        }
        for own in self._each(view, work, sets):
            logs += own
        return logs, dict(zip(steps, in_threads(_Steps.flow, steps.values()), strict=True))

    def _single(self, view: View) -> tuple[Spectrum, dict[int, Flow]]:
        def ratios(one: Struck) -> tuple[Spectrum, list[Spectrum]]:
            found = one.firms.spectra(view, hit_counts(len(one.firms.variants), 1), False)
            return found.logs, [found.ratios[at] for at in sorts(one, self.exposure)]

        return self._flows(view, self.sets, ratios)

    def _per_rate(self, kind: int, flow: Flow) -> Spectrum:
        weights = self.exposure.events[kind].hit_chance.weights
        return np.tensordot(weights, flow[:, -1], 1) - np.ptp(self._covers[kind])

    def _tilted(
        self, view: View, one: Struck, kind: int, ratio: Spectrum, flow: Flow
    ) -> tuple[Spectrum, Spectrum]:
        """The rates at which a kind hits each firm, and at which it exposes it, each weighted by
        the transform of what it does to the other firms."""
        event, (start, stop, scale) = (
            self.exposure.events[kind],
            self._places(view, kind, one.firms),
        )
        start, stop = (x[:1] if (x == x[0]).all() else x for x in (start, stop))
        (chances, weights), terms = event.hit_chance, self._terms(kind, ratio, scale)
        each = [
            (x[stop] - x[start]) * (event.rate * weight * scale[:, None, None]) / term
            for x, weight, term in zip(flow, weights, terms, strict=True)
        ]
        hitting = [x * chance for x, chance in zip(each, chances, strict=True)]
        return functools.reduce(np.add, hitting), functools.reduce(np.add, each)

    def _several(self, one: Struck) -> list[Hits]:
        """The counts of two or more hits that matter."""
        (start, stop), variants = cover_of(one.firms, self.exposure), len(one.firms.variants)
        events = [self.exposure.events[kind] for kind in one.kinds]
        mean = (stop - start).max() * sum(x.rate * float(x.hit_chance.mean()) for x in events)
        found: list[Hits] = []
        for total in itertools.count(2):
            found += hit_counts(variants, total)
            if len(found) > _MOST_HITS:
                raise BeyondReachError
            if 2 * mean ** (total - 1) <= _LEFT_OUT * math.factorial(total + 1):
                return found
        raise AssertionError

    def _twice(self, view: View) -> tuple[Spectrum, float]:
        """The term of firms that are hit more than once; and the most that the aggregates of all
        firms take from two events, on average."""
        events, sets = self.exposure.events, [one for one in self.sets if one.firms.summed]

        def work(
            view: View, flows: dict[int, Flow], one: Struck
        ) -> tuple[Spectrum, dict[tuple[int, int], float]]:
            single, several = hit_counts(len(one.firms.variants), 1), self._several(one)
            found = one.firms.spectra(view, single + several, False).ratios
            ratios, rates = found[: len(single)], [np.zeros((), complex)] * len(single)
            sort = dict(zip(one.kinds, sorts(one, self.exposure), strict=True))
            for kind, at in sort.items():
                rates[at] = rates[at] + self._tilted(view, one, kind, ratios[at], flows[kind])[0]
            total, lost = np.zeros_like(found[0]), {}
            for count, joint in zip(several, found[len(single) :], strict=True):
                change = joint - math.prod(ratios[at] ** n for at, n in enumerate(count) if n)
                total += change * math.prod(
                    rates[at] ** n / math.factorial(n) for at, n in enumerate(count) if n
                )
                lost[count] = change[..., -1].imag.mean(1).sum() / NEAR_ZERO
            total *= np.exp(-sum(x * y for x, y in zip(rates, ratios, strict=True)))
            pairs = itertools.combinations_with_replacement(one.kinds, 2)
            return np.sum(total, 0).mean(0), {
                (a, b): lost[tuple(np.add(single[sort[a]], single[sort[b]]).tolist())]
                for a, b in pairs
            }

        step = max(_THIN // 3 ** max(view.window.fineness, 0), 1)
        draws = np.arange(self.draws)
        draws = (
            draws[step // 2 * (view.window.fineness < 0) :: step] if len(draws) > _THIN else draws
        )
        term, taken = (
            np.zeros(view.window.length + 1, complex),
            collections.defaultdict[tuple[int, int], float](float),
        )
        for some, at in self._slices(view._replace(draws=draws), self.kinds):
            share = len(draws[at]) / len(draws)
            flows = (
                self._single(some)[1]
                if self._last is None
                else {kind: flow[:, :, draws[at]] for kind, flow in self._last[1].items()}
            )
            for found, lost in self._each(some, functools.partial(work, some, flows), sets):
                term += share * found
                for pair, amount in lost.items():
                    taken[pair] += (
                        share
                        * amount
                        * math.prod(float(events[k].hit_chance.values.max()) for k in pair)
                    )
        return term, max(taken.values(), key=abs)

    def logs(self, view: View) -> Logs:
        """Of all that the exposed firms pay."""

        def once(some: View) -> Spectrum:
            self._last = None
            logs, flows = self._single(some)
            for kind, flow in flows.items():
                logs += self.exposure.events[kind].rate * self._per_rate(kind, flow)
            self._last = (view.window, flows) if some.draws is None else None
            return logs

        logs = np.concatenate([once(some) for some, _ in self._slices(view, self.kinds)])
        surveying = view.draws is not None and len(view.draws) <= SURVEYED
        if surveying or not any(one.firms.summed for one in self.sets):
            return Logs(logs)
        term, taken = self._twice(view)
        moved = np.exp(
            np.append(view.window.points, 1j * NEAR_ZERO) * min(taken / 2, view.window.top)
        )
        return Logs(logs + term[None], logs + (term * moved)[None])

    def attribute(self, view: View, weights: Weights, into: Attribution) -> None:
        """As if no firm were hit twice."""

        def work(
            view: View, weights: Weights, flows: dict[int, Flow], one: Struck
        ) -> tuple[Struck, Host, Host]:
            found = one.firms.spectra(view, hit_counts(len(one.firms.variants), 1), True)
            shares, kinds = weighted(found.tilted[0], weights.share), []
            for kind, at in zip(one.kinds, sorts(one, self.exposure), strict=True):
                ratio = found.ratios[at]
                hitting, exposing = self._tilted(view, one, kind, ratio, flows[kind])
                paid = (found.tilted[1 + at] - found.tilted[0]) * (hitting * ratio)[:, None]
                shares = shares + (own := weighted(paid, weights.share))
                kinds.append((own.sum(), weighted(exposing * (ratio - 1), weights.slope).sum()))
            return one, shares, np.transpose(kinds)

        for some, at in self._slices(view, self.kinds):
            known = self._last is not None and self._last[0] == view.window and some.draws is None
            flows, own = (
                self._last[1] if self._last and known else self._single(some)[1],
                part(weights, at),
            )
            for kind, flow in flows.items():
                into.by_rate[kind] += weighted(self._per_rate(kind, flow), own.slope)
            for one, shares, kinds in self._each(
                some, functools.partial(work, some, own, flows), self.sets
            ):
                into.rows[one.firms.position] += shares
                into.kinds[one.kinds] += kinds[0]
                into.by_chance[one.kinds] += kinds[1]

    def happening(self, kind: int, view: View) -> Logs:
        """Of what one event of a kind costs, at a time when a firm that it exposes is on cover."""
        sets = [Struck(one.firms, [kind]) for one in self.sets if kind in one.kinds]
        event, parts, cover = self.exposure.events[kind], [], self._covers[kind]
        idle = np.ptp(cover) - (years := self._slabs(kind, view.cells).on_cover(*cover).sum())

        def ratios(view: View, one: Struck) -> tuple[Spectrum, list[Spectrum]]:
            return np.zeros((), complex), [one.firms.first(view, event.variant)]

        for some, _ in self._slices(view, [kind]):
            flow = self._flows(some, sets, functools.partial(ratios, some))[1][kind]
            whole = np.tensordot(event.hit_chance.weights, flow[:, -1], 1)
            parts.append(np.log((whole - (idle if idle > _ROUNDED_YEARS else 0.0)) / years + TINY))
        return Logs(np.concatenate(parts))
