"""Minimise a function of shares that are 0 or more and add up to 1, by projected gradient descent.

A step moves the shares x against the gradient g, and projects them back onto the simplex. Its
length is Barzilai and Borwein's, and is quartered if the objective does not fall. The search ends
once x · g - min(g) is below 1e-6, which for a convex objective bounds what is left to gain. It also
ends if the steps stall, or after 2,000 of them.
"""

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
    """The best shares so far, their objective and gradient, the step's length, and its number."""

    shares: Vector
    value: Real
    slope: Vector
    size: Real
    turn: int

    @property
    def gap(self) -> Array:
        """What moving everything to the best place would gain, if the objective were linear."""
        return jnp.vdot(self.shares, self.slope) - self.slope.min()


def minimise(objective: Callable[[Vector], Scalar], start: Vector) -> Search:
    """Search from the shares ``start``, and return the last state."""
    from optax.projections import projection_simplex

    def step(state: Search) -> Search:
        trial = projection_simplex(state.shares - state.size * (state.slope - state.slope.min()))
        value, slope = jax.value_and_grad(objective)(trial)
        # Barzilai and Borwein's step reads the curvature off the last move.
        moved = trial - state.shares
        curvature = jnp.vdot(moved, slope - state.slope)
        size = jnp.where(curvature > 0, jnp.vdot(moved, moved) / curvature, 4 * state.size)
        onward = Search(
            trial, value, slope, jnp.where(state.turn == 0, state.size, size), state.turn + 1
        )
        return choose(
            value < state.value, onward, state._replace(size=state.size / 4, turn=state.turn + 1)
        )

    def unfinished(state: Search) -> Mask:
        return (state.turn == 0) | (
            (state.gap > _GAP) & (state.size > _STALLED) & (state.turn < _STEPS)
        )

    first = Search(start, jnp.inf, jnp.zeros_like(start), 1.0, 0)
    return jax.jit(lambda state: jax.lax.while_loop(unfinished, step, state))(first)
