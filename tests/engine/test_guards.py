"""Each guard of a book's figures, with the fault that it guards against put in on purpose."""

import hard_books
import pytest
from numpy.testing import assert_allclose

import jaxperc
from jaxperc import JaxpercWarning
from jaxperc.book import outcome
from jaxperc.engine import covariance, expansion, laws, resolution, tail, total

FIRM = {"p": 0.3, "q": 0.2, "network_size": 40, "cost_mean": 5e3, "cost_sd": 9e3}
BOOK = {"rate": [0.3, 1.0, 0.6], "deductible": [1e3, 5e3, 0], "limit": [5e4, 1e5, 2e5]}
CAPPED = BOOK | {"aggregate_limit": BOOK["limit"]}
STRONG = {"event": ["worm"], "rate": [0.6], "hit_chance": [0.8]}


def coarsened(monkeypatch, **changes):
    usual = resolution.accuracy(1, False)
    coarse = usual._replace(
        **{name: getattr(usual, name)._replace(**x) for name, x in changes.items()}
    )
    monkeypatch.setattr(outcome, "accuracy", lambda *_: coarse)
    monkeypatch.setattr(laws, "_SMALL_BOOK", 0)


def stages(table, **options):
    book = jaxperc.read_book(table, **options)
    return book._plan.choices["engine"][0].stage.tolist(), jaxperc.evaluate(book).premium


def test_only_the_rows_that_miss_take_the_second_lattice(monkeypatch):
    table = CAPPED | {"rate": [1e-4, 6, 1e-4]}
    wanted = jaxperc.price(table, set=FIRM).table["premium"]
    coarsened(monkeypatch, first={"cells": 8})
    found, premiums = stages(table, set=FIRM)
    assert found == [laws.FIRST, laws.SECOND, laws.FIRST]
    assert_allclose(premiums, wanted, 1e-4)


def test_a_lattice_that_is_still_too_coarse_is_named(monkeypatch):
    coarsened(monkeypatch, first={"cells": 8}, second={"cells": 8})
    with pytest.warns(JaxpercWarning, match=r"finest grid .* policies '2' \(row 2\): .* off by"):
        jaxperc.price(CAPPED | {"rate": [1e-4, 6, 1e-4]}, set=FIRM)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [{"powers": 8}, {"nodes": (3,) * 6}])
def test_a_poor_series_is_seen_and_its_rows_are_inverted(monkeypatch, fault):
    table = BOOK | {"p": [0.1, 0.35, 0.8]}
    firm = {name: x for name, x in FIRM.items() if name != "p"}
    wanted = jaxperc.price(table, set=firm).table["premium"]
    coarsened(monkeypatch, first=fault, second=fault)
    monkeypatch.setattr(expansion, "_PATCH_COST", 10**6)
    found, premiums = stages(table, set=firm)
    assert laws.DIRECT in found
    assert_allclose(premiums, wanted, 1e-4)


@pytest.mark.slow
def test_a_layer_beyond_the_powers_is_inverted():
    table = {"rate": [1, 1], "attachment": [0, 2e7], "limit": [1e6, 1e6]}
    found, premiums = stages(table, set=FIRM)
    assert found == [laws.SECOND, laws.DIRECT]
    assert_allclose(premiums[1], jaxperc.premium(jaxperc.read_risk(table, "2", set=FIRM)), 1e-3)


@pytest.mark.parametrize(
    "changes", [{"limit": None, "aggregate_limit": None, "cost_sd": [5e5]}, {"rate": [1e-3]}]
)
def test_a_large_book_that_cumulants_cannot_describe_is_seen(monkeypatch, changes):
    """The first has a heavy tail, and the second hardly a claim."""
    alike = {"p": [0.3], "q": [0.2], "network_size": [40], "cost_mean": [5e4], "cost_sd": [1e5]}
    table = hard_books.firms(400, 0, **alike | changes)
    options = {"tail": 0.995, "policy_tails": False}
    found = jaxperc.price(table, **options).total.value_at_risk
    monkeypatch.setattr(total, "_SMALL", 1000)
    assert_allclose(found, jaxperc.price(table, **options).total.value_at_risk, 1e-3)
    monkeypatch.setattr(total, "_SMALL", 0)
    monkeypatch.setattr(tail, "BOOK_TOLERANCE", 1e9)
    with pytest.warns(JaxpercWarning, match="the book's own VaR"):
        unchecked = jaxperc.price(table, **options).total.value_at_risk
    assert abs(unchecked / found - 1) > 3e-3


@pytest.mark.parametrize("finer", [(8, 512), (256, 24)])
def test_a_second_resolution_that_is_too_coarse_is_seen(monkeypatch, finer):
    monkeypatch.setattr(total, "_FINER", (finer,))
    with pytest.warns(JaxpercWarning, match="the book's own VaR and TVaR: the error may be"):
        jaxperc.price(CAPPED, set=FIRM, tail=0.99, policy_tails=False)


def test_shares_that_do_not_add_up_are_not_made_to(monkeypatch):
    shares = tail._shares
    monkeypatch.setattr(tail, "_shares", lambda *x: tail.Shares(shares(*x).rows * [1, 0.9, 1], {}))
    with pytest.warns(JaxpercWarning, match="shares of the TVaR miss it"):
        prices = jaxperc.price(BOOK, set=FIRM, tail=0.99)
    assert prices.table["tail_share"].sum() < 0.99 * prices.total.tail_value_at_risk


@pytest.mark.slow
def test_covariances_that_are_cut_short_are_seen(monkeypatch):
    monkeypatch.setattr(covariance, "_MOST_PAIRED", 0)
    with pytest.warns(JaxpercWarning, match="The book's sd may be off"):
        jaxperc.price(CAPPED, set=FIRM, events=STRONG | {"rate": [15], "hit_chance": [1]})


def test_progress_never_starts_again():
    steps = []
    jaxperc.price(CAPPED, set=FIRM, tail=0.99, progress=lambda *step: steps.append(step))
    assert [done for _, done, _ in steps] == sorted({done for _, done, _ in steps})
    assert len({(stage, count) for stage, _, count in steps}) == 1 and steps[-1][1] == steps[-1][2]
