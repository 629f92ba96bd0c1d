"""Read a claims table, join it to its policies, and undo the terms of paid amounts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxperc.files import claim_rows, payments
from jaxperc.files.columns import as_key, joinable
from jaxperc.files.money import convert
from jaxperc.files.options import Reading, exchange_of
from jaxperc.files.periods import days, groups
from jaxperc.files.policies import Coded, Policies
from jaxperc.files.problems import quoted
from jaxperc.files.table import Chunk, Table
from jaxperc.files.vocabulary import CLAIMS
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.domain import RANGES, Range
from jaxperc.model.network import topology
from jaxperc.model.payment import Payment

MAX_DEVICES = 1_000_000
_RANGES = {
    "devices": Range(1, MAX_DEVICES, f"give a whole number from 1 to {MAX_DEVICES:,}", whole=True),
    "source_depth": RANGES["source_depth"],
}


class Claims(NamedTuple):
    """A row a claim. ``devices`` and ``depth`` are NaN where they were not recorded."""

    policy: np.ndarray
    loss: np.ndarray
    """Ground-up; a lower bound where ``censored``."""
    censored: np.ndarray
    open: np.ndarray
    devices: np.ndarray
    depth: np.ndarray
    slope: np.ndarray
    """What is paid of one more unit of loss."""
    net: bool = False
    """Whether attacks below the deductible are missing from the table."""


NO_CLAIMS = Claims(np.zeros(0, int), np.zeros(0), *np.zeros((2, 0), bool), *np.zeros((3, 0)))


def claims_table(source: Any, reading: Reading) -> Table:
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


def _join(chunk: Chunk, policies: Policies, table: Table) -> np.ndarray:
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
    pairs = (
        wanted.with_columns(day)
        .with_row_index()
        .join(known.with_row_index("at"), names, nulls_equal=True)
    )
    outside = ((pl.col("day") < pl.col("first")) | (pl.col("day") > pl.col("last"))).fill_null(
        False
    )
    # On the day of a renewal, the loss is the new period's.
    found = (
        pairs.filter(~outside)
        .sort("first", "at", descending=[True, False])
        .group_by("index")
        .agg(
            pl.col("at").first(),
            unsure=pl.col("day").is_null().all() & (pl.col("tower").n_unique() > 1),
        )
    )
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
    chunk.reject(
        orphan,
        "policy_id",
        lambda row: f"{table.source} has no valid policy {key(row)}: add it there, {leave}",
    )
    chunk.reject(
        uncovered,
        "loss_date",
        lambda row: f"policy {key(row)} gave no cover on that day: mend a date, {leave}",
    )
    return at


def _one_row_each(table: Table, policies: Policies, policy_table: Table, rule: str | None) -> Chunk:
    (chunk,) = table.chunks(whole=True)
    at = _join(chunk, policies, policy_table)
    currency = policies.coded["currency"]
    inherited = Coded(np.where(at < 0, -1, policies.codes("currency")[at]), currency.items)
    convert(chunk, table, exchange_of(table.reading), inherited)
    tower = payments.leads(policies)[1]
    chunk.values |= {"policy": np.where(at < 0, -1, tower[at]), "part": at}
    if policies.tower is not None:
        by_layer = (
            "layer" in chunk.values
            or np.bincount(tower[np.unique(groups(policies.keys["policy_id"], tower))])[tower[at]]
            > 1
        )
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


def _tree_limits(policies: Policies) -> tuple[np.ndarray, np.ndarray]:
    """The most devices that each policy's tree can hold, and its radius."""
    mean, variance, radius = (
        policies.column(n) for n in ("offspring_mean", "offspring_var", "radius")
    )
    with np.errstate(all="ignore"):
        lack = mean - 1 - variance
        trials = np.where(lack > 1e-7 * mean, np.ceil((mean - 1) ** 2 / lack * (1 - 1e-12)), np.inf)
        most = np.where(mean == 1, 1.0, 1 + trials)
        given = policies.coded["offspring"].map(lambda law: law.values.max())
        most = np.where(np.isnan(given), most, given)
        size = np.where(most == 1, radius + 1, np.round((most ** (radius + 1) - 1) / (most - 1)))
    size = np.where(radius == 0, 1.0, np.where(np.isnan(size), np.inf, size))
    networks, own = policies.coded["network"], policies.codes("network") >= 0
    size = np.where(own, networks.map(lambda net: len(net.device)), size)
    return size, np.where(own, networks.map(lambda net: topology(net).depth.max()), radius)


