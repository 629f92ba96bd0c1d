"""`observe`: from an insurer's tables to `Observations`, or to a clear error.

`read_history` checks the options and opens the tables. `History.claims` joins the loss run's rows
into claims of the policies, `History.developed` takes the open ones to their final amounts, and
`History.observations` undoes each policy's terms, so that payments become ground-up losses.
`ready_to_fit` learns the rating factors and refuses data that the likelihood cannot describe.

A fit takes the steps once, over all the cover. A back-test takes them for each side of its split.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar, Unpack

import numpy as np

from jaxperc.asking import ask, asking, flag
from jaxperc.files.cells.options import Reading, checked
from jaxperc.files.cells.problems import quoted, settle
from jaxperc.files.cells.units import fold
from jaxperc.files.formats.places import TableSource
from jaxperc.files.tables.canonical import as_lines, control_totals
from jaxperc.files.tables.choices import given_year_sd
from jaxperc.files.tables.claim_rows import check_choices
from jaxperc.files.tables.claims import (
    NO_CLAIMS,
    claims_by_cause,
    counted,
    developed_run,
    for_each_cause,
    ground_up_claims,
)
from jaxperc.files.tables.claims_made import ask_of_retroactive_dates
from jaxperc.files.tables.development import (
    UNDEVELOPED,
    Development,
    Pattern,
    ask_of_open_claims,
    read_pattern,
)
from jaxperc.files.tables.history import open_history, open_severities
from jaxperc.files.tables.loss_run import (
    DATES,
    LossRun,
    is_amountless,
    is_shared,
    past_events,
    read_loss_run,
)
from jaxperc.files.tables.payments import as_one_layer, payment
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_table import PolicyTable
from jaxperc.files.tables.table import Table
from jaxperc.inference.data.as_of import COMPLETE, Day, cut_at, date_text, own_day, read_day
from jaxperc.inference.data.exhaustion import censored, shortened
from jaxperc.inference.data.factors import MAX_LEVELS, Factor, Factors, learn, parse_factors
from jaxperc.inference.data.observations import Observations
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.causes import EFFECTS, coverage_columns
from jaxperc.model.domain import CLAIM_TERMS, FITTED


class History(NamedTuple):
    """The opened tables, with the options that say how to read their claims."""

    book: PolicyTable
    policies: Policies
    """Every valid row of the ``book``."""
    loss_run: Table | None
    day: float | None
    """The valuation date, in days from 1970."""
    pattern: Pattern | None
    claim_rows: str | None
    open_claims: str | None
    severity_only: bool
    as_final: bool
    """Whether the user has said that open claims' amounts are final."""

    @property
    def has_amounts(self) -> bool:
        table = self.loss_run
        return "total_loss" in self.book.names if table is None else not is_amountless(table)

    def claims(
        self, policies: Policies, day: float | None, before: float | None = None
    ) -> LossRun | None:
        """Read one row for each claim of the ``policies``. The rest is as for `read_loss_run`."""
        if self.loss_run is None:
            return None
        choices = self.claim_rows, self.open_claims, day, self.severity_only, before
        return read_loss_run(self.loss_run, policies, self.book, *choices)

    def developed(
        self, run: LossRun | None, policies: Policies, held_out: bool = False
    ) -> LossRun | None:
        """Censor the claims that an aggregate limit cut, and apply any development pattern."""
        if run is not None and not run.ground_up:
            run = censored(run, policies, self.book, held_out)
        if run is None or self.pattern is None:
            return run
        return developed_run(run, policies, self.pattern)

    def observations(
        self, policies: Policies, run: LossRun | None, day: float | None
    ) -> tuple["History", LossRun | None, Observations]:
        """Undo the terms, and raise every problem that the tables had. There are no factors yet.

        The history and the ``run`` come back too, with the rows that this found to be invalid.
        """
        book = self.book
        rows = policies if run is None or self.severity_only else shortened(policies, run)
        claims = NO_CLAIMS
        totals = schedule = candidates = None
        if self.loss_run is not None and rows.causes:
            schedule, rows = rows, for_each_cause(rows)
            run, claims, candidates = claims_by_cause(run, rows)
        elif self.loss_run is not None:
            run, claims = ground_up_claims(run, rows, self.severity_only)
        paying = payment(rows) if len(rows) and claims.net else None
        if len(rows) and (claims.net or rows.tower is not None):
            rows = as_one_layer(rows)
        if self.loss_run is None and "total_loss" in book.names:
            book, rows = _where_known("total_loss", book, rows)
            totals = rows.column("total_loss")
        elif self.loss_run is None:
            book, rows = _where_known("claim_count", book, rows)
            claims = counted(rows.column("claim_count"))
        claim_problems = [] if run is None else [run.chunk.problems]
        settle(book.problems, *claim_problems)

        if self.severity_only:  # each claim then has a row of its own, and its delay is not used
            rows = rows.take(claims.policy)
            count = len(claims.policy)
            claims = claims._replace(policy=np.arange(count), delay=np.full(count, np.nan))
        if not len(rows):
            raise InputError(
                f"{self.book.table.source} has no usable "
                f"{'claim' if self.severity_only else 'policy'} left. Mend the rows listed, or "
                "give their losses."
            )
        incurred = (0.0, 0.0) if totals is None else (totals.sum(), totals.sum())
        events = []
        if run is not None:
            own = ~run.chunk.bad & ~is_shared(run.chunk)
            as_they_stand = run.chunk.values.get(UNDEVELOPED, run.amount)
            incurred = as_they_stand[own].sum(), run.amount[own].sum()
            lost = run.chunk.values[DATES["loss_date"]]
            events = past_events(run.chunk, run.events, lost, run.amount)
        data = Observations(
            rows,
            claims,
            totals,
            self.book.files,
            book.exchange.home if run is None else run.exchange.home,
            as_of=None if day is None else date_text(day),
            severity_only=self.severity_only,
            schedule=schedule,
            candidates=candidates,
            only_counts=self.loss_run is None and totals is None,
            year_sd=given_year_sd(book.reading),
            events=events,
            incurred=incurred,
            payment=None if self.severity_only else paying,
        )
        return self._replace(book=book), run, data


