"""Does next year's price hold next year? Many histories through the public `fit` and `price`.

    python experiments/next_year.py [coverage] [priors] [late] [causes]

A history is three to five years of 1,000 firms, with about 150 claims a year, net of a deductible
and a limit. No attack spreads. Each year's rate has a shock of mean 1 that all firms share, and the
next year, with a shock of its own, is priced. `priors` tries other priors of the trends, and `late`
counts the unreported claims under delays of several shapes. In `causes`, MFA stops only ransomware,
whose amounts are Pareto.
"""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

import insurer
import numpy as np
import polars as pl
from calibration import start
from scipy import stats

import jaxperc
from jaxperc.inference import fit

FIRMS, RATE, MEDIAN, SIGMA, DEDUCTIBLE, LIMIT, NEXT = 1000, 0.16, 2e4, 1.3, 2500, 5e5, 2027
KNOWN = {"p": 0, "q": 0, "deductible": DEDUCTIBLE, "limit": LIMIT}
SHORT = {"chains": 1, "warmup": 150, "draws": 1000}
TRENDS = (0.1, 0.06)
WORLDS = {
    "shocks": (0.25, (0, 0)),
    "no shock": (0.0, (0, 0)),
    "shocks and a trend": (0.25, TRENDS),
}
STUDIES = [
    ("shocks", {}, 100),
    ("shocks", {"trend": True}, 100),
    ("shocks", {"set": KNOWN | {"year_sd": 0}}, 40),
    ("no shock", {}, 40),
    ("no shock", {"set": KNOWN | {"year_sd": 0}}, 40),
    ("shocks and a trend", {"trend": True}, 40),
    ("shocks and a trend", {"trend": True, "set": KNOWN | {"year_sd": 0}}, 40),
]
DELAYS = insurer.DELAYS | {
    "within days, or 100 to 500": lambda random, count: np.where(
        random.random(count) < 0.7, random.exponential(5, count), random.uniform(100, 500, count)
    ),
}
PRIORS = (0.25, 0.25), (0.15, 0.1), (0.1, 0.05), (0.05, 0.03)


def true_year(year, trends):
    """A firm's rate and the distribution of its attacks' losses, before any shock."""
    rate, median = np.array([RATE, MEDIAN]) * np.exp(np.multiply(trends, year - NEXT + 2))
    return rate, stats.lognorm(SIGMA, scale=median)


def shocks(random, sd, size):
    return random.lognormal(-(sd**2) / 2, sd, size)


def history(random, sd, trends=(0, 0), years=3):
    periods = np.arange(NEXT - years, NEXT)
    claims = []
    for year, shock in zip(periods, shocks(random, sd, years), strict=True):
        rate, loss = true_year(year, trends)
        paid = loss.rvs(random.poisson(FIRMS * rate * shock), random) - DEDUCTIBLE
        firm = random.integers(FIRMS, size=len(paid))
        claims.append(
            pl.DataFrame({"policy_id": firm, "period": year, "paid": paid.clip(max=LIMIT)})
        )
    policies = {"policy_id": np.tile(np.arange(FIRMS), years), "period": np.repeat(periods, FIRMS)}
    return policies, pl.concat(claims).filter(pl.col("paid") > 0)


def true_mean(trends):
    rate, loss = true_year(NEXT, trends)
    amounts = np.geomspace(DEDUCTIBLE, DEDUCTIBLE + LIMIT, 2000)
    return FIRMS * rate * np.trapezoid(loss.sf(amounts), amounts)


def priced(world, options, seed):
    """The probabilities are over 4,000 next years, each with its own shock and its own claims."""
    random = np.random.default_rng(seed)
    sd, trends = WORLDS[world]
    tables = history(random, sd, trends, 3 + seed % 3)
    result = fit(*tables, **{"set": KNOWN} | options, seed=seed, **SHORT)
    book = {"policy_id": np.arange(FIRMS), "period": np.full(FIRMS, NEXT)}
    wanted = {"principle": "fair", "tail": 0.995, "policy_tails": False, "accept": "unconverged"}
    total = jaxperc.price(book, posterior=result, set=KNOWN, **wanted).total

    rate, loss = true_year(NEXT, trends)
    future = shocks(random, sd, 4000)
    year = np.repeat(np.arange(len(future)), random.poisson(FIRMS * rate * future))
    totals = np.bincount(year, (loss.rvs(len(year), random) - DEDUCTIBLE).clip(0, LIMIT))
    levels = true_mean(trends) * future
    return {
        "bias": total.loss_mean / true_mean(trends) - 1,
        "width": (total.premium_high - total.premium_low) / total.loss_mean,
        "covered": np.mean((total.premium_low <= levels) & (levels <= total.premium_high)),
        "VaR passed": np.mean(totals > total.value_at_risk),
        "failed years": 1.0 * any(x.topic == "years" and not x.passed for x in result.verdicts),
    }


