"""Figures of a fit's rating factors. Each draws on ``ax``, or on new axes, and returns them."""

from collections.abc import Mapping

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from jaxperc.inference.saved.result import Fit
from jaxperc.messages import InputError, listing
from jaxperc.numerics.types import Host
from jaxperc.report.style import BLUE, GREY, ORANGE, axes, finish, label

MOST_LEVELS = 20


def levels_of(fit: Fit, name: str) -> pl.DataFrame:
    """A factor's levels or bands: all, or those with the most exposure."""
    factors = {factor.name: factor for factor in fit.factors}
    if name not in factors:
        raise InputError(f"The fit has no factor {name!r}. It has {listing(factors) or 'none'}.")
    table = fit.relativities().filter(parameter=factors[name].parameter, factor=factors[name].label)
    return table.filter(pl.col("exposure").rank("ordinal", descending=True) <= MOST_LEVELS)


def _by_level(ax: Axes, names: list[str]) -> None:
    ax.set_yticks(range(len(names)), [label(name, 26) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)


def plot_relativities(fit: Fit, name: str, ax: Axes | None = None) -> Axes:
    """Plot the multiplier of each level of a rating factor, with its 90% interval.

    For p and q it multiplies the odds. At most 20 levels are shown: those with the most exposure.

    Args:
        fit: A fit with rating factors.
        name: The factor, as its parameter and its column, such as ``rate:industry``.
        ax: The axes to draw on. By default it makes new ones.

    Returns:
        The axes.

    Raises:
        InputError: If the fit has no such factor.
    """
    ax, table = axes(ax), levels_of(fit, name)
    ax.axvline(1, color=GREY, linewidth=0.8)
    ax.hlines(range(table.height), table["low"], table["high"], color=BLUE)
    ax.plot(table["relativity"], range(table.height), "o", color=BLUE)
    _by_level(ax, table["level"].to_list())
    odds = name.partition(":")[0] in ("p", "q")
    return finish(ax, "Multiplier of the odds" if odds else "Multiplier", "")


def plot_actual_expected(fit: Fit, name: str, ax: Axes | None = None) -> Axes:
    """Plot the actual claims beside those that the fit expects, by level of a rating factor.

    A factor of the rate shows their number, and any other factor their amount. At most 20 levels
    are shown: those with the most exposure.

    Args:
        fit: A fit with rating factors.
        name: The factor, as its parameter and its column, such as ``rate:industry``.
        ax: The axes to draw on. By default it makes new ones.

    Returns:
        The axes.

    Raises:
        InputError: If the fit has no such factor.
    """
    ax, table = axes(ax), levels_of(fit, name)
    column = "claims" if name.startswith("rate") else "amount"
    actual, expected = table[column].to_numpy(), table[f"expected_{column}"].to_numpy()
    return draw_actual_expected(table["level"].to_list(), actual, expected, column.capitalize(), ax)


def draw_actual_expected(
    levels: list[str], actual: Host, expected: Host, axis: str, ax: Axes
) -> Axes:
    """A pair of bars for each level. ``axis`` names what they measure."""
    places = np.arange(len(levels))
    ax.barh(places - 0.2, actual, 0.4, color=ORANGE, label="Actual")
    ax.barh(places + 0.2, expected, 0.4, color=BLUE, label="Expected")
    _by_level(ax, levels)
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return finish(ax, axis, "", "x")


def draw_steps(steps: Mapping[str, float], ax: Axes | None = None) -> Axes:
    """A premium as a waterfall."""
    ax, ends = axes(ax), np.array([0.0, *steps.values()])
    colours = [GREY, *(ORANGE if rise > 0 else BLUE for rise in np.diff(ends)[1:]), GREY]
    ax.barh(range(len(ends)), [*np.diff(ends), ends[-1]], 0.6, [*ends[:-1], 0], color=colours)
    _by_level(ax, [*steps, "Its premium"])
    return finish(ax, "Premium", "", "x")
