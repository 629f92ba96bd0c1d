"""Account for every column: ask about an unread one that could change a figure.

A header may be any word, so a column is judged by what its cells hold: dates, percentages, currency
codes or amounts. It is asked about if the command would otherwise take a default for something that
such cells could supply. So names, notes and a revenue beside complete terms stop nothing.
"""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import polars as pl

from jaxperc.asking import ask, flag
from jaxperc.files.cells import claim_parts
from jaxperc.files.cells.columns import as_text
from jaxperc.files.cells.coverage_headers import coverages_of, words_for
from jaxperc.files.cells.currency import is_currency
from jaxperc.files.cells.dates import read_date
from jaxperc.files.cells.headers import PLUS
from jaxperc.files.cells.notes import own_unit
from jaxperc.files.cells.numbers import BLANKS, NATIVE, read_number
from jaxperc.files.cells.units import fold, read_unit
from jaxperc.files.cells.vocabulary import (
    AMOUNTS,
    ANSWERS,
    RECOVERY,
    ROUNDED_SUM,
    WRITTEN,
    spellings,
)
from jaxperc.files.tables.furniture import rough_numbers
from jaxperc.files.tables.statuses import BOUND, UNBOUND, status_of
from jaxperc.files.tables.table import Table
from jaxperc.messages import listing, notice
from jaxperc.model.domain import TERMS
from jaxperc.numerics.types import Column

DATES, PERCENTAGES, CURRENCIES = "dates", "percentages", "currencies"
MONEY, NUMBERS, TEXT = "amounts", "numbers", "text"
Answers = Mapping[str, str]
"""The flags to give, by the condition under which they are right."""
_SAMPLE = 50  # distinct cells
_LEAST_AMOUNT = 100
_DAY_NUMBERS = 40_000, 55_000  # a workbook's 2009 to 2050
_ALIKE = 0.8  # difflib's ratio for about one slip in five letters
# Names whose misspellings are asked about. The others are one slip from an ordinary word.
_DISTINCTIVE = re.compile(
    r"(aggregate_)?(limit|deductible)|attachment|share|exposure|radius|frailty|devices|hit_chance"
    r"|(cost|offspring|source)(_\w+)?|(start|end)_date|total_loss|policy_id|period|weight|coverages"
)
_TERM = re.compile(
    "limit|deduct|retention|attach|excess|^xs|aggregate|franchise|coinsur|copay|waiting|corridor"
)
# Bare numbers up to 100 could be anything, so only the header can show these two kinds.
_SHARE = re.compile(r"(?i)\b(our|order|signed|share|quota)\b(?! ?(no|ref|id|#))")
_SPAN = re.compile(r"\b(days|months)\b")
_ENDED = re.compile("(?i)cancel|terminat|lapse|void")
_SCALE = re.compile(r"(?i)(\w{3} |in )?(thousands|millions|'?000s)")
_MOST_SUMMED = 14  # columns, among which every sum is tried


def _cells(table: Table, place: int, most: int | None = _SAMPLE) -> list[str]:
    column = table.cells.frame.select(str(place)).drop_nulls()
    column = column.head(100 * most) if most else column
    cells = as_text(table.collected(column).to_series().unique(maintain_order=True)).drop_nulls()
    return [x for x in cells.head(most or len(cells)) if x.lower() not in BLANKS]


def held_in(table: Table, place: int) -> str | None:
    """What a column's cells are, or None if they are blank."""
    cells = _cells(table, place)
    if not cells:
        return None
    numbers = [x for x in map(read_number, cells) if x.value(None) is not None]
    values = np.abs([x.value(None) or 0.0 for x in numbers])
    are_days = ((values > _DAY_NUMBERS[0]) & (values < _DAY_NUMBERS[1])) | (values > 1e7)
    are_dates = 2 * sum(read_date(x).value(None) is not None for x in cells) > len(cells)
    if are_dates and are_days.all() and (not numbers or (values % 100).any()):
        return DATES
    if any(map(is_currency, cells)) and all(is_currency(x) or len(x) == 3 for x in cells):
        return CURRENCIES
    if 2 * len(numbers) < len(cells):
        return TEXT
    header = table.cells.headers[place]
    unit = own_unit(table.cells.notes, header, place)
    if unit.currency or unit.kind == "money" or any(x.currency or x.scaled for x in numbers):
        return MONEY
    values = values[np.isfinite(values)]
    counts_rows = len(values) > 2 and (np.diff(values) == 1).all()
    are_fractions = (values <= 1).all() and (values % 1).any()
    if unit.kind == "ratio" or any(x.percent for x in numbers) or are_fractions:
        return PERCENTAGES
    if _SHARE.search(header) and (values <= 100).all() and not counts_rows:
        return PERCENTAGES
    # Codes, counts and years are whole numbers that are seldom round, as terms are.
    may_be_codes = not (values % 1).any() and (values % 100).any()
    is_named_so = claim_parts.NO_AMOUNT.search(claim_parts.MOVEMENT.sub("", fold(header)))
    if may_be_codes and (is_named_so or counts_rows or header.endswith("#")):
        return NUMBERS
    return MONEY if values.max(initial=0) >= _LEAST_AMOUNT else NUMBERS


