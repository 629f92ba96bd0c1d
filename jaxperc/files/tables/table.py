"""The one reader of tables: headers matched, cells read, and rows handed out in chunks.

`open_table` opens the source, matches its headers to a *schema*, which gives the kind of each
known column, and leaves out the rows that are not data. `Table.chunks` then reads the cells of the
matched columns by their kinds, and yields a `Chunk` for every `CHUNK` rows, or one for the whole
table. Scales have been applied by then, but currencies are not yet converted and no value has been
checked against the model. Each chunk holds the problems of its own rows.

`vetted` looks at each column before it is read. 31/12/9999 for a policy that was never cancelled,
and $- for a limit that was not given, become blanks. A key that a spreadsheet has rounded to
1.2E+15 can only be asked about.

A schedule may have words in place of a sublimit or a retroactive date. "Full limits" and "Full
prior acts" mean a blank. "Not covered" excludes the coverage, and "Inception" is the start of the
cover. `without_words` blanks both kinds, and returns a mask of the rows with the second.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np
import polars as pl

from jaxperc.asking import confirm
from jaxperc.files.cells.columns import (
    Parsed,
    as_key,
    as_text,
    read_dates,
    read_flags,
    read_numbers,
)
from jaxperc.files.cells.coverage_headers import coverages_of
from jaxperc.files.cells.dates import PLACEHOLDER
from jaxperc.files.cells.headers import PLUS, match_headers
from jaxperc.files.cells.headings import Heading, Layout
from jaxperc.files.cells.notes import noted_currency
from jaxperc.files.cells.numbers import BLANKS, DASHES, FAULTY, NATIVE, WORDS_OR_BLANKS
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.problems import Problems, quoted
from jaxperc.files.cells.units import read_unit
from jaxperc.files.cells.vocabulary import NUMERIC, POLICIES, Schema
from jaxperc.files.formats import oed
from jaxperc.files.formats.grid import MAX_CELL, Cells, check_size
from jaxperc.files.formats.places import TableSource
from jaxperc.files.formats.sources import open_cells
from jaxperc.files.tables import furniture
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.furniture import without_totals
from jaxperc.files.tables.statuses import bound_rows
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.domain import coverage_term
from jaxperc.numerics.types import Flags, Index

_ACCOUNTING_ZERO = r"^[^0-9]{1,4}[-–—]$|^[-–—][^0-9]{1,4}$"
_ROUNDED_KEY = rf"(?i)^{NATIVE}?[0-9]([.,][0-9]+)?e\+[0-9]+$"
_DAY_NUMBER = rf"^{NATIVE}[0-9]{{5}}(\.|$)"


def vetted(
    column: pl.Series, kind: str, cells: Cells, header: str, rows: Index, is_set: bool
) -> pl.Series:
    """The column, which bears our name, with a blank for each cell that stands for no value.

    ``is_set`` says that ``--set`` fills its blanks.
    """
    name = column.name

    def tell(odd: pl.Series, text: str, topic: str | None = None) -> None:
        if odd.any():
            said = (
                f"{cells.source}, rows {listing(rows[odd.arg_true()])}, column {header!r}: {text}."
            )
            confirm(topic, said) if topic else notice(said)

    if name == "cancellation_date":
        text = as_text(column)
        never = text.str.contains(PLACEHOLDER).fill_null(False)
        tell(never, "a placeholder for no date is read as no cancellation")
        return text.set(never, None)
    if column.dtype != pl.String:
        return column
    if name in ("policy_id", "claim_id"):
        rounded = "a spreadsheet seems to have rounded these keys"
        doubt = f"{rounded}, so different ones may have become equal. Export the column as text"
        tell(column.str.contains(_ROUNDED_KEY), doubt, "keys")
    if name == "total_loss" and not is_set:
        dashes = column.str.strip_chars().is_in(list(DASHES))
        doubt = "if a dash is no loss, give --set total_loss=0. It would be read as unknown"
        tell(dashes, doubt, "values")
    if not cells.formats_known and kind == "date":
        remedy = "If the workbook's count from 1904, save it as xlsx"
        doubt = f"these day numbers count from 1900. {remedy}"
        tell(column.str.contains(_DAY_NUMBER), doubt, "formats")
    if name in ("limit", "aggregate_limit") and column.str.contains("[-–—]").any():
        text = as_text(column)
        zero = (text.str.contains(_ACCOUNTING_ZERO) & ~text.is_in(list(BLANKS))).fill_null(False)
        tell(zero, "a limit of $- would be read as no limit, and not as 0", "values")
        return text.set(zero, None)
    return column


AT_INCEPTION = "retroactive at inception"
EXCLUDED = "excluded by "
"""Before a coverage's column, it names the rows whose cell there says that there is no cover."""
_NO_COVER = "not(covered|included|purchased|bought|taken|insured)|no(cover|coverage)|excluded"
_NO_SUBLIMIT = "(full|policy|fullpolicy)limits?|full|included|covered|nosublimit"
_NO_DATE = "(full|unlimited)(prior(acts)?|retro(active)?)?(cover(age)?)?|fpa|prioracts"
_INCEPTION = "(at|policy)?inception(date)?"


