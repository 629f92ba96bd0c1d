"""The law of an attack, tabulated once for each law and draw, so that a policy is a look-up.

A table holds log(E(X - x)+ / E min(X, x)), the same for the squares, and the log survival function,
on a log scale of amounts. They are nearly straight there, and give both sides of x to the same
relative accuracy. Fixed costs have their own lattice instead, on which all is exact.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxperc.loss.attack import HUGE, attack
from jaxperc.model.discrete import Law
from jaxperc.model.generating import cluster_gap
from jaxperc.model.plan import Plan, full_plan
from jaxperc.model.risk import Risk, assemble, map_fields
from jaxperc.numerics.arrays import STATIC, TINY, last, namespace, part, pytree
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.inversion import COARSE, Grid, grid, lattice_points, lattice_survival
from jaxperc.numerics.types import Flags, Floats, Host, Vector
from jaxperc.runtime.devices import float64
from jaxperc.runtime.placement import Static, compiled, in_threads, many_loops

NOISE = 1e-14  # of a whole moment, added to its tail so that a logarithm stays smooth
_NODES = 16  # an octave: six of them then interpolate to about 1e-10
_OTHER_OCTAVES = 0.47  # puts a check's nodes halfway between those that it checks
_IN_CACHE = 2**15  # values of a transform at once
_OCTAVES_AT_ONCE = 8  # in the one kernel that serves deep trees and networks
_STEP = 3e-6  # of a value, for its slope: rounding and curvature then cost alike
_FIRST_CELLS = 256  # of fixed costs' lattice, which grows until it holds all or enough
_MOST_CELLS = 2**20  # over all the draws
_EMPTY = 1e-11  # a chance below it is the FFT's rounding
_ALL = 1e-9  # of the mean: what may lie beyond that lattice
_INSIDE = 1e-3  # how far the offspring must be from the edge of their domain to be moved


class Reach(NamedTuple):
    """The octaves that a table must cover: amounts from 2^low to 2^high."""

    low: int
    high: int


class Recipe(NamedTuple):
    refinement: int = 0
    check: bool = False
    """Whether to use other octaves and another filter, and so share no error."""
    slopes: tuple[str, ...] = ()
    fixed: bool = False


@pytree
class Table:
    """With no ``density``, the nodes are the multiples of ``origin``, and ``values`` are E min(X,
    x), its square and the survival function. Otherwise they start at 2^origin, so many an octave.
    """

    values: Float[Array | np.ndarray, "3 laws nodes draws"]
    moments: Float[Array | np.ndarray, "3 laws 1 draws"]
    """The logs of E(X), E(X²) and P(X > 0)."""
    origin: float = dataclasses.field(metadata=STATIC)
    density: int = dataclasses.field(metadata=STATIC)


class Tables(NamedTuple):
    """A table, its slopes by some fields, and whether each law is resolved."""

    table: Table
    slopes: dict[str, Table]
    sound: Flags

    @property
    def replicated(self) -> bool:
        """No axis is one of policies."""
        return True

    def map(self, function: Callable[[Floats], Floats]) -> "Tables":
        table, slopes = jax.tree.map(function, self[:2])
        return Tables(table, slopes, self.sound)


Piece = tuple[Floats, Floats, Floats]
"""Values with the nodes last, moments likewise, and doubt or the lattice's step."""


def _smooth(plan: Plan, recipe: Recipe, risk: Risk, tops: Floats) -> Piece:
    law = attack(risk, plan, grid(recipe.refinement), COARSE if recipe.check else 1.0)
    xp, count = namespace(law), _NODES * 3**recipe.refinement
    found = law.smooth(tops).across(2.0 ** (np.arange(1, count + 1) / count - 1))
    mean, second, positive = last((law.mean, law.second, law.positive))
    amounts = last(tops) * 2.0 ** (np.arange(1, count + 1) / count - 1)
    above = found.above.clip(0)
    ratios = (
        (above + NOISE * mean) / found.below.clip(TINY),
        (found.above2.clip(0) + 2 * amounts * above + NOISE * second) / found.below2.clip(TINY),
        found.survival.clip(0) + NOISE,
    )
    moments = xp.stack([xp.reshape(x, (*law.mean.shape, 1)) for x in (mean, second, positive)])
    return xp.log(xp.stack(ratios)), xp.log(moments), found.doubt.max(-1)


