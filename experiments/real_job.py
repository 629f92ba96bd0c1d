"""The insurer's own job, as whole commands: a book with terms, a quote and a fit."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

DEMO = Path(__file__).parent.parent / "docs" / "demo"
SHAPES = np.array([(2, 1, 2), (3, 2, 2), (3, 2, 3), (4, 4, 3), (5, 5, 3), (5, 6, 4)], float)
TERMS = ["deductible", "limit", "aggregate_limit"]
QUOTE = {"rate": 0.05, "p": 0.3, "q": 0.2, "offspring_mean": 3, "offspring_var": 2, "radius": 3}
QUOTE |= {"cost_mean": 2e4, "cost_sd": 6e4, "deductible": 25e3, "attachment": 5e3, "limit": 1e6}
QUOTE |= {"aggregate_deductible": 1e4, "aggregate_limit": 2e6, "share": 0.5}
FLOOR = "import jax, polars; jax.jit(lambda x, y: x + y)(1.0, 2.0).block_until_ready()"
PLAIN_FIT = """
import arviz, jax, numpy as np, numpyro, numpyro.distributions as dist, polars as pl
policies, claims = pl.read_csv("{0}"), pl.read_csv("{1}")
def model(exposure, count, loss):
    rate = numpyro.sample("rate", dist.LogNormal(-1.5, 2.5))
    mean, sd = numpyro.sample("mean", dist.Normal(8, 2)), numpyro.sample("sd", dist.LogNormal(0, 1))
    numpyro.sample("count", dist.Poisson(rate * exposure), obs=count)
    numpyro.sample("loss", dist.LogNormal(mean, sd), obs=loss)
run = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=500, num_samples=500, num_chains=4,
                         chain_method="sequential", progress_bar=False)
