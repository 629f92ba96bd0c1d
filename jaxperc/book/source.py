"""Open a book with its fit, its events and its causes, and tell the user what each supplies.

Every entry point that prices a table calls `open_source`, so all apply the same checks. The rows
come either as `Source.chunks`, for a book that is streamed, or at once as a `Source.job`. A value
in the table takes precedence, and the fit fills in what the table leaves out.

Only the rows can tell the currency of the results, to which the fit's costs must be converted. So
each method that reads rows also returns a new `Source`, and that is the one to price them with.
"""

import contextvars
import dataclasses
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl

from jaxperc.asking import answered, ask, is_accepted, is_asking
from jaxperc.book.job import Job, make_job
from jaxperc.files.cells.options import Reading, checked
from jaxperc.files.cells.problems import quoted, settle
from jaxperc.files.cells.units import fold
from jaxperc.files.formats.output import check_destination, fits_in
from jaxperc.files.formats.places import Destination, TableSource, is_path
from jaxperc.files.tables.causes import causes_to_price
from jaxperc.files.tables.choices import YEAR_SD, check_columns, given_year_sd
from jaxperc.files.tables.claims_made import ask_of_retroactive_dates
from jaxperc.files.tables.events import EventTable
from jaxperc.files.tables.features import BLANK, Feature, class_labels
from jaxperc.files.tables.keys import all_policy_ids
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_table import PolicyTable, Unchecked, open_policies
from jaxperc.files.tables.policy_values import EXPENSES
from jaxperc.files.tables.table import Table
from jaxperc.inference.data.factors import DELAY
from jaxperc.inference.data.observations import segment_names
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.effects import ask_of_new_levels
from jaxperc.inference.saved.future import FutureTrend, read_future_trend, trends_in_words
from jaxperc.inference.saved.posteriors import Posterior, as_fit
from jaxperc.inference.saved.result import SIZE_BY_COUNT, Fit, failure
from jaxperc.messages import InputError, listing, notice, warn
from jaxperc.model.causes import Causes, coverage_columns
from jaxperc.model.domain import FITTED, TERMS
from jaxperc.numerics.types import Floats, Index
from jaxperc.pricing.request import Request
from jaxperc.runtime.hosts import Agree

# The columns in which NaN means that a row has no such figure.
_MAY_BE_BLANK = "^d_.*|.*_(share|ratio|chance)|written_premium|expected_profit|adequacy$"


