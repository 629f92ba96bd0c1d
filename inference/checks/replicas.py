"""What the posterior predictive checks share: a few draws, their distributions, and `Check`.

A *replica* is a data set simulated from the fitted model. There are 400: eight from each of 50
posterior draws. A check fails if fewer than 0.5% of the replicas have a statistic as low as the
observed one, or fewer than 0.5% have one as high.

Losses are simulated by inverting the cumulative hazard H(x) = -log P(loss > x). A loss that is
known to exceed d is H⁻¹(H(d) + E), with E standard exponential, so no draw is rejected.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxperc.inference.data.design import log_of_cause, log_rated
from jaxperc.inference.data.factors import POWER
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.evaluate import tables_at
from jaxperc.inference.likelihood.layout import cost_units, lay_out
from jaxperc.inference.likelihood.preparation import Prepared
from jaxperc.inference.likelihood.spans import year_effects, year_factor
from jaxperc.inference.likelihood.tables import Reach, TableLayout, grid_over
from jaxperc.loss.log_table import SURVIVAL, unsqueeze
from jaxperc.messages import money
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.types import Column, Host, Index, Shared
from jaxperc.pricing.rating import log_cost_by_record
from jaxperc.pricing.request import INTERVAL

REPLICAS = 400
DRAWS = 50
EACH = REPLICAS // DRAWS
"""The number of replicas that are simulated from each draw."""
OF_A_CAUSE = "claims of "
"""The topic of a cause's own checks is this, followed by its name."""
ROWS = 10_000  # the most claims or periods that are checked: more would cost more than the fit
_EXTREME = 0.005  # of the replicas, so that a dozen checks seldom fail by chance
_CLASSES = 24  # the most classes that are checked, unless a small basis gives them all
_SMALL_BASIS = 256  # distributions
_BLENDED_CLASSES = 2000  # the most that are checked if it does
# The cumulative hazards are tabulated this far below the smallest log amount and above the largest.
_BELOW = 3
_ABOVE = 7
_IMPOSSIBLE = 700.0  # a cumulative hazard that no replica reaches


class Replicated(NamedTuple):
    """The values behind some checks, for ArviZ's predictive plots."""

    name: str
    observed: Host
    replicas: Float[np.ndarray, "replicas values"]


class Check(NamedTuple):
    """One statistic of the data, with its values in the replicas."""

    topic: str
    statistic: str
    observed: Shared
    """One value, or one for each replica where the statistic depends on the draw."""
    replicas: Host
    upper_only: bool = False
    remark: str = ""
    """A sentence about the data, for the verdict."""
    values: Replicated | None = None

    @property
    def too_low(self) -> bool:
        return not self.upper_only and bool(np.mean(self.replicas <= self.observed) < _EXTREME)

    @property
    def too_high(self) -> bool:
        return bool(np.mean(self.replicas >= self.observed) < _EXTREME)

    @property
    def passed(self) -> bool:
        return not (self.too_low or self.too_high)

    def __str__(self) -> str:
        low, high = np.quantile(self.replicas, INTERVAL, method="nearest")
        observed = money(float(np.mean(self.observed)))
        return f"{self.statistic} {observed}, against {money(low)} to {money(high)}"


class Fitted(NamedTuple):
    """The data with `DRAWS` draws from their posterior."""

    data: Observations
    prepared: Prepared
    draws: list[dict[str, Host]]
    expected: Float[np.ndarray, "draws policies"]
    """Reported claims, before any frailty."""

    @property
    def spans(self) -> Index:
        """Each row's place among the spans of cover."""
        return np.asarray(self.prepared.arrays.cells.span)[self.prepared.cell]

    def ordinary(self) -> Iterator[Column]:
        """Each draw's `expected` claims, as they would be with no year effects."""
        spans = self.prepared.arrays.spans
        for draw, expected in zip(self.draws, self.expected, strict=True):
            effects = year_effects(draw)
            if spans is None or effects is None:
                yield expected
                continue
            known = spans.known(draw)
            factors = year_factor(spans, known / known.sum(1, keepdims=True), effects)
            yield expected / np.asarray(factors)[self.spans, self.data.cause]

    def log_units(self, policy: Index) -> Float[np.ndarray, "draws rows"]:
        """The log of the unit in which each of these policies' tables measure amounts."""
        rows = self.data.rows(policy)
        network_unit = np.log(cost_units(self.data)[policy])
        means = np.array([log_rated("cost_mean", draw, rows) for draw in self.draws])
        factors = [log_of_cause("cost_factor", draw, rows) + 0 * policy for draw in self.draws]
        units = np.where(np.isnan(network_unit), means, network_unit) + np.array(factors)
        if POWER not in self.draws[0]:
            return units
        holder = self.data.holder
        others = (np.bincount(holder, self.data.counts) - 1).clip(0)[holder[policy]]
        for row, draw, by_row in zip(units, self.draws, self.expected, strict=True):
            expected = np.bincount(holder, by_row)[holder[policy]]
            row[:] += log_cost_by_record(draw["frailty"], draw[POWER], others, expected)
        return units

    def layout(self, classes: Index, sizes: bool) -> TableLayout:
        """Choose a basis for these classes. ``sizes`` says whether their sizes will be needed."""
        nodes = self.prepared.effort.tree_nodes
        return lay_out(self.data, self.prepared.classes, np.unique(classes), nodes, sizes)

    def common(self, rows: Index, classes: Index, random: np.random.Generator) -> Index:
        """The rows to check: those of the most frequent classes, and not too many."""
        if not len(rows):
            return rows
        small_basis = len(self.layout(classes, False).basis.tree) <= _SMALL_BASIS
        ranked = np.argsort(-np.bincount(classes), kind="stable")
        is_common = np.isin(classes, ranked[: _BLENDED_CLASSES if small_basis else _CLASSES])
        return thinned(rows[is_common], random)


