"""The commands. Each is one library call; the heavy imports wait until one runs."""

import os
import signal
import sys
from traceback import format_exc
from typing import IO, Annotated, Any

import typer

import jaxperc
from jaxperc.cli import display
from jaxperc.cli.options import FLAGS, Flag, pairs, with_flags
from jaxperc.messages import InputError, brief, money
from jaxperc.runtime import process

BAD_INPUT, NOT_CONVERGED, SAVED_ELSEWHERE = 2, 3, 4
OUR_FAULT = 70  # EX_SOFTWARE in sysexits.h
_BOOK = Flag("The policy table: CSV, a workbook, Parquet, or - for standard input.", "BOOK")
_CHAIN_DRAWS = Flag("Draws of each chain. Default: 500, and up to 2,000 if needed.")

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"jaxperc {jaxperc.__version__}")
        raise typer.Exit


@app.callback()
def about(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version.")
    ] = False,
    traceback: Annotated[bool, typer.Option("--traceback", help=FLAGS["traceback"].help)] = False,
) -> None:
    """Price cyber insurance from the way an attack spreads through a firm's network.

    Exit 0: done. Exit 2: bad input, nothing written. Exit 3: the fit is saved but did not converge.
    Exit 4: the fit could not be saved where asked. Exit 70: a fault in jaxperc itself.
    """


def _destination(output: str | None) -> str | IO[bytes] | None:
    if output not in (None, "-"):
        return output
    return None if display.to_terminal() else sys.stdout.buffer


def _keywords(given: dict[str, Any], *others: str) -> dict[str, Any]:
    """A command's arguments as its library call's, less some."""
    return {k: v for k, v in (given | given["reading"]).items() if k not in ("reading", *others)}


@app.command()
@with_flags(
    policies=Flag("The policy table.", "POLICIES"),
    claims=Flag("The claims table.", "[CLAIMS]"),
    output=Flag("Write the tables there, as they were understood.", "FOLDER"),
)
def check(
    policies: str,
    claims: str | None = None,
    *,
    output: str | None = None,
    causes: str | None = None,
    claims_sheet: str | None = None,
    claim_rows: str | None = None,
    open_claims: str | None = None,
    reading: dict[str, Any],
) -> None:
    """Read policies and claims, and print control totals by period."""
    print(display.plain(jaxperc.check(**_keywords(locals()))))
    if output is not None:
        display.say(f"Wrote the tables to {output}.")


@app.command()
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
    stop_loss: str | None = None,
    posterior: str | None = None,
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
    options = _keywords(locals(), "output", "coordinator", "processes", "process_id")
    if coordinator and output in (None, "-"):
        raise InputError("A run on several hosts needs -o FILE.")
    process.start(coordinator, processes, process_id, one_heap=bool(posterior or events))
    from jaxperc.pricing.principles import LEVEL

    with display.progress() as progress:
        prices = jaxperc.price(**options, output=_destination(output), progress=progress)
    display.show_total(prices.total, tail or LEVEL, prices.events, prices.by)
    if prices.table is not None:
        display.show_table(prices.table)


@app.command()
@with_flags(
    policies=Flag(
        "The policy table, with claim-free policies too; or with --severity-only, the claims.",
        "POLICIES",
    ),
    claims=Flag("The claims table. Without one, total_loss is fitted.", "[CLAIMS]"),
    output=Flag("Where to save the fit.", "FIT.nc"),
    draws=_CHAIN_DRAWS,
)
def fit(
    policies: str,
    claims: str | None = None,
    *,
    output: str,
    causes: str | None = None,
    method: str = "nuts",
    priors: str | None = None,
    frailty: bool = False,
    factors: list[str] | None = None,
    trend: bool = False,
    as_of: str | None = None,
    relativities: str | None = None,
    development: str | None = None,
    severity_only: bool = False,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int | None = None,
    pointwise: bool = False,
    claims_sheet: str | None = None,
    claim_rows: str | None = None,
    open_claims: str | None = None,
    device: str = "auto",
    verbose: bool = False,
    reading: dict[str, Any],
) -> None:
    """Fit the rate, p, q and the device cost to claims."""
    options = _keywords(locals(), "verbose")
    process.start()
    from jaxperc import inference

    with display.progress() as progress:
        result = inference.fit(**options, progress=progress)
    display.show_fit(result, verbose)
    display.say(f"Saved the fit to {output}.")
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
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
    stop_loss: str | None = None,
    title: str = "Cyber risk report",
    by: str | None = None,
    draws: int | None = None,
    device: str = "auto",
    reading: dict[str, Any],
) -> None:
    """Write one self-contained HTML page for an underwriter."""
    options = _keywords(locals())
    process.start(one_heap=bool(posterior or events))
    from jaxperc.report import write_report

    with display.progress() as progress:
        write_report(**options, progress=progress)
    display.say(f"Wrote the report to {output}.")


