"""Find the columns that could hold each of our names, from the words of their headers.

A *candidate* for a name is a list of places. It usually has one, and has several when columns are
to be added up. A column is *free* until it is a candidate or is ignored.

`find_candidates` goes from the surest evidence to the least sure, and each step takes only columns
that are still free:

1. the user's ``--column`` choices;
2. each name's usual spellings, from `vocabulary.SYNONYMS`;
3. the words of `vocabulary.LOOSER`, some of which count only if the column's cells fit;
4. for a loss run that has no amount yet, the parts of the indemnity, from `claim_parts`.

A name may end with several candidates. `headers` reports that as a conflict.
"""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxperc.asking import ask, flag
from jaxperc.files.cells import claim_parts
from jaxperc.files.cells.headings import Layout
from jaxperc.files.cells.numbers import BLANKS, read_number
from jaxperc.files.cells.options import GROUND_UP, OUR_SHARE, WHOLE, Reading
from jaxperc.files.cells.units import AFTER_TERMS, fold, read_unit
from jaxperc.files.cells.vocabulary import AMOUNTS, LOOSER, TRIGGERS, WRITTEN, Schema, spellings

Candidates = dict[str, list[list[int]]]
_TREE_NAMES = {"offspring_mean", "offspring", "network"}  # any of these describes a firm's tree


class Matching(NamedTuple):
    candidates: Candidates
    free: frozenset[int]

    def with_candidates(self, name: str, more: Sequence[list[int]]) -> "Matching":
        """The matching in which ``name`` has ``more`` candidates, whose columns are not free."""
        candidates = self.candidates | {name: [*self.candidates.get(name, []), *more]}
        return Matching(candidates, self.free.difference(*more))

    def without(self, name: str) -> "Matching":
        """The matching in which ``name`` has no candidate. Its columns do not become free."""
        candidates = {key: value for key, value in self.candidates.items() if key != name}
        return Matching(candidates, self.free)


def _places_of(wanted: str, headers: Sequence[str]) -> list[int]:
    """The places of the headers that equal ``wanted``, or else that equal it once folded."""
    exact = [place for place, header in enumerate(headers) if header.strip() == wanted.strip()]
    return exact or [place for place, x in enumerate(headers) if x and fold(x) == fold(wanted)]


def signed_places(headers: Sequence[str], wanted: str) -> list[tuple[int, int]]:
    """The places and signs of several headers that are joined by ``+`` and ``-``, if they are.

    >>> signed_places(["Paid - Indemnity", "Fees", "Recovered"], "paid - indemnity+Fees-Recovered")
    [(0, 1), (1, 1), (2, -1)]
    """
    if wanted.strip().casefold() in (header.strip().casefold() for header in headers):
        return []  # a header has that very name

    @functools.cache
    def after(start: int, sign: int) -> list[tuple[int, int]]:
        for end in reversed(range(start + 1, len(wanted) + 1)):  # the longest header first
            joint = wanted[end : end + 1]
            places = _places_of(wanted[start:end], headers) if joint in ("+", "-", "") else []
            if len(places) == 1:
                rest = after(end + 1, -1 if joint == "-" else 1)
                if rest or (start and not joint):
                    return [(places[0], sign), *rest]
        return []

    return after(0, 1)


def named_places(headers: Sequence[str], wanted: str) -> list[list[int]]:
    """The candidates for what ``--column`` names: one header, or a sum of several."""
    summed = [place for place, _ in signed_places(headers, wanted)]
    return [summed] if summed else [[place] for place in _places_of(wanted, headers)]


def _by_choice(headers: Sequence[str], schema: Schema, reading: Reading) -> Matching:
    """The matching that ``--column`` and ``--ignore`` alone give."""
    ignored = {fold(header) for header in reading.get("ignore", ())}
    free = {place for place, header in enumerate(headers) if header and fold(header) not in ignored}
    candidates: Candidates = {}
    for name, wanted in reading.get("columns", {}).items():
        named = named_places(headers, wanted)
        if name in schema and named:
            candidates[name] = named
        free = free.difference(*named)
    if "paid" in candidates:
        stem = read_unit(headers[candidates["paid"][0][0]]).stem
        # Taken as paid, an incurred amount would have the reserve added to it again.
        if spellings(schema).get(stem) == "incurred":
            candidates["incurred"] = candidates.pop("paid")
    return Matching(candidates, frozenset(free))


def _by_usual_words(
    matching: Matching, headers: Sequence[str], schema: Schema, closed: set[str]
) -> Matching:
    """Add the free columns that have a name's usual spelling, unless that name is ``closed``."""
    usual_names = spellings(schema)
    names = [usual_names.get(read_unit(header).stem) for header in headers]
    # Beside an inception, a transaction's effective date is its own.
    has_own_dates = "transaction_type" in names and names.count("start_date") > 1
    for place in sorted(matching.free):
        unit, name = read_unit(headers[place]), names[place]
        if name == "loss" and unit.basis in (OUR_SHARE, AFTER_TERMS):
            name = "incurred"  # our name for a loss after the terms
        if name == "policy_id" and unit.kind == "years":  # as in policy_years
            name = "exposure" if "exposure" in schema else None
        if name == "start_date" and unit.stem.startswith("effective") and has_own_dates:
            name = "effective_date"
        is_first_period = unit.stem == "period" and name not in matching.candidates
        if name and (name not in closed or is_first_period):
            matching = matching.with_candidates(name, [[place]])
    return matching


