"""Tabulate the distribution of one attack's loss X, so that any terms become look-ups.

With F̄ the survival function, a layer's moments are differences of ∫ F̄(t) dt and of ∫ 2t F̄(t) dt.
Each integral is kept as the log odds of its two parts,

    g(x) = log (the integral from 0 to x) - log (the integral from x to ∞),

beside its exact total, E X or E X². Both parts come back from g with their relative accuracy, so
low layers and remote ones are equally good, and g is nearly straight in log x at both ends. It is
held at evenly spaced log amounts, in units of the mean cost of a device.

Fixed costs have no density. Their two integrals are also kept at each multiple of the cost, where
they are exact.

A table depends only on the `TABLE_PARAMETERS`, and may come with its derivatives by them. A
*variant* is the same firm with the p and q of some event or cause. Tables are made only for a few
policies of a book, its *anchors*, and `jaxperc.pricing.attacks` interpolates the rest.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.loss.attack import HUGE, Attack, attack
from jaxperc.loss.curves import Point
from jaxperc.model.causes import EFFECTS, shifted
from jaxperc.model.loss_moments import cluster_moments
from jaxperc.model.network import altered
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, assemble
from jaxperc.numerics.arrays import frozen, namespace, part, pytree
from jaxperc.numerics.inversion import COARSE, Grid
from jaxperc.numerics.types import AnyArray, Floats, Scalar, Vector

TABLE_PARAMETERS = ("p", "q", "offspring_mean", "offspring_var", "cost_mean", "cost_sd")
"""The parameters that shape the distribution, with the costs in the table's unit."""
_FLOOR = 1e-17  # of an integral's total: the inversion sees nothing smaller
_LAGRANGE_ERROR = 0.005  # of the sixth difference: that of six nodes, in the middle cell
# The error that is reported where the density may have peaks too narrow for the inversion to see.
# It is above the tolerance, so it forces a larger table.
_UNSEEN = 0.01


class TableSize(NamedTuple):
    """The amounts run from 2^lowest to 2^highest. ``steps`` multiples of a fixed cost are kept."""

    lowest: int
    highest: int
    per_octave: int
    terms: int
    steps: int

    @property
    def nodes(self) -> int:
        return (self.highest - self.lowest) * self.per_octave


SIZES = (
    TableSize(-9, 19, 6, 80, 512),
    TableSize(-9, 19, 6, 80, 512),  # the same, for distributions that are interpolated more closely
    TableSize(-18, 30, 12, 80, 2048),
    TableSize(-30, 42, 36, 240, 8192),
    TableSize(-18, 30, 160, 2160, 65536),
)
"""Each is tried on the policies for which the one before it missed the tolerance."""


@pytree
class SeverityTable:
    """One distribution, or many along leading axes. Every field is smooth in its parameters."""

    log_odds: Float[AnyArray, "*batch 2 nodes"]
    """The log odds of ∫ F̄, and of ∫ 2t F̄."""
    log_moments: Float[AnyArray, "*batch 4"]
    """The logs of E X, E X², and the mean and second moment of the number of devices reached."""
    positive: Float[AnyArray, "*batch"]
    """P(X > 0), which is below 1 only if some device costs nothing."""
    unit: Float[AnyArray, "*batch"] | None = None
    """What all fixed costs are multiples of, or 0 if there is no such amount."""
    steps: Float[AnyArray, "*batch 2 steps"] | None = None
    """The two integrals from 0 to each multiple of the unit."""


@pytree
class AnchorTables:
    """The tables of some policies, shaped (policies, draws, variants), with what checks them."""

    values: SeverityTable
    derivatives: dict[str, SeverityTable]
    """The derivatives by some of `TABLE_PARAMETERS`."""
    error: Float[AnyArray, "policies variants nodes"]
    """The error of the log odds, under the first draw."""
    coordinates: Float[AnyArray, "policies 6"]
    """The `coordinates` of the first draw's parameters."""

    def first_draws(self, count: int) -> "AnchorTables":
        """These tables under the first ``count`` draws alone."""
        values, derivatives = part((self.values, self.derivatives), (slice(None), slice(count)))
        return dataclasses.replace(self, values=values, derivatives=derivatives)


class TableSpec(NamedTuple):
    """What a kernel is compiled for. ``derivatives`` names the parameters to differentiate by."""

    size: TableSize
    plan: Plan
    derivatives: tuple[str, ...]


