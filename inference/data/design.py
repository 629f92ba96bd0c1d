"""Each row's parameters under a fit's rating factors, and whether the factors can be told apart.

With g the logarithm for the rate and the mean cost, and the logit for p and q, a row has

    g(value) = g(its segment's value) + Σ β (x - centre) + Σ the effects of its levels.

The first sum is over the numeric factors, each with its coefficient β, and the second is over the
classes. A value that the row gives is kept as it is. The row's cause of loss may then move the
result. The values are shaped (rows,), and may be NumPy's arrays or JAX's.

Factors that move together in the data cannot be estimated apart. `Design.separation` finds them by
regressing each factor on the others.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxperc.files.tables.policies import Policies
from jaxperc.inference.data.factors import Factor
from jaxperc.inference.saved.result import Verdict
from jaxperc.messages import listing
from jaxperc.model.causes import CV_EFFECT, EFFECTS, shifted
from jaxperc.numerics.arrays import TINY, distinct_rows, namespace
from jaxperc.numerics.types import Column, Flags, Floats, Host, Index, Integers, Real

Parameters = Mapping[str, Real]
# A factor is tied to the others if they explain this much of its variance. Its interval is then 4.5
# times as wide as it would be alone.
_EXPLAINED = 0.95
_PARTNER = 0.2  # another factor that explains this much of it is named beside it
_RANK = 1e-9  # the relative size below which a covariance's eigenvalue counts as 0


class RowCauses(NamedTuple):
    """Each row's cause, with the logs of the weight and the cost factor that it gives, or NaN."""

    place: Integers
    weight: Floats
    cost_factor: Floats


class DesignRows(NamedTuple):
    """What decides the parameters of some policies."""

    given: Mapping[str, Floats]
    """NaN where the value is fitted."""
    log_given: Mapping[str, Floats]
    segment: Integers
    factors: Mapping[str, Mapping[str, Floats | Integers]]
    """For each parameter, its factors' `Design.values`."""
    causes: RowCauses | None = None


def _effect(name: str, parameters: Parameters, rows: DesignRows) -> Real:
    """The sum of each row's effects on a parameter. A factor missing from ``parameters`` adds 0."""
    xp = namespace(rows, parameters)
    total = 0.0
    for factor, values in rows.factors.get(name, {}).items():
        if factor in parameters:
            effect = xp.asarray(parameters[factor])
            # A class has a vector of effects, and a number has one coefficient.
            total = total + (xp.append(effect, 0.0)[values] if effect.ndim else effect * values)
    return total


def _of_segment(value: Real, rows: DesignRows) -> Real:
    """Each row's value, from one that is either shared or given by segment."""
    return value if np.ndim(value) == 0 else namespace(rows, value).asarray(value)[rows.segment]


def log_of_cause(name: str, parameters: Parameters, rows: DesignRows) -> Real:
    """The log of each row's ``weight`` or ``cost_factor``: 0 where there are no causes."""
    if rows.causes is None:
        return 0.0
    xp = namespace(rows, parameters)
    given = getattr(rows.causes, name)
    if name not in parameters:
        return xp.where(xp.isnan(given), 0.0, given)
    fitted = xp.log(xp.asarray(parameters[name]) + TINY)  # a given weight may be 0
    return xp.where(xp.isnan(given), fitted[rows.causes.place], given)


def log_rated(name: str, parameters: Parameters, rows: DesignRows) -> Floats:
    """The log of each row's rate or mean cost, before its cause's weight or cost factor."""
    xp = namespace(rows, parameters)
    given = rows.log_given[name]
    base = _of_segment(xp.log(xp.asarray(parameters.get(name, 1.0))), rows)
    return xp.where(xp.isnan(given), base + _effect(name, parameters, rows), given)


def rated(name: str, parameters: Parameters, rows: DesignRows) -> Floats:
    """Each row's p or q; or its cost's mean or sd, before the factors of the cost."""
    xp = namespace(rows, parameters)
    given = rows.given[name]
    value = _of_segment(parameters.get(name, 1.0), rows)
    if name in ("p", "q") and name in rows.factors:
        value = shifted(value, _effect(name, parameters, rows))
    value = xp.where(xp.isnan(given), value, given)
    if rows.causes is not None and name == "cost_sd" and CV_EFFECT in parameters:
        value = value * xp.exp(xp.asarray(parameters[CV_EFFECT]))[rows.causes.place]
    if rows.causes is not None and EFFECTS.get(name) in parameters:
        value = shifted(value, xp.asarray(parameters[EFFECTS[name]])[rows.causes.place])
    return value


