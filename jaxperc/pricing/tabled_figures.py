"""A batch of policies' figures and slopes from the tables of their laws, with their error."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxperc.loss.lookup import Batch, Claim
from jaxperc.loss.quantile import Tail
from jaxperc.loss.refine import MONEY_FLOOR, SD_FLOOR, TOLERANCE
from jaxperc.loss.summed import Sum, any_claim, period_moments
from jaxperc.loss.table import Tables
from jaxperc.loss.terms import claim_band
from jaxperc.model.domain import AGGREGATE_TERMS
from jaxperc.model.loss_moments import LossMoments, predictive, shared
from jaxperc.model.risk import assemble, field
from jaxperc.numerics.arrays import TINY, loop, namespace, part
from jaxperc.numerics.types import Floats, Matrix, Scalar, Vector
from jaxperc.pricing.boxes import few
from jaxperc.pricing.by_moments import from_moments
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.pricing.quote import SLOPE_TOLERANCE

Batches = tuple[Batch, ...]
"""The firms' own attacks, and then those that events bring. Each has its own `Tables`."""
STEP = 1e-6  # of a value, for a slope
FARTHEST = 2.0**14  # times a lattice's top: where a distortion stops; its check stops sooner
_OCTAVES = 36  # over which a distortion is integrated
_ROUGH = 0.6  # of the cells, in the lattice that checks
_THIN = 16  # one draw in so many gives the slopes of an aggregate limit's cut


class TableJob(NamedTuple):
    principle: str
    tail: bool
    gradients: tuple[str, ...]
    by_draw: bool
    """Whether each draw's own premium needs its own tail."""
    cells: int
    retained: bool = False
    capped: bool = False
    farthest: float = FARTHEST
    thinned: int | None = None
    """The first of the few draws that give the slopes of an aggregate limit's cut."""

    @property
    def summed(self) -> bool:
        """Whether a lattice is needed."""
        return (
            self.retained or self.capped or self.tail or not PRINCIPLES[self.principle].of_moments
        )


class Figured(NamedTuple):
    columns: dict[str, Floats]
    each: LossMoments
    premiums: Matrix | None
    quantile: Matrix
    """Of the sum before the aggregate terms."""
    own: Matrix
    """The part of each draw's mean that the firm's own attacks bring."""


def _mixed(values: Floats) -> Floats:
    return values.mean(-1, keepdims=True)


def _claims(batches: Batches, tables: tuple[Tables, ...]) -> list[Claim]:
    return [Claim(x.table, batch) for batch, x in zip(batches, tables, strict=True)]


def _distortion(job: TableJob, base: Batch, claims: list[Claim], loading: Scalar) -> Floats:
    """Its loading, an octave at a time."""
    distort, xp, risk = PRINCIPLES[job.principle].distortion, claims[0].xp, claims[0].risk
    assert distort is not None
    retention, cap = (field(risk, name) + 0 * base.unit for name in AGGREGATE_TERMS)
    start, width = (field(base.risk, name) + 0 * base.unit for name in AGGREGATE_TERMS)
    top, limit = xp.minimum(start + width, job.farthest * base.top), claim_band(base.risk).width

    def octave(found: Floats, ends: Floats) -> Floats:
        low = xp.maximum(ends[1] * top, retention)
        high = xp.maximum(low, xp.minimum(ends[0] * top, retention + cap))
        total = Sum(claims, xp.minimum(ends[0], 1.0) * top, job.cells, limit)
        return found + total.distorted(lambda chance: distort(chance, loading), low, high)

    edges = [1 + 2 * STEP, *0.5 ** np.arange(1, _OCTAVES), 0.0]  # the first holds a nudged cap
    return loop(
        octave,
        xp.zeros((len(top), 1 + period_moments(claims).mean.shape[1])),
        np.array([*itertools.pairwise(edges)]),
        xp,
    )


def _price(
    job: TableJob, base: Batch, claims: list[Claim], loading: Scalar, level: Scalar
) -> Figured:
    """``claims`` may be nudged away from ``base``, which places the lattices."""
    xp, risk, principle = claims[0].xp, claims[0].risk, PRINCIPLES[job.principle]
    zero, limit = 0 * base.unit, claim_band(base.risk).width
    retention, cap = (field(risk, name) + zero for name in AGGREGATE_TERMS)
    start, width = (field(base.risk, name) + zero for name in AGGREGATE_TERMS)
    each = period_moments(claims)
    own = period_moments(claims[:1]).mean / each.mean.clip(TINY) if claims[1:] else 1.0
    high, low = (each.mean, each.variance + each.mean**2), (0 * each.mean, 0 * each.mean)
    if job.capped:
        high = Sum(claims, start + width, job.cells, limit).limited(retention + cap)
    if job.retained:
        low = Sum(claims, start, job.cells, limit).limited(retention)
    elif risk.aggregate_deductible is not None:  # only nudged away from 0
        low = retention * any_claim(claims), low[1]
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
        total = Sum(claims, base.top, job.cells, limit)
        whole = tail(total, _mixed)
        quantile, whole = whole.top, part(whole, (slice(None), 0))
        columns |= {"value_at_risk": whole[0], "tail_value_at_risk": whole[1]} if job.tail else {}
    if principle.distortion is not None:
        added = share * _distortion(job, base, claims, loading)
        columns["premium"] = loss.mean + added[:, 0]
        premiums = each.mean + added[:, 1:] if job.by_draw else None
    elif principle.of_tail is None:
        columns["premium"] = from_moments(job.principle, loss, loading)
    else:
        columns["premium"] = principle.of_tail(loss.mean, whole, loading)
        if job.by_draw:
            apart = tail(total, lambda values: values)
            premiums = principle.of_tail(each.mean, apart, loading)
            quantile = apart.top.max(1, keepdims=True)
    return Figured(columns, each, premiums, quantile, own * each.mean)


