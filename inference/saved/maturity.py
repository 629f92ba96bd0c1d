"""What a retroactive date takes from claims-made cover, under a fit's delay in reporting.

Such cover pays the claims that are reported during it, on losses since that date. Let S(t) be the
probability that a loss is still unreported after t days, and U its integral from 0. If the cover
runs from a to b days after the retroactive date, it expects the claims of

    ∫ (1 - S) from a to b  =  (b - a) - (U(b) - U(a))

days of losses. With no such date it is *mature*, and expects those of its whole length, b - a.

The same formula gives the part of any cover's claims that a loss run shows, which a back-test
needs. Then a and b are the days from the end of the cover to the loss run, and from its start.

U is tabulated under each draw and read by linear interpolation, so each row is four entries of a
design matrix. The nodes are 3% apart, which leaves under a thirtieth of a day in a year's cover.
"""

from collections.abc import Mapping

import jax
import numpy as np

from jaxperc.files.tables.claims_made import LONGEST_DAYS, days_since_retroactive
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.as_of import SINCE
from jaxperc.inference.data.factors import DELAY, HAZARD
from jaxperc.inference.likelihood.delay import days_known, in_bands
from jaxperc.numerics.arrays import is_traced
from jaxperc.numerics.types import Floats
from jaxperc.pricing.rating import Sparse

_DAYS = np.geomspace(0.5, 2 * LONGEST_DAYS, 400)


def unreported_days(draws: Mapping[str, Floats]) -> Floats:
    """U at each node, shaped (nodes, draws)."""
    delays = {name: draws[name] for name in (*DELAY, HAZARD) if name in draws}
    nodes = in_bands(_DAYS)

    def under(draw: Mapping[str, Floats]) -> Floats:
        return _DAYS - days_known(nodes, draw)

    if is_traced(delays):
        return jax.vmap(under, out_axes=1)(delays)
    by_draw = zip(*map(np.asarray, delays.values()), strict=True)
    return np.column_stack([under(dict(zip(delays, draw, strict=True))) for draw in by_draw])


def unmatured(policies: Policies) -> Sparse | None:
    """(U(b) - U(a)) / (b - a) by row, as weights of the nodes. None if every row is mature."""
    first, last = days_since_retroactive(policies)
    if SINCE[0] in policies.numbers:  # the cover was cut at the day of a loss run
        first, last = (policies.column(name) for name in SINCE)
    young = first < LONGEST_DAYS
    if not young.any():
        return None
    # a and b are shaped (rows, 2). A mature row gets any two nodes, with weights of 0.
    ends = np.where(young[:, None], np.column_stack([first, last]), _DAYS[:2])
    place = np.interp(ends, _DAYS, np.arange(len(_DAYS)))
    below = np.minimum(place.astype(int), len(_DAYS) - 2)
    scale = np.array([-1, 1]) * young[:, None] / np.diff(ends)  # ∓1 / (b - a)
    fraction = place - below  # of the way to the node above
    nodes = np.hstack([below, below + 1])
    return Sparse(nodes, np.hstack([scale * (1 - fraction), scale * fraction]))
