"""A new year's effect, a selected trend and the bridge, against closed forms."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxperc
from jaxperc import InputError
from jaxperc.inference import fit

pytestmark = pytest.mark.filterwarnings("ignore:The fit failed")
LONE = {"p": 0, "q": 0}
COSTS = LONE | {"cost_mean": 1000, "cost_sd": 1000, "cost_family": "gamma"}
DATA = Path(__file__).parents[1] / "data"
FIRMS = 200


def book(year, firms=FIRMS):
    return {"policy_id": np.arange(firms), "period": np.full(firms, year)}


@pytest.mark.parametrize("terms", [{}, {"limit": 1e6}])
def test_all_firms_share_a_new_years_effect(terms):
    """The total is a Poisson sum of exponential costs, whose mean count is lognormal."""
    draws = {"rate": np.full(4000, 0.5), "year_sd": np.full(4000, 0.3)}
    options = {"set": COSTS | terms, "posterior": draws, "tail": 0.99, "principle": "fair"}
    total = jaxperc.price(book(2027), **options).total
    assert_allclose(total.loss_mean, 1e5, 2e-3)
    assert_allclose(total.loss_sd**2, 2e8 + 1e10 * np.expm1(0.09), 0.02)
    factor = stats.lognorm(0.3, scale=np.exp(-0.045))
    assert_allclose([total.premium_low, total.premium_high], 1e5 * factor.ppf([0.05, 0.95]), 5e-3)
    counts = np.arange(1, 600)
    means = 100 * factor.ppf((np.arange(4000) + 0.5) / 4000)
    probabilities = stats.poisson.pmf(counts[None], means[:, None]).mean(0)
    assert_allclose(probabilities @ stats.gamma.sf(total.value_at_risk / 1000, counts), 0.01, 0.05)

    steady = jaxperc.price(book(2027), **options | {"set": COSTS | terms | {"year_sd": 0}}).total
    assert_allclose(steady.loss_sd**2, 2e8, 2e-3)


def test_two_new_years_have_two_effects():
    draws = {"rate": np.full(4000, 0.5), "year_sd": np.full(4000, 0.3)}
    rows = pl.concat([pl.DataFrame(book(year)) for year in (2027, 2028)])
    total = jaxperc.price(rows, set=COSTS, posterior=draws).total
    assert_allclose(total.loss_sd**2, 2 * (2e8 + 1e10 * np.expm1(0.09)), 0.06)


@pytest.fixture(scope="module")
def history():
    """A fit with a trend to the years 2023 to 2025, and its claims."""
    random = np.random.default_rng(0)
    period = np.repeat([2023, 2024, 2025], [160, 200, 240])
    claims = {"policy_id": random.integers(FIRMS, size=600), "period": period}
    claims["loss"] = random.lognormal(8, 1, 600)
    policies = pl.concat([pl.DataFrame(book(year)) for year in (2023, 2024, 2025)])
    return fit(policies, claims, set=LONE, trend=True, method="map"), claims["loss"]


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{}, {"limit": 1e6}])
def test_the_bridge_of_a_selected_trend(history, terms):
    result, losses = history
    options = {"posterior": result, "set": LONE | terms | {"year_sd": 0}, "accept": "unconverged"}
    prices = jaxperc.price(book(2027, 2 * FIRMS), future_trend="rate=10%", **options)
    draws = result.draws
    at_centre = 2 * FIRMS * draws["rate"] * draws["cost_mean"]
    at_last_day = at_centre * np.exp(1.5 * (draws["rate_trend"] + draws["cost_mean_trend"]))
    wanted = at_last_day * 1.1**1.5 * np.exp(1.5 * draws["cost_mean_trend"])
    assert_allclose(prices.total.loss_mean, wanted.mean(), 2e-3)

    factor, loss = (dict(prices.bridge.select("step", x).rows()) for x in ("factor", "loss"))
    assert_allclose(loss["history, a year"], losses.sum() / 3, 2e-3)
    assert_allclose(factor["exposure and terms"], 2, 0.02)
    assert_allclose(loss["model against experience"], at_centre.mean(), 5e-3)
    assert_allclose(loss["past trend"], at_last_day.mean(), 5e-3)
    assert_allclose(loss["events"], prices.total.loss_mean)
    assert_allclose([factor[x] for x in ("open claims", "unreported claims", "events")], 1, 1e-6)

    if terms:
        within = options | {"set": options["set"] | {"limit": losses.max()}}
        below = jaxperc.price(book(2027, 2 * FIRMS), future_trend="rate=10%", **within)
        assert_allclose(prices.extrapolated, 1 - below.total.loss_mean / wanted.mean(), 0.1)
        assert below.extrapolated is None


@pytest.mark.slow
def test_the_commands_show_the_selected_trend_and_need_no_tree(history, run):
    history[0].save("fit.nc")
    pl.DataFrame(book(2027) | LONE | {"limit": 1e4}).write_csv("book.csv")
    flags = "book.csv", "--posterior=fit.nc", "--accept=unconverged", "--draws=100"
    trend = "--future-trend", "rate=10%", "--future-trend", "cost_mean=0"
    priced = run("price", *flags, *trend, "-o", "prices.csv")
    assert priced.code == 0 and re.search(r"future trend +1\.15", priced.err), priced.err
    assert run("report", *flags, *trend, "-o", "report.html").code == 0
    page = Path("report.html").read_text()
    assert "a selected one of +10.0%" in page and "Exposure and terms" in page
    assert run("limits", *flags, *trend, "--limit=10k", "-o", "limits.csv").code == 0
    means = (pl.read_csv(name)["loss_mean"].sum() for name in ("limits.csv", "prices.csv"))
    assert_allclose(*means, 2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"future_trend": "rate=5%", "posterior": None, "set": COSTS | {"rate": 1}}, "--posterior"),
        ({"future_trend": "p=5%"}, "rate or cost_mean"),
        ({"future_trend": "rate=5"}, "such as rate=5%"),
        ({"future_trend": "rate=-100%"}, "above -100%"),
        ({"future_trend": "rate=5%"}, "--future-trend"),  # that fit has no dates
    ],
)
def test_a_future_trend_is_refused(options, message):
    defaults = {"posterior": DATA / "fit_v1.nc", "set": {"network_size": 5}}
    with pytest.raises(InputError, match=message):
        jaxperc.price(book(2027), accept="unconverged", **defaults | options)


def test_no_tree_gives_the_price_of_any_tree_when_nothing_spreads():
    values = COSTS | {"rate": 2, "deductible": 500}
    for tree in ({}, {"network_size": 50}):
        table = jaxperc.price(
            book(2027, 1), set=values | tree, principle="fair", gradients=True
        ).table
        assert_allclose(table["loss_mean"], 2000 * np.exp(-0.5), 1e-4)
        assert_allclose(table["d_deductible"], -2 * np.exp(-0.5), 1e-3)
