"""Hold an accelerator's closed forms, gradients, book and fit to the CPU's, and time both.

    python experiments/accelerator.py [DEVICE]      # gpu by default; cpu tries the script itself

It exits 1 if any figure differs by more than its tolerance. Kernels are not kept between runs.
"""

import gzip
import json
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import polars as pl
from renewals import DEMO, renewals

import jaxperc
from jaxperc.inference import fit

CYBER = {name: DEMO / f"synthetic_cyber_{name}.csv" for name in ("schedule", "loss_run", "causes")}
FACTORS = "rate=log(Revenue)", "cost_mean=log(Revenue)", "rate=Industry", "rate=MFA", "p=Segmented"
WHOLE_JOB = {"events": DEMO / "synthetic_cyber_events.csv", "tail": 0.995, "stop_loss": "30M:10M"}


def risks():
    random = np.random.default_rng(0)
    values = {name: random.uniform(0.05, 1, 10**6) for name in ("rate", "p", "q")}
    tree = {"offspring_mean": 3.0, "offspring_var": 2.0, "radius": 4}
    return jaxperc.Risk(**values, **tree, cost_mean=1e3, cost_sd=5e2)


def closed_forms(function):
    def prepare(device):
        with jax.default_device(jax.devices(device)[0]):
            risk = jax.device_put(risks(), jax.devices(device)[0])
        return lambda: jax.block_until_ready(function(risk))

    return prepare


def book(table, posterior, **options):
    def priced(device):
        prices = jaxperc.price(
            table, posterior=posterior, device=device, accept="extrapolation", **options
        )
        columns = prices.table.select("premium", "premium_high", "^.*(_risk|tail_share)$")
        if "gradients" in options:  # a gradient's tolerance is a part of the premium
            columns = columns.with_columns(moved=columns["premium"] + 0.3 * prices.table["d_p"])
        return [*columns.to_numpy().T, np.array([prices.total.tail_value_at_risk or 1.0])]

    return lambda device: lambda: priced(device)


def small_fit(device):
    files = (DEMO / f"synthetic_{name}.csv" for name in ("policies", "claims"))
    draws = fit(*files, device=device).draws
    return [np.array([draws[name].mean() for name in ("rate", "p", "q", "cost_mean")])]


def difference(found, wanted):
    """The largest, over each figure or its column's mean if that is more."""
    pairs = zip(*(map(np.asarray, jax.tree.leaves(x)) for x in (found, wanted)), strict=True)
    return max((abs(x - y) / np.maximum(abs(y), abs(y).mean() + 1e-300)).max() for x, y in pairs)


def launches(job):
    """The kernels that a job starts on a GPU, and its seconds of copying, by JAX's profiler."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True):
            job()
        (trace,) = Path(folder).rglob("perfetto_trace.json.gz")
        events = json.loads(gzip.decompress(trace.read_bytes()))["traceEvents"]
    copying = sum(event["dur"] for event in events if event.get("name") == "MemcpyH2D")
    return sum("kernel_details" in event.get("args", {}) for event in events), copying / 1e6


def main(device="gpu"):
    jax.config.update("jax_enable_x64", True)
    print(jax.devices(device)[0].device_kind, "beside the CPU, on JAX", jax.__version__)
    options = {"factors": FACTORS, "trend": True, "as_of": "2026-06-30", "device": "cpu"}
    posterior = fit(CYBER["schedule"], CYBER["loss_run"], causes=CYBER["causes"], **options)
    demo = book(pl.read_csv(DEMO / "synthetic_cyber_renewals.csv"), posterior, **WHOLE_JOB)
    jobs = {
        "a million closed-form premiums": (closed_forms(jaxperc.premium), 1e-12, 2),
        "their gradients": (closed_forms(jaxperc.premium_gradient), 1e-10, 2),
        "the demo's book, tail, events and cover": (demo, 1.5e-2, 2),
        "20,000 policies with gradients": (
            book(renewals(20_000), posterior, gradients=True),
            1.5e-2,
            1,
        ),
        "a fit of 296 claims, by its means": (lambda x: lambda: small_fit(x), 2e-2, 1),
    }
    print(f"{'seconds at first use, and again':42}{'cpu':>18}{device:>18}  difference")
    passed = True
    for name, (prepare, tolerance, turns) in jobs.items():
        results = []
        line = f"{name:42}"
        for job in map(prepare, ("cpu", device)):
            seconds = []
            for _ in range(turns):
                began = time.perf_counter()
                result = job()
                seconds.append(time.perf_counter() - began)
            results.append(result)
            line += "".join(f"{x:9.3g}" for x in seconds).ljust(18)
        worst = difference(results[1], results[0])
        passed &= bool(worst <= tolerance)
        print(f"{line}  {worst:.1e}{'' if worst <= tolerance else ' FAILED'}", flush=True)
    if device != "cpu":
        count, copying = launches(demo(device))
        print(f"The demo's job makes {count:,} launches, and copies for {copying:.3f} s.")
    return passed


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
