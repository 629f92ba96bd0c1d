"""`--severity-only`: one table whose rows are claims with their firms.

Attacks here hit one device, so the model is a lognormal regression with truncation and censoring,
whose likelihood SciPy gives. The last test fits real cyber losses on a larger tree.
"""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxperc import InputError, JaxpercWarning
from jaxperc.inference import fit, load_fit, log_likelihood, observe

LONE = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1}
FLAGS = [f"--set={name}={value}" for name, value in LONE.items()]


def test_each_claim_is_conditioned_on_its_deductible():
    table = {
        "Policy No": ["A", "A", "B"],
        "Retention": [500, 500, 0],
        "Limit": [4e3, 4e3, None],
        "Paid": [1e3, 4e3, 700],
    }
    data = observe(table, set=LONE, severity_only=True)
    cost = stats.lognorm(np.log(2) ** 0.5, scale=1e3 / 2**0.5)
    wanted = [cost.logpdf(1500), cost.logsf(4500), cost.logpdf(700)] - cost.logsf([500, 500, 0])
    actual = log_likelihood(data, {"cost_mean": 1e3, "cost_sd": 1e3}, pointwise=True)
    assert data.unknowns == ("cost_mean", "cost_sd")
    assert_allclose(actual, wanted, atol=1e-6)


def test_a_lognormal_regression_is_recovered_and_a_book_gives_its_own_rate(run):
    random = np.random.default_rng(0)
    staff = random.lognormal(4, 1.5, 600)
    retention = random.choice([0, 5000], 600)
    loss = random.lognormal(9 + 0.3 * np.log(staff / 50), 2.4)
    table = pl.DataFrame({"Staff": staff, "Retention": retention, "Paid": loss - retention})
    table.filter(pl.col("Paid") > 0).write_csv("claims.csv")
    flags = ["--severity-only", "--factor", "cost_mean=log(Staff)", *FLAGS]
    ended = run("fit", "claims.csv", *flags, "-o", "fit.nc")
    assert ended.code == 0 and "FAILED" not in ended.err, ended.err
    draws = load_fit("fit.nc").draws
    coefficient = draws["cost_mean:log(Staff)"]
    sigma = np.log1p(draws["cost_cv"] ** 2) ** 0.5
    assert "rate" not in draws and abs(coefficient.mean() - 0.3) < 3 * coefficient.std() < 0.3
    assert abs(sigma.mean() - 2.4) < 3 * sigma.std() < 0.35

    Path("book.csv").write_text("Staff,offspring,radius\n50,2:1,1\n")
    ended = run("price", "book.csv", "--posterior", "fit.nc")
    assert ended.code == 2 and "column 'rate' is missing" in ended.err
    ended = run("price", "book.csv", "--posterior", "fit.nc", "--set", "rate=0.1", "-o", "out.csv")
    centre = load_fit("fit.nc").factors[0].centre
    wanted = 0.1 * np.mean(draws["cost_mean"] * np.exp(coefficient * (np.log(50) - centre)))
    assert_allclose(pl.read_csv("out.csv")["loss_mean"], wanted, 1e-3)


def test_a_claims_valuations_and_its_date():
    table = {
        "Claim No": [1, 2, 1],
        "Date of Loss": ["2020-07-01", "2024-07-01", "2020-07-01"],
        "Valuation Date": ["2021-01-01", "2025-01-01", "2025-01-01"],
        "Retention": [10, 20, 10],
        "Incurred": [50, 300, 100],
    }
    data = observe(table, set=LONE, severity_only=True, trend=True)
    assert data.claims.loss.tolist() == [110, 320] and data.deductible.tolist() == [10, 20]
    assert [x.name for x in data.factors] == ["cost_mean_trend"]
    assert_allclose(data.design.values["cost_mean_trend"], [-2, 2], atol=0.01)


def test_an_invalid_firm_takes_its_claim_with_it():
    table = {"deductible": [10, -1, 30], "paid": [5, 6, 7]}
    with pytest.raises(InputError, match="row 2, column 'deductible'") as caught:
        observe(table, set=LONE, severity_only=True)
    assert len(caught.value.problems) == 1
    with pytest.warns(JaxpercWarning, match="Skipped 1 invalid row"):
        data = observe(table, set=LONE, severity_only=True, skip_invalid=True)
    assert data.claims.loss.tolist() == [15, 37]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"claims": {"loss": [1]}}, "takes one table"),
        ({}, {"frailty": True}, "--severity-only does not fit"),
        ({"staff": [1, 2]}, {"factors": ["rate=staff"]}, "fits no rate"),
        ({"layer": [1, 2]}, {}, "column 'layer'.*cannot join a claim's layers"),
        ({"loss": [5, -1]}, {}, "row 2, column 'loss'.*negative"),
        ({}, {"severity_only": False}, "give --severity-only"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(InputError, match=message):
        fit({"loss": [5, 7]} | columns, set=LONE, **{"severity_only": True} | options)


@pytest.mark.slow
def test_real_cyber_losses(shared):
    tree = {"offspring_mean": 5, "offspring_var": 5, "radius": 4}
    options = {"set": tree, "factors": ["cost_mean=log(employees)"], "severity_only": True}
    result = fit(shared / "vcdb" / "losses.csv", **options)
    failed = {verdict.topic for verdict in result.verdicts if not verdict.passed}
    assert failed <= {"p", "q", "modes"}
    assert result.draws["cost_mean:log(employees)"].mean() == pytest.approx(0.32, abs=0.05)
    assert (
        np.quantile(result.draws["cost_cv"], 0.05) < 17 < np.quantile(result.draws["cost_cv"], 0.95)
    )
