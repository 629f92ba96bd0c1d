"""`ClusterSize` and `AttackLoss`, against enumeration and closed forms, and inside NumPyro."""

import functools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, init_to_median
from oracles import clusters, size_probabilities, star_sizes
from scipy import integrate, special, stats

from jaxperc import InputError, JaxpercWarning, Network, Risk
from jaxperc.inference import AttackLoss, ClusterSize

pytestmark = pytest.mark.filterwarnings("ignore:Out-of-support", "ignore:invalid value")

STAR = Risk(p=0.4, q=0, offspring_mean=3, offspring_var=4, radius=1, source_depth=0)
GAMMA = STAR.replace(cost_mean=1e3, cost_sd=5e2, cost_family="gamma")
FIRM = Risk(offspring_mean=3, offspring_var=2, radius=3, cost_mean=1e3, cost_sd=5e2)
KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def as_numpyro_needs():
    with jax.numpy_rank_promotion("allow"):
        yield


def gamma_logs(method, amounts, p=0.4, sd=5e2):
    shapes = np.arange(1, 201)[:, None] * (1e3 / sd) ** 2
    logs = getattr(stats.gamma, method)(amounts, shapes, scale=sd * sd / 1e3)
    return special.logsumexp(logs + star_sizes(p, 3, 4, 200)[:, None], 0)


def test_sizes_equal_an_enumeration_of_trees():
    offspring = {1: Fraction(1, 4), 2: Fraction(3, 4)}
    pmf = size_probabilities(offspring, 2, 1, Fraction(2, 5), Fraction(3, 10))
    wanted = np.array([float(pmf[n]) for n in range(9)])
    risk = Risk(p=0.4, q=0.3, offspring="1:0.25 2:0.75", radius=2, source_depth=1)
    size, values = ClusterSize(risk), np.arange(9)
    assert_allclose(np.exp(size.log_prob(values)), wanted, 1e-12)
    assert_allclose(size.cdf(values + 0.5), wanted.cumsum(), 1e-12)
    assert_allclose(size.mean, wanted @ values)
    assert_allclose(size.variance, wanted @ values**2 - (wanted @ values) ** 2)
    assert (size.log_prob(np.array([-1, 1.5, np.inf])) == -np.inf).all()
    assert size.cdf(np.array([-1, np.inf])).tolist() == [0, 1]
    counts = np.bincount(size.sample(KEY, (20_000,)), minlength=9)
    assert counts[0] == counts[8] == 0
    assert stats.chisquare(counts[1:8], 20_000 * wanted[1:8]).pvalue > 1e-3


def test_sizes_equal_an_enumeration_of_a_network():
    parent, p = [None, 0, 0, 1], [0, 0.5, 0.2, 0.7]
    wanted = np.zeros(5)
    for source in range(4):
        for reached, probability in clusters(parent, p, [0.3] * 4, source).items():
            wanted[len(reached)] += probability / 4
    size = ClusterSize(Risk(q=0.3, network=Network(range(4), parent, p=p)))
    assert_allclose(np.exp(size.log_prob(np.arange(5))), wanted, 1e-12)
    assert_allclose(np.bincount(size.sample(KEY, (20_000,))) / 20_000, wanted, atol=0.012)


@pytest.mark.parametrize("x64", [False, True])
def test_a_rare_size_keeps_its_digits_and_its_gradient(x64):
    sizes = np.array([1, 2, 40, 90])
    wanted = functools.partial(star_sizes, mu=3, var=4, largest=90)

    def log_prob(p):
        return ClusterSize(STAR.replace(p=p)).log_prob(sizes)

    with jax.enable_x64(x64):
        found, slope = jax.jit(lambda p: jax.jvp(log_prob, (p,), (1.0,)))(0.05)
        assert jax.jit(log_prob)(1.5)[0] == -np.inf
    assert found[-1] < -230 and found.dtype.itemsize == 4 + 4 * x64
    assert_allclose(found, wanted(0.05)[sizes - 1], 1e-6)
    assert_allclose(slope, (wanted(0.05 + 1e-7) - wanted(0.05 - 1e-7))[sizes - 1] / 2e-7, 1e-5)


