"""Cover the laws of a book's rows with few tables.

Rows of one shape of tree differ in a few numbers. Where those take few values, each law is
tabulated. Where they take many, a box of them is interpolated between Chebyshev nodes, checked
against the laws of rows that lie between the nodes, and halved until it passes.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxperc.loss.lookup import Batch, Claim
from jaxperc.loss.refine import MONEY_FLOOR, SD_FLOOR, TOLERANCE
from jaxperc.loss.table import Reach, Recipe, Shelf, Tables
from jaxperc.model.discrete import Law
from jaxperc.model.domain import NEUTRAL, TERMS
from jaxperc.model.risk import Risk, assemble, map_fields
from jaxperc.numerics.arrays import distinct_rows, members
from jaxperc.numerics.interpolation import lagrange
from jaxperc.numerics.types import ByDraw, Column, Floats, Host, Index
from jaxperc.pricing.quote import SLOPE_TOLERANCE
from jaxperc.pricing.rows import Rows

_COORDINATES = ("p", "q", "offspring_mean", "offspring_var", "cost_mean", "cost_sd")
_ORDERS = ((2e-6, 1), (2e-3, 2), (np.inf, 7))  # nodes for a relative width: each errs by under 1e-5
_MOST_NODES = 50
_FEW = 12  # values of a coordinate, which are then taken one by one
_LANES = 2048  # laws times draws in one table
_LOWEST, _HIGHEST = -36, 52  # octaves about the mean cost that a table may hold
_BLEND_TOLERANCE = TOLERANCE / 4  # the rest is left to the inversion and the lattice
_PROBED_DRAWS = 8  # at the ends of the draws' range, on which a table is checked
_NUDGE = 1e-4  # of a slope, by which two tables' slopes are compared
_REMOTE_FLOORS = 1e-7, 1e-2  # of an attack's mean: in a claim's mean, and in its root mean square
SAME = 1e-12  # scales that differ by less differ by rounding
CENTS, _EXACT = 100, 2.0**52  # terms are compared as whole cents, while those are exact


class Needs(NamedTuple):
    """For each row: the least and the greatest loss at which its law is read."""

    low: Column
    high: Column


def few(draws: Index, values: Floats) -> Floats:
    return values if values.shape[-1] == 1 else values.take(draws, -1)


@dataclasses.dataclass(frozen=True)
class Box:
    """Rows, and what they read. ``blended`` and ``direct`` are the same few laws and draws: one as
    the rows see them, and one inverted on its own. ``probe`` is each row's law among those."""

    index: Index
    law: Int[np.ndarray, "rows taps"]
    weight: Float[np.ndarray, "rows taps"]
    scale: ByDraw
    tables: Tables
    probe: Index
    blended: Tables
    direct: Tables
    factor: float = 1.0
    """Of the costs."""
    _thinned: dict[bytes, Tables] = dataclasses.field(default_factory=dict)

    def at_draws(self, draws: Index) -> Tables:
        """The last are kept, since every batch asks for the same."""
        if (found := self._thinned.get(draws.tobytes())) is None:
            found = self.tables._replace(slopes={}).map(functools.partial(few, draws))
            self._thinned.clear()
            self._thinned[draws.tobytes()] = found
        return found

    def batch(self, rows: Rows, at: Index, draws: Index | None = None) -> Batch:
        """Some of the box's rows, by their places in it, under all the draws or some."""
        risk, scale = rows.take(self.index[at]), self.scale[at] * self.factor
        kept = {name: getattr(risk, name) for name in ("rate", *NEUTRAL)}
        risk = assemble(**kept, deductible_type=risk.deductible_type)
        risk = map_fields(
            lambda x, _: np.broadcast_to(x, (len(at), np.shape(x)[-1:][0] if np.ndim(x) else 1)),
            risk,
        )
        unit, table = np.zeros((len(at), 1)), self.tables.table
        if not table.density and scale.shape[1] == 1:
            terms = [
                scale * table.origin,
                *(x for name in TERMS if (x := getattr(risk, name)) is not None),
            ]
            cents = np.nan_to_num(np.hstack(terms) * CENTS, posinf=0.0)
            whole = (np.isclose(cents, cents.round(), SAME, 0) & (cents < _EXACT)).all(1)
            unit[whole, 0] = np.gcd.reduce(cents[whole].round().astype(int), 1) / CENTS
        if draws is not None:
            risk, scale = jax.tree.map(functools.partial(few, draws), (risk, scale))
        return Batch(risk, self.law[at], self.weight[at], scale, unit, unit)


