"""Price a large book at some of a fit's draws, and carry its figures to all of them.

A few policies, the *teachers*, are priced under every draw. Any policy's figures, as functions of
the draw, lie close to the span of theirs. So one linear map, fitted to the teachers by least
squares, takes a figure from the *pivots*, the draws at which every policy is priced, to all draws.
The map's column means are the weights of a mean over all draws. A premium's interval has a map of
its own, in logs.

Some pivots are the draws that best span the others, which are the extreme ones, and the rest are
evenly spaced. The last of those are predicted from the others, as a check on each row.
"""

import dataclasses
import functools

import numpy as np

from jaxperc.engine.block import ByDraw, Mixed
from jaxperc.engine.laws import DIRECT, FIRST, MORE_POWERS, Draws, Engine
from jaxperc.engine.period import period_kernel
from jaxperc.engine.resolution import INTERVAL_TOLERANCE, LOW_END
from jaxperc.numerics.arrays import spaced
from jaxperc.numerics.types import Column, Floats, Host, Index

_PIVOTS = 240
_EXTREME = 64
_CHECKED = 16  # the first pivots, which a block's checks repeat. They run from mild to severe.
_HELD_OUT = 40
_FOR_SLOPES = 120
_TEACHERS = 192
_SLOW_TEACHERS = 16  # if all the rows are inverted directly
_CANDIDATES = 2048  # among which the teachers are chosen
_CHEAP = 2**20  # rows times draws, up to which every draw is priced in about a second
_ROUGH_PART = 0.02  # of the candidates, up to which those that miss are just left out
_RIDGE = 1e-8
_AVERAGED = 0.1  # the part of one draw's error that may be left in a mean over all


@dataclasses.dataclass(frozen=True)
class Reduction:
    pivots: Index
    carry: Host | None
    """Shaped (pivots, draws). None if the pivots are all the draws."""
    gram: Host | None = None
    """The teachers' products between pivots, from which a map from fewer is found."""
    of_logs: "Reduction | None" = None
    """The map for `in_logs`, from the same pivots."""

    @functools.cached_property
    def draws(self) -> Draws:
        if self.carry is None:
            return Draws(self.pivots, np.full(len(self.pivots), 1 / len(self.pivots)))
        return Draws(self.pivots, self.carry.mean(1), self.fewer(_FOR_SLOPES)[0])

    def to_all(self, x: Floats) -> Floats:
        """From the pivots to all the draws, along the last axis."""
        return x if self.carry is None else x @ self.carry.astype(x.dtype)

    def from_all(self, pull: Floats) -> Floats:
        """The transpose of `to_all`."""
        return pull if self.carry is None else pull @ self.carry.T

    def fewer(self, count: int) -> tuple[Draws, Host | None]:
        """The first pivots, and the map from those to all. With no reduction there are no fewer."""
        if self.gram is None or self.carry is None:
            return self.draws, None
        onward = np.linalg.solve(self.gram[:count, :count], self.gram[:count])
        return Draws(self.pivots[:count], onward @ self.carry.mean(1)), onward

    def errors(self, mean: Floats, variance: Floats, premium: Floats) -> Floats:
        """The relative errors of rows of figures at the pivots: over all the draws, and of one."""
        kept = _PIVOTS - _HELD_OUT

        def held_out(carry: Reduction | None, x: Floats) -> Host:
            assert carry is not None
            _, onward = carry.fewer(kept)
            assert onward is not None
            return np.asarray(x[..., :kept] @ onward[:, kept:] - x[..., kept:])

        about_mean = variance + (mean - (mean @ self.draws.weights)[:, None]) ** 2
        moments = np.stack([mean, about_mean])
        whole = moments @ self.draws.weights
        from_fewer = abs(moments[..., :kept] @ self.fewer(kept)[0].weights - whole)
        # That difference may vanish by chance, as the errors of single draws cannot.
        typical = np.sqrt((held_out(self, moments) ** 2).mean(-1))
        of_moments = np.fmax(from_fewer, _AVERAGED * typical) / (abs(whole) + 1e-30)
        worst = np.abs(held_out(self.of_logs, in_logs(premium))).max(1)
        return np.column_stack([np.fmax(*of_moments), worst])


def every_draw(count: int) -> Reduction:
    return Reduction(np.arange(count), None)


def in_logs(premium: Floats) -> Floats:
    """A premium by draw is carried in logs, so that its low end keeps its digits."""
    typical = premium.mean(-1, keepdims=True) + 1e-30
    return np.log(premium.clip(0) / typical + LOW_END)


