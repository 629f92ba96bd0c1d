"""Each rating factor's relativities, beside actual and expected claims; and the IBNR count.

A relativity is exp(effect): a multiplier of the frequency or the mean cost, or of the odds of p or
q. It is reported as a posterior median with a 90% interval. A numeric factor is cut into at most
five bands, and each band's relativity is taken at its mean.

If a policy expects m reported claims, and a part k of its claims has been reported, then

    expected claims incurred but not reported (IBNR) = m (1/k - 1).
"""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxperc.files.tables.claims_made import is_claims_made
from jaxperc.inference.checks.amounts import Amounts
from jaxperc.inference.checks.replicas import Fitted
from jaxperc.inference.data.factors import Factor
from jaxperc.inference.likelihood.spans import year_effects, year_factor
from jaxperc.inference.saved.result import Relativity
from jaxperc.messages import money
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
