"""Read numbers as people and spreadsheets write them, and never guess at a decimal mark.

`read_number` takes one cell, which may have a currency, thousands separators, a suffix such as k or
MM, a percent sign, or brackets for a negative amount. It gives the value under a decimal point and
under a decimal comma. The choice between them is left to `columns.read_numbers`, which sees the
whole file.

A workbook's cells arrive as text too. Two characters from Unicode's private range, `NATIVE` and
`FAULTY`, mark those that were stored as numbers and those that hold an error.
"""

import math
import re
from typing import NamedTuple

NATIVE = "\ue000"
"""Marks a number that was stored as one, and so says nothing of the file's decimal mark.

After its digits, each behind a space, may come a currency or a percent sign, and `OWN_SCALE`."""
OWN_SCALE = "="
"""Says that the cell's number format has settled its scale, so that no header's applies."""
FAULTY = "\ue001"
"""Marks a workbook's cell that has no usable value. The reason follows it."""
ERROR_CELL = FAULTY + "it holds the error {}: mend the cell"

BLANKS = frozenset(["", "-", "--", "–", "—", "n/a", "na", "n.a.", "#n/a", "null", "none", "nan"])
DASHES = frozenset(["-", "--", "–", "—"])
WORDS_OR_BLANKS = frozenset(["na", "none"])
"""Blank among numbers. Among classes they are words, as in the region NA or the vendor None."""
ENDLESS = frozenset(["unlimited", "no limit", "inf", "+inf", "infinite", "infinity", "∞"])
"""Words for an infinite amount, as in a column of limits."""
CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|CNY|RMB|HKD|SGD|INR|BRL|MXN|ZAR|KRW|"
    "AED|ILS|TWD|THB|MYR|IDR|SAR|QAR|KWD|ISK|BGN|UAH|VND|ARS|CLP|KES|NGN|EGP"
)
# A currency's sign or code, such as $, US$, €, zł, kr. or EUR. Its letters may not continue a word.
CURRENCY = re.compile(
    rf"(?:(?<![a-z])(?:US|CA|AU|NZ|HK|[CARS]))?\$|[€£¥￥₹₩₽₺]|zł|Kč|(?<![a-z])(?:kr\.?|{CODES})(?![a-z])",
    re.IGNORECASE,
)
POWERS = {
    **dict.fromkeys(["k", "thousand", "thousands", "tsd"], 3),
    **dict.fromkeys(["lakh", "lakhs"], 5),
    **dict.fromkeys(["m", "mm", "mn", "mil", "mln", "mio", "million", "millions"], 6),
    **dict.fromkeys(["crore", "crores"], 7),
    **dict.fromkeys(["b", "bn", "mrd", "billion", "billions"], 9),
}
"""The powers of ten that may follow an amount, or stand in its header."""
# A power of ten that ends a number, as in 25k or "1,5 Mio.".
_SUFFIX = re.compile(rf"(?<=[0-9]) ?({'|'.join(POWERS)})\.?$", re.IGNORECASE)
_SPACES = re.compile(r"[\s\u00a0\u202f\u2009]+")
# Digits with any separators, and then an optional exponent, as in 1,250.5 or 1.00E+05.
_BODY = re.compile(r"([0-9.,' ]*[0-9][.,]?)(e[-+]?[0-9]{1,4})?", re.IGNORECASE)
# Groups of three digits with one separator throughout: 1,250,000 or 1'250'000 or 1 250 000.
_GROUPED_BY_COMMA = "[1-9][0-9]{0,2}(?P<g>[,' ])(?:[0-9]{3}(?P=g))*[0-9]{3}"
_GROUPED_BY_POINT = "[1-9][0-9]{0,2}(?P<g>[.' ])(?:[0-9]{3}(?P=g))*[0-9]{3}"
_LAKHS = "[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # the Indian grouping, as in 12,34,567
_FORMS = {
    ".": re.compile(rf"(?:[0-9]*|{_GROUPED_BY_COMMA}|{_LAKHS})(?:[.][0-9]*)?"),
    ",": re.compile(rf"(?:[0-9]*|{_GROUPED_BY_POINT})(?:[,][0-9]*)?"),
}
"""For each decimal mark, the ways in which digits and separators make a number."""
_LONGEST_NUMBER = 400  # characters; a longer cell is unreadable, and is not searched


