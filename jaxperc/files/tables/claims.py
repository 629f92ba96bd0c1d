"""Read a claims table, join it to its policies, and undo the terms of paid amounts."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.files.cells.columns import as_key, joinable
from jaxperc.files.cells.options import Reading, exchange_of
from jaxperc.files.cells.problems import quoted
from jaxperc.files.cells.vocabulary import CLAIMS
from jaxperc.files.formats.places import TableSource
from jaxperc.files.tables import claim_rows, payments
from jaxperc.files.tables.money import convert
from jaxperc.files.tables.periods import days, groups
from jaxperc.files.tables.policies import Coded, Policies
from jaxperc.files.tables.table import Chunk, Table
from jaxperc.loss.payment import Payment
from jaxperc.loss.refine import LARGEST_SCALE
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.domain import RANGES, Range
from jaxperc.model.offspring import most_children
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Column, Flags, Index

MAX_DEVICES = 1_000_000
_WHOLE = 1e-6  # of a device: a loss this near a multiple of a fixed cost is one
_RANGES = {
    "devices": Range(1, MAX_DEVICES, f"give a whole number from 1 to {MAX_DEVICES:,}", whole=True),
    "source_depth": RANGES["source_depth"],
}


class Claims(NamedTuple):
    """A row a claim. ``devices`` and ``depth`` are NaN where they were not recorded."""

    policy: Index
    loss: Column
    """Ground-up; a lower bound where ``censored``."""
    censored: Flags
    open: Flags
    devices: Column
    depth: Column
    slope: Column
    """What is paid of one more unit of loss."""
    delay: Column
    """Days from the loss to its report, where both are known and the loss run is dated."""
    net: bool = False
    """Whether attacks below the deductible are missing from the table."""


NO_CLAIMS = Claims(np.zeros(0, int), np.zeros(0), *np.zeros((2, 0), bool), *np.zeros((4, 0)))


def claims_table(source: TableSource, reading: Reading) -> Table:
    return Table(source, "the claims table", CLAIMS, reading)


def _check_columns(table: Table, policies: Policies, source: str) -> None:
    present, problems = table.present, []
    found = f"The headers are {listing(map(quoted, filter(None, table.cells.headers)), 15)}."
    if "loss" in present and "paid" in present:
        problems.append(
            f"{table.source} has both loss ({present['loss']!r}) and paid ({present['paid']!r}), "
            "which are fitted differently. Keep loss if every attack is listed ground-up, else "
            "paid, and leave the other out with --ignore HEADER."
        )
    elif not present.keys() & {"loss", "paid", "incurred"}:
        problems.append(
            f"{table.source}: there is no column of amounts. Name its header with --column "
            "loss=HEADER if they are ground-up. After terms, give --column incurred=HEADER, or "
            f"--column paid=HEADER if reserves are not included. {found}"
        )
    needed = ["policy_id"]
    if "period" in policies.keys and policies.keys["period"].n_unique() > 1:
        needed += ["period"] if not policies.dates else [] if "period" in present else ["loss_date"]
    problems += [
        f"{table.source}: column {name!r} is missing, so claims cannot be matched to {source}. "
        f"Add it, or name its header with --column {name}=HEADER."
        for name in needed
        if name not in present
    ]
    if problems:
        raise InputError(problems)


def _join(chunk: Chunk, policies: Policies, table: Table) -> Index:
    """Each claim's row among the policies, by its keys and the day of its loss; -1 if none."""
    names = [name for name in policies.keys if name in chunk.values]
    if "loss_date" in chunk.values and policies.dates and "period" not in table.places:
        names = [name for name in names if name != "period"]  # the dates made it, so they pick it
    keys = {name: joinable(chunk.values[name]) for name in names}
    # A claim's later rows need not repeat the day.
    claim = claim_rows.identities(chunk, *keys.values())
    day = pl.col("day").fill_null(pl.col("day").drop_nulls().first().over("claim"))
    wanted = pl.DataFrame({**keys, "day": days(chunk, "loss_date"), "claim": claim})
    never = np.full(len(policies), "NaT", "M8[D]")
    known = pl.DataFrame(
        {name: joinable(policies.keys[name]) for name in names}
        | {name: policies.dates.get(name, never) for name in ("first", "last")}
        | {"tower": payments.leads(policies)[1]}
    )
    wanted = wanted.with_columns(day).with_row_index()
    pairs = wanted.join(known.with_row_index("at"), names, nulls_equal=True)
    outside = ((pl.col("day") < pl.col("first")) | (pl.col("day") > pl.col("last"))).fill_null(
        False
    )
    # On the day of a renewal, the loss is the new period's.
    inside = pairs.filter(~outside).sort("first", "at", descending=[True, False])
    doubt = pl.col("day").is_null().all() & (pl.col("tower").n_unique() > 1)
    found = inside.group_by("index").agg(pl.col("at").first(), unsure=doubt)
    at, unsure = np.full(len(chunk), -1), np.zeros(len(chunk), bool)
    at[found["index"].to_numpy()], unsure[found["index"].to_numpy()] = found["at"], found["unsure"]
    chunk.reject(unsure, "loss_date", "it is blank, and the policy has several periods: give it")
    orphan = ~np.isin(np.arange(len(chunk)), pairs["index"])
    uncovered = (at < 0) & ~orphan
    if (at < 0).any() and table.problems.fatal and "policy_id" in table.places:
        # The claims of a policy that is itself reported need no message of their own.
        listed = pl.concat(
            joinable(as_key(frame["policy_id"])) for frame, _ in table.raw(["policy_id"])
        )
        unknown = ~wanted["policy_id"].is_in(listed.implode()).fill_null(False).to_numpy()
        orphan, uncovered = orphan & unknown, uncovered & unknown

    def key(row: int) -> str:
        return ", ".join(
            f"{name} " * (name != "policy_id") + quoted(chunk.values[name][row] or "")
            for name in names
        )

    leave = "or leave the claim out with --skip-invalid"
    unlisted = f"{table.source} has no valid policy"
    chunk.reject(orphan, "policy_id", lambda row: f"{unlisted} {key(row)}: add it there, {leave}")
    lapsed = "gave no cover on that day: mend a date"
    chunk.reject(uncovered, "loss_date", lambda row: f"policy {key(row)} {lapsed}, {leave}")
    return at


