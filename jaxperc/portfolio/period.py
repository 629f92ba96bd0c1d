"""The Laplace transform E exp(-s · paid) of one policy's period, given the events that reach it.

Given the events, each attacks the firm with its own chance, on top of the firm's own attacks. With
g the gap of one payment, the sum of the claims then has the transform

    E (1 - g)^N · Π (1 - chance · g),

for N own attacks. With no aggregate terms that is the answer, at the book's own points s. With
them, it is taken on a lattice, cut by those terms, and carried to the book's points from there.

Only the law below a ``horizon`` is read, so a lattice may stop there. What lies beyond keeps its
mean, as a term s · exp(-s · end) · E(paid - end)⁺ of the gap, which changes nothing below the end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxperc.loss.lattice import Cells, Frequency, matched_cells, panel_edges
from jaxperc.loss.severity import Band, Claim, Severity, Terms, band, claim, least, segments
from jaxperc.numerics.arrays import TINY, frozen, last, part
from jaxperc.numerics.elementary import Pair, decay, exp
from jaxperc.numerics.inversion import lattice_gap, lattice_survival, outer
from jaxperc.numerics.types import Floats, Scalar, Vector

_MOST_SDS = 7  # of a count of attacks, above its mean: no period has more


class Hits(NamedTuple):
    """Some cases of what may befall a firm: each is a few events, in slots."""

    chance: Float[Array, "cases slots"]
    stream: Int[Array, "cases slots"]


def at(amounts: Floats, points: Pair) -> Pair:
    """exp(-s x) for each amount, with the points along a new last axis."""
    exponent = outer(-amounts, points)
    return exp(exponent.real, exponent.imag)


def times(cells: Cells, waves: Pair) -> Pair:
    return jax.tree.map(lambda x: jnp.tensordot(cells, x, 1), waves)


def _lattice_gap(cells: Cells, nodes: Vector, beyond: Floats, points: Pair) -> Pair:
    """The gap of a law with these cells between these nodes, and a mean excess ``beyond`` them."""
    waves = at(nodes, points)
    rises = part(waves, slice(-1)) - part(waves, slice(1, None))
    return times(cells, rises) + outer(beyond, part(waves, -1) * points)


def claim_cells(one: Claim, edges: Vector) -> Cells:
    """A claim with two moments matched on each panel."""
    first, second = one.limited(edges, 2)
    return matched_cells(first, second, edges)


def claim_gap(
    severity: Severity, bands: Band, shares: Vector, points: Pair, horizon: Scalar, cells: int
) -> Pair:
    """The gap of what some layers pay on one attack, shaped (draws, streams, points)."""
    # Nothing is summed on these panels, so they can be narrow where most claims are.
    nodes = np.interp(
        np.arange(cells + 1) / 2, np.arange(cells // 2 + 1), np.linspace(0, 1, cells // 2 + 1) ** 2
    )

    def segment(ramp: Band, before: Scalar, start: Scalar, slope: Scalar) -> Pair:
        one = claim(severity, ramp)
        top = least(ramp.limit, frozen(horizon / (jnp.abs(slope) + TINY)))
        top = jnp.where((top > 0) & (top < horizon / TINY**0.1), top, horizon)
        survival = claim_cells(one, top * nodes[::2])
        beyond = one.mean - top * survival @ np.diff(nodes)
        rise = _lattice_gap(survival, slope * top * nodes, slope * beyond, points)
        step = outer(one.chance, at(before, points) - at(start, points))
        return step + rise * part(at(start, points), (None, None))

    return jax.tree.map(lambda x: x.sum(0), jax.vmap(segment)(*segments(bands, shares)))


def with_hits(frequency: Frequency, gap: Pair, hits: Hits) -> Pair:
    """The gap of the sum of the claims in each case, shaped (draws, cases, points)."""
    total = part(decay(frequency.own_exponent(gap)), (slice(None), None))
    total = jax.tree.map(lambda x: jnp.repeat(x, len(hits.chance), 1), total)

    def add(total: Pair, slot: Hits) -> tuple[Pair, None]:
        hit = part(gap, (slice(None), slot.stream)) * slot.chance[None, :, None]
        return total + (1 - total) * hit, None

    return jax.lax.scan(add, total, Hits(hits.chance.T, hits.stream.T))[0]


def most_attacks(frequency: Frequency, slots: int) -> Scalar:
    frailty = 0.0 if frequency.frailty is None else frequency.frailty.max()
    mean = frequency.own.max() * (1 + _MOST_SDS * (jnp.sqrt(frailty) + frailty))
    return frozen(jnp.ceil(mean + _MOST_SDS * jnp.sqrt(mean)) + slots + _MOST_SDS)


def lattice_end(terms: Terms, horizon: Scalar, attacks: Floats, to_the_limit: bool) -> Scalar:
    """How far the sum of the claims matters. ``to_the_limit`` passes over the horizon."""
    seen = frozen(horizon / jnp.where(terms.share > 0, terms.share, 1.0))
    limit = terms.aggregate_limit
    width = jnp.where(limit < jnp.inf, limit, seen) if to_the_limit else least(seen, limit)
    most = attacks * jnp.where(terms.limit < jnp.inf, terms.limit, 0.0)
    end = terms.aggregate_deductible + width
    return jnp.where((most > 0) & (most < end), most, end)


def capped_gap(
    severity: Severity,
    frequency: Frequency,
    terms: Terms,
    hits: Hits,
    points: Pair,
    end: Scalar,
    cells: int,
    retained: bool,
) -> Pair:
    """The gap of one layer's period under its aggregate terms, shaped (draws, cases, points).

    With D the aggregate deductible it is exp(sD) (gap of min(Z, end) - gap of min(Z, D)). Each of
    the two has its own lattice, so that both terms fall on a node.
    """
    one, share = claim(severity, band(terms)), terms.share

    def up_to(top: Scalar, endless: Floats) -> Pair:
        safe = jnp.where(top > 0, top, end)
        claims, means = claim_cells(one, panel_edges(safe, cells)), one.mean
        survival = lattice_survival(with_hits(frequency, lattice_gap(claims), hits))
        mean = last(frequency.own * means[:, 0]) + (means[:, hits.stream] * hits.chance[None]).sum(
            -1
        )
        beyond = jnp.where(endless, mean - safe / cells * survival.sum(-1), 0.0)
        return _lattice_gap(
            survival, share * top * np.linspace(0, 1, cells + 1), share * beyond, points
        )

    gap = up_to(end, terms.aggregate_limit == jnp.inf)
    if not retained:
        return gap
    deductible = least(terms.aggregate_deductible, end)
    shift = part(at(-share * deductible, points), (None, None))
    return (gap - up_to(deductible, np.False_)) * shift
