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

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.engine import powers
from jaxperc.engine.attacks import Attacks, Kinds, Rows, attacks
from jaxperc.engine.claims import Claims, claims
from jaxperc.engine.direct import Inverter
from jaxperc.engine.resolution import ENDLESS
from jaxperc.model.domain import DIFFERENTIATED
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk
from jaxperc.numerics.arrays import TINY, frozen, least
from jaxperc.numerics.elementary import Pair, decay, log1p_over
from jaxperc.numerics.inversion import lattice_gap, lattice_survival
from jaxperc.numerics.types import AnyArray, Floats, Vector
from jaxperc.pricing.rating import Coefficients
from jaxperc.runtime.executables import on_one_core

_SMALLEST = 1e-4  # of a device's cost: a smaller aggregate deductible is scaled down from this one


class Spec(NamedTuple):
    """What a kernel is compiled for."""

    cells: int
    """0 for a kernel of closed forms."""
    checks: int
    """The draws at the end of a block that repeat its first, to be read more roughly."""
    plan: Plan | None
    """That of the tree, if it is inverted directly or some claim has no limit."""
    deductible: bool
    """Whether some row has an aggregate deductible."""
    hits: bool
    """Whether to find what a hit of each stream adds."""
    curves: bool = False
    """Whether to keep each draw's survival function."""
    slopes: bool = False
    """Whether a `Powers.table` needs its derivatives."""


class Block(NamedTuple):
    rows: Rows
    """Their terms may also have a ``trial`` limit, the ``fraction`` of it to use, and a factor on
    the firm's ``own`` attacks."""
    fit: Coefficients
    weights: Vector
    """Of the draws, without the checks."""
    powers: powers.Powers | None
    tree: Risk | None
    pull: "Mixed | None" = None


class Mixed(NamedTuple):
    """Means over the draws, before the share. An axis of 3 has the best figure, that from a coarser
    lattice, and that from the rough distribution of an attack."""

    mean: Float[AnyArray, "rows 3"]
    second: Float[AnyArray, "rows 3"]
    top: Float[AnyArray, " rows"]
    """The limit that was used."""
    curve: Float[AnyArray, "rows 3 cells"]
    """The cells of the payment, from 0 to the top."""
    chances: Float[AnyArray, "rows 3 3"]
    """That the payment is above 0, and that without the limit it would reach the top, or pass it."""
    atoms: Float[AnyArray, "rows kinds"]
    """What one claim at its most would pay."""
    by_kind: Float[AnyArray, "rows kinds"]
    """The mean, divided in proportion to the expected claims."""
    claims: Float[AnyArray, "rows 5"]
    """The expected number of claims, and the expected sums of their first four powers."""
    alone: Float[AnyArray, "rows streams"]
    """What one hit costs in a period with no other attack."""
    doubt: Float[AnyArray, " rows"]


class ByDraw(NamedTuple):
    cumulants: Float[AnyArray, "rows 3 draws"]
    added: Float[AnyArray, "rows streams 3 draws"] | None
    """What one more hit adds to those."""
    alone: Float[AnyArray, "rows streams 3 draws"] | None
    """The cumulants of one hit in a period with no other attack."""
    curve: Float[AnyArray, "rows cells draws"] | None


def _claims(
    spec: Spec, block: Block, found: Attacks, kinds: Kinds, cut: Floats, nodes: Floats
) -> tuple[Claims, Floats]:
    """The claims by kind under each draw, with a first axis for the cuts, and each row's doubt."""
    inverter = None
    if block.tree is not None:
        assert spec.plan is not None and block.fit.causes is not None
        inverter = Inverter(block.tree, spec.plan, found, kinds, block.fit.causes)
    if block.powers is None:
        assert inverter is not None
        read = functools.partial(claims, block.rows.terms, kinds, inverter.reader(spec.checks))
        direct = jax.lax.map(lambda pair: read(*pair), (cut, nodes))
        # The two higher moments are rough, but in a thin layer the others bound them closely.
        moments = list(jnp.moveaxis(direct.moments, 3, 0))
        most = jnp.minimum(direct.largest, cut[..., None])[..., None].clip(0)
        for m in (2, 3):
            fewest = moments[m - 1] * frozen(moments[m - 1] / (abs(moments[m - 2]) + TINY))
            moments[m] = jnp.clip(moments[m], fewest, moments[m - 1] * most)
        return direct._replace(moments=jnp.stack(moments, 3)), jnp.zeros(cut.shape[1])

    reader = powers.reader(block.powers, found, inverter is not None)
    matrix = jax.vmap(functools.partial(claims, block.rows.terms, kinds, reader))(cut, nodes)
    coefficients = powers.coefficients(block.powers, found, spec.checks)
    if inverter is not None:
        coefficients = jnp.concatenate([coefficients, inverter.totals()], 2)
    figures = jnp.einsum("crkoj,rkjd->crkod", jnp.concatenate(matrix[:3], 3), coefficients)
    ends = np.cumsum([x.shape[3] for x in matrix[:2]])
    fast = Claims(*jnp.split(figures, ends, 3), matrix.largest, matrix.farthest)
    chance = fast.chances[-1, :, :, 0].mean(-1).max(1)
    return fast, powers.doubt(block.powers, found, fast.farthest[-1], chance, inverter is not None)


