"""The Laplace transform of a book's total loss L under every draw, from its firms' `Logs`.

A *shock* is a kind of event with one hit probability, a *slab* is an interval of time, and a
*scenario* is a set of a few events (`jaxperc.portfolio.scenarios`). Under one posterior draw,

    E exp(-sL) = exp(O) [exp(Σ m (exp(A) - 1)) + Σ over scenarios of P exp(Σ A) (exp(D) - 1)].

O is the firms' log transform with no event. For each shock and slab, m is the mean number of events
and A is what one of them adds to O. P is a scenario's probability, and D its *overlap*: what the
sum of its events' A misses, where aggregate terms or a frailty tie their attacks together. The
result is shaped (draws, terms), with a first point that gives the mean and then one for each term
of the Fourier series that inverts it.

The logs may be known under only a few draws, the *pivots*. A large book's distribution under one
draw is narrow, and moves with the draw. Its logs are smooth in the draw all the same, so they are
interpolated from the pivots to every draw. In a small book the transform may wind about 0, so that
its log jumps. The transform itself is smooth there, and is interpolated instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.numerics.arrays import TINY, last, part
from jaxperc.numerics.elementary import Pair, decay, exp
from jaxperc.numerics.series_inversion import NEAR_ZERO, Series, series
from jaxperc.numerics.types import AnyArray, Floats, Matrix, Real, Scalar, Vector
from jaxperc.portfolio.firms import Logs
from jaxperc.portfolio.scenarios import Scenarios, Shocks
from jaxperc.pricing.draws import Basis

_LARGEST_LOG = 3.0  # of a product of ratios: where it is larger, exp(O) leaves nothing of it
_LARGEST_OVERLAP = -np.log(TINY) / 4  # keeps exp(D) finite


class TotalSpec(NamedTuple):
    """The static choices for which the kernels of the book's total are compiled."""

    large: bool
    """Whether the logs are interpolated between the draws, and not the transform."""
    lone_event: bool = False
    """Whether L is the cost of one event, in a period with no other attack."""


class InversionInputs(NamedTuple):
    """What turns `Logs` into a distribution."""

    top: Scalar
    """The distribution is computed for amounts from 0 to this."""
    to_terms: Float[AnyArray, "points terms"] | None
    """Interpolates from the points at which the logs are known. None if those are the terms'."""
    roughness: Float[AnyArray, "points 2"] | None
    """Gives the last two Chebyshev coefficients of that interpolation, which measure its error."""
    shocks: Shocks | None
    scenarios: Scenarios | None
    basis: Basis | None
    """Interpolates from the pivots to the draws. None if the logs are known under every draw."""
    mean: Float[AnyArray, " draws"]
    """The book's expected loss, from its policies."""
    pivot_mean: Float[AnyArray, " pivots"]
    """The same under each pivot."""
    per_hit: Float[AnyArray, " draws"]
    """The mean cost of one attack on every firm. The events' logs are about in proportion to it."""
    alpha: Scalar
    """The probability of the tail: 1 minus the level of VaR and TVaR."""
    amounts: Vector
    """The amounts x at which P(L > x) and E(L - x)⁺ are wanted too."""


class DrawWeights(NamedTuple):
    """The weights that interpolate from the pivots to some draws, each shaped (draws, pivots)."""

    events: Matrix
    """For the events' logs in a large book, and for the whole transform in a small one."""
    no_event: Matrix
    """For the logs with no event, in a large book."""


class BookTransform(NamedTuple):
    """E exp(-sL), with the points s along a last axis."""

    by_draw: Pair
    no_event: Pair
    """The same in a period with no event."""
    scenarios: Pair | None
    """What each scenario adds at a quadrature weight of 1, averaged over the draws."""


def weighted_sums(weights: Matrix, value: Pair) -> Pair:
    """The matrix product of real ``weights`` with a complex array."""
    return jax.tree.map(lambda x: weights @ x, value)


def mean_over_draws(by_draw: Pair) -> Pair:
    """The transform of the mixture of the draws."""
    return jax.tree.map(lambda x: x.mean(0), by_draw)


def implied_mean(transform_or_log: Pair, top: Scalar) -> Floats:
    """Read the mean by a complex step: at s = iε, the imaginary part is -ε times the mean."""
    return jnp.abs(transform_or_log.imag[..., 0]) * top / NEAR_ZERO


def at_every_term(logs: Pair, inputs: InversionInputs) -> Pair:
    """Interpolate along the last axis, from the points of the firms' kernels to the terms."""
    if inputs.to_terms is None:
        return logs
    return jax.tree.map(lambda x: x @ inputs.to_terms, logs)


def as_series(transform: Pair, top: Scalar, sharpness: Real = 1.0, mass: float = 1.0) -> Series:
    """The Fourier series of a distribution or, with a ``mass`` of 0, of a difference of two."""
    gap = mass - transform
    return series(part(gap, np.s_[1:]), gap.imag[0] * top / NEAR_ZERO, top, sharpness)


def _bounded_exp(logs: Pair) -> Pair:
    return exp(jnp.minimum(logs.real, _LARGEST_LOG), logs.imag)


def _interpolated(logs: Pair, inputs: InversionInputs, weights: Matrix | None) -> Pair:
    """Logs at every term and, if there are ``weights``, under the draws that those stand for."""
    logs = at_every_term(logs, inputs)
    return logs if weights is None else weighted_sums(weights, logs)


