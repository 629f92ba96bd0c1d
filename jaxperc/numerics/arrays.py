"""Small functions for values that may be Python numbers, arrays, or tracers of JAX.

Much of the library is written once and runs in two ways. A function asks `namespace` for the module
that suits its arguments, and by custom calls it ``xp``. On NumPy's arrays it then runs at once,
with nothing to compile, and on JAX's it is traced as usual. `loop`, `choose` and `frozen` stand in
for the parts of JAX that NumPy lacks.

The rest are arithmetic whose edge cases or gradients need care, and the grouping and padding with
which the host gives kernels arrays of a few fixed shapes.
"""

import dataclasses
import importlib
from collections.abc import Callable, Sequence
from operator import itemgetter
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxperc.messages import InputError
from jaxperc.numerics.types import Floats, Host, Index, Integers, Mask, Real

T = TypeVar("T")
S = TypeVar("S")
STATIC = {"static": True}
TINY = 1e-300  # keeps a logarithm or a quotient finite, and changes nothing else


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can trace. Fields marked `STATIC` are not traced."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is being traced by a JAX transformation, and so has no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: PyTree) -> ModuleType:
    """``jax.numpy`` if any leaf is a JAX array, and otherwise ``numpy``."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def special_functions(xp: ModuleType) -> ModuleType:
    """The special functions that go with a `namespace`: SciPy's, or JAX's."""
    return importlib.import_module("scipy.special" if xp is np else "jax.scipy.special")


def frozen(tree: T) -> T:
    """The same values, with no gradient."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def loop(step: Callable[[S, T], S], state: S, steps: T, xp: ModuleType) -> S:
    """Do ``state = step(state, item)`` for each item along the first axis of ``steps``."""
    if xp is jnp:
        return jax.lax.scan(lambda state, item: (step(state, item), None), state, steps)[0]
    for index in range(len(jax.tree.leaves(steps)[0])):
        state = step(state, part(steps, index))
    return state


def part(tree: T, index: Any) -> T:
    """Index every leaf of a pytree in the same way."""
    return jax.tree.map(itemgetter(index), tree)


def choose(condition: Mask, yes: T, no: T) -> T:
    """``where``, applied to each leaf of two pytrees of the same structure."""
    where = namespace(condition, yes, no).where
    return jax.tree.map(lambda a, b: where(condition, a, b), yes, no)


@jax.custom_batching.custom_vmap
def anywhere(condition: Mask) -> Mask:
    """``any``, over the axes of `vmap` too. On it, a conditional still runs only one branch."""
    return jnp.any(condition)


anywhere.def_vmap(lambda size, batched, condition: (anywhere(condition), False))


def when(condition: Mask, compute: Callable[[], T], otherwise: T) -> T:
    """`choose`, with ``compute`` run only if some row needs it."""
    return jax.lax.cond(
        anywhere(condition), lambda: choose(condition, compute(), otherwise), lambda: otherwise
    )


