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
_LONG_WORDS = {word: power for word, power in POWERS.items() if len(word) > 3}
_LONG_WORDS |= {"tsd": 3, "mio": 6, "mrd": 9, "tausend": 3, "milliers": 3, "millionen": 6}
_POWERS = POWERS | _LONG_WORDS | {"000": 3, "1000": 3, "000000": 6, "1000000": 6, "t": 3}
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
_LONG, _SHORT = "|".join(_LONG_WORDS), "k|mm|mn|mil|mln|m|bn"
# "Limits up to $5 million" names an amount, and says nothing of the cells.
_AMOUNT = re.compile(
    rf"(?:{_MONEY} ?)?(?<![\w.,])[1-9][\d,.']*(?: \d{{3}})*\s*(?:(?:{_LONG}|{_SHORT})\b)?"
    rf"(?!\d| ?%)(?: ?{_MONEY})?",
    re.I,
)
_MULTIPLIER = re.compile(
    r"(?i)(?:(\bin|\bof|[x×*])\s*(\D{0,4}))1((?:[,. ']?000){1,2})(?![\d,.]?\d)"
)
_SCALE = re.compile(
    rf"(?:\b[ie]n |{_MONEY} ?['’]?|[(\[])(?:(?:{_LONG}|{_SHORT})\b)"
    rf"|\b(?:{_LONG}|{_SHORT})\.?(?= of\b| ?{_MONEY})|\b(?:{_LONG})\W*$"
    rf"|(?<![\d.,/-])000(?:,?000)?(?:['’]?s)?(?![\d/-])",
    re.I,
)
_GLUED = re.compile(rf"\b(?:([kmt])({CODES})|({CODES})(k|mm|mn|m|bn|000s?))\b", re.I)
_STATED_CURRENCY = re.compile(rf"(?:\bin |currency\W+|\(|^\W*)({_MONEY})\W*(?:$|[;,)])", re.I)
_OF_AMOUNTS = re.compile(r"(?i)\b(amounts?|figures|montants|beträge|cifras|importes|importi)\b")
_CAVEAT = re.compile(
    r"(?i)\b((net|gross) of|exclud\w+|exclusive|capped|divided by|scaled?|thousands|millions"
    r"|hundreds|cents|milliers|miles de|millones)\b"
)
_HEDGE = re.compile(r"(?i)\b(not?|never|nearest|rounded|except|excluding|other than|but|some)\b")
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
        return bool(self.scale != 1 or self.currency or self.basis or self.annual)


def _plain(text: str) -> str:
    """With one spelling for each currency and multiplier, and without amounts."""
    text = " ".join(text[:_LONGEST].replace(NATIVE, "").replace("_", " ").split())
    for words, code in _CURRENCY_WORDS.items():
        text = re.sub(rf"(?i)\b(?:{words})s?\b", code, text)
    text = _GLUED.sub(lambda x: f"{x[2] or x[3]} {x[4] or x[1].lower().replace('t', 'k')}", text)
    text = _MULTIPLIER.sub(lambda x: f" in {x[2]} {'000' * x[3].count('000')} ", text)
    return _AMOUNT.sub(" ", re.sub(r"\b1,?000['’]?s\b", "000s", text))


def statements(text: str) -> list[Statement]:
    """What each clause of a title or a note says.

    >>> [(x.scale, x.currency) for x in statements("Amounts in USD thousands")]
    [(1000.0, 'USD')]
    >>> [x.says_something for x in statements("Thousand Oaks: limits up to $5 million")]
    [False]
    """
    clauses = []
    for sentence in re.split(r"[;|]|\.\s", _plain(text)):
        # "Limits and retentions in millions" is one clause, so only a second unit starts another.
        start = 0
        for joint in re.finditer(r"(?i),|\band\b", sentence):
            before, after = sentence[start : joint.start()], sentence[joint.end() :]
            if _SCALE.search(before) and (_SCALE.search(after) or " in " in after):
                clauses.append(_statement(before))
                start = joint.end()
        clauses.append(_statement(sentence[start:]))
    return clauses


def _statement(clause: str) -> Statement:
    scale, currency = 1.0, None
    scales = [match[0].replace(",", "") for match in _SCALE.finditer(clause)]
    if scales:
        word = re.findall(r"(?i)(0+|[a-z]+)(?:['’]?s)?\W*$", scales[0])[0]
        scale, currency = 10.0 ** _POWERS[word.lower()], [*CURRENCY.findall(clause), None][0]
    elif stated := _STATED_CURRENCY.search(clause):
        currency = stated[1]
    bases = [name for name, words in QUALIFIERS.items() if words.search(clause)]
    if OUR_SHARE in bases and not re.search(r"(?i)share|line|part|order", clause):
        bases.remove(OUR_SHARE)  # as in "Our policies"
    rest = CURRENCY.sub(" ", _SCALE.sub(" ", clause))
    for words in QUALIFIERS.values():
        rest = words.sub(" ", rest)
    others = [word for word in re.findall(r"[^\W\d]+", rest.lower()) if not _FILLER.fullmatch(word)]
    return Statement(
        scale,
        currency,
        bases[0] if bases else None,
        annual=says_annual(clause) and any(word.startswith("aggregate") for word in others),
        words=others,
        of_money=bool(currency or not others or _OF_AMOUNTS.search(clause) or "000" in clause),
        hedged=bool(_HEDGE.search(rest)) or len(scales) > 1,
    )


def is_obscure(text: str) -> bool:
    """Whether it seems to qualify the amounts, in a way that is not understood."""
    said = statements(text)
    if any(x.scale != 1 or x.basis for x in said):
        return False
    plain = _plain(text)
    about_amounts = _OF_AMOUNTS.search(plain) and not any(x.currency for x in said)
    return bool(_CAVEAT.search(plain) or (about_amounts and any(x.words for x in said)))
