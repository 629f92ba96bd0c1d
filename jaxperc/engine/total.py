"""The tail of a book's total L: its VaR and TVaR, covers on it, and who brings the TVaR.

`jaxperc.engine.scenes` gives the first resolution. It is checked against other gammas, wider slabs
and a blunter filter. Whatever misses its tolerance is found again with `jaxperc.engine.cases`, as is
everything in a small book.

An amount beyond a window only counts by its mean, so claims are cut at the window's top, and the
mean of what that removes is added to every excess. That keeps a heavy tail out of the cumulants.

The TVaR doubles if every loss does. So by Euler's rule its derivatives by the logs of the rows'
shares add up to it, and they are the rows' parts.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxperc.engine import cases, scenes
from jaxperc.engine.cases import Cases, Transform
from jaxperc.engine.covariance import Calendar, Events
from jaxperc.engine.firms import Firms
from jaxperc.engine.inversion import DENSITY, EDGE, EXCESS, PASSING, Loss, Window
from jaxperc.engine.laws import Engine
from jaxperc.engine.period import ByDraw, Mixed, period_kernel
from jaxperc.engine.policies import Figures
from jaxperc.engine.reduction import Reduction
from jaxperc.engine.resolution import BOOK_TOLERANCE, CHANCE_TOLERANCE, EVENT_TOLERANCE
from jaxperc.engine.scenes import Mixture
from jaxperc.engine.transforms import Gaps
from jaxperc.numerics.arrays import frozen, members, namespace, part, replaced, root, sum_by
from jaxperc.numerics.types import Floats, Host, Index, Real

T = TypeVar("T")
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


class Choices(dict[Hashable, Any]):
    """What was decided on the way to a book's figures. A traced book follows the same way."""

    replay = False
    margin = 1.0
    """The part of each tolerance that is used, so that values may later move."""

    def make(self, key: Hashable, choose: Callable[[], T]) -> T:
        if not self.replay:
            self[key] = choose()
        return self[key]


class Threshold(NamedTuple):
    """An amount at which the total is read."""

    amount: Real
    floor: float
    """A probability that is too small to matter there."""
    tolerance: float
    """That of the mean excess over it."""


class Shares(NamedTuple):
    rows: Floats
    by_event: dict[str, Floats]
    """Each kind's ``tail_share``, and the TVaR's ``d_rate`` and ``d_hit_chance``."""


class Tail(NamedTuple):
    value_at_risk: Floats
    tail_value_at_risk: Floats
    error: Floats
    """The larger relative error of those two."""
    standard_errors: Floats
    thresholds: dict[str, Floats]
    """P(L > x), P(L ≥ x), E(L - x)⁺, and their error over its tolerance."""
    shares: Shares | None
    curve: Callable[[bool], tuple[Host, Host]]
    """Some amounts x and P(L > x), with the events or without."""


class Cut(NamedTuple):
    limits: dict[str, Floats]
    removed: Floats
    """From each row's mean."""


class _Exact(NamedTuple):
    """The second resolution on one window. Transforms are shaped (cases, points)."""

    loss: Loss
    cases: Cases
    weight: Floats
    exact: Gaps
    rough: Gaps
    """By the cases' cumulants, on the first window."""
    cut: Cut
    firms: Callable[[], Any]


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
        rows = self.choices.make((key, "cut"), lambda: np.flatnonzero(np.any([*too_high.values()], 0)))
        if not len(rows):
            return Cut(limits, np.zeros(len(self.engine)))
        xp = namespace(terms, reach)
        limits = {name: xp.where(too_high[name], most[name], x) for name, x in limits.items()}

        def keep(result: tuple[ByDraw, Mixed]) -> tuple[None, Floats]:
            return None, result[1].mean[:, 0]

        both = {name: xp.concatenate([terms[name][rows], x[rows]]) for name, x in limits.items()}
        arguments = np.tile(rows, 2), self.reduction.draws, keep, both
        _, means = self.engine.sweep(period_kernel, *arguments, hits=self.engine.needs.hits)
        removed = share[rows] * (means[: len(rows)] - means[len(rows) :]) / self.unit
        return Cut(limits, sum_by(rows, removed, len(self.engine)))

    @functools.cached_property
    def first_cut(self) -> Cut:
        return self.cut((self.mean + _ABOVE * self.sd) / self.unit, "first")

    @functools.cached_property
    def scenes(self) -> scenes.Scenes:
        limits = self.first_cut.limits
        return scenes.scenes(self.engine, self.firms, self.calendar, self.reduction, limits, self.unit)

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
        by_scene = replaced(np.zeros((len(rates), *to_all.shape[1:])), np.flatnonzero(is_of_kind), to_all)
        return Mixture(None, by_scene, rates[:, None] * years), rates


