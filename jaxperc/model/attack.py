"""The law of one attack's ground-up loss, for one policy."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.model.cost import FAMILIES
from jaxperc.model.curves import STATIC, Curve, Either, Jumps, Lattice, Smooth, pytree, smooth
from jaxperc.model.elementary import Pair
from jaxperc.model.generating import GAPS, given_tree, random_tree
from jaxperc.model.inversion import Grid, lattice_points, lattice_survival, waves
from jaxperc.model.moments import cluster_moments, network_moments
from jaxperc.model.network import altered, filled
from jaxperc.model.offspring import sibling_gap
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, assemble

HUGE = 1e100
"""Stands for an infinite mean, so that a capped loss and its gradient stay finite."""


def cluster_gap(device: Pair, risk: Risk, plan: Plan) -> Pair:
    """The gap of an attack from a device's; on a filled network, from each device's."""
    if risk.network is not None:
        return Pair.of(given_tree(GAPS, device.joined(), risk.network))
    return random_tree(GAPS, device, sibling_gap(risk, plan), risk, plan)


def device_costs(risk: Risk) -> tuple[Any, Any, Any]:
    """Whether each cost is above 0, its mean (1 if not), and its sd over its mean."""
    costs = risk if risk.network is None else risk.network
    costly = costs.cost_mean > 0
    mean = jnp.where(costly, costs.cost_mean, 1.0)
    return costly, mean, jnp.where(costly, costs.cost_sd / mean, 1.0)


def device_gap(risk: Risk, plan: Plan, terms: int, top: Any) -> Any:
    costly, mean, spread = device_costs(risk)
    gap = FAMILIES[risk.cost_family].gap(terms, mean / top, spread, plan.narrow)
    return gap if risk.network is None else gap * jnp.where(costly, 1.0, 0.0)[:, None]


def _unseen_comb(top: Any, tooth: Any, spread2: Any, terms: int) -> Any:
    """Sums of nearly equal amounts form a comb, which two grids can miss alike.

    So the first harmonic that the coarser grid loses must be too weak to move a quantile.
    """
    teeth = top / tooth
    harmonic = teeth * jnp.ceil((0.33 * terms - 10) / teeth)
    depth = jnp.exp(-10 * harmonic**2 * spread2 / teeth) / harmonic
    return jnp.where(depth > 1e-4, 1.0, 0.0)


def _common_unit(costs: Any) -> Any:
    """The largest step that all of a network's fixed costs are multiples of, or 0."""
    costs = jax.lax.stop_gradient(costs)
    smallest = jnp.min(jnp.where(costs > 0, costs, jnp.inf))

    def fits(parts: Any) -> Any:
        multiples = costs / smallest * parts
        return jnp.max(jnp.abs(multiples - jnp.round(multiples))) < 1e-7

    parts = jax.lax.while_loop(
        lambda parts: ~fits(parts) & (parts < 1e4), lambda parts: parts + 1, 1.0
    )
    return jnp.where(fits(parts), smallest / parts, 0.0)


