"""VaR and TVaR from jaxperc, aggregate and gemact, against exact Poisson-gamma sums, with times.

python experiments/peers.py

The peers have no cluster, so the policies have p = q = 0. Each peer is told the range of the
answer, and its lattice is read by interpolation, which is more accurate than its own quantile.
Each is timed on the coarsest lattice that brings one policy in twenty within 1e-4. A first use is a
whole process.
"""

import functools
import warnings
from importlib.metadata import version

import numpy as np

LEVEL = 0.995
TREE = {
    "p": 0.0,
    "q": 0.0,
    "offspring_mean": 5.0,
    "offspring_var": 5.0,
    "radius": 4.0,
    "cost_family": "gamma",
}


def exact(rate, mean, sd):
    from scipy import optimize, stats

    counts = np.arange(1, int(rate + 12 * rate**0.5 + 30))
    probability, shape, scale = (
        stats.poisson.pmf(counts, rate),
        counts * (mean / sd) ** 2,
        sd * sd / mean,
    )
    var = optimize.brentq(
        lambda x: probability @ stats.gamma.sf(x, shape, scale=scale) - (1 - LEVEL), 1e-9, 1e10
    )
    return var, probability @ (shape * scale * stats.gamma.sf(var, shape + 1, scale=scale)) / (
        1 - LEVEL
    )


def _reach(rate, mean, sd):
    return rate * mean + 8 * np.sqrt(rate) * np.hypot(mean, sd) + 6 * mean + 12 * sd * sd / mean


def _read(step, cdf):
    amounts = step * (np.arange(len(cdf)) + 0.5)
    var = np.interp(LEVEL, cdf, amounts)
    return var, var + np.clip(amounts + step / 2 - var, 0, step) @ (cdf[-1] - cdf) / (1 - LEVEL)


def by_aggregate(rate, mean, sd, log2):
    from aggregate import Aggregate

    step = _reach(rate, mean, sd) / 2**log2
    model = Aggregate(
        "a", exp_en=rate, sev_name="gamma", sev_mean=mean, sev_cv=sd / mean, freq_name="poisson"
    )
    model.update(log2=log2, bs=step)
    return _read(step, np.cumsum(model.agg_density))


def by_gemact(rate, mean, sd, log2):
    import twiggy
    from gemact import Frequency, LossModel, Severity

    twiggy.emitters.clear()  # gemact's log
    step = _reach(rate, mean, sd) / 2**log2
    model = LossModel(
        Severity(dist="gamma", par={"a": (mean / sd) ** 2, "scale": sd * sd / mean}),
        Frequency(dist="poisson", par={"mu": rate}),
        aggr_loss_dist_method="fft",
        n_aggr_dist_nodes=2**log2,
        n_sev_discr_nodes=2**log2,
        sev_discr_step=step,
    )
    return _read(step, np.asarray(model.dist[0].cumprobs))


def by_jaxperc(policies):
    import jax

    import jaxperc

    jax.config.update("jax_enable_x64", True)
    book = dict(zip(("rate", "cost_mean", "cost_sd"), np.transpose(policies), strict=True))
    if len(policies) == 1:
        loss = jaxperc.distribution(jaxperc.Risk(**{x: y[0] for x, y in book.items()}, **TREE))
        return np.array([[loss.quantile(LEVEL)]])
    table = jaxperc.price(book, set=TREE, tail=LEVEL).table
    return table.select("value_at_risk", "tail_value_at_risk").to_numpy()


PEERS = {"aggregate": by_aggregate, "gemact": by_gemact}


def book_of(count):
    random = np.random.default_rng(0)
    mean = random.uniform(1e3, 9e3, count)
    rate = 10 ** random.uniform(-1.5, 1.5, count)
    return np.column_stack([rate, mean, mean * random.uniform(0.4, 1.5, count)])


def solve(name, count, log2, every=1):
    warnings.simplefilter("ignore")
    policies = book_of(count)[::every]
    if name == "jaxperc":
        return by_jaxperc(policies)
    return np.array([PEERS[name](*policy, log2) for policy in policies])


def compare(count):
    from timing import fresh, once

    wanted = np.array([exact(*policy) for policy in book_of(count)])

    def worst(found, every=1):
        columns = min(count, 2)  # one policy's VaR, or a book's VaRs and TVaRs
        return np.abs(found[:, :columns] / wanted[::every, :columns] - 1).max()

    for name in ("jaxperc", *PEERS):
        for log2 in range(8, 19):
            every = 1 if name == "jaxperc" else 20
            if worst(solve(name, count, log2, every), every) < 1e-4 or name == "jaxperc":
                break
        again, found = once(functools.partial(solve, name, count, log2))
        error = worst(found)
        first = fresh(f"import peers; peers.solve({name!r}, {count}, {log2})")[0]
        cells = "" if name == "jaxperc" else f" on 2^{log2} cells"
        print(
            f"{count:,} policies, {name} {version(name)}{cells}: error {error:.0e}, {first:.1f} s "
            f"at first use, {again:.3g} s again",
            flush=True,
        )


if __name__ == "__main__":
    compare(1)
    compare(1000)
