"""The entry point of the ``jaxperc`` command: its list of commands, and how a run ends.

`main` prints the library's notices and warnings while a command runs. It turns an `InputError` into
its message and an exit code. Any other error is a fault in jaxperc itself, and is reported in two
lines, with the traceback only on request.
"""

import os
import signal
import sys
from traceback import format_exc
from typing import Annotated

import typer

import jaxperc
from jaxperc.cli import display
from jaxperc.cli.commands import backtest, check, fit, harden, limits, price, report
from jaxperc.cli.options import FLAGS
from jaxperc.messages import InputError, brief

BAD_INPUT, SAVED_ELSEWHERE, OUR_FAULT = 2, 4, 70  # exit codes
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (check, price, fit, report, backtest, limits, harden):  # in the order of the help
    app.command()(command)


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


def main() -> None:
    """Run the command that ``sys.argv`` names, and exit with its code."""
    # A plain termination would skip the clean-up of half-written files.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        with display.messages():
            app(prog_name="jaxperc")
    except InputError as error:
        display.say(f"Error: {error}", "red")
        # The error of a fit that could not be saved carries that fit.
        sys.exit(SAVED_ELSEWHERE if hasattr(error, "fit") else BAD_INPUT)
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python's last flush must not fail on the pipe again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Polars is no Exception
        wants_traceback = "--traceback" in sys.argv
        if wants_traceback:
            display.say(format_exc())
        display.say(f"Error: jaxperc itself failed, with {brief(error)}", "red")
        hint = "" if wants_traceback else ", with the output of --traceback"
        display.say(f"Please report it{hint}.")
        sys.exit(OUR_FAULT)
