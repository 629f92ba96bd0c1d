"""Settle how the cells of one matched column become amounts in our terms.

`heading` weighs the header, the notes around the table and the user's flags, and settles three
things. The *scale* multiplies each cell, as 1,000 does under "Limit (000s)". The *currency* is the
header's own, if it has one. The *basis* says what an amount is stated for: the whole policy (100%),
the insurer's share, or the ground-up loss before any term. Where the scale or the basis is in
doubt, the error names the flag that settles it.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from jaxperc.asking import ask
from jaxperc.files.cells.notes import Note, money_unit, own_unit
from jaxperc.files.cells.numbers import read_number
from jaxperc.files.cells.options import ANNUAL, GROUND_UP, OUR_SHARE, TERM, WHOLE, Reading
from jaxperc.files.cells.units import AFTER_TERMS, Unit, read_unit
from jaxperc.files.cells.vocabulary import AMOUNTS, NUMERIC, WRITTEN
from jaxperc.messages import InputError
from jaxperc.model.domain import TERMS, coverage_term, is_aggregate

T = TypeVar("T")
Sample = Callable[[int], list[str]]
"""A column's place -> its first few filled cells."""


class Heading(NamedTuple):
    """A column that is read, with the unit and the basis of its cells."""

    place: int
    header: str
    scale: float = 1.0
    currency: str | None = None
    basis: str | None = None
    """As it is stated for a claim's amount. For a term, only if it must be converted."""
    annual: bool = False
    """Whether an aggregate term starts afresh each year."""


class Layout(NamedTuple):
    """What a table shows of its columns."""

    source: str
    headers: Sequence[str]
    sample: Sample
    notes: Sequence[Note] = ()
    formats_known: bool = True
    """False where a workbook's reader does not tell 0.05 from a cell that shows 5%."""


def given_for(name: str, choices: Mapping[str, T]) -> T | None:
    """What ``--scale`` or ``--basis`` says of a column, or None if it says nothing.

    A rating factor is named by its header, so a key also counts if it has the same stem.
    """
    if name in choices:
        return choices[name]
    stem = read_unit(name).stem
    return next((choice for key, choice in choices.items() if read_unit(key).stem == stem), None)


def heading(
    layout: Layout, place: int, name: str, kind: str, reading: Reading, factor: bool = False
) -> Heading:
    """The heading of the column at ``place``, whose cells are of the schema's ``kind``.

    ``name`` is the one that flags know the column by, which for a rating ``factor`` is its header.
    A scale or a basis that is in doubt raises an `InputError`.
    """
    header = layout.headers[place]
    if kind not in NUMERIC and name != "hit_chance":
        return Heading(place, header)
    if kind == "money":
        unit = money_unit(layout.notes, layout.headers, place)
    else:
        unit = own_unit(layout.notes, header, place)
    try:
        given_scale = given_for(name, reading.get("scale", {}))
        scale = given_scale or _scale(layout, place, name, kind, unit, factor)
        if kind != "money":
            return Heading(place, header, float(scale))
        words = set((given_for(name, reading.get("basis", {})) or "").split())
        basis = _basis(layout, place, name, unit, words)
    except InputError as error:
        raise InputError(f"{layout.source}, column {header!r}: {error}.") from None
    is_annual = is_aggregate(name) and (ANNUAL in words or (unit.annual and TERM not in words))
    return Heading(place, header, float(scale), unit.currency, basis, is_annual)


