"""`price`: a book's table in, a row of premiums a policy out, and the book's total."""

import contextlib
import dataclasses
from typing import Unpack

import jax
import numpy as np
import polars as pl

from jaxperc.book.pricer import Pricer
from jaxperc.book.source import Book
from jaxperc.book.totals import Total
from jaxperc.book.whole import Cover, check_cover
from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.output import TABLES, check_destination
from jaxperc.files.formats.places import Destination, TableSource, is_path
from jaxperc.files.formats.sink import Add, table_sink
from jaxperc.inference.storage import Posterior
from jaxperc.messages import Progress, html_table, silent
from jaxperc.model.domain import DIFFERENTIATED
from jaxperc.portfolio.tail import BookTail
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.pricing.request import request
from jaxperc.runtime.devices import Devices
from jaxperc.runtime.hosts import agreement
from jaxperc.runtime.placement import Placement
from jaxperc.version import __version__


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

    def __repr__(self) -> str:
        return f"{self.total}\n{self.table}"

    def _repr_html_(self) -> str:
        rows = [
            (name, value) for name, value in vars(self.total).items() if value not in (None, {})
        ]
        tables = (x._repr_html_() for x in (self.events, self.table) if x is not None)
        return html_table("The book", rows) + "".join(tables)


def _price_into(add: Add, pricer: Pricer, cover: tuple[float, float] | None) -> Prices:
    book, wanted, agree, kept = pricer.book, pricer.request, pricer.agree, []
    flags = __version__, wanted, cover, len(pricer.place.devices), dict(book.table.exchange)
    agree("their flags", lambda: repr(flags))
    agree("the fit or its draws", lambda: book.carried.digest() if book.carried else "")
    level = wanted.level if wanted.tail or cover else None
    for priced in pricer.chunks():
        if wanted.tail is None:
            add(priced.frame)
        if level or book.events:
            kept.append(priced)
    agree("the length of the book", lambda: "read")
    total, curve, shares, events = pricer.whole(
        kept, pricer.finish(), level, cover, bool(wanted.tail)
    )
    if wanted.tail is None:
        return Prices(None, total, curve, events)
    if total.policies == 1 and total.value_at_risk is not None:
        own = kept[0].frame.select("value_at_risk", "tail_value_at_risk").row(0, named=True)
        total, shares = dataclasses.replace(total, **own), np.array([own["tail_value_at_risk"]])
    shares = np.full(total.policies, np.nan) if shares is None else shares
    ends = np.cumsum([len(x.policies) for x in kept])
    for (policies, groups, frame), tail in zip(kept, np.split(shares, ends), strict=False):
        sd = pricer.sd_shares(policies, groups, total.loss_sd or 1.0)
        add(frame.hstack(pl.DataFrame({"sd_share": sd, "tail_share": tail}, nan_to_null=True)))
    return Prices(None, total, curve, events)


def price(
    book: TableSource,
    *,
    output: Destination | None = None,
    principle: str = "std",
    loading: float = 0.1,
    gradients: bool = False,
    tail: float | None = None,
    events: TableSource | None = None,
    stop_loss: Cover | None = None,
    posterior: Posterior | None = None,
    draws: int | None = None,
    interval: bool = True,
    device: Devices = None,
    precision: str = "float64",
    progress: Progress = silent,
    **reading: Unpack[Reading],
) -> Prices:
    """Price every policy of a table: a path, or a pandas or Polars frame.

    ``posterior`` is a `Fit` or its path, and supplies what the book leaves out; ``draws`` is how
    many of its draws to use. With ``output``, a path or a binary stream for CSV, the table is
    written and not returned, so that the book need not fit in memory. ``events`` is a table of
    events that hit many firms at once, and ``stop_loss`` a cover on the whole book.

    >>> book = {"rate": [4], "p": [0], "q": [0], "cost_mean": [100], "cost_sd": [0]}
    >>> price(book, set={"offspring": "2:1", "radius": 1}).total.premium
    420.0
    """
    wanted = request(principle, loading, tail, precision)
    wanted = dataclasses.replace(wanted, gradients=DIFFERENTIATED * gradients, interval=interval)
    cover = check_cover(stop_loss)
    with agreement() as agree:
        writes = output is not None and jax.process_index() == 0
        if writes and is_path(output):
            check_destination(output, TABLES, filter(is_path, (book, posterior, events)))
        place = Placement(device)
        needs_law = (tail or cover) is not None or PRINCIPLES[wanted.principle].of_moments is None
        source = Book(book, posterior, draws, needs_law, reading, events)
        source.vet(output if writes else None, TABLES)
        frames: list[pl.DataFrame] = []
        kept = frames.append if output is None else lambda frame: None
        with table_sink(output) if output and writes else contextlib.nullcontext(kept) as add:
            prices = _price_into(add, Pricer(source, wanted, place, progress, agree), cover)
    return dataclasses.replace(prices, table=pl.concat(frames)) if frames else prices
