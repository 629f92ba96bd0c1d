"""The engine's premium of one `Risk` with causes, as a function that hardening can differentiate.

The firm is a book of one row. Its attacks are inverted directly, so that the premium has a
derivative by every link of its network.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxperc.book.job import row_terms
from jaxperc.book.outcome import needs
from jaxperc.engine.attacks import Rows, cost_unit, in_units, plan_kinds
from jaxperc.engine.laws import DIRECT, Engine, Model
from jaxperc.engine.policies import Figures, figures
from jaxperc.engine.reduction import every_draw
from jaxperc.engine.resolution import accuracy
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.saved.carry import Carried
from jaxperc.loss.refine import shortfall
from jaxperc.messages import InputError, warn
from jaxperc.model.causes import CauseValues, cause_values, coverage_columns
from jaxperc.model.domain import TERMS
from jaxperc.model.risk import Risk, assemble, field
from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import Floats, Real, Scalar
from jaxperc.pricing.principles import check_loading, check_principle
from jaxperc.pricing.rating import OF_ONE_CAUSE, VALUES, Coefficients, Rating
from jaxperc.pricing.request import Request
from jaxperc.runtime.batches import Runner
from jaxperc.runtime.devices import default_device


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
