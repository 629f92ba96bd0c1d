"""The sections of the report on a fit: its rating factors, its posteriors and its checks.

They appear only when the book is priced with a posterior. Every figure has a caption that states
its main finding, from the fit's draws and verdicts or from the `Survey` of the book.
"""

from functools import partial

import numpy as np
import polars as pl

from jaxperc.inference.data.factors import Factor
from jaxperc.inference.saved.result import Fit, Verdict
from jaxperc.pricing.request import INTERVAL
from jaxperc.report import factor_plots, fit_plots
from jaxperc.report.pictures import Picture, Section, amount, bars_height, picture
from jaxperc.report.survey import Survey

_HEIGHT = 2.5  # inches, for the posteriors and the checks
_STRONG_CORRELATION = 0.5


def _factor_picture(fit: Fit, factor: Factor) -> Picture:
    table = factor_plots.levels_of(fit, factor.name).sort("relativity")
    lowest, highest = (
        f"{row['relativity']:.2f} for {row['level']}" for row in table[[0, -1]].rows(named=True)
    )
    caption = f"From {lowest} to {highest}, with 90% intervals."
    draw = partial(factor_plots.plot_relativities, fit, factor.name)
    return picture(
        f"{factor.parameter} by {factor.label}", caption, draw, bars_height(table.height)
    )


def _factor_section(fit: Fit, survey: Survey) -> Section:
    """The pictures of each factor, and how the factors build up the largest policy's premium."""
    pictures = [_factor_picture(fit, x) for x in fit.factors if fit.relativities().height]
    premiums = list(survey.steps.values())
    if premiums and np.isfinite(premiums).all():
        title = f"The premium of policy {survey.largest.name}"
        caption = f"The factors take it from {amount(premiums[0])} to {amount(premiums[-1])}."
        caption += " That is before events, and any charge for capital."
        draw = partial(factor_plots.draw_steps, survey.steps)
        pictures.append(picture(title, caption, draw, bars_height(len(premiums))))
    return Section("Rating factors", pictures)


def _year_section(fit: Fit) -> Section:
    """Actual against expected by year, and by cause and year."""
    pictures = []
    for (by_cause,), rows in fit.years.group_by(pl.col("cause").is_not_null(), maintain_order=True):
        title = "Claims by cause and year" if by_cause else "Claims by year"
        caption = "Those reported, and those that the model expects of an ordinary year."
        draw = partial(factor_plots.plot_years, fit, by_cause)
        pictures.append(picture(title, caption, draw, bars_height(min(rows.height, 20))))
    return Section("Years", pictures)


def _posterior_picture(fit: Fit, name: str, verdicts: dict[str, Verdict]) -> Picture:
    """A parameter's prior and posterior. The caption starts as the verdict on it does."""
    verdict = verdicts.get("cost_sd" if name == "cost_cv" else name)
    finding = "It was not judged" if verdict is None else verdict.text.partition(":")[0]
    low, high = np.quantile(fit_plots.central_draws(fit, name), INTERVAL)
    draws = "the draws of its centre" if fit.segments else "the draws"
    if name == "cost_cv":
        finding += ", which is shown over cost_mean"
    caption = f"{finding}; 90% of {draws} run from {amount(low)} to {amount(high)}."
    draw = partial(fit_plots.plot_posterior, fit, name)
    return picture(f"Prior and posterior of {name}", caption, draw, _HEIGHT)


def _joint_picture(fit: Fit) -> Picture:
    """The draws of q against those of p."""
    correlation = np.corrcoef([fit_plots.central_draws(fit, name) for name in ("p", "q")])[0, 1]
    if abs(correlation) > _STRONG_CORRELATION:
        finding = "the data fix a blend of p and q better than either."
    else:
        finding = "doubt about one says little about the other."
    caption = f"The draws' correlation is {correlation:.2f}, so {finding}"
    return picture("p and q together", caption, partial(fit_plots.plot_joint, fit), _HEIGHT)


def _loading_picture(survey: Survey) -> Picture:
    """How much of the loading is parameter uncertainty."""
    of_policies, of_book = fit_plots.loading_parts(survey.prices).values()
    caption = (
        f"Parameter uncertainty is {of_policies:.1%} of a loading on each policy's sd, and "
        f"{of_book:.1%} of one on the book's, since it does not diversify."
    )
    draw = partial(fit_plots.plot_loading, survey.prices)
    return picture("Where the loading comes from", caption, draw, _HEIGHT)


def _check_picture(fit: Fit, topic: str) -> Picture:
    caption = "The observed value lies outside the model's replicas."
    return picture(topic.capitalize(), caption, partial(fit_plots.plot_check, fit, topic), _HEIGHT)


def fit_sections(fit: Fit, survey: Survey) -> list[Section]:
    """The sections on the fit, in the page's order. Some may have no pictures."""
    verdicts = {verdict.topic: verdict for verdict in fit.verdicts}
    posteriors = [
        _posterior_picture(fit, name, verdicts) for name in fit.priors if name in fit_plots.MEANINGS
    ]
    if {"p", "q"} <= fit.priors.keys():
        posteriors.append(_joint_picture(fit))
    if 0 < (survey.prices.total.parameter_sd or 0) < np.inf:
        posteriors.append(_loading_picture(survey))
    checks = [_check_picture(fit, x) for x in fit_plots.check_topics(fit) if not verdicts[x].passed]
    return [
        _year_section(fit),
        _factor_section(fit, survey),
        Section("What the claims taught", posteriors),
        Section("The checks that failed", checks),
    ]
