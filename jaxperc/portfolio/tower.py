"""The joint distribution of a policy's layers, its *tower*, when each has aggregate terms.

Such layers do not overlap. An attack that ends in one layer pays the whole limit of each below it,
a part of that one, and nothing above. So given how many attacks end in each layer, the layers are
independent. Those counts are summed out from the top down:

    state(c) = Σ over k ≤ c of state(c - k) · T(k, |c - k|) / k!,

where c and k count attacks by stream, and T(k, n) is the layer's transform on the event that k
given attacks end in it while n pass above. Then c! state(c) is the transform given c claims.

`tower_gap` averages that over the distribution of c and returns the *gap*, 1 minus the transform.
`tower_moments` runs the same recursion on means. `Counts` bounds c, so the sums are finite. Streams
are defined in `jaxperc.pricing.streams`, and cells and cases in `jaxperc.portfolio.period`.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxperc.loss.lattice import Frequency, even_nodes
from jaxperc.loss.severity import ByStream, Severity, Terms, claim, layer_of
from jaxperc.numerics.arrays import frozen, last, least, part
from jaxperc.numerics.elementary import Pair, log1p_over
from jaxperc.numerics.inversion import lattice_gap, lattice_survival
from jaxperc.numerics.types import AnyArray, Floats, Host, Index, Mask, Scalar, Vector
from jaxperc.portfolio.period import MOST_BEYOND, Fineness, Hits, at, lattice_end

_UNREACHED = 1e-30  # stands for the probability of reaching a tower, where that is 0


class Counts(NamedTuple):
    """How many claims a period may have: of the firm's own stream, and of all the others."""

    streams: int
    own: int
    others: int


class _Vectors(NamedTuple):
    """Every vector of claim counts by stream, with the indices that the recursion needs."""

    counts: Host  # (vectors, streams)
    factorial: Host
    fewer: Host  # (streams, vectors): the vector with one claim less, or one past the end
    before: Index  # for each pair k ≤ c: c - k, k and c
    added: Index
    after: Index


@functools.cache
def _vectors(most: Counts) -> _Vectors:
    others = [
        tuple(map(streams.count, range(1, most.streams)))
        for total in range(most.others + 1)
        for streams in itertools.combinations_with_replacement(range(1, most.streams), total)
    ]
    counts = np.array([(own_count, *rest) for own_count in range(most.own + 1) for rest in others])
    place = {tuple(count): index for index, count in enumerate(counts)}
    fewer = [
        [place.get(tuple(count - unit), len(counts)) for count in counts]
        for unit in np.eye(most.streams, dtype=int)
    ]
    after, added = np.nonzero((counts[:, None] >= counts[None]).all(-1))
    before = np.array([place[tuple(count)] for count in counts[after] - counts[added]])
    return _Vectors(
        counts, special.factorial(counts).prod(1), np.array(fewer), before, added, after
    )


class LayerTotals(NamedTuple):
    """What k attacks that end in a layer add to it, for each vector k."""

    mass: Float[AnyArray, "draws vectors"]
    """The probability that all k end in the layer, given that they reach the tower."""
    cells: Float[AnyArray, "draws vectors cells"]
    beyond: Float[AnyArray, "draws vectors"]
    paid: Float[AnyArray, "above nodes"]
    """What the layer pays at each node, with so many attacks passing above it."""


def _products(values: Floats, vectors: _Vectors) -> Floats:
    """Π values^k for each vector k, from values shaped (draws, streams, points)."""
    powers = [jnp.ones_like(values)]
    for _ in range(vectors.counts.max()):
        powers.append(powers[-1] * values)
    table = jnp.stack(powers, 2)
    factors = (table[:, stream, count] for stream, count in enumerate(vectors.counts.T))
    return functools.reduce(jnp.multiply, factors)


