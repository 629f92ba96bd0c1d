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
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar

import polars as pl

from jaxperc.files.cells.dates import read_date
from jaxperc.files.cells.numbers import BLANKS, NATIVE, Number, read_number
from jaxperc.files.cells.problems import quoted
from jaxperc.messages import InputError
from jaxperc.numerics.types import Column, Flags

_THOUSANDS = r"^[-+]?[1-9][0-9]{0,2}\.[0-9]{3}$"
_OPEN = (
    r"^(true|yes|y|1|x|o|ro|(re)?open.*|pending.*|active|outstanding|reserved|notified|reported"
    r"|inprogress|(in)?litigation|insuit)$"
)
_CLOSED = (
    r"^(|na|null|none|nan|false|no|n|0|c|(re)?clos.*|settled.*|paid|paidinfull|final.*|cwp|cwop"
    r"|cnp|denied|declined|rejected|repudiated|withdrawn|nil|void|cancell?ed)$"
)

_BY_THE_MONTH = ("valuation_date", "transaction_date")  # these only put a claim's rows in order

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
    """Bytes are text, as older Parquet writers store it. Those that are not, as a UUID, are hex."""
    try:
        return cell.decode() if isinstance(cell, bytes) else str(cell)
    except UnicodeDecodeError as error:
        return error.object.hex()


def as_text(column: pl.Series) -> pl.Series:
    """Cells as typed, less the space around them. A whole number never gains a decimal point."""
    if column.dtype.is_float():
        whole = pl.first().cast(pl.Int64, strict=False)
        other = pl.first().fill_nan(None).cast(pl.String)
        typed = pl.when(whole == pl.first()).then(whole.cast(pl.String)).otherwise(other)
        return column.to_frame().select(typed).to_series()
    if column.dtype.is_decimal():
        return column.cast(pl.String).str.replace(r"(\.[0-9]*[1-9])0+$|\.0+$", "${1}")
    if column.dtype == pl.Binary:
        with contextlib.suppress(pl.exceptions.PolarsError):
            column = column.cast(pl.String)
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration):
        cells = [None if cell is None else decoded(cell) for cell in column.to_list()]
        column = pl.Series(column.name, cells, pl.String)
    if column.dtype != pl.String and (column.dtype.is_integer() or column.dtype.is_temporal()):
        return column.cast(pl.String)
    text = column.cast(pl.String).str.strip_chars()
    return text.set(text == "", None) if (text == "").any() else text


def as_key(column: pl.Series) -> pl.Series:
    """Cells as text, without a workbook's marks or the apostrophe that guards a formula."""
    text = as_text(column)
    if column.dtype == pl.String and text.str.contains(f"^[{NATIVE}']").any():
        text = text.str.replace(f"^{NATIVE}(\\S*).*", "$1").str.replace(r"^'([=+@-])", "$1")
    return text


def joinable(key: pl.Series) -> pl.Series:
    """The form in which keys are compared: 120002.0 is 120002, and an accent has one spelling."""
    if key.dtype == pl.String and key.str.contains(r"[.,]0+$|[^\x00-\x7f]").any():
        return key.str.replace(r"^(-?[0-9]+)[.,]0{1,2}$", "$1").str.normalize("NFC")
    return key


def _settled(name: str, proofs: Mapping[str, set[str]]) -> str | None:
    """The one convention that a column proves, or else that the whole file does."""
    for proven in (proofs[name], set().union(*proofs.values())):
        if proven:
            return next(iter(proven)) if len(proven) == 1 else None
    return None


def _first(text: pl.Series, cells: Iterable[str]) -> int:
    return int(text.is_in(list(cells)).arg_true()[0])


def _scaled(values: T, scale: float) -> T:
    """A percentage is divided by 100, since 30 times 0.01 is not 0.3."""
    return values if scale == 1 else values * scale if scale > 1 else values / (1 / scale)


def _value(number: Number, mark: str | None, scale: float, money: bool) -> float | None:
    """A cell's own unit comes before its header's. Only money has a suffix, and no percent sign."""
    value = number.value(mark)
    if value is None or (number.percent if money else number.scaled):
        return None
    return value if number.percent or number.scaled else _scaled(value, scale)


