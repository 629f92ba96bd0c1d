"""Turn whole columns of cells into numbers, dates, flags and keys.

A cell such as 1.250 or 03/04/2025 has two readings. A cell that has only one, such as 1.250,50 or
13/04/2025, *proves* the file's convention. An ambiguous cell is read by the user's flag, or else by
what its own column proves, or else by what the other columns prove. With no proof it is refused,
except that some sources, such as a comma-separated file, take a point to be decimal by default.

For speed, a clean column of numbers is one Polars cast. Only the distinct cells that fail the cast,
or that it may have misread, go through Python.
"""

import contextlib
import datetime as dt
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import polars as pl

from jaxperc.files.cells.dates import Date, read_date
from jaxperc.files.cells.numbers import BLANKS, NATIVE, Number, read_number
from jaxperc.files.cells.problems import quoted
from jaxperc.messages import InputError
from jaxperc.numerics.types import Column, Flags

# A number whose point may separate thousands, such as 1.250, but not 0.250 or 1.25.
_THOUSANDS = r"^[-+]?[1-9][0-9]{0,2}\.[0-9]{3}$"
# Statuses, in lower case and without spaces or punctuation. Open: "Re-opened", "In Suit", "Y".
_OPEN = (
    r"^(true|yes|y|1|x|o|ro|(re)?open.*|pending.*|active|outstanding|reserved|notified|reported"
    r"|inprogress|(in)?litigation|insuit)$"
)
# Closed: a blank, "Closed - no payment", "Settled", "Denied", or CWP for closed without payment.
_CLOSED = (
    r"^(|na|null|none|nan|false|no|n|0|c|(re)?clos.*|settled.*|paid|paidinfull|final.*|cwp|cwop"
    r"|cnp|denied|declined|rejected|repudiated|withdrawn|nil|void|cancell?ed)$"
)

# These dates only put a claim's rows in order, so a month or a quarter will do for them.
_BY_THE_MONTH = ("valuation_date", "transaction_date")

T = TypeVar("T", float, Column, pl.Series)
Where = Callable[[str, int], str]
"""(our name for a column, place in it) -> the file, row and column, for a message."""


class Parsed(NamedTuple):
    """A column's values, a mask of the cells that could not be read, and the advice for those."""

    values: Column | pl.Series
    unread: Flags | None = None
    remedy: str = ""
    signs: pl.Series | None = None
    """Each cell's currency sign, if any has one."""


def decoded(cell: object) -> str:
    """A cell as text. Older Parquet stores text as bytes; other bytes, such as a UUID, give hex."""
    try:
        return cell.decode() if isinstance(cell, bytes) else str(cell)
    except UnicodeDecodeError as error:
        return error.object.hex()


def as_text(column: pl.Series) -> pl.Series:
    """Cells as typed, less the space around them. A whole number never gains a decimal point."""
    if column.dtype.is_float():
        whole = pl.first().cast(pl.Int64, strict=False)
        fractional = pl.first().fill_nan(None).cast(pl.String)
        typed = pl.when(whole == pl.first()).then(whole.cast(pl.String)).otherwise(fractional)
        return column.to_frame().select(typed).to_series()
    if column.dtype.is_decimal():
        # Drop the zeros that pad to a fixed scale: 1.500 becomes 1.5, and 2.00 becomes 2.
        return column.cast(pl.String).str.replace(r"(\.[0-9]*[1-9])0+$|\.0+$", "${1}")
    if column.dtype == pl.Binary:
        with contextlib.suppress(pl.exceptions.PolarsError):
            column = column.cast(pl.String)
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration):
        cells = [None if cell is None else decoded(cell) for cell in column.to_list()]
        column = pl.Series(column.name, cells, pl.String)
    if column.dtype.is_integer() or column.dtype.is_temporal():
        return column.cast(pl.String)
    text = column.cast(pl.String).str.strip_chars()
    return text.set(text == "", None) if (text == "").any() else text


def as_key(column: pl.Series) -> pl.Series:
    """Cells as text, without a workbook's marks or the apostrophe that guards a formula."""
    text = as_text(column)
    if column.dtype == pl.String and text.str.contains(f"^[{NATIVE}']").any():
        text = text.str.replace(f"^{NATIVE}(\\S*).*", "$1")  # keep a stored number's digits alone
        text = text.str.replace(r"^'([=+@-])", "$1")
    return text


