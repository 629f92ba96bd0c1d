"""Price rows from the tables of their laws. Each figure is checked, and refined until it passes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import PyTree

from jaxperc.loss.refine import TOLERANCE
from jaxperc.loss.table import Recipe, Shelf
from jaxperc.loss.terms import claim_band
from jaxperc.model.domain import AGGREGATE_TERMS, CLAIM_TERMS, TERMS
from jaxperc.model.loss_moments import LossMoments
from jaxperc.model.risk import assemble, field, has
from jaxperc.numerics.arrays import TINY, members, part, power_of_two
from jaxperc.numerics.types import Column, Flags, Floats, Index, Matrix
from jaxperc.pricing.boxes import Needs
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.pricing.quote import Quote
from jaxperc.pricing.request import Request
from jaxperc.pricing.rows import Rows
from jaxperc.pricing.stacks import Stack, stacks
from jaxperc.pricing.tabled_figures import FARTHEST, STEP, Figured, TableJob, kernel, locate
from jaxperc.runtime.placement import Placement, Static

T = TypeVar("T")
_CELLS = 24  # of a large book's first lattice: enough at a cyber book's rates
_SMALL_JOB, _GENEROUS = 2**19, 4096  # cells in all, and for each policy, that are quick anyway
_MOST_CELLS, _MOST_WORK = 2**16, 2**22  # for a policy, and for all its draws

_AT_ONCE = 2**19  # values in a batch's largest array: with fewer, Python's own time shows
_SEARCHED = 4  # times as many for a quantile or thinned draws, which work on small arrays

_THIN_FROM = 128  # draws, from which a few of them give the slopes of an aggregate limit's cut
_SURVEYED = 8  # draws that find where a quantile lies
_ROOM, _TOO_FAR, _FURTHER = 1.3, 0.45, 2.5  # for a lattice's top, in quantiles; and its moves
_MOST_TURNS = 16
REFINEMENTS = 2  # of the tables, before the direct path
_FINEST_SHARE = 2.0**-12  # of a lattice or a cost: what lies below it need not be placed well
_THINNEST = 0.05  # of a deductible: a layer up to a smaller quantile would be checked on rounding
_WORTH_COMPILING = 512  # rows with no terms and one draw, which are inverted sooner
_BUSY = 8  # attacks a period, from which a sum with no terms is inverted sooner than summed


class Quoted(NamedTuple):
    """Some rows' figures: the columns, and by draw the moments and the premium."""

    rows: Index
    columns: dict[str, Floats]
    each: LossMoments
    premiums: Matrix | None
    error: Floats
    own: Matrix | None = None
    """With events, the part of each mean that the firm's own attacks bring."""
    passed: Flags | None = None
    """Which rows are good enough to keep, if any is."""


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


