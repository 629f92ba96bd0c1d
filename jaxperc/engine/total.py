"""The distribution of a book's total L, at the resolution that each figure of it needs.

`jaxperc.engine.scenes` gives the first resolution. It is checked against other gammas, wider slabs
and a blunter filter. Whatever misses its tolerance is found again with `jaxperc.engine.cases`, as
is everything in a small book.
"""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from jaxperc.engine import cases, scenes
from jaxperc.engine.cases import Cases, Transform
from jaxperc.engine.inversion import EDGE, PASSING, Loss, Window
from jaxperc.engine.resolution import CHANCE_TOLERANCE
from jaxperc.engine.scenes import Mixture
from jaxperc.engine.transforms import Gaps
from jaxperc.engine.whole import ABOVE, BELOW, Book, Cut
from jaxperc.numerics.arrays import absolute, frozen, namespace, part, replaced, root
from jaxperc.numerics.types import Floats, Host, Index, Real

_TERMS = 64  # of the first resolution's series
_FINER = ((256, 512), (1024, 2048))  # the cells and terms of the second resolution, and for atoms
_WORK = (2**15, 2**12)  # layers times cases, for each of those
_FEWEST_CASES, _MOST_CASES = 48, 1024
_SMALL = 50  # firms, up to which no check of the cumulants is trusted
_SNUG = 1.35  # a window's top over the amount that it is for
_MOVES = 6  # of a window that does not hold the VaR
_BLUNT = 1.4
_CURVE = np.linspace(0.05, 0.95, 181)  # places in a window


class Threshold(NamedTuple):
    """An amount at which the total is read."""

    amount: Real
    floor: float
    """A probability that is too small to matter there."""
    tolerance: float
    """That of the mean excess over it."""


class Exact(NamedTuple):
    """The second resolution on one window. Transforms are shaped (cases, points)."""

    loss: Loss
    cases: Cases
    weight: Floats
    exact: Gaps
    rough: Gaps
    """The transforms of `Cases.cumulants` on the first window, with one more axis for those."""
    cut: Cut
    firms: Callable[[], Iterator[tuple[Index, Transform, Gaps]]]


class Solution(NamedTuple):
    value_at_risk: Floats
    tail_value_at_risk: Floats
    error: Floats
    """The larger relative error of those two."""
    loss: Loss
    exact: Exact | None
    is_zero: bool = False
    """Whether most periods pay nothing, so that the VaR is 0."""


class _Way(NamedTuple):
    """How the second resolution found a VaR."""

    amount: float
    """That of its window, over the total's mean plus three sds."""
    level: int
    is_zero: bool


