"""The engine's premium of one `Risk` with causes, as a function that hardening can differentiate.

A book shares its tables between firms, and takes their derivatives by a few values. Here the firm
has tables of its own, computed inside the function, so that it has a derivative by every link.
The firm is dressed as a book of one row, which is its own table's only anchor, and goes through the
same kernel as any book. The sizes of table and lattice are chosen once, for the firm as it is.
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
    """Whether some coverage's terms apply after the policy's deductible."""


def risk_causes(row: Policies, carried: Carried | None) -> RiskCauses:
    """The causes of a table of one row, with each fitted value at its posterior mean."""
    draws = carried.draws if carried else {}
    means = {name: values.mean(0, keepdims=True) for name, values in draws.items()}
    fit = Coefficients(np.zeros((1, 1)), causes=cause_values(row.causes, means, 1))
    columns = {name: row.column(name) for name in coverage_columns(row.causes)}
    terms = coverage_terms(columns, row.is_gross(), coverage_names(row.causes))
    streams, _ = plan_streams([], row.causes, draws)
    return RiskCauses(BookModel(fit, streams), terms, bool(row.has_net_sublimits()[0]))


def _as_row(risk: Risk, unit: Scalar) -> Row:
    """The risk as a row of a book: with no fit and no events, and as its own table's anchor."""
    values = {name: getattr(risk, name) for name in VALUES}
    given: dict[str, Floats] = {
        name: jnp.asarray(np.nan if value is None else value) for name, value in values.items()
    }
    given |= {name: jnp.asarray(field(risk, name)) for name in ("exposure", "frailty")}
    amounts = {name: jnp.asarray(field(risk, name)) for name in (*TERMS, "share")}
    terms = Terms(**amounts, franchise=np.asarray(risk.deductible_type == "franchise"))
    no_hits = np.zeros(1)
    anchor_weights = np.ones(1)
    interpolated = np.zeros(())
    return Row(Rating(given, {}, None, unit), terms, no_hits, anchor_weights, interpolated)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _figures(
    table: TableSpec,
    spec: figures.FigureSpec,
    risk: Risk,
    unit: Scalar,
    coverages: CoverageTerms,
    pricing: figures.Pricing,
) -> tuple[Scalar, figures.Errors]:
    """The premium and its errors. ``unit`` is the `cost_unit` of the risk's network, or NaN."""
    row = _as_row(risk, unit)
    tree = {name: getattr(risk, name) for name in ("radius", "source_depth", "offspring")}
    firm = assemble(cost_family=risk.cost_family, exposure=None, **tree)
    rows, firms = jax.tree.map(lambda x: jnp.asarray(x)[None], (row, firm))  # a batch of one
    if risk.network is not None:
        scale = jnp.nan_to_num(unit, nan=1.0)
        costs = {name: getattr(risk.network, name) / scale for name in ("cost_mean", "cost_sd")}
        firms = assemble(firms, network=altered(risk.network, **costs))
    anchor_count = np.ones(())
    tables = tables_of(table, (firms, rows.rating, anchor_count), pricing.model)
    none_held_out = np.zeros((1, 1))
    batch = rows._replace(coverages=coverages), BatchTables(tables, none_held_out)
    priced = figures_kernel(spec, batch, pricing)
    return part((priced.columns["premium"], priced.errors), 0)


def premium_with_causes(
    risk: Risk, causes: RiskCauses, pricing: PremiumRule
) -> Callable[[Risk], Scalar]:
    """The premium of this firm or a safer one, on grids that meet the tolerance for this one."""
    franchise = risk.deductible_type == "franchise" and field(risk, "deductible") > 0
    if franchise and causes.has_net_sublimits:
        raise InputError("A franchise with sublimits needs a sublimit_basis of gross.")
    model = causes.model
    plan = full_plan(risk)._replace(checked=True)
    loading = np.asarray(check_loading(pricing.loading))
    shared = figures.Pricing(model, Posterior(model.fit, None), loading, np.asarray(pricing.level))
    aggregates = Aggregates(*(has(risk, (name,)) for name in AGGREGATE_TERMS))
    principle = check_principle(pricing.principle)
    unit = np.asarray(np.nan if risk.network is None else cost_unit(risk.network))

    def priced(table_size: int, lattice_size: int, risk: Risk) -> tuple[Scalar, figures.Errors]:
        lattice = LatticeSpec(_CELLS[lattice_size], aggregates)
        spec = figures.FigureSpec(SIZES[table_size], lattice, principle, False, (), False)
        table = TableSpec(SIZES[table_size], plan, ())
        return _figures(table, spec, risk, unit, causes.terms, shared)

    # These index `SIZES` and `_CELLS`. Tables of size 0 differ only in how firms share them.
    table_size = 1
    lattice_size = 0
    while True:
        _, errors = priced(table_size, lattice_size, risk)
        finer_table = errors.table > TOLERANCE and table_size + 1 < len(SIZES)
        finer_lattice = errors.lattice > TOLERANCE and lattice_size + 1 < len(_CELLS)
        if not (finer_table or finer_lattice):
            break
        if finer_table:
            table_size += 1
        if finer_lattice:
            lattice_size += 1
    error = np.maximum(errors.table, errors.lattice)
    if error > TOLERANCE:
        warn(shortfall(np.atleast_1d(error), "this policy"))
    return lambda changed: priced(table_size, lattice_size, changed)[0]
