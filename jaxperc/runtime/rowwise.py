"""Apply a float64 function to each row of some arrays, as one operation of JAX's.

An inversion needs float64 and tens of kilobytes a row, and gives only a few figures. If JAX traced
through it, `vmap` would hold every row's workings at once, `grad` would store them, and a float32
program would round them. So it is a primitive, whose rules keep the rows apart:

- `vmap` adds an axis of rows.
- A derivative is the same primitive, with each row's Jacobian among its figures. That can be
  differentiated again, and transposing it is only a product.
- Compiled, it takes a block of rows at a time, and each device takes its own shard.
- Concrete rows come to `RowFunction.eagerly`, even under `grad` and `vmap`.

The leading axes of each array broadcast against the others' and count rows. The others are its
*core*.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PyTree

from jaxperc.messages import InputError
from jaxperc.numerics.arrays import float_type, in_blocks, is_traced, namespace
from jaxperc.numerics.types import Floats, Index, Matrix, Vector
from jaxperc.runtime.devices import default_device, float64, has_float64, room
from jaxperc.runtime.executables import executable

T = TypeVar("T")
Figures = Callable[[PyTree], tuple[Vector, T]]
"""From a row's arguments to its figures, and to anything that is found beside them."""
Shape = tuple[int, ...]

_FORWARD = 16  # inputs a figure, up to which forward mode compiles sooner and runs about as fast
_WITH_DERIVATIVES = 4  # times the memory that a row takes, roughly


class Layout(NamedTuple):
    """The static form of a call."""

    tree: PyTree
    cores: tuple[Shape, ...]
    width: int
    """The number of figures of a row, with any derivatives."""
    orders: tuple[tuple[tuple[int, ...], bool], ...] = ()
    """For each differentiation so far: the leaves that it is by, and whether it runs forward."""

    def differentiated(self, function: Figures[T]) -> Figures[T]:
        """The function with its derivatives appended to its figures."""
        for leaves, forward in self.orders:
            function = functools.partial(_with_jacobian, function, leaves, forward)
        return function

    def batches(self, leaves: Sequence[PyTree]) -> Iterator[Shape]:
        for leaf, core in zip(leaves, self.cores, strict=True):
            yield np.shape(leaf)[: np.ndim(leaf) - len(core)]


def _with_jacobian(
    function: Figures[T], by: tuple[int, ...], forward: bool, arguments: PyTree
) -> tuple[Vector, T]:
    tree: PyTree
    leaves, tree = jax.tree.flatten(arguments)

    def of_those(moving: dict[int, Floats]) -> tuple[Vector, tuple[Vector, T]]:
        found = function(tree.unflatten(moving.get(*pair) for pair in enumerate(leaves)))
        return found[0], found

    jacobian = (jax.jacfwd if forward else jax.jacrev)(of_those, has_aux=True)
    derivatives, (figures, beside) = jacobian({index: leaves[index] for index in by})
    return jnp.concatenate([figures, *(derivatives[index].ravel() for index in by)]), beside


class Rows(NamedTuple):
    """A call's leaves with one axis of rows. A leaf that all the rows share has a length of 1."""

    layout: Layout
    leaves: list[Floats]
    shape: Shape

    @property
    def arguments(self) -> PyTree:
        return self.layout.tree.unflatten(self.leaves)

    def take(self, index: Index) -> "Rows":
        leaves = [leaf if len(leaf) == 1 else leaf[index] for leaf in self.leaves]
        return Rows(self.layout, leaves, index.shape)


def _rows(layout: Layout, leaves: Sequence[Floats]) -> Rows:
    xp = namespace(leaves)
    batches = [*layout.batches(leaves)]
    shape = np.broadcast_shapes(*batches)

    def flat(leaf: Floats, batch: Shape, core: Shape) -> Floats:
        if math.prod(batch) == 1:
            return leaf.reshape(1, *core)
        return xp.broadcast_to(leaf, shape + core).reshape(math.prod(shape), *core)

    return Rows(layout, [*map(flat, leaves, batches, layout.cores)], shape)