def joinable(key: pl.Series) -> pl.Series:
    """The form in which keys are compared: 120002.0 is 120002, and an accent has one spelling."""
    if key.dtype == pl.String and key.str.contains(r"[.,]0+$|[^\x00-\x7f]").any():
        return key.str.replace(r"^(-?[0-9]+)[.,]0{1,2}$", "$1").str.normalize("NFC")
    return key


def _proven_convention(name: str, proofs: Mapping[str, set[str]]) -> str | None:
    """The one convention that a column proves or, if it proves none, that the whole file does."""
    proven = proofs[name] or set().union(*proofs.values())
    return next(iter(proven)) if len(proven) == 1 else None


def _scaled(values: T, scale: float) -> T:
    """The values times ``scale``, rounded as if they had been written out in full."""
    if scale == 1:
        return values
    # A scale such as 0.01 is not exact in binary: 35 * 0.01 is not 0.35, but 35 / 100 is.
    return values * scale if scale > 1 else values / (1 / scale)


def _value(number: Number, mark: str | None, scale: float, is_money: bool) -> float | None:
    """A cell's value under a decimal mark and its header's scale, or None if it has none.

    Money may have a suffix such as k, but no percent sign. For other numbers it is the reverse.
    """
    value = number.value(mark)
    if value is None or (number.percent if is_money else number.scaled):
        return None
    # A cell's own unit comes before its header's.
    return value if number.percent or number.scaled else _scaled(value, scale)


class _Survey(NamedTuple):
    """What a column of text shows, before its decimal mark is chosen."""

    text: pl.Series
    as_floats: pl.Series
    """Polars' cast of the text, which takes a point to be decimal and is null where it fails."""
    readings: Mapping[str, Number]
    """The readings of each distinct cell that the cast failed on, or may have misread."""
    proofs: set[str]
    """The decimal marks that its cells prove."""


def _survey(text: pl.Series, as_floats: pl.Series, decimal: str | None) -> _Survey:
    """Read in Python the cells whose cast is doubtful, and collect the marks that are proven."""
    has_point = text.str.contains(".", literal=True)
    may_be_misread = has_point if decimal == "," else text.str.contains(_THOUSANDS)
    doubtful = as_floats.is_null() | may_be_misread
    readings = {cell: read_number(cell) for cell in text.filter(doubtful).drop_nulls().unique()}
    proofs = {number.mark for number in readings.values() if number.mark}
    if (has_point & ~doubtful).any():
        proofs.add(".")
    return _Survey(text, as_floats, readings, proofs)


def _surveys(
    texts: Mapping[str, pl.Series], decimal: str | None, point_by_default: bool
) -> dict[str, _Survey]:
    """Survey each column. If a point is decimal and every cell casts, none is read in Python."""
    casts = {name: text.cast(pl.Float64, strict=False) for name, text in texts.items()}
    all_cast = all(casts[name].null_count() == text.null_count() for name, text in texts.items())
    point_is_decimal = decimal == "." or (point_by_default and decimal != ",")
    if all_cast and point_is_decimal:
        return {name: _Survey(text, casts[name], {}, set()) for name, text in texts.items()}
    return {name: _survey(text, casts[name], decimal) for name, text in texts.items()}


def _ambiguous_cells(readings: Mapping[str, Number], assume_point: bool) -> list[str]:
    """The cells that need a decimal mark. ``assume_point`` settles 1.250, but not 1.250 €."""
    return [
        cell
        for cell, number in readings.items()
        if number.ambiguous and (not assume_point or "," in cell or number.currency in ("€", "EUR"))
    ]


def _parsed_numbers(
    survey: _Survey, mark: str | None, decimal: str | None, scale: float, is_money: bool
) -> Parsed:
    """A column's values. A proven ``mark`` binds only ambiguous cells; ``decimal`` binds all."""
    text, as_floats, readings, _ = survey
    values = _scaled(as_floats, scale)
    if readings:
        by_cell = {
            cell: _value(number, mark if number.ambiguous or decimal else None, scale, is_money)
            for cell, number in readings.items()
        }
        values = text.replace_strict(by_cell, default=values, return_dtype=pl.Float64)
    unread = values.is_null() & text.is_not_null()
    remedy = "give a number, as an amount" if is_money else "give a number"
    if decimal:
        remedy += f" with {decimal!r} as its decimal mark"
    found = {cell: number.currency for cell, number in readings.items() if number.currency}
    signs = text.replace_strict(found, default=None, return_dtype=pl.String) if found else None
    return Parsed(values.to_numpy(), unread.to_numpy(), remedy, signs)


