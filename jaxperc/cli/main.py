"""The four commands. Each is one library call; the heavy imports wait until one runs."""

import os
import signal
import sys
from traceback import format_exc
from typing import Annotated, Any

import typer

import jaxperc
from jaxperc.cli import display, runtime
from jaxperc.cli.options import (
    BookPath,
    Device,
    Draws,
    Loading,
    Posterior,
    Principle,
    Traceback,
    pairs,
    reads_tables,
)
from jaxperc.messages import InputError, brief, money

BAD_INPUT = 2
NOT_CONVERGED = 3
SAVED_ELSEWHERE = 4
OUR_FAULT = 70  # EX_SOFTWARE in sysexits.h
_HOSTS = "Several hosts"

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
TableOutput = Annotated[
    str | None,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        help="A .csv, .tsv, .xlsx or .parquet file. Default: standard output.",
    ),
]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"jaxperc {jaxperc.__version__}")
        raise typer.Exit


@app.callback()
def about(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version.")
    ] = False,
    traceback: Traceback = False,
) -> None:
    """Price cyber insurance from the way an attack spreads through a firm's network.

    Exit 0: done. Exit 2: bad input, nothing written. Exit 3: the fit is saved but did not converge.
    Exit 4: the fit could not be saved where asked. Exit 70: a fault in jaxperc itself.
    """


def _destination(output: str | None) -> Any:
    if output not in (None, "-"):
        return output
    return None if display.to_terminal() else sys.stdout.buffer


@app.command()
@reads_tables
def price(
    book: BookPath,
    output: TableOutput = None,
    principle: Principle = "std",
    loading: Loading = 0.1,
    gradients: Annotated[
        bool, typer.Option("--gradients", help="Add the premium's gradients.")
    ] = False,
    tail: Annotated[
        float | None,
        typer.Option(metavar="LEVEL", help="Add VaR and TVaR at a level such as 0.995."),
    ] = None,
    posterior: Posterior = None,
    draws: Draws = None,
    device: Device = "auto",
    precision: Annotated[
        str, typer.Option(help="float64, or float32 for the moments.")
    ] = "float64",
    coordinator: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Process 0's address, or auto under a cluster manager.",
            rich_help_panel=_HOSTS,
        ),
    ] = None,
    processes: Annotated[
        int | None, typer.Option(help="How many processes run.", rich_help_panel=_HOSTS)
    ] = None,
    process_id: Annotated[
        int | None,
        typer.Option(help="This one's number. Process 0 writes.", rich_help_panel=_HOSTS),
    ] = None,
    *,
    reading: Any,
) -> None:
    """Price every policy of a book."""
    if coordinator and output in (None, "-"):
        raise InputError("A run on several hosts needs -o FILE.")
    runtime.start(coordinator, processes, process_id)
    with display.progress() as progress:
        prices = jaxperc.price(
            book,
            output=_destination(output),
            principle=principle,
            loading=loading,
            gradients=gradients,
            tail=tail,
            posterior=posterior,
            draws=draws,
            device=device,
            precision=precision,
            progress=progress,
            **reading,
        )
    if prices.table is not None:
        display.show_table(prices.table)
    display.show_total(prices.total, tail)