def _scale(layout: Layout, place: int, name: str, kind: str, unit: Unit, factor: bool) -> float:
    """The scale that a column's unit gives it. `heading` adds the file and column to an error."""
    flag = f"--scale {read_unit(name).stem if factor else name}"
    if name == "hit_chance":
        return unit.scale if unit.kind == "ratio" else 1.0
    if kind == "money" and unit.kind == "ratio":
        raise InputError(f"{name} is an amount, not a percentage. Work out the amounts")
    if unit.disputed:
        raise InputError(
            f"{unit.disputed}, which may or may not hold for this column. Give {flag}=1 if its "
            f"cells are as they stand, {flag}=1000 if they are in thousands, and so on"
        )
    # A factor's unit may be of any kind, since only its fit gives it a meaning.
    if not factor and (unit.doubtful or unit.kind not in (None, kind)):
        raise InputError(
            f"its unit is not one that {name} is known in. Give the factor that turns a cell into "
            f"{name} with {flag}=FACTOR, which may be 1"
        )
    # Under "Share %", 0.5 may well mean a half. So may any 0.5 whose number format is not known.
    is_share = "share" in (name, coverage_term(name))
    if unit.kind == "ratio" and (is_share or not layout.formats_known):
        numbers = map(read_number, layout.sample(place))
        values = [number.value(None) for number in numbers if not number.percent]
        largest = max((value for value in values if value and value > 0), default=0)
        if 0 < largest <= 1:
            raise InputError(
                f"{largest:g} may be {largest:.0%} or {largest:g}%. Give {flag}=1 "
                f"for the first, or {flag}=0.01 for the second"
            )
    return unit.scale


def _basis(layout: Layout, place: int, name: str, unit: Unit, basis_words: set[str]) -> str | None:
    """The `Heading`'s basis. `heading` adds the file and column to an error.

    Our own bases: terms are at 100%, a ``loss`` is ground-up, and what is paid, reserved or
    incurred is the insurer's share after the terms. A written premium is the insurer's share too.
    ``basis_words`` are those of ``--basis``, which come before the header and the notes.
    """
    given = next(iter(basis_words & {WHOLE, OUR_SHARE, GROUND_UP}), None)
    basis = given or unit.basis
    header = layout.headers[place]
    doubt = ""
    if unit.basis_disputed and not given:
        doubt = f"{unit.basis_disputed}, which may or may not hold for this column. "
    if name in AMOUNTS and doubt:
        raise InputError(
            f"{doubt}Give --basis {name}=share, --basis {name}=100% or --basis {name}=ground-up"
        )
    if name == WRITTEN:
        if given == GROUND_UP or doubt:
            raise InputError(
                f"{doubt}A premium is the insurer's share or the whole policy's: "
                f"give --basis {name}=share or --basis {name}=100%"
            )
        return basis if basis in (WHOLE, OUR_SHARE) else None
    if name in ("paid", "reserve", "incurred"):
        if not basis and (word := re.search("net|gross", read_unit(header).stem)):
            ask(
                f"{layout.source}, column {header!r}: {word[0]!r} has several meanings. If this is "
                f"the insurer's share after the deductible and limit, give --basis {name}=share. "
                f"If it is the whole policy's, give --basis {name}=100%. If it is before the "
                f"terms, give --basis {name}=ground-up."
            )
        return OUR_SHARE if basis == AFTER_TERMS else basis
    if name in TERMS or coverage_term(name):
        is_explicit = bool(given or own_unit(layout.notes, header, place).basis)
        return _term_basis(name, basis, is_explicit)
    if name in ("loss", "total_loss") and basis in (OUR_SHARE, AFTER_TERMS):
        raise InputError(
            f"{name} is the whole loss before any term, but this is said to be after them. Give "
            f'the claims with --column "incurred={header}", or --basis {name}=ground-up if '
            "it is not"
        )
    return None


def _term_basis(name: str, basis: str | None, is_explicit: bool) -> str | None:
    """`OUR_SHARE` for a limit or other term that must be converted to 100%, and otherwise None.

    ``is_explicit`` says that the basis is stated for this very column, and not just in a title.
    """
    if basis == OUR_SHARE and not is_explicit:
        raise InputError(
            "a title or note says that amounts are at the insurer's share. Give --basis "
            f"{name}=share if this one is, or --basis {name}=100% if it is not"
        )
    if basis == GROUND_UP and is_explicit:
        raise InputError(
            "a ground-up term may or may not include the deductible. A layer starts at its "
            "deductible plus its attachment, and pays up to its limit from there: give "
            f"--basis {name}=100% if that is meant, or else take the deductible off"
        )
    return OUR_SHARE if basis == OUR_SHARE else None
