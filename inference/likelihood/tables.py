"""Exact tables of the laws: log densities, log survival functions and log probabilities of sizes.

The likelihood reads every law from `Tables`. Here they are computed at given parameters, in one of
two ways. `tabulate` runs from the host, in batches of a fixed shape, so that its kernels serve any
data. `Exact` computes the same inside a traced function, and so has a gradient.

A table holds asinh(v / 16) in place of each log value v. That is linear where claims are likely,
and logarithmic far out, where v may fall by thousands between two nodes. Interpolating v itself
would carry those steps back into the values that matter.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxperc.inference.likelihood.classes import distinct
from jaxperc.inference.likelihood.laws import SHORT_TREE, AttackValues, Laws, Layout, Trees
from jaxperc.loss.log_table import LogTable, LogTableSpec, log_table
from jaxperc.model.risk import with_filled_network
from jaxperc.model.size_law import size_series, size_transform
from jaxperc.numerics.arrays import STATIC, TINY, frozen, members, namespace, part, pytree
from jaxperc.numerics.types import AnyArray, Floats, Index, Integers, Scalar, Vector
from jaxperc.runtime.devices import default_device, float64
from jaxperc.runtime.executables import call, on_one_core
from jaxperc.runtime.placement import in_threads

T = TypeVar("T")
PIECE = 8  # octaves of amounts, or nodes of attacks, that one call computes
_LINEAR = 16.0  # nats
_LOWEST = -1e6  # nats: as good as impossible
_LAWS_AT_ONCE, _DEVICES_AT_ONCE = 16, 4096  # more would leave the cache
_ATTACK_STEP, _LEAST_ATTACK_STEP = 1.5, 0.04  # in steps of the log amount; and in log attacks
_CHEAP_SERIES, _LONGEST_SERIES = 255, 4095  # sizes summed outright: always, and with more effort
_SHORTEST_SERIES = 64
_FFT_FLOOR, _FFT_TRUSTED = 1e-15, 1e4  # a size's chance by FFT, and how far above that it is right


class Effort(NamedTuple):
    """How finely the likelihood is computed."""

    terms: int
    """Of the inversion's series."""
    per_octave: int
    """Nodes of a table."""
    tree_nodes: int
    """In log μ, where firms of many sizes are interpolated."""
    stretch: int = 1
    """Of the inversion's period, for claims that are too rare for its rounding."""
    series: int = 0
    """How many sizes are summed outright for the claims that are rarer still."""

    def finer(self) -> "Effort":
        """The effort that checks this one."""
        return Effort(2 * self.terms, 2 * self.per_octave, 2 * self.tree_nodes, *self[3:])


def squeeze(value: Floats) -> Floats:
    xp = namespace(value)
    return xp.arcsinh(xp.maximum(value, _LOWEST) / _LINEAR)


def unsqueeze(entry: Floats) -> Floats:
    growth = namespace(entry).exp(entry)
    return _LINEAR / 2 * (growth - 1 / growth)


class Reach(NamedTuple):
    """The least and the greatest log amount that is read, in its unit; and log attacks."""

    amounts: Float[AnyArray, " 2"]
    attacks: Float[AnyArray, " 2"]


@pytree
class Grid:
    """The nodes of the curves. Only period totals have nodes of attacks."""

    origin: Scalar
    attack_origin: Scalar
    per_octave: int = dataclasses.field(metadata=STATIC)
    octaves: int = dataclasses.field(metadata=STATIC)
    attack_nodes: int = dataclasses.field(metadata=STATIC)

    @property
    def step(self) -> float:
        return np.log(2) / self.per_octave

    @property
    def attack_step(self) -> float:
        return max(_ATTACK_STEP * self.step, _LEAST_ATTACK_STEP)

    @property
    def log_amounts(self) -> Vector:
        return self.origin + self.step * np.arange(self.octaves * self.per_octave)

    @property
    def log_attacks(self) -> Vector:
        return self.attack_origin + self.attack_step * np.arange(self.attack_nodes)

    def about(self, reach: Reach) -> "Grid":
        """As many nodes, centred on a reach."""
        amounts = self.step * (self.octaves * self.per_octave - 1)
        attacks = self.attack_step * (self.attack_nodes - 1)
        return dataclasses.replace(
            self,
            origin=reach.amounts.mean() - amounts / 2,
            attack_origin=reach.attacks.mean() - attacks / 2,
        )


