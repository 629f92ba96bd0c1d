"""Distributions on a few values, read from the text that users write: ``2:0.3 3:0.4 4:0.3``.

Each pair is a value and its probability. A mapping says the same, and a lone number is a point
mass. Percentages and decimal commas are accepted. The result is a `Discrete`, two arrays with the
values along a last axis, so that a book can hold a different distribution for each policy.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxperc.messages import InputError
from jaxperc.model.domain import MAX_CHILDREN, MAX_RADIUS
from jaxperc.numerics.types import Floats

_TYPED_SUM = 1e-6  # by which probabilities typed in decimals may miss 1
_SUPPORT = {"offspring": (1, MAX_CHILDREN), "source_depth": (0, MAX_RADIUS), "hit_chance": (0, 1)}
_EXAMPLE = {
    "offspring": "2:0.3 3:0.4 4:0.3",
    "source_depth": "0:0.1 3:0.9",
    "hit_chance": "0.01:0.9 0.3:0.1",
}
_PAIR = re.compile(
    r"""
    ([^\s:;,|]+)                        # the value
    \s*:\s*
    (\d*[.,]?\d+(?:[eE][-+]?\d+)?)\.?   # its probability, with a decimal point or comma
    \s*(%?)
    [\s,;|]*                            # whatever separates it from the next pair
    """,
    re.VERBOSE,
)
# The "0," that starts a value such as the one in "0,05:1". Other commas may separate pairs.
_VALUE_WITH_COMMA = re.compile(r"(?<![^\s;|])0,(?=\d+%?\s*:)")


class Discrete(NamedTuple):
    """Values and their probabilities along the last axis. Leading axes broadcast like a field."""

    values: Floats
    weights: Floats

    def mean(self) -> Floats:
        """The mean. It is measured from the first value, so that a point mass's is exact."""
        first = self.values[..., :1]
        return first[..., 0] + (self.weights * (self.values - first)).sum(-1)

    def variance(self) -> Floats:
        return (self.weights * (self.values - self.mean()[..., None]) ** 2).sum(-1)


OneDiscrete = str | Mapping[int, float] | float
DiscreteLike = OneDiscrete | Discrete | list[OneDiscrete]


def _number(text: str) -> float:
    number = float(text.removesuffix("%").replace(",", "."))
    return number / 100 if text.endswith("%") else number


def _pairs(spec: OneDiscrete | Floats) -> list[tuple[float, float]]:
    """The (value, probability) pairs. Raise `ValueError` if some text is not part of a pair."""
    if isinstance(spec, Mapping):
        return [(float(value), float(weight)) for value, weight in spec.items()]
    text = str(spec).strip()
    if ":" not in text:
        return [(float(text), 1.0)]
    text = _VALUE_WITH_COMMA.sub("0.", text)
    if _PAIR.sub("", text):
        raise ValueError(text)
    return [(_number(x), _number(weight + percent)) for x, weight, percent in _PAIR.findall(text)]


def parse_discrete(spec: OneDiscrete | Floats, name: str) -> Discrete:
    """Read one distribution for the field ``name``, from text, a mapping or a number.

    Values of probability 0 are dropped. The text of an `InputError` is the remedy alone, so that
    the caller can say where the value came from.

    >>> parse_discrete("4:75% 2:0,25", "offspring")
    Discrete(values=array([2., 4.]), weights=array([0.25, 0.75]))
    """
    low, high = _SUPPORT[name]
    try:
        values, weights = np.array(sorted(_pairs(spec))).T
    except (ValueError, TypeError):
        raise InputError(f"write value:probability pairs, such as {_EXAMPLE[name]}") from None
    inside = np.all((values >= low) & (values <= high))
    if name == "hit_chance":
        if not inside:
            raise InputError("give probabilities from 0 to 1, such as 0.05 or 5%")
    elif not (inside and np.all(values == np.floor(values))):
        raise InputError(f"use whole numbers from {low} to {high:,} before each colon")
    if len(set(values)) < len(values):
        raise InputError("list each value once")
    if not (np.all(weights >= 0) and abs(weights.sum() - 1) <= _TYPED_SUM):
        raise InputError(
            f"give probabilities that add up to 1 (these add up to {weights.sum():.7g})"
        )
    return Discrete(values[weights > 0], weights[weights > 0] / weights.sum())


def stack_discrete(distributions: Sequence[Discrete]) -> Discrete:
    """Stack distributions of unequal length, padding each with its first value at no weight."""
    width = max(len(distribution.values) for distribution in distributions)
    values, weights = np.zeros((2, len(distributions), width))
    for row, (own_values, own_weights) in enumerate(distributions):
        values[row] = own_values[0]
        values[row, : len(own_values)] = own_values
        weights[row, : len(own_values)] = own_weights
    return Discrete(values, weights)


def is_discrete(spec: DiscreteLike | ArrayLike | None) -> bool:
    """Whether a field holds a distribution, or a sequence with one, and not only numbers."""
    if isinstance(spec, list | tuple) and not isinstance(spec, Discrete):
        return any(is_discrete(item) for item in spec)
    return isinstance(spec, str | Mapping | Discrete)


def as_discrete(spec: DiscreteLike, name: str) -> Discrete:
    """Read a distribution, or a sequence of them with one for each policy."""
    if isinstance(spec, Discrete):
        return spec
    try:
        if isinstance(spec, list | tuple):
            return stack_discrete([parse_discrete(item, name) for item in spec])
        return parse_discrete(spec, name)
    except InputError as error:
        raise InputError(f"{name} is {spec!r}: {error}.") from None
