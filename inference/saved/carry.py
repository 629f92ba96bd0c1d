"""Carry a fit into a book: the draws of each value for a row's segment and its own record.

Pricing may use fewer draws than the fit has. They are chosen so that their means and covariances
match those of all the draws, which leaves less noise than thinning would.

With a frailty of variance φ, a firm that had n claims where m were expected has a gamma factor on
its frequency, with

    mean = (1/φ + n) / (1/φ + m),      variance / mean² = 1 / (1/φ + n).

This is the Poisson-gamma credibility formula. A new firm has n = m = 0.
"""

import copy

import numpy as np
import polars as pl
from scipy import sparse

from jaxperc.files.cells.columns import joinable
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.factors import DELAY
from jaxperc.inference.saved.effects import Effects, fresh_normal
from jaxperc.inference.saved.maturity import unmatured
from jaxperc.inference.saved.result import Fit
from jaxperc.model.causes import EFFECTS
from jaxperc.model.domain import FITTED
from jaxperc.numerics.arrays import TINY, namespace, special_functions
from jaxperc.numerics.types import ByDraw, Flags, Host, Index, PerDraw
from jaxperc.pricing.rating import Record, Sparse

_POSITIVE = (*FITTED, "frailty", "weight", "cost_factor")
_PAIRED = 8  # directions whose products are matched too
_FLAT = 1e-12  # a variance of log draws below it is rounding


