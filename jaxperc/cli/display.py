"""What the terminal shows. Every text goes through `plain`, so none of it is markup."""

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
from rich.progress import BarColumn, MofNCompleteColumn, TaskID, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars
from rich.table import Table
from rich.text import Text

from jaxperc.messages import JaxpercWarning, Progress, money
from jaxperc.runtime import cache

if TYPE_CHECKING:
    import polars as pl

    from jaxperc.book.totals import Total
    from jaxperc.inference.saved.result import Fit

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_SHOWN_ROWS, _LOG_WIDTH = 200, 180
_FIRST_LINE, _LATER_LINES = 2, 15  # seconds of silence before a log gets a line of progress
_MAIN = ("rate", "p", "q", "cost_mean", "cost_sd", "frailty", "delay_median")
errors = Console(stderr=True, soft_wrap=True, highlight=False)


def plain(text: object, style: str = "") -> Text:
    return Text(_CONTROL.sub(lambda found: ascii(found[0])[1:-1], str(text)), style)


def say(text: object, style: str = "") -> None:
    errors.print(plain(text, style))


def _say_once() -> Callable[[str, str], None]:
    """A `say` that passes over a text that it has said before."""
    said: set[str] = set()

    def say_once(text: str, style: str) -> None:
        if text not in said:
            said.add(text)
            say(text, style)

    return say_once


