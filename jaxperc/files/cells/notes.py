"""Apply to each column what titles, rows of units and footnotes say about a table's amounts.

A *note* is any text outside the header and the rows. It is applied where it has one reading. Where
it has two, the user is asked about the column, since a wrong scale changes amounts a thousandfold.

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

# What ties a footnote to a header: asterisks, a dagger, a superscript, "(1)" or "[1]".
_MARK = re.compile(r"\s*(\*+|[†‡¹²³]|\(\d\)|\[\d\])")
# Words that are in the title of any table, and so pick out no column. A final s is dropped first.
_GENERAL_WORDS = ("los", "losse", "claim", "policy")
# Words that only qualify a clause's subject, as in "Gross written premium". Likewise with no s.
_QUALIFYING_WORDS = {"annual", "gros", "net", "total", "written"}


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


class _Evidence(NamedTuple):
    """A clause of a note that bears on one column, or that may."""

    note: Note
    statement: Statement
    sure: bool
    """Whether it certainly holds for that column."""


def footnote(where: str, text: str, headers: Sequence[str]) -> Note:
    """A note under the table. If it starts with a mark, it is about the headers that bear it."""
    mark = _MARK.match(text)
    if mark is None:
        return Note(where, text)
    marked = [place for place, header in enumerate(headers) if mark[1] in _MARK.findall(header)]
    return Note(where, text, marked=tuple(marked))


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


class _Subjects(NamedTuple):
    """The words of a clause that name a column of money, and whether one names a given column."""

    words: set[str]
    names_column: bool


def _subjects(statement: Statement, name: str, header: str) -> _Subjects:
    """A clause's subjects, for the column that has this ``header`` and our ``name``."""
    our_names = spellings(POLICIES)
    singulars = {word.removesuffix("s") for word in statement.words}
    words = singulars.difference(_GENERAL_WORDS)
    for_column = {
        word
        for word in words
        if len(word) > 2 and (word in fold(header) or our_names.get(word, "?") in name)
    }
    for_money = {word for word in words if MONEY_OR_TERM.search(word)}
    return _Subjects(for_money | for_column, bool(for_column))


def _clauses_for(note: Note, name: str, header: str) -> list[Statement]:
    """A note's clauses that give a unit. One that names the column displaces the general ones."""
    clauses = [clause for clause in statements(note.text) if clause.says_something]
    specific = [clause for clause in clauses if _subjects(clause, name, header).names_column]
    return specific or clauses


def _evidence_for(notes: Sequence[Note], name: str, header: str, place: int) -> list[_Evidence]:
    """The clauses of the titles and footnotes that cover a column, or that may."""
    evidence = []
    for note in notes:
        is_in_row_of_units = note.place is not None
        marks_other_columns = note.marked and place not in note.marked
        if is_in_row_of_units or marks_other_columns:
            continue
        for statement in _clauses_for(note, name, header):
            subjects = _subjects(statement, name, header)
            if subjects.names_column or note.marked:
                sure = not statement.hedged
            elif not subjects.words:
                sure = not statement.hedged and statement.of_money
            else:
                # "Revenue in millions" is of revenue alone. "Limit schedule (000s)" may not be.
                singulars = {word.removesuffix("s") for word in statement.words}
                if singulars - subjects.words <= _QUALIFYING_WORDS:
                    continue
                sure = False
            evidence.append(_Evidence(note, statement, sure))
    return evidence


def own_unit(notes: Sequence[Note], header: str, place: int) -> Unit:
    """A column's unit by its header, and by its own cell in a row of units.

    If the two give different scales, the unit is disputed.
    """
    unit = read_unit(header)
    for note in notes:
        cell_unit = lone_unit(note.text) if note.place == place else None
        if cell_unit is None:
            continue
        unit = unit._replace(
            currency=unit.currency or cell_unit.currency, basis=unit.basis or cell_unit.basis
        )
        if cell_unit.kind and unit.kind and unit.scale != cell_unit.scale:
            return unit._replace(disputed=str(note))
        if cell_unit.kind:
            unit = unit._replace(kind=cell_unit.kind, scale=cell_unit.scale)
    return unit


def _with_noted_basis(unit: Unit, evidence: Sequence[_Evidence]) -> Unit:
    """Give a unit that has no basis that of the notes, as disputed unless they surely agree."""
    relevant = [clause for clause in evidence if clause.statement.basis]
    if unit.basis or not relevant:
        return unit
    bases = {clause.statement.basis for clause in relevant}
    is_certain = len(bases) == 1 and all(clause.sure for clause in relevant)
    first = relevant[0]
    return unit._replace(
        basis=first.statement.basis, basis_disputed="" if is_certain else str(first.note)
    )


def _with_noted_scale(unit: Unit, evidence: Sequence[_Evidence], notes: Sequence[Note]) -> Unit:
    """Give a unit that has no scale that of the notes if they surely agree, or else dispute it."""
    relevant = [clause for clause in evidence if clause.statement.scale != 1]
    if relevant:
        scales = {clause.statement.scale for clause in relevant}
        is_certain = len(scales) == 1 and all(clause.sure for clause in relevant)
        # Beside a title in thousands, "Limit (USD)" may be the exception or only the currency.
        if unit.currency or not is_certain:
            return unit._replace(disputed=str(relevant[0].note))
        return unit._replace(kind="money", scale=relevant[0].statement.scale)
    if unit.currency:
        return unit
    # A scale that stands over another column may have been meant for this one too.
    for note in notes:
        cell_unit = lone_unit(note.text) if note.may_span else None
        if cell_unit and cell_unit.kind == "money":
            return unit._replace(disputed=str(note))
    return unit


def money_unit(notes: Sequence[Note], name: str, header: str, place: int) -> Unit:
    """`own_unit`, completed by the titles and footnotes, which speak only of money."""
    unit = own_unit(notes, header, place)
    evidence = _evidence_for(notes, name, header, place)
    if any(clause.statement.annual for clause in evidence):
        unit = unit._replace(annual=True)
    unit = _with_noted_basis(unit, evidence)
    return unit if unit.kind else _with_noted_scale(unit, evidence, notes)


def noted_currency(
    source: str, notes: Sequence[Note], money: Mapping[str, tuple[int, str]]
) -> str | None:
    """The currency that the notes give to amounts that have none, if they agree on one.

    ``money`` maps our name for each column of money to its position and its header.
    """
    marks = set()
    for name, (place, header) in money.items():
        for clause in _evidence_for(notes, name, header, place):
            if clause.statement.currency:
                marks.add(spelled(clause.statement.currency))
    if marks and not agreed(marks):
        warn(
            f"{source}: its titles or notes name several currencies, {listing(sorted(marks))}, and "
            "none is applied. Put each in the header of its column."
        )
    return agreed(marks)


def is_remark(text: str) -> bool:
    """Whether a cell that is alone in its row is a note about the amounts, and so is no data."""
    if " " not in text.strip():  # a single word may be a policy's key
        return False
    return any(clause.says_something for clause in statements(text)) or is_obscure(text)


def warn_of_caveats(source: str, notes: Sequence[Note]) -> None:
    """Warn of each title or footnote that qualifies the amounts in a way that is not understood."""
    for note in notes:
        if note.place is None and is_obscure(note.text):
            warn(
                f"{source}: {note}, which is not applied. If it changes what the amounts mean, "
                "give --scale NAME=FACTOR, --basis NAME=BASIS or a currency column."
            )
