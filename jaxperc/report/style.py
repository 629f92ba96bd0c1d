"""What the figures share: colours, money on axes, and labels that stay text."""

import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter

from jaxperc.messages import short_money

BLUE, ORANGE, GREY = "#1f5f8b", "#c8551b", "#8a929b"


def label(text: object, most: int = 22) -> str:
    """A user's text, short, and with no dollar sign for Matplotlib to read as mathematics."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return (shown if len(shown) <= most else shown[: most - 1] + "…").replace("$", r"\$")


def finish(ax: Axes, x: str, y: str, money: str = "") -> Axes:
    """Label both axes. ``money`` names those that hold amounts."""
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    for name in money:
        axis = ax.xaxis if name == "x" else ax.yaxis
        axis.set_major_formatter(FuncFormatter(lambda amount, place: short_money(amount)))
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
    return [label(" ".join(filter(None, key))) for key in table.select(pl.col(pl.String)).rows()]
