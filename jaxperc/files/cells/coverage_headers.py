"""Match headers such as "Ransomware Sublimit" to the terms of the causes' coverages.

A coverage is a head of cover, such as extortion, which the table of causes names. A header matches
if it holds the coverage's name or a market synonym, a word for the term, and otherwise only filler
such as "per claim". A limit that it calls annual or aggregate is ``aggregate_limit_NAME``.
"""

import re

from jaxperc.asking import confirm
from jaxperc.files.cells.headings import Heading, given_for
from jaxperc.files.cells.options import INSURED, INSURER, Reading
from jaxperc.files.cells.units import fold, read_unit, says_annual
from jaxperc.files.cells.vocabulary import Schema
from jaxperc.messages import InputError
from jaxperc.model.domain import coverage_term, is_aggregate

OED_COVERAGES = {
    "NPBI": "bi businessinterruption nonpropertybi businessincome",
    "CBI": "contingentbi contingentbusinessinterruption dependentbusinessinterruption",
    "DIAS": "digitalassets digitalasset datarestoration datarecovery",
    "EXT": "extortion cyberextortion",
    "FIN": "financialfraud fraud fundstransferfraud transferfraud ftf socialengineering "
    "socialengineeringfraud",
    "INRE": "incidentresponse breachresponse",
    "LIA": "liability liab",
    "REG": "regulatory",
    "ENO": "errorsomissions errorsandomissions eo",
}
"""Open Exposure Data's codes, with the market's words for the same coverage."""
# The words for each term, as they stand in a header's stem: "Sublimit", "SIR" or "Co-pay".
_TERMS = {
    "limit": "(sub)?limits?(of(liability|indemnity))?|aggregate",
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


def coverages_of(schema: Schema) -> list[str]:
    return [name.removeprefix("limit_") for name in schema if coverage_term(name) == "limit"]


def words_for(coverage: str) -> set[str]:
    """The folded words that mean the same as a coverage's name."""
    for code, words in OED_COVERAGES.items():
        synonyms = {fold(code), *words.split()}
        if fold(coverage) in synonyms:
            return synonyms
    return {fold(coverage)}


def _is_for_the_year(header: str, coverage: str) -> bool:
    return says_annual(header) or "agg" in fold(header).replace(fold(coverage), "")


def term_named(header: str, schema: Schema) -> str | None:
    """Our name for the one term that a header means, such as ``limit_extortion``, if there is one.

    The coverages' own names are tried first, and their synonyms only if that does not settle it.
    """
    stem = read_unit(header).stem
    coverages = coverages_of(schema)
    for spelled in (lambda coverage: {fold(coverage)}, words_for):
        names = {
            f"{term}_{coverage}"
            for coverage in coverages
            for word in spelled(coverage)
            if word in stem
            for term, pattern in _TERMS.items()
            if re.fullmatch(f"{_FILLER}({pattern}){_FILLER}", stem.replace(word, "", 1))
        }
        if len(names) == 1:
            name = names.pop()
            is_annual = name.startswith("limit_") and _is_for_the_year(header, name[6:])
            return f"aggregate_{name}" if is_annual else name
    return None


def settled(source: str, name: str, column: Heading, reading: Reading) -> Heading:
    """The heading of a coverage's term, or of a share, whose basis says whose part it is.

    "Coinsurance" is used for either party's part, so it is an error unless the header or a flag
    says whose. A term for each claim that is headed as annual is asked about.
    """
    header = column.header
    if not name.startswith("share"):
        if not is_aggregate(name) and _is_for_the_year(header, name.partition("_")[2]):
            doubt = f"{source}: {header!r} is for the year, but would be applied to each claim."
            confirm("annual-sublimits", doubt)
        return column
    # The coverage's own name is dropped, since it may hold a word such as "client".
    words = fold(header).replace(fold(name.removeprefix("share_")), "", 1)
    basis = given_for(name, reading.get("basis", {}))
    if basis is None and re.search(f"{_INSUREDS}|copay", words):
        basis = INSURED
    if basis is None and "coins" in words and not re.search(_INSURERS, words):
        raise InputError(
            f"{source}, column {header!r}: coinsurance may be either party's part. Give --basis "
            f'"{name}={INSURED}" if 20% means that the insured bears a fifth, or --basis '
            f'"{name}={INSURER}" if it means that the insurer pays a fifth.'
        )
    return column._replace(basis=basis)
