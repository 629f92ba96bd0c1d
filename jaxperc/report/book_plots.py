"""Figures of a priced book: its largest premiums, its expected loss in parts, and other limits.

These functions only draw. They take tables that `jaxperc.price` or `jaxperc.limit_factors` has
made, and compute no price themselves. An *increased limit factor* is the expected loss at one
limit over that at a base limit.
"""

from collections.abc import Mapping

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from jaxperc.book.prices import Prices
from jaxperc.messages import InputError, short_money
from jaxperc.numerics.types import Host
from jaxperc.report.style import BLUE, ORANGE, axes, finish, key_labels, label


def draw_amounts(amounts: Mapping[str, float], axis: str, ax: Axes) -> Axes:
    """A bar for each name, from the top down."""
    ax.barh(range(len(amounts)), list(amounts.values()), 0.6, color=BLUE)
    ax.set_yticks(range(len(amounts)), map(label, amounts))
    ax.invert_yaxis()
    return finish(ax, axis, "", money="x")


def book_curve(prices: Prices) -> dict[str, tuple[Host, Host]]:
    """The book's exceedance curve, thinned to a few hundred points."""
    if prices.curve is None:
        raise InputError(
            "A book has a curve only if it is priced with a tail, and its VaR is above 0."
        )
    step = max(1, len(prices.curve.amounts) // 200)
    return {"Book's total": (prices.curve.amounts[::step], prices.curve.exceedance[::step])}


def plot_largest_risks(prices: Prices, ax: Axes | None = None, *, count: int = 10) -> Axes:
    """Plot the largest premiums of a book, each split into its expected loss and its loading.

    Args:
        prices: From `jaxperc.price`. Infinite premiums are left out.

    >>> from matplotlib.figure import Figure
    >>> from jaxperc import price
    >>> book = {"rate": [4], "p": [0], "q": [0], "cost_mean": [100], "cost_sd": [0]}
    >>> prices = price(book, set={"offspring": "2:1", "radius": 1})
    >>> plot_largest_risks(prices, Figure().subplots()).get_xlabel()
    'Premium'
    """
    if prices.table is None:
        raise InputError(
            "These prices were written to a file. Call price without output to plot them."
        )
    finite = prices.table.filter(pl.col("premium").is_finite())
    top = finite.top_k(count, by="premium").sort("premium")
    ax = axes(ax)
    rows = np.arange(top.height)
    # The expected loss is drawn over the premium, so what still shows of that is the loading.
    ax.barh(rows, top["premium"], color=ORANGE, label="Loading")
    ax.barh(rows, top["loss_mean"], color=BLUE, label="Expected loss")
    ax.set_yticks(rows, key_labels(top))
    ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2)
    return finish(ax, "Premium", "Policy", money="x")


def plot_limit_factors(factors: pl.DataFrame, ax: Axes | None = None) -> Axes:
    """Plot increased limit factors, with a line for each deductible.

    Factors that were made with a posterior also get their 90% band.

    Args:
        factors: A table from `jaxperc.limit_factors`. Rows with no finite limit are left out.

    >>> from matplotlib.figure import Figure
    >>> table = pl.DataFrame({"limit": [1e5, 1e6], "deductible": 0.0, "factor": [1.0, 1.7]})
    >>> plot_limit_factors(table, Figure().subplots()).get_xlabel()
    'Limit'
    """
    shown = factors.filter(pl.col("limit").is_finite()).sort("limit")
    if not shown.height:
        raise InputError("These factors have no finite limit to plot. Give limit_factors some.")
    ax = axes(ax)
    lines = shown.partition_by("deductible")
    for line in lines:
        deductible = line["deductible"][0]
        name = "Their own" if deductible is None else short_money(deductible)
        colour = BLUE if len(lines) == 1 else None
        (drawn,) = ax.plot(line["limit"], line["factor"], "o-", label=name, color=colour)
        if "factor_low" in line.columns:
            band = line["factor_low"], line["factor_high"]
            ax.fill_between(line["limit"], *band, color=drawn.get_color(), alpha=0.2, linewidth=0)
    if len(lines) > 1:
        ax.legend(frameon=False, title="Deductible")
    ax.set_xscale("log")
    ax.set_xticks(shown["limit"].unique().sort())
    return finish(ax, "Limit", "Factor of the expected loss", money="x")
