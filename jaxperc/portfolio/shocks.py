"""Events in a book's transform, in product form.

Events of rate λ and chance h multiply the transform by exp(λ ∫ (R(t) - 1) dt), where R(t) is the
product of 1 - h + h r over the firms on cover at t, and r is what one hit multiplies a firm's
transform by. That is exact unless a firm with aggregate terms is hit twice. Each such firm adds
a term that is exact for its own hits, and that leaves out only what the same events take from other
firms' aggregates. Moving the term by that much shows its error.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Complex

from jaxperc.model.events import Exposure, Hits, hit_counts
from jaxperc.numerics.arrays import TINY, part
from jaxperc.numerics.types import Host, Index, Spectrum
from jaxperc.portfolio.exposed import (
    Attribution,
    BeyondReachError,
    Struck,
    cover_places,
    cover_times,
    draw_slices,
    in_parts,
    sorts,
    time_on_cover,
)
from jaxperc.portfolio.firms import View
from jaxperc.portfolio.window import NEAR_ZERO, Weights, Window, weighted
from jaxperc.runtime.placement import in_threads

T = TypeVar("T")
_ROUNDED_YEARS = 1e-9
_THIN = 8  # one draw in so many gives the term of firms that are hit twice
_LEFT_OUT = 1e-3  # of that term: what more hits than are counted may add to it
_MOST_HITS = 600  # ways to be hit that are counted for a firm

Flow = Complex[np.ndarray, "chances times draws points"]
"""∫ R dt, up to each of a kind's times."""


class Logs(NamedTuple):
    """The logarithm of a transform, and another that differs from it by its error."""

    value: Spectrum
    other: Spectrum | None = None


