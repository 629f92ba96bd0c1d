"""Split a chunk of policies into kinds of row, each priced by its cheapest kernel.

This serves the closed forms. Rows are of one kind if they have the same network, cost family and
form of tree, and leave the same values to the fit. Each kind becomes one `Risk` whose fields are
columns. Its fitted values, shaped (rows, draws), are formed only for one batch at a time.

A fitted value starts from the draws of the row's segment. Its rating factors then add to the logit
of p and of q, and to the log of the frequency and of the costs. What a firm's own claims, the year
effects and cover that is not yet mature do to its expected number of attacks scales its exposure.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from jaxperc.files.tables.choices import YEAR_SD
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.factors import POWER
from jaxperc.inference.data.observations import labels, segment_names
from jaxperc.inference.data.years import SHARED
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.effects import unreported_days
from jaxperc.inference.saved.future import year_shares
from jaxperc.model.discrete import Discrete, stack_discrete
from jaxperc.model.domain import AGGREGATE_TERMS, CLAIM_TERMS, FITTED, NEUTRAL
from jaxperc.model.generating import TRACED_LEVELS
from jaxperc.model.network import left_out
from jaxperc.model.plan import UNROLLED
from jaxperc.model.risk import Field, Risk, assemble
from jaxperc.numerics.arrays import members, part
from jaxperc.numerics.types import ByDraw, Index, Mask, Real, Shared
from jaxperc.pricing.ground_up import Rows
from jaxperc.pricing.rating import on_record


def _has_terms(policies: Policies, names: tuple[str, ...]) -> Mask:
    """Which rows have a value other than the neutral one in any of the columns ``names``."""
    columns = {name: x for name, x in policies.numbers.items() if name in names}
    given = [(x != NEUTRAL[name]) & ~np.isnan(x) for name, x in columns.items()]
    return functools.reduce(operator.or_, given, np.False_)


def _kinds(policies: Policies, carried: Carried | None) -> Index:
    """Number the rows so that those of one number can share a kernel."""
    numbers = policies.numbers
    coded = policies.coded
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
    # A kind has a digit for the network, one for the family, and a bit for each varying flag.
    families = coded["cost_family"]
    kind = (coded["network"].codes + 1) * (len(families.items) + 1) + families.codes + 1
    for flag in flags:
        if np.any(flag) and not np.all(flag):
            kind = 2 * kind + flag
    return np.asarray(kind)


def discrete_column(policies: Policies, name: str) -> Discrete:
    """A column of distributions as one `Discrete`, with no axis of rows if all are equal."""
    used, codes = np.unique(policies.codes(name), return_inverse=True)
    items = (policies.coded[name].items[code] for code in used)
    distinct = stack_discrete([item for item in items if item])
    if len(used) == 1:
        return Discrete(*(array[0] for array in distinct))
    return Discrete(*(array[codes][:, None, :] for array in distinct))


def _as_field(value: Shared) -> Real:
    """A column shaped (rows, 1), to leave an axis for the draws, or else one number for all."""
    return np.asarray(value)[:, None] if np.ndim(value) else float(value)


def _is_blank(policies: Policies, name: str) -> bool:
    """Whether the first of some rows of one kind leaves out this value, as the others then do."""
    return bool(np.isnan(np.ravel(policies.numbers.get(name, np.nan))[0]))


def _parameter_names(policies: Policies) -> tuple[str, ...]:
    """The values that rows of this kind give or take from a fit. A network has some itself."""
    network = policies.item("network", 0)
    return FITTED if network is None else ("rate", *left_out(network))


def _given_risk(policies: Policies, carried: Carried | None) -> Risk:
    """What some rows of one kind give themselves, as a `Risk` that lacks the fitted values."""
    network = policies.item("network", 0)
    names = _parameter_names(policies)
    if network is None:
        names += ("offspring_mean", "offspring_var", "radius", "source_depth")
    fields: dict[str, Field] = {
        name: _as_field(policies.numbers[name]) for name in names if not _is_blank(policies, name)
    }
    # Terms that are neutral in every row are left out, so that the kernel need not apply them.
    for terms in (CLAIM_TERMS, AGGREGATE_TERMS, ("share",), ("exposure",), ("frailty",)):
        if np.any(_has_terms(policies, terms)):
            for name in policies.numbers.keys() & terms:
                value = policies.numbers[name]
                fields[name] = _as_field(policies.column(name) if np.ndim(value) else value)
    for name in ("offspring", "source_depth"):
        if network is None and policies.item(name, 0) is not None:
            fields[name] = discrete_column(policies, name)

    fit_family = carried.held.get("cost_family") if carried else None
    family = policies.item("cost_family", 0) or fit_family or "lognormal"
    deductible_type = policies.item("deductible_type", 0) or "ordinary"
    return assemble(network=network, cost_family=family, deductible_type=deductible_type, **fields)


def _fitted_fields(
    policies: Policies, risk: Risk, carried: Carried
) -> Callable[[Index], dict[str, ByDraw]] | None:
    """A function from some row numbers to their fitted values, or None if the fit supplies none."""
    if carried.segments:
        segment, segments = labels(segment_names(policies))
    else:
        segment = np.zeros(len(policies), int)
        segments = [""]
    blank = [name for name in _parameter_names(policies) if _is_blank(policies, name)]
    by_segment = {name: carried.values(name, segments) for name in blank}

    # A rate that the user gives is known, so no firm's factor applies to it.
    has_frailty = carried.frailty and "rate" in blank and _is_blank(policies, "frailty")
    holder = carried.holders(policies) if has_frailty else np.zeros_like(segment)

    # The factors of the mean cost scale the cost's sd too.
    rated_as = {name: "cost_mean" if name == "cost_sd" else name for name in blank}
    with_factors = {factor.parameter for factor in carried.effects.factors if not factor.cause}
    rated = sorted(with_factors & {*rated_as.values()})
    effects = {name: carried.effects.of(name, policies) for name in rated}

    unmatured = carried.unmatured(policies)
    days = np.zeros((0, 0)) if unmatured is None else unreported_days(carried.draws)
    shares = by_year = None
    if "rate" in blank and YEAR_SD in carried.draws:
        calendar, shares = year_shares(policies)
        by_year = np.exp(carried.year_effects([*calendar])[SHARED])
    if not blank and unmatured is None:
        return None

    def fitted(rows: Index) -> dict[str, ByDraw]:
        """The fitted values of these ``rows``, each shaped (1 or rows, draws)."""
        values = {name: x if len(x) == 1 else x[segment[rows]] for name, x in by_segment.items()}
        for name, effect_of in effects.items():
            effect = effect_of(rows)
            if name in ("p", "q"):
                values[name] = special.expit(special.logit(values[name]) + effect)
            else:
                multiplier = np.exp(effect, out=effect)  # in place, since the array is large
                values |= {x: values[x] * multiplier for x in blank if rated_as[x] == name}
        on_attacks = []
        if has_frailty:
            power = carried.draws.get(POWER) if "cost_mean" in blank else None
            own = on_record(carried.draws["frailty"], power, *carried.earlier_record(holder[rows]))
            values["frailty"] = own["frailty"]
            on_attacks.append(own["exposure"])
            if power is not None:
                on_attacks.append(own["passing"])
                values |= {x: values[x] * own["cost"] for x in blank if rated_as[x] == "cost_mean"}
        if unmatured is not None:
            on_attacks.append(1 - part(unmatured, rows).dot(days))
        if shares is not None and by_year is not None:
            on_attacks.append(by_year if len(by_year) == 1 else shares[rows] @ by_year)
        if on_attacks:
            years = risk.exposure[rows] if np.ndim(risk.exposure) else risk.exposure
            values["exposure"] = math.prod(on_attacks, start=years)
        return values

    return fitted


def _rows(policies: Policies, position: Index, carried: Carried | None) -> Rows:
    """Policies of one kind as `Rows`. ``position`` gives their places in the chunk."""
    risk = _given_risk(policies, carried)
    fitted = None if carried is None else _fitted_fields(policies, risk, carried)
    if carried is None or fitted is None:
        return Rows(risk, position)
    return Rows(risk, position, carried.count, fitted)


def split(policies: Policies, carried: Carried | None) -> Iterator[Rows]:
    """The chunk's rows, one kind at a time, completed by the fit ``carried`` if there is one."""
    if not len(policies):
        return
    kind = _kinds(policies, carried)
    if kind.min() == kind.max():  # the usual case, which needs no copy of the rows
        yield _rows(policies, np.arange(len(policies)), carried)
        return
    for position in members(kind):
        yield _rows(policies.take(position), position, carried)
