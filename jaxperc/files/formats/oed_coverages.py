"""Read Open Exposure Data's terms for each cyber coverage, as those of the causes' coverages.

``PolDedEXT`` and ``PolLimitEXT`` become the deductible and the limit of the coverage that means
extortion. In OED a limit of 0 means that there is none, so it becomes a blank. A coverage that a
row's ``PolCoverage`` leaves out gets the limit "Not covered", as a schedule would write it.
"""

import re
from collections.abc import Sequence

import polars as pl

from jaxperc.files.cells.columns import as_key
from jaxperc.files.cells.coverage_headers import OED_COVERAGES, words_for
from jaxperc.files.cells.numbers import BLANKS
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.units import fold
from jaxperc.files.formats.grid import Cells
from jaxperc.messages import InputError, listing

# A coverage's term, such as PolLimitEXT, in lower case. Group 1 is the term, and group 2 the code.
SUB_TERM = re.compile(f"pol(limit|ded)({'|'.join(OED_COVERAGES).lower()})")
_TERMS = {"limit": "limit", "ded": "deductible"}
_EVERY = "CYB"  # the code for all cyber coverages


def _code(coverage: str) -> str | None:
    """OED's code for one of the causes' coverages, or None if its name is not one that OED has."""
    return next((code for code in OED_COVERAGES if fold(code) in words_for(coverage)), None)


def field_text(column: pl.Series) -> pl.Series:
    """A column as text, with null for each word that means a blank, such as N/A."""
    text = as_key(column)
    return text.set(text.str.to_lowercase().is_in(list(BLANKS)).fill_null(False), None)


def _left_out(cells: Cells, listed: pl.Series, coverage: str) -> pl.Series:
    """A mask of the rows whose ``listed`` coverages lack this one. A blank list lacks none."""
    spelled_out = listed.str.to_uppercase().str.replace_all(r"\bBI\b", "NPBI")
    codes = spelled_out.str.replace_all("LIAB", "LIA").str.extract_all(r"\w+")
    is_partial = (~codes.list.contains(_EVERY)).fill_null(False)
    if code := _code(coverage):  # a code that OED lacks might have been meant for this coverage
        is_unclear = codes.list.set_difference([_EVERY, *OED_COVERAGES]).list.len().fill_null(0) > 0
        remedy = "use OED's codes"
    else:  # a coverage that OED lacks might be in any list
        is_unclear = is_partial
        remedy = f"name the coverage {quoted(coverage)} by one of"
    if is_unclear.any():
        raise InputError(
            f"{cells.source}, rows {listing(cells.numbers()[is_unclear.arg_true()])}, column "
            f"'PolCoverage': it cannot be told what is covered: {remedy} "
            f"{listing(OED_COVERAGES)}, or --ignore PolCoverage."
        )
    return is_partial & ~codes.list.contains(code or _EVERY).fill_null(True)


def _our_name(source: str, header: str, field: re.Match[str], coverages: Sequence[str]) -> str:
    """Our name for a match of `SUB_TERM`, whose code must suit exactly one of the coverages."""
    term = _TERMS[field[1]]
    matching = [coverage for coverage in coverages if _code(coverage) == field[2].upper()]
    if len(matching) != 1:
        raise InputError(
            f"{source}, column {header!r}: this matches no one coverage. The coverages "
            f"are {listing(map(quoted, coverages), 30)}. Choose one with --column "
            f"{term}_NAME={header}, or leave it out with --ignore {header}."
        )
    return f"{term}_{matching[0]}"


def with_coverage_terms(
    cells: Cells, reading: Reading, coverages: Sequence[str]
) -> tuple[Cells, Reading]:
    """The table with the coverages' terms in our conventions, and the choices that read them.

    A coverage that some rows leave out gains a column for its limit, if it has none.
    """
    frame = cells.frame.collect()
    headers = list(cells.headers)
    columns = dict(reading.get("columns", {}))
    chosen_by_user = set(map(fold, columns.values()))
    ignored = set(map(fold, reading.get("ignore", ())))
    places = {fold(x): str(place) for place, x in enumerate(headers) if fold(x) not in ignored}
    for match in filter(None, map(SUB_TERM.fullmatch, places)):
        place = places[match[0]]
        text = field_text(frame[place])
        unset = text.is_null() | (text.cast(pl.Float64, strict=False) == 0).fill_null(False)
        if unset.all():
            continue
        frame = frame.with_columns(frame[place].cast(pl.String).set(unset, None))
        if match[0] not in chosen_by_user:
            header = headers[int(place)]
            columns.setdefault(_our_name(cells.source, header, match, coverages), header)

    if "polcoverage" in places:
        for coverage in coverages:
            left_out = _left_out(cells, field_text(frame[places["polcoverage"]]), coverage)
            if not left_out.any():
                continue
            header = columns.setdefault(f"limit_{coverage}", f"limit_{coverage}")
            if fold(header) not in places:
                places[fold(header)] = str(len(headers))
                frame = frame.with_columns(pl.lit(None, pl.String).alias(places[fold(header)]))
                headers.append(header)
            limit = frame[places[fold(header)]].cast(pl.String)
            frame = frame.with_columns(limit.set(left_out, "Not covered"))
    choices: Reading = {"columns": columns, "ignore": [*reading.get("ignore", ()), "PolCoverage"]}
    return cells._replace(frame=frame.lazy(), headers=headers), reading | choices
