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
# The words for each term, as they stand in a header's stem: "Sublimit", "SIR" or "Co-pay".
_TERMS = {
    "limit": "(sub)?limits?(of(liability|indemnity))?",
    "deductible": "(sub)?(deductible|ded|retention)|sir|excess",
    "share": "coinsurance|coins|copay(ment)?|share",
}
_INSURERS = "insurers?|company|carrier|our"
_INSUREDS = "insureds?|policyholder|client|retained"
# Words that may stand around the term and change nothing, as in "Annual Aggregate Limit".
_FILLER = (
    f"(annual|aggregate|agg|perclaim|eachclaim|amount|coverage|cover|cyber|for|part|paid|by|pays|"
    f"{_INSURERS}|{_INSUREDS})*"
)
# A stem that looks like a term of one coverage: "Ransomware Limit" does, but "Limit" does not.
_SOME_COVERAGES = re.compile(".*sublimit.*|.+(coinsurance|copay).*|.+(limit|deductible|retention)")


def coverages_of(schema: Schema) -> list[str]:
    """The names of the coverages for which a schema has terms."""
    return [name.removeprefix("limit_") for name in schema if coverage_term(name) == "limit"]


def words_for(coverage: str) -> set[str]:
    """The folded words that mean the same as a coverage's name."""
    for code, words in OED_COVERAGES.items():
        synonyms = {fold(code), *words.split()}
        if fold(coverage) in synonyms:
            return synonyms
    return {fold(coverage)}


def _terms_named(stem: str, coverage: str, words: Iterable[str]) -> set[str]:
    """Our names for the terms of ``coverage`` that a stem spells with one of these ``words``."""
    remainders = [stem.replace(word, "", 1) for word in words if word in stem]
    return {
        f"{term}_{coverage}"
        for remainder in remainders
        for term, pattern in _TERMS.items()
        if re.fullmatch(f"{_FILLER}({pattern}){_FILLER}", remainder)
    }


def _our_name(header: str, coverages: Sequence[str]) -> str | None:
    """Our name for the one term that a header means, such as ``limit_extortion``, if there is one.

    The coverages' own names are tried first, and their synonyms only if that does not settle it.
    """
    stem = read_unit(header).stem
    own_names = {coverage: {fold(coverage)} for coverage in coverages}
    synonyms = {coverage: words_for(coverage) for coverage in coverages}
    for words in (own_names, synonyms):
        names = set()
        for coverage in coverages:
            names |= _terms_named(stem, coverage, words[coverage])
        if len(names) == 1:
            return names.pop()
    return None


def match_coverages(
    source: str, headers: Sequence[str], free: set[int], schema: Schema
) -> tuple[dict[int, str], list[str]]:
    """Our names for the columns that hold a coverage's term, by position, and the problems.

    Only the ``free`` positions are looked at. A header that looks like such a term, but fits no
    coverage, is a problem.
    """
    coverages = coverages_of(schema)
    if not coverages:
        return {}, []
    names = {}
    problems = []
    for place in sorted(free):
        header = headers[place]
        name = _our_name(header, coverages)
        if name is not None:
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
    """The heading of a coverage's term. For a share, its basis says whose part the cells give.

    "Coinsurance" is used for either party's part, so it is an error unless the header or a flag
    says whose. A sublimit or a deductible that is headed as annual gets a notice.
    """
    header = column.header
    words = fold(header)
    if coverage_term(name) != "share":
        if says_annual(header) or "agg" in words:
            notice(
                f"{source}: {header!r} is for the year, but is applied to each claim. That "
                "overstates a sublimit's cover only in years with several such claims."
            )
        return column
    # The coverage's own name is dropped, since it may hold a word such as "client".
    words = words.replace(fold(name.removeprefix("share_")), "", 1)
    basis = given_for(name, reading.get("basis", {}))
    if basis is None and re.search(f"{_INSUREDS}|copay", words):
        basis = INSURED
    is_insurers = name in reading.get("columns", {}) or re.search(_INSURERS, words)
    if basis is None and "coins" in words and not is_insurers:
        raise InputError(
            f"{source}, column {header!r}: coinsurance may be either party's part. Give --basis "
            f'"{name}={INSURED}" if 20% means that the insured bears a fifth, or --basis '
            f'"{name}={INSURER}" if it means that the insurer pays a fifth.'
        )
    return column._replace(basis=basis)
