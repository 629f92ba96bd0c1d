"""The sum Z of a period's claims, on a lattice, and what aggregate terms leave of it.

A distribution on the lattice 0, h, 2h, … is held as its *cells*: the survival function's value
between each two nodes. The claims' cells go through a damped FFT, the generating function of the
number of claims, and the inverse FFT.

E min(Z, u) depends only on claims cut off at u, so a lattice need only span the amount asked about.

There are two ways to put a claim on it. The mean of its survival function over each cell keeps its
mean, and is the one to read a quantile from. Matching two moments over each pair of cells (Gerber's
local moment matching) keeps its variance too, so a period of one claim is exact, and so is a sum
that never reaches u. Either way every figure is also found on a lattice of twice the step, from the
same look-ups, and the difference measures the error.

A *gap* is 1 - E exp(-sZ), here at the FFT's frequencies. A *stream* is one source of attacks: the
firm's own, or those of one sort of event. Claims' cells are shaped (draws, streams, cells).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.loss.severity import ByAmount, ByStream, Claim, Terms
from jaxperc.numerics.arrays import TINY, choose, frozen, last, part
from jaxperc.numerics.elementary import Pair, RealOrComplex, decay, log1p_over
from jaxperc.numerics.inversion import lattice_gap, lattice_mean, lattice_survival
from jaxperc.numerics.types import AnyArray, Floats, Scalar, Vector

LatticeCells = Float[AnyArray, "*laws cells"]
Passes = Float[AnyArray, "2 *figures"]
"""A figure from the fine lattice, and from the coarse one."""

_LEAST_FRAILTY = 1e-9  # stands for 0, which cannot be divided by
_MOST_PARTS = 64  # into which a fixed cost is cut, in search of a step that the terms share
_WHOLE = 1e-9  # a ratio this near a whole number is one
_END_FROM_PANELS = np.array([2, -7, 11]) / 6  # a parabola's last value, from three means


class Frequency(NamedTuple):
    """How many attacks a policy suffers in its period. Its own are those of the first stream."""

    own: Float[AnyArray, " draws"]
    frailty: Float[AnyArray, " draws"] | None
    """The variance of a gamma factor on ``own``, which makes their count negative binomial."""
    hits: Float[AnyArray, " streams"]
    """The mean number that events bring. To one firm they are Poisson."""

    @property
    def by_stream(self) -> ByStream:
        """The expected number of attacks of each stream."""
        first = np.arange(len(self.hits)) == 0
        return last(self.own) * first[None] + self.hits[None]

    def draws(self, index: Floats | slice) -> "Frequency":
        """This frequency under some of the draws."""
        return Frequency(*part((self.own, self.frailty), index), self.hits)

    def own_exponent(self, gap: RealOrComplex) -> RealOrComplex:
        """-log E (1 - gap)^N for the N own attacks, from gaps shaped (draws, streams, points)."""
        exponent = part(gap, (slice(None), 0)) * last(self.own)
        if self.frailty is None:
            return exponent
        if isinstance(exponent, Pair):
            return log1p_over(last(self.frailty), exponent)
        frailty = last(self.frailty) + _LEAST_FRAILTY
        return jnp.log1p(frailty * exponent) / frailty

    def exponent(self, gap: RealOrComplex) -> RealOrComplex:
        """-log E exp(-sZ), from the claims' gaps: `own_exponent` plus the events' Poisson terms."""
        from_events = jax.tree.map(lambda x: (x * self.hits[None, :, None]).sum(1), gap)
        return self.own_exponent(gap) + from_events

    def moments(self, first: ByStream, second: ByStream) -> tuple[Vector, Vector]:
        """E Z and E Z², from those of one claim."""
        mean, variance = ((self.by_stream * x).sum(1) for x in (first, second))
        if self.frailty is not None:
            variance += self.frailty * (self.own * first[:, 0]) ** 2
        return mean, variance + mean**2


def even_nodes(top: Floats, cells: int) -> Vector:
    """The ``cells`` + 1 evenly spaced nodes from 0 to ``top``."""
    return top * np.linspace(0, 1, cells + 1)


def atom_spacing(claim: Claim) -> Scalar:
    """What every payment is a multiple of, if the costs are fixed. Otherwise 0."""
    ground_up, (foot, jump, limit) = claim.severity.ground_up, claim.layer
    if ground_up.table.unit is None:
        return jnp.zeros(())
    units = (ground_up.table.unit[:, ground_up.variant] * ground_up.scale).ravel()
    terms = jnp.stack([foot - jump, jnp.where(limit < jnp.inf, limit, 0)])
    if (covered := claim.severity.covered) is not None:
        # On each segment the covered loss is an intercept plus a slope times the loss.
        intercepts = jnp.where(covered.foot > 0, covered.start - covered.slope * covered.foot, 0.0)
        steps = last(units[: len(covered.slope)]) * covered.slope
        terms = jnp.concatenate([terms, intercepts.ravel(), steps.ravel()])
    parts = np.arange(1, _MOST_PARTS + 1)
    multiples = frozen(jnp.outer(parts, jnp.append(units, terms)) / (units[0] + TINY))
    fits = (jnp.abs(multiples - jnp.round(multiples)) < _WHOLE).all(1) & (units[0] > 0)
    return jnp.where(fits.any(), units[0] / jnp.where(fits, parts, _MOST_PARTS).min(), 0.0)


def nodes_on_atoms(spacing: Scalar, nodes: Vector) -> Vector:
    """Replace nodes by as many even ones that reach as far and include the spacing's multiples.

    The coarse lattice's nodes include them too. If the nodes are too few for that, they are kept.
    """
    cells = len(nodes) - 1
    block = 2 * jnp.floor(frozen(spacing * cells / nodes[-1]) / 2)
    return jnp.where(block > 0, even_nodes(spacing * cells / jnp.maximum(block, 1), cells), nodes)


def matched_cells(first: ByAmount, second: ByAmount, nodes: Vector) -> LatticeCells:
    """The cells that match E min(Y, y) and E min(Y, y)², which are given at every other node.

    Cells a and b between the nodes u, v and w must add a (v - u) + b (w - v) to the first
    moment, and a (v² - u²) + b (w² - v²) to the second.
    """
    u, v, w = (
        jnp.expand_dims(x, range(first.ndim - 1)) for x in (nodes[:-1:2], nodes[1::2], nodes[2::2])
    )
    first, second = jnp.diff(first), jnp.diff(second)
    lower = ((v + w) * first - second) * (1 / ((v - u) * (w - u)))
    upper = (second - (u + v) * first) * (1 / ((w - v) * (w - u)))
    return jnp.stack([lower, upper], -1).reshape(*first.shape[:-1], -1)


def coarse_cells(first: ByAmount, second: ByAmount, nodes: Vector) -> LatticeCells:
    """`matched_cells` on every other node, with each cell repeated to fit all the nodes."""
    return jnp.repeat(matched_cells(first[..., ::2], second[..., ::2], nodes[::2]), 2, -1)


def compound(frequency: Frequency, claims: LatticeCells) -> Pair:
    """The gap of Z at the lattice's frequencies, shaped (draws, frequencies)."""
    if frequency.frailty is None:  # Poisson streams add up to one
        return decay(lattice_gap((last(frequency.by_stream) * claims).sum(1)))
    return decay(frequency.exponent(lattice_gap(claims)))


