"""Trace a book's expected loss back to the history that was fitted, and to its largest claim.

The fit has kept the history's loss a year, and what open claims, late reports and the model each
make of it. The book gives the other end. It is priced again with no events: as it is, with its
dates moved back to the fit's last day, and with them at the centre of the history. What then
remains between the two ends is the change in exposure and terms.

Only ratios are needed, so they are taken on a few rows, chosen in proportion to their losses.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.book.groups import split
from jaxperc.book.job import model
from jaxperc.book.outcome import Outcome
from jaxperc.engine.laws import DIRECT, Draws
from jaxperc.engine.policies import figures
from jaxperc.files.tables.features import TIME
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.rating_design import rating_design
from jaxperc.numerics.arrays import in_proportion
from jaxperc.numerics.types import Column, Index, Shared
from jaxperc.pricing.request import Request

_ROWS = 128
_SLOW_ROWS = 8  # if some are inverted directly
_DRAWS = 240  # one block of the engine's
_FAR = 2.0  # times the largest claim: cover that reaches higher is said to extrapolate


class Levels(NamedTuple):
    """Some rows' expected loss with no events, under other assumptions. They add over a book."""

    own: float = 0.0
    at_last_day: float = 0.0
    at_centre: float = 0.0
    beyond: float = 0.0
    """The part of ``own`` that lies above the largest fitted claim, if the cover reaches far."""


def _levels(
    policies: Policies,
    carried: Carried,
    own: Column,
    count: int,
    means: Callable[[Policies, Index], Column],
    with_limits: bool,
) -> Levels:
    """``means`` prices some rows of a changed book."""
    total = float(own.sum())
    if carried.past.largest is None or not 0 < total < np.inf:
        return Levels()
    changes: dict[str, dict[str, Shared]] = {}
    trends = [x for x in carried.effects.factors if x.feature.form == "trend"]
    if trends and carried.last_day is not None:
        changes["at_last_day"] = {TIME: np.minimum(policies.column(TIME), carried.last_day)}
        if trends[0].form == "trend":
            changes["at_centre"] = {TIME: np.full(len(own), trends[0].centre)}
    foot, _, limit = policies.layer_terms()
    largest = carried.past.largest
    is_far = np.isnan(policies.column("cost_mean")) & (foot + limit > _FAR * largest)
    if with_limits and is_far.any():
        changes["within"] = {"limit": np.clip(largest - foot, np.minimum(limit, 1e-9), limit)}

    rows, weights = np.arange(len(own)), own
    if len(own) > count:
        rows, weights = np.unique(in_proportion(own, count), return_counts=True)
    base = means(policies, rows) if changes else own[rows]
    found = {}
    for name, numbers in changes.items():
        changed = means(dataclasses.replace(policies, numbers=policies.numbers | numbers), rows)
        ratios = np.divide(changed, base, out=np.ones(len(rows)), where=base > 0)
        found[name] = total * float(np.average(ratios, weights=weights))
    at_last_day = found.get("at_last_day", total)
    beyond = max(total - found.get("within", total), 0.0)
    return Levels(total, at_last_day, found.get("at_centre", at_last_day), beyond)


@np.errstate(all="ignore")
def engine_levels(outcome: Outcome, carried: Carried) -> Levels:
    """Those of a book that the engine has priced, on its laws."""
    job = outcome.job
    engine = outcome.book.engine
    draws = outcome.book.reduction.draws
    own = np.asarray(outcome.columns["loss_mean"])
    if outcome.book.figures.added is not None:
        by_hit = outcome.book.figures.added @ draws.weights
        own = (own - (engine.model.rows.hits * by_hit).sum(1)).clip(0)
    if len(draws.chosen) > _DRAWS:  # evenly spaced, from the mildest to the most severe
        order = np.argsort(outcome.by_draw.mean)
        chosen = order[in_proportion(np.ones(len(order)), _DRAWS)]
        draws = Draws(chosen, np.full(_DRAWS, 1 / _DRAWS))

    def means(policies: Policies, rows: Index) -> Column:
        changed = dataclasses.replace(job, rating=rating_design(policies, carried))
        columns = job.values.columns | {"limit": policies.column("limit")}
        book = model(changed, job.values._replace(columns=columns, events=None))
        book = book._replace(rows=book.rows._replace(hits=0 * engine.model.rows.hits))
        request = Request("fair", 0.0, interval=False)
        found = figures(dataclasses.replace(engine, model=book), rows, draws, request, 0.0)
        return np.asarray(found.columns["loss_mean"])

    count = _SLOW_ROWS if (engine.stage == DIRECT).any() else _ROWS
    return _levels(job.policies, carried, own, count, means, with_limits=True)


def closed_form_levels(policies: Policies, carried: Carried, loss_mean: Column) -> Levels:
    """Those of rows with no terms, whose mean is in proportion to their attacks and their costs."""

    def means(changed: Policies, places: Index) -> Column:
        found = np.empty(len(places))
        for rows in split(changed.take(places), carried):
            risk = rows.take(np.arange(len(rows)))
            cost = 1.0 if risk.cost_mean is None else risk.cost_mean
            found[rows.position] = np.atleast_2d(risk.rate * risk.exposure * cost).mean(1)
        return found

    return _levels(policies, carried, loss_mean, _ROWS, means, with_limits=False)


def traced_back(
    levels: Levels, carried: Carried | None, loss_mean: float
) -> tuple[pl.DataFrame | None, float | None]:
    """`Prices.bridge` and `Prices.extrapolated`, for a book with this expected loss."""
    if carried is None or not (levels.own > 0 and loss_mean < np.inf):
        return None, None
    past = carried.past
    extrapolated = levels.beyond / levels.own if levels.beyond else None
    if past.loss is None:
        return None, extrapolated
    steps = {
        "history, a year": past.loss,
        "open claims": past.open,
        "unreported claims": past.unreported,
        "exposure and terms": levels.at_centre
        / (past.loss * past.open * past.unreported * past.model),
        "model against experience": past.model,
        "past trend": levels.at_last_day / levels.at_centre,
        "future trend": levels.own / levels.at_last_day,
        "events": loss_mean / levels.own,
    }
    factors = [*steps.values()]
    table = {"step": [*steps], "factor": [None, *factors[1:]], "loss": np.cumprod(factors)}
    return pl.DataFrame(table), extrapolated
