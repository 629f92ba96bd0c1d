"""Figures of a fit's rating factors, with a row for each level of a factor.

A *relativity* is the multiplier that a level puts on a parameter such as the rate. A numeric factor
is shown in bands, which take the place of levels. The numbers come from `Fit.relativities`.
"""

from collections.abc import Mapping

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from jaxperc.inference.saved.result import Fit
from jaxperc.messages import InputError, listing
from jaxperc.numerics.types import Host
from jaxperc.report.style import BLUE, GREY, ORANGE, axes, finish, label

_MOST_LEVELS = 20


def largest_levels(table: pl.DataFrame) -> pl.DataFrame:
    """The rows with the most exposure, as many as a figure can show, in the table's order."""
    return table.filter(pl.col("exposure").rank("ordinal", descending=True) <= _MOST_LEVELS)


def levels_of(fit: Fit, name: str) -> pl.DataFrame:
    """A factor's levels or bands: all, or those with the most exposure."""
    factors = {factor.name: factor for factor in fit.factors}
    if name not in factors:
        raise InputError(f"The fit has no factor {name!r}. It has {listing(factors) or 'none'}.")
    factor = factors[name]
    return largest_levels(
        fit.relativities().filter(parameter=factor.parameter, factor=factor.label)
    )


def _name_rows(ax: Axes, names: list[str]) -> None:
    """Label the rows of a figure, from the top down."""
    ax.set_yticks(range(len(names)), [label(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)


def plot_relativities(fit: Fit, name: str, ax: Axes | None = None) -> Axes:
    """Plot the multiplier of each level of a rating factor, with its 90% interval.

    For p and q it multiplies the odds. At most 20 levels are shown: those with the most exposure.

    Args:
        name: The factor, as its parameter and its column, such as ``rate:industry``.

    >>> from matplotlib.figure import Figure
    >>> from jaxperc.inference import fit
    >>> known = {"offspring": "2:1", "radius": 1, "p": 0.3, "q": 0, "cost_mean": 1000, "cost_sd": 0}
    >>> policies = {"policy_id": ["a", "b", "c", "d"], "mfa": ["no", "yes", "no", "yes"]}
    >>> claims = {"policy_id": ["a", "a", "c"], "loss": [1000, 1000, 2000], "devices": [1, 1, 2]}
    >>> result = fit(policies, claims, set=known, factors="rate=mfa", method="map")
    >>> ax = plot_relativities(result, "rate:mfa", Figure().subplots())
    >>> [level.get_text() for level in ax.get_yticklabels()]
    ['no', 'yes']
    """
    ax = axes(ax)
    table = levels_of(fit, name)
    ax.axvline(1, color=GREY, linewidth=0.8)
    ax.hlines(range(table.height), table["low"], table["high"], color=BLUE)
    ax.plot(table["relativity"], range(table.height), "o", color=BLUE)
    _name_rows(ax, table["level"].to_list())
    odds = name.partition(":")[0] in ("p", "q")
    return finish(ax, "Multiplier of the odds" if odds else "Multiplier", "")


def plot_actual_expected(fit: Fit, name: str, ax: Axes | None = None) -> Axes:
    """Plot the actual claims beside those that the fit expects, by level of a rating factor.

    A factor of the rate shows their number, and any other factor their amount. At most 20 levels
    are shown: those with the most exposure.

    Args:
        name: The factor, as its parameter and its column, such as ``rate:industry``.

    >>> from matplotlib.figure import Figure
    >>> from jaxperc.inference import fit
    >>> known = {"offspring": "2:1", "radius": 1, "p": 0.3, "q": 0, "cost_mean": 1000, "cost_sd": 0}
    >>> policies = {"policy_id": ["a", "b", "c", "d"], "mfa": ["no", "yes", "no", "yes"]}
    >>> claims = {"policy_id": ["a", "a", "c"], "loss": [1000, 1000, 2000], "devices": [1, 1, 2]}
    >>> result = fit(policies, claims, set=known, factors="rate=mfa", method="map")
    >>> ax = plot_actual_expected(result, "rate:mfa", Figure().subplots())
    >>> actual, expected = ax.containers
    >>> [int(bar.get_width()) for bar in actual]
    [3, 0]
    """
    ax = axes(ax)
    table = levels_of(fit, name)
    column = "claims" if name.startswith("rate") else "amount"
    actual = table[column].to_numpy()
    expected = table[f"expected_{column}"].to_numpy()
    return draw_actual_expected(table["level"].to_list(), actual, expected, column.capitalize(), ax)


def plot_years(fit: Fit, by_cause: bool = False, ax: Axes | None = None) -> Axes:
    """Plot each calendar year's reported claims beside those that an ordinary year expects.

    Args:
        fit: A fit to cover with dates.
        by_cause: Whether each cause has its own bars. At most 20 pairs are shown: the largest.

    >>> from matplotlib.figure import Figure
    >>> from jaxperc.inference import fit
    >>> years = {"policy_id": ["a", "a"], "period": [2024, 2025], "claim_count": [3, 9]}
    >>> actual, expected = plot_years(fit(years, method="map"), ax=Figure().subplots()).containers
    >>> [int(bar.get_width()) for bar in actual]
    [3, 9]
    """
    table = fit.years.filter(pl.col("cause").is_not_null() == by_cause)
    if not table.height:
        raise InputError(f"The fit has no claims by {'cause and ' * by_cause}year.")
    size = pl.max_horizontal("claims", "expected_claims")
    table = table.filter(size.rank("ordinal", descending=True) <= _MOST_LEVELS)
    names = [f"{year} {cause or ''}".strip() for year, cause in table["year", "cause"].rows()]
    actual, expected = table["claims", "expected_claims"].to_numpy().T
    return draw_actual_expected(names, actual, expected, "Claims", axes(ax))


def draw_actual_expected(
    levels: list[str], actual: Host, expected: Host, axis: str, ax: Axes
) -> Axes:
    """A pair of bars for each level. ``axis`` names what they measure."""
    places = np.arange(len(levels))
    ax.barh(places - 0.2, actual, 0.4, color=ORANGE, label="Actual")
    ax.barh(places + 0.2, expected, 0.4, color=BLUE, label="Expected")
    _name_rows(ax, levels)
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return finish(ax, axis, "", money="x")


def draw_steps(steps: Mapping[str, float], ax: Axes | None = None) -> Axes:
    """Draw a premium as a waterfall. ``steps`` holds the premium after each factor is added."""
    ax = axes(ax)
    premiums = np.array([0.0, *steps.values()])
    rises = np.diff(premiums)
    # The first bar is the base premium and the last is the whole. Each other starts where the one
    # before it ends.
    widths = [*rises, premiums[-1]]
    lefts = [*premiums[:-1], 0]
    colours = [GREY, *(ORANGE if rise > 0 else BLUE for rise in rises[1:]), GREY]
    ax.barh(range(len(premiums)), widths, 0.6, lefts, color=colours)
    _name_rows(ax, [*steps, "Its premium"])
    return finish(ax, "Premium", "", money="x")
