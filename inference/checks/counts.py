"""Predictive checks of how many claims each firm has, and of how long they take to be reported.

Counts are replicated as Poisson, with a fresh gamma factor for each firm if the model has a
frailty. For firms with n claims and m expected,

    dispersion = the mean of (n - m)² / (m + 0.1).

Delays are replicated by inverting the fitted cumulative hazard.
"""

from collections.abc import Iterator

import numpy as np

from jaxperc.files.tables.claims_made import LONGEST_DAYS, RETROACTIVE, is_claims_made
from jaxperc.inference.checks.replicas import EACH, Check, Fitted, Replicated, thinned
from jaxperc.inference.data.factors import HAZARD
from jaxperc.inference.likelihood.delay import cumulative_hazard, days_until, in_bands
from jaxperc.numerics.types import Column, Host, Index

_RARE = 0.1  # added to a firm's expected claims, so that a tiny one does not rule the dispersion
_MOST_EXPECTED = 1e15  # that NumPy's Poisson draws take
_ENOUGH_DELAYS = 20
_DRIFT = "delay of the newer losses over that of the older"


def count_checks(fitted: Fitted, random: np.random.Generator) -> Iterator[Check]:
    """Check the number of claim-free periods, the most claims of one firm, and the dispersion."""
    data = fitted.data
    holder = data.holder[:: data.rows_each]
    checked_firms = thinned(np.arange(len(data.policy_ids)), random)
    periods = np.flatnonzero(np.isin(holder, checked_firms))
    holder = np.unique(holder[periods], return_inverse=True)[1]
    actual = data.by_period(data.counts).round() if data.totals is None else data.totals > 0
    actual = actual[periods].astype(int)

    def statistics(counts: Index, expected: Column) -> list[float]:
        firm_counts = np.bincount(holder, counts)
        firm_expected = np.bincount(holder, expected)
        dispersion = np.mean((firm_counts - firm_expected) ** 2 / (firm_expected + _RARE))
        return [np.sum(counts == 0), firm_counts.max(), dispersion]

    observed = []
    replicas = []
    by_period = []
    by_draw = data.by_period(fitted.expected)[:, periods]
    for draw, expected in zip(fitted.draws, by_draw, strict=True):
        observed += [statistics(actual, expected)] * EACH
        for _ in range(EACH):
            mean = expected
            if "frailty" in draw:
                factors = random.gamma(1 / draw["frailty"], draw["frailty"], holder.max() + 1)
                mean = expected * factors[holder]
            by_period.append(random.poisson(np.minimum(mean, _MOST_EXPECTED)))
            replicas.append(statistics(by_period[-1], expected))
    names = ("claim-free periods", "most claims of one firm", "dispersion")
    checked = names if data.totals is None else names[:1]  # totals show only which were claim-free
    values = Replicated("claim_count", actual, np.array(by_period)) if data.totals is None else None
    for name, *pair in zip(checked, np.transpose(observed), np.transpose(replicas), strict=False):
        yield Check("counts", name, pair[0], pair[1], values=values)


def delay_checks(fitted: Fitted, random: np.random.Generator) -> Iterator[Check]:
    """Each claim's delay is drawn again, given that it was reported by the day of the loss run.

    The fitted shape is free, so what fails most often is that reporting has grown faster or slower.
    """
    data, claims = fitted.data, fitted.data.claims
    first_candidates = np.unique(data.claim_number, return_index=True)[1]
    dated = thinned(first_candidates[np.isfinite(claims.delay[first_candidates])], random)
    if len(dated) < _ENOUGH_DELAYS:
        return
    age, delay, policy = claims.age[dated], claims.delay[dated], claims.policy[dated]
    # Under claims-made cover it is the loss that is drawn again, back to the retroactive date.
    day = np.datetime64(data.as_of, "D").astype(float)
    since_retroactive = day - age + delay - data.policies.column(RETROACTIVE)[policy]
    claims_made = is_claims_made(data.policies)[policy]
    longest = np.where(claims_made, np.fmin(since_retroactive, LONGEST_DAYS), age)
    # A claim is newer by whichever of its two dates is not drawn again.
    fixed_age = age - claims_made * delay
    newer = fixed_age <= np.median(fixed_age)

    def statistics(delays: Host) -> dict[str, Host]:
        logs = np.log1p(delays)
        by_name = {
            "median days": np.quantile(delays, 0.5, -1, method="nearest"),
            "90% point": np.quantile(delays, 0.9, -1, method="nearest"),
        }
        if not newer.all():
            by_name[_DRIFT] = np.exp(logs[..., newer].mean(-1) - logs[..., ~newer].mean(-1))
        return by_name

    replicas = []
    for draw in fitted.draws:
        # A uniform draw below P(delay ≤ longest) is turned into a delay through the hazard.
        known = -np.expm1(-cumulative_hazard(draw[HAZARD], in_bands(longest + 1)))
        cumulative = -np.log1p(-known * random.random((EACH, len(age))))
        replicas.append(np.floor(days_until(draw[HAZARD], cumulative.ravel())).reshape(EACH, -1))
    drawn = np.concatenate(replicas)
    replicated = statistics(drawn)
    values = Replicated("log1p_delay", np.log1p(delay), np.log1p(drawn))
    for name, observed in statistics(delay).items():
        yield Check("delays", name, float(observed), replicated[name], values=values)
