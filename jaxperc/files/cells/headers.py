"""Match a table's headers to our names, and say what was understood and what was set aside.

`match_headers` takes the headers and a schema, and gives a `Heading` for each name that has a
column. It looks first at the user's ``--column`` choices, then at each name's usual spellings, and
then at looser words, some of which count only if the column's cells fit. Headers are compared by
their *stem*: the letters and digits, in lower case, without any unit. A column is *free* until it
is matched or ignored.

A term that goes unread changes the price with no other sign. So it is an error if two headers mean
the same, or if a header nearly spells a name that has no column. An unread column that looks like
money draws a warning.
"""

import difflib
import functools
import re
from collections.abc import Sequence

import numpy as np

from jaxperc.files.cells import claim_parts, coverage_headers
from jaxperc.files.cells.headings import Heading, Layout, heading
from jaxperc.files.cells.numbers import BLANKS, read_number
from jaxperc.files.cells.options import GROUND_UP, OUR_SHARE, WHOLE, Reading
from jaxperc.files.cells.units import AFTER_TERMS, fold, read_unit
from jaxperc.files.cells.vocabulary import (
    AMOUNTS,
    LOOSER,
    MAYBE,
    MONEY_OR_TERM,
    NUMERIC,
    RIVALS,
    TRIGGERS,
    WRITTEN,
    Schema,
    spellings,
)
from jaxperc.messages import InputError, listing, notice, warn
from jaxperc.model.domain import coverage_term
from jaxperc.numerics.types import Column

Ways = dict[str, list[list[int]]]
"""For each of our names, the ways to read it. A way is the places of some columns to add."""
PLUS = " + "
"""In the name of a column that is to be added to another: the second of ``paid`` is "paid + 1"."""
OWN_CURRENCY = ("currency", "ccy")
"""After a factor's header, these name the column of its own currency."""
_RECOVERY = re.compile("(?i)recover|subrog|salvage")
_LEAST_AMOUNT = 100  # an unread column whose numbers reach this may be money
_ALIKE = 0.8  # difflib's ratio for about one slip in five letters
# Names that are one slip from an ordinary header, such as Lawyer, Claim, Insured or Reversed.
_LIKE_OTHER_WORDS: tuple[str, ...] = (
    "layer",
    "claim_id",
    "incurred",
    "reserve",
    "currency",
    "deductible_type",
)
_LIKE_OTHER_WORDS += ("network_size", "fixed_expense", "variable_expense")
_LIKE_OTHER_WORDS += ("tower_key", "policy_status", "acc_number", "port_number")
_LIKE_OTHER_WORDS += ("trigger", "cause", WRITTEN)
_OWN_WORDS = ("date", "segmented")  # which are no slips for rate and segment
_TREES = {"offspring_mean", "offspring", "network"}
_INSIDE = ("deductible", "limit", "exposure")


@functools.cache
def _known(names: tuple[str, ...]) -> frozenset[str]:
    schema = dict.fromkeys(names, "")
    return frozenset([*spellings(schema), *spellings(schema, LOOSER), "r"])


def recognised(cells: Sequence[str | None], schema: Schema, reading: Reading) -> int:
    """How many cells of a row look like headers."""
    chosen = {read_unit(header).stem for header in reading.get("columns", {}).values()}
    stems = {read_unit(cell).stem for cell in cells if cell} - {""}
    return len(stems & _known(tuple(schema)) | stems & chosen)


def named_places(headers: Sequence[str], wanted: str) -> list[list[int]]:
    """The ways to read what ``--column`` names: one header, or several joined by ``+``."""

    def matching(text: str, among: Sequence[str]) -> list[int]:
        same = [place for place, header in enumerate(among) if header.strip() == text.strip()]
        return same or [place for place, x in enumerate(among) if x and fold(x) == fold(text)]

    if "+" in wanted and not matching(wanted, [x * ("+" in x) for x in headers]):
        parts = [matching(text, headers) for text in wanted.split("+")]
        if all(len(places) == 1 for places in parts):
            return [[places[0] for places in parts]]
    return [[place] for place in matching(wanted, headers)]


