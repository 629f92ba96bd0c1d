"""The kernel that prices a block of rows under a block of draws: what one period pays.

Let γ_σ be the gap, 1 - E exp(-sY), of a claim of the stream σ. A firm that expects λ attacks of its
own, with a gamma frailty of variance φ, and λ_σ hits, has a sum of claims Z with

    E exp(-sZ) = (1 + φλγ_0)^(-1/φ) exp(-Σ λ_σ γ_σ).

With an aggregate deductible D and limit U it pays min(Z, D + U) - min(Z, D). The distribution of
min(Z, u) depends only on claims cut at u, so each of the two is summed on a lattice from 0 to its
own u. The lattice keeps a claim's mean and spreads it a little. That spread is taken back, and
Richardson's extrapolation from a lattice of half the cells removes most of what is left. With no
aggregate terms, the cumulants of Z follow from the moments of one claim.

A smaller *trial* limit may stand in for U. That is how the same kernel finds quantiles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.engine import lattice
from jaxperc.engine.attacks import Kinds, attacks
from jaxperc.engine.block import Block, ByDraw, Mixed, Spec, added_up, block_claims, by_streams
from jaxperc.engine.claims import ORDERS
from jaxperc.engine.resolution import ENDLESS, LOW_END
from jaxperc.model.domain import DIFFERENTIATED
from jaxperc.numerics.arrays import TINY, absolute, frozen, least
from jaxperc.numerics.elementary import Pair, decay, log1p_over
from jaxperc.numerics.types import AnyArray, Floats
from jaxperc.runtime.executables import on_one_core

_SMALLEST = 1e-4  # of a device's cost: a smaller aggregate deductible is scaled down from this one


def _raw(a: Floats, b: Floats, c: Floats) -> Floats:
    """Three moments about 0, from three cumulants."""
    return jnp.stack([a, b + a * a, c + a * (3 * b + a * a)])


def _cumulants(a: Floats, b: Floats, c: Floats) -> Floats:
    return jnp.stack([a, b - a * a, c - a * (3 * b - 2 * a * a)])


class _Counts(NamedTuple):
    """The expected attacks. They multiply figures shaped (figures, streams, cuts, rows, draws)."""

    own: Float[AnyArray, "rows draws"]
    frailty: Float[AnyArray, "rows draws"] | None
    hits: Float[AnyArray, "streams rows 1"]

    def of_hits(self, by_stream: Floats) -> Floats:
        return added_up(count * by_stream[:, at, None] for at, count in enumerate(self.hits))

    def total(self, by_stream: Floats) -> Floats:
        """The expected sum of a figure over the period's attacks. It keeps an axis of 1 stream."""
        return self.own * by_stream[:, :1] + self.of_hits(by_stream)

    def exponent(self, gaps: Pair) -> Pair:
        """-log E exp(-sZ)."""
        if self.frailty is None:
            return jax.tree.map(self.total, gaps)
        own = jax.tree.map(lambda x: (self.own * x[:, :1]).astype(float), gaps)
        own = jax.tree.map(
            lambda x: x.astype(self.own.dtype), log1p_over(self.frailty.astype(float), own)
        )
        return own + jax.tree.map(self.of_hits, gaps)


def _with_hits(base: Floats, added: Floats | None) -> Floats:
    """The *states*: the period as it is, and then with one more hit of each stream."""
    return base if added is None else jnp.concatenate([base, base + added], -4)


def _uncut(counts: _Counts, moments: Floats, hits: bool) -> Floats:
    """Three moments of Z, by state."""
    cumulants = counts.total(moments)
    if counts.frailty is not None:
        a, b, _ = counts.own * moments[:, :1]
        shared = counts.frailty * a
        cumulants += jnp.stack([0 * a, shared * a, shared * (3 * b + 2 * shared * a)])
    return _raw(*_with_hits(cumulants, _cumulants(*moments) if hits else None))


