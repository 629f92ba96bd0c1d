"""The distribution of a book's total loss L, from its firms' `Logs`: its tail, with errors.

A *shock* is a kind of event with one hit probability, a *slab* is an interval of time, and a
*scenario* is a set of a few events (`jaxperc.portfolio.scenarios`). Under one posterior draw,

    E exp(-sL) = exp(O) [exp(Σ m (exp(A) - 1)) + Σ over scenarios of P exp(Σ A) (exp(D) - 1)].

O is the firms' log transform with no event. For each shock and slab, m is the mean number of events
and A is what one of them adds to O. P is a scenario's probability, and D its *overlap*: what the
sum of its events' A misses, where aggregate terms or a frailty tie their attacks together. The
transform is shaped (draws, terms). Its mean over the draws is inverted by a filtered Fourier series
on the amounts up to ``top``.

The logs may be known under only a few draws, the *pivots*. A large book's distribution under one
draw is narrow, and moves with the draw. Its logs are smooth in the draw all the same, so they are
interpolated from the pivots to every draw. In a small book the logs may wind about 0, but the
transform itself is smooth, and is interpolated instead.

Each approximation has an error estimate of its own in `TailErrors`, so that a caller refines only
what is too coarse. Most come from the first-order effect of a cruder version on VaR and TVaR.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxperc.numerics.arrays import TINY, frozen, last, part
from jaxperc.numerics.elementary import Pair, decay, exp
from jaxperc.numerics.series_inversion import NEAR_ZERO, Series, curve, quantile, series
from jaxperc.numerics.types import AnyArray, Floats, Matrix, Real, Scalar, Vector
from jaxperc.portfolio.firms import Logs
from jaxperc.portfolio.scenarios import GROUPS, Scenarios, Shocks
from jaxperc.pricing.draws import Basis

_FILTERS = np.array([1.0, 0.7, 0.49])  # the parts of the terms that a filter and its checks keep
_THINNED = 8  # the checks of slabs and pivots take every so many draws
_FROM_ONE_DRAW = 0.3  # the relative error of overlaps that are found under one draw for all
_LARGEST_LOG = 3.0  # of a product of ratios: where it is larger, exp(own) leaves nothing of it
_LEAST_PROBABILITY = 1e-4  # times the tolerance of 1e-3: what the inversion can resolve


class TotalSpec(NamedTuple):
    """Whether to interpolate the logs, as for a large book, and whether L is one event alone."""

    large: bool
    lone_event: bool = False


class InversionInputs(NamedTuple):
    """What turns `Logs` into a distribution."""

    top: Scalar
    to_terms: Float[AnyArray, "points terms"] | None
    """Interpolates from the points at which the firms were found, unless those are the terms'."""
    roughness: Float[AnyArray, "points 2"] | None
    """Gives that interpolation's last two coefficients."""
    shocks: Shocks | None
    scenarios: Scenarios | None
    basis: Basis | None
    mean: Float[AnyArray, " draws"]
    """The book's expected loss, from its policies."""
    pivot_mean: Float[AnyArray, " pivots"]
    per_hit: Float[AnyArray, " draws"]
    """What it would cost to attack every firm once. The logs of events go roughly as it does."""
    alpha: Scalar
    """The probability of the tail: 1 minus the level of VaR and TVaR."""
    amounts: Vector
    """The amounts x at which P(L > x) and E(L - x)⁺ are wanted too."""


class TailErrors(NamedTuple):
    """The relative error of a figure, by its cause.

    The causes are the number of terms of the series, the points at which the firms' transforms
    were found, the cells of their lattices, the slabs of time, the list of scenarios, the use of
    one draw's overlaps for all, and the pivots.
    """

    terms: Floats
    points: Floats
    cells: Floats
    slabs: Floats
    scenarios: Floats
    one_draw: Floats
    draws: Floats
    mean: Floats
    """How far the transform's own mean is from the policies'."""


