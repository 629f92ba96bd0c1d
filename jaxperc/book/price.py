"""`price`: a book's table in, a row of premiums a policy out, and the book's total."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Unpack

import jax
import numpy as np
import polars as pl

from jaxperc.book.groups import split
from jaxperc.book.source import Book, key_names
from jaxperc.book.totals import Sums, Total
from jaxperc.book.towers import layered, towers
from jaxperc.files.cells.columns import as_key, joinable
from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.output import TABLES, check_destination
from jaxperc.files.formats.places import Destination, TableSource, is_path
from jaxperc.files.formats.sink import Add, table_sink
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_values import EXPENSES
from jaxperc.inference.storage import Posterior
from jaxperc.loss.refine import TOLERANCE, shortfall
from jaxperc.loss.table import Shelf
from jaxperc.loss.tower import Tower
from jaxperc.messages import Progress, html_table, listing, silent, warn
from jaxperc.model.domain import DIFFERENTIATED, TERMS
from jaxperc.model.risk import has
from jaxperc.numerics.types import Column, Index
from jaxperc.pricing import portfolio
from jaxperc.pricing.batch import price_rows
from jaxperc.pricing.closed_form import INFINITE
from jaxperc.pricing.principles import PRINCIPLES
from jaxperc.pricing.request import Draws, Request, request
from jaxperc.pricing.rows import Rows
from jaxperc.runtime.devices import Devices
from jaxperc.runtime.hosts import Agree, agreement
from jaxperc.runtime.placement import Placement
from jaxperc.version import __version__

_BASE = ("size_mean", "size_second_moment", "loss_mean", "loss_sd", "premium")
_REMOTE = 1e-10  # of the ground-up loss: a cover that pays less is lost in its rounding
_KEPT = 2**26  # rows times draws
_WARNINGS = {
    "infinite": "Moments are infinite, or overflow, for {}. " + INFINITE,
    "remote": "The cover of {} pays less than 1e-10 of the ground-up loss. Such a figure is right "
    "to about 1e-13 of that loss, not to 1e-4 of itself.",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Prices:
    """The result of `price`."""

    table: pl.DataFrame | None
    """A row a policy, in the book's order. None if it was written to ``output``."""
    total: Total
    curve: portfolio.BookTail | None = None
    """With a tail, the book's exceedance curve."""

    def __repr__(self) -> str:
        return f"{self.total}\n{self.table}"

    def _repr_html_(self) -> str:
        rows = [
            (name, value) for name, value in vars(self.total).items() if value not in (None, {})
        ]
        return html_table("The book", rows) + (
            "" if self.table is None else self.table._repr_html_()
        )


