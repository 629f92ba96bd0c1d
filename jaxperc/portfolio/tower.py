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
from jaxperc.portfolio.period import MOST_BEYOND, Fineness, Hits, exponentials, lattice_end

_UNREACHED = 1e-30  # stands for the probability of reaching a tower, where that is 0


class Counts(NamedTuple):
    """Bounds on the number of claims in a period."""

    streams: int
    """The number of streams of attacks. The first is the firm's own."""
    own_stream: int
    """The most claims of the first stream."""
    other_streams: int
    """The most claims of all the other streams together."""


class _Vectors(NamedTuple):
    """Every vector of claim counts by stream, with the indices that the recursion needs."""

    counts: Host
    """Shaped (vectors, streams)."""
    factorial: Host
    """For each vector, the product of its counts' factorials."""
    fewer: Host
    """By (streams, vectors): the vector with one claim less, or else the index past the last."""
    before: Index
    """For each pair of vectors k ≤ c, the index of c - k."""
    added: Index
    """That of k."""
    after: Index
    """That of c. The pairs are sorted by it."""


@functools.cache
def _vectors(bounds: Counts) -> _Vectors:
    """List the vectors of counts that are within the ``bounds``."""
    event_streams = range(1, bounds.streams)
    event_counts = [
        tuple(map(claims.count, event_streams))
        for total in range(bounds.other_streams + 1)
        for claims in itertools.combinations_with_replacement(event_streams, total)
    ]
    own_counts = range(bounds.own_stream + 1)
    counts = np.array([(first, *rest) for first in own_counts for rest in event_counts])
    index_of = {tuple(count): index for index, count in enumerate(counts)}
    fewer = [
        [index_of.get(tuple(count - unit), len(counts)) for count in counts]
        for unit in np.eye(bounds.streams, dtype=int)
    ]
    after, added = np.nonzero((counts[:, None] >= counts[None]).all(-1))
    before = np.array([index_of[tuple(count)] for count in counts[after] - counts[added]])
    factorial = special.factorial(counts).prod(1)
    return _Vectors(counts, factorial, np.array(fewer), before, added, after)


class LayerTotals(NamedTuple):
    """The distribution of what k attacks that end in a layer add to it, for each vector k."""

    mass: Float[AnyArray, "draws vectors"]
    """The probability that all k end in the layer, given that they reach the tower."""
    cells: Float[AnyArray, "draws vectors cells"]
    """The probability that they do so and that their sum is above each cell's lower node."""
    beyond: Float[AnyArray, "draws vectors"]
    """The expected payment beyond the last node. It is 0 under an aggregate limit."""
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
    bounds: Counts,
    horizon: Scalar,
    fineness: Fineness,
    to_the_limit: Mask | bool,
) -> tuple[LayerTotals, ByStream]:
    """Return each layer's `LayerTotals`, and the probability that an attack reaches the lowest.

    ``terms`` has the layers along a first axis, lowest first, and so do the totals.
    """
    vectors = _vectors(bounds)
    above = np.arange(vectors.counts.sum(1).max() + 1.0)  # how many attacks may pass above a layer
    reaching = jax.vmap(lambda layer: claim(severity, layer_of(layer)))(terms).probability
    passing = jnp.concatenate([reaching[1:], jnp.zeros_like(reaching[:1])])
    reaching_tower = reaching[0] + _UNREACHED

    def of_layer(layer: Terms, reached: ByStream, passed: ByStream) -> LayerTotals:
        """An attack reaches this layer, and passes above it, with those two probabilities."""
        end = lattice_end(layer, horizon, above[-1], to_the_limit)
        limit = jnp.where(layer.limit < jnp.inf, layer.limit, 0.0)
        one_claim = claim(severity, layer_of(layer))
        nodes = even_nodes(end, fineness.cells)

        # One attack that ends in the layer, given that it reaches the tower. An attack that passes
        # above the layer pays its whole limit, and is taken out of the moments.
        first, second = one_claim.limited(nodes[::2], 2)
        whole_limit = least(nodes[::2], limit)[None, None]
        first = first - last(passed) * whole_limit
        second = second - last(passed) * whole_limit**2
        cells = fineness.matched(first, second, nodes) / last(reaching_tower)
        mass = last((reached - passed) / reaching_tower)
        mean = last((one_claim.mean - passed * limit) / reaching_tower)

        # For k such attacks the masses and the transforms multiply. The mean of their sum follows
        # the product rule, so it is the derivative of the product of the masses along the means.
        masses, means = jax.jvp(lambda x: _products(x, vectors), (mass,), (mean,))
        transforms = _products((mass - lattice_gap(cells)).joined(), vectors)
        survival = lattice_survival(masses - Pair.of(transforms))
        beyond = means[..., 0] - end / fineness.cells * survival.sum(-1)
        beyond = jnp.where(layer.aggregate_limit == jnp.inf, layer.share * beyond, 0.0)

        # The aggregate terms act on that sum plus a whole limit for each attack that passes above.
        sums = limit * above[:, None] + nodes[None]
        paid = least(jnp.maximum(sums - layer.aggregate_deductible, 0.0), layer.aggregate_limit)
        return LayerTotals(masses[..., 0], survival, beyond, layer.share * paid)

    return jax.vmap(of_layer)(terms, reaching, passing), reaching[0]