@app.command()
@reads_tables
def fit(
    policies: Annotated[
        str,
        typer.Argument(metavar="POLICIES", help="The policy table, with claim-free policies too."),
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FIT.nc", help="Where to save the fit.")
    ],
    claims: Annotated[
        str | None,
        typer.Argument(
            metavar="[CLAIMS]", help="The claims table. Without one, total_loss is fitted."
        ),
    ] = None,
    method: Annotated[str, typer.Option(help="nuts, or the quick map or svi.")] = "nuts",
    priors: Annotated[
        str | None,
        typer.Option(metavar="FILE", help='A TOML file of lines such as p = "Beta(2, 8)".'),
    ] = None,
    frailty: Annotated[
        bool, typer.Option("--frailty", help="Give each policyholder a gamma factor on its rate.")
    ] = False,
    seed: Annotated[int, typer.Option(help="The same seed gives the same fit.")] = 0,
    chains: Annotated[int, typer.Option(help="How many chains.")] = 4,
    warmup: Annotated[int, typer.Option(help="Tuning steps of each chain.")] = 300,
    draws: Annotated[
        int | None,
        typer.Option(help="Draws of each chain. Default: 500, and up to 2,000 if needed."),
    ] = None,
    pointwise: Annotated[
        bool, typer.Option("--pointwise", help="Keep each policyholder's log-likelihood, for LOO.")
    ] = False,
    claims_sheet: Annotated[
        str | None,
        typer.Option(help="The workbook's sheet of claims.", rich_help_panel="Reading tables"),
    ] = None,
    claim_rows: Annotated[
        str | None,
        typer.Option(
            metavar="sum|latest|separate",
            help="Whether the rows of one claim_id are payments, valuations or other claims.",
            rich_help_panel="Reading tables",
        ),
    ] = None,
    open_claims: Annotated[
        str | None,
        typer.Option(
            metavar="incurred|bound",
            help="Take an open claim at what is incurred, or what is paid as a lower bound.",
            rich_help_panel="Reading tables",
        ),
    ] = None,
    device: Device = "auto",
    *,
    reading: Any,
) -> None:
    """Fit the rate, p, q and the device cost to claims."""
    runtime.start()
    from jaxperc import inference

    with display.progress() as progress:
        result = inference.fit(
            policies,
            claims,
            output=output,
            method=method,
            priors=priors,
            frailty=frailty,
            seed=seed,
            chains=chains,
            warmup=warmup,
            draws=draws,
            pointwise=pointwise,
            claims_sheet=claims_sheet,
            claim_rows=claim_rows,
            open_claims=open_claims,
            device=device,
            progress=progress,
            **reading,
        )
    display.show_fit(result)
    display.say(f"Saved the fit to {output}.")
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
@reads_tables
def report(
    book: BookPath,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE.html", help="Where to write the page.")
    ],
    posterior: Posterior = None,
    principle: Principle = "std",
    loading: Loading = 0.1,
    tail: Annotated[
        float, typer.Option(metavar="LEVEL", help="The level of VaR and TVaR.")
    ] = 0.995,
    title: Annotated[str, typer.Option(help="The page's title.")] = "Cyber risk report",
    draws: Draws = None,
    device: Device = "auto",
    *,
    reading: Any,
) -> None:
    """Write one self-contained HTML page for an underwriter."""
    runtime.start()
    from jaxperc.report import write_report

    with display.progress() as progress:
        write_report(
            book,
            output,
            posterior=posterior,
            principle=principle,
            loading=loading,
            tail=tail,
            title=title,
            draws=draws,
            device=device,
            progress=progress,
            **reading,
        )
    display.say(f"Wrote the report to {output}.")


def _halving_costs(given: list[str] | None) -> Any:
    try:
        if given and len(given) == 1 and "=" not in given[0]:
            return float(given[0])
        return {name: float(value) for name, value in pairs("--halving-cost", given).items()}
    except ValueError:
        raise InputError(
            "Write --halving-cost 5000, or one for each, such as --halving-cost p=5000."
        ) from None


@app.command()
@reads_tables
def harden(
    book: BookPath,
    output: TableOutput = None,
    policy: Annotated[
        str | None, typer.Option(help="The policy_id, if the book has several.")
    ] = None,
    period: Annotated[str | None, typer.Option(help="Its period, if it has several.")] = None,
    layer: Annotated[str | None, typer.Option(help="Its layer, if it has several.")] = None,
    budget: Annotated[
        float, typer.Option(help="The money to spend. At 0 the links are only ranked.")
    ] = 0.0,
    halving_cost: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]AMOUNT",
            help=(
                "What it costs to halve p, q (on one link of a network) or the rate. Default: 1000."
            ),
        ),
    ] = None,
    principle: Principle = "std",
    loading: Loading = 0.1,
    tail: Annotated[
        float, typer.Option(metavar="LEVEL", help="The level, for a principle that has one.")
    ] = 0.995,
    posterior: Posterior = None,
    *,
    reading: Any,
) -> None:
    """Rank a firm's links by the premium that they cost, and spend a budget on them."""
    runtime.start()
    from jaxperc.book.policy import harden_policy

    costs, destination = _halving_costs(halving_cost), _destination(output)
    result = harden_policy(
        book,
        policy,
        period,
        layer,
        posterior,
        destination,
        reading,
        budget=budget,
        halving_cost=costs,
        principle=principle,
        loading=loading,
        level=tail,
    )
    if destination is None:
        display.show_table(result.table)
    display.say(f"Premium before: {money(result.premium_before)}.", "bold")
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