def coordinates(parameters: dict[str, Floats]) -> list[Floats]:
    """The parameters, on scales where each changes the table about as fast. NumPy's serve too."""
    log = namespace(parameters).log
    offspring_mean = parameters["offspring_mean"]
    return [
        log(parameters["p"] + 0.001),
        log(parameters["q"] + 0.001) / 2,
        log(offspring_mean),
        log(1 + parameters["offspring_var"] / offspring_mean) / 2,
        log(parameters["cost_mean"]),
        log(parameters["cost_sd"] + 0.001),
    ]


def _log_odds(point: Point, amounts: Floats, loss: Attack) -> Floats:
    """The log odds of ∫ F̄ and of ∫ 2t F̄ at each amount, shaped (2, nodes)."""

    def of_parts(below: Floats, above: Floats, total: Floats, most_below: Floats) -> Vector:
        # Noise can make either part 0 or less, so each gets a floor in proportion to its bound.
        below = jnp.maximum(below, 0.0) + _FLOOR * most_below
        above = jnp.maximum(above, 0.0) + _FLOOR * total
        return jnp.log(below / above).ravel()

    # From x to infinity, ∫ 2t F̄ dt = E(X - x)+² + 2x E(X - x)+.
    second_above = point.above2 + 2 * amounts * point.above
    first = of_parts(point.below, point.above, loss.mean, jnp.minimum(amounts, loss.mean))
    second = of_parts(point.below2, second_above, loss.second, jnp.minimum(amounts**2, loss.second))
    return jnp.stack([first, second])


def _invert(loss: Attack, size: TableSize) -> tuple[Floats, Vector]:
    """Both log odds at every node, and a value above 0 where detail may have been missed."""
    tops = 2.0 ** np.arange(size.lowest + 1, size.highest + 1)
    position = 2.0 ** (np.arange(size.per_octave) / size.per_octave - 1)

    def octave(top: Scalar) -> Point:
        return loss.smooth(top).across(position)

    # On a network, a transform for every device of every octave at once would leave the cache.
    point = jax.vmap(octave)(tops) if loss.risk.network is None else jax.lax.map(octave, tops)
    return _log_odds(point, np.outer(tops, position), loss), point.doubt.ravel()


def _steps(loss: Attack) -> tuple[Scalar, Floats]:
    """The unit of fixed costs, or 0, and the two integrals from 0 to each of its multiples."""
    count = loss.grid.cells
    top = frozen(loss.unit) * (count - 2)
    has_unit, lattice = loss.on_lattice(top, loss)
    unit = jnp.where(has_unit, loss.unit, 0.0)
    first_by_cell = lattice.cells * unit
    second_by_cell = lattice.cells * unit**2 * (2 * np.arange(count) + 1)
    to_cell_ends = jnp.cumsum(jnp.stack([first_by_cell, second_by_cell]), 1)
    return unit, jnp.pad(to_cell_ends[:, :-1], ((0, 0), (1, 0)))


def _varied(firm: Risk, parameters: dict[str, Scalar], variant: dict[str, Scalar]) -> Risk:
    """The firm under one draw's parameters and one variant.

    The variant's p or q, unless it is NaN, replaces the firm's and those of its links. Otherwise
    they are moved by the fitted effect of its cause, if it has one.
    """

    def under_variant(name: str, probability: Floats) -> Floats:
        if EFFECTS[name] in variant:
            probability = shifted(probability, variant[EFFECTS[name]])
        return jnp.where(jnp.isnan(variant[name]), probability, variant[name])

    fields = parameters | {name: under_variant(name, parameters[name]) for name in "pq"}
    network = firm.network
    if network is None:
        return assemble(firm, **fields)
    links = {name: under_variant(name, getattr(network, name)) for name in "pq"}
    fields = {name: value for name, value in fields.items() if not name.startswith("offspring")}
    return assemble(firm, network=altered(network, **links), **fields)


def _table(spec: TableSpec, risk: Risk, sharpness: Scalar) -> tuple[SeverityTable, Vector]:
    """The table of one risk, and where it may have missed detail, as in `_invert`."""
    loss = attack(risk, spec.plan, Grid(spec.size.terms, spec.size.steps), sharpness)
    log_odds, doubt = _invert(loss, spec.size)
    size = cluster_moments(risk, spec.plan)
    size_mean = size.mean.clip(max=HUGE)
    size_second = size.second_moment.clip(max=HUGE**2)
    moments = jnp.stack([loss.mean, loss.second, size_mean, size_second])
    table = SeverityTable(log_odds, jnp.log(moments + 1 / HUGE), loss.positive)
    if spec.plan.fixed is False:
        return table, doubt
    unit, steps = _steps(loss)
    return dataclasses.replace(table, unit=unit, steps=steps), doubt


