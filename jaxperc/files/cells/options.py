"""The choices that every reader takes, as keyword arguments or as flags."""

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
    return {
        **reading,
        "set": dict(reading.get("set") or {}),
        "columns": dict(reading.get("columns") or {}),
        "scale": {name: _factor(name, x) for name, x in (reading.get("scale") or {}).items()},
        "exchange": exchange_of(reading),
        "delimiter": delimiter,
        "decimal": _one_of(reading, "decimal", _DECIMALS),
        "date_order": _one_of(reading, "date_order", _ORDERS),
    }
