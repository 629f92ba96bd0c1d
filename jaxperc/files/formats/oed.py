"""Read Open Exposure Data's cyber account files as ordinary tables of policies.

Open Exposure Data (OED) is the input format of the Oasis loss modelling framework. `adapt` takes
such a file's cells, and gives cells and ``columns`` choices that the ordinary reader of policies
understands. For example, ``LayerLimit`` becomes ``limit``, and OED's 0 for no limit becomes a
blank. A row that sets a term which jaxperc does not model, or that covers no cyber peril, is marked
invalid, so that it is not priced as if the term were absent.

A *field* here is one of OED's headers in lower case, such as ``layerlimit``.

``PolDedEXT`` and ``PolLimitEXT`` become the deductible and the limit of the coverage that means
extortion. In OED a limit of 0 means that there is none, so it becomes a blank. A coverage that a
row's ``PolCoverage`` leaves out gets the limit "Not covered", as a schedule would write it.
"""

import re
from collections.abc import Mapping, Sequence

import polars as pl

from jaxperc.asking import ask
from jaxperc.files.cells.columns import as_key
from jaxperc.files.cells.coverage_headers import OED_COVERAGES, words_for
from jaxperc.files.cells.numbers import BLANKS
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.units import fold
from jaxperc.files.cells.vocabulary import POLICIES, WRITTEN, spellings
from jaxperc.files.formats.grid import Cells
from jaxperc.messages import InputError, listing, notice

# A coverage's term, such as PolLimitEXT, in lower case. Group 1 is the term, and group 2 the code.
SUB_TERM = re.compile(f"pol(limit|ded)({'|'.join(OED_COVERAGES).lower()})")
_TERMS = {"limit": "limit", "ded": "deductible"}
_EVERY = "CYB"  # the code for all cyber coverages


def _code(coverage: str) -> str | None:
    """OED's code for one of the causes' coverages, or None if its name is not one that OED has."""
    return next((code for code in OED_COVERAGES if fold(code) in words_for(coverage)), None)


def field_text(column: pl.Series) -> pl.Series:
    """A column as text, with null for each word that means a blank, such as N/A."""
    text = as_key(column)
    return text.set(text.str.to_lowercase().is_in(list(BLANKS)).fill_null(False), None)


def _left_out(cells: Cells, listed: pl.Series, coverage: str) -> pl.Series:
    """A mask of the rows whose ``listed`` coverages lack this one. A blank list lacks none."""
    spelled_out = listed.str.to_uppercase().str.replace_all(r"\bBI\b", "NPBI")
    codes = spelled_out.str.replace_all("LIAB", "LIA").str.extract_all(r"\w+")
    is_partial = (~codes.list.contains(_EVERY)).fill_null(False)
    if code := _code(coverage):  # a code that OED lacks might have been meant for this coverage
        is_unclear = codes.list.set_difference([_EVERY, *OED_COVERAGES]).list.len().fill_null(0) > 0
        remedy = "use OED's codes"
    else:  # a coverage that OED lacks might be in any list
        is_unclear = is_partial
        remedy = f"name the coverage {quoted(coverage)} by one of"
    if is_unclear.any():
        raise InputError(
            f"{cells.source}, rows {listing(cells.numbers()[is_unclear.arg_true()])}, column "
            f"'PolCoverage': it cannot be told what is covered: {remedy} "
            f"{listing(OED_COVERAGES)}, or --ignore PolCoverage."
        )
    return is_partial & ~codes.list.contains(code or _EVERY).fill_null(True)


def _our_name(source: str, header: str, field: re.Match[str], coverages: Sequence[str]) -> str:
    """Our name for a match of `SUB_TERM`, whose code must suit exactly one of the coverages."""
    term = _TERMS[field[1]]
    matching = [coverage for coverage in coverages if _code(coverage) == field[2].upper()]
    if len(matching) != 1:
        raise InputError(
            f"{source}, column {header!r}: this matches no one coverage. The coverages "
            f"are {listing(map(quoted, coverages), 30)}. Choose one with --column "
            f"{term}_NAME={header}, or leave it out with --ignore {header}."
        )
    return f"{term}_{matching[0]}"


