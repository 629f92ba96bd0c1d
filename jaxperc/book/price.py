"""`price`: a book's table in, a row of premiums a policy out, and the book's total.

There are two routes. If no figure needs all the rows at once, the book may be priced a chunk at a
time by `streamed`, in bounded memory. Layers, events, shared frailties, a tail and
treaties all tie the rows together, so such a book is read whole and given to `outcome`.
"""

import contextlib
import dataclasses
from typing import Unpack

import jax
import polars as pl

from jaxperc.asking import asking
from jaxperc.book.handover import write_prices
from jaxperc.book.outcome import Setting, compute
from jaxperc.book.prices import Prices, as_prices, in_force_day, return_period_table
from jaxperc.book.reinsurance import Terms, read_treaties
from jaxperc.book.source import Source, open_source
from jaxperc.book.streamed import CHUNK_WITH_TERMS, by_closed_forms, stream
from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.output import (
    TABLES,
    check_apart,
    check_destination,
    table_sink,
    write_table,
)
from jaxperc.files.formats.places import Destination, FilePath, TableSource, is_path
from jaxperc.inference.data.as_of import Day
from jaxperc.inference.saved.future import FutureTrend
from jaxperc.inference.saved.posteriors import Posterior
from jaxperc.messages import InputError, Progress, heard, notice, silent
from jaxperc.pricing.request import Request, request
from jaxperc.runtime.batches import Runner
from jaxperc.runtime.devices import Devices
from jaxperc.runtime.hosts import Agree, agreement
from jaxperc.runtime.placement import Placement
from jaxperc.version import __version__


def _agree_on_work(agree: Agree, source: Source, flags: tuple[object, ...]) -> None:
    """In a run over several hosts, check that all have been given the same work."""
    agree("the causes", lambda: repr(source.causes))
    agree("their flags", lambda: repr(flags))
    agree("the fit or its draws", lambda: source.carried.digest() if source.carried else "")


def _tell_of_float64(source: Source, wanted: Request) -> None:
    """Give the first reason for which a book goes through the engine."""
    reasons = {
        "the book has policy terms": source.has_terms,
        "the book has causes of loss": source.causes,
        "a tail or a treaty is asked for": wanted.has_book_tail,
        f"the principle {wanted.principle} needs more than two moments": wanted.needs_tails,
        "events, layers or periods tie the book's rows together": True,
    }
    notice(
        f"--precision float32 is not used, because {next(filter(reasons.get, reasons))}. That "
        "needs the distribution of the loss, which would lose too many digits in float32. The book "
        "is priced in float64."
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
    quota_share: Terms = None,
    stop_loss: Terms = None,
    return_periods: FilePath | None = None,
    in_force: Day | None = None,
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
            ``tvar``, ``cost_of_capital``, ``capital``, ``wang`` or ``proportional_hazard``.
        loading: The principle's parameter. Under ``std`` the premium is mean + loading × sd.
        gradients: Whether to add the derivatives of each premium, as columns such as ``d_rate``.
        tail: A level, such as 0.995. It adds the VaR and TVaR of each policy and of the book, and
            each policy's share of the book's sd and TVaR. It is also the level of a principle
            that has one, which is otherwise 0.995.
        events: A table of kinds of event that hit many firms at once.
        quota_share: A cession, with any commission and cap, such as ``"40%:30%:200%"``.
        stop_loss: A retention and a limit on what is kept, such as ``"5M:20M"`` or ``"75%:50%"``.
        return_periods: A file for the book's loss, gross and net, at return periods up to 1,000.
        in_force: The day on which each event is priced. By default it is that with most limits.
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
        **reading: How to read the tables. For example, ``set`` gives a column one value in every
            row, ``columns`` maps headers, and ``skip_invalid`` leaves out the rows with problems.

    Four attacks a year that each cost 100 have a mean of 400 and an sd of 200:

    >>> book = {"rate": [4], "p": [0], "q": [0], "cost_mean": [100], "cost_sd": [0]}
    >>> price(book, set={"offspring": "2:1", "radius": 1}).total.premium
    420.0
    """
    treaties = read_treaties(quota_share, stop_loss)
    wanted = request(
        principle, loading, tail, gradients, interval, precision, policy_tails, treaties
    )
    if return_periods is not None:
        wanted = dataclasses.replace(wanted, book_tail=True)
    if by_output is not None and by is None:
        raise InputError("--by-output needs --by, the column by which to sum the book.")
    with agreement() as agree, heard() as warnings:
        writes = jax.process_index() == 0
        paths = [path for path in (output, by_output, return_periods) if writes and is_path(path)]
        check_apart(*paths)
        for path in paths:
            check_destination(path, TABLES, filter(is_path, (book, posterior, events, causes)))
        place = Placement(device)
        source = open_source(book, posterior, draws, reading, events, causes, by, future_trend)
        is_workbook = is_path(output) and str(output).lower().endswith(".xlsx")
        source = dataclasses.replace(source, described=is_workbook)
        flags = __version__, wanted, draws, len(place.devices), dict(source.table.exchange)
        _agree_on_work(agree, source, flags)

        # The priced rows go straight to the output, or else are collected here.
        frames: list[pl.DataFrame] = []
        destination = output if writes else None
        collects = output is None or is_workbook
        sink = contextlib.nullcontext(frames.append if collects else _discard)
        # A book that needs the engine is streamed only if it is too long to take whole.
        streams = by_closed_forms(source, wanted) or source.height > CHUNK_WITH_TERMS
        streams &= not wanted.has_book_tail and in_force is None
        if streams:
            source, streams = source.can_stream()
        if precision == "float32" and not (streams and by_closed_forms(source, wanted)):
            _tell_of_float64(source, wanted)
        if streams:
            source = source.vet(destination, TABLES)
        else:
            source, job = source.job(wanted, destination, TABLES, agree)
            day = in_force_day(job, in_force, reading.get("date_order"))
        for path in paths:  # the networks' files are now known too
            check_destination(path, TABLES, source.table.files)
        with table_sink(destination) if destination and not collects else sink as add:
            if streams:
                source, prices = stream(source, wanted, place, progress, agree, add)
            else:
                setting = Setting(Runner(place.devices), source.every_draw, progress)
                outcome = compute(job, setting, shares=events is not None)
                prices = as_prices(outcome, source, day)
                if return_periods is not None:
                    periods = return_period_table(outcome, prices.total)
                    prices = dataclasses.replace(prices, return_periods=periods)
                assert prices.table is not None
                add(prices.table)
    table = pl.concat(frames) if frames else None
    prices = dataclasses.replace(prices, table=table, by=prices.classes.get(by or ""))
    if writes and is_workbook and is_path(output):
        write_prices(output, source, wanted, prices, warnings)
    for other, written in ((by_output, prices.by), (return_periods, prices.return_periods)):
        if writes and other is not None and written is not None:
            write_table(source.marked(written).lazy(), other)
    return prices if output is None else dataclasses.replace(prices, table=None)
