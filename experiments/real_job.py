"""Whole commands, timed; and real networks among them."""

import os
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
            for probabilities in ({}, {"p": 0.4, "q": 0.25}):
                pl.DataFrame(firm | probabilities | {"network": str(file)}).write_csv(
                    Path(folder, "firm.csv")
                )
                runs.append(command(folder, "price", "firm.csv", "--tail", 0.995))
                runs[-1] += (sum(x.is_file() for x in Path(folder, "cache").rglob("*")),)
            (first, later), memory, kernels = found[name] = np.array(runs).T
            first_ratio, later_ratio = found[name][0] / found["Carnet"][0]
            print(
                f"  {name}: {first:.1f} s at first use, {later:.1f} s with other probabilities, "
                f"which compile {np.ptp(kernels):.0f} kernels; over Carnet "
                f" {first_ratio:.1f} and {later_ratio:.1f}; {memory.max():.2f} GB",
                flush=True,
            )