def with_coverage_terms(
    cells: Cells, reading: Reading, coverages: Sequence[str]
) -> tuple[Cells, Reading]:
    """The table with the coverages' terms in our conventions, and the choices that read them.

    A coverage that some rows leave out gains a column for its limit, if it has none.
    """
    frame = cells.frame.collect()
    headers = list(cells.headers)
    columns = dict(reading.get("columns", {}))
    chosen_by_user = set(map(fold, columns.values()))
    ignored = set(map(fold, reading.get("ignore", ())))
    places = {fold(x): str(place) for place, x in enumerate(headers) if fold(x) not in ignored}
    for match in filter(None, map(SUB_TERM.fullmatch, places)):
        place = places[match[0]]
        text = field_text(frame[place])
        unset = text.is_null() | (text.cast(pl.Float64, strict=False) == 0).fill_null(False)
        if unset.all():
            continue
        frame = frame.with_columns(frame[place].cast(pl.String).set(unset, None))
        if match[0] not in chosen_by_user:
            header = headers[int(place)]
            columns.setdefault(_our_name(cells.source, header, match, coverages), header)

    if "polcoverage" in places:
        for coverage in coverages:
            left_out = _left_out(cells, field_text(frame[places["polcoverage"]]), coverage)
            if not left_out.any():
                continue
            header = columns.setdefault(f"limit_{coverage}", f"limit_{coverage}")
            if fold(header) not in places:
                places[fold(header)] = str(len(headers))
                frame = frame.with_columns(pl.lit(None, pl.String).alias(places[fold(header)]))
                headers.append(header)
            limit = frame[places[fold(header)]].cast(pl.String)
            frame = frame.with_columns(limit.set(left_out, "Not covered"))
    choices: Reading = {"columns": columns, "ignore": [*reading.get("ignore", ()), "PolCoverage"]}
    return cells._replace(frame=frame.lazy(), headers=headers), reading | choices


# The field that holds each of our names.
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
    "policy_status": "polstatus",
}
# For some of those fields, the one that is read if it is absent.
_STAND_INS = {"polded": "polsir", "layerlimit": "pollimit", "polstatus": "accstatus"}
# Fields that show a file to be OED's.
_OWN_FIELDS = {*_FIELDS.values(), "polsir"} - {"polgrosspremium", "polstatus"}
# Terms that jaxperc does not model, such as PolMinDed6All, AccLimit or StepTriggerType.
_TERM = re.compile(r"(acc|pol|cond)(min|max)?(ded|limit).+|acclimit|accded|biwaitingperiod|step.+")
# The values at which a field changes nothing. For any field that is not listed, that value is 0.
_DEFAULTS = {"bipoi": (0, 365), "accparticipation": (1,), "scalefactor": (1,)}
# Fields that change no payment, and whose names would otherwise be taken for terms or money.
_OTHER_FIELDS = re.compile(
    r"port(number|name|notes)|acc(name|group)|(acc|pol)userdef\d|flexi.+|expiring(acc|pol)number"
    r"|pol(grosspremium|netpremium|tax|brokerage|sir)|annualrevenue(currency)?|originalcurrency"
    r"|rateofexchange|grossprofitmargin|stackedpolnumber|polcoverage|pollimit|accstatus"
)
# Fields whose default of 0 means unknown, and those whose numbers are codes.
_UNKNOWN_AT_0 = re.compile(
    "numberof(employees|records)|annualrevenue|yearfounded|grossprofitmargin"
)
CODED = re.compile(r"(os|cloud|email|crm)vendor|patchpolicy|backupfreq|industrycode\d*")
_PERILS = ("polperilscovered", "polperil")
_CYBER_PERILS = {"CC1", "CSB", "AA1"}  # all cyber perils; a breach of data or privacy; all perils
_COVERAGES = {"BI", "CBI", "DIAS", "EXT", "FIN", "INRE", "LIA", "REG"}  # beside ENO


def is_account_file(headers: list[str]) -> bool:
    """Whether these are the headers of an OED account file.

    Any schedule may have an "Acc Number" and a "Pol Number". So the two must be written as OED
    writes them, with no space, or stand beside another of its fields.
    """
    fields = {fold(header) for header in headers}
    keys = {"accnumber", "polnumber"}
    written_as_in_oed = keys <= {header.strip().lower() for header in headers}
    return keys <= fields and (written_as_in_oed or bool(fields & (_OWN_FIELDS - keys)))


