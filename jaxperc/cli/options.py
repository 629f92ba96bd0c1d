"""Declare every flag once, and turn a function's arguments into a command's flags.

Typer builds a command from a function's signature, and wants each argument's help in its
annotation. Many flags belong to several commands, so their help is kept in `FLAGS` by the
argument's name, and `with_flags` writes the annotations. It also adds the flags for reading tables,
which every command has, and hands them to the function as one dictionary, ``reading``.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer

from jaxperc.asking import TOPICS
from jaxperc.config import (
    LISTED,
    PAIRED,
    READING,
    SINGLE,
    SINGULAR,
    SWITCHES,
    merged,
    pairs,
    read_config,
)
from jaxperc.messages import InputError

# The titles of the help's panels.
_READING = "Reading tables"
_HOSTS = "Several hosts"


class Flag(NamedTuple):
    """How the help shows one flag, or one positional argument."""

    help: str
    metavar: str | None = None
    """What stands for its value, such as FILE."""
    panel: str | None = None
    """The panel that lists it, if that is not the general one."""


FLAGS = {
    "principle": Flag(
        "fair, expectation, std, variance, tvar, cost_of_capital, capital, wang or "
        "proportional_hazard."
    ),
    "loading": Flag("The principle's loading."),
    "gradients": Flag("Add the premium's gradients."),
    "tail": Flag("The level of VaR and TVaR, such as 0.995.", "LEVEL"),
    "events": Flag("A table of events that hit many firms at once.", "FILE"),
    "causes": Flag("A table of causes of loss, whose coverages may have sublimits.", "FILE"),
    "quota_share": Flag("A quota share, such as 40%:30%:200%.", "CESSION[:COMMISSION[:CAP]]"),
    "stop_loss": Flag("A stop loss on what is kept, such as 5M:20M or 75%:50%.", "RETENTION:LIMIT"),
    "return_periods": Flag("Also write the loss by return period, gross and net.", "FILE"),
    "in_force": Flag("The day on which to price each event. Default: its fullest.", "DATE"),
    "posterior": Flag("A fit that supplies what the book leaves out.", "FIT"),
    "future_trend": Flag(
        "The yearly growth of rate or cost_mean after the fit's last day, such as rate=5%.",
        "NAME=GROWTH",
    ),
    "draws": Flag("How many of the fit's draws to use. Default: all of them."),
    "device": Flag("auto, cpu, gpu, tpu, or one device such as gpu:1."),
    "precision": Flag("float64, or float32 for the moments."),
    "output": Flag("A .csv, .tsv, .xlsx or .parquet file. Default: standard output.", "FILE"),
    "by": Flag("Sum the book by this column, with its loss ratios and adequacy.", "COLUMN"),
    "by_output": Flag("Also write the table of --by.", "FILE"),
    "split": Flag("The first day, or the first period, to hold out.", "DATE|PERIOD"),
    "limit": Flag("A limit for every policy, such as 250k. Give it once for each.", "AMOUNT"),
    "deductible": Flag("Likewise a deductible. Default: each policy's own.", "AMOUNT"),
    "title": Flag("The page's title."),
    "coordinator": Flag(
        "Process 0's address, or auto under a cluster manager.", "HOST:PORT", _HOSTS
    ),
    "processes": Flag("How many processes run.", None, _HOSTS),
    "process_id": Flag("This one's number. Process 0 writes.", None, _HOSTS),
    "method": Flag("nuts, or the quick map or svi."),
    "priors": Flag('A TOML file of lines such as p = "Beta(2, 8)".', "FILE"),
    "frailty": Flag("Give each policyholder a gamma factor, which moves its rate and costs."),
    "factors": Flag(
        "Rate by a column, log(COLUMN) or class(COLUMN). NAME is rate, cost_mean, p or q, "
        "or for one cause rate:CAUSE or cost_mean:CAUSE.",
        "NAME=COLUMN",
    ),
    "trend": Flag("Fit a yearly growth of the rate and the costs."),
    "as_of": Flag(
        "The day on which the loss run was drawn, or complete. Default: its own date.", "DATE"
    ),
    "relativities": Flag("Also write the table of relativities.", "FILE"),
    "development": Flag(
        "Develop open claims by their age in months, such as '6:1.8 12:1.3 24:1.05 36:1', or none.",
        "'MONTHS:FACTOR ...'",
    ),
    "severity_only": Flag("Fit no rate, to one table of claims with their firms' columns."),
    "seed": Flag("The same seed gives the same fit."),
    "chains": Flag("How many chains."),
    "warmup": Flag("Tuning steps of each chain."),
    "pointwise": Flag("Keep each policyholder's log-likelihood, for LOO."),
    "policy": Flag("The policy_id, if the book has several."),
    "period": Flag("Its period, if it has several."),
    "layer": Flag("Its layer, if it has several."),
    "budget": Flag("The money to spend. At 0 the links are only ranked."),
    "halving_cost": Flag(
        "What it costs to halve p, q (on one link) or the rate. Default: 1000.", "[NAME=]AMOUNT"
    ),
    "verbose": Flag("Show every verdict, estimate and band of a factor."),
    "traceback": Flag("If jaxperc itself fails, show where."),
    "set": Flag("Fill an absent column, and blank cells.", "NAME=VALUE", _READING),
    "config": Flag("A TOML file of flags, such as column = ['limit=Ceiling'].", "FILE"),
    "columns": Flag(
        "Say which header holds a column. A+B adds, A-B subtracts.", "NAME=HEADER", _READING
    ),
    "scale": Flag("Multiply a column, whatever its header says.", "NAME=FACTOR", _READING),
    "exchange": Flag("What a currency is worth in that of the results.", "CODE=RATE", _READING),
    "basis": Flag(
        "What amounts are stated for: 100%, share, ground-up, annual or term. "
        "Whose part a share is: insurer or insured. A ledger's column: change or balance. "
        "An aggregate that the loss run comes before: unapplied.",
        "NAME=BASIS",
        _READING,
    ),
    "status": Flag(
        "Keep policies of this status beside the bound ones, or all.", "STATUS", _READING
    ),
    "ignore": Flag("Leave a column unread.", "HEADER", _READING),
    "ignore_rest": Flag("No column that is left unread matters.", None, _READING),
    "accept": Flag(f"Go on despite a doubt: {', '.join(TOPICS)}.", "TOPIC", _READING),
    "levels": Flag("Read a word in a class as another.", "COLUMN:WORD=LEVEL", _READING),
    "transactions": Flag(
        "What a ledger's rows of one kind do: add, subtract, reserve or skip.",
        "KIND=ACTION",
        _READING,
    ),
    "policy_rows": Flag(
        "Whether one policy's rows share an aggregate.", "joined|separate", _READING
    ),
    "skip_invalid": Flag("Go on without invalid rows, and list them.", None, _READING),
    "sheet": Flag("The workbook's sheet of policies, by name or number.", None, _READING),
    "claims_sheet": Flag("The workbook's sheet of claims.", None, _READING),
    "claim_rows": Flag("What the rows of one claim_id are.", "sum|latest|parts|separate", _READING),
    "open_claims": Flag("bound takes what is paid as a lower bound.", "incurred|bound", _READING),
    "encoding": Flag("The text's encoding, such as cp1250.", None, _READING),
    "delimiter": Flag("The character between cells, or tab.", None, _READING),
    "decimal": Flag("The decimal mark.", "point|comma", _READING),
    "date_order": Flag("Whether days or months come first.", "dmy|mdy", _READING),
}
# The flags that every command has, with their types, in the order of the help.
_SHARED = {
    **dict.fromkeys((*PAIRED, *LISTED), list[str] | None),
    **dict.fromkeys(SINGLE, str | None),
    **dict.fromkeys((*SWITCHES, "traceback"), bool),
    "config": str | None,
}


def _spelled(name: str) -> str:
    return "--" + SINGULAR.get(name, name).replace("_", "-")


def _configure(context: typer.Context, path: str | None) -> None:
    """Make a ``--config`` file the command's defaults. `_reading` merges the shared flags."""
    if path is None:
        return
    tables = read_config(path)
    own = {parameter.name for parameter in context.command.params if parameter.name in FLAGS}
    for table, known in ((None, FLAGS.keys()), (context.info_name, own)):
        for name in sorted(tables[table].keys() - known):
            where = f"[{table}] of {path}" if table else path
            raise InputError(f"{where}: there is no flag {_spelled(name)}. Mend that key.")
    kept = merged(tables[None], tables[context.info_name])
    context.obj = {name: kept.pop(name) for name in kept.keys() & {*PAIRED, *LISTED}}
    context.default_map = {name: value for name, value in kept.items() if name in own}


