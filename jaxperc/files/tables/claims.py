"""From a loss run to ground-up claims: undo the terms, and check each against its policy.

A fit needs the severity before any term, while a loss run usually gives what the insurer paid.
`payments.undo` inverts the terms. A claim that reached the limit, or whose amount is only a lower
bound, is *censored*: its loss is at least the one given. Attacks below the deductible are then
missing altogether, which `Claims.net` tells the likelihood.

A claim may also record how many devices were hit, and the depth at which the attack began. Those
that its policy's tree cannot produce are reported here, where the row is still known.

Each cause meets sublimits of its own, so with causes a policy becomes a row for each. A claim whose
cause is blank becomes a *candidate* on each row that could have paid it. The ground-up loss differs
from one candidate to the next, and a fit sums over them.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxperc.files.cells.problems import Problems
from jaxperc.files.tables import payments
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.claims_made import is_claims_made
from jaxperc.files.tables.development import UNDEVELOPED, Pattern, developed
from jaxperc.files.tables.loss_run import DATES, LossRun, is_shared
from jaxperc.files.tables.policies import Coded, Policies
from jaxperc.loss.payment import Payment
from jaxperc.loss.refine import LARGEST_SCALE
from jaxperc.messages import notice
from jaxperc.model.causes import given_values
from jaxperc.model.domain import MAX_DEVICES, RANGES, Range
from jaxperc.model.network import Network, altered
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


class Candidates(NamedTuple):
    """Which claim each row of a `Claims` is a candidate for. Both arrays have a value a row."""

    claim: Index
    """Equal for the candidates of one claim, and rising."""
    recorded: Flags
    """Whether the loss run gave its cause. It is then the only one."""


def for_each_cause(policies: Policies) -> Policies:
    """With K causes, row i becomes rows K i to K i + K - 1, each with its cause's p and q."""
    causes = policies.causes
    count = len(causes)
    rows = policies.take(np.repeat(np.arange(len(policies)), count))
    cause = np.tile(np.arange(count), len(policies))
    numbers = dict(rows.numbers)
    for name in "pq":
        given = given_values(causes, name)[cause]
        numbers[name] = np.where(np.isnan(given), rows.column(name), given)

    def under(network: Network | None, place: int) -> Network | None:
        """The network with the p and q of the cause at this place, if it has any, on all links."""
        own = {name: x for name in "pq" if (x := getattr(causes[place], name)) is not None}
        if network is None or not own:
            return network
        return altered(network, **{x: np.full(np.shape(network.p), own[x]) for x in own})

    network = rows.codes("network")
    networks = [under(x, place) for x in rows.coded["network"].items for place in range(count)]
    codes = np.where(network < 0, -1, count * network + cause)
    coded = {**rows.coded, "network": Coded(codes, networks), "cause": Coded(cause, causes)}
    tower = None if rows.tower is None else count * rows.tower + cause
    return dataclasses.replace(rows, numbers=numbers, coded=coded, tower=tower)


def _attempt(
    run: LossRun, rows: Policies, claim: Index, cause: Index, problems: Problems
) -> tuple[Chunk, Claims, Flags]:
    """`undo_terms` for the rows ``claim`` of the loss run, each taken to have its ``cause``.

    The chunk that comes back has what was wrong with them added to ``problems``.
    """
    chunk = dataclasses.replace(run.chunk.take(claim), problems=problems)
    tower = chunk.values["policy"].astype(int)
    chunk = chunk.with_values({"policy": np.where(tower < 0, -1, len(rows.causes) * tower + cause)})
    remedy = "this cause has a weight of 0, so it cannot have a claim: mend one of them"
    chunk = chunk.reject(given_values(rows.causes, "weight")[cause] == 0, "cause", remedy)
    contained = (given_values(rows.causes, "p") == 0) & (given_values(rows.causes, "q") == 0)
    remedy = "this cause has a p and a q of 0, so it hits one device: mend one of them"
    chunk = chunk.reject(contained[cause] & (chunk.number("devices") > 1), "devices", remedy)
    trial = run._replace(chunk=chunk, amount=run.amount[claim], lower_bound=run.lower_bound[claim])
    return undo_terms(trial, rows)