@pytest.mark.slow
def test_traced_sizes_and_offspring_of_every_kind():
    mean, variance = np.array([3, 3, 3, 2.5]), np.array([4, 2, 0.9, 0.25])
    risk = STAR.replace(offspring_mean=mean, offspring_var=variance)
    sizes = np.array([[1], [3], [70]])
    traced = jax.jit(lambda risk, sizes: ClusterSize(risk).log_prob(sizes))
    each = [ClusterSize(policy).log_prob(sizes[:, 0]) for policy in risk]
    assert_allclose(traced(risk, sizes), np.transpose(each), 1e-10)
    assert np.isnan(traced(risk, sizes * 100)[2]).all()
    given = Risk(p=0.4, q=0.3, offspring=["1:0.25 2:0.75", "3:1"], radius=2)
    each = [ClusterSize(given.replace(offspring=x)).log_prob(4) for x in ("1:0.25 2:0.75", "3:1")]
    assert_allclose(ClusterSize(given).log_prob(4), each, 1e-12)

    def log_prob(moments):
        risk = STAR.replace(offspring_mean=moments[0], offspring_var=moments[1])
        return ClusterSize(risk).log_prob(5)

    steps = np.array([3.0, 4.0]) + 1e-6 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    logs = np.array([star_sizes(0.4, *moments, 5)[-1] for moments in steps])
    assert_allclose(jax.grad(log_prob)(np.array([3.0, 4.0])), (logs[::2] - logs[1::2]) / 2e-6, 1e-6)


def test_large_and_endless_clusters_are_sampled():
    large = ClusterSize(STAR.replace(offspring_mean=2000, offspring_var=1999, p=0.5))
    sizes = np.asarray(large.sample(KEY, (4000,)))
    assert_allclose([sizes.mean(), sizes.var()], [1001, 999.75], 0.08)
    assert abs(sizes.mean() - 1001) < 2
    endless = Risk(p=0.75, q=0, offspring="2:1", radius="inf", source_depth=0)
    # It dies out with the probability x = (1/4 + 3x/4)², which is 1/9.
    assert_allclose((ClusterSize(endless).sample(KEY, (4000,)) < 2**31 - 1).mean(), 1 / 9, 0.15)


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_gamma_losses_equal_a_sum_over_sizes_far_in_both_tails(x64):
    amounts = np.geomspace(1, 1e5, 60)

    def log_prob(p):
        return AttackLoss(GAMMA.replace(p=p)).log_prob(amounts)

    with jax.enable_x64(x64):
        found, slope = jax.jit(lambda p: jax.jvp(log_prob, (p,), (1.0,)))(0.4)
        survival = jax.jit(AttackLoss(GAMMA).log_survival)(amounts)
    assert found[-1] < -80
    assert_allclose(found, gamma_logs("logpdf", amounts), 1e-5, 1e-4)
    assert_allclose(survival, gamma_logs("logsf", amounts), 1e-5, 1e-4)
    low, high = (gamma_logs("logpdf", amounts, 0.4 + step) for step in (-1e-6, 1e-6))
    assert_allclose(slope, (high - low) / 2e-6, 1e-3, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("cv", [0.25, 3])
def test_lognormal_losses_equal_a_quadrature(cv):
    sigma = np.sqrt(np.log1p(cv * cv))
    cost = stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2))
    amounts = np.exp(sigma * np.linspace(-8, 14, 23))

    def density(x):
        def smaller(y):
            return 2 * cost.pdf(np.exp(y)) * np.exp(y) * cost.pdf(x - np.exp(y))

        top = np.log(x / 2)
        two = integrate.quad(smaller, min(top, 0) - 12 * sigma, top, epsabs=0, limit=200)[0]
        return (cost.pdf(x) + two) / 2

    pair = Risk(p=0.5, q=0, offspring="1:1", radius=1, source_depth=0, cost_mean=1, cost_sd=cv)
    found = jax.jit(lambda sd: AttackLoss(pair.replace(cost_sd=sd)).log_prob(amounts))(1.0 * cv)
    assert_allclose(found, np.log([*map(density, amounts)]), 1e-4, 1e-4)


@pytest.mark.slow
def test_concrete_losses_are_refined_or_said_to_be_out_of_reach():
    amounts = np.linspace(900, 6100, 53)
    narrow = AttackLoss(GAMMA.replace(cost_sd=100))
    assert_allclose(narrow.log_prob(amounts), gamma_logs("logpdf", amounts, sd=100), 1e-4, 1e-4)
    with pytest.warns(JaxpercWarning, match="too far out"):
        AttackLoss(GAMMA).log_prob(1e7)
    edges = np.array([-1, 0, np.inf])
    assert narrow.cdf(edges).tolist() == [0, 0, 1] and (narrow.log_prob(edges) == -np.inf).all()


@pytest.mark.parametrize("sd", [5e2, 3e3])
def test_sampled_losses_follow_their_distribution(sd):
    loss = AttackLoss(GAMMA.replace(cost_sd=sd))
    samples = np.asarray(loss.sample(KEY, (20_000,)))
    exact = -np.asarray(jax.random.exponential(KEY, (20_000,)))
    assert_allclose(gamma_logs("logsf", samples[:2000], sd=sd), exact[:2000], 2e-3, 3e-4)
    assert_allclose([loss.mean, loss.variance], [2200, 2.2 * sd**2 + 1.36e6])


