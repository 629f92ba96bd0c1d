"""The error that each approximation leaves in the figures of a book's tail.

Each approximation has an estimate of its own in `TailErrors`, so that a caller refines only what is
too coarse. Most estimates start from the change δ that a cruder version makes in the transform.
Inversion is linear, so δ inverts to the changes in P(L > x) and in E(L - x)⁺. With v the VaR, f the
density of L and α the probability of the tail, the first-order effects are

    δ VaR = δ P(L > v) / f(v),        δ TVaR = δ E(L - v)⁺ / α.

The *figures* are one vector: the VaR, the TVaR, and then P(L > x), P(L ≥ x) and E(L - x)⁺, each at
all the amounts x that were asked for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.numerics.arrays import TINY, frozen, part
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.series_inversion import Series
from jaxperc.numerics.types import Floats, Matrix, Scalar, Vector
from jaxperc.portfolio.book_transform import (
    BookTransform,
    DrawWeights,
    InversionInputs,
    TotalSpec,
    as_series,
    at_every_term,
    draw_weights,
    implied_mean,
    mean_over_draws,
    transform_under,
    weighted_sums,
)
from jaxperc.portfolio.firms import Logs
from jaxperc.portfolio.scenarios import GROUPS

FILTERS = np.array([1.0, 0.7, 0.49])  # the sharpness of the result's filter, and of two checks
_THINNED = 8  # the checks of slabs and pivots take one draw in so many
_FROM_ONE_DRAW = 0.3  # the relative error of overlaps that are computed under one draw for all
# An error in a probability is relative to at least this. Times the tolerance of 1e-3, it is what
# the inversion can resolve.
_LEAST_PROBABILITY = 1e-4


class TailErrors(NamedTuple):
    """The relative error of a figure, by its cause."""

    terms: Floats
    """From the number of terms of the Fourier series."""
    points: Floats
    """From interpolating between the points at which the firms' transforms were computed."""
    cells: Floats
    """From the lattices of the firms' payments."""
    slabs: Floats
    """From cutting time into slabs."""
    scenarios: Floats
    """From the quadrature over sets of several events."""
    one_draw: Floats
    """From using the overlaps under one draw for all the draws."""
    draws: Floats
    """From interpolating between the pivots."""
    mean: Floats
    """How far the transform's own mean is from the sum of the policies' means."""


class Inverted(NamedTuple):
    """An inversion whose errors are wanted."""

    logs: Logs
    inputs: InversionInputs
    transform: BookTransform
    distribution: Series
    figures: Vector
    rough_figures: Vector
    """The figures again, from the second of the `FILTERS`."""


