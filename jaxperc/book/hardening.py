"""`harden` and `control_values`: what making one firm safer would take off its premium.

`harden` lowers the model's own probabilities and frequency, at costs that the user states.
`control_values` changes a rating factor instead, such as whether the firm has backups, and takes
the effect of that from a fit. This module reads the inputs and builds the premium function. The
spending is optimised in `jaxperc.pricing.harden`.

A control's worth comes from pricing the one row again, with some factors' effects set to 0 or with
one of its values switched. A factor acts only on a parameter that the row leaves to the fit.

A firm with causes is priced as a book of one row. Its attacks are inverted directly, so that the
premium has a derivative by every link of its network.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Unpack

import jax
import numpy as np
import polars as pl

from jaxperc.asking import asking
from jaxperc.book.job import row_terms
from jaxperc.book.outcome import needs
from jaxperc.book.policy import Choice, select, typical_risk
from jaxperc.book.risks import premium
from jaxperc.book.source import open_source
from jaxperc.engine.attacks import Rows, cost_unit, in_units, plan_kinds
from jaxperc.engine.laws import DIRECT, Engine, Model
from jaxperc.engine.policies import Figures, figures
from jaxperc.engine.reduction import every_draw
from jaxperc.engine.resolution import accuracy
from jaxperc.files.cells.options import Reading, checked
from jaxperc.files.formats.output import TABLES, check_destination, write_table
from jaxperc.files.formats.places import Destination, Key, TableSource, is_path
from jaxperc.files.tables.causes import causes_to_price
from jaxperc.files.tables.features import BLANK
from jaxperc.files.tables.policies import Coded, Policies
from jaxperc.files.tables.policy_table import open_policies
from jaxperc.inference.data.factors import Factor
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.posteriors import Posterior
from jaxperc.loss.refine import shortfall
from jaxperc.messages import InputError, listing, warn
from jaxperc.model.causes import CauseValues, cause_values, coverage_columns
from jaxperc.model.domain import FITTED, TERMS
from jaxperc.model.risk import Risk, assemble, field, require
from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import Floats, Real, Scalar
from jaxperc.pricing.closed_form import by_moments
from jaxperc.pricing.harden import HALVING_COST, Costs, Hardening, Response, halving, spend_budget
from jaxperc.pricing.principles import LEVEL, check_loading, check_principle
from jaxperc.pricing.rating import OF_ONE_CAUSE, VALUES, Coefficients, Rating
from jaxperc.pricing.request import Request
from jaxperc.runtime.batches import Runner
from jaxperc.runtime.devices import Devices, default_device, find_devices, float64

Price = Callable[[Policies, Carried], float]
"""The premium of one row."""
_CONTROL_COLUMNS = ["control", "now", "changed_to", "premium_after", "premium_saved"]


def _acting_factors(row: Policies, carried: Carried) -> list[Factor]:
    """The fit's factors of the parameters that this ``row`` leaves blank."""
    factors = carried.effects.factors
    return [factor for factor in factors if np.isnan(row.column(factor.parameter)[0])]


def _without(carried: Carried, factors: list[Factor]) -> Carried:
    """The fit with these ``factors`` at effects of 0. They stay in it, so kernels are shared."""
    names = {factor.name + suffix for factor in factors for suffix in ("", "_spread")}
    draws = {name: x * 0 if name in names else x for name, x in carried.draws.items()}
    return carried.with_draws(draws)


def factor_steps(row: Policies, carried: Carried, price: Price) -> dict[str, float]:
    """The premium with no factor, and then as each in turn is added. Empty if no factor acts."""
    factors = _acting_factors(row, carried)
    if not factors:
        return {}
    steps = {"At the centre": price(row, _without(carried, factors))}
    for count, factor in enumerate(factors, 1):
        label = f"{factor.parameter}: {factor.label}"
        steps[label] = price(row, _without(carried, factors[count:]))
    return steps