class _AccountFile:
    """An account file's columns, by field. A field that is absent or ignored reads as blank."""

    def __init__(self, cells: Cells, reading: Reading) -> None:
        self.source = cells.source
        self.frame = cells.frame.collect()
        self.rows = cells.numbers()
        ignored = set(map(fold, reading.get("ignore", ())))
        kept = [(at, x) for at, x in enumerate(cells.headers) if x and fold(x) not in ignored]
        self.places = {fold(header): str(place) for place, header in kept}
        self.headers = {fold(header): header for _, header in kept}

    def raw(self, field: str) -> pl.Series:
        """The cells of a field that is present, as text with nothing cleaned away."""
        return self.frame[self.places[field]].cast(pl.String)

    def text(self, field: str) -> pl.Series:
        if field not in self.places:
            return pl.repeat(None, len(self.frame), dtype=pl.String, eager=True)
        return field_text(self.frame[self.places[field]])

    def number(self, field: str) -> pl.Series:
        return self.text(field).cast(pl.Float64, strict=False)

    def is_set(self, field: str) -> pl.Series:
        """For each row, whether the field is neither blank nor at its default."""
        defaults = [float(value) for value in _DEFAULTS.get(field, (0,))]
        is_default = self.number(field).is_in(defaults).fill_null(False)
        return self.text(field).is_not_null() & ~is_default


def _codes(cell: str) -> set[str]:
    """The codes in a list such as "EXT;NPBI", in which NPBI counts as BI."""
    return set(re.findall(r"\w+", cell.upper().replace("NPBI", "BI").replace("LIAB", "LIA")))


def _not_cyber(file: _AccountFile, field: str) -> dict[int, str]:
    """The rows whose perils or coverages leave out what an attack costs, each with its problem.

    Rows that list only some of the cyber coverages are asked about.
    """
    header = file.headers[field]
    cells = file.text(field)
    wanted = {"CYB", *_COVERAGES} if field == "polcoverage" else _CYBER_PERILS
    codes = {cell: _codes(cell) for cell in cells.drop_nulls().unique()}
    without_cover = [cell for cell, listed in codes.items() if not listed & wanted]
    partial = [cell for cell, x in codes.items() if x & _COVERAGES and not x >= _COVERAGES]
    if with_partial_cover := [cell for cell in partial if "CYB" not in codes[cell]]:
        rows = file.rows[cells.is_in(with_partial_cover).arg_true()]
        ask(
            f"{file.source}, rows {listing(rows)}: {header} lists only some cyber coverages. To "
            f"price those, give --causes. To price the whole loss, give --ignore {header}."
        )
    return {
        int(file.rows[position]): (
            f"its {header} is {quoted(cells[position])}, which is no cover for an attack: "
            "remove the row, leave it out with --skip-invalid, or price it as cyber with "
            f"--ignore {header}"
        )
        for position in cells.is_in(without_cover).arg_true()
    }


def _unmodelled_terms(file: _AccountFile, sub_terms: set[str]) -> dict[str, pl.Series]:
    """For each field that jaxperc may not model, a mask of the rows that depend on it.

    ``sub_terms`` are the fields that are read as a coverage's own terms, and so are modelled.
    """
    masks = {
        field: file.is_set(field)
        for field in file.places
        if (_TERM.fullmatch(field) or field in _DEFAULTS) and field not in sub_terms
    }
    masks["polsir"] = file.is_set("polsir") & file.is_set("polded")  # either alone is modelled
    for field in ("limitcurrency", "dedcurrency"):
        masks[field] = (file.text(field) != file.text("acccurrency")).fill_null(False)
    return masks


def _invalid_rows(file: _AccountFile, unmodelled: Mapping[str, pl.Series]) -> dict[int, str]:
    """The rows that cannot be priced, by the number that the user sees, each with its problem."""
    headers_by_row: dict[int, list[str]] = {}
    for field, mask in unmodelled.items():
        for position in mask.arg_true():
            headers_by_row.setdefault(int(file.rows[position]), []).append(file.headers[field])
    problems = {}
    for row, headers in headers_by_row.items():
        flags = " ".join(f"--ignore {header}" for header in headers)
        problems[row] = (
            f"jaxperc does not model {listing(headers, 20)}, which may change "
            f"the payment: to price the policy without, give {flags}"
        )
    for field in sorted(file.places.keys() & {*_PERILS, "polcoverage"}):
        problems |= _not_cyber(file, field)
    return problems


