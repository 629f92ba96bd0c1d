"""The relativities of factors and causes, beside actual and expected claims; and the IBNR count.

A relativity is exp(effect): a multiplier of the frequency or the mean cost, or of the odds of p or
q. It is reported as a posterior median with a 90% interval. A numeric factor is cut into at most
five bands, and each band's relativity is taken at its mean.

If a policy expects m reported claims, and a part k of its claims has been reported, then

    expected claims incurred but not reported (IBNR) = m (1/k - 1).

The claims whose cause is recorded are compared with multinomial replicas. The probability of a
cause is its part of all the expected reported claims, so it allows for deductibles and delays.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxperc.files.tables.claims_made import is_claims_made
from jaxperc.inference.checks.amounts import Amounts
from jaxperc.inference.checks.replicas import EACH, OF_A_CAUSE, Check, Fitted
from jaxperc.inference.data.factors import Factor
from jaxperc.inference.data.observations import Observations
from jaxperc.inference.likelihood.spans import year_effects, year_factor
from jaxperc.inference.saved.result import Relativity, Verdict
from jaxperc.messages import listing, money
from jaxperc.model.causes import CV_EFFECT, EFFECTS, cause_values
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.types import Column, Host, Index, PerDraw
from jaxperc.pricing.request import INTERVAL

_BANDS = 5  # of a number, with about as many policies in each


def _shown(factor: Factor, value: float) -> str:
    """Write a numeric factor's value in its column's own units, for the name of a band."""
    value = float(np.exp(value)) if factor.form == "log" else value
    if factor.form == "trend":
        return f"{value:.1f}"
    return money(value) if abs(value) >= 100 else f"{value:.3g}"


def _bands(factor: Factor, x: Column, coefficient: PerDraw) -> tuple[Index, list[str], Host]:
    """Each row's band, the bands' names, and their effects by draw."""
    values, band = np.unique(x, return_inverse=True)
    if len(values) > _BANDS:
        edges = np.quantile(x, np.arange(1, _BANDS) / _BANDS)
        band = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
    parts = [x[band == index] for index in range(band.max() + 1)]
    ends = ([_shown(factor, end + factor.centre) for end in (y.min(), y.max())] for y in parts)
    names = [" to ".join(dict.fromkeys(pair)) for pair in ends]
    return band, names, np.outer(coefficient, [part.mean() for part in parts])


def _step(factor: Factor) -> tuple[str, float]:
    """A natural step in a numeric factor, in words and in the factor's own scale."""
    if factor.form == "log":
        return "doubled", np.log(2)
    if factor.form == "trend":
        return "a year later", 1.0
    size = 10 ** np.round(np.log10(factor.sd))  # the power of ten nearest to its sd
    return f"+{size:,g}", float(size)


def estimate(effect: PerDraw) -> list[float]:
    """The median and the 90% interval of exp(effect), from the draws of an effect."""
    return np.exp(np.quantile(effect, [1 / 2, *INTERVAL])).tolist()


def relativities(
    fitted: Fitted, draws: Mapping[str, PerDraw], amounts: Amounts
) -> Iterator[Relativity]:
    """A row for each level or band of each factor, and one for a step in each numeric factor."""
    data = fitted.data
    claims = data.counts
    expected = fitted.expected.mean(0)
    if data.totals is not None:  # only whether a period had a loss is known
        claims = 1 * (data.totals > 0)
        expected = -np.expm1(-expected)
    for factor in data.factors:
        exposure = data.design.exposure / (1 if factor.cause else data.rows_each)
        columns = np.stack([exposure, claims, expected, *amounts])
        used = data.design.acts[factor.name]
        factor_draws = draws[factor.name]
        values = data.design.values[factor.name][used]
        head = (factor.parameter, factor.label)
        level, names, effects = values, list(factor.levels), np.asarray(factor_draws)
        if factor.form != "class":
            text, step = _step(factor)
            yield Relativity(*head, text, *estimate(factor_draws * step))
            level, names, effects = _bands(factor, values, factor_draws)
        sums = np.array([np.bincount(level, column[used], len(names)) for column in columns])
        for index, name in enumerate(names):
            row = Relativity(*head, name, *estimate(effects[:, index]), *sums[:, index].tolist())
            yield row._replace(exposure=None, expected_claims=None) if data.severity_only else row


def unreported(fitted: Fitted) -> dict[str, float]:
    """The claims expected of the cover so far that are not yet known, with an interval for that."""
    spans = fitted.prepared.arrays.spans
    assert spans is not None
    # Claims-made cover pays no claim that is reported after it ends, so it has no IBNR.
    on_risk = fitted.expected * ~is_claims_made(fitted.data.policies)
    counts = []
    for draw, reported in zip(fitted.draws, on_risk, strict=True):
        effects = year_effects(draw)
        effects = np.zeros((len(fitted.data.years) + 1, 1)) if effects is None else effects
        whole, known = (year_factor(spans, x, effects) for x in (spans.share, spans.known(draw)))
        by_row = (whole / known)[fitted.spans, fitted.data.cause % effects.shape[1]]
        counts.append(reported @ (by_row - 1))
    figures = np.mean(counts), *np.quantile(counts, INTERVAL)
    return dict(zip(("expected", "low", "high"), map(float, figures), strict=True))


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
