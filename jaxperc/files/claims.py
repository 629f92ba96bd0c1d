"""Read a claims table, join it to its policies, and undo the terms of paid amounts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxperc.files.columns import as_key, joinable
from jaxperc.files.headers import CLAIMS
from jaxperc.files.options import Reading
from jaxperc.files.policies import Policies
from jaxperc.files.problems import quoted
from jaxperc.files.table import Chunk, Table
from jaxperc.messages import InputError, listing, notice
from jaxperc.model.domain import RANGES, Range
from jaxperc.model.network import topology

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
    net: bool = False
    """Whether attacks below the deductible are missing from the table."""


NO_CLAIMS = Claims(np.zeros(0, int), np.zeros(0), *np.zeros((2, 0), bool), *np.zeros((2, 0)))


def open_claims(source: Any, reading: Reading) -> Table:
    return Table(source, "the claims table", CLAIMS, reading)


def _check_columns(table: Table, policies: Table, periods: bool) -> None:
    present, source, problems = table.present, table.source, []
    found = f"The headers are {listing(map(quoted, filter(None, table.cells.headers)), 15)}."
    if "loss" in present and "paid" in present:
        problems.append(
            f"{source} has both loss ({present['loss']!r}) and paid ({present['paid']!r}), "
            "which are "
            "fitted differently. Keep loss if every attack is listed ground-up, else paid, "
            "and leave "
            "the other out with --ignore HEADER."
        )
    elif "loss" not in present and "paid" not in present:
        problems.append(
            f"{source}: column 'loss' (ground-up) or 'paid' (after terms) is missing. Name "
            "its header "
            f"with --column loss=HEADER or --column paid=HEADER. {found}"
        )
    for name in ("policy_id", "period")[: 1 + periods]:
        if name not in present:
            problems.append(
                f"{source}: column {name!r} is missing, so claims cannot be matched to "
                f"{policies.source}. "
                f"Add it, or name its header with --column {name}=HEADER."
            )
    if problems:
        raise InputError(problems)


def _join(chunk: Chunk, policies: Policies, table: Table) -> np.ndarray:
    names = [name for name in policies.keys if name in chunk.values]
    wanted = pl.DataFrame({name: joinable(chunk.values[name]) for name in names})
    known = pl.DataFrame({name: joinable(policies.keys[name]) for name in names}).with_row_index(
        "at"
    )
    at = (
        wanted.join(known, names, "left", maintain_order="left")["at"]
        .cast(pl.Int64)
        .fill_null(-1)
        .to_numpy()
    )
    orphan = at < 0
    if orphan.any() and table.problems.fatal and "policy_id" in table.places:
        # The claims of a policy that is itself reported need no message of their own.
        listed = pl.concat(
            joinable(as_key(frame["policy_id"])) for frame, _ in table.raw(["policy_id"])
        )
        orphan &= ~wanted["policy_id"].is_in(listed.implode()).fill_null(False).to_numpy()

    def describe(row: int) -> str:
        key = " in period ".join(quoted(chunk.values[name][row] or "") for name in names)
        return (
            f"{table.source} has no valid policy {key}: add it there, or leave the claim out with "
            "--skip-invalid"
        )

    chunk.reject(orphan, "policy_id", describe)
    return at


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


def read_claims(table: Table, policies: Policies, policy_table: Table) -> Claims:
    """Problems gather in ``table.problems``, for the caller to settle."""
    periods = "period" in policies.keys and policies.keys["period"].n_unique() > 1
    _check_columns(table, policy_table, periods)
    (chunk,) = table.chunks(whole=True)
    if not len(policies):
        return NO_CLAIMS
    at = _join(chunk, policies, policy_table)
    joined, net = at >= 0, "paid" in chunk.values
    name = "paid" if net else "loss"
    amount = chunk.values[name]
    is_open = np.broadcast_to(chunk.values.get("open", 0.0) == 1, len(chunk))
    chunk.reject(
        np.isnan(amount), name, "it is blank: give the amount, or 0 with the claim marked open"
    )
    chunk.reject(
        amount < 0,
        name,
        lambda row: f"{amount[row]:g} is negative: net a recovery into the claim it belongs to",
    )
    chunk.reject(np.isinf(amount) | (amount > 1e30), name, "give a finite amount")
    idle = (policies.column("exposure") == 0) | (policies.column("rate") == 0)
    chunk.reject(
        joined & idle[at],
        "policy_id",
        "this policy has an exposure or a rate of 0, so it cannot have a claim: mend the policy",
    )
    loss, censored, unpaid = amount, is_open, np.zeros(len(chunk), bool)
    if net:
        deductible, limit, share = (
            policies.column(term)[at] for term in ("deductible", "limit", "share")
        )
        most = np.where(share > 0, limit, 0.0) * share
        # A payment rounded to the cent, or to the unit on a large limit, is still the limit.
        slack = np.minimum(1e-5 * most, 0.5 + 1e-12 * np.where(np.isinf(most), 0, most))
        chunk.reject(
            joined & (amount > most + slack),
            name,
            lambda row: (
                f"{amount[row]:.10g} is above the {most[row]:.10g} that this policy's limit "
                "and share allow: mend it, or name the column loss if it is ground-up"
            ),
        )
        loss = deductible + np.minimum(amount / np.where(share > 0, share, 1.0), limit)
        at_limit = amount >= most - slack
        loss, censored = np.where(at_limit, deductible + limit, loss), is_open | at_limit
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
        net,
    )
    rows = pl.DataFrame([claims.policy, claims.loss, claims.devices, claims.depth], orient="col")
    if equal := rows.height - rows.n_unique():
        notice(
            f"{table.source}: claims that equal another in policy and amount: {equal:,}. "
            "Each is counted."
        )
    return claims
