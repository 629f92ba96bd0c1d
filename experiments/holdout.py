"""Predict each of the Wisconsin LGPIF's years 2007 to 2010 from those before it, beside GLMs.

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
LONE = {"p": 0, "q": 0}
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


def arrays(policies, claims):
    """The design matrix, and each claim's row and amount."""
    owner = claims.join(policies.with_row_index(), list(KEYS), maintain_order="left")["index"]
    columns = [policies["entity"] == name for name in TYPES] + [policies["cover"].log()]
    return np.column_stack(columns), owner.to_numpy().astype(int), claims["loss"].to_numpy()


def glms(past, future):
    """Each model's name, total log score, and expected loss by policy: whole, and capped."""
    (x, owner, loss), (new_x, new_owner, new_loss) = arrays(*past), arrays(*future)
    counts, new_counts = np.bincount(owner, None, len(x)), np.bincount(new_owner, None, len(new_x))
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
        yield f"{name} GLM", scores, rate * severity(new_x).mean(), rate * capped


def ours(year, future):
    known = (frame.filter(pl.col("period") <= year) for frame in (policies, claims))
    result = jaxperc.backtest(*known, split=year, set=LONE, factors=FACTORS, frailty=True)
    print(year, "failed:", *(x.topic for x in result.fit.verdicts if not x.passed), flush=True)
    options = {"set": LONE | {"limit": CAP}, "accept": "extrapolation"}
    capped = jaxperc.price(future[0], posterior=result.fit, **options).table
    means = (result.table["loss_expected"], capped["loss_mean"])
    return "jaxperc", result.summary.log_score * capped.height, *(x.to_numpy() for x in means)


def scored(year):
    past, future = (
        [frame.filter(test) for frame in (policies, claims)]
        for test in (pl.col("period") < year, pl.col("period") == year)
    )
    x, owner, loss = arrays(*future)
    for name, score, expected, capped in (*glms(past, future), ours(year, future)):
        yield {
            "model": name,
            "year": year,
            "log score": score / len(x),
            "Gini": gini(expected, np.bincount(owner, loss, len(x)), np.ones(len(x))),
            "expected over actual": expected.sum() / loss.sum(),
            "the same, capped": capped.sum() / loss.clip(max=CAP).sum(),
        }


if __name__ == "__main__":
    table = pl.DataFrame([row for year in range(2007, 2011) for row in scored(year)])
    means = table.drop("year").group_by("model", maintain_order=True).mean()
    print(table.write_csv(float_precision=3), means.write_csv(float_precision=3), sep="\n")
