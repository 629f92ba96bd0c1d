"""Fit the Wisconsin LGPIF's 2006 to 2009 by coverage and entity type, and score 2010 beside GLMs.

python experiments/holdout.py FOLDER   (holding policies.csv and claims.csv)

The data are from the Loss Data Analytics short course (OpenActTexts, CC BY 4.0). They are
property claims: they test the machinery, and say nothing about cyber risk.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import statsmodels.api as sm
from scipy import special, stats
from scores import log_likelihoods

import jaxperc
from jaxperc.inference import fit, observe

warnings.filterwarnings("ignore", "The fit failed")
TREE = {"offspring_mean": 5, "offspring_var": 5, "radius": 4}
KEYS = {"policy_id": "PolicyNum", "period": "Year"}
TYPES = ("City", "County", "Misc", "School", "Town", "Village")
FACTORS = {"rate": ["log(cover)", "entity"], "cost_mean": ["log(cover)", "entity"]}
CAP, DRAWS = 1e6, 40

policies, claims = (
    pl.read_csv(Path(sys.argv[1]) / f"{name}.csv", infer_schema_length=None)
    for name in ("policies", "claims")
)
entity = pl.coalesce(pl.when(pl.col(f"Type{name}") == 1).then(pl.lit(name)) for name in TYPES)
policies = policies.select(**KEYS, cover="BCcov", entity=entity)
claims = claims.select(**KEYS, loss="Claim").join(policies, list(KEYS), "semi")
past, future = (
    [frame.filter(test) for frame in (policies, claims)]
    for test in (pl.col("period") < 2010, pl.col("period") == 2010)
)


def arrays(policies, claims):
    """The design matrix, and each claim's row and amount."""
    owner = claims.join(policies.with_row_index(), list(KEYS), maintain_order="left")["index"]
    columns = [policies["entity"] == name for name in TYPES] + [policies["cover"].log()]
    return np.column_stack(columns), owner.to_numpy().astype(int), claims["loss"].to_numpy()


(x, owner, loss), (new_x, new_owner, new_loss) = arrays(*past), arrays(*future)
counts, new_counts = (np.bincount(a, minlength=len(b)) for a, b in ((owner, x), (new_owner, new_x)))


def show(name, scores, expected, capped):
    """Gini is twice the area between the diagonal and the losses' curve, in order of premium."""
    shares = np.cumsum(np.bincount(new_owner, new_loss, len(new_x))[np.argsort(expected)])
    gini = 1 - 2 * np.mean(shares - np.diff(shares, prepend=0) / 2) / shares[-1]
    print(
        f"{name}: log score a policy {scores / len(new_x):.3f}; expected over actual "
        f"{expected.sum() / new_loss.sum():.2f}, with claims capped at {CAP:,.0f} "
        f"{capped.sum() / new_loss.clip(max=CAP).sum():.2f}, of the earlier years' mean "
        f"{expected.sum() / len(new_x) / (loss.sum() / len(x)):.2f}; Gini {gini:.3f}",
        flush=True,
    )


def glms():
    start = [*sm.Poisson(counts, x).fit(disp=0).params, 1.0]
    *slopes, alpha = sm.NegativeBinomial(counts, x).fit(start, maxiter=500, disp=0).params
    rate = np.exp(new_x @ slopes)
    score = stats.nbinom.logpmf(new_counts, 1 / alpha, 1 / (1 + alpha * rate)).sum()
    logs = sm.OLS(np.log(loss), x[owner]).fit()
    gamma = sm.GLM(loss, x[owner], sm.families.Gamma(sm.families.links.Log())).fit()
    shape = stats.gamma.fit(loss / gamma.fittedvalues, floc=0)[0]
    laws = {
        "lognormal": lambda x: stats.lognorm(logs.scale**0.5, scale=np.exp(logs.predict(x))),
        "gamma": lambda x: stats.gamma(shape, scale=gamma.predict(x) / shape),
    }
    amounts = np.append(0, np.geomspace(1e-2, CAP, 4000))[:, None]
    for name, law in laws.items():
        capped = np.trapezoid(law(new_x).sf(amounts), amounts, axis=0)
        scores = score + law(new_x[new_owner]).logpdf(new_loss).sum()
        show(f"negative binomial and {name} GLMs", scores, rate * law(new_x).mean(), rate * capped)


def each_firm(result, data):
    return dict(zip(data.policy_ids, log_likelihoods(result, data, DRAWS), strict=True))


def ours():
    before, after, whole = (
        observe(*tables, set=TREE, factors=FACTORS) for tables in (past, future, (policies, claims))
    )
    result = fit(before, frailty=True)
    print("jaxperc's failed checks:", [x.topic for x in result.verdicts if not x.passed])
    earlier, alone, joint = (each_firm(result, data) for data in (before, after, whole))
    renewed = [joint[name] - earlier.get(name, 0.0) for name in alone]
    for name, scores, book in (
        ("each firm as new", [*alone.values()], future[0].drop("policy_id")),
        ("with its own record", renewed, future[0]),
    ):
        means = (
            jaxperc.price(book, set=TREE | terms, posterior=result).table["loss_mean"].to_numpy()
            for terms in ({}, {"limit": CAP})
        )
        show(f"jaxperc, {name}", special.logsumexp(scores, 1, 1 / DRAWS).sum(), *means)


if __name__ == "__main__":
    above = (new_loss - CAP).clip(0).sum()
    print(f"2010 lost {new_loss.sum():,.0f}, of it {above:,.0f} above the cap")
    print(f"Claims a policy: {counts.mean():.2f} before and {new_counts.mean():.2f} in 2010")
    glms()
    ours()
