"""By default a book is priced at a few of a fit's draws, and must come out as from all of them."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxperc
from jaxperc.book import engine
from jaxperc.inference.saved.storage import assemble_fit

FIRM = {"network_size": 60, "limit": 5e5}
DRAWS = 400


def fit(seed=0):
    random = np.random.default_rng(seed)
    cost = random.lognormal(9, 0.25, DRAWS)
    draws = {"rate": random.lognormal(-1.5, 0.3, DRAWS), "cost_mean": cost}
    draws |= {"p": random.beta(12, 28, DRAWS), "q": random.beta(12, 28, DRAWS)}
    draws["cost_sd"] = cost * random.lognormal(0.7, 0.1, DRAWS)
    group = xr.Dataset({name: (("chain", "draw"), [x]) for name, x in draws.items()})
    return assemble_fit(
        {"posterior": group}, {"held": {"cost_family": "lognormal"}, "verdicts": []}
    )


def book(count):
    return {"deductible": np.geomspace(1e3, 5e4, count)}


@pytest.mark.slow
def test_premiums_and_intervals_are_those_of_all_the_draws():
    found = jaxperc.price(book(8), set=FIRM, posterior=fit()).table
    wanted = jaxperc.price(book(8), set=FIRM, posterior=fit(), draws=DRAWS).table
    assert not found.equals(wanted)
    assert_allclose(found["premium"], wanted["premium"], 3e-3)
    for end in ("premium_low", "premium_high"):
        assert_allclose(found[end], wanted[end], 1e-2)


@pytest.mark.slow
def test_a_poor_regression_is_seen_and_brings_more_pivots(monkeypatch):
    counts, choose = [], engine.pivot_draws
    monkeypatch.setattr(engine, "pivot_draws", lambda *x: counts.append(x[-1]) or choose(*x))
    monkeypatch.setattr(engine, "FEWEST", 8)  # too few for more than a plane
    jaxperc.price(book(8), set=FIRM, posterior=fit())
    assert counts[0] == 8 and counts[-1] > 8


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_tail_is_that_of_all_the_draws_and_its_standard_error_is_their_spread():
    options = {"set": FIRM, "tail": 0.99, "interval": False}
    found = jaxperc.price(book(300), posterior=fit(), **options)
    wanted = jaxperc.price(book(300), posterior=fit(), draws=DRAWS, **options)
    others = [jaxperc.price(book(300), posterior=fit(seed), **options).total for seed in range(12)]
    for name in ("value_at_risk", "tail_value_at_risk"):
        assert_allclose(found.table[name], wanted.table[name], 3e-3)
        assert_allclose(getattr(found.total, name), getattr(wanted.total, name), 3e-3)
        spread = np.std([getattr(x, name) for x in others], ddof=1)
        assert 0.5 < np.mean([getattr(x, f"{name}_se") for x in others]) / spread < 2


@pytest.mark.slow
@pytest.mark.exhaustive
def test_with_events_the_tail_and_its_shares_are_those_of_all_the_draws():
    events = {"event": ["worm"], "rate": [0.05], "hit_chance": [0.2]}
    options = {"set": FIRM, "posterior": fit(), "events": events, "tail": 0.99, "interval": False}
    found = jaxperc.price(book(300), **options)
    wanted = jaxperc.price(book(300), draws=DRAWS, **options)
    assert_allclose(found.total.tail_value_at_risk, wanted.total.tail_value_at_risk, 3e-3)
    assert_allclose(found.table["tail_share"], wanted.table["tail_share"], 1e-2)
    assert_allclose(found.events["loss_quantile"], wanted.events["loss_quantile"], 3e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The fit (failed|has)|.*far outside|The finest grid")
def test_under_fitted_causes_each_events_mean_is_that_of_all_the_draws():
    root = Path(__file__).parents[2]
    demo = pl.read_csv(root / "docs/demo/synthetic_cyber_renewals.csv").head(12)
    events = {"event": ["worm", "scam"], "rate": [0.1, 0.1], "hit_chance": [0.2, 0.2]}
    events["cause"] = ["Ransomware", "Transfer fraud"]
    options = {"posterior": root / "tests/data/fit_v3.nc", "events": events}
    found = jaxperc.price(demo, **options).events["loss_mean"]
    wanted = jaxperc.price(demo, **options, draws=200).events["loss_mean"]
    assert not found.equals(wanted)
    assert_allclose(found, wanted, 3e-3)
