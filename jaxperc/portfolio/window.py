"""A window of amounts, the points at which it needs a total's transform, and what it reads there.

A transform here has one more point, s = i·`NEAR_ZERO`, which carries the mean of the very law that
the other points describe. A TVaR divides any gap between the two by the tail's chance.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxperc.loss.curves import Transform
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.inversion import contour, grid, lattice_points, lattice_survival, taper
from jaxperc.numerics.types import Floats, Host, Spectrum

NEAR_ZERO = 1e-40  # so near that products of transforms add their means exactly
SURELY = 10  # sds below its mean, under which a total has no mass to speak of
PAST_THE_TOP = 1.5  # tops: where a payment is cut short, out of the filter's sight
_READ_AT = np.linspace(0.3, 1, 1400)  # of the top: where a smooth curve is trusted, finely enough
_BESIDE = np.array(
    [3.0, 9.0, 15.0]
)  # cells from an amount: clear of what a lattice spreads of an atom


def logarithm(transform: Spectrum) -> Spectrum:
    """NumPy's own is ten times slower near the unit circle, for digits that do not count here."""
    found, real, imag = np.empty_like(transform), transform.real, transform.imag
    found.real, found.imag = np.log(real * real + imag * imag + TINY) / 2, np.arctan2(imag, real)
    return found


def with_mean(transform: Spectrum, mean: Floats) -> Spectrum:
    return with_last(transform, 1 - 1j * NEAR_ZERO * mean)


def mean_of(logs: Spectrum) -> float:
    return float(-logs[:, -1].imag.mean() / NEAR_ZERO)


def with_last(values: Spectrum, last: Floats) -> Spectrum:
    shape = np.broadcast_shapes(values.shape[:-1], last.shape)
    found = np.empty((*shape, values.shape[-1] + 1), complex)
    found[..., :-1], found[..., -1] = values, last
    return found


class Exceedance(NamedTuple):
    """Amounts, with the survival function and the stop-loss E(total - amount)+ at each."""

    amounts: Host
    survival: Host
    above: Host
    stepped: bool = False
    """Whether it comes from a lattice."""

    def tail(self, chance: float) -> Host:
        """VaR and TVaR."""
        amounts, survival, above, _ = self
        at = max(1, int(np.argmax(survival <= chance)))
        part = np.clip((survival[at - 1] - chance) / (survival[at - 1] - survival[at]), 0, 1)
        step = part * (amounts[at] - amounts[at - 1])
        excess = above[at - 1] - step * (survival[at - 1] + chance) / 2
        return amounts[at - 1] + step + np.array([0.0, excess / chance])

    def at(self, amount: float, side: int) -> Host:
        """The survival function just above an amount, or with a side of -1 just below it, and the
        stop-loss."""
        chance, above = (np.interp(amount, self.amounts, x) for x in (self.survival, self.above))
        if self.stepped:
            beside = amount + side * _BESIDE * (self.amounts[1] - self.amounts[0])
            near, far = -np.diff(np.interp(beside, self.amounts, self.above)) / np.diff(beside)
            chance = 2 * near - far
        return np.array([chance, above])


class Weights(NamedTuple):
    """Shaped (draws, points). The real part of a sum with these turns a change in the logarithm
    of the total's transform into that in its TVaR; and E(X exp(-s total)), over the transform,
    into X's share of the TVaR."""

    slope: Spectrum
    share: Spectrum

    @staticmethod
    def of_the_mean(draws: int, points: int, chance: float) -> "Weights":
        """Where the quantile is 0."""
        share = with_last(np.zeros((draws, points), complex), np.array(1 / (chance * draws)))
        return Weights(share * 1j / NEAR_ZERO, share)


