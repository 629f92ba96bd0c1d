"""VaR and TVaR from jaxperc, aggregate and gemact, against exact Poisson-gamma sums.

python experiments/peers.py

The peers have no cluster, so the policies have p = q = 0. Each peer is told the range of the
answer, and its lattice is read by interpolation, which is more accurate than its own quantile.
"""

import warnings

import jax
import numpy as np
from scipy import optimize, stats

import jaxperc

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
    book = dict(zip(("rate", "cost_mean", "cost_sd"), np.transpose(policies), strict=True))
    return (
        jaxperc.price(book, set=TREE, tail=LEVEL)
        .table.select("value_at_risk", "tail_value_at_risk")
        .to_numpy()
    )


PEERS = {"aggregate": by_aggregate, "gemact": by_gemact}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    policies = [(rate, 5000.0, 2500.0) for rate in (0.02, 2.0, 50.0, 1000.0)]
    print("Worst relative error of VaR and TVaR; the peers have 65,536 cells.")
    for policy, ours in zip(policies, by_jaxperc(policies), strict=True):
        wanted = exact(*policy)
        errors = [f"jaxperc {np.abs(ours / wanted - 1).max():.0e}"]
        for name, peer in PEERS.items():
            try:
                errors.append(
                    f"{name} {np.abs(np.divide(peer(*policy, 16), wanted) - 1).max():.0e}"
                )
            except ValueError as error:
                errors.append(f"{name} refuses ({error})")
        print(f"rate {policy[0]:g}:", ", ".join(errors))
