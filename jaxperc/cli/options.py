"""Declare every flag once, and make from a list of their names the signature that Typer wants.

A command's help starts with the few flags that a first run needs. The others follow in panels.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer

from jaxperc.asking import TOPICS
from jaxperc.config import LISTED, PAIRED, SINGULAR, merged, pairs, read_config
from jaxperc.messages import InputError

NEEDED = inspect.Parameter.empty
_POSITIONAL = ("book", "policies", "claims")


class Flag(NamedTuple):
    help: str
    metavar: str | None = None
    """What stands for its value, such as FILE."""
    default: Any = None
    kind: Any = str
    panel: str | None = None


def _switch(text: str) -> Flag:
    return Flag(text, None, False, bool)


def _repeated(text: str, metavar: str) -> Flag:
    return Flag(text, metavar, None, list[str])


_READING = {
    "set": _repeated("Fill an absent column, and blank cells.", "NAME=VALUE"),
    "columns": _repeated(
        "Say which header holds a column. A+B adds, A-B subtracts.", "NAME=HEADER"
    ),
    "ignore": _repeated("Leave a column unread.", "HEADER"),
    "ignore_rest": _switch("No column that is left unread matters."),
    "accept": _repeated(f"Go on despite a doubt: {', '.join(TOPICS)}.", "TOPIC"),
    "scale": _repeated("Multiply a column, whatever its header says.", "NAME=FACTOR"),
    "exchange": _repeated("What a currency is worth in that of the results.", "CODE=RATE"),
    "basis": _repeated(
        "What amounts are stated for: 100%, share, ground-up, annual or term. "
        "Whose part a share is: insurer or insured. A ledger's column: change or balance. "
        "An aggregate that the loss run comes before: unapplied.",
        "NAME=BASIS",
    ),
    "status": _repeated("Keep policies of this status beside the bound ones, or all.", "STATUS"),
    "levels": _repeated("Read a word in a class as another.", "COLUMN:WORD=LEVEL"),
    "transactions": _repeated(
        "What a ledger's rows of one kind do: add, subtract, reserve or skip.", "KIND=ACTION"
    ),
    "policy_rows": Flag("Whether one policy's rows share an aggregate.", "joined|separate"),
    "skip_invalid": _switch("Go on without invalid rows, and list them."),
    "sheet": Flag("The workbook's sheet of policies, by name or number."),
    "encoding": Flag("The text's encoding, such as cp1250."),
    "delimiter": Flag("The character between cells, or tab."),
    "decimal": Flag("The decimal mark.", "point|comma"),
    "date_order": Flag("Whether days or months come first.", "dmy|mdy"),
}
_PRINCIPLES = "fair, expectation, std, variance, tvar, cost_of_capital, wang, proportional_hazard"
_PANELS = {
    "The premium": {
        "principle": Flag(f"{_PRINCIPLES}, or for a whole book capital.", None, "std"),
        "loading": Flag("The principle's loading.", None, 0.1, float),
        "tail": Flag("Add VaR and TVaR at a level such as 0.995.", "LEVEL", None, float),
        "gradients": _switch("Add each premium's derivatives, such as d_rate by the firm's rate."),
        "posterior": Flag("A fit that supplies what the book leaves out.", "FIT"),
        "future_trend": _repeated(
            "The yearly growth of rate or cost_mean after the fit's last day, such as rate=5%.",
            "NAME=GROWTH",
        ),
        "draws": Flag(
            "Price so many of the saved fit's draws, each in full. Default: all, which a "
            "large book estimates from some.",
            kind=int,
        ),
        "limit": _repeated(
            "A limit for every policy, such as 250k. Give it once for each.", "AMOUNT"
        ),
        "deductible": _repeated("Likewise a deductible. Default: each policy's own.", "AMOUNT"),
    },
    "The model": {
        "causes": Flag("A table of causes of loss, whose coverages may have sublimits.", "FILE"),
        "factors": _repeated(
            "Rate by a column, log(COLUMN) or class(COLUMN). NAME is rate, cost_mean, p or q, "
            "or for one cause rate:CAUSE or cost_mean:CAUSE.",
            "NAME=COLUMN",
        ),
        "trend": _switch("Fit a yearly growth of the rate and the costs."),
        "frailty": _switch(
            "Give each policyholder a gamma factor, which moves its rate and costs."
        ),
        "priors": Flag('A TOML file of lines such as p = "Beta(2, 8)".', "FILE"),
        "severity_only": _switch("Fit no rate. POLICIES is then claims with their firms' columns."),
    },
    "Events and treaties": {
        "events": Flag("A table of events that hit many firms at once.", "FILE"),
        "in_force": Flag(
            "The day on which to price each event. Default: that with most limits in force.", "DATE"
        ),
        "quota_share": Flag("A quota share, such as 40%:30%:200%.", "CESSION[:COMMISSION[:CAP]]"),
        "stop_loss": Flag(
            "A stop loss on what is kept, such as 5M:20M or 75%:50%.", "RETENTION:LIMIT"
        ),
    },
    "The loss run": {
        "as_of": Flag(
            "The loss run's date, or 'complete' if no claim is still to be reported. "
            "Default: the date found in it.",
            "DATE",
        ),
        "split": Flag("The first day, or the first period, to hold out.", "DATE|PERIOD", NEEDED),
        "development": Flag(
            "Develop open claims by their age in months, such as '6:1.8 12:1.3 36:1', or none.",
            "'MONTHS:FACTOR ...'",
        ),
        "claims_sheet": Flag("The workbook's sheet of claims."),
        "claim_rows": Flag("What the rows of one claim_id are.", "sum|latest|parts|separate"),
        "open_claims": Flag("bound takes what is paid as a lower bound.", "incurred|bound"),
    },
    "Sampling": {
        "method": Flag("nuts, or the quick map or svi.", None, "nuts"),
        "seed": Flag("The same seed gives the same fit.", None, 0, int),
        "chains": Flag("How many chains.", None, 4, int),
        "warmup": Flag("Tuning steps of each chain.", None, 300, int),
    },
    "One policy": {
        "policy": Flag("The policy_id of the one policy to take."),
        "period": Flag("Its period, if it has several."),
        "layer": Flag("Its layer, if it has several."),
        "budget": Flag("The money to spend. At 0 the links are only ranked.", None, 0.0, float),
        "halving_cost": _repeated(
            "What it costs to halve p, q (on one link) or the rate. Default: 1000.", "[NAME=]AMOUNT"
        ),
    },
    "Output": {
        "output": Flag("A .csv, .tsv, .xlsx or .parquet file. Default: standard output.", "FILE"),
        "workbook": Flag("Also write the workbook of these prices.", "FILE.xlsx"),
        "title": Flag("The page's title.", None, "Cyber risk report"),
        "by": Flag("Sum the book by this column, with its combined ratios.", "COLUMN"),
        "by_output": Flag("Also write the table of --by.", "FILE"),
        "return_periods": Flag("Also write the loss by return period, gross and net.", "FILE"),
        "relativities": Flag("Also write the table of relativities.", "FILE"),
        "pointwise": _switch("Keep each policyholder's log-likelihood, for LOO."),
        "verbose": _switch("Show every verdict, estimate and band of a factor."),
    },
    "Reading tables": _READING,
    "Running": {
        "config": Flag("A TOML file of flags, such as column = ['limit=Ceiling'].", "FILE"),
        "device": Flag("auto, cpu, gpu, tpu, or one device such as gpu:1.", None, "auto"),
        "precision": Flag(
            "float64, or float32 for a book with no terms, causes or tail.", None, "float64"
        ),
        "coordinator": Flag("On several hosts: process 0's address, or auto.", "HOST:PORT"),
        "processes": Flag("How many processes run.", kind=int),
        "process_id": Flag("This one's number. Process 0 writes.", kind=int),
        "traceback": _switch("If jaxperc itself fails, show where."),
    },
}
FLAGS = {x: flag._replace(panel=panel) for panel in _PANELS for x, flag in _PANELS[panel].items()}


def _spelled(name: str) -> str:
    return "--" + SINGULAR.get(name, name).replace("_", "-")


def _configure(context: typer.Context, path: str | None) -> None:
    """Make a ``--config`` file the command's defaults. `with_flags` merges those that add up."""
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


