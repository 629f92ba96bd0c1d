"""A policy's values under each draw of a fit: those that it gives, and those that the fit rates.

A rated value is link⁻¹(Σ x β): a sum over the policy's segment, the levels of its classes and its
numeric factors. The link is the logit for p and q, and the log for the rest. A firm with a record
has its gamma factor updated: with shape k, n claims and e expected, the factor's mean is
(k + n) / (k + e), and its variance over its squared mean is 1 / (k + n).
"""

from typing import NamedTuple

from jaxtyping import Float, Int

from jaxperc.model.causes import CauseValues
from jaxperc.numerics.arrays import last, namespace, special_functions
from jaxperc.numerics.types import AnyArray, Floats, Scalar, Vector

CoefficientDraws = Float[AnyArray, "terms draws"]
VALUES = ("rate", "p", "q", "offspring_mean", "offspring_var", "cost_mean", "cost_sd")
UNMATURED = "unmatured"
"""In a design: the part of a mature year's claims that a retroactive date takes from a row."""
_UNUSED = {"offspring_mean": 1.0, "cost_mean": 1.0, "cost_sd": 1.0}  # where a network has its own


class Sparse(NamedTuple):
    """A row of a design matrix, as the columns that it uses and its value in each."""

    column: Int[AnyArray, " terms"]
    value: Float[AnyArray, " terms"]

    def dot(self, coefficients: CoefficientDraws) -> Vector:
        """Σ x β under each draw."""
        terms = range(self.column.shape[-1])
        parts = [
            self.value[..., term, None] * coefficients[self.column[..., term]] for term in terms
        ]
        return sum(parts[1:], parts[0])


class Record(NamedTuple):
    """A firm's own history in the fit."""

    applies: Scalar
    claims: Scalar
    years: Sparse
    """Its cover in each cell of `Coefficients.cell_rate`."""
    departure: Sparse
    """How its log rate departs from its cells', in the rows of `Coefficients.pattern`."""


class Rating(NamedTuple):
    """What one policy says of itself. A book's has a first axis of rows."""

    given: dict[str, Floats]
    """`VALUES`, the ``exposure`` and any ``frailty``. NaN is left to the fit."""
    design: dict[str, Sparse]
    record: Record | None
    unit: Floats
    """A typical cost in a network with costs of its own. For any other firm it is NaN."""


class Coefficients(NamedTuple):
    """A fit's draws, along a last axis. With no fit there is one draw, and no coefficient."""

    effects: CoefficientDraws
    frailty: Vector | None = None
    cell_rate: CoefficientDraws | None = None
    pattern: CoefficientDraws | None = None
    causes: CauseValues | None = None


def rated(rating: Rating, fit: Coefficients) -> dict[str, Floats]:
    """The values, with the draws along a new last axis. ``exposure`` has the firm's factor in it.

    Kernels call it for one row. The host calls it on NumPy's arrays for a few draws, to plan.
    """
    xp = namespace(rating, fit)
    values = {}
    for name, given in rating.given.items():
        otherwise = xp.full((*given.shape, fit.effects.shape[1]), _UNUSED.get(name, 0.0))
        if name in rating.design:
            inverse_link = special_functions(xp).expit if name in ("p", "q") else xp.exp
            otherwise = inverse_link(rating.design[name].dot(fit.effects))
        values[name] = xp.where(xp.isnan(last(given)), otherwise, last(given))

    if UNMATURED in rating.design:
        values["exposure"] *= 1 - rating.design[UNMATURED].dot(fit.effects)
    record = rating.record
    if record is not None:
        assert fit.frailty is not None and fit.cell_rate is not None and fit.pattern is not None
        prior_shape = xp.broadcast_to(1 / fit.frailty, values["rate"].shape)  # k
        shape = prior_shape + last(record.claims)  # k + n
        expected = record.years.dot(fit.cell_rate) * xp.exp(record.departure.dot(fit.pattern))
        factor = shape / (prior_shape + expected)
        values["exposure"] *= xp.where(last(record.applies), factor, 1.0)
        values["frailty"] = xp.where(last(record.applies), 1 / shape, values["frailty"])
    return values
