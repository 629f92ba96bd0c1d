"""One policy of a book as a `Risk`, for the calls that take a single firm."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl

from jaxperc.book.groups import split
from jaxperc.book.source import Source, key_names
from jaxperc.files.cells.columns import joinable
from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.places import Key, TableSource
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.storage import FitSource
from jaxperc.messages import InputError, listing, notice, warn
from jaxperc.model.discrete import Discrete
from jaxperc.model.risk import CHOICES, LEAVES, Risk, map_fields


def typical_risk(policies: Policies, row: int, carried: Carried | None) -> Risk:
    """One row, with each fitted value at its posterior mean."""
    (rows,) = split(policies.take(np.array([row])), carried)
    risk = rows.take(np.zeros(1, int))
    risk = map_fields(lambda x, trailing: x.mean((0, 1)) if np.ndim(x) > trailing else x, risk)
    fields = {name: getattr(risk, name) for name in LEAVES}
    if isinstance(risk.offspring, Discrete):
        fields["offspring_mean"] = fields["offspring_var"] = None
    return Risk(**fields | {name: getattr(risk, name) for name in CHOICES})


class Choice(NamedTuple):
    """The keys by which a user picks one row. A key that is None matches every row."""

    policy_id: Key | None
    period: Key | None
    layer: Key | None


def find_policy(chunks: Iterable[Policies], choice: Choice, source: str) -> tuple[Policies, int]:
    """The chunk that has the one chosen row, and its place there."""
    asked = {name: str(key) for name, key in choice._asdict().items() if key is not None}
    names: list[str] = []
    matches, count = [], 0
    for policies in chunks:
        match = np.ones(len(policies), bool)
        for name, key in asked.items():
            keys = joinable(policies.keys.get(name, pl.Series([None], dtype=pl.String)))
            match &= keys.eq_missing(joinable(pl.Series([key]))[0]).to_numpy()
        if "year" in policies.keys:
            later = match & (policies.keys["year"] != "1").to_numpy()
            match &= ~later
            if later.any():
                warn("The policy's aggregate is annual, so only the first of its years is taken.")
        matches += [(policies, row) for row in np.flatnonzero(match)[:2]]
        names = names or key_names(policies, np.arange(len(policies)))
        count += len(policies)
    if len(matches) != 1:
        wanted = " in ".join(f"{name.removesuffix('_id')} {key!r}" for name, key in asked.items())
        problem = "several policies" if matches else f"no {wanted}"
        raise InputError(
            f"{source} has {problem}. Choose one with --policy, --period and "
            f"--layer, among {listing(names, count=count)}."
        )
    return matches[0]


def select(book: Source, choice: Choice) -> Policies:
    """The chosen policy, as a table of one row."""
    policies, row = find_policy(book.chunks(), choice, book.table.table.source)
    if book.carried is not None:
        notice("Each fitted value is taken at its posterior mean.")
    return policies.take(np.array([row]))


def read_risk(
    book: TableSource,
    policy_id: Key | None = None,
    period: Key | None = None,
    *,
    layer: Key | None = None,
    posterior: FitSource | None = None,
    **reading: Unpack[Reading],
) -> Risk:
    """Read one policy of a table as a `Risk`.

    Args:
        book: A table of policies, as for `price`.
        policy_id: Which policy. A table of one row needs none.
        period: Which of its periods, if it has several.
        layer: Which of its layers, if it has several.
        posterior: A `Fit` or its path. Whatever the row leaves out is taken at its posterior mean,
            so the risk has none of the fit's uncertainty.
        **reading: How to read the table.

    Returns:
        A `Risk` with scalar fields.

    Raises:
        InputError: If the table cannot be used, the keys match no row or several, or the fit has
            causes of loss.

    >>> firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 100, "cost_sd": 0}
    >>> float(read_risk({"policy_id": ["A", "B"], "rate": [1, 2]}, "B", set=firm).rate)
    2.0
    """
    source = Source(book, posterior, None, reading)
    if source.causes:
        raise InputError(
            "A Risk has one kind of attack, so it cannot take a fit with causes. Use read_book."
        )
    return typical_risk(select(source, Choice(policy_id, period, layer)), 0, source.carried)
