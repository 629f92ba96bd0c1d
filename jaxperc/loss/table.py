"""Tabulate the distribution of one attack's loss X, so that any terms become look-ups.

With S the survival function, a layer's moments are differences of ∫ S(t) dt and of ∫ 2t S(t) dt.
Each integral is kept as the log odds of its two parts,

    g(x) = log (the integral from 0 to x) - log (the integral from x to ∞),

beside its exact total, E X or E X². Both parts come back from g with their relative accuracy, so
low layers and remote ones are equally good, and g is nearly straight in log x at both ends. It is
held at evenly spaced log amounts, in units of the mean cost of a device.

Fixed costs have no density. Their two integrals are also kept at each multiple of the cost, where
they are exact.

The code calls the parameters of one distribution its ``law``: see `TABLE_PARAMETERS`. A *variant*
is the same firm with the p and q of some event or cause. *Derivatives* are the derivatives of a
table by those parameters.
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
_UNSEEN = 0.01  # stands for the error of a comb that the inversion may have missed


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

    log_odds: Float[AnyArray, "*laws 2 nodes"]
    """The log odds of ∫ S, and of ∫ 2t S."""
    log_moments: Float[AnyArray, "*laws 4"]
    """The logs of E X, E X², and the mean and second moment of the number of devices reached."""
    positive: Float[AnyArray, "*laws"]
    """P(X > 0), which is below 1 only if some device costs nothing."""
    unit: Float[AnyArray, "*laws"] | None = None
    """What all fixed costs are multiples of, or 0 if there is no such amount."""
    steps: Float[AnyArray, "*laws 2 steps"] | None = None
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


def coordinates(law: dict[str, Floats]) -> list[Floats]:
    """The parameters, on scales where each changes the table about as fast. NumPy's serve too."""
    log = namespace(law).log
    mean = law["offspring_mean"]
    return [
        log(law["p"] + 0.001),
        log(law["q"] + 0.001) / 2,
        log(mean),
        log(1 + law["offspring_var"] / mean) / 2,
        log(law["cost_mean"]),
        log(law["cost_sd"] + 0.001),
    ]


def _log_odds(point: Point, amounts: Floats, loss: Attack) -> Floats:
    """The log odds of ∫ S and of ∫ 2t S at each amount, shaped (2, nodes)."""

    def odds(below: Floats, above: Floats, total: Floats, least: Floats) -> Vector:
        below = jnp.maximum(below, 0.0) + _FLOOR * least
        above = jnp.maximum(above, 0.0) + _FLOOR * total
        return jnp.log(below / above).ravel()

    beyond = point.above2 + 2 * amounts * point.above
    first = odds(point.below, point.above, loss.mean, jnp.minimum(amounts, loss.mean))
    second = odds(point.below2, beyond, loss.second, jnp.minimum(amounts**2, loss.second))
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
    exact, lattice = loss.steps(frozen(loss.unit) * (count - 2), loss)
    unit = jnp.where(exact, loss.unit, 0.0)
    cells = jnp.stack([lattice.cells * unit, lattice.cells * unit**2 * (2 * np.arange(count) + 1)])
    return unit, jnp.pad(jnp.cumsum(cells, 1)[:, :-1], ((0, 0), (1, 0)))


def _varied(firm: Risk, law: dict[str, Scalar], variant: dict[str, Scalar]) -> Risk:
    """The firm under one draw. A variant's p or q, unless NaN, replaces the firm's and links'.

    Otherwise they are moved by its cause's effect, if it has one.
    """

    def replaced(name: str, value_of_firm: Floats) -> Floats:
        value_of_firm = (
            shifted(value_of_firm, variant[EFFECTS[name]])
            if EFFECTS[name] in variant
            else value_of_firm
        )
        return jnp.where(jnp.isnan(variant[name]), value_of_firm, variant[name])

    law = law | {name: replaced(name, law[name]) for name in "pq"}
    if (network := firm.network) is None:
        return assemble(firm, **law)
    links = {name: replaced(name, getattr(network, name)) for name in "pq"}
    law = {name: value for name, value in law.items() if not name.startswith("offspring")}
    return assemble(firm, network=altered(network, **links), **law)


