"""The Laplace transform of what one firm is paid over all its periods, given some events.

The periods are independent given the firm's frailty. With T_p the transform of period p at the node
i of that frailty, and w_i the node's weight, the firm's transform is

    T = Σ_i w_i Π_p T_p.

A *hit* is an attack that an event brings, and a *case* is a set of hits. One hit multiplies T by a
*ratio* r, which depends on the period and on the stream of the attack. Two hits multiply T by the
product of their ratios, unless aggregate terms or a frailty tie them together. What that product
misses is the *overlap*. For events that hit the firm with the probabilities h_e, it is

    log T(given the events) - log T(no event) - Σ_e log(1 + h_e (r_e - 1)).

A *gap* is 1 minus a transform. `jaxperc.portfolio.period` and `jaxperc.portfolio.tower` give the
gap of one period.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.loss.lattice import Frequency
from jaxperc.loss.severity import Severity, Terms, layer_of, lone_layer
from jaxperc.numerics.arrays import TINY, frozen, part
from jaxperc.numerics.elementary import Pair, log1p_over
from jaxperc.numerics.types import Floats, Mask
from jaxperc.portfolio.firms import FirmSpec, Spectrum, given_frailty, under_draws
from jaxperc.portfolio.period import (
    Hits,
    capped_gap,
    claim_gap,
    lattice_end,
    most_attacks,
    with_hits,
)
from jaxperc.portfolio.tower import layer_totals, tower_gap

_LARGEST_RATIO = 2.0  # a larger ratio comes only from dividing by a transform that is next to 0


class Firm(NamedTuple):
    """One firm, with its periods along a first axis. The terms have the layers along a second."""

    frequency: Frequency
    severity: Severity
    terms: Terms


def summed(value: Pair, axis: int = 0) -> Pair:
    """The sum of a complex array along an axis."""
    return jax.tree.map(lambda x: x.sum(axis), value)


def _log(value: Pair) -> Pair:
    return log1p_over(1.0, value - 1.0)


def _period_gap(
    spec: FirmSpec,
    spectrum: Spectrum,
    severity: Severity,
    terms: Terms,
    slots: int,
    unconditional: Frequency,
) -> Callable[[Frequency, Hits], Pair]:
    """Return a function from a frequency and hits to a period's gap, (draws, cases, points).

    The function is called at each node of the frailty. Its lattice is the same at all of them: the
    ``unconditional`` frequency and the ``slots`` for events bound the number of attacks.
    """
    points = spectrum.points
    horizon = spectrum.horizon
    if not spec.capped:
        layers = jax.vmap(layer_of)(terms)
        gap = claim_gap(severity, layers, terms.share, points, horizon, spec.fineness)
        return lambda frequency, hits: with_hits(frequency, gap, hits)

    # The mean needs a lattice that reaches the aggregate limit. If that is beyond the horizon, the
    # other points take a second lattice, which stops at the horizon and so has a finer step.
    to_the_limit = [False, True] if spec.truncated else [True]

    def of_one_layer(frequency: Frequency, hits: Hits) -> Pair:
        """The gap of a period that has aggregate terms and only one layer."""
        layer = part(terms, 0)
        ends = [
            lattice_end(layer, horizon, most_attacks(unconditional, slots), reaches_limit)
            for reaches_limit in to_the_limit
        ]
        has_deductible = spec.aggregates.deductible
        return capped_gap(
            severity, frequency, layer, hits, points, ends, spec.fineness, has_deductible
        )

    def of_a_tower(frequency: Frequency, hits: Hits) -> Pair:
        """The gap from the first lattice, except at the mean's point, which takes the last."""

        def on_lattice(reaches_limit: Mask) -> Pair:
            assert spec.counts is not None
            tower, reaching = layer_totals(
                severity, terms, spec.counts, horizon, spec.fineness, reaches_limit
            )
            return tower_gap(tower, reaching, frequency, hits, points, spec.counts)

        by_lattice = jax.vmap(on_lattice)(np.array(to_the_limit))
        return jax.tree.map(lambda x: x[0].at[..., 0].set(x[-1, ..., 0]), by_lattice)

    return of_one_layer if spec.counts is None else of_a_tower


def _period_transforms(
    spec: FirmSpec, spectrum: Spectrum, firm: Firm, hits: Hits
) -> tuple[Pair, Floats]:
    """Return each period's transform given the frailty, and the weights of the frailty's nodes.

    The transforms are shaped (nodes, periods, draws, cases, points).
    """
    slots = 1 if spectrum.scenarios is None else spectrum.scenarios.shock.shape[1]
    at_nodes, weights = given_frailty(firm.frequency, spec.frailty_nodes)

    def of_period(at_nodes: Frequency, period: Firm, hits: Hits) -> Pair:
        gap_of = _period_gap(spec, spectrum, period.severity, period.terms, slots, period.frequency)
        return 1 - jax.vmap(gap_of, in_axes=(0, None))(at_nodes, hits)

    transforms = jax.vmap(of_period, in_axes=(1, 0, 0), out_axes=1)(at_nodes, firm, hits)
    return transforms, weights


