"""Seeded books that strain the engine, each with the arguments of `price`.

`data/pinned.json` has their figures from release 0.1.0, whose engine shared no approximation with
today's: it tabulated each distribution and refined every grid to 1e-4. A fit gets explicit draws.
The few figures in which it missed its own tolerance are those of a `Risk` for the policy instead.
"""

import dataclasses
from pathlib import Path

import numpy as np
import polars as pl

DATA = Path(__file__).parent / "data"
DEMO = Path(__file__).parent.parent / "docs" / "demo"
EVENTS = {
    "event": ["outage", "worm"],
    "rate": [0.06, 0.03],
    "hit_chance": ["0.05:0.8 0.4:0.2", "0.15"],
    "column": ["Cloud", None],
    "value": ["a", None],
    "p": [None, 0.6],
    "cost_factor": [1.5, None],
}


def firms(count, seed, **changes):
    """Firms that differ in every value, under a limit that is also their aggregate limit."""
    random = np.random.default_rng(seed)
    cost = random.lognormal(10.5, 0.6, count)
    limit = random.choice([2.5e5, 5e5, 1e6, 2e6], count)
    book = {
        "rate": random.lognormal(-2, 0.6, count),
        "p": random.uniform(0.1, 0.5, count),
        "q": random.uniform(0.1, 0.5, count),
        "network_size": random.integers(8, 300, count),
        "cost_mean": cost,
        "cost_sd": cost * random.uniform(1, 3, count),
        "deductible": random.choice([0, 2500.0, 1e4, 5e4], count),
        "limit": limit,
        "aggregate_limit": limit,
        "Cloud": random.choice(["a", "b"], count),
        "start_date": [f"2027-{month:02}-01" for month in random.integers(1, 13, count)],
        "exposure": np.ones(count),
    }
    book |= {name: None if x is None else np.resize(x, count) for name, x in changes.items()}
    return pl.DataFrame({name: x for name, x in book.items() if x is not None})


def towers(count, seed, aggregates):
    book = firms(count, seed, aggregate_limit=None).with_columns(policy_id=pl.int_range(count))
    layers = pl.DataFrame({"layer": [1, 2, 3], "low": [0, 1, 2], "high": [1, 1, 3]})
    book = book.join(layers, how="cross").with_columns(
        attachment=pl.col("low") * pl.col("limit") / 2,
        limit=pl.col("high") * pl.col("limit") / 2,
        share=1 / pl.col("layer"),
    )
    book = book.drop("low", "high")
    return book.with_columns(aggregate_limit="limit") if aggregates else book


def renewals(count, seed):
    book = firms(count, seed, frailty=[1.0, 0.4], start_date=None)
    book = book.with_columns(policy_id=pl.int_range(count))
    return book.join(pl.DataFrame({"period": [2027, 2028]}), how="cross")


def demo(count):
    return pl.read_csv(DEMO / "synthetic_cyber_renewals.csv").head(count)


def on_networks(count, seed):
    files = [str(DEMO / name) for name in ("synthetic_network.csv", "synthetic_links.csv")]
    return firms(count, seed, network_size=None, network=files, limit=[2e4, 1e5, 2e5])


ALL = {"tail": 0.995, "gradients": True}
WITH_EVENTS = {"tail": 0.995, "events": EVENTS}
FITTED = {"posterior": DATA / "fit_v3.nc", "events": DEMO / "synthetic_cyber_events.csv"}
FITTED["accept"] = "unconverged extrapolation"
UNRATED = dict.fromkeys(["rate", "p", "q", "cost_mean", "cost_sd"])
BOOKS = {
    "demo": (lambda: demo(800), FITTED | {"draws": 24, "tail": 0.995, "stop_loss": "30M:10M"}),
    "demo of 30": (lambda: demo(30), FITTED | ALL | {"draws": 12}),
    "5 firms": (lambda: firms(5, 1), ALL | {"stop_loss": "500k:1M"}),
    "20 firms": (lambda: firms(20, 2), WITH_EVENTS),
    "100 firms": (lambda: firms(100, 3), WITH_EVENTS | {"stop_loss": "6M:inf"}),
    "400 firms": (lambda: firms(400, 4), {"tail": 0.99}),
    "no limit": (lambda: firms(12, 5, limit=None, aggregate_limit=None), ALL),
    "no aggregate": (lambda: firms(12, 6, aggregate_limit=None), ALL | WITH_EVENTS),
    "frequent": (lambda: firms(6, 7, rate=[50, 8], limit=[1e6], aggregate_limit=[6e6, 2e6]), ALL),
    "remote": (lambda: firms(8, 8, attachment=[1e7, 3e7], limit=[1e6]), {"tail": 0.9999}),
    "retentions": (lambda: firms(10, 9, aggregate_deductible=[2e4, 1e5], rate=[0.5, 2]), ALL),
    "franchises": (lambda: firms(10, 10, deductible_type=["franchise"]), ALL),
    "narrow costs": (lambda: firms(6, 11, cost_mean=[5e4], cost_sd=[5e3, 1.2e4]), {"tail": 0.99}),
    "fixed costs": (lambda: firms(6, 12, cost_mean=[5e4, 2e4], cost_sd=[0.0]), {"tail": 0.99}),
    "mixed trees": (
        lambda: firms(12, 13, radius=[1, 2, 5], cost_family=["gamma", "lognormal"]),
        ALL,
    ),
    "networks": (lambda: on_networks(6, 14), ALL),
    "towers": (lambda: towers(12, 15, False), WITH_EVENTS),
    "towers with aggregates": (lambda: towers(12, 16, True), WITH_EVENTS),
    "renewals": (lambda: renewals(10, 17), {"tail": 0.995}),
    "fitted frailty": (
        lambda: firms(40, 18, **UNRATED, segment=["retail", "health"], limit=[5e4, 2e4]),
        {"posterior": DATA / "fit_v1.nc", "accept": "unconverged", "draws": 8, "tail": 0.995},
    ),
    **{
        principle: (lambda: firms(6, 19), {"principle": principle, "gradients": True})
        for principle in ("tvar", "cost_of_capital", "wang", "proportional_hazard")
    },
}


def figures(prices, rows=40):
    """A result's first rows, its total and its events, as plain lists by name."""
    table = prices.table.head(rows).select(pl.col(pl.Float64))
    found = table.to_dict(as_series=False)
    total = dataclasses.asdict(prices.total)
    total |= total.pop("stop_loss") or {}
    found |= {f"total {name}": [x] for name, x in total.items() if isinstance(x, float)}
    if prices.events is not None:
        events = prices.events.select(pl.col(pl.Float64)).to_dict(as_series=False)
        found |= {f"events {name}": x for name, x in events.items()}
    return found