def any_claim(frequency: Frequency, claim: Claim) -> Vector:
    """P(Z > 0)."""
    return -jnp.expm1(-frequency.exponent(last(claim.probability))[:, 0])


class Aggregates(NamedTuple):
    """Which aggregate terms a book has at all."""

    deductible: bool
    limit: bool


class LatticeSpec(NamedTuple):
    """What a kernel of lattices is compiled for."""

    cells: int
    aggregates: Aggregates
    hits: bool = False
    """Whether to find what more attacks would add, as the covariances of events need."""
    differentiated: bool = False
    """Whether the moments may be differentiated."""


class Moments(NamedTuple):
    """The first two moments of what a policy pays in its period, under each draw."""

    mean: Vector
    second: Vector
    per_hit: ByStream | None
    """What one more attack of each stream adds to the mean."""
    per_two_hits: Float[AnyArray, "streams streams"] | None
    """What two add beyond the sum of each alone, under the first draw."""


def _beyond_the_limit(
    frequency: Frequency, claim: Claim, claims: LatticeCells, cells: LatticeCells
) -> Vector:
    """P(Z > limit) on a lattice that ends there. It takes two claims, so lone ones are removed."""
    none = 1 - any_claim(frequency, claim)
    own = frequency.own
    if frequency.frailty is not None:
        own = own / (1 + frequency.frailty * own * claim.probability[:, 0])
    alone = last(none) * (last(frequency._replace(own=own).by_stream) * claims).sum(1)
    panels = (cells - alone)[:, -12:].reshape(-1, 3, 4).mean(-1)
    return frozen(panels @ _END_FROM_PANELS)


