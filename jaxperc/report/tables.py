"""The numbers of the report as text: its headline figures, and the cells of its tables.

A fitted figure is uncertain by a third, so amounts have three digits and ratios are whole percents.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.book.adequacy import UNDERPRICED
from jaxperc.book.handover import ranked
from jaxperc.book.prices import Prices
from jaxperc.book.totals import Total
from jaxperc.inference.saved.result import Fit
from jaxperc.report.pictures import Headline, amount
from jaxperc.report.survey import Survey

_LISTED = 10  # the most policies, or classes, in a table


class Listing(NamedTuple):
    """A table of the page, by its columns. The first ``names`` of them are not numbers."""

    title: str
    columns: dict[str, list[str]]
    remark: str = ""
    names: int = 1

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return [*zip(*self.columns.values(), strict=True)]


def _percent(fraction: float | None) -> str:
    if fraction is None or np.isnan(fraction):
        return "not available"
    return f"{fraction:.0%}" if abs(fraction) >= 0.1 else f"{100 * fraction:.2g}%"


def _standard_error(error: float | None) -> str:
    return "" if error is None else f"; standard error {amount(float(f'{error:.1g}'))}"


def headline(prices: Prices, level: float, currency: str | None) -> list[Headline]:
    """The book's expected loss, the model's premium, and the tail at the ``level``."""
    total = prices.total
    doubt = f"standard deviation {amount(total.loss_sd)}"
    if total.loss_mean_low is not None:
        doubt = f"90% interval {amount(total.loss_mean_low)} to {amount(total.loss_mean_high)}"
    load = "the sum over the policies"
    if total.load is not None and prices.table is not None:
        loads = (prices.table["premium"] / prices.table["loss_mean"] - 1).drop_nans().to_numpy()
        load = (
            f"the principle adds {_percent(total.load)} to the expected loss: "
            f"{_percent(loads.min())} to {_percent(loads.max())} by policy"
        )
    if total.gross_premium is not None:
        load += f"; {amount(total.gross_premium)} with expenses"
    passed = (
        f"passed once in {1 / (1 - level):,.0f} periods{_standard_error(total.value_at_risk_se)}"
    )
    beyond = f"the mean loss of those periods{_standard_error(total.tail_value_at_risk_se)}"
    return [
        Headline("Expected loss", amount(total.loss_mean, currency), doubt),
        Headline("The model's premium", amount(total.premium, currency), load),
        Headline(f"VaR at {100 * level:g}%", amount(total.value_at_risk, currency), passed),
        Headline(f"TVaR at {100 * level:g}%", amount(total.tail_value_at_risk, currency), beyond),
    ]


def profit_headline(total: Total, currency: str | None) -> list[Headline]:
    """The figures that judge the written premium. There are none if the book gives none."""
    if total.written_premium is None:
        return []
    of_losses = f"losses and expenses over premium; losses alone {_percent(total.loss_ratio)}"
    adequacy = f"{_percent(total.adequacy)} of what the model asks"
    figures = [
        Headline("Combined ratio", _percent(total.combined_ratio), of_losses),
        Headline("Expected profit", amount(total.expected_profit, currency), "after expenses"),
        Headline("Written premium", amount(total.written_premium, currency), adequacy),
    ]
    if total.deficit_chance is not None:
        remark = "that losses and expenses pass the written premium"
        figures.append(Headline("Chance of a deficit", _percent(total.deficit_chance), remark))
    return figures


def _amounts(table: pl.DataFrame, **titles: str) -> dict[str, list[str]]:
    return {title: [*map(amount, table[x])] for x, title in titles.items() if x in table.columns}


def _treaties(prices: Prices) -> Listing | None:
    table = prices.treaties
    if table is None:
        return None
    columns = {"": [name[0].upper() + name[1:] for name in table["figure"]]}
    cover = prices.total.stop_loss
    remark = cover and (
        f"The stop loss recovers {amount(float(cover.expected_recovery))} on average. It attaches "
        f"with a probability of {_percent(float(cover.attachment_chance))}, and is exhausted "
        f"with {_percent(float(cover.exhaustion_chance))}. Its price is not in these figures."
    )
    columns |= _amounts(table, gross="Gross", ceded="Ceded", net="Net")
    return Listing("Gross, ceded and net", columns, remark or "")


def _scenarios(events: pl.DataFrame | None) -> Listing | None:
    if events is None:
        return None
    columns = {
        "Event": events["event"].to_list(),
        **_amounts(events, in_force_loss_mean="Loss if it happens"),
        "On": events["in_force_date"].cast(pl.String).fill_null("any day").to_list(),
        "A year": [f"{rate:.3g}" for rate in events["rate"]],
        "Firms exposed": [f"{firms:,}" for firms in events["firms"]],
        "Of which hit": [*map(_percent, events["hit_chance"])],
        **_amounts(events, loss_mean="At a random time", tail_share="Share of TVaR"),
    }
    remark = (
        "The first loss is the mean for one event, with the book in force on that day. The second "
        "is its average over all the days on which some exposed firm is on cover."
    )
    return Listing("Events that hit many firms", columns, remark)


def _least_profitable(title: str, table: pl.DataFrame, remark: str = "") -> Listing:
    worst = ranked(table).drop_nulls("expected_profit").head(_LISTED)
    names = worst.select(pl.concat_str(pl.col(pl.String), separator=" ", ignore_nulls=True))
    columns = {"": names.to_series().to_list()}
    columns |= _amounts(worst, expected_profit="Expected profit", written_premium="Written")
    titles = {
        "combined_ratio": "Combined ratio",
        "adequacy": "Adequacy",
        UNDERPRICED: "Chance underpriced",
    }
    columns |= {y: [*map(_percent, worst[x])] for x, y in titles.items() if x in worst.columns}
    return Listing(title, columns, remark)


def _rankings(prices: Prices) -> list[Listing]:
    if prices.table is None or prices.total.written_premium is None:
        return []
    losing = (prices.table["expected_profit"] < 0).sum()
    remark = f"Policies that are expected to lose money: {losing:,} of {prices.table.height:,}."
    listings = [_least_profitable("The least profitable policies", prices.table, remark)]
    classes = [
        table.select(
            pl.concat_str(pl.lit(f"{name}: "), pl.nth(0)).alias("class"), *table.columns[1:]
        )
        for name, table in prices.classes.items()
    ]
    if classes:
        listings.append(_least_profitable("The least profitable classes", pl.concat(classes)))
    return listings


def _bridge(steps: pl.DataFrame | None) -> Listing | None:
    if steps is None:
        return None
    columns = {
        "": [step.capitalize() for step in steps["step"]],
        "Change": ["" if factor is None else f"{factor - 1:+.0%}" for factor in steps["factor"]],
    }
    return Listing("From the history to the expected loss", columns | _amounts(steps, loss="Loss"))


def listings(prices: Prices) -> list[Listing]:
    """The tables that the page shows unfolded, in its order."""
    found = _treaties(prices), _scenarios(prices.events), *_rankings(prices), _bridge(prices.bridge)
    return [listing for listing in found if listing]


def value_ranges(survey: Survey) -> Listing:
    def text(ends: tuple[float, float]) -> str:
        texts = ["unlimited" if np.isinf(end) else amount(end) for end in ends]
        return " to ".join(dict.fromkeys(texts))

    columns = {"": [*survey.ranges], "Over the policies": [*map(text, survey.ranges.values())]}
    return Listing("The inputs", columns)


def relativities(fit: Fit) -> Listing:
    table = fit.relativities()
    columns = {
        y: table[x].to_list()
        for x, y in (("parameter", "Of"), ("factor", "Factor"), ("level", "Level"))
    }
    columns["Multiplier"] = [f"{x:.2f}" for x in table["relativity"]]
    columns["90% interval"] = [
        f"{low:.2f} to {high:.2f}" for low, high in table["low", "high"].rows()
    ]
    titles = {
        "claims": "Claims",
        "expected_claims": "Expected",
        "amount": "Amount",
        "expected_amount": "Expected amount",
    }
    for name, title in titles.items():
        columns[title] = ["" if x is None else amount(round(x)) for x in table[name]]
    return Listing("Table of relativities", columns, names=3)
