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
MOST_BEYOND = 0.01  # of a lattice's end: see `beyond_the_end`
_MOST_SDS = 7  # of a count of attacks, above its mean: no period has more


class Hits(NamedTuple):
    """For each case, each event's probability of hitting the firm, and its attack's stream."""

    hit_chance: Float[AnyArray, "cases slots"]
    stream: Int[AnyArray, "cases slots"]


def at(amounts: Floats, points: Pair) -> Pair:
    """exp(-s x) for each amount, with the points along a new last axis."""
    exponent = outer(-amounts, points)
    return exp(exponent.real, exponent.imag)


def contract(cells: LatticeCells, waves: Pair) -> Pair:
    """Contract the last axis of the cells with the first axis of the complex ``waves``."""
    return jax.tree.map(lambda x: jnp.tensordot(cells, x, 1), waves)


def beyond_the_end(excess: Floats, end: Floats, points: Pair) -> Pair:
    """The gap's term s · exp(-s · end) · ``excess``, with the points along a new last axis.

    It grows with s, and would swamp the rest if the ``end`` were far below the mean. So only the
    point that gives the mean, which has no real part, takes it whole. What the others leave out
    wraps around into a mean excess, which it raises by at most exp(-10) of itself.
    """
    wave, for_the_mean = at(end, points) * points, points.real == 0
    held = least(excess, MOST_BEYOND * frozen(end))
    return outer(excess, wave * (1.0 * for_the_mean)) + outer(held, wave * (1.0 * ~for_the_mean))


def _lattice_gap(cells: LatticeCells, nodes: Vector, beyond: Floats, points: Pair) -> Pair:
    """The gap of a distribution with these cells, and an expected excess ``beyond`` them."""
    waves = at(nodes, points)
    rises = part(waves, slice(-1)) - part(waves, slice(1, None))
    return contract(cells, rises) + beyond_the_end(beyond, nodes[-1], points)


class Fineness(NamedTuple):
    """How the lattice is laid out: its number of cells, and two choices."""

    cells: int
    checked: bool = False
    """Whether the last draw repeats the first, and takes half the cells, as a check."""
    shared: bool = False
    """Whether all firms take the same nodes, up to the horizon, and so the same exponentials."""

    def matched(self, first: Floats, second: Floats, nodes: Vector) -> LatticeCells:
        cells = matched_cells(first, second, nodes)
        if not self.checked:
            return cells
        return jnp.asarray(cells).at[-1].set(coarse_cells(first[-1], second[-1], nodes))

    def claim_cells(self, one_claim: Claim, nodes: Vector) -> LatticeCells:
        first, second = one_claim.limited(nodes[::2], 2)
        return self.matched(first, second, nodes)


def claim_gap(
    severity: Severity,
    layers: Layer,
    shares: Vector,
    points: Pair,
    horizon: Scalar,
    fineness: Fineness,
) -> Pair:
    """The gap of what some layers pay on one attack, shaped (draws, streams, points).

    Nothing is summed on these cells, so they can be narrow where most claims are.
    """
    even = np.linspace(0, 1, fineness.cells + 1)
    if fineness.shared:
        nodes = horizon * np.expm1(_SHARED_GROWTH * even) / np.expm1(_SHARED_GROWTH)
    else:  # the last node is then on the largest payment, which is an atom
        endless = ((layers.limit == jnp.inf) & (shares > 0)).any()
        most = shares @ jnp.where(layers.limit < jnp.inf, layers.limit, 0.0)
        nodes = jnp.where(endless | (most <= 0), horizon, least(horizon, most)) * even**2
        if severity.has_fixed_costs:
            spacings = jax.vmap(lambda layer: atom_spacing(claim(severity, layer)))(layers)
            nodes = nodes_on_atoms((shares * spacings).max(), nodes)
    edges = nodes[::2]

    def segment(ramp: Layer, before: Scalar, start: Scalar, slope: Scalar) -> tuple[Floats, ...]:
        """What it adds to E min(payment, edge), to the same of the square, and to the mean."""
        one_claim, rising = claim(severity, ramp), slope > _FLAT
        along = jnp.where(edges > start, edges - start, 0.0) / jnp.where(rising, slope, 1.0)
        first, second = one_claim.limited(along, 2)
        low, high = (least(x, edges)[None, None] for x in (before, start))
        probability, slope = last(one_claim.probability), jnp.where(rising, slope, 0.0)
        square = probability * (high**2 - low**2) + 2 * start * slope * first + slope**2 * second
        return (
            probability * (high - low) + slope * first,
            square,
            one_claim.probability * (start - before) + slope * one_claim.mean,
        )

    first, second, mean = (x.sum(0) for x in jax.vmap(segment)(*segments(layers, shares)))
    return _lattice_gap(
        fineness.matched(first, second, nodes), nodes, mean - first[..., -1], points
    )


