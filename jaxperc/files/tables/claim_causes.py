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
from jaxperc.files.tables.development import Pattern, developed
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
    """Row i becomes rows K i to K i + K - 1, each with the p and q that its cause gives."""
    causes, count = policies.causes, len(policies.causes)
    rows = policies.take(np.repeat(np.arange(len(policies)), count))
    cause = np.tile(np.arange(count), len(policies))
    numbers = dict(rows.numbers)
    for name in "pq":
        given = given_values(causes, name)[cause]
        numbers[name] = np.where(np.isnan(given), rows.column(name), given)

    def under(network: Network | None, place: int) -> Network | None:
        probabilities = {name: getattr(causes[place], name) for name in "pq"}
        if network is None or set(probabilities.values()) == {None}:
            return network
        links = {
            x: np.full(np.shape(network.p), y) for x, y in probabilities.items() if y is not None
        }
        return altered(network, **links)

    network = rows.codes("network")
    networks = [under(x, place) for x in rows.coded["network"].items for place in range(count)]
    coded: dict[str, Coded] = {
        "network": Coded(np.where(network < 0, -1, count * network + cause), networks),
        "cause": Coded(cause, causes),
    }
    tower = None if rows.tower is None else count * rows.tower + cause
    return dataclasses.replace(rows, numbers=numbers, coded=rows.coded | coded, tower=tower)


def _attempt(
    run: LossRun, rows: Policies, claim: Index, cause: Index, problems: Problems
) -> tuple[Chunk, Claims, Flags]:
    """These claims taken to have these causes, which of them count, and their rows' chunk."""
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
    most = paying.pays(np.full((len(paying.foot), 1), np.inf))
    most = most.reshape(-1, max(len(policies.causes), 1))[run.chunk.values["policy"].astype(int)]
    cause = run.chunk.values["cause"] if policies.causes else np.zeros(len(most))
    most_for_cause = most[np.arange(len(most)), np.nan_to_num(cause).astype(int)]
    limit = np.inf if run.ground_up else np.where(np.isnan(cause), most.max(1), most_for_cause)
    chunk, amount = developed(run.chunk, run.amount, limit, pattern)
    return run._replace(chunk=chunk, amount=amount)


def claims_by_cause(
    run: LossRun | None, rows: Policies
) -> tuple[LossRun | None, Claims, Candidates]:
    """``rows`` are from `for_each_cause`. The loss run comes back with the problems found."""
    if run is None:
        return None, NO_CLAIMS._replace(net=True), Candidates(np.zeros(0, int), np.zeros(0, bool))
    chunk, count, cause = run.chunk, len(rows.causes), run.chunk.values["cause"]
    known, blank = np.flatnonzero(~np.isnan(cause)), np.flatnonzero(np.isnan(cause))
    checked, recorded, counted = _attempt(
        run, rows, known, cause[known].astype(int), chunk.problems
    )
    bad = chunk.bad.copy()
    bad[known] = checked.bad
    chunk = dataclasses.replace(chunk, bad=bad, problems=checked.problems)

    # What is wrong under one cause only rules that cause out, so it is not reported.
    unheard = Problems(chunk.problems.source, chunk.problems.headers, skip=True)
    each = np.repeat(blank, count)
    tried, guessed, possible = _attempt(run, rows, each, np.arange(len(each)) % count, unheard)
    hopeless = np.isin(np.arange(len(chunk)), blank[tried.bad.reshape(-1, count).all(1)])
    remedy = "no cause can have paid this under the policy's terms: give its cause, to be told why"
    chunk = chunk.reject(hopeless & ~chunk.bad, run.name, remedy)
    # A payment of exactly some cause's limit has a probability, beside which a density is nothing.
    at_limit = possible & guessed.censored & ~guessed.open
    possible &= at_limit | ~np.repeat(at_limit.reshape(-1, count).any(1), count)

    claim, kept = np.append(known, each), np.append(counted, possible)
    order = np.flatnonzero(kept)[np.argsort(claim[kept], kind="stable")]
    columns = tuple(map(np.append, recorded[:-1], guessed[:-1]))
    claims = Claims._make([*part(columns, order), recorded.net])
    run = run._replace(chunk=chunk)
    tell_of_unpaid(run)
    if unknown := len(np.unique(each[possible])):
        notice(
            f"{chunk.problems.source}: claims with no cause: {unknown:,}. Each is summed over the "
            "causes that could have paid it."
        )
    return (
        run,
        claims,
        Candidates(np.unique(claim[order], return_inverse=True)[1], order < len(known)),
    )
