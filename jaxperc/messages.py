"""The ways in which jaxperc tells its user something, and the formatting that they share.

- An `InputError` is raised for input that cannot be used. It names the remedy. So is a question:
  see `jaxperc.asking`.
- A `JaxpercWarning`, from `warn`, goes with a result that is right but needs care.
- A *notice*, from `notice`, records a choice that was made for the user, such as which column was
  read as the limit. It goes to the ``jaxperc`` logger at level INFO.

`quietly` and `heard` silence or collect these for a block of code. They use context variables and
not Python's warning filters, which all threads share, so jobs in several threads stay apart.
"""

import contextlib
import contextvars
import html
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence

SHOWN = 20  # the most problems that one error lists

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the work done and the work in all."""


class InputError(ValueError):
    """Input that cannot be used. Its message has a line for each problem, with the remedy.

    It is a `ValueError`. A table's problems are raised together, so that one pass can mend them.

    Args:
        problems: One problem, or several.
        count: How many problems there are, if ``problems`` lists only some.

    Attributes:
        problems: The first twenty problems at most, as a list of messages.
        count: How many problems there are in all.

    Example:
        >>> import jaxperc
        >>> policies = {"policy_id": ["A", "B", "C"], "limit": ["1M", "plenty", "lots"]}
        >>> try:
        ...     jaxperc.check(policies)
        ... except jaxperc.InputError as error:
        ...     print(error.count)
        ...     print(error.problems[0])
        2
        the policy table, row 2, column 'limit': cannot read 'plenty': give a number, as an amount.
    """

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
    """A result that needs care: infinite, short of its tolerance, or from a doubtful fit.

    It is a `UserWarning`, so Python's filters can record it, silence it or make it an error.

    Example:
        Rows that were left out on request draw one:

        >>> import warnings
        >>> import jaxperc
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", jaxperc.JaxpercWarning)
        ...     checked = jaxperc.check({"limit": ["1M", "lots"]}, skip_invalid=True)
        >>> print(caught[0].message)  # doctest: +ELLIPSIS
        Skipped 1 invalid row of the policy table:
        ...
    """


# The list in which `heard` is collecting warnings, if it is, and whether `quietly` is in force.
_HEARD: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("heard", default=None)
_QUIET = contextvars.ContextVar("quiet", default=False)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Give no notice and no warning inside the block, as when a table is read a second time."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str) -> None:
    """Give a `JaxpercWarning`. Inside `heard` it is recorded too, and a repeat is dropped."""
    if _QUIET.get():
        return
    recorded = _HEARD.get()
    if recorded is None:
        warnings.warn(message, JaxpercWarning, stacklevel=3)
    elif message not in recorded:
        recorded.append(message)
        # `warnings.warn` would drop a text that an earlier job gave. This call has no such memory.
        warnings.warn_explicit(message, JaxpercWarning, "jaxperc", 0, "jaxperc")


@contextlib.contextmanager
def heard() -> Iterator[list[str]]:
    """Give a list that collects the block's warnings, which still reach the user as usual.

    ``warnings.catch_warnings`` would collect those of other threads too.
    """
    recorded: list[str] = []
    token = _HEARD.set(recorded)
    try:
        yield recorded
    finally:
        _HEARD.reset(token)


def notice(message: str) -> None:
    """Log a choice made for the user. Commands print these; in Python they are INFO records."""
    if not _QUIET.get():
        logging.getLogger("jaxperc").info("%s", message)


def silent(stage: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


def listing(items: Iterable[object], most: int = 10, count: int | None = None) -> str:
    """Join the first ``most`` items and count the rest. ``count`` is their number, if it is more.

    >>> listing("abcde", most=3)
    'a, b, c and 2 more'
    """
    items = list(items)
    count = len(items) if count is None else count
    text = ", ".join(str(item) for item in items[:most])
    return text if count <= most else f"{text} and {count - most:,} more"


def brief(error: BaseException) -> str:
    """An error's type and the start of its message, in one line."""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:200]}"


def money(amount: float) -> str:
    """An amount as people read it: whole units from 1,000 up, five figures below."""
    return f"{amount:,.0f}" if 1e3 <= abs(amount) < 1e15 else f"{amount:.5g}"


def short_money(amount: float) -> str:
    """Three figures and a suffix, as in 1.25M."""
    for size, suffix in ((1e12, "T"), (1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if 0.9995 * size <= abs(amount) < 1e15:  # 999,500 rounds to 1M, and not to 1e+03k
            return f"{amount / size:.3g}{suffix}"
    return f"{amount:.3g}"


def html_table(caption: str, rows: Iterable[Iterable[object]]) -> str:
    """A table for a notebook, with every cell escaped."""
    body = ""
    for row in rows:
        cells = "".join(f"<td>{html.escape(str(cell))}</td>" for cell in row)
        body += f"<tr>{cells}</tr>"
    return f"<table><caption>{html.escape(caption)}</caption>{body}</table>"


def _cell_text(value: str | float) -> str:
    if isinstance(value, float):
        return f"{value:,.2f}"
    if isinstance(value, int):
        return f"{value:,}"
    return value


def aligned(names: Iterable[str], rows: Iterable[Iterable[str | float]]) -> str:
    """A table in columns of plain text, with amounts to the cent.

    >>> print(aligned(["period", "claims", "paid"], [["2025", 1200, 5400.5]]))
    period  claims      paid
      2025   1,200  5,400.50
    """
    lines = [list(names)]
    lines += [[_cell_text(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)
