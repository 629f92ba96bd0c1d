"""Factors, trends and delays, and what a fit of format 2 carries into prices.

The saved fit has classes, numeric factors, trends and a frailty. A premium from it is compared with
one from draws that are rated here, by the manual's formulas. Other tests cover what a fit has not
seen, and factors that it must refuse.
"""

import logging
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import special, stats

import jaxperc
from jaxperc import InputError, report
from jaxperc.inference import load_fit, log_likelihood, observe
from jaxperc.messages import short_money

pytestmark = pytest.mark.filterwarnings("ignore:The fit failed")
FIT = Path(__file__).parent.parent / "data" / "fit_v2.nc"
TREE = {"offspring_mean": 3, "offspring_var": 2, "radius": 3}
FIRM = {"Industry": "Retail", "Revenue": 2e7, "MFA": "No", "Segmented": "Yes", "period": "2026"}
UNDER_FIT = {"posterior": FIT, "set": TREE, "accept": "unconverged"}
LONE = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1}


def test_format_2_opens_whole():
    fit = load_fit(FIT)
    assert {x.name for x in fit.factors} >= {"rate:Industry", "p:Segmented", "cost_mean_trend"}
    assert fit.as_of == "2026-06-30" and fit.unreported["low"] < fit.unreported["expected"]
    retail = fit.relativities().filter(level="Retail").row(0, named=True)
    effects = np.exp(fit.draws["rate:Industry"][:, 4])
    assert [retail["low"], retail["high"]] == pytest.approx(
        np.quantile(effects, [0.05, 0.95]), 1e-4
    )
    assert (
        fit.relativities().filter(factor="MFA")["claims"].sum()
        == fit.tree["experience"]["claims"].sum()
    )


def values(fit, revenue=2e7, mfa=0):
    """`FIRM`'s draws, by the manual's formulas."""
    draws = fit.draws
    centre = {x.name: x.centre for x in fit.factors}
    year = 1970 + (np.datetime64("2026-01-01").astype(float) + 365 / 2) / 365.2425
    size = np.log(revenue) - centre["rate:log(Revenue)"]
    time = year - centre["rate_trend"]
    rate, cost = (
        np.exp(draws[f"{x}:log(Revenue)"] * size + draws[f"{x}_trend"] * time)
        for x in ("rate", "cost_mean")
    )
    rate = rate * np.exp(draws["rate:Industry"][:, 4] + draws["rate:MFA"][:, mfa])
    rated = {"rate": draws["rate"] * rate, "q": draws["q"], "frailty": draws["frailty"]}
    rated["p"] = special.expit(special.logit(draws["p"]) + draws["p:Segmented"][:, 1])
    return rated | {name: draws[name] * cost for name in ("cost_mean", "cost_sd")}


def test_a_rated_premium_is_that_of_the_draws():
    fit = load_fit(FIT)
    book = pl.DataFrame([FIRM, FIRM | {"Revenue": 3e6, "MFA": "yes"}])
    for terms in ({}, {"deductible": 5000, "limit": 2e5, "aggregate_limit": 3e5}):
        actual = jaxperc.price(book, **UNDER_FIT | {"set": TREE | terms}, draws=200).table[
            "loss_mean"
        ]
        wanted = [
            jaxperc.price(x, set=TREE | terms).table["loss_mean"].mean()
            for x in (values(fit), values(fit, 3e6, 1))
        ]
        assert actual.to_list() == pytest.approx(wanted, 1e-4)


def test_what_the_fit_has_not_seen(caplog):
    caplog.set_level(logging.INFO, "jaxperc")
    book = pl.DataFrame([FIRM, FIRM | {"Industry": "Mining"}, FIRM | {"Industry": None}])
    table = jaxperc.price(book, **UNDER_FIT).table
    width = table["parameter_sd"] / table["loss_mean"]
    assert "'Mining', '(blank)'" in caplog.text and width[0] < width[1:].min()
    for change, words in (
        ({"Revenue": 1e12}, "Revenue is far"),
        ({"period": "2040"}, "dates are far"),
    ):
        with pytest.raises(InputError, match=f"{words}.*--accept extrapolation"):
            jaxperc.price(pl.DataFrame([FIRM | change]), **UNDER_FIT)
    with pytest.raises(InputError, match="row 2, column 'Revenue': it is blank"):
        jaxperc.price(pl.DataFrame([FIRM, FIRM | {"Revenue": None}]), **UNDER_FIT)
    with pytest.raises(InputError, match="column 'MFA' is missing"):
        jaxperc.price(pl.DataFrame([FIRM]).drop("MFA"), **UNDER_FIT)


def test_a_new_levels_price_does_not_depend_on_its_spelling_and_a_near_miss_is_asked_about():
    def premiums(column, *words, **options):
        book = pl.DataFrame([FIRM | {column: word} for word in words])
        return jaxperc.price(book, **UNDER_FIT | options).table["premium"].to_list()

    mining, quarrying = premiums("Industry", "Mining", "Quarrying")
    assert mining == pytest.approx(quarrying, 1e-12)
    for column, word, meant in (("Industry", "Health Care", "Healthcare"), ("MFA", "Partly", "no")):
        with pytest.raises(InputError, match=f'--level "?{column}:{word}={meant}'):
            premiums(column, word)
        one, other = premiums(column, word, meant, levels={f"{column}:{word}": meant})
        assert one == pytest.approx(other, 1e-12)
        new, known = premiums(column, word, meant, accept="unconverged new-levels")
        assert new != pytest.approx(known, 1e-3)