def read_numbers(
    columns: Mapping[str, pl.Series],
    decimal: str | None,
    point_by_default: bool,
    scales: Mapping[str, float],
    money: set[str],
    where: Where,
) -> dict[str, Parsed]:
    """Read a file's number columns together, since one may settle another's decimal mark."""
    parsed: dict[str, Parsed] = {}
    texts, plain = {}, {}
    for name, column in columns.items():
        if column.dtype.is_numeric() or column.dtype == pl.Null:
            parsed[name] = Parsed(_scaled(column.cast(pl.Float64).to_numpy(), scales[name]))
        else:
            texts[name] = as_text(column)
            plain[name] = texts[name].cast(pl.Float64, strict=False)
    clean = all(plain[name].null_count() == text.null_count() for name, text in texts.items())
    odd: dict[str, dict[str, Number]] = {name: {} for name in texts}
    proofs: dict[str, set[str]] = {name: set() for name in texts}
    if not (clean and decimal != "," and (point_by_default or decimal == ".")):
        for name, text in texts.items():
            pointed = text.str.contains(".", literal=True)
            doubtful = plain[name].is_null() | (
                pointed if decimal == "," else text.str.contains(_THOUSANDS)
            )
            odd[name] = {
                cell: read_number(cell) for cell in text.filter(doubtful).drop_nulls().unique()
            }
            proofs[name] = {number.mark for number in odd[name].values() if number.mark}
            proofs[name] |= {"."} if (pointed & ~doubtful).any() else set()
    problems = []
    for name, text in texts.items():
        mark, readings = decimal or _settled(name, proofs), odd[name]
        unsure = [cell for cell, number in readings.items() if number.ambiguous and mark is None]
        if point_by_default and not any(proofs.values()):
            unsure = [
                cell for cell in unsure if "," in cell or readings[cell].currency in ("€", "EUR")
            ]
        if unsure:
            row = _first(text, unsure)
            number = readings[text[row]]
            problems.append(
                f"{where(name, row)}: {quoted(text[row])} may be {number.point:g} or "
                f"{number.comma:g}, and the rest of the file does not say which. Give --decimal "
                "point or --decimal comma."
            )
        odd_values = {
            cell: _value(x, mark if x.ambiguous or decimal else None, scales[name], name in money)
            for cell, x in readings.items()
        }
        column = _scaled(plain[name], scales[name])
        if odd_values:
            column = text.replace_strict(odd_values, default=column, return_dtype=pl.Float64)
        unread = (column.is_null() & text.is_not_null()).to_numpy()
        remedy = "give a number, as an amount" if name in money else "give a number"
        if decimal:
            remedy += f" with {decimal!r} as its decimal mark"
        signs = {cell: number.currency for cell, number in readings.items() if number.currency}
        signed = text.replace_strict(signs, default=None, return_dtype=pl.String) if signs else None
        parsed[name] = Parsed(column.to_numpy(), unread, remedy, signed)
    if problems:
        raise InputError(problems)
    return parsed


def read_dates(
    columns: Mapping[str, pl.Series], order: str | None, zero: dt.date, where: Where
) -> dict[str, Parsed]:
    """Read a file's date columns together. A day number counts from ``zero``."""
    texts = {name: as_text(column) for name, column in columns.items()}
    cells = {name: text.drop_nulls().unique() for name, text in texts.items()}
    readings = {
        name: {
            x: read_date(x, zero, name in _BY_THE_MONTH)
            for x in cells[name]
            if x.lower() not in BLANKS
        }
        for name in texts
    }
    proofs = {name: {x.order for x in readings[name].values() if x.order} for name in texts}
    parsed = {}
    for name, text in texts.items():
        chosen = order or _settled(name, proofs)
        unsure = [
            cell for cell, date in readings[name].items() if date.ambiguous and chosen is None
        ]
        if unsure:
            row = _first(text, unsure)
            raise InputError(
                f"{where(name, row)}: {quoted(text[row])} may be day first "
                "or month first, and the rest of the file does not say which. Give --date-order "
                "dmy or --date-order mdy."
            )
        by_cell = {
            cell: date.value(chosen if date.ambiguous or order else None)
            for cell, date in readings[name].items()
        }
        dates = text.clear(len(text)).cast(pl.Date)
        if by_cell:
            dates = text.replace_strict(by_cell, default=None, return_dtype=pl.Date)
        unread = text.is_in([cell for cell, date in by_cell.items() if date is None]).fill_null(
            False
        )
        parsed[name] = Parsed(dates, unread.to_numpy(), "give a date such as 2025-03-31")
    return parsed


def read_flags(column: pl.Series) -> Parsed:
    """Read claims' statuses as 1 for open and 0 for closed. A blank is closed."""
    text = (
        joinable(as_key(column))
        .str.to_lowercase()
        .str.replace_all(r"[\s\-–—#/.,()_]", "")
        .fill_null("")
    )
    is_open = text.str.contains(_OPEN).to_numpy()
    unread = ~is_open & ~text.str.contains(_CLOSED).to_numpy()
    return Parsed(is_open.astype(float), unread, "write open or closed, or true or false")
