"""Say which figures of a book are infinite, short of their tolerance, or left out.

The engine raises nothing when its finest grid misses a tolerance: it returns its best figures, with
their estimated errors. `warn_of` reads those errors, names the policies or the totals concerned,
and gives the usual cause. An error of less than a cent, in a figure that is itself tiny beside the
ground-up loss, is not reported.
"""

import numpy as np
from jaxtyping import Bool

from jaxperc.book.outcome import Outcome
from jaxperc.book.source import key_names
from jaxperc.engine.resolution import BOOK_TOLERANCE, LOW_END, SD_TOLERANCE
from jaxperc.files.tables.policies import Policies
from jaxperc.loss.refine import LARGEST_SCALE, MONEY_FLOOR, REMOTE, shortfall
from jaxperc.messages import listing, warn
from jaxperc.numerics.arrays import frozen, namespace
from jaxperc.numerics.types import AnyArray, Mask
from jaxperc.pricing.closed_form import INFINITE
from jaxperc.pricing.treaties import Treaties

_CENT = 0.01  # an error below it is not worth a word
_THRESHOLDS = {
    "cap": "the cap of the quota share",
    "retention": "the stop-loss cover",
    "exhaustion": "the exhaustion of the stop-loss cover",
    "break even": "the probability of a deficit",
    "actual": "the percentile of the actual total",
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
            f"Policies with no written premium: {count:,}. The ratios and the profit leave "
            "them out, and the book has no probability of a deficit. Fill in their premiums."
        )


def rough_rows(outcome: Outcome) -> Bool[AnyArray, "3 rows"]:
    """Which rows miss the tolerance of their moments, of their tail and of their interval.

    An error of less than a cent does not count, where the ground-up loss is far larger than both
    the error and the figure.
    """
    columns, ground_up, errors = frozen((outcome.columns, outcome.ground_up[0], outcome.errors))
    xp = namespace(columns, errors)
    names = ("premium", "loss_mean", "tail_value_at_risk")
    largest = xp.stack([columns[name] for name in names if name in columns]).max(0)
    low_end = columns.get("premium_low", largest) + LOW_END * largest
    sizes = xp.stack([largest, largest, low_end])
    error = errors.max(2).T
    with np.errstate(invalid="ignore"):  # an infinite figure may have an error of 0
        is_slight = error * sizes < xp.minimum(_CENT, 1e-6 * ground_up)[None]
    is_slight &= sizes < 1e-4 * ground_up[None]
    return ~(error <= np.array(outcome.book.engine.accuracy.tolerances)[:, None]) & ~is_slight


def warn_of_policies(outcome: Outcome) -> None:
    """Name the policies that are infinite, short of their tolerance, or lost in rounding."""
    policies = outcome.job.policies
    columns = outcome.columns
    infinite = np.isinf(columns["loss_sd"] + columns["size_second_moment"])
    if infinite.any():
        warn_of_infinite(policy_names(policies, infinite))
    subjects = "", "the VaR and TVaR of ", "the interval of "
    errors = outcome.errors.max(2).T
    for subject, rough, error, tolerance in zip(
        subjects, rough_rows(outcome), errors, outcome.book.engine.accuracy.tolerances, strict=True
    ):
        if rough.any():
            warn(shortfall(error[rough], subject + policy_names(policies, rough), tolerance))
    if outcome.draws_error.any():
        warn(
            f"The figures of {policy_names(policies, outcome.draws_error > 0)} are carried from a "
            f"few of the fit's draws, and may be off by {outcome.draws_error.max():.1e} of their "
            "value. --draws prices as many draws as you give it."
        )

    paid = columns["loss_mean"]
    ground_up = outcome.ground_up[0]
    remote = (paid > 0) & (paid < REMOTE * ground_up) & (ground_up < LARGEST_SCALE)
    remote &= paid + MONEY_FLOOR * ground_up >= _CENT  # with its rounding, it may reach a cent
    if remote.any():
        warn(
            f"The cover of {policy_names(policies, remote)} pays less than 1e-10 of the ground-up "
            "loss. Such a figure is right to about 1e-13 of that loss, not to 1e-4 of itself."
        )


def warn_of(outcome: Outcome) -> None:
    """Give every warning that a priced book calls for."""
    job = outcome.job
    tail = outcome.tail
    warn_of_policies(outcome)
    if outcome.sd_error > SD_TOLERANCE and outcome.total.loss_sd < np.inf:
        warn(
            f"The book's sd may be off by {outcome.sd_error:.1e} of its value. The usual cause is "
            "that events often hit a firm again after its aggregate limit."
        )
    if tail is None:
        if job.request.has_book_tail:
            and_cover = ", and its treaties," * (job.request.treaties != Treaties())
            warn(
                f"The book's own VaR and TVaR{and_cover} are left out: its variance is infinite. "
                "Set limits."
            )
        return
    is_lone = len(job) == 1 and job.request.tail is not None  # its tail is then the policy's own
    misses = {} if is_lone else {"the book's own VaR and TVaR": tail.error / BOOK_TOLERANCE}
    misses |= {_THRESHOLDS[name]: found[3] for name, found in tail.thresholds.items()}
    for figure, excess in misses.items():
        if not excess <= 1:
            warn(
                f"The finest grid missed the tolerance for {figure}: the error may be "
                f"{excess:.2g} times what is allowed. The usual causes are fixed costs, a very "
                "remote amount, or strong events on aggregate limits."
            )
    if not is_lone and tail.shares is not None and tail.tail_value_at_risk > 0:
        missed = abs(tail.shares.rows.sum() / tail.tail_value_at_risk - 1)
        if not missed <= 2 * BOOK_TOLERANCE:
            warn(f"The shares of the TVaR miss it by {missed:.1e} of it, and may be as far off.")