def _where_known(name: str, book: PolicyTable, rows: Policies) -> tuple[PolicyTable, Policies]:
    """Drop the rows whose total or count is blank, and report those whose loss is impossible."""
    total = rows.column(name)
    impossible = ((rows.column("exposure") == 0) | (rows.column("rate") == 0)) & (total > 0)
    remedy = "a policy with an exposure or a rate of 0 cannot have a loss: mend one of them"
    bad = rows.rows[impossible]
    problems = book.problems.with_rows(bad, name, lambda _: remedy, len(bad))
    blank = np.isnan(total)
    if blank.any():
        notice(f"{blank.sum():,} policies are left out: a blank {name} is unknown.")
    known = rows.take(np.flatnonzero(~blank & ~impossible))
    return dataclasses.replace(book, problems=problems), known


T = TypeVar("T")
_OF_CLAIMS = "claims_sheet", "claim_rows", "open_claims", "as_of", "development"
CHOICES = (*_OF_CLAIMS, "factors", "trend", "causes")
"""The keywords that `fit`, `observe` and `backtest` hand on to `read_history`."""
_OF_POLICIES = ("policies", "years", "limits", "unlimited")  # among the control totals


def named(names: Iterable[str], arguments: Mapping[str, T]) -> dict[str, T]:
    """Some of a function's arguments as one record, to pass on under the same names."""
    return {name: arguments[name] for name in names}


@asking("fit")
def observe(
    policies: TableSource,
    claims: TableSource | None = None,
    *,
    claims_sheet: str | None = None,
    claim_rows: str | None = None,
    open_claims: str | None = None,
    factors: Factors = None,
    trend: bool = False,
    as_of: Day | None = None,
    development: Development = None,
    severity_only: bool = False,
    causes: TableSource | None = None,
    **reading: Unpack[Reading],
) -> Observations:
    """Read and check a table of policies and its claims, for `fit`, `model` or `log_likelihood`.

    Args:
        claims_sheet: The sheet that holds the claims, if they are in a workbook.
        claim_rows: What several rows with one ``claim_id`` are: parts to add up (``sum``),
            valuations of which the last counts (``latest``), which may be in several rows
            (``parts``), or different claims (``separate``).
        open_claims: With ``bound``, an open claim's payments are a lower bound on its amount and
            its reserve is not used. By default its incurred amount is used.

    The other arguments are as for `fit`.

    >>> tree = {"offspring": "2:1", "radius": 2}
    >>> observe({"loss": [900, 4000]}, set=tree, severity_only=True).fitted
    ('p', 'q', 'cost_mean', 'cost_sd')
    """
    choices = named((*CHOICES, "severity_only"), locals())
    history = read_history(policies, claims, **choices, reading=reading)
    book, rows = history.book, history.policies
    if history.day is not None and len(rows) and not severity_only:
        rows = cut_at(rows, history.day, book.table.source)
    run = history.claims(rows, history.day)
    history, run, data = history.observations(rows, history.developed(run, rows), history.day)
    totals = control_totals(history.policies, "period" in book.names, run)
    if severity_only:
        totals = totals.drop(_OF_POLICIES, strict=False)
    notice(as_lines(totals, data.currency))
    return ready_to_fit(history, data, run)


