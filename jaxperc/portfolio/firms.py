"""What a batch of firms adds to the log of the Laplace transform of the book's total loss.

Firms are independent given the posterior draw and the events, so their log transforms add. A firm
has some periods of cover, and each period has some layers, so rows are shaped (firms, periods,
layers). If a firm's periods share a frailty they are independent given that too, and it is summed
out by Gauss's rule for the gamma distribution.

A *hit* is an attack that an event brings. One hit multiplies a firm's transform by a ratio r. An
event that hits each exposed firm with probability h so adds

    log(1 + h (r - 1))

for each firm on cover. This is found for each *shock*, a kind of event with one value of h, and
each *slab*, an interval of time. Two hits multiply the transform by the product of their ratios,
unless aggregate terms or a frailty tie them. What that product misses is the *overlap*: the log of
the exact transform over the product. It is computed for a list of *scenarios*, each of which is a
few events (`jaxperc.portfolio.scenarios`).

`logs_kernel` returns these three sums, and `jaxperc.portfolio.total` turns them into the book's
distribution. `shares_kernel` runs the same calculation backward, to allocate a figure to the rows.
A *gap* is 1 minus a transform, and a `Pair` is a complex array held as two real ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxperc.loss.lattice import Aggregates, Frequency
from jaxperc.loss.severity import Severity, Terms, layer_of, lone_layer
from jaxperc.loss.table import TableSize
from jaxperc.numerics.arrays import TINY, frozen, last, part, power_of_two
from jaxperc.numerics.elementary import Pair, log1p_over
from jaxperc.numerics.small_matrices import gauss_rule
from jaxperc.numerics.types import AnyArray, Floats, Mask, Scalar, Vector
from jaxperc.portfolio.period import (
    Fineness,
    Hits,
    capped_gap,
    claim_gap,
    lattice_end,
    most_attacks,
    with_hits,
)
from jaxperc.portfolio.scenarios import Scenarios, Shocks
from jaxperc.portfolio.tower import Counts, layer_totals, tower_gap
from jaxperc.pricing.attacks import BatchTables, BookModel, Row, attacks

_LEAST_FRAILTY = 1e-9  # keeps the nodes of Gauss's rule apart
_LARGEST_RATIO = 2.0  # of a hit: one larger divides by a transform that is next to 0
_CHUNK = 2**19  # cells, over the rows, draws and scenarios that are taken at a time
_EVERY = slice(None)


class FirmSpec(NamedTuple):
    """The static choices for which the kernels of firms are compiled."""

    size: TableSize
    cells: int
    aggregates: Aggregates
    frailty_nodes: int
    """Above 0 if a firm's periods share a frailty."""
    counts: Counts | None
    """For layers with aggregate terms."""
    truncated: bool = False
    """Whether some aggregate limit lies beyond the horizon."""
    lone_event: bool = False
    """Whether to find what one event costs, in a period with no other attack."""
    scenarios_by_pivot: bool = True
    """Whether the scenarios are found under every draw, or under the first alone."""
    checked: bool = True
    shared_nodes: bool = False

    @property
    def fineness(self) -> Fineness:
        return Fineness(self.cells, self.checked, self.shared_nodes)

    @property
    def capped(self) -> bool:
        """Whether aggregate terms apply to the sum of the claims."""
        return any(self.aggregates) and not self.lone_event


class Firms(NamedTuple):
    """Rows shaped (firms, periods, layers), with a share of 0 for padding."""

    rows: Row
    tables: list[BatchTables]
    """The severity tables: one set for each period, or one for all."""
    exposed: Bool[AnyArray, "firms periods kinds"]
    cover: Float[AnyArray, "firms periods 2"]
    """When each period starts and stops."""


class Spectrum(NamedTuple):
    """The points s at which the transform is wanted, and the events that enter it.

    The first point is next to 0, and gives the mean. No amount above ``horizon`` is read.
    """

    points: Pair
    horizon: Scalar
    shocks: Shocks | None
    scenarios: Scenarios | None


class Logs(NamedTuple):
    """Log transforms summed over firms, with (draws, points) as last axes."""

    own: Pair
    """The log transform with no event."""
    hits: Pair | None
    """What one event adds to it, for each shock and slab of time."""
    overlaps: Pair | None
    """The overlap of each scenario."""
    coarser: Pair
    """What half as many cells would add to ``own``, under the first draw."""


def _log(value: Pair) -> Pair:
    return log1p_over(1.0, value - 1.0)


def _total(value: Pair, axes: int | tuple[int, ...] = 0) -> Pair:
    return jax.tree.map(lambda x: x.sum(axes), value)


