"""The priors of what a table of causes leaves out.

The blank weights share what the given ones leave, with a flat Dirichlet prior. A cause's log cost
factor, and its effects on the logits of p and q and on the log cv, are normal about 0 with a spread
that is fitted. So a cause with few claims keeps close to the firm's own values.

Where the firm's value is fitted and no cause's is tied to it, the data show only the differences
between the causes. The effects are then made to add up to 0, and the firm's value is the centre of
the causes that leave it out.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxperc.inference.data.observations import Observations
from jaxperc.model.causes import CV_EFFECT, EFFECTS, given_values
from jaxperc.numerics.types import Host, Matrix, Vector

MOVES = {"cost_factor": "cost_mean", **{effect: name for name, effect in EFFECTS.items()}}
MOVES[CV_EFFECT] = "cost_sd"
"""Each pooled variable, and the firm's value that it moves."""


class Weights(NamedTuple):
    """The weights are ``given`` + proportions @ ``to_causes``."""

    given: Vector
    to_causes: Matrix


def weights(data: Observations) -> Weights | None:
    """Map proportions that add up to 1 onto the blank weights. None if no weight is fitted."""
    if "weight" not in data.by_cause:
        return None
    given = given_values(data.causes, "weight")
    to_causes = np.eye(len(given))[np.isnan(given)] * (1 - np.nansum(given))
    return Weights(np.nan_to_num(given), to_causes)


def contrasts(data: Observations, variable: str) -> Host:
    """Orthonormal rows over the causes, which span the effects that this variable may have."""
    if variable == CV_EFFECT:
        return linalg.helmert(len(data.causes))
    blank = np.isnan(given_values(data.causes, variable.removesuffix("_effect")))
    rows = np.eye(len(blank))[blank]
    # A given cost factor, or a given mean cost, fixes the level of the costs, so each blank factor
    # is then free. Otherwise Helmert's contrasts make the effects add up to 0.
    level_is_fixed = variable == "cost_factor" and not (blank.all() and "cost_mean" in data.fitted)
    return rows if level_is_fixed else linalg.helmert(len(rows)) @ rows