def _over_frailty(by_period: list[Pair], weights: Floats) -> Pair:
    """Σ_i w_i Π_p T_p, from each period's transform shaped (nodes, draws, cases, points)."""
    product = by_period[0]
    for transform in by_period[1:]:
        product = product * transform
    return summed(product * weights[:, :, None, None])


def _independent_attacks(spec: FirmSpec, spectrum: Spectrum, firm: Firm) -> tuple[Pair, Pair]:
    """`no_event_and_ratios` where nothing ties attacks together: r is one payment's transform."""

    def of_period(frequency: Frequency, severity: Severity, terms: Terms) -> tuple[Pair, Pair]:
        layers = jax.vmap(lone_layer if spec.lone_event else layer_of)(terms)
        gap = claim_gap(
            severity, layers, terms.share, spectrum.points, spectrum.horizon, spec.fineness
        )
        return -frequency.own_exponent(gap), -gap

    log_no_event, ratios = jax.vmap(of_period)(*firm)
    return summed(log_no_event), ratios


def no_event_and_ratios(spec: FirmSpec, spectrum: Spectrum, firm: Firm) -> tuple[Pair, Pair]:
    """One firm's log transform with no event, and r - 1 for the ratio r of each possible hit.

    They are shaped (draws, points) and (periods, draws, streams, points).
    """
    if spec.lone_event or not spec.ties_hits:
        return _independent_attacks(spec, spectrum, firm)

    # The first case has no hit. With events, case 1 + j has one certain hit of the stream j.
    periods, streams = firm.frequency.hits.shape
    cases = np.arange(1 if spectrum.shocks is None else 1 + streams)[:, None]
    hits = Hits(hit_chance=1.0 * (cases > 0), stream=np.maximum(cases - 1, 0))
    hits = jax.tree.map(lambda x: jnp.broadcast_to(x, (periods, *x.shape)), hits)
    transforms, weights = _period_transforms(spec, spectrum, firm, hits)

    not_hit = [part(transforms, np.s_[:, period, :, :1]) for period in range(periods)]
    no_event = _over_frailty(not_hit, weights)
    conjugate = Pair(no_event.real, -no_event.imag)
    reciprocal = conjugate * (1 / (no_event.real**2 + no_event.imag**2 + TINY**0.3))

    def ratio_less_one(period: int) -> Pair:
        hit = part(transforms, np.s_[:, period, :, 1:])
        by_period = [*not_hit[:period], hit, *not_hit[period + 1 :]]
        ratio = _over_frailty(by_period, weights) * reciprocal
        shrinkage = frozen(jnp.minimum(1.0, _LARGEST_RATIO / (abs(ratio) + TINY)))
        return ratio * shrinkage - 1.0

    ratios = jax.tree.map(lambda *x: jnp.stack(x), *map(ratio_less_one, range(periods)))
    return part(_log(no_event), np.s_[:, 0]), ratios


def overlaps(
    spec: FirmSpec, spectrum: Spectrum, firm: Firm, log_no_event: Pair, ratios: Pair, hits: Hits
) -> Pair:
    """One firm's overlap in each case, shaped (draws, cases, points).

    ``log_no_event`` and ``ratios`` are from `no_event_and_ratios`, and ``hits`` has the periods
    along a first axis.
    """
    if not spec.scenarios_by_pivot:
        frequency, severity = under_draws(slice(1), firm.frequency, firm.severity)
        firm = Firm(frequency, severity, firm.terms)
        log_no_event = part(log_no_event, np.s_[:1])
        ratios = part(ratios, np.s_[:, :1])
    transforms, weights = _period_transforms(spec, spectrum, firm, hits)
    by_period = [part(transforms, np.s_[:, period]) for period in range(len(hits.hit_chance))]

    def log_product(ratios: Pair, hits: Hits) -> Pair:
        """Σ_e log(1 + h_e (r_e - 1)) in one period."""
        by_event = part(ratios, np.s_[:, hits.stream]) * hits.hit_chance[None, :, :, None]
        return summed(log1p_over(1.0, by_event), axis=2)

    from_events = summed(jax.vmap(log_product)(ratios, hits))
    approximate = from_events + part(log_no_event, np.s_[:, None])
    exact = _log(_over_frailty(by_period, weights))
    return exact - approximate