def _given_counts(factors: Floats, vectors: _Vectors) -> Floats:
    """Run the module's recursion, and return c! state(c), shaped (vectors, draws, points).

    ``factors`` is T, shaped (layers, vectors, above, draws, points).
    """
    passing = vectors.counts.sum(1)[vectors.before]
    over_factorial = (1 / vectors.factorial[vectors.added])[:, None, None]

    def descend(state: Floats, factor: Floats) -> tuple[Floats, None]:
        terms = state[vectors.before] * factor[vectors.added, passing] * over_factorial
        return jax.ops.segment_sum(terms, vectors.after, len(state), indices_are_sorted=True), None

    top = factors[-1, :, 0] / vectors.factorial[:, None, None]  # nothing passes above the top layer
    state = jax.lax.scan(descend, top, factors[:-1], reverse=True)[0]
    return state * vectors.factorial[:, None, None]


def _count_probabilities(mean: Vector, frailty: Vector | None, most: int) -> Floats:
    """Poisson or negative binomial probabilities of 0 to ``most``, along a last axis.

    With the mean m and the frailty φ, P(0) = (1 + φm)^(-1/φ), and

        P(n + 1) / P(n) = m / (1 + φm) · (1 + nφ) / (n + 1).
    """
    frailty = jnp.zeros_like(mean) if frailty is None else frailty
    counts = np.arange(most)[None]
    ratios = last(mean / (1 + frailty * mean)) * (1 + counts * last(frailty)) / (counts + 1)
    of_zero = last(jnp.exp(-log1p_over(frailty, mean)))
    return jnp.cumprod(jnp.concatenate([of_zero, ratios], 1), 1)


def _no_event_counts(frequency: Frequency, reaching: ByStream, bounds: Counts) -> Floats:
    """The probability of each vector of counts with no event, shaped (draws, vectors)."""
    counts = _vectors(bounds).counts
    mean = frequency.own * reaching[:, 0]
    probabilities = _count_probabilities(mean, frequency.frailty, bounds.own_stream)
    only_own_stream = (counts[:, 1:] == 0).all(1)
    return probabilities[:, counts[:, 0]] * only_own_stream[None]


def _layer_transform(layer: LayerTotals, points: Pair) -> Floats:
    """The module's T for one layer: a complex array shaped (vectors, above, draws, points).

    It is the mass times exp(-s · paid) at the first node, less each cell times the drop in that
    exponential across the cell, less the term for what lies beyond the last node.
    """
    at_nodes = exponentials(layer.paid, points)
    drops = part(at_nodes, np.s_[:, :-1]) - part(at_nodes, np.s_[:, 1:])
    at_first = part(at_nodes, np.s_[:, 0])
    past_last = part(at_nodes, np.s_[:, -1]) * part(points, None)

    # As for one layer in `period`, only the point that gives the mean takes the whole excess.
    bounded = least(layer.beyond, MOST_BEYOND * frozen(layer.paid[0, -1]))
    for_the_mean = (points.real == 0)[None]

    def component(drops: Floats, at_first: Floats, past_last: Floats) -> Floats:
        # The axes are d for draws, k for vectors, n for above, c for cells and p for points.
        value = jnp.einsum("dk,np->kndp", layer.mass, at_first)
        value -= jnp.einsum("dkc,ncp->kndp", layer.cells, drops)
        value -= jnp.einsum("dk,np->kndp", bounded, past_last)
        return value - jnp.einsum("dk,np->kndp", layer.beyond - bounded, past_last * for_the_mean)

    return jax.tree.map(component, drops, at_first, past_last).joined()


