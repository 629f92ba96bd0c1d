"""Figures of a book's tail: how often it is reached, and who makes it."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from jaxperc.book.price import Prices
from jaxperc.messages import InputError
from jaxperc.numerics.types import Host
from jaxperc.report.style import BLUE, GREY, ORANGE, axes, finish, key_labels

_PERIODS = (2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000)  # years, as ticks


def draw_return_periods(curves: Mapping[str, tuple[Host, Host]], level: float, ax: Axes) -> Axes:
    """Draw the loss against its return period, 1 / P(L > loss), with a line at the ``level``."""
    for (name, (amounts, probabilities)), colour in zip(
        curves.items(), (ORANGE, BLUE), strict=False
    ):
        shown = (probabilities * _PERIODS[-1] >= 1) & (probabilities * _PERIODS[0] <= 1)
        ax.plot(1 / probabilities[shown], amounts[shown], color=colour, label=name)
    ax.axvline(1 / (1 - level), color=GREY, linestyle="--", linewidth=0.8)
    ax.set(xscale="log", ylim=(0, None))
    low, high = ax.get_xlim()
    ticks = [x for x in _PERIODS if low <= x <= high]
    ticks = ticks[:: len(ticks) // 8 + 1]
    ax.set_xticks(ticks, [f"{x:,}" for x in ticks])
    ax.minorticks_off()
    ax.legend(frameon=False)
    return finish(ax, "Exceeded once in so many periods", "The book's loss", "y")


def plot_tail_shares(
    prices: Prices, ax: Axes | None = None, *, of: str = "policies", count: int = 10
) -> Axes:
    """Plot the largest shares of a book's TVaR.

    Args:
        prices: From `jaxperc.price` with a ``tail``.
        ax: The axes to draw on. By default it makes new ones.
        of: ``"policies"``, or ``"events"`` for the kinds of event.
        count: How many to show.

    Returns:
        The axes.

    Raises:
        InputError: If the prices have no such shares. Those of policies are absent with
            ``policy_tails=False``, or if the table was written to a file.
    """
    table = {"policies": prices.table, "events": prices.events}.get(of)
    if table is None or "tail_share" not in table.columns or table["tail_share"].has_nulls():
        raise InputError(
            f"These prices have no tail shares of {of!r}. Call price with a tail and no output, "
            "and choose policies or events."
        )
    ax, top = axes(ax), table.top_k(count, by="tail_share").sort("tail_share")
    ax.barh(np.arange(top.height), top["tail_share"], color=BLUE if of == "policies" else ORANGE)
    ax.set_yticks(np.arange(top.height), key_labels(top))
    return finish(ax, "Share of the book's TVaR", "Policy" if of == "policies" else "Event", "x")
