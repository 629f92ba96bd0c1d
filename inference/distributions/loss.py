"""`AttackLoss`: one attack's ground-up loss X.

Each policy gets a table of the log density or the log survival function, over the log amounts that
are asked about (`jaxperc.loss.log_table`). The inversion is right to about 1e-11, which is not
enough for a rare amount. There the table takes Σ_n P(S = n) g_n, with g_n for the sum of n costs,
whose terms are all positive.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from jaxperc.inference.distributions.base import ByPolicy, OfAttack
from jaxperc.loss.log_table import (
    DENSITY,
    SURVIVAL,
    LogTable,
    LogTableSpec,
    by_sizes,
    log_table,
    squeeze,
    unsqueeze,
)
from jaxperc.loss.sums import CostSums, sums
from jaxperc.messages import InputError, warn
from jaxperc.model.loss_moments import attack_moments
from jaxperc.model.network import INHERITED
from jaxperc.model.risk import Risk, assemble, core_ranks, validity, with_filled_network
from jaxperc.model.size_probabilities import Kind, size_series
from jaxperc.numerics.arrays import TINY, frozen, is_traced, namespace, padded, part, when
from jaxperc.numerics.interpolation import STENCIL, interpolate, stencil
from jaxperc.numerics.types import Floats, Scalar, Vector
from jaxperc.runtime.rowwise import Layout, RowFunction, rowwise

_REFINEMENTS = ((128, 16, 256), (256, 64, 256), (768, 192, 1024), (2304, 384, 1024))
"""The terms of the inversion, the nodes of an octave, and the sizes in a rare amount's sum."""

_TOLERANCE = 1e-4  # of a log value, or of 1 if that is more
_RARE = np.log(1e-5)
_FAINT = 1e-280  # below it, a sum may lack sizes whose probabilities were rounded to 0
_TRACED_OCTAVES = 48  # that traced values may span
_LEAST_HAZARD = 1e-10  # that the inversion resolves
_REACH = 2.0**12  # root mean squares: a loss passes that with a probability below 1e-7
_FARTHEST = 2.0**30  # mean costs, which stand in for an infinite root mean square
_ROWS = 4  # at a time


@functools.cache
def _cost_sums(family: str, sizes: int) -> CostSums:
    """Those of 1, 2, … costs. The tables become constants of a program, so they are kept small."""
    found = sums(family, np.arange(1, sizes))
    return dataclasses.replace(found, tables=jax.tree.map(np.float32, found.tables))


def _table(spec: LogTableSpec, risk: Risk, origin: Scalar) -> tuple[LogTable, Risk, Vector]:
    """The curves, with the risk and the nodes in the unit of its mean cost."""
    if not spec.own_costs:
        origin = origin - jnp.log(risk.cost_mean)
        risk = assemble(risk, cost_mean=jnp.ones(()), cost_sd=risk.cost_sd / risk.cost_mean)
    nodes = origin + np.log(2) / spec.per_octave * np.arange(spec.octaves * spec.per_octave)
    return log_table(spec, risk, origin, None), risk, nodes


@dataclasses.dataclass(frozen=True)
class _Curve(RowFunction):
    """One curve's entries from an origin, and last the count of the needed ones that are lost."""

    spec: LogTableSpec
    curve: int
    kind: Kind
    sizes: int

    def _by_sizes(self, risk: Risk, nodes: Vector, found: LogTable, rare: Floats) -> LogTable:
        """The table, summed over sizes in each octave that has a ``rare`` node."""
        series = size_series(with_filled_network(risk), self.kind, self.spec.plan, self.sizes)[1:]
        log_sizes = jnp.where(series > 0, jnp.log(jnp.maximum(series, TINY)), -1 / TINY)
        underflows = jnp.any((series > 0) & (series < _FAINT))
        costs = jax.tree.map(jnp.asarray, _cost_sums(risk.cost_family, self.sizes))

        def of_octave(octave: tuple[Vector, LogTable, Floats]) -> LogTable:
            nodes, found, rare = octave
            compute = costs.log_density if self.curve == DENSITY else costs.log_survival

            def summed() -> LogTable:
                terms = compute(jnp.tile(nodes[:, None], len(series)), risk.cost_sd)
                values, lost = by_sizes(terms + log_sizes[None], found)
                return LogTable(values, lost | (underflows & (values < np.log(_FAINT))))

            return when(rare, summed, found)

        by_octave = jax.tree.map(lambda x: x.reshape(self.spec.octaves, -1), (nodes, found, rare))
        return jax.tree.map(jnp.ravel, jax.lax.map(of_octave, by_octave))

    def _figures(self, arguments: PyTree) -> tuple[Vector, None]:
        risk, origin, span = arguments
        curves, scaled, nodes = _table(self.spec, risk, origin)
        found = part(curves, self.curve)
        needed = np.arange(len(nodes)) >= span
        if not self.spec.own_costs:
            rare = needed & (found.lost | (found.values < _RARE))
            found = when(rare, functools.partial(self._by_sizes, scaled, nodes, found, rare), found)
        return jnp.append(squeeze(found.values), (found.lost & needed).sum()), None

    def row(self, layout: Layout, arguments: PyTree) -> Vector:
        return layout.differentiated(self._figures)(arguments)[0]


