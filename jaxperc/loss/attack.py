"""The distribution of one attack's ground-up loss X, the sum of the costs of S devices.

With G the generating function of S and c one cost, E exp(-sX) = G(E exp(-sc)). That is evaluated
exactly, as the gap 1 - E exp(-sX), at the points that invert one octave of amounts, from top / 2 to
top. The result is a `Transform`, with those points on its last axis.

Pricing and the tail read it as a `Curve`, beside the exact moments. A fit tabulates the same
transform in logs: see `log_table`. Fixed costs have no density, and go on a lattice instead.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxperc.loss.curves import Curve, Either, LatticeCurve, Point, Singles, Smooth, Transform
from jaxperc.loss.terms import Loss
from jaxperc.model.cost import FAMILIES
from jaxperc.model.generating import GAPS, cluster_gap, on_network
from jaxperc.model.loss_moments import cluster_moments, network_moments
from jaxperc.model.network import Network, altered
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, with_filled_network
from jaxperc.numerics.arrays import STATIC, frozen, last, namespace, part, pytree, when
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.inversion import COARSE, Grid, lattice_points, lattice_survival
from jaxperc.numerics.types import Floats, Mask, Real, Scalar, Vector

HUGE = 1e100  # stands for an infinite mean, so that a capped loss and its gradient stay finite
_NARROW_CV = 0.1  # so peaked a cost has no heavy tail to speak of
_KEPT_TERMS = 0.33  # the share of the terms that a coarse pass's filter leaves whole
_SPARE_TERMS = 10  # taken off those, as a margin
_COMB_DECAY = 10.0  # about π²: a harmonic k of teeth of variance v is exp(-2π²k²v) deep
_UNSEEN_DEPTH = 1e-4  # a harmonic this weak cannot move a quantile beyond the tolerance
_WHOLE = 1e-7  # of a unit: a cost this near a multiple of it is one
_MOST_PARTS = 1e4  # into which the least cost is cut in search of a common unit
_HEADROOM = 1 / 8  # of a node's spacing, above the largest amount, which so keeps its derivative
_MOST_NODES = 360  # an octave, where a stop-loss is interpolated


def _unseen_comb(top: Floats, tooth: Floats, squared_cv: Floats, terms: int) -> Floats:
    """1 if the distribution may have peaks that the inversion cannot see, and otherwise 0.

    Sums of nearly equal amounts have a density like a comb, with a peak at each multiple of their
    mean, ``tooth``. The fine and the coarse pass can both smooth those peaks away, and so agree on
    a wrong answer. With t peaks below the top, the comb has harmonics at the terms k = t, 2t, … of
    the series, of depth exp(-10 k² cv² / t) / k. The first one that the coarse pass's filter drops
    must be too shallow to move a quantile.
    """
    xp = namespace(top, tooth, squared_cv)
    teeth = top / tooth
    last_term_seen = _KEPT_TERMS * terms - _SPARE_TERMS
    harmonic = teeth * xp.ceil(last_term_seen / teeth)
    depth = xp.exp(-_COMB_DECAY * harmonic**2 * squared_cv / teeth) / harmonic
    return xp.where(depth > _UNSEEN_DEPTH, 1.0, 0.0)


def _common_unit(costs: Vector) -> Scalar:
    """The largest step that all of a network's fixed costs are multiples of, or 0.

    Such a step divides the smallest cost, so that cost is cut into 1, 2, 3, … parts until one does.
    """
    costs = frozen(costs)
    smallest = jnp.min(jnp.where(costs > 0, costs, jnp.inf))

    def divides_all(parts: Real) -> Array:
        multiples = costs / smallest * parts
        return jnp.max(jnp.abs(multiples - jnp.round(multiples))) < _WHOLE

    def needs_more(parts: Real) -> Array:
        return ~divides_all(parts) & (parts < _MOST_PARTS)

    parts = jax.lax.while_loop(needs_more, lambda parts: parts + 1, 1.0)
    return jnp.where(divides_all(parts), smallest / parts, 0.0)


class _Costs(NamedTuple):
    """The cost of a device, or of each device of a network.

    A device that costs nothing has a mean and a cv of 1 here, so that they can be divided by.
    """

    is_costly: Floats
    """1 for a cost above 0, and otherwise 0."""
    mean: Floats
    cv: Floats


def _costs(risk: Risk) -> _Costs:
    """The costs of a risk's devices: its network's if it has one, and otherwise its own."""
    owner = risk.network or risk
    xp = namespace(owner.cost_mean, owner.cost_sd)
    is_costly = xp.where(owner.cost_mean > 0, 1.0, 0.0)
    mean = xp.where(is_costly, owner.cost_mean, 1.0)
    return _Costs(is_costly, mean, xp.where(is_costly, owner.cost_sd / mean, 1.0))


def device_gap(risk: Risk, plan: Plan, terms: int, top: Floats) -> Pair:
    """The gap of one device's cost at an octave's points. A network has a row for each device."""
    costs = _costs(risk)
    gap = FAMILIES[risk.cost_family].gap(terms, costs.mean / top, costs.cv, plan.narrow)
    return gap if risk.network is None else gap * last(costs.is_costly)


def _hermite(values: Vector, derivatives: Vector, place: Floats) -> Floats:
    """Cubic Hermite interpolation between evenly spaced nodes, at places counted in nodes.

    It is the chord between two nodes, plus a cubic that vanishes at both and mends the derivatives.
    """
    node = place.astype(jnp.int32)
    t = place - node
    rise = values[node + 1] - values[node]
    bend = (1 - t) * (derivatives[node] - rise) - t * (derivatives[node + 1] - rise)
    return values[node] + t * (rise + (1 - t) * bend)


class Table(NamedTuple):
    """F̄ at some amounts, and the integrals of F̄ and of 2t F̄ below and above each."""

    survival: Vector
    below: Vector
    above: Vector
    below2: Vector
    above2: Vector
    doubt: Vector


def _table(point: Point, amounts: Vector) -> Table:
    above2 = point.above2 + 2 * amounts * point.above
    return Table(point.survival, point.below, point.above, point.below2, above2, point.doubt)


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
        of_device = device_gap(self.risk, self.plan, self.grid.terms, top)
        of_singles = None
        if self.singles is not None:
            count, on_tree = self.singles.count, self.risk.network is None
            of_singles = jax.tree.map(
                lambda gap: count * gap if on_tree else count @ gap, of_device
            )
        return Transform(top, cluster_gap(of_device, self.risk, self.plan), of_singles)

    def doubt(self, top: Floats) -> Floats:
        """Above 0 if sums of attacks, or of costs, may have peaks too fine for this grid."""
        mean = self.mean.clip(1 / HUGE)
        squared_cv = self.second / mean / mean - 1
        doubt = _unseen_comb(top, mean, squared_cv, self.grid.terms)
        if self.risk.network is None:
            costs = _costs(self.risk)
            doubt = doubt + _unseen_comb(top, costs.mean, costs.cv**2, self.grid.terms)
        return frozen(doubt)

    def smooth(self, top: Floats) -> Smooth:
        """The Fourier series of X on the octave below ``top``."""
        transform = self.transform(top)
        return transform.curve(
            self.mean, self.second, self.singles, self.sharpness, self.doubt(top)
        )

    def _fixed_cost_gap(self, step: Scalar) -> Pair:
        """The gap of one device's fixed cost, at the frequencies of a lattice with this step."""
        points, _ = lattice_points(self.grid.cells)
        of_one_step = jnp.asarray(-np.expm1(-points))
        if self.risk.network is None:
            return Pair.of(of_one_step)
        # Each cost is a whole number of steps. It is written as a split between that node and the
        # next, with a fraction of 0 on the next, so that it keeps its derivative.
        steps = self.risk.network.cost_mean / step
        whole_steps = jnp.floor(steps + _WHOLE)
        fraction = steps - whole_steps
        transform_of_fraction = 1 - fraction[:, None] * of_one_step[None, :]
        transform_of_whole = jnp.exp(-jnp.tensordot(whole_steps, points, 0))
        return Pair.of(1 - transform_of_whole * transform_of_fraction)

    def on_lattice(
        self, top: Scalar, loss: Loss, compound: Callable[[Pair], Pair] = lambda gap: gap
    ) -> tuple[Mask, LatticeCurve]:
        """Whether the lattice of fixed costs reaches ``top``, and the distribution on it.

        That is the distribution of X, or of a sum of attacks if ``compound`` maps the gap of X to
        the sum's. ``loss`` gives its exact moments.
        """
        reaches_top = top < self.unit * (self.grid.cells - 1)
        step = jnp.where(reaches_top, self.unit, top)

        def invert() -> Array:
            of_attack = cluster_gap(self._fixed_cost_gap(step), self.risk, self.plan)
            return jnp.asarray(lattice_survival(compound(of_attack)))

        cells: Vector = when(reaches_top, invert, jnp.zeros(self.grid.cells))
        zero = jnp.zeros(())
        return reaches_top, LatticeCurve(step, cells, loss.mean, loss.second, 0.0, doubt=zero)

    def curve(self, top: Scalar) -> Curve:
        """The distribution on the octave below ``top``, on a lattice where that is exact."""
        if self.plan.fixed is False:
            return self.smooth(top)
        return Either(*self.on_lattice(top, self), self.smooth(top))

    def tabulate(self, amounts: Vector, top: Scalar, octaves: int) -> tuple[Vector, Table, Table]:
        """Some rising nodes, the `Table` at them, and the same at many ``amounts`` up to ``top``.

        The series is too slow to sum at each amount. It is summed at nodes that are evenly spaced
        in log x, and interpolated with its derivatives. Below the last octave F̄ is constant.
        """
        per_octave = min(self.grid.terms // 2, _MOST_NODES)
        # The nodes run down from a ceiling just above the top. The coarse pass puts its nodes
        # halfway between the fine one's, so that their difference tests the interpolation.
        offset = (1 - self.sharpness) / (1 - COARSE) / 2 + _HEADROOM
        ceiling = frozen(top * 2 ** (offset / per_octave))
        tops = ceiling * 0.5 ** np.arange(octaves)
        positions = 0.5 ** (np.arange(per_octave) / per_octave)
        by_octave = jax.vmap(lambda top: self.smooth(top).across(positions))(tops)
        point = jax.tree.map(jnp.ravel, by_octave)
        nodes = jnp.tensordot(tops, positions, 0).ravel()
        at_nodes = _table(point, nodes)

        # The derivatives are by the node's number, which rises as the amount falls.
        step = nodes * np.log(2) / per_octave
        first = point.survival * step
        derivatives = Table(
            point.density * step, -first, first, -2 * nodes * first, 2 * nodes * first, 0 * step
        )
        held = jnp.maximum(amounts, nodes[-2])
        place = jnp.clip(jnp.log2(ceiling / held) * per_octave, 0)
        found = Table(*(_hermite(*pair, place) for pair in zip(at_nodes, derivatives, strict=True)))
        short = found.survival * (held - amounts)
        short2 = short * (held + amounts)
        found = Table(
            found.survival,
            found.below - short,
            found.above + short,
            found.below2 - short2,
            found.above2 + short2,
            jnp.full_like(amounts, point.doubt.max()),
        )
        if self.plan.fixed is not False:
            reach = self.unit * (self.grid.cells - 2)
            _, lattice = self.on_lattice(jnp.where(reach > 0, frozen(reach), top), self)
            exact = amounts < reach
            found = when(exact, lambda: _table(jax.vmap(lattice.at)(amounts), amounts), found)
        return nodes[::-1], part(at_nodes, slice(None, None, -1)), found


class _Exact(NamedTuple):
    """What is known of an attack with no inversion. The first four are fields of `Attack`."""

    mean: Floats
    second: Floats
    positive: Floats
    unit: Floats
    reached: Floats
    """E S on a random tree. On a network, the probability that each device is reached."""


def _exact_on_tree(risk: Risk, plan: Plan) -> _Exact:
    """With independent costs c, E X = E S E c and E X² = E S Var c + E S² (E c)²."""
    size = cluster_moments(risk, plan)
    size_mean = size.mean.clip(max=HUGE)
    size_second = size.second_moment.clip(max=HUGE**2)
    mean = size_mean * risk.cost_mean
    second = size_mean * risk.cost_sd**2 + size_second * risk.cost_mean**2
    positive = 1 + 0 * mean  # the source is always reached; this has the shape of the mean
    unit = namespace(mean).where(risk.cost_sd == 0, risk.cost_mean, 0.0)
    return _Exact(mean, second, positive, unit, size_mean)


def _exact_on_network(risk: Risk, plan: Plan, network: Network, as_given: Network) -> _Exact:
    """The same on a ``network``, whose blanks in ``as_given`` were filled from the risk.

    The derivative of E X by a device's mean cost is the probability that the device is reached, so
    one reverse pass gives all those probabilities.
    """

    def moments_at(cost_mean: Vector) -> Vector:
        return network_moments(altered(network, cost_mean=cost_mean))

    (mean, second), pull_back = jax.vjp(moments_at, network.cost_mean)
    (reached,) = pull_back(jnp.array([1.0, 0.0]))
    # As s grows, the gap of a loss tends to the probability that the loss is above 0.
    positive = on_network(GAPS, _costs(risk).is_costly, network)
    if plan.fixed is False:
        return _Exact(mean, second, positive, jnp.zeros(()), reached)

    unit = _common_unit(network.cost_mean)
    if risk.cost_mean is not None:
        # If every device has the risk's cost, that cost is the unit, and keeps its derivative.
        unit = jnp.where(jnp.isnan(as_given.cost_mean).all(), risk.cost_mean, unit)
    unit = jnp.where((network.cost_sd == 0).all(), unit, 0.0)
    return _Exact(mean, second, positive, unit, reached)


def _singles(risk: Risk, reached: Floats) -> Singles | None:
    """Each heavy-tailed cost, as often as it is expected to be reached. None for a light tail."""
    if FAMILIES[risk.cost_family].heavy_tail is None:
        return None
    costs = _costs(risk)
    count = reached * costs.is_costly * (costs.cv > _NARROW_CV)
    cv = costs.cv.clip(_NARROW_CV)
    if risk.network is not None:
        return Singles(count, costs.mean, cv, risk.cost_family)
    # The devices of a random tree are all alike, so the axis of devices has one entry.
    return Singles(count[..., None], costs.mean[..., None], cv[..., None], risk.cost_family)


def attack(risk: Risk, plan: Plan, grid: Grid, sharpness: Real) -> Attack:
    """The `Attack` of a risk, with its exact moments."""
    network_as_given = risk.network
    risk = with_filled_network(risk)
    if risk.network is None or network_as_given is None:
        exact = _exact_on_tree(risk, plan)
    else:
        exact = _exact_on_network(risk, plan, risk.network, network_as_given)
    mean, second, positive, unit, reached = exact
    return Attack(
        risk, mean, second, positive, unit, _singles(risk, reached), sharpness, plan, grid
    )
