"""The page's figures, each with the one sentence that says how to read it."""

import itertools
from functools import partial

import numpy as np

from jaxperc.book.hardening import harden
from jaxperc.inference.saved.result import Fit, Relativity
from jaxperc.messages import listing, money
from jaxperc.model.risk import Risk
from jaxperc.portfolio.stop_loss import StopLoss
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.pricing.request import INTERVAL, Request
from jaxperc.report import book_plots, factor_plots, fit_plots, tail_plots
from jaxperc.report.pictures import Picture, Section, amount, bars_height, picture
from jaxperc.report.pricing_sections import limit_section
from jaxperc.report.survey import Survey


def _cover(cover: StopLoss) -> list[tuple[str, str, str]]:
    limit = "all" if cover.limit == np.inf else money(cover.limit)
    return [
        (
            "Stop-loss recovery",
            amount(cover.expected_recovery),
            f"of {limit} above {money(cover.retention)}: it attaches with a probability of "
            f"{100 * cover.attachment_chance:.3g}%, and is exhausted with "
            f"{100 * cover.exhaustion_chance:.3g}%",
        ),
        (
            "TVaR net of it",
            amount(cover.net_tail_value_at_risk),
            f"VaR {amount(cover.net_value_at_risk)}",
        ),
    ]


def _standard_error(error: float | None) -> str:
    return "" if error is None else f"; standard error {amount(error)} from the fit's draws"


def headline(survey: Survey, request: Request) -> list[tuple[str, str, str]]:
    """The figures at the top of the page, each as a name, a value and a remark."""
    total, level = survey.prices.total, f"{100 * request.level:g}%"
    ends = f"{amount(total.premium_low)} to {amount(total.premium_high)}"
    interval = "" if total.premium_low is None else f"{ends} over 90% of the fit's draws"
    gross = [("Gross premium", amount(total.gross_premium), "with expenses")]
    return [
        ("Premium", amount(total.premium), interval or "the sum over the policies"),
        *gross * (total.gross_premium is not None),
        ("Expected loss", amount(total.loss_mean), f"standard deviation {amount(total.loss_sd)}"),
        (
            f"VaR at {level}",
            amount(total.value_at_risk),
            f"exceeded at most 1 period in {1 / (1 - request.level):,.0f}"
            + _standard_error(total.value_at_risk_se),
        ),
        (
            f"TVaR at {level}",
            amount(total.tail_value_at_risk),
            "the mean loss of those worst periods" + _standard_error(total.tail_value_at_risk_se),
        ),
        *([] if total.stop_loss is None else _cover(total.stop_loss)),
    ]


def value_ranges(survey: Survey) -> list[tuple[str, str]]:
    """Each input's name, and its range over the book as text."""

    def show(value: float) -> str:
        return "unlimited" if np.isinf(value) else money(value) if value >= 100 else f"{value:.3g}"

    return [
        (name, " to ".join(dict.fromkeys(map(show, ends)))) for name, ends in survey.ranges.items()
    ]


def event_rows(survey: Survey) -> list[list[str]]:
    """The cells of the table of events, with a row for each kind."""
    if (events := survey.prices.events) is None:
        return []
    amounts = ("limits", "loss_mean", "loss_quantile", "tail_share")
    return [
        [x["event"], f"{x['rate']:.3g}", f"{100 * x['hit_chance']:.3g}%", f"{x['firms']:,}"]
        + [amount(x.get(name)) for name in amounts]
        for x in events.rows(named=True)
    ]


def tail_section(survey: Survey, request: Request) -> Section:
    """The book's exceedance curve, and the policies and events that make its TVaR."""
    table, total, events = survey.prices.table, survey.prices.total, survey.prices.events
    pictures = []
    if total.value_at_risk is None or not total.tail_value_at_risk or table is None:
        return Section("The tail", [])
    reading = (
        f"The book loses more than {money(total.value_at_risk)} with a probability of at most "
        f"{100 * (1 - request.level):.3g}%."
    )
    if survey.largest_claim is not None:
        curves = {**book_plots.book_curve(survey.prices), "Largest claim": survey.largest_claim}
        pictures.append(
            picture("How bad a period can be", reading, partial(book_plots.draw_curves, curves))
        )
    elif survey.with_and_without:
        draw = partial(tail_plots.draw_return_periods, survey.with_and_without, request.level)
        pictures.append(picture("How bad a period can be", reading, draw))
    for of, frame in (("policies", table), ("events", events)):
        if frame is not None and np.isfinite(shares := frame["tail_share"].to_numpy()).all():
            part = (shares.max() if of == "policies" else shares.sum()) / total.tail_value_at_risk
            who = "The first policy makes" if of == "policies" else "All the events together make"
            draw = partial(tail_plots.plot_tail_shares, survey.prices, of=of)
            pictures.append(
                picture(
                    f"The {of} that make the tail", f"{who} {100 * part:.3g}% of the TVaR.", draw
                )
            )
    return Section("The tail", pictures)