def _parameter(name: str, flag: Flag, is_first: bool) -> inspect.Parameter:
    look: dict[str, Any] = {"help": flag.help, "metavar": flag.metavar}
    if name in _POSITIONAL:
        declaration = typer.Argument(**look)
    else:
        look["rich_help_panel"] = None if is_first else flag.panel or FLAGS[name].panel
        look |= {"is_eager": True, "callback": _configure} if name == "config" else {}
        declaration = typer.Option(_spelled(name), *["-o"] * (name == "output"), **look)
    annotation: Any = Annotated[
        flag.kind | None if flag.default is None else flag.kind, declaration
    ]
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=flag.default, annotation=annotation)


def with_flags(
    first: str, others: str, **own: Flag
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags that are named, and those for reading tables, which all have.

    ``own`` are its positional arguments, and the flags that it puts differently.
    """
    flags = FLAGS | own
    leading = [*(name for name in own if name in _POSITIONAL), *first.split(), "config"]
    rest = {*others.split(), *_READING, "traceback"}
    names = [*leading, *(name for name in FLAGS if name in rest)]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapper(context: typer.Context, config: str, traceback: bool, **given: Any) -> None:
            # `main` looks for --traceback itself, since it must work wherever the failure is.
            for name, value in given.items():
                # Some versions of Typer and Click together let a required option be left out.
                if value is None and flags[name].default is NEEDED:
                    usage = {"output": "-o ", "split": "--split "}.get(name, "")
                    raise InputError(f"{usage}{flags[name].metavar} is missing. {flags[name].help}")
            given |= {name: pairs(_spelled(name), given[name]) for name in PAIRED}
            given |= {name: given[name] or [] for name in LISTED}
            command(**merged(context.obj or {}, given))

        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        declared = [inspect.Parameter("context", kind, annotation=typer.Context)]
        declared += [_parameter(name, flags[name], name in leading) for name in names]
        vars(wrapper)["__signature__"] = inspect.Signature(declared)
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in declared}
        return wrapper

    return decorate
