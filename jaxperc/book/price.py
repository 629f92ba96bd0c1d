"""`price`: a book's table in, a row of premiums a policy out, and the book's total."""

import contextlib
import dataclasses
import os
from typing import Unpack

import jax
import numpy as np
import polars as pl

from jaxperc.book.adequacy import by_class, class_sums
from jaxperc.book.engine import Outcome, refine
from jaxperc.book.lone_events import event_quantiles, lone_event_moments
from jaxperc.book.source import Source
from jaxperc.book.streamed import CHUNK_WITH_TERMS, MAY_BE_BLANK, by_closed_forms, stream
from jaxperc.book.totals import BookTail, StopLossTerms, Total, check_cover
from jaxperc.book.warnings import warn_of, warn_of_unwritten
from jaxperc.book.windows import TAIL_TOLERANCE
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.files.formats.output import TABLES, check_destination, write_table
from jaxperc.files.formats.places import Destination, FilePath, TableSource, is_path
from jaxperc.files.formats.sink import table_sink
from jaxperc.files.tables.features import Feature, class_labels
from jaxperc.files.tables.periods import groups
from jaxperc.inference.saved.storage import FitSource
from jaxperc.loss.refine import INFINITE_FROM, shortfall
from jaxperc.messages import InputError, Progress, html_table, listing, silent, warn
from jaxperc.numerics.series_inversion import LOWEST, grid
from jaxperc.numerics.types import Host
from jaxperc.pricing.request import request
from jaxperc.runtime.batches import OnDevices
from jaxperc.runtime.devices import Devices
from jaxperc.runtime.hosts import agreement
from jaxperc.runtime.placement import Placement
from jaxperc.version import __version__

_AGREED, _FAINT = 0.05, 1e-7  # how well two filters must agree on a curve, and its least chance


@dataclasses.dataclass(frozen=True, repr=False)
class Prices:
    """The result of `price`."""

    table: pl.DataFrame | None
    """A row a policy, in the book's order. None if it was written to ``output``."""
    total: Total
    curve: BookTail | None = None
    """With a tail, the book's exceedance curve."""
    events: pl.DataFrame | None = None
    """With events, a row for each kind."""
    by: pl.DataFrame | None = None
    """With ``by``, a row for each of that column's values."""

    def __repr__(self) -> str:
        return f"{self.total}\n{self.table}"

    def _repr_html_(self) -> str:
        rows = [
            (name, value) for name, value in vars(self.total).items() if value not in (None, {})
        ]
        tables = (x._repr_html_() for x in (self.events, self.by, self.table) if x is not None)
        return html_table("The book", rows) + "".join(tables)


