"""`backtest`: fit what was known before a day, and predict the cover from that day on.

The tables are read once, and both sides of the split are checked before anything is fitted, so that
a mistake in the held-out rows shows before any time is spent on sampling. Nothing is written until
the whole back-test has run.
"""

import dataclasses
from pathlib import Path
from typing import Unpack

import numpy as np

from jaxperc.asking import answered, asking
from jaxperc.backtesting.compare import compare
from jaxperc.backtesting.result import Backtest
from jaxperc.backtesting.split import Side, find_split, held_out, tell_of_hindsight, training
from jaxperc.book.outcome import Setting
from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.output import TABLES, check_apart, check_destination, write_table
from jaxperc.files.formats.places import FilePath, TableSource, is_path
from jaxperc.files.tables.development import Development
from jaxperc.inference.data.as_of import Day
from jaxperc.inference.data.factors import Factors
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.data.reading import CHOICES, History, named, read_history, ready_to_fit
from jaxperc.inference.fitting import check_relativities, check_settings, fit
from jaxperc.inference.sampling.priors import PriorsLike
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.result import Fit, failure
from jaxperc.messages import InputError, Progress, heard, notice, quietly, silent, warn
from jaxperc.report.pictures import PAGES
from jaxperc.runtime.batches import Runner
from jaxperc.runtime.devices import float64

_OF_SAMPLER = "method", "seed", "chains", "warmup", "draws", "pointwise"
_OF_FITS = (*_OF_SAMPLER, "priors", "frailty", "device", "progress")


def _with_known_totals(history: History) -> History:
    """With no claims table, a blank total is unknown, and so is on neither side."""
    if not history.has_amounts:
        raise InputError("A back-test compares losses, so it needs amounts and not only counts.")
    if history.loss_run is not None:
        return history
    known = np.flatnonzero(~np.isnan(history.policies.column("total_loss")))
    return history._replace(policies=history.policies.take(known))


def _both_sides(
    history: History, given: Day | int
) -> tuple[History, Observations, Side, Observations]:
    """Split the history, and raise any problem of either side.

    Returns the history with the problems that were met, the observations to fit, the held-out side,
    and the observations of that side.
    """
    split = find_split(history, given)
    later = held_out(history, split)
    run = history.developed(later.run, later.policies, held_out=True)
    with quietly():
        history, run, later_data = history.observations(later.policies, run, later.as_of)
    later = later._replace(run=run)

    earlier = training(history, split, later.run)
    run = history.developed(earlier.run, earlier.policies)
    history, run, earlier_data = history.observations(earlier.policies, run, earlier.as_of)
    earlier_data = ready_to_fit(history, earlier_data, run)
    tell_of_hindsight(history, split, later)
    notice(f"Holding out {later_data.described}.")
    return history, earlier_data, later, later_data


def _tell_of_fit(fitted: Fit, later: Side, source: str) -> None:
    """Warn of the fit's failed checks, and of held-out policies unlike any that it saw."""
    for verdict in fitted.verdicts:
        if not verdict.passed:
            warn(failure(verdict))
    Carried(fitted, None).effects.ask_of_extrapolation(later.policies, source, is_a_test=True)
    answered()


@asking("backtest")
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

    The other arguments are as for `jaxperc.inference.fit`. A split with no cover on one side is
    refused. Nothing is written after an error.

    >>> firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 100, "cost_sd": 100}
    >>> years = {"policy_id": ["A", "A"], "period": [2024, 2025]}
    >>> losses = {"policy_id": ["A"] * 3, "period": [2024, 2024, 2025], "loss": [80, 120, 95]}
    >>> backtest(years, losses, split=2025, set=firm, method="map").summary.loss_actual
    95.0
    """
    check_settings(method, seed, chains, warmup, draws)
    inputs = [source for source in (policies, claims, priors, causes) if is_path(source)]
    runner = Runner(device)
    with heard() as notes:
        history = read_history(policies, claims, **named(CHOICES, locals()), reading=reading)
        if history.book.problems.fatal or not len(history.policies):
            history.observations(history.policies, None, None)  # which raises what is wrong
        history = _with_known_totals(history)
        inputs = [*history.book.files, *inputs]
        if output is not None:
            check_destination(output, (*TABLES, *PAGES), inputs)
        check_relativities(relativities, inputs, bool(factors or trend or causes is not None))
        check_apart(output, relativities)
        history, earlier_data, later, later_data = _both_sides(history, split)
        answered()

        settings = named(_OF_FITS, locals())
        fitted = flat = fit(earlier_data, **settings)
        _tell_of_fit(fitted, later, history.book.table.source)
        if earlier_data.factors:
            with quietly():
                flat = fit(dataclasses.replace(earlier_data, factors=(), cache={}), **settings)
            if not flat.converged:
                warn(f"The flat log score is in doubt. {flat.verdicts[0].text}")
        with float64(runner.devices[0]):
            setting = Setting(runner, progress=progress)
            result = compare(history, later, later_data, fitted, flat, setting)

    if output is not None and Path(output).suffix.lower() in PAGES:
        from jaxperc.backtesting.page import write_page  # which loads Matplotlib

        write_page(result, output, str(split), later_data.currency, notes)
    elif output is not None:
        write_table(result.table.lazy(), output)
    if relativities is not None:
        write_table(fitted.relativities().lazy(), relativities)
    return result
