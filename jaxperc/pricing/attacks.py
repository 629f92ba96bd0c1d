"""From a row of a book to the frequency and the severity of the attacks that it suffers.

A *table* holds the distribution of one attack's ground-up loss. Making one is slow, so firms with
similar distributions share the tables of a few of their own rows, the *nodes*. With θ the values
that shape the distribution (p, q, the offspring moments and the costs), a row's table is

    T = Σ w_n T_n + Σ over θ of (θ - θ₀) Σ w_n ∂T_n/∂θ,

where w are the row's interpolation weights and θ₀ is θ with its gradient stopped. The first sum is
one matrix product for a batch. The second is a Taylor term whose value is 0: it lets JAX find first
derivatives from tables of derivatives. A few *held-out* nodes, predicted from the others, measure
the interpolation's error.

Tables have the draws and the variants as leading axes. `jaxperc.pricing.streams` defines streams,
kinds and variants.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxperc.loss.coverage import CoverageTerms, covered_loss
from jaxperc.loss.ground_up import GroundUp
from jaxperc.loss.lattice import Frequency
from jaxperc.loss.severity import Severity, Terms
from jaxperc.loss.table import (
    AnchorTables,
    SeverityTable,
    TableSize,
    TableSpec,
    coordinates,
    tabulate,
)
from jaxperc.model.causes import EFFECTS
from jaxperc.model.risk import Risk
from jaxperc.numerics.arrays import frozen, part
from jaxperc.numerics.types import AnyArray, Floats, Scalar, Vector
from jaxperc.pricing.rating import Coefficients, Rating, in_table_units, rated
from jaxperc.pricing.streams import Streams

ANCHORS = 16  # rows at which a set of similar distributions is tabulated
_MOVED = 3e-5  # in `coordinates`: farther from its nodes' values, a row has left its table


class BookModel(NamedTuple):
    """What all rows share."""

    fit: Coefficients
    streams: Streams


class Row(NamedTuple):
    """One policy, or a batch along leading axes."""

    rating: Rating
    terms: Terms
    hits: Float[AnyArray, " streams"]
    """The mean number of attacks that events bring in its period."""
    weights: Float[AnyArray, " nodes"]
    """The weights that interpolate its table from those of the nodes."""
    distance: Scalar
    """How hard its table is to interpolate, from 0 at a node to 1 for the held-out ones."""
    coverages: CoverageTerms | None = None


class BatchTables(NamedTuple):
    """The tables of a batch's nodes."""

    tables: AnchorTables
    held_out: Float[AnyArray, "held nodes"]


class Attacks(NamedTuple):
    """The frequency and the severity of one row's attacks, under each draw."""

    frequency: Frequency
    severity: Severity
    values: dict[str, Vector]
    """The row's given and rated values under each draw."""
    error: Scalar
    """The error of the interpolated log moments. It is infinite if the row has left its table."""


def tables_of(
    spec: TableSpec, nodes: tuple[Risk, Rating, Scalar], model: BookModel
) -> AnchorTables:
    """The tables of some rows, under every draw and variant."""
    firms, ratings, count = nodes
    fit, streams = model
    laws = in_table_units(rated(ratings, fit), ratings.unit)[0]
    variants: dict[str, Floats] = {
        name: jnp.repeat(probability[:, None], fit.effects.shape[1], 1)
        for name, probability in streams.probabilities.items()
    }
    if fit.causes is not None and streams.causes is not None:
        cause = streams.causes.of_variant
        variants |= {name: getattr(fit.causes, name)[cause] for name in EFFECTS.values()}
    return tabulate(spec, firms, laws, variants, count)


def table_kernel(
    spec: TableSpec, nodes: tuple[Risk, Rating, Scalar], model: BookModel
) -> AnchorTables:
    """`tables_of` with no gradient. Rows get their derivatives from `AnchorTables.derivatives`."""
    return tables_of(spec, *frozen((nodes, model)))


@jax.custom_jvp
def _change(value: Floats) -> Floats:
    """0, with the value's first derivative. The tables hold no second one, so that is NaN."""
    return 0 * value  # a rule that returns a constant does not survive vmap inside scan