def in_blocks(function: Callable[[S], T], rows: S, size: int) -> T:
    """`vmap` over ``size`` rows at a time.

    The last block is filled with repeats, since `lax.map` would compile the function again for it.
    """
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return jax.vmap(function)(rows)
    blocks = -(-count // size)
    places = np.arange(-(-count // blocks))

    def of_block(block: Integers) -> T:
        index = jnp.minimum(block * len(places) + places, count - 1)
        return jax.vmap(function)(part(rows, index))

    results = jax.lax.map(of_block, jnp.arange(blocks))
    return jax.tree.map(lambda x: x.reshape(blocks * len(places), *x.shape[2:])[:count], results)


def last(value: T) -> T:
    """Append an axis to each array. A scalar broadcasts as it is."""
    return jax.tree.map(lambda leaf: leaf if np.ndim(leaf) == 0 else leaf[..., None], value)


def as_field(value: ArrayLike | Sequence[float | None] | str, name: str) -> Floats:
    """A user's value for the field ``name``, as floating point. Raise `InputError` if it is not.

    A plain number stays a Python float, which takes on the precision of the arrays that it meets.
    None in a sequence becomes NaN, and the only text allowed is ``"inf"``.
    """
    if isinstance(value, jax.Array) or is_traced(value):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0
    try:
        host = np.asarray(value)
        numeric = host.dtype.kind in "fiuO"  # a sequence with a None in it has the kind "O"
        if not numeric and not (host.ndim == 0 and value == "inf"):
            raise ValueError(value)
        host = host if host.dtype.kind == "f" else host.astype(float)
    except (ValueError, TypeError):
        raise InputError(f"{name} is {value!r}: give a number or an array of numbers.") from None
    return host.item() if host.ndim == 0 and host.dtype == np.float64 else host


def float_type(tree: PyTree) -> np.dtype:
    """The precision that the leaves of a pytree promote to."""
    return jax.dtypes.canonicalize_dtype(jnp.result_type(*jax.tree.leaves(tree), 1.0))


def least(x: Real, y: Real) -> Floats:
    """The smaller of two amounts. At a tie the derivative is that of ``y``, not half of each."""
    return jnp.where(x < y, x, y)


def absolute(value: Real) -> Floats:
    return namespace(value).abs(value)


def root(value: Floats) -> Floats:
    """A square root whose gradient at 0 is 0, not NaN."""
    xp = namespace(value)
    zero = value <= 0
    return xp.where(zero, 0.0, xp.sqrt(xp.where(zero, 1.0, value)))


def safe_product(factor: Real, moment: Floats) -> Floats:
    """A product in which 0 times infinity is 0."""
    xp = namespace(factor, moment)
    return factor * xp.where((factor == 0) & xp.isinf(moment), 0.0, moment)


def spoil(valid: Mask) -> Floats:
    """1 where ``valid`` and NaN elsewhere. As a factor, it makes gradients NaN too."""
    return jnp.where(valid, 1.0, jnp.nan)


def average(value: Floats) -> Floats:
    """The mean over the last axis, as a product: XLA's reductions are slow on short rows."""
    count = value.shape[-1]
    if count == 1:
        return value[..., 0]
    if namespace(value) is np:
        return value.mean(-1)
    return jnp.matmul(value, jnp.ones(count, value.dtype), precision="highest") / count


def distinct_rows(table: Host) -> tuple[Index, Index]:
    """Group a matrix's equal rows. Return the first row of each group, and each row's group."""
    # Each row is compared as one string of bytes. A column of zeros keeps that from being empty.
    table = np.ascontiguousarray(np.hstack([np.zeros((len(table), 1)), table]))
    packed = table.view(np.dtype((np.void, table.strides[0]))).ravel()
    _, first_rows, groups = np.unique(packed, return_index=True, return_inverse=True)
    return first_rows, groups


def members(sets: Index) -> list[Index]:
    """For each distinct value, from the least up, the places that hold it."""
    if len(sets) == 0:
        return []
    order = np.argsort(sets, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(sets[order])) + 1)


def spaced(length: int, count: int) -> Index:
    """Up to ``count`` places that are evenly spread over a ``length``."""
    return np.linspace(0, length - 1, min(count, length)).astype(int)


def in_proportion(weights: Host, count: int) -> Index:
    """So many places, evenly spaced along the weights' running sum. A heavy one repeats."""
    return np.searchsorted(weights.cumsum(), weights.sum() * (np.arange(count) + 0.5) / count)


def sum_by(sets: Integers, values: Floats, count: int) -> Floats:
    """The sums of ``values`` along their first axis, for each of the sets from 0 to ``count``."""
    if namespace(values) is jnp:
        return jax.ops.segment_sum(values, sets, count)
    sums = np.zeros((count, *values.shape[1:]))
    order = np.argsort(sets, kind="stable")
    present, starts = np.unique(sets[order], return_index=True)
    if len(present):
        sums[present] = np.add.reduceat(values[order], starts, dtype=float)
    return sums


def replaced(tree: T, places: Index, new: T) -> T:
    """A copy of every leaf, with new values at some places of its first axis."""

    def of_leaf(leaf: Floats, values: Floats) -> Floats:
        if namespace(leaf, values) is jnp:
            return jnp.asarray(leaf).at[places].set(values)
        copy = np.array(leaf)
        copy[places] = values
        return copy

    return jax.tree.map(of_leaf, tree, new)


def power_of_two(most: int) -> int:
    """The largest power of two that is at most this, or 1."""
    return 1 << (max(most, 1).bit_length() - 1)


def padded(count: int, least: int = 1) -> int:
    """The length to which an array is padded, so that data of about its size share a kernel.

    It is ``least``, or a power of two, or one and a half times such a power.

    >>> [padded(count, 8) for count in (0, 9, 13, 2400)]
    [8, 12, 16, 3072]
    """
    if count <= least:
        return least
    below = power_of_two(count - 1)
    halfway = 3 * below // 2
    return halfway if count <= halfway else 2 * below
