"""What the coverages' own terms leave of an attack's loss, for the policy's terms to act on.

Take a loss X. Coverage j has the part w_j of it, a deductible d_j, a limit l_j and a share s_j.
The *covered loss* is

    Y = min(X, R) + Σ_j s_j min(max(w_j (X - R) - d_j, 0), l_j).

On the net basis R is the policy's deductible, so what is left of Y after that deductible is the
sum alone. On the gross basis R is 0, and the deductible comes off the sum. Either way the policy's
terms act on Y as they would on X, and Y = X if no coverage has terms.

Y is a rising, piecewise linear function of X. On a segment where Y = a + b X, with S_X and S_Y the
survival functions,

    ∫ S_Y dy = b ∫ S_X dx    and    ∫ 2y S_Y dy = b² ∫ 2x S_X dx + 2ab ∫ S_X dx.

So the tables of X serve Y too, at the price of reading them at the segments' ends.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxperc.loss.ground_up import ByOrder, GroundUp
from jaxperc.model.domain import COVERAGE_TERMS
from jaxperc.numerics.arrays import STATIC, frozen, namespace, pytree
from jaxperc.numerics.types import AnyArray, Floats, Mask, Scalar, Vector

BySegment = Float[AnyArray, "kinds segments"]
_FLAT = 1e-12  # a slope that is only the rounding of parts that cancel


@pytree
class CoverageTerms:
    """The terms of one policy's coverages, or of a book's along leading axes.

    A term that a coverage lacks has its neutral value.
    """

    deductible: Float[AnyArray, " coverages"]
    limit: Float[AnyArray, " coverages"]
    share: Float[AnyArray, " coverages"]
    gross: Mask
    names: tuple[str, ...] = dataclasses.field(metadata=STATIC)

    @property
    def columns(self) -> dict[str, Floats]:
        """The terms, by the names that a table gives them, such as ``limit_Ransomware``."""
        return {
            f"{term}_{name}": getattr(self, term)[..., place]
            for place, name in enumerate(self.names)
            for term in COVERAGE_TERMS
        }

    def shifted(self, shifts: Mapping[str, Scalar]) -> "CoverageTerms":
        """These terms with ``shifts`` added to some columns, to differentiate by them."""
        columns = {name: value + shifts.get(name, 0.0) for name, value in self.columns.items()}
        return coverage_terms(columns, self.gross, self.names)


def coverage_terms(
    columns: Mapping[str, Floats], gross: Mask, names: tuple[str, ...]
) -> CoverageTerms:
    """Gather the terms of the named coverages from columns such as ``limit_Ransomware``."""

    def stacked(term: str) -> Floats:
        return namespace(columns).stack([columns[f"{term}_{name}"] for name in names], -1)

    return CoverageTerms(stacked("deductible"), stacked("limit"), stacked("share"), gross, names)


class CoveredLoss(NamedTuple):
    """Y as a function of X, for each kind of attack. Segments after an endless one are padding."""

    foot: BySegment
    """The loss X at which a segment begins."""
    start: BySegment
    """The value of Y at that loss."""
    top: BySegment
    """Y where it ends. It is infinite for an endless segment, even a flat one."""
    slope: BySegment

    @property
    def most(self) -> Float[AnyArray, " kinds"]:
        """The largest covered loss, which is an atom of its distribution if it is finite."""
        endless = (self.top < jnp.inf).sum(1, keepdims=True)
        start, slope = (jnp.take_along_axis(x, endless, 1)[:, 0] for x in (self.start, self.slope))
        return jnp.where(slope > 0, jnp.inf, start)

    def inverse(self, amounts: Vector) -> tuple[Floats, Int[AnyArray, "kinds amounts"]]:
        """The loss X that gives each amount of Y, and its segment. The first amount is the least.

        Where Y is flat, the first amount takes the far end and the others the near one. A layer
        between two of them so has the derivatives of narrowing it.
        """
        first = (self.top <= amounts[0]).sum(1, keepdims=True)
        segment = jnp.maximum((self.top[:, None] < amounts[None, :, None]).sum(2), first)
        foot, start, slope = (
            jnp.take_along_axis(x, segment, 1) for x in (self.foot, self.start, self.slope)
        )
        finite, rising = (amounts < jnp.inf)[None], slope > 0
        along = (jnp.where(finite, amounts[None], 0.0) - start) / jnp.where(rising, slope, 1.0)
        return foot + jnp.where(rising, jnp.where(finite, along, jnp.inf), 0.0), segment

    def integrals(self, ground_up: GroundUp, amounts: Vector, orders: int) -> ByOrder:
        """The integrals of the survival function of Y, as `GroundUp.integrals` gives for X."""
        losses, segment = self.inverse(amounts)
        segments = self.foot.shape[1]
        # Segments that lie below the first amount shrink to nothing.
        feet = jnp.where(np.arange(segments)[None] <= segment[:, :1], losses[:, :1], self.foot)
        of_loss = ground_up.integrals(jnp.concatenate([losses, feet[:, 1:]], 1), orders)
        to_amounts = of_loss[..., : len(amounts)]
        to_feet = jnp.concatenate([0 * of_loss[..., :1], of_loss[..., len(amounts) :]], -1)

        line = self.start - self.slope * self.foot, self.slope
        across = _along(jnp.diff(to_feet), *(x[:, :-1] for x in line))
        result = _along(to_amounts, *(jnp.take_along_axis(x, segment, 1) for x in line))
        before_foot = _along(to_feet, *line)
        for number in range(segments - 1):
            passed = across[..., number] + before_foot[..., number] - before_foot[..., number + 1]
            result += jnp.where((segment > number)[None, :, None], passed[..., None], 0.0)
        return result


def _along(integrals: ByOrder, intercept: Floats, slope: Floats) -> ByOrder:
    """Turn the integrals of X into those of Y = intercept + slope X."""
    intercept, slope = intercept[None], slope[None]
    first = slope * integrals[:, :, 0]
    if integrals.shape[2] == 1:
        return first[:, :, None]
    return jnp.stack([first, slope**2 * integrals[:, :, 1] + 2 * intercept * first], 2)


def covered_loss(
    part: Floats, deductible: Floats, limit: Floats, share: Floats, retained: Floats
) -> CoveredLoss:
    """The segments of Y, from w, d, l and s, shaped (kinds, coverages), and R, shaped (kinds, 1).

    It takes NumPy's arrays too, with a row for each policy, when a fit undoes the terms.
    """
    xp = namespace(part, deductible, limit, share, retained)
    divisor = xp.where(part > 0, part, 1.0)
    foot = retained + xp.where(part > 0, deductible / divisor, 0.0)
    end = foot + xp.where(part > 0, limit / divisor, 0.0)
    # Each term of Y adds to the slope from its foot to its end. The first is min(X, R).
    knots = xp.concatenate([0 * retained, foot, retained, end], 1)
    slopes = xp.concatenate([1 + 0 * retained, part * share], 1)
    order = xp.argsort(frozen(knots), axis=1, stable=True)
    knots = xp.take_along_axis(knots, order, 1)
    slope = xp.cumsum(xp.take_along_axis(xp.concatenate([slopes, -slopes], 1), order, 1), 1)
    slope = xp.where(slope > _FLAT, slope, 0.0)

    feet = xp.where(knots < np.inf, knots, 0.0)
    ends = knots[:, 1:] < np.inf
    tops = xp.cumsum(slope[:, :-1] * xp.where(ends, xp.diff(feet), 0.0), 1)
    start = xp.concatenate([0 * retained, tops], 1)
    top = xp.concatenate([xp.where(ends, tops, np.inf), xp.full(retained.shape, np.inf)], 1)
    return CoveredLoss(feet, start, top, slope)