def test_a_control_is_worth_the_change_in_its_premium():
    controls = jaxperc.control_values(pl.DataFrame([FIRM]), **UNDER_FIT)
    means = [{k: x.mean() for k, x in values(load_fit(FIT), mfa=level).items()} for level in (0, 1)]
    before, after = (float(jaxperc.premium(jaxperc.Risk(**x, **TREE))) for x in means)
    assert controls.rows_by_key("control", unique=True)["MFA"] == pytest.approx(
        ("no", "yes", after, before - after)
    )


@pytest.mark.slow
def test_the_report_of_a_rated_book_with_events(tmp_path):
    book = pl.DataFrame([FIRM, FIRM | {"Industry": "Finance"}]).with_columns(limit=1e6)
    events = {
        "event": ["<b>outage"],
        "rate": [0.1],
        "hit_chance": [0.5],
        "column": ["industry"],
        "value": ["Retail"],
    }
    options = UNDER_FIT | {"draws": 8, "events": events, "stop_loss": "100k:1M"}
    report.write_report(book, tmp_path / "page.html", **options)
    page = (tmp_path / "page.html").read_text()
    prices = jaxperc.price(book, **options)
    for figure in (prices.total.stop_loss.expected_recovery, prices.events["tail_share"][0]):
        assert short_money(figure) in page
    assert "<b>outage" not in page and page.index("Expected loss") < page.index("Verdicts")
    assert all(
        x in page
        for x in ("rate by Industry", "The events that make the tail", "The premium of policy")
    )


def test_the_likelihood_of_late_claims_is_a_thinned_poisson_process():
    policies = {
        "policy_id": ["a", "b"],
        "start_date": ["2025-01-01"] * 2,
        "end_date": ["2025-12-31"] * 2,
        "staff": [10, 40],
    }
    claims = {
        "policy_id": ["a", "b"],
        "loss": [100.0, 700.0],
        "loss_date": ["2025-02-01", "2025-05-05"],
    }
    claims["report_date"] = ["2025-02-01", "2025-07-04"]
    data = observe(
        policies,
        claims,
        set=LONE,
        factors=["rate=log(staff)", "cost_mean=staff"],
        as_of="2025-09-30",
    )
    given = {
        "rate": 2.0,
        "cost_mean": 300.0,
        "cost_sd": 300.0,
        "delay_median": 30.0,
        "delay_sigma": 1.1,
    }
    actual = log_likelihood(data, given | {"rate:log(staff)": 0.5, "cost_mean:staff": 0.01})
    delay = stats.lognorm(1.1, scale=30)
    days = 273
    rates = 2 * np.array([0.5, 2]) ** 0.5
    means = 300 * np.exp([-0.15, 0.15])
    wanted = (
        np.log(rates * days / 365).sum() + np.log(delay.cdf([1, 61]) - delay.cdf([0, 60])).sum()
    )
    wanted -= rates.sum() * delay.cdf(np.arange(1, days + 1)).sum() / 365
    wanted += stats.lognorm.logpdf(claims["loss"], np.log(2) ** 0.5, scale=means / 2**0.5).sum()
    assert actual == pytest.approx(wanted, abs=2e-4)


def test_factors_that_move_together_are_named():
    sizes = np.arange(1.0, 41)
    book = {
        "policy_id": np.arange(40),
        "staff": sizes,
        "desks": 2 * sizes + 1,
        "kind": np.arange(40) % 3,
    }
    factors = ["rate=staff", "rate=desks", "rate=class(kind)"]
    verdict = observe(
        book, {"policy_id": [1], "loss": [5.0]}, set=LONE, factors=factors
    ).design.separation()
    assert not verdict.passed and "separate staff, desks on rate" in verdict.text


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        ("radius=staff", "NAME is one of rate"),
        ("p=log(staff)", "take only classes"),
        ("rate=log(debt)", "row 2, column 'debt': it has no logarithm"),
        ("rate=exp(staff)", "column 'exp.staff.' is missing"),
        ("rate=same", "every policy has the same value"),
    ],
)
def test_a_bad_factor_is_refused(factor, message):
    book = {"policy_id": ["a", "b"], "staff": [3, 9], "debt": [5, 0], "same": [1, 1]}
    with pytest.raises(InputError, match=message):
        observe(book, {"policy_id": ["a"], "loss": [5.0]}, set=TREE, factors=[factor])


@pytest.mark.parametrize(("size", "mean", "radius"), [(40, 3, 3), (4, 1, 3), (3, 1, 2), (1, 1, 0)])
def test_a_count_of_devices_stands_for_a_tree(size, mean, radius):
    known = {"rate": 1, "p": 1, "q": 1, "cost_mean": 1, "cost_sd": 1}
    risk = jaxperc.read_risk({"Endpoints": [size]}, set=known)
    assert (risk.offspring_mean, risk.offspring_var, risk.radius) == pytest.approx(
        (mean, mean - 1, radius)
    )


def test_expenses_gross_the_premium_up():
    book = {"rate": [2, 2], "fixed_expense": [30, None], "variable_expense": ["20%", "50%"]}
    prices = jaxperc.price(book, principle="fair", set=LONE | {"cost_mean": 50, "cost_sd": 0})
    assert (
        prices.table["gross_premium"].to_list() == [162.5, 200]
        and prices.total.gross_premium == 362.5
    )
