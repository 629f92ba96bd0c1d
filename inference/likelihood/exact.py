"""Compute the tables of the severity distributions at given parameters, with no splines.

Densities and survival functions come from inverting the loss's transform (`loss.log_table`), and
are shaped (laws, curves, nodes). Probabilities of sizes come from the power series of the size's
generating function or, for large counts and deep trees, from an FFT. They are shaped (laws,
counts). See `laws` for what a law is, and `tables` for the entries.

The same two kernels run in two ways. `tabulate_curves` and `tabulate_sizes` call them from the
host, in batches of a fixed shape, so that one compilation serves any data. `Exact` calls them
inside a traced function, and so has a gradient.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxperc.inference.likelihood.classes import distinct
from jaxperc.inference.likelihood.laws import (
    SHORT_TREE,
    AttackValues,
    SeverityModels,
    TableLayout,
    Trees,
)
from jaxperc.inference.likelihood.tables import (
    PIECE,
    LogGrid,
    LogTables,
    Reach,
    TableResolution,
    gather_tables,
    squeeze,
)
from jaxperc.loss.log_table import LogTable, LogTableSpec, log_table
from jaxperc.model.risk import with_filled_network
from jaxperc.model.size_probabilities import size_series, size_transform
from jaxperc.numerics.arrays import STATIC, TINY, frozen, members, part, pytree
from jaxperc.numerics.types import Floats, Index, Integers, Scalar, Vector
from jaxperc.runtime.devices import default_device, float64
from jaxperc.runtime.executables import call, on_one_core
from jaxperc.runtime.placement import in_threads

_LAWS_AT_ONCE, _DEVICES_AT_ONCE = 16, 4096  # more would leave the cache
_CHEAP_SERIES, _LONGEST_SERIES = 255, 4095  # sizes summed outright: always, and with more effort
_SHORTEST_SERIES = 64
_FFT_FLOOR, _FFT_TRUSTED = 1e-15, 1e4  # least probability by FFT, and the multiple that is right


@on_one_core
def _curves(
    spec: LogTableSpec, trees: Trees, values: AttackValues, origin: Scalar, attacks: Vector | None
) -> LogTable:
    """The curves of trees along a first axis. Shared costs are scalars, and are computed once."""

    def one(own: dict[str, PyTree], values: AttackValues) -> LogTable:
        risk = dataclasses.replace(trees, own=own).risk(values)
        logs, lost = log_table(spec, risk, origin, None if attacks is None else jnp.exp(attacks))
        if attacks is not None:  # divided by P(one attack), it tends to a limit as λ falls
            logs = logs - (attacks - jnp.exp(attacks))[:, None]
        return LogTable(squeeze(logs), lost * 1.0)

    axes = jax.tree.map(lambda x: 0 if np.ndim(x) else None, values)
    return jax.vmap(one, (0, axes))(trees.own, values)


class _SizeSpec(NamedTuple):
    """Counts below ``series`` come from a power series, and the rest from an FFT of ``fft``."""

    series: int
    fft: int


def _size_spec(trees: Trees, largest: int, effort: TableResolution) -> _SizeSpec:
    cheap = not trees.plan.infinite and (trees.plan.levels or 0) <= SHORT_TREE
    most = _LONGEST_SERIES if effort.series else _CHEAP_SERIES if cheap else -1
    length = max(1 << largest.bit_length(), _SHORTEST_SERIES)
    return _SizeSpec(min(length, most + 1), length if largest > most else 0)


@on_one_core
def _sizes(spec: _SizeSpec, trees: Trees, values: AttackValues, counts: Integers) -> LogTable:
    def one(own: dict[str, PyTree], p: Scalar, q: Scalar) -> LogTable:
        costless = AttackValues(p, q, jnp.ones(()), jnp.ones(()))
        risk = with_filled_network(dataclasses.replace(trees, own=own).risk(costless))
        probability: Floats = jnp.zeros(())
        summed = counts < spec.series
        if spec.fft:
            probability = size_transform(risk, trees.plan, spec.fft)[counts]
        if spec.series:
            series = size_series(risk, trees.kind, trees.plan, spec.series)
            probability = jnp.where(summed, series[jnp.where(summed, counts, 0)], probability)
        floor = jnp.where(summed, TINY, _FFT_FLOOR)
        lost = probability < floor * _FFT_TRUSTED
        return LogTable(squeeze(jnp.log(jnp.maximum(probability, floor))), lost * 1.0)

    return jax.vmap(one)(trees.own, values.p, values.q)


def _curve_spec(trees: Trees, effort: TableResolution, octaves: int) -> LogTableSpec:
    # A longer period needs terms in proportion, and its gentler filter half as many again.
    terms = effort.terms * effort.stretch * (3 if effort.stretch > 1 else 2) // 2
    return LogTableSpec(
        trees.plan, terms, effort.stretch, effort.per_octave, octaves, trees.own_costs
    )


def _in_batches(
    work: Callable[[Trees, AttackValues], LogTable],
    layout: TableLayout,
    tree: Index,
    values: AttackValues,
    alike: Index,
) -> LogTable:
    """``work`` on every law, in batches of one group and one value of ``alike``, on all cores."""
    batches = []
    device = default_device()
    sets = members(distinct(layout.group[tree], alike)[1])
    longest = min(1 << (max(map(len, sets)) - 1).bit_length(), _LAWS_AT_ONCE)
    for laws in sets:
        network = layout.groups[layout.group[tree[laws[0]]]].shared.network
        room = _DEVICES_AT_ONCE // (1 if network is None else network.topology.room)
        length = max(min(longest, room), 1)
        batches += [(laws[start : start + length], length) for start in range(0, len(laws), length)]

    def run(batch: tuple[Index, int]) -> LogTable:
        laws = np.resize(*batch)
        trees = layout.groups[layout.group[tree[laws[0]]]].take(layout.place[tree[laws]])
        with float64(device):
            return part(work(trees, part(values, laws)), slice(len(batch[0])))

    results = jax.tree.map(lambda *x: np.concatenate(x), *in_threads(run, batches))
    return part(results, np.argsort(np.concatenate([laws for laws, _ in batches])))


def tabulate_curves(
    layout: TableLayout, tree: Index, values: AttackValues, grid: LogGrid, effort: TableResolution
) -> LogTable:
    """The curves of these trees with these values, along a first axis."""
    origins = grid.log_amounts[:: PIECE * grid.per_octave]
    attacks = [*grid.log_attacks.reshape(-1, PIECE)] or [None]

    def work(trees: Trees, values: AttackValues) -> LogTable:
        spec = _curve_spec(trees, effort, PIECE)
        values = values._replace(cv=values.cv[0], scale=values.scale[0])
        pieces = [
            call(_curves, (spec,), trees, values, origin, attack_nodes)
            for attack_nodes, origin in itertools.product(attacks, origins)
        ]

        def joined(*x: Floats) -> Floats:
            return np.block(
                [[*x[start : start + len(origins)]] for start in range(0, len(x), len(origins))]
            )

        return jax.tree.map(joined, *pieces)

    return _in_batches(work, layout, tree, values, distinct(values.cv, values.scale)[1])


def tabulate_sizes(
    layout: TableLayout, tree: Index, values: AttackValues, counts: Index, effort: TableResolution
) -> LogTable:
    """The probabilities of these ``counts`` of devices, for each tree with its values."""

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
    laws: Sequence[Integers]
    """The indices of each group's laws."""
    grid: LogGrid | None
    counts: Integers | None
    effort: TableResolution = dataclasses.field(metadata=STATIC)
    largest: int = dataclasses.field(metadata=STATIC)
    one_cost: bool = dataclasses.field(metadata=STATIC)
    """Whether all laws have the same cv and scale."""

    def tables(self, laws: SeverityModels, values: AttackValues, reach: Reach) -> LogTables:
        back = jnp.argsort(jnp.concatenate(self.laws))

        def by_law(work: Callable[[Trees, AttackValues], LogTable]) -> LogTable:
            pairs = zip(self.groups, self.laws, strict=True)
            results = [work(trees, part(values, indices)) for trees, indices in pairs]
            return jax.tree.map(lambda *x: jnp.concatenate(x)[back], *results)

        def curves_on(grid: LogGrid, trees: Trees, values: AttackValues) -> LogTable:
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


def exact_source(
    layout: TableLayout, grid: LogGrid | None, counts: Index | None, effort: TableResolution
) -> Exact:
    laws = layout.laws
    by_group = members(layout.group[laws.tree])
    groups = [
        trees.take(layout.place[laws.tree[indices]])
        for trees, indices in zip(layout.groups, by_group, strict=True)
    ]
    costs = laws.rows.segment, laws.rows.given["cost_mean"], laws.rows.given["cost_sd"], laws.unit
    one_cost = len(distinct(*costs)[0]) == 1
    largest = 0 if counts is None else int(counts.max())
    return Exact(groups, by_group, grid, counts, effort, largest, one_cost)