class _Total:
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
        self.mean = mean
        self.sd = sd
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
            wider = (frozen(self.factors[0]) * scenes.factors(runner, still.with_wider_slabs(), points)[1]).mean(1)
        # The gammas' shape moves κ₄κ₂ / κ₃² from 5/4 to 4/3. The claims show how far it should move.
        share = frozen(book.engine.model.share)
        cut = frozen(book.first_cut.limits["limit"]) / book.unit
        xp = namespace(best, share, cut, book.figures.claims)
        _, _, second, third, fourth = (frozen(book.figures.claims) / book.unit ** np.arange(5)).T
        third = xp.minimum(abs(third), cut * second)
        fourth = xp.minimum(abs(fourth), cut * third)
        ratio = (share**4 @ fourth) * (share**2 @ second) / ((share**3 @ third) ** 2 + 1e-100)
        factors = xp.stack([12 * abs(ratio - 1.25) + 1, 0 * ratio + 1 / 3, 0 * ratio + 1 / 2])
        versions = xp.stack([best, (other[0] * other[1]).mean(1), wider, best])
        removed = book.first_cut.removed.sum() if self.lone is None else 0.0
        return Loss(((self.window, versions, np.array([1, 1, 1, _BLUNT])),), removed, factors)

    def exact(self, amount: Real, level: int, key: Hashable) -> _Exact:
        """The second resolution, on a window for one amount."""
        book = self.book
        calendar = book.calendar
        cells, terms = _FINER[level]
        top = _SNUG * amount
        xp = namespace(top, self.mean)
        lowest = (self.mean - _BELOW * self.sd).clip(0)
        origin = xp.where(lowest < 0.6 * amount, xp.where(lowest > 0.2 * amount, lowest, -0.05 * top), 0.6 * amount)
        window = Window(origin * (lowest < amount) - 0.05 * top * (lowest >= amount), 0 * top, terms, lumpy=True)
        window = window._replace(width=top - window.origin)
        years = np.ones((1, 1)) if calendar is None else calendar.years.T[calendar.shocks[0]]

        def plan() -> tuple[Cases, Floats]:
            count = _WORK[level] / cases.work(book.firms, calendar is not None)
            count = int(np.clip(count, _FEWEST_CASES, _MOST_CASES))
            expected = self.rates[:, None] * years
            return cases.plan_cases(self.mixture, calendar, expected, float(amount), count), self.rates

        chosen, planned_rates = book.choices.make((key, "cases"), plan)
        weight = chosen.weight
        if book.choices.replay and calendar is not None:  # the rates may have moved since
            ratios = self.rates / np.where(planned_rates > 0, planned_rates, 1.0)
            ratios = namespace(ratios).where(chosen.shock >= 0, ratios[chosen.shock], 1.0)
            weight = weight * ratios.prod(1) * np.e ** ((planned_rates - self.rates) @ years.sum(1))

        cut = book.cut(top, key)
        own = 1.0 * (self.lone is None)
        arguments = book.firms, calendar, chosen, cut.limits, window.points / book.unit, cells, own
        firms = functools.partial(cases.firm_transforms, book.engine, *arguments)
        exact = halved = np.ones(())
        for _, transform in firms():
            exact = exact * transform(book.engine.model.share, book.hit_chances, False).prod(0)
            halved = halved * frozen(transform(book.engine.model.share, book.hit_chances, True)).prod(0)
        cumulants = chosen.cumulants(self.mixture, calendar)[None]
        rough = scenes.summed(book.engine.runner, cumulants, np.ones(1), self.window.points).T

        # The checks are half the cells, a blunter filter, and half of the cases.
        xp = namespace(exact, rough, weight, self.by_draw)
        weights = xp.stack([weight, weight, weight, weight * (1 + chosen.half)])
        of_firms = replaced(weights @ exact, np.array(1), weight @ halved)
        of_cumulants = self.by_draw.mean(1) - weights @ rough
        series = (self.window, of_cumulants, np.ones(4)), (window, of_firms, np.array([1, 1, _BLUNT, 1]))
        loss = Loss(series, cut.removed.sum() * own, np.array([0.5, 2.5, 1.0]))
        return _Exact(loss, chosen, weight, exact, rough, cut, firms)

    def solve(self, alpha: float, tolerance: float, doubt: Real) -> tuple[Floats, Floats, Floats, Loss, _Exact | None]:
        """The VaR, the TVaR, their error, and where they came from."""
        book = self.book
        key = "tail", self.lone

        def judged(loss: Loss) -> tuple[Floats, Floats, Floats]:
            var, tvar = loss.tail(alpha)
            xp = namespace(var, tvar)
            error = loss.error(var) / (abs(frozen(var[0])) + 1e-100)
            if self.lone is None:
                error = xp.maximum(error, loss.error(tvar) / frozen(tvar[0]))
            place = loss.window.place(frozen(var[0]))
            return var[0], tvar[0], xp.where((place > 2 * EDGE) & (place < 1 - 2 * EDGE), error, 1.0)

        def refined() -> tuple[tuple[float, int, bool] | None, Any]:
            var, tvar, error = judged(self.first)
            error = error + doubt / (alpha * abs(tvar) + 1e-100)
            if error <= tolerance * book.choices.margin and len(np.unique(book.firms.firm)) > _SMALL:
                return None, (var, tvar, error, self.first, None)
            amount = float(max(var, self.mean, self.sd / 4))
            for level in range(len(_FINER)):
                for _ in range(_MOVES):
                    tried = amount
                    found = self.exact(tried, level, key)
                    var, tvar, error = judged(found.loss)
                    place = found.loss.window.place(var)
                    amount = 4 * tried if place > 0.9 else float(tried / 50 if place < 2 * EDGE else var)
                    is_zero = bool(place < 2 * EDGE and tried < 1e-4 * self.sd)
                    if 0.45 < place <= 0.9 or 0.8 < var / tried < 1.2 or is_zero:
                        break
                if error <= tolerance * book.choices.margin or is_zero:
                    break
            return (tried / float(self.mean + 3 * self.sd), level, is_zero), (var, tvar, error, found.loss, found)

        if not book.choices.replay:
            book.choices[key], result = refined()
        elif book.choices[key] is None:
            var, tvar, error = judged(self.first)
            result = var, tvar, error + doubt / (alpha * abs(frozen(tvar)) + 1e-100), self.first, None
        else:
            ratio, level, _ = book.choices[key]
            found = self.exact(ratio * (self.mean + 3 * self.sd), level, key)
            result = (*judged(found.loss), found.loss, found)
        if book.choices[key] is not None and book.choices[key][2]:  # most periods pay nothing
            is_zero = result[3].window.place(frozen(result[0])) < 2 * EDGE
            return 0 * result[0], book.mean / book.unit / alpha, 1.0 - is_zero, *result[3:]
        return result

    def at(self, threshold: Threshold, main: Loss, key: Hashable) -> Floats:
        """One entry of `Tail.thresholds`, in the book's unit."""
        x = threshold.amount / self.book.unit
        xp = namespace(x, main.series)
        held = xp.maximum(x, 1e-7 * self.sd)

        def judged(loss: Loss) -> Floats:
            found = loss.at(held)
            passing, reaching, excess = found[:, 0]
            of_chance = loss.error(found[0]) / (CHANCE_TOLERANCE * abs(frozen(passing)) + threshold.floor)
            allowed = threshold.tolerance * abs(frozen(excess)) + threshold.floor * self.sd
            error = xp.maximum(of_chance, loss.error(found[2]) / allowed)
            return xp.stack([passing, xp.where(x > 0, reaching, 1.0), excess + held * passing * (x <= 0), error])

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
        return judged(main if choices[key] is None else self.exact(frozen(held), choices[key], key).loss)

    def shares(self, var: Floats, alpha: float, found: _Exact | None) -> Shares:
        """The TVaR's derivatives, with the VaR held still."""
        book = self.book
        calendar = book.calendar
        runner = book.engine.runner
        points = self.window.points
        readers = self.window.readers(var)
        pull = scenes.pull_back(runner, self.mixture, points, self.factors, readers[EXCESS] / alpha)
        assert pull.own is not None
        xp = namespace(pull, book.engine.model)
        orders = np.arange(1, 4)[:, None]
        by_own = pull.own
        by_scene = pull.scenes
        rows = (book.first_cut if found is None else found.cut).removed / alpha
        by_chance = 0 * book.hit_chances
        if found is not None:
            chosen = found.cases
            on_cases = -(readers[EXCESS] / alpha)[:, None] * found.weight
            cumulants = chosen.cumulants(self.mixture, calendar)
            by_case = scenes.summed(runner, cumulants[None], np.ones(1), points, pull=on_cases)[0][0].T
            by_own = by_own + sum_by(chosen.draw, by_case, by_own.shape[1]).T
            if calendar is not None:
                shocks, slabs, _, draws = by_scene.shape
                case, event = np.nonzero(chosen.shock >= 0)
                place = (chosen.shock * slabs + chosen.slab(calendar))[case, event] * draws + chosen.draw[case]
                more = sum_by(place, by_case[case], shocks * slabs * draws)
                by_scene = by_scene + more.reshape(shocks, slabs, draws, 3).swapaxes(2, 3)
            on_exact = found.weight[:, None] * found.loss.window.readers(var)[EXCESS] * found.exact / alpha
            of_rows, by_chance = _exact_shares(book, found.firms(), on_exact)
            rows = rows + of_rows

        if calendar is None or book.events is None:
            return Shares(book.unit * (rows + book.scenes.shares(book.reduction.from_all(by_own * orders), None)), {})
        kind = calendar.shocks[0]
        count = len(calendar.names)
        covered = scenes.slab_years(calendar) / np.diff(scenes.slab_edges(calendar))
        at_pivots = book.reduction.from_all(by_scene) / np.where(covered > 0, covered, 1.0)[..., None, None]
        by_product = sum_by(kind, scenes.by_chance(book.hit_chances).swapaxes(1, 2)[:, None] @ (at_pivots * orders), count)
        rows = rows + book.scenes.shares(book.reduction.from_all(by_own * orders), by_product)
        if book.choices.replay:
            return Shares(book.unit * rows, {})

        ends = (scenes.by_chance(book.hit_chances + step) for step in (_NUDGE, -_NUDGE))
        slopes = (xp.subtract(*ends) / (2 * _NUDGE))[:, None] @ book.sums[1][0][kind]
        years = scenes.slab_years(calendar)
        weights = book.events.weight[calendar.shocks]
        figures = {
            "tail_share": np.bincount(kind, (pull.scenes * orders * self.mixture.scenes).sum((1, 2, 3))),
            "d_rate": np.bincount(kind, weights * (pull.rates * years).sum(1)),
            "d_hit_chance": np.bincount(kind, (at_pivots * slopes).sum((1, 2, 3))),
        }
        if found is not None:
            exact = (found.exact @ found.loss.window.readers(var).T).real
            passing, excess, _ = ((exact - (found.rough @ readers.T).real) * found.weight[:, None] / alpha).T
            is_of_kind = (kind[chosen.shock][..., None] == np.arange(count)) & (chosen.shock >= 0)[..., None]
            # A kind gets the part of what the cumulants miss that its regression on the total gives it.
            mean, variance, _ = np.einsum("cen,cek->nck", chosen.of_events(self.mixture, calendar), is_of_kind)
            beyond_mean = excess + (var - cumulants[0]) * passing
            figures["tail_share"] += passing @ mean + beyond_mean / cumulants[1].clip(1e-30) @ variance
            scores = is_of_kind.sum(1) / book.events.rate.clip(1e-100) - calendar.years.sum(0)
            figures["d_rate"] += excess @ scores * (book.events.rate > 0)
            figures["d_hit_chance"] += by_chance
        return Shares(book.unit * rows, {name: book.unit * x for name, x in figures.items()})

    def curve(self, loss: Loss, with_events: bool) -> tuple[Host, Host]:
        """The exceedance curve, where its checks agree with it to 5%."""
        if not with_events:
            best = self.factors[0].mean(1)
            loss = Loss(((self.window, np.stack([best, best]), np.array([1, _BLUNT])),), 0.0, np.ones(1))
        amounts = loss.window.origin + loss.window.width * _CURVE
        passing = loss.read(amounts[:, None] * np.ones(1 + len(loss.factors)))[..., PASSING]
        agreed = (abs(passing - passing[:, :1]).max(1) <= 0.05 * passing[:, 0]) & (amounts > 0)
        agreed &= passing[:, 0] > 1e-7
        # The series ripples a little, but an exceedance probability is at most 1 and never rises.
        return self.book.unit * amounts[agreed], np.minimum.accumulate(passing[agreed, 0].clip(max=1))


