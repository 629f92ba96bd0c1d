"""Read a table of causes of loss, and find the cause that a claim or an event names.

A cause, such as ransomware, is one row. Its ``weight`` is its part of the attacks, and the weights
add up to 1. It may have its own probabilities of spread ``p`` and ``q``, a ``cost_factor`` on the
cost of a device, and ``coverages``: the parts of its loss that fall under each head of cover. The
result is a tuple of `Cause`, with None for each number that is left blank.
"""

import re
from collections.abc import Callable

import numpy as np

from jaxperc.files.cells.numbers import read_number
from jaxperc.files.cells.options import Reading, for_small_table
from jaxperc.files.cells.problems import quoted, settle
from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import CAUSES
from jaxperc.files.formats.places import TableSource
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.table import open_table
from jaxperc.files.tables.unread import ask_of_others
from jaxperc.messages import InputError, listing
from jaxperc.model.causes import Cause, Causes, given_values
from jaxperc.model.domain import COST_FACTOR, RANGES, Range
from jaxperc.numerics.types import Column

# Kernels are written out for each cause and each of its parts, so their numbers are bounded.
MAX_CAUSES = 16
MAX_COVERAGES = 16
VARIANT_RANGES = {"p": RANGES["p"], "q": RANGES["q"], "cost_factor": COST_FACTOR}
"""What a cause or an event may change in an attack."""
_WEIGHT = Range(0, 1, "give its part of the attacks, from 0 to 1, such as 0.3 or 30%")
_RANGES = {"weight": _WEIGHT, **VARIANT_RANGES}
_ROUNDING = 2e-3  # by which parts that were typed to three places may miss 1
_PAIR = re.compile(r"[\s;,]*([^:;]+?)\s*:\s*([0-9]*[.,]?[0-9]+\s*%?)(?=[\s;,]|$)")
Coverages = tuple[tuple[str, float], ...]


def _check_name(name: str) -> None:
    if fold(name) in ("", "type", "basis") or " + " in name:
        raise InputError(f"{quoted(name)} cannot stand in a column's name: choose another")


def _coverages(text: str) -> Coverages:
    """Read a cause's coverages, each with its part of the loss. The parts add up to 1.

    >>> _coverages("EXT:25%; Business Interruption:0.75"), _coverages("Fraud")
    ((('EXT', 0.25), ('Business Interruption', 0.75)), (('Fraud', 1.0),))
    """
    pairs = _PAIR.findall(text) if ":" in text else [(text.strip(), "1")]
    if ":" in text and _PAIR.sub("", text).strip(" ;,"):
        raise InputError("write each coverage with its part, such as EXT:0.25 NPBI:0.75")
    names = [" ".join(name.split()) for name, _ in pairs]
    parts = [read_number(part.replace(",", ".")).point or 0.0 for _, part in pairs]
    for name in names:
        _check_name(name)
    if len(set(map(fold, names))) < len(names) or len(names) > MAX_COVERAGES:
        raise InputError(f"give at most {MAX_COVERAGES} coverages, and each of them once")
    if abs(sum(parts) - 1) > _ROUNDING:
        raise InputError(f"the parts add up to {sum(parts):g}: make them add up to 1")
    return tuple((name, part / sum(parts)) for name, part in zip(names, parts, strict=True))


def _weights(chunk: Chunk) -> Column:
    """The weights, scaled to add up to exactly 1. A single blank gets what the others leave."""
    weight = chunk.column("weight")
    blank = np.isnan(weight)
    total = float(np.nansum(weight))
    impossible = total > 1 - _ROUNDING if blank.any() else abs(total - 1) > _ROUNDING
    if impossible:
        remedy = "leave some for the blank ones" if blank.any() else "make them add up to 1"
        where = f"{chunk.where(~blank)}, column {chunk.problems.headers['weight']!r}"
        raise InputError(f"{where}: the weights add up to {total:g}: {remedy}.")
    if not blank.any():
        return weight / total
    return np.where(blank, 1 - total, weight) if blank.sum() == 1 else weight