def mismatch(
    batch: Batch, probe: Index, one: Tables, other: Tables, payments: Floats, remote: bool = False
) -> Column:
    """How far two tables disagree on each row's claim, capped at each of ``payments``. A ``remote``
    cover is judged by the ground-up loss, and not by its own."""
    floors = _REMOTE_FLOORS if remote else (MONEY_FLOOR, SD_FLOOR)
    risk = map_fields(lambda x, _: x[:, :1], batch.risk)
    batch = Batch(
        risk, probe[:, None], np.ones((len(probe), 1)), batch.scale[:, :1], batch.unit, batch.top
    )

    def figures(tables: Tables, name: str | None = None) -> Host:
        step = np.full((1, 1), _NUDGE)
        claim = Claim(tables.table, batch, None if name is None else (tables.slopes[name], step))
        mean, second = claim.moments(payments)
        scale = claim.whole[0] * batch.scale[None]
        return np.stack(
            [mean + floors[0] / TOLERANCE * scale, np.sqrt(second) + floors[1] / TOLERANCE * scale]
        )

    with np.errstate(all="ignore"):
        found, wanted = figures(one), figures(other)
        errors = [abs(found - wanted)]
        for name in one.slopes:
            change = (figures(one, name) - found) - (figures(other, name) - wanted)
            errors.append(abs(change) / _NUDGE * (TOLERANCE / SLOPE_TOLERANCE))
        error = (np.max(errors, 0) / wanted.mean(-1, keepdims=True)).max((0, 1, 3))
    return np.where(one.sound[probe] & other.sound[probe], np.nan_to_num(error, nan=np.inf), np.inf)


