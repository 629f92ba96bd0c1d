"""Undo a history's terms where there are causes, each of which meets sublimits of its own.

Every policy becomes a row for each cause, and a claim belongs to the row of its cause. A claim
whose cause is blank becomes a *candidate* on each row that could have paid it. The ground-up loss
differs from one candidate to the next, and a fit sums over them.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxperc.files.cells.problems import Problems
from jaxperc.files.tables import payments
from jaxperc.files.tables.chunk import Chunk
from jaxperc.files.tables.claims import NO_CLAIMS, Claims, tell_of_unpaid, undo_terms
from jaxperc.files.tables.development import UNDEVELOPED, Pattern, developed
from jaxperc.files.tables.loss_run import LossRun
from jaxperc.files.tables.policies import Coded, Policies
from jaxperc.messages import notice
from jaxperc.model.causes import given_values
from jaxperc.model.network import Network, altered
from jaxperc.numerics.arrays import part
from jaxperc.numerics.types import Flags, Index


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
