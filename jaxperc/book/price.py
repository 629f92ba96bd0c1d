"""`price`: a book's table in, a row of premiums a policy out, and the book's total.

There are two routes. If no figure needs all the rows at once, the book may be priced a chunk at a
time by `streamed`, in bounded memory. Layers, events, shared frailties, a tail and a stop-loss
cover all tie the rows together, so such a book is read whole and given to `outcome`.
"""

import contextlib
import dataclasses
from typing import Unpack

import jax
import numpy as np
import polars as pl
from jaxtyping import PyTree

from jaxperc.asking import asking
from jaxperc.book.adequacy import by_class, class_sums
from jaxperc.book.bridge import Levels, engine_levels, traced_back
from jaxperc.book.outcome import Outcome, Setting, compute
from jaxperc.book.source import Source, open_source
from jaxperc.book.streamed import CHUNK_WITH_TERMS, MAY_BE_BLANK, by_closed_forms, stream
from jaxperc.book.totals import BookTail, StopLossTerms, Total, check_cover
from jaxperc.book.warnings import warn_of, warn_of_unwritten
from jaxperc.engine.policies import restore_infinity
from jaxperc.engine.resolution import EVENT_TOLERANCE
from jaxperc.engine.tail import lone_events
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.files.formats.output import TABLES, check_apart, check_destination, write_table
from jaxperc.files.formats.places import Destination, FilePath, TableSource, is_path
from jaxperc.files.formats.sink import table_sink
from jaxperc.files.tables.features import Feature, class_labels
from jaxperc.files.tables.periods import groups
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.future import FutureTrend
from jaxperc.inference.saved.posteriors import Posterior
from jaxperc.loss.refine import shortfall
from jaxperc.messages import InputError, Progress, html_table, listing, notice, silent, warn
from jaxperc.pricing.request import Request, request
from jaxperc.runtime.batches import Runner
from jaxperc.runtime.devices import Devices
from jaxperc.runtime.hosts import Agree, agreement
from jaxperc.runtime.placement import Placement
from jaxperc.version import __version__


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

    def __repr__(self) -> str:
        return f"{self.total}\n{self.table}"

    def _repr_html_(self) -> str:
        rows = [
            (name, value) for name, value in vars(self.total).items() if value not in (None, {})
        ]
        frames = self.bridge, self.events, self.by, self.table
        tables = (x._repr_html_() for x in frames if x is not None)
        return html_table("The book", rows) + "".join(tables)


def _event_table(outcome: Outcome) -> pl.DataFrame:
    """`Prices.events`: each kind's exposed firms and limits, and the loss from one event."""
    job = outcome.job
    calendar = job.calendar
    events = job.values.events
    assert calendar is not None and events is not None
    terms = job.values.columns
    # The most that each row pays on one claim, in a period that has no other.
    largest = np.minimum(terms["limit"] - terms["aggregate_deductible"], terms["aggregate_limit"])
    limits = terms["share"] * np.where(terms["share"] > 0, largest.clip(0), 0.0)
    holder = groups(job.policies.keys["policy_id"])
    # A row counts by the probability that it is on cover when the event comes.
    on_cover = np.diff(calendar.times[calendar.cover]) / calendar.years.sum(0).clip(1e-100)
    cost_of_hit = np.where(calendar.exposed, outcome.book.figures.alone[:, calendar.stream], 0.0)
    columns: dict[str, PyTree] = {
        "event": calendar.names,
        "rate": events.rate,
        "hit_chance": events.mean_hit_probability,
        "firms": [len(np.unique(holder[exposed])) for exposed in calendar.exposed.T],
        "limits": [limits[exposed].sum() for exposed in calendar.exposed.T],
        "loss_mean": restore_infinity(
            events.mean_hit_probability * (on_cover * cost_of_hit).sum(0)
        ),
    }
    if outcome.tail is not None and outcome.tail.shares is not None:
        columns["loss_quantile"], errors = lone_events(outcome.book, job.request.level)
        rough = np.flatnonzero(errors > EVENT_TOLERANCE)
        if rough.size:
            names = listing(quoted(calendar.names[kind]) for kind in rough)
            warn(shortfall(errors, f"the loss_quantile of {names}", EVENT_TOLERANCE))
        columns |= outcome.tail.shares.by_event
    return pl.DataFrame(columns)