def _exact_shares(book: Book, firms: Any, pull: Gaps) -> tuple[Floats, Floats]:
    """The derivatives of Re Σ pull × log φ by each row's log share, and each kind's hit probability."""
    share = book.engine.model.share
    chances = book.hit_chances
    kinds = 0 if book.calendar is None or book.choices.replay else len(book.calendar.names)
    by_row = np.zeros(len(share))
    by_kind = np.zeros(kinds)
    transform: Transform
    for rows, transform in firms:
        base = transform(share, chances, False)
        over = pull / (base + 1e-150)

        def slope(share: Floats, chances: Floats) -> Floats:
            return ((transform(share, chances, False) - base) * over).real.sum((1, 2)) / _NUDGE  # noqa: B023

        # Firms are independent, so one row of each is nudged at a time.
        of_firm = [rows[some] for some in members(book.firms.firm[rows])]
        for place in range(max(map(len, of_firm))):
            firm = np.flatnonzero([len(some) > place for some in of_firm])
            nudged = np.array([of_firm[at][place] for at in firm])
            found = slope(share * (1 + _NUDGE * np.isin(np.arange(len(share)), nudged)), chances)
            by_row = replaced(by_row, nudged, found[firm])
        for kind in range(kinds):
            assert book.calendar is not None
            if book.calendar.exposed[rows, kind].any():
                by_kind[kind] += slope(share, chances + _NUDGE * (book.calendar.shocks[0] == kind)).sum()
    return by_row, by_kind