def _says(column: pl.Series, words: str) -> pl.Series:
    """Whether each cell is one of these ``words``, whatever its case, spaces and punctuation."""
    folded = as_text(column).str.to_lowercase().str.replace_all(r"[\s._-]", "")
    return folded.str.contains(f"^({words})$").fill_null(False)


def without_words(frame: pl.DataFrame) -> tuple[pl.DataFrame, dict[str, Flags]]:
    """The cells with those words blanked, and the rows where they said more than a blank does."""
    blanked = []
    masks = {}
    for column in frame.select(pl.col(pl.String)):
        if column.name == "retroactive_date":
            name, meaningful, blank = AT_INCEPTION, _INCEPTION, _NO_DATE
        elif term := coverage_term(column.name):
            name = EXCLUDED + column.name
            # Nil excludes the coverage only as a limit. Elsewhere it is an amount.
            meaningful = _NO_COVER + "|nil" * ("limit" in term)
            blank = _NO_SUBLIMIT + "|nil" * (term == "deductible")
        else:
            continue
        masks[name] = _says(column, meaningful).to_numpy()
        blanked.append(column.set(_says(column, f"{meaningful}|{blank}"), None))
    return frame.with_columns(blanked), masks


T = TypeVar("T")
CHUNK = 2**20  # rows that are read at once, which bounds a long book's memory
_SAMPLE = 1000  # cells that settle what a loosely named column holds


@dataclasses.dataclass(frozen=True)
class Table:
    """An open table, whose headers are matched and whose cells are not yet read."""

    cells: Cells
    schema: Schema
    reading: Reading
    columns: Mapping[str, Heading]
    """For each of our names that is read: its column's place, header and unit."""
    present: Mapping[str, str]
    """For each of our names that was matched: its header."""
    currency: str | None
    """What a title gives to the amounts that have none of their own."""
    is_oed: bool
    """Whether it is an account file of the Open Exposure Data standard."""
    free: frozenset[int]
    """The places of the columns that are neither read, nor rated by, nor ignored."""
    hints: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """For some columns, more advice about a cell that cannot be read."""

    @property
    def source(self) -> str:
        """What a message calls the table."""
        return self.cells.source

    @functools.cached_property
    def height(self) -> int:
        return self.cells.height

    @functools.cached_property
    def places(self) -> dict[str, str]:
        """For each of our names: its column's place, which is its name in ``cells.frame``."""
        return {name: str(column.place) for name, column in self.columns.items()}

    @property
    def layout(self) -> Layout:
        return _layout(self.cells)

    def sample(self, place: int) -> list[str]:
        """The first distinct cells of a column, as text."""
        return _sample(self.cells, place)

    def collected(self, query: pl.LazyFrame) -> pl.DataFrame:
        return _guarded(self.source, query.collect)

    def listed_headers(self, most: int) -> str:
        """The first headers, for a message."""
        return listing(map(quoted, filter(None, self.cells.headers)), most)

    def no_problems(self) -> Problems:
        """An empty list of this table's problems."""
        return Problems(self.source, self.present, bool(self.reading.get("skip_invalid")))

    def with_column(self, name: str, kind: str, heading: Heading) -> "Table":
        """The table that reads one more column, which may be one that is read already."""
        return dataclasses.replace(
            self,
            schema={**self.schema, name: kind},
            columns={**self.columns, name: heading},
            present={**self.present, name: heading.header},
        )

    def part(self, schema: Schema) -> "Table":
        """The same rows, with only the columns of a narrower schema."""
        names = [name for name in self.columns if name.partition(PLUS)[0] in schema]
        return dataclasses.replace(
            self,
            schema={**schema, **{name: self.schema[name] for name in names}},
            columns={name: self.columns[name] for name in names},
            present={name: self.present[name] for name in names},
            hints={},
        )

    def raw(self, names: list[str], whole: bool = False) -> Iterator[tuple[pl.DataFrame, Index]]:
        """Some columns' cells under our names, with the rows' numbers, a chunk at a time."""
        frame = self.cells.frame.select(pl.col(self.places[name]).alias(name) for name in names)
        size = max(self.height, 1) if whole else CHUNK
        for start in range(0, max(self.height, 1), size):
            stop = min(start + size, self.height)
            numbers = self.cells.rows
            rows = np.arange(start + 1, stop + 1) if numbers is None else numbers[start:stop]
            yield _guarded(self.source, frame.slice(start, stop - start).collect), rows

    def chunks(self, whole: bool = False) -> Iterator[Chunk]:
        """The rows as values: in one chunk if ``whole``, and otherwise in several if they can be.

        Numbers or dates that are stored as text are always read at once, since any row may settle
        the decimal mark or the order of day and month for all.
        """
        types = self.cells.frame.collect_schema()
        for name, place in self.places.items():
            dtype = types[place]
            is_typed = dtype.is_numeric() or dtype.is_temporal() or dtype == pl.Null
            if not is_typed and self.schema[name] in (*NUMERIC, "date"):
                whole = True
        for frame, rows in self.raw(list(self.places), whole):
            yield _read_chunk(self, frame, rows)