def _paper_letters(
    headers: Sequence[str], free: set[int], taken: set[str]
) -> dict[int, str | None]:
    """The paper's R is the radius and its r the source depth, unless the case is in doubt."""
    letters = {place: headers[place].strip() for place in free if fold(headers[place]) == "r"}
    names: dict[int, str | None] = {}
    for place, letter in letters.items():
        name = "radius" if letter == "R" else "source_depth"
        sure = letter == "R" or "R" in letters.values() or "radius" in taken
        alone = list(letters.values()).count(letter) == 1
        names[place] = name if sure and alone and name not in taken else None
    return names


def _could_be(name: str, layout: Layout, place: int) -> bool:
    """A Line may be a line of business or a row's number, and a Claim its amount."""
    header = layout.headers[place]
    if fold(header) == "originalcurrency":  # only a Lloyd's bordereau is known to be written in it
        return any(fold(other).startswith("certificateref") for other in layout.headers)
    if name == "trigger":  # a Form may as well be the number of a wording
        words = "|".join(TRIGGERS.values())
        return any(re.fullmatch(words, fold(cell)) for cell in layout.sample(place))
    if name == WRITTEN:  # a Premium may as well be a percentage, or a grade of service
        amounts = [read_number(x) for x in layout.sample(place) if x.lower() not in BLANKS]
        plain = all(not x.percent and (x.point, x.comma) != (None, None) for x in amounts)
        return plain and read_unit(header).kind in (None, "money")
    if name != "share" and header.strip().lower() != "claim":
        return True
    cells = layout.sample(place)
    numbers = [read_number(cell).value(None) for cell in cells]
    if name == "share":
        counted = len(cells) > 1 and numbers == list(range(1, len(cells) + 1))
        return any(x is not None for x in numbers) and not (counted and "%" not in header)
    return None in numbers


def _preferred(name: str, headers: Sequence[str], ways: list[list[int]]) -> list[list[int]]:
    """Of "Limit (100%)" and "Limit (our share)", the one that needs no converting."""
    bases = [read_unit(headers[way[0]]).basis for way in ways]
    foreign = (WHOLE, GROUND_UP) if name in (*AMOUNTS, WRITTEN) else (OUR_SHARE,)
    in_our_basis = [way for way, basis in zip(ways, bases, strict=True) if basis not in foreign]
    return in_our_basis if len(in_our_basis) == 1 else ways


def _claimed(layout: Layout, schema: Schema, reading: Reading) -> tuple[Ways, set[int]]:
    """The ways to read each name, and the places that nothing has claimed or ignored."""
    headers = layout.headers
    ignored = {fold(header) for header in reading.get("ignore", ())}
    usual_names = spellings(schema)
    free = {place for place, header in enumerate(headers) if header and fold(header) not in ignored}
    units = [read_unit(header) for header in headers]
    stems = [unit.stem for unit in units]
    claims: Ways = {}
    for name, wanted in reading.get("columns", {}).items():
        ways = named_places(headers, wanted)
        if name in schema and ways:
            claims[name] = ways
        free -= {place for way in ways for place in way}
    # Taken as paid, an incurred amount would have the reserve added to it again.
    if "paid" in claims and usual_names.get(stems[claims["paid"][0][0]]) == "incurred":
        claims["incurred"] = claims.pop("paid")
    chosen = (
        set(claims) | {"period"} if any(stems[place] == "period" for place in free) else set(claims)
    )
    for place in sorted(free):
        name = usual_names.get(stems[place], "")
        if name == "loss" and units[place].basis in (OUR_SHARE, AFTER_TERMS):
            name = "incurred"
        if name and (name not in chosen or (stems[place] == "period" and name not in claims)):
            claims.setdefault(name, []).append([place])
            free.discard(place)
    for word, name in spellings(schema, LOOSER).items():
        places = [place for place in sorted(free) if stems[place] == word]
        # Two headers for what was paid are a conflict, however loosely they are put.
        settled = chosen | claims.keys() - {"paid"}
        open_to = not {name, "loss"} & settled if name == "paid" else name not in claims
        if name == "network_size":  # beside a tree, a count of devices is only a description
            open_to &= not _TREES & {*claims, *reading.get("set", {})}
        if places and open_to and _could_be(name, layout, places[0]):
            claims.setdefault(name, []).extend([place] for place in places)
            free -= set(places)
    if "paid" in schema and not claims.keys() & {"loss", "paid", "incurred"}:
        parts = claim_parts.indemnity_columns(headers, free)
        claims = parts | claims
        free -= {place for ways in claims.values() for way in ways for place in way}
    if "loss" in claims and "paid" not in claims:  # the ground-up amount needs no other
        free |= {way[0] for name in ("incurred", "reserve") for way in claims.pop(name, [])}
    if "retroactive_date" in claims and "trigger" not in {
        *claims,
        *map(fold, reading.get("set", {})),
    }:
        warn(
            f"{layout.source}: column {headers[claims.pop('retroactive_date')[0][0]]!r} is not "
            "read, since nothing says that the cover is claims made. If it is, give --set "
            "trigger=claims_made."
        )
    return {name: _preferred(name, headers, ways) for name, ways in claims.items()}, free


