"""Read what a header says beside its name: a scale, a currency, a percent sign, or a basis.

`read_unit` splits "Limit (USD m)" into the *stem* ``limit``, the currency USD and the scale
1,000,000. The stem is *folded*: it keeps only letters and digits, in lower case, which is the form
in which headers are compared. A *basis* says what an amount is stated for, such as 100% of the
policy, the insurer's share, or the ground-up loss.
"""

import functools
import re
import unicodedata
from typing import NamedTuple

from jaxperc.files.cells.numbers import CODES, CURRENCY, POWERS
from jaxperc.files.cells.options import GROUND_UP, OUR_SHARE, WHOLE

_LONGEST_HEADER = 200  # characters of a header that are read
# For each kind of quantity, the words for its units, each with the factor that it puts on a cell.
_WORDS = {
    "money": {
        **{word: 10.0**power for word, power in POWERS.items() if word != "b"},
        **{"000": 1e3, "1000": 1e3, "000000": 1e6, "1000000": 1e6, "cents": 0.01, "pence": 0.01},
    },
    "years": {"years": 1.0, "yrs": 1.0, "year": 1.0, "months": 1 / 12, "days": 1 / 365},
    "ratio": {"%": 0.01, "pct": 0.01, "percent": 0.01, "percentage": 0.01, "‰": 1e-3, "bps": 1e-4},
}
_SCALES = {word: (kind, scale) for kind, words in _WORDS.items() for word, scale in words.items()}
_SCALE_WORDS = "|".join(sorted(_SCALES, key=len, reverse=True))
# A unit at the end of a header, or next to a bracket: "Limit in millions", "SIR ('000s)" or
# "Share%". Group 1 is a unit that follows a separator. Group 2 is a % or ‰, which needs none.
_SCALE_WORD = re.compile(
    rf"(?:(?<=[\s(\[,'’-])(?:in\s+)?[x×*]?\s*({_SCALE_WORDS})(?:['’]?s)?\.?(?:\s+of)?|([%‰]))(?=\s*([()\[\]]|$))",
    re.I,
)
# A scale and a currency's code in one word, as in "kEUR" or "USDm".
_GLUED = re.compile(rf"\b(?:([kmt])({CODES})|({CODES})({_SCALE_WORDS}|000s))\b", re.I)
# What the insured keeps, as it follows "net of" or "before": "the deductible", "SIR" or "terms".
_RETAINED = (
    r"(?:application of )?(?:the )?(?:insured's )?(?:deductibles?|retentions?|sir|excess|terms)"
)
AFTER_TERMS = "after terms"
"""The basis of "net of deductible", which does not say whose share it is."""
_BASIS_WORDS = {
    # "from the ground up", "FGU", "gross of deductible" or "incl. SIR"
    GROUND_UP: r"\b(?:(?:from )?(?:the )?ground[ -]?up|fgu"
    rf"|(?:gross of|before|incl(?:\.|udes?|uding|usive of)?) {_RETAINED})\b",
    # "insurer's share", "signed line", a bare "our", or "(share)" in brackets
    OUR_SHARE: r"\b(?:(?:our|insurer['’]?s?|company['’]?s?|carrier['’]?s?|signed|own|net)"
    r" ?(?:share|line|part(?:icipation)?|order)|our)\b|(?<=\()(?:share|line)(?=\))",
    # "100%" or "100 per cent"
    WHOLE: r"(?<![\d.])100\s*(?:%|pct\b|per ?cent\b)",
    # "net of deductible", "after the retention" or "excl. SIR"
    AFTER_TERMS: rf"\b(?:net of|after|excl(?:\.|uding|usive of)?) {_RETAINED}\b",
}
QUALIFIERS = {
    basis: re.compile(rf"(?:@|\b(?:at|for|on an?)\b)?\s*(?:{words})(?:\s+(?:basis|of)\b)?", re.I)
    for basis, words in _BASIS_WORDS.items()
}
"""The phrase for each basis with the small words around it, as in "on a 100% basis".

Where a text states several, the first here counts."""
# A part of a word that shows a header to be an amount's, as in "Limit", "Ded." or "O/S".
_AMOUNT = re.compile(
    r"(?i)limit|ded|retention|excess|attach|agg|\bsir\b|loss|incur|paid|res|o/s|outs|premium|gwp"
)
# "annual", "per annum", "per policy year", "each year" or "p.a."
_YEARLY = re.compile(
    r"(?i)\bannual(ly)?\b|\bper (annum|(policy )?year)\b|\b(yearly|each year)\b|\bp\.a\b\.?"
)
_TERM = re.compile(r"(?i)limit|agg|deductible|retention")
# A scale that is still in a header after its unit was taken out, as in "Limit 000s each claim".
_SCALE_LEFT = re.compile(r"(?i)\b(000s?|mm|mn|bn|thousands?|millions?)\b")
_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]]\s*$")  # a last pair, with what it holds
_EMPTY_BRACKETS = r"[(\[][\s,]*[)\]]"  # what is left of "(USD, m)" without its unit
# In brackets, signs of a scale that is not known here, as in "(x100)" or "(per month)".
_UNKNOWN_SCALE = re.compile(r"(?i)\d|hundred|\bper (mille|cent|month|week|day)")