class _Family:
    """Rows that share a shape of tree, and the way in which their laws vary from draw to draw."""

    def __init__(
        self, rows: Rows, index: Index, needs: Needs, recipe: Recipe, shelf: Shelf
    ) -> None:
        self.rows, self.needs, self.shelf = rows, needs, shelf
        lead, risk = rows.take(index[:1]), rows.risk
        self.names = [name for name in _COORDINATES if getattr(lead, name) is not None]
        costed = lead.network is not None and lead.network.has_costs
        fixed = _fixed(lead)
        self.usable = fixed is not None
        slopes = tuple(x for x in recipe.slopes if x in self.names and not (fixed and "cost" in x))
        self.recipe = recipe._replace(slopes=slopes, fixed=bool(fixed))
        self.pattern = {
            name: np.ones((1, 1))
            if getattr(risk, name) is not None
            else np.reshape(getattr(lead, name), (1, -1))
            for name in self.names
        }
        own = {name: _column(getattr(risk, name), len(rows)) for name in self.names}
        self.scale = np.ones((len(rows), 1))
        if not costed:  # the mean cost only rescales the law
            level = self.pattern["cost_mean"].mean()
            self.pattern["cost_mean"] = (
                np.ones((1, 1)) if fixed else self.pattern["cost_mean"] / level
            )
            own["cost_sd"], own["cost_mean"] = (
                own["cost_sd"] / (own["cost_mean"] * level),
                np.ones(len(rows)),
            )
            scale = np.broadcast_to(
                rows.take(index).cost_mean / self.pattern["cost_mean"], (len(index), rows.draws)
            )
            self.scale = np.zeros(
                (len(rows), 1 if np.allclose(scale, scale[:, :1], SAME, 0) else rows.draws)
            )
            self.scale[index] = scale[:, : self.scale.shape[1]]
        self.coordinates = np.column_stack(
            [own[name] for name in self.names] or [np.ones(len(rows))]
        )
        shape = {name: getattr(lead, name) for name in ("radius", "source_depth", "offspring")}
        self.shape = assemble(
            exposure=np.ones((1, 1)),
            network=lead.network,
            cost_family=lead.cost_family,
            **{
                k: Law(*map(np.ravel, x))
                if isinstance(x, Law)
                else x
                if x is None
                else np.reshape(x, (1, 1))
                for k, x in shape.items()
            },
        )
        extremes = [
            f(x) for x in self.pattern.values() if x.size > 1 for f in (np.argmax, np.argmin)
        ]
        self.probed = np.array(list(dict.fromkeys(map(int, extremes)))[:_PROBED_DRAWS] or [0])

    def _tabulate(
        self, points: Host, reach: Reach, draws: Index | None = None, check: bool = False
    ) -> Tables:
        def value(at: int, name: str) -> Host:
            own, pattern = points[:, at, None], self.pattern[name]
            pattern = pattern[:, draws] if draws is not None and pattern.size > 1 else pattern
            return (own if np.ptp(own) else own[:1]) * pattern

        fields = {name: value(at, name) for at, name in enumerate(self.names)}
        laws = assemble(self.shape, **fields | {"exposure": np.ones((len(points), 1))})
        return self.shelf.tabulate(laws, reach, self.recipe._replace(check=check))

    def _box(
        self,
        index: Index,
        points: Host,
        law: Index,
        weight: Host,
        probes: Host,
        probe: Index,
        blend: Host,
        reach: Reach,
    ) -> Box:
        tables = self._tabulate(points, reach)
        draws = self.probed if tables.table.values.shape[-1] > 1 else np.zeros(1, int)
        some = tables.map(lambda x: x[..., draws])
        blended = some if probes is points else _blended(some, blend)
        direct = (
            blended
            if self.recipe.fixed and probes is points
            else self._tabulate(probes, reach, draws, True)
        )
        if self.scale.shape[1] > tables.table.values.shape[-1]:
            tables = tables.map(lambda x: np.repeat(x, self.scale.shape[1], -1))
        return Box(index, law, weight, self.scale[index], tables, probe, blended, direct)

    def boxes(self, index: Index, costly: bool) -> Iterator[Box | Index]:
        """Boxes, and the rows that no table serves. A ``costly`` row is worth its own table."""
        scale = self.scale[index]
        with np.errstate(divide="ignore"):
            low = np.floor(np.log2(self.needs.low[index] / scale.max(1))) - 1
            high = np.ceil(np.log2(self.needs.high[index] / scale.min(1)) + 1 / 2)
        inside = (low > _LOWEST) & (high < _HIGHEST) & (low < high) & self.usable
        if not inside.all():
            yield index[~inside]
        if inside.any():
            reach = Reach(int(low[inside].min()), int(high[inside].max()))
            yield from self._cover(index[inside], reach, costly)

    def _cover(self, index: Index, reach: Reach, costly: bool) -> Iterator[Box | Index]:
        points = self.coordinates[index]
        first, law = distinct_rows(points)
        places, back = _straightened(points, self.names)
        width = np.ptp(places, 0)
        orders = [next(n for most, n in _ORDERS if x <= most) for x in width]
        counts = [
            len(np.unique(column)) if order > 1 else 1
            for column, order in zip(places.T, orders, strict=True)
        ]
        draws = max(x.size for x in [np.ones(1), *self.pattern.values()])
        if len(first) > 2 * math.prod(orders) and len(first) * draws > _FEW**2:
            if sparse := [at for at, count in enumerate(counts) if 1 < count <= _FEW]:
                for group in members(np.unique(places[:, sparse[0]], return_inverse=True)[1]):
                    yield from self._cover(index[group], reach, costly)
                return
            if math.prod(orders) <= _MOST_NODES:
                yield from self._interpolated(index, places, back, orders, reach, costly)
                return
            if not costly and len(first) * draws > _LANES:
                yield index
                return
        size = max(_LANES // draws, 1)
        for at in members(law // size):
            own = points[first[law[at[0]] // size * size :][:size]]
            place = law[at] % size
            yield self._box(
                index[at], own, place[:, None], np.ones((len(at), 1)), own, place, own, reach
            )

    def _interpolated(
        self,
        index: Index,
        places: Host,
        back: Callable[[Host], Host],
        orders: list[int],
        reach: Reach,
        costly: bool,
    ) -> Iterator[Box | Index]:
        low, width = places.min(0), np.ptp(places, 0)
        unit = (places - low) / np.where(width > 0, width, 1.0)
        axes = [(1 - np.cos(np.pi * (np.arange(n) + 0.5) / n)) / 2 for n in orders]
        weight, cell, miss = (
            np.ones((len(index), 1)),
            np.zeros(len(index), int),
            np.zeros(len(index)),
        )
        for nodes, x in zip(axes, unit.T, strict=True):
            weight = (weight[:, :, None] * np.stack(lagrange(x, nodes), 1)[:, None]).reshape(
                len(x), -1
            )
            if len(nodes) > 2:
                cell = cell * (len(nodes) + 1) + np.searchsorted(nodes, x)
                miss += np.abs(np.prod(x[:, None] - nodes, 1))
        # Between each two nodes, the row that is farthest from both stands for the others.
        order = np.lexsort((-miss, cell))
        _, first, probe = np.unique(cell[order], return_index=True, return_inverse=True)
        probed, probe = order[first], probe[np.argsort(order)]
        points, probes = (
            back(low + width * np.array([*itertools.product(*axes)])),
            self.coordinates[index[probed]],
        )
        law = np.broadcast_to(np.arange(len(points)), weight.shape)
        blended = _blended(self._tabulate(points, reach, self.probed), weight[probed])
        exact = self._tabulate(probes, reach, self.probed)
        trial = Box(index, law, weight, self.scale[index], exact, probe, blended, exact)
        everyone = np.arange(len(index))
        tops = np.stack([np.full(len(index), np.inf), self.needs.high[index]])[:, :, None]
        errors = mismatch(trial.batch(self.rows, everyone), probe, blended, exact, tops)
        if not exact.sound.all():
            yield index
        elif errors.max() <= _BLEND_TOLERANCE:
            yield self._box(index, points, law, weight, probes, probe, weight[probed], reach)
        else:
            for half in members(1 * (unit[:, width.argmax()] > 0.5)):
                yield from self._cover(index[half], reach, costly)


def _blended(tables: Tables, weight: Host) -> Tables:
    found = tables.map(lambda x: np.einsum("pl,wlnd->wpnd", weight, x))
    return found._replace(sound=np.full(len(weight), np.all(tables.sound)))


def _column(value: Floats | None, count: int) -> Column:
    return np.broadcast_to(1.0 if value is None else np.ravel(value), count)


def _fixed(risk: Risk) -> bool | None:
    """Whether every cost is fixed, or none is. None if some are."""
    sd = np.ravel(0.0 if risk.cost_sd is None else risk.cost_sd)
    if risk.network is not None:
        own = np.asarray(risk.network.cost_sd)[np.asarray(risk.network.cost_mean) != 0]
        sd = np.concatenate([own[~np.isnan(own)], sd[: len(sd) * np.isnan(own).any()]])
    return None if not len(sd) or 0 < np.count_nonzero(sd) < len(sd) else not sd.any()


def _straightened(points: Host, names: list[str]) -> tuple[Host, Callable[[Host], Host]]:
    """Coordinates in which laws change about evenly, and the way back from them.

    A variance that moves with the mean of the offspring is measured against it.
    """
    logs = np.array([name not in ("p", "q") for name in names] or [False]) & (points > 0).all(0)
    places = np.where(logs, np.log(np.where(logs, points, 1.0)), points)
    mean, var = (names.index(x) if x in names else 0 for x in ("offspring_mean", "offspring_var"))
    tied = mean != var and logs[var] and (points[:, mean] > 1).all()
    tied = tied and np.ptp(places[:, var] - np.log(points[:, mean] - 1)) < np.ptp(places[:, var])
    if tied:
        places[:, var] -= np.log(points[:, mean] - 1)

    def back(places: Host) -> Host:
        found = np.where(logs, np.exp(places), places)
        found[:, var] *= found[:, mean] - 1 if tied else 1.0
        return found

    return places, back


def boxes(
    rows: Rows, needs: Needs, recipe: Recipe, shelf: Shelf, costly: bool
) -> Iterator[Box | Index]:
    """Every row once: in a box, or among those that need the direct path."""
    risk = rows.risk
    shapes = jax.tree.leaves((risk.radius, risk.source_depth, risk.offspring, rows.laws))
    columns = [np.reshape(x, (len(rows), -1)) for x in shapes if np.ndim(x) > 1 or x is rows.laws]
    for index in members(distinct_rows(np.hstack([np.zeros((len(rows), 0)), *columns]))[1]):
        yield from _Family(rows, index, needs, recipe, shelf).boxes(index, costly)
