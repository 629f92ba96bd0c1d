"""Split a chunk of policies into kinds of row, each priced by its cheapest kernel.

This serves the closed forms. Rows are of one kind if they have the same network, cost family and
form of tree, and leave the same values to the fit. Each kind becomes one `Risk` whose fields are
columns. Its fitted values, shaped (rows, draws), are formed only for one batch at a time.
"""

import functools
import operator
from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.observations import labels, segment_names
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.maturity import unreported_days
from jaxperc.model.discrete import Discrete, stack_discrete
from jaxperc.model.domain import AGGREGATE_TERMS, CLAIM_TERMS, FITTED, NEUTRAL
from jaxperc.model.generating import TRACED_LEVELS
from jaxperc.model.network import left_out
from jaxperc.model.plan import UNROLLED
from jaxperc.model.risk import Field, assemble
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import ByDraw, Index, Mask, Real, Shared
from jaxperc.pricing.rows import Rows


def _active(policies: Policies, names: tuple[str, ...]) -> Mask:
    """Which rows have a value other than the neutral one in any of the columns ``names``."""
    columns = {name: x for name, x in policies.numbers.items() if name in names}
    given = [(x != NEUTRAL[name]) & ~np.isnan(x) for name, x in columns.items()]
    return functools.reduce(operator.or_, given, np.False_)


def _kinds(policies: Policies, carried: Carried | None) -> Index:
    """Number the rows so that those of one number can share a kernel."""
    numbers, coded = policies.numbers, policies.coded
    radius = numbers.get("radius", 0.0)
    flags = [
        radius > UNROLLED,
        radius > TRACED_LEVELS,
        np.isinf(radius),
        coded["offspring"].codes >= 0,
        coded["source_depth"].codes >= 0,
        np.isnan(numbers.get("source_depth", np.nan)),
    ]
    if carried is not None:
        flags += [np.isnan(numbers.get(name, np.nan)) for name in (*FITTED, "frailty")]
    varying = [flag for flag in flags if np.any(flag) and not np.all(flag)]
    families = coded["cost_family"]
    kind = (coded["network"].codes + 1) * (len(families.items) + 1) + families.codes + 1
    return functools.reduce(lambda kind, flag: 2 * kind + flag, varying, np.asarray(kind))


def discrete_column(policies: Policies, name: str) -> Discrete:
    """A column of distributions as one `Discrete`, with no axis of rows if all are equal."""
    used, codes = np.unique(policies.codes(name), return_inverse=True)
    law = stack_discrete([*filter(None, (policies.coded[name].items[code] for code in used))])
    return Discrete(*(part[0] if len(used) == 1 else part[codes][:, None, :] for part in law))


def _rows(policies: Policies, position: Index, carried: Carried | None) -> Rows:
    """Policies of one kind as `Rows`. ``position`` gives their places in the chunk."""
    item = functools.partial(policies.item, row=0)

    def column(value: Shared) -> Real:
        return np.asarray(value)[:, None] if np.ndim(value) else float(value)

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
    fields: dict[str, Field] = {
        name: column(policies.numbers[name]) for name in (*used, *tree) if not blank[name]
    }
    for together in (CLAIM_TERMS, AGGREGATE_TERMS, ("share",), ("exposure",), ("frailty",)):
        if np.any(_active(policies, together)):
            for name in policies.numbers.keys() & together:
                value = policies.numbers[name]
                fields[name] = column(policies.column(name) if np.ndim(value) else value)
    for name in ("offspring", "source_depth"):
        if network is None and item(name) is not None:
            fields[name] = discrete_column(policies, name)
    kind = item("deductible_type") or "ordinary"
    risk = assemble(network=network, cost_family=family, deductible_type=kind, **fields)
    if carried is None:
        return Rows(risk, position)
    no_segments = np.zeros(len(policies), int), [""]
    segment, names = labels(segment_names(policies)) if carried.segments else no_segments
    tables = {name: carried.values(name, names) for name in used if blank[name]}
    # A rate that the user gives is known, so no firm's factor applies to it.
    frail = carried.frailty and blank["rate"] and blank["frailty"]
    holder = carried.holders(policies) if frail else np.zeros_like(segment)

    rated = {x.parameter for x in carried.effects.factors}
    rated_as = {name: "cost_mean" if name == "cost_sd" else name for name in tables}
    effects = {
        name: carried.effects.of(name, policies) for name in sorted(rated & {*rated_as.values()})
    }

    unmatured = carried.unmatured(policies)
    days = np.zeros((0, 0)) if unmatured is None else unreported_days(carried.draws)

    def fitted(index: Index) -> dict[str, ByDraw]:
        by_draw = {name: x if len(x) == 1 else x[segment[index]] for name, x in tables.items()}
        for name, effect in effects.items():
            change = effect(index)
            if name in ("p", "q"):
                by_draw[name] = special.expit(special.logit(by_draw[name]) + change)
                continue
            np.exp(change, out=change)
            by_draw |= {x: by_draw[x] * change for x in tables if rated_as[x] == name}
        if frail:
            factor, by_draw["frailty"] = carried.credibility(holder[index])
            by_draw["exposure"] = factor * (
                risk.exposure[index] if np.ndim(risk.exposure) else risk.exposure
            )
        if unmatured is not None:
            years = risk.exposure[index] if np.ndim(risk.exposure) else risk.exposure
            lost = part(unmatured, index).dot(days)
            by_draw["exposure"] = by_draw.get("exposure", years) * (1 - lost)
        return by_draw

    varies = tables or unmatured is not None
    return Rows(risk, position, carried.count, fitted) if varies else Rows(risk, position)


def split(policies: Policies, carried: Carried | None) -> Iterator[Rows]:
    """The chunk's rows, one kind at a time, completed by the fit ``carried`` if there is one."""
    kind = _kinds(policies, carried)
    if np.min(kind, initial=2**62) >= np.max(kind, initial=0):
        yield from [_rows(policies, np.arange(len(policies)), carried)] if len(policies) else []
        return
    order = np.argsort(kind, kind="stable")
    for position in np.split(order, np.flatnonzero(np.diff(kind[order])) + 1):
        yield _rows(policies.take(position), position, carried)
