"""Fit real cyber losses by the size of the firm, and cross-validate beside a lognormal regression.

python experiments/severity.py LOSSES.csv   (with columns employees and loss)

The losses are from the VERIS Community Database (vz-risk/VCDB). They are publicly known ones, so
they lean large, and they have no exposure: they test a severity, and no rate.
"""

import sys
import warnings

import numpy as np
import polars as pl
from scipy import special, stats

from jaxperc.backtesting.predict import held_out_parameters
from jaxperc.inference import fit, log_likelihood, observe
from jaxperc.inference.saved.carry import Carried
from jaxperc.runtime import process

FOLDS, DRAWS = 5, 60
SHORT = {"chains": 2, "warmup": 150, "draws": 200}
BY_SIZE = {
    "severity_only": True,
    "factors": ["cost_mean=log(employees)"],
    "set": {"offspring_mean": 5, "offspring_var": 5, "radius": 4},
}


def regression(losses, held_out):
    """The log density of each held-out loss, with flat priors: Student's t on the log scale."""
    x = np.column_stack([np.ones(losses.height), np.log(losses["employees"])])
    y, known = np.log(losses["loss"].to_numpy()), ~held_out
    inverse = np.linalg.inv(x[known].T @ x[known])
    residuals = y - x @ inverse @ x[known].T @ y[known]
    freedom = known.sum() - 2
    variance = residuals[known] @ residuals[known] / freedom * (1 + np.sum(x @ inverse * x, 1))
    return (stats.t.logpdf(residuals, freedom, scale=variance**0.5) - y)[held_out]


def log_likelihoods(result, data):
    """The log density of each loss of other ``data``, under evenly spaced draws of a fit."""
    carried = Carried(result, None)
    data, draws = held_out_parameters(carried, data)
    by_draw = [
        log_likelihood(data, {name: x[draw] for name, x in draws.items()}, pointwise=True)
        for draw in np.linspace(0, carried.count - 1, DRAWS).astype(int)
    ]
    return np.transpose(by_draw)


def ours(losses, held_out):
    result = fit(losses.filter(~held_out), **BY_SIZE, **SHORT)
    logs = log_likelihoods(result, observe(losses.filter(held_out), **BY_SIZE))
    return special.logsumexp(logs, 1, 1 / DRAWS)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    process.start()
    losses = pl.read_csv(sys.argv[1]).select("employees", "loss")
    fold = np.random.default_rng(0).permutation(losses.height) % FOLDS
    peer = np.concatenate([regression(losses, fold == at) for at in range(FOLDS)])
    print(f"lognormal regression: log score a loss {peer.mean():.3f}", flush=True)
    scores = np.concatenate([ours(losses, fold == at) for at in range(FOLDS)])
    gain = scores - peer
    print(
        f"jaxperc: log score a loss {scores.mean():.3f}, which is {gain.mean():+.3f} ± "
        f"{stats.sem(gain):.3f} on the regression's"
    )