class Shocks:
    def __init__(self, sets: Sequence[Struck], exposure: Exposure, draws: int) -> None:
        self.sets, self.exposure, self.draws = sets, exposure, draws
        self.kinds = sorted({kind for one in sets for kind in one.kinds})
        self.times = {kind: cover_times(sets, exposure, kind) for kind in self.kinds}
        self._last: tuple[Window, dict[int, Flow]] | None = None

    def _slices(self, view: View, kinds: Sequence[int]) -> Iterator[tuple[View, slice]]:
        events = self.exposure.events
        values = sum(len(self.times[k]) * len(events[k].hit_chance.values) for k in kinds)
        return draw_slices(view, self.draws, values * view.window.length)

    def _each(self, view: View, work: Callable[[Struck], T], sets: Sequence[Struck]) -> Iterator[T]:
        def quietly(one: Struck) -> T:
            with np.errstate(all="ignore"):
                return work(one)

        return in_threads(quietly, in_parts(sets, view.values(self.draws)))

    def _terms(self, kind: int, ratio: Spectrum) -> Iterator[Spectrum]:
        for chance in self.exposure.events[kind].hit_chance.values:
            term = ratio * chance
            term += 1 - chance + TINY
            yield term

    def _flows(
        self,
        view: View,
        sets: Sequence[Struck],
        ratios: Callable[[Struck], tuple[Spectrum, list[Spectrum]]],
    ) -> tuple[Spectrum, dict[int, Flow]]:
        """``ratios`` gives some firms' logs with no hit, and their r for each of their kinds."""

        def work(one: Struck) -> tuple[Spectrum, list[tuple[int, Index, Index, Spectrum]]]:
            (own, each), found = ratios(one), []
            for kind, ratio in zip(one.kinds, each, strict=True):
                start, stop = cover_places(self.times[kind], one.firms, self.exposure)
                first = np.flatnonzero(np.diff(start, prepend=-1) | np.diff(stop, prepend=-1))
                products = [
                    np.multiply.reduceat(x, first) if len(first) > 1 else x.prod(0, keepdims=True)
                    for x in self._terms(kind, ratio)
                ]
                found.append(
                    (kind, start[first], stop[first], np.log(np.stack(products, 1) + TINY))
                )
            return own, found

        shape = (self.draws if view.draws is None else len(view.draws), view.window.length + 1)
        logs, events = np.zeros(shape, complex), self.exposure.events
        flows = {
            k: np.zeros((len(events[k].hit_chance.values), len(self.times[k]), *shape), complex)
            for k in {kind for one in sets for kind in one.kinds}
        }
        for own, found in self._each(view, work, sets):
            logs += own
            for kind, starts, stops, products in found:
                for start, stop, product in zip(starts, stops, products, strict=True):
                    flows[kind][:, start] += product
                    flows[kind][:, stop] -= product

        def integrate(kind: int) -> None:
            flow = flows[kind]
            now, total = np.zeros((2, *flow[:, 0].shape), complex)
            for at, length in enumerate(np.diff(self.times[kind], append=self.times[kind][-1])):
                now, flow[:, at] = now + flow[:, at], total
                total += length * np.exp(now)

        list(in_threads(integrate, flows))
        return logs, flows

    def _single(self, view: View) -> tuple[Spectrum, dict[int, Flow]]:
        def ratios(one: Struck) -> tuple[Spectrum, list[Spectrum]]:
            found = one.firms.spectra(view, hit_counts(len(one.firms.variants), 1), False)
            return found.logs, [found.ratios[at] for at in sorts(one, self.exposure)]

        return self._flows(view, self.sets, ratios)

    def _per_rate(self, kind: int, flow: Flow) -> Spectrum:
        weights = self.exposure.events[kind].hit_chance.weights
        return np.tensordot(weights, flow[:, -1], 1) - np.ptp(self.times[kind])

    def _tilted(
        self, one: Struck, kind: int, ratio: Spectrum, flow: Flow
    ) -> tuple[Spectrum, Spectrum]:
        """The rates at which a kind hits each firm, and at which it exposes it, each weighted by
        the transform of what it does to the other firms."""
        event, (start, stop) = (
            self.exposure.events[kind],
            cover_places(self.times[kind], one.firms, self.exposure),
        )
        if (start == start[0]).all() and (stop == stop[0]).all():
            start, stop = start[:1], stop[:1]
        chances, weights = event.hit_chance
        each = [
            (x[stop] - x[start]) * (event.rate * weight) / term
            for x, weight, term in zip(flow, weights, self._terms(kind, ratio), strict=True)
        ]
        hitting = [x * chance for x, chance in zip(each, chances, strict=True)]
        return functools.reduce(np.add, hitting), functools.reduce(np.add, each)

    def _several(self, one: Struck) -> list[Hits]:
        """The counts of two or more hits that matter."""
        at, variants = one.firms.position[:, 0], len(one.firms.variants)
        years = self.exposure.stop[at] - self.exposure.start[at]
        mean = float(np.max(sum(self.exposure.rates(at).values()) * years))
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
                rates[at] = rates[at] + self._tilted(one, kind, ratios[at], flows[kind])[0]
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
        draws = np.arange(self.draws) if view.draws is None else view.draws
        draws = (
            draws[step // 2 * (view.window.fineness < 0) :: step] if len(draws) > _THIN else draws
        )
        term, taken = (
            np.zeros(view.window.length + 1, complex),
            collections.defaultdict[tuple[int, int], float](float),
        )
        for some, at in self._slices(view._replace(draws=draws), self.kinds):
            share = len(draws[at]) / len(draws)
            for found, lost in self._each(
                some, functools.partial(work, some, self._single(some)[1]), sets
            ):
                term += share * found
                for pair, amount in lost.items():
                    taken[pair] += (
                        share * amount * math.prod(events[k].hit_chance.values.max() for k in pair)
                    )
        return term, max(taken.values(), key=abs)

    def logs(self, view: View) -> Logs:
        """Of all that the exposed firms pay."""
        parts = []
        for some, _ in self._slices(view, self.kinds):
            logs, flows = self._single(some)
            for kind, flow in flows.items():
                logs += self.exposure.events[kind].rate * self._per_rate(kind, flow)
            parts.append(logs)
            self._last = (view.window, flows) if some.draws is None else None
        logs = np.concatenate(parts)
        if not any(one.firms.summed for one in self.sets):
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
                hitting, exposing = self._tilted(one, kind, ratio, flows[kind])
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
        event, times, parts = self.exposure.events[kind], self.times[kind], []
        idle = np.ptp(times) - (years := time_on_cover(sets, self.exposure, times).sum())

        def ratios(view: View, one: Struck) -> tuple[Spectrum, list[Spectrum]]:
            return np.zeros((), complex), [one.firms.first(view, event.variant)]

        for some, _ in self._slices(view, [kind]):
            flow = self._flows(some, sets, functools.partial(ratios, some))[1][kind]
            whole = np.tensordot(event.hit_chance.weights, flow[:, -1], 1)
            parts.append(np.log((whole - (idle if idle > _ROUNDED_YEARS else 0.0)) / years + TINY))
        return Logs(np.concatenate(parts))
