"""The tail of a book's total L: its VaR and TVaR, covers on it, and who brings the TVaR.

`jaxperc.engine.scenes` gives the first resolution. It is checked against other gammas, wider slabs
and a blunter filter. Whatever misses its tolerance is found again with `jaxperc.engine.cases`, as
is everything in a small book.

An amount beyond a window only counts by its mean, so claims are cut at the window's top, and the
mean of what that removes is added to every excess. That keeps a heavy tail out of the cumulants.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxperc.engine import cases, scenes
from jaxperc.engine.cases import Cases, Transform
from jaxperc.engine.covariance import Calendar, Events
from jaxperc.engine.firms import Firms
from jaxperc.engine.inversion import EDGE, PASSING, Loss, Window
from jaxperc.engine.laws import Choices, Engine
from jaxperc.engine.period import ByDraw, Mixed, period_kernel
from jaxperc.engine.policies import Figures
from jaxperc.engine.reduction import Reduction
from jaxperc.engine.resolution import CHANCE_TOLERANCE
from jaxperc.engine.scenes import Mixture
from jaxperc.engine.transforms import Gaps
from jaxperc.numerics.arrays import absolute, frozen, namespace, part, replaced, root, sum_by
from jaxperc.numerics.types import Floats, Host, Index, Real

_TERMS = 64  # of the first resolution's series
_BELOW, _ABOVE = 10, 15  # sds about the mean. By Cantelli's inequality they hold a 99.5% VaR.
_FINER = ((256, 512), (1024, 2048))  # the cells and terms of the second resolution, and for atoms
_WORK = (2**15, 2**12)  # layers times cases, for each of those
_FEWEST_CASES, _MOST_CASES = 48, 1024
_SMALL = 50  # firms, up to which no check of the cumulants is trusted
_SNUG = 1.35  # a window's top over the amount that it is for
_MOVES = 6  # of a window that does not hold the VaR
_BLUNT = 1.4
_NUDGE = 1e-6  # for a derivative by differences
_CURVE = np.linspace(0.05, 0.95, 181)  # places in a window


class Threshold(NamedTuple):
    """An amount at which the total is read."""

    amount: Real
    floor: float
    """A probability that is too small to matter there."""
    tolerance: float
    """That of the mean excess over it."""


class Cut(NamedTuple):
    limits: dict[str, Floats]
    removed: Floats
    """From each row's mean."""
    of_hits: Floats
    """From what a hit of each stream adds to that."""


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


@dataclasses.dataclass(frozen=True)
class Book:
    """A book whose rows have been priced. Amounts are in ``unit``, as long as they are in here."""

    engine: Engine
    firms: Firms
    figures: Figures
    reduction: Reduction
    calendar: Calendar | None
    events: Events | None
    choices: Choices
    mean: Floats
    sd: Floats

    @functools.cached_property
    def unit(self) -> float:
        return self.choices.make("unit", lambda: float(self.mean + 3 * self.sd) or 1.0)

    def cut(self, top: Real, key: Hashable) -> Cut:
        """Limits that keep each claim, and each period that is summed on a lattice, below a top."""
        terms = self.engine.model.rows.terms
        share = self.engine.model.share
        reach = frozen(top * self.unit / share.clip(1e-3))
        most = {"limit": reach + frozen(terms["aggregate_deductible"]), "aggregate_limit": reach}
        limits = {name: terms[name] for name in most}
        too_high = {name: terms[name] > x for name, x in most.items()}
        too_high["aggregate_limit"] &= self.firms.aggregated
        rows = self.choices.make(
            (key, "cut"), lambda: np.flatnonzero(np.any([*too_high.values()], 0))
        )
        if not len(rows):
            return Cut(
                limits, np.zeros(len(self.engine)), np.zeros(self.engine.model.rows.hits.shape)
            )
        xp = namespace(terms, reach)
        limits = {name: xp.where(too_high[name], most[name], x) for name, x in limits.items()}

        def keep(result: tuple[ByDraw, Mixed]) -> tuple[None, tuple[Floats, Floats]]:
            return None, (result[1].mean[:, :1], result[1].added)

        both = {name: xp.concatenate([terms[name][rows], x[rows]]) for name, x in limits.items()}
        arguments = np.tile(rows, 2), self.reduction.draws, keep, both
        _, means = self.engine.sweep(period_kernel, *arguments, hits=self.engine.needs.hits)
        parts = (share[rows, None] * (x[: len(rows)] - x[len(rows) :]) / self.unit for x in means)
        removed, of_hits = (sum_by(rows, x, len(self.engine)) for x in parts)
        return Cut(limits, removed[:, 0], of_hits)

    @functools.cached_property
    def first_cut(self) -> Cut:
        return self.cut((self.mean + _ABOVE * self.sd) / self.unit, "first")

    @functools.cached_property
    def scenes(self) -> scenes.Scenes:
        limits = self.first_cut.limits
        return scenes.scenes(
            self.engine, self.firms, self.calendar, self.reduction, limits, self.unit
        )

    @functools.cached_property
    def sums(self) -> tuple[Floats, list[Floats]]:
        return self.scenes.sums(0 if self.calendar is None else 1 if self.choices.replay else 2)

    @property
    def hit_chances(self) -> Floats:
        if self.calendar is None or self.events is None:
            return np.zeros(1)
        return self.events.hit_chance[self.calendar.shocks]

    def mixture(self, lone: int | None = None) -> tuple[Mixture, Floats]:
        """The book's total, or else one event of the kind ``lone``; and the shocks' rates."""
        own, products = self.sums
        own = self.reduction.to_all(own)
        if self.calendar is None or self.events is None:
            return Mixture(own, np.zeros((0, 1, *own.shape)), np.zeros((0, 1))), np.zeros(1)
        years = scenes.slab_years(self.calendar)
        rates = scenes.shock_rates(self.calendar, self.events)
        by_scene = scenes.by_shock(self.calendar, self.hit_chances, products[lone is not None])
        if lone is None:
            return Mixture(own, self.reduction.to_all(by_scene), rates[:, None] * years), rates
        is_of_kind = self.calendar.shocks[0] == lone
        rates = is_of_kind * self.events.weight[self.calendar.shocks] / years.sum(1).clip(1e-100)
        to_all = self.reduction.to_all(by_scene[is_of_kind])
        by_scene = replaced(
            np.zeros((len(rates), *to_all.shape[1:])), np.flatnonzero(is_of_kind), to_all
        )
        return Mixture(None, by_scene, rates[:, None] * years), rates


