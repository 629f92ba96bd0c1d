"""Write a small fit in today's format: python tests/make_fixture.py tests/data/fit_v4.nc

Run it once for each new format version. Never rewrite the fixture of a released one.
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl

from jaxperc.inference import fit

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parent.parent / "experiments"))
    import cyber_insurer
    import insurer

    random = np.random.default_rng(0)
    rows = cyber_insurer.schedule(random, 150, sized=False)
    claims = cyber_insurer.loss_run(random, rows, cyber_insurer.TRUTH | {"rate": 0.6})
    options = {"factors": insurer.FACTORS, "trend": True, "as_of": insurer.AS_OF, "frailty": True}
    options["causes"] = cyber_insurer.CAUSES
    claims = claims.with_columns(event=pl.when(pl.int_range(pl.len()) < 3).then(pl.lit("Worm")))
    print(fit(rows, claims, **options, chains=2, warmup=100, draws=100, output=sys.argv[1]))
