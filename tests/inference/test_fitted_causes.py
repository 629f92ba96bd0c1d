"""Causes, sublimits and claims-made cover in a fit.

Most tests use a firm whose attacks hit one device at an exponential cost, so that the likelihood of
each claim can be written out with SciPy. The last fits a synthetic insurer's net claims, and must
recover its causes.
"""

from pathlib import Path

import cyber_insurer
import insurer
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxperc
from jaxperc import InputError
from jaxperc.inference import fit, load_fit, log_likelihood, observe
from jaxperc.inference.likelihood.delay import EDGES

LONE = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "source_depth": 0, "cost_family": "gamma"}
CAUSES = {"cause": ["Fraud", "Ransomware"], "coverages": [None, "EXT:0.25 NPBI:0.75"]}
POLICIES = {
    "policy_id": ["A", "B"],
    "deductible": [1000, 1000],
    "limit": [20_000, 20_000],
    "Fraud Sublimit": ["5000", "Not covered"],
    "Extortion Sublimit": [1000, 1000],
}
FIRM = {"rate": 0.7, "cost_mean": 4000.0, "cost_sd": 4000.0}
VALUES = FIRM | {"weight": np.array([0.6, 0.4]), "cost_factor": np.array([0.5, 2.0])}
FRAUD = stats.expon(scale=2000)
RANSOM = stats.expon(scale=8000)


def test_the_likelihood_of_claims_net_of_sublimits():
    """Ransomware pays its whole loss up to 4,000 above the deductible, and then three quarters."""
    terms = [
        ("A", "Fraud", 3000, 0.6 * FRAUD.pdf(4000)),
        ("A", "fraud", 5000, 0.6 * FRAUD.sf(6000)),
        ("A", "Ransomware", 7000, 0.4 * RANSOM.pdf(9000) / 0.75),
        ("A", None, 4600, 0.6 * FRAUD.pdf(5600) + 0.4 * RANSOM.pdf(5800) / 0.75),
        ("A", None, 5000, 0.6 * FRAUD.sf(6000)),
        ("B", None, 2000, 0.4 * RANSOM.pdf(3000)),
        ("B", "Ransomware", 20_000, 0.4 * RANSOM.sf(5000 + 16_000 / 0.75)),
    ]
    claims = pl.DataFrame([x[:3] for x in terms], ["policy_id", "cause", "paid"], orient="row")
    data = observe(POLICIES, claims, set=LONE, causes=CAUSES)
    by_claim = np.log(0.7 * np.array([x[3] for x in terms]))
    expected = 0.7 * (0.4 * RANSOM.sf(1000) + np.array([0.6 * FRAUD.sf(1000), 0]))
    wanted = np.array([by_claim[:5].sum() - np.log(120), by_claim[5:].sum() - np.log(2)]) - expected
    assert_allclose(log_likelihood(data, VALUES, pointwise=True), wanted, 0, 1e-4)


