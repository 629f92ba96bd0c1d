"""Run a function in float64 inside a float32 program.

Inverting a transform loses about five digits, which float32 does not have. JAX's 64-bit switch
holds only while tracing, so each transformation that may trace again is given its own rule.

A wrapped function takes a pytree, casts it up to float64, and casts its results down to float32.
It serves a whole book, whose rows depend on each other. Independent rows go through `rowwise`.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters import partial_eval
from jaxtyping import DTypeLike, PyTree

from jaxperc.numerics.types import Floats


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


def _needed(program: ClosedJaxpr, wanted: list[bool]) -> Callable[[list[Floats]], list[Floats]]:
    """The part of a traced program that gives the ``wanted`` results, as a function."""
    pruned, _ = partial_eval.dce_jaxpr(program.jaxpr, wanted, instantiate=True)
    return lambda inputs: jaxpr_as_fun(ClosedJaxpr(pruned, program.consts))(*inputs)


def reverse_in_float64(function: Callable[[list[Floats]], PyTree], inputs: list[Floats]) -> PyTree:
    """Call a function with many results, whose whole Jacobian would be costly to form.

    In float32 mode it has first derivatives in reverse mode only. Only the results that have a
    cotangent are then differentiated, which saves most of the tracing.
    """
    if jax.config.read("jax_enable_x64"):
        return function(as_type(inputs, jnp.float64))
    with jax.enable_x64(True):
        if not inputs:  # there is nothing to differentiate or batch
            return as_type(function(inputs), jnp.float32)
        shapes = [jax.ShapeDtypeStruct(jnp.shape(x), jnp.float64) for x in inputs]
        program, results = jax.make_jaxpr(function, return_shape=True)(shapes)

    @jax.custom_vjp
    def call(inputs: list[Floats]) -> list[Floats]:
        return _sealed(lambda inputs: jaxpr_as_fun(program)(*inputs))(inputs)

    def forward(inputs: list[CustomVJPPrimal]) -> tuple[list[Floats], list[Floats]]:
        values = [x.value for x in inputs]
        return call(values), values  # the backward pass computes the function again from these

    def backward(inputs: list[Floats], cotangents: list[Floats]) -> tuple[list[Floats]]:
        wanted = [not isinstance(x, SymbolicZero) for x in cotangents]

        def pull_back(both: tuple[list[Floats], list[Floats]]) -> tuple[list[Floats]]:
            return jax.vjp(_needed(program, wanted), both[0])[1](both[1])

        return _sealed(pull_back)((inputs, list(itertools.compress(cotangents, wanted))))

    call.defvjp(forward, backward, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(results), call(as_type(inputs, jnp.float32)))
