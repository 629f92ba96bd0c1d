"""What the figures share: colours, money on axes, and labels that stay text."""

import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter

BLUE, ORANGE, GREY = "#1f5f8b", "#c8551b", "#8a929b"


def short_money(amount: float, _: int | None = None) -> str:
    """Three figures and a suffix, as in 1.25M."""
    for size, suffix in ((1e12, "T"), (1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if 0.9995 * size <= abs(amount) < 1e15:
            return f"{amount / size:.3g}{suffix}"
    return f"{amount:.3g}"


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
        axis.set_major_formatter(FuncFormatter(short_money))
        axis.set_minor_formatter(NullFormatter())
        if axis.get_scale() == "linear":
            ax.locator_params("x" if name == "x" else "y", nbins=5)
    return ax


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def key_labels(table: pl.DataFrame) -> list[str]:
    return [label(" ".join(filter(None, key))) for key in table.select(pl.col(pl.String)).rows()]
