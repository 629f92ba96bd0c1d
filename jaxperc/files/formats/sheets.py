"""What the readers of workbooks have in common.

Each reader is a `Workbook`, which gives a sheet as *records*: a list of cells for each row, as text
or None. A file stores a merged cell's value only at its top left, so `spread_merged` copies it to
the cells where a person would read it.

A workbook stores a bare number, and often only its format says that it is in euros or is shown in
millions. `read_format` turns a format's code, such as ``#,##0.0,,"M"``, into a `NumberFormat`.
`number_cell` then writes the stored number as text with those marks, so that cells from workbooks
and from CSV go through the same `read_number`.
"""

import datetime as dt
import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

from jaxperc.files.cells.numbers import CODES, CURRENCY, FAULTY, NATIVE, OWN_SCALE, POWERS

# [$kr-414] is a sign and a Windows locale, which newer files write as [$kr-nb-NO]. Each entry is
# a currency, its country, and that country's locales.
_LOCALES = (
    "USD US 409 540A|AUD AU C09|CAD CA 1009 C0C|NZD NZ 1409 481|MXN MX 80A|SGD SG 1004 4809"
    "|HKD HK C04 3C09|TWD TW 404|ARS AR 2C0A|CLP CL 340A|COP CO 240A|BRL BR 416|JPY JP 411"
    "|CNY CN 804|NOK NO 414 814|SEK SE 41D|DKK DK 406|ISK IS 40F|ZAR ZA 1C09 436|HUF HU 40E"
    "|CHF CH 807 100C 810|PLN PL 415|CZK CZ 405|RON RO 418|BGN BG 402|RUB RU 419|UAH UA 422"
    "|TRY TR 41F|ILS IL 40D|SAR SA 401|AED AE 3801|EGP EG C01|INR IN 4009 439|THB TH 41E"
    "|MYR MY 43E 4409|IDR ID 421|PHP PH 3409 464|VND VN 42A|KRW KR 412|PEN PE 280A|GBP GB 809"
)
_CURRENCY_OF_LOCALE = {x: code for code, *rest in map(str.split, _LOCALES.split("|")) for x in rest}
# A currency's tag, as in [$€-407] or [$USD]. Group 1 is its sign, and group 2 any locale.
TAGGED = re.compile(r"\[\$([^\]-]+)(?:-([^\]]*))?\]")
_SHARED_SIGNS = ("$", "¥", "￥", "kr", "kr.")
_THOUSANDS = re.compile(rf"[Tk](€|{CODES})")  # thousands of a currency, as in T€ or kEUR
# Text that a format shows as it is: "in quotation marks" (group 1), or after a backslash (group 2).
_LITERAL = re.compile(r'"([^"]*)"|\\(.)')
_EXACT = 1e15  # a spreadsheet keeps 15 digits


class NumberFormat(NamedTuple):
    """What a number format adds to the numbers that are stored under it."""

    factor: float = 1.0
    """Turns the stored number into the one that the cell means."""
    marks: str = ""
    """What follows the digits in the cell's text: see `numbers.NATIVE`."""
    digits: int = 1
    """The width to which a key such as 007 is padded with zeros."""
    unknown_tag: str | None = None
    """The format's currency tag, if its currency cannot be told."""


def tagged_currency(sign: str, locale: str | None) -> str | None:
    """The currency that a format's tag means by its sign and locale, or None if it is not known.

    >>> tagged_currency("kr", "414"), tagged_currency("$", "en-AU"), tagged_currency("SAR", None)
    ('NOK', 'AUD', 'SAR')
    """
    sign = sign.strip()
    if re.fullmatch("[A-Z]{3}", sign) or (CURRENCY.fullmatch(sign) and sign not in _SHARED_SIGNS):
        return sign
    if not locale:
        return sign if sign in _SHARED_SIGNS else None
    country_or_number = locale.rpartition("-")[2].upper()
    # Above its last four digits, a locale's number only chooses a calendar and numerals.
    return _CURRENCY_OF_LOCALE.get(country_or_number[-4:].lstrip("0"))


def has_other_dollars(formats: Iterable[str]) -> bool:
    """Whether any of these formats has a dollar sign whose locale is not that of the US."""
    tags = (tag for text in formats for tag in TAGGED.findall(text))
    return any(x == "$" and tagged_currency(x, locale) not in ("$", "USD") for x, locale in tags)


def _currency(tag: re.Match[str] | None, code: str, other_dollars: bool) -> str | None:
    """A format's currency: that of its ``tag`` if it has one, or else a sign in its ``code``."""
    if tag is None:
        sign = CURRENCY.search(re.sub(r'["\\]', "", code))
        return sign[0] if sign else None
    currency = tagged_currency(tag[1], tag[2])
    return "$" if tag[1] == "$" and currency == "USD" and not other_dollars else currency


