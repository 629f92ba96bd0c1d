"""Find the posterior's modes by L-BFGS from many starts, on the unconstrained scale.

The *objective* U is minus the log posterior density, with its gradient. At a minimum with Hessian
H, Laplace's approximation is a normal distribution with covariance H⁻¹ = root rootᵀ, so that

    log mass = log det(root) - U + a constant.

Modes are ranked by that mass and not by their height, since a narrow peak may hold little
probability. Several starts are needed because amounts alone can often be explained either by many
cheap devices or by a few dear ones. H comes from central differences of the gradient, so no second
derivative has to be compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

from jaxperc.messages import Progress
from jaxperc.numerics.types import Host

Position = Float[np.ndarray, " unknowns"]
Root = Float[np.ndarray, "unknowns unknowns"]
Objective = Callable[[Position], tuple[float, Position]]
_ITERATIONS = 300  # of L-BFGS, at most
_MEMORY = 30  # past steps from which it estimates the curvature
_ROUGHLY = 1e-3  # the first descent ends when a step gains fewer nats than this
_SETTLED = 1e-6  # the same for the descents that polish a mode
_WALL = 1e4  # nats above the start, in place of an infinity that the line search cannot use
_DIFFERENCE = 1e-3  # the step of the central differences, on the unconstrained scale
_FLATTEST = 0.1  # the least curvature that is used, since no prior is wider
_LEFT_TO_GAIN = 0.01  # nats, below which a position counts as a mode
_VALLEY = 0.5  # nats by which the density must dip between two distinct modes
_SAME_MODE = 2  # sds within which two positions are one mode
_POLISHES = 4  # descents, at most
_NEAR = 0.1  # sds by which a mode may move and keep its curvature
RIVAL = 4.0
"""A mode within this many nats of the best one's mass competes with it."""


class Mode(NamedTuple):
    """A minimum of the objective, whose ``value`` is minus the log posterior density there."""

    position: Position
    value: float
    root: Root
    """A square root of the covariance of the normal approximation there."""
    converged: bool

    @property
    def log_mass(self) -> float:
        return float(np.linalg.slogdet(self.root)[1]) - self.value


def descend(
    objective: Objective, start: Position, root: Root, settled: float
) -> tuple[Position, float]:
    """Minimise from ``start``, until a step gains less than ``settled``. Return the end and value.

    The search runs in coordinates whitened by ``root``, the square root of a rough covariance.
    """
    at_start = objective(start)[0]

    def change(step: Position) -> tuple[float, Position]:
        value, gradient = objective(start + root @ step)
        return value - at_start if np.isfinite(value) else _WALL, root.T @ gradient

    values = [np.inf]  # after each step

    def stop_if_settled(intermediate_result: optimize.OptimizeResult) -> None:
        if values[-1] - intermediate_result.fun < settled:
            raise StopIteration
        values.append(intermediate_result.fun)

    options = {"maxiter": _ITERATIONS, "maxcor": _MEMORY, "ftol": 0.0}
    end = optimize.minimize(
        change, 0 * start, jac=True, method="L-BFGS-B", callback=stop_if_settled, options=options
    )
    return start + root @ end.x, at_start + end.fun


def curvature(objective: Objective, position: Position, value: float) -> Mode:
    """Make the normal approximation at a position, and say whether that is a true minimum."""
    steps = _DIFFERENCE * np.eye(len(position))
    differences = [objective(position + step)[1] - objective(position - step)[1] for step in steps]
    hessian = np.nan_to_num(np.array(differences) / (2 * _DIFFERENCE))
    eigenvalues, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # The symmetric root changes little when the posterior does, and so do the draws made with it.
    root = vectors / np.sqrt(np.maximum(np.abs(eigenvalues), _FLATTEST)) @ vectors.T
    # What is left to gain, by the quadratic approximation, says whether this is a minimum.
    left_to_gain = np.sum((root.T @ objective(position)[1]) ** 2) / 2
    converged = left_to_gain < _LEFT_TO_GAIN and eigenvalues.min() > -_FLATTEST
    return Mode(position, value, root, bool(converged))


def _scales(objective: Objective, position: Position) -> Root:
    """A diagonal root with each unknown's sd given all the others, but none above 1."""
    root = curvature(objective, position, 0.0).root
    return np.diag(1 / np.maximum(np.linalg.norm(np.linalg.inv(root), axis=0), 1.0))


def _polished(objective: Objective, position: Position, value: float) -> Mode:
    """Alternate descents with new curvatures, to follow the narrow valley that much data make."""
    mode = curvature(objective, position, value)
    for _ in range(_POLISHES):
        position, value = descend(objective, mode.position, mode.root, _SETTLED)
        if mode.converged and _sds_from(mode, position) < _NEAR:
            return mode._replace(position=position, value=value)
        mode = curvature(objective, position, value)
    return mode


def _sds_from(mode: Mode, position: Position) -> float:
    """The distance of a position from a mode, in sds of the mode's normal approximation."""
    return float(np.linalg.norm(np.linalg.solve(mode.root, position - mode.position)))


def _is_known(objective: Objective, position: Position, value: float, modes: list[Mode]) -> bool:
    """Whether a position belongs to one of these modes: it is near, or no valley lies between."""
    return any(
        _sds_from(mode, position) < _SAME_MODE
        or objective((position + mode.position) / 2)[0] < max(value, mode.value) + _VALLEY
        for mode in modes
    )


def find_modes(objective: Objective, starts: Host, within: float, progress: Progress) -> list[Mode]:
    """The distinct modes ``within`` so many nats of the best one's mass, best first.

    There are none if no start has a finite likelihood.
    """
    ends = []
    scales = None
    for done, start in enumerate(starts):
        progress("Finding the modes", done, len(starts))
        if np.isfinite(objective(start)[0]):
            scales = _scales(objective, start) if scales is None else scales
            ends.append(descend(objective, start, scales, _ROUGHLY))
    progress("Finding the modes", len(starts), len(starts))
    ends.sort(key=lambda end: end[1])
    modes: list[Mode] = []
    for position, value in ends:
        # No width could give so low a peak the mass of a rival.
        if value > ends[0][1] + within + 3 * RIVAL:
            break
        if _is_known(objective, position, value, modes):
            continue
        mode = _polished(objective, position, value)
        if not modes or (
            mode.converged and not _is_known(objective, mode.position, mode.value, modes)
        ):
            modes.append(mode)
    return rivals(modes, within)


def rivals(modes: list[Mode], within: float = RIVAL) -> list[Mode]:
    """Keep the modes whose log mass is ``within`` so many nats of the greatest, best first."""
    ranked = sorted(modes, key=lambda mode: -mode.log_mass)
    return [mode for mode in ranked if mode.log_mass > ranked[0].log_mass - within]
