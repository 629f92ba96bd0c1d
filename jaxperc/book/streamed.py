"""Price a book a chunk at a time, so that it need not fit in memory.

Its rows must be independent given the draw, and then nothing is kept of a chunk but a few sums.
Their means and variances add under each draw θ, and the book's total L has

    Var L = E Var(L | θ) + Var E(L | θ).

Rows with no terms, under a principle of two moments, need no distribution either: the closed forms
are exact, and far faster. Other rows go through the engine, each chunk as a book of its
own.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
import polars as pl
from jaxtyping import PyTree

from jaxperc.book.adequacy import (
    UNDERPRICED,
    break_even,
    by_class,
    charges,
    class_sums,
    commercial_columns,
    compared,
    ratios,
)
from jaxperc.book.bridge import Levels, closed_form_levels, engine_levels, traced_back
from jaxperc.book.groups import split
from jaxperc.book.job import make_job
from jaxperc.book.outcome import Setting, compute
from jaxperc.book.prices import Prices
from jaxperc.book.source import Source, key_names
from jaxperc.book.totals import Total
from jaxperc.book.warnings import warn_of, warn_of_infinite, warn_of_unwritten
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.files.formats.output import Add
from jaxperc.files.tables.policies import Policies
from jaxperc.messages import Progress, listing, money, notice
from jaxperc.numerics.types import Column
from jaxperc.pricing.ground_up import DrawTotals, moment_batches
from jaxperc.pricing.request import Request, interval
from jaxperc.runtime.batches import Runner
from jaxperc.runtime.hosts import Agree
from jaxperc.runtime.placement import Placement

CHUNK_WITH_TERMS = 2**16  # rows: with a fit, the engine holds about half a gigabyte for so many
_BY_CAUSE = "loss_mean_"
_SUMMED = ("d_", "gross", "parameter", _BY_CAUSE)  # with the premium, these columns are added up
_NOT_IN_EVERY_ROW = (
    "d_offspring",
    "d_limit_",
    "d_aggregate_limit_",
    "d_share_",
)  # their blanks count as 0
_NO_TOTALS = DrawTotals(0.0, 0.0, 0.0)


class _Priced(NamedTuple):
    """A chunk of policies with its results."""

    policies: Policies
    columns: dict[str, Column]
    by_draw: DrawTotals
    levels: Levels
    source: Source
    """With the fit in the currency of the results."""


class _Tally(NamedTuple):
    """All that is kept of the chunks that have been priced."""

    rows: int
    by_draw: DrawTotals
    column_sums: Mapping[str, float]
    written: Column
    """The sums from which `ratios` compares the written premiums with the model's."""
    unwritten: int = 0
    """The count of rows with no written premium."""
    infinite: int = 0
    """The count of rows with an infinite moment."""
    infinite_names: tuple[str, ...] = ()
    """The first of those, for a warning."""
    classes: tuple[dict[str, pl.DataFrame], ...] = ()
    """Each chunk's sums by class."""


def by_closed_forms(source: Source, request: Request) -> bool:
    """Whether two ground-up moments price every row, so that the engine is not needed."""
    return not (source.has_terms or source.causes or request.needs_tails)


def _by_the_engine(
    policies: Policies, source: Source, request: Request, place: Placement
) -> _Priced:
    """A chunk's columns, and its sums under each draw, by the engine."""
    job = make_job(policies, source.table.names, source.carried, None, request)
    outcome = compute(job, Setting(Runner(place.devices), source.every_draw))
    warn_of(outcome)
    columns = {name: np.asarray(column) for name, column in outcome.columns.items()}
    levels = Levels() if source.carried is None else engine_levels(outcome, source.carried)
    return _Priced(policies, columns, outcome.by_draw, levels, source)


def _by_closed_forms(
    policies: Policies,
    source: Source,
    request: Request,
    place: Placement,
    advance: Callable[[int], None],
) -> _Priced:
    """A chunk's columns, and its sums under each draw, by the closed forms of the moments.

    ``advance`` is told after each batch how many of the chunk's rows are done.
    """
    names = request.columns(source.carried is not None)
    book = charges(policies, source.table.names)
    # With a fit, each row's premium under each draw is compared with its break-even premium.
    break_evens = break_even(book) if source.carried is not None and request.interval else None
    if break_evens is not None:
        names.append(UNDERPRICED)
    columns = {name: np.empty(len(policies)) for name in names}
    sums = _NO_TOTALS
    finished = 0
    for rows in split(policies, source.carried):
        in_order = len(rows) == len(policies)  # a slice is then faster than an index
        of_rows = None if break_evens is None else np.asarray(break_evens)[rows.position]
        done = 0
        for batch, batch_sums in moment_batches(rows, request, place, of_rows):
            if rows.draws == 1:  # the fit leaves these rows as they are
                batch |= dict.fromkeys(("premium_low", "premium_high"), batch["premium"])
                batch_sums = batch_sums._replace(premium=batch["premium"].sum())
            count = len(batch["premium"])
            span = slice(done, done + count)
            places = span if in_order else rows.position[span]
            for name in names:
                # A network has no offspring to differentiate by. Other values it may hold itself.
                absent = np.nan if name.startswith("d_offspring") else 0.0
                columns[name][places] = batch.get(name, absent)
            sums = DrawTotals(*map(np.add, sums, batch_sums))
            done += count
            advance(finished + done)
        finished += done
    columns |= {name: np.asarray(x) for name, x in commercial_columns(book, columns).items()}
    if break_evens is not None:  # it comes last, as it does from the engine
        columns[UNDERPRICED] = columns.pop(UNDERPRICED)
    fit = source.carried
    levels = Levels() if fit is None else closed_form_levels(policies, fit, columns["loss_mean"])
    return _Priced(policies, columns, sums, levels, source)


