"""The back-test as one page: its verdicts, the lift, and actual against expected."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxperc.backtesting.result import Backtest
from jaxperc.files.formats.places import FilePath
from jaxperc.messages import money
from jaxperc.report.factor_plots import draw_actual_expected, largest_levels
from jaxperc.report.html import write_html
from jaxperc.report.pictures import Picture, Section, amount, bars_height, picture
from jaxperc.report.style import BLUE, GREY, ORANGE, finish


def _draw_total(curve: pl.DataFrame, actual: float, percentile: float, ax: Axes) -> Axes:
    ax.plot(curve["amount"], curve["probability"], color=BLUE, label="Predicted")
    ax.axvline(actual, color=ORANGE, label="Actual")
    ax.plot([0, actual], [percentile] * 2, color=GREY, linestyle="--", linewidth=0.8)
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(frameon=False, loc="lower right")
    return finish(ax, "Total loss", "Probability of no more than that", "x")


def _draw_lift(lift: pl.DataFrame, ax: Axes) -> Axes:
    band, years = lift["band"], lift["exposure"]
    ax.bar(band, lift["loss_actual"] / years, color=ORANGE, label="Actual")
    ax.plot(band, lift["loss_expected"] / years, "o-", color=BLUE, label="Expected")
    ax.set_xticks(band)
    ax.legend(frameon=False)
    return finish(ax, "Band of equal exposure, from the best predicted risks", "Loss a year", "y")


def _overview(result: Backtest) -> Section:
    summary, pictures = result.summary, []
    if result.curve is not None:
        reading = f"The actual loss lies at the {summary.loss_percentile:.1%} point."
        draw = partial(_draw_total, result.curve, summary.loss_actual, summary.loss_percentile)
        pictures.append(picture("The total on its predicted distribution", reading, draw))
    reading = "If the model ranks the policies well, the bars rise with the line."
    pictures.append(picture("Lift", reading, partial(_draw_lift, result.lift)))
    return Section("The total and the ranking", pictures)


def _breakdown(name: str, table: pl.DataFrame, has_counts: bool) -> list[Picture]:
    shown = largest_levels(table)
    readings = {
        "claims": "Counts vary by about the square root of what is expected.",
        "loss": "One large claim can outweigh a level, so losses vary far more than counts.",
    }
    pictures = []
    for figure in ("claims", "loss") if has_counts else ("loss",):
        actual, expected = (shown[f"{figure}_{x}"].to_numpy() for x in ("actual", "expected"))
        levels, axis = shown["level"].to_list(), figure.capitalize()
        draw = partial(draw_actual_expected, levels, actual, expected, axis)
        height = bars_height(2 * shown.height)
        pictures.append(picture(f"{axis} by {name[:60]}", readings[figure], draw, height))
    return pictures


def _headline(result: Backtest) -> list[tuple[str, str, str]]:
    summary = result.summary
    counts = (
        "Claims",
        f"{summary.claims_actual or 0:,}",
        f"{summary.claims_expected:,.1f} expected",
    )
    gini = "not available" if np.isnan(summary.gini) else f"{summary.gini:.2f}"
    flat = f"{money(summary.flat_log_score)} with no factor; higher is better"
    return [
        ("Loss", amount(summary.loss_actual), f"{amount(summary.loss_expected)} expected"),
        *[counts] * (summary.claims_actual is not None),
        ("Gini", gini, "0 is no ranking, and 1 a perfect one"),
        ("Log score", money(summary.log_score), flat),
    ]


def write_page(
    result: Backtest, output: FilePath, split: str, currency: str | None, notes: Sequence[str]
) -> None:
    """``notes`` are the warnings that the back-test gave."""
    has_counts = result.summary.claims_actual is not None
    pictures = [x for item in result.by.items() for x in _breakdown(*item, has_counts)]
    write_html(
        "backtest.html",
        output,
        title=f"Back-test from {split}",
        policies=result.table.height,
        currency=currency,
        headline=_headline(result),
        verdicts=result.verdicts,
        notes=notes,
        sections=[_overview(result), Section("Actual against expected", pictures)],
    )
