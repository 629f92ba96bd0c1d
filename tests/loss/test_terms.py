"""Deductibles, limits and shares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import example, gamma_mixture
from scipy import integrate, optimize, stats
from test_distribution import SIZES, STAR, star_total

from jaxperc import Risk, distribution, loss_moments, premium, premium_gradient

ALONE = STAR | {"p": 0, "cost_sd": 1e3}  # one exponential cost an attack


def layer_moments(survival, foot, width):
    return [
        integrate.quad(
            lambda y, k=k: k * y ** (k - 1) * survival(foot + y), 0, min(width, 2e5), limit=200
        )[0]
        for k in (1, 2)
    ]


def test_claim_terms():
    feet, widths = np.array([0, 500, 500, 8e3, 0.01]), np.array([np.inf, np.inf, 3e3, 100, 10])
    found = loss_moments(example(**STAR, rate=2, deductible=feet, limit=widths, share=0.5))
    survival, _ = gamma_mixture(SIZES, 1e3, 5e2)
    wanted = np.array([layer_moments(survival, *pair) for pair in zip(feet, widths, strict=True)])
    assert_allclose(np.transpose(found), 2 * wanted * [[0.5, 0.25]], 1e-5)


def test_aggregate_terms():
    risk = example(**STAR, rate=2, aggregate_deductible=3e3, aggregate_limit=1e4)
    mean, second = layer_moments(star_total(2)[0], 3e3, 1e4)
    assert_allclose(loss_moments(risk), [mean, second - mean**2], 1e-6)
    assert_allclose(premium(risk, "tvar"), 1e4)


def test_a_limit_above_every_loss_changes_nothing():
    for family in ("gamma", "lognormal"):
        risk = example(cost_family=family, cost_sd=2e3)
        limits = np.array([1e9, 1e12, 1e15, 1e200, np.inf])
        assert_allclose(premium(risk.replace(limit=limits)), premium(risk), 1e-7)
    limits = np.r_[10 ** np.arange(11.5, 24, 0.25), 1e200, np.inf]
    for family, sd in (("gamma", 2e3), ("lognormal", 500), ("lognormal", 1e4)):
        risk = example(cost_family=family, cost_sd=sd, p=0.9)
        assert_allclose(premium(risk.replace(limit=limits)), premium(risk), 1e-7)
    risk = example(**STAR)
    capped = risk.replace(limit=1e12, aggregate_limit=np.array([1e5, 1e6, 1e9, 1e15, np.inf]))
    assert_allclose(premium(capped), premium(risk), 1e-5)


@pytest.mark.slow
def test_the_tail_of_a_sum_of_payments():
    """A deductible on an exponential cost only thins the attacks."""
    rates = np.array([0.05, 1, 5, 50, 1000])
    loss = distribution(example(**ALONE, rate=rates, deductible=700, limit=1e9))
    for rate, var, tvar in zip(rates, loss.quantile(0.99), loss.tail_mean(0.99), strict=True):
        survival, stop_loss = gamma_mixture(
            stats.poisson.pmf(np.arange(900), rate * np.exp(-0.7)), 1e3, 1e3
        )
        wanted = optimize.brentq(lambda x, s=survival: s(x) - 0.01, 1, 1e6)
        assert_allclose([var, tvar], [wanted, wanted + stop_loss(wanted) / 0.01], 1e-4)


def test_payments_at_the_limit_are_atoms():
    rates = np.array([0.02, 0.03, 0.05, 0.08, 0.1])
    loss = distribution(example(**ALONE, rate=rates, deductible=0.0, limit=300))
    assert_allclose(loss.quantile(0.99), 300, 1e-12)
    assert_allclose(loss.pmf(300), rates * np.exp(-rates - 0.3), 1e-4)


def test_a_limit_makes_an_endless_attack_finite():
    risk = Risk(
        rate=2,
        p=1,
        q=0,
        offspring_mean=2,
        offspring_var=0,
        radius=np.inf,
        source_depth=0,
        cost_mean=10,
        cost_sd=10,
        cost_family="gamma",
        limit=500,
    )
    assert_allclose(loss_moments(risk), [1000, 2 * 500**2], 1e-6)


@pytest.mark.slow
def test_gradients_through_every_term():
    values = {
        "rate": 2.0,
        "deductible": 400.0,
        "limit": 3e3,
        "aggregate_deductible": 500.0,
        "aggregate_limit": 8e3,
        "share": 0.6,
    }
    risk = example(**STAR, **values)
    found = premium_gradient(risk)
    names = [*values, "p", "offspring_mean", "offspring_var", "cost_mean", "cost_sd"]
    steps = 1 + 0.004 * np.concatenate([np.eye(len(names)), -np.eye(len(names))])
    moved = risk.replace(
        **{name: getattr(risk, name) * steps[:, at] for at, name in enumerate(names)}
    )
    high, low = np.split(np.asarray(premium(moved)), 2)
    assert_allclose(
        [getattr(found, name) * getattr(risk, name) for name in names],
        (high - low) / 0.008,
        2e-3,
        0.1,
    )