class Pricer:
    """One run over a book. Without a tail it keeps nothing of a chunk but sums."""

    def __init__(self, book: Book, request: Request, place: Placement, progress: Progress) -> None:
        if request.gradients:
            terms = (name for name in (*TERMS, "share") if name in book.table.names)
            request = dataclasses.replace(request, gradients=(*DIFFERENTIATED, *terms))
        self.book, self.place, self.progress = book, place, progress
        self.names = [*_BASE, *(f"d_{name}" for name in request.gradients)]
        self.names += ["value_at_risk", "tail_value_at_risk"] * (request.tail is not None)
        self.names += ["premium_low", "premium_high"] * (
            book.carried is not None and request.interval
        )
        self.names += ["parameter_sd"] * (book.carried is not None)
        self._repeated = self._repeated_firms()
        self.request = dataclasses.replace(request, by_row=len(self._repeated) > 0)
        self.sums = Sums(book.carried.count if book.carried else 1, len(self._repeated))
        self.added = dict.fromkeys(
            (name for name in self.names if name == "premium" or name[:2] == "d_"), 0.0
        )
        self._gross = 0.0 if book.table.names & EXPENSES.keys() else None
        self.done, self._error, self.shelf = 0, 0.0, Shelf()
        self._seen: dict[int, list[Draws]] = {}
        self.towers: list[tuple[Index, Tower]] = []
        self._between = np.zeros(0)  # a table with towers is one chunk
        self._flagged: dict[str, tuple[list[str], int]] = {}

    def _repeated_firms(self) -> pl.Series:
        table, carried = self.book.table, self.book.carried
        frail = "frailty" in table.names or (carried is not None and carried.frailty)
        places = table.table.places
        period = "period" if "period" in places else "start_date"
        if not (frail and {"policy_id", period} <= places.keys()):
            return pl.Series([], dtype=pl.String)
        frames = (frame for frame, _ in table.table.raw(["policy_id", period]))
        keys = (pl.DataFrame({x.name: joinable(as_key(x)) for x in frame}) for frame in frames)
        ids = pl.concat(frame.unique() for frame in keys).unique()["policy_id"].sort()
        return ids.filter(ids.is_duplicated()).drop_nulls().unique(maintain_order=True)

    def firms(self, policies: Policies) -> Index | None:
        if not len(self._repeated):
            return None
        numbers = np.arange(len(self._repeated))
        ids = joinable(policies.keys["policy_id"])
        return ids.replace_strict(self._repeated, numbers, default=-1).to_numpy()

    def _advance(self, count: int) -> None:
        self.done += count
        self.progress("Pricing", self.done, self.book.height)

    def _flag(self, kind: str, policies: Policies, rows: Index) -> None:
        if len(rows):
            names, count = self._flagged.get(kind, ([], 0))
            self._flagged[kind] = (names + key_names(policies, rows))[:10], count + len(rows)

    def _observer(self, rows: Rows, firm: Index | None) -> Callable[[Draws], None]:
        """With a tail, what was costly to find is kept for `sd_shares`, while there is room."""
        observe, costly = self.sums.observer(rows, firm), has(rows.risk, TERMS)
        if self.request.tail is None or not costly or self.book.height * rows.draws > _KEPT:
            return observe
        seen = self._seen.setdefault(id(rows), [])

        def keep(each: Draws) -> None:
            observe(each)
            seen.append(Draws(each.rows, each.mean, each.variance.mean(1, keepdims=True), None))

        return keep

    def chunk(self, policies: Policies, groups: list[Rows]) -> pl.DataFrame:
        columns: dict[str, Column] = {}
        firm = self.firms(policies)
        self.towers = towers(policies, self.book.carried, self.place, self.shelf)
        self._between = np.zeros(len(policies) if self.towers else 0)
        for position, tower in self.towers:
            tied = firm is not None and firm[position[0]] >= 0
            self._between[position] = self.sums.add_tower(tower, tied)
            self._error = max(self._error, tower.error)
            self._flag("rough", policies, position[: int(tower.error > TOLERANCE)])
        for rows in groups:
            found = price_rows(
                rows,
                self.request,
                self.place,
                self.shelf,
                self._observer(rows, firm),
                self._advance,
            )
            if rows.draws == 1 and "premium_low" in self.names:
                found["premium_low"] = found["premium_high"] = found["premium"]
                self.sums.premium += found["premium"].sum()
            if not (found["loss_sd"].max() < np.inf and found["size_second_moment"].max() < np.inf):
                finite = np.isfinite(found["loss_sd"] + found["size_second_moment"])
                self._flag("infinite", policies, rows.position[~finite])
            if "error" in found:
                self._error = max(self._error, found["error"].max())
                self._flag("rough", policies, rows.position[found["error"] > TOLERANCE])
                paid, whole = found["loss_mean"], found["ground_up"]
                remote = (paid > 0) & (paid < _REMOTE * whole) & np.isfinite(whole)
                self._flag("remote", policies, rows.position[remote])
            for name in self.names:
                values = found[name] if name in found else _absent(name, rows)
                if name in self.added:
                    self.added[name] += (
                        float(np.sum(values)) if name in found else float(np.nansum(values))
                    )
                if len(groups) == 1:
                    columns[name] = values
                else:
                    columns.setdefault(name, np.empty(len(policies)))[rows.position] = values
        if self._gross is not None:
            fixed, variable = (np.nan_to_num(policies.column(name)) for name in EXPENSES)
            columns["gross_premium"] = (columns["premium"] + fixed) / (1 - variable)
            self._gross += float(columns["gross_premium"].sum())
        frame = pl.DataFrame({**policies.keys, **columns})
        return frame.with_columns(pl.col(n).fill_nan(None) for n in self.names if n[:2] == "d_")

    def finish(self) -> Total:
        for kind, (names, count) in self._flagged.items():
            rows = "policies " + listing(names, count=count)
            rough = shortfall(np.array([self._error]), rows)
            warn(rough if kind == "rough" else _WARNINGS[kind].format(rows))
        if self.sums.tied_roughly:
            warn(
                "The book's sd is approximate: some firms have a frailty, aggregate terms "
                "and several periods. Price one period."
            )
        gradients = {name[2:]: value for name, value in self.added.items() if name != "premium"}
        with np.errstate(invalid="ignore"):
            total = self.sums.total(
                self.done, self.added["premium"], gradients, self.request.interval
            )
        return dataclasses.replace(total, gross_premium=self._gross)

    def sd_shares(self, policies: Policies, groups: list[Rows], sd: float) -> Column:
        """Euler's shares of the total's sd: each row's covariance with the total, over that sd."""
        shares, firm = np.zeros(len(policies)), self.firms(policies)
        moments = Request("fair", interval=False, by_row=True)
        for rows in groups:

            def observe(each: Draws, rows: Rows = rows) -> None:
                shares[rows.position[each.rows]] = self.sums.covariances(rows, firm, each) / sd

            with np.errstate(invalid="ignore"):
                for each in self._seen.get(id(rows), []):
                    observe(each)
                if not self._seen.pop(id(rows), None):
                    price_rows(rows, moments, self.place, self.shelf, observe, lambda count: None)
        return shares + (self._between / sd if self.towers else 0.0)

    def alone(self, policies: Policies, groups: list[Rows]) -> list[Rows]:
        """The groups without the rows that are layers of a tower."""
        if not self.towers:
            return groups
        return list(split(policies.take(np.flatnonzero(~layered(policies))), self.book.carried))

    def with_tail(self, groups: list[Rows], total: Total, level: float) -> Prices:
        if self.sums.tied.any():
            warn(
                "The book's own VaR and TVaR are left out: a firm's frailty ties its periods "
                "together. Price one period."
            )
            return Prices(None, total)
        if not total.loss_sd < np.inf:
            warn("The book's own VaR and TVaR are left out: its variance is infinite. Set limits.")
            return Prices(None, total)
        stacks, moments = [tower for _, tower in self.towers], (total.loss_mean, total.loss_sd)
        found = portfolio.book_tail(
            groups,
            stacks,
            level,
            *moments,
            self.sums.floors(),
            self.shelf,
            self.place,
            self.progress,
        )
        if not found.error <= portfolio.TOLERANCE:
            figure = "the book's own VaR and TVaR"
            warn(shortfall(np.array([found.error]), figure, portfolio.TOLERANCE))
        figures = dataclasses.replace(
            total, value_at_risk=float(found[0]), tail_value_at_risk=float(found[1])
        )
        return Prices(None, figures, found if len(found.amounts) else None)


