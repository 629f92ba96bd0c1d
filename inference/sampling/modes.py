"""Find the posterior's modes by L-BFGS from many starts, on the unconstrained scale."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from jaxperc.messages import Progress

Position = Float[np.ndarray, " unknowns"]
Objective = Callable[[Position], tuple[float, Position]]
_ITERATIONS, _BACKTRACKS = 300, 25
_SETTLED, _ARMIJO = 1e-6, 1e-4  # nats that a step promises; the share of them that it must give
_DIFFERENCE = 1e-3  # on the unconstrained scale, for the curvature
_FLATTEST = 0.1  # a curvature: no prior is wider
_SUMMIT, _VALLEY = 0.01, 0.5  # nats left to gain at a mode, and lost between two
RIVAL = 4.0
"""A mode within this many nats of the best one's mass competes with it."""


class Mode(NamedTuple):
    position: Position
    value: float
    root: Float[np.ndarray, "unknowns unknowns"]
    """A square root of the covariance of the normal approximation there."""
    converged: bool

    @property
    def log_mass(self) -> float:
        return float(np.linalg.slogdet(self.root)[1]) - self.value


_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_direction = jax.jit(_LBFGS.update)


def descend(objective: Objective, position: Position) -> tuple[Position, float, bool]:
    """The line search runs on the host, so that the likelihood is compiled only once."""
    (value, slope), state = objective(position), _LBFGS.init(position)
    for _ in range(_ITERATIONS):
        direction, state = _direction(slope, state, position)
        step = -np.asarray(direction)
        if not step @ slope < 0:
            step, state = -slope / max(1.0, np.abs(slope).max()), _LBFGS.init(position)
        if -step @ slope < _SETTLED and np.abs(slope).max() < 1:
            return position, value, True
        step = step / max(1.0, np.abs(step).max())
        for _ in range(_BACKTRACKS):
            tried, new = objective(position + step)
            if tried <= value + _ARMIJO * step @ slope:
                break
            step = step / 3
        else:
            break
        position, value, slope = position + step, tried, new
    return position, value, False


def curvature(objective: Objective, position: Position, value: float) -> Mode:
    steps = _DIFFERENCE * np.eye(len(position))
    hessian = np.array(
        [objective(position + step)[1] - objective(position - step)[1] for step in steps]
    ) / (2 * _DIFFERENCE)
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
    root = vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST))
    # What is left to gain, by the quadratic approximation, says whether this is a summit.
    left = np.sum((root.T @ objective(position)[1]) ** 2) / 2
    return Mode(position, value, root, bool(left < _SUMMIT and values.min() > -_FLATTEST))


def find_modes(objective: Objective, starts: Sequence[Position], progress: Progress) -> list[Mode]:
    """The distinct modes that compete, best first. Empty if no start has a finite likelihood."""
    ends = []
    for done, start in enumerate(starts):
        progress("Finding the modes", done, len(starts))
        if np.isfinite(objective(start)[0]):
            ends.append(descend(objective, start)[:2])
    progress("Finding the modes", len(starts), len(starts))
    ends.sort(key=lambda end: end[1])
    modes: list[Mode] = []
    for position, value in ends:
        if value > ends[0][1] + 4 * RIVAL:
            break
        # Two ends are one mode unless a valley lies between them.
        if not any(
            np.linalg.norm(np.linalg.solve(mode.root, position - mode.position)) < 2
            or objective((position + mode.position) / 2)[0] < value + _VALLEY
            for mode in modes
        ):
            mode = curvature(objective, position, value)
            modes += [mode] if mode.converged or not modes else []
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - RIVAL]
