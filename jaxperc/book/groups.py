"""Split a chunk of policies into kinds of row, each priced by its cheapest kernel."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxperc.files.columns import joinable
from jaxperc.files.policies import Policies
from jaxperc.inference.carry import Carried
from jaxperc.inference.observations import labels, segment_names
from jaxperc.model.domain import AGGREGATE_TERMS, CLAIM_TERMS, FITTED, NEUTRAL
from jaxperc.model.law import Law, stack_laws
from jaxperc.model.network import left_out
from jaxperc.model.plan import UNROLLED
from jaxperc.model.risk import assemble
from jaxperc.pricing.rows import Rows


def _active(policies: Policies, names: tuple[str, ...]) -> Any:
    given = [
        (policies.numbers[n] != NEUTRAL[n]) & ~np.isnan(policies.numbers[n])
        for n in names
        if n in policies.numbers
    ]
    return functools.reduce(np.logical_or, given, np.False_)


def _kinds(policies: Policies, carried: Carried | None) -> Any:
    numbers, coded = policies.numbers, policies.coded
    radius = numbers.get("radius", 0.0)
    flags = [
        _active(policies, CLAIM_TERMS),
        _active(policies, AGGREGATE_TERMS),
        radius > UNROLLED,
        radius > 64,
        np.isinf(radius),
        coded["deductible_type"].map(lambda kind: kind == "franchise", False),
        coded["offspring"].codes >= 0,
        coded["source_depth"].codes >= 0,
        np.isnan(numbers.get("source_depth", np.nan)),
        numbers.get("cost_sd", 1.0) == 0,
    ]
    if carried is not None:
        flags += [np.isnan(numbers.get(name, np.nan)) for name in (*FITTED, "frailty")]
    varying = [flag for flag in flags if np.any(flag) and not np.all(flag)]
    families = coded["cost_family"]
    kind = (coded["network"].codes + 1) * (len(families.items) + 1) + families.codes + 1
    return functools.reduce(lambda kind, flag: 2 * kind + flag, varying, kind)


def _law(policies: Policies, name: str) -> Law:
    used, codes = np.unique(policies.codes(name), return_inverse=True)
    law = stack_laws([policies.coded[name].items[code] for code in used])
    return Law(*(part[0] if len(used) == 1 else part[codes][:, None, :] for part in law))


def _rows(policies: Policies, position: np.ndarray, carried: Carried | None) -> Rows:
    def item(name: str) -> Any:
        code = policies.codes(name)[0]
        return None if code < 0 else policies.coded[name].items[code]

    def column(value: Any) -> Any:
        return value[:, None] if np.ndim(value) else float(value)

    network = item("network")
    family = (
        item("cost_family") or (carried.held.get("cost_family") if carried else None) or "lognormal"
    )
    tree = ("offspring_mean", "offspring_var", "radius", "source_depth") if network is None else ()
    used = FITTED if network is None else ("rate", *left_out(network))
    blank = {
        name: np.isnan(np.ravel(policies.numbers.get(name, np.nan))[0])
        for name in (*FITTED, *tree, "frailty")
    }
    fields = {name: column(policies.numbers[name]) for name in (*used, *tree) if not blank[name]}
    for together in (CLAIM_TERMS, AGGREGATE_TERMS, ("share",), ("exposure",), ("frailty",)):
        if np.any(_active(policies, together)):
            fields |= {
                n: column(
                    policies.column(n) if np.ndim(policies.numbers[n]) else policies.numbers[n]
                )
                for n in together
                if n in policies.numbers
            }
    for name in ("offspring", "source_depth"):
        if network is None and item(name) is not None:
            fields[name] = _law(policies, name)
    risk = assemble(
        network=network,
        cost_family=family,
        deductible_type=item("deductible_type") or "ordinary",
        **fields,
    )
    if carried is None:
        return Rows(risk, position)
    segment, names = (
        labels(segment_names(policies))
        if carried.segments
        else (np.zeros(len(policies), int), [""])
    )
    tables = {name: carried.values(name, names) for name in used if blank[name]}
    # A rate that the user gives is known, so no firm's factor applies to it.
    frail = carried.frailty and blank["rate"] and blank["frailty"]
    holder = (
        carried.holders(joinable(policies.keys["policy_id"])) if frail else np.zeros_like(segment)
    )

    def fitted(index: np.ndarray) -> dict[str, np.ndarray]:
        found = {
            name: table if len(table) == 1 else table[segment[index]]
            for name, table in tables.items()
        }
        if frail:
            factor, found["frailty"] = carried.credibility(holder[index])
            found["exposure"] = factor * (
                risk.exposure[index] if np.ndim(risk.exposure) else risk.exposure
            )
        return found

    if not tables:
        return Rows(risk, position)
    return Rows(risk, position, carried.count, fitted, holder * len(names) + segment)


def split(policies: Policies, carried: Carried | None) -> Iterator[Rows]:
    kind = _kinds(policies, carried)
    if np.min(kind, initial=2**62) >= np.max(kind, initial=0):
        yield from [_rows(policies, np.arange(len(policies)), carried)] if len(policies) else []
        return
    order = np.argsort(kind, kind="stable")
    for position in np.split(order, np.flatnonzero(np.diff(kind[order])) + 1):
        yield _rows(policies.take(position), position, carried)
