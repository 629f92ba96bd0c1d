"""The whole distribution of a loss, against closed forms and sums."""

from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from oracles import compound_counts, example, gamma_mixture, star_sizes
from scipy import integrate, optimize, stats

import jaxperc
from jaxperc import InputError, JaxpercWarning, Risk, distribution, loss_moments, premium

STAR = {
    "p": 0.4,
    "offspring_mean": 3,
    "offspring_var": 4,
    "radius": 1,
    "source_depth": 0,
    "cost_family": "gamma",
}
SIZES = np.append(0, np.exp(star_sizes(0.4, 3, 4, 60)))


def star_total(rate, counts=None):
    counts = stats.poisson.pmf(np.arange(120), rate) if counts is None else counts
    return gamma_mixture(compound_counts(SIZES, counts), 1e3, 5e2)


def test_reference_tails():
    table = pl.read_csv(Path(__file__).parents[1] / "data" / "tail.csv")
    shape = table.drop("rate", "level", "value_at_risk", "tail_value_at_risk").unique()
    loss = distribution(Risk(rate=table["rate"].to_numpy(), **shape.row(0, named=True)))
    assert shape.height == 1
    assert_allclose(loss.quantile(table["level"].to_numpy()), table["value_at_risk"], 1e-6)
    assert_allclose(loss.tail_mean(table["level"].to_numpy()), table["tail_value_at_risk"], 1e-6)


def test_rates_from_a_thousandth_to_a_thousand():
    rates = np.array([0.001, 0.003, 0.1, 10, 1000])
    loss = distribution(example(**STAR | {"p": 0}, rate=rates))
    var, tvar = loss.quantile(0.9995), loss.tail_mean(0.9995)
    for rate, found, mean in zip(rates, var, tvar, strict=True):
        survival, stop_loss = gamma_mixture(stats.poisson.pmf(np.arange(1500), rate), 1e3, 5e2)
        wanted = optimize.brentq(lambda x, s=survival: s(x) - 5e-4, 1, 2e6)
        assert_allclose([found, mean], [wanted, wanted + stop_loss(wanted) / 5e-4], 1e-5)
    assert loss.quantile(0.99)[1] == 0
    assert_allclose(loss.tail_mean(0.99)[1], 300)


def test_small_and_large_rates_keep_their_chances():
    assert_allclose(distribution(example(**STAR, rate=0.01)).exceedance(0), 0.00995, 1e-4)
    probabilities = np.asarray(
        distribution(example(**STAR, rate=1000)).cdf(np.linspace(0, 4e6, 30))
    )
    assert (
        probabilities.min() >= 0
        and probabilities.max() <= 1
        and np.diff(probabilities).min() > -1e-8
    )
    assert probabilities[0] == 0 and probabilities[-1] == 1


def test_fixed_costs_keep_their_atoms():
    loss = distribution(example(rate=3, p=0, q=0, cost_mean=100, cost_sd=0, cost_family="gamma"))
    assert loss.largest_exceedance(150) == 0
    assert_allclose(loss.largest_exceedance(99), 1 - np.exp(-3))
    assert_allclose(loss.exceedance(150), 0.80085, 1e-5)
    assert_allclose(
        [loss.pmf(x) for x in (0, 200, 250)], [np.exp(-3), stats.poisson.pmf(2, 3), 0], 1e-7
    )
    assert loss.quantile(0.99) == 100 * stats.poisson.ppf(0.99, 3)


@pytest.mark.parametrize("spread", [0.2, 3, 10])
def test_lognormal_layers(spread):
    """Two devices, each surely hit half the time, against quadrature over the smaller cost."""
    sigma = np.sqrt(np.log1p(spread**2))
    cost = stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2))

    def one(x):
        z = -np.log(x) / sigma
        return stats.norm.cdf(z + sigma / 2) - x * stats.norm.cdf(z - sigma / 2)

    def two(x):
        def given_smaller(y):
            edge = max(x - np.exp(y), np.exp(y))
            return (
                2
                * cost.pdf(np.exp(y))
                * np.exp(y)
                * (one(edge) + (edge + np.exp(y) - x) * cost.sf(edge))
            )

        return integrate.quad(
            given_smaller, -25, 25, points=[np.log(x / 2), 0], epsabs=0, epsrel=1e-7, limit=200
        )[0]

    feet = np.array([0.05, 0.5, 1.5, 30, 400, 2500] if spread > 1 else [0.05, 0.5, 1, 1.5, 2, 2.5])
    risk = Risk(
        rate=1,
        p=0.5,
        q=0,
        offspring_mean=1,
        offspring_var=0,
        radius=1,
        source_depth=0,
        cost_mean=1,
        cost_sd=spread,
    )
    wanted = [(one(x) + two(x) - one(2 * x) - two(2 * x)) / 2 for x in feet]
    assert_allclose(distribution(risk, "attack").layer_mean(feet, feet), wanted, 1e-4)