def grid_over(reach: Reach, per_octave: int, totals: bool, least_octaves: int = PIECE) -> Grid:
    """The shortest grid, in whole pieces, that has a few nodes to spare at each end."""
    grid = Grid(np.zeros(()), np.zeros(()), per_octave, 0, 0)

    def pieces(span: float, step: float, nodes: int) -> int:
        return PIECE * int(np.ceil((span / step + 4) / (PIECE * nodes)))

    octaves = max(pieces(np.ptp(reach.amounts), grid.step, per_octave), least_octaves)
    attack_nodes = pieces(np.ptp(reach.attacks), grid.attack_step, 1) if totals else 0
    return dataclasses.replace(grid, octaves=octaves, attack_nodes=attack_nodes).about(reach)


@pytree
class Tables:
    """By law. ``curves`` are the density and the survival function, or the density of a total at
    each node of attacks. ``sizes`` are at the counts of devices that were asked for."""

    grid: Grid | None
    curves: Float[AnyArray, "laws curves nodes"] | None
    sizes: Float[AnyArray, "laws counts"] | None
    lost_curves: Float[AnyArray, "laws curves nodes"] | None = None
    lost_sizes: Float[AnyArray, "laws counts"] | None = None
    """1 where a value cannot be trusted. Only exact tables say."""

    def tables(self, laws: Laws, values: AttackValues, reach: Reach) -> "Tables":
        return self


@on_one_core
def _curves(
    spec: LogTableSpec, trees: Trees, values: AttackValues, origin: Scalar, attacks: Vector | None
) -> LogTable:
    """Of the trees along a first axis. Costs that all share are scalars, and are computed once."""

    def one(own: dict[str, PyTree], values: AttackValues) -> LogTable:
        risk = dataclasses.replace(trees, own=own).risk(values)
        logs, lost = log_table(spec, risk, origin, None if attacks is None else jnp.exp(attacks))
        if attacks is not None:  # without the chance of one attack it tends to a limit as λ falls
            logs = logs - (attacks - jnp.exp(attacks))[:, None]
        return LogTable(squeeze(logs), lost * 1.0)

    axes = AttackValues(*(0 if np.ndim(x) else None for x in values))
    return jax.vmap(one, (0, axes))(trees.own, values)


class _SizeSpec(NamedTuple):
    """Counts below ``series`` come from a power series, and the rest from an FFT of ``fft``."""

    series: int
    fft: int


def _size_spec(trees: Trees, largest: int, effort: Effort) -> _SizeSpec:
    cheap = not trees.plan.infinite and (trees.plan.levels or 0) <= SHORT_TREE
    most = _LONGEST_SERIES if effort.series else _CHEAP_SERIES if cheap else -1
    length = max(1 << largest.bit_length(), _SHORTEST_SERIES)
    return _SizeSpec(min(length, most + 1), length if largest > most else 0)


@on_one_core
def _sizes(spec: _SizeSpec, trees: Trees, values: AttackValues, counts: Integers) -> LogTable:
    def one(own: dict[str, PyTree], p: Scalar, q: Scalar) -> LogTable:
        costless = AttackValues(p, q, jnp.ones(()), jnp.ones(()))
        risk = with_filled_network(dataclasses.replace(trees, own=own).risk(costless))
        chance, summed = jnp.zeros(()), counts < spec.series
        if spec.fft:
            chance = size_transform(risk, trees.plan, spec.fft)[counts]
        if spec.series:
            series = size_series(risk, trees.kind, trees.plan, spec.series)
            chance = jnp.where(summed, series[jnp.where(summed, counts, 0)], chance)
        floor = jnp.where(summed, TINY, _FFT_FLOOR)
        lost = chance < floor * _FFT_TRUSTED
        return LogTable(squeeze(jnp.log(jnp.maximum(chance, floor))), lost * 1.0)

    return jax.vmap(one)(trees.own, values.p, values.q)


def _curve_spec(trees: Trees, effort: Effort, octaves: int) -> LogTableSpec:
    # A longer period needs terms in proportion, and its gentler filter half as many again.
    terms = effort.terms * effort.stretch * (3 if effort.stretch > 1 else 2) // 2
    return LogTableSpec(
        trees.plan, terms, effort.stretch, effort.per_octave, octaves, trees.own_costs
    )


def _in_batches(
    work: Callable[[Trees, AttackValues], LogTable],
    layout: Layout,
    tree: Index,
    values: AttackValues,
    alike: Index,
) -> LogTable:
    """``work`` on every law, in batches of one group and one value of ``alike``, on all cores."""
    batches, device = [], default_device()
    sets = members(distinct(layout.group[tree], alike)[1])
    longest = min(1 << (max(map(len, sets)) - 1).bit_length(), _LAWS_AT_ONCE)
    for laws in sets:
        network = layout.groups[layout.group[tree[laws[0]]]].shared.network
        room = _DEVICES_AT_ONCE // (1 if network is None else network.topology.room)
        length = max(min(longest, room), 1)
        batches += [(laws[at : at + length], length) for at in range(0, len(laws), length)]

    def run(batch: tuple[Index, int]) -> LogTable:
        laws = np.resize(*batch)
        trees = layout.groups[layout.group[tree[laws[0]]]].take(layout.place[tree[laws]])
        with float64(device):
            return part(work(trees, part(values, laws)), slice(len(batch[0])))

    results = jax.tree.map(lambda *x: np.concatenate(x), *in_threads(run, batches))
    return part(results, np.argsort(np.concatenate([laws for laws, _ in batches])))


