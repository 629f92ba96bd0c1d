"""Cells that do not mean what their column's others do, and cells that have lost their meaning.

Examples of the first are 31/12/9999 for a policy that was never cancelled, and $- for a limit that
was not given. These become blanks. An example of the second is a key that a spreadsheet has rounded
to 1.2E+15, which can only be asked about. `vetted` looks at each column before it is read into
values.
"""

import polars as pl

from jaxperc.asking import confirm
from jaxperc.files.cells.columns import as_text
from jaxperc.files.cells.dates import PLACEHOLDER
from jaxperc.files.cells.numbers import BLANKS, DASHES, NATIVE
from jaxperc.files.formats.grid import Cells
from jaxperc.messages import listing, notice
from jaxperc.numerics.types import Index

_ACCOUNTING_ZERO = r"^[^0-9]{1,4}[-–—]$|^[-–—][^0-9]{1,4}$"
_ROUNDED_KEY = rf"(?i)^{NATIVE}?[0-9]([.,][0-9]+)?e\+[0-9]+$"
_DAY_NUMBER = rf"^{NATIVE}[0-9]{{5}}(\.|$)"


def vetted(
    column: pl.Series, kind: str, cells: Cells, header: str, rows: Index, is_set: bool
) -> pl.Series:
    """The column, which bears our name, with a blank for each cell that stands for no value.

    ``is_set`` says that ``--set`` fills its blanks.
    """
    name = column.name

    def tell(odd: pl.Series, text: str, topic: str | None = None) -> None:
        if odd.any():
            said = (
                f"{cells.source}, rows {listing(rows[odd.arg_true()])}, column {header!r}: {text}."
            )
            confirm(topic, said) if topic else notice(said)

    if name == "cancellation_date":
        text = as_text(column)
        never = text.str.contains(PLACEHOLDER).fill_null(False)
        tell(never, "a placeholder for no date is read as no cancellation")
        return text.set(never, None)
    if column.dtype != pl.String:
        return column
    if name in ("policy_id", "claim_id"):
        rounded = "a spreadsheet seems to have rounded these keys"
        doubt = f"{rounded}, so different ones may have become equal. Export the column as text"
        tell(column.str.contains(_ROUNDED_KEY), doubt, "keys")
    if name == "total_loss" and not is_set:
        dashes = column.str.strip_chars().is_in(list(DASHES))
        doubt = "if a dash is no loss, give --set total_loss=0. It would be read as unknown"
        tell(dashes, doubt, "values")
    if not cells.formats_known and kind == "date":
        remedy = "If the workbook's count from 1904, save it as xlsx"
        doubt = f"these day numbers count from 1900. {remedy}"
        tell(column.str.contains(_DAY_NUMBER), doubt, "formats")
    if name in ("limit", "aggregate_limit") and column.str.contains("[-–—]").any():
        text = as_text(column)
        zero = (text.str.contains(_ACCOUNTING_ZERO) & ~text.is_in(list(BLANKS))).fill_null(False)
        tell(zero, "a limit of $- would be read as no limit, and not as 0", "values")
        return text.set(zero, None)
    return column
