"""A synthetic insurer's schedule, loss run and next year's book, with rating factors.

Sizes are drawn from their computed distribution. As a script it rewrites the demo's files:
python experiments/insurer.py docs/demo
"""

import datetime
import sys
from pathlib import Path

import jax
import numpy as np
import polars as pl

import jaxperc
from jaxperc.files.tables.policy_values import branching

AS_OF = datetime.date(2026, 6, 30)
INDUSTRIES = ("Construction", "Finance", "Healthcare", "Manufacturing", "Retail", "Technology")
TRUTH = {"rate": 0.2, "p": 0.25, "q": 0.3, "cost_mean": 9000.0, "cost_cv": 2.0}
TRUTH |= {"rate:log(Revenue)": 0.3, "cost_mean:log(Revenue)": 0.25}
TRUTH |= {"rate:Industry": [-0.5, 0.3, 0.5, -0.1, 0.0, -0.2], "rate:MFA": [0.3, -0.3]}
TRUTH |= {"p:Segmented": [0.5, -0.5], "rate_trend": 0.1, "cost_mean_trend": 0.06}
TRUTH |= {"delay_median": 35.0, "delay_sigma": 1.2}
FACTORS = [name.replace(":", "=") for name in TRUTH if ":" in name]
TREE = {"offspring_mean": 3.0, "offspring_var": 2.0, "radius": 3}
DELAYS = {
    "exponential": lambda random, count: random.exponential(150, count),
    "Weibull": lambda random, count: 120 * random.weibull(2, count),
    "lognormal": lambda random, count: random.lognormal(np.log(60), 1.0, count),
    "at once or very late": lambda random, count: np.where(
        random.random(count) < 0.85, random.exponential(1, count), random.gamma(16, 25, count)
    ),
}
_LARGEST = 1023


def schedule(random, count, years=(2023, 2024, 2025), industries=INDUSTRIES, sized=True):
    revenue = random.lognormal(np.log(8e6), 1.0, count).round(-4)
    devices = (revenue**0.5 / 60 * random.lognormal(0, 0.4, count)).round().clip(10, 250)
    firms = pl.DataFrame(
        {
            "Policy No": [f"CY-{at:05d}" for at in range(count)],
            "Industry": random.choice(industries, count),
            "Revenue": revenue.astype(int),
            **({"Devices": devices.astype(int)} if sized else TREE),
            "MFA": random.choice(["No", "Yes"], count),
            "Segmented": random.choice(["No", "Yes"], count),
            "Retention": random.choice([1000, 2500, 5000], count),
            "Limit": random.choice([250_000, 500_000, 1_000_000], count),
            "month": random.integers(1, 13, count),
        }
    )
    start = pl.date("year", "month", 1)
    dates = {"Inception": start, "Expiry": start.dt.offset_by("1y").dt.offset_by("-1d")}
    rows = firms.join(pl.DataFrame({"year": years}), how="cross", maintain_order="left")
    return rows.with_columns(**dates).drop("year", "month")


def _days(column):
    return column.cast(int).to_numpy()


def middles(rows, until=AS_OF):
    stop = np.minimum(_days(rows["Expiry"]), (until - datetime.date(1970, 1, 1)).days) + 1
    return 1970 + (_days(rows["Inception"]) + stop) / 2 / 365.2425


def parameters(rows, truth, fitted_rows, until=AS_OF):
    """Each row's true values. Numbers are centred on the means of ``fitted_rows``."""
    size = np.log(rows["Revenue"].to_numpy()) - np.log(fitted_rows["Revenue"].to_numpy()).mean()
    time = middles(rows, until) - middles(fitted_rows).mean()

    def effect(name):
        column = name.partition(":")[2]
        levels = np.unique(fitted_rows[column].to_numpy())
        return np.array(truth[name])[np.searchsorted(levels, rows[column].to_numpy())]

    rate, cost = (
        truth[name] * np.exp(truth[f"{name}:log(Revenue)"] * size + truth[f"{name}_trend"] * time)
        for name in ("rate", "cost_mean")
    )
    odds = truth["p"] / (1 - truth["p"]) * np.exp(effect("p:Segmented"))
    values = {"rate": rate * np.exp(effect("rate:Industry") + effect("rate:MFA"))}
    values |= {"p": odds / (1 + odds), "q": truth["q"] + 0 * rate}
    return pl.DataFrame(values | {"cost_mean": cost, "cost_sd": cost * truth["cost_cv"]})