class Number(NamedTuple):
    """A cell's value under a decimal point, and under a comma. An impossible reading is None."""

    point: float | None
    comma: float | None
    currency: str | None = None
    percent: bool = False
    scaled: bool = False
    """Whether it has a suffix of its own, as 25k has."""

    @property
    def mark(self) -> str | None:
        """The decimal mark that this cell proves, if any."""
        if (self.point is None) == (self.comma is None):
            return None
        return "," if self.point is None else "."

    @property
    def ambiguous(self) -> bool:
        if self.point is None or self.comma is None:
            return False
        return abs(self.point - self.comma) > 0  # unlike !=, this is false for a blank's NaN

    def value(self, mark: str | None) -> float | None:
        """The value under a decimal ``mark``, or with no mark whichever reading is possible."""
        if mark is None:
            return self.comma if self.point is None else self.point
        return self.point if mark == "." else self.comma


UNREADABLE = Number(None, None)


def _stored_number(text: str) -> Number:
    """A workbook's number, from its digits and the marks that follow them."""
    digits, *marks = text.split(" ")
    currency = next((mark for mark in marks if mark not in ("%", OWN_SCALE)), None)
    value = float(digits)
    return Number(value, value, currency, percent="%" in marks, scaled=OWN_SCALE in marks)


def _is_at_an_end(currency: str, text: str) -> bool:
    """Whether a currency stands before or after all the digits, as in "-$5" or "(5 €)"."""
    escaped = re.escape(currency)
    return bool(re.search(rf"^[-+( ]*{escaped}|{escaped}[-) ]*$", text))


def _split_sign(text: str) -> tuple[bool, str]:
    """Whether a number is negative, as -5, (5) and 5- are, and its text without the sign."""
    if text.startswith("(") and text.endswith(")"):
        return True, text[1:-1].strip()
    if text[0] in "+-":
        return text[0] == "-", text[1:].strip()
    if text.endswith((",-", ".-")):  # the dash of "500,-" stands for no cents
        return False, text[:-1] + "0"
    if text.endswith("-"):
        return True, text[:-1].strip()
    return False, text


def _value_under(mark: str, body: re.Match[str], negative: bool, power: int) -> float | None:
    """The value of a match of `_BODY`, times 10^``power``, if ``mark`` can be its decimal mark."""
    digits, written_exponent = body.groups()
    if not _FORMS[mark].fullmatch(digits):
        return None
    ungrouped = re.sub(rf"[^0-9{mark}]", "", digits)
    if written_exponent:
        if ungrouped != digits:  # scientific notation has no thousands separator
            return None
        power += int(written_exponent[1:])
    # The power goes into the text, so that the value is rounded only once.
    return float(f"{'-' if negative else ''}{ungrouped.replace(',', '.')}e{power}")


def read_number(text: str) -> Number:
    """Every reading of one cell. A blank reads as NaN.

    >>> read_number("12.500,50 €")
    Number(point=None, comma=12500.5, currency='€', percent=False, scaled=False)
    >>> read_number("(1,250)")[:2]
    (-1250.0, -1.25)
    >>> read_number("$2.5MM").point
    2500000.0
    """
    if text.startswith(NATIVE):
        return _stored_number(text[1:])
    # A typesetter's minus and apostrophe count as the plain ones.
    text = _SPACES.sub(" ", text).strip().replace("−", "-").replace("’", "'").lstrip("'")
    currencies = CURRENCY.findall(text)
    currency = currencies[0] if currencies else None
    if len(currencies) == 1 and _is_at_an_end(currencies[0], text):
        text = CURRENCY.sub("", text).strip()
        if text in DASHES:  # the accounting format writes zero as $ -
            return Number(0.0, 0.0, currency)
    word = text.lower()
    if word in BLANKS:
        return Number(math.nan, math.nan)
    if word in ENDLESS:
        return Number(math.inf, math.inf)
    if word == "nil":
        return Number(0.0, 0.0)

    negative, text = _split_sign(text)
    percent = text.endswith("%")
    power = -2 if percent else 0
    if suffix := _SUFFIX.search(text[-20:]):
        text = text.removesuffix(suffix[0])
        power += POWERS[suffix[1].lower()]
    if len(text) >= _LONGEST_NUMBER or (percent and currency):
        return UNREADABLE
    body = _BODY.fullmatch(text.removesuffix("%").strip())
    if body is None:
        return UNREADABLE
    point = _value_under(".", body, negative, power)
    comma = _value_under(",", body, negative, power)
    if any(value is not None and math.isinf(value) for value in (point, comma)):  # as 1e999 is
        return UNREADABLE
    return Number(point, comma, currency, percent, scaled=bool(suffix))
