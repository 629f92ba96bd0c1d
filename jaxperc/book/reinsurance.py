"""Read the treaties that a user asks for, and set the book's figures out gross, ceded and net."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxperc.asking import confirm
from jaxperc.book.totals import Total
from jaxperc.files.cells.numbers import read_number
from jaxperc.messages import InputError, money, notice
from jaxperc.numerics.types import Floats
from jaxperc.pricing.treaties import End, Treaties

Terms = str | float | Sequence[str | float] | None
"""A treaty's numbers, or a text with colons between them."""
_HIGHEST_RATIO = 20  # a plain number above it was meant as a percentage
_SLIGHT = 1000  # a plain amount below this, and below 1% of the premium, may be a loss ratio


def read_amount(given: str | float, ratios: bool = False) -> End | None:
    """A flag's number, such as ``250k``. None if it is none, or has two readings.

    A comma, as in ``1,000``, may group digits or mark the decimals, and is then refused. A point
    that could do either is taken as decimal.
    """
    number = read_number(given if isinstance(given, str) else f"{given:.17e}")
    if (number.percent and not ratios) or (number.ambiguous and "," in str(given)):
        return None
    value = number.point if number.ambiguous else number.value(None)
    return None if value is None else End(value, number.percent)


def _parts(terms: Terms) -> list[End | None]:
    texts = terms.split(":") if isinstance(terms, str) else np.ravel(np.array(terms, object))
    return [read_amount(text, ratios=True) for text in texts]


def _quota_share(terms: Terms) -> Treaties:
    parts = _parts(terms)
    values = [x.value for x in parts if x and (x.is_ratio or not _HIGHEST_RATIO < x.value < np.inf)]
    if len(values) == len(parts) and 1 <= len(parts) <= 3:
        cession, commission, cap = *values, *(0.0, np.inf)[len(values) - 1 :]
        if 0 < cession <= 1 and 0 <= commission <= 1 and cap > 0:
            return Treaties(cession, commission, cap)
    raise InputError(
        f"--quota-share is {terms!r}: give a cession above 0 and up to 100%, then any commission "
        "up to 100%, and any cap on the loss ratio, such as 40% or 40%:30%:200%."
    )


def read_treaties(quota_share: Terms, stop_loss: Terms) -> Treaties:
    treaties = Treaties() if quota_share is None else _quota_share(quota_share)
    if stop_loss is None:
        return treaties
    if treaties.cession == 1:
        raise InputError(
            "--stop-loss covers what is kept, but --quota-share cedes it all. Drop one."
        )
    match _parts(stop_loss):
        case [End() as start, End() as limit] if 0 <= start.value < np.inf and limit.value > 0:
            return treaties._replace(stop_loss=(start, limit))
    raise InputError(
        f"--stop-loss is {stop_loss!r}: give a retention of 0 or more and a limit above 0, such as "
        "5M:20M, 5M:inf for no limit, or the loss ratios 75%:50%."
    )


def check_treaties(treaties: Treaties, written: Floats | None) -> None:
    """Refuse treaties that the book's ``written`` premiums cannot support."""
    is_whole = written is not None and not np.isnan(written).any() and written.sum() > 0
    if not is_whole and (treaties.has_ratios or (treaties.cession and written is not None)):
        raise InputError(
            "A treaty in loss ratios or in premium needs every policy's written premium. Name its "
            "column with --column written_premium=HEADER and fill it in, or give amounts."
        )
    if written is None and treaties.cession:
        notice("The book has no written premium, so the quota share cedes a part of the model's.")
    amounts = [x.value for x in treaties.stop_loss or () if 0 < x.value < np.inf and not x.is_ratio]
    if written is not None and amounts and max(amounts) < min(_SLIGHT, np.nansum(written) / 100):
        confirm(
            "values",
            f"--stop-loss has the amount {max(amounts):g}, beside a written premium of "
            f"{money(np.nansum(written))}.",
            "For loss ratios, write percentages such as 75%:50%.",
        )


def ceded_table(total: Total) -> pl.DataFrame | None:
    """`Prices.treaties`. Ceded and net losses rise together, so even their tails add up."""
    quota, cover = total.quota_share, total.stop_loss
    last = cover or quota
    if last is None:
        return None
    rows = {}
    if quota is not None:
        rows["premium"] = total.charged, quota.ceded_premium
        rows["commission received"] = 0.0, -quota.commission
    rows["expected loss"] = total.loss_mean, sum(x.expected_recovery for x in (quota, cover) if x)
    tails = total.value_at_risk or 0.0, total.tail_value_at_risk or 0.0
    rows["VaR"] = tails[0], max(tails[0] - last.net_value_at_risk, 0.0)
    rows["TVaR"] = tails[1], max(tails[1] - last.net_tail_value_at_risk, 0.0)
    gross, ceded = np.array([*rows.values()], float).T
    return pl.DataFrame({"figure": [*rows], "gross": gross, "ceded": ceded, "net": gross - ceded})
