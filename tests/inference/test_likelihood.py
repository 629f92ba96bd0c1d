"""The log-likelihood, against sums over the size written out with SciPy.

Most firms here are stars that are attacked at the root, with gamma costs. The probabilities of
their sizes and the density of a sum of their costs then have closed forms, which share no code with
the inversion that is tested.
"""

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from oracles import compound_counts, star_sizes
from scipy import integrate, stats
from scipy.special import logsumexp

from jaxperc import InputError, Network
from jaxperc.inference import log_likelihood, observe
from jaxperc.loss.sums import sums

STAR = {
    "offspring_mean": 3,
    "offspring_var": 4,
    "radius": 1,
    "source_depth": 0,
    "cost_family": "gamma",
}
VALUES = {"rate": 0.7, "p": 0.4, "q": 0.5, "cost_mean": 1e3, "cost_sd": 8e2}
COUNTS = np.arange(1, 250)
LOG_SIZES = star_sizes(0.4, 3, 4, 249)
COSTS = stats.gamma(COUNTS / 0.64, scale=640)


def one_each(amounts, column="loss", policies=None, settings=STAR, **more):
    ids = np.arange(len(amounts))
    return observe(
        pl.DataFrame({"policy_id": ids, **(policies or {})}),
        {"policy_id": ids, column: amounts, **more},
        set=settings,
    )


def density(x):
    return logsumexp(LOG_SIZES + COSTS.logpdf(x))


def survival(x):
    return logsumexp(LOG_SIZES + COSTS.logsf(x))


def test_amounts_alone_far_tails_included():
    amounts = [1e-3, 5, 900, 4e3, 2e4, 6e4, 1.2e5]
    wanted = np.array([np.log(0.7) - 0.7 + density(x) for x in amounts])
    assert wanted[-1] < -70
    assert_allclose(log_likelihood(one_each(amounts), VALUES, pointwise=True), wanted, atol=1e-5)


def test_many_claims_reduce_to_nodes():
    amounts = np.random.default_rng(0).lognormal(7, 0.8, 600)
    data = observe(
        {"policy_id": ["a"], "exposure": [900]},
        {"policy_id": ["a"] * 600, "loss": amounts},
        accept="values",
        set=STAR,
    )
    wanted = stats.poisson.logpmf(600, 630) + sum(map(density, amounts))
    assert_allclose(
        jax.jit(lambda parameters: log_likelihood(data, parameters))(VALUES), wanted, atol=1e-4
    )


def test_recorded_sizes_and_depths():
    data = one_each(
        [700, 50, 3e4, 2e3],
        settings=STAR | {"source_depth": "0:0.25 1:0.75"},
        devices=[1, 60, 2, 1],
        source_depth=[0, 0, 0, 1],
    )
    sizes = [*(np.log(0.25) + LOG_SIZES[[0, 59, 1]]), np.log(0.75 * 0.5)]
    costs = [COSTS.logpdf(x)[n - 1] for x, n in ((700, 1), (50, 60), (3e4, 2), (2e3, 1))]
    assert_allclose(
        log_likelihood(data, VALUES, pointwise=True), np.log(0.7) - 0.7 + np.add(sizes, costs), 1e-9
    )


def test_paid_amounts_are_truncated_and_censored():
    terms = {
        "deductible": [500.0, 2e3, 0, 500],
        "limit": [4e3, 3e3, np.inf, 4e3],
        "share": [1.0, 0.5, 1, 1],
    }
    data = one_each(
        [1e3, 1.5e3, 800, 4e3],
        "paid",
        terms,
        open=["no", "no", "open", None],
        devices=[None, None, None, 3],
    )
    claims = [density(1.5e3), survival(5e3), survival(800), LOG_SIZES[2] + COSTS.logsf(4.5e3)[2]]
    wanted = np.log(0.7) - 0.7 * np.exp([survival(d) for d in terms["deductible"]]) + claims
    assert_allclose(log_likelihood(data, VALUES, pointwise=True), wanted, atol=1e-6)


def test_a_deductible_ten_sds_out_stays_finite():
    sigma = np.sqrt(np.log1p(0.64))
    far = 1e3 * np.exp(10 * sigma)
    data = one_each(
        [1e4, 5e4], "paid", {"deductible": far, "limit": 5e4}, STAR | {"cost_family": "lognormal"}
    )
    value, gradient = jax.jit(
        jax.value_and_grad(lambda parameters: log_likelihood(data, parameters))
    )(VALUES | {"p": 0.0})
    cost = stats.lognorm(sigma, scale=1e3 * np.exp(-(sigma**2) / 2))
    assert_allclose(value, 2 * np.log(0.7) + cost.logpdf(far + 1e4) + cost.logsf(far + 5e4), 1e-6)
    assert np.isfinite(list(gradient.values())).all()


