"""Read dates in ISO, day-first, month-first and Excel forms, and turn two of them into years.

`read_date` gives a cell's date under both orders of day and month, and leaves the choice to
`columns.read_dates`, which sees the whole file. `years_between` gives a policy's exposure. It
counts anniversaries and not days, so that an annual policy has an exposure of 1 in a leap year too.
"""

import calendar
import datetime as dt
import re
from typing import NamedTuple

from jaxperc.files.cells.numbers import NATIVE

_MONTHS = "january february march april may june july august september october november december"
_ISO = re.compile("[0-9]{4}-[0-9]{2}-[0-9]{2}")
_TIME = re.compile(
    r"(?:T|,?\s+|(?<=\d{4}):|(?<=[a-z]\d\d):)\d{1,2}:\d\d(:\d\d(\.\d+)?)?"
    r"\s*([ap]m|z|utc|[-+]\d\d:?\d\d)?$",
    re.I,
)
EXCEL_ZERO, EXCEL_1904_ZERO = dt.date(1899, 12, 30), dt.date(1904, 1, 1)
"""The days from which a workbook counts, in each of its two date systems."""
PLACEHOLDER = (
    r"(?i)(^|\D)(9999|2999|1900|1899|1753|0001)(\D|$)|^[^1-9a-z]*0[^1-9a-z]*$|^1970-01-01"
    r"|^\D?(99991231|29991231|19000101|18991230|2958465|9{6,8})$"
)
"""What databases write for no date: the ends of their calendars, and zeros."""
# 1954 to 2119: a year or a count typed into a date column must not pass for a day number.
_EXCEL_DAYS = range(20_000, 80_000)


class Date(NamedTuple):
    """A cell's date if days come first, and if months do. None: it cannot be."""

    dmy: dt.date | None
    mdy: dt.date | None

    @property
    def order(self) -> str | None:
        """The order that this cell proves, if any."""
        if (self.dmy is None) == (self.mdy is None):
            return None
        return "mdy" if self.dmy is None else "dmy"

    @property
    def ambiguous(self) -> bool:
        return None not in self and self.dmy != self.mdy

    def value(self, order: str | None) -> dt.date | None:
        return (self.dmy or self.mdy) if order is None else getattr(self, order)


def _date(year: str, month: str | int, day: str) -> dt.date | None:
    if len(year) not in (2, 4):
        return None
    full = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 70 else 1900)
    try:
        return dt.date(full, int(month), int(day)) if 1900 <= full < 2200 else None
    except (ValueError, OverflowError):
        return None


def _month_end(text: str) -> dt.date | None:
    """The last day of a month or quarter: 202506, 2025-06, 06/2025, Jun 2025 or 2025 Q2."""
    year, part = r"(?P<year>(?:19|20)\d\d)", r"(?P<part>q[1-4]|\d\d?|[a-z]{3,9})"
    match = re.fullmatch(rf"{year}[-/. ]?{part}", text) or re.fullmatch(
        rf"{part}[-/. ]+{year}", text
    )
    if match is None or (text.isdecimal() and len(text) != 6):
        return None
    written = match["part"]
    if written.isdecimal():
        month = int(written)
    else:
        month = 3 * int(written[1]) if written[1].isdecimal() else _month_number(written)
    first = _date(match["year"], month, "1")
    return first and first.replace(day=calendar.monthrange(first.year, month)[1])


def _month_number(name: str) -> int:
    """0 if the name is no month's."""
    months = enumerate(_MONTHS.split(), 1)
    return next(
        (number for number, month in months if len(name) >= 3 and month.startswith(name)), 0
    )


def read_date(text: str, zero: dt.date = EXCEL_ZERO, months: bool = False) -> Date:
    """Every reading of one cell. A day number counts from ``zero``.

    With ``months``, a month or a quarter with no day stands for its last day.

    >>> read_date("13/04/2025").order, read_date("03/04/2025").ambiguous
    ('dmy', True)
    """
    if _ISO.fullmatch(text):  # as most are
        only = _date(text[:4], text[5:7], text[8:])
        return Date(only, only)
    text = _TIME.sub("", text[:80].removeprefix(NATIVE).strip()).lower()
    if months and (end := _month_end(text)):
        return Date(end, end)
    text = re.sub(r"^(\d\d?)([a-z]{3,9})(\d\d|\d{4})$", r"\1 \2 \3", text)  # SAS: 01JAN2025
    only = None
    if re.fullmatch(r"[0-9]{8}(\.0+)?", text):
        only = _date(text[:4], text[4:6], text[6:8])
    elif re.fullmatch(r"[0-9]{5}([.,][0-9]+)?", text):
        only = zero + dt.timedelta(int(text[:5])) if int(text[:5]) in _EXCEL_DAYS else None
    elif len(parts := re.split(r"[-/., ]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))) == 3:
        digits = [part for part in parts if part.isascii() and part.isdecimal()]
        if len(digits) == 3:
            if len(parts[0]) != 4:
                return Date(_date(parts[2], parts[1], parts[0]), _date(parts[2], *parts[:2]))
            only = _date(*parts)
        elif len(digits) == 2:
            name = next(part for part in parts if part not in digits)
            day, year = digits[::-1] if len(digits[0]) == 4 else digits
            only = _date(year, _month_number(name), day)
    return Date(only, only)


def _anniversary(start: dt.date, years: int) -> dt.date:
    year = start.year + years
    return start.replace(year, day=min(start.day, calendar.monthrange(year, start.month)[1]))


def years_between(start: dt.date, end: dt.date, cancelled: bool = False) -> float:
    """Whole anniversaries, plus the days left over as a part of the next year.

    Cover that ends on the eve of its start's day of the month includes that last day, so both
    usual ways of writing a year give exactly 1. Cover that is ``cancelled`` ends as the day begins.

    >>> start = dt.date(2024, 1, 1)
    >>> [years_between(start, end) for end in (dt.date(2024, 12, 31), dt.date(2025, 1, 1))]
    [1.0, 1.0]
    """
    if not cancelled and end > start and (end + dt.timedelta(1)).day == start.day:
        end += dt.timedelta(1)
    whole = end.year - start.year - (_anniversary(start, end.year - start.year) > end)
    last, following = _anniversary(start, whole), _anniversary(start, whole + 1)
    return whole + (end - last).days / (following - last).days
