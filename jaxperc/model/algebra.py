"""The two operations on distributions from which every pass over a network is built.

A pass only ever mixes distributions and adds independent losses. So it is written once, over an
`Algebra` that says how to do so, and gives transforms, power series and moments alike.

A *mixture* here is a weighted sum of distributions, whose total weight may be below 1. For
instance, the attacks that have climbed to some device are a mixture whose weight is the probability
of climbing there. Every representation is linear, so mixing is ordinary ``*`` and ``+``. Only the
sum of independent losses differs. For mixtures x and y of total weights m and n, it is

    gaps, 1 - E exp(-sX)       n x + (m - x) y
    moments, E X and E X²      n x₁ + m y₁   and   n x₂ + 2 x₁ y₁ + m y₂
    power series, P(S = k)     the convolution of x and y
"""

import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar

from jaxperc.numerics.elementary import Pair
from jaxperc.numerics.types import Floats, Real

T = TypeVar("T", Pair, Floats)


@dataclasses.dataclass(frozen=True)
class Algebra(Generic[T]):
    """A representation of distributions, in which mixtures are linear.

    Attributes:
        nothing: The distribution of a loss of 0.
        join: ``join(x, y, x_weight, y_weight)`` is the mixture x with the independent mixture y
            added. A ``y_weight`` of None stands for 1, and saves a product.
    """

    nothing: Real
    join: Callable[[T, T, Real, Real | None], T]

    def add(self, x: T, y: T, x_weight: Real) -> T:
        """Add an independent y of weight 1 to a mixture x of weight ``x_weight``."""
        return self.join(x, y, x_weight, None)

    def thin(self, probability: Real, distribution: T) -> T:
        """The loss that has this distribution with this probability, and is otherwise 0."""
        return distribution * probability + (1 - probability) * self.nothing