def _by_stream(found: Attacks, by_kind: Floats) -> Floats:
    """From (cuts, rows, kinds, figures, draws) to (streams, cuts, rows, draws, figures)."""
    weighted = (
        found.mix[:, kind, None, None, None] * by_kind[:, :, kind]
        for kind in range(by_kind.shape[2])
    )
    return functools.reduce(jnp.add, weighted).swapaxes(-1, -2)


def _raw(cumulants: Floats) -> Floats:
    """Three moments about 0, from three cumulants along a last axis."""
    a, b, c = jnp.moveaxis(cumulants, -1, 0)
    return jnp.stack([a, b + a * a, c + a * (3 * b + a * a)], -1)


def _cumulants(raw: Floats) -> Floats:
    a, b, c = jnp.moveaxis(raw, -1, 0)
    return jnp.stack([a, b - a * a, c - a * (3 * b - 2 * a * a)], -1)


class _Counts(NamedTuple):
    """The numbers of attacks, shaped to multiply figures (streams, cuts, rows, draws, figures)."""

    own: Floats
    frailty: Floats | None
    hits: Floats

    def total(self, by_stream: Floats) -> Floats:
        """The expected sum of a figure over the period's attacks."""
        return self.own * by_stream[0] + (self.hits * by_stream).sum(0)

    def exponent(self, gaps: Pair) -> Pair:
        """-log E exp(-sZ)."""
        if self.frailty is None:
            return jax.tree.map(self.total, gaps)
        of_hits = jax.tree.map(lambda gap: (self.hits * gap).sum(0), gaps)
        return of_hits + log1p_over(self.frailty, jax.tree.map(lambda x: self.own * x[0], gaps))


def _uncut(counts: _Counts, moments: Floats, hits: bool) -> Floats:
    """Three moments of Z. The first axis has the period as it is, and then with each extra hit."""
    cumulants = counts.total(moments)
    if counts.frailty is not None:
        a, b, _ = jnp.split(counts.own * moments[0], 3, -1)
        shared = counts.frailty * a
        cumulants += jnp.concatenate([0 * a, shared * a, shared * (3 * b + 2 * shared * a)], -1)
    extra = _cumulants(moments) if hits else moments[:0]
    return _raw(jnp.concatenate([cumulants[None], cumulants + extra]))


def _on_lattice(
    counts: _Counts, cells: Floats, moments: Floats, top: Floats, hits: bool
) -> tuple[Floats, Floats]:
    """Three moments of min(Z, top), laid out as in `_uncut`, and the cells of Z."""
    count = cells.shape[-1]
    gaps = lattice_gap(cells)
    gap = decay(counts.exponent(gaps))
    states = jax.tree.map(lambda x: x[None], gap)
    if hits:
        states = jax.tree.map(lambda *x: jnp.concatenate(x), states, gap + (1 - gap) * gaps)
    survival = lattice_survival(states)

    orders = np.arange(1, 4)
    rises = np.diff((np.arange(count + 1)[:, None] / count) ** orders, axis=0)
    units = top[..., None, None] ** orders
    spread = cells @ rises * units - moments
    whole = counts.total(spread)[None]
    spread = jnp.concatenate([whole, whole + spread]) if hits else whole
    # Once the top is reached, the spread of a claim changes nothing.
    _, second, third = jnp.moveaxis((1 - survival[:1, ..., -1:]) * spread, -1, 0)
    a, b, c = jnp.moveaxis(survival @ rises * units, -1, 0)
    return jnp.stack([a, b - second, c - third - 3 * a[:1] * second], -1), survival[0]


def _chances(counts: _Counts, cells: Floats, chances: Floats, survival: Floats) -> Floats:
    """P(Z > 0), P(Z ≥ top), P(Z > top), and the part of the second that is one claim alone.

    One claim alone is exact, atoms and all. The rest is extrapolated from the last three cells.
    """
    positive = chances[..., :1]
    none = jnp.exp(-counts.exponent(Pair(positive, 0 * positive)).real)
    if counts.frailty is not None:
        counts = counts._replace(own=counts.own / (1 + counts.frailty * counts.own * positive[0]))
    several = survival[..., -3:] - none * counts.total(cells[..., -3:])
    several = (several @ np.array([2, -7, 11]) / 6)[..., None].clip(0)
    single = none * counts.total(chances[..., 1:])
    return jnp.concatenate([1 - none, several + single, single[..., :1]], -1)