def _limited(
    spec: LatticeSpec, frequency: Frequency, claim: Claim, whole: Moments, cap: Scalar
) -> Moments:
    """The moments of min(Z, cap), each with the two `Passes` along a new first axis.

    Where the cap is the claim's own limit they have a kink. The lattice then follows the limit, and
    the cap is given its right derivative, P(Z > cap), so that the two add up to that of both.
    """
    inside = (cap > 0) & (cap < jnp.inf)
    safe = jnp.where(inside, cap, claim.severity.typical)
    top = jnp.where(safe == claim.layer.limit, claim.layer.limit, safe)
    step = top / spec.cells
    nodes = even_nodes(top, spec.cells)
    first, second = claim.limited(nodes[::2], 2)
    passes = jnp.stack([cells(first, second, nodes) for cells in (matched_cells, coarse_cells)])

    at_zero = jax.tree.map(jnp.zeros_like, whole)
    if spec.differentiated:
        at_zero = at_zero._replace(mean=jnp.where(cap > 0, 0.0, cap) * any_claim(frequency, claim))
    outside = choose(cap > 0, whole, at_zero)

    def one_pass(claims: LatticeCells) -> Moments:
        gaps = lattice_gap(claims)
        gap = decay(frequency.exponent(gaps))
        cells = lattice_survival(gap)
        weights = np.stack([np.ones(spec.cells), 2 * np.arange(spec.cells) + 1], 1)
        mean, second = (cells @ weights).T * jnp.stack([step, step**2])[:, None]
        if spec.differentiated:
            extra = (safe - top) * _beyond_the_limit(frequency, claim, claims, cells)
            mean, second = mean + extra, second + 2 * top * extra
        if not spec.hits:
            return choose(inside, Moments(mean, second, None, None), outside)
        # One more claim multiplies Z's transform by 1 - its gap.
        one_more = part(1 - gap, (slice(None), None)) * gaps
        two_more = part(one_more, (0, None)) * part(gaps, (0, slice(None), None))
        more = step * lattice_mean(one_more), -step * lattice_mean(two_more)
        return choose(inside, Moments(mean, second, *more), outside)

    return jax.vmap(one_pass)(passes)


def paid_moments(
    spec: LatticeSpec, frequency: Frequency, claim: Claim, terms: Terms
) -> tuple[Moments, Passes]:
    """The moments of min(max(Z - D, 0), aggregate limit) before the share, and E min(Z, D).

    D is the aggregate deductible. Each result has the two `Passes` along a first axis.
    """
    streams, retained = len(frequency.hits), terms.aggregate_deductible
    more = (claim.mean, jnp.zeros((streams, streams))) if spec.hits else (None, None)
    whole = Moments(*frequency.moments(claim.mean, claim.second), *more)
    if not any(spec.aggregates):
        return jax.tree.map(lambda x: jnp.stack([x, x]), whole), jnp.zeros((2, len(whole.mean)))
    limited = functools.partial(_limited, spec, frequency, claim, whole)
    if not spec.aggregates.deductible:
        return limited(terms.aggregate_limit), jnp.zeros((2, len(whole.mean)))
    both = jax.vmap(limited)(jnp.stack([retained, retained + terms.aggregate_limit]))
    layer = jax.tree.map(lambda x: x[1] - x[0], both)
    return layer._replace(second=layer.second - 2 * retained * layer.mean), both.mean[0]


def mean_cells(claim: Claim, step: Scalar, cells: int) -> LatticeCells:
    """A claim's mean survival over each cell."""
    (limited,) = claim.limited(step * np.arange(cells + 1), 1)
    return jnp.diff(limited) / step


def extrapolated(passes: Passes) -> Floats:
    """Richardson's extrapolation, for an error that falls as the square of the step."""
    return passes[0] + (passes[0] - passes[1]) / 3


def relative_error(passes: Passes, floor: Floats) -> Floats:
    """Half the passes' relative difference: 1.5 times the fine one's error, if that goes as h²."""
    return frozen(jnp.abs(passes[0] - passes[1]) / 2 / (jnp.abs(passes[0]) + floor + TINY))