def period_attacks(
    size: TableSize, rows: Row, tables: list[BatchTables], model: BookModel
) -> tuple[Frequency, Severity]:
    """The attacks of each period of one firm, which its layers share."""
    periods = part(rows, (_EVERY, 0))
    if len(tables) == 1:
        return jax.vmap(lambda row: attacks(size, row, tables[0], model)[:2])(periods)
    each = [
        attacks(size, part(periods, period), of_period, model)[:2]
        for period, of_period in enumerate(tables)
    ]
    if any(severity.has_fixed_costs for _, severity in each):
        each = [(frequency, severity.with_steps()) for frequency, severity in each]
    return jax.tree.map(lambda *x: jnp.stack(x), *each)


def under_draws(
    draws: Floats | slice, frequency: Frequency, severity: Severity
) -> tuple[Frequency, Severity]:
    """Select some draws of each period's frequency and severity."""
    return jax.vmap(lambda x, y: (x.draws(draws), y.draws(draws)))(frequency, severity)


def given_frailty(frequency: Frequency, count: int) -> tuple[Frequency, Floats]:
    """The periods' frequencies at each node of the firm's factor, and the nodes' weights by draw.

    The rule is that of the gamma distribution, whose polynomials are Laguerre's. A period with
    less frailty than the firm's largest takes the same factor, drawn in toward 1.
    """
    assert frequency.frailty is not None
    variance, order = last(frequency.frailty.max(0) + _LEAST_FRAILTY), np.arange(count)[None]
    diagonal = 1 + 2 * variance * order
    beside = jnp.sqrt(order[:, 1:] * variance * (1 + order[:, :-1] * variance))
    nodes, weights = jax.vmap(gauss_rule)(diagonal, beside)
    spread = jnp.sqrt((frequency.frailty + _LEAST_FRAILTY) / variance.T)
    own = frequency.own[None] * (1 + spread[None] * (nodes.T[:, None] - 1))
    hits = jnp.broadcast_to(frequency.hits, (count, *frequency.hits.shape))
    return Frequency(own, None, hits), weights.T


def _period_gap(
    spec: FirmSpec,
    spectrum: Spectrum,
    severity: Severity,
    terms: Terms,
    slots: int,
    bound: Frequency,
) -> Callable[[Frequency, Hits], Pair]:
    """Return a function from a frequency and hits to a period's gap, (draws, cases, points)."""
    points, horizon = spectrum.points, spectrum.horizon
    if not spec.capped:
        gap = claim_gap(
            severity, jax.vmap(layer_of)(terms), terms.share, points, horizon, spec.fineness
        )
        return lambda frequency, hits: with_hits(frequency, gap, hits)
    # The mean needs the whole of each aggregate limit, and the other points may need a finer step.
    to_the_limit = [False, True] if spec.truncated else [True]

    def of_one_layer(frequency: Frequency, hits: Hits) -> Pair:
        only, retained = part(terms, 0), spec.aggregates.deductible
        ends = [lattice_end(only, horizon, most_attacks(bound, slots), x) for x in to_the_limit]
        return capped_gap(severity, frequency, only, hits, points, ends, spec.fineness, retained)

    def of_a_tower(frequency: Frequency, hits: Hits) -> Pair:
        def gap(whole: Mask) -> Pair:
            assert spec.counts is not None
            tower = layer_totals(severity, terms, spec.counts, horizon, spec.fineness, whole)
            return tower_gap(*tower, frequency, hits, points, spec.counts)

        both = jax.vmap(gap)(np.array(to_the_limit))
        return jax.tree.map(lambda x: x[0].at[..., 0].set(x[-1, ..., 0]), both)

    return of_one_layer if spec.counts is None else of_a_tower


def _transforms(
    spec: FirmSpec,
    spectrum: Spectrum,
    frequency: Frequency,
    severity: Severity,
    terms: Terms,
    hits: Hits,
) -> tuple[Pair, Floats]:
    """Return one firm's transforms given its frailty, and the weights of the frailty's nodes.

    The transforms are shaped (nodes, periods, draws, cases, points).
    """
    slots = 1 if spectrum.scenarios is None else spectrum.scenarios.shock.shape[1]
    weights: Floats
    given, weights = part(frequency, None), jnp.ones((1, frequency.own.shape[1]))
    if spec.frailty_nodes:
        given, weights = given_frailty(frequency, spec.frailty_nodes)

    def period(
        given: Frequency, bound: Frequency, severity: Severity, terms: Terms, hits: Hits
    ) -> Pair:
        gap_of = _period_gap(spec, spectrum, severity, terms, slots, bound)
        return 1 - jax.vmap(gap_of, (0, None))(given, hits)

    transforms = jax.vmap(period, (1, 0, 0, 0, 0), 1)(given, frequency, severity, terms, hits)
    return transforms, weights


