"""The choices that every reader takes, as keyword arguments or as flags.

They travel together as a `Reading`. Each key is a flag of the command, so ``date_order`` is
``--date-order``. `checked` validates them and gives each one spelling, so that no reader needs to.
"""

import codecs
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from jaxperc.files.cells.currency import Exchange, read_exchange
from jaxperc.files.cells.numbers import read_number
from jaxperc.messages import InputError, listing

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|"}
_DECIMALS = {"point": ".", "dot": ".", ".": ".", "comma": ",", ",": ","}
_ORDERS = {"dmy": "dmy", "day-first": "dmy", "mdy": "mdy", "month-first": "mdy"}
WHOLE = "100%"
OUR_SHARE = "share"
GROUND_UP = "ground-up"
ANNUAL = "annual"
TERM = "term"
CHANGE = "change"
BALANCE = "balance"
UNAPPLIED = "unapplied"
_CHOICES = {WHOLE, OUR_SHARE, GROUND_UP}, {ANNUAL, TERM}, {CHANGE, BALANCE}, {UNAPPLIED}
BASES = tuple(word for choice in _CHOICES for word in sorted(choice))
"""What an amount can be stated for. It has at most one word of each choice."""
_ACTIONS = ("add", "subtract", "reserve", "skip")
INSURER = "insurer"
INSURED = "insured"
PARTIES = (INSURER, INSURED)
"""Whose part a share, or a coinsurance, is."""


class Reading(TypedDict, total=False):
    """The user's choices of how to read a table. Each may be left out.

    Attributes:
        set: A value by name, which fills an absent column and blank cells.
        columns: The header that holds each name, or several headers joined by ``+`` and ``-``.
        ignore: Headers to leave unread, with no question.
        ignore_rest: Whether no unread column matters.
        accept: Topics of doubt on which to go on, from `jaxperc.asking.TOPICS`.
        config: A TOML file of flags.
        skip_invalid: Whether to go on without the invalid rows.
        sheet: A workbook's sheet, by its name or its number from 1.
        encoding: The encoding of a text file.
        delimiter: The character between the cells of a text file.
        decimal: The decimal mark, a point or a comma.
        date_order: Whether days or months come first, as ``dmy`` or ``mdy``.
        scale: A factor by name, which multiplies that column whatever its header says.
        exchange: What one unit of each currency is worth in the currency of the results.
        basis: What each named column is stated for, in the words of `BASES` or `PARTIES`.
        status: The statuses of the policies to keep beside the bound ones.
        levels: For each ``COLUMN:WORD``, the level of a class that the word means.
        transactions: For each kind of row in a ledger: add, subtract, reserve or skip.
        policy_rows: Whether the rows of one policy are ``joined`` or ``separate``.
    """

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
    ignore_rest: bool
    accept: str | Sequence[str]
    config: str | os.PathLike[str] | None
    levels: Mapping[str, str]
    transactions: Mapping[str, str]
    policy_rows: str | None


def _one_of(reading: Reading, name: str, choices: Mapping[str, str]) -> str | None:
    """Our spelling of the choice ``name``, which must be a key of ``choices`` if it is given."""
    given = reading.get(name)
    if given is None:
        return None
    if str(given).lower() not in choices:
        raise InputError(f"--{name.replace('_', '-')} is {given!r}: use one of {' '.join(choices)}")
    return choices[str(given).lower()]


def _factor(name: str, given: float | str) -> float:
    factor = read_number(given).point if isinstance(given, str) else given
    if factor is None or not 0 < factor < math.inf:
        raise InputError(f"--scale {name}={given}: give a factor above 0, such as 1000.")
    return factor


def _basis(name: str, given: str) -> str:
    """The value of ``--basis`` for one column, as sorted words with a space between them."""
    text = str(given).lower().replace("ground up", GROUND_UP)
    words = set(text.replace(",", " ").split())
    if name.lower().startswith("share"):
        if len(words) != 1 or not words.issubset(PARTIES):
            raise InputError(f"--basis {name}={given}: use {INSURER} or {INSURED}.")
    elif not words or not words.issubset(BASES) or any(len(words & x) > 1 for x in _CHOICES):
        raise InputError(f"--basis {name}={given}: use one of {listing(BASES)}.")
    return " ".join(sorted(words))


def for_small_table(reading: Reading) -> Reading:
    """The choices that also hold for a table of causes, events or devices."""
    return {
        "ignore": reading.get("ignore", ()),
        "ignore_rest": reading.get("ignore_rest", False),
        "encoding": reading.get("encoding"),
        "decimal": reading.get("decimal"),
    }


def exchange_of(reading: Reading) -> Exchange:
    rates = reading.get("exchange")
    return rates if isinstance(rates, Exchange) else read_exchange({} if rates is None else rates)


def checked(reading: Reading) -> Reading:
    """The same choices, each in one spelling. A key that `Reading` lacks is a `TypeError`."""
    if unknown := reading.keys() - Reading.__annotations__.keys():
        raise TypeError(f"Unexpected keyword arguments: {listing(sorted(unknown))}.")
    delimiter = reading.get("delimiter")
    delimiter = _DELIMITERS.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter.encode()) != 1 or delimiter in '"\r\n'):
        raise InputError(f"--delimiter is {delimiter!r}: give one character, or tab.")
    encoding = reading.get("encoding")
    try:
        # Decoding something also refuses the codecs that do not give text, such as base64.
        b"\0\0\0\0".decode(codecs.lookup(encoding or "utf-8").name)
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}: try utf-8 or cp1252.") from None
    for kind, action in reading.get("transactions", {}).items():
        if action not in _ACTIONS:
            raise InputError(f"--transaction {kind}={action}: use {listing(_ACTIONS)}.")
    status = reading.get("status") or ()
    statuses = status if isinstance(status, str) else ",".join(status)
    ignored = reading.get("ignore") or ()
    return {
        **reading,
        "ignore": [ignored] if isinstance(ignored, str) else ignored,
        "basis": {name: _basis(name, x) for name, x in (reading.get("basis") or {}).items()},
        "status": [word.strip() for word in statuses.split(",") if word.strip()],
        "set": dict(reading.get("set") or {}),
        "columns": dict(reading.get("columns") or {}),
        "scale": {name: _factor(name, x) for name, x in (reading.get("scale") or {}).items()},
        "exchange": exchange_of(reading),
        "delimiter": delimiter,
        "policy_rows": _one_of(reading, "policy_rows", {x: x for x in ("joined", "separate")}),
        "decimal": _one_of(reading, "decimal", _DECIMALS),
        "date_order": _one_of(reading, "date_order", _ORDERS),
    }
