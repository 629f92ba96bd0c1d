"""Limit factors against the lognormal's closed form, a published table, and `price` itself."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import test_draws
from histories import LONE
from numpy.testing import assert_allclose
from scipy import special

import jaxperc

MU, SIGMA = 7, 2.4
MEAN = np.exp(MU + SIGMA**2 / 2)
LOGNORMAL = LONE | {"cost_mean": MEAN, "cost_sd": MEAN * np.sqrt(np.expm1(SIGMA**2))}
LOGNORMAL |= {"cost_family": "lognormal"}


def limited_mean(amount):
    z = (np.log(np.maximum(amount, 1e-300)) - MU) / SIGMA
    return MEAN * special.ndtr(z - SIGMA) + amount * special.ndtr(-z)


def test_the_lognormal_and_bahnemanns_table():
    """Distributions for Actuaries, CAS Monograph 2, table 6.1."""
    limits = ["100k", "0.5M", 1e6, "2000000", "5M"]
    table = jaxperc.limit_factors({"rate": [1]}, limit=limits, deductible=[0, "5k"], set=LOGNORMAL)
    limit, deductible = table["limit"].to_numpy(), table["deductible"].to_numpy()
    wanted = limited_mean(deductible + limit) - limited_mean(deductible)
    assert_allclose(table["loss_mean"], wanted, 1e-4)
    assert_allclose(table["factor"], wanted / wanted[0], 1e-4)
    assert_allclose(table["loss_mean"][::2], [8896, 13626, 15345, 16738, 18048], 0, 1)


@pytest.mark.slow
def test_an_aggregate_limit_keeps_its_ratio_for_the_book_and_for_one_policy():
    book = {"policy_id": list("abcd"), "rate": [3] * 4, "deductible": [100] * 4}
    own = {"limit": [500, 500, None, 500], "aggregate_limit": [1000, None, 700, 500]}
    moved = {"limit": [2000] * 4, "aggregate_limit": [4000, None, 2000, 2000]}
    wanted = jaxperc.price(book | moved, set=LONE).table["premium"]
    whole = jaxperc.limit_factors(book | own, limit=2000, set=LONE)
    one = jaxperc.limit_factors(book | own, limit=2000, policy="c", set=LONE)
    assert_allclose([whole["premium"][0], one["premium"][0]], [wanted.sum(), wanted[2]], 2e-4)
    assert whole["deductible"][0] is None


@pytest.mark.slow
def test_under_a_posterior_they_are_those_of_all_the_draws():
    limits = np.geomspace(1e4, 1e6, 8)
    options = {"set": test_draws.FIRM, "posterior": test_draws.fit(), "limit": limits}
    found = jaxperc.limit_factors(test_draws.book(1100), **options)[[0, -1]]
    options["limit"] = limits[[0, -1]]
    wanted = jaxperc.limit_factors(test_draws.book(1100), **options, draws=test_draws.DRAWS)
    assert not found.equals(wanted)
    for name in found.columns[2:]:
        assert_allclose(found[name], wanted[name], 1e-2 if "_" in name[-5:] else 1e-3, err_msg=name)


@pytest.mark.parametrize(
    ("layers", "change", "stacked"),
    [
        ({"attachment": [0, 250, 250, 1000]}, {"limit": 400}, [0, 400, 400, 800]),
        ({"attachment": [0, 300, 300, 1100]}, {"limit": 400}, [0, 450, 450, 900]),
        ({"deductible": [10, 260, 260, 1010]}, {"deductible": 50}, [0, 250, 250, 1000]),
    ],
)
def test_a_towers_layers_stay_stacked(layers, change, stacked):
    """The two middle layers share one band."""
    tower = {"policy_id": [*"AAAA"], "layer": [1, 2, 3, 4], "share": [1, 0.5, 0.5, 1]}
    tower |= {"rate": [1] * 4, "deductible": [10] * 4, "limit": [250, 750, 750, 500]}
    moved = tower | {name: [x] * 4 for name, x in change.items()} | {"attachment": stacked}
    found = jaxperc.limit_factors(tower | layers, **change, set=LONE)
    assert_allclose(found["premium"], jaxperc.price(moved, set=LONE).total.premium, 1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Give a --limit or a --deductible"),
        ("--limit 0", "--limit is '0': give an amount above 0"),
        ("--limit 1,000", "--limit is '1,000'"),
        ("--limit 1M --deductible -5", "--deductible is '-5'"),
        ("--limit 1M --policy nobody", "has no policy 'nobody'"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(run, flags, message):
    pl.DataFrame(LONE | {"rate": [1]}).write_csv("book.csv")
    result = run("limits", "book.csv", "-o", "out.csv", *flags.split())
    assert result.code == 2 and re.search(message, result.err), result.err
    assert not Path("out.csv").exists()
