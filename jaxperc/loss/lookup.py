"""What terms and a period make of a tabulated law, for many policies and draws at once.

Arrays are shaped (rows, draws), or with amounts along a first axis. All of it runs on NumPy or JAX.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float, Int

from jaxperc.loss.period import any_attack, count_exponent
from jaxperc.loss.table import NOISE, Table
from jaxperc.loss.terms import claim_band
from jaxperc.model.risk import Risk, field
from jaxperc.numerics.arrays import TINY, last, loop, namespace, pytree
from jaxperc.numerics.elementary import decay
from jaxperc.numerics.interpolation import stencil
from jaxperc.numerics.inversion import lattice_gap, lattice_survival
from jaxperc.numerics.types import Floats, Host, Integers, Mask, Real

_ALL_ABOVE = 1e100  # the ratio of what is above an amount to what is below it, at 0
_ON_NODE = 1 + 1e-13  # an amount on a node belongs to the cell above it
_PANJER = 80  # cells: up to here the recursion is faster than an FFT
_HALVINGS = 20  # of the bracket of a quantile, before one step of the secant
_FLAT = 1 + 1e-10  # a level that a staircase meets to rounding is met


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
        node, one = self.xp.floor(place * _ON_NODE), [1 + 0 * place]
        survival = self._blend("values", 2, node.astype(int), one)
        if which == 2:
            return survival
        rise = place ** (which + 1) - node ** (which + 1)
        return self._blend("values", which, node.astype(int), one) + rise * survival

    def _smooth(self, which: int, x: Floats) -> tuple[Floats, Mask]:
        """The table's values, and where an amount is below all its nodes."""
        place = (self.xp.log2(x.clip(TINY)) - self.table.origin) * self.table.density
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
        return (ramp + first).clip(0), second.clip(0) + jump * (first + 2 * ramp)

    def survival(self, payments: Floats) -> Floats:
        inside = payments < self.xp.asarray(self.band.width + 0 * self.foot[0])[None]
        return self.xp.where(inside, self._survival(self._capped(payments)[0]), 0.0)


def _summed(risk: Risk, cells: Floats) -> Floats:
    """The survival function of a period's sum on a lattice, from that of one claim."""
    xp, count = namespace(cells), len(cells)
    if xp is not np or count > _PANJER:
        gap = count_exponent(last(risk), lattice_gap(xp.moveaxis(cells, 0, -1)))
        return xp.moveaxis(lattice_survival(decay(gap)), -1, 0)
    attacks, some = risk.rate * risk.exposure, any_attack(risk, cells[0])
    spread = attacks * field(risk, "frailty")
    masses = (cells[:-1] - cells[1:]) / (1 + spread * cells[0])
    weighted = masses * np.arange(1.0, count)[:, None, None] * (attacks - spread)
    chances = np.empty(
        (count, *some.shape)
    )  # from the last cell back, so that each sum runs forward
    chances[-1] = np.exp(-count_exponent(risk, cells[0]))
    for n in range(1, count):
        found = np.einsum("jrd,jrd->rd", weighted[:n], chances[-n:]) / n
        if risk.frailty is not None:
            found += spread * np.einsum("jrd,jrd->rd", masses[:n], chances[-n:])
        chances[-n - 1] = found
    survival = np.empty_like(chances)
    survival[0] = some
    for n in range(1, count):
        np.subtract(survival[n - 1], chances[-n - 1], out=survival[n])
    return survival


