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
    """Whether it is exposed to each kind of event."""
    cover: Int[AnyArray, "rows 2"]
    """When it starts and stops, as indices into the sorted times."""
    period: Int[AnyArray, " rows"]
    """Equal for the layers of a policy, whose covariances come from `within_firms` instead."""
    per_hit: Float[AnyArray, "rows draws streams"]
    """What one more attack of each stream adds to its expected loss."""
    per_two_hits: Float[AnyArray, "rows streams streams"]
    """What two more attacks add beyond the sum of each alone."""


def _policy_sums(values: Floats, period: Floats) -> Floats:
    """For each row, the sum of the values over its policy's layers, itself included."""
    return jax.ops.segment_sum(values, period, len(period))[period]


def _first_term(rows: Exposed, times: Vector, weights: Vector, shocks: Shocks) -> Vector:
    """For each row i, Σ λ h² a_i Σ_j a_j t_ij over the shocks, averaged over the draws.

    λ is a shock's rate and h its hit probability. a is what one hit adds to a row's mean, and t_ij
    is the time for which both rows are on cover. j runs over the rows of all other policies.
    """
    start, stop = rows.cover.T
    years = last(times[stop] - times[start])

    @jax.checkpoint
    def add_shock(total: Vector, shock: tuple[Floats, Floats, Scalar]) -> tuple[Vector, None]:
        """Add one shock's term to every row. Its ``joint_rate`` is λ h²."""
        kind, stream, joint_rate = shock
        added = rows.per_hit[:, :, stream] * last(rows.kinds[:, kind])
        # The sum of a over the rows on cover is a step function of time, and this is its integral.
        steps = jnp.zeros((len(times), len(weights))).at[start].add(added).at[stop].add(-added)
        by_interval = jnp.cumsum(steps, 0)[:-1] * last(jnp.diff(times))
        integral = jnp.pad(jnp.cumsum(by_interval, 0), ((1, 0), (0, 0)))
        all_policies = integral[stop] - integral[start]
        other_policies = all_policies - years * _policy_sums(added, rows.period)
        return total + joint_rate * (added * other_policies) @ weights, None

    joint_rates = shocks.rate * shocks.hit_chance**2
    by_shock = shocks.kind, shocks.stream, joint_rates
    return jax.lax.scan(add_shock, jnp.zeros(len(start)), by_shock)[0]


def event_covariances(
    inputs: tuple[Exposed, Vector, Vector, Shocks, Scenarios | None],
) -> tuple[Vector, Scalar]:
    """Each row's covariance with all other policies, and the error of their sum.

    The inputs are the rows, the sorted times at which some cover starts or stops, the weights of
    the draws, the shocks, and the scenarios of two events. With no aggregate terms the last is
    None.
    """
    rows, times, weights, shocks, pairs = inputs
    first = _first_term(rows, times, weights, shocks)
    if pairs is None:
        return first, jnp.zeros(())
    covered = on_cover(times[rows.cover], shocks.edges)

    @jax.checkpoint
    def add_pair(total: Vector, pair: tuple[Floats, Floats, Scalar]) -> tuple[Vector, Scalar]:
        shock, slab, weight = pair
        exposed = rows.kinds[:, shocks.kind[shock]] * covered[:, slab]
        probability = exposed * shocks.hit_chance[shock][None]  # shaped (rows, 2)
        stream, other_stream = shocks.stream[shock]
        # D²F: both events must hit the row for it to have a second difference.
        added = probability[:, 0] * probability[:, 1] * rows.per_two_hits[:, stream, other_stream]
        term = added * (added.sum() - _policy_sums(added, rows.period))
        return total + weight * term, term.sum()

    group_weights = pairs.weights * pairs.masses(shocks)[None]
    by_pair = pairs.shock, pairs.slab, group_weights.mean(0)
    second, terms = jax.lax.scan(add_pair, 0 * first, by_pair)
    third = second.sum() ** 2 / (jnp.abs(first.sum()) + TINY)
    quadrature_error = (group_weights @ terms).std()
    return first + second, frozen(third + quadrature_error)