def _switched(factor: Factor, row: Policies) -> Iterator[tuple[str, str, Policies]]:
    """Each change of a control: its value now, its new value, and the changed row.

    A control is a column of two levels, or of 0 and 1. Any other factor yields nothing.
    """
    place = factor.feature.place
    if factor.form == "slope" and (factor.low, factor.high) == (0, 1):
        now = row.column(place)[0]
        if now in (0, 1):
            numbers = row.numbers | {place: np.array([1 - now])}
            yield f"{now:g}", f"{1 - now:g}", dataclasses.replace(row, numbers=numbers)
        return
    choices = [level for level in factor.levels if level != BLANK]
    if len(choices) != 2:
        return
    codes, levels = factor.codes(row)
    current = levels[codes[0]]
    for level in choices:  # a row that has neither level may change to either
        if level != current:
            coded = row.coded | {place: Coded(np.zeros(1, int), [level])}
            yield current, level, dataclasses.replace(row, coded=coded)


def controls(row: Policies, carried: Carried, price: Price) -> pl.DataFrame | None:
    """A row for each change of a control, with the largest saving first. None if there is none.

    A column may be a factor of several parameters. It is changed once, which acts through them all.
    """
    by_column = {factor.feature.place: factor for factor in _acting_factors(row, carried)}
    changes = [(x.column, *change) for x in by_column.values() for change in _switched(x, row)]
    if not changes:
        return None
    before = price(row, carried)
    records = []
    for control, now, changed_to, changed_row in changes:
        after = price(changed_row, carried)
        records.append((control, now, changed_to, after, before - after))
    table = pl.DataFrame(records, _CONTROL_COLUMNS, orient="row")
    return table.sort("premium_saved", descending=True)


class PremiumRule(NamedTuple):
    """A premium principle with its loading, and the level for a principle that has one."""

    principle: str
    loading: float
    level: float


class RiskCauses(NamedTuple):
    """What causes of loss add to a `Risk`."""

    row: Policies
    """It has the causes, and the terms of their coverages."""
    values: CauseValues


def risk_causes(row: Policies, carried: Carried | None) -> RiskCauses:
    """The causes of a table of one row, with each fitted value at its posterior mean."""
    draws = carried.draws if carried else {}
    means = {name: values.mean(0, keepdims=True) for name, values in draws.items()}
    values = cause_values(row.causes, means, 1)
    for name, variable in OF_ONE_CAUSE.items():
        if carried is not None and carried.causes and np.isnan(row.column(name)[0]):
            effects = (carried.effects.of(name, row, x)(np.zeros(1, int)) for x in carried.causes)
            multipliers = np.array([[np.exp(effect).mean()] for effect in effects])
            values = values._replace(**{variable: getattr(values, variable) * multipliers})
    return RiskCauses(row, values)


def _as_column(value: Real | None) -> Floats:
    return namespace(value).reshape(np.nan if value is None else value, 1) * 1.0


def _as_book(risk: Risk, causes: RiskCauses, unit: float) -> tuple[Model, Risk]:
    """The risk as a book with no fit and no events, and its tree."""
    row = causes.row
    given = {name: _as_column(getattr(risk, name)) for name in VALUES}
    given |= {name: _as_column(field(risk, name)) for name in ("exposure", "frailty")}
    columns = {name: _as_column(field(risk, name)) for name in TERMS}
    columns |= {name: row.column(name) for name in coverage_columns(row.causes)}
    franchise = np.array([risk.deductible_type == "franchise"])
    terms = row_terms(columns, row.causes, franchise, row.is_gross())
    rows = Rows(Rating(given, {}, None, np.array([unit])), terms, np.zeros((1, 1)))
    fit = Coefficients(np.zeros((1, 1)), causes=causes.values)
    book = Model(rows, _as_column(field(risk, "share")), fit, plan_kinds([], row.causes)[0])
    shape = {name: getattr(risk, name) for name in ("radius", "source_depth", "offspring")}
    network = None if risk.network is None else in_units(risk.network, unit)
    return book, assemble(cost_family=risk.cost_family, exposure=None, network=network, **shape)