def open_table(
    source: TableSource, label: str, schema: Schema, reading: Reading, factors: Sequence[str] = ()
) -> Table:
    """Open a table, and match its headers to the ``schema``.

    ``label`` is what messages call a table that is not a file. ``factors`` are the headers that the
    user named as rating factors.
    """
    cells = open_cells(source, label, schema, reading)
    check_size(cells.source, len(cells.headers), 0)
    cells = furniture.without_footnotes(furniture.without_blanks(cells))
    is_oed = POLICIES.keys() <= schema.keys() and oed.is_account_file(cells.headers)
    if is_oed:
        cells, reading = oed.adapt(cells, reading, coverages_of(schema))

    columns, free = match_headers(_layout(cells), schema, reading, factors)
    # A column that is a part of another, as expenses are of what is paid, has that one's kind.
    kinds = {name: schema[name.partition(PLUS)[0]] for name in columns}
    currency = noted_currency(cells.source, cells.notes, cells.headers)
    present = {name: column.header for name, column in columns.items()}
    table = Table(cells, {**schema, **kinds}, reading, columns, present, currency, is_oed, free)
    return _guarded(table.source, lambda: _only_data(table))


def _guarded(source: str, read: Callable[[], T]) -> T:
    """Call ``read``. A file is read lazily, so its damage may show at any step."""
    try:
        return read()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"{source} is damaged ({error}). Export it again.") from None


def _sample(cells: Cells, place: int) -> list[str]:
    top = _guarded(cells.source, cells.frame.select(str(place)).head(CHUNK).collect).to_series()
    distinct = top.drop_nulls().unique(maintain_order=True).head(_SAMPLE)
    return as_text(distinct).drop_nulls().to_list()


def _layout(cells: Cells) -> Layout:
    sample = functools.partial(_sample, cells)
    return Layout(cells.source, cells.headers, sample, cells.notes, cells.formats_known)


def _only_data(table: Table) -> Table:
    """The table without its totals, its statements of no losses and its unbound policies."""
    cells, schema, places = table.cells, table.schema, table.places
    if "paid" in schema:  # a loss run
        amounts = [place for name, place in places.items() if schema[name] == "money"]
        if not amounts and furniture.says_no_losses(cells):
            notice(f"{table.source} says that there were no losses.")
            return dataclasses.replace(table, cells=cells.without(range(cells.height)), columns={})
        cells = furniture.without_no_losses(cells, amounts)
    numbers = [place for name, place in places.items() if schema[name] in NUMERIC]
    key = places.get("policy_id", places.get("device"))
    whole = "policy_id" in schema and (cells.rows is not None or cells.height <= CHUNK)
    cells = without_totals(cells, key, numbers, whole)
    if key is not None and "limit" in schema:
        cells = furniture.with_labels_marked(cells, key)
    if "policy_status" in places:
        cancellation = places.get("cancellation_date")
        added = table.reading.get("status", ())
        cells = bound_rows(cells, places["policy_status"], cancellation, added, table.is_oed)
    return dataclasses.replace(table, cells=cells)


def _check_lengths(frame: pl.DataFrame, where: Callable[[str, int], str]) -> None:
    """Refuse a cell of more than `MAX_CELL` characters."""
    for column in frame:
        # Bytes are quicker to count than characters, and never fewer.
        if column.dtype != pl.String or not (column.str.len_bytes() > MAX_CELL).any():
            continue
        if (too_long := column.str.len_chars() > MAX_CELL).any():
            cell = where(column.name, too_long.arg_true()[0])
            raise InputError(f"{cell}: a cell holds at most {MAX_CELL:,} characters.")


