"""The tail of a book's total: the product of its policies' transforms, draw by draw."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex
from scipy import sparse
from scipy.special import ndtri

from jaxperc.loss.attack import attack
from jaxperc.loss.curves import Transform
from jaxperc.loss.period import count_exponent, period
from jaxperc.loss.quantile import each
from jaxperc.loss.refine import batch_size, batches, groups
from jaxperc.loss.terms import POSITION
from jaxperc.loss.tower import Tower
from jaxperc.messages import Progress
from jaxperc.model.domain import TERMS
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, field, has, row_axes, take
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.inversion import (
    COARSE,
    FINEST,
    contour,
    grid,
    lattice_gap,
    lattice_points,
    lattice_survival,
)
from jaxperc.numerics.types import Host, Index, Scalar, Spectrum, Vector
from jaxperc.pricing.rows import Rows
from jaxperc.runtime.devices import float64
from jaxperc.runtime.placement import Placement, many_loops

TOLERANCE = 1e-3  # of the book's VaR and TVaR, as documented
_SMOOTHING_ATTACKS = 30  # so many of smooth rows leave no atom in the total
_READ_AT = np.linspace(0.3, 1, 1400)  # of the top: where a smooth curve is trusted, finely enough
_LOWEST = 0.4  # of the top: a quantile below it is sought again
_NEARBY = np.array([0.8, 0.9, 1.1, 1.25])  # times the tail's chance
_NOT_ALL = 1 - 1e-15  # keeps the logarithm of a transform finite
_NOTHING = 1e-9  # of the mean: a quantile below it is 0
_MOST_TURNS = 40


class _Curve(NamedTuple):
    amounts: Host
    survival: Host
    below: Host


class _Distinct(NamedTuple):
    """One row of each set of equal rows, and the size of its set."""

    rows: Rows
    first: Index
    counts: Index


class BookTail(NamedTuple):
    value_at_risk: float
    tail_value_at_risk: float
    error: float
    amounts: Host
    exceedance: Host


def is_smooth(rows: Rows) -> bool:
    """Whether the rows' transforms are known at any point, with no lattice."""
    risk = rows.risk
    sds = (risk.cost_sd, None if risk.network is None else risk.network.cost_sd)
    return not has(risk, TERMS) and not any(np.any(sd == 0) for sd in sds)


@many_loops
def log_transforms(
    plan: Plan, refinement: int, lattice: bool, rows: Risk, tops: Vector
) -> Complex[Array, "rows draws points"]:
    """log E exp(-s_k L) of what each policy pays under each draw."""
    size = grid(refinement)

    def one(risk: Risk, top: Scalar) -> Complex[Array, " points"]:
        share = field(risk, "share")
        own = top / jnp.where(share > 0, share, 1.0)
        single = attack(risk, plan, size, 1.0)
        if not lattice:
            return jnp.where(
                share > 0, -count_exponent(risk, single.transform(own).gap).joined(), 0.0
            )
        paid = jnp.minimum(
            own / size.cells * np.arange(size.cells + 1), field(risk, "aggregate_limit")
        )
        amounts = field(risk, "aggregate_deductible") + paid
        below = jax.vmap(period(single).lattice(amounts[-1]).at)(amounts).below
        gap = lattice_gap(jnp.diff(below) * size.cells / own)
        return jnp.where(share > 0, jnp.log1p(gap.joined() * -_NOT_ALL), 0.0)

    return jax.vmap(
        lambda draws, top: each(lambda risk: one(risk, top), draws), (row_axes(rows), 0)
    )(rows, tops)


def _on_lattice(top: float, cells: int, length: int, chances: Host, amounts: Host) -> Spectrum:
    """The transform of a discrete law, with each amount split between its two nearest nodes."""
    place = np.minimum(amounts / top, 1.0) * cells
    node, part = np.floor(place).astype(int), place % 1
    index = np.tile(np.arange(len(node)), 2), np.concatenate([node, node + 1])
    law = chances @ sparse.csr_array(
        (np.concatenate([1 - part, part]), index), (len(node), cells + 2)
    )
    damping = np.exp(-lattice_points(cells)[0][0].real * np.arange(cells + 2))
    return np.fft.rfft(law * damping[None], 2 * cells)[:, :length]


