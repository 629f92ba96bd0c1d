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
# A time of day after a date, with any zone: "T09:30:00Z", " 9:30 AM", or SAS's ":09:30:00".
_TIME = re.compile(
    r"(?:T|,?\s+|(?<=\d{4}):|(?<=[a-z]\d\d):)\d{1,2}:\d\d(:\d\d(\.\d+)?)?"
    r"\s*([ap]m|z|utc|[-+]\d\d(:?\d\d)?)?$",
    re.I,
)
EXCEL_ZERO = dt.date(1899, 12, 30)
EXCEL_1904_ZERO = dt.date(1904, 1, 1)
"""The days from which a workbook counts, in each of its two date systems."""
PLACEHOLDER = (
    r"(?i)(^|\D)(9999|2999|1900|1899|1753|0001)(\D|$)|^[^1-9a-z]*0[^1-9a-z]*$|^1970-01-01"
    r"|^2262-04-11|^1816-03-(29|30)"
    r"|^\D?(99991231|29991231|19000101|18991230|2958465|9{6,8})$"
)
"""What databases write for no date: the ends of their calendars, and zeros.

It matches 9999-12-31, 01/01/1900, 0000-00-00, 1970-01-01, 99991231, and 2958465, which is the last
day that a workbook can number. 9999-12-31 in nanoseconds stops at 2262, or wraps to 1816."""
# 1954 to 2119: a year or a count typed into a date column must not pass for a day number.
_EXCEL_DAYS = range(20_000, 80_000)


class Date(NamedTuple):
    """A cell's date if days come first, and if months do. An impossible reading is None."""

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
        """The date under ``order``, or with no order whichever reading is possible."""
        if order is None:
            return self.dmy or self.mdy
        return self.dmy if order == "dmy" else self.mdy


def _date(year: str, month: str | int, day: str) -> dt.date | None:
    """The date, if it exists and is in 1900 to 2199. A year of two digits is in 1970 to 2069."""
    if len(year) not in (2, 4):
        return None
    full_year = int(year)
    if len(year) == 2:
        full_year += 2000 if full_year < 70 else 1900
    try:
        return dt.date(full_year, int(month), int(day)) if 1900 <= full_year < 2200 else None
    except (ValueError, OverflowError):
        return None


def _month_end(text: str) -> dt.date | None:
    """The last day of a month, quarter or year: 202506, 06/2025, Jun 2025, 2025 Q2 or 2025."""
    if re.fullmatch(r"(19|20)\d\d", text):
        return dt.date(int(text), 12, 31)
    year = r"(?P<year>(?:19|20)\d\d)"
    part = r"(?P<part>q[1-4]|\d\d?|[a-z]{3,9})"  # a quarter, a month's number, or its name
    found = re.fullmatch(f"{year}[-/. ]?{part}", text) or re.fullmatch(f"{part}[-/. ]+{year}", text)
    if found is None or (text.isdecimal() and len(text) != 6):  # five digits are a day number
        return None
    written = found["part"]
    if written.isdecimal():
        month = int(written)
    elif written[1].isdecimal():
        month = 3 * int(written[1])
    else:
        month = _month_number(written)
    first = _date(found["year"], month, "1")
    return first and first.replace(day=calendar.monthrange(first.year, month)[1])


def _month_number(name: str) -> int:
    """The number of the month that starts with these three or more letters, or 0 if none does."""
    for number, month in enumerate(_MONTHS.split(), 1):
        if len(name) >= 3 and month.startswith(name):
            return number
    return 0


def _in_either_order(date: dt.date | None) -> Date:
    """The readings of a cell whose form leaves no doubt of the order."""
    return Date(date, date)


def _from_three_parts(text: str) -> Date:
    """The readings of a day, month and year, as in 03/04/2025, 2025.4.3 or "april 3rd, 2025"."""
    parts = re.split(r"[-/., ]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    numbers = [part for part in parts if part.isascii() and part.isdecimal()]
    if len(parts) != 3 or len(numbers) < 2:
        return Date(None, None)
    year_is_first = len(numbers[0]) == 4
    if len(numbers) == 2:
        month_name = next(part for part in parts if part not in numbers)
        day, year = reversed(numbers) if year_is_first else numbers
        return _in_either_order(_date(year, _month_number(month_name), day))
    if year_is_first:
        return _in_either_order(_date(*parts))
    first, second, year = parts
    return Date(dmy=_date(year, month=second, day=first), mdy=_date(year, month=first, day=second))


def read_date(text: str, zero: dt.date = EXCEL_ZERO, months: bool = False) -> Date:
    """Every reading of one cell. A day number counts from ``zero``.

    With ``months``, a month or a quarter with no day stands for its last day.

    >>> read_date("13/04/2025").order, read_date("03/04/2025").ambiguous
    ('dmy', True)
    """
    if _ISO.fullmatch(text):  # the commonest form, so it is tried before any cleaning
        return _in_either_order(_date(text[:4], text[5:7], text[8:]))
    text = _TIME.sub("", text[:80].removeprefix(NATIVE).strip()).lower()
    if months and (month_end := _month_end(text)):
        return _in_either_order(month_end)
    text = re.sub(r"^(\d\d?)([a-z]{3,9})(\d\d|\d{4})$", r"\1 \2 \3", text)  # SAS: 01JAN2025
    if re.fullmatch(r"[0-9]{8}(\.0+)?", text):  # 20250403
        return _in_either_order(_date(text[:4], text[4:6], text[6:8]))
    if re.fullmatch(r"[0-9]{5}([.,][0-9]+)?", text):  # a day number, whose fraction is the time
        days = int(text[:5])
        return _in_either_order(zero + dt.timedelta(days) if days in _EXCEL_DAYS else None)
    return _from_three_parts(text)


def _anniversary(start: dt.date, years: int) -> dt.date:
    """The same day some years later. The 29th of February becomes the 28th where it must."""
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
    whole_years = end.year - start.year
    if _anniversary(start, whole_years) > end:
        whole_years -= 1
    last = _anniversary(start, whole_years)
    following = _anniversary(start, whole_years + 1)
    return whole_years + (end - last).days / (following - last).days
