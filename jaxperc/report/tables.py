"""The numbers of the report as text: its headline figures, and the cells of its tables.

Each function formats what a `Survey` or a fit already holds. *Adequacy* is the written premium over
the premium that the model asks, so a policy with an adequacy below 1 is charged too little.
"""

import itertools
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.book.adequacy import UNDERPRICED
from jaxperc.book.stop_loss import StopLoss
from jaxperc.book.totals import Total
from jaxperc.files.tables.choices import YEAR_SD
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.future import trends_in_words
from jaxperc.inference.saved.result import Fit, Relativity
from jaxperc.messages import money
from jaxperc.report.pictures import Headline, amount, parameter_text
from jaxperc.report.survey import Survey

_LISTED = 10  # the most rows in a table of shortfalls


class Listing(NamedTuple):
    """A table of the page."""

    title: str
    headers: list[str]
    rows: list[list[str]]


def _percent(fraction: float | None) -> str:
    return "not available" if fraction is None or np.isnan(fraction) else f"{fraction:.1%}"


def _standard_error(error: float | None) -> str:
    return "" if error is None else f"; standard error {amount(error)} from the fit's draws"


def _stop_loss_headline(cover: StopLoss) -> list[Headline]:
    """What the cover recovers, and the tail that it leaves."""
    limit = "all" if cover.limit == np.inf else money(cover.limit)
    terms = (
        f"of {limit} above {money(cover.retention)}: it attaches with a probability of "
        f"{100 * cover.attachment_chance:.3g}%, and is exhausted with "
        f"{100 * cover.exhaustion_chance:.3g}%"
    )
    net_var = f"VaR {amount(cover.net_value_at_risk)}"
    return [
        Headline("Stop-loss recovery", amount(cover.expected_recovery), terms),
        Headline("TVaR net of it", amount(cover.net_tail_value_at_risk), net_var),
    ]


def headline(total: Total, level: float) -> list[Headline]:
    """The book's premium and expected loss, its tail at the ``level``, and any stop-loss."""
    remark = "the sum over the policies"
    if total.premium_low is not None:
        interval = f"{amount(total.premium_low)} to {amount(total.premium_high)}"
        remark = f"{interval} over 90% of the fit's draws"
    figures = [Headline("Premium", amount(total.premium), remark)]
    if total.gross_premium is not None:
        figures.append(Headline("Gross premium", amount(total.gross_premium), "with expenses"))

    remark = f"standard deviation {amount(total.loss_sd)}"
    figures.append(Headline("Expected loss", amount(total.loss_mean), remark))

    remark = f"exceeded at most 1 period in {1 / (1 - level):,.0f}"
    remark += _standard_error(total.value_at_risk_se)
    figures.append(Headline(f"VaR at {100 * level:g}%", amount(total.value_at_risk), remark))

    remark = "the mean loss of those worst periods"
    remark += _standard_error(total.tail_value_at_risk_se)
    figures.append(Headline(f"TVaR at {100 * level:g}%", amount(total.tail_value_at_risk), remark))

    if total.stop_loss is not None:
        figures += _stop_loss_headline(total.stop_loss)
    return figures


def adequacy_headline(total: Total) -> list[Headline]:
    """The figures that judge the written premium. There are none if the book gives none."""
    if total.written_premium is None:
        return []
    asked = "premium" if total.gross_premium is None else "gross premium"
    figures = [
        Headline("Written premium", amount(total.written_premium), "what the policies are charged"),
        Headline("Loss ratio", _percent(total.loss_ratio), "expected loss over written premium"),
        Headline("Adequacy", _percent(total.adequacy), f"written premium over the model's {asked}"),
    ]
    if total.deficit_chance is not None:
        remark = "that losses and expenses pass the written premium"
        figures.append(Headline("Chance of a deficit", _percent(total.deficit_chance), remark))
    return figures


