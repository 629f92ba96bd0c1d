"""Run the sweep of a network's core, which gives the distribution of the attacks that reach it.

The *core* is the graph without the trees that hang from it. `jaxperc.model.sweep` plans its sum as
steps over *registers*, each of which holds a mixture of distributions and that mixture's total
weight. A step takes `CHUNK` pairs of registers, and for each pair does

    register[target] += constant · (register[left] with the independent register[right] added).

All steps have the same shape, so the sweep is one ``scan`` whose code does not grow with the graph.

A pass only ever mixes distributions and adds independent losses. So it is written once, over an
`Algebra` that says how to do so, and gives transforms, power series and moments alike.

A *mixture* here is a weighted sum of distributions, whose total weight may be below 1. For
instance, the attacks that have climbed to some device are a mixture whose weight is the probability
of climbing there. Every representation is linear, so mixing is ordinary ``*`` and ``+``. Only the
sum of independent losses differs. For mixtures x and y of total weights m and n, it is

    gaps, 1 - E exp(-sX)       n x + (m - x) y
    moments, E X and E X²      n x₁ + m y₁   and   n x₂ + 2 x₁ y₁ + m y₂
    power series, P(S = k)     the convolution of x and y
"""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxperc.model.sweep import CHUNK, FIRST_DEVICE_REGISTER
from jaxperc.model.topology import Core
from jaxperc.numerics.arrays import loop
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.types import Floats, Real

T = TypeVar("T", Pair, Floats)


@dataclasses.dataclass(frozen=True)
class Algebra(Generic[T]):
    """A representation of distributions, in which mixtures are linear.

    Attributes:
        nothing: The distribution of a loss of 0.
        join: ``join(x, y, x_weight, y_weight)`` is the mixture x with the independent mixture y
            added. A ``y_weight`` of None stands for 1, and saves a product.
    """

    nothing: Real
    join: Callable[[T, T, Real, Real | None], T]

    def add(self, x: T, y: T, x_weight: Real) -> T:
        """Add an independent y of weight 1 to a mixture x of weight ``x_weight``."""
        return self.join(x, y, x_weight, None)

    def thin(self, probability: Real, distribution: T) -> T:
        """The loss that has this distribution with this probability, and is otherwise 0."""
        return distribution * probability + (1 - probability) * self.nothing


class _Registers(NamedTuple):
    """Along the first axis, each register's mixture of distributions and its total weight."""

    mixtures: Array
    weights: Array


class _Step(NamedTuple):
    """One of `jaxperc.model.sweep.Steps`, with each product's two constants as one ``factor``."""

    left: Array
    right: Array
    offset: Array
    keep: Array
    run_start: Array
    factor: Array


def _link_constants(forth: Array, back: Array) -> Array:
    """The sweep's constants: 1, and then the probabilities of each link's six states.

    ``forth`` and ``back`` are the probabilities of crossing each link from its near end, and from
    its far end. The states are in the order of `jaxperc.model.frontier.LINK_STATES`.
    """
    both_inside = [x * y for y in (1 - back, back) for x in (1 - forth, forth)]
    by_link = jnp.stack([1 - forth, 1 - back, *both_inside], 1)
    return jnp.append(jnp.ones(1, forth.dtype), by_link.ravel())


def _matrix_product(matrix: Array, values: Array) -> Array:
    """A real matrix times ``values`` along their first axis, with no complex arithmetic."""
    if jnp.iscomplexobj(values):
        real = _matrix_product(matrix, values.real)
        return jax.lax.complex(real, _matrix_product(matrix, values.imag))
    return jnp.tensordot(matrix, values, 1, precision="highest")


def _initial_registers(
    algebra: Algebra[Floats], trees: Array, entry_weights: Array, count: int
) -> _Registers:
    """``count`` registers: a loss of 0, then two for each device, and then empty ones."""
    shape = trees.shape[2:]
    spare = count - FIRST_DEVICE_REGISTER - 2 * len(trees)
    no_loss = jnp.broadcast_to(algebra.nothing, (FIRST_DEVICE_REGISTER, *shape)).astype(trees.dtype)
    mixtures = [no_loss, trees.reshape(-1, *shape), jnp.zeros((spare, *shape), trees.dtype)]
    device_weights = jnp.stack([jnp.ones_like(entry_weights), entry_weights], 1).ravel()
    weights = jnp.pad(device_weights, (FIRST_DEVICE_REGISTER, spare), constant_values=1)
    return _Registers(jnp.concatenate(mixtures), weights)


def _read(registers: _Registers, index: Array) -> _Registers:
    return _Registers(*(array.at[index].get(mode="promise_in_bounds") for array in registers))


def _add_to_run(array: Array, products: Floats, routing: Array, step: _Step) -> Array:
    """Add a step's products to its run, in one of the registers' two arrays."""
    run = jax.lax.dynamic_slice_in_dim(array, step.run_start, CHUNK)
    run = jnp.where(jnp.expand_dims(step.keep > 0, range(1, run.ndim)), run, 0)
    run = run + _matrix_product(routing, jnp.asarray(products))
    return jax.lax.dynamic_update_slice_in_dim(array, run, step.run_start, 0)


def on_core(
    algebra: Algebra[Floats], trees: Array, entry_weights: Array, probabilities: Array, core: Core
) -> Array:
    """The mixture of the attacks that reach the core.

    ``trees`` is shaped (devices of the core, 2, ...). For each device it has the distribution of
    the loss at it and in the trees that hang from it: first for an attack that comes from elsewhere
    in the core, and then as a mixture, of total weight ``entry_weights``, over the attacks that
    enter the core there. ``core`` indexes the crossing ``probabilities``.
    """

    def run_step(registers: _Registers, step: _Step) -> _Registers:
        """Join `CHUNK` pairs of registers, and add the results to the step's run."""
        left, right = _read(registers, step.left), _read(registers, step.right)
        # Entry (r, i) is product i's factor if it is added to register r of the run, and else 0.
        routing = (step.offset[None] == np.arange(CHUNK)[:, None]) * step.factor[None]
        joined = jax.vmap(algebra.join)(left.mixtures, right.mixtures, left.weights, right.weights)
        return _Registers(
            _add_to_run(registers.mixtures, joined, routing, step),
            _add_to_run(registers.weights, left.weights * right.weights, routing, step),
        )

    planned = core.sweep.steps
    registers = _initial_registers(algebra, trees, entry_weights, core.sweep.registers)
    constants = _link_constants(probabilities[core.forth], probabilities[core.back])
    places = planned.left, planned.right, planned.offset, planned.keep, planned.run_start
    factor = constants[planned.left_constant] * constants[planned.right_constant]
    registers = loop(run_step, registers, _Step._make([*map(jnp.asarray, places), factor]), jnp)
    # An attack stays in the connected part where it starts, so the parts' mixtures add.
    return registers.mixtures[core.sweep.results].sum(0)
