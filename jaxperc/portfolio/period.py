"""The Laplace transform E exp(-s · paid) of one policy's period, given the events that reach it.

A transform is held as its *gap*, 1 - E exp(-s X), which keeps its digits when it is near 0. A *hit*
is an attack that an event brings. Given the events, each hits the firm with its own probability h,
on top of the firm's N own attacks. With g the gap of one payment, the sum of the claims has the
transform

    E (1 - g)^N · Π over the events of (1 - h g).

With no aggregate terms that is the answer, at the book's own points s. With them, it is taken on a
lattice of amounts, cut by those terms, and carried to the book's points from there. A *cell* is the
interval between two nodes of a lattice, and holds the survival function there. A *case* is one set
of events, each in a *slot*. Results are shaped (draws, cases, points).

Only the distribution below a ``horizon`` is read, so a lattice may stop there. What lies beyond
keeps its mean, as a term s · exp(-s · end) · E(paid - end)⁺ of the gap, which changes nothing below
the end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxperc.loss.lattice import (
    Frequency,
    LatticeCells,
    atom_spacing,
    coarse_cells,
    even_nodes,
    matched_cells,
    nodes_on_atoms,
)
from jaxperc.loss.severity import Claim, Layer, Severity, Terms, claim, layer_of, segments
from jaxperc.numerics.arrays import frozen, last, least, part
from jaxperc.numerics.elementary import Pair, decay, exp
from jaxperc.numerics.inversion import lattice_gap, lattice_survival, outer
from jaxperc.numerics.types import AnyArray, Floats, Mask, Scalar, Vector

_SHARED_GROWTH = 12.0  # the log of the widest shared cell over the narrowest
_FLAT = 1e-12  # a slope that is only the rounding of shares that cancel
MOST_BEYOND = 0.01  # of a lattice's end: see `_beyond_the_end`
_MOST_SDS = 7  # a count of attacks is taken never to be more sds than this above its mean


class Hits(NamedTuple):
    """For each case, each event's probability of hitting the firm, and its attack's stream."""

    hit_chance: Float[AnyArray, "cases slots"]
    stream: Int[AnyArray, "cases slots"]


def exponentials(amounts: Floats, points: Pair) -> Pair:
    """exp(-s x) for each amount, with the points along a new last axis."""
    exponent = outer(-amounts, points)
    return exp(exponent.real, exponent.imag)


def _beyond_the_end(excess: Floats, end: Floats, points: Pair) -> Pair:
    """The gap's term s · exp(-s · end) · ``excess``, with the points along a new last axis.

    It grows with s, and would swamp the rest if the ``end`` were far below the mean. So only the
    point that gives the mean, which has no real part, takes the whole excess. The other points take
    at most `MOST_BEYOND` of the end. What they leave out wraps around into an expected excess,
    which it raises by at most exp(-10) of itself.
    """
    factor = exponentials(end, points) * points
    for_the_mean = points.real == 0
    bounded = least(excess, MOST_BEYOND * frozen(end))
    at_the_mean = outer(excess, factor * (1.0 * for_the_mean))
    elsewhere = outer(bounded, factor * (1.0 * ~for_the_mean))
    return at_the_mean + elsewhere


def _gap_at_points(cells: LatticeCells, nodes: Vector, beyond: Floats, points: Pair) -> Pair:
    """The gap of a distribution with these cells, and an expected excess ``beyond`` them.

    The cell f between the nodes x and y adds f · (exp(-sx) - exp(-sy)).
    """
    at_nodes = exponentials(nodes, points)
    drops = part(at_nodes, np.s_[:-1]) - part(at_nodes, np.s_[1:])
    from_cells = jax.tree.map(lambda x: jnp.tensordot(cells, x, 1), drops)
    return from_cells + _beyond_the_end(beyond, nodes[-1], points)


class Fineness(NamedTuple):
    """How the lattice is laid out: its number of cells, and two choices."""

    cells: int
    checked: bool = False
    """Whether the last draw repeats the first, and takes half the cells, as a check."""
    shared: bool = False
    """Whether all firms take the same nodes, up to the horizon, and so the same exponentials."""

    def matched(self, first: Floats, second: Floats, nodes: Vector) -> LatticeCells:
        """The cells that match a payment's two limited moments, given at every other node."""
        cells = matched_cells(first, second, nodes)
        if not self.checked:
            return cells
        return jnp.asarray(cells).at[-1].set(coarse_cells(first[-1], second[-1], nodes))

    def claim_cells(self, one_claim: Claim, nodes: Vector) -> LatticeCells:
        """The cells of the payment on one attack."""
        first, second = one_claim.limited(nodes[::2], 2)
        return self.matched(first, second, nodes)