def _furthest_short(title: str, table: pl.DataFrame) -> Listing:
    """The rows with the largest shortfall, which is the model's premium less the written one."""
    written = pl.col("written_premium")
    adequacy = pl.col("adequacy")
    premium = pl.col("gross_premium" if "gross_premium" in table.columns else "premium")
    # A class's premium includes its policies that have no written premium, but its adequacy does
    # not. So the premium to compare with is recovered from the adequacy where that is possible.
    asked = pl.when(adequacy > 0).then(written / adequacy).otherwise(premium)
    underpriced = table.filter(adequacy < 1).with_columns(short=asked - written)
    worst = underpriced.top_k(_LISTED, by="short").sort("short", descending=True)

    names = worst.select(pl.concat_str(pl.col(pl.String), separator=" ", ignore_nulls=True))
    columns = {
        "": [name[:60] for name in names.to_series()],
        "Written": [amount(x) for x in worst["written_premium"]],
        "Short by": [amount(x) for x in worst["short"]],
        "Adequacy": [_percent(x) for x in worst["adequacy"]],
        "Loss ratio": [_percent(x) for x in worst["loss_ratio"]],
    }
    if UNDERPRICED in worst.columns:
        columns["Chance underpriced"] = [_percent(x) for x in worst[UNDERPRICED]]
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Listing(title, list(columns), rows)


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


def bridge(survey: Survey) -> list[Listing]:
    """The steps from the history to the expected loss, if the fit has a history."""
    if survey.prices.bridge is None:
        return []
    rows = [
        [step.capitalize(), "" if factor is None else f"{factor - 1:+.1%}", amount(loss)]
        for step, factor, loss in survey.prices.bridge.rows()
    ]
    return [Listing("From the history to the expected loss", ["", "Change", "Loss"], rows)]


def next_year(survey: Survey, carried: Carried | None) -> list[str]:
    """What a price assumes beyond its fit's claims: the trends, the waves and the largest sizes."""
    if carried is None:
        return []
    sentences = trends_in_words(carried.effects.factors, carried.draws)
    if YEAR_SD in carried.draws:
        sentences.append(
            "Each new year has an effect on the rate that all firms share, with an sd of about "
            f"{carried.draws[YEAR_SD].mean():.2f} on the log scale."
            + " Each cause has another of its own."
            * (len(carried.causes) > 1)
        )
    else:
        sentences.append("There are no year effects, so no wave of claims is in the tail.")
    if survey.prices.extrapolated is not None:
        sentences.append(
            f"No fitted claim is above {amount(carried.past.largest)}. The "
            f"{survey.prices.extrapolated:.1%} of the expected loss that lies above it, events "
            "aside, rests on extrapolation."
        )
    return sentences


def value_ranges(survey: Survey) -> list[tuple[str, str]]:
    """Each input's name, and its range over the book as text. Equal ends are given once."""
    rows = []
    for name, ends in survey.ranges.items():
        texts = ["unlimited" if np.isinf(end) else parameter_text(end) for end in ends]
        rows.append((name, " to ".join(dict.fromkeys(texts))))
    return rows


def event_rows(survey: Survey) -> list[list[str]]:
    """The cells of the table of events, with a row for each kind."""
    if survey.prices.events is None:
        return []
    amounts = ("limits", "loss_mean", "loss_quantile", "tail_share")
    return [
        [
            kind["event"],
            f"{kind['rate']:.3g}",
            f"{100 * kind['hit_chance']:.3g}%",
            f"{kind['firms']:,}",
            *(amount(kind.get(name)) for name in amounts),
        ]
        for kind in survey.prices.events.rows(named=True)
    ]


def relativity_rows(fit: Fit) -> list[list[str]]:
    """The cells of the table of relativities, with a row for each level."""

    def count(claims: float | None) -> str:
        return "" if claims is None else f"{claims:,.0f}"

    return [
        [
            row.parameter,
            row.factor,
            row.level,
            f"{row.relativity:.3f}",
            f"{row.low:.3f} to {row.high:.3f}",
            count(row.claims),
            count(row.expected_claims),
        ]
        for row in itertools.starmap(Relativity, fit.relativities().rows())
    ]
