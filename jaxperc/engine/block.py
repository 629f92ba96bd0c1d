"""A *block* of rows and draws, which every kernel takes, and the claims that it brings.

Two small kernels only report on those claims. `jaxperc.engine.period` sums them.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.engine import powers
from jaxperc.engine.attacks import Attacks, Kinds, Rows, attacks
from jaxperc.engine.claims import ORDERS, Claims, claims
from jaxperc.engine.direct import Inverter
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk
from jaxperc.numerics.arrays import TINY, absolute, frozen
from jaxperc.numerics.types import AnyArray, Floats, Vector
from jaxperc.pricing.rating import Coefficients
from jaxperc.runtime.executables import on_one_core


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
    dtype: str = "float64"
    """That of the arrays by row, draw and cell."""
    curves: bool = False
    """Whether to keep each draw's survival function."""
    slopes: bool = False
    """Whether a `Powers.table` needs its derivatives."""
    capped: tuple[int, ...] = ()
    """The coverages on which some row has an annual sublimit."""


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
    """The cotangent of each figure, for the reverse pass."""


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
    """That the payment is above 0, and that without the limit it would reach the top, or pass
    it."""
    atoms: Float[AnyArray, "rows atoms"]
    """What one claim of each kind pays at its most, and then each annual sublimit."""
    by_kind: Float[AnyArray, "rows kinds"]
    """The mean, divided in proportion to the expected claims."""
    claims: Float[AnyArray, "rows 5"]
    """The expected number of claims, and the expected sums of their first four powers."""
    added: Float[AnyArray, "rows streams"]
    """What one more hit adds to the mean. 0 unless the `Spec` asks for it."""
    alone: Float[AnyArray, "rows streams"]
    """What one hit costs in a period with no other attack."""
    doubt: Float[AnyArray, " rows"]
    """A relative error that the rough distribution cannot show."""
    by_draw: Float[AnyArray, " rows"]
    """The largest relative change in one draw's premium, among those that are read roughly. A
    remote layer has the fewest digits under the mildest draws, which a mean would hide."""


class ByDraw(NamedTuple):
    cumulants: Float[AnyArray, "rows 3 draws"]
    added: Float[AnyArray, "rows streams 3 draws"] | None
    """What one more hit adds to those."""
    alone: Float[AnyArray, "rows streams 3 draws"] | None
    """The cumulants of one hit in a period with no other attack."""
    curve: Float[AnyArray, "rows cells draws"] | None


def block_claims(
    spec: Spec, block: Block, found: Attacks, kinds: Kinds, cut: Floats, nodes: Floats
) -> tuple[Claims, Floats]:
    """The claims by kind under each draw, with a first axis for the cuts, and each row's doubt.

    Their moments are in units of the last node.
    """
    units = nodes[..., -1, None, None, None] ** np.arange(1, ORDERS + 1)[:, None]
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
            fewest = moments[m - 1] * frozen(moments[m - 1] / (absolute(moments[m - 2]) + TINY))
            moments[m] = jnp.clip(moments[m], fewest, moments[m - 1] * most)
        return direct._replace(moments=jnp.stack(moments, 3) / units), jnp.zeros(cut.shape[1])

    reader = powers.reader(block.powers, found, inverter is not None)
    matrix = jax.vmap(functools.partial(claims, block.rows.terms, kinds, reader))(cut, nodes)
    totals = None if inverter is None else inverter.totals()
    whole = jnp.concatenate([matrix.cells, matrix.moments / units, matrix.chances], 3)
    figures = powers.applied(block.powers, found, whole, totals, spec.checks, spec.dtype)
    cells, higher, chances = jnp.split(figures, [spec.cells, spec.cells + ORDERS], 3)
    fast = matrix._replace(cells=cells, moments=higher, chances=chances)
    chance = fast.chances[-1, :, :, 0, 0].max(1)
    return fast, powers.doubt(block.powers, found, fast.farthest[-1], chance, inverter is not None)


def added_up(terms: Iterable[Floats]) -> Floats:
    """A sum of a few arrays, which XLA fuses with its neighbours as it would not a reduction."""
    return functools.reduce(jnp.add, terms)


def by_streams(found: Attacks, by_kind: Floats) -> Floats:
    """From (cuts, rows, kinds, figures, draws) to (figures, streams, cuts, rows, draws)."""
    mix = found.mix.astype(by_kind.dtype).transpose(2, 1, 0, 3)[:, :, None]
    return added_up(
        weight * x[:, None] for weight, x in zip(mix, by_kind.transpose(2, 3, 0, 1, 4), strict=True)
    )


@on_one_core
@jax.numpy_rank_promotion("allow")
def sizes_kernel(spec: Spec, block: Block, kinds: Kinds) -> tuple[None, Floats]:
    """E S and E S² of a firm's own attacks, its ground-up mean and its attacks: (rows, 4)."""
    assert block.tree is not None and spec.plan is not None and block.fit.causes is not None
    found = attacks(block.rows.rating, block.fit, kinds)
    inverter = Inverter(block.tree, spec.plan, found, kinds, block.fit.causes)
    figures = jnp.concatenate([inverter.sizes(), inverter.totals()[:, :, :1].clip(max=1e200)], 2)
    mean, second, loss = (figures * found.mix[:, 0, :, None]).sum(1).swapaxes(0, 1)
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
    shape = jnp.where(
        terms["crowded"][:, None] > 0, spacing(spec.cells, True), spacing(spec.cells, False)
    )
    nodes = jnp.where(terms["trial"] > 0, terms["trial"], 1.0)[:, None] * shape
    by_kind, _ = block_claims(spec, block, found, kinds, terms["trial"][None], nodes[None])
    cells, moments, chances = (
        by_streams(found, x)[:, :, 0].transpose(2, 1, 0, 3) for x in by_kind[:3]
    )
    spread = (
        jnp.einsum("rscd,rc->rsd", cells, jnp.diff(nodes**2))
        - moments[:, :, 1] * nodes[:, -1:, None] ** 2
    )
    frailty = 0 * found.own if found.frailty is None else found.frailty
    whole = Cells(cells, chances[:, :, 0], spread, found.own, frailty)
    return jax.tree.map(lambda x: x[..., : len(block.weights)], whole), None
