"""The part of the report that judges the prices: adequacy, and what other limits would cost."""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from jaxperc.book.adequacy import UNDERPRICED
from jaxperc.book.totals import Total
from jaxperc.messages import InputError, money, short_money
from jaxperc.report.pictures import Section, amount, picture
from jaxperc.report.style import BLUE, axes, finish
from jaxperc.report.survey import Survey

_LISTED = 10


class Listing(NamedTuple):
    """A table of the page."""

    title: str
    headers: list[str]
    rows: list[list[str]]


def _percent(part: float | None) -> str:
    return "not available" if part is None or np.isnan(part) else f"{part:.1%}"


def adequacy_headline(total: Total) -> list[tuple[str, str, str]]:
    """A name, a value and a meaning for each figure of adequacy. Empty with no written premium."""
    if total.written_premium is None:
        return []
    asked = "premium" if total.gross_premium is None else "gross premium"
    figures = [
        ("Written premium", amount(total.written_premium), "what the policies are charged"),
        ("Loss ratio", _percent(total.loss_ratio), "expected loss over written premium"),
        ("Adequacy", _percent(total.adequacy), f"written premium over the model's {asked}"),
    ]
    if total.deficit_chance is not None:
        meaning = "that losses and expenses pass the written premium"
        figures.append(("Chance of a deficit", _percent(total.deficit_chance), meaning))
    return figures


def _furthest_short(title: str, table: pl.DataFrame) -> Listing:
    """The shortfall is the model's gross premium less the written one."""
    written, adequacy = pl.col("written_premium"), pl.col("adequacy")
    asked = pl.col("gross_premium" if "gross_premium" in table.columns else "premium")
    # A class's own sum has its policies with no written premium too, so its ratio is used.
    short = pl.when(adequacy > 0).then(written / adequacy).otherwise(asked) - written
    worst = table.filter(adequacy < 1).with_columns(short=short).top_k(_LISTED, by="short")
    worst = worst.sort("short", descending=True)
    names = worst.select(pl.concat_str(pl.col(pl.String), separator=" ", ignore_nulls=True))
    columns = {"": [name[:60] for name in names.to_series()]}
    columns["Written"] = [*map(amount, worst["written_premium"])]
    columns["Short by"] = [*map(amount, worst["short"])]
    columns["Adequacy"] = [*map(_percent, worst["adequacy"])]
    columns["Loss ratio"] = [*map(_percent, worst["loss_ratio"])]
    if UNDERPRICED in worst.columns:
        columns["Chance underpriced"] = [*map(_percent, worst[UNDERPRICED])]
    return Listing(title, [*columns], [[*row] for row in zip(*columns.values(), strict=True)])


def shortfalls(survey: Survey) -> list[Listing]:
    """The policies, and the classes of each column, whose written premiums are furthest short."""
    if survey.prices.table is None or survey.prices.total.written_premium is None:
        return []
    listings = [_furthest_short("The policies furthest short", survey.prices.table)]
    listings += [
        _furthest_short(f"Furthest short by {name[:60]}", table)
        for name, table in survey.classes.items()
    ]
    return [listing for listing in listings if listing.rows]


def plot_limit_factors(factors: pl.DataFrame, ax: Axes | None = None) -> Axes:
    """Increased limit factors: a line for each deductible, in its 90% band under a posterior.

    Args:
        factors: A table from `jaxperc.limit_factors`. Rows with no finite limit are left out.
        ax: The axes to draw on. By default it makes new ones.

    Returns:
        The axes.

    Raises:
        InputError: If no row has a finite limit.

    >>> from matplotlib.figure import Figure
    >>> table = pl.DataFrame({"limit": [1e5, 1e6], "deductible": 0.0, "factor": [1.0, 1.7]})
    >>> plot_limit_factors(table, Figure().subplots()).get_xlabel()
    'Limit'
    """
    shown = factors.filter(pl.col("limit").is_finite()).sort("limit")
    if not shown.height:
        raise InputError("These factors have no finite limit to plot. Give limit_factors some.")
    ax, lines = axes(ax), shown.partition_by("deductible")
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
    return finish(ax, "Limit", "Factor of the expected loss", "x")


def limit_section(survey: Survey) -> Section:
    """The picture of the increased limit factors, or an empty section if the book has none."""
    if (table := survey.limits) is None or table["factor"].has_nulls():
        return Section("Other limits", [])
    base, top = table.row(0, named=True), table.row(-1, named=True)
    reading = (
        f"With a limit of {money(top['limit'])} on every policy, the expected loss is "
        f"{top['factor']:.2f} times that with {money(base['limit'])}."
    )
    if "factor_low" in table.columns:
        reading += " The band holds 90% of the fit's draws."
    draw = partial(plot_limit_factors, table)
    return Section("Other limits", [picture("Increased limit factors", reading, draw)])
