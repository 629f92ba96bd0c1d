"""Price a book a chunk at a time, so that it need not fit in memory.

Its rows must be independent given the draw, and then nothing is kept of a chunk but a few sums.
Their means and variances add under each draw θ, and the book's total L has

    Var L = E Var(L | θ) + Var E(L | θ).

Rows with no terms, under a principle of two moments, need no distribution either: the closed forms
are exact, and far faster than tables. Other rows go through `engine`, each chunk as a book of its
own.
"""

import dataclasses
from collections.abc import Callable, Iterator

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
from jaxperc.book.engine import refine
from jaxperc.book.groups import split
from jaxperc.book.job import make_job
from jaxperc.book.source import Source, key_names
from jaxperc.book.totals import Total
from jaxperc.book.warnings import warn_of, warn_of_infinite, warn_of_unwritten
from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.files.formats.sink import Add
from jaxperc.files.tables.features import class_labels
from jaxperc.files.tables.policies import Policies
from jaxperc.messages import Progress, listing
from jaxperc.numerics.types import Column
from jaxperc.pricing.ground_up import DrawTotals, moment_batches
from jaxperc.pricing.request import Request, interval
from jaxperc.runtime.batches import OnDevices
from jaxperc.runtime.hosts import Agree
from jaxperc.runtime.placement import Placement

CHUNK_WITH_TERMS = 2**18  # rows: with a fit, the engine holds about a gigabyte for so many
MAY_BE_BLANK = "^d_.*|.*_share|written_premium|loss_ratio|adequacy|underpriced_chance$"
"""The columns in which NaN means that a row has no such figure."""
_BY_CAUSE = "loss_mean_"


def by_closed_forms(source: Source, request: Request) -> bool:
    """Whether two ground-up moments price every row, so that no table is needed."""
    return not (source.has_terms or source.causes or request.needs_tails)


def _by_the_engine(
    policies: Policies, source: Source, request: Request, place: Placement
) -> tuple[dict[str, Column], DrawTotals]:
    """A chunk's columns, and its sums under each draw, by the engine."""
    job = make_job(policies, source.table.names, source.carried, None, request)
    outcome = refine(job, OnDevices(place), source.every_draw)
    warn_of(outcome)
    draws, sums = outcome.grids.policies.draws, outcome.by_draw
    if draws.basis is None:  # each chunk puts its own most central draw first
        order = np.argsort(draws.chosen)
        sums = jax.tree.map(lambda x: x[order] if np.ndim(x) else x, sums)
    return {name: np.asarray(column) for name, column in outcome.columns.items()}, sums


def _by_closed_forms(
    policies: Policies,
    source: Source,
    request: Request,
    place: Placement,
    advance: Callable[[int], None],
) -> tuple[dict[str, Column], DrawTotals]:
    """A chunk's columns, and its sums under each draw, by the closed forms of the moments."""
    names, sums = request.columns(source.carried is not None), DrawTotals(0.0, 0.0, 0.0)
    book = charges(policies, source.table.names)
    left = break_even(book) if source.carried is not None and request.interval else None
    if left is not None:
        names.append(UNDERPRICED)
    columns = {name: np.empty(len(policies)) for name in names}
    for rows in split(policies, source.carried):
        done, in_order = 0, len(rows) == len(policies)
        rows_left = None if left is None else np.asarray(left)[rows.position]
        for batch, more in moment_batches(rows, request, place, rows_left):
            if rows.draws == 1:  # the fit leaves these rows as they are
                batch |= dict.fromkeys(("premium_low", "premium_high"), batch["premium"])
                more = more._replace(premium=batch["premium"].sum())
            batch_rows = slice(done, done + len(batch["premium"]))
            done = batch_rows.stop
            for name in names:
                # A network has no offspring to differentiate by. Other values it may hold itself.
                absent = np.nan if name.startswith("d_offspring") else 0.0
                columns[name][batch_rows if in_order else rows.position[batch_rows]] = batch.get(
                    name, absent
                )
            sums = DrawTotals(*map(np.add, sums, more))
            advance(len(batch["premium"]))
    columns |= {name: np.asarray(x) for name, x in commercial_columns(book, columns).items()}
    if left is not None:  # it comes last, as it does from the engine
        columns[UNDERPRICED] = columns.pop(UNDERPRICED)
    return columns, sums


