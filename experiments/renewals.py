"""The renewals of `make demo`, resampled to any size: the book that the benchmarks price."""

from pathlib import Path

import numpy as np
import polars as pl

DEMO = Path(__file__).parent.parent / "docs" / "demo"


def renewals(count, seed=0):
    """Each firm's revenue and devices are jittered, its dates daily, and a tenth of limits odd."""
    random = np.random.default_rng(seed)
    book = pl.read_csv(DEMO / "synthetic_cyber_renewals.csv")
    book = book[random.integers(len(book), size=count)]
    odd = np.where(random.random(count) < 0.1, random.uniform(0.6, 1.4, count), 1.0)
    limit = (book["Limit"].to_numpy() * odd).round()
    first = np.datetime64("2027-01-01") + random.integers(365, size=count)
    start = pl.Series(first.astype("M8[D]"))
    return book.with_columns(
        pl.Series("Policy No", [f"CY-{at:07}" for at in range(count)]),
        Revenue=(book["Revenue"] * random.lognormal(0, 0.1, count)).round(),
        Devices=(book["Devices"] * random.lognormal(0, 0.1, count)).round().clip(2),
        Limit=limit,
        Inception=start,
        Expiry=start.dt.offset_by("1y").dt.offset_by("-1d"),
        **{"Aggregate Limit": limit},
    )


def in_three_layers(book):
    """Each policy as a tower, and the same rows as policies of their own."""
    layers = [book.with_columns(Layer=at + 1, Attachment=at * pl.col("Limit")) for at in range(3)]
    towers = pl.concat(layers).sort("Policy No", "Layer")
    apart = towers.with_columns(pl.format("{}-{}", "Policy No", "Layer").alias("Policy No"))
    return towers, apart.drop("Layer")


def with_vendors(book, kinds):
    """A book whose firms each have one of so many vendors, and an outage of each."""
    names = [f"V{at}" for at in range(kinds)]
    book = book.with_columns(Vendor=pl.Series(np.resize(names, len(book))))
    events = {"event": names, "rate": 0.2 / kinds, "hit_chance": 0.3, "column": "Vendor"}
    return book, pl.DataFrame(events | {"value": names})