def each_row(function: Callable[[PyTree], T], tree: PyTree, block: int, *leaves: Floats) -> T:
    """Map over the leaves of `Rows`. What depends only on the shared ones is computed once."""

    def of_row(own: dict[int, Floats]) -> T:
        row = (own[index] if index in own else leaf[0] for index, leaf in enumerate(leaves))
        return function(tree.unflatten(jnp.asarray(leaf, float) for leaf in row))

    varying = {index: leaf for index, leaf in enumerate(leaves) if len(leaf) > 1}
    if not varying:
        return jax.tree.map(lambda x: x[None], of_row({}))
    return in_blocks(of_row, varying, block)


@dataclasses.dataclass(frozen=True)
class RowFunction(abc.ABC):
    """A function of one row. It is static, so equal ones share their compiled code."""

    width: int
    block: int
    """How many rows fit in a CPU's cache."""

    @abc.abstractmethod
    def row(self, layout: Layout, arguments: PyTree) -> Vector:
        """The figures, which must be `Layout.differentiated`."""

    def traced(self, layout: Layout, *leaves: Floats) -> Matrix:
        of_row = functools.partial(self.row, layout)
        block = self.block * room(default_device()) // _WITH_DERIVATIVES ** len(layout.orders)
        return each_row(of_row, layout.tree, max(block, 1), *leaves)

    def eagerly(self, rows: Rows) -> Matrix:
        static = self, rows.layout
        return executable(RowFunction.traced, static, rows.leaves, default_device())(*rows.leaves)


_ROWWISE = Primitive("jaxperc_rowwise")


def rowwise(function: RowFunction, arguments: PyTree, ranks: PyTree) -> Float[Array, "*rows width"]:
    """Each row's figures. ``ranks`` has the number of core axes of each leaf of ``arguments``."""
    leaves, tree = jax.tree.flatten(arguments)
    pairs = zip(leaves, jax.tree.leaves(ranks), strict=True)
    cores = tuple(np.shape(leaf)[np.ndim(leaf) - rank :] for leaf, rank in pairs)
    layout = Layout(tree, cores, function.width)
    if not is_traced(leaves):
        with jax.core.eval_context():  # concrete values are computed now, even inside a trace
            return _concrete(*leaves, function=function, layout=layout)
    if not has_float64(default_device()):
        raise InputError(
            "Terms and tails need float64, which a TPU lacks. Transform them under "
            'jax.default_device("cpu"), or call them with concrete values.'
        )
    return _ROWWISE.bind(*map(jnp.asarray, leaves), function=function, layout=layout)


@functools.partial(jax.jit, static_argnames=("function", "layout"))
def _compiled(*leaves: Floats, function: RowFunction, layout: Layout) -> Array:
    return _ROWWISE.bind(*leaves, function=function, layout=layout)


@_ROWWISE.def_impl
def _concrete(*leaves: Floats, function: RowFunction, layout: Layout) -> Array:
    placed = [leaf for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed]
    devices = {device for leaf in placed for device in leaf.sharding.device_set}
    if len(devices) > 1:
        return _compiled(*leaves, function=function, layout=layout)
    device = next(iter(devices), None)
    rows = _rows(layout, [np.asarray(leaf, np.float64) for leaf in leaves])
    with float64(device), jax.set_mesh(None):
        figures = function.eagerly(rows) if math.prod(rows.shape) else np.zeros(0)
    with np.errstate(over="ignore"):
        figures = np.asarray(figures, float_type(leaves)).reshape(*rows.shape, layout.width)
    return jax.device_put(figures, device)


def _row_spec(layout: Layout, types: Sequence[PyTree]) -> list[str | None]:
    """For each axis of rows, the explicit axis of a mesh that some leaf divides it over."""
    batches = [*layout.batches(types)]
    spec: list[str | None] = [None] * max(map(len, batches))
    for leaf, batch in zip(types, batches, strict=True):
        for axis, name in enumerate(tuple(leaf.sharding.spec)[: len(batch)], -len(batch)):
            spec[axis] = spec[axis] or name
    return spec


@_ROWWISE.def_abstract_eval
def _result_type(*types: ShapedArray, function: RowFunction, layout: Layout) -> ShapedArray:
    mesh = max((leaf.sharding.mesh for leaf in types), key=lambda mesh: not mesh.empty)
    varying = frozenset().union(*(leaf.manual_axis_type.varying for leaf in types))
    return ShapedArray(
        (*np.broadcast_shapes(*layout.batches(types)), layout.width),
        float_type(types),
        sharding=NamedSharding(mesh, PartitionSpec(*_row_spec(layout, types), None)),
        manual_axis_type=jax.sharding.ManualAxisType(varying=varying),
    )


