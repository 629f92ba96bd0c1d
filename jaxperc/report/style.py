"""What the figures share: their colours, amounts of money on axes, and safe labels.

Labels come from the user's files, so they are shortened and escaped before Matplotlib sees them.
Nothing here changes Matplotlib's settings, which belong to the program that calls us.
"""

import textwrap

import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter

from jaxperc.messages import short_money

BLUE = "#1f5f8b"
ORANGE = "#c8551b"
GREY = "#8a929b"


def label(text: object) -> str:
    """A user's text in up to two lines, with no dollar sign for Matplotlib to read as a formula."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return textwrap.fill(shown, 24, max_lines=2, placeholder="…").replace("$", r"\$")


def percent_tick(probability: float, _: int | None) -> str:
    """A tick's text as a percentage. Matplotlib also passes the tick's position."""
    return f"{100 * probability:g}%"


def finish(ax: Axes, x: str, y: str, money: str = "") -> Axes:
    """Label both axes. ``money`` is "x" or "y" for an axis that holds amounts."""
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    for name in money:
        axis = ax.xaxis if name == "x" else ax.yaxis
        axis.set_major_formatter(FuncFormatter(lambda amount, _: short_money(amount)))
        axis.set_minor_formatter(NullFormatter())
        if axis.get_scale() == "linear":
            ax.locator_params("x" if name == "x" else "y", nbins=5)
    return ax


def axes(ax: Axes | None) -> Axes:
    """The given axes, or new ones. pyplot is imported only then."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def key_labels(table: pl.DataFrame) -> list[str]:
    """A label for each row, from the table's columns of text."""
    keys = table.select(pl.col(pl.String)).rows()
    return [label(" ".join(filter(None, key))) for key in keys]