def _sizes(random, rows, values):
    mean = np.full(rows.height, TREE["offspring_mean"])
    if "Devices" in rows.columns:
        mean = branching(rows["Devices"].to_numpy() * 1.0, 0 * mean + TREE["radius"])
    table = np.column_stack([mean, values["p"], values["q"]])
    firms, firm_of_claim = np.unique(table, axis=0, return_inverse=True)
    mean, p, q = firms.T[:, :, None]
    with jax.enable_x64(True):
        tree = {"offspring_mean": mean, "offspring_var": mean - 1, "radius": TREE["radius"]}
        risk = jaxperc.Risk(rate=1, p=p, q=q, cost_mean=1, cost_sd=1, **tree)
        probabilities = np.asarray(jaxperc.distribution(risk, "size").pmf(np.arange(_LARGEST + 1)))
    assert np.abs(probabilities.sum(1) - 1).max() < 1e-6
    cumulative = np.cumsum(probabilities, 1)[firm_of_claim]
    return (cumulative < random.random((len(cumulative), 1))).sum(1)


def loss_run(random, rows, truth=TRUTH, counted=0.7, family="lognormal", delay=None, speeding=0.0):
    """The claims that are paid something and known by `AS_OF`, and how many are not yet known.

    ``delay`` is one of `DELAYS`, in place of the truth's. Delays shorten by ``speeding`` a year.
    """
    values = parameters(rows, truth, rows)
    owner = np.repeat(np.arange(rows.height), random.poisson(values["rate"].to_numpy()))
    rows, values, count = rows[owner], values[owner], len(owner)
    devices, sigma = _sizes(random, rows, values), np.sqrt(np.log1p(truth["cost_cv"] ** 2))
    costs = random.lognormal(-(sigma**2) / 2, sigma, devices.sum())
    if family == "gamma":
        costs = random.gamma(truth["cost_cv"] ** -2, truth["cost_cv"] ** 2, devices.sum())
    loss = np.bincount(np.repeat(np.arange(count), devices), costs) * values["cost_mean"].to_numpy()
    day = random.integers(_days(rows["Inception"]), _days(rows["Expiry"]) + 1)
    usual = random.lognormal(np.log(truth["delay_median"]), truth["delay_sigma"], count)
    delay = usual if delay is None else delay(random, count)
    delay = delay * (1 - speeding) ** ((day - day.mean()) / 365)
    claims = pl.DataFrame(
        {
            "Claim No": [f"CL-{at:05d}" for at in range(count)],
            "Policy No": rows["Policy No"],
            "Date of Loss": pl.Series(day).cast(pl.Date),
            "Date Reported": pl.Series(day + delay.clip(max=1e5).astype(int)).cast(pl.Date),
            "Devices Hit": pl.Series(devices).set(pl.Series(random.random(count) > counted), None),
            "Incurred": np.minimum(loss - rows["Retention"].to_numpy(), rows["Limit"]).round(2),
        }
    ).filter(pl.col("Incurred") > 0, pl.col("Date of Loss") <= AS_OF)
    known = claims.filter(pl.col("Date Reported") <= AS_OF)
    return known, claims.height - known.height


def renewed(random, rows):
    """The last year's policies two years on, with aggregate limits, expenses and a vendor."""
    last = rows.filter(pl.col("Inception").dt.year() == 2025)
    return last.with_columns(
        pl.col("Inception", "Expiry").dt.offset_by("2y"),
        pl.col("Limit").alias("Aggregate Limit"),
        pl.lit(150).alias("Fixed Expense"),
        pl.lit("20%").alias("Variable Expense"),
        Cloud=random.choice(["Cirrus", "Nimbus", "Own servers"], len(last), p=[0.25, 0.45, 0.3]),
    )


if __name__ == "__main__":
    random, folder = np.random.default_rng(2026), Path(sys.argv[1])
    rows = schedule(random, 800)
    rows.write_csv(folder / "synthetic_schedule.csv")
    loss_run(random, rows)[0].write_csv(folder / "synthetic_loss_run.csv")
    renewed(random, rows).write_csv(folder / "synthetic_renewals.csv")