def _mixed(transforms: list[Pair], weights: Floats) -> Pair:
    """The product over the periods, averaged over the frailty."""
    product = transforms[0]
    for transform in transforms[1:]:
        product = product * transform
    return _total(product * weights[:, :, None, None])


def _own_and_ratios(
    spec: FirmSpec, spectrum: Spectrum, frequency: Frequency, severity: Severity, terms: Terms
) -> tuple[Pair, Pair]:
    """One firm's log transform with no event, and r - 1 by (periods, draws, streams, points)."""
    periods, streams = frequency.hits.shape
    if spec.lone_event or not (spec.capped or spec.frailty_nodes):

        def period(frequency: Frequency, severity: Severity, terms: Terms) -> tuple[Pair, Pair]:
            layers = jax.vmap(lone_layer if spec.lone_event else layer_of)(terms)
            gap = claim_gap(severity, layers, terms.share, *spectrum[:2], spec.fineness)
            return -frequency.own_exponent(gap), -gap

        no_event, ratios = jax.vmap(period)(frequency, severity, terms)
        return _total(no_event), ratios

    # The first case has no hit, and each other has one of a stream.
    cases = np.arange(1 + streams * (spectrum.shocks is not None))[:, None]
    hits = Hits(1.0 * (cases > 0), np.maximum(cases - 1, 0))
    hits = jax.tree.map(lambda x: jnp.broadcast_to(x, (periods, *x.shape)), hits)
    transforms, weights = _transforms(spec, spectrum, frequency, severity, terms, hits)
    spared = [part(transforms, (_EVERY, index, _EVERY, slice(1))) for index in range(periods)]
    no_event = _mixed(spared, weights)
    inverse = Pair(no_event.real, -no_event.imag) * (
        1 / (no_event.real**2 + no_event.imag**2 + TINY**0.3)
    )

    def ratio(index: int) -> Pair:
        struck = part(transforms, (_EVERY, index, _EVERY, slice(1, None)))
        value = _mixed([*spared[:index], struck, *spared[index + 1 :]], weights) * inverse
        return value * frozen(jnp.minimum(1.0, _LARGEST_RATIO / (abs(value) + TINY))) - 1.0

    ratios = jax.tree.map(lambda *x: jnp.stack(x), *map(ratio, range(periods)))
    return part(_log(no_event), (_EVERY, 0)), ratios


def _overlaps(
    spec: FirmSpec,
    spectrum: Spectrum,
    firm: tuple[Frequency, Severity, Terms, Pair, Pair],
    hits: Hits,
) -> Pair:
    """One firm's exact log transform less the product's, shaped (draws, cases, points)."""
    frequency, severity, terms, no_event, ratios = firm
    if not spec.scenarios_by_pivot:
        frequency, severity = under_draws(slice(1), frequency, severity)
        no_event, ratios = part(no_event, slice(1)), part(ratios, (_EVERY, slice(1)))
    transforms, weights = _transforms(spec, spectrum, frequency, severity, terms, hits)
    periods = [part(transforms, (_EVERY, period)) for period in range(len(hits.hit_chance))]

    def product(ratio: Pair, hits: Hits) -> Pair:
        each = part(ratio, (_EVERY, hits.stream)) * hits.hit_chance[None, :, :, None]
        return _total(log1p_over(1.0, each), 2)

    apart = _total(jax.vmap(product)(ratios, hits)) + part(no_event, (_EVERY, None))
    return _log(_mixed(periods, weights)) - apart


def on_cover(cover: Floats, edges: Vector) -> Floats:
    """The part of each slab of time for which each period is on cover."""
    inside = jnp.clip(jnp.expand_dims(edges, range(cover.ndim - 1)), cover[..., :1], cover[..., 1:])
    return jnp.diff(inside) / jnp.expand_dims(jnp.diff(edges) + TINY, range(cover.ndim - 1))


