"""`backtest`: fit what was known before a day, and predict the cover from that day on."""

import dataclasses
from pathlib import Path
from typing import Unpack

import numpy as np
import polars as pl

from jaxperc.backtesting import measures
from jaxperc.backtesting.predict import predict_losses, score
from jaxperc.backtesting.result import Backtest, Summary
from jaxperc.backtesting.split import Side, find_split, held_out, tell_of_hindsight, training
from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.output import TABLES, check_destination, write_table
from jaxperc.files.formats.places import FilePath, TableSource, is_path
from jaxperc.files.tables import payments
from jaxperc.files.tables.development import Development
from jaxperc.inference.data.as_of import Day
from jaxperc.inference.data.factors import Factors
from jaxperc.inference.data.history import History
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.data.reading import read_history, ready_to_fit
from jaxperc.inference.fitting import check_settings, fit
from jaxperc.inference.sampling.priors import PriorsLike
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.effects import tell_of_extrapolation
from jaxperc.inference.saved.result import Fit
from jaxperc.messages import InputError, Progress, heard, notice, quietly, silent, warn
from jaxperc.report.html import PAGES
from jaxperc.runtime.batches import OnDevices
from jaxperc.runtime.devices import float64
from jaxperc.runtime.placement import Placement


def _with_known_totals(history: History) -> History:
    """With no claims table, a blank total is unknown, and so is on neither side."""
    if history.loss_run is not None:
        return history
    known = np.flatnonzero(~np.isnan(history.policies.column("total_loss")))
    return history._replace(policies=history.policies.take(known))


def _actuals(later: Side, data: Observations) -> pl.DataFrame:
    """By policy period: the keys, the years of cover, and the claims' count and amount."""
    periods = later.policies.take(payments.leads(later.policies)[0])
    keys = {name: key for name, key in periods.keys.items() if name != "layer"}
    table = pl.DataFrame({**keys, "exposure": periods.column("exposure")})
    if data.totals is not None:
        return table.with_columns(claims_actual=pl.lit(None, pl.Int64), loss_actual=data.totals)
    losses = np.zeros(len(periods))
    if (run := later.run) is not None:
        valid = ~run.chunk.bad
        losses += np.bincount(run.chunk.values["policy"][valid], run.amount[valid], len(periods))
    counts = data.by_period(data.counts).round().astype(int)
    return table.with_columns(claims_actual=counts, loss_actual=losses)


def _tell_of_fit(fitted: Fit, later: Side, source: str) -> None:
    for verdict in fitted.verdicts:
        if not verdict.passed:
            warn(f"The fit failed its check of {verdict.topic}. {verdict.text}")
    effects = Carried(fitted, None).effects
    tell_of_extrapolation([effects.outside_the_fit(later.policies)], source)


def _judge(
    history: History, later: Side, data: Observations, fits: tuple[Fit, Fit], runner: OnDevices
) -> Backtest:
    """``data`` are the held-out observations, and ``fits`` have the factors and lack them."""
    fitted, flat = fits
    table = _actuals(later, data)
    actual = float(table["loss_actual"].sum())
    names = history.book.names
    losses = predict_losses(fitted, later.policies, names, data.claims.net, actual, runner)
    scores = score(fitted, data)
    flat_scores = scores if flat is fitted else score(flat, data)
    table = table.with_columns(claims_expected=scores.claims, loss_expected=losses.expected)
    table = table.select(pl.col(pl.String), *measures.SUMMED)

    # Policyholders are independent given the fit, so the gain's variance is the sum of theirs.
    gains = scores.log_density - flat_scores.log_density
    ranked = (table[name].to_numpy() for name in ("loss_expected", "loss_actual", "exposure"))
    summary = Summary(
        claims_expected=float(scores.claims.sum()),
        claims_actual=None if data.totals is not None else int(table["claims_actual"].sum()),
        loss_expected=float(losses.expected.sum()),
        loss_actual=actual,
        loss_percentile=losses.percentile,
        gini=measures.gini(*ranked),
        log_score=float(scores.log_density.sum() / table.height),
        flat_log_score=float(flat_scores.log_density.sum() / table.height),
        log_score_se=float(gains.std() * np.sqrt(len(gains)) / table.height),
    )
    uncut = history.policies.take(
        np.flatnonzero(np.isin(history.policies.rows, later.policies.rows))
    )
    periods = uncut.take(payments.leads(uncut)[0])
    by = measures.breakdowns(table, periods, "period" in names, fitted.factors)
    curve = None
    if losses.curve is not None:
        curve = pl.DataFrame({"amount": losses.curve[0], "probability": 1 - losses.curve[1]})
    return Backtest(summary, table, measures.lift(table), by, fitted, curve)


