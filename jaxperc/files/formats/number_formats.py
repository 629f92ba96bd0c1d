"""What a cell's number format says of its value: a currency, a percentage, or a scale.

A workbook stores a bare number, and often only its format says that it is in euros or is shown in
millions. `shown` reads a format's code into a `Shown`. `number_cell` then writes the stored number
as text with those marks, so that cells from workbooks and from CSV go through the same
`read_number`.
"""

import functools
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxperc.files.cells.numbers import CODES, CURRENCY, NATIVE, OWN_SCALE, POWERS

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
_CURRENCIES = {place: x.split()[0] for x in _LOCALES.split("|") for place in x.split()[1:]}
TAGGED = re.compile(r"\[\$([^\]-]+)(?:-([^\]]*))?\]")
_SHARED_SIGNS = ("$", "¥", "￥", "kr", "kr.")
_THOUSANDS = re.compile(rf"[Tk](€|{CODES})")
_EXACT = 1e15  # a spreadsheet keeps 15 digits


class Shown(NamedTuple):
    factor: float = 1.0
    """From the stored number to the one that the cell means."""
    marks: str = ""
    digits: int = 1
    """To which a key such as 007 is padded."""
    unknown: str | None = None
    """A currency's sign that cannot be told."""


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
    # Above its last four digits, a locale's number only chooses a calendar and numerals.
    place = locale.rpartition("-")[2].upper()[-4:].lstrip("0")
    return _CURRENCIES.get(place)


def has_other_dollars(formats: Iterable[str]) -> bool:
    tags = (tag for text in formats for tag in TAGGED.findall(text))
    return any(sign == "$" and tagged_currency(sign, x) not in ("$", "USD") for sign, x in tags)


@functools.lru_cache(256)
def shown(number_format: str, other_dollars: bool) -> Shown:
    """What a number format says of the cells that have it.

    Programs put the US locale on any dollar. So it means USD only if the workbook's formats have
    ``other_dollars`` too.
    """
    if set(number_format) == {"0"}:
        return Shown(digits=len(number_format))
    positive = re.sub(r"[_*].", "", number_format).partition(";")[0]
    tag = TAGGED.search(positive)
    positive = re.sub(r"\[[^\]]*\]", "", positive)
    literal = "".join(a or b for a, b in re.findall(r'"([^"]*)"|\\(.)', positive))
    pattern = re.sub(r'"[^"]*"|\\.', "", positive)
    if "%" in pattern:
        return Shown(marks=" %")
    if "%" in literal:  # the sign is only drawn, so the cell holds 5 and means 5%
        return Shown(0.01, " %")
    currency, unknown = None, None
    if tag:
        currency = tagged_currency(tag[1], tag[2])
        unknown = None if currency else tag[0]
        if tag[1] == "$" and currency == "USD" and not other_dollars:
            currency = "$"
    elif sign := CURRENCY.search(re.sub(r'["\\]', "", positive)):
        currency = sign[0]
    marks = f" {currency}" if currency else ""
    # Each comma after the digits shows the number divided by 1,000. A suffix multiplies it again.
    commas = re.search(r"[0#?](,+)[^0#?]*$", pattern)
    hidden = 3 * len(commas[1]) if commas else 0
    suffix = CURRENCY.sub("", literal + re.sub(r"[^A-Za-z]", "", pattern)).strip(" .").lower()
    if suffix == ",000" or _THOUSANDS.fullmatch(literal.strip()):
        suffix = "k"
    if hidden or suffix in POWERS:
        return Shown(
            10.0 ** (POWERS.get(suffix, hidden) - hidden), f"{marks} {OWN_SCALE}", 1, unknown
        )
    return Shown(1.0, marks, 1, unknown)


def number_cell(value: float, form: Shown) -> str:
    """A stored number as the text that `read_number` takes."""
    if form.factor != 1:
        value = value * form.factor if form.factor > 1 else value / round(1 / form.factor)
    if value % 1 == 0 and abs(value) < _EXACT:
        return f"{NATIVE}{int(value):0{form.digits}d}{form.marks}"
    return f"{NATIVE}{value}{form.marks}"
