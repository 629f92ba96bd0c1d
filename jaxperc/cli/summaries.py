"""Put the result of a command into sentences: a book's totals, a fit's verdicts, or a hardening.

Each summary leads with the answer, and has a sentence only for the figures that were computed. All
of it goes to standard error, so that standard output holds nothing but a command's main table.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from jaxperc.cli.display import say, show_aside
from jaxperc.messages import money

if TYPE_CHECKING:
    import polars as pl

    from jaxperc import Hardening, Prices
    from jaxperc.inference import Fit

# The parameters whose estimates are shown even where a table of relativities follows.
_MAIN_PARAMETERS = (
    "rate",
    "p",
    "q",
    "cost_mean",
    "cost_sd",
    "frailty",
    "delay_median",
    "frailty_power",
    "year_sd",
)


def show_prices(prices: Prices, level: float) -> None:
    """Say a book's totals, with its tail at ``level``, and show its bridge and its sums."""
    total = prices.total
    if total.written_premium is not None:
        say(
            f"Combined ratio {total.combined_ratio:.1%}: an expected profit of "
            f"{money(total.expected_profit or 0)} on a written premium of "
            f"{money(total.written_premium)}.",
            "bold",
        )
    if total.deficit_chance is not None:
        say(f"Losses and expenses pass it with a probability of {total.deficit_chance:.1%}.")
    noun = "policy" if total.policies == 1 else "policies"
    say(
        f"Book of {total.policies:,} {noun}: premium {money(total.premium)}, expected loss "
        f"{money(total.loss_mean)}, sd {money(total.loss_sd)}.",
        "bold",
    )
    if total.loss_mean_by_cause:
        by_cause = [f"{cause} {money(mean)}" for cause, mean in total.loss_mean_by_cause.items()]
        say(f"Expected loss by cause: {'; '.join(by_cause)}.")
    if total.premium_low is not None and total.premium_high is not None:
        say(
            f"In the fit's 90% interval the expected loss runs from "
            f"{money(total.loss_mean_low or 0)} to {money(total.loss_mean_high or 0)}, and the "
            f"premium from {money(total.premium_low)} to {money(total.premium_high)}."
        )
    if total.load is not None:
        say(f"The principle adds {total.load:.1%} to the expected loss.")
    if total.gross_premium is not None:
        say(f"With expenses the gross premium is {money(total.gross_premium)}.")
    if total.written_premium is not None:
        say(
            f"The written premium has a loss ratio of {total.loss_ratio:.1%}, and an adequacy of "
            f"{total.adequacy:.1%}."
        )
    if total.value_at_risk is not None:
        say(
            f"At level {level:g} the book's VaR is {money(total.value_at_risk)} and its TVaR "
            f"{money(total.tail_value_at_risk or 0)}."
        )
        if total.value_at_risk_se is not None:
            say(
                "From the fit having finitely many draws, their standard errors are "
                f"{money(total.value_at_risk_se)} and {money(total.tail_value_at_risk_se or 0)}."
            )
        if prices.events is None:
            say("No event is priced: give --events for what hits many at once.")
    cover = total.stop_loss
    if cover is not None:
        say(
            f"The stop-loss recovers {money(float(cover.expected_recovery))} on average. It "
            f"attaches with a probability of {cover.attachment_chance:.4g} and is exhausted "
            f"with one of {cover.exhaustion_chance:.4g}."
        )
    if total.gradients:
        derivatives = ", ".join(
            f"d_{name} {money(value)}" for name, value in total.gradients.items()
        )
        say(f"Gradient of the book's premium: {derivatives}.")
    if prices.extrapolated is not None:
        say(
            f"{prices.extrapolated:.1%} of the expected loss, events aside, lies above the largest "
            "fitted claim, and so rests on extrapolation."
        )
    for table in (prices.treaties, prices.bridge, prices.by, prices.events):
        if table is not None:
            show_aside(table)


def _without_blank_columns(table: pl.DataFrame) -> pl.DataFrame:
    return table.select(column.name for column in table if column.null_count() < table.height)


def _estimates(fit: Fit, verbose: bool) -> pl.DataFrame:
    """The table of a fit's estimates, less the delay's hazards and each year's effects.

    Unless ``verbose``, factors and causes are left to the relativities, which are easier to read.
    """
    import polars as pl

    name = pl.col("parameter").str.split("[").list.first()  # without any index in brackets
    table = fit.summary().filter(~name.str.contains("^delay_hazard$|^(cause_)?year_effect$"))
    if not verbose and fit.relativities().height:
        table = table.filter(name.is_in(_MAIN_PARAMETERS))
    table = table.with_columns(pl.col("^ess_.*$").round().cast(int))
    return _without_blank_columns(table).rename({"low": "5%", "high": "95%"}, strict=False)


def _relativities(fit: Fit, verbose: bool) -> pl.DataFrame:
    """The table of relativities. A numeric factor has a row for a step, and bands if verbose."""
    import polars as pl

    table = fit.relativities()
    if not verbose:
        is_step = pl.col("exposure").is_null()
        factor_has_step = is_step.any().over("parameter", "factor")
        table = table.filter(is_step | ~factor_has_step)
    table = table.drop("exposure", "amount", "expected_amount")
    return _without_blank_columns(table.rename({"low": "5%", "high": "95%"}))


def show_fit(fit: Fit, verbose: bool) -> None:
    """Say whether a fit converged and which checks it failed, and then show its estimates."""
    passed = [verdict.topic for verdict in fit.verdicts if verdict.passed]
    outcome = "converged" if fit.converged else "did not converge"
    say(f"The fit {outcome}, and passed {len(passed)} of its {len(fit.verdicts)} checks.", "bold")
    for verdict in fit.verdicts:
        if not verdict.passed:
            say(f"FAILED {verdict.topic}: {verdict.text}", "bold red")
        elif verbose:
            say(f"ok     {verdict.topic}: {verdict.text}")
    if passed and not verbose:
        say(f"Passed: {', '.join(passed)}. --verbose gives the evidence of each.")
    ibnr = fit.unreported
    if ibnr is not None:
        say(
            f"Claims expected still to be reported for cover up to {fit.as_of}: "
            f"{ibnr['expected']:,.1f} ({ibnr['low']:,.1f} to {ibnr['high']:,.1f})."
        )
    show_aside(_estimates(fit, verbose))
    if fit.relativities().height:
        show_aside(_relativities(fit, verbose))
    years = fit.years.drop("exposure").rename({"low": "5%", "high": "95%"})
    for table in (_without_blank_columns(years), fit.events):
        if table.height:
            show_aside(table)


def show_hardening(result: Hardening, budget: float) -> None:
    """Say the premium as it is, after a change of each control, and after spending ``budget``."""
    say(f"Premium before: {money(result.premium_before)}.", "bold")
    controls = [] if result.controls is None else result.controls.rows()
    for control, present, changed, premium, saving in controls:
        verb = "saves" if saving >= 0 else "adds"
        say(
            f"Changing {control} from {present} to {changed} {verb} {money(abs(saving))}: "
            f"the premium is {money(premium)}."
        )
    if budget:
        say(
            f"Premium after spending {money(budget)}: {money(result.premium_after)}. "
            f"With the same budget spread evenly: {money(result.premium_even)}.",
            "bold",
        )
