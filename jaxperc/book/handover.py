"""What goes with a book's prices when they are sent on: their assumptions, and the workbook."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from jaxperc.book.prices import Prices
from jaxperc.book.source import Source
from jaxperc.files.formats.output import whole_file
from jaxperc.files.formats.places import FilePath
from jaxperc.files.tables.choices import YEAR_SD
from jaxperc.inference.saved.future import trends_in_words
from jaxperc.inference.saved.result import FAILED
from jaxperc.messages import listing, money, short_money
from jaxperc.numerics.types import Real
from jaxperc.pricing.request import Request
from jaxperc.version import __version__


def _file(path: FilePath) -> str:
    """Its name with no folder, and enough of its SHA-256 to tell it from another version."""
    if not Path(path).is_file():
        return Path(path).name
    with open(path, "rb") as file:
        return f"{Path(path).name} (SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()[:12]})"


def _treaties(request: Request) -> str:
    cession, commission, cap, stop_loss = request.treaties
    sentences = []
    if cession is not None:
        capped = f", up to a loss ratio of {100 * cap:g}%" * (cap < np.inf)
        paid = f"with a commission of {100 * commission:g}%"
        sentences.append(f"A quota share of {100 * cession:g}% {paid}{capped}.")
    if stop_loss is not None:
        ends = [f"{100 * x:g}%" if is_ratio else money(x) for x, is_ratio in stop_loss]
        limit = "with no limit" if stop_loss[1].value == np.inf else f"of {ends[1]}"
        kept = " of what is kept" * (cession is not None)
        sentences.append(f"A stop loss {limit} above {ends[0]}{kept}, whose price is left out.")
    return " ".join(sentences)


def assumptions(source: Source, request: Request, prices: Prices) -> dict[str, str]:
    """What made the prices, item by item."""
    reading = source.table.reading
    given = {"set": reading["set"], "exchange": reading.get("exchange", {})}
    items = {
        "Version": f"jaxperc {__version__}",
        "Policies": f"{prices.total.policies:,}",
        "Inputs": listing(map(_file, dict.fromkeys(source.table.files)), 20),
        "Given": "; ".join(f"--{x} {k}={v}" for x in given for k, v in given[x].items()),
        "Currency": source.table.exchange.home or "The files name none.",
        "Principle": request.described,
        "Level of the tail": f"{100 * request.level:g}%" * request.has_book_tail,
        "Treaties": _treaties(request),
        "Events": "None. What hits many firms at once, such as a supplier's failure, is left out."
        if prices.events is None
        else "They are assumptions, and are not fitted to claims.",
    }
    fit, carried = source.fit, source.carried
    if fit is None or carried is None:
        items["Fit"] = "None. Every input is taken as known exactly."
        return {item: text for item, text in items.items() if text}
    items["Fit"] = (
        f"All policies share each of its {carried.count:,} draws, so its doubt does not diversify."
    )
    items["Valuation date"] = fit.as_of or "None was given or found."
    if fit.unreported:
        items["Unreported claims"] = f"The rate allows for about {fit.unreported['expected']:,.0f}."
    items["Trend"] = " ".join(trends_in_words(carried.effects.factors, carried.draws))
    items["Year effects"] = "None, so no wave of claims is in the tail."
    if YEAR_SD in carried.draws:
        items["Year effects"] = (
            "Each new year has an effect on the rate that all firms share, with an sd of about "
            f"{carried.draws[YEAR_SD].mean():.2f} on the log scale."
        ) + " Each cause has another of its own." * (len(carried.causes) > 1)
    if prices.extrapolated is not None:
        items["Extrapolation"] = (
            f"No fitted claim is above {short_money(carried.past.largest or 0)}. Events aside, "
            f"{prices.extrapolated:.0%} of the expected loss lies above it."
        )
    return {item: text for item, text in items.items() if text}


def without_verdicts(warnings: Sequence[str]) -> list[str]:
    """The fit's failures are listed with its verdicts, and so not again as warnings."""
    return [text for text in warnings if not text.startswith(FAILED)]


def _figures(header: str, figures: Mapping[str, Real | None]) -> pl.DataFrame:
    rows = [(name, value) for name, value in figures.items() if value is not None]
    return pl.DataFrame(rows, {"figure": pl.String, header: pl.Float64}, orient="row")


def _summary(prices: Prices, level: float, currency: str | None) -> list[pl.DataFrame]:
    total = prices.total
    cover = total.stop_loss
    ratios = {
        "Combined ratio": total.combined_ratio,
        "Loss ratio": total.loss_ratio,
        "Probability of a deficit": total.deficit_chance,
        "Adequacy: written over the model's premium": total.adequacy,
        "Load that the principle adds to the expected loss": total.load,
        "Probability that the stop loss attaches": cover.attachment_chance if cover else None,
        "Probability that it is exhausted": cover.exhaustion_chance if cover else None,
    }
    amounts = {
        "Written premium": total.written_premium,
        "Expected profit": total.expected_profit,
        "Expected loss": total.loss_mean,
        "Expected loss, 5% point of the fit": total.loss_mean_low,
        "Expected loss, 95% point of the fit": total.loss_mean_high,
        **{f"Expected loss from {name}": x for name, x in total.loss_mean_by_cause.items()},
        "Standard deviation of the loss": total.loss_sd,
        "Model's premium": total.premium,
        "Model's premium with expenses": total.gross_premium,
        f"VaR at {100 * level:g}%": total.value_at_risk,
        f"TVaR at {100 * level:g}%": total.tail_value_at_risk,
    }
    tables = _figures("ratio", ratios), _figures(currency or "amount", amounts)
    others = prices.treaties, prices.return_periods, prices.bridge
    return [table for table in (*tables, *others) if table is not None]


def ranked(table: pl.DataFrame) -> pl.DataFrame:
    """Policies or classes from the least expected profit up, if they have one."""
    if "expected_profit" not in table.columns:
        return table
    return table.sort("expected_profit", nulls_last=True, maintain_order=True)


def write_prices(
    path: FilePath, source: Source, request: Request, prices: Prices, warnings: Sequence[str]
) -> None:
    """The workbook. Its first sheet has the policies, and it opens on the second."""
    from jaxperc.files.formats.xlsx_writer import write_workbook

    assert prices.table is not None
    classes = [
        ranked(table).select(pl.lit(name).alias("by"), pl.nth(0).alias("class"), *table.columns[1:])
        for name, table in prices.classes.items()
    ]
    notes = [*assumptions(source, request, prices).items()]
    if source.fit is not None and source.fit.verdicts:
        failed = [
            (f"Failed verdict: {x.topic}", x.text) for x in source.fit.verdicts if not x.passed
        ]
        notes += failed or [("Failed verdicts", f"None of {len(source.fit.verdicts)}.")]
    notes += [("Warning", text) for text in without_verdicts(warnings)]

    def note(text: str) -> pl.DataFrame:
        return pl.DataFrame({"note": [text]})

    sheets = {
        "jaxperc": [prices.table],
        "Summary": _summary(prices, request.level, source.table.exchange.home),
        "Classes": [pl.concat(classes) if classes else note("No classes: give --by COLUMN.")],
        "Events": [note("No events: give --events.") if prices.events is None else prices.events],
        "Assumptions": [pl.DataFrame(notes, ["item", "assumption"], orient="row")],
    }
    with whole_file(path) as partial:
        write_workbook(sheets, partial, opens=1)
