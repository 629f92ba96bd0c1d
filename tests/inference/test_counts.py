"""Fits to claims with no amounts, what ArviZ gets of a fit, and what `log_likelihood` accepts."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxperc
from jaxperc import InputError
from jaxperc.inference import fit, load_fit, log_likelihood, observe

IDS = [f"F{number}" for number in range(300)]
COUNTS = np.random.default_rng(0).poisson(0.6, 300)
LISTED = {"policy_id": np.repeat(IDS, COUNTS)}
CHAIN = {"offspring": "1:1", "radius": 2, "source_depth": 1}


def test_counts_alone_give_the_conjugate_posterior_with_no_tree():
    by_column = observe(
        {"policy_id": [*IDS, "unknown"], "Number of Claims": [*COUNTS.tolist(), None]}
    )
    by_list = observe({"policy_id": IDS}, LISTED)
    for data in (by_column, by_list, observe(*jaxperc_checked())):
        assert data.unknowns == ("rate",)
        assert_allclose(
            log_likelihood(data, {"rate": 0.5}), stats.poisson.logpmf(COUNTS, 0.5).sum()
        )
    result = fit(by_column, priors={"rate": "Gamma(2, 4)"})
    wanted = stats.gamma(2 + COUNTS.sum(), scale=1 / 304)
    assert all(verdict.passed for verdict in result.verdicts) and [*result.draws] == ["rate"]
    assert_allclose(result.draws["rate"].mean(), wanted.mean(), 0.01)
    assert_allclose(result.draws["rate"].std(), wanted.std(), 0.1)
    with pytest.raises(InputError, match="'cost_mean' is missing"):
        jaxperc.price({"p": [0], "q": [0]}, set=CHAIN, posterior=result)
    assert observe({"claim_count": [0, 0]}).unknowns == ("rate",)


def jaxperc_checked():
    checked = jaxperc.check({"policy_id": IDS}, LISTED)
    return checked.policies, checked.claims


@pytest.mark.slow
def test_counts_and_sizes_fit_the_spread_and_serve_arviz_and_a_risk(tmp_path):
    import arviz as az

    random = np.random.default_rng(1)
    depth = random.integers(0, 2, COUNTS.sum())
    first, second = random.random((2, COUNTS.sum()))
    sizes = 1 + (first < 0.6) + np.where(depth, second < 0.2, (first < 0.6) & (second < 0.6))
    tree = CHAIN | {"source_depth": "0:0.5 1:0.5"}
    claims = LISTED | {"devices": sizes, "source_depth": depth}
    fit({"policy_id": IDS}, claims, set=tree, output=tmp_path / "fit.nc")
    result = load_fit(tmp_path / "fit.nc")
    assert [*result.draws] == ["rate", "p", "q"] and all(x.passed for x in result.verdicts)
    for draws, truth in zip(result.draws.values(), (0.6, 0.6, 0.2), strict=True):
        assert abs(draws.mean() - truth) < 3 * draws.std() < 0.2

    container = result.to_arviz()
    assert container.observed_data["devices"].values.tolist() == sorted(sizes)
    assert container.observed_data["claim_count"].values.tolist() == sorted(COUNTS)
    assert abs(container.posterior_predictive["devices"].mean() - sizes.mean()) < 0.05
    if az.__version__.startswith("0."):
        assert len(az.plot_ppc(container, num_pp_samples=20)) == 2
    else:
        az.plot_ppc_rootogram(container, backend="matplotlib")

    costs = {"cost_mean": 100, "cost_sd": 50}
    wanted = jaxperc.price({"policy_id": ["new"]}, set=tree | costs, posterior=container).total
    for posterior in (result, tmp_path / "fit.nc", container, result.draws):
        found = jaxperc.premium(jaxperc.Risk(**tree, **costs), posterior=posterior)
        assert_allclose(found, wanted.premium, 1e-9)


@pytest.mark.parametrize(
    ("policies", "claims", "options", "message"),
    [
        ({"Retention": [500]}, {}, {}, "deductible hides.*--ignore Retention"),
        ({"claim_count": [1], "attachment": [9]}, None, {}, "attachment hides"),
        ({}, {"Cost": [500]}, {}, "no column of amounts"),
        ({}, {"Note": ["about five thousand"]}, {}, "no column of amounts"),
        ({}, {"devices": [2]}, {}, "have no tree"),
        ({"claim_count": [1.5]}, None, {}, "whole number"),
        ({"size": [5]}, {}, {"factors": "cost_mean=size"}, "say nothing of cost_mean"),
    ],
)
def test_counts_that_could_mislead_are_refused(policies, claims, options, message):
    key = {"policy_id": ["a"]}
    tree = {} if "devices" in (claims or {}) else CHAIN
    with pytest.raises(InputError, match=message):
        observe(key | policies, None if claims is None else key | claims, set=tree, **options)


def test_a_back_test_of_counts_is_refused():
    with pytest.raises(InputError, match="needs amounts"):
        jaxperc.backtest({"period": [2024, 2025], "claim_count": [1, 2]}, split=2025)


def test_a_rate_for_each_policy_has_its_own_gradient():
    data = observe({"policy_id": IDS, "segment": np.arange(300) % 12}, LISTED)
    rates = np.linspace(0.1, 2, 300)
    found, slopes = jax.value_and_grad(lambda x: log_likelihood(data, {"rate": x}))(rates)
    assert_allclose(found, stats.poisson.logpmf(COUNTS, rates).sum())
    assert_allclose(slopes, COUNTS / rates - 1, atol=1e-12)
    by_segment = log_likelihood(data, {"rate": rates[:12], "frailty": 0}, pointwise=True)
    assert_allclose(by_segment, stats.poisson.logpmf(COUNTS, np.resize(rates[:12], 300)))


@pytest.mark.slow
def test_values_by_policy_and_by_period_equal_those_that_the_table_gives():
    policies = {"policy_id": list("aabc"), "period": [1, 2, 1, 1], "deductible": [0, 50, 20, 90]}
    policies |= {"segment": list("xxyy")}
    claims = {"policy_id": list("aabcc"), "period": [1, 2, 1, 1, 1], "paid": [70, 300, 20, 150, 40]}
    values = {
        "rate": [1, 2, 3, 4],
        "p": [0.1, 0.5, 0.7],
        "q": [0.2, 0.4],
        "cost_mean": [80, 120, 200],
    }
    places = {4: [0, 1, 2, 3], 3: [0, 0, 1, 2], 2: [0, 0, 1, 1]}
    columns = {name: np.array(x)[places[len(x)]] for name, x in values.items()}
    known = CHAIN | {"cost_sd": 90}
    wanted = log_likelihood(
        observe(policies | columns | {"q": [None] * 4}, claims, set=known), {"q": values["q"]}
    )
    data = observe(policies, claims, set=known)
    assert_allclose(log_likelihood(data, values), wanted, 1e-7)
    arrays = {name: np.array(x, float) for name, x in values.items()}
    assert_allclose(jax.jit(lambda x: log_likelihood(data, x))(arrays), wanted, 1e-5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"rate": np.ones(5)}, r"shape \(5,\).* 12 segments, 300 policy_ids"),
        ({"rate": 1, "fraility": 1}, "no unknown 'fraility': use frailty"),
        ({"rate": 1, "p": 0.3}, "policies give p"),
        ({"rate": 1, "frailty": np.ones(300)}, "give one number"),
        ({"rate": -1}, "rate is -1"),
        ({}, "needs values for rate"),
    ],
)
def test_values_that_the_data_cannot_take_are_refused(given, message):
    data = observe({"policy_id": IDS, "segment": np.arange(300) % 12}, LISTED, set={"p": 0.2})
    with pytest.raises(InputError, match=message):
        log_likelihood(data, given)


def test_a_traced_value_outside_its_domain_has_no_probability():
    data = observe({"policy_id": ["a"]}, {"policy_id": ["a"], "devices": [2]}, set=CHAIN)
    both = jax.jit(jax.value_and_grad(lambda x: log_likelihood(data, x)))
    inside = {"rate": 1.0, "p": 0.6, "q": 0.2}
    assert_allclose(both(inside)[0], np.log(0.6 * 0.8 + 0.4 * 0.2) - 1)
    for change in ({"p": 1.5}, {"rate": -1.0}, {"q": np.nan}):
        value, slopes = both(inside | change)
        assert value == -np.inf and np.isfinite([*slopes.values()]).all()
