"""From the rows of a loss run to one row a claim, with the amount that is to be fitted.

A claim may have several rows. Transactions are added up (``sum``). Of successive valuations only
the last counts (``latest``), which may be in several rows (``parts``). Or each row is a claim
(``separate``). The kind of date that the rows carry picks the rule, unless ``--claim-rows`` does,
and `ledger` has put the amounts in the form that it needs. Rows for the layers of one tower are
then merged too.

The amount is what is incurred, paid plus reserve, where the loss run gives that. With
``--open-claims bound``, or with neither reserves nor incurred amounts, an open claim's payments are
a lower bound on its amount.
"""

from collections.abc import Callable

import numpy as np
import polars as pl

from jaxperc.asking import ask, flag
from jaxperc.files.cells.vocabulary import AMOUNTS, ROUNDED_SUM
from jaxperc.files.tables.chunk import WHOLE_ROW, Chunk
from jaxperc.files.tables.development import tell_of_growth
from jaxperc.files.tables.layers import SAME_AMOUNT
from jaxperc.files.tables.periods import days, groups
from jaxperc.files.tables.subtotals import ask_of_unlabelled
from jaxperc.messages import InputError, notice
from jaxperc.numerics.types import Column, Flags, Index

CLAIM_ROWS = ("sum", "latest", "parts", "separate")
OPEN_CLAIMS = ("incurred", "bound")
_ROUNDING = 1e-12  # of a claim's payments, when they cancel


def check_choices(claim_rows: str | None, open_claims: str | None) -> None:
    """Refuse an unknown value of ``--claim-rows`` or ``--open-claims``."""
    flags = ("claim-rows", claim_rows, CLAIM_ROWS), ("open-claims", open_claims, OPEN_CLAIMS)
    for name, given, choices in flags:
        if given not in (None, *choices):
            raise InputError(f"--{name} is {given!r}: use {' or '.join(choices)}.")


def identities(chunk: Chunk, *keys: pl.Series | Index) -> Index:
    """A label for each row's claim: the place of the first row with its keys and ``claim_id``.

    A row with no ``claim_id`` is a claim by itself.
    """
    alone = np.arange(len(chunk))
    if "claim_id" not in chunk.values:
        return alone
    return np.where(chunk.is_blank("claim_id"), alone, groups(chunk.values["claim_id"], *keys))


def _rule(chunk: Chunk, claim: Index, policy: Index, given: str | None) -> str:
    """Which of `CLAIM_ROWS` applies: the one that is ``given``, or the one that the dates show."""
    headers = chunk.problems.headers
    dated = [name for name in ("transaction_date", "valuation_date") if name in chunk.values]

    def varies(name: str, within: Index) -> bool:
        """Whether the rows of some group differ in this date."""
        return bool((groups(within, days(chunk, name)) != groups(within)).any())

    if "claim_id" not in chunk.values:
        unsure = [name for name in dated if given is None and varies(name, policy)]
        if unsure or given not in (None, "separate"):
            cause = f"column {headers[unsure[0]]!r} suggests" if unsure else "--claim-rows says"
            raise InputError(
                f"{chunk.source}: {cause} that a claim may have several rows, but there is no "
                "claim_id. Name it with --column claim_id=HEADER, or give --claim-rows separate if "
                "each row is a claim."
            )
        return "separate"
    repeated = np.flatnonzero(claim != np.arange(len(claim)))
    if given or not len(repeated):
        return given or "separate"
    if not dated or (len(dated) == 2 and varies("valuation_date", claim)):
        ask(
            f"{chunk.where(repeated)}: they repeat a claim_id, and no one "
            "kind of date says why. If they are a claim's payments or parts, give --claim-rows "
            "sum. If they are its valuations, give --claim-rows latest. If they are different "
            "claims, give --claim-rows separate."
        )
        return "separate"
    return "sum" if dated[0] == "transaction_date" else "latest"


def _latest(chunk: Chunk, claim: Index, order: Index, in_parts: bool) -> tuple[Chunk, Flags]:
    """Whether each row is its claim's last valuation. ``order`` sorts the rows by date.

    A blank date is rejected, and so are different amounts on its last day, unless ``in_parts``.
    """
    last_of_claim = np.zeros(len(claim), int)
    last_of_claim[claim[order]] = order  # of several writes to one claim, the latest stays
    last = last_of_claim[claim]
    if "valuation_date" in chunk.values:
        valued = days(chunk, "valuation_date")
        several = np.bincount(claim)[claim] > 1
        remedy = "it is blank: give the date"
        chunk = chunk.reject(several & np.isnat(valued), "valuation_date", remedy)
        if in_parts:
            return chunk, (valued == valued[last]) | ~several
        amounts = np.column_stack([chunk.values[name] for name in AMOUNTS if name in chunk.values])
        differs = ~np.isclose(amounts, amounts[last], equal_nan=True).all(1)
        remedy = "keep one, or if they are its parts, give --claim-rows parts"
        chunk = chunk.reject(
            (valued == valued[last]) & differs,
            "valuation_date",
            lambda row: f"row {chunk.rows[last[row]]} values this claim on the same day: {remedy}",
        )
    return chunk, last == np.arange(len(claim))


