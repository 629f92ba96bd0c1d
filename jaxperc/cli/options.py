"""The flags that several commands share."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from jaxperc.messages import InputError


def _flag(
    kind: Any, name: str, text: str, metavar: str | None = None, panel: str | None = None
) -> Any:
    return Annotated[kind, typer.Option(name, help=text, metavar=metavar, rich_help_panel=panel)]


Principle = Annotated[
    str,
    typer.Option(
        help="fair, expectation, std, variance, tvar, cost_of_capital, wang or proportional_hazard."
    ),
]
Loading = Annotated[float, typer.Option(help="The principle's loading.")]
Posterior = Annotated[
    str | None, typer.Option(metavar="FIT", help="A fit that supplies what the book leaves out.")
]
Draws = Annotated[
    int | None,
    typer.Option(
        help="How many of the fit's draws to use. Default: all, or 200 with terms or a tail."
    ),
]
Device = Annotated[str, typer.Option(help="auto, cpu, gpu, tpu, or one device such as gpu:1.")]
Traceback = Annotated[
    bool, typer.Option("--traceback", help="If jaxperc itself fails, show where.")
]
BookPath = Annotated[
    str,
    typer.Argument(
        metavar="BOOK", help="The policy table: CSV, TSV, xlsx, Parquet, or - for standard input."
    ),
]

_PANEL = "Reading tables"
_READING = {
    "set": _flag(
        list[str] | None, "--set", "Fill an absent column, and blank cells.", "NAME=VALUE", _PANEL
    ),
    "columns": _flag(
        list[str] | None,
        "--column",
        "Say which header holds one of our columns.",
        "NAME=HEADER",
        _PANEL,
    ),
    "scale": _flag(
        list[str] | None,
        "--scale",
        "Multiply a column, whatever its header says.",
        "NAME=FACTOR",
        _PANEL,
    ),
    "exchange": _flag(
        list[str] | None,
        "--exchange",
        "What a currency is worth in that of the results.",
        "CODE=RATE",
        _PANEL,
    ),
    "ignore": _flag(list[str] | None, "--ignore", "Leave a column unread.", "HEADER", _PANEL),
    "skip_invalid": _flag(
        bool, "--skip-invalid", "Go on without invalid rows, and list them.", None, _PANEL
    ),
    "sheet": _flag(
        str | None, "--sheet", "The workbook's sheet of policies, by name or number.", None, _PANEL
    ),
    "encoding": _flag(
        str | None, "--encoding", "The text's encoding, such as cp1250.", None, _PANEL
    ),
    "delimiter": _flag(
        str | None, "--delimiter", "The character between cells, or tab.", None, _PANEL
    ),
    "decimal": _flag(str | None, "--decimal", "The decimal mark.", "point|comma", _PANEL),
    "date_order": _flag(
        str | None, "--date-order", "Whether days or months come first.", "dmy|mdy", _PANEL
    ),
}


def pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for item in given or []:
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} {item}: write it as NAME=VALUE.")
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} twice. Keep one.")
    return found


def reads_tables(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reading flags, gathered into its ``reading`` argument."""

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        del given["traceback"]  # `main` looks for it, outside the parser
        reading = {name: given.pop(name) for name in _READING}
        for name in ("set", "columns", "scale", "exchange"):
            reading[name] = pairs(f"--{name.removesuffix('s')}", reading[name])
        command(**given, reading={**reading, "ignore": reading["ignore"] or []})

    own = [
        p
        for p in inspect.signature(command, eval_str=True).parameters.values()
        if p.name != "reading"
    ]
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=False if name in ("skip_invalid", "traceback") else None,
            annotation=kind,
        )
        for name, kind in {**_READING, "traceback": Traceback}.items()
    ]
    wrapper.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in [*own, *added]}
    return wrapper
