"""Find the posterior's modes by L-BFGS from many starts, on the unconstrained scale."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxperc.messages import Progress

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
_ITERATIONS = 300
RIVAL = 4.0
"""A mode within this many nats of the best one's mass competes with it."""


class Mode(NamedTuple):
    position: np.ndarray
    value: float
    root: np.ndarray
    """A square root of the covariance of the normal approximation there."""
    converged: bool

    @property
    def log_mass(self) -> float:
        return float(np.linalg.slogdet(self.root)[1]) - self.value


_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_direction = jax.jit(_LBFGS.update)


def descend(objective: Objective, position: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """The line search runs on the host, so that the likelihood is compiled only once."""
    (value, slope), state = objective(position), _LBFGS.init(position)
    for _ in range(_ITERATIONS):
        direction, state = _direction(slope, state, position)
        step = -np.asarray(direction)
        if not step @ slope < 0:
            step, state = -slope / max(1.0, np.abs(slope).max()), _LBFGS.init(position)
        if -step @ slope < 1e-6 and np.abs(slope).max() < 1:
            return position, value, True
        step = step / max(1.0, np.abs(step).max())
        for _ in range(25):
            tried, new = objective(position + step)
            if tried <= value + 1e-4 * step @ slope:
                break
            step = step / 3
        else:
            break
        position, value, slope = position + step, tried, new
    return position, value, False


def curvature(objective: Objective, position: np.ndarray, value: float) -> Mode:
    steps = 1e-3 * np.eye(len(position))
    hessian = (
        np.array([objective(position + step)[1] - objective(position - step)[1] for step in steps])
        / 2e-3
    )
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
    root = vectors / np.sqrt(np.maximum(np.abs(values), 0.1))
    # What is left to gain, by the quadratic approximation, says whether this is a summit.
    left = np.sum((root.T @ objective(position)[1]) ** 2) / 2
    return Mode(position, value, root, bool(left < 0.01 and values.min() > -0.1))


def find_modes(objective: Objective, starts: Any, progress: Progress) -> list[Mode]:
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
            or objective((position + mode.position) / 2)[0] < value + 0.5
            for mode in modes
        ):
            mode = curvature(objective, position, value)
            modes += [mode] if mode.converged or not modes else []
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - RIVAL]
