"""Figures of a book's tail: how often it is reached, and which policies and events make it.

The *return period* of an amount x is 1 / P(L > x), where L is the book's loss in one period. A
policy's share of the TVaR is Euler's: the derivative of the TVaR as that policy's payments are
scaled. The policies' shares add up to the TVaR.
"""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from jaxperc.book.prices import Prices
from jaxperc.messages import InputError
from jaxperc.numerics.types import Host
from jaxperc.report.style import BLUE, GREY, ORANGE, axes, finish, key_labels

_PERIODS = (2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000)  # years, as ticks


def draw_return_periods(curves: Mapping[str, tuple[Host, Host]], level: float, ax: Axes) -> Axes:
    """Draw the loss against its return period, 1 / P(L > loss), with a line at the ``level``."""
    for name, colour in zip(curves, (ORANGE, BLUE), strict=False):
        amounts, probabilities = curves[name]
        shown = (probabilities * _PERIODS[-1] >= 1) & (probabilities * _PERIODS[0] <= 1)
        ax.plot(1 / probabilities[shown], amounts[shown], color=colour, label=name)
    ax.axvline(1 / (1 - level), color=GREY, linestyle="--", linewidth=0.8)
    ax.set(xscale="log", ylim=(0, None))
    low, high = ax.get_xlim()
    ticks = [x for x in _PERIODS if low <= x <= high]
    ticks = ticks[:: len(ticks) // 8 + 1]  # thinned, so that the labels do not touch
    ax.set_xticks(ticks, [f"{x:,}" for x in ticks])
    ax.minorticks_off()
    ax.legend(frameon=False)
    return finish(ax, "Exceeded once in so many periods", "The book's loss", money="y")


def plot_tail_shares(
    prices: Prices, ax: Axes | None = None, *, of: str = "policies", count: int = 10
) -> Axes:
    """Plot the largest shares of a book's TVaR.

    Args:
        prices: From `jaxperc.price` with a ``tail``.
        of: ``"policies"``, or ``"events"`` for the kinds of event.

    >>> from matplotlib.figure import Figure
    >>> from jaxperc import price
    >>> book = {"rate": [4], "p": [0], "q": [0], "cost_mean": [100], "cost_sd": [50]}
    >>> firm = {"offspring": "2:1", "radius": 1, "cost_family": "gamma"}
    >>> prices = price(book, set=firm, tail=0.99)
    >>> plot_tail_shares(prices, Figure().subplots()).get_xlabel()
    "Share of the book's TVaR"
    """
    table = {"policies": prices.table, "events": prices.events}.get(of)
    if table is None or "tail_share" not in table.columns or table["tail_share"].has_nulls():
        raise InputError(
            f"These prices have no tail shares of {of!r}. Call price with a tail and no output, "
            "and choose policies or events."
        )
    ax = axes(ax)
    top = table.top_k(count, by="tail_share").sort("tail_share")
    rows = np.arange(top.height)
    ax.barh(rows, top["tail_share"], color=BLUE if of == "policies" else ORANGE)
    ax.set_yticks(rows, key_labels(top))
    noun = "Policy" if of == "policies" else "Event"
    return finish(ax, "Share of the book's TVaR", noun, money="x")
