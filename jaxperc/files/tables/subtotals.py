"""Rows of a loss run that add up others: a claim's heads of damage, or a policy's claims.

Read as claims, they would count an amount twice. A row is treated as a total only if it is labelled
as one and also equals the sum of the rows that it would cover, to within their rounding. A row that
meets only one of those conditions is asked about, if it looks like a total.
"""

import numpy as np
import polars as pl

from jaxperc.asking import confirm
from jaxperc.files.cells.vocabulary import AMOUNTS, ROUNDED
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.furniture import SUBTOTAL
from jaxperc.files.tables.periods import days, groups
from jaxperc.files.tables.table import Table
from jaxperc.messages import listing, notice
from jaxperc.numerics.types import Column, Flags, Index


def incurred(chunk: Chunk) -> Column:
    """Each row's whole amount as the loss run gives it, open or not."""
    loss, paid, reserve, stated = (chunk.column(x) for x in AMOUNTS)
    stated = np.where(np.isnan(stated), loss, stated)
    return np.where(np.isnan(stated), np.nansum([paid, reserve], 0), stated)


def labelled(table: Table, label: str) -> Flags:
    """Whether a cell of each row, in any column but the policy's, is such a ``label``."""
    types = table.cells.frame.collect_schema()
    key = table.places.get("policy_id")
    texts = [x for x, dtype in types.items() if dtype == pl.String and x != key]
    marks = (pl.col(x).str.strip_chars().str.contains(label).fill_null(False) for x in texts)
    marked = table.cells.frame.with_columns(total=pl.any_horizontal(pl.lit(False), *marks))
    return marked.select("total").collect().to_series().to_numpy()


def _is_sum(chunk: Chunk, group: Index, total: Flags) -> Flags:
    """Whether each ``total`` is the sum of its group's other rows."""
    parts = np.bincount(group, ~total, len(chunk))[group]
    amount = incurred(chunk)
    added = np.bincount(group, amount * ~total, len(chunk))[group]
    return total & (parts > 0) & (np.abs(amount - added) <= ROUNDED * (parts + 1))


def _doubt(chunk: Chunk, rows: Flags, text: str) -> None:
    if rows.any():
        doubt = f"{chunk.where(rows)}: they {text}, and would count as claims or their parts."
        confirm("totals", doubt, "Delete any that is a total.")


def _with_values_of_parts(chunk: Chunk, claim: Index, of_claim: Flags) -> Chunk:
    """Fill the blanks of each claim's total from its parts. It is open if any of them is."""
    filled = {}
    for name, values in chunk.values.items():
        if isinstance(values, np.ndarray) and values.dtype == float:
            parts = pl.DataFrame({"claim": claim, "value": values}, nan_to_null=True)
            merge = pl.col("value").sum() if name in AMOUNTS else pl.col("value").max()
            merged = parts.select(merge.over("claim")).to_series().to_numpy()
            lacking = of_claim & (np.isnan(values) | (name == "open"))
            filled[name] = np.where(lacking, merged, values)
    return chunk.with_values(filled)


def without_subtotals(chunk: Chunk, total: Flags) -> Chunk:
    """Count each amount once. ``total`` marks the rows that are labelled as totals.

    The total of one claim's parts replaces those parts, and a total of several claims is left out.
    The values ``policy`` and ``part`` number a row's tower and its layer.
    """
    if "claim_id" in chunk.values:
        suspect = (
            _is_sum(chunk, groups(chunk.values["policy"]), chunk.is_blank("claim_id")) & ~total
        )
        _doubt(chunk, suspect, "have no claim number and equal the sum of their policy's claims")
    if not total.any():
        return chunk
    policy = groups(chunk.values["policy"])
    claim = np.arange(len(chunk))
    of_claim = np.zeros(len(chunk), bool)  # whether a row is the total of its claim's parts
    if "claim_id" in chunk.values:
        ids = chunk.values["claim_id"]
        same = groups(ids, chunk.values["part"], days(chunk, "valuation_date"))
        claim = np.where(ids.is_null().to_numpy(), claim, same)
        of_claim = _is_sum(chunk, claim, total)
    replaced = np.isin(claim, claim[of_claim]) & ~total
    alone = np.bincount(claim)[claim] == 1
    # A total of claims covers those since its policy's last total, or else all of its policy's.
    since_last = groups(policy, np.cumsum(total) - total)
    of_others = alone & (_is_sum(chunk, since_last, total) | _is_sum(chunk, policy, total))
    if "claim_id" in chunk.values:
        # A claim that merely equals the one before it has a number, and no label in its place.
        unnumbered = (ids.is_null() | ids.str.contains(SUBTOTAL)).to_numpy().astype(bool)
        of_others &= unnumbered
        alone &= ~unnumbered
    doubtful = total & ~of_claim & ~of_others & ~(alone & ("claim_id" in chunk.values))
    _doubt(chunk, doubtful, "are labelled as totals but are not the sum of others")
    if (of_claim | of_others).any():
        rows = listing(chunk.rows[of_claim | of_others])
        notice(
            f"{chunk.source}: rows {rows} are totals of other rows. Each amount is counted once."
        )
    chunk = _with_values_of_parts(chunk, claim, of_claim)
    return chunk.take(np.flatnonzero(~(replaced | of_others)))


def ask_of_unlabelled(chunk: Chunk, claim: Index) -> None:
    """Before a claim's rows are added: its last row may be the sum of two or more before it."""
    last = np.zeros(len(claim), int)
    last[claim] = np.arange(len(claim))
    is_last = last[claim] == np.arange(len(claim))
    sizes = np.abs(incurred(chunk))
    several = np.bincount(claim, sizes > 0)[claim] > 2
    suspect = _is_sum(chunk, claim, is_last) & several & (sizes > 0)
    _doubt(chunk, suspect, "equal the sum of their claim's other rows")