class Window(NamedTuple):
    """Amounts from ``shift`` to ``top`` above it."""

    top: float
    shift: float
    banded: bool
    """Whether the total is smooth, and so known by a few frequencies rather than on a lattice."""
    refinement: int = 0
    """Of the points, from -1."""
    fineness: int = 0
    """Of the cells in which each policy's payment is taken, from -1."""

    @property
    def length(self) -> int:
        size = grid(self.refinement)
        return size.terms if self.banded else size.cells + 1

    @property
    def points(self) -> Spectrum:
        return contour(self.length) / self.top

    @property
    def end(self) -> float:
        """Where payments may be cut short."""
        return self.shift + PAST_THE_TOP * self.top if self.banded else self.top

    @property
    def spacing(self) -> float:
        """Of the lattice, which no payment should be taken more coarsely than."""
        return np.inf if self.banded else self.top / (self.length - 1)

    def transform(self, chances: Host, amounts: Host) -> Spectrum:
        """Of a discrete law. On a lattice, each amount is split between its two nearest nodes."""
        if self.banded:
            waves = np.exp(-np.minimum(amounts, self.end)[:, None] * self.points[None])
            return (chances @ waves.view(float)).view(complex)
        cells = self.length - 1
        place = np.minimum(amounts / self.top, 1.0) * cells
        node, part = np.floor(place).astype(int), place % 1
        index = np.tile(np.arange(len(node)), 2), np.concatenate([node, node + 1])
        split = sparse.csr_array((np.concatenate([1 - part, part]), index), (len(node), cells + 2))
        damping = np.exp(-lattice_points(cells)[0][0].real * np.arange(cells + 2))
        return np.fft.rfft(chances @ split * damping[None], 2 * cells)

    def _shifted(self, logs: Spectrum) -> Spectrum:
        return np.exp(logs[:, :-1] + self.points[None] * self.shift)

    def curve(self, logs: Spectrum, sharpness: float = 1.0) -> Exceedance:
        """Of the mixture of the draws."""
        gap = Pair.of(1 - self._shifted(logs).mean(0))
        mean = mean_of(logs) - self.shift
        if not self.banded:
            cells = np.asarray(lattice_survival(gap))
            step = self.top / len(cells)
            below = step * (np.cumsum(cells) - cells / 2)
            return Exceedance(step * (np.arange(len(cells)) + 0.5), cells, mean - below, True)
        zero, whole = np.zeros(()), Transform(np.array(self.top), gap, None)
        found = whole.curve(zero, np.array(np.inf), None, sharpness, zero).across(_READ_AT)
        amounts = self.shift + self.top * _READ_AT
        return Exceedance(amounts, np.asarray(found.survival), mean - np.asarray(found.below))

    def weights(self, logs: Spectrum, value_at_risk: float, chance: float) -> Weights:
        """An atom at the quantile is in the tail for as much of its chance as that has room for."""
        points = self.points
        if self.banded:
            wave = np.exp(points * (value_at_risk - self.shift)) * taper(self.length) / self.top
            below, short = wave / points, wave / points**2
        else:
            survival, cells = self.curve(logs).survival, self.length - 1
            at, nodes = int(np.argmax(survival <= chance)), np.arange(cells)
            before = survival[at - 1] if at else 1.0
            inside = (nodes < at) + (nodes == at) * (before - chance) / (before - survival[at])
            rows = np.stack([inside, (at - nodes).clip(0) * self.top / cells])
            found = np.fft.rfft(rows / lattice_points(cells)[1][None], 2 * cells).conj() / cells
            found[:, [0, -1]] /= 2
            below, short = found
        whole = self._shifted(logs)
        below, short = (
            with_last(whole * x[None], np.zeros(())) / (chance * len(logs)) for x in (below, short)
        )
        mean = Weights.of_the_mean(len(logs), self.length, chance)
        return Weights(mean.slope + short, mean.share - below)


def weighted(values: Spectrum, weights: Spectrum) -> Host:
    """The real part of a sum over the last two axes, the draws and the points."""
    weights = weights.sum(0, keepdims=True) if values.shape[-2] == 1 else weights
    return (values.reshape(*values.shape[:-2], -1) @ weights.ravel()).real


def tagged_on_lattice(transform: Spectrum, top: float) -> Spectrum:
    """E(X exp(-s X)), from the transform of an X that lives on the lattice below ``top``."""
    cells = transform.shape[-1] - 1
    nodes = np.arange(2 * cells) * (np.arange(2 * cells) <= cells) * top / cells
    return np.fft.rfft(np.fft.irfft(transform) * nodes[(None,) * (transform.ndim - 1)])