def summed_by(outcome: Outcome, by: Feature) -> pl.DataFrame:
    """The book's sums for each class of the column ``by``."""
    labels = class_labels(outcome.job.policies, by)
    return by_class(by.column, [class_sums(labels, outcome.columns)])


def _curve(outcome: Outcome, total: Total) -> BookTail | None:
    """`Prices.curve`. It is None if the book has no tail, or its VaR is 0."""
    if outcome.tail is None or not outcome.tail.value_at_risk > 0:
        return None
    assert total.value_at_risk is not None and total.tail_value_at_risk is not None
    error = float(outcome.tail.error)
    return BookTail(total.value_at_risk, total.tail_value_at_risk, error, *outcome.tail.curve(True))


def as_prices(outcome: Outcome, carried: Carried | None, by: Feature | None = None) -> Prices:
    """A priced book as tables and plain numbers, with a warning of whatever needs care."""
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
    table = pl.DataFrame({**job.policies.keys, **outcome.columns})
    table = table.with_columns(pl.col(MAY_BE_BLANK).fill_nan(None))
    curve = _curve(outcome, total)
    events = None if job.calendar is None else _event_table(outcome)
    by_class_table = None if by is None else summed_by(outcome, by)
    levels = Levels() if carried is None else engine_levels(outcome, carried)
    traced = traced_back(levels, carried, total.loss_mean)
    return Prices(table, total, curve, events, by_class_table, *traced)


def _agree_on_work(agree: Agree, source: Source, flags: tuple[object, ...]) -> None:
    """In a run over several hosts, check that all have been given the same work."""
    agree("the causes", lambda: repr(source.causes))
    agree("their flags", lambda: repr(flags))
    agree("the fit or its draws", lambda: source.carried.digest() if source.carried else "")


def _choose_route(source: Source, wanted: Request, needs_book_tail: bool) -> tuple[Source, bool]:
    """The source to go on with, and whether the book is to be priced a chunk at a time.

    A book that needs the engine is streamed only if it is too long to take whole.
    """
    worth_streaming = by_closed_forms(source, wanted) or source.height > CHUNK_WITH_TERMS
    if needs_book_tail or not worth_streaming:
        return source, False
    return source.can_stream()


def _why_no_closed_forms(source: Source, wanted: Request, needs_book_tail: bool) -> str:
    """The first reason for which a book goes through the engine, as a clause of a message."""
    if source.has_terms:
        return "the book has policy terms"
    if source.causes:
        return "the book has causes of loss"
    if needs_book_tail:
        return "a tail or a stop-loss cover is asked for"
    if wanted.needs_tails:
        return f"the principle {wanted.principle} needs more than two moments"
    return "events, layers or periods tie the book's rows together"


def _tell_of_float64(reason: str) -> None:
    notice(
        f"--precision float32 is not used, because {reason}. That needs the distribution of the "
        "loss, which would lose too many digits in float32. The book is priced in float64."
    )


def _discard(frame: pl.DataFrame) -> None:
    """Take the rows on a host that leaves their writing to the first."""


