"""Open a book with its fit, its events and its causes, and tell the user what each supplies.

Every entry point that prices a table reads it through `Source`, so all apply the same checks. The
rows come either as `Source.chunks`, for a book that is streamed, or at once as a `Source.job`. A
value in the table takes precedence, and the fit fills in what the table leaves out.
"""

import contextvars
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl

from jaxperc.book.job import Job, make_job
from jaxperc.files.cells.columns import as_key, joinable
from jaxperc.files.cells.options import Reading, checked
from jaxperc.files.cells.problems import quoted, settle
from jaxperc.files.cells.units import fold
from jaxperc.files.formats.output import check_destination, fits_in
from jaxperc.files.formats.places import Destination, TableSource, is_path
from jaxperc.files.tables.causes import causes_to_price
from jaxperc.files.tables.choices import check_columns
from jaxperc.files.tables.events import EventTable
from jaxperc.files.tables.features import Feature
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_table import PolicyTable
from jaxperc.inference.data.observations import segment_names
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.effects import tell_of_extrapolation
from jaxperc.inference.saved.result import SIZE_BY_COUNT, Fit
from jaxperc.inference.saved.storage import FitSource, load_fit
from jaxperc.messages import InputError, listing, notice, warn
from jaxperc.model.domain import FITTED, TERMS
from jaxperc.numerics.types import Index
from jaxperc.pricing.request import Request
from jaxperc.runtime.hosts import Agree


def _read_ahead(chunks: Iterator[Policies]) -> Iterator[Policies]:
    """Read and check the next chunk while this one is priced."""
    current = next(chunks, None)
    with ThreadPoolExecutor(1) as reader:
        while current is not None:
            following = reader.submit(contextvars.copy_context().run, lambda: next(chunks, None))
            yield current
            current = following.result()


