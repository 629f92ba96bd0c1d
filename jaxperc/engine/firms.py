"""Rows that depend on each other even without events: a period's layers, and a firm's periods.

The layers of a period meet the same attacks, and the periods of a firm may share a frailty. This
module sorts the periods into classes that share a kernel of `jaxperc.engine.transforms`, and finds
what such ties add to the cumulants of the book.

With T a firm's total, row F gets cum(F, T) of its variance and cum(F, T, T) of its third cumulant.
These are Euler's shares, and add up to the firm's. The *cross* terms are what the other rows add.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree
from scipy import special

from jaxperc.engine.attacks import attacks
from jaxperc.engine.block import ByDraw, Cells, Mixed, cells_kernel
from jaxperc.engine.claims import layer
from jaxperc.engine.laws import Draws, Engine
from jaxperc.engine.period import period_kernel
from jaxperc.engine.reduction import Reduction
from jaxperc.engine.resolution import ENDLESS, FEW_DRAWS
from jaxperc.engine.transforms import (
    AGGREGATED,
    OPEN,
    SUBLIMITED,
    TOWER,
    Gaps,
    Period,
    Situations,
    gap_kernel,
)
from jaxperc.messages import InputError
from jaxperc.numerics.arrays import frozen, members, namespace, part, power_of_two, root, sum_by
from jaxperc.numerics.types import Flags, Floats, Index
from jaxperc.runtime.batches import Batches

_CLAIMS = np.array(
    [4, 6, 8, 12, 16, 24, 32, 60]
)  # the most that a tower's kernel counts in a period
_UNCOUNTED = 1e-6  # the probability of more, given that there is one
_REFUSED = 1e-4  # that probability, from which a tower is refused
_SLIGHT = 0.005  # times 1 / the most that is paid: the s at which a transform shows its cumulants
_NUDGE = 3e-3  # of the rate, for a derivative by it
_FEW_HITS = 1e-5  # for a derivative by their number
_FEW_LAYERS = 64  # in a book, up to which their cross terms are found at every pivot
_FEWER_PIVOTS = 60
_BLOCK = 2**19  # values in the largest array of a block


class Class(NamedTuple):
    """Periods of one form, with as many layers."""

    form: int
    layers: Index
    """Their rows from the bottom up, shaped (periods, layers)."""
    most: int
    """The most claims that are counted in a tower, or under an annual sublimit."""
    overlap: bool

    def take(self, index: Index | Flags) -> "Class":
        return self._replace(layers=self.layers[index])

    def pairs(self, most_hits: int) -> int:
        """How much more work a layer is than one that stands alone."""
        if self.form != TOWER:
            return 1
        return (self.most + 1) * (self.most + 2) * (most_hits + 1) * (most_hits + 2) // 4


class Firms(NamedTuple):
    period: Index
    """For each row, the first row that meets the same attacks."""
    firm: Index
    """Equal for those rows, and for periods that share a frailty."""
    classes: list[Class]
    aggregated: Flags
    """Whether each row's period has any aggregate term."""
    capped: Flags
    """Whether it has an annual sublimit."""

    @property
    def tied(self) -> Flags:
        """Whether each row's firm has several periods."""
        return np.bincount(self.firm[np.unique(self.period)])[self.firm] > 1


def ends(terms: dict[str, Floats]) -> tuple[Floats, Floats, Floats, Floats]:
    """The retention, the covered loss at which each layer starts and ends, and its jump."""
    retained, foot, jump = layer(terms)
    jump = namespace(terms).minimum(jump, terms["limit"])
    return retained, retained + foot, retained + foot + terms["limit"] - jump, jump


def frailties(engine: Engine, rows: Index, draws: Index) -> Floats:
    """The variance of each row's frailty under some draws."""
    model = engine.model
    found = attacks(part(model.rows.rating, rows), part(model.fit, (..., draws)), model.kinds)
    return 0 * found.own if found.frailty is None else found.frailty


