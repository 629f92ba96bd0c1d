"""Single claims read from the tables, for towers and reports. None where a table fails a check."""

import dataclasses

import numpy as np

from jaxperc.loss.lookup import Claim
from jaxperc.loss.period import any_attack
from jaxperc.loss.refine import TOLERANCE
from jaxperc.loss.slices import Slices
from jaxperc.loss.table import Recipe, Shelf
from jaxperc.model.risk import assemble, field
from jaxperc.numerics.types import Column, Host, Index
from jaxperc.pricing.boxes import Box, boxes, mismatch
from jaxperc.pricing.rows import Rows
from jaxperc.pricing.tabled import needs_of, term


def _claims(rows: Rows, span: Column, shelf: Shelf) -> list[tuple[Index, Claim]] | None:
    found = []
    for box in boxes(rows, needs_of(rows, [span], span), Recipe(), shelf, True):
        if not isinstance(box, Box) or not np.all(box.tables.sound):
            return None
        batch = box.batch(rows, np.arange(len(box.index)))
        ends = np.full((1, len(box.index), 1), np.inf)
        if not mismatch(batch, box.probe, box.blended, box.direct, ends).max() <= TOLERANCE:
            return None
        found.append((box.index, Claim(box.tables.table, batch)))
    return found


def slices(attacks: Rows, shelf: Shelf, edges: Host) -> Slices | None:
    """Of one row with no terms, between rising edges."""
    count, finite = len(edges) - 1, edges[np.isfinite(edges)]
    if not finite.any():
        return None
    rows, found = attacks.part(np.zeros(count, int)), np.zeros((3, count, attacks.draws))
    with np.errstate(all="ignore"):
        inside = np.isfinite(edges[:-1, None])
        foot, width = (np.where(inside, x[:, None], 0.0) for x in (edges[:-1], np.diff(edges)))
        risk = assemble(rows.risk, deductible=foot, limit=width, deductible_type="ordinary")
        rows = dataclasses.replace(rows, risk=risk)
        if (claims := _claims(rows, np.full(count, finite.max()), shelf)) is None:
            return None
        for index, claim in claims:
            for at, values in enumerate((claim.positive[None], *claim.moments())):
                found[at, index] = values[0] * inside[index]
    return Slices(*found.transpose(0, 2, 1))


def none_above(rows: Rows, amounts: Host, shelf: Shelf) -> Host | None:
    """The chance that no claim of any row pays more than each amount, shaped (draws, amounts)."""
    shares, none = term(rows, "share"), np.ones((len(amounts), rows.draws))
    with np.errstate(all="ignore"):
        if not shares.all() or (claims := _claims(rows, amounts.max() / shares, shelf)) is None:
            return None
        for _, claim in claims:
            share = field(claim.risk, "share") + 0 * claim.batch.unit
            for at, amount in enumerate(amounts):
                none[at] *= (
                    1 - any_attack(claim.risk, claim.survival(amount / share[None])[0])
                ).prod(0)
    return none.T
