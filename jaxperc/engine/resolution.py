"""The two resolutions at which policies are priced, and the tolerances that choose between them.

A policy is priced at the first. One that misses a tolerance takes the second's powers, and its
lattice if need be. If the fault is still in the powers, it is inverted directly. No more is tried.
"""

from typing import NamedTuple

BIG = 1e30  # stands for an amount with no limit, since infinity would spoil differences
ENDLESS = 1e25  # any amount above it was made from BIG

BOOK_TOLERANCE = 3e-3  # of the book's VaR and TVaR, and of a cover's expected recovery
RETURN_TOLERANCE = 1e-2  # of the loss at each return period
SD_TOLERANCE = 1e-3  # of the book's sd
CHANCE_TOLERANCE = 1e-2  # of the probability that the book passes an amount
EVENT_TOLERANCE = 2e-2  # of one event's quantile
INTERVAL_TOLERANCE = 1.5e-2  # of the ends of a premium's interval
LOW_END = 0.01  # of the premium: a lower end than that is only right to the tolerance of that

FEW_DRAWS = 16  # up to which a book is priced as finely as one with no fit


class Resolution(NamedTuple):
    powers: int
    """Of the amount, in an attack's survival function."""
    nodes: tuple[int, ...]
    """Of the Chebyshev series, along each of `jaxperc.engine.attacks.AXES`."""
    cells: int
    """Of the lattice on which a period's claims are summed."""
    dtype: str = "float64"
    """That of the arrays by row, draw and cell."""


class Accuracy(NamedTuple):
    first: Resolution
    second: Resolution
    moments: float
    """The tolerance of a policy's mean, sd and premium."""
    quantile: float
    """That of its VaR and TVaR."""

    @property
    def tolerances(self) -> tuple[float, float, float]:
        """Those two, and that of the ends of its interval."""
        return self.moments, self.quantile, 5 * self.moments


_FINE = 48, (14, 6, 20, 10, 10, 6)
_WITH_NO_FIT = Accuracy(Resolution(*_FINE, 96), Resolution(*_FINE, 3840), 1e-4, 1e-3)
_UNDER_A_FIT = Accuracy(
    Resolution(24, (10, 4, 14, 6, 6, 4), 16, "float32"),
    Resolution(48, (14, 6, 20, 8, 8, 6), 480),
    3e-3,
    1e-2,
)


def accuracy(draws: int, explicit: bool) -> Accuracy:
    """What suits a book with so many draws. An ``explicit`` count of draws is held to 0.1%.

    A posterior is some 30% wide, so more digits under a fit would help nobody. Its 0.3% leaves room
    for the error of carrying figures between draws.
    """
    if draws <= FEW_DRAWS:
        return _WITH_NO_FIT
    return _UNDER_A_FIT._replace(moments=1e-3, quantile=3e-3) if explicit else _UNDER_A_FIT
