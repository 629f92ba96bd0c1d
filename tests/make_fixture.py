"""Write a small fit in today's format: python tests/make_fixture.py tests/data/fit_v2.nc

Run it once for each new format version. Never rewrite the fixture of a released one.
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl

from jaxperc.inference import fit

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parent.parent / "experiments"))
    import synthetic

    random = np.random.default_rng(0)
    ids = np.array([f"F{number:03d}" for number in range(80)])
    policies = pl.DataFrame(
        {"policy_id": ids, "segment": ["retail"] * 60 + ["health"] * 20, "exposure": 3.0}
    )
    counts = random.poisson(2.4 * random.gamma(1, 1, 80))
    claims = synthetic.attacks(random, counts.sum(), synthetic.TRUTH).with_columns(
        policy_id=np.repeat(ids, counts)
    )
    print(fit(policies, claims, set=synthetic.TREE, frailty=True, draws=250, output=sys.argv[1]))
