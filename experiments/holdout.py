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
from scipy import stats

import jaxperc
from jaxperc.backtesting.measures import gini

warnings.filterwarnings("ignore", "The fit failed")
TREE = {"offspring_mean": 5, "offspring_var": 5, "radius": 4}
KEYS = {"policy_id": "PolicyNum", "period": "Year"}
TYPES = ("City", "County", "Misc", "School", "Town", "Village")
FACTORS = {"rate": ["log(cover)", "entity"], "cost_mean": ["log(cover)", "entity"]}
CAP = 1e6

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
    actual = np.bincount(new_owner, new_loss, len(new_x))
    print(
        f"{name}: log score a policy {scores / len(new_x):.3f}; expected over actual "
        f"{expected.sum() / new_loss.sum():.2f}, with claims capped at {CAP:,.0f} "
        f"{capped.sum() / new_loss.clip(max=CAP).sum():.2f}, of the earlier years' mean "
        f"{expected.sum() / len(new_x) / (loss.sum() / len(x)):.2f}; Gini "
        f"{gini(expected, actual, np.ones(len(actual))):.3f}",
        flush=True,
    )


def glms():
    start = [*sm.Poisson(counts, x).fit(disp=0).params, 1.0]
    *coefficients, alpha = sm.NegativeBinomial(counts, x).fit(start, maxiter=500, disp=0).params
    rate = np.exp(new_x @ coefficients)
    score = stats.nbinom.logpmf(new_counts, 1 / alpha, 1 / (1 + alpha * rate)).sum()
    logs = sm.OLS(np.log(loss), x[owner]).fit()
    gamma = sm.GLM(loss, x[owner], sm.families.Gamma(sm.families.links.Log())).fit()
    shape = stats.gamma.fit(loss / gamma.fittedvalues, floc=0)[0]
    severities = {
        "lognormal": lambda x: stats.lognorm(logs.scale**0.5, scale=np.exp(logs.predict(x))),
        "gamma": lambda x: stats.gamma(shape, scale=gamma.predict(x) / shape),
    }
    amounts = np.append(0, np.geomspace(1e-2, CAP, 4000))[:, None]
    for name, severity in severities.items():
        capped = np.trapezoid(severity(new_x).sf(amounts), amounts, axis=0)
        scores = score + severity(new_x[new_owner]).logpdf(new_loss).sum()
        show(
            f"negative binomial and {name} GLMs",
            scores,
            rate * severity(new_x).mean(),
            rate * capped,
        )


def ours():
    result = jaxperc.backtest(policies, claims, split=2010, set=TREE, factors=FACTORS, frailty=True)
    print(result)
    options = {"set": TREE | {"limit": CAP}, "accept": "extrapolation"}
    capped = jaxperc.price(future[0], posterior=result.fit, **options).table
    means = (result.table["loss_expected"], capped["loss_mean"])
    show("jaxperc", result.summary.log_score * len(new_x), *(x.to_numpy() for x in means))


if __name__ == "__main__":
    above = (new_loss - CAP).clip(0).sum()
    print(f"2010 lost {new_loss.sum():,.0f}, of it {above:,.0f} above the cap")
    print(f"Claims a policy: {counts.mean():.2f} before and {new_counts.mean():.2f} in 2010")
    glms()
    ours()