def _spanning(matrix: Host, count: int) -> Index:
    """The columns that best span the others, by Gram-Schmidt with pivoting."""
    left = (matrix**2).sum(0)
    factor = np.zeros((count, matrix.shape[1]))
    chosen: list[int] = []
    while len(chosen) < count and (not chosen or left.max() > 1e-11 * len(matrix)):
        at = int(left.argmax())
        done = len(chosen)
        along = matrix[:, at] @ matrix - factor[:done, at] @ factor[:done]
        factor[done] = along / np.sqrt(left[at] + 1e-300)
        left -= factor[done] ** 2
        chosen.append(at)
    return np.array(chosen)


def _features(engine: Engine, rows: Index, chosen: Index) -> tuple[Host, Column]:
    """What the map must carry well, shaped (rows, features, draws), and `Mixed.by_draw`."""

    def keep(result: tuple[ByDraw, Mixed]) -> tuple[tuple[Floats, Floats], Floats]:
        cumulants, added, *_ = result[0]
        other = cumulants[:, 0] ** 2 if added is None else added[:, :, 0].sum(1)
        return (cumulants, other), result[1].by_draw

    draws = Draws(chosen, np.full(len(chosen), 1 / len(chosen)))
    (cumulants, other), error = engine.sweep(
        period_kernel, rows, draws, keep, hits=engine.needs.hits
    )
    mean, variance, _ = np.where(cumulants < 1e60, cumulants, 0.0).swapaxes(0, 1)
    linear = [
        x / (np.sqrt((x**2).mean(1, keepdims=True)) + 1e-30)
        for x in (mean, variance, other.clip(max=1e60))
    ]
    return np.stack(
        [in_logs(mean + 0.1 * engine.needs.spread * np.sqrt(variance.clip(0))), *linear], 1
    ), error


def reduction(engine: Engine) -> tuple[Engine, Reduction]:
    """The map for a book, and its laws as the teachers need them. Every draw is priced if cheap."""
    count = engine.draw_count
    is_slow = engine.stage == DIRECT
    work: Column = np.where(is_slow, _CHEAP / count / _SLOW_TEACHERS, 1.0) * count
    if count <= 2 * _PIVOTS or work.sum() <= _CHEAP:
        return engine, every_draw(count)
    rows = (
        np.flatnonzero(~is_slow) if (~is_slow).sum() >= _SLOW_TEACHERS else np.arange(len(engine))
    )
    rows = rows[spaced(len(rows), _SLOW_TEACHERS if is_slow[rows].any() else _CANDIDATES)]
    seen, error = _features(engine, rows, spaced(count, _PIVOTS))
    # A teacher's error would spoil the map for every row.
    is_rough = (error > INTERVAL_TOLERANCE) & (engine.stage[rows] == FIRST)
    if is_rough.sum() > _ROUGH_PART * len(rows):
        engine = engine.moved(rows[is_rough], MORE_POWERS)
        seen[is_rough], _ = _features(engine, rows[is_rough], spaced(count, _PIVOTS))
    else:
        rows, seen = rows[~is_rough], seen[~is_rough]
    if len(rows) > _TEACHERS:
        rows = rows[_spanning(seen.reshape(len(rows), -1).T, _TEACHERS)]
    sample, _ = _features(engine, rows, np.arange(count))
    logs = sample[:, 0]
    by_premium = np.argsort(logs.sum(0))
    sample = sample.reshape(-1, count)

    extreme = _spanning(sample, _EXTREME)
    others = by_premium[~np.isin(by_premium, extreme)]
    checked = others[((np.arange(_CHECKED) + 0.5) * len(others) / _CHECKED).astype(int)]
    others = np.setdiff1d(others, checked)
    others = others[spaced(len(others), _PIVOTS - len(extreme) - _CHECKED)]
    others = others[np.argsort(np.arange(len(others)) * 0.618 % 1)]  # any few are from every chain
    pivots = np.concatenate([checked[np.argsort(np.arange(_CHECKED) * 0.618 % 1)], extreme, others])
    return engine, _taught(sample, pivots, _taught(logs, pivots))


def _taught(sample: Host, pivots: Index, of_logs: Reduction | None = None) -> Reduction:
    """The map that best carries each row of a sample from the pivots."""
    sample = np.vstack([sample, np.full(sample.shape[1], 100.0)])  # a constant is carried as it is
    known = sample[:, pivots]
    gram = known.T @ known + _RIDGE * len(known) * np.eye(_PIVOTS)
    return Reduction(pivots, np.linalg.solve(gram, known.T @ sample), gram, of_logs)