def plan_firms(engine: Engine, period: Index, firm: Index, claims: Floats, movable: bool) -> Firms:
    """Sort the periods into classes. ``claims`` is the number that each row expects.

    If an aggregate deductible is ``movable`` from 0, every single layer gets a lattice.
    """
    terms = engine.model.rows.terms
    has_terms = (terms["aggregate_deductible"] > 0) | (terms["aggregate_limit"] < ENDLESS)
    has_terms |= movable & (np.bincount(period)[period] == 1)
    aggregated = np.bincount(period, has_terms)[period] > 0
    capped = np.logical_or.reduce(terms["aggregate_limits"] < ENDLESS, 1)
    _, feet, tops, _ = ends(terms)
    ordered = np.lexsort((tops, feet, period))
    count = np.bincount(period)[period[ordered]]
    classes = []
    for size in np.unique(count):
        layers = ordered[count == size].reshape(-1, size)
        lead = layers[:, 0]
        form = np.where(aggregated[lead], AGGREGATED if size == 1 else TOWER, OPEN)
        form[capped[lead]] = SUBLIMITED
        overlap = (feet[layers[:, 1:]] < tops[layers[:, :-1]] * (1 - 1e-9)).any(1) & (form == OPEN)
        most = np.zeros(len(lead), int)
        expected = 2 * claims[lead].max()
        most[form == SUBLIMITED] = expected + 8 * np.sqrt(expected) + 4
        if (towers := form == TOWER).any():
            mean = claims[lead[towers], None] * (2 if engine.draw_count > 1 else 1) + 1e-12
            frailty = frailties(engine, lead[towers], np.zeros(1, int)) + 1e-6
            odds = frailty * mean
            beyond = special.betainc(np.r_[0, _CLAIMS] + 1, 1 / frailty, odds / (1 + odds))
            beyond = beyond[:, 1:] / beyond[:, :1]
            if (beyond[:, -1] > _REFUSED).any():
                raise InputError(
                    f"A policy with layers and aggregate terms may have over {_CLAIMS[-1]} claims "
                    "in a period, which is too many to count. Split its period or drop those terms."
                )
            most[towers] = _CLAIMS[(beyond[:, :-1] > _UNCOUNTED).sum(1)].max()
        for some in members(2 * form + overlap):
            at = some[0]
            classes.append(Class(int(form[at]), layers[some], int(most[at]), bool(overlap[at])))
    return Firms(period, firm, classes, aggregated, capped)


class Bands(NamedTuple):
    """Some periods as layers that do not overlap, ready for `gap_kernel`."""

    of: Class
    period: Period
    """With a first axis of periods, and as yet no points and no hits."""
    weights: Floats
    """How much of each band each layer pays, shaped (periods, bands, layers)."""


def _cut_apart(terms: dict[str, Floats]) -> tuple[dict[str, Floats], Floats]:
    """Overlapping layers as the bands between their ends. A franchise's jump is a band too."""
    xp = namespace(terms)
    retained, feet, tops, jump = ends(terms)
    knots = xp.concatenate([feet, tops], 1)
    order = xp.argsort(knots, 1, stable=True)
    knots = xp.take_along_axis(knots, order, 1)
    first, last = xp.split(xp.argsort(order, 1)[:, None], 2, -1)
    place = np.arange(order.shape[1] - 1)[:, None]
    start = knots[:, :-1]
    below = retained.min(1, keepdims=True) + 0 * start
    width = xp.where(start < ENDLESS, xp.diff(knots), 0.0)
    # A jump is paid at once, as is a franchise at its foot that has the foot for its limit.
    jumps = {
        "deductible": start,
        "attachment": 0 * start,
        "limit": start,
        "franchise": 1 + 0 * start,
    }
    slopes = {
        "deductible": below,
        "attachment": start - below,
        "limit": width,
        "franchise": 0 * start,
    }
    jumps["limit"] = xp.where(start < ENDLESS, start, 0.0)
    of_jumps = (first == place) * jump[:, None] / xp.where(start > 0, start, 1.0)[..., None]
    of_slopes = ((first <= place) & (place < last)) + 0 * of_jumps

    def in_turn(x: Floats, y: Floats) -> Floats:
        return xp.stack([x, y], 2).reshape(len(x), -1, *x.shape[2:])

    return jax.tree.map(in_turn, jumps, slopes), in_turn(of_jumps, of_slopes)


