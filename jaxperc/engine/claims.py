"""What a policy's terms make of an attack's loss X: a claim Y, by its moments and its cells.

Coverage j has the part w of the loss, a deductible d, a limit l and a share s. Together they cover

    W = Σ_j s_j min(max(w_j (X - R) - d_j, 0), l_j),

where R is the policy's deductible on the net basis, and 0 on the gross. The layer pays
Y = min(jump + W - a, limit) once W passes its foot a. The jump is 0 but for a franchise.

So Y = c + bX on each of a few segments. With F̄ the survival function of X and
I_n(x) = ∫ n tⁿ⁻¹ F̄(t) dt, a segment adds Σ_n C(m, n) cᵐ⁻ⁿ bⁿ ΔI_n to E Yᵐ. Every figure here is
thus linear in F̄, and the last axis of the I_n is left alone. It may count draws, or basis
functions.

A *cell* is the mean of P(Y > y) between two nodes. Cells describe a claim that has been moved to
the nodes on either side of it, in the proportions that keep its mean.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxperc.engine.attacks import Kinds
from jaxperc.model.domain import COVERAGE_TERMS
from jaxperc.numerics.arrays import frozen, least, namespace
from jaxperc.numerics.types import AnyArray, Floats

BY_COVERAGE = tuple(f"{term}s" for term in COVERAGE_TERMS)
"""The terms that are shaped (rows, coverages)."""
ORDERS = 4  # of the moments. The last only judges the book's three cumulants.
_BESIDE = 1e-9  # how far to either side of an amount a probability is read, for an atom's sake

Reader = Callable[[Floats, Floats], tuple[Floats, Floats]]
"""From losses (rows, kinds, points) and (rows, kinds, nodes): F̄ and each I_n at the first, shaped
(1 + ORDERS, rows, kinds, points, last), and I_1 at the second."""


def layer(terms: dict[str, Floats]) -> tuple[Floats, Floats, Floats]:
    """R, the foot a, and the jump."""
    xp = namespace(terms)
    deductible = terms["deductible"]
    attachment = terms["attachment"]
    franchise = terms["franchise"] > 0
    retained = xp.where(franchise | (terms["gross"] > 0), 0.0, deductible)
    of_franchise = xp.where(deductible > attachment, deductible, attachment)
    foot = xp.where(franchise, of_franchise, deductible - retained + attachment)
    return retained, foot, xp.where(franchise, foot - attachment, 0.0)


class _Segments(NamedTuple):
    """W as a function of X. Each field is shaped (rows, kinds, 1, segments)."""

    first: Floats
    """The loss X at which a segment begins."""
    last: Floats
    bottom: Floats
    """W where it begins."""
    top: Floats
    slope: Floats

    def inside(self, covered: Floats) -> Floats:
        """The loss at which each segment's line reaches an amount of W."""
        return self.first + (covered - self.bottom) / jnp.where(self.slope > 0, self.slope, 1.0)


def _segments(terms: dict[str, Floats], retained: Floats, kinds: Kinds) -> _Segments:
    """Each coverage is a ramp in X. The segments lie between the ramps' ends, in order."""
    deductible, limit, share, annual = (terms[name][:, kinds.coverage] for name in BY_COVERAGE)
    limit = least(limit, annual)
    per_part = jnp.where(kinds.part > 0, 1 / jnp.where(kinds.part > 0, kinds.part, 1.0), 0.0)
    feet = retained[:, None, None] + deductible * per_part
    knots = jnp.concatenate([feet, feet + limit * per_part], -1)

    # There are so few knots that comparing all pairs is quicker than a sort.
    places = np.arange(knots.shape[-1])
    mine = frozen(knots)[..., None]
    other = frozen(knots)[..., None, :]
    rank = jnp.where(places < places[:, None], other <= mine, other < mine).sum(-1)
    ordered = jnp.where(rank[..., None, :] == places[:, None], knots[..., None, :], 0.0).sum(-1)
    foot_rank, end_rank = jnp.split(rank[..., None, :], 2, -1)
    rising = (foot_rank <= places[:-1, None]) & (places[:-1, None] < end_rank)
    slope = (rising * (kinds.part * share)[..., None, :]).sum(-1)
    rise = slope * jnp.diff(ordered)
    bottom = (rise[..., None, :] * (places[:-1] < places[:-1, None])).sum(-1)
    fields = ordered[..., :-1], ordered[..., 1:], bottom, bottom + rise, slope
    return _Segments(*(field[:, :, None] for field in fields))


