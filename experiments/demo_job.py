"""The insurer's job on the demo's book, as whole commands, in multiples of starting JAX."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import insurer
import numpy as np
import polars as pl
from real_job import QUOTE, command
from renewals import DEMO, in_three_layers, renewals, with_vendors

import jaxperc
from jaxperc.inference import load_fit

START = "-c", "import jax, polars; jax.jit(lambda x: x + 1)(1.0)"
RATED = *(f"--factor={x}" for x in insurer.FACTORS), "--trend", "--as-of", insurer.AS_OF
TAIL = "--tail", 0.995
EVENTS = "--events", DEMO / "synthetic_cyber_events.csv"
CYBER = DEMO / "synthetic_cyber_renewals.csv"
POSTERIOR = Path(os.environ.get("JAXPERC_FIT", "build/demo.nc")).resolve()
FIT = "--posterior", POSTERIOR  # the fit of `make demo`
CAPITAL = """import jax, jaxperc
firm = {"p": 0.3, "q": 0.2, "network_size": 40, "cost_mean": 5000, "cost_sd": 9000}
book = jaxperc.read_book({"rate": [0.3, 1.0], "deductible": [1000, 5000]}, set=firm, tail=0.995)
def capital(deductible):
    return jaxperc.evaluate(book.replace(deductible=deductible)).total.tail_value_at_risk
print(jax.jit(jax.grad(capital))(book.deductible))"""


def a_start(folder):
    return min(command(folder, *START)[0] for _ in range(2))


def timed_fit(folder, name, schedule, loss_run, cache="cache"):
    schedule.write_csv(Path(folder, "schedule.csv"))
    loss_run.write_csv(Path(folder, "loss_run.csv"))
    start = a_start(folder)
    words = "fit", "schedule.csv", "loss_run.csv", *RATED, "-o", "fit.nc"
    seconds, memory = command(folder, *words, cache=cache)
    start = min(start, a_start(folder))
    result = load_fit(Path(folder, "fit.nc"))
    print(
        f"  {name}, {loss_run.height:,} claims: {seconds / start:.1f} starts ({seconds:.1f} s, "
        f"{memory:.2f} GB); "
        f"smallest ESS {min(result.summary().select('^ess.*$').min().row(0)):.0f}; "
        f"failed: {[x.topic for x in result.verdicts if not x.passed]}",
        flush=True,
    )


def fitting():
    """The demo's rated fit with an empty cache, and then another insurer's of about its size."""
    with tempfile.TemporaryDirectory() as folder:
        demo = (pl.read_csv(DEMO / f"synthetic_{name}.csv") for name in ("schedule", "loss_run"))
        timed_fit(folder, "the demo at first use", *demo)
        random = np.random.default_rng(1)
        rows = insurer.schedule(random, 770)
        claims = insurer.loss_run(random, rows, insurer.TRUTH | {"p": 0.3, "cost_mean": 14e3})[0]
        timed_fit(folder, "other data", rows, claims)


def rating():
    """50,000 policies in 26 industries, with the demo's five factors, trend and late reports."""
    random, industries = np.random.default_rng(0), [f"I{at:02d}" for at in range(26)]
    truth = insurer.TRUTH | {"rate": 0.113, "rate:Industry": random.normal(0, 0.3, 26)}
    rows = insurer.schedule(random, 16_667, industries=industries)
    with tempfile.TemporaryDirectory() as folder:
        timed_fit(
            folder, "50,000 policies at first use", rows, insurer.loss_run(random, rows, truth)[0]
        )


