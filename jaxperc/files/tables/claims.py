"""From a loss run to ground-up claims: undo the terms, and check each against its policy.

A fit needs the severity before any term, while a loss run usually gives what the insurer paid.
`payments.undo` inverts the terms. A claim that reached the limit, or whose amount is only a lower
bound, is *censored*: its loss is at least the one given. Attacks below the deductible are then
missing altogether, which `Claims.net` tells the likelihood.

A claim may also record how many devices were hit, and the depth at which the attack began. Those
that its policy's tree cannot produce are reported here, where the row is still known.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.files.tables import payments
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.claim_events import is_shared
from jaxperc.files.tables.claims_made import is_claims_made
from jaxperc.files.tables.loss_run import DATES, LossRun
from jaxperc.files.tables.policies import Policies
from jaxperc.loss.payment import Payment
from jaxperc.loss.refine import LARGEST_SCALE
from jaxperc.messages import notice
from jaxperc.model.domain import MAX_DEVICES, RANGES, Range
from jaxperc.model.offspring import most_children
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Column, Flags, Index

_WHOLE = 1e-6  # of a device: a loss this near a multiple of a fixed cost is one
_RANGES = {
    "devices": Range(1, MAX_DEVICES, f"give a whole number from 1 to {MAX_DEVICES:,}", whole=True),
    "source_depth": RANGES["source_depth"],
}


class Claims(NamedTuple):
    """Arrays shaped (claims,). ``devices`` and ``depth`` are NaN where they were not recorded."""

    policy: Index
    """The number of each claim's tower."""
    loss: Column
    """Ground-up; a lower bound where ``censored``."""
    censored: Flags
    open: Flags
    devices: Column
    depth: Column
    slope: Column
    """The derivative of the payment with respect to the loss."""
    delay: Column
    """Days from the loss to its report, where both are known and the loss run is dated."""
    age: Column
    """Days from the loss to the day of the loss run, likewise."""
    day: Column
    """The day that decides which cover pays: of the loss, or under claims-made of the report."""
    net: bool = False
    """Whether attacks below the deductible are missing from the table."""


NO_CLAIMS = Claims(np.zeros(0, int), np.zeros(0), *np.zeros((2, 0), bool), *np.zeros((6, 0)))


def counted(counts: Column) -> Claims:
    """So many claims on each policy. An unknown amount is one with a lower bound of 0."""
    policy = np.repeat(np.arange(len(counts)), counts.astype(int))
    is_open = np.ones(len(policy), bool)
    blank = np.full(len(policy), np.nan)
    figures = blank, blank, 1.0 * is_open, blank, blank, blank
    return Claims(policy, 0.0 * policy, is_open, is_open, *figures)


def _tree_limits(policies: Policies) -> tuple[Column, Column]:
    """The most devices that each policy's tree can hold, and its radius."""
    mean, variance, radius = map(policies.column, ("offspring_mean", "offspring_var", "radius"))
    with np.errstate(all="ignore"):
        listed = policies.coded["offspring"].map(lambda offspring: offspring.values.max())
        children = np.where(np.isnan(listed), most_children(mean, variance), listed)
        # With at most m children a device, a tree of radius R has at most 1 + m + … + m^R devices.
        geometric_sum = np.round((children ** (radius + 1) - 1) / (children - 1))
        size = np.where(children == 1, radius + 1, geometric_sum)
    size = np.select([radius == 0, np.isnan(size)], [1.0, np.inf], size)
    networks = policies.coded["network"]
    has_network = policies.codes("network") >= 0
    size = np.where(has_network, networks.map(lambda net: len(net.device)), size)
    radius = np.where(has_network, networks.map(lambda net: net.topology.depth.max()), radius)
    return size, radius


def _possible_depth(policies: Policies, policy: Index, depth: Column) -> Flags:
    """Whether each claim's policy lets an attack start at the claim's ``depth``."""
    stated = policies.column("source_depth")[policy]
    possible = np.isnan(stated) | (stated == depth)
    for code, distribution in enumerate(policies.coded["source_depth"].items):
        if distribution is not None:
            applies = policies.codes("source_depth")[policy] == code
            possible = np.where(applies, np.isin(depth, distribution.values), possible)
    for code, network in enumerate(policies.coded["network"].items):
        if network is not None:
            applies = policies.codes("network")[policy] == code
            source_depths = network.topology.depth[network.source_weight > 0]
            possible = np.where(applies, np.isin(depth, source_depths), possible)
    return possible


def _check_attacks(chunk: Chunk, policies: Policies, policy: Index, joined: Flags) -> Chunk:
    """Check each claim's ``devices`` and ``source_depth`` against its policy's tree."""
    for name, allowed in _RANGES.items():
        chunk = chunk.reject_outside(name, allowed, ", or leave it blank")
    devices, depth = map(chunk.column, _RANGES)
    size, radius = (limit[policy] for limit in _tree_limits(policies))

    def too_many(row: int) -> str:
        held = f"the {size[row]:g} devices that this policy's tree can hold"
        remedy = "mend the count, or the policy's offspring or radius"
        return f"{devices[row]:g} is more than {held}: {remedy}"

    chunk = chunk.reject(joined & (devices > size), "devices", too_many)
    beyond = "{:g} is beyond the policy's radius of {:g}: mend one of them".format
    too_deep = joined & (depth > radius)
    chunk = chunk.reject(too_deep, "source_depth", lambda row: beyond(depth[row], radius[row]))
    remedy = "mend the claim, or the policy's source_depth"
    chunk = chunk.reject(
        joined & ~np.isnan(depth) & ~_possible_depth(policies, policy, depth),
        "source_depth",
        lambda row: f"the policy gives a source at depth {depth[row]:g} no probability: {remedy}",
    )
    own_costs = policies.coded["network"].map(lambda net: net.has_costs, False)
    return chunk.reject(
        joined & ~np.isnan(devices) & np.broadcast_to(own_costs, len(policies))[policy],
        "devices",
        "a count cannot be used where a network's devices have costs of their own: leave it "
        "blank, or use --ignore",
    )


