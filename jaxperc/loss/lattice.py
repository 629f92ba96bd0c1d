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

A *gap* is 1 - E exp(-sZ), here at the FFT's frequencies. A *stream* is a class of attacks with a
rate of its own: the firm's own attacks, or those that some kinds of event bring. Claims' cells are
shaped (draws, streams, cells).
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

LatticeCells = Float[AnyArray, "*batch cells"]
Passes = Float[AnyArray, "2 *figures"]
"""A figure from the fine lattice, and from the coarse one."""

_LEAST_FRAILTY = 1e-9  # stands for 0, which cannot be divided by
_MOST_PARTS = 64  # into which a fixed cost is cut, in search of a step that the terms share
_WHOLE = 1e-9  # a ratio this near a whole number is one
_PANEL = 4  # cells, which are averaged because matched ones swing above and below the true curve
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
        is_first = np.arange(len(self.hits)) == 0
        return last(self.own) * is_first[None] + self.hits[None]

    def draws(self, index: Floats | slice) -> "Frequency":
        """This frequency under some of the draws."""
        return Frequency(self.own[index], part(self.frailty, index), self.hits)

    def own_exponent(self, gap: RealOrComplex) -> RealOrComplex:
        """-log E (1 - gap)^N for the N own attacks, from gaps shaped (draws, streams, points).

        With a mean of λ and a frailty of φ, that is log(1 + φλ gap) / φ, or λ gap if φ is 0.
        """
        of_first_stream = part(gap, (slice(None), 0))
        if_poisson = of_first_stream * last(self.own)
        if self.frailty is None:
            return if_poisson
        if isinstance(if_poisson, Pair):
            return log1p_over(last(self.frailty), if_poisson)
        frailty = last(self.frailty) + _LEAST_FRAILTY
        return jnp.log1p(frailty * if_poisson) / frailty

    def exponent(self, gap: RealOrComplex) -> RealOrComplex:
        """-log E exp(-sZ), from the claims' gaps: `own_exponent` plus the events' Poisson terms."""
        from_events = jax.tree.map(lambda x: (x * self.hits[None, :, None]).sum(1), gap)
        return self.own_exponent(gap) + from_events

    def moments(self, first: ByStream, second: ByStream) -> tuple[Vector, Vector]:
        """E Z and E Z², from those of one claim Y.

        With λ the streams' expected counts, E Z = Σ λ E Y and Var Z = Σ λ E Y². A frailty adds its
        variance times the squared mean of the firm's own claims.
        """
        mean = (self.by_stream * first).sum(1)
        variance = (self.by_stream * second).sum(1)
        if self.frailty is not None:
            variance += self.frailty * (self.own * first[:, 0]) ** 2
        return mean, variance + mean**2


def even_nodes(top: Floats, cells: int) -> Vector:
    """The ``cells`` + 1 evenly spaced nodes from 0 to ``top``."""
    return top * np.linspace(0, 1, cells + 1)


def atom_spacing(claim: Claim) -> Scalar:
    """What every payment is a multiple of, if the costs are fixed. Otherwise 0.

    A payment is made of whole costs and of the terms' amounts. The first cost is cut into 1, 2,
    3, … parts, until one such part divides them all.
    """
    ground_up = claim.severity.ground_up
    if ground_up.table.unit is None:
        return jnp.zeros(())
    costs = (ground_up.table.unit[:, ground_up.variant] * ground_up.scale).ravel()
    foot, jump, limit = claim.layer
    of_terms = jnp.stack([foot - jump, jnp.where(limit < jnp.inf, limit, 0)])
    covered = claim.severity.covered
    if covered is not None:
        # On each segment the covered loss is an intercept plus a slope times the loss.
        intercepts = jnp.where(covered.foot > 0, covered.start - covered.slope * covered.foot, 0.0)
        covered_costs = last(costs[: len(covered.slope)]) * covered.slope
        of_terms = jnp.concatenate([of_terms, intercepts.ravel(), covered_costs.ravel()])

    parts = np.arange(1, _MOST_PARTS + 1)
    multiples = frozen(jnp.outer(parts, jnp.append(costs, of_terms)) / (costs[0] + TINY))
    is_whole = jnp.abs(multiples - jnp.round(multiples)) < _WHOLE
    divides_all = is_whole.all(1) & (costs[0] > 0)
    fewest_parts = jnp.where(divides_all, parts, _MOST_PARTS).min()
    return jnp.where(divides_all.any(), costs[0] / fewest_parts, 0.0)


