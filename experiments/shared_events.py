"""The real book with events, as a whole command, beside a simulation of its counts and amounts.

The simulation takes each attack's size from its computed law.
"""

import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from real_job import SHAPES, book, command, prepare

import jaxperc
from jaxperc.inference import load_fit
from jaxperc.inference.carry import Carried

LEVEL, ERROR, YEARS, LARGEST = 0.995, 1e-3, 40_000, 1024
WORM = {"p": 0.5, "q": 0.4}


def with_columns(count):
    random = np.random.default_rng(1)
    return book(count).with_columns(
        vendor=random.integers(0, 10, count), system=random.integers(0, 10, count)
    )


def kinds():
    """Ten vendors' outages, each with a law of its chance, and ten systems' worms."""
    random = np.random.default_rng(2)
    rows = [{"column": "vendor", "hit_chance": "0.02:0.9 0.3:0.1", "cost_factor": 1.5}] * 10
    rows += [{"column": "system", "hit_chance": "0.1", **WORM}] * 10
    return pl.DataFrame(rows).with_columns(
        event=np.arange(20), value=np.arange(20) % 10, rate=random.uniform(0.01, 0.06, 20)
    )


def size_laws(ps, qs):
    """Cumulative chances for each shape and draw, each raised by its number, end to end."""
    laws = []
    for (mean, variance, radius), (p, q) in itertools.product(SHAPES, zip(ps, qs, strict=True)):
        tree = {"offspring_mean": mean, "offspring_var": variance, "radius": radius}
        risk = jaxperc.Risk(rate=1, p=p, q=q, cost_mean=1, cost_sd=1, **tree)
        chances = np.asarray(jaxperc.distribution(risk, "size").pmf(np.arange(LARGEST)))
        assert abs(chances.sum() - 1) < 1e-6
        laws.append(np.cumsum(chances) / chances.sum() + len(laws))
    return np.concatenate(laws)


def simulate(rows, events, draws, laws, years, random):
    columns = {name: rows[name].to_numpy() for name in rows.columns[1:]}
    shape = (
        (
            np.column_stack(
                [columns["offspring_mean"], columns["offspring_var"], columns["radius"]]
            )[:, None]
            == SHAPES
        )
        .all(2)
        .argmax(1)
    )
    draw, ends = random.integers(0, len(draws["p"]), years), np.cumsum(columns["exposure"])
    year = np.repeat(np.arange(years), random.poisson(draws["rate"][draw] * ends[-1]))
    found = [
        (
            year,
            np.searchsorted(ends, random.uniform(0, ends[-1], len(year))),
            draw[year],
            np.ones(len(year)),
        )
    ]
    for event in events.rows(named=True):
        exposed = np.flatnonzero(columns[event["column"]] == event["value"])
        when = np.repeat(np.arange(years), random.poisson(event["rate"], years))
        chance = (
            np.full(len(when), 0.1)
            if event["p"]
            else np.where(random.random(len(when)) < 0.9, 0.02, 0.3)
        )
        hit = random.random((len(when), len(exposed))) < chance[:, None]
        at, firm = np.nonzero(hit & (random.random((len(when), 1)) < columns["exposure"][exposed]))
        law = np.full(len(at), len(draws["p"])) if event["p"] else draw[when[at]]
        found.append((when[at], exposed[firm], law, np.full(len(at), event["cost_factor"] or 1.0)))
    year, firm, law, factor = map(np.concatenate, zip(*found, strict=True))
    law = shape[firm] * (len(draws["p"]) + 1) + law
    sizes = np.searchsorted(laws, law + random.random(len(law))) - law * LARGEST
    costs = random.lognormal(-np.log(10) / 2, np.sqrt(np.log(10)), sizes.sum())
    loss = np.add.reduceat(costs, np.cumsum(sizes) - sizes) * factor * columns["cost_mean"][firm]
    paid = np.clip(loss - columns["deductible"][firm], 0, columns["limit"][firm])
    keys, place = np.unique(year * len(ends) + firm, return_inverse=True)
    paid = np.minimum(np.bincount(place, paid), columns["aggregate_limit"][keys % len(ends)])
    return np.bincount(keys // len(ends), paid, years)


def beside_simulation(folder, seconds, tvar):
    draws, random = Carried(load_fit(Path(folder, "fit.nc")), 200).draws, np.random.default_rng(3)
    laws = size_laws(*(np.append(draws[name], WORM[name]) for name in "pq"))
    rows, start = with_columns(20_000), time.perf_counter()
    totals = np.concatenate(
        [simulate(rows, kinds(), draws, laws, 1000, random) for _ in range(YEARS // 1000)]
    )
    spent, quantile = time.perf_counter() - start, np.quantile(totals, LEVEL)
    excess = (totals - quantile).clip(0) / (1 - LEVEL)
    theirs, error = quantile + excess.mean(), excess.std() / np.sqrt(YEARS)
    assert abs(theirs - tvar) < 4 * error, (theirs, error, tvar)
    needed = spent * (error / tvar / ERROR) ** 2
    print(
        f"    TVaR {tvar:,.0f}; simulated {theirs:,.0f} ± {error:,.0f} in {spent:.0f} s, "
        f"so {needed:.0f} s for a standard error of {ERROR:g}: {needed / seconds:.0f} times as long"
    )


def events(sizes=(20_000, 200_000), folder=None):
    with tempfile.TemporaryDirectory() as scratch:
        if folder is None:
            prepare(folder := scratch)
        kinds().write_csv(Path(folder, "events.csv"))
        for count in sizes:
            with_columns(count).write_csv(Path(folder, "book.csv"))
            job = "price", "book.csv", "--posterior", "fit.nc", "--tail", LEVEL, "-o", "out.csv"
            seconds, memory = command(folder, *job, "--events", "events.csv")
            tvar = pl.read_csv(Path(folder, "out.csv"))["tail_share"].sum()
            print(f"  {count:,} policies with events: {seconds:.0f} s, {memory:.2f} GB", flush=True)
            if count == 20_000:
                print(
                    f"    {seconds / command(folder, *job)[0]:.2f} times the time without",
                    flush=True,
                )
                beside_simulation(folder, seconds, tvar)