class Sum:
    """A period's sum of payments up to ``span``. Periods of one claim are look-ups, and only the
    rest is read from a lattice, which keeps the mean and has the limit or the unit on its nodes.

    ``limit`` is the policy's before any nudge, so that a small change moves no node to another
    cell.
    """

    def __init__(self, claim: Claim, span: Floats, count: int, limit: Real) -> None:
        self.claim, xp, risk, unit = claim, claim.xp, claim.risk, claim.batch.unit
        whole = unit * (count - 1) >= span
        self.grain, planned = (
            xp.where(whole, unit, xp.where(limit < span, x, span))
            for x in (claim.band.width, limit)
        )
        block = xp.floor((count - 1) * planned / span)
        self.step = xp.where(block > 0, self.grain / block.clip(1), span / (count - 1))
        self.block = xp.where(block > 0, block, count + 1)
        self.index = np.arange(float(count))[:, None, None]
        nodes = self.step[None] * np.arange(count + 1.0)[:, None, None]
        self.cells = xp.diff(claim.limited(nodes), axis=0) / self.step[None]
        self.attacks = risk.rate * risk.exposure
        none = xp.exp(-count_exponent(risk, claim.positive))
        self.one = (
            self.attacks * none / (1 + field(risk, "frailty") * self.attacks * claim.positive)
        )
        self.survival = _summed(risk, self.cells)
        self.rest = self.survival - self.one[None] * self.cells

    def _weights(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """On the cells: for the survival function S at x, and the integrals of S and 2xS."""
        xp, place, index = self.claim.xp, x / self.step, self.index
        cell = xp.floor(place * _ON_NODE).clip(0, len(index) - 1)
        # The density jumps at each atom, so a slope must not reach across one.
        start = xp.floor(cell / self.block) * self.block
        low = xp.maximum(cell - 1, start)[None]
        high = xp.minimum(cell + 1, (start + self.block).clip(max=len(index)) - 1)[None]
        slope = (1.0 * (index == high) - (index == low)) / (high - low).clip(1)
        within, below = (place - cell)[None], (place[None] - index).clip(0, 1)
        return (
            (index == cell[None]) + (within - 0.5) * slope,
            self.step[None] * (below + within * (within - 1) / 2 * slope),
            self.step[None] ** 2 * below * (2 * index + below),
        )

    def _dot(self, weights: Floats, cells: Floats) -> Floats:
        return self.claim.xp.einsum(
            "krd,krd->rd", self.claim.xp.broadcast_to(weights, cells.shape), cells
        )

    def limited(self, x: Floats) -> tuple[Floats, Floats]:
        """E min(sum, x), and the same of the square."""
        at, first, second = self._weights(x)
        mean, square = (moment[0] for moment in self.claim.moments(x[None]))
        # The lattice spreads each claim. That counts wherever the other claims stay below x.
        spread = self._dot(second, self.cells) - square
        spread *= (self.attacks * (1 - self._dot(at, self.survival)) - self.one).clip(0)
        return (
            self.one * mean + self._dot(first, self.rest),
            self.one * square + self._dot(second, self.rest) - spread,
        )

    def along(self, amounts: Host) -> tuple[Host, Host]:
        """`limited` at many amounts, on the host. The rest's survival is flat within a cell."""
        place = amounts / self.step[None]
        cell = np.floor(place).clip(0, len(self.index) - 1)
        at = cell[..., 0].astype(int), np.arange(place.shape[1])[None]

        def integral(cells: Floats, power: int) -> Host:
            parts = np.asarray(cells * ((self.index + 1) ** power - self.index**power))
            before = (np.cumsum(parts, 0) - parts)[at]
            return (before + cells[at] * (place**power - cell**power)) * self.step[None] ** power

        mean, square = self.claim.moments(amounts)
        others = (self.attacks[None] * (1 - self.survival[at]) - self.one[None]).clip(0)
        spread = (integral(self.cells, 2) - square) * others
        return (
            self.one[None] * mean + integral(self.rest, 1),
            self.one[None] * square + integral(self.rest, 2) - spread,
        )

    def quantile(
        self, chance: Floats, span: Floats, mix: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        """The least x, up to ``span``, that the ``mix`` of the draws exceeds with at most this
        chance; and E min(sum, x) there."""
        xp, rest = self.claim.xp, mix(self.rest)

        def beyond(x: Floats) -> Floats:
            one = mix(self.one * self.claim.survival(x[None])[0])
            return one + self._dot(self._weights(x)[0], rest)

        def halve(low: Floats, width: Floats) -> Floats:
            return xp.where(beyond(low + width) > chance * _FLAT, low + width, low)

        widths = span[None] * 0.5 ** np.arange(1.0, _HALVINGS + 1)[:, None, None]
        low = loop(halve, 0 * span * rest[0], widths, xp)
        high = low + widths[-1]
        before, after = beyond(low), beyond(high)
        found = low + widths[-1] * ((before - chance) / (before - after).clip(TINY)).clip(0, 1)
        atom = xp.round(found / self.grain) * self.grain
        found = xp.where(
            (self.block <= len(self.index)) & (abs(atom - found) <= widths[-1]), atom, found
        )
        found = xp.where(mix(any_attack(self.claim.risk, self.claim.positive)) > chance, found, 0.0)
        one = mix(self.one * self.claim.limited(found[None])[0])
        return found, one + self._dot(self._weights(found)[1], rest)
