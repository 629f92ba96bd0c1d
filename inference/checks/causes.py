"""What a fit shows of each cause of loss: its share of the claims, a verdict, and its relativities.

The claims whose cause is recorded are compared with multinomial replicas. The probability of a
cause is its part of all the expected reported claims, so it allows for deductibles and delays.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxperc.inference.checks.amounts import Amounts
from jaxperc.inference.checks.relativities import estimate
from jaxperc.inference.checks.replicas import EACH, OF_A_CAUSE, Check, Fitted
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.saved.result import Relativity, Verdict
from jaxperc.messages import listing
from jaxperc.model.causes import CV_EFFECT, EFFECTS, cause_values
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.types import Host, PerDraw

_FEW = 10  # claims, which give a cause's mean cost only to within about a half


def _expected(fitted: Fitted) -> Host:
    """Each cause's expected share of the claims, shaped (draws, causes)."""
    by_cause = fitted.expected.reshape(len(fitted.draws), -1, len(fitted.data.causes)).sum(1)
    return by_cause / by_cause.sum(1, keepdims=True)


def share_checks(fitted: Fitted, random: np.random.Generator) -> Iterator[Check]:
    """Check each cause's number of claims. This catches a weight that the table gives wrongly."""
    observed = fitted.data.claims_by_cause
    if len(observed) > 1 and observed.any():
        by_draw = [random.multinomial(observed.sum(), shares, EACH) for shares in _expected(fitted)]
        replicas = np.concatenate(by_draw).T
        for cause, count, replicated in zip(fitted.data.causes, observed, replicas, strict=True):
            yield Check(OF_A_CAUSE + cause.name, "number", float(count), replicated)


def identified(data: Observations) -> Verdict:
    """Judge whether every cause has enough claims for its own values to be fitted."""
    counts = dict(zip((cause.name for cause in data.causes), data.claims_by_cause, strict=True))
    described = listing((f"{name} {count:,}" for name, count in counts.items()), len(counts))
    text = f"Claims by cause: {described}."
    thin = [name for name, count in counts.items() if count < _FEW]
    if not thin or not data.by_cause:
        return Verdict("causes", True, text)
    return Verdict(
        "causes",
        False,
        f"{text} With so few, the values of {listing(thin)} rest on the priors and on the other "
        "causes. Give them in the table of causes, or merge causes.",
    )


def cause_relativities(
    fitted: Fitted, draws: Mapping[str, PerDraw], amounts: Amounts
) -> Iterator[Relativity]:
    """Each cause's multiplier of the firm's rate, which is its weight, and of its cost and odds."""
    data = fitted.data
    values = cause_values(data.causes, draws, len(next(iter(draws.values()))))
    logs = {"rate": np.log(values.weight + TINY), "cost_mean": np.log(values.cost_factor)}
    logs |= {name: getattr(values, effect) for name, effect in EFFECTS.items() if effect in draws}
    logs |= {"cost_cv": np.asarray(values.cost_cv_effect)} if CV_EFFECT in draws else {}
    columns = (data.exposure, *amounts)
    exposure, actual, replicated = (x.reshape(-1, len(data.causes)).sum(0) for x in columns)
    claims = data.claims_by_cause
    expected_claims = claims.sum() * _expected(fitted).mean(0)
    sums = np.column_stack([exposure, claims, expected_claims, actual, replicated])
    for parameter, effects in logs.items():
        for cause, effect, totals in zip(data.causes, effects, sums, strict=True):
            if parameter not in EFFECTS or getattr(cause, parameter) is None:
                figures = *estimate(effect), *totals.tolist()
                yield Relativity(parameter, "cause", cause.name, *figures)