def _power(x: Floats, exponents: Floats) -> Floats:
    """x to some whole powers up to `ORDERS`, with a finite derivative at 0."""
    return functools.reduce(jnp.multiply, (jnp.where(exponents > k, x, 1.0) for k in range(ORDERS)))


class Claims(NamedTuple):
    """Figures of min(Y, cut). The first three are shaped (rows, kinds, figures, last)."""

    cells: Floats
    moments: Floats
    chances: Floats
    """P(Y > 0), P(Y ≥ cut) and P(Y > cut)."""
    largest: Float[AnyArray, "rows kinds"]
    """The most that a claim can be, before the cut. It is an atom."""
    farthest: Float[AnyArray, "rows kinds"]
    """The largest loss X that was read."""


def claims(
    terms: dict[str, Floats], kinds: Kinds, read: Reader, cut: Floats, nodes: Floats
) -> Claims:
    """The claims of some rows. The ``nodes``, shaped (rows, cells + 1), rise from 0."""
    retained, foot, jump = layer(terms)
    pieces = _segments(terms, retained, kinds)
    foot, jump, limit, cut = (x[:, None, None, None] for x in (foot, jump, terms["limit"], cut))

    def covered(claim: Floats) -> Floats:
        """The W at which the claim reaches an amount."""
        claim = least(limit, claim)
        return foot + jnp.where(claim >= jump, claim - jump, 0.0)

    def from_above(amount: Floats) -> Floats:
        within = jnp.where(amount >= pieces.bottom, pieces.inside(amount), pieces.first)
        return jnp.where(amount >= pieces.top, pieces.last, within)

    def from_below(amount: Floats) -> Floats:
        within = jnp.where(amount > pieces.bottom, pieces.inside(amount), pieces.first)
        return jnp.where(amount > pieces.top, pieces.last, within)

    # Where an end of the layer meets a knot, it has the derivative of narrowing the layer.
    lows = from_above(foot)[:, :, 0]
    highs = from_below(covered(cut))[:, :, 0]
    levels = cut * np.array([0, 1 - _BESIDE, 1 + _BESIDE])[:, None]
    at_levels = jnp.where(covered(levels) >= pieces.bottom, from_above(covered(levels)), 0.0)
    can_pass = (levels < limit) & (covered(levels) < pieces.top[..., -1:])
    nodes_below = least(cut, nodes[:, None, 1:, None])
    at_nodes = covered(nodes_below)
    is_inside = (at_nodes > pieces.bottom) & (at_nodes <= pieces.top)
    points = jnp.concatenate([lows, highs, at_levels.max(-1)], -1)
    integrals, to_nodes = read(points, jnp.where(is_inside, pieces.inside(at_nodes), 0.0).sum(-1))

    count = lows.shape[-1]
    chances = integrals[0, :, :, 2 * count :] * can_pass
    to_lows = integrals[1:, :, :, :count]
    across = integrals[1:, :, :, count : 2 * count] - to_lows
    slope = pieces.slope
    intercept = jump - foot + pieces.bottom - slope * pieces.first
    n = np.arange(1, ORDERS + 1)[:, None]
    m = n[..., None]
    binomial = (
        special.comb(m, n) * _power(intercept[:, :, None], m - n) * _power(slope[:, :, None], n)
    )
    at_once = _power(least(jump, least(limit, cut)), n) * chances[:, :, :1]
    moments = at_once + jnp.einsum("rkmns,nrksj->rkmj", binomial, across)

    # E min(Y, y) at each node, from the segments that it has passed and the one that it is in.
    wholly = slope * (at_nodes > pieces.top)
    partly = slope * is_inside
    limited = least(jump, least(limit, nodes_below)) * chances[:, :, :1]
    limited += wholly @ across[0] - partly @ to_lows[0] + partly.sum(-1, keepdims=True) * to_nodes
    steps = jnp.diff(nodes)[:, None, :, None]
    cells = jnp.diff(limited, axis=2, prepend=0.0) / jnp.where(steps > 0, steps, 1.0)

    largest = jnp.minimum(limit, jump + pieces.top[..., -1:] - foot)[:, :, 0, 0]
    farthest = jnp.where(highs > lows, highs, 0.0).max(-1)
    return Claims(cells, moments, chances, largest, farthest)
