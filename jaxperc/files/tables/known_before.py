"""A loss run as it stood before a given day: no later loss, report, valuation or payment.

A back-test fits on the past and is judged on what followed. If its fit saw amounts that were only
known later, the test would flatter the model. Days here are counted from 1 January 1970.
"""

import numpy as np
import polars as pl

from jaxperc.files.cells.vocabulary import AMOUNTS
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.claim_rows import identities
from jaxperc.files.tables.periods import day_numbers
from jaxperc.messages import InputError
from jaxperc.numerics.types import Column, Index

UNVALUED = "not yet valued"
"""Among a chunk's values: 1 for a claim that had been reported, but had no amount yet."""
ROW_DATES = ("transaction_date", "valuation_date")
"""These date a row of a claim, where the others date the claim itself."""
_LEARNED_LATER = ("devices", "source_depth", "cause")


def _of_claim(chunk: Chunk, name: str, claim: Index) -> Column:
    """The earliest such date among the rows of each row's claim, which need not all give it."""
    rows = pl.DataFrame({"claim": claim, "day": day_numbers(chunk, name)}, nan_to_null=True)
    return rows.select(pl.col("day").min().over("claim")).to_series().to_numpy()


def known_before(chunk: Chunk, day: float) -> Chunk:
    """The rows that were on file before ``day``. The value ``policy`` numbers each row's tower.

    A claim that had been reported, but whose rows are all later, keeps one row with no amount. It
    counts towards the frequency, and says nothing of the severity.
    """
    claim = identities(chunk, chunk.values["policy"])
    lost, reported = (_of_claim(chunk, name, claim) for name in ("loss_date", "report_date"))
    # A ledger's valuation date is only that of the export: its transactions date its rows.
    dated_by = next((name for name in ROW_DATES if name in chunk.values), ROW_DATES[0])
    is_later = (day_numbers(chunk, dated_by) >= day) | (lost >= day) | (reported >= day)
    has_no_earlier_row = ~np.isin(claim, claim[~is_later])
    is_first_row = claim == np.arange(len(chunk))
    unvalued = has_no_earlier_row & (reported < day) & is_first_row
    may_be_earlier = ~(np.fmax(lost, reported) >= day)
    if is_later.all() and dated_by in chunk.values and may_be_earlier.any():
        header = chunk.problems.headers[dated_by]
        raise InputError(
            f"{chunk.source}, column {header!r}: no claim has a date before --split, so "
            "no amount was known then. Add the loss run of that time, or accept today's amounts "
            f'with --ignore "{header}".'
        )

    on_file = np.flatnonzero(~is_later | unvalued)
    earlier = chunk.take(on_file)
    unvalued = unvalued[on_file]
    if "transaction_date" in earlier.values:
        # A ledger may repeat today's status on every row. Its reserves say what was open then.
        earlier = earlier.without("open")
    blanked = {UNVALUED: 1.0 * unvalued}
    for name in earlier.values.keys() & {*AMOUNTS, *_LEARNED_LATER}:
        blank = 0.0 if name in AMOUNTS else np.nan
        blanked[name] = np.where(unvalued, blank, earlier.values[name])
    return earlier.with_values(blanked)
