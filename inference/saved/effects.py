"""Apply a fit's rating factors to a book: what they add to each row, and what is new to them.

On the log or logit scale of its parameter, a row gets

    effect = Σ over numeric factors of β (x - centre) + Σ over classes of its level's effect,

shaped (rows, draws). β is a factor's coefficient, and the centre is the mean of x in the fit. A
level that the fit has not seen gets a normal draw that is seeded by its name, so that it has the
same price in any book.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import special

from jaxperc.files.cells.problems import quoted
from jaxperc.files.tables.features import level_key
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.factors import Factor
from jaxperc.messages import listing, notice, warn
from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import ByDraw, Column, Index, PerDraw

_FAR_SDS = 1.0  # beyond a number's fitted range
_FAR_YEARS = 2.5  # beyond the middle of the last fitted cover: next year's book is nearer


def fresh_normal(name: str, count: int) -> PerDraw:
    """Evenly spaced standard normal quantiles, in an order that depends only on ``name``."""
    seed = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "little")
    return special.ndtri((np.random.default_rng(seed).permutation(count) + 0.5) / count)


class Effects:
    """A fit's factors with their draws, and a record of the rows that lie outside its data.

    ``exchange`` is what a unit of the fit's currency is worth in the book's.
    """

    def __init__(self, factors: Sequence[Factor], draws: Mapping[str, PerDraw]) -> None:
        self.factors, self.draws, self.exchange = factors, draws, 1.0
        self._new: dict[Factor, set[str]] = {}
        self._far: dict[Factor, tuple[list[int], int]] = {}

    def numbers(self, factor: Factor, policies: Policies) -> Column:
        x, rate = factor.numbers(policies), self.exchange if factor.money else 1.0
        return x - np.log(rate) if factor.form == "log" else x / rate

    def levels(self, factor: Factor, levels: list[str]) -> ByDraw:
        """Each level's effect, shaped (levels, draws), with fresh draws for the unseen ones.

        The centre is the fitted levels' mean, so a new level also has that mean's error.
        """
        known, spread = self.draws[factor.name].T, self.draws[f"{factor.name}_spread"]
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
                slopes = np.array([self.draws[x.name] for x in numeric])
                parts.append(np.column_stack([x[index] for x in numbers]) @ slopes)
            return sum(parts[1:], parts[0])

        return effect

    def note(self, policies: Policies) -> None:
        """Record the unseen levels and the far-out numbers of these rows, for `tell`."""
        for x in self.factors:
            rows = policies.take(np.flatnonzero(np.isnan(policies.column(x.parameter))))
            if x.form == "class":
                self._new.setdefault(x, set()).update(x.codes(rows)[1][len(x.levels) :])
                continue
            values = self.numbers(x, rows)
            room = _FAR_YEARS if x.form == "trend" else _FAR_SDS * x.sd
            far = rows.rows[(values < x.low - room) | (values > x.high + room)]
            first, count = self._far.get(x, ([], 0))
            self._far[x] = [*first, *far[:10]][:10], count + len(far)

    def tell(self, source: str) -> None:
        """Report what `note` recorded, once for the whole book."""
        for x, levels in self._new.items():
            if levels:
                notice(
                    f"The fit has not seen these levels of {x.feature}: "
                    f"{listing(map(quoted, sorted(levels)))}. Each is a fresh draw about the "
                    "centre."
                )
        for x, (rows, count) in self._far.items():
            ends = np.exp([x.low, x.high]) if x.form == "log" else (x.low, x.high)
            what = "the dates are" if x.form == "trend" else f"{x.column} is"
            if count:
                warn(
                    f"{source}, rows {listing(rows, count=count)}: {what} far outside what was "
                    f"fitted, {ends[0]:.6g} to {ends[1]:.6g}. The premium extrapolates "
                    f"{x.feature}, and carries the uncertainty of its slope."
                )
