"""The choices that every reader takes, as keyword arguments or as flags.

They travel together as a `Reading`. Each key is a flag of the command, so ``date_order`` is
``--date-order``. `checked` validates them and gives each one spelling, so that no reader needs to.
"""

import codecs
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from jaxperc.files.cells.currency import Exchange
from jaxperc.files.cells.numbers import read_number
from jaxperc.messages import InputError, listing

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|"}
_DECIMALS = {"point": ".", "dot": ".", ".": ".", "comma": ",", ",": ","}
_ORDERS = {"dmy": "dmy", "day-first": "dmy", "mdy": "mdy", "month-first": "mdy"}
WHOLE, OUR_SHARE, GROUND_UP, ANNUAL, TERM = BASES = "100%", "share", "ground-up", "annual", "term"
"""What an amount can be stated for. The first three exclude each other, as do the last two."""
INSURER, INSURED = PARTIES = "insurer", "insured"
"""Whose part a coverage's coinsurance is."""


class Reading(TypedDict, total=False):
    set: Mapping[str, Any]
    columns: Mapping[str, str]
    ignore: Sequence[str]
    skip_invalid: bool
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    date_order: str | None
    scale: Mapping[str, float | str]
    exchange: Mapping[str, float | str]
    basis: Mapping[str, str]
    status: str | Sequence[str]


def _one_of(reading: Reading, name: str, choices: Mapping[str, str]) -> str | None:
    given = reading.get(name)
    if given is not None and str(given).lower() not in choices:
        flag = name.replace("_", "-")
        raise InputError(f"--{flag} is {given!r}: use one of {' '.join(choices)}")
    return None if given is None else choices[str(given).lower()]


def _factor(name: str, given: float | str) -> float:
    factor = read_number(given).point if isinstance(given, str) else given
    if factor is None or not 0 < factor < math.inf:
        raise InputError(f"--scale {name}={given}: give a factor above 0, such as 1000.")
    return factor


def _basis(name: str, given: str) -> str:
    words = set(str(given).lower().replace("ground up", GROUND_UP).replace(",", " ").split())
    if name.lower().startswith("share_"):
        if len(words) != 1 or words - {*PARTIES}:
            raise InputError(f"--basis {name}={given}: use {INSURER} or {INSURED}.")
    elif not words or words - {*BASES} or len(words & {*BASES[:3]}) > 1 or {ANNUAL, TERM} <= words:
        raise InputError(f"--basis {name}={given}: use one of {listing(BASES)}.")
    return " ".join(sorted(words))


def exchange_of(reading: Reading) -> Exchange:
    rates = reading.get("exchange")
    return rates if isinstance(rates, Exchange) else Exchange({} if rates is None else rates)


def checked(reading: Reading) -> Reading:
    """The same choices, each in one spelling."""
    if unknown := reading.keys() - Reading.__annotations__.keys():
        raise TypeError(f"Unexpected keyword arguments: {listing(sorted(unknown))}.")
    delimiter, encoding = reading.get("delimiter"), reading.get("encoding")
    delimiter = _DELIMITERS.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter.encode()) != 1 or delimiter in '"\r\n'):
        raise InputError(f"--delimiter is {delimiter!r}: give one character, or tab.")
    try:
        b"\0\0\0\0".decode(codecs.lookup(encoding or "utf-8").name)
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}: try utf-8 or cp1252.") from None
    status = reading.get("status") or ()
    statuses = status if isinstance(status, str) else ",".join(status)
    return {
        **reading,
        "basis": {name: _basis(name, x) for name, x in (reading.get("basis") or {}).items()},
        "status": [word.strip() for word in statuses.split(",") if word.strip()],
        "set": dict(reading.get("set") or {}),
        "columns": dict(reading.get("columns") or {}),
        "scale": {name: _factor(name, x) for name, x in (reading.get("scale") or {}).items()},
        "exchange": exchange_of(reading),
        "delimiter": delimiter,
        "decimal": _one_of(reading, "decimal", _DECIMALS),
        "date_order": _one_of(reading, "date_order", _ORDERS),
    }
