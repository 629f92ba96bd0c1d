"""Every flag, declared once. A command's arguments take their help from here by name."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer

from jaxperc.messages import InputError

_READING, _HOSTS = "Reading tables", "Several hosts"


class Flag(NamedTuple):
    help: str
    metavar: str | None = None
    panel: str | None = None
    names: tuple[str, ...] = ()


FLAGS = {
    "principle": Flag(
        "fair, expectation, std, variance, tvar, cost_of_capital, wang or proportional_hazard."
    ),
    "loading": Flag("The principle's loading."),
    "gradients": Flag("Add the premium's gradients."),
    "tail": Flag("The level of VaR and TVaR, such as 0.995.", "LEVEL"),
    "events": Flag("A table of events that hit many firms at once.", "FILE"),
    "causes": Flag("A table of causes of loss, whose coverages may have sublimits.", "FILE"),
    "stop_loss": Flag("Price a cover on the whole book, such as 5M:20M.", "RETENTION:LIMIT"),
    "posterior": Flag("A fit that supplies what the book leaves out.", "FIT"),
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
    "frailty": Flag("Give each policyholder a gamma factor on its rate."),
    "factors": Flag(
        "Rate by a column, log(COLUMN) or class(COLUMN). NAME is rate, cost_mean, p or q.",
        "NAME=COLUMN",
        None,
        ("--factor",),
    ),
    "trend": Flag("Fit a yearly growth of the rate and the costs."),
    "as_of": Flag("The day on which the loss run was drawn.", "DATE"),
    "relativities": Flag("Also write the table of relativities.", "FILE"),
    "development": Flag(
        "Develop open claims by their age in months, such as '6:1.8 12:1.3 24:1.05 36:1'.",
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
    "columns": Flag(
        "Say which header holds a column. A+B adds two.", "NAME=HEADER", _READING, ("--column",)
    ),
    "scale": Flag("Multiply a column, whatever its header says.", "NAME=FACTOR", _READING),
    "exchange": Flag("What a currency is worth in that of the results.", "CODE=RATE", _READING),
    "basis": Flag(
        "What amounts are stated for: 100%, share, ground-up, annual or term. "
        "Whose part coinsurance is: insurer or insured.",
        "NAME=BASIS",
        _READING,
    ),
    "status": Flag(
        "Keep policies of this status beside the bound ones, or all.", "STATUS", _READING
    ),
    "ignore": Flag("Leave a column unread.", "HEADER", _READING),
    "skip_invalid": Flag("Go on without invalid rows, and list them.", None, _READING),
    "sheet": Flag("The workbook's sheet of policies, by name or number.", None, _READING),
    "claims_sheet": Flag("The workbook's sheet of claims.", None, _READING),
    "claim_rows": Flag("What the rows of one claim_id are.", "sum|latest|separate", _READING),
    "open_claims": Flag("bound takes what is paid as a lower bound.", "incurred|bound", _READING),
    "encoding": Flag("The text's encoding, such as cp1250.", None, _READING),
    "delimiter": Flag("The character between cells, or tab.", None, _READING),
    "decimal": Flag("The decimal mark.", "point|comma", _READING),
    "date_order": Flag("Whether days or months come first.", "dmy|mdy", _READING),
}
_PAIRED = ("set", "columns", "scale", "exchange", "basis")
_SHARED = {
    **dict.fromkeys((*_PAIRED, "ignore", "status"), list[str] | None),
    **dict.fromkeys(("sheet", "encoding", "delimiter", "decimal", "date_order"), str | None),
    **dict.fromkeys(("skip_invalid", "traceback"), bool),
}


def pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for item in given or []:
        name, equals, value = (text.strip() for text in item.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} {item}: write it as NAME=VALUE.")
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} twice. Keep one.")
    return found


def with_flags(**own: Flag) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Make a command's keywords flags, and gather the reading flags into its ``reading``."""

    def described(one: inspect.Parameter) -> inspect.Parameter:
        flag = own.get(one.name) or FLAGS[one.name]
        names = flag.names or ("--" + one.name.replace("_", "-"), *["-o"] * (one.name == "output"))
        shown: dict[str, Any] = {
            "help": flag.help,
            "metavar": flag.metavar,
            "rich_help_panel": flag.panel,
        }
        kind = typer.Option(*names, **shown)
        if one.kind is not one.KEYWORD_ONLY:
            kind = typer.Argument(**shown)
        return one.replace(annotation=Annotated[one.annotation, kind])

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def wrapper(**given: Any) -> None:
            # Some versions of Typer and Click together let a required option be left out.
            for one in listed:
                if one.default is one.empty and given[one.name] is None:
                    flag = own.get(one.name) or FLAGS[one.name]
                    named = "-o " if one.name == "output" else f"--{one.name} "
                    option = named * (one.kind is one.KEYWORD_ONLY) + str(flag.metavar)
                    raise InputError(f"{option} is missing. {flag.help}")
            reading = {name: given.pop(name) for name in _SHARED}
            del reading["traceback"]  # `main` looks for it, outside the parser
            reading |= {
                name: pairs("--column" if name == "columns" else f"--{name}", reading[name])
                for name in _PAIRED
            }
            command(**given, reading=reading | {"ignore": reading["ignore"] or []})

        listed = [
            one for one in inspect.signature(command).parameters.values() if one.name != "reading"
        ]
        for name, kind in _SHARED.items():
            default = False if kind is bool else None
            listed.append(listed[-1].replace(name=name, default=default, annotation=kind))
        vars(wrapper)["__signature__"] = inspect.Signature(list(map(described, listed)))
        wrapper.__annotations__ = {one.name: described(one).annotation for one in listed}
        return wrapper

    return decorate
