"""Undo the terms: from what a policy's layers paid on a claim, back to the ground-up loss.

For a ground-up loss x, one layer with deductible d, attachment a, limit l and share s pays

    y = s min(max(x - d - a, 0), l),    so that    x = d + a + y / s    where 0 < y < s l.

A tower pays the sum over its layers, and a franchise adds a step, so in general y is a piecewise
linear function of x that never falls. `payment` builds it as a `Payment`, with arrays shaped
(towers, pieces), and `undo` inverts it. A payment at the limit gives only a lower bound on x. The
derivative dy/dx comes back too, as ``slope``: it converts a density of losses into one of payments.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.layers import SAME_AMOUNT
from jaxperc.files.tables.policies import Policies
from jaxperc.loss.coverage import covered_loss
from jaxperc.loss.payment import Payment
from jaxperc.model.causes import coverage_names, division
from jaxperc.model.domain import COVERAGE_TERMS
from jaxperc.numerics.types import Column, Flags, Host, Index

# A payment rounded to the cent, or to the unit on a large limit, is still the limit.
_ROUNDED_SHARE, _ROUNDED_UNITS = 1e-5, 0.5


class Undone(NamedTuple):
    loss: Column
    exhausted: Flags
    """Whether the limit was reached, so that the loss is a lower bound."""
    slope: Column
    """The derivative of the payment with respect to the loss, or 1 where that is 0."""


def leads(policies: Policies) -> tuple[Index, Index]:
    """The first row of each tower, and each row's tower. A lone policy is a tower of one."""
    if policies.tower is None:
        return np.arange(len(policies)), np.arange(len(policies))
    _, first, tower = np.unique(policies.tower, return_index=True, return_inverse=True)
    return first, tower


def _through_sublimits(policies: Policies) -> Host:
    """Each row's layer as a few layers of the ground-up loss, shaped (4, rows, pieces).

    The row has one cause. Its layer acts on the covered loss, and meets each rising segment of
    that in one ramp. A franchise's step is one more piece, where the first ramp begins.
    """
    coverage, part = (x[policies.codes("cause")] for x in division(policies.causes))

    def by_coverage(term: str) -> Host:
        columns = [policies.column(f"{term}_{name}") for name in coverage_names(policies.causes)]
        return np.take_along_axis(np.column_stack(columns), coverage, 1)

    retained = (policies.column("deductible") * ~policies.is_gross())[:, None]
    deductibles, limits, shares = map(by_coverage, COVERAGE_TERMS)
    covered = covered_loss(part, deductibles, limits, shares, retained)
    foot, jump, limit, share = (
        x[:, None] for x in (*policies.layer_terms(), policies.column("share"))
    )

    padding = np.pad(np.isinf(covered.top[:, :-1]), ((0, 0), (1, 0)))
    reached = (covered.slope > 0) & ~padding & (covered.top > np.maximum(covered.start, foot))
    slope = np.where(reached, covered.slope, 1.0)
    low, high = np.maximum(covered.start, foot), np.minimum(covered.top, foot + limit - jump)
    begins, ramp = covered.foot + (low - covered.start) / slope, reached & (high > low)
    ramps = np.where(ramp, [begins, 0 * begins, (high - low) / slope, share * slope], 0.0)
    first = np.take_along_axis(begins, reached.argmax(1)[:, None], 1)
    step = np.where((jump > 0) & reached.any(1, keepdims=True), [first, jump, jump, share], 0.0)
    return np.concatenate([ramps, step], 2)


def payment(policies: Policies) -> Payment:
    """Each tower's layers along a last axis, padded with layers of no share."""
    first, tower = leads(policies)
    order = np.argsort(tower, kind="stable")
    place = np.arange(len(order)) - np.searchsorted(tower[order], tower[order])
    terms = np.stack([*policies.layer_terms(), policies.column("share")])[..., None]
    if "cause" in policies.coded:
        terms = _through_sublimits(policies)
    table = np.repeat(terms[:, first, None], place.max() + 1, 2)
    table[-1] = 0.0
    table[:, tower[order], place] = terms[:, order]
    return Payment(*table.reshape(len(table), len(first), -1))


def as_one_layer(policies: Policies) -> Policies:
    """A row a tower, whose deductible and limit are where its payments begin and end."""
    paying = payment(policies)
    used = (paying.share > 0) | (paying.share == 0).all(1, keepdims=True)
    foot, top = np.where(used, paying.foot, np.inf).min(1), np.where(used, paying.end, 0.0).max(1)
    rows = policies.take(leads(policies)[0])
    terms = {"deductible": foot, "limit": top - foot, "share": paying.share.max(1)}
    numbers = {name: x for name, x in rows.numbers.items() if name != "attachment"} | terms
    return dataclasses.replace(rows, numbers=numbers, tower=None)


def undo(
    chunk: Chunk, name: str, paid: Column, is_open: Flags, terms: Payment
) -> tuple[Chunk, Undone]:
    """The ground-up loss behind each payment. ``terms`` has a row for each claim.

    A payment that no loss can give is reported in the ``chunk``, under the column ``name``.
    """
    most = terms.pays(np.full((len(paid), 1), np.inf))[:, 0]
    slack = np.minimum(
        _ROUNDED_SHARE * most, _ROUNDED_UNITS + SAME_AMOUNT * np.nan_to_num(most, posinf=0)
    )
    chunk = chunk.reject(
        paid > most + slack,
        name,
        lambda row: (
            f"{paid[row]:.10g} is above the {most[row]:.10g} that this policy's limit and "
            f"share allow: mend it, or give --basis {name}=100% or --basis {name}=ground-up"
        ),
    )
    exhausted = paid >= most - slack
    wanted = np.nan_to_num(np.where(exhausted, most, paid), posinf=0.0)[:, None]
    loss, highest = (terms.reach(wanted * (1 + side * SAME_AMOUNT))[:, 0] for side in (-1, 1))
    slope = terms.slope(highest[:, None])[:, 0]
    in_gap = highest > loss * (1 + _ROUNDED_SHARE) + _ROUNDED_UNITS
    exact = ~exhausted & ~is_open & (paid > 0)
    chunk = chunk.reject(
        exact & (terms.pays(highest[:, None])[:, 0] > paid * (1 + _ROUNDED_SHARE) + slack),
        name,
        lambda row: (
            f"no loss pays {paid[row]:.10g} under this policy's franchise of {loss[row]:.10g}: "
            "mend it, or mark the claim open"
        ),
    )
    remedy = "the loss ended in a gap between the layers, so it is not known: mark the claim open"
    chunk = chunk.reject(exact & in_gap, name, remedy)
    loss = np.where(in_gap & (paid > 0), loss, terms.reach(wanted)[:, 0])
    loss = np.where(exhausted, np.where(terms.share > 0, terms.end, 0.0).max(1), loss)
    return chunk, Undone(loss, exhausted, np.where(slope > 0, slope, 1.0))