def errors(seed):
    """The log error of next year's expected ground-up loss, under each pair of priors.

    One fit under the widest serves all, by importance weights. Half the histories have a trend.
    """
    random = np.random.default_rng([seed, 1])
    trends = np.multiply(TRENDS, seed % 2 * random.uniform(0, 2))
    names = "rate_trend", "cost_mean_trend"
    widest = dict.fromkeys(names, f"Normal(0, {PRIORS[0][0]})")
    tables = history(random, 0.25, trends, 3 + seed % 3)
    result = fit(*tables, set=KNOWN, trend=True, priors=widest, seed=seed, **SHORT)
    draws = result.draws
    slopes = np.column_stack([draws[name] for name in names])
    means = draws["rate"] * draws["cost_mean"]
    means = means * np.exp(slopes.sum(1) * (NEXT + 0.5 - result.factors[0].centre))
    rate, loss = true_year(NEXT, trends)
    found = {}
    for sds in PRIORS:
        weights = (stats.norm.pdf(slopes, 0, sds) / stats.norm.pdf(slopes, 0, PRIORS[0])).prod(1)
        error = np.log(np.average(means, weights=weights) / (rate * loss.mean()))
        found |= {f"{sds} error": error, f"{sds} squared": error**2}
    return found


def late(shape, seed):
    """Expected over true unreported claims, in three years of about 400 claims in all."""
    random = np.random.default_rng(seed)
    first, days = np.datetime64("2024-01-01"), 1096
    lost = random.integers(days, size=random.poisson(400))
    reported = lost + DELAYS[shape](random, len(lost)).astype(int)
    known = reported < days
    claims = {"policy_id": random.integers(50, size=len(lost)), "loss_date": first + lost}
    claims = pl.DataFrame(claims | {"report_date": first + reported}).filter(known)
    policies = {"policy_id": np.arange(50), "start_date": "2024-01-01", "end_date": "2026-12-31"}
    result = fit(pl.DataFrame(policies), claims, as_of="2026-12-31", seed=seed, **SHORT)
    truth = 400 / days * DELAYS[shape](random, 10**6).astype(int).clip(max=days).mean()
    return {"bias": result.unreported["expected"] / truth - 1}


def causes(seed):
    """Priced over true ransomware losses: with and without MFA, and in a layer of 4M xs 1M."""
    random = np.random.default_rng(seed)
    has_mfa = np.arange(3000) % 2
    rates = {"Ransomware": np.where(has_mfa, 0.03, 0.09), "Fraud": np.full(3000, 0.08)}
    sizes = {"Ransomware": stats.lomax(1.6, scale=1.5e5), "Fraud": stats.lognorm(0.8, scale=3e4)}
    claims = []
    for cause, rate in rates.items():
        firm = np.repeat(np.arange(3000), random.poisson(rate))
        loss = sizes[cause].rvs(len(firm), random)
        claims.append(pl.DataFrame({"policy_id": firm, "cause": cause, "loss": loss}))
    firms = {"policy_id": np.arange(3000), "MFA": np.where(has_mfa, "yes", "no")}
    options = {"causes": {"cause": [*rates]}, "factors": "rate:Ransomware=MFA", "seed": seed}
    result = fit(firms, pl.concat(claims), set={"p": 0, "q": 0}, **options, **SHORT)
    book = {"MFA": ["no", "yes", "no"], "attachment": [0, 0, 1e6], "limit": [1e6, 1e6, 4e6]}
    priced = jaxperc.price(book, posterior=result, accept="unconverged").table
    low, high = 1.5e5 / 0.6 * (1 - (1 + np.array([1e6, 5e6]) / 1.5e5) ** -0.6)  # E min(X, u)
    errors = priced["loss_mean_Ransomware"].to_numpy() / [
        0.09 * low,
        0.03 * low,
        0.09 * (high - low),
    ]
    return dict(zip(("no MFA", "MFA", "4M xs 1M"), errors - 1, strict=True))


def show(title, found):
    columns = pl.DataFrame(list(found))
    figures = (f"{x.name} {x.mean():.3f} ± {x.std() / len(x) ** 0.5:.3f}" for x in columns)
    print(f"{title}, {columns.height} histories: {'; '.join(figures)}", flush=True)


if __name__ == "__main__":
    chosen = sys.argv[1:] or ("coverage", "priors", "late", "causes")
    with ProcessPoolExecutor(os.cpu_count(), multiprocessing.get_context("spawn"), start) as pool:
        for world, options, count in STUDIES * ("coverage" in chosen):
            found = pool.map(priced, [world] * count, [options] * count, range(count))
            show(f"{world}, {options}", found)
        if "priors" in chosen:
            found = [*pool.map(errors, range(100))]
            show("Priors with no trend", found[::2])
            show("Priors with a trend", found[1::2])
        for shape in [*DELAYS] * ("late" in chosen):
            show(shape, pool.map(late, [shape] * 20, range(20)))
        if "causes" in chosen:
            show("Errors of ransomware", pool.map(causes, range(20)))
