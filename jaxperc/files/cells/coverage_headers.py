"""Match headers such as "Ransomware Sublimit" to the terms of the causes' coverages.

A coverage is a head of cover, such as extortion, which the table of causes names. Each may have
three columns: ``limit_NAME``, ``deductible_NAME`` and ``share_NAME``. A header matches if it holds
the coverage's name or a market synonym, a word for the term, and otherwise only filler such as "per
claim". One that looks like a sublimit but fits no coverage is an error, since ignoring it would
overstate the cover.
"""

import re
from collections.abc import Iterable, Sequence

from jaxperc.files.cells.headings import Heading, given_for
from jaxperc.files.cells.options import INSURED, INSURER, Reading
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.units import fold, read_unit, says_annual
from jaxperc.files.cells.vocabulary import Schema
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.domain import coverage_term

OED_COVERAGES = {
    "NPBI": "bi businessinterruption nonpropertybi businessincome",
    "CBI": "contingentbi contingentbusinessinterruption dependentbusinessinterruption",
    "DIAS": "digitalassets digitalasset datarestoration datarecovery",
    "EXT": "extortion cyberextortion",
    "FIN": "financialfraud fraud fundstransferfraud transferfraud ftf socialengineering "
    "socialengineeringfraud",
    "INRE": "incidentresponse breachresponse",
    "LIA": "liability",
    "REG": "regulatory",
    "ENO": "errorsomissions errorsandomissions eo",
}
"""Open Exposure Data's codes, with the market's words for the same coverage."""
_TERMS = {
    "limit": "(sub)?limits?(of(liability|indemnity))?",
    "deductible": "(sub)?(deductible|ded|retention)|sir|excess",
    "share": "coinsurance|coins|copay(ment)?|share",
}
_INSURERS, _INSUREDS = "insurers?|company|carrier|our", "insureds?|policyholder|client|retained"
_FILLER = (
    f"(annual|aggregate|agg|perclaim|eachclaim|amount|coverage|cover|cyber|for|part|paid|by|pays|"
    f"{_INSURERS}|{_INSUREDS})*"
)
_SOME_COVERAGES = re.compile(".*sublimit.*|.+(coinsurance|copay).*|.+(limit|deductible|retention)")


def coverages_of(schema: Schema) -> list[str]:
    return [name.removeprefix("limit_") for name in schema if coverage_term(name) == "limit"]


def words_for(coverage: str) -> set[str]:
    """The folded words that mean the same as a coverage's name."""
    for code, words in OED_COVERAGES.items():
        if fold(coverage) in (same := {fold(code), *words.split()}):
            return same
    return {fold(coverage)}


def _column(header: str, coverages: Sequence[str]) -> str | None:
    """A coverage's own name comes before another word for it, which must suit only one."""
    stem = read_unit(header).stem

    def named(words: Iterable[str], coverage: str) -> set[str]:
        return {
            f"{term}_{coverage}"
            for word in words
            for term, pattern in _TERMS.items()
            if word in stem
            and re.fullmatch(f"{_FILLER}({pattern}){_FILLER}", stem.replace(word, "", 1))
        }

    for words in (lambda coverage: [fold(coverage)], words_for):
        names = {name for coverage in coverages for name in named(words(coverage), coverage)}
        if len(names) == 1:
            return names.pop()
    return None


def match_coverages(
    source: str, headers: Sequence[str], free: set[int], schema: Schema
) -> tuple[dict[int, str], list[str]]:
    """Our names for some of the ``free`` places, and the problems of those that fit no coverage."""
    coverages, names, problems = coverages_of(schema), {}, []
    for place in sorted(free) if coverages else ():
        header = headers[place]
        if (name := _column(header, coverages)) is not None:
            names[place] = name
        elif _SOME_COVERAGES.fullmatch(read_unit(header).stem) or coverage_term(header.strip()):
            problems.append(
                f"{source}, column {header!r}: this matches no coverage. The coverages are "
                f"{listing(map(quoted, coverages), 30)}. Choose one with --column "
                f'"limit_NAME={header}" (or deductible_NAME, or share_NAME), or leave it out with '
                f'--ignore "{header}".'
            )
    return names, problems


def settled(source: str, name: str, column: Heading, reading: Reading) -> Heading:
    """A coverage's column, once it is known whose part a share is."""
    header, words = column.header, fold(column.header)
    if coverage_term(name) != "share":
        if says_annual(header) or "agg" in words:
            notice(
                f"{source}: {header!r} is for the year, but is applied to each claim. That "
                "overstates a sublimit's cover only in years with several such claims."
            )
        return column
    words = words.replace(fold(name.removeprefix("share_")), "", 1)
    basis = given_for(name, reading.get("basis", {}))
    if basis is None and re.search(f"{_INSUREDS}|copay", words):
        basis = INSURED
    chosen = name in reading.get("columns", {})
    if basis is None and "coins" in words and not (chosen or re.search(_INSURERS, words)):
        raise InputError(
            f"{source}, column {header!r}: coinsurance may be either party's part. Give --basis "
            f'"{name}={INSURED}" if 20% means that the insured bears a fifth, or --basis '
            f'"{name}={INSURER}" if it means that the insurer pays a fifth.'
        )
    return column._replace(basis=basis)
