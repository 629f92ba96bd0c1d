"""The coordinates in which the sampler moves the year effects (see `data.years`).

The claims fix the level of the history far better than the long-run rate, which differs from it by
the mean of the effects. Likewise for the trend, and for the weights of the causes. Left so, the
posterior would be a curved ridge. So the sampler's coordinates are those of the history: with e the
effects by year and cause, each such parameter's unconstrained value is

    the sampler's - H e,        H = (XᵀWX)⁺ XᵀW.

That is a regression of e on X, the derivatives of the log rate by those parameters, weighted by the
counts W. The change is a shear, so its Jacobian is 1 and the posterior is the same for any H.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxperc.inference.data.observations import Observations
from jaxperc.inference.sampling import causes
from jaxperc.numerics.types import Host, Matrix, Scalar, Vector


class YearFrame(NamedTuple):
    counts: Matrix
    """The claims by year and cause."""
    to_effects: Matrix
    """Orthonormal rows over the shared effects, and then any of the causes."""
    information: Vector
    """What the claims tell of each row, in claims, apart from what the shear takes."""
    shear: Mapping[str, Matrix]
    """The rows of H for each sample site."""
    sd: Scalar | None
    """``year_sd``, if it is held."""


def _by_weights(data: Observations, counts: Host) -> Host:
    """The derivatives of the log weights by NumPyro's stick-breaking logits: (logits, causes)."""
    weights = causes.weights(data)
    assert weights is not None
    blank = weights.to_causes > 0
    shares = blank @ counts.sum(0)
    broken = shares / np.cumsum(shares[::-1])[::-1]  # of what was left of the stick
    from_here = np.triu(np.ones((len(shares), len(shares))))
    return (np.eye(len(shares)) - broken[:, None] * from_here)[:-1] @ blank


def year_frame(data: Observations) -> YearFrame:
    counts = data.claims_by_year + 1 / data.claims_by_year.size
    years, kinds = counts.shape
    slopes = {"rate_centre" if data.segments else "rate": np.ones((1, counts.size))}
    for factor in data.factors:
        if factor.name == "rate_trend":
            middles = np.array(data.years) + 1 / 2 - factor.centre
            slopes[factor.name] = np.repeat(middles, kinds)[None]
    if "weight" in data.by_cause:
        slopes["_weight"] = np.tile(_by_weights(data, counts), years)
    x = np.vstack([*slopes.values()]).T
    w = counts.reshape(-1, 1)
    regression = np.linalg.pinv(x.T @ (w * x)) @ (w * x).T
    ends = np.cumsum([len(rows) for rows in slopes.values()])
    shear = dict(zip(slopes, np.split(regression, ends[:-1]), strict=True))

    summed = np.repeat(np.eye(years), kinds, 0)  # from the effects to their sums, e
    summed = np.hstack([summed, np.eye(counts.size)]) if kinds > 1 else summed
    information, rotation = np.linalg.eigh(summed.T @ (w * (summed - x @ regression @ summed)))
    sd = None if data.year_sd is None else np.asarray(data.year_sd)
    return YearFrame(counts, rotation.T, information.clip(0), shear, sd)
