"""A book against a fit, as a sparse design matrix and the coefficients that it multiplies.

For each fitted parameter, on its log or logit scale,

    value[policy, draw] = Σ_j design[policy, j] coefficients[j, draw].

A policy has one entry for its segment and one for each factor. The design depends only on the book,
and the coefficients are a function of the draws. So an array of policies by draws need not be built
in advance, and the draws may be traced by JAX.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxperc.files.tables.choices import YEAR_SD
from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.factors import POWER
from jaxperc.inference.data.observations import labels, segment_names
from jaxperc.inference.saved.carry import Carried
from jaxperc.inference.saved.effects import unreported_days
from jaxperc.inference.saved.future import year_shares
from jaxperc.model.domain import FITTED
from jaxperc.numerics.arrays import TINY, namespace
from jaxperc.numerics.types import Floats, Host, Index
from jaxperc.pricing.rating import OF_ONE_CAUSE, UNMATURED, Coefficients, Record, Sparse

Draws = Mapping[str, PyTree]


class RatingDesign(NamedTuple):
    """A book's design matrix for each parameter, and its firms' records if there is a frailty."""

    design: dict[str, Sparse]
    record: Record | None
    coefficients: Callable[[Draws], Coefficients]
    """From the fit's draws, which may be traced."""
    years: Floats | None = None
    """As in `Rating`."""


def _link(name: str, values: Floats) -> Floats:
    """The logit of p or q, or the logarithm of any other value."""
    log = namespace(values).log
    return log(values + TINY) - (log(1 - values + TINY) if name in ("p", "q") else 0.0)


def rating_design(policies: Policies, carried: Carried | None) -> RatingDesign:
    """The coefficients have a block of rows for each fitted value, and then for each factor."""
    if carried is None:
        return RatingDesign({}, None, lambda draws: Coefficients(np.zeros((1, 1))))
    factors = carried.effects.factors
    fitted = [name for name in FITTED if name in carried.draws]
    zeros, ones = np.zeros(len(policies), int), np.ones(len(policies))
    segment, segments = labels(segment_names(policies)) if carried.segments else (zeros, [""])
    codes = {}
    levels = {}
    for factor in factors:
        if factor.form == "class":
            codes[factor], levels[factor] = factor.codes(policies)

    def blocks(draws: Draws) -> list[Floats]:
        """The coefficients' blocks, each shaped (segments or levels or 1, draws)."""
        fit = carried.with_draws(draws)
        rows = [_link(name, fit.values(name, segments)) for name in fitted]
        for factor in factors:
            if factor in levels:
                rows.append(fit.effects.levels(factor, levels[factor]))
            else:
                rows.append(draws[factor.name][None])
        return rows

    heights = [len(block) for block in blocks(carried.draws)]
    starts = np.cumsum([0, *heights])
    # A term is a row of the coefficients for each policy, and the number that multiplies it.
    terms: dict[str, list[tuple[Index, Host]]] = {
        name: [(starts[index] + (segment if heights[index] > 1 else zeros), ones)]
        for index, name in enumerate(fitted)
    }
    for start, factor in zip(starts[len(fitted) :], factors, strict=False):
        if factor in codes:
            term = start + codes[factor], ones
        else:
            centred = carried.effects.numbers(factor, policies) - factor.centre
            term = start + zeros, np.nan_to_num(centred)
        if factor.cause:
            acts = np.array(carried.causes) == factor.cause
            of_cause = np.add.outer(term[0], 0 * acts), np.outer(term[1], acts)
            terms.setdefault(OF_ONE_CAUSE[factor.parameter], []).append(of_cause)
            continue
        # A factor of the cost moves its sd with its mean.
        moved = ("cost_mean", "cost_sd") if factor.parameter == "cost_mean" else (factor.parameter,)
        for name in terms.keys() & moved:
            terms[name].append(term)
    design = {
        name: Sparse(*(np.stack(x, -1) for x in zip(*entries, strict=True)))
        for name, entries in terms.items()
    }

    # The last blocks are a row of zeros, and then the table for claims-made rows, if there are any.
    young = carried.unmatured(policies)
    if young is not None:
        design[UNMATURED] = young._replace(column=young.column + starts[-1] + 1)

    record = None
    of_records: list[Floats] = []
    if carried.frailty:
        holders, applies = carried.holders(policies), carried.takes_frailty(policies)
        record, *of_records = carried.record(holders, applies)

    years, shares = year_shares(policies) if YEAR_SD in carried.draws else ((), None)

    def coefficients(draws: Draws) -> Coefficients:
        xp = namespace(draws)
        tables = [] if young is None else [unreported_days(draws)]
        rows = [*blocks(draws), np.zeros((1, carried.count)), *tables]
        found = Coefficients(xp.concatenate(rows))
        if effects := carried.with_draws(draws).year_effects([*years]):
            by_cause = (x.reshape(len(years), -1, carried.count) for x in effects.values())
            found = found._replace(years=xp.exp(sum(by_cause)))
        if record is None:
            return found
        cell_rate, pattern = of_records
        return found._replace(
            frailty=draws["frailty"], power=draws.get(POWER), cell_rate=cell_rate, pattern=pattern
        )

    return RatingDesign(design, record, coefficients, shares)
