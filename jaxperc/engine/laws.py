"""Which rows take which form of an attack's loss, and running a kernel over them in blocks.

A `Law` serves some rows of one tree at one *stage*: the first resolution, the second's powers on
the first's lattice, the second resolution, or direct inversion. An `Engine` is a book with a law
for every row. Its `sweep` is the only way from rows and draws to a kernel, so every figure of a
book comes from blocks of the same few shapes.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxperc.engine.attacks import Kinds, Rows, attacks
from jaxperc.engine.block import Block, Mixed, Spec
from jaxperc.engine.expansion import Patch, alike, expand, survey, tabulated
from jaxperc.engine.powers import Powers
from jaxperc.engine.resolution import BIG, FEW_DRAWS, Accuracy
from jaxperc.model.cost import is_narrow
from jaxperc.model.plan import Plan, full_plan, tree_plan
from jaxperc.model.risk import Risk, assemble
from jaxperc.numerics.arrays import frozen, is_traced, members, namespace, part, power_of_two
from jaxperc.numerics.types import Column, Floats, Host, Index
from jaxperc.pricing.rating import Coefficients
from jaxperc.runtime.batches import Batches, Resident, Runner

T = TypeVar("T")
FIRST, MORE_POWERS, SECOND, DIRECT = range(4)
_WIDTHS = (
    1,
    4,
    FEW_DRAWS,
    60,
    120,
    240,
)  # the draws of a block, to which a fifteenth is added as checks
_HEIGHTS = 2 * 4 ** np.arange(8)  # the rows of a block
_IN_CACHE = 2**17  # rows times draws times cells, on a CPU
_NARROWEST = 0.25  # the cv below which costs have detail that no sum of powers follows
_SMALL_BOOK = 64  # rows times draws, up to which one kernel is quicker than two
_FEWEST_CELLS = 6  # where no figure needs a lattice
_PER_TABLE = 16  # rows, from which it pays to sum the series once for all of them
_UNCHANGED = {"trial": BIG, "fraction": 1.0, "own": 1.0, "crowded": 0.0}


class Choices(dict[Hashable, Any]):
    """What was decided on the way to a book's figures. A traced book follows the same way."""

    replay = False
    margin = 1.0
    """The part of each tolerance that is used, so that values may later move."""

    def make(self, key: Hashable, choose: Callable[[], T]) -> T:
        if not self.replay:
            self[key] = choose()
        return self[key]


class Model(NamedTuple):
    """The numbers of a book, any of which JAX may be tracing."""

    rows: Rows
    share: Floats
    fit: Coefficients
    kinds: Kinds


class Needs(NamedTuple):
    """What the figures that are wanted ask of the laws."""

    aggregate: bool
    """Whether some row has an aggregate term."""
    deductible: bool
    """Whether some row has an aggregate deductible."""
    hits: bool = False
    """Whether the book has events."""
    quantiles: bool = False
    curves: bool = False
    """Whether the premium needs more than two moments."""
    spread: bool = True
    """Whether it needs more than the mean."""
    slopes: bool = False
    slack: bool = False
    """Whether JAX may move the parameters that shape an attack."""
    unlimited: bool = False
    """Whether a limit may be lifted."""
    capped: tuple[int, ...] = ()
    """As in `Spec`."""


class Draws(NamedTuple):
    """Some of the fit's draws, and the weights that make a mean over all from them."""

    chosen: Index
    weights: Column
    fewer: "Draws | None" = None
    """Those that are enough for a gradient."""


class Law(NamedTuple):
    stage: int
    tree: Risk
    """Its radius, source, offspring, network and cost family."""
    plan: Plan
    cells: int
    dtype: str
    unlimited: bool
    powers: Powers | None
    """With a first axis for the patches."""
    patch: Index
    """For each row of the book."""
    group: Index | None
    """Equal for the rows of a patch that share p, q and the cv. None if too few do."""
    most_alike: int
    """The most rows that can share a block."""


def _plan(tree: Risk, spans: Host, needs: Needs) -> Plan:
    """The static facts of a tree, for the least sd and the largest mean that its costs take."""
    costs = {"cost_sd": np.exp(spans[:, 4, 0].min()), "cost_mean": np.exp(spans[:, 5, 1].max())}
    costs["cost_sd"] *= costs["cost_sd"] > 1e-200
    if tree.network is None:
        plan = tree_plan(tree)._replace(fixed=False if costs["cost_sd"] else None)
        plan = plan._replace(narrow=bool(is_narrow(costs["cost_mean"], costs["cost_sd"])))
    else:
        plan = full_plan(assemble(tree, **costs))
    moves = needs.slopes or needs.slack
    return plan._replace(
        depth=None, checked=True, reshaped=moves, narrow=plan.narrow or needs.slack
    )


