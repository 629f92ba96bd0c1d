"""Hard books against the figures of an engine that shared no approximation with this one."""

import json

import hard_books
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperc

PINNED = json.loads((hard_books.DATA / "pinned.json").read_text())
QUICK = ("5 firms", "frequent", "franchises")
TYPICAL = {"rate": 0.1, "p": 0.3, "q": 0.3, "offspring_mean": 3, "offspring_var": 2, "share": 1}


def tolerance(name, has_fit):
    """The manual's, for explicit draws where there is a fit."""
    if name.endswith("_se"):
        return 0.1
    if name.endswith("_share") or name.startswith("events"):
        return 2e-2
    if name.startswith("total"):
        is_sum = name.endswith(("premium", "mean", "sd", "ratio", "adequacy"))
        return (1e-3 if has_fit else 1e-4) if is_sum else 3e-3 if "chance" not in name else 1e-2
    if "value_at_risk" in name:
        return 3e-3 if has_fit else 1e-3
    return 1e-3 if has_fit else 1e-4


@pytest.mark.filterwarnings("ignore:The fit failed")
@pytest.mark.parametrize(
    "book", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in hard_books.BOOKS]
)
def test_a_hard_book_has_its_pinned_figures(book):
    make, options = hard_books.BOOKS[book]
    table = make()
    prices = jaxperc.price(table, **options)
    found = hard_books.figures(prices)
    pinned = {name: np.array(x, float) for name, x in PINNED[book].items()}
    if options.get("principle") in ("tvar", "cost_of_capital"):
        # Where the VaR is at two equal limits, only the sum of their slopes was pinned rightly.
        for figures in (found, pinned):
            figures["d_limit"] = np.add(figures["d_limit"], figures.pop("d_aggregate_limit"))
    has_fit = "posterior" in options
    for name, wanted in pinned.items():
        figure = np.array(found[name], float)
        if name.startswith("d_"):
            size = table[name[2:]][: len(wanted)] if name[2:] in table.columns else None
            size = TYPICAL.get(name[2:], 1e5) if size is None else size.to_numpy()
            error = np.nan_to_num((figure - wanted) * size) / pinned["premium"]
            assert abs(error).max() < (1e-2 if has_fit else 1e-3), name
        elif name.startswith("events d_"):
            error = (figure - wanted) * prices.events[name.removeprefix("events d_")].to_numpy()
            assert abs(error).max() < 1e-3 * pinned["total tail_value_at_risk"], name
        else:
            # A thousandth of a cent is below the rounding of the remote layers.
            floor = 1e-3 * abs(wanted).max() if name.endswith("_share") else 0
            assert_allclose(
                figure,
                wanted,
                tolerance(name, has_fit),
                floor + 1e-5 * (book == "remote"),
                err_msg=name,
            )


@pytest.mark.slow
def test_the_slope_of_a_tvar_at_equal_limits_is_that_of_lowering_the_limit():
    table = hard_books.BOOKS["tvar"][0]()
    found = jaxperc.price(table, principle="tvar", gradients=True).table
    book = jaxperc.read_book(table)
    names = "rate p q cost_mean cost_sd offspring_mean offspring_var radius deductible"
    risk = jaxperc.Risk(**{x: getattr(book, x) for x in [*names.split(), "aggregate_limit"]})
    upper, lower = (
        jaxperc.premium(risk.replace(limit=x * book.limit), principle="tvar") for x in (1, 0.998)
    )
    slope = (upper - lower) / (0.002 * book.limit)
    assert_allclose(found["d_limit"], slope, 0, 3e-3)