def _claim_nodes(
    severity: Severity, layers: Layer, shares: Vector, horizon: Scalar, fineness: Fineness
) -> Vector:
    """The nodes of a lattice for one payment.

    Nothing is summed on this lattice, so its cells can be narrow near 0, where most claims are.
    """
    even = np.linspace(0, 1, fineness.cells + 1)
    if fineness.shared:
        return horizon * np.expm1(_SHARED_GROWTH * even) / np.expm1(_SHARED_GROWTH)

    # The largest payment is an atom, so the last node is put on it if it is below the horizon.
    unlimited = ((layers.limit == jnp.inf) & (shares > 0)).any()
    largest = shares @ jnp.where(layers.limit < jnp.inf, layers.limit, 0.0)
    end = jnp.where(unlimited | (largest <= 0), horizon, least(horizon, largest))
    nodes = end * even**2
    if not severity.has_fixed_costs:
        return nodes
    spacings = jax.vmap(lambda layer: atom_spacing(claim(severity, layer)))(layers)
    return nodes_on_atoms((shares * spacings).max(), nodes)


def claim_gap(
    severity: Severity,
    layers: Layer,
    shares: Vector,
    points: Pair,
    horizon: Scalar,
    fineness: Fineness,
) -> Pair:
    """The gap of what some layers pay on one attack, shaped (draws, streams, points).

    Together the layers pay Y, which is a piecewise linear function of the loss. The limited moments
    of Y are summed over those pieces, and then matched by the cells of a lattice.
    """
    nodes = _claim_nodes(severity, layers, shares, horizon, fineness)
    edges = nodes[::2]

    def of_segment(ramp: Layer, before: Scalar, start: Scalar, slope: Scalar) -> tuple[Floats, ...]:
        """What one piece adds to E min(Y, edge), to E min(Y, edge)² and to E Y.

        At the foot of the piece Y steps from ``before`` to ``start``. It then rises along a line.
        """
        one_claim = claim(severity, ramp)
        rising = slope > _FLAT
        # How far along the ramp the loss must go for Y to reach each edge.
        along = jnp.where(edges > start, edges - start, 0.0) / jnp.where(rising, slope, 1.0)
        ramp_first, ramp_second = one_claim.limited(along, 2)
        low = least(before, edges)[None, None]
        high = least(start, edges)[None, None]
        probability = last(one_claim.probability)
        slope = jnp.where(rising, slope, 0.0)

        step_second = probability * (high**2 - low**2)
        second = step_second + 2 * start * slope * ramp_first + slope**2 * ramp_second
        first = probability * (high - low) + slope * ramp_first
        mean = one_claim.probability * (start - before) + slope * one_claim.mean
        return first, second, mean

    by_segment = jax.vmap(of_segment)(*segments(layers, shares))
    first, second, mean = (x.sum(0) for x in by_segment)
    cells = fineness.matched(first, second, nodes)
    return _gap_at_points(cells, nodes, mean - first[..., -1], points)


def with_hits(frequency: Frequency, gap: Pair, hits: Hits) -> Pair:
    """The gap of the sum of the claims in each case, shaped (draws, cases, points).

    ``gap`` is that of one payment, shaped (draws, streams, points).
    """
    own_attacks = part(decay(frequency.own_exponent(gap)), np.s_[:, None])
    by_case = jax.tree.map(lambda x: jnp.repeat(x, len(hits.hit_chance), 1), own_attacks)

    def add_event(total: Pair, slot: Hits) -> tuple[Pair, None]:
        hit = part(gap, np.s_[:, slot.stream]) * slot.hit_chance[None, :, None]
        return total + (1 - total) * hit, None  # this is 1 - (1 - total) (1 - hit)

    by_slot = Hits(hits.hit_chance.T, hits.stream.T)
    return jax.lax.scan(add_event, by_case, by_slot)[0]