def read_numbers(
    columns: Mapping[str, pl.Series],
    decimal: str | None,
    point_by_default: bool,
    scales: Mapping[str, float],
    money: set[str],
    where: Where,
) -> dict[str, Parsed]:
    """Read a file's number columns together, since one may settle another's decimal mark.

    ``decimal`` is the user's mark, if any. ``point_by_default`` makes 1.250 a decimal where no cell
    of the file proves a mark. ``scales`` are the headers' factors, and ``money`` names the columns
    of amounts. A cell with two readings, and nothing to say which is meant, is an `InputError`.
    """
    parsed: dict[str, Parsed] = {}
    texts = {}
    for name, column in columns.items():
        if column.dtype.is_numeric() or column.dtype == pl.Null:
            parsed[name] = Parsed(_scaled(column.cast(pl.Float64).to_numpy(), scales[name]))
        else:
            texts[name] = as_text(column)
    surveys = _surveys(texts, decimal, point_by_default)
    proofs = {name: survey.proofs for name, survey in surveys.items()}
    assume_point = point_by_default and not any(proofs.values())
    problems = []
    for name, survey in surveys.items():
        mark = decimal or _proven_convention(name, proofs)
        unsettled = _ambiguous_cells(survey.readings, assume_point) if mark is None else []
        if unsettled:
            row = survey.text.is_in(unsettled).arg_true()[0]
            cell = survey.text[row]
            number = survey.readings[cell]
            problems.append(
                f"{where(name, row)}: {quoted(cell)} may be {number.point:g} or "
                f"{number.comma:g}, and the rest of the file does not say which. Give --decimal "
                "point or --decimal comma."
            )
        parsed[name] = _parsed_numbers(survey, mark, decimal, scales[name], name in money)
    if problems:
        raise InputError(problems)
    return parsed


def _date_readings(text: pl.Series, zero: dt.date, months: bool) -> dict[str, Date]:
    cells = text.drop_nulls().unique()
    return {cell: read_date(cell, zero, months) for cell in cells if cell.lower() not in BLANKS}


def read_dates(
    columns: Mapping[str, pl.Series], order: str | None, zero: dt.date, where: Where
) -> dict[str, Parsed]:
    """Read a file's date columns together, since one may settle another's order of day and month.

    ``order`` is the user's choice, if any. A workbook's day number counts from ``zero``. A date
    with two readings, and nothing to say which is meant, raises an `InputError`.
    """
    texts = {name: as_text(column) for name, column in columns.items()}
    readings = {name: _date_readings(x, zero, name in _BY_THE_MONTH) for name, x in texts.items()}
    proofs = {name: {x.order for x in readings[name].values() if x.order} for name in texts}
    parsed = {}
    for name, text in texts.items():
        column_order = order or _proven_convention(name, proofs)
        ambiguous = [cell for cell, date in readings[name].items() if date.ambiguous]
        if ambiguous and column_order is None:
            row = text.is_in(ambiguous).arg_true()[0]
            raise InputError(
                f"{where(name, row)}: {quoted(text[row])} may be day first "
                "or month first, and the rest of the file does not say which. Give --date-order "
                "dmy or --date-order mdy."
            )
        # A proven order binds only the ambiguous cells. The user's order binds them all.
        by_cell = {
            cell: date.value(column_order if date.ambiguous or order else None)
            for cell, date in readings[name].items()
        }
        if by_cell:
            dates = text.replace_strict(by_cell, default=None, return_dtype=pl.Date)
        else:
            dates = text.clear(len(text)).cast(pl.Date)
        not_dates = [cell for cell, date in by_cell.items() if date is None]
        unread = text.is_in(not_dates).fill_null(False)
        parsed[name] = Parsed(dates, unread.to_numpy(), "give a date such as 2025-03-31")
    return parsed


def read_flags(column: pl.Series) -> Parsed:
    """Read claims' statuses as 1 for open and 0 for closed. A blank is closed."""
    statuses = joinable(as_key(column)).str.to_lowercase()
    text = statuses.str.replace_all(r"[\s\-–—#/.,()_]", "").fill_null("")
    is_open = text.str.contains(_OPEN).to_numpy()
    unread = ~is_open & ~text.str.contains(_CLOSED).to_numpy()
    return Parsed(is_open.astype(float), unread, "write open or closed, or true or false")