def library_arguments(arguments: dict[str, Any], *left_out: str) -> dict[str, Any]:
    """A command's ``arguments`` as keywords for the library, with those of ``reading`` among them.

    A command passes its ``locals()``, before it has made any other variable.
    """
    merged = arguments | arguments["reading"]
    return {name: value for name, value in merged.items() if name not in ("reading", *left_out)}


def _annotated(parameter: inspect.Parameter, flag: Flag) -> inspect.Parameter:
    """The parameter as Typer needs it: a flag if it is keyword-only, and otherwise positional."""
    appearance: dict[str, Any] = {
        "help": flag.help,
        "metavar": flag.metavar,
        "rich_help_panel": flag.panel,
    }
    if parameter.kind is parameter.KEYWORD_ONLY:
        names = [_spelled(parameter.name), *["-o"] * (parameter.name == "output")]
        if parameter.name == "config":
            appearance |= {"is_eager": True, "callback": _configure}
        declaration = typer.Option(*names, **appearance)
    else:
        declaration = typer.Argument(**appearance)
    return parameter.replace(annotation=Annotated[parameter.annotation, declaration])


def _parameters(command: Callable[..., None]) -> list[inspect.Parameter]:
    """A command's parameters, with the shared flags in place of ``reading``."""
    declared = inspect.signature(command).parameters.values()
    parameters = [parameter for parameter in declared if parameter.name != "reading"]
    for name, annotation in _SHARED.items():
        default = False if annotation is bool else None
        kind = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, kind, default=default, annotation=annotation))
    return parameters


