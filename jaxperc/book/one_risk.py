"""The engine's premium of one `Risk` with causes, as a function that hardening can differentiate.

A book shares its tables between firms, and takes their derivatives by a few values. Here the firm
has tables of its own, computed inside the function, so that it has a derivative by every link.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.book.job import cost_unit
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.saved.carry import Carried
from jaxperc.loss.coverage import CoverageTerms, coverage_terms
from jaxperc.loss.lattice import Aggregates, LatticeSpec
from jaxperc.loss.refine import TOLERANCE, shortfall
from jaxperc.loss.severity import Terms
from jaxperc.loss.table import SIZES, TableSpec
from jaxperc.messages import InputError, warn
from jaxperc.model.causes import cause_values, coverage_columns, coverage_names
from jaxperc.model.domain import AGGREGATE_TERMS, TERMS
from jaxperc.model.network import altered
from jaxperc.model.plan import full_plan
from jaxperc.model.risk import Risk, assemble, field, has
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Floats, Scalar
from jaxperc.pricing import figures
from jaxperc.pricing.attacks import BatchTables, BookModel, Row, tables_of
from jaxperc.pricing.draws import Posterior
from jaxperc.pricing.policy_kernel import figures_kernel
from jaxperc.pricing.principles import check_loading, check_principle
from jaxperc.pricing.rating import VALUES, Coefficients, Rating
from jaxperc.pricing.streams import plan_streams

_CELLS = (512, 4096, 32768)  # the sizes of lattice that are tried, in turn


class PremiumRule(NamedTuple):
    """A premium principle with its loading, and the level for a principle that has one."""

    principle: str
    loading: float
    level: float


class RiskCauses(NamedTuple):
    """What causes of loss add to a `Risk`: their parameters, and their coverages' terms."""

    model: BookModel
    terms: CoverageTerms
    has_net_sublimits: bool


def risk_causes(row: Policies, carried: Carried | None) -> RiskCauses:
    """The causes of a table of one row, with each fitted value at its posterior mean."""
    draws = carried.draws if carried else {}
    means = {name: values.mean(0, keepdims=True) for name, values in draws.items()}
    fit = Coefficients(np.zeros((1, 1)), causes=cause_values(row.causes, means, 1))
    columns = {name: row.column(name) for name in coverage_columns(row.causes)}
    terms = coverage_terms(columns, row.is_gross(), coverage_names(row.causes))
    model = BookModel(fit, plan_streams([], row.causes, draws)[0])
    return RiskCauses(model, terms, bool(row.has_net_sublimits()[0]))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _figures(
    table: TableSpec,
    spec: figures.FigureSpec,
    risk: Risk,
    unit: Scalar,
    coverages: CoverageTerms,
    pricing: figures.Pricing,
) -> tuple[Scalar, figures.Errors]:
    """The premium and its errors, from a batch of one row that is its own table's only node."""
    values = {name: getattr(risk, name) for name in VALUES}
    given: dict[str, Floats] = {
        name: jnp.asarray(np.nan if x is None else x) for name, x in values.items()
    }
    given |= {name: jnp.asarray(field(risk, name)) for name in ("exposure", "frailty")}
    terms = Terms(
        **{name: jnp.asarray(field(risk, name)) for name in (*TERMS, "share")},
        franchise=np.asarray(risk.deductible_type == "franchise"),
    )
    row = Row(Rating(given, {}, None, unit), terms, np.zeros(1), np.ones(1), np.zeros(()))
    tree = {name: getattr(risk, name) for name in ("radius", "source_depth", "offspring")}
    firm = assemble(cost_family=risk.cost_family, exposure=None, **tree)
    rows, firms = jax.tree.map(lambda x: jnp.asarray(x)[None], (row, firm))
    if (network := risk.network) is not None:
        scale = jnp.nan_to_num(unit, nan=1.0)
        costs = {name: getattr(network, name) / scale for name in ("cost_mean", "cost_sd")}
        firms = assemble(firms, network=altered(network, **costs))
    tables = tables_of(table, (firms, rows.rating, np.ones(())), pricing.model)
    batch = rows._replace(coverages=coverages), BatchTables(tables, np.zeros((1, 1)))
    priced = figures_kernel(spec, batch, pricing)
    return part((priced.columns["premium"], priced.errors), 0)


def premium_with_causes(
    risk: Risk, causes: RiskCauses, pricing: PremiumRule
) -> Callable[[Risk], Scalar]:
    """The premium of this firm or a safer one, on grids that meet the tolerance for this one."""
    franchise = risk.deductible_type == "franchise" and field(risk, "deductible") > 0
    if franchise and causes.has_net_sublimits:
        raise InputError("A franchise with sublimits needs a sublimit_basis of gross.")
    model, plan = causes.model, full_plan(risk)._replace(checked=True)
    loading, level = np.asarray(check_loading(pricing.loading)), np.asarray(pricing.level)
    shared = figures.Pricing(model, Posterior(model.fit, None), loading, level)
    aggregates = Aggregates(*(has(risk, (name,)) for name in AGGREGATE_TERMS))
    principle = check_principle(pricing.principle)

    def priced(size: int, cells: int, risk: Risk) -> tuple[Scalar, figures.Errors]:
        lattice = LatticeSpec(_CELLS[cells], aggregates)
        spec = figures.FigureSpec(SIZES[size], lattice, principle, False, (), False)
        table = TableSpec(SIZES[size], plan, ())
        return _figures(table, spec, risk, unit, causes.terms, shared)

    unit = np.asarray(np.nan if risk.network is None else cost_unit(risk.network))
    size, cells = 1, 0
    while True:
        errors = priced(size, cells, risk)[1]
        finer_table = bool(errors.table > TOLERANCE) and size + 1 < len(SIZES)
        finer_lattice = bool(errors.lattice > TOLERANCE) and cells + 1 < len(_CELLS)
        if not (finer_table or finer_lattice):
            break
        size, cells = size + finer_table, cells + finer_lattice
    if (error := np.maximum(errors.table, errors.lattice)) > TOLERANCE:
        warn(shortfall(np.atleast_1d(error), "this policy"))
    return lambda changed: priced(size, cells, changed)[0]
