"""Each guard of a book's figures, with the fault that it guards against put in on purpose."""

import jax
import numpy as np
import pytest

import jaxperc
from jaxperc import JaxpercWarning
from jaxperc.book import (
    attribution,
    engine,
    row_figures,
    run,
    table_groups,
    tail,
    transform,
    windows,
)

FIRM = {"p": 0.3, "q": 0.2, "network_size": 40, "cost_mean": 5e3, "cost_sd": 9e3}
BOOK = {"rate": [0.3, 1.0, 0.6], "deductible": [1e3, 5e3, 0], "limit": [5e4, 1e5, 2e5]}
CAPPED = BOOK | {"aggregate_limit": BOOK["limit"]}
STAGGERED = {"start_date": ["2027-01-01", "2027-05-01", "2027-12-01"], "exposure": [1] * 3}
STRONG = {"event": ["worm"], "rate": [0.6], "hit_chance": [0.8]}


@pytest.fixture
def unrefined(monkeypatch):
    monkeypatch.setattr(tail, "finer", lambda *_: None)


def test_claims_that_go_missing_from_the_books_distribution_are_missed(monkeypatch, unrefined):
    def logs(*arguments):
        return jax.tree.map(lambda x: 0.95 * x, transform.book_logs(*arguments))

    monkeypatch.setattr(tail, "book_logs", logs)
    with pytest.warns(JaxpercWarning) as caught:
        jaxperc.price(BOOK, set=FIRM, tail=0.99)
    assert any("5.0e-02 of the value. The mean" in str(x.message) for x in caught)


def test_shares_that_do_not_add_up_are_not_made_to(monkeypatch):
    def faulty(*arguments):
        shares = attribution.attribution(*arguments)
        return shares._replace(rows=shares.rows * [1, 0.9, 1])

    monkeypatch.setattr(engine, "attribution", faulty)
    with pytest.warns(JaxpercWarning, match="shares of the TVaR miss it"):
        prices = jaxperc.price(BOOK, set=FIRM, tail=0.99)
    assert prices.table["tail_share"].sum() < 0.99 * prices.total.tail_value_at_risk


def test_a_lattice_that_is_too_coarse_is_seen(monkeypatch):
    monkeypatch.setattr(row_figures, "_MOST_CELLS", 16)
    monkeypatch.setattr(run, "_SMALL_BOOK_CELLS", {})
    with pytest.warns(JaxpercWarning, match=r"finest grid .* '2' \(row 2\)"):
        jaxperc.price(CAPPED | {"rate": [0.01, 6, 0.01]}, set=FIRM)


def test_a_books_lattice_that_is_too_coarse_is_seen(monkeypatch, unrefined):
    monkeypatch.setattr(windows, "_MOST_CELLS", 16)
    with pytest.warns(JaxpercWarning) as caught:
        jaxperc.price({"rate": [200] * 3}, set=FIRM | {"cost_sd": 5e3}, tail=0.99)
    assert any("far above most claims" in str(x.message) for x in caught)


def test_a_table_that_cannot_see_its_distribution_is_seen(monkeypatch):
    monkeypatch.setattr(row_figures, "SIZES", row_figures.SIZES[:1])
    with pytest.warns(JaxpercWarning, match="finest grid"):
        jaxperc.price(BOOK, set=FIRM | {"cost_sd": 50})


def test_tables_that_are_interpolated_too_far_are_seen(monkeypatch):
    book = {"p": np.linspace(0.01, 0.99, 200), "network_size": np.resize([5, 50, 500, 5000], 200)}
    options = {"set": FIRM | {"rate": 0.2, "deductible": 2e4, "limit": 1e5}}
    monkeypatch.setattr(row_figures, "SIZES", row_figures.SIZES[:1])
    monkeypatch.setattr(table_groups, "_halves", lambda *_: None)
    with pytest.warns(JaxpercWarning, match="finest grid"):
        jaxperc.price(book, **options)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("cause", "change", "book", "rate"),
    [
        ("terms", {"terms": 16}, BOOK, 0.6),
        ("scenarios", {"scenarios": 16}, CAPPED | STAGGERED, 2),
        ("slabs", {"slabs": 4}, BOOK | STAGGERED, 0.6),
    ],
)
def test_each_shortcut_of_the_tail_reports_its_own_error(cause, change, book, rate, monkeypatch):
    first, errors = tail._first_resolution, []
    monkeypatch.setattr(tail, "_first_resolution", lambda *x: first(*x)._replace(**change))
    monkeypatch.setattr(tail, "finer", lambda run, window, estimates: errors.append(estimates))
    with pytest.warns(JaxpercWarning):
        prices = jaxperc.price(book, set=FIRM, events=STRONG | {"rate": [rate]}, tail=0.99)
    assert getattr(errors[0], cause) > 1e-3
    assert prices.table["premium"].is_finite().all()  # a rough tail takes no other figure with it


@pytest.mark.slow
def test_covariances_that_are_cut_short_are_seen():
    with pytest.warns(JaxpercWarning, match="The book's sd may be off"):
        jaxperc.price(CAPPED, set=FIRM, events=STRONG | {"rate": [15], "hit_chance": [1]})
