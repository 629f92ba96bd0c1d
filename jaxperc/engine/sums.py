"""The sum Z of a period's claims, by its moments or on a lattice.

Let γ_σ be the gap, 1 - E exp(-sY), of a claim of the stream σ. A firm that expects λ attacks of its
own, with a gamma frailty of variance φ, and λ_σ hits, has

    E exp(-sZ) = (1 + φλγ_0)^(-1/φ) exp(-Σ λ_σ γ_σ).

A lattice keeps a claim's mean and spreads it a little, and that spread is taken back. Figures are
shaped (figures, streams or states, cuts, rows, draws). The *states* are the period as it is, and
then with one more hit of each stream.

An annual sublimit puts T = min(C, cap) in place of C, the sum of what its coverage pays. So the
transform is divided by that of C and multiplied by that of T. That is exact if C is independent of
the rest of Z. If a cause splits, or a frailty ties the causes, the mean is still exact but Z keeps
the covariance of C with the rest, which is more than that of T.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxperc.engine import lattice
from jaxperc.engine.block import added_up
from jaxperc.numerics.arrays import part
from jaxperc.numerics.elementary import Pair, decay, log1p_over
from jaxperc.numerics.types import AnyArray, Floats

T = TypeVar("T", Pair, Floats)


def raw(a: Floats, b: Floats, c: Floats) -> Floats:
    """Three moments about 0, from three cumulants."""
    return jnp.stack([a, b + a * a, c + a * (3 * b + a * a)])


def cumulants(a: Floats, b: Floats, c: Floats) -> Floats:
    return jnp.stack([a, b - a * a, c - a * (3 * b - 2 * a * a)])


class Counts(NamedTuple):
    """The expected attacks."""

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

    def cumulants(self, moments: Floats) -> Floats:
        found = self.total(moments)
        if self.frailty is None:
            return found
        a, b, _ = self.own * moments[:, :1]
        shared = self.frailty * a
        return found + jnp.stack([0 * a, shared * a, shared * (3 * b + 2 * shared * a)])


class Claim(NamedTuple):
    """One claim of each stream, as in `jaxperc.engine.claims.Claims`."""

    cells: Floats
    moments: Floats
    chances: Floats


class Capped(NamedTuple):
    """A coverage with an annual sublimit. The figures of T have a first axis for the lattices."""

    claim: Claim
    """What it pays of one claim."""
    cells: Floats
    cumulants: Floats
    chances: Floats


class Summed(NamedTuple):
    """min(Z, top). The first two have a first axis for the two lattices."""

    moments: Floats
    chances: Floats
    """P(Z > 0), P(Z ≥ top), P(Z > top), and the part of the second that is one claim alone."""
    gap: Pair
    added: Pair | None
    """What a hit adds to the gap."""


def _with_hits(base: Floats, added: Floats | None) -> Floats:
    return base if added is None else jnp.concatenate([base, base + added], -4)


def _rest(figure: Callable[[Claim], T], claim: Claim, capped: Sequence[Capped]) -> T:
    """A figure of the whole claim, less those of the capped coverages."""
    return functools.reduce(operator.sub, (figure(x.claim) for x in capped), figure(claim))


def uncut(counts: Counts, claim: Claim, capped: Sequence[Capped], hits: bool, at: int) -> Floats:
    """Three moments of Z, by state, with each T from the lattice ``at``."""
    base = _rest(lambda x: counts.cumulants(x.moments[:3]), claim, capped)
    base += sum(x.cumulants[at, :, :1] for x in capped)
    one = _rest(lambda x: x.moments[:3], claim, capped)
    states = raw(*_with_hits(base, cumulants(*one) if hits else None))
    for total in (x.cumulants[at] for x in capped):
        states += raw(*(base + total - total[:, :1])) - raw(*base)
    return states


def on_lattice(counts: Counts, claim: Claim, capped: Sequence[Capped], hits: bool) -> Summed:
    """One claim alone is exact at the top, atoms and all. The rest is from the last three cells."""

    def rest(figure: Callable[[Claim], T]) -> T:
        return _rest(figure, claim, capped)

    gap = decay(rest(lambda x: counts.exponent(lattice.gaps(x.cells))))
    added = (1 - gap) * rest(lambda x: lattice.gaps(x.cells)) if hits else None
    of_claim = rest(lambda x: lattice.figures_of_cells(x.cells))
    spread = of_claim[:, :3] - rest(lambda x: x.moments[:3])
    spread = _with_hits(jax.vmap(counts.total)(spread), spread if hits else None)

    none = jnp.exp(-rest(lambda x: counts.exponent(Pair(x.chances[:1], 0 * x.chances[:1])).real))
    if counts.frailty is not None:
        given_none = 1 + counts.frailty * counts.own * claim.chances[:1, :1]
        counts = counts._replace(own=counts.own / given_none)
    lone = [
        none * counts.total(of_claim[:, 4]),
        *none * counts.total(rest(lambda x: x.chances[1:])),
    ]

    for _, cells, exact, chances in capped:
        gaps = lattice.gaps_of_each(cells)
        own = part(gaps, (slice(None), slice(1)))
        if added is not None:
            added = added * (1 - own) + (1 - gap) * (
                part(gaps, (slice(None), slice(1, None))) - own
            )
        gap += (1 - gap) * own
        of_total = jnp.stack([lattice.figures_of_cells(x)[at] for at, x in enumerate(cells)])
        spread += jax.vmap(cumulants)(*of_total.swapaxes(0, 1)[:3]) - exact
        positive, *at_top = chances.swapaxes(0, 1)[:, :, None]
        more = of_total[:, 4, :1], *at_top
        lone = [x * (1 - positive) + none * y for x, y in zip(lone, more, strict=True)]
        none *= 1 - positive

    base = lattice.figures(gap)
    a, b, c, _, _ = _with_hits(base, None if added is None else lattice.figures(added)).swapaxes(
        0, 1
    )
    # Once the top is reached, the spread of a claim changes nothing.
    _, second, third = (spread * (1 - base[:, 3:4])).swapaxes(0, 1)
    moments = jnp.stack([a, b - second, c - third - 3 * a[:, :1] * second], 1)
    several = (base[:, 4] - lone[0]).clip(0)
    at_top = jnp.broadcast_arrays(1 - none, several + lone[1], several + lone[2], lone[1])
    return Summed(moments, jnp.stack(at_top, 1)[:, :, 0], gap, added)