class TailFigures(NamedTuple):
    """The book's tail. The standard errors are those of VaR and TVaR from a finite set of draws."""

    value_at_risk: Scalar
    tail_value_at_risk: Scalar
    standard_errors: Float[AnyArray, " 2"]
    errors: TailErrors
    """For each cause, the larger of the errors of VaR and of TVaR."""
    at_amounts: Float[AnyArray, "3 amounts"]
    """P(L > x), P(L ≥ x) and E(L - x)⁺."""
    amount_errors: TailErrors
    curves: Float[AnyArray, "2 2 grid"]
    """P(L > x) on a grid, with events and without, by the filter and by a rougher one."""


def _left(matrix: Matrix, value: Pair) -> Pair:
    return jax.tree.map(lambda x: matrix @ x, value)


def _exp(value: Pair) -> Pair:
    return exp(jnp.minimum(value.real, _LARGEST_LOG), value.imag)


def _mean(gap_or_log: Pair, top: Scalar) -> Floats:
    """Read the mean by a complex step: at s = iε, a gap or a log is ±iε times the mean."""
    return jnp.abs(gap_or_log.imag[..., 0]) * top / NEAR_ZERO


class _Transform(NamedTuple):
    by_draw: Pair
    own: Pair
    """The transform with no events."""
    scenarios: Pair | None
    """What each adds at a weight of 1, averaged over the draws."""


def _carriers(
    spec: TotalSpec, logs: Logs, inputs: InversionInputs, weights: Matrix, draws: Floats | slice
) -> tuple[Matrix, Matrix]:
    """The weights of some draws, for the events' logs and for the firms' own.

    Logs are carried as multiples of their mean, which is known better than any weights give it,
    and moves the tail most.
    """
    assert inputs.basis is not None
    if not spec.large:
        return weights, weights
    per_hit = inputs.per_hit + TINY
    of_events = weights * per_hit[draws, None] / per_hit[None, inputs.basis.chosen]
    if spec.lone_event:
        return of_events, weights
    no_event_mean = _mean(logs.own, inputs.top) + TINY
    by_draw = inputs.mean[draws] - of_events @ (inputs.pivot_mean - no_event_mean)
    return of_events, weights * by_draw[:, None] / no_event_mean[None]


def _transform(
    spec: TotalSpec,
    logs: Logs,
    inputs: InversionInputs,
    weights: Matrix | None,
    own_weights: Matrix | None,
) -> _Transform:
    """Apply the module's formula. ``weights`` interpolate from the pivots to the draws."""
    before = weights if spec.large else None
    after = None if spec.large else weights

    def spread(value: Pair, weights: Matrix | None) -> Pair:
        if inputs.to_terms is not None:
            value = jax.tree.map(lambda x: x @ inputs.to_terms, value)
        return value if weights is None else _left(weights, value)

    no_event = _exp(spread(logs.own, own_weights if spec.large else None))
    total, terms = no_event, None
    if (shocks := inputs.shocks) is not None:

        @jax.checkpoint
        def add_events(exponent: Pair, slab: tuple[Scalar, Pair]) -> tuple[Pair, None]:
            return exponent + (_exp(spread(slab[1], before)) - 1.0) * slab[0], None

        slabs = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (shocks.mass, logs.hits))
        exponent = jax.lax.scan(add_events, no_event * 0.0, slabs)[0]
        # For a lone event the masses are its probabilities, which add up to 1.
        total = exponent + 1.0 if spec.lone_event else no_event * _exp(exponent)

    if shocks is not None and logs.overlaps is not None and (listed := inputs.scenarios):
        mixture = (
            jnp.full(len(no_event.real), 1 / len(no_event.real)) if after is None else after.mean(0)
        )

        @jax.checkpoint
        def add_overlap(
            total: Pair, scenario: tuple[Floats, Floats, Floats, Scalar, Pair]
        ) -> tuple[Pair, Pair]:
            shock, slab, used, weight, overlap = scenario
            events = jax.tree.map(lambda x: jnp.tensordot(used, x[shock, slab], 1), logs.hits)
            overlap = spread(overlap, before if len(overlap.real) > 1 else None)
            overlap = Pair(jnp.minimum(overlap.real, -np.log(TINY) / 4), overlap.imag)
            term = no_event * _exp(spread(events, before)) * -decay(-overlap)
            return total + term * weight, _left(mixture, term)

        probability = listed.masses(shocks) * jnp.exp(-shocks.mass.sum())
        each = *listed[:3], listed.weights.mean(0) * probability, logs.overlaps
        total, terms = jax.lax.scan(add_overlap, total, each)
        terms = terms * last(probability)
    if after is not None:
        total, no_event = _left(after, total), _left(after, no_event)
    return _Transform(total, no_event, terms)


