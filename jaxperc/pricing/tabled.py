"""Price rows from the tables of their laws. Each figure is checked, and refined until it passes."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxperc.loss.lookup import Batch, Claim, Sum
from jaxperc.loss.period import any_attack
from jaxperc.loss.quantile import Tail
from jaxperc.loss.refine import MONEY_FLOOR, SD_FLOOR, TOLERANCE
from jaxperc.loss.table import Recipe, Shelf, Tables
from jaxperc.loss.terms import claim_band
from jaxperc.model.domain import AGGREGATE_TERMS, CLAIM_TERMS, TERMS
from jaxperc.model.loss_moments import LossMoments, compound, predictive, shared
from jaxperc.model.risk import assemble, field, has
from jaxperc.numerics.arrays import TINY, members, namespace, part, power_of_two
from jaxperc.numerics.types import Column, Flags, Floats, Index, Matrix, Scalar, Vector
from jaxperc.pricing.boxes import Box, Needs, boxes, few, mismatch
from jaxperc.pricing.by_moments import from_moments
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.pricing.quote import SLOPE_TOLERANCE, Quote
from jaxperc.pricing.request import Request
from jaxperc.pricing.rows import Rows
from jaxperc.runtime.placement import Placement, Static

T = TypeVar("T")
_CELLS = 24  # of a large book's first lattice: enough at a cyber book's rates
_SMALL_JOB, _GENEROUS = 2**19, 4096  # cells in all, and for each policy, that are quick anyway
_MOST_CELLS, _MOST_WORK = 2**16, 2**22  # for a policy, and for all its draws
_ROUGH = 0.6  # of the cells, in the lattice that checks
_AT_ONCE = 2**17  # values in a batch's largest array
_STEP = 1e-6  # of a value, for a slope
_THIN, _THIN_FROM = 16, 128  # one draw in so many, of at least so many
_SURVEYED = 8  # draws that find where a quantile lies
_ROOM, _TOO_FAR, _FURTHER = 1.3, 0.45, 2.5  # for a lattice's top, in quantiles; and its moves
_MOST_TURNS = 16
_REFINEMENTS = 2  # of the tables, before the direct path
_FINEST_SHARE = 2.0**-12  # of a lattice or a cost: what lies below it need not be placed well
_BUSY = 8  # attacks a period, from which a sum with no terms is inverted sooner than summed


class _Job(NamedTuple):
    principle: str
    tail: bool
    gradients: tuple[str, ...]
    by_draw: bool
    """Whether each draw's own premium needs its own tail."""
    retained: bool = False
    capped: bool = False
    cells: int = _CELLS
    thinned: int | None = None
    """The first of the few draws that give the slopes of an aggregate limit's cut."""


class Quoted(NamedTuple):
    """Some rows' figures: the columns, and by draw the moments and the premium."""

    rows: Index
    columns: dict[str, Floats]
    each: LossMoments
    premiums: Matrix | None
    error: Floats


class _Priced(NamedTuple):
    columns: dict[str, Floats]
    each: LossMoments
    premiums: Matrix | None
    quantile: Matrix
    """Of the sum before the aggregate terms."""


def _mixed(values: Floats) -> Floats:
    return values.mean(-1, keepdims=True)