def _beyond_powers(tree: Risk, plan: Plan, whole: Patch, model: Model, needs: Needs) -> bool:
    """Whether a Chebyshev series is known beforehand to be of no use for these rows."""
    if plan.infinite or plan.fixed is not False:
        return True
    if tree.network is not None:  # a cause's effect on a link's own p would need one more axis
        assert model.fit.causes is not None
        has_own = not np.isnan([tree.network.p, tree.network.q]).all()
        return has_own and bool(
            np.any(model.fit.causes.p_effect) or np.any(model.fit.causes.q_effect)
        )
    # The matched offspring have kinks where they are binomial, and given ones do not move at all.
    kinked = tree.offspring is not None or (whole.spans[0, :2, 0] < (1e-3, -1e-9)).any()
    return bool(kinked and tree.radius > 0 and (needs.slopes or needs.slack))


@dataclasses.dataclass(frozen=True)
class Engine:
    model: Model
    trees: list[Risk]
    tree: Index
    """Each row's place among the trees."""
    needs: Needs
    accuracy: Accuracy
    runner: Runner
    laws: tuple[Law, ...] = ()
    law: Index = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    """Each row's place among the laws."""

    def __len__(self) -> int:
        return len(self.tree)

    @property
    def stage(self) -> Index:
        return np.array([law.stage for law in self.laws])[self.law]

    @property
    def draw_count(self) -> int:
        return self.model.fit.effects.shape[1]

    @property
    def still(self) -> "Engine":
        """The same, with no derivatives."""
        trees = frozen(self.trees)
        laws = tuple(law._replace(tree=frozen(law.tree)) for law in self.laws)
        return dataclasses.replace(self, model=frozen(self.model), trees=trees, laws=laws)

    def planned(self) -> "Engine":
        """With a first law for every row."""
        rows, _, fit, kinds = self.model
        probe = attacks(rows.rating, part(fit, (..., slice(1))), kinds).shape
        on_network = np.array([tree.network is not None for tree in self.trees])[self.tree]
        narrow = (probe["cost_sd"][:, :, 0].min(1) < _NARROWEST) & ~on_network
        small = len(self) * self.draw_count <= _SMALL_BOOK and self.draw_count <= FEW_DRAWS
        blank = dataclasses.replace(self, laws=(), law=np.zeros(len(self), int))
        engine = blank.moved(np.flatnonzero(~narrow), SECOND if small else FIRST)
        return engine.moved(np.flatnonzero(narrow), DIRECT)

    def moved(self, rows: Index, stage: int) -> "Engine":
        """With new laws for some rows, at this stage."""
        laws = list(self.laws)
        law = self.law.copy()
        for of_tree in members(self.tree[rows]):
            law[rows[of_tree]] = len(laws)
            laws.append(self._law(rows[of_tree], stage))
        return dataclasses.replace(self, laws=tuple(laws), law=law)

    def _law(self, rows: Index, stage: int) -> Law:
        needs = self.needs
        tree = self.trees[self.tree[rows[0]]]
        model = self.model.rows.rating, self.model.fit, self.model.kinds
        whole = survey(*model, rows)
        plan = _plan(tree, whole.spans, needs)
        if _beyond_powers(tree, plan, whole, self.model, needs):
            stage = DIRECT
        resolution = self.accuracy.first if stage == FIRST else self.accuracy.second
        cells = (self.accuracy.first if stage < SECOND else resolution).cells
        cells = max(cells, 96) if needs.curves else cells
        cells = cells if needs.aggregate or needs.quantiles or needs.capped else _FEWEST_CELLS
        unlimited = needs.unlimited or bool((self.model.rows.terms["limit"][rows] == BIG).any())
        patch = np.zeros(len(self), int)
        if stage == DIRECT:
            return Law(stage, tree, plan, cells, resolution.dtype, unlimited, None, patch, None, 1)

        powers, patches = expand(whole, tree, plan, model, resolution, (needs.slopes, needs.slack))
        for number, some in enumerate(patches):
            patch[some] = number
        group = np.zeros(len(self), int)
        _, group[rows] = alike(part(model[0], rows), *model[1:], 2)
        _, group[rows] = np.unique(group[rows] * len(patches) + patch[rows], return_inverse=True)
        sizes = np.bincount(group[rows])
        shared = self.draw_count > FEW_DRAWS and tree.network is None
        law = stage, tree, plan, cells, resolution.dtype, unlimited, powers, patch
        if shared and len(sizes) <= max(len(rows) / _PER_TABLE, 4):
            return Law(*law, group, sizes.max())
        return Law(*law, None, max(map(len, patches)))

    def by_law(self, rows: Index, work: Callable[[Index], PyTree]) -> PyTree:
        """Join, in order, the results of ``work`` on the places in ``rows`` that share a law."""
        places = members(self.law[rows])
        results = [work(some) for some in places]
        if len(results) == 1:
            return results[0]
        order = np.argsort(np.concatenate(places))
        return jax.tree.map(lambda *x: namespace(x).concatenate(x)[order], *results)

    def slices(self, rows: Index, size: int) -> Iterator[Index]:
        """Places in ``rows``, a few at a time to bound the memory. A traced book is taken whole."""
        count = 1 if is_traced(self.model) else max(-(-len(rows) // (size * self.runner.room)), 1)
        return iter(np.array_split(np.arange(len(rows)), count))

    def sweep(
        self,
        kernel: Callable[..., PyTree],
        rows: Index,
        draws: Draws,
        keep: Callable[[PyTree], PyTree] = lambda result: result,
        terms: dict[str, Floats] | None = None,
        pull: Mixed | None = None,
        **spec: PyTree,
    ) -> PyTree:
        """A kernel's figures by draw, and those that it mixes over the draws, for some rows.

        ``rows`` may repeat. ``terms`` replace theirs, and so may their ``hits``. ``keep`` chooses
        among a block's figures, and ``spec`` sets fields of the kernel's `Spec`.
        """

        def of_law(places: Index) -> PyTree:
            taken = part(self.model.rows, rows[places])
            changes = part(terms or {}, places)
            hits = changes.pop("hits", taken.hits)
            defaults = {name: np.full(len(places), x) for name, x in _UNCHANGED.items()}
            taken = Rows(taken.rating, taken.terms | defaults | changes, hits)
            data = taken, part(pull, places)
            return self._blocks(kernel, rows[places], data, draws, keep, spec)

        return self.by_law(rows, of_law)

    def _blocks(
        self,
        kernel: Callable[..., PyTree],
        rows: Index,
        data: tuple[Rows, Mixed | None],
        draws: Draws,
        keep: Callable[[PyTree], PyTree],
        changes: dict[str, PyTree],
    ) -> PyTree:
        """`sweep` for rows of one law."""
        law = self.laws[self.law[rows[0]]]
        count = len(draws.chosen)
        width = next((width for width in _WIDTHS if width >= count), _WIDTHS[-1])
        checks = max(width // 15, 1)
        has_tree = law.unlimited or law.powers is None
        spec = Spec(law.cells, checks, law.plan if has_tree else None, self.needs.deductible, False)
        spec = spec._replace(**{"dtype": law.dtype, "capped": self.needs.capped} | changes)
        closed_forms = not spec.cells
        if closed_forms:
            spec = spec._replace(plan=law.plan)
        is_heavy = law.stage == MORE_POWERS and not closed_forms
        size = max(width, 32) * max(spec.cells, 64 if is_heavy else 16) * (1 + spec.slopes)
        most = len(self) if closed_forms or is_heavy else law.most_alike
        height = power_of_two(_IN_CACHE * self.runner.room // size)
        height = min(height, _HEIGHTS[min(np.searchsorted(_HEIGHTS, most), 7)])
        if law.powers is None and not closed_forms:
            height = 1

        # Short blocks are filled with repeats, which have no weight or are dropped.
        across = np.resize(draws.chosen, (-(-count // width), width))
        weights = np.pad(draws.weights, (0, across.size - count)).reshape(across.shape)
        across = np.hstack([across, across[:, :checks]])
        arrays = data, self.model.fit, self.model.kinds, across, weights, law.powers, law.tree
        shared = law.group is not None and not closed_forms and not is_traced(arrays)
        key = (law.group if shared and law.group is not None else law.patch)[rows]
        sets = members(key * (not closed_forms))
        down = np.vstack([np.resize(some, (-(-len(some) // height), height)) for some in sets])
        _, place = np.unique(down, return_index=True)

        @functools.lru_cache(64)
        def table(group: int, number: int) -> Resident:
            row = rows[key == group][:1]
            fit = part(self.model.fit, (..., across[number]))
            found = attacks(part(self.model.rows.rating, row), fit, self.model.kinds)
            powers = part(law.powers, law.patch[row[0]])
            return Resident(tabulated(powers, found, checks, spec.slopes, spec.dtype))

        def gather(arrays: PyTree, index: tuple[Index, ...]) -> tuple[Block, Kinds]:
            data, fit, kinds, across, weights, powers, tree = arrays
            some, which, number = index
            taken, pull = part(data, some)
            if closed_forms:
                powers = None
            else:
                powers = table(int(which), int(number)) if shared else part(powers, which)
            fit = part(fit, (..., across[number]))
            tree = None if spec.plan is None else tree
            return Block(taken, fit, weights[number], powers, tree, pull), kinds

        blocks = np.repeat(down, len(across), 0)
        index = blocks, key[blocks[:, 0]], np.tile(np.arange(len(across)), len(down))
        by_draw, mixed = self.runner.run(Batches(kernel, (spec,), arrays, index, gather, keep))

        def by_row(x: Floats) -> Floats:
            """From (blocks, height, ...) to (rows, blocks of draws, ...)."""
            return x.reshape(len(down), len(across), *x.shape[1:])[
                place // height, :, place % height
            ]

        def joined(x: Floats) -> Floats:
            x = namespace(x).moveaxis(by_row(x), 1, -2)
            return x.reshape(*x.shape[:-2], -1)[..., :count]

        return jax.tree.map(joined, by_draw), jax.tree.map(lambda x: by_row(x).sum(1), mixed)
