"""What a claim's terms make of a tabulated law, for many policies and draws at once.

Arrays are shaped (rows, draws), or with amounts along a first axis. All of it runs on NumPy or JAX.
"""

import collections

import numpy as np
from jaxtyping import Array, Float, Int

from jaxperc.loss.attack import HUGE
from jaxperc.loss.table import NOISE, Table
from jaxperc.loss.terms import claim_band
from jaxperc.model.risk import Risk
from jaxperc.numerics.arrays import TINY, namespace, pytree
from jaxperc.numerics.interpolation import on_grid, stencil
from jaxperc.numerics.types import Floats, Integers, Mask, Real

_WORTH_BLENDING = 2  # amounts
_ALL_ABOVE = 1e100  # the ratio of what is above an amount to what is below it, at 0
ON_NODE = 1 + 1e-13  # an amount on a node belongs to the cell above it


@pytree
class Batch:
    """Policies that read one table. ``risk`` has their rates and terms."""

    risk: Risk
    law: Int[Array | np.ndarray, "rows taps"]
    weight: Float[Array | np.ndarray, "rows taps"]
    """A row's law is this blend of the table's."""
    scale: Floats
    """The table's unit of money."""
    unit: Floats
    """What every payment is a multiple of, or 0."""
    top: Floats
    """How far a lattice for the period's tail must reach."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.law.shape[:1]


class Claim:
    """One claim's payment before the share. ``nudge`` adds a multiple of a slope to the table."""

    def __init__(
        self, table: Table, batch: Batch, nudge: tuple[Table, Floats] | None = None
    ) -> None:
        self.table, self.batch, self.nudge, self.xp = table, batch, nudge, namespace(table, batch)
        self.band, self.risk = claim_band(batch.risk), batch.risk
        self._blends: dict[int, Floats] = {}
        self._asked = collections.Counter[int]()
        origin = self.xp.zeros((1, *batch.law.shape[:1], 1), int)
        self.whole = [
            self.xp.exp(self._blend("moments", at, origin, [origin + 1.0])) for at in range(3)
        ]
        self.foot = (self.band.start + 0 * batch.scale)[None]
        self._at_foot = self._ratio(0, self.foot)
        self.positive = self._survival(self.foot)[0]

    def _blend(self, name: str, which: int, start: Integers, weights: list[Floats]) -> Floats:
        """Σ weight · the values from node ``start`` on, over each row's laws."""
        xp, batch = self.xp, self.batch

        def read(table: Table) -> Floats:
            values = getattr(table, name)[which]
            nodes, draws = values.shape[1:]
            if start.shape[-1] == 1:  # the draws share their nodes, and lie side by side
                at = (
                    (batch.law * nodes)[None, :, :, None]
                    + start[..., None]
                    + np.arange(len(weights))[None, None, None]
                )
                shares = batch.weight[None, :, :, None] * xp.stack(weights, -1)
                rows = xp.take(values.reshape(-1, draws), at.reshape(*at.shape[:2], -1), 0)
                return (shares.reshape(*at.shape[:2], 1, -1) @ rows)[:, :, 0]
            flat, total = values.reshape(-1), xp.zeros(())
            for tap in range(batch.law.shape[1]):
                at = (batch.law[None, :, tap, None] * nodes + start) * draws + np.arange(draws)[
                    None, None
                ]
                found = sum(x * xp.take(flat[node * draws :], at) for node, x in enumerate(weights))
                total = total + batch.weight[None, :, tap, None] * found
            return total

        if self.nudge is None:
            return read(self.table)
        return read(self.table) + read(self.nudge[0]) * self.nudge[1][None]

    def _steps(self, which: int, x: Floats) -> Floats:
        place = (x / self.table.origin).clip(max=self.table.values.shape[2] - 1)
        node, one = self.xp.floor(place * ON_NODE), [1 + 0 * place]
        survival = self._blend("values", 2, node.astype(int), one)
        if which == 2:
            return survival
        rise = place ** (which + 1) - node ** (which + 1)
        return self._blend("values", which, node.astype(int), one) + rise * survival

    def _scattered(self, which: int, place: Floats) -> Floats:
        """Where each draw has its own nodes, a row's laws are blended once, and then read often."""
        batch, (laws, nodes, draws) = self.batch, self.table.values.shape[1:]
        if which not in self._blends:
            shares = np.zeros((len(batch.law), laws))
            np.put_along_axis(shares, np.asarray(batch.law), batch.weight, 1)

            def blend(table: Table) -> Floats:
                if batch.law.shape[1] == 1:
                    return table.values[which][batch.law[:, 0]]
                return (shares @ table.values[which].reshape(laws, -1)).reshape(-1, nodes, draws)

            found = blend(self.table)
            self._blends[which] = (
                found
                if self.nudge is None
                else found + blend(self.nudge[0]) * self.nudge[1][:, None]
            )
        first = np.arange(len(batch.law))[:, None] * (nodes * draws) + np.arange(draws)[None]
        return on_grid(self._blends[which].ravel(), first[None], draws, nodes, place)

    def _smooth(self, which: int, x: Floats) -> tuple[Floats, Mask]:
        """The table's values, and where an amount is below all its nodes."""
        place = (self.xp.log2(x.clip(TINY)) - self.table.origin) * self.table.density
        self._asked[which] += len(place)
        if self.xp is np and place.shape[-1] > 1 and self._asked[which] > _WORTH_BLENDING:
            return np.exp(self._scattered(which, place)), place < 0
        start, weights = stencil(np.arange(float(self.table.values.shape[2])), place)
        return self.xp.exp(self._blend("values", which, start, weights)), place < 0

    def _ratio(self, which: int, amounts: Floats) -> Floats:
        """Of the part of a moment that is above each amount to the part below it."""
        xp, x, whole = self.xp, amounts / self.batch.scale[None], self.whole[which]
        if not self.table.density:
            below = self._steps(which, x)
            ratio = (xp.maximum(whole - below, 0.0) / below.clip(TINY)).clip(max=_ALL_ABOVE)
            return xp.where(x < np.inf, ratio, 0.0)
        ratio, small = self._smooth(which, x)
        if xp is not np or small.any():
            below = (x ** (which + 1)).clip(1 / _ALL_ABOVE) * self.whole[2]
            ratio = xp.where(small, whole / below - 1, ratio)
        return xp.where(x < np.inf, ratio, 0.0) if xp is not np or np.isinf(x).any() else ratio

    def _survival(self, amounts: Floats) -> Floats:
        x = amounts / self.batch.scale[None]
        if not self.table.density:
            return self._steps(2, x)
        found, small = self._smooth(2, x)
        return self.xp.where(small, self.whole[2], (found - NOISE).clip(0))

    def _between(self, which: int, foot: Floats, amounts: Floats) -> Floats:
        head, unit = (
            self._ratio(which, amounts),
            self.batch.scale * (1 if self.table.density else self.table.origin),
        )
        return (
            (foot - head)
            / (1 + head)
            * (self.whole[which] / (1 + foot) * unit[None] ** (which + 1))
        )

    def _capped(self, payments: Real) -> tuple[Floats, Floats]:
        paid = self.xp.minimum(
            payments + 0 * self.foot, self.xp.asarray(self.band.width + 0 * self.foot[0])[None]
        )
        jump = (
            0 * self.foot
            if self.band.jump is None
            else self.xp.minimum(paid, self.band.jump + 0 * self.foot[0])
        )
        return self.foot + (paid - jump), jump

    def limited(self, payments: Real = np.inf) -> Floats:
        """E min(payment, each amount)."""
        amounts, jump = self._capped(payments)
        ramp = self._between(0, self._at_foot, amounts)
        return ramp if self.band.jump is None else ramp + jump * self.positive[None]

    def moments(self, payments: Real = np.inf) -> tuple[Floats, Floats]:
        """`limited`, and the same of the square."""
        amounts, jump = self._capped(payments)
        ramp, first = self._between(0, self._at_foot, amounts), jump * self.positive[None]
        second = self._between(1, self._ratio(1, self.foot), amounts) - 2 * self.foot * ramp
        if self.band.limit is not None:  # far out, the difference above may be all rounding
            second = self.xp.minimum(second, ramp * (amounts - self.foot).clip(max=HUGE))
        return (ramp + first).clip(0), second.clip(0) + jump * (first + 2 * ramp)

    def survival(self, payments: Floats) -> Floats:
        inside = payments < self.xp.asarray(self.band.width + 0 * self.foot[0])[None]
        return self.xp.where(inside, self._survival(self._capped(payments)[0]), 0.0)
