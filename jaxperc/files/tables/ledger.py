"""What the rows of one claim mean: changes or balances, and payments or recoveries.

A column of *changes* adds up to the claim's amount, and a column of *balances* ends at it. A ledger
may mix the two, as when each payment stands beside the reserve that is left. `restated` turns each
column into the form that its table's rows are merged by: changes for transactions, and balances for
valuations. It goes by ``--basis``, or else by what the figures prove, and otherwise asks.

A back-test takes the loss run as it stood before a given day, since amounts that were only known
later would flatter the model. Days here are counted from 1 January 1970.
"""

import re
from collections.abc import Mapping

import numpy as np
import polars as pl

from jaxperc.asking import ask, flag
from jaxperc.files.cells.claim_parts import is_movement
from jaxperc.files.cells.headers import PLUS
from jaxperc.files.cells.options import BALANCE, CHANGE
from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import AMOUNTS, RECOVERY, ROUNDED_SUM
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.claim_rows import identities
from jaxperc.files.tables.periods import day_numbers, days
from jaxperc.files.tables.table import Table
from jaxperc.files.tables.unread import words_of
from jaxperc.messages import InputError, notice
from jaxperc.numerics.types import Column, Index

UNVALUED = "not yet valued"
"""Among a chunk's values: 1 for a claim that had been reported, but had no amount yet."""
ROW_DATES = ("transaction_date", "valuation_date")
"""These date a row of a claim, where the others date the claim itself."""
_LEARNED_LATER = ("devices", "source_depth", "cause")


def _of_claim(chunk: Chunk, name: str, claim: Index) -> Column:
    """The earliest such date among the rows of each row's claim, which need not all give it."""
    rows = pl.DataFrame({"claim": claim, "day": day_numbers(chunk, name)}, nan_to_null=True)
    return rows.select(pl.col("day").min().over("claim")).to_series().to_numpy()


def known_before(chunk: Chunk, day: float) -> Chunk:
    """The rows that were on file before ``day``. The value ``policy`` numbers each row's tower.

    A claim that had been reported, but whose rows are all later, keeps one row with no amount. It
    counts towards the frequency, and says nothing of the severity.
    """
    claim = identities(chunk, chunk.values["policy"])
    lost, reported = (_of_claim(chunk, name, claim) for name in ("loss_date", "report_date"))
    # A ledger's valuation date is only that of the export: its transactions date its rows.
    dated_by = next((name for name in ROW_DATES if name in chunk.values), ROW_DATES[0])
    is_later = (day_numbers(chunk, dated_by) >= day) | (lost >= day) | (reported >= day)
    has_no_earlier_row = ~np.isin(claim, claim[~is_later])
    is_first_row = claim == np.arange(len(chunk))
    unvalued = has_no_earlier_row & (reported < day) & is_first_row
    may_be_earlier = ~(np.fmax(lost, reported) >= day)
    if is_later.all() and dated_by in chunk.values and may_be_earlier.any():
        header = chunk.problems.headers[dated_by]
        raise InputError(
            f"{chunk.source}, column {header!r}: no claim has a date before --split, so "
            "no amount was known then. Add the loss run of that time, or accept today's amounts "
            f'with --ignore "{header}".'
        )

    on_file = np.flatnonzero(~is_later | unvalued)
    earlier = chunk.take(on_file)
    unvalued = unvalued[on_file]
    if "transaction_date" in earlier.values:
        # A ledger may repeat today's status on every row. Its reserves say what was open then.
        earlier = earlier.without("open")
    blanked = {UNVALUED: 1.0 * unvalued}
    for name in earlier.values.keys() & {*AMOUNTS, *_LEARNED_LATER}:
        blank = 0.0 if name in AMOUNTS else np.nan
        blanked[name] = np.where(unvalued, blank, earlier.values[name])
    return earlier.with_values(blanked)


_TO_DATE = re.compile("todate|cum|balance|itd")
_ONE_PAYMENT = re.compile("payment|transaction|movement")
_MOST_KINDS = 12  # of transaction. A column with more words holds names or notes.
_PROOF = 20  # steps from a row to the next, which would not all go one way by chance
_FALLS = 0.2  # the part of the steps by which a total paid to date would never fall


def _by_claim(chunk: Chunk, claim: Index, columns: Mapping[str, Column]) -> pl.DataFrame:
    """Columns in the order of each claim's rows, with their ``place`` in the chunk."""
    dates = [days(chunk, name).astype(int) for name in ("transaction_date", "valuation_date")]
    frame = pl.DataFrame({"claim": claim, **columns}, nan_to_null=True).with_row_index("place")
    return frame[np.lexsort([*dates, claim])]