def _merged(
    chunk: Chunk, claim: Index, order: Index, used: Flags, how: str, ground_up: bool = False
) -> Chunk:
    """One row for each ``claim``, from its rows in this ``order``.

    Amounts are summed over the ``used`` rows. The exception is ``how="layers"`` for ``ground_up``
    losses, where each layer's row repeats the loss and the largest is taken. The status is the last
    row's, and any other value is the last that was given.
    """
    numbers = {name: x for name, x in chunk.values.items() if isinstance(x, np.ndarray)}
    columns = {**numbers, "claim": claim, "used": used, "bad": chunk.bad}
    frame = pl.DataFrame(columns, nan_to_null=True)
    frame = frame.with_columns(row=chunk.rows, claim_id=chunk.values["claim_id"])[order]

    def merge(name: str) -> pl.Expr:
        """The merged value of one column, within a claim's group of rows."""
        column = pl.col(name)
        if name == "open" and how == "layers":
            # A claim is open if any layer is. It is known to be closed only if every layer is.
            return pl.when((column.max() == 1) | ~column.has_nulls()).then(column.max())
        if name == "open":  # an earlier row's status is out of date, even if the last is blank
            return column.last()
        if name not in AMOUNTS:
            return column.drop_nulls().last()
        column = column.filter("used")
        total = column.max() if how == "layers" and ground_up else column.sum()
        # Payments that cancel but for rounding add up to exactly 0.
        is_nonzero = total.abs() > _ROUNDING * column.abs().sum()
        return pl.when(column.count() > 0).then(total * is_nonzero).alias(name)

    merged = map(merge, [*numbers, "claim_id", "row"])
    claims = frame.group_by("claim").agg(*merged, pl.col("bad").any()).sort("claim")
    bad = claims["bad"].to_numpy()
    values = {name: claims[name].to_numpy() for name in numbers} | {"claim_id": claims["claim_id"]}
    return Chunk(values, claims["row"].to_numpy(), chunk.problems, bad, {WHOLE_ROW: bad})


def _merge_dated_rows(chunk: Chunk, claim: Index, rule: str) -> Chunk:
    """Merge each claim's transactions (``sum``) or its valuations (``latest``)."""
    order = np.lexsort([days(chunk, x).astype(int) for x in ("transaction_date", "valuation_date")])
    used = np.ones(len(chunk), bool)
    if rule == "latest":
        tell_of_growth(chunk, claim)
    if rule != "sum":
        chunk, used = _latest(chunk, claim, order, rule == "parts")
    elif "transaction_date" not in chunk.values:
        ask_of_unlabelled(chunk, claim)
    chunk = _merged(chunk, claim, order, used, rule)
    how = "summed" if rule == "sum" else "taken at its latest row"
    notice(f"{chunk.source}: {len(claim):,} rows are {len(chunk):,} claims, each {how}.")
    return chunk


def _merge_layers(chunk: Chunk, ground_up: bool) -> Chunk:
    """Merge the rows that hold different layers' parts of one claim."""
    layer = chunk.values["part"]
    claim = identities(chunk, chunk.values["policy"])
    in_several_layers = np.isin(claim, claim[layer != layer[claim]])
    if not in_several_layers.any():
        return chunk
    places = np.arange(len(chunk))
    claim = np.where(in_several_layers, claim, places)
    return _merged(chunk, claim, places, np.ones(len(chunk), bool), "layers", ground_up)


def combine(chunk: Chunk, rule: str | None, ground_up: bool) -> Chunk:
    """One row a claim. The values ``policy`` and ``part`` number a row's tower, and its layer."""
    policy = chunk.values["policy"]
    claim = identities(chunk, policy, chunk.values["part"])
    rule = _rule(chunk, claim, policy, rule)
    if rule != "separate" and (claim != np.arange(len(claim))).any():
        chunk = _merge_dated_rows(chunk, claim, rule)
    return _merge_layers(chunk, ground_up)


def amounts(
    chunk: Chunk, open_claims: str | None, is_explained: Callable[[], bool]
) -> tuple[str, Column, Flags]:
    """The column to name in a message, each claim's amount, and whether it is a lower bound.

    ``is_explained`` says whether the incurred amount may be other than paid plus reserve.
    """
    values = chunk.values
    status = chunk.column("open")
    marked_open = status == 1
    if not values.keys() & {"incurred", "reserve"}:
        name = "paid" if "paid" in values else "loss"
        return name, values[name], marked_open

    paid, reserve, incurred = map(chunk.column, ("paid", "reserve", "incurred"))
    disagrees = np.abs(paid + reserve - incurred) > ROUNDED_SUM + SAME_AMOUNT * np.abs(incurred)
    if disagrees.any() and not is_explained():
        header = chunk.problems.headers["incurred"]
        ask(
            f"{chunk.where(disagrees)}: {header!r} is not paid plus "
            f"reserve. To use it, give {flag('column', f'incurred={header}')}. To use their sum, "
            f"give {flag('ignore', header)}."
        )
    # Paid plus reserve stands in for a blank incurred amount.
    added = np.where(np.isnan(paid) & np.isnan(reserve), np.nan, np.nansum([paid, reserve], 0))
    if "paid" in values and "reserve" not in values:  # an open claim's payments are not its whole
        added = np.where(marked_open, np.nan, added)
    amount = np.where(np.isnan(incurred) & ("paid" in values), added, incurred)
    name = "incurred" if "incurred" in values else "paid"
    if open_claims != "bound":
        notice(f"{chunk.source}: a claim's amount is what is incurred, paid or not.")
        return name, amount, np.zeros(len(chunk), bool)

    if not values.keys() & {"paid", "reserve"}:
        needed = "a column of what is paid or reserved"
        raise InputError(f"{chunk.source}: --open-claims bound needs {needed}.")
    paid = np.nan_to_num(paid) if "paid" in values else amount - np.nan_to_num(reserve)
    is_open = np.where(np.isnan(status), amount > paid, marked_open)
    return name, np.where(is_open, paid, amount), is_open
