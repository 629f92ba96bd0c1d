"""Point out the columns that are not read, but perhaps should be.

A term that goes unread changes the price with no other sign, so each header that matched none of
our names is looked at again. A name is *absent* if no column holds it. There are three degrees of
suspicion:

- a header that nearly spells an absent name, as "Deductable" does, is an error;
- one that only may mean it, as "Deduct" does, draws a warning that gives the name;
- those that look like money or terms of any kind draw one warning together.
"""

import difflib
import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxperc.files.cells.claim_parts import NO_AMOUNT
from jaxperc.files.cells.units import fold, read_unit
from jaxperc.files.cells.vocabulary import MAYBE, MONEY_OR_TERM, WRITTEN, Schema
from jaxperc.messages import listing, warn
from jaxperc.numerics.types import Column

_RECOVERY = re.compile("(?i)recover|subrog|salvage")
_LEAST_AMOUNT = 100  # an unread column whose numbers reach this may be money
_ALIKE = 0.8  # difflib's ratio for about one slip in five letters
# Names that are one slip from an ordinary header, such as Lawyer, Claim, Insured or Reversed.
_LIKE_OTHER_WORDS = (
    "layer",
    "claim_id",
    "incurred",
    "reserve",
    "currency",
    "deductible_type",
    "network_size",
    "fixed_expense",
    "variable_expense",
    "tower_key",
    "policy_status",
    "acc_number",
    "port_number",
    "trigger",
    "cause",
    WRITTEN,
)
_NOT_MISSPELLINGS = ("date", "segmented")  # real words, though close to rate and segment
_SUSPECT_ANYWHERE = ("deductible", "limit", "exposure")  # even as a part of a longer header
# Stems of terms and of units that are too short or too common to look for inside other words.
_SUSPECT_ALONE = ("sir", "ded", "unit", "units", "scale", "basis", "multiplier")


def _remedy(name: str, header: str) -> str:
    remedy = f'Use it with --column "{name}={header}", or leave it out with --ignore "{header}".'
    unit = read_unit(header)
    if unit.bare != unit.stem:
        remedy += " If its brackets hold a unit or a basis, give --scale or --basis too."
    return remedy


def _nearly_spelled(header: str, schema: Schema, absent: Mapping[str, str]) -> str | None:
    """The absent name that a header misses only by a slip, or by something in brackets."""
    unit = read_unit(header)
    if unit.bare in absent:
        return absent[unit.bare]
    if unit.stem in _NOT_MISSPELLINGS:
        return None
    distinctive = [
        fold(name)
        for name in set(absent.values())
        if len(name) > 3 and name not in _LIKE_OTHER_WORDS
        if schema[name] != "date" or name in ("start_date", "end_date")
    ]
    closest = difflib.get_close_matches(unit.stem, distinctive, n=1, cutoff=_ALIKE)
    return absent[closest[0]] if closest else None


def misspellings(
    source: str, unread: Sequence[str], schema: Schema, absent: Mapping[str, str]
) -> list[str]:
    """A problem for each of the ``unread`` headers that nearly spells an absent name.

    ``absent`` maps each usual spelling of an absent name to that name.
    """
    problems = []
    for header in unread:
        name = _nearly_spelled(header, schema, absent)
        if name:
            problems.append(
                f"{source}, column {header!r}: this is nearly {name}, and ignoring it could change "
                f"the result. {_remedy(name, header)}"
            )
    return problems


def holds_amounts(header: str, values: Column | None) -> bool:
    """Whether a loss run's column may be a head of damage, which can go by any name.

    It may if it holds large numbers that do not count the rows, under a header that does not rule
    out money. ``values`` is None for a column that does not hold numbers.
    """
    if values is None or NO_AMOUNT.search(fold(header)) or header.endswith("#"):
        return False
    counts_rows = len(values) > 2 and (np.diff(values) == 1).all()
    return not counts_rows and np.abs(values).max(initial=0) >= _LEAST_AMOUNT


def _possible_meaning(stem: str, absent: set[str]) -> str | None:
    """The shortest of the ``absent`` names that a stem may mean."""
    for name in sorted(absent, key=len):
        is_inside = name in _SUSPECT_ANYWHERE and name in stem
        has_swapped_letters = len(stem) > 3 and sorted(stem) == sorted(fold(name))
        if is_inside or has_swapped_letters or stem in MAYBE.get(name, "").split():
            return name
    return None


def _looks_like_money_or_term(header: str) -> bool:
    unit = read_unit(header)
    has_money_unit = bool(unit.currency) or unit.kind == "money"
    return has_money_unit or bool(MONEY_OR_TERM.search(unit.stem)) or unit.stem in _SUSPECT_ALONE


def warn_of_unread(
    source: str, unread: Sequence[str], absent: set[str], with_amounts: set[str]
) -> None:
    """Warn of the ``unread`` headers that may mean an ``absent`` name, or that look like money.

    ``with_amounts`` are those whose cells look like money, whatever the header says.
    """
    suspects = []
    for header in unread:
        name = _possible_meaning(read_unit(header).stem, absent)
        if name:
            warn(
                f"{source}: column {header!r} is not read, but may mean {name}. "
                f"{_remedy(name, header)}"
            )
        elif header in with_amounts or _looks_like_money_or_term(header):
            suspects.append(repr(header))
    if not suspects:
        return
    hints = ""
    if any("sublimit" in fold(header) for header in suspects):
        hints += " A sublimit needs --causes."
    if any(map(_RECOVERY.search, suspects)):
        hints += " A recovery must be negative to be added."
    warn(
        f"{source}: these columns look like money or terms, but are not read and change no "
        f"figure: {listing(suspects, 20)}. Use one with --column NAME=HEADER, add one with "
        f"--column NAME=HEADER+HEADER, or confirm with --ignore HEADER.{hints}"
    )
