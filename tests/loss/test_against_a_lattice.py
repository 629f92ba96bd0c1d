"""Seeded random policies, against a plain FFT on a very fine lattice."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import clusters
from scipy.special import gammaincc, ndtr

from jaxperc import Network, Risk, distribution, loss_moments
from jaxperc.inference import log_likelihood, observe

TERMS = ("deductible", "limit", "aggregate_deductible", "aggregate_limit")
CELLS = 2**16
DAMPING = np.exp(-22 * np.arange(2 * CELLS) / (2 * CELLS))
PARENT = [None, 0, 0, 1, 2]
SEEDS = range(int(os.environ.get("JAXPERC_SEEDS", 8)))


def transform(probabilities):
    return np.fft.rfft(probabilities * DAMPING[: len(probabilities)], 2 * CELLS)


def from_survival(cells):
    return transform(-np.diff(cells, prepend=1, append=0))


def survival(values):
    return 1 - np.cumsum((np.fft.irfft(values) / DAMPING)[:CELLS])


def cost(mean, sd, step, family="lognormal"):
    """A cost split between neighbouring nodes, which keeps its mean."""
    x, sigma = step * np.arange(1, CELLS + 1), np.sqrt(np.log1p((sd / mean) ** 2))
    if family == "gamma":
        shape, y = (mean / sd) ** 2, x * mean / sd**2
        above = mean * gammaincc(shape + 1, y) - x * gammaincc(shape, y)
    else:
        z = np.log(mean / x) / sigma
        above = mean * ndtr(z + sigma / 2) - x * ndtr(z - sigma / 2)
    return from_survival(-np.diff(above, prepend=mean) / step)


def own_network(random):
    """Costs that differ a hundredfold, so that the largest devices dominate the tail."""
    p, q = random.random((2, 5))
    mean = 10 ** random.uniform(2, 4, 5)
    sd = mean * 10 ** random.uniform(-0.3, 0.5, 5)
    pmfs = [clusters(PARENT, p, q, source) for source in range(5)]

    def attack(step):
        costs = np.array([cost(*pair, step) for pair in zip(mean, sd, strict=True)])
        return sum(w / 5 * costs[list(hit)].prod(0) for pmf in pmfs for hit, w in pmf.items())

    return {"network": Network(range(5), PARENT, p=p, q=q, cost_mean=mean, cost_sd=sd)}, attack


def tree(random, offspring, siblings, family="lognormal"):
    """The generating functions written out for a radius of 2, with a source at depth 0 or 1."""
    p, q, spread = *np.sqrt(random.random(2)), 10 ** random.uniform(-0.3, 0.8)

    def attack(step):
        z = cost(1e3, 1e3 * spread, step, family)
        leaf = 1 - p + p * z
        middle = z * leaf * siblings(leaf)
        branch = 1 - p + p * middle
        return 0.3 * z * branch * siblings(branch) + 0.7 * middle * (
            1 - q + q * z * siblings(branch)
        )

    shape = {"radius": 2, "source_depth": "0:0.3 1:0.7", "cost_family": family}
    return {"p": p, "q": q, "cost_mean": 1e3, "cost_sd": 1e3 * spread, **shape, **offspring}, attack


def given_distribution(random):
    return tree(random, {"offspring": "1:0.6 4:0.4"}, lambda s: 0.6 + 0.4 * s**3)


def matched_distribution(random):
    """Children - 1 is negative binomial, or else a mixture of two binomials."""
    k, probability, part = random.integers(1, 5), random.uniform(0.5, 1), random.random()
    if random.random() < 0.3:
        mean, variance = 1 + k * part, k * part * (1 + part)
        return tree(
            random,
            {"offspring_mean": mean, "offspring_var": variance},
            lambda s: (1 + part * (1 - s)) ** -k,
            "gamma",
        )
    moments = {
        "offspring_mean": 1 + (k + part) * probability,
        "offspring_var": (k + part) * probability * (1 - probability)
        + part * (1 - part) * probability**2,
    }
    return tree(
        random,
        moments,
        lambda s: (1 - probability * (1 - s)) ** k * (1 - part * probability * (1 - s)),
        "gamma",
    )


@pytest.mark.parametrize("kind", [own_network, given_distribution, matched_distribution])
def test_layers_from_the_body_to_the_far_tail(kind):
    for seed in SEEDS:
        fields, attack = kind(np.random.default_rng(seed))
        risk = Risk(rate=1, **fields)
        mean = float(loss_moments(risk).mean)
        for width in mean * 2.0 ** np.arange(-1, 7):
            step = 2 * width / CELLS
            wanted = step * survival(attack(step))[CELLS // 2 :].sum()
            found = distribution(risk, "attack").layer_mean(width, width)
            assert_allclose(found, wanted, 1e-4, 1e-7 * mean, err_msg=f"{seed}, {width / mean}")


def test_two_costly_devices_that_are_seldom_hit_but_always_together():
    mean = np.array([100, 1e4, 100, 1e4, 100])
    values = {"p": [0, 0.002, 0, 1, 0], "q": [0] * 5, "source_weight": [1, 0, 0, 0, 0]}
    risk = Risk(rate=1, network=Network(range(5), PARENT, cost_mean=mean, cost_sd=mean, **values))
    step = 6000 / CELLS
    wanted = survival(cost(100, 100, step) * (0.998 + 0.002 * cost(1e4, 1e4, step) ** 2))
    found = distribution(risk, "attack").layer_mean(3000, 3000)
    assert_allclose(found, step * wanted[CELLS // 2 :].sum(), 1e-4)


def test_the_tail_of_a_period_net_of_all_terms_and_with_a_frailty():
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        fields, attack = matched_distribution(random)
        rate, frailty = 10 ** random.uniform(-1, 0.7), random.random()
        step = float(loss_moments(Risk(rate=1, **fields)).mean) / 400
        foot, width, retention, cap = random.integers([0, 400, 0, 2000], [400, 9000, 900, 30_000])
        claim = from_survival(survival(attack(step))[foot : foot + width])
        paid = survival((1 + frailty * rate * (1 - claim)) ** (-1 / frailty))[retention:][:cap]
        terms = step * np.array([foot, width, retention, cap])
        loss = distribution(
            Risk(rate=rate, frailty=frailty, **dict(zip(TERMS, terms, strict=True)), **fields)
        )
        at = np.sum(paid > 0.005)
        wanted = step * (at + paid[at:].sum() / 0.005)
        assert_allclose(loss.tail_mean(0.995), wanted, 1e-4, err_msg=str(seed))
        assert_allclose(loss.quantile(0.995), at * step, 1e-4, step, err_msg=str(seed))


def test_the_likelihood_of_an_amount():
    amounts = 1e3 * 2.0 ** np.arange(-1, 6)
    for seed in SEEDS[::8]:
        fields, attack = given_distribution(np.random.default_rng(seed))
        values = {name: fields.pop(name) for name in ("p", "q", "cost_mean", "cost_sd")}
        ids = {"policy_id": range(len(amounts))}
        data = observe(ids, ids | {"loss": amounts}, set=fields | {"rate": 1})
        steps = 2 * amounts / CELLS
        wanted = [-np.diff(survival(attack(h)))[CELLS // 2 - 1] / h for h in steps]
        found = log_likelihood(data, values, pointwise=True)
        assert_allclose(found, np.log(wanted) - 1, atol=1e-3, err_msg=str(seed))


@pytest.mark.slow
def test_a_quantile_on_the_comb_of_nearly_equal_costs():
    """The loss has a bump at every thousand. Two coarse grids agree here on 37,744, not 37,457."""
    p, q, probability, sd, rate = (
        0.48084495722,
        0.42803309308,
        0.87012358592,
        19.180375316,
        1.3101209811,
    )
    below = z = cost(1e3, sd, 1.0, "gamma")
    for _ in range(3):
        child, subtree = 1 - p + p * below, below
        rest = z * (1 - probability + probability * child) ** 2
        below = rest * child
    total = survival(np.exp(rate * (subtree * (1 - q + q * rest) - 1)))
    moments = {
        "offspring_mean": 1 + 2 * probability,
        "offspring_var": 2 * probability * (1 - probability),
    }
    costs = {"cost_mean": 1e3, "cost_sd": sd, "cost_family": "gamma"}
    risk = Risk(rate=rate, p=p, q=q, radius=3, source_depth=1, **moments, **costs)
    assert_allclose(distribution(risk).quantile(0.995), np.argmax(total <= 0.005), 1e-4)
