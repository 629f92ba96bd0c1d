"""Fit the Wisconsin LGPIF's 2006 to 2009, and score 2010 beside a plain Poisson-lognormal model.

python experiments/holdout.py FOLDER   (holding policies.csv and claims.csv)

The data are from the Loss Data Analytics short course (OpenActTexts, CC BY 4.0). They are
property claims: they test the machinery, and say nothing about cyber risk.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import polars as pl
from scipy import special, stats

import jaxperc
from jaxperc.inference import fit, log_likelihood, observe

warnings.filterwarnings("ignore", "The fit failed")
TREE = {"offspring_mean": 5, "offspring_var": 5, "radius": 4}
KEYS = {"policy_id": "PolicyNum", "period": "Year"}
policies, claims = (
    pl.read_csv(Path(sys.argv[1]) / f"{name}.csv", infer_schema_length=None)
    for name in ("policies", "claims")
)
policies = policies.select(**KEYS)
claims = claims.select(**KEYS, loss="Claim").join(policies, list(KEYS), "semi")
past, future = (
    [frame.filter(test) for frame in (policies, claims)]
    for test in (pl.col("period") < 2010, pl.col("period") == 2010)
)
ids, actual = future[0]["policy_id"].cast(pl.String).to_list(), future[1]["loss"].sum()

logs, rate = np.log(past[1]["loss"].to_numpy()), len(past[1]) / len(past[0])
cost = stats.lognorm(logs.std(), scale=np.exp(logs.mean()))
counts = (
    future[0]
    .join(future[1].group_by("policy_id").len(), "policy_id", "left")["len"]
    .fill_null(0)
    .to_numpy()
)
score = stats.poisson.logpmf(counts, rate).sum() + cost.logpdf(future[1]["loss"]).sum()
print(
    f"Poisson-lognormal: log score a policy {score / len(ids):.3f}, expected over actual "
    f"{rate * len(ids) * cost.mean() / actual:.2f}"
)

before, whole = observe(*past, set=TREE), observe(policies, claims, set=TREE)
for frailty in (False, True):
    result = fit(before, frailty=frailty)
    draws, scores = result.draws, []
    for at in range(0, len(draws["p"]), len(draws["p"]) // 40):
        values = {name: column[at] for name, column in draws.items() if name != "cost_cv"}
        # A firm's 2010, given its own earlier years: all its years less those.
        joint, earlier = (
            dict(zip(data.policy_ids, log_likelihood(data, values, pointwise=True), strict=True))
            for data in (whole, before)
        )
        scores.append([joint[name] - earlier.get(name, 0.0) for name in ids])
    score = special.logsumexp(scores, 0, 1 / len(scores)).mean()
    expected = jaxperc.price(future[0], set=TREE, posterior=result).total.loss_mean
    failed = [verdict.topic for verdict in result.verdicts if not verdict.passed]
    print(
        f"jaxperc{' with frailty' * frailty}: log score a policy {score:.3f}, expected over "
        f"actual {expected / actual:.2f}; failed: {failed}",
        flush=True,
    )