class Source:
    """A policy table and, if there is one, the fit that completes it."""

    def __init__(
        self,
        source: TableSource,
        posterior: FitSource | None,
        draws: int | None,
        reading: Reading,
        events: TableSource | None = None,
        causes: TableSource | None = None,
        by: str | None = None,
    ) -> None:
        if draws is not None and draws < 2:
            raise InputError(f"--draws is {draws}: give 2 or more.")
        if not (posterior is None or is_path(posterior) or isinstance(posterior, Fit)):
            raise InputError("posterior must be a Fit, or the path of a saved one.")
        options = checked(reading)
        self.every_draw = draws is not None
        """Whether the draws that are kept are all priced, and not carried from pivots."""
        self.fit = (
            posterior if posterior is None or isinstance(posterior, Fit) else load_fit(posterior)
        )
        factors = self.fit.factors if self.fit else []
        self.causes = causes_to_price(causes, options, self.fit.causes if self.fit else ())
        self.events = None if events is None else EventTable(events, options, self.causes)
        named = self.events.features if self.events else []
        self.by = None if by is None else Feature("", by, "class")
        features = [*(x.feature for x in factors), *named, *filter(None, [self.by])]
        self.table = PolicyTable(
            source, options, features=features, by_year=True, causes=self.causes, with_premium=True
        )
        self.table.files += [causes] if is_path(causes) else []
        check_columns(options, self.table.table)
        self._check_by(set(map(fold, options["set"])))
        if self.events is not None:
            self.events.check_columns(self.table.table, set(map(fold, options["set"])))
            self.table.files += [events] if is_path(events) else []
        self.carried = None
        if self.fit is not None:
            self.carried = Carried(self.fit, draws)
            self.table.optional = self.carried.names
            self.table.files += [posterior] if is_path(posterior) else []
            if "cost_family" not in self.carried.held and "cost_family" not in self.table.names:
                raise InputError(
                    "The fit used several cost families. Give the book a cost_family column."
                )
        self.table.check_complete()
        self.height = self.table.table.height
        self._fit_currency = self.fit.currency if self.fit else None
        self._unseen: set[str] = set()
        self._on_record = 0

    def _check_by(self, given: set[str]) -> None:
        table = self.table.table
        if self.by and self.by.place not in table.places and fold(self.by.column) not in given:
            headers = listing(map(quoted, filter(None, table.cells.headers)), 30)
            raise InputError(
                f"--by {self.by.column}: {table.source} has no such column. Use one of {headers}."
            )

    @property
    def has_terms(self) -> bool:
        return bool(self.table.names & {*TERMS})

    @property
    def rows_stand_alone(self) -> bool:
        """Whether only the draw ties one row to another, so that the book can be streamed."""
        names, places = self.table.names, self.table.table.places
        if self.events is not None or names & {"layer", "tower_key"} or self.table.has_years():
            return False
        frail = "frailty" in names or (self.carried is not None and self.carried.frailty)
        if not (frail and "policy_id" in places and places.keys() & {"period", "start_date"}):
            return True
        frames = (frame for frame, _ in self.table.table.raw(["policy_id"]))
        ids = pl.concat(joinable(as_key(frame["policy_id"])) for frame in frames)
        return not ids.drop_nulls().is_duplicated().any()

    def vet(self, output: Destination | None, suffixes: tuple[str, ...]) -> None:
        """Before a book is streamed, refuse whatever would end the run after its arithmetic."""
        rows = self.height
        if "network" in self.table.names or not fits_in(output, rows):
            rows = self.table.count_valid()
        if is_path(output):
            check_destination(output, suffixes, self.table.files, rows)

    def job(
        self,
        request: Request,
        cover: tuple[float, float] | None,
        output: Destination | None = None,
        suffixes: tuple[str, ...] = (),
        agree: Agree = lambda what, describe: None,
    ) -> Job:
        """Every valid row at once, if the ``output`` can take them."""
        rows = self.table.count_valid(whole=True)
        if is_path(output):
            check_destination(output, suffixes, self.table.files, rows)
        (policies,) = self.chunks()
        agree("the book or how it is read", policies.digest)
        exposure = None if self.events is None else self.events.exposure(policies)
        agree("the events", lambda: exposure.digest() if exposure else "")
        return make_job(policies, self.table.names, self.carried, exposure, request, cover)

    def part_of(self, job: Job, rows: Index) -> Job:
        """Some rows of a `job`, as a book of their own."""
        exposure = job.exposure and job.exposure.take(rows)
        policies = job.policies.take(rows)
        return make_job(policies, self.table.names, self.carried, exposure, job.request)

    def chunks(self) -> Iterator[Policies]:
        """Valid rows. After a problem it only looks for more, and then raises them all."""
        problems, count = self.table.table.problems, 0
        outside = []
        for policies in _read_ahead(self.table.chunks()):
            if not problems.fatal and len(policies):
                if not count:
                    self._introduce()
                if self.carried is not None and self.carried.segments:
                    self._unseen |= set(segment_names(policies).unique()) - set(
                        self.carried.segments
                    )
                self._convert_costs(policies)
                self._convert_factors()
                if self.carried is not None:
                    outside.append(self.carried.effects.outside_the_fit(policies))
                self._count_records(policies)
                count += len(policies)
                yield policies
        settle(problems)
        if not count:
            raise InputError(f"{problems.source} has no valid policy left. Mend the rows listed.")
        if self.carried is not None:
            tell_of_extrapolation(outside, problems.source)
        self._tell_of_records()
        if self._unseen:
            names = listing(quoted(name) if name else "(blank)" for name in sorted(self._unseen))
            warn(
                f"The fit has not seen these segments: {names}. They are priced as new "
                "classes, with wider uncertainty."
            )

    def _count_records(self, policies: Policies) -> None:
        if self.carried is not None and self.carried.frailty:
            self._on_record += int(self.carried.on_own_record(policies).sum())

    def _tell_of_records(self) -> None:
        """A firm's record moves only its rate, which is sound if claim size goes with no count."""
        verdicts = self.fit.verdicts if self.fit else []
        for verdict in (x for x in verdicts if x.topic == SIZE_BY_COUNT):
            priced = f"Rows whose rate follows the firm's own count of claims: {self._on_record:,}."
            if self._on_record and verdict.passed:
                notice(f"{priced} {verdict.text}")
            elif not verdict.passed:
                failed = f"The fit failed its check of {verdict.topic}. {verdict.text}"
                warn(f"{priced} {failed}" if self._on_record else failed)

    def _convert_factors(self) -> None:
        if self.fit is None or self.carried is None or not self.fit.currency:
            return
        if any(factor.money for factor in self.carried.effects.factors):
            rate = self.table.exchange.rate(self.fit.currency, "the fit")
            self.carried = self.carried.with_factors_at(rate)

    def _convert_costs(self, policies: Policies) -> None:
        """The fit's currency counts from the first row that takes a cost from it."""
        if self.carried is not None and self._fit_currency:
            costs = (policies.numbers.get(name, np.nan) for name in ("cost_mean", "cost_sd"))
            if any(np.isnan(cost).any() for cost in costs):
                rate = self.table.exchange.rate(self._fit_currency, "the fit")
                self.carried = self.carried.with_costs_at(rate)
                self._fit_currency = None

    def _introduce(self) -> None:
        """Say which values come from the fit and which from the book, and warn of failed checks."""
        if self.fit is None or (carried := self.carried) is None:
            return
        given = [name for name in (*FITTED, "cost_family") if name in self.table.names]
        fitted = [
            name for name in (*FITTED, "frailty") if name in carried.draws and name not in given
        ]
        held = [f"{name} = {value}" for name, value in carried.held.items() if name not in given]
        notice(
            f"From the fit's draws: {listing(fitted) or 'only what the book leaves blank'}. "
            f"Held by the fit: {listing(held) or 'nothing'}. Held by the book: "
            f"{listing(given) or 'nothing'}."
        )
        if acting := [str(x.feature) for x in carried.effects.factors if x.parameter not in given]:
            notice(f"Rated by {listing(acting, 20)}.")
        if carried.count < carried.available:
            notice(
                f"Using {carried.count:,} of the {carried.available:,} draws, chosen to match "
                "their means and covariances. --draws changes that."
            )
        for verdict in self.fit.verdicts:
            if not verdict.passed and verdict.topic != SIZE_BY_COUNT:  # that one is told last
                warn(f"The fit failed its check of {verdict.topic}. {verdict.text}")


def key_names(policies: Policies, rows: Index) -> list[str]:
    """How a message names some rows of a chunk."""
    ids = policies.keys["policy_id"]
    return [f"{quoted(ids[int(row)])} (row {policies.rows[row]})" for row in rows[:10]]
