"""What titles, rows of units and footnotes say about a table's amounts.

A *note* is any text outside the header and the rows. A *plain* one, such as "Amounts in USD
thousands", gives every column of money its scale, currency or basis, and "Limits in thousands"
gives it to the columns so named. One that has two scales or hedges ("except", "rounded") is asked
about, since a wrong scale changes amounts a thousandfold. A column's own header, and its cell in a
row of units, come before any title.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxperc.asking import confirm
from jaxperc.files.cells.currency import agreed, spelled
from jaxperc.files.cells.numbers import CURRENCY, NATIVE, POWERS, read_number
from jaxperc.files.cells.options import OUR_SHARE
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.units import QUALIFIERS, Unit, fold, read_unit, says_annual, unglued
from jaxperc.files.cells.vocabulary import MONEY_OR_TERM

_LONGEST = 500  # characters of a note that are read
_POWERS = POWERS | {"000": 3, "000000": 6, "tausend": 3, "milliers": 3, "millionen": 6}
# Words for a power of ten that are safe to read in prose, unlike a lone k or m.
_LONG = "|".join(x for x in _POWERS if x.isalpha() and (len(x) > 3 or x in ("tsd", "mio", "mrd")))
_SHORT = "k|mm|mn|mil|mln|m|bn"
# The order matters: a "canadian dollar" must be replaced before a "dollar".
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
# One amount, which says nothing of the cells: "$5 million" or "250,000 EUR", but not "100%".
_AMOUNT = re.compile(
    rf"(?:{_MONEY} ?)?(?<![\w.,])[1-9][\d,.']*(?: \d{{3}})*\s*(?:(?:{_LONG}|{_SHORT})\b)?"
    rf"(?!\d| ?%)(?: ?{_MONEY})?",
    re.I,
)
# A scale in figures: "in $1,000" or "x 1 000 000". The groups are any currency, and the zeros.
_MULTIPLIER = re.compile(r"(?i)(?:\bin|\bof|[x×*])\s*(\D{0,4})1((?:[,. ']?000){1,2})(?![\d,.]?\d)")
# A scale, in one of four forms:
#   a power after "in", "en", a currency or a bracket:  "in millions", "$m", "(thousands"
#   a power before "of" or a currency:                  "thousands of", "Mio. EUR"
#   a long word that ends a clause:                     "Limits, millions"
#   zeros that are no part of a number or a date:       "000s", "000,000"
_SCALE = re.compile(
    rf"(?:\b[ie]n |{_MONEY} ?['’]?|[(\[])({_LONG}|{_SHORT})\b"
    rf"|\b({_LONG}|{_SHORT})\.?(?= of\b| ?{_MONEY})|\b({_LONG})(?=\W*$|[;|])"
    rf"|(?<![\d.,/-])(000(?:,?000)?)(?:['’]?s)?(?![\d/-])",
    re.I,
)
# A currency that ends a phrase which gives it as the unit: "in USD", "Currency: EUR" or "(£)".
_STATED_CURRENCY = re.compile(rf"(?:\bin |currency\W+|\(|^\W*)({_MONEY})\W*(?:$|[;,.|)])", re.I)
_OF_AMOUNTS = re.compile(r"(?i)\b(amounts?|figures|montants|beträge|cifras|importes|importi)\b")
# Words that may change what the amounts mean, as in "net of reinsurance" or "capped at the limit".
_CAVEAT = re.compile(
    r"(?i)\b((net|gross) of|exclud\w+|exclusive|capped|divided by|scaled?|thousands|millions"
    r"|hundreds|cents|milliers|miles de|millones)\b"
)
_HEDGE = re.compile(r"(?i)\b(not?|never|nearest|rounded|except|excluding|other than|but|some)\b")
# Words that name no column, as all do in "Note: all figures are shown in".
_FILLER = re.compile(
    "all|amounts?|and|are|at|columns?|currency|data|expressed|figures|financials?|for|given|in|is"
    "|monetary|money|n|b|nb|notes?|numbers|of|on|presented|reported|shown|stated|the|to"
    "|units?|values?|loss(es)?|claims?|polic(y|ies)"
)
# A note on amounts of one of these kinds says nothing of another kind.
_KINDS = ("limit|aggregate|attach|excess", "deduct|retention|attach|excess", "premium", "revenue")
# What ties a footnote to a header: asterisks, a dagger, a superscript, "(1)" or "[1]".
_MARK = re.compile(r"\s*(\*+|[†‡¹²³]|\(\d\)|\[\d\])")


class Note(NamedTuple):
    where: str
    text: str
    place: int | None = None
    """Its column, if it stands in a row of units."""
    may_span: bool = False
    """Whether such a cell may have been meant for the columns beside it too."""

    def __str__(self) -> str:
        return f"{self.where} says {quoted(self.text)}"


class Statement(NamedTuple):
    """What a note says."""

    scale: float
    currency: str | None
    basis: str | None
    annual: bool
    """Whether it says that aggregates are for each year."""
    plain: bool
    """Whether all that holds for every amount."""
    subjects: tuple[str, ...]
    """If it holds just for some columns, the words or the footnote's mark that name them."""
    obscure: bool
    """Whether it seems to qualify the amounts in some other way."""


