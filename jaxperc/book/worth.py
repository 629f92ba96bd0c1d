"""What each factor does to one policy's premium, and what its controls are worth.

Both are found by pricing the one row again: with some factors' effects set to 0, or with one of
its values switched. A factor acts only on a parameter that the row leaves to the fit.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from jaxperc.files.tables.features import BLANK
from jaxperc.files.tables.policies import Coded, Policies
from jaxperc.inference.data.factors import Factor
from jaxperc.inference.saved.carry import Carried

Price = Callable[[Policies, Carried], float]
"""The premium of one row."""
_CONTROL_COLUMNS = ["control", "now", "changed_to", "premium_after", "premium_saved"]


def _acting_factors(row: Policies, carried: Carried) -> list[Factor]:
    """The fit's factors of the parameters that this ``row`` leaves blank."""
    factors = carried.effects.factors
    return [factor for factor in factors if np.isnan(row.column(factor.parameter)[0])]


def _without(carried: Carried, factors: list[Factor]) -> Carried:
    """The fit with these ``factors`` at effects of 0. They stay in it, so kernels are shared."""
    names = {factor.name + suffix for factor in factors for suffix in ("", "_spread")}
    draws = {name: x * 0 if name in names else x for name, x in carried.draws.items()}
    return carried.with_draws(draws)


def factor_steps(row: Policies, carried: Carried, price: Price) -> dict[str, float]:
    """The premium with no factor, and then as each in turn is added. Empty if no factor acts."""
    factors = _acting_factors(row, carried)
    if not factors:
        return {}
    steps = {"At the centre": price(row, _without(carried, factors))}
    for count, factor in enumerate(factors, 1):
        label = f"{factor.parameter}: {factor.label}"
        steps[label] = price(row, _without(carried, factors[count:]))
    return steps


def _switched(factor: Factor, row: Policies) -> Iterator[tuple[str, str, Policies]]:
    """Each change of a control: its value now, its new value, and the changed row.

    A control is a column of two levels, or of 0 and 1. Any other factor yields nothing.
    """
    place = factor.feature.place
    if factor.form == "slope" and (factor.low, factor.high) == (0, 1):
        now = row.column(place)[0]
        if now in (0, 1):
            numbers = row.numbers | {place: np.array([1 - now])}
            yield f"{now:g}", f"{1 - now:g}", dataclasses.replace(row, numbers=numbers)
        return
    choices = [level for level in factor.levels if level != BLANK]
    if len(choices) != 2:
        return
    codes, levels = factor.codes(row)
    current = levels[codes[0]]
    for level in choices:  # a row that has neither level may change to either
        if level != current:
            coded = row.coded | {place: Coded(np.zeros(1, int), [level])}
            yield current, level, dataclasses.replace(row, coded=coded)


def controls(row: Policies, carried: Carried, price: Price) -> pl.DataFrame | None:
    """A row for each change of a control, with the largest saving first. None if there is none.

    A column may be a factor of several parameters. It is changed once, which acts through them all.
    """
    by_column = {factor.feature.place: factor for factor in _acting_factors(row, carried)}
    changes = [(x.column, *change) for x in by_column.values() for change in _switched(x, row)]
    if not changes:
        return None
    before = price(row, carried)
    records = []
    for control, now, changed_to, changed_row in changes:
        after = price(changed_row, carried)
        records.append((control, now, changed_to, after, before - after))
    table = pl.DataFrame(records, _CONTROL_COLUMNS, orient="row")
    return table.sort("premium_saved", descending=True)