def _total(count: int, added: dict[str, float], sums: DrawTotals, with_interval: bool) -> Total:
    """The book's `Total`, from the sums of its columns, ``added``, and its ``sums`` by draw."""
    mean = float(np.mean(sums.mean))
    spread = float(np.var(sums.mean)) if mean < np.inf else np.inf
    gradients = {name[2:]: value for name, value in added.items() if name.startswith("d_")}
    sd = float(np.sqrt(np.mean(sums.variance) + spread))
    total = Total(
        count,
        added["premium"],
        mean,
        sd,
        gradients=gradients,
        gross_premium=added.get("gross_premium"),
        loss_mean_by_cause={
            name.removeprefix(_BY_CAUSE): x
            for name, x in added.items()
            if name.startswith(_BY_CAUSE)
        },
    )
    if "parameter_sd" not in added:
        return total
    low, high = map(float, interval(np.atleast_1d(sums.premium))) if with_interval else (None, None)
    return dataclasses.replace(
        total, parameter_sd=float(np.sqrt(spread)), premium_low=low, premium_high=high
    )


def stream(
    source: Source, request: Request, place: Placement, progress: Progress, agree: Agree, add: Add
) -> tuple[Total, pl.DataFrame | None]:
    """Each chunk's table goes to ``add``. The second result is the book by class, if asked."""
    request = request.for_columns(source.table.names, source.causes)
    done, sums, infinite = 0, DrawTotals(0.0, 0.0, 0.0), 0
    named: list[str] = []
    added: dict[str, float] = {}
    written, unwritten, classes = np.zeros(3), 0, []

    def advance(count: int) -> None:
        nonlocal done
        done += count
        progress("Pricing", done, source.height)

    def priced() -> Iterator[tuple[Policies, dict[str, Column], DrawTotals]]:
        for current, chunk in source.chunks():
            agree("the book or how it is read", chunk.digest)
            if by_closed_forms(source, request):
                yield chunk, *_by_closed_forms(chunk, current, request, place, advance)
                continue
            for rows in np.array_split(np.arange(len(chunk)), -(-len(chunk) // CHUNK_WITH_TERMS)):
                yield chunk.take(rows), *_by_the_engine(chunk.take(rows), current, request, place)
                advance(len(rows))

    for policies, columns, more in priced():
        sums = DrawTotals(*map(np.add, sums, more))
        for name, column in columns.items():
            if name.startswith(("d_", "gross", "parameter", _BY_CAUSE)) or name == "premium":
                summed = (
                    np.nansum
                    if name.startswith(("d_offspring", "d_limit_", "d_share_"))
                    else np.sum
                )
                added[name] = added.get(name, 0.0) + float(summed(column))
        if not (columns["loss_sd"].max() < np.inf and columns["size_second_moment"].max() < np.inf):
            rows = np.flatnonzero(~np.isfinite(columns["loss_sd"] + columns["size_second_moment"]))
            named, infinite = (named + key_names(policies, rows))[:10], infinite + len(rows)
        if WRITTEN in columns:
            written += compared(columns).sum(1)
            unwritten += int(np.isnan(columns[WRITTEN]).sum())
        if source.by is not None:
            classes.append(class_sums(class_labels(policies, source.by), columns))
        frame = pl.DataFrame({**policies.keys, **columns})
        add(frame.with_columns(pl.col(MAY_BE_BLANK).fill_nan(None)))
    agree("the length of the book", lambda: "read")
    if infinite and by_closed_forms(source, request):
        warn_of_infinite("policies " + listing(named, count=infinite))
    warn_of_unwritten(unwritten)
    with np.errstate(invalid="ignore"):
        total = _total(done, added, sums, request.interval)
    if WRITTEN in source.table.names:
        judged: dict[str, PyTree] = jax.tree.map(float, ratios(written))
        total = dataclasses.replace(total, **judged)
    return total, None if source.by is None else by_class(source.by.column, classes)
