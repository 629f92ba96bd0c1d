"""A book's tables and lattices against the direct inversion for each policy, on hard cases."""

import numpy as np
import pytest
from released import HARD, hard_book
from scipy import special

import jaxperc


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD)
def test_a_book_agrees_with_each_policy_alone(case):
    book = hard_book(case, 4)
    found, risk = jaxperc.price(book, tail=0.995).table, jaxperc.Risk(**book)
    pmf = jaxperc.distribution(risk)
    assert found["value_at_risk"].to_numpy() == pytest.approx(np.array(pmf.quantile(0.995)), 2e-4)
    assert found["tail_value_at_risk"].to_numpy() == pytest.approx(
        np.array(pmf.tail_mean(0.995)), 2e-4
    )
    assert found["premium"].to_numpy() == pytest.approx(np.array(jaxperc.premium(risk)), 2e-4)


@pytest.mark.parametrize("cv", [3, 17, 30])
def test_layers_of_a_heavy_tailed_cost_agree_with_the_lognormals_closed_form(cv):
    foot, width = np.array([0, 1e2, 1e4, 1e6, 3e7]), np.array([1e3, 1e6, 1e5, 5e6, 1e8])
    firm = {"rate": 1, "p": 0, "q": 0, "network_size": 9, "cost_mean": 1e4, "cost_sd": cv * 1e4}
    found = jaxperc.price({"deductible": foot, "limit": width}, set=firm).table
    sigma = np.sqrt(np.log1p(cv**2))

    def excess(x):
        z = np.log(1e4 / np.maximum(x, 1e-300)) / sigma + sigma / 2
        return 1e4 * special.ndtr(z) - x * special.ndtr(z - sigma)

    assert found["loss_mean"].to_numpy() == pytest.approx(excess(foot) - excess(foot + width), 1e-4)


@pytest.mark.slow
def test_interpolated_distributions_agree_with_their_own_tables():
    book = hard_book("heavy tails", 400)
    book |= {"q": np.full(400, 0.2), "cost_sd": 17 * book["cost_mean"]}
    found = jaxperc.price(book, gradients=True).table[:3].drop("policy_id").to_numpy()
    alone = jaxperc.price({name: column[:3] for name, column in book.items()}, gradients=True)
    assert found == pytest.approx(alone.table.drop("policy_id").to_numpy(), 1e-3)
