"""The inverse of a small matrix, and Gauss's rule, for kernels that need thousands at once.

On a CPU, JAX hands a batch of these to LAPACK on XLA's own thread pool and waits for it. Two
kernels that do so at the same time can leave no thread to do the work, and never return. Plain
loops cannot.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxperc.numerics.arrays import TINY, frozen
from jaxperc.numerics.types import Integers, Matrix, Vector

_HALVINGS = 40


def positive_inverse(matrix: Matrix) -> Matrix:
    """Invert a symmetric, positive definite matrix, by Gauss-Jordan sweeps with no pivoting."""
    places = np.arange(len(matrix))

    def sweep(index: Integers, swept: Matrix) -> Matrix:
        here, pivot = places == index, swept[index, index]
        row = jnp.where(here, -1.0, swept[index])
        kept = jnp.where(here[:, None] | here[None], 0.0, swept)
        return kept - jnp.outer(row, row / pivot)

    return -jax.lax.fori_loop(0, len(matrix), sweep, matrix)


def gauss_rule(diagonal: Vector, beside: Vector) -> tuple[Vector, Vector]:
    """Gauss's rule for a distribution on the positive numbers, from its Jacobi matrix.

    The nodes are its eigenvalues, found by Sturm's bisection. The weights are 1 / Σ P(node)², over
    the orthonormal polynomials P that the matrix defines by their recurrence.
    """
    count, before = len(diagonal), jnp.pad(beside, (1, 0))

    def halve(_: int, ends: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        def eliminate(pivot: Array, row: tuple[Vector, Vector]) -> tuple[Array, Array]:
            pivot = jnp.asarray(row[0] - middle - row[1] ** 2 / (pivot + TINY**0.5))
            return pivot, pivot < 0

        middle = (ends[0] + ends[1]) / 2
        negative = jax.lax.scan(eliminate, jnp.ones(count), frozen((diagonal, before)))[1]
        above = negative.sum(0) > np.arange(count)
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    def polynomials(x: Vector) -> tuple[Vector, Vector]:
        def step(pair: tuple[Vector, Vector], row: tuple[Vector, ...]) -> tuple[tuple, Vector]:
            return (pair[1], ((x - row[0]) * pair[1] - row[1] * pair[0]) / row[2]), pair[1] ** 2

        rows = diagonal, before, jnp.append(beside, 1.0)
        (_, final), squares = jax.lax.scan(step, (0 * x, 1 + 0 * x), rows)
        return final, squares.sum(0)

    bound = frozen(diagonal.max() + 2 * beside.max())
    nodes = jax.lax.fori_loop(0, _HALVINGS, halve, (jnp.zeros(count), jnp.full(count, bound)))[0]
    # One step of Newton's method polishes them, and carries their derivatives.
    value, slope = jax.jvp(lambda x: polynomials(x)[0], (nodes,), (jnp.ones(count),))
    nodes = nodes - value / frozen(slope)
    return nodes, 1 / polynomials(nodes)[1]