def make_demo():
    """The commands of `make demo`, with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "docs").symlink_to(DEMO.parent)
        make = "make", "-f", DEMO.parent.parent / "Makefile", "demo", f"VENV={sys.prefix}"
        environment = os.environ | {"XDG_CACHE_HOME": str(Path(folder, "cache"))}
        for name in ("at first use", "again"):
            start, began = a_start(folder), time.perf_counter()
            words = *make, "-o", f"{sys.prefix}/ready"
            subprocess.run(words, cwd=folder, env=environment, check=True, capture_output=True)
            seconds = time.perf_counter() - began
            print(f"  {name}: {seconds / min(start, a_start(folder)):.1f} starts ({seconds:.0f} s)")


def tutorial():
    """The tutorial's commands in turn, from an empty cache."""
    page = (DEMO.parent / "tutorial.md").read_text()
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(DEMO, folder, dirs_exist_ok=True)
        start = a_start(folder)
        lines = re.findall(r"^jaxperc (.*)", page, re.M)
        seconds = [command(folder, *shlex.split(line))[0] for line in lines]
        each = ", ".join(
            f"{line.split()[0]} {x:.0f} s" for line, x in zip(lines, seconds, strict=True)
        )
        print(f"  {sum(seconds) / min(start, a_start(folder)):.1f} starts ({each})")


def timed(name, book, *flags, verb="price", turns=2):
    """One command at first use and again, beside a start. Returns the seconds at first use."""
    with tempfile.TemporaryDirectory() as folder:
        book.write_csv(Path(folder, "book.csv"))
        start = a_start(folder)
        output = "-o", "out.html" if verb == "report" else "out.csv"
        runs = [command(folder, verb, "book.csv", *flags, *output) for _ in range(turns)]
    starts = ", then ".join(f"{seconds / start:.1f}" for seconds, _ in runs)
    print(f"  {name}: {starts} starts ({runs[0][0]:.1f} s, {runs[0][1]:.2f} GB)", flush=True)
    return runs[0][0]


def small_books():
    demo = pl.read_csv(CYBER)
    timed("one quote", pl.DataFrame(QUOTE))
    timed("the demo, with its tail and events", demo, *FIT, *TAIL, *EVENTS)
    timed("its report", demo, *FIT, *EVENTS, "--stop-loss", "30M:10M", verb="report")
    with tempfile.TemporaryDirectory() as folder:
        starts = command(folder, "-c", CAPITAL)[0] / a_start(folder)
    print(f"  jit(grad(capital)): {starts:.1f} starts")


def large_books():
    book = renewals(20_000, 1)
    timed("20,000 policies", book, *FIT, turns=1)
    timed("with gradients", book, *FIT, "--gradients", turns=1)
    timed("with the tail and events", book, *FIT, *TAIL, *EVENTS, turns=1)


def scaling():
    small, large = (timed(f"{n:,}", renewals(n), *FIT, turns=1) for n in (20_000, 200_000))
    print(f"  ten times the policies take {large / small:.1f} times as long")


def towers():
    stacked, _ = in_three_layers(renewals(300))
    ratio = timed("300 towers", stacked, *FIT, turns=1) / timed(
        "900 policies", renewals(900), *FIT, turns=1
    )
    print(f"  towers of three layers take {ratio:.1f} times as long as as many primary policies")


def limits():
    grid = [f"--limit={x}" for x in ("100k", "250k", "500k", "1M", "2M", "5M")]
    grid += [f"--deductible={x}" for x in ("1k", "2500", "5k", "10k", "25k")]
    demo = pl.read_csv(CYBER)
    ratio = timed("30 pairs", demo, *FIT, *grid, verb="limits", turns=1) / timed(
        "a price", demo, *FIT, turns=1
    )
    print(f"  30 pairs take {ratio:.1f} prices")


def many_events():
    book, events = with_vendors(renewals(800), 20)
    with tempfile.TemporaryDirectory() as folder:
        events.write_csv(path := Path(folder, "events.csv"))
        timed("800 firms with 20 kinds", book, *FIT, *TAIL, "--events", path, turns=1)


def all_draws():
    """The default figures of the demo's book, against those from pricing each of its draws."""
    count = len(load_fit(POSTERIOR).draws["rate"])
    options = {"posterior": POSTERIOR, "events": EVENTS[1], "tail": 0.995}
    found, wanted = (jaxperc.price(CYBER, **options, draws=x) for x in (None, count))
    for name in found.table.select(pl.col(pl.Float64)).columns:
        worst = (found.table[name] / wanted.table[name] - 1).abs().max()
        whole = getattr(found.total, name, None)
        book = (
            ""
            if whole is None
            else f", the book {abs(whole / getattr(wanted.total, name) - 1):.3%}"
        )
        print(f"  {name}: the worst policy {worst:.3%}{book}")
