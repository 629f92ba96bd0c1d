"""One policy of a book as a `Risk`, for the calls that take a single firm."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
import polars as pl

from jaxperc.book.groups import split
from jaxperc.book.source import Book, key_names
from jaxperc.files.columns import joinable
from jaxperc.files.options import Reading
from jaxperc.files.output import TABLES, check_destination, write_table
from jaxperc.files.policies import Policies
from jaxperc.files.sources import is_path
from jaxperc.inference.carry import Carried
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.law import Law
from jaxperc.model.risk import CHOICES, LEAVES, Risk, map_fields
from jaxperc.pricing.harden import Hardening, harden


def typical_risk(policies: Policies, at: int, carried: Carried | None) -> Risk:
    """One row, with each fitted value at its posterior mean."""
    (rows,) = split(policies.take(np.array([at])), carried)
    risk = map_fields(
        lambda x, trailing: x.mean((0, 1)) if np.ndim(x) > trailing else x,
        rows.take(np.zeros(1, int)),
    )
    fields = {name: getattr(risk, name) for name in LEAVES}
    if isinstance(risk.offspring, Law):
        fields["offspring_mean"] = fields["offspring_var"] = None
    return Risk(**fields | {name: getattr(risk, name) for name in CHOICES})


def select(book: Book, policy_id: Any, period: Any, layer: Any) -> Risk:
    names: list[str] = []
    found, count = [], 0
    for policies in book.chunks():
        match = np.ones(len(policies), bool)
        for name, wanted in (("policy_id", policy_id), ("period", period), ("layer", layer)):
            if wanted is not None:
                key = joinable(pl.Series([str(wanted)]))[0]
                match &= (
                    name in policies.keys
                    and (joinable(policies.keys[name]) == key).fill_null(False).to_numpy()
                )
        found += [(policies, at) for at in np.flatnonzero(match)[:2]]
        names, count = names or key_names(policies, np.arange(len(policies))), count + len(policies)
    if len(found) != 1:
        problem = (
            "several policies"
            if found
            else f"no policy {policy_id!r}"
            + f" in period {period!r}" * (period is not None)
            + f" in layer {layer!r}" * (layer is not None)
        )
        raise InputError(
            f"{book.table.table.source} has {problem}. Choose one with --policy, --period and "
            f"--layer, among {listing(names, count=count)}."
        )
    if book.carried is not None:
        notice("Each fitted value is taken at its posterior mean.")
    return typical_risk(*found[0], book.carried)


def read_risk(
    book: Any,
    policy_id: Any = None,
    period: Any = None,
    *,
    layer: Any = None,
    posterior: Any = None,
    **reading: Unpack[Reading],
) -> Risk:
    """One policy of a table as a `Risk`. A table of one row needs no ``policy_id``.

    With a ``posterior``, whatever the row leaves out is taken at its posterior mean.
    """
    return select(Book(book, posterior, None, False, reading), policy_id, period, layer)


def harden_policy(
    source: Any,
    policy_id: Any,
    period: Any,
    layer: Any,
    posterior: Any,
    output: Any,
    reading: Reading,
    **options: Any,
) -> Hardening:
    """`read_risk` and `harden`, with the table written to ``output`` if there is one."""
    book = Book(source, posterior, None, False, reading)
    risk = select(book, policy_id, period, layer)
    if is_path(output):
        check_destination(output, TABLES, book.table.files)
    result = harden(risk, **options)
    if output is not None:
        write_table(result.table.lazy(), output)
    return result
