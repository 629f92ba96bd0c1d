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
from jaxperc.book import what_if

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
@pytest.mark.exhaustive
@pytest.mark.parametrize("sound", [True, False])
def test_under_a_posterior_they_are_those_of_all_the_draws(sound, monkeypatch):
    """If one pivot's figure is wrong, the held-out ones must show it."""
    passes, in_full, full = what_if._passes, what_if._in_full, []

    def faulty(base, run, changes, margin):
        priced = passes(base, run, changes, margin)
        priced.book_over_sample[:, -1] *= 1.1 if changes and not sound else 1
        return priced

    monkeypatch.setattr(what_if, "_passes", faulty)
    monkeypatch.setattr(what_if, "_in_full", lambda *x: full.append(x) or in_full(*x))
    options = {"set": test_draws.FIRM, "posterior": test_draws.fit(), "limit": [1e4, 1e6]}
    found = jaxperc.limit_factors(test_draws.book(120), **options)
    assert (len(full) == 2) != sound
    wanted = jaxperc.limit_factors(test_draws.book(120), **options, draws=test_draws.DRAWS)
    for name in found.columns[2:]:
        assert_allclose(found[name], wanted[name], 1e-2 if "_" in name[-5:] else 5e-3, err_msg=name)
    total = jaxperc.price(
        test_draws.book(120), set={**test_draws.FIRM, "limit": 1e6}, posterior=options["posterior"]
    ).total
    assert_allclose(
        found.select("premium", "premium_high").row(1), [total.premium, total.premium_high], 1e-2
    )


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