class Carried:
    """Some or all of a fit's draws. ``names`` are the values that it can supply."""

    def __init__(self, fit: Fit, most: int | None) -> None:
        draws = fit.draws
        self.available = len(next(iter(draws.values())))
        self.kept = np.arange(self.available)
        if most is not None and most < self.available:
            self.kept = _representative(draws, [x.name for x in fit.factors], most)
        self.count = len(self.kept)
        self.draws = {name: values[self.kept] for name, values in draws.items()}
        self.held = {name: value for name, value in fit.held.items() if value != "by policy"}
        self.names = tuple(name for name in FITTED if name in draws or name in self.held)
        self.segments = fit.segments
        self._checksum = str(fit.tree["posterior"].attrs)
        self.effects = Effects(fit.factors, self.draws)
        self._ways: tuple[Host, Host] | None = None
        self.frailty = "frailty" in draws
        if self.frailty and "experience" not in fit.tree.children:
            # The record could not be made, as a verdict says. Every firm is then a new one.
            self._holders = pl.Series([], dtype=pl.String)
            self._claims = np.zeros(1)
            self._cell_rate = np.zeros((1, self.count))
            self._history = sparse.csr_array((1, 1))
        elif self.frailty:
            record = fit.tree["experience"].dataset
            self._holders = pl.Series(record["policy_id"].values.astype(str), dtype=pl.String)
            self._claims = np.append(record["claims"].values, 0.0)
            self._cell_rate = record["cell_rate"].values[self.kept].T
            if "loading" in record:
                loading = np.pad(record["loading"].values, ((0, 1), (0, 0)))
                self._ways = loading, record["pattern"].values[:, self.kept].astype(float)
            shape = (len(self._claims), len(self._cell_rate))
            self._history = sparse.csr_array(
                (record["exposure"].values, (record["holder"].values, record["cell"].values)), shape
            )

    def with_costs_at(self, rate: float) -> "Carried":
        """A copy with the costs in another currency, of which one of the fit's buys ``rate``."""
        costs = ("cost_mean", "cost_sd", "cost_mean_centre")
        draws = {name: x * rate for name, x in self.draws.items() if name in costs}
        held = {name: float(x) * rate for name, x in self.held.items() if name in costs}
        converted = copy.copy(self)
        converted.draws = self.draws | draws
        converted.held = self.held | held
        return converted

    def with_factors_at(self, rate: float) -> "Carried":
        """Likewise for the factors that are amounts of money, such as revenue."""
        converted = copy.copy(self)
        converted.effects = self.effects._replace(exchange=rate)
        return converted

    def digest(self) -> str:
        return f"{self._checksum} {self.kept.tolist()}"

    def _unseen(self, name: str, segment: str) -> PerDraw:
        """A new class is a fresh draw about the centre, the same whenever it is priced."""
        if name == "cost_sd":
            cv = self.draws[name][:, 0] / self.draws["cost_mean"][:, 0]
            return cv * self._unseen("cost_mean", segment)
        normal = fresh_normal(f"{name} {segment}", self.count)
        centre = self.draws[f"{name}_centre"]
        offset = self.draws[f"{name}_spread"] * normal
        xp = namespace(centre, offset)
        if name not in ("p", "q"):
            return centre * xp.exp(offset)
        special = special_functions(xp)
        return special.expit(special.logit(centre) + offset)

    def values(self, name: str, segments: list[str]) -> ByDraw:
        """Segments by draws, or a single row if the value is the same for all."""
        if name not in self.draws:
            return np.full((1, self.count), self.held[name])
        draws = self.draws[name]
        if draws.ndim == 1:
            return draws[None, :]
        seen = dict(zip(self.segments, draws.T, strict=True))
        rows = [seen[s] if s in seen else self._unseen(name, s) for s in segments]
        return namespace(rows).stack(rows)

    def unmatured(self, policies: Policies) -> Sparse | None:
        """See `maturity`. With no fitted delay, claims-made cover is taken as mature."""
        return unmatured(policies) if DELAY[0] in self.draws else None

    def takes_frailty(self, policies: Policies) -> Flags:
        """A rate that the user gives is known, so no firm's factor applies to it."""
        given = (policies.numbers.get(name, np.nan) for name in ("rate", "frailty"))
        return np.broadcast_to(np.isnan(sum(given)), len(policies))

    def on_own_record(self, policies: Policies) -> Flags:
        """Whether each policy is priced on its own claims, as a firm that the fit has seen."""
        return self.takes_frailty(policies) & (self.holders(policies) < len(self._holders))

    def holders(self, policies: Policies) -> Index:
        """Each policy's place in the fit's record; one past the end for a new firm."""
        policy_ids = joinable(policies.keys["policy_id"])
        count = len(self._holders)
        return policy_ids.replace_strict(
            self._holders, np.arange(count), default=count, return_dtype=pl.Int64
        ).to_numpy()

    def record(self, holders: Index, applies: Flags) -> tuple[Record, ByDraw, ByDraw]:
        """Give the inputs of `credibility` as arrays that a compiled kernel can take.

        They are the rows' `Record`, the cells' claim frequencies shaped (cells, draws), and the
        patterns shaped (ways, draws). See `experience` for cells and patterns.
        """
        history = self._history[holders]
        lengths = np.diff(history.indptr)
        used = np.arange(max(lengths.max(), 1))[None] < lengths[:, None]
        years = Sparse(np.zeros(used.shape, int), np.zeros(used.shape))
        years.column[used], years.value[used] = history.indices, history.data
        none = np.zeros((len(self._claims), 1)), np.zeros((1, self.count))
        loading, pattern = self._ways or none
        ways = np.tile(np.arange(len(pattern)), (len(holders), 1))
        departure = Sparse(ways, loading[holders].astype(float))
        record = Record(applies, self._claims[holders], years, departure)
        return record, self._cell_rate.astype(float), pattern

    def credibility(self, holders: Index) -> tuple[ByDraw, ByDraw]:
        """The mean, and the variance over the mean², of each firm's gamma factor by draw."""
        shape = 1 / self.draws["frailty"][None, :]
        updated = shape + self._claims[holders][:, None]
        expected = self._history[holders] @ self._cell_rate
        if self._ways is not None:
            expected = expected * np.exp(self._ways[0][holders] @ self._ways[1])
        return updated / (shape + expected), 1 / updated


def _representative(draws: dict[str, PerDraw], effects: list[str], count: int) -> Index:
    """Evenly spaced draws, swapped until the subset's means and covariances match the whole's."""
    table = np.column_stack(
        [np.log(np.maximum(draws[n], TINY)) for n in _POSITIVE if n in draws]
        + [draws[name] for name in (*effects, *EFFECTS.values()) if name in draws]
    )
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(table.T)))
    white = (table - table.mean(0)) @ vectors / np.sqrt(np.maximum(values, _FLAT))
    pairs = np.triu_indices(min(white.shape[1], _PAIRED))
    features = np.column_stack([3 * white, white**2, white[:, pairs[0]] * white[:, pairs[1]]])
    features -= features.mean(0)
    kept = np.linspace(0, len(table) - 1, count).astype(int)
    lengths = (features**2).sum(1)
    for slot in range(count):
        rest = features[kept].sum(0) - features[kept[slot]]
        cost = lengths + 2 * features @ rest
        cost[np.delete(kept, slot)] = np.inf
        kept[slot] = cost.argmin()
    return np.sort(kept)
