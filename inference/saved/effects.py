"""What a fit's rating factors and reporting delay do to each row of a book.

On the log or logit scale of its parameter, a row gets

    effect = Σ over numeric factors of β (x - centre) + Σ over classes of its level's effect,

shaped (rows, draws). β is a factor's coefficient, and the centre is the mean of x in the fit. A
level that the fit has not seen gets a normal draw. That is the same for every such level, so that
no price depends on a spelling.

Claims-made cover pays the claims that are reported during it, on losses since its retroactive date.
Let S(t) be the probability that a loss is still unreported after t days, and U its integral from 0.
If the cover runs from a to b days after that date, it expects the claims of

    ∫ (1 - S) from a to b  =  (b - a) - (U(b) - U(a))

days of losses. With no such date it is *mature*, and expects those of its whole length, b - a.

The same formula gives the part of any cover's claims that a loss run shows, which a back-test
needs. Then a and b are the days from the end of the cover to the loss run, and from its start.

U is tabulated under each draw and read by linear interpolation, so each row is four entries of a
design matrix. The nodes are 3% apart, which leaves under a thirtieth of a day in a year's cover.
"""

import difflib
import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxperc.asking import ask, confirm, flag, is_accepted
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.units import fold
from jaxperc.files.tables.claims_made import LONGEST_DAYS, days_since_retroactive
from jaxperc.files.tables.features import BLANK
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.as_of import SINCE
from jaxperc.inference.data.factors import DELAY, HAZARD, Factor
from jaxperc.inference.likelihood.delay import days_known, in_bands
from jaxperc.messages import listing, notice
from jaxperc.numerics.arrays import is_traced, namespace
from jaxperc.numerics.types import ByDraw, Column, Floats, Index, PerDraw
from jaxperc.pricing.rating import Sparse

_DAYS = np.geomspace(0.5, 2 * LONGEST_DAYS, 400)


def unreported_days(draws: Mapping[str, Floats]) -> Floats:
    """U at each node, shaped (nodes, draws)."""
    delays = {name: draws[name] for name in (*DELAY, HAZARD) if name in draws}
    nodes = in_bands(_DAYS)

    def under(draw: Mapping[str, Floats]) -> Floats:
        return _DAYS - days_known(nodes, draw)

    if is_traced(delays):
        return jax.vmap(under, out_axes=1)(delays)
    by_draw = zip(*map(np.asarray, delays.values()), strict=True)
    return np.column_stack([under(dict(zip(delays, draw, strict=True))) for draw in by_draw])


def unmatured(policies: Policies) -> Sparse | None:
    """(U(b) - U(a)) / (b - a) by row, as weights of the nodes. None if every row is mature."""
    first, last = days_since_retroactive(policies)
    if SINCE[0] in policies.numbers:  # the cover was cut at the day of a loss run
        first, last = (policies.column(name) for name in SINCE)
    young = first < LONGEST_DAYS
    if not young.any():
        return None
    # a and b are shaped (rows, 2). A mature row gets any two nodes, with weights of 0.
    ends = np.where(young[:, None], np.column_stack([first, last]), _DAYS[:2])
    place = np.interp(ends, _DAYS, np.arange(len(_DAYS)))
    below = np.minimum(place.astype(int), len(_DAYS) - 2)
    scale = np.array([-1, 1]) * young[:, None] / np.diff(ends)  # ∓1 / (b - a)
    fraction = place - below  # of the way to the node above
    nodes = np.hstack([below, below + 1])
    return Sparse(nodes, np.hstack([scale * (1 - fraction), scale * fraction]))


_ALIKE = 0.85  # difflib's ratio, from which a new level may be another spelling of a known one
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
        spread = self.draws[f"{factor.name}_spread"] * np.sqrt(1 + 1 / len(known))
        fresh = [spread * fresh_normal(factor.name, len(spread))] * (len(levels) - len(known))
        return namespace(known, spread).vstack([known, *fresh])

    def of(self, name: str, policies: Policies, cause: str = "") -> Callable[[Index], ByDraw]:
        """Make a function from row indices to the effects on ``name``, shaped (rows, draws).

        They are those that all causes share, or else those of one ``cause`` alone.
        """
        acting = [x for x in self.factors if (x.parameter, x.cause) == (name, cause)]
        numeric = [x for x in acting if x.form != "class"]
        numbers = [self.numbers(x, policies) - x.centre for x in numeric]
        coded = [(x, *x.codes(policies)) for x in acting if x.form == "class"]
        tables = [(codes, self.levels(x, levels)) for x, codes, levels in coded]

        def effect(index: Index) -> ByDraw:
            parts = [table[codes[index]] for codes, table in tables]
            if numeric:
                coefficients = np.array([self.draws[x.name] for x in numeric])
                parts.append(np.column_stack([x[index] for x in numbers]) @ coefficients)
            return sum(parts[1:], parts[0]) if parts else np.zeros((len(index), 1))

        return effect

    def ask_of_extrapolation(
        self, policies: Policies, source: str, is_a_test: bool = False
    ) -> None:
        """Ask about new levels and far-out numbers. A back-test only notes the second."""
        for factor in (x for x in self.factors if x.form != "future"):
            rated = policies.take(np.flatnonzero(np.isnan(policies.column(factor.parameter))))
            if factor.form == "class":
                new = factor.codes(rated)[1][len(factor.levels) :]
                ask_of_new_levels(factor.column, new, factor.levels, source)
                continue
            values = self.numbers(factor, rated)
            room = _FAR_YEARS if factor.form == "trend" else _FAR_SDS * factor.sd
            far = rated.rows[(values < factor.low - room) | (values > factor.high + room)]
            if not len(far):
                continue
            ends = factor.low, factor.high
            low, high = np.exp(ends) if factor.form == "log" else ends
            subject = "the dates are" if factor.form == "trend" else f"{factor.column} is"
            doubt = (
                f"{source}, rows {listing(far)}: {subject} far outside what was fitted, {low:.6g} "
                f"to {high:.6g}. The premium would extrapolate {factor.feature}."
            )
            remedy = "If its unit differs from the fit's, give --scale." * (factor.form != "trend")
            notice(doubt) if is_a_test else confirm("extrapolation", doubt, remedy)


def ask_of_new_levels(column: str, new: Sequence[str], known: Sequence[str], source: str) -> None:
    """A new level is asked about if it nearly spells a known one, or is a third answer."""
    by_word = {fold(level): level for level in known}
    are_answers = {*known} - {BLANK} == {"yes", "no"}
    for level in new:
        # Codes that differ by a digit are different classes.
        words = [x for x in by_word if re.sub(r"\D", "", x) == re.sub(r"\D", "", level)]
        close = [by_word[x] for x in difflib.get_close_matches(fold(level), words, 1, _ALIKE)]
        option, word = ("set", column) if level == BLANK else ("level", f"{column}:{level}")
        meanings = [
            f"If it means {quoted(meant)}, give {flag(option, f'{word}={meant}')}."
            for meant in (["yes", "no"] if are_answers else close)
        ]
        if meanings and not is_accepted("new-levels"):
            ask(
                f"{source}, column {column!r}: the fit has not seen {quoted(level)}. "
                f"{' '.join(meanings)} If it is a class of its own, give --accept new-levels."
            )
    if new:
        notice(
            f"The fit has not seen these levels of {column}: {listing(map(quoted, new))}. Each is "
            "a fresh draw about the centre, with wider uncertainty."
        )
