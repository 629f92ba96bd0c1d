"""What a fit keeps of its history, so that a price can be traced back to it (see `book.bridge`)."""

import numpy as np

from jaxperc.files.tables.features import YEAR, middle
from jaxperc.files.tables.periods import groups
from jaxperc.inference.checks.replicas import Fitted, hazards, log_of
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.data.years import exposed_days
from jaxperc.inference.saved.result import Past
from jaxperc.numerics.arrays import in_proportion, part, spaced
from jaxperc.pricing.rating import on_record

_ROWS = 2000
_DRAWS = 32  # under which their mean payment is found


def _years(data: Observations) -> float:
    """The history's exposure, over the most that was in force at once."""
    start, stop = exposed_days(data.policies)
    if np.isnan(start).any():
        period = data.policies.keys.get("period")
        rows = len(start) if period is None else np.bincount(groups(period)).max()
        return data.exposure.sum() / rows
    in_force = data.exposure * YEAR / (stop - start)
    # A cover may end on the day that its renewal starts, so it is taken off a little early.
    order = np.argsort(np.append(start, np.maximum(stop - 1.5, start + 0.5)))
    return data.exposure.sum() / np.append(in_force, -in_force)[order].cumsum().max()


def _model_loss(fitted: Fitted) -> float:
    """What the model expects the loss run to show in ordinary years, given each firm's record.

    A claim's mean payment is Σ P(X > x) times the rise of the payment over each step in x.
    """
    data = fitted.data
    counts = np.array([*fitted.ordinary()])
    claims = np.bincount(data.holder, data.counts)
    for row, values, expected in zip(counts, fitted.draws, fitted.expected, strict=True):
        if "frailty" in values:
            record = claims, np.bincount(data.holder, expected), claims
            row *= on_record(values["frailty"], None, *record)["exposure"][data.holder]
    of_policy = fitted.prepared.classes.of_policy
    rows = in_proportion(counts.mean(0), _ROWS)
    rows = fitted.common(rows, of_policy[rows], np.random.default_rng(0))
    rows, times = np.unique(rows, return_counts=True)

    few = spaced(len(counts), _DRAWS)
    some = fitted._replace(draws=[fitted.draws[x] for x in few], expected=fitted.expected[few])
    classes = of_policy[rows]
    severity = hazards(some, classes)
    means = []
    for draw, log_unit in enumerate(some.log_units(rows)):
        amounts = np.exp(log_unit[:, None] + severity.log_amounts[None])
        paid = amounts if data.payment is None else part(data.payment, rows).pays(amounts)
        above = np.exp(-severity.table[draw, severity.row[classes]])
        mean = paid[:, 0] + (np.diff(paid) * np.sqrt(above[:, 1:] * above[:, :-1])).sum(1)
        hidden = severity.cumulative(draw, classes, log_of(data.deductible[rows]) - log_unit)
        weights = times * counts[few[draw], rows] / counts[:, rows].mean(0)
        means.append(np.average(mean * np.exp(hidden), weights=weights))
    return float(counts.sum(1).mean() * np.mean(means))


def past(fitted: Fitted, unreported: float) -> Past:
    """``unreported`` is the number of claims that are expected still to come."""
    data = fitted.data
    end = exposed_days(data.policies)[1].max(keepdims=True)
    found = Past(
        end=None if np.isnan(end[0]) else float(middle(end, end)[0]),
        largest=float(data.amounts.max()) if len(data.amounts) else None,
    )
    reported, developed = data.incurred
    if "rate" not in data.fitted or not reported > 0 or (data.given["cost_sd"] == 0).any():
        return found
    return found._replace(
        loss=reported / _years(data),
        open=developed / reported,
        unreported=1 + unreported / max(data.counts.sum(), 1),
        model=_model_loss(fitted) / developed,
    )
