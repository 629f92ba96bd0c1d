"""Carry a fit into a book: the draws of each value for a row's segment and its own record.

Pricing may use fewer draws than the fit has. They are chosen so that their means and covariances
match those of all the draws, which leaves less noise than thinning would.

A firm's own record is its claims, and those that each draw expected of it. The module `experience`
says how the fit's file keeps them, and `pricing.rating` how they move its price.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from jaxperc.files.cells.columns import joinable
from jaxperc.files.tables.choices import YEAR_SD
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.factors import DELAY
from jaxperc.inference.data.years import SHARED, YEAR_EFFECTS
from jaxperc.inference.saved.effects import Effects, fresh_normal, unmatured
from jaxperc.inference.saved.future import last_day, new_year, with_selected
from jaxperc.inference.saved.result import Fit
from jaxperc.messages import InputError
from jaxperc.model.causes import EFFECTS
from jaxperc.model.domain import FITTED
from jaxperc.numerics.arrays import TINY, namespace, spaced, special_functions
from jaxperc.numerics.types import ByDraw, Flags, Floats, Host, Index, PerDraw
from jaxperc.pricing.rating import Record, Sparse

_POSITIVE = (*FITTED, "frailty", "weight", "cost_factor")
_PAIRED = 8  # principal components whose products in pairs are matched too
_FLAT = 1e-12  # a variance of log draws below it is rounding
_MEAN_WEIGHT = 3  # of a miss in a mean, against one in a variance


class _Experience(NamedTuple):
    """The fitted firms' records. Arrays by firm have one more row, of zeros, for a new firm."""

    holders: pl.Series
    """Each firm's ``policy_id``."""
    claims: Host
    exposure: sparse.csr_array
    """Shaped (firms, cells)."""
    cell_rate: Host
    """Shaped (cells, draws)."""
    passing: Host
    """See `Record`."""
    components: tuple[Host, Host] | None = None
    """With many cells, the loadings shaped (firms, ways) and the patterns shaped (ways, draws)."""


def _read_experience(fit: Fit, chosen: Index) -> _Experience:
    """Read the firms' records at the ``chosen`` draws.

    A fit has none without a frailty, or if making them failed. Every firm is then a new one.
    """
    if "experience" not in fit.tree.children:
        nobody = pl.Series([], dtype=pl.String)
        no_rate = np.zeros((1, len(chosen)))
        return _Experience(nobody, np.zeros(1), sparse.csr_array((1, 1)), no_rate, np.ones(1))
    record = fit.tree["experience"].dataset
    holders = pl.Series(record["policy_id"].values.astype(str), dtype=pl.String)
    claims = np.append(record["claims"].values, 0.0)
    cell_rate = record["cell_rate"].values[chosen].T
    places = record["holder"].values, record["cell"].values
    exposure = sparse.csr_array((record["exposure"].values, places), (len(claims), len(cell_rate)))
    components = None
    if "loading" in record:
        loading = np.pad(record["loading"].values, ((0, 1), (0, 0)))
        components = loading, record["pattern"].values[:, chosen].astype(float)
    passing = np.append(record.get("passing", np.ones(len(holders))), 1.0)
    return _Experience(holders, claims, exposure, cell_rate, passing, components)


