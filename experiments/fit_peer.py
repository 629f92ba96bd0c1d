"""The benchmark's two fits of amounts alone: jaxperc's, and the same likelihood written directly.

Costs are gamma, the one family whose sums a direct model has in closed form. Both have the same
priors and run their chains on all cores. Each returns its seconds with compilation, its smallest
effective sample size, and the posterior mean and sd of p.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import synthetic
from numpyro.diagnostics import effective_sample_size

from jaxperc.inference import fit

jax.config.update("jax_enable_x64", True)
SIZES = 128


def data(count):
    policies, claims = synthetic.history(
        np.random.default_rng(0), 1000, family="gamma", exposure=count / 800
    )
    return policies, claims.select("policy_id", "loss")


def _figures(start, draws):
    ess = min(
        float(effective_sample_size(np.asarray(draws[name])))
        for name in ("rate", "p", "q", "cost_mean", "cost_cv")
    )
    return time.perf_counter() - start, ess, float(draws["p"].mean()), float(draws["p"].std())


def ours(count):
    tables, start = data(count), time.perf_counter()
    return _figures(start, fit(*tables).tree["posterior"])


def _model(exposure, loss):
    rate = numpyro.sample("rate", dist.LogNormal(-1.5, 2.5))
    p, q = (numpyro.sample(name, dist.Beta(1, 1)) for name in "pq")
    mean = numpyro.sample("cost_mean", dist.LogNormal(np.log(np.median(loss)), 2))
    spread = numpyro.sample("cost_cv", dist.LogNormal(0, 1))
    z = np.exp(2j * np.pi * np.arange(SIZES) / SIZES)
    below, beside = [z], []
    for _ in range(3):  # children - 1 is Poisson with mean 2
        child = 1 - p + p * below[-1]
        beside.append(z * jnp.exp(2 * (child - 1)))
        below.append(beside[-1] * child)
    above, pgf = 1.0, 0.0
    for depth in range(4):
        above = 1 - q + q * beside[3 - depth] * above if depth else 1.0
        pgf += 3**depth / 40 * below[3 - depth] * above
    sizes = jnp.log(jnp.maximum(jnp.fft.fft(pgf).real[1:] / SIZES, 1e-300))
    costs = dist.Gamma(np.arange(1, SIZES) / spread**2, 1 / (mean * spread**2)).log_prob(
        loss[:, None]
    )
    numpyro.factor(
        "claims",
        jax.nn.logsumexp(sizes + costs, 1).sum()
        + dist.Poisson(rate * exposure).log_prob(len(loss)),
    )


def direct(count):
    (policies, claims), start = data(count), time.perf_counter()
    chains = numpyro.infer.MCMC(
        numpyro.infer.NUTS(_model, init_strategy=numpyro.infer.init_to_median),
        num_warmup=300,
        num_samples=500,
        num_chains=2,
        progress_bar=False,
    )
    chains.run(jax.random.key(0), policies["exposure"].sum(), claims["loss"].to_numpy())
    return _figures(start, jax.block_until_ready(chains.get_samples(group_by_chain=True)))