class Unit(NamedTuple):
    """A header, split into its name and what it says of its cells."""

    stem: str
    """The header without its unit, folded."""
    currency: str | None = None
    kind: str | None = None
    """What the scale is a scale of: money, years or a ratio."""
    scale: float = 1.0
    bare: str = ""
    """The stem without whatever else stands in brackets."""
    doubtful: bool = False
    """Whether a scale that is not known here seems to be left in the header."""
    basis: str | None = None
    """One of `QUALIFIERS`."""
    annual: bool = False
    """Whether it is said to be for each year, as an annual aggregate is."""
    disputed: str = ""
    """What a note says, if that leaves the scale in doubt."""
    basis_disputed: str = ""
    """What a note says, if that leaves the basis in doubt."""
    title: str = ""
    """The header without its unit, as it was written."""


def fold(header: str) -> str:
    """Only the letters and digits, in lower case, so that "Policy No." matches "policy_no"."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", header).casefold()))


def says_annual(text: str) -> bool:
    """Whether a text has a word for "each year", even one that is joined to another word."""
    return bool(_YEARLY.search(text)) or "annual" in fold(text)


def _without_basis(text: str) -> tuple[str, str | None]:
    """A header without its words for a basis, and that basis.

    Except for "100%", they count only beside an amount. Alone, "Our Share" is a column's name.
    """
    basis = None
    for name, pattern in QUALIFIERS.items():
        remainder, count = pattern.subn(" ", text)
        if count and (name == WHOLE or _AMOUNT.search(remainder)):
            text = remainder
            basis = basis or name
    return re.sub(_EMPTY_BRACKETS, " ", text), basis


def _apart(match: re.Match[str]) -> str:
    """A match of `_GLUED` as a code and then a scale. The T of TEUR is German for a thousand."""
    prefix, code_after_prefix, code, suffix = match.groups()
    if prefix:
        return f"{code_after_prefix} {prefix.lower().replace('t', 'k')}"
    return f"{code} {suffix.lower()}"


def unglued(text: str) -> str:
    return _GLUED.sub(_apart, text)


def _without_scale(text: str) -> tuple[str, str | None, float]:
    """A header without its word for a scale, the kind of that scale, and its factor."""
    match = _SCALE_WORD.search(text)
    if match and fold(text[: match.start()]):  # a unit must follow a name
        word = (match[1] or match[2]).lower()
        if word == "year" and not text.endswith((")", "]")):  # a Policy Year has no unit
            return text, None, 1.0
        return text[: match.start()] + text[match.end() :], *_SCALES[word]
    if text.lstrip().startswith("%"):
        return text, *_SCALES["%"]
    return text, None, 1.0


@functools.lru_cache(4096)
def read_unit(header: str) -> Unit:
    """Split a header into its stem and whatever it says of its unit.

    >>> read_unit("Limit (USD m)")[:4], read_unit("SIR $'000s")[:4]
    (('limit', 'USD', 'money', 1000000.0), ('sir', '$', 'money', 1000.0))
    """
    text = unicodedata.normalize("NFKC", header[:_LONGEST_HEADER]).replace("_", " ")
    text, basis = _without_basis(text)
    if _TERM.search(text) and _YEARLY.search(text):  # "Limit per annum" becomes "annual Limit"
        text = "annual " + _YEARLY.sub(" ", text)
    text = unglued(re.sub(r"(?<=[01])[,. ](?=000)", "", text))  # 1,000 becomes 1000
    currency = CURRENCY.search(text)
    text, kind, scale = _without_scale(CURRENCY.sub(" ", text).rstrip())
    # Drop what only led up to the unit: the "in" of "Limit in USD", and brackets left empty.
    text = re.sub(rf"[\s(\[]in[\s)\]]*$|{_EMPTY_BRACKETS}", "", text, flags=re.I)
    stem = fold(text)
    brackets = _BRACKETS.search(text)
    in_brackets = brackets and _UNKNOWN_SCALE.search(brackets[0])
    return Unit(
        stem=stem,
        currency=currency[0] if currency else None,
        kind=kind,
        scale=scale,
        bare=fold(_BRACKETS.sub("", text)),
        doubtful=bool(in_brackets or _SCALE_LEFT.search(text)),
        basis=basis,
        annual="annual" in stem or stem in ("aal", "aad"),  # annual aggregate limit or deductible
        title=" ".join(text.split()),
    )