def cause_section(survey: Survey) -> Section:
    """The expected loss by cause, and what each coverage's terms take off it."""
    causes, whole = survey.prices.total.loss_mean_by_cause, survey.prices.total.loss_mean
    if not causes or not 0 < whole < np.inf:
        return Section("Causes and sublimits", [])

    def bars(title: str, amounts: dict[str, float], axis: str) -> Picture:
        reading = "; ".join(
            f"{name[:60]}: {amount(loss)}, or {loss / whole:.1%} of the expected loss"
            for name, loss in amounts.items()
        )
        finite = {name: loss for name, loss in amounts.items() if np.isfinite(loss)}
        draw = partial(book_plots.draw_amounts, finite, axis)
        return picture(title, f"{reading}.", draw, bars_height(2 * len(amounts)))

    pictures = [bars("Expected loss by cause", causes, "Expected loss")]
    if survey.savings:
        words = {"limit": "sublimit", "deductible": "deductible", "share": "coinsurance"}
        terms = (name.partition("_") for name in survey.savings)
        names = [f"{coverage} {words[term]}" for term, _, coverage in terms]
        savings = dict(zip(names, survey.savings.values(), strict=True))
        pictures.append(bars("What each sublimit takes off", savings, "Expected loss saved"))
    return Section("Causes and sublimits", pictures)


def book_sections(survey: Survey, request: Request) -> list[Section]:
    """The sections that need no fit, in the page's order. Some may have no pictures."""
    table, total, pictures = survey.prices.table, survey.prices.total, []
    assert table is not None
    top = table["premium"].to_numpy().max()
    reading = "These are the largest finite premiums."
    if 0 < total.premium < np.inf:
        reading = (
            f"The largest policy carries {100 * top / total.premium:.3g}% of the book's premium."
        )
    pictures.append(
        picture("The largest risks", reading, partial(book_plots.plot_largest_risks, survey.prices))
    )
    if changes := {name: change for name, change in survey.changes.items() if np.isfinite(change)}:
        most = max(changes, key=lambda name: abs(changes[name]))
        reading = f"A 1% rise in {most} moves the premium most, by {money(changes[most])}."
        draw = partial(book_plots.draw_sensitivities, changes)
        pictures.append(picture("What moves the premium", reading, draw))
    name, risk = survey.largest
    same = PRINCIPLES[request.principle].of_moments is not None
    principle = request.principle if same else "fair"
    reading = (
        f"For policy {name[:60]}, before deductibles and "
        f"limits{'' if same else ' and with no loading'}: to the right of the dashed line an "
        "attack tends to grow with each generation."
    )
    if total.loss_mean_by_cause:
        reading += " Every attack here has the firm's own values, whatever its cause."
    draw = partial(book_plots.plot_premium_map, risk, principle=principle, loading=request.loading)
    pictures.append(picture("Premium against p and q", reading, draw))
    return [
        tail_section(survey, request),
        cause_section(survey),
        Section("The book", pictures),
        limit_section(survey),
        Section("Firms' own networks", [_network(*pair) for pair in survey.networks]),
    ]


def _network(name: str, risk: Risk) -> Picture:
    """A policy's network, with the links that it should harden first."""
    reading = "This network has no link to harden."
    if risk.network and risk.network.topology.uses["p"].any():
        result = harden(book_plots.ground_up(risk))
        best = result.table.head(book_plots.HARDENED)
        links = listing(
            f"{parent[:40]}–{device[:40]}"
            for device, parent in best.select("device", "parent").iter_rows()
        )
        if result.premium_before > 0:
            reading = (
                f"Harden {links} first: closing the first of them would save "
                f"{best['premium_saved'][0] / result.premium_before:.0%} of the standard premium "
                "before terms."
            )
    return picture(f"Policy {name[:60]}", reading, partial(book_plots.plot_network, risk), 4.4)


