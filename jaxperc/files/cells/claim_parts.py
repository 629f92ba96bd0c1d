"""A loss run that splits its amounts: indemnity from expenses, and this month from earlier ones.

Parts of the indemnity are added up. Whether expenses belong to a claim's amount depends on the
policy's wording, which no file shows, so they are added or left out only on the user's word.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxperc.files.cells.units import read_unit
from jaxperc.messages import InputError, listing, notice
from jaxperc.numerics.types import Column

_STAGES = {"incurred": "incurred", "reserve": "reserve|outstanding|^os|os$", "paid": "paid|payment"}
_EXPENSE = r"defen[cs]e|expense|fees?|legal|a?lae$|^a?lae|dcce?|adjust(ing|ment|er)|costs?|counsel"
_EARLIER = "previous(ly)?|prior"
MOVEMENT = re.compile("(this|current|in)(month|period|quarter)|movement|change")
_INDEMNITY = re.compile(
    rf"(indemnity|damages|loss|total|amount|todate|{_EARLIER}|{MOVEMENT.pattern}|"
    rf"{'|'.join(_STAGES.values())}|s)+"
)
NO_AMOUNT = re.compile(
    r"(no|nr|num|number|(?<!pa)id|ref|reference|code|cent(er|re)|year|yr|date|dt|month|period|zip|phone|"
    r"(?<!dis)count|days|^age|lag|naics|^sic|employees|staff|records|devices|type|flag|"
    r"rate|ratio|yoa|earner|handler|adjuster|examiner)$"
)
"""How the header of a column of numbers ends, if they are not money."""
_ROUNDING = 1.5  # by which amounts that were each rounded may fail to add up

Amounts = Callable[[int], Column | None]
"""A column's place -> its cells, with 0 for a blank. None unless they are numbers."""


class Part(NamedTuple):
    stage: str | None
    """One of paid, reserve and incurred. It is None for a bare "Legal Fees"."""
    expense: bool


def part_of(header: str) -> Part | None:
    """The part of a claim's amount that a header names, or None if it names none.

    >>> part_of("Previously Paid - Fees"), part_of("Indemnity Reserve")
    (Part(stage='paid', expense=True), Part(stage='reserve', expense=False))
    """
    stem = read_unit(header).stem
    stage = next((name for name, words in _STAGES.items() if re.search(words, stem)), None)
    if re.search(_EXPENSE, stem) and not re.search("indemnity|loss|recover", stem):
        return None if NO_AMOUNT.search(MOVEMENT.sub("", stem)) else Part(stage, True)
    plain = stem in ("indemnity", "totalindemnity", "indemnityamount")
    return Part(stage, False) if (stage or plain) and _INDEMNITY.fullmatch(stem) else None


def is_movement(headers: Sequence[str]) -> bool:
    """Whether the sum of these columns is a change since the last report, and not a balance."""
    stems = [read_unit(header).stem for header in headers]
    changes = sum(bool(MOVEMENT.search(stem)) for stem in stems)
    return changes > sum(bool(re.search(_EARLIER, stem)) for stem in stems)


def _balance(headers: Sequence[str], places: list[int]) -> list[int]:
    """Among the columns of one stage: those to date, or else this period's and the earlier."""
    split = f"{_EARLIER}|{MOVEMENT.pattern}"
    whole = [place for place in places if not re.search(split, read_unit(headers[place]).stem)]
    return whole or places


def indemnity_columns(headers: Sequence[str], free: set[int]) -> dict[str, list[list[int]]]:
    """For each stage, the ways to read its indemnity. Each way is some columns to add."""
    parts = {place: part_of(headers[place]) for place in sorted(free)}
    ways = {}
    for stage in _STAGES:
        places = [place for place, part in parts.items() if part == Part(stage, False)]
        chosen = _balance(headers, places)
        moving = [place for place in chosen if MOVEMENT.search(read_unit(headers[place]).stem)]
        earlier = [place for place in chosen if re.search(_EARLIER, read_unit(headers[place]).stem)]
        if len(moving) == len(earlier) == 1:
            ways[stage] = [chosen]
        elif chosen and not earlier:
            ways[stage] = [[place] for place in chosen]
    return ways


def _adds_up(total: Column, parts: Sequence[Column]) -> bool:
    return len(parts) > 1 and bool((np.abs(total - sum(parts)) <= _ROUNDING).all())


def _expenses_of(stage: str, headers: Sequence[str], cells: Mapping[int, Column]) -> list[int]:
    """The columns that add up to a stage's expenses, with none counted twice."""

    def staged(wanted: str | None) -> list[int]:
        of_stage = [place for place in cells if part_of(headers[place]) == Part(wanted, True)]
        return _balance(headers, of_stage)

    places = staged(stage)
    if stage == "incurred" and not places:
        places = staged("paid") + staged("reserve")
    places += staged(None) if stage != "reserve" else []
    for place in places:
        others = [cells[other] for other in places if other != place]
        if read_unit(headers[place]).stem.startswith("totalexpense") or _adds_up(
            cells[place], others
        ):
            return [place]
    return places


def settle_expenses(
    source: str,
    headers: Sequence[str],
    read: Mapping[str, list[int]],
    free: set[int],
    amounts: Amounts,
) -> set[int]:
    """Ask about the expenses that are not read, unless the amount is seen to hold them.

    ``read`` are the columns of each amount that was found by its header. Returns the places that
    are accounted for.
    """
    parts = {place: part for place in sorted(free) if (part := part_of(headers[place]))}
    cells = {place: x for place in parts if (x := amounts(place)) is not None}
    expenses = [place for place in cells if parts[place].expense and cells[place].any()]
    main = next((name for name in ("loss", "incurred", "paid") if name in read), None)
    if main is None or not expenses:
        return set()
    stage = "incurred" if main == "loss" else main
    main_columns = [amounts(place) for place in read[main]]
    total = sum(x for x in main_columns if x is not None)
    added = [cells[place] for place in _expenses_of(stage, headers, cells)]
    stages: list[set[str | None]] = [{stage}, {None}, {"paid", "reserve"}]
    indemnities = [
        [
            cells[place]
            for place in cells
            if not parts[place].expense and parts[place].stage in wanted
        ]
        for wanted in stages
    ]
    if any(columns and _adds_up(np.asarray(total), columns + added) for columns in indemnities):
        notice(f"{source}: {headers[read[main][0]]!r} is the sum of indemnity and expenses.")
        return set(cells)
    title = read_unit(headers[read[main][0]]).stem
    if title.startswith("total") and not re.search("indemnity|loss|damages", title):
        return set()  # a total most likely holds them, so the usual warning will do
    flags = [
        '--column "{}={}"'.format(name, "+".join(headers[place] for place in [*places, *more]))
        for name, places in read.items()
        if (more := _expenses_of("incurred" if name == "loss" else name, headers, cells))
    ]
    ignored = " ".join(f'--ignore "{headers[place]}"' for place in expenses)
    raise InputError(
        f"{source}: the expenses in {listing(repr(headers[place]) for place in expenses)} may or "
        f"may not belong to a claim's amount. To add them, give {' '.join(flags)}. To leave them "
        f"out, or if {headers[read[main][0]]!r} holds them already, give {ignored}."
    )