def _absent(name: str, rows: Rows) -> Column:
    """The gradient by something that a row lacks: a blank for a network's offspring, else 0."""
    return np.full(len(rows), np.nan if name.startswith("d_offspring") else 0.0)


def _price_into(
    add: Add, book: Book, wanted: Request, place: Placement, progress: Progress, agree: Agree
) -> Prices:
    pricer, kept = Pricer(book, wanted, place, progress), []
    flags = __version__, pricer.request, len(place.devices), dict(book.table.exchange)
    agree("their flags", lambda: repr(flags))
    agree("the fit or its draws", lambda: book.carried.digest() if book.carried else "")
    for policies in book.chunks():
        agree("the book or how it is read", policies.digest)
        groups = list(split(policies, book.carried))
        frame = pricer.chunk(policies, groups)
        if wanted.tail is None:
            add(frame)
        else:
            kept.append((policies, groups, frame))
    agree("the length of the book", lambda: "read")
    total = pricer.finish()
    if wanted.tail is None:
        return Prices(None, total)
    for policies, groups, frame in kept:
        shares = pricer.sd_shares(policies, groups, total.loss_sd or 1.0)
        add(frame.with_columns(sd_share=pl.Series(shares, nan_to_null=True)))
    alone = [rows for policies, groups, _ in kept for rows in pricer.alone(policies, groups)]
    prices = pricer.with_tail(alone, total, wanted.tail)
    if total.policies > 1 or prices.total.value_at_risk is None:
        return prices
    own = frame.select("value_at_risk", "tail_value_at_risk").row(0, named=True)
    return dataclasses.replace(prices, total=dataclasses.replace(total, **own))


def price(
    book: TableSource,
    *,
    output: Destination | None = None,
    principle: str = "std",
    loading: float = 0.1,
    gradients: bool = False,
    tail: float | None = None,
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
    written and not returned, so that the book need not fit in memory.

    >>> book = {"rate": [4], "p": [0], "q": [0], "cost_mean": [100], "cost_sd": [0]}
    >>> price(book, set={"offspring": "2:1", "radius": 1}).total.premium
    420.0
    """
    wanted = request(principle, loading, tail, precision)
    wanted = dataclasses.replace(wanted, gradients=DIFFERENTIATED * gradients, interval=interval)
    with agreement() as agree:
        writes = output is not None and jax.process_index() == 0
        if writes and is_path(output):
            check_destination(output, TABLES, filter(is_path, (book, posterior)))
        place = Placement(device)
        needs_law = tail is not None or PRINCIPLES[wanted.principle].of_moments is None
        source = Book(book, posterior, draws, needs_law, reading)
        source.vet(output if writes else None, TABLES)
        frames: list[pl.DataFrame] = []
        kept = frames.append if output is None else lambda frame: None
        with table_sink(output) if output and writes else contextlib.nullcontext(kept) as add:
            prices = _price_into(add, source, wanted, place, progress, agree)
    return dataclasses.replace(prices, table=pl.concat(frames)) if frames else prices
