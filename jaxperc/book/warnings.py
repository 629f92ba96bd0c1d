"""Say which figures of a book are infinite, short of their tolerance, or left out."""

import numpy as np

from jaxperc.book.engine import Outcome
from jaxperc.book.source import key_names
from jaxperc.book.tail import BREAK_EVEN
from jaxperc.book.windows import TAIL_TOLERANCE, meets_tolerance
from jaxperc.files.tables.policies import Policies
from jaxperc.loss.refine import LARGEST_SCALE, MONEY_FLOOR, REMOTE, TOLERANCE, shortfall
from jaxperc.messages import listing, warn
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Mask
from jaxperc.portfolio.total_errors import TailErrors
from jaxperc.pricing.closed_form import INFINITE

_CENT = 0.01  # an error below it is not worth a word
_CAUSES = {
    "terms": "The usual cause is a fixed cost, or many limits close to the amount.",
    "points": "The usual cause is one policy far larger than the rest.",
    "cells": "The usual cause is an aggregate limit far above most claims.",
    "slabs": "The usual cause is many dates in a book that events dominate.",
    "scenarios": "The usual cause is that events often hit a firm again after its aggregate limit.",
    "mean": "The mean of the book's law is that far from the sum of its policies'.",
}


def policy_names(policies: Policies, chosen: Mask) -> str:
    rows = np.flatnonzero(chosen)
    return "policies " + listing(key_names(policies, rows), count=len(rows))


def warn_of_infinite(names: str) -> None:
    warn(f"Moments are infinite, or overflow, for {names}. {INFINITE}")


def warn_of_unwritten(count: int) -> None:
    if count:
        warn(
            f"Policies with no written premium: {count:,}. The loss ratio and the adequacy leave "
            "them out, and the book has no probability of a deficit. Fill in their premiums."
        )


def warn_of_tail(what: str, errors: TailErrors) -> None:
    """If ``what`` missed its tolerance, name the largest error and its usual cause."""
    if not np.all(meets_tolerance(errors)):
        cause = max(
            errors._fields, key=lambda name: np.nan_to_num(getattr(errors, name), nan=np.inf).max()
        )
        warn(
            f"The finest grid did not reach the tolerance of {TAIL_TOLERANCE:g} for {what}: the "
            f"error may be {np.max(getattr(errors, cause)):.1e} of the value. "
            + _CAUSES.get(cause, "")
        )


def warn_of_policies(outcome: Outcome) -> None:
    """Name the policies that are infinite, short of their tolerance, or lost in rounding."""
    policies, figures = outcome.run.job.policies, outcome.moments.figures
    columns, error = figures.columns, np.maximum(figures.errors.table, figures.errors.lattice)
    if (infinite := np.isinf(columns["loss_sd"] + columns["size_second_moment"])).any():
        warn_of_infinite(policy_names(policies, infinite))
    # The cent is in the book's own money, so it counts only where the amounts are far larger.
    size = np.max(
        [columns[x] for x in ("premium", "loss_mean", "tail_value_at_risk") if x in columns], 0
    )
    slight = error * size < np.minimum(_CENT, 1e-6 * figures.ground_up)
    slight &= size < 1e-4 * figures.ground_up
    if (rough := ~(error <= TOLERANCE) & ~slight).any():
        warn(shortfall(error[rough], policy_names(policies, rough)))
    paid, whole = columns["loss_mean"], figures.ground_up
    remote = (paid > 0) & (paid < REMOTE * whole) & (whole < LARGEST_SCALE)
    remote &= paid + MONEY_FLOOR * whole >= _CENT
    if remote.any():
        warn(
            f"The cover of {policy_names(policies, remote)} pays less than 1e-10 of the ground-up "
            "loss. Such a figure is right to about 1e-13 of that loss, not to 1e-4 of itself."
        )


def warn_of(outcome: Outcome) -> None:
    """Give every warning that a priced book calls for."""
    job, tail = outcome.run.job, outcome.tail
    warn_of_policies(outcome)
    if outcome.sd_error > TOLERANCE and outcome.total.loss_sd < np.inf:
        warn(
            f"The book's sd may be off by {outcome.sd_error:.1e} of its value. The usual cause is "
            "that a period often brings a policy several claims after its aggregate limit."
        )
    left_out = "The book's own VaR and TVaR" + (
        ", and the stop-loss cover," if job.stop_loss else ""
    )
    if tail is None and job.wants_tail:
        warn(f"{left_out} are left out: its variance is infinite. Set limits.")
    if tail is None:
        return
    if len(job) > 1 or job.request.tail is None:
        warn_of_tail("the book's own VaR and TVaR", tail.reading.errors)
    warn_of_tail("the stop-loss cover", part(tail.threshold_errors, slice(BREAK_EVEN)))
    warn_of_tail(
        "the probability of a deficit", part(tail.threshold_errors, slice(BREAK_EVEN, None))
    )
    if len(job) > 1 and outcome.shares is not None and tail.reading.tail_value_at_risk > 0:
        missed = abs(outcome.shares.rows.sum() / tail.reading.tail_value_at_risk - 1)
        if not missed <= 2 * TAIL_TOLERANCE:
            warn(f"The shares of the TVaR miss it by {missed:.1e} of it, and may be as far off.")