def nodes_on_atoms(spacing: Scalar, nodes: Vector) -> Vector:
    """Replace nodes by as many even ones that reach as far and include the spacing's multiples.

    The coarse lattice's nodes include them too. If the nodes are too few for that, they are kept.
    """
    cells = len(nodes) - 1
    cells_between_atoms = frozen(spacing * cells / nodes[-1])
    block = 2 * jnp.floor(cells_between_atoms / 2)  # even, for the coarse lattice's sake
    top = spacing * cells / jnp.maximum(block, 1)
    return jnp.where(block > 0, even_nodes(top, cells), nodes)


def matched_cells(first: ByAmount, second: ByAmount, nodes: Vector) -> LatticeCells:
    """The cells that match E min(Y, y) and E min(Y, y)², which are given at every other node.

    Cells a and b between the nodes u, v and w must add a (v - u) + b (w - v) to the first
    moment, and a (v² - u²) + b (w² - v²) to the second.
    """
    leading_axes = range(first.ndim - 1)
    u = jnp.expand_dims(nodes[:-1:2], leading_axes)
    v = jnp.expand_dims(nodes[1::2], leading_axes)
    w = jnp.expand_dims(nodes[2::2], leading_axes)
    first_rise = jnp.diff(first)
    second_rise = jnp.diff(second)
    a = ((v + w) * first_rise - second_rise) * (1 / ((v - u) * (w - u)))
    b = (second_rise - (u + v) * first_rise) * (1 / ((w - v) * (w - u)))
    return jnp.stack([a, b], -1).reshape(*first.shape[:-1], -1)


def coarse_cells(first: ByAmount, second: ByAmount, nodes: Vector) -> LatticeCells:
    """`matched_cells` on every other node, with each cell repeated to fit all the nodes."""
    cells = matched_cells(first[..., ::2], second[..., ::2], nodes[::2])
    return jnp.repeat(cells, 2, -1)


def compound(frequency: Frequency, claims: LatticeCells) -> Pair:
    """The gap of Z at the lattice's frequencies, shaped (draws, frequencies)."""
    if frequency.frailty is not None:
        return decay(frequency.exponent(lattice_gap(claims)))
    # Poisson streams add up to one, which then needs only one transform.
    pooled = (last(frequency.by_stream) * claims).sum(1)
    return decay(lattice_gap(pooled))


def any_claim(frequency: Frequency, claim: Claim) -> Vector:
    """P(Z > 0), under each draw. It is the gap of Z as s grows without end."""
    exponent = frequency.exponent(last(claim.probability))[:, 0]
    return -jnp.expm1(-exponent)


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
    frequency: Frequency, claim: Claim, claim_cells: LatticeCells, sum_cells: LatticeCells
) -> Vector:
    """P(Z > limit), on a lattice that ends at the claims' own limit.

    To exceed it takes two claims. So the periods with just one are removed, and what is left of
    the survival function is extrapolated to the lattice's end.
    """
    no_claim = 1 - any_claim(frequency, claim)
    expected = frequency.own
    if frequency.frailty is not None:
        # A period with no other claim has a lower frailty.
        expected = expected / (1 + frequency.frailty * expected * claim.probability[:, 0])
    by_stream = frequency._replace(own=expected).by_stream
    of_lone_claims = last(no_claim) * (last(by_stream) * claim_cells).sum(1)
    last_cells = (sum_cells - of_lone_claims)[:, -3 * _PANEL :]
    panels = last_cells.reshape(-1, 3, _PANEL).mean(-1)
    return frozen(panels @ _END_FROM_PANELS)


def _of_more_attacks(claim_gaps: Pair, sum_gap: Pair, step: Scalar) -> tuple[Floats, Floats]:
    """`Moments.per_hit` and `Moments.per_two_hits` of the sum on a lattice.

    One more claim of gap γ multiplies the transform of Z by 1 - γ. So it adds γ times that
    transform to the gap of Z, and two more add -γγ' times it beyond what each does alone.
    """
    transform = part(1 - sum_gap, (slice(None), None))
    one_more = transform * claim_gaps
    two_more = part(one_more, (0, None)) * part(claim_gaps, (0, slice(None), None))
    return step * lattice_mean(one_more), -step * lattice_mean(two_more)


