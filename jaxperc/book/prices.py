"""A priced book as tables and plain numbers.

One event is priced twice. The tail needs it at a random time while any exposed firm is on cover. A
carrier asks what it costs with the book in force, which under staggered cover is far more.
"""

import dataclasses

import jax
import numpy as np
import polars as pl
from jaxtyping import PyTree

from jaxperc.book.adequacy import by_class, class_sums
from jaxperc.book.bridge import Levels, engine_levels, traced_back
from jaxperc.book.job import Job
from jaxperc.book.outcome import Outcome, with_treaties
from jaxperc.book.reinsurance import ceded_table
from jaxperc.book.source import Source
from jaxperc.book.totals import BookTail, Total
from jaxperc.book.warnings import warn_of, warn_of_unwritten
from jaxperc.engine.policies import restore_infinity
from jaxperc.engine.resolution import EVENT_TOLERANCE, RETURN_TOLERANCE
from jaxperc.engine.tail import lone_events
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.files.tables.features import YEAR, cover_days
from jaxperc.files.tables.periods import groups
from jaxperc.inference.data.as_of import Day, date_text, read_day
from jaxperc.inference.data.years import exposed_days
from jaxperc.loss.refine import shortfall
from jaxperc.messages import InputError, html_table, listing, warn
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


_RETURN_PERIODS = np.array([1000, 500, 250, 200, 100, 50, 25, 20, 10, 5, 2])


@dataclasses.dataclass(frozen=True, repr=False)
class Prices:
    """The result of `price`. Printing it shows the total and the table.

    Attributes:
        table: A row a policy, in the book's order. None if it was written to ``output``.
        total: The figures of the whole book.
        curve: With a tail, the book's exceedance curve.
        events: With ``events``, a row for each kind: what one event costs, and any share of the
            TVaR.
        by: With ``by``, the book's sums for each of that column's values.
        bridge: With a fit, the steps from its history's loss a year to the book's expected loss.
            Each has its ``factor``, and the ``loss`` after it.
        extrapolated: If cover reaches over twice as high as the largest fitted claim, the part of
            the expected loss, events aside, that lies above that claim.
        return_periods: The table that was written to the file of that name.
        classes: The sums that a workbook shows, for each of some columns.

    >>> book = {"rate": [4, 1], "p": [0, 0], "q": [0, 0]}
    >>> firm = {"offspring": "2:1", "radius": 1, "cost_mean": 100, "cost_sd": 0}
    >>> import jaxperc
    >>> prices = jaxperc.price(book, set=firm)
    >>> prices.table["loss_mean"].to_list(), prices.total.loss_mean
    ([400.0, 100.0], 500.0)
    """

    table: pl.DataFrame | None
    total: Total
    curve: BookTail | None = None
    events: pl.DataFrame | None = None
    by: pl.DataFrame | None = None
    bridge: pl.DataFrame | None = None
    extrapolated: float | None = None
    return_periods: pl.DataFrame | None = None
    classes: dict[str, pl.DataFrame] = dataclasses.field(default_factory=dict)

    @property
    def treaties(self) -> pl.DataFrame | None:
        """With a treaty, the premium, the expected loss and the tail: gross, ceded and net."""
        return ceded_table(self.total)

    def __repr__(self) -> str:
        return f"{self.total}\n{self.table}"

    def _repr_html_(self) -> str:
        rows = [
            (name, value) for name, value in vars(self.total).items() if value not in (None, {})
        ]
        frames = self.treaties, self.bridge, self.events, self.by, self.table
        tables = (x._repr_html_() for x in frames if x is not None)
        return html_table("The book", rows) + "".join(tables)


def return_period_table(outcome: Outcome, total: Total) -> pl.DataFrame:
    """The loss that is passed once in each of some numbers of periods, and the mean beyond it."""
    if outcome.tail is None:
        raise InputError("--return-periods needs a book of finite variance. Set limits.")
    found = outcome.tail.at_levels(1 / _RETURN_PERIODS)
    if (rough := ~(found[:, 2] <= RETURN_TOLERANCE)).any():
        subject = f"the return periods {listing(_RETURN_PERIODS[rough])}"
        warn(shortfall(found[rough, 2], subject, RETURN_TOLERANCE))
    rows = []
    for period, (var, tvar, _) in zip(_RETURN_PERIODS, found, strict=True):
        quota, cover = with_treaties(outcome.job, total, outcome.tail, (var, tvar), 1 / period)
        last = cover or quota
        net = (last.net_value_at_risk, last.net_tail_value_at_risk) if last else (var, tvar)
        rows.append((int(period), *map(float, (var, var - net[0], net[0], tvar, net[1]))))
    tails = "gross_tail_value_at_risk", "net_tail_value_at_risk"
    return pl.DataFrame(
        rows[::-1], ["return_period", "gross", "ceded", "net", *tails], orient="row"
    )


def _curve(outcome: Outcome, total: Total) -> BookTail | None:
    """`Prices.curve`. It is None if the book has no tail, or its VaR is 0."""
    if outcome.tail is None or not outcome.tail.value_at_risk > 0:
        return None
    assert total.value_at_risk is not None and total.tail_value_at_risk is not None
    error = float(outcome.tail.error)
    return BookTail(total.value_at_risk, total.tail_value_at_risk, error, *outcome.tail.curve(True))


def as_prices(outcome: Outcome, source: Source, in_force: float | None = None) -> Prices:
    """This also warns of whatever needs care."""
    warn_of(outcome)
    warn_of_unwritten(int(np.isnan(outcome.columns.get(WRITTEN, 0.0)).sum()))
    job = outcome.job
    total = jax.tree.map(float, outcome.total)
    # JAX sorts the keys of a dict, so they are put back in the order of the columns.
    total = dataclasses.replace(
        total,
        gradients={x: total.gradients[x] for x in job.request.gradients},
        loss_mean_by_cause={x: total.loss_mean_by_cause[x] for x in job.request.causes},
    )
    table = source.results(job.policies, outcome.columns)
    events = None if job.calendar is None else event_table(outcome, in_force)
    classes = {
        name: by_class(name, [class_sums(labels, outcome.columns)])
        for name, labels in source.classes(job.policies).items()
    }
    levels = Levels() if source.carried is None else engine_levels(outcome, source.carried)
    traced = traced_back(levels, source.carried, total.loss_mean)
    return Prices(table, total, _curve(outcome, total), events, None, *traced, classes=classes)