def _reject_faults(chunk: Chunk, frame: pl.DataFrame, cells: Cells) -> Chunk:
    """Reject the rows that could not be split into cells, and the cells that hold an error."""
    if cells.broken:
        is_broken = np.isin(chunk.rows, list(cells.broken))
        chunk = chunk.reject(is_broken, None, lambda row: cells.broken[chunk.rows[row]])
    if cells.rows is not None:
        for column in frame.select(pl.col(pl.String)):
            faulty = column.str.starts_with(FAULTY).fill_null(False).to_numpy()
            chunk = chunk.reject(faulty, column.name, lambda row: column[row][1:])
    return chunk


def _split_depths(column: pl.Series) -> tuple[pl.Series, pl.Series | None]:
    """The cells of ``source_depth`` that are numbers, and those that are distributions, if any."""
    if column.dtype.is_numeric():
        return column, None
    text = as_text(column)
    is_distribution = text.str.contains(":", literal=True).fill_null(False)
    if not is_distribution.any():
        return text, None
    return text.set(is_distribution, None), text.set(~is_distribution, None)


def _read_words(column: pl.Series, kind: str) -> Parsed:
    """A column as text. A factor's level may be a word, such as None, that elsewhere is a blank."""
    text = as_key(column)
    blanks = BLANKS - WORDS_OR_BLANKS if kind == "level" else BLANKS
    is_blank = text.str.to_lowercase().is_in(list(blanks)).fill_null(False)
    return Parsed(text.set(is_blank, None))


def _relabelled(column: pl.Series, header: str, reading: Reading) -> pl.Series:
    """A column with the words that ``--level`` replaces in it."""
    for key, level in reading.get("levels", {}).items():
        name, _, word = key.partition(":")
        if read_unit(name).stem in (read_unit(header).stem, column.name):
            text = as_key(column)
            column = text.set((text.str.to_lowercase() == word.lower()).fill_null(False), level)
    return column


def _read_statuses(column: pl.Series) -> Parsed:
    """Claims' statuses: 1 for open, 0 for closed, and NaN where a blank cell says neither."""
    parsed = read_flags(column)
    is_blank = as_key(column).str.to_lowercase().is_in(list(BLANKS)).fill_null(True).to_numpy()
    return parsed._replace(values=np.where(is_blank, np.nan, parsed.values))


def _read_chunk(table: Table, frame: pl.DataFrame, rows: Index) -> Chunk:
    """Read each column of the ``frame`` by its kind, and reject the cells that cannot be read."""
    cells, schema, headers = table.cells, table.schema, table.present

    def where(name: str, row: int) -> str:
        return f"{table.source}, row {rows[row]}, column {headers[name]!r}"

    def of_kind(*kinds: str) -> dict[str, pl.Series]:
        return {name: frame[name] for name in table.places if schema[name] in kinds}

    _check_lengths(frame, where)
    frame, word_masks = without_words(frame)
    given = table.reading.get("set", {})
    frame = frame.with_columns(
        vetted(x, schema[x.name], cells, headers[x.name], rows, x.name in given) for x in frame
    )
    chunk = Chunk(word_masks, rows, table.no_problems(), np.zeros(len(rows), bool))
    chunk = _reject_faults(chunk, frame, cells)

    numbers = of_kind(*NUMERIC)
    if "source_depth" in of_kind("discrete"):
        numbers["source_depth"], distributions = _split_depths(frame["source_depth"])
        if distributions is not None:
            chunk = chunk.with_values({"source_depth_distribution": distributions})
    decimal = table.reading.get("decimal")
    amounts = set(of_kind("money", "amount"))
    scales = {name: column.scale for name, column in table.columns.items()}
    parsed = read_numbers(numbers, decimal, cells.point_by_default, scales, amounts, where)
    parsed |= read_dates(of_kind("date"), table.reading.get("date_order"), cells.day_zero, where)
    parsed |= {name: _read_statuses(column) for name, column in of_kind("flag").items()}
    parsed |= {name: Parsed(as_key(column)) for name, column in of_kind("key").items()}
    for kind in ("text", "level", "discrete"):
        for name, column in of_kind(kind).items():
            if name not in parsed:
                parsed[name] = _read_words(_relabelled(column, headers[name], table.reading), kind)

    currency_signs = {}
    for name, (values, unreadable, remedy, signs) in parsed.items():
        if signs is not None and schema[name] == "money":
            currency_signs[name] = signs
        advice = remedy + table.hints.get(name, "")
        chunk = chunk.with_values({name: values}).reject(
            unreadable, name, lambda row: f"cannot read {quoted(frame[name][row])}: {advice}"
        )
    chunk = dataclasses.replace(chunk, signs=currency_signs)
    # The parts of an amount of money are added later, when they are in one currency.
    return chunk.add_up(numbers.keys() - of_kind("money").keys())
