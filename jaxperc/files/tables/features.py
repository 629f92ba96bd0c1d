"""The columns that rate a firm: any that a factor names, and the time of its cover.

A `Feature` ties a parameter of the model to a column of the book, as ``--factor rate=industry``
does. Its form says how the column enters: as a class with levels, as a number (``slope``), as the
logarithm of one (``log``), or as calendar time (``trend``). `attach` has the table read those
columns, and `with_features` checks their values and adds them to the `Policies`. The time of a
policy is the middle of its cover, in years.
"""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.asking import ask, flag
from jaxperc.files.cells.columns import joinable
from jaxperc.files.cells.headers import OWN_CURRENCY
from jaxperc.files.cells.headings import Heading, given_for, heading
from jaxperc.files.cells.notes import money_unit, own_unit
from jaxperc.files.cells.numbers import BLANKS, WORDS_OR_BLANKS, Number, read_number
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.units import fold, read_unit
from jaxperc.files.cells.vocabulary import ANSWERS, MONEY_OR_TERM
from jaxperc.files.formats import oed
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.money import CURRENCY_OF
from jaxperc.files.tables.policies import Coded, Policies
from jaxperc.files.tables.table import Table
from jaxperc.messages import InputError
from jaxperc.numerics.types import Column

BLANK = "(blank)"  # the level of a blank cell
TIME = "number of the year"  # among a policy's numbers: the middle of its cover
YEAR = 365.2425  # days
_EPOCH = 1970  # the year from which NumPy counts days
_YEARS = 1900, 2200  # between which a period is a calendar year
_CODES = re.compile(
    r"naics|nace|^i?sic|anzsic|zip|postal|code\d?$|^class$|^(industry|sector|region)(id|no)?$"
)


class Feature(NamedTuple):
    """A column of the book, and the parameter that it rates.

    ``form`` is slope, log, class or trend; or auto, which the cells settle. A column that only
    tells which events expose a firm has no parameter.
    """

    parameter: str
    column: str
    form: str
    cause: str = ""
    """The one cause of loss on which it acts, if not on all."""

    @property
    def target(self) -> str:
        """What stands before the equals sign of its flag."""
        return f"{self.parameter}:{self.cause}" if self.cause else self.parameter

    @property
    def place(self) -> str:
        """Its name among a policy's numbers or coded columns."""
        kind = "class" if self.form == "class" else "number"
        return TIME if self.form == "trend" else f"{kind} {fold(self.column)}"

    def __str__(self) -> str:
        if self.form == "trend":
            return f"the trend of {self.parameter}"
        column = f"log({self.column})" if self.form == "log" else self.column
        return f"{self.target}={column}"


def class_labels(policies: Policies, feature: Feature) -> pl.Series:
    """Each row's level of a class, spelled as where that level first stands."""
    coded = policies.coded[feature.place]
    spelled: dict[str, str] = {}
    levels = [spelled.setdefault(level_key(item), item) for item in map(str, coded.items)]
    return Coded(coded.codes, levels).series(len(policies))


def level_key(level: str) -> str:
    """Levels that differ only in case or spacing are one."""
    return " ".join(level.casefold().split())


def _find(table: Table, column: str) -> int | None:
    """The place of a factor's column: by its exact header, then loosely, then by our name."""
    headers = table.cells.headers
    tests: list[Callable[[str], bool]] = [
        lambda header: header.strip() == column,
        lambda header: fold(header) == fold(column),
        lambda header: read_unit(header).stem == read_unit(column).stem,
    ]
    for test in tests:
        places = [place for place, header in enumerate(headers) if header and test(header)]
        if len(places) > 1:
            both = " and ".join(quoted(headers[place]) for place in places[:2])
            clash = f"{both} could both be the factor {column!r}"
            raise InputError(f"{table.source}: {clash}. Rename one.")
        if places:
            return places[0]
    return table.columns[column].place if column in table.columns else None