def _transform(
    book: Sequence[_Distinct],
    towers: Sequence[Tower],
    top: float,
    refinement: int,
    banded: bool,
    place: Placement,
    progress: Progress,
) -> Spectrum:
    size = grid(refinement)
    length = size.terms if banded else size.cells + 1
    draws = max([rows.draws for rows, *_ in book] + [len(tower.expected) for tower in towers])
    summed = np.zeros((draws, length), complex)
    for tower in towers:
        summed += tower.log_transform(
            functools.partial(_on_lattice, top, size.cells, length), top, refinement
        )
    done = 0
    for rows, first, counts in book:
        lattice = not (banded and is_smooth(rows))
        step = max(8, 2**15 // rows.draws)
        for start in range(0, len(first), step):
            risk = rows.full(first[start : start + step])
            for index, plan in groups(risk, lambda plan: plan):
                parts = list(
                    batches(index, batch_size(risk, lattice, refinement), len(place.devices))
                )
                work = ((take(risk, at), np.full(len(at), top)) for at, _ in parts)
                results = place.each(log_transforms, (plan, refinement, lattice), work)
                for (at, count), logs in zip(parts, results, strict=True):
                    summed += np.einsum(
                        "r,rdk->dk", counts[start + at[:count]], logs[:count, :, :length]
                    )
                    done += count
                    progress("The book's tail", done, sum(len(part[1]) for part in book))
    return summed


def _curve(logs: Spectrum, top: float, shift: float, banded: bool, sharpness: float) -> _Curve:
    """Amounts above ``shift``, with the survival function and the limited mean at each."""
    if not banded:
        cells = np.asarray(lattice_survival(Pair.of(1 - np.exp(logs).mean(0))))
        step = top / len(cells)
        middles = np.arange(len(cells)) + 0.5
        return _Curve(step * middles, cells, step * (np.cumsum(cells) - cells / 2))
    gap = 1 - np.exp(logs + contour(logs.shape[1]) * shift / top).mean(0)
    whole = Transform(np.array(top), Pair.of(gap), None)
    found = whole.curve(np.zeros(()), np.array(np.inf), None, sharpness, np.zeros(())).across(
        _READ_AT
    )
    return _Curve(top * _READ_AT, np.asarray(found.survival), np.asarray(found.below))


def _read(curve: _Curve, chance: float, mean: float) -> Host:
    amounts, survival, below = curve
    at = max(1, int(np.argmax(survival <= chance)))
    part = np.clip((survival[at - 1] - chance) / (survival[at - 1] - survival[at]), 0, 1)
    step = part * (amounts[at] - amounts[at - 1])
    limited = below[at - 1] + step * (survival[at - 1] + chance) / 2
    return amounts[at - 1] + step + np.array([0.0, (mean - limited) / chance])


def _disagreement(fine: _Curve, coarse: _Curve, chance: float, mean: float, shift: float) -> float:
    """Taken at several levels, since two rough curves may cross at one."""
    chances = [x for x in chance * _NEARBY if fine[1][-9] < x < fine[1][8]]
    found, rough = (
        shift + np.array([_read(curve, one, mean - shift) for one in (chance, *chances)])
        for curve in (fine, coarse)
    )
    return float(np.abs(rough / found - 1).max())


def book_tail(
    book: Sequence[Rows],
    towers: Sequence[Tower],
    level: float,
    mean: float,
    sd: float,
    smooth_floor: float,
    place: Placement,
    progress: Progress,
) -> BookTail:
    """VaR and TVaR of a total with the given exact and finite ``mean`` and ``sd``.

    The total of the smooth rows is all but surely above ``smooth_floor``. Starting the grid there
    keeps a large book's narrow peak resolved.
    """
    chance, empty = 1 - level, np.zeros(0)
    if mean == 0:
        return BookTail(0.0, 0.0, 0.0, empty, empty)
    packed = [
        _Distinct(rows, first, np.bincount(inverse))
        for rows in book
        for first, inverse in [rows.distinct()]
    ]
    attacks = sum(
        len(rows) * np.mean(risk.rate * risk.exposure)
        for rows in filter(is_smooth, book)
        for risk in [rows.take(np.linspace(0, len(rows) - 1, 64).astype(int))]
    )
    all_smooth = not towers and all(map(is_smooth, book))
    banded = attacks >= _SMOOTHING_ATTACKS or all_smooth
    shift = max(smooth_floor, 0.0) if banded else 0.0
    sigma = np.sqrt(np.log1p((sd / mean) ** 2))
    top = max(mean * np.exp(sigma * ndtri(level) - sigma**2 / 2) - shift, sd / 100) / POSITION
    refinement, previous = 0, None
    with float64():
        for turn in range(_MOST_TURNS):
            logs = _transform(packed, towers, top, refinement, banded, place.wide, progress)
            curve = _curve(logs, top, shift, banded, 1.0)
            amounts, survival, _ = curve
            if survival[-1] > chance:
                top, previous = top * 2.5, None
                continue
            if survival[np.searchsorted(amounts, _LOWEST * top)] <= chance:
                if top < _NOTHING * mean:  # nothing at all is paid at this level
                    return BookTail(0.0, mean / chance, 0.0, empty, empty)
                top = amounts[np.argmax(survival <= chance)] / (
                    POSITION if survival[0] > chance else 2.0
                )
                top, previous = top / (1 if turn < 3 or survival[0] > chance else 30), None
                continue
            found = shift + _read(curve, chance, mean - shift)
            if all_smooth:
                error = _disagreement(
                    curve, _curve(logs, top, shift, True, COARSE), chance, mean, shift
                )
            else:
                error = np.inf if previous is None else float(np.abs(previous / found - 1).max())
            if error <= TOLERANCE / (10 if all_smooth else 1) or refinement == FINEST:
                return BookTail(found[0], found[1], error, shift + amounts, np.clip(survival, 0, 1))
            refinement, previous = refinement + 1, found
    return BookTail(np.nan, np.nan, np.inf, empty, empty)
