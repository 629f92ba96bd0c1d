"""What titles, rows of units and footnotes say about a table's amounts.

A note is honoured where it has one reading. Where it has two, the column is asked about.

`statements` reads a note's clauses, and this module decides which columns each clause is about. A
column's own header, and its cell in a row of units, come before any title. A doubt is recorded in
the column's `Unit` as ``disputed`` or ``basis_disputed``, and `headings` raises it unless a flag
settles it.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxperc.files.cells.currency import agreed, spelled
from jaxperc.files.cells.numbers import NATIVE, read_number
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.statements import Statement, is_obscure, statements
from jaxperc.files.cells.units import Unit, fold, read_unit
from jaxperc.files.cells.vocabulary import MONEY_OR_TERM, POLICIES, spellings
from jaxperc.messages import listing, warn

_MARK = re.compile(r"\s*(\*+|[†‡¹²³]|\(\d\)|\[\d\])")


class Note(NamedTuple):
    """Text outside the header and the rows."""

    where: str
    text: str
    place: int | None = None
    """Its column, if it stands in a row of units."""
    may_span: bool = False
    """Whether such a cell may have been meant for the columns beside it too."""
    marked: Sequence[int] = ()
    """For a footnote, the columns whose headers bear its mark."""

    def __str__(self) -> str:
        return f"{self.where} says {quoted(self.text)}"


class Said(NamedTuple):
    note: Note
    statement: Statement
    sure: bool


def footnote(where: str, text: str, headers: Sequence[str]) -> Note:
    mark = _MARK.match(text)
    bearing = (place for place, x in enumerate(headers) if mark and mark[1] in _MARK.findall(x))
    return Note(where, text, marked=tuple(bearing))


def lone_unit(cell: str) -> Unit | None:
    """The unit, if that is all that a cell holds, as in "USD 000s", "%" or "at 100%"."""
    text = cell.removeprefix(NATIVE).strip()
    if re.fullmatch(r"1(\.0)? %", text):  # a workbook's 100%
        text = "100%"
    unit = read_unit(f"loss {text}")
    said = unit.currency or unit.kind or unit.basis
    is_amount = read_number(cell).value(None) in (1e3, 1e6)
    return unit if unit.stem == "loss" and said and not is_amount else None


def _subjects(statement: Statement, name: str, header: str) -> tuple[list[str], bool]:
    """The words that name some column of money, and whether one names this column."""
    ours = spellings(POLICIES)
    words = [word.removesuffix("s") for word in statement.words]
    words = [word for word in words if word not in ("los", "losse", "claim", "policy")]
    naming = [x for x in words if len(x) > 2 and (x in fold(header) or ours.get(x, "?") in name)]
    return [x for x in words if MONEY_OR_TERM.search(x) or x in naming], bool(naming)


def _said_of(notes: Sequence[Note], name: str, header: str, place: int) -> list[Said]:
    """What the titles and footnotes say that covers a column, or that may."""
    said = []
    for note in notes:
        if note.place is not None or (note.marked and place not in note.marked):
            continue
        clauses = statements(note.text)
        named = [x for x in clauses if _subjects(x, name, header)[1]]
        if len(clauses) > 1 and any(x.says_something for x in named):
            clauses = named  # a clause of its own comes before one about all amounts
        for statement in (x for x in clauses if x.says_something):
            subjects, is_named = _subjects(statement, name, header)
            sure = not statement.hedged and (is_named or bool(note.marked) or statement.of_money)
            if subjects and not is_named and not note.marked:
                # "Revenue in millions" is of revenue alone. "Limit schedule (000s)" may not be.
                rest = {x.removesuffix("s") for x in statement.words} - {*subjects}
                if rest <= {"annual", "gros", "net", "total", "written"}:
                    continue
                sure = False
            said.append(Said(note, statement, sure))
    return said


def own_unit(notes: Sequence[Note], header: str, place: int) -> Unit:
    """A column's unit by its header, and by its own cell in a row of units."""
    unit = read_unit(header)
    for note in notes:
        if note.place == place and (cell := lone_unit(note.text)):
            unit = unit._replace(
                currency=unit.currency or cell.currency, basis=unit.basis or cell.basis
            )
            if cell.kind and unit.kind and unit.scale != cell.scale:
                return unit._replace(disputed=str(note))
            if cell.kind:
                unit = unit._replace(kind=cell.kind, scale=cell.scale)
    return unit


def money_unit(notes: Sequence[Note], name: str, header: str, place: int) -> Unit:
    """`own_unit`, completed by the titles and footnotes, which speak only of money."""
    unit, said = own_unit(notes, header, place), _said_of(notes, name, header, place)
    unit = unit._replace(annual=unit.annual or any(x.statement.annual for x in said))
    bases = [x for x in said if x.statement.basis]
    if bases and not unit.basis:
        agree = len({x.statement.basis for x in bases}) == 1 and all(x.sure for x in bases)
        unit = unit._replace(
            basis=bases[0].statement.basis, basis_disputed="" if agree else str(bases[0].note)
        )
    if unit.kind:
        return unit
    if scales := [x for x in said if x.statement.scale != 1]:
        agree = len({x.statement.scale for x in scales}) == 1 and all(x.sure for x in scales)
        # Beside a title in thousands, "Limit (USD)" may be the exception or only the currency.
        if unit.currency or not agree:
            return unit._replace(disputed=str(scales[0].note))
        return unit._replace(kind="money", scale=scales[0].statement.scale)
    beside = [
        x for x in notes if x.may_span and (cell := lone_unit(x.text)) and cell.kind == "money"
    ]
    return unit._replace(disputed=str(beside[0])) if beside and not unit.currency else unit


def noted_currency(
    source: str, notes: Sequence[Note], money: Mapping[str, tuple[int, str]]
) -> str | None:
    """What the titles give to amounts with no currency. ``money`` has our columns' headers."""
    said = [
        x for name, (place, header) in money.items() for x in _said_of(notes, name, header, place)
    ]
    marks = {spelled(x.statement.currency) for x in said if x.statement.currency}
    if marks and not agreed(marks):
        warn(
            f"{source}: its titles or notes name several currencies, {listing(sorted(marks))}, and "
            "none is applied. Put each in the header of its column."
        )
    return agreed(marks)


def is_remark(text: str) -> bool:
    """Whether a lone cell speaks of the amounts. One word may be a key."""
    return " " in text.strip() and (
        any(x.says_something for x in statements(text)) or is_obscure(text)
    )


def warn_of_caveats(source: str, notes: Sequence[Note]) -> None:
    for note in notes:
        if note.place is None and is_obscure(note.text):
            warn(
                f"{source}: {note}, which is not applied. If it changes what the amounts mean, "
                "give --scale NAME=FACTOR, --basis NAME=BASIS or a currency column."
            )
