"""Open Exposure Data's cyber account files: their fields as our columns, and those refused.

Open Exposure Data (OED) is the input format of the Oasis loss modelling framework. `adapt` takes
such a file's cells, and gives cells and ``columns`` choices that the ordinary reader of policies
understands. For example, ``LayerLimit`` becomes ``limit``, and OED's 0 for no limit becomes a
blank. A row that sets a term which jaxperc does not model, or that covers no cyber peril, is marked
invalid, so that it is not priced as if the term were absent.
"""

import re
from collections.abc import Sequence

import polars as pl

from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import POLICIES, WRITTEN, spellings
from jaxperc.files.formats.grid import Cells
from jaxperc.files.formats.oed_coverages import SUB_TERM, field_text, with_coverage_terms
from jaxperc.messages import listing, warn
from jaxperc.numerics.types import Index

_FIELDS = {
    "policy_id": "polnumber",
    "tower_key": "accnumber",
    "layer": "layernumber",
    "start_date": "polinceptiondate",
    "end_date": "polexpirydate",
    "currency": "acccurrency",
    "deductible": "polded",
    "attachment": "layerattachment",
    "limit": "layerlimit",
    "aggregate_deductible": "layeraggattachment",
    "aggregate_limit": "layeragglimit",
    "share": "layerparticipation",
    WRITTEN: "polgrosspremium",
}
_OWN_FIELDS = {*_FIELDS.values(), "polsir"} - {"polgrosspremium"}
_KEYS = ("portnumber", "accnumber", "polnumber", "stackedpolnumber", "polinceptiondate")
_TERM = re.compile(
    r"(acc|pol|cond)(min|max)?(ded|limit).+|acclimit|accded|pollimit|biwaitingperiod|step.+"
)
_INTERRUPTION = re.compile(r"pol(limit|ded)(npbi|cbi)")
_DEFAULTS = {"bipoi": (0, 365), "accparticipation": (1,), "scalefactor": (1,)}
# Fields that change no payment, and whose names would otherwise be taken for terms or money.
_OTHER_FIELDS = re.compile(
    r"port(number|name|notes)|acc(name|group)|(acc|pol)userdef\d|flexi.+|expiring(acc|pol)number"
    r"|pol(grosspremium|netpremium|tax|brokerage|sir)|annualrevenue(currency)?|originalcurrency"
    r"|rateofexchange|grossprofitmargin|stackedpolnumber|polcoverage"
)
_PERILS = ("polperilscovered", "polperil")
_CYBER_PERILS = {"CC1", "CSB", "AA1"}  # all cyber perils; a breach of data or privacy; all perils
_COVERAGES = {"BI", "CBI", "DIAS", "EXT", "FIN", "INRE", "LIA", "REG"}  # beside ENO


def is_account_file(headers: list[str]) -> bool:
    """Any schedule may have an "Acc Number". OED has no spaces, and other fields of its own."""
    fields = {*map(fold, headers)}
    keys = {"accnumber", "polnumber"}
    as_written = keys <= {header.strip().lower() for header in headers}
    return keys <= fields and (as_written or bool(fields & _OWN_FIELDS - keys))


def _codes(cell: str) -> set[str]:
    return set(re.findall(r"\w+", cell.upper().replace("NPBI", "BI")))


def _not_cyber(source: str, rows: Index, header: str, cells: pl.Series) -> dict[int, str]:
    """The rows whose perils or coverages leave out what an attack costs."""
    wanted = {"CYB", *_COVERAGES} if fold(header) == "polcoverage" else _CYBER_PERILS
    codes = {cell: _codes(cell) for cell in cells.drop_nulls().unique()}
    foreign = [cell for cell, listed in codes.items() if not listed & wanted]
    partial = [
        x
        for x, listed in codes.items()
        if "CYB" not in listed and set() < listed & _COVERAGES < _COVERAGES
    ]
    if partial:
        warn(
            f"{source}, rows {listing(rows[cells.is_in(partial).arg_true()])}: {header} lists only "
            "some cyber coverages, but the whole loss is priced, which may overstate it."
        )
    return {
        int(rows[place]): (
            f"its {header} is {quoted(cells[place])}, which is no cover for an attack: "
            "remove the row, leave it out with --skip-invalid, or price it as cyber with "
            f"--ignore {header}"
        )
        for place in cells.is_in(foreign).arg_true()
    }