def _price(job: _Job, base: Batch, claim: Claim, loading: Scalar, level: Scalar) -> _Priced:
    """``claim`` may be nudged away from ``base``, which places the lattices."""
    xp, risk, principle = claim.xp, claim.risk, PRINCIPLES[job.principle]
    zero, limit = 0 * base.unit, claim_band(base.risk).width
    retention, cap = (field(risk, name) + zero for name in AGGREGATE_TERMS)
    start, width = (field(base.risk, name) + zero for name in AGGREGATE_TERMS)
    each = compound(risk, *(moment[0] for moment in claim.moments()))
    high, low = (each.mean, each.variance + each.mean**2), (0 * each.mean, 0 * each.mean)
    if job.capped:
        high = Sum(claim, start + width, job.cells, limit).limited(retention + cap)
    if job.retained:
        low = Sum(claim, start, job.cells, limit).limited(retention)
    elif risk.aggregate_deductible is not None:  # only nudged away from 0
        low = retention * any_attack(risk, claim.positive), low[1]
    if job.capped or risk.aggregate_deductible is not None:
        mean = (high[0] - low[0]).clip(0)
        each = LossMoments(mean, (high[1] - low[1] - mean * (2 * retention + mean)).clip(0))
    each, share = shared(risk, each), field(risk, "share")
    loss = predictive(each)
    columns, quantile, premiums = {"loss_mean": loss.mean, "loss_sd": loss.sd}, zero, None

    def tail(total: Sum, mix: Callable[[Floats], Floats]) -> Tail:
        found, below = total.quantile(1 - level, base.top, mix)
        paid = xp.minimum((found - retention).clip(0), cap)
        excess = mix(high[0]) - xp.where(found > retention, below, mix(low[0]))
        excess = xp.where(paid < cap, excess.clip(0), 0.0) / (1 - level)
        return Tail(share * paid, share * (paid + excess), found, zero)

    if job.tail or principle.of_tail is not None:
        total = Sum(claim, base.top, job.cells, limit)
        whole = tail(total, _mixed)
        quantile, whole = whole.top, part(whole, (slice(None), 0))
        columns |= {"value_at_risk": whole[0], "tail_value_at_risk": whole[1]} if job.tail else {}
    if principle.of_tail is None:
        columns["premium"] = from_moments(job.principle, loss, loading)
    else:
        columns["premium"] = principle.of_tail(loss.mean, whole, loading)
        if job.by_draw:
            own = tail(total, lambda values: values)
            premiums, quantile = (
                principle.of_tail(each.mean, own, loading),
                own.top.max(1, keepdims=True),
            )
    return _Priced(columns, each, premiums, quantile)


def _size(batch: Batch, name: str) -> Floats:
    """What a step in an input is a small part of."""
    value, cost = getattr(batch.risk, name), _mixed(batch.scale)
    size = cost if "cost" in name else 1 + 0 * cost
    if value is None:
        return size
    known = (value > 0) & (value < np.inf)
    return _mixed(namespace(batch).where(known, value, size if name == "share" else cost))


def _nudged(batch: Batch, tables: Tables, name: str, step: Floats | None = None) -> Claim:
    step = _STEP * _size(batch, name) if step is None else step
    if name in tables.slopes:
        nudge = tables.slopes[name], step / batch.scale if "cost" in name else step
        return Claim(tables.table, batch, nudge)
    if (value := getattr(batch.risk, name)) is not None:
        risk = assemble(batch.risk, **{name: value + step})
        return Claim(tables.table, dataclasses.replace(batch, risk=risk))
    scale = batch.scale + step * (name == "cost_mean")  # a fixed cost
    return Claim(tables.table, dataclasses.replace(batch, scale=scale))


def _thinned(
    job: _Job, batch: Batch, tables: Tables, each: LossMoments, loading: Scalar
) -> Callable[[str], Floats]:
    """Nudged premiums under an aggregate limit, which cuts little once each claim is held to it.

    The relative change in that cut is taken from a few draws. The check takes it from others.
    """
    xp, draws = namespace(batch), np.arange(job.thinned or 0, each.mean.shape[1], _THIN)
    pick = functools.partial(few, draws)
    thin = dataclasses.replace(batch, risk=jax.tree.map(pick, batch.risk), scale=pick(batch.scale))
    thin_tables = tables.map(pick)

    def uncut(claim: Claim) -> Floats:
        cap = field(claim.risk, "aggregate_limit") + 0 * batch.unit
        moments = (moment[0] for moment in claim.moments(cap[None]))
        return xp.stack(shared(claim.risk, compound(claim.risk, *moments)))

    cut = xp.stack(each) - uncut(Claim(tables.table, batch))

    def premium(name: str) -> Floats:
        whole = uncut(_nudged(batch, tables, name))
        claim = _nudged(thin, thin_tables, name, _STEP * _size(batch, name))
        before = _mixed(pick(cut))
        after = _mixed(xp.stack(_price(job, thin, claim, loading, loading).each) - pick(whole))
        spread = (abs(cut) + TINY) / _mixed(xp.abs(pick(cut)) + TINY)
        moments = LossMoments(*(whole + cut + (after - before) * spread.clip(max=_THIN**2)))
        return from_moments(job.principle, predictive(moments), loading)

    return premium


