"""The covariances that events bring between the policies of a book.

Two functions F and G of one Poisson process have the covariance

    Σ over n ≥ 1 of 1/n! ∫ DⁿF DⁿG,

where DⁿF is what n more events add to the mean of F, taken as an nth difference, and the integral
is over the events' intensity. One more event adds its hit probability times what one more attack
adds. With no aggregate terms the series ends there. That term is exact in the dates, and running
sums over time give it without visiting pairs of policies. With aggregate terms the second term is
summed over pairs of events, and the third is estimated as second² / first, for the error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxperc.numerics.arrays import TINY, frozen, last
from jaxperc.numerics.types import AnyArray, Floats, Scalar, Vector
from jaxperc.portfolio.firms import on_cover
from jaxperc.portfolio.scenarios import Scenarios, Shocks


class Exposed(NamedTuple):
    """Every row of a book, padded with some that pay nothing."""

    kinds: Bool[AnyArray, "rows kinds"]
    cover: Int[AnyArray, "rows 2"]
    """When it starts and stops, as places among the times."""
    period: Int[AnyArray, " rows"]
    """Equal for the layers of a policy, whose covariances are found with their firm's."""
    per_hit: Float[AnyArray, "rows draws streams"]
    per_two_hits: Float[AnyArray, "rows streams streams"]


def _of_other_layers(values: Floats, period: Floats) -> Floats:
    """For each row, the sum of the values over its policy's layers, itself included."""
    return jax.ops.segment_sum(values, period, len(period))[period]


def event_covariances(
    inputs: tuple[Exposed, Vector, Vector, Shocks, Scenarios | None],
) -> tuple[Vector, Scalar]:
    """Each row's covariance with all other policies, and the error of their sum.

    The vectors are the times in order, and the weights of the draws.
    """
    rows, times, weights, shocks, pairs = inputs
    start, stop = rows.cover.T
    years = last(times[stop] - times[start])

    @jax.checkpoint
    def single(total: Vector, shock: tuple[Floats, Floats, Scalar]) -> tuple[Vector, None]:
        kind, stream, strength = shock
        added = rows.per_hit[:, :, stream] * last(rows.kinds[:, kind])
        changes = jnp.zeros((len(times), len(weights))).at[start].add(added).at[stop].add(-added)
        on_risk = jnp.cumsum(changes, 0)[:-1] * last(jnp.diff(times))
        so_far = jnp.pad(jnp.cumsum(on_risk, 0), ((1, 0), (0, 0)))
        others = so_far[stop] - so_far[start] - years * _of_other_layers(added, rows.period)
        return total + strength * (added * others) @ weights, None

    each = shocks.kind, shocks.stream, shocks.rate * shocks.hit_chance**2
    first = jax.lax.scan(single, jnp.zeros(len(start)), each)[0]
    if pairs is None:
        return first, jnp.zeros(())
    present = on_cover(times[rows.cover], shocks.edges)

    @jax.checkpoint
    def double(total: Vector, pair: tuple[Floats, Floats, Scalar]) -> tuple[Vector, Scalar]:
        shock, slab, weight = pair
        probability = (
            rows.kinds[:, shocks.kind[shock]] * present[:, slab] * shocks.hit_chance[shock][None]
        )
        stream, other_stream = shocks.stream[shock]
        added = probability[:, 0] * probability[:, 1] * rows.per_two_hits[:, stream, other_stream]
        term = added * (added.sum() - _of_other_layers(added, rows.period))
        return total + weight * term, term.sum()

    masses = pairs.weights * pairs.masses(shocks)[None]
    second, terms = jax.lax.scan(double, 0 * first, (pairs.shock, pairs.slab, masses.mean(0)))
    third = second.sum() ** 2 / (jnp.abs(first.sum()) + TINY)
    return first + second, frozen(third + (masses @ terms).std())