def _headings(
    layout: Layout, name: str, kind: str, ways: list[list[int]], reading: Reading
) -> dict[str, Heading]:
    """A name's column, and those to add to it."""
    source, headers = layout.source, layout.headers
    if len(ways) > 1:
        both = " and ".join(f"{headers[place]!r} (column {place + 1})" for place, *_ in ways[:4])
        rival = f"If one is the {RIVALS.get(name)}, give --column {RIVALS.get(name)}=HEADER. "
        rival = f"{rival}Otherwise c" if name in RIVALS else "C"
        added = f", or add them with --column {name}=HEADER+HEADER" if name in AMOUNTS else ""
        raise InputError(
            f"{source}: {both} both mean {name}. {rival}hoose with --column {name}=HEADER{added}."
        )
    (places,) = ways
    if len(places) > 1 and (kind not in NUMERIC or len(set(places)) < len(places)):
        raise InputError(f"--column {name}: only different columns of numbers can be added.")
    return {
        f"{name}{PLUS}{count}" if count else name: heading(layout, place, name, kind, reading)
        for count, place in enumerate(places)
    }


def _nearly(header: str, schema: Schema, absent: dict[str, str]) -> str | None:
    """The absent name that a header misses by a slip, or by something in brackets."""
    unit = read_unit(header)
    candidates = [
        fold(name)
        for name in set(absent.values())
        if len(name) > 3 and name not in _LIKE_OTHER_WORDS
        if schema[name] != "date" or name in ("start_date", "end_date")
    ]
    close = (
        difflib.get_close_matches(unit.stem, candidates, 1, _ALIKE)
        if unit.stem not in _OWN_WORDS
        else []
    )
    return absent.get(unit.bare) or (absent[close[0]] if close else None)


def _maybe(stem: str, absent: set[str]) -> str | None:
    for name in sorted(absent, key=len):
        swapped = len(stem) > 3 and sorted(stem) == sorted(fold(name))
        if (name in _INSIDE and name in stem) or swapped or stem in MAYBE.get(name, "").split():
            return name
    return None


def _remedy(name: str, header: str) -> str:
    remedy = f'Use it with --column "{name}={header}", or leave it out with --ignore "{header}".'
    if read_unit(header).bare != read_unit(header).stem:
        remedy += " If its brackets hold a unit or a basis, give --scale or --basis too."
    return remedy


