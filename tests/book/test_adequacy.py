"""Written premium: how it is read, and the ratios and probabilities that it gives."""

import re
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
import xarray as xr
from histories import LONE
from numpy.testing import assert_allclose
from scipy import stats

import jaxperc
from jaxperc.inference import observe
from jaxperc.inference.saved.result import assemble_fit

BOOK = {"rate": [1.0, 2.0, 3.0], "Trade": ["Retail", "Bank", "retail"]}
EXPENSES = {"fixed_expense": 100, "variable_expense": 0.2}
RATES = np.linspace(0.5, 2.5, 40)


def fit():
    posterior = xr.Dataset({"rate": (("chain", "draw"), [RATES])})
    return assemble_fit(
        {"posterior": posterior}, {"held": {"cost_family": "gamma"}, "verdicts": []}
    )


@pytest.mark.parametrize(
    ("header", "cell", "options"),
    [
        ("Written Premium", 1500, {}),
        ("GWP ($000)", 1.5, {}),
        ("Premium (our share)", 1500, {}),
        ("Gross Premium (100%)", 3000, {}),
        ("Premium (EUR)", 1200, {"exchange": {"EUR": 1.25}}),
        (
            "Charged",
            3000,
            {"columns": {"written_premium": "Charged"}, "basis": {"written_premium": "100%"}},
        ),
    ],
)
def test_the_markets_headers(header, cell, options, tmp_path):
    book = {"rate": [1.2], "share": [0.5], header: [cell]}
    total = jaxperc.price(book, set=LONE, principle="fair", **options).total
    assert_allclose([total.written_premium, total.loss_ratio, total.adequacy], [1500, 0.4, 2.5])
    jaxperc.check(book, set=LONE, output=tmp_path, **options)
    assert jaxperc.price(tmp_path / "policies.csv").total.written_premium == 1500


def test_oed_has_no_premium_where_it_has_its_default_of_0():
    book = {"AccNumber": [1, 2], "PolNumber": [1, 2], "PolGrossPremium": [2000, 0]}
    with pytest.warns(jaxperc.JaxpercWarning, match="no written premium: 1"):
        prices = jaxperc.price(book, set=LONE | {"rate": 1})
    assert prices.table["loss_ratio"].to_list() == [0.5, None] and prices.total.loss_ratio == 0.5


def test_a_premium_column_that_is_no_amount_or_no_use_stops_nothing():
    assert jaxperc.price({"rate": [1], "Premium": ["TBA"]}, set=LONE).total.adequacy is None
    assert observe({"Premium": [-5], "total_loss": [0]}, set=LONE).fitted == ("rate",)


@pytest.mark.parametrize("terms", [{}, {"limit": 1e9}], ids=["closed forms", "the engine"])
def test_ratios_by_policy_by_class_and_for_the_book(terms):
    book, given = BOOK | {"GWP": [1000, 3000, 0]}, LONE | EXPENSES | terms
    prices = jaxperc.price(book, set=given, principle="fair", by="trade")
    gross = np.array([1100, 2100, 3100]) / 0.8
    assert_allclose(prices.table["loss_ratio"], [1, 2 / 3, np.inf], 1e-4)
    assert_allclose(prices.table["adequacy"], [1000, 3000, 0] / gross, 1e-4)
    assert prices.by.select("trade", "policies").rows() == [("Bank", 1), ("Retail", 2)]
    assert_allclose(prices.by["loss_ratio"], [2 / 3, 4], 1e-4)
    assert_allclose(prices.by["adequacy"], [3000 / gross[1], 1000 / gross[::2].sum()], 1e-4)
    assert_allclose(
        [prices.total.loss_ratio, prices.total.adequacy], [1.5, 4000 / gross.sum()], 1e-4
    )


@pytest.mark.parametrize("terms", [{}, pytest.param({"limit": 1e9}, marks=pytest.mark.slow)])
def test_the_chance_of_being_underpriced_counts_the_draws(terms):
    written = np.array([1200, 2000, 9000])
    prices = jaxperc.price({"GWP": written}, set=LONE | EXPENSES | terms, posterior=fit())
    gross = (1000 * RATES + 0.1 * 1000 * np.sqrt(2 * RATES) + 100) / 0.8
    assert_allclose(prices.table["underpriced_chance"], (gross[None] > written[:, None]).mean(1))


def exceedance(amount, rate=6):
    counts = np.arange(1, 80)
    return stats.poisson.pmf(counts, rate) @ stats.gamma.sf(amount, counts, scale=1000)


@pytest.mark.slow
def test_the_chance_of_a_deficit():
    for written, wanted in ((4000, exceedance(9300)), (200, exceedance(180)), (100, 1)):
        given = LONE | EXPENSES | {"written_premium": written}
        total = jaxperc.price(BOOK, set=given, tail=0.99, policy_tails=False).total
        assert_allclose(total.deficit_chance, wanted, 1e-3)


@pytest.mark.slow
def test_a_program_can_move_the_written_premium():
    book = jaxperc.read_book(BOOK, set=LONE | {"written_premium": 3000}, tail=0.99)

    def deficit_probability(written):
        return jaxperc.evaluate(book.replace(written_premium=written)).total.deficit_chance

    value, derivative = jax.jit(jax.value_and_grad(deficit_probability))(3200.0)
    assert_allclose(
        [value, derivative], [exceedance(9600), exceedance(9601.5) - exceedance(9598.5)], 2e-3
    )
    assert_allclose(deficit_probability(5e3), exceedance(15e3), 3e-3)


@pytest.mark.parametrize(
    ("premium", "flags", "message"),
    [
        (-5, "", r"book.csv, row 2, column 'Premium': -5 is out of range: give a premium of 0"),
        (5, "--by Region", r"--by Region: book.csv has no such column. Use one of .*'Premium'"),
        (5, "--by-output by.csv", "--by-output needs --by"),
        (5, "--by rate --by-output out.csv", "Give each its own file"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(run, premium, flags, message):
    pl.DataFrame(LONE | {"rate": [1], "Premium": premium}).write_csv("book.csv")
    result = run("price", "book.csv", "-o", "out.csv", *flags.split())
    assert result.code == 2 and re.search(message, result.err), result.err
    assert [path.name for path in Path().iterdir()] == ["book.csv"]


@pytest.mark.slow
@pytest.mark.parametrize("layers", [1, pytest.param(2)])
def test_a_stop_loss_far_below_the_mean_attaches_with_the_chance_of_any_claim(layers):
    book = {"rate": [6]}
    if layers == 2:  # the aggregate limit is never reached, but takes the route of a tower
        book = {"policy_id": ["A"] * 2, "layer": [1, 2], "rate": [6] * 2, "attachment": [0, 500]}
        book |= {"limit": [500, None], "aggregate_limit": [1e6, None]}
    for retention in (0 if layers == 1 else 5, 180):
        cover = jaxperc.price(book, set=LONE, stop_loss=(retention, np.inf)).total.stop_loss
        assert_allclose(cover.attachment_chance, exceedance(retention), 1e-3)
