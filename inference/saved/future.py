"""The years that a fit has not seen: their effects, and the trend that an actuary selects for them.

A new year's effects are drawn afresh under each draw's ``year_sd``, and are the same for every
policy and every book. A selected trend g replaces the fitted one, β, from the fit's last day T on:

    the effect on the log scale at time t = β (min(t, T) - centre) + log(1 + g) max(t - T, 0).
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxperc.config import pairs
from jaxperc.files.cells.numbers import read_number
from jaxperc.files.tables.features import YEAR, middle
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.factors import TRENDED, Factor
from jaxperc.inference.data.years import exposed_days, first_day, year_parts
from jaxperc.inference.saved.effects import fresh_normal
from jaxperc.inference.saved.result import Fit
from jaxperc.messages import InputError
from jaxperc.numerics.types import Floats, Index, PerDraw
from jaxperc.pricing.request import INTERVAL

FutureTrend = str | Sequence[str] | Mapping[str, float | str] | None
"""Such as ``"rate=5%"``, a list of those, or ``{"rate": 0.05}``."""

UNDATED = 2200  # the year in which a row with no dates starts, which no fit has seen


def new_year(name: str, sd: Floats) -> Floats:
    """The draws of an effect of that name, whose factor has the mean 1."""
    return sd * fresh_normal(name, len(sd)) - sd**2 / 2


def year_shares(policies: Policies) -> tuple[Index, Float[np.ndarray, "rows years"]]:
    """The calendar years of a book, and the part of each row's cover in each."""
    start, stop = exposed_days(policies)
    undated = np.isnan(start)
    days = np.maximum(np.floor(YEAR * policies.column("exposure")), 1)
    start = np.where(undated, first_day(UNDATED), start)
    parts = year_parts(start, np.where(undated, start + days, stop))
    row, part = np.nonzero(parts.share)
    years, place = np.unique(parts.year[row, part], return_inverse=True)
    shares = np.zeros((len(start), len(years)))
    shares[row, place] = parts.share[row, part]
    return years, shares


def read_future_trend(given: FutureTrend) -> dict[str, float]:
    """The yearly growth of each name.

    >>> read_future_trend(["rate=5%", "cost_mean=-0.02"])
    {'rate': 0.05, 'cost_mean': -0.02}
    """
    if not isinstance(given, Mapping):
        given = pairs("--future-trend", [given] if isinstance(given, str) else given)
    growth = {}
    for name, value in given.items():
        number = read_number(value if isinstance(value, str) else f"{value:.17e}")
        size = number.value(("," if "," in str(value) else ".") if number.ambiguous else None)
        if name not in TRENDED or size is None or not (-1 < size < (10 if number.percent else 1)):
            raise InputError(
                f"--future-trend {name}={value}: give a yearly change of {' or '.join(TRENDED)} "
                "above -100%, such as rate=5% or cost_mean=0.05."
            )
        growth[name] = size
    return growth


def last_day(fit: Fit) -> float | None:
    """T, in calendar years: the end of the day of the loss run, or else that of the cover."""
    if fit.as_of is None:
        return fit.past.end
    day = np.array([np.datetime64(fit.as_of, "D").astype(float) + 1])
    return float(middle(day, day)[0])


def with_selected(factors: Sequence[Factor], names: Sequence[str], at: float) -> list[Factor]:
    """The factors with the trends of these names stopped at T, and a selected one from there."""
    trends = [x for x in factors if x.form == "trend" and x.parameter in names]
    stopped = [x._replace(turn=at) if x in trends else x for x in factors]
    return stopped + [Factor(name, "", "future", turn=at) for name in names]


def trends_in_words(factors: Sequence[Factor], draws: Mapping[str, PerDraw]) -> list[str]:
    """A sentence on the trend of each of the rate and the costs."""
    sentences = []
    for name in TRENDED:
        by_form = {x.form: x for x in factors if x.parameter == name}
        past = "has no fitted trend"
        if "trend" in by_form:
            growth = np.expm1(np.quantile(draws[by_form["trend"].name], [1 / 2, *INTERVAL]))
            past = "has a fitted trend of {:+.1%} a year ({:+.1%} to {:+.1%})".format(*growth)
        future = ", which goes on into the future" * ("trend" in by_form)
        if "future" in by_form:
            selected = np.expm1(draws[by_form["future"].name][0])
            future = f", and a selected one of {selected:+.1%} from the fit's last day on"
        sentences.append(f"{name} {past}{future}.")
    return sentences