def backtest(
    policies: TableSource,
    claims: TableSource | None = None,
    *,
    split: Day | int,
    output: FilePath | None = None,
    method: str = "nuts",
    priors: PriorsLike = None,
    frailty: bool = False,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int | None = None,
    pointwise: bool = False,
    device: str | None = None,
    progress: Progress = silent,
    claims_sheet: str | None = None,
    claim_rows: str | None = None,
    open_claims: str | None = None,
    factors: Factors = None,
    trend: bool = False,
    as_of: Day | None = None,
    relativities: FilePath | None = None,
    development: Development = None,
    severity_only: bool = False,
    causes: TableSource | None = None,
    **reading: Unpack[Reading],
) -> Backtest:
    """Would the model have predicted the cover from ``split`` on, from what was known before it?

    The fit sees no loss, report, valuation or payment that is dated on or after the split. With
    factors or a trend, a second fit without them gives the flat log score.

    Args:
        policies: The schedule, with the periods on both sides of the split.
        claims: The loss run, as it stands today.
        split: The first day that is held out, or the first period.
        output: A file for the table or, if it ends in ``.html``, for a page of charts.
        as_of: The day of today's loss run. Later cover is left out, and with report dates only
            the claims that would have been reported by then are predicted.

    The other arguments are those of `jaxperc.inference.fit`.

    Returns:
        A `Backtest`, with a ``summary``, a ``table`` by policy, a ``lift`` table and ``verdicts``.

    Raises:
        InputError: For bad tables, a split with no cover on one side, or ``severity_only``, which
            has no cover to predict. Nothing is then written.

    >>> firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 100, "cost_sd": 100}
    >>> years = {"policy_id": ["A", "A"], "period": [2024, 2025]}
    >>> losses = {"policy_id": ["A"] * 3, "period": [2024, 2024, 2025], "loss": [80, 120, 95]}
    >>> backtest(years, losses, split=2025, set=firm, method="map").summary.loss_actual
    95.0
    """
    if severity_only:
        raise InputError("backtest predicts cover, which --severity-only has none of. Drop it.")
    check_settings(method, seed, chains, warmup, draws)
    given = [source for source in (policies, claims, priors, causes) if is_path(source)]
    place = Placement(device)
    with heard() as notes:
        history = read_history(
            policies,
            claims,
            claims_sheet=claims_sheet,
            claim_rows=claim_rows,
            open_claims=open_claims,
            factors=factors,
            trend=trend,
            as_of=as_of,
            development=development,
            causes=causes,
            reading=reading,
        )
        if history.book.problems.fatal or not len(history.policies):
            history.observations(history.policies, None, None)  # which raises what is wrong
        history = _with_known_totals(history)
        for path, suffixes in ((output, (*TABLES, *PAGES)), (relativities, TABLES)):
            if path is not None:
                check_destination(path, suffixes, [*history.book.files, *given])
        if relativities is not None and not (factors or trend or causes is not None):
            raise InputError("--relativities needs a --factor, --trend or --causes.")
        where = find_split(history, split)
        later = held_out(history, where)
        later = later._replace(run=history.developed(later.run, later.policies))
        with quietly():
            history, later_run, unseen = history.observations(*later)
        later = later._replace(run=later_run)
        earlier = training(history, where, later_run)
        run = history.developed(earlier.run, earlier.policies)
        history, run, known = history.observations(*earlier._replace(run=run))
        known = ready_to_fit(history, known, run)
        tell_of_hindsight(history, where, later)
        notice(f"Holding out {unseen.described}.")

        def fit_to(data: Observations) -> Fit:
            return fit(
                data,
                method=method,
                priors=priors,
                frailty=frailty,
                seed=seed,
                chains=chains,
                warmup=warmup,
                draws=draws,
                pointwise=pointwise,
                device=device,
                progress=progress,
            )

        fitted = flat = fit_to(known)
        _tell_of_fit(fitted, later, history.book.table.source)
        if known.factors:
            with quietly():
                flat = fit_to(dataclasses.replace(known, factors=(), cache={}))
            if not flat.converged:
                warn(f"The flat log score is in doubt. {flat.verdicts[0].text}")
        with float64(place.for_float64.devices[0]):
            result = _judge(history, later, unseen, (fitted, flat), OnDevices(place, progress))

    if output is not None and Path(output).suffix.lower() in PAGES:
        from jaxperc.backtesting.page import write_page

        write_page(result, output, str(split), unseen.currency, notes)
    elif output is not None:
        write_table(result.table.lazy(), output)
    if relativities is not None:
        write_table(fitted.relativities().lazy(), relativities)
    return result
