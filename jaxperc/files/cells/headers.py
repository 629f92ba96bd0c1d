"""Match a table's headers to our names, find their scales, and say what was understood."""

import difflib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxperc.files.cells.numbers import read_number
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.units import fold, read_unit
from jaxperc.files.cells.vocabulary import (
    LOOSER,
    MAYBE,
    MONEY_OR_TERM,
    NUMERIC,
    RIVALS,
    Schema,
    spellings,
)
from jaxperc.messages import InputError, listing, notice, warn

Sample = Callable[[int], list[str]]
"""A column's place -> its first few filled cells."""
_ALIKE = 0.8  # difflib's ratio for about one slip in five letters
# As Lawyer, Claim, Insured and Reversed are.
_LIKE_OTHER_WORDS: tuple[str, ...] = (
    "layer",
    "claim_id",
    "incurred",
    "reserve",
    "currency",
    "deductible_type",
)
_LIKE_OTHER_WORDS += ("network_size", "fixed_expense", "variable_expense")
_OWN_WORDS = ("date", "segmented")  # which are no slips for rate and segment
_TREES = {"offspring_mean", "offspring", "network"}
_INSIDE = ("deductible", "limit", "exposure")


class Heading(NamedTuple):
    place: int
    header: str
    scale: float = 1.0
    currency: str | None = None


@functools.cache
def _known(names: tuple[str, ...]) -> frozenset[str]:
    schema = dict.fromkeys(names, "")
    return frozenset([*spellings(schema), *spellings(schema, LOOSER), "r"])


def recognised(cells: Sequence[str | None], schema: Schema, reading: Reading) -> int:
    """How many cells of a row look like headers."""
    chosen = {read_unit(header).stem for header in reading.get("columns", {}).values()}
    stems = {read_unit(cell).stem for cell in cells if cell} - {""}
    return len(stems & _known(tuple(schema)) | stems & chosen)


def _paper_letters(
    headers: Sequence[str], free: set[int], taken: set[str]
) -> dict[int, str | None]:
    """The paper's R is the radius and its r the source depth, unless the case is in doubt."""
    letters = {at: headers[at].strip() for at in free if fold(headers[at]) == "r"}
    names: dict[int, str | None] = {}
    for at, letter in letters.items():
        name = "radius" if letter == "R" else "source_depth"
        sure = letter == "R" or "R" in letters.values() or "radius" in taken
        alone = list(letters.values()).count(letter) == 1
        names[at] = name if sure and alone and name not in taken else None
    return names


def _could_be(name: str, header: str, cells: list[str]) -> bool:
    """A Line may be a line of business or a row's number, and a Claim its amount."""
    numbers = [read_number(cell).value(None) for cell in cells]
    if name == "share":
        counted = len(cells) > 1 and numbers == list(range(1, len(cells) + 1))
        return any(x is not None for x in numbers) and not (counted and "%" not in header)
    return header.strip().lower() != "claim" or None in numbers


def _claimed(
    headers: Sequence[str], schema: Schema, reading: Reading, sample: Sample
) -> tuple[dict[str, list[int]], set[int]]:
    """The places that each name could have, and those that nothing has claimed or ignored."""
    ignored, first = {fold(header) for header in reading.get("ignore", ())}, spellings(schema)
    free = {at for at, header in enumerate(headers) if header and fold(header) not in ignored}
    stems = [read_unit(header).stem for header in headers]
    claims: dict[str, list[int]] = {}
    for name, wanted in reading.get("columns", {}).items():
        same = [at for at, header in enumerate(headers) if header.strip() == wanted.strip()]
        found = same or [at for at, header in enumerate(headers) if fold(header) == fold(wanted)]
        if name in schema and found:
            claims[name] = found
        free -= set(found)
    # Taken as paid, an incurred amount would have the reserve added to it again.
    if "paid" in claims and first.get(stems[claims["paid"][0]]) == "incurred":
        claims["incurred"] = claims.pop("paid")
    chosen = set(claims) | {"period"} if any(stems[at] == "period" for at in free) else set(claims)
    for at in sorted(free):
        name = first.get(stems[at], "")
        if name and (name not in chosen or (stems[at] == "period" and name not in claims)):
            claims.setdefault(name, []).append(at)
            free.discard(at)
    for word, name in spellings(schema, LOOSER).items():
        found = [at for at in sorted(free) if stems[at] == word]
        # Two headers for what was paid are a conflict, however loosely they are put.
        settled = chosen | claims.keys() - {"paid"}
        open_to = not {name, "loss"} & settled if name == "paid" else name not in claims
        if name == "network_size":  # beside a tree, a count of devices is only a description
            open_to &= not _TREES & {*claims, *reading.get("set", {})}
        if found and open_to and _could_be(name, headers[found[0]], sample(found[0])):
            claims.setdefault(name, []).extend(found)
            free -= set(found)
    if "loss" in claims and "paid" not in claims:  # the ground-up amount needs no other
        free |= {at for name in ("incurred", "reserve") for at in claims.pop(name, [])}
    return claims, free


