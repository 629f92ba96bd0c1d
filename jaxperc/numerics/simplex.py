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
    """The best shares so far, with the objective's value and gradient there.

    The next step moves by ``step_size`` times the gradient, and ``steps`` have been tried.
    """

    shares: Vector
    value: Real
    gradient: Vector
    step_size: Real
    steps: int

    @property
    def gap(self) -> Array:
        """What moving everything to the best share would gain, if the objective were linear."""
        return jnp.vdot(self.shares, self.gradient) - self.gradient.min()


def minimise(objective: Callable[[Vector], Scalar], start: Vector) -> Search:
    """Search from the shares ``start``, and return the last state."""
    from optax.projections import projection_simplex

    def step(state: Search) -> Search:
        """Try one step, and take it if the objective falls."""
        # The projection ignores a constant in the gradient, and a large one would cost digits.
        direction = state.gradient - state.gradient.min()
        trial = projection_simplex(state.shares - state.step_size * direction)
        value, gradient = jax.value_and_grad(objective)(trial)
        # Barzilai and Borwein's step reads the curvature off the last move.
        move = trial - state.shares
        curvature = jnp.vdot(move, gradient - state.gradient)
        step_size = jnp.where(curvature > 0, jnp.vdot(move, move) / curvature, 4 * state.step_size)
        step_size = jnp.where(state.steps == 0, state.step_size, step_size)
        accepted = Search(trial, value, gradient, step_size, state.steps + 1)
        rejected = state._replace(step_size=state.step_size / 4, steps=state.steps + 1)
        return choose(value < state.value, accepted, rejected)

    def unfinished(state: Search) -> Mask:
        can_gain = (state.gap > _GAP) & (state.step_size > _STALLED) & (state.steps < _STEPS)
        return (state.steps == 0) | can_gain

    # With a gradient of 0 the first step stays at the start, and only evaluates the objective.
    first = Search(start, jnp.inf, jnp.zeros_like(start), 1.0, 0)
    return jax.jit(lambda state: jax.lax.while_loop(unfinished, step, state))(first)