run.run(jax.random.key(0), policies["exposure"].sum(), claims.height, claims["loss"].to_numpy())
arviz.from_numpyro(run)
"""


def book(count, own=False):
    """No two policies are alike. With ``own``, nor are any two trees."""
    random = np.random.default_rng(0)
    mean, variance, radius = SHAPES[random.integers(0, len(SHAPES), count)].T
    cost = random.lognormal(np.log(15e3), 0.6, count).round(2)
    limit = (10 ** random.uniform(5.4, 6.7, count)).round(-3)
    return pl.DataFrame(
        {
            "policy_id": [f"P{at}" for at in range(count)],
            "offspring_mean": mean * (random.uniform(0.75, 1.25, count) if own else 1),
            "offspring_var": variance,
            "radius": radius,
            "cost_mean": cost,
            "cost_sd": 3 * cost,
            "exposure": random.uniform(0.5, 1, count),
            "deductible": (10 ** random.uniform(3.4, 4.7, count)).round(-1),
            "limit": limit,
            "aggregate_limit": limit * random.choice([1, 1, 1.5, 2], count),
        }
    )


def command(folder, *words, cache="cache"):
    """Seconds and peak GB of one process."""
    words = words if words[0] == "-c" else ("-m", "jaxperc", *words)
    environment = os.environ | {"XDG_CACHE_HOME": str(Path(folder, cache))}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryFile("w+") as said:
        start = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, *map(str, words)],
            cwd=folder,
            env=environment,
            stdout=said,
            stderr=said,
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        said.seek(0)
        text = said.read()
    assert status == 0 and "finest grid" not in text, text
    return seconds, usage.ru_maxrss * 1024e-9


def best(folder, jobs, rounds):
    """The jobs take turns, so that a busy moment falls on all of them."""
    turns = [{name: command(folder, *job) for name, job in jobs.items()} for _ in range(rounds)]
    return {name: min(turn[name] for turn in turns) for name in jobs}


def history(folder, name, seed, firms, values):
    import synthetic

    policies, claims = synthetic.history(np.random.default_rng(seed), firms, values, exposure=3.0)
    unrecorded = pl.Series(np.random.default_rng(seed).random(claims.height) < 0.3)
    policies.write_csv(Path(folder, f"{name}_policies.csv"))
    claims.select("policy_id", "loss", pl.when(~unrecorded).then("devices")).write_csv(
        Path(folder, f"{name}_claims.csv")
    )
    return f"{name}_policies.csv", f"{name}_claims.csv"


def prepare(folder):
    values = {"rate": 0.05, "p": 0.3, "q": 0.2, "cost_mean": 15e3, "cost_sd": 45e3}
    files = history(folder, "cyber", 0, 2000, values)
    command(folder, "fit", *files, "--set=cost_mean=15e3", "--set=cost_sd=45e3", "-o", "fit.nc")


def priced(folder, costly=("gradients", "tail", "report")):
    flags = "--posterior", "fit.nc", "-o", "out.csv"
    books = {
        "base": "base.csv",
        "deductibles and limits": "claim.csv",
        "aggregate limits": "all.csv",
    }
    quick = {name: ("price", file, *flags) for name, file in books.items()}
    slow = {"gradients": (*quick["aggregate limits"], "--gradients")}
    slow["tail"] = *quick["aggregate limits"], "--tail", 0.995
    slow["report"] = "report", "all.csv", "--posterior", "fit.nc", "-o", "out.html"
    found = best(folder, quick, 2) | best(folder, {name: slow[name] for name in costly}, 1)
    for name, (seconds, memory) in found.items():
        ratio = seconds / found["base"][0]
        print(
            f"    {name}: {seconds:.1f} s, {ratio:.1f} times the base, {memory:.2f} GB", flush=True
        )


def real_book(sizes=((20_000, False), (20_000, True), (200_000, False)), folder=None, **jobs):
    with tempfile.TemporaryDirectory() as scratch:
        if folder is None:
            prepare(folder := scratch)
        for count, own in sizes:
            whole = book(count, own)
            for name, frame in (
                ("base", whole.drop(TERMS)),
                ("claim", whole.drop(TERMS[-1])),
                ("all", whole),
            ):
                frame.write_csv(Path(folder, f"{name}.csv"))
            print(f"  {count:,} policies, {'each its own tree' if own else 'six trees'}")
            priced(folder, **jobs)


def starting():
    with tempfile.TemporaryDirectory() as folder:
        changes = {"quote": {}, "other": {"rate": 0.2, "p": 0.5, "limit": 3e5, "cost_sd": 5e4}}
        changes |= {"gamma": {"cost_family": "gamma", "cost_sd": 2e4}, "fixed": {"cost_sd": 0}}
        jobs = {"floor": ("-c", FLOOR)}
        for name, change in changes.items():
            pl.DataFrame(QUOTE | change).write_csv(Path(folder, f"{name}.csv"))
            jobs[name] = "price", f"{name}.csv", *(["--tail", 0.995] * (name in ("gamma", "fixed")))
        command(folder, *jobs["quote"], cache="bytecode")
        first = min(command(folder, *jobs["quote"], cache=f"new{at}")[0] for at in range(3))
        found = {name: seconds for name, (seconds, _) in best(folder, jobs, 5).items()}
        floor = found["floor"]
        print(
            f"  floor {floor:.2f} s; over it: a quote {found['quote'] / floor:.2f}, at first use "
            f"{first / floor:.2f}, with other values {found['other'] / floor:.2f}; with a tail, a "
            f"fixed cost over a gamma one {found['fixed'] / found['gamma']:.2f}"
        )


def fitting():
    import synthetic

    with tempfile.TemporaryDirectory() as folder:
        demo = [
            shutil.copy(DEMO / f"synthetic_{name}.csv", folder) for name in ("policies", "claims")
        ]
        other = history(folder, "other", 5, 130, synthetic.TRUTH | {"p": 0.25, "cost_mean": 9e3})
        plain = ("-c", PLAIN_FIT.format(*demo))
        floor = command(folder, *plain)[0]
        first, later = (
            command(folder, "fit", *files, "-o", "fit.nc")[0] for files in (demo, other)
        )
        floor = min(floor, command(folder, *plain)[0])
        print(
            f"  plain model {floor:.1f} s; over it: first use {first / floor:.2f}, other data "
            f"{later / floor:.2f}"
        )


def rating(**jobs):
    """50,000 policies and about 5,000 claims, with five factors of 30 levels in all."""
    import insurer

    random, industries = np.random.default_rng(0), [f"I{at:02d}" for at in range(26)]
    truth = insurer.TRUTH | {"rate": 0.12, "rate:Industry": random.normal(0, 0.3, 26)}
    truth |= {"rate_trend": 0.0, "cost_mean_trend": 0.0, "delay_median": 1e-3}
    rows = insurer.schedule(random, 50_000, (2024,), industries, sized=False)
    claims = insurer.loss_run(random, rows, truth)[0]
    with tempfile.TemporaryDirectory() as folder:
        renewals = rows.head(20_000).with_columns(aggregate_limit="Limit")
        tables = {"rows": rows, "claims": claims, "all": renewals}
        tables |= {"claim": renewals.drop(TERMS[-1])}
        tables |= {"base": tables["claim"].drop("Retention", "Limit")}
        for name, table in tables.items():
            table.write_csv(Path(folder, f"{name}.csv"))
        plain, rated = (
            command(folder, "fit", "rows.csv", "claims.csv", *flags, "-o", "fit.nc")[0]
            for flags in ([], [f"--factor={x}" for x in insurer.FACTORS])
        )
        print(f"  {claims.height:,} claims: {plain:.0f} s, with factors {rated / plain:.1f} times")
        priced(folder, **jobs)


def cycles():
    """Real networks from $JAXPERC_DATA/topologies, and ladders, each with terms and a tail."""
    import networkx as nx

    names = "Carnet", "Abilene", "Bellcanada", "Garr201201", "Zamren", "Geant2012"
    files = {
        x: Path(os.environ["JAXPERC_DATA"], "topologies", f"{x}.graphml").resolve() for x in names
    }
    firm = {name: QUOTE[name] for name in ("rate", "p", "q", "cost_mean", "cost_sd", *TERMS)}
    with tempfile.TemporaryDirectory() as folder:
        for rungs in (100, 1000):
            files[rungs] = Path(folder, f"{rungs}.graphml")
            nx.write_graphml(nx.ladder_graph(rungs), files[rungs])
        found = {}
        for name, file in files.items():
            runs = []
            for chances in ({}, {"p": 0.4, "q": 0.25}):
                pl.DataFrame(firm | chances | {"network": str(file)}).write_csv(
                    Path(folder, "firm.csv")
                )
                runs.append(command(folder, "price", "firm.csv", "--tail", 0.995))
                runs[-1] += (sum(x.is_file() for x in Path(folder, "cache").rglob("*")),)
            (first, later), memory, kernels = found[name] = np.array(runs).T
            first_ratio, later_ratio = found[name][0] / found["Carnet"][0]
            print(
                f"  {name}: {first:.1f} s at first use, {later:.1f} s with other chances, "
                f"which compile {np.ptp(kernels):.0f} kernels; over Carnet "
                f" {first_ratio:.1f} and {later_ratio:.1f}; {memory.max():.2f} GB",
                flush=True,
            )
