"""Open Exposure Data's terms for each cyber coverage, as the columns of the causes' coverages.

``PolDedEXT`` and ``PolLimitEXT`` become the deductible and the limit of the coverage that means
extortion. A limit of 0 is none there. A coverage that ``PolCoverage`` leaves out is not covered.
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

SUB_TERM = re.compile(f"pol(limit|ded)({'|'.join(OED_COVERAGES).lower()})")
_TERMS = {"limit": "limit", "ded": "deductible"}
_EVERY = "CYB"


def _code(coverage: str) -> str | None:
    return next((code for code in OED_COVERAGES if fold(code) in words_for(coverage)), None)


def field_text(column: pl.Series) -> pl.Series:
    text = as_key(column)
    return text.set(text.str.to_lowercase().is_in(list(BLANKS)).fill_null(False), None)


def _unset(column: pl.Series) -> pl.Series:
    text = field_text(column)
    return text.is_null() | (text.cast(pl.Float64, strict=False) == 0).fill_null(False)


def _left_out(cells: Cells, listed: pl.Series, coverage: str) -> pl.Series:
    """The rows whose list of coverages lacks this one."""
    codes = listed.str.to_uppercase().str.replace_all(r"\bBI\b", "NPBI").str.extract_all(r"\w+")
    unknown = codes.list.set_difference([_EVERY, *OED_COVERAGES]).list.len().fill_null(0) > 0
    partial = (~codes.list.contains(_EVERY)).fill_null(False)
    code = _code(coverage)
    if (wrong := unknown if code else partial).any():
        remedy = "use OED's codes" if code else f"name the coverage {quoted(coverage)} by one of"
        raise InputError(
            f"{cells.source}, rows {listing(cells.numbers()[wrong.arg_true()])}, column "
            f"'PolCoverage': it cannot be told what is covered: {remedy} "
            f"{listing(OED_COVERAGES)}, or --ignore PolCoverage."
        )
    return partial & ~codes.list.contains(code or _EVERY).fill_null(True)


def with_coverage_terms(
    cells: Cells, reading: Reading, coverages: Sequence[str]
) -> tuple[Cells, Reading]:
    frame, headers = cells.frame.collect(), list(cells.headers)
    ignored, columns = [*reading.get("ignore", ())], dict(reading.get("columns", {}))
    places = {
        fold(x): str(position)
        for position, x in enumerate(headers)
        if fold(x) not in map(fold, ignored)
    }
    chosen = set(map(fold, columns.values()))
    for field, place in places.items():
        if (match := SUB_TERM.fullmatch(field)) is None or (unset := _unset(frame[place])).all():
            continue
        frame = frame.with_columns(frame[place].cast(pl.String).set(unset, None))
        matching = [name for name in coverages if _code(name) == match[2].upper()]
        header, term = headers[int(place)], _TERMS[match[1]]
        if field not in chosen and len(matching) != 1:
            raise InputError(
                f"{cells.source}, column {header!r}: this matches no one coverage. The coverages "
                f"are {listing(map(quoted, coverages), 30)}. Choose one with --column "
                f"{term}_NAME={header}, or leave it out with --ignore {header}."
            )
        if field not in chosen:
            columns.setdefault(f"{term}_{matching[0]}", header)

    for coverage in coverages if "polcoverage" in places else ():
        left_out = _left_out(cells, field_text(frame[places["polcoverage"]]), coverage)
        if not left_out.any():
            continue
        header = columns.setdefault(f"limit_{coverage}", f"limit_{coverage}")
        if fold(header) not in places:
            places[fold(header)] = str(len(headers))
            frame = frame.with_columns(pl.lit(None, pl.String).alias(str(len(headers))))
            headers.append(header)
        limit = frame[places[fold(header)]].cast(pl.String)
        frame = frame.with_columns(limit.set(left_out, "Not covered"))
    choices: Reading = {"columns": columns, "ignore": [*ignored, "PolCoverage"]}
    return cells._replace(frame=frame.lazy(), headers=headers), reading | choices