def _lowered(
    context: mlir.LoweringRuleContext, *values: PyTree, function: RowFunction, layout: Layout
) -> PyTree:
    (result,) = context.avals_out
    mesh = result.sharding.mesh
    spec = _row_spec(layout, context.avals_in)
    if mesh.are_all_axes_auto:  # the types do not say how the rows lie, so any even split serves
        for axis in np.flatnonzero(np.array(result.shape[:-1], int) % mesh.size == 0)[:1]:
            spec[axis] = mesh.axis_names

    def on_one_device(*leaves: Floats) -> Floats:
        rows = _rows(layout, leaves)
        figures = function.traced(layout, *rows.leaves) if math.prod(rows.shape) else jnp.zeros(0)
        return figures.astype(result.dtype).reshape(*rows.shape, layout.width)

    def spec_of(batch: Shape) -> PartitionSpec:
        names = zip(spec[len(spec) - len(batch) :], batch, strict=True)
        return PartitionSpec(*(name if length > 1 else None for name, length in names))

    def on_the_mesh(*leaves: Floats) -> Floats:
        specs = tuple(map(spec_of, layout.batches(leaves)))
        if not mesh.are_all_axes_auto:
            leaves = jax.sharding.reshard(leaves, tuple(NamedSharding(mesh, x) for x in specs))
        split = PartitionSpec(*spec)
        return jax.shard_map(
            on_one_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
        )(*leaves)

    # No row depends on another, so inside a caller's shard_map it need not know that they vary.
    unvarying = jax.sharding.ManualAxisType()
    context = context.replace(
        avals_in=[leaf.update(manual_axis_type=unvarying) for leaf in context.avals_in],
        avals_out=[result.update(manual_axis_type=unvarying)],
    )
    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        return mlir.lower_fun(on_the_mesh if any(spec) else on_one_device, False)(context, *values)


def _batched(
    leaves: Sequence[Array], axes: Sequence[int | None], *, function: RowFunction, layout: Layout
) -> tuple[Array, int]:
    pairs = zip(layout.batches(leaves), axes, strict=True)
    ranks = [len(batch) - (axis is not None) for batch, axis in pairs]
    aligned = list(leaves)
    for index, (axis, rank) in enumerate(zip(axes, ranks, strict=True)):
        if axis is not None:
            in_front = jnp.moveaxis(leaves[index], axis, 0)
            aligned[index] = jnp.expand_dims(in_front, range(1, 1 + max(ranks) - rank))
    return _ROWWISE.bind(*aligned, function=function, layout=layout), 0


@functools.partial(jax.jit, static_argnums=0)
def _change(layout: Layout, figures: Array, tangents: dict[int, Array]) -> Array:
    """The chain rule, from the Jacobians that follow the figures themselves."""
    batch = figures.shape[:-1]
    start = layout.width
    changes = []
    for index, tangent in sorted(tangents.items()):
        size = math.prod(layout.cores[index])
        jacobian = figures[..., start : start + layout.width * size].reshape(*batch, -1, size)
        own_batch = tangent.shape[: tangent.ndim - len(layout.cores[index])]
        tangent = tangent.reshape(*[1] * (len(batch) - len(own_batch)), *own_batch, 1, size)
        changes.append((jacobian * tangent).sum(-1))
        start += layout.width * size
    return sum(changes[1:], changes[0]).astype(figures.dtype)


def _jvp(
    leaves: Sequence[Array], tangents: Sequence[Array], *, function: RowFunction, layout: Layout
) -> tuple[Array, Array]:
    moving = {index: x for index, x in enumerate(tangents) if not isinstance(x, ad.Zero)}
    inputs = sum(math.prod(layout.cores[index]) for index in moving)
    order = tuple(moving), inputs <= _FORWARD * layout.width
    wider = layout._replace(width=layout.width * (1 + inputs), orders=(*layout.orders, order))
    figures = _ROWWISE.bind(*leaves, function=function, layout=wider)
    return figures[..., : layout.width], _change(layout, figures, moving)


mlir.register_lowering(_ROWWISE, _lowered)
batching.primitive_batchers[_ROWWISE] = _batched
ad.primitive_jvps[_ROWWISE] = _jvp
