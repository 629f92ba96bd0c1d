"""What a batch of firms adds to the log of the Laplace transform of the book's total loss.

Firms are independent given the posterior draw and the events, so their log transforms add.
`logs_kernel` returns three sums over the batch, each with (draws, points) as its last axes:

    no_event   Σ log T, where T is a firm's transform with no event.
    hits       Σ c log(1 + h (r - 1)) over the exposed periods, for each shock and slab of time.
               h is the shock's hit probability, r is the ratio by which one hit multiplies T, and c
               is the fraction of the slab for which the period is on cover.
    overlaps   For each scenario of several events, what the sum of their ``hits`` misses.

`jaxperc.portfolio.firm_transform` gives T, r and the overlap of one firm, and
`jaxperc.portfolio.book_transform` turns the sums into the book's transform. `shares_kernel` runs
the calculation backward, so that one pass allocates a figure of the book to all the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxperc.numerics.arrays import frozen, last, part, power_of_two
from jaxperc.numerics.elementary import Pair, log1p_over
from jaxperc.numerics.types import AnyArray, Floats, Scalar, Vector
from jaxperc.portfolio.firm_transform import Firm, no_event_and_ratios, overlaps, summed
from jaxperc.portfolio.firms import (
    Firms,
    FirmSpec,
    Logs,
    Spectrum,
    on_cover,
    period_attacks,
    under_draws,
)
from jaxperc.portfolio.period import Hits
from jaxperc.portfolio.scenarios import Shocks
from jaxperc.pricing.attacks import BookModel

_CHUNK = 2**19  # cells, over the rows, draws and scenarios that are taken at a time
_FEWEST_SCENARIOS = 8  # in a chunk


class _Batch(NamedTuple):
    """What the sums over events need of each firm, along a first axis."""

    firm: Firm
    log_no_event: Pair
    ratios: Pair
    """r - 1, shaped (firms, periods, draws, streams, points)."""
    exposed: Floats
    """Shaped (firms, periods, kinds)."""
    covered: Floats
    """The fraction of each slab that is on cover, shaped (firms, periods, slabs)."""


def _hit_logs(batch: _Batch, shocks: Shocks) -> Pair:
    """What one event adds to the log transform, shaped (shocks, slabs, draws, points)."""

    @jax.checkpoint
    def of_shock(shock: tuple[Int[AnyArray, ""], Int[AnyArray, ""], Scalar]) -> Pair:
        kind, stream, probability = shock
        logs = log1p_over(1.0, part(batch.ratios, np.s_[:, :, :, stream]) * probability)
        weights = batch.covered * last(batch.exposed[..., kind])
        # The axes are f for firms, y for periods, t for slabs, d for draws and p for points.
        return jax.tree.map(lambda x: jnp.einsum("fyt,fydp->tdp", weights, x), logs)

    return jax.lax.map(of_shock, (shocks.kind, shocks.stream, shocks.hit_chance))


def _overlap_logs(spec: FirmSpec, spectrum: Spectrum, batch: _Batch) -> Pair:
    """The overlaps, shaped (scenarios, draws, points). Chunks of scenarios bound the memory."""
    shocks = spectrum.shocks
    scenarios = spectrum.scenarios
    assert shocks is not None and scenarios is not None

    def of_firm(firm: Firm, log_no_event: Pair, ratios: Pair, hits: Hits) -> Pair:
        return overlaps(spec, spectrum, firm, log_no_event, ratios, hits)

    @jax.checkpoint
    def of_chunk(chunk: tuple[Floats, Floats, Floats]) -> Pair:
        shock, slab, used = chunk
        # The probability that each event hits each period: (firms, periods, scenarios, slots).
        probability = batch.exposed[..., shocks.kind[shock]] * batch.covered[..., slab]
        probability *= (shocks.hit_chance[shock] * used)[None, None]
        hits = Hits(probability, jnp.broadcast_to(shocks.stream[shock], probability.shape))
        by_firm = jax.vmap(of_firm)(batch.firm, batch.log_no_event, batch.ratios, hits)
        return jax.tree.map(lambda x: x.sum(0).swapaxes(0, 1), by_firm)

    rows = batch.firm.terms.share.size
    draws = batch.log_no_event.real.shape[1] if spec.scenarios_by_pivot else 1
    cells_a_scenario = rows * draws * max(spec.frailty_nodes, 1) * spec.cells
    size = max(power_of_two(_CHUNK // cells_a_scenario), _FEWEST_SCENARIOS)
    size = min(size, len(scenarios.used))
    events = scenarios.shock, scenarios.slab, scenarios.used
    chunks = tuple(x.reshape(-1, size, x.shape[1]) for x in events)
    by_chunk = jax.lax.map(of_chunk, chunks)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), by_chunk)


def logs_kernel(spec: FirmSpec, firms: Firms, shared: tuple[BookModel, Spectrum]) -> Logs:
    """What a batch adds to the book's `Logs`."""
    model, spectrum = shared
    frequency, severity = jax.vmap(
        lambda rows: period_attacks(spec.size, rows, firms.tables, model)
    )(firms.rows)
    by_firm = Firm(frequency, severity, firms.rows.terms)
    draws = frequency.own.shape[-1]

    def of_firm(firm: Firm) -> tuple[Pair, Pair]:
        # As a check, the first draw is repeated at the end, where it takes half the cells.
        with_check = np.arange(draws + spec.checked) % draws
        frequency, severity = under_draws(with_check, firm.frequency, firm.severity)
        return no_event_and_ratios(spec, spectrum, Firm(frequency, severity, firm.terms))

    log_no_event, ratios = jax.vmap(of_firm)(by_firm)
    check = part(log_no_event, np.s_[:, -1:]) - part(log_no_event, np.s_[:, :1])
    coarser = frozen(summed(check))
    log_no_event = part(log_no_event, np.s_[:, :draws])
    ratios = part(ratios, np.s_[:, :, :draws])
    logs = Logs(summed(log_no_event), hits=None, overlaps=None, coarser=coarser)
    if spectrum.shocks is None:
        return logs

    covered = on_cover(firms.cover, spectrum.shocks.edges)
    batch = _Batch(by_firm, log_no_event, ratios, firms.exposed, covered)
    logs = logs._replace(hits=_hit_logs(batch, spectrum.shocks))
    if spectrum.scenarios is None or not spec.ties_hits:
        return logs
    return logs._replace(overlaps=_overlap_logs(spec._replace(checked=False), spectrum, batch))


