"""Look-ups in tables against the direct inversion of each policy's law, on hard cases."""

import numpy as np
import pytest

import jaxperc
from jaxperc.pricing import batch

HARD = {
    "heavy tails": {"cv": (3, 12)},
    "p near 1": {"p": (0.97, 1.0)},
    "deep layers": {"deductible": (2e5, 3e6), "limit": (1e6, 1e7), "cv": (3, 6)},
    "high rates": {"rate": (10, 40), "aggregate_limit": (2e5, 3e6)},
}
USUAL = {
    "rate": (0.01, 0.5),
    "p": (0.1, 0.6),
    "q": (0.1, 0.6),
    "offspring_mean": (2, 4),
    "cv": (1, 3),
}
USUAL |= {
    "cost_mean": (1e3, 2e4),
    "deductible": (1e3, 2e4),
    "limit": (1e5, 1e6),
    "aggregate_limit": (1e5, 1e6),
}


def drawn(ranges, count):
    rng = np.random.default_rng(1)
    book = {name: np.exp(rng.uniform(*np.log(ends), count)) for name, ends in ranges.items()}
    return book | {
        "cost_sd": book.pop("cv") * book["cost_mean"],
        "offspring_var": [2.0] * count,
        "radius": [3] * count,
    }


def without(book, *names):
    return {name: column for name, column in book.items() if name not in names}


@pytest.mark.parametrize("case", HARD)
def test_tables_agree_with_the_direct_path(case, monkeypatch):
    book = without(drawn(USUAL | HARD[case], 4), "cv")
    with monkeypatch.context() as patch:
        patch.setattr(batch, "refine", None)  # so that no row falls back unseen
        found = jaxperc.price(book, principle="tvar").table
    monkeypatch.setattr(batch, "by_tables", lambda *_: iter(()))
    wanted = jaxperc.price(book, principle="tvar").table
    for name in ("loss_mean", "loss_sd", "premium"):
        assert found[name].to_numpy() == pytest.approx(wanted[name].to_numpy(), 2e-4)


def test_interpolated_trees_agree_with_their_own_tables():
    book = without(drawn(USUAL | {"p": (0.3, 0.3), "q": (0.2, 0.2), "cv": (3, 3)}, 400), "cv")
    found = jaxperc.price(book, gradients=True).table[:3].drop("policy_id").to_numpy()
    alone = jaxperc.price({name: column[:3] for name, column in book.items()}, gradients=True)
    assert found == pytest.approx(alone.table.drop("policy_id").to_numpy(), 1e-3)
