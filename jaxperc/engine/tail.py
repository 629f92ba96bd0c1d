"""The figures of a book's tail: its VaR and TVaR, covers on it, and who brings the TVaR.

The TVaR doubles if every loss does. So by Euler's rule its derivatives by the logs of the rows'
shares add up to it, and they are the rows' parts. A kind of event's part is the same derivative for
what its hits add. The VaR is held still throughout, since the TVaR is least there.

The TVaR is linear in the book's transform, so each of its three terms is differentiated apart: the
cumulants in reverse mode, the cases' exact transforms by differences, and the mean beyond the
window.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxperc.engine import scenes
from jaxperc.engine.inversion import DENSITY, EXCESS, PASSING
from jaxperc.engine.resolution import BOOK_TOLERANCE, EVENT_TOLERANCE, RETURN_TOLERANCE
from jaxperc.engine.total import Exact, Threshold, TotalLoss
from jaxperc.engine.transforms import Gaps
from jaxperc.engine.whole import Book
from jaxperc.numerics.arrays import frozen, members, namespace, replaced, sum_by
from jaxperc.numerics.types import Floats, Host, Real

_NUDGE = 1e-6  # for a derivative by differences
_ORDERS = np.arange(1, 4)[:, None]  # the nth cumulant grows as the nth power of a share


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
    at_levels: Callable[[Host], Host]
    """From some rising values of 1 - level, to rows of the VaR, the TVaR and their error."""


def _of_firms(book: Book, found: Exact, pull: Gaps, by_event: bool) -> tuple[Floats, ...]:
    """The derivatives of Re Σ pull × log φ, over the cases' exact transforms φ: by each row's log
    share, by each kind's hit probability, and, in each case, by the log of what each kind's
    hits add alone and of what they add only together."""
    share = book.engine.model.share
    chances = book.hit_chances
    calendar = book.calendar
    by_row: Floats = np.zeros(len(share))
    by_kind = np.zeros(len(calendar.names) if calendar and by_event else 0)
    by_case = np.zeros(len(pull))
    alone = np.zeros((len(pull), len(by_kind)))

    def slope(moved: Gaps, base: Gaps) -> Floats:
        return ((moved - base) / (base + 1e-150) * pull).real.sum(2) / _NUDGE

    for rows, transform, base in found.firms():
        # Firms are independent, so one row of each is nudged at a time.
        of_firm = [rows[some] for some in members(book.firms.firm[rows])]
        for place in range(max(map(len, of_firm))):
            firm = np.flatnonzero([len(some) > place for some in of_firm])
            nudged = np.array([of_firm[at][place] for at in firm])
            moved = share * (1 + _NUDGE * np.isin(np.arange(len(share)), nudged))
            slopes = slope(transform(moved, chances, False), base)
            by_row = replaced(by_row, nudged, slopes.sum(1)[firm])
            by_case = by_case + slopes.sum(0)
        if calendar is None or not by_event:
            continue

        def elasticity(chances: Floats) -> Floats:
            return slope(*(transform(share * x, chances, False) for x in (1 + _NUDGE, 1))).sum(0)  # noqa: B023

        own = elasticity(0 * chances)
        by_case -= own
        for kind in np.flatnonzero(calendar.exposed[rows].any(0)):
            is_of_kind = calendar.shocks[0] == kind
            by_kind[kind] += slope(
                transform(share, chances + _NUDGE * is_of_kind, False), base
            ).sum()
            if len(by_kind) > 1:
                alone[:, kind] += elasticity(chances * is_of_kind) - own
    return by_row, by_kind, alone, by_case - alone.sum(1)


def _shares(total: TotalLoss, var: Real, alpha: float, found: Exact | None) -> Shares:
    book = total.book
    calendar = book.calendar
    events = book.events
    runner = book.engine.runner
    points = total.window.points
    reader = total.window.readers(var)[EXCESS] / alpha
    pull = scenes.pull_back(runner, total.mixture, points, total.factors, reader)
    assert pull.own is not None
    by_own = pull.own
    by_scene = pull.scenes
    cut = book.first_cut if found is None else found.cut
    rows = cut.removed / alpha
    by_event = calendar is not None and not book.choices.replay
    if found is not None:  # the cases' cumulants are taken off, and their exact transforms added
        cases = found.cases
        cumulants = cases.cumulants(total.mixture, calendar)
        others = found.rough.prod(1, keepdims=True) / (found.rough + 1e-150)
        on_cases = (-reader * found.weight[:, None, None] * others).reshape(-1, len(reader)).T
        by_case = scenes.summed(
            runner, cumulants.reshape(-1, 3).T[None], np.ones(1), points, pull=on_cases
        )
        by_case = by_case[0][0].T.reshape(cumulants.shape)
        by_own = by_own + sum_by(cases.draw, by_case[:, 0], by_own.shape[1]).T
        if calendar is not None:
            shocks, slabs, _, draws = by_scene.shape
            case, event = np.nonzero(cases.shock >= 0)
            scene = (cases.shock * slabs + cases.slab(calendar))[case, event]
            more = sum_by(
                scene * draws + cases.draw[case], by_case[case, 1 + event], shocks * slabs * draws
            )
            by_scene = by_scene + more.reshape(shocks, slabs, draws, 3).swapaxes(2, 3)
        exact_reader = found.loss.window.readers(var)[EXCESS] / alpha
        on_exact = found.weight[:, None] * exact_reader * found.exact
        of_rows, by_chance, alone, together = _of_firms(book, found, on_exact, by_event)
        rows = rows + of_rows

    by_own = book.reduction.from_all(by_own * _ORDERS)
    if calendar is None or events is None:
        return Shares(book.unit * (rows + book.scenes.shares(by_own, None)), {})
    kind = calendar.shocks[0]
    count = len(calendar.names)
    at_pivots = book.reduction.from_all(by_scene) * scenes.per_cover(calendar)
    to_products = scenes.by_chance(book.hit_chances).swapaxes(1, 2)[:, None]
    rows = rows + book.scenes.shares(
        by_own, sum_by(kind, to_products @ (at_pivots * _ORDERS), count)
    )
    if not by_event:
        return Shares(book.unit * rows, {})

    higher, lower = (scenes.by_chance(book.hit_chances + step) for step in (_NUDGE, -_NUDGE))
    slopes = ((higher - lower) / (2 * _NUDGE))[:, None] @ book.sums[1][0][kind]
    years = np.diff(calendar.times[calendar.cover]) * calendar.exposed
    beyond = (years * cut.of_hits[:, calendar.stream]).sum(0) / alpha  # for a rate × h of 1
    of_rates = events.weight[calendar.shocks] * (pull.rates * scenes.slab_years(calendar)).sum(1)
    share = np.bincount(kind, (by_scene * _ORDERS * total.mixture.scenes).sum((1, 2, 3)))
    share += beyond * events.rate * events.mean_hit_probability
    d_rate = np.bincount(kind, of_rates) + beyond * events.mean_hit_probability
    d_chance = np.bincount(kind, (at_pivots * slopes).sum((1, 2, 3))) + beyond * events.rate
    if found is not None:
        is_of_kind = (kind[cases.shock][..., None] == np.arange(count)) & (cases.shock >= 0)[
            ..., None
        ]
        counts = is_of_kind.sum(1)
        share += alone.sum(0) + together @ (counts / counts.sum(1, keepdims=True).clip(1))
        missed = found.weight * (found.exact @ exact_reader - found.rough.prod(1) @ reader).real
        scores = counts / events.rate.clip(1e-100) - calendar.years.sum(0)
        d_rate += missed @ scores * (events.rate > 0)
        d_chance += by_chance
    figures = {"tail_share": share, "d_rate": d_rate, "d_hit_chance": d_chance}
    return Shares(book.unit * rows, {name: book.unit * x for name, x in figures.items()})


def book_tail(
    book: Book, level: float, thresholds: dict[str, Threshold], with_shares: bool
) -> Tail:
    alpha = 1 - level
    total = TotalLoss(book)
    var, tvar, error, loss, found, is_zero = main = total.solve(alpha, BOOK_TOLERANCE)

    still = frozen(var)
    by_draw = (total.window.readers(still) @ frozen(total.by_draw)).real
    density = frozen(loss).read(still * np.ones(1 + len(loss.factors)))[0, DENSITY].clip(1e-100)
    spreads = by_draw[PASSING].std() / density * (still > 0), by_draw[EXCESS].std() / alpha
    standard_errors = namespace(spreads).stack(spreads) * book.unit / np.sqrt(by_draw.shape[1])
    in_money = np.array([1, 1, book.unit, 1])
    readings = {name: total.at(x, loss, name) * in_money for name, x in thresholds.items()}
    # At a VaR of 0 the shares are read just above it, clear of its atom.
    held = frozen(loss.window.origin + 0.1 * loss.window.width) if is_zero else still
    shares = _shares(total, held, alpha, found) if with_shares else None

    def curve(with_events: bool) -> tuple[Host, Host]:
        return total.curve(loss, with_events)

    # A filter blurs an atom at the most that the book can pay, which no figure may pass.
    most = book.engine.model.share @ book.engine.model.rows.terms["aggregate_limit"]
    var, tvar = (namespace(x, most).minimum(x * book.unit, most) for x in (var, tvar))

    @np.errstate(all="ignore")
    def at_levels(alphas: Host) -> Host:
        rows = total.at_levels(alphas, main, RETURN_TOLERANCE)
        return np.column_stack([np.minimum(rows[:, :2] * book.unit, most), rows[:, 2]])

    return Tail(var, tvar, error, standard_errors, readings, shares, curve, at_levels)


@np.errstate(all="ignore")
def lone_events(book: Book, level: float) -> tuple[Host, Host]:
    """For each kind of event, the quantile of what one costs with no other attack, and its
    error."""
    assert book.calendar is not None
    found = np.zeros((2, len(book.calendar.names)))
    for kind in range(found.shape[1]):
        total = TotalLoss(book, kind)
        reach = total.sd / np.sqrt(min(level, 1 - level))  # of the quantile, by Chebyshev's bound
        if reach < 0.01 * EVENT_TOLERANCE * total.mean:  # a certain loss has no window
            found[:, kind] = total.mean * book.unit, reach / total.mean
        elif total.expected > 0:
            solution = total.solve(1 - level, EVENT_TOLERANCE)
            found[:, kind] = solution.value_at_risk * book.unit, solution.error
    return found[0], found[1]
