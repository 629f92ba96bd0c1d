"""Simulation-based calibration, and what more claims and more columns are worth.

python experiments/calibration.py [sizes amounts net information]

`fit` compiles its likelihood for one data set, which would take hours here. So all the data sets
of a study are read as one book, and one compiled NUTS chain is given each one's weights in turn.
The priors, the nodes and the laws are the product's own, and the weighted sum is checked against
the product's pointwise log-likelihood.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import polars as pl
import synthetic
from numpyro.infer.hmc import hmc
from numpyro.infer.util import constrain_fn, potential_energy
from scipy import stats

import jaxperc
from jaxperc.inference import observe
from jaxperc.inference.likelihood.density import EFFORTS, likelihood
from jaxperc.inference.sampling.hierarchy import chosen_priors, draw_parameters
from jaxperc.inference.sampling.priors import read_priors

jax.config.update("jax_enable_x64", True)
PRIORS = {
    "rate": "LogNormal(-0.2, 0.3)",
    "p": "Beta(2, 4)",
    "q": "Beta(2, 3)",
    "cost_mean": "LogNormal(8.3, 0.4)",
    "cost_cv": "LogNormal(-0.1, 0.2)",
}
COLUMNS = {
    "amounts": ["loss"],
    "sizes": ["loss", "devices"],
    "depths": ["loss", "source_depth"],
    "both": ["loss", "devices", "source_depth"],
}
NAMES = ("rate", "p", "q", "cost_mean", "cost_sd")


def posteriors(histories, setting, priors, warmup, draws):
    """Draws for each history, by one chain each."""
    tagged = [
        [
            frame.with_columns(pl.format("{}/{}", pl.lit(at), "policy_id").alias("policy_id"))
            for frame in pair
        ]
        for at, pair in enumerate(histories)
    ]
    policies, claims = (pl.concat(frames) for frames in zip(*tagged, strict=True))
    if setting == "net":
        data = observe(
            *synthetic.net_of_terms(policies, claims, [0, 1000, 5000], [1e4, 5e4, np.inf, 2e4])
        )
    else:
        data = observe(policies, claims.select("policy_id", *COLUMNS[setting]))
    owner = np.repeat(np.arange(len(histories)), [len(pair[0]) for pair in histories])
    law, chosen = likelihood(data, EFFORTS[0]), chosen_priors(data, priors, False)

    def weights(at):
        mine = (owner == at) * 1.0
        return (
            {kind: mine @ term.weights for kind, term in law.terms.items()},
            mine @ law.counts,
            np.bincount(law.cell, mine * law.counted),
        )

    def total(values, terms, count, exposure):
        logs, log_rate, cell_rate, _ = law.parts(values)
        return (
            sum(logs[kind] @ terms[kind] for kind in terms)
            + count * log_rate[0]
            - cell_rate @ exposure
        )

    def model(*given):
        numpyro.factor("claims", total(draw_parameters(data, chosen), *given))

    own = (
        law.pointwise({name: [value] for name, value in synthetic.TRUTH.items()})[0][0]
        - law.constant
    )[owner == 0].sum()
    np.testing.assert_allclose(jax.jit(total)(synthetic.TRUTH, *weights(0)), own, 1e-10)
    start = {"rate": -0.2, "p": -0.8, "q": -0.5, "cost_mean": 8.3, "cost_cv": -0.1}
    initialise, step = hmc(
        potential_fn_gen=lambda *given: lambda z: potential_energy(model, given, {}, z)
    )

    @jax.jit
    def chain(key, given):
        state = initialise(
            jax.tree.map(jnp.float64, start),
            warmup,
            step_size=0.1,
            dense_mass=True,
            inverse_mass_matrix=0.02 * jnp.eye(5),
            target_accept_prob=0.85,
            model_args=given,
            rng_key=key,
        )
        z = jax.lax.scan(
            lambda s, _: ((new := step(s, model_args=given)), new.z), state, None, warmup + draws
        )[1]
        return jax.vmap(lambda z: constrain_fn(draw_parameters, (data, chosen), {}, z, True))(
            jax.tree.map(lambda x: x[warmup:], z)
        )

    return [
        jax.tree.map(np.asarray, chain(jax.random.key(at), weights(at)))
        for at in range(len(histories))
    ]


def with_premium(values):
    values = {name: values[name] for name in NAMES}
    return values | {
        "premium": np.asarray(jaxperc.premium(jaxperc.Risk(**values, **synthetic.TREE)))
    }


def calibrate(setting, count=100):
    random = np.random.default_rng(sorted(("sizes", "amounts", "net")).index(setting))
    truths = []
    for _ in range(count):
        truth = {
            name: prior.scipy().rvs(random_state=random)
            for name, prior in read_priors(PRIORS).items()
        }
        truths.append(
            {name: truth.get(name) for name in NAMES}
            | {"cost_sd": truth["cost_mean"] * truth["cost_cv"]}
        )
    found = posteriors(
        [synthetic.history(random, 180, truth, family="gamma") for truth in truths],
        setting,
        PRIORS,
        150,
        198,
    )
    truths, found = [with_premium(t) for t in truths], [with_premium(f) for f in found]
    ranks = {
        name: np.array([np.sum(f[name][::2] < t[name]) for f, t in zip(found, truths, strict=True)])
        for name in truths[0]
    }
    uniform = {
        name: stats.chisquare(np.bincount(rank // 10, minlength=10)).pvalue
        for name, rank in ranks.items()
    }
    covered = sum(
        np.quantile(f["premium"], 0.05) <= t["premium"] <= np.quantile(f["premium"], 0.95)
        for f, t in zip(found, truths, strict=True)
    )
    print(
        f"{setting}: 90% premium intervals cover {covered} of {count} (binomial range "
        f"{np.int_(stats.binom.interval(0.95, count, 0.9))});"
    )
    print(
        "  χ² p-values of uniform ranks:",
        ", ".join(f"{name} {value:.2f}" for name, value in uniform.items()),
        flush=True,
    )


def information(counts=(100, 1000, 10_000)):
    random = np.random.default_rng(9)
    histories = [
        synthetic.history(random, 50, family="gamma", exposure=count / 40) for count in counts
    ]
    print(
        "sd(p), sd(q) and the premium's relative sd, with about",
        counts,
        "claims and the default priors",
    )
    for setting in COLUMNS:
        found = map(with_premium, posteriors(histories, setting, None, 300, 600))
        print(
            f"  {setting}:",
            " | ".join(
                (
                    f"{f['p'].std():.3f}, {f['q'].std():.3f}, "
                    f"{f['premium'].std() / f['premium'].mean():.1%}"
                )
                for f in found
            ),
            flush=True,
        )


if __name__ == "__main__":
    for study in sys.argv[1:] or ("sizes", "amounts", "net", "information"):
        information() if study == "information" else calibrate(study)
