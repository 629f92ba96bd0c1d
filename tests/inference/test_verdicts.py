"""Verdicts that must not mislead, each on data that should fail it.

No sampler runs here. The checks are given draws that are known, so that a test can break one
assumption of the model at a time, and see that the verdict names it and gives the right advice.
"""

import logging
import re

import numpy as np
import polars as pl
import pytest
import xarray as xr

import jaxperc
from jaxperc import JaxpercWarning
from jaxperc.inference import load_fit, observe
from jaxperc.inference.checks import convergence, verdicts
from jaxperc.inference.checks.predictive import judge, predictive_checks
from jaxperc.inference.checks.replicas import DRAWS, Fitted
from jaxperc.inference.likelihood.evaluate import EFFORTS
from jaxperc.inference.likelihood.preparation import prepare
from jaxperc.inference.sampling.priors import default_priors
from jaxperc.inference.saved.result import SIZE_BY_COUNT, assemble_fit

LONE = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "source_depth": 0, "cost_family": "gamma"}
KNOWN = {"rate": 2.0, "cost_mean": 1000.0, "cost_sd": 1000.0}


def judged(counts, means=1000, **more):
    """The verdicts on firms with these counts of exponential claims, under `KNOWN`."""
    firm = np.repeat(np.arange(len(counts)), counts)
    loss = np.random.default_rng(0).exponential(np.broadcast_to(means, len(counts))[firm])
    data = observe(
        {"policy_id": np.arange(len(counts))}, {"policy_id": firm, "loss": loss}, set=LONE
    )
    expected = np.full((DRAWS, len(counts)), KNOWN["rate"])
    fitted = Fitted(data, prepare(data, EFFORTS[0]), [KNOWN | more] * DRAWS, expected)
    return {x.topic: x for x in judge(predictive_checks(fitted, 0)[0], "frailty" in more)}


def test_only_counts_that_vary_too_much_are_told_to_add_a_frailty():
    random = np.random.default_rng(1)
    assert all(verdict.passed for verdict in judged(random.poisson(2, 400)).values())
    even = random.binomial(3, 2 / 3, 400)
    uneven = random.negative_binomial(0.5, 0.2, 400)
    assert "try --frailty" in judged(uneven)["counts"].text
    for verdict, words in (
        (judged(even)["counts"], "vary less than the model allows"),
        (judged(uneven, frailty=0.05)["counts"], "the frailty cannot follow"),
    ):
        assert not verdict.passed and words in verdict.text and "--frailty" not in verdict.text


def test_small_claims_of_firms_with_many_are_caught():
    counts = np.random.default_rng(2).negative_binomial(0.5, 0.2, 400)
    assert judged(counts, frailty=2.0)[SIZE_BY_COUNT].passed
    verdict = judged(counts, 2500 / np.maximum(counts, 1) ** 0.5, frailty=2.0)[SIZE_BY_COUNT]
    few, many = (int(x.replace(",", "")) for x in re.findall(r"average ([\d,]+)", verdict.text))
    assert not verdict.passed and 1800 < few < 2500 and many < 1100


@pytest.mark.parametrize("passed", [True, False])
def test_that_check_is_repeated_where_a_firm_is_priced_on_its_record(passed, saved_fit, caplog):
    caplog.set_level(logging.INFO, "jaxperc")
    groups = {name: x.to_dataset() for name, x in load_fit(saved_fit).tree.children.items()}
    verdicts = [("convergence", True, ""), (SIZE_BY_COUNT, passed, "As the fit said.")]
    result = assemble_fit(groups, {"verdicts": verdicts})

    def message_for(firm):
        caplog.clear()
        book = pl.DataFrame({"policy_id": [firm], "segment": ["retail"]})
        with pytest.warns(JaxpercWarning) if not passed else caplog.at_level("INFO") as warned:
            jaxperc.read_risk(book, posterior=result, set={"offspring": "2:1", "radius": 2})
        return caplog.text if passed else str(warned[0].message)

    assert "own count of claims: 1." in message_for("F003") and "As the fit said." in message_for(
        "F003"
    )
    assert "own count" not in message_for("a new firm")


def test_convergence_needs_the_tails_too():
    """The middle of these draws is independent, but their extremes come in runs."""
    random = np.random.default_rng(0)
    size = np.sort(np.abs(random.standard_normal((8, 250))), 1)
    size[:, :220] = random.permuted(size[:, :220], axis=1)
    size = np.roll(size, 100, 1).reshape(4, 500)
    signs = np.where(size > 1.5, np.repeat([1, -1], 250), random.choice([1, -1], size.shape))
    summary = convergence.summarise(xr.Dataset({"x": (("chain", "draw"), size * signs)}), True)
    row = summary[0]._replace(r_hat=1.0, ess_bulk=1000.0)
    diverging = np.zeros((4, 500), bool)
    assert row.ess_tail < 400 and not convergence.of_chains([row], diverging).passed
    assert convergence.of_chains([row._replace(ess_tail=400.0)], diverging).passed


def test_a_parameter_on_which_modes_differ_is_not_decided():
    data = observe({"loss": [5.0, 9.0]}, set={"offspring": "2:1", "radius": 2}, severity_only=True)
    priors = {name: default_priors(data.amounts)[name] for name in "pq"}
    draws = dict.fromkeys("pq", np.random.default_rng(0).normal(0.2, 0.03, 400))
    p, q = verdicts.decided(data, priors, draws, {"p": np.array([0.2, 0.8]), "q": np.full(2, 0.2)})
    assert not p.passed and "did not decide p: rival modes put p at 0.2, 0.8" in p.text
    assert q.passed and "The data decided q" in q.text