def draw_weights(
    spec: TotalSpec, logs: Logs, inputs: InversionInputs, weights: Matrix, draws: Floats | slice
) -> DrawWeights:
    """Rescale the basis's ``weights`` for some ``draws``, so that they give the right means.

    Logs are interpolated as multiples of their mean. The mean moves the tail most, and it is known
    under every draw better than any weights would give it.
    """
    assert inputs.basis is not None
    if not spec.large:
        return DrawWeights(weights, weights)
    per_hit = inputs.per_hit + TINY
    of_events = weights * per_hit[draws, None] / per_hit[None, inputs.basis.chosen]
    if spec.lone_event:
        return DrawWeights(of_events, weights)

    # Under a draw, the mean with no event is the book's mean less what the events bring.
    pivot_no_event = implied_mean(logs.no_event, inputs.top) + TINY
    draw_no_event = inputs.mean[draws] - of_events @ (inputs.pivot_mean - pivot_no_event)
    return DrawWeights(of_events, weights * draw_no_event[:, None] / pivot_no_event[None])


def _event_exponent(
    logs: Logs, inputs: InversionInputs, log_weights: Matrix | None, zero: Pair
) -> Pair:
    """Σ m (exp(A) - 1) over the shocks and the slabs, added to a ``zero`` of its shape."""
    assert inputs.shocks is not None

    @jax.checkpoint
    def add_slab(exponent: Pair, slab: tuple[Scalar, Pair]) -> tuple[Pair, None]:
        mean_events, hit_logs = slab
        factor = _bounded_exp(_interpolated(hit_logs, inputs, log_weights))
        return exponent + (factor - 1.0) * mean_events, None

    slabs = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (inputs.shocks.mass, logs.hits))
    return jax.lax.scan(add_slab, zero, slabs)[0]


def _with_scenarios(
    transform: BookTransform,
    logs: Logs,
    inputs: InversionInputs,
    log_weights: Matrix | None,
    mixture: Vector,
) -> BookTransform:
    """Add P exp(O) exp(Σ A) (exp(D) - 1) for each scenario. ``mixture`` averages over the draws."""
    shocks = inputs.shocks
    scenarios = inputs.scenarios
    assert shocks is not None and scenarios is not None

    @jax.checkpoint
    def add_scenario(
        total: Pair, scenario: tuple[Floats, Floats, Floats, Scalar, Pair]
    ) -> tuple[Pair, Pair]:
        """Add one scenario to the total, and also return its term averaged over the draws."""
        shock, slab, used, weight, overlap = scenario
        event_logs = jax.tree.map(lambda x: jnp.tensordot(used, x[shock, slab], 1), logs.hits)
        # An overlap that is known under one draw alone stands for all of them.
        overlap = _interpolated(overlap, inputs, log_weights if len(overlap.real) > 1 else None)
        overlap = Pair(jnp.minimum(overlap.real, _LARGEST_OVERLAP), overlap.imag)
        event_logs = _interpolated(event_logs, inputs, log_weights)
        term = transform.no_event * _bounded_exp(event_logs) * -decay(-overlap)
        return total + term * weight, weighted_sums(mixture, term)

    probability = scenarios.masses(shocks) * jnp.exp(-shocks.mass.sum())
    weights = scenarios.weights.mean(0) * probability
    listed = scenarios.shock, scenarios.slab, scenarios.used, weights, logs.overlaps
    total, terms = jax.lax.scan(add_scenario, transform.by_draw, listed)
    return BookTransform(total, transform.no_event, terms * last(probability))


def transform_under(
    spec: TotalSpec, logs: Logs, inputs: InversionInputs, weights: DrawWeights | None
) -> BookTransform:
    """Apply the module's formula under the draws of ``weights``, or else under the pivots."""
    log_weights = no_event_weights = transform_weights = None
    if weights is not None and spec.large:
        log_weights, no_event_weights = weights
    elif weights is not None:
        transform_weights = weights.events

    no_event = _bounded_exp(_interpolated(logs.no_event, inputs, no_event_weights))
    total = no_event
    if inputs.shocks is not None:
        exponent = _event_exponent(logs, inputs, log_weights, no_event * 0.0)
        # For a lone event the m are probabilities that add up to 1, so this is Σ m exp(A).
        total = exponent + 1.0 if spec.lone_event else no_event * _bounded_exp(exponent)
    transform = BookTransform(total, no_event, None)

    if inputs.shocks is not None and inputs.scenarios is not None and logs.overlaps is not None:
        count = len(no_event.real)
        mixture = (
            jnp.full(count, 1 / count) if transform_weights is None else transform_weights.mean(0)
        )
        transform = _with_scenarios(transform, logs, inputs, log_weights, mixture)
    if transform_weights is None:
        return transform
    return transform._replace(
        by_draw=weighted_sums(transform_weights, transform.by_draw),
        no_event=weighted_sums(transform_weights, transform.no_event),
    )


def book_transform(
    spec: TotalSpec, logs: Logs, inputs: InversionInputs, scaling_logs: Logs
) -> BookTransform:
    """The transform under every draw.

    The pivots' weights are rescaled by ``scaling_logs``. Those are the same values as ``logs``, but
    a derivative by the logs holds them constant.
    """
    weights = None
    if inputs.basis is not None:
        weights = draw_weights(spec, scaling_logs, inputs, inputs.basis.weights, slice(None))
    return transform_under(spec, logs, inputs, weights)