def _factor_values(factor: Factor, policies: Policies, used: Flags) -> Host:
    """One factor's entry in `Design.values`."""
    values: Host
    if factor.form == "class":
        values = factor.codes(policies)[0]
        known = values < len(factor.levels)
    else:
        values = factor.numbers(policies) - factor.centre
        known = ~np.isnan(values)
    return np.where(used & known, values, len(factor.levels))


def _of_its_cause(factor: Factor, policies: Policies) -> Flags | bool:
    return not factor.cause or policies.coded["cause"].map(lambda x: x.name == factor.cause, False)


class Design:
    """The rating factors' values on the rows of a fit.

    Attributes:
        used: For each parameter that has a factor, whether each row leaves it to be fitted.
        acts: For each factor, whether it acts on each row.
        values: For each factor, by row: the index of its level, or its number less the centre.
            Where the factor does not act, that is one past the last level, or 0.
        stratum: A number that is equal for rows with the same fitted p and q. They have one
            segment, the same levels of the factors of p and q, and the same number in
            ``spreading``, which tells apart the causes that have effects of their own on p, q or
            the cv.
    """

    def __init__(
        self, factors: Sequence[Factor], policies: Policies, segment: Index, spreading: Index
    ) -> None:
        self.factors = factors
        self.segment = segment
        self.exposure = policies.column("exposure")
        self.used = {x.parameter: np.isnan(policies.column(x.parameter)) for x in factors}
        self.acts = {x.name: self.used[x.parameter] & _of_its_cause(x, policies) for x in factors}
        self.values = {x.name: _factor_values(x, policies, self.acts[x.name]) for x in factors}
        of_p_and_q = [self.values[x.name] for x in factors if x.parameter in ("p", "q")]
        self.stratum = distinct_rows(np.column_stack([segment, spreading, *of_p_and_q]))[1]

    def separation(self) -> Verdict:
        """Regress each factor on the others of its parameter, and on the segments."""
        texts = []
        for name, used in self.used.items():
            acting = [x for x in self.factors if x.parameter == name]
            columns = {
                x.label: self.values[x.name][used] / (1 if x.levels else x.sd) for x in acting
            }
            classes = {x.label for x in acting if x.levels} | {"segment"}
            if np.ptp(self.segment[used]):
                columns["segment"] = self.segment[used]
            if tied := _tied(columns, classes, self.exposure[used]):
                texts.append(f"{listing(tied)} on {name}")
        if not texts:
            return Verdict("factors", True, "The policies vary enough to tell the factors apart.")
        return Verdict(
            "factors",
            False,
            f"The data cannot separate {'; nor '.join(texts)}: they move together, so the priors "
            "share out their effect. Premiums of firms like these are sound. Drop one of them.",
        )


def _tied(columns: Mapping[str, Host], classes: set[str], weights: Column) -> list[str]:
    """Name the columns that the others nearly explain, by weighted R², and their main partners."""
    if len(columns) < 2:
        return []
    rows = np.arange(len(weights))
    # A class has a column of indicators for each level, and a number has a single column.
    blocks = []
    for name, values in columns.items():
        if name in classes:
            blocks.append(sparse.csr_array((np.ones(len(values)), (rows, values.astype(int)))))
        else:
            blocks.append(sparse.csr_array(values[:, None]))
    owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    table = sparse.hstack(blocks, format="csr")
    weights = weights / weights.sum()
    mean = weights @ table
    covariance = (table.T @ table.multiply(weights[:, None])).toarray() - np.outer(mean, mean)

    def explained(factor: int, by: Host) -> float:
        """The R² of one factor's columns on the columns that ``by`` marks."""
        cross = covariance[owner == factor][:, by]
        variance = np.diag(covariance)[owner == factor].sum()
        inverse = np.linalg.pinv(covariance[by][:, by], _RANK, True)
        return float(np.trace(cross @ inverse @ cross.T) / variance) if variance > 0 else 0.0

    places = range(len(blocks))
    tied = {factor for factor in places if explained(factor, owner != factor) > _EXPLAINED}
    tied |= {x for factor in tied for x in places if explained(factor, owner == x) > _PARTNER}
    return [name for index, name in enumerate(columns) if index in tied]