def _normalised(text: str) -> str:
    """The text with one spelling for each currency and multiplier, and no particular amounts."""
    text = " ".join(text[:_LONGEST].replace(NATIVE, "").replace("_", " ").split())
    for words, code in _CURRENCY_WORDS.items():
        text = re.sub(rf"(?i)\b(?:{words})s?\b", code, text)
    text = _MULTIPLIER.sub(lambda x: f" in {x[1]} {'000' * x[2].count('000')} ", unglued(text))
    return _AMOUNT.sub(" ", re.sub(r"\b1,?000['’]?s\b", "000s", text))


def statement(text: str, headers: Sequence[str] = ()) -> Statement:
    """Read a title or a footnote of a table with these ``headers``.

    >>> statement("Amounts in USD thousands")[:2], statement("Limits in thousands").plain
    ((1000.0, 'USD'), False)
    >>> statement("Thousand Oaks: limits up to $5 million").scale
    1.0
    """
    mark = _MARK.match(text)
    is_marked = mark is not None and any(mark[1] in _MARK.findall(x) for x in headers)
    text = _normalised(text)
    powers = [_POWERS["".join(x).lower().replace(",", "")] for x in _SCALE.findall(text)]
    stated = _STATED_CURRENCY.search(text)
    currencies = CURRENCY.findall(text) if powers else [stated[1]] if stated else []
    bases = [basis for basis, pattern in QUALIFIERS.items() if pattern.search(text)]
    if OUR_SHARE in bases and not re.search(r"(?i)share|line|part|order", text):
        bases.remove(OUR_SHARE)  # a bare "our", as in "Our policies"
    rest = CURRENCY.sub(" ", _SCALE.sub(" ", text))
    for pattern in QUALIFIERS.values():
        rest = pattern.sub(" ", rest)
    words = [x for x in re.findall(r"[^\W\d]+", rest.lower()) if not _FILLER.fullmatch(x)]
    own_words = {x.removesuffix("s") for x in re.findall(r"\w{3,}", " ".join(headers).lower())}
    names_column = any(MONEY_OR_TERM.search(x) or x.removesuffix("s") in own_words for x in words)
    of_money = bool(currencies or not words or _OF_AMOUNTS.search(text) or "000" in text)
    is_hedged = bool(_HEDGE.search(rest)) or max(len(powers), len({*currencies})) > 1
    qualifies = _CAVEAT.search(text) or (_OF_AMOUNTS.search(text) and words and not currencies)
    named = (mark[1],) if mark and is_marked and not words else ()
    subject = _SCALE.split(text)[0].lower()
    if words and all(MONEY_OR_TERM.search(x) and x in subject for x in words):
        named = tuple(x.removesuffix("s") for x in words)
    return Statement(
        scale=10.0 ** powers[0] if powers else 1.0,
        currency=currencies[0] if currencies else None,
        basis=bases[0] if bases else None,
        annual=says_annual(text) and "aggregate" in fold(text),
        plain=of_money and not (names_column or is_hedged or is_marked),
        subjects=() if is_hedged or _OF_AMOUNTS.search(text) else named,
        obscure=bool(qualifies) and not (powers or bases),
    )


