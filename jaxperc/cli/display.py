"""Show messages, progress and tables on the terminal.

Messages and progress go to standard error, so that a table on standard output can be piped. Much of
the text comes from the user's files. So all of it goes through `plain`, which keeps Rich from
reading it as markup and the terminal from acting on its control characters.
"""

from __future__ import annotations

import contextlib
import logging
import re
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from rich.box import SIMPLE_HEAD
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars
from rich.table import Table
from rich.text import Text

from jaxperc.messages import JaxpercWarning, Progress, money
from jaxperc.runtime import cache

if TYPE_CHECKING:
    import polars as pl

# Every control character but the line feed, and the marks that change the direction of text.
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_SHOWN_ROWS = 200  # the most rows of a table that are drawn
_LOG_WIDTH = 180  # characters across a table in a log, which has no width of its own
_COLUMN_GAP = 3  # characters that Rich puts between two columns
# The seconds without a line of progress after which a log gets one: for a new stage, and later on.
_FIRST_LINE = 2
_LATER_LINES = 15
errors = Console(stderr=True, soft_wrap=True, highlight=False)


def plain(text: object, style: str = "") -> Text:
    """Text that Rich prints as it is, with each control character written as its escape."""
    escaped = _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))
    return Text(escaped, style)


def say(text: object, style: str = "") -> None:
    """Print a message to standard error."""
    errors.print(plain(text, style))


def _without_repeats() -> Callable[[str, str], None]:
    """A `say` that passes over a text that it has printed before."""
    printed: set[str] = set()

    def say_once(text: str, style: str) -> None:
        if text not in printed:
            printed.add(text)
            say(text, style)

    return say_once


class _Notices(logging.Handler):
    """Prints each of the library's notices once."""

    def __init__(self) -> None:
        super().__init__()
        self._say = _without_repeats()

    def emit(self, record: logging.LogRecord) -> None:
        self._say(record.getMessage(), "")


@contextlib.contextmanager
def messages() -> Iterator[None]:
    """Print the library's notices and warnings, each once."""
    logger = logging.getLogger("jaxperc")
    handler = _Notices()
    say_once = _without_repeats()

    def show(message: Warning | str, *rest: Any, **more: Any) -> None:
        # JAX warns of a damaged entry in its cache. That is removed, and need not trouble the user.
        cache.mend(str(message))
        if "compilation cache" not in str(message):
            say_once(f"Warning: {message}", "yellow")

    old_level = logger.level
    old_propagate = logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", JaxpercWarning)
            warnings.filterwarnings("ignore", module="openpyxl")  # of parts that are not read
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)
        logger.level = old_level
        logger.propagate = old_propagate


def _advance(bars: Bars, started: float, stage: str, done: int, total: int) -> bool:
    """Move a stage's bar, and return whether a log is due a line about it.

    Each bar's ``logged_at`` field has the time of its last such line, or else ``started``.
    """
    task = next((task.id for task in bars.tasks if task.description == stage), None)
    pause = _FIRST_LINE if task is None else _LATER_LINES
    if task is None:
        task = bars.add_task(stage, logged_at=started)
    bars.update(task, completed=done, total=total)
    now = time.monotonic()
    last_line = max(task.fields["logged_at"] for task in bars.tasks)
    is_due = not errors.is_terminal and done < total and now - last_line > pause
    if is_due:
        bars.update(task, logged_at=now)
    return is_due


@contextlib.contextmanager
def progress() -> Iterator[Progress]:
    """Give a `Progress` that draws a bar for each stage, or in a log prints a line now and then."""
    bars = Bars(
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=errors,
        transient=True,
        redirect_stdout=False,
        disable=not errors.is_terminal,
    )
    lock = threading.Lock()  # the library may report from several threads
    say_once = _without_repeats()
    started = time.monotonic()

    def update(stage: str, done: int, total: int) -> None:
        with lock:
            if _advance(bars, started, stage, done, total):
                say_once(f"{stage}: {done:,} of {total:,}", "")

    with bars:
        yield update


def _cell(value: str | float | None) -> Text:
    if value is None:
        return plain("")
    return plain(money(value) if isinstance(value, float) else value)


def _in_parts(widths: dict[str, int], keys: list[str], available: int) -> list[list[str]]:
    """Group the columns other than the ``keys``, so that each group fits beside the keys."""
    parts: list[list[str]] = [[]]
    for name in widths:
        if name in keys:
            continue
        needed = sum(widths[column] for column in (*keys, *parts[-1], name))
        if parts[-1] and needed >= available:
            parts.append([])
        parts[-1].append(name)
    return parts


def show_table(frame: pl.DataFrame, console: Console | None = None) -> None:
    """Draw a table's first rows, on standard output unless a ``console`` is given.

    A table that is too wide comes in parts, so that no digit is cut. Each part repeats the keys,
    which are the columns that do not hold numbers.
    """
    console = console or Console(highlight=False)
    shown = frame.head(_SHOWN_ROWS)
    cells = {column.name: [_cell(value) for value in column] for column in shown}
    widths = {
        name: max([len(name), *(cell.cell_len for cell in column)]) + _COLUMN_GAP
        for name, column in cells.items()
    }
    keys = [column.name for column in shown if not column.dtype.is_numeric()]
    for part in _in_parts(widths, keys, console.width):
        table = Table(box=SIMPLE_HEAD)
        for name in keys:
            table.add_column(plain(name), overflow="fold")
        for name in part:
            table.add_column(plain(name), justify="right", no_wrap=True)
        for row in zip(*(cells[name] for name in (*keys, *part)), strict=True):
            table.add_row(*row)
        console.print(table)
    if frame.height > shown.height:
        say(f"Showing {shown.height} of {frame.height:,} rows. Use -o FILE, or a pipe, for all.")


def show_aside(frame: pl.DataFrame) -> None:
    """Draw a table on standard error, among the messages."""
    width = None if errors.is_terminal else _LOG_WIDTH
    show_table(frame, Console(stderr=True, highlight=False, width=width))


def to_terminal() -> bool:
    """Whether standard output is a terminal, and not a pipe or a file."""
    return sys.stdout.isatty()