def _check_amounts(chunk: Chunk, name: str, amount: Column) -> Chunk:
    """Reject the amounts that are blank, negative or infinite."""
    remedy = "it is blank: give the amount, or 0 with the claim marked open"
    chunk = chunk.reject(np.isnan(amount), name, remedy)
    remedy = "give a recovery the claim_id of its claim, and --claim-rows sum"
    chunk = chunk.reject(amount < 0, name, lambda row: f"{amount[row]:g} is negative: {remedy}")
    return chunk.reject(np.isinf(amount) | (amount > LARGEST_SCALE), name, "give a finite amount")


def undo_terms(
    run: LossRun, layers: Policies, severity_only: bool = False
) -> tuple[Chunk, Claims, Flags]:
    """The checked chunk, every row as a claim, and whether each counts.

    A claim counts if it is valid, unless it was closed with nothing paid or came from a shared
    event. ``layers`` are the policies, with a row for each layer.
    """
    name, amount, is_open = run.name, run.amount, run.lower_bound
    net = not run.ground_up
    policies = payments.as_one_layer(layers)
    policy = run.chunk.values["policy"].astype(int)
    joined = policy >= 0
    chunk = _check_amounts(run.chunk.silenced(~joined), name, amount)
    if not severity_only:
        idle = (policies.column("exposure") == 0) | (policies.column("rate") == 0)
        remedy = "this policy has an exposure or a rate of 0, so it cannot have a claim: mend it"
        chunk = chunk.reject(joined & idle[policy], "policy_id", remedy)

    if net:
        terms = Payment(*(term[policy] for term in payments.payment(layers)))
        chunk, loss, exhausted, derivative = payments.undo(chunk, name, amount, is_open, terms)
        censored = is_open | exhausted
        remedy = "the policy pays nothing on such a claim, so it cannot be open: close it"
        chunk = chunk.reject(is_open & (policies.column("share")[policy] == 0), name, remedy)
    else:
        loss, censored, derivative = amount, is_open, np.ones(len(chunk))
        remedy = "an attack costs more than 0: remove the row, or mark the claim open"
        chunk = chunk.reject((amount == 0) & ~is_open, name, remedy)

    chunk = _check_attacks(chunk, policies, policy, joined)
    devices, depth = (np.array(chunk.column(name)) for name in _RANGES)
    # Where every device costs the same, the loss itself tells how many were hit.
    fixed_cost = joined & (policies.column("cost_sd")[policy] == 0) & (net | (amount > 0))
    if fixed_cost.any():
        count = loss / policies.column("cost_mean")[policy]
        is_whole = np.abs(count - np.round(count)) < _WHOLE
        disagrees = np.abs(devices - count) > _WHOLE
        chunk = chunk.reject(
            fixed_cost & (net | is_open | ~is_whole | disagrees),
            name,
            "with cost_sd 0 a loss must be closed, ground-up, and a given cost_mean times "
            "its devices: let cost_sd be fitted",
        )
        devices = np.where(fixed_cost, np.round(count), devices)

    delay, age, lost, reported = map(chunk.column, ("delay", "age", *DATES.values()))
    day = np.where(is_claims_made(policies)[policy], reported, lost)
    figures = devices, depth, derivative, delay, age, day
    claims = Claims(policy, loss, censored, is_open, *figures, net)
    unpaid = net & (amount == 0) & ~is_open
    return chunk, claims, joined & ~chunk.bad & ~unpaid & ~is_shared(chunk)


def tell_of_unpaid(run: LossRun) -> None:
    """Say how many closed claims paid nothing, since they are not counted."""
    unpaid = (run.amount == 0) & ~run.lower_bound & ~run.chunk.bad
    if unpaid.any() and not run.ground_up:
        notice(
            f"{run.chunk.source}: claims that paid 0: {unpaid.sum():,}. Like all attacks "
            "below the deductible, they are not counted."
        )


def ground_up_claims(
    run: LossRun | None, layers: Policies, severity_only: bool = False
) -> tuple[LossRun | None, Claims]:
    """The claims that count, with their terms undone.

    A claim's policy is the number of its tower. The loss run comes back with the problems found.
    """
    if run is None:
        return None, NO_CLAIMS._replace(net=True)
    chunk, every_row, counts = undo_terms(run, layers, severity_only)
    run = run._replace(chunk=chunk)
    tell_of_unpaid(run)
    claims = Claims(*part(every_row[:-1], counts), every_row.net)
    rows = pl.DataFrame([claims.policy, claims.loss, claims.devices, claims.depth], orient="col")
    equal = rows.height - rows.n_unique()
    if equal and claims.loss.any():
        text = f"claims that equal another in policy and amount: {equal:,}. Each is counted."
        notice(f"{chunk.source}: {text}")
    return run, claims
