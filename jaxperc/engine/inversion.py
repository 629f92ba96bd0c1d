"""From the Laplace transform φ of a book's total L to its tail, by one Fourier series.

On a *window* of amounts, of width w, let σ_k = a + 2πik and s_k = σ_k / w. Then

    P(L ≤ x) = Σ_k Re[f(σ_k) φ(s_k) exp(s_k x) / σ_k],

over all whole k, apart from copies of itself a window apart, which are damped by exp(-a). One more
division by σ gives E(x - L)⁺. The filter f is the transform of a narrow distribution, so it only
blurs L a little. A last point s, next to 0, gives the total probability and the mean.

Every reading is thus linear in φ. Transforms can be mixed and subtracted, and a reading's
derivative by φ is a row of numbers.
"""

from typing import NamedTuple

import numpy as np

from jaxperc.engine.transforms import Gaps
from jaxperc.numerics.arrays import absolute, frozen, loop, namespace
from jaxperc.numerics.types import Floats, Real

PASSING, EXCESS, DENSITY = range(3)
"""The readings at an amount x: P(L > x), E(L - x)⁺, and the density."""
EDGE = 0.03  # of a window, at each end, where it is not read
_NEXT_TO_0 = 1e-6
_HALVINGS = 24
_CLEAR = 4  # blurs, at which an atom no longer shows


class Window(NamedTuple):
    origin: Real
    width: Real
    terms: int
    lumpy: bool
    """Whether L may have atoms. The filter is then a normal's, which leaves no ripples. Otherwise
    it is flatter, and needs fewer terms."""

    @property
    def damping(self) -> float:
        return 8.0 if self.lumpy else 6.0

    @property
    def blur(self) -> Real:
        """The sd of the normal filter."""
        return 1.06 * self.width / self.terms

    @property
    def points(self) -> Gaps:
        return (
            np.append(self.damping + 2j * np.pi * np.arange(self.terms), 1j * _NEXT_TO_0)
            / self.width
        )

    def place(self, x: Real) -> Real:
        return (x - self.origin) / self.width

    def readers(self, amount: Real, bluntness: Real = 1.0) -> Gaps:
        """The readings at x are the real parts of these, shaped (..., 3, points), times φ."""
        xp = namespace(amount, self.origin, self.width)
        sigma = self.damping + 2j * np.pi * np.arange(self.terms)
        scaled = np.multiply.outer(bluntness, sigma / (2 * np.pi * self.terms))
        weights = np.exp(22 * scaled**2 if self.lumpy else -20 * scaled**8)
        weights *= np.where(np.arange(self.terms), 2, 1)
        x = xp.asarray(amount)[..., None]
        below = self.place(x) < EDGE
        inside = ~below & (self.place(x) < 1 - EDGE)
        series = inside * weights * xp.exp(sigma * xp.where(inside, x, self.origin) / self.width)
        alias = np.exp(-self.damping)
        mass = below + inside / (1 - alias)
        mean_less_x = 1j * self.width / _NEXT_TO_0 - x
        excess = mass * mean_less_x - inside * self.width * alias / (1 - alias) ** 2
        rows = (
            (-series / sigma, mass),
            (self.width * series / sigma**2, excess),
            (series / self.width, 0 * x),
        )
        return xp.stack(
            [xp.concatenate([row, end + 0 * row[..., :1]], -1) for row, end in rows], -2
        )


class Loss(NamedTuple):
    """The distribution of L as a sum of series, in several *versions*: the best, and its checks."""

    series: tuple[tuple[Window, Gaps, Floats], ...]
    """Each has its transforms, shaped (versions, points), and each version's bluntness."""
    removed: Real
    """The mean of what was cut off beyond the last window."""
    factors: Floats
    """For each check, the error of the best over their difference."""

    @property
    def window(self) -> Window:
        return self.series[-1][0]

    def read(self, x: Floats) -> Floats:
        """The readings of each version, shaped (..., versions, 3), at amounts (..., versions)."""
        readings = [
            (window.readers(x, bluntness) * transform[:, None]).sum(-1).real
            for window, transform, bluntness in self.series
        ]
        return sum(readings[1:], readings[0]) + self.removed * np.eye(3)[EXCESS]

    def error(self, figure: Floats, more: Real = 0.0) -> Floats:
        """That of the best version of a figure, with any ``more`` added to each check's."""
        return (absolute(frozen(figure[1:] - figure[0])) * self.factors + more).max()

    def tail(self, alpha: float) -> tuple[Floats, Floats]:
        """Each version's VaR and TVaR. The TVaR is least at the VaR, which is so held still."""
        still = frozen(self)
        window = still.window
        xp = namespace(still.series, still.removed)

        def halve(low: Floats, step: Floats) -> Floats:
            middle = low + step * window.width
            return xp.where(still.read(middle)[:, PASSING] > alpha, middle, low)

        lowest = window.origin + window.width * np.full(1 + len(self.factors), EDGE * 1.01)
        var = loop(halve, lowest, (1 - 2.02 * EDGE) * 0.5 ** np.arange(1, _HALVINGS), xp)
        passing, excess, density = self.read(var).T
        moved = var + (passing - frozen(passing)) / frozen(density).clip(1e-100)
        return moved, var + excess / alpha

    def at(self, x: Floats) -> Floats:
        """Each version's P(L > x), P(L ≥ x) and E(L - x)⁺, shaped (3, versions).

        At an atom, each probability is extrapolated from its own side.
        """
        window = self.window
        versions = np.ones(1 + len(self.factors))
        if not window.lumpy:
            return self.read(x * versions).T[np.array([PASSING, PASSING, EXCESS])]
        step = _CLEAR * window.blur * self.series[-1][2]
        passing, excess, density = self.read(x + np.arange(-3, 4)[:, None] * step).transpose(
            2, 0, 1
        )
        xp = namespace(passing)
        is_atom = density[3, 0] > 0.6 * (density[2, 0] + density[4, 0]) + 1e-9 / window.width

        def onward(side: Floats) -> Floats:
            """By the gentler of two steps, since the other may cross another atom."""
            near, far = side[:2] - side[1:]
            return side[0] + xp.where(absolute(near) < 2 * absolute(far), near, far)

        sides = xp.stack([onward(passing[4:]), onward(passing[2::-1]), onward(excess[4:])])
        return xp.where(is_atom, sides, xp.stack([passing[3], passing[3], excess[3]]))
