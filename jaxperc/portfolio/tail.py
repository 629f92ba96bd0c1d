"""The tail of a book's total: its VaR and TVaR, who makes them, and a cover on it."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxperc.loss.table import Shelf
from jaxperc.loss.terms import POSITION
from jaxperc.messages import Progress
from jaxperc.numerics.inversion import COARSE, FINEST
from jaxperc.numerics.types import Host, Index
from jaxperc.portfolio.covariance import Happening
from jaxperc.portfolio.exposed import Attribution, BeyondReachError
from jaxperc.portfolio.scenarios import Scenarios
from jaxperc.portfolio.search import (
    TOLERANCE,
    Found,
    Source,
    first_top,
    first_window,
    quantile,
    refined,
)
from jaxperc.portfolio.shocks import Logs, Shocks
from jaxperc.portfolio.transforms import BookTransform, Contents, is_smooth
from jaxperc.portfolio.window import Exceedance, Weights, Window
from jaxperc.runtime.placement import Placement

_SMOOTHING = 8  # so many claims of any amount leave no atom in the total to speak of
_MANY = 1000  # so many claims make each step of the total smaller than the tolerance
_BANDED = 2  # refinements, after which a total that is still not smooth goes on a lattice
_WITH_EVENTS = 3  # refinements: a finer lattice of every scenario would take hours
_QUICK, _BEARABLE = 1e10, 5e11  # steps of a sum over scenarios: seconds, and minutes
_LEAST_CHANCE = 1e-7  # a smaller one is lost in the inversion's rounding
_SURE = 1e-12  # the chance of passing an amount that need not be looked at
_DRAWN = 0.1  # the chance up to which an exceedance curve is continued
_CURVES, _AGREED = 4, 0.05  # windows of such a curve, and how well two filters must agree on it

_Search = Callable[[Source, float, bool, int], Found]
"""(a transform, the floor of the total, whether to take it as smooth, the finest refinement)"""


class BookTail(NamedTuple):
    value_at_risk: float
    tail_value_at_risk: float
    error: float
    amounts: Host
    exceedance: Host


class Outline(NamedTuple):
    """A total's exact moments. The total of the smooth rows, and that of all, are all but surely
    above the ``floors``: starting a window there keeps a large book's narrow peak resolved."""

    mean: float
    sd: float
    floors: tuple[float, float]

    def beyond(self, chance: float) -> float:
        """Cantelli's bound on the amount that is exceeded with this chance."""
        return self.mean + self.sd / np.sqrt(chance)


