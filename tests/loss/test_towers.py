"""Attachments, franchises and the layers of one policy, against closed forms and plain sums."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import EXAMPLE, example
from scipy import stats

from jaxperc import InputError, distribution, loss_moments, premium, premium_gradient, price
from jaxperc.inference import log_likelihood, observe

ALONE = EXAMPLE | {"p": 0, "q": 0, "cost_sd": 1e3, "cost_family": "gamma"}  # an exponential cost


def test_a_franchise_on_an_exponential_cost():
    """Above d a claim is d - a plus a fresh exponential amount, up to the limit."""
    risk = example(
        **ALONE, deductible=700.0, attachment=200.0, limit=2e3, deductible_type="franchise"
    )
    passes, left = np.exp(-0.7), 1 - np.exp(-1.5)
    mean = passes * (500 + 1e3 * left)
    second = passes * (500**2 + 1e6 * left + 2e6 * (1 - 2.5 * np.exp(-1.5)))
    assert_allclose(loss_moments(risk), [0.5 * mean, 0.5 * second], 1e-7)
    claim = distribution(risk, "claim")
    assert_allclose(
        claim.exceedance(np.array([0, 499, 800, 2e3])),
        passes * np.array([1, 1, np.exp(-0.3), 0]),
        1e-7,
    )
    assert_allclose(claim.quantile(np.array([0.4, 1 - passes * np.exp(-0.3)])), [0, 800], 1e-6)
    assert_allclose(claim.tail_mean(0.4), mean / 0.6, 1e-6)
    assert_allclose(claim.layer_mean(100, 600), passes * (400 + 1e3 * (1 - np.exp(-0.2))), 1e-6)
    slopes = premium_gradient(risk, "fair")
    assert_allclose(
        [slopes.deductible, slopes.attachment], [-0.25 * passes, -0.5 * passes * left], 1e-5
    )


def test_an_attachment_adds_to_an_ordinary_deductible():
    both, one = (
        example(**ALONE, deductible=300.0, attachment=400.0),
        example(**ALONE, deductible=700.0),
    )
    assert_allclose(premium(both), premium(one), 1e-12)


def test_a_franchise_in_the_likelihood():
    policies = {
        "policy_id": ["a"],
        "deductible": [700],
        "deductible_type": ["franchise"],
        "share": [0.5],
    }
    data = observe(
        policies,
        {"policy_id": ["a"], "paid": [450]},
        set={k: v for k, v in ALONE.items() if k != "rate"},
    )
    wanted = np.log(2.0) - 2 * np.exp(-0.7) + stats.expon.logpdf(900, scale=1e3) - np.log(0.5)
    assert_allclose(log_likelihood(data, {"rate": 2.0}, refinement=3), wanted, 1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit failed")
def test_the_layers_of_a_tower_add_up_to_the_whole(saved_fit):
    options = {"posterior": saved_fit, "draws": 4, "tail": 0.99, "accept": "unconverged"}
    options["set"] = {
        "offspring": "2:1",
        "radius": 2,
        "segment": "retail",
        "deductible": 1e3,
        "cost_family": "gamma",
    }
    layers = {
        "policy_id": [*"AAAB"],
        "layer": [2, 1, 3, 1],
        "attachment": [4e3, 0, 1e4, 0],
        "limit": [6e3, 4e3, None, 5e3],
    }
    found, whole = (
        price(layers, **options),
        price({"policy_id": [*"AB"], "limit": [None, 5e3]}, **options),
    )
    for name, tolerance in (
        ("loss_mean", 1e-8),
        ("loss_sd", 1e-6),
        ("value_at_risk", 1e-3),
        ("tail_value_at_risk", 1e-3),
    ):
        assert_allclose(getattr(found.total, name), getattr(whole.total, name), tolerance)
    assert_allclose(found.table["sd_share"][:3].sum(), whole.table["sd_share"][0], 1e-6)
    assert found.table["layer"].to_list() == [*"2131"]


@pytest.mark.parametrize(("frailty", "cap"), [(0.0, 2400.0), (0.5, np.inf)])
@pytest.mark.slow
def test_layers_with_their_own_aggregate_terms(frailty, cap):
    """Against the joint distribution of the two layers' sums, on a two-dimensional lattice."""
    step, size = 10.0, 2048
    loss = step * np.arange(size)
    probabilities = -np.diff(np.exp(-(loss + step / 2) / 1e3), prepend=1)
    low, high = np.clip(loss - 200, 0, 800), np.clip(loss - 1200, 0, 1500)
    claim = np.zeros((size, size))
    np.add.at(claim, ((low / step).astype(int), (high / step).astype(int)), probabilities)
    gap = 1.5 * (1 - np.fft.rfft2(claim))
    joint = np.fft.irfft2(
        (1 + frailty * gap) ** (-1 / frailty) if frailty else np.exp(-gap)
    ).ravel()
    paid = (np.clip(loss, 0, 1200)[:, None] + 0.5 * np.clip(loss - 300, 0, cap)[None, :]).ravel()
    pmf, amounts = (
        np.bincount((paid / 5).astype(int), joint),
        5.0 * np.arange(int(paid.max() / 5) + 1),
    )
    var = amounts[np.argmax(np.cumsum(pmf) >= 0.98)]
    book = {
        "policy_id": [*"AA"],
        "layer": [1, 2],
        "attachment": [200, 1200],
        "limit": [800, 1500],
        "aggregate_deductible": [0, 300],
        "aggregate_limit": [1200, cap],
        "share": [1, 0.5],
    }
    total = price(book, set=ALONE | {"rate": 1.5, "frailty": frailty}, tail=0.98).total
    assert_allclose(total.loss_sd**2, pmf @ amounts**2 - (pmf @ amounts) ** 2, 1e-4)
    assert_allclose(total.value_at_risk, var, 3e-3)
    assert_allclose(total.tail_value_at_risk, var + pmf @ np.maximum(amounts - var, 0) / 0.02, 1e-3)
    with pytest.raises(InputError, match="over 60 claims"):
        price(book, set=ALONE | {"rate": 90, "frailty": frailty})


def test_a_frailty_ties_the_layers_and_the_periods_once_each():
    years = {
        "start_date": ["2024-01-01", "2025-01-01"] * 2,
        "end_date": ["2024-12-31", "2025-12-31"] * 2,
    }
    book = {
        "policy_id": [*"AAAA"],
        "layer": [1, 1, 2, 2],
        "attachment": [0, 0, 900, 900],
        "limit": [900, 900, None, None],
    }
    found = price(book | years, set=ALONE | {"frailty": 2.0}).total
    assert_allclose(found.loss_sd, loss_moments(example(**ALONE, frailty=2.0, exposure=2)).sd, 1e-7)


@pytest.mark.slow
def test_a_tower_over_a_franchise_is_the_cover_that_it_cuts():
    firm = ALONE | {"deductible": 1200, "deductible_type": "franchise"}
    layers = {
        "policy_id": ["a", "a"],
        "layer": ["1", "2"],
        "limit": [1600, None],
        "attachment": [0, 1600],
    }
    cut, whole = (price(book, set=firm, tail=0.99).total for book in (layers, {"policy_id": ["a"]}))
    assert_allclose(
        [cut.loss_sd, cut.tail_value_at_risk], [whole.loss_sd, whole.tail_value_at_risk], 1e-4
    )
