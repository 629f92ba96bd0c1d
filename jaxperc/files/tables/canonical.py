"""Tables as they were understood, under our own headers, so that no flag is needed to read them.

These frames show the user how the files were read, and can be read again in their place. Each
amount is in the currency of the results, with its scale and basis applied. Each claim is one row,
and each firm's own network is a table of its own.

*Control totals* are the policies, years of exposure, limits, claims and amounts of each period,
over the valid rows. A misread scale, a dropped row or a total that was read as a claim shows in
them as a difference from the insurer's own figures.
"""

import dataclasses
import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from jaxperc.asking import at_once
from jaxperc.files.cells.columns import as_key, joinable
from jaxperc.files.cells.currency import Exchange
from jaxperc.files.cells.headers import OWN_CURRENCY, recognised
from jaxperc.files.cells.numbers import BLANKS, FAULTY, NATIVE, read_number
from jaxperc.files.cells.options import Reading
from jaxperc.files.cells.problems import settle
from jaxperc.files.cells.units import fold, read_unit
from jaxperc.files.cells.vocabulary import LOOSER, NUMERIC, POLICIES, WRITTEN, policy_schema
from jaxperc.files.tables.claims_made import RETROACTIVE
from jaxperc.files.tables.development import of_unknown_status, still_open
from jaxperc.files.tables.endorsements import CHARGES, SLICE, is_superseded
from jaxperc.files.tables.features import read_as_numbers
from jaxperc.files.tables.loss_run import DATES, LossRun, latest_days
from jaxperc.files.tables.money import convert
from jaxperc.files.tables.networks import read_network
from jaxperc.files.tables.periods import groups
from jaxperc.files.tables.policies import Coded, Policies
from jaxperc.files.tables.policy_table import PolicyTable
from jaxperc.files.tables.policy_values import SHAPE
from jaxperc.files.tables.subtotals import incurred
from jaxperc.files.tables.table import Table
from jaxperc.messages import InputError, aligned, quietly, warn
from jaxperc.model.discrete import Discrete
from jaxperc.model.network import VALUES, Network
from jaxperc.numerics.types import Column, Index

TOTAL = "total"
_COUNTS = ("policies", "unlimited", "claims")


def _periods(policies: Policies, own_periods: bool) -> pl.Series:
    """The table's own periods if it has them, or else the year in which each cover starts."""
    if policies.dates and not own_periods:
        return pl.Series(policies.dates["first"]).dt.year().cast(pl.String).fill_null("undated")
    return joinable(policies.keys.get("period", pl.repeat(TOTAL, len(policies), eager=True)))


def control_totals(policies: Policies, own_periods: bool, run: LossRun | None) -> pl.DataFrame:
    """A row a period, and their total. Limits are at 100%, and claims at the insurer's share.

    A policy with several layers counts once, with the limits of all of them. So does one with
    several slices, at the limits of its last.
    """
    period = _periods(policies, own_periods)
    count = len(policies)
    keys = [key for name, key in policies.keys.items() if name != "layer"]
    is_first_layer = groups(*keys) == np.arange(count)
    keys = [key for name, key in policies.keys.items() if name not in ("layer", SLICE)]
    limit = np.where(is_superseded(policies), 0.0, policies.column("limit"))
    columns = {
        "policies": groups(*keys) == np.arange(count),
        "years": is_first_layer * policies.column("exposure"),
        "limits": np.where(np.isinf(limit), 0.0, limit),
    }
    if np.isinf(limit).any():
        columns["unlimited"] = np.isinf(limit)
    if run is not None:
        values = run.chunk.values
        valid = ~run.chunk.bad & (values["part"] >= 0)
        amounts = {"claims": np.ones(len(valid))}
        if "paid" in values:
            amounts["paid"] = values["paid"]
        if (run.ground_up and run.amount.any()) or values.keys() & {"incurred", "reserve"}:
            amounts["loss" if run.ground_up else "incurred"] = incurred(run.chunk)
        rows = values["part"][valid].astype(int)
        columns |= {x: np.bincount(rows, np.nan_to_num(amounts[x][valid]), count) for x in amounts}
    elif "total_loss" in policies.numbers:
        columns["loss"] = is_first_layer * np.nan_to_num(policies.column("total_loss"))
    elif "claim_count" in policies.numbers:
        columns["claims"] = is_first_layer * np.nan_to_num(policies.column("claim_count"))
    table = pl.DataFrame({"period": period, **{x: 1.0 * columns[x] for x in columns}})
    table = table.group_by("period").sum().sort("period")
    if table["period"].to_list() != [TOTAL]:
        total = table.select(pl.lit(TOTAL).alias("period"), pl.exclude("period").sum())
        table = pl.concat([table, total])
    return table.with_columns(pl.col(x).round().cast(pl.Int64) for x in _COUNTS if x in columns)


