"""Run a function in float64 inside a float32 program.

Inverting a transform loses about five digits, which float32 does not have. JAX's 64-bit switch
holds only while tracing, so each transformation that may trace again is given its own rule.

A wrapped function takes a pytree, casts it up to float64, and casts its results down to float32.
The two wrappers differ in how they differentiate. `in_float64` forms the whole Jacobian, which
suits a few results. `reverse_in_float64` pulls one cotangent back, which suits many. If the program
is in float64 already, both only cast the inputs.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import DTypeLike, PyTree

from jaxperc.numerics.types import Real, Vector


def as_type(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Cast every leaf to a JAX array of this type."""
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
        # The batched function is sealed in its turn, so that it too is traced in float64.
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

    def pull_back(inputs_and_cotangents: tuple[PyTree, PyTree]) -> tuple[PyTree]:
        inputs, cotangents = inputs_and_cotangents
        _, transpose = jax.vjp(function, inputs)
        return transpose(cotangents)

    @jax.custom_vjp
    def call(inputs: PyTree) -> PyTree:
        return _sealed(function)(inputs)

    def forward(inputs: PyTree) -> tuple[PyTree, PyTree]:
        return call(inputs), inputs  # the backward pass computes the function again from these

    def backward(inputs: PyTree, cotangents: PyTree) -> tuple[PyTree]:
        return _sealed(pull_back)((inputs, cotangents))

    call.defvjp(forward, backward)

    def wrapped(inputs: PyTree) -> PyTree:
        if jax.tree.leaves(inputs):
            return call(as_type(inputs, jnp.float32))
        with jax.enable_x64(True):  # with no inputs there is nothing to differentiate or batch
            return as_type(function(inputs), jnp.float32)

    return wrapped


def in_float64(function: Callable[[PyTree], Vector]) -> Callable[[PyTree], Vector]:
    """Wrap a function from a pytree to a vector. In float32 mode it has first derivatives only."""
    if jax.config.read("jax_enable_x64"):
        return lambda inputs: function(as_type(inputs, jnp.float64))

    def value_twice(inputs: PyTree) -> tuple[Vector, Vector]:
        value = function(inputs)
        return value, value  # one to differentiate, and one for jacrev to hand back

    @jax.custom_jvp
    def call(inputs: PyTree) -> PyTree:
        return _sealed(function)(inputs)

    @call.defjvp
    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Vector, Real]:
        jacobian, value = _sealed(jax.jacrev(value_twice, has_aux=True))(primals[0])
        pairs = zip(jax.tree.leaves(jacobian), jax.tree.leaves(tangents[0]), strict=True)
        changes = (jnp.tensordot(block, tangent, jnp.ndim(tangent)) for block, tangent in pairs)
        return value, sum(changes)

    return lambda inputs: call(as_type(inputs, jnp.float32))
