"""Price a book with no terms by the closed forms of its moments, a chunk at a time.

Such a book needs no law, and its rows are independent given the draw. So nothing is kept of a chunk
but a few sums, and the book need not fit in memory.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import polars as pl

from jaxperc.book.groups import split
from jaxperc.book.source import Source, key_names
from jaxperc.book.totals import Total
from jaxperc.book.warnings import warn_of_infinite
from jaxperc.files.formats.sink import Add
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_values import EXPENSES
from jaxperc.messages import Progress, listing
from jaxperc.numerics.types import Column
from jaxperc.pricing.ground_up import Sums, moment_batches
from jaxperc.pricing.request import Request, interval
from jaxperc.runtime.hosts import Agree
from jaxperc.runtime.placement import Placement


def _names(source: Source, request: Request) -> list[str]:
    names = ["size_mean", "size_second_moment", "loss_mean", "loss_sd", "premium"]
    names += [f"d_{name}" for name in request.gradients]
    if source.carried is not None:
        names += ["premium_low", "premium_high"] * request.interval + ["parameter_sd"]
    return names


def _chunk(
    policies: Policies,
    source: Source,
    request: Request,
    place: Placement,
    advance: Callable[[int], None],
) -> tuple[dict[str, Column], Sums]:
    names, sums = _names(source, request), Sums(0.0, 0.0, 0.0)
    columns = {name: np.empty(len(policies)) for name in names}
    for rows in split(policies, source.carried):
        done, in_order = 0, len(rows) == len(policies)
        for batch, more in moment_batches(rows, request, place):
            if rows.draws == 1:  # the fit leaves these rows as they are
                batch |= dict.fromkeys(("premium_low", "premium_high"), batch["premium"])
                more = more._replace(premium=batch["premium"].sum())
            own = slice(done, done := done + len(batch["premium"]))
            for name in names:
                # A network has no offspring to differentiate by. Other values it may hold itself.
                absent = np.nan if name.startswith("d_offspring") else 0.0
                columns[name][own if in_order else rows.position[own]] = batch.get(name, absent)
            sums = Sums(*map(np.add, sums, more))
            advance(len(batch["premium"]))
    if source.table.names & EXPENSES.keys():
        fixed, variable = (np.nan_to_num(policies.column(name)) for name in EXPENSES)
        columns["gross_premium"] = (columns["premium"] + fixed) / (1 - variable)
    return columns, sums


def _total(count: int, added: dict[str, float], sums: Sums, with_interval: bool) -> Total:
    mean = float(np.mean(sums.mean))
    spread = float(np.var(sums.mean)) if mean < np.inf else np.inf
    gradients = {name[2:]: value for name, value in added.items() if name.startswith("d_")}
    sd = float(np.sqrt(np.mean(sums.variance) + spread))
    total = Total(
        count,
        added["premium"],
        mean,
        sd,
        gradients=gradients,
        gross_premium=added.get("gross_premium"),
    )
    if "parameter_sd" not in added:
        return total
    low, high = map(float, interval(np.atleast_1d(sums.premium))) if with_interval else (None, None)
    return dataclasses.replace(
        total, parameter_sd=float(np.sqrt(spread)), premium_low=low, premium_high=high
    )


def stream(
    source: Source, request: Request, place: Placement, progress: Progress, agree: Agree, add: Add
) -> Total:
    """Each chunk's table goes to ``add``."""
    if request.gradients and "share" in source.table.names:
        request = dataclasses.replace(request, gradients=(*request.gradients, "share"))
    done, sums, infinite = 0, Sums(0.0, 0.0, 0.0), 0
    named: list[str] = []
    added: dict[str, float] = {}

    def advance(count: int) -> None:
        nonlocal done
        done += count
        progress("Pricing", done, source.height)

    for policies in source.chunks():
        agree("the book or how it is read", policies.digest)
        columns, more = _chunk(policies, source, request, place, advance)
        sums = Sums(*map(np.add, sums, more))
        for name, column in columns.items():
            if name.startswith(("d_", "gross", "parameter")) or name == "premium":
                summed = np.nansum if name.startswith("d_offspring") else np.sum
                added[name] = added.get(name, 0.0) + float(summed(column))
        if not (columns["loss_sd"].max() < np.inf and columns["size_second_moment"].max() < np.inf):
            rows = np.flatnonzero(~np.isfinite(columns["loss_sd"] + columns["size_second_moment"]))
            named, infinite = (named + key_names(policies, rows))[:10], infinite + len(rows)
        frame = pl.DataFrame({**policies.keys, **columns})
        add(frame.with_columns(pl.col("^d_.*$").fill_nan(None)))
    agree("the length of the book", lambda: "read")
    if infinite:
        warn_of_infinite("policies " + listing(named, count=infinite))
    with np.errstate(invalid="ignore"):
        return _total(done, added, sums, request.interval)