class TotalLoss:
    """The distribution of a book's total, or of the loss from one event of the kind ``lone``."""

    def __init__(self, book: Book, lone: int | None = None) -> None:
        self.book = book
        self.lone = lone
        self.mixture, self.rates = book.mixture(lone)
        # Only some shocks are of that kind.
        self.used = self.mixture
        if lone is not None:
            self.used = Mixture(None, *part(self.mixture[1:], np.flatnonzero(self.rates)))
        mean, variance = frozen(self.used.moments())
        sd = root(variance) + 1e-9
        origin = namespace(sd).maximum(mean - BELOW * sd, -2 * sd)
        self.expected: Floats = mean
        self.mean: Floats = book.mean / book.unit if lone is None else mean
        self.sd: Floats = book.sd / book.unit + 1e-9 if lone is None else sd
        self.window = Window(origin, mean + ABOVE * sd - origin, _TERMS, lumpy=False)
        self.factors = scenes.factors(book.engine.runner, self.used, self.window.points)
        self.by_draw = self.factors[0] * self.factors[1]

    @functools.cached_property
    def first(self) -> Loss:
        """The first resolution, with its three checks."""
        book = self.book
        runner = book.engine.runner
        points = self.window.points
        best = self.by_draw.mean(1)
        still = frozen(self.used)
        other = scenes.factors(runner, still, points, shape=1)
        wider = best
        if book.calendar is not None and len(book.calendar.times) > scenes.SLABS + 1:
            wider = (
                frozen(self.factors[0])
                * scenes.factors(runner, still.with_wider_slabs(), points)[1]
            ).mean(1)
        # The gammas' shape moves κ₄κ₂ / κ₃² from 5/4 to 4/3. The claims show its real value.
        share = frozen(book.engine.model.share)
        cut = frozen(book.first_cut.limits["limit"]) / book.unit
        xp = namespace(best, share, cut, book.figures.claims)
        _, _, second, third, fourth = (frozen(book.figures.claims) / book.unit ** np.arange(5)).T
        third = xp.minimum(absolute(third), cut * second)
        fourth = xp.minimum(absolute(fourth), cut * third)
        ratio = (share**4 @ fourth) * (share**2 @ second) / ((share**3 @ third) ** 2 + 1e-100)
        factors = xp.stack([12 * absolute(ratio - 1.25) + 1, 0 * ratio + 1 / 3, 0 * ratio + 1 / 2])
        versions = xp.stack([best, (other[0] * other[1]).mean(1), wider, best])
        removed = book.first_cut.removed.sum() if self.lone is None else 0.0
        return Loss(((self.window, versions, np.array([1, 1, 1, _BLUNT])),), removed, factors)

    def exact(self, amount: Real, level: int, key: Hashable) -> Exact:
        """The second resolution, on a window for one amount."""
        book = self.book
        calendar = book.calendar
        cells, terms = _FINER[level]
        top = _SNUG * amount
        xp = namespace(top, self.mean)
        # The window starts below all but a trace of the total, or else just below 0.
        lowest = self.mean - BELOW * self.sd
        is_high = (lowest > 0.2 * amount) & (lowest < amount)
        origin = xp.where(is_high, xp.minimum(lowest, 0.6 * amount), -0.05 * top)
        window = Window(origin, top - origin, terms, lumpy=True)
        years = np.ones((1, 1)) if calendar is None else calendar.years.T[calendar.shocks[0]]

        def plan() -> tuple[Cases, Floats]:
            count = _WORK[level] / cases.work(book.firms, calendar is not None)
            count = int(np.clip(count, _FEWEST_CASES, _MOST_CASES))
            count //= 1 if self.lone is None else 3  # an event's quantile has a wider tolerance
            expected = self.rates[:, None] * years
            chosen = cases.plan_cases(self.mixture, calendar, expected, float(amount), count)
            return chosen, self.rates

        chosen, planned_rates = book.choices.make((key, "cases"), plan)
        weight = chosen.weight
        if book.choices.replay and calendar is not None:  # the rates may have moved since
            ratios = self.rates / np.where(planned_rates > 0, planned_rates, 1.0)
            ratios = namespace(ratios).where(chosen.shock >= 0, ratios[chosen.shock], 1.0)
            weight = weight * ratios.prod(1) * np.e ** ((planned_rates - self.rates) @ years.sum(1))

        cut = book.cut(top, key, book.firms.aggregated | book.firms.capped)
        own = 1.0 * (self.lone is None)
        arguments = book.firms, calendar, chosen, cut.limits, window.points / book.unit, cells, own
        numbers = book.engine.model.share, book.hit_chances

        def firms() -> Iterator[tuple[Index, Transform, Gaps]]:
            for rows, transform in cases.firm_transforms(book.engine, *arguments):
                yield rows, transform, transform(*numbers, False)

        exact = halved = np.ones(())
        kept = []  # a book of one slice is not priced again for its shares
        for piece in firms():
            exact = exact * piece[2].prod(0)
            halved = halved * frozen(piece[1](*numbers, True)).prod(0)
            kept = [piece] if len(piece[0]) == len(book.engine) else []
        cumulants = chosen.cumulants(self.mixture, calendar).reshape(-1, 3).T[None]
        rough = scenes.summed(book.engine.runner, cumulants, np.ones(1), self.window.points)
        rough = rough.T.reshape(len(weight), -1, len(rough))

        # The checks are half the cells, a blunter filter, and half of the cases.
        xp = namespace(exact, rough, weight, self.by_draw)
        weights = xp.stack([weight, weight, weight, weight * (1 + chosen.half)])
        of_firms = replaced(weights @ exact, np.array(1), weight @ halved)
        of_cumulants = self.by_draw.mean(1) - weights @ rough.prod(1)
        series = (
            (self.window, of_cumulants, np.ones(4)),
            (window, of_firms, np.array([1, 1, _BLUNT, 1])),
        )
        is_listed = calendar is None and not chosen.half.any()  # the cumulants then cancel
        loss = Loss(series[is_listed:], cut.removed.sum() * own, np.array([0.5, 2.5, 1.0]))
        return Exact(
            loss, chosen, weight, exact, rough, cut, (lambda: iter(kept)) if kept else firms
        )

    def _solution(self, alpha: float, exact: Exact | None) -> Solution:
        """The tail at the first resolution, or on one window of the second."""
        loss = self.first if exact is None else exact.loss
        var, tvar = loss.tail(alpha)
        xp = namespace(var, tvar)
        more: Real = 0.0
        if exact is None:  # slabs understate the tail, so this does not add to their check
            more = (
                np.array([1, 0, 1])
                * self._overstated
                / (alpha * absolute(frozen(tvar[0])) + 1e-100)
            )
        figures = [var] if self.lone is not None else [var, tvar]
        error = xp.stack([loss.error(x / (absolute(x[0]) + 1e-100), more) for x in figures]).max()
        place = loss.window.place(frozen(var[0]))
        error = xp.where((place > 2 * EDGE) & (place < 1 - 2 * EDGE), error, 1.0)
        return Solution(var[0], tvar[0], error, loss, exact)

    @property
    def _overstated(self) -> Real:
        """A mean that the first resolution has wrong. At worst all of it falls in the tail."""
        book = self.book
        if book.calendar is None:
            return 0.0
        removed = frozen(book.first_cut.removed)
        if self.lone is not None:  # its claims were cut for the book's window, and not its own
            return 1.0 * ((removed @ book.calendar.exposed[:, self.lone] > 0) & (self.mean > 0.1))
        # Two hits on one firm cost less than twice one.
        mean = frozen(book.figures.mean @ book.reduction.draws.weights).sum() / book.unit
        return absolute(mean - removed.sum() - self.expected)

    def _refined(self, alpha: float, tolerance: float) -> tuple[_Way | None, Solution]:
        found = self._solution(alpha, None)
        if found.error <= tolerance and len(np.unique(self.book.firms.firm)) > _SMALL:
            return None, found
        amount = float(max(found.value_at_risk, self.mean, self.sd / 4))
        for level in range(len(_FINER)):
            for _ in range(_MOVES):
                found = self._solution(alpha, self.exact(amount, level, ("tail", self.lone)))
                var = float(found.value_at_risk)
                place = found.loss.window.place(var)
                is_zero = bool(place < 2 * EDGE and amount < 1e-4 * self.sd)
                way = _Way(amount / float(self.mean + 3 * self.sd), level, is_zero)
                if 0.45 < place <= 0.9 or 0.8 < var / amount < 1.2 or is_zero:
                    break
                amount = 4 * amount if place > 0.9 else amount / 50 if place < 2 * EDGE else var
            if found.error <= tolerance or is_zero:
                break
        return way, found

    def solve(self, alpha: float, tolerance: float) -> Solution:
        choices = self.book.choices
        key = "tail", self.lone
        if not choices.replay:
            choices[key], found = self._refined(alpha, tolerance * choices.margin)
        way: _Way | None = choices[key]
        if choices.replay:
            scale = self.mean + 3 * self.sd
            found = self._solution(
                alpha, None if way is None else self.exact(way.amount * scale, way.level, key)
            )
        if way is None or not way.is_zero:
            return found
        has_left_0 = found.loss.window.place(frozen(found.value_at_risk)) >= 2 * EDGE
        tvar = self.book.figures.columns["loss_mean"].sum() / self.book.unit / alpha
        return Solution(0 * tvar, tvar, np.ones(()) * has_left_0, found.loss, found.exact, True)

    def at_levels(self, alphas: Host, main: Solution, tolerance: float) -> Host:
        """The VaR, the TVaR and their error at each rising α. A window serves all that it can."""
        windows = [main.exact]
        if main.exact is not None and len(np.unique(self.book.firms.firm)) > _SMALL:
            windows.append(None)
        rows: list[list[Real]] = []
        found = None
        for alpha in alphas:
            if found is not None and found.is_zero:
                rows.append([0.0, self.mean / alpha, 0.0])
                continue
            tries = (self._solution(alpha, window) for window in windows)
            found = next((x for x in tries if x.error <= tolerance), None)
            if found is None:
                found = self.solve(alpha, tolerance)
                windows.append(found.exact)
            rows.append([*found[:3]])
        return np.array(rows)

    def at(self, threshold: Threshold, main: Loss, key: Hashable) -> Floats:
        """One entry of `Tail.thresholds`, in the book's unit."""
        x = threshold.amount / self.book.unit
        xp = namespace(x, main.series)
        held = xp.maximum(x, 1e-7 * self.sd)

        def judged(loss: Loss) -> Floats:
            found = loss.at(held)
            passing, reaching, excess = found[:, 0]
            of_chance = loss.error(found[0]) / (
                CHANCE_TOLERANCE * absolute(frozen(passing)) + threshold.floor
            )
            allowed = threshold.tolerance * absolute(frozen(excess)) + threshold.floor * self.sd
            error = xp.maximum(of_chance, loss.error(found[2]) / allowed)
            return xp.stack(
                [passing, xp.where(x > 0, reaching, 1.0), excess + held * passing * (x <= 0), error]
            )

        def refined() -> tuple[int | None, Floats]:
            place = main.window.place(held)
            is_whole = not main.window.lumpy and not main.removed > 0
            found = judged(main)
            holds = 0.2 < place < 0.85 if main.window.lumpy else place < 1 - EDGE or is_whole
            if holds and found[3] <= 1:
                return None, found
            for level in range(len(_FINER)):
                found = judged(self.exact(frozen(held), level, key).loss)
                if found[3] <= 1:
                    break
            return level, found

        choices = self.book.choices
        if not choices.replay:
            choices[key], found = refined()
            return found
        return judged(
            main if choices[key] is None else self.exact(frozen(held), choices[key], key).loss
        )

    def curve(self, loss: Loss, with_events: bool) -> tuple[Host, Host]:
        """The exceedance curve, where its checks agree with it to 5%."""
        if not with_events:
            best = self.factors[0].mean(1)
            loss = Loss(
                ((self.window, np.stack([best, best]), np.array([1, _BLUNT])),), 0.0, np.ones(1)
            )
        amounts = loss.window.origin + loss.window.width * _CURVE
        passing = loss.read(amounts[:, None] * np.ones(1 + len(loss.factors)))[..., PASSING]
        agreed = (absolute(passing - passing[:, :1]).max(1) <= 0.05 * passing[:, 0]) & (amounts > 0)
        agreed &= passing[:, 0] > 1e-7
        # The series ripples a little, but an exceedance probability is at most 1 and never rises.
        return self.book.unit * np.asarray(amounts)[agreed], np.minimum.accumulate(
            passing[agreed, 0].clip(max=1)
        )
