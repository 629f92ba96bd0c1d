"""Events under aggregate terms, against a simulation of counts and amounts."""

import warnings

import numpy as np
import polars as pl
import pytest
from event_books import FIRMS, LEVEL, STRONG, price


def simulate(book, events, years=2_000_000):
    """Each row's payments in many periods. Its attacks are gamma, and layers share their firm's."""
    rng, book = np.random.default_rng(7), pl.DataFrame(book)
    happened = []
    for event in pl.DataFrame(events).rows(named=True):
        year = np.repeat(np.arange(years), rng.poisson(2 * event["rate"], years))
        happened.append((event, year, rng.uniform(0, 2, len(year))))
    paid, attacks = [], {}
    for at, row in enumerate(book.rows(named=True)):
        row = {k: x for k, x in row.items() if x is not None}
        if (firm := row.get("policy_id", at)) not in attacks:
            start, length = 0.5 * ("07-02" in row.get("start_date", "")), row.get("exposure", 1.0)
            frailty = row.get("frailty", 0)
            factor = rng.gamma(1 / frailty, frailty, years) if frailty else np.ones(years)
            streams = [
                (np.repeat(np.arange(years), rng.poisson(row["rate"] * length * factor)), 1, 1)
            ]
            for event, year, time in happened:
                if event.get("value") in (None, row.get("vendor")):
                    hit = (
                        (rng.random(len(year)) < event["hit_chance"])
                        & (time >= start)
                        & (time < start + length)
                    )
                    streams.append(
                        (year[hit], 3 if event.get("p") else 1, event.get("cost_factor") or 1)
                    )
            shape = (row["cost_mean"] / row["cost_sd"]) ** 2
            losses = [
                rng.gamma(shape * n, row["cost_mean"] / shape * f, len(x)) for x, n, f in streams
            ]
            attacks[firm] = np.concatenate([x[0] for x in streams]), np.concatenate(losses)
        year, loss = attacks[firm]
        claims = np.clip(
            loss - row.get("deductible", 0) - row.get("attachment", 0), 0, row.get("limit", np.inf)
        )
        total = np.bincount(year, claims, years) - row.get("aggregate_deductible", 0)
        paid.append(row.get("share", 1) * np.clip(total, 0, row.get("aggregate_limit", np.inf)))
    return np.array(paid)


def tail_of(paid):
    worst = np.argsort(paid.sum(0))[-int(paid.shape[1] * (1 - LEVEL)) :]
    return paid.sum(0)[worst[0]], paid[:, worst].mean(1)


LAYERS = {
    "policy_id": ["a", "a", "b", "c"],
    "layer": ["1", "2", "1", "1"],
    "rate": [0.3, 0.3, 0.2, 0.1],
}
LAYERS |= {"cost_mean": [100.0] * 4, "cost_sd": [100.0] * 4, "deductible": [20.0] * 4}
LAYERS |= {
    "attachment": [0.0, 150, 0, 0],
    "limit": [150.0, 400, 250, None],
    "share": [1.0, 0.5, 1, 1],
}
CASES = {
    "aggregate limits": {},
    "retentions and frailty": {
        "aggregate_deductible": [50.0, 0, 100, 0],
        "frailty": [1.0, 0.5, 2, 0],
    },
    "staggered cover": {
        "start_date": ["2028-01-01", "2028-07-02"] * 2,
        "exposure": [1.0, 1, 0.75, 1],
    },
    "layers": LAYERS | {"aggregate_limit": [None, None, 400.0, 700], "frailty": [1.0, 1, 0, 0]},
    "layers with aggregates": LAYERS | {"aggregate_limit": [200.0, 500, None, 700]},
}


LONGEST = [pytest.param(case) for case in list(CASES)[2:]]


@pytest.mark.slow
@pytest.mark.parametrize("case", [*list(CASES)[:2], *LONGEST])
def test_aggregate_terms_agree_with_a_simulation(case):
    book = FIRMS | CASES[case]
    found, paid = price(book, STRONG), simulate(book, STRONG)
    (var, shares), whole, table = tail_of(paid), paid.sum(0), found.table
    assert table["loss_mean"].to_numpy() == pytest.approx(paid.mean(1), 7e-3)
    assert table["loss_sd"].to_numpy() == pytest.approx(paid.std(1), 5e-3)
    own = [tail_of(row[None])[1][0] for row in paid]
    assert table["tail_value_at_risk"].to_numpy() == pytest.approx(own, 8e-3)
    products = (paid - paid.mean(1, keepdims=True)) * (whole - whole.mean()) / whole.std()
    noise = products.std(1) / np.sqrt(len(whole))
    assert (np.abs(table["sd_share"].to_numpy() - products.mean(1)) < 4 * noise).all()
    figures = found.total.loss_sd, found.total.value_at_risk, found.total.tail_value_at_risk
    assert figures == pytest.approx((whole.std(), var, shares.sum()), 4e-3)
    assert table["tail_share"].to_numpy() == pytest.approx(shares, 2e-2)


def large_book(count=300):
    rng = np.random.default_rng(3)
    cost = rng.uniform(50, 200, count)
    terms = {"deductible": 0.1 * cost, "limit": 4 * cost, "aggregate_limit": 5 * cost}
    vendor = rng.choice(["a", "b"], count)
    return {
        "rate": [0.05] * count,
        "cost_mean": cost,
        "cost_sd": 1.5 * cost,
        "vendor": vendor,
        **terms,
    }


@pytest.mark.slow
def test_many_strong_events_on_aggregate_limits_agree_with_a_simulation():
    events = {"event": list("abcdefghijkl"), "rate": [0.05] * 12, "hit_chance": [0.7] * 12}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The book's sd may be off by 1")
        found = price(large_book(40), events).total
    var, shares = tail_of(simulate(large_book(40), events, 1_000_000))
    figures = found.value_at_risk, found.tail_value_at_risk
    assert figures == pytest.approx((var, shares.sum()), 5e-3)
