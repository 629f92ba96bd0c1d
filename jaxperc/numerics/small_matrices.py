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

_HALVINGS = 40  # each bracket shrinks to 1e-12 of its width, and Newton's step does the rest


def positive_inverse(matrix: Matrix) -> Matrix:
    """Invert a symmetric, positive definite matrix, by Gauss-Jordan sweeps with no pivoting.

    The sweep of index k, with the pivot d = A_kk, keeps A symmetric:

        A_ij ← A_ij - A_ik A_kj / d,        A_ik ← A_ik / d,        A_kk ← -1 / d.

    After every index has been swept, A is minus its inverse.
    """
    indices = np.arange(len(matrix))

    def sweep(k: Integers, swept: Matrix) -> Matrix:
        is_k = indices == k
        pivot = swept[k, k]
        # With -1 at k, and row and column k cleared, one outer product does all three updates.
        row = jnp.where(is_k, -1.0, swept[k])
        cleared = jnp.where(is_k[:, None] | is_k[None], 0.0, swept)
        return cleared - jnp.outer(row, row / pivot)

    return -jax.lax.fori_loop(0, len(matrix), sweep, matrix)


def _eigenvalues_below(x: Vector, diagonal: Vector, before: Vector) -> Integers:
    """How many eigenvalues of a symmetric tridiagonal matrix J lie below each x.

    That is the number of negative pivots in the elimination of J - x. ``before`` has the entry to
    the left of the diagonal in each row.
    """

    def eliminate(previous: Array, row: tuple[Vector, Vector]) -> tuple[Array, Array]:
        on_diagonal, left = row
        pivot = jnp.asarray(on_diagonal - x - left**2 / (previous + TINY**0.5))
        return pivot, pivot < 0

    _, is_negative = jax.lax.scan(eliminate, jnp.ones(len(x)), frozen((diagonal, before)))
    return is_negative.sum(0)


def _polynomials(
    x: Vector, diagonal: Vector, before: Vector, beside: Vector
) -> tuple[Vector, Vector]:
    """A multiple of P_n(x), and the sum of P_k(x)² over k < n, for a Jacobi matrix of n rows.

    The orthonormal polynomials start at P_0 = 1. With a_k on the diagonal and b_k to its right,

        b_k P_(k+1) = (x - a_k) P_k - b_(k-1) P_(k-1).
    """

    def step(pair: tuple[Vector, Vector], row: tuple[Vector, ...]) -> tuple[tuple, Vector]:
        previous, current = pair
        on_diagonal, left, right = row
        following = ((x - on_diagonal) * current - left * previous) / right
        return (current, following), current**2

    after = jnp.append(beside, 1.0)  # the last b only scales P_n, and so may be anything
    (_, final), squares = jax.lax.scan(step, (0 * x, 1 + 0 * x), (diagonal, before, after))
    return final, squares.sum(0)


def gauss_rule(diagonal: Vector, beside: Vector) -> tuple[Vector, Vector]:
    """The nodes and weights of Gauss's rule for a distribution on the positive numbers.

    Its Jacobi matrix is symmetric and tridiagonal, with this ``diagonal`` and the entries
    ``beside`` it. The nodes are the matrix's eigenvalues, found by Sturm's bisection. The weights
    are 1 / Σ P(node)², over the orthonormal polynomials P that the matrix defines.
    """
    count = len(diagonal)
    before = jnp.pad(beside, (1, 0))

    def halve(_: int, brackets: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        low, high = brackets  # bracket k holds eigenvalue k, counted from the least
        middle = (low + high) / 2
        too_high = _eigenvalues_below(middle, diagonal, before) > np.arange(count)
        return jnp.where(too_high, low, middle), jnp.where(too_high, middle, high)

    def characteristic(x: Vector) -> Vector:
        return _polynomials(x, diagonal, before, beside)[0]

    bound = frozen(diagonal.max() + 2 * beside.max())  # by Gershgorin's theorem
    nodes, _ = jax.lax.fori_loop(0, _HALVINGS, halve, (jnp.zeros(count), jnp.full(count, bound)))
    # One step of Newton's method polishes the nodes, and carries their derivatives.
    value, derivative = jax.jvp(characteristic, (nodes,), (jnp.ones(count),))
    nodes = nodes - value / frozen(derivative)
    _, sum_of_squares = _polynomials(nodes, diagonal, before, beside)
    return nodes, 1 / sum_of_squares
