"""The reporting delay, whose hazard may take nearly any shape.

Its formulas are compared with sums over single days. Whole fits then get delays from distributions
that the model does not assume, and must recover the unreported claims and the rate, or fail the
verdict that says why they cannot.
"""

import insurer
import next_year
import numpy as np
import pytest
from choices import all_slow_but
from numpy.testing import assert_allclose
from scipy import integrate

from jaxperc.inference import fit
from jaxperc.inference.likelihood import delay

AS_OF = np.datetime64("2026-06-30")
ONE_COST = {"p": 0, "q": 0, "offspring": "2:1", "radius": 1, "cost_mean": 100, "cost_sd": 0}
RATE, POLICIES = 0.37, 9000


@pytest.mark.parametrize("seed", range(3))
def test_the_formulas_are_those_of_a_hazard_by_the_day(seed):
    random = np.random.default_rng(seed)
    hazard = random.lognormal(-5.5, 1, len(delay.EDGES))
    daily = np.repeat(hazard, np.diff(delay.EDGES, append=2000).astype(int))
    cumulative = np.append(0, np.cumsum(daily))
    values = {"delay_hazard": hazard}
    days = random.integers(0, 1999, 50)
    probabilities = np.exp(delay.log_probability(delay.in_bands(1.0 * days), values))
    assert_allclose(probabilities, -np.diff(np.exp(-cumulative))[days], 1e-9)
    assert_allclose(delay.days_until(hazard, cumulative[days]), days, atol=1e-8)
    least, most = np.sort(random.uniform(0, 1999, (2, 1)), 0)
    times = np.linspace(least[0], most[0], 100_001)
    known = -np.expm1(-np.interp(times, np.arange(2001), cumulative))
    for ends in (times[::50_000], times[::-50_000]):
        share = delay.known_parts(delay.in_bands(ends), values).sum()
        assert_allclose(share, integrate.trapezoid(known, times) / (most - least), 1e-7)


def test_an_exponential_delays_median_and_sigma():
    actual = delay.median_and_sigma(np.full(len(delay.EDGES), 1 / 150))
    assert_allclose(actual, [150 * np.log(2), np.pi / 6**0.5], 1e-4)


def fitted(delays, months=42, **options):
    """A fit of a flat rate with a trend, its verdicts, and how many claims are truly unreported."""
    random = np.random.default_rng(0)
    start = (AS_OF.astype("M8[M]") - random.integers(0, months, POLICIES).astype("m8[M]")).astype(
        "M8[D]"
    )
    owner = np.repeat(
        np.arange(POLICIES), random.poisson(RATE * 42 / months**0.9 / 42**0.1, POLICIES)
    )
    lost = start[owner] + random.integers(0, 365, len(owner)).astype("m8[D]")
    reported = lost + delays(random, len(owner), (AS_OF - lost).astype(float)).astype("m8[D]")
    known = reported <= AS_OF
    claims = {"policy_id": owner, "loss_date": lost, "report_date": reported}
    claims = {name: x[known] for name, x in claims.items()} | {"loss": np.full(known.sum(), 100)}
    end = start + np.timedelta64(364, "D")
    policies = {"policy_id": np.arange(POLICIES), "start_date": start, "end_date": end}
    result = fit(
        policies, claims, set=ONE_COST | {"year_sd": 0}, trend=True, as_of=str(AS_OF), **options
    )
    return result, {x.topic: x for x in result.verdicts}, np.sum(~known & (lost <= AS_OF))


@pytest.mark.parametrize("shape", all_slow_but("exponential", insurer.DELAYS))
def test_the_unreported_claims_and_next_years_rate(shape):
    result, verdicts, unreported = fitted(lambda random, n, _: insurer.DELAYS[shape](random, n))
    assert all(verdicts[topic].passed for topic in ("convergence", "delays", "maturity"))
    late = result.unreported
    sd = np.hypot((late["high"] - late["low"]) / 3.3, late["expected"] ** 0.5)
    assert abs(late["expected"] - unreported) < 3 * sd < 0.45 * unreported
    ahead = 2027.0 - result.factors[0].centre
    rates = result.draws["rate"] * np.exp(result.draws["rate_trend"] * ahead)
    assert abs(rates.mean() - RATE) < 3 * rates.std() < 0.25 * RATE
    true = insurer.DELAYS[shape](np.random.default_rng(1), 100_000)
    assert np.median(result.draws["delay_median"]) == pytest.approx(np.median(true), 0.1)
    assert {"delay_median", "delay_sigma"} <= {*result.summary()["parameter"]} & {*result.priors}


@pytest.mark.slow
def test_claims_that_come_within_days_or_after_months_are_counted_within_a_fifth():
    found = [next_year.late("within days, or 100 to 500", seed)["bias"] for seed in range(6)]
    assert abs(np.mean(found)) < 0.2


def test_reporting_that_speeds_up_fails_its_verdict():
    _, verdicts, _ = fitted(
        lambda random, n, age: random.exponential(40 + age.clip(0) / 8), draws=100
    )
    assert not verdicts["delays"].passed and "newer losses" in verdicts["delays"].text


@pytest.mark.slow
@pytest.mark.parametrize("prior", [None, pytest.param("Uniform(198, 218)")])
def test_young_cover_cannot_show_the_whole_delay(prior):
    priors = prior and {"delay_median": prior}
    result, verdicts, _ = fitted(lambda random, n, _: random.exponential(300, n), 12, priors=priors)
    assert not verdicts["maturity"].passed and "too young" in verdicts["maturity"].text
    low, high = np.quantile(result.draws["delay_median"], [0.05, 0.95])
    assert low < 300 * np.log(2) < high and (high - low < 30) == bool(prior)