class Carried:
    """The draws of a fit that pricing uses: all of them, or at ``most`` so many.

    Attributes:
        available: The number of draws in the fit.
        kept: The indices of those that are used.
        count: The number that are used.
        draws: Each variable's values at them, along the first axis.
        held: The values that the fit held fixed, and the same, for all its policies.
        names: Which of rate, p, q, cost_mean and cost_sd it can supply to a book.
        frailty: Whether each firm has a gamma factor on its frequency.
        causes: The names of the fit's causes.
        past: Its history as a whole.
        last_day: When that ended, in calendar years.
    """

    def __init__(self, fit: Fit, most: int | None) -> None:
        draws = fit.draws
        self.available = len(next(iter(draws.values())))
        self.kept = np.arange(self.available)
        if most is not None and most < self.available:
            self.kept = _representative(draws, [SHARED, *(x.name for x in fit.factors)], most)
        self.count = len(self.kept)
        self.draws = {name: values[self.kept] for name, values in draws.items()}
        self.held = {name: value for name, value in fit.held.items() if value != "by policy"}
        self.names = tuple(name for name in FITTED if name in draws or name in self.held)
        self.segments = fit.segments
        self.effects = Effects(fit.factors, self.draws)
        self.frailty = "frailty" in draws
        self.causes = [cause.name for cause in fit.causes]
        self.past = fit.past
        self.last_day = last_day(fit)
        posterior = fit.tree["posterior"]
        self._seen_years = [*posterior.dataset["year"].values] if SHARED in draws else []
        if self.held.get(YEAR_SD):
            self.draws[YEAR_SD] = np.full(self.count, self.held[YEAR_SD])
        self._checksum = str(posterior.attrs)
        self._experience = _read_experience(fit, self.kept)

    def with_draws(self, draws: Mapping[str, PerDraw]) -> "Carried":
        """A copy with other values of the same draws, which may be traced by JAX."""
        changed = copy.copy(self)
        changed.draws = dict(draws)
        changed.effects = self.effects._replace(draws=changed.draws)
        return changed

    def with_year_sd(self, sd: float) -> "Carried":
        """A copy whose new years have effects of this sd. With 0, no year has any."""
        dropped = (YEAR_SD,) if sd else (YEAR_SD, *YEAR_EFFECTS)
        draws = {name: x for name, x in self.draws.items() if name not in dropped}
        changed = self.with_draws(draws | ({YEAR_SD: np.full(self.count, sd)} if sd else {}))
        changed.held = {name: x for name, x in self.held.items() if name != YEAR_SD}
        return changed

    def with_future_trend(self, growth: Mapping[str, float]) -> "Carried":
        """A copy in which these values grow so much a year from the fit's last day on."""
        if self.last_day is None:
            raise InputError(
                "--future-trend runs from the fit's last day, and this fit has none. Fit again, "
                "with dates of cover or periods that are years."
            )
        if missing := growth.keys() - self.names:
            raise InputError(f"--future-trend: the fit supplies no {min(missing)}. Leave it out.")
        factors = with_selected(self.effects.factors, [*growth], self.last_day)
        constants = {x.name: np.log1p(growth[x.parameter]) for x in factors if x.form == "future"}
        # A factor moves only what is drawn, so a held value becomes the same in every draw.
        moved = [*growth, *["cost_sd"] * ("cost_mean" in growth)]
        constants |= {name: self.held[name] for name in moved if self.held.get(name)}
        draws = {name: np.full(self.count, x) for name, x in constants.items()}
        changed = self.with_draws(self.draws | draws)
        changed.effects = changed.effects._replace(factors=factors)
        return changed

    def year_effects(self, years: Sequence[int]) -> dict[str, Floats]:
        """The fitted effects of the years that were seen, and fresh ones of the rest.

        They have the draws along their last axis. There are none if the fit has no ``year_sd``.
        """
        if YEAR_SD not in self.draws:
            return {}
        sd = self.draws[YEAR_SD]
        xp = namespace(self.draws)

        def of_year(name: str, year: int) -> Floats:
            if name in self.draws and year in self._seen_years:
                return self.draws[name][:, self._seen_years.index(year)].T
            if name == SHARED:
                return new_year(str(year), sd)
            return xp.stack([new_year(f"{year} {cause}", sd) for cause in self.causes])

        names = YEAR_EFFECTS[: 1 + (len(self.causes) > 1)]
        return {name: xp.stack([of_year(name, year) for year in years]) for name in names}

    def with_costs_at(self, rate: float) -> "Carried":
        """A copy with the costs in another currency, of which one of the fit's buys ``rate``."""
        costs = ("cost_mean", "cost_sd", "cost_mean_centre")
        draws = {name: x * rate for name, x in self.draws.items() if name in costs}
        held_costs = {name: float(x) * rate for name, x in self.held.items() if name in costs}
        converted = copy.copy(self)
        converted.draws = self.draws | draws
        converted.held = self.held | held_costs
        largest, loss = (x and x * rate for x in (self.past.largest, self.past.loss))
        converted.past = self.past._replace(largest=largest, loss=loss)
        return converted

    def with_factors_at(self, rate: float) -> "Carried":
        """A copy for a book whose factors of money, such as revenue, are in that other currency."""
        converted = copy.copy(self)
        converted.effects = self.effects._replace(exchange=rate)
        return converted

    def digest(self) -> str:
        """A text that identifies the fit and the choice of its draws."""
        sums = [(name, x.sum()) for name, x in self.draws.items()]
        return f"{self._checksum} {self.kept.tolist()} {sums}"

    def _unseen(self, name: str) -> PerDraw:
        """The draws for a segment that the fit has not seen.

        They are fresh draws about the centre, and the same for every such segment.
        """
        if name == "cost_sd":
            cv = self.draws[name][:, 0] / self.draws["cost_mean"][:, 0]
            return cv * self._unseen("cost_mean")
        centre = self.draws[f"{name}_centre"]
        offset = self.draws[f"{name}_spread"] * fresh_normal(name, self.count)
        xp = namespace(centre, offset)
        if name not in ("p", "q"):
            return centre * xp.exp(offset)
        special = special_functions(xp)
        return special.expit(special.logit(centre) + offset)

    def values(self, name: str, segments: list[str]) -> ByDraw:
        """A value's draws, shaped (segments, draws), or (1, draws) if all segments share it."""
        if name not in self.draws:
            return np.full((1, self.count), self.held[name])
        draws = self.draws[name]
        if draws.ndim == 1:
            return draws[None, :]
        fitted = dict(zip(self.segments, draws.T, strict=True))
        rows = [fitted[x] if x in fitted else self._unseen(name) for x in segments]
        return namespace(rows).stack(rows)

    def unmatured(self, policies: Policies) -> Sparse | None:
        """See `effects`. With no fitted delay, claims-made cover is taken as mature."""
        return unmatured(policies) if DELAY[0] in self.draws else None

    def takes_frailty(self, policies: Policies) -> Flags:
        """Whether each policy gets a firm's factor. It does not if it gives a rate or a frailty."""
        given = (policies.numbers.get(name, np.nan) for name in ("rate", "frailty"))
        return np.broadcast_to(np.isnan(sum(given)), len(policies))

    def on_own_record(self, policies: Policies) -> Flags:
        """Whether each policy is priced on its own claims, as a firm that the fit has seen."""
        is_known = self.holders(policies) < len(self._experience.holders)
        return self.takes_frailty(policies) & is_known

    def holders(self, policies: Policies) -> Index:
        """Each policy's place in the fit's record; one past the end for a new firm."""
        policy_ids = joinable(policies.keys["policy_id"])
        count = len(self._experience.holders)
        return policy_ids.replace_strict(
            self._experience.holders, np.arange(count), default=count, return_dtype=pl.Int64
        ).to_numpy()

    def record(self, holders: Index, applies: Flags) -> tuple[Record, ByDraw, ByDraw]:
        """Give the inputs of `credibility` as arrays that a compiled kernel can take.

        They are the rows' `Record`, the cells' claim frequencies shaped (cells, draws), and the
        patterns shaped (ways, draws). See `experience` for cells and patterns.
        """
        experience = self._experience
        # Each firm's exposure by cell, as rows that are padded to one length.
        exposure = experience.exposure[holders]
        lengths = np.diff(exposure.indptr)
        used = np.arange(max(lengths.max(), 1))[None] < lengths[:, None]
        years = Sparse(np.zeros(used.shape, int), np.zeros(used.shape))
        years.column[used] = exposure.indices
        years.value[used] = exposure.data

        no_components = np.zeros((len(experience.claims), 1)), np.zeros((1, self.count))
        loading, pattern = experience.components or no_components
        ways = np.tile(np.arange(len(pattern)), (len(holders), 1))
        departure = Sparse(ways, loading[holders].astype(float))
        claims, passing = experience.claims[holders], experience.passing[holders]
        record = Record(applies, claims, years, departure, passing)
        return record, experience.cell_rate.astype(float), pattern

    def earlier_record(self, holders: Index) -> tuple[ByDraw, ByDraw, ByDraw]:
        """Each firm's claims, those that each draw expected of it, and its `Record.passing`."""
        experience = self._experience
        expected = experience.exposure[holders] @ experience.cell_rate
        if experience.components is not None:
            loading, pattern = experience.components
            expected = expected * np.exp(loading[holders] @ pattern)
        return experience.claims[holders, None], expected, experience.passing[holders, None]