@asking("price")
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
    posterior: Posterior | None = None,
    future_trend: FutureTrend = None,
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
    """Price every policy of a table, and the book as a whole.

    Args:
        book: The policies: a path, a pandas or Polars frame, or a mapping of columns.
        output: A path, or a binary stream for CSV. The table is then written and not returned,
            and a book whose rows are independent need not fit in memory unless it has a ``tail``
            or a ``stop_loss``.
        principle: The premium principle: ``fair``, ``expectation``, ``std``, ``variance``,
            ``tvar``, ``cost_of_capital``, ``wang`` or ``proportional_hazard``.
        loading: The principle's parameter. Under ``std`` the premium is mean + loading × sd.
        gradients: Whether to add the derivatives of each premium, as columns such as ``d_rate``.
        tail: A level, such as 0.995. It adds the VaR and TVaR of each policy and of the book, and
            each policy's share of the book's sd and TVaR. It is also the level of a principle
            that has one, which is otherwise 0.995.
        events: A table of kinds of event that hit many firms at once.
        causes: A table of causes of loss, whose coverages may have sublimits.
        stop_loss: A cover on the book's total: a retention and a limit, or a text like "5M:20M".
        posterior: A `Fit`, its path, a dict of draws or ArviZ's object. It supplies the values
            that the book leaves out, and the loss is then a mixture over its draws.
        future_trend: A yearly growth from the fit's last day on, in place of any fitted one, such
            as ``"rate=5%"`` or ``{"rate": 0.05, "cost_mean": 0.03}``.
        draws: How many of the fit's draws to keep. Each is then priced directly. By default all
            are kept, and a book with terms or tails is priced at some and interpolated to the rest.
        interval: With a ``posterior``, whether to give ``premium_low`` and ``premium_high``, the 5%
            and 95% points of the premium over the draws, and ``underpriced_chance`` for a book
            with written premiums. False saves the work of finding a premium under each draw.
        policy_tails: With a ``tail``, False keeps the book's VaR and TVaR, but leaves out each
            policy's own and its shares.
        device: Where to compute: a name such as ``"cpu"`` or ``"gpu"``, or some JAX devices.
        precision: ``"float64"`` or ``"float32"``, for a book that is priced by closed forms. Any
            other book, such as one with terms, is priced in float64, and a notice says why.
        by: A column of the book. `Prices.by` then has the sums for each of its values.
        by_output: A file to which those sums are also written. It needs ``by``.
        progress: Called with a stage's name, the work done and the work in all.
        **reading: How to read the tables. For example, ``set`` gives a column one value in every
            row, ``columns`` maps headers, and ``skip_invalid`` leaves out the rows with problems.

    Returns:
        `Prices`, with a row for each policy and the book's `Total`. A figure that is infinite, or
        that misses its tolerance on the finest grid, comes with a warning.

    Raises:
        InputError: If an argument, a table, the fit or a destination cannot be used.

    Four attacks a year that each cost 100 have a mean of 400 and an sd of 200:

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
        source = open_source(book, posterior, draws, reading, events, causes, by, future_trend)
        if by_output is not None:
            check_destination(by_output, TABLES, source.table.files)
            check_apart(output, by_output)
        flags = __version__, wanted, cover, draws, len(place.devices), dict(source.table.exchange)
        _agree_on_work(agree, source, flags)

        # The priced rows go to the output, or else are collected here to be returned.
        frames: list[pl.DataFrame] = []
        destination = output if writes else None
        collect = frames.append if output is None else _discard
        sink = table_sink(destination) if destination else contextlib.nullcontext(collect)
        needs_book_tail = tail is not None or cover is not None
        source, streams = _choose_route(source, wanted, needs_book_tail)
        if precision == "float32" and not (streams and by_closed_forms(source, wanted)):
            _tell_of_float64(_why_no_closed_forms(source, wanted, needs_book_tail))
        if streams:
            source = source.vet(destination, TABLES)
            with sink as add:
                total, classes, traced = stream(source, wanted, place, progress, agree, add)
            prices = Prices(None, total, None, None, classes, *traced)
        else:
            source, job = source.job(wanted, cover, destination, TABLES, agree)
            setting = Setting(Runner(place.devices), source.every_draw, progress)
            outcome = compute(job, setting, shares=events is not None)
            prices = as_prices(outcome, source.carried, source.by)
            assert prices.table is not None
            with sink as add:
                add(source.marked(prices.table))
    if by_output is not None and prices.by is not None and jax.process_index() == 0:
        write_table(source.marked(prices.by).lazy(), by_output)
    return dataclasses.replace(prices, table=pl.concat(frames) if frames else None)