def _scale_factor(literal: str, pattern: str) -> float | None:
    """The factor from a stored number to the amount, or None if the format has no scale.

    Each comma after the digits of the ``pattern`` shows the number divided by 1,000. A suffix such
    as k, which is usually in the ``literal`` text, multiplies it again. So ``0,"k"`` shows 5000 as
    5k and has the factor 1, while ``0"k"`` shows 5 as 5k and has the factor 1,000.
    """
    commas = re.search(r"[0#?](,+)[^0#?]*$", pattern)
    hidden_power = 3 * len(commas[1]) if commas else 0
    letters = re.sub(r"[^A-Za-z]", "", pattern)
    suffix = CURRENCY.sub("", literal + letters).strip(" .").lower()
    if suffix == ",000" or _THOUSANDS.fullmatch(literal.strip()):
        suffix = "k"
    if suffix in POWERS:
        return 10.0 ** (POWERS[suffix] - hidden_power)
    return 1.0 if hidden_power else None


@functools.lru_cache(256)
def read_format(code: str, other_dollars: bool) -> NumberFormat:
    """What the number format with this ``code`` says of the cells that have it.

    Programs put the US locale on any dollar. So it means USD only if the workbook's formats have
    ``other_dollars`` too.

    >>> read_format('[$€-407] #,##0"k"', other_dollars=False)
    NumberFormat(factor=1000.0, marks=' € =', digits=1, unknown_tag=None)
    """
    if set(code) == {"0"}:
        return NumberFormat(digits=len(code))
    # _x and *x only pad the cell, and the first section is for positive numbers.
    code = re.sub(r"[_*].", "", code).partition(";")[0]
    tag = TAGGED.search(code)
    code = re.sub(r"\[[^\]]*\]", "", code)  # tags, colours and conditions
    literal = "".join(quoted or escaped for quoted, escaped in _LITERAL.findall(code))
    pattern = _LITERAL.sub("", code)
    if "%" in pattern:
        return NumberFormat(marks=" %")
    if "%" in literal:  # the sign is only drawn, so the cell holds 5 and means 5%
        return NumberFormat(0.01, " %")
    currency = _currency(tag, code, other_dollars)
    unknown_tag = tag[0] if tag and not currency else None
    marks = f" {currency}" if currency else ""
    factor = _scale_factor(literal, pattern)
    if factor is None:
        return NumberFormat(marks=marks, unknown_tag=unknown_tag)
    return NumberFormat(factor, f"{marks} {OWN_SCALE}", unknown_tag=unknown_tag)


def number_cell(value: float, form: NumberFormat) -> str:
    """A stored number as the text that `read_number` takes."""
    if form.factor > 1:
        value = value * form.factor
    elif form.factor < 1:  # dividing by 100 is rounded correctly, and multiplying by 0.01 is not
        value = value / round(1 / form.factor)
    if value % 1 == 0 and abs(value) < _EXACT:
        return f"{NATIVE}{int(value):0{form.digits}d}{form.marks}"
    return f"{NATIVE}{value}{form.marks}"


Record = list[str | None]
Span = tuple[int, int, int, int]
"""A range's left, top, right and bottom, counted from 1."""


class Workbook(Protocol):
    """An open workbook, whose sheets go by their positions among ``titles``."""

    titles: Sequence[str]
    visible: Sequence[bool]
    day_zero: dt.date
    """The day from which its day numbers count."""
    formats_known: bool
    """Whether its cells come with what their number formats say."""

    def top(self, sheet: int, count: int) -> list[Record]:
        """The first rows of a sheet, quickly."""

    def records(self, sheet: int) -> list[Record]:
        """All its rows, as a reader of the sheet would understand them."""


def covered(records: list[Record], spans: list[Span]) -> Iterator[tuple[str | None, Record, slice]]:
    """For each row of each range: the range's first cell, the row, and the range's columns."""
    for left, top, right, bottom in spans:
        for record in records[top - 1 : bottom]:
            top_record = records[top - 1]
            first = top_record[left - 1] if left <= len(top_record) else None
            yield first, record, slice(left - 1, right)


def fill(record: Record, places: slice, value: str) -> None:
    """Put ``value`` in these cells of a row, which is lengthened if it must be."""
    record += [None] * (places.stop - len(record))
    record[places] = [value] * (places.stop - places.start)


def spread_merged(records: list[Record], spans: list[Span]) -> None:
    """Copy each merged cell, in place, to the cells that it covers.

    A number or an error fills the whole range. Text fills only the range's first column, since text
    that runs across columns is a heading. A row with no cell of its own stays empty, since it only
    makes the row above it taller.
    """
    for first, record, places in covered(records, spans):
        if first and any(record):
            column = slice(places.start, places.start + 1)
            fill(record, places if first.startswith((NATIVE, FAULTY)) else column, first)