def _currencies(table: Table, place: int) -> list[str]:
    """Those of the whole column, since one foreign row is enough to matter."""
    return sorted({cell.upper() for cell in _cells(table, place, None)})


def _use(name: str, header: str) -> str:
    return flag("column", f"{name}={header}")


def _ask(table: Table, header: str, doubt: str, answers: Answers) -> None:
    """A question about one column, whose last answer is to ignore it."""
    sentences = [f"If it is {meaning}, give {flags}." for meaning, flags in answers.items()]
    ask(
        f"{table.source}, column {header!r}: {doubt}. {' '.join([*sentences, ''])}If it does not "
        f"matter, give {flag('ignore', header)}, or --ignore-rest for every such column."
    )


def _misspelt(table: Table, header: str, supplied: Collection[str]) -> str | None:
    """The absent name that a header misses only by a slip, or by something in brackets."""
    unit = read_unit(header)
    absent = {word: name for word, name in spellings(table.schema).items() if name not in supplied}
    words = [f"aggregate{unit.bare}" if "agg" in unit.stem.removeprefix(unit.bare) else unit.bare]
    if words[0] not in absent and unit.stem != "segmented":
        ours = [fold(name) for name in absent.values() if _DISTINCTIVE.fullmatch(name)]
        words = difflib.get_close_matches(unit.stem, ours, n=1, cutoff=_ALIKE)
    return absent.get(words[0]) if words else None


def _unread(table: Table, supplied: Collection[str]) -> dict[int, str]:
    """What each unread column holds. One that nearly spells a name is asked about, and left out."""
    found = {}
    for place in sorted(table.free):
        header = table.cells.headers[place]
        kind = held_in(table, place)
        name = _misspelt(table, header, supplied)
        if kind and name:
            unit = read_unit(header)
            doubt = f"this is nearly {name}"
            doubt += ", but for its brackets" * (unit.bare != unit.stem)
            _ask(table, header, doubt, {"that": _use(name, header)})
        elif kind == TEXT and all(_SCALE.fullmatch(x) for x in _cells(table, place)):
            ask(
                f"{table.source}, column {header!r}: it may hold the amounts' unit. Give them any "
                f"scale with --scale NAME=FACTOR, and give {flag('ignore', header)}."
            )
        elif kind:
            found[place] = kind
    return found


def _is_named(header: str, name: str) -> bool:
    """Whether a header has the name of a cause or a coverage, or a word for it."""
    own_words = set(re.findall(r"[a-z]+", header.lower()))
    return any(x in own_words or (len(x) > 3 and x in fold(header)) for x in words_for(name))


def _has_quotes(table: Table, place: int) -> bool:
    """Whether most of a column's words are statuses, and some of a policy that gave no cover."""
    found = [status_of(cell, False) for cell in _cells(table, place)]
    return bool(UNBOUND & {*found}) and 2 * sum(x in (*UNBOUND, BOUND) for x in found) > len(found)


def _as_coverage_term(table: Table, place: int, kind: str, coverage: str) -> Answers:
    header = table.cells.headers[place]
    if {cell.lower() for cell in _cells(table, place)} <= {*ANSWERS, "0", "1", "x"}:
        states = "excluded", "covered"
        return {f"yes where {coverage} is {x}": _use(f"{x}_{coverage}", header) for x in states}
    if kind == PERCENTAGES:
        return _as_share(f"share_{coverage}", header, f" of {coverage}")
    terms = {"limit": "limit", "annual limit": "aggregate_limit", "deductible": "deductible"}
    return {f"the {x} of {coverage}": _use(f"{y}_{coverage}", header) for x, y in terms.items()}


def _as_share(name: str, header: str, of: str = "") -> Answers:
    return {
        f"the {party}'s part{of}": f"{_use(name, header)} {flag('basis', f'{name}={party}')}"
        for party in ("insurer", "insured")
    }


def _as_dates(table: Table, place: int, others: list[int]) -> Answers:
    """Each way to pair a column of dates with a later one, or else to give it a year."""

    def first(place: int) -> str:
        return str(read_date(_cells(table, place)[0]).value(None))

    headers = table.cells.headers
    start = _use("start_date", headers[place])
    ends = [headers[x] for x in others if first(x) > first(place)]
    answers = {f"the start, and {x!r} the end": f"{start} {_use('end_date', x)}" for x in ends}
    for x in (x for x in others if first(x) < first(place)):
        flags = f"{_use('start_date', headers[x])} {_use('end_date', headers[place])}"
        answers[f"the end, and {headers[x]!r} the start"] = flags
    return answers or {"the start of a year": f"{start} --set exposure=1"}