class _Case(NamedTuple):
    """One inversion to be made for a policy: a draw's parameters, a variant and a filter."""

    parameters: dict[str, Floats]
    variant: dict[str, Floats]
    sharpness: Floats


def _with_derivatives(
    spec: TableSpec, firm: Risk, case: _Case
) -> tuple[SeverityTable, dict[str, SeverityTable], Vector]:
    """The table of one case, its derivatives by the parameters in ``spec``, and its doubt.

    There are a few parameters and hundreds of values, so they are differentiated in forward mode.
    """

    def shifted_table(shifts: Vector) -> tuple[SeverityTable, tuple[SeverityTable, Vector]]:
        moved = dict(case.parameters)
        for place, name in enumerate(spec.derivatives):
            moved[name] = moved[name] + shifts[place]
        table, doubt = _table(spec, _varied(firm, moved, case.variant), case.sharpness)
        return table, (table, doubt)

    no_shifts = jnp.zeros(len(spec.derivatives))
    if not spec.derivatives:
        _, (table, doubt) = shifted_table(no_shifts)
        return table, {}, doubt
    jacobian, (table, doubt) = jax.jacfwd(shifted_table, has_aux=True)(no_shifts)
    by_name = {name: part(jacobian, (..., place)) for place, name in enumerate(spec.derivatives)}
    return table, by_name, doubt


def _error(fine: SeverityTable, coarse: SeverityTable, doubt: Floats) -> Floats:
    """The error of the log odds at each node, shaped (variants, nodes), for the worse integral.

    It is what a blunter inversion changes, and what interpolating between the nodes may miss.
    """
    of_inversion = jnp.abs(fine.log_odds - coarse.log_odds)
    sixth_differences = jnp.abs(jnp.diff(fine.log_odds, 6))
    at_nodes = jnp.pad(sixth_differences, ((0, 0), (0, 0), (3, 3)), "edge")
    error = of_inversion + _LAGRANGE_ERROR * at_nodes
    return frozen(error.max(1) + _UNSEEN * (doubt > 0))


def tabulate(
    spec: TableSpec,
    firms: Risk,
    parameters: dict[str, Float[AnyArray, "policies draws"]],
    variants: dict[str, Float[AnyArray, "variants draws"]],
    count: Scalar,
) -> AnchorTables:
    """The tables of the first ``count`` policies. The rest are padding, and are left at 0.

    ``firms`` has each policy's tree along a first axis, or a network that they share.
    """
    policies, draws = parameters["p"].shape
    kinds = len(variants["p"])
    # There is a case for each draw and variant. The first draw then comes once more, with a
    # blunter filter, as a check.
    draw_of_case = np.repeat(np.append(np.arange(draws), 0), kinds)
    variant_of_case = np.tile(np.arange(kinds), draws + 1)
    variant = part(variants, (variant_of_case, draw_of_case))
    sharpness = np.repeat([1.0, COARSE], [draws * kinds, kinds])

    @jax.jit  # so that its shapes and its code come from one trace
    def of_policy(firm: Risk, by_draw: dict[str, Vector]) -> AnchorTables:
        """Run through the policy's cases, and then set the check apart from the tables."""
        firm = assemble(firm, network=firms.network)
        cases = _Case(part(by_draw, draw_of_case), variant, sharpness)
        results = jax.lax.map(lambda case: _with_derivatives(spec, firm, case), cases)
        results = jax.tree.map(lambda x: x.reshape(draws + 1, kinds, *x.shape[1:]), results)
        values, derivatives, doubt = results
        return AnchorTables(
            values=part(values, slice(draws)),
            derivatives=part(derivatives, slice(draws)),
            error=_error(fine=part(values, 0), coarse=part(values, -1), doubt=doubt[0]),
            coordinates=jnp.stack(coordinates(part(by_draw, 0))),
        )

    def unless_padding(inputs: tuple[Scalar, Risk, dict[str, Vector]]) -> AnchorTables:
        number, firm, by_draw = inputs
        zeros = jax.tree.map(jnp.zeros_like, of_policy.eval_shape(firm, by_draw))
        return jax.lax.cond(number < count, lambda: of_policy(firm, by_draw), lambda: zeros)

    trees = assemble(firms, network=None)
    return jax.lax.map(unless_padding, (np.arange(policies), trees, parameters))
