"""Undo the terms: from what a policy's layers paid on a claim, back to the ground-up loss.

For a ground-up loss x, one layer with deductible d, attachment a, limit l and share s pays

    y = s min(max(x - d - a, 0), l),    so that    x = d + a + y / s    where 0 < y < s l.

A tower pays the sum over its layers, and a franchise adds a step, so in general y is a piecewise
linear function of x that never falls. `payment` builds it as a `Payment`, with arrays shaped
(towers, pieces), and `undo` inverts it. A payment at the limit gives only a lower bound on x. The
derivative dy/dx comes back too: it converts a density of losses into one of payments.
"""

import dataclasses

import numpy as np

from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.layers import SAME_AMOUNT
from jaxperc.files.tables.policies import Policies
from jaxperc.loss.payment import Payment, covered_loss
from jaxperc.model.causes import coverage_names, division
from jaxperc.model.domain import COVERAGE_TERMS
from jaxperc.numerics.types import Column, Flags, Host, Index

# A payment rounded to the cent, or to the unit on a large limit, is still the limit.
_ROUNDED_SHARE = 1e-5
_ROUNDED_UNITS = 0.5


def leads(policies: Policies) -> tuple[Index, Index]:
    """The first row of each tower, and each row's tower. A lone policy is a tower of one."""
    if policies.tower is None:
        return np.arange(len(policies)), np.arange(len(policies))
    _, first, tower = np.unique(policies.tower, return_index=True, return_inverse=True)
    return first, tower


def _through_sublimits(policies: Policies) -> Host:
    """Each row's layer as a few layers of the ground-up loss, shaped (4, rows, pieces).

    The first axis holds the fields of `Payment`. The row has one cause. Its layer acts on the
    covered loss: a piecewise linear function, what the coverages' terms leave of the loss.
    Each rising segment of that function which the layer meets gives a *ramp*: a range of ground-up
    losses over which the payment rises at one rate. A franchise's step is one more piece, where the
    first ramp begins.
    """
    coverage, part = (x[policies.codes("cause")] for x in division(policies.causes))

    def by_coverage(term: str) -> Host:
        columns = [policies.column(f"{term}_{name}") for name in coverage_names(policies.causes)]
        return np.take_along_axis(np.column_stack(columns), coverage, 1)

    retained = (policies.column("deductible") * ~policies.is_gross())[:, None]
    deductibles, limits, shares, annual = map(by_coverage, COVERAGE_TERMS)
    covered = covered_loss(part, deductibles, np.minimum(limits, annual), shares, retained)
    terms = *policies.layer_terms(), policies.column("share")
    foot, jump, limit, share = (term[:, None] for term in terms)

    is_padding = np.pad(np.isinf(covered.top[:, :-1]), ((0, 0), (1, 0)))  # after an endless segment
    # The part of each segment that lies in the layer is from low to high, in covered loss.
    low = np.maximum(covered.start, foot)
    high = np.minimum(covered.top, foot + limit - jump)
    reached = (covered.slope > 0) & ~is_padding & (covered.top > low)
    gradient = np.where(reached, covered.slope, 1.0)
    # In ground-up loss, the ramp has this start and this width.
    begins = covered.foot + (low - covered.start) / gradient
    width = (high - low) / gradient
    ramps = np.where(reached & (high > low), [begins, 0 * begins, width, share * gradient], 0.0)
    first = np.take_along_axis(begins, reached.argmax(1)[:, None], 1)
    has_step = (jump > 0) & reached.any(1, keepdims=True)
    step = np.where(has_step, [first, jump, jump, share], 0.0)
    return np.concatenate([ramps, step], 2)


def payment(policies: Policies) -> Payment:
    """Each tower's layers along a last axis, padded with layers of no share."""
    first, tower = leads(policies)
    order = np.argsort(tower, kind="stable")
    # Each layer's place within its tower, with the rows in that order.
    place = np.arange(len(order)) - np.searchsorted(tower[order], tower[order])
    terms = np.stack([*policies.layer_terms(), policies.column("share")])[..., None]
    if "cause" in policies.coded:
        terms = _through_sublimits(policies)
    # Shaped (4, towers, layers, pieces): copies of the first layer with no share, then filled in.
    table = np.repeat(terms[:, first, None], place.max() + 1, 2)
    table[-1] = 0.0
    table[:, tower[order], place] = terms[:, order]
    return Payment(*table.reshape(len(table), len(first), -1))


def as_one_layer(policies: Policies) -> Policies:
    """A row a tower, whose deductible and limit are where its payments begin and end."""
    paying = payment(policies)
    used = (paying.share > 0) | (paying.share == 0).all(1, keepdims=True)
    foot = np.where(used, paying.foot, np.inf).min(1)
    top = np.where(used, paying.end, 0.0).max(1)
    rows = policies.take(leads(policies)[0])
    terms = {"deductible": foot, "limit": top - foot, "share": paying.share.max(1)}
    numbers = {name: x for name, x in rows.numbers.items() if name != "attachment"} | terms
    return dataclasses.replace(rows, numbers=numbers, tower=None)


def undo(
    chunk: Chunk, name: str, paid: Column, is_open: Flags, terms: Payment
) -> tuple[Chunk, Column, Flags, Column]:
    """The ground-up loss behind each payment, whether it reached the limit, and dy/dx (1 if 0).

    ``terms`` has a row for each claim. A payment that no loss can give is reported in the
    ``chunk``, under the column ``name``.
    """
    most = terms.pays(np.full((len(paid), 1), np.inf))[:, 0]
    rounding = _ROUNDED_UNITS + SAME_AMOUNT * np.nan_to_num(most, posinf=0)
    slack = np.minimum(_ROUNDED_SHARE * most, rounding)
    remedy = f"mend it, or give --basis {name}=100% or --basis {name}=ground-up"
    above = "{:.10g} is above the {:.10g} that this policy's limit and share allow: {}".format
    chunk = chunk.reject(paid > most + slack, name, lambda row: above(paid[row], most[row], remedy))
    exhausted = paid >= most - slack
    wanted = np.nan_to_num(np.where(exhausted, most, paid), posinf=0.0)[:, None]
    # The losses that pay a little less and a little more. They are far apart if the payment is
    # flat there, as it is in a gap between layers.
    lowest = terms.reach(wanted * (1 - SAME_AMOUNT))[:, 0]
    highest = terms.reach(wanted * (1 + SAME_AMOUNT))[:, 0]
    derivative = terms.slope(highest[:, None])[:, 0]
    in_gap = highest > lowest * (1 + _ROUNDED_SHARE) + _ROUNDED_UNITS
    exact = ~exhausted & ~is_open & (paid > 0)
    # At a franchise the payment jumps, so no loss pays an amount inside the jump.
    in_jump = terms.pays(highest[:, None])[:, 0] > paid * (1 + _ROUNDED_SHARE) + slack
    remedy = "mend it, or mark the claim open"
    unpaid = "no loss pays {:.10g} under this policy's franchise of {:.10g}: {}".format
    chunk = chunk.reject(exact & in_jump, name, lambda row: unpaid(paid[row], lowest[row], remedy))
    remedy = "the loss ended in a gap between the layers, so it is not known: mark the claim open"
    chunk = chunk.reject(exact & in_gap, name, remedy)
    loss = np.where(in_gap & (paid > 0), lowest, terms.reach(wanted)[:, 0])
    top_of_tower = np.where(terms.share > 0, terms.end, 0.0).max(1)
    loss = np.where(exhausted, top_of_tower, loss)
    return chunk, loss, exhausted, np.where(derivative > 0, derivative, 1.0)
