"""Is a back-test's percentile uniform? Many synthetic histories, with late reports.

python experiments/histories.py COUNT

Each has two years of cover, of which the last half year is held out and only partly reported.
"""

import sys
import warnings

import numpy as np
import polars as pl
from scipy import stats

import jaxperc

LONE = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 1000, "cost_sd": 1000}
LONE |= {"cost_family": "gamma"}
STEADY = LONE | {"year_sd": 0}  # as these histories are
FIRMS, RATE, DEDUCTIBLE, DELAY_DAYS = 100, 2.0, 500, 60
START, DAYS, HELD_OUT = np.datetime64("2024-01-01"), 731, 184


def history(random, growth=1.0):
    """A schedule and its loss run. ``growth`` multiplies the rate in the held-out half year."""
    policies = pl.DataFrame({"policy_id": np.arange(FIRMS)}).with_columns(
        start_date=pl.lit("2024-01-01"), end_date=pl.lit("2025-12-31"), deductible=DEDUCTIBLE
    )
    daily = np.repeat([1, growth], [DAYS - HELD_OUT, HELD_OUT]) * FIRMS * RATE * 2 / DAYS
    lost = np.repeat(np.arange(DAYS), random.poisson(daily))
    reported = lost + random.exponential(DELAY_DAYS, len(lost)).astype(int)
    claims = pl.DataFrame(
        {
            "policy_id": random.integers(FIRMS, size=len(lost)),
            "loss_date": START + lost,
            "report_date": START + reported,
            "paid": random.exponential(LONE["cost_mean"], len(lost)) - DEDUCTIBLE,
        }
    )
    return policies, claims.filter((reported < DAYS) & (claims["paid"].to_numpy() > 0))


def percentiles(count, growth=1.0):
    options = {"split": "2025-07-01", "as_of": "2025-12-31", "set": STEADY}
    options |= {"chains": 1, "warmup": 150, "draws": 400}
    histories = (history(np.random.default_rng(seed), growth) for seed in range(count))
    return [jaxperc.backtest(*tables, **options).summary.loss_percentile for tables in histories]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The fit failed")
    for growth in (1.0, 1.6):
        found = np.array(percentiles(int(sys.argv[1]), growth))
        print(
            f"The rate times {growth}: by fifths {np.histogram(found, 5, (0, 1))[0]}, "
            f"{np.sum(np.abs(found - 0.5) > 0.475)} failed verdicts, "
            f"Kolmogorov-Smirnov p = {stats.kstest(found, 'uniform').pvalue:.2g}",
            flush=True,
        )
