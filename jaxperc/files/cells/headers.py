"""Match a table's headers to our names, and say what was understood and what was set aside.

`match_headers` takes the headers and a schema, and gives a `Heading` for each name that has a
column. `candidates` finds the columns that could hold each name. This module adds the paper's
letters R and r and the terms of the coverages, and then requires one candidate for each name: two
headers that mean the same are asked about, since either choice could be wrong. The columns that are
still free are left for `jaxperc.files.tables.unread`.
"""

import functools
from collections.abc import Sequence

from jaxperc.asking import ask
from jaxperc.files.cells import coverage_headers
from jaxperc.files.cells.candidates import Matching, find_candidates, signed_places
from jaxperc.files.cells.headings import Heading, Layout, heading
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.units import fold, read_unit
from jaxperc.files.cells.vocabulary import AMOUNTS, LOOSER, NUMERIC, RIVALS, Schema, spellings
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.domain import coverage_term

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
        headings[name] = coverage_headers.settled(layout.source, name, headings[name], reading)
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
        term = coverage_headers.term_named(layout.headers[place], schema)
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
