"""Synthetic claims, drawn from the computed distribution of S. No tree and no link is ever drawn.

Run as a script, it rewrites the demo's history: python experiments/synthetic.py docs/demo
"""

import sys
from pathlib import Path

import jax
import numpy as np
import polars as pl

import jaxperc

TREE = {"offspring_mean": 3.0, "offspring_var": 2.0, "radius": 3}
TRUTH = {"rate": 0.8, "p": 0.3, "q": 0.35, "cost_mean": 4000.0, "cost_sd": 4000.0}
_LARGEST = 511


def attacks(random, count, values, tree=TREE, family="lognormal"):
    """A frame of ``count`` attacks: source depth, devices and ground-up loss."""
    weights = tree["offspring_mean"] ** np.arange(tree["radius"] + 1)
    depth = random.choice(len(weights), count, p=weights / weights.sum())
    devices = np.ones(count, int)
    for one in np.unique(depth):
        with jax.enable_x64(True):
            risk = jaxperc.Risk(**values, **tree, source_depth={int(one): 1.0})
            probabilities = np.asarray(
                jaxperc.distribution(risk, "size").pmf(np.arange(_LARGEST + 1))
            )
        if abs(probabilities.sum() - 1) > 1e-6:
            raise ValueError("The tree is too large for the tabulated sizes.")
        at = depth == one
        devices[at] = random.choice(
            len(probabilities), at.sum(), p=probabilities / probabilities.sum()
        )
    mean, spread2 = values["cost_mean"], (values["cost_sd"] / values["cost_mean"]) ** 2
    if family == "gamma":
        loss = random.gamma(devices / spread2, mean * spread2)
    else:
        sigma = np.sqrt(np.log1p(spread2))
        costs = mean * random.lognormal(-(sigma**2) / 2, sigma, devices.sum())
        loss = np.bincount(np.repeat(np.arange(count), devices), costs, count)
    return pl.DataFrame({"loss": loss, "devices": devices, "source_depth": depth})


def history(random, firms, values=TRUTH, tree=TREE, family="lognormal", exposure=1.0):
    """A policy table and its claims, with every column recorded."""
    ids = np.array([f"F{number:05d}" for number in range(firms)])
    counts = random.poisson(values["rate"] * exposure, firms)
    policies = pl.DataFrame({"policy_id": ids, "exposure": exposure, **tree, "cost_family": family})
    claims = attacks(random, counts.sum(), values, tree, family)
    return policies, claims.insert_column(
        0, pl.Series("policy_id", np.repeat(ids, counts), pl.String)
    )


def net_of_terms(policies, claims, deductibles, limits):
    """The same history as an insurer would hold it: terms by policy, and paid amounts only."""
    policies = policies.with_columns(
        deductible=np.resize(np.array(deductibles, float), policies.height),
        limit=np.resize(np.array(limits, float), policies.height),
    )
    paid = pl.min_horizontal(pl.col("loss") - pl.col("deductible"), "limit")
    joined = claims.join(policies, "policy_id", maintain_order="left").with_columns(paid=paid)
    return policies, joined.filter(pl.col("paid") > 0).select("policy_id", "paid")


if __name__ == "__main__":
    random, folder = np.random.default_rng(2026), Path(sys.argv[1])
    policies, claims = history(random, 120, exposure=3.0)
    unrecorded = pl.Series(random.random(claims.height) < 0.3)
    claims = claims.with_columns(
        pl.col("loss").round(2), pl.when(~unrecorded).then("devices")
    ).drop("source_depth")
    policies.drop("cost_family").write_csv(folder / "synthetic_policies.csv")
    claims.write_csv(folder / "synthetic_claims.csv")