@app.command()
@with_flags(
    policies=Flag("The policy table, with the cover on both sides of the split.", "POLICIES"),
    claims=Flag("Today's loss run. Without one, total_loss is used.", "[CLAIMS]"),
    output=Flag("Write the table by policy or, to a .html file, a page of charts.", "FILE"),
    draws=_CHAIN_DRAWS,
)
def backtest(
    policies: str,
    claims: str | None = None,
    *,
    split: str,
    output: str | None = None,
    causes: str | None = None,
    method: str = "nuts",
    priors: str | None = None,
    frailty: bool = False,
    factors: list[str] | None = None,
    trend: bool = False,
    as_of: str | None = None,
    relativities: str | None = None,
    development: str | None = None,
    severity_only: bool = False,
    seed: int = 0,
    chains: int = 4,
    warmup: int = 300,
    draws: int | None = None,
    pointwise: bool = False,
    claims_sheet: str | None = None,
    claim_rows: str | None = None,
    open_claims: str | None = None,
    device: str = "auto",
    reading: dict[str, Any],
) -> None:
    """Fit what was known before a split, and compare its prediction with what happened."""
    options = _keywords(locals())
    process.start()
    with display.progress() as progress:
        result = jaxperc.backtest(**options, progress=progress)
    print(display.plain(result))
    if output is not None:
        display.say(f"Wrote the back-test to {output}.")
    if not result.fit.converged:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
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
    draws: int | None = None,
    device: str = "auto",
    reading: dict[str, Any],
) -> None:
    """Price a book, or one policy, at other limits and deductibles."""
    options, destination = _keywords(locals(), "output"), _destination(output)
    process.start(one_heap=bool(posterior or events))
    with display.progress() as progress:
        table = jaxperc.limit_factors(**options, output=destination, progress=progress)
    if destination is None:
        display.show_table(table)


def _halving_costs(given: list[str] | None) -> float | dict[str, float]:
    try:
        if given and len(given) == 1 and "=" not in given[0]:
            return float(given[0])
        return {name: float(value) for name, value in pairs("--halving-cost", given).items()}
    except ValueError:
        raise InputError(
            "Write --halving-cost 5000, or one for each, such as --halving-cost p=5000."
        ) from None


@app.command()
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

    costs, destination = _halving_costs(halving_cost), _destination(output)
    options: dict[str, Any] = {
        "halving_cost": costs,
        "principle": principle,
        "loading": loading,
        "level": tail,
        "device": device,
    }
    choice, options["budget"] = Choice(policy, period, layer), budget
    result = harden_policy(book, choice, posterior, causes, destination, options, **reading)
    if destination is None:
        display.show_table(result.table)
    display.say(f"Premium before: {money(result.premium_before)}.", "bold")
    for control, now, changed, after, saved in (
        () if result.controls is None else result.controls.rows()
    ):
        change = f"{'saves' if saved >= 0 else 'adds'} {money(abs(saved))}"
        display.say(
            f"Changing {control} from {now} to {changed} {change}: the premium is {money(after)}."
        )
    if budget:
        display.say(
            f"Premium after spending {money(budget)}: {money(result.premium_after)}. "
            f"With the same budget spread evenly: {money(result.premium_even)}.",
            "bold",
        )


def main() -> None:
    # A plain termination would skip the clean-up of half-written files.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        with display.messages():
            app(prog_name="jaxperc")
    except InputError as error:
        display.say(f"Error: {error}", "red")
        sys.exit(SAVED_ELSEWHERE if hasattr(error, "fit") else BAD_INPUT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Polars is no Exception
        shown = "--traceback" in sys.argv
        if shown:
            display.say(format_exc())
        display.say(f"Error: jaxperc itself failed, with {brief(error)}", "red")
        display.say(f"Please report it{'' if shown else ', with the output of --traceback'}.")
        sys.exit(OUR_FAULT)