def adapt(cells: Cells, reading: Reading, coverages: Sequence[str] = ()) -> tuple[Cells, Reading]:
    """The same table with its conventions undone, and the choices that read it.

    With the ``coverages`` of some causes, their own terms and ``PolCoverage`` are read too.
    """
    if coverages:
        cells, reading = with_coverage_terms(cells, reading, coverages)
    frame, rows = cells.frame.collect(), cells.numbers()
    ignored = {fold(header) for header in reading.get("ignore", ())}
    places = {
        fold(h): str(position)
        for position, h in enumerate(cells.headers)
        if h and fold(h) not in ignored
    }
    header = {field: cells.headers[int(place)] for field, place in places.items()}

    def text(field: str) -> pl.Series:
        blank = pl.repeat(None, len(frame), dtype=pl.String, eager=True)
        return field_text(frame[places[field]]) if field in places else blank

    def number(field: str) -> pl.Series:
        return text(field).cast(pl.Float64, strict=False)

    def is_set(field: str) -> pl.Series:
        return text(field).is_not_null() & ~number(field).is_in(
            list(map(float, _DEFAULTS.get(field, (0,))))
        ).fill_null(False)

    refused = {
        field: is_set(field) for field in places if _TERM.fullmatch(field) or field in _DEFAULTS
    }
    for chosen in reading.get("columns", {}).values() if coverages else ():
        if SUB_TERM.fullmatch(fold(chosen)):
            refused.pop(fold(chosen), None)
    refused["polsir"] = is_set("polsir") & is_set("polded")
    for field in ("limitcurrency", "dedcurrency"):
        refused[field] = (text(field) != text("acccurrency")).fill_null(False)
    # No cost here is an interruption's. Below an excess layer, its terms are the underlying
    # cover's.
    beneath = []
    for field in [*filter(_INTERRUPTION.fullmatch, refused)]:
        below = refused[field] & (number(field) <= number("layerattachment")).fill_null(False)
        refused[field] &= ~below
        if below.any():
            beneath.append(header[field])
    if beneath:
        warn(
            f"{cells.source}: {listing(beneath)} are set below the layer's attachment, and are not "
            "applied. The layer is priced on the whole loss, which may overstate it."
        )
    named: dict[int, list[str]] = {}
    for field, wrong in refused.items():
        for position in wrong.arg_true():
            named.setdefault(int(rows[position]), []).append(header[field])
    broken = {
        row: f"jaxperc does not model {listing(fields, 20)}, which may change "
        "the payment: to price the policy without, give "
        f"{' '.join(f'--ignore {x}' for x in fields)}"
        for row, fields in named.items()
    }
    for field in sorted(places.keys() & {*_PERILS, "polcoverage"}):
        broken |= _not_cyber(cells.source, rows, header[field], text(field))
    fields = dict(_FIELDS, deductible="polded" if "polded" in places else "polsir")
    changed: dict[str, pl.Series] = {
        field: frame[places[field]].cast(pl.String).set(~is_set(field), None)
        for field in ("layerlimit", "layeragglimit", "polgrosspremium")  # 0 is their blank
        if field in places
    }
    if {"polsir", "polded"} <= places.keys():
        retained, deducted = (frame[places[x]].cast(pl.String) for x in ("polsir", "polded"))
        changed["polded"] = retained.zip_with(is_set("polsir"), deducted)
    changed |= _keys(*map(text, _KEYS))
    frame = frame.with_columns(
        x.alias(places[field]) for field, x in changed.items() if field in places
    )
    if not any(is_set("polgrosspremium")):
        del fields[WRITTEN]
    columns = {name: header[field] for name, field in fields.items() if field in places}
    columns |= reading.get("columns", {})
    handled = [field for field in places if _OTHER_FIELDS.fullmatch(field) or field in refused]
    quiet = [header[field] for field in handled if field not in spellings(POLICIES)]
    choices: Reading = {"columns": columns, "ignore": [*reading.get("ignore", ()), *quiet]}
    return cells._replace(frame=frame.lazy(), broken={**broken, **cells.broken}), reading | choices


def _keys(
    portfolio: pl.Series, account: pl.Series, policy: pl.Series, stack: pl.Series, start: pl.Series
) -> dict[str, pl.Series]:
    """An account is one firm. A policy's number need only be unique within its account.

    An account's policies that start together join the stack that any of them names.
    """
    keys = pl.DataFrame({"account": account, "policy": policy, "stack": stack, "start": start})
    if portfolio.n_unique() > 1:
        keys = keys.with_columns(account=portfolio.fill_null("") + "/" + account)
    reused = keys.select(pl.col("account").n_unique().over("policy").max()).item() or 0
    keys = keys.with_columns(
        policy=pl.col("account") + "/" + pl.col("policy") if reused > 1 else pl.col("policy"),
        tower=pl.coalesce(
            "stack " + pl.col("stack").max().over("account", "start"), "account", "policy"
        ),
    )
    return {"polnumber": keys["policy"], "accnumber": keys["tower"]}
