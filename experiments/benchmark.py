"""Every performance target, each beside its peers in one run, with their answers compared.

python experiments/benchmark.py [JOB ...], with the jobs that are listed at its end
"""

import functools
import os
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from demo_job import (
    all_draws,
    fitting,
    large_books,
    limits,
    make_demo,
    many_events,
    rating,
    scaling,
    small_books,
    towers,
    tutorial,
)
from numpy.testing import assert_allclose
from real_job import cycles
from timing import fresh, keep_memory, once, side_by_side

import jaxperc

jax.config.update("jax_enable_x64", True)
RANGES = {
    "rate": (0.1, 2),
    "p": (0.02, 0.9),
    "q": (0.02, 0.9),
    "offspring_mean": (2, 6),
    "offspring_var": (1, 5),
    "cost_mean": (1e3, 9e3),
    "cost_sd": (1e3, 9e3),
}


def columns(count, seed=0):
    random = np.random.default_rng(seed)
    return {name: random.uniform(*ends, count) for name, ends in RANGES.items()}


def books(count=4_000_000):
    host, random = columns(count), np.random.default_rng(1)
    device = jax.tree.map(jnp.asarray, host)
    radius = random.integers(0, 9, count)
    mixed = jaxperc.Risk(**device, radius=radius, source_depth=random.integers(0, radius + 1))
    return host, device, jaxperc.Risk(**device, radius=4, source_depth=2), mixed


def printed(rate, p, q, mu, var, cost, sd, big_r=4, r=2):
    """Theorems 1 to 3 as printed."""
    up, low = mu * p, (mu - 1) * p
    up_var, low_var = p * (1 - p) * mu + p * p * var, p * (1 - p) * (mu - 1) + p * p * var
    mean = (
        1
        + q * (1 - q**r) / (1 - q) * (1 - p)
        - up ** (big_r - r + 1) * (1 - p * q * (1 + (mu - 1) * (up * q) ** r)) / (1 - up * q)
    )
    mean, second, parts, squares, lone = mean / (1 - up), 0, 0, 0, 0
    m1 = {j: (1 - up ** (big_r - j + 1)) / (1 - up) for j in range(1, r + 1)}
    m2 = {
        j: up_var
        / (1 - up) ** 2
        * ((1 - up ** (2 * (big_r - j) + 1)) / (1 - up) - (2 * (big_r - j) + 1) * up ** (big_r - j))
        + m1[j] ** 2
        for j in m1
    }
    for k in range(r + 1):
        if k:
            j = r - k + 1
            parts, lone = parts + 1 + low * m1[j], lone + (1 + low * m1[j]) ** 2
            squares = (
                squares
                + 1
                + 2 * low * m1[j]
                + low * m2[j]
                + (low_var + low * low - low) * m1[j] ** 2
            )
        second = second + q**k * (1 if k == r else 1 - q) * (
            m2[r] + 2 * m1[r] * parts + squares + parts**2 - lone
        )
    return rate * mean * cost + 0.1 * np.sqrt(np.abs(rate * (mean * sd**2 + second * cost**2)))


def numba_loop():
    import numba

    @numba.njit(parallel=True, fastmath=True)
    def loop(rate, p, q, mu, var, cost, sd):
        out = np.empty(len(p))
        for i in numba.prange(len(p)):
            up, low = mu[i] * p[i], (mu[i] - 1) * p[i]
            up_var, low_var = (
                up * (1 - p[i]) + p[i] ** 2 * var[i],
                low * (1 - p[i]) + p[i] ** 2 * var[i],
            )
            a, v = 1.0, 0.0
            for _ in range(2):
                a, v = 1 + up * a, up * v + up_var * a * a
            reach, carried, mean, second = 1.0, a, a, v + a * a
            for _ in range(2):
                reach, carried, part = reach * q[i], carried * q[i], 1 + low * a
                second += 2 * carried * part + reach * (low * v + low_var * a * a + part * part)
                carried, mean = carried + reach * part, mean + reach * part
                a, v = 1 + up * a, up * v + up_var * a * a
            out[i] = rate[i] * mean * cost[i] + 0.1 * np.sqrt(
                rate[i] * (mean * sd[i] ** 2 + second * cost[i] ** 2)
            )
        return out

    return loop


def show(best, compiles):
    print(
        "  "
        + "; ".join(
            f"{name} {1e3 * best[name]:.0f} ms (+{compiles[name]:.1f} s first)" for name in best
        )
    )


