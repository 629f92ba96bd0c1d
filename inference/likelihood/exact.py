"""Compute the tables of the severity distributions at given parameters, with no splines.

Densities and survival functions come from inverting the loss's transform (`loss.log_table`), and
are shaped (distributions, curves, nodes). Probabilities of sizes come from the power series of the
size's generating function or, for large counts and deep trees, from an FFT. They are shaped
(distributions, counts). See `layout` for which distributions are computed, and `tables` for the
entries.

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

from jaxperc.inference.likelihood.layout import distinct
from jaxperc.inference.likelihood.tables import (
    PIECE,
    SHORT_TREE,
    AttackValues,
    Basis,
    LogGrid,
    LogTables,
    Reach,
    TableLayout,
    TableResolution,
    Trees,
    gather_tables,
)
from jaxperc.loss.log_table import LogTable, LogTableSpec, log_table, squeeze
from jaxperc.model.risk import with_filled_network
from jaxperc.model.size_probabilities import size_series, size_transform
from jaxperc.numerics.arrays import STATIC, TINY, frozen, members, part, pytree
from jaxperc.numerics.types import Floats, Index, Integers, Scalar, Vector
from jaxperc.runtime.devices import default_device, float64
from jaxperc.runtime.executables import call, on_one_core
from jaxperc.runtime.placement import in_threads

# A batch with more distributions, or more devices in all its networks, would leave the CPU's cache.
_DISTRIBUTIONS_AT_ONCE = 16
_DEVICES_AT_ONCE = 4096
_CHEAP_SERIES = 255  # the largest size that a short tree always takes from the power series
_LONGEST_SERIES = 4095  # the same for any tree, if the effort asks for a series
_SHORTEST_SERIES = 64
_FFT_FLOOR = 1e-15  # the least probability that an FFT gives
_FFT_TRUSTED = 1e4  # a probability can be trusted from this multiple of its floor


@on_one_core
def _curves(
    spec: LogTableSpec,
    trees: Trees,
    values: AttackValues,
    origin: Scalar,
    log_attacks: Vector | None,
) -> LogTable:
    """The curves of trees along a first axis. Shared costs are scalars, and are computed once."""

    def of_tree(varying: dict[str, PyTree], values: AttackValues) -> LogTable:
        risk = dataclasses.replace(trees, varying=varying).risk(values)
        attacks = None if log_attacks is None else jnp.exp(log_attacks)
        logs, lost = log_table(spec, risk, origin, attacks)
        if log_attacks is not None:
            # Divided by P(one attack) = m exp(-m), a total's density tends to a limit as the
            # expected number m of attacks falls.
            logs = logs - (log_attacks - jnp.exp(log_attacks))[:, None]
        return LogTable(squeeze(logs), lost * 1.0)

    axes = jax.tree.map(lambda x: 0 if np.ndim(x) else None, values)
    return jax.vmap(of_tree, (0, axes))(trees.varying, values)


class _SizeSpec(NamedTuple):
    """Counts below ``series`` come from a power series, and the rest from an FFT of ``fft``."""

    series: int
    fft: int


def _size_spec(trees: Trees, largest: int, effort: TableResolution) -> _SizeSpec:
    """Choose between the power series and the FFT, for counts of devices up to ``largest``."""
    short_tree = not trees.plan.infinite and (trees.plan.levels or 0) <= SHORT_TREE
    cheap = _CHEAP_SERIES if short_tree else -1
    most_by_series = _LONGEST_SERIES if effort.series else cheap
    length = max(1 << largest.bit_length(), _SHORTEST_SERIES)
    return _SizeSpec(min(length, most_by_series + 1), length if largest > most_by_series else 0)


@on_one_core
def _sizes(spec: _SizeSpec, trees: Trees, values: AttackValues, counts: Integers) -> LogTable:
    """The log probabilities of these counts of devices, for trees along a first axis."""

    def of_tree(varying: dict[str, PyTree], p: Scalar, q: Scalar) -> LogTable:
        """The table of one tree. Its costs do not matter, so they are set to 1."""
        costless = AttackValues(p, q, jnp.ones(()), jnp.ones(()))
        risk = with_filled_network(dataclasses.replace(trees, varying=varying).risk(costless))
        probability: Floats = jnp.zeros(())
        by_series = counts < spec.series
        if spec.fft:
            probability = size_transform(risk, trees.plan, spec.fft)[counts]
        if spec.series:
            series = size_series(risk, trees.kind, trees.plan, spec.series)
            probability = jnp.where(by_series, series[jnp.where(by_series, counts, 0)], probability)
        floor = jnp.where(by_series, TINY, _FFT_FLOOR)
        lost = probability < floor * _FFT_TRUSTED
        return LogTable(squeeze(jnp.log(jnp.maximum(probability, floor))), lost * 1.0)

    return jax.vmap(of_tree)(trees.varying, values.p, values.q)


def _curve_spec(trees: Trees, effort: TableResolution, octaves: int) -> LogTableSpec:
    """The settings of the inversion, for a grid of so many octaves."""
    # A longer period needs terms in proportion, and its gentler filter half as many again.
    terms = effort.terms * effort.stretch
    if effort.stretch > 1:
        terms = terms * 3 // 2
    plan, own_costs = trees.plan, trees.own_costs
    return LogTableSpec(plan, terms, effort.stretch, effort.per_octave, octaves, own_costs)


def _in_batches(
    work: Callable[[Trees, AttackValues], LogTable],
    layout: TableLayout,
    tree: Index,
    values: AttackValues,
    alike: Index,
) -> LogTable:
    """Run ``work`` on each distribution, given by its ``tree`` and ``values``, on all cores.

    The distributions of one batch have the same group of trees, and the same number in ``alike``.
    """
    device = default_device()

    def group_of(indices: Index) -> Trees:
        return layout.groups[layout.group[tree[indices[0]]]]

    sets = members(distinct(layout.group[tree], alike)[1])
    largest_set = max(map(len, sets))
    longest = min(1 << (largest_set - 1).bit_length(), _DISTRIBUTIONS_AT_ONCE)
    batches = []  # each is the indices of some distributions, and the length to pad them to
    for indices in sets:
        network = group_of(indices).shared.network
        devices = 1 if network is None else network.topology.room
        length = max(min(longest, _DEVICES_AT_ONCE // devices), 1)
        for start in range(0, len(indices), length):
            batches.append((indices[start : start + length], length))

    def run(batch: tuple[Index, int]) -> LogTable:
        indices, length = batch
        filled = np.resize(indices, length)
        trees = group_of(filled).take(layout.place[tree[filled]])
        with float64(device):
            return part(work(trees, part(values, filled)), slice(len(indices)))

    results = jax.tree.map(lambda *x: np.concatenate(x), *in_threads(run, batches))
    order = np.concatenate([indices for indices, _ in batches])
    return part(results, np.argsort(order))


def tabulate_curves(
    layout: TableLayout, tree: Index, values: AttackValues, grid: LogGrid, effort: TableResolution
) -> LogTable:
    """The curves of these trees with these values, along a first axis."""
    # The grid is computed in pieces of one shape, so that one kernel serves a grid of any size.
    origins = grid.log_amounts[:: PIECE * grid.per_octave]
    attacks = [*grid.log_attacks.reshape(-1, PIECE)] or [None]

    def work(trees: Trees, values: AttackValues) -> LogTable:
        """The curves of one batch, whose distributions all have the same cv and scale."""
        spec = _curve_spec(trees, effort, PIECE)
        values = values._replace(cv=values.cv[0], scale=values.scale[0])
        pieces = [
            call(_curves, (spec,), trees, values, origin, attack_nodes)
            for attack_nodes, origin in itertools.product(attacks, origins)
        ]

        def joined(*arrays: Floats) -> Floats:
            width = len(origins)
            rows = [[*arrays[start : start + width]] for start in range(0, len(arrays), width)]
            return np.block(rows)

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
    """Each group has a tree for each of its distributions."""
    indices: Sequence[Integers]
    """For each group, the places of its distributions in the basis."""
    grid: LogGrid | None
    counts: Integers | None
    effort: TableResolution = dataclasses.field(metadata=STATIC)
    largest: int = dataclasses.field(metadata=STATIC)
    one_cost: bool = dataclasses.field(metadata=STATIC)
    """Whether all the distributions have the same cv and scale."""

    def tables(self, basis: Basis, values: AttackValues, reach: Reach) -> LogTables:
        """Compute the tables of the basis at these values, on a grid centred on the ``reach``."""
        basis_order = jnp.argsort(jnp.concatenate(self.indices))

        def over_basis(work: Callable[[Trees, AttackValues], LogTable]) -> LogTable:
            pairs = zip(self.groups, self.indices, strict=True)
            results = [work(trees, part(values, indices)) for trees, indices in pairs]
            return jax.tree.map(lambda *x: jnp.concatenate(x)[basis_order], *results)

        def curves_on(grid: LogGrid, trees: Trees, values: AttackValues) -> LogTable:
            if self.one_cost:
                values = values._replace(cv=values.cv[0], scale=values.scale[0])
            attacks = grid.log_attacks if grid.attack_nodes else None
            spec = _curve_spec(trees, self.effort, grid.octaves)
            return _curves(spec, trees, values, grid.origin, attacks)

        def sizes_at(counts: Integers, trees: Trees, values: AttackValues) -> LogTable:
            return _sizes(_size_spec(trees, self.largest, self.effort), trees, values, counts)

        grid = None if self.grid is None else self.grid.about(frozen(reach))
        curves = None if grid is None else over_basis(functools.partial(curves_on, grid))
        counts = self.counts
        sizes = None if counts is None else over_basis(functools.partial(sizes_at, counts))
        return gather_tables(grid, curves, sizes)


def exact_source(
    layout: TableLayout, grid: LogGrid | None, counts: Index | None, effort: TableResolution
) -> Exact:
    """Set up `Exact` for a layout. A ``grid`` asks for curves, and ``counts`` for sizes."""
    basis = layout.basis
    by_group = members(layout.group[basis.tree])
    groups = [
        trees.take(layout.place[basis.tree[indices]])
        for trees, indices in zip(layout.groups, by_group, strict=True)
    ]
    given = basis.rows.given
    costs = basis.rows.segment, given["cost_mean"], given["cost_sd"], basis.unit
    one_cost = basis.rows.causes is None and len(distinct(*costs)[0]) == 1
    largest = 0 if counts is None else int(counts.max())
    return Exact(groups, by_group, grid, counts, effort, largest, one_cost)
