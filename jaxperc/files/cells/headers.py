"""Match a table's headers to our names, and say what was understood and what was set aside.

`match_headers` takes the headers and a schema, and gives a `Heading` for each name with a column.
A *candidate* for a name is a list of places. It usually has one, and has several when columns are
to be added up. A column is *free* until it is a candidate or is ignored.

`find_candidates` goes from the surest evidence to the least sure, and each step takes only columns
that are still free:

1. the user's ``--column`` choices;
2. each name's usual spellings, from `vocabulary.SYNONYMS`;
3. the words of `vocabulary.LOOSER`, some of which count only if the column's cells fit;
4. for a loss run that has no amount yet, the parts of the indemnity, from `claim_parts`.

The paper's letters R and r and the terms of the coverages are added, and then each name must have
one candidate. Two headers that mean the same are asked about, since either choice could be wrong.
The columns that are still free are left for `jaxperc.files.tables.unread`.
"""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxperc.asking import ask, flag
from jaxperc.files.cells import claim_parts
from jaxperc.files.cells.coverage_headers import settled, term_named
from jaxperc.files.cells.headings import Heading, Layout, heading
from jaxperc.files.cells.numbers import BLANKS, read_number
from jaxperc.files.cells.options import GROUND_UP, OUR_SHARE, WHOLE, Reading
from jaxperc.files.cells.units import AFTER_TERMS, fold, read_unit
from jaxperc.files.cells.vocabulary import (
    AMOUNTS,
    LOOSER,
    NUMERIC,
    RIVALS,
    TRIGGERS,
    WRITTEN,
    Schema,
    spellings,
)
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.domain import coverage_term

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


PLUS = " + "
"""In the name of a column that is to be added to another: the second of ``paid`` is "paid + 1",
or "paid + -1" if it is to be subtracted."""
OWN_CURRENCY = ("currency", "ccy")
"""After a factor's header, these name the column of its own currency."""


@functools.cache
def _known_stems(names: tuple[str, ...]) -> frozenset[str]:
    """Every stem that may mean one of these names, and the paper's letter r."""
    schema = dict.fromkeys(names, "")
    return frozenset([*spellings(schema), *spellings(schema, LOOSER), "r"])


def recognised(cells: Sequence[str | None], schema: Schema, reading: Reading) -> int:
    """How many distinct cells of a row are headers that we know, or that ``--column`` names."""
    chosen = {read_unit(header).stem for header in reading.get("columns", {}).values()}
    stems = {read_unit(cell).stem for cell in cells if cell} - {""}
    return len((stems & _known_stems(tuple(schema))) | (stems & chosen))


def _with_paper_letters(
    matching: Matching, layout: Layout, schema: Schema
) -> tuple[Matching, list[str]]:
    """Match the paper's R to the radius and its r to the source depth, and list the doubts.

    Programs change the case of headers. So r is the source depth only where the radius is
    accounted for: by an R beside it, by another column, or by a schema that has no radius.
    """
    if "source_depth" not in schema:
        return matching, []
    headers = layout.headers
    accounted_for = set(matching.candidates) | ({"radius"} - schema.keys())
    places = [place for place in sorted(matching.free) if fold(headers[place]) == "r"]
    letters = [headers[place].strip() for place in places]
    case_is_sure = "R" in letters or "radius" in accounted_for
    problems = []
    for place, letter in zip(places, letters, strict=True):
        name = "radius" if letter == "R" else "source_depth"
        if case_is_sure and letters.count(letter) == 1 and name not in accounted_for:
            matching = matching.with_candidates(name, [[place]])
        else:
            problems.append(
                f"{layout.source}, column {headers[place]!r}: this may be the radius R or the "
                f"source depth r. Say which with --column radius={headers[place]} or --column "
                f"source_depth={headers[place]}, or rename it."
            )
    return matching._replace(free=matching.free - set(places)), problems


