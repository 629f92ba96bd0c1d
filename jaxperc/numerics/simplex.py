"""Minimise over shares that add up to 1, by projected gradient descent."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxperc.numerics.arrays import choose
from jaxperc.numerics.types import Mask, Real, Scalar, Vector

_STEPS = 2000
_GAP = 1e-6  # of the objective: what is left to gain when the search ends
_STALLED = 1e-14  # a step so short changes nothing


class Search(NamedTuple):
    shares: Vector
    value: Real
    slope: Vector
    size: Real
    turn: int

    @property
    def gap(self) -> Array:
        """What moving everything to the best place would gain at the present slopes."""
        return jnp.vdot(self.shares, self.slope) - self.slope.min()


def minimise(objective: Callable[[Vector], Scalar], start: Vector) -> Search:
    from optax.projections import projection_simplex

    def step(at: Search) -> Search:
        trial = projection_simplex(at.shares - at.size * (at.slope - at.slope.min()))
        value, slope = jax.value_and_grad(objective)(trial)
        # Barzilai and Borwein's step reads the curvature off the last move.
        moved = trial - at.shares
        curvature = jnp.vdot(moved, slope - at.slope)
        size = jnp.where(curvature > 0, jnp.vdot(moved, moved) / curvature, 4 * at.size)
        onward = Search(trial, value, slope, jnp.where(at.turn == 0, at.size, size), at.turn + 1)
        return choose(value < at.value, onward, at._replace(size=at.size / 4, turn=at.turn + 1))

    def unfinished(at: Search) -> Mask:
        return (at.turn == 0) | ((at.gap > _GAP) & (at.size > _STALLED) & (at.turn < _STEPS))

    first = Search(start, jnp.inf, jnp.zeros_like(start), 1.0, 0)
    return jax.jit(lambda at: jax.lax.while_loop(unfinished, step, at))(first)
