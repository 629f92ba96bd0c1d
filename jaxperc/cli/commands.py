"""The commands. Each passes its flags to one call of the library, and shows the result.

A function's docstring is its help. The library is imported only when a command runs, so that asking
for help does not wait for JAX.
"""

import sys
from typing import IO, Any

import typer

import jaxperc
from jaxperc.cli import display, summaries
from jaxperc.cli.options import NEEDED, Flag, with_flags
from jaxperc.config import pairs
from jaxperc.messages import InputError
from jaxperc.runtime import process

_NOT_CONVERGED = 3  # the exit code
_BOOK = Flag("The policy table: CSV, a workbook, Parquet, or - for standard input.", "BOOK", NEEDED)
_LEVEL = Flag("The level of a principle that has one. No tail is added.", "LEVEL", 0.995, float)
_CHAIN_DRAWS = Flag("Draws of each chain. Default: 500, and up to 2,000 if needed.", kind=int)
_OF_A_LOSS_RUN = "claims_sheet claim_rows open_claims"
_OF_A_FIT = "trend frailty priors development method seed chains warmup pointwise relativities"
_OF_A_BOOK = "principle loading causes future_trend draws"


def _destination(output: str | None) -> str | IO[bytes] | None:
    """Where a table goes: the named file, a piped standard output, or None to be drawn."""
    if output not in (None, "-"):
        return output
    return None if display.to_terminal() else sys.stdout.buffer


def _start_pricing(options: dict[str, Any], *hosts: Any) -> None:
    process.start(*hosts, one_heap=bool(options["posterior"] or options["events"]))


@with_flags(
    "output causes",
    _OF_A_LOSS_RUN,
    policies=Flag("The policy table.", "POLICIES", NEEDED),
    claims=Flag("The claims table.", "[CLAIMS]"),
    output=Flag("Write the tables there, as they were understood.", "FOLDER"),
)
def check(**options: Any) -> None:
    """Read policies and claims, and print control totals by period."""
    print(display.plain(jaxperc.check(**options)))
    if options["output"] is not None:
        display.say(f"Wrote the tables to {options['output']}.")


@with_flags(
    "output posterior tail events by",
    f"{_OF_A_BOOK} gradients quota_share stop_loss in_force return_periods by_output device "
    "precision coordinator processes process_id",
    book=_BOOK,
)
def price(output: str | None, **options: Any) -> None:
    """Price every policy of a book."""
    hosts = [options.pop(name) for name in ("coordinator", "processes", "process_id")]
    if hosts[0] and output in (None, "-"):
        raise InputError("A run on several hosts needs -o FILE.")
    _start_pricing(options, *hosts)
    with display.progress() as progress:
        prices = jaxperc.price(**options, output=_destination(output), progress=progress)
    summaries.show_prices(prices, options["tail"] or _LEVEL.default)
    if prices.table is not None:
        display.show_table(prices.table)


@with_flags(
    "output factors causes as_of",
    f"{_OF_A_FIT} draws severity_only {_OF_A_LOSS_RUN} verbose device",
    policies=Flag("The policy table, with claim-free policies too.", "POLICIES", NEEDED),
    claims=Flag("The claims table. Without one, total_loss or claim_count is fitted.", "[CLAIMS]"),
    output=Flag("Where to save the fit.", "FIT.nc", NEEDED),
    draws=_CHAIN_DRAWS._replace(panel="Sampling"),
)
def fit(verbose: bool, **options: Any) -> None:
    """Fit the rate, p, q and the device cost to claims."""
    process.start()
    from jaxperc import inference

    with display.progress() as progress:
        result = inference.fit(**options, progress=progress)
    summaries.show_fit(result, verbose)
    display.say(f"Saved the fit to {options['output']}.")
    if not result.converged:
        raise typer.Exit(_NOT_CONVERGED)


@with_flags(
    "output workbook posterior events title",
    f"{_OF_A_BOOK} tail quota_share stop_loss in_force by device",
    book=_BOOK,
    output=Flag("Where to write the page.", "FILE.html", NEEDED),
    tail=_LEVEL._replace(help="The level of the book's VaR and TVaR, and of the principle."),
)
def report(**options: Any) -> None:
    """Write one self-contained HTML page for an underwriter."""
    _start_pricing(options)
    from jaxperc.report import write_report

    with display.progress() as progress:
        write_report(**options, progress=progress)
    also = f", and the workbook to {options['workbook']}" * bool(options["workbook"])
    display.say(f"Wrote the report to {options['output']}{also}.")


@with_flags(
    "split output factors causes as_of",
    f"{_OF_A_FIT} draws {_OF_A_LOSS_RUN} device",
    policies=Flag("The policy table, with cover on both sides of the split.", "POLICIES", NEEDED),
    claims=Flag("Today's loss run. Without one, total_loss is used.", "[CLAIMS]"),
    output=Flag("Write the table by policy or, to a .html file, a page of charts.", "FILE"),
    draws=_CHAIN_DRAWS._replace(panel="Sampling"),
)
def backtest(**options: Any) -> None:
    """Fit what was known before a split, and compare its prediction with what happened."""
    process.start()
    with display.progress() as progress:
        result = jaxperc.backtest(**options, progress=progress)
    print(display.plain(result))
    if options["output"] is not None:
        display.say(f"Wrote the back-test to {options['output']}.")
    if not result.fit.converged:
        raise typer.Exit(_NOT_CONVERGED)


@with_flags(
    "limit deductible posterior output",
    f"{_OF_A_BOOK} tail events policy period layer device",
    book=_BOOK,
    tail=_LEVEL,
)
def limits(output: str | None, **options: Any) -> None:
    """Price a book, or one policy, at other limits and deductibles."""
    destination = _destination(output)
    _start_pricing(options)
    with display.progress() as progress:
        table = jaxperc.limit_factors(**options, output=destination, progress=progress)
    if destination is None:
        display.show_table(table)


def _halving_costs(given: list[str] | None) -> float | dict[str, float]:
    """One amount for everything, or an amount for each name."""
    try:
        if given and len(given) == 1 and "=" not in given[0]:
            return float(given[0])
        return {name: float(value) for name, value in pairs("--halving-cost", given).items()}
    except ValueError:
        raise InputError(
            "Write --halving-cost 5000, or one for each, such as --halving-cost p=5000."
        ) from None


@with_flags(
    "policy budget halving_cost posterior output",
    "period layer principle loading tail causes device",
    book=_BOOK,
    tail=_LEVEL,
)
def harden(book: str, output: str | None, tail: float, **given: Any) -> None:
    """Rank a firm's links by the premium that they cost, and spend a budget on them."""
    process.start()
    from jaxperc.book.hardening import harden_policy
    from jaxperc.book.policy import Choice

    options = {name: given.pop(name) for name in ("principle", "loading", "device", "budget")}
    options |= {"level": tail, "halving_cost": _halving_costs(given.pop("halving_cost"))}
    choice = Choice(*map(given.pop, ("policy", "period", "layer")))
    destination = _destination(output)
    posterior, causes = given.pop("posterior"), given.pop("causes")
    result = harden_policy(book, choice, posterior, causes, destination, options, **given)
    if destination is None:
        display.show_table(result.table)
    summaries.show_hardening(result, options["budget"])