def _missing(parameter: inspect.Parameter, flag: Flag) -> InputError:
    """The error for a required flag or positional argument that was not given."""
    usage = str(flag.metavar)
    if parameter.kind is parameter.KEYWORD_ONLY:
        name = "-o" if parameter.name == "output" else f"--{parameter.name}"
        usage = f"{name} {usage}"
    return InputError(f"{usage} is missing. {flag.help}")


def _reading(given: dict[str, Any], configured: dict[str, Any] | None) -> dict[str, Any]:
    """The shared flags among a command's arguments, in the form that the library takes."""
    # `main` looks for --traceback itself, since it must work wherever the failure is.
    reading = {name: given[name] for name in READING}
    reading |= {name: pairs(_spelled(name), given[name]) for name in PAIRED}
    reading |= {name: given[name] or [] for name in LISTED}
    return merged(configured or {}, reading)


def with_flags(**overrides: Flag) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """A decorator that gives a command the signature from which Typer makes its flags.

    ``overrides`` describe the arguments that `FLAGS` lacks, or that this command puts differently.
    """
    flags = FLAGS | overrides

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        """The command as Typer calls it, with each shared flag as an argument of its own."""
        parameters = [
            _annotated(parameter, flags[parameter.name]) for parameter in _parameters(command)
        ]

        @functools.wraps(command)
        def wrapper(context: typer.Context, **given: Any) -> None:
            # Some versions of Typer and Click together let a required option be left out.
            for parameter in parameters:
                if parameter.default is parameter.empty and given[parameter.name] is None:
                    raise _missing(parameter, flags[parameter.name])
            arguments = {name: value for name, value in given.items() if name not in _SHARED}
            command(**arguments, reading=_reading(given, context.obj))

        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        declared = [inspect.Parameter("context", kind, annotation=typer.Context), *parameters]
        vars(wrapper)["__signature__"] = inspect.Signature(declared)
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in declared}
        return wrapper

    return decorate
