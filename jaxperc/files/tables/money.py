"""Convert the amounts of a chunk, by its currency column, its headers and its cells' signs.

An amount's currency may be marked in its cell, in its header and in its row's currency column.
Marks that disagree are reported. An amount with none takes the currency of its row, or else of the
table's title, or else of its policy. Rows have few distinct combinations of marks, so each
combination is settled once and its rate is applied to all of its rows.
"""

import numpy as np
import polars as pl

from jaxperc.asking import confirm, flag
from jaxperc.files.cells.currency import Exchange, agreed, spelled
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.policies import Coded
from jaxperc.files.tables.table import Table
from jaxperc.messages import listing
from jaxperc.numerics.types import Index

CURRENCY_OF = "currency of "
"""Before a column's name, it names the column of its own currency."""


Converted = tuple[Chunk, Coded[str], Exchange]
"""The chunk in the currency of the results, each row's own currency, and the currencies met."""


def convert(
    chunk: Chunk,
    table: Table,
    exchange: Exchange,
    inherited: Coded[str] | None = None,
    default: str | None = None,
) -> Converted:
    """Put every amount in the currency of the results.

    ``inherited`` is the currency of a row that states none, as a claim has its policy's.
    ``default`` fills the blanks of the currency column.
    """
    names = [name for name in table.columns if table.schema[name] == "money"]
    # An amount with a currency column of its own, as a firm's revenue may have, ignores the row's.
    # It is blanked while the rows are converted, and then put back at its own rate.
    set_aside = {}
    for name in names:
        if CURRENCY_OF + name in chunk.values:
            chunk, marks = chunk.encode(CURRENCY_OF + name, None, spelled)
            set_aside[name] = marks, chunk.values[name]
            unmarked = np.where(np.less(marks.codes, 0), chunk.values[name], np.nan)
            chunk = chunk.with_values({name: unmarked})
    if table.currency:
        inherited = Coded(0, [table.currency])
    chunk, currencies, exchange = _by_row(chunk, table, names, exchange, inherited, default)
    for name, (marks, amounts) in set_aside.items():
        rate_of = {}
        for mark in filter(None, marks.items):
            code = exchange.code(mark)
            exchange = exchange.meet(code, table.source)
            rate_of[mark] = exchange.rate(code)
        rates = marks.map(rate_of.__getitem__)
        converted = np.where(np.isnan(rates), chunk.values[name], amounts * rates)
        chunk = chunk.with_values({name: converted})
    _ask_of_title(table, currencies)
    return chunk.add_up(names), currencies, exchange


def _ask_of_title(table: Table, currencies: Coded[str]) -> None:
    """Ask where rows state another currency than the table's title does."""
    if not table.currency:
        return
    if differing := {x for x in currencies.items if x and not agreed({x, table.currency})}:
        ignore = flag("ignore", table.present.get("currency", "HEADER"))
        confirm(
            "notes",
            f"{table.source}: a title says that amounts are in {table.currency}, but some rows say "
            f"{listing(sorted(differing))}, and would be converted from that.",
            f"If they are converted already, give {ignore}.",
        )


def _distinct(marks: list[pl.Series]) -> tuple[list[tuple[str | None, ...]], Index]:
    """The combinations of marks that occur, and the place of each row's among them."""
    frame = pl.DataFrame({str(place): column for place, column in enumerate(marks)})
    distinct = frame.unique(maintain_order=True)
    places = distinct.with_row_index()
    index = frame.join(places, frame.columns, "left", nulls_equal=True, maintain_order="left")
    return distinct.rows(), index["index"].to_numpy().astype(int)


def _row_mark(stated: str | None, inherited: str | None, marks: list[set[str]]) -> str | None:
    """A row's currency: the one ``stated``, the one its amounts' ``marks`` share, or inherited."""
    mark = stated or agreed(set().union(*marks))
    if mark:  # what is inherited may say which currency a shared sign means
        return agreed({mark, inherited or mark}) or mark
    return None if any(marks) else inherited


def _cell_mark(marks: set[str], row_mark: str | None) -> str | None:
    """An amount's currency: that of its own ``marks``, made precise by its row's, or the row's."""
    if not marks:
        return row_mark
    return agreed(marks | {row_mark or ""}) or agreed(marks) or row_mark


def _by_row(
    chunk: Chunk,
    table: Table,
    names: list[str],
    exchange: Exchange,
    inherited: Coded[str] | None,
    default: str | None,
) -> Converted:
    """Convert the columns ``names`` by the marks of their cells, their headers and their rows."""
    headers = {name: table.columns[name].currency for name in names}
    chunk, stated = chunk.encode("currency", default, spelled)
    inherited = inherited or Coded(-1, [])
    if not (stated.items or inherited.items or chunk.signs or any(headers.values())):
        return chunk, stated, exchange
    blank = chunk.blank_texts()
    of_rows = [coded.series(len(chunk)) for coded in (stated, inherited)]
    of_cells = [chunk.signs.get(name, blank) for name in names]
    combinations, combination_of_row = _distinct([*of_rows, *of_cells])

    row_marks: list[str | None] = []  # for each combination
    cell_marks: list[list[str | None]] = []  # for each combination and each column
    for combination, (stated_mark, inherited_mark, *signs) in enumerate(combinations):
        marks_by_column = [
            {spelled(mark) for mark in (stated_mark, headers[name], sign) if mark}
            for name, sign in zip(names, signs, strict=True)
        ]
        for name, marks in zip(names, marks_by_column, strict=True):
            if marks and not agreed(marks):
                chunk = chunk.reject(
                    combination_of_row == combination,
                    name,
                    f"its cell, its header and its row say {' and '.join(sorted(marks))}: mend "
                    "one, or --ignore the currency column if the amounts are already converted",
                )
        row_mark = _row_mark(stated_mark, inherited_mark, marks_by_column)
        row_marks.append(row_mark)
        cell_marks.append([_cell_mark(marks, row_mark) for marks in marks_by_column])

    all_codes = {exchange.code(mark) for row in (row_marks, *cell_marks) for mark in row if mark}
    for row_code in [exchange.code(mark) for mark in row_marks if mark]:
        exchange = exchange.meet(row_code, table.source)
    # If one currency is marked, unmarked amounts are in it too. That is not safe to assume where
    # there are rates and a currency column, whose blanks may stand for another currency.
    may_be_several = bool(stated.items and len(exchange))
    only_code = all_codes.pop() if len(all_codes) == 1 and not may_be_several else None

    for place, name in enumerate(names):
        codes = [exchange.code(x) if (x := row[place]) else only_code for row in cell_marks]
        for code in filter(None, codes):
            exchange = exchange.meet(code, table.source)
        by_combination = np.array([exchange.rate(code) if code else np.nan for code in codes])
        rates = by_combination[combination_of_row]
        amounts = chunk.values[name]
        if len(exchange):
            needs_rate = np.isnan(rates) & np.isfinite(amounts) & (amounts != 0)
            remedy = "its currency is not said: add it, or fill blanks with --set currency=CODE"
            chunk = chunk.reject(needs_rate, name, remedy)
        chunk = chunk.with_values({name: amounts * np.nan_to_num(rates, nan=1.0)})
    row_codes = [exchange.code(mark) if mark else only_code for mark in row_marks]
    return chunk, Coded(combination_of_row, row_codes), exchange
