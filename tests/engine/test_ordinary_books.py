"""Small books with dates, aggregate limits, layers and renewals, as insurers keep them."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

import jaxperc

BOOKS = Path(__file__).parent.parent / "data" / "books"


@pytest.mark.slow
def test_the_slopes_at_equal_limits_add_up_to_that_of_moving_both():
    found = jaxperc.price(BOOKS / "kink.csv", gradients=True).table.row(0, named=True)
    risk = jaxperc.read_risk(BOOKS / "kink.csv")

    def slope(limit, aggregate_limit):
        moved = risk.replace(limit=250e3 + limit, aggregate_limit=250e3 + aggregate_limit)
        return float(jaxperc.premium(moved) - jaxperc.premium(risk)) / (limit or aggregate_limit)

    assert found["d_limit"] == pytest.approx(slope(-500, 0), 5e-3)
    assert found["d_aggregate_limit"] == pytest.approx(slope(0, 500), 3e-2)
    assert found["d_limit"] + found["d_aggregate_limit"] == pytest.approx(slope(100, 100), 1e-3)


@pytest.mark.slow
def test_an_events_slopes_are_those_of_the_tvar():
    events = pl.read_csv(BOOKS / "slopes_events.csv")
    found = jaxperc.price(BOOKS / "slopes.csv", events=events, tail=0.995).events
    assert found["d_rate"][0] == pytest.approx(485e3, 1e-2)
    assert found["d_hit_chance"][0] == pytest.approx(67e3, 2e-2)


@pytest.mark.slow
def test_a_stop_loss_on_dated_cover_agrees_with_a_simulation():
    options = {"events": BOOKS / "stop_loss_events.csv", "tail": 0.995, "stop_loss": "400k:600k"}
    cover = jaxperc.price(BOOKS / "stop_loss.csv", **options).total.stop_loss
    assert cover.expected_recovery == pytest.approx(3003, abs=2 * 36)


@pytest.mark.slow
def test_towers_with_events_bring_no_warning_and_their_shares_add_up():
    found = jaxperc.price(BOOKS / "towers.csv", events=BOOKS / "towers_events.csv", tail=0.995)
    assert found.table["tail_share"].sum() == pytest.approx(found.total.tail_value_at_risk, 1e-3)


@pytest.mark.slow
def test_monthly_dates_with_a_strong_event_are_priced():
    book = pl.read_csv(BOOKS / "slopes.csv").head(24)
    months = [f"2027-{1 + at % 12:02}-01" for at in range(24)]
    book = book.drop("end_date").with_columns(start_date=pl.Series(months), exposure=1.0)
    events = {"event": ["cloud"], "rate": [0.12], "hit_chance": [0.6]}
    found = jaxperc.price(book, events=events, tail=0.995)
    assert found.table["tail_share"].sum() == pytest.approx(found.total.tail_value_at_risk, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{}, {"aggregate_limit": 1e9}])
def test_periods_that_share_a_frailty_are_one_long_period(terms):
    firm = {"p": 0.3, "q": 0.2, "network_size": 40, "cost_mean": 5e3, "cost_sd": 9e3, "frailty": 1}
    options = {"set": firm | terms | {"limit": 1e5}, "tail": 0.995, "stop_loss": "100k:200k"}
    periods = {"policy_id": [*"aabb"], "period": [1, 2, 1, 2], "rate": [0.3, 0.3, 0.1, 0.1]}
    found = jaxperc.price(periods, **options).total
    whole = jaxperc.price({"rate": [0.3, 0.1], "exposure": [2, 2]}, **options).total
    assert found.loss_sd == pytest.approx(whole.loss_sd, 1e-5)
    assert found.tail_value_at_risk == pytest.approx(whole.tail_value_at_risk, 1e-3)
    assert vars(found.stop_loss) == pytest.approx(vars(whole.stop_loss), 2e-3)


@pytest.mark.slow
def test_periods_of_different_kinds_keep_their_tie():
    """One device, so that a period's claims are its attacks. The second has a fixed cost."""
    book = {"policy_id": [*"aa"], "period": [1, 2], "rate": [2.0, 3.0], "cost_sd": [100, 0]}
    firm = {"p": 0, "q": 0, "network_size": 5, "cost_mean": 100, "cost_family": "gamma"}
    found = jaxperc.price(book, set=firm | {"frailty": 0.5, "limit": 1e5}, tail=0.9).total
    assert found.loss_sd**2 == pytest.approx(2 * 2e4 + 3 * 1e4 + 0.5 * 500**2, 1e-4)

    attacks, first = np.arange(80)[:, None], np.arange(80)[None]
    probabilities = stats.nbinom.pmf(attacks, 2, 2 / 7) * stats.binom.pmf(first, attacks, 0.4)
    room = found.value_at_risk / 100 - (attacks - first)
    beyond = np.where(first > 0, stats.gamma.sf(room, first.clip(1)), room < 0)
    assert (probabilities * beyond).sum() == pytest.approx(0.1, 3e-3)


@pytest.mark.slow
def test_renewals_with_aggregate_limits_have_a_heavier_tail_for_their_frailty():
    book, options = (
        pl.read_csv(BOOKS / "two_periods.csv"),
        {"tail": 0.995, "stop_loss": "200k:500k"},
    )
    tied = jaxperc.price(book, **options).total
    apart = jaxperc.price(book.with_columns(policy_id=pl.int_range(len(book))), **options).total
    assert tied.loss_mean == pytest.approx(apart.loss_mean, 1e-9)
    assert tied.tail_value_at_risk > 1.005 * apart.tail_value_at_risk
    assert tied.stop_loss.expected_recovery > 1.005 * apart.stop_loss.expected_recovery


@pytest.mark.slow
def test_round_amounts_on_a_tables_nodes_are_read_like_those_beside_them():
    """250 and 500 are on the lattice from 200 to 600, and are nodes of a cost of 1,000."""
    firm = {"rate": 0.8, "p": 0.2, "q": 0.35, "offspring_mean": 2, "offspring_var": 2, "radius": 2}
    firm |= {"cost_mean": 1000, "cost_sd": 900, "cost_family": "gamma"}
    firm |= {"source_depth": "0:0.3 2:0.7", "aggregate_deductible": 400, "aggregate_limit": 8400}
    events = {"event": ["worm"], "rate": [0.2], "hit_chance": [0.5]}
    on, beside = (
        jaxperc.price({"attachment": [x, x]}, set=firm, events=events, tail=0.99).total
        for x in (200, 200.0001)
    )
    assert on.tail_value_at_risk == pytest.approx(beside.tail_value_at_risk, 1e-6)
