"""The insurer's job on the demo's book, as whole commands, in multiples of starting JAX."""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from real_job import QUOTE, command
from renewals import DEMO, in_three_layers, renewals, with_vendors

import jaxperc
from jaxperc.inference import load_fit

START = "-c", "import jax, polars; jax.jit(lambda x: x + 1)(1.0)"
FACTORS = [
    "rate=log(Revenue)",
    "cost_mean=log(Revenue)",
    "rate=Industry",
    "rate=MFA",
    "p=Segmented",
]
FIT = "--posterior", "fit.nc"
TAIL = "--tail", 0.995
EVENTS = "--events", DEMO / "synthetic_events.csv"


def fit(folder):
    """The demo's default fit, or a copy of $JAXPERC_DEMO_FIT, which saves three minutes."""
    if saved := os.environ.get("JAXPERC_DEMO_FIT"):
        shutil.copy(saved, Path(folder, "fit.nc"))
        return
    files = (DEMO / f"synthetic_{name}.csv" for name in ("schedule", "loss_run"))
    flags = [f"--factor={x}" for x in FACTORS] + ["--trend", "--as-of", "2026-06-30"]
    command(folder, "fit", *files, *flags, "-o", "fit.nc")


def timed(folder, name, books, *flags, verb="price"):
    """The first book warms the cache for the second. Each is timed beside a start."""
    found = []
    for book in books:
        book.write_csv(Path(folder, "book.csv"))
        start = min(command(folder, *START)[0] for _ in range(2))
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
