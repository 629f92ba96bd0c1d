"""The distribution of one attack's ground-up loss X, the sum of the costs of S devices.

With G the generating function of S and c one cost, E exp(-sX) = G(E exp(-sc)). That is evaluated
exactly, as the gap 1 - E exp(-sX), at the points that invert one octave of amounts, from top / 2 to
top. The result is a `Transform`, with those points on its last axis.

Pricing and the tail read it as a `Curve`, beside the exact moments. A fit tabulates the same
transform in logs: see `log_table`. Fixed costs have no density, and go on a lattice instead.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxperc.loss.curves import Curve, Either, LatticeCurve, Singles, Smooth, Transform
from jaxperc.loss.terms import Loss
from jaxperc.model.cost import FAMILIES
from jaxperc.model.generating import GAPS, cluster_gap, on_network
from jaxperc.model.loss_moments import cluster_moments, network_moments
from jaxperc.model.network import altered
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, with_filled_network
from jaxperc.numerics.arrays import STATIC, frozen, last, namespace, pytree
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.inversion import COARSE, Grid, lattice_points, lattice_survival
from jaxperc.numerics.types import Floats, Mask, Real, Scalar, Vector

HUGE = 1e100  # stands for an infinite mean, so that a capped loss and its gradient stay finite
_NARROW_CV = 0.1  # so peaked a cost has no heavy tail to speak of
_KEPT_TERMS, _SPARE_TERMS = 0.33, 10  # the share of a coarse pass's terms that its filter keeps
_COMB_DECAY = 10.0  # about π²: a harmonic k of teeth of variance v is exp(-2π²k²v) deep
_UNSEEN_DEPTH = 1e-4  # a harmonic this weak cannot move a quantile beyond the tolerance
_WHOLE = 1e-7  # of a unit: a cost this near a multiple of it is one
_MOST_PARTS = 1e4  # into which the least cost is cut in search of a common unit
_HEADROOM = 1 / 8  # of a node's spacing, above the largest amount, which so keeps its derivative
_MOST_NODES = 360  # an octave, where a stop-loss is interpolated


def _unseen_comb(top: Floats, tooth: Floats, cv2: Floats, terms: int) -> Floats:
    """1 if the distribution may have peaks that the inversion cannot see, and otherwise 0.

    Sums of nearly equal amounts have a density like a comb, with a peak at each multiple of their
    mean, ``tooth``. Both passes can smooth those away alike. So the first harmonic that the coarser
    one loses must be too weak to move a quantile. ``cv2`` is one amount's squared cv.
    """
    xp, teeth = namespace(top, tooth, cv2), top / tooth
    harmonic = teeth * xp.ceil((_KEPT_TERMS * terms - _SPARE_TERMS) / teeth)
    depth = xp.exp(-_COMB_DECAY * harmonic**2 * cv2 / teeth) / harmonic
    return xp.where(depth > _UNSEEN_DEPTH, 1.0, 0.0)


def _common_unit(costs: Vector) -> Scalar:
    """The largest step that all of a network's fixed costs are multiples of, or 0."""
    costs = frozen(costs)
    smallest = jnp.min(jnp.where(costs > 0, costs, jnp.inf))

    def fits(parts: Real) -> Array:
        multiples = costs / smallest * parts
        return jnp.max(jnp.abs(multiples - jnp.round(multiples))) < _WHOLE

    parts = jax.lax.while_loop(lambda n: ~fits(n) & (n < _MOST_PARTS), lambda n: n + 1, 1.0)
    return jnp.where(fits(parts), smallest / parts, 0.0)


def _costs(risk: Risk) -> tuple[Floats, Floats, Floats]:
    """1 for each cost above 0, its mean (1 if it is 0), and its sd over its mean."""
    costs = risk.network or risk
    xp = namespace(costs.cost_mean, costs.cost_sd)
    costly = xp.where(costs.cost_mean > 0, 1.0, 0.0)
    mean = xp.where(costly, costs.cost_mean, 1.0)
    return costly, mean, xp.where(costly, costs.cost_sd / mean, 1.0)