@dataclasses.dataclass(frozen=True)
class Source:
    """A policy table and, if there is one, the fit that completes it."""

    table: PolicyTable
    fit: Fit | None
    carried: Carried | None
    """The fit's draws, in the form in which a book is priced from them."""
    every_draw: bool
    """Whether the draws that are kept are all priced, and not carried from pivots."""
    causes: Causes
    events: EventTable | None
    by: Feature | None
    """The column by which the book is summed."""
    cost_currency: str | None
    """The currency of the fit's costs, until they are converted to that of the results."""
    described: bool = False
    """Whether the results are for a person, who wants each policy's classes and terms too."""

    @property
    def height(self) -> int:
        """The count of the table's rows, valid or not."""
        return self.table.table.height

    def marked(self, table: pl.DataFrame) -> pl.DataFrame:
        """A table of results, which says so if their fit did not converge."""
        is_sound = self.fit is None or not self.fit.verdicts or self.fit.converged
        return table if is_sound else table.with_columns(fit_converged=False)

    def classes(self, policies: Policies) -> dict[str, pl.Series]:
        """The labels by which the book is summed: those asked for, or else the fit's classes."""
        if self.by is not None or not self.described:
            return {} if self.by is None else {self.by.column: class_labels(policies, self.by)}
        features = [x.feature for x in self.fit.factors if x.form == "class"] if self.fit else []
        classes = {feature.column: class_labels(policies, feature) for feature in features}
        if "segment" in self.table.names:
            classes["segment"] = policies.coded["segment"].series(len(policies)).fill_null(BLANK)
        return classes

    def results(self, policies: Policies, columns: Mapping[str, Floats]) -> pl.DataFrame:
        """The table of some priced rows."""
        table = pl.DataFrame({**policies.keys, **columns})
        table = self.marked(table.with_columns(pl.col(_MAY_BE_BLANK).fill_nan(None)))
        if not self.described:
            return table
        own = self.classes(policies)
        for feature in self.table.features:
            if feature.form == "class":
                own[feature.column] = class_labels(policies, feature)
            elif feature.form != "trend":
                own[feature.column] = pl.Series(policies.column(feature.place), nan_to_null=True)
        for name, key in (("start_date", "first"), ("end_date", "last")):
            if name in self.table.names:
                own[name] = pl.Series(policies.dates[key])
        for name in ("exposure", *TERMS, "share", *coverage_columns(self.causes), *EXPENSES):
            if name in self.table.names:
                own[name] = pl.Series(policies.column(name), nan_to_null=True).replace(np.inf, None)
        return table.with_columns(**{x: own[x] for x in own if x not in table.columns})

    @property
    def has_terms(self) -> bool:
        return bool(self.table.names & {*TERMS})

    def can_stream(self) -> tuple["Source", bool]:
        """Whether only the draw ties one row to another, so that the book can be streamed.

        Rows are also tied by events, by being layers or years of one policy, and by a firm's
        frailty. To find years, the rows of a book with an annual aggregate are read.
        """
        book = self.table
        if self.events is not None or book.names & {"layer", "tower_key", "transaction_type"}:
            return self, False
        if book.by_year:
            book, _ = book.count_valid()
        source = dataclasses.replace(self, table=book)
        return source, not (book.has_years or self._rows_share_frailty())

    def _rows_share_frailty(self) -> bool:
        """Whether firms have a frailty, and some firm has several periods."""
        table = self.table.table
        frail = "frailty" in self.table.names or (self.carried is not None and self.carried.frailty)
        has_periods = table.places.keys() & {"period", "start_date"}
        if not (frail and has_periods and "policy_id" in table.places):
            return False
        return all_policy_ids(table).drop_nulls().is_duplicated().any()

    def vet(self, output: Destination | None, suffixes: tuple[str, ...]) -> "Source":
        """Before a book is streamed, refuse whatever would end the run after its arithmetic."""
        book = self.table
        count = self.height
        if "network" in book.names or not fits_in(output, count):
            book, count = book.count_valid()
        if is_path(output):
            check_destination(output, suffixes, book.files, count)
        return dataclasses.replace(self, table=book)

    def job(
        self,
        request: Request,
        output: Destination | None = None,
        suffixes: tuple[str, ...] = (),
        agree: Agree = lambda subject, describe: None,
    ) -> tuple["Source", Job]:
        """Every valid row at once, if the ``output`` can take them."""
        book, count = self.table.count_valid(whole=True)
        if is_path(output):
            check_destination(output, suffixes, book.files, count)
        ((source, policies),) = dataclasses.replace(self, table=book).chunks()
        agree("the book or how it is read", policies.digest)
        exposure = None if self.events is None else self.events.exposure(policies)
        agree("the events", lambda: exposure.digest() if exposure else "")
        return source, make_job(policies, book.names, source.carried, exposure, request)

    def part_of(self, job: Job, rows: Index) -> Job:
        """Some rows of a `job`, as a book of their own."""
        exposure = job.exposure and job.exposure.take(rows)
        policies = job.policies.take(rows)
        return make_job(policies, self.table.names, self.carried, exposure, job.request)

    def chunks(self) -> Iterator[tuple["Source", Policies]]:
        """The valid rows of each chunk, with the source to price them with.

        After a problem it yields no more, looks for the others, and then raises them all. Another
        thread reads and checks each chunk while the caller prices the one before it.
        """
        source = self
        carried = self.carried
        count = 0
        on_record = 0  # rows whose rate follows the firm's own claims
        step: tuple[PolicyTable, Policies] | None
        if self.table.all_rows is None:
            pending = self.table.unchecked()
            step = _read_next(self.table, pending)
        else:
            pending = iter(())
            step = self.table, self.table.all_rows

        with ThreadPoolExecutor(1) as reader:
            while step is not None:
                book, policies = step
                source = dataclasses.replace(source, table=book)
                usable = not book.problems.fatal and len(policies) > 0
                if usable:
                    if not count:
                        _introduce(source)
                    source = _with_factors_converted(_with_costs_converted(source, policies))
                    carried = source.carried
                    count += len(policies)
                    if carried is None or DELAY[0] not in carried.draws:
                        ask_of_retroactive_dates(policies, book.table)
                context = contextvars.copy_context()
                following = reader.submit(context.run, _read_next, source.table, pending)
                if usable and carried is not None:
                    if carried.segments:
                        segments = set(segment_names(policies).unique())
                        unseen = sorted(segments - set(carried.segments))
                        ask_of_new_levels("segment", unseen, carried.segments, book.table.source)
                    carried.effects.ask_of_extrapolation(policies, book.table.source)
                    if carried.frailty:
                        on_record += int(carried.on_own_record(policies).sum())
                if usable and not is_asking():
                    yield source, policies
                step = following.result()

        problems = source.table.problems
        settle(problems)
        answered()
        if not count:
            raise InputError(f"{problems.source} has no valid policy left. Mend the rows listed.")
        if self.fit is not None:
            _tell_of_records(self.fit, on_record)