def _mixture(by_draw: Pair) -> Pair:
    return jax.tree.map(lambda x: x.mean(0), by_draw)


def _whole(spec: TotalSpec, logs: Logs, inputs: InversionInputs, fixed: Logs) -> _Transform:
    """The transform under every draw. ``fixed`` are the logs that scale the pivots' weights."""
    if inputs.basis is None:
        return _transform(spec, logs, inputs, None, None)
    carriers = _carriers(spec, fixed, inputs, inputs.basis.weights, slice(None))
    return _transform(spec, logs, inputs, *carriers)


def _cruder(spec: TotalSpec, logs: Logs, inputs: InversionInputs, exact_dates: Floats) -> Pair:
    """What twice the slab, and fewer pivots, each change in the mixture's transform."""
    logs = logs._replace(overlaps=None)
    weights: Floats | None = None
    own_weights: Floats | None = None
    if inputs.basis is not None:
        some = jnp.argsort(-frozen(inputs.mean))[_THINNED // 2 :: _THINNED]
        fine = inputs.basis.weights[some]
        cases = jnp.stack([fine, fine, inputs.basis.cruder(fine)])
        weights, own_weights = jax.vmap(lambda x: _carriers(spec, logs, inputs, x, some))(cases)

    def merged(values: Floats, blend: Scalar) -> Floats:
        assert inputs.shocks is not None
        years = jnp.diff(inputs.shocks.edges).reshape(1, -1, 2, 1, 1) + TINY
        pairs = values.reshape(len(values), -1, 2, *values.shape[2:])
        means = (pairs * years).sum(2, keepdims=True) / years.sum(2, keepdims=True)
        return (pairs + blend * (means - pairs)).reshape(values.shape)

    def variant(case: tuple[Scalar, Matrix | None, Matrix | None]) -> Pair:
        hits = jax.tree.map(lambda x: merged(x, case[0]), logs.hits)
        return _mixture(_transform(spec, logs._replace(hits=hits), inputs, *case[1:]).by_draw)

    blend = jnp.where(exact_dates, 0.0, np.array([0.0, 1.0, 0.0]))
    variants = jax.lax.map(variant, (blend, weights, own_weights))
    return part(variants, slice(1, None)) - part(variants, slice(1))


def _roughness(logs: Logs, inputs: InversionInputs) -> Scalar:
    """The size of the last Chebyshev coefficients of the logs, under the first draw."""
    if inputs.roughness is None:
        return jnp.zeros(())
    sums = [leaf[..., 0, :] @ inputs.roughness for leaf in jax.tree.leaves(logs[:3])]
    return jnp.stack([jnp.abs(x).max() for x in sums]).max()


def _law(transform: Pair, top: Scalar, sharpness: Real = 1.0, whole: float = 1.0) -> Series:
    """The series of a distribution or, with a ``whole`` of 0, of a difference between two."""
    gap = whole - transform
    return series(part(gap, slice(1, None)), gap.imag[0] * top / NEAR_ZERO, top, sharpness)


def _at_amounts(fine: Series, rough: Series, amounts: Vector) -> Floats:
    """Return P(L > x), P(L ≥ x) and E(L - x)⁺, shaped (3, amounts).

    A filter spreads an atom into a peak, and a rougher filter into a lower peak. The difference
    gives the atom's size. The filtered survival function passes through the middle of the jump.
    """
    atom = (fine.density(amounts) - rough.density(amounts)) / (fine.peak - rough.peak)
    survival = fine.survival(amounts)
    return jnp.stack([survival - atom / 2, survival + atom / 2, fine.excess(amounts)])


def _changes(
    spec: TotalSpec, logs: Logs, inputs: InversionInputs, transform: _Transform, exact_dates: Floats
) -> dict[str, Pair]:
    """What each shortcut may have changed in the transform, along a first axis."""
    mixture, top = _mixture(transform.by_draw), inputs.top
    # A coarser lattice's change to the own logs stands for that of all attacks of as large a mean.
    coarser = logs.coarser * (_mean(mixture, top) / (_mean(logs.own, top)[0] + TINY**0.5))
    if inputs.to_terms is not None:
        coarser = jax.tree.map(lambda x: x @ inputs.to_terms, coarser)
    changes = {"cells": part(mixture, None) * jax.tree.map(lambda x: x.clip(-1, 1) / 3, coarser)}
    if inputs.shocks is not None or inputs.basis is not None:
        both = _cruder(spec, logs, inputs, exact_dates) * 0.5
        changes["slabs"], changes["draws"] = part(both, slice(1)), part(both, slice(1, 2))
    if transform.scenarios is not None and inputs.scenarios is not None:
        changes["scenarios"] = _left(inputs.scenarios.weights, transform.scenarios)
    return changes


def _errors(
    logs: Logs, inputs: InversionInputs, effects: dict[str, Matrix], sizes: Vector
) -> dict[str, Vector]:
    """Turn the effects of the `_changes` into errors relative to figures of these sizes."""
    errors = dict.fromkeys(TailErrors._fields, 0 * sizes) | {k: x[0] for k, x in effects.items()}
    if logs.overlaps is not None and (groups := effects.get("scenarios")) is not None:
        errors["scenarios"] = 2 * groups.std(0, ddof=1) / GROUPS**0.5
        if logs.overlaps.real.shape[1] < len(logs.own.real):
            errors["one_draw"] = _FROM_ONE_DRAW * groups.mean(0)
    errors = {name: jnp.abs(error) / sizes for name, error in errors.items()}
    return errors | {"points": jnp.full(len(sizes), _roughness(logs, inputs) / inputs.alpha)}


def total_kernel(spec: TotalSpec, given: tuple[Logs, InversionInputs, Floats]) -> TailFigures:
    """Invert the book's transform, and return its tail with the error of each approximation.

    The last input says whether the slabs keep every date on which some cover starts or stops.
    """
    logs, inputs, exact_dates = given
    top, probability, amounts = inputs.top, inputs.alpha, inputs.amounts
    transform = _whole(spec, logs, inputs, logs)
    mixture = _mixture(transform.by_draw)
    laws = jax.vmap(lambda sharpness: _law(mixture, top, sharpness))(_FILTERS)

    def read(law: Series, rougher: Series) -> Vector:
        var = quantile(law, probability)
        tvar = frozen(var) + law.excess(frozen(var)) / probability
        return jnp.concatenate([jnp.stack([var, tvar]), _at_amounts(law, rougher, amounts).ravel()])

    figures, rough = jax.vmap(read)(part(laws, slice(2)), part(laws, slice(1, 3)))
    var, tvar, at_amounts = figures[0], figures[1], figures[2:].reshape(3, -1)

    # From here on come only the errors.
    logs, inputs, transform, law, figures = frozen(
        (logs, inputs, transform, part(laws, 0), figures)
    )
    places, density = jnp.append(figures[0], amounts), jnp.abs(law.density(figures[0])) + TINY

    def effect(change: Pair) -> Vector:
        moved = _law(change, top, whole=0.0)
        survival, excess = moved.survival(places), moved.excess(places)
        return jnp.concatenate(
            [
                survival[:1] / density,
                excess[:1] / probability,
                survival[1:],
                survival[1:],
                excess[1:],
            ]
        )

    changes = _changes(spec, logs, inputs, transform, exact_dates)
    changes["by_draw"] = transform.by_draw - part(_mixture(transform.by_draw), None)
    joined = jax.vmap(effect)(jax.tree.map(lambda *x: jnp.concatenate(x), *changes.values()))
    ends = np.cumsum([len(change.real) for change in changes.values()])
    effects: dict[str, Matrix] = dict(zip(changes, jnp.split(joined, ends[:-1]), strict=True))
    by_draw = effects.pop("by_draw")[:, :2]
    standard_errors = by_draw.std(0) / np.sqrt(max(len(by_draw) - 1, 1))

    # On an atom, a VaR is off by about twice what the rougher filter moves it. A mean excess has
    # an error in proportion to 1 / terms there, which gives its own factor.
    of_excess = _FILTERS[1] / (1 - _FILTERS[1])
    factors = np.repeat([2, 1, of_excess], [2, 2 * len(amounts), len(amounts)])
    effects["terms"] = ((frozen(rough) - figures) * factors)[None]
    floors = jnp.concatenate(
        [
            np.full(2, TINY),
            np.full(2 * len(amounts), _LEAST_PROBABILITY),
            _LEAST_PROBABILITY * amounts,
        ]
    )
    errors = _errors(logs, inputs, effects, jnp.abs(figures) + floors)
    if not spec.lone_event:
        errors["mean"] += jnp.abs(law.mean / (inputs.mean.mean() + TINY) - 1)
    of_tail = TailErrors(**{name: x[:2].max() for name, x in errors.items()})
    of_amounts = TailErrors(**{name: x[2:].reshape(3, -1).max(0) for name, x in errors.items()})

    both = jax.tree.map(lambda *x: jnp.stack(x).mean(1), transform.by_draw, transform.own)

    def by_two_filters(transform: Pair) -> Floats:
        return jax.vmap(lambda kept: curve(_law(transform, top, kept)))(_FILTERS[:2])

    curves = jax.vmap(by_two_filters)(both)
    return TailFigures(var, tvar, standard_errors, of_tail, at_amounts, of_amounts, curves)


def derivatives_kernel(
    spec: TotalSpec, given: tuple[Logs, InversionInputs, Scalar]
) -> tuple[tuple[Logs, Vector | None], Vector | None]:
    """The TVaR's derivatives by the `Logs` and by the shocks' rates. The last input is the VaR v.

    TVaR = v + E(L - v)⁺ / probability is least at the VaR, so v is held still. Where logs are
    carried to the draws, the second result is each draw's part of the TVaR.
    """
    logs, inputs, var = frozen(given)

    def of_one_draw(transform: Pair) -> Scalar:
        """E(L; L > v) / probability."""
        law = _law(transform, inputs.top)
        beyond = law.excess(var) + var * law.survival(var)
        return jnp.where(var > 0, beyond, law.mean) / inputs.alpha

    def excess(moved: Logs, rates: Vector | None) -> tuple[Scalar, Pair]:
        shocks = (
            None if inputs.shocks is None or rates is None else inputs.shocks._replace(rate=rates)
        )
        by_draw = _whole(spec, moved, inputs._replace(shocks=shocks), logs).by_draw
        law = _law(_mixture(by_draw), inputs.top)
        return jnp.where(var > 0, law.excess(var), law.mean) / inputs.alpha, by_draw

    rates = inputs.shocks and inputs.shocks.rate
    slopes, by_draw = jax.grad(excess, (0, 1), has_aux=True)(logs, rates)
    if not spec.large or inputs.basis is None:
        return slopes, None
    return slopes, jax.vmap(of_one_draw)(by_draw) / len(by_draw.real)