def _paid(raw: Floats, deductible: Floats) -> Floats:
    """The moments of min(Z, D + U) - min(Z, D), from those of each along the second axis."""
    if raw.shape[1] == 1:
        return raw[:, 0]
    a, b, c = jnp.moveaxis(raw[:, 1] - raw[:, 0], -1, 0)
    d = deductible[:, None]
    return jnp.stack([a, b - 2 * d * a, c - 3 * d * (b - d * a)], -1)


def _above(survival: Floats, start: Floats) -> Floats:
    """The cells of a lattice, read again on as many cells from the fraction ``start`` of it."""
    count = survival.shape[-1]
    middles = (np.arange(count) + 0.5) / count
    place = (start[:, None] + (1 - start[:, None]) * middles) * count - 0.5
    cell = jnp.floor(frozen(place)).clip(0, count - 2)
    index = cell.astype(jnp.int32)[:, None]
    low, high = (jnp.take_along_axis(survival, index + step, -1) for step in (0, 1))
    return low + (place - cell)[:, None] * (high - low)


@on_one_core
@jax.numpy_rank_promotion("allow")
def period_kernel(
    spec: Spec, block: Block, kinds: Kinds, shifts: dict[str, Floats] | None = None
) -> tuple[ByDraw, Mixed]:
    terms = block.rows.terms
    found = attacks(block.rows.rating, block.fit, kinds, shifts)
    frailty = None if found.frailty is None else found.frailty[..., None]
    hits = block.rows.hits.T[:, None, :, None, None]
    counts = _Counts((found.own * terms["own"][:, None])[..., None], frailty, hits)

    deductible = terms["aggregate_deductible"]
    top = terms["fraction"] * least(terms["trial"], terms["aggregate_limit"])
    cut = top[None]
    if spec.deductible:
        lower = least(-_SMALLEST * frozen(found.scale).mean((1, 2)), -deductible)
        cut = jnp.stack([-lower, deductible + top])
    endless = cut > ENDLESS
    span = jnp.where(endless | (cut <= 0), 1.0, cut)
    nodes = span[..., None] * np.linspace(0, 1, spec.cells + 1)
    by_kind, doubt = _claims(spec, block, found, kinds, cut, nodes)
    cells, all_moments, chances = (_by_stream(found, x) for x in by_kind[:3])
    cells = jnp.where((cut > 0)[..., None, None], cells, 0.0)
    moments = all_moments[..., :3]

    halved = (cells[..., ::2] + cells[..., 1::2]) / 2
    held = jnp.where(endless[..., None, None], 0.0, moments)
    fine, survival = _on_lattice(counts, cells, held, span, spec.hits)
    coarse, coarse_survival = _on_lattice(counts, halved, held, span, spec.hits)
    at_top = _chances(counts, cells, chances, survival)
    coarse_top = _chances(counts, halved, chances, coarse_survival)

    # A limit that equals the aggregate limit is a kink. Lowering it changes only a period whose one
    # claim reaches it. This term is 0, and moves that derivative from the one limit to the other.
    excess = jnp.where((terms["limit"] == cut) & ~endless, terms["limit"] - cut, 0.0)
    orders = np.arange(1, 4)
    kink = excess[..., None, None] * frozen(at_top[..., 3:] * orders * span[..., None, None] ** (orders - 1))
    exact = _uncut(counts, moments, spec.hits)
    raw = [jnp.where(endless[..., None, None], exact, x + kink) for x in (fine + (fine - coarse) / 3, fine)]
    raw.append(moments)
    curves = [survival[-1], jnp.repeat(coarse_survival[-1], 2, -1)]
    if spec.deductible:
        shrunk = jnp.stack([deductible / cut[0], jnp.ones_like(top)])[..., None, None] ** orders
        raw = [x * shrunk for x in raw]
        curves = [_above(curve, deductible / span[1]) for curve in curves]
    paid, unextrapolated, alone = (_paid(x, deductible) for x in raw)

    draws = len(block.weights)

    def mean(x: Floats) -> Floats:
        return jnp.einsum("rd...,d->r...", x[:, :draws], block.weights)

    def three_ways(best: Floats, coarser: Floats) -> Floats:
        change = (best[:, draws:] - best[:, : spec.checks]).mean(1) * block.weights.sum()
        return jnp.stack([mean(best), mean(coarser), mean(best) + change], 1)

    def of_payment(x: Floats) -> Floats:
        starts = x[0, ..., 2 if spec.deductible else 0]
        starts = jnp.where((deductible > 0)[:, None], starts, x[0, ..., 0])
        return jnp.stack([starts, x[-1, ..., 1], x[-1, ..., 2]], -1)

    def draws_last(x: Floats) -> Floats:
        """From (states, rows, draws, figures) to (rows, states, figures, draws)."""
        return x[:, :, :draws].transpose(1, 0, 3, 2)

    of_kinds = counts.own[:, None, :, 0] * found.mix[0] + jnp.tensordot(block.rows.hits, found.mix, 1)
    of_kinds *= by_kind.moments[-1, :, :, 0]
    of_kinds *= (paid[0, ..., 0] / (of_kinds.sum(1) + TINY**0.5))[:, None]
    both = three_ways(paid[0, ..., :2], unextrapolated[0, ..., :2])
    mixed = Mixed(
        mean=both[..., 0],
        second=both[..., 1],
        top=top * block.weights.sum(),
        curve=three_ways(*curves),
        chances=three_ways(of_payment(at_top), of_payment(coarse_top)),
        atoms=(by_kind.largest[-1] - deductible[:, None]) * block.weights.sum(),
        by_kind=mean(of_kinds.swapaxes(1, 2)),
        claims=mean(counts.total(jnp.concatenate([chances[..., :1], all_moments], -1))[-1]),
        alone=mean(alone[..., 0].transpose(1, 2, 0)),
        doubt=doubt * abs(block.weights).sum(),
    )
    cumulants = draws_last(_cumulants(paid))
    by_draw = ByDraw(
        cumulants=cumulants[:, 0],
        added=cumulants[:, 1:] - cumulants[:, :1] if spec.hits else None,
        alone=draws_last(_cumulants(alone)) if spec.hits else None,
        curve=curves[0][:, :draws].swapaxes(1, 2) if spec.curves else None,
    )
    return by_draw, mixed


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


