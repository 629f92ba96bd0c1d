"""Time the functions of a `Risk` with terms, and a NumPyro model with `ClusterSize`.

    python experiments/in_jax.py [functions] [million] [model]

Each line is a fresh process with no compile cache. First use includes Python's start and imports.
"""

import sys
import time

import jax
import numpy as np
from timing import fresh, once

import jaxperc

FUNCTIONS = {
    "premium": jaxperc.premium,
    "loss_moments": jaxperc.loss_moments,
    "premium_gradient": jaxperc.premium_gradient,
    "grad(premium)": jax.grad(lambda risk: jaxperc.premium(risk).sum()),
    "claim's exceedance": lambda risk: jaxperc.distribution(risk, "claim").exceedance(2e4),
    "total's quantile": lambda risk: jaxperc.distribution(risk).quantile(0.995),
}
MODES = {"eager": lambda function: function, "jit": jax.jit, "vmap": jax.vmap}
FIRM = jaxperc.Risk(offspring_mean=3, offspring_var=2, radius=3, cost_mean=1e3, cost_sd=5e2)


def call(name, mode, rows):
    random = np.random.default_rng(0)
    drawn = {"p": random.uniform(0.05, 0.4, rows), "cost_mean": random.uniform(500, 2e3, rows)}
    risk = FIRM.replace(**drawn, rate=0.5, q=0.3, cost_sd=2e3, deductible=500, limit=5e4)
    if mode == "vmap":
        risk = jax.tree.map(lambda leaf: np.broadcast_to(leaf, rows), risk)
    function = MODES[mode](FUNCTIONS[name])
    return lambda: function(risk)


def afterwards(name, mode, sizes):
    """When the first call ended, and then the seconds of a warm call at each size."""
    ends, warm = [], []
    for rows in sizes:
        job = call(name, mode, rows)
        once(job)
        ends.append(time.time())
        warm.append(once(job)[0])
    return ends[0], warm


def start():
    return min(fresh("import jax, polars; jax.jit(lambda x: x + 1)(1.0)")[0] for _ in range(3))


def functions():
    unit = start()
    print(f"a start is {unit:.2f} s\nfunction, mode: first use in starts; ms for 1 and 1,000 rows")
    for name in FUNCTIONS:
        for mode in MODES:
            began = time.time()
            code = f"import in_jax; result = in_jax.afterwards({name!r}, {mode!r}, (1, 1000))"
            ended, warm = fresh(code)[2]
            first = (ended - began) / unit
            print(f"{name}, {mode}: {first:.1f}; {1e3 * warm[0]:.1f}, {1e3 * warm[1]:.0f}")


def million():
    unit = start()
    for mode in MODES:
        code = f"import in_jax; in_jax.once(in_jax.call('premium', {mode!r}, 10**6))"
        seconds, memory, _ = fresh(code)
        print(f"a million premiums, {mode}: {seconds / unit:.0f} starts, {memory:.1f} GB")


def sample(negative_binomial):
    import numpyro
    import numpyro.distributions as dist

    from jaxperc.inference import ClusterSize

    truth = ClusterSize(FIRM.replace(p=0.3, q=0.35))
    devices = np.asarray(truth.sample(jax.random.key(0), (1000,)))

    def attacks():
        p, q = (numpyro.sample(name, dist.Beta(2, 5)) for name in "pq")
        rate = numpyro.sample("rate", dist.Gamma(2, 4))
        numpyro.sample("attacks", dist.Poisson(rate * 2000), obs=len(devices))
        if negative_binomial:
            numpyro.sample("devices", dist.NegativeBinomial2(5 * p, 2 * q), obs=devices - 1)
        else:
            numpyro.sample("devices", ClusterSize(FIRM.replace(p=p, q=q)), obs=devices)

    counts = {"num_warmup": 500, "num_samples": 1000, "num_chains": 4}
    kernel = numpyro.infer.NUTS(attacks)
    mcmc = numpyro.infer.MCMC(kernel, **counts, chain_method="sequential", progress_bar=False)
    return once(lambda: mcmc.run(jax.random.key(0)) or mcmc.get_samples())[0]


def model():
    ours, theirs = (fresh(f"import in_jax; result = in_jax.sample({x})")[2] for x in (False, True))
    print(f"ClusterSize {ours:.1f} s, negative binomial {theirs:.1f} s: {ours / theirs:.2f} times")


if __name__ == "__main__":
    for job in sys.argv[1:] or ("functions", "million", "model"):
        globals()[job]()
