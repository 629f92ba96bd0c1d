"""The back-test as one HTML page: its verdicts, the lift, and actual against expected.

The page is made of the same parts as the report (`jaxperc.report.pictures`), and fills the template
``backtest.html``. It only draws what a `Backtest` already holds.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxperc.backtesting.result import Backtest, Summary
from jaxperc.files.formats.places import FilePath
from jaxperc.messages import money
from jaxperc.report.factor_plots import draw_actual_expected, largest_levels
from jaxperc.report.pictures import (
    Headline,
    Picture,
    Section,
    amount,
    bars_height,
    picture,
    write_html,
)
from jaxperc.report.style import BLUE, GREY, ORANGE, finish

_CAPTIONS = {
    "claims": "Counts vary by about the square root of what is expected.",
    "loss": "One large claim can outweigh a level, so losses vary far more than counts.",
}


def _draw_total(curve: pl.DataFrame, actual: float, percentile: float, ax: Axes) -> Axes:
    """The predicted distribution function of the total, with the actual total marked on it."""
    ax.plot(curve["amount"], curve["probability"], color=BLUE, label="Predicted")
    ax.axvline(actual, color=ORANGE, label="Actual")
    ax.plot([0, actual], [percentile] * 2, color=GREY, linestyle="--", linewidth=0.8)
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(frameon=False, loc="lower right")
    return finish(ax, "Total loss", "Probability of no more than that", money="x")


def _draw_lift(lift: pl.DataFrame, ax: Axes) -> Axes:
    """Each band's actual loss a year as a bar, and its expected loss a year as a line."""
    band, years = lift["band"], lift["exposure"]
    ax.bar(band, lift["loss_actual"] / years, color=ORANGE, label="Actual")
    ax.plot(band, lift["loss_expected"] / years, "o-", color=BLUE, label="Expected")
    ax.set_xticks(band)
    ax.legend(frameon=False)
    label = "Band of equal exposure, from the best predicted risks"
    return finish(ax, label, "Loss a year", money="y")


def _overview(result: Backtest) -> Section:
    """The pictures of the total, if it has a curve, and of the lift."""
    summary = result.summary
    pictures = []
    if result.curve is not None:
        caption = f"The actual loss lies at the {summary.loss_percentile:.1%} point."
        draw = partial(_draw_total, result.curve, summary.loss_actual, summary.loss_percentile)
        pictures.append(picture("The total on its predicted distribution", caption, draw))
    caption = "If the model ranks the policies well, the bars rise with the line."
    pictures.append(picture("Lift", caption, partial(_draw_lift, result.lift)))
    return Section("The total and the ranking", pictures)


def _breakdown(name: str, table: pl.DataFrame, has_counts: bool) -> list[Picture]:
    """Actual against expected by the levels of one column: the counts, if known, and the losses."""
    shown = largest_levels(table)
    levels = shown["level"].to_list()
    height = bars_height(shown.height + 1)
    pictures = []
    for measure in ("claims", "loss") if has_counts else ("loss",):
        actual = shown[f"{measure}_actual"].to_numpy()
        expected = shown[f"{measure}_expected"].to_numpy()
        axis = measure.capitalize()
        draw = partial(draw_actual_expected, levels, actual, expected, axis)
        pictures.append(picture(f"{axis} by {name[:60]}", _CAPTIONS[measure], draw, height))
    return pictures


def _headline(summary: Summary) -> list[Headline]:
    """The loss, the count of claims if it is known, the Gini index and the log score."""
    remark = f"{amount(summary.loss_expected)} expected"
    figures = [Headline("Loss", amount(summary.loss_actual), remark)]
    if summary.claims_actual is not None:
        remark = f"{summary.claims_expected:,.1f} expected"
        figures.append(Headline("Claims", f"{summary.claims_actual:,}", remark))
    gini = "not available" if np.isnan(summary.gini) else f"{summary.gini:.2f}"
    figures.append(Headline("Gini", gini, "0 is no ranking, and 1 a perfect one"))
    remark = f"{money(summary.flat_log_score)} with no factor; higher is better"
    figures.append(Headline("Log score", money(summary.log_score), remark))
    return figures


def write_page(
    result: Backtest, output: FilePath, split: str, currency: str | None, notes: Sequence[str]
) -> None:
    """Write the page to ``output``. ``notes`` are the warnings that the back-test gave."""
    has_counts = result.summary.claims_actual is not None
    pictures = [x for name, table in result.by.items() for x in _breakdown(name, table, has_counts)]
    write_html(
        "backtest.html",
        output,
        title=f"Back-test from {split}",
        policies=result.table.height,
        currency=currency,
        headline=_headline(result.summary),
        verdicts=result.verdicts,
        notes=notes,
        sections=[_overview(result), Section("Actual against expected", pictures)],
    )