@on_one_core
@jax.numpy_rank_promotion("allow")
def sizes_kernel(spec: Spec, block: Block, kinds: Kinds) -> tuple[None, Floats]:
    """E S and E S² of a firm's own attacks, its ground-up mean and its attacks: (rows, 4)."""
    assert block.tree is not None and spec.plan is not None and block.fit.causes is not None
    found = attacks(block.rows.rating, block.fit, kinds)
    inverter = Inverter(block.tree, spec.plan, found, kinds, block.fit.causes)
    figures = jnp.concatenate([inverter.sizes(), inverter.totals()[:, :, :1].clip(max=1e200)], 2)
    mean, second, loss = (figures * found.mix[0, :, None]).sum(1).swapaxes(0, 1)
    count = found.own + block.rows.hits.sum(1, keepdims=True)
    figures = jnp.stack([mean, second, loss * count, count], 1)
    return None, figures[..., : len(block.weights)] @ block.weights


class Cells(NamedTuple):
    """What the transform of a whole firm is made from. The draws are last."""

    cells: Float[AnyArray, "rows streams cells draws"]
    positive: Float[AnyArray, "rows streams draws"]
    spread: Float[AnyArray, "rows streams draws"]
    """What the nodes add to a claim's second moment."""
    own: Float[AnyArray, "rows draws"]
    frailty: Float[AnyArray, "rows draws"]


def spacing(cells: int, crowded: bool) -> Floats:
    """Nodes from 0 to 1. Claims that are never summed on them can have ``crowded`` ones near 0."""
    even = np.linspace(0, 1, cells + 1)
    return even * (0.02 + 0.98 * even) if crowded else even


@on_one_core
@jax.numpy_rank_promotion("allow")
def cells_kernel(spec: Spec, block: Block, kinds: Kinds) -> tuple[Cells, None]:
    """Each stream's claims, on nodes up to the ``trial`` amount."""
    terms = block.rows.terms
    found = attacks(block.rows.rating, block.fit, kinds)
    shapes = (spacing(spec.cells, crowded) for crowded in (True, False))
    nodes = terms["trial"][:, None] * jnp.where(terms["crowded"][:, None] > 0, *shapes)
    by_kind, _ = _claims(spec, block, found, kinds, terms["trial"][None], nodes[None])
    cells, moments, chances = (_by_stream(found, x)[:, 0].transpose(1, 0, 3, 2) for x in by_kind[:3])
    spread = jnp.einsum("rscd,rc->rsd", cells, jnp.diff(nodes**2)) - moments[:, :, 1]
    frailty = 0 * found.own if found.frailty is None else found.frailty
    whole = Cells(cells, chances[:, :, 0], spread, found.own, frailty)
    return jax.tree.map(lambda x: x[..., : len(block.weights)], whole), None