def lone_unit(cell: str) -> Unit | None:
    """The unit, if that is all that a cell holds, as in "USD 000s", "%" or "at 100%"."""
    text = cell.removeprefix(NATIVE).strip()
    if re.fullmatch(r"1(\.0)? %", text):  # a workbook's 100%
        text = "100%"
    # Read it as the end of a header. If only the name is left, all the rest was a unit.
    unit = read_unit(f"loss {text}")
    has_unit = unit.currency or unit.kind or unit.basis
    is_amount = read_number(cell).value(None) in (1e3, 1e6)  # data, although it reads as a scale
    return unit if unit.stem == "loss" and has_unit and not is_amount else None


def own_unit(notes: Sequence[Note], header: str, place: int) -> Unit:
    """A column's unit by its header, and by its own cell in a row of units.

    If the two give different scales, the unit is disputed.
    """
    unit = read_unit(header)
    for note in notes:
        own = lone_unit(note.text) if note.place == place else None
        if own is None:
            continue
        unit = unit._replace(currency=unit.currency or own.currency, basis=unit.basis or own.basis)
        if own.kind and unit.kind and unit.scale != own.scale:
            return unit._replace(disputed=str(note))
        if own.kind:
            unit = unit._replace(kind=own.kind, scale=own.scale)
    return unit


def _titles(notes: Sequence[Note], headers: Sequence[str]) -> dict[Note, Statement]:
    return {note: statement(note.text, headers) for note in notes if note.place is None}


def _holds(said: Statement, header: str) -> bool | None:
    """Whether a statement is about a column, or None if that cannot be told."""
    header = header.lower()
    if said.plain or any(x in header for x in said.subjects):
        return True
    kinds = [{x for x in _KINDS if re.search(x, text)} for text in (header, *said.subjects)]
    is_other = kinds[0] and not any(kinds[0] & x for x in kinds[1:])
    return False if said.subjects and (is_other or _MARK.match(said.subjects[0])) else None


def money_unit(notes: Sequence[Note], headers: Sequence[str], place: int) -> Unit:
    """`own_unit`, completed by the titles and footnotes, which speak only of money."""
    unit = own_unit(notes, headers[place], place)
    titles = _titles(notes, headers)
    unit = unit._replace(annual=unit.annual or any(x.annual for x in titles.values()))
    bases = {note: x for note, x in titles.items() if x.basis and not unit.basis}
    for note, said in bases.items():
        is_sure = all(x.plain and x.basis == said.basis for x in bases.values())
        unit = unit._replace(basis=said.basis, basis_disputed="" if is_sure else str(note))
    if unit.kind:
        return unit
    holds = {note: _holds(x, headers[place]) for note, x in titles.items() if x.scale != 1}
    scales = {note: titles[note].scale for note in holds if holds[note] is not False}
    for note, scale in scales.items():
        # Beside a title in thousands, "Limit (USD)" may be the exception or only the currency.
        if unit.currency or None in holds.values() or len({*scales.values()}) > 1:
            return unit._replace(disputed=str(note))
        return unit._replace(kind="money", scale=scale)
    for note in notes:  # a scale over another column may have been meant for this one too
        beside = lone_unit(note.text) if note.may_span and not unit.currency else None
        if beside and beside.kind == "money":
            return unit._replace(disputed=str(note))
    return unit


def noted_currency(source: str, notes: Sequence[Note], headers: Sequence[str]) -> str | None:
    """The currency that the notes give to amounts with none. Other remarks are asked about."""
    titles = _titles(notes, headers)
    currency = agreed({spelled(x.currency) for x in titles.values() if x.currency and x.plain})
    for note, said in titles.items():
        is_unplaced = said.currency and not (currency and said.plain)
        if said.obscure or (is_unplaced and said.scale == 1):
            remedy = "Put any scale, basis or currency in the header of its column."
            confirm("notes", f"{source}: {note}, which is not applied.", remedy)
    with_scale = {spelled(x.currency) for x in titles.values() if x.currency and x.scale != 1}
    return currency or agreed(with_scale)


def is_remark(text: str) -> bool:
    """Whether a cell that is alone in its row is a note about the amounts, and so is no data."""
    said = statement(text)
    speaks = said.scale != 1 or said.currency or said.basis or said.annual or said.obscure
    return " " in text.strip() and bool(speaks)  # a single word may be a policy's key