def _on_lattice(
    counts: _Counts, cells: Floats, moments: Floats, chances: Floats, hits: bool
) -> tuple[Floats, Floats, Pair]:
    """On each lattice: three moments of min(Z, top) by state; and P(Z > 0), P(Z ≥ top), P(Z > top)
    and the part of the second that is one claim alone. Then the gaps of Z.

    One claim alone is exact, atoms and all. The rest is extrapolated from the last three cells.
    """
    gaps = lattice.gaps(cells)
    gap = decay(counts.exponent(gaps))
    base = lattice.figures(gap)
    of_claim = lattice.figures_of_cells(cells)
    spread = of_claim[:, :3] - moments
    states = _with_hits(base, lattice.figures((1 - gap) * gaps) if hits else None)
    spread = _with_hits(jax.vmap(counts.total)(spread), spread if hits else None)
    a, b, c, _, _ = states.swapaxes(0, 1)
    # Once the top is reached, the spread of a claim changes nothing.
    _, second, third = (spread * (1 - base[:, 3:4])).swapaxes(0, 1)
    raw = jnp.stack([a, b - second, c - third - 3 * a[:, :1] * second], 1)

    positive = chances[:1]
    none = jnp.exp(-counts.exponent(Pair(positive, 0 * positive)).real)
    if counts.frailty is not None:
        counts = counts._replace(
            own=counts.own / (1 + counts.frailty * counts.own * positive[:, :1])
        )
    several = (base[:, 4] - none * counts.total(of_claim[:, 4])).clip(0)
    reaching, passing = none * counts.total(chances[1:])
    at_top = jnp.broadcast_arrays(1 - none, several + reaching, several + passing, reaching)
    return raw, jnp.stack(at_top, 1)[:, :, 0], gap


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
    counts = _Counts(found.own * terms["own"][:, None], found.frailty, block.rows.hits.T[..., None])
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
    cells, moments, chances = (by_streams(found, x) for x in by_kind[:3])
    held = jnp.where(endless, 0.0, moments[:3])
    (fine, coarse), at_top, gap = _on_lattice(counts, cells, held, chances, spec.hits)

    # A limit that equals the aggregate limit is a kink. Lowering it changes only a period whose one
    # claim reaches it. This term is 0, and moves that derivative from the one limit to the other.
    orders = np.arange(1, ORDERS + 1).reshape(-1, 1, 1, 1, 1)
    excess = jnp.where(terms["limit"] == cut, terms["limit"] - cut, 0.0) / span
    change = fine - coarse
    fine += (excess[..., None] * orders[:3]).astype(spec.dtype) * frozen(at_top[0, 3])
    exact = _uncut(counts, moments[:3], spec.hits)
    # An aggregate deductible below the smallest is scaled down from that.
    units = (span.at[0].set(deductible) if spec.deductible else span)[..., None] ** orders
    paid, unextrapolated, alone = (
        _paid(x * units[:3], deductible)
        for x in (
            jnp.where(endless, exact, fine + change / 3),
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
    of_kinds *= by_kind.moments[-1, :, :, 0].swapaxes(0, 1)
    first, second = three_ways(paid[:2, 0], unextrapolated[:2, 0])
    premium = frozen(absolute(paid[0, 0]) + 0.1 * jnp.sqrt(absolute(paid[1, 0])))
    usual = premium[:, : spec.checks]
    by_draw = absolute(premium[:, draws:] - usual) / (
        usual + LOW_END * usual.mean(1)[:, None] + TINY
    )
    powers_of_claim = mean(counts.total(moments)[:, 0, -1]) * span[-1] ** orders[:, 0, 0, 0]
    mixed = Mixed(
        mean=first,
        second=second,
        top=top * block.weights.sum(),
        curve=jnp.stack([curves[0, :, 0], curves[1, :, 0], curves[0, :, 1]], 1),
        chances=three_ways(*at_top).transpose(1, 2, 0),
        atoms=(by_kind.largest[-1] - deductible[:, None]) * block.weights.sum(),
        by_kind=mean(of_kinds * paid[0, 0] / (added_up(of_kinds) + TINY**0.5)).T,
        claims=jnp.concatenate([mean(counts.total(chances[:1])[:, 0, -1]), powers_of_claim]).T,
        added=mean(paid[0, spec.hits :] - paid[0, :1]).T,
        alone=mean(alone[0]).T,
        doubt=doubt * absolute(block.weights).sum(),
        by_draw=by_draw.max(1) * block.weights.sum(),
    )
    cumulants, alone = (_cumulants(*x)[..., :draws].transpose(2, 1, 0, 3) for x in (paid, alone))
    each = ByDraw(
        cumulants=cumulants[:, 0],
        added=cumulants[:, 1:] - cumulants[:, :1] if spec.hits else None,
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
