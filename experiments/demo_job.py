"""The insurer's job on the demo's book, as whole commands, in multiples of starting JAX."""

import os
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
FIT = "--posterior", "fit.nc"
TAIL = "--tail", 0.995
EVENTS = "--events", DEMO / "synthetic_events.csv"


def fit(folder):
    files = (DEMO / f"synthetic_{name}.csv" for name in ("schedule", "loss_run"))
    command(folder, "fit", *files, *RATED, "-o", "fit.nc")


def a_start(folder):
    return min(command(folder, *START)[0] for _ in range(2))


def timed_fit(folder, name, schedule, loss_run, cache="cache"):
    schedule.write_csv(Path(folder, "schedule.csv"))
    loss_run.write_csv(Path(folder, "loss_run.csv"))
    kernels, start = len([*Path(folder).rglob("kernel-*")]), a_start(folder)
    words = "fit", "schedule.csv", "loss_run.csv", *RATED, "-o", "fit.nc"
    seconds, memory = command(folder, *words, cache=cache)
    start = min(start, a_start(folder))
    result = load_fit(Path(folder, "fit.nc"))
    print(
        f"  {name}, {loss_run.height:,} claims: {seconds / start:.1f} starts ({seconds:.1f} s, "
        f"{memory:.2f} GB); {len([*Path(folder).rglob('kernel-*')]) - kernels} entries added to "
        f"the cache; smallest ESS {min(result.summary().select('^ess.*$').min().row(0)):.0f}; "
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


def causes():
    """The demo's insurer with its three causes and two sublimits, and the same files with none."""
    files = [
        DEMO / f"synthetic_cyber_{x}.csv" for x in ("schedule", "loss_run", "renewals", "events")
    ]
    flags = {"none": (), "causes": ("--causes", DEMO / "synthetic_cyber_causes.csv")}
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, own in flags.items():
            jobs = {
                "the fit": ("fit", *files[:2], *RATED, *own, "-o", "fit.nc"),
                "prices": ("price", files[2], *FIT, "-o", "out.csv"),
                "with the tail and events": (
                    "price",
                    files[2],
                    *FIT,
                    *TAIL,
                    "--events",
                    files[3],
                    "-o",
                    "out.csv",
                ),
            }
            for job, words in jobs.items():
                seconds[job, name] = np.array([command(folder, *words)[0] for _ in range(2)])
    for job in jobs:
        first, again = seconds[job, "causes"] / seconds[job, "none"]
        print(f"  {job}: {first:.1f} times as long at first use, and {again:.1f} times afterwards")


def limits():
    """A grid of 30 pairs against one price, on the book and the fit of `make demo`."""
    book, posterior = DEMO / "synthetic_cyber_renewals.csv", Path("build/demo.nc").resolve()
    grid = [f"--limit={x}" for x in ("100k", "250k", "500k", "1M", "2M", "5M")]
    grid += [f"--deductible={x}" for x in ("1k", "2500", "5k", "10k", "25k")]
    with tempfile.TemporaryDirectory() as folder:
        for turn in ("at first use", "afterwards"):
            price, pairs = (
                command(folder, verb, book, "--posterior", posterior, *flags, cache=verb)[0]
                for verb, flags in (("price", ()), ("limits", grid))
            )
            print(f"  {turn}: {pairs / price:.1f} times one price, which took {price:.0f} s")


def timed(folder, name, books, *flags, verb="price"):
    """The first book warms the cache for the second. Each is timed beside a start."""
    found = []
    for book in books:
        book.write_csv(Path(folder, "book.csv"))
        start = a_start(folder)
        output = "-o", "out.html" if verb == "report" else "out.csv"
        seconds, memory = command(folder, verb, "book.csv", *flags, *output)
        found.append(seconds / start)
    print(
        f"  {name}: {found[-1]:.1f} starts ({seconds:.1f} s, {memory:.2f} GB), "
        f"and {found[0]:.1f} for the book before it",
        flush=True,
    )
    return seconds


def small_books():
    with tempfile.TemporaryDirectory() as folder:
        fit(folder)
        quotes = [pl.DataFrame(QUOTE | change) for change in ({"p": 0.4, "limit": 3e5}, {})]
        timed(folder, "one quote", quotes)
        demo = pl.read_csv(DEMO / "synthetic_renewals.csv")
        books = demo.sample(780, seed=1), demo
        timed(folder, "the demo, with its tail and events", books, *FIT, *TAIL, *EVENTS)
        timed(folder, "its report", books, *FIT, *EVENTS, verb="report")


def all_draws():
    """The default figures of the demo's book, against those from pricing each of its draws."""
    with tempfile.TemporaryDirectory() as folder:
        fit(folder)
        posterior = load_fit(Path(folder, "fit.nc"))
    job = {"posterior": posterior, "tail": TAIL[1], "events": EVENTS[1]}
    default, every = (
        jaxperc.price(DEMO / "synthetic_renewals.csv", **job, draws=draws)
        for draws in (None, len(posterior.draws["p"]))
    )

    def show(name, found, wanted):
        error = np.abs(
            np.divide(found, wanted, where=wanted > 0, out=np.ones(np.shape(wanted))) - 1
        )
        print(f"  {name}: at most {error.max():.3%} apart")

    tail = "value_at_risk", "tail_value_at_risk"
    for name in ("premium", "premium_low", "premium_high", *tail, "tail_share"):
        show(f"a policy's {name}", default.table[name].to_numpy(), every.table[name].to_numpy())
    for name in ("premium", "premium_low", "premium_high", "loss_sd", *tail):
        show(f"the book's {name}", getattr(default.total, name), getattr(every.total, name))
    for name in default.events.columns[1:]:
        show(f"an event's {name}", default.events[name].to_numpy(), every.events[name].to_numpy())
    return default, every


def large_books():
    with tempfile.TemporaryDirectory() as folder:
        fit(folder)
        books = renewals(19_000, 1), renewals(20_000)
        timed(folder, "20,000 policies", books, *FIT)
        timed(folder, "with gradients", books, *FIT, "--gradients")
        timed(folder, "with the tail", books, *FIT, *TAIL)
        timed(folder, "and events", books, *FIT, *TAIL, *EVENTS)


def scaling():
    with tempfile.TemporaryDirectory() as folder:
        fit(folder)
        sizes = [
            timed(folder, f"{n:,} policies", [renewals(n)], *FIT) for n in (19_000, 20_000, 200_000)
        ]
        print(f"  ten times the policies: {sizes[2] / sizes[1]:.1f} times as long")


def towers():
    with tempfile.TemporaryDirectory() as folder:
        fit(folder)
        names = "300 towers of three layers", "their rows apart"
        stacked, apart = (
            timed(folder, name, [book, book], *FIT)
            for name, book in zip(names, in_three_layers(renewals(300)), strict=True)
        )
        print(f"  towers over their rows apart: {stacked / apart:.1f}")


def many_events():
    with tempfile.TemporaryDirectory() as folder:
        fit(folder)
        seconds = []
        for kinds in (20, 200):
            book, events = with_vendors(renewals(800), kinds)
            events.write_csv(Path(folder, "events.csv"))
            seconds.append(
                timed(folder, f"{kinds} kinds", [book, book], *FIT, *TAIL, "--events", "events.csv")
            )
        print(f"  200 kinds over 20: {seconds[1] / seconds[0]:.1f}")
