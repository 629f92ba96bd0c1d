"""The valuation date of a loss run (``as_of``), and the exposure that was earned by then.

Cover after that day cannot have produced a listed claim, so each policy's exposure is cut in
proportion. Each also gets the two columns of `SINCE`, from which the likelihood finds the part of
its claims that has been reported. Days are counted from 1970-01-01.
"""

import dataclasses
import datetime

import numpy as np

from jaxperc.asking import ask
from jaxperc.files.cells.dates import read_date
from jaxperc.files.tables.claims_made import days_since_retroactive, is_claims_made
from jaxperc.files.tables.features import TIME, cover_days, middle
from jaxperc.files.tables.loss_run import latest_days
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.table import Table
from jaxperc.inference.data.years import UNTIL
from jaxperc.messages import InputError, listing, notice

Day = str | datetime.date
COMPLETE = "complete"
_UNEARNED = 0.02  # of the cover
SINCE = ("days since the cover stopped", "days since it started")


def read_day(given: Day, order: str | None, flag: str = "--as-of") -> float:
    """Read a date as days from 1970. ``order`` settles one whose day and month could be swapped."""
    date = read_date(str(given))
    undecided = date.ambiguous and order is None
    day = None if undecided else date.value(order if date.ambiguous else None)
    if day is None:
        raise InputError(f"{flag} is {str(given)!r}: give a date such as 2026-06-30.")
    return float(np.datetime64(day, "D").astype(float))


def own_day(table: Table, policies: Policies, asks: bool) -> float | None:
    """The day of a loss run: its latest valuation date, or else the latest date on any claim.

    The second is a guess. It is asked about if it cuts off enough cover to move the rate.
    """
    latest = latest_days(table)
    day = float(max(latest.values(), default=-np.inf))
    start, stop = cover_days(policies)
    if day == -np.inf or (asks and (np.isnan(start).any() or not len(start))):
        return None
    if asks and day < start.min():  # its claims are refused, each with its own reason
        return None
    exposure = policies.column("exposure")
    later = exposure @ ((stop - np.clip(day + 1, start, stop)) / (stop - start)) / exposure.sum()
    if asks and later > _UNEARNED and latest.get("valuation_date") != day:
        ask(
            f"{table.source}: its latest date is {date_text(day)}, and {later:.0%} of the cover "
            f"comes after that. If it was drawn then, give --as-of {date_text(day)}, or else its "
            "own day. If it has every claim of all the cover, give --as-of complete."
        )
    else:
        notice(f"{table.source} is taken as drawn on {date_text(day)}. --as-of changes that.")
    return day


def date_text(day: float) -> str:
    """The inverse of `read_day`."""
    return str(np.datetime64(int(day), "D"))


def cut_at(policies: Policies, day: float, source: str) -> Policies:
    """Cut the policies' cover at the end of ``day``. ``source`` names their table in an error."""
    start, stop = cover_days(policies)
    if np.isnan(start).any():
        raise InputError(
            f"{source}, rows {listing(policies.rows[np.isnan(start)])}: --as-of needs the dates of "
            "cover, or a period that is a year. Add start_date and end_date."
        )
    earned = np.clip(day + 1, start, stop)
    if not (earned > start).any():
        raise InputError(f"No cover in {source} starts by the day of --as-of. Mend that date.")
    if (earned < stop).any():
        notice(
            f"Cover after --as-of is not exposure: {(earned < stop).sum():,} policies are cut "
            "short."
        )
    numbers = {"exposure": policies.column("exposure") * (earned - start) / (stop - start)}
    numbers[UNTIL] = earned
    if TIME in policies.numbers:
        numbers[TIME] = middle(start, earned)
    # The days to the valuation date from the end of the earned cover, and from its start. A loss is
    # known if its delay, rounded down, reaches no further than that date, which adds half a day.
    ends = np.array([np.maximum(earned, start + 1), start])
    since = np.maximum(day + 1 - ends, 0) + 1 / 2
    # Claims-made cover counts the reports of its own days, on losses since the retroactive date.
    since = np.where(is_claims_made(policies), days_since_retroactive(policies, day + 1), since)
    numbers[SINCE[0]] = since[0]
    numbers[SINCE[1]] = np.maximum(since[1], since[0] + 1)  # a span is at least a day long
    return dataclasses.replace(policies, numbers=policies.numbers | numbers)