@pytest.mark.parametrize("names", [["A"], ["A", "B"]])
def test_equal_causes_give_the_likelihood_with_none(names):
    policies = {name: POLICIES[name] for name in ("policy_id", "deductible", "limit")}
    claims = {"policy_id": ["A", "B", "A"], "paid": [3000, 20_000, 800]}
    causes = {
        "cause": names,
        "weight": [1 / len(names)] * len(names),
        "cost_factor": [1] * len(names),
    }
    plain, with_causes = (
        log_likelihood(observe(policies, claims, set=LONE, causes=x), FIRM | {"frailty": 0.5})
        for x in (None, causes)
    )
    assert_allclose(with_causes, plain, 0, 1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_undoing_the_terms_gives_back_the_loss(seed):
    random = np.random.default_rng(seed)
    deductible, coverage_deductible, attachment = random.choice([0, 500, 2000], 3)
    sublimit = random.choice([1000, 4000, np.inf])
    share = random.choice([1, 0.5])
    gross = seed % 2
    loss = random.uniform(1e4, 3e4, 6)
    net = loss - deductible * (1 - gross)
    covered = (
        share * np.clip(0.25 * net - coverage_deductible, 0, sublimit)
        + 0.75 * net
        - deductible * gross
    )
    policy = {"policy_id": ["A"], "deductible": [deductible], "attachment": [attachment]}
    given = {
        "deductible_EXT": coverage_deductible,
        "limit_EXT": sublimit,
        "share_EXT": share,
        "share": 0.4,
    }
    given |= {"sublimit_basis": ("net", "gross")[gross]}
    claims = {"policy_id": ["A"] * 6, "cause": ["Ransomware"] * 6}
    claims["paid"] = 0.4 * (covered - attachment)
    assert_allclose(observe(policy, claims, set=LONE | given, causes=CAUSES).claims.loss, loss)


@pytest.mark.parametrize(
    ("claim", "options", "message"),
    [
        ({"cause": ["Flood"]}, {}, "row 1, column 'cause'.*use one of 'Fraud', 'Ransomware'"),
        ({"cause": ["Fraud"], "paid": [6000]}, {}, "row 1, column 'paid'.*above the 5000"),
        ({"paid": [21_000]}, {}, "row 1, column 'paid'.*no cause can have paid"),
        ({}, {"severity_only": True}, "--causes needs a policy table and a claims table"),
    ],
)
def test_refusals(claim, options, message):
    with pytest.raises(InputError, match=message):
        claims = {"policy_id": ["A"], "paid": [10]} | claim
        observe(POLICIES, claims, set=LONE, causes=CAUSES, **options)


def test_format_3_opens_whole():
    result = load_fit(Path(__file__).parent.parent / "data" / "fit_v3.nc")
    assert [cause.name for cause in result.causes] == cyber_insurer.CAUSES["cause"].to_list()
    assert result.causes[2].coverages == (("Extortion", 0.4), ("Recovery", 0.6))
    weights = result.relativities().filter(parameter="rate", factor="cause")["relativity"]
    assert_allclose(weights, np.median(result.draws["weight"], 0), 1e-4)
    with pytest.raises(InputError, match="cannot take a fit with causes"):
        firm = {"Industry": "Retail", "Revenue": 2e7, "MFA": "No", "Segmented": "Yes"}
        jaxperc.read_risk({"period": [2026]}, set=firm | {"network_size": 9}, posterior=result)


MADE = {
    "Policy No": ["A", "A"],
    "Form": ["Claims-made"] * 2,
    "Inception": ["2024-01-01", "2025-01-01"],
    "Expiry": ["2024-12-31", "2025-12-31"],
    "Retroactive Date": ["2023-11-01"] * 2,
    "Retention": [500, 2500],
}


def claim_made(lost, reported="2025-02-03"):
    return {"Policy No": ["A"], "Date of Loss": [lost], "Date Reported": [reported], "paid": [3000]}


def test_a_claim_made_belongs_to_the_period_of_its_report():
    for lost in ("2024-10-20", "2023-12-01"):  # the second is a prior act
        found = observe(MADE, claim_made(lost), set=LONE, as_of="2025-12-31")
        assert found.claims.loss.tolist() == [5500]
    with pytest.raises(InputError, match=r"'Date of Loss'.*before the policy's retroactive date"):
        observe(MADE, claim_made("2023-10-31"), set=LONE)
    with pytest.raises(InputError, match=r"'Date Reported'.*gave no cover on that day"):
        observe(MADE, claim_made("2025-10-31", "2026-01-01"), set=LONE)


def test_the_likelihood_of_claims_made_cover_is_a_sum_over_its_days():
    data = observe(MADE, claim_made("2024-10-20"), set=LONE, as_of="2025-06-30")
    parameters = FIRM | {
        "delay_median": 1.0,
        "delay_sigma": 1.0,
        "delay_hazard": np.full(len(EDGES), 0.01),
    }
    reported = stats.expon(scale=100).cdf
    loss = stats.expon(scale=4000)
    days = 61 + 1 + np.arange(366 + 181)  # of losses that may be reported on each day of cover
    years = reported(days[:366]).sum() / 366, reported(days[366:]).sum() / 365
    claim = 0.7 * 181 / 365 * loss.pdf(5500) * (reported(107) - reported(106))
    wanted = np.log(claim) - 0.7 * loss.sf([500, 2500]) @ years
    assert_allclose(log_likelihood(data, parameters), wanted, 0, 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit failed its check of (convergence|p|q)")
def test_known_causes_are_recovered_from_net_claims(tmp_path):
    random = np.random.default_rng(0)
    rows = cyber_insurer.schedule(random, 100, sized=False)
    flat = {
        name: 0 * np.array(x) for name, x in insurer.TRUTH.items() if ":" in name or "trend" in name
    }
    truth = cyber_insurer.TRUTH | flat | {"rate": 4.0, "delay_median": 0.01}
    claims = cyber_insurer.loss_run(random, rows, truth, blank=0.2)
    causes = cyber_insurer.CAUSES.with_columns(p=pl.Series([0, None, None]))
    options = {"as_of": "complete", "chains": 1, "warmup": 150, "draws": 300}
    fit(rows, claims, causes=causes, output=tmp_path / "fit.nc", **options)
    result = load_fit(tmp_path / "fit.nc")
    draws = result.draws
    odds = (draws["p"] / (1 - draws["p"]))[:, None] * np.exp(draws["p_effect"])
    recovered = {
        "weight": (draws["weight"], cyber_insurer.WEIGHTS),
        "cost": (
            draws["cost_mean"][:, None] * draws["cost_factor"],
            9e4 * cyber_insurer.COST_FACTORS,
        ),
        "p": ((odds / (1 + odds))[:, 2], 0.25),
    }
    for name, (drawn, true) in recovered.items():
        assert np.all(np.abs(drawn.mean(0) - true) < 3 * drawn.std(0)), name
        assert np.all(drawn.std(0) < 0.25 * true), name
    verdicts = {verdict.topic: verdict for verdict in result.verdicts}
    for name in causes["cause"]:
        assert verdicts[f"claims of {name}"].passed
    assert result.relativities().filter(parameter="rate")["level"].equals(causes["cause"])

    true = cyber_insurer.CAUSES.with_columns(
        weight=cyber_insurer.WEIGHTS, cost_factor=cyber_insurer.COST_FACTORS
    )
    known = {"rate": 4, "p": 0.25, "q": 0.3, "cost_mean": 9e4, "cost_sd": 1.8e5}
    wanted = jaxperc.price(rows[:4], set=known, causes=true, ignore=["Revenue"]).total
    actual = jaxperc.price(
        rows[:4], accept="unconverged", posterior=result, ignore=["Revenue"]
    ).total
    assert_allclose(actual.loss_mean, wanted.loss_mean, 0, 3 * actual.parameter_sd)
