"""Fits and networks, timed as whole commands."""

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
TERMS = ["deductible", "limit", "aggregate_limit"]
QUOTE = {"rate": 0.05, "p": 0.3, "q": 0.2, "offspring_mean": 3, "offspring_var": 2, "radius": 3}
QUOTE |= {"cost_mean": 2e4, "cost_sd": 6e4, "deductible": 25e3, "attachment": 5e3, "limit": 1e6}
QUOTE |= {"aggregate_deductible": 1e4, "aggregate_limit": 2e6, "share": 0.5}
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


def history(folder, name, seed, firms, values):
    import synthetic

    policies, claims = synthetic.history(np.random.default_rng(seed), firms, values, exposure=3.0)
    unrecorded = pl.Series(np.random.default_rng(seed).random(claims.height) < 0.3)
    policies.write_csv(Path(folder, f"{name}_policies.csv"))
    claims.select("policy_id", "loss", pl.when(~unrecorded).then("devices")).write_csv(
        Path(folder, f"{name}_claims.csv")
    )
    return f"{name}_policies.csv", f"{name}_claims.csv"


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


def rating():
    """50,000 policies and about 5,000 claims, with five factors of 30 levels in all."""
    import insurer

    random, industries = np.random.default_rng(0), [f"I{at:02d}" for at in range(26)]
    truth = insurer.TRUTH | {"rate": 0.12, "rate:Industry": random.normal(0, 0.3, 26)}
    truth |= {"rate_trend": 0.0, "cost_mean_trend": 0.0, "delay_median": 1e-3}
    rows = insurer.schedule(random, 50_000, (2024,), industries, sized=False)
    claims = insurer.loss_run(random, rows, truth)[0]
    with tempfile.TemporaryDirectory() as folder:
        tables = {"rows": rows, "claims": claims}
        for name, table in tables.items():
            table.write_csv(Path(folder, f"{name}.csv"))
        plain, rated = (
            command(folder, "fit", "rows.csv", "claims.csv", *flags, "-o", "fit.nc")[0]
            for flags in ([], [f"--factor={x}" for x in insurer.FACTORS])
        )
        print(f"  {claims.height:,} claims: {plain:.0f} s, with factors {rated / plain:.1f} times")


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
