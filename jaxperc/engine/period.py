"""The kernel that prices a block of rows under a block of draws: what one period pays.

With Z the sum of its claims, an aggregate deductible D and a limit U, it pays
min(Z, D + U) - min(Z, D). The distribution of min(Z, u) depends only on claims cut at u, so each of
the two *cuts* is summed on a lattice from 0 to its own u. Richardson's extrapolation from a lattice
of half the cells removes most of the error. With no aggregate terms the moments need no lattice.

A smaller *trial* limit may stand in for U. That is how the same kernel finds quantiles.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.engine import lattice
from jaxperc.engine.attacks import Attacks, Kinds, attacks
from jaxperc.engine.block import Block, ByDraw, Mixed, Spec, added_up, block_claims, by_streams
from jaxperc.engine.claims import ORDERS
from jaxperc.engine.resolution import ENDLESS, LOW_END
from jaxperc.engine.sums import Capped, Claim, Counts, cumulants, on_lattice, uncut
from jaxperc.model.domain import DIFFERENTIATED
from jaxperc.numerics.arrays import TINY, absolute, frozen, least, part
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.types import Floats
from jaxperc.runtime.executables import on_one_core

_SAME = 1e-10  # relative: amounts so near each other are equal
_SMALLEST = 1e-4  # of a device's cost: a smaller aggregate deductible is scaled down from this one


def _caps(terms: dict[str, Floats]) -> Floats:
    """The most that each coverage pays in a period, or 0 if it has no annual sublimit."""
    return (
        jnp.where(terms["aggregate_limits"] < ENDLESS, terms["aggregate_limits"], 0.0)
        * terms["shares"]
    )


def _capped(
    spec: Spec,
    block: Block,
    found: Attacks,
    kinds: Kinds,
    counts: Counts,
    cut: Floats,
    span: Floats,
    chosen: Floats,
) -> tuple[Capped, Floats]:
    """The ``chosen`` coverage, and what its annual sublimit takes off a mean claim of each kind.

    Its claims are summed on a lattice of their own up to the cap, and moved to that of the period.
    """
    terms = block.rows.terms
    cap = _caps(terms) @ chosen
    alone = terms | {"shares": terms["shares"] * chosen * (cap > 0)[:, None]}
    block = block._replace(rows=block.rows._replace(terms=alone))
    own_cut = least(cap, cut)
    own_span = jnp.where(own_cut > 0, own_cut, span)
    edges = np.linspace(0, 1, spec.cells + 1)
    nodes = jnp.concatenate([span, own_span])[..., None] * edges
    by_kind, _ = block_claims(spec, block, found, kinds, jnp.concatenate([cut, own_cut]), nodes)
    both = Claim(*(by_streams(found, x) for x in by_kind[:3]))
    claim, on_own = (part(both, np.s_[:, :, at : at + len(cut)]) for at in (0, len(cut)))
    moments, chances, gap, added = on_lattice(counts, on_own, (), spec.hits)
    if added is not None:
        gap = jax.tree.map(lambda x, y: jnp.concatenate([x, x + y], 1), gap, added)

    ratio = (own_span / span).astype(spec.dtype)[..., None]
    moments *= ratio ** np.arange(1, 4).reshape(-1, 1, 1, 1, 1)
    # A cell of the period's lattice is the mean of those that it holds.
    below = least(ratio[..., None] * edges[:, None], edges)
    overlap = (jnp.diff(jnp.diff(below, axis=-1), axis=-2) * spec.cells).astype(spec.dtype)
    cells = jnp.einsum("lscrdi,crij->ljscrd", lattice.cells_of(gap, spec.dtype), overlap)
    reaches = jnp.stack([cap > 0 * cut, cap >= cut * (1 - _SAME), cap > cut * (1 + _SAME)])
    capped = Capped(
        claim,
        cells.astype(spec.dtype),
        jax.vmap(cumulants)(*moments.swapaxes(0, 1)).astype(spec.dtype),
        chances[:, :3] * reaches[..., None],
    )
    fine, coarse = moments[:, 0, 0, -1]
    kept = (fine + (fine - coarse) / 3) / (counts.total(claim.moments[:1])[0, 0, -1] + 1e-30)
    return capped, by_kind.moments[len(cut) - 1, :, :, 0] * (1 - kept[:, None])


def _paid(raw: Floats, deductible: Floats) -> Floats:
    """The moments of min(Z, D + U) - min(Z, D), from those of each: (3, states, cuts, rows,
    draws)."""
    if raw.shape[2] == 1:
        return raw[:, :, 0]
    a, b, c = raw[:, :, 1] - raw[:, :, 0]
    d = deductible[:, None]
    return jnp.stack([a, b - 2 * d * a, c - 3 * d * (b - d * a)])


def _above(survival: Floats, start: Floats) -> Floats:
    """The cells of a lattice, read again on as many cells from the fraction ``start`` of it."""
    count = survival.shape[-1]
    middles = (np.arange(count) + 0.5) / count
    place = (start[:, None] + (1 - start[:, None]) * middles) * count - 0.5
    cell = jnp.floor(frozen(place)).clip(0, count - 2)
    index = cell.astype(jnp.int32)[None, :, None]
    low, high = (jnp.take_along_axis(survival, index + step, -1) for step in (0, 1))
    return low + (place - cell)[:, None] * (high - low)


@on_one_core
@jax.numpy_rank_promotion("allow")
def period_kernel(
    spec: Spec, block: Block, kinds: Kinds, shifts: dict[str, Floats] | None = None
) -> tuple[ByDraw, Mixed]:
    terms = block.rows.terms
    found = attacks(block.rows.rating, block.fit, kinds, shifts)
    counts = Counts(found.own * terms["own"][:, None], found.frailty, block.rows.hits.T[..., None])
    counts = jax.tree.map(lambda x: x.astype(spec.dtype), counts)

    deductible = terms["aggregate_deductible"]
    cost = frozen(found.scale[:, 0, 0])
    top = terms["fraction"] * least(terms["trial"], terms["aggregate_limit"])
    cut = top[None]
    if spec.deductible:
        cut = jnp.stack([-least(-_SMALLEST * cost, -deductible), deductible + top])
    endless = (cut > ENDLESS)[..., None]
    span = jnp.where(endless[..., 0] | (cut <= 0), cost, cut)
    nodes = span[..., None] * np.linspace(0, 1, spec.cells + 1)
    by_kind, doubt = block_claims(spec, block, found, kinds, cut, nodes)
    cells, moments, chances = claim = Claim(*(by_streams(found, x) for x in by_kind[:3]))
    capped = []
    mean_claims = by_kind.moments[-1, :, :, 0]
    if spec.capped:
        of_coverage = functools.partial(_capped, spec, block, found, kinds, counts, cut, span)
        stacked, taken = jax.vmap(of_coverage)(np.eye(terms["shares"].shape[1])[[*spec.capped]])
        capped = [part(stacked, at) for at in range(len(spec.capped))]
        mean_claims -= taken.sum(0)
    held = Claim(cells, jnp.where(endless, 0.0, moments), chances)
    (fine, coarse), at_top, gap, _ = on_lattice(counts, held, capped, spec.hits)

    # A limit that equals the aggregate limit is a kink. Lowering it changes only a period whose one
    # claim reaches it. This term is 0, and moves that derivative from the one limit to the other.
    orders = np.arange(1, ORDERS + 1).reshape(-1, 1, 1, 1, 1)
    excess = jnp.where(terms["limit"] == cut, terms["limit"] - cut, 0.0) / span
    change = fine - coarse
    fine += (excess[..., None] * orders[:3]).astype(spec.dtype) * frozen(at_top[0, 3])
    exact = best = uncut(counts, claim, capped, spec.hits, 0)
    if capped:
        best += (exact - uncut(counts, claim, capped, spec.hits, 1)) / 3
    # An aggregate deductible below the smallest is scaled down from that.
    units = (span.at[0].set(deductible) if spec.deductible else span)[..., None] ** orders
    paid, unextrapolated, alone = (
        _paid(x * units[:3], deductible)
        for x in (
            jnp.where(endless, best, fine + change / 3),
            jnp.where(endless, exact, fine)[:, :1],
            moments[:3],
        )
    )

    # A mean over the draws, and what reading the first few roughly changes in it.
    draws = len(block.weights)
    checked = block.weights.sum() / spec.checks * (np.arange(draws) < spec.checks)
    weights = jnp.stack(
        [
            jnp.pad(block.weights, (0, spec.checks)),
            jnp.concatenate([block.weights - checked, checked[: spec.checks]]),
        ],
        1,
    )

    def mean(x: Floats) -> Floats:
        return (x @ weights[:, 0].astype(x.dtype)).astype(float)

    def three_ways(best: Floats, coarser: Floats) -> Floats:
        both = (best @ weights.astype(best.dtype)).astype(float)
        return jnp.stack([both[..., 0], mean(coarser), both[..., 1]], -1)

    def curves_of(gap: Pair) -> Floats:
        curves = lattice.cells_of(jax.tree.map(lambda x: x.astype(float), gap), spec.dtype)
        return _above(curves, deductible / span[1]) if spec.deductible else curves

    gap = jax.tree.map(lambda x: x[:, 0, -1], gap)
    curves = curves_of(jax.tree.map(lambda x: x @ weights.astype(x.dtype), gap))
    starts = jnp.where((deductible > 0)[:, None], at_top[:, 2, 0], at_top[:, 0, 0])
    at_top = jnp.stack([starts, at_top[:, 1, -1], at_top[:, 2, -1]], 1)
    mix = found.mix.transpose(1, 2, 0, 3)
    of_kinds = found.own * mix[0] + added_up(map(jnp.multiply, block.rows.hits.T[..., None], mix))
    of_kinds *= mean_claims.swapaxes(0, 1)
    first, second = three_ways(paid[:2, 0], unextrapolated[:2, 0])
    premium = frozen(absolute(paid[0, 0]) + 0.1 * jnp.sqrt(absolute(paid[1, 0])))
    usual = premium[:, : spec.checks]
    by_draw = absolute(premium[:, draws:] - usual) / (
        usual + LOW_END * usual.mean(1)[:, None] + TINY
    )
    powers_of_claim = mean(counts.total(moments)[:, 0, -1]) * span[-1] ** orders[:, 0, 0, 0]
    atoms = jnp.concatenate([by_kind.largest[-1], _caps(terms)[:, np.array(spec.capped, int)]], 1)
    mixed = Mixed(
        mean=first,
        second=second,
        top=top * block.weights.sum(),
        curve=jnp.stack([curves[0, :, 0], curves[1, :, 0], curves[0, :, 1]], 1),
        chances=three_ways(*at_top).transpose(1, 2, 0),
        atoms=(atoms - deductible[:, None]) * block.weights.sum(),
        by_kind=mean(of_kinds * paid[0, 0] / (added_up(of_kinds) + TINY**0.5)).T,
        claims=jnp.concatenate([mean(counts.total(chances[:1])[:, 0, -1]), powers_of_claim]).T,
        added=mean(paid[0, spec.hits :] - paid[0, :1]).T,
        alone=mean(alone[0]).T,
        doubt=doubt * absolute(block.weights).sum(),
        by_draw=by_draw.max(1) * block.weights.sum(),
    )
    states, alone = (cumulants(*x)[..., :draws].transpose(2, 1, 0, 3) for x in (paid, alone))
    each = ByDraw(
        cumulants=states[:, 0],
        added=states[:, 1:] - states[:, :1] if spec.hits else None,
        alone=alone if spec.hits else None,
        curve=curves_of(gap)[0, :, :draws].swapaxes(1, 2) if spec.curves else None,
    )
    return each, mixed


@on_one_core
@jax.numpy_rank_promotion("allow")
def slopes_kernel(spec: Spec, block: Block, kinds: Kinds) -> tuple[None, dict[str, Floats]]:
    """The gradient of the block's ``pull`` on its `Mixed` figures, by each term and parameter."""

    def pulled(terms: dict[str, Floats], shifts: dict[str, Floats]) -> Floats:
        moved = block._replace(rows=block.rows._replace(terms=terms))
        _, mixed = period_kernel(spec._replace(hits=False), moved, kinds, shifts)
        assert block.pull is not None
        best = mixed.mean[:, 0], mixed.second[:, 0], mixed.top, mixed.curve[:, 0]
        pairs = zip(block.pull, best, strict=False)
        return sum((jnp.vdot(pull, x) for pull, x in pairs if pull is not None), jnp.zeros(()))

    shifts = dict.fromkeys(DIFFERENTIATED, jnp.zeros(len(block.rows.hits)))
    by_term, by_parameter = jax.grad(pulled, (0, 1))(block.rows.terms, shifts)
    return None, by_term | by_parameter