def layer_totals(
    severity: Severity,
    terms: Terms,
    most: Counts,
    horizon: Scalar,
    fineness: Fineness,
    to_the_limit: Mask | bool,
) -> tuple[LayerTotals, ByStream]:
    """Return each `LayerTotals`, and the probability that an attack reaches the lowest.

    ``terms`` has the layers along a first axis, lowest first.
    """
    vectors = _vectors(most)
    above = np.arange(vectors.counts.sum(1).max() + 1.0)
    reaching = jax.vmap(lambda each: claim(severity, layer_of(each)))(terms).probability
    passing = jnp.concatenate([reaching[1:], jnp.zeros_like(reaching[:1])])
    total = reaching[0] + _UNREACHED

    def layer(layer_terms: Terms, reached: ByStream, passed: ByStream) -> LayerTotals:
        end = lattice_end(layer_terms, horizon, above[-1], to_the_limit)
        limit = jnp.where(layer_terms.limit < jnp.inf, layer_terms.limit, 0.0)
        one_claim, nodes = claim(severity, layer_of(layer_terms)), even_nodes(end, fineness.cells)
        # An attack that passes above the layer pays its whole limit, and is taken out.
        first, second = one_claim.limited(nodes[::2], 2)
        full = least(nodes[::2], limit)[None, None]
        claims = fineness.matched(
            first - last(passed) * full, second - last(passed) * full**2, nodes
        )
        claims, mean = claims / last(total), one_claim.mean
        mass, mean = last((reached - passed) / total), last((mean - passed * limit) / total)

        masses, means = jax.jvp(lambda x: _products(x, vectors), (mass,), (mean,))
        spectrum = _products((mass - lattice_gap(claims)).joined(), vectors)
        survival = lattice_survival(masses - Pair.of(spectrum))
        beyond = means[..., 0] - end / fineness.cells * survival.sum(-1)
        beyond = jnp.where(layer_terms.aggregate_limit == jnp.inf, layer_terms.share * beyond, 0.0)
        sums = limit * above[:, None] + nodes[None]
        paid = least(
            jnp.maximum(sums - layer_terms.aggregate_deductible, 0.0), layer_terms.aggregate_limit
        )
        return LayerTotals(masses[..., 0], survival, beyond, layer_terms.share * paid)

    return jax.vmap(layer)(terms, reaching, passing), reaching[0]


def _given_counts(factors: Floats, vectors: _Vectors) -> Floats:
    """From T, shaped (layers, vectors, above, draws, points), the result given each vector."""
    passing = vectors.counts.sum(1)[vectors.before]
    share = (1 / vectors.factorial[vectors.added])[:, None, None]

    def descend(state: Floats, factor: Floats) -> tuple[Floats, None]:
        terms = state[vectors.before] * factor[vectors.added, passing] * share
        return jax.ops.segment_sum(terms, vectors.after, len(state), indices_are_sorted=True), None

    top = factors[-1, :, 0] / vectors.factorial[:, None, None]
    state = jax.lax.scan(descend, top, factors[:-1], reverse=True)[0]
    return state * vectors.factorial[:, None, None]


def _count_law(mean: Vector, frailty: Vector | None, most: int) -> Floats:
    """Poisson or negative binomial probabilities of 0 to ``most``, along a last axis."""
    frailty = jnp.zeros_like(mean) if frailty is None else frailty
    counts = np.arange(most)[None]
    ratios = last(mean / (1 + frailty * mean)) * (1 + counts * last(frailty)) / (counts + 1)
    ratios = jnp.concatenate([last(jnp.exp(-log1p_over(frailty, mean))), ratios], 1)
    return jnp.cumprod(ratios, 1)


def _own_counts(frequency: Frequency, reaching: ByStream, most: Counts) -> Floats:
    """The probability of each vector of counts with no event, shaped (draws, vectors)."""
    counts = _vectors(most).counts
    law = _count_law(frequency.own * reaching[:, 0], frequency.frailty, most.own)
    return law[:, counts[:, 0]] * (counts[:, 1:] == 0).all(1)[None]