def _size(batch: Batch, name: str) -> Floats:
    """What a step in an input is a small part of."""
    value, cost = getattr(batch.risk, name), _mixed(batch.scale)
    size = cost if "cost" in name else 1 + 0 * cost
    if value is None:
        return size
    known = (value > 0) & (value < np.inf)
    return _mixed(namespace(batch).where(known, value, size if name == "share" else cost))


def _nudged(
    batches: Batches, tables: tuple[Tables, ...], name: str, step: Floats | None = None
) -> list[Claim]:
    """The rate is the firm's own. An event's costs move with the firm's, times its factor."""
    own = batches[0]
    step = STEP * _size(own, name) if step is None else step

    def nudged(batch: Batch, table: Tables) -> Claim:
        if name in table.slopes:
            nudge = table.slopes[name], step / own.scale if "cost" in name else step
            return Claim(table.table, batch, nudge)
        if (value := getattr(batch.risk, name)) is not None and (name != "rate" or batch is own):
            batch = dataclasses.replace(batch, risk=assemble(batch.risk, **{name: value + step}))
        elif name == "cost_mean":  # a fixed cost
            batch = dataclasses.replace(batch, scale=batch.scale * (1 + step / own.scale))
        return Claim(table.table, batch)

    return list(map(nudged, batches, tables))


def _thinned(
    job: TableJob, batches: Batches, tables: tuple[Tables, ...], each: LossMoments, loading: Scalar
) -> Callable[[str], Floats]:
    """Nudged premiums under an aggregate limit, which cuts little once each claim is held to it.

    The relative change in that cut is taken from a few draws. The check takes it from others.
    """
    batch = batches[0]
    xp, draws = namespace(batch), np.arange(job.thinned or 0, each.mean.shape[1], _THIN)
    pick = functools.partial(few, draws)
    thin = tuple(
        dataclasses.replace(x, risk=jax.tree.map(pick, x.risk), scale=pick(x.scale))
        for x in batches
    )
    thin_tables = tuple(x.map(pick) for x in tables)

    def uncut(claims: list[Claim]) -> Floats:
        cap = field(claims[0].risk, "aggregate_limit") + 0 * batch.unit
        return xp.stack(shared(claims[0].risk, period_moments(claims, cap[None])))

    cut = xp.stack(each) - uncut(_claims(batches, tables))

    def premium(name: str) -> Floats:
        whole = uncut(_nudged(batches, tables, name))
        claims = _nudged(thin, thin_tables, name, STEP * _size(batch, name))
        before = _mixed(pick(cut))
        after = _mixed(xp.stack(_price(job, thin[0], claims, loading, loading).each) - pick(whole))
        spread = (abs(cut) + TINY) / _mixed(xp.abs(pick(cut)) + TINY)
        moments = LossMoments(*(whole + cut + (after - before) * spread.clip(max=_THIN**2)))
        return from_moments(job.principle, predictive(moments), loading)

    return premium


def _sloped(
    job: TableJob, batches: Batches, tables: tuple[Tables, ...], loading: Scalar, level: Scalar
) -> tuple[Figured, dict[str, Floats]]:
    """The figures with their slopes, which are differences: and the size of each input."""
    batch = batches[0]
    found, sizes = _price(job, batch, _claims(batches, tables), loading, level), {}
    plain = job._replace(tail=False, by_draw=False)

    def moved(name: str) -> Floats:
        return _price(plain, batch, _nudged(batches, tables, name), loading, level).columns[
            "premium"
        ]

    quick = None if job.thinned is None else _thinned(plain, batches, tables, found.each, loading)
    for name in job.gradients:
        premium = (moved if quick is None or name in AGGREGATE_TERMS else quick)(name)
        sizes[f"d_{name}"] = size = _size(batch, name)[:, 0]
        found.columns[f"d_{name}"] = (premium - found.columns["premium"]) / (STEP * size)
    return found, sizes


def kernel(
    job: TableJob, batches: Batches, tables: tuple[Tables, ...], loading: Scalar, level: Scalar
) -> tuple[Figured, Vector]:
    """The figures, and their worst relative error as judged by a coarser lattice."""
    xp, (fine, sizes) = namespace(batches), _sloped(job, batches, tables, loading, level)
    if not job.summed:
        return fine, 0 * fine.columns["premium"]
    start = None if job.thinned is None else _THIN // 2
    check = job._replace(cells=int(_ROUGH * job.cells), thinned=start, farthest=FARTHEST / 4)
    rough, premium = _sloped(check, batches, tables, loading, level)[0], fine.columns["premium"]
    claims = _claims(batches, tables)
    streams = [x.whole[0][0] * x.batch.scale * x.risk.rate * x.risk.exposure for x in claims]
    ground_up = xp.stack([x.mean(1) for x in streams]).sum(0)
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


def locate(
    job: TableJob, batches: Batches, tables: tuple[Tables, ...], loading: Scalar, level: Scalar
) -> Vector:
    """Roughly where each quantile lies."""
    claims, top = _claims(batches, tables), batches[0].top
    total = Sum(claims, top, job.cells, claims[0].band.width)
    return total.quantile(1 - level, top, _mixed)[0][:, 0]
