"""What titles, rows of units and footnotes say about a table's amounts.

A note is honoured where it has one reading. Where it has two, the column is asked about.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxperc.files.cells.currency import agreed, spelled
from jaxperc.files.cells.numbers import CODES, CURRENCY, NATIVE, POWERS, read_number
from jaxperc.files.cells.options import OUR_SHARE
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.units import QUALIFIERS, Unit, fold, read_unit, says_annual
from jaxperc.files.cells.vocabulary import MONEY_OR_TERM, POLICIES, spellings
from jaxperc.messages import listing, warn

_LONGEST = 500  # characters of a note that are read
_LONG_WORDS = {word: power for word, power in POWERS.items() if len(word) > 3}
_LONG_WORDS |= {"tsd": 3, "mio": 6, "mrd": 9, "tausend": 3, "milliers": 3, "millionen": 6}
_POWERS = POWERS | _LONG_WORDS | {"000": 3, "1000": 3, "000000": 6, "1000000": 6, "t": 3}
_CURRENCY_WORDS = {"dollar": "$", "euro": "EUR", "pound": "GBP", "sterling": "GBP", "yen": "JPY"}
_MONEY = rf"(?:{CURRENCY.pattern}|\b(?:us )?(?:{'|'.join(_CURRENCY_WORDS)})s?\b)"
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
    rf"(?:\bin |{_MONEY} ?['’]?|[(\[])(?:(?:{_LONG}|{_SHORT})\b)"
    rf"|\b(?:{_LONG}|{_SHORT})\.?(?= of\b| ?{_MONEY})|\b(?:{_LONG})\W*$"
    rf"|(?<![\d.,/-])000(?:,?000)?(?:['’]?s)?(?![\d/-])",
    re.I,
)
_GLUED = re.compile(rf"\b(?:([kmt])({CODES})|({CODES})(k|mm|mn|m|bn|000s?))\b", re.I)
_STATED_CURRENCY = re.compile(rf"(?:\bin |currency\W+|\(|^\W*)({_MONEY})\W*(?:$|[;,)])", re.I)
_CAVEAT = re.compile(
    r"(?i)\b((net|gross) of|exclud\w+|exclusive|capped|divided by|scaled|thousands|millions"
    r"|hundreds|cents)\b"
)
_FILLER = re.compile(
    "all|amounts?|and|are|at|columns?|currency|data|expressed|figures|financials?|for|given|in|is"
    "|monetary|money|n|b|nb|notes?|numbers|of|on|presented|reported|rounded|shown|stated|the|to"
    "|units?|values?"
)


class Note(NamedTuple):
    """Text outside the header and the rows."""

    where: str
    text: str
    place: int | None = None
    """Its column, if it stands in a row of units."""


class Statement(NamedTuple):
    """One thing that a note says."""

    note: Note
    scale: float = 1.0
    currency: str | None = None
    basis: str | None = None
    annual: bool = False
    words: Sequence[str] = ()
    """The other words of its clause, which may name the columns that it is about."""


def lone_unit(cell: str) -> Unit | None:
    """The unit, if that is all that a cell holds, as in "USD 000s", "%" or "at 100%"."""
    text = cell.removeprefix(NATIVE).strip()
    if re.fullmatch(r"1(\.0)? %", text):  # a workbook's 100%
        text = "100%"
    unit = read_unit(f"loss {text}")
    said = unit.currency or unit.kind or unit.basis
    is_amount = read_number(cell).value(None) in (1e3, 1e6)
    return unit if unit.stem == "loss" and said and not is_amount else None


def _currency(text: str) -> str | None:
    found = re.search(_MONEY, text, re.I)
    word = found and found[0].lower().removeprefix("us ").removesuffix("s")
    return found and _CURRENCY_WORDS.get(word or "", found[0])


def statements(note: Note) -> list[Statement]:
    """
    >>> [(x.scale, x.currency) for x in statements(Note("row 1", "Amounts in USD thousands"))]
    [(1000.0, 'USD')]
    >>> statements(Note("row 1", "Thousand Oaks: limits up to $5 million"))
    []
    """
    text = " ".join(note.text[:_LONGEST].replace(NATIVE, "").replace("_", " ").split())
    text = _GLUED.sub(lambda x: f"{x[2] or x[3]} {x[4] or x[1].lower().replace('t', 'k')}", text)
    text = _MULTIPLIER.sub(lambda x: f" in {x[2]} {'000' * x[3].count('000')} ", text)
    text = re.sub(r"\b1,?000['’]?s\b", "000s", text)
    clauses = re.split(r"[;|]|\.\s", _AMOUNT.sub(" ", text))
    found = []
    for clause in clauses:
        scales = list(_SCALE.finditer(clause))
        # With several scales in a clause, each has the words that come before it.
        ends = [scale.end() for scale in scales[:-1]]
        for start, stop in zip([0, *ends], [*ends, len(clause)], strict=True):
            found.append(_statement(note, clause[start:stop]))
    return [x for x in found if x.scale != 1 or x.currency or x.basis or x.annual]


def _statement(note: Note, clause: str) -> Statement:
    scale, currency = 1.0, None
    if scaled := _SCALE.search(clause):
        word = re.search(r"(?i)(0+|[a-z]+)(?:['’]?s)?\W*$", scaled[0].replace(",", ""))
        assert word is not None
        scale, currency = 10.0 ** _POWERS[word[1].lower()], _currency(clause)
    elif stated := _STATED_CURRENCY.search(clause):
        currency = _currency(stated[1])
    basis = next((name for name, words in QUALIFIERS.items() if words.search(clause)), None)
    if basis == OUR_SHARE and not re.search(r"(?i)share|line|part|order", clause):
        basis = None  # as in "Our policies"
    rest = re.sub(_MONEY, " ", _SCALE.sub(" ", clause), flags=re.I)
    for words in QUALIFIERS.values():
        rest = words.sub(" ", rest)
    others = [word for word in re.findall(r"[^\W\d]+", rest.lower()) if not _FILLER.fullmatch(word)]
    annual = says_annual(clause) and any(word.startswith("aggregate") for word in others)
    return Statement(note, scale, currency, basis, annual, others)


def _is_about(statement: Statement, name: str, header: str) -> bool | None:
    """Whether a statement covers a column. None if it may be read either way."""
    words = [word.removesuffix("s") for word in statement.words]
    if {"except", "excluding", "other", "but"} & {*words} and "otherwise" not in words:
        return None
    ours = spellings(POLICIES)
    naming = [
        word
        for word in words
        if len(word) > 2 and (word in fold(header) or ours.get(word, "?") in name)
    ]
    subjects = [word for word in words if MONEY_OR_TERM.search(word) or word in naming]
    subjects = [word for word in subjects if word not in ("los", "losse", "claim", "policy")]
    if not subjects or any(word in naming for word in subjects):
        return True
    # "Revenue in millions" is about revenue alone. "Schedule of limits (000s)" may be about all.
    plain = {"annual", "gros", "net", "total", "written"}
    return False if {*words} - plain <= {*subjects} else None


def noted_unit(notes: Sequence[Note], name: str, header: str, place: int, money: bool) -> Unit:
    """A column's unit, by its header and then by the notes.

    ``disputed`` names the note that gives its scale two readings. A title speaks only
    of ``money``, while a row of units may speak of any column.
    """
    unit = read_unit(header)
    in_rows = [(note, lone_unit(note.text)) for note in notes if note.place is not None]
    for note, own in in_rows:
        if note.place == place and own is not None:
            clash = bool(unit.kind and own.kind and unit.scale != own.scale)
            unit = unit._replace(
                currency=unit.currency or own.currency, basis=unit.basis or own.basis
            )
            if own.kind:
                return _scaled(unit._replace(kind=own.kind), own.scale, note, clash)
    if not money:
        return unit
    said = [x for note in notes if note.place is None for x in statements(note)]
    about = [(x, covers) for x in said if (covers := _is_about(x, name, header)) is not False]
    unit = unit._replace(
        basis=unit.basis or next((x.basis for x, _ in about if x.basis), None),
        annual=unit.annual or any(x.annual for x, _ in about),
    )
    if unit.kind:
        return unit
    scales = [(x, covers) for x, covers in about if x.scale != 1]
    if scales:
        # Beside a title in thousands, "Limit (USD)" may be the exception or only the currency.
        clash = len({x.scale for x, _ in scales}) > 1 or not all(covers for _, covers in scales)
        first = scales[0][0]
        return _scaled(
            unit._replace(kind="money"), first.scale, first.note, clash or bool(unit.currency)
        )
    # A cell of a row of units may have been meant to run across its neighbours.
    beside = [note for note, own in in_rows if own and own.kind == "money"]
    if beside and not unit.currency:
        return _scaled(unit, 1.0, beside[0], True)
    return unit


def _scaled(unit: Unit, scale: float, note: Note, doubtful: bool) -> Unit:
    if doubtful:
        return unit._replace(disputed=f"{note.where} says {quoted(note.text)}")
    return unit._replace(scale=scale)


def noted_currency(source: str, notes: Sequence[Note]) -> str | None:
    """The currency that the titles give to amounts with none of their own."""
    said = [x for note in notes if note.place is None for x in statements(note) if x.currency]
    general = [x for x in said if _is_about(x, "", "") is not False] or said
    marks = {spelled(x.currency or "") for x in general}
    if marks and not agreed(marks):
        warn(
            f"{source}: its titles or notes name several currencies, {listing(sorted(marks))}, and "
            "none is applied. Put each in the header of its column."
        )
    return agreed(marks)


def _hints(note: Note) -> bool:
    text = _AMOUNT.sub(" ", note.text[:_LONGEST])
    return bool(_CAVEAT.search(text))


def is_remark(note: Note) -> bool:
    """Whether a lone cell speaks of the amounts. One word may be a key."""
    return " " in note.text.strip() and (bool(statements(note)) or _hints(note))


def warn_of_caveats(source: str, notes: Sequence[Note]) -> None:
    """Warn of the notes that seem to qualify the amounts in a way that is not applied."""
    for note in notes:
        understood = any(x.scale != 1 or x.basis for x in statements(note))
        if note.place is None and not understood and _hints(note):
            warn(
                f"{source}: {note.where} says {quoted(note.text)}, which is not applied. If it "
                "changes what the amounts mean, give --scale NAME=FACTOR or --basis NAME=BASIS."
            )