def price():
    keep_memory()
    (host, device, fixed, mixed), loop = books(), numba_loop()
    floor = jax.jit(lambda d: functools.reduce(jnp.add, d.values()))
    deep = mixed.replace(radius=mixed.radius.at[0].set(1000), p=mixed.p.at[0].set(0.1))
    best, compiles, found = side_by_side(
        {
            "sum": lambda: floor(device),
            "fixed": lambda: jaxperc.premium(fixed),
            "mixed": lambda: jaxperc.premium(mixed),
            "one deep": lambda: jaxperc.premium(deep),
            "numba": lambda: loop(*host.values()),
        },
        15,
    )
    numpy, as_printed = once(lambda: printed(*host.values()))
    away = (np.abs(host["p"] * host["offspring_mean"] - 1) > 0.05) & (
        np.abs(host["p"] * host["q"] * host["offspring_mean"] - 1) > 0.05
    )
    assert_allclose(found["fixed"], found["numba"], 1e-12)
    assert_allclose(np.asarray(found["fixed"])[away], as_printed[away], 1e-8)
    assert_allclose(found["one deep"][1:], found["mixed"][1:], 1e-12)
    show(best, compiles)
    print(
        f"  fixed/sum {best['fixed'] / best['sum']:.2f}, mixed/sum "
        f"{best['mixed'] / best['sum']:.2f}, fixed/numba {best['fixed'] / best['numba']:.2f}, "
        f"numpy/fixed {numpy / best['fixed']:.0f}, one deep/mixed "
        f"{best['one deep'] / best['mixed']:.2f}"
    )


def gradient():
    keep_memory()
    _, device, fixed, mixed = books()
    floor = jax.jit(lambda d: [functools.reduce(jnp.add, d.values()), *(2 * x for x in d.values())])
    plain = jax.jit(
        jax.vmap(
            jax.value_and_grad(
                lambda d: jaxperc.premium(jaxperc.Risk(**d, radius=4, source_depth=2))
            )
        )
    )
    best, compiles, found = side_by_side(
        {
            "floor": lambda: floor(device),
            "fixed": lambda: (jaxperc.premium(fixed), jaxperc.premium_gradient(fixed)),
            "mixed": lambda: (jaxperc.premium(mixed), jaxperc.premium_gradient(mixed)),
            "vmap(grad)": lambda: plain(device),
        },
        7,
    )
    for name in RANGES:
        assert_allclose(getattr(found["fixed"][1], name), found["vmap(grad)"][1][name], 1e-9)
    show(best, compiles)
    print(
        f"  fixed/floor {best['fixed'] / best['floor']:.2f}, mixed/floor "
        f"{best['mixed'] / best['floor']:.2f}, vmap(grad)/fixed "
        f"{best['vmap(grad)'] / best['fixed']:.1f}"
    )


def fit():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    found = {
        name: fresh(
            f"import fit_peer; result = fit_peer.{call}", environment if name == "direct" else None
        )
        for name, call in (
            ("1,000", "ours(1000)"),
            ("100,000", "ours(100_000)"),
            ("direct", "direct(1000)"),
        )
    }
    for name, (_, _, (seconds, ess, mean, sd)) in found.items():
        print(f"  {name}: {seconds:.0f} s, smallest ESS {ess:.0f}, p {mean:.3f} ± {sd:.3f}")
    ours, large, direct = (row[2] for row in found.values())
    assert abs(ours[2] - direct[2]) < 4 * ours[3] * np.sqrt(1 / ours[1] + 1 / direct[1])
    print(
        f"  ESS/s over the direct model's {ours[1] / ours[0] / (direct[1] / direct[0]):.1f}; "
        f"time for 100,000 over 1,000 {large[0] / ours[0]:.2f}"
    )


def posterior_jobs():
    import xarray as xr

    from jaxperc.inference.saved.result import assemble_fit

    draws = {name: values for name, values in columns(1000).items() if "offspring" not in name}
    group = xr.Dataset({name: (("chain", "draw"), values[None]) for name, values in draws.items()})
    fitted = assemble_fit(
        {"posterior": group}, {"held": {"cost_family": "lognormal"}, "verdicts": []}
    )
    book = pl.DataFrame(columns(100_000)).select("^offspring.*$", exposure="rate")
    options = {"set": {"radius": 4, "source_depth": 2}, "posterior": fitted}
    first = jaxperc.Risk(**draws, **book.row(0, named=True), **options["set"])
    return {
        "premium": lambda: jaxperc.price(book, interval=False, **options).table,
        "interval": lambda: jaxperc.price(book, **options).table,
    }, first