@pytest.mark.parametrize("spread", [0.3, 1.0, 6.0])
def test_sums_of_lognormal_costs(spread):
    sigma = np.sqrt(np.log1p(spread**2))
    cost = stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2))
    for x in 2 * np.exp(sigma * np.array([-8, -2, 0, 2, 9])):
        logs = np.linspace(np.log(x / 2) - 45, np.log(x / 2), 200_001)
        wanted = logsumexp(
            cost.logpdf(np.exp(logs)) + cost.logpdf(x - np.exp(logs)) + logs,
            b=np.r_[0.5, np.ones(199_999), 0.5],
        )
        actual = sums("lognormal", np.array([2])).log_density(np.log([x]), spread) - np.log(x)
        assert_allclose(actual, wanted + np.log(2 * 45 / 200_000), 2e-4, 1e-4)
    y = np.linspace(-8, 30, 20_001)
    density_of_log = np.exp(sums("lognormal", np.array([37])).log_density(y[:, None], spread))[:, 0]
    moments = [integrate.trapezoid(density_of_log * np.exp(k * y), y) for k in range(3)]
    assert_allclose(moments, [1, 37, 37**2 + 37 * spread**2], 2e-4)


def test_totals_use_the_compound_distribution():
    book = {"total_loss": [0, 3e3, None, 2e4], "exposure": [2, 1, 1, 3.5]}
    wanted = [-1.4]
    for total, exposure in ((3e3, 1), (2e4, 3.5)):
        counts = compound_counts(
            np.append(0, np.exp(LOG_SIZES)), stats.poisson.pmf(np.arange(60), 0.7 * exposure)
        )
        wanted.append(np.log(counts[1:250] @ COSTS.pdf(total)))
    assert_allclose(
        log_likelihood(observe(book, set=STAR), VALUES, pointwise=True), wanted, atol=1e-6
    )


def test_frailty_segments_and_unlike_trees():
    book = {
        "policy_id": [*"aab"],
        "period": [1, 2, 1],
        "segment": [*"xxy"],
        "offspring_var": [4, 4, 2],
    }
    data = observe(
        book, {"policy_id": [*"aab"], "period": [1, 2, 1], "loss": [900, 4e3, 700]}, set=STAR
    )
    parameters = VALUES | {"rate": np.array([0.7, 2.0]), "p": np.array([0.4, 0.1]), "frailty": 0.5}
    counts = [
        integrate.quad(
            lambda z, m=m, n=n: stats.gamma.pdf(z, 2, scale=0.5) * stats.poisson.pmf(1, m * z) ** n,
            0,
            60,
        )[0]
        for m, n in ((0.7, 2), (2.0, 1))
    ]
    wanted = np.log(counts)
    wanted += [
        density(900) + density(4e3),
        logsumexp(star_sizes(0.1, 3, 2, 249) + COSTS.logpdf(700)),
    ]
    assert_allclose(log_likelihood(data, parameters, pointwise=True), wanted, atol=1e-6)
    assert_allclose(
        jax.jit(lambda parameters: log_likelihood(data, parameters))(parameters),
        wanted.sum(),
        atol=1e-6,
    )


def test_a_given_offspring_distribution_has_a_gradient_on_amounts_alone():
    """From the root of one generation, the size is 1 plus a mixture of two binomials."""
    data = one_each(
        [1e3, 5e3],
        settings={**STAR, "offspring_mean": 2, "offspring_var": 1, "offspring": "1:0.5 3:0.5"},
    )

    def wanted(p):
        sizes = (stats.binom.pmf(range(4), 1, p) + stats.binom.pmf(range(4), 3, p)) / 2
        return sum(np.log(0.7 * sizes @ COSTS.pdf(x)[:4]) - 0.7 for x in (1e3, 5e3))

    value, gradient = jax.jit(
        jax.value_and_grad(lambda p: log_likelihood(data, VALUES | {"p": p}))
    )(0.4)
    assert_allclose(
        [value, gradient], [wanted(0.4), (wanted(0.4001) - wanted(0.3999)) / 2e-4], 1e-5
    )


def test_a_firms_own_network():
    pair = {"network": Network(["hub", "till"], [None, "hub"]), "cost_family": "gamma"}
    data = one_each([900, 2e3], settings=pair, devices=[None, 2], source_depth=[None, 1])
    wanted = [np.log(COSTS.pdf(900)[:2] @ [0.55, 0.45]), np.log(0.5 * 0.5) + COSTS.logpdf(2e3)[1]]
    assert_allclose(
        log_likelihood(data, VALUES, pointwise=True),
        np.log(0.7) - 0.7 + np.array(wanted),
        atol=1e-6,
    )


@pytest.mark.parametrize(
    ("claims", "message"),
    [
        ({"policy_id": ["x"], "loss": [5]}, "row 1, column 'policy_id'.*no valid policy 'x'"),
        ({"loss": [-5]}, "negative"),
        ({"paid": [2000]}, "above the 1000"),
        ({"loss": [5], "paid": [5]}, "both loss"),
        ({"cost": [5]}, "--column loss=HEADER"),
        ({"loss": [5], "devices": [8]}, "more than the 7 devices"),
        ({"loss": [5], "source_depth": [3]}, "beyond the policy's radius"),
    ],
)
def test_bad_claims(claims, message):
    with pytest.raises(InputError, match=message):
        observe(
            {"policy_id": ["120002"], "limit": [1000]},
            {"policy_id": ["120002.0"], **claims},
            set={"offspring": "2:1", "radius": 2},
        )


def test_equal_claims_count_and_a_total_does_not(caplog):
    claims = {"policy_id": ["a", "a", "a", "Total"], "loss": [5, 5, 7, 17]}
    with caplog.at_level("INFO", "jaxperc"):
        assert "3 claims" in repr(observe({"policy_id": ["a"]}, claims, set=STAR))
    assert "Each is counted" in caplog.text and "totals row" in caplog.text
