"""A priced book as tables and plain numbers."""

import dataclasses

import jax
import numpy as np
import polars as pl

from jaxperc.book.adequacy import by_class, class_sums
from jaxperc.book.bridge import Levels, engine_levels, traced_back
from jaxperc.book.outcome import Outcome, with_treaties
from jaxperc.book.reinsurance import ceded_table
from jaxperc.book.scenarios import event_table
from jaxperc.book.source import Source
from jaxperc.book.totals import BookTail, Total
from jaxperc.book.warnings import warn_of, warn_of_unwritten
from jaxperc.engine.resolution import RETURN_TOLERANCE
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.loss.refine import shortfall
from jaxperc.messages import InputError, html_table, listing, warn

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
    >>> prices = price(book, set=firm)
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