def book_tail(book: Book, level: float, thresholds: dict[str, Threshold], with_shares: bool) -> Tail:
    alpha = 1 - level
    total = _Total(book)
    # Two hits on one firm cost less than twice one. At worst all that falls in the tail.
    means = book.figures.mean @ book.reduction.draws.weights
    doubt = abs(frozen(means.sum() / book.unit - book.first_cut.removed.sum()) - total.mean)
    var, tvar, error, loss, found = total.solve(alpha, BOOK_TOLERANCE, doubt * (book.calendar is not None))

    still = frozen(var)
    by_draw = (total.window.readers(still) @ frozen(total.by_draw)).real
    density = frozen(loss).read(still * np.ones(1 + len(loss.factors)))[0, DENSITY].clip(1e-100)
    spreads = by_draw[PASSING].std() / density * (still > 0), by_draw[EXCESS].std() / alpha
    standard_errors = namespace(spreads).stack(spreads) * book.unit / np.sqrt(by_draw.shape[1])
    in_money = np.array([1, 1, book.unit, 1])
    readings = {name: total.at(x, loss, name) * in_money for name, x in thresholds.items()}
    shares = None
    if with_shares and book.choices["tail", None] is not None and book.choices["tail", None][2]:
        shares = total.shares(frozen(loss.window.origin + 0.1 * loss.window.width), alpha, found)
    elif with_shares:
        shares = total.shares(still, alpha, found)
    curve = functools.partial(total.curve, loss)
    return Tail(var * book.unit, tvar * book.unit, error, standard_errors, readings, shares, curve)


@np.errstate(all="ignore")
def lone_events(book: Book, level: float) -> tuple[Host, Host]:
    """For each kind of event, the quantile of what one costs with no other attack, and its error."""
    assert book.calendar is not None
    found = np.zeros((2, len(book.calendar.names)))
    for kind in range(found.shape[1]):
        total = _Total(book, kind)
        if total.mean > 0:
            is_cut = (book.first_cut.removed * book.calendar.exposed[:, kind]).any()
            var, _, error, _, _ = total.solve(1 - level, EVENT_TOLERANCE, is_cut * (total.mean > 0.1))
            found[:, kind] = var * book.unit, error
    return found[0], found[1]
