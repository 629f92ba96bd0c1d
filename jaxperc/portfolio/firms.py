"""A batch of firms, and what the kernels that take such a batch have in common.

A firm has some periods of cover, and each period has some layers, so the book's rows are arranged
as (firms, periods, layers). The layers of a period meet the same attacks.

The periods of a firm may share a *frailty*: a gamma factor G on the firm's own frequency, with mean
1 and variance φ. The periods are independent given G, so a kernel works at a few values G_i and
averages over them by Gauss's rule for the gamma distribution,

    E f(G) ≈ Σ w_i f(G_i).

Events enter as *shocks*, *slabs* and *scenarios*, which `jaxperc.portfolio.scenarios` defines. A
`Pair` is a complex array held as two real ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxperc.loss.lattice import Aggregates, Frequency
from jaxperc.loss.severity import Severity
from jaxperc.loss.table import TableSize
from jaxperc.numerics.arrays import TINY, last, part
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.small_matrices import gauss_rule
from jaxperc.numerics.types import AnyArray, Floats, Scalar, Vector
from jaxperc.portfolio.period import Fineness
from jaxperc.portfolio.scenarios import Scenarios, Shocks
from jaxperc.portfolio.tower import Counts
from jaxperc.pricing.attacks import BatchTables, BookModel, Row, attacks

_LEAST_FRAILTY = 1e-9  # keeps the nodes of Gauss's rule apart


class FirmSpec(NamedTuple):
    """The static choices for which the kernels of firms are compiled."""

    size: TableSize
    """The size of the severity tables."""
    cells: int
    """The number of cells in a lattice of payments."""
    aggregates: Aggregates
    """Which aggregate terms the firms have."""
    frailty_nodes: int
    """The number of nodes of Gauss's rule if a firm's periods share a frailty, and otherwise 0."""
    counts: Counts | None
    """The bounds on the claim counts, if a period has several layers with aggregate terms."""
    truncated: bool = False
    """Whether some aggregate limit lies beyond the horizon."""
    lone_event: bool = False
    """Whether to find what one event costs, in a period with no other attack."""
    scenarios_by_pivot: bool = True
    """Whether the scenarios are computed under every draw, or under the first alone."""
    checked: bool = True
    """Whether the first draw is computed again with half the cells, to estimate the error."""
    shared_nodes: bool = False
    """Whether all firms take the same lattice, up to the horizon."""

    @property
    def fineness(self) -> Fineness:
        """The choices that lay out a lattice."""
        return Fineness(self.cells, self.checked, self.shared_nodes)

    @property
    def capped(self) -> bool:
        """Whether aggregate terms apply to the sum of the claims."""
        return any(self.aggregates) and not self.lone_event

    @property
    def ties_hits(self) -> bool:
        """Whether aggregate terms or a frailty make what one hit costs depend on other attacks."""
        return self.capped or self.frailty_nodes > 0


class Firms(NamedTuple):
    """A batch of firms."""

    rows: Row
    """Shaped (firms, periods, layers). A row that is only padding has a share of 0."""
    tables: list[BatchTables]
    """The severity tables: one set for each period, or one for all."""
    exposed: Bool[AnyArray, "firms periods kinds"]
    """Whether each period is exposed to each kind of event."""
    cover: Float[AnyArray, "firms periods 2"]
    """When each period starts and stops."""


class Spectrum(NamedTuple):
    """The points s at which the transform is wanted, and the events that enter it."""

    points: Pair
    """The first point is next to 0 on the imaginary axis, and gives the mean."""
    horizon: Scalar
    """No amount above this is read, so a lattice may stop there."""
    shocks: Shocks | None
    scenarios: Scenarios | None


class Logs(NamedTuple):
    """Log transforms summed over firms, with (draws, points) as last axes.

    `jaxperc.portfolio.log_sums` gives their formulas.
    """

    no_event: Pair
    """The log transform in a period with no event."""
    hits: Pair | None
    """What one event adds to it, with (shocks, slabs) as first axes."""
    overlaps: Pair | None
    """What the sum of its events' ``hits`` misses, for each scenario along a first axis."""
    coarser: Pair
    """What half as many cells would add to ``no_event``, under the first draw."""


def period_attacks(
    size: TableSize, rows: Row, tables: list[BatchTables], model: BookModel
) -> tuple[Frequency, Severity]:
    """The frequency and the severity of each period of one firm, along a first axis.

    ``rows`` are shaped (periods, layers). The layers share the attacks, so the first stands for
    all.
    """
    periods = part(rows, np.s_[:, 0])
    if len(tables) == 1:
        return jax.vmap(lambda row: attacks(size, row, tables[0], model)[:2])(periods)
    by_period = [
        attacks(size, part(periods, period), period_tables, model)[:2]
        for period, period_tables in enumerate(tables)
    ]
    # Severities can be stacked only if all of them have the fields of a fixed cost, or none does.
    if any(severity.has_fixed_costs for _, severity in by_period):
        by_period = [(frequency, severity.with_steps()) for frequency, severity in by_period]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *by_period)


def under_draws(
    draws: Floats | slice, frequency: Frequency, severity: Severity
) -> tuple[Frequency, Severity]:
    """Select some draws of each period's frequency and severity."""

    def select(frequency: Frequency, severity: Severity) -> tuple[Frequency, Severity]:
        return frequency.draws(draws), severity.draws(draws)

    return jax.vmap(select)(frequency, severity)


def given_frailty(frequency: Frequency, count: int) -> tuple[Frequency, Floats]:
    """The periods' frequencies at ``count`` nodes of the firm's frailty, and the nodes' weights.

    The frequencies get the nodes as a new first axis, and the weights are shaped (nodes, draws).
    A ``count`` of 0 says that the periods share no frailty. There is then one node of weight 1, at
    which each period keeps any frailty of its own.
    """
    if not count:
        return part(frequency, None), jnp.ones((1, frequency.own.shape[1]))
    assert frequency.frailty is not None

    # The gamma distribution's orthogonal polynomials are Laguerre's. This is their Jacobi matrix
    # for a mean of 1, and for the largest variance among the firm's periods.
    variance = last(frequency.frailty.max(0) + _LEAST_FRAILTY)
    order = np.arange(count)[None]
    diagonal = 1 + 2 * variance * order
    off_diagonal = jnp.sqrt(order[:, 1:] * variance * (1 + order[:, :-1] * variance))
    nodes, weights = jax.vmap(gauss_rule)(diagonal, off_diagonal)

    # A period with a smaller variance takes the same factor, shrunk toward 1 to its own sd.
    shrinkage = jnp.sqrt((frequency.frailty + _LEAST_FRAILTY) / variance.T)
    own_attacks = frequency.own[None] * (1 + shrinkage[None] * (nodes.T[:, None] - 1))
    hits = jnp.broadcast_to(frequency.hits, (count, *frequency.hits.shape))
    return Frequency(own_attacks, None, hits), weights.T


def on_cover(cover: Floats, edges: Vector) -> Floats:
    """The fraction of each slab of time for which each period is on cover.

    ``cover`` has a start and a stop along its last axis, and the result has the slabs there.
    """
    leading = range(cover.ndim - 1)
    inside = jnp.clip(jnp.expand_dims(edges, leading), cover[..., :1], cover[..., 1:])
    return jnp.diff(inside) / jnp.expand_dims(jnp.diff(edges) + TINY, leading)
