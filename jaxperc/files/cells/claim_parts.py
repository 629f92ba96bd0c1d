"""Read a loss run that splits its amounts: indemnity from expenses, or this month from the past.

An amount has one of three *stages*: paid, reserve, or incurred, which is the sum of the other two.
It is either a *balance*, the total to date, or a *movement*, the change since the last report.

Parts of the indemnity are added up, as "Previously Paid" and "Paid this month" are. Whether
expenses belong to a claim's amount depends on the policy's wording, which no file shows, so they
are added or left out only on the user's word.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxperc.asking import ask, flag
from jaxperc.files.cells.units import read_unit
from jaxperc.files.cells.vocabulary import ROUNDED_SUM
from jaxperc.messages import listing
from jaxperc.numerics.types import Column

# These patterns are for stems: headers in lower case, with only their letters and digits.
_STAGES = {"incurred": "incurred", "reserve": "reserve|outstanding|^os|os$", "paid": "paid|payment"}
# Words for the cost of handling a claim, as in "Defence Costs", "Paid ALAE" or "Adjuster Fees".
_EXPENSE = r"defen[cs]e|expense|fees?|legal|a?lae$|^a?lae|dcce?|adjust(ing|ment|er)|costs?|counsel"
_EARLIER = "previous(ly)?|prior"
# Words for a movement, as in "Paid this month" or "Reserve Change".
MOVEMENT = re.compile("(this|current|in)(month|period|quarter)|movement|change")
# A stem made only of words for indemnity, stages and times, as in "Previously Paid - Indemnity".
_INDEMNITY = re.compile(
    rf"(indemnity|damages|loss|total|amount|todate|{_EARLIER}|{MOVEMENT.pattern}|"
    rf"{'|'.join(_STAGES.values())}|s)+"
)
NO_AMOUNT = re.compile(
    r"(no|nr|num|number|(?<!pa)id|ref|reference|code|cent(er|re)|year|yr|date|dt|month|period|zip|phone|"
    r"(?<!dis)count|days|^age|lag|naics|^sic|employees|staff|records|devices|type|flag|"
    r"rate|ratio|yoa|earner|handler|adjuster|examiner)$"
)
"""How the header of a column of numbers ends if they are not money, as "Claim No" or "Lag Days".

The look-behinds keep "paid" from ending in "id", and "discount" from ending in "count"."""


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
        # "Fee Code" is no amount, but "Fees this month" is one, although it ends in "month".
        return None if NO_AMOUNT.search(MOVEMENT.sub("", stem)) else Part(stage, expense=True)
    is_bare_indemnity = stem in ("indemnity", "totalindemnity", "indemnityamount")
    if (stage or is_bare_indemnity) and _INDEMNITY.fullmatch(stem):
        return Part(stage, expense=False)
    return None


def _with_word(pattern: str, headers: Sequence[str], places: Iterable[int]) -> list[int]:
    """Those of the ``places`` whose header's stem holds the ``pattern``."""
    return [place for place in places if re.search(pattern, read_unit(headers[place]).stem)]


def is_movement(headers: Sequence[str]) -> bool:
    """Whether the sum of these columns is a change since the last report, and not a balance."""
    places = range(len(headers))
    movements = _with_word(MOVEMENT.pattern, headers, places)
    return len(movements) > len(_with_word(_EARLIER, headers, places))


def _balance(headers: Sequence[str], places: list[int]) -> list[int]:
    """Among the columns of one stage, those that are totals to date, or all if none is."""
    partial = _with_word(f"{_EARLIER}|{MOVEMENT.pattern}", headers, places)
    return [place for place in places if place not in partial] or places


def indemnity_columns(headers: Sequence[str], free: set[int]) -> dict[str, list[list[int]]]:
    """For each stage, the candidates for its indemnity.

    >>> indemnity_columns(["Previously Paid", "Paid this month", "Indemnity Reserve"], {0, 1, 2})
    {'reserve': [[2]], 'paid': [[0, 1]]}
    """
    parts = {place: part_of(headers[place]) for place in sorted(free)}
    candidates = {}
    for stage in _STAGES:
        of_stage = [place for place, part in parts.items() if part == Part(stage, expense=False)]
        places = _balance(headers, of_stage)
        movements = _with_word(MOVEMENT.pattern, headers, places)
        earlier = _with_word(_EARLIER, headers, places)
        if len(movements) == len(earlier) == 1:
            candidates[stage] = [places]
        elif places and not earlier:
            candidates[stage] = [[place] for place in places]
    return candidates


def _expenses_of(name: str, headers: Sequence[str], values: Mapping[int, Column]) -> list[int]:
    """The columns that add up to the expenses of the amount ``name``, with none counted twice."""

    def of_stage(stage: str | None) -> list[int]:
        wanted = Part(stage, expense=True)
        return _balance(headers, [place for place in values if part_of(headers[place]) == wanted])

    stage = "incurred" if name == "loss" else name
    places = of_stage(stage)
    if stage == "incurred" and not places:
        places = of_stage("paid") + of_stage("reserve")
    if stage != "reserve":
        places += of_stage(None)
    # One of the columns may be the total of the rest, by its header or by its numbers.
    for place in places:
        rest = [values[other_place] for other_place in places if other_place != place]
        adds_up = len(rest) > 1 and (np.abs(values[place] - sum(rest)) <= ROUNDED_SUM).all()
        if adds_up or read_unit(headers[place]).stem.startswith("totalexpense"):
            return [place]
    return places


def ask_of_expenses(
    source: str,
    headers: Sequence[str],
    amount_places: Mapping[str, list[int]],
    unread: Mapping[int, Column],
) -> set[int]:
    """Ask about those of the ``unread`` amounts that are expenses, and return their places.

    ``amount_places`` has the columns of each of our amounts.
    """
    values = {x: y for x, y in unread.items() if (part_of(headers[x]) or Part(None, False)).expense}
    flags = [
        flag("column", f"{name}={'+'.join(headers[place] for place in places + expense_places)}")
        for name, places in amount_places.items()
        if (expense_places := _expenses_of(name, headers, values))
    ]
    if not flags:
        return set()
    expenses = [headers[place] for place in values]
    ask(
        f"{source}: the expenses in {listing(map(repr, expenses))} may or may not belong to a "
        f"claim's amount. To add them, give {' '.join(flags)}. To leave them out, or if the amount "
        f"holds them already, give {flag('ignore', *expenses)}."
    )
    return set(values)