def read_history(
    policies: TableSource,
    claims: TableSource | None,
    *,
    claims_sheet: str | None,
    claim_rows: str | None,
    open_claims: str | None,
    factors: Factors,
    trend: bool,
    as_of: Day | None,
    development: Development,
    causes: TableSource | None,
    reading: Reading,
    severity_only: bool = False,
) -> History:
    """The first step of `observe`, with its arguments: check the flags, and read the policies."""
    check_choices(claim_rows, open_claims)
    options = checked(reading)
    features = parse_factors(factors, trend)
    is_dated = as_of is not None and str(as_of).lower() != COMPLETE
    day = read_day(as_of, options.get("date_order")) if as_of is not None and is_dated else None
    as_final = str(development).lower() == "none" and development is not None
    pattern = None if development is None or as_final else read_pattern(development)
    if causes is not None and (severity_only or claims is None):
        raise InputError(
            "--causes needs a policy table and a claims table: it cannot be used with "
            "--severity-only, nor with totals alone."
        )
    if not severity_only:
        book, table = open_history(
            policies, claims, options, claims_sheet, FITTED, features, causes
        )
    elif claims is None and claims_sheet is None:
        book, table = open_severities(policies, options, FITTED, features)
    else:
        raise InputError(
            "--severity-only takes one table, whose rows are claims with their firms' columns. "
            "Leave out the second table, and name a sheet with --sheet."
        )
    _check_tables(book, table is not None)
    book, rows = book.read_whole()
    if as_of is None and table is not None and (pattern is not None or not severity_only):
        day = own_day(table, rows, asks=not severity_only)
    if pattern is not None:
        has_ages = day is not None or len(pattern.months) == 1
        _check_development(has_ages, open_claims, table is not None)
    choices = claim_rows, open_claims, severity_only, as_final
    return History(book, rows, table, day, pattern, *choices)


def ready_to_fit(history: History, data: Observations, run: LossRun | None) -> Observations:
    """The last step of `observe`: learn the factors' levels and ranges, and check the whole."""
    book = history.book
    if len(data.segments) > MAX_LEVELS:
        raise InputError(
            f"{book.table.source} has {len(data.segments):,} segments, and the most is "
            f"{MAX_LEVELS:,}. Group them, or fit each firm's own level with --frailty."
        )
    data = dataclasses.replace(data, factors=_factors(data, book))
    _check_costs(data)
    _check_causes(data)
    _tell_of_assumptions(data, history, run)
    return data


def _check_development(has_ages: bool, open_claims: str | None, has_claims: bool) -> None:
    """Refuse development factors where the other options leave nothing for them to act on."""
    if not has_claims:
        raise InputError("--development needs a claims table: totals do not say what is open.")
    if not has_ages:
        raise InputError(
            "--development needs --as-of, the day at which the claims' ages are taken."
        )
    if open_claims == "bound":
        raise InputError(
            "--development multiplies incurred amounts, which --open-claims bound does not use. "
            "Keep one."
        )


def _check_tables(book: PolicyTable, has_claims: bool) -> None:
    """Refuse tables that have no losses to fit, or that give the frailty."""
    if not has_claims and not book.names & {"total_loss", "claim_count"}:
        raise InputError(
            f"{book.table.source} has no total_loss or claim_count column, and no claims table is "
            "given. Give one of them. If there were no claims at all, say so with --set "
            "total_loss=0. If its rows are claims, give --severity-only."
        )
    if "frailty" in book.names:
        raise InputError(
            "A fit cannot hold frailty at a given value: leave it out, and fit it with --frailty."
        )


def _tell_of_assumptions(data: Observations, history: History, run: LossRun | None) -> None:
    """Say what the fit assumes, and ask where the tables leave room for a wrong number."""
    book = history.book
    if not data.delayed and not data.severity_only:
        ask_of_retroactive_dates(data.policies, book.table)
        if data.as_of is not None:
            notice(
                "With no loss_date and report_date, every claim up to --as-of is taken as known."
            )
    if data.events:
        events = listing(f"{quoted(x.event)} ({x.claims:,})" for x in data.events)
        notice(
            f"Claims from shared events are left out of the firms' own rate: {events}. A price has "
            "such losses only with --events."
        )
    if data.year_sd and not data.years:
        raise InputError(
            "--set year_sd needs a fitted rate, and dates of cover or periods that are years."
        )
    if history.loss_run is not None and "total_loss" in book.names:
        notice("total_loss is not used, since there is a claims table.")
    if not history.has_amounts:
        _ask_of_counts(data, book)
    is_undeveloped = history.pattern is None and history.open_claims != "bound"
    if run is not None and is_undeveloped and run.chunk.values.keys() & {"incurred", "reserve"}:
        ask_of_open_claims(run.chunk, run.amount, history.as_final)
    terms = {*CLAIM_TERMS, "share", *coverage_columns(data.causes)}
    if data.claims.net and len(data.claims.loss) and not book.names & terms:
        ask(
            f"{book.table.source} has no deductible, limit or share, but the claims are payments. "
            "Add the terms. If there were none, give --set deductible=0."
        )


