"""The table of events: what one of each kind costs, and what the kind brings to the book's tail.

One event is priced twice. The tail needs it at a random time while any exposed firm is on cover. A
carrier asks what it costs with the book in force, which under staggered cover is far more.
"""

import numpy as np
import polars as pl
from jaxtyping import PyTree

from jaxperc.book.job import Job
from jaxperc.book.outcome import Outcome
from jaxperc.engine.policies import restore_infinity
from jaxperc.engine.resolution import EVENT_TOLERANCE
from jaxperc.engine.tail import lone_events
from jaxperc.files.cells.problems import quoted
from jaxperc.files.tables.features import YEAR, cover_days
from jaxperc.files.tables.periods import groups
from jaxperc.inference.data.as_of import Day, date_text, read_day
from jaxperc.inference.data.years import exposed_days
from jaxperc.loss.refine import shortfall
from jaxperc.messages import InputError, listing, warn
from jaxperc.numerics.types import Column


def _days(job: Job) -> tuple[Column, Column]:
    """Each row's first day and the day after its last. One with no dates is where events put it."""
    assert job.exposure is not None
    start, stop = exposed_days(job.policies)
    days = np.where(
        np.isnan(start), YEAR * np.array([job.exposure.start, job.exposure.stop]), [start, stop]
    )
    return days[0].round(), days[1].round()


def in_force_day(job: Job, given: Day | None, order: str | None) -> float | None:
    """The day of ``--in-force``, if some policy is then on cover."""
    if given is None:
        return None
    day = read_day(given, order, "--in-force")
    if job.exposure is None or np.isnan(cover_days(job.policies)[0]).all():
        raise InputError("--in-force needs --events, and a book with dates of cover.")
    start, stop = _days(job)
    if not ((start <= day) & (day < stop)).any():
        raise InputError(
            f"--in-force {given}: no policy is in force on that day. The cover runs from "
            f"{date_text(start.min())} to {date_text(stop.max() - 1)}."
        )
    return day


def _fullest_day(start: Column, stop: Column, size: Column) -> float:
    """The first day on which the rows in force have the greatest sum of ``size``."""
    days, place = np.unique([start, stop], return_inverse=True)
    in_force = np.bincount(place.ravel(), np.concatenate([size, -size])).cumsum()
    return days[np.argmax(in_force >= in_force.max() * (1 - 1e-9))]


def event_table(outcome: Outcome, day: float | None) -> pl.DataFrame:
    """`Prices.events`, with the book in force on this ``day``, or else on each kind's fullest."""
    job = outcome.job
    calendar = job.calendar
    events = job.values.events
    assert calendar is not None and events is not None
    terms = job.values.columns
    # The most that each row pays on one claim, in a period that has no other.
    largest = np.minimum(terms["limit"] - terms["aggregate_deductible"], terms["aggregate_limit"])
    limits = terms["share"] * np.where(terms["share"] > 0, largest.clip(0), 0.0)
    limits = np.where(calendar.exposed, limits[:, None], 0.0)
    cost_of_hit = np.where(calendar.exposed, outcome.book.figures.alone[:, calendar.stream], 0.0)
    cost = events.mean_hit_probability * cost_of_hit
    holder = groups(job.policies.keys["policy_id"])

    start, stop = _days(job)
    sizes = np.where(np.isfinite(limits).all(0), limits, cost_of_hit)  # where some have no limit
    days = np.array([_fullest_day(start, stop, x) if day is None else day for x in sizes.T])
    in_force = (start[:, None] <= days) & (days < stop[:, None])
    is_dated = (in_force & np.isfinite(cover_days(job.policies)[0])[:, None]).any(0)
    # At a random time, a row counts by the probability that it is on cover.
    on_cover = np.diff(calendar.times[calendar.cover]) / calendar.years.sum(0).clip(1e-100)
    columns: dict[str, PyTree] = {
        "event": calendar.names,
        "rate": events.rate,
        "hit_chance": events.mean_hit_probability,
        "firms": [len(np.unique(holder[exposed])) for exposed in calendar.exposed.T],
        "limits": limits.sum(0),
        "in_force_date": np.where(is_dated, days, np.nan).astype("M8[D]"),
        "in_force_loss_mean": restore_infinity((in_force * cost).sum(0)),
        "loss_mean": restore_infinity((on_cover * cost).sum(0)),
    }
    if outcome.tail is not None and outcome.tail.shares is not None:
        columns["loss_quantile"], errors = lone_events(outcome.book, job.request.level)
        rough = np.flatnonzero(errors > EVENT_TOLERANCE)
        if rough.size:
            names = listing(quoted(calendar.names[kind]) for kind in rough)
            warn(shortfall(errors, f"the loss_quantile of {names}", EVENT_TOLERANCE))
        columns |= outcome.tail.shares.by_event
    return pl.DataFrame(columns)
