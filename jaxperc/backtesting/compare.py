"""Set a fit's predictions of the held-out cover beside its actual claims, and make a `Backtest`.

The *log score* is the log of the predicted density of each policyholder's counts and amounts,
summed and divided by the number of policy periods. The *flat* fit is a second one, with no factor
and no trend. The difference between the two fits' log scores says what the factors are worth.
"""

import numpy as np
import polars as pl

from jaxperc.backtesting.measures import SUMMED, breakdowns, gini, lift
from jaxperc.backtesting.predict import Scores, predict_losses, score
from jaxperc.backtesting.result import Backtest, Summary
from jaxperc.backtesting.split import Side
from jaxperc.book.outcome import Setting
from jaxperc.files.tables import payments
from jaxperc.files.tables.loss_run import is_shared
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.exhaustion import is_applied
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.data.reading import History
from jaxperc.inference.saved.result import Fit


def _periods(policies: Policies) -> Policies:
    """One row for each policy period, which for a tower is its first layer."""
    return policies.take(payments.leads(policies)[0])


def _actuals(later: Side, data: Observations) -> pl.DataFrame:
    """By policy period: the keys, the years of cover, and the claims' count and amount."""
    periods = _periods(later.policies)
    keys = {name: key for name, key in periods.keys.items() if name != "layer"}
    table = pl.DataFrame({**keys, "exposure": periods.column("exposure")})
    if data.totals is not None:
        return table.with_columns(claims_actual=pl.lit(None, pl.Int64), loss_actual=data.totals)
    losses = np.zeros(len(periods))
    if later.run is not None:
        valid = ~later.run.chunk.bad & ~is_shared(later.run.chunk)
        period = later.run.chunk.values["policy"][valid]
        losses += np.bincount(period, later.run.amount[valid], len(periods))
    counts = data.by_period(data.counts).round().astype(int)
    return table.with_columns(claims_actual=counts, loss_actual=losses)


def _summary(
    table: pl.DataFrame, percentile: float, scores: Scores, flat_scores: Scores, has_counts: bool
) -> Summary:
    """The figures of the held-out cover as a whole, from its table by policy period."""
    expected, actual = (table[name].to_numpy() for name in ("loss_expected", "loss_actual"))
    # Policyholders are independent given the fit, so the gain's variance is the sum of theirs.
    gains = scores.log_density - flat_scores.log_density
    return Summary(
        claims_expected=float(scores.claims.sum()),
        claims_actual=int(table["claims_actual"].sum()) if has_counts else None,
        loss_expected=float(expected.sum()),
        loss_actual=float(table["loss_actual"].sum()),
        loss_percentile=percentile,
        gini=gini(expected, actual, table["exposure"].to_numpy()),
        log_score=float(scores.log_density.sum() / table.height),
        flat_log_score=float(flat_scores.log_density.sum() / table.height),
        log_score_se=float(gains.std() * np.sqrt(len(gains)) / table.height),
    )


def compare(
    history: History, later: Side, data: Observations, fit: Fit, flat_fit: Fit, setting: Setting
) -> Backtest:
    """Judge the ``fit`` on the ``later`` side of the history, whose observations are ``data``.

    With no factor, ``flat_fit`` is the ``fit`` itself.
    """
    table = _actuals(later, data)
    actual = float(table["loss_actual"].sum())
    unapplied = {x for x in history.policies.aggregate_terms if not is_applied(x, history.book)}
    columns = history.book.names - unapplied
    losses = predict_losses(fit, later.policies, columns, data.claims.net, actual, setting)
    scores = score(fit, data)
    flat_scores = scores if flat_fit is fit else score(flat_fit, data)
    table = table.with_columns(claims_expected=scores.claims, loss_expected=losses.expected)
    table = table.select(pl.col(pl.String), *SUMMED)
    summary = _summary(table, losses.percentile, scores, flat_scores, data.totals is None)

    # The breakdowns go by each row as it was written, before the split cut its dates.
    is_held_out = np.isin(history.policies.rows, later.policies.rows)
    uncut = _periods(history.policies.take(np.flatnonzero(is_held_out)))
    by = breakdowns(table, uncut, "period" in columns, fit.factors)

    curve = None
    if losses.curve is not None:
        amounts, exceedance = losses.curve
        curve = pl.DataFrame({"amount": amounts, "probability": 1 - exceedance})
    return Backtest(summary, table, lift(table), by, fit, curve)
