"""Read a table of events, and find the policies that each kind exposes, and when.

An event, such as the failure of a vendor, attacks many firms at once. Each row is a kind of event.
It has a ``rate`` a year, and a ``hit_chance``: the probability that an exposed firm is hit, or a
distribution of that probability. It exposes the policies that have a given ``value`` in a given
``column`` of the book, or else all of them.

`EventTable.exposure` gives a mask shaped (policies, kinds), and the start and end of each policy's
cover in years, since two policies share an event only while both are in force.
"""

import numpy as np
import polars as pl

from jaxperc.files.cells.numbers import BLANKS, read_number
from jaxperc.files.cells.options import Reading, for_small_table
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import EVENTS, OF_A_CAUSE, POLICIES
from jaxperc.files.formats.places import TableSource
from jaxperc.files.tables.causes import VARIANT_RANGES, cause_finder
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.features import Feature, cover_days, level, level_key, same_level
from jaxperc.files.tables.periods import groups
from jaxperc.files.tables.policies import Policies
from jaxperc.files.tables.table import Table, open_table
from jaxperc.files.tables.unread import ask_of_others
from jaxperc.files.tables.years import years_before
from jaxperc.messages import InputError, listing
from jaxperc.model.causes import Causes
from jaxperc.model.discrete import Discrete, parse_discrete
from jaxperc.model.domain import Range
from jaxperc.model.events import Event, Exposure, Variant
from jaxperc.numerics.types import Column, Flags

_RANGES = {"rate": Range(0, np.inf, "give events a year, 0 or more"), **VARIANT_RANGES}
_NEEDED = ("event", "rate", "hit_chance")


def _probability(text: str, scale: float) -> Discrete:
    """A cell of ``hit_chance`` as a distribution. A single probability is one with one value."""
    if ":" in text:
        return parse_discrete(text, "hit_chance")
    number = read_number(text)
    # A probability has no thousands, so whichever mark it has is the decimal one.
    mark = "," if "," in text else "."
    value = number.value(mark if number.ambiguous else None)
    if value is None or number.scaled:
        distribution = "a distribution such as 0.01:0.9 0.3:0.1"
        raise InputError(f"give a probability such as 0.05 or 5%, or {distribution}")
    return parse_discrete(value if number.percent else value * scale, "hit_chance")


def _blank(texts: list[str | None]) -> Flags:
    return np.array([text is None for text in texts])


def _refuse_problems(chunk: Chunk) -> None:
    if chunk.problems.fatal:
        raise InputError(chunk.problems.lines())