def _table(spec: TableSpec, risk: Risk, sharpness: Scalar) -> tuple[SeverityTable, Vector]:
    """The table of one risk, and where it may have missed detail, as in `_invert`."""
    loss = attack(risk, spec.plan, Grid(spec.size.terms, spec.size.steps), sharpness)
    log_odds, doubt = _invert(loss, spec.size)
    size = cluster_moments(risk, spec.plan)
    moments = jnp.stack([loss.mean, loss.second, size[0].clip(max=HUGE), size[1].clip(max=HUGE**2)])
    table = SeverityTable(log_odds, jnp.log(moments + 1 / HUGE), loss.positive)
    if spec.plan.fixed is False:
        return table, doubt
    unit, steps = _steps(loss)
    return dataclasses.replace(table, unit=unit, steps=steps), doubt


def _with_derivatives(
    spec: TableSpec, firm: Risk, case: tuple[dict[str, Scalar], dict[str, Scalar], Scalar]
) -> tuple[SeverityTable, dict[str, SeverityTable], Vector]:
    """`_table` for one draw and variant, with its forward derivatives between the two results."""
    law, variant, sharpness = case

    def table(shifts: Vector) -> tuple[SeverityTable, tuple[SeverityTable, Vector]]:
        moved = law | {
            name: law[name] + shifts[place] for place, name in enumerate(spec.derivatives)
        }
        values, doubt = _table(spec, _varied(firm, moved, variant), sharpness)
        return values, (values, doubt)

    shifts = jnp.zeros(len(spec.derivatives))
    if not spec.derivatives:
        values, doubt = table(shifts)[1]
        return values, {}, doubt
    derivatives, (values, doubt) = jax.jacfwd(table, has_aux=True)(shifts)
    return (
        values,
        {name: part(derivatives, (..., place)) for place, name in enumerate(spec.derivatives)},
        doubt,
    )


def _error(fine: SeverityTable, coarse: SeverityTable, doubt: Floats) -> Floats:
    """What a blunter inversion changes, and what interpolating between the nodes may miss."""
    bend = jnp.pad(jnp.abs(jnp.diff(fine.log_odds, 6)), ((0, 0), (0, 0), (3, 3)), "edge")
    error = jnp.abs(fine.log_odds - coarse.log_odds) + _LAGRANGE_ERROR * bend
    return frozen(error.max(1) + _UNSEEN * (doubt > 0))


def tabulate(
    spec: TableSpec,
    firms: Risk,
    laws: dict[str, Float[AnyArray, "policies draws"]],
    variants: dict[str, Float[AnyArray, "variants draws"]],
    count: Scalar,
) -> AnchorTables:
    """The tables of the first ``count`` policies. The rest are padding, and are left at 0.

    ``firms`` has each policy's tree along a first axis, or a network that they share.
    """
    draws, kinds = laws["p"].shape[1], len(variants["p"])
    # The first draw is inverted once more at the end, with a blunter filter, as a check.
    draw = np.repeat(np.append(np.arange(draws), 0), kinds)
    variant = part(variants, (np.tile(np.arange(kinds), draws + 1), draw))
    sharpness = np.repeat([1.0, COARSE], [draws * kinds, kinds])

    def policy(firm: Risk, law: dict[str, Vector]) -> AnchorTables:
        firm = assemble(firm, network=firms.network)
        cases = part(law, draw), variant, sharpness
        results = jax.lax.map(lambda case: _with_derivatives(spec, firm, case), cases)
        results = jax.tree.map(lambda x: x.reshape(draws + 1, kinds, *x.shape[1:]), results)
        values, derivatives, doubt = results
        error = _error(part(values, 0), part(values, -1), doubt[0])
        return AnchorTables(
            *part((values, derivatives), slice(-1)), error, jnp.stack(coordinates(part(law, 0)))
        )

    traced = jax.jit(policy)  # so that its shapes and its code come from one trace

    def unless_padding(inputs: tuple[Scalar, Risk, dict[str, Vector]]) -> AnchorTables:
        number, *arguments = inputs
        nothing = jax.tree.map(jnp.zeros_like, traced.eval_shape(*arguments))
        return jax.lax.cond(number < count, lambda: traced(*arguments), lambda: nothing)

    numbers = np.arange(len(laws["p"]))
    return jax.lax.map(unless_padding, (numbers, assemble(firms, network=None), laws))