def premium_with_causes(
    risk: Risk, causes: RiskCauses, pricing: PremiumRule
) -> Callable[[Risk], Scalar]:
    """The premium of this firm or a safer one. It warns if this one misses the tolerance."""
    franchise = risk.deductible_type == "franchise" and field(risk, "deductible") > 0
    if franchise and causes.row.has_net_sublimits()[0]:
        raise InputError("A franchise with sublimits needs a sublimit_basis of gross.")
    request = Request(check_principle(pricing.principle), level=pricing.level)
    loading = check_loading(pricing.loading)
    unit = np.nan
    if risk.network is not None:  # hardening gives every device its cost, so it needs a unit
        unit = cost_unit(risk.network) if risk.network.has_costs else float(risk.cost_mean)
    book, tree = _as_book(jax.tree.map(np.asarray, risk), causes, unit)
    only = np.zeros(1, int)
    runner = Runner([default_device()])
    engine = Engine(
        book, [tree], only, needs(book, request, False), accuracy(1, False), runner, law=only
    )
    engine = engine.moved(only, DIRECT)

    @np.errstate(all="ignore")
    @jax.numpy_rank_promotion("allow")
    def priced(changed: Risk) -> Figures:
        book, tree = _as_book(changed, causes, unit)
        moved = dataclasses.replace(engine, model=book, laws=(engine.laws[0]._replace(tree=tree),))
        return figures(moved, only, every_draw(1).draws, request, loading)

    errors = np.asarray(priced(risk).errors)
    if not (errors <= np.array(engine.accuracy.tolerances)[:, None]).all():
        warn(shortfall(errors.ravel(), "this policy"))
    return lambda changed: priced(changed).columns["premium"][0]


def _with_sublimits(source: TableSource, sublimits: Mapping[str, float | str]) -> RiskCauses:
    """The causes with these sublimits, which are read as a row so that they are checked."""
    causes = causes_to_price(source, {}, ())
    known = [*coverage_columns(causes), "sublimit_basis"]
    if unknown := sublimits.keys() - known:
        raise InputError(f"There is no sublimit {listing(unknown)}: use {listing(known, 50)}.")
    options = checked({"set": sublimits})
    # The row needs some firm, whose size plays no part in the sublimits.
    table = open_policies({"network_size": [2]}, options, FITTED, causes=causes)
    _, row = table.read_whole()
    return risk_causes(row, None)


def _premium_function(
    risk: Risk, causes: RiskCauses | None, pricing: PremiumRule
) -> Callable[[Risk], Scalar]:
    """The premium as a differentiable function of the risk."""
    if causes is None:
        return functools.partial(premium, **pricing._asdict())
    return premium_with_causes(risk, causes, pricing)


def _harden(
    risk: Risk,
    causes: RiskCauses | None,
    pricing: PremiumRule,
    budget: float,
    halving_cost: Costs,
    response: Response,
    device: Devices,
) -> Hardening:
    """`harden`, once the causes have been read: check the arguments, and spend the budget."""
    if risk.shape != ():
        raise InputError("Harden one policy at a time: every field must be a scalar.")
    if not 0 <= budget < np.inf:
        raise InputError(f"The budget is {budget}: give a finite amount of 0 or more.")
    principle = check_principle(pricing.principle)
    with float64(None if device is None else find_devices(device)[0]):
        risk = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), risk)
        has_closed_form = causes is None and by_moments(risk, principle)
        closed_form = (principle, pricing.loading) if has_closed_form else None
        premium_of = _premium_function(risk, causes, pricing)
        return spend_budget(risk, float(budget), halving_cost, response, premium_of, closed_form)


def harden(
    risk: Risk,
    budget: float = 0.0,
    *,
    halving_cost: Costs = HALVING_COST,
    response: Response = halving,
    principle: str = "std",
    loading: float = 0.1,
    level: float = LEVEL,
    device: Devices = None,
    causes: TableSource | None = None,
    sublimits: Mapping[str, float | str] | None = None,
) -> Hardening:
    """Rank one policy's links by the premium that closing each would save, and spend ``budget``.

    A random tree has no named links, so the whole tree's ``p``, ``q`` and ``rate`` are lowered
    instead. Each value that can be lowered is a *lever*, and spending x on a lever multiplies it by
    ``response(x, halving_cost)``, by default 0.5 ** (x / cost). With a budget of 0 the levers are
    only ranked.

    ``halving_cost`` is a number, or a mapping from those names to numbers or to arrays with a value
    for each of the network's ``links``. ``sublimits`` are the policy's terms for the coverages of a
    table of ``causes``, such as ``{"limit_Fraud": 1e5}``. The principle is as for `price`, and the
    work runs on the first of the devices.

    The default halving cost is 1,000, so that budget halves the frequency here:

    >>> risk = Risk(rate=1, p=0, q=0, offspring="2:1", radius=2, cost_mean=100, cost_sd=0)
    >>> hardening = harden(risk, 1000, principle="fair")
    >>> round(hardening.premium_before), round(hardening.premium_after)
    (100, 50)
    >>> best = hardening.table.row(0, named=True)
    >>> best["lever"], round(best["spend"]), round(float(hardening.risk.rate), 2)
    ('rate', 1000, 0.5)
    """
    require(risk)
    if sublimits and causes is None:
        raise InputError("sublimits need causes, whose coverages they belong to.")
    by_cause = None if causes is None else _with_sublimits(causes, sublimits or {})
    pricing = PremiumRule(principle, loading, level)
    return _harden(risk, by_cause, pricing, budget, halving_cost, response, device)


