"""Covers at the very bottom of a book's total, its largest claim, and overlapping layers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxperc
from jaxperc.book.outcome import Setting
from jaxperc.book.source import open_source
from jaxperc.pricing.request import request
from jaxperc.report.survey import survey
from jaxperc.runtime.batches import Runner

FIRM = {"rate": 0.1, "p": 0, "q": 0, "network_size": 40, "cost_mean": 1e5, "cost_sd": 2e5}
PLAIN = {"policy_id": [*"AB"], "deductible": [1e4] * 2, "limit": [1e6, 5e5]}
TOWER = {"policy_id": [*"AAB"], "layer": [1, 2, 1], "deductible": [1e4] * 3}
TOWER |= {
    "attachment": [0, 25e4, 0],
    "limit": [25e4, 75e4, 5e5],
    "aggregate_limit": [25e4, 75e4, 5e5],
}


def passes(amount):
    sigma = np.sqrt(np.log(5))
    return stats.lognorm.sf(amount, sigma, scale=1e5 * np.exp(-(sigma**2) / 2))


@pytest.mark.slow
@pytest.mark.parametrize("book", [PLAIN, TOWER])
@pytest.mark.parametrize("retention", [0, 1])
def test_a_cover_of_the_whole_book_attaches_with_any_claim(book, retention):
    total = jaxperc.price(book, set=FIRM, stop_loss=(retention, np.inf)).total
    chance = -np.expm1(-0.2 * passes(1e4 + retention))
    assert_allclose(total.stop_loss.attachment_chance, chance, 1e-3)
    assert_allclose(total.stop_loss.expected_recovery, total.loss_mean - retention * chance, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("frailty", [0, 2])
def test_the_largest_claim_of_periods_that_share_a_frailty(frailty):
    book = {"policy_id": [*"AAA"], "period": [2025, 2026, 2027]}
    source = open_source(book, None, None, {"set": FIRM | {"rate": 0.5, "frailty": frailty}})
    source, job = source.job(request("std", 0.1, 0.995, False, policy_tails=False), None)
    amounts, chances = survey(source, job, Setting(Runner()), None).largest_claim
    count = 1.5 * passes(amounts)
    assert amounts[0] == 0
    assert_allclose(chances, 1 - ((1 + 2 * count) ** -0.5 if frailty else np.exp(-count)), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ordinary", "franchise"])
def test_overlapping_layers_are_the_bands_that_they_add_up_to(kind):
    options = {"set": FIRM | {"rate": 1, "deductible": 1e4, "deductible_type": kind}, "tail": 0.99}
    overlapping = {"attachment": [0, 1e5, 0], "limit": [3e5, None, None], "share": [0.5, 0.3, 0.2]}
    apart = {"attachment": [0, 1e5, 3e5], "limit": [1e5, 2e5, None], "share": [0.7, 1, 0.5]}
    found, wanted = (
        jaxperc.price({"policy_id": [*"AAA"], "layer": [1, 2, 3]} | layers, **options).total
        for layers in (overlapping, apart)
    )
    assert_allclose([found.loss_mean, found.loss_sd], [wanted.loss_mean, wanted.loss_sd], 1e-4)
    assert_allclose(found.tail_value_at_risk, wanted.tail_value_at_risk, 1e-3)
