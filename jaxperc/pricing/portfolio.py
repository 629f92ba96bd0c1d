"""The tail of a book's total, read from its transform in a window that holds the quantile."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxperc.loss.curves import Transform
from jaxperc.loss.table import Shelf
from jaxperc.loss.terms import POSITION
from jaxperc.loss.tower import Tower
from jaxperc.messages import Progress
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.inversion import (
    COARSE,
    FINEST,
    contour,
    lattice_survival,
)
from jaxperc.numerics.types import Host, Spectrum
from jaxperc.pricing.rows import Rows
from jaxperc.pricing.transforms import BookTransform, Window, is_smooth
from jaxperc.runtime.devices import float64
from jaxperc.runtime.placement import Placement

TOLERANCE = 1e-3  # of the book's VaR and TVaR, as documented
_SMOOTHING = 8  # so many claims of any amount leave no atom in the total to speak of
_MANY = 1000  # so many claims make each step of the total smaller than the tolerance
_BANDED = 2  # refinements, after which a total that is still not smooth goes on a lattice
_WIDER, _NARROWER, _PLUNGE = 2.5, 2.0, 30  # moves of a window that misses the quantile
_LEAST_WIDTH = 0.01  # of the sd
_READ_AT = np.linspace(0.3, 1, 1400)  # of the top: where a smooth curve is trusted, finely enough
_LOWEST = 0.4  # of the top: a quantile below it is sought again
_NEARBY = np.array([0.8, 0.9, 1.1, 1.25])  # times the tail's chance
_NOTHING = 1e-9  # of the mean: a quantile below it is 0
_MOST_TURNS = 40


class _Curve(NamedTuple):
    amounts: Host
    survival: Host
    below: Host


class BookTail(NamedTuple):
    value_at_risk: float
    tail_value_at_risk: float
    error: float
    amounts: Host
    exceedance: Host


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


def _search(
    transform: BookTransform,
    window: Window,
    finest: int,
    chance: float,
    mean: float,
    progress: Progress,
) -> BookTail:
    """Move the window until it holds the quantile, then refine until the figures stay put."""
    previous, empty = None, np.zeros(0)
    for turn in range(_MOST_TURNS):
        top, shift, refinement, banded = window
        logs = transform.logs(window, progress)
        amounts, survival, _ = curve = _curve(logs, top, shift, banded, 1.0)
        if survival[-1] > chance:
            window, previous = window._replace(top=top * _WIDER), None
            continue
        if survival[np.searchsorted(amounts, _LOWEST * top)] <= chance:
            if top < _NOTHING * mean:  # nothing at all is paid at this level
                return BookTail(0.0, mean / chance, 0.0, empty, empty)
            away = POSITION if survival[0] > chance else _NARROWER * (1 if turn < 3 else _PLUNGE)
            window = window._replace(top=amounts[np.argmax(survival <= chance)] / away)
            previous = None
            continue
        found, error = shift + _read(curve, chance, mean - shift), 0.0
        if banded:
            error = _disagreement(
                curve, _curve(logs, top, shift, True, COARSE), chance, mean, shift
            )
        if not transform.exact:
            change = np.inf if previous is None else float(np.abs(previous / found - 1).max())
            error = max(error, change)
        if error <= TOLERANCE / (10 if transform.exact else 1) or refinement == finest:
            return BookTail(found[0], found[1], error, shift + amounts, np.clip(survival, 0, 1))
        window, previous = window._replace(refinement=refinement + 1), found
    return BookTail(np.nan, np.nan, np.inf, empty, empty)


def book_tail(
    book: Sequence[Rows],
    towers: Sequence[Tower],
    level: float,
    mean: float,
    sd: float,
    floors: tuple[float, float],
    shelf: Shelf,
    place: Placement,
    progress: Progress,
) -> BookTail:
    """VaR and TVaR of a total with the given exact and finite ``mean`` and ``sd``.

    The total of the smooth rows, and that of all, are all but surely above the ``floors``.
    Starting the grid there keeps a large book's narrow peak resolved.
    """
    if mean == 0:
        return BookTail(0.0, 0.0, 0.0, np.zeros(0), np.zeros(0))
    sigma = np.sqrt(np.log1p((sd / mean) ** 2))
    guess = mean * np.exp(sigma * ndtri(level) - sigma**2 / 2)

    def search(floor: float, banded: bool, finest: int) -> BookTail:
        top = max(guess - max(floor, 0.0), _LEAST_WIDTH * sd) / POSITION
        window = Window(top, max(floor, 0.0), 0 if transform.exact else -1, banded)
        return _search(transform, window, finest, 1 - level, mean, progress)

    with float64():
        reach = 2 * (mean + sd / np.sqrt(1 - level))  # twice Cantelli's bound on the quantile
        transform = BookTransform(book, towers, reach, shelf, place.wide)
        floor = 0.0 if towers else floors[0] if transform.on_lattices else max(floors)
        if not towers and all(map(is_smooth, book)):
            return search(floor, True, FINEST)
        claims, smooth = transform.claims()
        if smooth >= _SMOOTHING or claims >= _MANY:
            found = search(floor, True, FINEST if claims >= _MANY else _BANDED)
            if found.error <= TOLERANCE or claims >= _MANY:
                return found
        return search(0.0, False, FINEST)