def _controls(row: Policies, carried: Carried | None, pricing: PremiumRule) -> pl.DataFrame | None:
    """The table of `control_values` for one ``row``. None with no fit, or with no control."""

    def price(changed: Policies, fit: Carried) -> float:
        risk = typical_risk(changed, 0, fit)
        causes = risk_causes(changed, fit) if changed.causes else None
        with float64():
            return float(_premium_function(risk, causes, pricing)(risk))

    return None if carried is None else controls(row, carried, price)


@asking("harden")
def control_values(
    book: TableSource,
    policy_id: Key | None = None,
    period: Key | None = None,
    *,
    posterior: Posterior,
    layer: Key | None = None,
    causes: TableSource | None = None,
    principle: str = "std",
    loading: float = 0.1,
    level: float = LEVEL,
    **reading: Unpack[Reading],
) -> pl.DataFrame:
    """Find what changing each of one policy's controls would take off its premium.

    A control is a rating factor of the fit that has two levels, or the values 0 and 1. The policy
    is priced as it is, and then with each control switched, with every fitted value at its
    posterior mean. The fit measures an association, which need not be the control's own effect.

    The keys pick the policy as in `read_risk`, and the other arguments are as for `price`. The
    result has a row for each change, with the largest saving first: ``control``, ``now``,
    ``changed_to``, ``premium_after`` and ``premium_saved``. A change for the worse has a negative
    saving. A policy with no control raises `InputError`.

    Firms with backups had a quarter as many claims here, so the last firm would gain by them:

    >>> from jaxperc.inference import fit
    >>> book = {"policy_id": list("abcd"), "backups": [1, 1, 0, 0]}
    >>> claims = {"policy_id": list("abccccdddd" * 4), "loss": [100] * 40}
    >>> firm = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 100, "cost_sd": 0}
    >>> fitted = fit(book, claims, set=firm, factors=["rate=backups"], method="map")
    >>> change = control_values(book, "d", posterior=fitted, set=firm).row(0, named=True)
    >>> change["control"], change["changed_to"], change["premium_saved"] > 0
    ('backups', '1', True)
    """
    source = open_source(book, posterior, None, reading, causes=causes)
    source, row = select(source, Choice(policy_id, period, layer))
    savings = _controls(row, source.carried, PremiumRule(principle, loading, level))
    if savings is None:
        raise InputError("No factor of this policy is a control. Fit one with two levels.")
    return savings


@asking("harden")
def harden_policy(
    source: TableSource,
    choice: Choice,
    posterior: Posterior | None,
    causes: TableSource | None,
    output: Destination | None,
    options: dict[str, Any],
    **reading: Unpack[Reading],
) -> Hardening:
    """`harden` for one row of a book, with the table written to ``output`` if there is one.

    ``options`` holds the arguments ``budget``, ``halving_cost``, ``device``, ``principle``,
    ``loading`` and ``level`` of `harden`. With a fit, the result also has the policy's controls.
    """
    book = open_source(source, posterior, None, reading, causes=causes)
    book, row = select(book, choice)
    if is_path(output):
        check_destination(output, TABLES, book.table.files)
    pricing = PremiumRule(*(options[name] for name in PremiumRule._fields))
    risk = typical_risk(row, 0, book.carried)
    by_cause = risk_causes(row, book.carried) if row.causes else None
    budget, device = options["budget"], options["device"]
    result = _harden(risk, by_cause, pricing, budget, options["halving_cost"], halving, device)
    with float64(find_devices(device)[0]):
        result = dataclasses.replace(result, controls=_controls(row, book.carried, pricing))
    if output is not None:
        write_table(book.marked(result.table).lazy(), output)
    return result
