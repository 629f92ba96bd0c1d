"""One run over a book: each chunk's columns, and the sums that make its total."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.book.groups import split
from jaxperc.book.source import Book, key_names
from jaxperc.book.totals import Sums, Total
from jaxperc.book.towers import layered, towers
from jaxperc.book.whole import Tailed, event_table, refusals, with_tail
from jaxperc.files.cells.columns import as_key, joinable
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_values import EXPENSES
from jaxperc.loss.refine import TOLERANCE, shortfall
from jaxperc.loss.table import Shelf
from jaxperc.messages import Progress, listing, notice, warn
from jaxperc.model.domain import DIFFERENTIATED, TERMS
from jaxperc.model.events import Exposure
from jaxperc.model.risk import has
from jaxperc.numerics.types import Column, Index
from jaxperc.portfolio.covariance import Covariances, Happening
from jaxperc.portfolio.exposed import struck
from jaxperc.portfolio.firms import TowerFirm
from jaxperc.portfolio.tail import Aggregate, Outline
from jaxperc.portfolio.transforms import Contents
from jaxperc.pricing.batch import price_rows
from jaxperc.pricing.closed_form import INFINITE
from jaxperc.pricing.request import Draws, Request
from jaxperc.pricing.rows import Rows
from jaxperc.runtime.devices import float64
from jaxperc.runtime.hosts import Agree
from jaxperc.runtime.placement import Placement

_BASE = ("size_mean", "size_second_moment", "loss_mean", "loss_sd", "premium")
_REMOTE = 1e-10  # of the ground-up loss: a cover that pays less is lost in its rounding
_KEPT = 2**26  # rows times draws
_FROM_THE_FIT, _DRAWS_IN_TAIL = 0.25, 5  # of the variance; and draws, below which a tail is shaky
_WARNINGS = {
    "infinite": "Moments are infinite, or overflow, for {}. " + INFINITE,
    "remote": "The cover of {} pays less than 1e-10 of the ground-up loss. Such a figure is right "
    "to about 1e-13 of that loss, not to 1e-4 of itself.",
}


class Priced(NamedTuple):
    policies: Policies
    groups: list[Rows]
    frame: pl.DataFrame


class Pricer:
    """One run over a book. Without a tail it keeps nothing of a chunk but sums."""

    def __init__(
        self,
        book: Book,
        request: Request,
        place: Placement,
        progress: Progress,
        agree: Agree = lambda what, value: None,
        events: bool = True,
    ) -> None:
        self.agree, self.events = agree, book.events if events else None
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
        self.towers: list[TowerFirm] = []
        self.exposure: Exposure | None = None  # a table with events is one chunk
        self._shared: Covariances | None = None
        self.law: Aggregate | None = None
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
        observe, costly = self.sums.observer(rows, firm), has(rows.risk, TERMS) or rows.hits
        if self.request.tail is None or not costly or self.book.height * rows.draws > _KEPT:
            return observe
        seen = self._seen.setdefault(id(rows), [])

        def keep(each: Draws) -> None:
            observe(each)
            seen.append(each._replace(variance=each.variance.mean(1, keepdims=True), premium=None))

        return keep

    def chunks(self) -> Iterator[Priced]:
        for policies in self.book.chunks():
            self.agree("the book or how it is read", policies.digest)
            if self.events is not None:
                self.exposure = self.events.exposure(policies)
                self.agree("the events", self.exposure.digest)
            groups = list(split(policies, self.book.carried, self.exposure))
            with refusals(policies):
                priced = Priced(policies, groups, self._chunk(policies, groups))
                self._add_events(priced)
            yield priced

    def _add_events(self, priced: Priced) -> None:
        if self.exposure is not None and 0 < (variance := self.sums.variance.mean()) < np.inf:
            alone = self._contents([priced])
            reach = self.sums.mean.mean() + np.sqrt(variance)
            sets = struck(alone.rows, self.towers, self.exposure, reach, self.shelf)
            self._shared = Covariances(sets, self.exposure, len(self.sums.mean), variance)
            self.sums.variance += self._shared.variance
            if self.request.tail is not None:  # now, so that the tail has the memory
                self._shared.by_row()

    def _chunk(self, policies: Policies, groups: list[Rows]) -> pl.DataFrame:
        columns: dict[str, Column] = {}
        firm = self.firms(policies)
        self.towers = towers(policies, self.book.carried, self.exposure, self.place, self.shelf)
        self._between = np.zeros(len(policies) if self.towers else 0)
        for (position,), tower in ((x.position, x.tower) for x in self.towers):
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
        shares += self._shared.by_row() / sd if self._shared else 0.0
        return shares + (self._between / sd if self.towers else 0.0)

    def _contents(self, chunks: list[Priced]) -> Contents:
        """Rows that are layers of a tower are left to it."""
        alone, start = [], 0
        for policies, groups, _ in chunks:
            single = ~layered(policies)
            for rows in groups:
                rows = rows.part(np.flatnonzero(single[rows.position])) if self.towers else rows
                alone += (
                    [dataclasses.replace(rows, position=start + rows.position)] if len(rows) else []
                )
            start += len(policies)
        means = np.concatenate([x.frame["loss_mean"].to_numpy() for x in chunks])
        return Contents(alone, self.towers, means, self.exposure)

    def _say_if_few_draws(self, total: Total, level: float) -> None:
        count = len(self.sums.mean)
        share = ((total.parameter_sd or 0.0) / (total.loss_sd or 1.0)) ** 2
        if share > _FROM_THE_FIT and count * (1 - level) < _DRAWS_IN_TAIL:
            notice(
                f"The fit's uncertainty is {share:.0%} of the book's variance, so its tail rests "
                f"on the few worst of {count:,} draws. See how far it moves with more --draws."
            )

    def whole(
        self,
        chunks: list[Priced],
        total: Total,
        level: float | None,
        cover: tuple[float, float] | None = None,
        shared: bool = False,
    ) -> Tailed:
        """The events and, at a ``level``, the tail. ``shared`` asks for the policies' shares."""
        known, happenings = Tailed(total), []
        if self.exposure is not None:
            nothing = Happening(0.0 if total.loss_sd == 0 else np.nan, 0.0, 0.0)
            kinds = range(len(self.exposure.events))
            happenings = [self._shared.happening(x) if self._shared else nothing for x in kinds]
            known = Tailed(total, events=event_table(chunks[0].policies, self.exposure, happenings))
        if level is None:
            return known
        if self.sums.tied.any():
            warn(
                "The book's own VaR and TVaR are left out: a firm's frailty ties its periods "
                "together. Price one period."
            )
            return known
        if not total.loss_sd < np.inf:
            warn("The book's own VaR and TVaR are left out: its variance is infinite. Set limits.")
            return known
        self._say_if_few_draws(total, level)
        outline = Outline(total.loss_mean, total.loss_sd, self.sums.floors())
        ends = [x.mean + x.sd / np.sqrt(1 - level) for x in happenings] + [0.0]
        ends += [x for x in np.cumsum(cover or ()) if x < np.inf]
        with float64(), refusals(chunks[0].policies):
            self.law = Aggregate(
                self._contents(chunks),
                outline,
                1 - level,
                max(ends),
                self.shelf,
                self.place,
                self.progress,
            )
            return with_tail(self.law, known, happenings, cover, shared)


def _absent(name: str, rows: Rows) -> Column:
    """The gradient by something that a row lacks: a blank for a network's offspring, else 0."""
    return np.full(len(rows), np.nan if name.startswith("d_offspring") else 0.0)