@dataclasses.dataclass(frozen=True)
class _Quantiles(RowFunction):
    """The amounts at which the cumulative hazard -log P(X > x) has given values.

    Its logarithm is nearly a straight line in log x, so it is interpolated and extended as one.
    """

    spec: LogTableSpec

    def row(self, layout: Layout, arguments: PyTree) -> Vector:
        risk, hazards = arguments
        spec = self.spec
        size = jnp.sqrt(attack_moments(risk, spec.plan)[1])
        top = _REACH * jnp.where(size < np.inf, size, _FARTHEST * risk.cost_mean)
        origin = jnp.log(top) - spec.octaves * np.log(2)
        curves, _, nodes = _table(spec, risk, origin)
        rising = jax.lax.cummax(jnp.log(jnp.maximum(-curves.values[SURVIVAL], _LEAST_HAZARD)))
        logs = jnp.interp(jnp.log(hazards + _LEAST_HAZARD), rising, nodes, left="extrapolate")
        return jnp.exp(logs + origin - nodes[0]) * validity(risk)


class AttackLoss(OfAttack):
    """One attack's loss before any terms, as a NumPyro distribution.

    It has ``log_prob``, ``cdf``, ``log_survival``, ``mean``, ``variance`` and ``sample``. Concrete
    values are refined until their logs are right to 1e-4, with a warning if that fails. Traced
    ones are computed at ``refinement`` alone.

    Args:
        risk: The tree or network, with ``p``, ``q`` and costs that vary. Its shape is the batch
            shape. Its rate and terms are not used.
        refinement: The resolution, from 0 to 3. The first serves costs whose sd is at least a
            quarter of their mean, and each later one serves half of the last.

    With no spread, a loss is the cost of one device, which is exponential here:

    >>> costs = {"cost_mean": 1, "cost_sd": 1, "cost_family": "gamma"}
    >>> risk = Risk(p=0, q=0, offspring="2:1", radius=1, **costs)
    >>> round(float(AttackLoss(risk).log_prob(50.0)), 3)
    -50.0
    """

    support = constraints.positive
    pytree_aux_fields = ("refinement", "own_costs")

    def __init__(
        self, risk: Risk, *, refinement: int = 0, validate_args: bool | None = None
    ) -> None:
        if refinement not in range(len(_REFINEMENTS)):
            raise InputError(f"refinement is {refinement}: give 0 to {len(_REFINEMENTS) - 1}.")
        super().__init__(risk, INHERITED, validate_args)
        network = risk.network
        self.refinement = refinement
        self.own_costs = network is not None and (
            is_traced((network.cost_mean, network.cost_sd)) or network.has_costs
        )
        sds = [] if is_traced(risk.cost_sd) or risk.cost_sd is None else [np.asarray(risk.cost_sd)]
        if network is not None and not is_traced((network.cost_mean, network.cost_sd)):
            sds.append(np.asarray(network.cost_sd)[np.asarray(network.cost_mean) != 0])
        if any((sd == 0).any() for sd in sds):
            raise InputError(
                "A fixed cost has no density. Give a cost_sd above 0, or use ClusterSize."
            )

    def ground_up(self, risk: Risk) -> Risk:
        """A network that has all its own values uses none of these."""
        return assemble(risk, **{name: 1.0 for name in INHERITED if getattr(risk, name) is None})

    def _spec(self, refinement: int, octaves: int) -> LogTableSpec:
        terms, per_octave, _ = _REFINEMENTS[refinement]
        return LogTableSpec(self.plan, terms, 1, per_octave, octaves, self.own_costs)

    def _read(self, curve: int, refinement: int, logs: ByPolicy) -> tuple[ByPolicy, Floats]:
        """A curve at each policy's log amounts, and how many of its nodes are lost."""
        xp = namespace(logs)
        _, per_octave, sizes = _REFINEMENTS[refinement]
        step = np.log(2) / per_octave
        # Each policy's grid ends just above its largest amount. It may start lower than it need.
        highest = frozen(logs).max(-1)
        spans = (highest - frozen(logs).min(-1)) / step + len(STENCIL)
        octaves = _TRACED_OCTAVES if logs.shape[-1] > 1 else 1
        if not is_traced(logs):
            octaves = padded(math.ceil(spans.max() / per_octave))
        count = octaves * per_octave
        origin = highest - step * (count - 1 - STENCIL.mean())
        if not self.own_costs:
            _cost_sums(self.attack.cost_family, sizes)  # not while a kernel is being traced
        table = _Curve(count + 1, _ROWS, self._spec(refinement, octaves), curve, self.kind, sizes)
        arguments = self.attack, origin, xp.floor(count - 1 - spans)
        found = rowwise(table, arguments, (core_ranks(self.attack), 0, 0))
        return _interpolated(found, (logs - origin[..., None]) / step), found[..., -1]

    def _refined(self, curve: int, logs: ByPolicy) -> ByPolicy:
        found, lost = self._read(curve, self.refinement, logs)
        if is_traced(found):
            return found
        with jax.core.eval_context():
            for refinement in range(self.refinement + 1, len(_REFINEMENTS)):
                rough, (found, lost) = found, self._read(curve, refinement, logs)
                if np.allclose(rough, found, _TOLERANCE, _TOLERANCE, True) and not np.any(lost):
                    return found
        if np.any(lost) or self.refinement + 1 < len(_REFINEMENTS):
            warn("Some amounts lie too far out, or on too sharp a peak, for an exact probability.")
        return found

    def _at(self, curve: int, value: ArrayLike, at_zero: float) -> Array:
        value = jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)
        xp = namespace(value)
        inside = (value > 0) & (value < np.inf)
        largest = frozen(xp.where(inside, value, 0.0)).max(initial=0)
        logs = xp.log(xp.where(inside, value, xp.where(largest > 0, largest, 1.0)))
        found = self.by_policy(functools.partial(self._refined, curve), logs)
        value, inside, logs = (xp.broadcast_to(x, found.shape) for x in (value, inside, logs))
        # The table has the density of the log amount.
        found = jnp.where(inside, found - logs * (curve == DENSITY), np.nan)
        found = jnp.where(value <= 0, at_zero, found)
        valid = jnp.broadcast_to(validity(self.attack) == 1, found.shape)
        return jnp.where(valid & (value != np.inf), found, -np.inf)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return self._at(DENSITY, value, -np.inf)

    def log_survival(self, value: ArrayLike) -> Array:
        """log P(X > value), which keeps its digits where ``cdf`` rounds to 1."""
        return jnp.minimum(self._at(SURVIVAL, value, 0.0), 0.0)

    def cdf(self, value: ArrayLike) -> Array:
        return -jnp.expm1(self.log_survival(value))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def of_hazards(hazards: ByPolicy) -> ByPolicy:
            spec = self._spec(self.refinement, _TRACED_OCTAVES)
            quantiles = _Quantiles(hazards.shape[-1], _ROWS, spec)
            return rowwise(quantiles, (frozen(self.attack), hazards), (core_ranks(self.attack), 1))

        shape = self.shape(sample_shape)
        losses = self.by_policy(of_hazards, jax.random.exponential(key, shape)).reshape(shape)
        return jnp.maximum(losses, jnp.finfo(losses.dtype).tiny)


@jax.jit
def _interpolated(tables: ByPolicy, places: ByPolicy) -> ByPolicy:
    """Each policy's `_Curve` at its places, which are counted in nodes. Below them it is NaN."""
    nodes = tables.shape[-1] - 1
    flat = places.reshape(-1, places.shape[-1])
    start, along = stencil(flat, nodes)
    row = jax.lax.broadcasted_iota(start.dtype, start.shape, 0)
    entries = interpolate(tables.reshape(len(flat), -1), (row, start), (along,))
    return jnp.where(flat >= 0, unsqueeze(entries), np.nan).reshape(places.shape)