def _terms_like(header: str) -> Collection[str]:
    """The terms whose words a header has the beginnings of, or else all."""
    words = fold(header).replace("retention", "deductible")
    return [x for x in TERMS if all(part[:3] in words for part in x.split("_"))] or TERMS


def _as_terms(header: str, names: Collection[str], supplied: Collection[str]) -> Answers:
    return {f"the {x}": _use(x, header) for x in names if x not in supplied}


def ask_of_policies(
    table: Table, supplied: Collection[str], causes: Collection[str] = (), with_terms: bool = True
) -> None:
    """``supplied`` are the names that a column or ``set`` gives. Ground-up losses need no terms."""
    unread = _unread(table, supplied)
    headers = table.cells.headers
    coverages = coverages_of(table.schema)
    supplied = {*supplied, *["limit"] * ("aggregate_limit" in supplied)}
    dates = [place for place, kind in unread.items() if kind == DATES]
    parts = "+".join(headers[place] for place, kind in unread.items() if kind == PERCENTAGES)
    for place, kind in unread.items():
        header = headers[place]
        named = [name for name in (*coverages, *causes) if _is_named(header, name)]
        is_term = kind in (MONEY, PERCENTAGES, NUMBERS) and _TERM.search(fold(header))
        span = _SPAN.search(header.lower().replace("_", " "))
        answers: dict[str, str] = {}
        if kind == DATES and not supplied & {"start_date", "exposure"}:
            doubt = "its dates are not read, and each policy would get a year of cover"
            _ask(table, header, doubt, _as_dates(table, place, dates))
        elif kind == DATES and "cancellation_date" not in supplied and _ENDED.search(header):
            answers = {"when the cover was cut short": _use("cancellation_date", header)}
            _ask(table, header, "its dates are not read", answers)
        elif kind in (NUMBERS, MONEY) and span and not supplied & {"start_date", "exposure"}:
            years = read_unit(f"exposure ({span[0]})").scale
            flags = f"{_use('exposure', header)} --scale exposure={years:.10g}"
            _ask(table, header, "each policy would get a year", {"the length of cover": flags})
        elif kind == CURRENCIES and "currency" not in supplied:
            codes = _currencies(table, place)
            if len(codes) > 1:
                doubt = f"it has {listing(codes)}, and the amounts would be added as one"
                _ask(table, header, doubt, {"theirs": _use("currency", header)})
        elif kind == TEXT and "policy_status" not in supplied and _has_quotes(table, place):
            doubt = "it may mark policies that were not bound"
            _ask(table, header, doubt, {"their status": _use("policy_status", header)})
        elif not with_terms:
            continue
        elif is_term and "waiting" in fold(header):
            _ask(table, header, "a waiting period is not modelled", {})
        elif named or (is_term and kind != PERCENTAGES) or (is_term and coverages):
            for coverage in [x for x in coverages if x in named] or coverages:
                answers |= _as_coverage_term(table, place, kind, coverage)
            if kind == MONEY and not named:
                answers |= _as_terms(header, _terms_like(header), supplied)
            doubt = "it may be a term, but is not read"
            _ask(table, header, doubt + ". A sublimit needs --causes" * (not coverages), answers)
        elif kind == PERCENTAGES:
            answers |= _as_share("share", header) if "share" not in supplied else {}
            has_expenses = supplied & {"variable_expense", "fixed_expense"}
            if (answers or WRITTEN in supplied) and not has_expenses:
                answers["the expenses"] = _use("variable_expense", header)
                if parts != header:
                    answers["one of several expenses"] = _use("variable_expense", parts)
            if answers or is_term:
                _ask(table, header, "its percentages are not read", answers)
        elif kind == MONEY and not {"limit", "deductible"} <= supplied:
            answers |= _as_terms(header, ("limit", "deductible"), supplied)
            _ask(table, header, "its amounts are not read", answers)


def ask_of_others(table: Table) -> None:
    """For a table of devices, links, causes or events."""
    wanted = {MONEY: ("cost_mean",), PERCENTAGES: ("weight", "p", "q", "cost_factor")}
    for place, kind in _unread(table, table.present).items():
        header = table.cells.headers[place]
        names = [name for name in wanted.get(kind, ()) if name in table.schema]
        if answers := _as_terms(header, names, table.present):
            _ask(table, header, f"its {kind} are not read", answers)


