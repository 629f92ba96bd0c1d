"""The transform of a book's total: the product of its policies' transforms, draw by draw.

A policy's is read from the tables of its law where they pass their checks, and is otherwise
computed directly.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex
from scipy import sparse

from jaxperc.loss.attack import attack
from jaxperc.loss.lookup import Batch, Claim, Sum
from jaxperc.loss.period import count_exponent, period
from jaxperc.loss.quantile import each
from jaxperc.loss.refine import TOLERANCE, batch_size, batches, groups
from jaxperc.loss.table import Recipe, Shelf
from jaxperc.loss.tower import Tower
from jaxperc.messages import Progress
from jaxperc.model.domain import AGGREGATE_TERMS, TERMS
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, field, has, row_axes, take
from jaxperc.numerics.arrays import TINY, last, members
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.inversion import contour, grid, lattice_gap, lattice_points
from jaxperc.numerics.types import Flags, Floats, Host, Index, Scalar, Spectrum, Vector
from jaxperc.pricing.boxes import Box, boxes, mismatch
from jaxperc.pricing.rows import Rows
from jaxperc.pricing.tabled import needs_of, term
from jaxperc.runtime.placement import Placement, in_threads, many_loops

_NOT_ALL = 1 - 1e-15  # keeps the logarithm of a transform finite
_FEW_LANES = 4096  # rows times draws with no terms, which are done sooner directly
_DIRECT_LANES = 2**15
_AT_ONCE = 2**18  # values of transforms in a batch
_PAST_THE_TOP = 1.5  # tops: where a payment is cut short, out of the filter's sight
_EVEN = 1 / 30  # of the top: a policy's cells are even below it, and grow above
_CELLS, _MOST_CELLS, _QUICK = 10, 256, 2**20  # for a policy; and in all, which take no time
_SUM_CELLS = 2.4  # of the lattice of a period's sum, for each of those
_ROUGH = 0.6  # of the cells, in the first pass
_SURVEYED = 4  # draws on which claims are counted
_BELOW_LIMIT = 1 - 1e-9


class Window(NamedTuple):
    """Amounts from ``shift`` to ``top`` above it. Refinements start at -1."""

    top: float
    shift: float
    refinement: int
    banded: bool
    """Whether the total is smooth, and so known by a few frequencies rather than on a lattice."""

    @property
    def length(self) -> int:
        size = grid(self.refinement)
        return size.terms if self.banded else size.cells + 1


class _Part(NamedTuple):
    """Rows, by their places in the box if there is one, and how many equal rows each stands for."""

    rows: Rows
    box: Box | None
    at: Index
    counts: Index
    summed: bool = False
    """Whether they have aggregate terms."""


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


def _paid(
    part: _Part, batch: Batch, claim: Claim, amounts: Floats, cells: int
) -> tuple[Floats, Floats]:
    """The limited moments of a claim's payment or, with aggregate terms, of the period's."""
    if not part.summed:
        return claim.moments(amounts)
    retention, cap = (field(batch.risk, name) + 0 * batch.unit for name in AGGREGATE_TERMS)
    ends = retention[None] + np.minimum(amounts, cap[None])
    first, second = Sum(claim, ends[-1], cells, claim.band.width).along(ends)
    first = first - first[:1]
    return first, second - second[:1] - 2 * retention[None] * first


def _matched(edges: Floats, first: Floats, second: Floats) -> tuple[Host, Host]:
    """Amounts, and signed chances that keep the mean and the variance within every cell."""
    width, middle = np.diff(edges, axis=0), (edges[1:] + edges[:-1]) / 2
    rise = np.diff(first, axis=0)
    even, bend = rise / width, 4 * (np.diff(second, axis=0) / 2 - middle * rise) / width**2
    ends = even + bend
    ends[:-1] += (bend - even)[1:]
    return np.concatenate([middle, edges[1:]]), np.concatenate([-2 * bend, ends])


def _tabled(part: _Part, window: Window, cells: int, reach: float, at: Index) -> Spectrum:
    assert part.box is not None
    batch, counts = part.box.batch(part.rows, part.at[at]), part.counts[at]
    claim, share = Claim(part.box.tables.table, batch), field(batch.risk, "share") + 0 * batch.unit
    sum_cells = int(_SUM_CELLS * cells)
    if window.banded:
        most = field(batch.risk, "aggregate_limit") if part.summed else claim.band.width
        end = np.minimum(min(window.shift + _PAST_THE_TOP * window.top, reach) / share, most)
        even = _EVEN * window.top / share
        edges = even * np.sinh(np.linspace(0, 1, cells + 1)[:, None, None] * np.arcsinh(end / even))
        amounts, chances = _matched(edges, *_paid(part, batch, claim, edges, sum_cells))
        points, amounts = contour(2) / window.top, (amounts * share).transpose(1, 0, 2)
        waves = np.repeat(np.exp(-(points[1] - points[0]) * amounts), window.length, 2)
        waves[..., :1] = np.exp(-points[0] * amounts)
        waves = 1 - np.cumprod(waves, 2, out=waves)
        gap = (chances.transpose(1, 2, 0) @ waves.view(float)).view(complex)
    else:
        step = window.top / (window.length - 1) / share
        edges = np.minimum(step * np.arange(window.length)[:, None, None], reach / share)
        if part.summed:
            limited = _paid(part, batch, claim, edges, max(sum_cells, window.length // 4))[0]
        else:
            limited = claim.limited(edges)
        gap = np.asarray(lattice_gap(np.moveaxis(np.diff(limited, axis=0) / step, 0, -1)).joined())
    if part.summed:
        left = np.subtract(1, gap, out=gap)
        left[counts > 1] **= counts[counts > 1, None, None]
        return np.log(left.prod(0) + TINY)
    if batch.risk.frailty is None:
        gap = gap * (counts[:, None] * batch.risk.rate * batch.risk.exposure)[..., None]
        return -gap.sum(0)
    exponent = count_exponent(last(batch.risk), Pair.of(gap))
    return -np.tensordot(counts, exponent.joined(), 1)


def _passing(rows: Rows, box: Box, reach: float) -> Flags:
    batch = box.batch(rows, np.arange(len(box.index)), draws=np.zeros(1, int))
    ends = reach / field(batch.risk, "share") + field(batch.risk, "aggregate_deductible")
    error = mismatch(batch, box.probe, box.blended, box.direct, (ends + 0 * batch.unit)[None])
    return (error <= TOLERANCE) & np.asarray(box.tables.sound)[box.law].all(1)


def _parts(rows: Rows, counts: Index, reach: float, shelf: Shelf) -> Iterator[_Part]:
    direct = np.ones(len(rows), bool)
    if not is_smooth(rows) or len(rows) * rows.draws > _FEW_LANES:
        retention, cap = (term(rows, name) for name in AGGREGATE_TERMS)
        span = retention + np.minimum(reach / term(rows, "share"), cap)
        needs = needs_of(rows, [span], np.full(len(rows), _EVEN * reach))
        for box in boxes(rows, needs, Recipe(), shelf, True):
            if isinstance(box, Box):
                good = np.flatnonzero(_passing(rows, box, reach))
                direct[box.index[good]] = False
                summed = ((retention > 0) | (cap < np.inf))[box.index[good]]
                for at in members(1 * summed) if len(good) else ():
                    yield _Part(rows, box, good[at], counts[box.index[good[at]]], summed[at[0]])
    if direct.any():
        yield _Part(rows, None, np.flatnonzero(direct), counts[direct])


class BookTransform:
    """Of independent policies and towers. Payments may be cut short at ``reach``."""

    def __init__(
        self,
        book: Sequence[Rows],
        towers: Sequence[Tower],
        reach: float,
        shelf: Shelf,
        place: Placement,
    ) -> None:
        self.towers, self.reach, self.place = towers, reach, place
        self.draws = max([rows.draws for rows in book] + [len(x.expected) for x in towers])
        self._parts: list[_Part] = []
        for rows in book:
            first, inverse = rows.distinct()
            paying = [term(rows, name)[first] > 0 for name in ("share", "limit", "aggregate_limit")]
            if (kept := np.all(paying, 0)).any():
                counts = np.bincount(inverse)[kept]
                self._parts += _parts(rows.part(first[kept]), counts, reach, shelf)
        direct = [part for part in self._parts if part.box is None]
        self.on_lattices = bool(towers) or not all(is_smooth(part.rows) for part in direct)
        """Whether some payments are cut short at a window's top, whatever its shift."""
        self.exact = not self.on_lattices and len(direct) == len(self._parts)
        self._rows = sum(len(part.at) for part in self._parts)

    def claims(self) -> tuple[float, float]:
        """About how many claims a period has: in all, and of amounts that are not atoms."""
        total = np.zeros(2)
        for rows, box, at, counts, summed in self._parts:
            draws = np.linspace(0, rows.draws - 1, _SURVEYED).astype(int)
            if box is None:
                risk = rows.take(at[np.linspace(0, len(at) - 1, 64).astype(int)])
                total += is_smooth(rows) * counts.sum() * np.mean(risk.rate * risk.exposure)
                continue
            batch = box.batch(rows, at, draws=draws)
            with np.errstate(all="ignore"):
                claim = Claim(box.at_draws(draws).table, batch)
                retention, cap = (field(batch.risk, x) + 0 * batch.unit for x in AGGREGATE_TERMS)
                ends = retention, _BELOW_LIMIT * np.minimum(claim.band.width, retention + cap)
                paid, capped = claim.survival(np.minimum(np.stack(ends), self.reach))
            attacks = batch.risk.rate * batch.risk.exposure
            found = attacks * np.stack([paid, (paid - capped).clip(0) * bool(claim.table.density)])
            if summed:  # a period that has many is all but surely at its cap
                found = found * np.exp(-found[0])[None]
            total += found.mean(2) @ counts
        return total[0], total[1]

    def _direct(self, part: _Part, window: Window) -> Iterator[tuple[int, Spectrum]]:
        rows, lattice = part.rows, not (window.banded and is_smooth(part.rows))
        step, refinement = max(8, _DIRECT_LANES // rows.draws), window.refinement
        refinement = refinement if lattice else max(refinement, 0)
        for start in range(0, len(part.at), step):
            risk = rows.full(part.at[start : start + step])
            for index, plan in groups(risk, lambda plan: plan):
                size = batch_size(risk, lattice, max(refinement, 0))
                cut = list(batches(index, size, len(self.place.devices)))
                work = ((take(risk, at), np.full(len(at), window.top)) for at, _ in cut)
                results = self.place.each(log_transforms, (plan, refinement, lattice), work)
                for (at, count), logs in zip(cut, results, strict=True):
                    counts = part.counts[start + at[:count]]
                    yield count, np.tensordot(counts, logs[:count, :, : window.length], 1)

    def _from_tables(self, part: _Part, window: Window) -> Iterator[tuple[int, Spectrum]]:
        cells = np.clip(_QUICK // (self._rows * self.draws), _CELLS, _MOST_CELLS)
        cells = int(cells * (_ROUGH if window.refinement < 0 else 3**window.refinement))
        each = max(part.rows.draws, 2 * cells * window.banded) * window.length
        size = max(_AT_ONCE // each, 1)

        def work(start: int) -> tuple[int, Spectrum]:
            at = np.arange(start, min(start + size, len(part.at)))
            with np.errstate(all="ignore"):
                return len(at), _tabled(part, window, cells, self.reach, at)

        return in_threads(work, range(0, len(part.at), size))

    def logs(self, window: Window, progress: Progress) -> Spectrum:
        """log E exp(-s_k total), shaped (draws, points)."""
        summed, done = np.zeros((self.draws, window.length), complex), 0
        cells = grid(window.refinement).cells
        on_lattice = functools.partial(_on_lattice, window.top, cells, window.length)
        for tower in self.towers:
            summed += tower.log_transform(on_lattice, window.top, window.refinement)
        for part in self._parts:
            way = self._direct if part.box is None else self._from_tables
            for count, logs in way(part, window):
                summed += logs
                progress("The book's tail", done := done + count, self._rows)
        return summed