class Aggregate:
    """The law of a book's total, as far as ``farthest`` or the tail of the given ``chance``."""

    def __init__(
        self,
        book: Contents,
        outline: Outline,
        chance: float,
        farthest: float,
        shelf: Shelf,
        place: Placement,
        progress: Progress,
    ) -> None:
        self.book, self.outline, self.chance = book, outline, chance
        reach = 2 * max(outline.beyond(chance), min(farthest, outline.beyond(_SURE)))
        self.transform = transform = BookTransform(book, reach, shelf, place.wide, progress)
        self._claims = functools.cache(transform.claims)
        self.shocks: Shocks | None = None
        if book.exposure is not None and transform.struck:
            self.shocks = Shocks(transform.struck, book.exposure, transform.draws)
        self._way: Shocks | Scenarios | None = None
        self._found: Found | None = None

    @functools.cached_property
    def _scenarios(self) -> Scenarios | None:
        if self.shocks is not None and any(x.firms.summed for x in self.shocks.sets):
            with contextlib.suppress(BeyondReachError):
                return Scenarios(
                    self.shocks.sets, self.shocks.exposure, self.shocks.draws, self.chance
                )
        return None

    def _ways(self, banded: bool) -> list[Shocks | Scenarios | None]:
        """A sum over scenarios is exact, and so comes first where it is quick."""
        work = self._scenarios.work * Window(1.0, 0.0, banded).length if self._scenarios else np.inf
        if work <= _QUICK:
            return [self._scenarios]
        return [self.shocks, *[self._scenarios] * (work <= _BEARABLE)]

    def _source(self, way: Shocks | Scenarios | None) -> Source:
        def logs(window: Window, draws: Index | None) -> Logs:
            apart = self.transform.logs(view := self.transform.view(window, draws))
            if way is None:
                return Logs(apart)
            value, other = way.logs(view)
            return Logs(value + apart, None if other is None else other + apart)

        return Source(
            logs, self.transform.exact, self.outline.mean, self.transform.draws if way else 1
        )

    def _hits(self, kind: int) -> float:
        """How many firms an event of this kind may be expected to hit."""
        assert self.shocks is not None
        firms = sum(len(x.firms.position) for x in self.shocks.sets if kind in x.kinds)
        return firms * float(self.shocks.exposure.events[kind].hit_chance.values.max())

    def _modes(self) -> Iterator[tuple[float, bool, int]]:
        """How to take the total, in the order of trial. See `_Search`."""
        (smooth_floor, whole), book = self.outline.floors, self.book
        floor = (
            max(smooth_floor, 0.0) if self.transform.on_lattices else max(smooth_floor, whole, 0.0)
        )
        finest = _WITH_EVENTS if self.shocks else FINEST
        if not book.towers and all(map(is_smooth, book.rows)):
            yield floor, True, FINEST
            return
        claims, smooth = self._claims()
        hits = max(map(self._hits, self.shocks.kinds)) if self.shocks else 0.0
        if max(smooth, hits) >= _SMOOTHING or claims >= _MANY:
            yield floor, True, finest if claims >= _MANY else _BANDED
        if claims < _MANY:
            yield 0.0, False, finest

    def _solve(self, search: _Search) -> tuple[Found, Shocks | Scenarios | None]:
        best = None
        for floor, banded, finest in self._modes():
            for way in self._ways(banded):
                with contextlib.suppress(BeyondReachError):
                    best = search(self._source(way), floor, banded, finest), way
                    if best[0].error <= TOLERANCE:
                        return best
                    if best[0].overlap < best[0].error / 2:
                        break
            else:  # no other mode would mend what the events' overlap leaves
                break
        if best is None or self.shocks is not None:
            raise BeyondReachError
        return best

    def tail(self) -> BookTail:
        (mean, sd, _), chance, empty = self.outline, self.chance, np.zeros(0)
        if mean == 0:
            return BookTail(0.0, 0.0, 0.0, empty, empty)

        def search(source: Source, floor: float, banded: bool, finest: int) -> Found:
            window = first_window(source, first_top(mean, sd, floor, chance), floor, banded)
            return quantile(source, window, finest, chance)

        found, self._way = self._solve(search)
        self._found, curve = found, found.curve or Exceedance(empty, empty, empty)
        value, beyond = found.figures.tolist()
        return BookTail(value, beyond, found.error, curve.amounts, curve.survival.clip(0, 1))

    def attribution(self) -> tuple[Attribution, float]:
        """Of the `tail`, scaled to add up; and by what part of the TVaR they did not."""
        exposure, found, way = self.book.exposure, self._found, self._way
        into = Attribution.zeros(len(self.book.means), len(exposure.events) if exposure else 0)
        if found is None or not np.isfinite(found.figures).all():
            return Attribution(*(x + (0.0 if found is None else np.nan) for x in into)), 0.0
        view = self.transform.view(found.window)
        if found.logs is None:  # every payment is in the tail
            weights = Weights.of_the_mean(self.transform.draws, view.window.length, self.chance)
        else:
            weights = view.window.weights(found.logs, found.figures[0], self.chance)
        into.rows[:] = self.transform.shares(view, weights.share)
        if way is not None:
            way.attribute(view, weights, into)
        scale = found.figures[1] / into.rows.sum()
        return into._replace(rows=into.rows * scale, kinds=into.kinds * scale), abs(scale - 1)

    def at(self, amount: float, side: int, width: float) -> tuple[float, float, float]:
        """The chance of a total above an amount or, with a side of -1, of one not below it; the
        stop-loss there; and the error. The stop-loss is judged against a layer of this width."""
        mean = self.outline.mean
        if mean == 0 or amount >= self.outline.beyond(_SURE):
            return 0.0, 0.0, 0.0
        place = max(amount, _LEAST_CHANCE * mean)

        def differ(fine: Exceedance, rough: Exceedance) -> float:
            found, other = fine.at(place, side), rough.at(place, side)
            scale = np.abs(
                [found[0], min(found[1], width * found[0] if width < np.inf else np.inf)]
            )
            floors = _LEAST_CHANCE / TOLERANCE * np.array([1.0, min(place, width)])
            return float((np.abs(found - other) / (scale + floors)).max())

        def search(source: Source, floor: float, banded: bool, finest: int) -> Found:
            if place <= floor:
                return Found(np.array([1.0, mean - place]), 0.0, 0.0, Window(1.0, 0.0, True))
            window = first_window(source, (place - floor) / POSITION, floor, banded)
            return refined(source, window, finest, lambda curve: curve.at(place, side), differ)

        found = self._solve(search)[0]
        chance, above = found.figures
        if chance < _LEAST_CHANCE:
            return 0.0, 0.0, found.error
        return min(float(chance), 1.0), max(float(above), 0.0) + place - amount, found.error

    def happening(self, kind: int, known: Happening) -> float:
        """The quantile, at the tail's level, of what one event of a kind costs."""
        if (shocks := self.shocks) is None or known.mean == 0:
            return 0.0
        source = Source(
            lambda window, draws: shocks.happening(kind, self.transform.view(window, draws)),
            False,
            known.mean,
            shocks.draws,
        )
        smooth = self._hits(kind) >= _SMOOTHING
        for floor, banded, finest in [(known.floor, True, _BANDED)] * smooth + [
            (0.0, False, _WITH_EVENTS)
        ]:
            window = first_window(
                source, first_top(known.mean, known.sd, floor, self.chance), floor, banded
            )
            if (found := quantile(source, window, finest, self.chance)).error <= TOLERANCE:
                return float(found.figures[0])
        raise BeyondReachError

    def exceedance(self) -> tuple[Host, Host]:
        """The curve of the `tail`, continued toward smaller amounts for a picture."""
        found, source = self._found, self._source(self._way)
        assert found is not None and found.curve is not None
        amounts, chances = found.curve[:2]
        window = found.window._replace(refinement=0, fineness=-1)
        for _ in range(_CURVES if window.banded else 0):
            if chances[0] >= _DRAWN:
                break
            window = window._replace(top=amounts[0] - window.shift)
            logs = source.logs(window, None).value
            curve, rough = window.curve(logs), window.curve(logs, COARSE).survival
            kept = np.abs(rough - curve.survival) <= _AGREED * curve.survival
            amounts = np.append(curve.amounts, amounts)
            chances = np.append(np.where(kept, curve.survival, np.nan), chances)
        return amounts[~np.isnan(chances)], chances[~np.isnan(chances)].clip(0, 1)
