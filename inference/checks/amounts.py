"""Predictive checks of severity: the sum, the largest values and the quantiles of the amounts.

Each observed claim is simulated again under its own policy's deductible and limit. The number of
claims is kept as it was, so that a wrong frequency fails only the check of counts. With period
totals there are no single claims, so both the counts and the losses are simulated. ``observed`` is
shaped (claims,) and ``replicas`` (replicas, claims).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxperc.inference.checks.replicas import (
    EACH,
    OF_A_CAUSE,
    ROWS,
    Check,
    Fitted,
    Replicated,
    hazards,
    log_of,
)
from jaxperc.inference.saved.result import SIZE_BY_COUNT
from jaxperc.messages import money
from jaxperc.numerics.types import Column, Host, Index

_ENOUGH = 50  # amounts, for their quantiles to be compared
_POINTS = {"10% point": 0.1, "median": 0.5, "90% point": 0.9}
_ENOUGH_FIRMS = 10  # with several claims, for a claim's size to be held against their count
_AT_LIMIT = 1 - 1e-9  # of a limit, for rounding
_FEW = 2  # claims of a firm


class Amounts(NamedTuple):
    """Each policy's actual and expected amount, over the claims that were replicated."""

    actual: Column
    expected: Column


def _compared(observed: Column, replicas: Host, unit: str) -> Iterator[Check]:
    """Check the sum and the order statistics. ``unit`` says what one amount is, for the text."""
    name = "log1p_amount" if unit == "claim" else "log1p_total"
    values = Replicated(name, np.log1p(observed), np.log1p(replicas))
    observed = np.sort(observed)
    replicas = np.sort(replicas, axis=1)
    statistic = f"sum of {len(observed):,} {unit}s"
    yield Check("total loss", statistic, observed.sum(), replicas.sum(1), values=values)
    yield Check("largest claims", f"largest {unit}", observed[-1], replicas[:, -1])
    if len(observed) >= _ENOUGH:
        yield Check("largest claims", f"fifth largest {unit}", observed[-5], replicas[:, -5])
        for name, share in _POINTS.items():
            rank = int(share * len(observed))
            yield Check("amounts", name, observed[rank], replicas[:, rank])


def _of_a_cause(name: str, observed: Column, replicas: Host, limit: Column) -> Iterator[Check]:
    """Check one cause's amounts: their sum, their median, and how many reach their limit."""
    statistics: dict[str, Callable[[Host], Host]] = {
        "sum": lambda amounts: amounts.sum(-1),
        "median": lambda amounts: np.median(amounts, -1),
    }
    if np.isfinite(limit).any():
        statistics["number at their limit"] = lambda x: np.sum(x >= _AT_LIMIT * limit, -1)
    for statistic, compute in statistics.items():
        yield Check(OF_A_CAUSE + name, statistic, float(compute(observed)), compute(replicas))


def _size_by_count(firm: Index, count: Index, observed: Column, replicas: Host) -> Iterator[Check]:
    """The slope of the log amount on the log of the firm's count of claims.

    With a frailty, the replicas have the fitted power of it in their costs. If frequent claims are
    smaller than the model has them, a firm's own record overprices it.
    """
    if len(np.unique(firm[count > 1])) < _ENOUGH_FIRMS or not np.ptp(count):
        return
    doublings = np.log2(count) - np.log2(count).mean()
    smallest = observed[observed > 0].min()

    def multiplier(amounts: Host) -> Host:
        """exp(the least-squares slope), where an amount of 0 counts as the smallest observed."""
        logs = np.log(np.maximum(amounts, smallest))
        return np.exp(logs @ doublings / (doublings @ doublings))

    remark = ""
    few = count <= _FEW
    if few.any() and not few.all():
        many = int(np.quantile(count[~few], 0.5, method="lower"))
        remark = (
            f" Firms with one or two claims average {money(observed[few].mean())} a claim, and "
            f"those with {many:,} or more average {money(observed[count >= many].mean())}."
        )
    statistic = "multiplier of a claim when its firm has twice as many"
    yield Check(SIZE_BY_COUNT, statistic, multiplier(observed), multiplier(replicas), remark=remark)


def _by_policy(fitted: Fitted, policy: Index, observed: Column, replicas: Host) -> Amounts:
    count = len(fitted.data.policies)
    return Amounts(*(np.bincount(policy, x, count) for x in (observed, replicas.mean(0))))


def claim_checks(fitted: Fitted, random: np.random.Generator) -> tuple[list[Check], Amounts | None]:
    """Check the claims' amounts. Those marked open, or of unknown cause, are left out."""
    data, claims = fitted.data, fitted.data.claims
    of_policy = fitted.prepared.classes.of_policy
    has_density = data.given["cost_sd"][claims.policy] != 0
    usable = np.flatnonzero(has_density & ~claims.open & data.recorded)
    rows = fitted.common(usable, of_policy[claims.policy[usable]], random)
    if not len(rows):
        return [], None
    policy = claims.policy[rows]
    classes = of_policy[policy]
    deductible = data.deductible[policy]
    limit = data.policies.column("limit")[policy] if claims.net else np.inf
    severity = hazards(fitted, classes)
    losses = []
    for draw, log_unit in enumerate(fitted.log_units(policy)):
        # The tables measure amounts in a unit that depends on the draw.
        above = np.tile(log_of(deductible) - log_unit, (EACH, 1))
        losses.append(np.exp(severity.sample(draw, classes, above, random) + log_unit))
    observed = claims.loss[rows] - deductible
    replicas = np.clip(np.concatenate(losses) - deductible, 0, limit)
    firm = data.holder[policy]
    count = np.bincount(data.holder, data.counts).round().astype(int)[firm]  # of the firm's claims
    checks = [*_compared(observed, replicas, "claim")]
    checks += _size_by_count(firm, count, observed, replicas)
    for place, cause in enumerate(data.causes if len(data.causes) > 1 else ()):
        of_cause = data.cause[policy] == place
        if of_cause.any():
            limits = np.broadcast_to(limit, len(of_cause))[of_cause]
            checks += _of_a_cause(cause.name, observed[of_cause], replicas[:, of_cause], limits)
    return checks, _by_policy(fitted, policy, observed, replicas)


def total_checks(
    fitted: Fitted, totals: Column, random: np.random.Generator
) -> tuple[list[Check], Amounts]:
    """Check the period totals against simulated compound Poisson sums."""
    of_policy = fitted.prepared.classes.of_policy
    policy = fitted.common(np.arange(len(totals)), of_policy, random)
    # Periods are left out from where the attacks to simulate would be too many.
    attacks = np.cumsum(fitted.expected[:, policy].mean(0))
    policy = policy[: max(1, np.searchsorted(attacks, 5 * ROWS))]
    severity = hazards(fitted, of_policy[policy])
    replicas = []
    for draw, log_unit in enumerate(fitted.log_units(policy)):
        counts = random.poisson(fitted.expected[draw, policy], (EACH, len(policy)))
        period = np.repeat(np.arange(counts.size), counts.ravel())
        classes = of_policy[policy[period % len(policy)]]
        losses = np.exp(severity.sample(draw, classes, np.full(len(period), -np.inf), random))
        sums = np.bincount(period, losses, counts.size).reshape(EACH, -1)
        replicas.append(sums * np.exp(log_unit))
    replicated = np.concatenate(replicas)
    checks = [*_compared(totals[policy], replicated, "period total")]
    return checks, _by_policy(fitted, policy, totals[policy], replicated)
