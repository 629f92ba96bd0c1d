"""A period's sum of claims that are read from tables. Arrays are shaped as in `lookup`."""

import copy
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxperc.loss.lookup import ON_NODE, Claim
from jaxperc.loss.period import any_attack, count_exponent
from jaxperc.model.loss_moments import LossMoments, compound
from jaxperc.model.risk import Risk, assemble, field
from jaxperc.numerics.arrays import TINY, last, loop, namespace
from jaxperc.numerics.elementary import decay
from jaxperc.numerics.inversion import lattice_gap, lattice_survival
from jaxperc.numerics.types import Floats, Host, Real

_PANJER = 80  # cells: up to here a recursion is faster than an FFT
_BY_PRODUCT = 4096  # amounts times cells: up to here a matrix product is faster than a running sum
_HALVINGS = 20  # of the bracket of a quantile, before one step of the secant
_FLAT = 1 + 1e-10  # a level that a staircase meets to rounding is met
_ROUNDING = 1e-13  # of a chance on a lattice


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


def _added(one: Floats, other: Floats) -> Floats:
    """The survival function of two independent amounts' sum, from theirs."""
    xp, count = namespace(one, other), len(one)
    masses = -xp.diff(other, axis=0, prepend=xp.ones_like(other[:1]))
    if xp is not np or count > _PANJER:
        spectra = [xp.fft.rfft(x, 2 * count, axis=0) for x in (one, masses)]
        return other + xp.fft.irfft(spectra[0] * spectra[1], axis=0)[:count]
    one, masses = np.broadcast_arrays(one, masses)
    back = one[::-1].copy()
    sums = [np.einsum("jrd,jrd->rd", masses[: n + 1], back[-n - 1 :]) for n in range(count)]
    return other + np.stack(sums)


def period_moments(claims: Sequence[Claim], payments: Real = np.inf) -> LossMoments:
    """The exact moments of a period's sum of payments, each held to an amount."""
    each = [compound(x.risk, *(moment[0] for moment in x.moments(payments))) for x in claims]
    return LossMoments(*(sum(parts[1:], parts[0]) for parts in zip(*each, strict=True)))


def any_claim(claims: Sequence[Claim]) -> Floats:
    return -claims[0].xp.expm1(-sum(count_exponent(x.risk, x.positive) for x in claims))