def tower_gap(
    tower: LayerTotals,
    reaching: ByStream,
    frequency: Frequency,
    hits: Hits,
    points: Pair,
    bounds: Counts,
) -> Pair:
    """The gap of what all the layers pay, shaped (draws, cases, points).

    ``tower`` and ``reaching`` are from `layer_totals`.
    """
    vectors = _vectors(bounds)
    factors = jax.vmap(lambda layer: _layer_transform(layer, points))(tower)
    given_counts = Pair.of(_given_counts(factors, vectors))

    def add_event(probabilities: Floats, slot: Hits) -> tuple[Floats, None]:
        """Give the event's stream one more claim, if it hits the firm and reaches the tower."""
        claiming = last(slot.hit_chance * reaching[:, slot.stream])
        padded = jnp.pad(probabilities, ((0, 0), (0, 1)))
        with_claim = padded[:, jnp.asarray(vectors.fewer)[slot.stream]]
        return probabilities + claiming * (with_claim - probabilities), None

    def count_distribution(case: Hits) -> Floats:
        """The probability of each vector, given that the counts are within their bounds."""
        no_event = _no_event_counts(frequency, reaching, bounds)
        probabilities = jax.lax.scan(add_event, no_event, case)[0]
        return probabilities / probabilities.sum(-1, keepdims=True)

    # The axes are c for cases, d for draws, k for vectors and p for points.
    by_case = jax.vmap(count_distribution)(hits)
    return 1 - jax.tree.map(lambda x: jnp.einsum("cdk,kdp->dcp", by_case, x), given_counts)


def _all_counts(frequency: Frequency, reaching: ByStream, bounds: Counts) -> Floats:
    """The probability of each vector of counts, shaped (vectors, draws).

    To one firm the claims that events bring are Poisson. They are convolved with its own.
    """
    vectors = _vectors(bounds)
    counts = vectors.counts
    means = frequency.hits[None] * reaching
    by_stream = [
        _count_probabilities(means[:, stream], None, counts.max())[:, stream_counts]
        for stream, stream_counts in enumerate(counts.T)
    ]
    from_events = functools.reduce(jnp.multiply, by_stream)
    no_event = _no_event_counts(frequency, reaching, bounds)
    pairs = no_event[:, vectors.before] * from_events[:, vectors.added]
    return jax.ops.segment_sum(pairs.T, vectors.after, len(counts), indices_are_sorted=True)


def tower_moments(
    tower: LayerTotals, reaching: ByStream, frequency: Frequency, bounds: Counts
) -> tuple[Floats, Floats]:
    """Each layer's mean, and its covariance with the others, shaped (draws, layers).

    Let layer i pay X_i. With T = mass + t_i · mean, the recursion gives G(t) = E Π (1 + t_i X_i).
    At t = 0 its gradient is E X_i, and the derivative of that along (1, …, 1) is E X_i Σ X_j,
    summed over the other layers j.
    """
    vectors = _vectors(bounds)
    probabilities = _all_counts(frequency, reaching, bounds)

    # The axes are y for layers, d for draws, k for vectors, n for above and c for cells.
    means = jnp.einsum("ydk,yn->yknd", tower.mass, tower.paid[..., 0])
    means += jnp.einsum("ydkc,ync->yknd", tower.cells, jnp.diff(tower.paid))
    means += jnp.einsum("ydk->ykd", tower.beyond)[:, :, None]
    mass = jnp.einsum("ydk->ykd", tower.mass)[:, :, None]

    def generating(t: Floats) -> Scalar:
        """G(t), summed over the draws. Each draw has its own row of t."""
        given_counts = _given_counts(last(mass + t.T[:, None, None] * means), vectors)
        return (probabilities * given_counts[..., 0]).sum()

    zero = jnp.zeros((len(reaching), len(tower.paid)))
    mean, products = jax.jvp(jax.grad(generating), (zero,), (jnp.ones_like(zero),))
    return mean, products - mean * (mean.sum(1, keepdims=True) - mean)
