"""The distribution of the largest claim in a book with no events.

A period's layers together pay a rising function of the covered loss, so its claim is above an
amount x when that loss is above some point. If a firm expects n such attacks in all its periods,
and has a frailty of variance φ, it has none with the probability (1 + φn)^(-1/φ).
"""

import numpy as np

from jaxperc.engine.block import Cells, cells_kernel
from jaxperc.engine.firms import ends
from jaxperc.engine.resolution import BIG
from jaxperc.engine.whole import Book
from jaxperc.loss.payment import Payment
from jaxperc.numerics.arrays import part, sum_by
from jaxperc.numerics.elementary import log1p_over
from jaxperc.numerics.types import Floats, Host

_PIVOTS = 60  # enough for a chart


@np.errstate(all="ignore")
def largest_claim(book: Book, amounts: Host) -> Host:
    """The probability that some claim, before aggregate terms, is above each amount."""
    model = book.engine.model
    draws, _ = book.reduction.fewer(_PIVOTS)
    leads = []
    points = []
    for of in book.firms.classes:
        terms = part(model.rows.terms, of.layers)
        retained, foot, _, jump = ends(terms)
        tower = np.broadcast_arrays(foot, jump, terms["limit"], model.share[of.layers])
        reach = Payment(*tower).reach(np.tile(amounts, (len(foot), 1)))
        leads.append(of.layers[:, 0])
        points.append(reach.clip(max=BIG) - retained[:, :1])
    rows = np.concatenate(leads)
    retained = ends(model.rows.terms)[0][rows]
    firms, first, firm = np.unique(book.firms.firm[rows], return_index=True, return_inverse=True)

    def keep(result: tuple[Cells, None]) -> tuple[tuple[Floats, Floats], None]:
        return (result[0].own * result[0].positive[:, 0], result[0].frailty), None

    chances = []
    for attachment in np.concatenate(points).T:
        ones = np.ones(len(rows))
        terms = {
            "deductible": retained,
            "attachment": attachment,
            "franchise": 0 * ones,
            "limit": ones,
            "trial": ones,
        }
        (count, frailty), _ = book.engine.sweep(
            cells_kernel, rows, draws, keep, terms, cells=2, deductible=False, dtype="float64"
        )
        exponent = log1p_over(frailty[first], sum_by(firm, count.clip(0), len(firms))).sum(0)
        chances.append(-np.expm1(-exponent) @ draws.weights)
    return np.clip(chances, 0, 1)