def logs_kernel(spec: FirmSpec, firms: Firms, shared: tuple[BookModel, Spectrum]) -> Logs:
    """What a batch adds to the book's `Logs`."""
    model, spectrum = shared
    terms, shocks = firms.rows.terms, spectrum.shocks
    frequency, severity = jax.vmap(
        lambda rows: period_attacks(spec.size, rows, firms.tables, model)
    )(firms.rows)
    draws = frequency.own.shape[-1]

    def firm(frequency: Frequency, severity: Severity, terms: Terms) -> tuple[Pair, Pair]:
        # As a check, the first draw is repeated at the end, where it takes half the cells.
        again = under_draws(np.arange(draws + spec.checked) % draws, frequency, severity)
        return _own_and_ratios(spec, spectrum, *again, terms)

    no_event, ratios = jax.vmap(firm)(frequency, severity, terms)
    coarser = frozen(
        _total(part(no_event, (_EVERY, slice(-1, None))) - part(no_event, (_EVERY, slice(1))))
    )
    no_event = part(no_event, (_EVERY, slice(draws)))
    ratios = part(ratios, (_EVERY, _EVERY, slice(draws)))
    sums = Logs(_total(no_event), None, None, coarser)
    spec = spec._replace(checked=False)
    if shocks is None:
        return sums
    present = on_cover(firms.cover, shocks.edges)

    @jax.checkpoint
    def struck(shock: tuple[Int[AnyArray, ""], Int[AnyArray, ""], Scalar]) -> Pair:
        kind, stream, probability = shock
        logs = log1p_over(1.0, part(ratios, (_EVERY, _EVERY, _EVERY, stream)) * probability)
        weights = present * last(firms.exposed[..., kind])
        return jax.tree.map(lambda x: jnp.einsum("fyt,fydp->tdp", weights, x), logs)

    hits = jax.lax.map(struck, (shocks.kind, shocks.stream, shocks.hit_chance))
    if spectrum.scenarios is None or not (spec.capped or spec.frailty_nodes):
        return sums._replace(hits=hits)

    @jax.checkpoint
    def together(chunk: tuple[Floats, Floats, Floats]) -> Pair:
        shock, slab, used = chunk
        probability = firms.exposed[..., shocks.kind[shock]] * present[..., slab]
        probability *= (shocks.hit_chance[shock] * used)[None, None]
        cases = Hits(probability, jnp.broadcast_to(shocks.stream[shock], probability.shape))
        firm = frequency, severity, terms, no_event, ratios
        each = jax.vmap(lambda *inputs: _overlaps(spec, spectrum, *inputs))(firm, cases)
        return jax.tree.map(lambda x: x.sum(0).swapaxes(0, 1), each)

    work = (
        terms.share.size
        * (no_event.real.shape[1] if spec.scenarios_by_pivot else 1)
        * max(spec.frailty_nodes, 1)
        * spec.cells
    )
    size = min(max(power_of_two(_CHUNK // work), 8), len(spectrum.scenarios.used))
    chunks = tuple(x.reshape(-1, size, x.shape[1]) for x in spectrum.scenarios[:3])
    overlaps = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), jax.lax.map(together, chunks))
    return sums._replace(hits=hits, overlaps=overlaps)


class Shares(NamedTuple):
    """A batch's part in the derivatives of a figure of the book."""

    rows: Float[AnyArray, "firms periods layers"]
    """The derivative by the log of each row's payments."""
    probabilities: Float[AnyArray, " shocks"] | None
    """The derivative by each shock's hit probability."""
    hits: Float[AnyArray, " shocks"] | None
    """The derivative by the log of the payments that each shock brings."""
    overlaps: Float[AnyArray, " scenarios"] | None


def shares_kernel(spec: FirmSpec, firms: Firms, shared: tuple[BookModel, Spectrum, Logs]) -> Shares:
    """Carry the figure's derivatives by the book's `Logs` back to the rows and the shocks."""
    firms, (model, spectrum, slopes) = frozen((firms, shared))
    terms, shocks = firms.rows.terms, spectrum.shocks

    def logs(scale: Floats, probability: Vector | None) -> Logs:
        rows = firms.rows._replace(terms=terms._replace(share=terms.share * scale))
        moved = spectrum._replace(
            shocks=None
            if shocks is None or probability is None
            else shocks._replace(hit_chance=probability)
        )
        return logs_kernel(spec._replace(checked=False), firms._replace(rows=rows), (model, moved))

    inputs = jnp.ones_like(terms.share), shocks and shocks.hit_chance
    values, linear = jax.linearize(logs, *inputs)
    slopes = slopes._replace(overlaps=values.overlaps and slopes.overlaps)
    rows, probabilities = jax.linear_transpose(linear, *inputs)(slopes)
    if shocks is None:
        return Shares(rows, None, None, None)

    def by_first_axis(slope: Pair | None, change: Pair | None) -> Vector | None:
        if slope is None or change is None:
            return None
        product = slope.real * change.real + slope.imag * change.imag
        return product.reshape(len(product), -1).sum(1)

    changes = linear(inputs[0], jnp.zeros_like(shocks.hit_chance))
    return Shares(rows, probabilities, *map(by_first_axis, slopes[1:3], changes[1:3]))
