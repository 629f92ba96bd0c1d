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

BLANKS = frozenset(["", "-", "--", "–", "—", "n/a", "na", "n.a.", "#n/a", "null", "none", "nan"])
DASHES = frozenset(["-", "--", "–", "—"])
WORDS_OR_BLANKS = frozenset(["na", "none"])
"""Blank among numbers. Among classes they are words, as in the region NA or the vendor None."""
ENDLESS = frozenset(["unlimited", "no limit", "inf", "+inf", "infinite", "infinity", "∞"])
CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|CNY|RMB|HKD|SGD|INR|BRL|MXN|ZAR|KRW|"
    "AED|ILS|TWD|THB|MYR|IDR|SAR|QAR|KWD|ISK|BGN|UAH|VND|ARS|CLP|KES|NGN|EGP"
)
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
_SUFFIX = re.compile(rf"(?<=[0-9]) ?({'|'.join(POWERS)})\.?$", re.IGNORECASE)
_SPACES = re.compile(r"[\s\u00a0\u202f\u2009]+")
_BODY = re.compile(r"([0-9.,' ]*[0-9][.,]?)(e[-+]?[0-9]{1,4})?", re.IGNORECASE)
_FORMS = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?P<g>[{other}' ])(?:[0-9]{{3}}(?P=g))*[0-9]{{3}}{lakhs})"
        rf"(?:[{mark}][0-9]*)?"
    )
    for mark, other, lakhs in ((".", ",", "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"), (",", ".", ""))
}


class Number(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma. None: it cannot be."""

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
        return (
            self.point is not None and self.comma is not None and abs(self.point - self.comma) > 0
        )

    def value(self, mark: str | None) -> float | None:
        if mark is None:
            return self.comma if self.point is None else self.point
        return self.point if mark == "." else self.comma


UNREADABLE = Number(None, None)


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
        digits, *marks = text[1:].split(" ")
        currency = next((mark for mark in marks if mark not in ("%", OWN_SCALE)), None)
        return Number(float(digits), float(digits), currency, "%" in marks, OWN_SCALE in marks)
    text = _SPACES.sub(" ", text).strip().replace("−", "-").replace("’", "'").lstrip("'")
    signs = CURRENCY.findall(text)
    sign = re.escape(signs[0]) if len(signs) == 1 else ""
    if sign and re.search(rf"^[-+( ]*{sign}|{sign}[-) ]*$", text):
        text = CURRENCY.sub("", text).strip()
        if text in DASHES:  # the accounting format writes zero as $ -
            return Number(0.0, 0.0, signs[0])
    if text.lower() in BLANKS or text.lower() in ENDLESS:
        value = math.nan if text.lower() in BLANKS else math.inf
        return Number(value, value)
    if text.lower() == "nil":
        return Number(0.0, 0.0)
    negative = text.startswith("(") and text.endswith(")")
    if negative:
        text = text[1:-1].strip()
    elif text[0] in "+-":
        negative, text = text[0] == "-", text[1:].strip()
    elif text.endswith((",-", ".-")):
        text = text[:-1] + "0"
    elif text.endswith("-"):
        negative, text = True, text[:-1].strip()
    percent = text.endswith("%")
    suffix = _SUFFIX.search(text[-20:])
    text = text.removesuffix(suffix[0]) if suffix else text
    body = _BODY.fullmatch(text.removesuffix("%").strip()) if len(text) < 400 else None
    if body is None or (percent and signs):
        return UNREADABLE
    digits, exponent = body[1], int((body[2] or "e0")[1:]) - 2 * percent
    exponent += POWERS[suffix[1].lower()] if suffix else 0

    def under(mark: str) -> float | None:
        plain = re.sub(rf"[^0-9{mark}]", "", digits)
        if not _FORMS[mark].fullmatch(digits) or (body[2] and plain != digits):
            return None
        return float(f"{'-' * negative}{plain.replace(',', '.')}e{exponent}")

    readings = under("."), under(",")
    if math.inf in map(abs, filter(None, readings)):
        return UNREADABLE
    return Number(*readings, signs[0] if signs else None, percent, bool(suffix))