def open_source(
    source: TableSource,
    posterior: Posterior | None,
    draws: int | None,
    reading: Reading,
    events: TableSource | None = None,
    causes: TableSource | None = None,
    by: str | None = None,
    future_trend: FutureTrend = None,
) -> Source:
    """Open a book's inputs, and check that together they give every value. No policy is read.

    The arguments are those of `price`.
    """
    if draws is not None and draws < 2:
        raise InputError(f"--draws is {draws}: give 2 or more.")
    options = checked(reading)
    fit = None if posterior is None else as_fit(posterior)
    carried = _carried(fit, draws, given_year_sd(options), read_future_trend(future_trend))
    priced_causes = causes_to_price(causes, options, fit.causes if fit else ())
    event_table = None if events is None else EventTable(events, options, priced_causes)
    by_feature = None if by is None else Feature("", by, "class")

    features = [factor.feature for factor in carried.effects.factors] if carried else []
    if event_table is not None:
        features += event_table.features
    if by_feature is not None:
        features.append(by_feature)
    book = open_policies(
        source, options, features=features, by_year=True, causes=priced_causes, with_premium=True
    )
    book = book.with_files(causes, events, posterior)
    if event_table is not None and any(x.variant.p or x.variant.q for x in event_table.events):
        book = dataclasses.replace(book, needs_tree=True)

    check_columns(options, book.table)
    book.account_for_columns(fits_rate=fit is not None and "rate" in fit.draws)
    set_names = set(map(fold, options["set"]))
    if by_feature is not None:
        _check_by(by_feature, book.table, set_names)
    if event_table is not None:
        event_table.check_columns(book.table, set_names)
    if fit is not None and carried is not None:
        if fit.verdicts and not fit.converged:
            doubt = (
                f"The fit did not converge, so its prices may be far off. {fit.verdicts[0].text}"
            )
            if not is_accepted("unconverged"):
                ask(f"{doubt} To price it all the same, give --accept unconverged.")
        book = dataclasses.replace(book, optional=carried.names, held=carried.held)
        if "cost_family" not in carried.held and "cost_family" not in book.names:
            raise InputError(
                "The fit used several cost families. Give the book a cost_family column."
            )
    book.check_complete()
    return Source(
        table=book,
        fit=fit,
        carried=carried,
        every_draw=draws is not None,
        causes=priced_causes,
        events=event_table,
        by=by_feature,
        cost_currency=fit.currency if fit else None,
    )


def _carried(
    fit: Fit | None, draws: int | None, year_sd: float | None, growth: dict[str, float]
) -> Carried | None:
    """The fit's draws, with what the user assumes of the years to come."""
    if fit is None:
        if year_sd or growth:
            flag = "--future-trend" if growth else "--set year_sd"
            raise InputError(f"{flag} acts on a fit. Give --posterior, or leave it out.")
        return None
    carried = Carried(fit, draws)
    carried = carried if year_sd is None else carried.with_year_sd(year_sd)
    return carried.with_future_trend(growth) if growth else carried