def tabulate_curves(
    layout: Layout, tree: Index, values: AttackValues, grid: Grid, effort: Effort
) -> LogTable:
    """The curves of these trees with these values, along a first axis."""
    origins = grid.log_amounts[:: PIECE * grid.per_octave]
    attacks = [*grid.log_attacks.reshape(-1, PIECE)] or [None]

    def work(trees: Trees, values: AttackValues) -> LogTable:
        spec = _curve_spec(trees, effort, PIECE)
        values = values._replace(cv=values.cv[0], scale=values.scale[0])
        pieces = [
            call(_curves, (spec,), trees, values, origin, some)
            for some, origin in itertools.product(attacks, origins)
        ]

        def joined(*x: Floats) -> Floats:
            return np.block([[*x[at : at + len(origins)]] for at in range(0, len(x), len(origins))])

        return jax.tree.map(joined, *pieces)

    return _in_batches(work, layout, tree, values, distinct(values.cv, values.scale)[1])


def tabulate_sizes(
    layout: Layout, tree: Index, values: AttackValues, counts: Index, effort: Effort
) -> LogTable:
    """The probabilities of these ``counts`` of devices, likewise."""

    def work(trees: Trees, values: AttackValues) -> LogTable:
        spec = _size_spec(trees, int(counts.max()), effort)
        return call(_sizes, (spec,), trees, values, counts)

    return _in_batches(work, layout, tree, values, np.zeros(len(tree), int))


@pytree
class Exact:
    """Computes the tables where they are needed, inside any transformation of JAX's.

    The grid follows the amounts as the parameters move them.
    """

    groups: list[Trees]
    """With a tree for each of their laws."""
    laws: list[Integers]
    """Those of each group."""
    grid: Grid | None
    counts: Integers | None
    effort: Effort = dataclasses.field(metadata=STATIC)
    largest: int = dataclasses.field(metadata=STATIC)
    one_cost: bool = dataclasses.field(metadata=STATIC)
    """Whether all laws have the same cv and scale."""

    def tables(self, laws: Laws, values: AttackValues, reach: Reach) -> Tables:
        back = jnp.argsort(jnp.concatenate(self.laws))

        def by_law(work: Callable[[Trees, AttackValues], LogTable]) -> LogTable:
            pairs = zip(self.groups, self.laws, strict=True)
            results = [work(trees, part(values, own)) for trees, own in pairs]
            return jax.tree.map(lambda *x: jnp.concatenate(x)[back], *results)

        def curves_on(grid: Grid, trees: Trees, values: AttackValues) -> LogTable:
            if self.one_cost:
                values = values._replace(cv=values.cv[0], scale=values.scale[0])
            attacks = grid.log_attacks if grid.attack_nodes else None
            spec = _curve_spec(trees, self.effort, grid.octaves)
            return _curves(spec, trees, values, grid.origin, attacks)

        def sizes_at(counts: Integers, trees: Trees, values: AttackValues) -> LogTable:
            return _sizes(_size_spec(trees, self.largest, self.effort), trees, values, counts)

        grid = None if self.grid is None else self.grid.about(frozen(reach))
        curves = None if grid is None else by_law(functools.partial(curves_on, grid))
        sizes = None if self.counts is None else by_law(functools.partial(sizes_at, self.counts))
        return gather_tables(grid, curves, sizes)


def gather_tables(grid: Grid | None, curves: LogTable | None, sizes: LogTable | None) -> Tables:
    (logs, lost), (log_sizes, lost_sizes) = curves or (None, None), sizes or (None, None)
    return Tables(grid, logs, log_sizes, lost, lost_sizes)


def exact_source(layout: Layout, grid: Grid | None, counts: Index | None, effort: Effort) -> Exact:
    laws = layout.laws
    by_group = members(layout.group[laws.tree])
    groups = [
        trees.take(layout.place[laws.tree[own]])
        for trees, own in zip(layout.groups, by_group, strict=True)
    ]
    costs = laws.rows.segment, laws.rows.given["cost_mean"], laws.rows.given["cost_sd"], laws.unit
    one_cost = len(distinct(*costs)[0]) == 1
    largest = 0 if counts is None else int(counts.max())
    return Exact(groups, by_group, grid, counts, effort, largest, one_cost)
