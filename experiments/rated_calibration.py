"""Do the 90% intervals of a rated fit cover 90%? Each history goes through `fit` and `price`.

python experiments/rated_calibration.py [HISTORIES]

Costs are lognormal, claims are net of terms and reported late, and the truth differs each time.
"""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import insurer
import numpy as np
import polars as pl

import jaxperc
from jaxperc.inference import fit

FIRMS, RENEWED = 400, 40


def covered(seed):
    random = np.random.default_rng(seed)
    truth = insurer.TRUTH | {"p": random.uniform(0.15, 0.35), "q": random.uniform(0.2, 0.5)}
    for name, value in truth.items():
        if np.ndim(value):
            effects = random.normal(0, 0.4, len(value))
            truth[name] = effects - effects.mean()
        elif ":" in name or "trend" in name:
            truth[name] = random.normal(0.1, 0.15)
    rows = insurer.schedule(random, FIRMS, sized=False)
    claims, _ = insurer.loss_run(random, rows, truth)
    options = {"factors": insurer.FACTORS, "trend": True, "as_of": insurer.AS_OF}
    result = fit(rows, claims, **options, chains=1, warmup=150, draws=400, seed=seed)
    found = {"effects": [], "others": []}
    for name, value in truth.items():
        low, high = np.quantile(result.draws[name], [0.05, 0.95], 0)
        kind = "effects" if ":" in name or "trend" in name else "others"
        found[kind] += np.ravel((low <= value) & (value <= high)).tolist()
    book = rows[2 : 3 * RENEWED : 3].with_columns(pl.col("Inception", "Expiry").dt.offset_by("1y"))
    values = insurer.parameters(book, truth, rows, insurer.AS_OF.replace(2030))
    true = jaxperc.price(book.hstack(values)).table["premium"]
    priced = jaxperc.price(book, posterior=result).table
    found["premiums"] = (priced["premium_low"] <= true) & (true <= priced["premium_high"])
    return [np.mean(list(flags)) for flags in found.values()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--one"]:  # a process each, so that compiled kernels do not pile up
        print(*covered(int(sys.argv[2])))
        sys.exit()

    def history(seed):
        return subprocess.check_output([sys.executable, __file__, "--one", str(seed)])

    shares, seeds = [], range(int(sys.argv[1]) if sys.argv[1:] else 40)
    for seed, said in enumerate(ThreadPoolExecutor(os.cpu_count()).map(history, seeds)):
        shares.append(np.array(said.split(), float))
        mean, error = np.mean(shares, 0), np.std(shares, 0) / np.sqrt(max(seed, 1))
        figures = zip(("effects", "other parameters", "premiums"), mean, error, strict=True)
        print(seed + 1, *(f"{name} {x:.1%} ± {e:.1%};" for name, x, e in figures), flush=True)
