"""What each factor does to one policy's premium, and what its controls are worth.

Both are found by pricing the one row again: with some factors' effects set to 0, or with one of
its values switched. A factor acts only on a parameter that the row leaves to the fit.
"""

import copy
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
_CONTROLS = ["control", "now", "changed_to", "premium_after", "premium_saved"]


def factor_steps(row: Policies, carried: Carried, price: Price) -> dict[str, float]:
    """The premium with no factor, and then as each in turn is added."""
    factors = [x for x in carried.effects.factors if np.isnan(row.column(x.parameter)[0])]
    steps = {}
    for count in range(len(factors) + 1 if factors else 0):
        some = copy.copy(carried)
        # The later factors stay, with effects of 0, so that every step runs the same kernels.
        later = {x.name + end for x in factors[count:] for end in ("", "_spread")}
        some.draws = {name: x * (name not in later) for name, x in carried.draws.items()}
        some.effects = carried.effects._replace(draws=some.draws)
        last = factors[count - 1]
        steps[f"{last.parameter}: {last.label}" if count else "At the centre"] = price(row, some)
    return steps


def _switched(factor: Factor, row: Policies) -> Iterator[tuple[str, str, Policies]]:
    """Each change of a control: its value now, its new value, and the changed row.

    A control is a column of two levels, or of 0 and 1. Any other factor yields nothing.
    """
    place = factor.feature.place
    if factor.form == "slope" and (factor.low, factor.high) == (0, 1):
        if (now := row.column(place)[0]) in (0, 1):
            changed = dataclasses.replace(row, numbers=row.numbers | {place: np.array([1 - now])})
            yield f"{now:g}", f"{1 - now:g}", changed
    elif len(choices := [level for level in factor.levels if level != BLANK]) == 2:
        codes, levels = factor.codes(row)
        for level in (level for level in choices if level != levels[codes[0]]):
            coded = row.coded | {place: Coded(np.zeros(1, int), [level])}
            yield levels[codes[0]], level, dataclasses.replace(row, coded=coded)


def controls(row: Policies, carried: Carried, price: Price) -> pl.DataFrame | None:
    """A row for each change of a control, through every parameter that it is a factor of."""
    acting = (x for x in carried.effects.factors if np.isnan(row.column(x.parameter)[0]))
    columns = {x.feature.place: x for x in acting}.values()
    changes = [(x.column, *change) for x in columns for change in _switched(x, row)]
    if not changes:
        return None
    before = price(row, carried)
    rows = []
    for *names, changed in changes:
        after = price(changed, carried)
        rows.append((*names, after, before - after))
    return pl.DataFrame(rows, _CONTROLS, orient="row").sort("premium_saved", descending=True)
