"""The sampler's interpolated likelihood: how near it is, and what happens when it is not.

Each shortcut is compared with the exact likelihood or with a closed form: the splines, the
condensed lists of claims, and the interpolation between firms of many sizes. Some tests spoil the
splines on purpose, to see that a fit mends them or says so.
"""

import dataclasses

import jax
import numpy as np
import polars as pl
import pytest
import synthetic
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from jaxperc.inference import fit, log_likelihood, observe
from jaxperc.inference.likelihood import exact
from jaxperc.inference.likelihood.condensed import condensed
from jaxperc.inference.likelihood.density import terms, total
from jaxperc.inference.likelihood.evaluate import EFFORTS, evaluate, traced_source
from jaxperc.inference.likelihood.preparation import prepare
from jaxperc.inference.sampling import accuracy, methods
from jaxperc.inference.sampling.hierarchy import chosen_priors
from jaxperc.inference.sampling.search import first_target, search
from jaxperc.messages import silent
from jaxperc.runtime import executables

VALUES = synthetic.TRUTH
SHORT = {"warmup": 90, "draws": 200}


def history(seed, firms=700, values=VALUES):
    """Of the same shape as in the test of recovery, so that they share kernels."""
    return synthetic.history(np.random.default_rng(seed), firms, values, family="gamma")


def numerics(result):
    return next(verdict for verdict in result.verdicts if verdict.topic == "numerics")


@pytest.fixture(scope="module")
def first():
    return fit(*history(1), **SHORT)


def test_other_data_of_about_that_size_compile_nothing(first, monkeypatch):
    compiled = []
    real = executables._compile
    monkeypatch.setattr(executables, "_compile", lambda *x: compiled.append(x[0]) or real(*x))
    second = fit(*history(2, 680, VALUES | {"cost_mean": 9e4, "cost_sd": 8e4}), **SHORT)
    assert not compiled and numerics(first).passed and numerics(second).passed
    assert second.draws["cost_mean"].mean() == pytest.approx(9e4, 0.1)


def test_wrong_splines_fail_the_verdict(first, monkeypatch):
    def tilted(layout, tree, values, *more):
        table = exact.tabulate_sizes(layout, tree, values, *more)
        return table._replace(values=table.values + 0.002 * values.p[:, None])

    monkeypatch.setattr("jaxperc.inference.likelihood.splines.tabulate_sizes", tilted)
    monkeypatch.setattr(accuracy, "_finer", lambda *x: None)
    verdict = numerics(fit(*history(1), method="map"))
    assert not verdict.passed and "The fit is not exact" in verdict.text


def test_a_box_that_misses_the_posterior_is_moved_to_it(first):
    data = observe(*history(1))
    target, modes = search(*first_target(data, chosen_priors(data, None, False)), silent)
    low, middle, high = (
        x._replace(p=p) for x, p in zip(target.box, (0.1, 0.15, 0.2), strict=False)
    )
    wrong = target.within(target.box._replace(low=low, middle=middle, high=high))
    settings = methods.Settings("nuts", 0, 4, **SHORT, pointwise=False)
    drawn = methods.by_nuts(wrong, modes, settings, silent, lambda run: True)
    p = drawn.target.values(drawn.positions)["p"]
    assert drawn.accuracy.within(accuracy.TOLERANCE) and drawn.target.box.high.p > p.max()
    assert abs(p.mean() - first.draws["p"].mean()) < 0.3 * p.std()


@pytest.mark.slow
@pytest.mark.parametrize(
    "most_entries",
    [2**27, pytest.param(0)],
    ids=["more nodes", "no splines"],
)
def test_rough_splines_are_refined_or_given_up(most_entries, monkeypatch):
    policies, claims = history(1)
    data = observe(policies, claims.select("policy_id", "loss"))
    rough, starts = first_target(data, chosen_priors(data, None, False))
    rough = dataclasses.replace(rough, lattice=0)
    positions = starts[2] + 0.3 * np.random.default_rng(0).standard_normal((24, 5))
    assert accuracy.assess(rough, positions).error > 2 * accuracy.TOLERANCE
    monkeypatch.setattr("jaxperc.inference.sampling.target._MOST_ENTRIES", most_entries)
    better, achieved = accuracy.refined(dataclasses.replace(rough), positions, accuracy.TOLERANCE)
    assert achieved.within(accuracy.TOLERANCE) and better.interpolates == bool(most_entries)


def test_many_claims_are_condensed_to_the_same_total():
    policies, claims = synthetic.history(
        np.random.default_rng(0), 20, family="gamma", exposure=1500
    )
    counted = pl.when(pl.int_range(pl.len()) % 2 == 0).then("devices")
    data = observe(policies, claims.select("policy_id", "loss", counted), accept="values")
    prepared = prepare(data, EFFORTS[0])
    short = condensed(prepared.arrays, EFFORTS[0])
    source = traced_source(data, prepared, by_record=False)
    lengths = [
        len(x.entries.weight) for x in (short.claims, short.amounts, short.sizes, *short.summed)
    ]
    assert max(lengths) < claims.height / 8
    actual = jax.jit(lambda arrays: total(arrays, terms(arrays, source, VALUES), VALUES))(short)
    wanted = evaluate(data, EFFORTS[0], {name: np.array([x]) for name, x in VALUES.items()})
    assert_allclose(actual, wanted.logs.sum(), atol=0.01, rtol=0)


def test_firms_of_many_sizes_are_interpolated_between_a_few():
    """From the root of one generation, the size is 1 + Bernoulli(p) + Poisson(p (μ - 1))."""
    random = np.random.default_rng(0)
    count = 60
    means = random.uniform(2, 12, count)
    loss = random.gamma(3, 4000, count)
    firms = {"policy_id": np.arange(count), "offspring_mean": means, "offspring_var": means - 1}
    given = {"radius": 1, "source_depth": 0, "cost_family": "gamma"}
    data = observe(firms, {"policy_id": np.arange(count), "loss": loss}, set=given)
    assert len(prepare(data, EFFORTS[0]).layout.group) == EFFORTS[0].tree_nodes
    sizes = np.arange(1, 60)[:, None]
    poisson = stats.poisson(0.3 * (means - 1))
    probabilities = 0.7 * poisson.pmf(sizes - 1) + 0.3 * poisson.pmf(sizes - 2)
    wanted = (
        logsumexp(stats.gamma.logpdf(loss, sizes, scale=4000), 0, probabilities) + np.log(0.8) - 0.8
    )
    assert_allclose(log_likelihood(data, VALUES, pointwise=True), wanted, atol=1e-5)


def test_a_longer_period_resolves_a_claim_that_rounding_hides():
    """A star of three, whose sums of exponential costs have closed forms."""
    given = {"offspring": "2:1", "radius": 1, "source_depth": 0, "cost_family": "gamma"}
    data = observe({"loss": [1.4e5]}, set=given, severity_only=True)
    by_size = stats.gamma.logpdf(1.4e5, [1, 2, 3], scale=4000)
    wanted = logsumexp(by_size, b=stats.binom.pmf([0, 1, 2], 2, 0.3))
    assert -31 < wanted + np.log(1.4e5) < -26
    draws = {name: np.array([VALUES[name]]) for name in data.fitted}
    plain, stretched = (evaluate(data, EFFORTS[2]._replace(stretch=x), draws) for x in (1, 8))
    assert plain.lost[0] == 1 and stretched.lost[0] == 0
    assert_allclose(stretched.logs[0, 0], wanted, atol=0.01, rtol=0)  # rounding, at 2e-12