def _delays(chunk: Chunk, day: float) -> Column:
    dates = {name: days(chunk, name) for name in ("loss_date", "report_date")}
    loss, report = (np.where(np.isnat(x), np.nan, x.astype(float)) for x in dates.values())
    for name, date in zip(dates, (loss, report), strict=True):
        chunk.reject(date > day, name, "it is after the day of --as-of: mend one of them")
    chunk.reject(report < loss, "report_date", "it is before the loss_date: mend one of them")
    return report - loss


def _one_row_each(
    table: Table, policies: Policies, policy_table: Table, rule: str | None, day: float | None
) -> Chunk:
    (chunk,) = table.chunks(whole=True)
    at = _join(chunk, policies, policy_table)
    if day is not None:
        chunk.values["delay"] = _delays(chunk, day)
    currency = policies.coded["currency"]
    inherited = Coded(np.where(at < 0, -1, policies.codes("currency")[at]), currency.items)
    convert(chunk, table, exchange_of(table.reading), inherited)
    tower = payments.leads(policies)[1]
    chunk.values |= {"policy": np.where(at < 0, -1, tower[at]), "part": at}
    if policies.tower is not None:
        ids = np.bincount(tower[np.unique(groups(policies.keys["policy_id"], tower))])
        by_layer = "layer" in chunk.values or ids[tower[at]] > 1
        unnamed = (
            chunk.values["claim_id"].is_null().to_numpy() if "claim_id" in chunk.values else True
        )
        chunk.reject(
            (at >= 0) & (np.bincount(tower)[tower[at]] > 1) & by_layer & unnamed,
            "claim_id",
            "the layers' parts of one claim cannot be joined without it: add it, or give each "
            "claim's total for the whole tower in one row, with no layer",
        )
    return claim_rows.combine(chunk, rule)


def _tree_limits(policies: Policies) -> tuple[Column, Column]:
    """The most devices that each policy's tree can hold, and its radius."""
    mean, variance, radius = (
        policies.column(n) for n in ("offspring_mean", "offspring_var", "radius")
    )
    with np.errstate(all="ignore"):
        most = most_children(mean, variance)
        given = policies.coded["offspring"].map(lambda law: law.values.max())
        most = np.where(np.isnan(given), most, given)
        size = np.where(most == 1, radius + 1, np.round((most ** (radius + 1) - 1) / (most - 1)))
    size = np.where(radius == 0, 1.0, np.where(np.isnan(size), np.inf, size))
    networks, own = policies.coded["network"], policies.codes("network") >= 0
    size = np.where(own, networks.map(lambda net: len(net.device)), size)
    return size, np.where(own, networks.map(lambda net: net.topology.depth.max()), radius)


def _possible_depth(policies: Policies, at: Index, depth: Column) -> Flags:
    stated = policies.column("source_depth")[at]
    possible = np.isnan(stated) | (stated == depth)
    for code, law in enumerate(policies.coded["source_depth"].items):
        if law is not None:
            possible = np.where(
                policies.codes("source_depth")[at] == code, np.isin(depth, law.values), possible
            )
    for code, net in enumerate(policies.coded["network"].items):
        if net is not None:
            depths = net.topology.depth[net.source_weight > 0]
            possible = np.where(
                policies.codes("network")[at] == code, np.isin(depth, depths), possible
            )
    return possible