def _limited(
    spec: LatticeSpec, frequency: Frequency, claim: Claim, uncapped: Moments, cap: Scalar
) -> Moments:
    """The moments of min(Z, cap), each with the two `Passes` along a new first axis.

    Where the cap is the claim's own limit they have a kink. The lattice then follows the limit, and
    the cap is given its right derivative, P(Z > cap), so that the two add up to that of both.
    """
    needs_lattice = (cap > 0) & (cap < jnp.inf)
    safe_cap = jnp.where(needs_lattice, cap, claim.severity.typical)
    # The same value either way. The choice is of whose derivative the lattice follows.
    top = jnp.where(safe_cap == claim.layer.limit, claim.layer.limit, safe_cap)
    step = top / spec.cells
    nodes = even_nodes(top, spec.cells)
    first, second = claim.limited(nodes[::2], 2)
    fine = matched_cells(first, second, nodes)
    coarse = coarse_cells(first, second, nodes)

    # A cap of 0 leaves nothing, with a derivative of P(Z > 0). An infinite one leaves all.
    at_zero = jax.tree.map(jnp.zeros_like, uncapped)
    if spec.differentiated:
        at_zero = at_zero._replace(mean=jnp.where(cap > 0, 0.0, cap) * any_claim(frequency, claim))
    without_lattice = choose(cap > 0, uncapped, at_zero)

    def one_pass(claim_cells: LatticeCells) -> Moments:
        """Sum the claims, and integrate: the moments are ∫ F̄ dt and ∫ 2t F̄ dt up to the cap."""
        claim_gaps = lattice_gap(claim_cells)
        sum_gap = decay(frequency.exponent(claim_gaps))
        sum_cells = lattice_survival(sum_gap)
        weights = np.stack([np.ones(spec.cells), 2 * np.arange(spec.cells) + 1], 1)
        mean, second = (sum_cells @ weights).T * jnp.stack([step, step**2])[:, None]
        if spec.differentiated:
            # This is 0, and carries the cap's derivative where the lattice follows the limit.
            beyond = (safe_cap - top) * _beyond_the_limit(frequency, claim, claim_cells, sum_cells)
            mean = mean + beyond
            second = second + 2 * top * beyond
        per_hit = per_two_hits = None
        if spec.hits:
            per_hit, per_two_hits = _of_more_attacks(claim_gaps, sum_gap, step)
        on_lattice = Moments(mean, second, per_hit, per_two_hits)
        return choose(needs_lattice, on_lattice, without_lattice)

    return jax.vmap(one_pass)(jnp.stack([fine, coarse]))


def paid_moments(
    spec: LatticeSpec, frequency: Frequency, claim: Claim, terms: Terms
) -> tuple[Moments, Passes]:
    """The moments of the payment P = min(max(Z - D, 0), U) before the share, and E min(Z, D).

    D is the aggregate deductible and U the aggregate limit. As P = min(Z, D + U) - min(Z, D),

        E P² = E min(Z, D + U)² - E min(Z, D)² - 2 D E P.

    Each result has the two `Passes` along a first axis.
    """
    mean, second = frequency.moments(claim.mean, claim.second)
    uncapped = Moments(mean, second, None, None)
    if spec.hits:
        streams = len(frequency.hits)
        uncapped = Moments(mean, second, claim.mean, jnp.zeros((streams, streams)))
    nothing_retained = jnp.zeros((2, len(mean)))
    if not any(spec.aggregates):
        return jax.tree.map(lambda x: jnp.stack([x, x]), uncapped), nothing_retained

    limited = functools.partial(_limited, spec, frequency, claim, uncapped)
    if not spec.aggregates.deductible:
        return limited(terms.aggregate_limit), nothing_retained

    deductible = terms.aggregate_deductible
    at_ends = jax.vmap(limited)(jnp.stack([deductible, deductible + terms.aggregate_limit]))
    paid = jax.tree.map(lambda ends: ends[1] - ends[0], at_ends)
    paid = paid._replace(second=paid.second - 2 * deductible * paid.mean)
    return paid, at_ends.mean[0]


def mean_cells(claim: Claim, step: Scalar, cells: int) -> LatticeCells:
    """A claim's mean survival over each cell."""
    (limited,) = claim.limited(step * np.arange(cells + 1), 1)
    return jnp.diff(limited) / step


def extrapolated(passes: Passes) -> Floats:
    """Richardson's extrapolation, for an error that falls as the square of the step."""
    fine = passes[0]
    coarse = passes[1]
    return fine + (fine - coarse) / 3


def relative_error(passes: Passes, floor: Floats) -> Floats:
    """Half the passes' relative difference: 1.5 times the fine one's error, if that goes as h²."""
    fine = passes[0]
    coarse = passes[1]
    return frozen(jnp.abs(fine - coarse) / 2 / (jnp.abs(fine) + floor + TINY))