def thinned(rows: Index, random: np.random.Generator) -> Index:
    """Keep all the rows, or a random `ROWS` of them if there are more."""
    return rows if len(rows) <= ROWS else np.sort(random.choice(rows, ROWS, replace=False))


class Hazards(NamedTuple):
    """The cumulative hazard, -log P(loss > x), of some classes under each draw."""

    table: Float[np.ndarray, "draws rows nodes"]
    log_amounts: Column
    row: Index
    """By class."""

    def cumulative(self, draw: int, classes: Index, log_amount: Host) -> Host:
        """The cumulative hazard at each log amount, by linear interpolation between the nodes.

        The rows are laid end to end, so that one call of ``interp`` serves all the classes.
        """
        rows, nodes = self.table.shape[1:]
        place = np.interp(log_amount, self.log_amounts, np.arange(nodes))
        flat = self.row[classes] * nodes + place
        hazard = np.interp(flat, np.arange(rows * nodes), self.table[draw].ravel())
        return np.where(log_amount < self.log_amounts[0], 0.0, hazard)

    def sample(self, draw: int, classes: Index, above: Host, random: np.random.Generator) -> Host:
        """Log losses, each given that it exceeds its log amount ``above``."""
        table = self.table[draw]
        row = self.row[classes]
        hazard = self.cumulative(draw, classes, above) + random.exponential(size=above.shape)
        hazard = np.clip(hazard, table[row, 0], table[row, -1])
        # Each row is lifted above the one before it, so that together they make one rising curve,
        # which one call of ``interp`` inverts.
        lift = 2 * _IMPOSSIBLE * np.arange(len(table))
        rising = (table + lift[:, None]).ravel()
        logs = np.interp(hazard + lift[row], rising, np.tile(self.log_amounts, len(table)))
        return np.maximum(logs, above)


def hazards(fitted: Fitted, classes: Index) -> Hazards:
    """Tabulate the cumulative hazard of these classes' losses under each of the draws."""
    layout = fitted.layout(classes, False)
    data, effort = fitted.data, fitted.prepared.effort
    logs = np.log(np.append(data.amounts, data.deductible[data.deductible > 0]))
    _, policy_of_cell = np.unique(fitted.prepared.cell, return_index=True)
    units = fitted.log_units(np.union1d(policy_of_cell, data.claims.policy))
    ends = np.array([logs.min() - units.max() - _BELOW, logs.max() - units.min() + _ABOVE])
    grid = grid_over(Reach(ends, np.zeros(2)), effort.per_octave, totals=False)
    used, row = np.unique(layout.row, return_inverse=True)
    table = [
        -unsqueeze(layout.basis.blend(tables.curves[:, SURVIVAL])[used])
        for tables in tables_at(layout, fitted.draws, grid, None, effort)
        if tables.curves is not None
    ]
    # Rounding can make a tabulated hazard dip, but only a rising one can be inverted.
    rising = np.maximum.accumulate(np.clip(table, 0.0, _IMPOSSIBLE), axis=2)
    return Hazards(rising, np.asarray(grid.log_amounts), row)


def log_of(amount: Host) -> Host:
    """The logarithm, kept finite at 0."""
    return np.log(np.maximum(amount, TINY))