def _check_attacks(chunk: Chunk, policies: Policies, at: Index, joined: Flags) -> dict[str, Column]:
    values = {name: np.array(np.broadcast_to(chunk.number(name), len(chunk))) for name in _RANGES}
    for name, column in values.items():
        wrong = ~_RANGES[name].holds(column) & ~np.isnan(column)
        remedy = f"{_RANGES[name].remedy}, or leave it blank"
        chunk.reject(wrong, name, lambda row: f"{column[row]:g} is out of range: {remedy}")
    devices, depth = values["devices"], values["source_depth"]
    size, radius = (limit[at] for limit in _tree_limits(policies))
    chunk.reject(
        joined & (devices > size),
        "devices",
        lambda row: (
            f"{devices[row]:g} is more than the {size[row]:g} devices that this policy's tree "
            "can hold: mend the count, or the policy's offspring or radius"
        ),
    )
    beyond = "{:g} is beyond the policy's radius of {:g}: mend one of them".format
    chunk.reject(joined & (depth > radius), "source_depth", lambda i: beyond(depth[i], radius[i]))
    chunk.reject(
        joined & ~np.isnan(depth) & ~_possible_depth(policies, at, depth),
        "source_depth",
        lambda row: (
            f"the policy gives a source at depth {depth[row]:g} no chance: mend the claim, or "
            "the policy's source_depth"
        ),
    )
    own_costs = policies.coded["network"].map(lambda net: net.has_costs, False)
    chunk.reject(
        joined & ~np.isnan(devices) & np.broadcast_to(own_costs, len(policies))[at],
        "devices",
        "a count cannot be used where a network's devices have costs of their own: leave it "
        "blank, or use --ignore",
    )
    return values


def read_claims(
    table: Table,
    layers: Policies,
    policy_table: Table,
    rule: str | None,
    open_claims: str | None,
    day: float | None = None,
) -> Claims:
    """A claim's policy is the number of its tower. Problems gather in ``table.problems``."""
    if not (table.columns or table.height):
        return NO_CLAIMS._replace(net=True)
    _check_columns(table, layers, policy_table.source)
    if not len(layers):
        return NO_CLAIMS
    chunk = _one_row_each(table, layers, policy_table, rule, day)
    policies = payments.as_one_layer(layers)
    at = chunk.values["policy"].astype(int)
    joined = at >= 0
    chunk.unread["*"] = chunk.unread.get("*", False) | ~joined
    name, amount, is_open = claim_rows.amounts(chunk, open_claims)
    net = name != "loss"
    chunk.reject(
        np.isnan(amount), name, "it is blank: give the amount, or 0 with the claim marked open"
    )
    remedy = "give a recovery the claim_id of its claim, and --claim-rows sum"
    chunk.reject(amount < 0, name, lambda row: f"{amount[row]:g} is negative: {remedy}")
    chunk.reject(np.isinf(amount) | (amount > LARGEST_SCALE), name, "give a finite amount")
    idle = (policies.column("exposure") == 0) | (policies.column("rate") == 0)
    remedy = "this policy has an exposure or a rate of 0, so it cannot have a claim: mend it"
    chunk.reject(joined & idle[at], "policy_id", remedy)
    loss, censored, unpaid = amount, is_open, np.zeros(len(chunk), bool)
    slope = np.ones(len(chunk))
    if net:
        terms = Payment(*(part[at] for part in payments.payment(layers)))
        loss, exhausted, slope = payments.undo(chunk, name, amount, is_open, terms)
        censored = is_open | exhausted
        unpaid = (amount == 0) & ~is_open & ~chunk.bad
    else:
        remedy = "an attack costs more than 0: remove the row, or mark the claim open"
        chunk.reject((amount == 0) & ~is_open, name, remedy)
    attacks = _check_attacks(chunk, policies, at, joined)
    fixed = joined & (policies.column("cost_sd")[at] == 0)
    if fixed.any():
        count = loss / policies.column("cost_mean")[at]
        whole = np.abs(count - np.round(count)) < _WHOLE
        wrong = net | is_open | ~whole | (np.abs(attacks["devices"] - count) > _WHOLE)
        chunk.reject(
            fixed & wrong,
            name,
            "with cost_sd 0 a loss must be closed, ground-up, and a given cost_mean times "
            "its devices: let cost_sd be fitted",
        )
        attacks["devices"] = np.where(fixed, np.round(count), attacks["devices"])
    if unpaid.any():
        notice(
            f"{table.source}: claims that paid 0: {unpaid.sum():,}. Like all attacks below the "
            "deductible, they are not counted."
        )
    kept = ~chunk.bad & ~unpaid & joined
    delay = np.broadcast_to(chunk.number("delay"), len(chunk))
    columns = at, loss, censored, is_open, attacks["devices"], attacks["source_depth"], slope, delay
    claims = Claims(*part(columns, kept), net)
    rows = pl.DataFrame([claims.policy, claims.loss, claims.devices, claims.depth], orient="col")
    if equal := rows.height - rows.n_unique():
        notice(
            f"{table.source}: claims that equal another in policy and amount: {equal:,}. "
            "Each is counted."
        )
    return claims
