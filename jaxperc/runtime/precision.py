"""Run a function in float64 inside a float32 program.

Inverting a transform loses about five digits, which float32 does not have. JAX's 64-bit switch
holds only while tracing, so each transformation that may trace again is given its own rule.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import DTypeLike, PyTree

from jaxperc.numerics.types import Real, Vector


def as_type(tree: PyTree, dtype: DTypeLike) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), tree)


def _sealed(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """``function`` with float64 inside and float32 results, under ``vmap`` too."""

    @jax.custom_batching.custom_vmap
    def call(inputs: PyTree) -> PyTree:
        with jax.enable_x64(True):
            return as_type(function(as_type(inputs, jnp.float64)), jnp.float32)

    @call.def_vmap
    def rule(size: int, batched: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(inputs)
        axes = [0 if flag else None for flag in jax.tree.leaves(batched)]
        mapped = jax.vmap(lambda leaves: function(jax.tree.unflatten(structure, leaves)), (axes,))
        result = _sealed(mapped)(leaves)
        return result, jax.tree.map(lambda _: True, result)

    return call


def reverse_in_float64(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """Wrap a function with many results, whose whole Jacobian would be costly to form.

    In float32 mode it has first derivatives in reverse mode only.
    """
    if jax.config.read("jax_enable_x64"):
        return lambda inputs: function(as_type(inputs, jnp.float64))

    def now(inputs: PyTree) -> PyTree:
        with jax.enable_x64(True):
            return as_type(function(inputs), jnp.float32)

    def backward(inputs: PyTree, slopes: PyTree) -> tuple[PyTree]:
        return _sealed(lambda both: jax.vjp(function, both[0])[1](both[1]))((inputs, slopes))

    call = jax.custom_vjp(lambda inputs: _sealed(function)(inputs))
    call.defvjp(lambda inputs: (call(inputs), inputs), backward)
    return lambda inputs: (
        call(as_type(inputs, jnp.float32)) if jax.tree.leaves(inputs) else now(inputs)
    )


def in_float64(function: Callable[[PyTree], Vector]) -> Callable[[PyTree], Vector]:
    """Wrap a function from a pytree to a vector. In float32 mode it has first derivatives only."""
    if jax.config.read("jax_enable_x64"):
        return lambda inputs: function(as_type(inputs, jnp.float64))
    call = jax.custom_jvp(lambda inputs: _sealed(function)(inputs))

    @call.defjvp
    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Vector, Real]:
        slopes, value = _sealed(jax.jacrev(lambda x: (function(x),) * 2, has_aux=True))(primals[0])
        pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(tangents[0]), strict=True)
        return value, sum(jnp.tensordot(slope, t, jnp.ndim(t)) for slope, t in pairs)

    return lambda inputs: call(as_type(inputs, jnp.float32))
