"""Are the fit's intervals right? Every history goes through the public `fit`.

python experiments/calibration.py [STUDY ...]

`sizes`, `amounts` and `net` are simulation-based calibration: the truth is drawn from the priors,
so its rank among the draws is uniform. `rated` has five factors, a trend and late reports, and its
renewals go through `price`. The other studies are `rated` with one assumption broken.
`information` shows what more claims and more columns are worth.
"""

import collections
import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import insurer
import numpy as np
import polars as pl
import synthetic
from scipy import stats

import jaxperc
from jaxperc.inference import fit
from jaxperc.inference.sampling.priors import read_priors
from jaxperc.runtime import process

PRIORS = {
    "rate": "LogNormal(-0.2, 0.3)",
    "p": "Beta(2, 4)",
    "q": "Beta(2, 3)",
    "cost_mean": "LogNormal(8.3, 0.4)",
    "cost_cv": "LogNormal(-0.1, 0.2)",
}
COLUMNS = {
    "amounts": ["loss"],
    "depths": ["loss", "source_depth"],
    "sizes": ["loss", "devices"],
    "both": ["loss", "devices", "source_depth"],
}
NAMES = ("rate", "p", "q", "cost_mean", "cost_sd")
SHORT = {"chains": 1, "warmup": 150, "draws": 396}
FIRMS, RENEWED = 700, 40
BROKEN = {
    "rated": {},
    "exponential delay": {"delay": insurer.DELAYS["exponential"]},
    "reporting speeds up": {"speeding": 0.5},
    "gamma costs": {"family": "gamma"},
    "a factor left out": {},
}
COUNTS = {"sizes": 40, "amounts": 40, "net": 40, "rated": 80}
OF_THE_SAMPLER = {"convergence", "rate", "p", "q", "cost_mean", "cost_sd"}


def with_premium(values):
    values = {name: values[name] for name in NAMES}
    risk = jaxperc.Risk(**values, **synthetic.TREE)
    return values | {"premium": np.asarray(jaxperc.premium(risk))}


def ranks(study, seed):
    """Of each true value among 99 draws, for about 150 attacks with gamma costs."""
    random = np.random.default_rng([seed, *study.encode()])
    truth = {name: x.scipy().rvs(random_state=random) for name, x in read_priors(PRIORS).items()}
    truth["cost_sd"] = truth["cost_mean"] * truth.pop("cost_cv")
    policies, claims = synthetic.history(random, 180, truth, family="gamma")
    if study == "net":
        terms = [0, 1000, 5000], [1e4, 5e4, np.inf, 2e4]
        policies, claims = synthetic.net_of_terms(policies, claims, *terms)
    else:
        claims = claims.select("policy_id", *COLUMNS[study])
    draws = with_premium(
        fit(policies, claims, priors=PRIORS, seed=seed, accept="values", **SHORT).draws
    )
    return {name: int(np.sum(draws[name][::4] < x)) for name, x in with_premium(truth).items()}