class Total:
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
        origin = namespace(sd).maximum(mean - _BELOW * sd, -2 * sd)
        self.expected: Floats = mean
        self.mean: Floats = book.mean / book.unit if lone is None else mean
        self.sd: Floats = book.sd / book.unit + 1e-9 if lone is None else sd
        self.window = Window(origin, mean + _ABOVE * sd - origin, _TERMS, lumpy=False)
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
        lowest = self.mean - _BELOW * self.sd
        is_high = (lowest > 0.2 * amount) & (lowest < amount)
        origin = xp.where(is_high, xp.minimum(lowest, 0.6 * amount), -0.05 * top)
        window = Window(origin, top - origin, terms, lumpy=True)
        years = np.ones((1, 1)) if calendar is None else calendar.years.T[calendar.shocks[0]]

        def plan() -> tuple[Cases, Floats]:
            count = _WORK[level] / cases.work(book.firms, calendar is not None)
            count = int(
                np.clip(count, _FEWEST_CASES, _MOST_CASES) / (1 if self.lone is None else 3)
            )
            expected = self.rates[:, None] * years
            return cases.plan_cases(
                self.mixture, calendar, expected, float(amount), count
            ), self.rates

        chosen, planned_rates = book.choices.make((key, "cases"), plan)
        weight = chosen.weight
        if book.choices.replay and calendar is not None:  # the rates may have moved since
            ratios = self.rates / np.where(planned_rates > 0, planned_rates, 1.0)
            ratios = namespace(ratios).where(chosen.shock >= 0, ratios[chosen.shock], 1.0)
            weight = weight * ratios.prod(1) * np.e ** ((planned_rates - self.rates) @ years.sum(1))

        cut = book.cut(top, key)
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

    def solve(
        self, alpha: float, tolerance: float, doubt: Real
    ) -> tuple[Floats, Floats, Floats, Loss, Exact | None]:
        """The VaR, the TVaR, their error, and where they came from."""
        book = self.book
        key = "tail", self.lone

        def judged(loss: Loss) -> tuple[Floats, Floats, Floats]:
            var, tvar = loss.tail(alpha)
            xp = namespace(var, tvar)
            error = loss.error(var) / (absolute(frozen(var[0])) + 1e-100)
            if self.lone is None:
                error = xp.maximum(error, loss.error(tvar) / frozen(tvar[0]))
            place = loss.window.place(frozen(var[0]))
            return (
                var[0],
                tvar[0],
                xp.where((place > 2 * EDGE) & (place < 1 - 2 * EDGE), error, 1.0),
            )

        def refined() -> tuple[tuple[float, int, bool] | None, Any]:
            var, tvar, error = judged(self.first)
            error = error + doubt / (alpha * absolute(tvar) + 1e-100)
            if (
                error <= tolerance * book.choices.margin
                and len(np.unique(book.firms.firm)) > _SMALL
            ):
                return None, (var, tvar, error, self.first, None)
            amount = float(max(var, self.mean, self.sd / 4))
            for level in range(len(_FINER)):
                for _ in range(_MOVES):
                    tried = amount
                    found = self.exact(tried, level, key)
                    var, tvar, error = judged(found.loss)
                    place = found.loss.window.place(var)
                    amount = (
                        4 * tried if place > 0.9 else float(tried / 50 if place < 2 * EDGE else var)
                    )
                    is_zero = bool(place < 2 * EDGE and tried < 1e-4 * self.sd)
                    if 0.45 < place <= 0.9 or 0.8 < var / tried < 1.2 or is_zero:
                        break
                if error <= tolerance * book.choices.margin or is_zero:
                    break
            return (tried / float(self.mean + 3 * self.sd), level, is_zero), (
                var,
                tvar,
                error,
                found.loss,
                found,
            )

        if not book.choices.replay:
            book.choices[key], result = refined()
        elif book.choices[key] is None:
            var, tvar, error = judged(self.first)
            result = (
                var,
                tvar,
                error + doubt / (alpha * absolute(frozen(tvar)) + 1e-100),
                self.first,
                None,
            )
        else:
            ratio, level, _ = book.choices[key]
            found = self.exact(ratio * (self.mean + 3 * self.sd), level, key)
            result = (*judged(found.loss), found.loss, found)
        if book.choices[key] is not None and book.choices[key][2]:  # most periods pay nothing
            is_zero = result[3].window.place(frozen(result[0])) < 2 * EDGE
            return (
                0 * result[0],
                book.mean / book.unit / alpha,
                np.float64(1) - is_zero,
                result[3],
                result[4],
            )
        return result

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
