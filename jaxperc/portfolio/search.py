"""Move a window until it holds a figure, and refine it until the figure stays put."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxperc.loss.terms import POSITION
from jaxperc.numerics.inversion import COARSE
from jaxperc.numerics.types import Host, Index, Spectrum
from jaxperc.portfolio.exposed import SURVEYED, few_draws
from jaxperc.portfolio.shocks import Logs
from jaxperc.portfolio.window import Exceedance, Window, mean_of

TOLERANCE = 1e-3  # of the book's VaR and TVaR, as documented
_WIDER, _NARROWER, _PLUNGE = 2.5, 2.0, 30  # moves of a window that misses the quantile
_LEAST_WIDTH = 0.01  # of the sd
_LOWEST = 0.4  # of the top: a quantile below it is sought again
_NEARBY = np.array([0.8, 0.9, 1.1, 1.25])  # times the tail's chance
_NOTHING = 1e-9  # of the mean: a quantile below it is 0
_MOST_TURNS = 40
_CHECKED = 25  # draws on which coarser cells check the first figures


class Source(NamedTuple):
    logs: Callable[[Window, Index | None], Logs]
    """Under some draws, or all."""
    exact: bool
    """Whether no payment is taken in cells."""
    mean: float
    draws: int = 1
    """How many there are, if it pays to look at a few of them first."""


class Found(NamedTuple):
    """``overlap`` is the part of the error that no finer window would mend."""

    figures: Host
    error: float
    overlap: float
    window: Window
    logs: Spectrum | None = None
    curve: Exceedance | None = None


def first_top(mean: float, sd: float, floor: float, chance: float) -> float:
    """From the quantile of a lognormal law."""
    sigma = np.sqrt(np.log1p((sd / mean) ** 2))
    guess = mean * np.exp(-sigma * ndtri(chance) - sigma**2 / 2)
    return float(max(guess - floor, _LEAST_WIDTH * sd, _NOTHING * mean) / POSITION)


def _moved(window: Window, curve: Exceedance, chance: float, turn: int) -> Window | None:
    """A better window, if this one does not hold the quantile well inside it."""
    amounts, survival = curve.amounts - window.shift, curve.survival
    if survival[-1] > chance:
        return window._replace(top=window.top * _WIDER)
    if survival[np.searchsorted(amounts, _LOWEST * window.top)] > chance:
        return None
    away = POSITION if survival[0] > chance else _NARROWER * (1 if turn < 3 else _PLUNGE)
    return window._replace(top=amounts[np.argmax(survival <= chance)] / away)


def refined(
    source: Source,
    window: Window,
    finest: int,
    read: Callable[[Exceedance], Host],
    differ: Callable[[Exceedance, Exceedance], float],
    move: Callable[[Window, Exceedance, int], Window | None] = lambda *_: None,
) -> Found:
    """``differ`` gives the relative gap between the figures of a curve and of a rougher one."""
    previous, change = None, 0.0 if source.exact else np.inf
    tolerance = TOLERANCE / (10 if source.exact else 1)
    few = few_draws(source.draws, _CHECKED) if source.draws > 2 * _CHECKED else None
    for turn in range(_MOST_TURNS):
        logs = source.logs(window, few if window.fineness < 0 else None)
        curve = window.curve(logs.value)
        if (better := move(window, curve, turn)) is not None:
            if window.top < _NOTHING * source.mean:
                return Found(np.zeros(0), 0.0, 0.0, window)
            window, previous = better, None
            continue
        ringing = differ(curve, window.curve(logs.value, COARSE)) if window.banded else 0.0
        overlap = 0.0 if logs.other is None else differ(curve, window.curve(logs.other))
        if previous is not None:
            thinned = few is not None and window.fineness == 0
            change = differ(window.curve(logs.value[few]) if thinned else curve, previous)
        stray = abs(mean_of(logs.value) / source.mean - 1)  # from the exact mean
        error = max(ringing, change, stray) + overlap
        hopeless = overlap > tolerance and max(ringing, change) < overlap
        if error <= tolerance or hopeless or max(window.refinement, window.fineness) >= finest:
            return Found(read(curve), error, overlap, window, logs.value, curve)
        room = max(tolerance - overlap, tolerance / 2)
        finer = not window.banded or change > room or (ringing <= room and not source.exact)
        refinement = window.refinement + (
            not window.banded or ringing > room or window.refinement < 0
        )
        window = window._replace(refinement=refinement, fineness=window.fineness + finer)
        previous = curve if finer else None
    return Found(np.full(2, np.nan), np.inf, 0.0, window)


def first_window(source: Source, top: float, floor: float, banded: bool) -> Window:
    return Window(top, floor, banded, *[0 if source.exact else -1] * 2)


def quantile(source: Source, window: Window, finest: int, chance: float) -> Found:
    """VaR and TVaR. Curves are compared at several levels, since two may cross at one."""

    def differ(fine: Exceedance, rough: Exceedance) -> float:
        chances = [x for x in chance * _NEARBY if fine.survival[-9] < x < fine.survival[8]]
        chances = [chance, *chances * window.banded]
        found, other = (np.array([curve.tail(x) for x in chances]) for curve in (fine, rough))
        return float(np.nan_to_num(np.abs(other / found - 1).max(), nan=np.inf))

    for turn in range(_MOST_TURNS if source.draws > 2 * SURVEYED else 0):
        curve = window.curve(source.logs(window, few_draws(source.draws, SURVEYED)).value)
        if (better := _moved(window, curve, chance, turn)) is None:
            window = window._replace(top=(curve.tail(chance)[0] - window.shift) / POSITION)
        if better is None or better.top < _NOTHING * source.mean:
            break
        window = better
    with np.errstate(all="ignore"):
        found = refined(
            source,
            window,
            finest,
            lambda curve: curve.tail(chance),
            differ,
            lambda *x: _moved(x[0], x[1], chance, x[2]),
        )
    nothing = np.array([0.0, source.mean / chance])  # is paid at this level
    return found if len(found.figures) else found._replace(figures=nothing)