def as_lines(totals: pl.DataFrame, currency: str | None) -> str:
    """The totals as plain text, under a title."""
    title = f"Control totals, in {currency}:" if currency else "Control totals:"
    return f"{title}\n{aligned(totals.columns, totals.rows())}"


_EXTRA = "number to pass on"


def _numbers(values: Column) -> pl.Series:
    """Whole numbers are written without a point."""
    column = pl.Series(np.array(values, float), nan_to_null=True)
    whole = column.cast(pl.Int64, strict=False)
    all_whole = whole.null_count() == column.null_count() and (whole == column).all()
    return whole if all_whole else column


def _distribution_text(distribution: Discrete) -> str:
    """A distribution as a cell writes it, such as ``1:0.25 2:0.75``."""
    pairs = zip(distribution.values.tolist(), distribution.weights.tolist(), strict=True)
    return " ".join(f"{value:.0f}:{weight!r}" for value, weight in pairs)


def network_frame(network: Network) -> tuple[pl.DataFrame, str | None]:
    """A table of devices or, with cycles or several parts, one of links and its root."""
    values = {name: _numbers(np.asarray(getattr(network, name))) for name in VALUES}
    if not network.topology.links and len(network.topology.roots) == 1:
        names = {"device": network.device, "parent": pl.Series(network.parent, dtype=pl.String)}
        return _without_blank_columns(pl.DataFrame(names | values), names), None
    devices = pl.DataFrame({"source": network.device} | {x: values[x] for x in VALUES[2:]})
    near, far = zip(*(ends or (None, None) for ends in network.links), strict=True)
    ends = pl.DataFrame({"source": near, "target": far}).cast(pl.String)
    links = ends.with_columns(p=values["p"], q=values["q"]).drop_nulls("source")
    rows = pl.concat([devices, links], how="diagonal_relaxed")
    frame = _without_blank_columns(rows, ends.columns)
    # One root can be named. The other parts hang from their centres, as they did when read.
    roots = [network.device[place] for place in network.topology.roots]
    with quietly():
        for root in sorted(roots, key=lambda root: root not in network.parent):
            again = read_network(frame, root)
            if {again.device[place] for place in again.topology.roots} == {*roots}:
                return frame, root
    raise InputError("A network with several roots of its own cannot be written as a table.")


def _without_blank_columns(frame: pl.DataFrame, required: Iterable[str] = ()) -> pl.DataFrame:
    return frame.select(x.name for x in frame if x.name in required or x.null_count() < len(x))


def _policy_columns(book: PolicyTable, policies: Policies) -> dict[str, pl.Series]:
    """The policies' keys, dates, numbers, distributions and words, under our own headers."""
    count = len(policies)
    coded = policies.coded
    # A period that was made from the start dates is not written, since it will be made again.
    columns = {x: key for x, key in policies.keys.items() if x != "period" or x in book.names}
    if policies.tower is not None and "tower_key" in book.names:
        columns["tower_key"] = policies.keys["policy_id"][groups(policies.tower)]
    for name, dates in policies.dates.items():
        if name != "last":
            columns["start_date" if name == "first" else name] = pl.Series(dates)
    has_network = policies.codes("network") >= 0
    for name, values in policies.numbers.items():
        blank = has_network & (name in (*SHAPE, "source_depth"))
        header = f"annual_{name}" if name in book.annual else name
        columns[header] = _numbers(np.where(blank, np.nan, values))
    for name in ("offspring", "source_depth"):
        items = [None if x is None else _distribution_text(x) for x in coded[name].items]
        texts = Coded(np.where(has_network, -1, coded[name].codes), items).series(count)
        columns[name] = texts.fill_null(columns[name].cast(pl.String)) if name in columns else texts
    for name in ("cost_family", "deductible_type", "segment", "trigger", "sublimit_basis"):
        columns[name] = coded[name].series(count)
    if SLICE in policies.keys:
        continues = pl.Series(is_superseded(policies)).shift(fill_value=False)
        columns["transaction_type"] = continues.replace_strict({True: "endorsement", False: "new"})
        policy = (~continues).cum_sum().to_numpy()
        for name in columns.keys() & {*CHARGES}:  # a policy's whole charge is on its first row
            whole = np.bincount(policy, policies.column(name))[policy]
            columns[name] = _numbers(whole * ~continues.to_numpy())
        columns["effective_date"] = columns["start_date"]
    if RETROACTIVE in columns:
        columns["retroactive_date"] = columns[RETROACTIVE].cast(pl.Int32).cast(pl.Date)
    return columns