def with_hits(frequency: Frequency, gap: Pair, hits: Hits) -> Pair:
    """The gap of the sum of the claims in each case, shaped (draws, cases, points)."""
    total = part(decay(frequency.own_exponent(gap)), (slice(None), None))
    total = jax.tree.map(lambda x: jnp.repeat(x, len(hits.hit_chance), 1), total)

    def add(total: Pair, slot: Hits) -> tuple[Pair, None]:
        hit = part(gap, (slice(None), slot.stream)) * slot.hit_chance[None, :, None]
        return total + (1 - total) * hit, None

    return jax.lax.scan(add, total, Hits(hits.hit_chance.T, hits.stream.T))[0]


def most_attacks(frequency: Frequency, slots: int) -> Scalar:
    """A practical upper bound on a period's attacks, with ``slots`` events among them."""
    frailty = 0.0 if frequency.frailty is None else frequency.frailty.max()
    mean = frequency.own.max() * (1 + _MOST_SDS * (jnp.sqrt(frailty) + frailty))
    return frozen(jnp.ceil(mean + _MOST_SDS * jnp.sqrt(mean)) + slots + _MOST_SDS)


def lattice_end(
    terms: Terms, horizon: Scalar, attacks: Floats, to_the_limit: Mask | bool
) -> Scalar:
    """Return the largest sum of claims that the lattice must reach.

    That is the aggregate deductible plus the aggregate limit or the horizon, whichever is nearer,
    unless ``attacks`` claims cannot add up to it. ``to_the_limit`` ignores the horizon wherever
    the aggregate limit is finite.
    """
    seen = frozen(horizon / jnp.where(terms.share > 0, terms.share, 1.0))
    limit = terms.aggregate_limit
    width = jnp.where(to_the_limit & (limit < jnp.inf), limit, least(seen, limit))
    most = attacks * jnp.where(terms.limit < jnp.inf, terms.limit, 0.0)
    end = terms.aggregate_deductible + width
    return jnp.where((most > 0) & (most < end), most, end)


def capped_gap(
    severity: Severity,
    frequency: Frequency,
    terms: Terms,
    hits: Hits,
    points: Pair,
    ends: list[Scalar],
    fineness: Fineness,
    retained: bool,
) -> Pair:
    """The gap of one layer's period under its aggregate terms, shaped (draws, cases, points).

    With D the aggregate deductible it is exp(sD) (gap of min(Z, end) - gap of min(Z, D)). Each of
    the two has its own lattice, so that both terms fall on a node. If the first of ``ends`` stops
    short of the aggregate limit, a second that reaches it gives the mean.
    """
    one_claim, share, cells = claim(severity, layer_of(terms)), terms.share, fineness.cells
    deductible = least(terms.aggregate_deductible, ends[0])
    tops = jnp.stack([*ends, *[deductible] * retained])

    def up_to(top: Scalar) -> tuple[LatticeCells, Vector]:
        """The cells of min(Z, top), and the nodes between them."""
        nodes = even_nodes(jnp.where(top > 0, top, ends[0]), cells)
        if severity.has_fixed_costs:  # exact on their own lattice, wherever the top falls
            nodes = nodes_on_atoms(atom_spacing(one_claim), nodes)
        gap = with_hits(frequency, lattice_gap(fineness.claim_cells(one_claim, nodes)), hits)
        return lattice_survival(gap), least(nodes, top)

    survival, nodes = jax.vmap(up_to)(tops)
    means = jnp.einsum("tdcx,tx->tdc", survival, jnp.diff(nodes))
    uncapped = last(frequency.own * one_claim.mean[:, 0]) + (
        one_claim.mean[:, hits.stream] * hits.hit_chance[None]
    ).sum(-1)
    mean = jnp.where(terms.aggregate_limit < jnp.inf, means[len(ends) - 1], uncapped)
    beyond = share * (mean - means[0])
    gap = _lattice_gap(survival[0], share * nodes[0], beyond, points)
    if not retained:
        return gap
    taken = _lattice_gap(survival[-1], share * nodes[-1], 0 * beyond, points)
    return (gap - taken) * part(at(-share * deductible, points), (None, None))
