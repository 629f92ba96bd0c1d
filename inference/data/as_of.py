"""The day on which a loss run was drawn: the cover before it, and the claims known by then.

A claim's delay is lognormal, and is seen in whole days.
"""

import dataclasses
import datetime
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr

from jaxperc.files.cells.dates import read_date
from jaxperc.files.tables.features import TIME, cover_days, middle
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.factors import DELAY
from jaxperc.messages import InputError, listing, notice
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.types import Column, Floats, Real

Day = str | datetime.date
SINCE = ("days since the cover stopped", "days since it started")
_AT_ONCE = 1e-9  # days, in place of 0


def read_day(given: Day, order: str | None) -> float:
    date = read_date(str(given))
    if (date.ambiguous and order is None) or (
        day := date.value(order if date.ambiguous else None)
    ) is None:
        raise InputError(f"--as-of is {str(given)!r}: give a date such as 2026-06-30.")
    return float(np.datetime64(day, "D").astype(float))


def cut_at(policies: Policies, day: float, source: str) -> Policies:
    """The policies with only the cover up to the end of that day."""
    start, stop = cover_days(policies)
    if np.isnan(start).any():
        raise InputError(
            f"{source}, rows {listing(policies.rows[np.isnan(start)])}: --as-of needs the dates of "
            "cover, or a period that is a year. Add start_date and end_date."
        )
    earned = np.clip(day + 1, start, stop)
    if not (earned > start).any():
        raise InputError(f"No cover in {source} starts by the day of --as-of. Mend that date.")
    if (earned < stop).any():
        notice(
            f"Cover after --as-of is not exposure: {(earned < stop).sum():,} policies are cut "
            "short."
        )
    numbers = {"exposure": policies.column("exposure") * (earned - start) / (stop - start)}
    numbers |= {TIME: middle(start, earned)} if TIME in policies.numbers else {}
    # A loss is known if its delay, rounded down, reaches no further than that day.
    since = [np.maximum(day + 1 - x, 0) + 1 / 2 for x in (np.maximum(earned, start + 1), start)]
    numbers |= {SINCE[0]: since[0], SINCE[1]: np.maximum(since[1], since[0] + 1)}
    return dataclasses.replace(policies, numbers=policies.numbers | numbers)


def _score(days: Column, parameters: Mapping[str, Real]) -> Floats:
    median, sigma = (parameters[name] for name in DELAY)
    return (np.log(np.maximum(days, _AT_ONCE)) - jnp.log(median)) / sigma


def log_chance(days: Column, parameters: Mapping[str, Real]) -> Floats:
    """Of a delay of so many whole days. The nearer tail keeps the digits."""
    low, high = _score(days, parameters), _score(days + 1, parameters)
    near, far = (log_ndtr(jnp.where(low > 0, -a, b)) for a, b in ((low, high), (high, low)))
    return near + jnp.log(-jnp.expm1(far - near))


def known_share(least: Column, most: Column, parameters: Mapping[str, Real]) -> Floats:
    """Of the losses that happened evenly between so many days ago."""
    median, sigma = (parameters[name] for name in DELAY)

    def integral(days: Column) -> Floats:
        z = _score(days, parameters)
        return days * ndtr(z) - median * jnp.exp(sigma**2 / 2 + log_ndtr(z - sigma))

    return jnp.clip((integral(most) - integral(least)) / (most - least), TINY, 1.0)