@jax.custom_jvp
def _one(value: Floats) -> Floats:
    """1, with a derivative of NaN, which makes the second derivative of `_change` NaN."""
    return 1 + 0 * value


_change.defjvp(lambda primal, tangent: (_change(*primal), _one(*primal) * tangent[0]))
_one.defjvp(lambda primal, tangent: (_one(*primal), jnp.nan * tangent[0]))


def _moves(law: dict[str, Vector], model: BookModel) -> dict[str, Floats]:
    """The `_change` of each value that shapes a table, as (draws, variants) or (draws, 1).

    A cause's fitted effect is on the logit scale, so a unit of it moves p by p (1 - p), and q
    likewise.
    """
    moves = {name: _change(value)[:, None] for name, value in law.items()}
    if model.fit.causes is not None and model.streams.causes is not None:
        for name, effect in EFFECTS.items():
            by_variant = getattr(model.fit.causes, effect)[model.streams.causes.of_variant].T
            moves[name] += frozen(law[name] * (1 - law[name]))[:, None] * _change(by_variant)
    return moves


def _own_table(weights: Vector, tables: AnchorTables, moves: dict[str, Floats]) -> SeverityTable:
    """Interpolate one row's table from the nodes', and add the Taylor term."""

    def weighted(table: SeverityTable) -> SeverityTable:
        return jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), table)

    table = weighted(tables.values)
    for name, derivatives in tables.derivatives.items():

        def moved(value: Floats, slope: Floats, name: str = name) -> Floats:
            return value + slope * jnp.expand_dims(moves[name], range(2, slope.ndim))

        table = jax.tree.map(moved, table, weighted(derivatives))
    return table


def _with_causes(
    ground_up: GroundUp, model: BookModel, terms: CoverageTerms, deductible: Scalar
) -> Severity:
    """Return the severity as a mixture over causes, with each coverage's terms applied."""
    kinds, causes = model.streams.causes, model.fit.causes
    assert kinds is not None and causes is not None
    weight, cost_factor = causes.weight[kinds.cause].T, causes.cost_factor[kinds.cause].T
    retained = jnp.full((len(kinds.cause), 1), jnp.where(terms.gross, 0.0, deductible))
    deductibles, limit, share = part((terms.deductible, terms.limit, terms.share), kinds.coverage)
    return Severity(
        dataclasses.replace(ground_up, scale=ground_up.scale * cost_factor),
        covered_loss(kinds.part, deductibles, limit, share, retained),
        kinds.named[None] + kinds.weighted[None] * weight[:, None],
    )


def attacks(
    size: TableSize,
    row: Row,
    laws: BatchTables,
    model: BookModel,
    shifts: dict[str, Scalar] | None = None,
) -> Attacks:
    """Return one row's frequency and severity, with the errors of interpolating its table.

    ``shifts`` are added to some values under every draw, to differentiate by them.
    """
    values = rated(row.rating, model.fit)
    values |= {name: values[name] + x for name, x in (shifts or {}).items() if name in values}
    law, unit = in_table_units(values, row.rating.unit)
    tables = laws.tables.first_draws(len(unit))

    def missed(by_node: Floats) -> Floats:
        return row.distance * jnp.abs(jnp.tensordot(laws.held_out, by_node[:, 0], 1)).max(0)

    error = jnp.tensordot(jnp.abs(row.weights), tables.error, 1)
    error += missed(tables.values.log_odds).max(1)
    moved = jnp.stack(coordinates(part(law, 0))) - row.weights @ tables.coordinates
    of_moments = jnp.where(
        jnp.abs(moved).max() < _MOVED, missed(tables.values.log_moments), jnp.inf
    )

    scale = unit[:, None] * model.streams.cost_factor[None]
    table = _own_table(row.weights, tables, _moves(law, model))
    severity = Severity(GroundUp(table, model.streams.variant, scale, frozen(error), size))
    if row.coverages is not None:
        deductible = row.terms.deductible + (shifts or {}).get("deductible", 0.0)
        coverages = row.coverages.shifted(shifts or {})
        severity = _with_causes(severity.ground_up, model, coverages, deductible)
    frequency = Frequency(values["rate"] * values["exposure"], values.get("frailty"), row.hits)
    return Attacks(frequency, severity, values, frozen(of_moments.max()))