def test_the_papers_network_up_to_p_of_one():
    risk = example(p=np.array([0, 0.2, 0.5, 0.9, 1.0])[:, None], cost_family="gamma", rate=2)
    loss = distribution(risk)
    edges = np.array([0, 500, 2e3, 1e4, 1e5, 5e5, 2e6, np.inf])
    assert_allclose(
        loss.layer_mean(edges[:-1], np.diff(edges)).sum(1), loss_moments(risk).mean[:, 0], 1e-6
    )
    assert_allclose(loss.exceedance(loss.quantile(0.995)), 0.005, 1e-5)


@pytest.mark.parametrize(
    ("mean", "variance"), [(3, 2), (5, 5), (3.3, 0.7), (2.5, 0.25), (3, 0), (1.2, 0.17)]
)
def test_matched_distributions_have_the_stated_moments(mean, variance):
    risk = example(p=1, offspring_mean=mean, offspring_var=variance, radius=1, source_depth=0)
    sizes = np.arange(96)
    probabilities = np.asarray(distribution(risk, "size").pmf(sizes))
    assert probabilities.min() >= 0
    assert_allclose(
        [probabilities.sum(), probabilities @ sizes - 1, probabilities @ (sizes - 1 - mean) ** 2],
        [1, mean, variance],
        1e-10,
        1e-12,
    )


def test_tiny_chances_of_large_sizes_keep_their_digits():
    found = distribution(example(**STAR | {"p": 0.05}), "size").pmf(np.arange(1, 91))
    assert found[-1] < 1e-100
    assert_allclose(np.log(found), star_sizes(0.05, 3, 4, 90), 1e-10)


def test_an_infinite_tree_has_the_distribution_of_a_long_one():
    loss = distribution(example(p=0.15, radius=np.array([np.inf, 120]), cost_family="gamma"))
    assert_allclose(*loss.exceedance(3e4), 1e-7)


def test_frailty_gives_negative_binomial_counts():
    survival, _ = star_total(2, stats.nbinom.pmf(np.arange(120), 2, 0.5))
    assert_allclose(
        distribution(example(**STAR, rate=2, frailty=0.5)).exceedance(2e4), survival(2e4), 1e-7
    )


def test_principles_of_the_whole_distribution():
    risk, (survival, stop_loss) = example(**STAR, rate=2), star_total(2)
    var = optimize.brentq(lambda x: survival(x) - 0.01, 1, 1e5)
    assert_allclose(premium(risk, "tvar", level=0.99), var + stop_loss(var) / 0.01, 1e-6)
    assert_allclose(
        premium(risk, "cost-of-capital", 0.06, level=0.99), 0.94 * stop_loss(0) + 0.06 * var, 1e-6
    )
    for name, distort in (
        ("wang", lambda s: stats.norm.cdf(stats.norm.ppf(s) + 0.4)),
        ("proportional_hazard", lambda s: s ** (1 / 1.4)),
    ):
        wanted = integrate.quad(
            lambda x, g=distort: g(survival(x)), 0, 1.5e5, points=[1e4], limit=200
        )[0]
        assert_allclose(premium(risk, name, 0.4), wanted, 1e-5)


def test_a_quantile_has_its_true_gradient_under_jit_and_vmap_in_float32():
    def quantile(rate):
        return distribution(example(**STAR, rate=rate)).quantile(0.99)

    def exact(rate):
        survival = star_total(rate)[0]
        return optimize.brentq(lambda x: survival(x) - 0.01, 1, 1e5)

    with jax.enable_x64(False):
        found = jax.vmap(jax.jit(jax.grad(quantile)))(np.array([0.5, 3.0, -1.0]))
    assert_allclose(
        found[:2], [(exact(r + 1e-4) - exact(r - 1e-4)) / 2e-4 for r in (0.5, 3.0)], 1e-5
    )
    assert np.isnan(found[2])


def test_a_tolerance_out_of_reach_is_said(monkeypatch):
    monkeypatch.setattr("jaxperc.loss.refine.FINEST", 0)
    with pytest.warns(JaxpercWarning, match="did not reach the tolerance"):
        distribution(example(**STAR | {"p": 0}, rate=40, cost_sd=5)).exceedance(40_500)


def test_bad_arguments():
    loss = distribution(example())
    for call in (
        lambda: loss.quantile(1),
        lambda: loss.layer_mean(-1),
        lambda: jaxperc.distribution(example(), "claims"),
    ):
        with pytest.raises(InputError):
            call()
    assert "99.5% quantile" in distribution(example(**STAR))._repr_html_()
