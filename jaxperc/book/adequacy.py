"""Judge the premium that was written against the one that the model asks for.

For a policy with written premium W, expected loss E, technical premium P, a fixed expense F and a
variable expense v, which is a part of the gross premium:

    gross premium   G = (P + F) / (1 - v)
    loss ratio          E / W
    break-even loss B = W (1 - v) - F
    expected profit     B - E
    combined ratio      1 - (B - E) / W
    adequacy            W / G

A class's ratios, and the book's, are ratios of sums. They leave out the policies whose written
premium is blank. The arithmetic takes JAX's arrays as well as NumPy's.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from jaxperc.files.cells.vocabulary import WRITTEN
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.policy_values import EXPENSES
from jaxperc.numerics.arrays import namespace
from jaxperc.numerics.types import Floats

Columns = Mapping[str, Floats]
UNDERPRICED = "underpriced_chance"
_ADDITIVE = ("loss_mean", "premium", "gross_premium", "tail_share")
_COMPARED = (
    WRITTEN,
    "compared loss",
    "compared premium",
    "compared profit",
)  # the rows of `compared`


def charges(policies: Policies, names: set[str]) -> dict[str, Floats]:
    """The expenses and the written premium, if they are among the table's columns ``names``."""
    columns: dict[str, Floats] = {}
    if names & EXPENSES.keys():
        columns |= {name: np.nan_to_num(policies.column(name)) for name in EXPENSES}
    if WRITTEN in names:
        columns[WRITTEN] = policies.column(WRITTEN)
    return columns


def break_even(book: Columns) -> Floats | None:
    """What each written premium leaves for losses, after expenses. None if the book has none."""
    if WRITTEN not in book:
        return None
    fixed, variable = (book.get(name, 0.0) for name in EXPENSES)
    return book[WRITTEN] * (1 - variable) - fixed


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    """A quotient that is infinite for a positive amount over 0, and NaN for a blank or 0 / 0.

    Those cases are kept out of the division itself, so that gradients stay finite.
    """
    xp = namespace(numerator, denominator)
    ordinary = (denominator > 0) & ~xp.isnan(numerator)
    ratio = xp.where(ordinary, numerator, 0.0) / xp.where(ordinary, denominator, 1.0)
    infinite = (denominator == 0) & (numerator > 0)
    return xp.where(ordinary, ratio, xp.where(infinite, np.inf, np.nan))


def commercial_columns(book: Columns, priced: Columns) -> dict[str, Floats]:
    """What the ``book``'s expenses and written premium add to its ``priced`` columns."""
    added = {}
    gross_premium = priced["premium"]
    if EXPENSES.keys() <= book.keys():
        fixed, variable = (book[name] for name in EXPENSES)
        gross_premium = (priced["premium"] + fixed) / (1 - variable)
        added["gross_premium"] = gross_premium
    if (for_losses := break_even(book)) is not None:
        profit = for_losses - priced["loss_mean"]
        added |= ratios(book[WRITTEN], priced["loss_mean"], gross_premium, profit)
    return added


def compared(priced: Columns) -> Floats:
    """The arguments of `ratios`, shaped (4, rows). A row with no written premium has zeros."""
    xp = namespace(priced)
    written = priced[WRITTEN]
    asked = priced.get("gross_premium", priced["premium"])
    amounts = written, priced["loss_mean"], asked, priced["expected_profit"]
    return xp.stack([xp.where(xp.isnan(written), 0.0, amount) for amount in amounts])


def ratios(written: Floats, loss: Floats, asked: Floats, profit: Floats) -> dict[str, Floats]:
    """The figures that judge a written premium, for policies or for sums of them."""
    return {
        WRITTEN: written,
        "combined_ratio": _ratio(written - profit, written),
        "expected_profit": profit,
        "loss_ratio": _ratio(loss, written),
        "adequacy": _ratio(written, asked),
    }


def class_sums(labels: pl.Series, priced: Columns) -> pl.DataFrame:
    """Some rows' additive columns, summed by their ``labels``."""
    columns = {name: priced[name] for name in _ADDITIVE if name in priced}
    if WRITTEN in priced:
        columns |= dict(zip(_COMPARED, compared(priced), strict=True))
    rows = pl.DataFrame({"class": labels, "policies": np.ones(len(labels), int), **columns})
    return rows.group_by("class").sum()


def by_class(name: str, parts: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """A row for each class of the column ``name``, from the `class_sums` of a book's parts."""
    table = pl.concat(parts).group_by("class").sum()
    # Labels that are numbers come first, in their numerical order, and then the others by name.
    table = table.sort(pl.col("class").cast(pl.Float64, strict=False), "class", nulls_last=True)
    if WRITTEN in table.columns:
        class_ratios = ratios(*table.select(_COMPARED).to_numpy().T)
        table = table.drop(_COMPARED).with_columns(pl.DataFrame(class_ratios))
    table = table.with_columns(pl.col(pl.Float64).fill_nan(None))
    clashes = name in table.columns[1:]  # as when the book is summed by its written_premium
    return table.rename({"class": f"{name} class" if clashes else name})