def _possible_depth(policies: Policies, at: np.ndarray, depth: np.ndarray) -> np.ndarray:
    stated = policies.column("source_depth")[at]
    possible = np.isnan(stated) | (stated == depth)
    for code, law in enumerate(policies.coded["source_depth"].items):
        if law is not None:
            possible = np.where(
                policies.codes("source_depth")[at] == code, np.isin(depth, law.values), possible
            )
    for code, net in enumerate(policies.coded["network"].items):
        if net is not None:
            depths = topology(net).depth[net.source_weight > 0]
            possible = np.where(
                policies.codes("network")[at] == code, np.isin(depth, depths), possible
            )
    return possible


def _check_attacks(
    chunk: Chunk, policies: Policies, at: np.ndarray, joined: np.ndarray
) -> dict[str, np.ndarray]:
    values = {name: np.array(np.broadcast_to(chunk.number(name), len(chunk))) for name in _RANGES}
    for name, column in values.items():
        wrong = ~_RANGES[name].holds(column) & ~np.isnan(column)
        chunk.reject(
            wrong,
            name,
            lambda row: (
                f"{values[name][row]:g} is out of range: {_RANGES[name].remedy}, or leave it blank"
            ),
        )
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
    chunk.reject(
        joined & (depth > radius),
        "source_depth",
        lambda row: (
            f"{depth[row]:g} is beyond the policy's radius of {radius[row]:g}: mend one of them"
        ),
    )
    chunk.reject(
        joined & ~np.isnan(depth) & ~_possible_depth(policies, at, depth),
        "source_depth",
        lambda row: (
            f"the policy gives a source at depth {depth[row]:g} no chance: mend the claim, or "
            "the policy's source_depth"
        ),
    )
    own_costs = policies.coded["network"].map(
        lambda net: not np.isnan([net.cost_mean, net.cost_sd]).all(), False
    )
    chunk.reject(
        joined & ~np.isnan(devices) & np.broadcast_to(own_costs, len(policies))[at],
        "devices",
        "a count cannot be used where a network's devices have costs of their own: leave it "
        "blank, or use --ignore",
    )
    return values


def read_claims(
    table: Table, layers: Policies, policy_table: Table, rule: str | None, open_claims: str | None
) -> Claims:
    """A claim's policy is the number of its tower. Problems gather in ``table.problems``."""
    if not (table.columns or table.height):
        return NO_CLAIMS._replace(net=True)
    _check_columns(table, layers, policy_table.source)
    if not len(layers):
        return NO_CLAIMS
    chunk, policies = (
        _one_row_each(table, layers, policy_table, rule),
        payments.as_one_layer(layers),
    )
    at = chunk.values["policy"].astype(int)
    joined = at >= 0
    chunk.unread["*"] = chunk.unread.get("*", False) | ~joined
    name, amount, is_open = claim_rows.amounts(chunk, open_claims)
    net = name != "loss"
    chunk.reject(
        np.isnan(amount), name, "it is blank: give the amount, or 0 with the claim marked open"
    )
    chunk.reject(
        amount < 0,
        name,
        lambda row: (
            f"{amount[row]:g} is negative: give a recovery the claim_id of its claim, and "
            "--claim-rows sum"
        ),
    )
    chunk.reject(np.isinf(amount) | (amount > 1e30), name, "give a finite amount")
    idle = (policies.column("exposure") == 0) | (policies.column("rate") == 0)
    chunk.reject(
        joined & idle[at],
        "policy_id",
        "this policy has an exposure or a rate of 0, so it cannot have a claim: mend the policy",
    )
    loss, censored, unpaid = amount, is_open, np.zeros(len(chunk), bool)
    slope = np.ones(len(chunk))
    if net:
        terms = Payment(*(part[at] for part in payments.payment(layers)))
        loss, exhausted, slope = payments.undo(chunk, name, amount, is_open, terms)
        censored = is_open | exhausted
        unpaid = (amount == 0) & ~is_open & ~chunk.bad
    else:
        chunk.reject(
            (amount == 0) & ~is_open,
            name,
            "an attack costs more than 0: remove the row, or mark the claim open",
        )
    attacks = _check_attacks(chunk, policies, at, joined)
    fixed = joined & (policies.column("cost_sd")[at] == 0)
    if fixed.any():
        count = loss / policies.column("cost_mean")[at]
        wrong = (
            net
            | is_open
            | ~(np.abs(count - np.round(count)) < 1e-6)
            | (np.abs(attacks["devices"] - count) > 1e-6)
        )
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
    claims = Claims(
        at[kept],
        loss[kept],
        censored[kept],
        is_open[kept],
        attacks["devices"][kept],
        attacks["source_depth"][kept],
        slope[kept],
        net,
    )
    rows = pl.DataFrame([claims.policy, claims.loss, claims.devices, claims.depth], orient="col")
    if equal := rows.height - rows.n_unique():
        notice(
            f"{table.source}: claims that equal another in policy and amount: {equal:,}. "
            "Each is counted."
        )
    return claims
