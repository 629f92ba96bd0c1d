"""What the coverages' own terms leave of an attack's loss, for the policy's terms to act on.

Take a loss X. Coverage j has the part w_j of it, a deductible d_j, a limit l_j and a share s_j.
The *covered loss* is

    Y = min(X, R) + Σ_j s_j min(max(w_j (X - R) - d_j, 0), l_j).

On the net basis R is the policy's deductible, so what is left of Y after that deductible is the
sum alone. On the gross basis R is 0, and the deductible comes off the sum. Either way the policy's
terms act on Y as they would on X, and Y = X if no coverage has terms.

Y is a rising, piecewise linear function of X. On a segment where Y = a + b X, with F̄_X and F̄_Y the
survival functions,

    ∫ F̄_Y dy = b ∫ F̄_X dx    and    ∫ 2y F̄_Y dy = b² ∫ 2x F̄_X dx + 2ab ∫ F̄_X dx.

So the tables of X serve Y too, at the price of reading them at the segments' ends. The segments are
shaped (kinds, segments), since each kind of attack divides its loss among the coverages in its own
way.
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


def _in_segment(values: BySegment, segment: Int[AnyArray, "kinds amounts"]) -> Floats:
    """Each kind's value in each of the given segments."""
    return jnp.take_along_axis(values, segment, 1)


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
        endless_segment = (self.top < jnp.inf).sum(1, keepdims=True)
        start = _in_segment(self.start, endless_segment)[:, 0]
        slope = _in_segment(self.slope, endless_segment)[:, 0]
        return jnp.where(slope > 0, jnp.inf, start)

    def inverse(self, amounts: Vector) -> tuple[Floats, Int[AnyArray, "kinds amounts"]]:
        """The loss X that gives each amount of Y, and its segment. The first amount is the least.

        Where Y is flat, many losses give one amount. The first amount then takes the largest of
        them, and the others the smallest, so that a layer between two amounts has the derivatives
        that it would have if it were narrowed.
        """
        first_segment = (self.top <= amounts[0]).sum(1, keepdims=True)
        segments_below = (self.top[:, None] < amounts[None, :, None]).sum(2)
        segment = jnp.maximum(segments_below, first_segment)
        foot = _in_segment(self.foot, segment)
        start = _in_segment(self.start, segment)
        slope = _in_segment(self.slope, segment)

        finite = (amounts < jnp.inf)[None]
        rising = slope > 0
        above_start = jnp.where(finite, amounts[None], 0.0) - start
        above_foot = above_start / jnp.where(rising, slope, 1.0)
        above_foot = jnp.where(finite, above_foot, jnp.inf)
        return foot + jnp.where(rising, above_foot, 0.0), segment

    def integrals(self, ground_up: GroundUp, amounts: Vector, orders: int) -> ByOrder:
        """The integrals of the survival function of Y, as `GroundUp.integrals` gives for X."""
        losses, segment = self.inverse(amounts)
        segments = self.foot.shape[1]

        # One look-up gives the integrals of X from the first amount's loss to every other, and to
        # every segment's foot. Segments that lie below the first amount shrink to nothing.
        below_first = np.arange(segments)[None] <= segment[:, :1]
        feet = jnp.where(below_first, losses[:, :1], self.foot)
        of_loss = ground_up.integrals(jnp.concatenate([losses, feet[:, 1:]], 1), orders)
        to_amounts = of_loss[..., : len(amounts)]
        to_feet = jnp.concatenate([0 * of_loss[..., :1], of_loss[..., len(amounts) :]], -1)

        # First integrate as if the line of each amount's own segment held all the way to it.
        intercept = self.start - self.slope * self.foot
        across = _on_line(jnp.diff(to_feet), intercept[:, :-1], self.slope[:, :-1])
        result = _on_line(
            to_amounts, _in_segment(intercept, segment), _in_segment(self.slope, segment)
        )
        # Then put each segment below it right. With the integrals up to a foot taken on that foot's
        # own line, the corrections telescope.
        to_foot = _on_line(to_feet, intercept, self.slope)
        for number in range(segments - 1):
            correction = across[..., number] + to_foot[..., number] - to_foot[..., number + 1]
            is_passed = (segment > number)[None, :, None]
            result += jnp.where(is_passed, correction[..., None], 0.0)
        return result


def _on_line(integrals: ByOrder, intercept: Floats, slope: Floats) -> ByOrder:
    """Turn the integrals of X into those of Y = intercept + slope X, by the module's formula."""
    intercept = intercept[None]
    slope = slope[None]
    first = slope * integrals[:, :, 0]
    if integrals.shape[2] == 1:
        return first[:, :, None]
    second = slope**2 * integrals[:, :, 1] + 2 * intercept * first
    return jnp.stack([first, second], 2)


def covered_loss(
    part: Floats, deductible: Floats, limit: Floats, share: Floats, retained: Floats
) -> CoveredLoss:
    """The segments of Y, from w, d, l and s, shaped (kinds, coverages), and R, shaped (kinds, 1).

    It takes NumPy's arrays too, with a row for each policy, when a fit undoes the terms.
    """
    xp = namespace(part, deductible, limit, share, retained)
    zero = 0 * retained

    # Each term of Y is a ramp in X. The first, min(X, R), rises from 0 to R with a slope of 1.
    # Coverage j rises from R + d / w, over a length of l / w, with a slope of w s.
    divisor = xp.where(part > 0, part, 1.0)
    ramp_foot = retained + xp.where(part > 0, deductible / divisor, 0.0)
    ramp_end = ramp_foot + xp.where(part > 0, limit / divisor, 0.0)
    ramp_slope = xp.concatenate([1 + zero, part * share], 1)

    # The slope of Y gains a ramp's at its foot, and loses it at its end.
    knots = xp.concatenate([zero, ramp_foot, retained, ramp_end], 1)
    changes = xp.concatenate([ramp_slope, -ramp_slope], 1)
    order = xp.argsort(frozen(knots), axis=1, stable=True)
    knots = xp.take_along_axis(knots, order, 1)
    slope = xp.cumsum(xp.take_along_axis(changes, order, 1), 1)
    slope = xp.where(slope > _FLAT, slope, 0.0)

    feet = xp.where(knots < np.inf, knots, 0.0)
    has_end = knots[:, 1:] < np.inf
    lengths = xp.where(has_end, xp.diff(feet), 0.0)
    at_ends = xp.cumsum(slope[:, :-1] * lengths, 1)
    start = xp.concatenate([zero, at_ends], 1)
    endless = xp.full(retained.shape, np.inf)
    top = xp.concatenate([xp.where(has_end, at_ends, np.inf), endless], 1)
    return CoveredLoss(feet, start, top, slope)