def _column(
    name: str, kind: str, at: int, header: str, reading: Reading, sample: Sample
) -> Heading:
    """The error's text is the remedy alone."""
    unit, given = read_unit(header), reading.get("scale", {}).get(name)
    column = Heading(at, header, unit.scale, unit.currency if kind == "money" else None)
    if name == "hit_chance" and unit.kind == "ratio":
        return column
    if kind not in NUMERIC or given is not None:
        return column._replace(scale=float(given or 1))
    if kind == "money" and unit.kind == "ratio":
        raise InputError(f"{name} is an amount, not a percentage. Work out the amounts")
    if unit.doubtful or unit.kind not in (None, kind):
        raise InputError(
            f"its unit is not one that {name} is known in. Give the factor that turns a cell into "
            f"{name} with --scale {name}=FACTOR, which may be 1"
        )
    if name == "share" and unit.kind:
        plain = [x.value(None) for x in map(read_number, sample(at)) if not x.percent]
        if (values := [x for x in plain if x and x > 0]) and max(values) <= 1:
            raise InputError(
                f"{max(values):g} may be {max(values):.0%} or {max(values):g}%. Give --scale "
                "share=1 for the first, or --scale share=0.01 for the second"
            )
    return column


def _nearly(header: str, schema: Schema, absent: dict[str, str]) -> str | None:
    """The absent name that a header misses by a slip, or by something in brackets."""
    unit = read_unit(header)
    own = [
        fold(name)
        for name in set(absent.values())
        if len(name) > 3 and name not in _LIKE_OTHER_WORDS
        if schema[name] != "date" or name in ("start_date", "end_date")
    ]
    close = (
        difflib.get_close_matches(unit.stem, own, 1, _ALIKE) if unit.stem not in _OWN_WORDS else []
    )
    return absent.get(unit.bare) or (absent[close[0]] if close else None)


def _maybe(stem: str, absent: set[str]) -> str | None:
    for name in sorted(absent, key=len):
        swapped = len(stem) > 3 and sorted(stem) == sorted(fold(name))
        if (name in _INSIDE and name in stem) or swapped or stem in MAYBE.get(name, "").split():
            return name
    return None


def _remedy(name: str, header: str) -> str:
    return f'Use it with --column "{name}={header}", or leave it out with --ignore "{header}".'


def match_headers(
    source: str,
    headers: Sequence[str],
    schema: Schema,
    reading: Reading,
    sample: Sample,
    factors: Sequence[str] = (),
) -> dict[str, Heading]:
    """``factors`` are other columns that will be read."""
    (claims, free), problems, columns = _claimed(headers, schema, reading, sample), [], {}
    stems = {read_unit(column).stem for column in factors}
    rated = {at for at in free if read_unit(headers[at]).stem in stems}
    free -= rated
    taken = set(claims) | ({"radius"} - schema.keys())
    for at, letter in (
        _paper_letters(headers, free, taken).items() if "source_depth" in schema else ()
    ):
        free.discard(at)
        if letter is None:
            problems.append(
                f"{source}, column {headers[at]!r}: this may be the radius R or the source depth "
                f"r. Say which with --column radius={headers[at]} or --column "
                f"source_depth={headers[at]}, or rename it."
            )
        elif letter in schema:
            claims[letter] = [at]
    for name, (at, *others) in claims.items():
        if others:
            both = " and ".join(f"{headers[x]!r} (column {x + 1})" for x in [at, *others[:3]])
            rival = f"If one is the {RIVALS.get(name)}, give --column {RIVALS.get(name)}=HEADER. "
            rival = f"{rival}Otherwise c" if name in RIVALS else "C"
            problems.append(
                f"{source}: {both} both mean {name}. {rival}hoose with --column {name}=HEADER."
            )
        try:
            columns[name] = _column(name, schema[name], at, headers[at], reading, sample)
        except InputError as error:
            problems.append(f"{source}, column {headers[at]!r}: {error}.")
    absent = {word: name for word, name in spellings(schema).items() if name not in claims}
    if "loss" in claims:
        absent = {
            word: name for word, name in absent.items() if name not in ("incurred", "reserve")
        }
    unread = [headers[at] for at in sorted(free)]
    problems += [
        f"{source}, column {header!r}: this is nearly {near}, and ignoring it could change the "
        f"result. {_remedy(near, header)}"
        for header in unread
        if (near := _nearly(header, schema, absent))
    ]
    if problems:
        raise InputError(problems)
    _say(source, headers, columns, rated)
    _warn_of(source, unread, set(absent.values()))
    return dict(sorted(columns.items(), key=lambda item: item[1].place))


def _say(source: str, headers: Sequence[str], columns: dict[str, Heading], rated: set[int]) -> None:
    def told(name: str, column: Heading) -> str:
        unit = [f"× {column.scale:,.8g}"] * (column.scale != 1) + [column.currency or ""]
        called = name if column.header == name else f"{column.header!r} as {name}"
        return called + (f" ({', '.join(filter(None, unit))})" if any(unit) else "")

    ordered = sorted(columns.items(), key=lambda item: item[1].place)
    places = {column.place for column in columns.values()} | rated
    unread = [repr(header) for at, header in enumerate(headers) if header and at not in places]
    read = listing((told(*item) for item in ordered), len(ordered)) or "no column"
    read += f"; as factors, {listing(repr(headers[at]) for at in sorted(rated))}" * bool(rated)
    notice(f"{source}: read {read}." + f" Not read: {listing(unread, 12)}." * bool(unread))


def _warn_of(source: str, unread: list[str], absent: set[str]) -> None:
    costly = []
    for header in unread:
        unit = read_unit(header)
        if name := _maybe(unit.stem, absent):
            warn(
                f"{source}: column {header!r} is not read, but may mean {name}. "
                f"{_remedy(name, header)}"
            )
        elif (
            unit.currency
            or unit.kind == "money"
            or MONEY_OR_TERM.search(unit.stem)
            or unit.stem in ("sir", "ded")
        ):
            costly.append(repr(header))
    if costly:
        warn(
            f"{source}: these columns look like money or terms, but are not read and change no "
            f"figure: {listing(costly, 20)}. Use one with --column NAME=HEADER, or confirm with "
            "--ignore HEADER."
        )