def tower_gap(
    tower: LayerTotals,
    reaching: ByStream,
    frequency: Frequency,
    hits: Hits,
    points: Pair,
    most: Counts,
) -> Pair:
    """The gap of what all the layers pay, shaped (draws, cases, points)."""
    vectors = _vectors(most)

    def factor(layer: LayerTotals) -> Floats:
        nodes = at(layer.paid, points)
        rises = part(nodes, (slice(None), slice(-1))) - part(nodes, (slice(None), slice(1, None)))
        ends = part(nodes, (slice(None), 0)), part(nodes, (slice(None), -1)) * part(points, None)

        # As in `beyond_the_end`, only the point that gives the mean takes the whole excess.
        held = least(layer.beyond, MOST_BEYOND * frozen(layer.paid[0, -1]))
        for_the_mean = (points.real == 0)[None]

        def component(rise: Floats, first: Floats, final: Floats) -> Floats:
            value = jnp.einsum("dk,np->kndp", layer.mass, first)
            value -= jnp.einsum("dkc,ncp->kndp", layer.cells, rise)
            value -= jnp.einsum("dk,np->kndp", held, final)
            return value - jnp.einsum("dk,np->kndp", layer.beyond - held, final * for_the_mean)

        return jax.tree.map(component, rises, *ends).joined()

    given = Pair.of(_given_counts(jax.vmap(factor)(tower), vectors))

    def case(probabilities: Vector, streams: Floats) -> Floats:
        def hit(law: Floats, slot: tuple[Scalar, Floats]) -> tuple[Floats, None]:
            probability = last(slot[0] * reaching[:, slot[1]])
            one_more = jnp.pad(law, ((0, 0), (0, 1)))[:, jnp.asarray(vectors.fewer)[slot[1]]]
            return law + probability * (one_more - law), None

        law = jax.lax.scan(hit, _own_counts(frequency, reaching, most), (probabilities, streams))[0]
        return law / law.sum(-1, keepdims=True)

    laws = jax.vmap(case)(*hits)
    return 1 - jax.tree.map(lambda x: jnp.einsum("cdk,kdp->dcp", laws, x), given)


def tower_moments(
    tower: LayerTotals, reaching: ByStream, frequency: Frequency, most: Counts
) -> tuple[Floats, Floats]:
    """Each layer's mean, and its covariance with the others, shaped (draws, layers).

    With T = mass + t · mean for a t of each layer's own, they are derivatives by t at 0.
    """
    vectors = _vectors(most)
    counts, claims = vectors.counts, frequency.hits[None] * reaching
    hit = [
        _count_law(claims[:, stream], None, counts.max())[:, k] for stream, k in enumerate(counts.T)
    ]
    from_events = functools.reduce(jnp.multiply, hit)
    pairs = (
        _own_counts(frequency, reaching, most)[:, vectors.before] * from_events[:, vectors.added]
    )
    law = jax.ops.segment_sum(pairs.T, vectors.after, len(counts), indices_are_sorted=True)

    means = jnp.einsum("ydk,yn->yknd", tower.mass, tower.paid[..., 0])
    means += jnp.einsum("ydkc,ync->yknd", tower.cells, jnp.diff(tower.paid))
    means += jnp.einsum("ydk->ykd", tower.beyond)[:, :, None]
    mass = jnp.einsum("ydk->ykd", tower.mass)[:, :, None]

    def expected(t: Floats) -> Scalar:
        given = _given_counts(last(mass + t.T[:, None, None] * means), vectors)
        return (law * given[..., 0]).sum()

    zero = jnp.zeros((len(reaching), len(tower.paid)))
    mean, products = jax.jvp(jax.grad(expected), (zero,), (jnp.ones_like(zero),))
    return mean, products - mean * (mean.sum(1, keepdims=True) - mean)
