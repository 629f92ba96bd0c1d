"""The transform of a book's total: the product of its policies' transforms, draw by draw.

A policy's is read from the tables of its law where they pass their checks, and is otherwise
computed directly.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxperc.loss.attack import attack
from jaxperc.loss.period import count_exponent, period
from jaxperc.loss.quantile import each
from jaxperc.loss.refine import batch_size, batches, groups
from jaxperc.loss.table import Shelf
from jaxperc.messages import Progress
from jaxperc.model.domain import TERMS
from jaxperc.model.events import Exposure
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, field, has, row_axes, take
from jaxperc.numerics.inversion import grid, lattice_gap
from jaxperc.numerics.types import Column, Index, Scalar, Spectrum, Vector
from jaxperc.portfolio.exposed import few_draws, paying, struck, tabled_firms, without
from jaxperc.portfolio.firms import Firms, Spectra, TabledFirms, TowerFirm, View, aggregate_terms
from jaxperc.portfolio.window import NEAR_ZERO, Window, tagged_on_lattice, weighted, with_last
from jaxperc.pricing.rows import Rows
from jaxperc.runtime.placement import Placement, in_threads, many_loops

T = TypeVar("T")
_NOT_ALL = 1 - 1e-15  # keeps the logarithm of a transform finite
_FEW_LANES = 4096  # rows times draws with no terms, which are done sooner directly
_DIRECT_LANES = 2**15
_CELLS, _MOST_CELLS, _QUICK = 10, 256, 2**20  # for a policy; and in all, which take no time
_ROUGH = 0.6  # of the cells, in the first pass
_SURVEYED = 4  # draws on which claims are counted
_BELOW_LIMIT = 1 - 1e-9
_STRETCH = 1e-6  # of a transform's points, for its slope


class Contents(NamedTuple):
    """A book, by the places of its rows in it."""

    rows: Sequence[Rows]
    towers: Sequence[TowerFirm]
    means: Column
    exposure: Exposure | None


class _Direct(NamedTuple):
    """Rows that no table serves, each of which stands for ``counts`` equal ones."""

    rows: Rows
    counts: Index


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


class BookTransform:
    """Payments may be cut short at ``reach``."""

    def __init__(
        self, book: Contents, reach: float, shelf: Shelf, place: Placement, progress: Progress
    ) -> None:
        self.book, self.place, self.progress = book, place, progress
        self.draws = max([x.draws for x in book.rows] + [x.tower.draws for x in book.towers])
        self._apart: list[Firms] = [x for x in book.towers if not x.variants]
        self._direct: list[_Direct] = []
        self._equal = np.arange(len(book.means))  # the row that stands for each
        for rows in filter(len, (paying(rows) for rows in book.rows if not rows.hits)):
            first, inverse = rows.distinct()
            self._equal[rows.position] = rows.position[first][inverse]
            rows, counts = rows.part(first), np.bincount(inverse)
            costly = not is_smooth(rows) or len(rows) * rows.draws > _FEW_LANES
            self._apart += (
                found := list(tabled_firms(rows, counts, reach, shelf)) if costly else []
            )
            if len(left := without(rows, found)):
                self._direct.append(_Direct(rows.part(left), counts[left]))
        self.struck = (
            []
            if book.exposure is None
            else struck(book.rows, book.towers, book.exposure, reach, shelf)
        )
        self.on_lattices = not all(is_smooth(x.rows) for x in self._direct)
        """Whether some payments are cut short at a window's top, whatever its shift."""
        self.exact = not (self.on_lattices or self._apart or self.struck)
        self._firms = [*self._apart, *(one.firms for one in self.struck)]
        self._count = sum(len(x.position) for x in self._firms) + sum(
            len(x.rows) for x in self._direct
        )

    def claims(self) -> tuple[float, float]:
        """About how many claims a period has: in all, and of amounts that are not atoms."""
        total = np.zeros(2)
        for rows, counts in self._direct:
            risk = rows.take(np.linspace(0, len(rows) - 1, 64).astype(int))
            total += is_smooth(rows) * counts.sum() * np.mean(risk.rate * risk.exposure)
        for firms in (x for x in self._firms if isinstance(x, TabledFirms)):
            with np.errstate(all="ignore"):
                claim = firms.stack.claims(firms.at, few_draws(self.draws, _SURVEYED))[0]
                retention, cap = aggregate_terms(claim)
                ends = retention, _BELOW_LIMIT * np.minimum(claim.band.width, retention + cap)
                paid, capped = claim.survival(np.minimum(np.stack(ends), firms.reach))
            attacks = claim.risk.rate * claim.risk.exposure
            found = attacks * np.stack([paid, (paid - capped).clip(0) * bool(claim.table.density)])
            if firms.summed:  # a period that has many is all but surely at its cap
                found = found * np.exp(-found[0])[None]
            total += found.mean(2) @ firms.counts
        return total[0], total[1]

    def view(self, window: Window, draws: Index | None = None) -> View:
        cells = np.clip(_QUICK // (self._count * self.draws), _CELLS, _MOST_CELLS)
        return View(
            window, int(cells * (_ROUGH if window.fineness < 0 else 3**window.fineness)), draws
        )

    def _directly(self, rows: Rows, window: Window) -> Iterator[tuple[Index, Spectrum]]:
        """Each row's logs. On a lattice they may have more points than the window."""
        lattice = not (window.banded and is_smooth(rows))
        step = max(8, _DIRECT_LANES // rows.draws)
        refinement = max(window.refinement, window.fineness if lattice else 0)
        for start in range(0, len(rows), step):
            risk = rows.full(np.arange(start, min(start + step, len(rows))))
            for index, plan in groups(risk, lambda plan: plan):
                size = batch_size(risk, lattice, max(refinement, 0))
                cut = list(batches(index, size, len(self.place.devices)))
                work = ((take(risk, at), np.full(len(at), window.top)) for at, _ in cut)
                results = self.place.each(log_transforms, (plan, refinement, lattice), work)
                for (at, count), logs in zip(cut, results, strict=True):
                    yield start + at[:count], np.asarray(logs[:count])

    def _spectra(
        self, view: View, tilted: bool, finish: Callable[[Spectra], T]
    ) -> Iterator[tuple[Firms, T]]:
        def work(firms: Firms) -> tuple[Firms, T]:
            with np.errstate(all="ignore"):
                return firms, finish(firms.spectra(view, [], tilted))

        return in_threads(
            work, (x for firms in self._apart for x in firms.batches(view.values(self.draws)))
        )

    def logs(self, view: View) -> Spectrum:
        """Of the firms that no event exposes, shaped (draws, points)."""
        window, done = view.window, 0
        summed = np.zeros((self.draws, window.length + 1), complex)
        for rows, counts in self._direct:
            summed[:, -1] -= 1j * NEAR_ZERO * (counts @ self.book.means[rows.position])
            for at, logs in self._directly(rows, window):
                summed[:, :-1] += np.tensordot(counts[at], logs[..., : window.length], 1)
                self.progress("The book's tail", done := done + len(at), self._count)
        summed = summed if view.draws is None else summed[view.draws]
        for firms, logs in self._spectra(view, False, lambda found: found.logs):
            summed += logs
            self.progress("The book's tail", done := done + len(firms.position), self._count)
        return summed

    def shares(self, view: View, weights: Spectrum) -> Column:
        """Of the same firms, in a TVaR."""
        window, found = view.window, np.zeros(len(self.book.means))
        for rows, _ in self._direct:
            stretched = self._directly(rows, window._replace(top=window.top * (1 + _STRETCH)))
            for at, logs in self._directly(rows, window):
                if window.banded and is_smooth(rows):
                    tilted = (
                        (next(stretched)[1] - logs)
                        / (window.points * _STRETCH)[None, None]
                        * (1 + _STRETCH)
                    )
                else:
                    tilted = tagged_on_lattice(np.exp(logs), window.top) * np.exp(-logs)
                tilted = with_last(
                    tilted[..., : window.length], self.book.means[rows.position[at], None]
                )
                found[rows.position[at]] = weighted(tilted, weights)
        for firms, shares in self._spectra(view, True, lambda x: weighted(x.tilted[0], weights)):
            found[firms.position] = shares
        return found[self._equal]
