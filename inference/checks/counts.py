"""Predictive checks of the claims of each firm and each year, and of their reporting delays.

Counts are replicated as Poisson, with a fresh gamma factor for each firm if the model has a
frailty. For firms with n claims and m expected,

    dispersion = the mean of (n - m)² / (m + 0.1).

Delays are replicated by inverting the fitted cumulative hazard.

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
from jaxperc.files.tables.claims_made import LONGEST_DAYS, RETROACTIVE, is_claims_made
from jaxperc.inference.checks.relativities import estimate
from jaxperc.inference.checks.replicas import EACH, REPLICAS, Check, Fitted, Replicated, thinned
from jaxperc.inference.data.as_of import date_text
from jaxperc.inference.data.factors import HAZARD
from jaxperc.inference.data.years import OF_CAUSES, SHARED, exposed_days, first_day, year_of
from jaxperc.inference.likelihood.delay import cumulative_hazard, days_until, in_bands
from jaxperc.inference.saved.result import Year
from jaxperc.numerics.arrays import TINY
from jaxperc.numerics.types import Column, Host, Index, PerDraw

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
