"""Actual against expected claims by calendar year, and the checks of waves and of shared events.

An *ordinary* year has the fitted trend and no effect of its own. With n claims where an ordinary
year expects m, scaled to the same total,

    misfit = Σ (n - m)² / (m + 1).

Each replica shares the total out again under fresh effects. So the check asks whether ``year_sd``
allows for years as unlike each other as these were.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Float

from jaxperc.files.tables.choices import YEAR_SD
from jaxperc.files.tables.claims_made import is_claims_made
from jaxperc.inference.checks.relativities import estimate
from jaxperc.inference.checks.replicas import EACH, REPLICAS, Check, Fitted, thinned
from jaxperc.inference.data.as_of import date_text
from jaxperc.inference.data.years import OF_CAUSES, SHARED, exposed_days, first_day, year_of
from jaxperc.inference.saved.result import Year
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.types import Host, Index, PerDraw

_ENOUGH = 10  # claims with a date


def ordinary_claims(fitted: Fitted) -> Float[np.ndarray, "draws years causes"]:
    """The reported claims, or periods with a loss, that each year would expect with no effect."""
    data = fitted.data
    spans = fitted.prepared.arrays.spans
    assert spans is not None
    shape = len(spans.year), data.rows_each
    place = np.ravel_multi_index((fitted.spans, data.cause), shape)
    found = np.zeros((len(fitted.draws), len(data.years) + 1, data.rows_each))
    for table, draw, expected in zip(found, fitted.draws, fitted.ordinary(), strict=True):
        expected = expected if data.totals is None else -np.expm1(-expected)
        by_span = np.bincount(place, expected, np.prod(shape)).reshape(shape)
        known = spans.known(draw)
        parts = known / known.sum(1, keepdims=True)
        np.add.at(table, spans.year, parts[:, :, None] * by_span[:, None])
    return found[:, :-1]


def year_table(fitted: Fitted, draws: Mapping[str, PerDraw]) -> Iterator[Year]:
    """A row for each year, and then for each cause in each year."""
    data = fitted.data
    actual = data.claims_by_year
    expected = ordinary_claims(fitted).mean(0)
    year, cuts = data.calendar.parts
    exposure = np.bincount(year.ravel(), (np.diff(cuts) * data.exposure[:, None]).ravel())
    shared = draws.get(SHARED, np.zeros((1, len(actual))))
    own = shared[:, :, None] + draws.get(OF_CAUSES, np.zeros((1, *actual.shape)))
    columns: list[tuple[str | None, Host, Host, Host]]
    columns = [(None, actual.sum(1), expected.sum(1), shared)]
    for at, cause in enumerate(data.causes if data.rows_each > 1 else ()):
        columns.append((cause.name, actual[:, at], expected[:, at], own[:, :, at]))
    for name, claims, ordinary, effects in columns:
        for at, number in enumerate(data.years):
            figures = exposure[at] / data.rows_each, round(claims[at], 6), ordinary[at]
            yield Year(number, name, *map(float, figures), *estimate(effects[:, at]))


def _misfit(counts: Host, ordinary: Host) -> Host:
    """Of tables along a first axis: by year alone, and by year and cause."""
    pairs = (counts.sum(2, keepdims=True), ordinary.sum(1, keepdims=True)), (counts, ordinary)
    return np.array([((n - m) ** 2 / (m + 1)).sum((1, 2)) for n, m in pairs])


def year_checks(fitted: Fitted, random: np.random.Generator) -> Iterator[Check]:
    data = fitted.data
    if len(data.years) < 2 or not data.claims_by_year.any():
        return
    actual = data.claims_by_year
    years, causes = actual.shape
    ordinary = ordinary_claims(fitted) + TINY
    observed = []
    replicated = []
    for draw, table in zip(fitted.draws, ordinary, strict=True):
        table = table * actual.sum() / table.sum()
        scores = random.standard_normal((EACH, years, 1))
        scores = scores + (causes > 1) * random.standard_normal((EACH, years, causes))
        weights = (table * np.exp(draw.get(YEAR_SD, data.year_sd) * scores)).reshape(EACH, -1)
        counts = random.multinomial(round(actual.sum()), weights / weights.sum(1, keepdims=True))
        observed.append(_misfit(np.tile(actual, (EACH, 1, 1)), table))
        replicated.append(_misfit(counts.reshape(EACH, years, causes), table))

    usual = ordinary.mean(0)
    year, cause = np.unravel_index(np.argmax((actual - usual) ** 2 / (usual + 1)), usual.shape)
    of = f" of {data.causes[cause].name}" if causes > 1 else ""
    remark = (
        f" The least ordinary was {data.years[year]}, with {actual[year, cause]:,.0f} claims{of} "
        f"for {usual[year, cause]:,.1f} expected."
    )
    names = ("misfit by year", "misfit by cause and year")[: 1 + (causes > 1)]
    for name, *pair in zip(names, np.hstack(observed), np.hstack(replicated), strict=False):
        yield Check("years", name, pair[0], pair[1], upper_only=True, remark=remark)


def loss_date_checks(fitted: Fitted, random: np.random.Generator) -> Iterator[Check]:
    """The most firms with a loss on one day. Firms are independent only if that is a handful.

    Each claim keeps its policy, its year and its delay, and its day is drawn again.
    """
    data, claims = fitted.data, fitted.data.claims
    start, stop = (x[claims.policy] for x in exposed_days(data.policies))
    first_candidates = np.unique(data.claim_number, return_index=True)[1]
    is_dated = (start <= claims.day) & (claims.day < stop)
    rows = thinned(first_candidates[is_dated[first_candidates]], random)
    if len(rows) < _ENOUGH or data.severity_only:
        return
    policy, day, delay = claims.policy[rows], claims.day[rows], np.nan_to_num(claims.delay[rows])
    by_report = is_claims_made(data.policies)[policy]
    low = np.maximum(start[rows], first_day(year_of(day)))
    high = np.minimum(stop[rows], first_day(year_of(day) + 1))
    high = np.where(by_report, high, np.fmin(high, day + claims.age[rows] - delay + 1))

    def busiest(days: Host) -> tuple[int, int]:
        """That day, and its number of firms."""
        lost: Index = np.floor(days - delay * by_report).astype(int)
        firms = len(data.policy_ids)
        pairs = np.unique(lost * firms + data.holder[policy])
        dates, counts = np.unique(pairs // firms, return_counts=True)
        return dates[counts.argmax()], counts.max()

    date, most = busiest(day)
    replicas = np.array([busiest(random.uniform(low, high))[1] for _ in range(REPLICAS)])
    statistic = "most firms with a loss on one day"
    remark = f" That day is {date_text(date)}."
    yield Check("loss dates", statistic, float(most), replicas, upper_only=True, remark=remark)