def _sloped(
    job: _Job, batch: Batch, tables: Tables, loading: Scalar, level: Scalar
) -> tuple[_Priced, dict[str, Floats]]:
    """The figures with their slopes, which are differences: and the size of each input."""
    found, sizes = _price(job, batch, Claim(tables.table, batch), loading, level), {}
    plain = job._replace(tail=False, by_draw=False)

    def moved(name: str) -> Floats:
        return _price(plain, batch, _nudged(batch, tables, name), loading, level).columns["premium"]

    quick = None if job.thinned is None else _thinned(plain, batch, tables, found.each, loading)
    for name in job.gradients:
        premium = (moved if quick is None or name in AGGREGATE_TERMS else quick)(name)
        sizes[f"d_{name}"] = size = _size(batch, name)[:, 0]
        found.columns[f"d_{name}"] = (premium - found.columns["premium"]) / (_STEP * size)
    return found, sizes


def kernel(
    job: _Job, batch: Batch, tables: Tables, loading: Scalar, level: Scalar
) -> tuple[_Priced, Vector]:
    """The figures, and their worst relative error as judged by a coarser lattice."""
    xp, (fine, sizes) = namespace(batch), _sloped(job, batch, tables, loading, level)
    if not (job.retained or job.capped or job.tail or PRINCIPLES[job.principle].of_tail):
        return fine, 0 * fine.columns["premium"]
    start = None if job.thinned is None else _THIN // 2
    check = job._replace(cells=int(_ROUGH * job.cells), thinned=start)
    rough = _sloped(check, batch, tables, loading, level)[0]
    risk, premium = batch.risk, fine.columns["premium"]
    ground_up = (
        Claim(tables.table, batch).whole[0][0] * batch.scale * risk.rate * risk.exposure
    ).mean(1)
    floor, sd_floor = (x / TOLERANCE * ground_up + TINY for x in (MONEY_FLOOR, SD_FLOOR))
    floors = {
        name: (SLOPE_TOLERANCE / TOLERANCE * premium + sd_floor) / x for name, x in sizes.items()
    }
    errors = [
        abs(x - rough.columns[name])
        / (abs(x) + floors.get(name, sd_floor if name == "loss_sd" else floor))
        for name, x in fine.columns.items()
    ]
    by_draw = [
        (fine.each.mean, rough.each.mean),
        (fine.each.sd, rough.each.sd),
        (fine.premiums, rough.premiums),
    ]
    for one, other in by_draw:
        if one is not None and other is not None:
            errors.append((abs(one - other) / (one + _mixed(one) + sd_floor[:, None])).max(1))
    return fine, xp.stack(errors).max(0)