@pytree
class Attack:
    """One attack's loss X, with its exact moments. ``unit`` is the lattice of fixed costs, or 0."""

    risk: Risk
    mean: Any
    second: Any
    positive: Any
    unit: Any
    jumps: Jumps | None
    sharpness: Any
    plan: Plan = dataclasses.field(metadata=STATIC)
    grid: Grid = dataclasses.field(metadata=STATIC)

    def gaps(self, top: Any) -> tuple[Any, Any]:
        """The gap of X on the contour for ``top``, and that of its `Jumps`."""
        device = device_gap(self.risk, self.plan, self.grid.terms, top)
        jumps = None
        if self.jumps is not None:
            count = self.jumps.count
            jumps = jax.tree.map(lambda part: count @ jnp.atleast_2d(part), device)
        return cluster_gap(device, self.risk, self.plan), jumps

    def doubt(self, top: Any) -> Any:
        terms = self.grid.terms
        mean = jnp.maximum(self.mean, 1 / HUGE)
        doubt = _unseen_comb(top, mean, self.second / mean / mean - 1, terms)
        if self.risk.network is None:
            _, cost, spread = device_costs(self.risk)
            doubt += _unseen_comb(top, cost, spread**2, terms)
        return jax.lax.stop_gradient(doubt)

    def smooth(self, top: Any) -> Smooth:
        return smooth(*self.gaps(top), self, top, self.sharpness, self.doubt(top))

    def steps(self, top: Any, loss: Any, compound: Any = None) -> tuple[Any, Lattice]:
        """Whether fixed costs fit on their own lattice, and the law there of X or of its sum."""
        exact = top < self.unit * (self.grid.cells - 1)
        step = jnp.where(exact, self.unit, top)
        points = lattice_points(self.grid.cells)[0]

        def cells() -> Any:
            device = jnp.asarray(-np.expm1(-points))
            if self.risk.network is not None:
                # Written as a split between two nodes, so that a cost keeps its gradient.
                ratio = self.risk.network.cost_mean / step
                whole = jnp.floor(ratio + 1e-6)
                kept = 1 - (ratio - whole)[:, None] * device[None, :]
                device = 1 - jnp.exp(-jnp.tensordot(whole, points, 0)) * kept
            gap = cluster_gap(Pair.of(device), self.risk, self.plan)
            return lattice_survival(gap if compound is None else compound(gap))

        survival = jax.lax.cond(exact, cells, lambda: jnp.zeros(self.grid.cells))
        return exact, Lattice(step, survival, loss.mean, loss.second, 0.0, 0.0)

    def curve(self, top: Any) -> Curve:
        if self.plan.fixed is False:
            return self.smooth(top)
        return Either(*self.steps(top, self), self.smooth(top))

    def remaining(self, amounts: Any, top: Any) -> tuple[Any, Any, Any]:
        """At many amounts from top / cells to top: E(X - x)+ less a constant, and any doubt.

        The constant is the mean while that exceeds ``top``; the last result says if it does.
        """
        nodes = min(self.grid.terms // 2, 360)
        octaves = self.grid.cells.bit_length() + 1
        position = 0.5 ** (np.arange(nodes) / nodes)
        wave = waves(self.grid.terms, position)

        def octave(top: Any) -> Any:
            return jax.vmap(self.smooth(top).at)(top * position, wave)

        # The coarse pass puts its nodes between the fine one's, and so tests the interpolation.
        ceiling = jax.lax.stop_gradient(top * 2 ** ((1.05 - self.sharpness) * 2.5 / nodes))
        tops = ceiling * 0.5 ** np.arange(octaves)
        table = jax.tree.map(jnp.ravel, jax.vmap(octave)(tops))
        large = self.mean > top
        value = jnp.where(large, -table.below, table.above)
        slope = table.survival * jnp.tensordot(tops, position, 0).ravel() * np.log(2) / nodes
        place = jnp.clip(jnp.log2(ceiling / amounts) * nodes, 0, nodes * octaves - 1.001)
        at = place.astype(jnp.int32)
        t, rise = place - at, value[at + 1] - value[at]
        bend = (1 - t) * (slope[at] - rise) - t * (slope[at + 1] - rise)
        result, doubt = value[at] + t * (rise + (1 - t) * bend), table.doubt.max()
        if self.plan.fixed is False:
            return result, doubt, large
        exact, lattice = self.steps(top, self)
        points = jax.vmap(lattice.at)(amounts)
        stepped = jnp.where(large, -points.below, points.above)
        return jnp.where(exact, stepped, result), jnp.where(exact, 0.0, doubt), large


def attack(risk: Risk, plan: Plan, grid: Grid, sharpness: Any) -> Attack:
    """Prepare the attack of a risk whose fields are scalars."""
    if risk.network is None:
        size, square = cluster_moments(risk, plan)
        hits, square = jnp.minimum(size, HUGE), jnp.minimum(square, HUGE**2)
        mean = hits * risk.cost_mean
        second = hits * risk.cost_sd**2 + square * risk.cost_mean**2
        positive, unit = jnp.ones(()), jnp.where(risk.cost_sd == 0, risk.cost_mean, 0.0)
    else:
        network = filled(risk.network, risk)
        moments, pull = jax.vjp(
            lambda c: network_moments(altered(network, cost_mean=c)), network.cost_mean
        )
        (mean, second), (hits,) = moments, pull(jnp.array([1.0, 0.0]))
        positive = given_tree(GAPS, jnp.where(network.cost_mean > 0, 1.0, 0.0), network)
        unit = jnp.zeros(())
        if plan.fixed is not False:
            unit = _common_unit(network.cost_mean)
            if risk.cost_mean is not None:
                unit = jnp.where(jnp.isnan(risk.network.cost_mean).all(), risk.cost_mean, unit)
            unit = jnp.where((network.cost_sd == 0).all(), unit, 0.0)
        risk = assemble(risk, network=network)
    jumps = None
    if FAMILIES[risk.cost_family].heavy_tail is not None:
        costly, cost, spread = device_costs(risk)
        count = jnp.where(costly & (spread > 0.1), hits, 0.0)
        count, cost, spread = jnp.atleast_1d(count, cost, jnp.maximum(spread, 0.1))
        jumps = Jumps(count, cost, spread, risk.cost_family)
    return Attack(risk, mean, second, positive, unit, jumps, sharpness, plan, grid)