def exceedance_curve(
    outcome: Outcome, with_events: bool = True, lowest: float = LOWEST
) -> tuple[Host, Host]:
    """Amounts, and the chance that the book's total exceeds each, wherever two filters agree."""
    assert outcome.tail is not None
    fine, rough = outcome.tail.reading.curves[0 if with_events else 1]
    places = grid(len(fine) // 2)
    kept = (places >= lowest) & (np.abs(fine - rough) <= _AGREED * fine) & (fine > _FAINT)
    return outcome.tail.grids.window.top * places[kept], np.minimum.accumulate(
        fine[kept].clip(max=1)
    )


def _event_table(outcome: Outcome) -> pl.DataFrame:
    run, job, shares = outcome.run, outcome.run.job, outcome.shares
    calendar, events, terms = job.calendar, job.values.events, outcome.run.inputs.terms
    assert calendar is not None and events is not None
    most = np.minimum(terms.limit - terms.aggregate_deductible, terms.aggregate_limit).clip(0)
    limits = terms.share * np.where(terms.share > 0, most, 0.0)
    firm = groups(job.policies.keys["policy_id"])
    chance = (events.hit_chance * events.weight).sum(1)
    mean = chance * lone_event_moments(run, outcome.outline.figures)[0]
    columns = {
        "event": calendar.names,
        "rate": events.rate,
        "hit_chance": chance,
        "firms": [len(np.unique(firm[exposed])) for exposed in calendar.exposed.T],
        "limits": [limits[exposed].sum() for exposed in calendar.exposed.T],
        "loss_mean": np.where(mean > INFINITE_FROM, np.inf, mean),
    }
    if shares is not None:
        columns["loss_quantile"], errors = event_quantiles(run, outcome.outline)
        if (rough := np.flatnonzero(errors)).size:
            names = listing(quoted(calendar.names[kind]) for kind in rough)
            warn(shortfall(errors, f"the loss_quantile of {names}", TAIL_TOLERANCE))
        columns |= {
            "tail_share": shares.kinds,
            "d_rate": shares.by_rate,
            "d_hit_chance": shares.by_chance,
        }
    return pl.DataFrame(columns)


def summed_by(outcome: Outcome, by: Feature) -> pl.DataFrame:
    labels = class_labels(outcome.run.job.policies, by)
    return by_class(by.column, [class_sums(labels, outcome.columns)])


def as_prices(outcome: Outcome, by: Feature | None = None) -> Prices:
    """A refined run as tables and plain numbers, with a warning of whatever needs care."""
    warn_of(outcome)
    warn_of_unwritten(int(np.isnan(outcome.columns.get(WRITTEN, 0.0)).sum()))
    job, total, curve = outcome.run.job, jax.tree.map(float, outcome.total), None
    total = dataclasses.replace(
        total,
        gradients={x: total.gradients[x] for x in job.request.gradients},
        loss_mean_by_cause={x: total.loss_mean_by_cause[x] for x in job.request.causes},
    )
    table = pl.DataFrame({**job.policies.keys, **outcome.columns})
    table = table.with_columns(pl.col(MAY_BE_BLANK).fill_nan(None))
    if outcome.tail is not None and not outcome.tail.grids.nothing:
        error = float(max(outcome.tail.reading.errors._replace(draws=np.zeros(()))))
        curve = BookTail(
            total.value_at_risk, total.tail_value_at_risk, error, *exceedance_curve(outcome)
        )
    return Prices(
        table, total, curve, job.calendar and _event_table(outcome), by and summed_by(outcome, by)
    )


def price(
    book: TableSource,
    *,
    output: Destination | None = None,
    principle: str = "std",
    loading: float = 0.1,
    gradients: bool = False,
    tail: float | None = None,
    events: TableSource | None = None,
    causes: TableSource | None = None,
    stop_loss: StopLossTerms | None = None,
    posterior: FitSource | None = None,
    draws: int | None = None,
    interval: bool = True,
    policy_tails: bool = True,
    device: Devices = None,
    precision: str = "float64",
    by: str | None = None,
    by_output: FilePath | None = None,
    progress: Progress = silent,
    **reading: Unpack[Reading],
) -> Prices:
    """Price every policy of a table: a path, or a pandas or Polars frame.

    ``posterior`` is a `Fit` or its path, and supplies what the book leaves out; ``draws`` is how
    many of its draws to use, if not all. With ``output``, a path or a binary stream for CSV, the
    table is written and not returned. A book with no layers, events or tail then need not fit in
    memory. ``events`` is a table of events that hit many firms at once, and ``stop_loss`` a cover
    on the whole book. ``causes`` is a table of causes of loss, whose coverages may have sublimits.

    >>> book = {"rate": [4], "p": [0], "q": [0], "cost_mean": [100], "cost_sd": [0]}
    >>> price(book, set={"offspring": "2:1", "radius": 1}).total.premium
    420.0
    """
    wanted = request(principle, loading, tail, gradients, interval, precision, policy_tails)
    cover = check_cover(stop_loss)
    if by_output is not None and by is None:
        raise InputError("--by-output needs --by, the column by which to sum the book.")
    with agreement() as agree:
        writes = output is not None and jax.process_index() == 0
        if writes and is_path(output):
            check_destination(output, TABLES, filter(is_path, (book, posterior, events, causes)))
        place = Placement(device)
        source, destination = (
            Source(book, posterior, draws, reading, events, causes, by),
            output if writes else None,
        )
        if by_output is not None:
            check_destination(by_output, TABLES, source.table.files)
            if is_path(output) and os.path.realpath(output) == os.path.realpath(by_output):
                raise InputError(f"-o and --by-output are both {output}. Give each its own file.")
        flags = __version__, wanted, cover, draws, len(place.devices), dict(source.table.exchange)
        agree("the causes", lambda: repr(source.causes))
        agree("their flags", lambda: repr(flags))
        agree("the fit or its draws", lambda: source.carried.digest() if source.carried else "")
        frames: list[pl.DataFrame] = []
        kept = frames.append if output is None else lambda frame: None
        sink = table_sink(output) if output and writes else contextlib.nullcontext(kept)
        in_chunks = by_closed_forms(source, wanted) or source.height > CHUNK_WITH_TERMS
        if in_chunks and tail is None and cover is None and source.rows_stand_alone:
            source.vet(destination, TABLES)
            with sink as add:
                total, classes = stream(source, wanted, place, progress, agree, add)
            prices = Prices(None, total, by=classes)
        else:
            job = source.job(wanted, cover, destination, TABLES, agree)
            shares = wanted.tail is not None or events is not None
            outcome = refine(job, OnDevices(place, progress), source.every_draw, shares=shares)
            prices = as_prices(outcome, source.by)
            assert prices.table is not None
            with sink as add:
                add(prices.table)
    if by_output is not None and prices.by is not None and jax.process_index() == 0:
        write_table(prices.by.lazy(), by_output)
    return dataclasses.replace(prices, table=pl.concat(frames) if frames else None)