def _slab_and_pivot_changes(
    spec: TotalSpec, logs: Logs, inputs: InversionInputs, exact_dates: Floats
) -> Pair:
    """What slabs twice as long, and then fewer pivots, change in the transform: (2, terms).

    Three variants are computed, with no overlaps: one as it is, and one with each of those changes.
    """
    logs = logs._replace(overlaps=None)
    weights = None
    if inputs.basis is not None:
        # A sample of the draws, spread evenly over the order of their means.
        sample = jnp.argsort(-frozen(inputs.mean))[_THINNED // 2 :: _THINNED]
        fine = inputs.basis.weights[sample]
        by_variant = jnp.stack([fine, fine, inputs.basis.cruder(fine)])
        weights = jax.vmap(lambda x: draw_weights(spec, logs, inputs, x, sample))(by_variant)

    def merge_slabs(values: Floats, blend: Scalar) -> Floats:
        """With a ``blend`` of 1, give each two neighbouring slabs their mean over time."""
        assert inputs.shocks is not None
        years = jnp.diff(inputs.shocks.edges).reshape(1, -1, 2, 1, 1) + TINY
        pairs = values.reshape(len(values), -1, 2, *values.shape[2:])
        means = (pairs * years).sum(2, keepdims=True) / years.sum(2, keepdims=True)
        return (pairs + blend * (means - pairs)).reshape(values.shape)

    def of_variant(variant: tuple[Scalar, DrawWeights | None]) -> Pair:
        blend, weights = variant
        hits = jax.tree.map(lambda x: merge_slabs(x, blend), logs.hits)
        transform = transform_under(spec, logs._replace(hits=hits), inputs, weights)
        return mean_over_draws(transform.by_draw)

    # Slabs that keep every date have no error, so they are not merged.
    blends = jnp.where(exact_dates, 0.0, np.array([0.0, 1.0, 0.0]))
    variants = jax.lax.map(of_variant, (blends, weights))
    return part(variants, np.s_[1:]) - part(variants, np.s_[:1])


def _changes(spec: TotalSpec, inverted: Inverted, exact_dates: Floats) -> dict[str, Pair]:
    """What each approximation may have changed in the transform, shaped (changes, terms).

    ``scenarios`` has a row for what each group of scenarios adds. ``by_draw`` has a row for each
    draw's difference from the mixture. The others have one row.
    """
    logs = inverted.logs
    inputs = inverted.inputs
    transform = inverted.transform
    mixture = mean_over_draws(transform.by_draw)

    # The coarser lattice was tried only with no event, so its change is scaled up to the whole
    # mean. An error that goes as the square of the step is a third of what doubling it changes.
    mean = implied_mean(mixture, inputs.top)
    no_event_mean = implied_mean(logs.no_event, inputs.top)[0] + TINY**0.5
    coarser = at_every_term(logs.coarser * (mean / no_event_mean), inputs)
    changes = {"cells": part(mixture, None) * jax.tree.map(lambda x: x.clip(-1, 1) / 3, coarser)}

    if inputs.shocks is not None or inputs.basis is not None:
        halved = _slab_and_pivot_changes(spec, logs, inputs, exact_dates) * 0.5
        changes["slabs"] = part(halved, np.s_[:1])
        changes["draws"] = part(halved, np.s_[1:2])
    if transform.scenarios is not None and inputs.scenarios is not None:
        changes["scenarios"] = weighted_sums(inputs.scenarios.weights, transform.scenarios)
    changes["by_draw"] = transform.by_draw - part(mixture, None)
    return changes


def _effects(inverted: Inverted, changes: dict[str, Pair]) -> dict[str, Matrix]:
    """The first-order effect of each of the ``changes`` on the figures: (changes, figures)."""
    inputs = inverted.inputs
    var = inverted.figures[0]
    amounts = jnp.append(var, inputs.amounts)
    density = jnp.abs(inverted.distribution.density(var)) + TINY

    def effect(change: Pair) -> Vector:
        """The module's formulas. P(L > x) and P(L ≥ x) are taken to move alike."""
        difference = as_series(change, inputs.top, mass=0.0)
        survival = difference.survival(amounts)
        excess = difference.excess(amounts)
        on_var = survival[:1] / density
        on_tvar = excess[:1] / inputs.alpha
        return jnp.concatenate([on_var, on_tvar, survival[1:], survival[1:], excess[1:]])

    # All the changes are inverted together, so that the inversion is compiled once.
    stacked = jax.tree.map(lambda *x: jnp.concatenate(x), *changes.values())
    ends = np.cumsum([len(change.real) for change in changes.values()])
    effects = jnp.split(jax.vmap(effect)(stacked), ends[:-1])
    return dict(zip(changes, effects, strict=True))


def _filter_error(inverted: Inverted) -> Vector:
    """The error that the series' finite length leaves in each figure.

    On an atom, a VaR is off by about twice what the rougher filter moves it. An expected excess has
    an error in proportion to 1 / terms there. With θ the rougher filter's sharpness, that error is
    θ / (1 - θ) times the move.
    """
    amounts = len(inverted.inputs.amounts)
    of_excess = FILTERS[1] / (1 - FILTERS[1])
    factors = np.repeat([2, 1, of_excess], [2, 2 * amounts, amounts])
    return (inverted.rough_figures - inverted.figures) * factors


def _roughness(logs: Logs, inputs: InversionInputs) -> Scalar:
    """The size of the last Chebyshev coefficients of the logs, under the first draw."""
    if inputs.roughness is None:
        return jnp.zeros(())
    leaves = jax.tree.leaves((logs.no_event, logs.hits, logs.overlaps))
    coefficients = [leaf[..., 0, :] @ inputs.roughness for leaf in leaves]
    return jnp.stack([jnp.abs(x).max() for x in coefficients]).max()


def _sizes(inverted: Inverted) -> Vector:
    """What each figure's error is relative to: its own size, plus a floor."""
    amounts = inverted.inputs.amounts
    of_tail = np.full(2, TINY)
    of_probabilities = np.full(2 * len(amounts), _LEAST_PROBABILITY)
    floors = jnp.concatenate([of_tail, of_probabilities, _LEAST_PROBABILITY * amounts])
    return jnp.abs(inverted.figures) + floors


def tail_errors(
    spec: TotalSpec, inverted: Inverted, exact_dates: Floats
) -> tuple[TailErrors, Vector]:
    """The relative errors of each figure, and the standard errors of the VaR and the TVaR.

    The standard errors are those of having only so many posterior draws. ``exact_dates`` says
    whether the slabs keep every date on which some cover starts or stops.
    """
    logs = inverted.logs
    inputs = inverted.inputs
    effects = _effects(inverted, _changes(spec, inverted, exact_dates))
    by_draw = effects.pop("by_draw")[:, :2]
    standard_errors = by_draw.std(0) / np.sqrt(max(len(by_draw) - 1, 1))

    sizes = _sizes(inverted)
    absolute = dict.fromkeys(TailErrors._fields, 0 * sizes)
    absolute |= {cause: effect[0] for cause, effect in effects.items()}
    absolute["terms"] = _filter_error(inverted)
    if logs.overlaps is not None and "scenarios" in effects:
        # Each group is a quadrature of its own. This is two standard errors of their mean.
        by_group = effects["scenarios"]
        absolute["scenarios"] = 2 * by_group.std(0, ddof=1) / GROUPS**0.5
        if logs.overlaps.real.shape[1] < len(logs.no_event.real):
            absolute["one_draw"] = _FROM_ONE_DRAW * by_group.mean(0)

    relative: dict[str, Floats] = {cause: jnp.abs(x) / sizes for cause, x in absolute.items()}
    relative["points"] = jnp.full(len(sizes), _roughness(logs, inputs) / inputs.alpha)
    if not spec.lone_event:
        relative["mean"] += jnp.abs(inverted.distribution.mean / (inputs.mean.mean() + TINY) - 1)
    return TailErrors(**relative), standard_errors
