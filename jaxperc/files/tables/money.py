"""Convert the amounts of a chunk, by its currency column, its headers and its cells' signs.

An amount's currency may be marked in its cell, in its header and in its row's currency column.
Marks that disagree are reported. An amount with none takes the currency of its row, or else of the
table's title, or else of its policy. Rows have few distinct combinations of marks, so each
combination is settled once and its rate is applied to all of its rows.
"""

import numpy as np
import polars as pl

from jaxperc.files.cells.currency import Exchange, agreed, spelled
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.policies import Coded
from jaxperc.files.tables.table import Table
from jaxperc.messages import listing, warn
from jaxperc.numerics.types import Index

CURRENCY_OF = "currency of "
"""Before a column's name, it names the column of its own currency."""


def _distinct(marks: list[pl.Series]) -> tuple[list[tuple[str | None, ...]], Index]:
    """The combinations of marks that occur, and each row's."""
    frame = pl.DataFrame({str(place): column for place, column in enumerate(marks)})
    kinds = frame.unique(maintain_order=True)
    index = frame.join(
        kinds.with_row_index(), kinds.columns, "left", nulls_equal=True, maintain_order="left"
    )
    return kinds.rows(), index["index"].to_numpy().astype(int)


def convert(
    chunk: Chunk,
    table: Table,
    exchange: Exchange,
    inherited: Coded[str] | None = None,
    default: str | None = None,
) -> Coded[str]:
    """Put every amount in the results' currency, and return each row's own.

    ``inherited`` is the currency of a row that states none, as a claim has its policy's.
    ``default`` fills the blanks of the currency column.
    """
    names = [name for name in table.columns if table.schema[name] == "money"]
    # An amount with a currency column of its own, as a firm's revenue may have, ignores the row's.
    apart = {}
    for name in (name for name in names if CURRENCY_OF + name in chunk.values):
        currency = chunk.encode(CURRENCY_OF + name, None, spelled)
        apart[name] = currency, chunk.values[name]
        chunk.values[name] = np.where(np.less(currency.codes, 0), chunk.values[name], np.nan)
    if table.currency:
        inherited = Coded(0, [table.currency])
    currencies = _by_row(chunk, table, names, exchange, inherited, default)
    for name, (currency, amounts) in apart.items():
        rates = currency.map(lambda mark: exchange.rate(exchange.code(mark), table.source))
        chunk.values[name] = np.where(np.isnan(rates), chunk.values[name], amounts * rates)
    titled = table.currency
    others = [x for x in currencies.items if titled and x and not agreed({x, titled})]
    if others:
        warn(
            f"{table.source}: a title says that amounts are in {table.currency}, but some rows say "
            f"{listing(sorted(set(others)))}, and are converted from that. If they are converted "
            "already, --ignore the currency column."
        )
    chunk.add_up(names)
    return currencies


def _by_row(
    chunk: Chunk,
    table: Table,
    names: list[str],
    exchange: Exchange,
    inherited: Coded[str] | None,
    default: str | None,
) -> Coded[str]:
    headers = {name: table.columns[name].currency for name in names}
    stated = chunk.encode("currency", default, spelled)
    inherited = inherited or Coded(-1, [])
    if not (stated.items or inherited.items or chunk.signs or any(headers.values())):
        return stated
    blank = pl.repeat(None, len(chunk), dtype=pl.String, eager=True)
    rows = [coded.series(len(chunk)) for coded in (stated, inherited)]
    kinds, kind = _distinct([*rows, *(chunk.signs.get(name, blank) for name in names)])
    row_marks: list[str | None] = []
    cells: list[list[str | None]] = []
    for combination, (stated_mark, policy, *signs) in enumerate(kinds):
        marks = [
            {spelled(mark) for mark in (stated_mark, headers[name], sign) if mark}
            for name, sign in zip(names, signs, strict=True)
        ]
        for name, said in zip(names, marks, strict=True):
            if said and not agreed(said):
                chunk.reject(
                    kind == combination,
                    name,
                    f"its cell, its header and its row say {' and '.join(sorted(said))}: mend one, "
                    "or --ignore the currency column if the amounts are already converted",
                )
        row = stated_mark or agreed(set().union(*marks))
        row = (row and agreed({row, policy or row})) or row or (None if any(marks) else policy)
        row_marks.append(row)
        cells.append(
            [(said and (agreed(said | {row or ""}) or agreed(said))) or row for said in marks]
        )
    codes = {exchange.code(mark) for row in (row_marks, *cells) for mark in row if mark}
    for code in dict.fromkeys(exchange.code(mark) for mark in row_marks if mark):
        exchange.rate(code, table.source)
    # Amounts with no mark are in the only currency there is. Beside a column's blank there may be
    # more.
    only = codes.pop() if len(codes) == 1 and not (stated.items and len(exchange)) else None
    for place, name in enumerate(names):
        own_codes = [(row[place] and exchange.code(row[place] or "")) or only for row in cells]
        rates = np.array(
            [exchange.rate(code, table.source) if code else np.nan for code in own_codes]
        )
        amounts, rates = chunk.values[name], rates[kind]
        if len(exchange):
            remedy = "its currency is not said: add it, or fill blanks with --set currency=CODE"
            chunk.reject(np.isnan(rates) & np.isfinite(amounts) & (amounts != 0), name, remedy)
        chunk.values[name] = amounts * np.nan_to_num(rates, nan=1.0)
    return Coded(kind, [exchange.code(mark) if mark else only for mark in row_marks])
