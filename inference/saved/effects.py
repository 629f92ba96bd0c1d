"""Apply a fit's rating factors to a book: what they add to each row, and what is new to them.

On the log or logit scale of its parameter, a row gets

    effect = Σ over numeric factors of β (x - centre) + Σ over classes of its level's effect,

shaped (rows, draws). β is a factor's coefficient, and the centre is the mean of x in the fit. A
level that the fit has not seen gets a normal draw that is seeded by its name, so that it has the
same price in any book.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxperc.files.cells.problems import quoted
from jaxperc.files.tables.features import level_key
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.factors import Factor
from jaxperc.messages import listing, notice, warn
from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import ByDraw, Column, Index, PerDraw

_LISTED = 10  # rows in a warning
_FAR_SDS = 1.0  # a number is far out if it lies this many sds beyond its fitted range
_FAR_YEARS = 2.5  # the same for a date, from the middle of the last cover: next year is nearer


def fresh_normal(name: str, count: int) -> PerDraw:
    """Evenly spaced standard normal quantiles, in an order that depends only on ``name``."""
    seed = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "little")
    return special.ndtri((np.random.default_rng(seed).permutation(count) + 0.5) / count)


class Effects(NamedTuple):
    """A fit's factors with their draws."""

    factors: Sequence[Factor]
    draws: Mapping[str, PerDraw]
    exchange: float = 1.0
    """What a unit of the fit's currency is worth in the book's."""

    def numbers(self, factor: Factor, policies: Policies) -> Column:
        """Each row's value of a numeric factor. An amount is converted to the fit's currency."""
        x = factor.numbers(policies)
        rate = self.exchange if factor.money else 1.0
        return x - np.log(rate) if factor.form == "log" else x / rate

    def levels(self, factor: Factor, levels: list[str]) -> ByDraw:
        """Each level's effect, shaped (levels, draws), with fresh draws for the unseen ones.

        The centre is the fitted levels' mean, so a new level also has that mean's error.
        """
        known = self.draws[factor.name].T
        spread = self.draws[f"{factor.name}_spread"]
        spread = spread * np.sqrt(1 + 1 / len(known))
        names = (f"{factor.name} {level_key(level)}" for level in levels[len(known) :])
        fresh = [spread * fresh_normal(name, len(spread)) for name in names]
        return namespace(known, spread).vstack([known, *fresh])

    def of(self, name: str, policies: Policies) -> Callable[[Index], ByDraw]:
        """Make a function from row indices to the effects on ``name``, shaped (rows, draws)."""
        acting = [x for x in self.factors if x.parameter == name]
        numeric = [x for x in acting if x.form != "class"]
        numbers = [self.numbers(x, policies) - x.centre for x in numeric]
        coded = [(x, *x.codes(policies)) for x in acting if x.form == "class"]
        tables = [(codes, self.levels(x, levels)) for x, codes, levels in coded]

        def effect(index: Index) -> ByDraw:
            parts = [table[codes[index]] for codes, table in tables]
            if numeric:
                coefficients = np.array([self.draws[x.name] for x in numeric])
                parts.append(np.column_stack([x[index] for x in numbers]) @ coefficients)
            return sum(parts[1:], parts[0])

        return effect

    def outside_the_fit(self, policies: Policies) -> "Extrapolation":
        """The levels of these rows that the fit has not seen, and their far-out numbers."""
        new_levels = {}
        far_rows = {}
        for factor in self.factors:
            rated = policies.take(np.flatnonzero(np.isnan(policies.column(factor.parameter))))
            if factor.form == "class":
                new_levels[factor] = set(factor.codes(rated)[1][len(factor.levels) :])
                continue
            values = self.numbers(factor, rated)
            room = _FAR_YEARS if factor.form == "trend" else _FAR_SDS * factor.sd
            far = rated.rows[(values < factor.low - room) | (values > factor.high + room)]
            far_rows[factor] = [*far[:_LISTED]], len(far)
        return Extrapolation(new_levels, far_rows)


class Extrapolation(NamedTuple):
    """Where some rows of a book lie outside the data of its fit."""

    new_levels: dict[Factor, set[str]]
    far_rows: dict[Factor, tuple[list[int], int]]
    """The numbers of the first few such rows, and how many there are."""


def tell_of_extrapolation(chunks: Sequence[Extrapolation], source: str) -> None:
    """Tell the user of new levels and far-out numbers, once for all the ``chunks`` of a book."""
    for factor in chunks[0].new_levels:
        levels = set().union(*(chunk.new_levels[factor] for chunk in chunks))
        if levels:
            notice(
                f"The fit has not seen these levels of {factor.feature}: "
                f"{listing(map(quoted, sorted(levels)))}. Each is a fresh draw about the centre."
            )
    for factor in chunks[0].far_rows:
        rows = [row for chunk in chunks for row in chunk.far_rows[factor][0]]
        count = sum(chunk.far_rows[factor][1] for chunk in chunks)
        ends = factor.low, factor.high
        low, high = np.exp(ends) if factor.form == "log" else ends
        subject = "the dates are" if factor.form == "trend" else f"{factor.column} is"
        if count:
            warn(
                f"{source}, rows {listing(rows, _LISTED, count)}: {subject} far outside what was "
                f"fitted, {low:.6g} to {high:.6g}. The premium extrapolates "
                f"{factor.feature}, and carries the uncertainty of its slope."
            )