def device_gap(risk: Risk, plan: Plan, terms: int, top: Floats) -> Pair:
    """The gap of one device's cost at an octave's points. A network has a row for each device."""
    costly, mean, cv = _costs(risk)
    gap = FAMILIES[risk.cost_family].gap(terms, mean / top, cv, plan.narrow)
    return gap if risk.network is None else gap * last(costly)


@pytree
class Attack:
    """One attack's loss X. A network must have all its values filled in.

    ``mean`` and ``second`` are E X and E X², and ``positive`` is P(X > 0). ``unit`` is the step of
    the lattice of fixed costs, or 0. ``sharpness`` is the share of the series' terms that the
    filter uses, which is below 1 in the pass that checks a result.

    On JAX it is one policy's. On NumPy it may be many, on random trees of one short radius.
    """

    risk: Risk
    mean: Floats
    second: Floats
    positive: Floats
    unit: Floats
    singles: Singles | None
    """Each heavy-tailed cost, as often as it is expected to be hit."""
    sharpness: Real
    plan: Plan = dataclasses.field(metadata=STATIC)
    grid: Grid = dataclasses.field(metadata=STATIC)

    def transform(self, top: Floats) -> Transform:
        """The gap of X on the octave below ``top``. Its known part is that of the `singles`."""
        device = device_gap(self.risk, self.plan, self.grid.terms, top)
        known = None
        if self.singles is not None:
            count, per_device = self.singles.count, self.risk.network is not None
            known = jax.tree.map(lambda gap: count @ gap if per_device else count * gap, device)
        return Transform(top, cluster_gap(device, self.risk, self.plan), known)

    def doubt(self, top: Floats) -> Floats:
        """Above 0 if sums of attacks, or of costs, may have peaks too fine for this grid."""
        mean = self.mean.clip(1 / HUGE)
        doubt = _unseen_comb(top, mean, self.second / mean / mean - 1, self.grid.terms)
        if self.risk.network is None:
            _, cost, cv = _costs(self.risk)
            doubt = doubt + _unseen_comb(top, cost, cv**2, self.grid.terms)
        return frozen(doubt)

    def smooth(self, top: Floats) -> Smooth:
        """The Fourier series of X on the octave below ``top``."""
        transform = self.transform(top)
        return transform.curve(
            self.mean, self.second, self.singles, self.sharpness, self.doubt(top)
        )

    def steps(
        self, top: Scalar, loss: Loss, compound: Callable[[Pair], Pair] = lambda gap: gap
    ) -> tuple[Mask, LatticeCurve]:
        """Whether the lattice of fixed costs reaches ``top``, and the distribution on it.

        That is the distribution of X, or of a sum of attacks if ``compound`` maps the gap of X to
        the sum's. ``loss`` gives its exact moments.
        """
        exact = top < self.unit * (self.grid.cells - 1)
        step = jnp.where(exact, self.unit, top)
        points = lattice_points(self.grid.cells)[0]

        def cells() -> Vector:
            device = jnp.asarray(-np.expm1(-points))
            if self.risk.network is not None:
                # Written as a split between two nodes, so that a cost keeps its gradient.
                ratio = self.risk.network.cost_mean / step
                whole = jnp.floor(ratio + _WHOLE)
                kept = 1 - (ratio - whole)[:, None] * device[None, :]
                device = 1 - jnp.exp(-jnp.tensordot(whole, points, 0)) * kept
            return lattice_survival(compound(cluster_gap(Pair.of(device), self.risk, self.plan)))

        survival = jax.lax.cond(exact, cells, lambda: jnp.zeros(self.grid.cells))
        return exact, LatticeCurve(step, survival, loss.mean, loss.second, 0.0, jnp.zeros(()))

    def curve(self, top: Scalar) -> Curve:
        """The distribution on the octave below ``top``, on a lattice where that is exact."""
        if self.plan.fixed is False:
            return self.smooth(top)
        return Either(*self.steps(top, self), self.smooth(top))

    def remaining(self, amounts: Vector, top: Scalar) -> tuple[Vector, Scalar, Mask]:
        """E(X - x)+ less a constant, at many amounts x from top / cells to top, and any doubt.

        The constant is the mean while that exceeds ``top``; the last result says if it does. The
        values are cubic Hermite interpolants in log x, whose derivatives come from P(X > x).
        """
        nodes, octaves = min(self.grid.terms // 2, _MOST_NODES), self.grid.cells.bit_length() + 1
        position = 0.5 ** (np.arange(nodes) / nodes)
        # The coarse pass puts its nodes halfway between the fine one's, to test the interpolation.
        offset = (1 - self.sharpness) / (1 - COARSE) / 2 + _HEADROOM
        ceiling = frozen(top * 2 ** (offset / nodes))
        tops = ceiling * 0.5 ** np.arange(octaves)
        table = jax.tree.map(
            jnp.ravel, jax.vmap(lambda top: self.smooth(top).across(position))(tops)
        )
        large = self.mean > top
        value = jnp.where(large, -table.below, table.above)
        slope = table.survival * jnp.tensordot(tops, position, 0).ravel() * np.log(2) / nodes
        place = jnp.clip(jnp.log2(ceiling / amounts) * nodes, 0, nodes * octaves - 2)
        node = place.astype(jnp.int32)
        t, rise = place - node, value[node + 1] - value[node]
        bend = (1 - t) * (slope[node] - rise) - t * (slope[node + 1] - rise)
        result, doubt = value[node] + t * (rise + (1 - t) * bend), table.doubt.max()
        if self.plan.fixed is False:
            return result, doubt, large
        exact, lattice = self.steps(top, self)
        points = jax.vmap(lattice.at)(amounts)
        stepped = jnp.where(large, -points.below, points.above)
        return jnp.where(exact, stepped, result), jnp.where(exact, 0.0, doubt), large


def attack(risk: Risk, plan: Plan, grid: Grid, sharpness: Real) -> Attack:
    """The `Attack` of a risk, with its exact moments.

    On a network, the derivative of E X by a device's mean cost is the probability that the device
    is hit, so one reverse pass gives the weights of the single costs.
    """
    unfilled = risk.network
    risk = with_filled_network(risk)
    singles = None
    if unfilled is None or (network := risk.network) is None:
        size: tuple[Floats, Floats] = cluster_moments(risk, plan)
        hits, square = size[0].clip(max=HUGE), size[1].clip(max=HUGE**2)
        mean = hits * risk.cost_mean
        second = hits * risk.cost_sd**2 + square * risk.cost_mean**2
        positive, unit = 1 + 0 * mean, namespace(mean).where(risk.cost_sd == 0, risk.cost_mean, 0.0)
    else:
        moments, pull = jax.vjp(
            lambda costs: network_moments(altered(network, cost_mean=costs)), network.cost_mean
        )
        (mean, second), (hits,) = moments, pull(jnp.array([1.0, 0.0]))
        positive, unit = on_network(GAPS, _costs(risk)[0], network), jnp.zeros(())
        if plan.fixed is not False:
            unit = _common_unit(network.cost_mean)
            if risk.cost_mean is not None:
                unit = jnp.where(jnp.isnan(unfilled.cost_mean).all(), risk.cost_mean, unit)
            unit = jnp.where((network.cost_sd == 0).all(), unit, 0.0)
    if FAMILIES[risk.cost_family].heavy_tail is not None:
        costly, cost, cv = _costs(risk)
        parts = hits * costly * (cv > _NARROW_CV), cost, cv.clip(_NARROW_CV)
        count, cost, cv = (x[..., None] if unfilled is None else x for x in parts)
        singles = Singles(count, cost, cv, risk.cost_family)
    return Attack(risk, mean, second, positive, unit, singles, sharpness, plan, grid)
