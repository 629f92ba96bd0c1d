"""From a row of a book to the frequency and the severity of the attacks that it suffers.

A *table* holds the distribution of one attack's ground-up loss. Making one is slow, so firms with
similar distributions share the tables of a few of their own rows, the *anchors*. With θ the
parameters that shape the distribution (p, q, the offspring moments and the costs), and T_a the
table of anchor a, a row's table is

    T = Σ w_a T_a + Σ over θ of (θ - θ₀) Σ w_a ∂T_a/∂θ,

where w are the row's interpolation weights and θ₀ is θ with its gradient stopped. The first sum is
one matrix product for a batch. The second is a Taylor term whose value is 0: it lets JAX find first
derivatives from tables of derivatives. A few *held-out* anchors, predicted from the others, measure
the interpolation's error.

Tables have the draws and the variants as leading axes. `jaxperc.pricing.streams` defines streams,
kinds and variants.
"""

import dataclasses
import functools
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
_MOVED = 3e-5  # in `coordinates`: farther from its anchors' values, a row has left its table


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
    weights: Float[AnyArray, " anchors"]
    """The weights that interpolate its table from those of the anchors."""
    distance: Scalar
    """How hard its table is to interpolate, from 0 at an anchor to 1 for the held-out ones."""
    coverages: CoverageTerms | None = None


class BatchTables(NamedTuple):
    """The tables of a batch's anchors."""

    tables: AnchorTables
    held_out: Float[AnyArray, "held anchors"]
    """For each held-out anchor, the weights that give its table less the prediction of it."""


class Attacks(NamedTuple):
    """The frequency and the severity of one row's attacks, under each draw."""

    frequency: Frequency
    severity: Severity
    values: dict[str, Vector]
    """The row's given and rated values under each draw."""
    error: Scalar
    """The error of the interpolated log moments. It is infinite if the row has left its table."""


def tables_of(
    spec: TableSpec, anchors: tuple[Risk, Rating, Scalar], model: BookModel
) -> AnchorTables:
    """The tables of some rows, under every draw and variant.

    ``anchors`` holds their trees, their ratings, and how many of them are not padding.
    """
    firms, ratings, count = anchors
    fit, streams = model
    parameters, _ = in_table_units(rated(ratings, fit), ratings.unit)
    draws = fit.effects.shape[1]
    variants: dict[str, Floats] = {
        name: jnp.repeat(probability[:, None], draws, 1)
        for name, probability in streams.probabilities.items()
    }
    if fit.causes is not None and streams.causes is not None:
        cause = streams.causes.of_variant
        variants |= {name: getattr(fit.causes, name)[cause] for name in EFFECTS.values()}
    return tabulate(spec, firms, parameters, variants, count)


def table_kernel(
    spec: TableSpec, anchors: tuple[Risk, Rating, Scalar], model: BookModel
) -> AnchorTables:
    """`tables_of` with no gradient. Rows get their derivatives from `AnchorTables.derivatives`."""
    return tables_of(spec, frozen(anchors), frozen(model))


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


def _changes(parameters: dict[str, Vector], model: BookModel) -> dict[str, Floats]:
    """θ - θ₀ for each parameter of a table, shaped (draws, variants) or (draws, 1).

    A cause's fitted effect is on the logit scale, so a unit of it moves p by p (1 - p), and q
    likewise.
    """
    changes = {name: _change(value)[:, None] for name, value in parameters.items()}
    if model.fit.causes is not None and model.streams.causes is not None:
        for name, effect in EFFECTS.items():
            by_variant = getattr(model.fit.causes, effect)[model.streams.causes.of_variant].T
            per_unit = frozen(parameters[name] * (1 - parameters[name]))
            changes[name] += per_unit[:, None] * _change(by_variant)
    return changes