def most_attacks(frequency: Frequency, slots: int) -> Scalar:
    """A practical upper bound on a period's attacks, with ``slots`` events among them.

    It takes a very high value of the frailty, and then a very high Poisson count at that mean.
    """
    frailty = 0.0 if frequency.frailty is None else frequency.frailty.max()
    mean = frequency.own.max() * (1 + _MOST_SDS * (jnp.sqrt(frailty) + frailty))
    own_attacks = jnp.ceil(mean + _MOST_SDS * jnp.sqrt(mean))
    return frozen(own_attacks + slots + _MOST_SDS)


def lattice_end(
    terms: Terms, horizon: Scalar, attacks: Floats, to_the_limit: Mask | bool
) -> Scalar:
    """Return the largest sum of claims that the lattice must reach.

    That is the aggregate deductible plus the aggregate limit or the horizon, whichever is nearer,
    unless ``attacks`` claims cannot add up to it. ``to_the_limit`` ignores the horizon wherever
    the aggregate limit is finite.
    """
    horizon_before_share = frozen(horizon / jnp.where(terms.share > 0, terms.share, 1.0))
    limit = terms.aggregate_limit
    width = jnp.where(to_the_limit & (limit < jnp.inf), limit, least(horizon_before_share, limit))
    largest_sum = attacks * jnp.where(terms.limit < jnp.inf, terms.limit, 0.0)
    end = terms.aggregate_deductible + width
    return jnp.where((largest_sum > 0) & (largest_sum < end), largest_sum, end)


def capped_gap(
    severity: Severity,
    frequency: Frequency,
    terms: Terms,
    hits: Hits,
    points: Pair,
    ends: list[Scalar],
    fineness: Fineness,
    has_deductible: bool,
) -> Pair:
    """The gap of one layer's period under its aggregate terms, shaped (draws, cases, points).

    With Z the sum of the claims and D the aggregate deductible, the layer pays
    min(Z, end) - min(Z, D). The gap of that is

        exp(sD) · (the gap of min(Z, end) - the gap of min(Z, D)).

    Each of the two has its own lattice, so that both the end and D fall on a node. If the first of
    ``ends`` stops short of the aggregate limit, a second that reaches it gives the mean.
    """
    one_claim = claim(severity, layer_of(terms))
    share = terms.share
    deductible = least(terms.aggregate_deductible, ends[0])
    tops = jnp.stack([*ends, deductible] if has_deductible else ends)

    def up_to(top: Scalar) -> tuple[LatticeCells, Vector]:
        """The cells of min(Z, top), and the nodes between them."""
        nodes = even_nodes(jnp.where(top > 0, top, ends[0]), fineness.cells)
        if severity.has_fixed_costs:  # exact on their own lattice, wherever the top falls
            nodes = nodes_on_atoms(atom_spacing(one_claim), nodes)
        gap = with_hits(frequency, lattice_gap(fineness.claim_cells(one_claim, nodes)), hits)
        return lattice_survival(gap), least(nodes, top)

    # The axes are t for tops, d for draws, c for cases and x for cells.
    survival, nodes = jax.vmap(up_to)(tops)
    limited_means = jnp.einsum("tdcx,tx->tdc", survival, jnp.diff(nodes))

    # With no aggregate limit, the mean that lies beyond the lattice comes from the exact E Z.
    from_own_attacks = last(frequency.own * one_claim.mean[:, 0])
    from_hits = (one_claim.mean[:, hits.stream] * hits.hit_chance[None]).sum(-1)
    has_limit = terms.aggregate_limit < jnp.inf
    mean = jnp.where(has_limit, limited_means[len(ends) - 1], from_own_attacks + from_hits)
    beyond = share * (mean - limited_means[0])

    gap = _gap_at_points(survival[0], share * nodes[0], beyond, points)
    if not has_deductible:
        return gap
    retained = _gap_at_points(survival[-1], share * nodes[-1], 0 * beyond, points)
    return (gap - retained) * part(exponentials(-share * deductible, points), (None, None))