def match_headers(
    layout: Layout,
    schema: Schema,
    reading: Reading,
    amounts: claim_parts.Amounts,
    factors: Sequence[str] = (),
) -> dict[str, Heading]:
    """The column for each of our names that has one, in the file's order.

    ``amounts`` gives a column's cells as numbers, so that unread money can be warned of.
    ``factors`` are the headers of rating factors, which are read later and so draw no warning.
    """
    source, headers = layout.source, layout.headers
    claims, free = _claimed(layout, schema, reading)
    problems: list[str] = []
    columns: dict[str, Heading] = {}
    stems = {read_unit(column).stem + more for column in factors for more in ("", *OWN_CURRENCY)}
    rated = {place for place in free if read_unit(headers[place]).stem in stems}
    free -= rated
    taken = set(claims) | ({"radius"} - schema.keys())
    for place, letter in (
        _paper_letters(headers, free, taken).items() if "source_depth" in schema else ()
    ):
        free.discard(place)
        if letter is None:
            problems.append(
                f"{source}, column {headers[place]!r}: this may be the radius R or the source "
                f"depth r. Say which with --column radius={headers[place]} or --column "
                f"source_depth={headers[place]}, or rename it."
            )
        elif letter in schema:
            claims[letter] = [[place]]
    of_coverages, unmatched = coverage_headers.match_coverages(source, headers, free, schema)
    problems += unmatched
    for place, name in of_coverages.items():
        if name not in reading.get("columns", {}):
            claims.setdefault(name, []).append([place])
            free.discard(place)
    for name, ways in claims.items():
        try:
            columns |= _headings(layout, name, schema[name], ways, reading)
            if coverage_term(name):
                columns[name] = coverage_headers.settled(source, name, columns[name], reading)
        except InputError as error:
            problems += error.problems
    absent = {word: name for word, name in spellings(schema).items() if name not in claims}
    if "loss" in claims:
        absent = {
            word: name for word, name in absent.items() if name not in ("incurred", "reserve")
        }
    unread = [headers[place] for place in sorted(free)]
    problems += [
        f"{source}, column {header!r}: this is nearly {near}, and ignoring it could change the "
        f"result. {_remedy(near, header)}"
        for header in unread
        if (near := _nearly(header, schema, absent)) and not unmatched
    ]
    if problems:
        raise InputError(problems)
    _say(source, headers, columns, rated)
    numeric = set()
    if "paid" in schema:
        if not reading.get("columns", {}).keys() & AMOUNTS:
            read = {name: claims[name][0] for name in AMOUNTS if name in claims}
            free -= claim_parts.settle_expenses(source, headers, read, free, amounts)
        if claims.keys() & AMOUNTS:
            numeric = {
                headers[place] for place in free if _holds_amounts(headers[place], amounts(place))
            }
    _warn_of(source, [headers[place] for place in sorted(free)], set(absent.values()), numeric)
    return dict(sorted(columns.items(), key=lambda item: item[1].place))


def _holds_amounts(header: str, cells: Column | None) -> bool:
    """Any column of a loss run may be a head of damage, whatever it is called."""
    if cells is None or claim_parts.NO_AMOUNT.search(fold(header)) or header.endswith("#"):
        return False
    counting = len(cells) > 2 and (np.diff(cells) == 1).all()
    return not counting and np.abs(cells).max(initial=0) >= _LEAST_AMOUNT


def _say(source: str, headers: Sequence[str], columns: dict[str, Heading], rated: set[int]) -> None:
    def told(name: str, column: Heading) -> str:
        scale = f"× {column.scale:,.8g}" if column.scale != 1 else None
        unit = [scale, column.currency, column.basis, "each year" if column.annual else None]
        name = f"a part of {name.partition(PLUS)[0]}" if PLUS in name else name
        called = name if column.header == name else f"{column.header!r} as {name}"
        return called + (f" ({', '.join(filter(None, unit))})" if any(unit) else "")

    ordered = sorted(columns.items(), key=lambda item: item[1].place)
    places = {column.place for column in columns.values()} | rated
    unread = [
        repr(header) for place, header in enumerate(headers) if header and place not in places
    ]
    read = listing((told(*item) for item in ordered), len(ordered)) or "no column"
    if rated:
        read += f"; as factors, {listing(repr(headers[place]) for place in sorted(rated))}"
    not_read = f" Not read: {listing(unread, 12)}." if unread else ""
    notice(f"{source}: read {read}.{not_read}")


def _warn_of(source: str, unread: list[str], absent: set[str], numeric: set[str]) -> None:
    costly = []
    for header in unread:
        unit = read_unit(header)
        if name := _maybe(unit.stem, absent):
            warn(
                f"{source}: column {header!r} is not read, but may mean {name}. "
                f"{_remedy(name, header)}"
            )
        elif (
            header in numeric
            or unit.currency
            or unit.kind == "money"
            or MONEY_OR_TERM.search(unit.stem)
            or unit.stem in ("sir", "ded", "unit", "units", "scale", "basis", "multiplier")
        ):
            costly.append(repr(header))
    if costly:
        hints = ""
        if any("sublimit" in fold(header) for header in costly):
            hints += " A sublimit needs --causes."
        if any(map(_RECOVERY.search, costly)):
            hints += " A recovery must be negative to be added."
        warn(
            f"{source}: these columns look like money or terms, but are not read and change no "
            f"figure: {listing(costly, 20)}. Use one with --column NAME=HEADER, add one with "
            f"--column NAME=HEADER+HEADER, or confirm with --ignore HEADER.{hints}"
        )