def _cells_fit(name: str, layout: Layout, place: int) -> bool:
    """Whether the table bears out that a loose word in this column's header means ``name``."""
    header = layout.headers[place]
    if fold(header) == "originalcurrency":
        # Only a Lloyd's bordereau, which has certificates, is known to be written in it.
        return any(fold(text).startswith("certificateref") for text in layout.headers)
    if name == "trigger":
        # A column headed Form may as well hold the number of a wording.
        words = "|".join(TRIGGERS.values())
        return any(re.fullmatch(words, fold(cell)) for cell in layout.sample(place))
    if name == WRITTEN:
        # A column headed Premium may as well hold a percentage, or a grade of service.
        amounts = [read_number(cell) for cell in layout.sample(place) if cell.lower() not in BLANKS]
        are_amounts = all(not x.percent and x.value(None) is not None for x in amounts)
        return are_amounts and read_unit(header).kind in (None, "money")
    if name == "share":
        # A column headed Line may as well hold a line of business, or number the rows.
        values = [read_number(cell).value(None) for cell in layout.sample(place)]
        has_number = any(value is not None for value in values)
        counts_rows = len(values) > 1 and values == list(range(1, len(values) + 1))
        return has_number and ("%" in header or not counts_rows)
    if header.strip().lower() == "claim":
        # If every cell is a number, it may be the claim's amount and not its key.
        return any(read_number(cell).value(None) is None for cell in layout.sample(place))
    return True


def _by_looser_words(
    matching: Matching, layout: Layout, schema: Schema, reading: Reading, closed: set[str]
) -> Matching:
    """Add the free columns that have one of a name's looser words, taking the words in order."""

    def takes_word(name: str) -> bool:
        if name == "paid":
            # Two headers for what was paid are a conflict, however loosely they are put. So it may
            # get a second candidate, but none beside the user's choice or a ground-up loss.
            return not ({"paid", "loss"} & closed or "loss" in matching.candidates)
        if name == "network_size" and _TREE_NAMES & {*matching.candidates, *reading.get("set", {})}:
            return False  # beside a tree, a count of devices is only a description
        return name not in matching.candidates

    stems = [read_unit(header).stem for header in layout.headers]
    for word, name in spellings(schema, LOOSER).items():
        places = [place for place in sorted(matching.free) if stems[place] == word]
        if places and takes_word(name) and _cells_fit(name, layout, places[0]):
            matching = matching.with_candidates(name, [[place] for place in places])
    return matching


def _with_claim_amounts(matching: Matching, headers: Sequence[str], schema: Schema) -> Matching:
    """Give a loss run that has no amount its indemnity, and free the amounts it does not need."""
    if "paid" in schema and not matching.candidates.keys() & {"loss", "paid", "incurred"}:
        indemnity = claim_parts.indemnity_columns(headers, set(matching.free))
        candidates = indemnity | matching.candidates
        used = {place for named in candidates.values() for places in named for place in places}
        matching = Matching(candidates, matching.free - used)
    if "loss" in matching.candidates and "paid" not in matching.candidates:
        for name in ("incurred", "reserve"):  # the ground-up amount needs no other
            released = {places[0] for places in matching.candidates.get(name, [])}
            matching = Matching(matching.without(name).candidates, matching.free | released)
    return matching


def _without_idle_retro_date(matching: Matching, layout: Layout, reading: Reading) -> Matching:
    """A retroactive date matters only to claims-made cover, so it is read only with a trigger."""
    supplied = {*matching.candidates, *map(fold, reading.get("set", {}))}
    if "retroactive_date" not in matching.candidates or "trigger" in supplied:
        return matching
    place = matching.candidates["retroactive_date"][0][0]
    header = layout.headers[place]
    if layout.sample(place):
        ask(
            f"{layout.source}, column {header!r}: nothing says that the cover is claims made. If "
            f"it is, give --set trigger=claims_made. Otherwise give {flag('ignore', header)}."
        )
    return matching.without("retroactive_date")


def _preferred(name: str, headers: Sequence[str], candidates: list[list[int]]) -> list[list[int]]:
    """The one candidate that needs no change of basis, if just one does, or else all of them.

    So "Limit (100%)" is chosen over "Limit (our share)", and the reverse for a claim's amount.
    """
    other_bases = (WHOLE, GROUND_UP) if name in (*AMOUNTS, WRITTEN) else (OUR_SHARE,)
    in_our_basis = [x for x in candidates if read_unit(headers[x[0]]).basis not in other_bases]
    return in_our_basis if len(in_our_basis) == 1 else candidates


def find_candidates(layout: Layout, schema: Schema, reading: Reading) -> Matching:
    headers = layout.headers
    matching = _by_choice(headers, schema, reading)
    # A closed name takes no synonym: either the user has chosen its column, or a column is headed
    # Period itself, and so comes before a "Policy Year".
    closed = set(matching.candidates)
    if any(read_unit(headers[place]).stem == "period" for place in matching.free):
        closed.add("period")
    matching = _by_usual_words(matching, headers, schema, closed)
    matching = _by_looser_words(matching, layout, schema, reading, closed)
    matching = _with_claim_amounts(matching, headers, schema)
    matching = _without_idle_retro_date(matching, layout, reading)
    preferred = {name: _preferred(name, headers, x) for name, x in matching.candidates.items()}
    return Matching(preferred, matching.free)
