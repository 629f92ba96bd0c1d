"""A policy's values under each draw of a fit: those that it gives, and those that the fit rates.

A rated value is link⁻¹(Σ x β): a sum over the policy's segment, the levels of its classes and its
numeric factors. The link is the logit for p and q, and the log for the rest. A firm with a record
has its gamma factor updated: with shape k, n claims and e expected, the factor's mean is
(k + n) / (k + e), and its variance over its squared mean is 1 / (k + n). A power of that
factor may move its costs. Last, each cause has its year effects, and may have factors of its own.
"""

from typing import NamedTuple

from jaxtyping import Float, Int

from jaxperc.model.causes import CauseValues
from jaxperc.numerics.arrays import last, namespace, special_functions
from jaxperc.numerics.types import AnyArray, Floats, Real, Scalar, Vector

CoefficientDraws = Float[AnyArray, "terms draws"]
VALUES = ("rate", "p", "q", "offspring_mean", "offspring_var", "cost_mean", "cost_sd")
UNMATURED = "unmatured"
"""In a design: the part of a mature year's claims that a retroactive date takes from a row."""
OF_ONE_CAUSE = {"rate": "weight", "cost_mean": "cost_factor"}
"""In a design: the factors that act on one cause, with an axis of causes before their terms."""

_UNUSED = {"offspring_mean": 1.0, "cost_mean": 1.0, "cost_sd": 1.0}  # where a network has its own


class Sparse(NamedTuple):
    """A row of a design matrix, as the columns that it uses and its value in each."""

    column: Int[AnyArray, " terms"]
    value: Float[AnyArray, " terms"]

    def dot(self, coefficients: CoefficientDraws) -> Vector:
        """Σ x β under each draw."""
        terms = range(self.column.shape[-1])
        parts = [self.value[..., k, None] * coefficients[self.column[..., k]] for k in terms]
        return sum(parts[1:], parts[0])


class Record(NamedTuple):
    """A firm's own history in the fit."""

    applies: Scalar
    claims: Scalar
    years: Sparse
    """Its cover in each cell of `Coefficients.cell_rate`."""
    departure: Sparse
    """How its log rate departs from its cells', in the rows of `Coefficients.pattern`."""
    passing: Scalar
    """A multiplier of its attacks, so that as many pass its old deductible at its own costs."""


class Rating(NamedTuple):
    """What one policy says of itself. A book's has a first axis of rows."""

    given: dict[str, Floats]
    """`VALUES`, the ``exposure`` and any ``frailty``. NaN is left to the fit."""
    design: dict[str, Sparse]
    record: Record | None
    unit: Floats
    """A typical cost in a network with costs of its own. For any other firm it is NaN."""
    years: Float[AnyArray, " years"] | None = None
    """The part of its cover in each of `Coefficients.years`."""


class Coefficients(NamedTuple):
    """A fit's draws, along a last axis. With no fit there is one draw, and no coefficient."""

    effects: CoefficientDraws
    frailty: Vector | None = None
    cell_rate: CoefficientDraws | None = None
    pattern: CoefficientDraws | None = None
    causes: CauseValues | None = None
    power: Vector | None = None
    """That of a firm's gamma factor, by which its costs move."""
    years: Float[AnyArray, "years causes draws"] | None = None
    """The factors on the rate. One column may serve all causes."""


def log_cost_by_record(frailty: Real, power: Real, claims: Real, expected: Real) -> Floats:
    """The log of the costs of a firm's claim, given its other claims, over those of a new firm.

    Costs go as Z^γ, for the firm's gamma factor Z. A claim makes Z a gamma of shape a = k + n + 1
    and rate b = k + e, and E Z^γ = Γ(a + γ) / Γ(a) / b^γ is close to ((a + (γ - 1) / 2) / b)^γ.
    """
    log1p = namespace(frailty, power, claims, expected).log1p
    return power * (log1p(claims / (1 / frailty + (1 + power) / 2)) - log1p(expected * frailty))


def on_record(
    frailty: Floats, power: Floats | None, claims: Floats, expected: Floats, passing: Floats
) -> dict[str, Floats]:
    """A firm's own ``frailty``, and its multipliers of the ``exposure`` and of any costs."""
    shape = 1 / frailty + claims
    found = {"exposure": shape / (1 / frailty + expected), "frailty": 1 / shape}
    if power is None:
        return found
    log_cost = log_cost_by_record(frailty, power, claims, expected)
    return found | {"cost": namespace(log_cost).exp(log_cost), "passing": passing}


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
        expected = record.years.dot(fit.cell_rate) * xp.exp(record.departure.dot(fit.pattern))
        frailty = xp.broadcast_to(fit.frailty, expected.shape)
        power = None if fit.power is None else xp.broadcast_to(fit.power, expected.shape)
        own = on_record(frailty, power, last(record.claims), expected, last(record.passing))
        values["exposure"] *= xp.where(last(record.applies), own["exposure"], 1.0)
        values["frailty"] = xp.where(last(record.applies), own["frailty"], values["frailty"])
        if power is not None:
            moves = last(record.applies & xp.isnan(rating.given["cost_mean"]))
            values["exposure"] *= xp.where(moves, own["passing"], 1.0)
            values["cost_mean"] *= xp.where(moves, own["cost"], 1.0)
            moves = moves & xp.isnan(last(rating.given["cost_sd"]))
            values["cost_sd"] *= xp.where(moves, own["cost"], 1.0)
    return values


def by_cause(rating: Rating, fit: Coefficients) -> tuple[Floats, Floats]:
    """Each cause's multipliers of some rows' rates and costs, shaped (1 or rows, causes, draws)."""
    xp = namespace(rating, fit)
    assert fit.causes is not None
    found = []
    for name, variable in OF_ONE_CAUSE.items():
        multipliers = []
        if variable in rating.design:
            multipliers.append(xp.exp(rating.design[variable].dot(fit.effects)))
        if name == "rate" and rating.years is not None and fit.years is not None:
            multipliers.append(xp.tensordot(rating.years, fit.years, 1))
        value = xp.asarray(getattr(fit.causes, variable))[None]
        for multiplier in multipliers:  # a value that a row gives is known
            value = value * xp.where(xp.isnan(rating.given[name])[:, None, None], multiplier, 1.0)
        found.append(value)
    return found[0], found[1]
