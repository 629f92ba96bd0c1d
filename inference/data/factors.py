"""Rating factors: how they are written, what a fit remembers of them, and each row's value.

A factor ties a column of the policies to one parameter, in one of four forms. The form ``slope`` is
linear in a number, ``log`` in its logarithm and ``trend`` in the date of cover, while ``class`` has
an effect for each level. The fit keeps each factor's levels, or its centre and range, so that a
later book is coded in the same way.
"""

import re
from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np

from jaxperc.files.cells.numbers import WORDS_OR_BLANKS
from jaxperc.files.cells.vocabulary import ANSWERS
from jaxperc.files.tables.features import BLANK, Feature, level_key
from jaxperc.files.tables.policies import Policies
from jaxperc.messages import InputError, listing
from jaxperc.numerics.types import Column, Flags, Index

POOLED = ("rate", "p", "q", "cost_mean")
"""The parameters that may vary by segment and by rating factor."""
TRENDED = ("rate", "cost_mean")
DELAY = ("delay_median", "delay_sigma")
"""The median of the reporting delay in days, and the sd of its logarithm."""
HAZARD = "delay_hazard"
POWER = "frailty_power"
"""The power of a firm's gamma factor by which its costs move."""
MAX_LEVELS = 2000  # each is a parameter, and the sampler keeps a matrix of them all
Factors = str | Sequence[str] | Mapping[str, str | Sequence[str]] | None


class Factor(NamedTuple):
    """A rating factor as a fit remembers it.

    A class has ``levels``. A number acts through its distance from ``centre``, after any logarithm,
    and ``sd``, ``low`` and ``high`` describe it in the fitted data. ``money`` says whether it is an
    amount, which must be converted for a book in another currency. With a ``cause`` it acts on that
    alone. At the time ``turn`` a fitted trend stops, and one of the form ``future`` starts.
    """

    parameter: str
    column: str
    form: str
    levels: Sequence[str] = ()
    centre: float = 0.0
    sd: float = 1.0
    low: float = 0.0
    high: float = 0.0
    money: bool = False
    cause: str = ""
    turn: float | None = None

    @property
    def feature(self) -> Feature:
        form = self.form.replace("future", "trend")
        return Feature(self.parameter, self.column, form, self.cause)

    @property
    def label(self) -> str:
        labels = {"log": f"log({self.column})", "trend": "trend", "future": "future_trend"}
        return ":".join(filter(None, [self.cause, labels.get(self.form, self.column)]))

    @property
    def name(self) -> str:
        """The name of its draws and its prior. A slash is replaced, since NetCDF allows none."""
        mark = "_" if self.feature.form == "trend" else ":"
        return self.parameter + mark + self.label.replace("/", "_")

    def numbers(self, policies: Policies) -> Column:
        """Each row's number, or its logarithm for the form ``log``. It is NaN if there is none."""
        values = policies.column(self.feature.place)
        with np.errstate(all="ignore"):
            values = np.log(values) if self.form == "log" else values
        if self.turn is not None:
            so_far = np.minimum(values, self.turn)
            values = values - so_far if self.form == "future" else so_far
        return np.where(np.isfinite(values), values, np.nan)

    def codes(self, policies: Policies) -> tuple[Index, list[str]]:
        """Each row's place among the levels, which are extended by those that are new."""
        levels = {level_key(level): level for level in self.levels}
        aliases = _aliases(levels.keys())
        items = policies.coded[self.feature.place].items
        codes = policies.codes(self.feature.place)
        keys = [level_key(item or "") for item in items]
        keys = [key if key in levels else aliases.get(key, key) for key in keys]
        for index in np.unique(codes):
            levels.setdefault(keys[index], items[index] or "")
        places = {key: index for index, key in enumerate(levels)}
        return np.array([places.get(key, 0) for key in keys])[codes], list(levels.values())


def _aliases(levels: Set[str]) -> dict[str, str]:
    """Other spellings that a later book may use for these levels, each with the level it means."""
    is_binary = {"yes", "no"} <= levels or {"1", "0"} <= levels
    answers = ANSWERS | ({"1": "yes", "0": "no"} if is_binary else {})
    aliases = {key: x for x in sorted(levels) for key in answers if answers[key] == answers.get(x)}
    if BLANK in levels:  # a fit that never met NA or None as a word met it as a blank
        aliases |= dict.fromkeys(WORDS_OR_BLANKS, BLANK)
    return aliases


def _texts(factors: Factors) -> Sequence[str]:
    """Write the factors as a list of texts NAME=COLUMN, however they were given."""
    if isinstance(factors, str):
        return [factors]
    if not isinstance(factors, Mapping):
        return factors or []
    lists = {name: [x] if isinstance(x, str) else x for name, x in factors.items()}
    return [f"{name}={column}" for name, columns in lists.items() for column in columns]


def parse_factors(factors: Factors, trend: bool) -> list[Feature]:
    """Read the user's factors, and add the two trends if ``trend`` asks for them.

    >>> parse_factors(["rate=log(revenue)"], False)
    [Feature(parameter='rate', column='revenue', form='log', cause='')]
    """
    features = []
    for text in _texts(factors):
        name, _, column = (part.strip() for part in text.partition("="))
        name, _, cause = (part.strip() for part in name.partition(":"))
        if name not in (TRENDED if cause else POOLED) or not column:
            raise InputError(
                f"--factor {text}: write NAME=COLUMN, NAME=log(COLUMN) or NAME=class(COLUMN), "
                f"where NAME is one of {listing(POOLED)}, rate:CAUSE or cost_mean:CAUSE."
            )
        match = re.fullmatch(r"(?i)(log|class|slope)\s*\(\s*(.+?)\s*\)", column)
        column, form = (match[2], match[1].lower()) if match else (column, "auto")
        if form in ("log", "slope") and name in ("p", "q"):
            raise InputError(f"--factor {text}: p and q take only classes. Band the column.")
        features.append(Feature(name, column, form, cause))
    if trend:
        features += [Feature(name, "", "trend") for name in TRENDED]
    return features


def learn(feature: Feature, policies: Policies, used: Flags, money: bool) -> Factor:
    """Make a `Factor` with the levels, or the range, of the rows that it acts on."""
    factor = Factor(*feature[:3], cause=feature.cause)
    rows = policies.take(np.flatnonzero(used))
    if feature.form == "class":
        factor = factor._replace(levels=tuple(sorted(factor.codes(rows)[1], key=level_key)))
        varies = len(factor.levels) > 1
        if len(factor.levels) > MAX_LEVELS:
            raise InputError(
                f"--factor {feature}: it has {len(factor.levels):,} levels, and the most is "
                f"{MAX_LEVELS:,}. Group them, or fit each firm's own level with --frailty."
            )
    else:
        x = factor.numbers(rows)
        centre, sd, low, high = map(float, (x.mean(), x.std(), x.min(), x.max()))
        factor = factor._replace(centre=centre, sd=sd, low=low, high=high, money=money)
        varies = factor.low < factor.high
    if not varies:
        is_trend = feature.form == "trend"
        flag, constant = ("--trend", "dates") if is_trend else (f"--factor {feature}", "value")
        raise InputError(
            f"{flag}: every policy has the same {constant}, so it cannot be fitted. Leave it out."
        )
    return factor
