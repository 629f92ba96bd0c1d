"""Claims-made cover: which rows have it, and how long after their retroactive date it runs.

Occurrence cover pays for the losses that happen in its period. Claims-made cover pays for those
that are reported in it, if they happened on or after the retroactive date. Its frequency therefore
depends on the reporting delay, and on the days since that date, which `days_since_retroactive`
gives.
"""

import dataclasses
import re

import numpy as np

from jaxperc.asking import ask, flag
from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import TRIGGERS
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.features import YEAR, cover_days
from jaxperc.files.tables.periods import days
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.table import AT_INCEPTION, Table
from jaxperc.files.tables.years import years_before
from jaxperc.messages import InputError, listing
from jaxperc.numerics.types import Column, Flags

RETROACTIVE = "retroactive day"
"""Among a policy's numbers: its retroactive date, in days from 1970."""
_MATURE_YEARS = 5  # since a retroactive date, after which it hardly matters
LONGEST_DAYS = 36_500.0  # stands for no retroactive date: no delay is as long


def read_trigger(text: str) -> str:
    """The trigger that a cell names: ``occurrence`` or ``claims_made``."""
    for trigger, words in TRIGGERS.items():
        if re.fullmatch(words, fold(text)):
            return trigger
    raise InputError(f"use {' or '.join(TRIGGERS)}")


def is_claims_made(policies: Policies) -> Flags:
    return policies.says("trigger", "claims_made")


def with_retroactive_dates(chunk: Chunk, policies: Policies) -> tuple[Chunk, Policies]:
    """Add each claims-made row's retroactive date to its numbers. Other rows get a blank."""
    if "retroactive_date" not in chunk.values:
        return chunk, policies
    dates = days(chunk, "retroactive_date")
    start, _ = cover_days(policies)
    at_inception = chunk.values.get(AT_INCEPTION, False)
    stated = (~np.isnat(dates) | at_inception) & is_claims_made(policies)
    remedy = "it needs the dates of cover: add start_date and end_date, or a period that is a year"
    chunk = chunk.reject(stated & np.isnan(start), "retroactive_date", remedy)
    day = np.where(stated, np.where(at_inception, start, dates.astype(float)), np.nan)
    remedy = "it is after the cover starts: mend a date, or give --date-order"
    chunk = chunk.reject(day > start, "retroactive_date", remedy)
    return chunk, dataclasses.replace(policies, numbers=policies.numbers | {RETROACTIVE: day})


def days_since_retroactive(policies: Policies, until: float = np.inf) -> tuple[Column, Column]:
    """From each row's retroactive date to the start of its cover, and to its end or ``until``.

    With no such date, the first is `LONGEST_DAYS`. A report on day r takes the losses of
    r - retroactive + 1 days, and the half day turns the sum over r into an integral.
    """
    if RETROACTIVE not in policies.numbers:
        mature = np.full(len(policies), LONGEST_DAYS)
        return mature, mature + YEAR
    start, stop = cover_days(policies)
    if "year" in policies.keys:
        start = start + YEAR * years_before(policies)
        stop = start + YEAR * policies.column("exposure")
    first = np.fmin(start - policies.column(RETROACTIVE) + 1 / 2, LONGEST_DAYS)
    return first, first + np.fmax(np.minimum(stop, until) - start, 1.0)


def ask_of_retroactive_dates(policies: Policies, table: Table) -> None:
    """With no delay in reporting, a recent retroactive date would take nothing off."""
    if RETROACTIVE not in policies.numbers:
        return
    recent = days_since_retroactive(policies)[0] < _MATURE_YEARS * YEAR
    if recent.any():
        header = table.present["retroactive_date"]
        ask(
            f"{table.source}, rows {listing(policies.rows[recent])}, column {header!r}: what a "
            "retroactive date takes off depends on the delay in reporting, and none is fitted. Fit "
            "claims with a loss_date and a report_date, and an --as-of day. To take the cover as "
            f"having no such date, which may overstate it greatly, give {flag('ignore', header)}."
        )
