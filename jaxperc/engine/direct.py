"""An attack's loss by direct inversion, for the rows that a sum of powers cannot describe.

Those have fixed or nearly fixed costs, an infinite tree, or a very remote layer. Each row, kind and
draw is inverted as a `Risk` is, which takes about a thousand times as long as the fast form. The
last draws of a block take a blunter filter, as a check.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxperc.engine.attacks import Attacks, Kinds, attacked
from jaxperc.engine.claims import ORDERS, Reader
from jaxperc.engine.resolution import ENDLESS
from jaxperc.loss.attack import HUGE, attack
from jaxperc.model.causes import CauseValues
from jaxperc.model.loss_moments import attack_moments, cluster_moments
from jaxperc.model.plan import Plan
from jaxperc.model.risk import Risk, assemble
from jaxperc.numerics.arrays import frozen
from jaxperc.numerics.inversion import COARSE, Grid
from jaxperc.numerics.types import Floats, Vector

T = TypeVar("T")
_GRID = Grid(terms=160, cells=2048)
_OCTAVES = 26  # below the largest amount that is read
_HEADROOM = 1.7  # over that amount, since an octave is noisiest at its top
_FARTHEST = 2.0**22  # times the root mean square of the loss: no larger amount is told from it


class Inverter:
    """Evaluates functions of the `Risk` of every row, kind and draw, in units of its cost."""

    def __init__(self, tree: Risk, plan: Plan, attacks: Attacks, kinds: Kinds, fit: CauseValues):
        self.tree = tree
        self.plan = plan
        self.shape = attacks.shape
        self.cost = attacks.scale * attacks.factor
        effects = (effect[kinds.cause] for effect in (fit.p_effect, fit.q_effect))
        self.links = (kinds.p[:, None], kinds.q[:, None], *effects)

    def _each(self, function: Callable[..., T], *arrays: Floats, batch: int | None = None) -> T:
        """``function(risk, *arrays)``. Arrays and results start with (rows, kinds, draws)."""
        whole = self.cost.shape

        def flat(x: Floats) -> Floats:
            trailing = jnp.shape(x)[3:]
            return jnp.broadcast_to(x, whole + trailing).reshape(-1, *trailing)

        def one(inputs: tuple[dict[str, Floats], tuple[Floats, ...], tuple[Floats, ...]]) -> T:
            return function(attacked(self.tree, *inputs[:2]), *inputs[2])

        inputs = jax.tree.map(flat, (self.shape, self.links, arrays))
        found = jax.lax.map(jax.checkpoint(one), inputs, batch_size=batch)
        return jax.tree.map(lambda x: x.reshape(*whole, *x.shape[1:]), found)

    def _moments(self, of: Callable[[Risk, Plan], tuple[Floats, Floats]]) -> Floats:
        """Two closed forms, shaped (rows, kinds, 2, draws)."""
        if self.tree.network is not None:
            return jnp.stack(self._each(lambda risk: of(risk, self.plan), batch=16), 2)
        pair = of(assemble(self.tree, **self.shape), self.plan)
        return jnp.stack([jnp.broadcast_to(x, self.cost.shape) for x in pair], 2)

    def sizes(self) -> Floats:
        """E S and E S², where S counts the devices reached."""
        return self._moments(cluster_moments).clip(max=HUGE**2)

    def totals(self) -> Floats:
        """E X and E X², in money."""
        return self._moments(attack_moments) * jnp.stack([self.cost, self.cost**2], 2)

    def _integrals(self, risk: Risk, amounts: Vector, sharpness: Floats) -> Floats:
        """F̄ and each I_n at some amounts, shaped (amounts, 1 + ORDERS).

        If even the first amount is far in the tail, the first two integrals are counted from
        infinity, which keeps their digits. Only their differences are used.
        """
        loss = attack(risk, self.plan, _GRID, sharpness)
        endless = amounts > ENDLESS
        top = jnp.where(endless, 0.0, amounts).max().clip(1e-9, _FARTHEST * loss.second**0.5)
        held = jnp.minimum(amounts, frozen(top) * 1.001)
        nodes, table, found = loss.tabulate(held, frozen(top) * _HEADROOM, _OCTAVES)
        far = found.above[0] < loss.mean / 2
        first = jnp.where(far, -found.above, found.below)
        second = jnp.where(far, -found.above2, found.below2)
        first = jnp.where(endless, jnp.where(far, 0.0, loss.mean), first)
        second = jnp.where(endless, jnp.where(far, 0.0, loss.second), second)
        # The third and fourth need few digits. They are summed upward, by dI_n = (n/2) xⁿ⁻² dI_2.
        rises = jnp.diff(jnp.where(far, -table.above2, table.below2)).clip(0)
        middles = (nodes[1:] + nodes[:-1]) / 2
        higher = [jnp.cumsum(n / 2 * middles ** (n - 2) * rises) for n in range(3, ORDERS + 1)]
        higher = [jnp.interp(held, nodes[1:], sums) for sums in higher]
        return jnp.stack([jnp.where(endless, 0.0, found.survival), first, second, *higher], -1)

    def reader(self, checks: int) -> Reader:
        draws = self.cost.shape[-1]
        sharpness = np.where(np.arange(draws) < draws - checks, 1.0, COARSE)

        def read(points: Floats, nodes: Floats) -> tuple[Floats, Floats]:
            amounts = jnp.concatenate([points, nodes], -1)[:, :, None] / self.cost[..., None]
            amounts = jnp.where(amounts * self.cost[..., None] > ENDLESS, 2 * ENDLESS, amounts)
            found = self._each(self._integrals, amounts, sharpness)
            found *= self.cost[..., None, None] ** np.arange(ORDERS + 1)
            found = found.transpose(4, 0, 1, 3, 2)
            return found[:, :, :, : points.shape[-1]], found[1, :, :, points.shape[-1] :]

        return read