class _Notices(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._say = _say_once()

    def emit(self, record: logging.LogRecord) -> None:
        self._say(record.getMessage(), "")


@contextlib.contextmanager
def messages() -> Iterator[None]:
    """Print the library's notices and warnings, each once."""
    logger, handler, say_once = logging.getLogger("jaxperc"), _Notices(), _say_once()

    def show(message: Warning | str, *rest: Any, **more: Any) -> None:
        cache.mend(str(message))
        if "compilation cache" not in str(message):
            say_once(f"Warning: {message}", "yellow")

    before = logger.level, logger.propagate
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
        logger.level, logger.propagate = before


@contextlib.contextmanager
def progress() -> Iterator[Progress]:
    """A bar on a terminal. In a log, a line now and then."""
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn()
    elapsed = TimeElapsedColumn()
    tasks: dict[str, TaskID] = {}
    lock, say_once, last_line = threading.Lock(), _say_once(), time.monotonic()
    with Bars(
        *columns,
        elapsed,
        console=errors,
        transient=True,
        redirect_stdout=False,
        disable=not errors.is_terminal,
    ) as bars:

        def update(stage: str, done: int, total: int) -> None:
            nonlocal last_line
            with lock:
                is_new = stage not in tasks
                if is_new:
                    tasks[stage] = bars.add_task(stage)
                bars.update(tasks[stage], completed=done, total=total)
                is_due = time.monotonic() - last_line > (_FIRST_LINE if is_new else _LATER_LINES)
                if is_due and done < total and not errors.is_terminal:
                    last_line = time.monotonic()
                    say_once(f"{stage}: {done:,} of {total:,}", "")

        yield update


def _cell(value: str | float | None) -> Text:
    return plain("" if value is None else money(value) if isinstance(value, float) else value)


def show_table(frame: pl.DataFrame, console: Console | None = None) -> None:
    """A table that is too wide comes in parts, each with the keys, so that no digit is cut."""
    console = console or Console(highlight=False)
    shown = frame.head(_SHOWN_ROWS)
    cells = {column.name: [_cell(value) for value in column] for column in shown}
    widths = {name: max(len(name), *(x.cell_len for x in cells[name]), 0) + 3 for name in cells}
    keys = [column.name for column in shown if not column.dtype.is_numeric()]
    parts: list[list[str]] = [[]]
    for name in (name for name in cells if name not in keys):
        if parts[-1] and sum(widths[n] for n in (*keys, *parts[-1], name)) >= console.width:
            parts.append([])
        parts[-1].append(name)
    for part in parts:
        table = Table(box=SIMPLE_HEAD)
        for name in keys:
            table.add_column(name, overflow="fold")
        for name in part:
            table.add_column(name, justify="right", no_wrap=True)
        for row in zip(*(cells[name] for name in (*keys, *part)), strict=True):
            table.add_row(*row)
        console.print(table)
    if frame.height > shown.height:
        say(f"Showing {shown.height} of {frame.height:,} rows. Use -o FILE, or a pipe, for all.")


def _show_aside(frame: pl.DataFrame) -> None:
    width = None if errors.is_terminal else _LOG_WIDTH
    show_table(frame, Console(stderr=True, highlight=False, width=width))


def to_terminal() -> bool:
    return sys.stdout.isatty()


def show_total(
    total: Total, level: float, events: pl.DataFrame | None, by: pl.DataFrame | None
) -> None:
    say(
        f"Book of {total.policies:,} polic{'y' if total.policies == 1 else 'ies'}: premium "
        f"{money(total.premium)}, expected loss {money(total.loss_mean)}, sd "
        f"{money(total.loss_sd)}.",
        "bold",
    )
    if causes := total.loss_mean_by_cause:
        say(f"Expected loss by cause: {'; '.join(f'{k} {money(x)}' for k, x in causes.items())}.")
    if total.gross_premium is not None:
        say(f"With expenses the gross premium is {money(total.gross_premium)}.")
    if total.written_premium is not None:
        say(
            f"The written premium is {money(total.written_premium)}: a loss ratio of "
            f"{total.loss_ratio:.1%}, and an adequacy of {total.adequacy:.1%}."
        )
    if total.deficit_chance is not None:
        say(f"Losses and expenses pass it with a probability of {total.deficit_chance:.1%}.")
    if total.premium_low is not None and total.premium_high is not None:
        say(
            f"Over the fit's draws the premium runs from {money(total.premium_low)} (5%) to "
            f"{money(total.premium_high)} (95%). The sd of the expected loss is "
            f"{money(total.parameter_sd or 0)}."
        )
    if total.value_at_risk is not None:
        say(
            f"At level {level:g} the book's VaR is {money(total.value_at_risk)} and its TVaR "
            f"{money(total.tail_value_at_risk or 0)}."
        )
        if total.value_at_risk_se is not None:
            say(
                "From the fit having finitely many draws, their standard errors are "
                f"{money(total.value_at_risk_se)} and {money(total.tail_value_at_risk_se or 0)}."
            )
        if events is None:
            say("Firms are taken as independent: give --events for what hits many at once.")
    if (cover := total.stop_loss) is not None:
        say(
            f"The stop-loss recovers {money(cover.expected_recovery)} on average. It attaches with "
            f"a probability of {cover.attachment_chance:.4g} and is exhausted with one of "
            f"{cover.exhaustion_chance:.4g}. Net of it the VaR is {money(cover.net_value_at_risk)} "
            f"and the TVaR {money(cover.net_tail_value_at_risk)}."
        )
    if total.gradients:
        slopes = ", ".join(f"d_{name} {money(value)}" for name, value in total.gradients.items())
        say(f"Gradient of the book's premium: {slopes}.")
    for table in (by, events):
        if table is not None:
            _show_aside(table)


def _without_blank_columns(table: pl.DataFrame) -> pl.DataFrame:
    return table.select(column.name for column in table if column.null_count() < table.height)


def _estimates(fit: Fit, verbose: bool) -> pl.DataFrame:
    """Factors and causes are left to the relativities, which are easier to read."""
    import polars as pl

    table, name = fit.summary(), pl.col("parameter").str.split("[").list.first()
    table = table.filter(name != "delay_hazard")
    if not verbose and fit.relativities().height:
        table = table.filter(name.is_in(_MAIN))
    table = table.with_columns(pl.col("^ess_.*$").round().cast(int))
    return _without_blank_columns(table).rename({"low": "5%", "high": "95%"}, strict=False)


def _relativities(fit: Fit, verbose: bool) -> pl.DataFrame:
    """A numeric factor has one row for a step in it, and its bands only if ``verbose``."""
    import polars as pl

    table = fit.relativities()
    if not verbose:
        is_step = pl.col("exposure").is_null()
        table = table.filter(is_step | ~is_step.any().over("parameter", "factor"))
    table = table.drop("exposure", "amount", "expected_amount")
    return _without_blank_columns(table.rename({"low": "5%", "high": "95%"}))


def show_fit(fit: Fit, verbose: bool) -> None:
    """Whether it can be used, what failed, and then what it found."""
    passed = [verdict.topic for verdict in fit.verdicts if verdict.passed]
    outcome = "converged" if fit.converged else "did not converge"
    say(f"The fit {outcome}, and passed {len(passed)} of its {len(fit.verdicts)} checks.", "bold")
    for verdict in fit.verdicts:
        if not verdict.passed:
            say(f"FAILED {verdict.topic}: {verdict.text}", "bold red")
        elif verbose:
            say(f"ok     {verdict.topic}: {verdict.text}")
    if passed and not verbose:
        say(f"Passed: {', '.join(passed)}. --verbose gives the evidence of each.")
    if (late := fit.unreported) is not None:
        say(
            f"Claims expected still to be reported for cover up to {fit.as_of}: "
            f"{late['expected']:,.1f} ({late['low']:,.1f} to {late['high']:,.1f})."
        )
    _show_aside(_estimates(fit, verbose))
    if fit.relativities().height:
        _show_aside(_relativities(fit, verbose))