def _in_place(rows: pl.DataFrame, value: pl.Expr) -> Column:
    return rows.select("place", x=value).sort("place")["x"].to_numpy()


def _balances(name: str, form: str) -> pl.Expr:
    """A column's running balance. A blank changes nothing."""
    column = pl.col(name).cum_sum() if form == CHANGE else pl.col(name)
    return column.forward_fill().over("claim")


def _proved(rows: pl.DataFrame, name: str, forms: Mapping[str, str], words: str) -> str | None:
    """The form that a ledger's figures prove for a column, given the ``forms`` of those before it.

    ``words`` are those of its header and of the date's.
    """

    def anywhere(condition: pl.Expr) -> bool:
        return bool(rows.select(condition.any()).item())

    def agree(one: pl.Expr, other: pl.Expr) -> bool:
        return not anywhere((one - other).abs() > ROUNDED_SUM)

    cell = pl.col(name)
    is_last = pl.col("claim").is_last_distinct()
    step = cell.diff().over("claim")
    steps, falls = rows.select(step.count(), falls=(step < 0).sum()).row(0)
    either = (_balances(name, form).filter(is_last) for form in (CHANGE, BALANCE))
    if agree(*either) or anywhere(cell < 0):
        return CHANGE
    are_payments = _ONE_PAYMENT.search(words) or falls >= max(_FALLS * steps, 1)
    are_payments = are_payments or anywhere(pl.col("reserve") < 0)  # beside changes in a reserve
    if name == "paid" and are_payments and not _TO_DATE.search(words):
        return CHANGE
    if name == "reserve":
        # A reserve that never goes negative is a balance if it falls by a payment, or closes at 0.
        paid = pl.col("paid") if forms.get("paid") == CHANGE else pl.lit(0)
        if anywhere((paid > ROUNDED_SUM) & ((step + paid).abs() < 0.01)):
            return BALANCE
        is_closed = is_last & (pl.col("open") == 0) & (cell.fill_null(0) == 0)
        if steps >= _PROOF or anywhere(is_closed & (cell.sum().over("claim") > ROUNDED_SUM)):
            return BALANCE
    if name == "incurred" and {"paid", "reserve"} <= forms.keys():
        whole = pl.sum_horizontal(_balances(x, forms[x]) for x in ("paid", "reserve"))
        return next((x for x in (CHANGE, BALANCE) if agree(_balances(name, x), whole)), None)
    return BALANCE if name == "paid" and steps >= _PROOF and not falls else None


def _as_changes(chunk: Chunk, rows: pl.DataFrame, stated: Mapping[str, str]) -> dict[str, Column]:
    headers = chunk.problems.headers
    forms: dict[str, str] = {}
    changes = {}
    for name in (name for name in AMOUNTS if name in chunk.values):
        is_paid_then = "payment" in fold(headers.get("transaction_date", ""))
        words = fold(headers.get(name, "")) + "payment" * is_paid_then
        form = stated.get(name) or _proved(rows, name, forms, words)
        if form is None:
            ask(
                f"{chunk.source}, column {headers[name]!r}: a claim has several rows. If "
                f"each is a change, to be added, give --basis {name}={CHANGE}. If each is the "
                f"balance so far, give --basis {name}={BALANCE}."
            )
            continue
        forms[name] = form
        if form == BALANCE:
            notice(f"{chunk.source}: {headers[name]!r} is a running balance.")
            balance = _balances(name, BALANCE)
            changes[name] = _in_place(rows, balance - balance.shift().over("claim").fill_null(0))
    return changes


def _as_balances(chunk: Chunk, rows: pl.DataFrame, stated: Mapping[str, str]) -> dict[str, Column]:
    """A blank keeps what was paid. After a reserve, it may mean that or 0."""
    headers = chunk.problems.headers
    balances = {}
    for name in (name for name in AMOUNTS if name in chunk.values):
        where = f"{chunk.source}, column {headers[name]!r}"
        added = [header for key, header in headers.items() if key.partition(PLUS)[0] == name]
        if name not in stated and is_movement(added):
            ask(
                f"{where}: this is a movement, but a claim is taken at its latest row. If the file "
                f"has every movement, give --basis {name}={CHANGE}. Otherwise add what came before "
                f"with --column {name}=HEADER+HEADER."
            )
        balance = _balances(name, stated.get(name, BALANCE))
        if name == "reserve" and name not in stated:
            matters = (pl.col("open") != 0).fill_null(True) & pl.col("incurred").is_null()
            if rows.select((pl.col(name).is_null() & (balance > 0) & matters).any()).item():
                ask(
                    f"{where}: a blank follows a reserve. If the reserve stands, give --basis "
                    f"reserve={BALANCE}. If a blank is none, give --set reserve=0."
                )
        elif name != "incurred" or name in stated or "paid" not in chunk.values:
            balances[name] = _in_place(rows, balance)
    return balances