def policy_frames(book: PolicyTable, policies: Policies) -> dict[str, pl.DataFrame]:
    """The policies and each of their networks, by the names of their files."""
    count = len(policies)
    networks = policies.coded["network"]
    columns = _policy_columns(book, policies)
    frames: dict[str, pl.DataFrame] = {}
    files = [f"network_{place + 1}.csv" for place in range(len(networks.items))]
    roots: dict[str, str | None] = dict.fromkeys(files)
    for file, network in zip(files, networks.items, strict=True):
        if network is not None:
            frames[file], roots[file] = network_frame(network)
    columns["network"] = Coded(networks.codes, files).series(count)
    columns["root"] = Coded(networks.codes, [*roots.values()]).series(count)
    columns["currency"] = pl.repeat(book.exchange.home, count, dtype=pl.String, eager=True)
    names = *policy_schema(book.causes), WRITTEN
    order = [x for name in names for x in (name, f"annual_{name}") if x in columns]
    our_columns = _without_blank_columns(pl.DataFrame(columns).select(order))
    return {"policies.csv": our_columns.with_columns(_other_columns(book, policies)), **frames}


def _other_columns(book: PolicyTable, policies: Policies) -> list[pl.Series]:
    """The columns that are none of ours, which a factor or an event may name."""
    table = book.table
    exchange = book.exchange
    headers = table.cells.headers
    row_places = np.searchsorted(table.cells.numbers(), policies.rows)
    ignored = {fold(header) for header in book.reading.get("ignore", ())}
    # A count of devices has become a tree, and may still be a factor.
    ours = {column.place for name, column in table.columns.items() if name != "network_size"}
    currency_stems = {read_unit(header).stem + x for header in headers for x in OWN_CURRENCY}
    columns: dict[str, pl.Series] = {}
    for place, header in enumerate(headers):
        used = place in ours or fold(header) in ignored or read_unit(header).stem in currency_stems
        if not header or used or _would_be_ours(table, place):
            continue
        try:
            column, exchange = _other_column(book, place, row_places, exchange)
            columns.setdefault(column.name, column)
        except InputError as error:
            warn(f"Column {header!r} is not written. {error.problems[0]}")
    return list(columns.values())


def _would_be_ours(table: Table, place: int) -> bool:
    """Whether a column, if it were written, would be read back as one of ours."""
    header = table.cells.headers[place]
    if fold(header) in LOOSER["trigger"].split():  # such a column is recognised by its cells
        return False
    if "network_size" in table.columns and table.columns["network_size"].place == place:
        return fold(header) == "networksize"
    return bool(recognised([header], POLICIES, {}))


def _numeric_part(table: Table, row_places: Index) -> Table:
    """The table's numbers and currencies, in the rows at these places, with none to be skipped."""
    kept = {"currency", *(name for name, kind in table.schema.items() if kind in NUMERIC)}
    columns = {name: column for name, column in table.columns.items() if name in kept}
    left_out = np.setdiff1d(np.arange(table.height), row_places).tolist()
    reading: Reading = {**table.reading, "skip_invalid": False}
    cells = table.cells.without(left_out)
    return dataclasses.replace(table, cells=cells, columns=columns, reading=reading)