def _payments(
    engine: Engine, rows: Index, terms: dict[str, Floats], draws: Draws, cells: int
) -> Cells:
    """The `Period.claims` of `SUBLIMITED` periods. A hit adds the derivative by the hits."""
    streams = engine.model.rows.hits.shape[1]
    hits = np.tile(_FEW_HITS * np.eye(1 + streams, streams, -1), (len(rows), 1))
    places = np.repeat(np.arange(len(rows)), 1 + streams)

    def keep(result: tuple[ByDraw, Mixed]) -> tuple[Floats | None, None]:
        return result[0].curve, None

    spec: dict[str, PyTree] = {"cells": cells, "curves": True, "dtype": "float64"}
    changes = part(terms, places) | {"hits": hits}
    curves, _ = engine.sweep(period_kernel, rows[places], draws, keep, changes, **spec)
    curves = curves.reshape(len(rows), 1 + streams, *curves.shape[1:])
    states = [curves[:, :1], (curves[:, 1:] - curves[:, :1]) / _FEW_HITS]
    unused = np.zeros((len(rows), 0))
    return Cells(namespace(curves).concatenate(states, 1), unused, unused, unused, unused)


def bands(
    engine: Engine, of: Class, limits: dict[str, Floats], draws: Index, cells: int, own: float = 1.0
) -> Bands:
    """The claims of some periods, under finite ``limits`` that replace those of every row."""
    terms = part(engine.model.rows.terms | limits, of.layers)
    xp = namespace(terms)
    changes = {"limit": terms["limit"]}
    rows = of.layers
    weights: Floats = np.broadcast_to(np.eye(rows.shape[1]), (*rows.shape, rows.shape[1]))
    if of.overlap:
        changes, weights = _cut_apart(terms)
        rows = np.broadcast_to(rows[:, :1], weights.shape[:2])
    limit = top = changes["limit"]
    deductible = 0 * limit
    if of.form != OPEN:
        most = terms["aggregate_limit"]
        top = most if of.form == AGGREGATED else xp.minimum(most, of.most * limit)
    if of.form in (AGGREGATED, TOWER):
        deductible = terms["aggregate_deductible"]
        top = deductible + top
    changes |= {"trial": top, "crowded": np.full(rows.shape, 1.0 * (of.form == OPEN))}
    flat = {name: x.ravel() for name, x in changes.items()}
    chosen = Draws(draws, np.zeros(len(draws)))
    if of.form == SUBLIMITED:
        found = _payments(
            engine, rows.ravel(), flat | {"own": np.full(rows.size, own)}, chosen, cells
        )
    else:
        spec: dict[str, PyTree] = {"cells": cells, "deductible": False, "dtype": "float64"}
        found, _ = engine.sweep(cells_kernel, rows.ravel(), chosen, terms=flat, **spec)
    found = jax.tree.map(lambda x: x.reshape(*rows.shape, *x.shape[1:]), found)
    return Bands(of, Period(found, top, limit, deductible, np.zeros(0), np.zeros(0)), weights)