def factor_section(fit: Fit, survey: Survey) -> Section:
    """Each factor's relativities and actual against expected, and one premium's build-up."""
    pictures = []
    for factor in fit.factors if fit.relativities().height else ():
        table = factor_plots.levels_of(fit, factor.name).sort("relativity")
        (low, high), height = table[[0, -1]].rows(named=True), bars_height(table.height)
        title = f"{factor.parameter} by {factor.label[:60]}"
        reading = "From {} to {}, with 90% intervals.".format(
            *(f"{x['relativity']:.2f} for {x['level'][:40]}" for x in (low, high))
        )
        pictures.append(
            picture(
                title, reading, partial(factor_plots.plot_relativities, fit, factor.name), height
            )
        )
        what = "Counts" if factor.parameter == "rate" else "Amounts"
        draw = partial(factor_plots.plot_actual_expected, fit, factor.name)
        reading = f"{what} of the claims that were fitted, and what the model expects of them."
        pictures.append(
            picture(f"Actual and expected by {factor.label[:60]}", reading, draw, height)
        )
    if (steps := list(survey.steps.values())) and np.isfinite(steps).all():
        reading = f"The factors take it from {money(steps[0])} to {money(steps[-1])}."
        draw, height = partial(factor_plots.draw_steps, survey.steps), bars_height(len(steps))
        pictures.append(
            picture(f"The premium of policy {survey.largest[0][:60]}", reading, draw, height)
        )
    return Section("Rating factors", pictures)


def relativity_rows(fit: Fit) -> list[list[str]]:
    """The cells of the table of relativities, with a row for each level."""
    return [
        [x.parameter, x.factor, x.level, f"{x.relativity:.3f}", f"{x.low:.3f} to {x.high:.3f}"]
        + ["" if count is None else f"{count:,.0f}" for count in (x.claims, x.expected_claims)]
        for x in itertools.starmap(Relativity, fit.relativities().rows())
    ]


def fit_sections(fit: Fit, survey: Survey) -> list[Section]:
    """The sections on the fit: its factors, its posteriors and its predictive checks."""
    verdicts = {verdict.topic: verdict for verdict in fit.verdicts}
    learned, checks = [], []
    for name in (name for name in fit.priors if name in fit_plots.MEANINGS):
        low, high = np.quantile(fit_plots.central_draws(fit, name), INTERVAL)
        verdict = verdicts.get("cost_sd" if name == "cost_cv" else name)
        said = "It was not judged" if verdict is None else verdict.text.partition(":")[0]
        ends = " to ".join(money(end) if end >= 100 else f"{end:.3g}" for end in (low, high))
        whose = " of its centre" if fit.segments else ""
        reading = f"{said}; 90% of the draws{whose} run from {ends}."
        draw = partial(fit_plots.plot_posterior, fit, name)
        learned.append(picture(f"Prior and posterior of {name}", reading, draw, 2.5))
    if {"p", "q"} <= fit.priors.keys():
        link = np.corrcoef([fit_plots.central_draws(fit, name) for name in "pq"])[0, 1]
        reading = f"The draws' correlation is {link:.2f}, so " + (
            "the data fix a blend of p and q better than either."
            if abs(link) > 0.5
            else "doubt about one says little about the other."
        )
        learned.append(
            picture("p and q together", reading, partial(fit_plots.plot_joint, fit), 2.5)
        )
    if 0 < (survey.prices.total.parameter_sd or 0) < np.inf:
        each, whole = fit_plots.loading_parts(survey.prices).values()
        reading = (
            f"Parameter uncertainty is {each:.1%} of a loading on each policy's sd, and "
            f"{whole:.1%} of one on the book's, since it does not diversify."
        )
        draw = partial(fit_plots.plot_loading, survey.prices)
        learned.append(picture("Where the loading comes from", reading, draw, 2.5))
    for topic in fit_plots.check_topics(fit):
        place = "among" if verdicts[topic].passed else "outside"
        reading = f"The observed value lies {place} the model's replicas."
        checks.append(
            picture(topic.capitalize(), reading, partial(fit_plots.plot_check, fit, topic), 2.5)
        )
    return [
        factor_section(fit, survey),
        Section("What the claims taught", learned),
        Section("Could the model have produced these claims?", checks),
    ]
