"""Cells that do not mean what their column's others do, and cells that have lost their meaning.

Examples of the first are 31/12/9999 for a policy that was never cancelled, and $- for a limit that
was not given. These become blanks. An example of the second is a key that a spreadsheet has rounded
to 1.2E+15, which can only be warned of. `vetted` looks at each column before it is read into
values.
"""

from collections.abc import Callable

import polars as pl

from jaxperc.files.cells.columns import as_text
from jaxperc.files.cells.dates import PLACEHOLDER
from jaxperc.files.cells.numbers import BLANKS, DASHES, NATIVE
from jaxperc.files.cells.vocabulary import NUMERIC
from jaxperc.messages import listing, notice, warn
from jaxperc.numerics.types import Index

_ACCOUNTING_ZERO = r"^[^0-9]{1,4}[-–—]$|^[-–—][^0-9]{1,4}$"
_ROUNDED_KEY = rf"(?i)^{NATIVE}?[0-9]([.,][0-9]+)?e\+[0-9]+$"
_DAY_NUMBER = rf"^{NATIVE}[0-9]{{5}}(\.|$)"


def vetted(
    column: pl.Series, kind: str, source: str, header: str, rows: Index, formats_known: bool
) -> pl.Series:
    """The column, which bears our name, with a blank for each cell that stands for no value.

    ``formats_known`` is False for xls and xlsb, in which errors and date systems cannot be seen.
    """
    name = column.name

    def tell(cells: pl.Series, text: str, say: Callable[[str], None] = warn) -> None:
        if cells.any():
            say(f"{source}, rows {listing(rows[cells.arg_true()])}, column {header!r}: {text}.")

    if name == "cancellation_date":
        text = as_text(column)
        never = text.str.contains(PLACEHOLDER).fill_null(False)
        tell(never, "a placeholder for no date is read as no cancellation", notice)
        return text.set(never, None)
    if column.dtype != pl.String:
        return column
    if name in ("policy_id", "claim_id"):
        tell(
            column.str.contains(_ROUNDED_KEY),
            "a spreadsheet seems to have rounded these keys, so different ones may have become "
            "equal. Export the column as text",
        )
    if name == "total_loss":
        dashes = column.str.strip_chars().is_in(list(DASHES))
        tell(dashes, "a dash is read as unknown. If it means no loss, give --set total_loss=0")
    if not formats_known and kind in NUMERIC and column.null_count() < len(column):
        tell(
            column.is_null(),
            "these are read as blank, but in xls and xlsb so is an error such as #REF!. Save the "
            "file as xlsx to be sure",
        )
    if not formats_known and kind == "date":
        tell(
            column.str.contains(_DAY_NUMBER),
            "these day numbers count from 1900. If the workbook's count from 1904, save it as xlsx",
        )
    if name in ("limit", "aggregate_limit") and column.str.contains("[-–—]").any():
        text = as_text(column)
        zero = (text.str.contains(_ACCOUNTING_ZERO) & ~text.is_in(list(BLANKS))).fill_null(False)
        tell(zero, "a limit of $- is read as a blank, and not as 0. Give the limit if there is one")
        return text.set(zero, None)
    return column