def read_as_numbers(table: Table, name: str, place: int, numbers: Sequence[Number]) -> Table:
    """The table that also reads, as ``name``, a column of numbers that is none of ours.

    Its header and ``numbers``, which are some of its cells, tell whether it is a ratio, money that
    is to be converted, or a plain amount.
    """
    layout = table.layout
    header = table.cells.headers[place]
    unit = own_unit(layout.notes, header, place)
    currency_stems = [unit.stem + suffix for suffix in OWN_CURRENCY]
    stems = [read_unit(text).stem for text in layout.headers]
    currency_places = [position for position, stem in enumerate(stems) if stem in currency_stems]
    marked_as_money = unit.currency or unit.kind == "money" or any(x.currency for x in numbers)
    if unit.kind == "ratio" or any(x.percent for x in numbers):
        kind = "ratio"
    elif marked_as_money or currency_places or MONEY_OR_TERM.search(unit.stem):
        kind = "money"
    else:
        kind = "amount"

    # A column that is already read under one of our names keeps the unit that it has there.
    ours = [x for key, x in table.columns.items() if x.place == place and table.schema[key] == kind]
    column = ours[0] if ours else heading(layout, place, header, kind, table.reading, True)
    table = table.with_column(name, kind, column)
    if currency_places:
        currency = Heading(currency_places[0], layout.headers[currency_places[0]])
        table = table.with_column(CURRENCY_OF + name, "text", currency)

    if_money = money_unit(layout.notes, layout.headers, place)
    title_gives_scale = if_money.scale != 1 or if_money.disputed
    chosen_scale = given_for(header, table.reading.get("scale", {}))
    if kind == "amount" and title_gives_scale and not (unit.kind or chosen_scale):
        ask(
            f"{table.source}: a title gives amounts a scale. If {header!r} is as it stands, give "
            f"{flag('scale', f'{header}=1')}. Otherwise give its own factor in place of the 1."
        )
    return table


def _as_class(feature: Feature) -> str:
    return f"{feature.target}=class({feature.column})"


def _with_form(feature: Feature, numbers: Sequence[Number]) -> Feature:
    """Settle the form ``auto``: a slope if most cells are ``numbers``, and otherwise a class."""
    count = sum(x.point is not None or x.comma is not None for x in numbers)
    if 2 * count <= len(numbers):
        return feature._replace(form="class")
    if feature.parameter in "pq":
        if not {x.point for x in numbers} <= {0, 1}:
            remedy = f"If each number is a level, write {_as_class(feature)}."
            raise InputError(f"--factor {feature}: p and q take only classes. {remedy}")
        return feature._replace(form="class")
    if _CODES.search(fold(feature.column)):
        ask(
            f"--factor {feature}: its numbers may be codes. If they are, write "
            f"{flag('factor', _as_class(feature))}. If they are amounts, write "
            f"{flag('factor', f'{feature.target}=slope({feature.column})')}."
        )
    return feature._replace(form="slope")


def attach(
    table: Table, features: Sequence[Feature], given: Mapping[str, str]
) -> tuple[Table, list[Feature]]:
    """The table that also reads the features' columns, and the features with their forms settled.

    ``given`` holds the ``set`` values that fill those columns' blanks, by folded header.
    """
    settled = []
    for feature in features:
        place = None if feature.form == "trend" else _find(table, feature.column)
        sample = [] if place is None else table.sample(place)
        cells = [*sample, given.get(fold(feature.column), "")]
        numbers = [read_number(cell) for cell in cells if cell.lower() not in BLANKS]
        if feature.form == "auto" and table.is_oed and oed.CODED.fullmatch(fold(feature.column)):
            feature = feature._replace(form="class")
        if feature.form == "auto":
            feature = _with_form(feature, numbers)
            hint = f", or write --factor '{_as_class(feature)}' if these are classes"
            table = dataclasses.replace(table, hints={**table.hints, feature.place: hint})
        if place is not None and feature.form == "class":
            column = Heading(place, table.cells.headers[place])
            table = table.with_column(feature.place, "level", column)
        elif place is not None:
            table = read_as_numbers(table, feature.place, place, numbers)
        settled.append(feature)
    return table, settled


