"""How jaxperc speaks: one error for bad input, one warning, and a logger for notices."""

import contextlib
import contextvars
import html
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence

SHOWN = 20

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the work done and the work in all."""


class InputError(ValueError):
    """Input that cannot be used. ``problems`` holds the first few, ``count`` how many there are."""

    def __init__(self, problems: str | Sequence[str], count: int | None = None) -> None:
        listed = [problems] if isinstance(problems, str) else list(problems)
        self.count = len(listed) if count is None else count
        self.problems = listed[:SHOWN]
        lines = list(self.problems)
        if self.count > len(lines):
            lines.append(
                f"... and {self.count - len(lines):,} more: {self.count:,} problems in all."
            )
        super().__init__("\n".join(lines))


class JaxpercWarning(UserWarning):
    """A result that needs care: infinite, short of its tolerance, or from a doubtful fit."""


_HEARD: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("heard", default=None)
_QUIET = contextvars.ContextVar("quiet", default=False)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """No notice and no warning, while something is read a second time."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str) -> None:
    if _QUIET.get():
        return
    if (notes := _HEARD.get()) is None:
        warnings.warn(message, JaxpercWarning, stacklevel=3)
    elif message not in notes:
        notes.append(message)
        # With no registry, Python does not hold it back for having been said of another job.
        warnings.warn_explicit(message, JaxpercWarning, "jaxperc", 0, "jaxperc")


@contextlib.contextmanager
def heard() -> Iterator[list[str]]:
    """This job's own warnings. ``warnings.catch_warnings`` would take other threads' too."""
    notes: list[str] = []
    token = _HEARD.set(notes)
    try:
        yield notes
    finally:
        _HEARD.reset(token)


def notice(message: str) -> None:
    """Log a choice made for the user. Commands print these; in Python they are INFO records."""
    if not _QUIET.get():
        logging.getLogger("jaxperc").info("%s", message)


def silent(stage: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


def listing(items: Iterable[object], most: int = 10, count: int | None = None) -> str:
    """Join the first few items and count the rest."""
    items = list(items)
    count = len(items) if count is None else count
    text = ", ".join(str(item) for item in items[:most])
    return text if count <= most else f"{text} and {count - most:,} more"


def brief(error: BaseException) -> str:
    """An error in one line."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"


def money(amount: float) -> str:
    """An amount as people read it: whole units from 1,000 up, five figures below."""
    return f"{amount:,.0f}" if 1e3 <= abs(amount) < 1e15 else f"{amount:.5g}"


def short_money(amount: float) -> str:
    """Three figures and a suffix, as in 1.25M."""
    for size, suffix in ((1e12, "T"), (1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if 0.9995 * size <= abs(amount) < 1e15:
            return f"{amount / size:.3g}{suffix}"
    return f"{amount:.3g}"


def html_table(caption: str, rows: Iterable[Iterable[object]]) -> str:
    """A table for a notebook, with every cell escaped."""
    body = "".join(
        "<tr>" + "".join(f"<td>{html.escape(str(cell))}</td>" for cell in row) + "</tr>"
        for row in rows
    )
    return f"<table><caption>{html.escape(caption)}</caption>{body}</table>"


def aligned(names: Iterable[str], rows: Iterable[Iterable[str | float]]) -> str:
    """A table in columns of plain text, with amounts to the cent."""

    def shown(x: str | float) -> str:
        return f"{x:,.2f}" if isinstance(x, float) else f"{x:,}" if isinstance(x, int) else x

    lines = [[*names], *([*map(shown, row)] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)
