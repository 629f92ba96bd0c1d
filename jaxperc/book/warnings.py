"""Say which figures of a book are infinite, short of their tolerance, or left out.

The engine raises nothing when its finest grid misses a tolerance: it returns its best figures, with
their estimated errors. `warn_of` reads those errors, names the policies or the totals concerned,
and gives the usual cause. An error of less than a cent, in a figure that is itself tiny beside the
ground-up loss, is not reported.
"""

import numpy as np

from jaxperc.book.engine import Outcome
from jaxperc.book.source import key_names
from jaxperc.book.tail import BREAK_EVEN
from jaxperc.book.windows import TAIL_TOLERANCE, meets_tolerance
from jaxperc.files.tables.policies import Policies
from jaxperc.loss.refine import LARGEST_SCALE, MONEY_FLOOR, REMOTE, TOLERANCE, shortfall
from jaxperc.messages import listing, warn
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Floats, Mask
from jaxperc.portfolio.total_errors import TailErrors
from jaxperc.pricing.closed_form import INFINITE
from jaxperc.pricing.figures import Figures

_CENT = 0.01  # an error below it is not worth a word
_USUAL_CAUSES = {  # for each field of `TailErrors` that has one
    "terms": "The usual cause is a fixed cost, or many limits close to the amount.",
    "points": "The usual cause is one policy far larger than the rest.",
    "cells": "The usual cause is an aggregate limit far above most claims.",
    "slabs": "The usual cause is many dates in a book that events dominate.",
    "scenarios": "The usual cause is that events often hit a firm again after its aggregate limit.",
    "mean": "The mean of the book's distribution is that far from the sum of its policies'.",
}


def policy_names(policies: Policies, chosen: Mask) -> str:
    """How a message names the ``chosen`` policies."""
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


def warn_of_tail(figure: str, errors: TailErrors) -> None:
    """If the ``figure`` missed its tolerance, name the largest error and its usual cause."""
    if np.all(meets_tolerance(errors)):
        return
    by_cause = errors._asdict()
    cause = max(by_cause, key=lambda name: np.nan_to_num(by_cause[name], nan=np.inf).max())
    warn(
        f"The finest grid did not reach the tolerance of {TAIL_TOLERANCE:g} for {figure}: the "
        f"error may be {np.max(by_cause[cause]):.1e} of the value. " + _USUAL_CAUSES.get(cause, "")
    )


def _is_slight(error: Floats, figures: Figures) -> Mask:
    """Which rows have a relative ``error`` that is worth less than a cent.

    The cent is in the book's own money, so it counts only where the ground-up loss is far larger
    than both the error and the figure.
    """
    names = ("premium", "loss_mean", "tail_value_at_risk")
    largest = np.max([figures.columns[name] for name in names if name in figures.columns], 0)
    with np.errstate(invalid="ignore"):  # an infinite figure may have an error of 0
        small_error = error * largest < np.minimum(_CENT, 1e-6 * figures.ground_up)
    return small_error & (largest < 1e-4 * figures.ground_up)


def warn_of_policies(outcome: Outcome) -> None:
    """Name the policies that are infinite, short of their tolerance, or lost in rounding."""
    policies = outcome.run.job.policies
    figures = outcome.moments.figures
    infinite = np.isinf(figures.columns["loss_sd"] + figures.columns["size_second_moment"])
    if infinite.any():
        warn_of_infinite(policy_names(policies, infinite))

    error = np.maximum(figures.errors.table, figures.errors.lattice)
    rough = ~(error <= TOLERANCE) & ~_is_slight(error, figures)
    if rough.any():
        warn(shortfall(error[rough], policy_names(policies, rough)))

    paid = figures.columns["loss_mean"]
    ground_up = figures.ground_up
    remote = (paid > 0) & (paid < REMOTE * ground_up) & (ground_up < LARGEST_SCALE)
    remote &= paid + MONEY_FLOOR * ground_up >= _CENT  # with its rounding, it may reach a cent
    if remote.any():
        warn(
            f"The cover of {policy_names(policies, remote)} pays less than 1e-10 of the ground-up "
            "loss. Such a figure is right to about 1e-13 of that loss, not to 1e-4 of itself."
        )


def warn_of(outcome: Outcome) -> None:
    """Give every warning that a priced book calls for."""
    job = outcome.run.job
    tail = outcome.tail
    warn_of_policies(outcome)
    if outcome.sd_error > TOLERANCE and outcome.total.loss_sd < np.inf:
        warn(
            f"The book's sd may be off by {outcome.sd_error:.1e} of its value. The usual cause is "
            "that a period often brings a policy several claims after its aggregate limit."
        )
    if tail is None:
        if job.wants_tail:
            and_cover = ", and the stop-loss cover," if job.stop_loss else ""
            warn(
                f"The book's own VaR and TVaR{and_cover} are left out: its variance is infinite. "
                "Set limits."
            )
        return
    if len(job) > 1 or job.request.tail is None:  # otherwise they are the lone policy's own
        warn_of_tail("the book's own VaR and TVaR", tail.reading.errors)
    cover_errors = part(tail.threshold_errors, slice(BREAK_EVEN))
    deficit_errors = part(tail.threshold_errors, slice(BREAK_EVEN, None))
    warn_of_tail("the stop-loss cover", cover_errors)
    warn_of_tail("the probability of a deficit", deficit_errors)
    if len(job) > 1 and outcome.shares is not None and tail.reading.tail_value_at_risk > 0:
        missed = abs(outcome.shares.rows.sum() / tail.reading.tail_value_at_risk - 1)
        if not missed <= 2 * TAIL_TOLERANCE:
            warn(f"The shares of the TVaR miss it by {missed:.1e} of it, and may be as far off.")