def cover_days(policies: Policies) -> tuple[Column, Column]:
    """When each row's cover starts and stops, in days, by its dates or its period's year."""
    start, stop = np.full((2, len(policies)), np.nan)
    if "period" in policies.keys:
        period = joinable(policies.keys["period"])
        year = period.cast(pl.Int64, strict=False).fill_null(0).to_numpy()
        known = (year >= _YEARS[0]) & (year <= _YEARS[1])
        first = (year * known - _EPOCH).astype("M8[Y]")
        bounds = np.array([first, first + np.timedelta64(1, "Y")], "M8[D]")
        start, stop = np.where(known, bounds.astype(float), np.nan)
    if policies.dates:
        first, last = policies.dates["first"], policies.dates["last"]
        start = np.where(np.isnat(first), start, first.astype(float))
        by_exposure = start + YEAR * policies.column("exposure")
        ends = np.where(np.isnat(last), by_exposure, last.astype(float) + 1)
        stop = np.where(np.isnat(first), stop, np.maximum(ends, start + 1))
    return start, stop


def middle(start: Column, stop: Column) -> Column:
    """The middle of two days, as a calendar year with its fraction."""
    return _EPOCH + (start + stop) / 2 / YEAR


def level(cell: str) -> str:
    """A cell as the level of a class."""
    return " ".join(joinable(pl.Series([cell]))[0].split())


def same_level(one: str, other: str) -> bool:
    """Whether two levels are equal, or are two ways to say yes or no."""
    one, other = level_key(one), level_key(other)
    return ANSWERS.get(one, one) == ANSWERS.get(other, other)


def _levels(chunk: Chunk, place: str, fill: str | None) -> tuple[Chunk, Coded[str]]:
    """A class's levels. Beside only answers or only numbers, NA and None are blanks.

    Only in a column of nothing but answers are Y and N yes and no, since N may be a region.
    """
    column = chunk.texts(place)
    missing = column.str.to_lowercase().is_in(list(WORDS_OR_BLANKS)).fill_null(False)
    present = [*column.filter(~missing).drop_nulls().unique(), *filter(None, [fill])]
    are_answers = all(x.lower() in ANSWERS for x in present)
    is_plain = all(x.lower() in ANSWERS or read_number(x).value(None) is not None for x in present)
    column = column.set(missing, None) if present and is_plain else column
    return chunk.encode(
        place, fill, lambda x: ANSWERS.get(x.lower(), x) if are_answers else level(x), column
    )


def with_features(
    chunk: Chunk, policies: Policies, features: Sequence[Feature], given: Mapping[str, str]
) -> tuple[Chunk, Policies]:
    """The policies with their features' values.

    A blank number is a problem only in a row that leaves the feature's parameter to the fit.
    """
    numbers = dict(policies.numbers)
    coded = dict(policies.coded)
    for feature in features:
        place = feature.place
        fill = given.get(fold(feature.column))
        used = np.isnan(policies.column(feature.parameter))
        if feature.form == "class":
            chunk, levels = _levels(chunk, place, fill)
            codes = np.where(np.less(levels.codes, 0), len(levels.items), levels.codes)
            coded[place] = Coded(np.broadcast_to(codes, len(chunk)), [*levels.items, BLANK])
        elif feature.form == "trend":
            numbers[place] = middle(*cover_days(policies))
            remedy = "a trend needs the dates of cover, or a period that is a year: give them"
            chunk = chunk.reject(used & np.isnan(numbers[place]), "start_date", remedy)
        else:
            values = chunk.column(place)
            if fill is not None:
                number = read_number(fill)
                value = number.value(None)
                if value is None or (number.ambiguous and "," in fill):
                    remedy = "give a number, with no comma"
                    raise InputError(f"--set {feature.column}={fill}: {remedy}.")
                values = np.where(np.isnan(values), value, values)
            remedy = f"it is blank: give a value, or fill blanks with --set {feature.column}=VALUE"
            chunk = chunk.reject(used & np.isnan(values), place, remedy)
            chunk = chunk.reject(used & np.isinf(values), place, "give a finite number")
            if feature.form == "log":
                remedy = "it has no logarithm: give a number above 0"
                chunk = chunk.reject(used & (values <= 0), place, remedy)
            numbers[place] = values
    return chunk, dataclasses.replace(policies, numbers=numbers, coded=coded)
