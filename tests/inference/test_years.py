"""Year effects and shared events: in the likelihood, the verdicts and the fit's file."""

from pathlib import Path

import jax
import next_year
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxperc import InputError
from jaxperc.inference import fit, load_fit, log_likelihood, observe
from jaxperc.inference.sampling import nuts

pytestmark = pytest.mark.filterwarnings("ignore:The fit failed")
LONE = {"p": 0, "q": 0}
COSTS = LONE | {"cost_mean": 1000, "cost_sd": 1000, "cost_family": "gamma"}
SHORT = {"chains": 2, "warmup": 100, "draws": 200}
COVER = {"policy_id": ["A"], "start_date": ["2024-07-01"], "end_date": ["2025-06-30"]}
CAUSES = {"cause": ["Fraud", "Worm"], "weight": [0.25, 0.75], "cost_factor": [1, 1]}


def change(data, before, after):
    return log_likelihood(data, before | after) - log_likelihood(data, before)


def test_cover_is_shared_among_its_years_and_a_claim_has_the_effect_of_its_own():
    claims = {"policy_id": ["A"] * 3, "loss": [500] * 3, "cause": ["Worm", "Worm", "Fraud"]}
    claims["loss_date"] = ["2024-12-31", "2025-01-01", "2025-03-01"]
    data = observe(COVER, claims, set=COSTS, causes=CAUSES, as_of="complete")
    shared, own = np.array([0.3, -0.5]), np.array([[0.1, 0.7], [-0.2, 0.4]])
    effects = shared[:, None] + own
    factor = np.array([184, 181]) / 365 @ np.exp(effects) @ CAUSES["weight"]
    wanted = effects[0, 1] + effects[1, 1] + effects[1, 0] - 2 * (factor - 1)
    found = change(data, {"rate": 2.0}, {"year_effect": shared, "cause_year_effect": own})
    assert_allclose(found, wanted, 1e-6)


def test_a_factor_of_one_cause_leaves_the_others_alone():
    policies = {"policy_id": ["A", "B"], "MFA": ["no", "yes"]}
    claims = {"policy_id": ["A", "A", "B"], "loss": [500] * 3, "cause": ["Worm", "Fraud", "Fraud"]}
    data = observe(policies, claims, set=COSTS, causes=CAUSES, factors="rate:Worm=MFA")
    effects = np.array([0.6, -0.6])
    found = change(data, {"rate": 2.0, "rate:Worm:MFA": 0 * effects}, {"rate:Worm:MFA": effects})
    assert_allclose(found, 0.6 - 2 * 0.75 * np.expm1(effects).sum(), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": "rate:Worm=MFA"}, "--causes"),
        ({"factors": "rate:Flood=MFA", "causes": CAUSES}, "Flood"),
        ({"factors": "p:Worm=MFA", "causes": CAUSES}, "p:Worm"),
        ({"set": COSTS | {"year_sd": -1}}, "year_sd"),
        ({"set": {"p": 0}}, "--set p=0 --set q=0.*network_size"),
    ],
)
def test_refusals(options, message):
    claims = {"policy_id": ["A"], "loss": [500]}
    claims |= {"cause": ["Worm"]} if "causes" in options else {}
    with pytest.raises(InputError, match=message):
        observe({"policy_id": ["A", "B"], "MFA": ["no", "yes"]}, claims, **{"set": COSTS} | options)


def dated(counts, together=0):
    """Some claims in each year from 2021 on, and more of different firms on one day."""
    random = np.random.default_rng(0)
    day = np.repeat(365 * np.arange(len(counts)), counts) + random.integers(365, size=sum(counts))
    firm = np.append(random.integers(200, size=len(day)), np.arange(together))
    claims = {"policy_id": firm, "loss": random.exponential(1000, len(firm))}
    claims["loss_date"] = np.datetime64("2021-01-01") + np.append(day, [400] * together).astype(
        "m8[D]"
    )
    policies = {"policy_id": np.arange(200), "start_date": "2021-01-01"}
    return pl.DataFrame(policies | {"end_date": f"{2020 + len(counts)}-12-31"}), pl.DataFrame(
        claims
    )


def fitted(tables, **known):
    result = fit(*tables, set=COSTS | known, as_of="complete", **SHORT)
    return result, {verdict.topic: verdict for verdict in result.verdicts}