def _read(chunk: Chunk) -> Causes:
    """Check every row and raise all that is wrong, or else make a `Cause` of each."""
    names = chunk.values["cause"].str.replace_all(r"\s+", " ").to_list()
    chunk = chunk.reject(chunk.is_blank("cause"), "cause", "it is blank: name the cause")
    chunk, _ = chunk.encode("cause", None, _check_name)
    keys = [fold(name or "") for name in names]
    again = np.array([keys.index(key) < row for row, key in enumerate(keys)])
    remedy = "give each cause one row"
    chunk = chunk.reject(again, "cause", lambda row: f"{quoted(names[row])} is repeated: {remedy}")
    numbers = {name: chunk.column(name) for name in _RANGES}
    for name, x in numbers.items():
        chunk = chunk.reject(~_RANGES[name].holds(x) & ~np.isnan(x), name, _RANGES[name].remedy)
    chunk, divided = chunk.encode("coverages", None, _coverages)
    settle(chunk.problems)
    numbers["weight"] = _weights(chunk)

    causes = []
    spelling: dict[str, str] = {}  # each coverage keeps the spelling of its first row
    for row, code in enumerate(np.broadcast_to(divided.codes, len(chunk))):
        stated = divided.items[code] if code >= 0 else None
        parts = stated or ((names[row], 1.0),)  # by default, one coverage with the cause's name
        parts = tuple((spelling.setdefault(fold(name), name), part) for name, part in parts)
        given = {name: None if np.isnan(x[row]) else float(x[row]) for name, x in numbers.items()}
        causes.append(Cause(names[row], coverages=parts, **given))
    return tuple(causes)


def read_causes(source: TableSource, reading: Reading) -> Causes:
    """Read the causes. No row is ever skipped, since the others' weights would then be wrong."""
    chosen = reading.get("columns", {})
    columns = {name: chosen[name] for name in ("weight", "coverages") if name in chosen}
    options: Reading = {"columns": columns, **for_small_table(reading)}
    table = open_table(source, "the table of causes", CAUSES, options)
    ask_of_others(table)
    if "cause" not in table.present:
        headers = table.listed_headers(15)
        raise InputError(f"{table.source}: column 'cause' is missing. The headers are {headers}.")
    if not 0 < table.height <= MAX_CAUSES:
        remedy = f"Give from 1 to {MAX_CAUSES}, a row each."
        raise InputError(f"{table.source} has {table.height:,} causes. {remedy}")
    (chunk,) = table.chunks(whole=True)
    return _read(chunk)


def causes_to_price(source: TableSource | None, reading: Reading, fitted: Causes) -> Causes:
    """The causes of the table, or of the fit, or with both, the table's with the fit in blanks."""
    if source is None:
        return fitted
    causes = read_causes(source, reading)
    if not fitted:
        if np.isnan(given_values(causes, "weight")).any():
            blank = listing(quoted(cause.name) for cause in causes if cause.weight is None)
            raise InputError(
                f"The causes {blank} have no weight. Give each its part of the attacks, or fit "
                "them with fit --causes."
            )
        return causes
    by_name = {fold(cause.name): cause for cause in causes}
    if by_name.keys() != {fold(cause.name) for cause in fitted}:
        raise InputError(
            f"--causes has {listing(quoted(x.name) for x in causes)}, but the fit has "
            f"{listing(quoted(x.name) for x in fitted)}. Give the same ones, or leave it out."
        )
    # The weights go together: a table that gives some of them decides what is left for the rest.
    has_weights = any(cause.weight is not None for cause in causes)
    taken = VARIANT_RANGES if has_weights else _RANGES

    def merged(old: Cause) -> Cause:
        new = by_name[fold(old.name)]
        blanks = {name: getattr(old, name) for name in taken if getattr(new, name) is None}
        coverages = old.coverages if new.coverages == ((new.name, 1.0),) else new.coverages
        return new._replace(name=old.name, coverages=coverages, **blanks)

    return tuple(map(merged, fitted))


def cause_finder(causes: Causes, otherwise: str) -> Callable[[str], int]:
    """A function from a cell to its cause's place. ``otherwise`` ends its error's remedy."""
    places = {fold(cause.name): place for place, cause in enumerate(causes)}

    def find(text: str) -> int:
        if fold(text) not in places:
            names = listing((quoted(cause.name) for cause in causes), MAX_CAUSES)
            raise InputError(f"there is no such cause: use one of {names}, {otherwise}")
        return places[fold(text)]

    return find