class EventTable:
    """The kinds of event. No row is ever skipped, since a lost one would lower the tail unseen."""

    def __init__(self, source: TableSource, reading: Reading, causes: Causes = ()) -> None:
        chosen = reading.get("columns", {})
        columns = {name: x for name, x in chosen.items() if name in EVENTS and name not in POLICIES}
        options: Reading = {"columns": columns, **for_small_table(reading)}
        schema = {**EVENTS, **OF_A_CAUSE} if causes else EVENTS
        table = open_table(source, "the event table", schema, options)
        ask_of_others(table)
        if missing := [name for name in _NEEDED if name not in table.present]:
            raise InputError(
                f"{table.source}: column {missing[0]!r} is missing. An event table needs "
                f"{listing(_NEEDED)}. The headers are {table.listed_headers(15)}."
            )
        if not table.height:
            raise InputError(f"{table.source} has headers but no events. Add a row for each kind.")
        (self._chunk,) = table.chunks(whole=True)
        self.events = self._read(self._chunk, table.columns["hit_chance"].scale, causes)

    def _read(self, chunk: Chunk, scale: float, known: Causes) -> list[Event]:
        """Check every row and raise all that is wrong, or else make an `Event` of each."""
        names, columns, values = (chunk.texts(x).to_list() for x in ("event", "column", "value"))
        # With no column named, NA is a blank and not a region.
        values = [
            None if not column and (x or "").lower() in BLANKS else x
            for column, x in zip(columns, values, strict=True)
        ]
        chunk, chances = chunk.encode("hit_chance", None, lambda text: _probability(text, scale))
        numbers = {name: chunk.column(name) for name in _RANGES}
        for name, blank, remedy in (
            ("event", _blank(names), "name the event"),
            ("rate", np.isnan(numbers["rate"]), _RANGES["rate"].remedy),
            ("hit_chance", np.less(chances.codes, 0), "give a probability"),
        ):
            chunk = chunk.reject(blank, name, f"it is blank: {remedy}")
        again = np.array([names.index(name) < row for row, name in enumerate(names)])
        repeated = "is repeated: give each row its own name"
        chunk = chunk.reject(again, "event", lambda row: f"{quoted(names[row])} {repeated}")
        for name, x in numbers.items():
            chunk = chunk.reject(~_RANGES[name].holds(x) & ~np.isnan(x), name, _RANGES[name].remedy)
        remedy = "give both a column and its value, or neither for every firm"
        chunk = chunk.reject(_blank(columns) != _blank(values), None, remedy)
        find = cause_finder(known, "or leave it blank for a mixture of them all")
        chunk, causes = chunk.encode("cause", None, lambda text: known[find(text)].name)
        _refuse_problems(chunk)

        def event(row: int, chance: Discrete) -> Event:
            given = (float(numbers[name][row]) for name in VARIANT_RANGES)
            p, q, factor = (None if np.isnan(x) else x for x in given)
            cause = causes.series(len(chunk))[row]
            variant = Variant(p, q, 1.0 if factor is None else factor, cause)
            rate = float(numbers["rate"][row])
            return Event(str(names[row]), rate, chance, columns[row], values[row], variant)

        distributions = [chances.items[code] for code in np.ravel(chances.codes)]
        return [event(row, x) for row, x in enumerate(distributions) if x is not None]

    @property
    def features(self) -> list[Feature]:
        """The book's columns that the events name."""
        return [Feature("", x, "class") for x in dict.fromkeys(x.column for x in self.events) if x]

    def check_columns(self, book: Table, given: set[str]) -> None:
        """Refuse an event whose column is neither in the book nor ``given`` by ``set``."""
        known = [
            not x.column or fold(x.column) in given or _place(x) in book.places for x in self.events
        ]

        def describe(row: int) -> str:
            column = quoted(self.events[row].column)
            return f"{book.source} has no column {column}: use one of {book.listed_headers(30)}"

        _refuse_problems(self._chunk.reject(~np.array(known), "column", describe))

    def exposure(self, policies: Policies) -> Exposure:
        """Which kinds of event expose each policy, and when. ``policies`` is the whole book."""
        exposed = np.column_stack([_exposed(event, policies) for event in self.events])

        def describe(row: int) -> str:
            event = self.events[row]
            levels = set(policies.coded[_place(event)].series(len(policies)))
            values = listing(map(quoted, sorted(levels)), 20)
            return f"no policy has {quoted(event.value)} as its {event.column}: use one of {values}"

        _refuse_problems(self._chunk.reject(~exposed.any(0), "value", describe))
        start = _starts(policies)
        return Exposure(self.events, exposed, start, start + policies.column("exposure"))


def _place(event: Event) -> str:
    return Feature("", event.column or "", "class").place


def _exposed(event: Event, policies: Policies) -> Flags:
    if event.value is None:
        return np.ones(len(policies), bool)
    wanted = level(event.value)
    levels = policies.coded[_place(event)]
    if level_key(wanted) in (level_key(x or "") for x in levels.items):
        return levels.map(lambda x: level_key(x) == level_key(wanted), False)
    return levels.map(lambda x: same_level(x, wanted), False)


def _starts(policies: Policies) -> Column:
    """When each row's cover starts, in years.

    A row with no dates starts with the first of its period that has some, or else with its period's
    year. Other periods follow one another, and so share no event.
    """
    day = cover_days(policies)[0]
    year = np.nan_to_num(day).astype("M8[D]").astype("M8[Y]")
    first, after = (x.astype("M8[D]").astype(float) for x in (year, year + np.timedelta64(1, "Y")))
    start = year.astype(float) + (day - first) / (after - first)
    period = groups(policies.keys.get("period", pl.zeros(len(policies), pl.Int8, eager=True)))
    dated = ~np.isnat(policies.dates["first"]) if policies.dates else np.zeros(len(start), bool)
    earliest = np.full(len(start), np.nan)
    np.fmin.at(earliest, period[dated], start[dated])
    start = np.where(dated | np.isnan(earliest[period]), start, earliest[period])
    elapsed = years_before(policies)
    # Rows that still have no start go after all the others, a whole cover apart for each period.
    length = np.ceil((elapsed + policies.column("exposure")).max())
    rank = np.unique(period, return_inverse=True)[1]
    apart = np.nanmax(start, initial=0.0) + length * (rank + 1)
    return np.where(np.isnan(start), apart, start) + elapsed