def _in_our_conventions(file: _AccountFile) -> pl.DataFrame:
    """The frame with a blank where OED writes 0 for none, one deductible, and our keys."""
    has_blanks = ("layerlimit", "layeragglimit", "polgrosspremium")
    changed = {
        field: file.raw(field).set(~file.is_set(field), None)
        for field in file.places
        if field in has_blanks or _UNKNOWN_AT_0.fullmatch(field)
    }
    if "pollimit" in file.places:  # it caps the loss before the layer's attachment comes off
        limit = file.number("pollimit") - file.number("layerattachment").fill_null(0)
        is_lower = ~file.is_set("layerlimit") | (limit < file.number("layerlimit"))
        binds = (file.is_set("pollimit") & is_lower).fill_null(False)
        layer = changed.get("layerlimit", file.text("layerlimit"))
        changed["layerlimit"] = limit.clip(0).cast(pl.String).zip_with(binds, layer)
    if {"polstatus", "accstatus"} <= file.places.keys():
        changed["polstatus"] = file.text("polstatus").fill_null(file.text("accstatus"))
    if {"polsir", "polded"} <= file.places.keys():  # each row takes whichever it sets
        changed["polded"] = file.raw("polsir").zip_with(file.is_set("polsir"), file.raw("polded"))
    changed |= _keys(file)
    places = {"layerlimit": file.places.get("pollimit"), **file.places}
    placed = (x.alias(place) for field, x in changed.items() if (place := places.get(field)))
    return file.frame.with_columns(placed)


def _column_choices(file: _AccountFile) -> dict[str, str]:
    """The header for each of our names, as ``--column`` would give it."""
    fields = {name: x if x in file.places else _STAND_INS.get(x, x) for name, x in _FIELDS.items()}
    if not any(file.is_set("polgrosspremium")):
        del fields[WRITTEN]
    return {name: file.headers[field] for name, field in fields.items() if field in file.places}


def _without_other_perils(cells: Cells, file: _AccountFile) -> Cells:
    """A policy has a row for each peril with terms of its own. Only that for an attack counts."""
    is_cyber = file.text("polperil").str.contains("(?i)" + "|".join(_CYBER_PERILS)).fill_null(True)
    policy = ["portnumber", "accnumber", "polnumber", "layernumber"]
    rows = pl.DataFrame({field: file.text(field) for field in policy}).with_columns(cyber=is_cyber)
    other = rows.select((~pl.col("cyber") & pl.col("cyber").any().over(policy)).arg_true())
    if places := other.to_series().to_list():
        notice(f"{file.source}: left out rows {listing(file.rows[places])}, for other perils.")
    return cells.without(places)


def adapt(cells: Cells, reading: Reading, coverages: Sequence[str] = ()) -> tuple[Cells, Reading]:
    """The same table with OED's conventions undone, and the choices that read it.

    With the ``coverages`` of some causes, their own terms and ``PolCoverage`` are read too.
    """
    cells = _without_other_perils(cells, _AccountFile(cells, reading))
    sub_terms = set()
    if coverages:
        cells, reading = with_coverage_terms(cells, reading, coverages)
        chosen = map(fold, reading.get("columns", {}).values())
        sub_terms = set(filter(SUB_TERM.fullmatch, chosen))
    file = _AccountFile(cells, reading)
    unmodelled = _unmodelled_terms(file, sub_terms)
    broken = {**_invalid_rows(file, unmodelled), **cells.broken}
    # The fields that are dealt with here are ignored, so that the ordinary reader does not ask.
    dealt_with = [x for x in file.headers if _OTHER_FIELDS.fullmatch(x) or x in unmodelled]
    ignored = [file.headers[field] for field in dealt_with if field not in spellings(POLICIES)]
    choices: Reading = {
        "columns": {**_column_choices(file), **reading.get("columns", {})},
        "ignore": [*reading.get("ignore", ()), *ignored],
    }
    return cells._replace(frame=_in_our_conventions(file).lazy(), broken=broken), reading | choices


def _keys(file: _AccountFile) -> dict[str, pl.Series]:
    """Our ``policy_id`` and ``tower_key``, to stand in the columns of PolNumber and AccNumber.

    An account is one firm. A policy's number need only be unique within its account, and an
    account's within its portfolio, so each gets the wider key as a prefix where it may need it.
    An account's policies that start together join the stack that any of them names.
    """
    account, number, portfolio = map(file.text, ("accnumber", "polnumber", "portnumber"))
    if portfolio.n_unique() > 1:
        account = portfolio.fill_null("") + "/" + account
    named, start = file.text("stackedpolnumber"), file.text("polinceptiondate")
    keys = pl.DataFrame({"account": account, "policy": number, "stack": named, "start": start})
    most_accounts = keys.select(pl.col("account").n_unique().over("policy").max()).item() or 0
    policy = pl.col("account") + "/" + pl.col("policy") if most_accounts > 1 else pl.col("policy")
    stack = "stack " + pl.col("stack").max().over("account", "start")
    keys = keys.with_columns(policy=policy, tower=pl.coalesce(stack, "account", "policy"))
    return {"polnumber": keys["policy"], "accnumber": keys["tower"]}
