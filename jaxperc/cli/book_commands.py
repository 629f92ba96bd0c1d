"""The commands that price a book of policies: price, report, limits and harden.

Each function's arguments are its flags, which `options.with_flags` describes, and its docstring is
its help. It passes them to one call of the library, and shows the result. The library is imported
only when a command runs, so that asking for help does not wait for JAX.
"""

import sys
from typing import IO, Any

import jaxperc
from jaxperc.cli import display, summaries
from jaxperc.cli.options import Flag, library_arguments, with_flags
from jaxperc.config import pairs
from jaxperc.messages import InputError
from jaxperc.runtime import process

_BOOK = Flag("The policy table: CSV, a workbook, Parquet, or - for standard input.", "BOOK")


def _destination(output: str | None) -> str | IO[bytes] | None:
    """Where a table goes: the named file, a piped standard output, or None to be drawn."""
    if output not in (None, "-"):
        return output
    return None if display.to_terminal() else sys.stdout.buffer


@with_flags(book=_BOOK, tail=Flag("Add VaR and TVaR at a level such as 0.995.", "LEVEL"))
def price(
    book: str,
    *,
    output: str | None = None,
    principle: str = "std",
    loading: float = 0.1,
    gradients: bool = False,
    tail: float | None = None,
    events: str | None = None,
    causes: str | None = None,
    quota_share: str | None = None,
    stop_loss: str | None = None,
    return_periods: str | None = None,
    in_force: str | None = None,
    posterior: str | None = None,
    future_trend: list[str] | None = None,
    draws: int | None = None,
    device: str = "auto",
    precision: str = "float64",
    by: str | None = None,
    by_output: str | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    reading: dict[str, Any],
) -> None:
    """Price every policy of a book."""
    options = library_arguments(locals(), "output", "coordinator", "processes", "process_id")
    if coordinator and output in (None, "-"):
        raise InputError("A run on several hosts needs -o FILE.")
    process.start(coordinator, processes, process_id, one_heap=bool(posterior or events))
    from jaxperc.pricing.principles import LEVEL

    with display.progress() as progress:
        prices = jaxperc.price(**options, output=_destination(output), progress=progress)
    summaries.show_prices(prices, tail or LEVEL)
    if prices.table is not None:
        display.show_table(prices.table)


@with_flags(book=_BOOK, output=Flag("Where to write the page.", "FILE.html"))
def report(
    book: str,
    *,
    output: str,
    posterior: str | None = None,
    principle: str = "std",
    loading: float = 0.1,
    tail: float = 0.995,
    events: str | None = None,
    causes: str | None = None,
    quota_share: str | None = None,
    stop_loss: str | None = None,
    in_force: str | None = None,
    title: str = "Cyber risk report",
    by: str | None = None,
    future_trend: list[str] | None = None,
    draws: int | None = None,
    device: str = "auto",
    reading: dict[str, Any],
) -> None:
    """Write one self-contained HTML page for an underwriter."""
    options = library_arguments(locals())
    process.start(one_heap=bool(posterior or events))
    from jaxperc.report import write_report

    with display.progress() as progress:
        write_report(**options, progress=progress)
    display.say(f"Wrote the report to {output}.")


@with_flags(book=_BOOK, tail=Flag("The level, for a principle that has one.", "LEVEL"))
def limits(
    book: str,
    *,
    limit: list[str] | None = None,
    deductible: list[str] | None = None,
    output: str | None = None,
    policy: str | None = None,
    period: str | None = None,
    layer: str | None = None,
    principle: str = "std",
    loading: float = 0.1,
    tail: float = 0.995,
    events: str | None = None,
    causes: str | None = None,
    posterior: str | None = None,
    future_trend: list[str] | None = None,
    draws: int | None = None,
    device: str = "auto",
    reading: dict[str, Any],
) -> None:
    """Price a book, or one policy, at other limits and deductibles."""
    options = library_arguments(locals(), "output")
    destination = _destination(output)
    process.start(one_heap=bool(posterior or events))
    with display.progress() as progress:
        table = jaxperc.limit_factors(**options, output=destination, progress=progress)
    if destination is None:
        display.show_table(table)


def _halving_costs(given: list[str] | None) -> float | dict[str, float]:
    """The values of ``--halving-cost``: one amount for everything, or an amount for each name."""
    try:
        if given and len(given) == 1 and "=" not in given[0]:
            return float(given[0])
        return {name: float(value) for name, value in pairs("--halving-cost", given).items()}
    except ValueError:
        raise InputError(
            "Write --halving-cost 5000, or one for each, such as --halving-cost p=5000."
        ) from None


@with_flags(book=_BOOK, tail=Flag("The level, for a principle that has one.", "LEVEL"))
def harden(
    book: str,
    *,
    output: str | None = None,
    policy: str | None = None,
    period: str | None = None,
    layer: str | None = None,
    budget: float = 0.0,
    halving_cost: list[str] | None = None,
    principle: str = "std",
    loading: float = 0.1,
    tail: float = 0.995,
    posterior: str | None = None,
    causes: str | None = None,
    device: str = "auto",
    reading: dict[str, Any],
) -> None:
    """Rank a firm's links by the premium that they cost, and spend a budget on them."""
    process.start()
    from jaxperc.book.hardening import harden_policy
    from jaxperc.book.policy import Choice

    costs = _halving_costs(halving_cost)
    destination = _destination(output)
    options: dict[str, Any] = {
        "halving_cost": costs,
        "principle": principle,
        "loading": loading,
        "level": tail,
        "device": device,
        "budget": budget,
    }
    choice = Choice(policy, period, layer)
    result = harden_policy(book, choice, posterior, causes, destination, options, **reading)
    if destination is None:
        display.show_table(result.table)
    summaries.show_hardening(result, budget)