def _ask_of_counts(data: Observations, book: PolicyTable) -> None:
    """Only amounts can tell how many attacks a deductible hides."""
    if data.untold:
        notice(f"The claims have no amounts, so they say nothing of {listing(data.untold)}.")
    for name in sorted(book.names):
        can_hide = "deductible" in name or name == "attachment"
        if can_hide and np.any(data.policies.column(name) > 0):
            header = book.table.present.get(name)
            remedy = f"give {flag('ignore', header)}" if header else f"leave out --set {name}"
            ask(
                f"{book.table.source}: claims with no amounts cannot show how many attacks the "
                f"{name} hides. Give their amounts. If every attack is counted, {remedy}."
            )


def _factors(data: Observations, book: PolicyTable) -> tuple[Factor, ...]:
    """Check that each factor acts on a fitted parameter, and learn its levels or its range."""
    policies = data.policies
    by_name: dict[str, Factor] = {}
    features = [x for x in book.features if x.form != "trend" or x.parameter in data.fitted]
    if len(features) < len(book.features) and not any(x.form == "trend" for x in features):
        raise InputError(
            "--trend needs the rate or cost_mean to be fitted, but the policies give both."
        )
    for feature in features:
        option = "--trend" if feature.form == "trend" else f"--factor {feature}"
        if feature.parameter == "rate" and data.severity_only:
            raise InputError(f"{option}: --severity-only fits no rate. Drop the factor.")
        if feature.parameter in data.untold:
            raise InputError(f"{option}: these claims say nothing of {feature.parameter}. Drop it.")
        if feature.parameter not in data.fitted:
            raise InputError(
                f"{option}: the policies give {feature.parameter}. Leave it to be fitted, or drop "
                "the factor."
            )
        if feature.cause:
            names = {fold(cause.name): cause.name for cause in data.causes}
            if fold(feature.cause) not in names:
                remedy = f"use one of {listing(names.values(), 16)}" if names else "give --causes"
                raise InputError(f"{option}: there is no cause {feature.cause!r}: {remedy}.")
            feature = feature._replace(cause=names[fold(feature.cause)])
        used = np.isnan(policies.column(feature.parameter))
        network_has_costs = policies.coded["network"].map(lambda net: net.has_costs, False)
        sd_is_given = network_has_costs | ~np.isnan(policies.column("cost_sd"))
        if feature.parameter == "cost_mean" and np.any(used & sd_is_given):
            raise InputError(
                f"{option} moves cost_sd with cost_mean, so it cannot be used with a given cost_sd "
                "or a network's own costs. Leave both to be fitted, or give both."
            )
        factor = learn(feature, policies, used, book.table.schema.get(feature.place) == "money")
        if by_name.setdefault(factor.name, factor) is not factor:
            raise InputError(f"{option} is given twice. Keep one.")
    return tuple(by_name.values())


def _check_causes(data: Observations) -> None:
    """Refuse causes together with a fixed cost, or with links that have their own p or q."""
    if data.schedule is None:
        return
    if np.any(data.policies.column("cost_sd") == 0):
        raise InputError("--causes cannot be fitted with a cost_sd of 0: let it be fitted.")
    networks = [network for network in data.schedule.coded["network"].items if network]
    for name, effect in EFFECTS.items():
        set_by_links = any(np.isfinite(getattr(network, name)).any() for network in networks)
        if effect in data.by_cause and set_by_links:
            raise InputError(
                f"--causes cannot fit each cause's {name} on a network whose links have their "
                f"own. Give {name} in the table of causes, or leave it out of the network."
            )


def _check_costs(data: Observations) -> None:
    """Refuse costs under which the amounts have no density.

    A fixed cost is allowed only where each amount can stand for a count of devices.
    """
    networks = data.policies.coded["network"]
    fixed = networks.map(lambda x: bool(((x.cost_sd == 0) & (x.cost_mean != 0)).any()), False)
    fixed_totals = (data.policies.column("cost_sd") == 0) & (data.totals is not None)
    if len(data.amounts) and np.any(fixed | fixed_totals):
        raise InputError(
            "These amounts cannot be fitted with a cost_sd of 0. Give a cost_sd above 0, or "
            "let it be fitted."
        )
    free = networks.map(lambda x: bool(((x.cost_mean == 0) & (x.source_weight > 0)).any()), False)
    if np.any(free):
        raise InputError(
            "A fit needs every attack to cost something: give each possible source a "
            "cost_mean above 0."
        )
