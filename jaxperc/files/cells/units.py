"""What a header says beside its name: a scale, a currency, a percent sign, or a basis.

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

_LONGEST_HEADER = 200
_WORDS = {
    "money": {
        **{word: 10.0**power for word, power in POWERS.items() if word != "b"},
        **{"000": 1e3, "1000": 1e3, "000000": 1e6, "1000000": 1e6, "cents": 0.01, "pence": 0.01},
    },
    "years": {"years": 1.0, "yrs": 1.0, "year": 1.0, "months": 1 / 12, "days": 1 / 365},
    "ratio": {"%": 0.01, "pct": 0.01, "percent": 0.01, "percentage": 0.01, "‰": 1e-3, "bps": 1e-4},
}
_SCALES = {word: (kind, scale) for kind, words in _WORDS.items() for word, scale in words.items()}
_ANY = "|".join(sorted(_SCALES, key=len, reverse=True))
_SCALE_WORD = re.compile(
    rf"(?:(?<=[\s(\[,'’-])(?:in\s+)?[x×*]?\s*({_ANY})(?:['’]?s)?\.?(?:\s+of)?|([%‰]))(?=\s*([()\[\]]|$))",
    re.I,
)
_GLUED = re.compile(rf"\b(?:(?P<a>[kmt])({CODES})|({CODES})(?P<b>{_ANY}|000s))\b", re.I)
_RETAINED = (
    r"(?:application of )?(?:the )?(?:insured's )?(?:deductibles?|retentions?|sir|excess|terms)"
)
AFTER_TERMS = "after terms"
"""The basis of "net of deductible", which does not say whose share it is."""
QUALIFIERS = {
    basis: re.compile(rf"(?:@|\b(?:at|for|on an?)\b)?\s*(?:{words})(?:\s+(?:basis|of)\b)?", re.I)
    for basis, words in {
        GROUND_UP: r"\b(?:(?:from )?(?:the )?ground[ -]?up|fgu"
        rf"|(?:gross of|before|incl(?:\.|udes?|uding|usive of)?) {_RETAINED})\b",
        OUR_SHARE: r"\b(?:(?:our|insurer['’]?s?|company['’]?s?|carrier['’]?s?|signed|own|net)"
        r" ?(?:share|line|part(?:icipation)?|order)|our)\b|(?<=\()(?:share|line)(?=\))",
        WHOLE: r"(?<![\d.])100\s*(?:%|pct\b|per ?cent\b)",
        AFTER_TERMS: rf"\b(?:net of|after|excl(?:\.|uding|usive of)?) {_RETAINED}\b",
    }.items()
}
"""The words for each basis. Where several are said, the first here counts."""
_AMOUNT = re.compile(
    r"(?i)limit|ded|retention|excess|attach|agg|\bsir\b|loss|incur|paid|res|o/s|outs|premium|gwp"
)
_YEARLY = (
    r"\bannual(?:ly)?\b|\bper (?:annum|(?:policy )?year)\b|\b(?:yearly|each year)\b|\bp\.a\b\.?"
)
_TERM = re.compile(r"(?i)limit|agg|deductible|retention")
_SCALE_LEFT = re.compile(r"(?i)\b(000s?|mm|mn|bn|thousands?|millions?)\b")
_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]]\s*$")


class Unit(NamedTuple):
    stem: str
    """The header without its unit, folded."""
    currency: str | None = None
    kind: str | None = None
    """What the scale is a scale of: money, years or a ratio."""
    scale: float = 1.0
    bare: str = ""
    """The stem without whatever else stands in brackets."""
    doubtful: bool = False
    """Whether those brackets seem to hold a scale that is not known here."""
    basis: str | None = None
    """One of `QUALIFIERS`."""
    annual: bool = False
    disputed: str = ""
    """What a note says, if that leaves the scale in doubt."""
    basis_disputed: str = ""
    title: str = ""
    """The header without its unit, as it was written."""


def fold(header: str) -> str:
    """Only the letters and digits, in lower case, so that "Policy No." matches "policy_no"."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", header).casefold()))


def says_annual(text: str) -> bool:
    return bool(re.search(_YEARLY, text, re.I)) or "annual" in fold(text)


def _without_basis(text: str) -> tuple[str, str | None]:
    """A qualifier belongs to an amount. Alone, "Our Share" and "Ground Up" are names."""
    basis = None
    for name, words in QUALIFIERS.items():
        rest, count = words.subn(" ", text)
        if count and (name == WHOLE or _AMOUNT.search(rest)):
            text, basis = rest, basis or name
    return re.sub(r"[(\[][\s,]*[)\]]", " ", text), basis


@functools.lru_cache(4096)
def read_unit(header: str) -> Unit:
    """Split a header into its stem and whatever it says of its unit.

    >>> read_unit("Limit (USD m)")[:4], read_unit("SIR $'000s")[:4]
    (('limit', 'USD', 'money', 1000000.0), ('sir', '$', 'money', 1000.0))
    """
    text = unicodedata.normalize("NFKC", header[:_LONGEST_HEADER]).replace("_", " ")
    text, basis = _without_basis(text)
    if _TERM.search(text):  # a "Limit per annum" is an "Annual Limit"
        text, count = re.subn(_YEARLY, " ", text, flags=re.I)
        if count:
            text = "annual " + text
    text = re.sub(r"(?<=[01])[,. ](?=000)", "", text)
    text = _GLUED.sub(
        lambda x: f"{x[2] or x[3]} {(x['a'] or x['b']).lower().replace('t', 'k', x['b'] is None)}",
        text,
    )
    sign = CURRENCY.search(text)
    text = CURRENCY.sub(" ", text).rstrip()
    kind, scale = None, 1.0
    if (scale_word := _SCALE_WORD.search(text)) and fold(text[: scale_word.start()]):
        word = (scale_word[1] or scale_word[2]).lower()
        if word != "year" or text.endswith((")", "]")):  # a Policy Year has no unit
            (kind, scale), text = (
                _SCALES[word],
                text[: scale_word.start()] + text[scale_word.end() :],
            )
    elif text.lstrip().startswith("%"):
        kind, scale = _SCALES["%"]
    text = re.sub(r"[\s(\[]in[\s)\]]*$|[(\[][\s,]*[)\]]", "", text, flags=re.I)
    rest = _BRACKETS.search(text)
    doubtful = _SCALE_LEFT.search(text) or (
        rest and re.search(r"(?i)\d|hundred|\bper (mille|cent|month|week|day)", rest[0])
    )
    bare = fold(_BRACKETS.sub("", text))
    stem, title = fold(text), " ".join(text.split())
    annual = "annual" in stem or stem in ("aal", "aad")
    return Unit(
        stem, sign and sign[0], kind, scale, bare, bool(doubtful), basis, annual, title=title
    )
