"""A book's tables and lattices against the direct inversion of each policy's law, on hard cases."""

import numpy as np
import pytest
from released import HARD, hard_book

import jaxperc

SLOW = [pytest.param(case, marks=[pytest.mark.slow] * (case != "heavy tails")) for case in HARD]


@pytest.mark.parametrize("case", SLOW)
def test_a_book_agrees_with_each_policy_alone(case):
    book = hard_book(case, 4)
    found, risk = jaxperc.price(book, tail=0.995).table, jaxperc.Risk(**book)
    law = jaxperc.distribution(risk)
    assert found["value_at_risk"].to_numpy() == pytest.approx(law.quantile(0.995), 2e-4)
    assert found["tail_value_at_risk"].to_numpy() == pytest.approx(law.tail_mean(0.995), 2e-4)
    assert found["premium"].to_numpy() == pytest.approx(jaxperc.premium(risk), 2e-4)


def test_interpolated_laws_agree_with_their_own_tables():
    book = hard_book("heavy tails", 400)
    book |= {"q": np.full(400, 0.2), "cost_sd": 17 * book["cost_mean"]}
    found = jaxperc.price(book, gradients=True).table[:3].drop("policy_id").to_numpy()
    alone = jaxperc.price({name: column[:3] for name, column in book.items()}, gradients=True)
    assert found == pytest.approx(alone.table.drop("policy_id").to_numpy(), 1e-3)
