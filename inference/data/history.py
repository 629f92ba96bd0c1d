"""An insurer's tables once they are open, and the steps from there to a fit's `Observations`.

There are three steps. `History.claims` joins the loss run's rows into claims of the policies.
`History.developed` takes the open claims to their final amounts. `History.observations` undoes each
policy's terms, so that payments become ground-up losses.

A fit takes the steps once, over all the cover. A back-test takes them for each side of its split.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxperc.files.cells.problems import settle
from jaxperc.files.tables.choices import given_year_sd
from jaxperc.files.tables.claim_causes import claims_by_cause, developed_run, for_each_cause
from jaxperc.files.tables.claim_events import is_shared, past_events
from jaxperc.files.tables.claims import NO_CLAIMS, counted, ground_up_claims
from jaxperc.files.tables.development import UNDEVELOPED, Pattern
from jaxperc.files.tables.loss_run import DATES, LossRun, is_amountless, read_loss_run
from jaxperc.files.tables.payments import as_one_layer, payment
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_table import PolicyTable
from jaxperc.files.tables.table import Table
from jaxperc.inference.data.as_of import date_text
from jaxperc.inference.data.exhaustion import censored, shortened
from jaxperc.inference.data.observations import Observations
from jaxperc.messages import InputError, notice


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
