"""One policy of a book as a `Risk`, for the calls that take a single firm."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, Unpack

import numpy as np
import polars as pl

from jaxperc.book.groups import split
from jaxperc.book.source import Source, key_names
from jaxperc.book.worth import controls
from jaxperc.files.cells.columns import joinable
from jaxperc.files.cells.options import Reading
from jaxperc.files.formats.output import TABLES, check_destination, write_table
from jaxperc.files.formats.places import Destination, Key, TableSource, is_path
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.storage import Posterior
from jaxperc.messages import InputError, listing, notice, warn
from jaxperc.model.discrete import Law
from jaxperc.model.risk import CHOICES, LEAVES, Risk, map_fields
from jaxperc.pricing.harden import Hardening, harden
from jaxperc.pricing.premium import premium
from jaxperc.pricing.principles import LEVEL
from jaxperc.runtime.devices import find_devices, float64


def typical_risk(policies: Policies, at: int, carried: Carried | None) -> Risk:
    """One row, with each fitted value at its posterior mean."""
    (rows,) = split(policies.take(np.array([at])), carried)
    risk = rows.take(np.zeros(1, int))
    risk = map_fields(lambda x, trailing: x.mean((0, 1)) if np.ndim(x) > trailing else x, risk)
    fields = {name: getattr(risk, name) for name in LEAVES}
    if isinstance(risk.offspring, Law):
        fields["offspring_mean"] = fields["offspring_var"] = None
    return Risk(**fields | {name: getattr(risk, name) for name in CHOICES})


class Choice(NamedTuple):
    policy_id: Key | None
    period: Key | None
    layer: Key | None


def select(book: Source, choice: Choice) -> Policies:
    asked = {name: str(key) for name, key in choice._asdict().items() if key is not None}
    names: list[str] = []
    found, count = [], 0
    for policies in book.chunks():
        match = np.ones(len(policies), bool)
        for name, key in asked.items():
            own = joinable(policies.keys.get(name, pl.Series([None], dtype=pl.String)))
            same = own.eq_missing(joinable(pl.Series([key]))[0]).to_numpy()
            match &= same
        if "year" in policies.keys:
            later = match & (policies.keys["year"] != "1").to_numpy()
            match &= ~later
            if later.any():
                warn("The policy's aggregate is annual, so only the first of its years is taken.")
        found += [(policies, at) for at in np.flatnonzero(match)[:2]]
        names, count = names or key_names(policies, np.arange(len(policies))), count + len(policies)
    if len(found) != 1:
        wanted = " in ".join(f"{name.removesuffix('_id')} {key!r}" for name, key in asked.items())
        problem = "several policies" if found else f"no {wanted}"
        raise InputError(
            f"{book.table.table.source} has {problem}. Choose one with --policy, --period and "
            f"--layer, among {listing(names, count=count)}."
        )
    if book.carried is not None:
        notice("Each fitted value is taken at its posterior mean.")
    return found[0][0].take(np.array([found[0][1]]))


def read_risk(
    book: TableSource,
    policy_id: Key | None = None,
    period: Key | None = None,
    *,
    layer: Key | None = None,
    posterior: Posterior | None = None,
    **reading: Unpack[Reading],
) -> Risk:
    """One policy of a table as a `Risk`. A table of one row needs no ``policy_id``.

    With a ``posterior``, whatever the row leaves out is taken at its posterior mean.
    """
    source = Source(book, posterior, None, reading)
    return typical_risk(select(source, Choice(policy_id, period, layer)), 0, source.carried)


def _controls(
    row: Policies, carried: Carried | None, principle: str, loading: float, level: float
) -> pl.DataFrame | None:
    def price(one: Policies, fit: Carried) -> float:
        with float64():
            return float(
                premium(
                    typical_risk(one, 0, fit), principle=principle, loading=loading, level=level
                )
            )

    return None if carried is None else controls(row, carried, price)


def control_values(
    book: TableSource,
    policy_id: Key | None = None,
    period: Key | None = None,
    *,
    posterior: Posterior,
    layer: Key | None = None,
    principle: str = "std",
    loading: float = 0.1,
    level: float = LEVEL,
    **reading: Unpack[Reading],
) -> pl.DataFrame:
    """What changing each control would save one policy: a factor of two levels, or of 0 and 1."""
    source = Source(book, posterior, None, reading)
    row = select(source, Choice(policy_id, period, layer))
    if (found := _controls(row, source.carried, principle, loading, level)) is None:
        raise InputError("No factor of this policy is a control. Fit one with two levels.")
    return found


def harden_policy(
    source: TableSource,
    choice: Choice,
    posterior: Posterior | None,
    output: Destination | None,
    options: dict[str, Any],
    **reading: Unpack[Reading],
) -> Hardening:
    """`read_risk` and `harden`, with the table written to ``output`` if there is one."""
    book = Source(source, posterior, None, reading)
    row = select(book, choice)
    if is_path(output):
        check_destination(output, TABLES, book.table.files)
    result = harden(typical_risk(row, 0, book.carried), **options)
    pricing = [options[name] for name in ("principle", "loading", "level")]
    with float64(find_devices(options["device"])[0]):
        worth = _controls(row, book.carried, *pricing)
    result = dataclasses.replace(result, controls=worth)
    if output is not None:
        write_table(result.table.lazy(), output)
    return result