class _StackPricer:
    def __init__(
        self,
        stack: Stack,
        draws: int,
        request: Request,
        place: Placement,
        bound: Column,
        remote: bool,
    ) -> None:
        self.remote = remote
        self.stack, self.draws, self.request, self.place = stack, draws, request, place
        self.bound = np.maximum(bound[stack.index], TINY**0.5)
        self.top = self.bound.copy()

    def _run(
        self, job: TableJob, at: Index, function: Callable[..., T], draws: Index | None = None
    ) -> Iterator[tuple[Index, T]]:
        tables = self.stack.tables(draws)

        def arguments(index: Index) -> tuple[PyTree, ...]:
            batches = self.stack.batches(index, self.top, draws)
            return batches, tables, np.array(self.request.loading), np.array(self.request.level)

        work = (self.draws if draws is None else len(draws)) * (
            job.cells if job.summed else _SURVEYED
        )
        plain = all(x.box.law.shape[1] == x.box.scale.shape[1] == 1 for x in self.stack.streams)
        if not plain:  # each row blends several laws, or has its own nodes for each draw
            work *= 2
        elif job.tail or job.thinned is not None:
            work //= _SEARCHED
        return in_batches(function, (job,), arguments, at, work, self.place)

    def _move(self, at: Index, quantile: Floats) -> Flags:
        """Bring each lattice's top near its quantile. Returns where it was too near or far."""
        top = self.top[at]
        short = (quantile >= top * (1 - STEP * _SURVEYED)) & (top < self.bound[at])
        far = (quantile > 0) & (quantile < _TOO_FAR * top)
        wanted = np.where(short, _FURTHER * top, np.where(quantile > 0, _ROOM * quantile, top))
        self.top[at] = np.minimum(wanted, self.bound[at])
        return np.stack([short, far])

    def price(self, job: TableJob, at: Index) -> Iterator[Quoted]:
        tailed = job.tail or PRINCIPLES[job.principle].of_tail is not None
        if tailed:
            survey = TableJob("fair", True, (), False, _CELLS)
            draws = np.unique(np.linspace(0, self.draws - 1, _SURVEYED).astype(int))
            for _ in range(2):
                for index, quantile in self._run(survey, at, locate, draws):
                    self._move(index, quantile)
        thin = job.capped and not job.retained and job.gradients and self.draws >= _THIN_FROM
        thin = thin and PRINCIPLES[job.principle].of_moments is not None
        waiting = {job.cells: at}
        for turn in range(_MOST_TURNS):
            if not waiting:
                return
            at, cells = waiting.pop(cells := min(waiting)), cells
            finest = 4 * cells > min(_MOST_CELLS, _MOST_WORK // self.draws)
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
                self.stack.index[index],
                {},
                LossMoments(index, index),
                None,
                np.full(len(index), np.inf),
            )

    def _checked(self, at: Index, found: Figured, error: Floats) -> Quoted:
        batches = self.stack.batches(at)
        batch = batches[0]
        retention, cap = (field(batch.risk, name) + batch.unit * 0 for name in AGGREGATE_TERMS)
        thinnest = _THINNEST * claim_band(batch.risk).start
        checked = np.where(found.quantile > 0, np.maximum(found.quantile, thinnest), 0.0)
        points = [
            retention + cap,
            *(np.where(x > 0, x, retention + cap) for x in (retention, checked)),
        ]
        for (table, *_), batch in zip(self.stack.tables(), batches, strict=True):
            if table.density:  # a quantile may lie below the first node
                least = (claim_band(batch.risk).start + points[2]) / batch.scale
                error = np.where(least.min(1) < 2**table.origin, np.inf, error)
        strict, loose = (
            np.maximum(error, self.stack.mismatch(at, np.stack(points), remote))
            if remote <= self.remote
            else np.inf
            for remote in (False, True)
        )
        own, passed = (
            found.own if self.stack.variants else None,
            np.minimum(strict, loose) <= TOLERANCE,
        )
        return Quoted(
            self.stack.index[at],
            found.columns,
            found.each,
            found.premiums,
            np.asarray(strict),
            own,
            passed,
        )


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
    if principle.distortion is not None and not rows.hits:
        return
    by_draw = request.interval and rows.draws > 1 and principle.of_moments is None
    cells = first_cells(len(rows) * rows.draws * (1 + len(quote.gradients)))
    job = TableJob(quote.principle, quote.tail, quote.gradients, by_draw, cells)
    retention, cap, share = (term(rows, name) for name in (*AGGREGATE_TERMS, "share"))
    with np.errstate(all="ignore"):
        mean, sd = (
            ground_up[name] / (1.0 if rows.hits else share) for name in ("loss_mean", "loss_sd")
        )
        # Cantelli's bound, for the worst of the draws if each needs its own tail.
        odds = (rows.draws if by_draw else 1) / (1 - request.level)
        bound = np.minimum(mean + sd * np.sqrt(odds), retention + cap)
        sample = rows.take(np.arange(len(rows)))
        attacks = np.broadcast_to(sample.rate * sample.exposure, (len(rows), rows.draws)).mean(1)
        attacks = attacks + sum(rows.hits.values()) * term(rows, "exposure")
        typical = mean / attacks / ground_up["size_mean"]
    spans = [bound] * quote.whole + [
        x for x in (retention, retention + cap) if has(risk, AGGREGATE_TERMS)
    ]
    if principle.distortion is not None:
        spans.append(np.minimum(FARTHEST * bound, retention + cap))
    usable = np.isfinite(bound + typical + sd) & (typical > 0)
    fixed = risk.cost_sd is not None and not np.any(risk.cost_sd)
    pays = rows.draws > 1 or len(rows) < _WORTH_COMPILING
    usable &= ((attacks < _BUSY) & pays) | (has(risk, TERMS) or fixed or bool(rows.hits))
    if quote.gradients and (sample.cost_sd is not None and not np.any(sample.cost_sd)):
        # A staircase's differences are not its slopes, and a network's costs share no one scale.
        usable &= quote.principle != "cost_of_capital" and not (
            risk.network and risk.network.has_costs
        )
    left = np.flatnonzero(usable)
    needs = needs_of(rows, spans, np.where(usable, typical, 1.0))

    for refinement in range(REFINEMENTS + 1):
        if not len(left):
            return
        own, failed = rows.part(left), [left[:0]]
        recipe = Recipe(refinement, slopes=quote.gradients)
        for stack in stacks(own, part(needs, left), recipe, shelf, bool(spans)):
            if not isinstance(stack, Stack):
                failed.append(stack)
                continue
            # With events there is no direct path, so a remote cover is kept, with a warning.
            remote = bool(rows.hits and refinement)
            pricer = _StackPricer(stack, rows.draws, request, place.wide, bound[left], remote)
            kinds = 2 * (retention[left][stack.index] > 0) + np.isfinite(cap[left][stack.index])
            sound = stack.sound()
            failed.append(stack.index[~sound])
            for at in members(np.where(sound, kinds, -1)):
                if not sound[at[0]]:
                    continue
                kind = job._replace(retained=bool(kinds[at[0]] >= 2), capped=bool(kinds[at[0]] % 2))
                for found in pricer.price(kind, at):
                    good = np.zeros(len(found.rows), bool) if found.passed is None else found.passed
                    failed.append(found.rows[~good])
                    if good.any():
                        yield part(found._replace(rows=left[found.rows]), good)
        left = left[np.concatenate(failed)]