def _sum(total: Column, columns: Mapping[int, Column]) -> set[int]:
    """The columns of every set that adds up to a ``total`` in each row."""
    places = np.array([*columns][:_MOST_SUMMED], int)
    matrix = np.array([columns[place] for place in places]).reshape(len(places), len(total))
    sets = np.arange(1, 2 ** len(places))[:, None] >> np.arange(len(places)) & 1
    sets = sets[np.abs(sets @ matrix.sum(1) - total.sum()) <= ROUNDED_SUM * len(total)]
    fitting = (x for x in sets if (np.abs(x @ matrix - total) <= ROUNDED_SUM).all())
    return {int(place) for chosen in fitting for place in places[chosen > 0]}


def _amount_places(table: Table) -> dict[str, list[int]]:
    """The columns of each of our amounts."""
    names = [name for name in table.columns if name.partition(PLUS)[0] in AMOUNTS]
    parts = {x: [table.columns[y].place for y in names if y.startswith(x)] for x in AMOUNTS}
    return {name: places for name, places in parts.items() if places}


def _numbers(table: Table, places: Collection[int]) -> dict[int, Column]:
    """The amounts of those columns that have any, with a recovery's negative."""
    found = {}
    for place in places:
        column = rough_numbers(table.cells, str(place))
        if column is not None and column.any():
            is_recovery = RECOVERY.search(fold(table.cells.headers[place]))
            found[place] = -np.abs(column) if is_recovery else column
    return found


def holds_other_columns(table: Table) -> bool:
    """Whether the incurred amount is a sum of other columns, read or not, such as a recovery."""
    places = [int(x) for x in table.cells.frame.collect_schema() if held_in(table, int(x)) == MONEY]
    values = _numbers(table, places)
    total = values.pop(table.columns["incurred"].place, None)
    return total is not None and bool(_sum(total, values))


def ask_of_claims(table: Table) -> None:
    """An unread amount may belong to a claim, unless the sums show that its amount holds it."""
    supplied = {*table.present, *(AMOUNTS if "loss" in table.present else ())}
    unread = _unread(table, supplied)
    headers = table.cells.headers
    read = _amount_places(table)
    is_stated = any(column.basis for column in table.columns.values())
    for place, kind in unread.items():
        is_mixed = kind == CURRENCIES and len(_currencies(table, place)) > 1
        if is_mixed and "currency" not in supplied:
            doubt = "it has several currencies, and each claim would be taken in its policy's"
            _ask(table, headers[place], doubt, {"the claim's": _use("currency", headers[place])})
        if kind == PERCENTAGES and _SHARE.search(headers[place]) and not is_stated:
            basis = flag("basis", *(f"{name}=100%" for name in read))
            answers = {"our share, and the amounts are the whole policy's": basis}
            _ask(table, headers[place], "its percentages are not read", answers)
    small = [place for place, kind in unread.items() if kind == NUMBERS]
    parts = [
        x for x in small if claim_parts.part_of(headers[x]) or RECOVERY.search(fold(headers[x]))
    ]
    left = _numbers(table, [*parts, *(x for x, kind in unread.items() if kind == MONEY)])
    main = next((name for name in ("loss", "incurred", "paid") if name in read), None)
    if not left or main is None:
        return

    # A column is accounted for if it is in a sum that gives an accounted one, or is a sum of such.
    known = _numbers(table, [place for places in read.values() for place in places])
    values = known | left
    for _ in range(2):
        for place in [*known, *left]:
            others = {x: y for x, y in (values if place in known else known).items() if x != place}
            if summed := _sum(values[place], others):
                known |= {x: values[x] for x in (place, *summed)}
    if known.keys() & left.keys():
        held = listing(repr(headers[place]) for place in sorted(known.keys() & left.keys()))
        notice(f"{table.source}: the sums show that the amounts account for {held}.")
    left = {place: column for place, column in left.items() if place not in known}

    expenses = claim_parts.ask_of_expenses(table.source, headers, read, left)
    chosen = table.reading.get("columns", {}).get(main, "+".join(headers[x] for x in read[main]))
    for place in sorted(left.keys() - expenses):
        header = headers[place]
        answers = {"to be added as it stands": _use(main, f"{chosen}+{header}")}
        if not _cells(table, place)[0].startswith(("-", "(", f"{NATIVE}-")):
            answers["a recovery, to be subtracted"] = _use(main, f"{chosen}-{header}")
        _ask(table, header, "its amounts are not read", answers)


def words_of(table: Table) -> Iterator[tuple[str, pl.Series]]:
    """The header and the cells of each unread column of text."""
    for place in sorted(table.free):
        if held_in(table, place) == TEXT:
            column = table.collected(table.cells.frame.select(str(place))).to_series()
            yield table.cells.headers[place], as_text(column).fill_null("(blank)")