def _stepped(plan: Plan, cells: int, risk: Risk, tops: Floats) -> Piece:
    law = attack(risk, plan, Grid(1, cells), 1.0)
    xp = namespace(law)
    if xp is np:
        device = Pair.of(-np.expm1(-lattice_points(cells)[0]))
        survival = lattice_survival(cluster_gap(device, risk, plan))
        survival = np.broadcast_to(survival, (*law.mean.shape, cells))
    else:
        survival = law.steps(law.unit, law)[1].cells
    survival = xp.where(survival > _EMPTY, survival, 0.0)
    parts = survival, survival * (2 * np.arange(cells) + 1)
    values = xp.stack([*(xp.cumsum(x, -1) - x for x in parts), survival])
    moments = xp.stack([law.mean / law.unit, law.second / law.unit**2, law.positive])
    return values, xp.log(moments)[..., None], law.unit + 0 * law.mean


def _traced(
    piece: Callable[..., Piece], static: Static, names: tuple[str, ...], risk: Risk, tops: Vector
) -> Piece:
    """One law's piece for each top, with its slopes after it along a first axis."""

    def moved(shifts: Vector) -> Piece:
        changes = {name: getattr(risk, name) + shifts[at] for at, name in enumerate(names)}
        one = functools.partial(piece, *static, assemble(risk, **changes))
        return jax.vmap(one, out_axes=(1, 1, 0))(tops)

    if not names:
        return part(moved(jnp.zeros(0)), None)
    still = jnp.zeros(len(names))
    along = jax.vmap(lambda way: jax.jvp(moved, (still,), (way,)), out_axes=(None, 0))
    found, slopes = along(jnp.eye(len(names)))
    return jax.tree.map(lambda x, y: jnp.concatenate([x[None], y]), found, slopes)


def _on_numpy(laws: Risk, plan: Plan, recipe: Recipe) -> bool:
    if laws.network is not None or plan.radius is None:
        return False
    if not {"offspring_mean", "offspring_var"} & {*recipe.slopes}:
        return True
    extra = laws.offspring_mean % 1
    inside = (laws.offspring_var > extra * (1 - extra) + _INSIDE) & (
        laws.offspring_mean > 1 + _INSIDE
    )
    return laws.offspring is None and bool(inside.all())