def _other_column(
    book: PolicyTable, place: int, row_places: Index, exchange: Exchange
) -> tuple[pl.Series, Exchange]:
    """Text and plain numbers stay as typed. Other numbers lose their scale and are converted."""
    table = book.table
    header = table.cells.headers[place]
    typed = table.cells.frame.select(str(place)).collect().to_series()
    text = as_key(typed)[row_places].alias(header)
    if text.str.starts_with(FAULTY).any():
        raise InputError("It has cells with errors.")
    cells = [cell for cell in table.sample(place) if cell.lower() not in BLANKS]
    numbers = [read_number(cell) for cell in cells]
    if 2 * sum(number.value(None) is not None for number in numbers) <= len(cells):
        return text, exchange
    with quietly(), at_once():
        # The file's other numbers are read with it, since they may settle its decimal mark.
        table = read_as_numbers(_numeric_part(table, row_places), _EXTRA, place, numbers)
        is_money = table.schema[_EXTRA] == "money"
        plain = all(re.fullmatch(rf"-?[0-9]+|{NATIVE}\S+", cell) for cell in cells)
        if plain and table.columns[_EXTRA].scale == 1 and not is_money:
            return text, exchange
        (chunk,) = table.chunks(whole=True)
        chunk, _, exchange = convert(chunk, table, exchange, None, book.given.get("currency"))
    settle(chunk.problems)
    currency = f" ({exchange.home})" if is_money and exchange.home else ""
    in_order = np.unique(row_places, return_inverse=True)[1]  # the chunk has each row once
    column = _numbers(chunk.values[_EXTRA][in_order])
    return column.alias(read_unit(header).title + currency), exchange


def claims_frame(run: LossRun | None, policies: Policies, table: Table | None) -> pl.DataFrame:
    """A row a claim, for its whole tower. Its currency is that of the policies."""
    if run is None or table is None:
        return pl.DataFrame(schema={"policy_id": pl.String, "paid": pl.Float64})
    valid = np.flatnonzero(~run.chunk.bad & (run.chunk.values["part"] >= 0))
    chunk = run.chunk.take(valid)
    values = chunk.values
    amount = _numbers(run.amount[valid])
    rows = values["part"].astype(int)
    columns = {x: key[rows] for x, key in policies.keys.items() if x not in ("layer", SLICE)}
    if "claim_id" in values:  # rows that were kept apart must not be taken for one claim's
        ids = pl.DataFrame({"id": values["claim_id"], "policy": values["policy"]})
        repeat = pl.int_range(1, pl.len() + 1).over("id", "policy")
        numbered = pl.when(repeat > 1).then(pl.format("{} ({})", "id", repeat)).otherwise("id")
        columns["claim_id"] = ids.select(numbered).to_series()
    for name, day in DATES.items():
        columns[name] = _numbers(values[day]).cast(pl.Int32).cast(pl.Date)
    if (valued := latest_days(table).get("valuation_date", -np.inf)) > -np.inf:
        columns["valuation_date"] = pl.Series(np.full(len(rows), valued, np.int32)).cast(pl.Date)
    if run.ground_up or run.lower_bound.any() or not values.keys() & {"incurred", "reserve"}:
        main = "loss" if run.ground_up else "paid"
        columns |= {main: amount, "open": pl.Series(run.lower_bound[valid])}
    else:
        main = "incurred"
        if "paid" in values:
            columns["paid"] = _numbers(values["paid"])
        columns[main] = amount
        if "open" in values:  # a blank status is written as what the claim's reserve makes of it
            unknown = pl.Series(of_unknown_status(chunk))
            name = "status" if unknown.any() else "open"  # where a blank would be closed
            columns[name] = pl.Series(still_open(chunk)).set(unknown, None)
    columns |= {x: _numbers(values[x]) for x in ("devices", "source_depth") if x in values}
    if policies.causes:
        cause = np.nan_to_num(values["cause"], nan=-1).astype(int)
        columns["cause"] = Coded(cause, [x.name for x in policies.causes]).series(len(cause))
    event = np.nan_to_num(chunk.column("event"), nan=-1).astype(int)
    columns["event"] = Coded(event, run.events).series(len(event))
    return _without_blank_columns(pl.DataFrame(columns), (*policies.keys, main))