def show_ranks(study, found):
    table = pl.DataFrame(found)
    covered = table["premium"].is_between(5, 94).sum()
    uniform = (stats.chisquare(np.bincount(x // 20, minlength=5)).pvalue for x in table)
    print(
        f"{study}: 90% premium intervals cover {covered} of {len(found)}; χ² p-values of uniform "
        f"ranks of {', '.join(table.columns)}: {', '.join(f'{x:.2f}' for x in uniform)}",
        flush=True,
    )


def rated(study, seed):
    """One history with its own true values, and how the fit and its premiums meet them."""
    random = np.random.default_rng(seed)
    truth = insurer.TRUTH | {"p": random.uniform(0.15, 0.35), "q": random.uniform(0.2, 0.5)}
    for name, value in truth.items():
        if np.ndim(value):
            effects = random.normal(0, 0.4, len(value))
            truth[name] = effects - effects.mean()
        elif ":" in name or "trend" in name:
            truth[name] = random.normal(0.1, 0.15)
    rows = insurer.schedule(random, FIRMS, sized=False)
    claims, unreported = insurer.loss_run(random, rows, truth, **BROKEN[study])
    factors = [x for x in insurer.FACTORS if study != "a factor left out" or "Industry" not in x]
    options = {"factors": factors, "trend": True, "as_of": insurer.AS_OF}
    # These histories have steep trends and no waves. next_year.py studies the defaults.
    wide = dict.fromkeys(("rate_trend", "cost_mean_trend"), "Normal(0, 0.25)")
    options |= {"set": {"year_sd": 0}, "priors": wide}
    result = fit(rows, claims, **options, seed=seed, **SHORT)

    covered = {"effects": [], "others": []}
    for name in truth.keys() & result.draws.keys():
        low, high = np.quantile(result.draws[name], [0.05, 0.95], 0)
        kind = "effects" if ":" in name or "trend" in name else "others"
        covered[kind] += np.ravel((low <= truth[name]) & (truth[name] <= high)).tolist()
    book = rows[2 : 3 * RENEWED : 3].with_columns(pl.col("Inception", "Expiry").dt.offset_by("1y"))
    values = insurer.parameters(book, truth, rows, insurer.AS_OF.replace(2030))
    family = {"cost_family": BROKEN[study].get("family", "lognormal")}
    true = jaxperc.price(book.hstack(values), set=family).table["premium"]
    priced = jaxperc.price(book, posterior=result, accept="unconverged extrapolation").table
    covered["premiums"] = (priced["premium_low"] <= true) & (true <= priced["premium_high"])
    return {name: np.mean(list(flags)) for name, flags in covered.items()} | {
        "bias": priced["premium"].sum() / true.sum() - 1,
        "a policy's error": float((priced["premium"] / true - 1).abs().mean()),
        "claims": claims.height,
        "unreported": unreported,
        "expected unreported": result.unreported["expected"],
        "failed": [x.topic for x in result.verdicts if not (x.passed or x.topic in OF_THE_SAMPLER)],
    }


def show_rated(study, found):
    table = pl.DataFrame([{k: x for k, x in one.items() if k != "failed"} for one in found])
    figures = (f"{x.name} {x.mean():.3f} ± {x.std() / len(x) ** 0.5:.3f}" for x in table)
    topics = collections.Counter(topic for one in found for topic in one["failed"])
    print(
        f"{study}, {len(found)} histories: {'; '.join(figures)}. A verdict fails in "
        f"{sum(bool(one['failed']) for one in found)}: {dict(topics.most_common())}",
        flush=True,
    )


def information(columns):
    """sd(p), sd(q) and the premium's relative sd, with about 100, 1,000 and 10,000 claims."""
    random, cells = np.random.default_rng(9), []
    for count in (100, 1000, 10_000):
        policies, claims = synthetic.history(random, 50, family="gamma", exposure=count / 40)
        claims = claims.select("policy_id", *COLUMNS[columns])
        draws = with_premium(fit(policies, claims, accept="values").draws)
        spread = draws["premium"].std() / draws["premium"].mean()
        cells.append(f"{draws['p'].std():.3f}, {draws['q'].std():.3f}, {spread:.1%}")
    return f"{columns}: {' | '.join(cells)}"


def start():
    """As the command does, so that the processes share their compiled kernels."""
    warnings.simplefilter("ignore")
    process.start()


if __name__ == "__main__":
    with ProcessPoolExecutor(os.cpu_count(), multiprocessing.get_context("spawn"), start) as pool:
        for study in sys.argv[1:] or (*COUNTS, *[*BROKEN][1:], "information"):
            count = COUNTS.get(study, 20)
            if study == "information":
                print(*pool.map(information, COLUMNS), sep="\n", flush=True)
            elif study in BROKEN:
                show_rated(study, [*pool.map(rated, [study] * count, range(count))])
            else:
                show_ranks(study, [*pool.map(ranks, [study] * count, range(count))])