def _check_by(by: Feature, table: Table, set_names: set[str]) -> None:
    if by.place not in table.places and fold(by.column) not in set_names:
        raise InputError(
            f"--by {by.column}: {table.source} has no such column. Use one of "
            f"{table.listed_headers(30)}."
        )


def _read_next(
    book: PolicyTable, pending: Iterator[Unchecked]
) -> tuple[PolicyTable, Policies] | None:
    rows = next(pending, None)
    return None if rows is None else book.read(rows)


def _meeting(source: Source, currency: str) -> tuple[Source, float]:
    """The source once the fit's ``currency`` has been met, and the rate that converts it."""
    exchange = source.table.exchange.meet(currency, "the fit")
    book = dataclasses.replace(source.table, exchange=exchange)
    return dataclasses.replace(source, table=book), exchange.rate(currency)


def _with_costs_converted(source: Source, policies: Policies) -> Source:
    """Convert the fit's costs at the first row that takes one, so no unused rate is needed."""
    if source.carried is None or not source.cost_currency:
        return source
    costs = (policies.numbers.get(name, np.nan) for name in ("cost_mean", "cost_sd"))
    if not any(np.isnan(cost).any() for cost in costs):
        return source
    met, rate = _meeting(source, source.cost_currency)
    carried = source.carried.with_costs_at(rate)
    return dataclasses.replace(met, carried=carried, cost_currency=None)


def _with_factors_converted(source: Source) -> Source:
    """Convert the fit's rating factors that are amounts of money, such as revenue."""
    if source.fit is None or source.carried is None or not source.fit.currency:
        return source
    if not any(factor.money for factor in source.carried.effects.factors):
        return source
    met, rate = _meeting(source, source.fit.currency)
    return dataclasses.replace(met, carried=source.carried.with_factors_at(rate))


def _introduce(source: Source) -> None:
    """Say which values come from the fit and which from the book, and warn of failed checks."""
    carried = source.carried
    if source.fit is None or carried is None:
        return
    given = [name for name in (*FITTED, "cost_family") if name in source.table.names]
    fitted = [
        name
        for name in (*FITTED, "frailty", YEAR_SD)
        if name in carried.draws and name not in given
    ]
    fixed = [f"{name} = {value}" for name, value in carried.held.items() if name not in given]
    notice(
        f"From the fit's draws: {listing(fitted) or 'only what the book leaves blank'}. "
        f"Held by the fit: {listing(fixed) or 'nothing'}. Held by the book: "
        f"{listing(given) or 'nothing'}."
    )
    acting = [x for x in carried.effects.factors if x.parameter not in given]
    if factors := [str(x.feature) for x in acting if x.column]:
        notice(f"Rated by {listing(factors, 20)}.")
    if len(factors) < len(acting):
        notice(" ".join(trends_in_words(acting, carried.draws)))
    for name in (x.parameter for x in carried.effects.factors if x.form == "future"):
        if name in given:
            warn(f"--future-trend leaves alone the rows that give their own {name}.")
    if carried.count < carried.available:
        notice(
            f"Using {carried.count:,} of the {carried.available:,} draws, chosen to match "
            "their means and covariances. --draws changes that."
        )
    for verdict in source.fit.verdicts:
        if not verdict.passed and verdict.topic != SIZE_BY_COUNT:  # see _tell_of_records
            warn(failure(verdict))


def _tell_of_records(fit: Fit, on_record: int) -> None:
    """Say how many rows are rated on their own claims, and whether the fit's check allows it."""
    priced = f"Rows whose rate follows the firm's own count of claims: {on_record:,}."
    for verdict in fit.verdicts:
        if verdict.topic != SIZE_BY_COUNT:
            continue
        if not verdict.passed:
            failed = failure(verdict)
            warn(f"{priced} {failed}" if on_record else failed)
        elif on_record:
            notice(f"{priced} {verdict.text}")


def key_names(policies: Policies, rows: Index) -> list[str]:
    """How a message names some rows of a chunk."""
    ids = policies.keys["policy_id"]
    return [f"{quoted(ids[int(row)])} (row {policies.rows[row]})" for row in rows[:10]]
