"""The demo's insurer: three causes of loss, and policies with two sublimits.

Its frequencies and amounts are on the scale of published claims reports for firms with tens of
millions in revenue. As a script it rewrites the demo's files:
python experiments/cyber_insurer.py docs/demo
"""

import sys
from pathlib import Path

import insurer
import numpy as np
import polars as pl

CAUSES = pl.DataFrame(
    {
        "cause": ["Email compromise", "Transfer fraud", "Ransomware"],
        "p": [0, 0, None],
        "q": [0, 0, None],
        "coverages": [None, "Social Engineering:1", "Extortion:0.4 Recovery:0.6"],
    }
)
WEIGHTS, COST_FACTORS = np.array([0.37, 0.37, 0.26]), np.array([0.37, 1.95, 1.386])
TRUTH = insurer.TRUTH | {"rate": 0.065, "cost_mean": 90_000.0}


def schedule(random, count, sized=True):
    rows = insurer.schedule(random, count, sized=sized)
    limits = (np.repeat(random.choice([100_000, 250_000], count), 3) for _ in range(2))
    sublimits = dict(zip(("Social Engineering Limit", "Extortion Sublimit"), limits, strict=True))
    return rows.with_columns(pl.col("Revenue") * 6, pl.col("Limit") * 2, **sublimits)


def loss_run(random, rows, truth=TRUTH, blank=0.1):
    """Each cause's attacks are drawn ground-up, and then meet the terms. Some causes are lost."""
    ground_up, runs = rows.with_columns(Retention=0, Limit=np.inf), []
    for cause, weight, factor in zip(CAUSES.rows(named=True), WEIGHTS, COST_FACTORS, strict=True):
        own = {"rate": truth["rate"] * weight, "cost_mean": truth["cost_mean"] * factor}
        own |= {name: cause[name] for name in "pq" if cause[name] is not None}
        run = insurer.loss_run(random, ground_up, truth | own)[0]
        runs.append(run.with_columns(Cause=pl.lit(cause["cause"])))
    claims = pl.concat(runs).sort("Date Reported", "Policy No", "Incurred")
    terms = claims.join(rows.unique("Policy No"), "Policy No", maintain_order="left")
    net = pl.col("Incurred") - pl.col("Retention")
    covered = (
        pl.when(Cause="Transfer fraud")
        .then(pl.min_horizontal(net, "Social Engineering Limit"))
        .when(Cause="Ransomware")
        .then(pl.min_horizontal(0.4 * net, "Extortion Sublimit") + 0.6 * net)
        .otherwise(net)
    )
    paid = terms.select(pl.min_horizontal(covered, "Limit").round(2)).to_series()
    claims = claims.with_columns(Incurred=paid).filter(pl.col("Incurred") > 0)
    return claims.with_columns(
        pl.Series("Claim No", [f"CL-{number:05d}" for number in range(claims.height)]),
        claims["Cause"].set(pl.Series(random.random(claims.height) < blank), None),
    )


def with_written_premiums(renewals):
    """A market tariff that goes by revenue and limit alone, and so misprices industries and MFA."""
    tariff = 30_000 * (pl.col("Revenue") / 5e7) ** 0.3 * (pl.col("Limit") / 1e6) ** 0.2
    return renewals.with_columns(tariff.round(0).cast(pl.Int64).alias("Written Premium"))


if __name__ == "__main__":
    random, folder = np.random.default_rng(2026), Path(sys.argv[1])
    rows = schedule(random, 800)
    events = pl.read_csv(folder / "synthetic_events.csv")
    tables = {
        "causes": CAUSES,
        "schedule": rows,
        "loss_run": loss_run(random, rows),
        "renewals": with_written_premiums(insurer.renewed(random, rows)),
        "events": events.with_columns(
            cause=pl.Series([None, None, "Email compromise", "Ransomware"])
        ),
    }
    for name, table in tables.items():
        table.write_csv(folder / f"synthetic_cyber_{name}.csv")
