"""`check`: read the files as a fit would, and show what was understood.

A misread unit, date or header can still give a plausible fit. So the user gets control totals to
hold against the ledger, and the tables as they were read, before any time is spent on fitting.
"""

import dataclasses
from typing import Unpack

import polars as pl

from jaxperc.asking import answered, asking
from jaxperc.files.cells.options import Reading, checked
from jaxperc.files.cells.problems import settle
from jaxperc.files.formats.output import write_folder
from jaxperc.files.formats.places import FilePath, TableSource
from jaxperc.files.tables.canonical import as_lines, claims_frame, control_totals, policy_frames
from jaxperc.files.tables.claim_rows import check_choices
from jaxperc.files.tables.claims import claims_by_cause, for_each_cause, ground_up_claims
from jaxperc.files.tables.history import open_history
from jaxperc.files.tables.loss_run import read_loss_run
from jaxperc.files.tables.policy_values import SHAPE
from jaxperc.messages import InputError
from jaxperc.model.domain import FITTED


@dataclasses.dataclass(frozen=True, repr=False)
class Checked:
    """The result of `check`: what was understood of the files. Printing it shows the totals.

    Attributes:
        totals: The control totals: a row for each period, and a last row for their sum.
        policies: The policies under jaxperc's own headers, with every reading choice applied.
        claims: The claims likewise, with one row a claim. None if no claims were given.
        currency: The currency of the amounts, if it is known.

    >>> book = {"Policy No": ["A", "B"], "Limit (EUR 000)": [100, 250]}
    >>> checked = check(book, {"Policy No": ["A"], "Paid": [1500], "Reserve": [2500]})
    >>> checked.currency, checked.policies["limit"].to_list()
    ('EUR', [100000, 250000])
    >>> checked.claims.select("policy_id", "paid", "incurred").rows()
    [('A', 1500, 4000)]
    >>> checked.totals["limits"].to_list()
    [350000.0]
    """

    totals: pl.DataFrame
    policies: pl.DataFrame
    claims: pl.DataFrame | None
    currency: str | None

    def __repr__(self) -> str:
        return as_lines(self.totals, self.currency)


@asking("check")
def check(
    policies: TableSource,
    claims: TableSource | None = None,
    *,
    output: FilePath | None = None,
    causes: TableSource | None = None,
    claims_sheet: str | None = None,
    claim_rows: str | None = None,
    open_claims: str | None = None,
    **reading: Unpack[Reading],
) -> Checked:
    """Read policies and their claims, fit nothing, and give control totals by period.

    The policies may leave out the firms' trees and whatever a fit would supply. The folder
    ``output`` gets ``policies.csv``, any ``claims.csv`` and a table for each network, which give
    the same results with no reading choice. The other arguments are as in `fit`.

    If a table cannot be used, or a claim cannot have been paid under its policy's terms, it raises
    `InputError` and writes nothing.

    >>> book = {"Policy No": ["A", "B"], "Limit ($000)": [100, 250]}
    >>> check(book, {"Policy No": ["A"], "Incurred": [4000]}).totals.row(-1)
    ('total', 2, 2.0, 350000.0, 1, 4000.0)
    """
    check_choices(claim_rows, open_claims)
    options, optional = checked(reading), (*FITTED, *SHAPE)
    book, loss_run = open_history(
        policies, claims, options, claims_sheet, optional, causes=causes, with_premium=True
    )
    book, rows = book.read_whole()
    run = None if loss_run is None else read_loss_run(loss_run, rows, book, claim_rows, open_claims)
    if run is None:
        settle(book.problems)
    else:
        book = dataclasses.replace(book, exchange=run.exchange)
        # Undoing the terms finds the claims that their policy cannot have paid.
        if rows.causes:
            run, _, _ = claims_by_cause(run, for_each_cause(rows))
        else:
            run, _ = ground_up_claims(run, rows)
        assert run is not None
        settle(book.problems, run.chunk.problems)
    answered()
    if not len(rows):
        raise InputError(f"{book.table.source} has no valid policy left. Mend the rows listed.")

    totals = control_totals(rows, "period" in book.names, run)
    frames = policy_frames(book, rows)
    if claims is not None:
        frames["claims.csv"] = claims_frame(run, rows, loss_run)
    if output is not None:
        write_folder(frames, output, book.files)
    return Checked(totals, frames["policies.csv"], frames.get("claims.csv"), book.exchange.home)