def _representative(draws: dict[str, PerDraw], effects: list[str], count: int) -> Index:
    """Choose ``count`` draws whose means and covariances match those of all the draws.

    Each draw has *features*: its whitened values, their squares and some of their products, less
    their means over all the draws. A subset matches the whole if its features add up to 0. The
    search starts from evenly spaced draws, and replaces each in turn by the best one for that.
    """
    logs = [np.log(np.maximum(draws[name], TINY)) for name in _POSITIVE if name in draws]
    signed = [draws[name] for name in (*effects, *EFFECTS.values()) if name in draws]
    table = np.column_stack(logs + signed)
    variances, vectors = np.linalg.eigh(np.atleast_2d(np.cov(table.T)))
    white = (table - table.mean(0)) @ vectors / np.sqrt(np.maximum(variances, _FLAT))
    first, second = np.triu_indices(min(white.shape[1], _PAIRED))
    features = np.column_stack([_MEAN_WEIGHT * white, white**2, white[:, first] * white[:, second]])
    features -= features.mean(0)

    chosen = spaced(len(table), count)
    squared_lengths = (features**2).sum(1)
    for slot in range(count):
        rest = features[chosen].sum(0) - features[chosen[slot]]
        # |rest + f|² = |f|² + 2 f · rest + a constant, for each draw's features f.
        miss = squared_lengths + 2 * features @ rest
        miss[np.delete(chosen, slot)] = np.inf  # no draw is taken twice
        chosen[slot] = miss.argmin()
    return np.sort(chosen)
