"""The sections of the report that need no fit: the tail, causes, premiums, limits and networks.

Each takes its numbers from a `Survey`, and gives every figure a caption that states its main
finding. A section with nothing to show has no pictures, and the page then leaves it out.
"""

from functools import partial

import numpy as np

from jaxperc.book.hardening import harden
from jaxperc.messages import listing
from jaxperc.model.domain import coverage_term
from jaxperc.model.risk import Risk
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.pricing.request import Request
from jaxperc.report import book_plots, network_plot, risk_plots, tail_plots
from jaxperc.report.pictures import Picture, Section, amount, bars_height, picture
from jaxperc.report.survey import Survey

# What the page calls each term of a coverage, by the start of its column's name.
_COVERAGE_TERMS = {
    "limit": "sublimit",
    "deductible": "deductible",
    "share": "coinsurance",
    "aggregate_limit": "annual sublimit",
}


def _tail_section(survey: Survey, level: float) -> Section:
    """The book's exceedance curve, and the events that make its TVaR."""
    prices = survey.prices
    var = prices.total.value_at_risk
    tvar = prices.total.tail_value_at_risk
    if var is None or not tvar or prices.table is None:
        return Section("The tail", [])

    pictures = []
    caption = (
        f"The book loses more than {amount(var)} with a probability of at most "
        f"{100 * (1 - level):.3g}%."
    )
    if survey.largest_claim is not None:
        curves = {**book_plots.book_curve(prices), "Largest claim": survey.largest_claim}
        draw = partial(risk_plots.draw_curves, curves)
        pictures.append(picture("How bad a period can be", caption, draw))
    elif survey.event_curves:
        draw = partial(tail_plots.draw_return_periods, survey.event_curves, level)
        pictures.append(picture("How bad a period can be", caption, draw))

    return Section("The tail", [*pictures, *_tail_shares(survey, "events")])


def _tail_shares(survey: Survey, of: str) -> list[Picture]:
    """The policies, or the events, that make the TVaR."""
    prices = survey.prices
    table = prices.table if of == "policies" else prices.events
    if table is None or not prices.total.tail_value_at_risk:
        return []
    shares = 100 * table["tail_share"].to_numpy() / prices.total.tail_value_at_risk
    if not np.isfinite(shares).all():
        return []
    caption = f"All the events together make {shares.sum():.0f}% of the TVaR."
    if of == "policies":
        caption = f"The first policy makes {shares.max():.1f}% of the TVaR."
    draw = partial(tail_plots.plot_tail_shares, prices, of=of)
    return [picture(f"The {of} that make the tail", caption, draw)]


def _cause_section(survey: Survey) -> Section:
    """The expected loss by cause, and what each coverage's terms take off it."""
    total = survey.prices.total
    if not total.loss_mean_by_cause or not 0 < total.loss_mean < np.inf:
        return Section("Causes and sublimits", [])

    def bars(title: str, amounts: dict[str, float], axis: str) -> Picture:
        caption = "; ".join(
            f"{name}: {amount(loss)}, or {loss / total.loss_mean:.0%} of the expected loss"
            for name, loss in amounts.items()
        )
        finite = {name: loss for name, loss in amounts.items() if np.isfinite(loss)}
        draw = partial(book_plots.draw_amounts, finite, axis)
        return picture(title, f"{caption}.", draw, bars_height(len(amounts) + 1))

    pictures = [bars("Expected loss by cause", total.loss_mean_by_cause, "Expected loss")]
    savings = {}
    for column, saving in survey.savings.items():
        term = str(coverage_term(column))
        savings[f"{column[len(term) + 1 :]} {_COVERAGE_TERMS[term]}"] = saving
    if savings:
        pictures.append(bars("What each sublimit takes off", savings, "Expected loss saved"))
    return Section("Causes and sublimits", pictures)


def _premium_map(survey: Survey, request: Request) -> Picture:
    """The largest policy's premium against p and q.

    The map takes many premiums. So a principle that needs more than the moments is replaced by the
    expected loss.
    """
    name, risk = survey.largest
    from_moments = PRINCIPLES[request.principle].of_moments is not None
    principle = request.principle if from_moments else "fair"
    unloaded = "" if from_moments and not request.capital else " and with no loading"
    caption = (
        f"For policy {name}, before deductibles and limits{unloaded}: to the right of the "
        "dashed line an attack tends to grow with each generation."
    )
    if survey.prices.total.loss_mean_by_cause:
        caption += " Every attack here has the firm's own values, whatever its cause."
    draw = partial(risk_plots.plot_premium_map, risk, principle=principle, loading=request.loading)
    return picture("Premium against p and q", caption, draw)


def _premium_section(survey: Survey, request: Request) -> Section:
    """The largest premiums, and those that make the tail."""
    table = survey.prices.table
    total = survey.prices.total
    assert table is not None
    caption = "These are the largest finite premiums."
    if 0 < total.premium < np.inf:
        percent = 100 * table["premium"].to_numpy().max() / total.premium
        caption = f"The largest policy carries {percent:.3g}% of the book's premium."
    draw = partial(book_plots.plot_largest_risks, survey.prices)
    pictures = [picture("The largest risks", caption, draw), *_tail_shares(survey, "policies")]
    pictures.append(_premium_map(survey, request))
    return Section("The book", pictures)


def _limit_section(survey: Survey) -> Section:
    """The increased limit factors, if the book has them."""
    table = survey.limits
    if table is None or table["factor"].has_nulls():
        return Section("Other limits", [])
    lowest = table.row(0, named=True)
    highest = table.row(-1, named=True)
    caption = (
        f"With a limit of {amount(highest['limit'])} on every policy, the expected loss is "
        f"{highest['factor']:.2f} times that with {amount(lowest['limit'])}."
    )
    if "factor_low" in table.columns:
        caption += " The band holds 90% of the fit's draws."
    draw = partial(book_plots.plot_limit_factors, table)
    return Section("Other limits", [picture("Increased limit factors", caption, draw)])


def _network_picture(name: str, risk: Risk) -> Picture:
    """A policy's network, with the links that it should harden first."""
    caption = "This network has no link to harden."
    if risk.network and risk.network.topology.uses["p"].any():
        hardening = harden(risk_plots.ground_up(risk))
        best = hardening.table.head(network_plot.HARDENED)
        links = listing(
            f"{parent}–{device}" for device, parent in best.select("device", "parent").iter_rows()
        )
        if hardening.premium_before > 0:
            saved = best["premium_saved"][0] / hardening.premium_before
            caption = (
                f"Harden {links} first: closing the first of them would save {saved:.0%} of the "
                "standard premium before terms."
            )
    draw = partial(network_plot.plot_network, risk)
    return picture(f"Policy {name}", caption, draw, height=4.4)


def main_sections(survey: Survey, request: Request) -> list[Section]:
    """The pictures that the page shows unfolded."""
    return [_tail_section(survey, request.level), _cause_section(survey)]


def detailed_sections(survey: Survey, request: Request) -> list[Section]:
    return [
        _premium_section(survey, request),
        _limit_section(survey),
        Section("Firms' own networks", [_network_picture(*policy) for policy in survey.networks]),
    ]