def gaps(
    engine: Engine, found: Bands, points: Gaps, hit: Floats, cases: Situations, most_hits: int
) -> Gaps:
    """The periods' gaps, shaped (periods, cases, terms), at ``points`` (periods, layers, terms)."""
    periods = found.period._replace(points=found.weights @ points, hit=hit)
    count, layers, _, cells, _ = periods.claims.cells.shape
    terms = points.shape[-1]
    by_case = len(cases.draw) * found.of.pairs(most_hits) * max(cells, terms)
    height = power_of_two(_BLOCK * engine.runner.room // max(by_case, layers * cells * terms))
    height = min(height, 4 ** int(np.ceil(np.log2(count) / 2)))
    index = np.resize(np.arange(count), (-(-count // height), height))
    static = found.of.form, found.of.most, most_hits * (found.of.form == TOWER)

    def gather(data: tuple[Period, Situations], some: Index) -> tuple[Period, Situations]:
        return part(data[0], some), data[1]

    result = engine.runner.run(Batches(gap_kernel, static, (periods, cases), index, gather))
    return result.reshape(-1, *result.shape[2:])[:count]


def _log(gap: Gaps) -> Gaps:
    """log(1 - gap), for a gap so small that six terms have all its digits."""
    return -sum((gap**n / n for n in range(2, 7)), gap)


def _all_as_own(found: Bands, hits: Floats, has_frailty: bool) -> Bands:
    """The same periods, with their hits counted among their own attacks as one Poisson stream.

    What a frailty adds is then found from the own attacks alone. So two more copies of the draws
    follow, which have only those attacks: with the frailty, and without.
    """
    cells, positive, spread, own, frailty = found.period.claims
    xp = namespace(found.period.claims, hits)
    counts = hits[:, None, :, None] + own[:, :, None] * np.eye(hits.shape[1], 1) + 1e-100
    mix = counts / counts.sum(2, keepdims=True)
    merged = [
        xp.einsum("plsd,pls...d->pl...d", mix, x)[:, :, None] for x in (cells, positive, spread)
    ]
    claims = Cells(merged[0], merged[1], merged[2], counts.sum(2), 0 * frailty)
    if has_frailty:
        alone = Cells(cells[:, :, :1], positive[:, :, :1], spread[:, :, :1], own, frailty)
        copies = claims, alone, alone._replace(frailty=0 * frailty)
        claims = jax.tree.map(lambda *x: xp.concatenate(x, -1), *copies)
    return found._replace(period=found.period._replace(claims=claims))


def _towers(firms: Firms, rows: Index) -> Iterator[Class]:
    for of in firms.classes:
        chosen = np.isin(of.layers[:, 0], rows)
        if of.layers.shape[1] > 1 and chosen.any():
            yield of.take(chosen)


def layers_cross(
    engine: Engine,
    firms: Firms,
    rows: Index,
    limits: dict[str, Floats],
    reduction: Reduction,
    by_hit: bool,
) -> Floats | None:
    """The cross terms within periods, shaped (rows, states, 2, pivots). None if there are none.

    There is one state, in which hits come at their rates. Or ``by_hit``, there are the firm's own
    attacks, those with a hit of each stream, and each hit alone.

    With ℓ the log of the transform at s = iτ, ℓ(T + F) - ℓ(T - F) - ℓ(2F) is -2τ² times the first
    cross term, plus iτ³ times the second.
    """
    layered = (np.bincount(firms.period)[firms.period] > 1).sum()
    draws, onward = reduction.fewer(
        len(reduction.pivots) if layered <= _FEW_LAYERS else _FEWER_PIVOTS
    )
    has_frailty = "frailty" in engine.model.rows.rating.given
    merges = engine.needs.hits and not by_hit
    signs = np.array([1, 1, -1] if merges and has_frailty else [1])  # of the copies of the draws
    count = len(signs) * len(draws.chosen)
    cells = 16 if engine.draw_count > FEW_DRAWS else 1024 if layered <= _FEW_LAYERS else 96
    streams = np.arange(engine.model.rows.hits.shape[1] * (by_hit and engine.needs.hits))
    states = np.array([(1, 0, 0), *((own, 1, x) for own in (1, 0) for x in streams)])
    own, hit, stream = np.repeat(states, count, 0).T
    cases = Situations(np.tile(np.arange(count), len(states)), 1.0 * own, stream[:, None])

    result = None
    for of in _towers(firms, rows):
        found = bands(engine, of, limits, draws.chosen, cells)
        if merges:
            found = _all_as_own(found, engine.model.rows.hits[of.layers[:, 0]], has_frailty)
        share = engine.model.share[of.layers]
        claims = found.period.claims
        xp = namespace(found.period, share)
        attacked = 1 + frozen(claims.own * claims.positive[:, :, 0]).max((1, 2))
        step = _SLIGHT / (
            frozen(found.period.top).sum(1) * attacked * (1 + frozen(claims.frailty).max((1, 2)))
        )
        one = np.eye(share.shape[1])
        points = 1j * (step[:, None] * share)[..., None] * np.hstack([1 + one, 1 - one, 2 * one])
        hits = np.broadcast_to(1.0 * hit[:, None], (len(share), len(hit), 1))
        logs = _log(gaps(engine, found, points, hits, cases, min(len(streams), 1)))
        more, less, twice = xp.split(logs.reshape(len(share), len(states), count, -1), 3, -1)
        change = (more - less - twice).transpose(0, 3, 1, 2)
        step = step[:, None, None, None]
        second = -change.real / (2 * step**2)
        if of.overlap:  # layers that share a band share what its nodes add to a claim
            paid = found.weights * share[:, None]
            spread = claims.spread.reshape(*claims.spread.shape[:2], -1)[
                ..., stream * count + cases.draw
            ]
            spread = hit * spread + own * (claims.own * claims.spread[:, :, 0])[..., cases.draw]
            shared = paid * (paid.sum(2, keepdims=True) - paid)
            second -= xp.einsum("pbl,pbc->plc", shared, spread).reshape(second.shape)
        cross = xp.stack([second, change.imag / step**3], 3)
        cross = signs @ cross.reshape(-1, len(states), 2, len(signs), len(draws.chosen))
        cross = cross if onward is None else cross @ onward
        cross = sum_by(np.searchsorted(rows, of.layers.ravel()), cross, len(rows))
        result = cross if result is None else result + cross
    return result


def summed_by(labels: Index, values: Floats) -> Floats:
    """For each row, the sum of the values of all rows with its label."""
    present, sets = np.unique(labels, return_inverse=True)
    return values if len(present) == len(labels) else sum_by(sets, values, len(present))[sets]


def periods_cross(
    engine: Engine, firms: Firms, rows: Index, draws: Draws, terms: dict[str, Floats]
) -> Floats | None:
    """The cross terms between periods, shaped (rows, 2, draws). None if there are none.

    Each period's mean and variance are taken as linear in the frailty, with the slopes m and v of
    their regressions on it. That is exact with no aggregate terms. The slopes are derivatives by
    the log of the rate. A frailty of variance φ has the third cumulant 2φ².
    """
    places = np.flatnonzero(firms.tied[rows])
    if not len(places):
        return None
    tied = rows[places]

    def keep(result: tuple[ByDraw, Mixed]) -> tuple[PyTree, None]:
        return result[0].cumulants[:, :2], None

    both = part(terms, np.tile(places, 2)) | {"own": np.repeat([1 + _NUDGE, 1 - _NUDGE], len(tied))}
    found, _ = engine.sweep(
        period_kernel, np.tile(tied, 2), draws, keep, both, hits=engine.needs.hits
    )
    share = engine.model.share[tied, None]
    m, v = ((found[: len(tied)] - found[len(tied) :]) / (2 * _NUDGE)).swapaxes(0, 1)
    sd = root(frailties(engine, tied, draws.chosen))
    v = share**2 * (v - 2 * (sd * m) ** 2) * sd
    m = share * m * sd
    of_firm, of_period = (
        [summed_by(x[tied], y) for y in (m, v)] for x in (firms.firm, firms.period)
    )
    others = of_firm[0] - of_period[0]
    third = (
        m * (of_firm[1] - of_period[1])
        + 2 * v * others
        + 2 * sd * m * others * (of_firm[0] + of_period[0])
    )
    return sum_by(places, namespace(third).stack([m * others, third], 1), len(rows))


def in_slices(engine: Engine, firms: Firms, size: int) -> list[Index]:
    """The rows, a few whole firms at a time."""
    rows = np.arange(len(engine))
    count = len([*engine.slices(rows, size)])
    return members(firms.firm * count // (firms.firm.max() + 1))
