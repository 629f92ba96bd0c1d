"""``--config``: a TOML file whose keys are the long flags.

A key at the top serves every command that has the flag, and one in a table such as ``[fit]`` serves
that command. Of the top, the table and the command line, the later wins. Flags such as ``--set``,
which name what they are about, win name by name, and those such as ``--ignore`` add up.
"""

import inspect
import os
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxperc.messages import InputError

COMMANDS = ("check", "price", "fit", "report", "backtest", "limits", "harden")
PAIRED = ("set", "columns", "scale", "exchange", "basis", "transactions", "levels")
"""The keywords whose flags are written NAME=VALUE."""
LISTED = ("ignore", "status", "accept")
"""Those that list words."""
SINGLE = ("sheet", "encoding", "delimiter", "decimal", "date_order", "policy_rows")
SWITCHES = ("ignore_rest", "skip_invalid")
SINGULAR = {x: x.removesuffix("s") for x in ("columns", "factors", "transactions", "levels")}
"""The keywords whose flags, which may be repeated, have no s."""
READING = (*PAIRED, *LISTED, *SINGLE, *SWITCHES)
_PATHS = (
    "output",
    "workbook",
    "by_output",
    "return_periods",
    "relativities",
    "events",
    "causes",
    "posterior",
    "priors",
)
_REPEATED = (*PAIRED, *LISTED, "factors", "limit", "deductible", "halving_cost", "future_trend")


def pairs(flag: str, given: Iterable[str] | None) -> dict[str, str]:
    """The values of a repeated NAME=VALUE flag, by name.

    >>> pairs("--set", ["p=0.2", "radius = 4"])
    {'p': '0.2', 'radius': '4'}
    """
    values: dict[str, str] = {}
    for item in given or []:
        name, equals, value = (text.strip() for text in item.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} {item}: write it as NAME=VALUE.")
        if values.get(name, value) != value:
            raise InputError(f"{flag} gives {name} twice. Keep one.")
        values[name] = value
    return values


def merged(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """Two sets of keywords as one."""
    both = {**earlier, **later}
    for name in earlier.keys() & later.keys():
        if name in PAIRED:
            both[name] = {**earlier[name], **later[name]}
        elif name in LISTED:
            more = later[name]
            both[name] = [*earlier[name], *([more] if isinstance(more, str) else more)]
    return both


def _keywords(path: Path, table: Mapping[str, Any]) -> dict[str, Any]:
    plural = {flag: name for name, flag in SINGULAR.items()}
    keywords = {}
    for key, value in table.items():
        name = plural.get(key, key.replace("-", "_"))
        if name in (*PAIRED, "future_trend") and isinstance(value, dict):
            value = [f"{x}={y}" for x, y in value.items()]
        if name in _REPEATED:
            value = [*map(str, value if isinstance(value, list) else [value])]
        elif isinstance(value, list | dict):
            raise InputError(f"{path}: {key} is no flag that takes several values, nor a command.")
        elif name in _PATHS:
            value = os.fspath(path.parent / str(value))
        elif not isinstance(value, int | float):  # such as a date
            value = str(value)
        keywords[name] = pairs(f"{path}: {key}", value) if name in PAIRED else value
    return keywords


def read_config(path: str | os.PathLike[str]) -> dict[str | None, dict[str, Any]]:
    """The file's keywords: those at its top under None, and each command's under its name."""
    try:
        document = tomllib.loads(Path(path).read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"--config {path}: {error}. Give a TOML file in UTF-8.") from None
    tables = {name: document.pop(name) for name in COMMANDS if isinstance(document.get(name), dict)}
    return {None: _keywords(Path(path), document)} | {
        name: _keywords(Path(path), tables.get(name, {})) for name in COMMANDS
    }


def with_config(
    function: Callable[..., object], command: str, keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """A call's ``keywords``, over those in their ``config`` file that the ``function`` takes."""
    given = {name: value for name, value in keywords.items() if name != "config"}
    if keywords.get("config") is None:
        return given
    tables = read_config(keywords["config"])
    takes = {*inspect.signature(function).parameters, *READING}
    kept = merged(tables[None], tables[command])
    return merged({name: value for name, value in kept.items() if name in takes}, given)