@pytest.mark.slow
def test_policies_and_values_broadcast_and_a_network_may_have_its_own_costs():
    p, amounts = np.array([0.1, 0.4]), np.array([[500.0], [3000.0], [8000.0]])
    loss = AttackLoss(GAMMA.replace(p=p, limit=np.ones((4, 1, 1))))
    wanted = np.transpose([gamma_logs("logpdf", amounts[:, 0], one) for one in p])
    assert loss.batch_shape == loss.mean.shape == (4, 1, 2)
    assert loss.sample(KEY, (5,)).shape == (5, 4, 1, 2)
    assert_allclose(jax.jit(loss.log_prob)(amounts), np.tile(wanted, (4, 1, 1)), 1e-4)
    by_amount = jax.grad(lambda x: AttackLoss(GAMMA).log_prob(x))(3000.0)
    assert_allclose(by_amount, np.diff(gamma_logs("logpdf", np.array([2999.5, 3000.5]))), 1e-3)

    pair = Network(
        "ab", [None, "a"], cost_mean=[2, 6], cost_sd=np.sqrt([2, 6]), source_weight=[1, 0]
    )
    loss = AttackLoss(Risk(p=0.3, q=0, network=pair, cost_family="gamma"))
    x = np.array([1.0, 5, 12])
    assert_allclose(loss.cdf(x), 0.7 * stats.gamma.cdf(x, 2) + 0.3 * stats.gamma.cdf(x, 8), 1e-4)


def test_what_is_missing_or_has_no_density_is_named():
    for make, message in (
        (lambda: ClusterSize(FIRM), "risk's p, q"),
        (lambda: AttackLoss(STAR), "risk's cost_mean, cost_sd"),
        (lambda: AttackLoss(GAMMA.replace(cost_sd=0)), "no density"),
        (lambda: ClusterSize(STAR).log_prob(30_000), "up to 20,000"),
        (lambda: ClusterSize(0.3), "takes a Risk"),
    ):
        with pytest.raises(InputError, match=message):
            make()


def spread():
    return FIRM.replace(
        p=numpyro.sample("p", dist.Beta(2, 5)), q=numpyro.sample("q", dist.Beta(2, 5))
    )


@pytest.mark.slow
def test_nuts_recovers_p_and_q_from_censored_sizes_in_float32():
    def model(devices=None, capped=False):
        size = ClusterSize(spread())
        with numpyro.plate("attacks", 3000):
            numpyro.sample("devices", dist.RightCensoredDistribution(size, capped), obs=devices)

    with jax.enable_x64(False):
        truth = {"p": jnp.array([0.3]), "q": jnp.array([0.35])}
        sizes = np.asarray(Predictive(model, truth)(KEY)["devices"][0])
        mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=400, progress_bar=False)
        mcmc.run(KEY, np.minimum(sizes, 5), sizes > 5)
        draws = mcmc.get_samples()
        again = Predictive(model, draws, parallel=True)(KEY)["devices"]
    assert (sizes > 5).mean() > 0.05 and again.shape == (400, 3000)
    assert abs(again.mean() - sizes.mean()) < 0.1
    for name, value in truth.items():
        assert abs(draws[name].mean() - value) < 3 * draws[name].std() < 0.08


@pytest.mark.slow
def test_svi_recovers_the_costs_from_censored_losses_in_float32():
    firm = FIRM.replace(p=0.3, q=0.35, cost_sd=2e3)

    def model(losses, capped):
        mean = numpyro.sample("cost_mean", dist.LogNormal(7.5, 1))
        cv = numpyro.sample("cost_cv", dist.LogNormal(0, 1))
        loss = AttackLoss(firm.replace(cost_mean=mean, cost_sd=cv * mean))
        with numpyro.plate("attacks", len(losses)):
            numpyro.sample("losses", dist.RightCensoredDistribution(loss, capped), obs=losses)

    with jax.enable_x64(False):
        losses = np.asarray(AttackLoss(firm).sample(KEY, (4000,)))
        guide = autoguide.AutoMultivariateNormal(model, init_loc_fn=init_to_median)
        svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.05, 600)), Trace_ELBO())
        result = svi.run(KEY, 600, np.minimum(losses, 5e3), losses > 5e3, progress_bar=False)
        found = guide.median(result.params)
    assert_allclose([found["cost_mean"], found["cost_cv"]], [1e3, 2], 0.12)