class Sum:
    """A period's sum of payments up to ``span``. Periods of one claim are look-ups, and only the
    rest is read from a lattice, which keeps the mean and has the limit or the unit on its nodes.

    ``claims`` are the firm's own, and then Poisson streams from events, which bring none if they
    are ``idle``. ``limit`` is the policy's before any nudge, so that a small change moves no node
    to another cell.
    """

    def __init__(
        self, claims: Sequence[Claim], span: Floats, count: int, limit: Real, idle: bool = False
    ) -> None:
        self.claims, claim = claims, claims[0]
        self.xp, xp, risk, unit = claim.xp, claim.xp, claim.risk, claim.batch.unit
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
        self.cells = [xp.diff(x.limited(nodes), axis=0) / self.step[None] for x in claims]
        active = claims[: 1 if idle else None]
        self.attacks = [x.risk.rate * x.risk.exposure * (x in active) for x in claims]
        self.none = xp.exp(-sum(count_exponent(x.risk, x.positive) for x in active))
        self.one = [attacks * self.none for attacks in self.attacks]
        """For each stream: the chance that its claim is the only one, over that of paying."""
        self.one[0] = self.one[0] / (1 + field(risk, "frailty") * self.attacks[0] * claim.positive)
        first = 0 if risk.frailty is None else 1
        if len(active) == 1 or first:
            self.survival = _summed(risk, self.cells[0])
        if len(active) > 1:  # Poisson streams merge into one
            rate = sum(self.attacks[first:]) + TINY
            merged = self._each([x / rate for x in self.attacks[first:]], self.cells[first:])
            others = _summed(assemble(rate=rate), merged)
            self.survival = _added(self.survival, others) if first else others
        self.rest = self.survival - self._each(self.one, self.cells)

    @staticmethod
    def _each(weights: Sequence[Floats], values: Iterable[Floats]) -> Floats:
        terms = [weight[None] * x for weight, x in zip(weights, values, strict=True)]
        return sum(terms[1:], terms[0])

    def hit(self, stream: int) -> "Sum":
        """The same period with one more attack of a stream."""
        more, missed = copy.copy(self), 1 - self.claims[stream].positive
        more.attacks = [x + (at == stream) for at, x in enumerate(self.attacks)]
        more.one = [x * missed + (at == stream) * self.none for at, x in enumerate(self.one)]
        more.none, more.survival = self.none * missed, _added(self.survival, self.cells[stream])
        more.rest = more.survival - self._each(more.one, self.cells)
        return more

    def _weights(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """On the cells: for the survival function S at x, and the integrals of S and 2xS."""
        xp, place, index = self.xp, x / self.step, self.index
        cell = xp.floor(place * ON_NODE).clip(0, len(index) - 1)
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
        return self.xp.einsum("krd,krd->rd", self.xp.broadcast_to(weights, cells.shape), cells)

    def limited(self, x: Floats) -> tuple[Floats, Floats]:
        """E min(sum, x), and the same of the square."""
        at, first, second = self._weights(x)
        mean, square = self._dot(first, self.rest), self._dot(second, self.rest)
        below = 1 - self._dot(at, self.survival)
        for claim, cells, attacks, one in zip(
            self.claims, self.cells, self.attacks, self.one, strict=True
        ):
            exact = [moment[0] for moment in claim.moments(x[None])]
            # The lattice spreads each claim. That counts wherever the other claims stay below x.
            spread = (self._dot(second, cells) - exact[1]) * (attacks * below - one).clip(0)
            mean, square = mean + one * exact[0], square + one * exact[1] - spread
        return mean, square

    def along(self, amounts: Floats) -> Callable[["Sum"], tuple[Floats, Floats]]:
        """`limited` at many amounts, on the host, for this sum or one with more hits. The rest's
        survival is flat within a cell."""
        place = amounts / self.step[None]
        cell = np.floor(place).clip(0, len(self.index) - 1)
        at = cell[..., 0].astype(int), np.arange(place.shape[1])[None]
        weights = {}
        if len(amounts) * len(self.index) <= _BY_PRODUCT:
            ends = np.arange(len(self.index) + 1.0)[None, None]
            reached = np.minimum(ends, place.transpose(1, 0, 2)) * self.step[:, None]
            weights = {power: np.diff(reached**power) for power in (1, 2)}

        def integral(cells: Floats, power: int) -> Host:
            if weights:
                return (weights[power] @ np.asarray(cells).transpose(1, 0, 2)).transpose(1, 0, 2)
            parts = np.asarray(cells * ((self.index + 1) ** power - self.index**power))
            before = (np.cumsum(parts, 0) - parts)[at]
            return (before + cells[at] * (place**power - cell**power)) * self.step[None] ** power

        means, squares = zip(*(claim.moments(amounts) for claim in self.claims), strict=True)
        spreads = [integral(x, 2) - square for x, square in zip(self.cells, squares, strict=True)]

        def read(total: Sum) -> tuple[Floats, Floats]:
            below, second = 1 - total.survival[at], integral(total.rest, 2)
            for attacks, one, spread in zip(total.attacks, total.one, spreads, strict=True):
                second = second - spread * (attacks[None] * below - one[None]).clip(0)
            first = self._each(total.one, means) + integral(total.rest, 1)
            return first, self._each(total.one, squares) + second

        return read

    def distorted(self, function: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
        """∫ function(S) - S between two amounts, where S is the survival function: first of
        all the draws together, and then of each."""
        xp = self.xp
        chance = xp.concatenate([self.survival.mean(-1, keepdims=True), self.survival], -1)
        edges = self.step[None] * np.arange(len(self.index) + 1.0)[:, None, None]
        inside = (chance > _ROUNDING) & (chance < 1)
        safe = xp.where(inside, chance, 0.5)
        widths = xp.diff(edges.clip(low[None], high[None]), axis=0)
        return (xp.where(inside, function(safe) - safe, 0.0) * widths).sum(0)

    def quantile(
        self, chance: Floats, span: Floats, mix: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        """The least x, up to ``span``, that the ``mix`` of the draws exceeds with at most this
        chance; and E min(sum, x) there."""
        xp, rest = self.xp, mix(self.rest)

        def beyond(x: Floats) -> Floats:
            one = mix(self._each(self.one, (claim.survival(x[None]) for claim in self.claims))[0])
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
        found = xp.where(mix(any_claim(self.claims)) > chance, found, 0.0)
        one = mix(self._each(self.one, (claim.limited(found[None]) for claim in self.claims))[0])
        return found, one + self._dot(self._weights(found)[1], rest)
