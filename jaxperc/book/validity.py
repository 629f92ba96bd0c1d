"""Decide which figures of `evaluate` can be trusted, and make the others NaN.

`read_book` chooses its grids for the values that it read. A program may then move those values so
far that the grids no longer meet their tolerances, or give a row a term for which no kernel was
planned. Traced code can neither refine nor warn, so each figure is multiplied by a factor that is 1
if it is sound and NaN if it is not. A factor, unlike a mask, spoils the figure's derivatives too.
"""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.book.engine import Grids, Outcome
from jaxperc.book.job import Job
from jaxperc.book.tail import BREAK_EVEN
from jaxperc.book.totals import Total
from jaxperc.book.windows import meets_tolerance
from jaxperc.loss.refine import TOLERANCE
from jaxperc.model.causes import coverage_columns
from jaxperc.model.domain import AGGREGATE_TERMS, NEUTRAL, neutral
from jaxperc.numerics.arrays import part, spoil
from jaxperc.numerics.types import Floats, Host

MARGIN = 0.3  # the grids meet this fraction of each tolerance, to leave the values room to move
# The pivots are chosen with no such margin, so their error may pass its tolerance by this factor.
_DRAWS_SLACK = 1 / MARGIN**0.5


class Validity(NamedTuple):
    """Factors that are 1 where the grids still meet their tolerances, and NaN where they do not."""

    rows: Floats
    """For each row's own figures, shaped (rows,)."""
    sd: Floats
    """For the book's sd, and the rows' shares of it."""
    tail: Floats
    """For the book's VaR and TVaR, the rows' shares of the TVaR, and any stop-loss cover."""
    deficit: Floats
    """For the probability of a deficit."""


def _lacks_aggregates(job: Job, grids: Grids) -> Host:
    """For each of the two aggregate terms, the rows with a kernel that omits it, as (2, rows)."""
    lacking = np.zeros((2, len(job)), bool)
    for firms in grids.classes:
        # A firm's own kernel runs only if the firm has several rows, or the book has a tail.
        if firms.rows_per_firm > 1 or grids.tail is not None:
            lacking[:, firms.rows] = ~np.array(firms.spec.aggregates)[:, None, None, None]
    return lacking | ~np.array(job.aggregates)[:, None]


def _layers_disagree(job: Job, columns: dict[str, Floats]) -> Floats:
    """Which rows no longer see the same covered loss as the first layer of their period.

    That loss follows from the coverages' terms and, on the net basis, from the deductible too.
    """

    def differs(name: str) -> Floats:
        return ~jnp.isclose(columns[name], columns[name][job.period])

    names = coverage_columns(job.policies.causes)
    terms_differ = jnp.stack([differs(name) for name in names]).any(0)
    has_terms = jnp.stack([columns[name] != neutral(name) for name in names]).any(0)
    return terms_differ | (differs("deductible") & has_terms & ~job.policies.is_gross())


def _unplanned(job: Job, grids: Grids, columns: dict[str, Floats]) -> Floats:
    """Which rows now have something that the grids leave out, such as a new aggregate limit."""
    as_read = job.values.columns
    faults = [
        (columns[name] != NEUTRAL[name]) & lacking
        for name, lacking in zip(AGGREGATE_TERMS, _lacks_aggregates(job, grids), strict=True)
    ]
    if job.calendar is not None:  # a row's dates decide which events it meets, and cannot move
        change = jnp.abs(columns["exposure"] - as_read["exposure"])
        faults.append(change > 1e-6 * as_read["exposure"])
    if job.policies.causes and job.policies.tower is not None:
        faults.append(_layers_disagree(job, columns))
    if "frailty" in columns:  # a new frailty would tie periods that were planned as separate firms
        faults.append((columns["frailty"] > 0) & (as_read["frailty"] == 0) & job.renewed)
    return jnp.stack(faults).any(0)


def validity(outcome: Outcome) -> tuple[Validity, Floats]:
    """The factors for an outcome on fixed grids, and the largest of its numerical errors."""
    errors = outcome.moments.figures.errors
    unplanned = _unplanned(outcome.run.job, outcome.grids, outcome.run.values.columns)
    row_errors = jnp.where(unplanned, jnp.inf, jnp.maximum(errors.table, errors.lattice))
    rows = (row_errors <= TOLERANCE) & (outcome.draws_error <= _DRAWS_SLACK)
    largest_error = jnp.maximum(row_errors.max(), outcome.sd_error)

    # A figure of the whole book needs every row to be sound.
    tail = deficit = rows.all()
    sd = rows.all() & (outcome.sd_error <= TOLERANCE)
    if outcome.tail is not None:
        cover_errors = part(outcome.tail.threshold_errors, slice(BREAK_EVEN))
        tail_errors = jax.tree.map(jnp.append, outcome.tail.reading.errors, cover_errors)
        deficit_errors = part(outcome.tail.threshold_errors, BREAK_EVEN)
        tail = tail & jnp.all(meets_tolerance(tail_errors))
        deficit = deficit & jnp.all(meets_tolerance(deficit_errors))
        numerical = tail_errors._replace(draws=0 * tail_errors.draws)
        largest_error = jnp.maximum(largest_error, jnp.stack(numerical).max())
    return Validity(spoil(rows), spoil(sd), spoil(tail), spoil(deficit)), largest_error


def valid_columns(columns: dict[str, Floats], factors: Validity) -> dict[str, Floats]:
    """The ``columns``, with NaN wherever a figure misses its tolerance."""
    of_shares = {"sd_share": factors.sd, "tail_share": factors.tail}
    return {name: column * of_shares.get(name, factors.rows) for name, column in columns.items()}


def _factor_of_total(name: str, factors: Validity) -> Floats:
    """The factor for the field ``name`` of a `Total`."""
    if name == "loss_sd":
        return factors.sd
    if name == "deficit_chance":
        return factors.deficit
    if "at_risk" in name or name == "stop_loss":
        return factors.tail
    return factors.rows.prod()


def valid_total(total: Total, factors: Validity) -> Total:
    """The ``total``, with NaN for each figure that misses its tolerance."""
    fields = {}
    for name, figure in vars(total).items():
        if name != "policies":
            times_factor = functools.partial(operator.mul, _factor_of_total(name, factors))
            fields[name] = jax.tree.map(times_factor, figure)
    return dataclasses.replace(total, **fields)