def _pieces(laws: Risk, recipe: Recipe, tops: Host, cells: int) -> tuple[Host, Host, Host]:
    """Each shaped (1 + slopes, 3, laws, draws, tops, nodes); the last lacks the 3 and the nodes."""
    plan = full_plan(laws)._replace(checked=True, fixed=recipe.fixed)
    plan = plan._replace(reshaped=bool(recipe.slopes))
    piece: Callable[..., Piece] = _stepped if recipe.fixed else _smooth
    static, (count, draws) = (plan, cells if recipe.fixed else recipe), laws.shape
    shared = {
        name: x
        for name in ("offspring", "source_depth")
        if isinstance(x := getattr(laws, name), Law)
    }
    rest = assemble(laws, **dict.fromkeys(shared))

    def eager(at: tuple[slice, slice]) -> Piece:
        risk = map_fields(lambda x, _: (x[at[0]] if len(x) > 1 else x)[..., None], rest)

        def moved(**changes: Floats) -> Piece:
            with np.errstate(all="ignore"):
                return piece(*static, assemble(risk, **shared, **changes), tops[None, None, at[1]])

        found = [moved()]
        for name in recipe.slopes:
            value = getattr(risk, name)
            step = _STEP * (np.where(value > 0.5, -1.0, 1.0) if name in ("p", "q") else value)
            changed = moved(**{name: value + step})
            steps = step[..., None], step[..., None], step
            found.append(jax.tree.map(lambda x, y, h: (x - y) / h, changed, found[0], steps))
        stacked = jax.tree.map(lambda *x: np.stack(x), *found)
        return stacked[0], np.broadcast_to(stacked[1], (*stacked[0].shape[:-1], 1)), stacked[2]

    def traced(at: tuple[int, int, slice]) -> Piece:
        risk = map_fields(lambda x, _: np.broadcast_to(x, laws.shape)[at[:2]], rest)
        own = tops[at[2]]
        with float64():
            call = compiled(
                many_loops(_traced), (piece, static, recipe.slopes), jax.default_backend() == "cpu"
            )
            found = jax.device_get(
                call(
                    assemble(risk, **shared),
                    np.resize(own, 1 if recipe.fixed else _OCTAVES_AT_ONCE),
                )
            )
        return (
            found[0][:, :, None, None, : len(own)],
            found[1][:, :, None, None, : len(own)],
            found[2][:, None, None, : len(own)],
        )

    def joined(parts: Sequence[Piece], axis: int) -> tuple[Host, Host, Host]:
        values, moments, marks = zip(*parts, strict=True)
        return (
            np.concatenate(values, axis),
            np.concatenate(moments, axis),
            np.concatenate(marks, axis - 1),
        )

    def cut(length: int, size: int) -> list[slice]:
        return [slice(at, at + max(size, 1)) for at in range(0, length, max(size, 1))]

    if _on_numpy(laws, plan, recipe):
        each = draws * (cells if recipe.fixed else grid(recipe.refinement).terms)
        down, across = cut(count, _IN_CACHE // each), cut(len(tops), _IN_CACHE // (each * count))
        found = list(in_threads(eager, itertools.product(down, across)))
        return joined([joined(found[at], 4) for at in cut(len(found), len(across))], 2)
    across = cut(len(tops), _OCTAVES_AT_ONCE)
    first, *others = itertools.product(range(count), range(draws), across)
    found = [traced(first), *in_threads(traced, others)]  # the first compiles alone
    for axis, size in ((4, len(across)), (3, draws), (2, count)):
        found = [joined(found[at], axis) for at in cut(len(found), size)]
    return jax.tree.map(np.asarray, found[0])


def tabulate(laws: Risk, reach: Reach, recipe: Recipe) -> Tables:
    """``laws`` is shaped (laws, draws), on the host. They share a network or a shape."""
    if recipe.fixed:
        cells = _FIRST_CELLS
        while True:
            values, moments, steps = _pieces(laws, recipe, np.ones(1), cells)
            origin, density = float(steps[0].max()), 0
            beyond = 1 - values[0, 0, ..., 0, -1] / np.exp(moments[0, 0, ..., 0, 0])
            sound = (beyond < _ALL) | (origin * (cells - 2) > 2.0**reach.high)
            if sound.all() or cells * laws.shape[1] >= _MOST_CELLS or not origin > 0:
                break
            cells *= 4
        sound = np.asarray((sound & (steps[0, ..., 0] == origin) & (origin > 0)).all(1))
    else:
        offset, density = _OTHER_OCTAVES * recipe.check, _NODES * 3**recipe.refinement
        tops = 2.0 ** (np.arange(reach.low + 1, reach.high + 1) + offset)
        values, moments, doubt = _pieces(laws, recipe, tops, 0)
        origin, sound = reach.low + offset + 1 / density, (doubt[0] == 0).all((1, 2))
    values = np.ascontiguousarray(np.moveaxis(values.reshape(*values.shape[:4], -1), 3, 4))
    moments = np.ascontiguousarray(moments[..., 0, 0][:, :, :, None, :])
    sound = (
        sound & np.isfinite(values).all((0, 1, 3, 4)) & (moments[0, 1] < np.log(HUGE)).all((1, 2))
    )
    table, *slopes = (Table(x, y, origin, density) for x, y in zip(values, moments, strict=True))
    return Tables(table, dict(zip(recipe.slopes, slopes, strict=True)), sound)


def _end_to_end(parts: list[Tables]) -> Tables:
    def joined(tables: list[Table]) -> Table:
        return dataclasses.replace(tables[0], values=np.concatenate([x.values for x in tables], 2))

    slopes = {name: joined([x.slopes[name] for x in parts]) for name in parts[0].slopes}
    return Tables(joined([x.table for x in parts]), slopes, np.all([x.sound for x in parts], 0))


class Shelf:
    """The tables of one run, kept while there is room, since towers and tails ask again."""

    _ROOM = 2**29  # bytes

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Reach, Tables]] = {}

    def tabulate(self, laws: Risk, reach: Reach, recipe: Recipe) -> Tables:
        leaves, tree = jax.tree.flatten(laws)
        key = tree, recipe, *((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves)
        known, tables = self._kept.pop(key, (reach, None))
        reach = Reach(min(reach.low, known.low), max(reach.high, known.high))
        if tables is None or (recipe.fixed and reach != known):
            tables = tabulate(laws, reach, recipe)
        elif reach != known:
            below, above = Reach(reach.low, known.low), Reach(known.high, reach.high)
            more = [[tabulate(laws, x, recipe)] if x.low < x.high else [] for x in (below, above)]
            tables = _end_to_end([*more[0], tables, *more[1]])
        self._kept[key] = reach, tables
        while (
            sum(x.table.values.nbytes * (1 + len(x.slopes)) for _, x in self._kept.values())
            > self._ROOM
        ):
            del self._kept[next(iter(self._kept))]
        return tables