def _priced_chunks(
    source: Source, request: Request, place: Placement, progress: Progress, agree: Agree
) -> Iterator[_Priced]:
    """Read and price the book a chunk at a time. The engine takes a long chunk in parts."""

    def advance(before: int, count: int) -> None:
        progress("Pricing", before + count, source.height)

    done = 0
    for current, chunk in source.chunks():
        agree("the book or how it is read", chunk.digest)
        if by_closed_forms(current, request):
            within_chunk = functools.partial(advance, done)
            yield _by_closed_forms(chunk, current, request, place, within_chunk)
            done += len(chunk)
            continue
        parts = -(-len(chunk) // CHUNK_WITH_TERMS)  # rounded up
        for rows in np.array_split(np.arange(len(chunk)), parts):
            yield _by_the_engine(chunk.take(rows), current, request, place)
            advance(done, len(rows))
            done += len(rows)


def _tallied(tally: _Tally, priced: _Priced) -> _Tally:
    """The ``tally`` with one more chunk."""
    policies = priced.policies
    columns = priced.columns
    column_sums = dict(tally.column_sums)
    for name, column in columns.items():
        if name == "premium" or name.startswith(_SUMMED):
            add_up = np.nansum if name.startswith(_NOT_IN_EVERY_ROW) else np.sum
            column_sums[name] = column_sums.get(name, 0.0) + float(add_up(column))
    tally = tally._replace(
        rows=tally.rows + len(policies),
        by_draw=DrawTotals(*map(np.add, tally.by_draw, priced.by_draw)),
        column_sums=column_sums,
    )
    sd = columns["loss_sd"]
    second_moment = columns["size_second_moment"]
    if not (sd.max() < np.inf and second_moment.max() < np.inf):
        rows = np.flatnonzero(~np.isfinite(sd + second_moment))
        names = (*tally.infinite_names, *key_names(policies, rows))[:10]
        tally = tally._replace(infinite=tally.infinite + len(rows), infinite_names=names)
    if WRITTEN in columns:
        tally = tally._replace(
            written=tally.written + compared(columns).sum(1),
            unwritten=tally.unwritten + int(np.isnan(columns[WRITTEN]).sum()),
        )
    sums = {name: class_sums(x, columns) for name, x in priced.source.classes(policies).items()}
    return tally._replace(classes=(*tally.classes, sums))


def _total(tally: _Tally, with_interval: bool) -> Total:
    """The book's `Total`, from the sums of its columns and its sums under each draw."""
    sums = tally.column_sums
    by_draw = tally.by_draw
    mean = float(np.mean(by_draw.mean))
    # Var L = E Var(L | θ) + Var E(L | θ), over the draws θ.
    parameter_variance = float(np.var(by_draw.mean)) if mean < np.inf else np.inf
    sd = float(np.sqrt(np.mean(by_draw.variance) + parameter_variance))

    def sums_of(prefix: str) -> dict[str, float]:
        return {name.removeprefix(prefix): x for name, x in sums.items() if name.startswith(prefix)}

    total = Total(
        tally.rows,
        sums["premium"],
        mean,
        sd,
        gradients=sums_of("d_"),
        gross_premium=sums.get("gross_premium"),
        loss_mean_by_cause=sums_of(_BY_CAUSE),
    )
    if "parameter_sd" not in sums:
        return total
    low, high = map(float, interval(np.atleast_1d(by_draw.mean)))
    doubt = float(np.sqrt(parameter_variance))
    total = dataclasses.replace(total, parameter_sd=doubt, loss_mean_low=low, loss_mean_high=high)
    if not with_interval:
        return total
    low, high = map(float, interval(np.atleast_1d(by_draw.premium)))
    return dataclasses.replace(total, premium_low=low, premium_high=high)


def stream(
    source: Source, request: Request, place: Placement, progress: Progress, agree: Agree, add: Add
) -> tuple[Source, Prices]:
    """Price the book, and hand each chunk's table to ``add``."""
    request = request.for_columns(source.table.names, source.causes)
    tally = _Tally(0, _NO_TOTALS, {}, np.zeros(4))
    levels = Levels()
    for priced in _priced_chunks(source, request, place, progress, agree):
        levels, source = Levels(*np.add(levels, priced.levels)), priced.source
        tally = _tallied(tally, priced)
        add(source.results(priced.policies, priced.columns))
    carried = source.carried
    agree("the length of the book", lambda: "read")
    if tally.infinite and by_closed_forms(source, request):  # the engine gives its own warning
        warn_of_infinite("policies " + listing(tally.infinite_names, count=tally.infinite))
    warn_of_unwritten(tally.unwritten)
    with np.errstate(invalid="ignore"):
        total = _total(tally, request.interval)
    if WRITTEN in source.table.names:
        adequacy: dict[str, PyTree] = jax.tree.map(float, ratios(*tally.written))
        total = dataclasses.replace(total, **adequacy)
    largest = carried and "cost_mean" in carried.draws and carried.past.largest
    if largest and by_closed_forms(source, request):
        notice(
            f"The book has no limits, and no fitted claim is above {money(largest)}. To see how "
            "much of the price rests on extrapolation, give jaxperc limits that limit and inf."
        )
    classes = {name: by_class(name, [x[name] for x in tally.classes]) for name in tally.classes[0]}
    traced = traced_back(levels, carried, total.loss_mean)
    return source, Prices(None, total, None, None, None, *traced, classes=classes)