def developed_run(run: LossRun, policies: Policies, pattern: Pattern) -> LossRun:
    """With the open claims at their final amounts, each held to what its policy can pay.

    A claim of unknown cause may grow to the most that any cause is paid.
    """
    paying = payments.payment(for_each_cause(policies) if policies.causes else policies)
    most_paid = paying.pays(np.full((len(paying.foot), 1), np.inf))
    by_tower = most_paid.reshape(-1, max(len(policies.causes), 1))
    most = by_tower[run.chunk.values["policy"].astype(int)]  # shaped (claims, causes)
    cause = run.chunk.values["cause"] if policies.causes else np.zeros(len(most))
    most_for_cause = most[np.arange(len(most)), np.nan_to_num(cause).astype(int)]
    limit = np.inf if run.ground_up else np.where(np.isnan(cause), most.max(1), most_for_cause)
    chunk, amount = developed(run.chunk, run.amount, limit, pattern)
    return run._replace(chunk=chunk.with_values({UNDEVELOPED: run.amount}), amount=amount)


def claims_by_cause(
    run: LossRun | None, rows: Policies
) -> tuple[LossRun | None, Claims, Candidates]:
    """The loss run with the problems found, the ground-up candidates, and the claim of each.

    ``rows`` are the policies from `for_each_cause`.
    """
    if run is None:
        return None, NO_CLAIMS._replace(net=True), Candidates(np.zeros(0, int), np.zeros(0, bool))
    chunk = run.chunk
    count = len(rows.causes)
    cause = chunk.values["cause"]
    known = np.flatnonzero(~np.isnan(cause))
    blank = np.flatnonzero(np.isnan(cause))
    checked, recorded, counted = _attempt(
        run, rows, known, cause[known].astype(int), chunk.problems
    )
    bad = chunk.bad.copy()
    bad[known] = checked.bad
    chunk = dataclasses.replace(chunk, bad=bad, problems=checked.problems)

    # A claim with no cause is tried under each one. What is wrong under one cause only rules that
    # cause out, so those problems are not reported.
    trial_claim = np.repeat(blank, count)
    trial_cause = np.tile(np.arange(count), len(blank))
    tried, trials, possible = _attempt(run, rows, trial_claim, trial_cause, chunk.problems)
    fails_under_all = tried.bad.reshape(-1, count).all(1)
    impossible = np.isin(np.arange(len(chunk)), blank[fails_under_all])
    remedy = "no cause can have paid this under the policy's terms: give its cause, to be told why"
    chunk = chunk.reject(impossible & ~chunk.bad, run.name, remedy)
    # A payment of exactly one cause's limit has a probability above 0 under that cause, and only a
    # density under the others. So the others are ruled out.
    at_limit = possible & trials.censored & ~trials.open
    any_at_limit = np.repeat(at_limit.reshape(-1, count).any(1), count)
    possible = possible & (at_limit | ~any_at_limit)

    # Put the two kinds together, in the order of the loss run.
    claim = np.append(known, trial_claim)
    is_candidate = np.append(counted, possible)
    order = np.flatnonzero(is_candidate)[np.argsort(claim[is_candidate], kind="stable")]
    columns = tuple(map(np.append, recorded[:-1], trials[:-1]))
    claims = Claims._make([*part(columns, order), recorded.net])
    run = run._replace(chunk=chunk)
    tell_of_unpaid(run)
    if unknown := len(np.unique(trial_claim[possible])):
        summed = "Each is summed over the causes that could have paid it."
        notice(f"{chunk.source}: claims with no cause: {unknown:,}. {summed}")
    claim_number = np.unique(claim[order], return_inverse=True)[1]
    return run, claims, Candidates(claim_number, recorded=order < len(known))