def _conflict(layout: Layout, name: str, candidates: list[list[int]]) -> InputError:
    """The error for a name that several headers mean, with the flags that would settle it."""
    places = [candidate[0] for candidate in candidates[:4]]
    both = " and ".join(f"{layout.headers[place]!r} (column {place + 1})" for place in places)
    choice = f"with --column {name}=HEADER"
    if name in AMOUNTS:
        choice += f", or add them with --column {name}=HEADER+HEADER"
    remedy = f"Choose {choice}."
    if rival := RIVALS.get(name):
        remedy = f"If one is the {rival}, give --column {rival}=HEADER. Otherwise choose {choice}."
    return InputError(f"{layout.source}: {both} both mean {name}. {remedy}")


def _headings(
    layout: Layout, name: str, kind: str, candidates: list[list[int]], reading: Reading
) -> dict[str, Heading]:
    """The heading of a name's one candidate, and of each column that is to be added to it."""
    if len(candidates) > 1:
        raise _conflict(layout, name, candidates)
    (places,) = candidates
    if len(places) > 1 and (kind not in NUMERIC or len(set(places)) < len(places)):
        raise InputError(f"--column {name}: only different columns of numbers can be added.")
    headings = {}
    signs = dict(signed_places(layout.headers, reading.get("columns", {}).get(name, "")))
    for index, place in enumerate(places):
        key = f"{name}{PLUS}{index * signs.get(place, 1)}" if index else name
        headings[key] = heading(layout, place, name, kind, reading)
    if coverage_term(name) or name == "share":
        headings[name] = settled(layout.source, name, headings[name], reading)
    return headings


def _described(name: str, column: Heading) -> str:
    """A column as the notice gives it, such as: 'SIR ($000)' as deductible (× 1,000, $)."""
    if PLUS in name:
        whole, _, index = name.partition(PLUS)
        name = f"a deduction from {whole}" if int(index) < 0 else f"a part of {whole}"
    description = name if column.header == name else f"{column.header!r} as {name}"
    scale = f"× {column.scale:,.8g}" if column.scale != 1 else None
    renewal = "each year" if column.annual else None
    details = ", ".join(filter(None, [scale, column.currency, column.basis, renewal]))
    return f"{description} ({details})" if details else description


def _give_notice(layout: Layout, columns: dict[str, Heading], factor_places: set[int]) -> None:
    """Tell the user how each column is read, and which are not read."""
    headers = layout.headers
    read = listing(map(_described, columns, columns.values()), len(columns)) or "no column"
    if factor_places:
        read += f"; as factors, {listing(repr(headers[place]) for place in sorted(factor_places))}"
    used = {column.place for column in columns.values()} | factor_places
    unused = [repr(header) for place, header in enumerate(headers) if header and place not in used]
    not_read = f" Not read: {listing(unused, 12)}." if unused else ""
    notice(f"{layout.source}: read {read}.{not_read}")


def match_headers(
    layout: Layout, schema: Schema, reading: Reading, factors: Sequence[str] = ()
) -> tuple[dict[str, Heading], frozenset[int]]:
    """The column for each of our names that has one, in the file's order, and the free places.

    ``factors`` are the headers of rating factors, which are read later and so are not free.
    """
    matching = find_candidates(layout, schema, reading)
    stems = {read_unit(factor).stem + end for factor in factors for end in ("", *OWN_CURRENCY)}
    factor_places = {x for x in matching.free if read_unit(layout.headers[x]).stem in stems}
    matching = matching._replace(free=matching.free - factor_places)
    matching, questions = _with_paper_letters(matching, layout, schema)
    for place in sorted(matching.free):
        term = term_named(layout.headers[place], schema)
        if term is not None and term not in reading.get("columns", {}):
            matching = matching.with_candidates(term, [[place]])

    columns: dict[str, Heading] = {}
    for name, candidates in matching.candidates.items():
        try:
            columns |= _headings(layout, name, schema[name], candidates, reading)
        except InputError as error:  # it is read as it stands, so that other questions are found
            questions += error.problems
            columns[name] = Heading(candidates[0][0], layout.headers[candidates[0][0]])
    for question in questions:
        ask(question)
    columns = dict(sorted(columns.items(), key=lambda item: item[1].place))
    _give_notice(layout, columns, factor_places)
    return columns, frozenset() if reading.get("ignore_rest") else matching.free
