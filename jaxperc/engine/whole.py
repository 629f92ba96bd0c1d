"""A book whose rows have been priced, and the sums over it that its tail is made from.

An amount beyond a window only counts by its mean. So claims are cut at the window's top, and the
mean of what that removes is added to every excess. That keeps a heavy tail out of the cumulants.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxperc.engine import scenes
from jaxperc.engine.block import ByDraw, Mixed
from jaxperc.engine.covariance import Calendar, Events
from jaxperc.engine.firms import Firms
from jaxperc.engine.laws import Choices, Engine
from jaxperc.engine.period import period_kernel
from jaxperc.engine.policies import Figures
from jaxperc.engine.reduction import Reduction
from jaxperc.engine.scenes import Mixture
from jaxperc.numerics.arrays import frozen, namespace, replaced, sum_by
from jaxperc.numerics.types import Flags, Floats, Real

BELOW, ABOVE = 10, 15  # sds about the mean. By Cantelli's inequality they hold a 99.5% VaR.


class Cut(NamedTuple):
    limits: dict[str, Floats]
    removed: Floats
    """From each row's mean."""
    of_hits: Floats
    """From what a hit of each stream adds to that."""


@dataclasses.dataclass(frozen=True)
class Book:
    """A book whose rows have been priced. Its methods take and give amounts in its `unit`."""

    engine: Engine
    firms: Firms
    figures: Figures
    reduction: Reduction
    calendar: Calendar | None
    events: Events | None
    choices: Choices
    mean: Floats
    sd: Floats

    @functools.cached_property
    def unit(self) -> float:
        return self.choices.make("unit", lambda: float(self.mean + 3 * self.sd) or 1.0)

    def cut(self, top: Real, key: Hashable, on_lattice: Flags) -> Cut:
        """Limits that keep each claim, and each period that is summed on a lattice, below a top."""
        terms = self.engine.model.rows.terms
        share = self.engine.model.share
        reach = frozen(top * self.unit / share.clip(1e-3))
        most = {"limit": reach + frozen(terms["aggregate_deductible"]), "aggregate_limit": reach}
        limits = {name: terms[name] for name in most}
        too_high = {name: terms[name] > x for name, x in most.items()}
        too_high["aggregate_limit"] &= on_lattice
        rows = self.choices.make(
            (key, "cut"), lambda: np.flatnonzero(np.any([*too_high.values()], 0))
        )
        if not len(rows):
            return Cut(
                limits, np.zeros(len(self.engine)), np.zeros(self.engine.model.rows.hits.shape)
            )
        xp = namespace(terms, reach)
        limits = {name: xp.where(too_high[name], most[name], x) for name, x in limits.items()}

        def keep(result: tuple[ByDraw, Mixed]) -> tuple[None, tuple[Floats, Floats]]:
            return None, (result[1].mean[:, :1], result[1].added)

        both = {name: xp.concatenate([terms[name][rows], x[rows]]) for name, x in limits.items()}
        arguments = np.tile(rows, 2), self.reduction.draws, keep, both
        _, means = self.engine.sweep(period_kernel, *arguments, hits=self.engine.needs.hits)
        parts = (share[rows, None] * (x[: len(rows)] - x[len(rows) :]) / self.unit for x in means)
        removed, of_hits = (sum_by(rows, x, len(self.engine)) for x in parts)
        return Cut(limits, removed[:, 0], of_hits)

    @functools.cached_property
    def first_cut(self) -> Cut:
        return self.cut((self.mean + ABOVE * self.sd) / self.unit, "first", self.firms.aggregated)

    @functools.cached_property
    def scenes(self) -> scenes.Scenes:
        limits = self.first_cut.limits
        return scenes.scenes(
            self.engine, self.firms, self.calendar, self.reduction, limits, self.unit
        )

    @functools.cached_property
    def sums(self) -> tuple[Floats, list[Floats]]:
        return self.scenes.sums(0 if self.calendar is None else 1 if self.choices.replay else 2)

    @property
    def hit_chances(self) -> Floats:
        if self.calendar is None or self.events is None:
            return np.zeros(1)
        return self.events.hit_chance[self.calendar.shocks]

    def mixture(self, lone: int | None = None) -> tuple[Mixture, Floats]:
        """The book's total, or else one event of the kind ``lone``; and the shocks' rates."""
        own, products = self.sums
        own = self.reduction.to_all(own)
        if self.calendar is None or self.events is None:
            return Mixture(own, np.zeros((0, 1, *own.shape)), np.zeros((0, 1))), np.zeros(1)
        years = scenes.slab_years(self.calendar)
        rates = scenes.shock_rates(self.calendar, self.events)
        by_scene = scenes.by_shock(self.calendar, self.hit_chances, products[lone is not None])
        if lone is None:
            return Mixture(own, self.reduction.to_all(by_scene), rates[:, None] * years), rates
        is_of_kind = self.calendar.shocks[0] == lone
        rates = is_of_kind * self.events.weight[self.calendar.shocks] / years.sum(1).clip(1e-100)
        to_all = self.reduction.to_all(by_scene[is_of_kind])
        by_scene = replaced(
            np.zeros((len(rates), *to_all.shape[1:])), np.flatnonzero(is_of_kind), to_all
        )
        return Mixture(None, by_scene, rates[:, None] * years), rates
