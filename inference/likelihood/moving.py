"""Read log values at amounts that move with the parameters, as factors of the cost make them do.

Each class's law is computed on a regular grid of log amounts, and the claims interpolate in it.
A period's total has a second axis: the log of its expected attacks.
"""

import jax.numpy as jnp
import numpy as np

from jaxperc.inference.likelihood.classes import Classes
from jaxperc.inference.likelihood.laws import Answer, Effort, Points
from jaxperc.numerics.arrays import frozen
from jaxperc.numerics.interpolation import STENCIL, stencil
from jaxperc.numerics.types import Column, Floats, Index, Real

_STEP = 2.5  # over an effort's nodes, in log amounts
_STILL_STEP = 1.5  # the same where only the rate moves, so that the grid is short
_ROOM = 4.0  # on either side of the amounts: factors may move a cost 55-fold
_FEWEST, _MOST = np.log(1e-4), np.log(30)  # attacks a period; below that the density is linear
_ATTACK_STEP = 4.0  # over an effort's nodes


def _regular(low: float, high: float, step: float) -> Column:
    return low + step * np.arange(max(int((high - low) / step) + 2, len(STENCIL)))


class Moving:
    """Questions of one kind. ``points`` are what must be asked of the laws to answer them."""

    def __init__(
        self, classes: Classes, cls: Index, y: Column, effort: Effort, moves: bool, totals: bool
    ) -> None:
        own, self._row = np.unique(cls, return_inverse=True)
        asked, self._blend = classes.blend(own)
        room, step = (_ROOM, _STEP) if moves else (0.0, _STILL_STEP)
        self.y, self._grid = y, _regular(y.min() - room, y.max() + room, step / effort.nodes)
        self._attacks = (
            _regular(_FEWEST, _MOST, _ATTACK_STEP / effort.nodes) if totals else np.zeros(1)
        )
        at, attacks, amounts = (
            x.ravel() for x in np.meshgrid(asked, self._attacks, self._grid, indexing="ij")
        )
        self.points = Points(
            at, amounts, np.exp(attacks), np.ones(len(at), bool) if totals else None
        )

    def read(self, found: Answer, shift: Floats, log_attacks: Floats | None = None) -> Answer:
        """``shift`` is the log of each question's multiplier of the costs."""
        size, y = len(self._grid), self.y - shift
        table = found.value.reshape(-1, len(self._attacks), size)
        doubt = found.lost.reshape(len(table), -1)
        lost = (y < self._grid[0]) | (y > self._grid[-1])
        start, weights = stencil(self._grid, y)
        start = start + self._row * doubt.shape[1]
        across: list[Floats] = [np.ones(())]
        scale: Real = 0.0
        if log_attacks is not None:  # what is interpolated has the chance of one attack taken out
            table = table - (self._attacks - np.exp(self._attacks))[None, :, None]
            first, across = stencil(self._attacks, log_attacks)
            start, scale = start + first * size, log_attacks - jnp.exp(log_attacks)
            lost |= log_attacks > self._attacks[-1]
        values = table.reshape(len(table), -1)
        if self._blend is not None:
            blend = self._blend.toarray()
            values, doubt = blend @ values, np.abs(blend) @ doubt > 1 / 2
        offsets = np.arange(len(across))[:, None] * size + STENCIL[None]
        near = values.ravel().at[start[:, None, None] + offsets[None]].get(mode="promise_in_bounds")
        along = (near * jnp.stack(weights, -1)[:, None]).sum(-1)
        value = sum(weight * along[:, at] for at, weight in enumerate(across)) + scale
        middle = start + offsets[len(across) // 2, len(STENCIL) // 2]
        return Answer(jnp.asarray(value), lost | frozen(doubt).ravel()[middle])