def in_batches(
    function: Callable[..., T],
    static: Static,
    arguments: Callable[[Index], tuple[PyTree, ...]],
    at: Index,
    work: int,
    place: Placement,
) -> Iterator[tuple[Index, T]]:
    """Run a kernel over some rows, each of which takes ``work`` values."""
    size = max(power_of_two(_AT_ONCE // work), len(place.devices))
    parts = [at[start : start + size] for start in range(0, len(at), size)]
    size = min(size, 2 * power_of_two(len(at) - 1))
    padded = parts if place.threaded else (np.resize(one, size) for one in parts)
    for one, found in zip(
        parts, place.light(function, static, map(arguments, padded)), strict=True
    ):
        yield one, part(found, slice(len(one)))


def first_cells(lanes: int, least: int = _CELLS) -> int:
    return int(np.clip(power_of_two(_SMALL_JOB // lanes), least, _GENEROUS))


class _BoxPricer:
    def __init__(
        self, rows: Rows, box: Box, request: Request, place: Placement, bound: Column
    ) -> None:
        self.rows, self.box, self.request, self.place = rows, box, request, place
        self.bound = np.maximum(bound[box.index], TINY**0.5)
        self.top = self.bound.copy()

    def _run(
        self, job: _Job, at: Index, function: Callable[..., T], draws: Index | None = None
    ) -> Iterator[tuple[Index, T]]:
        tables = self.box.tables if draws is None else self.box.at_draws(draws)

        def arguments(index: Index) -> tuple[PyTree, ...]:
            batch = self.box.batch(self.rows, index, self.top, draws)
            return batch, tables, np.array(self.request.loading), np.array(self.request.level)

        summed = job.retained or job.capped or job.tail or PRINCIPLES[job.principle].of_tail
        work = (self.rows.draws if draws is None else len(draws)) * (
            job.cells if summed else _SURVEYED
        )
        work //= 1 if job.thinned is None else 4
        return in_batches(function, (job,), arguments, at, work, self.place)

    def _move(self, at: Index, quantile: Floats) -> Flags:
        """Bring each lattice's top near its quantile. Returns where it was too near or far."""
        top = self.top[at]
        short = (quantile >= top * (1 - _STEP * _SURVEYED)) & (top < self.bound[at])
        far = (quantile > 0) & (quantile < _TOO_FAR * top)
        wanted = np.where(short, _FURTHER * top, np.where(quantile > 0, _ROOM * quantile, top))
        self.top[at] = np.minimum(wanted, self.bound[at])
        return np.stack([short, far])

    def price(self, job: _Job, at: Index) -> Iterator[Quoted]:
        tailed = job.tail or PRINCIPLES[job.principle].of_tail is not None
        if tailed:
            survey = _Job("fair", True, (), False)
            draws = np.unique(np.linspace(0, self.rows.draws - 1, _SURVEYED).astype(int))
            for _ in range(2):
                for index, quantile in self._run(survey, at, _quantile, draws):
                    self._move(index, quantile)
        thin = job.capped and not job.retained and job.gradients and self.rows.draws >= _THIN_FROM
        thin = thin and PRINCIPLES[job.principle].of_tail is None
        waiting = {job.cells: at}
        for turn in range(_MOST_TURNS):
            if not waiting:
                return
            at, cells = waiting.pop(cells := min(waiting)), cells
            finest = 4 * cells > min(_MOST_CELLS, _MOST_WORK // self.rows.draws)
            quick = thin and cells <= 4 * _CELLS
            for index, (found, error) in self._run(
                job._replace(cells=cells, thinned=0 if quick else None), at, kernel
            ):
                short, far = self._move(index, found.quantile[:, 0]) & tailed
                error = np.where(short, np.inf, np.nan_to_num(error, nan=np.inf))
                again = (short | far) & (error > TOLERANCE) & (turn < _MOST_TURNS // 2)
                finer = (error > TOLERANCE) & ~again & (not finest)
                for count, chosen in ((cells, again), (4 * cells, finer)):
                    if chosen.any():
                        waiting[count] = np.append(waiting.get(count, index[:0]), index[chosen])
                if len(done := np.flatnonzero(~again & ~finer)):
                    yield self._checked(index[done], part(found, done), error[done])
        for index in waiting.values():
            yield Quoted(
                self.box.index[index],
                {},
                LossMoments(index, index),
                None,
                np.full(len(index), np.inf),
            )

    def _checked(self, at: Index, found: _Priced, error: Floats) -> Quoted:
        box = self.box
        batch = box.batch(self.rows, at)
        retention, cap = (field(batch.risk, name) + batch.unit * 0 for name in AGGREGATE_TERMS)
        points = [
            retention + cap,
            *(np.where(x > 0, x, retention + cap) for x in (retention, found.quantile)),
        ]
        error = np.maximum(
            error, mismatch(batch, box.probe[at], box.blended, box.direct, np.stack(points))
        )
        if (table := box.tables.table).density:  # a quantile may lie below the first node
            least = (claim_band(batch.risk).start + points[2]) / batch.scale
            error = np.where(least.min(1) < 2**table.origin, np.inf, error)
        return Quoted(box.index[at], found.columns, found.each, found.premiums, error)


def _quantile(job: _Job, batch: Batch, tables: Tables, loading: Scalar, level: Scalar) -> Vector:
    claim = Claim(tables.table, batch)
    total = Sum(claim, batch.top, job.cells, claim.band.width)
    return total.quantile(1 - level, batch.top, _mixed)[0][:, 0]


def term(rows: Rows, name: str) -> Column:
    return np.broadcast_to(np.ravel(field(rows.risk, name)), len(rows))


def needs_of(rows: Rows, spans: Sequence[Column], typical: Column) -> Needs:
    """``spans`` are the ends of the rows' lattices, and ``typical`` an attack's usual loss."""
    band = claim_band(assemble(rows.risk, **{name: term(rows, name) for name in CLAIM_TERMS}))
    foot, limit = np.asarray(band.start), np.asarray(band.width)
    ends = np.array([limit, *(np.minimum(span, limit) for span in spans)])
    used = (ends > 0) & (ends < np.inf)
    least = np.where(used, ends, np.inf).min(0)
    if spans:
        least = np.minimum(least, typical) * _FINEST_SHARE
    low = np.where(foot > 0, foot, np.where(least < np.inf, least, typical))
    return Needs(low, np.maximum(foot + np.where(used, ends, 0.0).max(0), low))


def by_tables(
    rows: Rows,
    quote: Quote,
    request: Request,
    ground_up: Mapping[str, Column],
    place: Placement,
    shelf: Shelf,
) -> Iterator[Quoted]:
    """The rows that tables price to the tolerance. ``ground_up`` has their columns before terms."""
    principle, risk = PRINCIPLES[quote.principle], rows.risk
    if principle.distortion is not None:
        return
    by_draw = request.interval and rows.draws > 1 and principle.of_tail is not None
    job = _Job(quote.principle, quote.tail, quote.gradients, by_draw)
    retention, cap, share = (term(rows, name) for name in (*AGGREGATE_TERMS, "share"))
    with np.errstate(all="ignore"):
        mean, sd = (ground_up[name] / share for name in ("loss_mean", "loss_sd"))
        # Cantelli's bound, for the worst of the draws if each needs its own tail.
        odds = (rows.draws if by_draw else 1) / (1 - request.level)
        bound = np.minimum(mean + sd * np.sqrt(odds), retention + cap)
        sample = rows.take(np.arange(len(rows)))
        attacks = np.broadcast_to(sample.rate * sample.exposure, (len(rows), rows.draws)).mean(1)
        typical = mean / attacks / ground_up["size_mean"]
    spans = [bound] * quote.whole + [
        x for x in (retention, retention + cap) if has(risk, AGGREGATE_TERMS)
    ]
    usable = np.isfinite(bound + typical + sd) & (typical > 0)
    usable &= (
        (attacks < _BUSY)
        | has(risk, TERMS)
        | (risk.cost_sd is not None and not np.any(risk.cost_sd))
    )
    if quote.gradients and (sample.cost_sd is not None and not np.any(sample.cost_sd)):
        # A staircase's differences are not its slopes, and a network's costs share no one scale.
        usable &= quote.principle != "cost_of_capital" and not (
            risk.network and risk.network.has_costs
        )
    left = np.flatnonzero(usable)
    needs = needs_of(rows, spans, np.where(usable, typical, 1.0))
    job = job._replace(cells=first_cells(len(rows) * rows.draws * (1 + len(job.gradients))))
    for refinement in range(_REFINEMENTS + 1):
        if not len(left):
            return
        own, failed = rows.part(left), [left[:0]]
        recipe = Recipe(refinement, slopes=quote.gradients)
        for box in boxes(own, part(needs, left), recipe, shelf, bool(spans)):
            if not isinstance(box, Box):
                failed.append(box)
                continue
            pricer = _BoxPricer(own, box, request, place.wide, bound[left])
            kinds = 2 * (retention[left][box.index] > 0) + np.isfinite(cap[left][box.index])
            sound = np.asarray(box.tables.sound)[box.law].all(1)
            failed.append(box.index[~sound])
            for at in members(np.where(sound, kinds, -1)):
                if not sound[at[0]]:
                    continue
                kind = job._replace(retained=bool(kinds[at[0]] >= 2), capped=bool(kinds[at[0]] % 2))
                for found in pricer.price(kind, at):
                    good = np.asarray(found.error <= TOLERANCE)
                    failed.append(found.rows[~good])
                    if good.any():
                        yield part(found._replace(rows=left[found.rows]), good)
        left = left[np.concatenate(failed)]
