"""Small helpers for values that may be Python numbers, arrays or tracers."""

from __future__ import annotations

import html
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.messages import InputError
from jaxperc.model.law import Law


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_field(value: Any, name: str) -> Any:
    """A floating value. Plain numbers stay Python floats, which take the arrays' precision."""
    if isinstance(value, jax.Array) or is_traced(value):
        value = jnp.asarray(value)
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value * 1.0
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "fiuO" and not (array.ndim == 0 and value == "inf"):
            raise ValueError(value)
        array = array if array.dtype.kind == "f" else array.astype(float)
    except (ValueError, TypeError):
        raise InputError(f"{name} is {value!r}: give a number or an array of numbers.") from None
    return float(array) if array.ndim == 0 and array.dtype == np.float64 else array


def float_type(tree: Any) -> Any:
    """The precision that the leaves of a pytree promote to."""
    return jax.dtypes.canonicalize_dtype(jnp.result_type(*jax.tree.leaves(tree), 1.0))


def root(value: Any) -> Any:
    """A square root whose gradient at 0 is 0, not NaN."""
    zero = value <= 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, value)))


def last(value: Any) -> Any:
    """Append an axis to an array; leave a scalar, which broadcasts as it is."""
    return value if np.ndim(value) == 0 else value[..., None]


def average(value: Any) -> Any:
    """The mean over the last axis, as a product: XLA's reductions are slow on short rows."""
    count = value.shape[-1]
    if count == 1:
        return value[..., 0]
    return jnp.matmul(value, jnp.ones(count, value.dtype), precision="highest") / count


def power_of_two(most: int) -> int:
    """The largest power of two that is at most this, or 1."""
    return 1 << (max(most, 1).bit_length() - 1)


def first_largest(vector: Any) -> Any:
    """An argmax. JAX's own cannot be lowered for float64 values inside a float32 program."""
    places = np.arange(vector.shape[0], dtype=np.int32)
    return jnp.where(vector == vector.max(), places, places[-1]).min()


def summarise(value: Any) -> str:
    """A field in a few characters."""
    if is_traced(value):
        return "traced"
    if isinstance(value, Law):
        if np.ndim(value.values) > 1:
            return f"laws of shape {np.shape(value.values)[:-1]}"
        return repr(" ".join(f"{v:g}:{w:g}" for v, w in zip(*value, strict=True)))
    if not isinstance(value, float | np.ndarray | jax.Array):
        return repr(value)
    array = np.asarray(value)
    if array.size == 0 or array.ndim == 0:
        return f"{array:.6g}" if array.size else "[]"
    if array.shape[0] == array.size <= 6:
        return f"[{', '.join(f'{item:.6g}' for item in array.ravel())}]"
    return f"{array.min():.6g} to {array.max():.6g} in shape {array.shape}"


def html_table(caption: str, rows: Iterable[Iterable[object]]) -> str:
    """A table for a notebook, with every cell escaped."""
    body = "".join(
        "<tr>" + "".join(f"<td>{html.escape(str(cell))}</td>" for cell in row) + "</tr>"
        for row in rows
    )
    return f"<table><caption>{html.escape(caption)}</caption>{body}</table>"