@pytest.mark.slow
def test_waves_widen_the_rate_as_a_grid_says_and_fail_a_model_without_them():
    counts = np.array([60, 150, 80, 190])
    result, verdicts = fitted(dated(counts))
    assert verdicts["years"].passed and verdicts["loss dates"].passed
    assert result.years["claims"].to_list() == counts.tolist()

    rate, sd, score = np.meshgrid(
        np.geomspace(0.1, 4, 200), np.linspace(0.02, 1.5, 60), np.linspace(-6, 6, 400), sparse=True
    )
    means = 200 * rate * np.exp(sd * score - sd**2 / 2)
    weights = stats.gamma.pdf(sd, 2, scale=0.1) * stats.norm.pdf(np.log(rate), -1.5, 2.5)
    for count in counts:
        weights *= (stats.poisson.pmf(count, means) * stats.norm.pdf(score)).sum(2, keepdims=True)
    for name, values in (("rate", rate), ("year_sd", sd)):
        mean = (weights * values).sum() / weights.sum()
        spread = np.sqrt((weights * (values - mean) ** 2).sum() / weights.sum())
        assert abs(result.draws[name].mean() - mean) < spread / 4
        assert_allclose(result.draws[name].std(), spread, 0.3)

    steady, verdicts = fitted(dated(counts), year_sd=0)
    assert not verdicts["years"].passed and "2024, with 190 claims" in verdicts["years"].text
    assert steady.draws["rate"].std() < result.draws["rate"].std() / 3


@pytest.mark.slow
def test_a_shared_loss_date_fails_until_its_event_is_named():
    policies, claims = dated([90, 90, 90, 90], together=50)
    _, verdicts = fitted((policies, claims))
    assert not verdicts["loss dates"].passed
    assert "2022-02-05" in verdicts["loss dates"].text and "event" in verdicts["loss dates"].text

    named = claims.with_columns(Event=pl.Series(["none"] * 360 + ["Vendor breach"] * 50))
    result, verdicts = fitted((policies, named))
    assert verdicts["loss dates"].passed
    assert result.events.row(0)[:3] == ("Vendor breach", "2022-02-05", 50)
    assert_allclose(result.events["amount"], claims["loss"][360:].sum())
    assert_allclose(result.draws["rate"], fitted((policies, claims[:360]))[0].draws["rate"])


def test_a_column_in_which_most_claims_name_an_event_is_asked_about():
    policies, claims = dated([5])
    tables = policies, claims.with_columns(event=pl.Series(["Fire", "Theft", "Fire", "Hack", ""]))
    with pytest.raises(InputError, match="column 'event': most claims name an event"):
        observe(*tables, set=COSTS, as_of="complete")
    data = observe(*tables, set=COSTS, as_of="complete", columns={"event": "event"})
    assert data.counts.sum() == 1


@pytest.mark.slow
def test_chains_in_one_batch_take_the_steps_that_they_take_alone(monkeypatch):
    options = {"set": COSTS, "as_of": "complete", "chains": 3, "warmup": 20, "draws": 10}
    alone = fit(*dated([40, 60]), **options)
    batches = []
    monkeypatch.setattr(nuts, "room", lambda device: batches.append(device) or 64)
    together = fit(*dated([40, 60]), **options)
    assert batches and batches[0] == jax.devices("cpu")[0]
    assert_allclose(together.draws["rate"], alone.draws["rate"], 1e-3)


@pytest.mark.slow
def test_firms_whose_many_claims_are_small_are_seen_to_have_them():
    random = np.random.default_rng(0)
    frailty = random.gamma(1, 1, 300)
    firm = np.repeat(np.arange(300), random.poisson(5 * frailty))
    loss = random.lognormal(8, 0.8, len(firm)) * frailty[firm] ** -0.5
    tables = {"policy_id": np.arange(300)}, {"policy_id": firm, "loss": loss}
    result = fit(*tables, set=LONE, frailty=True, **SHORT)
    power = result.draws["frailty_power"]
    assert abs(power.mean() + 0.5) < 3 * power.std() < 0.25
    assert next(x for x in result.verdicts if x.topic == "claim size by count").passed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxperc.JaxpercWarning")
@pytest.mark.parametrize("held", [{}, {"year_sd": 0}])
def test_next_years_interval_holds_under_shocks_only_with_year_effects(held):
    options = {"set": next_year.KNOWN | held}
    found = pl.DataFrame([next_year.priced("shocks", options, seed) for seed in range(12)])
    assert (found["covered"].mean() > 0.75) == (found["VaR passed"].mean() < 0.03) == (not held)


def test_format_4_opens_whole():
    result = load_fit(Path(__file__).parents[1] / "data" / "fit_v4.nc")
    assert result.events.select("event", "claims").rows() == [("Worm", 3)]
    years = result.years.filter(pl.col("cause").is_null())
    assert years["year"].to_list() == [2023, 2024, 2025, 2026]
    assert_allclose(years["claims"], [46, 90, 93, 32])
    assert result.draws["cause_year_effect"].shape == (200, 4, 3)
    assert result.draws["cost_cv_effect"].shape == (200, 3) and "frailty_power" in result.draws