class Shares(NamedTuple):
    """A batch's part in the derivatives of a figure of the book."""

    rows: Float[AnyArray, "firms periods layers"]
    """The derivative by the log of each row's payments."""
    probabilities: Float[AnyArray, " shocks"] | None
    """The derivative by each shock's hit probability."""
    hits: Float[AnyArray, " shocks"] | None
    """The derivative by the log of the payments that each shock brings."""
    overlaps: Float[AnyArray, " scenarios"] | None
    """The same for the overlap of each scenario."""


def _chain_rule(derivative: Pair | None, change: Pair | None) -> Vector | None:
    """What a change in some logs does to the figure, for each entry of their first axis."""
    if derivative is None or change is None:
        return None
    product = derivative.real * change.real + derivative.imag * change.imag
    return product.reshape(len(product), -1).sum(1)


def shares_kernel(spec: FirmSpec, firms: Firms, shared: tuple[BookModel, Spectrum, Logs]) -> Shares:
    """Carry a figure's derivatives by the book's `Logs` back to the rows and the shocks.

    The last of the ``shared`` inputs holds those derivatives.
    """
    firms, (model, spectrum, by_logs) = frozen((firms, shared))
    terms = firms.rows.terms
    shocks = spectrum.shocks

    def logs_of(scale: Floats, probability: Vector | None) -> Logs:
        """The batch's logs with each row's payments scaled, and these hit probabilities."""
        rows = firms.rows._replace(terms=terms._replace(share=terms.share * scale))
        moved = spectrum
        if shocks is not None and probability is not None:
            moved = spectrum._replace(shocks=shocks._replace(hit_chance=probability))
        return logs_kernel(spec._replace(checked=False), firms._replace(rows=rows), (model, moved))

    scale = jnp.ones_like(terms.share)
    probability = None if shocks is None else shocks.hit_chance
    logs, linear = jax.linearize(logs_of, scale, probability)
    if logs.overlaps is None:  # the book's other batches may have some
        by_logs = by_logs._replace(overlaps=None)
    by_row, by_probability = jax.linear_transpose(linear, scale, probability)(by_logs)
    if shocks is None:
        return Shares(by_row, None, None, None)

    # Scaling every row at once moves the logs of each shock and of each scenario by this much.
    changes = linear(scale, jnp.zeros_like(shocks.hit_chance))
    return Shares(
        rows=by_row,
        probabilities=by_probability,
        hits=_chain_rule(by_logs.hits, changes.hits),
        overlaps=_chain_rule(by_logs.overlaps, changes.overlaps),
    )