def _row_table(weights: Vector, tables: AnchorTables, changes: dict[str, Floats]) -> SeverityTable:
    """Interpolate one row's table from the anchors', and add the Taylor term."""

    def interpolated(by_anchor: SeverityTable) -> SeverityTable:
        return jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), by_anchor)

    def with_term(change: Floats, value: Floats, derivative: Floats) -> Floats:
        return value + derivative * jnp.expand_dims(change, range(2, derivative.ndim))

    table = interpolated(tables.values)
    for name, derivatives in tables.derivatives.items():
        add_term = functools.partial(with_term, changes[name])
        table = jax.tree.map(add_term, table, interpolated(derivatives))
    return table


def _interpolation_errors(
    row: Row, tables: AnchorTables, held_out: Floats, parameters: dict[str, Vector]
) -> tuple[Floats, Floats]:
    """The errors of a row's table under the first draw: of its log odds, and of its log moments."""

    def held_out_error(by_anchor: Floats) -> Floats:
        misses = jnp.tensordot(held_out, by_anchor[:, 0], 1)
        return row.distance * jnp.abs(misses).max(0)

    of_log_odds = jnp.tensordot(jnp.abs(row.weights), tables.error, 1)
    of_log_odds += held_out_error(tables.values.log_odds).max(1)

    # The weights were found for the row's parameters as they were then. If a caller has since
    # changed those, the weights no longer reproduce them, and the table is that of another firm.
    actual = jnp.stack(coordinates(part(parameters, 0)))
    interpolated = row.weights @ tables.coordinates
    is_in_place = jnp.abs(actual - interpolated).max() < _MOVED
    of_log_moments = jnp.where(is_in_place, held_out_error(tables.values.log_moments), jnp.inf)
    return frozen(of_log_odds), frozen(of_log_moments)


def _with_causes(
    ground_up: GroundUp, model: BookModel, terms: CoverageTerms, deductible: Scalar
) -> Severity:
    """Return the severity as a mixture over causes, with each coverage's terms applied."""
    kinds = model.streams.causes
    causes = model.fit.causes
    assert kinds is not None and causes is not None
    weight = causes.weight[kinds.cause].T
    cost_factor = causes.cost_factor[kinds.cause].T
    retained = jnp.full((len(kinds.cause), 1), jnp.where(terms.gross, 0.0, deductible))
    deductibles, limits, shares = part((terms.deductible, terms.limit, terms.share), kinds.coverage)
    return Severity(
        ground_up=dataclasses.replace(ground_up, scale=ground_up.scale * cost_factor),
        covered=covered_loss(kinds.part, deductibles, limits, shares, retained),
        mixture=kinds.named[None] + kinds.weighted[None] * weight[:, None],
    )


def attacks(
    size: TableSize,
    row: Row,
    batch_tables: BatchTables,
    model: BookModel,
    shifts: dict[str, Scalar] | None = None,
) -> Attacks:
    """Return one row's frequency and severity, with the errors of interpolating its table.

    ``shifts`` are added to some values under every draw, to differentiate by them.
    """
    shifts = shifts or {}
    values = rated(row.rating, model.fit)
    values |= {name: values[name] + shift for name, shift in shifts.items() if name in values}
    parameters, unit = in_table_units(values, row.rating.unit)
    tables = batch_tables.tables.first_draws(len(unit))
    odds_error, moments_error = _interpolation_errors(
        row, tables, batch_tables.held_out, parameters
    )

    ground_up = GroundUp(
        table=_row_table(row.weights, tables, _changes(parameters, model)),
        variant=model.streams.variant,
        scale=unit[:, None] * model.streams.cost_factor[None],
        error=odds_error,
        size=size,
    )
    severity = Severity(ground_up)
    if row.coverages is not None:
        deductible = row.terms.deductible + shifts.get("deductible", 0.0)
        severity = _with_causes(ground_up, model, row.coverages.shifted(shifts), deductible)
    frequency = Frequency(values["rate"] * values["exposure"], values.get("frailty"), row.hits)
    return Attacks(frequency, severity, values, moments_error.max())