def posterior():
    (jobs, first), fixed = posterior_jobs(), books()[2]
    best, compiles, found = side_by_side(
        {"plain": lambda: [jaxperc.premium(fixed)[0] for _ in range(25)], **jobs}, 3
    )
    assert_allclose(
        found["interval"]["premium_high"][0], np.quantile(jaxperc.premium(first), 0.95), 1e-12
    )
    assert_allclose(found["interval"]["premium"], found["premium"]["premium"], 1e-12)
    show(best, compiles)
    memory = fresh("import benchmark; benchmark.posterior_jobs()[0]['interval']()")[1]
    print(
        f"  premium/plain {best['premium'] / best['plain']:.2f}, interval/plain "
        f"{best['interval'] / best['plain']:.2f}, peak {memory:.2f} GB"
    )


def files(millions=10, kind="parquet"):
    with tempfile.TemporaryDirectory() as folder:
        part = pl.DataFrame(columns(10**6)).with_row_index("policy_id").lazy()
        pl.concat(
            [
                part.with_columns(pl.col("policy_id") + at * 10**6, radius=4, source_depth=2)
                for at in range(millions)
            ],
            parallel=False,
        ).sink_parquet(f"{folder}/in.parquet")
        pl.scan_parquet(f"{folder}/in.parquet").head(1).sink_parquet(f"{folder}/one.parquet")

        if kind == "csv":
            pl.scan_parquet(f"{folder}/in.parquet").sink_csv(f"{folder}/in.csv")

        def command(book):
            arguments = ["jaxperc", "price", f"{folder}/{book}", "-o", f"{folder}/out.parquet"]
            return (
                f"from jaxperc.cli.main import main; sys.argv = {arguments}\n"
                "try: main()\nexcept SystemExit as end: assert not end.code"
            )

        def timed(code):
            Path(folder, "out.parquet").unlink(missing_ok=True)
            os.sync()
            return fresh(code)[:2]

        jobs = (
            f"import polars as pl; pl.scan_{kind}('{folder}/in.{kind}')"
            f".sink_parquet('{folder}/out.parquet')",
            command("one.parquet"),
            command(f"in.{kind}"),
        )
        rounds = [[timed(code) for code in jobs] for _ in range(3 if millions <= 10 else 1)]
        copy, start, priced = map(min, zip(*rounds, strict=True))
        last = pl.scan_parquet(f"{folder}/out.parquet").tail(1000).collect()["premium"]
        assert_allclose(
            last,
            jaxperc.premium(jaxperc.Risk(**columns(10**6), radius=4, source_depth=2))[-1000:],
            1e-12,
        )
    print(
        f"  {millions} million rows: copy {copy[0]:.1f} s, price {priced[0]:.1f} s, ratio "
        f"{priced[0] / copy[0]:.2f}, peak {priced[1]:.2f} GB; one row takes {start[0]:.1f} s"
    )


def csv():
    files(2, "csv")


def huge():
    files(100)


def own_network(count, children):
    tree = jaxperc.Network(range(count), [None, *((at - 1) // children for at in range(1, count))])
    return jaxperc.Risk(rate=1, p=0.3, q=0.4, network=tree, cost_mean=1e3, cost_sd=5e2)


def network():
    for name, children in (("chain", 1), ("bushy", 5)):
        risks = {count: own_network(count, children) for count in (10_000, 100_000)}
        best, compiles, found = side_by_side(
            {n: functools.partial(jaxperc.premium_gradient, r) for n, r in risks.items()}, 3
        )
        assert_allclose(found[100_000].network.p.sum(), found[100_000].p, 1e-9)
        show(best, compiles)
        memory = fresh(
            f"import benchmark as b; b.jaxperc.premium_gradient(b.own_network(100_000, {children}))"
        )[1]
        print(f"  {name}: ratio {best[100_000] / best[10_000]:.1f}, peak {memory:.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    jobs = {
        job.__name__: job
        for job in (
            small_books,
            all_draws,
            large_books,
            scaling,
            towers,
            many_events,
            fitting,
            rating,
            make_demo,
            tutorial,
            limits,
            cycles,
            price,
            gradient,
            fit,
        )
    }
    jobs |= {job.__name__: job for job in (posterior, files, csv, huge, network)}
    for name in sys.argv[1:] or jobs:
        print(name, flush=True)
        jobs[name]()
