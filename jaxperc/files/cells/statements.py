"""Read a line of prose, such as a title, for a scale, a currency or a basis.

`statements` splits the line into clauses and gives a `Statement` for each. "Amounts in USD
thousands" has the scale 1,000 and the currency USD. Particular amounts, as in "limits up to $5
million", are removed first, since they say nothing of the cells. A clause with a word such as
"except" or "rounded" is marked as *hedged*, so that `notes` does not take its scale on trust.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxperc.files.cells.numbers import CODES, CURRENCY, NATIVE, POWERS
from jaxperc.files.cells.options import OUR_SHARE
from jaxperc.files.cells.units import QUALIFIERS, says_annual

_LONGEST = 500  # characters of a note that are read
# Words for a power of ten that are safe to read in prose, unlike a lone k or m.
_LONG_WORDS = {word: power for word, power in POWERS.items() if len(word) > 3}
_LONG_WORDS |= {"tsd": 3, "mio": 6, "mrd": 9, "tausend": 3, "milliers": 3, "millionen": 6}
# Every spelling of a power that `_SCALE` can end in. The T of TEUR is German for a thousand.
_POWERS = POWERS | _LONG_WORDS | {"000": 3, "1000": 3, "000000": 6, "1000000": 6, "t": 3}
# Currencies in words. The order matters: a "canadian dollar" must be replaced before a "dollar".
_CURRENCY_WORDS = {
    "canadian dollar": "CAD",
    "australian dollar": "AUD",
    "new zealand dollar": "NZD",
    "hong kong dollar": "HKD",
    "singapore dollar": "SGD",
    "(?:us|u.s.) dollar": "USD",
    "(?:whole )?dollar": "$",
    "(?:d')?euro": "EUR",
    "(?:british )?pound(?:s sterling)?|sterling": "GBP",
    "(?:japanese )?yen": "JPY",
    "swiss franc": "CHF",
}
_MONEY = f"(?:{CURRENCY.pattern})"
_LONG = "|".join(_LONG_WORDS)
_SHORT = "k|mm|mn|mil|mln|m|bn"
# A particular amount, with any currency and suffix: "$5 million" or "250,000 EUR", but not "100%".
_AMOUNT = re.compile(
    rf"(?:{_MONEY} ?)?(?<![\w.,])[1-9][\d,.']*(?: \d{{3}})*\s*(?:(?:{_LONG}|{_SHORT})\b)?"
    rf"(?!\d| ?%)(?: ?{_MONEY})?",
    re.I,
)
# A scale in figures, as in "in $1,000" or "x 1 000 000". Group 2 is what stands before the 1, such
# as a currency, and group 3 has the zeros.
_MULTIPLIER = re.compile(
    r"(?i)(?:(\bin|\bof|[x×*])\s*(\D{0,4}))1((?:[,. ']?000){1,2})(?![\d,.]?\d)"
)
# A scale, in one of four forms:
#   a power after "in", "en", a currency or a bracket:  "in millions", "$m", "(thousands"
#   a power before "of" or a currency:                  "thousands of", "Mio. EUR"
#   a long word that ends the clause:                   "Limits, millions"
#   zeros that are no part of a number or a date:       "000s", "000,000"
_SCALE = re.compile(
    rf"(?:\b[ie]n |{_MONEY} ?['’]?|[(\[])(?:(?:{_LONG}|{_SHORT})\b)"
    rf"|\b(?:{_LONG}|{_SHORT})\.?(?= of\b| ?{_MONEY})|\b(?:{_LONG})\W*$"
    rf"|(?<![\d.,/-])000(?:,?000)?(?:['’]?s)?(?![\d/-])",
    re.I,
)
# A scale and a currency's code in one word: "kEUR" (groups 1 and 2) or "USDm" (groups 3 and 4).
_GLUED = re.compile(rf"\b(?:([kmt])({CODES})|({CODES})(k|mm|mn|m|bn|000s?))\b", re.I)
# A currency that ends a phrase which gives it as the unit: "in USD", "Currency: EUR" or "(£)".
_STATED_CURRENCY = re.compile(rf"(?:\bin |currency\W+|\(|^\W*)({_MONEY})\W*(?:$|[;,)])", re.I)
# The word for amounts, in English, French, German, Spanish and Italian.
_OF_AMOUNTS = re.compile(r"(?i)\b(amounts?|figures|montants|beträge|cifras|importes|importi)\b")
# Words that may change what the amounts mean, as in "net of reinsurance" or "capped at the limit".
_CAVEAT = re.compile(
    r"(?i)\b((net|gross) of|exclud\w+|exclusive|capped|divided by|scaled?|thousands|millions"
    r"|hundreds|cents|milliers|miles de|millones)\b"
)
# Words that put a clause's scale in doubt, as in "rounded to the nearest thousand".
_HEDGE = re.compile(r"(?i)\b(not?|never|nearest|rounded|except|excluding|other than|but|some)\b")
# Words that name no column, as all do in "Note: all figures are shown in".
_FILLER = re.compile(
    "all|amounts?|and|are|at|columns?|currency|data|expressed|figures|financials?|for|given|in|is"
    "|monetary|money|n|b|nb|notes?|numbers|of|on|presented|reported|rounded|shown|stated|the|to"
    "|units?|values?"
)


class Statement(NamedTuple):
    """What one clause says."""

    scale: float
    currency: str | None
    basis: str | None
    annual: bool
    words: Sequence[str]
    """Its other words, which may name the columns that it is about."""
    of_money: bool
    """Whether it is plainly about amounts, and not about records or employees."""
    hedged: bool

    @property
    def says_something(self) -> bool:
        """Whether it gives a scale, a currency or a basis, or says that aggregates are annual."""
        return bool(self.scale != 1 or self.currency or self.basis or self.annual)


def _unglued(match: re.Match[str]) -> str:
    """A match of `_GLUED` as a code and then a scale: TEUR becomes "EUR k"."""
    prefix, code_after_prefix, code, suffix = match.groups()
    if prefix:
        return f"{code_after_prefix} {prefix.lower().replace('t', 'k')}"
    return f"{code} {suffix}"


def _as_zeros(match: re.Match[str]) -> str:
    """A match of `_MULTIPLIER` without its 1, so that it is not taken for a particular amount."""
    zeros = "000" * match[3].count("000")
    return f" in {match[2]} {zeros} "


def _normalised(text: str) -> str:
    """The text with one spelling for each currency and multiplier, and no particular amounts."""
    text = text[:_LONGEST].replace(NATIVE, "").replace("_", " ")
    text = " ".join(text.split())
    for words, code in _CURRENCY_WORDS.items():
        text = re.sub(rf"(?i)\b(?:{words})s?\b", code, text)
    text = _GLUED.sub(_unglued, text)
    text = _MULTIPLIER.sub(_as_zeros, text)
    text = re.sub(r"\b1,?000['’]?s\b", "000s", text)  # as in "1,000's"
    return _AMOUNT.sub(" ", text)


def statements(text: str) -> list[Statement]:
    """What each clause of a title or a note says.

    >>> [(x.scale, x.currency) for x in statements("Amounts in USD thousands")]
    [(1000.0, 'USD')]
    >>> [x.says_something for x in statements("Thousand Oaks: limits up to $5 million")]
    [False]
    """
    clauses = []
    for sentence in re.split(r"[;|]|\.\s", _normalised(text)):
        # "Limits and retentions in millions" is one clause, so only a second unit starts another.
        start = 0
        for joint in re.finditer(r"(?i),|\band\b", sentence):
            before = sentence[start : joint.start()]
            after = sentence[joint.end() :]
            if _SCALE.search(before) and (_SCALE.search(after) or " in " in after):
                clauses.append(_statement(before))
                start = joint.end()
        clauses.append(_statement(sentence[start:]))
    return clauses


def _scale_and_currency(clause: str, scale_phrases: Sequence[str]) -> tuple[float, str | None]:
    """A clause's first scale, and its currency.

    Beside a scale, any currency counts. With no scale, it must be stated as the unit.
    """
    if not scale_phrases:
        stated = _STATED_CURRENCY.search(clause)
        return 1.0, stated[1] if stated else None
    # The power is the phrase's last word or run of zeros: "millions" in "in millions".
    word = re.findall(r"(?i)(0+|[a-z]+)(?:['’]?s)?\W*$", scale_phrases[0])[0]
    currency = CURRENCY.search(clause)
    return 10.0 ** _POWERS[word.lower()], currency[0] if currency else None


def _basis(clause: str) -> str | None:
    """The first basis that a clause states. A bare "our", as in "Our policies", states none."""
    bases = [basis for basis, pattern in QUALIFIERS.items() if pattern.search(clause)]
    if OUR_SHARE in bases and not re.search(r"(?i)share|line|part|order", clause):
        bases.remove(OUR_SHARE)
    return bases[0] if bases else None


def _statement(clause: str) -> Statement:
    """Read one clause for its unit, and keep the words that remain, which may name columns."""
    scale_phrases = [match[0].replace(",", "") for match in _SCALE.finditer(clause)]
    scale, currency = _scale_and_currency(clause, scale_phrases)
    remainder = CURRENCY.sub(" ", _SCALE.sub(" ", clause))
    for pattern in QUALIFIERS.values():
        remainder = pattern.sub(" ", remainder)
    all_words = re.findall(r"[^\W\d]+", remainder.lower())
    words = [word for word in all_words if not _FILLER.fullmatch(word)]
    return Statement(
        scale,
        currency,
        _basis(clause),
        annual=says_annual(clause) and any(word.startswith("aggregate") for word in words),
        words=words,
        of_money=bool(currency or not words or _OF_AMOUNTS.search(clause) or "000" in clause),
        hedged=bool(_HEDGE.search(remainder)) or len(scale_phrases) > 1,
    )


def is_obscure(text: str) -> bool:
    """Whether a note seems to qualify the amounts, in a way that is not understood.

    >>> is_obscure("Net of reinsurance"), is_obscure("Amounts in thousands")
    (True, False)
    """
    clauses = statements(text)
    if any(clause.scale != 1 or clause.basis for clause in clauses):
        return False
    normalised = _normalised(text)
    if _CAVEAT.search(normalised):
        return True
    gives_currency = any(clause.currency for clause in clauses)
    has_other_words = any(clause.words for clause in clauses)
    return bool(_OF_AMOUNTS.search(normalised)) and has_other_words and not gives_currency
