"""Check the values of ``set``, and the names in ``columns`` and ``scale``.

``set`` gives a value to every row that leaves a column blank, ``columns`` says which header holds
one of our columns, and ``scale`` multiplies a column's cells. A misspelt choice would otherwise do
nothing, so one that matches no column is an error.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxperc.files.cells import vocabulary
from jaxperc.files.cells.currency import Exchange, spelled
from jaxperc.files.cells.headers import named_places
from jaxperc.files.cells.numbers import read_number
from jaxperc.files.cells.options import ANNUAL, TERM, UNAPPLIED, Reading, exchange_of
from jaxperc.files.cells.units import fold, read_unit
from jaxperc.files.cells.vocabulary import AMOUNTS, CLAIMS, NUMERIC, POLICIES, WRITTEN, Schema
from jaxperc.files.tables.table import Table
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.domain import TERMS, coverage_term, is_aggregate

OF_CLAIMS = ("open", "reserve")
"""The names whose ``set`` values fill the blanks of a loss run."""
YEAR_SD = "year_sd"
"""The sd of the year effects. It belongs to no row, so only ``set`` can give it."""

_MOST_YEAR_SD = 2.0
_OUR_NAMES = {WRITTEN, *POLICIES, *CLAIMS}
_OUR_NAMES |= {*vocabulary.DEVICES, *vocabulary.LINKS, *vocabulary.EVENTS, *vocabulary.CAUSES}


def _set_number(
    name: str, value: str | float, is_money: bool, decimal: str | None, exchange: Exchange
) -> tuple[float, Exchange]:
    """One ``set`` value as a number. Money with a currency is converted to that of the results."""
    number = read_number(value if isinstance(value, str) else f"{float(value):.17e}")
    doubtful_comma = number.ambiguous and "," in str(value)
    if doubtful_comma and decimal is None:
        either = f"{number.point:g} or {number.comma:g}"
        raise InputError(f"--set {name}={value} may be {either}: write it with no comma.")
    parsed = number.value(decimal if doubtful_comma else None)
    if parsed is None or np.isnan(parsed):
        raise InputError(f"--set {name}={value}: give a number.")
    has_wrong_unit = number.percent if is_money else number.scaled
    if has_wrong_unit:
        raise InputError(f"--set {name}={value}: give a plain number.")
    if number.currency and is_money:
        code = exchange.code(spelled(number.currency))
        if number.currency != "$" or code in exchange:  # with no rate, $ is any book's dollar
            exchange = exchange.meet(code, "--set")
            parsed *= exchange.rate(code)
    return parsed, exchange


def set_values(
    chosen: Mapping[str, Any], schema: Schema, decimal: str | None, exchange: Exchange
) -> tuple[dict[str, Any], Exchange]:
    """The ``set`` choices under our names, with numbers read. Their ranges are checked later."""
    settable = [name for name in schema if schema[name] != "date" and name != "policy_id"]
    chosen = {name: value for name, value in chosen.items() if name not in (*OF_CLAIMS, YEAR_SD)}
    values = {}
    for given, value in chosen.items():
        name = next((name for name in schema if fold(name) == fold(given)), None)
        if name is None or name not in settable:
            raise InputError(f"--set cannot give {given!r}. It takes {listing(settable, 90)}.")
        if isinstance(value, dict) and schema[name] == "discrete":
            value = " ".join(f"{count}:{probability!r}" for count, probability in value.items())
        if schema[name] in NUMERIC or (name == "source_depth" and ":" not in str(value)):
            value, exchange = _set_number(name, value, schema[name] == "money", decimal, exchange)
        elif name != "network":
            value = str(value).strip()
        values[name] = value
    return values, exchange


def given_year_sd(reading: Reading) -> float | None:
    value = reading.get("set", {}).get(YEAR_SD)
    if value is None:
        return None
    sd, _ = _set_number(YEAR_SD, value, False, reading.get("decimal"), exchange_of(reading))
    if not 0 <= sd <= _MOST_YEAR_SD:
        remedy = f"give an sd on the log scale from 0 to {_MOST_YEAR_SD:g}, such as 0.2"
        raise InputError(f"--set {YEAR_SD}={value}: {remedy}.")
    return sd


def _reads_numbers(table: Table, name: str) -> bool:
    """Whether a column of numbers has this name: ours, or for a factor, its header."""
    numeric = {x: header for x, header in table.present.items() if table.schema[x] in NUMERIC}
    factors = (read_unit(header).stem for x, header in numeric.items() if x.startswith("number "))
    return name in numeric or read_unit(name).stem in factors


def _is_for(name: str, tables: Sequence[Table], basis: str = "") -> bool:
    """Whether a choice bears on these tables. One for a loss run may come from a shared config."""
    has_claims = any("paid" in table.schema for table in tables)
    can_be_read = name != WRITTEN or any(WRITTEN in table.schema for table in tables)
    return basis != UNAPPLIED and (has_claims or name not in AMOUNTS) and can_be_read


def _check_basis(name: str, basis: str, tables: Sequence[Table]) -> None:
    """Refuse a ``basis`` choice for a column that has no such basis, or is not there."""
    known = (*TERMS, *AMOUNTS, "total_loss", "share", WRITTEN)
    if name not in known and not coverage_term(name):
        raise InputError(f"--basis {name}: only these have a basis: {listing(known)}.")
    if {ANNUAL, TERM} & {*basis.split()} and not is_aggregate(name):
        raise InputError(f"--basis {name}={basis}: only an aggregate is annual or for the term.")
    if not any(name in table.places for table in tables) and _is_for(name, tables, basis):
        raise InputError(f"--basis {name}: no column was read as {name!r}.")


def check_columns(reading: Reading, *tables: Table) -> None:
    """Refuse a ``scale``, ``basis``, ``status`` or ``columns`` choice that fits no table."""
    for name in reading.get("scale", {}):
        if not any(_reads_numbers(table, name) for table in tables) and _is_for(name, tables):
            raise InputError(f"--scale {name}: no column of numbers was read as {name!r}.")
    for name, basis in reading.get("basis", {}).items():
        _check_basis(name, basis, tables)
    if reading.get("status") and not any("policy_status" in table.places for table in tables):
        raise InputError("--status needs a column of statuses: give --column policy_status=HEADER.")
    for name, header in reading.get("columns", {}).items():
        if name not in _OUR_NAMES.union(*(table.schema for table in tables)):
            terms = {x: None for table in tables for x in table.schema if coverage_term(x)}
            remedy = f"Use one of {listing({**terms, **POLICIES, **CLAIMS}, 40)}."
            raise InputError(f"--column {name}={header}: there is no column {name!r}. {remedy}")
        relevant = [x for x in tables if name in x.schema and (x.columns or x.height)]
        if relevant and not any(named_places(table.cells.headers, header) for table in relevant):
            headers = "; ".join(f"{t.source} has {t.listed_headers(30)}" for t in relevant)
            raise InputError(f"--column {name}={header}: no header is {header!r}. {headers}.")
        if not relevant and name in CLAIMS:
            notice(f"--column {name}={header} is for a claims table, and is not used here.")
