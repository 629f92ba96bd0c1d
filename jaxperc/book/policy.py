"""Pick one policy of a book, for the calls that take a single firm.

The user names it by its keys, which are a `Choice`. The whole book is read and checked, a chunk at
a time, and exactly one row must match. `read_risk` turns that row into a `Risk`. With a fit, the
values that the row leaves out are taken at their posterior means.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl

from jaxperc.asking import asking
from jaxperc.book.groups import split
from jaxperc.book.source import Source, key_names, open_source
from jaxperc.files.cells.columns import joinable
from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.places import Key, TableSource
from jaxperc.files.tables.endorsements import is_superseded
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.posteriors import Posterior
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.discrete import Discrete
from jaxperc.model.risk import CHOICES, LEAVES, Risk, map_fields
from jaxperc.numerics.types import Index


def typical_risk(policies: Policies, row: int, carried: Carried | None) -> Risk:
    """One row, with each fitted value at its posterior mean."""
    (rows,) = split(policies.take(np.array([row])), carried)
    risk = rows.take(np.zeros(1, int))
    # Average over the draws and the one row: the two axes before a field's own trailing ones.
    risk = map_fields(lambda x, trailing: x.mean((0, 1)) if np.ndim(x) > trailing else x, risk)
    fields = {name: getattr(risk, name) for name in (*LEAVES, *CHOICES)}
    if isinstance(risk.offspring, Discrete):
        # The distribution gives its own moments.
        fields["offspring_mean"] = fields["offspring_var"] = None
    return Risk(**fields)


class Choice(NamedTuple):
    """The keys by which a user picks one row. A key that is None matches every row."""

    policy_id: Key | None
    period: Key | None
    layer: Key | None


def _matching_rows(policies: Policies, wanted: dict[str, str]) -> Index:
    """The rows of one chunk that have the ``wanted`` keys."""
    match = np.ones(len(policies), bool)
    for name, key in wanted.items():
        keys = joinable(policies.keys.get(name, pl.Series([None], dtype=pl.String)))
        match &= keys.eq_missing(joinable(pl.Series([key]))[0]).to_numpy()
    if "year" in policies.keys:
        later_years = match & (policies.keys["year"] != "1").to_numpy()
        match &= ~later_years
        if later_years.any():
            notice("The policy's aggregate is annual, so only the first of its years is taken.")
    if (match & is_superseded(policies)).any():
        notice("The policy was endorsed, so only its cover on the latest terms is taken.")
        match &= ~is_superseded(policies)
    return np.flatnonzero(match)


def find_policy(chunks: Iterable[Policies], choice: Choice, source: str) -> tuple[Policies, int]:
    """The chunk that has the one chosen row, and its place there."""
    wanted = {name: str(key) for name, key in choice._asdict().items() if key is not None}
    matches: list[tuple[Policies, int]] = []
    first_names: tuple[str, ...] = ()
    rows = 0
    for policies in chunks:
        matches += [(policies, row) for row in _matching_rows(policies, wanted)[:2]]
        first_names = first_names or tuple(key_names(policies, np.arange(len(policies))))
        rows += len(policies)
    if len(matches) == 1:
        return matches[0]
    keys = (f"{name.removesuffix('_id')} {key!r}" for name, key in wanted.items())
    problem = "several policies" if matches else f"no {' in '.join(keys)}"
    raise InputError(
        f"{source} has {problem}. Choose one with --policy, --period and "
        f"--layer, among {listing(first_names, count=rows)}."
    )


def select(source: Source, choice: Choice) -> tuple[Source, Policies]:
    """The source to price the chosen policy with, and that policy as a table of one row."""

    def chunks() -> Iterator[Policies]:
        nonlocal source  # the last chunk's is the one to price with
        for step in source.chunks():
            source, policies = step
            yield policies

    policies, row = find_policy(chunks(), choice, source.table.table.source)
    if source.carried is not None:
        notice("Each fitted value is taken at its posterior mean.")
    return source, policies.take(np.array([row]))


@asking("price")
def read_risk(
    book: TableSource,
    policy_id: Key | None = None,
    period: Key | None = None,
    *,
    layer: Key | None = None,
    posterior: Posterior | None = None,
    **reading: Unpack[Reading],
) -> Risk:
    """Read one policy of a table, which is as for `price`, as a `Risk` with scalar fields.

    ``policy_id``, ``period`` and ``layer`` must together match exactly one row, so a table of one
    row needs none. Whatever the row leaves out is taken at its mean under the ``posterior``, so the
    risk has none of the fit's uncertainty. A fit with causes of loss raises `InputError`.

    >>> firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 100, "cost_sd": 0}
    >>> float(read_risk({"policy_id": ["A", "B"], "rate": [1, 2]}, "B", set=firm).rate)
    2.0
    """
    source = open_source(book, posterior, None, reading)
    if source.causes:
        raise InputError(
            "A Risk has one kind of attack, so it cannot take a fit with causes. Use read_book."
        )
    source, row = select(source, Choice(policy_id, period, layer))
    return typical_risk(row, 0, source.carried)
