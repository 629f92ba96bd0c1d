"""What the dates of cover do to its claims: late reports hide some, and each year has its effect.

A *span* is a period of cover, cut into a *part* for each calendar year (see `data.years`). If the
part of its losses that lie in part j and have been reported is k_j, it expects

    Σ_j k_j exp(the effect of that year and the cause)

times the claims of complete cover in an ordinary year. All here takes NumPy's arrays and JAX's.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxperc.files.tables.claims_made import is_claims_made
from jaxperc.inference.data.as_of import SINCE
from jaxperc.inference.data.design import DesignRows, Parameters
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.data.years import OF_CAUSES, SHARED
from jaxperc.inference.likelihood.delay import Days, in_bands, known_parts
from jaxperc.inference.likelihood.layout import distinct
from jaxperc.numerics.arrays import namespace, padded
from jaxperc.numerics.types import AnyArray, Floats, Index, Integers

_FEWEST = 128  # so that most data share their kernels


class Spans(NamedTuple):
    year: Int[AnyArray, "spans parts"]
    """A place in `Observations.years`. One past the end has no effect."""
    share: Float[AnyArray, "spans parts"]
    since: Days | None
    """With a delay: the days to the loss run, or from a retroactive date, at each part's ends."""

    def known(self, parameters: Parameters) -> Float[AnyArray, "spans parts"]:
        """The k_j."""
        return self.share if self.since is None else known_parts(self.since, parameters)


def spans_of(data: Observations) -> tuple[Spans | None, Index]:
    """The distinct spans, if dates matter at all, and each row's place among them."""
    if not (data.delayed or data.years):
        return None, np.zeros(len(data.policies), int)
    year, cuts = data.calendar.parts
    since = np.zeros((len(cuts), 0))
    if data.delayed:
        least, most = (data.policies.column(name)[:, None] for name in SINCE)
        rising = np.where(is_claims_made(data.policies)[:, None], cuts, 1 - cuts)
        since = least + (most - least) * rising
    example, span = distinct(*year.T, *cuts.T, *since.T)
    example = np.resize(example, padded(len(example), _FEWEST))
    days = in_bands(since[example]) if data.delayed else None
    return Spans(year[example], np.diff(cuts[example]), days), span


def year_effects(parameters: Parameters) -> Floats | None:
    """Their sums by year and cause, with a last row of 0. One column may serve all causes."""
    xp = namespace(parameters)
    given = [xp.asarray(parameters[name]) for name in (SHARED, OF_CAUSES) if name in parameters]
    if not given:
        return None
    return xp.pad(sum(x.reshape(len(x), -1) for x in given), ((0, 1), (0, 0)))


def of_causes(table: Floats, place: Integers, rows: DesignRows) -> Floats:
    """Each row's entry of a table with a column for each cause, or one for all."""
    return table[place, 0 if rows.causes is None or table.shape[1] == 1 else rows.causes.place]


def year_factor(spans: Spans, weights: Floats, effects: Floats) -> Float[AnyArray, "spans causes"]:
    """Σ_j weight_j exp(effect_j) over each span's parts."""
    factors = namespace(weights, effects).exp(effects)
    terms = [x[:, None] * factors[y] for x, y in zip(weights.T, spans.year.T, strict=True)]
    return sum(terms[1:], terms[0])