def restated(chunk: Chunk, table: Table, claim: Index, rule: str | None) -> Chunk:
    """Every amount as changes for the ``rule`` sum, or as balances for latest. See `claim_rows`."""
    basis = table.reading.get("basis", {})
    stated = {name: x for name in AMOUNTS for x in (CHANGE, BALANCE) if x in basis.get(name, "")}
    is_ledger = "transaction_date" in chunk.values
    is_summed = rule == "sum" or (rule is None and is_ledger)
    if is_summed:
        chunk = _with_kinds(chunk, table, claim)
        # A reserve with no column of its own has come from the rows' kinds.
        stated |= {"reserve": CHANGE} if "reserve" not in table.columns else {}
    # Either is said of the payments, or of an undated table.
    if rule == "sum" or table.reading.get("transactions"):
        amounts = [name for name in ("paid", "loss", "incurred") if name in chunk.values]
        stated = dict.fromkeys(amounts[:1] if is_ledger else AMOUNTS, CHANGE) | stated
    if (claim == np.arange(len(claim))).all():
        return chunk
    rows = _by_claim(chunk, claim, {x: np.array(chunk.column(x)) for x in (*AMOUNTS, "open")})
    if is_summed:
        return chunk.with_values(_as_changes(chunk, rows, stated))
    if rule == "latest" or (rule is None and "valuation_date" in chunk.values):
        return chunk.with_values(_as_balances(chunk, rows, stated))
    return chunk


def _acted(chunk: Chunk, claim: Index, name: str, action: pl.Series) -> Chunk:
    """Apply each row's action. A ``reserve`` is a balance, which the later payments use up."""
    amount = chunk.values[name]
    is_reserve = (action == "reserve").to_numpy()
    signed = amount * action.replace_strict({"add": 1, "subtract": -1}, default=0).to_numpy()
    if is_reserve.any():
        columns = {"set": amount * is_reserve, "new": is_reserve, "paid": signed}
        rows = _by_claim(chunk, claim, columns).with_columns(since=pl.col("new").cum_sum())
        left = (pl.col("set") - pl.col("paid").clip(0)).fill_null(0).cum_sum().clip(0)
        rows = rows.with_columns(left=left.over("claim", "since"))
        change = _in_place(rows, pl.col("left") - pl.col("left").shift().over("claim").fill_null(0))
        if name != "paid":
            return chunk.with_values({name: signed + change})
        chunk = chunk.with_values({"reserve": np.nan_to_num(chunk.column("reserve")) + change})
    return chunk.with_values({name: signed})


def _with_kinds(chunk: Chunk, table: Table, claim: Index) -> Chunk:
    """Apply ``--transaction`` to a ledger, or ask about a column that gives its rows' kinds."""
    name = next(name for name in ("paid", "incurred", "loss") if name in chunk.values)
    given = {fold(kind): action for kind, action in table.reading.get("transactions", {}).items()}
    amount = np.nan_to_num(chunk.values[name])
    for header, cells in words_of(table):
        rows = pl.DataFrame({"kind": cells, "claim": claim, "amount": amount}).filter(amount != 0)
        ends = pl.col("amount").min().alias("least"), pl.col("amount").max()
        kinds = rows.group_by("kind", maintain_order=True).agg(*ends).rows()
        if not 0 < len(kinds) <= _MOST_KINDS:
            continue
        if all(fold(kind) in given for kind, *_ in kinds):
            actions = {kind: given[fold(kind)] for kind, *_ in kinds}
            chunk = _acted(chunk, claim, name, cells.replace_strict(actions, default="add"))
            continue
        # Where a kind has negative amounts, the signs already say what its rows do.
        guesses = {kind: "add" for kind, *_ in kinds}
        for kind in (kind for kind, least, _ in kinds if least > 0):
            guesses[kind] = "reserve" if "reserv" in fold(kind) else guesses[kind]
            guesses[kind] = "subtract" if RECOVERY.search(fold(kind)) else guesses[kind]
        splits = rows.n_unique(["claim", "kind"]) > rows["claim"].n_unique()
        splits &= "transaction_date" in chunk.values and all(most > 0 for *_, most in kinds)
        if splits or {*guesses.values()} != {"add"} or given.keys() & {*map(fold, guesses)}:
            pairs = (f"{x}={given.get(fold(x), y)}" for x, y in guesses.items())
            flags = flag("transaction", *pairs)
            ask(
                f"{table.source}, column {header!r}: it divides the rows into kinds. Say whether "
                f"each is to add, subtract, reserve or skip, as with {flags}. If every amount is "
                f"to be added as it stands, give {flag('ignore', header)}."
            )
    return chunk
